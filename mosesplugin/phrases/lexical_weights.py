"""The lexical weights of phrase pairs, computed for both directions at once.

Both lexicons share one hash table, which is queried in batches so that prefetching hides latency.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.formats.moses.lexicon import NULL
from mosesplugin.phrases.lexical import Lexicons
from mosesplugin.runtime.arrays import Float64s, Int32s, Int64s, int64, to_offsets, uint64
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.jit.hash_table import create_hash_table, find_slot, hash_to_slot, pack_pair
from mosesplugin.runtime.jit.simd import PREFETCH_DISTANCE, prefetch, to_float_bits
from mosesplugin.runtime.parallel.executor import split_by_cost

DIRECT, INVERSE = range(2)  # p(target | source) and p(source | target)

# Probabilities are stored negated, so that the +0 of an unset field means "missing".
_ENTRY = np.dtype([("key", np.int64), ("direct", np.float64), ("inverse", np.float64)])
_CELLS_PER_BATCH = 1 << 16
_CACHE_SIZE = 1 << 11
_MIN_SCORE = float(np.finfo(np.float32).tiny)

LinkArrays = tuple[Int32s, Int32s, Int64s]  # The source, target and offsets of `Links`.
_Entries = tuple[Int32s, Int32s, Float64s]  # Conditioning and predicted ids (or -1), probabilities.


class _Phrases(NamedTuple):
    """Phrase n is tokens[offsets[n]:offsets[n + 1]]."""

    tokens: Int32s
    offsets: Int64s


class WordPairTable(NamedTuple):
    table: np.ndarray

    @classmethod
    def from_entries(cls, direct: _Entries, inverse: _Entries) -> "WordPairTable":
        same_keys = np.array_equal(direct[0], inverse[1]) and np.array_equal(direct[1], inverse[0])
        table = create_hash_table(_ENTRY, len(direct[0]) + len(inverse[0]) * (not same_keys))
        _insert_entries(table, direct, DIRECT)
        _insert_entries(table, (inverse[1], inverse[0], inverse[2]), INVERSE)
        return cls(table)

    def lookup(self, keys: Int64s, missing: float) -> Float64s:
        """Return the (2, keys) probabilities of `keys`, each a `pack_pair(source, target)`."""
        values = np.empty((2, len(keys)))
        _lookup_keys(self.table, keys, missing, values)
        return values

    def iter_word_matrices(
        self, source: Text, target: Text
    ) -> Iterator[tuple[slice, _Phrases, _Phrases, Int32s, Float64s]]:
        """Yield batches of phrase pairs: their rows, both sides, their cells, and the `lookup`
        values that the cells index. Cells are ordered by target word and then by source word."""
        sizes = source.lengths * target.lengths
        for start, stop in split_by_cost(sizes, _CELLS_PER_BATCH):
            left = _Phrases(source.tokens, source.offsets[start : stop + 1])
            right = _Phrases(target.tokens, target.offsets[start : stop + 1])
            cells = np.empty(sizes[start:stop].sum(), np.int32)
            keys, cache = np.zeros(len(cells) + 2, np.int64), np.zeros(_CACHE_SIZE, np.int32)
            count = _index_cells(left, right, cache, keys, cells)
            yield slice(start, stop), left, right, cells, self.lookup(keys[:count], 0.0)


@lean_kernel
def _insert_entries(table: np.ndarray, entries: _Entries, direction: int) -> None:
    source, target, values = entries
    for entry in range(len(source)):
        ahead = min(entry + PREFETCH_DISTANCE, len(source) - 1)
        prefetch(table, hash_to_slot(table, pack_pair(source[ahead], target[ahead])))
        if min(source[entry], target[entry]) >= 0:
            key = pack_pair(source[entry], target[entry])
            slot = find_slot(table, key)
            slot.key = key
            if direction == DIRECT:
                slot.direct = -abs(values[entry])
            else:
                slot.inverse = -abs(values[entry])


@lean_kernel
def _lookup_keys(table: np.ndarray, keys: Int64s, missing: float, values: Float64s) -> None:
    last = len(keys) - 1
    for k in range(last + 1):
        ahead = hash_to_slot(table, keys[min(k + 2 * PREFETCH_DISTANCE, last)])
        prefetch(table, ahead)
        prefetch(table, ahead + uint64(2))
        slot = find_slot(table, keys[k])
        values[DIRECT, k] = abs(slot.direct) + missing * (1 + (to_float_bits(slot.direct) >> 63))
        values[INVERSE, k] = abs(slot.inverse) + missing * (1 + (to_float_bits(slot.inverse) >> 63))


@lean_kernel
def _index_cells(
    source: _Phrases, target: _Phrases, cache: Int32s, keys: Int64s, cells: Int32s
) -> int:
    """Fill `cells` with indices into `keys`, and return the number of keys. Adjacent phrase pairs
    share most of their words, so `cache` has the latest index for each hash value."""
    cell, count = uint64(0), int64(1)
    keys[0] = -1
    for row in range(len(source.offsets) - 1):
        for j in range(uint64(target.offsets[row]), uint64(target.offsets[row + 1])):
            for i in range(uint64(source.offsets[row]), uint64(source.offsets[row + 1])):
                key = keys[uint64(count)] = pack_pair(source.tokens[i], target.tokens[j])
                slot = hash_to_slot(cache, key)
                is_new = int64(keys[uint64(cache[slot])] != key)
                cells[cell] = cache[slot] = cache[slot] + (count - cache[slot]) * is_new
                cell, count = cell + uint64(1), count + is_new
    return int(count)


class WordProbabilities(NamedTuple):
    """Both lexicons, under the word ids of a corpus."""

    pairs: WordPairTable
    null_probabilities: tuple[Float64s, Float64s]  # p(word | NULL), by direction.

    @classmethod
    def from_lexicons(
        cls,
        lexicons: Lexicons,
        source: Vocabulary,
        target: Vocabulary,
        may_drop_links: bool = False,
    ) -> "WordProbabilities":
        """A phrase method that `may_drop_links` can leave a word unaligned that the corpus always
        aligns. Its p(word | NULL) is then the lowest of any word, at most 1 / vocabulary size."""
        vocabularies = {lexicon.words for lexicon in lexicons}
        ids = {(a, b): _map_word_ids(b, a) for a in {source, target} for b in vocabularies}
        entries, nulls = [], []
        for lexicon, sides in zip(lexicons, ((source, target), (target, source)), strict=True):
            conditioning = ids[sides[0], lexicon.words][lexicon.conditioning]
            predicted = ids[sides[1], lexicon.words][lexicon.predicted]
            entries.append((conditioning, predicted, lexicon.probabilities))
            is_null = (lexicon.conditioning == lexicon.words.ids.get(NULL, -1)) & (predicted >= 0)
            lowest = lexicon.probabilities[is_null].min(initial=1 / (len(sides[1]) or 1))
            nulls.append(np.full(len(sides[1]), lowest if may_drop_links else 1.0))
            nulls[-1][predicted[is_null]] = lexicon.probabilities[is_null]
        return cls(WordPairTable.from_entries(*entries), (nulls[DIRECT], nulls[INVERSE]))

    def compute_lexical_weights(self, source: Text, target: Text, links: Links) -> Float64s:
        """Return (2, pairs): Π over the predicted words w of the mean p(w | g) over w's ascending
        `links` g, or of p(w | NULL) without any. A missing entry counts as 1, as in Moses."""
        count, nulls = len(links.source), self.null_probabilities
        tokens, keys = np.empty((2, count), np.int64), np.empty(count, np.int64)
        phrases = _Phrases(source.tokens, source.offsets), _Phrases(target.tokens, target.offsets)
        _find_linked_tokens(*phrases, (links.source, links.target, links.offsets), tokens, keys)
        values, weights = self.pairs.lookup(keys, 1.0), np.empty((2, len(links)))
        for k, predicted in (DIRECT, phrases[1]), (INVERSE, phrases[0]):
            sums = np.zeros((len(predicted.tokens), 2))
            _multiply_means(predicted, nulls[k], tokens[k], values[k], sums, weights[k])
        return weights

    def compute_noisy_or(self, source: Text, target: Text) -> Float64s:
        """Return (2, pairs): Π over the predicted words w of 1 − Π (1 − p(w | g)), where g is each
        word of the other phrase and NULL. A missing entry counts as 0."""
        weights, buffer = np.empty((len(source), 2)), np.empty(source.lengths.max(initial=0))
        nulls = self.null_probabilities
        for rows, left, right, cells, values in self.pairs.iter_word_matrices(source, target):
            _fill_noisy_or(left, right, cells, 1 - values, nulls, buffer, weights[rows])
        return np.maximum(weights.T, _MIN_SCORE)

    def add_missing_links(self, source: Text, target: Text, links: Links) -> Links:
        """Return `links`, in which a phrase pair without any has the link with the highest
        p(t | s) · p(s | t). Moses' processPhraseTableMin stops at a line without links."""
        counts = np.diff(links.offsets)
        missing = np.flatnonzero(counts == 0)
        if not len(missing):
            return links
        best, starts = np.zeros((len(missing), 2), np.int32), links.offsets[missing]
        batches = self.pairs.iter_word_matrices(source.take(missing), target.take(missing))
        for rows, left, right, cells, values in batches:
            _find_best_links(left, right, (values[DIRECT] * values[INVERSE])[cells], best[rows])
        sides = (
            np.insert(links.source, starts, best[:, 0]),
            np.insert(links.target, starts, best[:, 1]),
        )
        return Links(*sides, to_offsets(np.maximum(counts, 1)))


def _map_word_ids(words: Vocabulary, side: Vocabulary) -> Int32s:
    """Return the id in `side` of each of a lexicon's `words`, or -1."""
    ids = np.full(len(words) + 1, -1, np.int32)
    ids[words.lookup_ids(side.words)] = np.arange(len(side))
    return ids[:-1]


@lean_kernel
def _find_linked_tokens(
    source: _Phrases, target: _Phrases, links: LinkArrays, tokens: Int64s, keys: Int64s
) -> None:
    """Fill `tokens` with each link's predicted token by direction, and `keys` with its words."""
    source_positions, target_positions, offsets = links
    for row in range(len(offsets) - 1):
        link = uint64(offsets[row])
        while link < uint64(offsets[row + 1]):
            i = uint64(source.offsets[row] + source_positions[link])
            j = uint64(target.offsets[row] + target_positions[link])
            tokens[INVERSE, link], tokens[DIRECT, link] = i, j
            keys[link] = pack_pair(source.tokens[i], target.tokens[j])
            link += uint64(1)


@lean_kernel
def _multiply_means(
    phrases: _Phrases,
    null_probabilities: Float64s,
    tokens: Int64s,
    probabilities: Float64s,
    sums: Float64s,
    weights: Float64s,
) -> None:
    """Fill `weights`. `sums` is a zeroed buffer for each token's probability sum and link count."""
    for link in range(len(tokens)):
        sums[uint64(tokens[link]), 0] += probabilities[link]
        sums[uint64(tokens[link]), 1] += 1
    for token in range(len(sums)):
        unaligned = max(1 - sums[token, 1], 0)
        total = sums[token, 0] + unaligned * null_probabilities[uint64(phrases.tokens[token])]
        sums[token, 0] = total / (sums[token, 1] + unaligned)
    for row in range(len(weights)):
        weight = 1.0
        for token in range(phrases.offsets[row], phrases.offsets[row + 1]):
            weight *= sums[uint64(token), 0]
        weights[row] = weight


@lean_kernel
def _fill_noisy_or(
    source: _Phrases,
    target: _Phrases,
    cells: Int32s,
    complements: Float64s,
    nulls: tuple[Float64s, Float64s],
    products: Float64s,
    weights: Float64s,
) -> None:
    """Fill weights[row, direction]. `products` is a buffer for each source word's Π (1 − p)."""
    cell, (target_nulls, source_nulls) = uint64(0), nulls
    for row in range(len(source.offsets) - 1):
        start, length = source.offsets[row], uint64(source.offsets[row + 1] - source.offsets[row])
        for i in range(length):
            products[i] = 1 - source_nulls[uint64(source.tokens[uint64(start) + i])]
        direct = inverse = 1.0
        for token in range(target.offsets[row], target.offsets[row + 1]):
            product = 1 - target_nulls[uint64(target.tokens[uint64(token)])]
            for i in range(length):
                product *= complements[DIRECT, uint64(cells[cell + i])]
                products[i] *= complements[INVERSE, uint64(cells[cell + i])]
            direct *= 1 - product
            cell += length
        for i in range(length):
            inverse *= 1 - products[i]
        weights[row, DIRECT], weights[row, INVERSE] = direct, inverse


@lean_kernel
def _find_best_links(source: _Phrases, target: _Phrases, scores: Float64s, links: Int32s) -> None:
    cell = 0
    for row in range(len(source.offsets) - 1):
        width, best = source.offsets[row + 1] - source.offsets[row], 0.0
        height = target.offsets[row + 1] - target.offsets[row]
        for i in range(width):
            for j in range(height):
                if scores[cell + j * width + i] > best:
                    best, links[row, 0], links[row, 1] = scores[cell + j * width + i], i, j
        cell += width * height
