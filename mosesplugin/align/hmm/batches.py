"""A corpus in SIMD layout: sixteen pairs of similar lengths make a batch.

A batch holds each side as rows of sixteen word ids, one sentence in each lane. Row 0 and every row
past a sentence's end hold the boundary word, whose id is the vocabulary's size, so a batch has two
rows more than its longest sentence. A token's *slot* is row × 16 + lane, within its shard.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.runtime import arrays
from mosesplugin.runtime.arrays import Float32s, Int32s, Int64s, to_lengths
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.simd import SIMD_WIDTH, Vector, compare_greater
from mosesplugin.runtime.parallel.executor import split_by_cost

_MIN_SHARD_CELLS = 1 << 16
_MAX_SHARD_CELLS = 1 << 21
_TARGET_SHARD_COUNT = 12
_NO_PAIRS = np.full(SIMD_WIDTH, -1)


class ShardSide(NamedTuple):
    """Batch b is words[rows[b]:rows[b + 1]], with sentence lengths[b] (0 in an unused lane)."""

    words: Int32s
    rows: Int64s
    lengths: Float32s


class Shard(NamedTuple):
    """Consecutive batches. pairs[b, lane] is the pair's index in the corpus, or -1."""

    source: ShardSide
    target: ShardSide
    pairs: Int64s

    def swap_sides(self) -> "Shard":
        return Shard(self.target, self.source, self.pairs)

    def count_batch_cells(self) -> Int64s:
        """Return the size of each batch's matrix of source rows × target rows."""
        return to_lengths(self.source.rows) * to_lengths(self.target.rows)

    def get_max_rows(self) -> int:
        return int(max(to_lengths(self.source.rows).max(), to_lengths(self.target.rows).max()))


def make_shards(bitext: Bitext, pair_indexes: Int64s | None = None) -> list[Shard]:
    return list(iter_shards(bitext, pair_indexes))


def iter_shards(bitext: Bitext, pair_indexes: Int64s | None = None) -> Iterator[Shard]:
    """Yield the shards of `pair_indexes` (default: all pairs). No sentence may be empty."""
    pair_indexes = np.arange(len(bitext)) if pair_indexes is None else pair_indexes
    return (build_shard(bitext, pairs) for pairs in plan_shards(bitext, pair_indexes))


def plan_shards(bitext: Bitext, pair_indexes: Int64s) -> list[Int64s]:
    """Return each shard's `pairs`, which depend only on the sentence lengths at `pair_indexes`."""
    offsets = bitext.source.offsets, bitext.target.offsets
    lengths = [side[pair_indexes + 1] - side[pair_indexes] for side in offsets]
    # Pairs are grouped by approximate source length. The groups are sorted by target length, up and
    # down in turn, so that a batch which spans two groups still has pairs of similar lengths.
    length_groups = (np.log(lengths[0]) * 12).astype(np.int64)
    order = np.lexsort((np.where(length_groups % 2, -1, 1) * lengths[1], length_groups))
    pairs = np.concatenate([order, _NO_PAIRS[: -len(order) % SIMD_WIDTH]]).reshape(-1, SIMD_WIDTH)
    heights = [np.append(side, 0)[pairs].max(axis=1) + 2 for side in lengths]
    cells = heights[0] * heights[1] * SIMD_WIDTH
    budget = min(max(int(cells.sum()) // _TARGET_SHARD_COUNT, _MIN_SHARD_CELLS), _MAX_SHARD_CELLS)
    pairs = np.append(pair_indexes, -1)[pairs]
    return [pairs[start:stop] for start, stop in split_by_cost(cells, budget)]


def build_shard(bitext: Bitext, pairs: Int64s) -> Shard:
    return Shard(_build_side(bitext.source, pairs), _build_side(bitext.target, pairs), pairs)


def locate_slots(side: ShardSide, slots: Int32s) -> tuple[Int64s, Int64s]:
    """Return, for each of `slots`, its index into the shard's flat `pairs`, and its position."""
    rows, lanes = slots // SIMD_WIDTH, slots & SIMD_WIDTH - 1
    batches = arrays.to_row_indices(side.rows).take(rows)
    return batches * SIMD_WIDTH + lanes, rows - side.rows.take(batches) - 1


def _build_side(text: Text, pairs: Int64s) -> ShardSide:
    starts = text.offsets[pairs]
    lengths = np.where(pairs < 0, 0, text.offsets[pairs + 1] - starts)
    rows = arrays.to_offsets(lengths.max(axis=1) + 2)
    words = np.full((rows[-1], SIMD_WIDTH), len(text.vocabulary), np.int32)
    side = ShardSide(words, rows, lengths.astype(np.float32))
    _copy_words(text.tokens, starts, side)
    return side


@lean_kernel
def _copy_words(tokens: Int32s, starts: Int64s, side: ShardSide) -> None:
    for batch in range(len(starts)):
        for lane in range(SIMD_WIDTH):
            for position in range(int(side.lengths[batch, lane])):
                row = side.rows[batch] + position + 1
                side.words[row, lane] = tokens[starts[batch, lane] + position]


class Grid(NamedTuple):
    """One direction's view of a batch's matrix: *steps* are emitted rows, and *states* the others.

    The cell of (step, state) is step × step_stride + state × stride.
    """

    steps: int
    states: int
    step_stride: int
    stride: int


@inline_kernel
def get_forward_grid(shard: Shard, batch: int) -> Grid:
    """Return the grid of `batch` in which the source emits the target."""
    height = shard.source.rows[batch + 1] - shard.source.rows[batch]
    width = shard.target.rows[batch + 1] - shard.target.rows[batch]
    return Grid(width, height, 1, width)


@inline_kernel
def transpose_grid(grid: Grid) -> Grid:
    """Return the grid of the other direction, over the same cells."""
    return Grid(grid.states, grid.steps, grid.stride, grid.step_stride)


@inline_kernel
def is_word(row: int, lengths: Vector) -> Vector:
    """Return 1 in the lanes whose sentence has a word in `row`, else 0."""
    return compare_greater(lengths + 1, row) * compare_greater(row, 0)


@inline_kernel
def is_end(row: int, lengths: Vector) -> Vector:
    """Return 1 in the lanes whose sentence has its closing boundary in `row`, else 0."""
    return compare_greater(lengths + 2, row) - compare_greater(lengths + 1, row)
