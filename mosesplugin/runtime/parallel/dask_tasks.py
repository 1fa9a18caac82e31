"""The functions that run on Dask workers, and the serialization of their arguments.

Values are pickled here and not by Dask, so that arrays arrive writable and aligned, which are the
types that the kernels were compiled for. A *job* is the data that all tasks of an operation share.
"""

import io
import pickle
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

import cloudpickle
from distributed import get_worker
from isal.isal_zlib import crc32
from numba.extending import is_jitted
from numpy.typing import NDArray

from mosesplugin.runtime.arrays import from_frames, to_frames
from mosesplugin.runtime.memory import configure_allocator, release_page_cache
from mosesplugin.runtime.parallel.shard_store import Accumulator, ShardPlan, ShardState, ShardStep
from mosesplugin.runtime.parallel.shuffle import PartitionedRecords
from mosesplugin.runtime.parallel.spill import pack_arrays, unpack_arrays
from mosesplugin.runtime.registry import PluginFile, synchronize_plugin_files

Frames = list[NDArray[Any]]
Job = tuple[str, Frames, list[PluginFile]]  # A unique name, the serialized data, and its plugins.
_ShuffleInput = bytes | list[Frames]  # A list of shards, or the chunks of a bucket.
_StepOutputs = list[tuple[ShardState, Any]]  # Each shard's new state and its result.

_MIN_FRAME_BYTES = 1 << 16
_CACHE_SIZE = 2


class _Pickler(cloudpickle.Pickler):
    """Pickles kernels by name."""

    def reducer_override(self, value: Any) -> Any:
        if is_jitted(value) and value.__module__ in sys.modules:
            return resolve_name, (f"{value.__module__}:{value.__qualname__}",)
        return super().reducer_override(value)


class _SharingPickler(_Pickler):
    indices: dict[int, int]

    def persistent_id(self, value: object) -> int | None:
        return self.indices.get(id(value))


class _SharingUnpickler(pickle.Unpickler):
    shared: Sequence[object]

    def persistent_load(self, index: int) -> object:
        return self.shared[index]


def serialize(
    value: object, shared: Sequence[object] = (), protocol: int = 5, **options: Any
) -> bytes:
    """As `pickle.dumps`, but each object of `shared` is stored as its index."""
    file = io.BytesIO()
    pickler = (_SharingPickler if shared else _Pickler)(file, protocol, **options)
    pickler.indices = {id(item): index for index, item in enumerate(shared)}
    pickler.dump(value)
    return file.getvalue()


def deserialize(data: bytes, shared: Sequence[object] = (), **options: Any) -> Any:
    unpickler = _SharingUnpickler(io.BytesIO(data), **options)
    unpickler.shared = shared
    return unpickler.load()


def serialize_frames(value: object, shared: Sequence[object] = ()) -> Frames:
    """As `serialize`, with large arrays as separate frames, which Dask sends without a copy."""
    return to_frames(value, _MIN_FRAME_BYTES, partial(serialize, shared=shared))


def _deserialize_frames(frames: Frames, shared: Sequence[object] = ()) -> Any:
    return from_frames(frames, partial(deserialize, shared=shared))


class SerializedValue:
    """A task's result, which is pickled only if it leaves its worker."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @classmethod
    def from_frames(cls, *frames: NDArray[Any]) -> "SerializedValue":
        return cls(from_frames(frames))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_frames, tuple(to_frames(self.value))

    def __sizeof__(self) -> int:
        return self._size

    @cached_property
    def _size(self) -> int:
        return sum(frame.nbytes for frame in to_frames(self.value))


class _WorkerCache:
    """The latest version of a value, for each of the most recently used keys."""

    def __init__(self) -> None:
        self._entries: dict[str, tuple[str, Any]] = {}
        self._lock = threading.Lock()

    def get(self, key: str, version: str, compute: Callable[[], Any]) -> Any:
        with self._lock:
            entry = self._entries.pop(key, None)
            if entry is None or entry[0] != version:
                del entry  # Free the old values before computing the new one.
                if len(self._entries) >= _CACHE_SIZE:
                    del self._entries[next(iter(self._entries))]
                entry = version, compute()
            self._entries[key] = entry
            return entry[1]


_jobs, _derived_values = _WorkerCache(), _WorkerCache()


def create_job(name: str, frames: Frames, plugins: list[PluginFile]) -> Job:
    return name, frames, plugins


def _load_job(job: Job) -> Any:
    configure_allocator()
    synchronize_plugin_files(job[2])
    return _jobs.get(job[0], job[0], partial(_deserialize_frames, job[1]))


def run_shard(job: Job, shard: bytes) -> bytes:
    function, shared = _load_job(job)
    return serialize(function(deserialize(shard, shared)), shared)


# Futures.


class Dependency(NamedTuple):
    """A placeholder for the result of the task's dependency `number`."""

    number: int


class Call(NamedTuple):
    """An argument may be a `Dependency` or another call. `cache_key` identifies the client and the
    call: a worker caches the result of each client's latest such call."""

    function: Callable[..., Any]
    arguments: list[Any]
    cache_key: tuple[str, str] | None = None


def run_call(serialized_call: bytes, *dependencies: SerializedValue) -> SerializedValue:
    configure_allocator()
    call, threads = deserialize(serialized_call), get_worker().state.nthreads
    values = []
    for argument in call.arguments:
        evaluate = partial(_evaluate, argument, dependencies, threads)
        key = argument.cache_key if isinstance(argument, Call) else None
        values.append(_derived_values.get(*key, evaluate) if key else evaluate())
    return SerializedValue(call.function(*values, threads))


def _evaluate(argument: Any, dependencies: Sequence[SerializedValue], threads: int) -> Any:
    if isinstance(argument, Call):
        values = (_evaluate(inner, dependencies, threads) for inner in argument.arguments)
        return argument.function(*values, threads)
    return dependencies[argument.number].value if isinstance(argument, Dependency) else argument


# The shard store. These run through `run_call`, so their last argument is the thread count.


def slice_evenly(items: Sequence[Any], index: int, count: int) -> list[Any]:
    """Return slice `index` of `count`. It is contiguous, because results are added in order."""
    return list(items[len(items) * index // count : len(items) * (index + 1) // count])


def build_shards(plan: ShardPlan[Any], block: Any, index: int, count: int, _: int) -> list[Any]:
    return [build() for build in slice_evenly(plan(block), index, count)]


def run_step(
    step: ShardStep[Any, Any],
    shards: list[Any],
    previous: _StepOutputs | None,
    packed_states: list[bytes],
    is_last: bool,
    _: int,
) -> _StepOutputs:
    """Run `step` on `shards`, with states from a checkpoint or else from the `previous` pass."""
    states: Sequence[ShardState | None] = [None] * len(shards)
    if packed_states:
        states = list(map(unpack_arrays, packed_states))
    elif previous:
        states = [state for state, _ in previous]
    outputs = (step(shard, state) for shard, state in zip(shards, states, strict=True))
    return [(() if is_last else state, result) for state, result in outputs]


def get_results(outputs: _StepOutputs, _: int) -> list[Any]:
    return [result for _, result in outputs]


def pack_states(outputs: _StepOutputs, _: int) -> list[bytes]:
    return [pack_arrays(state) for state, _ in outputs]


def accumulate_results(accumulator: Accumulator[Any, Any], is_final: bool, *rest: Any) -> Any:
    """Return a copy of `accumulator` with some lists of results added, finalized if `is_final`."""
    (*groups, threads), total = rest, accumulator.copy()
    for group in groups:
        for result in group:
            total.add(result, threads)
    return total.finalize(threads) if is_final else total


def map_group(function: Callable[[Any], Any], shards: list[Any], _: int) -> list[Any]:
    return list(map(function, shards))


def join_groups(join: Callable[[list[Any]], Any], *rest: Any) -> Any:
    return join([result for group in rest[:-1] for result in group])


# The shuffle. In the first three tasks, `job` has the shared objects that `function` refers to.


def map_bucket(job: Job, function: Frames, data: _ShuffleInput) -> bytes:
    shared = _load_job(job)
    return serialize(_apply_function(shared, function, data), shared)


def split_into_buckets(job: Job, function: Frames, data: _ShuffleInput, count: int) -> list[Any]:
    """Return a chunk of records for each of `count` buckets, followed by the summaries."""
    results = _apply_function(_load_job(job), function, data)
    buckets = ([records.get_bucket(n, count) for records, _ in results] for n in range(count))
    chunks = [serialize_frames(PartitionedRecords.merge(b)) if b else [] for b in buckets]
    return [*chunks, serialize([summary for _, summary in results])]


def build_chunks(job: Job, function: Frames, data: _ShuffleInput, count: int) -> list[bytes]:
    """Return a chunk for each of `count` outputs, followed by sizes, CRCs and summaries."""
    results = _apply_function(_load_job(job), function, data)
    chunks = [b"".join(outputs[n] for outputs, _ in results) for n in range(count)]
    checksums = [(len(chunk), crc32(chunk)) for chunk in chunks]
    return [*chunks, serialize((checksums, [summary for _, summary in results]))]


def _apply_function(shared: Sequence[object], frames: Frames, data: _ShuffleInput) -> list[Any]:
    """Return the results of the function in `frames` on each shard or partition of `data`."""
    function = _deserialize_frames(frames, shared)
    if isinstance(data, bytes):
        return list(map(function, deserialize(data, shared)))
    chunks = [_deserialize_frames(chunk) for chunk in data if chunk]
    partitions = PartitionedRecords.merge(chunks).split() if chunks else []
    del chunks
    return [function(records) for records in partitions if len(records)]


def write_reserved_chunks(built: list[bytes], locations: bytes) -> bytes:
    """Write the chunks of `build_chunks`, and return those that this worker cannot write."""
    unwritten = built[:-1]
    for index, location in enumerate(deserialize(locations)):
        if location is not None:
            with suppress(OSError):
                write_at(location, unwritten[index])
                unwritten[index] = b""
    return serialize(unwritten)


def write_at(location: tuple[Path, int], chunk: bytes) -> None:
    """The file has a random name, so a worker can open it only on a shared file system."""
    with location[0].open("r+b") as stream:
        stream.seek(location[1])
        stream.write(chunk)
        release_page_cache(stream.fileno())
