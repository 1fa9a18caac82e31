"""The one reader of text: a file, pipe or stdin becomes blocks of complete UTF-8 lines.

1. `read_bytes` decompresses. The compression is detected from the content, not the name.
2. `decode_chunks` decodes. A byte-order mark overrides the caller's encoding, and so does valid
   UTF-8. If the caller names none, XML may declare one.
3. `split_line_blocks` normalizes line ends. Only LF ends a line, and any CR before it is dropped,
   unless the file has no LF and uses CR.

Structured files are detected from their start and rejected, so that markup never becomes words.
"""

import codecs
import io
import os
import re
import stat
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any, Literal

from xopen import xopen

from mosesplugin.io.transaction import FilePath as FilePath
from mosesplugin.io.transaction import get_transaction
from mosesplugin.runtime.errors import (
    FileAccessError,
    FormatError,
    Setting,
    SettingsError,
    format_excerpt,
    format_path,
)
from mosesplugin.runtime.progress import log
from mosesplugin.runtime.registry import PluginFile, execute_plugin_file

BLOCK_BYTES = 1 << 22
MAX_LINE_CHARACTERS = 1 << 24
BYTE_ORDER_MARK = "\ufeff"
PARQUET_MAGIC = b"PAR1\x15"  # With the first byte of a page header: text may start with PAR1 too.

_MAX_EXPANSION, _MAX_UNCHECKED_BYTES = 500, 1 << 25
_HEAD_BYTES = 1 << 16  # Also the read-ahead on compressed data, so that expansion is seen early.
_MAGIC_BYTES = 10
_COMPRESSION_MAGIC: dict[Literal["gz", "bz2", "xz", "zst"], bytes] = {
    "gz": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "zst": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # pzstd writes a skippable frame first.
}

_EXTRACT_HINT = "get the text of both sides with 'mosesplugin prepare FILE -o SOURCE TARGET'"
_NON_TEXT_MAGIC = {
    rb"\x04\x22\x4d\x18": "compressed with LZ4; unpack it",
    rb"7z\xbc\xaf": "a 7-Zip archive; unpack it",
    rb"\x1f\x8b": "compressed twice; unpack it once",
    rb"PK\x03\x04": "a zip archive, such as .xlsx or .docx; unpack it, or save it as plain text",
    rb"\xd0\xcf\x11\xe0": "an Office document; save it as plain text",
    rb"\{\\rtf1": "rich text; save it as plain text",
    rb"%PDF-": "a PDF document; save it as plain text",
    rb"mmap lm ": "a binary KenLM model; give its ARPA file",
    PARQUET_MAGIC: f"Parquet, not plain text; {_EXTRACT_HINT}",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file itself with 'git lfs pull'",
    rb"ARROW1\0": "an Arrow file; save it as Parquet",
    rb"(?s)(?=.{0,256}\0).{257}ustar[ \0]": "a tar archive; unpack it",
}

# Longest first. A byte-order mark is decoded as a character, and dropped afterwards.
_UNICODE_ENCODINGS = "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8"
_MAX_DECLARATION_BYTES = 200
_DECLARED_ENCODING = re.compile(
    rb"""<\?xml [^>]{0,99}?encoding\s*=\s*["']((?!utf-?(?:16|32))[\w.-]+)""", re.IGNORECASE
)
_LEADING_MARKS = re.compile("^\ufeff+", re.MULTILINE)
_TOKEN = re.compile(r"[^ \t]+")

_XML_ROOT = re.compile(
    r"\s*+(?P<declared><\?xml\s[^>]*>\s*)?+(?><\?.*?\?>\s*|<!--.*?-->\s*)*+"
    r"<(?P<doctype>!DOCTYPE\s+)?(?:\w+:)?(?P<name>[\w.-]+)[\s>/]",
    re.DOTALL | re.IGNORECASE,
)
_CORPUS_ROOTS = {"tmx": "TMX", "xliff": "XLIFF"}
_CORPUS_ROOTS |= dict.fromkeys(["cesalign", "cesdoc", "cesana"], "XCES")
_WMT_ROOTS = "mteval", "srcset", "refset", "tstset"
# Tokenized text has a space after an opening quote.
_JSON_OBJECT = re.compile(r'\s*+\{\s*+"[^"\s][^"\n]*+"\s*+:\s*+["\d\[{ntf-]')
_JSON_ARRAY = re.compile(r'\s*+\[\s*+\{\s*+"[^"\n]*+"\s*+:')
_JSON_ARRAY_PREFIX = re.compile(r'\[\s*+(?:\{\s*+(?:"[^"\n]*+"?\s*+)?)?')
_CONLLU = re.compile(r"(?:#.*\n|\n)*+[01][-.\d]*(?=.*\t_[\t\n])(?:\t[^\t\n]+){9}\n")
_CSV_HEADER = re.compile(r'"?[a-z][\w-]*+"?([,;])(?:"?[a-z][\w-]*+"?\1?)++\n.*\1', re.IGNORECASE)
# The document tags of WMT, Europarl, WikiExtractor and OPUS.
_STRUCTURE_LINE = re.compile(
    r"\A<html[ >]|^<(?:doc|seg|s|chapter|speaker) (?:\w*id|url)=.*>$", re.MULTILINE | re.IGNORECASE
)
# Input for Moses may have tags with a `translation` attribute.
_TAG_LINE = re.compile(r"^<(?:html>|\w+ (?!translation=)[\w:]+=).*$(?<=>)", re.MULTILINE)


def read_blocks(
    path: FilePath, encoding: str | None = None, eager: bool = False
) -> Iterator[bytes]:
    """Yield `path` as blocks of complete lines. `-` is stdin, and the default `encoding` is UTF-8.

    With `eager`, a line from a pipe is yielded as soon as it has arrived.
    """
    return _decode_blocks(read_bytes(path, eager), path, encoding, "encoding")


def read_utf8(path: FilePath) -> Iterator[bytes]:
    """As `read_blocks`, for a file whose encoding no setting can name."""
    return _decode_blocks(read_bytes(path), path, None, None)


def read_resource(path: FilePath, encoding: str | None) -> list[bytes]:
    """Return the blocks of a file that does not come with the corpus, such as a dictionary."""
    return decode_resource(list(read_bytes(path)), path, encoding)


def decode_resource(chunks: Sequence[bytes], path: FilePath, encoding: str | None) -> list[bytes]:
    """Return `chunks` as blocks of lines, decoded as UTF-8 if valid and otherwise as `encoding`."""
    if encoding is not None:
        with suppress(FormatError):
            return list(_decode_blocks(iter(chunks), path, None, None))
    return list(_decode_blocks(iter(chunks), path, encoding, "resource_encoding"))


def read_lines(path: FilePath, encoding: str | None = None) -> Iterator[str]:
    """Yield the lines of `path` without their line ends."""
    return iter_block_lines(read_blocks(path, encoding))


def load_plugin(path: FilePath) -> None:
    """Run the Python file `path`, which registers methods, as `--plugin` does."""
    execute_plugin_file(PluginFile(str(Path(path).absolute()), b"".join(read_bytes(path))))


def read_batches(path: FilePath, encoding: str | None = None) -> Iterator[list[str]]:
    """Yield the lines of a pipe as they arrive, and those of a regular file all at once."""
    if is_pipe(path):
        yield from (list(iter_block_lines([block])) for block in read_blocks(path, encoding, True))
    elif lines := list(read_lines(path, encoding)):
        yield lines


def is_pipe(path: FilePath) -> bool:
    """As `is_input_stream`, but False for stdin that is redirected from a regular file."""
    with suppress(OSError, ValueError, AttributeError):
        if str(path) == "-":
            return not stat.S_ISREG(os.fstat(sys.stdin.fileno()).st_mode)
    return is_input_stream(path)


def iter_block_lines(blocks: Iterable[bytes]) -> Iterator[str]:
    for block in blocks:
        yield from block.decode().split("\n")[:-1]


def split_tokens(line: str) -> list[str]:
    """Split `line` as Moses does, at ASCII space and tab only."""
    return _TOKEN.findall(line)


def _decode_blocks(
    chunks: Iterator[bytes], path: FilePath, encoding: str | None, setting: str | None
) -> Iterator[bytes]:
    head, rest = decode_chunks(chunks, path, encoding, setting)
    reject_xml(head, path)
    yield from split_line_blocks(chain([head], rest), path, setting)


def is_input_stream(path: FilePath) -> bool:
    """Return whether `path` is stdin or a pipe, whose writer may await a reply to each line."""
    return str(path) == "-" or not Path(path).is_file()


def read_bytes(path: FilePath, eager: bool = False) -> Iterator[bytes]:
    """Yield the decompressed bytes of `path` in large chunks, or with `eager` as they arrive."""
    with open_byte_reader(path, eager) as read:
        yield from iter(read, b"")


@contextmanager
def open_byte_reader(path: FilePath, eager: bool) -> Iterator[Callable[[], bytes]]:
    """Yield a function that returns the next chunk of `read_bytes`, or b"" at the end."""
    get_transaction().record_input(path)
    with ExitStack() as stack:
        with _convert_read_errors(path):
            is_stdin = str(path) == "-"
            file = sys.stdin.buffer if is_stdin else stack.enter_context(Path(path).open("rb"))
            raw: Any = _PeekedStream(file)
            stream: Any = stack.enter_context(io.BufferedReader(raw))
            for name, magic in _COMPRESSION_MAGIC.items():
                if re.match(magic, raw.head):
                    raw.max_read_size = _HEAD_BYTES
                    stream = stack.enter_context(xopen(raw, "rb", threads=0, format=name))
        read, size = stream.read1 if eager and is_input_stream(path) else stream.read, 0

        def read_chunk() -> bytes:
            nonlocal size
            with _convert_read_errors(path):
                data: bytes = read(BLOCK_BYTES)
            size += len(data)
            check_expansion(path, raw.bytes_read, size)
            return data

        yield read_chunk


class _PeekedStream(io.RawIOBase):
    """A stream whose `head` can be inspected before it is read, although a pipe cannot seek."""

    def __init__(self, file: Any) -> None:
        self.head: bytes = file.read1(min(_HEAD_BYTES, BLOCK_BYTES))
        # Block for at most one line: the writer may be waiting for a reply.
        if len(self.head) < _MAGIC_BYTES and b"\n" not in self.head:
            self.head += file.readline(_MAGIC_BYTES)
        self._unread, self._file = io.BytesIO(self.head), file
        self.bytes_read, self.max_read_size = 0, BLOCK_BYTES

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = min(len(buffer), self.max_read_size)
        data = self._unread.read(size) or self._file.read1(size)
        buffer[: len(data)] = data
        self.bytes_read += len(data)
        return len(data)


@contextmanager
def _convert_read_errors(path: FilePath) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # The decompressors' exceptions have no common base class.
        prefix = f"cannot read {format_path(path)}"
        if isinstance(error, OSError) and error.strerror:
            raise FileAccessError(f"{prefix}: {error.strerror}") from None
        raise FormatError(f"{prefix}: damaged or cut short ({error})") from None


def check_expansion(path: FilePath, compressed_size: int, uncompressed_size: int) -> None:
    """Reject a decompression bomb."""
    if uncompressed_size > max(_MAX_UNCHECKED_BYTES, _MAX_EXPANSION * compressed_size):
        raise FormatError(
            f"{format_path(path)} unpacks to over {_MAX_EXPANSION} times its size; "
            "if that is intended, unpack it first"
        )


def decode_chunks(
    chunks: Iterator[bytes], path: FilePath, encoding: str | None, setting: str | None = "encoding"
) -> tuple[str, Iterator[str]]:
    """Return enough decoded text to detect the file's format, and the rest in arbitrary chunks.

    Errors suggest `setting`, the name of the setting that `encoding` came from.
    """
    head, texts = "", _iter_decoded(chunks, path, encoding, setting)
    for text in texts:
        head = (head + text).removeprefix(BYTE_ORDER_MARK)
        if not _needs_more_text(head):
            break
    return head, texts


def _iter_decoded(
    chunks: Iterator[bytes], path: FilePath, encoding: str | None, setting: str | None
) -> Iterator[str]:

    head, line_count = next(chunks, b""), 0
    while re.fullmatch(rb"<\?xml [^>]{0,%d}" % _MAX_DECLARATION_BYTES, head):
        if not (data := next(chunks, b"")):
            break
        head += data
    encoding = _choose_encoding(head, path, encoding)
    decoder = codecs.getincrementaldecoder(encoding)()
    may_be_utf8 = not codecs.lookup(encoding).name.startswith("utf-8")
    for data in chain([head], chunks, [b""]):
        if may_be_utf8 and not data.isascii():
            may_be_utf8 = False
            if _is_utf8(data, encoding):
                log.info("%s is UTF-8, so it is not read as %s", format_path(path), encoding)
                encoding, decoder = "utf-8", codecs.getincrementaldecoder("utf-8")()
        try:
            text = decoder.decode(data, final=not data)
        except UnicodeDecodeError as error:
            text = error.object[: error.start].decode(encoding, "replace")
            cause = f"byte 0x{error.object[error.start]:02x} is not valid {encoding}"
            line_number = line_count + (text.count("\n") or text.count("\r")) + 1
            raise FormatError.at(path, line_number, cause, *_format_hint(setting)) from None
        except UnicodeError as error:
            hint = _format_hint(setting)
            raise FormatError.at(path, line_count + 1, str(error), *hint) from None
        line_count += text.count("\n")
        yield text


def _format_hint(setting: str | None) -> tuple[str | Setting, ...]:
    if setting is None:
        return ("; save it as UTF-8",)
    examples = " (latin-1, cp1252, shift_jis, utf-16-le, …)"
    return "; name the file's encoding with ", Setting(setting), examples


def _choose_encoding(head: bytes, path: FilePath, requested: str | None) -> str:
    """Return the encoding of a file that starts with `head`. Reject known binary formats."""
    for magic, description in _NON_TEXT_MAGIC.items():
        if re.match(magic, head):
            raise FormatError(f"{format_path(path)} is {description}")
    for name in _UNICODE_ENCODINGS:
        is_wide_xml = not requested and name != "utf-8" and head.startswith("<".encode(name))
        if is_wide_xml or head.startswith(BYTE_ORDER_MARK.encode(name)):
            return name
    declared = _DECLARED_ENCODING.match(head)
    encoding = requested or (declared[1].decode() if declared else "utf-8")
    try:
        "".encode(encoding)
    except (LookupError, ValueError):
        raise SettingsError(f"unknown encoding {encoding!r}") from None
    return encoding


def _is_utf8(data: bytes, encoding: str) -> bool:
    """Return whether `data` is UTF-8 despite `encoding`, which applies to all of a job's files.
    Text in a code page is almost never valid UTF-8, but a few EUC-JP or GBK characters may be."""
    try:
        text = codecs.utf_8_decode(data)[0]
    except UnicodeDecodeError:
        return False
    is_multibyte = len(data.decode(encoding, "replace")) < len(data)
    is_ambiguous = len(data) - len(text) < 8 and "\xff" < max(text, default="") < "\u0800"
    return "\0" not in text and not text.isascii() and not (is_multibyte and is_ambiguous)


def split_line_blocks(
    chunks: Iterable[str], path: FilePath, setting: str | None = "encoding"
) -> Iterator[bytes]:
    """Yield the decoded `chunks` as UTF-8 blocks of complete lines that end in LF."""

    def check_block(block: bytes) -> bytes:
        if (index := block.find(b"\0")) >= 0:
            line_number = line_count + block.count(b"\n", 0, index) + 1
            cause = "a NUL byte, so this is UTF-16 or not text"
            raise FormatError.at(path, line_number, cause, *_format_hint(setting))
        return block

    pending, line_end, line_count = "", "", 0
    for chunk in chunks:
        pending += chunk
        if not line_end and "\n" in pending:
            line_end = "\n"
        elif not line_end and len(pending) > BLOCK_BYTES and "\r" in pending:
            line_end = "\r"
        stop = pending.rfind(line_end) + 1 if line_end else 0
        if (pending.find(line_end) if stop else len(pending)) > MAX_LINE_CHARACTERS:
            cause = f"longer than {MAX_LINE_CHARACTERS:,} characters"
            raise FormatError.at(path, line_count + 1, cause)
        if stop:
            block, pending = check_block(_normalize_lines(pending[:stop], line_end)), pending[stop:]
            line_count += block.count(b"\n")
            yield block
    if pending.removeprefix(BYTE_ORDER_MARK):
        line_end = line_end or "\r"
        yield check_block(_normalize_lines(pending.removesuffix(line_end) + line_end, line_end))


def _normalize_lines(lines: str, line_end: str) -> bytes:
    if line_end == "\r":
        lines = lines.replace("\r", "\n")
    if "\r" in lines and "\r\n" in (lines := lines.replace("\r\n", "\n")):
        lines = "\n".join([line.rstrip("\r") for line in lines.split("\n")])
    if BYTE_ORDER_MARK in lines:  # Files joined with cat have marks on later lines too.
        lines = _LEADING_MARKS.sub("", lines)
    return lines.encode()


def _needs_more_text(head: str) -> bool:
    """Return whether `head` is too short to detect its file's format."""
    if len(head) > _HEAD_BYTES:
        return False
    if head.startswith(("<?xml ", "<!--")):
        return _XML_ROOT.match(head) is None
    return "\n" not in head or _JSON_ARRAY_PREFIX.fullmatch(head) is not None


def detect_xml_format(head: str) -> str | None:
    """Return TMX, XLIFF, XCES, HTML, SGML, XML or None, for a file that starts with `head`."""
    root = _XML_ROOT.match(head)
    if root is None:
        return None
    name = root["name"].lower()
    if name in _WMT_ROOTS:
        return "SGML"
    if name not in _CORPUS_ROOTS and (root["declared"] or root["doctype"]):
        return "HTML" if name == "html" else "XML"
    return _CORPUS_ROOTS.get(name)


def is_json_array(head: str) -> bool:
    """Return whether a file that starts with `head` is one JSON array of objects."""
    return _JSON_ARRAY.match(head) is not None


def is_json(head: str) -> bool:
    """Return whether a file that starts with `head` is JSON or JSON Lines."""
    return _JSON_OBJECT.match(head) is not None or is_json_array(head)


def reject_xml(head: str, path: FilePath) -> None:
    if name := detect_xml_format(head):
        hint = _EXTRACT_HINT if name in _CORPUS_ROOTS.values() else "take its text out first"
        raise FormatError(f"{format_path(path)} is {name}, not plain text; {hint}")


def check_plain_text(block: bytes, path: FilePath) -> None:
    """Reject a file whose first `block` is not sentences, and warn about inline markup."""
    head, name = block[:_HEAD_BYTES].decode(errors="ignore"), format_path(path)
    if is_json(head):
        raise FormatError(f"{name} is JSON, not plain text; {_EXTRACT_HINT}")
    if _CONLLU.match(head):
        raise FormatError(f"{name} is CoNLL-U, not plain text; give one sentence a line")
    lines, header = head.split("\n")[:-1], _CSV_HEADER.match(head)
    if header and sum(header[1] in line for line in lines) > 0.9 * sum(map(bool, lines)):
        raise FormatError(f"{name} is CSV, not plain text; {_EXTRACT_HINT}")
    if tag := _STRUCTURE_LINE.search(head) or _TAG_LINE.search(head):
        line_number, excerpt = head.count("\n", 0, tag.start()) + 1, format_excerpt(tag[0])
        if tag.re is _STRUCTURE_LINE:
            cause = f"{excerpt} is markup, not a sentence; remove the tags from this file"
            raise FormatError.at(path, line_number, cause)
        log.warning("%s, line %d: the markup in %s is read as words", name, line_number, excerpt)
