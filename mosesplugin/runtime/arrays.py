"""Array types, and ragged arrays: flat values whose row n is values[offsets[n]:offsets[n + 1]]."""

import pickle
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Int32s = NDArray[np.int32]
Int64s = NDArray[np.int64]
Float32s = NDArray[np.float32]
Float64s = NDArray[np.float64]

# Casts for kernels, typed `Any` so that the type checker accepts their results as plain numbers.
# An unsigned index avoids Numba's check for a negative one, and an argument `int64(3)` avoids
# compiling the callee again for the literal 3.
int32: Any = np.int32
int64: Any = np.int64
uint32: Any = np.uint32
uint64: Any = np.uint64
float32: Any = np.float32


def to_offsets(lengths: ArrayLike) -> Int64s:
    """Return the offsets of rows with these `lengths`."""
    lengths = np.asarray(lengths, np.int64)
    offsets = np.zeros(len(lengths) + 1, np.int64)
    lengths.cumsum(out=offsets[1:])
    return offsets


def to_lengths(offsets: Int64s) -> Int64s:
    """Invert `to_offsets`. On short arrays this is four times as fast as np.diff."""
    return offsets[1:] - offsets[:-1]


def to_row_indices(offsets: Int64s) -> Int64s:
    """Return the row index of each value."""
    return np.arange(len(offsets) - 1).repeat(to_lengths(offsets))


def enumerate_ranges(sizes: Int64s) -> tuple[Int64s, Int64s]:
    """Return the pairs (n, 0), (n, 1) … (n, sizes[n] − 1) for every n, as two arrays."""
    offsets = to_offsets(sizes)
    rows = to_row_indices(offsets)
    return rows, np.arange(len(rows)) - offsets[rows]


def find_row_index(offsets: Int64s, index: int) -> int:
    """Return the row that contains the value at `index`."""
    return int(np.searchsorted(offsets, index, side="right")) - 1


def get_value_indices(offsets: Int64s, rows: ArrayLike) -> tuple[Int64s, Int64s]:
    """Return the indices of the values in `rows`, in that order, and their new offsets."""
    rows = np.asarray(rows, np.int64)
    lengths = offsets[rows + 1] - offsets[rows]
    ends = to_offsets(lengths)
    return np.arange(ends[-1]) + (offsets[rows] - ends[:-1]).repeat(lengths), ends


def resize_rows(offsets: Int64s, row_count: int) -> Int64s:
    """Return `offsets` truncated to `row_count` rows, or padded with empty rows."""
    return np.pad(offsets[: row_count + 1], (0, max(0, row_count + 1 - len(offsets))), mode="edge")


def allocate_simd_rows(row_count: int, dtype: type = np.float32) -> NDArray[Any]:
    """Return a zeroed (row_count, 16) array of a 4-byte `dtype`, aligned to cache lines."""
    raw: NDArray[Any] = np.zeros((row_count + 1) * 16, dtype)
    skip = -raw.ctypes.data % 64 // 4
    return raw[skip : skip + row_count * 16].reshape(row_count, 16)


def allocate_simd_arrays(**row_counts: int) -> dict[str, Float32s]:
    """Return `allocate_simd_rows` for each keyword's row count, from one allocation."""
    ends = [0, *accumulate(map(int, row_counts.values()))]
    rows = allocate_simd_rows(ends[-1])
    return {name: rows[a:b] for name, (a, b) in zip(row_counts, pairwise(ends), strict=True)}


def to_frames(
    value: object, min_bytes: int = 0, dumps: Callable[..., bytes] = pickle.dumps
) -> list[NDArray[Any]]:
    """Return the pickle of `value`, followed by flat views of its arrays of `min_bytes` or more.

    Every frame is uint8, except that int32 arrays keep their type for `spill.pack_arrays`.
    """
    frames = []

    def is_in_band(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes < min_bytes:
            return True
        dtype = np.int32 if memoryview(buffer).format == "i" else np.uint8
        frames.append(np.frombuffer(buffer.raw(), dtype))
        return False

    return [np.frombuffer(dumps(value, protocol=5, buffer_callback=is_in_band), np.uint8), *frames]


def from_frames(frames: Sequence[NDArray[Any]], loads: Callable[..., Any] = pickle.loads) -> Any:
    """Invert `to_frames`. A read-only or misaligned frame is copied, as kernels would otherwise be
    compiled again for that array type."""
    buffers = [f if f.flags.writeable and not f.ctypes.data % 8 else f.copy() for f in frames[1:]]
    return loads(frames[0].tobytes(), buffers=buffers)
