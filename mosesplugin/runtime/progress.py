"""Progress on stderr: bars on a terminal, plain lines in a log.

Nothing is shown unless `log` is enabled for INFO, as the command line does.
"""

import logging
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("mosesplugin")

ProgressCallback = Callable[[int], None]

_LOG_INTERVAL_SECONDS = 30
_display_lock = threading.Lock()


@contextmanager
def show_progress(label: str, total: int | None = None) -> Iterator[ProgressCallback]:
    """Show a stage of `total` units of work, and yield a callback that takes newly finished units.

    A stage nested in another one is not shown.
    """
    if not log.isEnabledFor(logging.INFO) or not _display_lock.acquire(blocking=False):
        yield lambda _: None
        return
    start_time, is_terminal = time.monotonic(), sys.stderr and sys.stderr.isatty()
    try:
        with (_show_bar if is_terminal else _log_progress)(label, total) as advance:
            yield advance
    finally:
        _display_lock.release()
    log.info("%s: done in %.1f s", label, time.monotonic() - start_time)


@contextmanager
def hide_progress() -> Iterator[None]:
    """Show none of the block's stages."""
    is_acquired = _display_lock.acquire(blocking=False)
    try:
        yield
    finally:
        if is_acquired:
            _display_lock.release()


@contextmanager
def _show_bar(label: str, total: int | None) -> Iterator[ProgressCallback]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
        task = bars.add_task(escape(label), total=total)
        yield lambda units: bars.advance(task, units)


@contextmanager
def _log_progress(label: str, total: int | None) -> Iterator[ProgressCallback]:
    done = 0
    start_time = log_time = time.monotonic()

    def advance(units: int) -> None:
        nonlocal done, log_time
        done += units
        if time.monotonic() - log_time >= _LOG_INTERVAL_SECONDS:
            log_time = time.monotonic()
            log.info("%s: %s", label, _format_progress(done, total, log_time - start_time))

    yield advance


def _format_progress(done: int, total: int | None, seconds: float) -> str:
    if not total:
        return str(done)
    if not 0 < done < total:
        return f"{done / total:.0%}"
    return f"{done / total:.0%}, {math.ceil(seconds * (total - done) / done / 60)} min left"
