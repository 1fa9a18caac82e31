"""Parallel compilation of kernels before their first call.

kernels.jsonl lists the kernels that each job calls, with their argument types, largest first.
tools/release/list_kernels.py writes it, and a kernel that it lacks is compiled on its first call.
Numba compiles one kernel at a time, so each core gets a process that fills the disk cache.
"""

import ast
import gc
import json
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from pkgutil import resolve_name
from queue import SimpleQueue
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from mosesplugin.runtime.errors import FileAccessError
from mosesplugin.runtime.jit.cache import miss_callbacks
from mosesplugin.runtime.parallel.executor import resolve_thread_count
from mosesplugin.runtime.progress import log

KERNEL_LIST_PATH = Path(__file__).with_name("kernels.jsonl")

_MAX_PROCESSES = 6  # Each takes 0.3 GB, and more would only wait for the largest kernel.
_MIN_KERNELS = 6  # Fewer compile faster in this process.
_PROGRESS_LINES = 5
_WORKER_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as m; m._run_worker()"


class KernelEntry(NamedTuple):
    """One line of kernels.jsonl."""

    job: str
    name: str  # Dotted, relative to the package.
    arguments: list[Any]  # Numba types as JSON data.

    def load_kernel(self) -> Any:
        return _import_definition(self.name)

    def get_signature(self) -> tuple[Any, ...]:
        return tuple(map(_deserialize_type, self.arguments))


def read_kernel_list() -> list[KernelEntry]:
    lines = KERNEL_LIST_PATH.read_text("utf-8").splitlines()
    return [KernelEntry(*json.loads(line)) for line in lines]


def _import_definition(name: str) -> Any:
    module, _, member = name.rpartition(".")
    return resolve_name(f"mosesplugin.{module}:{member}")


def _deserialize_type(data: Any) -> Any:
    match data:
        case str():
            return getattr(types, data)
        case ["array", dtype, ndim, layout, is_read_only]:
            return types.Array(_deserialize_type(dtype), ndim, layout, readonly=is_read_only)
        case ["record", fields, is_aligned]:
            named = [field for field in ast.literal_eval(fields) if field[0]]  # Not the padding.
            return numba.from_dtype(np.dtype(named, align=is_aligned))
    name, *members = data
    tuple_class = None if name == "tuple" else _import_definition(name)
    return types.BaseTuple.from_types(list(map(_deserialize_type, members)), tuple_class)


def compile_kernels(threads: int | None = None) -> int:
    """Fill the cache of compiled code for every job, as `mosesplugin compile` does.

    Without this, each job compiles its own part when it first runs.

    Args:
        threads: How many processes may compile at once. The default is one for each processor.

    Returns:
        How many kernels were not in the cache.

    Example:
        >>> compile_kernels(threads=4)
    """
    process_count = min(resolve_thread_count(threads), _MAX_PROCESSES)
    missing = _find_missing(read_kernel_list())
    if missing and not missing[0].load_kernel()._cache.is_writable():
        hint = "set NUMBA_CACHE_DIR to a writable directory"
        raise FileAccessError(f"cannot write the kernel cache; {hint}")
    _compile_in_workers(missing, process_count)
    if failed := _find_missing(missing):
        raise FileAccessError(
            f"{len(failed)} kernels were not saved, such as {failed[0].name}; "
            "the cache's disk or the memory may be full"
        )
    return len(missing)


@contextmanager
def precompile_kernels(threads: int | None, *jobs: str) -> Iterator[None]:
    """On the block's first cache miss, compile all missing kernels of `jobs` in parallel."""
    process_count = min(resolve_thread_count(threads), _MAX_PROCESSES)

    def compile_jobs() -> None:
        missing = _find_missing(entry for entry in read_kernel_list() if entry.job in jobs)
        if len(missing) >= _MIN_KERNELS and missing[0].load_kernel()._cache.is_writable():
            _compile_in_workers(missing, process_count)

    if process_count > 1:
        miss_callbacks.append(compile_jobs)
    try:
        yield
    finally:
        with suppress(ValueError):
            miss_callbacks.remove(compile_jobs)


def _find_missing(entries: Iterable[KernelEntry]) -> list[KernelEntry]:
    """Return the `entries` that are not cached, except those that an edit has made obsolete."""
    missing = []
    for entry in entries:
        with suppress(ImportError, AttributeError, TypeError):
            if not entry.load_kernel()._cache.contains(entry.get_signature()):
                missing.append(entry)
    return missing


def _compile_in_workers(entries: Sequence[KernelEntry], process_count: int) -> None:
    """If a worker process fails, its kernels are compiled on their first call."""
    idle_workers: SimpleQueue[subprocess.Popen[bytes]] = SimpleQueue()

    def compile_entry(entry: KernelEntry) -> None:
        worker = idle_workers.get()
        assert worker.stdin and worker.stdout
        with suppress(OSError, ValueError):  # The worker has died or been stopped.
            worker.stdin.write(json.dumps(entry).encode() + b"\n")
            worker.stdout.readline()
        idle_workers.put(worker)

    with ThreadPoolExecutor(process_count) as pool, ExitStack() as stack:
        try:
            for _ in range(min(process_count, len(entries))):
                worker = stack.enter_context(_start_worker())
                stack.callback(worker.kill)
                idle_workers.put(worker)
        except OSError:
            return
        # Log lines, because an enclosing stage is showing the progress bar.
        finished = as_completed([pool.submit(compile_entry, entry) for entry in entries])
        for count, _ in enumerate(finished, 1):
            if count * _PROGRESS_LINES % len(entries) < _PROGRESS_LINES:
                log.info("compiled %d of %d kernels", count, len(entries))


def _start_worker() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-c", _WORKER_PROGRAM, *sys.path],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )


def _run_worker() -> None:
    """Compile the `KernelEntry` on each line of stdin, and answer each with an empty line."""
    gc.set_threshold(1_000_000)  # The compiler creates many objects, and keeps most.
    for line in sys.stdin:
        entry = KernelEntry(*json.loads(line))
        with suppress(Exception):  # The kernel's caller will get the error.
            entry.load_kernel().compile(entry.get_signature())
        print(flush=True)
