"""Reading a file that holds both sides. Its format is detected from its content, not its name."""

import io
from collections.abc import Iterator
from itertools import chain

from mosesplugin.formats.bitext import delimited, records
from mosesplugin.formats.bitext.cells import Pair
from mosesplugin.formats.bitext.delimited import BARS, strip_title
from mosesplugin.formats.bitext.translation_memory import TmxReader, XliffReader
from mosesplugin.formats.bitext.xces import parse_xces_pairs
from mosesplugin.formats.languages import Languages
from mosesplugin.io import reading
from mosesplugin.io.reading import FilePath
from mosesplugin.runtime.errors import SettingsError

_XML_READERS = {"TMX": TmxReader, "XLIFF": XliffReader}


def read_pairs(
    path: FilePath, encoding: str | None, languages: Languages, eager: bool = False
) -> Iterator[list[Pair]]:
    """Yield the pairs of `path` in batches: with `eager`, each as soon as its line arrives."""
    if languages and (isinstance(languages, str) or len(languages) != 2):
        raise SettingsError(f"languages must be a source and a target, not {languages!r}")
    chunks = reading.read_bytes(path, eager)
    first = next(chunks, b"")
    if first.startswith(reading.PARQUET_MAGIC):
        return records.parse_parquet_pairs(chain([first], chunks), path, encoding, languages)
    start, rest = reading.decode_chunks(chain([first], chunks), path, encoding)
    xml_format = reading.detect_xml_format(start)
    if xml_format == "XCES":
        return parse_xces_pairs(chain([start.lstrip()], rest), path, encoding, languages)
    if reader := _XML_READERS.get(xml_format or ""):
        return reader(path).read_pairs(chain([start.lstrip()], rest), languages)
    reading.reject_xml(start, path)
    if reading.is_json_array(start):
        return records.parse_json_array_pairs(chain([start], rest), path, languages)
    blocks = reading.split_line_blocks(chain([start], rest), path)
    return _parse_line_pairs(blocks, path, languages, eager and reading.is_input_stream(path))


def _parse_line_pairs(
    blocks: Iterator[bytes], path: FilePath, languages: Languages, is_live: bool
) -> Iterator[list[Pair]]:
    """Yield the pairs of `blocks`, in the format of the first line that is not blank or a title."""
    blank_count = 0
    for block in blocks:
        if block.strip(b" \t\n"):
            break
        blank_count += block.count(b"\n")
        yield [(b"", b"")] * block.count(b"\n")
    else:
        return
    # The parser gets the blank lines again, so that its errors have the right line numbers.
    block = b"\n" * blank_count + block
    if not records.is_json_record(line := _get_first_line(block)) and not BARS.search(line):
        block = strip_title(block, path, languages)
    batches = _dispatch(_get_first_line(block), chain([block], blocks), path, languages, is_live)
    for pairs in batches:
        repeated = next((n for n, pair in enumerate(pairs[:blank_count]) if any(pair)), blank_count)
        yield pairs[repeated:]
        if pairs:
            break
    yield from batches


def _get_first_line(block: bytes) -> bytes:
    return next(line[:-1] for line in io.BytesIO(block) if line.strip(b" \t\n"))


def _dispatch(
    line: bytes, blocks: Iterator[bytes], path: FilePath, languages: Languages, is_live: bool
) -> Iterator[list[Pair]]:
    """Return the pairs of `blocks`, from the parser for the format of their first `line`."""
    if records.is_json_record(line):
        return records.parse_json_lines_pairs(blocks, path, languages)
    opens_quoted_cell = line.startswith(b'"') and line.count(b'"') % 2
    if (b"\t" in line or opens_quoted_cell) and line != b"sep=\t" and not BARS.search(line):
        return delimited.parse_tsv_pairs(blocks, path, languages, is_live)
    if b"|||" not in line and (delimiter := delimited.detect_csv_delimiter(line.decode())):
        return delimited.parse_csv_pairs(blocks, path, languages, delimiter)
    return delimited.parse_bar_pairs(blocks, path)
