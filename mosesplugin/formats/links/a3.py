"""GIZA++'s A3 files. A record is three lines:

    # Sentence pair (1) source length 2 target length 3 alignment score : 0.01
    le chat gris
    NULL ({ 1 }) grey ({ 3 }) cat ({ 2 })

Thot's header is `#` and a count or a probability, with no pair number. Line 3 is the source, whose
words list the one-based target positions that they generate. Words and braces are distinguished by
position alone, so `NULL`, `({` and `})` are ordinary words. We write every alignment score as 1.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mosesplugin.corpus.links import MAX_POSITION, Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats.links.link_file import LinkFile, parse_natural_number, sort_by_pair_number
from mosesplugin.io.columns import Column, build_word_column, write_integer, write_shards
from mosesplugin.io.reading import FilePath
from mosesplugin.io.scanning import NEWLINE, SPACE
from mosesplugin.runtime.arrays import (
    Bools,
    Bytes,
    Int32s,
    Int64s,
    find_row_index,
    int64,
    to_offsets,
)
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.jit.decorators import inline_kernel, kernel, lean_kernel
from mosesplugin.runtime.jit.simd import COPY_BYTES, copy_range
from mosesplugin.runtime.progress import log

_WORD, _OPEN, _CLOSE = -1, -2, -3
_EXPECTED_HEADER = "expected an A3 header, '# Sentence pair (n) …'"

_GIZA_MAX_TOKENS = 100
_GIZA_MAX_RATIO = 9
_PAIR_NUMBER_INDEX = 3

_LITERALS = (
    *(b"# Sentence pair (", b") source length ", b" target length ", b" alignment score : 1\n"),
    *(b"NULL ", b"({ ", b"}) "),
)
_SCORE_ROW, _NULL_ROW, _OPEN_ROW, _CLOSE_ROW = range(3, 7)
_LITERAL_COLUMN = Column(
    np.frombuffer(bytearray(b"".join(_LITERALS) + bytes(COPY_BYTES)), np.uint8),
    to_offsets(list(map(len, _LITERALS))),
)
_MAX_RECORD_BYTES, _MAX_POSITION_BYTES = 160, 11  # Besides the words.


def is_a3(text: Text) -> bool:
    header, _, listing = [*map(text.words, range(min(len(text), 3))), [], [], []][:3]
    return header[:1] == ["#"] and (_has_pair_numbers(text) or listing[1:2] == ["({"])


def _has_pair_numbers(text: Text) -> bool:
    """Return whether the headers are GIZA++'s. The Berkeley aligner writes them in lowercase."""
    return [word.lower() for word in text.words(0)[1:3]] == ["sentence", "pair"]


def parse_a3(text: Text, path: FilePath) -> tuple[Bitext, Links]:
    """Return the sentences and links of the records in `text`, in file order."""
    line_count = text.count_used_lines()
    if line_count % 3:
        raise FormatError.at(path, line_count, "the last A3 record is cut short")
    first_tokens = text.tokens[text.offsets[:line_count:3]]
    is_header = (text.lengths[:line_count:3] > 0) & (first_tokens == text.vocabulary.ids.get("#"))
    if not is_header.all():
        raise FormatError.at(path, 3 * int(is_header.argmin()) + 1, _EXPECTED_HEADER)
    target, listed = (text.take(np.arange(line, line_count, 3)) for line in (1, 2))
    codes = np.array(list(map(_encode_word, text.vocabulary.words)), np.int32)[listed.tokens]
    sources = np.empty(len(codes), np.int32)
    if (record := _parse_listings(codes, listed.offsets, target.lengths, sources)) >= 0:
        cause = "expected 'NULL ({ … }) word ({ 1 2 }) …', with spaces inside the braces and "
        cause += f"positions from 1 to {target.lengths[record]}"
        raise FormatError.at(path, 3 * record + 3, cause)
    is_word, is_link = sources == _WORD, sources >= 0
    source = Text(text.vocabulary, listed.tokens[is_word], to_offsets(is_word)[listed.offsets])
    overflows = is_link & ((sources > MAX_POSITION) | (codes > MAX_POSITION + 1))
    if overflows.any():
        line = 3 * find_row_index(listed.offsets, int(overflows.argmax())) + 3
        raise FormatError.at(path, line, f"a link past position {MAX_POSITION + 1}")
    links = Links(sources[is_link], codes[is_link] - 1, to_offsets(is_link)[listed.offsets])
    return Bitext(source, target), links


def _encode_word(word: str) -> int:
    """Return the value of a position, or else `_OPEN`, `_CLOSE` or `_WORD`."""
    if word.isascii() and word.isdigit() and len(word) < 9:
        return int(word)
    return _OPEN if word == "({" else _CLOSE if word == "})" else _WORD


@kernel
def _parse_listings(codes: Int32s, offsets: Int64s, target_lengths: Int64s, sources: Int32s) -> int:
    """Set `sources` to `_WORD` for a source word, and to its index for each position that it lists.

    Return the first malformed record, or -1.
    """
    for record in range(len(offsets) - 1):
        index, stop, source = offsets[record], offsets[record + 1], -1
        while index < stop or source < 0:
            if index + 2 >= stop or codes[index + 1] != _OPEN:
                return record
            sources[index] = _WORD if source >= 0 else _OPEN
            sources[index + 1] = _OPEN
            index += 2
            while index < stop and 1 <= codes[index] <= target_lengths[record]:
                sources[index] = source if source >= 0 else _OPEN
                index += 1
            if index == stop or codes[index] != _CLOSE:
                return record
            sources[index] = _CLOSE
            index += 1
            source += 1
    return -1


def sort_records(text: Text, records: Bitext, bitext: Bitext | None, path: FilePath) -> Int64s:
    """Return the indexes of `records`, sorted by the pair numbers in the headers of `text`.

    A partial file, or concatenated files, keep their order if their lengths match `bitext`.
    """
    file_order = np.arange(len(records))
    if not _has_pair_numbers(text):
        return file_order
    lines = 3 * file_order
    indexes = np.minimum(text.offsets[lines] + _PAIR_NUMBER_INDEX, text.offsets[lines + 1] - 1)
    labels = map(text.vocabulary.words.__getitem__, text.tokens[indexes].tolist())
    numbers = np.fromiter((parse_natural_number(label.strip("()")) for label in labels), np.int64)
    if numbers.min() < 0:
        raise FormatError.at(path, 3 * int(numbers.argmin()) + 1, _EXPECTED_HEADER)
    try:
        return sort_by_pair_number(numbers, lines + 1, path, "give every part of one run, once")
    except FormatError:
        corpora = [] if bitext is None else [bitext, bitext.swapped()]
        if not any(np.array_equal(_get_lengths(records), _get_lengths(b)) for b in corpora):
            raise
        return file_order


def measure_agreement(records: Bitext, bitext: Bitext) -> tuple[int, int]:
    """Return how many of the first `records` match `bitext` in source length, and in words."""
    pairs = range(min(len(records), len(bitext), 100))
    sides = [(records.source.words(pair), bitext.source.words(pair)) for pair in pairs]
    return sum(len(a) == len(b) for a, b in sides), sum(a == b for a, b in sides)


def check_record_lengths(file: LinkFile, bitext: Bitext) -> None:
    """Reject A3 records whose lengths differ from `bitext`, unless GIZA++ truncates that pair."""
    if file.records is None:
        return
    count = min(len(file), len(bitext))
    actual, expected = (_get_lengths(pairs.part(0, count)) for pairs in (file.records, bitext))
    differs = (actual != expected).any(axis=0)
    uncut = np.maximum(actual, expected)
    longer, shorter = uncut.max(axis=0), uncut.min(axis=0)
    is_within_limits = (longer <= _GIZA_MAX_TOKENS) & (longer <= _GIZA_MAX_RATIO * shorter)
    for pair in np.flatnonzero(differs & is_within_limits)[:1].tolist():
        cause = "a record of {} and {} tokens for a pair of {} and {}; "
        hint = "the file may hold the other direction or another corpus"
        raise file.make_row_error(pair, cause.format(*actual[:, pair], *expected[:, pair]), hint)
    if differs.any():
        log.warning(
            "%s: GIZA++ truncated %d long or unbalanced pairs (the first is pair %d); "
            "the words that it dropped have no links",
            *(file.name, differs.sum(), differs.argmax() + 1),
        )


def _get_lengths(bitext: Bitext) -> Int64s:
    return np.stack([bitext.source.lengths, bitext.target.lengths])


def write_a3(path: FilePath, bitext: Bitext, links: Links, threads: int | None = 1) -> None:
    format_span = partial(_format_records, bitext, links)
    write_shards(path, format_span, bitext.blocks(), threads, distribute=True)


def format_a3(bitext: Bitext, links: Links) -> Iterator[memoryview]:
    """Yield blocks of complete records, one record per pair."""
    return (_format_records(bitext, links, span) for span in bitext.blocks())


def _format_records(bitext: Bitext, links: Links, span: tuple[int, int]) -> memoryview:
    pairs, links = bitext.part(*span), links.part(*span).sorted()
    token_count = len(pairs.source.tokens)
    source = build_word_column(replace(pairs.source, offsets=np.arange(token_count + 1)))
    target = build_word_column(pairs.target)
    size = source.offsets[-1] + target.offsets[-1] + len(pairs) * _MAX_RECORD_BYTES + COPY_BYTES
    size += (token_count + len(pairs.target.tokens) + len(links.source)) * _MAX_POSITION_BYTES
    block, linked = np.empty(size, np.uint8), np.zeros(pairs.target.lengths.max(), np.bool_)
    texts = source, pairs.source.offsets, target, pairs.target.offsets
    arrays = links.source, links.target, links.offsets
    return block[: _put_records(_LITERAL_COLUMN, *texts, arrays, span[0], linked, block)].data


@inline_kernel
def _put_row(rows: Column, row: int, block: Bytes, end: int) -> int:
    return copy_range(rows.data, rows.offsets[row], rows.offsets[row + 1], block, end)


@inline_kernel
def _put_position(position: int, block: Bytes, end: int) -> int:
    end = write_integer(block, end, position + 1)
    block[end] = SPACE
    return end + 1


@lean_kernel
def _put_records(
    literals: Column,
    source_words: Column,
    source_offsets: Int64s,
    target_lines: Column,
    target_offsets: Int64s,
    links: tuple[Int32s, Int32s, Int64s],
    first_pair: int,
    linked: Bools,
    block: Bytes,
) -> int:
    """Return the bytes written to `block`. `linked` is a buffer of one flag per target word."""
    sources, targets, link_offsets = links
    end = int64(0)
    for pair in range(len(source_offsets) - 1):
        source_length = source_offsets[pair + 1] - source_offsets[pair]
        target_length = target_offsets[pair + 1] - target_offsets[pair]
        for row, number in enumerate((first_pair + pair + 1, source_length, target_length)):
            end = write_integer(block, _put_row(literals, row, block, end), number)
        end = _put_row(target_lines, pair, block, _put_row(literals, int64(_SCORE_ROW), block, end))
        block[end] = SPACE
        end += 1 + (target_length == 0)
        block[end - 1] = NEWLINE
        link, stop = link_offsets[pair], link_offsets[pair + 1]
        for other in range(link, stop):
            linked[targets[other]] = True
        for i in range(-1, source_length):
            if i < 0:
                end = _put_row(literals, int64(_NULL_ROW), block, end)
            else:
                end = _put_row(source_words, source_offsets[pair] + i, block, end)
            end = _put_row(literals, int64(_OPEN_ROW), block, end)
            for j in range(target_length if i < 0 else 0):
                end = end if linked[j] else _put_position(j, block, end)
                linked[j] = False
            while link < stop and sources[link] == i:
                end = _put_position(int64(targets[link]), block, end)
                link += 1
            end = _put_row(literals, int64(_CLOSE_ROW), block, end)
        block[end] = NEWLINE
        end += 1
    return int(end)
