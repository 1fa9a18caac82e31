"""Methods by name: built-in ones, entry points, and those that a program or plugin file adds."""

import inspect
import re
import sys
import threading
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from functools import cached_property
from pkgutil import resolve_name
from traceback import walk_tb
from types import ModuleType
from typing import Any, NamedTuple
from zlib import crc32

from mosesplugin.runtime.errors import InputError, PluginError, SettingsError, format_excerpt

Method = Callable[..., Any]


class PluginFile(NamedTuple):
    """A Python file that registers methods. `source` is its content when it was loaded."""

    path: str
    source: bytes


_plugin_files: dict[str, PluginFile] = {}  # By path, in the order of loading.
_executing_files: list[PluginFile] = []
_plugin_lock = threading.RLock()


class Registry(MutableMapping[str, Method | str]):
    """Maps a name to a function, or to a "module:function" string that is imported on first use.

    Entry points come from the group `mosesplugin.{category}s`. Scanning them is slow, so it happens
    only for a name that is not built in, or to list all names.
    """

    def __init__(self, category: str, builtins: dict[str, str]) -> None:
        self.category, self._builtin_names = category, frozenset(builtins)
        self._methods: dict[str, Method | str] = dict(builtins)
        self.plugin_files: dict[str, PluginFile | None] = {}  # By name, the file that added it.

    def register(self, name: str, method: Method) -> None:
        """Add `method`, replacing any that was registered as `name` before."""
        if not (isinstance(name, str) and re.fullmatch(r"\w[\w.+-]*", name)):
            raise SettingsError(f"a method's name has letters, digits and . + - only, not {name!r}")
        if self.is_builtin(name):
            raise SettingsError(f"the {self.category} {name!r} is built in; choose another name")
        if not callable(method):
            raise SettingsError(f"the {self.category} {name!r} must be a function")
        self[name], self.plugin_files[name] = method, next(reversed(_executing_files), None)

    def is_builtin(self, name: str) -> bool:
        return name in self._builtin_names

    def load(self, name: str) -> Method:
        """Return the function for `name`. If it is not built in, its exceptions name it."""
        method = self.resolve(name)
        return method if self.is_builtin(name) else self.report_errors(name)(method)

    @contextmanager
    def report_errors(self, name: str, failure: str = "failed") -> Iterator[None]:
        """Raise the block's exceptions as errors of the plugin `name`, with its file and line."""
        try:
            yield
        except (Exception, SystemExit) as error:
            if self.is_builtin(name) or isinstance(error, PluginError | MemoryError):
                raise
            method = self.resolve(name)
            function = inspect.unwrap(getattr(method, "func", method))
            code = getattr(function, "__code__", getattr(function.__call__, "__code__", None))
            location = (code.co_filename, code.co_firstlineno) if code else ("", 0)
            cause = f"the {self.category} {name!r} {failure}"
            raise _create_plugin_error(error, cause, *location) from error

    def resolve(self, name: str) -> Method:
        """Return the function that was registered as `name`, importing its module if necessary."""
        if name not in self:
            hint = f"choose from {', '.join(self)}, or load" if len(self) else "load"
            hint += " the plugin file that registers it"
            raise SettingsError(f"unknown {self.category} {format_excerpt(name)}; {hint}")
        method = self[name]
        try:
            return resolve_name(method) if isinstance(method, str) else method
        except Exception as error:
            if self.is_builtin(name):
                raise
            message = f"cannot load the {self.category} {name!r} from {method}: {error}"
            raise SettingsError(message) from error

    @cached_property
    def _entry_points(self) -> dict[str, str]:
        from importlib.metadata import entry_points

        points = entry_points(group=f"mosesplugin.{self.category.replace(' ', '_')}s")
        return dict(sorted((point.name, f"{point.module}:{point.attr}") for point in points))

    def __getitem__(self, name: str) -> Method | str:
        return self._methods[name] if name in self._methods else self._entry_points[name]

    def __setitem__(self, name: str, method: Method | str) -> None:
        self._methods[name] = method

    def __delitem__(self, name: str) -> None:
        del self._methods[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._methods | self._entry_points)

    def __len__(self) -> int:
        return len(self._methods | self._entry_points)

    def __bool__(self) -> bool:
        return True


def get_plugin_files() -> list[PluginFile]:
    return list(_plugin_files.values())


def execute_plugin_file(file: PluginFile) -> None:
    """Run `file` as a module whose name is the same in every process, so that pickles find it."""
    module = ModuleType(f"mosesplugin_plugin_{crc32(repr(file).encode()):08x}")
    module.__file__, sys.modules[module.__name__] = file.path, module
    with _plugin_lock:
        _executing_files.append(file)
        try:
            exec(compile(file.source, file.path, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            line = error.lineno if isinstance(error, SyntaxError) else None
            cause = "cannot load the plugin"
            raise _create_plugin_error(error, cause, file.path, line or 1) from error
        finally:
            _executing_files.pop()
        _plugin_files.pop(file.path, None)
        _plugin_files[file.path] = file


def synchronize_plugin_files(files: list[PluginFile]) -> None:
    """On a worker, run the client's `files`, unless they are the ones that were run last."""
    with _plugin_lock:
        if files and files != get_plugin_files():
            _plugin_files.clear()
            for file in files:
                execute_plugin_file(file)


def _create_plugin_error(error: BaseException, cause: str, path: str, line: int) -> PluginError:
    """Return `error` at the last line of `path` in its traceback, or else at `line`."""
    lines = [n for frame, n in walk_tb(error.__traceback__) if frame.f_code.co_filename == path]
    parts = error.args if isinstance(error, InputError) else [f"{type(error).__name__}: {error}"]
    location = f"{path}, line {[line, *lines][-1]}: " if path else ""
    return PluginError(f"{location}{cause}: ", *parts)
