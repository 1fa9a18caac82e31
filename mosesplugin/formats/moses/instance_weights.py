"""Moses' instance weights: one number per line, which multiplies a sentence pair's counts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.formats.text import parse_float, read_text
from mosesplugin.io.reading import FilePath
from mosesplugin.runtime.arrays import Float64s
from mosesplugin.runtime.errors import FormatError, format_excerpt

# Counts are 32-bit floats. A weight below the minimum counts as 0.
_MIN_WEIGHT, _MAX_WEIGHT = 1e-20, 1e15
_EXPECTED = f"a weight from 0 to {_MAX_WEIGHT:g}"


class SentenceWeights(NamedTuple):
    values: Float64s
    text: Text  # Each weight as written, which extract files reproduce.

    @classmethod
    def from_numbers(cls, numbers: ArrayLike, pair_count: int) -> "SentenceWeights":
        try:
            values = np.array(numbers, np.float64)
        except (TypeError, ValueError):
            raise FormatError("sentence weights must be numbers") from None
        if values.shape != (pair_count,):
            raise FormatError(f"{values.size} sentence weights for {pair_count} sentence pairs")
        invalid = np.flatnonzero(~((values >= 0) & (values <= _MAX_WEIGHT)))
        if len(invalid):
            raise FormatError(
                f"pair {invalid[0] + 1}: expected {_EXPECTED}, not {values[invalid[0]]}"
            )
        distinct, tokens = np.unique(values, return_inverse=True)
        words = Vocabulary([repr(value).removesuffix(".0") for value in distinct.tolist()])
        text = Text(words, tokens.astype(np.int32), np.arange(pair_count + 1))
        return cls(np.where(values < _MIN_WEIGHT, 0, values), text)

    def select(self, pairs: ArrayLike) -> "SentenceWeights":
        return SentenceWeights(self.values.take(np.asarray(pairs)), self.text.take(pairs))


def read_instance_weights(path: FilePath, pair_count: int) -> SentenceWeights:
    text = read_text(path)
    lines = text.count_used_lines()
    if lines != pair_count:
        raise FormatError(f"{path} has {lines} weights, but the corpus has {pair_count} pairs")
    text = text.part(0, lines)
    values = np.full(lines, np.nan)
    single = text.lengths == 1
    numbers = np.array(list(map(parse_float, text.vocabulary.words)))
    values[single] = numbers[text.tokens[text.offsets[:-1][single]]]
    for line in np.flatnonzero(~((values >= 0) & (values <= _MAX_WEIGHT)))[:1].tolist():
        excerpt = format_excerpt(" ".join(text.words(line)))
        raise FormatError.at(path, line + 1, f"expected {_EXPECTED}, not {excerpt}")
    return SentenceWeights(np.where(values < _MIN_WEIGHT, 0, values), text)
