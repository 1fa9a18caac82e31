"""The shims' settings, and the flags that they ignore.

The replaced programs have no flags for the settings, so these come from a TOML file beside the
launchers.
"""

import json
from argparse import SUPPRESS, Action, ArgumentParser, Namespace
from collections.abc import Collection
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from mosesplugin.align.settings import AlignSettings
from mosesplugin.io.toml import ValidationErrors, fill_settings, read_toml
from mosesplugin.runtime.errors import Setting, format_flag, format_toml_key
from mosesplugin.runtime.memory import MemoryBudget, parse_size
from mosesplugin.runtime.progress import log
from mosesplugin.runtime.settings import Positive, get_flag_declarations, require_range, setting

SETTINGS_FILE = "mosesplugin.toml"
_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class ShimKeys(AlignSettings):
    """The keys of the settings file."""

    version: Annotated[int, require_range(1, _VERSION)] = _VERSION
    threads: Positive | None = setting(None, "the number of threads")
    memory: Annotated[str, parse_size] | None = setting(None, 'a memory budget, such as "8G"')
    encoding: str | None = setting(None, "the encoding of the input, if it is not UTF-8")
    source_language: str | None = setting(
        None, "train-model.perl's -f, since a call of GIZA++ does not say which side is the source"
    )

    def get_budget(self) -> MemoryBudget:
        return MemoryBudget(parse_size(self.memory) if self.memory else None)


class ShimSettings(NamedTuple):
    """The settings file at `path`. `align` has the `keys` that determine links, with full paths."""

    path: Path
    keys: ShimKeys
    align: AlignSettings


def read_settings(directory: Path) -> ShimSettings:
    """Return the settings in `directory`, or the defaults if it has no settings file."""
    path = directory / SETTINGS_FILE
    errors = ValidationErrors(str(path))
    keys = fill_settings(ShimKeys(), read_toml(path) if path.exists() else {}, "", errors)
    errors.raise_if_any()
    align = keys.alignment().changed(resource_encoding=keys.resource_encoding or keys.encoding)
    return ShimSettings(path, keys, align.map_paths(lambda name: str(directory / name)))


def format_template() -> str:
    """Return a settings file that has every key as a comment."""
    lines = ["# Settings of the shims in this directory. Relative paths start here."]
    lines.append(f"version = {_VERSION}")
    defaults = {key.name: key.default for key in fields(ShimKeys)}
    for name, declaration in get_flag_declarations(ShimKeys).items():
        lines += ["", f"# {name}: {declaration.help}"]
        if defaults[name] is not None:
            lines.append(f"# {name} = {json.dumps(defaults[name])}")
    return "".join(f"{line}\n" for line in lines)


def format_shim_setting(setting: Setting) -> str:
    """Return `setting` as a key of the settings file, or as a flag if that has no such key."""
    if setting.name not in {key.name for key in fields(ShimKeys)}:
        return format_flag(setting)
    return f"{SETTINGS_FILE}'s {format_toml_key(setting)}"


class _TuningAction(Action):
    def __call__(self, _: object, arguments: Namespace, __: Any, flag: str | None = None) -> None:
        arguments.tuning = [*arguments.tuning, flag]


def add_tuning_flags(parser: ArgumentParser, flags: str) -> None:
    """Add `flags`, which tune the replaced program's own model and so have no effect.

    Spaces separate the flags, and commas the aliases of one. A trailing `=` marks a flag that takes
    a value. `arguments.tuning` lists those on the command line.
    """
    parser.set_defaults(tuning=[])
    for flag in flags.split():
        aliases, nargs = flag.rstrip("=").split(","), None if flag.endswith("=") else 0
        parser.add_argument(*aliases, action=_TuningAction, nargs=nargs, help=SUPPRESS)


def log_call(program: str, flags: Collection[str]) -> None:
    """Log that a shim runs instead of `program`, and that `flags` have no effect."""
    log.info("mosesplugin is standing in for %s", program)
    if flags:
        log.info("%s: no effect; the settings are in %s", " ".join(flags), SETTINGS_FILE)
