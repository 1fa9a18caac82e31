"""Counting phrase pairs: from occurrences in any order to blocks in phrase table order.

Occurrences are shuffled twice. Partitioned by target phrase, they are counted, and each stores the
counts of its target phrase. Partitioned by source phrase, they only need to be sorted.

Tables are sorted bytewise on `source ||| target |||`, so a word ranks as its text plus a space, and
the end of a phrase as the separator. A partition is a range of first words or, for a frequent first
word, of second words. The sorted partitions, concatenated, are the table.

Moses sums 32-bit floats in the order of its extract files, prints the sums with six digits, and
divides the printed values. With fractional counts that order decides the last digits, so the
`*_in_moses_order` functions reproduce it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import length_hint
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.io.columns import (
    SEPARATOR,
    Column,
    build_link_column,
    build_number_column,
    build_word_column,
    join_columns,
    to_column_lines,
)
from mosesplugin.phrases.extraction import Extraction
from mosesplugin.phrases.occurrences import (
    SIDES,
    AlignedCorpus,
    LinkIndex,
    Occurrences,
    Side,
    Spans,
    find_inner_links,
)
from mosesplugin.phrases.reordering import ORIENTATION_CODES
from mosesplugin.runtime.arrays import Bools, Float32s, Float64s, Int32s, Int64s, int64, uint64
from mosesplugin.runtime.jit import hash_table
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.simd import PREFETCH_DISTANCE, prefetch
from mosesplugin.runtime.parallel.executor import distribute_shards, map_shards, split_by_cost
from mosesplugin.runtime.parallel.shuffle import (
    ChunkWriter,
    PartitionedRecords,
    Partitions,
    Summary,
    shuffle,
    write_chunks,
)
from mosesplugin.runtime.progress import show_progress

MAX_COUNT_OF_COUNTS = 10
_MIN_TOKENS_PER_PARTITION = 1 << 13
_PARTITION_COUNT = 1 << 10  # Approximate.
_OCCURRENCES_PER_BLOCK = 1 << 15
_KEY_BITS = 63
_MAX_RELATIVE_ERROR = 1e-3  # A long 32-bit sum stops growing. Beyond this, the exact sum is used.


class Block(NamedTuple):
    """All occurrences of some source phrases, in table order. `new_source` and `new_pair` are true
    for the first occurrence of each source phrase and of each phrase pair."""

    corpus: AlignedCorpus
    occurrences: Occurrences
    new_source: Bools
    new_pair: Bools

    def select(self, mask: Bools) -> "Block":
        """`mask` must be constant over a pair and, for a valid `new_source`, a source phrase."""
        occurrences = self.occurrences.compress(mask)
        return Block(self.corpus, occurrences, self.new_source[mask], self.new_pair[mask])

    def get_pair_indices(self) -> Int64s:
        """Return the index of each occurrence's phrase pair within the block."""
        return np.cumsum(self.new_pair) - 1

    def get_source_indices(self) -> Int64s:
        """Return the index of each pair's source phrase within the block."""
        return np.cumsum(self.new_source[self.new_pair]) - 1

    def get_pair_phrases(self) -> tuple[Text, Text]:
        pairs, gather = self.occurrences.compress(self.new_pair), self.corpus.gather_phrases
        return gather(pairs, "source"), gather(pairs, "target")


@dataclass(eq=False)
class Totals:
    """Sums over all occurrences. `counts_of_counts[k]` is the number of distinct pairs whose count
    rounds up to k, or is higher for the last k. `orientation_counts` goes by orientation code."""

    occurrence_count: int = 0
    has_unit_weights: bool = True
    counts_of_counts: Int64s = field(
        default_factory=lambda: np.zeros(MAX_COUNT_OF_COUNTS + 2, np.int64)
    )
    orientation_counts: Float64s = field(default_factory=lambda: np.zeros(ORIENTATION_CODES))

    @classmethod
    def from_occurrences(cls, occurrences: Occurrences, pair_counts: Float64s) -> "Totals":
        """Return partial totals for `add`, whose `orientation_counts` omit trailing zeros."""
        weights = occurrences["weight"].astype(np.float64)
        counts = np.minimum(round_up_counts(pair_counts), MAX_COUNT_OF_COUNTS + 1)
        counts_of_counts = np.bincount(counts, minlength=MAX_COUNT_OF_COUNTS + 2)
        orientations = np.bincount(occurrences["orientations"], weights).astype(np.float64)
        return cls(len(occurrences), bool((weights == 1).all()), counts_of_counts, orientations)

    def add(self, other: "Totals") -> None:
        self.occurrence_count += other.occurrence_count
        self.has_unit_weights &= other.has_unit_weights
        self.counts_of_counts += other.counts_of_counts
        self.orientation_counts[: len(other.orientation_counts)] += other.orientation_counts


# Returns a block's bytes for each output file, and a summary for the caller of `write`.
_BlockFormatter = Callable[[Block], tuple[list[bytes], Summary]]


@dataclass(frozen=True, eq=False)
class PhraseCounts:
    """The counted occurrences that tables are scored from. All blocks share the vocabularies."""

    source_vocabulary: Vocabulary
    target_vocabulary: Vocabulary
    iter_blocks: Callable[[], Iterator[Block]]
    totals: Totals
    corpus: AlignedCorpus | None = None  # That of all blocks; None for an extract file.

    def write(
        self, work: _BlockFormatter[Summary], outputs: Sequence[ChunkWriter], threads: int | None
    ) -> Iterator[Summary]:
        """Write the bytes that `work` returns for each block, and yield its summaries."""
        return write_chunks(distribute_shards(work, self.iter_blocks(), threads), outputs)


@dataclass(frozen=True, eq=False)
class _ShuffledCounts(PhraseCounts):
    """Counts whose blocks are written by the thread or worker that sorts their partition."""

    by_source: Partitions = field(kw_only=True)
    split: Callable[[Occurrences], list[Block]] = field(kw_only=True)

    def write(
        self, work: _BlockFormatter[Summary], outputs: Sequence[ChunkWriter], threads: int | None
    ) -> Iterator[Summary]:
        split = self.split  # The closure is sent to workers, so it must not capture `self`.

        def format_partition(partition: Occurrences) -> tuple[list[bytes], tuple[Summary, ...]]:
            chunks, summaries = zip(*map(work, split(partition)), strict=True)
            return [b"".join(output) for output in zip(*chunks, strict=True)], summaries

        return (item for items in self.by_source.write(format_partition, outputs) for item in items)


class _PartitionRanges(NamedTuple):
    """The phrase w₁ w₂ … is in the partition first[w₁] + ⌊counts[w₁] · quantiles[w₂]⌋."""

    first: Int32s
    counts: Int32s
    quantiles: Float64s


class _PhraseSorter:
    """Partitions and sorts occurrences by one side. The last word id is the end of a phrase."""

    def __init__(self, text: Text, side: Side) -> None:
        keys = [f"{word} " for word in (*text.vocabulary.words, SEPARATOR)]
        presorted = [*text.vocabulary.sorted_ids.tolist(), len(text.vocabulary)]
        order = np.array(sorted(presorted, key=keys.__getitem__))
        self._side, self._tokens = side, text.tokens
        self._ranks = np.argsort(order).astype(np.int32)
        size = max(_MIN_TOKENS_PER_PARTITION, len(text.tokens) // _PARTITION_COUNT)
        frequencies = np.append(text.count_words(), 0)[order]
        # A frequent word has `counts` partitions. Other words share one with their neighbours.
        counts, preceding = frequencies // size, np.cumsum(frequencies) - frequencies
        starts = (np.diff(preceding // size, prepend=-1) != 0) | (counts > 1)
        ends = np.cumsum(starts * np.maximum(counts, 1))
        self._partition_count = int(ends[-1])
        self._ranges = _PartitionRanges(
            (ends - np.maximum(counts, 1))[self._ranks].astype(np.int32),
            counts[self._ranks].astype(np.int32),
            (preceding / (len(text.tokens) + 1))[self._ranks],
        )

    def partition(self, occurrences: Occurrences) -> PartitionedRecords:
        spans = Spans.from_occurrences(occurrences, self._side)
        partitions = np.empty(len(occurrences), np.int64)
        _assign_partitions(self._tokens, self._ranges, spans, partitions)
        return PartitionedRecords.from_records(occurrences, partitions, self._partition_count)

    def sort(self, occurrences: Occurrences) -> tuple[Occurrences, Bools]:
        """Return `occurrences` stably sorted by phrase, and a mask of each phrase's first one.

        A phrase is the bit string of its words' ranks. Each pass sorts by the next digit of it,
        with a key of three fields: the phrase's rank so far, the digit, and the row.
        """
        spans, count = Spans.from_occurrences(occurrences, self._side), len(occurrences)
        word_bits, row_bits = len(self._ranks).bit_length(), count.bit_length()
        keys, digits = np.arange(count), np.empty(count, np.int64)
        done, total = 0, word_bits * int(spans.lengths.max(initial=0))
        while done < total:
            bits = min(total - done, _KEY_BITS - row_bits * (2 if done else 1))
            _read_digits(self._tokens, self._ranks, spans, word_bits, done, done + bits, digits)
            _update_keys(keys, digits, bits, row_bits)
            keys.sort()
            done += bits
        output, is_new = np.empty(count, occurrences.dtype), np.empty(count, np.bool_)
        _permute_rows(keys, row_bits, occurrences, output, is_new)
        return output, is_new


@inline_kernel
def _get_word(tokens: Int32s, start: int, length: int, position: int, end_id: int) -> int:
    """Return the word at `position` of a phrase, or `end_id` past its end, without branching."""
    inside = (position - length) >> 63
    return int64(tokens[uint64(start + (position & inside))]) & inside | end_id & ~inside


@lean_kernel
def _assign_partitions(
    tokens: Int32s, ranges: _PartitionRanges, spans: Spans, output: Int64s
) -> None:
    last, end_id = len(output) - 1, len(ranges.first) - 1
    for row in range(last + 1):
        prefetch(tokens, spans.starts[min(row + 2 * PREFETCH_DISTANCE, last)])
        first = uint64(tokens[uint64(spans.starts[row])])
        second = uint64(_get_word(tokens, spans.starts[row], spans.lengths[row], int64(1), end_id))
        output[row] = ranges.first[first] + int(ranges.counts[first] * ranges.quantiles[second])


@lean_kernel
def _read_digits(
    tokens: Int32s, ranks: Int32s, spans: Spans, width: int, start: int, stop: int, digits: Int64s
) -> None:
    """Fill `digits` with the bits start:stop of each phrase, whose words have `width` bits."""
    last, end = len(digits) - 1, len(ranks) - 1
    first_word, last_word = start // width, (stop - 1) // width
    excess, mask = (last_word + 1) * width - stop, (1 << stop - start) - 1
    for row in range(last + 1):
        prefetch(tokens, spans.starts[min(row + 2 * PREFETCH_DISTANCE, last)] + first_word)
        first, length, digit, position = spans.starts[row], spans.lengths[row], 0, first_word
        while position < last_word:
            digit = digit << width | ranks[uint64(_get_word(tokens, first, length, position, end))]
            position += 1
        rank = ranks[uint64(_get_word(tokens, first, length, position, end))]
        digits[row] = (digit << width - excess | rank >> excess) & mask


@lean_kernel
def _update_keys(keys: Int64s, digits: Int64s, digit_bits: int, row_bits: int) -> None:
    rank = previous = 0
    for k in range(len(keys)):
        row, prefix = keys[k] & (1 << row_bits) - 1, keys[k] >> row_bits
        rank += (prefix != previous) & (k > 0)
        keys[k], previous = (rank << digit_bits | digits[uint64(row)]) << row_bits | row, prefix


@lean_kernel
def _permute_rows(
    keys: Int64s, row_bits: int, occurrences: Occurrences, output: Occurrences, is_new: Bools
) -> None:
    previous = -1
    for k in range(len(keys)):
        output[k] = occurrences[uint64(keys[k] & (1 << row_bits) - 1)]
        is_new[k], previous = keys[k] >> row_bits != previous, keys[k] >> row_bits


def count_phrases(
    corpus: AlignedCorpus,
    extraction: Extraction,
    threads: int | None = None,
    in_moses_order: bool = True,
) -> PhraseCounts:
    """Run `extraction` and return its counts. `in_moses_order` applies to target phrase counts."""
    sources, targets = map_shards(lambda s: _PhraseSorter(corpus.get_text(s), s), SIDES, threads)
    extract, totals, shard_sizes = extraction.extract, Totals(), list[int]()

    def extract_shard(shard: object) -> tuple[PartitionedRecords, int]:
        occurrences = extract(shard)
        return targets.partition(occurrences), len(occurrences)

    def count_partition(partition: Occurrences) -> tuple[PartitionedRecords, Totals]:
        ordered = in_moses_order and not (partition["weight"] == 1).all()
        occurrences, new_target = targets.sort(sources.sort(partition)[0] if ordered else partition)
        starts = np.append(np.flatnonzero(new_target), len(partition))
        slots = np.empty(4 * np.diff(starts).max(), hash_table.SLOT_DTYPE)
        pair_counts = np.empty(len(partition))
        size = _count_targets(corpus.bitext.source.tokens, starts, slots, occurrences, pair_counts)
        if ordered:
            block = Block(corpus, occurrences, new_target, occurrences["new_pair"] > 0)
            exact = occurrences["target_count"][new_target]
            counts = count_targets_in_moses_order([(block, block.get_source_indices())], exact)
            occurrences["target_count"] = counts[np.cumsum(new_target) - 1]
        subtotals = Totals.from_occurrences(occurrences, pair_counts[:size])
        return sources.partition(occurrences), subtotals

    def record_shard(size: int) -> None:
        shard_sizes.append(size)
        advance(1)

    def record_partition(subtotals: Totals) -> None:
        totals.add(subtotals)
        advance(subtotals.occurrence_count)

    # Sent to a cluster once, although phrase methods also capture parts of the corpus.
    shared = [corpus, sources, targets, *(corpus.weighted_links or ()), corpus.bitext, corpus.links]
    with show_progress("extracting phrases", length_hint(extraction.shards) or None) as advance:
        by_target = shuffle(extract_shard, extraction.shards, record_shard, threads, shared)
    with show_progress("counting phrases", sum(shard_sizes)) as advance:
        by_source = by_target.reshuffle(count_partition, record_partition)
    split = partial(_split_into_blocks, corpus, sources, _OCCURRENCES_PER_BLOCK)

    def iter_blocks() -> Iterator[Block]:
        return (block for blocks in by_source.map(split) for block in blocks)

    words = corpus.bitext.source.vocabulary, corpus.bitext.target.vocabulary
    return _ShuffledCounts(*words, iter_blocks, totals, corpus, by_source=by_source, split=split)


def _split_into_blocks(
    corpus: AlignedCorpus, sorter: _PhraseSorter, max_size: int, partition: Occurrences
) -> list[Block]:
    """Sort `partition` by source phrase. Both shuffle and sort keep the target phrases in order."""
    rows, new_source = sorter.sort(partition)
    new_pair, starts = rows["new_pair"] > 0, np.append(np.flatnonzero(new_source), len(rows))
    ranges = split_by_cost(np.diff(starts), -(-len(rows) // -(-len(rows) // max_size)))
    slices = [slice(starts[start], starts[stop]) for start, stop in ranges]
    return [Block(corpus, rows[span], new_source[span], new_pair[span]) for span in slices]


@lean_kernel
def _count_targets(
    source: Int32s, starts: Int64s, slots: np.ndarray, rows: Occurrences, pair_counts: Float64s
) -> int:
    """Fill `pair_counts` and the count fields of `rows`, and return the number of distinct pairs.
    The rows starts[n]:starts[n + 1] share a target phrase. Source phrases are compared by hash."""
    size, last = 0, len(rows) - 1
    for target in range(len(starts) - 1):
        start, stop, first_pair, total = starts[target], starts[target + 1], size, 0.0
        table = slots[: hash_table.init_table(slots, stop - start)]
        for row in range(start, stop):
            prefetch(source, rows[min(row + PREFETCH_DISTANCE, last)]["source_start"])
            occurrence, pair = rows[row], size
            if stop - start > 1:
                digest = int64(occurrence["source_length"]) << 32
                for k in range(occurrence["source_length"]):
                    digest = hash_table.update_hash(digest, source[occurrence["source_start"] + k])
                slot = hash_table.find_or_insert(table, digest)
                pair = slot.value = size if slot.value < 0 else slot.value
            pair_counts[size] = 0
            pair_counts[pair] += occurrence["weight"]
            occurrence["new_pair"] = pair == size
            size += pair == size
            total += occurrence["weight"]
        for row in range(start, stop):
            rows[row]["target_count"], rows[row]["distinct_sources"] = total, size - first_pair
    return size


class PairCounts(NamedTuple):
    """The counts of each distinct pair of a block."""

    rounded: Float32s  # (3, pairs): of the target phrase, the source phrase and the pair.
    distinct: Float32s  # (2, pairs): the distinct translations of the target and the source phrase.
    direct: Block  # The block with each pair's occurrences in the order of the extract file,
    inverse: Block  # and in that of the inverse extract file.


def count_pairs(block: Block) -> PairCounts:
    counts = np.empty((5, np.count_nonzero(block.new_pair)), np.float32)
    _sum_counts(block.occurrences, block.new_source, block.new_pair, counts)
    rounded = counts[:3]
    if rounded.max(initial=0) > 1e6:
        rounded[rounded > 1e6] = _round_as_printed(rounded[rounded > 1e6])
    return PairCounts(rounded, counts[3:], block, block)


@lean_kernel
def _sum_counts(rows: Occurrences, new_source: Bools, new_pair: Bools, counts: Float32s) -> None:
    """Fill `counts` with the rows of `PairCounts.rounded` and `distinct`, without branching.
    The first pass accumulates, and the second copies each source phrase's final sums backwards."""
    pair, pair_sum, source_sum, distinct = -1, 0.0, 0.0, 0
    for k in range(len(rows)):
        pair += new_pair[k]
        pair_sum = pair_sum * (1 - new_pair[k]) + rows[k]["weight"]
        source_sum = source_sum * (1 - new_source[k]) + rows[k]["weight"]
        distinct = distinct * (1 - new_source[k]) + new_pair[k]
        counts[0, pair], counts[3, pair] = rows[k]["target_count"], rows[k]["distinct_sources"]
        counts[1, pair], counts[2, pair], counts[4, pair] = source_sum, pair_sum, distinct
    last = pair
    for k in range(len(rows) - 1, -1, -1):
        counts[1, pair], counts[4, pair] = counts[1, last], counts[4, last]
        pair -= new_pair[k]
        last += (pair - last) * new_source[k]


def count_pairs_in_moses_order(block: Block, has_sentence_ids: bool) -> PairCounts:
    """Like `count_pairs`. With `has_sentence_ids`, the ids affect the extract file's order."""
    direct = _sort_as_extract_file(block, "source", has_sentence_ids)
    inverse, sources = _sort_as_extract_file(block, "target"), block.get_source_indices()
    target_counts = block.occurrences["target_count"][block.new_pair]
    source_counts = sum_sequentially(sources, _sum_pair_weights(direct))[sources]
    counts = np.concatenate([target_counts, source_counts, _sum_pair_weights(inverse)])
    rounded = _round_as_printed(counts).reshape(3, -1)
    return PairCounts(rounded, count_pairs(block).distinct, direct, inverse)


def count_targets_in_moses_order(
    blocks: Iterable[tuple[Block, Int64s]], exact: Float32s
) -> Float32s:
    """Return Moses' values for the `exact` counts of the target phrases. Each block comes with the
    index of each pair's target phrase, and a target phrase's pairs must be in table order."""
    sums = np.zeros(len(exact), np.float32)
    for block, targets in blocks:
        np.add.at(sums, targets, _sum_pair_weights(_sort_as_extract_file(block, "target")))
    return _replace_inaccurate(sums, exact)


def sum_sequentially(groups: Int64s, values: Float32s, group_count: int = 0) -> Float32s:
    """Return the sum of each group's `values`, added one by one in 32 bits."""
    exact = np.bincount(groups, values, group_count).astype(np.float64)
    sums = np.zeros(len(exact), np.float32)
    np.add.at(sums, groups, values)
    return _replace_inaccurate(sums, exact)


def round_up_counts(counts: Float64s | Float32s) -> Int64s:
    return np.ceil(counts.astype(np.float64) - 1e-5).astype(np.int64)


def _sum_pair_weights(block: Block) -> Float32s:
    return sum_sequentially(block.get_pair_indices(), block.occurrences["weight"].copy())


def _replace_inaccurate(sums: Float32s, exact: Float32s | Float64s) -> Float32s:
    return np.where(abs(sums - exact) > _MAX_RELATIVE_ERROR * exact, exact, sums).astype(np.float32)


def _round_as_printed(counts: Float32s) -> Float32s:
    distinct, indices = np.unique(counts, return_inverse=True)
    lines = bytes(to_column_lines(build_number_column(distinct[None, :]))).split()
    return np.array(list(map(float, lines)), np.float32)[indices]


def _sort_as_extract_file(block: Block, first_side: Side, has_sentence_ids: bool = False) -> Block:
    """Order each pair's occurrences as in the extract file whose lines start with `first_side`."""
    pairs, corpus = block.get_pair_indices(), block.corpus
    rows, order = np.flatnonzero(np.bincount(pairs)[pairs] > 1), np.arange(len(pairs))
    if len(rows):
        repeats, index = block.occurrences.take(rows), corpus.indexes[1]
        columns = format_link_columns(corpus, index, repeats, first_side, has_sentence_ids)
        columns.append(format_weight_column(corpus, repeats))
        lines = np.array(bytes(join_columns(columns)).split(b"\n")[:-1])
        order[rows] = rows[np.lexsort((lines, pairs[rows]))]
    return block._replace(occurrences=block.occurrences.take(order))


def format_link_columns(
    corpus: AlignedCorpus, by_target: LinkIndex, rows: Occurrences, first_side: Side, has_ids: bool
) -> list[Column]:
    """Return an extract file's column of links and, if it `has_ids`, that of sentence ids."""
    links = find_inner_links(by_target, *(Spans.from_occurrences(rows, side) for side in SIDES))
    columns = [build_link_column(links if first_side == "source" else links.swapped())]
    if has_ids:
        numbers, indices = np.unique(corpus.get_line_numbers(rows), return_inverse=True)
        columns.append(format_label_column(Vocabulary(map(str, numbers.tolist())), indices))
    return columns


def format_weight_column(corpus: AlignedCorpus, occurrences: Occurrences) -> Column:
    """Return the column of weights. As in Moses, a sentence weight keeps its input text."""
    if corpus.weights is not None:
        weights = corpus.weights.select(corpus.get_sentence_indices(occurrences))
        if (weights.values.astype(np.float32) == occurrences["weight"]).all():
            return build_word_column(weights.text)
    return build_number_column(occurrences["weight"][None, :])


def format_label_column(labels: Vocabulary, ids: np.ndarray) -> Column:
    return build_word_column(Text(labels, ids.astype(np.int32), np.arange(len(ids) + 1)))
