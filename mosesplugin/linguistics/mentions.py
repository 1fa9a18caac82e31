"""Finding phrases in a text, regardless of how either is tokenized; and sets of id pairs.

A phrase matches a span of tokens with the same characters, ignoring case, spaces and hyphens. Both
are reduced to polynomial hashes, Σ character × BASE^position modulo 2^64, which concatenate by
arithmetic. A span grows a token at a time for as long as it is a prefix of some phrase.
"""

import re
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from itertools import starmap
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mosesplugin.corpus.text import Text
from mosesplugin.linguistics.annotation import Annotation, unescape
from mosesplugin.linguistics.tag_sets import TokenType
from mosesplugin.linguistics.word_forms import encode_code_points, fold
from mosesplugin.runtime.arrays import (
    Bools,
    Int32s,
    Int64s,
    get_value_indices,
    to_offsets,
    to_row_indices,
)
from mosesplugin.runtime.out_of_core import concatenate_columns, count_keys, sum_key_counts

Hashes = NDArray[np.uint64]

_BASE = np.uint64(0x9E3779B97F4A7C15)
_HASH_MULTIPLIER = np.uint64(0xD6E8FEB86659FD93)
_IGNORED = re.compile("[^\\S\n]|[-‐‑]")
_MAX_TOKENS = 12
_MIN_PREFIX_LENGTH = 3
_MAX_WORD_SUFFIX = 4
_MAX_HEADWORD_SUFFIX = 2


class Mentions(NamedTuple):
    """Phrase phrases[k] is the tokens starts[k]:stops[k] of the whole text. Sorted by start, then
    longer ones first, then by phrase."""

    starts: Int64s
    stops: Int64s
    phrases: Int32s

    def slice_tokens(self, start: int, stop: int) -> "Mentions":
        """Return the mentions that start at the tokens start:stop."""
        span = slice(*np.searchsorted(self.starts, [start, stop]))
        return Mentions(self.starts[span], self.stops[span], self.phrases[span])


class _KeyHashes(NamedTuple):
    """For each key, its hash, and the factor by which it shifts the hash of what follows."""

    hashes: Hashes
    shifts: Hashes


class _BloomFilter:
    """A set of hashes with a few false positives."""

    def __init__(self, hashes: Hashes) -> None:
        bits = min(len(hashes).bit_length() + 5, 26)
        self._drop, self._marks = np.uint64(64 - bits), np.zeros(1 << bits, np.bool_)
        self._marks[self._get_slots(hashes)] = True

    def contains(self, hashes: Hashes) -> Bools:
        return self._marks[self._get_slots(hashes)]

    def _get_slots(self, hashes: Hashes) -> Int64s:
        return (hashes * _HASH_MULTIPLIER >> self._drop).view(np.int64)


def make_match_keys(phrases: Sequence[str]) -> list[str]:
    """Return the characters by which each of the `phrases` matches. None has a newline."""
    return _IGNORED.sub("", fold(unescape("\n".join(phrases)))).split("\n")[: len(phrases)]


def find_mentions(phrases: Sequence[str], annotation: Annotation) -> Mentions:
    """Return the occurrences of `phrases`. Each token may match by its form or by its lemma. With
    only stems, a word's lemma is the phrase that differs from it in at most a suffix.
    """
    keys, forms = make_match_keys(phrases), make_match_keys(annotation.words.vocabulary.words)
    if annotation.stemmed:
        lemmas = _find_nearest_headwords(forms, keys)
    else:
        lemmas = make_match_keys(annotation.lemmas.vocabulary.words)
    token_hashes, _ = _hash_keys(forms + lemmas)
    phrase_hashes, prefix_hashes = _hash_keys(keys)
    filters = _BloomFilter(prefix_hashes), _BloomFilter(phrase_hashes.hashes)
    order = np.argsort(phrase_hashes.hashes, kind="stable")
    distinct, group_starts = np.unique(phrase_hashes.hashes[order], return_index=True)

    def search_chunk(offset: int, chunk: Annotation) -> Mentions:
        if chunk.stemmed:
            is_content = chunk.token_types == TokenType.CONTENT
            lemma_ids = chunk.words.tokens + np.int32(len(forms)) * is_content
        else:
            lemma_ids = chunk.lemmas.tokens + len(forms)
        starts, stops, hashes = _find_matching_spans(chunk.words, lemma_ids, token_hashes, *filters)
        indexes = np.minimum(np.searchsorted(distinct, hashes), len(distinct) - 1)
        is_match = distinct[indexes] == hashes
        members, offsets = get_value_indices(np.append(group_starts, len(order)), indexes[is_match])
        rows = np.flatnonzero(is_match)[to_row_indices(offsets)]
        starts, stops = offset + starts[rows], offset + stops[rows]
        return _sort_mentions(starts, stops, order[members], len(keys))

    return Mentions(*concatenate_columns(starmap(search_chunk, annotation.iter_chunks())))


def _sort_mentions(starts: Int64s, stops: Int64s, phrases: Int64s, phrase_count: int) -> Mentions:
    """Return the distinct mentions in order."""
    codes = np.sort(((starts + 1) * _MAX_TOKENS - (stops - starts)) * phrase_count + phrases)
    spans, phrases = np.divmod(codes[np.diff(codes, prepend=-1) != 0], max(phrase_count, 1))
    starts, shortfall = np.divmod(spans, _MAX_TOKENS)
    return Mentions(starts, starts + _MAX_TOKENS - shortfall, phrases.astype(np.int32))


def _hash_keys(keys: list[str]) -> tuple[_KeyHashes, Hashes]:
    """Return the hashes of `keys`, and those of all their prefixes."""
    lengths = np.fromiter(map(len, keys), np.int64, len(keys))
    offsets = to_offsets(lengths)
    powers: Hashes = _BASE ** np.arange(lengths.max(initial=0) + 1, dtype=np.uint64)
    terms = powers[np.arange(offsets[-1]) - np.repeat(offsets[:-1], lengths)]
    terms *= encode_code_points("".join(keys)).view(np.uint32)
    sums = np.zeros(len(terms) + 1, np.uint64)
    np.cumsum(terms, out=sums[1:])
    prefix_hashes = sums[1:] - np.repeat(sums[offsets[:-1]], lengths)
    return _KeyHashes(np.diff(sums[offsets]), powers[lengths]), prefix_hashes


def _find_matching_spans(
    words: Text,
    lemmas: Int32s,
    token_hashes: _KeyHashes,
    prefix_filter: _BloomFilter,
    phrase_filter: _BloomFilter,
) -> tuple[Int64s, Int64s, Hashes]:
    """Return the starts, stops and hashes of the spans that pass `phrase_filter`. A hyphen alone
    has the hash 0, and neither starts nor ends a span."""
    inflected = token_hashes.hashes[words.tokens] != token_hashes.hashes[lemmas]
    continues = np.ones(len(words.tokens) + 1, np.bool_)
    continues[words.offsets] = False
    starts = np.flatnonzero(token_hashes.hashes[words.tokens])
    hashes, shifts = np.zeros(len(starts), np.uint64), np.ones(len(starts), np.uint64)
    spans = []
    for length in range(_MAX_TOKENS):
        tokens = starts + length
        twice = np.flatnonzero(inflected[tokens])
        keys = np.concatenate([words.tokens[tokens], lemmas[tokens[twice]]])
        starts = np.append(starts, starts[twice])
        hashes, shifts = np.append(hashes, hashes[twice]), np.append(shifts, shifts[twice])
        added = token_hashes.hashes[keys]
        hashes += shifts * added
        complete = np.flatnonzero(phrase_filter.contains(hashes) & (added != 0))
        spans.append((starts[complete], starts[complete] + length + 1, hashes[complete]))
        alive = np.flatnonzero(prefix_filter.contains(hashes) & continues[starts + length + 1])
        starts, hashes = starts[alive], hashes[alive]
        shifts = shifts[alive] * token_hashes.shifts[keys[alive]]
    all_starts, all_stops, all_hashes = map(np.concatenate, zip(*spans, strict=True))
    return all_starts, all_stops, all_hashes


def _find_nearest_headwords(words: list[str], headwords: list[str]) -> list[str]:
    """Return for each word the headword that shares its longest prefix, or the word itself."""
    listed = sorted(set(headwords))

    def find_nearest(word: str) -> str:
        min_length = max(_MIN_PREFIX_LENGTH, len(word) - _MAX_WORD_SUFFIX, len(word) // 2 + 1)
        for length in range(len(word) if word.isalpha() else 0, min_length - 1, -1):
            stem = word[:length]
            first = bisect_left(listed, stem)
            last = bisect_left(listed, stem + "\U0010ffff", first)
            if first < last:
                shortest = min(listed[first:last], key=len)
                if len(shortest) <= length + _MAX_HEADWORD_SUFFIX:
                    return shortest
        return word

    return [find_nearest(word) for word in words]


class IdPairs(NamedTuple):
    """A set of id pairs: source s has the ascending targets[offsets[s]:offsets[s + 1]]."""

    offsets: Int64s
    targets: Int32s

    @classmethod
    def from_ids(cls, sources: ArrayLike, targets: ArrayLike, source_count: int) -> "IdPairs":
        keys = np.sort(_encode_pairs(sources, targets))
        return cls._from_keys(keys[np.diff(keys, prepend=-1) != 0], source_count)

    @classmethod
    def from_chunks(
        cls, chunks: Iterable[tuple[ArrayLike, ArrayLike]], source_count: int
    ) -> "IdPairs":
        """Like `from_ids`, for many chunks of sources and targets with few distinct pairs."""
        keys, _ = sum_key_counts(count_keys(_encode_pairs(*chunk)) for chunk in chunks)
        return cls._from_keys(keys, source_count)

    @classmethod
    def concatenate(cls, chunks: Iterable["IdPairs"]) -> "IdPairs":
        """Return the source ids of each of the `chunks` in turn. There must be at least one."""
        sizes, targets = concatenate_columns((np.diff(x.offsets), x.targets) for x in chunks)
        return cls(to_offsets(sizes), targets)

    @classmethod
    def _from_keys(cls, keys: Int64s, source_count: int) -> "IdPairs":
        offsets = to_offsets(np.bincount(keys >> 32, minlength=source_count))
        return cls(offsets, (keys & 0xFFFFFFFF).astype(np.int32))

    def get_sources(self) -> Int64s:
        """Return the source id of each of `targets`."""
        return to_row_indices(self.offsets)

    def contains(self, sources: ArrayLike, targets: ArrayLike) -> Bools:
        keys = np.append(_encode_pairs(self.get_sources(), self.targets), -1)
        queries = _encode_pairs(sources, targets)
        return keys[np.searchsorted(keys[:-1], queries)] == queries

    def lookup_targets(self, sources: ArrayLike) -> tuple[Int64s, Int32s]:
        """Return, for each pair of each of `sources`, its index into `sources` and its target."""
        indexes, offsets = get_value_indices(self.offsets, sources)
        return to_row_indices(offsets), self.targets[indexes]


def _encode_pairs(sources: ArrayLike, targets: ArrayLike) -> Int64s:
    return np.asarray(sources, np.int64) << 32 | np.asarray(targets, np.int64)
