"""Temporary files for data that exceeds the memory budget, and fast compression of arrays.

`pack_arrays` is also the format of checkpoints. Its int64 header has the number of arrays, then
each one's dtype code, length and compressed size. Each array follows as a zstd frame. An int32
array is first delta-coded as zigzag varints.
"""

import math
import mmap
import os
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mosesplugin.runtime.arrays import Bytes, Int32s, from_frames, int64, to_frames, uint64
from mosesplugin.runtime.errors import FileAccessError, Setting
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.memory import get_memory_budget, map_file

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_Value = TypeVar("_Value")

# A dtype's code in stored files is its index here.
_DTYPES = [np.dtype(name) for name in ("<i4", "<i8", "<f4", "<f8", "<u2", "u1", "?")]
_ZSTD_LEVEL = 1
_MAX_VARINT_BYTES = 5


class Extent(NamedTuple):
    offset: int
    size: int


class SpillFile:
    """An unlinked temporary file, which leaves nothing behind even after SIGKILL.

    One thread writes at a time; any thread may read.
    """

    def __init__(self) -> None:
        self._directory, self._size = get_memory_budget().temp_directory, 0

    def write(self, data: bytes | bytearray | memoryview) -> Extent:
        with self._convert_errors():
            extent = Extent(self._size, self._file.write(data))
            self._file.flush()
        self._size += extent.size
        return extent

    def read(self, extent: Extent) -> bytearray:
        data = bytearray()
        with self._convert_errors():
            while remaining := extent.size - len(data):  # One call reads at most 2 GiB.
                data += os.pread(self._file.fileno(), remaining, extent.offset + len(data))
        return data

    def map_into_memory(self) -> mmap.mmap:
        """Return a map of the file, which must not be empty. The map outlives this object."""
        with self._convert_errors():
            return map_file(self._file.fileno(), self._size)

    @cached_property
    def _file(self) -> IO[bytes]:
        if self._directory is not None:
            self._directory.mkdir(parents=True, exist_ok=True)
        file = tempfile.TemporaryFile(dir=self._directory)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    @contextmanager
    def _convert_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            directory = self._directory or tempfile.gettempdir()
            cause = f"cannot keep temporary data in {directory}: {error.strerror or error}"
            hint = "; name another directory with "
            raise FileAccessError(cause, hint, Setting("temp_dir")) from None


class SpillStore:
    """Thread-safe storage for values that consist mostly of arrays: in memory up to a `fraction`
    of the budget, and then in a file, which is closed when its last value is released."""

    def __init__(self, fraction: float) -> None:
        self._capacity, self._lock = get_memory_budget().get_limit(fraction), threading.Lock()
        self._file = SpillFile()

    def put(self, value: _Value) -> Callable[[], _Value]:
        """Return a function that loads `value`, or a copy of it."""
        if self._capacity == math.inf:
            return lambda: value
        frames = to_frames(value)
        with self._lock:
            self._capacity -= sum(frame.nbytes for frame in frames)
            if self._capacity >= 0:
                return lambda: value
        packed = pack_arrays(frames)
        with self._lock:
            extent = self._file.write(packed)
        return lambda: from_frames(unpack_arrays(self._file.read(extent)))


def spill_records(records: NDArray[Any], file: SpillFile) -> Callable[[], Bytes]:
    """Write `records` to `file`, and return a function that loads a row of bytes for each record.

    All first bytes come first, then all second bytes and so on, which compresses much better.
    """
    size = records.itemsize
    planes = records.view(np.uint8).reshape(-1, size).T
    extent = file.write(zstd.compress(planes.ravel().data, _ZSTD_LEVEL))
    return lambda: np.frombuffer(zstd.decompress(file.read(extent)), np.uint8).reshape(size, -1).T


def pack_arrays(arrays: Sequence[NDArray[Any]]) -> bytes:
    """Return `arrays`, flattened, in the module's format."""
    header, frames = [len(arrays)], []
    for array in map(np.ravel, arrays):
        data = array.view(np.uint8)
        if array.dtype == np.int32:
            buffer = np.empty(len(array) * _MAX_VARINT_BYTES, np.uint8)
            data = buffer[: _encode_deltas(array, buffer)]
        frames.append(zstd.compress(data.data, _ZSTD_LEVEL))
        header += [_DTYPES.index(array.dtype), len(array), len(frames[-1])]
    return b"".join([np.array(header, "<i8").tobytes(), *frames])


def unpack_arrays(packed: bytes | bytearray) -> list[NDArray[Any]]:
    """Invert `pack_arrays`. Raise ValueError if `packed` is damaged."""
    count = int(np.frombuffer(packed, "<i8", 1)[0])
    header = np.frombuffer(packed, "<i8", 3 * count, 8).reshape(-1, 3)
    arrays, rest = [], memoryview(packed)[8 + header.nbytes :]
    try:
        for code, length, size in header.tolist():
            arrays.append(_decode_array(zstd.decompress(rest[:size]), _DTYPES[code], length))
            rest = rest[size:]
    except (zstd.ZstdError, IndexError) as error:
        raise ValueError(str(error)) from None
    return arrays


def _decode_array(data: bytes, dtype: np.dtype[Any], length: int) -> NDArray[Any]:
    if dtype != np.int32:
        return np.frombuffer(data, dtype, length).copy()
    values = np.empty(min(length, len(data)), np.int32)
    if _decode_deltas(np.frombuffer(data, np.uint8), values) != length:
        raise ValueError("an array is truncated")
    return values


@lean_kernel
def _encode_deltas(values: Int32s, out: Bytes) -> int:
    """Write the differences of `values` to `out` as zigzag varints, and return the byte count."""
    end = previous = 0
    for index in range(len(values)):
        delta, previous = values[index] - previous, int64(values[index])
        bits = delta << 1 ^ delta >> 63
        while bits >= 1 << 14:
            out[uint64(end)], bits, end = bits & 127 | 128, bits >> 7, end + 1
        is_long = int64(bits > 127)
        out[uint64(end)] = bits & 127 | is_long << 7
        out[uint64(end + is_long)] = bits >> 7 if is_long else bits
        end += 1 + is_long
    return end


@lean_kernel
def _decode_deltas(data: Bytes, values: Int32s) -> int:
    """Invert `_encode_deltas` into `values`, and return how many were decoded."""
    count = bits = shift = previous = 0
    for index in range(len(data)):
        if count == len(values):
            break
        byte = int64(data[index])
        bits |= (byte & 127) << (shift & 63)
        # `continues` is -1 if another byte follows, else 0. Masks avoid unpredictable branches.
        value, continues = previous + (bits >> 1 ^ -(bits & 1)), -(byte >> 7)
        values[uint64(count)] = value
        count += 1 + continues
        previous = previous & continues | value & ~continues
        bits, shift = bits & continues, shift + 7 & continues
    return count
