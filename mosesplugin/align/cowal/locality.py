"""Locality features: how well a link's position agrees with the existing links, its anchors.

Each feature is the mean of its values from the source side and from the target side. The functions
that compute one side call it `source`. A token's aligned position is the mean over its anchors.
"""

from typing import NamedTuple

import numpy as np

from mosesplugin.align.cowal.statistics import Tokens, get_token_indexes
from mosesplugin.corpus.links import Links
from mosesplugin.runtime.arrays import Float32s, Float64s, Int32s, Int64s
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.out_of_core import get_row_chunks

_FEATURES = (
    "window",  # weak locality: 1 / (1 + the difference from the window's mean displacement)
    "chunk",  # strong locality: the fraction of the chunk's anchors into the other chunk, -1 to 1
    "adjacent",  # anchors between the two previous words, or between the two next words
    "crossed",  # anchors between the previous word of one side and the next word of the other
    "shared",  # adjacent words that are aligned to the same token
    "distortion",  # √(the probability of the jumps from the nearest anchor on each side)
    "diagonal",  # obliqueness: 1 - the difference in relative position
)

_MIN_WINDOW_RADIUS, _TOKENS_PER_RADIUS = 3, 6
_MAX_GAP, _MAX_JUMP = 4, 8
_UNALIGNED = -9


class _Buffers(NamedTuple):
    """Work arrays for one sentence, by source position.

    `aligned_chunks` is the start of the target chunk that a token is aligned to. `before` and
    `after` are the nearest other anchored positions, and `aligned_before` and `aligned_after` their
    aligned positions. `expected` is the window's prediction. `chunk_link_counts` counts anchors by
    the starts of their two chunks, and has each source chunk's total in its last column.
    """

    aligned_chunks: Int32s
    before: Int32s
    after: Int32s
    aligned_before: Int32s
    aligned_after: Int32s
    expected: Float32s
    chunk_link_counts: Int32s

    @classmethod
    def allocate(cls, source: Tokens, target: Tokens) -> "_Buffers":
        length, width = (np.diff(side.offsets).max(initial=0) for side in (source, target))
        counts = np.zeros((length, width + 1), np.int32)
        return cls._make([*np.empty((5, length), np.int32), np.empty(length, np.float32), counts])


class Distortions(NamedTuple):
    """From each side, √p(jump | gap) at [gap to the anchor, jump beyond the gap]."""

    source: Float32s
    target: Float32s


def estimate_distortions(links: Links, source: Tokens, target: Tokens) -> Distortions:
    forward = _estimate_jumps(links, source, target)
    return Distortions(forward, _estimate_jumps(links.swapped(), target, source))


def measure_locality(
    candidates: Links, anchors: Links, source: Tokens, target: Tokens, distortions: Distortions
) -> dict[str, Float32s]:
    """Return the locality features of `candidates` relative to `anchors`, by name."""
    values = np.zeros((len(_FEATURES), len(candidates.source)), np.float32)
    for links, side_anchors, side, other_side, jumps in (
        (candidates, anchors, source, target, distortions.source),
        (candidates.swapped(), anchors.swapped(), target, source, distortions.target),
    ):
        aligned = _find_aligned_positions(side_anchors, side)
        buffers, cells = _Buffers.allocate(side, other_side), (links.source, links.target)
        _add_side_features(links.offsets, *cells, side, other_side, aligned, buffers, jumps, values)
    values /= 2
    return dict(zip(_FEATURES, values, strict=True))


def _find_aligned_positions(links: Links, source: Tokens) -> Int32s:
    """Return the mean target position of each `source` token's `links`, or _UNALIGNED."""
    means, counts = np.zeros((2, len(source.tags)), np.int32)
    _average_positions(links.offsets, links.source, links.target, source.offsets, means, counts)
    return means


def _estimate_jumps(links: Links, source: Tokens, target: Tokens) -> Float32s:
    table = np.ones((2 * _MAX_GAP + 1, 2 * _MAX_JUMP + 1))
    for span in get_row_chunks(source.offsets):
        sides = source.slice_sentences(*span), target.slice_sentences(*span)
        _count_jumps(links.part(*span), *sides, table)
    table /= table.sum(axis=1, keepdims=True)
    table[:, [0, -1]] /= _MAX_JUMP  # The outermost columns also count all longer jumps.
    return np.sqrt(table).astype(np.float32)


def _count_jumps(links: Links, source: Tokens, target: Tokens, table: Float64s) -> None:
    aligned = _find_aligned_positions(links, source)
    tokens, _ = get_token_indexes(links, source, target)
    lengths = np.repeat(np.diff(source.offsets), np.diff(links.offsets))
    for gap in {*range(-_MAX_GAP, _MAX_GAP + 1)} - {0}:
        origins = aligned.take(tokens - gap, mode="clip")
        is_valid = (origins != _UNALIGNED) & (links.source >= gap) & (links.source - gap < lengths)
        jumps = np.clip(links.target - origins - gap, -_MAX_JUMP, _MAX_JUMP)[is_valid]
        table[gap + _MAX_GAP] += np.bincount(jumps + _MAX_JUMP, minlength=table.shape[1])


@lean_kernel
def _average_positions(
    offsets: Int64s, rows: Int32s, columns: Int32s, starts: Int64s, sums: Int32s, counts: Int32s
) -> None:
    """Sum each token's `columns` into the zeroed `sums`, then replace them by their means."""
    for pair in range(len(offsets) - 1):
        for link in range(offsets[pair], offsets[pair + 1]):
            token = np.uint64(starts[pair] + rows[link])
            sums[token] += columns[link]
            counts[token] += 1
    for index in range(len(sums)):
        sums[index] = int(sums[index] / max(counts[index], 1)) if counts[index] else _UNALIGNED


@lean_kernel
def _add_side_features(
    offsets: Int64s,
    rows: Int32s,
    columns: Int32s,
    source: Tokens,
    target: Tokens,
    all_aligned: Int32s,
    buffers: _Buffers,
    jumps: Float32s,
    values: Float32s,
) -> None:
    """Add to values[feature, k], for the link from position rows[k] of `source` to columns[k]."""
    for pair in range(len(offsets) - 1):
        start, stop = source.offsets[pair], source.offsets[pair + 1]
        aligned, chunks = all_aligned[start:stop], source.chunks[start:stop]
        target_chunks = target.chunks[target.offsets[pair] : target.offsets[pair + 1]]
        length, width = len(chunks), len(target_chunks)
        _find_nearest_anchors(aligned, width, buffers)
        _predict_positions(aligned, width, buffers.expected)
        _count_chunk_links(aligned, chunks, target_chunks, 1, buffers)
        for index in range(offsets[pair], offsets[pair + 1]):
            link = np.uint64(index)
            i, j = rows[link], columns[link]
            row = np.uint32(i)
            before, after = i - buffers.before[row], i - buffers.after[row]
            left, right = buffers.aligned_before[row], buffers.aligned_after[row]
            previous = left if before == 1 else _UNALIGNED
            following = right if after == -1 else _UNALIGNED
            values[0, link] += 1 / (1 + abs(j - buffers.expected[row]))
            values[1, link] += _score_chunks(buffers, i, chunks[row], target_chunks[np.uint32(j)])
            values[2, link] += int(previous == j - 1) + int(following == j + 1)
            values[3, link] += int(previous == j + 1) + int(following == j - 1)
            values[4, link] += int(previous == j) + int(following == j)
            left_score = _score_jump(jumps, before, j - left)
            values[5, link] += left_score + _score_jump(jumps, after, j - right)
            values[6, link] += 1 - abs((i + 0.5) / length - (j + 0.5) / width)
        _count_chunk_links(aligned, chunks, target_chunks, -1, buffers)


@inline_kernel
def _find_nearest_anchors(aligned: Int32s, width: int, buffers: _Buffers) -> None:
    """Fill the nearest anchors of `buffers`. The sentence boundaries count as anchors."""
    before, left, after, right = -1, -1, len(aligned), width
    for i in range(len(aligned)):
        mirrored = np.uint64(len(aligned) - 1 - i)
        buffers.before[i], buffers.aligned_before[i] = before, left
        buffers.after[mirrored], buffers.aligned_after[mirrored] = after, right
        forward, backward = aligned[i], aligned[mirrored]
        before = i if forward != _UNALIGNED else before
        left = forward if forward != _UNALIGNED else left
        after = len(aligned) - 1 - i if backward != _UNALIGNED else after
        right = backward if backward != _UNALIGNED else right


@inline_kernel
def _predict_positions(aligned: Int32s, width: int, expected: Float32s) -> None:
    """Fill `expected` from the mean displacement in a sliding window, or else from the diagonal."""
    length = len(aligned)
    radius = max(_MIN_WINDOW_RADIUS, length // _TOKENS_PER_RADIUS)
    total = count = 0
    for i in range(-radius, length):
        for edge, sign in (i + radius, 1), (i - radius - 1, -1):
            if 0 <= edge < length:
                change = sign * (aligned[edge] != _UNALIGNED)
                total += change * (aligned[edge] - edge)
                count += change
        if i >= 0:
            is_aligned = aligned[i] != _UNALIGNED
            mean = (total - is_aligned * (aligned[i] - i)) / max(count - is_aligned, 1)
            expected[i] = i + mean if count > is_aligned else (i + 0.5) * (width / length) - 0.5


@inline_kernel
def _count_chunk_links(
    aligned: Int32s, chunks: Int32s, target_chunks: Int32s, sign: int, buffers: _Buffers
) -> None:
    """Add a sentence's anchors to the chunk counts of `buffers`, or with `sign` -1 remove them."""
    for i in range(len(aligned)):
        is_aligned, chunk = aligned[i] != _UNALIGNED, np.uint32(chunks[i])
        aligned_chunk = target_chunks[max(aligned[i], 0)]
        buffers.aligned_chunks[i] = aligned_chunk if is_aligned else _UNALIGNED
        buffers.chunk_link_counts[chunk, np.uint32(aligned_chunk)] += sign * is_aligned
        buffers.chunk_link_counts[chunk, -1] += sign * is_aligned


@inline_kernel
def _score_chunks(buffers: _Buffers, position: int, chunk: int, target_chunk: int) -> float:
    """Return the strong locality of `chunk` and `target_chunk`, without the `position`'s anchor."""
    aligned_chunk, counts = buffers.aligned_chunks[np.uint32(position)], buffers.chunk_link_counts
    inside = counts[np.uint32(chunk), np.uint32(target_chunk)] - (aligned_chunk == target_chunk)
    total = counts[np.uint32(chunk), -1] - (aligned_chunk != _UNALIGNED)
    return 2 * inside / max(total, 1) - (total > 0)


@inline_kernel
def _score_jump(jumps: Float32s, gap: int, step: int) -> float:
    row, column = min(max(gap, -_MAX_GAP), _MAX_GAP), min(max(step - gap, -_MAX_JUMP), _MAX_JUMP)
    return jumps[np.uint64(row + _MAX_GAP), np.uint64(column + _MAX_JUMP)]
