"""The E-step: the emission weights and link posteriors of one shard, in both directions at once.

The forward emission weight is P(target | source) / P(target). At each level, from the coarsest,

    ratio = (count / P(target form) + prior × coarser ratio) / (linked + prior)

where `count` is the links between the two forms and `linked` all links of the source form. The
coarsest level backs off to the words' phonetic similarity. The reverse weight mirrors this.

In training, a cell's own count from the previous pass is subtracted (leave-one-out). Otherwise a
rare word reinforces its own links, and collects unrelated words as under plain EM.
"""

from typing import NamedTuple

import numpy as np

from mosesplugin.align.agreement import constants
from mosesplugin.align.agreement.constants import LEVELS
from mosesplugin.align.hmm import batches, cells, forward_backward
from mosesplugin.align.hmm.batches import Grid, Shard, ShardSide
from mosesplugin.align.hmm.cells import ROWS_PER_INT64, Cells, Mask, get_mask_stride
from mosesplugin.align.hmm.forward_backward import Trellis, compute_diagonal_posteriors
from mosesplugin.align.hmm.jumps import JumpModel, compute_hmm_posteriors, gather_rows
from mosesplugin.align.hmm.pair_table import locate_pairs
from mosesplugin.runtime import arrays
from mosesplugin.runtime.arrays import Float32s, Int32s, Int64s, int64, uint32, uint64
from mosesplugin.runtime.jit import simd
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.simd import SIMD_WIDTH, Vector, load, maximum, store

# The columns of a word's weights: `linked` and 1 / P(form) for each level, its link prior, and its
# emission weight from the null word.
LINKED, RARITY, LINK_PRIOR, NULL = 0, LEVELS, 2 * LEVELS, 2 * LEVELS + 1
# A token's factors are these weights as SIMD rows, with 1 / (linked + prior) instead of `linked`.
# Then come its links in the previous pass, whether it is inside its sentence, and for each level
# prior / (linked + prior).
_NORMALIZER, _PREVIOUS_LINKS, _INSIDE, _BACK_OFF = LINKED, NULL + 1, NULL + 2, NULL + 3

_PREFETCH_DISTANCE = 16


class CountTable(NamedTuple):
    """A `PairTable`'s buckets, and each side's runs as (words, LEVELS)."""

    buckets: Int32s
    source_runs: Int64s
    target_runs: Int64s


class LexicalModel(NamedTuple):
    """The counts of form pairs, and each side's rows of weights by word id."""

    counts: CountTable
    source: Float32s
    target: Float32s


class PositionModel(NamedTuple):
    """The two HMMs' jumps. If `tension` is positive, a diagonal prior replaces them."""

    forward: JumpModel
    reverse: JumpModel
    tension: float

    def attach_jump_counts(self, counts: Float32s, interval: int) -> "PositionModel":
        """Return a copy that adds the expected jumps of each direction to counts[direction]."""
        forward = self.forward._replace(counts=counts[0], count_interval=interval)
        reverse = self.reverse._replace(counts=counts[1], count_interval=interval)
        return PositionModel(forward, reverse, self.tension)


class _ShardInputs(NamedTuple):
    similarities: Cells
    previous: Cells
    active: Mask
    active_words: Int64s  # A 64-bit view of `active`.
    targets_by_slot: Int32s


class _Requests(NamedTuple):
    """One source row's lookups: a target slot each, and a bucket and a key for each level."""

    slots: Int32s
    buckets: Int32s
    keys: Int32s


class _Buffers(NamedTuple):
    """The buffers for one batch. `forward` and `reverse` have a SIMD row for each cell."""

    forward: Float32s
    reverse: Float32s
    counts: Float32s
    source_factors: Float32s
    target_factors: Float32s
    requests: _Requests


def compute_shard_posteriors(
    shard: Shard,
    lexical: LexicalModel,
    positions: PositionModel,
    similarities: Cells,
    previous: Cells,
    active: Mask,
) -> tuple[Cells, Float32s]:
    """Return the likely cells of `shard` with their forward posteriors, and their reverse ones.

    `previous` is what the shard added to the model's counts. Only the `active` cells are looked up,
    and that mask is updated in place.
    """
    sizes, rows = shard.count_batch_cells(), shard.get_max_rows()
    output = cells.allocate_cells(shard, sizes.sum() * SIMD_WIDTH)
    reverse = np.empty_like(output.values)
    buffers, trellis = (
        _allocate_buffers(rows, sizes.max()),
        forward_backward.allocate_trellis(rows, sizes.max()),
    )
    targets = shard.target.words.ravel()
    inputs = _ShardInputs(similarities, previous, active, active.view(np.int64), targets)
    _compute_posteriors(shard, lexical, positions, inputs, buffers, trellis, output, reverse)
    return output.trim(), reverse[: output.offsets[-1]].copy()


def _allocate_buffers(max_rows: int, max_cells: int) -> _Buffers:
    slots = max_rows * SIMD_WIDTH
    sizes = {"forward": max_cells, "reverse": max_cells, "counts": max_rows * LEVELS}
    buffers = arrays.allocate_simd_arrays(**sizes, source_factors=slots, target_factors=slots)
    capacity = slots + _PREFETCH_DISTANCE
    requests = _Requests(np.empty(capacity, np.int32), *np.zeros((2, capacity, LEVELS), np.int32))
    return _Buffers(**buffers, requests=requests)


@lean_kernel
def _compute_posteriors(
    shard: Shard,
    lexical: LexicalModel,
    positions: PositionModel,
    inputs: _ShardInputs,
    buffers: _Buffers,
    trellis: Trellis,
    output: Cells,
    reverse: Float32s,
) -> None:
    mask_offset, tension = 0, positions.tension
    for batch in range(len(shard.pairs)):
        _fill_emissions(lexical, shard, batch, inputs, mask_offset, buffers)
        grid, matrix = batches.get_forward_grid(shard, batch), buffers.forward
        source, target = shard.source, shard.target
        jumps, factors = positions.forward, buffers.target_factors
        for _ in range(2):  # One loop for both directions compiles the HMM only once.
            for step in range(grid.steps):
                store(trellis.null, step, load(factors, step * SIMD_WIDTH + NULL))
            if tension > 0:
                compute_diagonal_posteriors(trellis, grid, matrix, source, target, batch, tension)
            else:
                compute_hmm_posteriors(trellis, grid, matrix, source, target, batch, jumps)
            grid, matrix = batches.transpose_grid(grid), buffers.reverse
            source, target = shard.target, shard.source
            jumps, factors = positions.reverse, buffers.source_factors
        first, second, mask = buffers.forward, buffers.reverse, inputs.active[mask_offset:]
        cells.mark_active_cells(shard, batch, first, second, constants.MIN_ACTIVE_POSTERIOR, mask)
        mask_offset += (grid.states - 2) * get_mask_stride(grid.steps)
        threshold = simd.broadcast(constants.MIN_POSTERIOR)
        cells.collect_cells(shard, batch, first, second, threshold, output, reverse)


@lean_kernel
def _fill_emissions(
    model: LexicalModel, shard: Shard, batch: int, inputs: _ShardInputs, offset: int, out: _Buffers
) -> None:
    """Fill `out.forward` and `out.reverse`, which first hold the previous counts and the
    similarities. The mask of `batch` starts at `offset`.

    The count table exceeds the processor's cache, so each row is located one iteration ahead.
    """
    grid, previous = batches.get_forward_grid(shard, batch), inputs.previous
    top, stride = shard.source.rows[batch], get_mask_stride(grid.steps) // ROWS_PER_INT64
    targets = inputs.targets_by_slot[shard.target.rows[batch] * SIMD_WIDTH :]
    active = inputs.active_words[offset // ROWS_PER_INT64 :]
    cells.scatter_cells(previous, shard, batch, out.forward)
    cells.scatter_cells(inputs.similarities, shard, batch, out.reverse)
    start, stop = previous.offsets[batch], previous.offsets[batch + 1]
    slots, counts = previous.sources[start:stop], previous.values[start:stop]
    _fill_token_factors(model.source, shard.source, batch, slots, counts, out.source_factors)
    slots = previous.targets[start:stop]
    _fill_token_factors(model.target, shard.target, batch, slots, counts, out.target_factors)
    size = 0
    for i in range(grid.states):
        _load_row_counts(model.counts, out.requests, size, out.counts)
        size = 0
        if i < grid.states - 2:
            words, mask = shard.source.words[top + i + 1], active[i * stride : (i + 1) * stride]
            size = _locate_row_counts(model.counts, words, targets, mask, out.requests)
        _fill_row(out, i, grid)


@lean_kernel
def _locate_row_counts(
    table: CountTable, sources: Int32s, targets: Int32s, active: Int64s, requests: _Requests
) -> int:
    """Fill `requests`, prefetch the first ones and return their number. `sources` are the row's
    words by lane, `targets` the batch's by slot, and bit n of `active` selects slot n."""
    size = 0
    for chunk in range(len(active)):
        bits = active[chunk]
        while bits:
            slot = uint64(chunk * 64 + simd.count_trailing_zeros(bits))
            bits &= bits - 1
            source, target = uint32(sources[slot & uint64(SIMD_WIDTH - 1)]), uint32(targets[slot])
            requests.slots[uint64(size)] = slot
            runs = table.source_runs[source], table.target_runs[target]
            locate_pairs(*runs, requests.buckets[uint64(size)], requests.keys[uint64(size)])
            size += 1
    for request in range(min(size, _PREFETCH_DISTANCE)):
        for level in range(LEVELS):
            simd.prefetch(table.buckets, uint32(requests.buckets[request, level]))
    return size


@lean_kernel
def _load_row_counts(table: CountTable, requests: _Requests, size: int, out: Float32s) -> None:
    """Set out[target row × LEVELS + level, lane] to the count of each of `size` requests."""
    for request in range(size):
        slot, later = int64(uint32(requests.slots[request])), uint64(request + _PREFETCH_DISTANCE)
        index = slot // SIMD_WIDTH * (LEVELS - 1) * SIMD_WIDTH + slot
        for level in range(LEVELS):
            simd.prefetch(table.buckets, uint32(requests.buckets[later, level]))
            bucket, key = uint32(requests.buckets[request, level]), requests.keys[request, level]
            simd.store_lane(out, level, index, simd.lookup_bucket(table.buckets, bucket, key))


@inline_kernel
def _fill_row(out: _Buffers, i: int, grid: Grid) -> None:
    """Write the emission weights of source row `i`, and reset `out.counts` to zero."""
    sources, targets, source = out.source_factors, out.target_factors, i * SIMD_WIDTH
    for j in range(grid.steps):
        cell, target = i * grid.steps + j, j * SIMD_WIDTH
        if not (0 < i < grid.states - 1 and 0 < j < grid.steps - 1):
            store(out.forward, cell, 0)
            store(out.reverse, cell, 0)
            continue
        previous = load(out.forward, cell)
        forward = reverse = load(out.reverse, cell) * constants.COGNATE_ODDS + 1
        for level in range(LEVELS - 1, -1, -1):
            count = maximum(load(out.counts, j * LEVELS + level) - previous, 0)
            store(out.counts, j * LEVELS + level, 0)
            row, other = source + level, target + level
            forward = _smooth_ratio(count, forward, sources, row, targets, other)
            reverse = _smooth_ratio(count, reverse, targets, other, sources, row)
        inside = load(sources, source + _INSIDE) * load(targets, target + _INSIDE)
        store(out.forward, cell, forward * inside * _compute_link_prior(sources, source, previous))
        store(out.reverse, cell, reverse * inside * _compute_link_prior(targets, target, previous))


@inline_kernel
def _smooth_ratio(
    count: Vector, coarser: Vector, factors: Float32s, row: int, emitted: Float32s, emitted_row: int
) -> Vector:
    """Return the module's formula, from the conditioning token's `factors` and the `emitted`."""
    direct = count * load(factors, row + _NORMALIZER) * load(emitted, emitted_row + RARITY)
    return direct + coarser * load(factors, row + _BACK_OFF)


@inline_kernel
def _compute_link_prior(factors: Float32s, token: int, previous: Vector) -> Vector:
    """Return the link prior of `token`, reduced by its links other than the `previous` count."""
    others = load(factors, token + _PREVIOUS_LINKS) - previous
    return load(factors, token + LINK_PRIOR) * maximum(1 - others * constants.FERTILITY_COST, 0.1)


@lean_kernel
def _fill_token_factors(
    weights: Float32s, side: ShardSide, batch: int, slots: Int32s, counts: Float32s, out: Float32s
) -> None:
    """Fill SIMD_WIDTH rows of `out` for each token. slots[n] had a link of weight counts[n]."""
    top, steps = side.rows[batch], side.rows[batch + 1] - side.rows[batch]
    for step in range(1, steps - 1):
        gather_rows(out, step * SIMD_WIDTH, weights, side.words, top + step)
        store(out, step * SIMD_WIDTH + _PREVIOUS_LINKS, 0)
    for link in range(len(slots)):
        step, lane = slots[link] // SIMD_WIDTH - top, slots[link] % SIMD_WIDTH
        out[uint32(step * SIMD_WIDTH + _PREVIOUS_LINKS), uint32(lane)] += counts[link]
    for step in range(1, steps - 1):
        first = step * SIMD_WIDTH
        previous_links = load(out, first + _PREVIOUS_LINKS)
        for level in range(LEVELS):
            linked = maximum(load(out, first + LINKED + level) - previous_links, 0)
            prior = linked * constants.PRIOR_FRACTIONS[level] + constants.PRIOR_LINKS[level]
            normalizer = 1 / (linked + prior)
            store(out, first + _NORMALIZER + level, normalizer)
            store(out, first + _BACK_OFF + level, normalizer * prior)
        store(out, first + _INSIDE, batches.is_word(step, load(side.lengths, batch)))
