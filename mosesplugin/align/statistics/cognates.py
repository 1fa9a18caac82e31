"""The phonetic similarity of words in any two scripts, for names, numbers, loans and cognates.

It derives from 2 × the longest common subsequence (LCS) / the sum of the lengths, over the keys of
`linguistics.word_forms.make_phonetic_keys`, and ranges from 0 to 1. The LCS is computed by the
bit-parallel algorithm of Allison and Dix, in Hyyrö's form. That reads one word as *letter masks*:
masks[c] has a bit for each position of the letter c.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import EncodedWords
from mosesplugin.linguistics import word_forms
from mosesplugin.runtime.arrays import Float32s, Int32s, Int64s, int64, uint32, uint64
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.simd import count_set_bits

_MAX_LETTERS = 62
_MIN_SIMILARITY = 0.35
# Words that differ need this many letters in common to count in full.
_FULL_WEIGHT_LETTERS = 4
# A key's *head* packs its length and its first letters into one integer, a byte each. A shorter key
# is padded with newlines, which match nothing. So most comparisons take no branch.
_HEAD_LETTERS, _NEWLINE = 7, ord("\n")


class PhoneticKeys(NamedTuple):
    """Each word's key, its head, and a bit set of its hashed letter bigrams. Words without a common
    bigram (the first letter counts as one) are not compared."""

    strings: EncodedWords
    bigram_masks: Int64s
    heads: Int64s


def make_phonetic_keys(folded: Sequence[str]) -> PhoneticKeys:
    strings = word_forms.make_phonetic_keys(folded)
    data = np.frombuffer(bytearray("\n".join([*strings, ""]), "ascii"), np.uint8)
    encoded = EncodedWords(data, np.zeros(len(strings) + 1, np.int64))
    keys = PhoneticKeys(encoded, *np.zeros((2, len(strings)), np.int64))
    _index_keys(keys)
    return keys


def compute_similarities(
    source: PhoneticKeys, target: PhoneticKeys, source_words: Int32s, target_words: Int32s
) -> Float32s:
    """Return the similarity of each pair of ids in `source_words` and `target_words`."""
    values = np.zeros(len(source_words), np.float32)
    _compare_pairs(source, target, (source_words, target_words), np.zeros(128, np.int64), values)
    return values


@lean_kernel
def _index_keys(keys: PhoneticKeys) -> None:
    """Fill `keys` from its string data, and remove the newline that follows each word there."""
    data, offsets = keys.strings
    word = end = previous = 0
    for index in range(len(data)):
        letter, length = data[index], end - offsets[word]
        if letter == _NEWLINE:
            for position in range(length, _HEAD_LETTERS):
                keys.heads[word] |= _NEWLINE << 8 * position + 8
            keys.heads[word] |= length
            word, previous = word + 1, 0
            offsets[word] = end
        elif length < _MAX_LETTERS:
            keys.bigram_masks[word] |= 1 << (previous * 31 + letter * 7) % 63
            keys.heads[word] |= int64(letter) << 8 * length + 8 if length < _HEAD_LETTERS else 0
            data[end], previous = letter, int64(letter)
            end += 1


@lean_kernel
def _compare_pairs(
    source: PhoneticKeys,
    target: PhoneticKeys,
    ids: tuple[Int32s, ...],
    masks: Int64s,
    out: Float32s,
) -> None:
    for pair in range(len(out)):
        word, other = uint32(ids[0][pair]), uint32(ids[1][pair])
        if source.bigram_masks[word] & target.bigram_masks[other]:
            length, head = toggle_letter_masks(masks, source, word), target.heads[other]
            out[pair] = max(compute_key_similarity(masks, length, target, other, head), 0)
            toggle_letter_masks(masks, source, word)


@inline_kernel
def toggle_letter_masks(masks: Int64s, keys: PhoneticKeys, word: int) -> int:
    """Set the letter `masks` of `word`, or clear them on a second call. Return its key's length."""
    head, (data, offsets) = keys.heads[word], keys.strings
    for position in range(_HEAD_LETTERS):
        masks[uint64(head >> 8 * position + 8 & 127)] ^= 1 << position
    masks[_NEWLINE] = 0
    for position in range(_HEAD_LETTERS, head & 127):
        masks[data[uint64(offsets[word] + position)]] ^= 1 << position
    return head & 127


@inline_kernel
def compute_similarity(masks: Int64s, length: int, strings: EncodedWords, word: int) -> float:
    """Return the similarity of `word` to the string with these letter `masks` and `length`."""
    start, stop = strings.offsets[word], strings.offsets[word + 1]
    unmatched = -1
    for index in range(start, stop):
        unmatched = _advance_lcs(unmatched, masks[strings.data[index]])
    return _score_lcs(count_set_bits(~unmatched), length + stop - start)


@inline_kernel
def compute_key_similarity(
    masks: Int64s, length: int, keys: PhoneticKeys, word: int, head: int
) -> float:
    """Return `compute_similarity`, faster, from the `head` of `word`."""
    unmatched, (data, offsets) = -1, keys.strings
    for position in range(_HEAD_LETTERS):
        unmatched = _advance_lcs(unmatched, masks[uint64(head >> 8 * position + 8 & 127)])
    for position in range(_HEAD_LETTERS, head & 127):
        unmatched = _advance_lcs(unmatched, masks[data[uint64(offsets[uint32(word)] + position)]])
    return _score_lcs(count_set_bits(~unmatched), length + (head & 127))


@inline_kernel
def _advance_lcs(unmatched: int, letter_mask: int) -> int:
    matched = unmatched & letter_mask
    return (unmatched + matched) | (unmatched - matched)


@inline_kernel
def _score_lcs(lcs_length: int, total_length: int) -> float:
    if 2 * lcs_length == total_length:
        return 1.0
    excess = (2 * lcs_length / total_length - _MIN_SIMILARITY) / (1 - _MIN_SIMILARITY)
    length_weight = min(lcs_length / _FULL_WEIGHT_LETTERS, 1.0)
    return excess * excess * excess * length_weight * length_weight
