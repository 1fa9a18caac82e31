"""A bilingual dictionary matched against one corpus: read from files, or induced from links."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Vocabulary
from mosesplugin.formats.candidates import Candidates
from mosesplugin.formats.dictionary.freedict import Entry, read_dictd
from mosesplugin.formats.dictionary.reading import ColumnScore, read_dictionary_entries
from mosesplugin.linguistics.annotation import Annotation
from mosesplugin.linguistics.mentions import IdPairs, Mentions, find_mentions, make_match_keys
from mosesplugin.linguistics.settings import find_dictd_files
from mosesplugin.linguistics.word_forms import fold
from mosesplugin.runtime.arrays import (
    Int32s,
    Int64s,
    enumerate_ranges,
    get_value_indices,
    to_lengths,
    to_offsets,
    to_row_indices,
)
from mosesplugin.runtime.out_of_core import (
    build_in_chunks,
    concatenate_columns,
    count_keys,
    get_chunk_size,
    get_chunk_slices,
    get_row_chunks,
    mark_ids,
    sum_key_counts,
    to_offsets_in_chunks,
)
from mosesplugin.runtime.parallel.executor import split_by_cost
from mosesplugin.runtime.progress import log

_PAIRS_PER_BLOCK = 1 << 21

_MIN_LINK_COUNT = 2
_MIN_DICE = 0.1


@dataclass(frozen=True, eq=False)
class Headwords:
    """One language of a dictionary: folded words and phrases, and the text to find them in."""

    phrases: Vocabulary
    annotation: Annotation
    are_lemmas: bool = False
    """Whether `phrases` is the vocabulary of the text's own folded lemmas."""

    @cached_property
    def mentions(self) -> Mentions:
        if not self.are_lemmas:
            return find_mentions(self.phrases.words, self.annotation)
        lemmas = self.annotation.folded_lemmas.tokens
        bounds = build_in_chunks(lambda x: np.arange(x.start, x.stop), len(lemmas) + 1, np.int64)
        return Mentions(bounds[:-1], bounds[1:], lemmas)

    @cached_property
    def words(self) -> IdPairs:
        """For each phrase, the ids of the words that match it somewhere, by form or by lemma."""
        words = self.annotation.words.tokens
        chunks = ((phrases, words[tokens]) for tokens, phrases in self.iter_single_tokens())
        return IdPairs.from_chunks(chunks, len(self.phrases))

    def iter_single_tokens(self) -> Iterator[tuple[Int64s, Int32s]]:
        """Yield, in chunks, the tokens that are a mention on their own, and their phrases."""
        starts, stops, phrases = self.mentions
        for chunk in get_chunk_slices(len(starts)):
            single = stops[chunk] - starts[chunk] == 1
            yield starts[chunk][single], phrases[chunk][single]

    def get_sentence_mentions(self, start: int, stop: int) -> tuple[Int64s, Mentions]:
        """Return the mentions of the sentences start:stop: each one's sentence, counted from
        `start`, and its span within that sentence."""
        offsets = self.annotation.words.offsets[start : stop + 1]
        starts, stops, phrases = self.mentions.slice_tokens(offsets[0], offsets[-1])
        sentences = to_row_indices(offsets)[starts - offsets[0]]
        return sentences, Mentions(starts - offsets[sentences], stops - offsets[sentences], phrases)


def _build_candidates(source: Headwords, entries: IdPairs, translations: Vocabulary) -> Candidates:
    """Return a unit for each span that is a headword with `entries`, with all their translations. A
    span may match a set of headwords, which is identified by a sum of random hashes.
    """
    phrase_hashes = np.random.default_rng(0).integers(1 << 62, size=len(source.phrases))
    members: list[tuple[Int64s, Int32s]] = []

    def find_units(start: int, stop: int) -> tuple[Int64s, Int32s, Int64s, Int64s]:
        """Return each sentence's number of units, and their positions, sizes and hash sums."""
        sentences, mentions = source.get_sentence_mentions(start, stop)
        translated = to_lengths(entries.offsets)[mentions.phrases] > 0
        sentences, starts, stops = (column[translated] for column in (sentences, *mentions[:2]))
        phrases, spans = mentions.phrases[translated], np.array([sentences, starts, stops])
        group_starts = np.flatnonzero(np.diff(spans, prepend=-1).any(axis=0))
        groups = np.append(group_starts, len(phrases))
        sums = np.diff(to_offsets(phrase_hashes[phrases])[groups])
        distinct, examples = np.unique(sums, return_index=True)
        indexes, offsets = get_value_indices(groups, examples)
        members.append((distinct[to_row_indices(offsets)], phrases[indexes]))
        sizes = (stops - starts)[group_starts]
        rows, ranks = enumerate_ranges(sizes)
        positions = (starts[group_starts][rows] + ranks).astype(np.int32)
        return np.bincount(sentences[group_starts], minlength=stop - start), positions, sizes, sums

    runs = get_row_chunks(source.annotation.words.offsets)
    counts, positions, sizes, sums = concatenate_columns(find_units(*run) for run in runs)
    member_sums, headwords = map(np.concatenate, zip(*members, strict=True))
    distinct, sets = np.unique(member_sums, return_inverse=True)
    rows, targets = entries.lookup_targets(headwords)
    choices = IdPairs.from_ids(sets[rows], targets, len(distinct))
    set_ids = build_in_chunks(lambda x: np.searchsorted(distinct, sums[x]), len(sums), np.int32)
    units = to_offsets(counts), positions, to_offsets_in_chunks(sizes), set_ids
    return Candidates(*units, choices.targets, choices.offsets, translations)


class _Matches(NamedTuple):
    """Entries with both sides in one sentence pair. Spans count from the sentence's start."""

    sentences: Int64s
    source_starts: Int64s
    source_stops: Int64s
    target_starts: Int64s
    target_stops: Int64s


@dataclass(frozen=True, eq=False)
class Dictionary:
    """`entries` pairs source phrases with target phrases, whether the corpus has them or not."""

    source: Headwords
    target: Headwords
    entries: IdPairs

    def swap_sides(self) -> "Dictionary":
        count = len(self.target.phrases)
        entries = IdPairs.from_ids(self.entries.targets, self.entries.get_sources(), count)
        return Dictionary(self.target, self.source, entries)

    @cached_property
    def word_pairs(self) -> IdPairs:
        """The (source word id, target word id) that are an entry, by form or by lemma."""
        entries, sources = self.source.words.lookup_targets(self.entries.get_sources())
        kept, targets = self.target.words.lookup_targets(self.entries.targets[entries])
        word_count = len(self.source.annotation.words.vocabulary)
        return IdPairs.from_ids(sources[kept], targets, word_count)

    def count_matches(self) -> int:
        return sum(len(self._find_matches(*run).sentences) for run in self._split_sentences())

    @cached_property
    def links(self) -> Links:
        """Every pair of tokens that lies within a match, sorted."""
        return Links.concatenate(self._build_links(*run) for run in self._split_sentences())

    @cached_property
    def candidates(self) -> Candidates:
        """A unit for each source span that is a headword, with all its translations."""
        return _build_candidates(self.source, self.entries, self.target.phrases)

    def _split_sentences(self) -> list[tuple[int, int]]:
        source, target = self.source.annotation.words, self.target.annotation.words
        return get_row_chunks(source.offsets + target.offsets)

    @cached_property
    def _usable_entries(self) -> IdPairs:
        """The entries whose translation occurs in the corpus."""
        present = mark_ids(len(self.target.phrases), self.target.mentions.phrases)
        usable = present[self.entries.targets]
        return IdPairs(to_offsets(usable)[self.entries.offsets], self.entries.targets[usable])

    def _find_matches(self, start: int, stop: int) -> _Matches:
        """Return the matches of the sentences start:stop, sorted by source start."""
        sentences, source = self.source.get_sentence_mentions(start, stop)
        target_sentences, target = self.target.get_sentence_mentions(start, stop)
        entries, keys = self._usable_entries, target_sentences << 32 | target.phrases
        order = np.argsort(keys, kind="stable")
        keys = np.append(keys[order], np.iinfo(np.int64).max)
        source_rows, target_rows = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        costs = to_lengths(entries.offsets)[source.phrases]
        for first, last in split_by_cost(costs, min(_PAIRS_PER_BLOCK, get_chunk_size())):
            mentions, phrases = entries.lookup_targets(source.phrases[first:last])
            queries = sentences[first + mentions] << 32 | phrases
            indexes = np.searchsorted(keys, queries)
            is_match = keys[indexes] == queries
            ends = np.searchsorted(keys, queries[is_match], "right")
            rows, ranks = enumerate_ranges(ends - indexes[is_match])
            source_rows.append(first + mentions[is_match][rows])
            target_rows.append(order[indexes[is_match][rows] + ranks])
        left, right = np.concatenate(source_rows), np.concatenate(target_rows)
        spans = source.starts[left], source.stops[left], target.starts[right], target.stops[right]
        return _Matches(sentences[left], *spans)

    def _build_links(self, start: int, stop: int) -> Links:
        matches = self._find_matches(start, stop)
        widths = matches.target_stops - matches.target_starts
        rows, cells = enumerate_ranges((matches.source_stops - matches.source_starts) * widths)
        sources = matches.source_starts[rows] + cells // widths[rows]
        targets = matches.target_starts[rows] + cells % widths[rows]
        return Links.from_arrays(matches.sentences[rows], sources, targets, stop - start).sorted()


def read_any_dictionary(
    path: str, encoding: str | None = None, score: ColumnScore | None = None
) -> list[Entry]:
    """Return the entries of a dictd dictionary, or of a file for `read_dictionary_entries`."""
    if dictd := find_dictd_files(path):
        return read_dictd(dictd[0], dictd[1], encoding)
    return read_dictionary_entries(path, encoding, score)


def read_dictionaries(
    paths: Iterable[str], source: Annotation, target: Annotation, encoding: str | None = None
) -> Dictionary:
    """Return the union of the files at `paths`, each in the direction that has more matches."""
    sources: list[str] = []
    targets: list[str] = []
    source_words, target_words = _collect_match_keys(source), _collect_match_keys(target)

    def count_known(left: Iterable[str], right: Iterable[str]) -> int:
        """Count the entries that the corpus has. Without a target text, the source decides."""
        pairs = zip(left, right, strict=True)
        return sum(a in source_words and (b in target_words or not target_words) for a, b in pairs)

    def score_columns(first: list[str], second: list[str]) -> int:
        left, right = _fold_columns(list(filter(all, zip(first, second, strict=True))))
        return max(count_known(left, right), count_known(right, left))

    for path in paths:
        left, right = _fold_columns(read_any_dictionary(path, encoding, score_columns))
        forward, backward = count_known(left, right), count_known(right, left)
        if forward == backward and target_words:  # Single words tie, so phrases decide.
            forward = build_dictionary(left, right, source, target).count_matches()
            backward = build_dictionary(right, left, source, target).count_matches()
        if not forward and not backward:
            log.warning("%s: no entry occurs in the corpus; is it for these languages?", path)
        is_reversed = backward > forward
        log.info("%s: %d entries%s", path, len(left), ", reversed" * is_reversed)
        sources += right if is_reversed else left
        targets += left if is_reversed else right
    return build_dictionary(sources, targets, source, target)


def induce_dictionary(links: Links, source: Annotation, target: Annotation) -> Dictionary:
    """Return the lemma (or stem) pairs with enough `links` and a high enough Dice coefficient."""
    left, right = source.folded_lemmas, target.folded_lemmas
    keys, counts = sum_key_counts(
        count_keys(left.tokens[sources].astype(np.int64) << 32 | right.tokens[targets])
        for _, sources, targets in links.tokens(left.offsets, right.offsets)
    )
    totals = sum(np.bincount(ids, counts)[ids] for ids in (keys >> 32, keys & 0xFFFFFFFF))
    keys = keys[(counts >= _MIN_LINK_COUNT) & (2 * counts >= _MIN_DICE * totals)]
    sides = [Headwords(x.folded_lemmas.vocabulary, x, are_lemmas=True) for x in (source, target)]
    entries = IdPairs.from_ids(keys >> 32, keys & 0xFFFFFFFF, len(left.vocabulary))
    return Dictionary(sides[0], sides[1], entries)


def _fold_columns(entries: Sequence[Entry]) -> tuple[list[str], list[str]]:
    return [fold(source) for source, _ in entries], [fold(target).strip() for _, target in entries]


def build_dictionary(
    sources: list[str], targets: list[str], source: Annotation, target: Annotation
) -> Dictionary:
    (left, left_ids), (right, right_ids) = map(Vocabulary.from_tokens, (sources, targets))
    entries = IdPairs.from_ids(left_ids, right_ids, len(left))
    return Dictionary(Headwords(left, source), Headwords(right, target), entries)


def _collect_match_keys(annotation: Annotation) -> set[str]:
    lemmas = [] if annotation.stemmed else annotation.lemmas.vocabulary.words
    return set(make_match_keys(annotation.words.vocabulary.words + lemmas))
