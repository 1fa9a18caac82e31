"""Running independent shards of work on threads or on a cluster.

Callers split their work into shards by its size alone and consume the results in order, so the
output does not depend on the number of threads or workers.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import copy_context
from itertools import chain, islice, pairwise
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from mosesplugin.runtime.arrays import Int64s
from mosesplugin.runtime.errors import SettingsError
from mosesplugin.runtime.progress import log, show_progress

Shard = TypeVar("Shard")
Result = TypeVar("Result")


class Cluster(Protocol):
    """The distributed versions of this package's operations. `dask_backend` implements them."""

    def count_threads(self) -> int:
        """Return the number of threads of all workers."""

    def map(self, function: Any, shards: Any, shared: Sequence[object]) -> Iterator[Any]:
        """See `distribute_shards`."""

    def submit(self, function: Callable[..., Any], arguments: list[Any], slot: int | None) -> Any:
        """See `futures.submit`. Calls with consecutive slots run on different threads."""

    def derive(self, function: Callable[..., Any], arguments: list[Any], is_cached: bool) -> Any:
        """See `futures.derive_per_worker` and `futures.derive_per_task`."""

    def create_shard_store(self, blocks: Iterable[Any], plan: Any, block_count: int) -> Any:
        """See `shard_store.create_shard_store`."""

    def shuffle(self, function: Any, shards: Any, on_summary: Any, shared: Sequence[object]) -> Any:
        """See `shuffle.shuffle`."""

    def write(self, function: Any, shards: Any, outputs: Any) -> Iterator[Any]:
        """As `shuffle.Partitions.write`, for a `function` of shards."""


_cluster: Cluster | None = None


def get_cluster() -> Cluster | None:
    return _cluster


@contextmanager
def run_on_cluster(cluster: Cluster) -> Iterator[None]:
    global _cluster
    previous, _cluster = _cluster, cluster
    try:
        yield
    finally:
        _cluster = previous


def resolve_thread_count(threads: int | None) -> int:
    """Return `threads`, or for None the number of processors that this process may use."""
    if threads is None:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    if threads < 1:
        raise SettingsError(f"the number of threads must be at least 1, not {threads}")
    return threads


def split_by_cost(costs: Int64s, shard_cost: int) -> list[tuple[int, int]]:
    """Return consecutive (start, stop) ranges whose `costs` sum to about `shard_cost` each."""
    if len(costs) and costs.sum() < shard_cost:
        return [(0, len(costs))]
    shard_indices = (np.cumsum(costs) - costs) // shard_cost
    starts = np.flatnonzero(np.diff(shard_indices, prepend=-1)).tolist()
    return list(pairwise([*starts, len(costs)]))


def map_shards(
    function: Callable[[Shard], Result],
    shards: Iterable[Shard],
    threads: int | None,
    max_pending: int = 2,
) -> Iterator[Result]:
    """Yield `function(shard)` in order, with at most `max_pending` unread results per thread."""
    thread_count, single_shard = resolve_thread_count(threads), None
    if thread_count > 1:
        single_shard, shards = detect_single_item(shards)
    if thread_count == 1 or single_shard is not None:
        yield from map(function, shards)
        return
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(thread_count)
    try:
        for shard in shards:
            pending.append(pool.submit(copy_context().run, function, shard))
            if len(pending) >= max_pending * thread_count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def distribute_shards(
    function: Callable[[Shard], Result],
    shards: Iterable[Shard],
    threads: int | None,
    shared: Sequence[object] = (),
) -> Iterator[Result]:
    """As `map_shards`, but on the cluster if there is one. `function` must have no side effects.

    Shards and results may refer to the `shared` objects, which are sent only once.
    """
    if _cluster:
        return _cluster.map(function, shards, shared)
    return map_shards(function, shards, threads)


def detect_single_item(items: Iterable[Shard]) -> tuple[Shard | None, Iterator[Shard]]:
    """Return the item if there is exactly one, else None; and an iterator over all `items`."""
    rest = iter(items)
    head = list(islice(rest, 2))
    return head[0] if len(head) == 1 else None, chain(iter(head), rest)


def drain_list(items: list[Shard]) -> Iterator[Shard]:
    """Yield `items` in order, removing each from the list so that it can be freed."""
    items.reverse()
    while items:
        yield items.pop()


def prefetch_items(
    prepare: Callable[[Shard], Shard], items: Iterator[Shard], threads: int, max_items: int
) -> Iterator[Shard]:
    """Return an iterator over `items`. Until it is first advanced, background threads call
    `prepare` on up to `max_items` of them."""
    started, pool = threading.Event(), ThreadPoolExecutor(1)

    def iter_until_started() -> Iterator[Shard]:
        for item in islice(items, max_items):
            yield item
            if started.is_set():
                return

    def iter_items() -> Iterator[Shard]:
        started.set()
        prepared = future.result()
        while prepared:
            yield prepared.popleft()
        yield from items

    future = pool.submit(lambda: deque(map_shards(prepare, iter_until_started(), threads)))
    pool.shutdown(wait=False)
    return iter_items()


class BackgroundRunner:
    """Runs single-threaded stages in order beside the main work, and none after a failure.

    Until `is_enabled` is set, each stage runs at once on the caller's thread.
    """

    def __init__(self) -> None:
        self.is_enabled = False
        self._pool = ThreadPoolExecutor(1)
        self._last: Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def run(self, label: str | None, stage: Callable[[], object]) -> None:
        """Run or enqueue `stage`. Its duration is logged under `label`, if there is one."""
        if not self.is_enabled:
            with nullcontext() if label is None else show_progress(label):
                stage()
            return
        if self._last is not None and self._last.done():
            self.wait()
        self._last = self._pool.submit(copy_context().run, _run_after, self._last, label, stage)

    def wait(self) -> None:
        """Wait for all stages, and raise the exception of any that failed."""
        if self._last is not None:
            self._last.result()


def _run_after(
    previous: Future[None] | None, label: str | None, stage: Callable[[], object]
) -> None:
    if previous is not None:
        previous.result()
    start_time = time.monotonic()
    stage()
    if label is not None:
        log.info("%s: done in %.1f s, beside other steps", label, time.monotonic() - start_time)
