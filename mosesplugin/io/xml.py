"""Parsing XML safely: no declared entity is expanded, and no DTD or other file is opened."""

import html.entities
import re
from collections.abc import Iterable, Iterator
from xml.parsers import expat

from mosesplugin.io.reading import FilePath
from mosesplugin.runtime.errors import FormatError, Setting, format_path
from mosesplugin.runtime.progress import log

_MAX_DEPTH = 100

# Tools write these though XML forbids them, and each has one reading. The recovery mode of libxml2
# is no substitute: it drops such characters, and after them valid references too.
_BAD_NUMBER = rb"#(?:x0*(?:1?[\dA-F]|D[89A-F][\dA-F]{2})|0*(?:[12]?\d|3[01]|5[5-7]\d{3}));"
_AMPERSAND = re.compile(
    rb"&(?:(%s(?:&%s)*)|(?!(?:#\w+|lt|gt|amp|quot|apos);)(\w+;)?)" % (_BAD_NUMBER, _BAD_NUMBER),
    re.I,
)
_CDATA = re.compile(rb"(<!\[CDATA\[.*?\]\]>)", re.DOTALL)
# Word writes its non-breaking hyphen as U+001E, and its optional hyphen as U+001F.
_CONTROLS = bytes.maketrans(bytes({*range(1, 30)} - {9, 10, 13}) + b"\x1e", b" " * 26 + b"-")


class MalformedXmlError(FormatError):
    """A document is not well-formed, beyond the characters that `XmlReader` repairs."""


class XmlReader:
    """A SAX-style reader. A subclass handles one format's elements, named without their prefix."""

    def __init__(self, path: FilePath) -> None:
        self.path = path
        self.ancestors: list[str] = []  # The names of the open elements.
        self._parser = expat.ParserCreate("utf-8")
        self._parser.specified_attributes = True  # A long default would be copied to every element.
        self._parser.buffer_text = True
        self._parser.StartElementHandler = self._start_element
        self._parser.EndElementHandler = self._finish_element
        self._parser.CharacterDataHandler = self.handle_text
        self._parser.EntityDeclHandler = self._reject_entity
        self._parser.SkippedEntityHandler = self._reject_entity

    def handle_start(self, name: str, attributes: dict[str, str]) -> None:
        raise NotImplementedError

    def handle_end(self, name: str) -> None:
        """Called at the end of each element."""

    def handle_text(self, text: str) -> None:
        """Called with the text between two tags, possibly in several chunks."""

    def parse(self, chunks: Iterable[str]) -> None:
        is_repaired = False
        try:
            for chunk in _split_after_tags(chunks):
                parts = _CDATA.split(chunk) if b"<![" in chunk else [chunk]
                parts[::2] = [_AMPERSAND.sub(_repair_reference, part) for part in parts[::2]]
                repaired = b"".join(parts).translate(_CONTROLS, b"\x1f")
                self._parser.Parse(repaired, False)
                is_repaired |= repaired != chunk
            self._parser.Parse(b"", True)
        except expat.ExpatError as error:
            cause = f"not well-formed XML: {expat.ErrorString(error.code)}"
            raise MalformedXmlError.at(self.path, error.lineno, cause) from None
        if is_repaired:
            message = "%s: repaired control characters, '&' or HTML entities, which XML forbids"
            log.warning(message, format_path(self.path))

    @property
    def line_number(self) -> int:
        return self._parser.CurrentLineNumber

    def create_error(self, cause: str, *more: str | Setting) -> FormatError:
        return FormatError.at(self.path, self.line_number, cause, *more)

    def _start_element(self, name: str, attributes: dict[str, str]) -> None:
        if len(self.ancestors) >= _MAX_DEPTH:
            raise self.create_error(f"elements nested more than {_MAX_DEPTH} deep")
        if ":" in name:
            name = name.rpartition(":")[2]
        self.handle_start(name, attributes)
        self.ancestors.append(name)

    def _finish_element(self, _: str) -> None:
        self.handle_end(self.ancestors.pop())

    def _reject_entity(self, name: str, *_: object) -> None:
        raise self.create_error(f"the entity {name!r}: only the entities of XML and HTML are read")


def _split_after_tags(chunks: Iterable[str]) -> Iterator[bytes]:
    """Yield UTF-8 chunks that split no reference and no CDATA section."""
    pending = b""
    for chunk in chunks:
        pending += chunk.encode()
        cdata = pending.rfind(b"<![CDATA[")
        end = cdata if cdata >= 0 and pending.find(b"]]>", cdata) < 0 else pending.rfind(b">") + 1
        yield pending[:end]
        pending = pending[end:]
    yield pending


def _repair_reference(match: re.Match[bytes]) -> bytes:
    """Return valid XML for a bare `&`, an HTML entity, or a reference to a control character or to
    the two halves of a surrogate pair. Anything else is returned unchanged."""
    if not match[1]:
        text = html.entities.html5.get(match[2].decode()) if match[2] else "&"
        return html.escape(text).encode() if text else match[0]
    numbers = re.findall(rb"#(x?)(\w+)", match[1].lower())
    text = "".join(chr(int(digits, 16 if is_hex else 10) or 32) for is_hex, digits in numbers)
    if not re.search("[^\t\n\r!-\ud7ff\ue000-\uffff]", text):
        return match[0]
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace").encode()
