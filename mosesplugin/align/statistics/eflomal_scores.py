"""Sentence scores by eflomal's definition (Östling and Tiedemann 2016), from any aligner's links.

A pair's cost is the mean, over its target tokens, of −ln of the weight of the token's best source
position, with all other links fixed. The weight is P(target word | source word) under model 1.
Model 2 adds the jumps to and from that position, and model 3 the ratio P(φ + 1) / P(φ) for its
fertility φ. All are estimated from the links and the priors, without the token's own link.
"""

from typing import NamedTuple

import numpy as np

from mosesplugin.align.hmm.pair_table import PairTable, build_pair_table, locate_pair
from mosesplugin.align.statistics.link_counts import count_jumps, count_word_pairs
from mosesplugin.align.statistics.pair_counts import PairCounts, sum_pairs
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Vocabulary
from mosesplugin.formats.word_tables import EflomalPriors
from mosesplugin.runtime.arrays import Float64s, Int32s, Int64s, to_row_indices
from mosesplugin.runtime.elementary import log
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.jit.simd import lookup_bucket

# eflomal's constants: its limit on sentence lengths, and the parameters of its Dirichlet priors.
_MAX_TOKENS, _FERTILITY_COUNT = 1024, 8
_LEXICAL_ALPHA, _ALPHA, _JUMP_TOTAL_ALPHA = 0.001, 0.5, 50.0
# eflomal samples its fertility weights. With this count for unseen ones, the costs match best.
_UNSEEN_FERTILITY = 0.07


class _Parameters(NamedTuple):
    """`totals` and `fertility_ratios` are by source word, and `jumps` by distance + _MAX_TOKENS."""

    counts: PairTable
    totals: Float64s
    jumps: Float64s
    fertility_ratios: Float64s


class _Side(NamedTuple):
    """`links` has a source token's fertility, or a target token's source position or -1."""

    tokens: Int32s
    offsets: Int64s
    links: Int64s


def compute_costs(bitext: Bitext, links: Links, priors: EflomalPriors, model: int) -> Float64s:
    """Return each pair's forward cost under `model` 1, 2 or 3, or 0 for a pair that eflomal skips.
    `links` has at most one link for each target token."""
    source, target = (text.map_words(str.lower) for text in (bitext.source, bitext.target))
    is_usable = np.minimum(source.lengths, target.lengths) > 0
    is_usable &= np.maximum(source.lengths, target.lengths) < _MAX_TOKENS
    usable, costs = np.flatnonzero(is_usable), np.zeros(len(bitext))
    source, target, links = source.take(usable), target.take(usable), links.take(usable)
    sources, targets = links.ends(source.offsets, target.offsets)
    fertilities = np.bincount(sources, minlength=len(source.tokens))
    positions, weights = np.full(len(target.tokens), -1), np.zeros(len(target.tokens))
    positions[targets] = links.source

    counts, totals = _count_links(Bitext(source, target), links, priors)
    jumps, ratios = np.ones(2 * _MAX_TOKENS + 1), np.ones((len(totals), _FERTILITY_COUNT - 1))
    if model >= 2:
        jumps *= _ALPHA
        for distance, count in [*count_jumps(source, links).items(), *priors.jumps[0].items()]:
            jumps[min(max(distance, -_MAX_TOKENS), _MAX_TOKENS) + _MAX_TOKENS] += count
        jumps /= (jumps - _ALPHA).sum() + _JUMP_TOTAL_ALPHA
    if model >= 3:
        by_word = np.zeros((len(totals) + 1, _FERTILITY_COUNT))  # Row -1: unknown words.
        np.add.at(by_word, (source.tokens, fertilities.clip(max=_FERTILITY_COUNT - 1)), 1)
        for (word, fertility), count in priors.fertilities[0].items():
            column = min(max(fertility, 0), _FERTILITY_COUNT - 1)
            by_word[source.vocabulary.ids.get(word.lower(), -1), column] += count
        by_word = by_word.clip(_UNSEEN_FERTILITY)
        ratios = by_word[:, 1:] / by_word[:, :-1]
    sides = (
        _Side(source.tokens, source.offsets, fertilities),
        _Side(target.tokens, target.offsets, positions),
    )
    _fill_best_weights(_Parameters(counts, totals, jumps, ratios), *sides, weights)
    costs[usable] = np.bincount(to_row_indices(target.offsets), -log(weights)) / target.lengths
    return costs


def _count_links(bitext: Bitext, links: Links, priors: EflomalPriors) -> tuple[PairTable, Float64s]:
    """Return the counts of word pairs, and their smoothed sum for each source word. As in eflomal,
    a prior counts only if `bitext` has both of its words."""

    def lookup_ids(vocabulary: Vocabulary, words: Vocabulary) -> Int32s:
        return vocabulary.lookup_ids(map(str.lower, words.words))

    table = priors.links.drop_null()
    sources = lookup_ids(bitext.source.vocabulary, table.row_vocabulary)[table.rows]
    targets = lookup_ids(bitext.target.vocabulary, table.column_vocabulary)[table.columns]
    table = table._replace(rows=sources, columns=targets).drop_null()
    tables = table, count_word_pairs(bitext, links).drop_null()
    sizes = len(bitext.source.vocabulary), len(bitext.target.vocabulary)
    pairs = sum_pairs([PairCounts(*t[2:4], t.values.astype(np.float32)) for t in tables], *sizes)
    totals = np.bincount(pairs.sources, pairs.counts, sizes[0]) + _LEXICAL_ALPHA * sizes[1]
    return build_pair_table([pairs], *sizes), totals.astype(np.float64)


@lean_kernel
def _fill_best_weights(model: _Parameters, source: _Side, target: _Side, out: Float64s) -> None:
    """Set out[token] to the weight of the best source position of each target token."""
    table = model.counts
    for pair in range(len(source.offsets) - 1):
        first, stop, previous = source.offsets[pair], target.offsets[pair + 1], -1
        length = source.offsets[pair + 1] - first
        for token in range(target.offsets[pair], stop):
            linked, later = target.links[token], token + 1
            while later < stop and target.links[later] < 0:
                later += 1
            following = target.links[later] if later < stop else length
            linked_word = source.tokens[first + linked] if linked >= 0 else -1
            for i in range(length):
                word = source.tokens[first + i]
                runs = table.source_runs[word], table.target_runs[target.tokens[token]]
                bucket, key = locate_pair(runs[0], runs[1])
                count = lookup_bucket(table.buckets, bucket, key) - (word == linked_word)
                weight = (count + _LEXICAL_ALPHA) / (model.totals[word] - (word == linked_word))
                weight *= model.jumps[_MAX_TOKENS + i - previous]
                weight *= model.jumps[_MAX_TOKENS + following - i]
                fertility = min(source.links[first + i] - (i == linked), _FERTILITY_COUNT - 2)
                out[token] = max(out[token], weight * model.fertility_ratios[word, fertility])
            previous = linked if linked >= 0 else previous
