"""The entry point of `mosesplugin COMMAND …`: dispatch, logging, signals and the exit status."""

import argparse
import gc
import logging
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from mosesplugin import __version__
from mosesplugin.cli.commands import COMMANDS, run_command
from mosesplugin.cli.shims import CALL_FLAG, run_program
from mosesplugin.io.transaction import open_transaction
from mosesplugin.runtime.errors import InputError
from mosesplugin.runtime.process import (
    EXIT_INTERRUPTED,
    check_stdout_writes,
    exit_immediately,
    install_signal_handlers,
    prepare_standard_streams,
)
from mosesplugin.runtime.progress import log

_GC_THRESHOLD = 200_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command line and return its exit status."""
    handler = _StderrHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with open_transaction(), check_stdout_writes():
            _dispatch(sys.argv[1:] if argv is None else list(argv))
    except BrokenPipeError:
        return 128 + signal.SIGPIPE
    except (InputError, OSError) as error:
        log.error("%s", error)
        return 1
    except MemoryError:
        log.error("out of memory")
        return 1
    except KeyboardInterrupt:
        log.error("interrupted")
        return EXIT_INTERRUPTED
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
    return 0


def _dispatch(argv: list[str]) -> None:
    if argv[:2] == ["shims", CALL_FLAG] and len(argv) >= 4:
        run_program(argv[2], Path(argv[3]), argv[4:])
    else:
        run_command(_build_overview_parser().parse_args(argv[:1]).command, argv[1:])


def run() -> NoReturn:
    """Run the command line of this process and exit. This is the console script."""
    prepare_standard_streams()
    gc.set_threshold(_GC_THRESHOLD)
    signalled = install_signal_handlers(_exit_interrupted)
    try:
        status = main()
    except BaseException:
        if not signalled.is_set():
            raise
        _exit_interrupted()  # During an import, KeyboardInterrupt can turn into another error.
    if status == 0:
        gc.freeze()  # Saves a last garbage collection over Numba's many objects.
        sys.exit(0)
    exit_immediately(status)


def _exit_interrupted() -> NoReturn:
    with suppress(OSError):
        show_cursor = b"\x1b[?25h\n" * os.isatty(2)  # A progress bar hides it.
        os.write(2, show_cursor + b"mosesplugin: error: interrupted\n")
    exit_immediately(EXIT_INTERRUPTED)


def _build_overview_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "mosesplugin",
        description="Word alignment and phrase extraction for Moses pipelines.",
        epilog="'mosesplugin COMMAND --help' describes a command.",
    )
    parser.add_argument("--version", action="version", version=f"mosesplugin {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        commands.add_parser(name, help=command.summary)
    return parser


class _StderrHandler(logging.Handler):
    """Writes to the current sys.stderr, which a progress bar replaces while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = (
            f"mosesplugin: {record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        )
        with suppress(OSError):  # The log's disk may be full, or its terminal closed.
            print(prefix + record.getMessage(), file=sys.stderr, flush=True)
