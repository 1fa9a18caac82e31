"""The shim for atools, which symmetrizes, inverts, draws and scores files of Pharaoh links.

atools grows an alignment in another order than Moses, so its heuristics give other links.
"""

import re
from argparse import ArgumentParser
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from mosesplugin.corpus.links import GoldLinks, Links
from mosesplugin.evaluate.links import score_alignment
from mosesplugin.formats.links.pharaoh import parse_pharaoh, write_pharaoh
from mosesplugin.formats.text import parse_text
from mosesplugin.io.paths import check_paths
from mosesplugin.io.reading import read_blocks
from mosesplugin.io.writing import write_lines
from mosesplugin.runtime.arrays import Bools, Int32s, Int64s
from mosesplugin.runtime.errors import FormatError, InputError, SettingsError, format_path
from mosesplugin.runtime.jit.decorators import lean_kernel

# The number of uncovered words that a link needs in the final passes. 3 disables those passes.
_FINAL_MIN_UNCOVERED = {"grow-diag": 3, "grow-diag-final": 1, "grow-diag-final-and": 2}
HEURISTICS = ("intersect", "union", *_FINAL_MIN_UNCOVERED)
_UNARY_COMMANDS = ("convert", "invert", "display")
_SENTENCE_PREFIX = re.compile(rb"^.* \|\|\|", re.MULTILINE)  # Links may follow their sentences.


def join_links(first: Links, second: Links, heuristic: str) -> Links:
    """Return `first` and `second` joined by `heuristic`, sorted by source and target position."""
    input_keys = first.keys(), second.keys()
    keys = np.sort(np.concatenate(input_keys))
    keys = keys[np.diff(keys, prepend=-1) != 0]
    union = Links.from_keys(keys, len(first))
    if heuristic == "union":
        return union
    in_input = np.zeros((2, len(keys)), np.bool_)
    for is_member, member_keys in zip(in_input, input_keys, strict=True):
        is_member[np.searchsorted(keys, member_keys)] = True
    accepted = in_input[0] & in_input[1]
    if heuristic != "intersect":
        cells = np.stack([union.source, union.target])
        covered = np.full((2, cells.max(initial=0) + 1), -1)
        _grow_links(
            union.offsets, cells, in_input, _FINAL_MIN_UNCOVERED[heuristic], accepted, covered
        )
    return union.where(accepted)


@lean_kernel
def _grow_links(
    offsets: Int64s,
    cells: Int32s,
    in_input: Bools,
    final_min_uncovered: int,
    accepted: Bools,
    covered: Int64s,
) -> None:
    """Grow `accepted` in each pair: repeatedly accept the links with an uncovered word and an
    accepted neighbour, and then make a final pass over each input.

    cells[side, link] is a position, and in_input[input, link] is whether that input has the link.
    covered[side, position] is the last pair in which an accepted link had that position.
    """
    for pair in range(len(offsets) - 1):
        start, stop = offsets[pair], offsets[pair + 1]
        for link in range(start, stop):
            if accepted[link]:
                covered[0, cells[0, link]] = covered[1, cells[1, link]] = pair
        final_input = -1
        while final_input < 2:
            grown = False
            for link in range(start, stop):
                source, target = cells[0, link], cells[1, link]
                uncovered_count = int(covered[0, source] != pair) + int(covered[1, target] != pair)
                if final_input < 0:
                    is_accepted = uncovered_count > 0 and _has_neighbour(
                        cells, accepted, link, start, stop
                    )
                else:
                    is_accepted = (
                        uncovered_count >= final_min_uncovered and in_input[final_input, link]
                    )
                if is_accepted:
                    accepted[link] = grown = True
                    covered[0, source] = covered[1, target] = pair
            if final_input >= 0 or not grown:
                final_input += 1


@lean_kernel
def _has_neighbour(cells: Int32s, accepted: Bools, link: int, start: int, stop: int) -> bool:
    for step in (-1, 1):
        other = link + step
        while start <= other < stop and abs(cells[0, other] - cells[0, link]) <= 1:
            if accepted[other] and abs(cells[1, other] - cells[1, link]) <= 1:
                return True
            other += step
    return False


def run_atools(argv: Sequence[str], _: Path) -> None:
    parser = ArgumentParser("atools", description="mosesplugin's shim for atools.")
    add = parser.add_argument
    add("-c", "--command", required=True, choices=(*HEURISTICS, "fmeasure", *_UNARY_COMMANDS))
    add("-i", "--input_1", required=True, metavar="FILE", help="- is stdin")
    add("-j", "--input_2", metavar="FILE", help="if both are -, their lines alternate")
    add("-o", "--outfile", default="-", metavar="FILE", help="default: stdout")
    arguments = parser.parse_args(argv)
    command, output = arguments.command, arguments.outfile
    paths = arguments.input_1, arguments.input_2
    if (command in _UNARY_COMMANDS) != (paths[1] is None):
        raise SettingsError(f"{command} {'needs' if paths[1] is None else 'takes no'} -j")
    check_paths(set(paths), [output])

    if command in _UNARY_COMMANDS:
        _run_unary_command(command, _parse_links(read_blocks(paths[0]), paths[0]), output)
    elif paths != ("-", "-"):
        _run_binary_command(command, *_read_link_files(*paths), output)
    elif command in HEURISTICS and output == "-":
        for first, second in _iter_alternating_lines():
            _run_binary_command(command, first, second, output)
    else:
        parts = list(_iter_alternating_lines())
        first, second = (Links.concatenate(part[side] for part in parts) for side in (0, 1))
        _run_binary_command(command, first, second, output)


def _run_unary_command(command: str, links: Links, output: str) -> None:
    if command == "display":
        write_lines(output, (line for pair in links.sorted() for line in _draw_grid(pair)))
    else:
        write_pharaoh(output, (links.swapped() if command == "invert" else links).sorted())


def _run_binary_command(command: str, first: Links, second: Links, output: str) -> None:
    if command in HEURISTICS:
        write_pharaoh(output, join_links(first, second, command))
        return
    score = score_alignment(GoldLinks(second, second), first)
    if not score.links or not score.sure:
        raise FormatError("fmeasure needs links in both files")
    write_lines(output, [f"P: {score.precision:g}", f"R: {score.recall:g}", f"F: {score.f:g}"])


def _draw_grid(links: list[tuple[int, int]]) -> Iterator[str]:
    """Yield a grid with a row for each source position, and then `links` as a Pharaoh line."""
    rows, columns = (range(max(side) + 1) for side in zip((0, 0), *links, strict=True))
    ruler, linked = " " + "".join(str(column % 10) for column in columns), set(links)
    yield ruler
    for row in rows:
        marks = "".join("*" if (row, column) in linked else "." for column in columns)
        yield f"{row % 10}{marks}{row % 10}"
    yield from (ruler, "", " ".join(f"{source}-{target}" for source, target in links))


def _parse_links(blocks: Iterable[bytes], path: str) -> Links:
    link_blocks = (
        _SENTENCE_PREFIX.sub(b"", block) if b"|||" in block else block for block in blocks
    )
    return parse_pharaoh(parse_text(link_blocks), path).rows


def _read_link_files(*paths: str) -> tuple[Links, Links]:
    first, second = (_parse_links(read_blocks(path), path) for path in paths)
    pair_count = min(len(first), len(second))
    if any(links.offsets[pair_count] < links.offsets[-1] for links in (first, second)):
        names = [format_path(path) for path in paths]
        raise FormatError(f"{names[0]} has {len(first)} lines but {names[1]} has {len(second)}")
    return first.resized(pair_count), second.resized(pair_count)


def _iter_alternating_lines() -> Iterator[tuple[Links, Links]]:
    """Yield the odd and even lines of stdin as they arrive: force_align.py waits for each
    result."""
    pending, lines_read = Links.from_pairs([]), 0
    for block in read_blocks("-", eager=True):
        try:
            pending = Links.concatenate([pending, _parse_links([block], "-")])
        except InputError:
            _parse_links([b"\n" * lines_read + block], "-")  # Raises it with the right line number.
            raise
        lines_read += block.count(b"\n")
        even_count = len(pending) // 2 * 2
        yield pending.take(np.arange(0, even_count, 2)), pending.take(np.arange(1, even_count, 2))
        pending = pending.take(np.arange(even_count, len(pending)))
    if len(pending):
        raise FormatError.at("-", lines_read, "a line of -i with no line of -j after it")
