"""Truecasing: the first word of a sentence takes the form that it has elsewhere."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mosesplugin.corpus.text import Text
from mosesplugin.linguistics.tokenization import reversible
from mosesplugin.linguistics.tokenization.reversible import Tokens, match_tokens, replace_tokens
from mosesplugin.runtime.arrays import Bools, to_offsets

_SENTENCE_ENDS = frozenset(".!?։")
_PREFIX_LENGTH = 4


@dataclass(frozen=True)
class Truecaser:
    """`forms` has the most frequent form of each word. `capitalizes` says whether most sentences
    start with a capital, and `has_dotted_i` whether the capital of i is İ, as in Turkish."""

    forms: Sequence[str] = ()
    capitalizes: bool = True
    has_dotted_i: bool = False

    @classmethod
    def learn(cls, tokens: Tokens) -> "Truecaser":
        """A word that only starts sentences takes the case of the words with its prefix."""
        text, is_initial = tokens.text, _find_initial_words(tokens)
        words = text.vocabulary.words
        initial_counts = np.bincount(text.tokens[is_initial], minlength=len(words))
        inner_counts = text.count_words() - initial_counts
        has_dotted_i = any("İ" in word for word in words) and any("ı" in word for word in words)
        lowercase = cls(has_dotted_i=has_dotted_i).lowercase
        forms, prefix_votes, capital_votes = dict[str, str](), Counter[str](), 0
        for word_id in np.argsort(-inner_counts, kind="stable").tolist():
            word, lower = words[word_id], lowercase(words[word_id])
            if lower == word.upper():
                continue
            capital_votes += initial_counts[word_id] * (word[0].isupper() - word[0].islower())
            if inner_counts[word_id]:
                prefix_votes[lower[:_PREFIX_LENGTH]] += 1 if word == lower else -1
            elif word == lower or prefix_votes[lower[:_PREFIX_LENGTH]] > 0:
                word = lower
            forms.setdefault(lower, word)
        return cls(sorted(forms.values()), bool(capital_votes > 0), has_dotted_i)

    @cached_property
    def _form_by_lowercase(self) -> dict[str, str]:
        return {self.lowercase(form): form for form in self.forms}

    def lowercase(self, word: str) -> str:
        return (word.replace("İ", "i").replace("I", "ı") if self.has_dotted_i else word).lower()

    def get_form(self, word: str) -> str:
        """Return the most frequent form of the lowercase `word`."""
        return self._form_by_lowercase.get(word, word)

    def _capitalize(self, word: str) -> str:
        if word != word.lower():
            return word
        return ("İ" if self.has_dotted_i and word[0] == "i" else word[0].title()) + word[1:]

    def _decapitalize(self, word: str) -> str:
        lower = self.lowercase(word)
        is_common = self._form_by_lowercase.get(lower) == lower
        return lower if is_common and self._capitalize(lower) == word else word

    def truecase(self, tokens: Tokens, is_protected: Callable[[str], bool]) -> Text:
        selected, change = _find_initial_words(tokens), self._decapitalize
        return replace_tokens(tokens.text, selected, lambda x: x if is_protected(x) else change(x))

    def recase(self, tokens: Tokens, is_protected: Callable[[str], bool], lines: Bools) -> Text:
        """Return the text with a capital for each sentence in `lines`, if the corpus had one."""
        selected, change = _find_initial_words(tokens), self._capitalize
        selected &= np.repeat(lines & self.capitalizes, tokens.text.lengths)
        return replace_tokens(tokens.text, selected, lambda x: x if is_protected(x) else change(x))


def _find_initial_words(tokens: Tokens) -> Bools:
    """Return for each token whether it is the first word of its line or of a later sentence."""
    text, is_joined = tokens
    are_words = match_tokens(text, reversible.is_word)
    follows_end = np.roll(match_tokens(text, _SENTENCE_ENDS.__contains__), 1)
    starts_sentence = follows_end & ~(is_joined & are_words)
    starts_sentence[text.offsets[:-1][text.lengths > 0]] = True
    is_initial = np.zeros_like(are_words)
    is_initial[are_words] = np.diff(to_offsets(starts_sentence)[1:][are_words], prepend=0) > 0
    return is_initial
