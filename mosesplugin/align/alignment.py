"""The input and the result of an aligner: `Task` and `Alignment`, with their parts."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mosesplugin.align.methods import DEFAULT_HEURISTIC, LINK_THRESHOLD, POSTERIOR
from mosesplugin.align.settings import AlignSettings
from mosesplugin.align.symmetrization import symmetrize
from mosesplugin.corpus.links import MAX_POSITION, Directions, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.linguistics.resources import Resources
from mosesplugin.runtime.arrays import Bools, Float32s, Int32s, Int64s, to_offsets
from mosesplugin.runtime.errors import Setting, SettingsError
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.out_of_core import concatenate_chunks, create_filled_array, gather_rows
from mosesplugin.runtime.parallel.executor import map_shards
from mosesplugin.runtime.progress import log

# The links of one direction may be less probable than final ones, as symmetrization filters them.
_DIRECTION_THRESHOLD = 0.2
_MAX_LISTED_LINES = 10


class TranslationTable(NamedTuple):
    """An aligner's t(emitted word | conditioning word) in one direction, for later refiners.

    The words are those that the aligner saw, such as tagged lemmas, so `conditioning` and `emitted`
    map each corpus token to a word of the table. `keys` are sorted `hash_table.pack_pair` values.
    """

    conditioning: Int32s
    emitted: Int32s
    keys: Int64s
    probabilities: Float32s

    def lookup_tokens(self, conditioning: Int64s, emitted: Int64s) -> Float32s:
        """Return the probability for each pair of token indexes, or 0 if the table lacks it."""
        rows = self.conditioning[conditioning].astype(np.int64)
        queries = (rows + 1) << 32 | self.emitted[emitted]
        indexes = np.searchsorted(self.keys, queries).clip(max=len(self.keys) - 1)
        return self.probabilities[indexes] * (self.keys[indexes] == queries)


class Task(NamedTuple):
    """What an aligner or a refiner is given. It links the usable pairs, and learns from no other.

    Attributes:
        bitext: The corpus. Iterating over `bitext.source` or `bitext.target` gives lists of tokens,
            which are lemmas if `align_on` says so.
        usable: For each pair, whether neither side is empty or too long.
        resources: The corpus' lemmas, tags, chunks and dictionaries, each made on first use.
        threads: How many threads to use, or None for one for each processor.
        settings: The settings of this alignment.
    """

    bitext: Bitext
    usable: Bools
    resources: Resources
    threads: int | None = None
    settings: AlignSettings = AlignSettings()

    def usable_bitext(self) -> Bitext:
        """Return the usable pairs, with vocabularies of only their words."""
        kept = self.bitext if self.usable.all() else self.bitext.take(np.flatnonzero(self.usable))
        return Bitext(kept.source.prune_vocabulary(), kept.target.prune_vocabulary())

    def dictionary_links(self) -> Links | None:
        """Return the links that the user's dictionaries allow in the usable pairs, or None."""
        dictionary = self.resources.user_dictionary
        return dictionary.links.take(np.flatnonzero(self.usable)) if dictionary else None


class Posteriors(NamedTuple):
    """Sorted candidate links, with each direction's posteriors and the final probabilities."""

    links: Links
    forward: Float32s
    reverse: Float32s
    probabilities: Float32s

    @classmethod
    def concatenate(cls, parts: Iterable["Posteriors"], threads: int | None = 1) -> "Posteriors":
        links, values = Links.concatenate_with_values(parts, len(cls._fields) - 1, threads)
        return cls(links, *values)

    def select_links(self, threshold: float, threads: int | None = 1) -> Links:
        def select_block(span: tuple[int, int]) -> Links:
            block = self.slice(*span)
            return block.links.where(block.probabilities > threshold)

        return Links.concatenate(map_shards(select_block, self.links.blocks(), threads))

    def slice(self, start: int, stop: int) -> "Posteriors":
        span = self.links.span(start, stop)
        return Posteriors(self.links.part(start, stop), *(values[span] for values in self[1:]))

    def lookup_probabilities(self, links: Links) -> Float32s:
        """Return the probability of each of `links`, or 0 for one that is no candidate."""
        blocks = (
            self.slice(*span)._lookup_block(links.part(*span)) for span in self.links.blocks()
        )
        return concatenate_chunks(blocks, np.float32)

    def _lookup_block(self, links: Links) -> Float32s:
        keys, queries = np.append(self.links.keys(), -1), links.keys()
        indexes = np.searchsorted(keys[:-1], queries)
        return np.append(self.probabilities, np.float32(0))[indexes] * (keys[indexes] == queries)

    def take(self, sentences: ArrayLike) -> "Posteriors":
        links = self.links
        columns = links.source, links.target, *self[1:]
        (source, target, *values), offsets = gather_rows(links.offsets, sentences, *columns)
        return Posteriors(Links(source, target, offsets), *values)

    def swap_sides(self) -> "Posteriors":
        """Return the posteriors for the corpus with its source and target exchanged."""
        links = self.links.swapped()
        order = np.argsort(links.keys())
        values = self.reverse[order], self.forward[order], self.probabilities[order]
        return Posteriors(links.sorted(), *values)

    def insert_empty_pairs(self, is_present: Bools) -> "Posteriors":
        return self._replace(links=insert_empty_pairs(self.links, is_present))


@dataclass(frozen=True, eq=False)
class Alignment:
    """A corpus' links in both directions, and their probabilities if the method has any.

    `decided` is for a method that joins the directions in a way of its own. `tables` are the
    forward and the reverse translation table of a method that has them.
    """

    directions: Directions
    posteriors: Posteriors | None = None
    threads: int | None = None
    decided: Links | None = None
    tables: tuple[TranslationTable, TranslationTable] | None = None

    @classmethod
    def from_links(
        cls, links: Links, posteriors: Posteriors | None = None, threads: int | None = None
    ) -> "Alignment":
        """Return the alignment of `links`. In each direction, a word keeps its first link."""
        links = links.sorted()
        scores = create_filled_array(len(links.source), 1, np.float32)
        return cls(_select_directions(links, scores, threads), posteriors, threads, links)

    @classmethod
    def from_posteriors(cls, posteriors: Posteriors, threads: int | None = None) -> "Alignment":
        """Return the alignment in whose directions each word has its most probable link."""
        directions = _select_directions(posteriors.links, posteriors.probabilities, threads)
        return cls(directions, posteriors, threads)

    def links(self, heuristic: str | None = None) -> Links:
        """Return the links by `heuristic`. "posterior" selects the method's own decision. So does
        None, which falls back to grow-diag-final-and if the method makes no decision."""
        if heuristic in (None, POSTERIOR):
            if self.decided is not None:
                return self.decided
            if self.posteriors is not None:
                return self.posteriors.select_links(LINK_THRESHOLD, self.threads)
            if heuristic:
                raise SettingsError(f"{POSTERIOR} needs links with probabilities: give a heuristic")
        return symmetrize(self.directions, heuristic or DEFAULT_HEURISTIC, self.threads)


Aligner = Callable[[Task], Alignment]
Refiner = Callable[[Alignment, Task], Alignment]


def insert_empty_pairs(links: Links, is_present: Bools) -> Links:
    """Return `links` with a pair without links inserted wherever `is_present` is false."""
    return Links(links.source, links.target, links.offsets[to_offsets(is_present)])


def mask_pairs(alignment: Alignment, is_kept: Bools) -> Alignment:
    """Return `alignment` with no links in the pairs where `is_kept` is false."""

    def mask_links(links: Links) -> Links:
        return insert_empty_pairs(links.take(np.flatnonzero(is_kept)), is_kept)

    directions = Directions(*map(mask_links, alignment.directions))
    decided = None if alignment.decided is None else mask_links(alignment.decided)
    return replace(alignment, directions=directions, decided=decided)


def select_best_links(links: Links, scores: Float32s, min_score: float) -> Links:
    """Return each target word's link with the highest of `scores`, if that exceeds `min_score`."""
    keep = np.zeros(len(scores), np.bool_)
    best = np.full(links.target.max(initial=0) + 1, -1)
    _mark_best_links(links.offsets, links.target, scores, best, keep)
    return links.where(keep & (scores > min_score))


def _select_directions(links: Links, scores: Float32s, threads: int | None) -> Directions:
    def select(side: Links) -> Links:
        def select_block(span: tuple[int, int]) -> Links:
            block_scores = scores[side.span(*span)]
            return select_best_links(side.part(*span), block_scores, _DIRECTION_THRESHOLD)

        return Links.concatenate(map_shards(select_block, links.blocks(), threads))

    return Directions(select(links), select(links.swapped()).swapped())


@lean_kernel
def _mark_best_links(
    offsets: Int64s, words: Int32s, scores: Float32s, best: Int64s, keep: Bools
) -> None:
    """Fill `keep`. best[word] is the word's best link so far, unless it is of an earlier pair."""
    for pair in range(len(offsets) - 1):
        for link in range(offsets[pair], offsets[pair + 1]):
            previous = best[words[link]]
            if previous < offsets[pair] or scores[link] > scores[previous]:
                best[words[link]] = link
        for link in range(offsets[pair], offsets[pair + 1]):
            keep[link] = best[words[link]] == link


class LengthFilter:
    """Finds the usable pairs of a corpus, batch by batch, and logs all skipped ones at the end."""

    def __init__(self, max_tokens: int) -> None:
        if not 1 <= max_tokens <= MAX_POSITION:
            setting = Setting("max_tokens", max_tokens)
            raise SettingsError(setting, f" is not in the range from 1 to {MAX_POSITION}")
        self._max_tokens, self.pair_count = max_tokens, 0
        self._empty: list[int] = []
        self._too_long: list[int] = []

    def find_usable_pairs(self, bitext: Bitext) -> Bools:
        """Return for each pair of `bitext`, the next batch, whether both sides are usable."""
        lengths = bitext.source.lengths, bitext.target.lengths
        empty = np.minimum(*lengths) == 0
        too_long = (np.maximum(*lengths) > self._max_tokens) & ~empty
        self._empty += (np.flatnonzero(empty) + self.pair_count + 1).tolist()
        self._too_long += (np.flatnonzero(too_long) + self.pair_count + 1).tolist()
        self.pair_count += len(bitext)
        return ~(empty | too_long)

    def log_skipped_pairs(self) -> None:
        too_long = f"more than {self._max_tokens} tokens on a side (see --max-tokens)"
        for lines, cause in (self._empty, "an empty side"), (self._too_long, too_long):
            listed = ", ".join(map(str, lines[:_MAX_LISTED_LINES]))
            listed += ", …" * (len(lines) > _MAX_LISTED_LINES)
            if len(lines) == 1:
                log.warning("no links for 1 pair with %s: line %s", cause, listed)
            elif lines:
                log.warning("no links for %d pairs with %s: lines %s", len(lines), cause, listed)
