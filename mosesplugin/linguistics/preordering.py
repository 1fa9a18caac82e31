"""Pre-ordering: permuting a source sentence into the target's word order, learned from word links.

For each pair of tokens i < j, a network with one hidden layer gives three probabilities: that the
two swap in the target, that j directly follows i there, and that i directly follows j. The hidden
layer sums embeddings of both tokens, of their distance, and the elementwise maximum of those of the
tokens between them. That maximum represents the strongest boundary, such as a comma or a bracket.

CKY then finds the binary tree of straight and inverted nodes (Wu 1997) with the highest expected
gain in ordered pairs (Tromble and Eisner 2009) and in adjacent tokens, which keep phrases together.
"""

import json
import math
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.io.archive import ArchiveFormat, require_valid
from mosesplugin.io.reading import FilePath
from mosesplugin.linguistics.annotation import normalize_token, unescape
from mosesplugin.runtime.arrays import Float32s, Float64s, Int32s, Int64s, enumerate_ranges
from mosesplugin.runtime.jit.decorators import kernel, lean_kernel
from mosesplugin.runtime.jit.simd import Vector, broadcast, compare_greater, load, maximum, store
from mosesplugin.runtime.out_of_core import concatenate_chunks
from mosesplugin.runtime.parallel.executor import map_shards, split_by_cost

FORMAT = ArchiveFormat("mosesplugin preordering", 1, "pre-ordering model", "preorder --save-model")
MAX_SEGMENT_TOKENS = 128  # A longer line is split into equal segments, as CKY takes cubic time.
MIN_TAU_GAIN = 0.01  # For `_MAX_HELD_OUT` pairs. With fewer, it grows as the standard error does.

# By feature of `_list_features`: its token's offset, and its minimum count in training.
_OFFSETS, _MIN_COUNTS = (0, 0, 0, 0, -2, -1, 1, 2), (3, 3, 3, 1, 30, 30, 30, 30)
# The hidden layer is `_WIDTH` SIMD rows. An embedding has that many for each role of its token:
# first of a pair, second, and between them. The weights start with that many for each of the three
# outputs and for each distance, which together take the rows of `_DENSE_COUNT` embeddings.
_WIDTH, _MAX_DISTANCE, _DENSE_COUNT = 2, 15, 6
_SECOND, _BETWEEN, _ROWS = _WIDTH, 2 * _WIDTH, 3 * _WIDTH
_LEARNING_RATE, _DROPOUT_PERCENT, _MAX_EPOCHS, _MAX_SAMPLE_TOKENS = 0.07, 15, 4, 2_000_000
_MAX_HELD_OUT, _SHARD_TOKENS = 1000, 1 << 15


class Preorderer(NamedTuple):
    """A pre-ordering model, which changes no order if it has no `features`. `scores` are Kendall's
    tau of held-out sentences before and after reordering."""

    scores: tuple[float, ...] = (1.0, 1.0)
    features: Vocabulary = Vocabulary([])
    weights: Float32s = np.zeros((_DENSE_COUNT * _ROWS, 16), np.float32)

    @classmethod
    def learn(cls, source: Text, links: Links) -> "Preorderer":
        """Return the model of `source`, disabled unless held-out tau gains `MIN_TAU_GAIN`."""
        rng = np.random.default_rng(0)
        pairs = rng.permutation(np.flatnonzero(np.diff(links.offsets) > 1))
        pairs = pairs[source.lengths[pairs].cumsum() <= _MAX_SAMPLE_TOKENS]
        test_pairs, pairs = np.split(pairs, [min(len(pairs) // 10, _MAX_HELD_OUT)])
        test, text = source.take(test_pairs), source.take(pairs).prune_vocabulary()
        test_ranks = compute_target_ranks(test, links.take(test_pairs))
        before = compute_tau(test_ranks, _split_segments(test))
        if not test or (min_tau := before + MIN_TAU_GAIN * (_MAX_HELD_OUT / len(test)) ** 0.5) > 1:
            return cls((before, before))
        counts = Counter(dict.fromkeys(_list_features(" "), len(text)))
        for word, count in zip(text.vocabulary.words, text.count_words().tolist(), strict=True):
            counts.update(dict.fromkeys(_list_features(word), count))
        features = Vocabulary(f for f, count in counts.items() if count >= _MIN_COUNTS[int(f[0])])
        squares = np.full(_DENSE_COUNT + len(features), 0.03)
        model = cls((), features, (rng.random((len(squares) * _ROWS, 16), np.float32) - 0.5) * 0.06)
        model.weights[:_ROWS] *= 10
        ids, offsets = _gather_features(text, model._lookup_features(text)), _split_segments(text)
        ranks = compute_target_ranks(text, links.take(pairs))
        epochs = min(_MAX_EPOCHS, 2 * _MAX_SAMPLE_TOKENS // len(ids))
        for rates in np.linspace(_LEARNING_RATE, 0, epochs * len(offsets)).reshape(epochs, -1):
            kept = np.where(rng.integers(0, 100, ids.shape, np.uint8) < _DROPOUT_PERCENT, -1, ids)
            order = rng.permutation(len(offsets) - 1)
            _train_epoch(model.weights, squares, kept, offsets, ranks, order, rates)
        permutation = model.compute_permutation(test.prune_vocabulary(), 1)
        scores = before, compute_tau(test_ranks[permutation], _split_segments(test))
        return model._replace(scores=scores) if scores[1] >= min_tau else cls(scores)

    def compute_permutation(self, text: Text, threads: int | None = None) -> Int64s:
        """Return, for each token of the reordered text, its index in `text.tokens`."""
        if not self.features:
            return np.arange(len(text.tokens))

        def permute_shard(span: tuple[int, int]) -> Int64s:
            shard = text.part(*span)
            ids, offsets = _gather_features(shard, table), _split_segments(shard)
            return _permute_segments(self.weights, ids, offsets) + int(text.offsets[span[0]])

        table, spans = self._lookup_features(text), split_by_cost(text.lengths + 1, _SHARD_TOKENS)
        return concatenate_chunks(map_shards(permute_shard, spans, threads), np.int64)

    def save(self, path: FilePath) -> None:
        encoded = json.dumps({"scores": self.scores, "features": self.features.words}).encode()
        bits = self.weights.view(np.uint32)  # An archive's values must not be negative.
        FORMAT.write(path, {"model": np.frombuffer(encoded, np.uint8), "weights": bits})

    @classmethod
    def load(cls, path: FilePath) -> "Preorderer":
        with FORMAT.open_reader(path) as archive:
            header = json.loads(archive.read_array("model", np.uint8).tobytes())
            features = Vocabulary(map(str, header["features"]))
            shape = (_DENSE_COUNT + len(features)) * _ROWS, 16
            weights = archive.read_array("weights", np.uint32, shape).view(np.float32)
            require_valid((abs(weights) < 1e6).all(), "weights")
            return cls(tuple(header["scores"]), features, weights)

    def _lookup_features(self, text: Text) -> Int32s:
        """Return the embedding indices, or -1, of each word and then of the sentence boundary."""
        names = (name for word in (*text.vocabulary.words, " ") for name in _list_features(word))
        ids = self.features.lookup_ids(names, -1 - _DENSE_COUNT) + _DENSE_COUNT
        return ids.reshape(-1, len(_OFFSETS))


def compute_target_ranks(source: Text, links: Links) -> Int64s:
    """Return each token's rank by sentence and mean target position, or -1 if it has no link."""
    tokens, size = links.ends(source.offsets, source.offsets)[0], len(source.tokens)
    sums, counts = np.bincount(tokens, links.target, size), np.bincount(tokens, minlength=size)
    positions = np.where(counts, sums / counts.clip(1), -1)
    order = np.lexsort((positions, enumerate_ranges(source.lengths)[0]))
    return np.where(counts, np.argsort(order), -1)


def compute_tau(ranks: Int64s, offsets: Int64s) -> float:
    """Return the mean Kendall's tau of the rows of `ranks`, weighted by their linked tokens."""
    rows = [linked for row in np.split(ranks, offsets[1:-1]) if len(linked := row[row >= 0]) > 1]
    sums = [2 * np.triu(np.sign(row - row[:, None])).sum() / (len(row) - 1) for row in rows]
    return math.fsum(sums) / sum(map(len, rows)) if rows else 1.0


def _list_features(word: str) -> list[str]:
    """Return factor 0 of `word`, two suffixes and its shape, and then it as each neighbour."""
    surface = word.partition("|")[0] or word
    form, plain = normalize_token(surface), unescape(surface)
    shape = unicodedata.category(plain[0]) + unicodedata.name(plain[-1], "?").partition(" ")[0]
    return [f"{n} {x}" for n, x in enumerate((form, form[-1], form[-3:], shape, *[form] * 4))]


def _gather_features(text: Text, table: Int32s) -> Int32s:
    """Return the embedding indices of each token, from the `table` of `_lookup_features`."""
    (sentences, positions), ids = enumerate_ranges(text.lengths), table[text.tokens]
    for column, offset in enumerate(_OFFSETS):
        is_inside = (positions + offset >= 0) & (positions + offset < text.lengths[sentences])
        ids[:, column] = np.where(is_inside, np.roll(ids[:, column], -offset), table[-1, column])
    return ids


def _split_segments(text: Text) -> Int64s:
    """Return the token offsets of the non-empty segments of `text`."""
    counts = -(-text.lengths // MAX_SEGMENT_TOKENS)
    rows, indices = enumerate_ranges(counts)
    starts = text.offsets[rows] + text.lengths[rows] * indices // counts[rows]
    return np.append(starts, len(text.tokens))


@lean_kernel
def _add_row(array: Float32s, row: int, value: Vector) -> None:
    store(array, row, load(array, row) + value)


@lean_kernel
def _embed_tokens(weights: Float32s, ids: Int32s, scale: float, tokens: Float32s) -> None:
    """Fill `tokens` with `scale` times the sum of each token's embeddings."""
    for token in range(len(ids)):
        for row in range(_ROWS):
            total = broadcast(0.0)
            for feature in ids[token]:
                if feature >= 0:
                    total += load(weights, feature * _ROWS + row)
            store(tokens, token * _ROWS + row, total * scale)


@lean_kernel
def _predict_pairs(weights: Float32s, layers: Float32s, first: int, length: int) -> None:
    """From the embedded tokens in layers[0], fill the others for `first` and each later token."""
    tokens, maxima, hidden, outputs = layers[0], layers[1], layers[2], layers[3]
    for row in range(_WIDTH):
        store(maxima, first * _ROWS + row, 0.0)
        for second in range(first + 1, length):
            index, distance = second * _ROWS + row, min(second - first, _MAX_DISTANCE)
            between = maximum(load(maxima, index - _ROWS), load(tokens, index + _BETWEEN))
            total = load(tokens, first * _ROWS + row) + load(tokens, index + _SECOND) + between
            store(maxima, index, between)
            store(hidden, index, maximum(total + load(weights, (2 + distance) * _WIDTH + row), 0.0))
    for second in range(first + 1, length):
        for output in range(3):
            terms = broadcast(0.0)
            for row in range(_WIDTH):
                terms += load(hidden, second * _ROWS + row) * load(weights, output * _WIDTH + row)
            store(outputs, 0, terms)  # No pair has this row.
            logit = -3.0 if output else 0.0
            for lane in range(16):
                logit += outputs[0, lane]
            outputs[second, output] = 1 / (1 + math.exp(-logit))


@lean_kernel
def _backpropagate_pairs(weights: Float32s, layers: Float32s, first: int, length: int) -> None:
    """From the logits' gradients in layers[3], add to those of the tokens and the dense weights."""
    maxima, errors, token_gradients, dense_gradients = layers[1], layers[3], layers[4], layers[5]
    for row in range(_WIDTH):
        pending = broadcast(0.0)  # The gradient of the maximum, until the token that set it.
        for second in range(length - 1, first, -1):
            index, distance = second * _ROWS + row, min(second - first, _MAX_DISTANCE)
            hidden, gradient = load(layers[2], index), broadcast(0.0)
            for output in range(3):
                gradient += load(weights, output * _WIDTH + row) * errors[second, output]
                _add_row(dense_gradients, output * _WIDTH + row, hidden * errors[second, output])
            gradient *= compare_greater(hidden, 0.0)
            is_maximum = compare_greater(load(maxima, index), load(maxima, index - _ROWS))
            _add_row(dense_gradients, (2 + distance) * _WIDTH + row, gradient)
            _add_row(token_gradients, first * _ROWS + row, gradient)
            _add_row(token_gradients, index + _SECOND, gradient)
            _add_row(token_gradients, index + _BETWEEN, (pending + gradient) * is_maximum)
            pending = (pending + gradient) * (1.0 - is_maximum)


@lean_kernel
def _apply_gradients(
    weights: Float32s, squares: Float64s, gradients: Float32s, ids: Int32s, rate: float
) -> None:
    """Apply and clear the `gradients` of each row of `ids`. `squares` are the sums of AdaGrad."""
    for token in range(len(ids)):
        block, square = gradients[token * _ROWS : (token + 1) * _ROWS], 0.0
        for value in block.flat:
            square += float(value * value)
        for feature in ids[token]:
            if feature >= 0:
                squares[feature] += square / block.size
                scale = -rate / math.sqrt(squares[feature])
                for row in range(_ROWS):
                    _add_row(weights, feature * _ROWS + row, load(block, row) * scale)
        block[:] = 0


@kernel
def _train_epoch(
    weights: Float32s, squares: Float64s, ids: Int32s, offsets: Int64s, ranks: Int64s,
    order: Int64s, rates: Float64s,
) -> None:  # fmt: skip
    """Reduce the log loss on pairs of linked tokens, with one step for each segment in `order`."""
    layers = np.zeros((6, MAX_SEGMENT_TOKENS * _ROWS, 16), np.float32)
    dense_ids = np.arange(_DENSE_COUNT, dtype=np.int32).reshape(-1, 1)
    for step, segment in enumerate(order):
        start, stop = offsets[segment], offsets[segment + 1]
        _embed_tokens(weights, ids[start:stop], 100 / (100 - _DROPOUT_PERCENT), layers[0])
        for first in range(stop - start - 1):
            if ranks[start + first] >= 0:
                _predict_pairs(weights, layers, first, stop - start)
                for second in range(first + 1, stop - start):
                    errors, is_linked = layers[3, second], ranks[start + second] >= 0
                    jump = ranks[start + second] - ranks[start + first]
                    errors[0] = is_linked * (errors[0] - (jump < 0)) / math.sqrt(second - first)
                    errors[1] = is_linked * (errors[1] - (jump == 1))
                    errors[2] = is_linked * (errors[2] - (jump == -1))
                _backpropagate_pairs(weights, layers, first, stop - start)
        _apply_gradients(weights, squares, layers[4], ids[start:stop], rates[step])
        _apply_gradients(weights, squares, layers[5], dense_ids, rates[step])


@kernel
def _permute_segments(weights: Float32s, ids: Int32s, offsets: Int64s) -> Int64s:
    layers = np.zeros((4, MAX_SEGMENT_TOKENS * _ROWS, 16), np.float32)
    indices = np.empty(len(ids), np.int64)
    for segment in range(len(offsets) - 1):
        start, length = offsets[segment], offsets[segment + 1] - offsets[segment]
        swap_gains, adjacency = np.zeros((length, length)), np.zeros((length, length))
        _embed_tokens(weights, ids[start : start + length], 1.0, layers[0])
        for first in range(length - 1):
            _predict_pairs(weights, layers, first, length)
            for second in range(first + 1, length):
                swap, adjacency[first, second], adjacency[second, first] = layers[3, second, :3]
                swap_gains[first, second] = (2 * swap - 1) / math.sqrt(second - first)
        for token, position in enumerate(find_best_positions(swap_gains, adjacency)):
            indices[start + position] = start + token
    return indices


@kernel
def find_best_positions(swap_gains: Float64s, adjacency: Float64s) -> Int64s:
    """Return each token's position in the binary-tree permutation with the highest sum of
    swap_gains[i, j] over swapped i < j and of adjacency[i, j] where j directly follows i.
    Each span keeps one order, so the search is exact only for the first sum."""
    length, shape = len(swap_gains), (len(swap_gains) + 1, len(swap_gains) + 1)
    # `totals` is the sum of all swap gains within a span. An inverted node has a negative split.
    scores, totals, splits = np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int64)
    firsts, lasts = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    for start in range(length - 1, -1, -1):
        firsts[start, start + 1], lasts[start, start + 1], row_sum = start, start, 0.0
        for stop in range(start + 2, length + 1):
            span, row_sum = (start, stop), row_sum + swap_gains[start, stop - 1]
            totals[span], scores[span], best_split = totals[start + 1, stop] + row_sum, -np.inf, 0
            for split in range(start + 1, stop):
                left, right = (start, split), (split, stop)
                straight = inverted = scores[left] + scores[right]
                straight += adjacency[lasts[left], firsts[right]]
                inverted += adjacency[lasts[right], firsts[left]]
                inverted += totals[span] - totals[left] - totals[right]
                if max(straight, inverted) > scores[span]:
                    scores[span] = max(straight, inverted)
                    best_split = split if straight >= inverted else -split
            left, right = (start, abs(best_split)), (abs(best_split), stop)
            head, tail = (left, right) if best_split > 0 else (right, left)
            splits[span], firsts[span], lasts[span] = best_split, firsts[head], lasts[tail]
    positions = np.arange(length)
    for token in range(length):
        start, stop = 0, length
        while stop - start > 1:
            split = abs(splits[start, stop])
            if splits[start, stop] < 0:
                positions[token] += stop - split if token < split else start - split
            start, stop = (start, split) if token < split else (split, stop)
    return positions
