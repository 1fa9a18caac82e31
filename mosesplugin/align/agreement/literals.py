"""Links between identical literals: the tags, placeholders and numbers that a translation copies.

Statistics confuse them, since most are rare and they resemble each other.
"""

import re
from collections.abc import Sequence

import numpy as np

from mosesplugin.align.alignment import Posteriors
from mosesplugin.align.methods import LINK_THRESHOLD
from mosesplugin.corpus.links import POSITION_BITS, Links
from mosesplugin.linguistics.word_forms import hash_words
from mosesplugin.runtime.arrays import Bools, Int32s, Int64s

# Tags, escaped or not, and the placeholders of printf, templates and translation systems.
_MARKUP = re.compile(r"(<|&lt;).*\w.*(>|&gt;)|[$%]?\{.*\}|%[\w$().]*[a-z\d]|__\w+__|[｟⦅].+[｠⦆]")
_DIGIT = re.compile(r"\d")
_PAIR_MULTIPLIER = 0x2545F4914F6CDD1E  # Even, so that a key keeps its lowest bit.


def compute_literal_keys(folded: Sequence[str]) -> Int64s:
    """Return a key for each of the `folded` words and the boundary. It is 0 unless the word is a
    literal, and odd for markup."""
    keys = np.zeros(len(folded) + 1, np.int64)
    indexes = [
        index
        for index, word in enumerate(folded)
        if not word.isalpha() and (_DIGIT.search(word) or _MARKUP.fullmatch(word))
    ]
    if words := [folded[index] for index in indexes]:
        keys[indexes] = hash_words(words) << 2 | [2 + bool(_MARKUP.fullmatch(w)) for w in words]
    return keys


def link_literals(
    posteriors: Posteriors,
    word_keys: Sequence[Int64s],
    sides: Sequence[tuple[Int32s, Int64s]],
) -> Posteriors:
    """Return `posteriors` with certain links between literals that are equally frequent on both
    sides of a pair. `word_keys` and `sides` have each side's literal keys, and tokens and offsets.

    Repeated literals are linked in order, unless `posteriors` link them to each other already. A
    matched number loses its links to other matched literals, and matched markup all other links.
    """
    (source_keys, source), (target_keys, target) = map(_list_literals, word_keys, sides)
    if not len(source) or not len(target):
        return posteriors
    source_mask = _find_balanced(source_keys, target_keys)
    target = target[_find_balanced(target_keys, source_keys)]
    source, keys = source[source_mask], source_keys[source_mask]
    if not len(keys):
        return posteriors

    # Each token's group, from 1: the matched literals of one spelling in one pair.
    groups = np.cumsum(np.append(True, keys[1:] != keys[:-1]))
    is_markup = np.zeros(groups[-1] + 1, np.bool_)
    is_markup[groups] = keys & 1
    token_groups = [np.zeros(len(tokens), np.int32) for tokens, _ in sides]
    token_groups[0][source] = token_groups[1][target] = groups
    ends = posteriors.links.ends(sides[0][1], sides[1][1])
    left, right = token_groups[0][ends[0]], token_groups[1][ends[1]]
    is_likely = (left == right) & (left > 0) & (posteriors.probabilities > LINK_THRESHOLD)
    is_linked = np.isin(source, ends[0][is_likely]) & np.isin(target, ends[1][is_likely])
    is_forced = np.bincount(groups, ~is_linked) > 0
    is_forced |= np.bincount(groups) == 1

    is_wrong = (left != right) & ((left > 0) & (right > 0) | is_markup[left] | is_markup[right])
    is_kept = ~is_wrong & ~((left == right) & is_forced[left])
    source, target = source[is_forced[groups]], target[is_forced[groups]]
    pairs = sides[0][1].searchsorted(source, "right") - 1
    positions = (source - sides[0][1][pairs]) << POSITION_BITS | target - sides[1][1][pairs]
    added, kept = np.sort(pairs << 2 * POSITION_BITS | positions), posteriors.links.keys()[is_kept]
    indexes = kept.searchsorted(added)
    links = Links.from_keys(np.insert(kept, indexes, added), len(posteriors.links))
    return Posteriors(links, *(np.insert(row[is_kept], indexes, 1) for row in posteriors[1:]))


def _list_literals(word_keys: Int64s, side: tuple[Int32s, Int64s]) -> tuple[Int64s, Int64s]:
    """Return the literal tokens' keys, which include their pair, sorted; and their indexes."""
    tokens, offsets = side
    indexes = np.flatnonzero(keys := word_keys.take(tokens))
    keys = keys[indexes] + offsets.searchsorted(indexes, "right") * _PAIR_MULTIPLIER
    order = keys.argsort(kind="stable")
    return keys[order], indexes[order]


def _find_balanced(keys: Int64s, others: Int64s) -> Bools:
    """Return the mask of the sorted `keys` that occur as often among the sorted `others`."""
    counts = [row.searchsorted(keys, "right") - row.searchsorted(keys) for row in (keys, others)]
    return np.equal(*counts)
