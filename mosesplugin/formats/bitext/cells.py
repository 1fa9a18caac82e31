"""Types and helpers shared by the readers of files that hold both sides of a corpus."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

Pair = tuple[bytes, bytes]
Item = TypeVar("Item")

PAIRS_PER_BLOCK = 1 << 14

_LINE_BREAK = re.compile(r"(?<!\r)\r*+\n")


def encode_cell(cell: str) -> bytes:
    """Return `cell` as one line of UTF-8, with a space for each line break."""
    return (_LINE_BREAK.sub(" ", cell) if "\n" in cell else cell).rstrip("\r").encode()


def split_batches(items: Sequence[Item]) -> Iterator[Sequence[Item]]:
    return (items[n : n + PAIRS_PER_BLOCK] for n in range(0, len(items), PAIRS_PER_BLOCK))


def enumerate_block_lines(blocks: Iterable[bytes]) -> Iterator[Iterator[tuple[int, bytes]]]:
    """Yield the lines of each block, with their one-based line numbers in the file."""
    line_number = 1
    for block in blocks:
        lines = block.split(b"\n")[:-1]
        yield enumerate(lines, line_number)
        line_number += len(lines)


def strip_trailing_blanks(
    batches: Iterable[list[Item]], is_blank: Callable[[Item], bool]
) -> Iterator[list[Item]]:
    """Yield `batches` without the blank items that follow the last non-blank one."""
    pending: list[Item] = []
    for batch in batches:
        end = len(batch)
        while end and is_blank(batch[end - 1]):
            end -= 1
        if end:
            yield pending + batch[:end]
            pending = []
        pending += batch[end:]
