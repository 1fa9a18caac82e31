"""The transaction in which every command, shim and public function reads and writes its files.

Readers record each input, and no output may replace one. Outputs are staged under temporary names
and renamed together when the job succeeds. Files are synced before the rename and directories
after it, so a power failure leaves either the old content or the new. Quick to import.
"""

import errno
import fcntl
import os
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO

from mosesplugin.runtime.errors import FileAccessError
from mosesplugin.runtime.process import create_temporary_path

FilePath = str | os.PathLike[str]

# Raised by file systems without fsync, and by directories that are writable but not readable.
_CANNOT_SYNC = errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EACCES


def sync_to_disk(file: int | Path) -> None:
    """Call fsync on `file`, which is a descriptor or the path of a file or directory."""
    try:
        descriptor = os.dup(file) if isinstance(file, int) else os.open(file, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def create_directories(directory: Path) -> None:
    """Create `directory` and its missing parents, and sync their directory entries."""
    missing = [path for path in (directory, *directory.parents) if not path.exists()]
    directory.mkdir(parents=True, exist_ok=True)
    for path in missing:
        sync_to_disk(path.parent)


@contextmanager
def acquire_lock(
    path: Path, on_wait: Callable[[], object] = lambda: None, shared: bool = False
) -> Iterator[bool]:
    """Lock the file `path` until the block ends or the process dies. The last holder removes it.

    If another process has the lock, call `on_wait` and then block. Yield False if the file system
    has no locks, as some network file systems do not.
    """
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a+b") as stream:
            is_locked = _lock_file(stream, fcntl.LOCK_SH if shared else fcntl.LOCK_EX, on_wait)
            if os.fstat(stream.fileno()).st_nlink:  # Else the previous holder has removed it.
                try:
                    yield is_locked
                finally:
                    with suppress(OSError):
                        if is_locked and shared:
                            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        if os.fstat(stream.fileno()).st_nlink:
                            path.unlink()
                return


def _lock_file(file: IO[bytes], operation: int, on_wait: Callable[[], object]) -> bool:
    try:
        fcntl.flock(file, operation | fcntl.LOCK_NB)
    except BlockingIOError:
        on_wait()
        fcntl.flock(file, operation)
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
            raise
        return False
    return True


class Transaction:
    """`staged` maps each output to its temporary file, or to None if it is to be removed.

    A nested transaction protects the inputs of its `parent` too, but commits by itself.
    """

    def __init__(self, parent: "Transaction | None" = None) -> None:
        self.staged: dict[Path, Path | None] = {}
        self.cleanup = ExitStack()
        self._inputs: set[tuple[int, int] | None] = set(parent._inputs if parent else ())
        self._working_paths: set[Path] = set(parent._working_paths if parent else ())
        self._updatable_paths: set[Path] = set()

    def record_input(self, path: FilePath) -> None:
        if not self._is_working_path(path):
            self._inputs.add(_get_file_id(path))

    def allow_update(self, path: FilePath) -> None:
        """Let the job replace `path` although it reads it."""
        self._updatable_paths.add(Path(path).resolve())

    def add_working_path(self, path: Path) -> None:
        """Write the file `path`, or the files below it, at once: the job reads them back."""
        self._working_paths.add(path.resolve())

    def is_deferred(self, path: Path) -> bool:
        """Whether the output `path` waits for the commit."""
        return self is _current.get() and not self._is_working_path(path)

    def _is_working_path(self, path: FilePath) -> bool:
        return any(map(Path(path).resolve().is_relative_to, list(self._working_paths)))

    def check_output(self, path: FilePath) -> None:
        file_id = _get_file_id(path, is_output=True)
        if (
            file_id
            and file_id in self._inputs
            and Path(path).resolve() not in self._updatable_paths
        ):
            name = "standard output" if str(path) == "-" else path
            raise FileAccessError(f"cannot write {name}: it is also an input")

    def remove_file(self, path: Path) -> None:
        """Remove the file `path` at the commit, unless the job writes it."""
        if self is not _current.get():
            path.unlink(missing_ok=True)
        elif path.is_file():
            self.staged.setdefault(path.resolve(), None)

    def commit(self) -> None:
        staged, self.staged = self.staged, {}
        for path in staged:
            self.check_output(path)
        try:
            replace_files(staged)
        except OSError as error:
            raise FileAccessError(f"cannot write {', '.join(map(str, staged))}: {error}") from None


_current: ContextVar[Transaction | None] = ContextVar("transaction", default=None)


@contextmanager
def open_transaction() -> Iterator[Transaction]:
    """Commit the block's outputs if it succeeds, and else discard them. Also a decorator."""
    transaction = Transaction(_current.get())
    token = _current.set(transaction)
    try:
        with transaction.cleanup:
            yield transaction
            transaction.commit()
    finally:
        _current.reset(token)


def get_transaction() -> Transaction:
    """Return the open transaction, or else a new one in which every file is written at once."""
    return _current.get() or Transaction()


@contextmanager
def create_temporary_directory() -> Iterator[Path]:
    """Yield a private directory of working files, which is removed after the block."""
    directory = Path(tempfile.gettempdir(), f"mosesplugin-{uuid.uuid4().hex}")
    get_transaction().add_working_path(directory)
    with create_temporary_path(directory, lambda path: path.mkdir(0o700)):
        yield directory


def _get_file_id(path: FilePath, is_output: bool = False) -> tuple[int, int] | None:
    """Return the device and inode of a regular file. `-` is the file behind stdin or stdout."""
    with suppress(OSError, ValueError, AttributeError):
        stream = sys.stdout if is_output else sys.stdin
        status = os.fstat(stream.fileno()) if str(path) == "-" else Path(path).stat()
        if stat.S_ISREG(status.st_mode):
            return status.st_dev, status.st_ino
    return None


def get_temporary_path(path: Path, suffix: str) -> Path:
    """Return a hidden sibling of `path`, whose name is cut to stay within 255 bytes."""
    return path.with_name(f".{os.fsencode(path.name)[:230].decode(errors='ignore')}.{suffix}")


def replace_files(staged: dict[Path, Path | None]) -> None:
    """Rename each temporary file in `staged` to its key, and remove the keys whose value is None.

    All old files are renamed away before any new one appears, so that not even SIGKILL leaves a
    mixture. The last staged file disappears first and appears last.
    """
    directories = sorted({path.parent for path in staged})
    open_paths = [path for path in staged if staged[path] and _is_open_in_caller(path)]
    renames = [(temporary, path) for path, temporary in staged.items() if temporary]
    backups = {}
    with ExitStack() as locks:
        needs_backups = open_paths or not len(staged) == len(renames) == 1
        for lock in (directory / f".mosesplugin-{os.getuid()}.lock" for directory in directories):
            if needs_backups or lock.exists():  # Releasing it also removes a killed run's file.
                locks.enter_context(acquire_lock(lock))
        if needs_backups:
            suffix = f"{uuid.uuid4().hex[:8]}.old"
            old_paths = filter(Path.is_file, reversed(staged))
            backups = {path: get_temporary_path(path, suffix) for path in old_paths}
        renames = [*backups.items(), *renames]
        try:
            for source, destination in renames:
                source.replace(destination)
        except BaseException:
            for source, destination in reversed(renames if len(renames) > 1 else []):
                if destination.exists() and not source.exists():
                    destination.replace(source)
            raise
        for path, backup in backups.items():
            locks.callback(backup.unlink, missing_ok=True)
            if path in open_paths:  # The caller's inode gets the content, and then its name back.
                sync_to_disk(shutil.copyfile(path, backup))
                backup.replace(path)
    for directory in directories:
        sync_to_disk(directory)


def _is_open_in_caller(path: Path) -> bool:
    """Return whether the caller may read `path` through an open handle: the file is empty, as from
    mkstemp, or /proc lists it as open for writing in this process or its parent."""
    with suppress(OSError):
        if (status := path.stat()).st_nlink > 1 or not os.access(path, os.W_OK):
            return False
        links = (
            link for pid in ("self", os.getppid()) for link in Path(f"/proc/{pid}/fd").iterdir()
        )
        return not status.st_size or any(
            _get_file_id(link) == (status.st_dev, status.st_ino)
            and link.lstat().st_mode & stat.S_IWUSR
            for link in links
        )
    return False
