"""CoNLL-U: forms, lemmas and tags. The other columns are ignored, and written empty."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from mosesplugin.corpus.text import Text
from mosesplugin.io.reading import FilePath, iter_block_lines
from mosesplugin.runtime.errors import FormatError, format_excerpt

_COLUMNS = 10
# A word, a multi-word token such as 3-4, or an empty node such as 0.1.
_ID = re.compile(r"(\d{1,4})(?:-(\d{1,4})|\.\d+)?|\d+")


class ConlluWord(NamedTuple):
    """A column with no value holds `_`."""

    form: str
    lemma: str
    universal_tag: str
    tag: str


class ConlluFile(NamedTuple):
    """All words of a file. `contractions` maps the index of a word that starts a multi-word
    token (`del`, for `de el`) to that token's form and its number of words."""

    words: list[ConlluWord]
    contractions: dict[int, tuple[str, int]]


def is_conllu(start: bytes) -> bool:
    """Return whether a file with the first bytes `start` is CoNLL-U."""
    lines = (line for line in start.split(b"\n") if line.strip() and not line.startswith(b"#"))
    columns = next(lines, b"").split(b"\t")
    return len(columns) > 3 and _ID.fullmatch(columns[0].decode(errors="replace")) is not None


def parse_conllu(blocks: Iterable[bytes], path: FilePath) -> ConlluFile:
    parsed = ConlluFile([], {})
    interned: dict[tuple[str, ...], ConlluWord] = {}
    for number, line in enumerate(iter_block_lines(blocks), 1):
        columns = line.split("\t")
        if len(columns) > _COLUMNS and not "".join(columns[_COLUMNS:]).strip():
            del columns[_COLUMNS:]
        if len(columns) == _COLUMNS and columns[0].isdecimal():
            key = tuple(columns[1:5])
            parsed.words.append(interned.get(key) or interned.setdefault(key, ConlluWord(*key)))
        elif line.strip() and not line.startswith("#"):
            numbers = _ID.fullmatch(columns[0])
            if len(columns) != _COLUMNS or not numbers:
                cause = "expected a word number and nine more columns, with tabs: "
                raise FormatError.at(path, number, cause, format_excerpt(line))
            if numbers[2] and (count := int(numbers[2]) - int(numbers[1]) + 1) > 1:
                parsed.contractions[len(parsed.words)] = columns[1], count
    return parsed


def format_conllu(columns: list[Text], misc: Text | None = None) -> Iterator[str]:
    """Yield the lines for four `columns` in the order of `ConlluWord`, and an optional MISC column.
    A sentence's id is its line number; the format cannot represent an empty sentence.
    """
    for sentence in range(len(columns[0])):
        rows = list(zip(*(column.words(sentence) for column in columns), strict=True))
        if not rows:
            continue
        notes = ["_"] * len(rows) if misc is None else misc.words(sentence)
        yield f"# sent_id = {sentence + 1}"
        yield f"# text = {' '.join(row[0] for row in rows)}"
        for number, (row, note) in enumerate(zip(rows, notes, strict=True), 1):
            yield "\t".join([str(number), *row, "_", "_", "_", "_", note])
        yield ""
