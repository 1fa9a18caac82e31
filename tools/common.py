"""Helpers for all tools: paths, command lines, and time and memory measurement."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple, TypeVar

ROOT = Path(__file__).resolve().parents[1]
MOSESPLUGIN = [sys.executable, "-m", "mosesplugin"]
EDICT_PATH = "/usr/share/edict/edict"

Result = TypeVar("Result")


class Measurement(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_bytes: int

    def __str__(self) -> str:
        return (
            f"{self.seconds:7.1f} s {self.cpu_seconds:7.1f} CPU s {self.peak_bytes / 1e9:6.2f} GB"
        )


def get_data_directory() -> Path:
    """Return the directory of the corpora, `data` under $MOSESPLUGIN_SHARED or ../shared."""
    directory = Path(os.environ.get("MOSESPLUGIN_SHARED") or ROOT.parent / "shared")
    if not (directory / "data").is_dir():
        sys.exit(f"no corpora in {directory}: set MOSESPLUGIN_SHARED to their directory")
    return directory.resolve() / "data"


def find_moses_directory() -> Path | None:
    """Return the built Moses tree that $MOSESPLUGIN_MOSES names, if it is set."""
    directory = os.environ.get("MOSESPLUGIN_MOSES")
    return Path(directory) if directory else None


def create_parser(docstring: str | None) -> argparse.ArgumentParser:
    """Return a parser whose help starts with a tool's `docstring`, as it is formatted."""
    return argparse.ArgumentParser(
        description=docstring, formatter_class=argparse.RawDescriptionHelpFormatter
    )


def add_names_argument(
    parser: argparse.ArgumentParser, metavar: str, choices: Collection[str]
) -> None:
    """Add the positional argument `names`: any of `choices`, and by default all."""

    # In Python 3.11, `choices=` rejects an empty list of arguments.
    def check_name(name: str) -> str:
        if name not in choices:
            raise argparse.ArgumentTypeError(f"expected one of {', '.join(choices)}, not {name!r}")
        return name

    description = f"any of {', '.join(choices)} (default: all)"
    parser.add_argument(
        "names", nargs="*", type=check_name, default=[*choices], metavar=metavar, help=description
    )


def measure_cpu_time(function: Callable[..., Result], *arguments: object) -> tuple[Result, float]:
    """Return the result of calling `function` with `arguments`, and its CPU seconds."""
    started = time.process_time()
    return function(*arguments), time.process_time() - started


def print_cpu_time(label: str, function: Callable[..., Result], *arguments: object) -> Result:
    """Return the result of calling `function` with `arguments`, and print its CPU seconds."""
    result, seconds = measure_cpu_time(function, *arguments)
    print(f"{label:32} {seconds:5.1f} CPU s", flush=True)
    return result


# A child's peak memory starts at its parent's, so a small launcher process starts the command.
_LAUNCHER = """
import os, subprocess, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[2:]).pid, 0)
figures = time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss
with open(sys.argv[1], "w") as report:
    print(*figures, file=report)
os._exit(status != 0)
"""


def measure_process(
    command: list[str], stdin: Path | None = None, stdout: Path | None = None
) -> Measurement:
    """Run `command` and return its time and the peak memory of its largest process. Exit if it
    fails."""
    with ExitStack() as stack:
        errors = stack.enter_context(tempfile.TemporaryFile())
        report = stack.enter_context(tempfile.NamedTemporaryFile())
        process = subprocess.run(
            [sys.executable, "-S", "-c", _LAUNCHER, report.name, *command],
            stdin=stack.enter_context(stdin.open("rb")) if stdin else subprocess.DEVNULL,
            stdout=stack.enter_context(stdout.open("wb")) if stdout else subprocess.DEVNULL,
            stderr=errors,
        )
        if process.returncode:
            errors.seek(0)
            tail = errors.read()[-2000:].decode(errors="replace")
            sys.exit(f"{' '.join(command)} failed:\n{tail}")
        seconds, cpu_seconds, peak = map(float, report.read().split())
    return Measurement(seconds, cpu_seconds, int(peak) * (1 if sys.platform == "darwin" else 1024))
