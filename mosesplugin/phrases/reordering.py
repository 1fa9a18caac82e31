"""The orientation of each occurrence to the previous and the next target phrase, by Moses' rules.

A sentence pair is drawn on a grid with a row for each target word, a column for each source word
and a margin of one cell. Flags in the cells mark links and the corners of consistent phrases.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from mosesplugin.corpus.links import MAX_POSITION
from mosesplugin.phrases import consistent
from mosesplugin.phrases.consistent import count_span_links, extend_over_unaligned
from mosesplugin.phrases.occurrences import AlignedCorpus, LinkIndex, Occurrences
from mosesplugin.phrases.settings import REORDERING_UNITS
from mosesplugin.runtime.arrays import Int64s, int64, uint64
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel

MONO, SWAP, DLEFT, DRIGHT, _UNDECIDED = range(5)
_ORIENTATION_BITS = 2
ORIENTATION_CODES = 1 << 2 * _ORIENTATION_BITS * len(REORDERING_UNITS)

_WBE, _PHRASE, _HIER = range(3)
_UNUSED, _MSD, _MSLR = range(3)  # The detail that a unit needs. Only mslr has dleft and dright.

# A cell is a link, or the first or last source word of a phrase whose target side ends in the row.
# The _ANY flags ignore the maximum phrase length.
_LINK, _STARTS, _ENDS, _ANY_STARTS, _ANY_ENDS = 1, 2, 4, 8, 16
# At these bit shifts, a cell also has the flags of all cells to its left, and to its right.
_LEFTWARDS, _RIGHTWARDS = 5, 10

_Grid = NDArray[np.uint16]
_Span = tuple[int, int]


def get_orientation_shift(unit: str, neighbour: int) -> int:
    """Return the bit offset in `orientations` for the previous (0) or next (1) `neighbour`."""
    return _ORIENTATION_BITS * (2 * REORDERING_UNITS.index(unit) + neighbour)


def unpack_orientations(codes: np.ndarray, unit: str, neighbour: int) -> Int64s:
    return (codes >> get_orientation_shift(unit, neighbour)).astype(np.int64) & DRIGHT


def assign_orientations(
    corpus: AlignedCorpus, occurrences: Occurrences, classes: Mapping[str, str], max_length: int
) -> None:
    """Set `orientations` for the units in `classes`. `occurrences` must be in sentence order."""
    if not classes or not len(occurrences):
        return
    source, target = corpus.bitext.source.offsets, corpus.bitext.target.offsets
    starts = occurrences["target_start"]
    first, last = np.searchsorted(target, starts[[0, -1]].astype(np.int64), "right") - 1
    lengths = np.diff(target[first : last + 2])
    pairs = np.arange(first, last + 1).repeat(lengths).take(starts - target[first])
    sizes = (np.diff(source[first : last + 2]) + 2) * (lengths + 2)
    grid = np.empty(sizes.take(pairs - first).max(), np.uint16)
    levels = {None: _UNUSED, "mslr": _MSLR}
    detail = np.array([levels.get(classes.get(unit), _MSD) for unit in REORDERING_UNITS], np.int64)
    max_length = min(max_length, MAX_POSITION)
    _fill_orientations(corpus.indexes, source, target, max_length, detail, grid, pairs, occurrences)


@lean_kernel
def _fill_orientations(
    indexes: tuple[LinkIndex, LinkIndex],
    source_offsets: Int64s,
    target_offsets: Int64s,
    max_length: int,
    detail: Int64s,
    grid: _Grid,
    pairs: Int64s,
    occurrences: Occurrences,
) -> None:
    for index in range(len(occurrences)):
        pair, occurrence = pairs[index], occurrences[index]
        source = source_offsets[pair], source_offsets[pair + 1]
        target = target_offsets[pair], target_offsets[pair + 1]
        width = source[1] - source[0] + 2
        if index == 0 or pair != pairs[index - 1]:
            _draw_links(indexes[1], source, target, grid)
            if detail[_PHRASE] or detail[_HIER]:
                max_height = target[1] - target[0] if detail[_HIER] else max_length
                _draw_corners(indexes, source, target, max_length, max_height, grid)
            if max(detail[_WBE], detail[_PHRASE], detail[_HIER]) == _MSLR:
                _propagate_flags(grid, width, target[1] - target[0] + 2)
        left = occurrence["source_start"] - source[0]
        right = left + occurrence["source_length"] + 1
        above, code = occurrence["target_start"] - target[0], 0
        for neighbour in range(2):
            row = (above + neighbour * (occurrence["target_length"] + 1)) * width
            cells = int64(grid[uint64(row + left)]), int64(grid[uint64(row + right)])
            phrase_orientation = _UNDECIDED
            for unit in range(_HIER + 1):
                if detail[unit] == _UNUSED:
                    continue
                orientation = _classify_adjacent(cells, unit, neighbour)
                if detail[unit] == _MSLR:  # As in Moses, hier inherits the phrase model's result.
                    orientation = _apply_default(orientation, phrase_orientation)
                    orientation = _apply_default(
                        orientation, _classify_distant(cells, unit, neighbour)
                    )
                if unit == _PHRASE:
                    phrase_orientation = orientation
                code |= min(orientation, DRIGHT) << _ORIENTATION_BITS * (2 * unit + neighbour)
        occurrence["orientations"] = code


@inline_kernel
def _draw_links(by_target: LinkIndex, source: _Span, target: _Span, grid: _Grid) -> None:
    """Clear `grid` and flag the links, with a virtual one at each end of the sentence pair."""
    width = source[1] - source[0] + 2
    size = width * (target[1] - target[0] + 2)
    for cell in range(size):
        grid[cell] = 0
    grid[0] = grid[size - 1] = _LINK
    for token in range(target[0], target[1]):
        origin = (token - target[0] + 1) * width + 1 - source[0]
        for link in range(by_target.offsets[token], by_target.offsets[token + 1]):
            grid[origin + by_target.aligned_tokens[link]] = _LINK


@inline_kernel
def _draw_corners(
    indexes: tuple[LinkIndex, LinkIndex],
    source: _Span,
    target: _Span,
    max_length: int,
    max_height: int,
    grid: _Grid,
) -> None:
    """Flag the corners of the consistent phrases with up to `max_height` target words."""
    (by_source, by_target), width = indexes, source[1] - source[0] + 2
    for first in range(target[0], target[1]):
        low, high = consistent.EMPTY_PROJECTION
        for last in range(first, min(first + max_height, target[1])):
            low, high = consistent.extend_projection(by_target, last, low, high)
            link_count = count_span_links(by_target, first, last)
            if high < 0 or count_span_links(by_source, low, high) > link_count:
                continue
            lowest, highest = extend_over_unaligned(by_source, low, high, source[0], source[1] - 1)
            origin, fits = (last - target[0] + 1) * width + 1 - source[0], last - first < max_length
            for start in range(lowest, low + 1):
                grid[origin + start] |= _ANY_STARTS + _STARTS * (fits and high - start < max_length)
            for end in range(high, highest + 1):
                grid[origin + end] |= _ANY_ENDS + _ENDS * (fits and end - low < max_length)


@inline_kernel
def _propagate_flags(grid: _Grid, width: int, height: int) -> None:
    for row in range(height):
        first, last = row * width + 1, row * width + width - 2
        leftwards = rightwards = 0
        for cell in range(first, last + 1):
            leftwards |= grid[uint64(cell)]
            grid[uint64(cell)] |= leftwards << _LEFTWARDS
        mask = _LINK  # Moses ignores phrases that start at the last source word.
        for cell in range(last, first - 1, -1):
            rightwards |= grid[uint64(cell)] & mask
            grid[uint64(cell)] |= rightwards << _RIGHTWARDS
            mask = (1 << _LEFTWARDS) - 1


@inline_kernel
def _get_neighbour_flags(unit: int) -> tuple[int, int]:
    """Return the flags that indicate a neighbour on the left of a phrase, and on its right."""
    if unit == _WBE:
        return _LINK, _LINK
    return (_ENDS, _STARTS) if unit == _PHRASE else (_ANY_ENDS, _ANY_STARTS)


@inline_kernel
def _apply_default(orientation: int, default: int) -> int:
    """Return `orientation`, or `default` if it is undecided. A branch would be mispredicted."""
    return orientation + (default - orientation) * (orientation == _UNDECIDED)


@inline_kernel
def _select_first(is_a: bool, a: int, is_b: bool, b: int) -> int:
    return _UNDECIDED + is_a * (a - _UNDECIDED) + (is_b > is_a) * (b - _UNDECIDED)


@inline_kernel
def _classify_adjacent(cells: tuple[int, int], unit: int, neighbour: int) -> int:
    """Return MONO, SWAP or _UNDECIDED, from the `cells` at two corners of a phrase."""
    left, right = cells
    on_left, on_right = left & _LINK > right & _LINK, right & _LINK > left & _LINK
    if unit != _WBE:
        left_flag, right_flag = _get_neighbour_flags(unit)
        on_left |= left & left_flag != 0
        on_right |= right & right_flag != 0
    mono, swap = (on_right, on_left) if neighbour else (on_left, on_right)
    return _select_first(mono, int64(MONO), swap, int64(SWAP))


@inline_kernel
def _classify_distant(cells: tuple[int, int], unit: int, neighbour: int) -> int:
    """Return DLEFT, DRIGHT or _UNDECIDED, from the flags of the entire row of `cells`."""
    left_flag, right_flag = _get_neighbour_flags(unit)
    on_left = cells[0] >> _LEFTWARDS & left_flag != 0
    on_right = cells[1] >> _RIGHTWARDS & right_flag != 0
    forward, backward = (on_right, on_left) if neighbour else (on_left, on_right)
    return _select_first(forward, int64(DRIGHT), backward, int64(DLEFT))
