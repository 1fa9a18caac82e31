"""Run the manual's `console` blocks, and write their output into their pages.

A page's commands run in order, in an empty directory, and each shows its standard output. After the
line `<!-- varies -->`, a block's figures and words may differ between machines, so a check compares
only the number of its lines.
"""

import difflib
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from tools.common import create_parser

Run = Callable[[str], str]

BLOCK = re.compile(r"^(<!-- varies -->\n)?```console\n(.*?)^```", re.M | re.S)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n", re.M)


def run_page(text: str, run: Run) -> str:
    """Return the page `text` with the current output under each command."""

    def run_block(block: re.Match[str]) -> str:
        lines = []
        for command in COMMAND.finditer(block[2]):
            output = run(command[1].replace("\\\n", " "))
            lines += [command[0], *(f"{line.rstrip()}\n" for line in output.splitlines())]
        return f"{block[1] or ''}```console\n{''.join(lines)}```"

    return BLOCK.sub(run_block, text)


def compare_transcripts(page: Path, run: Run) -> str:
    """Return the unified diff between what `page` shows and what its commands print."""

    def mask_varying(block: re.Match[str]) -> str:
        return re.sub(r".+", "…", block[0]) if block[1] else block[0]

    text = page.read_text("utf-8")
    shown, printed = (
        BLOCK.sub(mask_varying, version).splitlines() for version in (text, run_page(text, run))
    )
    return "\n".join(difflib.unified_diff(shown, printed, page.name, "printed", lineterm=""))


def run_in_shell(command: str, directory: Path, bin_directory: Path) -> str:
    """Return the output of `command` in `directory`. `bin_directory` has the program
    `mosesplugin`."""
    environment = os.environ | {"PATH": f"{bin_directory}{os.pathsep}{os.environ['PATH']}"}
    process = subprocess.run(
        command, shell=True, cwd=directory, env=environment, capture_output=True, encoding="utf-8"
    )
    if process.returncode:
        raise RuntimeError(f"{command} failed:\n{process.stderr}")
    return process.stdout.replace(str(directory.resolve()), "…")


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("pages", nargs="+", type=Path, metavar="PAGE")
    for page in parser.parse_args().pages:
        with tempfile.TemporaryDirectory() as name:
            bin_directory = Path(sys.executable).parent
            run = partial(run_in_shell, directory=Path(name), bin_directory=bin_directory)
            page.write_text(run_page(page.read_text("utf-8"), run), "utf-8")


if __name__ == "__main__":
    main()
