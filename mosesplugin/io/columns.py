"""Fast writing of tables whose lines are `a ||| b ||| c`.

Kernels format one `Column` at a time, with numbers byte for byte as C's printf, and `join_columns`
interleaves the columns. Each block of lines is compressed by the thread that built it: a gzip file
may be a series of members, which gzip, zlib and Moses read as one stream.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from isal import igzip
from isal.isal_zlib import crc32, crc32_combine

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import EncodedWords, Text
from mosesplugin.io.reading import FilePath
from mosesplugin.io.writing import GZIP_LEVEL, is_output_stream, open_atomic, open_output
from mosesplugin.runtime.arrays import (
    Bools,
    Bytes,
    Float32s,
    Float64s,
    Int32s,
    Int64s,
    int64,
    to_lengths,
    uint64,
)
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.simd import (
    COPY_BYTES,
    copy_chunk,
    copy_range,
    count_leading_zeros,
    load_int64,
    store_int64,
    to_float_bits,
)
from mosesplugin.runtime.memory import release_page_cache
from mosesplugin.runtime.parallel.executor import Shard, get_cluster, map_shards
from mosesplugin.runtime.parallel.shuffle import write_chunks

SEPARATOR = "|||"

_SPACE, _HYPHEN, _NEWLINE = b" -\n"
_SEPARATOR_BYTES = 4
_MAX_NUMBER_BYTES = 13  # -1.23456e-100
_MAX_LINK_BYTES = 12
_MAX_COLUMNS = 5
_WRITEBACK_BYTES = 1 << 24
_ZERO, _POINT, _PLUS, _MINUS, _E = b"0.+-e"
_DIGITS = 6
_SMALLEST, _LARGEST = 1e-290, 1e290
_POWERS = np.array([float(f"1e{exponent}") for exponent in range(300)])

# Strings as little-endian integers.
_THREE_DIGITS = np.array([int.from_bytes(b"%03d" % n, "little") for n in range(1000)])
_SIX_ZEROS = int.from_bytes(b"000000", "little")
_SMALL_START = int.from_bytes(b"0.000", "little")
_TWO_SEPARATORS = int.from_bytes(b"||| ||| ", "little")
_FIRST_LINK = int.from_bytes(b"0-0 ", "little")

# A table repeats most of its numbers, so a direct-mapped cache keeps them formatted. A slot has
# the text, and in its last sixteen bytes the text's length and the number's bits.
_SLOT_BITS = 12
_LENGTH, _NUMBER = COPY_BYTES - 16, COPY_BYTES - 8
_FREE_SLOT = np.array([int.from_bytes(b"0 ", "little"), 0, 2, 0], np.int64)


@inline_kernel
def write_integer(out: Bytes, end: int, value: int) -> int:
    """Write the non-negative `value` as `%d` at out[end:], and return the new end."""
    size, rest, ten = 1, uint64(value), uint64(10)
    while rest >= ten:
        size += 1
        rest //= ten
    rest = uint64(value)
    for index in range(size):
        out[uint64(end + size - 1 - index)] = uint64(_ZERO) + rest % ten
        rest //= ten
    return end + size


@lean_kernel
def write_float(out: Bytes, end: int, value: float) -> int:
    """Write `value` as `%g` at out[end:], and return the new end. This overwrites 8 more bytes.

    A magnitude below 1e-290 is written as 0, and one above 1e290 as 1e290.
    """
    if value < 0:
        out[end] = _MINUS
        end += 1
        value = -value
    if not value >= _SMALLEST:
        out[end] = _ZERO
        return end + 1
    number, exponent = _round_to_digits(min(value, _LARGEST))
    high, low = uint64(number) // uint64(1000), uint64(number) % uint64(1000)
    digits = _THREE_DIGITS[high] | _THREE_DIGITS[low] << 24
    size = 8 - (count_leading_zeros(digits ^ _SIX_ZEROS) >> 3)
    if -4 <= exponent < 0:
        store_int64(out, end, _SMALL_START)
        store_int64(out, end + 1 - exponent, digits)
        return end + 1 - exponent + size
    is_plain = 0 <= exponent < _DIGITS
    integer_digits = exponent + 1 if is_plain else 1
    store_int64(out, end, digits)
    store_int64(out, end + integer_digits, digits >> 8 * integer_digits << 8 | _POINT)
    end += max(size, integer_digits) + (size > integer_digits)
    if is_plain:
        return end
    unused = int64(abs(exponent) < 100)
    power = _THREE_DIGITS[uint64(abs(exponent))] >> 8 * unused
    store_int64(out, end, _E | (_MINUS if exponent < 0 else _PLUS) << 8 | power << 16)
    return int(end + 5 - unused)


@inline_kernel
def _round_to_digits(value: float) -> tuple[int, int]:
    """Return the six-digit integer d and the exponent x for which `value` ≈ d · 10^(x − 5)."""
    shift = _DIGITS - 1
    if value >= 1e6:
        while value >= _POWERS[_DIGITS - shift]:
            shift -= 1
        scaled = value / _POWERS[-shift]
    else:
        # The exponent of 2 times log10(2) is x or x − 1.
        shift = max(_DIGITS - 2 - ((to_float_bits(value) >> 52) - 1023) * 78913 // (1 << 18), 0)
        shift += value * _POWERS[uint64(shift)] < 1e5
        scaled = value * _POWERS[uint64(shift)]
    digits = math.floor(scaled)
    excess = scaled - digits - 0.5
    if excess == 0:  # Scaling may have rounded to the tie; only a true one goes to the even side.
        if shift >= 0:
            excess = _compute_product_error(value, _POWERS[shift])
        else:
            excess = value - scaled * _POWERS[-shift]
    digits += (excess > 0) | (excess == 0) & (digits & 1 == 1)
    if digits == 10**_DIGITS:
        return digits // 10, _DIGITS - shift
    return digits, _DIGITS - 1 - shift


@inline_kernel
def _compute_product_error(a: float, b: float) -> float:
    """Return the exact `a` · `b` minus its rounded value (Dekker 1971)."""
    a_high, b_high = _split_high_half(a), _split_high_half(b)
    a_low, b_low = a - a_high, b - b_high
    return a_high * b_high - a * b + a_high * b_low + a_low * b_high + a_low * b_low


@inline_kernel
def _split_high_half(value: float) -> float:
    scaled = value * (2.0**27 + 1)
    return scaled - (scaled - value)


class Column(NamedTuple):
    """Row n is data[offsets[n]:offsets[n + 1]]: its items, each with a space after it."""

    data: Bytes
    offsets: Int64s


def build_word_column(text: Text) -> Column:
    encoded = text.vocabulary.encoded
    column = _allocate_column(len(text), _count_word_bytes(encoded, text.tokens))
    _write_words(encoded, text.tokens, text.offsets, column)
    return column


def build_number_column(numbers: Float64s | Float32s) -> Column:
    """Return the column whose row n has numbers[:, n], each as `%g`."""
    column = _allocate_column(numbers.shape[1], numbers.size * (_MAX_NUMBER_BYTES + 1))
    slots = np.tile(_FREE_SLOT, 1 << _SLOT_BITS).view(np.uint8)
    _write_numbers(np.ascontiguousarray(numbers, np.float64), slots, column)
    return column


def build_link_column(links: Links) -> Column:
    column = _allocate_column(len(links), len(links.source) * _MAX_LINK_BYTES)
    _write_links(links.source, links.target, links.offsets, column)
    return column


def join_columns(
    columns: Sequence[Column], trailing_separators: int = 0, row_mask: Bools | None = None
) -> memoryview:
    """Return a line for each row that `row_mask` selects, from up to five `columns` and up to two
    `trailing_separators`. The last item of a line must not be empty."""
    rows = len(columns[0].offsets) - 1
    capacity = rows * _SEPARATOR_BYTES * (len(columns) - 1 + trailing_separators) + COPY_BYTES
    lines = np.empty(capacity + sum(column.offsets[-1] for column in columns), np.uint8)
    row_mask = np.ones(rows, np.bool_) if row_mask is None else row_mask
    padded = (*columns, *[columns[0]] * (_MAX_COLUMNS - len(columns)))  # One type to compile for.
    return lines[: _join_rows(padded, len(columns), trailing_separators, row_mask, lines)].data


def to_column_lines(column: Column) -> memoryview:
    """Return a line for each row of `column`, empty rows included. This overwrites its data."""
    ends, is_empty = column.offsets[1:], to_lengths(column.offsets) == 0
    column.data[ends[~is_empty] - 1] = _NEWLINE
    return np.insert(column.data[: column.offsets[-1]], ends[is_empty], _NEWLINE).data


def _allocate_column(row_count: int, capacity: int) -> Column:
    return Column(np.empty(capacity + COPY_BYTES, np.uint8), np.zeros(row_count + 1, np.int64))


@lean_kernel
def _count_word_bytes(encoded: EncodedWords, tokens: Int32s) -> int:
    size = len(tokens)
    for index in range(len(tokens)):
        word = uint64(tokens[index])
        size += encoded.offsets[word + uint64(1)] - encoded.offsets[word]
    return size


@lean_kernel
def _write_words(encoded: EncodedWords, tokens: Int32s, offsets: Int64s, column: Column) -> None:
    end = 0
    for row in range(len(offsets) - 1):
        for index in range(offsets[row], offsets[row + 1]):
            word = uint64(tokens[uint64(index)])
            start, stop = encoded.offsets[word], encoded.offsets[word + uint64(1)]
            end = copy_range(encoded.data, start, stop, column.data, end) + 1
            column.data[uint64(end - 1)] = _SPACE
        column.offsets[row + 1] = end


@lean_kernel
def _write_numbers(numbers: Float64s, slots: Bytes, column: Column) -> None:
    end = column.offsets[0]
    for row in range(numbers.shape[1]):
        for item in range(numbers.shape[0]):
            bits = to_float_bits(numbers[item, row])
            slot = int64(uint64(bits * 0x2545F4914F6CDD1D) >> uint64(64 - _SLOT_BITS)) * COPY_BYTES
            if load_int64(slots, slot + _NUMBER) == bits:
                copy_chunk(slots, slot, column.data, end)
                end += load_int64(slots, slot + _LENGTH)
            else:
                start, end = end, write_float(column.data, end, numbers[item, row]) + 1
                column.data[uint64(end - 1)] = _SPACE
                copy_chunk(column.data, start, slots, slot)
                store_int64(slots, slot + _LENGTH, end - start)
                store_int64(slots, slot + _NUMBER, bits)
        column.offsets[row + 1] = end


@lean_kernel
def _write_links(source: Int32s, target: Int32s, offsets: Int64s, column: Column) -> None:
    end = column.offsets[0]
    for row in range(len(offsets) - 1):
        for link in range(offsets[row], offsets[row + 1]):
            i, j = int64(source[uint64(link)]), int64(target[uint64(link)])
            if max(i, j) < 10:
                store_int64(column.data, end, _FIRST_LINK + i + (j << 16))
                end += 4
            else:
                end = write_integer(column.data, end, i)
                column.data[end] = _HYPHEN
                end = write_integer(column.data, end + 1, j) + 1
                column.data[end - 1] = _SPACE
        column.offsets[row + 1] = end


@inline_kernel
def _write_row(column: Column, row: int, lines: Bytes, end: int) -> int:
    """Append `row` of `column` and a separator to lines[:end], and return the new end."""
    end = copy_range(column.data, column.offsets[row], column.offsets[row + 1], lines, end)
    store_int64(lines, end, _TWO_SEPARATORS)
    return end + _SEPARATOR_BYTES


@lean_kernel
def _join_rows(
    columns: tuple[Column, ...], column_count: int, trailing: int, row_mask: Bools, lines: Bytes
) -> int:
    """Write the selected rows to `lines`, and return the byte count."""
    end = int64(0)
    for row in range(len(row_mask)):
        if row_mask[row]:
            for index in range(_MAX_COLUMNS):
                if index < column_count:
                    end = _write_row(columns[index], row, lines, end)
            end += _SEPARATOR_BYTES * (trailing - 1)
            lines[uint64(end - 1)] = _NEWLINE
    return int(end)


class CompressedWriter:
    """A `ChunkWriter`. Any thread or worker may `compress` a block; one writes them in order."""

    def __init__(
        self, stream: IO[bytes], compress: Callable[[bytes | memoryview], bytes], is_file: bool
    ) -> None:
        self.compress, self._stream, self._is_file = compress, stream, is_file
        self.size = self.crc = 0  # Of the chunks so far.

    def write(self, chunk: bytes) -> None:
        self._stream.write(chunk)
        if self._is_file and self.size % _WRITEBACK_BYTES + len(chunk) >= _WRITEBACK_BYTES:
            release_page_cache(self._stream.fileno())
        self.size, self.crc = self.size + len(chunk), crc32(chunk, self.crc)

    def reserve(self, size: int, crc: int) -> tuple[Path, int] | None:
        if not self._is_file:
            return None
        self.size, self.crc = self.size + size, crc32_combine(self.crc, crc, size)
        self._stream.truncate(self.size)
        return Path(self._stream.name), self._stream.seek(self.size) - size


@contextmanager
def open_compressed_writer(path: FilePath) -> Iterator[CompressedWriter]:
    """As `open_output`, with parallel compression if `path` ends in .gz."""
    if Path(path).suffix != ".gz":
        with open_output(path) as stream:
            yield CompressedWriter(stream, bytes, is_file=False)
        return
    with open_atomic(path) as stream:
        output = CompressedWriter(stream, _compress_member, not is_output_stream(path))
        yield output
        if not output.size:
            output.write(igzip.compress(b"", GZIP_LEVEL, mtime=0))


def write_shards(
    path: FilePath,
    format_shard: Callable[[Shard], bytes | memoryview],
    shards: Iterable[Shard],
    threads: int | None,
    distribute: bool = False,
) -> None:
    """Write `format_shard` of each of `shards` to `path`, formatting and compressing in parallel.

    With `distribute`, a cluster's workers do so, and receive all that `format_shard` refers to.
    """
    with open_compressed_writer(path) as output:
        compress, cluster = output.compress, get_cluster()

        def build_chunk(shard: Shard) -> tuple[list[bytes], None]:
            return [compress(format_shard(shard))], None

        if distribute and cluster:
            list(cluster.write(build_chunk, shards, [output]))
        else:
            list(write_chunks(map_shards(build_chunk, shards, threads), [output]))


def _compress_member(block: bytes | memoryview) -> bytes:
    return igzip.compress(block, GZIP_LEVEL, mtime=0) if len(block) else b""
