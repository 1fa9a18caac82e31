"""Moses' phrase extraction: every pair of spans that contains a link and that no link leaves.

The projection of a target span is the smallest source span that contains its aligned tokens. The
two are consistent if they have equally many links.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mosesplugin.corpus.links import MAX_POSITION
from mosesplugin.phrases.occurrences import (
    MAX_INDEX,
    OCCURRENCE,
    AlignedCorpus,
    Extractor,
    LinkIndex,
    Occurrences,
)
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.runtime.arrays import Int64s
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel

EMPTY_PROJECTION = (MAX_INDEX + 1, -1)
_EXPECTED_OCCURRENCES_PER_TOKEN = 6


def consistent_phrases(corpus: AlignedCorpus, settings: TableSettings) -> Extractor:
    """Moses' phrase method, for other methods to build on.

    Args:
        corpus: The corpus and its links, as a phrase method receives them.
        settings: The table settings, of which this uses `max_phrase_length`.

    Returns:
        A function from `(start, stop)` to the occurrences in those sentence pairs. They are a NumPy
        record array with `source_start`, `source_length`, `target_start`, `target_length` and
        `weight`, in which the starts count the tokens of the whole corpus.

    Example:
        >>> def equally_long(corpus, settings):
        ...     consistent = consistent_phrases(corpus, settings)
        ...     def extract(start, stop):
        ...         pairs = consistent(start, stop)
        ...         return pairs[pairs["source_length"] == pairs["target_length"]]
        ...     return extract
        >>> register_phrase_method("equally-long", equally_long)
    """
    max_length = min(settings.max_phrase_length, MAX_POSITION)

    def extract(start: int, stop: int) -> Occurrences:
        source = corpus.bitext.source.offsets[start : stop + 1]
        target = corpus.bitext.target.offsets[start : stop + 1]
        fill = partial(_extract_phrases, *corpus.indexes, source, target, max_length)
        return collect_occurrences(fill, _EXPECTED_OCCURRENCES_PER_TOKEN * (target[-1] - target[0]))

    return extract


def collect_occurrences(fill: Callable[[Occurrences], int], capacity: int) -> Occurrences:
    """Return what `fill` writes to a buffer, which is enlarged if its count exceeds `capacity`."""
    count = fill(buffer := np.zeros(capacity, OCCURRENCE))
    return buffer[:count] if count <= capacity else collect_occurrences(fill, count)


@inline_kernel
def store_occurrence(
    record: Any, source: tuple[int, int], target: tuple[int, int], weight: float
) -> None:
    """Set an OCCURRENCE `record` from the first and last token of `source` and `target`."""
    record["source_start"], record["source_length"] = source[0], source[1] - source[0] + 1
    record["target_start"], record["target_length"] = target[0], target[1] - target[0] + 1
    record["weight"] = weight


@inline_kernel
def extend_projection(by_target: LinkIndex, token: int, low: int, high: int) -> tuple[int, int]:
    """Return the source tokens low..high, extended to those aligned to the target `token`."""
    start, stop = by_target.offsets[token], by_target.offsets[token + 1]
    if start == stop:
        return low, high
    return min(low, by_target.aligned_tokens[start]), max(high, by_target.aligned_tokens[stop - 1])


@inline_kernel
def count_span_links(index: LinkIndex, first: int, last: int) -> int:
    return int(np.int64(index.offsets[last + 1]) - np.int64(index.offsets[first]))


@inline_kernel
def extend_over_unaligned(
    by_source: LinkIndex, low: int, high: int, floor: int, ceiling: int
) -> tuple[int, int]:
    """Return the source tokens low..high, extended over unaligned ones within floor..ceiling."""
    while low > floor and count_span_links(by_source, low - 1, low - 1) == 0:
        low -= 1
    while high < ceiling and count_span_links(by_source, high + 1, high + 1) == 0:
        high += 1
    return low, high


@lean_kernel
def _extract_phrases(
    by_source: LinkIndex,
    by_target: LinkIndex,
    source_offsets: Int64s,
    target_offsets: Int64s,
    max_length: int,
    output: Occurrences,
) -> int:
    """Fill `output` up to its capacity, and return the total number of occurrences."""
    count = 0
    for pair in range(len(source_offsets) - 1):
        for first in range(target_offsets[pair], target_offsets[pair + 1]):
            low, high = EMPTY_PROJECTION
            for last in range(first, min(first + max_length, target_offsets[pair + 1])):
                low, high = extend_projection(by_target, last, low, high)
                if high - low >= max_length:
                    break
                link_count = count_span_links(by_target, first, last)
                if high < 0 or count_span_links(by_source, low, high) > link_count:
                    continue
                floor = max(source_offsets[pair], high - max_length + 1)
                ceiling = min(source_offsets[pair + 1], low + max_length) - 1
                lowest, highest = extend_over_unaligned(by_source, low, high, floor, ceiling)
                for start in range(lowest, low + 1):
                    for end in range(high, min(highest + 1, start + max_length)):
                        if count < len(output):
                            store_occurrence(output[count], (start, end), (first, last), 1.0)
                        count += 1
    return count
