"""Process-level safety: cleanup on signals, and standard streams that lose no output silently."""

import io
import os
import select
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import IO, Any, NoReturn, TypeVar

from mosesplugin.runtime.errors import FileAccessError

_Created = TypeVar("_Created")

EXIT_INTERRUPTED = 128 + signal.SIGINT

_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
_UNWIND_TIMEOUT_SECONDS = 1

_temporary_paths: set[Path] = set()
_paths_lock = threading.Lock()


@contextmanager
def create_temporary_path(path: Path, create: Callable[[Path], _Created]) -> Iterator[_Created]:
    """Yield `create(path)`. The file or directory `path` is removed after the block, or by
    `exit_immediately`. To keep it, rename it."""
    try:
        with _paths_lock:
            _temporary_paths.add(path)
            created = create(path)
        yield created
    finally:
        _remove_path(path)
        _temporary_paths.discard(path)


def exit_immediately(status: int) -> NoReturn:
    """Remove all temporary paths and exit with `status`, without waiting for other threads."""
    with _paths_lock:
        for path in list(_temporary_paths):
            _remove_path(path)
        os._exit(status)


def install_signal_handlers(on_timeout: Callable[[], object]) -> threading.Event:
    """Make SIGINT, SIGTERM and SIGHUP raise KeyboardInterrupt. Return an event that they set.

    The exception is delayed until a kernel or a sort returns, and Numba's compiler may swallow it.
    So if the process is still alive after a second, another thread calls `on_timeout`.
    """
    signalled, (read_end, write_end) = threading.Event(), os.pipe()

    def handle_signal(*_: object) -> None:
        if not signalled.is_set():  # A second signal would abort the cleanup.
            signalled.set()
            raise KeyboardInterrupt

    def watch_for_timeout() -> None:
        while os.read(read_end, 1)[0] not in _SIGNALS:
            pass
        time.sleep(_UNWIND_TIMEOUT_SECONDS)
        on_timeout()

    os.set_blocking(write_end, False)
    signal.set_wakeup_fd(write_end)
    threading.Thread(target=watch_for_timeout, daemon=True).start()
    for number in _SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:  # As under nohup.
            signal.signal(number, handle_signal)
    return signalled


def _remove_path(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


class CheckedStdout(io.RawIOBase):
    """Writes all data to stdout's binary `stream`, or raises FileAccessError.

    Under PYTHONUNBUFFERED that stream may do a partial write, and a non-blocking pipe may accept
    nothing for a while.
    """

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    @property
    def closed(self) -> bool:
        return self._stream.closed

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._stream.isatty()

    def fileno(self) -> int:
        return self._stream.fileno()

    def write(self, data: Any) -> int:
        remaining = view = memoryview(data).cast("B") if len(data) else memoryview(b"")
        with _convert_write_errors():
            while remaining:
                try:
                    remaining = remaining[self._stream.write(remaining) or 0 :]
                except BlockingIOError as error:
                    remaining = remaining[error.characters_written :]
                if remaining:
                    select.select([], [self._stream], [])
        return len(view)

    def flush(self) -> None:
        with _convert_write_errors():
            while True:
                with suppress(BlockingIOError):
                    return self._stream.flush()
                select.select([], [self._stream], [])

    def close(self) -> None:
        """The stream stays open for the rest of the process."""


@contextmanager
def _convert_write_errors() -> Iterator[None]:
    """Raise FileAccessError in place of OSError, which argparse ignores when it prints help."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FileAccessError(f"cannot write standard output: {error.strerror or error}") from None


def get_checked_stdout() -> CheckedStdout:
    """Flush the printed text, and return stdout as a checked binary stream."""
    if not hasattr(sys.stdout, "buffer"):
        raise FileAccessError("cannot write standard output: it is closed or takes only text")
    with _convert_write_errors():
        sys.stdout.flush()
    return CheckedStdout(sys.stdout.buffer)


@contextmanager
def check_stdout_writes() -> Iterator[None]:
    """Inside the block, `print` writes UTF-8 through a `CheckedStdout`, flushed at the end."""
    if not hasattr(sys.stdout, "buffer"):  # A caller in Python is collecting the text.
        yield
        return
    output: Any = get_checked_stdout()
    text = io.TextIOWrapper(
        output, "utf-8", "surrogateescape", line_buffering=output.isatty(), write_through=True
    )
    try:
        with redirect_stdout(text):
            yield
    except SystemExit:  # After --help.
        output.flush()
        raise
    except Exception:
        with suppress(FileAccessError, OSError):  # The first error is the one to report.
            output.flush()
        raise
    output.flush()


def prepare_standard_streams() -> None:
    """Replace closed standard streams. Call this before the process opens any file.

    The descriptor of a closed stream would go to the next opened file, along with the stream's
    output. So /dev/null takes it, in the wrong mode for stdin and stdout, whose use remains an
    error. Stderr becomes unbuffered, so that a log on a full disk does not change the exit status.
    """
    for descriptor, access in enumerate([os.O_WRONLY, os.O_RDONLY, os.O_WRONLY]):
        try:
            os.fstat(descriptor)
        except OSError:
            os.set_inheritable(os.open(os.devnull, access), True)
    sys.stdin = sys.stdin or os.fdopen(0, "r", closefd=False)
    sys.stdout = sys.stdout or os.fdopen(1, "w", closefd=False)
    encoding, unbuffered = getattr(sys.stderr, "encoding", None), io.FileIO(2, "w", closefd=False)
    sys.stderr = io.TextIOWrapper(unbuffered, encoding, "backslashreplace", write_through=True)
