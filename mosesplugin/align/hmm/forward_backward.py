"""Forward-backward of the alignment HMM (Vogel et al. 1996), for sixteen sentences at once.

The chain starts at the opening boundary, and its last step emits the closing boundary from the
closing boundary. A step either jumps and emits its word from the new position, or emits it from
the null word and stays where it is.

A jump's weight is leave[from, type] × arrive[step, type]. The first types are the distances
−MAX_LEFT to +MAX_RIGHT. Two more stand for all longer jumps left and right, whose weight falls by
DECAY per word, so a step takes time linear in the sentence's length.

Without jumps, each word picks its link independently, with the prior P(i | j) ∝
exp(−tension × |i/I − j/J|) (Dyer, Chahuneau and Smith 2013). Tension 0 is IBM Model 1.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mosesplugin.align.hmm.batches import Grid, ShardSide, is_end, is_word
from mosesplugin.runtime.arrays import Float32s, Int32s, allocate_simd_arrays
from mosesplugin.runtime.jit import simd
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.simd import SIMD_WIDTH, Vector, broadcast, load, store

# A *band* is this many consecutive SIMD rows as one kernel variable, which stays in registers.
_BAND_ROWS = 10

Band = Any

_BAND_TYPE = types.UniTuple(simd.VECTOR_TYPE, _BAND_ROWS)


MAX_LEFT = _BAND_ROWS // 2 - 1
MAX_RIGHT = _BAND_ROWS // 2
FAR_LEFT, FAR_RIGHT = _BAND_ROWS, _BAND_ROWS + 1
JUMP_TYPE_COUNT = _BAND_ROWS + 2
DECAY = 0.85

# Any position can be reached with this weight, so that no sentence loses all its probability.
FLOOR = 1e-9

# Rows of zeros before and after a column, so that near jumps need no bounds checks.
_MARGIN = MAX_RIGHT + 1


class Trellis(NamedTuple):
    """The buffers for one batch, all in SIMD rows.

    The caller fills `null` (one row per step), and `leave` and `arrive` (SIMD_WIDTH rows per state
    or step, one for each jump type). It reads the expected jumps from the two arrays of counts.
    """

    null: Float32s
    leave: Float32s
    arrive: Float32s
    leave_counts: Float32s
    arrive_counts: Float32s
    enter: Float32s
    emitted: Float32s
    alpha: Float32s
    scale: Float32s
    column: Float32s
    beta: Float32s
    far: Float32s
    indexes: Int32s


def allocate_trellis(max_rows: int, max_cells: int) -> Trellis:
    """Return buffers for batches of up to `max_rows` rows on a side and `max_cells` cells."""
    sizes, slots = dict.fromkeys(("null", "scale", "beta", "far"), max_rows), max_rows * SIMD_WIDTH
    sizes |= dict.fromkeys(("leave", "arrive", "leave_counts", "arrive_counts"), slots)
    sizes |= {"enter": max_rows * JUMP_TYPE_COUNT, "emitted": max_cells, "alpha": max_cells}
    arrays = allocate_simd_arrays(**sizes, column=max_rows + 2 * _MARGIN)
    return Trellis(**arrays, indexes=np.empty((2, SIMD_WIDTH), np.int32))


def make_initial_jump_probabilities() -> Float32s:
    """Return probabilities by jump type that favour the next word, zero-padded to SIMD_WIDTH."""
    distances = np.arange(-MAX_LEFT, MAX_RIGHT + 1)
    weights = np.append(1 / (1 + np.abs(distances - 1)), [1.0, 1.0])
    return np.pad(weights / weights.sum(), (0, SIMD_WIDTH - JUMP_TYPE_COUNT)).astype(np.float32)


@lean_kernel
def run_forward_backward(
    trellis: Trellis,
    grid: Grid,
    cells: Float32s,
    state_lengths: Vector,
    step_lengths: Vector,
    counts_jumps: bool,
) -> None:
    """Replace the emission weights in `cells` by posteriors, and count jumps if `counts_jumps`.

    Cells outside a lane's sentences must hold 0.
    """
    _normalize_jumps(trellis, grid.states, state_lengths)
    for state in range(grid.states):
        store(trellis.alpha, state, state == 0)
        store(trellis.beta, state, 1)
    for step in range(1, grid.steps):
        null = load(trellis.null, step) * is_word(step, step_lengths)
        store(trellis.null, step, null + simd.compare_greater(step, step_lengths + 1))
        ending = is_end(step, step_lengths)
        if simd.mask_greater(ending, 0):
            for state in range(grid.states):
                cell = step * grid.step_stride + state * grid.stride
                store(cells, cell, load(cells, cell) + ending * is_end(state, state_lengths))
        _advance_forward(trellis, grid, cells, step)
    if counts_jumps:
        for row in range(grid.states * SIMD_WIDTH):
            store(trellis.leave_counts, row, 0)
        for row in range(grid.steps * SIMD_WIDTH):
            store(trellis.arrive_counts, row, 0)
    for step in range(grid.steps - 1, 0, -1):
        _advance_backward(trellis, grid, cells, step, counts_jumps)


@inline_kernel
def _normalize_jumps(trellis: Trellis, states: int, lengths: Vector) -> None:
    """Normalize `leave` to probabilities of single jumps, and copy them to enter[to, type]."""
    for state in range(-_MARGIN, states + _MARGIN):
        store(trellis.column, _MARGIN + state, is_word(state, lengths + 1))
    for row in range(states * JUMP_TYPE_COUNT):
        store(trellis.enter, row, 0)
    _sum_far_right(trellis, states)
    far_left, leave = broadcast(0), trellis.leave
    for state in range(states):
        row = state * SIMD_WIDTH
        far_left = far_left * DECAY + load(trellis.column, _MARGIN + state - MAX_LEFT - 1)
        for jump_type in range(_BAND_ROWS, JUMP_TYPE_COUNT):
            store(leave, row + jump_type, load(leave, row + jump_type) * (1 - DECAY))
        near = _load_band(trellis.column, _MARGIN + state - MAX_LEFT)
        total = _sum_band(_multiply_band(_load_band(leave, row), near))
        total += load(leave, row + FAR_LEFT) * far_left
        total += load(leave, row + FAR_RIGHT) * load(trellis.far, state)
        scale = 1 / simd.maximum(total, FLOOR)
        for jump_type in range(JUMP_TYPE_COUNT):
            weight = load(leave, row + jump_type) * scale
            store(leave, row + jump_type, weight)
            band_row = -1 if jump_type == FAR_LEFT else min(jump_type, _BAND_ROWS)
            nearest = state + band_row - MAX_LEFT
            if 0 <= nearest < states:
                store(trellis.enter, nearest * JUMP_TYPE_COUNT + jump_type, weight)


@inline_kernel
def _advance_forward(trellis: Trellis, grid: Grid, cells: Float32s, step: int) -> None:
    """Set alpha[step, state] = P(state | words so far), and `emitted` to its non-null part."""
    states, column, enter = grid.states, trellis.column, trellis.enter
    if step == 1:
        for state in range(-_MARGIN, states + _MARGIN):
            store(column, _MARGIN + state, state == 0)
    near_weights = _load_band(trellis.arrive, step * SIMD_WIDTH)
    left_weight = load(trellis.arrive, step * SIMD_WIDTH + FAR_LEFT)
    right_weight = load(trellis.arrive, step * SIMD_WIDTH + FAR_RIGHT)
    far = broadcast(0)
    for state in range(states - 1, -1, -1):
        entering = load(enter, state * JUMP_TYPE_COUNT + FAR_LEFT)
        jumping = load(column, _MARGIN + state + MAX_LEFT + 1) * entering
        far = far * DECAY + jumping
        store(trellis.far, state, far * left_weight + FLOOR)
    null = load(trellis.null, step)
    far, total = broadcast(0), null
    for state in range(states):
        entering = load(enter, state * JUMP_TYPE_COUNT + FAR_RIGHT)
        jumping = load(column, _MARGIN + state - MAX_RIGHT - 1) * entering
        far = far * DECAY + jumping
        origins = _reverse_band(_load_band(column, _MARGIN + state - MAX_RIGHT))
        near = _multiply_band(origins, _load_band(enter, state * JUMP_TYPE_COUNT))
        reached = _sum_band(_multiply_band(near, near_weights))
        reached += load(trellis.far, state) + far * right_weight
        emitted = reached * load(cells, step * grid.step_stride + state * grid.stride)
        store(trellis.emitted, step * states + state, emitted)
        total += emitted
    scale = 1 / total
    store(trellis.scale, step, scale)
    for state in range(states):
        cell = step * states + state
        alpha = (load(trellis.emitted, cell) + load(column, _MARGIN + state) * null) * scale
        alpha *= simd.compare_greater(alpha, 1e-20)  # Subnormals are slow on some processors.
        store(column, _MARGIN + state, alpha)
        store(trellis.alpha, cell, alpha)


@inline_kernel
def _advance_backward(
    trellis: Trellis, grid: Grid, cells: Float32s, step: int, counts_jumps: bool
) -> None:
    """Write the posteriors of `step`, and move beta[state] = P(later words | state) a step back."""
    states, arrive = grid.states, step * SIMD_WIDTH
    scale = load(trellis.scale, step)
    landing_sum = broadcast(0)
    for state in range(states):
        cell = step * grid.step_stride + state * grid.stride
        beta = load(trellis.beta, state) * scale
        landing = load(cells, cell) * beta
        store(trellis.column, _MARGIN + state, landing)
        store(cells, cell, load(trellis.emitted, step * states + state) * beta)
        landing_sum += landing
    _sum_far_right(trellis, states)
    near_weights = _load_band(trellis.arrive, arrive)
    left_weight = load(trellis.arrive, arrive + FAR_LEFT)
    right_weight = load(trellis.arrive, arrive + FAR_RIGHT)
    null, floor, far = load(trellis.null, step) * scale, landing_sum * FLOOR, broadcast(0)
    for state in range(states):
        leave = state * SIMD_WIDTH
        far = far * DECAY + load(trellis.column, _MARGIN + state - MAX_LEFT - 1)
        landings = _load_band(trellis.column, _MARGIN + state - MAX_LEFT)
        near = _multiply_band(landings, _load_band(trellis.leave, leave))
        near = _multiply_band(near, near_weights)
        left = far * load(trellis.leave, leave + FAR_LEFT) * left_weight
        right = load(trellis.far, state) * load(trellis.leave, leave + FAR_RIGHT) * right_weight
        staying = load(trellis.beta, state) * null + floor
        store(trellis.beta, state, _sum_band(near) + (left + right + staying))
        if counts_jumps:
            alpha = load(trellis.alpha, (step - 1) * states + state)
            near, left, right = _multiply_band(near, alpha), left * alpha, right * alpha
            _count_jumps(trellis.leave_counts, leave, near, left, right)
            _count_jumps(trellis.arrive_counts, arrive, near, left, right)


@inline_kernel
def _count_jumps(counts: Float32s, row: int, near: Band, left: Vector, right: Vector) -> None:
    _add_band(counts, row, near)
    store(counts, row + FAR_LEFT, load(counts, row + FAR_LEFT) + left)
    store(counts, row + FAR_RIGHT, load(counts, row + FAR_RIGHT) + right)


@inline_kernel
def _sum_far_right(trellis: Trellis, states: int) -> None:
    """far[state] = Σ column[state + MAX_RIGHT + 1 + k] × DECAY^k"""
    far = broadcast(0)
    for state in range(states - 1, -1, -1):
        far = far * DECAY + load(trellis.column, _MARGIN + state + MAX_RIGHT + 1)
        store(trellis.far, state, far)


@lean_kernel
def compute_diagonal_posteriors(
    trellis: Trellis,
    grid: Grid,
    cells: Float32s,
    source: ShardSide,
    emitted: ShardSide,
    batch: int,
    tension: float,
) -> None:
    """Replace the emission weights in `cells` by posteriors. `trellis.null` is relative to a prior
    that sums to 1. exp(−t|x − y|) = min(exp(tx) / exp(ty), its inverse), so cells need no exp.
    """
    rising, falling, lengths = trellis.beta, trellis.far, load(source.lengths, batch)
    _fill_exponentials(rising, grid.states, source.lengths[batch], tension)
    _fill_exponentials(trellis.scale, grid.steps, emitted.lengths[batch], tension)
    for state in range(grid.states):
        store(falling, state, is_word(state, lengths) / load(rising, state))
    for step in range(1, grid.steps):
        up = load(trellis.scale, step)
        down, total, prior_total = 1 / up, broadcast(0), broadcast(0)
        for state in range(1, grid.states):
            cell = step * grid.step_stride + state * grid.stride
            prior = simd.minimum(load(rising, state) * down, load(falling, state) * up)
            weight = load(cells, cell) * prior
            store(cells, cell, weight)
            total += weight
            prior_total += prior
        scale = 1 / simd.maximum(total + prior_total * load(trellis.null, step), 1e-30)
        for state in range(1, grid.states):
            cell = step * grid.step_stride + state * grid.stride
            store(cells, cell, load(cells, cell) * scale)


@inline_kernel
def _fill_exponentials(out: Float32s, rows: int, lengths: Float32s, tension: float) -> None:
    """out[i, lane] = exp(tension × i / length), constant past the sentence's end."""
    for lane in range(SIMD_WIDTH):
        value, factor = 1.0, math.exp(tension / max(lengths[lane], 1))
        for row in range(rows):
            out[row, lane] = value
            value *= factor if row < lengths[lane] else 1.0


def _unpack_band(builder: Any, value_type: Any, value: Any) -> list[Any]:
    if value_type == simd.VECTOR_TYPE:
        return [value] * _BAND_ROWS
    return [builder.extract_value(value, row) for row in range(_BAND_ROWS)]


def _pack_band(builder: Any, rows: list[Any]) -> Any:
    band = ir.Constant(ir.ArrayType(rows[0].type, _BAND_ROWS), ir.Undefined)
    for index, row in enumerate(rows):
        band = builder.insert_value(band, row, index)
    return band


@intrinsic
def _load_band(_: Any, array: Any, row: Any) -> Any:
    """array[row : row + _BAND_ROWS]"""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = simd.get_row_pointers(context, builder, signature.args, arguments, _BAND_ROWS)
        return _pack_band(builder, [builder.load(pointer, align=4) for pointer in pointers])

    return _BAND_TYPE(array, row), build


@intrinsic
def _add_band(_: Any, array: Any, row: Any, band: Any) -> Any:
    """array[row : row + _BAND_ROWS] += band"""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = simd.get_row_pointers(context, builder, signature.args, arguments, _BAND_ROWS)
        for pointer, added in zip(pointers, _unpack_band(builder, band, arguments[2]), strict=True):
            builder.store(builder.fadd(builder.load(pointer, align=4), added), pointer, align=4)

    return types.none(array, row, band), build


@intrinsic
def _multiply_band(_: Any, band: Any, factor: Any) -> Any:
    """Return `band` times another band row by row, or times one `Vector`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left = _unpack_band(builder, band, arguments[0])
        right = _unpack_band(builder, factor, arguments[1])
        return _pack_band(builder, list(map(builder.fmul, left, right)))

    return _BAND_TYPE(band, factor), build


@intrinsic
def _reverse_band(_: Any, band: Any) -> Any:
    return _BAND_TYPE(band), lambda _, builder, __, arguments: _pack_band(
        builder, _unpack_band(builder, band, arguments[0])[::-1]
    )


@intrinsic
def _sum_band(_: Any, band: Any) -> Any:
    """Return the sum of the rows, added as a tree so that the additions are pipelined."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = list(_unpack_band(builder, band, arguments[0]))
        while len(rows) > 1:
            rows = [*rows[2:], builder.fadd(rows[0], rows[1])]
        return rows[0]

    return simd.VECTOR_TYPE(band), build
