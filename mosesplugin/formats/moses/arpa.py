"""ARPA files: n-gram models with back-off, in log10."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import EncodedWords, Vocabulary
from mosesplugin.formats.text import parse_text
from mosesplugin.io.reading import FilePath, open_byte_reader, read_utf8
from mosesplugin.io.scanning import (
    NEWLINE,
    SPACE,
    TAB,
    copy_token,
    find_line_starts,
    find_next_token,
    parse_number,
)
from mosesplugin.io.writing import write_blocks
from mosesplugin.runtime.arrays import Bytes, Float32s, Float64s, Int32s, int64, to_lengths
from mosesplugin.runtime.errors import FormatError, format_excerpt, format_path
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.progress import log

UNKNOWN, BEGIN, END = "<unk>", "<s>", "</s>"
MAX_ORDER = 20
_DECIMALS = 7
LOG_ZERO = -99.0

_NGRAMS_PER_BLOCK = 1 << 16
_NUMBER_BYTES = _DECIMALS + 5
_MIN_LOG_READ = -1e4
_MAX_ROUNDING_ERROR = 0.1  # IRSTLM writes log probabilities slightly above 0.
_COMPILE_LM = "convert it with 'compile-lm --text=yes MODEL MODEL.arpa'"
# By magic bytes. IRSTLM's text formats look like ARPA, but their numbers mean other things.
_OTHER_FORMATS = {
    rb"\s*iARPA\s": f"in IRSTLM's intermediate format, iARPA; {_COMPILE_LM}",
    rb"\s*qARPA\s": "in IRSTLM's quantized format, qARPA; name the model that it was made from",
    rb"Q?blmt": f"a binary IRSTLM model; {_COMPILE_LM}",
    rb"SRILM_BINARY": "a binary SRILM model; convert it with 'ngram -order N -lm MODEL -write-lm'",
}


class Ngrams(NamedTuple):
    """The n-grams of one order: `words` is (count, n), the others (count,)."""

    words: Int32s
    probabilities: Float32s
    backoffs: Float32s


class ArpaModel(NamedTuple):
    """orders[n - 1] holds the n-grams. Unigram w is word w."""

    vocabulary: Vocabulary
    orders: list[Ngrams]


def compute_rounded_log10(values: Float64s) -> Float32s:
    """Return log10 of `values`, rounded as in the file, so that saving does not change scores."""
    return np.log10(np.maximum(values, 10**LOG_ZERO)).round(_DECIMALS).astype(np.float32)


def write_arpa(path: FilePath, model: ArpaModel, comments: Sequence[str] = ()) -> None:
    write_blocks(path, chain((f"# {line}\n".encode() for line in comments), _format_model(model)))


def read_arpa(path: FilePath, clip_positive: bool = False) -> ArpaModel:
    """Small positive log probabilities are read as 0; with `clip_positive`, any positive one is."""
    name = format_path(path)
    if str(path) != "-" and Path(path).is_file():  # Before a binary fails as text.
        with open_byte_reader(path, eager=False) as read:
            _reject_other_formats(path, read())
    counts: list[int] = []
    numbers: list[list[Float32s]] = []
    text = parse_text(_parse_entries(path, counts, numbers))
    orders, start = [], 0
    for order, (count, parts) in enumerate(zip(counts, numbers, strict=True), 1):
        probabilities, backoffs = np.concatenate(parts).T.copy()
        if len(backoffs) != count:
            raise FormatError(f"{name} announces {count} {order}-grams and has {len(backoffs)}")
        words = text.tokens[start : start + count * order].reshape(count, order)
        orders.append(Ngrams(words, probabilities, backoffs))
        start += words.size
    if not np.array_equal(orders[0].words[:, 0], np.arange(counts[0])):
        raise FormatError(f"{name} has a word twice among its 1-grams")
    if len(text.vocabulary) > counts[0]:
        raise FormatError(f"{name} has no 1-gram for {format_excerpt(text.vocabulary[counts[0]])}")
    if positive := sum(np.count_nonzero(ngrams.probabilities > 0) for ngrams in orders):
        maximum = max(ngrams.probabilities.max(initial=0) for ngrams in orders)
        if maximum > _MAX_ROUNDING_ERROR and not clip_positive:
            raise FormatError(f"{name} has the log probability {maximum:g}; expected at most 0")
        log.warning("%s has %d log probabilities above 0, which are read as 0", name, positive)
        for ngrams in orders:
            ngrams.probabilities[ngrams.probabilities > 0] = 0
    return ArpaModel(text.vocabulary, orders)


def _reject_other_formats(path: FilePath, start: bytes) -> None:
    for pattern, description in _OTHER_FORMATS.items():
        if re.match(pattern, start):
            raise FormatError(f"{format_path(path)} is {description}")


def _parse_entries(
    path: FilePath, counts: list[int], numbers: list[list[Float32s]]
) -> Iterator[bytes]:
    """Yield the words of all n-grams as lines, and fill in each order's `counts` and `numbers`."""
    section = b""
    for line, block in _split_at_headings(path):
        if not section and block[:6].tobytes() != b"\\data\\":
            continue  # Any text may come first; that of the CMU toolkit even has headings.
        if block[0] == ord("\\"):
            section = block.tobytes().strip()
            if section == b"\\end\\" and 0 < len(numbers) == len(counts):
                return
            if section == b"\\%d-grams:" % (len(numbers) + 1) and len(numbers) < len(counts):
                numbers.append([np.empty((0, 2), np.float32)])
            elif section != b"\\data\\" or counts:
                cause = " does not agree with the \\data\\ section"
                raise FormatError.at(path, line, format_excerpt(section.decode()), cause)
        elif numbers:
            order, words = len(numbers), np.empty(len(block), np.uint8)
            values = np.zeros((np.count_nonzero(block == NEWLINE), 2), np.float32)
            count, size, bad_line = _split_entries(block, order, values, words)
            if bad_line >= 0:
                cause = f"expected a log probability, {order} word(s) and perhaps a back-off"
                raise FormatError.at(path, line + bad_line, cause)
            numbers[-1].append(values[:count])
            yield words[:size].tobytes()
        else:
            counts += map(int, re.findall(rb"ngram\s+\d+\s*=\s*(\d{1,18})", block.tobytes()))
            if len(counts) > MAX_ORDER:
                raise FormatError(f"{format_path(path)} has more than {MAX_ORDER} orders")
    cause = "is cut short: it has no \\end\\" if counts else "is no ARPA file: it has no \\data\\"
    raise FormatError(f"{format_path(path)} {cause}")


def _split_at_headings(path: FilePath) -> Iterator[tuple[int, Bytes]]:
    """Yield blocks of lines with their first line number. Each heading is a separate block."""
    lines = 0
    for data in read_utf8(path):
        if not lines:
            _reject_other_formats(path, data)
        block = np.frombuffer(data, np.uint8)
        starts = find_line_starts(block)
        headings = np.flatnonzero(block[starts[:-1]] == ord("\\"))
        for first, last in pairwise(sorted({0, *headings, *(headings + 1), len(starts) - 1})):
            yield lines + first + 1, block[starts[first] : starts[last]]
        lines += len(starts) - 1


@lean_kernel
def _split_entries(
    block: Bytes, order: int, values: Float32s, words: Bytes
) -> tuple[int, int, int]:
    """Store each entry's two numbers in `values` (lines, 2), and its words as a line of `words`.

    Return the number of entries, the bytes of `words` used, and the first malformed line or -1.
    """
    count = position = size = int64(0)
    for line in range(len(values)):
        start, stop = find_next_token(block, position)
        if start < stop:
            probability, backoff = parse_number(block, start, stop), 0.0
            for _ in range(order):
                start, stop = find_next_token(block, stop)
                if start == stop:
                    return count, size, line
                size = copy_token(block, start, stop, words, size)
            words[size - 1] = NEWLINE
            start, stop = find_next_token(block, stop)
            if start < stop:
                backoff = parse_number(block, start, stop)
                start, stop = find_next_token(block, stop)
            if start < stop or not (probability < -LOG_ZERO and backoff < -LOG_ZERO):
                return count, size, line
            values[count, 0] = LOG_ZERO if probability < _MIN_LOG_READ else probability
            values[count, 1] = LOG_ZERO if backoff < _MIN_LOG_READ else backoff
            count += 1
        position = stop + 1
    return count, size, -1


def _format_model(model: ArpaModel) -> Iterator[bytes | memoryview]:
    strings = model.vocabulary.encoded
    sizes = to_lengths(strings.offsets) + 1
    yield b"\\data\\\n"
    for order, ngrams in enumerate(model.orders, 1):
        yield b"ngram %d=%d\n" % (order, len(ngrams.words))
    for order, ngrams in enumerate(model.orders, 1):
        yield b"\n\\%d-grams:\n" % order
        columns = ngrams[1:] if order < len(model.orders) else ngrams[1:2]
        for start in range(0, len(ngrams.words), _NGRAMS_PER_BLOCK):
            rows = slice(start, start + _NGRAMS_PER_BLOCK)
            values = np.column_stack([column[rows] for column in columns]).clip(LOG_ZERO, -LOG_ZERO)
            words = np.ascontiguousarray(ngrams.words[rows])
            block = np.empty(sizes[words].sum() + 2 * _NUMBER_BYTES * len(words), np.uint8)
            yield block[: _join_entries(strings, words, values, block)].data
    yield b"\n\\end\\\n"


@lean_kernel
def _join_entries(strings: EncodedWords, words: Int32s, values: Float32s, block: Bytes) -> int:
    """Write n-grams, with back-offs if `values` has two columns. Return the bytes written."""
    end = int64(0)
    for entry in range(len(words)):
        end = _put_number(values[entry, 0], block, end)
        for k in range(words.shape[1]):
            block[end] = SPACE if k else TAB
            start, stop = strings.offsets[words[entry, k]], strings.offsets[words[entry, k] + 1]
            end = copy_token(strings.data, start, stop, block, end + 1) - 1
        if values.shape[1] > 1:
            block[end] = TAB
            end = _put_number(values[entry, 1], block, end + 1)
        block[end] = NEWLINE
        end += 1
    return end


@lean_kernel
def _put_number(value: float, block: Bytes, end: int) -> int:
    """Append `value`, whose magnitude is below 100, without trailing zeros. Return the new end."""
    scale = 10**_DECIMALS
    rest = int64(abs(np.float64(value)) * scale + 0.5)
    if value < 0:
        block[end] = ord("-")
        end += 1
    power = 10 * scale if rest >= 10 * scale else scale
    while rest or power >= scale:
        if power == scale // 10:
            block[end] = ord(".")
            end += 1
        block[end] = ord("0") + rest // power
        end, rest, power = end + 1, rest % power, power // 10
    return end
