"""IBM Model 4 (Brown et al. 1993), trained by GIZA++'s schedule: Model 1, HMM, Model 3, Model 4.

In each direction, the source is the conditioning side and the target is emitted. A sentence pair is
a matrix of cells with a row for each target word and a column for each source word, after column 0
for the null word. An alignment is the column of each row.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.align.alignment import (
    Alignment,
    Posteriors,
    Task,
    TranslationTable,
    insert_empty_pairs,
)
from mosesplugin.align.baselines import ibm4_search as search
from mosesplugin.align.baselines.ibm4_search import HMM, MODEL_1, MODEL_3, MODEL_4, Jumps
from mosesplugin.align.methods import DEFAULT_HEURISTIC
from mosesplugin.align.statistics.pair_counts import PAIR_RECORD
from mosesplugin.align.symmetrization import symmetrize
from mosesplugin.corpus.links import Directions, Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.linguistics.word_classes import induce_classes
from mosesplugin.linguistics.word_forms import fold
from mosesplugin.runtime import arrays
from mosesplugin.runtime.arrays import Float32s, Float64s, Int32s, Int64s
from mosesplugin.runtime.jit.decorators import kernel, lean_kernel
from mosesplugin.runtime.jit.hash_table import Records, create_hash_table, find_slot, pack_pair
from mosesplugin.runtime.parallel.executor import map_shards, split_by_cost
from mosesplugin.runtime.progress import ProgressCallback, show_progress

# For each iteration, the model that aligns and the model that is estimated.
_SCHEDULE = [(MODEL_1, MODEL_1)] * 5 + list(pairwise([HMM] * 6 + [MODEL_3] * 3 + [MODEL_4] * 3))
_CLASS_COUNT = 50
_NULL_ODDS = 0.4  # In the HMM.
_P1 = 0.001  # The probability of a spurious word in Models 3 and 4.
# A word's fertilities are smoothed with this many tokens of the words of the same length.
_FERTILITY_PRIOR_TOKENS = 4
_MIN_PROBABILITY = 1e-7
# The result omits links and translation table entries below these values.
_MIN_POSTERIOR, _MIN_TRANSLATION_PROBABILITY = 0.05, 1e-6
_CELLS_PER_SHARD = 1 << 20


class ClassedText(NamedTuple):
    """Each token's word id and word class."""

    words: Int32s
    classes: Int32s
    offsets: Int64s


class Shard(NamedTuple):
    """Some sentence pairs. Cell k has the word pair with the corpus-wide id pair_ids[cells[k]]."""

    source: ClassedText
    target: ClassedText
    cell_offsets: Int64s
    cells: Int32s
    pair_ids: Int64s


class FertilityTables(NamedTuple):
    """The parameters of Models 3 and 4, or their counts.

    `fertilities` has a row for each source word, or as a shard's counts for each source token.
    Model 3's `positions` are indexed by target length, source position and target position.
    """

    fertilities: Float32s
    positions: Float32s
    distortions: search.Distortions

    @classmethod
    def allocate(cls, row_count: int, model: int) -> "FertilityTables":
        """Return zeros. The large tables are empty if `model` does not use them."""
        size, is_used = search.MAX_LENGTH, model >= MODEL_3
        fertilities = np.zeros((row_count, search.MAX_FERTILITY + 1), np.float32)
        positions = np.zeros(((size + 1) * is_used, size, size), np.float32)
        return cls(fertilities, positions, search.Distortions.allocate(_CLASS_COUNT * is_used))

    @property
    def order_tables(self) -> list[Float32s]:
        return [self.positions, *self.distortions]


class _Expectations(NamedTuple):
    """The E-step's results for one shard. `counts` is indexed like the shard's `pair_ids`."""

    posteriors: Float32s
    best_columns: Int32s
    counts: Float64s
    jumps: Jumps
    tables: FertilityTables


class _DirectionalLinks(NamedTuple):
    """One direction's best links, and its likely links with their posteriors."""

    best: Links
    likely: Links
    posteriors: Float32s


def align(task: Task) -> Alignment:
    """Return both directions of Model 4, symmetrized by Moses' usual heuristic by default."""
    usable, threads = task.usable_bitext(), task.threads
    bitext = Bitext(usable.source.map_words(fold), usable.target.map_words(fold))
    with show_progress("aligning", 2 * len(_SCHEDULE) * len(bitext)) as advance:
        texts = bitext.source, bitext.target
        source, target = map_shards(lambda text: induce_classes(text, _CLASS_COUNT), texts, threads)
        forward, forward_table = _train(bitext, (source, target), threads, advance)
        reverse, reverse_table = _train(bitext.swapped(), (target, source), threads, advance)
    best = forward.best, reverse.best.swapped()
    directions = Directions(*(insert_empty_pairs(links.sorted(), task.usable) for links in best))
    posteriors = _merge_posteriors(forward, reverse).insert_empty_pairs(task.usable)
    source_ids = _map_token_ids(task.bitext.source, bitext.source)
    target_ids = _map_token_ids(task.bitext.target, bitext.target)
    tables = (
        TranslationTable(source_ids, target_ids, *forward_table),
        TranslationTable(target_ids, source_ids, *reverse_table),
    )
    decided = symmetrize(directions, DEFAULT_HEURISTIC, threads)
    return Alignment(directions, posteriors, threads, decided, tables)


def _map_token_ids(text: Text, training_text: Text) -> Int32s:
    """Return for each token of `text` its id in `training_text`, or -1."""
    ids = training_text.vocabulary.lookup_ids([fold(word) for word in text.vocabulary.words])
    return ids[text.tokens].astype(np.int32)


def _train(
    bitext: Bitext, classes: tuple[Int32s, Int32s], threads: int | None, advance: ProgressCallback
) -> tuple[_DirectionalLinks, tuple[Int64s, Float32s]]:
    """Return one direction's links, and the keys and values of its translation table."""
    model, results = _DirectionalModel(bitext, classes, threads), []
    for iteration in range(len(_SCHEDULE)):
        for shard, expectations in model.train(iteration):
            advance(len(shard.cell_offsets) - 1)
            if iteration == len(_SCHEDULE) - 1:
                results.append(_extract_links(shard, expectations))
    best, likely, values = zip(*results, strict=True)
    posteriors, is_kept = np.concatenate(values), model.translations > _MIN_TRANSLATION_PROBABILITY
    links = _DirectionalLinks(Links.concatenate(best), Links.concatenate(likely), posteriors)
    return links, (model.keys[is_kept], model.translations[is_kept])


def _extract_links(shard: Shard, expectations: _Expectations) -> _DirectionalLinks:
    pairs = arrays.to_row_indices(shard.target.offsets)
    row_starts = arrays.to_offsets(np.diff(shard.source.offsets)[pairs] + 1)

    def to_links(cells: Int64s) -> tuple[Links, Float32s]:
        rows = np.searchsorted(row_starts, cells, side="right") - 1
        is_word = cells > row_starts[rows]
        cells, rows = cells[is_word], rows[is_word]
        source, target = cells - row_starts[rows] - 1, rows - shard.target.offsets[pairs[rows]]
        offsets = np.searchsorted(cells, shard.cell_offsets)
        links = Links(source.astype(np.int32), target.astype(np.int32), offsets)
        return links, expectations.posteriors[cells]

    best, _ = to_links(row_starts[:-1] + expectations.best_columns)
    likely, posteriors = to_links(np.flatnonzero(expectations.posteriors > _MIN_POSTERIOR))
    return _DirectionalLinks(best, likely, posteriors)


def _merge_posteriors(forward: _DirectionalLinks, reverse: _DirectionalLinks) -> Posteriors:
    forward_keys, reverse_keys = forward.likely.keys(), reverse.likely.swapped().keys()
    keys = np.union1d(forward_keys, reverse_keys)
    values = np.zeros((2, len(keys)), np.float32)
    values[0, np.searchsorted(keys, forward_keys)] = forward.posteriors
    values[1, np.searchsorted(keys, reverse_keys)] = reverse.posteriors
    links = Links.from_keys(keys, len(forward.likely))
    return Posteriors(links, values[0], values[1], (values[0] + values[1]) / 2)


class _DirectionalModel:
    """The parameters of one direction. `translations` has t(target | source) for each of `keys`."""

    def __init__(self, bitext: Bitext, classes: tuple[Int32s, Int32s], threads: int | None) -> None:
        self._shards, self.keys = _make_shards(bitext, classes, threads)
        self.translations = np.ones(len(self.keys), np.float32)
        self._threads, self._jumps = threads, search.make_jump_table(_CLASS_COUNT, 1.0)
        words = bitext.source.vocabulary.words
        self._word_lengths = np.array([len(word.encode()) for word in words])
        self._tables = FertilityTables.allocate(len(words), MODEL_4)
        self._tables.fertilities[:] = 1

    def train(self, iteration: int) -> Iterator[tuple[Shard, _Expectations]]:
        """Yield each shard with its expectations in `iteration`, then update the parameters."""
        model = _SCHEDULE[iteration][1]
        counts, jumps = np.zeros(len(self.keys)), search.make_jump_table(_CLASS_COUNT, 0.0)
        tables = FertilityTables.allocate(len(self._word_lengths), model)
        results = map_shards(partial(self._expect, iteration), self._shards, self._threads)
        for shard, result in zip(self._shards, results, strict=True):
            _add_rows(counts[:, None], shard.pair_ids, result.counts[:, None])
            _add_each(jumps, result.jumps)
            if model >= MODEL_3:
                _add_rows(tables.fertilities, shard.source.words, result.tables.fertilities)
                _add_each(tables.order_tables, result.tables.order_tables)
            yield shard, result
        source_words = self.keys >> 32
        counts /= np.bincount(source_words, counts).clip(_MIN_PROBABILITY)[source_words]
        self.translations = counts.clip(_MIN_PROBABILITY).astype(np.float32)
        if model == HMM:
            self._jumps = jumps
        elif model >= MODEL_3:
            positions, *distortions = map(_normalize, tables.order_tables)
            fertilities = self._smooth_fertilities(tables.fertilities)
            self._tables = FertilityTables(fertilities, positions, search.Distortions(*distortions))

    def _expect(self, iteration: int, shard: Shard) -> _Expectations:
        models, emissions = _SCHEDULE[iteration], self.translations[shard.pair_ids][shard.cells]
        posteriors, jumps = np.zeros_like(emissions), search.make_jump_table(_CLASS_COUNT, 0.0)
        tables = FertilityTables.allocate(len(shard.source.words), models[1])
        best_columns = np.zeros(len(shard.target.words), np.int32)
        if models[1] == MODEL_1:
            _expect_model_1(shard, emissions, posteriors)
        elif models[1] == HMM:
            is_first = _SCHEDULE[iteration - 1][1] == MODEL_1
            _expect_hmm(shard, emissions, self._jumps, is_first, posteriors, jumps)
        else:
            outputs = posteriors, tables, best_columns
            _expect_fertility_model(shard, emissions, self._jumps, self._tables, models, *outputs)
        counts = np.zeros(len(shard.pair_ids))
        _add_rows(counts[:, None], shard.cells, posteriors[:, None])
        return _Expectations(posteriors, best_columns, counts, jumps, tables)

    def _smooth_fertilities(self, counts: Float32s) -> Float32s:
        lengths, groups = np.unique(self._word_lengths, return_inverse=True)
        by_length = np.zeros((len(lengths), search.MAX_FERTILITY + 1), np.float32)
        _add_rows(by_length, groups, counts)
        smoothed = _normalize(counts + _FERTILITY_PRIOR_TOKENS * _normalize(by_length)[groups])
        return smoothed.clip(_MIN_PROBABILITY)


def _add_each(sums: Any, addends: Any) -> None:
    for total, addend in zip(sums, addends, strict=True):
        total += addend


def _normalize(counts: Float32s) -> Float32s:
    totals = counts.sum(-1, np.float64, keepdims=True)
    return (counts / totals.clip(_MIN_PROBABILITY)).astype(np.float32)


@lean_kernel
def _add_rows(sums: Any, rows: Any, values: Any) -> None:
    """Compute np.add.at(sums, rows, values) without the GIL."""
    for index in range(len(rows)):
        for column in range(values.shape[1]):
            sums[rows[index], column] += values[index, column]


def _make_shards(
    bitext: Bitext, classes: tuple[Int32s, Int32s], threads: int | None
) -> tuple[list[Shard], Int64s]:
    """Return the shards, and the sorted `pack_pair` keys of all word pairs. The null word's id is
    the size of the source vocabulary."""
    sizes, null = (bitext.source.lengths + 1) * bitext.target.lengths, len(bitext.source.vocabulary)

    def make_shard(span: tuple[int, int]) -> Shard:
        part, offsets = bitext.part(*span), arrays.to_offsets(sizes[slice(*span)])
        source, target = (
            ClassedText(text.tokens, word_classes[text.tokens], text.offsets)
            for text, word_classes in zip((part.source, part.target), classes, strict=True)
        )
        cells, keys = np.empty(offsets[-1], np.int32), np.empty(offsets[-1], np.int64)
        table = create_hash_table(PAIR_RECORD, len(cells))
        keys = keys[: _assign_pair_ids(source, target, null, table, cells, keys)]
        order = np.argsort(keys)  # Sorted pairs are faster to look up and to sum.
        cells = np.argsort(order).astype(np.int32)[cells]
        return Shard(source, target, offsets, cells, keys[order])

    def replace_keys_by_ids(shard: Shard) -> Shard:
        return shard._replace(pair_ids=np.searchsorted(keys, shard.pair_ids))

    shards = list(map_shards(make_shard, split_by_cost(sizes, _CELLS_PER_SHARD), threads))
    keys = np.sort(np.concatenate([shard.pair_ids for shard in shards]))
    keys = keys[np.append(True, keys[1:] != keys[:-1])]
    return list(map_shards(replace_keys_by_ids, shards, threads)), keys


@lean_kernel
def _assign_pair_ids(
    source: ClassedText, target: ClassedText, null: int, table: Records, cells: Int32s, keys: Int64s
) -> int:
    """Fill `keys` with the distinct word pairs and `cells` with their indexes. Return the count."""
    cell = key_count = 0
    for pair in range(len(source.offsets) - 1):
        start = source.offsets[pair]
        for token in range(target.offsets[pair], target.offsets[pair + 1]):
            for i in range(start - 1, source.offsets[pair + 1]):
                key = pack_pair(source.words[i] if i >= start else null, target.words[token])
                slot = find_slot(table, key)
                if not slot.key:
                    slot.key, slot.number, keys[key_count] = key, key_count, key
                    key_count += 1
                cells[cell] = slot.number
                cell += 1
    return key_count


@kernel
def _expect_model_1(shard: Shard, emissions: Float32s, posteriors: Float32s) -> None:
    for pair in range(len(shard.cell_offsets) - 1):
        weights, output = _get_matrix(shard, pair, emissions), _get_matrix(shard, pair, posteriors)
        for j in range(len(weights)):
            total = weights[j].sum()
            for column in range(weights.shape[1]):
                output[j, column] = weights[j, column] / total


@kernel
def _expect_hmm(
    shard: Shard,
    emissions: Float32s,
    jumps: Jumps,
    is_first: bool,
    posteriors: Float32s,
    counts: Jumps,
) -> None:
    """Fill `posteriors` and add to `counts`. If `is_first`, the null word is as likely as any."""
    for pair in range(len(shard.cell_offsets) - 1):
        classes = shard.source.classes[shard.source.offsets[pair] : shard.source.offsets[pair + 1]]
        null_odds = 1 / len(classes) if is_first else _NULL_ODDS
        transitions = search.compute_transitions(jumps, classes, null_odds)
        weights, output = _get_matrix(shard, pair, emissions), _get_matrix(shard, pair, posteriors)
        search.run_forward_backward(weights, transitions, classes, output, counts)


@kernel
def _expect_fertility_model(
    shard: Shard,
    emissions: Float32s,
    jumps: Jumps,
    tables: FertilityTables,
    models: tuple[int, int],
    posteriors: Float32s,
    counts: FertilityTables,
    best_columns: Int32s,
) -> None:
    """Fill `posteriors` and `best_columns` under models[0], and add to the `counts` of models[1].

    A pair that is too long, or that has no feasible fertilities, keeps the HMM's Viterbi alignment.
    """
    source, target = shard.source, shard.target
    for pair in range(len(shard.cell_offsets) - 1):
        tokens = slice(source.offsets[pair], source.offsets[pair + 1])
        rows = slice(target.offsets[pair], target.offsets[pair + 1])
        weights, output = _get_matrix(shard, pair, emissions), _get_matrix(shard, pair, posteriors)
        (height, width), classes = weights.shape, source.classes[tokens]
        transitions = search.compute_transitions(jumps, classes, _NULL_ODDS)
        columns = search.find_viterbi_alignment(weights, transitions)
        _store_alignment(columns, best_columns[rows], output)
        if max(height, width - 1) > search.MAX_LENGTH:
            continue
        if models[0] == MODEL_3:
            _multiply_by_distortions(weights, tables.positions[height])
        words, fertilities = source.words[tokens], np.zeros(width, np.int64)
        ratios = _compute_fertility_ratios(models[0], tables.fertilities, words, height)
        cepts = search.Cepts(classes, target.classes[rows], np.empty((width, 4), np.int64))
        model = search.PairModel(models[0], weights, ratios, transitions, tables.distortions, cepts)
        if not search.make_feasible(model, columns, fertilities):
            continue
        neighbours = search.maximize_by_hill_climbing(model, columns, fertilities)
        _store_alignment(columns, best_columns[rows], output)
        search.count_links(neighbours, columns, fertilities, output, counts.fertilities[tokens])
        if models[1] == MODEL_4:
            search.count_distortions(neighbours, columns, cepts, counts.distortions)
        else:
            _count_positions(output, counts.positions[height])


@kernel
def _get_matrix(shard: Shard, pair: int, values: Float32s) -> Float32s:
    row_count = shard.target.offsets[pair + 1] - shard.target.offsets[pair]
    return values[shard.cell_offsets[pair] : shard.cell_offsets[pair + 1]].reshape(row_count, -1)


@kernel
def _compute_fertility_ratios(model: int, fertilities: Float32s, words: Int32s, m: int) -> Float64s:
    """Return `PairModel.fertility_ratios` for the source `words` and the target length `m`. The
    null word's fertility is binomial, and at most m / 2."""
    ratios = np.zeros((len(words) + 1, max(m, search.MAX_FERTILITY) + 1))
    for n in range(m // 2):
        binomial_ratio = (m - 2 * n) * (m - 2 * n - 1) / ((n + 1) * (m - n))
        ratios[0, n] = binomial_ratio * _P1 / (1 - _P1) ** 2 if model >= MODEL_3 else 1.0
    for i in range(len(words)):
        for n in range(search.MAX_FERTILITY):
            ratio = fertilities[words[i], n + 1] / fertilities[words[i], n]
            ratios[i + 1, n] = ratio * (n + 1) if model == MODEL_3 else ratio
    return ratios


@lean_kernel
def _store_alignment(columns: Int64s, best_columns: Int32s, posteriors: Float32s) -> None:
    for j in range(len(columns)):
        best_columns[j], posteriors[j, columns[j]] = columns[j], 1.0


@lean_kernel
def _multiply_by_distortions(weights: Float32s, positions: Float32s) -> None:
    for j in range(len(weights)):
        for i in range(weights.shape[1] - 1):
            weights[j, i + 1] *= max(positions[i, j], _MIN_PROBABILITY)


@lean_kernel
def _count_positions(posteriors: Float32s, counts: Float32s) -> None:
    for j in range(len(posteriors)):
        for i in range(posteriors.shape[1] - 1):
            counts[i, j] += posteriors[j, i + 1]
