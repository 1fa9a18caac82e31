"""A document's representation, and the lattice of ways to divide two documents into groups.

A node (i, j) follows i source and j target sentences. A group leads to it from the node that lies
its shape's numbers of sentences earlier. Only a band of nodes is stored, so memory does not grow
with the product of the documents' lengths.
"""

import math
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import regex

from mosesplugin.corpus.text import Text
from mosesplugin.linguistics.annotation import unescape
from mosesplugin.linguistics.word_forms import fold, make_phonetic_keys
from mosesplugin.runtime.arrays import Bools, Float32s, Float64s, Int64s, to_lengths, to_offsets
from mosesplugin.runtime.jit.decorators import inline_kernel, kernel

# The numbers of source and target sentences that a group may have.
SHAPES = np.array(
    [
        *[(1, 0), (0, 1), (1, 1), (1, 2), (2, 1), (2, 2), (1, 3), (3, 1)],
        *[(2, 3), (3, 2), (3, 3), (1, 4), (4, 1), (1, 5), (5, 1)],
    ]
)

# A number, a Han character, a word in one script, or a symbol. The text need not be tokenized.
_TOKEN = regex.compile(
    r"\d+|\p{Han}|[\p{Katakana}ー]+|\p{Hiragana}+|[^\W\d\p{Han}\p{Katakana}\p{Hiragana}]+|\S"
)
_HAN = regex.compile(r"\p{Han}")
# A line of structural tags, as in hunalign's input and in Europarl. It may have been tokenized.
_MARKER = regex.compile(
    r"(\s*<\s*/?\s*(p|br|div|doc|text|chapter|speaker)(\s[^<>]*|/)?>)+\s*", regex.IGNORECASE
)
_PARAGRAPH_TOKEN = "\ue000"  # Matched like a word, so that paragraph ends attract each other.
_STEM_LETTERS = 5
_ENDINGS = {".": 0, "?": 0, "!": 0, ":": 1, ";": 2, ",": 3}
BREAK_TYPE_COUNT = 2 * (max(_ENDINGS.values()) + 2)


class Band(NamedTuple):
    """Row i starts at the node (i, first_columns[i]), and has the nodes offsets[i]:offsets[i +
    1]."""

    first_columns: Int64s
    offsets: Int64s

    @classmethod
    def from_path(cls, path: Int64s, width: int | Int64s) -> "Band":
        """Return the nodes within `width` sentences of a line through the (i, j) rows of `path`.
        `width` may have a value for each row."""
        rows, (sources, targets) = np.arange(path[-1, 0] + 1), path[-1]
        reach = np.clip([rows - width, rows + width], 0, sources)
        lows = np.interp(reach[0] - 0.5, path[:, 0], path[:, 1], left=0)
        highs = np.interp(reach[1] + 0.5, path[:, 0], path[:, 1], right=targets)
        centers = np.interp(rows, path[:, 0], path[:, 1])
        lows = np.floor(np.minimum(lows, centers - width)).clip(0).astype(np.int64)
        highs = np.ceil(np.maximum(highs, centers + width)).clip(max=targets).astype(np.int64)
        first_columns = np.minimum.accumulate(lows[::-1])[::-1].copy()
        last_columns = np.maximum.accumulate(highs)
        return cls(first_columns, to_offsets(last_columns - first_columns + 1))

    def find_confining_rows(self, path: Int64s, margin: int) -> Int64s:
        """Return the rows in which `path` is within `margin` of an edge inside the documents."""
        rows, columns = path.T
        # An edge is steep where the width changes, so the neighbouring rows' edges count.
        first_columns = self.first_columns[(rows + 1).clip(max=path[-1, 0])]
        last_columns = (self.first_columns + to_lengths(self.offsets) - 1)[(rows - 1).clip(0)]
        low = (columns - first_columns < margin) & (first_columns > 0)
        return rows[low | (last_columns - columns < margin) & (last_columns < path[-1, 1])]


@inline_kernel
def get_node(band: Band, i: int, j: int) -> int:
    """Return the index of the node (i, j), or -1 outside `band`."""
    if i < 0 or not 0 <= j - band.first_columns[i] < band.offsets[i + 1] - band.offsets[i]:
        return -1
    return band.offsets[i] + j - band.first_columns[i]


@kernel
def compute_posteriors(band: Band, scores: Float32s, skip_score: float) -> tuple[Float32s, float]:
    """Return each group's probability, and the log of the summed weight of all paths.

    `scores` are the groups' log weights, by last node and shape. A *skip* leads from a node to any
    later one with the log weight `skip_score`, and leaves the sentences between them unpaired.
    """
    forward, backward = np.full(len(scores), -np.inf), np.full(len(scores), -np.inf)
    forward[0] = backward[-1] = 0.0
    # By column j: the summed weight of the visited nodes that a skip can connect with it.
    reachable = np.full(band.first_columns[-1] + band.offsets[-1] - band.offsets[-2], -np.inf)
    last_column = 0
    for i in range(len(band.first_columns)):
        in_row, above = -np.inf, reachable[last_column]
        for node in range(band.offsets[i], band.offsets[i + 1]):
            j = node - band.offsets[i] + band.first_columns[i]
            previous = reachable[j] if j <= last_column else above
            forward[node] = _add_logs(forward[node], _add_logs(previous, in_row) + skip_score)
            for shape in range(len(SHAPES)):
                start = _get_start_node(band, i, node, shape)
                if start >= 0:
                    forward[node] = _add_logs(forward[node], forward[start] + scores[node, shape])
            in_row = _add_logs(in_row, forward[node])
            reachable[j] = _add_logs(previous, in_row)
        last_column = j
    posteriors = np.zeros_like(scores)
    reachable[:] = -np.inf
    for i in range(len(band.first_columns) - 1, -1, -1):
        in_row, below = -np.inf, reachable[last_column]
        for node in range(band.offsets[i + 1] - 1, band.offsets[i] - 1, -1):
            j = node - band.offsets[i] + band.first_columns[i]
            previous = reachable[j] if j >= last_column else below
            backward[node] = _add_logs(backward[node], _add_logs(previous, in_row) + skip_score)
            for shape in range(len(SHAPES)):
                start = _get_start_node(band, i, node, shape)
                if start >= 0:
                    onward = backward[node] + scores[node, shape]
                    backward[start] = _add_logs(backward[start], onward)
                    posteriors[node, shape] = math.exp(forward[start] + onward - forward[-1])
            in_row = _add_logs(in_row, backward[node])
            reachable[j] = _add_logs(previous, in_row)
        last_column = j
    _set_unpaired_posteriors(band, posteriors)
    return posteriors, forward[-1]


@kernel
def _set_unpaired_posteriors(band: Band, posteriors: Float32s) -> None:
    """Give the shapes 1-0 and 0-1 the probability that their sentence is in no pair at all."""
    source = np.ones(len(band.first_columns))
    target = np.ones(band.first_columns[-1] + band.offsets[-1] - band.offsets[-2])
    for i in range(len(band.first_columns)):
        for node in range(band.offsets[i], band.offsets[i + 1]):
            j = node - band.offsets[i] + band.first_columns[i]
            for shape in range(2, len(SHAPES)):
                for row in range(max(i - SHAPES[shape, 0], 0) + 1, i + 1):
                    source[row] -= posteriors[node, shape]
                for column in range(max(j - SHAPES[shape, 1], 0) + 1, j + 1):
                    target[column] -= posteriors[node, shape]
    for i in range(len(band.first_columns)):
        for node in range(band.offsets[i], band.offsets[i + 1]):
            j = node - band.offsets[i] + band.first_columns[i]
            posteriors[node, 0], posteriors[node, 1] = max(source[i], 0), max(target[j], 0)


@kernel
def find_best_path(band: Band, gains: Float32s) -> tuple[Int64s, Float64s]:
    """Return the nodes (i, j) of the path with the highest sum of `gains`, and its groups'
    gains."""
    totals, shapes = np.full(len(gains), -np.inf), np.zeros(len(gains), np.int8)
    totals[0] = 0.0
    for i in range(len(band.first_columns)):
        for node in range(band.offsets[i], band.offsets[i + 1]):
            for shape in range(len(SHAPES)):
                start = _get_start_node(band, i, node, shape)
                if start >= 0 and totals[start] + gains[node, shape] > totals[node]:
                    totals[node], shapes[node] = totals[start] + gains[node, shape], shape
    i = len(band.first_columns) - 1
    j = band.first_columns[i] + band.offsets[i + 1] - band.offsets[i] - 1
    path, path_gains, first = np.zeros((i + j + 1, 2), np.int64), np.zeros(i + j + 1), i + j
    while i or j:
        node = get_node(band, i, j)
        path[first, 0], path[first, 1], path_gains[first] = i, j, gains[node, shapes[node]]
        i, j, first = i - SHAPES[shapes[node], 0], j - SHAPES[shapes[node], 1], first - 1
    return path[first:], path_gains[first + 1 :]


@inline_kernel
def _get_start_node(band: Band, i: int, node: int, shape: int) -> int:
    j = node - band.offsets[i] + band.first_columns[i]
    return get_node(band, i - SHAPES[shape, 0], j - SHAPES[shape, 1])


@inline_kernel
def _add_logs(first: float, second: float) -> float:
    high, low = max(first, second), min(first, second)
    return high if low < high - 30 or low == -np.inf else high + math.log1p(math.exp(low - high))


class Document(NamedTuple):
    """`stems` are phonetic keys, so that names and cognates are equal across scripts.

    `letters` are the sentences' offsets in characters. `breaks` has the type of break after each
    sentence: its final punctuation, and whether the next sentence starts in lower case.
    `ends_paragraph` marks the sentences that a paragraph marker follows.
    """

    stems: Text
    letters: Int64s
    breaks: Int64s
    ends_paragraph: Bools

    @classmethod
    def from_sentences(cls, sentences: Sequence[str], ends_paragraph: Bools) -> "Document":
        unescaped = [" ".join(map(unescape, sentence.split())) for sentence in sentences]
        tokens = Text.from_sentences(
            _TOKEN.findall(fold(sentence)) + [_PARAGRAPH_TOKEN] * is_last
            for sentence, is_last in zip(unescaped, ends_paragraph.tolist(), strict=True)
        )
        words = tokens.vocabulary.words
        stems = dict(zip(words, map(_make_stem, words, make_phonetic_keys(words)), strict=True))
        letters = to_offsets([max(len(one) - one.count(" "), 1) for one in unescaped])
        breaks = list(map(_classify_break, unescaped, [*unescaped[1:], ""]))
        text = tokens.map_words(stems.__getitem__)
        return cls(text, letters, np.array(breaks, np.int64), ends_paragraph)

    def __len__(self) -> int:
        return len(self.breaks)


def find_sentence_lines(lines: Sequence[str]) -> tuple[list[int], Bools]:
    """Return the indexes of the sentences, and for each whether a paragraph marker follows it."""
    indexes: list[int] = []
    paragraph_ends = []
    for index, line in enumerate(lines):
        if _MARKER.fullmatch(unescape(line)):
            paragraph_ends += indexes[-1:]
        elif line.strip():
            indexes.append(index)
    return indexes, np.isin(indexes, paragraph_ends)


def _make_stem(word: str, phonetic_key: str) -> str:
    if word.isdecimal():
        return "".join(str(unicodedata.decimal(digit)) for digit in word)
    if _HAN.match(word):
        return word
    return "".join(phonetic_key.split())[:_STEM_LETTERS] or word


def _classify_break(sentence: str, following: str) -> int:
    last = unicodedata.normalize("NFKC", sentence.rstrip(" \"'»«”“’)]」")[-1:]).replace("。", ".")
    return 2 * _ENDINGS.get(last[-1:], BREAK_TYPE_COUNT // 2 - 1) + following[:1].islower()
