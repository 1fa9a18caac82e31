"""Posterior variants of the POS tendency and rule-based methods, which are not in their papers.

Two HMMs start from the input links and are trained by agreement. The forward weight of a cell
estimates P(target | source) / P(target), and the reverse weight mirrors it:

    (count / P(target) + _PRIOR_LINKS × lift × (1 + hint)) / (total + _PRIOR_LINKS)

`count` is the number of links between the two lemmas and `total` that of the source lemma, both
without this token's own links. `lift` is the tags' tendency relative to the mean, so tags decide
for rare words. `hint` is nonzero for identical words, dictionary entries and candidates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mosesplugin.align.agreement import network
from mosesplugin.align.alignment import Alignment, Posteriors, Task
from mosesplugin.align.hmm import batches, forward_backward, jumps
from mosesplugin.align.hmm import cells as hmm_cells
from mosesplugin.align.hmm.batches import Grid, Shard, ShardSide, is_word
from mosesplugin.align.hmm.cells import Cells, convert_links_to_cells
from mosesplugin.align.hmm.jumps import JumpModel, compute_hmm_posteriors
from mosesplugin.align.hmm.pair_table import PairTable, build_pair_table, locate_pair
from mosesplugin.align.methods import DEFAULT_ALIGNER
from mosesplugin.align.refiners.pos_tendency import TaggedText, count_tag_cooccurrences
from mosesplugin.align.statistics.pair_counts import PairCounts, sum_pairs
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats.candidates import Candidates
from mosesplugin.linguistics.annotation import Annotation
from mosesplugin.linguistics.dictionary import Dictionary, Headwords
from mosesplugin.linguistics.mentions import IdPairs
from mosesplugin.linguistics.tag_sets import TokenType
from mosesplugin.runtime import arrays
from mosesplugin.runtime.arrays import Float32s, Float64s, Int32s, Int64s
from mosesplugin.runtime.elementary import power
from mosesplugin.runtime.jit import simd
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.simd import SIMD_WIDTH, broadcast, gather, load, maximum, store
from mosesplugin.runtime.out_of_core import get_chunk_slices, get_row_chunks, spill_arrays
from mosesplugin.runtime.parallel.executor import map_shards

_ITERATION_COUNT = 5
_PRIOR_LINKS = 3.0
# Pseudo-counts that smooth a tag pair's lift towards 1, and a word's link rate towards its tag's.
_PRIOR_COOCCURRENCES, _PRIOR_TOKENS = 50.0, 5.0
# The minimum factor on the weights of a word that has other links.
_MIN_LINK_PRIOR = 0.1
# A word's null weight is _NULL_WEIGHT × (its odds of having no link) ** _NULL_EXPONENT.
_NULL_WEIGHT, _NULL_EXPONENT = 0.1, 0.8
# The initial count of an input link that is in only one direction.
_ONE_DIRECTION_WEIGHT = 0.15
_HINT_ODDS = 500.0
_JUMP_SMOOTHING, _JUMP_EXPONENTS = 30.0, (1.0, 0.4, 1.0, 0.4)
_MIN_POSTERIOR, _THRESHOLD = 0.05, 0.35
# The weight of these posteriors in their mean with the default aligner's. Other aligners'
# posteriors are not interpolated: Model 4's make the result worse.
_INTERPOLATION_WEIGHT = 0.25

# The likely cells of a shard with their forward posteriors, and their reverse posteriors.
_ShardPosteriors = tuple[Cells, Float32s]


class WordTypes(NamedTuple):
    """The lemma, tag and token count of each lemma/tag id, followed by the boundary word's."""

    lemmas: Int32s
    tags: Int32s
    counts: Int64s

    @classmethod
    def from_annotation(cls, annotation: Annotation, usable: Text) -> "WordTypes":
        lemmas, tags = np.zeros((2, len(usable.vocabulary) + 1), np.int32)
        ids = annotation.lemma_tags.tokens
        for span in get_chunk_slices(len(ids)):
            lemmas[ids[span]] = annotation.folded_lemmas.tokens[span]
            tags[ids[span]] = annotation.tags.tokens[span]
        return cls(lemmas, tags, np.append(usable.count_words(), 0))


class _WordParameters(NamedTuple):
    """One side's parameters by lemma/tag id. `link_counts` and 1 / P are those of the lemma."""

    lemmas: Int32s
    tags: Int32s
    link_counts: Float32s
    inverse_frequency: Float32s
    null: Float32s


class TendencyModel(NamedTuple):
    counts: PairTable
    lift: Float32s
    source: _WordParameters
    target: _WordParameters
    forward: JumpModel
    reverse: JumpModel


class _Buffers(NamedTuple):
    """Work arrays for one batch, each with a SIMD row for each cell."""

    forward: Float32s
    reverse: Float32s
    previous: Float32s
    priors: Float32s
    counts: Float32s


def refine_posterior(alignment: Alignment, task: Task) -> Alignment:
    """Return `refine` with the user's dictionary and candidates as hints. No dictionary is induced,
    since it would repeat the errors of `alignment`."""
    resources, hints = task.resources, []
    if resources.user_dictionary is not None:
        hints.append(resources.user_dictionary.links)
    if resources.given_candidates is not None:
        hints.append(find_candidate_links(resources.given_candidates, resources.target))
    return refine(alignment, task, hints)


def refine(alignment: Alignment, task: Task, hints: Sequence[Links] = ()) -> Alignment:
    """Return `alignment` reestimated, favouring identical words and the links in `hints`."""
    sides = task.resources.source, task.resources.target
    posteriors = _train(alignment, task, _find_identical_words(*sides).union(*hints))
    posteriors, base = posteriors.insert_empty_pairs(task.usable), None
    if alignment.posteriors is not None and task.settings.first_aligner == DEFAULT_ALIGNER:
        usable = alignment.posteriors.take(np.flatnonzero(task.usable))
        base = usable.insert_empty_pairs(task.usable)
    source, target = (side.folded_lemmas for side in sides)
    source_features, target_features = (_compute_lemma_features(side, task) for side in sides)

    def rescore_block(span: tuple[int, int]) -> Posteriors:
        block, rows = posteriors.slice(*span), slice(span[0], span[1] + 1)
        i, j = block.links.ends(source.offsets[rows], target.offsets[rows])
        words = source_features.take(source.tokens[i]), target_features.take(target.tokens[j])
        features = network.compute_logistic_features(*block[:3], *words)
        block = block._replace(probabilities=network.compute_logistic_probabilities(features))
        return block if base is None else _interpolate_posteriors(block, base.slice(*span))

    rescored = Posteriors.concatenate(map(rescore_block, posteriors.links.blocks()))
    decided = rescored.select_links(_THRESHOLD)
    return replace(Alignment.from_posteriors(rescored, task.threads), decided=decided)


def _find_identical_words(source: Annotation, target: Annotation) -> Links:
    sides = [replace(side, lemmas=side.words) for side in (source, target)]
    left, right = (side.folded_lemmas.vocabulary for side in sides)
    matches = right.lookup_ids(left.words)
    entries = IdPairs.from_ids(np.flatnonzero(matches >= 0), matches[matches >= 0], len(left))
    headwords = Headwords(left, sides[0], are_lemmas=True)
    return Dictionary(headwords, Headwords(right, sides[1], are_lemmas=True), entries).links


def _compute_lemma_features(annotation: Annotation, task: Task) -> network.WordFeatures:
    lemmas = annotation.folded_lemmas
    counts = lemmas.take(np.flatnonzero(task.usable)).count_words()
    punctuation = np.zeros(len(counts))
    for span in get_chunk_slices(len(lemmas.tokens)):
        is_punctuation = annotation.token_types[span] == TokenType.PUNCTUATION
        punctuation += np.bincount(lemmas.tokens[span], is_punctuation, len(counts))
    rates = (counts / counts.sum()).astype(np.float32)
    return network.WordFeatures.from_frequencies(rates, 2 * punctuation > lemmas.count_words())


def _interpolate_posteriors(refined: Posteriors, base: Posteriors) -> Posteriors:
    all_keys = np.append(refined.links.keys(), base.links.keys())
    (keys, indexes), weight = np.unique(all_keys, return_inverse=True), _INTERPOLATION_WEIGHT
    means = (
        np.bincount(indexes, np.append(weight * new, (1 - weight) * old)).astype(np.float32)
        for new, old in zip(refined[1:], base[1:], strict=True)
    )
    return Posteriors(Links.from_keys(keys, len(refined.links)), *means)


def _train(alignment: Alignment, task: Task, hint_links: Links) -> Posteriors:
    """Return the posteriors of the usable pairs after training from the links of `alignment`."""
    pairs, sides = np.flatnonzero(task.usable), (task.resources.source, task.resources.target)
    texts = [side.lemma_tags.take(pairs) for side in sides]
    source, target = map(WordTypes.from_annotation, sides, texts)
    tagged = [TaggedText.from_texts(side.lemmas, side.tags) for side in sides]
    cooccurrences = count_tag_cooccurrences(tagged[0], tagged[1], task.usable)
    shards = spill_arrays(batches.iter_shards(Bitext(*texts)))
    intersection, union = (alignment.links(name).take(pairs) for name in ("intersect", "union"))
    previous = spill_arrays(
        hmm_cells.merge_cells(
            convert_links_to_cells(shard, intersection, 1 - _ONE_DIRECTION_WEIGHT),
            convert_links_to_cells(shard, union, _ONE_DIRECTION_WEIGHT),
        )
        for shard in shards
    )
    hint_links = hint_links.take(pairs)
    hints = spill_arrays(convert_links_to_cells(shard, hint_links, _HINT_ODDS) for shard in shards)
    jump_weights = [jumps.make_initial_jump_weights(max(cooccurrences.shape))] * 2
    for _ in range(_ITERATION_COUNT):
        counts = spill_arrays(map(Cells.to_word_pairs, previous, shards))
        model = estimate_model(counts, source, target, cooccurrences, jump_weights)
        results, jump_weights = _run_iteration(model, shards, previous, hints, task.threads)
        previous = spill_arrays(_compute_agreement_counts(*result) for result in results)
    posteriors = map(_to_posteriors, shards, results)
    return hmm_cells.concatenate_in_corpus_order([shard.pairs for shard in shards], posteriors)


def _compute_agreement_counts(cells: Cells, reverse: Float32s) -> Cells:
    """Return link counts: nearly the product of both posteriors, plus a little of their sum."""
    counts = power(cells.values * reverse, 0.8) + (cells.values + reverse) * np.float32(0.04)
    return cells._replace(values=counts)


def _to_posteriors(shard: Shard, result: _ShardPosteriors) -> Posteriors:
    links, order = hmm_cells.convert_cells_to_links(shard, result[0])
    forward, reverse = result[0].values[order], result[1][order]
    return Posteriors(links, forward, reverse, (forward + reverse) / 2)


def estimate_model(
    link_counts: list[PairCounts],
    source: WordTypes,
    target: WordTypes,
    cooccurrences: Float64s,
    jump_weights: list[Float32s],
) -> TendencyModel:
    """Return the model for `link_counts` of lemma/tag ids and the tags' `cooccurrences`."""
    links = sum_pairs(link_counts, len(source.counts), len(target.counts))
    sizes = source.lemmas.max() + 1, target.lemmas.max() + 1
    by_lemma = sum_pairs([links.remap_ids(source.lemmas, target.lemmas)], *sizes)
    cells = source.tags[links.sources] * cooccurrences.shape[1] + target.tags[links.targets]
    by_tag = np.bincount(cells, links.counts, cooccurrences.size).reshape(cooccurrences.shape)
    mean = max(by_tag.sum(), 1) / cooccurrences.sum()
    lift = (by_tag / mean + _PRIOR_COOCCURRENCES) / (cooccurrences + _PRIOR_COOCCURRENCES)
    return TendencyModel(
        build_pair_table([by_lemma], *sizes),
        lift.astype(np.float32),
        _estimate_word_parameters(source, links.sources, links.counts),
        _estimate_word_parameters(target, links.targets, links.counts),
        JumpModel(jump_weights[0], jump_weights[0][:0], source.tags, target.tags),
        JumpModel(jump_weights[1], jump_weights[1][:0], target.tags, source.tags),
    )


def _estimate_word_parameters(types: WordTypes, ids: Int32s, weights: Float32s) -> _WordParameters:
    """Return one side's parameters, from the `ids` and `weights` of its linked words."""
    (lemmas, tags, counts), links = types, np.bincount(ids, weights, len(types.counts))
    tag_rates = np.minimum(np.bincount(tags, links) / np.maximum(np.bincount(tags, counts), 1), 1)
    rates = ((links + _PRIOR_TOKENS * tag_rates[tags]) / (counts + _PRIOR_TOKENS)).clip(0.05, 0.95)
    link_counts = np.bincount(lemmas, links)[lemmas].astype(np.float32)
    inverse = (counts.sum() / np.maximum(np.bincount(lemmas, counts), 1))[lemmas].astype(np.float32)
    null = (_NULL_WEIGHT * power((1 - rates) / rates, _NULL_EXPONENT)).astype(np.float32)
    return _WordParameters(lemmas, tags, link_counts, inverse, null)


def _run_iteration(
    model: TendencyModel,
    shards: list[Shard],
    previous: list[Cells],
    hints: list[Cells],
    threads: int | None,
) -> tuple[list[_ShardPosteriors], list[Float32s]]:
    """Return the posteriors of each of the `shards`, and both directions' new jump weights."""
    totals = np.zeros((2, *model.forward.weights.shape))

    def process_shard(index: int) -> tuple[_ShardPosteriors, Float32s]:
        counts = np.zeros(totals.shape, np.float32)
        forward = model.forward._replace(counts=counts[0])
        counting = model._replace(forward=forward, reverse=model.reverse._replace(counts=counts[1]))
        return compute_posteriors(shards[index], counting, previous[index], hints[index]), counts

    def iter_results() -> Iterator[_ShardPosteriors]:
        for result, counts in map_shards(process_shard, range(len(shards)), threads):
            totals[:] += counts
            yield result

    results = spill_arrays(iter_results())
    weights = [jumps.estimate_jump_weights(t, _JUMP_SMOOTHING, _JUMP_EXPONENTS) for t in totals]
    return results, weights


def compute_posteriors(
    shard: Shard, model: TendencyModel, previous: Cells, hints: Cells
) -> _ShardPosteriors:
    """Return the posteriors of `shard`, whose contribution to the model's counts is `previous`."""
    sizes = shard.count_batch_cells()
    likely = hmm_cells.allocate_cells(shard, sizes.sum() * SIMD_WIDTH)
    reverse = np.empty_like(likely.values)
    buffers = _Buffers._make(arrays.allocate_simd_rows(sizes.max()) for _ in _Buffers._fields)
    trellis = forward_backward.allocate_trellis(shard.get_max_rows(), sizes.max())
    _fill_posteriors(shard, model, previous, hints, buffers, trellis, (likely, reverse))
    return likely.trim(), reverse[: likely.offsets[-1]].copy()


@lean_kernel
def _fill_posteriors(
    shard: Shard,
    model: TendencyModel,
    previous: Cells,
    hints: Cells,
    buffers: _Buffers,
    trellis: forward_backward.Trellis,
    output: _ShardPosteriors,
) -> None:
    for batch in range(len(shard.pairs)):
        hmm_cells.scatter_cells(previous, shard, batch, buffers.previous)
        hmm_cells.scatter_cells(hints, shard, batch, buffers.priors)
        _gather_counts_and_priors(shard, batch, model, buffers)
        grid, cells, hmm = batches.get_forward_grid(shard, batch), buffers.forward, model.forward
        sides, words = (shard.source, shard.target), (model.source, model.target)
        for _ in range(2):
            _compute_emissions(grid, sides, batch, words, buffers, cells)
            for step in range(grid.steps):
                row = sides[1].rows[batch] + step
                store(trellis.null, step, gather(words[1].null, sides[1].words, row))
            compute_hmm_posteriors(trellis, grid, cells, sides[0], sides[1], batch, hmm)
            grid, cells, hmm = batches.transpose_grid(grid), buffers.reverse, model.reverse
            sides, words = (sides[1], sides[0]), (words[1], words[0])
        forward, reverse, threshold = buffers.forward, buffers.reverse, broadcast(_MIN_POSTERIOR)
        hmm_cells.collect_cells(shard, batch, forward, reverse, threshold, output[0], output[1])


@inline_kernel
def _gather_counts_and_priors(
    shard: Shard, batch: int, model: TendencyModel, buffers: _Buffers
) -> None:
    """Fill `buffers.counts`, and replace the hints in `buffers.priors` by lift × (1 + hint)."""
    source, target, grid = shard.source, shard.target, batches.get_forward_grid(shard, batch)
    lengths, target_row, table = target.lengths[batch], target.rows[batch], model.counts
    for i in range(1, grid.states - 1):
        words, offset = source.words[source.rows[batch] + i], i * grid.steps
        for lane in range(SIMD_WIDTH):
            lifts = model.lift[model.source.tags[words[lane]]]
            run = table.source_runs[model.source.lemmas[words[lane]]]
            for j in range(1, int(lengths[lane]) + 1):
                word = np.uint32(target.words[target_row + j, lane])
                tag, lemma = model.target.tags[word], np.uint32(model.target.lemmas[word])
                bucket, key = locate_pair(run, table.target_runs[lemma])
                buffers.counts[offset + j, lane] = simd.lookup_bucket(table.buckets, bucket, key)
                hint = buffers.priors[offset + j, lane]
                buffers.priors[offset + j, lane] = lifts[np.uint32(tag)] * (np.float32(1) + hint)


@inline_kernel
def _compute_emissions(
    grid: Grid,
    sides: tuple[ShardSide, ShardSide],
    batch: int,
    words: tuple[_WordParameters, _WordParameters],
    buffers: _Buffers,
    out: Float32s,
) -> None:
    """Fill `out` with one direction's weights, reduced for conditioning words with other links.
    `sides` and `words` have the conditioning side first."""
    conditioning, emitted = sides
    for state in range(grid.states):
        links = broadcast(0)
        for step in range(grid.steps):
            links += load(buffers.previous, step * grid.step_stride + state * grid.stride)
        total = gather(words[0].link_counts, conditioning.words, conditioning.rows[batch] + state)
        total = maximum(total - links, 0)
        normalizer = is_word(state, load(conditioning.lengths, batch)) / (total + _PRIOR_LINKS)
        for step in range(grid.steps):
            cell = step * grid.step_stride + state * grid.stride
            previous = load(buffers.previous, cell)
            inverse = gather(words[1].inverse_frequency, emitted.words, emitted.rows[batch] + step)
            weight = maximum(load(buffers.counts, cell) - previous, 0) * inverse
            weight += load(buffers.priors, cell) * _PRIOR_LINKS
            weight *= maximum(1 - (links - previous), _MIN_LINK_PRIOR)
            store(out, cell, weight * normalizer * is_word(step, load(emitted.lengths, batch)))


def find_candidate_links(candidates: Candidates, target: Annotation) -> Links:
    """Return links from each unit's words to the words of its `candidates` that are in `target`."""
    headwords = Headwords(candidates.phrases, target)
    spans = get_row_chunks(candidates.offsets + target.words.offsets)
    return Links.concatenate(_find_span_links(candidates, headwords, *span) for span in spans)


def _find_span_links(candidates: Candidates, headwords: Headwords, start: int, stop: int) -> Links:
    mention_sentences, (starts, stops, phrases) = headwords.get_sentence_mentions(start, stop)
    keys, groups = np.unique(mention_sentences << 32 | phrases, return_inverse=True)
    mentions_by_key = IdPairs.from_ids(groups, np.arange(len(groups)), len(keys))

    offsets = candidates.offsets[start : stop + 1]
    sentences, sets = arrays.to_row_indices(offsets), candidates.sets[offsets[0] : offsets[-1]]
    units, phrases = IdPairs(candidates.set_offsets, candidates.set_phrases).lookup_targets(sets)
    queries = sentences[units] << 32 | phrases
    indexes = np.searchsorted(keys, queries)
    is_present = np.append(keys, -1)[indexes] == queries
    rows, mentions = mentions_by_key.lookup_targets(indexes[is_present])
    units = units[is_present][rows]

    positions = IdPairs(candidates.position_offsets, candidates.positions)
    rows, source = positions.lookup_targets(offsets[0] + units)
    sentences, mentions = sentences[units[rows]], mentions[rows]
    rows, ranks = arrays.enumerate_ranges((stops - starts)[mentions])
    target = starts[mentions][rows] + ranks
    return Links.from_arrays(sentences[rows], source[rows], target, stop - start)
