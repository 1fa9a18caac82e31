"""Reading a dictionary, whose format is detected from its content.

Most have a column for each language: TSV, CSV, or lines such as `cat @ gato`. EDICT and EDICT2 have
lines of `word [reading] /gloss/gloss/`, and CC-CEDICT has the traditional and the simplified form
before the reading.
"""

import codecs
import csv
import io
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import combinations, product
from typing import Any

from mosesplugin.formats.bitext.delimited import (
    DECLARED_DELIMITER,
    Confidence,
    score_header,
    strip_title,
)
from mosesplugin.formats.dictionary.freedict import Entry, split_alternatives, strip_notes
from mosesplugin.formats.languages import infer_sides, parse_column_name
from mosesplugin.io.reading import FilePath, decode_resource, is_json, read_bytes, split_tokens
from mosesplugin.runtime.errors import FormatError, InputError, format_path
from mosesplugin.runtime.progress import log

# How well two columns match the corpus, in either order.
ColumnScore = Callable[[list[str], list[str]], int]

_IDENTIFIER = re.compile(r"[^\s\d]{0,9}\d\S*")
_LANGUAGE_WORD = re.compile(r"[ _]?language\b", re.IGNORECASE)
_SAMPLE_ROWS = 5000
_MAX_COLUMNS = 30

# Spreadsheets evaluate a cell with such a prefix, so it is written with a leading apostrophe.
FORMULA_STARTS = tuple("=+-@＝＋－＠")

# The first of the delimiters that occur in the most lines is used. ` @ ` is hunalign's, and ` :: `
# is that of Ding and of Wiktionary's exports.
_DELIMITERS = "\t/ ::/ @ / ||| / <> /;/,/ | / = / - / – / -> / => / → /: ".split("/")  # noqa: SIM905
_COMMENT = re.compile(r"^#(?: \S+[ \t].*)?$", re.MULTILINE)
# Grammar, usage and pronunciation, as in `Katze {f} [zool.] /ˈkat͡sə/`.
_LABEL = re.compile(r" (?:\{[^{}]*\}|\[[^\[\]]*\]|/[^/ ][^/]*/(?![^ ,])|SEE: .*)")

_EDICT_LINE = re.compile(r"^([^\s#][^\[/\t\n]*?) (?:\[([^\]\n]*)\] ?)?/(.*)/[ \t]*$", re.MULTILINE)
_EDICT_NO_TRANSLATION = re.compile(
    r"/(?:EntL\d|CL:|see |also (?:written|pr\.) |\w* ?variant of |abbr\. for |Taiwan pr\. )[^/\n]*"
)
_EDICT_FIELD = re.compile(r"\{[^{}\n]*\}")
_EDICT_SEPARATOR = re.compile(r"/ *(?:to (?=[^/]))?")
_USUALLY_KANA = "(uk)"

_DETECTION_BYTES = 1 << 16
_EXPECTED = (
    "expected two columns with a tab, semicolon, comma, space, ' @ ' or ' :: ' between them, or "
    "dictd, EDICT or CC-CEDICT"
)


def _choose_columns(
    rows: Sequence[list[str]], path: FilePath, score: ColumnScore | None
) -> tuple[Sequence[int], bool]:
    """Return the two columns of the languages, and whether the first row is a header.

    A header's two languages, or its source and target, decide. Otherwise numbers and identifiers
    are skipped, and the two other columns with the best `score` are used, or the first two.
    """
    names = [_LANGUAGE_WORD.sub("", name) or name for name in rows[0]]
    values = rows[1] if len(rows) > 1 else ()
    confidence = score_header(names, values, None)
    has_header = confidence >= (Confidence.POSSIBLE if len(names) > 2 else Confidence.LIKELY)
    if has_header and (sides := infer_sides(names, values)):
        return sides, True
    known = [index for index, name in enumerate(names) if parse_column_name(name).is_known]
    sample = rows[has_header :: len(rows) // _SAMPLE_ROWS + 1]
    width = min(max(map(len, rows)), _MAX_COLUMNS)
    columns = [[row[n] if n < len(row) else "" for row in sample] for n in range(width)]
    texts = [index for index, column in enumerate(columns) if _is_text_column(column)]
    if has_header and len(named := [index for index in texts if index in known]) > 1:
        texts = named
    if len(texts) < 2:
        return (0, 1), has_header
    pairs = list(combinations(texts, 2))
    scores = [score(columns[a], columns[b]) if score and len(pairs) > 1 else 0 for a, b in pairs]
    best = pairs[scores.index(max(scores))]
    if has_header and scores.count(max(scores)) > 1:
        raise FormatError(
            f"{format_path(path)} has the columns {', '.join(rows[0])}, and the text does not "
            "show which two are meant; name them source and target, or delete the others"
        )
    return best, has_header


def _is_text_column(column: list[str]) -> bool:
    filled = list(filter(None, column))
    return 2 * sum(map(bool, map(_IDENTIFIER.fullmatch, filled))) < len(filled)


def _parse_columns(text: str, path: FilePath, score: ColumnScore | None = None) -> list[Entry]:
    """Return the entries of `text`. A cell such as `box, chest` also counts as each of its
    parts."""
    with suppress(InputError):  # An entry such as `de,en` below other entries is no header.
        text = strip_title(text.encode(), path).decode()
    rows = _parse_rows(text, path)
    filled = [cells for _, cells in rows if sum(map(bool, cells)) > 1]
    if not filled:
        return []
    columns, has_header = _choose_columns(filled, path, score)
    entries: list[Entry] = []
    incomplete = []
    for line, cells in rows:
        left, right = (cells[column] if column < len(cells) else "" for column in columns)
        if not (left and right):
            incomplete.append(line)
        elif not (has_header and cells is filled[0]):
            # Ding's `a | b :: c | d` is two entries.
            is_list = " | " in left and left.count(" | ") == right.count(" | ")
            lefts, rights = (cell.split(" | ") if is_list else [cell] for cell in (left, right))
            for a, b in zip(lefts, rights, strict=True):
                entries += product(_expand_cell(a), _expand_cell(b))
    if incomplete and entries:
        message = "%s: skipped %d rows that lack one of the two columns, the first at line %d"
        log.warning(message, format_path(path), len(incomplete), incomplete[0])
    return entries


def _expand_cell(cell: str) -> list[str]:
    if cell.isalpha():
        return [cell]
    cell = _LABEL.sub("", cell)
    return list(dict.fromkeys([strip_notes(cell).strip() or cell, *split_alternatives(cell)]))


def _parse_rows(text: str, path: FilePath) -> list[tuple[int, list[str]]]:
    """Return the line number and the cells of each non-empty row."""
    if declared := DECLARED_DELIMITER.match(text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        text = _COMMENT.sub("", text)
        quoted = r'"[^"\n]*"' if "\t" in text else r'(?<![^,;\n])"[^"]*"(?![^,;\n])'
        sample = re.findall(r".*\S.*", re.sub(quoted, "_", text[:20000].replace("\xa0", " ")))
        counts = {mark: sum(mark in line for line in sample) for mark in _DELIMITERS}
        delimiter = max(counts, key=counts.__getitem__)
        if 2 * counts[delimiter] <= len(sample) and not counts["\t"]:
            return _split_at_spaces(text, path)
        if len(delimiter) > 1:
            text, delimiter = text.replace("\xa0", " ").replace(delimiter, "\t"), "\t"
    # In TSV that no spreadsheet wrote, a quotation mark is text, and no cell has several lines.
    for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONE):
        dialect: dict[str, Any] = {"delimiter": delimiter, "quoting": quoting, "strict": True}
        reader = csv.reader(io.StringIO(text.replace("\r", " ")), skipinitialspace=True, **dialect)
        try:
            rows = [(reader.line_num, row) for row in reader]
        except csv.Error as error:
            if delimiter != "\t" or quoting == csv.QUOTE_NONE:
                raise FormatError.at(path, reader.line_num, f"not CSV ({error})") from None
        else:
            if delimiter != "\t" or not any("\t" in cell for _, row in rows for cell in row):
                break
    cleaned = ((line, list(map(_clean_cell, row))) for line, row in rows)
    return [(line, cells) for line, cells in cleaned if any(cells)]


def _split_at_spaces(text: str, path: FilePath) -> list[tuple[int, list[str]]]:
    """Return the rows of a file with two tokens a line, as Moses' dictionaries have."""
    rows = [(number, split_tokens(line)) for number, line in enumerate(text.split("\n"), 1)]
    for number, tokens in rows:
        if len(tokens) > 2:
            cause = f"{len(tokens)} words and no delimiter; put a tab between the two columns"
            raise FormatError.at(path, number, cause)
    return [row for row in rows if row[1]]


def _clean_cell(cell: str) -> str:
    protected = cell.startswith("'") and cell[1:].lstrip().startswith(FORMULA_STARTS)
    return " ".join((cell[1:] if protected else cell).split())


def _is_edict(start: str) -> bool:
    """Return whether a file with the first characters `start` is EDICT or CC-CEDICT."""
    lines = [line for line in start.split("\n")[:200] if line.strip() and line[0] != "#"]
    return 2 * sum(map(bool, map(_EDICT_LINE.fullmatch, lines))) >= len(lines) > 0


def _parse_edict(text: str) -> list[Entry]:
    """Return the entries of `text`. A reading is a headword only if the word is marked as usually
    written in kana. Verbs lose their `to`."""
    text = strip_notes(_EDICT_FIELD.sub("", text.replace(_USUALLY_KANA, "\0")))
    entries: list[Entry] = []
    for forms, readings, body in _EDICT_LINE.findall(text):
        headwords = forms.replace(";", " ").split()
        if "\0" in body:
            headwords += filter(None, readings.split(";"))
            body = body.replace("\0", "")
        glosses = _EDICT_SEPARATOR.split(
            _EDICT_NO_TRANSLATION.sub("", f"/{body}").replace("; ", "/")
        )
        for headword in dict.fromkeys(headwords):
            entries += [(headword, gloss) for gloss in glosses if gloss]
    return entries


def read_dictionary_entries(
    path: FilePath, encoding: str | None = None, score: ColumnScore | None = None
) -> list[Entry]:
    """Return the entries of `path`. `score` selects two of more columns, if no header does."""
    chunks = list(read_bytes(path))
    if chunks and _is_euc_edict(chunks[0][:_DETECTION_BYTES]):
        encoding = "euc-jp"
    text = b"".join(decode_resource(chunks, path, encoding)).decode()
    if is_json(text):
        raise FormatError(f"{format_path(path)} is JSON; {_EXPECTED}")
    has_columns = not _is_edict(text[:_DETECTION_BYTES])
    if not (entries := _parse_columns(text, path, score) if has_columns else _parse_edict(text)):
        raise FormatError(f"{format_path(path)} has no dictionary entry; {_EXPECTED}")
    return entries


def _is_euc_edict(start: bytes) -> bool:
    """EDICT is published in EUC-JP."""
    try:
        return _is_edict(codecs.getincrementaldecoder("euc-jp")().decode(start).replace("\r", ""))
    except UnicodeError:
        return False
