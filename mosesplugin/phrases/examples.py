"""The translation examples of Yang et al., extracted from the links alone.

A sentence pair is split wherever no link crosses or shares a word, which leaves minimal blocks with
unaligned words between them. The examples are:

- atomic: a link; or all links of a word, if they lead to adjacent words that have no other link;
- extended parallel: a block without a crossing, with the unaligned words before it, after it or
  both, wherever both languages have such words;
- locked: a block that is not an atomic example.

The rules are symmetric, so the examples serve both translation directions.
"""

from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.links import MAX_POSITION, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.phrases.occurrences import OCCURRENCE, SIDES, AlignedCorpus, Extractor, Occurrences
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.runtime.arrays import Bools, Int64s


class SpanPairs(NamedTuple):
    """Spans of the flat token arrays. Both fields have the shape (2, count): source, target."""

    starts: Int64s
    stops: Int64s

    def select(self, rows: Bools | Int64s) -> "SpanPairs":
        return SpanPairs(self.starts[:, rows], self.stops[:, rows])


class Examples(NamedTuple):
    atomic: SpanPairs
    extended: SpanPairs
    locked: SpanPairs

    def concatenate(self) -> SpanPairs:
        return _concatenate_spans(*self)


def make_example_extractor(corpus: AlignedCorpus, settings: TableSettings) -> Extractor:
    bitext, max_length = corpus.bitext, min(settings.max_phrase_length, MAX_POSITION)

    def extract(start: int, stop: int) -> Occurrences:
        pairs = np.arange(start, stop)
        spans = find_examples(bitext.take(pairs), corpus.links.take(pairs)).concatenate()
        spans = spans.select((spans.stops - spans.starts).max(axis=0) <= max_length)
        spans = spans.select(np.argsort(spans.starts[0], kind="stable"))
        occurrences = np.zeros(spans.starts.shape[1], OCCURRENCE)
        for side, starts, stops in zip(SIDES, *spans, strict=True):
            occurrences[f"{side}_start"] = starts + corpus.get_text(side).offsets[start]
            occurrences[f"{side}_length"] = stops - starts
        occurrences["weight"] = 1
        return occurrences

    return extract


def find_examples(bitext: Bitext, links: Links, one_sided: bool = False) -> Examples:
    """Return all examples. With `one_sided`, unaligned words on one side suffice to extend one."""
    links = links.sorted()
    offsets = np.stack([bitext.source.offsets, bitext.target.offsets])
    tokens, sentences = np.stack(links.ends(*offsets)), links.sentence_numbers()
    if not len(sentences):
        return Examples(*[SpanPairs(tokens, tokens)] * 3)
    starts_block, starts_atom = _mark_block_starts(tokens), _mark_atom_starts(tokens)
    first_links, blocks = np.flatnonzero(starts_block), _compute_bounds(tokens, starts_block)
    # Links are sorted by source token, so a decreasing target token is a crossing.
    is_crossed = np.logical_or.reduceat(np.diff(tokens[1], prepend=-1) < 0, first_links)
    pairs = SpanPairs(offsets[:, sentences[first_links]], offsets[:, sentences[first_links] + 1])
    return Examples(
        _compute_bounds(tokens, starts_atom),
        _extend_blocks(blocks, pairs, ~is_crossed, one_sided),
        blocks.select(np.add.reduceat(starts_atom, first_links, dtype=np.int64) > 1),
    )


def _mark_block_starts(tokens: Int64s) -> Bools:
    """Mark each link that, like all later ones, follows all earlier links in both languages."""
    highest = np.maximum.accumulate(tokens, axis=1)
    lowest = np.minimum.accumulate(tokens[:, ::-1], axis=1)[:, ::-1]
    return np.append(True, (highest[:, :-1] < lowest[:, 1:]).all(axis=0))


def _mark_atom_starts(tokens: Int64s) -> Bools:
    """Mark the first link of each atomic example. A run of links that each share one word with the
    previous link, and advance by one word on the other side, is one example unless any of its words
    has a further link."""
    steps = np.diff(tokens, axis=1)
    is_start = np.append(True, (steps.min(axis=0) != 0) | (steps.max(axis=0) != 1))
    runs = np.cumsum(is_start) - 1
    sizes, bounds = np.bincount(runs), _compute_bounds(tokens, is_start)
    for side, starts, stops in zip(np.sort(tokens), *bounds, strict=True):
        is_start |= (np.searchsorted(side, stops) - np.searchsorted(side, starts) > sizes)[runs]
    return is_start


def _compute_bounds(tokens: Int64s, is_start: Bools) -> SpanPairs:
    """Return the smallest spans around each run of links."""
    starts = np.flatnonzero(is_start)
    lowest, highest = np.minimum.reduceat(tokens, starts, 1), np.maximum.reduceat(tokens, starts, 1)
    return SpanPairs(lowest, highest + 1)


def _extend_blocks(blocks: SpanPairs, pairs: SpanPairs, mask: Bools, one_sided: bool) -> SpanPairs:
    """Extend the `blocks` in `mask` up to the adjacent block or the end of their sentence pair."""
    starts, stops = pairs.starts.copy(), pairs.stops.copy()
    starts[:, 1:] = np.maximum(starts[:, 1:], blocks.stops[:, :-1])
    stops[:, :-1] = np.minimum(stops[:, :-1], blocks.starts[:, 1:])
    min_sides = 1 if one_sided else 2
    left = mask & ((starts < blocks.starts).sum(axis=0) >= min_sides)
    right = mask & ((stops > blocks.stops).sum(axis=0) >= min_sides)
    return _concatenate_spans(
        SpanPairs(starts, blocks.stops).select(left),
        SpanPairs(blocks.starts, stops).select(right),
        SpanPairs(starts, stops).select(left & right),
    )


def _concatenate_spans(*groups: SpanPairs) -> SpanPairs:
    return SpanPairs(*np.concatenate([np.stack(spans) for spans in groups], axis=2))
