"""Sentence pairs in records with named fields: record n is pair n.

The formats are JSON Lines, with an object or a list of two strings on each line; a JSON array of
objects; and Parquet, which needs pyarrow.
"""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

from mosesplugin.formats.bitext.cells import (
    PAIRS_PER_BLOCK,
    Pair,
    encode_cell,
    enumerate_block_lines,
    split_batches,
    strip_trailing_blanks,
)
from mosesplugin.formats.languages import (
    Languages,
    choose_sides,
    find_matching_columns,
    parse_column_name,
)
from mosesplugin.io.reading import PARQUET_MAGIC, FilePath, check_expansion, is_input_stream
from mosesplugin.runtime.errors import (
    FileAccessError,
    FormatError,
    Setting,
    format_excerpt,
    format_path,
)
from mosesplugin.runtime.progress import log

# Hugging Face's translation data sets have this field, with a text for each language.
_TRANSLATION = "translation"

Fields = dict[str, Any]

_RECORD_START = re.compile(rb'\s*+(?:\{\s*+"[^"]++"\s*+:|\[\s*+"(?:[^"\\]|\\.)*+"\s*+,\s*+")')

# A string or binary type, or a list, map or dictionary of such.
_TEXT_TYPE = re.compile(
    r"(?:\w*list\w*<\w+: |dictionary<values=|map<[^,]*, )?(?:large_)?(?:string|binary).*"
)


class _JsonNumber(str):
    """A JSON number as written. It counts as text only in a field that otherwise holds text."""


def _select_pairs(
    batches: Iterable[Sequence[Any]], path: FilePath, languages: Languages, unit: str
) -> Iterator[list[Pair]]:
    """Yield the pairs of each batch. The first batch with any text determines the two fields.

    A record of None is an empty pair. `unit` is the noun for a record in messages.
    """
    names: Sequence[str] = ()
    get_fields = _get_fields
    number = gap_count = first_gap = 0
    for batch in batches:
        pairs = []
        if not names and any(map(_get_fields, batch)):
            get_fields = _get_translations if _has_translations(batch, languages) else _get_fields
            examples = _find_text_fields(list(map(get_fields, batch)))
            keys = list(examples)
            names = [keys[n] for n in choose_sides(keys, [*examples.values()], languages, path)]
        for fields in map(get_fields, batch):
            number += 1
            try:  # Not add_error_location, which would be slow for each record.
                if fields and (names[0] not in fields or names[1] not in fields):
                    gap_count, first_gap = gap_count + 1, first_gap or number
                    _check_renamed_fields(fields, names, languages)
                source, target = [_encode_field(fields, name) for name in names] or (b"", b"")
            except FormatError as error:
                raise FormatError(f"{format_path(path)}, {unit} {number}: ", *error.args) from None
            pairs.append((source, target))
        yield pairs
    if gap_count:
        message = "%s: %d records lack %s or %s, so that side is empty; the first is %s %d"
        log.warning(message, format_path(path), gap_count, *names, unit, first_gap)


def _get_fields(record: Any) -> Fields:
    """Return a record's fields, with nested ones named as in `source.text`."""
    if not isinstance(record, dict):
        return {str(number): value for number, value in enumerate(record or (), 1)}
    fields: Fields = {}
    for name, value in record.items():
        if isinstance(value, dict):
            fields |= {f"{name}.{inner}": text for inner, text in _get_fields(value).items()}
        elif value is not None or name != _TRANSLATION:
            fields[name] = value
    return fields


def _get_translations(record: Any) -> Fields:
    """Return the fields of the `translation` object of `record`, or else its top-level fields."""
    if not isinstance(record, dict) or not isinstance(texts := record.get(_TRANSLATION), dict):
        return _get_fields(record)
    languages, translations = texts.get("language"), texts.get(_TRANSLATION)
    if isinstance(languages, list) and isinstance(translations, list):
        return dict(zip(map(str, languages), translations, strict=False))
    return texts


def _has_translations(batch: Sequence[Any], languages: Languages) -> bool:
    """Return whether both sides are in `translation` objects, so other fields are metadata."""
    names = list({name: 0 for record in batch for name in _get_translations(record)})
    if languages:
        return all(find_matching_columns(names, name, side) for side, name in enumerate(languages))
    siblings = {name for record in batch[:100] for name in _get_fields(record)} - {*names, "id"}
    if sum(parse_column_name(name).is_known or len(name) <= 3 for name in names) > 1:
        return True
    return not any(
        parse_column_name(n).is_known for n in siblings if not n.startswith(_TRANSLATION)
    )


def _find_text_fields(records: list[Fields]) -> dict[str, str]:
    """Return the name of each field that holds text, with an example of its value."""
    examples: dict[str, str] = {}
    for fields in max(records, key=len), *records:  # A record with all fields shows their order.
        for name, value in fields.items():
            if not examples.get(name) and (value is None or _is_text(value)):
                examples[name] = value if isinstance(value, str) else " ".join(value or ())
    return examples


def _check_renamed_fields(fields: Fields, names: Sequence[str], languages: Languages) -> None:
    """Reject a record that lacks one of `names` but may hold it under another name."""
    missing = {parse_column_name(name): name for name in names if name not in fields}
    others = {name: parse_column_name(name) for name in fields if name not in (*names, "id")}
    for other, parsed in others.items():
        if parsed.is_known and parsed in missing:
            expected = format_excerpt(missing[parsed])
            raise FormatError(f"it has {format_excerpt(other)} instead of {expected}")
    is_other_language = languages and any(parsed.language for parsed in others.values())
    if fields.keys().isdisjoint(names) and not is_other_language:
        raise FormatError(f"it has neither {' nor '.join(map(format_excerpt, names))}")


def _is_text(value: Any) -> bool:
    return type(value) is str or (type(value) is list and all(type(x) is str for x in value))


def _encode_field(fields: Fields, name: str) -> bytes:
    """Return the field `name`, a string or a list of tokens, as one line of UTF-8."""
    if (value := fields.get(name)) is None:
        return b""
    if not isinstance(value, str):
        if not _is_text(value) or any(" " in token for token in value):
            raise FormatError(f"{format_excerpt(name)} is neither a string nor a list of tokens")
        value = " ".join(value)
    if "\0" in value:
        raise FormatError(f"{format_excerpt(name)} has a NUL character, so it is not text")
    try:
        return encode_cell(value)
    except UnicodeEncodeError:
        cause = f"{format_excerpt(name)} has half of a UTF-16 surrogate pair, or bytes that need "
        raise FormatError(cause, Setting("encoding")) from None


# Python writes a missing value as NaN.
_DECODER = json.JSONDecoder(
    parse_int=_JsonNumber, parse_float=_JsonNumber, parse_constant=lambda _: None, strict=False
)


def is_json_record(line: bytes) -> bool:
    """Return whether `line` starts JSON Lines. If it has a tab or `|||`, it must be valid JSON."""
    if not _RECORD_START.match(line):
        return False
    if b"|||" in line or b"\t" in line:
        try:
            json.loads(line)
        except (ValueError, RecursionError):
            return False
    return True


def parse_json_lines_pairs(
    blocks: Iterable[bytes], path: FilePath, languages: Languages
) -> Iterator[list[Pair]]:
    """Line n is pair n, so a blank line between records is an empty pair."""
    numbered = enumerate_block_lines(blocks)
    batches = ([_parse_record(line.decode(), path, n) for n, line in lines] for lines in numbered)
    records = strip_trailing_blanks(batches, lambda record: record is None)
    return _select_pairs(records, path, languages, "line")


def parse_json_array_pairs(
    chunks: Iterable[str], path: FilePath, languages: Languages
) -> Iterator[list[Pair]]:
    records = _parse_json("".join(chunks), path, 1)
    for number, record in enumerate(records, 1):
        if not isinstance(record, dict):
            raise FormatError(f"{format_path(path)}, record {number}: expected an object")
    return _select_pairs(split_batches(records), path, languages, "record")


def _parse_record(line: str, path: FilePath, line_number: int) -> Any:
    if not line.strip(" \t"):
        return None
    record = _parse_json(line, path, line_number)
    if not isinstance(record, dict | list):
        cause = f'expected an object such as {{"en": "…", "fr": "…"}}, not {format_excerpt(line)}'
        raise FormatError.at(path, line_number, cause)
    return record


def _parse_json(text: str, path: FilePath, first_line: int) -> Any:
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError as error:
        cause = f"not valid JSON at column {error.colno} ({error.msg.removesuffix(' at')})"
        raise FormatError.at(path, first_line + error.lineno - 1, cause) from None
    except RecursionError:
        raise FormatError.at(path, first_line, "JSON that is nested too deeply") from None


def parse_parquet_pairs(
    chunks: Iterable[bytes], path: FilePath, encoding: str | None, languages: Languages
) -> Iterator[list[Pair]]:
    return _select_pairs(_read_parquet(chunks, path, encoding, languages), path, languages, "row")


def _read_parquet(
    chunks: Iterable[bytes], path: FilePath, encoding: str | None, languages: Languages
) -> Iterator[list[Any]]:
    """Yield batches of rows, restricted to the columns that may hold a side."""
    name = format_path(path)
    try:
        import pyarrow.parquet
    except ImportError:
        cause = "is Parquet, which needs: pip install 'pyarrow>=16'"
        raise FileAccessError(f"{name} {cause}") from None
    try:
        with _open_seekable(chunks, path) as stream:
            file_size, decoded_size = stream.seek(0, 2), 0
            table = pyarrow.parquet.ParquetFile(stream, pre_buffer=False)
            columns = _select_columns(dict(_list_leaves(table.schema_arrow)), languages)
            if not columns:
                raise FormatError(f"{name} has no column of strings")
            for batch in table.iter_batches(PAIRS_PER_BLOCK, columns=columns, use_threads=False):
                decoded_size += batch.nbytes
                check_expansion(path, file_size, decoded_size)
                batch.validate(full=True)
                rows = batch.to_pylist()
                for column in batch.schema:
                    if "map<" in str(column.type) or "binary" in str(column.type):
                        for row in rows:
                            row[column.name] = _decode_value(row[column.name], encoding or "utf-8")
                yield rows
    except (pyarrow.ArrowException, OSError, UnicodeError, LookupError, OverflowError) as error:
        cause = " ".join(str(error).split())
        raise FormatError(f"cannot read {name} as Parquet: {cause}") from None


def _list_leaves(fields: Iterable[Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield the dotted name and the Arrow type of each field, descending into structs."""
    for field in fields:
        if str(field.type).startswith("struct<"):
            yield from _list_leaves(field.type, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, str(field.type)


def _select_columns(types: dict[str, str], languages: Languages) -> list[str]:
    """Return the columns that may hold a side. Some writers store text as binary, but a binary
    column beside strings may be an image, and is read only if its name is that of a side."""
    texts = [name for name, arrow_type in types.items() if _TEXT_TYPE.fullmatch(arrow_type)]
    strings = {name for name in texts if "string" in types[name]} or {*texts}
    requested = {name for name in texts if {name, name.split(".")[-1]} & {*(languages or ())}}
    return [n for n in texts if n in strings or n in requested or parse_column_name(n).is_known]


def _decode_value(value: Any, encoding: str) -> Any:
    """Convert bytes to strings, in which invalid bytes become surrogates, and maps to dicts."""
    if isinstance(value, dict) or (isinstance(value, list) and value and type(value[0]) is tuple):
        items = dict(value).items()
        return {_decode_value(key, encoding): _decode_value(item, encoding) for key, item in items}
    if isinstance(value, list):
        return [_decode_value(item, encoding) for item in value] or None
    return value.decode(encoding, "surrogateescape") if isinstance(value, bytes) else value


@contextmanager
def _open_seekable(chunks: Iterable[bytes], path: FilePath) -> Iterator[IO[bytes]]:
    """Parquet's index is at its end, so a pipe or a compressed file is copied first."""
    if not is_input_stream(path):
        with Path(path).open("rb") as stream:
            if stream.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC:
                yield stream
                return
    with TemporaryFile() as copy:
        copy.writelines(chunks)
        yield copy
