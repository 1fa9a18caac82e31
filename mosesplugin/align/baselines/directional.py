"""IBM Model 1, fast_align's diagonal model (Dyer, Chahuneau and Smith 2013) and the basic HMM.

The two directions are trained independently by EM, on the SIMD batches of `align.hmm`. Every cell
has the id of its word pair, which indexes the translation probabilities of both directions.
"""

import math
from typing import NamedTuple

import numpy as np

from mosesplugin.align.alignment import Alignment, Posteriors, Task, insert_empty_pairs
from mosesplugin.align.hmm import cells as hmm_cells
from mosesplugin.align.hmm import forward_backward, jumps
from mosesplugin.align.hmm.batches import Shard, get_forward_grid, make_shards, transpose_grid
from mosesplugin.align.hmm.cells import Cells
from mosesplugin.align.hmm.forward_backward import Trellis, compute_diagonal_posteriors
from mosesplugin.align.hmm.jumps import JumpModel, compute_hmm_posteriors
from mosesplugin.align.statistics import link_counts
from mosesplugin.align.statistics.link_counts import INITIAL_TENSION, DiagonalDistances
from mosesplugin.align.statistics.pair_counts import PAIR_RECORD
from mosesplugin.corpus.links import Directions, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.linguistics.word_forms import fold
from mosesplugin.runtime.arrays import Float32s, Float64s, Int32s, allocate_simd_rows, to_offsets
from mosesplugin.runtime.jit import hash_table
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.hash_table import Records
from mosesplugin.runtime.jit.simd import SIMD_WIDTH, broadcast, gather, load, maximum, store
from mosesplugin.runtime.parallel.executor import map_shards
from mosesplugin.runtime.progress import ProgressCallback, show_progress

_IBM1, _DIAGONAL, _HMM = range(3)
# By model. The diagonal model's values are fast_align's defaults, and the HMM's is GIZA++'s.
_NULL_ODDS = (1.0, 0.08 / 0.92, 0.2 / 0.8)
_DIRICHLET_PRIOR = 0.01
_TENSION_BATCHES_PER_SHARD = 3
_MIN_PROBABILITY, _MIN_POSTERIOR = 1e-9, 0.05


class _PairIds(NamedTuple):
    """The words of each pair id, and by shard the id of each cell and lane. Id 0 is padding."""

    sources: Int32s
    targets: Int32s
    cells: list[Int32s]


class _Parameters(NamedTuple):
    """`translation` is P(emitted | conditioning) by pair id. `null` is P(emitted | null)."""

    translation: Float32s
    null: Float32s
    jumps: JumpModel
    tension: float
    is_reverse: bool


def align_ibm1(task: Task) -> Alignment:
    return _align(task, [_IBM1] * 5)


def align_diagonal(task: Task) -> Alignment:
    return _align(task, [_DIAGONAL] * 4)


def align_hmm(task: Task) -> Alignment:
    return _align(task, [_IBM1] * 5 + [_HMM] * 5)


def _align(task: Task, schedule: list[int]) -> Alignment:
    """Return the alignment after one EM iteration for each model in `schedule`."""
    usable = task.usable_bitext()
    bitext = Bitext(usable.source.map_words(fold), usable.target.map_words(fold))
    shards = make_shards(bitext)
    with show_progress("aligning", 2 * len(schedule) * len(shards)) as advance:
        ids = _assign_pair_ids(shards)
        directions = [_Direction(bitext, shards, ids, is_reverse) for is_reverse in (False, True)]
        for direction in directions:
            for model in schedule:
                direction.train(model, task.threads, advance)

        def decode_shard(index: int) -> tuple[Links, Links, Posteriors]:
            shard = shards[index]
            forward, reverse = (each.compute_posteriors(index, schedule[-1]) for each in directions)
            best = _decode_links(shard, forward, False), _decode_links(shard, reverse, True)
            return *best, _collect_posteriors(shard, forward, reverse)

        results = map_shards(decode_shard, range(len(shards)), task.threads)
        *best, likely = zip(*results, strict=True)
    pairs = [shard.pairs for shard in shards]
    order = hmm_cells.compute_corpus_order(pairs)
    ordered = (Links.concatenate(link_sets).take(order).sorted() for link_sets in best)
    links = Directions(*(insert_empty_pairs(links, task.usable) for links in ordered))
    posteriors = hmm_cells.concatenate_in_corpus_order(pairs, likely)
    return Alignment(links, posteriors.insert_empty_pairs(task.usable), task.threads)


def _assign_pair_ids(shards: list[Shard]) -> _PairIds:
    table, pair_count = hash_table.create_hash_table(PAIR_RECORD, 0), 1
    cells = [allocate_simd_rows(shard.count_batch_cells().sum(), np.int32) for shard in shards]
    for shard, ids in zip(shards, cells, strict=True):
        if 3 * (capacity := pair_count + ids.size) > 2 * len(table):
            old_table, table = table, hash_table.create_hash_table(PAIR_RECORD, capacity)
            _copy_records(old_table, table)
        pair_count = _assign_shard_ids(shard, table, pair_count, ids)
    sources, targets = np.zeros((2, pair_count), np.int32)
    _list_pairs(table, sources, targets)
    return _PairIds(sources, targets, cells)


@lean_kernel
def _copy_records(old_table: Records, table: Records) -> None:
    for index in range(len(old_table)):
        if old_table[index].key:
            slot = hash_table.find_slot(table, old_table[index].key)
            slot.key, slot.number = old_table[index].key, old_table[index].number


@lean_kernel
def _list_pairs(table: Records, sources: Int32s, targets: Int32s) -> None:
    for index in range(len(table)):
        slot = table[index]
        if slot.key:
            sources[slot.number], targets[slot.number] = hash_table.unpack_pair(slot.key)


@lean_kernel
def _assign_shard_ids(shard: Shard, table: Records, pair_count: int, ids: Int32s) -> int:
    """Fill `ids`, adding unseen word pairs to `table`. Return the new `pair_count`."""
    offset = 0
    for batch in range(len(shard.pairs)):
        source_row, target_row = shard.source.rows[batch], shard.target.rows[batch]
        width = shard.target.rows[batch + 1] - target_row
        for lane in range(SIMD_WIDTH):
            for i in range(1, int(shard.source.lengths[batch, lane]) + 1):
                source = shard.source.words[source_row + i, lane]
                for j in range(1, int(shard.target.lengths[batch, lane]) + 1):
                    key = hash_table.pack_pair(source, shard.target.words[target_row + j, lane])
                    slot = hash_table.find_slot(table, key)
                    if not slot.key:
                        slot.key, slot.number = key, pair_count
                        pair_count += 1
                    ids[offset + i * width + j, lane] = slot.number
        offset += (shard.source.rows[batch + 1] - source_row) * width
    return pair_count


class _Direction:
    """The parameters of one direction, and their EM training."""

    def __init__(self, text: Bitext, shards: list[Shard], ids: _PairIds, is_reverse: bool) -> None:
        self._shards, self._cells = shards, ids.cells
        self._conditioning, self._emitted = ids[1::-1] if is_reverse else ids[:2]
        sides = (text.target, text.source) if is_reverse else (text.source, text.target)
        self._word_counts = np.append(sides[1].count_words(), 0)
        classes = [np.zeros(len(side.vocabulary) + 1, np.int32) for side in sides]
        weights = jumps.make_initial_jump_weights(1)
        jump_model = JumpModel(weights, weights[:0], classes[0], classes[1])
        translation = (np.arange(len(ids.sources)) > 0).astype(np.float32)
        null = np.ones(len(self._word_counts), np.float32)
        self._parameters = _Parameters(translation, null, jump_model, INITIAL_TENSION, is_reverse)

    def compute_posteriors(
        self, index: int, model: int, counts: Float32s | None = None
    ) -> Float32s:
        """Return the cells' posteriors in shard `index`, and add its jumps to any `counts`."""
        shard, ids, parameters = self._shards[index], self._cells[index], self._parameters
        if counts is not None:
            parameters = parameters._replace(jumps=parameters.jumps._replace(counts=counts))
        cells, max_cells = allocate_simd_rows(len(ids)), shard.count_batch_cells().max()
        trellis = forward_backward.allocate_trellis(shard.get_max_rows(), max_cells)
        _expect(shard, ids, parameters, model, trellis, cells)
        return cells

    def train(self, model: int, threads: int | None, advance: ProgressCallback) -> None:
        """Run one EM iteration of `model`."""
        old = self._parameters

        def expect_shard(index: int) -> tuple[Float32s, Float32s]:
            shard_jumps = np.zeros_like(old.jumps.weights)
            return self.compute_posteriors(index, model, shard_jumps), shard_jumps

        counts, jump_counts = np.zeros(len(self._emitted)), np.zeros(old.jumps.weights.shape)
        sample: list[DiagonalDistances] = []
        results = map_shards(expect_shard, range(len(self._shards)), threads)
        for index, (cells, shard_jumps) in enumerate(results):
            _add_counts(self._cells[index].ravel(), cells.ravel(), counts)
            jump_counts += shard_jumps
            if model == _DIAGONAL:
                sample += sample_distances(self._shards[index], cells, old.is_reverse)
            advance(1)
        counts[0] = 0
        weights = jumps.estimate_jump_weights(jump_counts, 1.0, (1, 0, 0, 0))
        tension = link_counts.reestimate_tension(old.tension, sample) if sample else old.tension
        self._parameters = old._replace(jumps=old.jumps._replace(weights=weights), tension=tension)
        self._estimate_translations(counts, _DIRICHLET_PRIOR if model == _DIAGONAL else 0.0)

    def _estimate_translations(self, counts: Float64s, prior: float) -> None:
        translation, null = self._parameters[:2]
        totals = np.asarray(np.bincount(self._conditioning, counts + prior), np.float64)
        _normalize(counts, self._conditioning, totals, prior, translation)
        translation[0] = 0
        unlinked = np.maximum(self._word_counts - np.bincount(self._emitted, counts, len(null)), 0)
        totals = np.array([unlinked.sum() + prior * len(null)])
        _normalize(unlinked, np.zeros(len(null), np.int32), totals, prior, null)


def sample_distances(shard: Shard, cells: Float32s, is_reverse: bool) -> list[DiagonalDistances]:
    """Return the diagonal distances and the posteriors `cells` of a few batches of `shard`."""
    starts, sample = to_offsets(shard.count_batch_cells()), []
    for batch in range(0, len(shard.pairs), len(shard.pairs) // _TENSION_BATCHES_PER_SHARD + 1):
        rows, columns = (
            np.arange(side.rows[batch + 1] - side.rows[batch])[:, None]
            / np.maximum(side.lengths[batch], 1)
            for side in (shard.source, shard.target)
        )
        values = cells[starts[batch] : starts[batch + 1]].reshape(len(rows), -1, SIMD_WIDTH).copy()
        if is_reverse:
            rows, columns, values = columns, rows, values.swapaxes(0, 1)
        rows = rows[:, None]
        sample.append(DiagonalDistances(abs(rows - columns), (rows > 0) & (rows <= 1), values))
    return sample


@lean_kernel
def _expect(
    shard: Shard, ids: Int32s, parameters: _Parameters, model: int, trellis: Trellis, out: Float32s
) -> None:
    """Fill `out` with the posteriors of the cells of `shard` under `model`."""
    offset, jump_model = 0, parameters.jumps
    for batch in range(len(shard.pairs)):
        grid, conditioning, emitted = get_forward_grid(shard, batch), shard.source, shard.target
        if parameters.is_reverse:
            grid, conditioning, emitted = transpose_grid(grid), emitted, conditioning
        cells = out[offset : offset + grid.steps * grid.states]
        for cell in range(len(cells)):
            store(cells, cell, gather(parameters.translation, ids, offset + cell))
        for step in range(grid.steps):
            null = gather(parameters.null, emitted.words, emitted.rows[batch] + step)
            if model == _IBM1:  # The null word is as likely as any one word.
                null = null / maximum(load(conditioning.lengths, batch), 1)
            store(trellis.null, step, null * _NULL_ODDS[model])
        if model == _HMM:
            compute_hmm_posteriors(trellis, grid, cells, conditioning, emitted, batch, jump_model)
        else:
            tension = parameters.tension if model == _DIAGONAL else 0.0
            compute_diagonal_posteriors(trellis, grid, cells, conditioning, emitted, batch, tension)
        offset += len(cells)


@lean_kernel
def _add_counts(ids: Int32s, posteriors: Float32s, counts: Float64s) -> None:
    for cell in range(len(ids)):
        counts[ids[cell]] += posteriors[cell]


@lean_kernel
def _normalize(
    counts: Float64s, groups: Int32s, totals: Float64s, prior: float, out: Float32s
) -> None:
    """Set `out` to counts / totals[groups], or its variational Bayes form if `prior` is not 0."""
    for pair in range(len(counts)):
        count, total = counts[pair] + prior, max(totals[groups[pair]], 1e-30)
        if prior:
            probability = math.exp(_compute_digamma(count) - _compute_digamma(total))
        else:
            probability = count / total
        out[pair] = max(probability, _MIN_PROBABILITY)


@inline_kernel
def _compute_digamma(x: float) -> float:
    """Return ψ(x), by four steps of ψ(x) = ψ(x + 1) − 1/x and the asymptotic series."""
    y = x + 4
    series = math.log(y) - 1 / (2 * y) - 1 / (12 * y * y) + 1 / (120 * y * y * y * y)
    return series - 1 / x - 1 / (x + 1) - 1 / (x + 2) - 1 / (x + 3)


def _decode_links(shard: Shard, posteriors: Float32s, is_reverse: bool) -> Links:
    cells = hmm_cells.allocate_cells(shard, max(shard.source.words.size, shard.target.words.size))
    _find_best_cells(shard, posteriors, is_reverse, cells)
    return hmm_cells.convert_cells_to_links(shard, cells.trim())[0]


def _collect_posteriors(shard: Shard, forward: Float32s, reverse: Float32s) -> Posteriors:
    cells, reverse_values = hmm_cells.allocate_cells(shard, forward.size), np.empty_like(forward)
    _find_likely_cells(shard, forward, reverse, cells, reverse_values.ravel())
    links, order = hmm_cells.convert_cells_to_links(shard, cells.trim())
    forward, reverse = cells.values[order], reverse_values.take(order)
    return Posteriors(links, forward, reverse, (forward + reverse) / 2)


@lean_kernel
def _find_best_cells(shard: Shard, posteriors: Float32s, is_reverse: bool, cells: Cells) -> None:
    """Fill `cells` with each emitted word's most probable cell, unless null is more probable."""
    offset = size = 0
    for batch in range(len(shard.pairs)):
        grid, conditioning, emitted = get_forward_grid(shard, batch), shard.source, shard.target
        conditioning_slots, emitted_slots = cells.sources, cells.targets
        if is_reverse:
            grid, conditioning, emitted = transpose_grid(grid), emitted, conditioning
            conditioning_slots, emitted_slots = emitted_slots, conditioning_slots
        for lane in range(SIMD_WIDTH):
            for step in range(1, int(emitted.lengths[batch, lane]) + 1):
                best, best_value, null = 0, 0.0, 1.0
                for state in range(1, int(conditioning.lengths[batch, lane]) + 1):
                    value = posteriors[offset + step * grid.step_stride + state * grid.stride, lane]
                    null -= value
                    if value > best_value:
                        best, best_value = state, value
                if best_value > null - 1e-6:
                    conditioning_slots[size] = (conditioning.rows[batch] + best) * SIMD_WIDTH + lane
                    emitted_slots[size] = (emitted.rows[batch] + step) * SIMD_WIDTH + lane
                    size += 1
        offset += grid.steps * grid.states
        cells.offsets[batch + 1] = size


@lean_kernel
def _find_likely_cells(
    shard: Shard, forward: Float32s, reverse: Float32s, cells: Cells, reverse_values: Float32s
) -> None:
    threshold = broadcast(_MIN_POSTERIOR)
    for batch in range(len(shard.pairs)):
        hmm_cells.collect_cells(shard, batch, forward, reverse, threshold, cells, reverse_values)
        grid = get_forward_grid(shard, batch)
        forward, reverse = forward[grid.steps * grid.states :], reverse[grid.steps * grid.states :]
