"""Index files: arrays and JSON that are derived from a model's files once, and memory-mapped.

An index is only a cache. One that is missing, stale, damaged or of another version is built again.
It is a hidden file beside its first source or, if that fails, in the user's cache directory.

A file has four parts: bulk data, which its reader verifies; the arrays; a JSON header, with the
checksums of the sources; and a trailer, with the CRC-32 of the arrays and the header. The file's
modification time encodes the status of the sources, so that they are checksummed again only after
they were copied or changed.
"""

import hashlib
import io
import json
import mmap
import os
import struct
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple
from uuid import uuid4

import numpy as np
from isal.isal_zlib import crc32
from numpy.lib.format import descr_to_dtype, dtype_to_descr
from numpy.typing import NDArray

from mosesplugin.io.transaction import FilePath, acquire_lock, get_temporary_path, get_transaction
from mosesplugin.io.writing import INDEX_SUFFIX, compute_checksum, remove_partials
from mosesplugin.runtime.process import create_temporary_path
from mosesplugin.runtime.progress import log

VERSION = 1  # Raise it whenever equal sources would give another index of any type.
MIN_SOURCE_BYTES = 1 << 18  # Smaller sources are indexed in memory by each process.

_ALIGNMENT = 64
_TRAILER = struct.Struct("<QQI")  # The offsets of the arrays and of the header, and the CRC.

Arrays = Mapping[str, NDArray[Any]]
IndexBuilder = Callable[[IO[bytes]], tuple[Any, Arrays]]
"""Writes any bulk data to the stream, and returns the JSON value and the arrays."""


class Index(NamedTuple):
    """`data` is the entire file. Writes to `arrays` are private to the process."""

    value: Any
    arrays: Arrays
    data: memoryview


class IndexFormat(NamedTuple):
    """One type of index, whose `name` is part of its file name."""

    name: str

    def find(self, sources: Sequence[FilePath], parameters: str = "") -> Index | None:
        """Return the stored index of `sources`, if it is valid and has equal `parameters`."""
        for source in sources:
            get_transaction().record_input(source)
        indexes = (_read_index(x, parameters, sources) for x in self._locate(sources))
        return next(filter(None, indexes), None)

    def load(
        self,
        sources: Sequence[FilePath],
        build: IndexBuilder,
        parameters: str = "",
        rebuild: bool = False,
    ) -> Index:
        """Return the index that `find` returns, unless `rebuild` is set, or else that of `build`.
        Other processes wait for it."""
        if not rebuild and (index := self.find(sources, parameters)):
            return index
        locations = self._locate(sources)
        for location in locations:
            with suppress(OSError), acquire_lock(Path(f"{location}.lock")) as is_locked:
                if is_locked:
                    remove_partials(location)
                index = None if rebuild else _read_index(location, parameters, sources)
                return index or _store_index(location, parameters, sources, build)
        if locations:
            log.warning("cannot write %s, so each run indexes %s", locations[0], sources[0])
        _write_index(stream := io.BytesIO(), build, {})
        return _parse_index(stream.getbuffer())[1]

    def _locate(self, sources: Sequence[FilePath]) -> list[Path]:
        """Return the possible paths of the index. It has none if `sources` are small or pipes."""
        are_files = all(map(os.path.isfile, sources))
        if not are_files or sum(map(os.path.getsize, sources)) < MIN_SOURCE_BYTES:
            return []
        source, suffix = Path(sources[0]).resolve(), f"{self.name}{INDEX_SUFFIX}"
        locations = [get_temporary_path(source, suffix)]
        with suppress(RuntimeError):  # There may be no home directory.
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mosesplugin")
            locations.append(cache / f"{hashlib.sha256(bytes(source)).hexdigest()}.{suffix}")
        return locations


def compute_timestamp(sources: Sequence[FilePath]) -> int:
    """Return a past time in nanoseconds that changes with the file status of any of `sources`."""
    statuses = [(s.st_ctime_ns, s.st_mtime_ns, s.st_size, s.st_ino) for s in map(os.stat, sources)]
    return max(statuses)[0] - 1 - crc32(repr(statuses).encode())


def _compute_checksums(sources: Sequence[FilePath]) -> list[str]:
    return [compute_checksum(Path(source)) for source in sources]


def _read_index(location: Path, parameters: str, sources: Sequence[FilePath]) -> Index | None:
    with suppress(OSError, ValueError, struct.error), location.open("rb") as stream:
        header, index = _parse_index(_map_file(stream))
        timestamp = compute_timestamp(sources)
        if header["key"] != [VERSION, parameters]:
            return None
        if os.fstat(stream.fileno()).st_mtime_ns != timestamp:
            if header["sources"] != _compute_checksums(sources):
                return None
            with suppress(OSError):
                os.utime(stream.fileno(), ns=(timestamp, timestamp))
        return index
    return None


def _store_index(
    location: Path, parameters: str, sources: Sequence[FilePath], build: IndexBuilder
) -> Index:
    """The file is not synced to disk, since the checksums detect an incomplete one."""
    partial = get_temporary_path(location, f"{uuid4().hex[:8]}.partial")
    with create_temporary_path(partial, lambda path: path.open("x+b")) as stream, stream:
        with suppress(OSError):  # The index of a private model is private.
            partial.chmod(Path(sources[0]).stat().st_mode & 0o666)
        timestamp = compute_timestamp(sources)
        header = {"key": [VERSION, parameters], "sources": _compute_checksums(sources)}
        _write_index(stream, build, header)
        with suppress(OSError):
            os.utime(partial, ns=(timestamp, timestamp))
        partial.replace(location)
        return _parse_index(_map_file(stream))[1]


def _map_file(stream: IO[bytes]) -> memoryview:
    """Kernels are compiled for writable arrays, so the mapping is copy-on-write."""
    return memoryview(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY))


def _write_index(stream: IO[bytes], build: IndexBuilder, header: dict[str, Any]) -> None:
    value, arrays = build(stream)
    start, crc, layout = stream.tell(), 0, {}
    for name, array in arrays.items():
        padding, data = bytes(-stream.tell() % _ALIGNMENT), array.ravel().view(np.uint8).data
        layout[name] = array.shape, dtype_to_descr(array.dtype), stream.tell() + len(padding)
        stream.writelines([padding, data])
        crc = crc32(data, crc32(padding, crc))
    text = json.dumps(header | {"arrays": layout, "value": value}, separators=(",", ":")).encode()
    stream.write(text + _TRAILER.pack(start, stream.tell(), crc32(text, crc)))
    stream.flush()


def _parse_index(data: memoryview) -> tuple[dict[str, Any], Index]:
    """Return the header and the content of `data`. Raise ValueError if its CRC is wrong."""
    end = len(data) - _TRAILER.size
    start, header_start, crc = _TRAILER.unpack(data[end:])
    if crc32(data[start:end]) != crc or header_start < start:
        raise ValueError("the index is damaged")
    header = json.loads(data[header_start:end].tobytes())
    arrays = {
        name: np.ndarray(shape, descr_to_dtype(descriptor), data, offset)
        for name, (shape, descriptor, offset) in header["arrays"].items()
    }
    return header, Index(header["value"], arrays, data)
