"""Translation options: from the decoding paths, for unknown words, and from XML markup.

In a path of several steps, each step adds factors to the target phrases so far and keeps only the
best results, so those options depend on the weights.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mosesplugin.corpus.text import Text
from mosesplugin.formats.moses.moses_ini import Feature
from mosesplugin.formats.moses.phrase_table import hash_phrase_pairs, to_log_scores
from mosesplugin.lm.model import LanguageModel
from mosesplugin.runtime.arrays import (
    Float32s,
    Float64s,
    Int32s,
    Int64s,
    get_value_indices,
    to_offsets,
    to_row_indices,
)
from mosesplugin.translate import search_state
from mosesplugin.translate.configuration import (
    DISTORTION,
    PHRASE_TABLE,
    REORDERING,
    UNKNOWN_PENALTY,
    DecoderConfig,
    ReorderingType,
    get_factors,
)
from mosesplugin.translate.markup import XmlOption
from mosesplugin.translate.phrase_scores import (
    ScoredPairs,
    add_reordering_scores,
    apply_table_limits,
    build_stateless_mask,
    estimate_scores,
    get_lm_columns,
    get_table_limit,
    score_pairs,
    select_top_per_group,
)
from mosesplugin.translate.search_state import ORIENTATION_COUNT, FeatureColumns, SearchInput
from mosesplugin.translate.table_loading import (
    COPIED,
    UNLIMITED,
    Models,
    PhrasePairs,
    concatenate_pairs,
    fill_like,
    join_factors,
    make_empty_lines,
    split_factors,
)

_MAX_GENERATED_PER_PAIR = 64
_UNKNOWN_SCORE = -100
UNKNOWN_FACTOR = "UNK"
_DIGITS = frozenset("0123456789")


@dataclass(frozen=True, eq=False)
class OptionCollection:
    """List n is the pairs offsets[n]:offsets[n + 1], normally those of source phrase n.
    `surface` has their target phrases as they are output."""

    scored: ScoredPairs
    offsets: Int64s
    surface: Text

    @classmethod
    def from_pairs(cls, models: Models, pairs: PhrasePairs, sizes: Int64s) -> "OptionCollection":
        add_reordering_scores(models, pairs)
        factors, delimiter = models.config.output_factors, models.config.settings.factor_delimiter
        surface = join_factors(pairs.targets, factors, delimiter)
        return cls(score_pairs(models, pairs), to_offsets(sizes), surface)


def collect_options(
    models: Models, tables: Mapping[str, PhrasePairs], weights: Float64s
) -> OptionCollection:
    """Return the options of each source phrase. `weights` affect only paths of several steps."""
    is_unknown, groups = models.sources.lengths == 1, []
    for index, path in enumerate(models.config.paths):
        if len(path.steps) == 1:
            pairs = tables[path.steps[0].name].replace_origin(index)
        else:
            pairs = _apply_path(models, tables, index, weights)
        if index and path.backoff:
            pairs = pairs.select(np.flatnonzero(is_unknown[pairs.phrases]))
        is_unknown[pairs.phrases] = False
        groups.append(pairs)
    groups.append(_copy_unknown_words(models, np.flatnonzero(is_unknown)))
    pairs = concatenate_pairs(groups, models.config.target_factors).sort_by_phrase()
    sizes = np.bincount(pairs.phrases, minlength=len(is_unknown))
    return OptionCollection.from_pairs(models, pairs, sizes)


def _apply_path(
    models: Models, tables: Mapping[str, PhrasePairs], path: int, weights: Float64s
) -> PhrasePairs:
    config = models.config

    def prune(pairs: PhrasePairs, limit: int) -> PhrasePairs:
        scored = score_pairs(models, pairs)
        _, estimates = estimate_scores(config, scored, weights, np.arange(len(pairs)))
        return pairs.select(select_top_per_group(pairs.phrases, estimates, limit))

    def prune_table(step: int) -> PhrasePairs:
        table = tables[config.paths[path].steps[step].name]
        copy = replace(table, features=table.features.copy())
        return prune(copy, get_table_limit(config, path, step))

    pairs = prune_table(0)
    for index, step in enumerate(config.paths[path].steps[1:], 1):
        if step.type == PHRASE_TABLE:
            pairs = _apply_translation_step(models, pairs, step, prune_table(index))
        else:
            pairs = _apply_generation_step(models, pairs, step, weights)
        # Moses keeps between once and twice the maximum phrase length here.
        pairs = prune(pairs, 2 * config.settings.max_phrase_length)
    return pairs


def _apply_translation_step(
    models: Models, pairs: PhrasePairs, step: Feature, table: PhrasePairs
) -> PhrasePairs:
    """Join each pair with the entries of `table` for its source phrase whose target phrase has the
    same length and agrees on the factors that both have."""
    by_phrase = to_offsets(np.bincount(table.phrases, minlength=len(models.sources)))
    entries, offsets = get_value_indices(by_phrase, pairs.phrases)
    rows, columns = to_row_indices(offsets), models.config.columns[step.name]
    pair_keys, entry_keys = pairs.any_factor.lengths, table.any_factor.lengths
    for factor in pairs.targets.keys() & table.targets.keys():
        pair_keys = hash_phrase_pairs(pair_keys, pairs.targets[factor])
        entry_keys = hash_phrase_pairs(entry_keys, table.targets[factor])
    agrees = pair_keys[rows] == entry_keys[entries]
    joined, added = pairs.select(rows[agrees]), table.select(entries[agrees])
    joined.features[:, columns] = added.features[:, columns]
    return replace(joined, targets=added.targets | joined.targets)


def _apply_generation_step(
    models: Models, pairs: PhrasePairs, step: Feature, weights: Float64s
) -> PhrasePairs:
    """Expand `pairs` word by word with every output in the table of `step`. A pair is dropped if
    the table lacks one of its words, or if an output contradicts a factor that it already has."""
    table, config = models.generation[step.name], models.config
    columns, delimiter = config.columns[step.name], config.settings.factor_delimiter
    inputs = join_factors(pairs.targets, get_factors(step, "input-factor"), delimiter)
    # Two extra inputs: padding past a phrase's end, with a blank entry, and OOV, with no entry.
    padding, blank = len(table.inputs), len(table.scores)
    offsets = np.append(table.offsets, [blank + 1, blank + 1])
    scores = np.pad(table.scores, ((0, 1), (0, 0)))
    weighted = (scores @ weights[columns]).astype(np.float32)
    words = table.inputs.lookup_ids(inputs.vocabulary.words, padding + 1)[inputs.tokens]

    rows, choices = np.arange(len(pairs)), np.zeros((len(pairs), 0), np.int64)
    for position in range(inputs.lengths.max(initial=0)):
        is_inside, keys = inputs.lengths[rows] > position, np.full(len(rows), padding)
        keys[is_inside] = words[inputs.offsets[rows[is_inside]] + position]
        entries, entry_offsets = get_value_indices(offsets, keys)
        parents = to_row_indices(entry_offsets)
        rows, choices = rows[parents], np.column_stack([choices[parents], entries])
        kept = select_top_per_group(rows, weighted[choices].sum(axis=1), _MAX_GENERATED_PER_PAIR)
        rows, choices = rows[kept], choices[kept]

    result, entries = pairs.select(rows), choices[choices != blank]
    result.features[:, columns] = scores[choices].sum(axis=1)
    outputs = {
        factor: Text(text.vocabulary, text.tokens[entries], result.any_factor.offsets)
        for factor, text in table.outputs.items()
    }
    seeds, agrees = np.zeros(len(result), np.int64), np.ones(len(result), np.bool_)
    for factor in result.targets.keys() & outputs.keys():
        existing = hash_phrase_pairs(seeds, result.targets[factor])
        agrees &= existing == hash_phrase_pairs(seeds, outputs[factor])
    return replace(result, targets=outputs | result.targets).select(np.flatnonzero(agrees))


def _copy_unknown_words(models: Models, phrases: Int64s) -> PhrasePairs:
    """Return pairs that copy the one-word `phrases` or, under -drop-unknown, drop them."""
    config, source = models.config, models.sources.get_first_words(phrases)
    first = next(iter(source.values()))
    if config.settings.drop_unknown:
        has_digit = [not _DIGITS.isdisjoint(word) for word in first.vocabulary.words]
        kept = np.array(has_digit, np.bool_)[first.tokens]
        source = {
            factor: Text(text.vocabulary, text.tokens[kept], to_offsets(kept))
            for factor, text in source.items()
        }
        first = next(iter(source.values()))
    unknown, links = fill_like(first, UNKNOWN_FACTOR), fill_like(first, "0-0")
    targets = {factor: source.get(factor, unknown) for factor in config.target_factors}
    features = np.zeros((len(phrases), config.column_count), np.float32)
    features[:, config.get_columns(UNKNOWN_PENALTY)] = _UNKNOWN_SCORE
    return PhrasePairs(phrases, np.full(len(phrases), COPIED), targets, features, links)


def add_xml_options(
    models: Models,
    options: OptionCollection,
    weights: Float64s,
    phrases: Int64s,
    offsets: Int64s,
    tags: Sequence[XmlOption],
) -> tuple[OptionCollection, Int64s]:
    """Return `options` with a new list for each span that overlaps one of `tags`, and each span's
    list index. `phrases` has each span's source phrase, and `offsets` the sentence offsets."""
    config, pairs = models.config, options.scored.pairs
    tags_by_span = _group_tags_by_span(tags, offsets, phrases.shape[1])
    lists, list_count = phrases.copy(), len(options.offsets) - 1
    for index, (token, size) in enumerate(tags_by_span, list_count):
        lists[token, size - 1] = index

    _, estimates = estimate_scores(config, options.scored, weights, np.arange(len(pairs)))
    usable = np.zeros(len(pairs), np.bool_)
    usable[apply_table_limits(config, pairs.phrases, pairs.origins, estimates)] = True
    usable &= pairs.origins != COPIED
    spans = [(offsets[tag.sentence] + tag.start, tag.stop - tag.start) for tag in tags]
    tagged, mode, targets = set(spans), config.settings.xml_input, pairs.any_factor
    rows, row_lists, unknown = [], [], []
    for (token, size), (tag, *_) in tags_by_span.items():  # As in Moses, the first tag decides.
        start, phrase = token - offsets[tag.sentence], phrases[token, size - 1]
        allowed = [
            row
            for row in range(*options.offsets[phrase : phrase + 2])
            if usable[row] and _is_allowed(mode, tag, start, start + size, targets.words(row))
        ]
        rows += allowed
        row_lists += [lists[token, size - 1]] * len(allowed)
        if size == 1 and not allowed and (token, size) not in tagged:
            unknown.append(token)

    tokens, sizes = np.array(spans).T
    groups = [
        pairs,
        pairs.select(np.array(rows, np.int64)).replace_origin(UNLIMITED),
        _build_xml_pairs(config, tags, phrases[tokens, sizes - 1]),
        _copy_unknown_words(models, phrases[unknown, 0]),
    ]
    new_ids = row_lists, lists[tokens, sizes - 1], lists[unknown, 0]
    ids = np.concatenate([to_row_indices(options.offsets), *new_ids]).astype(np.int64)
    pairs = concatenate_pairs(groups, config.target_factors).select(np.argsort(ids, kind="stable"))
    sizes = np.bincount(ids, minlength=list_count + len(tags_by_span))
    return OptionCollection.from_pairs(models, pairs, sizes), lists


def _group_tags_by_span(
    tags: Sequence[XmlOption], offsets: Int64s, max_length: int
) -> dict[tuple[int, int], list[XmlOption]]:
    """Return the `tags` that overlap each span, keyed by its first token and its length."""
    tags_by_span = defaultdict(list)
    for tag in tags:
        first, end = offsets[tag.sentence : tag.sentence + 2].tolist()
        for start in range(max(0, tag.start - max_length + 1), tag.stop):
            for stop in range(max(start, tag.start) + 1, min(start + max_length, end - first) + 1):
                tags_by_span[first + start, stop - start].append(tag)
    return tags_by_span


def _is_allowed(mode: str, tag: XmlOption, start: int, stop: int, words: list[str]) -> bool:
    """Return whether a table's target `words` may translate a span that overlaps `tag`: always if
    `mode` is inclusive, never if exclusive, and under constraint if they contain the tag's."""
    if mode != "constraint":
        return mode == "inclusive"
    covers_tag = start <= tag.start and tag.stop <= stop
    return covers_tag and any(words[k : k + len(tag.words)] == tag.words for k in range(len(words)))


def _build_xml_pairs(
    config: DecoderConfig, tags: Sequence[XmlOption], phrases: Int64s
) -> PhrasePairs:
    """A tag's log probability is divided evenly among the scores of the first phrase table."""
    columns = config.columns[config.get_features(PHRASE_TABLE)[0].name]
    features = np.zeros((len(tags), config.column_count), np.float32)
    logs = to_log_scores(np.array([tag.probability for tag in tags], np.float32))
    features[:, columns] = logs[:, None] / len(columns)
    words = Text.from_sentences(tag.words for tag in tags)
    targets, delimiter = {0: words}, config.settings.factor_delimiter
    factor_count = min((word.count(delimiter) + 1 for word in words.vocabulary.words), default=1)
    if factor_count > 1 and len(config.target_factors) > 1:
        targets = split_factors(words, tuple(range(factor_count)), delimiter, "the input's tags")
    origins = np.full(len(tags), UNLIMITED)
    return PhrasePairs(phrases, origins, targets, features, make_empty_lines(len(tags)))


def build_search_input(
    models: Models,
    collection: OptionCollection,
    weights: Float64s,
    lists: Int64s,
    offsets: Int64s,
    walls: Int32s,
) -> SearchInput:
    """Weight the best pairs of each span, up to the table limits. lists[token, length − 1] is the
    span's list in `collection`, and `offsets` divides the tokens into sentences."""
    config, scored, list_count = models.config, collection.scored, len(collection.offsets) - 1
    columns = _build_feature_columns(config)
    used = np.flatnonzero(np.bincount(lists.ravel(), minlength=list_count))
    rows, by_list = get_value_indices(collection.offsets, used)
    groups = used[to_row_indices(by_list)]
    scores, estimates = estimate_scores(config, scored, weights, rows)
    kept = apply_table_limits(config, groups, scored.pairs.origins[rows], estimates)
    rows = rows[kept]

    options = np.zeros(len(rows), search_state.OPTION)
    options["pair"], options["score"], options["estimate"] = rows, scores[kept], estimates[kept]
    options["word_start"], options["word_stop"] = collection.surface.offsets[[rows, rows + 1]]
    lm_weights = tuple(weights[columns.lms].tolist()) or (0.0,)
    for weight, bounds in zip(lm_weights, scored.lm_bounds, strict=True):
        options["lm_bound"] += weight * bounds[rows] if weight >= 0 else np.inf
    features = scored.pairs.features.take(rows, axis=0)
    reordering, options["forward_hash"] = _build_reordering_table(columns, features, weights)
    language_models = models.language_models.values() or [LanguageModel.create_null_model()]
    model = search_state.SearchModel(
        options,
        reordering,
        scored.words,
        tuple(model.automaton for model in language_models),
        lm_weights,
        float(weights[config.get_columns(DISTORTION)].sum()),
        has_reordering=len(columns.reordering) > 0,
        is_hierarchical=bool((columns.reordering[:, 0] >= 2).any()),
    )
    counts = np.bincount(groups[kept], minlength=list_count)
    max_length = int(np.flatnonzero(counts[lists].any(axis=0)).max(initial=0)) + 1
    spans = to_offsets(counts).astype(np.int32)[lists[:, :max_length, None] + np.arange(2)]
    tables = search_state.NBestTables(features, collection.surface.tokens, columns)
    return SearchInput(model, tables, np.ascontiguousarray(spans), walls, offsets)


def _build_reordering_table(
    columns: FeatureColumns, features: Float32s, weights: Float64s
) -> tuple[Float32s, Int64s]:
    """Return `SearchModel.reordering`, and a hash of each option's forward reordering scores."""
    table = np.zeros((len(features) + 1, search_state.VIEW_COUNT, ORIENTATION_COUNT), np.float32)
    hashes = np.zeros(len(features), np.int64)
    for view, *by_orientation in columns.reordering:
        table[:-1, view] += features[:, by_orientation] * weights[by_orientation]
        for column in by_orientation if view % 2 else ():
            hashes = hashes * 0x2545F4914F6CDD1D + features[:, column].view(np.int32)
    return table.reshape(len(table), -1), hashes


def _build_feature_columns(config: DecoderConfig) -> FeatureColumns:
    blocks = []
    for feature in config.get_features(REORDERING):
        reordering = ReorderingType.parse(feature.attributes["type"])
        starts = config.columns[feature.name][:: reordering.block_size]
        for view, start in zip(reordering.views, starts, strict=True):
            blocks.append([view, *(start + column for column in reordering.classes)])
    return FeatureColumns(
        build_stateless_mask(config),
        np.array(blocks, np.int64).reshape(-1, 1 + ORIENTATION_COUNT),
        np.array(get_lm_columns(config), np.int64),
        max(config.get_columns(DISTORTION), default=search_state.NONE),
    )
