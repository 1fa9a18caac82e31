"""Statistics of a corpus' links: word pairs, fertilities, jumps and the diagonal's tension."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.links import Directions, Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats.word_tables import NULL_WORD, EflomalPriors, WordTable
from mosesplugin.runtime import arrays
from mosesplugin.runtime.arrays import Bools, Float32s, Float64s, Int64s, to_lengths
from mosesplugin.runtime.elementary import exp
from mosesplugin.runtime.out_of_core import count_keys, sum_key_counts
from mosesplugin.runtime.parallel.executor import split_by_cost

INITIAL_TENSION = 4.0  # As in fast_align.
_TENSION_RANGE = 0.1, 14.0
_TENSION_ITERATIONS, _NEWTON_STEPS, _SAMPLE_PAIRS = 3, 2, 200
_COOCCURRENCE_COUNT, _BLOCK_CELLS = 0.001, 1 << 21


class DiagonalDistances(NamedTuple):
    """One batch, in arrays of (conditioning rows, emitted rows, lanes): |i/I − j/J|, whether the
    conditioning row has a word, and the link posteriors."""

    distances: Float64s
    is_word: Bools
    posteriors: Float32s


def count_word_pairs(bitext: Bitext, links: Links) -> WordTable:
    """Return how often `links` join each source word to each target word, sorted by word id.

    Unlinked target words count for the null word, except in pairs that have no link at all.
    """
    blocks = (_make_pair_keys(bitext.part(*span), links.part(*span)) for span in bitext.blocks())
    keys, counts = sum_key_counts(map(count_keys, blocks))
    rows, columns = (keys >> 32).astype(np.int32), keys.astype(np.int32)
    return WordTable(bitext.source.vocabulary, bitext.target.vocabulary, rows, columns, counts)


def estimate_translation_table(bitext: Bitext, links: Links, is_dense: bool = False) -> WordTable:
    """Return p(target word | source word), with the source words by descending frequency. If it
    `is_dense`, words that co-occur without a link get a small probability too."""
    counts = count_word_pairs(bitext, links)
    if is_dense:
        spans = split_by_cost(bitext.source.lengths * bitext.target.lengths + 1, _BLOCK_CELLS)
        blocks = (_count_cooccurrences(bitext.part(*span)) for span in spans)
        linked = counts.rows.astype(np.int64) << 32 | counts.columns, counts.values
        keys, values = sum_key_counts(chain(blocks, [linked]))
        rows, columns = (keys >> 32).astype(np.int32), keys.astype(np.int32)
        counts = counts._replace(rows=rows, columns=columns, values=values)
    return counts.take(np.lexsort((counts.rows, -counts.sum_rows()))).normalize()


def count_priors(bitext: Bitext, directions: Directions, swap: bool = False) -> EflomalPriors:
    """Return the counts of eflomal-makepriors; with `swap`, for aligning target to source."""
    sides = [(bitext, directions.forward), (bitext.swapped(), directions.reverse.swapped())]
    if swap:
        sides.reverse()
    return EflomalPriors(
        count_word_pairs(*sides[0]).drop_null(),
        tuple(_count_fertilities(corpus.source, links) for corpus, links in sides),
        tuple(count_jumps(corpus.source, links) for corpus, links in sides),
    )


def compute_length_ratio(bitext: Bitext) -> float:
    """Return fast_align's -m: the mean target length / source length of the non-empty pairs."""
    source, target = bitext.source.lengths, bitext.target.lengths
    has_both = (source > 0) & (target > 0)
    return float((target[has_both] / source[has_both]).mean())


def fit_tension(bitext: Bitext, links: Links) -> float:
    """Return fast_align's -T: the maximum-likelihood tension for a sample of `links`."""
    linked = np.flatnonzero(to_lengths(links.offsets))
    pairs = linked[:: len(linked) // _SAMPLE_PAIRS + 1].tolist()
    sample = [_compute_distances(bitext.part(n, n + 1), links.part(n, n + 1)) for n in pairs]
    tension = INITIAL_TENSION
    for _ in range(_TENSION_ITERATIONS):
        tension = reestimate_tension(tension, sample)
    return tension


def reestimate_tension(tension: float, sample: list[DiagonalDistances]) -> float:
    """Return `tension` after some Newton steps on the likelihood of `sample`."""
    for _ in range(_NEWTON_STEPS):
        excess = variance = 0.0
        for distances, is_word, posteriors in sample:
            prior = exp(-tension * distances) * is_word
            prior /= np.maximum(prior.sum(axis=0), 1e-300)
            mean, linked = (prior * distances).sum(axis=0), posteriors.sum(axis=0)
            excess += (linked * mean).sum() - (posteriors * distances).sum()
            variance += (linked * prior * (distances - mean) ** 2).sum()
        tension = float(np.clip(tension + excess / max(variance, 1e-9), *_TENSION_RANGE))
    return tension


def _count_cooccurrences(bitext: Bitext) -> tuple[Int64s, Float64s]:
    """Return the sorted keys of all word pairs in `bitext`, and their pseudocounts."""
    source, target = bitext.source, bitext.target
    rows = arrays.to_row_indices(source.offsets)
    tokens, positions = arrays.enumerate_ranges(target.lengths[rows])
    targets = target.tokens[target.offsets[rows[tokens]] + positions]
    keys, counts = count_keys(source.tokens[tokens].astype(np.int64) << 32 | targets)
    return keys, counts * _COOCCURRENCE_COUNT


def _make_pair_keys(bitext: Bitext, links: Links) -> Int64s:
    source, target = bitext.source, bitext.target
    sources, targets = links.ends(source.offsets, target.offsets)
    unlinked = np.repeat(to_lengths(links.offsets) > 0, target.lengths)
    unlinked[targets] = False
    nulls = np.int64(NULL_WORD) << 32 | target.tokens[unlinked]
    return np.append(source.tokens[sources].astype(np.int64) << 32 | target.tokens[targets], nulls)


def _count_fertilities(source: Text, links: Links) -> dict[tuple[str, int], float]:
    linked_tokens = source.offsets[links.sentence_numbers()] + links.source
    tokens, fertilities = np.unique(linked_tokens, return_counts=True)
    keys, counts = count_keys(source.tokens[tokens].astype(np.int64) << 32 | fertilities)
    pairs = ((source.vocabulary[key >> 32], key & 0xFFFFFFFF) for key in keys.tolist())
    return dict(zip(pairs, counts.tolist(), strict=True))


def count_jumps(source: Text, links: Links) -> dict[int, float]:
    """Count jump distances in target order, from before the source sentence to its end. A target
    word with several links is reached by the first and left by the last."""
    order = np.lexsort((links.target, links.sentence_numbers()))
    sources, targets = links.source[order], links.target[order]
    starts, ends = links.offsets[:-1], links.offsets[1:]
    jumps = np.insert(sources, ends, source.lengths) - np.insert(sources, starts, -1)
    is_new_target = np.insert(targets, ends, -2) != np.insert(targets, starts, -1)
    distances, counts = count_keys(jumps[is_new_target])
    return dict(zip(distances.tolist(), counts.tolist(), strict=True))


def _compute_distances(pair: Bitext, links: Links) -> DiagonalDistances:
    """Return the distances of one sentence `pair`, as a batch with one lane."""
    lengths = len(pair.source.tokens), len(pair.target.tokens)
    source, target = (np.arange(1, length + 1) / length for length in lengths)
    posteriors = np.zeros((*lengths, 1), np.float32)
    posteriors[links.source, links.target] = 1
    is_word = np.ones((len(source), 1, 1), np.bool_)
    return DiagonalDistances(abs(source[:, None] - target)[:, :, None], is_word, posteriors)
