"""Sparse values over the cells of a shard's matrices, and masks of the cells to look up.

After the first pass, most cells have almost no probability in either direction. These *inactive*
cells are not looked up, and get the weight of two words that never co-occurred. A cell becomes
active again if it gets some probability even with that weight.

A `Mask` has one bit for each cell: 16 bits for each target row of each source word's row, batch
after batch. Each source row is padded to a multiple of 64 bits.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mosesplugin.align.alignment import Posteriors
from mosesplugin.align.hmm.batches import Shard, get_forward_grid, locate_slots
from mosesplugin.align.statistics import cognates
from mosesplugin.align.statistics.cognates import PhoneticKeys
from mosesplugin.align.statistics.pair_counts import PairCounts, allocate_pairs
from mosesplugin.corpus.links import Links
from mosesplugin.runtime import arrays
from mosesplugin.runtime.arrays import Float32s, Int32s, Int64s, to_lengths, uint32, uint64
from mosesplugin.runtime.jit import simd
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.simd import SIMD_WIDTH, Vector, load, mask_greater, store

Mask = NDArray[np.uint16]

ROWS_PER_INT64 = 4


class Cells(NamedTuple):
    """Batch b has the cells offsets[b]:offsets[b + 1], each a source slot and a target slot."""

    offsets: Int64s
    sources: Int32s
    targets: Int32s
    values: Float32s

    def trim(self) -> "Cells":
        """Return a copy without the unused capacity."""
        return Cells(self.offsets, *PairCounts(*self[1:]).copy_prefix(self.offsets[-1]))

    def to_word_pairs(self, shard: Shard) -> PairCounts:
        sources, targets = shard.source.words.ravel(), shard.target.words.ravel()
        return PairCounts(*self[1:]).remap_ids(sources, targets)


def allocate_cells(shard: Shard, capacity: int = 0) -> Cells:
    return Cells(np.zeros(len(shard.pairs) + 1, np.int64), *allocate_pairs(capacity))


def convert_links_to_cells(shard: Shard, links: Links, value: float) -> Cells:
    """Return cells with `value` for those of a corpus' `links` that are in the pairs of `shard`."""
    links = links.take(shard.pairs[shard.pairs >= 0]).resized(shard.pairs.size)
    batches, lanes = np.divmod(links.sentence_numbers(), SIMD_WIDTH)
    sources, targets = (
        ((side.rows[batches] + positions + 1) * SIMD_WIDTH + lanes).astype(np.int32)
        for side, positions in [(shard.source, links.source), (shard.target, links.target)]
    )
    values = np.full(len(sources), value, np.float32)
    return Cells(links.offsets[::SIMD_WIDTH], sources, targets, values)


def convert_cells_to_links(shard: Shard, cells: Cells) -> tuple[Links, Int64s]:
    """Return `cells` as links, with one pair for each lane of `shard`, and each link's cell."""
    sentences, source = locate_slots(shard.source, cells.sources)
    target = locate_slots(shard.target, cells.targets)[1]
    order = np.argsort(sentences.astype(np.min_scalar_type(shard.pairs.size)), kind="stable")
    offsets = arrays.to_offsets(np.bincount(sentences, minlength=shard.pairs.size))
    return Links(source[order].astype(np.int32), target[order].astype(np.int32), offsets), order


def are_cells_in_shard(cells: Cells, shard: Shard) -> bool:
    """Return whether each of `cells` lies in the rows of its batch of `shard`."""
    offsets, sizes = cells.offsets, {len(column) for column in cells[1:]}
    if len(offsets) != len(shard.pairs) + 1 or offsets[0] or sizes != {offsets[-1]}:
        return False
    if (offsets[1:] < offsets[:-1]).any():
        return False
    batches = arrays.to_row_indices(offsets)
    sides = (shard.source.rows, cells.sources), (shard.target.rows, cells.targets)
    ends = (rows.searchsorted(slots // SIMD_WIDTH, "right") for rows, slots in sides)
    return all((end == batches + 1).all() for end in ends)


def merge_cells(first: Cells, second: Cells) -> Cells:
    batches = np.concatenate([arrays.to_row_indices(one.offsets) for one in (first, second)])
    order = np.argsort(batches, kind="stable")
    columns = (np.concatenate(both)[order] for both in zip(first[1:], second[1:], strict=True))
    return Cells(first.offsets + second.offsets, *columns)


def compute_corpus_order(shard_pairs: Sequence[Int64s]) -> Int64s:
    """Return, for each pair in corpus order, its index among the lanes of `shard_pairs`."""
    pairs = np.concatenate(shard_pairs).ravel()
    return np.argsort(pairs[pairs >= 0])


def concatenate_in_corpus_order(
    shard_pairs: Sequence[Int64s], posteriors: Iterable[Posteriors]
) -> Posteriors:
    """Return the shards' `posteriors`, which have one pair for each lane, in corpus order."""
    return Posteriors.concatenate(posteriors).take(compute_corpus_order(shard_pairs))


@lean_kernel
def scatter_cells(cells: Cells, shard: Shard, batch: int, matrix: Float32s) -> None:
    """Set the dense `matrix` to the sum of the `cells` of `batch`."""
    top, left = shard.source.rows[batch], shard.target.rows[batch]
    width = shard.target.rows[batch + 1] - left
    for cell in range((shard.source.rows[batch + 1] - top) * width):
        store(matrix, cell, 0)
    for index in range(uint64(cells.offsets[batch]), uint64(cells.offsets[batch + 1])):
        source, target = cells.sources[index], cells.targets[index]
        cell = (source // SIMD_WIDTH - top) * width + target // SIMD_WIDTH - left
        matrix[uint64(cell), uint64(source % SIMD_WIDTH)] += cells.values[index]


@lean_kernel
def collect_cells(
    shard: Shard,
    batch: int,
    first: Float32s,
    second: Float32s,
    threshold: Vector,
    cells: Cells,
    second_values: Float32s,
) -> None:
    """Where first + second > threshold, append `first` to `cells`, `second` to `second_values`."""
    top, left = shard.source.rows[batch], shard.target.rows[batch]
    width = shard.target.rows[batch + 1] - left
    lengths, size = load(shard.source.lengths, batch), cells.offsets[batch]
    for i in range(1, shard.source.rows[batch + 1] - top - 1):
        words = mask_greater(lengths + 1, i)
        for j in range(1, width - 1):
            cell = uint64(i * width + j)
            lanes = mask_greater(load(first, cell) + load(second, cell), threshold) & words
            while lanes:
                lane, index = simd.count_trailing_zeros(lanes), uint64(size)
                lanes &= lanes - 1
                cells.sources[index] = (top + i) * SIMD_WIDTH + lane
                cells.targets[index] = (left + j) * SIMD_WIDTH + lane
                cells.values[index], second_values[index] = first[cell, lane], second[cell, lane]
                size += 1
    cells.offsets[batch + 1] = size


def find_cognates(shard: Shard, source: PhoneticKeys, target: PhoneticKeys) -> Cells:
    """Return the cells of `shard` whose words have a positive `cognates.compute_similarities`."""
    cells = allocate_cells(shard, shard.count_batch_cells().sum() * SIMD_WIDTH)
    scratch = np.zeros((3, shard.get_max_rows()), np.int64)
    _find_cognate_cells(shard, source, target, np.zeros(128, np.int64), scratch, cells)
    return cells.trim()


@lean_kernel
def _find_cognate_cells(
    shard: Shard,
    source: PhoneticKeys,
    target: PhoneticKeys,
    masks: Int64s,
    scratch: Int64s,
    out: Cells,
) -> None:
    """Fill `out`. `masks` is a zeroed buffer by letter, and `scratch` has three buffers by row."""
    size, candidates, bigram_masks, heads = 0, scratch[0], scratch[1], scratch[2]
    for batch in range(len(shard.pairs)):
        top, left = shard.source.rows[batch] + 1, shard.target.rows[batch] + 1
        for lane in range(SIMD_WIDTH):
            words = shard.target.words[left : left + int(shard.target.lengths[batch, lane]), lane]
            for column in range(len(words)):
                bigram_masks[column] = target.bigram_masks[uint32(words[column])]
                heads[column] = target.heads[uint32(words[column])]
            for row in range(top, top + int(shard.source.lengths[batch, lane])):
                word = uint32(shard.source.words[uint64(row), lane])
                count, bigram_mask = 0, source.bigram_masks[word]
                for column in range(len(words)):
                    candidates[uint64(count)] = column
                    count += bigram_mask & bigram_masks[column] != 0
                if not count:
                    continue
                length = cognates.toggle_letter_masks(masks, source, word)
                for index in range(count):
                    other, cell = uint64(candidates[index]), uint64(size)
                    other_word, head = words[other], heads[other]
                    value = cognates.compute_key_similarity(masks, length, target, other_word, head)
                    out.sources[cell] = row * SIMD_WIDTH + lane
                    out.targets[cell] = (left + candidates[index]) * SIMD_WIDTH + lane
                    out.values[cell] = value
                    size += value > 0
                cognates.toggle_letter_masks(masks, source, word)
        out.offsets[batch + 1] = size


def make_full_mask(shard: Shard) -> Mask:
    """Return the mask of all cells of `shard` that lie within their sentences."""
    strides = -(-to_lengths(shard.target.rows) // ROWS_PER_INT64) * ROWS_PER_INT64
    mask = np.zeros((to_lengths(shard.source.rows) - 2) @ strides, np.uint16)
    _mark_all_cells(shard, mask)
    return mask


@inline_kernel
def get_mask_stride(width: int) -> int:
    """Return the number of mask entries for a source row, in a batch of `width` target rows."""
    return (width + ROWS_PER_INT64 - 1) & -ROWS_PER_INT64


@lean_kernel
def mark_active_cells(
    shard: Shard, batch: int, first: Float32s, second: Float32s, threshold: float, mask: Mask
) -> None:
    """Mark the cells where first + second > threshold. `mask` starts at `batch`."""
    grid = get_forward_grid(shard, batch)
    source, target = load(shard.source.lengths, batch) + 1, load(shard.target.lengths, batch) + 1
    for i in range(1, grid.states - 1):
        row, words = (i - 1) * get_mask_stride(grid.steps), mask_greater(source, i)
        for j in range(1, grid.steps - 1):
            cell = i * grid.steps + j
            likely = mask_greater(load(first, cell) + load(second, cell), threshold)
            mask[np.uint64(row + j)] = likely & words & mask_greater(target, j)


@lean_kernel
def _mark_all_cells(shard: Shard, mask: Mask) -> None:
    row = 0
    for batch in range(len(shard.pairs)):
        grid = get_forward_grid(shard, batch)
        source, target = load(shard.source.lengths, batch), load(shard.target.lengths, batch)
        for i in range(1, grid.states - 1):
            words = mask_greater(source + 1, i)
            for j in range(1, grid.steps - 1):
                mask[np.uint64(row + j)] = words & mask_greater(target + 1, j)
            row += get_mask_stride(grid.steps)
