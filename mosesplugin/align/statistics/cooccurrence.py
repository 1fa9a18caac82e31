"""Co-occurrence counts: the number of sentence pairs that contain both of two words."""

from collections.abc import Iterator

import numpy as np

from mosesplugin.align.statistics.pair_counts import PairCounts, allocate_pairs
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.linguistics.mentions import IdPairs
from mosesplugin.runtime.arrays import Int32s, Int64s, to_row_indices
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.out_of_core import (
    find_in_range,
    gather_in_chunks,
    get_chunk_size,
    get_row_chunks,
    iter_slices_by_cost,
    to_offsets_in_chunks,
)
from mosesplugin.runtime.parallel.executor import split_by_cost

_PAIRS_PER_CHUNK = 1 << 20


def index_sentences_by_word(text: Text) -> IdPairs:
    """Return, for each word of `text`, the sentences that contain it."""
    if len(text.tokens) <= get_chunk_size():
        return IdPairs.from_ids(text.tokens, to_row_indices(text.offsets), len(text.vocabulary))

    def index_word_range(words: slice) -> IdPairs:
        tokens = find_in_range(text.tokens, words)
        sentences = np.searchsorted(text.offsets, tokens, "right") - 1
        rows = text.tokens[tokens] - words.start
        return IdPairs.from_ids(rows, sentences, words.stop - words.start)

    return IdPairs.concatenate(map(index_word_range, iter_slices_by_cost(text.count_words())))


def count_cooccurrences(bitext: Bitext) -> Iterator[PairCounts]:
    """Yield the count of every co-occurring word pair, in bounded chunks by ascending source id."""
    source, target = bitext.source, bitext.target
    sentences = index_sentences_by_word(source)
    chunks = (target.part(*span) for span in get_row_chunks(target.offsets))
    words = IdPairs.concatenate(
        IdPairs.from_ids(to_row_indices(chunk.offsets), chunk.tokens, len(chunk))
        for chunk in chunks
    )
    sizes = gather_in_chunks(np.diff(words.offsets), sentences.targets)
    cooccurrence_counts = np.diff(to_offsets_in_chunks(sizes)[sentences.offsets])
    max_pair_counts = np.minimum(cooccurrence_counts, len(target.vocabulary))
    counts = np.zeros(len(target.vocabulary), np.int32)
    for first, last in split_by_cost(max_pair_counts, _PAIRS_PER_CHUNK):
        output = allocate_pairs(max_pair_counts[first:last].sum() + 1)
        size = _count_rows(np.arange(first, last), sentences, words, counts, output)
        yield output.copy_prefix(size)


@lean_kernel
def _count_rows(
    sources: Int64s, sentences: IdPairs, words: IdPairs, counts: Int32s, output: PairCounts
) -> int:
    """Fill `output` and return its size. `counts` is a zeroed buffer, indexed by target word."""
    size = 0
    for source in sources:
        first = size
        for index in range(sentences.offsets[source], sentences.offsets[source + 1]):
            sentence = sentences.targets[index]
            for word_index in range(words.offsets[sentence], words.offsets[sentence + 1]):
                target = words.targets[word_index]
                output.targets[size] = target
                size += counts[target] == 0
                counts[target] += 1
        for pair in range(first, size):
            output.sources[pair] = source
            output.counts[pair] = counts[output.targets[pair]]
            counts[output.targets[pair]] = 0
    return size
