"""Lemmas and tags of one side of a corpus."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.formats.factors import ENTITIES
from mosesplugin.linguistics.tag_sets import TOKEN_TYPE_BY_CLASS, Int8s
from mosesplugin.linguistics.word_forms import fold
from mosesplugin.runtime.arrays import Int32s, Int64s
from mosesplugin.runtime.out_of_core import (
    build_in_chunks,
    count_keys,
    gather_in_chunks,
    get_chunk_slices,
    get_row_chunks,
    sum_key_counts,
)

ESCAPES = ENTITIES | {"@-@": "-"}
_ESCAPE = re.compile("|".join(ESCAPES))


@dataclass(frozen=True, eq=False)
class Annotation:
    """Three texts with the corpus's offsets, so that token k has `lemmas.tokens[k]` and so on.

    `universal` holds each token's `Universal` class. `tag_set` is universal, penn, unidic or
    apertium; or induced where the classes come from statistics, and are then only X (content),
    PART (function), NUM and PUNCT. With `stemmed`, the lemmas are only prefixes of the words.
    """

    words: Text
    lemmas: Text
    tags: Text
    universal: Int8s
    tag_set: str
    stemmed: bool = False

    @cached_property
    def token_types(self) -> Int8s:
        """Each token's `TokenType`: content, function or punctuation."""
        return gather_in_chunks(TOKEN_TYPE_BY_CLASS, self.universal)

    @cached_property
    def folded_lemmas(self) -> Text:
        """The lemmas as dictionaries and candidates have them: no case, no Moses escapes."""
        return self.lemmas.map_words(normalize_token)

    @cached_property
    def lemma_tags(self) -> Text:
        """The text as `lemma/tag` tokens."""
        return join_texts(self.folded_lemmas, self.tags, "/")

    def slice_sentences(self, start: int, stop: int) -> "Annotation":
        """Return the sentences start:stop, without copying their tokens."""
        words, lemmas, tags = (x.part(start, stop) for x in (self.words, self.lemmas, self.tags))
        universal = self.universal[self.words.offsets[start] : self.words.offsets[stop]]
        return Annotation(words, lemmas, tags, universal, self.tag_set, self.stemmed)

    def iter_chunks(self) -> Iterator[tuple[int, "Annotation"]]:
        """Yield slices that fit the memory budget, each with the index of its first token."""
        for start, stop in get_row_chunks(self.words.offsets):
            yield int(self.words.offsets[start]), self.slice_sentences(start, stop)


def unescape(word: str) -> str:
    """Return `word` as it was before Moses' tokenizer escaped it."""
    return _ESCAPE.sub(lambda match: ESCAPES[match[0]], word)


def normalize_token(word: str) -> str:
    """Return `word` folded and unescaped, without the spaces that folding can produce."""
    return fold(unescape(word)).replace(" ", "") or word


def join_texts(first: Text, second: Text, separator: str) -> Text:
    """Return each token of `first` joined by `separator` to the same token of `second`."""
    width = max(len(second.vocabulary), 1)
    length = len(first.tokens)

    def encode_pairs(chunk: slice) -> Int64s:
        return first.tokens[chunk].astype(np.int64) * width + second.tokens[chunk]

    def lookup_ids(chunk: slice) -> Int32s:
        return ids[np.searchsorted(pairs, encode_pairs(chunk))]

    pairs, _ = sum_key_counts(count_keys(encode_pairs(chunk)) for chunk in get_chunk_slices(length))
    left, right = first.vocabulary.words, second.vocabulary.words
    joined = (left[pair // width] + separator + right[pair % width] for pair in pairs.tolist())
    vocabulary, ids = Vocabulary.from_tokens(joined)
    return Text(vocabulary, build_in_chunks(lookup_ids, length, np.int32), first.offsets)
