"""Installed aligners, run as baselines on the ids of the lowercased words."""

import os
import subprocess
from pathlib import Path

from mosesplugin.align.alignment import Alignment, Task, insert_empty_pairs
from mosesplugin.align.methods import DEFAULT_HEURISTIC, find_program
from mosesplugin.align.symmetrization import symmetrize
from mosesplugin.corpus.links import Directions
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.links.reading import read_directions
from mosesplugin.io.transaction import create_temporary_directory
from mosesplugin.io.writing import write_lines
from mosesplugin.linguistics.word_forms import fold
from mosesplugin.runtime.errors import InputError
from mosesplugin.runtime.progress import show_progress

_CORPUS, _FORWARD, _REVERSE = "corpus", "forward", "reverse"


def align_fast_align(task: Task) -> Alignment:
    arguments = ["-i", _CORPUS, "-d", "-o", "-v"]
    return _align(task, "fast_align", {_FORWARD: arguments, _REVERSE: [*arguments, "-r"]})


def align_eflomal(task: Task) -> Alignment:
    return _align(task, "eflomal-align", {"log": ["-i", _CORPUS, "-f", _FORWARD, "-r", _REVERSE]})


def _align(task: Task, name: str, runs: dict[str, list[str]]) -> Alignment:
    """Return the links of the program `name`. `runs` has its arguments by standard output file."""
    program, usable = find_program(name), task.usable_bitext()
    bitext = Bitext(usable.source.map_words(fold), usable.target.map_words(fold))
    with create_temporary_directory() as directory, show_progress(f"running {program}"):
        write_lines(directory / _CORPUS, (_format_pair(bitext, n) for n in range(len(bitext))))
        for output_name, arguments in runs.items():
            _run_program(program, arguments, directory / output_name, task.threads)
        outputs = read_directions(directory / _FORWARD, directory / _REVERSE, bitext)
    directions = Directions(*(insert_empty_pairs(links.sorted(), task.usable) for links in outputs))
    decided = symmetrize(directions, DEFAULT_HEURISTIC, task.threads)
    return Alignment(directions, None, task.threads, decided)


def _format_pair(bitext: Bitext, pair: int) -> str:
    sides = (text.get_ids(pair).tolist() for text in (bitext.source, bitext.target))
    return " ||| ".join(" ".join(map(str, ids)) for ids in sides)


def _run_program(program: Path, arguments: list[str], output: Path, threads: int | None) -> None:
    """Run `program` in the directory of `output`, which receives its standard output."""
    command = [str(program), *arguments]
    environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    with output.open("wb") as stream:
        process = subprocess.run(
            command, cwd=output.parent, env=environment, stdout=stream, stderr=subprocess.PIPE
        )
    if process.returncode:
        last_line = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"{program} failed with status {process.returncode}: {last_line}")
