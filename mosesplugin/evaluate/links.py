"""Scoring links against gold: precision, recall, F and alignment error rate (Och and Ney 2003).

The papers add scores with null links and by unit size (Wu and Wang), recall by co-occurrence count
(Lee et al.), and a comparison of two aligners' errors (Tufiş et al.).
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.align.statistics.cooccurrence import index_sentences_by_word
from mosesplugin.corpus.links import MAX_POSITION, GoldLinks, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.runtime.arrays import Int64s, to_offsets, to_row_indices
from mosesplugin.runtime.errors import FormatError, SettingsError

Link = tuple[int, int]

_NULL = MAX_POSITION
_BAND_STARTS = (1, 2, 4, 11, 41, 101, 1001)


@dataclass(frozen=True)
class AlignmentScore:
    """Counts over a corpus of links A, sure gold links S and possible ones P, which include S.

    The rates lie between 0 and 1. A rate whose denominator is 0 is 0.
    """

    sentences: int
    links: int
    sure: int
    possible: int
    sure_found: int
    possible_found: int

    @property
    def precision(self) -> float:
        """|A∩P| / |A|"""
        return _divide(self.possible_found, self.links)

    @property
    def recall(self) -> float:
        """|A∩S| / |S|"""
        return _divide(self.sure_found, self.sure)

    @property
    def f(self) -> float:
        """The harmonic mean of precision and recall."""
        return _divide(2 * self.precision * self.recall, self.precision + self.recall)

    @property
    def aer(self) -> float:
        """1 − (|A∩S| + |A∩P|) / (|A| + |S|)"""
        total = self.links + self.sure
        return _divide(total - self.sure_found - self.possible_found, total)

    def figures(self) -> dict[str, float]:
        """Return the four rates in per cent, and the counts."""
        rates = {name: 100 * getattr(self, name) for name in ("precision", "recall", "f", "aer")}
        return rates | asdict(self)


def _divide(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else 0.0


def check_coverage(required_lines: int, link_lines: int | None, gold_lines: int, skip: int) -> None:
    """Check that `link_lines` reaches `required_lines` and that `skip` leaves some `gold_lines`.
    `link_lines` is None for a format that does not record its line count."""
    if link_lines is not None and link_lines < required_lines:
        message = f"the gold has {required_lines} lines but the links have only {link_lines}"
        raise FormatError(message)
    if skip and skip >= gold_lines:
        raise SettingsError(
            f"skipping {skip} of the gold's {gold_lines} lines leaves none to score"
        )


def select_scored_pairs(gold: GoldLinks, links: Links, skip: int = 0) -> tuple[GoldLinks, Links]:
    """Return the sorted `gold` and `links` of the pairs that have gold, after the first `skip`."""
    pairs = gold.get_pair_indices(skip)
    required_lines = int(np.searchsorted(gold.possible.offsets, gold.possible.offsets[-1]))
    check_coverage(required_lines, len(links), len(gold.get_pair_indices()), skip)
    selected = GoldLinks(gold.sure.take(pairs).sorted(), gold.possible.take(pairs).sorted())
    return selected, links.resized(len(gold.sure)).take(pairs).sorted()


def score_alignment(gold: GoldLinks, links: Links, skip: int = 0) -> AlignmentScore:
    """Return the score of `links` on the pairs that have `gold`, after the first `skip`."""
    gold, links = select_scored_pairs(gold, links, skip)
    predicted, sure, possible = links.keys(), gold.sure.keys(), gold.possible.keys()
    matches = (int(np.isin(predicted, keys).sum()) for keys in (sure, possible))
    return AlignmentScore(len(links), len(predicted), len(sure), len(possible), *matches)


def score_with_nulls(
    gold: GoldLinks, links: Links, bitext: Bitext, skip: int = 0
) -> AlignmentScore:
    """Return the score with a null link for each unlinked word of either side. In `gold`, that link
    is sure if the word has no link, and possible if it has no sure link."""
    sides = (text.resized(len(gold.sure)) for text in (bitext.source, bitext.target))
    bitext = Bitext(*sides).take(gold.get_pair_indices(skip))
    (sure, possible), links = select_scored_pairs(gold, links, skip)

    def add_null_links(base: Links, linked: Links) -> Links:
        source = _make_null_links(linked, bitext.source.offsets)
        target = _make_null_links(linked.swapped(), bitext.target.offsets).swapped()
        keys = np.concatenate([base.keys(), source.keys(), target.keys()])
        return Links.from_keys(keys, len(base))

    gold = GoldLinks(add_null_links(sure, possible), add_null_links(possible, sure))
    return score_alignment(gold, add_null_links(links, links))


def _make_null_links(links: Links, offsets: Int64s) -> Links:
    """Return a null link for each source word without `links`, in a text with these `offsets`."""
    is_unlinked = np.ones(offsets[-1], np.bool_)
    is_unlinked[offsets[links.sentence_numbers()] + links.source] = False
    starts = offsets[to_row_indices(offsets)[is_unlinked]]
    positions = (np.flatnonzero(is_unlinked) - starts).astype(np.int32)
    return Links(positions, np.full_like(positions, _NULL), to_offsets(is_unlinked)[offsets])


def score_units(
    gold: GoldLinks, links: Links, skip: int = 0
) -> tuple[AlignmentScore, AlignmentScore]:
    """Return the scores of single-word units and of multi-word units. A unit is a connected
    component of links. It is correct if `gold` allows it and it splits no sure unit."""
    gold, links = select_scored_pairs(gold, links, skip)
    counts = np.zeros((2, 5), np.int64)
    for predicted, sure, possible in zip(links, gold.sure, gold.possible, strict=True):
        units, sure_units = _Units(predicted), _Units(sure)
        totals = (each.sizes.values() for each in (units, sure_units, _Units(possible)))
        for column, sizes in enumerate([*totals, *_match_units(units, sure_units, possible)]):
            for size in sizes:
                counts[int(size > 1), column] += 1
    single, multiple = (AlignmentScore(len(links), *row) for row in counts.tolist())
    return single, multiple


class _Units:
    """The connected components of one pair's links. Source word i is node i, and target word j is
    node ~j. `sizes` has each unit's number of source words times its number of target words."""

    def __init__(self, links: list[Link]) -> None:
        adjacency: dict[int, list[int]] = {}
        for i, j in links:
            adjacency.setdefault(i, []).append(~j)
            adjacency.setdefault(~j, []).append(i)
        self.unit_by_word: dict[int, int] = {}
        self.sizes: dict[int, int] = {}
        for unit in adjacency:
            if unit in self.unit_by_word:
                continue
            self.unit_by_word[unit], words = unit, [unit]
            for word in words:
                unvisited = [other for other in adjacency[word] if other not in self.unit_by_word]
                self.unit_by_word |= dict.fromkeys(unvisited, unit)
                words += unvisited
            source_count = sum(word >= 0 for word in words)
            self.sizes[unit] = source_count * (len(words) - source_count)

    def find_unit(self, link: Link) -> int | None:
        """Return the unit that has both words of `link`, if any."""
        unit = self.unit_by_word.get(link[0])
        return unit if unit == self.unit_by_word.get(~link[1]) else None


def _match_units(units: _Units, sure: _Units, possible: list[Link]) -> tuple[list[int], list[int]]:
    """Return the sizes of the `sure` units inside correct `units`, and of the correct `units`."""
    overlaps: dict[int, set[int | None]] = {unit: set() for unit in sure.sizes}
    for word, unit in sure.unit_by_word.items():
        overlaps[unit].add(units.unit_by_word.get(word))
    splitting = {unit for overlap in overlaps.values() if len(overlap) > 1 for unit in overlap}
    containers = {unit: overlap.pop() for unit, overlap in overlaps.items() if len(overlap) == 1}
    allowed = Counter(units.find_unit(link) for link in possible if sure.find_unit(link) is None)
    for unit, container in containers.items():
        allowed[container] += sure.sizes[unit]
    correct = {unit for unit, size in units.sizes.items() if allowed[unit] == size} - splitting
    recalled = [sure.sizes[unit] for unit, container in containers.items() if container in correct]
    return recalled, [units.sizes[unit] for unit in correct]


class FrequencyBand(NamedTuple):
    """The word pairs with a sure link that co-occur in `least` to `most` sentence pairs, and their
    mean recall from 0 to 1. The field names are keys in the output of `aer --json`."""

    least: int
    most: int | None
    word_pairs: int
    recall: float


def compute_recall_by_cooccurrence(
    gold: GoldLinks, links: Links, bitext: Bitext, skip: int = 0
) -> list[FrequencyBand]:
    """Return the non-empty bands, as in Lee et al.'s figure 3. Words are not normalized."""
    (sure, _), links = select_scored_pairs(gold, links, skip)
    lines = gold.get_pair_indices(skip)[sure.sentence_numbers()]
    sources = bitext.source.tokens[bitext.source.offsets[lines] + sure.source].astype(np.int64)
    targets = bitext.target.tokens[bitext.target.offsets[lines] + sure.target]
    keys, indexes = np.unique(sources << 32 | targets, return_inverse=True)
    recalls = np.bincount(indexes, np.isin(sure.keys(), links.keys())) / np.bincount(indexes)
    counts, bands = _count_cooccurrences(bitext, keys), []
    for start, stop in zip(_BAND_STARTS, (*_BAND_STARTS[1:], None), strict=True):
        if len(band := recalls[(counts >= start) & (counts < (stop or np.inf))]):
            bands.append(FrequencyBand(start, stop and stop - 1, len(band), float(band.mean())))
    return bands


def _count_cooccurrences(bitext: Bitext, keys: Int64s) -> Int64s:
    """Return for each of a few word pair `keys` the number of sentence pairs that have it."""
    sides, counts = [index_sentences_by_word(text) for text in (bitext.source, bitext.target)], []
    for key in keys.tolist():
        words = zip(sides, divmod(key, 1 << 32), strict=True)
        rows = (side.targets[side.offsets[word] : side.offsets[word + 1]] for side, word in words)
        short, long = sorted(rows, key=len)
        counts.append(np.count_nonzero(long.take(long.searchsorted(short), mode="clip") == short))
    return np.array(counts, np.int64)


class ErrorCounts(NamedTuple):
    """The errors of both aligners, of only the first, and of only the second. An error is a link
    that is not possible, or a missing sure link."""

    both: int
    first: int
    second: int

    @property
    def mcnemar(self) -> float:
        """McNemar's χ², with the continuity correction (Dietterich 1998)."""
        return max(abs(self.first - self.second) - 1, 0) ** 2 / max(self.first + self.second, 1)

    @property
    def p(self) -> float:
        """The p-value of `mcnemar`, under the hypothesis that the aligners are equally good."""
        return math.erfc(math.sqrt(self.mcnemar / 2))

    @property
    def complementarity(self) -> tuple[float, float]:
        """Brill and Wu's measure: the fraction of each aligner's errors that the other avoids."""
        first = _divide(self.first, self.first + self.both)
        return first, _divide(self.second, self.second + self.both)


class FileComparison(NamedTuple):
    """The scores of some files and of their combination, and the errors of each two files. Aligners
    are worth combining if they have similar scores and different errors."""

    files: list[tuple[str, AlignmentScore]]
    combined: AlignmentScore
    pairs: list[tuple[str, str, ErrorCounts]]

    def to_dict(self) -> dict[str, Any]:
        """Return the output of `combine --json`, with rates in per cent."""
        pairs = [
            {
                "files": [first, second],
                "errors": errors._asdict(),
                "mcnemar": errors.mcnemar,
                "p": errors.p,
                "complementarity": [100 * fraction for fraction in errors.complementarity],
            }
            for first, second, errors in self.pairs
        ]
        files = [{"file": name} | score.figures() for name, score in self.files]
        return {"files": files, "combined": self.combined.figures(), "pairs": pairs}


def compare_files(
    gold: GoldLinks,
    names: Sequence[str],
    link_sets: Sequence[Links],
    combined: Links,
    skip: int = 0,
) -> FileComparison:
    """Return the comparison of `link_sets`, the files `names`, with each other and `combined`."""
    scores, errors, pairs = [], [], []
    for name, links in zip(names, link_sets, strict=True):
        scores.append((name, score_alignment(gold, links, skip)))
        errors.append((name, _find_errors(*select_scored_pairs(gold, links, skip))))
    for (first, first_errors), (second, second_errors) in combinations(errors, 2):
        both = len(np.intersect1d(first_errors, second_errors))
        counts = ErrorCounts(both, len(first_errors) - both, len(second_errors) - both)
        pairs.append((first, second, counts))
    return FileComparison(scores, score_alignment(gold, combined, skip), pairs)


def _find_errors(gold: GoldLinks, links: Links) -> Int64s:
    spurious = np.setdiff1d(links.keys(), gold.possible.keys())
    return np.concatenate([spurious, np.setdiff1d(gold.sure.keys(), links.keys())])
