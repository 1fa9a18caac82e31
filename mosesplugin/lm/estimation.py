"""Interpolated modified Kneser-Ney estimation (Chen and Goodman 1998), with lmplz's results.

    p(w | c) = (a(cw) − D(a(cw))) / Σ a(c·) + backoff(c) · p(w | c without its first word)

The adjusted count a is the number of distinct words before an n-gram, or its raw count at the
highest order and after <s>. A pruned n-gram leaves all of its count to the back-off. Arrays are
processed in chunks, so that they can be on disk under a memory budget.
"""

from collections.abc import Iterator
from functools import partial
from itertools import compress, pairwise, starmap
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.formats.moses import arpa
from mosesplugin.formats.moses.arpa import MAX_ORDER, ArpaModel, Ngrams, compute_rounded_log10
from mosesplugin.formats.text import read_text
from mosesplugin.lm.settings import LanguageModelSettings
from mosesplugin.runtime.arrays import Bools, Float32s, Float64s, Int32s, Int64s, to_row_indices
from mosesplugin.runtime.errors import FormatError, SettingsError, format_excerpt
from mosesplugin.runtime.out_of_core import (
    ArrayBuilder,
    build_in_chunks,
    concatenate_chunks,
    create_filled_array,
    find_in_range,
    get_chunk_slices,
    iter_slices_by_cost,
)
from mosesplugin.runtime.progress import log

_MARKERS = [arpa.UNKNOWN, arpa.BEGIN, arpa.END]
_UNKNOWN_ID, _BEGIN_ID, _END_ID = range(len(_MARKERS))
_MAX_COUNT = 5  # In counts of counts, this stands for all higher counts too.


class _Level(NamedTuple):
    """The n-grams of one order. `contexts` and `suffixes` index the n-grams of the order below."""

    words: Int32s
    counts: Int64s
    contexts: Int64s
    suffixes: Int64s


def estimate_default_model(text: Text, order: int) -> ArpaModel:
    return estimate_model(text, LanguageModelSettings(order))


def estimate_model(
    text: Text, settings: LanguageModelSettings, as_lmplz: bool = False, warn: bool = True
) -> ArpaModel:
    """Return the model of `text`. `as_lmplz` gives lmplz's n-gram order and its deviation from the
    formulas (see `_count_counts`). Without `warn`, fallback discounts are used silently."""
    if settings.order > MAX_ORDER:
        raise SettingsError(f"the order must be from 1 to {MAX_ORDER}, not {settings.order}")
    vocabulary, tokens = _encode_text(text)
    levels = list(_count_ngrams(tokens, len(vocabulary), settings.order))
    kept = _mark_unpruned(levels, vocabulary, settings)
    counts = [_adjust_counts(levels, n) for n in range(1, len(levels) + 1)]
    counts_of_counts = _count_counts(levels, counts, as_lmplz)
    discounts = _estimate_discounts(counts_of_counts, settings.discount_fallback, warn)

    lower = np.array([1 / max(int(kept[0].sum()) - 1, settings.vocab_pad)])  # Uniform, but for <s>.
    probabilities, backoffs = [], []
    for n, level in enumerate(levels):
        uses_lower = n > 0 or settings.interpolate_unigrams
        lower, backoff = _interpolate(level, counts[n], kept[n], discounts[n], lower, uses_lower)
        probabilities.append(_to_log10(lower))
        backoffs.append(_to_log10(backoff))
    probabilities[0][_BEGIN_ID] = 0
    backoffs = [*backoffs[1:], create_filled_array(len(lower), 0, np.float32)]
    orders = list(map(Ngrams, (level.words for level in levels), probabilities, backoffs))
    if as_lmplz or not all(mask.all() for mask in kept):
        return _select_ngrams(ArpaModel(vocabulary, orders), kept, as_lmplz)
    return ArpaModel(vocabulary, orders)


def _encode_text(text: Text) -> tuple[Vocabulary, Int32s]:
    """Return a vocabulary that starts with the markers, and all tokens with <s> and </s> added."""
    words = [text.vocabulary[word] for word in np.flatnonzero(text.count_words()).tolist()]
    # ARPA readers treat a carriage return as a space.
    if rejected := dict.fromkeys(word for word in words if word in _MARKERS or "\r" in word):
        message = "left out of the language model, since ARPA cannot hold them as words: %s"
        log.warning(message, ", ".join(map(format_excerpt, [*rejected][:5])))
    vocabulary = Vocabulary(_MARKERS + [word for word in words if word not in rejected])
    if len(vocabulary) == len(_MARKERS):
        raise FormatError("the text for the language model has no words")
    new_ids = vocabulary.lookup_ids(text.vocabulary.words)

    def encode_chunk(sentences: slice) -> Int32s:
        chunk = text.part(sentences.start, sentences.stop)
        ids = new_ids[chunk.tokens]
        tokens = np.full(len(ids) + 2 * len(chunk), _END_ID, np.int32)
        tokens[chunk.offsets[:-1] + 2 * np.arange(len(chunk))] = _BEGIN_ID
        positions = np.arange(len(ids)) + 2 * to_row_indices(chunk.offsets) + 1
        tokens[positions] = np.where(ids < len(_MARKERS), -1, ids)
        return tokens[tokens >= 0]

    chunks = map(encode_chunk, iter_slices_by_cost(text.lengths + 2))
    return vocabulary, concatenate_chunks(chunks, np.int32)


def _count_values(values: np.ndarray, size: int) -> Int64s:
    """Return the `size` bin counts of `values`. The last bin also counts all higher values."""
    chunks = (np.minimum(values[chunk], size - 1) for chunk in get_chunk_slices(len(values)))
    return sum((np.bincount(chunk, minlength=size) for chunk in chunks), np.zeros(size, np.int64))


def _count_ngrams(tokens: Int32s, word_count: int, order: int) -> Iterator[_Level]:
    """Yield the levels up to `order`, as long as any sentence is long enough for them."""
    words, zeros = np.arange(word_count, dtype=np.int32)[:, None], np.zeros(word_count, np.int64)
    level = _Level(words, _count_values(tokens, word_count), zeros, zeros)
    ngram_ids: np.ndarray = tokens
    yield level
    for _ in range(1, order):
        level, ngram_ids = _extend_level(level, ngram_ids, tokens, word_count)
        if not len(level.words):
            return
        yield level


def _extend_level(
    level: _Level, ngram_ids: np.ndarray, tokens: Int32s, word_count: int
) -> tuple[_Level, Int64s]:
    """Return the sorted level above `level`, and its `ngram_ids`: the n-gram that starts at each
    token, or -1. Under a memory budget, `tokens` is scanned once for each range of contexts."""
    n, total = level.words.shape[1], 0
    longer_ids = create_filled_array(len(tokens), -1, np.int64)
    builders = [ArrayBuilder(dtype) for dtype in (np.int32, np.int64, np.int64, np.int64)]
    for chunk in iter_slices_by_cost(level.counts):
        starts = find_in_range(ngram_ids, chunk)
        starts = starts[tokens[starts + n - 1] != _END_ID]
        keys = ngram_ids[starts].astype(np.int64) * word_count + tokens[starts + n]
        keys, ids, counts = np.unique(keys, return_inverse=True, return_counts=True)
        suffixes = np.empty(len(keys), np.int64)
        suffixes[ids], longer_ids[starts] = ngram_ids[starts + 1], total + ids
        total += len(keys)
        contexts, last_words = np.divmod(keys, word_count)
        words = np.column_stack([level.words[contexts], last_words.astype(np.int32)]).ravel()
        for builder, values in zip(builders, (words, counts, contexts, suffixes), strict=True):
            builder.append(values)
    words, *columns = (builder.build() for builder in builders)
    return _Level(words.reshape(-1, n + 1), *columns), longer_ids


def _mark_unpruned(
    levels: list[_Level], vocabulary: Vocabulary, settings: LanguageModelSettings
) -> list[Bools]:
    kept = [levels[0].counts > settings.prune_count(1)]
    if settings.limit_vocab_file:
        kept[0] &= read_text(settings.limit_vocab_file).vocabulary.lookup_ids(vocabulary.words) >= 0
    kept[0][: len(_MARKERS)] = True

    def mark_chunk(level: _Level, n: int, chunk: slice) -> Bools:
        is_frequent = level.counts[chunk] > settings.prune_count(n)
        return is_frequent & kept[-1][level.contexts[chunk]] & kept[-1][level.suffixes[chunk]]

    for n, level in enumerate(levels[1:], 2):
        kept.append(build_in_chunks(partial(mark_chunk, level, n), len(level.words), np.bool_))
    return kept


def _adjust_counts(levels: list[_Level], n: int) -> Int64s:
    level = levels[n - 1]
    if n < len(levels):
        adjusted, suffixes = create_filled_array(len(level.words), 0, np.int64), levels[n].suffixes
        for chunk in get_chunk_slices(len(suffixes)):
            np.add.at(adjusted, suffixes[chunk], 1)
        for chunk in get_chunk_slices(len(adjusted)):
            np.copyto(
                adjusted[chunk], level.counts[chunk], where=level.words[chunk, 0] == _BEGIN_ID
            )
    else:
        adjusted = level.counts
    if n == 1:
        adjusted = adjusted.copy()
        adjusted[_BEGIN_ID] = 0
    return adjusted


def _count_counts(levels: list[_Level], adjusted: list[Int64s], as_lmplz: bool) -> list[Int64s]:
    """Return, for each order, how many n-grams have each `adjusted` count up to _MAX_COUNT.

    lmplz visits the longest n-grams sorted by their last words, and for the suffixes of the final
    one it uses the raw count instead of the adjusted one. That matters on small texts.
    """
    totals = [_count_values(counts, _MAX_COUNT + 1) for counts in adjusted]
    last = len(adjusted[0]) - 1
    for n, longer in enumerate(levels[1:] if as_lmplz else ()):
        totals[n][min(adjusted[n][last], _MAX_COUNT)] -= 1
        totals[n][min(levels[n].counts[last], _MAX_COUNT)] += 1
        extensions = find_in_range(longer.suffixes, slice(last, last + 1))
        if not len(extensions):
            break
        last = extensions[longer.words[extensions, 0].argmax()]
    return totals


def _estimate_discounts(
    counts_of_counts: list[Int64s], fallback: tuple[float, ...], warn: bool
) -> list[Float64s]:
    """Return D(0) to D(3) for each order: D(k) = k − (k + 1)·Y·t(k + 1) / t(k), where t(k) n-grams
    have the count k and Y = t(1) / (t(1) + 2·t(2)). Invalid ones are replaced by `fallback`."""
    fallback = (*fallback, fallback[-1], fallback[-1])[:3]
    k, discounts, sparse_orders = np.arange(1, 4), [], []
    for n, t in enumerate(counts_of_counts, 1):
        values = k - (k + 1) * t[1] / (t[1] + 2 * t[2]) * t[k + 1] / t[k] if t[k].all() else -k
        discounts.append(np.array([0, *(values if (values > 0).all() else fallback)]))
        sparse_orders += [] if (values > 0).all() else [str(n)]
    if sparse_orders and warn:
        message = "too little text for the Kneser-Ney discounts of order %s; using %g, %g and %g"
        log.warning(message, ", ".join(sparse_orders), *fallback)
    return discounts


def _interpolate(
    level: _Level,
    adjusted: Int64s,
    kept: Bools,
    discounts: Float64s,
    lower: Float64s,
    uses_lower: bool,
) -> tuple[Float64s, Float64s]:
    """Return the probabilities of `level` and the back-offs of its contexts. The discounted mass
    follows the `lower` order's probabilities or, without `uses_lower`, all goes to <unk>."""
    probabilities, backoffs = ArrayBuilder(np.float64), create_filled_array(len(lower), 1, float)
    ids = level.contexts  # A chunk must have all n-grams of its contexts.
    starts = {np.searchsorted(ids, ids[chunk.start]) for chunk in get_chunk_slices(len(ids))}
    for chunk in starmap(slice, pairwise([*sorted(starts), len(ids)])):
        counts, first = adjusted[chunk], ids[chunk.start]
        contexts = ids[chunk] - first
        discounted = np.where(kept[chunk], discounts[np.minimum(counts, 3)], counts)
        totals = np.bincount(contexts, counts)
        backoff = backoffs[first : first + len(totals)]
        np.divide(np.bincount(contexts, discounted), totals, backoff, where=totals > 0)
        base = lower[level.suffixes[chunk]] if uses_lower else np.arange(len(counts)) == _UNKNOWN_ID
        probabilities.append((counts - discounted) / totals[contexts] + backoff[contexts] * base)
    return probabilities.build(), backoffs


def _to_log10(values: Float64s) -> Float32s:
    return build_in_chunks(
        lambda rows: compute_rounded_log10(values[rows]), len(values), np.float32
    )


def _select_ngrams(model: ArpaModel, kept: list[Bools], by_last_word: bool) -> ArpaModel:
    """Return `model` with only the `kept` n-grams, and with its words renumbered."""
    ids, orders = (kept[0].cumsum() - 1).astype(np.int32), []
    for ngrams, mask in zip(model.orders, kept, strict=True):
        words, probabilities, backoffs = map(ArrayBuilder, (np.int32, np.float32, np.float32))
        if by_last_word:
            groups = _sort_by_last_word(ngrams.words, len(ids))
        else:
            groups = (np.arange(chunk.start, chunk.stop) for chunk in get_chunk_slices(len(mask)))
        for group in groups:
            rows = group[mask[group]]
            words.append(ids[ngrams.words[rows]].ravel())
            probabilities.append(ngrams.probabilities[rows])
            backoffs.append(ngrams.backoffs[rows])
        matrix = words.build().reshape(-1, ngrams.words.shape[1])
        orders.append(Ngrams(matrix, probabilities.build(), backoffs.build()))
    return ArpaModel(Vocabulary(compress(model.vocabulary.words, kept[0])), orders)


def _sort_by_last_word(words: Int32s, word_count: int) -> Iterator[Int64s]:
    """Yield the row indices of `words` in chunks, sorted by their words from right to left."""
    for chunk in iter_slices_by_cost(_count_values(words[:, -1], word_count)):
        rows = find_in_range(words[:, -1], chunk)
        yield rows[np.lexsort(words[rows].T)]
