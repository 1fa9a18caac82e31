"""The scores of phrase and reordering tables, computed block by block.

Phrase translation probabilities use the 32-bit arithmetic that reproduces Moses' digits. A pair's
lexical weights and its column of links come from its most frequent word alignment.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.formats.moses.domains import Domains
from mosesplugin.io.columns import Column, build_number_column
from mosesplugin.phrases import counting
from mosesplugin.phrases.counting import Block, PairCounts, PhraseCounts, sum_sequentially
from mosesplugin.phrases.dense_scores import PhraseBatch, create_batch_scorer
from mosesplugin.phrases.lexical import Lexicons
from mosesplugin.phrases.lexical_weights import DIRECT, INVERSE, LinkArrays, WordProbabilities
from mosesplugin.phrases.occurrences import (
    AlignedCorpus,
    Occurrences,
    Side,
    Spans,
    find_inner_links,
)
from mosesplugin.phrases.reordering import ORIENTATION_CODES, unpack_orientations
from mosesplugin.phrases.settings import (
    DEFAULT_PHRASE_METHOD,
    GOOD_TURING,
    INDICATOR,
    KNESER_NEY,
    ORIENTATION_COLUMNS,
    RATIO,
    ReorderingModel,
    TableSettings,
)
from mosesplugin.phrases.significance import FisherTest
from mosesplugin.runtime.arrays import Bools, Bytes, Float32s, Float64s, Int64s
from mosesplugin.runtime.elementary import exp
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.simd import COPY_BYTES, copy_range
from mosesplugin.runtime.progress import log

_E = 2.718  # As Moses writes it. The decoder takes logarithms, so this counts as 1.
_COUNT_TOLERANCE = 1e-5  # Moses' allowance for rounding errors in a count.

_Scores = list[Float32s | Float64s]  # One array over the pairs for each score.


class _Marginal(NamedTuple):
    """For each pair, the count of its phrase on one side, and that phrase's translation count."""

    counts: Float32s
    distinct: Float32s


# Maps the pair counts and the conditioning and predicted marginals to p(predicted | conditioning).
_Estimator = Callable[[Float32s, _Marginal, _Marginal], Float32s]


class Frequencies(NamedTuple):
    """The relative frequencies of each distinct pair of a block."""

    inverse: Float32s  # p(source | target)
    direct: Float32s  # p(target | source)
    counts: PairCounts
    kept: Bools  # Whether the pair reaches the minimum scores, count and significance.


def build_word_probabilities(
    lexicons: Lexicons, source: Vocabulary, target: Vocabulary, settings: TableSettings
) -> WordProbabilities:
    may_drop_links = settings.method != DEFAULT_PHRASE_METHOD or settings.noisy_or
    return WordProbabilities.from_lexicons(lexicons, source, target, may_drop_links)


class PhraseScorer:
    """Scores the blocks of `counts`. `lexicons` may be None unless `settings.needs_lexicons`."""

    def __init__(
        self,
        counts: PhraseCounts,
        lexicons: Lexicons | WordProbabilities | None,
        settings: TableSettings,
        threads: int | None,
    ) -> None:
        if isinstance(lexicons, Lexicons):
            vocabularies = counts.source_vocabulary, counts.target_vocabulary
            lexicons = build_word_probabilities(lexicons, *vocabularies, settings)
        self._settings, self._lexicons = settings, lexicons
        self._in_moses_order = settings.counts_as_moses and not counts.totals.has_unit_weights
        self._estimate = _make_estimator(settings.smoothing, counts.totals.counts_of_counts)
        self._fisher, self._threshold = None, 0.0
        if settings.significance is not None:
            assert counts.corpus is not None, "see TableSettings.scores_need_corpus"
            self._fisher = FisherTest(counts.corpus.bitext, settings.max_phrase_length, threads)
            self._threshold = settings.significance.compute_threshold(self._fisher.sentence_count)
        corpus = cast(AlignedCorpus, counts.corpus)  # See `TableSettings.scores_need_corpus`.
        self._batch_scorers = [create_batch_scorer(name, corpus) for name in settings.scores]

    def estimate_frequencies(self, block: Block) -> Frequencies:
        settings = self._settings
        if self._in_moses_order:
            counts = counting.count_pairs_in_moses_order(block, settings.domains is not None)
        else:
            counts = counting.count_pairs(block)
        target, source = map(_Marginal, counts.rounded, counts.distinct)
        joint = counts.rounded[2]
        inverse = self._estimate(joint, target, source)
        direct = self._estimate(joint, source, target)
        kept = ~find_long_singletons(block, settings.max_singleton_length)
        minima = settings.min_inverse, settings.min_direct, settings.min_count - _COUNT_TOLERANCE
        for values, minimum in zip((inverse, direct, joint), minima, strict=True):
            if minimum > 0:
                kept &= values >= np.float32(minimum)
        if self._fisher is not None:
            pairs = block.occurrences.compress(block.new_pair)
            kept &= self._fisher.compute_significance(pairs) > self._threshold
        return Frequencies(inverse, direct, counts, kept)

    def score(self, frequencies: Frequencies, source: Text, target: Text) -> tuple[Float32s, Links]:
        """Return the (scores, pairs) array and the links of the pairs of `source` and `target`."""
        settings, counts = self._settings, frequencies.counts
        block, scores = counts.direct, _Scores()
        links, is_ambiguous = _select_frequent_links(block, "source", "target")
        word_scores = self._score_words(source, target, links)
        if not settings.only_direct:
            uses_links = settings.lexical_weights and not settings.noisy_or
            if (uses_links or settings.unaligned_penalty) and is_ambiguous.any():
                rows = np.flatnonzero(is_ambiguous)  # The inverse file may select other links.
                ambiguous = counts.inverse.select(is_ambiguous[block.get_pair_indices()])
                other_links = _select_frequent_links(ambiguous, "target", "source")[0].swapped()
                rescored = self._score_words(source.take(rows), target.take(rows), other_links)
                for values, replacements in zip(word_scores, rescored, strict=True):
                    values[INVERSE, rows] = replacements[INVERSE]
            scores += [frequencies.inverse, *(values[INVERSE] for values in word_scores)]
        scores += [frequencies.direct, *(values[DIRECT] for values in word_scores)]
        if settings.domains is not None:
            scores += _score_domains(block, settings.domains, settings.domain_feature)
        scores += _score_counts(counts.rounded[2], settings)
        if settings.has_marks:
            marks = np.maximum.reduceat(block.occurrences["marked"], np.flatnonzero(block.new_pair))
            scores.append(np.where(marks, math.e, 1.0))
        batch = PhraseBatch(source, target, links, *counts.rounded)
        scores += [score_batch(batch) for score_batch in self._batch_scorers]
        if not settings.word_alignment:
            links = links.resized(0).resized(len(links))
        elif self._lexicons is not None:
            links = self._lexicons.add_missing_links(source, target, links)
        return np.array(scores, np.float32), links

    def format_scores(self, scores: Float32s) -> Column:
        """As in Moses, a probability without further scores of its direction gets two spaces."""
        settings, column = self._settings, build_number_column(scores)
        if settings.lexical_weights or settings.unaligned_penalty:
            return column
        padded = np.arange(1 + (not settings.only_direct) - (settings.domains is not None))
        data = column.data[: column.offsets[-1]]
        spaces = np.flatnonzero(data == ord(" ")).reshape(-1, len(scores))
        offsets = column.offsets + len(padded) * np.arange(len(column.offsets))
        return Column(np.insert(data, spaces[:, padded].ravel(), ord(" ")), offsets)

    def _score_words(self, source: Text, target: Text, links: Links) -> list[Float64s]:
        """Return the enabled lexical weights and unaligned penalties, each as (2, pairs)."""
        settings, lexicons, scores = self._settings, self._lexicons, list[Float64s]()
        if settings.lexical_weights:
            assert lexicons is not None, "see TableSettings.needs_lexicons"
            if settings.noisy_or:
                scores.append(lexicons.compute_noisy_or(source, target))
            else:
                scores.append(lexicons.compute_lexical_weights(source, target, links))
        if settings.unaligned_penalty:
            penalties = _score_unaligned(target, links), _score_unaligned(source, links.swapped())
            scores.append(np.stack(penalties))
        return scores


def find_long_singletons(block: Block, max_length: int) -> Bools:
    """Return the mask of the pairs with a count of at most 1 and over `max_length` words on a side.
    They are about half of a table, and are seldom used. A `max_length` of 0 selects none."""
    starts, rows = np.flatnonzero(block.new_pair), block.occurrences
    if not max_length:
        return np.zeros(len(starts), np.bool_)
    lengths = np.maximum(rows["source_length"][starts], rows["target_length"][starts])
    return (lengths > max_length) & (np.add.reduceat(rows["weight"], starts) < 1 + _COUNT_TOLERANCE)


def _make_estimator(smoothing: str | None, counts_of_counts: Int64s) -> _Estimator:
    if smoothing == GOOD_TURING:
        return _make_good_turing(counts_of_counts)
    if smoothing == KNESER_NEY:
        return _make_kneser_ney(counts_of_counts)
    return lambda counts, conditioning, _: counts / conditioning.counts


def _make_good_turing(counts_of_counts: Int64s) -> _Estimator:
    """A count k ≤ 8 is scaled by (k + 1)/k · n[k + 1]/n[k], made monotonic and capped at 1."""
    n = counts_of_counts.astype(np.float32).astype(np.float64) + 0.1
    k = np.arange(1, counting.MAX_COUNT_OF_COUNTS - 1)
    ratios = ((k + 1) / k).astype(np.float32) * (n[k + 1] / n[k])
    scales = np.maximum.accumulate(np.minimum([0.01, *ratios, 1], 1)).astype(np.float32)

    def estimate(counts: Float32s, conditioning: _Marginal, _: _Marginal) -> Float32s:
        discounted = counts * scales.take(counting.round_up_counts(counts), mode="clip")
        return discounted / conditioning.counts

    return estimate


def _make_kneser_ney(counts_of_counts: Int64s) -> _Estimator:
    """A count loses D, and gains D · distinct(conditioning) · distinct(predicted) / pair count."""
    n, pair_count = counts_of_counts.astype(np.float32), np.float32(counts_of_counts.sum())
    k = np.arange(1, 4, dtype=np.float32)
    with np.errstate(all="ignore"):
        discounts = k - (k + 1) * (n[1] / (n[1] + 2 * n[2])) * n[2:5] / n[1:4]
    if not np.isfinite(discounts).all():
        log.warning("too few phrase pairs for Kneser-Ney discounts; using fallback ones")
        discounts = np.where(np.isfinite(discounts), discounts, k / 2)
    # Sentence weights can make a discount negative, which would give negative probabilities.
    discounts = np.where(discounts < 0, k / 2, discounts)
    discounts = np.minimum(discounts, np.array([0.9, 1.9, 2.9], np.float32))

    def estimate(counts: Float32s, conditioning: _Marginal, predicted: _Marginal) -> Float32s:
        discount = discounts.take(counts.astype(np.int64) - 1, mode="clip")
        max_discount = np.maximum(counts.astype(np.float64) - 0.01, 0).astype(np.float32)
        discount = np.where(discount > counts, max_discount, discount)
        backoff = discount * conditioning.distinct / conditioning.counts
        gain = conditioning.counts * backoff * (predicted.distinct / pair_count)
        return (counts - discount + gain) / conditioning.counts

    return estimate


def _select_frequent_links(block: Block, source: Side, target: Side) -> tuple[Links, Bools]:
    """Return each pair's most frequent links from the side `source` to `target`, sorted by the
    latter, and a mask of the pairs that occur with more than one alignment."""
    rows, index = block.occurrences, block.corpus.indexes[target == "target"]
    links = find_inner_links(index, *(Spans.from_occurrences(rows, s) for s in (source, target)))
    starts = np.append(np.flatnonzero(block.new_pair), len(rows))
    output = np.empty((2, len(links.source) + COPY_BYTES), np.int32)
    offsets, is_ambiguous = np.zeros(len(starts), np.int64), np.empty(len(starts) - 1, np.bool_)
    inputs = (links.source, links.target, links.offsets), starts, rows["weight"].copy()
    buffer = np.empty(len(rows), np.int64)
    _copy_frequent_links(*inputs, buffer, (output[0], output[1], offsets), is_ambiguous)
    return Links(output[0, : offsets[-1]], output[1, : offsets[-1]], offsets), is_ambiguous


@inline_kernel
def _compare_links(links: LinkArrays, a: int, b: int) -> int:
    """Compare rows `a` and `b` as lists of each target word's links. Positive means a > b."""
    source, target, offsets = links
    size_a, size_b = offsets[a + 1] - offsets[a], offsets[b + 1] - offsets[b]
    for k in range(min(size_a, size_b)):
        i, j = offsets[a] + k, offsets[b] + k
        if target[i] != target[j]:
            return target[j] - target[i]
        if source[i] != source[j]:
            return source[i] - source[j]
    return size_a - size_b


@lean_kernel
def _copy_frequent_links(
    links: LinkArrays,
    starts: Int64s,
    weights: Float32s,
    distinct: Int64s,
    output: LinkArrays,
    is_ambiguous: Bools,
) -> None:
    """Of the rows starts[n]:starts[n + 1], copy the links with the highest total weight, or the
    greatest in a tie. Equal rows are summed into the first, which the buffer `distinct` lists."""
    for pair in range(len(is_ambiguous)):
        best = distinct[0] = starts[pair]
        count = 1
        for row in range(best + 1, starts[pair + 1]):
            k = 0
            while k < count and _compare_links(links, distinct[k], row) != 0:
                k += 1
            if k < count:
                weights[distinct[k]] += weights[row]
            else:
                distinct[count] = row
                count += 1
        for k in range(1, count):
            row = distinct[k]
            if weights[row] > weights[best] or (
                weights[row] == weights[best] and _compare_links(links, row, best) > 0
            ):
                best = row
        start, stop, end = links[2][best], links[2][best + 1], output[2][pair]
        copy_range(links[0], start, stop, output[0], end)
        output[2][pair + 1] = copy_range(links[1], start, stop, output[1], end)
        is_ambiguous[pair] = count > 1


def _score_unaligned(target: Text, links: Links) -> Float64s:
    """Return 2.718 to the power of the number of unaligned words in each `target` phrase."""
    is_aligned = np.zeros(len(target.tokens), np.int64)
    is_aligned[target.offsets[links.sentence_numbers()] + links.target] = 1
    unaligned = target.lengths - np.diff(np.append(0, np.cumsum(is_aligned))[target.offsets])
    powers = np.cumprod([1.0, *[_E] * int(unaligned.max(initial=0))])
    return np.minimum(powers[unaligned], np.finfo(np.float32).max)


def _score_domains(block: Block, domains: Domains, feature: str) -> _Scores:
    """Return a score for each domain or, for the subset `feature`, each set of domains."""
    names, weights = domains.distinct_names, block.occurrences["weight"].copy()
    lines, pairs = block.corpus.get_line_numbers(block.occurrences), block.get_pair_indices()
    if lines.max(initial=0) > domains.ends[-1]:
        raise FormatError(f"the domains end at line {domains.ends[-1]}, before line {lines.max()}")
    ids = np.array(list(map(names.index, domains.names)))[np.searchsorted(domains.ends, lines)]
    totals, masks = sum_sequentially(pairs, weights), (ids == k for k in range(len(names)))
    counts = [sum_sequentially(pairs[mask], weights[mask], len(totals)) for mask in masks]
    if feature == RATIO:
        return [exp(count / totals) for count in counts]
    if feature == INDICATOR:
        return [np.where(count > 0, _E, 1.0) for count in counts]
    subsets = np.sum([(count > 0) * (1 << bit) for bit, count in enumerate(counts)], axis=0)
    return [np.where(subsets == subset, _E, 1.0) for subset in range(1, 1 << len(names))]


def _score_counts(counts: Float32s, settings: TableSettings) -> _Scores:
    """Return the enabled scores that depend only on the pair `counts`."""
    scores: _Scores = [np.full(len(counts), _E)] if settings.phrase_count else []
    if settings.low_count_feature:
        scores.append(exp(-1 / counts.astype(np.float64)))
    if settings.count_bins:
        bins = np.searchsorted(np.maximum.accumulate(settings.count_bins), counts)
        scores += [np.where(bins == k, _E, 1.0) for k in range(len(settings.count_bins) + 1)]
    return scores


class ReorderingScorer:
    """p(orientation) = (count + prior) / Σ (count + prior), for each direction of `model`."""

    def __init__(
        self, counts: PhraseCounts, model: ReorderingModel, settings: TableSettings
    ) -> None:
        self.by_pair, self._settings = model.conditioning == "fe", settings
        codes = np.arange(ORIENTATION_CODES)
        orientations = np.array(
            [unpack_orientations(codes, model.unit, n) for n in model.neighbours]
        )
        self._columns = np.array(ORIENTATION_COLUMNS[model.classes], np.uint8)[orientations]
        totals = (np.bincount(row, counts.totals.orientation_counts) for row in self._columns)
        self._priors = np.array([_compute_priors(row, model, settings) for row in totals], float)

    def find_kept_rows(self, block: Block) -> Bools:
        """Return the mask of the rows of `score` that are written."""
        kept = ~find_long_singletons(block, self._settings.max_singleton_length)
        return kept if self.by_pair else np.bincount(block.get_source_indices(), kept) > 0

    def score(self, block: Block) -> Float64s:
        """Return (scores, rows), with a row for each distinct pair or source phrase of `block`."""
        is_new = block.new_pair if self.by_pair else block.new_source
        scores = np.zeros((*self._priors.shape, np.count_nonzero(is_new)))
        _count_orientations(block.occurrences, is_new, self._columns, scores)
        scores += self._priors[:, :, None]
        scores /= scores.sum(axis=1, keepdims=True)
        return scores.reshape(self._priors.size, -1)


def _compute_priors(
    totals: np.ndarray, model: ReorderingModel, settings: TableSettings
) -> Float64s:
    if not settings.smooth_by_counts:
        return np.full(len(totals), settings.reordering_smooth)
    floors = np.array([0.1, 0]) if model.classes == "leftright" else 0.1  # As in Moses.
    return settings.reordering_smooth * (totals + floors) / (totals.sum() or 1)


@lean_kernel
def _count_orientations(rows: Occurrences, is_new: Bools, columns: Bytes, counts: Float64s) -> None:
    """Fill counts[direction, column, entry]. The column of a code is columns[direction, code]."""
    for direction in range(len(counts)):
        entry = -1
        for k in range(len(rows)):
            entry += is_new[k]
            column = columns[direction, rows[k]["orientations"]]
            counts[direction, column, np.uint64(entry)] += rows[k]["weight"]
