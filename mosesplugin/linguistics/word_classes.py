"""Annotation without a tagger: word classes, function words and stems from the text alone.

Classes come from exchange clustering (Kneser and Ney 1993), the model that mkcls trains. Each word
in turn moves to the class that maximizes the likelihood of a class bigram model, Σ n(c, d) log n(c,
d) − 2 Σ n(c) log n(c). The sentence boundary is a word with a class of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.linguistics.annotation import Annotation, normalize_token
from mosesplugin.linguistics.tag_sets import Int8s, Universal, classify_form
from mosesplugin.linguistics.word_forms import (
    compute_letter_bits,
    encode_code_points,
    extract_affixes,
)
from mosesplugin.runtime.arrays import Bools, Float64s, Int32s, Int64s, to_offsets
from mosesplugin.runtime.elementary import log as natural_log
from mosesplugin.runtime.elementary import log2
from mosesplugin.runtime.errors import SettingsError
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.out_of_core import (
    count_keys,
    gather_in_chunks,
    get_chunk_slices,
    sum_key_counts,
)
from mosesplugin.runtime.parallel.executor import split_by_cost

_TOKENS_PER_CHUNK = 1 << 20
_MAX_PASSES = 10
_MIN_MOVED_FRACTION = 0.005  # Stop when a pass moves less than this fraction of the tokens.
_TABULATED_COUNTS = 1 << 16

# In less text than this, every word would seem frequent.
_MIN_TOKEN_COUNT = 10_000
_FREQUENT_FRACTION = 0.001
_RARE_FRACTION = 0.0003

_STEM_BITS = 22


class _Neighbours(NamedTuple):
    """Row 2w lists the other words that follow w, and row 2w + 1 those that precede it."""

    offsets: Int64s
    words: Int32s
    counts: Int64s
    repeats: Int64s  # By word: how often it follows itself.
    totals: Int64s  # By word: its count.


class _Model(NamedTuple):
    word_classes: Int32s
    bigrams: Int64s  # [0, d, c] counts class c before d, and [1, d, c] counts c after d.
    sizes: Int64s  # By class: its tokens.
    n_log_n: Float64s  # n log n


def induce_classes(text: Text, class_count: int = 50) -> Int32s:
    """Return the class of each word id of `text`, from 0 to `class_count` - 1."""
    if class_count < 1:
        raise SettingsError(f"the number of word classes must be at least 1, not {class_count}")
    boundary, width = len(text.vocabulary), class_count + 1
    spans = split_by_cost(text.lengths + 1, _TOKENS_PER_CHUNK)
    keys, counts = sum_key_counts(count_keys(_encode_bigrams(text.part(*span))) for span in spans)
    first, second = keys >> 32, keys & 0xFFFFFFFF
    totals = np.append(text.count_words(), len(text))
    neighbours = _list_neighbours(first, second, counts.astype(np.int64), totals)

    # The most frequent words start with a class each, and all others share the last.
    order = np.argsort(-totals[:-1], kind="stable")
    word_classes = np.full(boundary + 1, class_count, np.int32)
    word_classes[order] = np.minimum(np.arange(boundary), class_count - 1)
    cells = word_classes[first] * width + word_classes[second]
    bigrams = np.bincount(cells, counts, width * width).astype(np.int64).reshape(width, width)
    small = np.arange(_TABULATED_COUNTS, dtype=np.float64)
    n_log_n = small * natural_log(np.maximum(small, 1))
    both_sides = np.array([bigrams.T, bigrams], order="C")
    model = _Model(word_classes, both_sides, bigrams.sum(axis=1), n_log_n)
    context, gains = np.zeros((2, width), np.int64), np.zeros(class_count)
    for _ in range(_MAX_PASSES):
        moved = _run_exchange_pass(neighbours, model, order, context, gains)
        if moved <= _MIN_MOVED_FRACTION * len(text.tokens):
            break
    return word_classes[:-1]


def _encode_bigrams(text: Text) -> Int64s:
    stream = np.insert(text.tokens, text.offsets, len(text.vocabulary)).astype(np.int64)
    return stream[:-1] << 32 | stream[1:]


def _list_neighbours(first: Int64s, second: Int64s, counts: Int64s, totals: Int64s) -> _Neighbours:
    is_distinct = first != second
    repeats = np.bincount(first[~is_distinct], counts[~is_distinct], len(totals)).astype(np.int64)
    first, second, counts = first[is_distinct], second[is_distinct], counts[is_distinct]
    rows = np.concatenate([2 * first, 2 * second + 1])
    order = np.argsort(rows, kind="stable")
    offsets = to_offsets(np.bincount(rows, minlength=2 * len(totals)))
    words = np.concatenate([second, first]).astype(np.int32)[order]
    return _Neighbours(offsets, words, np.tile(counts, 2)[order], repeats, totals)


@inline_kernel
def _get_delta(n_log_n: Float64s, count: int, added: int) -> float:
    """Return the increase of n log n from n = `count` to `count` + `added`."""
    total = count + added
    if total < len(n_log_n):
        return n_log_n[np.uint64(total)] - n_log_n[np.uint64(count)]
    return total * math.log(total) - count * math.log(max(count, 1))


@lean_kernel
def _add_word_bigrams(
    model: _Model, context: Int64s, word_class: int, repeats: int, sign: int
) -> None:
    """Add a word's bigrams to `word_class`, or with a `sign` of -1 remove them."""
    for side in range(2):
        for other in range(context.shape[1]):
            if context[side, other]:
                model.bigrams[side, other, word_class] += sign * context[side, other]
                model.bigrams[1 - side, word_class, other] += sign * context[side, other]
        model.bigrams[side, word_class, word_class] += sign * repeats


@inline_kernel
def _compute_gains(
    model: _Model, context: Int64s, repeats: int, total: int, gains: Float64s
) -> None:
    """Set `gains` to each class's likelihood gain from a word that is now in no class."""
    n_log_n = model.n_log_n
    for word_class in range(len(gains)):
        gains[word_class] = -2 * _get_delta(n_log_n, model.sizes[word_class], total)
        after, before = context[0, word_class], context[1, word_class]
        if repeats or (after and before):  # All three fall into one cell.
            cell = model.bigrams[0, word_class, word_class]
            gains[word_class] += _get_delta(n_log_n, cell, after + before + repeats)
            counted = _get_delta(n_log_n, cell, after) + _get_delta(n_log_n, cell, before)
            gains[word_class] -= counted
    for side in range(2):
        for other in range(context.shape[1]):
            added = context[side, other]
            if added:
                for word_class in range(len(gains)):
                    cell = model.bigrams[side, other, word_class]
                    gains[word_class] += _get_delta(n_log_n, cell, added)


@lean_kernel
def _run_exchange_pass(
    neighbours: _Neighbours, model: _Model, order: Int64s, context: Int64s, gains: Float64s
) -> int:
    """Reassign each word once, and return the tokens moved. `context` and `gains` are buffers."""
    moved = 0
    for word in order:
        for side in range(2):
            for other in range(context.shape[1]):
                context[side, other] = 0
            row = 2 * word + side
            for k in range(neighbours.offsets[row], neighbours.offsets[row + 1]):
                context[side, model.word_classes[neighbours.words[k]]] += neighbours.counts[k]
        old = best = int(np.int64(model.word_classes[word]))
        repeats, total = neighbours.repeats[word], neighbours.totals[word]
        _add_word_bigrams(model, context, old, repeats, int(np.int64(-1)))
        model.sizes[old] -= total
        _compute_gains(model, context, repeats, total, gains)
        for word_class in range(len(gains)):
            if gains[word_class] > gains[best] + 1e-6:
                best = word_class
        _add_word_bigrams(model, context, best, repeats, int(np.int64(1)))
        model.sizes[best] += total
        model.word_classes[word] = best
        moved += total * (best != old)
    return moved


def _detect_function_words(text: Text, classes: Int32s) -> Bools:
    """Return whether each word id of `text` is a function word, given its induced class.

    A function word is frequent, has few and common characters, has infrequent neighbours on at
    least one side, and belongs to a closed class: one with few rare words. The weights are those of
    a logistic regression on model-tagged English, Spanish and Japanese.
    """
    counts = np.maximum(text.count_words(), 1)
    frequencies = counts / max(len(text.tokens), _MIN_TOKEN_COUNT)
    infrequent = frequencies < _FREQUENT_FRACTION
    before, after = np.zeros((2, len(counts)))
    for chunk in get_chunk_slices(len(text.tokens) - 1):
        first, second = text.tokens[:-1][chunk], text.tokens[1:][chunk]
        before += np.bincount(second, infrequent[first], len(counts))
        after += np.bincount(first, infrequent[second], len(counts))
    rare_in_class = np.bincount(classes, counts * (frequencies < _RARE_FRACTION))[classes]
    openness = rare_in_class / np.bincount(classes, counts)[classes]
    words = text.vocabulary.words
    lengths = np.array([len(word) for word in words], np.int64)
    characters = encode_code_points("".join(words))
    word_ids = np.repeat(np.arange(len(words)), lengths)
    totals = np.bincount(characters, counts[word_ids])
    bits = np.bincount(word_ids, log2(totals.sum() / totals[characters]), len(words))
    score = 6.0 + 0.36 * log2(frequencies) - 0.07 * bits - 0.25 * bits / lengths
    return score + 2.1 * np.maximum(before, after) / counts - 5.0 * openness > 0


def induce_annotation(words: Text) -> Annotation:
    """Return stems, and the tags NUM, PUNCT, or C or F (content or function) with a class
    number."""
    folded = words.map_words(normalize_token)
    forms = folded.vocabulary.words
    lengths = extract_affixes(compute_letter_bits(forms), forms, [_STEM_BITS]).lengths[0]
    induced = induce_classes(folded)
    classes = _classify_words(folded, induced)
    stems, stem_ids = Vocabulary.from_tokens(
        word[:length] if universal == Universal.X else word
        for word, length, universal in zip(forms, lengths.tolist(), classes.tolist(), strict=True)
    )
    patterns = {Universal.X: "C{}", Universal.PART: "F{}", Universal.NUM: "NUM"}
    tags, tag_ids = Vocabulary.from_tokens(
        patterns.get(universal, "PUNCT").format(number)
        for universal, number in zip(classes.tolist(), induced.tolist(), strict=True)
    )
    lemmas, tag_text = folded.remap_ids(stems, stem_ids), folded.remap_ids(tags, tag_ids)
    token_classes = gather_in_chunks(classes, folded.tokens)
    return Annotation(words, lemmas, tag_text, token_classes, "induced", stemmed=True)


def infer_universal_classes(words: Text) -> Int8s:
    """Return each token's class: X (content), PART (function), NUM or PUNCT."""
    folded = words.map_words(normalize_token)
    return gather_in_chunks(_classify_words(folded, induce_classes(folded)), folded.tokens)


def _classify_words(text: Text, induced: Int32s) -> Int8s:
    classes = np.array([classify_form(word) for word in text.vocabulary.words], np.int8)
    classes[(classes == Universal.X) & _detect_function_words(text, induced)] = Universal.PART
    return classes
