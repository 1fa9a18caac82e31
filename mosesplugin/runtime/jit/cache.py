"""The disk cache of compiled kernels.

A file is named by a hash of all that determines its machine code: the kernel with the kernels and
constants that it uses, the argument types, the processor, and the compiler's versions and options.
Code is hashed as it is in memory, so an edit elsewhere in a module keeps the entry, and an upgrade
under a running process cannot store old code under a new name. A file is renamed into place when
complete, and there is no index, so failed and concurrent saves are harmless.

Numba's `cache=True` has none of these guarantees, and runs stale code after a callee has changed.
Replacing it takes Numba's internal classes, which only this module imports.
"""

import hashlib
import os
import pickle
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.extending import is_jitted

from mosesplugin.runtime.progress import log

_IMPORT = re.compile(rb"^from (mosesplugin[\w.]*) import ", re.MULTILINE)
_IMPORT_TIME = time.time()
_COMPILER_OPTIONS = "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"
_CHECKSUM_BYTES = 32
_RETENTION_SECONDS = 30 * 24 * 60 * 60

# On a cache miss, each callback is removed and called, and the lookup is repeated.
miss_callbacks: list[Callable[[], None]] = []


class KernelCache(NullCache):
    """The cache of one kernel. Any failure to load or save only causes a recompilation."""

    def __init__(self, kernel: Any) -> None:
        function = kernel.py_func
        self.kernel, self._source_path = kernel, Path(function.__code__.co_filename)
        self._name = f"{function.__module__}.{function.__name__}"

    def get_paths(self, signature: Any) -> list[Path]:
        """Return the possible paths of the code for `signature`, one in each cache directory."""
        with suppress(Exception):
            name = self._get_file_name(signature, self.kernel.targetctx.codegen())
            return [directory / name for directory in self._iter_directories()]
        return []

    def contains(self, signature: Any) -> bool:
        return any(os.access(path, os.R_OK) for path in self.get_paths(signature))

    def is_writable(self) -> bool:
        for directory in self._iter_directories():
            with suppress(OSError):
                directory.mkdir(parents=True, exist_ok=True)
                if os.access(directory, os.W_OK):
                    return True
        return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (compiled := self._load(signature, context)) is None:
            _log_compilation_once()
        while compiled is None and miss_callbacks:
            miss_callbacks.pop(0)()
            compiled = self._load(signature, context)
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for path in self.get_paths(signature):
            with suppress(Exception):
                if not compiled.library.has_dynamic_globals:  # Addresses in this process.
                    _write_entry(path, serialize.dumps(compiled._reduce()))
                    self._remove_outdated(path.parent)
                return

    def _load(self, signature: Any, context: Any) -> Any:
        for path in self.get_paths(signature):
            with suppress(Exception):
                data = path.read_bytes()
                checksum, code = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
                if checksum == hashlib.sha256(code).digest():
                    # Unlike context.refresh(), this does not import all of Numba's compiler.
                    rtsys.initialize(context)
                    return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def _iter_directories(self) -> Iterator[Path]:
        if numba.config.CACHE_DIR:
            yield Path(numba.config.CACHE_DIR, "mosesplugin")
            return
        yield self._source_path.parent / "__pycache__"
        with suppress(RuntimeError):  # There may be no home directory.
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mosesplugin")

    def _get_file_name(self, signature: Any, codegen: Any) -> str:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        options = [getattr(numba.config, name) for name in _COMPILER_OPTIONS]
        variant = repr([_describe_type(tuple(signature)), codegen.magic_tuple(), versions, options])
        digest = hashlib.sha256(variant.encode()).hexdigest()[:24]
        return f"{self._name}-{hash_kernel(self.kernel)[:16]}-{digest}.kernel"

    def _remove_outdated(self, directory: Path) -> None:
        """Remove other versions after the retention time, as installations may share a cache."""
        digest, cutoff = hash_kernel(self.kernel)[:16], time.time() - _RETENTION_SECONDS
        for path in directory.glob(f"{self._name}-*"):
            if digest not in path.name and path.stat().st_mtime < cutoff:
                path.unlink()


@cache
def _log_compilation_once() -> None:
    log.info("compiling for this machine, which takes a while; later runs reuse the result")


def _write_entry(path: Path, code: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_suffix(f".{os.urandom(6).hex()}")
    try:
        temporary.write_bytes(hashlib.sha256(code).digest() + code)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def hash_kernel(kernel: Any) -> str:
    """Return the hash of `kernel` and its callees. Raise ValueError for an unhashable global."""
    kernels, digest = [kernel], hashlib.sha256()
    for caller in kernels:
        description, callees = _describe_kernel(caller)
        digest.update(description)
        kernels += [callee for callee in callees if callee not in kernels]
    return digest.hexdigest()


def _describe_type(numba_type: Any) -> object:
    """Describe `numba_type` with the fields of named tuples, which its repr omits."""
    members = numba_type if isinstance(numba_type, tuple) else getattr(numba_type, "types", ())
    classes = getattr(numba_type, "instance_class", None), type(numba_type)
    return repr(numba_type), _describe_value(classes, []), list(map(_describe_type, members))


@cache
def _describe_kernel(kernel: Any) -> tuple[bytes, list[Any]]:
    """Return a description of the code, options and globals of `kernel`, and its callees."""
    function: Callable[..., Any] = kernel.py_func
    scope, names = function.__globals__, list(_iter_names(function.__code__))
    bindings = [(name, scope[name]) for name in names if name in scope]
    for _, module in bindings:
        if isinstance(module, ModuleType) and module.__name__.startswith("mosesplugin"):
            members = [(name, vars(module)[name]) for name in names if name in vars(module)]
            bindings += [pair for pair in members if not isinstance(pair[1], ModuleType)]
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    options = sorted(kernel.targetoptions.items())
    inputs = kernel, options, function.__code__, function.__defaults__, bindings, closure
    callees: list[Any] = []
    return repr(_describe_value(inputs, callees)).encode(), callees


def _iter_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _iter_names(constant)


def _describe_value(value: Any, callees: list[Any]) -> object:
    """Return data whose repr is the same in every process, and append kernels to `callees`."""
    if value is None or isinstance(value, int | float | str | bytes | np.generic | np.dtype):
        return repr(value)
    if isinstance(value, np.ndarray):
        return repr(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, tuple | list):
        return getattr(value, "_fields", None), [_describe_value(item, callees) for item in value]
    if isinstance(value, slice):  # A code constant from Python 3.14 on.
        return "slice", _describe_value((value.start, value.stop, value.step), callees)
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if isinstance(value, CodeType):
        names = value.co_names, value.co_varnames, value.co_freevars, value.co_argcount
        constants = _describe_value(value.co_consts, callees)
        return value.co_code, value.co_exceptiontable, names, constants
    if isinstance(value, ModuleType | np.ufunc):
        return value.__name__
    if not hasattr(value, "__qualname__"):
        raise ValueError(f"cannot hash a kernel's global of type {type(value).__name__}")
    name = value.__module__, value.__qualname__
    if is_jitted(value):
        callees.append(value)
    elif hasattr(value, "_fields"):
        return name, value._fields, _describe_value(list(value._field_defaults.values()), callees)
    elif value.__module__.startswith("mosesplugin"):
        return name, _hash_source(value.__module__)
    return name


@cache
def _hash_source(module: str) -> str:
    """Return the hash of a `module` that defines intrinsics, and of the modules that it imports."""
    path = Path(str(sys.modules[module].__file__))
    source = path.read_bytes()
    if _IMPORT_TIME < path.stat().st_ctime <= time.time():
        raise ValueError(f"{path} has changed while this process ran")
    imported = [_hash_source(name.decode()) for name in _IMPORT.findall(source)]
    return hashlib.sha256(source + "".join(imported).encode()).hexdigest()
