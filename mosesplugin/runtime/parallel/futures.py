"""Futures for values that are computed in this process or on a Dask worker.

A submitted function receives the values of its `Future` arguments, and as its last argument the
number of threads that it may use. It must have no side effects and must not modify its arguments,
because the cluster calls it again if a worker is lost.
"""

from collections.abc import Callable, Iterable
from itertools import count, repeat
from typing import Any, Generic, TypeVar

from mosesplugin.runtime.parallel.executor import Result, get_cluster, map_shards

_Value = TypeVar("_Value", covariant=True)


class Future(Generic[_Value]):
    def get(self) -> _Value:
        """Wait for the value, and transfer it to this process."""
        raise NotImplementedError


class LocalFuture(Future[_Value]):
    def __init__(self, value: _Value) -> None:
        self._value = value

    def get(self) -> _Value:
        return self._value


def send_value(value: Result) -> Future[Result]:
    """Return a future for `value`, which is sent to the cluster only once."""
    cluster = get_cluster()
    return cluster.submit(identity, [value], None) if cluster else LocalFuture(value)


def submit(
    function: Callable[..., Result], *arguments: Any, threads: int | None, round_robin: bool = True
) -> Future[Result]:
    """Call `function` once: asynchronously on the cluster, or else at once in this process."""
    return submit_all(function, [arguments], threads, round_robin)[0]


def submit_all(
    function: Callable[..., Result],
    calls: Iterable[Iterable[Any]],
    threads: int | None,
    round_robin: bool = True,
) -> list[Future[Result]]:
    """Submit `function` for each argument list in `calls`, in parallel. On a cluster the calls go
    to its threads in rotation or, without `round_robin`, to the workers that have their data."""
    if cluster := get_cluster():
        slots = count() if round_robin else repeat(None)
        return [cluster.submit(function, list(call), next(slots)) for call in calls]
    return list(map_shards(lambda call: _call_locally(function, call, threads), calls, threads))


def derive_per_worker(
    function: Callable[..., Result], *arguments: Any, threads: int | None
) -> Future[Result]:
    """As `submit`, for a value that is faster to compute than to transfer: each worker that needs
    it computes and caches it. `arguments` that are not futures must be small."""
    if cluster := get_cluster():
        return cluster.derive(function, list(arguments), is_cached=True)
    return _call_locally(function, arguments, threads)


def derive_per_task(function: Callable[..., Result], *arguments: Any) -> Future[Result]:
    """As `derive_per_worker`, for a value so cheap that each task computes it again."""
    if cluster := get_cluster():
        return cluster.derive(function, list(arguments), is_cached=False)
    return _call_locally(function, arguments, 1)


def _call_locally(
    function: Callable[..., Result], arguments: Iterable[Any], threads: int | None
) -> Future[Result]:
    values = (value.get() if isinstance(value, Future) else value for value in arguments)
    return LocalFuture(function(*values, threads))


def identity(value: Result, threads: int | None) -> Result:
    return value
