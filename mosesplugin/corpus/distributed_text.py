"""A text whose tokens stay on Dask workers, and futures for slices of any text."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.corpus.text import SizeOnlyVocabulary, Text, Vocabulary
from mosesplugin.runtime.arrays import Int32s, Int64s, to_offsets
from mosesplugin.runtime.out_of_core import concatenate_chunks
from mosesplugin.runtime.parallel.futures import Future, derive_per_task, send_value, submit_all


class WordList(NamedTuple):
    """A vocabulary as one string with a newline after each word, and each word's frequency."""

    joined_words: str
    counts: Int64s

    @property
    def words(self) -> list[str]:
        return self.joined_words.split("\n")[:-1]


class TextChunks(NamedTuple):
    """futures[n] has sentences offsets[n] to offsets[n + 1], with a `SizeOnlyVocabulary`."""

    futures: list[Future[Text]]
    offsets: Int64s
    word_list: Future[WordList]


class DistributedText(Text):
    """The tokens are transferred to this process only if it accesses them."""

    chunks: TextChunks
    _counts: Int64s

    def __init__(
        self, vocabulary: Vocabulary, counts: Int64s, offsets: Int64s, chunks: TextChunks
    ) -> None:
        vars(self).update(vocabulary=vocabulary, _counts=counts, offsets=offsets, chunks=chunks)

    @cached_property
    def tokens(self) -> Int32s:
        return concatenate_chunks((chunk.get().tokens for chunk in self.chunks.futures), np.int32)

    def __reduce__(self) -> tuple[Any, ...]:
        return Text, (self.vocabulary, self.tokens, self.offsets)

    def count_words(self) -> Int64s:
        return self._counts.copy()

    def strip_vocabulary(self) -> Text:
        vocabulary = SizeOnlyVocabulary(len(self.vocabulary))
        return DistributedText(vocabulary, self._counts, self.offsets, self.chunks)

    def resized(self, sentences: int) -> Text:
        if not self.count_used_lines() <= sentences <= len(self):
            return super().resized(sentences)
        offsets = self.offsets[: sentences + 1]
        return DistributedText(self.vocabulary, self._counts, offsets, self.chunks)


def submit_word_list(text: Text) -> Future[WordList]:
    if isinstance(text, DistributedText):
        return text.chunks.word_list
    return send_value(WordList("\n".join([*text.vocabulary.words, ""]), text.count_words()))


def submit_text_slice(text: Text, start: int, stop: int) -> Future[Text]:
    """Return a future for the non-empty `text.part(start, stop)`, without its vocabulary."""
    if not isinstance(text, DistributedText):
        return send_value(text.strip_vocabulary().part(start, stop))
    chunks, offsets, _ = text.chunks
    first, last = np.searchsorted(offsets, [start, stop - 1], side="right") - 1
    slices = []
    for index in range(first, last + 1):
        bounds = np.clip([start, stop], *offsets[index : index + 2]) - offsets[index]
        slices.append(derive_per_task(_slice_text, chunks[index], *bounds.tolist()))
    return derive_per_task(_concatenate_slices, *slices)


def submit_text_selection(text: Text, sentences: Int64s) -> Future[Text]:
    """Return a future for `text.take` of a few ascending `sentences`, without its vocabulary."""
    if not isinstance(text, DistributedText):
        return send_value(text.strip_vocabulary().take(sentences))
    chunks, offsets, _ = text.chunks
    by_chunk = np.split(sentences, np.searchsorted(sentences, offsets[1:-1]))
    calls = [(chunks[n], rows - offsets[n]) for n, rows in enumerate(by_chunk) if len(rows)]
    if not calls:
        vocabulary = SizeOnlyVocabulary(len(text.vocabulary))
        return send_value(Text(vocabulary, np.empty(0, np.int32), to_offsets([])))
    slices = submit_all(_select_sentences, calls, None, round_robin=False)
    return derive_per_task(_concatenate_slices, *slices)


def _slice_text(text: Text, start: int, stop: int, _: int | None) -> Text:
    return text.part(start, stop)


def _select_sentences(text: Text, sentences: Int64s, _: int | None) -> Text:
    return text.take(sentences)


def _concatenate_slices(*arguments: Any) -> Text:
    texts: tuple[Text, ...] = arguments[:-1]
    offsets = to_offsets(np.concatenate([text.lengths for text in texts]))
    return Text(texts[0].vocabulary, np.concatenate([text.tokens for text in texts]), offsets)
