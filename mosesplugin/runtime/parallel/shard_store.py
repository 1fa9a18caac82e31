"""Shards for iterative training, each of which keeps a state from one pass to the next.

The caller provides *blocks* of the corpus, and a *plan* that splits a block into shards. A state is
a sequence of flat arrays, or None before the first pass.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby, repeat
from operator import itemgetter
from typing import Any, Generic, Protocol, Self, TypeVar

from numpy.typing import NDArray

from mosesplugin.runtime.parallel.executor import (
    Result,
    Shard,
    drain_list,
    get_cluster,
    map_shards,
    prefetch_items,
    resolve_thread_count,
)
from mosesplugin.runtime.parallel.futures import Future, LocalFuture
from mosesplugin.runtime.parallel.spill import SpillStore, pack_arrays, unpack_arrays
from mosesplugin.runtime.progress import ProgressCallback

_StoredShard = TypeVar("_StoredShard", covariant=True)
_Addend = TypeVar("_Addend", contravariant=True)
_Sum = TypeVar("_Sum", covariant=True)
_Combined = TypeVar("_Combined")

Block = tuple[int, Future[Any]]  # Its units of progress, and the argument of the plan.
ShardState = Sequence[NDArray[Any]]
ShardPlan = Callable[[Any], Sequence[Callable[[], Shard]]]  # Returns a factory for each shard.
ShardStep = Callable[[Shard, ShardState | None], tuple[ShardState, Result]]

_BUDGET_FRACTION = 1 / 16  # For the shards, and as much again for their states.
_MAX_PENDING = 4  # Per thread. Shards differ in cost, and accumulating their results takes time.
_THREADS_PER_JOIN = 8
_PREFETCH_PER_THREAD = 200


class Accumulator(Protocol[_Addend, _Sum]):
    def add(self, result: _Addend, threads: int | None, /) -> None: ...

    def copy(self) -> Self: ...

    def finalize(self, threads: int | None, /) -> _Sum: ...


class StateLog(Protocol):
    """The checkpoint of one pass: its packed states in order, each with its block's index."""

    def add(self, block_index: int, state: bytes, /) -> None: ...

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        """Must not read anything until the first state is requested."""


class ShardStore(Protocol[_StoredShard]):
    """`advance` is called with the units of progress of each finished block."""

    def fold(
        self,
        step: Future[ShardStep[_StoredShard, Result]],
        accumulator: Future[Accumulator[Result, _Combined]],
        advance: ProgressCallback,
        state_log: StateLog | None = None,
        is_last: bool = False,
    ) -> Future[_Combined]:
        """Run `step` on every shard, and return the sum of its results, added in order. The new
        states are also written to `state_log`, or discarded if the pass `is_last`."""

    def resume(self, state_log: StateLog) -> None:
        """Use the states of an earlier run in the next pass."""

    def finish(
        self,
        function: Future[Callable[[_StoredShard], Result]],
        join: Callable[[list[Result]], _Combined],
        advance: ProgressCallback,
    ) -> Iterator[_Combined]:
        """Yield, for each block, the `join` of `function` on its shards. This empties the store."""


def create_shard_store(
    blocks: Iterable[Block],
    plan: Future[ShardPlan[Shard]],
    threads: int | None,
    block_count: int,
    prefetch: bool = False,
) -> ShardStore[Shard]:
    """Return a store on the cluster if there is one, else in memory and beyond the budget on disk.

    `blocks` is read during the first pass. With `prefetch`, idle threads start to build the shards
    while the caller prepares that pass.
    """
    if cluster := get_cluster():
        return cluster.create_shard_store(blocks, plan, block_count)
    return LocalShardStore(blocks, plan.get(), threads, prefetch)


class _LazyShard(Generic[Shard]):
    """A shard that is built on first use."""

    def __init__(self, block_index: int, build: Callable[[], Shard], store: SpillStore) -> None:
        self.block_index, self._load = block_index, build
        self._store: SpillStore | None = store

    def get(self, cache: bool = False) -> Shard:
        shard = self._load()
        if cache and self._store:
            self._load, self._store = self._store.put(shard), None
        return shard

    def prefetch(self) -> Self:
        self.get(cache=True)
        return self


class LocalShardStore(Generic[Shard]):
    def __init__(
        self,
        blocks: Iterable[Block],
        plan: ShardPlan[Shard],
        threads: int | None,
        prefetch: bool = False,
    ) -> None:
        self._block_sizes: list[int] = []
        self._shards, self._threads = _iter_shards(blocks, plan, self._block_sizes), threads
        self._state_loaders: Iterable[Callable[[], ShardState | None]] = repeat(lambda: None)
        if prefetch and (idle_threads := resolve_thread_count(threads) // 2):
            count = _PREFETCH_PER_THREAD * idle_threads
            self._shards = prefetch_items(_LazyShard.prefetch, self._shards, idle_threads, count)

    def fold(
        self,
        step: Future[ShardStep[Shard, Result]],
        accumulator: Future[Accumulator[Result, _Combined]],
        advance: ProgressCallback,
        state_log: StateLog | None = None,
        is_last: bool = False,
    ) -> Future[_Combined]:
        store, shards, loaders, total = SpillStore(_BUDGET_FRACTION), [], [], accumulator.get()
        save_state: Callable[[ShardState], Any] = pack_arrays if state_log else store.put

        def run_step(item: tuple[_LazyShard[Shard], Any]) -> tuple[_LazyShard[Shard], Any, Result]:
            shard, load_state = item
            state, result = step.get()(shard.get(cache=True), load_state())
            return shard, None if is_last else save_state(state), result

        items = zip(self._shards, self._state_loaders, strict=False)
        outputs = map_shards(run_step, items, self._threads, _MAX_PENDING)
        for block_index, block_outputs in groupby(outputs, lambda output: output[0].block_index):
            for shard, saved_state, result in block_outputs:
                shards.append(shard)
                if state_log and saved_state:
                    state_log.add(block_index, saved_state)
                elif saved_state:
                    loaders.append(saved_state)
                total.add(result, self._threads)
            advance(self._block_sizes[block_index])
        self._shards, self._state_loaders = drain_list(shards), drain_list(loaders)
        if state_log and not is_last:
            self.resume(state_log)
        return LocalFuture(total.finalize(self._threads))

    def resume(self, state_log: StateLog) -> None:
        self._state_loaders = (partial(unpack_arrays, state) for _, state in state_log)

    def finish(
        self,
        function: Future[Callable[[Shard], Result]],
        join: Callable[[list[Result]], _Combined],
        advance: ProgressCallback,
    ) -> Iterator[_Combined]:
        def process_shard(shard: _LazyShard[Shard]) -> tuple[int, Result]:
            return shard.block_index, function.get()(shard.get())

        outputs = map_shards(process_shard, self._shards, self._threads, _MAX_PENDING)
        blocks = ([result for _, result in group] for _, group in groupby(outputs, itemgetter(0)))
        join_threads = -(-resolve_thread_count(self._threads) // _THREADS_PER_JOIN)
        for block_index, joined in enumerate(map_shards(join, blocks, join_threads)):
            advance(self._block_sizes[block_index])
            yield joined


def _iter_shards(
    blocks: Iterable[Block], plan: ShardPlan[Shard], block_sizes: list[int]
) -> Iterator[_LazyShard[Shard]]:
    """Yield the shards of each block, and append its size to `block_sizes`."""
    store = SpillStore(_BUDGET_FRACTION)
    for index, (size, block) in enumerate(blocks):
        block_sizes.append(size)
        yield from (_LazyShard(index, build, store) for build in plan(block.get()))
