"""The memory budget of this process (`--memory`). Quick to import.

Each structure that grows with the corpus keeps a fraction of the budget in memory, and the rest in
temporary files. Some of those are memory-mapped. Their pages count as resident until the kernel
reclaims them, so a monitor thread releases them whenever the process nears its budget.
"""

import math
import mmap
import os
import re
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from mosesplugin.runtime.errors import SettingsError, format_excerpt
from mosesplugin.runtime.progress import log

_POLL_SECONDS = 0.01
_RELEASE_FRACTION = 0.6
_STATM = Path("/proc/self/statm")

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3  # From glibc's malloc.h.
_MAX_HEAP_ALLOCATION, _MAX_FREE_BYTES = 1 << 25, 1 << 27


class MemoryBudget(NamedTuple):
    """The default is no limit, and TMPDIR for the data that exceeds a limit."""

    max_bytes: int | None = None
    temp_directory: Path | None = None

    def get_limit(self, fraction: float) -> float:
        """Return `fraction` of `max_bytes`, or infinity."""
        return math.inf if self.max_bytes is None else self.max_bytes * fraction


_budget = MemoryBudget()
_mapped_files: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_mapped_files_lock = threading.Lock()


def parse_size(text: str) -> int:
    match = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]+)?)([KMGT])(?:I?B)?", text.upper())
    if match is None or not float(match[1]):
        raise SettingsError(f"expected a size such as 500M or 2G, not {format_excerpt(text)}")
    return math.ceil(float(match[1]) * 1024 ** (1 + "KMGT".index(match[2])))


def get_memory_budget() -> MemoryBudget:
    return _budget


@contextmanager
def apply_memory_budget(budget: MemoryBudget) -> Iterator[None]:
    """Run the block under `budget`, and warn afterwards if resident memory exceeded it."""
    global _budget
    previous, _budget = _budget, budget
    monitor = _MemoryMonitor(budget.get_limit(_RELEASE_FRACTION))
    if budget.max_bytes is not None and _STATM.exists():
        monitor.start()
    try:
        yield
    finally:
        _budget = previous
        monitor.stopped.set()
    if monitor.peak_bytes > budget.get_limit(1):
        reason = "the program, the vocabularies and the model stay in memory"
        log.warning("took %dM, which is above --memory: %s", monitor.peak_bytes >> 20, reason)


def map_file(descriptor: int, size: int) -> mmap.mmap:
    """Return a memory map of `descriptor` whose pages the monitor may release."""
    mapped = mmap.mmap(descriptor, size)
    with _mapped_files_lock:
        _mapped_files.add(mapped)
    return mapped


class _MemoryMonitor(threading.Thread):
    def __init__(self, threshold: float) -> None:
        super().__init__(daemon=True)
        self.stopped, self.peak_bytes, self._threshold = threading.Event(), 0, threshold

    def run(self) -> None:
        while not self.stopped.wait(_POLL_SECONDS):
            resident_bytes = int(_STATM.read_text().split()[1]) * mmap.PAGESIZE
            self.peak_bytes = max(self.peak_bytes, resident_bytes)
            if resident_bytes > self._threshold:
                self._release_pages()

    def _release_pages(self) -> None:
        with _mapped_files_lock:
            files = list(_mapped_files)
        for mapped in files:
            with suppress(OSError):
                mapped.madvise(mmap.MADV_DONTNEED)


@cache
def configure_allocator() -> None:
    """Make glibc's malloc reuse freed memory, for the rest of the process.

    Otherwise each shard's arrays get new pages, which the kernel must zero. That is worst on Dask
    workers, which start with a trim threshold of 64 kB. It is opt-in, because for a local `train`
    it raises peak memory by about a fifth and saves no time.
    """
    import ctypes

    with suppress(OSError, AttributeError, TypeError):  # Another C library.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _MAX_HEAP_ALLOCATION)
        mallopt(_M_TOP_PAD, 2 * _MAX_HEAP_ALLOCATION)  # Else empty thread heaps are unmapped.
        mallopt(_M_TRIM_THRESHOLD, _MAX_FREE_BYTES)


def release_page_cache(descriptor: int) -> None:
    """Start the writeback of a large output file, and drop its clean pages from the page cache.
    Later writes reuse those pages, which is much faster than allocating new ones."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
