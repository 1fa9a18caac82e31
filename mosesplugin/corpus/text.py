"""Tokenized sentences as flat arrays of word ids: `Vocabulary`, `Text` and `Bitext`.

`Text` and `Bitext` share the method names `part`, `take`, `swapped`, `resized` and `blocks` with
the public class `Links`.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress, repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mosesplugin.runtime.arrays import (
    Bytes,
    Int32s,
    Int64s,
    find_row_index,
    resize_rows,
    to_lengths,
    to_offsets,
)
from mosesplugin.runtime.errors import FormatError, format_excerpt
from mosesplugin.runtime.out_of_core import concatenate_chunks, gather_rows, iter_array_chunks
from mosesplugin.runtime.parallel.executor import split_by_cost

_BLOCK_TOKENS = 1 << 19


class EncodedWords(NamedTuple):
    """A vocabulary for kernels: word w is the UTF-8 in data[offsets[w]:offsets[w + 1]]."""

    data: Bytes
    offsets: Int64s


class Vocabulary:
    """Distinct words, numbered from 0. No word is reserved."""

    def __init__(self, words: Iterable[str]) -> None:
        self.words = list(words)

    @classmethod
    def from_tokens(cls, words: Iterable[str]) -> tuple["Vocabulary", Int32s]:
        """Return the vocabulary of `words`, in order of first occurrence, and the id of each."""
        ids: dict[str, int] = {}
        tokens = np.array([ids.setdefault(word, len(ids)) for word in words], np.int32)
        return cls(ids), tokens

    def __len__(self) -> int:
        return len(self.words)

    def __getitem__(self, word_id: int) -> str:
        return self.words[word_id]

    @cached_property
    def ids(self) -> dict[str, int]:
        return {word: word_id for word_id, word in enumerate(self.words)}

    def lookup_ids(self, words: Iterable[str], missing: int = -1) -> Int32s:
        """Return the id of each of `words`, or `missing` for an unknown one."""
        return np.fromiter(map(self.ids.get, words, repeat(missing)), np.int32)

    @cached_property
    def sorted_ids(self) -> Int64s:
        """The ids in code point order of their words. Similar orders are fast to sort from this."""
        return np.array(sorted(range(len(self.words)), key=self.words.__getitem__), np.int64)

    @cached_property
    def encoded(self) -> EncodedWords:
        encoded = list(map(str.encode, self.words))
        data = np.frombuffer(bytearray().join(encoded), np.uint8)
        return EncodedWords(data, to_offsets(np.fromiter(map(len, encoded), np.int64)))


class SizeOnlyVocabulary(Vocabulary):
    """A vocabulary without its words, which is cheap to send to a worker."""

    def __init__(self, size: int) -> None:
        self._size = size

    def __len__(self) -> int:
        return self._size


@dataclass(frozen=True, eq=False)
class Text:
    """Sentence n is the word ids tokens[offsets[n]:offsets[n + 1]]."""

    vocabulary: Vocabulary
    tokens: Int32s
    offsets: Int64s

    @classmethod
    def from_sentences(cls, sentences: Iterable[Sequence[str]]) -> "Text":
        """Build a text from lists of tokens, which must be valid in a tokenized file."""
        rows = list(sentences)
        for number, row in enumerate(rows, 1):
            if isinstance(row, str):
                raise FormatError(f"sentence {number} is a string; give a list of tokens")
            if not hasattr(row, "__len__"):
                raise FormatError(f"sentence {number} is {row!r}, which is no text")
        vocabulary, tokens = Vocabulary.from_tokens(word for row in rows for word in row)
        text = cls(vocabulary, tokens, to_offsets([len(row) for row in rows]))
        for word_id, word in enumerate(vocabulary.words):
            if not _is_token(word):
                raise FormatError(
                    f"sentence {text.find_first_line(word_id)}: {format_excerpt(str(word))} is no "
                    "token; a token is a non-empty string without a space, tab or newline"
                )
        return text

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __iter__(self) -> Iterator[list[str]]:
        return map(self.words, range(len(self)))

    @property
    def lengths(self) -> Int64s:
        return to_lengths(self.offsets)

    def get_ids(self, sentence: int) -> Int32s:
        return self.tokens[self.offsets[sentence] : self.offsets[sentence + 1]]

    def words(self, sentence: int) -> list[str]:
        words = self.vocabulary.words
        return [words[token] for token in self.get_ids(sentence).tolist()]

    def count_words(self) -> Int64s:
        counts = np.zeros(len(self.vocabulary), np.int64)
        for chunk in iter_array_chunks(self.tokens):
            counts += np.bincount(chunk, minlength=len(counts))
        return counts

    def find_first_line(self, word_id: int) -> int:
        """Return the number of the first line that contains `word_id`, counted from 1."""
        return find_row_index(self.offsets, int(np.argmax(self.tokens == word_id))) + 1

    def map_words(self, transform: Callable[[str], str]) -> "Text":
        """Return the text with every word replaced by `transform(word)`."""
        return self.remap_ids(*Vocabulary.from_tokens(map(transform, self.vocabulary.words)))

    def remap_ids(self, vocabulary: Vocabulary, new_ids: Int32s) -> "Text":
        """Return the text under `vocabulary`, with each id w replaced by new_ids[w]."""
        tokens = concatenate_chunks(map(new_ids.take, iter_array_chunks(self.tokens)), np.int32)
        return Text(vocabulary, tokens, self.offsets)

    def take(self, sentences: ArrayLike) -> "Text":
        """Return the sentences at the indices `sentences`, with the same vocabulary."""
        (tokens,), offsets = gather_rows(self.offsets, sentences, self.tokens)
        return Text(self.vocabulary, tokens, offsets)

    def part(self, start: int, stop: int) -> "Text":
        """Return a view of sentences `start` to `stop`."""
        offsets = self.offsets[start : stop + 1]
        return Text(self.vocabulary, self.tokens[offsets[0] : offsets[-1]], offsets - offsets[0])

    def strip_vocabulary(self) -> "Text":
        """Return the same word ids with a `SizeOnlyVocabulary`."""
        return Text(SizeOnlyVocabulary(len(self.vocabulary)), self.tokens, self.offsets)

    def prune_vocabulary(self) -> "Text":
        """Return the text without the unused words of its vocabulary."""
        used = self.count_words() > 0
        if used.all():
            return self
        vocabulary = Vocabulary(compress(self.vocabulary.words, used.tolist()))
        return self.remap_ids(vocabulary, to_offsets(used).astype(np.int32))

    def resized(self, sentences: int) -> "Text":
        """Return the text truncated to `sentences` sentences, or padded with empty ones."""
        offsets = resize_rows(self.offsets, sentences)
        return Text(self.vocabulary, self.tokens[: offsets[-1]], offsets)

    def count_used_lines(self) -> int:
        """Return the number of sentences, not counting trailing empty ones."""
        return int(np.searchsorted(self.offsets, self.offsets[-1]))

    def get_factored(self) -> "Text":
        """Return the same tokens with all factors that their file had."""
        return self


@dataclass(frozen=True, eq=False)
class AnnotatedText(Text):
    """Words from a format that stores lemmas and tags apart from them, as XCES does. `factored`
    has the same tokens as word|lemma|tag."""

    factored: Text

    def get_factored(self) -> Text:
        return self.factored

    def remap_ids(self, vocabulary: Vocabulary, new_ids: Int32s) -> Text:
        tokens = super().remap_ids(vocabulary, new_ids).tokens
        return AnnotatedText(vocabulary, tokens, self.offsets, self.factored)


def are_tokens(sentence: object) -> bool:
    return isinstance(sentence, list | tuple) and all(map(_is_token, sentence))


def _is_token(word: object) -> bool:
    return isinstance(word, str) and not (not word or " " in word or "\t" in word or "\n" in word)


@dataclass(frozen=True, eq=False)
class Bitext:
    """Sentence n of `target` translates sentence n of `source`. Either may be empty."""

    source: Text
    target: Text

    def __post_init__(self) -> None:
        if len(self.source) != len(self.target):
            raise FormatError(
                f"{len(self.source)} source sentences but {len(self.target)} target sentences"
            )

    @classmethod
    def from_sentences(
        cls, source: Iterable[Sequence[str]], target: Iterable[Sequence[str]]
    ) -> "Bitext":
        return cls(Text.from_sentences(source), Text.from_sentences(target))

    def __len__(self) -> int:
        return len(self.source)

    def swapped(self) -> "Bitext":
        return Bitext(self.target, self.source)

    def part(self, start: int, stop: int) -> "Bitext":
        return Bitext(self.source.part(start, stop), self.target.part(start, stop))

    def blocks(self) -> list[tuple[int, int]]:
        """Return (start, stop) ranges of sentence pairs, each small enough to copy."""
        return split_by_cost(self.source.lengths + self.target.lengths + 1, _BLOCK_TOKENS)

    def take(self, pairs: ArrayLike) -> "Bitext":
        """Return the sentence pairs at the indices `pairs`, with the same vocabularies."""
        return Bitext(self.source.take(pairs), self.target.take(pairs))


def concatenate_texts(texts: Sequence[Text]) -> Text:
    """Return the sentences of all `texts`, with the ids that reading their joined files gives."""
    if len(texts) == 1:
        return texts[0]
    texts = [text.prune_vocabulary() for text in texts]
    vocabulary, ids = Vocabulary.from_tokens(chain(*(text.vocabulary.words for text in texts)))
    id_offsets = to_offsets([len(text.vocabulary) for text in texts])
    tokens = [ids[start:][text.tokens] for start, text in zip(id_offsets, texts, strict=False)]
    lengths = np.concatenate([text.lengths for text in texts])
    return Text(vocabulary, np.concatenate(tokens), to_offsets(lengths))


def concatenate_bitexts(bitexts: Sequence[Bitext]) -> Bitext:
    source = concatenate_texts([bitext.source for bitext in bitexts])
    return Bitext(source, concatenate_texts([bitext.target for bitext in bitexts]))
