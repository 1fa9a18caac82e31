"""BLEU, chrF and chrF++ for entire n-best lists, for which sacrebleu is too slow: the statistics
that tuning needs, and minimum Bayes risk decoding. The texts are not tokenized any further.

A row of statistics has the matches of each order, and then the n-gram counts of the translation.
For BLEU it ends with the closest reference length, and for chrF with the reference's n-gram counts.
"""

import math
import re
import string
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import Text, Vocabulary, concatenate_texts
from mosesplugin.formats.moses.nbest import NBest
from mosesplugin.formats.text import format_text, parse_text
from mosesplugin.linguistics.tokenization.moses import unescape_characters
from mosesplugin.linguistics.tokenization.overlaps import WORD_MARK, decode_byte_tokens
from mosesplugin.runtime import elementary
from mosesplugin.runtime.arrays import (
    Float32s,
    Float64s,
    Int32s,
    Int64s,
    get_value_indices,
    to_lengths,
    to_offsets,
    to_row_indices,
)
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.hash_table import (
    SLOT_DTYPE,
    Records,
    create_hash_table,
    find_or_insert,
    find_slot,
    init_table,
    update_hash,
)

BLEU_ORDER = 4
REFERENCE_LENGTH = 2 * BLEU_ORDER  # A column of BLEU's statistics.
RECALL_WEIGHT = 4  # chrF's β².
_CHARACTER_ORDER, _WORD_ORDER = 6, 2
_MBR_BLOCK_SENTENCES = 64

# For subword-nmt, OpenNMT and WordPiece: a token that shows the scheme, and what joining deletes.
_JOINERS = {r".*\w@@": r"@@(?: |$)", r"￭.+|.+￭": r" ?￭ ?", r"##[^\W\d].*": r" ##(?=\S)"}

# `count` is the number of occurrences so far in the sequence `row`.
_NGRAM_DTYPE = np.dtype([("key", "i8"), ("weight", "f8"), ("row", "i4"), ("count", "i4")])


class _Sequences(NamedTuple):
    """Row r is symbols[offsets[r]:offsets[r + 1]]. Sentence n has rows groups[n]:groups[n + 1]."""

    symbols: Int32s
    offsets: Int64s
    groups: Int64s


class References:
    """The references of a set of sentences. A blank line is a missing reference, unless the
    sentence has no other."""

    def __init__(self, references: Sequence[Text], metric: str = "bleu") -> None:
        if len(sizes := {len(text) for text in references}) != 1:
            raise FormatError(f"the references have different numbers of lines: {sorted(sizes)}")
        self._metric, self._sentence_count = metric, len(references[0])
        lengths = np.column_stack([text.lengths for text in references])
        # The longest reference of a sentence replaces the missing ones.
        sources = np.where(lengths > 0, np.arange(len(references)), lengths.argmax(axis=1)[:, None])
        self._rows = sources * len(lengths) + np.arange(len(lengths))[:, None]
        self._text = concatenate_texts(references)

    def compute_statistics(self, translations: Text, offsets: Int64s) -> Float32s:
        """Return a row for each of `translations`. Sentence n has offsets[n]:offsets[n + 1]."""
        if len(offsets) - 1 != self._sentence_count:
            raise FormatError(
                f"the dev set has {len(offsets) - 1} lines and its references {len(self._rows)}"
            )
        sentences, entries = to_row_indices(offsets), np.arange(len(translations))
        units = _split_units([translations, self._text], self._metric)
        results = []
        for rows in [self._rows] if self._metric == "bleu" else self._rows.T[:, :, None]:
            matches, totals, reference_totals = [], [], []
            for order, (text, all_references) in units:
                groups = np.arange(len(rows) + 1) * rows.shape[1]
                indices, bounds = get_value_indices(all_references.offsets, rows.ravel())
                references = _Sequences(all_references.tokens[indices], bounds, groups)
                hypotheses = _Sequences(text.tokens, text.offsets, offsets)
                matches.append(_count_matches(hypotheses, references, np.ones(rows.size), order))
                counts = _count_ngrams(bounds, order)[groups[sentences]]
                is_counted = (counts > 0) | (self._metric == "bleu")  # As in sacrebleu.
                totals.append(_count_ngrams(text.offsets, order) * is_counted)
                reference_totals.append(counts)
            if self._metric == "bleu":
                choices = np.sort(self._text.lengths[rows])[sentences]
                closest = np.abs(choices - translations.lengths[:, None]).argmin(axis=1)
                reference_totals = [choices[entries, closest, None]]
            results.append(np.hstack([*matches, *totals, *reference_totals]))
        if len(results) == 1:
            return results[0].astype(np.float32)
        best = np.argmax([_compute_chrf(result) for result in results], axis=0)
        return np.array(results, np.float32)[best, entries]


def compute_corpus_score(statistics: Float32s, metric: str = "bleu") -> float:
    """Return `metric` from 0 to 100. As in sacrebleu, BLEU's unmatched orders count 1/2, 1/4, …"""
    sums = statistics.sum(axis=0, dtype=np.float64)
    if metric != "bleu":
        return float(_compute_chrf(sums[None])[0])
    matches, totals = sums[:BLEU_ORDER], sums[BLEU_ORDER:REFERENCE_LENGTH]
    if not (matches.any() and totals.all()):
        return 0.0
    matches = np.where(matches > 0, matches, 0.5 ** np.cumsum(matches == 0))
    log_brevity_penalty = min(0, 1 - sums[REFERENCE_LENGTH] / totals[0])
    return 100 * math.exp(np.log(matches / totals).mean() + log_brevity_penalty)


def _compute_chrf(statistics: Float64s) -> Float64s:
    """Return the chrF of each row of `statistics`, over the orders that both sides have."""
    matches, totals, reference_totals = np.hsplit(statistics, 3)
    is_used = (totals > 0) & (reference_totals > 0)
    precision, recall = (
        (matches / np.where(is_used, counts, np.inf)).sum(axis=1) / np.maximum(is_used.sum(1), 1)
        for counts in (totals, reference_totals)
    )
    denominator = np.maximum(RECALL_WEIGHT * precision + recall, 1e-300)
    return np.asarray(100 * ((1 + RECALL_WEIGHT) * precision * recall / denominator))


def join_subwords(text: Text) -> tuple[list[str], bool]:
    """Return the unescaped lines of `text` with subwords joined, and whether it had any."""
    original = lines = b"".join(format_text(text)).decode().split("\n")[:-1]
    if 2 * sum(WORD_MARK in line for line in lines) > sum(map(bool, lines)):
        joined = ("".join(decode_byte_tokens(pieces)).replace(WORD_MARK, " ") for pieces in text)
        lines = [" ".join(filter(None, line.split(" "))) for line in joined]
    for token_pattern, joiner in _JOINERS.items():
        if any(map(re.compile(token_pattern).fullmatch, text.vocabulary.words)):
            lines = [re.sub(joiner, "", line) for line in lines]
    return list(map(unescape_characters, lines)), lines != original


def parse_lines(lines: Iterable[str]) -> Text:
    """Return the tokens of `lines`, which are separated by ASCII spaces and tabs."""
    return parse_text(["".join(line.replace("\n", " ") + "\n" for line in lines).encode()])


def split_words(text: Text, split: Callable[[str], Sequence[str]]) -> Text:
    """Return `text` with each word replaced by the tokens `split(word)`."""
    text = text.prune_vocabulary()
    spellings = list(map(split, text.vocabulary.words))
    vocabulary, ids = Vocabulary.from_tokens(token for word in spellings for token in word)
    indices, offsets = get_value_indices(to_offsets(list(map(len, spellings))), text.tokens)
    return Text(vocabulary, ids[indices], offsets[text.offsets])


def join_hyphens(lines: Iterable[str]) -> Iterable[str]:
    """Undo the splitting of hyphens by Moses' tokenizer."""
    return (line.replace(" @-@ ", "-") for line in lines)


def _split_units(texts: Sequence[Text], metric: str) -> list[tuple[int, list[Text]]]:
    """Return for each type of n-gram of `metric` its maximum order, and `texts` as its units, which
    are words or characters. The texts of one type share a vocabulary."""
    joined = concatenate_texts(texts)
    if metric == "bleu":
        units = [(BLEU_ORDER, joined)]
    else:
        units = [(_CHARACTER_ORDER, split_words(joined, lambda word: "".join(word.split())))]
    if metric == "chrf++":
        units.append((_WORD_ORDER, split_words(joined, _split_punctuation)))
    bounds = list(pairwise(to_offsets(list(map(len, texts)))))
    return [(order, list(starmap(text.part, bounds))) for order, text in units]


def _split_punctuation(token: str) -> list[str]:
    """Split one ASCII punctuation mark off the end of each word, or else off its start."""
    parts: list[str] = []
    for word in token.split():
        index = -1 if word[-1] in string.punctuation else int(word[0] in string.punctuation)
        parts += filter(None, [word[:index], word[index:]])
    return parts


def _count_ngrams(offsets: Int64s, order: int) -> Int64s:
    return np.maximum(to_lengths(offsets)[:, None] - np.arange(order), 0)


def _count_matches(
    hypotheses: _Sequences, references: _Sequences, weights: Float64s, order: int
) -> Float64s:
    """Return the matches of each hypothesis for each order. The kth occurrence of an n-gram counts
    the sum of the `weights` of the references that have it k times, up to 1. Weights of 1 give
    BLEU's clipped counts, and probabilities give the expected matches with one reference."""
    max_keys = order * int(to_lengths(references.offsets[references.groups]).max(initial=0))
    table, keys = create_hash_table(_NGRAM_DTYPE, max_keys), np.empty(max_keys, np.int64)
    matches = np.zeros((len(hypotheses.offsets) - 1, order))
    _match_ngrams(hypotheses, references, weights, table, keys, matches)
    return matches


@lean_kernel
def _match_ngrams(
    hypotheses: _Sequences,
    references: _Sequences,
    weights: Float64s,
    table: Records,
    keys: Int64s,
    matches: Float64s,
) -> None:
    """Fill `matches`. `table` holds one sentence's references at a time, and `keys` its keys."""
    order = matches.shape[1]
    for sentence in range(len(hypotheses.groups) - 1):
        key_count = 0
        for row in range(references.groups[sentence], references.groups[sentence + 1]):
            stop = references.offsets[row + 1]
            for start in range(references.offsets[row], stop):
                key = 1
                for index in range(start, min(start + order, stop)):
                    key = update_hash(key, references.symbols[index]) | 1
                    occurrence = _count_occurrence(table, key, -1 - row)
                    record = find_slot(table, occurrence)
                    if not record.key:
                        record.key, record.weight = occurrence, 0
                        record.row, record.count = -1 - row, 1
                        keys[key_count] = occurrence
                        key_count += 1
                    record.weight += weights[row]
        for row in range(hypotheses.groups[sentence], hypotheses.groups[sentence + 1]):
            stop = hypotheses.offsets[row + 1]
            for start in range(hypotheses.offsets[row], stop):
                key = 1
                for index in range(start, min(start + order, stop)):
                    key = update_hash(key, hypotheses.symbols[index]) | 1
                    if not find_slot(table, key).key:
                        break
                    record = find_slot(table, _count_occurrence(table, key, row))
                    if record.key:
                        matches[row, index - start] += min(record.weight, 1.0)
        for index in range(key_count - 1, -1, -1):  # Reverse order keeps the probe sequences.
            find_slot(table, keys[index]).key = 0


@inline_kernel
def _count_occurrence(table: Records, key: int, row: int) -> int:
    """Count an occurrence of the n-gram `key` in `row`, and return the key of that occurrence."""
    record = find_slot(table, key)
    if not record.key:
        return key
    record.count = record.count + 1 if record.row == row else 1
    record.row = row
    return key if record.count == 1 else update_hash(key, -record.count) | 1


def select_minimum_risk(
    n_best: NBest, metric: str = "bleu", scale: float = 1.0, lines: Sequence[str] | None = None
) -> Int64s:
    """Return each sentence's entry with the best expected `metric` (Kumar and Byrne 2004), where
    each entry is the reference with a probability proportional to exp(scale · score).

    `lines` has the finished text of the entries. By default, BLEU counts their tokens as Moses
    does, and chrF their unescaped words with subwords joined.
    """
    if lines is None and metric != "bleu":
        lines = join_subwords(n_best.translations.prune_vocabulary())[0]
    text = n_best.translations if lines is None else parse_lines(join_hyphens(lines))
    starts, sentences = n_best.offsets[:-1], to_row_indices(n_best.offsets)
    weights = elementary.exp(scale * (n_best.scores - n_best.scores[starts][sentences]))
    weights /= np.bincount(sentences, weights)[sentences]
    gains = np.empty(len(text))
    compute = _compute_expected_bleu if metric == "bleu" else partial(_estimate_chrf, metric=metric)
    for first in range(0, len(starts), _MBR_BLOCK_SENTENCES):
        offsets = n_best.offsets[first : first + _MBR_BLOCK_SENTENCES + 1]
        entries, block = slice(offsets[0], offsets[-1]), text.part(offsets[0], offsets[-1])
        gains[entries] = compute(block, offsets - offsets[0], weights[entries])
    return np.array([a + gains[a:b].argmax() for a, b in pairwise(n_best.offsets)], np.int64)


def _estimate_chrf(text: Text, offsets: Int64s, weights: Float64s, metric: str) -> Float64s:
    """Return the chrF of each entry's expected statistics, which takes time linear in the number of
    entries (DeNero, Chiang and Knight 2009). `weights` sums to 1 for each sentence."""
    matches, totals = [], []
    for order, (units,) in _split_units([text], metric):
        sequences = _Sequences(units.tokens, units.offsets, offsets)
        matches.append(_count_matches(sequences, sequences, weights, order))
        totals.append(_count_ngrams(units.offsets, order))
    expected_totals = np.add.reduceat(np.hstack(totals) * weights[:, None], offsets[:-1])
    return _compute_chrf(np.hstack([*matches, *totals, expected_totals[to_row_indices(offsets)]]))


def _compute_expected_bleu(text: Text, offsets: Int64s, weights: Float64s) -> Float64s:
    """Return each entry's mean BLEU against the entries of its sentence, under `weights`."""
    max_tokens = int(to_lengths(text.offsets[offsets]).max(initial=0))
    slots = np.empty(4 * BLEU_ORDER * max_tokens + 2, SLOT_DTYPE)
    ids, marks = np.empty((max_tokens, BLEU_ORDER), np.int32), np.empty(len(slots), np.int64)
    entries, gains = _Sequences(text.tokens, text.offsets, offsets), weights.copy()
    _add_pairwise_bleu(entries, weights, slots, ids, marks, np.empty(BLEU_ORDER), gains)
    return gains


@lean_kernel
def _add_pairwise_bleu(
    entries: _Sequences,
    weights: Float64s,
    slots: Records,
    ids: Int32s,
    marks: Int64s,
    matches: Float64s,
    gains: Float64s,
) -> None:
    """Add to `gains` the weighted BLEU against each other entry. The other arrays are buffers.

    ids[token, n - 1] numbers the n-gram that starts at a token, or is 0 if none does. An n-gram's
    kth occurrence in an entry has an id of its own, so shared ids are clipped matches. marks[id] is
    the last entry that has the id.
    """
    offsets = entries.offsets
    marks[0] = -1
    for sentence in range(len(entries.groups) - 1):
        first, last = entries.groups[sentence], entries.groups[sentence + 1]
        origin, id_count = offsets[first], 0
        table = slots[: init_table(slots, BLEU_ORDER * (offsets[last] - origin))]
        for row in range(first, last):
            for start in range(offsets[row], offsets[row + 1]):
                key = 1
                for n in range(BLEU_ORDER):
                    ids[start - origin, n] = 0
                    if start + n < offsets[row + 1]:
                        key = update_hash(key, entries.symbols[start + n])
                        slot = find_or_insert(table, key)
                        while slot.value > 0 and marks[slot.value] == row:
                            slot = find_or_insert(table, update_hash(slot.key, -2))
                        if slot.value < 0:
                            slot.value = id_count = id_count + 1
                        ids[start - origin, n], marks[slot.value] = slot.value, row
            for other in range(first, row):
                for n in range(BLEU_ORDER):
                    count = 0
                    for token in range(offsets[other] - origin, offsets[other + 1] - origin):
                        count += marks[ids[token, n]] == row
                    matches[n] = count
                size = offsets[row + 1] - offsets[row]
                other_size = offsets[other + 1] - offsets[other]
                gains[row] += weights[other] * _compute_sentence_bleu(matches, size, other_size)
                gains[other] += weights[row] * _compute_sentence_bleu(matches, other_size, size)


@inline_kernel
def _compute_sentence_bleu(matches: Float64s, length: int, reference_length: int) -> float:
    """As in Moses' minimum Bayes risk decoding, orders above 1 add one to both counts."""
    precision = matches[0] / max(length, 1)
    for n in range(1, BLEU_ORDER):
        precision *= (matches[n] + 1) / (max(length - n, 0) + 1)
    log_brevity_penalty = min(0.0, 1 - reference_length / max(length, 1))
    return math.sqrt(math.sqrt(precision)) * math.exp(log_brevity_penalty)
