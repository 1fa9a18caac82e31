"""A corpus in blocks and shards, and the counts that one training pass collects from them.

A *block* is a range of consecutive pairs, and is divided into shards of pairs of similar lengths.
So links can be restored to corpus order one block at a time, however large the corpus is.

Training is by agreement (Liang, Taskar and Klein 2006): a link's count comes from the product of
its posteriors in the two directions.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mosesplugin.align.agreement import constants
from mosesplugin.align.agreement.expectation import compute_shard_posteriors
from mosesplugin.align.agreement.model import JUMP_SHAPE, AgreementModel
from mosesplugin.align.agreement.word_forms import WordForms
from mosesplugin.align.hmm import cells
from mosesplugin.align.hmm.batches import Shard, build_shard, plan_shards
from mosesplugin.align.hmm.cells import Cells, Mask, allocate_cells, make_full_mask
from mosesplugin.align.statistics.pair_counts import (
    PairAccumulator,
    PairCounts,
    sum_pairs_by_hashing,
)
from mosesplugin.corpus.distributed_text import submit_text_selection, submit_text_slice
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.runtime.arrays import Bools, Float32s, Float64s, Int64s
from mosesplugin.runtime.elementary import power
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.parallel.executor import split_by_cost
from mosesplugin.runtime.parallel.futures import Future, LocalFuture, derive_per_task
from mosesplugin.runtime.parallel.shard_store import Block, ShardState

_BLOCK_CELLS = 1 << 24

# One shard's links between words, and its jumps.
ShardCounts = tuple[PairCounts, Float32s]


@dataclass(frozen=True, eq=False)
class BlockedCorpus:
    """A corpus of word ids, the mask of pairs to align, and the links that a dictionary allows."""

    bitext: Bitext
    usable: Bools
    dictionary_links: Links | None = None

    @classmethod
    def from_bitext(
        cls, bitext: Bitext, usable: Bools, links: Links | None = None
    ) -> "BlockedCorpus":
        ids = Bitext(bitext.source.strip_vocabulary(), bitext.target.strip_vocabulary())
        return cls(ids, usable, links)

    def __len__(self) -> int:
        return len(self.bitext)

    @cached_property
    def cell_count(self) -> int:
        return int(self._count_pair_cells().sum())

    @cached_property
    def spans(self) -> list[tuple[int, int]]:
        """Each block's start and stop pair. There is no block if no pair is usable."""
        block_cells = self.cell_count // (self.cell_count // _BLOCK_CELLS + 1) + 1
        spans = split_by_cost(self._count_pair_cells(), block_cells)
        starts = np.flatnonzero(self.usable)[[start for start, _ in spans[1:]]].tolist()
        return list(pairwise([0, *starts, len(self)])) if spans else []

    def iter_local_blocks(self) -> Iterator[Block]:
        """Yield each block's number of pairs, and the block, built in this process."""
        for start, stop in self.spans:
            links = self.dictionary_links.part(start, stop) if self.dictionary_links else None
            block = BlockedCorpus(self.bitext.part(start, stop), self.usable[start:stop], links)
            yield stop - start, LocalFuture(block)

    def iter_distributed_blocks(self) -> Iterator[Block]:
        """Yield the same as `iter_local_blocks`, built in the processes that store the shards."""
        texts = self.bitext.source, self.bitext.target
        for start, stop in self.spans:
            links = self.dictionary_links.part(start, stop) if self.dictionary_links else None
            sides = (submit_text_slice(text, start, stop) for text in texts)
            block = derive_per_task(_make_corpus, *sides, self.usable[start:stop], links)
            yield stop - start, block

    def sample_pairs(self, max_cells: int) -> Future["BlockedCorpus"]:
        """Return evenly spaced usable pairs, with at most about `max_cells` cells."""
        pairs = np.flatnonzero(self.usable)[:: self.cell_count // max_cells + 1]
        texts = self.bitext.source, self.bitext.target
        sides = (submit_text_selection(text, pairs) for text in texts)
        links = self.dictionary_links.take(pairs) if self.dictionary_links else None
        return derive_per_task(_make_corpus, *sides, self.usable[pairs], links)

    def _count_pair_cells(self) -> Int64s:
        return (self.bitext.source.lengths * self.bitext.target.lengths)[self.usable]


class TrainingShard(NamedTuple):
    """A shard with its cells of cognates and of dictionary pairs. Its pair indexes and `usable` are
    those of its block."""

    shard: Shard
    cognates: Cells
    dictionary_cells: Cells | None
    usable: Bools

    @property
    def similarities(self) -> Cells:
        dictionary = self.dictionary_cells
        return cells.merge_cells(self.cognates, dictionary) if dictionary else self.cognates


class Vocabularies(NamedTuple):
    source: WordForms
    target: WordForms

    def plan_block(self, block: BlockedCorpus) -> list[Callable[[], TrainingShard]]:
        """Return, for each shard of `block`, a function that builds it."""
        shards = plan_shards(block.bitext, np.flatnonzero(block.usable))
        return [partial(self._build_shard, block, pairs) for pairs in shards]

    def _build_shard(self, block: BlockedCorpus, pairs: Int64s) -> TrainingShard:
        shard, links = build_shard(block.bitext, pairs), block.dictionary_links
        listed = None
        if links:
            listed = cells.convert_links_to_cells(shard, links, constants.DICTIONARY_SIMILARITY)
        cognates = cells.find_cognates(shard, self.source.phonetic_keys, self.target.phonetic_keys)
        return TrainingShard(shard, cognates, listed, block.usable)


class WordCounts(NamedTuple):
    """A pass's links between words, in chunks; each side's links by word; and its jumps."""

    links: list[PairCounts]
    source: Float64s
    target: Float64s
    jumps: Float64s


class ShardCounter:
    """The E-step of one pass. A dictionary affects the model only through the resulting counts.

    A shard's state is the cells that it added to the counts, then its mask of active cells. Jumps
    are counted in every `jump_interval`-th batch. If `is_resumed`, the states come from a file.
    """

    def __init__(
        self,
        model: AgreementModel,
        words: Vocabularies,
        jump_interval: int,
        tension: float,
        is_resumed: bool,
        threads: int | None,
    ) -> None:
        self._lexical, positions = model.build_parameters(*words, threads)
        self._positions = positions._replace(tension=tension)
        self._jump_interval, self._is_resumed = jump_interval, is_resumed

    def __call__(
        self, data: TrainingShard, state: ShardState | None
    ) -> tuple[ShardState, ShardCounts]:
        shard, jumps = data.shard, np.zeros(JUMP_SHAPE, np.float32)
        if state is None:
            previous, active = allocate_cells(shard), make_full_mask(shard)
        elif self._is_resumed:
            previous, active = _validate_state(state, shard)
        else:
            previous, active = Cells(*state[:-1]), state[-1].copy()
        positions = self._positions.attach_jump_counts(jumps, self._jump_interval)
        inputs = data.similarities, previous, active
        likely, reverse = compute_shard_posteriors(shard, self._lexical, positions, *inputs)
        agreed = power(likely.values * reverse, constants.AGREEMENT_POWER)
        one_way = (likely.values + reverse) * np.float32(constants.ONE_WAY_WEIGHT)
        counts = likely._replace(values=agreed + one_way)
        return (*counts, active), (sum_pairs_by_hashing(counts.to_word_pairs(shard)), jumps)


class CountAccumulator:
    """The running sum of the shards' counts."""

    def __init__(self, links: PairAccumulator, jumps: Float64s | None = None) -> None:
        self._links, self._jumps = links, np.zeros(JUMP_SHAPE) if jumps is None else jumps

    def add(self, result: ShardCounts, threads: int | None) -> None:
        self._links.add(result[0], threads)
        self._jumps += result[1]

    def copy(self) -> "CountAccumulator":
        return CountAccumulator(self._links.copy(), self._jumps.copy())

    def finalize(self, threads: int | None) -> WordCounts:
        links = self._links
        return WordCounts(links.sum_chunks(threads), links.source, links.target, self._jumps)


def _make_corpus(
    source: Text, target: Text, usable: Bools, links: Links | None, _: int | None
) -> BlockedCorpus:
    return BlockedCorpus(Bitext(source, target), usable, links)


def _validate_state(state: ShardState, shard: Shard) -> tuple[Cells, Mask]:
    """Return the cells and mask of a stored `state`, checked, as kernels have no bounds checks."""
    inside, dtypes = make_full_mask(shard), [array.dtype for array in state]
    if dtypes == [array.dtype for array in (*allocate_cells(shard), inside)]:
        previous = Cells(*state[:-1])
        if len(state[-1]) == len(inside) and cells.are_cells_in_shard(previous, shard):
            return previous, state[-1] & inside
    raise FormatError("the checkpoint does not fit the corpus; delete it")
