"""A back-off n-gram model from ARPA or a KenLM binary, as an automaton. Scores are natural logs.

A state is the longest suffix of the history that can still change a score; state 0 is the empty
history. Scoring a word costs one hash lookup for each back-off, and each state has a bit mask of
the words that follow it, which avoids most of them.

A KenLM binary has the hash key of each n-gram but not its words. Its arcs are therefore looked up
by those keys, and a state learns its words from the transition that reaches it. All transitions to
a state write the same words, so threads can still share the automaton.
"""

import math
from collections.abc import Collection, Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.formats.factors import match_escaping
from mosesplugin.formats.moses import kenlm
from mosesplugin.formats.moses.arpa import BEGIN, END, UNKNOWN, ArpaModel, Ngrams, read_arpa
from mosesplugin.formats.moses.kenlm import KEY_FACTOR, WORD_FACTOR, KeyedModel, KeyedNgrams
from mosesplugin.io.index_file import Arrays, Index, IndexFormat
from mosesplugin.io.reading import FilePath
from mosesplugin.runtime import arrays
from mosesplugin.runtime.arrays import Float32s, Float64s, Int32s, Int64s, int32, to_row_indices
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.hash_table import Records, create_hash_table, find_slot, pack_pair

LANGUAGE_MODEL_INDEX = IndexFormat("lm")

_STATE = np.dtype([("followers", np.int64), ("backoff", np.float32), ("suffix", np.int32)])
_ARC = np.dtype([("key", np.int64), ("score", np.float32), ("state", np.int32)])
_ARRAY_NAMES = "states", "unigrams", "arcs", "histories", "upper_bounds", "order_offsets"
_LN_10 = np.float32(math.log(10))


class Automaton(NamedTuple):
    """`unigrams` are the arcs of state 0, by word, and `arcs` is a hash table of all others.
    Only a binary model has `histories`: each state's length, then its words, the latest first."""

    states: Records
    unigrams: Records
    arcs: Records
    histories: Int32s
    begin_state: int = 0
    end_word: int = 0


class LanguageModel:
    """A model that decoders and threads may share. Word 0 of its `vocabulary` is <unk>.

    `upper_bounds[w]` bounds the score of word w after any history. The states from
    `order_offsets[n]` on have more than n words.
    """

    def __init__(self, model: ArpaModel | KeyedModel) -> None:
        if isinstance(model, KeyedModel):
            self._initialize(model.vocabulary, *_build_from_keys(model.orders))
        else:
            vocabulary, orders = kenlm.add_markers(model)
            self._initialize(vocabulary, *_build_from_words(orders))

    def _initialize(
        self, vocabulary: Vocabulary, automaton: Automaton, bounds: Float32s, offsets: Int64s
    ) -> None:
        self.vocabulary, self.upper_bounds, self.order_offsets = vocabulary, bounds, offsets
        ids = vocabulary.ids
        begin_state = int(automaton.unigrams["state"][ids[BEGIN]])
        self.automaton = automaton._replace(begin_state=begin_state, end_word=ids[END])

    @classmethod
    def load(cls, path: FilePath) -> "LanguageModel":
        """Read an ARPA file, compressed or not, or a binary in KenLM's default format."""
        return cls(kenlm.read_kenlm(path) if kenlm.is_kenlm_binary(path) else read_arpa(path))

    @classmethod
    def load_indexed(
        cls, path: FilePath, max_order: int = 0, store: bool = True
    ) -> "LanguageModel":
        """As `load`, but memory-mapped from an index. A missing one is built only with `store`.
        A `max_order` drops longer n-grams."""

        def read_model() -> LanguageModel:
            model = cls.load(path)
            if 0 < max_order < len(model.order_offsets) - 1:
                vocabulary, orders = read_arpa(path)
                return cls(ArpaModel(vocabulary, orders[:max_order]))
            return model

        def build(_: object) -> tuple[Any, Arrays]:
            return (model := read_model()).vocabulary.words, model.to_arrays()

        if store:
            index: Index | None = LANGUAGE_MODEL_INDEX.load([path], build, str(max_order))
        else:
            index = LANGUAGE_MODEL_INDEX.find([path], str(max_order))
        return cls.from_arrays(index.value, index.arrays) if index else read_model()

    def to_arrays(self, prefix: str = "") -> Arrays:
        """Return all but the vocabulary, under names that start with `prefix`."""
        values: tuple[Any, ...] = *self.automaton[:4], self.upper_bounds, self.order_offsets
        return {prefix + name: array for name, array in zip(_ARRAY_NAMES, values, strict=True)}

    @classmethod
    def from_arrays(cls, words: list[str], named: Arrays, prefix: str = "") -> Self:
        """Invert `to_arrays`, given the `words` of the vocabulary."""
        model = cls.__new__(cls)
        states, unigrams, arcs, histories, *rest = (named[prefix + name] for name in _ARRAY_NAMES)
        model._initialize(Vocabulary(words), Automaton(states, unigrams, arcs, histories), *rest)
        return model

    @classmethod
    def create_null_model(cls) -> "LanguageModel":
        """Return a model that scores every word 0."""
        words, zero = np.zeros((1, 1), np.int32), np.zeros(1, np.float32)
        return cls(ArpaModel(Vocabulary([UNKNOWN]), [Ngrams(words, zero, zero)]))

    def lookup(self, words: Iterable[str]) -> Int32s:
        """Return the ids of `words`, with <unk> for OOV words, <s> and </s>. A token such as `[1]`
        or `l'` matches whether or not it, or the model, is escaped."""
        vocabulary, markers = self.vocabulary, self.vocabulary.ids
        ids = vocabulary.lookup_ids(
            (match_escaping(vocabulary, w) for w in words), markers[UNKNOWN]
        )
        ids[(ids == markers[BEGIN]) | (ids == markers[END])] = markers[UNKNOWN]
        return ids

    def score(self, text: Text) -> Float64s:
        """Return the log probability of each sentence of `text`, after <s> and including </s>."""
        words, offsets = self.encode_sentences(text)
        scores = self.score_words(words, offsets)
        return np.bincount(to_row_indices(offsets), scores, len(text)).astype(np.float64)

    def encode_sentences(self, text: Text) -> tuple[Int32s, Int64s]:
        """Return the word ids of `text` with </s> after each sentence, and the sentence offsets."""
        words = self.lookup(text.vocabulary.words)[text.tokens]
        offsets = text.offsets + np.arange(len(text) + 1)
        return np.insert(words, text.offsets[1:], self.automaton.end_word), offsets

    def score_words(self, words: Int32s, offsets: Int64s, after_begin: bool = True) -> Float32s:
        """Return the log probability of each word id given the earlier ones of its row."""
        scores = np.empty(len(words), np.float32)
        start = self.automaton.begin_state if after_begin else 0
        _score_rows(self.automaton, start, words, offsets, scores)
        return scores


@inline_kernel
def score_word(automaton: Automaton, state: int, word: int) -> tuple[float, int]:
    """Return the score of `word` in `state`, and the next state."""
    if len(automaton.histories):
        return _score_word_by_keys(automaton, int32(state), int32(word))
    score = arrays.float32(0)
    while state:
        history = automaton.states[arrays.uint32(state)]
        if history.followers >> (word & 63) & 1:
            arc = find_slot(automaton.arcs, pack_pair(state, word))
            if arc.key:
                return score + arc.score, arc.state
        score += history.backoff
        state = history.suffix
    arc = automaton.unigrams[arrays.uint32(word)]
    return score + arc.score, arc.state


@lean_kernel
def _score_word_by_keys(automaton: Automaton, state: int, word: int) -> tuple[float, int]:
    """Find the longest n-gram that ends in `word`, then add the back-offs of longer histories.
    Values are written only if they differ, since writes would slow other threads."""
    states, histories = automaton.states, automaton.histories
    score, next_state = automaton.unigrams[word].score, automaton.unigrams[word].state
    key, matched = arrays.uint64(word), 0
    while matched < histories[state, 0]:
        key = key * KEY_FACTOR ^ arrays.uint64(histories[state, matched + 1] + 1) * WORD_FACTOR
        arc = find_slot(automaton.arcs, arrays.int64(key))
        if not arc.key:
            break
        score, matched = arc.score, matched + 1
        if histories[arc.state, 0] == matched + 1:
            for k in range(matched + 1):
                history_word = histories[state, k] if k else word
                if histories[arc.state, k + 1] != history_word:
                    histories[arc.state, k + 1] = history_word
            if states[arc.state].suffix != next_state:
                states[arc.state].suffix = next_state
            next_state = arc.state
    while histories[state, 0] > matched:
        score += states[state].backoff
        state = states[state].suffix
    return score, next_state


@lean_kernel
def _score_rows(
    automaton: Automaton, start: int, words: Int32s, offsets: Int64s, scores: Float32s
) -> None:
    for row in range(len(offsets) - 1):
        state = int32(start)
        for index in range(offsets[row], offsets[row + 1]):
            scores[index], state = score_word(automaton, state, words[index])


def _build_from_words(orders: list[Ngrams]) -> tuple[Automaton, Float32s, Int64s]:
    """Return the automaton, upper bounds and order offsets. The n-grams are numbered from 1 in
    order, and each is initially both a state and the destination of its arc."""
    automaton, offsets = _allocate_automaton(orders)
    bounds = automaton.unigrams["score"].copy()
    for ngrams, first in zip(orders[1:], offsets[1:], strict=False):
        words, scores = np.ascontiguousarray(ngrams.words), ngrams.probabilities * _LN_10
        if not _add_arcs(automaton, words, scores, first, bounds):
            return _build_from_words(kenlm.add_missing_ngrams(orders))
    states, state_count = automaton.states, offsets[-2]
    _skip_redundant_states(automaton, state_count, np.empty(len(states), np.int32))
    bounds += _compute_backoff_bound(states, len(orders))
    return automaton._replace(states=states[:state_count].copy()), bounds, offsets


def _build_from_keys(orders: list[KeyedNgrams]) -> tuple[Automaton, Float32s, Int64s]:
    """Like `_build_from_words`. The n-grams' words are unknown, so all words get the same bound."""
    automaton, offsets = _allocate_automaton(orders)
    states, word_count = automaton.states[: offsets[-2]].copy(), len(automaton.unigrams)
    histories = np.zeros((len(states), len(orders)), np.int32)
    histories[1:, 0] = np.arange(1, len(orders)).repeat(np.diff(offsets[:-1]))
    histories[1 : word_count + 1, 1] = np.arange(word_count)
    for n, (ngrams, first) in enumerate(zip(orders, offsets, strict=False), 1):
        is_redundant = (ngrams.backoffs == 0) & np.signbit(ngrams.backoffs)
        ends = np.where(is_redundant, 0, first + np.arange(len(is_redundant))).astype(np.int32)
        if n == 1:
            automaton.unigrams["state"] = ends
        else:
            _add_keyed_arcs(automaton.arcs, ngrams.keys.copy(), ngrams.probabilities * _LN_10, ends)
    bounds = np.full(word_count, _compute_backoff_bound(states, len(orders)), np.float32)
    return automaton._replace(states=states, histories=histories), bounds, offsets


def _allocate_automaton(orders: list[Ngrams] | list[KeyedNgrams]) -> tuple[Automaton, Int64s]:
    """Return an automaton with back-offs and unigrams only, and each order's first state."""
    offsets = arrays.to_offsets([len(ngrams.backoffs) for ngrams in orders]) + 1
    states, unigrams = np.zeros(offsets[-1], _STATE), np.zeros(offsets[1] - 1, _ARC)
    states["backoff"][1:] = np.concatenate([ngrams.backoffs for ngrams in orders]) * _LN_10
    unigrams["score"], unigrams["state"] = (
        orders[0].probabilities * _LN_10,
        np.arange(1, offsets[1]),
    )
    arcs = create_hash_table(_ARC, offsets[-1] - offsets[1])
    return Automaton(states, unigrams, arcs, np.zeros((0, 0), np.int32)), offsets


def _compute_backoff_bound(states: Records, order: int) -> np.float32:
    return np.float32(max(0, states["backoff"].max()) * (order - 1))


@lean_kernel
def _add_arcs(
    automaton: Automaton, words: Int32s, scores: Float32s, first: int, bounds: Float32s
) -> bool:
    """Add the (count, n) n-grams `words`. Return False if one lacks its prefix or suffix."""
    states, arcs = automaton.states, automaton.arcs
    for index in range(len(words)):
        context, word = int32(words[index, 0] + 1), words[index, -1]
        for k in range(1, words.shape[1] - 1):
            context = find_slot(arcs, pack_pair(context, words[index, k])).state
            if not context:
                return False
        shorter = states[context].suffix
        suffix = find_slot(arcs, pack_pair(shorter, word)) if shorter else automaton.unigrams[word]
        if not suffix.state:
            return False
        arc = find_slot(arcs, pack_pair(context, word))
        if not arc.key:  # Of a duplicate n-gram, KenLM uses the first entry.
            arc.key, arc.score, arc.state = pack_pair(context, word), scores[index], first + index
            states[first + index].suffix = suffix.state
            states[context].followers |= 1 << (word & 63)
            bounds[word] = max(bounds[word], arc.score)
    return True


@lean_kernel
def _add_keyed_arcs(arcs: Records, keys: Int64s, scores: Float32s, destinations: Int32s) -> None:
    for index in range(len(keys)):
        arc = find_slot(arcs, keys[index])
        if not arc.key:
            arc.key, arc.score, arc.state = keys[index], scores[index], destinations[index]


@lean_kernel
def _skip_redundant_states(automaton: Automaton, state_count: int, redirects: Int32s) -> None:
    """Redirect every arc past the states that have no follower, no back-off and no extension."""
    states = automaton.states
    for state in range(len(states)):
        is_needed = states[state].followers != 0 or states[state].backoff != 0
        redirects[state] = state if is_needed and state < state_count else 0
    for state in range(state_count - 1, 0, -1):
        if redirects[state]:
            redirects[states[state].suffix] = states[state].suffix
    for state in range(1, len(states)):
        redirects[state] = redirects[state] or redirects[states[state].suffix]
    for arcs in (automaton.unigrams, automaton.arcs):
        for index in range(len(arcs)):
            arcs[index].state = redirects[arcs[index].state]


def iter_query_report(
    path: FilePath, texts: Iterable[Text], add_markers: bool, sections: Collection[str]
) -> Iterator[str]:
    """Yield the output of KenLM's `query` for each of `texts` as it arrives, then the summary.

    `add_markers` puts <s> before each sentence and scores </s> after it. `sections` has any of
    "word", "sentence" and "summary". As in KenLM, only a sentence's total ends a line.
    """
    if kenlm.is_kenlm_binary(path):
        model = LanguageModel(keyed := kenlm.read_kenlm(path))
        keys = [np.sort(ngrams.keys) for ngrams in keyed.orders]
    else:
        model = LanguageModel(arpa := kenlm.add_markers(read_arpa(path)))
        orders = kenlm.add_missing_ngrams(arpa.orders)
        keys = [np.sort(kenlm.compute_ngram_keys(ngrams.words)) for ngrams in orders]
    counts, totals = np.zeros(2, np.int64), np.zeros(2)  # Including and excluding OOV words.
    for text in texts:
        ids, offsets = (
            model.vocabulary.lookup_ids(text.vocabulary.words, 0)[text.tokens],
            text.offsets,
        )
        if add_markers:
            ids = np.insert(ids, offsets[1:], model.automaton.end_word)
            offsets = offsets + np.arange(len(offsets))
        scores = model.score_words(ids, offsets, add_markers) / _LN_10
        if "word" in sections or "sentence" in sections:
            lengths = _find_ngram_lengths(
                keys, model.vocabulary.ids[BEGIN], ids, offsets, add_markers
            )
            yield "".join(_format_sentences(text, offsets, (ids, lengths, scores), sections))
        counts += len(ids), int(np.count_nonzero(ids))
        totals += scores.sum(dtype=np.float64), scores[ids > 0].sum(dtype=np.float64)
    with np.errstate(invalid="ignore"):
        including, excluding = map(_format_score, 10 ** (-totals / counts))
    if "summary" in sections:
        yield (
            f"Perplexity including OOVs:\t{including}\nPerplexity excluding OOVs:\t{excluding}\n"
            f"OOVs:\t{counts[0] - counts[1]}\nTokens:\t{counts[0]}\n"
        )


def _find_ngram_lengths(
    keys: list[Int64s], begin_id: int, ids: Int32s, offsets: Int64s, after_begin: bool
) -> Int64s:
    """Return the longest n-gram's length at each of `ids`. `keys` are sorted for each order."""
    rows, order = to_row_indices(offsets), len(keys)
    history_lengths = np.arange(len(ids)) - offsets[rows] + after_begin
    padded = np.pad(np.insert(ids, offsets[:-1], begin_id), (order, 0))
    windows = sliding_window_view(padded, order)[np.arange(len(ids)) + rows + 2]
    lengths = np.ones(len(ids), np.int64)
    for n, listed in enumerate(keys[1:], 2):
        queries = kenlm.compute_ngram_keys(windows[:, -n:])
        exists = np.searchsorted(listed, queries, "right") > np.searchsorted(listed, queries)
        lengths[exists & (history_lengths >= n - 1)] = n
    return lengths


def _format_sentences(
    text: Text, offsets: Int64s, columns: Iterable[np.ndarray], sections: Collection[str]
) -> Iterator[str]:
    """`columns` has the id, the n-gram length and the log10 score of each word."""
    for words, (start, stop) in zip(text, pairwise(offsets), strict=True):
        ids, lengths, scores = (column[start:stop] for column in columns)
        if "word" in sections:
            for word, word_id, length, score in zip(
                [*words, END], ids, lengths, scores, strict=False
            ):
                yield f"{word}={word_id} {length} {_format_score(score)}\t"
        if "sentence" in sections:
            yield f"Total: {_format_score(scores.sum())} OOV: {np.count_nonzero(ids == 0)}\n"


def _format_score(number: np.floating) -> str:
    return str(number).removesuffix(".0")
