"""A MapReduce shuffle: records are grouped into partitions, which are then processed separately.

A partition has its records in the order of the shards that produced them, on threads as on a
cluster. A function returns a small *summary* beside its bulk result, and the caller receives the
summaries in order. A *bucket* is a range of consecutive partitions.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from mosesplugin.runtime.arrays import Bytes, Int64s, to_offsets, uint64
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.jit.hash_table import Records
from mosesplugin.runtime.memory import get_memory_budget
from mosesplugin.runtime.parallel.executor import Result, Shard, drain_list, get_cluster, map_shards
from mosesplugin.runtime.parallel.spill import SpillFile, spill_records

Summary = TypeVar("Summary")
_Output = tuple[list[bytes], Summary]  # A chunk for each output file.
_Chunk = Records | Callable[[], Bytes]  # In memory, or spilled.

_BUDGET_FRACTION = 1 / 24  # For the partitions, and as much again for a batch of shards.
_BATCH_BYTES = 1 << 26
_BUCKET_COUNT = 16  # Memory and disk space are released one bucket at a time.


class PartitionedRecords(NamedTuple):
    """Partition n is records[offsets[n]:offsets[n + 1]]."""

    records: Records
    offsets: Int64s

    @classmethod
    def from_records(cls, records: Records, partition_ids: Int64s, partition_count: int) -> Self:
        """Group `records` by their `partition_ids`, with a stable counting sort."""
        offsets = to_offsets(np.bincount(partition_ids, minlength=partition_count))
        grouped = np.empty(len(records), records.dtype)
        _scatter_records(np.ascontiguousarray(records), partition_ids, offsets.copy(), grouped)
        return cls(grouped, offsets)

    @classmethod
    def merge(cls, inputs: Sequence["PartitionedRecords"]) -> Self:
        """Concatenate the corresponding partitions of `inputs`."""
        offsets = np.sum([grouped.offsets for grouped in inputs], axis=0)
        merged, cursors = np.empty(offsets[-1], inputs[0].records.dtype), offsets.copy()
        for grouped in inputs:
            _append_records(grouped.records, grouped.offsets, cursors, merged)
        return cls(merged, offsets)

    def get_bucket(self, index: int, bucket_count: int) -> "PartitionedRecords":
        """Return a view of bucket `index` of `bucket_count`."""
        start, stop = ((len(self.offsets) - 1) * n // bucket_count for n in (index, index + 1))
        offsets = self.offsets[start : stop + 1]
        return PartitionedRecords(self.records[offsets[0] : offsets[-1]], offsets - offsets[0])

    def split(self) -> list[Records]:
        return np.split(self.records, self.offsets)[1:-1]


@lean_kernel
def _scatter_records(
    records: Records, partition_ids: Int64s, cursors: Int64s, out: Records
) -> None:
    for row in range(len(records)):
        partition = uint64(partition_ids[row])
        out[uint64(cursors[partition])] = records[row]
        cursors[partition] += 1


@lean_kernel
def _append_records(records: Records, offsets: Int64s, cursors: Int64s, out: Records) -> None:
    for partition in range(len(offsets) - 1):
        shift = cursors[partition] - offsets[partition]
        for row in range(offsets[partition], offsets[partition + 1]):
            out[uint64(row + shift)] = records[uint64(row)]
        cursors[partition] = offsets[partition + 1] + shift


class ChunkWriter(Protocol):
    """An output file that is written in chunks."""

    def write(self, chunk: bytes, /) -> None: ...

    def reserve(self, size: int, crc: int) -> tuple[Path, int] | None:
        """Return the path and offset at which another process may write the next chunk, or None
        if the chunk must be passed to `write`."""


class Partitions(Protocol):
    """Each method calls `function` on every non-empty partition, which it must not modify."""

    def map(self, function: Callable[[Records], Result]) -> Iterator[Result]:
        """Yield the results in order."""

    def reshuffle(
        self,
        function: Callable[[Records], tuple[PartitionedRecords, Summary]],
        on_summary: Callable[[Summary], object],
    ) -> "Partitions":
        """Shuffle the results into new partitions. This consumes the old ones."""

    def write(
        self, function: Callable[[Records], _Output[Summary]], outputs: Sequence[ChunkWriter]
    ) -> Iterator[Summary]:
        """Write the results to `outputs`, and yield their summaries."""


def shuffle(
    function: Callable[[Shard], tuple[PartitionedRecords, Summary]],
    shards: Iterable[Shard],
    on_summary: Callable[[Summary], object],
    threads: int | None,
    shared: Sequence[object] = (),
) -> Partitions:
    """Return the partitions of `function` on all `shards`: on the cluster if there is one, else in
    memory and beyond the budget on disk.

    Functions must have no side effects. They may refer to `shared`, which is sent only once.
    """
    if cluster := get_cluster():
        return cluster.shuffle(function, shards, on_summary, shared)
    results = map_shards(function, shards, threads, min(_get_max_pending(), 4))
    return _LocalPartitions(results, on_summary, threads)


def write_chunks(
    results: Iterable[_Output[Summary]], outputs: Sequence[ChunkWriter]
) -> Iterator[Summary]:
    """Write each result's chunks to `outputs`, and yield its summary."""
    for chunks, summary in results:
        for output, chunk in zip(outputs, chunks, strict=True):
            output.write(chunk)
        yield summary


def _get_max_pending() -> int:
    """Return many results per thread if memory allows, so that none waits for a large partition."""
    return 24 if get_memory_budget().max_bytes is None else 2


class _LocalPartitions:
    """Each partition is a list of chunks, one from each batch of shards."""

    def __init__(
        self, results: Iterable[Any], on_summary: Callable[[Any], object], threads: int | None
    ) -> None:
        self._threads, self._capacity = threads, get_memory_budget().get_limit(_BUDGET_FRACTION)
        self._partitions: list[list[_Chunk]] = []
        batch, size, max_size = [], 0, min(self._capacity, _BATCH_BYTES)
        files = [SpillFile() for _ in range(_BUCKET_COUNT)]
        for grouped, summary in results:
            batch.append(grouped)
            size += grouped.records.nbytes
            if size > max_size:
                self._add_batch(batch, files)
                batch, size = [], 0
            on_summary(summary)
        if batch:
            self._add_batch(batch, files)

    def map(self, function: Callable[[Records], Result]) -> Iterator[Result]:
        return self._map(function, self._partitions)

    def reshuffle(self, function: Callable[..., Any], on_summary: Callable[..., Any]) -> Partitions:
        results = self._map(function, drain_list(self._partitions))
        return _LocalPartitions(results, on_summary, self._threads)

    def write(self, function: Callable[..., Any], outputs: Sequence[ChunkWriter]) -> Iterator[Any]:
        return write_chunks(self.map(function), outputs)

    def _map(self, function: Callable[[Records], Result], partitions: Any) -> Iterator[Result]:
        def process_partition(chunks: list[_Chunk]) -> Result:
            return function(self._concatenate(chunks))

        non_empty = filter(None, partitions)
        return map_shards(process_partition, non_empty, self._threads, _get_max_pending())

    def _add_batch(self, batch: list[PartitionedRecords], files: list[SpillFile]) -> None:
        self._dtype = batch[0].records.dtype
        self._partitions = self._partitions or [[] for _ in batch[0].offsets[1:]]
        self._capacity -= sum(grouped.records.nbytes for grouped in batch)

        def store_chunk(records: Records, file: SpillFile) -> _Chunk:
            return records if self._capacity >= 0 else spill_records(records, file)

        def merge_bucket(index: int) -> list[_Chunk | None]:
            buckets = [grouped.get_bucket(index, _BUCKET_COUNT) for grouped in batch]
            chunks = PartitionedRecords.merge(buckets).split()
            return [store_chunk(chunk, files[index]) if len(chunk) else None for chunk in chunks]

        buckets = map_shards(merge_bucket, range(_BUCKET_COUNT), self._threads)
        chunks = (chunk for bucket in buckets for chunk in bucket)
        for partition, chunk in zip(self._partitions, chunks, strict=True):
            if chunk is not None:
                partition.append(chunk)

    def _concatenate(self, chunks: list[_Chunk]) -> Records:
        size = self._dtype.itemsize
        rows = [c() if callable(c) else c.view(np.uint8).reshape(-1, size) for c in chunks]
        out = np.empty((sum(map(len, rows)), size), np.uint8)
        return np.concatenate(rows, out=out).ravel().view(self._dtype)
