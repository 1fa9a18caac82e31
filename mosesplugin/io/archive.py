"""The container of saved models: a NumPy .npz archive of unpickled arrays, one of which is a JSON
header with the format's name and version. Equal arrays give equal bytes."""

import json
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.lib.format import read_array, write_array
from numpy.typing import NDArray

from mosesplugin.io.reading import FilePath, check_expansion
from mosesplugin.io.transaction import get_transaction
from mosesplugin.io.writing import open_atomic
from mosesplugin.runtime.errors import FileAccessError, FormatError, InputError

_Loaded = TypeVar("_Loaded")
ArrayWriter = Callable[[str, NDArray[Any]], None]

_MAX_VALUE = 1e15
_CORRUPTION_ERRORS = (
    *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError),
    *(KeyError, ValueError, TypeError, OverflowError, MemoryError),
    *(SyntaxError, tokenize.TokenError),  # From an array's header.
)


class Archive:
    """An archive open for reading. `version` is that of the file's format."""

    def __init__(self, members: zipfile.ZipFile, version: int = 1) -> None:
        self._members, self.version = members, version

    def read_array(
        self,
        name: str,
        dtype: type,
        shape: tuple[int, ...] | None = None,
        limit: float = _MAX_VALUE,
    ) -> NDArray[Any]:
        """Return the member `name`, which must have `dtype`, `shape` (by default one dimension) and
        values in [0, `limit`)."""
        with self._members.open(f"{name}.npy") as member:
            array = read_array(member, allow_pickle=False)
            require_valid(not member.read(1), name)  # Reading to the end verifies the CRC.
        require_valid(array.dtype == dtype and array.shape == (shape or (array.size,)), name)
        require_valid(((array >= 0) & (array < limit)).all(), name)
        return np.ascontiguousarray(array)


class ArchiveFormat(NamedTuple):
    """`name` and `version` go into the header. Messages call a file `noun`, and name the `flag`
    that writes one. `related_formats` pairs a member that identifies another format with its error.
    """

    name: str
    version: int
    noun: str
    flag: str
    related_formats: tuple[tuple[str, str], ...] = ()

    def write(self, path: FilePath, arrays: Mapping[str, NDArray[Any]]) -> None:
        with self.open_writer(path) as write_member:
            for name, array in arrays.items():
                write_member(name, array)

    @contextmanager
    def open_writer(self, path: FilePath) -> Iterator[ArrayWriter]:
        """Yield a function that adds a named array to the archive `path`."""
        header = json.dumps({"format": self.name, "version": self.version}).encode()
        with open_atomic(path) as stream, zipfile.ZipFile(stream, "w") as members:

            def write_member(name: str, array: NDArray[Any]) -> None:
                # A bare ZipInfo has no date.
                with members.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    write_array(member, array, allow_pickle=False)

            write_member("header", np.frombuffer(header, np.uint8))
            yield write_member

    def read(self, path: FilePath, build: Callable[[Archive], _Loaded]) -> _Loaded:
        """Return `build` of the archive `path`, whose version may be older than `self.version`.

        `build` rejects invalid content with `require_valid`.
        """
        with self.open_reader(path) as archive:
            return build(archive)

    @contextmanager
    def open_reader(self, path: FilePath) -> Iterator[Archive]:
        if not Path(path).is_file():
            raise FileAccessError(f"cannot read the {self.noun} {path}: no such file")
        try:
            with open_zip(path) as members:
                for member, cause in self.related_formats:
                    if member in members.namelist():
                        raise FormatError(f"the {self.noun} {path} {cause}")
                header = json.loads(Archive(members).read_array("header", np.uint8).tobytes())
                require_valid(header["format"] == self.name, "header")
                if header["version"] in range(1, self.version + 1):
                    yield Archive(members, header["version"])
                    return
        except InputError:
            raise
        except (*_CORRUPTION_ERRORS, OSError) as error:
            cause = f"is damaged, or not a file from {self.flag} ({error})"
            raise FormatError(f"the {self.noun} {path} {cause}") from None
        raise FormatError(
            f"the {self.noun} {path} has format version {header['version']}, and this release "
            f"reads {self.version}: upgrade mosesplugin"
        )

    def is_format_of(self, path: FilePath) -> bool:
        with suppress(InputError, OSError), self.open_reader(path):
            return True
        return False


@contextmanager
def open_zip(path: FilePath) -> Iterator[zipfile.ZipFile]:
    """Open the zip file `path`, unless it is a decompression bomb."""
    get_transaction().record_input(path)
    with zipfile.ZipFile(path) as members:
        size = sum(member.file_size for member in members.infolist())
        check_expansion(path, Path(path).stat().st_size, size)
        yield members


def require_valid(condition: object, name: str) -> None:
    """Unless `condition` is true, report the member `name` of the open archive as damaged."""
    if not condition:
        raise ValueError(f"bad {name}")
