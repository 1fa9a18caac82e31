"""The context-independent scores of phrase pairs, and their ranking under the table limits."""

from dataclasses import dataclass

import numpy as np

from mosesplugin.formats.moses.arpa import UNKNOWN
from mosesplugin.formats.moses.phrase_table import find_entries, hash_phrase_pairs
from mosesplugin.lm.model import Automaton, score_word
from mosesplugin.runtime.arrays import Float32s, Float64s, Int32s, Int64s, int32, to_row_indices
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.jit.hash_table import Records
from mosesplugin.translate.configuration import (
    LANGUAGE_MODELS,
    PHRASE_PENALTY,
    REORDERING,
    WORD_PENALTY,
    DecoderConfig,
    ReorderingType,
    get_default_scores,
    get_factors,
    get_integer,
)
from mosesplugin.translate.search_state import WORD
from mosesplugin.translate.table_loading import Models, PhrasePairs, join_factors

_NO_LIMIT = 2**31
_DEFAULT_TABLE_LIMIT = 20


@dataclass(frozen=True, eq=False)
class ScoredPairs:
    """The arrays have a row for each language model: the WORD records of the target phrases, each
    pair's score without a history, and the upper bound on its score after any history."""

    pairs: PhrasePairs
    words: Records
    lm_estimates: Float32s
    lm_bounds: Float32s


def score_pairs(models: Models, pairs: PhrasePairs) -> ScoredPairs:
    """Return the language model scores of `pairs`, and set their penalties and OOV counts.
    A language model whose factor they lack scores 0."""
    config, targets = models.config, pairs.any_factor
    pairs.features[:, config.get_columns(WORD_PENALTY)] = -targets.lengths[:, None]
    pairs.features[:, config.get_columns(PHRASE_PENALTY)] = 1
    lm_count = max(1, len(models.language_models))
    words = np.zeros((lm_count, len(targets.tokens)), WORD)
    estimates, bounds = np.zeros((2, lm_count, len(pairs)), np.float32)
    for row, feature in enumerate(config.get_features(*LANGUAGE_MODELS)):
        model, [factor] = models.language_models[feature.name], get_factors(feature, "factor")
        if (text := pairs.targets.get(factor)) is None:
            continue
        ids = model.lookup(text.vocabulary.words)[text.tokens]
        inputs = model.automaton, model.upper_bounds, model.order_offsets, ids, text.offsets
        _score_phrases(*inputs, words[row], estimates[row], bounds[row])
        for column in config.columns[feature.name][1:]:
            oov_rows = to_row_indices(text.offsets)[ids == model.lookup([UNKNOWN])]
            pairs.features[:, column] = np.bincount(oov_rows, minlength=len(text))
    return ScoredPairs(pairs, words, estimates, bounds)


@lean_kernel
def _score_phrases(
    automaton: Automaton,
    word_bounds: Float32s,
    order_offsets: Int64s,
    ids: Int32s,
    offsets: Int64s,
    words: Records,
    estimates: Float32s,
    bounds: Float32s,
) -> None:
    """Fill `words`, `estimates` and `bounds` from the empty history. A history can change a word's
    score only if the state before it still has all earlier words of the phrase."""
    for phrase in range(len(estimates)):
        state, start, stop = int32(0), offsets[phrase], offsets[phrase + 1]
        for index in range(start, stop):
            word, depth = words[index], min(index - start, len(order_offsets))
            depends_on_history = depth == 0 or state >= order_offsets[depth - 1]
            score, state = score_word(automaton, state, ids[index])
            word.id, word.state, word.remaining_score = ids[index], state, score
            bounds[phrase] += word_bounds[ids[index]] if depends_on_history else score
        for index in range(stop - 1, start - 1, -1):
            score, words[index].remaining_score = words[index].remaining_score, estimates[phrase]
            estimates[phrase] += score


def add_reordering_scores(models: Models, pairs: PhrasePairs) -> None:
    config = models.config
    for feature in config.get_features(REORDERING):
        keys = models.sources.get_keys(get_factors(feature, "input-factor"))[pairs.phrases]
        if ReorderingType.parse(feature.attributes["type"]).by_pair:
            factors = get_factors(feature, "output-factor")
            targets = join_factors(pairs.targets, factors, config.settings.factor_delimiter)
            keys = hash_phrase_pairs(keys, targets)
        table, columns = models.reordering[feature.name], config.columns[feature.name]
        scores = np.vstack([table.scores, get_default_scores(feature).astype(np.float32)])
        pairs.features[:, columns.start : columns.stop] = scores[find_entries(table, keys)]


def get_table_limit(config: DecoderConfig, path: int, step: int = 0) -> int:
    table = config.paths[path].steps[step]
    return get_integer(table, "table-limit", _DEFAULT_TABLE_LIMIT) or _NO_LIMIT


def get_lm_columns(config: DecoderConfig) -> list[int]:
    """Return the column of each language model's log probability."""
    return [config.columns[feature.name][0] for feature in config.get_features(*LANGUAGE_MODELS)]


def build_stateless_mask(config: DecoderConfig) -> Float32s:
    """Return 0 for the reordering columns, and 1 for those whose values count in any context."""
    mask = np.ones(config.column_count, np.float32)
    mask[config.get_columns(REORDERING)] = 0
    return mask


def estimate_scores(
    config: DecoderConfig, scored: ScoredPairs, weights: Float64s, rows: Int64s
) -> tuple[Float32s, Float32s]:
    """Return the weighted scores of the pairs `rows`, without and with the language models."""
    stateless = (weights * build_stateless_mask(config)).astype(np.float32)
    estimates = scores = np.einsum("pf,f->p", scored.pairs.features.take(rows, axis=0), stateless)
    for lm_estimates, column in zip(scored.lm_estimates, get_lm_columns(config), strict=False):
        estimates = estimates + np.float32(weights[column]) * lm_estimates[rows]
    return scores, estimates


def select_top_per_group(groups: Int64s, values: Float32s, limits: Int64s | int) -> Int64s:
    """Return the indices of each group's highest `values`, by group and then descending.
    `groups` must be sorted. `limits` has, for each item, how many of its group to keep."""
    bits = values.view(np.int32).astype(np.int64)
    descending = np.where(bits < 0, bits + 2**32, 2**31 - 1 - bits)
    order = np.argsort(groups << 32 | descending, kind="stable")
    indices = np.arange(len(groups))
    starts = np.maximum.accumulate(np.where(np.diff(groups, prepend=-1) != 0, indices, 0))
    return order[indices - starts < limits]


def apply_table_limits(
    config: DecoderConfig, groups: Int64s, origins: Int64s, values: Float32s
) -> Int64s:
    """Like `select_top_per_group`, with a separate table limit for each of a group's `origins`."""
    by_path = [get_table_limit(config, path) for path in range(len(config.paths))]
    limits = np.array([*by_path, _NO_LIMIT, _NO_LIMIT])[origins]  # The last: UNLIMITED, COPIED.
    is_new = (np.diff(groups, prepend=-1) != 0) | (np.diff(origins, prepend=0) != 0)
    kept = select_top_per_group(np.cumsum(is_new), values, limits)
    max_options = config.settings.max_trans_opt_per_coverage or _NO_LIMIT
    return kept[select_top_per_group(groups[kept], values[kept], max_options)]
