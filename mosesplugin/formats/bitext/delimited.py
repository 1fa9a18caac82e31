"""Sentence pairs in delimited lines: `source ||| target` as fast_align reads them, TSV, and CSV.

Most TSV files are plain text, where a quote is an ordinary character, but a spreadsheet quotes
some cells. CSV uses commas or semicolons. Header detection also serves dictionaries.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from itertools import chain

from mosesplugin.formats.bitext.cells import (
    PAIRS_PER_BLOCK,
    Pair,
    encode_cell,
    enumerate_block_lines,
    strip_trailing_blanks,
)
from mosesplugin.formats.languages import (
    LANGUAGES_SETTING,
    Languages,
    choose_sides,
    find_matching_columns,
    find_requested_sides,
    infer_sides,
    is_metadata,
    parse_column_name,
)
from mosesplugin.io.reading import MAX_LINE_CHARACTERS, FilePath
from mosesplugin.runtime.errors import FormatError, format_excerpt, format_path
from mosesplugin.runtime.progress import log

# The line number at which a row starts, and its cells.
Row = tuple[int, list[bytes]]

# Tokenized text has a space after a quote that opens it.
_QUOTED = re.compile(rb'"(?! .* "$)(?:[^"]|"")*+"')
_CELL = re.compile(rb'("(?:[^"]|"")*+"|(?!")[^\t\n]*+)([\t\n])')
_OPENING_QUOTE = re.compile(rb'"(?<![^\t\n]")')
_UNCLOSED = re.compile(rb'"(?:[^"]|"")*+\Z')
_MAX_CELL_BYTES = 1 << 20

# Excel reads the delimiter from such a first line.
DECLARED_DELIMITER = re.compile(r'"?sep=([^\w"\n\r])"?\n')

# Language codes that are also common words, and so may be the text of a pair.
_AMBIGUOUS_CODE = re.compile(
    r"(?<!\S)(?:a[mns]|be|[dljk]a|el|h[aei]|i[dst]|m[iy]|n[eo]|or|s[aeiou]|t[aeio]|ve|cat|ces|est"
    r"|ben|dan|fin|ka[nt]|ma[lr]|mon|nor|pan|por|que|sin|som|ven|vie)(?!\S)|\.$",
    re.IGNORECASE,
)
_CODE = re.compile(r"[a-z]{2,3}(?:[-_][A-Z][A-Za-z]+)?")
_NAME = re.compile(r"[^\s\d.,!?]+(?: [^\s\d.,!?]+){0,2}")
_MAX_TITLE_LINES, _MAX_HEADER_CHARACTERS = 20, 10_000

BARS = re.compile(rb"\|\|\|(?<![^ \t]\|\|\|)(?![^ \t])")
_FORMAT_HINT = (
    "expected 'source ||| target' with spaces around the bars, or one tab between the sides, "
    "or give two files"
)


def parse_tsv_pairs(
    blocks: Iterable[bytes], path: FilePath, languages: Languages, is_live: bool
) -> Iterator[list[Pair]]:
    """With `is_live`, a line that is a complete row never waits for a line to close its quote."""
    return _select_pairs(_parse_tsv_rows(blocks, path, is_live), path, languages, is_tsv=True)


def _parse_tsv_rows(blocks: Iterable[bytes], path: FilePath, is_live: bool) -> Iterator[list[Row]]:
    splitter, is_quoted = _TsvSplitter(), None
    for rows, has_quote in splitter.split_blocks(blocks, is_live):
        if is_quoted is None and has_quote:
            is_quoted = _is_quoted([cell for _, row in rows for cell in row if cell])
            if is_quoted:
                message = "%s is quoted as by a spreadsheet; dropping the quotes around cells"
                log.warning(message, format_path(path))
        if has_quote and (is_quoted or splitter.has_spanned):
            rows = [(line, [_strip_quotes(cell, is_quoted) for cell in row]) for line, row in rows]
        yield rows


def _count_cells(cells: list[bytes]) -> int:
    """Return the number of `cells`, not counting trailing blank ones after the second."""
    count = len(cells)
    while count > 2 and not cells[count - 1].strip(b" \t"):
        count -= 1
    return count


class _TsvSplitter:
    """A quoted cell spans tabs or lines only if the lines do not form valid rows otherwise."""

    def __init__(self) -> None:
        self._line, self._width, self.has_spanned = 1, 0, False

    def split_blocks(
        self, blocks: Iterable[bytes], is_live: bool
    ) -> Iterator[tuple[list[Row], bool]]:
        """Yield the rows that each block completes, and whether they contain a quote."""
        pending = b""
        for block in blocks:
            text = pending + block
            rows, pending = self._split(text, may_wait=True, is_live=is_live)
            yield rows, text.find(b'"', 0, len(text) - len(pending)) >= 0
        if pending:
            yield self._split(pending, may_wait=False, is_live=False)[0], True

    def _split(self, text: bytes, may_wait: bool, is_live: bool) -> tuple[list[Row], bytes]:
        """Return the rows of `text` and, with `may_wait`, a last row whose quote is still open."""
        rows: list[Row] = []
        start = position = 0  # No cell between `start` and `position` contains a separator.
        while quote := _OPENING_QUOTE.search(text, position):
            line_start = text.rfind(b"\n", 0, quote.start()) + 1
            position = text.index(b"\n", quote.start()) + 1
            cells, end = _parse_quoted_row(text, line_start)
            is_open = not cells and may_wait and _UNCLOSED.match(text, end)
            if not is_open and not any(map(_has_separator, cells)):
                continue
            rows += self._split_unquoted(text[start:line_start])
            start = line_start
            if is_open:
                line = text[start : position - 1].split(b"\t")
                is_complete = is_live and not self.has_spanned and self._has_row_width(line)
                if len(text) - end < _MAX_CELL_BYTES and not is_complete:
                    return rows, text[start:]
            elif self._is_one_row(cells, text[start:end]):
                rows.append((self._line, cells))
                self._line += text.count(b"\n", start, end)
                self._width, self.has_spanned = self._width or _count_cells(cells), True
                start = position = end
        return rows + self._split_unquoted(text[start:]), b""

    def _split_unquoted(self, text: bytes) -> list[Row]:
        lines = text.split(b"\n")[:-1]
        rows = list(enumerate([line.split(b"\t") for line in lines], self._line))
        self._line += len(lines)
        if not self._width:
            self._width = next((_count_cells(row) for _, row in rows if b"".join(row).strip()), 0)
        return rows

    def _has_row_width(self, cells: list[bytes]) -> bool:
        return _count_cells(cells) == max(self._width, 2)

    def _is_one_row(self, cells: list[bytes], text: bytes) -> bool:
        if len(cells) < 2 or (self._width and not self._has_row_width(cells)):
            return False
        lines = (line.split(b"\t") for line in text.split(b"\n") if line)
        return self.has_spanned or not all(map(self._has_row_width, lines))


def _parse_quoted_row(text: bytes, position: int) -> tuple[list[bytes], int]:
    """Return the cells and the end of the row at `position`, or [] and the first invalid index."""
    cells = []
    while cell := _CELL.match(text, position):
        cells.append(cell[1])
        position = cell.end()
        if cell[2] == b"\n":
            return cells, position
    return [], position


def _has_separator(cell: bytes) -> bool:
    return b"\t" in cell or b"\n" in cell


def _is_quoted(cells: list[bytes]) -> bool:
    """Return whether `cells` are quoted as by a spreadsheet: all of them, or exactly those with a
    comma, a tab, a line break or a quote, which is doubled."""
    if any(map(_has_separator, cells)):
        return True
    quoted = [cell[1:-1] for cell in cells if _QUOTED.fullmatch(cell)]
    unquoted = b"".join(cell for cell in cells if not _QUOTED.fullmatch(cell))
    if b'"' in unquoted:
        return False
    for_commas = b"," not in unquoted and all(b"," in cell for cell in quoted)
    return not unquoted or for_commas or any(b'"' in cell for cell in quoted)


def _strip_quotes(cell: bytes, is_quoted_file: bool | None) -> bytes:
    if _has_separator(cell) or (is_quoted_file and _QUOTED.fullmatch(cell)):
        return cell[1:-1].replace(b'""', b'"').replace(b"\n", b" ")
    return cell


def detect_csv_delimiter(first_line: str) -> str | None:
    """Return the delimiter that `first_line` declares or uses, if any."""
    if declared := DECLARED_DELIMITER.match(first_line + "\n"):
        return declared[1]
    unquoted = re.sub('"[^"]*"', "", first_line)
    delimiter = max(",;", key=unquoted.count)
    return delimiter if delimiter in unquoted else None


def parse_csv_pairs(
    blocks: Iterable[bytes], path: FilePath, languages: Languages, delimiter: str
) -> Iterator[list[Pair]]:
    rows = _iter_csv_rows(blocks, path, delimiter)
    rows = strip_trailing_blanks(rows, lambda row: len(row[1]) < 2 and not b"".join(row[1]).strip())
    return _select_pairs(rows, path, languages, is_tsv=False)


def _iter_csv_rows(blocks: Iterable[bytes], path: FilePath, delimiter: str) -> Iterator[list[Row]]:
    """Yield the rows that each block completes."""
    line_count = 0

    def iter_lines() -> Iterator[str]:
        nonlocal line_count
        for block in blocks:
            # The csv module would end a row at a lone CR. No block has a NUL.
            text = block.decode().replace("\r", "\0")
            if not line_count and (declared := DECLARED_DELIMITER.match(text)):
                text = text[declared.end() - 1 :]
            line_count += text.count("\n")
            yield from (line + "\n" for line in text.split("\n")[:-1])

    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_CHARACTERS))
    reader = csv.reader(iter_lines(), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows: list[Row] = []
    line = 1
    try:
        for cells in reader:
            if reader.line_num == line and "\0" not in "".join(cells):
                rows.append((line, list(map(str.encode, cells))))
            else:
                rows.append((line, [encode_cell(cell.replace("\0", "\r")) for cell in cells]))
            line = reader.line_num + 1
            if reader.line_num == line_count or len(rows) == PAIRS_PER_BLOCK:
                yield rows
                rows = []
    except csv.Error as error:
        cause = f"not valid CSV ({error}); a quoted cell ends in a quote, and doubles those inside"
        raise FormatError.at(path, line, cause) from None


class Confidence(IntEnum):
    """The confidence that a row is a header."""

    NONE = 0
    POSSIBLE = 1  # Codes that are also words: it,ja
    LIKELY = 2  # One unmistakable name: en,it or Español,Náhuatl
    CERTAIN = 3  # Two of them, or the two requested languages: en,es or source,target


def score_header(names: Sequence[str], values: Sequence[str], languages: Languages) -> Confidence:
    """Return the confidence that the row `names` is a header. `values` is an adjacent row."""
    known = {name: parsed for name in names if (parsed := parse_column_name(name)).is_known}
    if len(names) > 2 and any(a == b and a in known for a, b in zip(names, values, strict=False)):
        return Confidence.NONE  # A data column that holds each pair's language.
    clear = {parsed for name, parsed in known.items() if not _AMBIGUOUS_CODE.search(name)}
    matches = [
        find_matching_columns(names, name, side) for side, name in enumerate(languages or ())
    ]
    if len(clear) > 1 or (matches and all(matches)):
        return Confidence.CERTAIN
    if len(set(known.values())) > 1 and not all(name.endswith(".") for name in known):
        return Confidence.LIKELY if clear else Confidence.POSSIBLE
    texts = [name for name in names if not is_metadata(name)]
    if len(texts) != 2 or not all(map(_NAME.fullmatch, texts)):
        return Confidence.NONE
    if names[0].lower() in ("", "id") and values and values[0].isdigit():
        return Confidence.LIKELY
    first, second = sorted(texts, key=lambda name: name not in known)
    if not parse_column_name(first).language or second in known:
        return Confidence.NONE
    if not _CODE.fullmatch(first.split()[0].lower()):
        is_same_case = first[0].islower() == second[0].islower()  # Arabic,árabe is a pair.
        return Confidence.LIKELY if clear and is_same_case else Confidence.NONE
    if not all(map(_CODE.fullmatch, texts)):
        return Confidence.NONE
    return Confidence.LIKELY if clear and len(second) > 2 else Confidence.POSSIBLE


def strip_title(block: bytes, path: FilePath, languages: Languages = None) -> bytes:
    """Return a file's first `block` with the lines above its header emptied, which preserves line
    numbers. Raises FormatError if one of those lines may be a pair."""
    lines = [line.decode() for line in block.split(b"\n", _MAX_TITLE_LINES)[:-1]]
    declared = DECLARED_DELIMITER.match(lines[0] + "\n") if lines else None
    delimiters = ["\t" if "\t" in line else detect_csv_delimiter(line) or "," for line in lines]
    delimiters = [declared[1]] * len(lines) if declared else delimiters
    rows = list(map(_split_cells, lines, delimiters))
    filled = [index for index, row in enumerate(rows) if any(row) and index >= bool(declared)]
    names = [name for name in languages or () if not name.isdigit()]
    scores = {}
    for index in filled:
        others = [other for other in filled if rows[other] != rows[index]]
        adjacent = next((other for other in others if other > index), max(others, default=None))
        scores[index] = score_header(rows[index], [] if adjacent is None else rows[adjacent], names)
    first_row = header = max(scores, key=scores.__getitem__, default=0)
    while scores.get(header + 1) == Confidence.CERTAIN:  # As `source,target` above `en,es`.
        header += 1
    if not filled or header == filled[0]:
        return block
    counts = [sum(map(bool, _split_cells(line, delimiters[header]))) for line in lines]
    multi_cell = [index for index in range(first_row) if counts[index] > 1]
    may_be_pair = delimiters[header] == "\t" and counts[header] == 2
    may_be_pair &= bool(languages) or not infer_sides(rows[header])
    if scores[header] < (Confidence.CERTAIN if multi_cell else Confidence.POSSIBLE + may_be_pair):
        return block
    for index in multi_cell:
        is_label = rows[index][0].startswith("#") or rows[index][0].endswith(":")
        if counts[index] == counts[header] and not is_label and all(counts[index:header]):
            cause = f"a header, but line {index + 1} above it looks like a pair; delete one of them"
            raise FormatError.at(path, header + 1, cause)
    report = log.warning if multi_cell else log.info
    report("%s: skipping the title above the header in line %d", format_path(path), header + 1)
    prefix = declared[0].encode() if declared else b"\n"
    return prefix + b"\n" * (header - 1) + block.split(b"\n", header)[-1]


def _split_cells(line: str, delimiter: str) -> list[str]:
    text = line[:_MAX_HEADER_CHARACTERS].replace("\r", " ")
    cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def parse_bar_pairs(blocks: Iterable[bytes], path: FilePath) -> Iterator[list[Pair]]:
    for lines in enumerate_block_lines(blocks):
        yield [_split_at_bars(line, path, line_number) for line_number, line in lines]


def _split_at_bars(line: bytes, path: FilePath, line_number: int) -> Pair:
    sides = BARS.split(line)
    if (count := _count_cells(sides)) == 2:
        return sides[0], sides[1]
    if not line.strip(b" \t"):
        return b"", b""
    cause = "no separator" if count == 1 else f"{count - 1} separators"
    cause += f" in {format_excerpt(line.decode())}; {_FORMAT_HINT}"
    raise FormatError.at(path, line_number, cause)


def _select_pairs(
    batches: Iterator[list[Row]], path: FilePath, languages: Languages, is_tsv: bool
) -> Iterator[list[Pair]]:
    """Yield the pairs of each batch of rows. A blank row below the header is an empty pair, and a
    repeated header, as in concatenated files, is skipped."""
    rows: list[Row] = []
    while (start := next((n for n, row in enumerate(rows) if not _is_blank(row[1])), None)) is None:
        if (batch := next(batches, None)) is None:
            return
        rows += batch
    line, first = rows[start]
    names = [cell.decode().strip() for cell in first[: _count_cells(first)]]
    below = (cells for _, cells in rows[start:] if cells != first and any(cells))
    values = [cell.decode().strip() for cell in next(below, [])]
    sides, has_header = _detect_layout(names, values, path, line, languages, is_tsv)
    (source, target), width, header = sides, len(names), first if has_header else None
    swapped = first.copy()
    swapped[source], swapped[target] = first[target], first[source]
    for batch in chain([rows[start + 1 :] if has_header else rows], batches):
        if header and (line := next((line for line, cells in batch if cells == swapped), 0)):
            cause = "a second header, with its columns in another order"
            raise FormatError.at(path, line, cause)
        yield [
            (cells[source], cells[target])
            if len(cells) == width
            else _select_ragged_pair((line, cells), sides, width, path, is_tsv)
            for line, cells in batch
            if cells != header
        ]


def _detect_layout(
    names: list[str], values: list[str], path: FilePath, line: int, languages: Languages, tsv: bool
) -> tuple[Sequence[int], bool]:
    """Return the columns of the two sides, and whether the first row, `names`, is a header."""
    confidence = score_header(names, values, languages)
    named = [name for name in names if name in (languages or ())]
    if languages and all(map(str.isdecimal, languages)) and len(named) < 2:
        numbers = [str(number + 1) for number in range(len(names))]
        return find_requested_sides(numbers, languages, path), confidence >= Confidence.LIKELY
    # Two columns of TSV need no header, so there a header must be likely.
    is_plain_tsv = tsv and len(names) == 2
    is_named = any(confidence or len(name) > 3 for name in named)
    if is_named or confidence >= (Confidence.LIKELY if is_plain_tsv else Confidence.POSSIBLE):
        return choose_sides(names, values, languages, path), True
    if not is_plain_tsv:
        cause = f"{len(names)} columns, and no header that names two languages; {_FORMAT_HINT}. "
        hint = " with the names of two columns or, if there is no header, their numbers"
    elif languages or not confidence or not infer_sides(names):
        return (0, 1), False
    else:
        cause, hint = "an ambiguous row. ", f" {' '.join(names)} for a header, or 1 2 for a pair"
    raise FormatError.at(path, line, cause, "Give ", LANGUAGES_SETTING, hint)


def _is_blank(cells: list[bytes]) -> bool:
    return not b"".join(cells).strip(b" \t")


def _select_ragged_pair(
    row: Row, sides: Sequence[int], width: int, path: FilePath, tsv: bool
) -> Pair:
    """Return the pair in a `row` that lacks cells after `sides`, or has extra blank ones."""
    line, cells = row
    if max(sides) < len(cells) and _count_cells(cells) <= width:
        return cells[sides[0]], cells[sides[1]]
    if _is_blank(cells):
        return b"", b""
    excerpt = format_excerpt((b"\t" if tsv else b",").join(cells).decode())
    hint = _FORMAT_HINT if tsv and width == 2 else "a cell with a separator needs quotes"
    cause = "no separator" if len(cells) == 1 else f"{_count_cells(cells)} columns, not {width},"
    raise FormatError.at(path, line, f"{cause} in {excerpt}; {hint}")
