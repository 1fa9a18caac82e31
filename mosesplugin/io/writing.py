"""Atomic output of files and directories, and the manifest that records finished work.

A file gets its final name only when it is complete. An output directory is replaced as a unit,
under one lock. A file that its manifest does not list is the user's, and is never replaced or
removed.
"""

import errno
import glob
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Literal, cast

from isal.igzip import IGzipFile
from isal.isal_zlib import crc32
from xopen import xopen

from mosesplugin.io.transaction import (
    FilePath,
    Transaction,
    acquire_lock,
    create_directories,
    get_temporary_path,
    get_transaction,
    open_transaction,
    replace_files,
    sync_to_disk,
)
from mosesplugin.runtime.errors import FileAccessError, FormatError
from mosesplugin.runtime.process import create_temporary_path, get_checked_stdout
from mosesplugin.runtime.progress import log

# ISA-L's fastest level, which unlike zlib's 0 does compress. At levels 1 and 2 its output depends
# on memory addresses.
GZIP_LEVEL = 0

VERSION = 1
MANIFEST, LOCK, STAGING = ".manifest.json", ".mosesplugin.lock", ".staging.partial"
INDEX_SUFFIX = ".index"  # Of the hidden files of `index_file`, which no manifest lists.

_COMPRESSIONS: dict[str, Literal["gz", "bz2", "xz", "zst"]] = {
    ".gz": "gz",
    ".bz2": "bz2",
    ".xz": "xz",
    ".zst": "zst",
}
_STREAM_NAMES = {"/dev/stdout": "/dev/fd/1", "/dev/stderr": "/dev/fd/2"}


@contextmanager
def open_atomic(path: FilePath) -> Iterator[IO[bytes]]:
    """Open `path` for uncompressed bytes. The file appears when the transaction commits.

    `-` is stdout. Missing directories are created. Pipes, devices and open descriptors, such as
    /dev/stdout, are written directly.
    """
    transaction = get_transaction()
    transaction.check_output(path)
    try:
        if str(path) == "-":
            output = get_checked_stdout()
            yield cast(IO[bytes], output)
            output.flush()
        elif (descriptor := _parse_descriptor(path)) is not None:
            with os.fdopen(descriptor, "wb", closefd=False) as stream:
                yield stream
        elif is_output_stream(path):
            with Path(path).open("wb") as stream:
                yield stream
        else:
            with _stage_file(Path(path).resolve(), transaction) as stream:
                yield stream
    except BrokenPipeError:
        raise
    except OSError as error:
        name = "standard output" if str(path) == "-" else path
        raise FileAccessError(f"cannot write {name}: {error.strerror or error}") from None


def is_output_stream(path: FilePath) -> bool:
    """Return whether output to `path` is written directly, and so cannot be read back."""
    if str(path) == "-" or _parse_descriptor(path) is not None:
        return True
    return Path(path).exists() and not Path(path).is_file()


def _parse_descriptor(path: FilePath) -> int | None:
    """Return the file descriptor that `path` names, or None. Replacing the file behind /dev/stdout
    would lose all else that a script writes there."""
    name = _STREAM_NAMES.get(str(path), str(path))
    number = re.fullmatch(r"/(?:dev|proc/self)/fd/([0-9]{1,9})", name)
    return int(number[1]) if number else None


@contextmanager
def _stage_file(final: Path, transaction: Transaction) -> Iterator[IO[bytes]]:
    """Open a temporary file that replaces `final` at once, or when `transaction` commits."""
    if transaction.staged.get(final):
        raise FileAccessError(f"cannot write {final}: it is also another output")
    partial = get_temporary_path(final, f"{uuid.uuid4().hex[:8]}.partial")
    create_directories(final.parent)
    with ExitStack() as cleanup:
        with cleanup.enter_context(
            create_temporary_path(partial, lambda path: path.open("xb"))
        ) as stream:
            with suppress(OSError):  # A file that was private stays so.
                shutil.copymode(final, partial)
            yield stream
            stream.flush()
            # NumPy writes to a file's descriptor by itself, and may overlook a failure.
            if os.fstat(stream.fileno()).st_size < stream.tell():
                raise OSError(errno.EIO, "only a part was written")
            sync_to_disk(stream.fileno())
        if transaction.is_deferred(final):
            transaction.staged[final] = partial
            transaction.cleanup.push(cleanup.pop_all())
        else:
            replace_files({final: partial})


def remove_partials(path: Path) -> None:
    """Remove the temporary files of `path` that killed runs left. No other run may be writing
    it."""
    prefix = get_temporary_path(path.resolve(), "")
    for temporary in prefix.parent.glob(f"{glob.escape(prefix.name)}{'?' * 8}.partial"):
        temporary.unlink()


@contextmanager
def open_output(path: FilePath) -> Iterator[IO[bytes]]:
    """As `open_atomic`, compressed if the name ends in .gz, .bz2, .xz or .zst."""
    compression = _COMPRESSIONS.get(Path(path).suffix)
    with open_atomic(path) as stream:
        if compression is None:
            yield stream
        elif compression == "gz":
            # No name and no time in the header: equal content gives equal bytes.
            with IGzipFile("", "wb", GZIP_LEVEL, stream, mtime=0) as compressed:
                yield compressed  # type: ignore[misc]
        else:
            with xopen(stream, "wb", threads=0, format=compression) as encoded:
                yield encoded


def write_blocks(path: FilePath, blocks: Iterable[bytes | memoryview]) -> None:
    with open_output(path) as stream:
        for block in blocks:
            stream.write(block)


def write_lines(path: FilePath, lines: Iterable[str]) -> None:
    write_blocks(path, (f"{line}\n".encode() for line in lines))


@dataclass
class Manifest:
    """The record of a finished job or stage, stored as JSON with a `version`.

    `files` are its outputs and `sources` the files that they were made from, by relative path, with
    checksums such as "412-89abcdef". `key` is a digest of all else that determines the outputs.
    """

    command: str
    files: dict[str, str] = field(default_factory=dict)
    key: str | None = None
    sources: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "Manifest | None":
        """Return the manifest in `path`, or None if it is absent, damaged or of another version."""
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            fields = json.loads(path.read_bytes())
            version, manifest = fields.pop("version"), cls(**fields)
            checksums = *manifest.files.values(), *manifest.sources.values()
            is_outside = (
                Path(name).is_absolute() or ".." in Path(name).parts for name in manifest.files
            )
            if version == VERSION and set(map(type, checksums)) <= {str} and not any(is_outside):
                return manifest
        return None

    def write(self, path: Path) -> None:
        write_lines(path, [json.dumps({"version": VERSION} | asdict(self))])


class OutputDirectory:
    """The job writes into `staging`, and may read that back. `files` are the earlier job's."""

    def __init__(self, path: Path, command: str, key: str | None) -> None:
        self.path, self.staging, self._key = path, path / STAGING, key
        manifest = (
            Manifest.read(path / MANIFEST) if (path / MANIFEST).exists() else Manifest(command)
        )
        if manifest is None or manifest.command != command:
            cause = f"is damaged, or was not written by this release's {command}"
            raise FormatError(f"{path / MANIFEST} {cause}; name another directory")
        self._manifest, self.files = manifest, manifest.files

    def is_intact(self) -> bool:
        """Whether an earlier job had the same key, and its files are all unchanged."""
        is_same_job = self._manifest.key == self._key and bool(self.files)
        return is_same_job and all(map(self._is_unchanged, self.files))

    def adopt_files(self, paths: Iterable[Path]) -> None:
        """Treat `paths` as written by an earlier job, if there is no manifest to say so."""
        self.files = self.files or compute_checksums(self.path, paths)

    def check_names(self, names: Iterable[str]) -> None:
        """Reject `names` under which the directory holds anything of the user's."""
        for name in names:
            if (path := self.path / name).is_dir() or (path.exists() and name not in self.files):
                raise FileAccessError(
                    f"cannot write {path}: it exists, and {MANIFEST} does not list it as written "
                    f"by {self._manifest.command}; delete it or name another directory"
                )

    def stage_files(self, transaction: Transaction, last_name: str) -> None:
        """Add the files in `staging` to `transaction`, with the removal of obsolete ones."""
        if not (files := compute_checksums(self.staging, self.staging.rglob("*"))):
            return
        self.check_names(files)
        Manifest(self._manifest.command, files, self._key).write(self.staging / MANIFEST)
        for name in filter(self._is_unchanged, self.files.keys() - files.keys()):
            path = self.path / name
            indexes = path.parent.glob(f".{glob.escape(path.name)}.*{INDEX_SUFFIX}")
            transaction.staged |= dict.fromkeys([path, *indexes])
        for index in self.staging.rglob(f".*{INDEX_SUFFIX}"):
            transaction.staged[self.path / index.relative_to(self.staging)] = index
        for name in [MANIFEST, *sorted(files, key=lambda name: name == last_name)]:
            sync_to_disk(self.staging / name)
            create_directories((self.path / name).parent)
            transaction.staged[self.path / name] = self.staging / name

    def _is_unchanged(self, name: str) -> bool:
        return compute_checksums(self.path, [self.path / name]).get(name) == self.files[name]


@contextmanager
def replace_directory(
    path: FilePath, command: str, last_name: str, key: str | None = None
) -> Iterator[OutputDirectory]:
    """If the block succeeds and has staged any file, its files replace those of the earlier
    `command` in `path`. The file `last_name` exists only while all others do."""
    path = Path(path).absolute()
    with ExitStack() as stack:
        try:
            if not path.exists():
                stack.callback(_remove_if_empty, path)
            warn = partial(log.warning, "waiting for another run in %s to end", path)
            if not stack.enter_context(acquire_lock(path / LOCK, warn)):
                log.warning("cannot lock %s; start no other run in it", path)
            directory = OutputDirectory(path, command, key)
            shutil.rmtree(directory.staging, ignore_errors=True)  # Left by a killed run.
            stack.enter_context(create_temporary_path(directory.staging, Path.mkdir))
        except OSError as error:
            raise FileAccessError(f"cannot use {path} as a directory: {error.strerror}") from None
        with open_transaction() as transaction:
            transaction.add_working_path(directory.staging)
            yield directory
            directory.stage_files(transaction, last_name)
        subdirectories = {parent for name in directory.files for parent in Path(name).parents[:-1]}
        for subdirectory in sorted(subdirectories, reverse=True):
            _remove_if_empty(path / subdirectory)


def get_recorded_size(path: Path) -> int:
    """Return the size of `path` in its directory's manifest, or 0 if that does not list it."""
    manifest = Manifest.read(path.with_name(MANIFEST))
    size = manifest.files.get(path.name, "").partition("-")[0] if manifest else ""
    return int(size) if size.isdecimal() else 0


def compute_checksums(directory: Path, paths: Iterable[Path]) -> dict[str, str]:
    """Return the checksums of the regular files among `paths`, by their path in `directory`."""
    files = (p for p in sorted(paths) if p.is_file() and not p.match(f".*{INDEX_SUFFIX}"))
    return {str(path.relative_to(directory)): compute_checksum(path) for path in files}


def compute_checksum(path: Path) -> str:
    """Return the size and CRC-32 of the file `path`, in the format of the manifest."""
    value = 0
    with path.open("rb") as stream:
        while block := stream.read(1 << 20):
            value = crc32(block, value)
        return format_checksum(stream.tell(), value)


def format_checksum(size: int, crc: int) -> str:
    return f"{size}-{crc:08x}"


def _remove_if_empty(directory: Path) -> None:
    with suppress(OSError):
        directory.rmdir()
