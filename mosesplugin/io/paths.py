"""Checking a job's paths before it starts, and shortening them for reports. Quick to import."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from mosesplugin.io.transaction import FilePath, get_transaction
from mosesplugin.runtime.errors import FileAccessError, SettingsError, format_path


def check_paths(inputs: Iterable[FilePath | None], outputs: Iterable[FilePath | None]) -> None:
    """Record `inputs`, and reject `outputs` that cannot be written or would replace an input."""
    input_names = [os.fspath(path) for path in inputs if path is not None]
    if input_names.count("-") > 1:
        raise SettingsError("only one file can come from standard input")
    transaction, seen = get_transaction(), set[Path]()
    for name in input_names:
        transaction.record_input(name)
    for name in (os.fspath(path) for path in outputs if path is not None):
        transaction.check_output(name)
        if name == "-":
            continue
        path = Path(name).resolve()
        if path.is_dir():
            raise FileAccessError(f"cannot write {name}: it is a directory")
        if Path(name).exists() and not path.is_file():
            continue
        if path in seen:
            raise FileAccessError(f"cannot write {name}: it is also another output")
        seen.add(path)
        directory = next(parent for parent in path.parents if parent.exists())
        if not directory.is_dir() or not os.access(directory, os.W_OK):
            raise FileAccessError(f"cannot write {name}: {directory} is not a writable directory")


def get_short_names(paths: Sequence[FilePath]) -> list[str]:
    """Return the shortest suffixes of equal depth that distinguish `paths`, as valid UTF-8."""
    split_paths, depth = [Path(format_path(path)).parts for path in paths], 1
    while len({parts[-depth:] for parts in split_paths}) < len(set(split_paths)):
        depth += 1
    return [str(Path(*parts[-depth:])).encode(errors="replace").decode() for parts in split_paths]
