"""Beam search for the partition of a matrix with the lowest entropy H.

Level n holds the best distinct partitions after n merges. With f(x) = x log₂ x and T the mass of
the matrix, Ushioda's equations 8 to 10 reduce to

    2 T H = Σ f(row) + Σ f(column) − 2 Σ f(cell).

f is rounded to an integer, so the score of a partition does not depend on the order of its merges.

The row edges are numbered from 0, and the column edges after them. A partition is the first `size`
items of `cuts`: its remaining edges, outer ones included. The first `split` of them are row edges.
"""

from typing import NamedTuple

import numpy as np

from mosesplugin.runtime.arrays import Float64s, Int32s, Int64s, int64, uint64
from mosesplugin.runtime.jit.decorators import inline_kernel, kernel, lean_kernel
from mosesplugin.runtime.jit.hash_table import Records, find_slot

RESOLUTION = 16  # f is multiplied by this before it is rounded.
TIE_BITS = 23  # A score is the entropy shifted left by this, minus the preferences of its merges.

_MASSES = np.arange(1 << 12)
_XLOGX = (RESOLUTION * _MASSES * np.log2(np.maximum(_MASSES, 1))).astype(np.int64)
_WORST = np.iinfo(np.int64).max
_RANK, _MOVE = range(2)  # The columns of the heap. A move is partition << _MOVE_BITS | cut.
_MOVE_BITS = 16
_SET_DTYPE = np.dtype([("key", np.int64)])


class Grid(NamedTuple):
    """The mass above row edge i, left of column edge j, is sums[edge_offsets[[i, j]].sum()]."""

    sums: Int64s
    edge_offsets: Int64s
    preferences: Int64s  # For removing each edge, where entropies tie.
    factors: Float64s  # Removing an edge multiplies the entropy by this when merges are ranked.
    depths: Int64s  # The number of protected spans, which no phrase may cross, around each edge.


class _Level(NamedTuple):
    """The partitions in the beam, one in each row."""

    cuts: Int32s
    deltas: Int64s  # The `compute_merge_delta` of each cut.
    splits: Int64s
    scores: Int64s
    hashes: Int64s  # Of the set of removed edges.
    factors: Float64s  # The product of those edges' factors.
    ranks: Int64s  # The score with its entropy multiplied by that factor.


@inline_kernel
def _compute_xlogx(mass: int) -> int:
    if mass < len(_XLOGX):
        return _XLOGX[uint64(mass)]
    return int64(RESOLUTION * mass * np.log2(mass))


@inline_kernel
def _compute_gain(first: int, second: int) -> int:
    """Return the increase of Σ f when two masses are merged."""
    return _compute_xlogx(first + second) - _compute_xlogx(first) - _compute_xlogx(second)


@inline_kernel
def _sum_band(grid: Grid, low: int, high: int, limit: int) -> int:
    """Return the mass between the edges `low` and `high`, up to the other axis' edge `limit`."""
    sums, offsets = grid.sums, grid.edge_offsets
    base = offsets[uint64(limit)]
    return sums[uint64(offsets[uint64(high)] + base)] - sums[uint64(offsets[uint64(low)] + base)]


@inline_kernel
def _get_other_axis(cut: int, split: int, size: int) -> tuple[int, int]:
    return (split, size) if cut < split else (int64(0), split)


@inline_kernel
def _get_entropy(score: int) -> int:
    return -(-score >> TIE_BITS)


@inline_kernel
def is_outer(cut: int, split: int, size: int) -> bool:
    return cut == 0 or cut == split - 1 or cut == split or cut == size - 1


@inline_kernel
def _can_merge(grid: Grid, cuts: Int32s, cut: int) -> bool:
    """Return whether the merged phrase lies within, or contains, each protected span it touches."""
    depths = grid.depths
    return bool(depths[cuts[cut]] >= max(depths[cuts[cut - 1]], depths[cuts[cut + 1]]))


@lean_kernel
def score_partition(grid: Grid, cuts: Int32s, split: int, size: int) -> int:
    total = 0
    for column in range(split + 1, size):
        total += _compute_xlogx(_sum_band(grid, cuts[column - 1], cuts[column], cuts[split - 1]))
    for row in range(1, split):
        previous = 0
        for column in range(split + 1, size):
            cumulative = _sum_band(grid, cuts[row - 1], cuts[row], cuts[column])
            total -= 2 * _compute_xlogx(cumulative - previous)
            previous = cumulative
        total += _compute_xlogx(previous)
    return total << TIE_BITS


@lean_kernel
def compute_merge_delta(grid: Grid, cuts: Int32s, split: int, size: int, cut: int) -> int:
    """Return the score change of removing cuts[cut], from the two rows or columns beside it."""
    low, middle, high = cuts[cut - 1], cuts[cut], cuts[cut + 1]
    start, stop = _get_other_axis(cut, split, size)
    sum_a = sum_b = cell_gain = 0
    for k in range(start + 1, stop):
        edge = cuts[uint64(k)]
        a, b = _sum_band(grid, low, middle, edge), _sum_band(grid, middle, high, edge)
        cell_gain += _compute_gain(a - sum_a, b - sum_b)
        sum_a, sum_b = a, b
    return ((_compute_gain(sum_a, sum_b) - 2 * cell_gain) << TIE_BITS) - grid.preferences[middle]


@lean_kernel
def apply_merge(grid: Grid, cuts: Int32s, deltas: Int64s, split: int, size: int, cut: int) -> None:
    """Remove cuts[cut] in place, and update the `deltas` of the other cuts."""
    low, middle, high = cuts[cut - 1], cuts[cut], cuts[cut + 1]
    start, stop = _get_other_axis(cut, split, size)
    sum_a = sum_b = last_a = last_b = 0
    for k in range(start + 1, stop):
        edge = cuts[uint64(k)]
        a, b = (
            _sum_band(grid, low, middle, edge) - sum_a,
            _sum_band(grid, middle, high, edge) - sum_b,
        )
        if (last_a or last_b) and (a or b):
            separate = _compute_gain(last_a, a) + _compute_gain(last_b, b)
            merged = _compute_gain(last_a + last_b, a + b)
            deltas[uint64(k - 1)] -= 2 * (merged - separate) << TIE_BITS
        sum_a, sum_b, last_a, last_b = sum_a + a, sum_b + b, a, b
    for k in range(cut, size - 1):
        cuts[uint64(k)], deltas[uint64(k)] = cuts[uint64(k + 1)], deltas[uint64(k + 1)]
    split, size = split - (cut < split), size - 1
    for neighbour in range(cut - 1, cut + 1):
        if not is_outer(neighbour, split, size):
            deltas[neighbour] = compute_merge_delta(grid, cuts, split, size, neighbour)


@kernel
def search_merges(grid: Grid, split: int, beam: int, merge_cost: int) -> Int32s:
    """Return the dominant cells of the partitions with the lowest entropy + merge_cost × merges.

    Each level contributes its best partitions by rank. The finest wins a tie, then the most
    preferred, and any that still tie all count. A cell is two row edges and two column edges.
    """
    size, slot_count = len(grid.edge_offsets), 1
    level, next_level = _allocate_level(beam, size), _allocate_level(beam, size)
    _init_level(grid, level, split)
    while slot_count < 2 * beam * size:
        slot_count *= 2
    heap, seen = np.empty((beam, 2), np.int64), np.empty(slot_count, _SET_DTYPE)
    cells = np.empty((beam * split, 4), np.int32)
    count, cost, best_total, cell_count = int64(1), 0, _WORST, 0
    while count and cost < best_total:
        best = 0
        for k in range(count):
            if level.ranks[k] < level.ranks[best]:
                best = k
        total = cost + _get_entropy(level.scores[best])
        if total < best_total:
            best_total, cell_count = (
                total,
                _list_dominant_cells(grid, level, count, size, best, cells),
            )
        count = _select_moves(grid, level, count, size, heap, seen)
        _apply_moves(grid, level, size, heap[:count], next_level)
        level, next_level, size, cost = next_level, level, size - 1, cost + merge_cost
    return cells[:cell_count]


@kernel
def _allocate_level(beam: int, size: int) -> _Level:
    cuts, deltas = np.empty((beam, size), np.int32), np.empty((beam, size), np.int64)
    integers, factors = np.empty((4, beam), np.int64), np.empty(beam, np.float64)
    return _Level(cuts, deltas, integers[0], integers[1], integers[2], factors, integers[3])


@lean_kernel
def _init_level(grid: Grid, level: _Level, split: int) -> None:
    cuts, size = level.cuts[0], len(grid.edge_offsets)
    for cut in range(size):
        cuts[cut] = cut
    for cut in range(size):
        outer = is_outer(cut, split, size)
        level.deltas[0, cut] = 0 if outer else compute_merge_delta(grid, cuts, split, size, cut)
    level.splits[0], level.hashes[0], level.factors[0] = split, 0, 1
    level.scores[0] = level.ranks[0] = score_partition(grid, cuts, split, size)


@inline_kernel
def _hash_edge(edge: int) -> int:
    bits = (int64(edge) + 1) * 0x2545F4914F6CDD1D
    bits = (bits ^ bits >> 31) * 0x369DEA0F31A53F85
    return bits ^ bits >> 29


@lean_kernel
def _select_moves(
    grid: Grid, level: _Level, count: int, size: int, heap: Int64s, seen: Records
) -> int:
    """Fill `heap` with the best merges that give distinct partitions, and return their number."""
    for k in range(len(heap)):
        heap[k, _RANK] = _WORST
    for slot in range(len(seen)):
        seen[slot].key = 0
    for state in range(count):
        cuts, deltas, split = level.cuts[state], level.deltas[state], level.splits[state]
        for cut in range(1, size - 1):
            score = level.scores[state] + deltas[uint64(cut)]
            factor = level.factors[state] * grid.factors[uint64(cuts[uint64(cut)])]
            rank = score - (int64(_get_entropy(score) * (1 - factor)) << TIE_BITS)
            if (
                rank < heap[0, _RANK]
                and not is_outer(cut, split, size)
                and _can_merge(grid, cuts, cut)
                and _add_to_set(seen, level.hashes[state] ^ _hash_edge(cuts[cut]))
            ):
                _replace_worst(heap, rank, state << _MOVE_BITS | cut)
    move_count = 0
    for k in range(len(heap)):
        if heap[k, _RANK] < _WORST:
            heap[move_count, _RANK], heap[move_count, _MOVE] = heap[k, _RANK], heap[k, _MOVE]
            move_count += 1
    return move_count


@inline_kernel
def _add_to_set(seen: Records, digest: int) -> bool:
    """Add `digest` to the hash set `seen`, and return whether it was new."""
    slot = find_slot(seen, digest | 1)
    is_new, slot.key = slot.key == 0, digest | 1
    return bool(is_new)


@inline_kernel
def _replace_worst(heap: Int64s, rank: int, move: int) -> None:
    index, child = 0, 1
    while child < len(heap):
        if child + 1 < len(heap):
            child += heap[uint64(child + 1), _RANK] > heap[uint64(child), _RANK]
        if heap[uint64(child), _RANK] <= rank:
            break
        for column in range(2):
            heap[uint64(index), column] = heap[uint64(child), column]
        index, child = child, 2 * child + 1
    heap[index, _RANK], heap[index, _MOVE] = rank, move


@lean_kernel
def _apply_moves(grid: Grid, level: _Level, size: int, moves: Int64s, output: _Level) -> None:
    max_factor = 0.0
    for state in range(len(moves)):
        parent, cut = moves[state, _MOVE] >> _MOVE_BITS, moves[state, _MOVE] % (1 << _MOVE_BITS)
        cuts, deltas, split = output.cuts[state], output.deltas[state], level.splits[parent]
        parent_cuts, parent_deltas = level.cuts[parent], level.deltas[parent]
        for k in range(size):
            cuts[k], deltas[k] = parent_cuts[k], parent_deltas[k]
        output.ranks[state], output.splits[state] = moves[state, _RANK], split - (cut < split)
        output.scores[state] = level.scores[parent] + deltas[cut]
        output.factors[state] = level.factors[parent] * grid.factors[cuts[cut]]
        max_factor = max(max_factor, output.factors[state])
        output.hashes[state] = level.hashes[parent] ^ _hash_edge(cuts[cut])
        apply_merge(grid, cuts, deltas, split, size, cut)
    for state in range(len(moves)):  # Only the ratios matter, and tiny factors would underflow.
        output.factors[state] /= max_factor


@lean_kernel
def _list_dominant_cells(
    grid: Grid, level: _Level, count: int, size: int, best: int, cells: Int32s
) -> int:
    """Fill `cells` with those that have over half the mass of their row and of their column, in
    the partitions that tie with `best`. Return their number. At entropy 0, all nonzero cells do."""
    cell_count = 0
    for state in range(count):
        cuts, split = level.cuts[state], level.splits[state]
        for row in range(1, split if level.ranks[state] == level.ranks[best] else 0):
            top, bottom = cuts[row - 1], cuts[row]
            row_mass = _sum_band(grid, top, bottom, cuts[size - 1])
            for column in range(split + 1, size):
                left, right = cuts[column - 1], cuts[column]
                mass = _sum_band(grid, top, bottom, right) - _sum_band(grid, top, bottom, left)
                if 2 * mass > max(row_mass, _sum_band(grid, left, right, cuts[split - 1])):
                    cells[cell_count, 0], cells[cell_count, 1] = top, bottom
                    cells[cell_count, 2], cells[cell_count, 3] = left, right
                    cell_count += 1
    return cell_count
