"""Moses' extract files: one line per occurrence, sorted bytewise, with or without a weight.

    chat gris ||| grey cat ||| 1-0 0-1
    chat gris ||| grey cat ||| other mono ||| 0.5

With `--IncludeSentenceId`, the direct file has the corpus' line number before any weight.

They are read in chunks, because they are many times the size of their corpus.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import Text
from mosesplugin.formats.text import parse_float, parse_text
from mosesplugin.io.columns import SEPARATOR, Column, join_columns
from mosesplugin.io.reading import FilePath, read_blocks, read_lines
from mosesplugin.runtime.arrays import Bools, Float32s, Float64s, Int64s, find_row_index, to_offsets
from mosesplugin.runtime.errors import FormatError, format_excerpt

_SPACED_SEPARATOR = f" {SEPARATOR} ".encode()
_LINES_PER_CHUNK = 1 << 15


class ExtractChunk(NamedTuple):
    """Consecutive lines, which include all lines of their source phrases."""

    path: FilePath
    first_line: int
    data: bytes

    def make_error(self, row: int, cause: str) -> FormatError:
        return FormatError.at(self.path, self.first_line + int(row), cause)


class ExtractLines(NamedTuple):
    """The columns of a chunk, which share one vocabulary."""

    source: Text
    target: Text
    details: Text  # Links or orientations.
    weights: Float32s
    line_numbers: Int64s | None


def format_extract(columns: Sequence[Column]) -> bytes:
    """Return the rows of `columns`, which are sorted by their phrases, as fully sorted lines."""
    return b"\n".join([*sorted(bytes(join_columns(columns)).split(b"\n")[:-1]), b""])


def read_extract_chunks(path: FilePath, encoding: str | None = None) -> Iterator[ExtractChunk]:
    """Yield `path` in chunks that end between source phrases, checking that it is sorted."""
    lines: list[bytes] = []
    first_line = 1
    for block in read_blocks(path, encoding):
        checked = max(len(lines) - 1, 0)
        lines += block.split(b"\n")[:-1]
        if (new_lines := lines[checked:]) != sorted(new_lines):
            row = next(row for row, (a, b) in enumerate(pairwise(new_lines), 1) if a > b)
            cause = "out of order; sort it with LC_ALL=C sort"
            raise FormatError.at(path, first_line + checked + row, cause)
        while (cut := _find_next_source(lines, _LINES_PER_CHUNK)) < len(lines):
            yield ExtractChunk(path, first_line, b"\n".join([*lines[:cut], b""]))
            del lines[:cut]
            first_line += cut
    if lines:
        yield ExtractChunk(path, first_line, b"\n".join([*lines, b""]))


def count_columns(path: FilePath, encoding: str | None = None) -> int:
    """Return the number of columns in the first line of `path`."""
    return next(read_lines(path, encoding), "").split(" ").count(SEPARATOR) + 1


def parse_extract_chunk(chunk: ExtractChunk, has_sentence_ids: bool = False) -> ExtractLines:
    text = parse_text([chunk.data])
    bars = np.flatnonzero(text.tokens == text.vocabulary.ids.get(SEPARATOR, -1))
    first_bars = np.searchsorted(bars, text.offsets)
    counts, first_bars = np.diff(first_bars), first_bars[:-1]
    if has_sentence_ids and (counts == 2).any():
        cause = "no sentence id; run step 5 with -extract-options --IncludeSentenceId"
        raise chunk.make_error(int((counts == 2).argmax()), cause)
    _check_lines((counts - has_sentence_ids == 2) | (counts - has_sentence_ids == 3), chunk)
    # Each column after the third is a separator and one number.
    ends, weighted = text.offsets[1:], counts - has_sentence_ids == 3
    stops = ends - 2 * (counts - 2)
    for extra in (2, 3):
        rows = np.flatnonzero(counts > extra)
        is_valid = np.ones(len(text), np.bool_)
        is_valid[rows] = bars[first_bars[rows] + extra] == stops[rows] + 2 * (extra - 2)
        _check_lines(is_valid, chunk)
    bounds = [text.offsets[:-1] - 1, bars[first_bars], bars[first_bars + 1], stops]
    source, target, details = (_slice_lines(text, bar + 1, stop) for bar, stop in pairwise(bounds))
    _check_lines((source.lengths > 0) & (target.lengths > 0), chunk)
    weights, line_numbers = np.ones(len(text), np.float32), None
    weights[weighted] = _parse_numbers(
        text, ends[weighted] - 1, _parse_weight, "weight above 0", chunk
    )
    if has_sentence_ids:
        ids = _parse_numbers(text, stops + 1, _parse_sentence_id, "sentence id", chunk)
        line_numbers = ids.astype(np.int64)
    return ExtractLines(source, target, details, weights, line_numbers)


def _find_next_source(lines: list[bytes], start: int) -> int:
    """Return the first index from `start` on at which the sorted `lines` change their source."""
    if start >= len(lines):
        return len(lines)
    key = lines[start - 1].partition(_SPACED_SEPARATOR)[0] + _SPACED_SEPARATOR
    return bisect_left(lines, True, start, key=lambda line: not line.startswith(key))


def _check_lines(is_valid: Bools, chunk: ExtractChunk) -> None:
    if not is_valid.all():
        expected = "'source ||| target ||| links or orientations', and at most '||| weight'"
        raise chunk.make_error(int(is_valid.argmin()), f"expected {expected}")


def _slice_lines(text: Text, starts: Int64s, stops: Int64s) -> Text:
    offsets = to_offsets(stops - starts)
    indexes = np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], stops - starts)
    return Text(text.vocabulary, text.tokens[indexes], offsets)


def _parse_numbers(
    text: Text, indexes: Int64s, parse: Callable[[str], float], expected: str, chunk: ExtractChunk
) -> Float64s:
    """Return the values of the tokens at `indexes`. `parse` returns NaN for an invalid token."""
    word_ids, inverse = np.unique(text.tokens[indexes], return_inverse=True)
    values = np.array([parse(text.vocabulary[word]) for word in word_ids.tolist()], float)[inverse]
    for index in indexes[np.isnan(values)][:1].tolist():
        cause = f"{format_excerpt(text.vocabulary[text.tokens[index]])} is no {expected}"
        raise chunk.make_error(find_row_index(text.offsets, index), cause)
    return values


def _parse_weight(word: str) -> float:
    return value if 1e-30 < (value := parse_float(word)) < 1e30 else np.nan


def _parse_sentence_id(word: str) -> float:
    return int(word) if word.isascii() and word.isdigit() and len(word) < 16 else np.nan
