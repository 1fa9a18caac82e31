"""Jump probabilities that depend on the words around the jump.

Four words are contexts: the one jumped from, the one after it, the word being emitted and the one
before it. Each has a class, and its ratio P(type | class) / P(type) multiplies the probability
P(type) of the jump type, as in naive Bayes. With one class this is the plain HMM.

In this module, `source` is the conditioning side of either direction, and `target` is emitted.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mosesplugin.align.hmm import forward_backward
from mosesplugin.align.hmm.batches import Grid, ShardSide
from mosesplugin.align.hmm.forward_backward import JUMP_TYPE_COUNT, Trellis
from mosesplugin.runtime.arrays import Float32s, Float64s, Int32s, int64, uint32, uint64
from mosesplugin.runtime.jit import simd
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.jit.simd import SIMD_WIDTH, get_row_pointers, load, store, transpose

CONTEXT_COUNT = 4

_GATHERED_COLUMNS = 12
_FLOAT32X4, _INT32 = ir.VectorType(ir.FloatType(), 4), ir.IntType(32)

# One side's two contexts: the jump class of each word id, the first context's first row in the
# weights, and the distance from its word to the second context's.
_Contexts = tuple[Int32s, int, int]


class JumpModel(NamedTuple):
    """One direction's weights and expected counts, each (CONTEXT_COUNT × classes, SIMD_WIDTH).

    `conditioning_classes` and `emitted_classes` map the word ids of the two sides to classes. Jumps
    are counted in every `count_interval`-th batch, unless `counts` is empty.

    `likelihoods`, unless it is empty, receives two SIMD rows for each row of the emitted side:
    the step's mean emission weight over all positions, and its weight given the earlier steps.
    """

    weights: Float32s
    counts: Float32s
    conditioning_classes: Int32s
    emitted_classes: Int32s
    count_interval: int = 1
    likelihoods: Float32s = np.empty((0, SIMD_WIDTH), np.float32)


def make_initial_jump_weights(class_count: int) -> Float32s:
    weights = np.ones((CONTEXT_COUNT * class_count, SIMD_WIDTH), np.float32)
    weights[:class_count] = forward_backward.make_initial_jump_probabilities()
    return weights


def estimate_jump_weights(
    counts: Float64s, smoothing: float, exponents: tuple[float, ...]
) -> Float32s:
    """Return the weights for expected `counts`. Each context's ratio has one of `exponents`."""
    by_class = counts.reshape(CONTEXT_COUNT, -1, SIMD_WIDTH)[:, :, :JUMP_TYPE_COUNT]
    prior = forward_backward.make_initial_jump_probabilities()[:JUMP_TYPE_COUNT]
    overall = by_class[0].sum(axis=0) + smoothing * prior
    overall /= overall.sum()
    ratios = (by_class / overall + smoothing) / (by_class.sum(axis=2, keepdims=True) + smoothing)
    # Unlike `power`, `float_power` gives the same bits on every processor.
    weights = np.float_power(ratios, np.reshape(exponents, (CONTEXT_COUNT, 1, 1)))
    weights[0] *= overall
    padding = (0, 0), (0, SIMD_WIDTH - JUMP_TYPE_COUNT)
    return np.pad(weights.reshape(-1, JUMP_TYPE_COUNT), padding).astype(np.float32)


@lean_kernel
def compute_hmm_posteriors(
    trellis: Trellis,
    grid: Grid,
    cells: Float32s,
    source: ShardSide,
    target: ShardSide,
    batch: int,
    jumps: JumpModel,
) -> None:
    """Replace the emission weights in `cells` by posteriors, and add to `jumps.counts`."""
    counts_jumps = len(jumps.counts) > 0 and batch % jumps.count_interval == 0
    leaving = jumps.conditioning_classes, int64(0), int64(1)
    arriving = jumps.emitted_classes, 2 * (len(jumps.weights) // CONTEXT_COUNT), int64(-1)
    _fill_jump_weights(trellis.leave, source, batch, leaving, jumps.weights, trellis.indexes)
    _fill_jump_weights(trellis.arrive, target, batch, arriving, jumps.weights, trellis.indexes)
    source_lengths, target_lengths = load(source.lengths, batch), load(target.lengths, batch)
    first_row, recorded_steps = 2 * target.rows[batch], grid.steps if len(jumps.likelihoods) else 0
    for step in range(1, recorded_steps):
        total = simd.broadcast(0)
        for state in range(grid.states):
            total += load(cells, step * grid.step_stride + state * grid.stride)
        store(jumps.likelihoods, first_row + 2 * step, total / simd.maximum(source_lengths, 1))
    forward_backward.run_forward_backward(
        trellis, grid, cells, source_lengths, target_lengths, counts_jumps
    )
    for step in range(1, recorded_steps):
        store(jumps.likelihoods, first_row + 2 * step + 1, 1 / load(trellis.scale, step))
    if counts_jumps:
        _add_jump_counts(trellis.leave_counts, source, batch, leaving, jumps.counts)
        _add_jump_counts(trellis.arrive_counts, target, batch, arriving, jumps.counts)


@lean_kernel
def _fill_jump_weights(
    out: Float32s, side: ShardSide, batch: int, contexts: _Contexts, weights: Float32s, rows: Int32s
) -> None:
    """Fill `out` with the product of each token's two contexts' `weights`. `rows` is a buffer."""
    (classes, base, shift), first, stop = contexts, side.rows[batch], side.rows[batch + 1]
    other_base = base + len(weights) // CONTEXT_COUNT
    for row in range(first, stop):
        other_row = min(max(row + shift, first), stop - 1)
        for lane in range(SIMD_WIDTH):
            rows[0, lane] = base + classes[uint32(side.words[uint64(row), lane])]
            rows[1, lane] = other_base + classes[uint32(side.words[uint64(other_row), lane])]
        gather_products(out, (row - first) * SIMD_WIDTH, weights, rows)


@lean_kernel
def _add_jump_counts(
    expected: Float32s, side: ShardSide, batch: int, contexts: _Contexts, counts: Float32s
) -> None:
    """Add each token's `expected` jumps to the `counts` of its two contexts."""
    (classes, base, shift), first, stop = contexts, side.rows[batch], side.rows[batch + 1]
    other_base = base + len(counts) // CONTEXT_COUNT
    for row in range(first, stop):
        block, other_row = (row - first) * SIMD_WIDTH, min(max(row + shift, first), stop - 1)
        transpose(expected, block)
        for lane in range(SIMD_WIDTH):
            if side.lengths[uint64(batch), lane]:
                context = base + classes[uint32(side.words[uint64(row), lane])]
                other = other_base + classes[uint32(side.words[uint64(other_row), lane])]
                store(counts, context, load(counts, context) + load(expected, block + lane))
                store(counts, other, load(counts, other) + load(expected, block + lane))


@intrinsic
def gather_rows(_: Any, out: Any, first: Any, table: Any, indexes: Any, row: Any) -> Any:
    """out[first + column, lane] = table[indexes[row, lane], column], for the first 12 columns."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        rows = _get_lane_pointers(context, builder, signature.args[2:], values[2:])
        pointers = get_row_pointers(context, builder, signature.args, values, _GATHERED_COLUMNS)
        _store_transposed(builder, pointers, rows)

    return types.none(out, first, table, indexes, row), build


@intrinsic
def gather_products(_: Any, out: Any, first: Any, table: Any, indexes: Any) -> Any:
    """`gather_rows` for the product of the rows indexes[0, lane] and indexes[1, lane]."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        inputs = [((table, indexes, types.int32), [*values[2:], _INT32(k)]) for k in (0, 1)]
        factors = [_get_lane_pointers(context, builder, *one) for one in inputs]
        pointers = get_row_pointers(context, builder, signature.args, values, _GATHERED_COLUMNS)
        _store_transposed(builder, pointers, *factors)

    return types.none(out, first, table, indexes), build


def _get_lane_pointers(context: Any, builder: Any, value_types: Any, values: Any) -> list[Any]:
    """Return each lane's pointer to table[indexes[row, lane]]. `values` are these three."""
    (indexes,) = get_row_pointers(context, builder, value_types[1:], values[1:])
    indexes, pointers = builder.bitcast(indexes, _INT32.as_pointer()), []
    for lane in range(SIMD_WIDTH):
        index = builder.load(builder.gep(indexes, [_INT32(lane)]))
        row = get_row_pointers(context, builder, (value_types[0], types.uint32), (values[0], index))
        pointers.append(builder.bitcast(row[0], _FLOAT32X4.as_pointer()))
    return pointers


def _store_transposed(builder: Any, pointers: list[Any], *factors: list[Any]) -> None:
    """Store each column of the product of `factors`' rows at one of `pointers`. It transposes 4 × 4
    blocks, which every SIMD instruction set does in few instructions."""

    def shuffle(left: Any, right: Any, indexes: Sequence[int]) -> Any:
        mask = ir.Constant(ir.VectorType(_INT32, len(indexes)), list(indexes))
        return builder.shuffle_vector(left, right, mask)

    def shuffle_groups(left: Any, right: Any, *indexes: int) -> Any:
        return shuffle(left, right, [i + k for i in range(0, SIMD_WIDTH, 4) for k in indexes])

    def load_group(rows: list[Any], group: int) -> Any:
        a, b, c, d = (builder.load(builder.gep(row, [_INT32(group)]), align=4) for row in rows)
        return shuffle(shuffle(a, b, range(8)), shuffle(c, d, range(8)), range(SIMD_WIDTH))

    for group in range(_GATHERED_COLUMNS // 4):
        rows = []
        for lane in range(4):
            values = [load_group(factor[lane::4], group) for factor in factors]
            rows.append(builder.fmul(*values) if len(values) > 1 else values[0])
        for half in 0, 2:
            indexes = half, SIMD_WIDTH + half, half + 1, SIMD_WIDTH + half + 1
            upper, lower = (shuffle_groups(rows[k], rows[k + 1], *indexes) for k in (0, 2))
            for column, k in enumerate((0, 2)):
                vector = shuffle_groups(upper, lower, k, k + 1, SIMD_WIDTH + k, SIMD_WIDTH + k + 1)
                builder.store(vector, pointers[4 * group + half + column], align=4)
