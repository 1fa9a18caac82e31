"""Symmetrization of two directions: Moses' heuristics, and Och and Ney's "refined" (2003).

Links are returned in the order in which Moses writes them.
"""

from operator import index
from typing import NamedTuple

import numpy as np

from mosesplugin.align.methods import SYMMETRIZATIONS
from mosesplugin.corpus.links import MAX_POSITION, POSITION_BITS, Directions, Links
from mosesplugin.runtime.arrays import Bools, Bytes, Int64s
from mosesplugin.runtime.errors import FormatError, SettingsError
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.parallel.executor import map_shards, split_by_cost

_FORWARD, _REVERSE, _BOTH = 1, 2, 3
_LINKS_PER_SHARD = 1 << 18

# (target, source) steps in the order that Moses tries them; the last four are diagonal.
_NEIGHBOURS = ((-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1))


class _Candidates(NamedTuple):
    """The union of both directions. A pair's links are sorted by `cells`: target, then source."""

    cells: Int64s
    offsets: Int64s
    direction_bits: Bytes
    accepted: Bools


def check_heuristic(heuristic: str | None) -> None:
    if heuristic not in SYMMETRIZATIONS:
        names = ", ".join(SYMMETRIZATIONS)
        raise SettingsError(f"unknown heuristic {heuristic!r}; choose from {names}")


def symmetrize(directions: Directions, heuristic: str, threads: int | None = None) -> Links:
    """Return the links that the named `heuristic` selects from the two `directions`."""
    check_heuristic(heuristic)
    forward, reverse = directions
    if len(forward) != len(reverse):
        raise FormatError(f"{len(forward)} forward alignments but {len(reverse)} reverse ones")

    def symmetrize_span(span: tuple[int, int]) -> Links:
        pairs = np.arange(*span)
        return _symmetrize_shard(forward.take(pairs), reverse.take(pairs), heuristic)

    spans = split_by_cost(np.diff(forward.offsets + reverse.offsets) + 1, _LINKS_PER_SHARD)
    if not SYMMETRIZATIONS.is_builtin(heuristic):
        return Links.concatenate(_apply_plugin(heuristic, directions, *span) for span in spans)
    return Links.concatenate(map_shards(symmetrize_span, spans, threads))


def _apply_plugin(name: str, directions: Directions, start: int, stop: int) -> Links:
    """Return the links of the plugin `name` for the pairs from `start` to `stop` that have any.

    Sentence lengths are unknown here, so the last linked word of each side bounds the positions.
    """
    function, rows = SYMMETRIZATIONS.resolve(name), list[list[tuple[int, int]]]()
    for pair in range(start, stop):
        forward, reverse = (set(links.pairs(pair)) for links in directions)
        if not (forward or reverse):
            rows.append([])
            continue
        max_source, max_target = map(max, zip(*forward, *reverse, strict=True))
        with SYMMETRIZATIONS.report_errors(name, f"failed on sentence pair {pair + 1}"):
            if (result := function(forward, reverse)) is None:
                raise FormatError("it returned None instead of (source, target) positions")
            rows.append(sorted({(index(i), index(j)) for i, j in result}))
            for i, j in rows[-1]:
                if not (0 <= i <= max_source and 0 <= j <= max_target):
                    bounds = f"0-0 to {max_source}-{max_target}, the last linked words"
                    raise FormatError(f"the link {i}-{j} is outside the range from {bounds}")
    return Links.from_pairs(rows)


def _symmetrize_shard(forward: Links, reverse: Links, heuristic: str) -> Links:
    union, candidates = _merge_directions(forward, reverse)
    direction_bits = candidates.direction_bits
    if heuristic == "tgttosrc":
        return union.where(direction_bits != _REVERSE)
    if heuristic == "srctotgt":
        return reverse.sorted()
    if heuristic == "union":
        forward_only = union.where(direction_bits == _FORWARD)
        keys = np.concatenate([reverse.sorted().keys(), forward_only.keys()])
        return Links.from_keys(keys, len(union))
    if heuristic.startswith("intersect"):
        return union.where(direction_bits == _BOTH).sorted()
    if heuristic == "refined":
        _grow_refined(candidates, np.full((2, MAX_POSITION + 1), -1))
    else:
        neighbour_count = 8 if "diag" in heuristic else 4
        min_uncovered = 2 if "final-and" in heuristic else 1 if "final" in heuristic else 3
        covered, visited = np.full((2, MAX_POSITION + 1), -1), np.zeros_like(candidates.accepted)
        _grow_links(candidates, neighbour_count, min_uncovered, covered, visited)
    return union.where(candidates.accepted)


def _merge_directions(forward: Links, reverse: Links) -> tuple[Links, _Candidates]:
    sides = forward.swapped().keys() * 4 + _FORWARD, reverse.swapped().keys() * 4 + _REVERSE
    tagged = np.concatenate(sides)
    tagged.sort()
    starts = np.flatnonzero(np.diff(tagged >> 2, prepend=-1))
    keys = tagged[starts] >> 2
    direction_bits = np.bitwise_or.reduceat(tagged & 3, starts).astype(np.uint8)
    union = Links.from_keys(keys, len(forward)).swapped()
    cells = keys & ((1 << 2 * POSITION_BITS) - 1)
    return union, _Candidates(cells, union.offsets, direction_bits, direction_bits == _BOTH)


@lean_kernel
def _grow_links(
    candidates: _Candidates, neighbours: int, min_uncovered: int, covered: Int64s, visited: Bools
) -> None:
    """Grow from the intersection, then accept links with at least `min_uncovered` unlinked words.

    covered[side, position] is the last pair in which that word had an accepted link. Each link is
    visited only once, since a rejected one of its `neighbours` can never qualify later.
    """
    for pair in range(len(candidates.offsets) - 1):
        start, stop = candidates.offsets[pair], candidates.offsets[pair + 1]
        _mark_covered_words(candidates, pair, covered)
        growing = True
        while growing:
            growing = False
            for link in range(start, stop):
                if visited[link] or not candidates.accepted[link]:
                    continue
                visited[link] = True
                for step in range(neighbours):
                    target_step, source_step = _NEIGHBOURS[step]
                    cell = _move_cell(candidates.cells[link], target_step, source_step)
                    if cell >= 0 and _count_uncovered(cell, pair, covered):
                        neighbour = _find_candidate(candidates, pair, cell)
                        if neighbour >= 0:
                            _accept_link(candidates, neighbour, pair, covered)
                            growing = True
        for direction in (_FORWARD, _REVERSE):
            for link in range(start, stop):
                uncovered_count = _count_uncovered(candidates.cells[link], pair, covered)
                if candidates.direction_bits[link] & direction and uncovered_count >= min_uncovered:
                    _accept_link(candidates, link, pair, covered)


@lean_kernel
def _grow_refined(candidates: _Candidates, covered: Int64s) -> None:
    """Accept a link whose words are both uncovered, or that extends a row or column of links
    without leaving any link with neighbours both ways. Repeat until nothing changes."""
    for pair in range(len(candidates.offsets) - 1):
        _mark_covered_words(candidates, pair, covered)
        growing = True
        while growing:
            growing = False
            for link in range(candidates.offsets[pair], candidates.offsets[pair + 1]):
                cell = candidates.cells[link]
                if candidates.accepted[link]:
                    continue
                if _count_uncovered(cell, pair, covered) == 2 or _can_extend(
                    candidates, pair, cell
                ):
                    _accept_link(candidates, link, pair, covered)
                    growing = True


@lean_kernel
def _can_extend(candidates: _Candidates, pair: int, cell: int) -> bool:
    """Return whether `cell` extends one row or column of links without forming a corner."""
    axes = 0
    for step in range(4):
        target_step, source_step = _NEIGHBOURS[step]
        neighbour = _move_cell(cell, target_step, source_step)
        if _is_accepted(candidates, pair, neighbour):
            axes |= 1 << (step % 2)
            for sign in (-1, 1):
                across = _move_cell(neighbour, sign * source_step, sign * target_step)
                if _is_accepted(candidates, pair, across):
                    return False
    return axes == 1 or axes == 2


@inline_kernel
def _move_cell(cell: int, target_step: int, source_step: int) -> int:
    """Return the neighbouring cell, or -1 outside the grid."""
    target, source = (cell >> POSITION_BITS) + target_step, (cell & MAX_POSITION) + source_step
    inside = 0 <= target <= MAX_POSITION and 0 <= source <= MAX_POSITION
    return (target << POSITION_BITS) | source if inside else -1


@inline_kernel
def _find_candidate(candidates: _Candidates, pair: int, cell: int) -> int:
    """Return the index of the candidate of `pair` at `cell`, or -1."""
    low, high = candidates.offsets[pair], candidates.offsets[pair + 1]
    while low < high:
        middle = (low + high) >> 1
        if candidates.cells[middle] == cell:
            return middle
        if candidates.cells[middle] < cell:
            low = middle + 1
        else:
            high = middle
    return -1


@inline_kernel
def _is_accepted(candidates: _Candidates, pair: int, cell: int) -> bool:
    link = _find_candidate(candidates, pair, cell)
    return link >= 0 and candidates.accepted[link]


@inline_kernel
def _count_uncovered(cell: int, pair: int, covered: Int64s) -> int:
    """Return how many of the two words of `cell` have no accepted link."""
    target, source = cell >> POSITION_BITS, cell & MAX_POSITION
    return int(covered[0, source] != pair) + int(covered[1, target] != pair)


@inline_kernel
def _accept_link(candidates: _Candidates, link: int, pair: int, covered: Int64s) -> None:
    candidates.accepted[link] = True
    covered[0, candidates.cells[link] & MAX_POSITION] = pair
    covered[1, candidates.cells[link] >> POSITION_BITS] = pair


@inline_kernel
def _mark_covered_words(candidates: _Candidates, pair: int, covered: Int64s) -> None:
    for link in range(candidates.offsets[pair], candidates.offsets[pair + 1]):
        if candidates.accepted[link]:
            _accept_link(candidates, link, pair, covered)
