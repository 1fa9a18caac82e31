"""The client side of a Dask cluster: futures, the shard store and the shuffle as Dask tasks.

Tasks are idempotent and the scheduler keeps their inputs, so it recomputes whatever a lost worker
had. A *slot* assigns a task to a worker thread in rotation. `dask_tasks` has the workers' side.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from itertools import count, groupby, islice, starmap
from operator import getitem, itemgetter, length_hint
from typing import Any, Self
from uuid import uuid4

from mosesplugin import __version__
from mosesplugin.runtime.errors import InputError, Setting, SettingsError

try:
    import dask
    from distributed import Client, KilledWorker
    from distributed import Future as Task
except ImportError:
    _HINT = " needs Dask: pip install 'dask[distributed]>=2024.6'"
    raise SettingsError(Setting("scheduler"), _HINT) from None

from mosesplugin.runtime.parallel import dask_tasks as tasks
from mosesplugin.runtime.parallel.dask_tasks import Call, deserialize, serialize, serialize_frames
from mosesplugin.runtime.parallel.executor import drain_list, run_on_cluster
from mosesplugin.runtime.parallel.futures import Future, derive_per_task
from mosesplugin.runtime.parallel.shard_store import Block, StateLog
from mosesplugin.runtime.parallel.shuffle import ChunkWriter
from mosesplugin.runtime.progress import ProgressCallback, log
from mosesplugin.runtime.registry import get_plugin_files

_Function = Callable[..., Any]

_CONNECT_SECONDS = 10
_WORKER_REFRESH_SECONDS = 2
_PENDING_TASKS_PER_THREAD = 3
_HIGH_PRIORITY = 1  # For short tasks, which release the results of long ones.

_MAX_GROUPS_PER_BLOCK = 12
# Groups per thread: built before the first pass, added by one task, and in flight.
_PREFETCHED_GROUPS, _BATCH_GROUPS, _PENDING_GROUPS = 4, 2, 6

_DEFAULT_SHARD_COUNT = 64
_BUCKETS_PER_THREAD = 5
_MAX_SHARDS_PER_BUCKET = 32


@contextmanager
def connect_cluster(address: str) -> Iterator[None]:
    """Run the block's distributed operations on the workers of the scheduler at `address`."""
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SettingsError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    # A model is a large argument on purpose: the scheduler must keep it.
    with client, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        _check_versions(client, address)
        try:
            with run_on_cluster(_DaskCluster(client)):
                yield
        except KilledWorker:
            cause = "several workers died on the same shard; they may need more memory"
            raise InputError(cause) from None
        except CancelledError:
            raise InputError(f"lost the Dask scheduler at {address}") from None


def _check_versions(client: Client, address: str) -> None:
    """Require this release on the scheduler, which unpickles tasks, and on one or more workers."""

    def get_version() -> str:  # Pickled by value, so that it runs without the package.
        return str(import_module("mosesplugin").__version__)

    def check_version(process: str, version: object) -> None:
        if version != __version__:
            raise SettingsError(f"the {process} needs mosesplugin {__version__}, not: {version}")

    try:
        version = client.run_on_scheduler(get_version)
    except ImportError as error:
        version = error
    check_version(f"scheduler {address}", version)
    if not client.nthreads():
        log.warning("waiting for a worker to join %s", address)
        client.wait_for_workers(1)
    for worker, version in client.run(get_version, on_error="return").items():
        check_version(f"worker {worker}", version)


class _DaskCluster:
    """Implements `executor.Cluster`."""

    def __init__(self, client: Client) -> None:
        self._client, self._refresh_time = client, -math.inf
        self._slots: list[str] = []
        self.submit_short_task: _Function = partial(
            client.submit, pure=False, priority=_HIGH_PRIORITY
        )

    def count_threads(self) -> int:
        return max(len(self._get_slots()), 1)

    def map(self, function: _Function, shards: Any, shared: Sequence[object]) -> Iterator[Any]:
        job = self.send_job((function, shared))
        submitted = (
            self.submit_task(tasks.run_shard, job, serialize(shard, shared), slot=slot)
            for slot, shard in enumerate(shards)
        )
        return (deserialize(result, shared) for result in self.iter_results(submitted))

    def submit(
        self, function: _Function, arguments: list[Any], slot: int | None, priority: int = 0
    ) -> "_RemoteFuture":
        dependencies: list[Task] = []
        call = serialize(Call(function, _replace_futures(arguments, dependencies)))
        key = f"{function.__name__.strip('_')}-{uuid4().hex}"  # Dask times tasks by key prefix.
        options: dict[str, Any] = {"slot": slot, "priority": priority, "key": key}
        return _RemoteFuture(self.submit_task(tasks.run_call, call, *dependencies, **options))

    def derive(self, function: _Function, arguments: list[Any], is_cached: bool) -> Future[Any]:
        cache_key = (self._client.id, uuid4().hex) if is_cached else None
        return _DerivedFuture(self, Call(function, arguments, cache_key))

    def create_shard_store(self, blocks: Iterable[Block], plan: Any, block_count: int) -> Any:
        return _DaskShardStore(self, _submit_groups(self, blocks, plan, block_count))

    def shuffle(self, function: Any, shards: Any, on_summary: Any, shared: Sequence[object]) -> Any:
        batches = _serialize_batches(shards, shared, self.count_threads())
        return _DaskPartitions(self, shared).fill(function, *batches, on_summary)

    def write(self, function: Any, shards: Any, outputs: Any) -> Iterator[Any]:
        batches, _ = _serialize_batches(shards, [function], self.count_threads())
        return _DaskPartitions(self, [function]).write(function, outputs, batches)

    def submit_task(
        self, function: _Function, *arguments: Any, slot: int | None = None, **options: Any
    ) -> Task:
        """Without a `slot`, the scheduler keeps most tasks on the first worker that has the job."""
        slots = self._get_slots()
        if slot is not None and slots:
            options |= {"workers": [slots[slot % len(slots)]], "allow_other_workers": True}
        return self._client.submit(function, *arguments, pure=False, **options)

    def send_job(self, data: object) -> Task:
        frames = serialize_frames(data)
        return self.submit_task(tasks.create_job, uuid4().hex, frames, get_plugin_files())

    def iter_results(self, submitted: Iterable[Task]) -> Iterator[bytes]:
        """Yield the results in order, consuming `submitted` only a few tasks ahead."""
        pending: deque[Task] = deque()
        for task in submitted:
            pending.append(task)
            if len(pending) >= _PENDING_TASKS_PER_THREAD * self.count_threads():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def is_first_worker(self, slot: int) -> bool:
        """Return whether `slot` is on the same worker as slot 0."""
        slots = self._get_slots()
        return not slots or slots[slot % len(slots)] == slots[0]

    def _get_slots(self) -> list[str]:
        """Return a worker address for each thread, interleaved. Workers may join and leave."""
        if time.monotonic() - self._refresh_time > _WORKER_REFRESH_SECONDS:
            counts = self._client.nthreads().items()
            threads = sorted((thread, name) for name, count in counts for thread in range(count))
            self._slots, self._refresh_time = [name for _, name in threads], time.monotonic()
        return self._slots


class _RemoteFuture(Future[Any]):
    """The workers keep the value for as long as this object lives."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def get(self) -> Any:
        return self.task.result().value


class _DerivedFuture(Future[Any]):
    def __init__(self, cluster: _DaskCluster, call: Call) -> None:
        self._cluster, self.call = cluster, call

    def get(self) -> Any:
        return self._cluster.submit(self.call.function, self.call.arguments, None).get()


def _replace_futures(arguments: list[Any], dependencies: list[Task]) -> list[Any]:
    """Return `arguments` for a `Call`, and append the tasks that they need to `dependencies`."""

    def replace_future(value: Any) -> Any:
        if isinstance(value, _DerivedFuture):
            return value.call._replace(arguments=list(map(replace_future, value.call.arguments)))
        if isinstance(value, _RemoteFuture):
            dependencies.append(value.task)
            return tasks.Dependency(len(dependencies) - 1)
        return value.get() if isinstance(value, Future) else value

    return list(map(replace_future, arguments))


@dataclass
class _ShardGroup:
    """The shards of one task: slice `index` of `count` of a block. Tasks are coarse, because each
    costs the scheduler milliseconds. `size` is the block's in its last group, and otherwise 0."""

    block_index: int
    index: int
    count: int
    slot: int
    size: int
    shards: _RemoteFuture
    step_outputs: _RemoteFuture | None = None


def _submit_groups(
    cluster: _DaskCluster, blocks: Iterable[Block], plan: Future[Any], block_count: int
) -> Iterator[_ShardGroup]:
    """Yield a group for each block, but split the remainder of `block_count` among all threads.
    Prefetched groups avoid the first worker, which prepares the first pass."""
    threads, slots = cluster.count_threads(), count()
    others = [slot for slot in range(threads) if not cluster.is_first_worker(slot)]
    remainder_splits = min(threads // math.gcd(threads, block_count), _MAX_GROUPS_PER_BLOCK)
    for block_index, (size, block) in enumerate(blocks):
        splits = remainder_splits if block_index >= block_count - block_count % threads else 1
        for index, slot in zip(range(splits), slots, strict=False):
            is_moved = others and slot < _PREFETCHED_GROUPS * threads
            build_slot = others[slot % len(others)] if is_moved else slot
            shards = cluster.submit(tasks.build_shards, [plan, block, index, splits], build_slot)
            group_size = size if index == splits - 1 else 0
            yield _ShardGroup(block_index, index, splits, slot, group_size, shards)


class _DaskShardStore:
    """Implements `ShardStore`. Shards, states and sums stay on the workers. The first worker
    accumulates a pass's results as they arrive, on all its threads."""

    def __init__(self, cluster: _DaskCluster, groups: Iterator[_ShardGroup]) -> None:
        self._cluster, self._unsubmitted = cluster, groups
        self._groups = list(islice(groups, _PREFETCHED_GROUPS * cluster.count_threads()))
        self._checkpoint: Iterator[list[bytes]] | None = None
        # While these live, a lost state can be recomputed from its shard alone.
        self._steps: list[Future[Any]] = []

    def fold(
        self,
        step: Future[Any],
        accumulator: Future[Any],
        advance: ProgressCallback,
        state_log: StateLog | None = None,
        is_last: bool = False,
    ) -> Future[Any]:
        cluster, state_log = self._cluster, None if is_last else state_log
        pending: deque[tuple[_RemoteFuture, list[tuple[_ShardGroup, Any]]]] = deque()

        def wait_for_batch() -> None:
            total, groups = pending.popleft()
            if total.task.exception():  # Unlike `get`, this waits without a transfer.
                total.get()
            for group, packed_states in groups:
                if state_log:
                    for state in packed_states.get():
                        state_log.add(group.block_index, state)
                advance(group.size)

        self._steps.append(step)
        batch_size = _BATCH_GROUPS * cluster.count_threads()
        for batch, is_final in _iter_batches(self._iter_with_checkpoint(), batch_size):
            results, groups = [], []
            for group, states in batch:
                results.append(self._submit_step(step, group, states, is_last))
                call = tasks.pack_states, [group.step_outputs], None, _HIGH_PRIORITY
                groups.append((group, cluster.submit(*call) if state_log else None))
            arguments = [accumulator, is_final, *results]
            accumulator = cluster.submit(tasks.accumulate_results, arguments, 0, _HIGH_PRIORITY)
            pending.append((accumulator, groups))
            if len(pending) * _BATCH_GROUPS >= _PENDING_GROUPS:
                wait_for_batch()
        while pending:
            wait_for_batch()
        return accumulator

    def resume(self, state_log: StateLog) -> None:
        blocks = groupby(state_log, itemgetter(0))
        self._checkpoint = ([state for _, state in block] for _, block in blocks)

    def finish(
        self, function: Future[Any], join: _Function, advance: ProgressCallback
    ) -> Iterator[Any]:
        cluster, pending = self._cluster, deque[tuple[_RemoteFuture, int]]()

        def pop_result() -> Any:
            joined, size = pending.popleft()
            advance(size)
            return joined.get()

        for _, block in groupby(self._iter_groups(), lambda group: group.block_index):
            groups = list(block)
            if len(groups) > 1:
                calls = ((tasks.map_group, [function, g.shards], g.slot) for g in groups)
                mapped = starmap(cluster.submit, calls)
                joined = cluster.submit(tasks.join_groups, [join, *mapped], None, _HIGH_PRIORITY)
            else:
                results = derive_per_task(tasks.map_group, function, groups[0].shards)
                joined = cluster.submit(tasks.join_groups, [join, results], groups[0].slot)
            pending.append((joined, groups[-1].size))
            if len(pending) > _BATCH_GROUPS * cluster.count_threads():
                yield pop_result()
        while pending:
            yield pop_result()
        self._groups.clear()
        self._steps.clear()

    def _submit_step(
        self, step: Future[Any], group: _ShardGroup, states: list[bytes], is_last: bool
    ) -> Future[list[Any]]:
        """Return the results of `step` on `group`, without the states, which stay in place."""
        arguments = [step, group.shards, group.step_outputs, states, is_last]
        outputs = self._cluster.submit(tasks.run_step, arguments, group.slot)
        group.step_outputs = None if is_last else outputs
        if is_last or self._cluster.is_first_worker(group.slot):
            return derive_per_task(tasks.get_results, outputs)
        return self._cluster.submit(tasks.get_results, [outputs], None, _HIGH_PRIORITY)

    def _iter_with_checkpoint(self) -> Iterator[tuple[_ShardGroup, list[bytes]]]:
        """Yield each group, with its packed states if `resume` preceded this pass."""
        checkpoint, self._checkpoint, states = self._checkpoint, None, list[bytes]()
        for group in self._iter_groups():
            if checkpoint and not group.index:
                states = next(checkpoint)
            yield group, tasks.slice_evenly(states, group.index, group.count)

    def _iter_groups(self) -> Iterator[_ShardGroup]:
        yield from self._groups.copy()
        for group in self._unsubmitted:
            self._groups.append(group)
            yield group


def _iter_batches(items: Iterator[Any], size: int) -> Iterator[tuple[list[Any], bool]]:
    """Yield lists of `size` items, each with whether it is the last."""
    batch = list(islice(items, size))
    while batch:
        following = list(islice(items, 1))
        yield batch, not following
        batch = [*following, *islice(items, size - 1)]


def _serialize_batches(
    shards: Iterable[Any], shared: Sequence[object], threads: int
) -> tuple[Iterator[bytes], int]:
    """Return `shards` in serialized batches, about one for each bucket, and the bucket count.

    Each batch sends a chunk to each bucket, so the bucket count grows at most as the square root
    of the shard count. That keeps the scheduler's overhead small.
    """
    shard_count, rest = max(length_hint(shards, _DEFAULT_SHARD_COUNT), 1), iter(shards)
    bucket_count = max(_BUCKETS_PER_THREAD * threads, shard_count // _MAX_SHARDS_PER_BUCKET)
    bucket_count = min(bucket_count, 2 * math.ceil(math.sqrt(shard_count / 2)))
    batches = iter(lambda: list(islice(rest, math.ceil(shard_count / bucket_count))), [])
    return (serialize(batch, shared) for batch in batches), bucket_count


class _DaskPartitions:
    """Implements `Partitions` with a task for each bucket. Records go from worker to worker, and
    output chunks from a worker to their file. The client receives only the summaries."""

    def __init__(self, cluster: _DaskCluster, shared: Sequence[object]) -> None:
        self._cluster, self._shared, self._job = cluster, shared, cluster.send_job(shared)
        self._buckets: list[list[Task]] = []

    def fill(
        self, function: _Function, inputs: Iterable[Any], bucket_count: int, on_summary: _Function
    ) -> Self:
        """Replace the buckets by the results of `function` on `inputs`: batches or buckets."""
        chunks, submit = [], self._cluster.submit_short_task

        def submit_summaries() -> Iterator[Task]:
            for task in self._submit_all(tasks.split_into_buckets, function, inputs, bucket_count):
                chunks.append([submit(getitem, task, n) for n in range(bucket_count)])
                yield submit(getitem, task, -1)

        for summaries in self._cluster.iter_results(submit_summaries()):
            for summary in deserialize(summaries):
                on_summary(summary)
        self._buckets = [list(bucket) for bucket in zip(*chunks, strict=True)]
        return self

    def map(self, function: _Function) -> Iterator[Any]:
        submitted = self._submit_all(tasks.map_bucket, function, self._buckets)
        for results in self._cluster.iter_results(submitted):
            yield from deserialize(results, self._shared)

    def reshuffle(self, function: _Function, on_summary: _Function) -> Self:
        return self.fill(function, drain_list(self._buckets), len(self._buckets), on_summary)

    def write(
        self, function: _Function, outputs: Sequence[ChunkWriter], batches: Any = None
    ) -> Iterator[Any]:
        """Workers build chunks from the buckets, or from `batches` of shards. The client reserves
        their locations in order, and writes those chunks that the workers cannot."""
        cluster, built, reserved = self._cluster, deque[Task](), deque[tuple[list[Any], Any]]()
        inputs = self._buckets if batches is None else batches

        def submit_builds() -> Iterator[Task]:
            for task in self._submit_all(tasks.build_chunks, function, inputs, len(outputs)):
                built.append(task)
                yield cluster.submit_short_task(getitem, task, -1)

        def submit_writes() -> Iterator[Task]:
            for checksums, summaries in map(deserialize, cluster.iter_results(submit_builds())):
                pairs = zip(outputs, checksums, strict=True)
                locations = [output.reserve(*checksum) for output, checksum in pairs]
                reserved.append((locations, summaries))
                write = tasks.write_reserved_chunks
                yield cluster.submit_short_task(write, built.popleft(), serialize(locations))

        for unwritten in map(deserialize, cluster.iter_results(submit_writes())):
            locations, summaries = reserved.popleft()
            for output, location, chunk in zip(outputs, locations, unwritten, strict=True):
                if location is None:
                    output.write(chunk)
                elif chunk:
                    tasks.write_at(location, chunk)
            yield from summaries

    def _submit_all(
        self, task: _Function, function: _Function, inputs: Iterable[Any], *arguments: Any
    ) -> Iterator[Task]:
        frames = self._cluster.submit_short_task(list, serialize_frames(function, self._shared))
        for slot, data in enumerate(inputs):
            yield self._cluster.submit_task(task, self._job, frames, data, *arguments, slot=slot)
