"""The scores of a group of sentences, from priors and then from the documents themselves.

The *form* score is for the group's shape, lengths and inner breaks. The lengths follow Gale and
Church (1993), with heavier tails.

The *match* score is for pairs of stems that translate each other. At first these are the stems that
both documents have: numbers, names, cognates and punctuation. Once some groups are trusted, stems
that co-occur in them are added by competitive linking. A paired stem raises the score of a group
that has its counterpart, the more so the rarer that is, and lowers that of a group that lacks it.
"""

import math
from typing import NamedTuple

import numpy as np

from mosesplugin.align.sentences.lattice import BREAK_TYPE_COUNT, SHAPES, Band, Document
from mosesplugin.corpus.text import Text
from mosesplugin.runtime import arrays
from mosesplugin.runtime.arrays import Float32s, Float64s, Int64s, to_lengths, to_row_indices
from mosesplugin.runtime.elementary import exp, log
from mosesplugin.runtime.jit.decorators import inline_kernel, kernel, lean_kernel
from mosesplugin.runtime.out_of_core import count_keys, sum_key_counts
from mosesplugin.runtime.parallel.executor import split_by_cost

# By `SHAPES`. The prior has the weight of `_PRIOR_GROUPS` groups.
_SHAPE_PRIORS = np.array([1, 1, 74, 8, 8, 2, 1.5, 1.5, 0.5, 0.5, 0.2, 0.4, 0.4, 0.1, 0.1]) / 100
_PRIOR_GROUPS = 30
_LENGTH_DEVIATION = 1.3  # The scale of a difference in length, over the root of the length.
_PARAGRAPH_LOG_ODDS = -1000.0  # Of a group that spans a paragraph boundary.
_DEGREES_OF_FREEDOM = 5.0  # Of Student's t.
_MERGE_ODDS = np.array([0.8, 2, 2, 3, 2.5, 3, 3, 4, 1, 2])  # By break type.

_MIN_ASSOCIATION = 5.0  # Half of G², for a pair with only co-occurrence counts.
_SAME_STEM_BONUS = 6.0  # Added to the association of identical stems.
_MAX_GROUPS = 20_000
_CELLS_PER_CHUNK = 1 << 20
# The prior probability that a stem is matched in the translation: for numbers, long stems, short
# ones and punctuation, and learned pairs. It has the weight of `_PRIOR_TOKENS` tokens.
_RELIABILITY = np.array([0.85, 0.7, 0.3, 0.3])
_PRIOR_TOKENS = 3

# A group whose form has lower log odds is not searched for matches.
_MIN_FORM_LOG_ODDS = -14.0


class SideForm(NamedTuple):
    """`letters` are scaled to the same total in both documents. A sentence's length follows a gamma
    distribution. `merging` is the cumulative log odds of the breaks before each sentence.
    """

    letters: Float64s
    gamma_shape: float
    gamma_scale: float
    merging: Float64s


class FormModel(NamedTuple):
    source: SideForm
    target: SideForm
    shapes: Float64s
    deviation: float


def estimate_form(
    source: Document, target: Document, path: Int64s, probabilities: Float64s, is_complete: bool
) -> FormModel:
    """Return the model of the groups along `path`, weighted by `probabilities`, which may all be 0.

    The prior ratio of lengths is that of the complete documents if `is_complete`, and otherwise
    that
    of their mean sentences.
    """
    sizes = np.diff(path, axis=0)
    is_omitted = np.pad((probabilities > 0) & ~sizes.all(1), 1)
    in_gap = is_omitted[1:-1] & (is_omitted[:-2] | is_omitted[2:])
    counts = np.array([probabilities[(sizes == shape).all(1) & ~in_gap].sum() for shape in SHAPES])
    shapes = (counts + _PRIOR_GROUPS * _SHAPE_PRIORS) / (counts.sum() + _PRIOR_GROUPS)
    weights, documents = probabilities * sizes.all(1), (source, target)
    lengths = [np.diff(one.letters[ends]) for one, ends in zip(documents, path.T, strict=True)]
    totals = [
        (weights * group_lengths).sum()
        + 3 * one.letters[-1] / (max(map(len, documents)) if is_complete else len(one))
        for one, group_lengths in zip(documents, lengths, strict=True)
    ]
    scales = [max(totals) / total for total in totals]
    first, second = lengths[0] * scales[0], lengths[1] * scales[1]
    deviations = abs(first - second) / np.sqrt((first + second) / 2)
    deviations = deviations.clip(max=4 * _LENGTH_DEVIATION)
    deviation = ((weights * deviations).sum() + 10 * _LENGTH_DEVIATION) / (weights.sum() + 10)
    sides = [_estimate_side_form(documents[n], scales[n], path[:, n], weights) for n in (0, 1)]
    return FormModel(sides[0], sides[1], log(shapes), deviation)


def _estimate_side_form(
    document: Document, scale: float, ends: Int64s, weights: Float64s
) -> SideForm:
    lengths = to_lengths(document.letters) * scale
    shape = float(np.clip(lengths.mean() ** 2 / (lengths.var() + 1), 1, 30))
    seen = weights.repeat(np.diff(ends))
    is_inside = np.isin(np.arange(1, len(document) + 1), ends, invert=True)
    odds = ((seen * is_inside).sum() + 1) / ((seen * ~is_inside).sum() + 8)
    inside = np.bincount(document.breaks, seen * is_inside, BREAK_TYPE_COUNT)
    between = np.bincount(document.breaks, seen * ~is_inside, BREAK_TYPE_COUNT)
    expected = odds * _MERGE_ODDS / (1 + odds * _MERGE_ODDS)
    break_odds = (inside + 10 * expected) / (between + 10 * (1 - expected))
    paragraph_log_odds = _PARAGRAPH_LOG_ODDS * document.ends_paragraph
    log_odds = log(break_odds / odds)[document.breaks] + paragraph_log_odds
    merging = np.append(0, log_odds.cumsum())
    return SideForm(document.letters * np.float64(scale), shape, lengths.mean() / shape, merging)


@lean_kernel
def score_form(model: FormModel, band: Band, scores: Float32s) -> None:
    """Set each group's log odds against its sentences being unrelated."""
    source, target = model.source, model.target
    for i in range(len(band.first_columns)):
        for node in range(band.offsets[i], band.offsets[i + 1]):
            j = node - band.offsets[i] + band.first_columns[i]
            for shape in range(len(SHAPES)):
                a, b, score = SHAPES[shape, 0], SHAPES[shape, 1], model.shapes[shape]
                if 0 < a <= i and 0 < b <= j:
                    first = source.letters[i] - source.letters[i - a]
                    second = target.letters[j] - target.letters[j - b]
                    score += _score_length_difference(first, second, model.deviation)
                    unrelated = _score_unrelated_length(source, a, first)
                    score -= (unrelated + _score_unrelated_length(target, b, second)) / 2
                    score += source.merging[i - 1] - source.merging[i - a]
                    score += target.merging[j - 1] - target.merging[j - b]
                scores[node, shape] = score


@inline_kernel
def _score_length_difference(first: float, second: float, deviation: float) -> float:
    """Return the log density of the length `first` given `second`, by Student's t."""
    variance, degrees = deviation**2 * (first + second) / 2, _DEGREES_OF_FREEDOM
    peak = math.lgamma((degrees + 1) / 2) - math.lgamma(degrees / 2)
    tail = (degrees + 1) / 2 * math.log1p((first - second) ** 2 / (variance * degrees))
    return peak - math.log(degrees * math.pi * variance) / 2 - tail


@inline_kernel
def _score_unrelated_length(side: SideForm, sentence_count: int, length: float) -> float:
    """Return the log density of `length` for `sentence_count` sentences, floored for outliers."""
    shape, scaled = sentence_count * side.gamma_shape, length / side.gamma_scale
    density = (shape - 1) * math.log(scaled) - scaled - math.lgamma(shape)
    return max(density, -6.0) - math.log(side.gamma_scale)


class SideWords(NamedTuple):
    """Each token's stem pair, or -1. By stem pair: its relative frequency, and the probability that
    the translation of a sentence with it has its counterpart."""

    pairs: Int64s
    offsets: Int64s
    frequencies: Float64s
    reliabilities: Float64s


def estimate_word_matches(
    source: Document, target: Document, groups: Int64s
) -> tuple[SideWords, SideWords]:
    """Return both sides' stem pairs, estimated from the trusted `groups`, whose rows are (source
    start, target start, source end, target end)."""
    groups = groups[:: len(groups) // _MAX_GROUPS + 1]
    texts = source.stems, target.stems
    bags = [_concatenate_groups(texts[k], groups[:, k], groups[:, k + 2]) for k in (0, 1)]
    stems = _match_stems(*texts, *bags)
    source_words, target_words = texts[0].vocabulary, texts[1].vocabulary
    pair_types = [_classify_stem_pair(source_words[s], target_words[t]) for s, t in stems.tolist()]
    pair_ids = [np.full(len(text.vocabulary), -1) for text in texts]
    for side in 0, 1:
        pair_ids[side][stems[:, side]] = np.arange(len(stems))
    counts = [text.count_words()[stems[:, side]] for side, text in enumerate(texts)]
    seen = [_count_group_stems(bag, ids) for bag, ids in zip(bags, pair_ids, strict=True)]
    common, *indexes = np.intersect1d(seen[0][0], seen[1][0], True, True)
    matches = np.minimum(seen[0][1][indexes[0]], seen[1][1][indexes[1]])
    matched = np.bincount(common & 0xFFFFFFFF, matches, len(stems))

    def estimate_side(side: int) -> SideWords:
        text, other = texts[side], texts[1 - side]
        prior = _RELIABILITY[pair_types] * np.minimum(*counts) / counts[side]
        tokens = np.bincount(seen[side][0] & 0xFFFFFFFF, seen[side][1], len(stems))
        random_rate = 1 - exp(-counts[1 - side] / len(other))
        others = (tokens - 1).clip(0)  # A token does not support its own match.
        excess = (matched - 1) / others.clip(1) - random_rate
        rates = (excess / (1 - random_rate).clip(0.05)).clip(0)
        reliabilities = (rates * others + _PRIOR_TOKENS * prior) / (others + _PRIOR_TOKENS)
        frequencies = counts[side] / len(text.tokens)
        token_pairs = pair_ids[side][text.tokens]
        return SideWords(token_pairs, text.offsets, frequencies, reliabilities.clip(max=0.95))

    return estimate_side(0), estimate_side(1)


def _concatenate_groups(text: Text, starts: Int64s, ends: Int64s) -> Text:
    """Return each group's stems as one sentence."""
    bounds = np.stack([text.offsets[starts], text.offsets[ends]], 1).ravel()
    indexes, offsets = arrays.get_value_indices(bounds, np.arange(0, len(bounds), 2))
    return Text(text.vocabulary, text.tokens[indexes], offsets)


def _count_group_stems(bags: Text, pair_ids: Int64s) -> tuple[Int64s, Float64s]:
    """Return the keys group << 32 | pair id that occur in `bags`, and their counts."""
    ids = pair_ids[bags.tokens]
    return count_keys((to_row_indices(bags.offsets) << 32 | ids)[ids >= 0])


def _match_stems(source: Text, target: Text, source_bags: Text, target_bags: Text) -> Int64s:
    """Return rows of a source stem and a target stem. No stem is in two rows."""
    keys, scores = _score_associations(source_bags, target_bags)
    same = target.vocabulary.lookup_ids(source.vocabulary.words).astype(np.int64)
    identical_keys = (np.arange(len(same)) << 32 | same)[same >= 0]
    bonuses = np.full(len(identical_keys), _SAME_STEM_BONUS)
    keys, scores = sum_key_counts([(keys, scores), (identical_keys, bonuses)])
    is_candidate = (scores > _MIN_ASSOCIATION) | np.isin(keys, identical_keys)
    linked: dict[int, int] = {}
    taken = set()
    for key in keys[is_candidate][np.argsort(-scores[is_candidate], kind="stable")].tolist():
        first, second = divmod(key, 1 << 32)
        if first not in linked and second not in taken:
            linked[first] = second
            taken.add(second)
    return np.array(list(linked.items()), np.int64).reshape(-1, 2)


def _score_associations(source: Text, target: Text) -> tuple[Int64s, Float64s]:
    """Return the stem pairs that share at least two groups, and more than by chance, with G² /
    2."""
    sides = []
    for bags in source, target:
        keys = np.unique(to_row_indices(bags.offsets) << 32 | bags.tokens)
        stems = keys & 0xFFFFFFFF
        counts = np.bincount(stems, minlength=len(bags.vocabulary))
        repeated = counts[stems] > 1
        offsets = np.searchsorted(keys[repeated] >> 32, np.arange(len(bags) + 1))
        sides.append((stems[repeated], offsets, counts))
    first_stems, first_offsets, first_counts = sides[0]
    second_stems, second_offsets, second_counts = sides[1]

    def make_pair_keys(start: int, stop: int) -> Int64s:
        rows = start + to_row_indices(first_offsets[start : stop + 1])
        indexes, offsets = arrays.get_value_indices(second_offsets, rows)
        chunk_stems = first_stems[first_offsets[start] : first_offsets[stop]]
        return chunk_stems.repeat(to_lengths(offsets)) << 32 | second_stems[indexes]

    spans = split_by_cost(to_lengths(first_offsets) * to_lengths(second_offsets), _CELLS_PER_CHUNK)
    keys, both = sum_key_counts(count_keys(make_pair_keys(*span)) for span in spans)
    first, second, total = first_counts[keys >> 32], second_counts[keys & 0xFFFFFFFF], len(source)
    # Leave one shared group out, or chance pairs would confirm the groups that they came from.
    both, first, second, total = both - 1, first - 1, second - 1, total - 1
    kept = (both > 0) & (both * total > first * second)
    both, first, second = both[kept], first[kept], second[kept]
    cells = both, first - both, second - both, total - first - second + both
    margins = first, second, total - first, total - second
    scores = sum(map(_compute_x_log_x, cells)) - sum(map(_compute_x_log_x, margins))
    scores += _compute_x_log_x(np.array([total]))
    return keys[kept], scores


def _compute_x_log_x(counts: Float64s | Int64s) -> Float64s:
    return counts * log(np.maximum(counts, 1.0))


def _classify_stem_pair(source: str, target: str) -> int:
    if source != target:
        return 3
    return 0 if source.isdecimal() else 1 if len(source) > 3 or not source.isascii() else 2


@kernel
def add_match_scores(
    source: SideWords, target: SideWords, band: Band, weight: float, scores: Float32s
) -> None:
    """Add the mean of both sides' log odds, times `weight`."""
    source_misses, target_misses = _accumulate_miss_scores(source), _accumulate_miss_scores(target)
    unmatched = np.zeros(len(source.frequencies) + 1, np.int64)  # The last is for unpaired stems.
    for i in range(1, len(band.first_columns)):
        for node in range(band.offsets[i], band.offsets[i + 1]):
            j = node - band.offsets[i] + band.first_columns[i]
            for shape in range(len(SHAPES)):
                a, b = SHAPES[shape, 0], SHAPES[shape, 1]
                if not (0 < a <= i and 0 < b <= j):
                    continue
                source_pairs = source.pairs[source.offsets[i - a] : source.offsets[i]]
                target_pairs = target.pairs[target.offsets[j - b] : target.offsets[j]]
                score = source_misses[i] - source_misses[i - a]
                score += target_misses[j] - target_misses[j - b]
                if scores[node, shape] < _MIN_FORM_LOG_ODDS:
                    source_pairs, target_pairs = source_pairs[:0], target_pairs[:0]
                for pair in source_pairs:
                    unmatched[pair] += 1
                for pair in target_pairs:
                    if pair >= 0 and unmatched[pair]:
                        unmatched[pair] -= 1
                        score += _score_match(source, target, pair, len(target_pairs))
                        score += _score_match(target, source, pair, len(source_pairs))
                for pair in source_pairs:
                    unmatched[pair] = 0
                scores[node, shape] += weight * score / 2


@kernel
def _accumulate_miss_scores(side: SideWords) -> Float64s:
    """Return the log odds if no stem were matched, summed over the sentences before each."""
    sums = np.zeros(len(side.offsets))
    for sentence in range(len(side.offsets) - 1):
        sums[sentence + 1] = sums[sentence]
        for pair in side.pairs[side.offsets[sentence] : side.offsets[sentence + 1]]:
            if pair >= 0:
                sums[sentence + 1] += math.log1p(-side.reliabilities[pair])
    return sums


@inline_kernel
def _score_match(side: SideWords, other: SideWords, pair: int, other_length: int) -> float:
    """Return the log odds of a match over a miss, for `pair` among `other_length` tokens."""
    reliability, expected = side.reliabilities[pair], other.frequencies[pair] * other_length
    return math.log1p(reliability / (1 - reliability) * (1 + expected) / expected)
