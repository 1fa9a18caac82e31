"""The matrices that entropy merging starts from: their cells, rows and columns.

Ushioda's equation 2 gives the probability of a source string t for a target word e:

    Pc(t | e) = (N(e, t) + D(e, t)) / (N(e) + Σ D(e, ·))

N counts links, and D is 1 for a dictionary pair. Both e and t are normalized by `make_match_keys`,
so case and tokenization do not matter. By equation 6, the cell of a word and a source chunk sums
Pc(t | word) over the strings t in the chunk.

A language's merge rules give the bond between adjacent tokens, and joined tokens form one unit.
A unit without mass changes no entropy whichever neighbour it joins, so the search sees only the
units with mass and the edges between them. An edge then falls at the weakest bond between them.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mosesplugin.align.aligner import align
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Vocabulary
from mosesplugin.formats.rules import MergeRules, read_merge_rules
from mosesplugin.linguistics.annotation import Annotation
from mosesplugin.linguistics.chunks import Chunks
from mosesplugin.linguistics.dictionary import Dictionary
from mosesplugin.linguistics.mentions import IdPairs, find_mentions, make_match_keys
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.tag_sets import TOKEN_TYPE_BY_CLASS, Int8s, TokenType, Universal
from mosesplugin.phrases.occurrences import get_linked_tokens
from mosesplugin.runtime import arrays
from mosesplugin.runtime.arrays import Bools, Float64s, Int32s, Int64s, to_offsets, to_row_indices

WORD_MASS = 100  # Cells are integer percentages, as in the paper's figures.
# Bonds: none, between the chunks of a constituent, within a chunk, and unbreakable.
FREE, CONSTITUENT, CHUNK, JOINED = range(4)

_NOISE = 0.1  # A cell below this fraction of its row's maximum is dropped, as in figure 1.
_MAX_EDGE_POSITIONS = 3  # With more equally weak bonds, an edge falls only at the first and last.
_MAX_SUBSTRING_LENGTH = 8
_IDEOGRAPH = re.compile("[\u3400-\u9fff\U00020000-\U000323af]")
_RULES_DIRECTORY = Path(__file__).with_name("rules")
_LANGUAGE_BY_TAG_SET = {"unidic": "japanese", "penn": "english"}


class TranslationProbabilities(NamedTuple):
    """Pc, for the target words of one corpus."""

    strings: list[str]  # Every t.
    word_ids: Int32s  # The e of each word of the corpus' target vocabulary.
    keys: Int64s  # e << 32 | t, ascending, and a sentinel that is greater than any key.
    probabilities: Float64s

    def lookup(self, target_words: Int32s, strings: Int32s) -> Float64s:
        keys = self.word_ids[target_words].astype(np.int64) << 32 | strings
        indices = np.searchsorted(self.keys, keys)
        return self.probabilities[indices] * (self.keys[indices] == keys)


class _WordPairs(NamedTuple):
    """Pair n is sources[source_ids[n]] and targets[target_ids[n]]."""

    sources: Sequence[str]
    targets: Sequence[str]
    source_ids: Int32s
    target_ids: Int32s


def estimate_translations(
    resources: Resources, links: Links, threads: int | None, aligner: AlignSettings | None = None
) -> TranslationProbabilities:
    """Estimate Pc from `links`, the statistics corpus if there is one, and the dictionaries."""
    bitext, strings = resources.bitext, dict[str, int]()
    words, word_ids = Vocabulary.from_tokens(make_match_keys(bitext.target.vocabulary.words))

    def encode(pairs: _WordPairs) -> Int64s:
        targets = words.lookup_ids(make_match_keys(pairs.targets))[pairs.target_ids]
        used, source_ids = np.unique(pairs.source_ids[targets >= 0], return_inverse=True)
        keys = make_match_keys([pairs.sources[source] for source in used.tolist()])
        ids = np.array([strings.setdefault(key, len(strings)) for key in keys], np.int64)
        return targets[targets >= 0].astype(np.int64) << 32 | ids[source_ids]

    events = [encode(_collect_one_to_one_links(bitext, links))]
    if resources.statistics is not None:
        corpus, corpus_links = resources.statistics
        if corpus_links is None:
            corpus_links = _align_by_intersection(corpus, aligner, threads)
        events.append(encode(_collect_one_to_one_links(corpus, corpus_links)))
    if resources.user_dictionary is not None:
        events.append(np.unique(encode(_collect_entries(resources.user_dictionary))))
    keys, counts = np.unique(np.concatenate(events), return_counts=True)
    probabilities = np.append(counts / np.bincount(keys >> 32, counts)[keys >> 32], 0)
    keys = np.append(keys, np.iinfo(np.int64).max)
    return TranslationProbabilities(list(strings), word_ids, keys, probabilities)


@lru_cache(1)  # The systems of an experiment share one statistics corpus.
def _align_by_intersection(
    bitext: Bitext, settings: AlignSettings | None, threads: int | None
) -> Links:
    return align(bitext, settings, threads=threads).select_links("intersect")


def _collect_one_to_one_links(bitext: Bitext, links: Links) -> _WordPairs:
    """Return the words of the `links` that share no token with another, as in an intersection."""
    i, j = get_linked_tokens(bitext, links.sorted())
    mask = np.bincount(i)[i] + np.bincount(j)[j] == 2
    words = bitext.source.vocabulary.words, bitext.target.vocabulary.words
    return _WordPairs(*words, bitext.source.tokens[i[mask]], bitext.target.tokens[j[mask]])


def _collect_entries(dictionary: Dictionary) -> _WordPairs:
    """Return the entries whose target side is the form or the lemma of a word of the corpus."""
    entries, ids = dictionary.target.words.lookup_targets(dictionary.entries.targets)
    words = dictionary.source.phrases.words, dictionary.target.annotation.words.vocabulary.words
    return _WordPairs(*words, dictionary.entries.get_sources()[entries].astype(np.int32), ids)


class Cells(NamedTuple):
    """The nonzero cells, sorted by target token. `source` is the first token of a chunk."""

    target: Int64s
    source: Int64s
    masses: Int64s


def remove_noise(cells: Cells) -> Cells:
    starts = np.flatnonzero(np.diff(cells.target, prepend=-1))
    maxima = np.maximum.reduceat(cells.masses, starts).repeat(np.diff(starts, append=len(cells[0])))
    kept = (cells.masses > 0) & (cells.masses >= _NOISE * maxima)
    return Cells(*(values[kept] for values in cells))


class Matrices:
    """The word × chunk matrix of each sentence pair, over the tokens that the two masks select."""

    def __init__(
        self,
        resources: Resources,
        translations: TranslationProbabilities,
        source_mask: Bools,
        target_mask: Bools,
    ) -> None:
        self._translations, self._target = translations, resources.bitext.target
        self._mask, chunks = target_mask, resources.source_chunks
        matches = _find_chunk_strings(translations.strings, resources.source, chunks, source_mask)
        self._strings, self._chunk_starts = matches.targets, chunks.bounds[matches.get_sources()]
        self._offsets = matches.offsets[chunks.offsets]

    def count_lookups(self) -> Int64s:
        """Return the number of probability lookups that each sentence pair needs."""
        return np.diff(self._offsets) * np.diff(to_offsets(self._mask)[self._target.offsets])

    def compute_cells(self, start: int, stop: int) -> Cells:
        """Return the cells of the sentence pairs start:stop."""
        offsets = self._target.offsets[start : stop + 1]
        tokens = np.flatnonzero(self._mask[offsets[0] : offsets[-1]])
        ids, rows = arrays.get_value_indices(self._offsets, start + to_row_indices(offsets)[tokens])
        tokens = offsets[0] + tokens[to_row_indices(rows)]
        values = self._translations.lookup(self._target.tokens[tokens], self._strings[ids])
        tokens, chunks = tokens[values > 0], self._chunk_starts[ids[values > 0]]
        starts = np.flatnonzero(np.diff(tokens, prepend=-1) | np.diff(chunks, prepend=-1))
        masses = np.rint(WORD_MASS * np.add.reduceat(values[values > 0], starts))
        return remove_noise(Cells(tokens[starts], chunks[starts], masses.astype(np.int64)))


def _find_chunk_strings(
    strings: list[str], source: Annotation, chunks: Chunks, mask: Bools
) -> IdPairs:
    """Return each chunk's `strings`: runs of tokens by form or lemma, and substrings of a token."""
    if not strings:
        return IdPairs.from_ids([], [], len(chunks.types))
    starts, stops, ids = find_mentions(strings, source)
    weights, chunk_ids, tokens = to_offsets(mask), chunks.token_chunks, np.flatnonzero(mask)
    kept = (chunk_ids[starts] == chunk_ids[stops - 1]) & (weights[stops] > weights[starts])
    substrings = _find_substrings(strings, source.words.vocabulary)
    rows, substring_ids = substrings.lookup_targets(source.words.tokens[tokens])
    owners = chunk_ids[np.append(starts[kept], tokens[rows])]
    return IdPairs.from_ids(owners, np.append(ids[kept], substring_ids), len(chunks.types))


def _find_substrings(strings: list[str], vocabulary: Vocabulary) -> IdPairs:
    """Return the `strings` in each word that start with an ideograph. Others match by accident."""
    ids = Vocabulary(strings).ids
    matches = [
        (word, ids[substring])
        for word, key in enumerate(make_match_keys(vocabulary.words))
        for first in _IDEOGRAPH.finditer(key)
        for length in range(1, min(_MAX_SUBSTRING_LENGTH, len(key) - first.start()) + 1)
        if (substring := key[first.start() : first.start() + length]) in ids
    ]
    words, substrings = np.array(matches, np.int64).reshape(-1, 2).T
    return IdPairs.from_ids(words, substrings, len(vocabulary))


class Syntax(NamedTuple):
    """bonds[k] binds token k to token k − 1. The last item is for the end of the text."""

    bonds: Int8s
    weightless: Bools
    rules: MergeRules


def apply_rules(path: str | None, text: Annotation, chunks: Chunks, chunk_bond: int) -> Syntax:
    """Apply the merge rules in `path`, or else those for the tag set of `text`."""
    language = _LANGUAGE_BY_TAG_SET.get(text.tag_set, "default")
    rules = read_merge_rules(path or _RULES_DIRECTORY / f"{language}.toml")
    bonds = np.full(len(text.words.tokens) + 1, chunk_bond, np.int8)
    bonds[chunks.bounds] = FREE
    for names in rules.constituents:
        left, right = chunks.type_names.lookup_ids(names)
        is_constituent = (chunks.types[:-1] == left) & (chunks.types[1:] == right)
        bonds[chunks.bounds[1:-1][is_constituent]] = CONSTITUENT
    bonds[:-1][_match_tokens(rules.join_previous, text)] = JOINED
    bonds[1:][_match_tokens(rules.join_next, text)] = JOINED
    bonds[text.words.offsets] = FREE
    return Syntax(bonds, _match_tokens(rules.weightless, text), rules)


def _match_tokens(patterns: Sequence[str], text: Annotation) -> Bools:
    """Mark the tokens whose tag or, after @, whose class or token type matches any pattern."""
    tags = np.zeros(len(text.tags.vocabulary), np.bool_)
    classes = np.zeros(len(Universal), np.bool_)
    for pattern in patterns:
        match = re.compile(pattern.removeprefix("@")).fullmatch
        if pattern.startswith("@"):
            for tag, token_type in zip(Universal, TOKEN_TYPE_BY_CLASS.tolist(), strict=True):
                classes[tag] |= bool(match(tag.name) or match(TokenType(token_type).name.lower()))
        else:
            tags[[k for k, name in enumerate(text.tags.vocabulary.words) if match(name)]] = True
    return tags[text.tags.tokens] | classes[text.universal]


class Edges(NamedTuple):
    """Sentence n has the edges offsets[n]:offsets[n + 1], one more than it has units with mass.
    Edge k may fall before any token in positions[position_offsets[k]:position_offsets[k + 1]]."""

    offsets: Int64s
    bonds: Int64s  # The weakest bond at each edge.
    factors: Float64s  # This and `depths` are as in `search.Grid`.
    depths: Int64s
    positions: Int64s
    position_offsets: Int64s
    preceding: Int64s  # For each token with mass, the edge before its unit.


def find_edges(syntax: Syntax, sentences: Int64s, tokens: Int64s) -> Edges:
    """Return the edges of the `sentences` (token offsets) whose `tokens` have mass."""
    cuts = sentences[0] + np.flatnonzero(syntax.bonds[sentences[0] : sentences[-1] + 1] < JOINED)
    units, unit_ids = np.unique(np.searchsorted(cuts, tokens, "right") - 1, return_inverse=True)
    unit_offsets = np.searchsorted(cuts[units], sentences)
    offsets = unit_offsets + np.arange(len(sentences))
    preceding = np.arange(len(units)) + to_row_indices(unit_offsets)
    low, high = np.empty((2, offsets[-1]), np.int64)  # Edge k is at cuts[low[k]] to cuts[high[k]].
    low[preceding + 1], high[preceding] = units + 1, units
    for outer, ends in ((offsets[:-1], sentences[:-1]), (offsets[1:] - 1, sentences[1:])):
        low[outer] = high[outer] = np.searchsorted(cuts, ends)
    gaps, (edges, steps) = to_offsets(high - low + 1), arrays.enumerate_ranges(high - low + 1)
    positions = cuts[low[edges] + steps]
    bonds = np.minimum.reduceat(syntax.bonds[positions], gaps[:-1]).astype(np.int64)
    is_weakest = syntax.bonds[positions] == bonds[edges]
    positions, gaps = positions[is_weakest], to_offsets(is_weakest)[gaps]
    kept = (np.diff(gaps) <= _MAX_EDGE_POSITIONS)[to_row_indices(gaps)]
    kept[gaps[:-1]] = kept[gaps[1:] - 1] = True
    positions, gaps, rules = positions[kept], to_offsets(kept)[gaps], syntax.rules
    factors = np.where(bonds >= CONSTITUENT, rules.preference, 1.0)
    depths = ((bonds >= CONSTITUENT) & rules.keep_constituents).astype(np.int64)
    depths += (bonds == CHUNK) & rules.keep_chunks
    return Edges(offsets, bonds, factors, depths, positions, gaps, preceding[unit_ids])


def expand_edges(rows: Int64s, column: int, edges: Edges) -> Int64s:
    """Return `rows`, each repeated with every position of its edge in `column` for that edge."""
    indices, offsets = arrays.get_value_indices(edges.position_offsets, rows[:, column])
    expanded = rows[to_row_indices(offsets)]
    expanded[:, column] = edges.positions[indices]
    return expanded
