"""The decorators that turn a function into a kernel: Numba code that runs without the GIL, is
compiled on its first call, and is cached on disk."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from mosesplugin.runtime.jit.cache import KernelCache

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    return _create_kernel(function)


def lean_kernel(function: _Function) -> _Function:
    """A kernel that must neither allocate nor return an array. It skips reference counting, which
    slows down inner loops and threads."""
    return _create_kernel(function, forceinline=False, _nrt=False)


def inline_kernel(function: _Function) -> _Function:
    """A small `lean_kernel`, which is inlined into the kernels that call it."""
    return _create_kernel(function, forceinline=True, _nrt=False)


def _create_kernel(function: _Function, **options: bool) -> _Function:
    # No kernel is passed as a first-class function, so none needs a C wrapper.
    decorate = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    dispatcher = decorate(function)
    dispatcher._cache = KernelCache(dispatcher)
    return cast(_Function, dispatcher)
