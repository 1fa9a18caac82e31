"""The features of a link, which the paper calls reifying it.

`CorpusStatistics` is estimated once. It is applied to one `Block` of sentence pairs at a time,
whose `Grid` has a cell for every pair of a source token and a target token. The feature names are
keys in weights.json.
"""

from collections.abc import Callable, Collection
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mosesplugin.align.alignment import Alignment, Task
from mosesplugin.align.cowal import statistics
from mosesplugin.align.cowal.locality import estimate_distortions, measure_locality
from mosesplugin.align.cowal.statistics import AnnotatedText, LemmaTable, Tokens, WeightedLinks
from mosesplugin.align.statistics import cognates
from mosesplugin.align.statistics.cognates import PhoneticKeys
from mosesplugin.corpus.links import Links
from mosesplugin.linguistics.tag_sets import TokenType
from mosesplugin.runtime import arrays
from mosesplugin.runtime.arrays import Bools, Float32s, Int32s, Int64s
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.memory import get_memory_budget
from mosesplugin.runtime.out_of_core import gather_rows
from mosesplugin.runtime.parallel.executor import map_shards, split_by_cost

Features = dict[str, Float32s]
# For some links, the indexes of their source tokens and of their target tokens.
_TokenIndexes = tuple[Int64s, Int64s]

_CELLS_PER_BLOCK = 1 << 18
# The log-likelihood ratio at which the square of the feature "significance" is 0.5.
_SIGNIFICANCE_MIDPOINT = 30
_TOKEN_FEATURES = ("affinity", "repetition", "content words", "unlike kinds")
_CONTENT = int(TokenType.CONTENT)


class CorpusStatistics:
    """The usable pairs of a task, with statistics of their words and a base aligner's links."""

    def __init__(self, alignment: Alignment, task: Task) -> None:
        resources, pairs = task.resources, np.flatnonzero(task.usable)
        self._threads, self._usable = task.threads, pairs
        source = AnnotatedText.from_annotation(resources.source, resources.source_chunks, pairs)
        target = AnnotatedText.from_annotation(resources.target, resources.target_chunks, pairs)
        self.source, self.target = source, target
        self.entities = [
            gather_rows(side.words.offsets, pairs, statistics.find_entities(side))[0][0]
            for side in (resources.source, resources.target)
        ]
        self.phonetic_keys = [cognates.make_phonetic_keys(s.forms.words) for s in (source, target)]
        # The results of `Grid.find_cognates`, by the pairs of a block.
        self.cognates: dict[bytes, tuple[Int32s, Float32s]] = {}
        self.associations = statistics.estimate_associations(source, target)
        self.dictionary = task.dictionary_links()
        self._set_alignment(alignment)

    def copy_with_alignment(self, alignment: Alignment) -> "CorpusStatistics":
        """Return a copy whose link statistics come from another base aligner's `alignment`."""
        other = copy(self)
        other._set_alignment(alignment)
        return other

    def copy_with_links(self, links: Links) -> "CorpusStatistics":
        """Return a copy whose link statistics come from `links`, which cover the usable pairs."""
        other = copy(self)
        other._estimate(WeightedLinks.from_votes([links]))
        return other

    def copy_without_links(self) -> "CorpusStatistics":
        return self.copy_with_links(Links.from_pairs([]).resized(len(self._usable)))

    def map_blocks(self, function: Callable[..., Links], *link_sets: Links) -> Links:
        """Return the concatenated results of `function(block, *that block's link_sets)`."""

        def process_block(span: tuple[int, int]) -> Links:
            pairs = np.arange(*span)
            return function(Block(self, pairs), *(links.take(pairs) for links in link_sets))

        cell_counts = np.diff(self.source.tokens.offsets) * np.diff(self.target.tokens.offsets)
        spans = split_by_cost(cell_counts, _CELLS_PER_BLOCK)
        return Links.concatenate(map_shards(process_block, spans, self._threads))

    def _set_alignment(self, alignment: Alignment) -> None:
        self.has_probabilities = alignment.decided is None and alignment.posteriors is not None
        self._estimate(WeightedLinks.from_alignment(alignment).take(self._usable))

    def _estimate(self, base_links: WeightedLinks) -> None:
        source, target, self.base_links = self.source.tokens, self.target.tokens, base_links
        self.translations = statistics.count_translations(base_links, self.source, self.target)
        self.entropies = statistics.compute_entropies(self.translations)
        self.affinities = statistics.estimate_pos_affinities(base_links, source, target)
        likely = base_links.links.where(base_links.weights > 0.5)
        self.distortions = estimate_distortions(likely, source, target)


class Block:
    """Some `pairs` of a `corpus`, with lazily computed values for each cell of their grid."""

    def __init__(self, corpus: CorpusStatistics, pairs: Int64s) -> None:
        self.corpus, self.pairs = corpus, pairs
        self.source = corpus.source.tokens.take(pairs)
        self.target = corpus.target.tokens.take(pairs)
        self.grid = Grid.from_tokens(self.source, self.target)

    @cached_property
    def similarities(self) -> Float32s:
        """Cognate scores. The corpus caches the few that are not 0, unless memory is limited."""
        cache, key = self.corpus.cognates, self.pairs.tobytes()
        cells, values = cache.get(key) or self.grid.find_cognates(*self.corpus.phonetic_keys)
        if get_memory_budget().max_bytes is None:
            cache[key] = cells, values
        similarities = np.zeros(self.grid.rows[-1], np.float32)
        similarities[cells] = values
        return similarities

    @cached_property
    def entities(self) -> list[Bools]:
        """For each side, which tokens are named entities."""
        sides = self.corpus.source, self.corpus.target
        return [
            is_entity[arrays.get_value_indices(side.tokens.offsets, self.pairs)[0]]
            for is_entity, side in zip(self.corpus.entities, sides, strict=True)
        ]

    @cached_property
    def base_weights(self) -> Float32s:
        return self.grid.scatter(*self.corpus.base_links.take(self.pairs))

    @cached_property
    def link_counts(self) -> Float32s:
        return self.grid.gather_table(self.corpus.translations)

    @cached_property
    def ratios(self) -> Float32s:
        """Log-likelihood ratios. A dictionary entry gets the lower of its lemmas' best ratios."""
        table = self.corpus.associations
        ratios = self.grid.gather_table(table)
        if self.corpus.dictionary is not None:
            entries = self.corpus.dictionary.take(self.pairs)
            i, j = self.locate_tokens(entries)
            best = np.minimum(*table.get_scales(self.source.lemmas[i], self.target.lemmas[j]))
            ratios[self.grid.locate_cells(entries)] = best.clip(statistics.MIN_LOG_LIKELIHOOD)
        return ratios

    def locate_tokens(self, links: Links) -> _TokenIndexes:
        return statistics.get_token_indexes(links, self.source, self.target)

    def compute_features(self, links: Links, anchors: Links, names: Collection[str]) -> Features:
        """Return the features of `links`, at least those in `names`. Most range from 0 to 1."""
        source, target, corpus = self.source, self.target, self.corpus
        i, j = tokens = self.locate_tokens(links)
        cells = self.grid.rows.take(i) + links.target
        features = measure_locality(links, anchors, source, target, corpus.distortions)
        features["similarity"] = np.sqrt(self.similarities.take(cells))
        values = np.empty((len(_TOKEN_FEATURES), len(cells)), np.float32)
        _fill_token_features(source, target, tokens, np.sqrt(corpus.affinities), values)
        features |= zip(_TOKEN_FEATURES, values, strict=True)
        features["distortion"] = np.sqrt(features["distortion"])
        features["repetition by distortion"] = features["repetition"] * features["distortion"]
        if "translation" in names:
            counts = self.link_counts.take(cells)
            features |= self._normalize_scores("translation", counts, corpus.translations, tokens)
            other_counts = np.maximum(counts - self.base_weights.take(cells), 0)
            features["translation elsewhere"] = np.sqrt(other_counts / (other_counts + 1))
        if "low entropy" in names:
            entropies = list(map(np.take, corpus.entropies, (source.lemmas, target.lemmas)))
            features["low entropy"] = 1 - (entropies[0].take(i) + entropies[1].take(j)) / 8
        if "entities" in names:
            features["entities"] = (self.entities[0][i] & self.entities[1][j]).astype(np.float32)
        if "association" in names:
            ratios = self.ratios.take(cells)
            features |= self._normalize_scores("association", ratios, corpus.associations, tokens)
            features["significance"] = np.sqrt(ratios / (ratios + _SIGNIFICANCE_MIDPOINT))
        return features

    def _normalize_scores(
        self, name: str, values: Float32s, table: LemmaTable, tokens: _TokenIndexes
    ) -> Features:
        """Return the geometric mean and the maximum of √(value / scale) over each link's lemmas."""
        scales = table.get_scales(self.source.lemmas, self.target.lemmas)
        means, maxima = map(np.take, scales, tokens)
        _divide_by_scales(values, means, maxima)
        return {name: means, f"likelier {name}": maxima}


@lean_kernel
def _fill_token_features(
    source: Tokens, target: Tokens, tokens: _TokenIndexes, affinities: Float32s, values: Float32s
) -> None:
    """Fill `values` with the features that depend only on each link's two `tokens`."""
    for link in range(len(tokens[0])):
        i, j = np.uint64(tokens[0][link]), np.uint64(tokens[1][link])
        values[0, link] = affinities[np.uint32(source.tags[i]), np.uint32(target.tags[j])]
        values[1, link] = (source.repeated[i] + target.repeated[j]) * np.float32(0.5)
        values[2, link] = (source.token_types[i] == _CONTENT) & (target.token_types[j] == _CONTENT)
        values[3, link] = source.token_types[i] != target.token_types[j]


@lean_kernel
def _divide_by_scales(values: Float32s, source_scales: Float32s, target_scales: Float32s) -> None:
    """Overwrite `source_scales` with the means and `target_scales` with the maxima."""
    for link in range(len(values)):
        first = np.sqrt(min(values[link] / source_scales[link], np.float32(1)))
        second = np.sqrt(min(values[link] / target_scales[link], np.float32(1)))
        source_scales[link], target_scales[link] = np.sqrt(first * second), max(first, second)


class Grid(NamedTuple):
    """The layout of a flat array of cells. Source token k has the cells rows[k]:rows[k + 1], one
    for each target token of its sentence pair, starting with token target_starts[k]."""

    source: Tokens
    target: Tokens
    rows: Int64s
    target_starts: Int64s

    @classmethod
    def from_tokens(cls, source: Tokens, target: Tokens) -> "Grid":
        pairs = arrays.to_row_indices(source.offsets)
        rows = arrays.to_offsets(np.diff(target.offsets)[pairs])
        return cls(source, target, rows, target.offsets[pairs])

    def locate_cells(self, links: Links) -> Int64s:
        tokens = np.repeat(self.source.offsets[:-1], np.diff(links.offsets)) + links.source
        return self.rows[tokens] + links.target

    def scatter(self, links: Links, values: Float32s | float) -> Float32s:
        """Return an array with `values` in the cells of `links`, and 0 elsewhere."""
        cells = np.zeros(self.rows[-1], np.float32)
        cells[self.locate_cells(links)] = values
        return cells

    def gather_table(self, table: LemmaTable) -> Float32s:
        """Return the value in `table` of each cell's lemma pair."""
        cells = np.empty(self.rows[-1], np.float32)
        dense_row = np.zeros(len(table.target_scales), np.float32)
        _gather_table(self, statistics.sort_indexes(self.source.lemmas), table, dense_row, cells)
        return cells

    def find_cognates(self, source: PhoneticKeys, target: PhoneticKeys) -> tuple[Int32s, Float32s]:
        """Return the cells with a positive cognate score, and those scores."""
        cells = np.zeros(self.rows[-1], np.float32)
        candidates = np.empty(np.diff(self.target.offsets).max(initial=0) + 1, np.int32)
        _score_cognates(self, source, target, np.zeros(128, np.int64), candidates, cells)
        similar = np.flatnonzero(cells > 0)
        return similar.astype(np.int32), cells[similar]

    def mark_neighbourhood(self, links: Links, radius: int) -> Bools:
        """Return which cells are within `radius` words of one of the `links` on both sides."""
        cells = np.zeros(self.rows[-1], np.bool_)
        _mark_neighbourhood(self, links.offsets, links.source, links.target, radius, cells)
        return cells

    def select_links(self, sources: Bools, targets: Bools, allowed: Bools) -> Links:
        """Return the `allowed` cells between tokens in the masks `sources` and `targets`."""
        positions = np.empty((2, self.rows[-1] + 1), np.int32)
        offsets = np.zeros_like(self.source.offsets)
        _list_cells(self, sources, targets, allowed, positions, offsets)
        rows, columns = positions[:, : offsets[-1]].copy()
        return Links(rows, columns, offsets)


@lean_kernel
def _gather_table(
    grid: Grid, order: Int64s, table: LemmaTable, dense_row: Float32s, cells: Float32s
) -> None:
    """Fill `cells`. `order` groups the source tokens by lemma, so that each row of `table` is
    unpacked only once into the zeroed `dense_row`."""
    translations, unpacked_lemma = table.pairs.targets[:0], -1
    for token in order:
        lemma = grid.source.lemmas[token]
        if lemma != unpacked_lemma:
            for translation in translations:
                dense_row[np.uint32(translation)] = 0
            start, stop = table.pairs.offsets[lemma], table.pairs.offsets[lemma + 1]
            translations, values = table.pairs.targets[start:stop], table.values[start:]
            for entry in range(len(translations)):
                dense_row[np.uint32(translations[entry])] = values[entry]
            unpacked_lemma = lemma
        row = cells[grid.rows[token] : grid.rows[token + 1]]
        lemmas = grid.target.lemmas[grid.target_starts[token] :]
        for j in range(len(row)):
            row[j] = dense_row[np.uint32(lemmas[j])]


@lean_kernel
def _score_cognates(
    grid: Grid,
    source: PhoneticKeys,
    target: PhoneticKeys,
    letter_masks: Int64s,
    candidates: Int32s,
    cells: Float32s,
) -> None:
    """Fill `cells`. `letter_masks`, which is zeroed, and `candidates` are work buffers."""
    data, offsets = source.strings
    for token in range(len(grid.target_starts)):
        word, candidate_count = grid.source.forms[token], 0
        row = cells[grid.rows[token] : grid.rows[token + 1]]
        forms, bigrams = grid.target.forms[grid.target_starts[token] :], source.bigram_masks[word]
        for j in range(len(row)):
            candidates[np.uint64(candidate_count)] = j
            candidate_count += bigrams & target.bigram_masks[np.uint32(forms[j])] != 0
        if not candidate_count:
            continue
        letters = data[offsets[word] : offsets[word + 1]]
        length = len(letters)
        for position in range(length):
            letter_masks[letters[position]] |= 1 << position
        for j in candidates[:candidate_count]:
            row[j] = cognates.compute_similarity(letter_masks, length, target.strings, forms[j])
        for letter in letters:
            letter_masks[letter] = 0


@lean_kernel
def _mark_neighbourhood(
    grid: Grid, offsets: Int64s, rows: Int32s, columns: Int32s, radius: int, cells: Bools
) -> None:
    for pair in range(len(offsets) - 1):
        start, stop = grid.source.offsets[pair], grid.source.offsets[pair + 1]
        width = grid.target.offsets[pair + 1] - grid.target.offsets[pair]
        for link in range(offsets[pair], offsets[pair + 1]):
            centre, column = start + rows[link], columns[link]
            for token in range(max(centre - radius, start), min(centre + radius + 1, stop)):
                for j in range(max(column - radius, 0), min(column + radius + 1, width)):
                    cells[grid.rows[token] + j] = True


@lean_kernel
def _list_cells(
    grid: Grid, sources: Bools, targets: Bools, allowed: Bools, positions: Int32s, offsets: Int64s
) -> None:
    rows, columns, size = positions[0], positions[1], 0
    for pair in range(len(offsets) - 1):
        start = grid.source.offsets[pair]
        for token in range(start, grid.source.offsets[pair + 1]):
            if sources[token]:
                row = allowed[grid.rows[token] : grid.rows[token + 1]]
                is_selected = targets[grid.target_starts[token] :]
                for j in range(len(row)):
                    rows[np.uint64(size)], columns[np.uint64(size)] = token - start, j
                    size += is_selected[j] & row[j]
        offsets[pair + 1] = size
