"""The word links of a corpus, as flat arrays."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mosesplugin.runtime.arrays import (
    Bools,
    Float32s,
    Int32s,
    Int64s,
    resize_rows,
    to_lengths,
    to_offsets,
    to_row_indices,
)
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.out_of_core import ArrayBuilder, gather_rows, get_row_chunks
from mosesplugin.runtime.parallel.executor import detect_single_item, split_by_cost

POSITION_BITS = 16
MAX_POSITION = (1 << POSITION_BITS) - 1

_BLOCK_LINKS = 1 << 18


@dataclass(frozen=True, eq=False)
class Links:
    """Sentence pair n has the links offsets[n]:offsets[n + 1]. Link k joins source[k] to target[k].

    Positions count from 0 within their sentence. The order of a pair's links is preserved, because
    it is visible in Moses' files.
    """

    source: Int32s
    target: Int32s
    offsets: Int64s

    @classmethod
    def from_pairs(cls, sentences: Iterable[Iterable[tuple[int, int]]]) -> "Links":
        """Build links from the (source position, target position) tuples of each sentence pair."""
        rows = [list(sentence) for sentence in sentences]
        flat = np.array([(i, j) for row in rows for i, j in row], np.int64).reshape(-1, 2)
        if len(flat) and not 0 <= flat.min() <= flat.max() <= MAX_POSITION:
            raise FormatError(f"link positions must lie between 0 and {MAX_POSITION}")
        source, target = np.ascontiguousarray(flat.T, np.int32)
        return cls(source, target, to_offsets([len(row) for row in rows]))

    @classmethod
    def from_arrays(
        cls, sentences: ArrayLike, source: ArrayLike, target: ArrayLike, pairs: int
    ) -> "Links":
        """Build links for `pairs` sentence pairs from each link's sentence index and positions.

        The links of one sentence pair keep their order.
        """
        sentences = np.asarray(sentences, np.int64)
        order = np.argsort(sentences, kind="stable")
        offsets = to_offsets(np.bincount(sentences, minlength=pairs))
        source, target = np.asarray(source, np.int32), np.asarray(target, np.int32)
        return cls(source[order], target[order], offsets)

    @classmethod
    def from_keys(cls, keys: Int64s, pairs: int) -> "Links":
        """Build links for `pairs` sentence pairs from the result of `keys`."""
        source, target = (keys >> POSITION_BITS) & MAX_POSITION, keys & MAX_POSITION
        return cls.from_arrays(keys >> 2 * POSITION_BITS, source, target, pairs)

    @classmethod
    def concatenate(cls, parts: Iterable["Links"]) -> "Links":
        """Return the sentence pairs of all `parts`, in order."""
        return cls.concatenate_with_values(((part,) for part in parts), 0)[0]

    @classmethod
    def concatenate_with_values(
        cls, parts: Iterable[tuple[Any, ...]], columns: int, threads: int | None = 1
    ) -> tuple["Links", list[Float32s]]:
        """As `concatenate`, for `parts` that are (links, *values) with `columns` arrays of values.

        Each array has one float32 for each link. A single part is returned without a copy.
        """
        single, parts = detect_single_item(parts)
        if single is not None:
            return single[0], list(single[1:])
        dtypes = np.int32, np.int32, np.int64, *[np.float32] * columns
        builders = [ArrayBuilder(kind) for kind in dtypes]
        for links, *values in parts:
            arrays = links.source, links.target, to_lengths(links.offsets), *values
            for builder, array in zip(builders, arrays, strict=True):
                builder.append(array)
        source, target, counts, *values = (builder.build(threads) for builder in builders)
        return cls(source, target, to_offsets(counts)), values

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __iter__(self) -> Iterator[list[tuple[int, int]]]:
        return map(self.pairs, range(len(self)))

    def pairs(self, sentence: int) -> list[tuple[int, int]]:
        """Return the (source position, target position) tuples of sentence pair `sentence`."""
        span = slice(self.offsets[sentence], self.offsets[sentence + 1])
        return list(zip(self.source[span].tolist(), self.target[span].tolist(), strict=True))

    def blocks(self) -> list[tuple[int, int]]:
        """Return one or more (start, stop) ranges of sentence pairs, each small enough to copy."""
        return split_by_cost(to_lengths(self.offsets), _BLOCK_LINKS) or [(0, 0)]

    def span(self, start: int, stop: int) -> slice:
        """Return the slice of `source` and `target` for sentence pairs `start` to `stop`."""
        return slice(self.offsets[start], self.offsets[stop])

    def part(self, start: int, stop: int) -> "Links":
        """Return a view of sentence pairs `start` to `stop`."""
        span, offsets = self.span(start, stop), self.offsets[start : stop + 1]
        return Links(self.source[span], self.target[span], offsets - offsets[0])

    def sentence_numbers(self) -> Int64s:
        """Return the index of each link's sentence pair."""
        return to_row_indices(self.offsets)

    def ends(self, source_offsets: Int64s, target_offsets: Int64s) -> tuple[Int64s, Int64s]:
        """Return each link's source and target token index in texts with these offsets."""
        counts = to_lengths(self.offsets)
        source_tokens = source_offsets[:-1].repeat(counts) + self.source
        return source_tokens, target_offsets[:-1].repeat(counts) + self.target

    def tokens(
        self, source_offsets: Int64s, target_offsets: Int64s
    ) -> Iterator[tuple[slice, Int64s, Int64s]]:
        """Yield the `span` and the `ends` of each chunk of sentence pairs."""
        for start, stop in get_row_chunks(self.offsets):
            offsets = source_offsets[start : stop + 1], target_offsets[start : stop + 1]
            yield self.span(start, stop), *self.part(start, stop).ends(*offsets)

    def union(self, *others: "Links") -> "Links":
        """Return the sorted union with `others`."""
        operands = self, *others

        def merge_range(start: int, stop: int) -> Links:
            keys = np.concatenate([links.part(start, stop).keys() for links in operands])
            keys.sort(kind="stable")  # This merges sorted runs.
            return _deduplicate(keys, stop - start)

        offsets = np.sum([links.offsets for links in operands], axis=0)
        return Links.concatenate(merge_range(*run) for run in get_row_chunks(offsets))

    def keys(self) -> Int64s:
        """Return an integer for each link that sorts as (sentence, source, target)."""
        prefixes = self.sentence_numbers() << POSITION_BITS | self.source
        return prefixes << POSITION_BITS | self.target

    def sorted(self) -> "Links":
        """Return each pair's distinct links, ordered by source and then target position."""
        blocks = (self.part(start, stop) for start, stop in self.blocks())
        return Links.concatenate(_deduplicate(np.sort(b.keys()), len(b)) for b in blocks)

    def swapped(self) -> "Links":
        return Links(self.target, self.source, self.offsets)

    def where(self, keep: Bools) -> "Links":
        """Return the links at which the mask `keep` is true."""

        def filter_range(start: int, stop: int) -> Links:
            chunk, kept = self.part(start, stop), np.flatnonzero(keep[self.span(start, stop)])
            return Links(chunk.source[kept], chunk.target[kept], kept.searchsorted(chunk.offsets))

        return Links.concatenate(starmap(filter_range, get_row_chunks(self.offsets)))

    def take(self, sentences: ArrayLike) -> "Links":
        (source, target), offsets = gather_rows(self.offsets, sentences, self.source, self.target)
        return Links(source, target, offsets)

    def resized(self, sentences: int) -> "Links":
        """Return the links truncated to `sentences` pairs, or padded with unlinked pairs."""
        offsets = resize_rows(self.offsets, sentences)
        return Links(self.source[: offsets[-1]], self.target[: offsets[-1]], offsets)


def _deduplicate(sorted_keys: Int64s, pair_count: int) -> Links:
    return Links.from_keys(sorted_keys[np.diff(sorted_keys, prepend=-1) != 0], pair_count)


class Directions(NamedTuple):
    """The two one-way alignments of a corpus, both as source-target links.

    `forward` gives each target word at most one link (fast_align; Moses' e-f file), `reverse`
    each source word (fast_align -r; Moses' f-e file).
    """

    forward: Links
    reverse: Links


@dataclass(frozen=True, eq=False)
class GoldLinks:
    """Reference links, indexed like the corpus. `possible` includes `sure`.

    If `reviewed` is set, only those pairs are annotated, and missing links elsewhere mean nothing.
    So scoring and training use only `get_pair_indices`.
    """

    sure: Links
    possible: Links
    reviewed: Int64s | None = None

    def __iter__(self) -> Iterator[Links]:
        return iter((self.sure, self.possible))

    def get_pair_indices(self, skip: int = 0) -> Int64s:
        """Return the indices of the annotated pairs in order, without the first `skip`."""
        return (np.arange(len(self.sure)) if self.reviewed is None else self.reviewed)[skip:]
