"""Tuning for BLEU or chrF with batch k-best MIRA (Cherry and Foster 2012): decode the dev set,
pool its n-best lists, optimize the weights, and repeat.

One rule is added to MIRA. A noisy phrase table can make the output several times too long, and once
the weights favour such entries they are both hope and fear, so MIRA never moves away from them.
Words far beyond the reference length therefore do not reduce the brevity penalty, and an entry with
such words is the hope only if the pool has no shorter one.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import Text
from mosesplugin.formats.moses.moses_ini import Weights
from mosesplugin.formats.moses.nbest import NBest
from mosesplugin.phrases.settings import CLASS_MODEL_NAME
from mosesplugin.runtime.arrays import Float32s, Float64s, Int64s, to_offsets, to_row_indices
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.jit.decorators import inline_kernel, kernel, lean_kernel
from mosesplugin.runtime.progress import log
from mosesplugin.translate.metrics import (
    BLEU_ORDER,
    RECALL_WEIGHT,
    REFERENCE_LENGTH,
    References,
    compute_corpus_score,
)

_INITIAL_NOISE = 0.3  # The sigma of the log-normal factors on the initial weights.
_MAX_MOVE = 0.3  # In L1 norm. N-best lists say little about weights far from those that made them.
_RESTART_RATIO = 0.9
_MIN_SHRUNK_WEIGHTS = 18  # With Moses' standard features, shrinking gains nothing.
_SENTENCES_PER_WEIGHT = 6  # With this many, the tuned and the input weights count equally.

_EPOCHS = 30
_MAX_STEP = 0.01
_BACKGROUND_DECAY = 0.999
_MAX_LENGTH_RATIO, _LENGTH_MARGIN = 1.5, 3
_EXCESS_WORD_COST = 1e4
_MAX_CHRF_LENGTH_RATIO = 1.2

Normalizer = Callable[[NBest, Sequence[Text], str], tuple[Callable[[Text], Text], Sequence[Text]]]


class Tuned(NamedTuple):
    """The tuned weights, with their dev `bleu` and their `score` in the tuning metric, from 0 to
    100. `history` has the score of each pass."""

    weights: Weights
    bleu: float
    history: list[float]
    score: float = math.nan


class Pool(NamedTuple):
    """Sentence n has the rows offsets[n]:offsets[n + 1] of `features` and `statistics`."""

    offsets: Int64s
    features: Float32s
    statistics: Float32s


def tune(
    decode: Callable[[Weights], NBest],
    weights: Weights,
    references: Sequence[Text],
    seed: int = 0,
    iterations: int = 6,
    normalize: Normalizer = lambda _, references, metric: (lambda text: text, references),
    metric: str = "bleu",
) -> Tuned:
    """Run batch MIRA `iterations` times, decoding before the first run and after each.

    `decode` returns n-best lists of the dev set, and the features in them are tuned. `seed`
    perturbs the initial `weights` and shuffles the sentences, so runs are independent. After a pass
    that loses a tenth of the best `metric`, tuning continues from the best weights. Those are also
    the result, unless there are many: then it is the mean of the later iterates, shrunk towards
    `weights`. From the first lists, `normalize` returns a conversion for all translations, and the
    matching references.
    """
    if not references or not len(references[0]):
        raise FormatError("tuning needs at least one dev sentence with its reference")
    rng = np.random.default_rng(seed)
    current = {
        name: (values * rng.lognormal(0, _INITIAL_NOISE, len(values))).tolist()
        for name, values in weights.items()
    }
    pool, history, ratings, iterates = None, list[float](), list[float](), list[Float64s]()
    while True:
        n_best = decode(current)
        # Features that the lists omit are not tuned, and keep their input weights from here on.
        layout = n_best.layout
        current = weights | {name: current[name] for name in layout}
        if not history:
            convert, words = normalize(n_best, references, metric)
            scorer = References(words, metric)
        statistics = scorer.compute_statistics(convert(n_best.translations), n_best.offsets)
        history.append(compute_corpus_score(statistics[n_best.offsets[:-1]], metric))
        ratings.append(_rate_output(statistics[n_best.offsets[:-1]], metric))
        log.info("tuning, pass %d: dev %s %.2f", len(history), format_metric(metric), history[-1])
        is_final = len(history) > iterations
        shrinks = sum(layout.values()) >= _MIN_SHRUNK_WEIGHTS or CLASS_MODEL_NAME in layout
        if ratings[-1] >= (_RESTART_RATIO if is_final and shrinks else 1) * max(ratings):
            best, score, output = current, history[-1], n_best.get_best_translations()
        if is_final:
            break
        entries = Pool(n_best.offsets, n_best.features.astype(np.float32), statistics)
        pool = _merge_pools([entries] if pool is None else [pool, entries])
        start = _to_vector(best if ratings[-1] < _RESTART_RATIO * max(ratings) else current, layout)
        move = _normalize_l1(run_batch_mira(pool, start, rng, metric)) - start
        vector = _normalize_l1(start + move * _MAX_MOVE / max(np.abs(move).sum(), _MAX_MOVE))
        iterates[-1:] = start, vector  # An undone pass does not count in the mean.
        if shrinks and len(history) == iterations:
            mean = np.mean(iterates[-max(1, 2 * iterations // 3) :], axis=0)
            vector = _shrink_weights(pool, mean, _to_vector(weights, layout), metric)
        groups = np.split(vector, np.cumsum(list(layout.values()))[:-1])
        current = weights | dict(zip(layout, map(np.ndarray.tolist, groups), strict=True))
    if metric == "bleu":
        return Tuned(best, score, history, score)
    convert, words = normalize(n_best, references, "bleu")
    statistics = References(words).compute_statistics(convert(output), np.arange(len(output) + 1))
    return Tuned(best, compute_corpus_score(statistics), history, score)


def _rate_output(statistics: Float32s, metric: str) -> float:
    """Return the score by which passes are compared: for chrF, reduced if far too long."""
    score, sums = compute_corpus_score(statistics, metric), statistics.sum(0, np.float64) + 1
    _, length, expected = sums[:: len(sums) // 3]
    return score if metric == "bleu" else score * min(1, _MAX_LENGTH_RATIO * expected / length)


def _to_vector(weights: Weights, layout: dict[str, int]) -> Float64s:
    return _normalize_l1(np.concatenate([weights[name] for name in layout]))


def _shrink_weights(pool: Pool, tuned: Float64s, prior: Float64s, metric: str) -> Float64s:
    """Return `tuned` moved towards `prior`, the further the fewer sentences there are per weight.
    The weight that correlates most with length is then set by bisection to restore the length."""
    sentence_count = len(pool.offsets) - 1
    fraction = len(tuned) / (len(tuned) + sentence_count / _SENTENCES_PER_WEIGHT)
    vector = tuned + fraction * (prior - tuned)
    lengths = pool.statistics[:, BLEU_ORDER if metric == "bleu" else pool.statistics.shape[1] // 3]
    columns = Pool(pool.offsets, pool.features.T.copy(), pool.statistics)

    def compute_length(weights: Float64s) -> float:
        return float(lengths[_select_best_entries(columns, weights)].sum(dtype=np.float64))

    first = pool.offsets[to_row_indices(pool.offsets)]
    changes, growth = pool.features - pool.features[first], lengths - lengths[first]
    slopes = np.einsum("ef,e->f", changes, growth, dtype=np.float64)
    slopes /= np.sqrt(np.einsum("ef,ef->f", changes, changes, dtype=np.float64)) + 1e-9
    column, target = np.abs(slopes).argmax(), compute_length(tuned)
    for step in 0.5 ** np.arange(2, 12):
        vector[column] += step * np.sign(slopes[column] * (target - compute_length(vector)))
    return _normalize_l1(vector)


def format_metric(metric: str) -> str:
    return metric.upper().replace("CHR", "chr")


def _normalize_l1(vector: Float64s) -> Float64s:
    """Return `vector` with an absolute sum of 1, the scale that MIRA's step size assumes."""
    return vector / (np.abs(vector).sum() or 1.0)


def _merge_pools(pools: list[Pool]) -> Pool:
    """Return the distinct entries of `pools`."""
    sentences = np.concatenate([to_row_indices(pool.offsets) for pool in pools])
    features = np.concatenate([pool.features for pool in pools])
    statistics = np.concatenate([pool.statistics for pool in pools])
    # Rows compare as bytes, and start with the big-endian sentence index.
    columns = sentences.astype(">i4"), features, statistics
    rows = np.column_stack([column.view(np.int32) for column in columns])
    _, kept = np.unique(np.ascontiguousarray(rows).view(f"V{4 * rows.shape[1]}"), return_index=True)
    return Pool(to_offsets(np.bincount(sentences[kept])), features[kept], statistics[kept])


def run_batch_mira(
    pool: Pool, start: Float64s, rng: np.random.Generator, metric: str = "bleu"
) -> Float64s:
    """Return the averaged weights of the epoch whose 1-best entries have the highest `metric`."""
    sentence_count = len(pool.offsets) - 1
    # The kernels take a transposed pool, so that they vectorize over entries.
    columns = Pool(pool.offsets, pool.features.T.copy(), pool.statistics.T.copy())
    weights, total = start.copy(), np.zeros(len(start))
    background = np.ones(pool.statistics.shape[1])
    buffers = np.empty((2, np.diff(pool.offsets).max()), np.float32)
    best, best_score = start, -1.0
    for epoch in range(1, _EPOCHS + 1):
        _run_epoch(columns, rng.permutation(sentence_count), weights, total, background, *buffers)
        average = total / (epoch * sentence_count)
        choices = _select_best_entries(columns, average)
        if (score := _rate_output(pool.statistics[choices], metric)) > best_score:
            best, best_score = average, score
    return best


@lean_kernel
def _run_epoch(
    pool: Pool,
    order: Int64s,
    weights: Float64s,
    total: Float64s,
    background: Float64s,
    scores: Float32s,
    gains: Float32s,
) -> None:
    """For each sentence, move `weights` from the fear (best score − gain) towards the hope (best
    score + gain) until their scores differ as their gains do. `total` sums all updated weights."""
    features, is_bleu = pool.features, len(background) == REFERENCE_LENGTH + 1
    for sentence in order:
        first, size = pool.offsets[sentence], pool.offsets[sentence + 1] - pool.offsets[sentence]
        _score_entries(features, first, weights, scores[:size])
        if is_bleu:
            _compute_gains(pool.statistics, first, background, gains[:size])
        else:
            _compute_chrf_gains(pool.statistics, first, background, gains[:size])
        hope = fear = 0
        hope_value = fear_value = -np.inf
        for entry in range(size):
            value = scores[entry] + gains[entry]
            if is_bleu:
                value -= _EXCESS_WORD_COST * _count_excess_words(pool.statistics, first + entry)
            if value > hope_value:
                hope, hope_value = entry, value
            if scores[entry] - gains[entry] > fear_value:
                fear, fear_value = entry, scores[entry] - gains[entry]
        loss, norm = gains[hope] - gains[fear] - (scores[hope] - scores[fear]), 0.0
        for k in range(len(weights)):
            norm += (features[k, first + hope] - features[k, first + fear]) ** 2
        step = min(_MAX_STEP, loss / norm) if loss > 0 and norm > 0 else 0.0
        for k in range(len(weights)):
            weights[k] += step * (features[k, first + hope] - features[k, first + fear])
            total[k] += weights[k]
        for k in range(len(background)):
            background[k] = _BACKGROUND_DECAY * background[k] + pool.statistics[k, first + hope]


@kernel
def _select_best_entries(pool: Pool, weights: Float64s) -> Int64s:
    choices = np.empty(len(pool.offsets) - 1, np.int64)
    scores = np.empty(pool.offsets[-1], np.float32)
    for sentence in range(len(choices)):
        first, size = pool.offsets[sentence], pool.offsets[sentence + 1] - pool.offsets[sentence]
        _score_entries(pool.features, first, weights, scores[:size])
        choices[sentence] = first + np.argmax(scores[:size])
    return choices


@inline_kernel
def _score_entries(features: Float32s, first: int, weights: Float64s, scores: Float32s) -> None:
    scores[:] = 0
    for k in range(len(weights)):
        values, weight = features[k, first:], np.float32(weights[k])
        for entry in range(len(scores)):
            scores[entry] += weight * values[entry]


@inline_kernel
def _compute_gains(statistics: Float32s, first: int, background: Float64s, gains: Float32s) -> None:
    """Fill `gains` with the BLEU of `background` plus each entry, times their reference length.
    The first entry's gain is subtracted, so that small differences keep their precision."""
    origin = 0.0
    for entry in range(len(gains)):
        matches = totals = 1.0
        for k in range(BLEU_ORDER):
            matches *= background[k] + statistics[k, first + entry]
            totals *= background[BLEU_ORDER + k] + statistics[BLEU_ORDER + k, first + entry]
        expected = background[REFERENCE_LENGTH] + statistics[REFERENCE_LENGTH, first + entry]
        length = background[BLEU_ORDER] + statistics[BLEU_ORDER, first + entry]
        length -= _count_excess_words(statistics, first + entry)
        gain = expected * math.sqrt(math.sqrt(matches / totals))
        if length < expected:
            gain *= math.exp(1 - expected / length)
        origin = origin if entry else gain
        gains[entry] = gain - origin


@inline_kernel
def _compute_chrf_gains(
    statistics: Float32s, first: int, background: Float64s, gains: Float32s
) -> None:
    """Like `_compute_gains`, for chrF, which is reduced in proportion to any excess length."""
    origin, order = 0.0, len(background) // 3
    for entry in range(len(gains)):
        row, precision, recall = statistics[:, first + entry], 0.0, 0.0
        for k in range(order):
            matches = background[k] + row[k]
            precision += matches / (background[order + k] + row[order + k])
            recall += matches / (background[2 * order + k] + row[2 * order + k])
        gain = (1 + RECALL_WEIGHT) * precision * recall / (RECALL_WEIGHT * precision + recall)
        expected = background[2 * order] + statistics[2 * order, first]
        ratio = (background[order] + row[order]) / expected
        gain *= expected / order * min(1.0, _MAX_CHRF_LENGTH_RATIO / ratio)
        origin = origin if entry else gain
        gains[entry] = gain - origin


@inline_kernel
def _count_excess_words(statistics: Float32s, entry: int) -> float:
    max_length = _MAX_LENGTH_RATIO * statistics[REFERENCE_LENGTH, entry] + _LENGTH_MARGIN
    return max(0.0, statistics[BLEU_ORDER, entry] - max_length)
