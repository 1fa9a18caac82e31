"""The translations of a test set: plain lines, tab-separated columns, or WMT's SGML and XML."""

import re
from collections import defaultdict
from dataclasses import dataclass
from html.parser import HTMLParser
from itertools import chain, zip_longest

from mosesplugin.corpus.text import Text
from mosesplugin.formats.factors import select_surface
from mosesplugin.io.reading import (
    FilePath,
    check_plain_text,
    decode_chunks,
    detect_xml_format,
    iter_block_lines,
    read_bytes,
    reject_xml,
    split_line_blocks,
    split_tokens,
)
from mosesplugin.runtime.errors import FormatError, format_path
from mosesplugin.runtime.progress import log

_Id = tuple[str, str]

# A word, or one character of a script from Thai on, many of which have no spaces.
_WORD = re.compile(r"[^\W\u0e00-\U0010ffff]+|\w")
_SPAN_MARK = re.compile(r"(?<!\S)\|(\d+)-(\d+)\|(?!\S)")


@dataclass(frozen=True, eq=False)
class SegmentedText(Text):
    """The output of `moses -t`, without its marks. `phrases` has for each line the slice of the
    source tokens and the text of each phrase."""

    phrases: list[list[tuple[slice, str]]]


def read_references(
    path: FilePath,
    encoding: str | None = None,
    role: str = "ref",
    segment_ids: list[_Id] | None = None,
) -> list[Text]:
    """Return a text for each translation. In WMT's XML, `role` is "ref", "hyp" or "src".

    Calls that share `segment_ids` put the same segments in one order: that of the first file.
    """
    start, rest = decode_chunks(read_bytes(path), path, encoding)
    data, name = b"".join(split_line_blocks(chain([start], rest), path)), format_path(path)
    if detect_xml_format(start) in ("SGML", "XML"):
        columns = _SegmentParser().read_columns(data.decode(), role, segment_ids)
        if not columns:
            raise FormatError(f"{name} is SGML or XML, but has no <seg> elements under <{role}>")
    else:
        reject_xml(start, path)
        check_plain_text(data, path)
        columns = _split_columns(list(iter_block_lines([data])), name)
    if len(columns) > 1 and role != "ref":
        raise FormatError(f"{name} has {len(columns)} tab-separated or XML texts; expected one")
    if len(columns) > 1:
        log.info("%s holds %d references", name, len(columns))
    return [_parse_column(column, path) for column in columns]


def _parse_column(lines: list[str], path: FilePath) -> Text:
    rows = [_SPAN_MARK.split(line) for line in lines]  # Phrase, first, last, phrase, …
    if any(split_tokens(row[-1]) for row in rows):
        return select_surface(Text.from_sentences(map(split_tokens, lines)), path)
    tokens = (split_tokens(" ".join(row[::3])) for row in rows)
    text = select_surface(Text.from_sentences(tokens), path)
    phrases = [
        [(slice(int(r[n + 1]), int(r[n + 2]) + 1), r[n].strip()) for n in range(0, len(r) - 1, 3)]
        for r in rows
    ]
    return SegmentedText(text.vocabulary, text.tokens, text.offsets, phrases)


def _split_columns(lines: list[str], name: str) -> list[list[str]]:
    """Return the translations in `lines`. Tabs separate them only if the fields share words."""
    rows = [[field for field in line.split("\t") if field.strip()] for line in lines]
    words = [[set(_WORD.findall(field.lower())) for field in row] for row in rows if len(row) > 1]
    if not words:
        return [lines]
    overlap = min(  # Dice's coefficient of the first field with the second or the last.
        sum(2 * len(row[0] & row[n]) for row in words)
        / sum(len(r[0]) + len(r[n]) + 1 for r in words)
        for n in (1, -1)
    )
    is_regular = len({line.count("\t") for line in lines if line.strip()}) == 1
    if overlap > (0.2 if is_regular else 0.4):
        return list(map(list, zip_longest(*rows, fillvalue="")))
    if is_regular and any(len(field) > 2 for row in words for field in row):
        raise FormatError(
            f"{name} has tab-separated columns that share few words, so they are not translations "
            "into one language; give each translation as its own file, as with 'cut -f2'"
        )
    return [lines]


class _SegmentParser(HTMLParser):
    """WMT's SGML has bare ampersands and unquoted attributes, which an XML parser rejects."""

    def read_columns(self, content: str, role: str, order: list[_Id] | None) -> list[list[str]]:
        self._document, self._author = "", ("", "")
        self._key: _Id | None = None
        self._texts = defaultdict[_Id, dict[_Id, str]](dict)
        self.feed(content)
        texts = [text for (tag, _), text in self._texts.items() if tag in (role, "")]
        keys = list(dict.fromkeys(key for text in self._texts.values() for key in text))
        if order is not None:
            keys = order[:] = order if set(order) == set(keys) else keys
        return [[text.get(key, "").replace("\n", " ") for key in keys] for text in texts]

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        values = defaultdict(str, {key: value or "" for key, value in attrs})
        if tag == "seg":
            self._key = self._document, values["id"] or str(len(self._texts[self._author]))
            while self._key in self._texts[self._author]:  # Another translator, with no name.
                self._author = self._author[0], self._author[1] + "+"
            self._texts[self._author][self._key] = ""
        elif self._key:
            self.handle_data(self.get_starttag_text() or "")
        elif tag in ("ref", "hyp", "src"):
            self._author = tag, values["translator"] + values["system"]
        elif tag in ("doc", "refset", "tstset"):
            self._document = values["docid"] + values["id"]
            if author := values["sysid"] + values["refid"]:
                self._author = "", author

    def handle_endtag(self, tag: str) -> None:
        if tag == "seg":
            self._key = None
        elif self._key:
            self.handle_data(f"</{tag}>")

    def handle_data(self, data: str) -> None:
        if self._key:
            self._texts[self._author][self._key] += data
