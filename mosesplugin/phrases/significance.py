"""Significance pruning (Johnson et al. 2007): Fisher's exact test of whether two phrases occur in
more sentence pairs together than independent ones would. It does not use the links.

Each side has an inverted index of the phrases that occur more than once. It is built for one range
of first words at a time, so only the result is as large as the text, and that can spill to disk.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.phrases.occurrences import SIDES, Occurrences, Spans
from mosesplugin.runtime.arrays import Bools, Float64s, Int32s, Int64s, to_offsets
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.out_of_core import ArrayBuilder, find_in_range
from mosesplugin.runtime.parallel.executor import map_shards, split_by_cost

_MIN_TOKENS_PER_RANGE = 1 << 17
_RANGE_COUNT = 1 << 8  # Approximate. The text is scanned once for each range.
_TAIL_TOLERANCE = 1e-12  # The tail sum ends at a term below this fraction of the sum so far.

_UInt32s = NDArray[np.uint32]


class _Level(NamedTuple):
    """The repeated phrases of one length and one range of first words, numbered from 0."""

    starts: _UInt32s  # The tokens that they start at, ascending.
    phrases: _UInt32s  # The phrase at each start.
    sizes: Int64s  # The number of sentences that contain each phrase.
    sentences: _UInt32s  # Those sentences, ascending for each phrase.


class _PhraseIndex(NamedTuple):
    """The phrases that start with word w are in the levels levels[w, 0]:levels[w, 1], by length.

    Level n has the range level_offsets[n]:level_offsets[n + 1] of `starts` and `phrases`. Its
    phrase k, with m = first_phrases[n] + k, occurs in sentences[offsets[m]:offsets[m + 1]].
    """

    tokens: Int32s
    levels: Int64s
    level_offsets: Int64s
    first_phrases: Int64s
    starts: _UInt32s
    phrases: _UInt32s
    offsets: Int64s
    sentences: _UInt32s


class FisherTest:
    """Tests phrase pairs of up to `max_length` words. Pairs with an empty side do not count."""

    def __init__(self, bitext: Bitext, max_length: int, threads: int | None = None) -> None:
        usable = (bitext.source.lengths > 0) & (bitext.target.lengths > 0)
        self.sentence_count = int(usable.sum())
        self._source = _build_index(bitext.source, usable, max_length, threads)
        self._target = _build_index(bitext.target, usable, max_length, threads)

    def compute_significance(self, occurrences: Occurrences) -> Float64s:
        """Return −ln p for the phrase pair of each occurrence."""
        output = np.empty(len(occurrences))
        source, target = (Spans.from_occurrences(occurrences, side) for side in SIDES)
        _test_pairs(self._source, self._target, (source, target), self.sentence_count, output)
        return output


def _build_index(text: Text, usable: Bools, max_length: int, threads: int | None) -> _PhraseIndex:
    size = max(_MIN_TOKENS_PER_RANGE, len(text.tokens) // _RANGE_COUNT)
    ranges = [slice(*bounds) for bounds in split_by_cost(text.count_words(), size)]
    builders = list(map(ArrayBuilder, (np.uint32, np.uint32, np.int64, np.uint32)))
    starts, phrases, offsets, sentences = builders
    offsets.append(np.zeros(1))
    word_levels = np.zeros((len(text.vocabulary), 2), np.int64)
    start_counts, phrase_counts, total = list[int](), list[int](), 0
    results = map_shards(
        lambda ids: [*_iter_levels(text, usable, max_length, ids)], ranges, threads
    )
    for word_ids, levels in zip(ranges, results, strict=True):
        word_levels[word_ids] = len(start_counts), len(start_counts) + len(levels)
        for level in levels:
            starts.append(level.starts)
            phrases.append(level.phrases)
            offsets.append(total + np.cumsum(level.sizes))
            sentences.append(level.sentences)
            total += len(level.sentences)
            start_counts.append(len(level.starts))
            phrase_counts.append(len(level.sizes))
    header = text.tokens, word_levels, to_offsets(start_counts), to_offsets(phrase_counts)
    return _PhraseIndex(*header, *(builder.build() for builder in builders))


def _iter_levels(text: Text, usable: Bools, max_length: int, word_ids: slice) -> Iterator[_Level]:
    """Yield the levels of the phrases that start with one of `word_ids`, in `usable` sentences."""
    starts = find_in_range(text.tokens, word_ids)
    lines = np.searchsorted(text.offsets, starts, "right") - 1
    phrases, can_extend = np.zeros(len(starts), np.int64), usable[lines]
    for length in range(max_length):
        if not can_extend.any():
            return
        starts, lines = starts[can_extend], lines[can_extend]
        keys = phrases[can_extend] << 32 | text.tokens[starts + length]
        _, phrases, counts = np.unique(keys, return_inverse=True, return_counts=True)
        is_repeated = (counts > 1)[phrases]
        starts, lines = starts[is_repeated], lines[is_repeated]
        phrases = to_offsets(counts > 1)[phrases[is_repeated]]
        postings = np.sort(phrases << 32 | lines)
        postings = postings[np.diff(postings, prepend=-1) != 0]
        sizes, sentences = np.bincount(postings >> 32), postings.astype(np.uint32)
        yield _Level(starts.astype(np.uint32), phrases.astype(np.uint32), sizes, sentences)
        can_extend = starts + length + 1 < text.offsets[lines + 1]


@inline_kernel
def _find_lower_bound(values: _UInt32s, low: int, high: int, value: int) -> int:
    """Return the first index in low:high whose item is at least `value`, or else `high`."""
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@inline_kernel
def _find_sentences(index: _PhraseIndex, start: int, length: int) -> tuple[int, int]:
    """Return a phrase's range of `index.sentences`, which is empty if it occurs only once."""
    level = index.levels[index.tokens[start], 0] + length - 1
    if level < index.levels[index.tokens[start], 1]:
        stop = index.level_offsets[level + 1]
        k = _find_lower_bound(index.starts, index.level_offsets[level], stop, start)
        if k < stop and index.starts[k] == start:
            phrase = index.first_phrases[level] + index.phrases[k]
            return index.offsets[phrase], index.offsets[phrase + 1]
    return 0, 0


@inline_kernel
def _count_common(shorter: _UInt32s, longer: _UInt32s) -> int:
    """Return the number of values that two ascending arrays have in common."""
    count, position = 0, 0
    for k in range(len(shorter)):
        position = _find_lower_bound(longer, position, len(longer), shorter[k])
        count += position < len(longer) and longer[position] == shorter[k]
    return count


@inline_kernel
def _compute_log_binomial(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


@inline_kernel
def _compute_surprisal(joint: int, source: int, target: int, total: int) -> float:
    """Return −ln of the hypergeometric tail from `joint` up. The terms are summed as logarithms,
    because they may first grow beyond the range of a float."""
    term = _compute_log_binomial(source, joint)
    term += _compute_log_binomial(total - source, target - joint)
    tail = term
    for k in range(joint, min(source, target)):
        ratio = (source - k) / (k + 1) * (target - k) / (total - source - target + k + 1)
        term += math.log(ratio)
        tail = max(tail, term) + math.log1p(math.exp(-abs(tail - term)))
        if term - tail < math.log(_TAIL_TOLERANCE):
            break
    return _compute_log_binomial(total, target) - tail


@lean_kernel
def _test_pairs(
    source: _PhraseIndex,
    target: _PhraseIndex,
    spans: tuple[Spans, Spans],
    total: int,
    out: Float64s,
) -> None:
    for row in range(len(out)):
        start, stop = _find_sentences(source, spans[0].starts[row], spans[0].lengths[row])
        left = source.sentences[start:stop]
        start, stop = _find_sentences(target, spans[1].starts[row], spans[1].lengths[row])
        right = target.sentences[start:stop]
        joint = _count_common(left, right) if len(left) < len(right) else _count_common(right, left)
        out[row] = _compute_surprisal(max(joint, 1), max(len(left), 1), max(len(right), 1), total)
