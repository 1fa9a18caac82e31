"""Phrase extraction from weighted alignment matrices (Liu et al. 2009).

Each link exists independently with its probability p: an aligner's posterior, interpolated with the
input links. A pair of spans counts with the probability that it contains a link and none leaves it:

    (1 − Π inside (1 − p)) · Π leaving (1 − p)

The cost of a link is −log(1 − p), so the products are sums of costs.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from mosesplugin.align.aligner import align
from mosesplugin.align.alignment import LengthFilter, Posteriors
from mosesplugin.align.methods import DEFAULT_ALIGNER
from mosesplugin.corpus.links import MAX_POSITION, Links
from mosesplugin.phrases.consistent import collect_occurrences, store_occurrence
from mosesplugin.phrases.occurrences import AlignedCorpus, Extractor, Occurrences, WeightedLinks
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.runtime.arrays import Float32s, Float64s, Int64s, to_lengths, to_offsets, uint64
from mosesplugin.runtime.elementary import log
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.parallel.executor import map_shards

_EXPECTED_OCCURRENCES_PER_TOKEN = 12
_MAX_COST = 30.0  # The cost of a link with probability 1.
_MARGIN = 1e-6  # Widens the pruning bounds against rounding errors.
_TOLERANCE = 1e-7  # Keeps a weight that equals `min_weight` but for rounding errors.
# Weights are multiples of 1/64, which six digits print exactly and which sum equally in any order.
_STEPS = 64


class WeightedCorpus(AlignedCorpus):
    """A corpus with `weighted_links`. If it has no posteriors, the default aligner is trained."""

    def __init__(self, corpus: AlignedCorpus, link_share: float, threads: int | None) -> None:
        super().__init__(corpus.bitext, corpus.links, corpus.context)
        posteriors, resources = self.posteriors, self.resources
        settings = self.align.changed(aligner=DEFAULT_ALIGNER, refine=())
        usable = LengthFilter(settings.max_tokens).find_usable_pairs(self.bitext)
        if posteriors is None and link_share < 1 and usable.any():
            aligned = align(resources.bitext, settings, threads=threads, resources=resources)
            posteriors = aligned.alignment.posteriors
        if posteriors is None:
            links = self.links.sorted()
            probabilities = np.ones(len(links.source), np.float32)
        else:
            interpolate = partial(_interpolate_links, self.links, posteriors, link_share)
            shards = map_shards(interpolate, posteriors.links.blocks(), threads)
            links, (probabilities,) = Links.concatenate_with_values(shards, 1)
        # The posteriors are dropped so that they are not sent to a cluster.
        self.weighted_links, self.posteriors = WeightedLinks(links, probabilities), None


def _interpolate_links(
    links: Links, posteriors: Posteriors, link_share: float, shard: tuple[int, int]
) -> WeightedLinks:
    """Return p = link_share · [link in `links`] + (1 − link_share) · posterior, for one `shard`.
    If either has no link for a sentence pair, as for an overlong one, `links` alone count."""
    links, posteriors = links.part(*shard).sorted(), posteriors.slice(*shard)
    candidates = posteriors.links
    has_both = (to_lengths(links.offsets) > 0) & (to_lengths(candidates.offsets) > 0)
    fractions = np.where(has_both, link_share, 1.0)
    weights = (1 - fractions[candidates.sentence_numbers()]) * posteriors.probabilities
    keys = np.append(links.keys(), candidates.keys()[weights > 0])
    keys, ids = np.unique(keys, return_inverse=True)
    sums = np.bincount(ids, np.append(fractions[links.sentence_numbers()], weights[weights > 0]))
    return WeightedLinks(Links.from_keys(keys, len(links)), np.minimum(sums, 1).astype(np.float32))


class _LinkCosts(NamedTuple):
    """Target token k has the links offsets[k]:offsets[k + 1], to the source `positions`."""

    offsets: Int64s
    positions: Int64s
    costs: Float64s


def _compute_costs(links: Links, probabilities: Float32s, target_offsets: Int64s) -> _LinkCosts:
    tokens = target_offsets[links.sentence_numbers()] - target_offsets[0] + links.target
    order = np.argsort(tokens, kind="stable")
    counts = np.bincount(tokens, minlength=target_offsets[-1] - target_offsets[0])
    complements = np.maximum(1 - probabilities[order].astype(np.float64), math.exp(-_MAX_COST))
    return _LinkCosts(to_offsets(counts), links.source[order].astype(np.int64), -log(complements))


def make_weighted_extractor(corpus: AlignedCorpus, settings: TableSettings) -> Extractor:
    assert corpus.weighted_links is not None, "see extraction.prepare_training_corpus"
    links, probabilities = corpus.weighted_links
    source_offsets, target_offsets = corpus.bitext.source.offsets, corpus.bitext.target.offsets
    limits = min(settings.max_phrase_length, MAX_POSITION), settings.min_weight - _TOLERANCE

    def extract(start: int, stop: int) -> Occurrences:
        source, target = source_offsets[start : stop + 1], target_offsets[start : stop + 1]
        values = probabilities[links.span(start, stop)]
        costs = _compute_costs(links.part(start, stop), values, target)
        sums = np.empty((2, np.diff(source).max(initial=0)))
        fill = partial(_extract_phrases, costs, source, target, *limits, sums)
        return collect_occurrences(fill, _EXPECTED_OCCURRENCES_PER_TOKEN * (target[-1] - target[0]))

    return extract


@inline_kernel
def _add_link_costs(costs: _LinkCosts, token: int, by_position: Float64s) -> float:
    """Add the link costs of the target `token` to their source positions, and return their sum."""
    total = 0.0
    for link in range(costs.offsets[token], costs.offsets[token + 1]):
        by_position[costs.positions[link]] += costs.costs[link]
        total += costs.costs[link]
    return total


@lean_kernel
def _extract_phrases(
    costs: _LinkCosts,
    source_offsets: Int64s,
    target_offsets: Int64s,
    max_length: int,
    min_weight: float,
    sums: Float64s,
    output: Occurrences,
) -> int:
    """Fill `output` up to its capacity, and return the total number of occurrences. The buffer
    `sums` has each source position's costs: of all links, and of those to the target span."""
    count, origin, all_costs, span_costs = 0, target_offsets[0], sums[0], sums[1]
    for pair in range(len(source_offsets) - 1):
        source = source_offsets[pair], source_offsets[pair + 1]
        for position in range(source[1] - source[0]):
            all_costs[position] = 0
        for token in range(target_offsets[pair], target_offsets[pair + 1]):
            _add_link_costs(costs, token - origin, all_costs)
        for first in range(target_offsets[pair], target_offsets[pair + 1]):
            for position in range(source[1] - source[0]):
                span_costs[position] = 0
            total = 0.0
            for last in range(first, min(first + max_length, target_offsets[pair + 1])):
                total += _add_link_costs(costs, last - origin, span_costs)
                if total > 0:
                    count = _add_source_spans(
                        source, (first, last), total, sums, max_length, min_weight, output, count
                    )
    return count


@inline_kernel
def _find_first_start(
    sums: Float64s, length: int, max_length: int, min_inside: float, max_leaving: float
) -> int:
    """Return a lower bound on the start of any source span that satisfies both cost limits."""
    end, inside = 0, sums[1, 0]
    while inside < min_inside and end < length - 1:
        end += 1
        inside += sums[1, uint64(end)]
    start, outside = end, 0.0
    while start > max(end - max_length, -1):
        outside += sums[0, uint64(start)] - sums[1, uint64(start)]
        if outside > max_leaving:
            break
        start -= 1
    return start + 1


@inline_kernel
def _add_source_spans(
    source: tuple[int, int],
    target: tuple[int, int],
    total: float,
    sums: Float64s,
    max_length: int,
    min_weight: float,
    output: Occurrences,
    count: int,
) -> int:
    """Add the occurrences of the `target` span, whose links cost `total`. Return the new count."""
    length, max_leaving = source[1] - source[0], -math.log(min_weight)
    min_inside = max(total - max_leaving, -math.log(1 - min_weight)) - _MARGIN
    first_start = _find_first_start(sums, length, max_length, min_inside, max_leaving + _MARGIN)
    skipped = 0.0  # The cost of the target span's links to the left of the source span.
    for start in range(first_start):
        skipped += sums[1, uint64(start)]
    for start in range(first_start, length):
        if skipped > max_leaving or total - skipped < min_inside:
            break
        inside = outside = 0.0  # The source span's links to the target span, and elsewhere.
        for end in range(start, min(start + max_length, length)):
            inside += sums[1, uint64(end)]
            outside += sums[0, uint64(end)] - sums[1, uint64(end)]
            if skipped + outside > max_leaving:
                break
            leaving = outside + total - inside
            if leaving > max_leaving or inside < min_inside:
                continue
            weight = (1 - math.exp(-inside)) * math.exp(-leaving)
            if weight >= min_weight:
                if count < len(output):
                    span = source[0] + start, source[0] + end
                    store_occurrence(output[count], span, target, np.rint(weight * _STEPS) / _STEPS)
                count += 1
        skipped += sums[1, start]
    return count
