"""Seeded random corpora, against the definitions implemented by brute force."""

import math
import random
from collections import Counter, defaultdict
from itertools import combinations_with_replacement, product

import pytest

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.phrases.extraction import plan_extraction
from mosesplugin.phrases.occurrences import AlignedCorpus
from mosesplugin.phrases.reordering import MONO, SWAP, unpack_orientations
from mosesplugin.phrases.settings import REORDERING_UNITS, TableSettings
from mosesplugin.phrases.tables import iter_phrase_pairs

# Words on both sides of the space and of the bar, in the order of bytes.
WORDS = ["a", "a!", "a\x01", "ab", "~", "é"]


def generate_corpus(seed):
    rng, pairs = random.Random(seed), []
    for _ in range(25):
        source, target = (rng.choices(WORDS, k=rng.randrange(8)) for _ in range(2))
        cells = list(product(range(len(source)), range(len(target))))
        pairs.append((source, target, rng.sample(cells, min(len(cells), rng.randrange(7)))))
    source, target, links = zip(*pairs, strict=True)
    return pairs, Bitext.from_sentences(source, target), Links.from_pairs(links)


def enumerate_spans(source, target, links, max_length):
    for (s, t), (u, v) in product(
        combinations_with_replacement(range(len(source)), 2),
        combinations_with_replacement(range(len(target)), 2),
    ):
        ends = [(s <= i <= t, u <= j <= v) for i, j in links]
        if max(t - s, v - u) < max_length and (True, True) in ends and all(a == b for a, b in ends):
            yield s, t, u, v


def get_orientation(pair, span, neighbour, phrases):
    """MONO, SWAP or None. A corner of one of `phrases` counts like a link."""
    (source, target, links), (s, t, u, v) = pair, span
    points, row = {*links, (-1, -1), (len(source), len(target))}, (u - 1, v + 1)[neighbour]
    left, right = (s - 1, row) in points, (t + 1, row) in points
    left, right = (
        left > right or any((end, last) == (s - 1, row) for _, end, _, last in phrases),
        right > left or any((start, last) == (t + 1, row) for start, _, _, last in phrases),
    )
    mono, swap = (right, left) if neighbour else (left, right)
    return MONO if mono else SWAP if swap else None


@pytest.mark.parametrize("seed", range(12))
def test_spans_and_orientations_match_brute_force(seed):
    (pairs, bitext, links), max_length = generate_corpus(seed), seed % 6 + 1
    expected = Counter()
    for number, pair in enumerate(pairs):
        short = list(enumerate_spans(*pair, max_length))
        for span in short:
            s, t, u, v = span
            starts = bitext.source.offsets[number] + s, bitext.target.offsets[number] + u
            classes = [
                get_orientation(pair, span, neighbour, phrases)
                for phrases in ([], short, list(enumerate_spans(*pair, 99)))
                for neighbour in (0, 1)
            ]
            expected[*starts, t - s + 1, v - u + 1, *classes] += 1
    settings = TableSettings.from_flags(
        max_length, reordering="wbe-msd-fe,phrase-msd-fe,hier-msd-fe"
    )
    actual = plan_extraction(AlignedCorpus(bitext, links), settings).extract((0, len(pairs)))
    columns = [actual[name].tolist() for name in actual.dtype.names[:4]]
    for unit, neighbour in product(REORDERING_UNITS, (0, 1)):
        classes = unpack_orientations(actual["orientations"], unit, neighbour).tolist()
        columns.append([item if item in (MONO, SWAP) else None for item in classes])
    assert Counter(zip(*columns, strict=True)) == expected


def estimate_word_probabilities(pairs):
    counts, totals = Counter(), Counter()
    for source, target, links in pairs:
        counts.update((source[i], target[j]) for i, j in links)
        counts.update((w, None) for i, w in enumerate(source) if i not in {i for i, _ in links})
        counts.update((None, w) for j, w in enumerate(target) if j not in {j for _, j in links})
    for (word, _), count in counts.items():
        totals[word] += count
    return {key: round(count / totals[key[0]], 7) for key, count in counts.items()}


def score_direction(pairs, max_length):
    """For each phrase pair: p(target | source), lex(target | source), its links and its count."""
    seen, totals, words = defaultdict(Counter), Counter(), estimate_word_probabilities(pairs)
    for source, target, links in pairs:
        for s, t, u, v in enumerate_spans(source, target, links, max_length):
            aligned = (sorted(i - s for i, j in links if j == k) for k in range(u, v + 1))
            key = tuple(source[s : t + 1]), tuple(target[u : v + 1])
            seen[key][tuple(map(tuple, aligned))] += 1
            totals[key[0]] += 1
    table = {}
    for (source, target), alignments in seen.items():
        best = max(alignments, key=lambda alignment: (alignments[alignment], alignment))
        weight = math.prod(
            sum(words[source[i], word] for i in linked) / len(linked)
            if linked
            else words[None, word]
            for word, linked in zip(target, best, strict=True)
        )
        links = [(i, j) for j, linked in enumerate(best) for i in linked]
        table[source, target] = (
            alignments.total() / totals[source],
            weight,
            links,
            alignments.total(),
        )
    return table


@pytest.mark.parametrize("seed", range(12))
def test_scores_links_and_order_match_brute_force(seed):
    (pairs, bitext, links), max_length = generate_corpus(seed), seed % 6 + 1
    direct = score_direction(pairs, max_length)
    inverse = score_direction(
        [(t, s, [(j, i) for i, j in item]) for s, t, item in pairs], max_length
    )
    actual = list(iter_phrase_pairs(bitext, links, TableSettings(max_length)))
    order = sorted(direct, key=lambda key: " ".join([*key[0], "|||", *key[1], "|||"]).encode())
    assert [pair[:2] for pair in actual] == order
    for pair in actual:
        forward, backward = direct[pair.source, pair.target], inverse[pair.target, pair.source]
        assert pair.scores == pytest.approx((*backward[:2], *forward[:2]), rel=1e-6)
        assert (pair.links, pair.pair_count) == forward[2:]
