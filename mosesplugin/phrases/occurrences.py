"""Phrase occurrences: pairs of spans in a word-aligned corpus, which a phrase method extracts.

Spans and links refer to the flat token arrays of the whole corpus, not to sentence positions.
"""

import threading
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mosesplugin.align.alignment import Posteriors
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import MAX_POSITION, Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats.links.reading import check_links
from mosesplugin.formats.moses.instance_weights import SentenceWeights
from mosesplugin.linguistics.resources import Resources
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.runtime.arrays import Float32s, Int32s, Int64s, to_offsets, uint64
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.jit.simd import COPY_BYTES, PREFETCH_DISTANCE, copy_range, prefetch
from mosesplugin.runtime.out_of_core import ArrayBuilder
from mosesplugin.runtime.parallel.executor import map_shards

# A phrase method sets the spans, `weight` and `marked`. Counting sets the other fields.
OCCURRENCE = np.dtype(
    [
        ("source_start", np.uint32),
        ("target_start", np.uint32),
        ("source_length", np.uint16),
        ("target_length", np.uint16),
        ("weight", np.float32),
        ("marked", np.uint8),  # 1 or 0. See `TableSettings.marker`.
        ("new_pair", np.uint8),  # 1 for the first occurrence of a phrase pair.
        ("orientations", np.uint16),  # See `reordering.get_orientation_shift`.
        ("target_count", np.float32),  # The count of the target phrase.
        ("distinct_sources", np.uint32),  # The number of source phrases that it is paired with.
    ]
)
MAX_INDEX = (1 << 32) - 1

Occurrences = NDArray[np.void]
Side = Literal["source", "target"]
SIDES: tuple[Side, Side] = ("source", "target")

_index_lock = threading.Lock()


class LinkIndex(NamedTuple):
    """Token k of one side is linked to the other side's aligned_tokens[offsets[k]:offsets[k + 1]].
    The same range of `token_low_bits` repeats the lowest 16 bits of k."""

    offsets: NDArray[np.uint32]
    aligned_tokens: NDArray[np.uint32]
    token_low_bits: NDArray[np.uint16]


class Spans(NamedTuple):
    """Phrase n is tokens[starts[n]:starts[n] + lengths[n]]."""

    starts: Int64s
    lengths: Int64s

    @classmethod
    def from_occurrences(cls, occurrences: Occurrences, side: Side) -> "Spans":
        starts, lengths = occurrences[f"{side}_start"], occurrences[f"{side}_length"]
        return cls(starts.astype(np.int64), lengths.astype(np.int64))

    def gather_phrases(self, text: Text) -> Text:
        """Return each span of `text` as a sentence."""
        offsets = to_offsets(self.lengths)
        tokens = np.empty(offsets[-1] + COPY_BYTES, np.int32)
        _gather_tokens(text.tokens, self, tokens)
        return Text(text.vocabulary, tokens[: offsets[-1]], offsets)


class CorpusContext(NamedTuple):
    """What a phrase method may use besides the corpus and its links."""

    resources: Resources | None = None
    posteriors: Posteriors | None = None
    weights: SentenceWeights | None = None  # Applied after the method has run.
    align: AlignSettings | None = None  # For a method that runs the aligner itself.


EMPTY_CONTEXT = CorpusContext()


class WeightedLinks(NamedTuple):
    links: Links
    probabilities: Float32s


class AlignedCorpus:
    """A bitext with links that have been checked against it."""

    weighted_links: WeightedLinks | None = None  # If set, lexicons count these instead of `links`.
    original_lines: Int64s | None = None  # For a derived corpus, each pair's line in the original.
    _indexes: tuple[LinkIndex, LinkIndex] | None = None
    _index_threads: int | None = 1

    def __init__(
        self, bitext: Bitext, links: Links, context: CorpusContext = EMPTY_CONTEXT
    ) -> None:
        if max(len(bitext.source.tokens), len(bitext.target.tokens), len(links.source)) > MAX_INDEX:
            raise FormatError(f"a corpus may have at most {MAX_INDEX} tokens on each side")
        self.bitext = bitext
        self.links = check_links(links, bitext, "the alignment")
        self.resources = context.resources or Resources(bitext)
        self.posteriors, self.weights = context.posteriors, context.weights
        self.align = context.align or AlignSettings()

    def __getstate__(self) -> dict[str, Any]:
        """Omit the indexes: a Dask worker builds them faster than it would receive them."""
        return vars(self) | {"_indexes": None, "_index_threads": None}

    @property
    def context(self) -> CorpusContext:
        return CorpusContext(self.resources, self.posteriors, self.weights, self.align)

    @property
    def indexes(self) -> tuple[LinkIndex, LinkIndex]:
        """The distinct links by source token and by target token, aligned tokens ascending."""
        return self._indexes or self.build_indexes(self._index_threads)

    def build_indexes(self, threads: int | None) -> tuple[LinkIndex, LinkIndex]:
        with _index_lock:
            self._indexes = self._indexes or _index_links(self.bitext, self.links, threads)
        return self._indexes

    def get_text(self, side: Side) -> Text:
        return self.bitext.source if side == "source" else self.bitext.target

    def get_sentence_indices(self, occurrences: Occurrences) -> Int64s:
        starts = occurrences["target_start"].astype(np.int64)
        return np.searchsorted(self.bitext.target.offsets, starts, "right") - 1

    def get_line_numbers(self, occurrences: Occurrences) -> Int64s:
        """Return each occurrence's line in the user's corpus, counted from 1."""
        sentences = self.get_sentence_indices(occurrences)
        return sentences + 1 if self.original_lines is None else self.original_lines[sentences]

    def gather_phrases(self, occurrences: Occurrences, side: Side) -> Text:
        """Return the `side` phrase of each occurrence as a sentence."""
        return Spans.from_occurrences(occurrences, side).gather_phrases(self.get_text(side))


# Returns the occurrences in the sentence pairs start:stop, in sentence order. Must be thread-safe.
Extractor = Callable[[int, int], Occurrences]
PhraseMethod = Callable[[AlignedCorpus, TableSettings], Extractor]


def get_linked_tokens(bitext: Bitext, links: Links) -> tuple[Int64s, Int64s]:
    """Return the source and the target token of each link, as indices of the token arrays."""
    return links.ends(bitext.source.offsets, bitext.target.offsets)


def index_links_in_input_order(bitext: Bitext, links: Links) -> LinkIndex:
    """Return the index by target token, in which a token's links keep their order in `links`."""

    def index_shard(shard: tuple[int, int]) -> list[LinkIndex]:
        source, target = get_linked_tokens(bitext.part(*shard), links.part(*shard))
        order = np.argsort(target, kind="stable")
        return [_build_shard_index(bitext, shard, source[order], target[order])]

    return _concatenate_indexes(map(index_shard, bitext.blocks()), 1)[0]


def _index_links(bitext: Bitext, links: Links, threads: int | None) -> tuple[LinkIndex, LinkIndex]:
    def index_shard(shard: tuple[int, int]) -> list[LinkIndex]:
        tokens, indexes = get_linked_tokens(bitext.part(*shard), links.part(*shard)), []
        for (source, target), sides in (tokens[::-1], bitext.swapped()), (tokens, bitext):
            keys = np.sort(target << 32 | source)
            keys = keys[np.diff(keys, prepend=-1) != 0]
            indexes.append(_build_shard_index(sides, shard, keys & 0xFFFFFFFF, keys >> 32))
        return indexes

    by_source, by_target = _concatenate_indexes(
        map_shards(index_shard, bitext.blocks(), threads), 2
    )
    return by_source, by_target


def _build_shard_index(
    bitext: Bitext, shard: tuple[int, int], source: Int64s, target: Int64s
) -> LinkIndex:
    """Index the links of `shard`, which are sorted by `target`. The offsets omit the leading 0."""
    start, stop = bitext.target.offsets[list(shard)]
    return LinkIndex(
        np.cumsum(np.bincount(target, minlength=stop - start)).astype(np.uint32),
        (source + bitext.source.offsets[shard[0]]).astype(np.uint32),
        (target + start).astype(np.uint16),
    )


def _concatenate_indexes(shards: Iterable[list[LinkIndex]], index_count: int) -> list[LinkIndex]:
    dtypes, link_count = (np.uint32, np.uint32, np.uint16), 0
    builders = [list(map(ArrayBuilder, dtypes)) for _ in range(index_count)]
    for offsets, _, _ in builders:
        offsets.append(np.zeros(1))
    for indexes in shards:
        for (offsets, aligned_tokens, low_bits), index in zip(builders, indexes, strict=True):
            offsets.append(index.offsets + link_count)
            aligned_tokens.append(index.aligned_tokens)
            low_bits.append(index.token_low_bits)
        link_count += len(indexes[0].aligned_tokens)
    return [LinkIndex(*(builder.build() for builder in columns)) for columns in builders]


def find_inner_links(by_target: LinkIndex, source: Spans, target: Spans) -> Links:
    """Return the links inside each pair of spans, relative to their starts, in index order."""
    ranges = np.empty((2, len(target.starts)), np.int64)
    positions = np.empty((2, _find_link_ranges(by_target, target, ranges) + COPY_BYTES), np.int32)
    offsets = np.zeros(len(target.starts) + 1, np.int64)
    _copy_inner_links(by_target, source, target, ranges, positions, offsets)
    return Links(positions[0, : offsets[-1]], positions[1, : offsets[-1]], offsets)


@lean_kernel
def _gather_tokens(tokens: Int32s, spans: Spans, output: Int32s) -> None:
    end, last = 0, len(spans.starts) - 1
    for row in range(last + 1):
        prefetch(tokens, spans.starts[min(row + PREFETCH_DISTANCE, last)])
        start = spans.starts[row]
        end = copy_range(tokens, start, start + spans.lengths[row], output, end)


@lean_kernel
def _find_link_ranges(by_target: LinkIndex, target: Spans, ranges: Int64s) -> int:
    """Fill `ranges` with the start and stop of each span's links. Return their total number."""
    total = 0
    for row in range(len(target.starts)):
        ranges[0, row] = by_target.offsets[target.starts[row]]
        ranges[1, row] = by_target.offsets[target.starts[row] + target.lengths[row]]
        total += ranges[1, row] - ranges[0, row]
    return total


@lean_kernel
def _copy_inner_links(
    index: LinkIndex, source: Spans, target: Spans, ranges: Int64s, links: Int32s, offsets: Int64s
) -> None:
    """Fill links[0] with source positions, links[1] with target positions, and `offsets`."""
    end, last = uint64(0), len(source.starts) - 1
    for row in range(last + 1):
        prefetch(index.aligned_tokens, ranges[0, min(row + PREFETCH_DISTANCE, last)])
        prefetch(index.token_low_bits, ranges[0, min(row + PREFETCH_DISTANCE, last)])
        start, length, origin = source.starts[row], source.lengths[row], target.starts[row]
        for link in range(uint64(ranges[0, row]), uint64(ranges[1, row])):
            i = index.aligned_tokens[link] - start
            links[0, end], links[1, end] = i, (index.token_low_bits[link] - origin) & MAX_POSITION
            end += uint64(uint64(i) < uint64(length))
        offsets[row + 1] = end
