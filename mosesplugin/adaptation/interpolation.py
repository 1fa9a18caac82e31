"""Linear interpolation of language models and of phrase and reordering tables, and table fill-up.

The weights are fitted on a dev set by EM. Language models are merged as by SRILM's -mix-lm.
"""

import math
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from mosesplugin.corpus.text import Bitext, Text, Vocabulary
from mosesplugin.formats.moses.arpa import BEGIN, ArpaModel, Ngrams, compute_rounded_log10
from mosesplugin.formats.moses.kenlm import (
    add_markers,
    add_missing_ngrams,
    compute_ngram_keys,
    find_key_indexes,
)
from mosesplugin.formats.moses.phrase_table import (
    NO_PHRASE,
    MergedEntries,
    UnsortedTableError,
    hash_phrases,
    merge_tables,
    parse_entries,
)
from mosesplugin.formats.moses.table_index import scan_lines
from mosesplugin.formats.text import parse_text
from mosesplugin.io.reading import FilePath
from mosesplugin.io.writing import write_blocks
from mosesplugin.lm.model import LanguageModel
from mosesplugin.runtime.arrays import Float64s, Int32s, Int64s, get_value_indices, to_offsets
from mosesplugin.runtime.progress import log, show_progress

INVERSE, DIRECT = 0, 2  # The columns of p(source | target) and p(target | source).

_MAX_ITERATIONS, _TOLERANCE = 500, 1e-7
_MAX_PHRASE_LENGTH = 7

# Less probability than this is taken for rounding error in a model's file.
_MIN_MASS = 1e-6

ScoreCombiner = Callable[[MergedEntries], Float64s]
"""Returns the scores of each entry in the mixed table."""


def fit_mixture(probabilities: Float64s) -> Float64s:
    """Return the maximum likelihood weights for `probabilities` of shape (models, events), by EM.

    Each model is credited with one more event, so that none gets the weight 0.
    """
    probabilities = probabilities[:, probabilities.any(axis=0)]
    models, events = probabilities.shape
    weights = np.full(models, 1 / models)
    for _ in range(_MAX_ITERATIONS):
        weighted = weights[:, None] * probabilities
        previous, counts = weights, (weighted / weighted.sum(axis=0)).sum(axis=1)
        weights = (counts + 1) / (events + models)
        if abs(weights - previous).max() < _TOLERANCE:
            break
    return weights.round(6)


def fit_language_models(models: Sequence[LanguageModel], text: Text) -> Float64s:
    """Return the weights that minimize the perplexity of `text`. A model gives 0 to its OOVs."""
    probabilities = []
    for model in models:
        words, offsets = model.encode_sentences(text)
        scores = model.score_words(words, offsets).astype(np.float64)
        probabilities.append(np.where(words > 0, np.exp(scores), 0))
    return fit_mixture(np.array(probabilities))


def fit_phrase_tables(
    paths: Sequence[FilePath], score_count: int, dev: Bitext
) -> tuple[Float64s, Float64s]:
    """Return the weights of p(source | target), and those of p(target | source).

    `dev` needs no links. An event is a phrase of one of its sentences, and its probability under a
    table is the sum over all its translations that occur in the other side's sentence.
    """
    sources, source_spans = _index_phrases(dev.source)
    targets, target_spans = _index_phrases(dev.target)
    inverse, direct = [], []
    for path in paths:
        blocks = scan_lines(path, None, sources)
        entries, texts, _ = parse_entries(path, blocks, score_count, True, False)
        words = parse_text(texts)
        short = np.flatnonzero((words.lengths > 0) & (words.lengths <= _MAX_PHRASE_LENGTH))
        hashes = hash_phrases(words, _MAX_PHRASE_LENGTH)
        hashes = hashes[words.offsets[short], words.lengths[short] - 1]
        ranks = np.searchsorted(targets, hashes).clip(max=len(targets) - 1)
        used = np.flatnonzero(targets[ranks] == hashes)
        used = used[np.argsort(entries.sources[short[used]], kind="stable")]
        source, target = sources.searchsorted(entries.sources[short[used]]), ranks[used]
        values = np.exp(entries.scores[short[used]].astype(np.float64))
        offsets = to_offsets(np.bincount(source, minlength=len(sources)))
        inverse_sums, direct_sums = [], []
        for source_ids, target_ids in zip(source_spans, target_spans, strict=True):
            rows = get_value_indices(offsets, source_ids)[0]
            rows = rows[np.isin(target[rows], target_ids)]
            inverse_sums.append(_sum_by_phrase(target_ids, target[rows], values[rows, INVERSE]))
            direct_sums.append(_sum_by_phrase(source_ids, source[rows], values[rows, DIRECT]))
        inverse.append(np.concatenate(inverse_sums))
        direct.append(np.concatenate(direct_sums))
    return fit_mixture(np.array(inverse)), fit_mixture(np.array(direct))


def _index_phrases(text: Text) -> tuple[Int64s, list[Int64s]]:
    """Return the sorted hashes of the phrases of `text`, and each sentence's indexes into them."""
    spans = hash_phrases(text, _MAX_PHRASE_LENGTH)
    hashes = np.unique(np.append(spans, NO_PHRASE))
    sentences = (row[row != NO_PHRASE] for row in np.split(spans, text.offsets[1:-1]))
    return hashes, [np.searchsorted(hashes, np.unique(row)) for row in sentences]


def _sum_by_phrase(phrases: Int64s, keys: Int64s, values: Float64s) -> Float64s:
    """Return the sum of `values` for each of the sorted `phrases`. Value k belongs to keys[k]."""
    return np.bincount(np.searchsorted(phrases, keys), values, len(phrases)).astype(np.float64)


def interpolate_language_models(
    arpas: Sequence[ArpaModel], models: Sequence[LanguageModel], weights: Float64s
) -> ArpaModel:
    """Return a model in which each n-gram has the weighted sum of the models' probabilities.

    A model gives 0 to a word that it lacks. The back-offs are then set so that the probabilities
    after each history sum to 1. `models` are the loaded `arpas`.
    """
    vocabulary, union = _merge_ngrams(arpas)
    probabilities = [np.zeros(len(words)) for words in union]
    for model, weight in zip(models, weights, strict=True):
        ids = model.vocabulary.lookup_ids(vocabulary.words, missing=0)
        for words, total in zip(union, probabilities, strict=True):
            n = words.shape[1]
            offsets = np.arange(len(words) + 1) * n
            scores = model.score_words(ids[words].ravel(), offsets, after_begin=False)[n - 1 :: n]
            is_unknown = (ids[words[:, -1]] == 0) & (words[:, -1] != 0)
            total += np.where(is_unknown, 0, weight * np.exp(scores.astype(np.float64)))

    orders = []
    for n, (words, current) in enumerate(zip(union, probabilities, strict=True), 1):
        backoffs = np.ones(len(words))
        if n < len(union):
            keys, longer = compute_ngram_keys(words), union[n]
            histories = find_key_indexes(compute_ngram_keys(longer[:, :-1]), keys)
            suffixes = find_key_indexes(compute_ngram_keys(longer[:, 1:]), keys)
            predicted = longer[:, -1] != vocabulary.ids[BEGIN]  # IRSTLM lists `<s> <s>`.
            remaining = 1 - np.bincount(histories, probabilities[n] * predicted, len(words))
            remaining_below = 1 - np.bincount(histories, current[suffixes] * predicted, len(words))
            backoffs = remaining.clip(_MIN_MASS) / remaining_below.clip(_MIN_MASS)
        scores = compute_rounded_log10(current.clip(max=1))
        orders.append(Ngrams(words, scores, compute_rounded_log10(backoffs)))
    return ArpaModel(vocabulary, orders)


def _merge_ngrams(arpas: Sequence[ArpaModel]) -> tuple[Vocabulary, list[Int32s]]:
    """Return the words of all `arpas`, <unk> first, and their distinct n-grams by order."""
    marked = [add_markers(arpa) for arpa in arpas]
    vocabulary, _ = Vocabulary.from_tokens(chain(*(arpa.vocabulary.words for arpa in marked)))
    by_order: list[list[Int32s]] = [[] for _ in range(max(len(arpa.orders) for arpa in marked))]
    for arpa in marked:
        ids = vocabulary.lookup_ids(arpa.vocabulary.words)
        for arrays, ngrams in zip(by_order, add_missing_ngrams(arpa.orders), strict=False):
            arrays.append(ids[ngrams.words])
    joined = list(map(np.concatenate, by_order))
    rows = (np.unique(compute_ngram_keys(words), return_index=True)[1] for words in joined)
    return vocabulary, [words[np.sort(first)] for words, first in zip(joined, rows, strict=True)]


def write_mixed_table(
    output: Path, paths: Sequence[str], score_count: int, by_pair: bool, combine: ScoreCombiner
) -> None:
    """Merge the tables at `paths` into `output`. Without `by_pair`, lines have no target phrase."""
    unsorted = set[FilePath]()
    with show_progress(output.name):
        while True:
            try:
                blocks = merge_tables(paths, score_count, by_pair, unsorted)
                return write_blocks(output, (rows.format_lines(combine(rows)) for rows in blocks))
            except UnsortedTableError as error:
                log.info("%s is not in Moses' order, so it is sorted in memory", error.path)
                unsorted.add(error.path)


def select_first_scores(entries: MergedEntries) -> Float64s:
    return entries.scores[entries.listed.argmax(axis=0), np.arange(len(entries.keys))]


def fill_up_scores(entries: MergedEntries) -> Float64s:
    """Return the scores of the first table that has each pair, and one for each later table: e for
    the pairs taken from it, and otherwise 1."""
    origins = entries.listed.argmax(axis=0)[:, None] == np.arange(1, len(entries.listed))
    return np.column_stack([select_first_scores(entries), np.where(origins, math.e, 1)])


def compute_mean_scores(weights: Float64s, entries: MergedEntries) -> Float64s:
    """Return the weighted mean of the scores of the tables that have each pair."""
    weights = weights[:, None] * entries.listed
    return (weights[:, :, None] * entries.scores).sum(axis=0) / weights.sum(axis=0)[:, None]


def interpolate_scores(inverse: Float64s, direct: Float64s, entries: MergedEntries) -> Float64s:
    """Return Moses' four scores as weighted sums, to which a table without the pair adds 0. Further
    scores are not probabilities, and are averaged."""
    weights = np.column_stack([inverse, inverse, direct, direct])
    scores = compute_mean_scores(direct, entries)
    scores[:, :4] = (weights[:, None] * entries.scores[:, :, :4]).sum(axis=0)
    return scores
