"""Translation memories: TMX, and XLIFF 1.2 and 2.

A TMX unit is one sentence pair, or several if it repeats a language. An XLIFF segment is one pair,
and so is an unsegmented unit. Inline codes of the original document become a space or nothing.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, zip_longest

from mosesplugin.formats.bitext.cells import Pair, encode_cell, split_batches
from mosesplugin.formats.languages import Languages, choose_language_tags, is_variety, normalize_tag
from mosesplugin.io.reading import FilePath
from mosesplugin.io.xml import XmlReader
from mosesplugin.runtime.errors import FormatError, format_path
from mosesplugin.runtime.progress import log

# Marks a placeholder of unknown meaning in a segment. XML cannot contain this character.
_PLACEHOLDER = "\0"
_BETWEEN_WORDS = re.compile(r"(?<=[^\s\0(\[{'’\"“«¿¡/-])\0++(?=\w)")
_BREAK_TYPE = re.compile(r"(?:x-|xlf:)?(?:html-)?(?:[lpc]b|br|p|li|td|tab|nbsp|\w*-?break)", re.I)
_BREAK_CODE = re.compile(
    r"</?(?:\w+:)?(?:br|cr|hr|p|div|li|[uod]l|d[td]|t[dhr]|h[1-6]|tab|(?:line-?)?break)\b"
    r"|\\(?:[nrt]|par|line|tab|cell|page)\b|&(?:nbsp|#1[03]|#160|#xa0?);|\A\s+\Z",
    re.IGNORECASE,
)
# Character formatting, bookmarks and optional hyphens may occur inside a word.
_FORMAT_TYPE = re.compile(r"(?:x-)?(?:bold|italic|underlined?|font|fmt|bookmark|.*hyphen)", re.I)
_FORMAT_CODE = re.compile(
    r"</?(?:[abius]|em|strong|span|font|su[bp]|cf|wbr|[\w:]*(?:bookmark|hyphen)\w*)\b|&shy;|\\-",
    re.IGNORECASE,
)

# These elements hold the original document's formatting codes, not its text.
_TMX_CODES = frozenset({"bpt", "ept", "it", "ph", "ut"})
_TMX_PAIRED_CODES = "bpt", "ept", "it"

_XLIFF_UNITS = "trans-unit", "segment"
_XLIFF_TEXTS = "source", "seg-source", "target"
# These elements represent the original document's codes. In version 1.2 they may contain them.
_XLIFF_PLACEHOLDERS = "x", "ph"
_XLIFF_CODES = frozenset({*_XLIFF_PLACEHOLDERS, "bx", "ex", "bpt", "ept", "it", "sc", "ec"})
_UNSEGMENTED = None
# Tracked deletions: mtype="x-sdl-deleted" in Trados, mq:tctype="del" in memoQ.
_DELETION = re.compile(r"(?:.*[-:_])?del(?:ete|eted|etion)?", re.IGNORECASE)
# In these states a target that equals its source is a placeholder. Other text is a translation,
# because many editors do not update the state.
_INITIAL_STATES = "new", "initial", "needs-l10n", "needs-adaptation", "NotStarted"


def _convert_inline_code(code: str, code_type: str, is_paired: bool) -> str:
    """Return the replacement of an inline `code`: a space for a break, nothing for formatting, and
    otherwise `_PLACEHOLDER`, which may be a break, a variable or an image, and so separates words.
    """
    if _BREAK_TYPE.fullmatch(code_type) or _BREAK_CODE.search(code):
        return " "
    is_format = is_paired or _FORMAT_TYPE.fullmatch(code_type) or _FORMAT_CODE.search(code)
    return "" if is_format else _PLACEHOLDER


def _join_segment(fragments: Iterable[str]) -> bytes:
    text = "".join(fragments)
    if _PLACEHOLDER in text:
        text = _BETWEEN_WORDS.sub(" ", text).replace(_PLACEHOLDER, "")
    return encode_cell(text)


def _split_alternatives(pair: Pair) -> Iterator[Pair]:
    """Yield a pair for each alternative, in order. The side with fewer repeats its last one."""
    sources, targets = (side.split(b"\n") for side in pair)
    return zip_longest(sources, targets, fillvalue=min(sources, targets, key=len)[-1])


class _UnitReader(XmlReader):
    """Collects units as {language tag: segment}, with line feeds between alternative segments."""

    def __init__(self, path: FilePath) -> None:
        super().__init__(path)
        self.units: list[dict[str, bytes]] = []
        self.has_alternatives = False
        self._canonical_tags: dict[str, str] = {}

    def is_source(self, tag: str, other: str) -> bool:
        """Return whether the file declares `tag` as its source language, rather than `other`."""
        return False

    def read_pairs(self, chunks: Iterable[str], languages: Languages) -> Iterator[list[Pair]]:
        """Parse `chunks` and yield the two sides of each unit. A missing side is empty."""
        self.parse(chunks)
        if not self.units:
            return
        name, tags = format_path(self.path), [*{tag: 0 for unit in self.units for tag in unit}]
        if len(tags) == 1:
            count = f"{len(self.units)} source segments ({tags[0]})"
            raise FormatError(f"{name} has {count} but no translation")
        if len(tags) == 2 and not languages and self.is_source(tags[1], tags[0]):
            tags.reverse()
        source, target = choose_language_tags(tags, languages, self.path)
        for tag in source, target:
            if gaps := [number for number, unit in enumerate(self.units, 1) if not unit.get(tag)]:
                message = "%s: %d units have no %s, so that side is empty; the first is unit %d"
                log.warning(message, name, len(gaps), tag, gaps[0])
        for units in split_batches(self.units):
            pairs = [(unit.get(source, b""), unit.get(target, b"")) for unit in units]
            yield [*chain(*map(_split_alternatives, pairs))] if self.has_alternatives else pairs

    def _get_canonical_tag(self, tag: str) -> str:
        """Return the first form of `tag` in the file, such as en-US for EN-us and en_US."""
        if tag not in self._canonical_tags:
            self._canonical_tags[tag] = self._canonical_tags.setdefault(normalize_tag(tag), tag)
        return self._canonical_tags[tag]


class TmxReader(_UnitReader):
    """The source is the header's srclang, or else the first language."""

    def __init__(self, path: FilePath) -> None:
        super().__init__(path)
        self._language = self._source_language = self._code_type = ""
        self._fragments: list[str] = []
        self._code: list[str] = []

    def handle_start(self, name: str, attributes: dict[str, str]) -> None:
        if name == "header":
            self._source_language = attributes.get("srclang", "")
        elif name == "tu":
            self.units.append({})
        elif name == "tuv":
            language = attributes.get("xml:lang") or attributes.get("lang")
            if not language or "tu" not in self.ancestors:
                raise self.create_error("a <tuv> needs xml:lang and a <tu> around it")
            self._language, self._fragments = self._get_canonical_tag(language), []
        elif name in _TMX_CODES and self._is_in_text():
            self._code, self._code_type = [], attributes.get("type", "")

    def handle_end(self, name: str) -> None:
        if name == "tuv":
            unit, text = self.units[-1], _join_segment(self._fragments).rstrip(b" ")
            if not unit.get(self._language):
                unit[self._language] = text
            elif text and text not in unit[self._language].split(b"\n"):
                unit[self._language] += b"\n" + text
                self.has_alternatives = True
        elif name == "seg":
            self._fragments.append(" ")
        elif not self._is_in_text():
            return
        elif name in _TMX_CODES:
            code = "".join(self._code)
            self._fragments.append(
                _convert_inline_code(code, self._code_type, name in _TMX_PAIRED_CODES)
            )
        else:  # <hi>, or a tag of HTML or XLIFF that a tool has left in the segment.
            self._fragments.append(_convert_inline_code(f"<{name}>", "", is_paired=name != "x"))

    def handle_text(self, text: str) -> None:
        if "seg" in self.ancestors:
            (self._fragments if _TMX_CODES.isdisjoint(self.ancestors) else self._code).append(text)

    def is_source(self, tag: str, other: str) -> bool:
        declared, tag, other = map(normalize_tag, (self._source_language, tag, other))
        return declared != other and (is_variety(declared, tag) or is_variety(tag, declared))

    def _is_in_text(self) -> bool:
        return "seg" in self.ancestors and _TMX_CODES.isdisjoint(self.ancestors)


@dataclass
class _InlineElement:
    """An open element inside a source or a target, and its text so far."""

    attributes: dict[str, str]
    fragments: list[str] = field(default_factory=list)


class XliffReader(_UnitReader):
    """Suggestions (alt-trans, matches), notes and deleted text are skipped."""

    def __init__(self, path: FilePath) -> None:
        super().__init__(path)
        self._declared = self._languages = {"source": "", "target": ""}
        # For each text element of the current unit: its complete text, and its segments by id.
        self._texts: dict[str, dict[str | None, bytes]] = {}
        self._segments: dict[str | None, bytes] = {}
        self._inline: list[_InlineElement] = []
        self._original_codes: dict[str, str] = {}
        self._code_id = self._state = ""
        self._draft_segments: set[str | None] = set()

    def handle_start(self, name: str, attributes: dict[str, str]) -> None:
        if self._inline:
            self._inline.append(_InlineElement(attributes))
        elif name in _XLIFF_TEXTS and self.ancestors and self.ancestors[-1] in _XLIFF_UNITS:
            self._inline, self._segments = [_InlineElement(attributes)], {}
            self._state = attributes.get("state", self._state)
            if name in self._languages and "xml:lang" in attributes:
                self._languages[name] = self._languages[name] or attributes["xml:lang"]
        elif name in _XLIFF_UNITS:
            self._texts, self._languages = {}, dict(self._declared)
            self._state = attributes.get("state") or attributes.get("mq:status", "")
            self._draft_segments = set()
        elif (
            name == "seg" and attributes.get("conf", "Draft") == "Draft"
        ):  # A state specific to Trados.
            self._draft_segments.add(attributes.get("id"))
        elif name == "data":
            self._code_id = attributes.get("id", "")
            self._original_codes[self._code_id] = ""
        elif name == "xliff" or "source-language" in attributes:
            self._declared = {
                "source": attributes.get("srcLang") or attributes.get("source-language", ""),
                "target": attributes.get("trgLang") or attributes.get("target-language", ""),
            }

    def handle_end(self, name: str) -> None:
        if len(self._inline) > 1:
            element = self._inline.pop()
            self._inline[-1].fragments.append(self._convert_inline_element(name, element))
        elif self._inline:
            self._texts[name] = self._segments | {
                _UNSEGMENTED: _join_segment(self._inline.pop().fragments)
            }
        elif name in _XLIFF_UNITS:
            self._add_unit()

    def handle_text(self, text: str) -> None:
        if self._inline:
            self._inline[-1].fragments.append(text)
        elif self.ancestors[-1] == "data":
            self._original_codes[self._code_id] += text

    def _convert_inline_element(self, name: str, element: _InlineElement) -> str:
        attribute, text = element.attributes.get, "".join(element.fragments)
        code_type = attribute("ctype") or attribute("subType", "")
        if name == "cp":
            return self._decode_code_point(attribute("hex", ""))
        if name in _XLIFF_CODES:
            code = text or self._original_codes.get(attribute("dataRef", ""))
            code = code or attribute("equiv-text") or attribute("equiv") or attribute("disp", "")
            return _convert_inline_code(code, code_type, is_paired=name not in _XLIFF_PLACEHOLDERS)
        types = (value for key, value in element.attributes.items() if key.endswith("type"))
        if any(map(_DELETION.fullmatch, [name, *types])):
            return ""
        if attribute("mtype") == "seg":
            mid = attribute("mid", str(len(self._segments)))
            self._segments[mid] = _join_segment([text])
        code = self._original_codes.get(attribute("dataRefStart", ""), f"<{name}>")
        edge = _convert_inline_code(code, code_type, is_paired=True)
        return edge + text + edge

    def _decode_code_point(self, hexadecimal: str) -> str:
        """Return the character of a <cp>, or a space if it is unprintable, as most are."""
        try:
            character = chr(int(hexadecimal, 16))
        except (ValueError, OverflowError):
            raise self.create_error(
                "<cp> needs a character's number as its hex attribute"
            ) from None
        return character if character.isprintable() else " "

    def _add_unit(self) -> None:
        if "source" not in self._texts:
            raise self.create_error("a unit has no <source>")
        source_tag, target_tag = (
            self._get_canonical_tag(tag or side) for side, tag in self._languages.items()
        )
        if source_tag == target_tag:
            source_tag, target_tag = self._languages
        sources, targets = self._texts.get("seg-source", {}), self._texts.get("target", {})
        if len(sources) > 1 and len(targets) > 1 and targets.keys() <= sources.keys():
            del sources[_UNSEGMENTED]
        else:
            sources = {_UNSEGMENTED: self._texts["source"][_UNSEGMENTED]}
        for key, source in sources.items():
            target = targets.get(key, b"")
            is_initial = self._state in _INITIAL_STATES or key in self._draft_segments
            is_copy = is_initial and target.split() == source.split()
            self.units.append({source_tag: source})
            if target.strip() and not is_copy and self._state != "needs-translation":
                self.units[-1][target_tag] = target
