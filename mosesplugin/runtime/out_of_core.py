"""NumPy operations on arrays that may exceed the memory budget.

Results are built one chunk at a time by an `ArrayBuilder`, which moves to a memory-mapped file when
it grows large. Without a budget, the chunk size is unlimited and every array stays in memory.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from mosesplugin.runtime.arrays import (
    Bools,
    Float64s,
    Int64s,
    from_frames,
    get_value_indices,
    to_frames,
    to_lengths,
    to_offsets,
)
from mosesplugin.runtime.memory import get_memory_budget
from mosesplugin.runtime.parallel.executor import map_shards
from mosesplugin.runtime.parallel.spill import SpillFile

Item = TypeVar("Item")
KeyCounts = tuple[Int64s, Float64s]  # Distinct keys in ascending order, and their counts.

_BUDGET_FRACTION = 1 / 128
_BYTES_PER_ENTRY = 400  # So a chunk's temporary arrays take about a quarter of the budget.
_MIN_CHUNK_SIZE = 1 << 16
_MAX_COPY_SIZE = 1 << 20
_MIN_PARALLEL_SIZE = 1 << 17
_ALIGNMENT = 64


class ArrayBuilder:
    """An append-only array, which spills to a mapped file beyond a fraction of the budget."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._dtype, self._chunks = np.dtype(dtype), list[NDArray[Any]]()
        self._capacity = get_memory_budget().get_limit(_BUDGET_FRACTION)
        self._file: SpillFile | None = None

    def append(self, values: NDArray[Any]) -> None:
        self._chunks.append(np.ascontiguousarray(values, self._dtype))
        self._capacity -= self._chunks[-1].nbytes
        if self._capacity < 0:
            self._file = self._file or SpillFile()
            for chunk in self._chunks:
                self._file.write(chunk.view(np.uint8).data)
            self._chunks.clear()

    def build(self, threads: int | None = 1) -> NDArray[Any]:
        """Return all values as one writable array. The builder cannot be used afterwards."""
        if self._file is not None:
            return np.frombuffer(self._file.map_into_memory(), self._dtype)
        chunks, self._chunks = self._chunks or [np.empty(0, self._dtype)], []
        if len(chunks) == 1:
            return chunks[0]
        return concatenate_in_parallel([[chunk] for chunk in chunks], threads)[0]


def concatenate_chunks(chunks: Iterable[NDArray[Any]], dtype: DTypeLike) -> NDArray[Any]:
    builder = ArrayBuilder(dtype)
    for chunk in chunks:
        builder.append(chunk)
    return builder.build()


def concatenate_columns(chunks: Iterable[Sequence[NDArray[Any]]]) -> list[NDArray[Any]]:
    """Return, for each n, the concatenation of every chunk's nth array. `chunks` is not empty."""
    builders: list[ArrayBuilder] = []
    for chunk in chunks:
        builders = builders or [ArrayBuilder(values.dtype) for values in chunk]
        for builder, values in zip(builders, chunk, strict=True):
            builder.append(values)
    return [builder.build() for builder in builders]


def concatenate_in_parallel(
    chunks: Sequence[Sequence[NDArray[Any]]], threads: int | None
) -> list[NDArray[Any]]:
    """As `concatenate_columns`, but in memory. The arrays of one chunk have the same length."""
    offsets = to_offsets([len(chunk[0]) for chunk in chunks])
    columns = [np.empty(offsets[-1], values.dtype) for values in chunks[0]]

    def copy_chunk(index: int) -> None:
        for column, values in zip(columns, chunks[index], strict=True):
            column[offsets[index] : offsets[index + 1]] = values

    is_large = offsets[-1] > _MIN_PARALLEL_SIZE
    list(map_shards(copy_chunk, range(len(chunks)), threads if is_large else 1))
    return columns


def iter_array_chunks(values: NDArray[Any], size: int = _MAX_COPY_SIZE) -> Iterator[NDArray[Any]]:
    """Return consecutive views of `values`. The default `size` is small enough to copy."""
    return (values[start : start + size] for start in range(0, len(values), size))


def get_chunk_size() -> int:
    """Return the number of array entries to process at once under the memory budget."""
    size = get_memory_budget().get_limit(1 / _BYTES_PER_ENTRY)
    return int(min(max(size, _MIN_CHUNK_SIZE), 1 << 62))


def get_chunk_slices(length: int) -> list[slice]:
    size = get_chunk_size()
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def iter_slices_by_cost(costs: Int64s) -> Iterator[slice]:
    """Yield consecutive slices whose `costs` fit the chunk size, or that have a single entry."""
    start, size = 0, get_chunk_size()
    while start < len(costs):
        sums = costs[start : start + size].cumsum()
        stop = start + max(1, int(np.searchsorted(sums, size, "right")))
        yield slice(start, stop)
        start = stop


def get_row_chunks(offsets: Int64s) -> list[tuple[int, int]]:
    """Return (start, stop) ranges of rows that fit the chunk size. There is at least one."""
    if offsets[-1] <= get_chunk_size():
        return [(0, len(offsets) - 1)]
    return [(rows.start, rows.stop) for rows in iter_slices_by_cost(to_lengths(offsets))]


def build_in_chunks(
    compute_chunk: Callable[[slice], NDArray[Any]], length: int, dtype: DTypeLike
) -> NDArray[Any]:
    """Return the flat concatenation of `compute_chunk(span)` over slices of range(`length`)."""
    chunks = (compute_chunk(span).ravel() for span in get_chunk_slices(length))
    return concatenate_chunks(chunks, dtype)


def create_filled_array(length: int, value: float, dtype: DTypeLike) -> NDArray[Any]:
    return build_in_chunks(lambda s: np.full(s.stop - s.start, value, dtype), length, dtype)


def gather_in_chunks(table: NDArray[Any], ids: NDArray[Any]) -> NDArray[Any]:
    """Return table[ids]."""
    return build_in_chunks(lambda span: table[ids[span]], len(ids), table.dtype)


def to_offsets_in_chunks(lengths: NDArray[Any]) -> Int64s:
    """As `to_offsets`, for as many rows as the corpus has tokens."""
    offsets = create_filled_array(len(lengths) + 1, 0, np.int64)
    for span in get_chunk_slices(len(lengths)):
        offsets[span.start : span.stop + 1] = offsets[span.start] + to_offsets(lengths[span])
    return offsets


def gather_rows(
    offsets: Int64s, rows: ArrayLike, *arrays: NDArray[Any]
) -> tuple[list[NDArray[Any]], Int64s]:
    """Return each ragged array's values in `rows`, in that order, and their new offsets."""
    if get_memory_budget().max_bytes is None:
        indices, ends = get_value_indices(offsets, rows)
        return [values[indices] for values in arrays], ends
    rows = np.asarray(rows, np.int64)
    ends = to_offsets(offsets[rows + 1] - offsets[rows])
    chunks = (get_value_indices(offsets, rows[a:b])[0] for a, b in get_row_chunks(ends))
    return concatenate_columns([values[indices] for values in arrays] for indices in chunks), ends


def find_in_range(values: NDArray[Any], value_range: slice) -> Int64s:
    """Return the ascending indices where `value_range.start` <= `values` < `value_range.stop`."""
    indices, start = [np.empty(0, np.int64)], 0
    for chunk in iter_array_chunks(values, min(get_chunk_size(), _MAX_COPY_SIZE)):
        is_inside = (chunk >= value_range.start) & (chunk < value_range.stop)
        indices.append(start + np.flatnonzero(is_inside))
        start += len(chunk)
    return np.concatenate(indices)


def mark_ids(count: int, *ids: NDArray[Any]) -> Bools:
    """Return, for each integer below `count`, whether any array of `ids` contains it."""
    mask = np.zeros(count, np.bool_)
    for chunk in chain.from_iterable(map(iter_array_chunks, ids)):
        mask[chunk] = True
    return mask


def spill_arrays(items: Iterable[Item]) -> list[Item]:
    """Return `items` as a list. Under a budget, their arrays move into one `ArrayBuilder`."""
    if get_memory_budget().max_bytes is None:
        return list(items)
    builder, end = ArrayBuilder(np.uint8), 0

    def append_frame(frame: NDArray[Any]) -> slice:
        nonlocal end
        padded = np.pad(frame.view(np.uint8), (0, -frame.nbytes % _ALIGNMENT))
        builder.append(padded)
        start, end = end, end + len(padded)
        return slice(start, start + frame.nbytes)

    layouts = [list(map(append_frame, to_frames(item))) for item in items]
    data = builder.build()
    return [from_frames([data[span] for span in spans]) for spans in layouts]


def count_keys(keys: Int64s) -> KeyCounts:
    distinct, counts = np.unique(keys, return_counts=True)
    return distinct, counts.astype(np.float64)


def sum_key_counts(chunks: Iterable[KeyCounts]) -> KeyCounts:
    """Return the sum of `chunks`. Runs of similar length are merged, as in a merge sort."""
    runs: list[KeyCounts] = [(np.empty(0, np.int64), np.empty(0))]
    for chunk in chunks:
        runs.append(chunk)
        while len(runs) > 1 and len(runs[-2][0]) <= 2 * len(runs[-1][0]):
            runs.append(_merge_key_counts(runs.pop(), runs.pop()))
    while len(runs) > 1:
        runs.append(_merge_key_counts(runs.pop(), runs.pop()))
    return runs[0]


def _merge_key_counts(later: KeyCounts, earlier: KeyCounts) -> KeyCounts:
    keys = np.concatenate([earlier[0], later[0]])
    order = np.argsort(keys, kind="stable")  # This merges two ascending runs in linear time.
    keys, counts = keys[order], np.concatenate([earlier[1], later[1]])[order]
    starts = np.flatnonzero(np.diff(keys, prepend=keys[:1] - 1))
    return keys[starts], np.add.reduceat(counts, starts)
