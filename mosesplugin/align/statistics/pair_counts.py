"""Sparse counts of (source word, target word) pairs, and their sums."""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mosesplugin.io.archive import Archive
from mosesplugin.runtime import arrays
from mosesplugin.runtime.arrays import Float32s, Float64s, Int32s, Int64s, uint32, uint64
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.jit.hash_table import Records, create_hash_table, find_slot, pack_pair
from mosesplugin.runtime.out_of_core import concatenate_in_parallel, get_chunk_size
from mosesplugin.runtime.parallel.executor import map_shards, resolve_thread_count

PAIR_RECORD = np.dtype([("key", np.int64), ("number", np.int32)])

# Each thread takes a range of source words, and reads all pairs to select those in its range. So
# more ranges than these would gain little.
_MAX_RANGES = 16
_MIN_PAIRS_PER_RANGE = 1 << 15
_SAMPLES_PER_RANGE = 256
IDENTITY_IDS = np.empty(0, np.int32)

# Of `PairAccumulator`.
_MIN_PENDING_PAIRS = 1 << 21
_PRUNING_THRESHOLD = 1 << 21
_MIN_FRACTION = 0.001
_MIN_COUNT = 0.02


class PairCounts(NamedTuple):
    sources: Int32s
    targets: Int32s
    counts: Float32s

    @classmethod
    def from_archive(cls, archive: Archive, name: str, sizes: tuple[int, int]) -> "PairCounts":
        """Return the arrays `name`.* of `archive`, checked against the vocabulary `sizes`."""
        counts = archive.read_array(f"{name}.counts", np.float32)
        sources = archive.read_array(f"{name}.sources", np.int32, counts.shape, sizes[0])
        targets = archive.read_array(f"{name}.targets", np.int32, counts.shape, sizes[1])
        return cls(sources, targets, counts)

    def remap_ids(self, sources: Int32s, targets: Int32s) -> "PairCounts":
        return PairCounts(sources.take(self.sources), targets.take(self.targets), self.counts)

    def slice(self, start: int, stop: int) -> "PairCounts":
        span = slice(start, stop)
        return PairCounts(self.sources[span], self.targets[span], self.counts[span])

    def copy_prefix(self, size: int) -> "PairCounts":
        """Return a copy of the first `size` pairs, so that the rest can be freed."""
        return PairCounts(*(column[:size].copy() for column in self))  # type: ignore[arg-type]


def allocate_pairs(capacity: int) -> PairCounts:
    sources, targets = np.empty(capacity, np.int32), np.empty(capacity, np.int32)
    return PairCounts(sources, targets, np.empty(capacity, np.float32))


def sum_pairs(
    chunks: Sequence[PairCounts],
    source_size: int,
    target_size: int,
    threads: int | None = 1,
    new_ids: tuple[Int32s, Int32s] = (IDENTITY_IDS, IDENTITY_IDS),
) -> PairCounts:
    """Return each distinct pair of `chunks` with the sum of its positive counts, grouped by source
    word. With `new_ids` for the two sides, the words are remapped first."""
    ranges = _sum_by_range(chunks, source_size, target_size, threads, new_ids)
    return PairCounts(*concatenate_in_parallel(ranges, threads))


def _sum_by_range(
    chunks: Sequence[PairCounts],
    source_size: int,
    target_size: int,
    threads: int | None,
    new_ids: tuple[Int32s, Int32s] = (IDENTITY_IDS, IDENTITY_IDS),
) -> list[PairCounts]:
    """Return `sum_pairs` in chunks. Threads and the memory budget affect only their boundaries."""
    total = sum(len(chunk.counts) for chunk in chunks)

    def sum_range(span: tuple[int, int]) -> PairCounts:
        selected, size = allocate_pairs(total + 1), 0
        for chunk in chunks:
            size += select_source_range(chunk, *span, *new_ids, selected.slice(size, total + 1))
        selected, row_sizes = selected.slice(0, size), np.zeros(span[1], np.int64)
        count_rows(selected.sources, row_sizes)
        ends, summed = arrays.to_offsets(row_sizes), allocate_pairs(size)
        _group_by_source(selected, ends, summed)
        return summed.copy_prefix(_merge_rows(span[0], ends[:-1], summed, np.zeros(target_size)))

    threads = choose_thread_count(total, threads)
    ranges, cuts = max(threads, total // get_chunk_size()), []
    if ranges > 1:
        step = max(total // (ranges * _SAMPLES_PER_RANGE), 1)
        sample = np.concatenate([chunk.sources[::step] for chunk in chunks])
        sample = np.sort(new_ids[0][sample] if len(new_ids[0]) else sample)
        cuts = sample[np.arange(1, ranges) * len(sample) // ranges].tolist()
    return list(map_shards(sum_range, pairwise([0, *cuts, int(source_size)]), threads))


def choose_thread_count(pair_count: int, threads: int | None) -> int:
    limit = min(_MAX_RANGES, pair_count // _MIN_PAIRS_PER_RANGE)
    return max(min(resolve_thread_count(threads), limit), 1)


def sum_pairs_by_hashing(pairs: PairCounts) -> PairCounts:
    """Return the sum for each distinct one of `pairs`, in time independent of the vocabulary."""
    size = len(pairs.counts)
    summed, sums = allocate_pairs(size), np.zeros(size)
    distinct = _hash_pairs(pairs, create_hash_table(PAIR_RECORD, size), summed, sums)
    summed.counts[:distinct] = sums[:distinct]
    return summed.copy_prefix(distinct)


@lean_kernel
def _hash_pairs(pairs: PairCounts, table: Records, summed: PairCounts, sums: Float64s) -> int:
    """Fill `summed` and `sums` in order of first occurrence, and return the number of pairs."""
    distinct = 0
    for pair in range(len(pairs.counts)):
        source, target = pairs.sources[pair], pairs.targets[pair]
        key = pack_pair(source, target)
        slot = find_slot(table, key)
        if not slot.key:
            slot.key, slot.number = key, distinct
            summed.sources[distinct], summed.targets[distinct] = source, target
            distinct += 1
        sums[uint32(slot.number)] += pairs.counts[pair]
    return distinct


@lean_kernel
def select_source_range(
    pairs: PairCounts, low: int, high: int, sources: Int32s, targets: Int32s, out: PairCounts
) -> int:
    """Copy the `pairs` with `low` <= source < `high` to `out`, and return their number.

    `sources` and `targets` remap the words, unless they are empty. `out` needs one spare entry.
    """
    size = 0
    for pair in range(len(pairs.counts)):
        source, target, at = pairs.sources[pair], pairs.targets[pair], uint64(size)
        if len(sources):
            source, target = sources[uint32(source)], targets[uint32(target)]
        out.sources[at], out.targets[at], out.counts[at] = source, target, pairs.counts[pair]
        size += uint64(source - low) < uint64(high - low)
    return size


@lean_kernel
def count_rows(sources: Int32s, row_sizes: Int64s) -> None:
    for pair in range(len(sources)):
        row_sizes[uint32(sources[pair])] += 1


@lean_kernel
def _group_by_source(pairs: PairCounts, ends: Int64s, grouped: PairCounts) -> None:
    """Append each pair to its source word's row; ends[w] is where row w ends so far."""
    for pair in range(len(pairs.sources)):
        source = uint32(pairs.sources[pair])
        index = ends[source]
        grouped.targets[uint64(index)] = pairs.targets[pair]
        grouped.counts[uint64(index)] = pairs.counts[pair]
        ends[source] = index + 1


@lean_kernel
def _merge_rows(low: int, ends: Int64s, pairs: PairCounts, sums: Float64s) -> int:
    """Merge equal targets in each row from `low` on, in place, and return the number of pairs left.
    `sums` is a zeroed buffer, indexed by target word."""
    start = kept = 0
    for source in range(low, len(ends)):
        first = kept
        for pair in range(uint64(start), uint64(ends[source])):
            target, count = uint32(pairs.targets[pair]), pairs.counts[pair]
            pairs.targets[uint64(kept)] = target
            kept += (sums[target] == 0) & (count > 0)
            sums[target] += count
        for pair in range(uint64(first), uint64(kept)):
            target = uint32(pairs.targets[pair])
            pairs.sources[pair], pairs.counts[pair], sums[target] = source, sums[target], 0
        start = ends[source]
    return kept


class PairAccumulator:
    """Sums any number of chunks, in memory that grows only with the vocabulary.

    This is lossy counting (Manku and Motwani 2002). Whenever the sum is large, a pair is dropped if
    its count is tiny, or under `_MIN_FRACTION` of each word's links so far. So a word keeps at most
    1 / `_MIN_FRACTION` pairs with more frequent words. `source` and `target` hold each word's
    links,
    including those of dropped pairs.
    """

    def __init__(self, source_size: int, target_size: int) -> None:
        self.source, self.target = np.zeros(source_size), np.zeros(target_size)
        self._chunks: list[PairCounts] = []
        self._summed_count = self._pending_count = 0

    def copy(self) -> "PairAccumulator":
        other = copy.copy(self)
        other.source, other.target = self.source.copy(), self.target.copy()
        other._chunks = self._chunks.copy()
        return other

    def add(self, chunk: PairCounts, threads: int | None = 1) -> None:
        _add_marginals(chunk, self.source, self.target)
        self._chunks.append(chunk)
        self._pending_count += len(chunk.counts)
        if self._pending_count > max(_MIN_PENDING_PAIRS, self._summed_count):
            self.sum_chunks(threads)

    def sum_chunks(self, threads: int | None = 1) -> list[PairCounts]:
        """Return the sum so far, in consecutive chunks."""
        chunks = _sum_by_range(self._chunks, len(self.source), len(self.target), threads)
        self._chunks.clear()
        if sum(len(chunk.counts) for chunk in chunks) > _PRUNING_THRESHOLD:
            chunks = list(map_shards(self._prune_chunk, chunks, threads))
        self._summed_count, self._pending_count = sum(len(chunk.counts) for chunk in chunks), 0
        self._chunks += chunks
        return chunks

    def _prune_chunk(self, chunk: PairCounts) -> PairCounts:
        return chunk.copy_prefix(_prune_pairs(chunk, self.source, self.target))


@lean_kernel
def _add_marginals(pairs: PairCounts, source: Float64s, target: Float64s) -> None:
    for pair in range(len(pairs.counts)):
        source[uint32(pairs.sources[pair])] += pairs.counts[pair]
        target[uint32(pairs.targets[pair])] += pairs.counts[pair]


@lean_kernel
def _prune_pairs(pairs: PairCounts, source: Float64s, target: Float64s) -> int:
    """Move the pairs to keep to the front, and return their number."""
    kept = 0
    for pair in range(len(pairs.counts)):
        word, other, at = uint32(pairs.sources[pair]), uint32(pairs.targets[pair]), uint64(kept)
        count = pairs.counts[pair]
        pairs.sources[at], pairs.targets[at], pairs.counts[at] = word, other, count
        kept += count >= max(_MIN_COUNT, _MIN_FRACTION * min(source[word], target[other]))
    return kept
