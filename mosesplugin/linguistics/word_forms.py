"""Language-independent forms of words: case folding, phonetic keys and affixes.

Affixes are measured in bits, not letters. A character has −log2 of its relative frequency in the
vocabulary, so 18 bits are about four Latin letters or two kanji, and one setting serves all
scripts.
"""

import re
import unicodedata
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from anyascii import anyascii

from mosesplugin.runtime.arrays import Float64s, Int32s, Int64s
from mosesplugin.runtime.elementary import log2
from mosesplugin.runtime.jit.decorators import lean_kernel

# Spellings that differ between languages for much the same sound.
_DIGRAPH_KEYS = {"ph": "f", "th": "t", "ks": "x"}
_LETTER_KEYS = str.maketrans("kqyjwz", "cciivs")
_DOUBLED = re.compile(r"([a-z])(?=\1)")

_NEWLINE = ord("\n")


def fold(word: str) -> str:
    """Return `word` without its case and its compatibility variants, such as full-width digits."""
    return word.lower() if word.isascii() else unicodedata.normalize("NFKC", word).lower()


def fold_all(words: Sequence[str]) -> list[str]:
    """Return `fold` of each word, without a Python call for each."""
    normalize = unicodedata.normalize
    return [(word if word.isascii() else normalize("NFKC", word)).lower() for word in words]


def count_common_prefix(first: str, second: str) -> int:
    return sum(takewhile(bool, map(str.__eq__, first, second)))


def make_phonetic_keys(words: Sequence[str]) -> list[str]:
    """Return rough ASCII forms of folded `words` in any script, for finding cognates and names."""
    in_ascii = (word if word.isascii() else word.translate(_TO_ASCII) for word in words)
    text = "\n".join([*in_ascii, ""])
    for digraph, key in _DIGRAPH_KEYS.items():
        text = text.replace(digraph, key)
    return _DOUBLED.sub("", text.translate(_LETTER_KEYS)).split("\n")[:-1]


class _AsciiTable(dict[int, str]):
    """A table for `str.translate` that fills itself."""

    def __missing__(self, code: int) -> str:
        char = chr(code)
        self[code] = char if char.isascii() else anyascii(char).lower().replace("\n", "")
        return self[code]


_TO_ASCII = _AsciiTable()


class LetterBits(NamedTuple):
    """The code points of a vocabulary, ascending, and their bits; bits[-1] is for any other."""

    codes: Int32s
    bits: Float64s


class Affixes(NamedTuple):
    """Each affix's length in characters and its 64-bit hash, both of shape (affixes, words)."""

    lengths: Int64s
    hashes: Int64s


def compute_letter_bits(words: Sequence[str]) -> LetterBits:
    codes, counts = np.unique(encode_code_points("".join(words)), return_counts=True)
    return LetterBits(codes, log2((counts.sum() + 1) / np.append(counts, 1)))


def extract_affixes(
    letters: LetterBits, words: Sequence[str], affix_bits: Sequence[float]
) -> Affixes:
    """Return the prefixes of `words` that come nearest to each of `affix_bits`.

    A prefix has at least one character. Negative bits give suffixes, and infinity gives whole
    words.
    """
    affixes = Affixes(*np.empty((2, len(affix_bits), len(words)), np.int64))
    text = encode_code_points("\n".join([*words, ""]))
    _fill_affixes(letters, text, np.empty(len(text)), np.array(affix_bits, np.float64), affixes)
    return affixes


def hash_words(words: Sequence[str]) -> Int64s:
    return extract_affixes(compute_letter_bits([]), words, [np.inf]).hashes[0]


def encode_code_points(text: str) -> Int32s:
    return np.frombuffer(text.encode("utf-32-le", "surrogatepass"), "<i4")


@lean_kernel
def _fill_affixes(
    letters: LetterBits, text: Int32s, bits: Float64s, affix_bits: Float64s, affixes: Affixes
) -> None:
    """`text` has a newline after each word. `bits` is a buffer of the same length."""
    word = start = 0
    for stop in range(len(text)):
        if text[stop] != _NEWLINE:
            bits[stop] = _lookup_bits(letters, text[stop])
            continue
        for affix in range(len(affix_bits)):
            total_bits, length, digest = 0.0, 0, 0
            while length < stop - start:
                index = start + length if affix_bits[affix] > 0 else stop - 1 - length
                if length and total_bits + bits[index] / 2 > abs(affix_bits[affix]):
                    break
                total_bits += bits[index]
                digest = ((digest ^ digest >> 29) + text[index] + 1) * 0x2545F4914F6CDD1D
                length += 1
            affixes.lengths[affix, word], affixes.hashes[affix, word] = length, digest
        word, start = word + 1, stop + 1


@lean_kernel
def _lookup_bits(letters: LetterBits, code: int) -> float:
    low, high = 0, len(letters.codes)
    while low < high:
        middle = (low + high) // 2
        if letters.codes[middle] == code:
            return letters.bits[middle]
        low, high = (middle + 1, high) if letters.codes[middle] < code else (low, middle)
    return letters.bits[-1]
