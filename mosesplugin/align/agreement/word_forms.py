"""One language's lexicon, in which the model identifies each word by its forms.

A word has a form at each level of `constants.AFFIX_BITS`. The forms of all levels share one range
of ids. One further id stands for the sentence boundary and for every unknown form.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mosesplugin.align.agreement.constants import AFFIX_BITS, JUMP_CLASSES, LEVELS
from mosesplugin.align.agreement.literals import compute_literal_keys
from mosesplugin.align.statistics.cognates import PhoneticKeys, make_phonetic_keys
from mosesplugin.linguistics import word_forms
from mosesplugin.linguistics.word_forms import LetterBits, compute_letter_bits, fold_all
from mosesplugin.runtime.arrays import Bools, Float64s, Int32s, Int64s

_OTHER_CLASS, _FIRST_WORD_CLASS = 1, 2
_LEVEL_SHIFT = 60
_LEVEL_MARKS = np.arange(LEVELS)[:, None] << _LEVEL_SHIFT


class WordForms(NamedTuple):
    """A text's vocabulary. `forms` is (LEVELS, words + 1), the last word being the boundary."""

    forms: Int32s
    phonetic_keys: PhoneticKeys
    is_punctuation: Bools
    literal_keys: Int64s

    @property
    def size(self) -> int:
        return self.forms.shape[1]


class Lexicon(NamedTuple):
    """Form n has the hash keys[n], whose top bits are its level, the token count counts[n] and the
    jump class classes[n]."""

    letters: LetterBits
    keys: Int64s
    counts: Int64s
    classes: Int32s

    @property
    def size(self) -> int:
        return len(self.counts)

    @property
    def word_count(self) -> int:
        """The number of complete words, which are the first forms."""
        return int(np.searchsorted(self.keys, 1 << _LEVEL_SHIFT))

    def lookup_words(self, words: Sequence[str]) -> WordForms:
        folded = fold_all(words)
        keys = _hash_forms(self.letters, folded)
        indexes = self.keys.searchsorted(keys)
        is_known = self.keys.take(indexes, mode="clip") == keys
        return _make_word_forms(folded, np.where(is_known, indexes, len(self.keys)), len(self.keys))


def learn_lexicon(
    vocabulary: Sequence[str], token_counts: Int64s, initial: Lexicon | None = None
) -> tuple[Lexicon, WordForms]:
    """Return the lexicon of the words with positive `token_counts`, and the forms of `vocabulary`.

    The result extends the `initial` lexicon, and keeps its letters and classes.
    """
    folded, used = fold_all(vocabulary), token_counts > 0
    letters = initial.letters if initial else compute_letter_bits(list(set(compress(folded, used))))
    new = _hash_forms(letters, folded)[:, used].ravel()
    keys, ids = np.unique(np.append(new, initial.keys) if initial else new, return_inverse=True)
    forms = np.full((LEVELS, len(folded)), len(keys))
    forms[:, used] = ids[: len(new)].reshape(LEVELS, -1)
    words = _make_word_forms(folded, forms, len(keys))
    counts = sum_by_form(words, np.append(token_counts, 0), len(keys) + 1).astype(np.int64)
    lexicon = Lexicon(letters, keys, counts, np.full(len(counts), _OTHER_CLASS, np.int32))
    if initial:
        counts[ids[len(new) :]] += initial.counts[:-1]
        lexicon.classes[ids[len(new) :]] = initial.classes[:-1]
    else:
        frequent = np.argsort(-counts[: lexicon.word_count], kind="stable")
        frequent = frequent[: JUMP_CLASSES - _FIRST_WORD_CLASS]
        lexicon.classes[frequent] = np.arange(len(frequent)) + _FIRST_WORD_CLASS
    return lexicon, words


def sum_by_form(words: WordForms, values: ArrayLike, size: int) -> Float64s:
    """Return, for each of `size` forms, the sum of the `values` of its `words`."""
    return np.asarray(np.bincount(words.forms.ravel(), np.tile(values, LEVELS), size), np.float64)


def _hash_forms(letters: LetterBits, folded: Sequence[str]) -> Int64s:
    hashes = word_forms.extract_affixes(letters, folded, AFFIX_BITS).hashes
    return (hashes >> 64 - _LEVEL_SHIFT) & ((1 << _LEVEL_SHIFT) - 1) | _LEVEL_MARKS


def _make_word_forms(folded: Sequence[str], forms: Int64s, boundary: int) -> WordForms:
    padded = np.full((LEVELS, len(folded) + 1), boundary, np.int32)
    padded[:, :-1] = forms
    is_punctuation = ~np.fromiter(map(str.isalnum, folded), np.bool_, len(folded))
    for word in np.flatnonzero(is_punctuation).tolist():
        is_punctuation[word] = not any(map(str.isalnum, folded[word]))
    return WordForms(
        padded, make_phonetic_keys(folded), is_punctuation, compute_literal_keys(folded)
    )
