"""Moses' lexical tables: lines of `e f p(e | f)`, with seven decimals."""

from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import EncodedWords, Text, Vocabulary
from mosesplugin.formats.text import parse_float, read_text, write_text
from mosesplugin.io.columns import write_integer
from mosesplugin.io.reading import FilePath
from mosesplugin.io.writing import write_blocks
from mosesplugin.runtime.arrays import Bytes, Float64s, Int32s, Int64s, to_lengths
from mosesplugin.runtime.errors import FormatError, format_excerpt
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.jit.simd import COPY_BYTES, copy_range
from mosesplugin.runtime.out_of_core import iter_array_chunks

NULL = "NULL"

_SCALE = 10**7
_LINES_PER_BLOCK, _LINE_OVERHEAD = 1 << 16, len("  0.0000000\n")
_SPACE, _POINT, _NEWLINE = b" .\n"


class Lexicon(NamedTuple):
    """p(predicted[n] | conditioning[n]) is probabilities[n]. The word NULL means no link."""

    words: Vocabulary
    predicted: Int32s
    conditioning: Int32s
    probabilities: Float64s


def round_as_written(probabilities: Float64s) -> Float64s:
    return _to_fixed_point(probabilities) / _SCALE


def write_lexicon(path: FilePath, lexicon: Lexicon) -> None:
    words = lexicon.words.encoded
    sizes = to_lengths(words.offsets)

    def format_block(predicted: Int32s, conditioning: Int32s, values: Float64s) -> memoryview:
        size = sizes[predicted].sum() + sizes[conditioning].sum() + len(values) * _LINE_OVERHEAD
        block = np.empty(size + COPY_BYTES, np.uint8)
        _put_lines(words, np.stack([predicted, conditioning]), _to_fixed_point(values), block)
        return block[:size].data

    columns = (iter_array_chunks(column, _LINES_PER_BLOCK) for column in lexicon[1:])
    write_blocks(path, map(format_block, *columns))


def write_lexicon_counts(path: FilePath, lexicon: Lexicon, counts: Float64s) -> None:
    """Write lines of `e f count(e, f) count(f)`. As in Moses, fractions are truncated."""
    totals = np.bincount(lexicon.conditioning, counts)[lexicon.conditioning]
    distinct, numbers = np.unique(np.append(counts, totals).astype(np.int64), return_inverse=True)
    numbers = len(lexicon.words) + numbers.reshape(2, -1)
    fields = np.stack([lexicon.predicted, lexicon.conditioning, *numbers], axis=1).astype(np.int32)
    words = Vocabulary([*lexicon.words.words, *map(str, distinct.tolist())])
    write_text(path, Text(words, fields.ravel(), np.arange(len(fields) + 1) * fields.shape[1]))


def read_lexicon(path: FilePath, encoding: str | None = None) -> Lexicon:
    text = read_text(path, encoding)
    if not len(text.tokens):
        raise FormatError(f"the lexical table {path} is empty")
    for line in np.flatnonzero((text.lengths != 3) & (text.lengths != 0))[:1].tolist():
        raise FormatError.at(path, line + 1, "expected 'word word probability'")
    predicted, conditioning, numbers = text.tokens.reshape(-1, 3).T
    values, word_ids = np.zeros(len(text.vocabulary)), np.unique(numbers)
    values[word_ids] = [parse_float(text.vocabulary[word]) for word in word_ids.tolist()]
    if (is_invalid := ~((values >= 0) & (values <= 1))[numbers]).any():
        line = int(np.flatnonzero(text.lengths)[is_invalid.argmax()])
        cause = f"{format_excerpt(text.words(line)[2])} is no probability"
        raise FormatError.at(path, line + 1, cause)
    return Lexicon(text.vocabulary, predicted, conditioning, values[numbers])


def _to_fixed_point(probabilities: Float64s) -> Int64s:
    """Return `probabilities` times `_SCALE`, rounded as by `%.7f`, even close to a tie."""
    scaled = probabilities * _SCALE
    units = np.rint(scaled)
    close = np.flatnonzero(abs(scaled - units) > 0.499999)
    distinct, numbers = np.unique(probabilities[close], return_inverse=True)
    digits = (f"{value:.7f}".replace(".", "") for value in distinct.tolist())
    units[close] = np.array(list(map(float, digits)))[numbers]
    return units.astype(np.int64)


@lean_kernel
def _put_lines(strings: EncodedWords, words: Int32s, units: Int64s, block: Bytes) -> None:
    end = 0
    for line in range(len(units)):
        for side in range(2):
            word = words[side, line]
            start, stop = strings.offsets[word], strings.offsets[word + 1]
            end = copy_range(strings.data, start, stop, block, end) + 1
            block[end - 1] = _SPACE
        stop = write_integer(block, end, units[line] + 10 * _SCALE)  # 1, and then the eight digits.
        block[end], block[end + 1], block[stop] = block[end + 1], _POINT, _NEWLINE
        end = stop + 1
