"""A hash table from (source word, target word) to a value, with one cache line read per lookup.

Of a pair's two words, the one that is in fewer pairs *owns* it. Each word has a *run* of slots,
about one for each pair that it owns, and a pair's slot in the run is a hash of the other word. So
the lookups for a rare token all hit one or two cache lines, and those between frequent words hit
a part of the table that stays in the cache.

Four slots share a bucket, which is a cache line: seven keys (0 is empty), padding, their seven
values and a 0 that every miss returns, without a branch. A bucket that overflows keeps its largest
values. That drops under one pair in 200, always one that ranks below seven others.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from operator import iadd
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mosesplugin.align.statistics import pair_counts
from mosesplugin.align.statistics.pair_counts import PairCounts, count_rows
from mosesplugin.runtime import arrays
from mosesplugin.runtime.arrays import Bytes, Float32s, Int32s, Int64s, uint32, uint64
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.simd import prefetch
from mosesplugin.runtime.parallel.executor import map_shards

_SLOT_BITS = 2

_HASH_MULTIPLIER = 0x9E3779B1
_LOW_HALF = 0xFFFFFFFF
_INT64X4, _INT32X4 = (ir.VectorType(ir.IntType(bits), 4) for bits in (64, 32))

_KEYS_PER_BUCKET, _VALUE_OFFSET = 7, 8
_MAX_SLOTS = 1 << 32 - _SLOT_BITS
_PREFETCH_DISTANCE = 24
_PAIRS_PER_CHUNK = 1 << 16
_MAX_COUNTING_THREADS = 4


class PairTable(NamedTuple):
    """A word's run is its first slot << 32 | its number of slots, by word id."""

    source_runs: Int64s
    target_runs: Int64s
    buckets: Int32s


@inline_kernel
def locate_pair(run: int, other_run: int) -> tuple[int, np.int32]:
    """Return the bucket and the key of the pair of the words with `run` and `other_run`."""
    owner, other = max(run, other_run), min(run, other_run) >> 32
    slot = (owner >> 32) + ((other * _HASH_MULTIPLIER & _LOW_HALF) * (owner & _LOW_HALF) >> 32)
    return slot >> _SLOT_BITS, np.int32(other << _SLOT_BITS | slot & (1 << _SLOT_BITS) - 1)


@intrinsic
def locate_pairs(_: Any, runs: Any, other_runs: Any, buckets: Any, keys: Any) -> Any:
    """`locate_pair` on arrays of four, in SIMD instructions. Only kernels can call it."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def get_pointer(index: int, vector_type: Any) -> Any:
            array = context.make_array(signature.args[index])(context, builder, arguments[index])
            return builder.bitcast(array.data, vector_type.as_pointer())

        def get_high_half(values: Any) -> Any:
            return builder.lshr(values, _INT64X4([32] * 4))

        def get_low_half(values: Any) -> Any:
            return builder.and_(values, _INT64X4([_LOW_HALF] * 4))

        one, two = (builder.load(get_pointer(index, _INT64X4), align=8) for index in (0, 1))
        is_owner = builder.icmp_signed(">", one, two)
        owner = builder.select(is_owner, one, two)
        other = get_high_half(builder.select(is_owner, two, one))
        hashed = get_low_half(builder.mul(other, _INT64X4([_HASH_MULTIPLIER] * 4)))
        offset = get_high_half(builder.mul(hashed, get_low_half(owner)))
        slot = builder.add(get_high_half(owner), offset)
        slot, other = builder.trunc(slot, _INT32X4), builder.trunc(other, _INT32X4)
        bits, mask = _INT32X4([_SLOT_BITS] * 4), _INT32X4([(1 << _SLOT_BITS) - 1] * 4)
        key = builder.or_(builder.shl(other, bits), builder.and_(slot, mask))
        builder.store(builder.lshr(slot, bits), get_pointer(2, _INT32X4), align=4)
        builder.store(key, get_pointer(3, _INT32X4), align=4)

    argument_types = runs, other_runs, buckets, keys
    is_contiguous = all(array_type.layout == "C" for array_type in argument_types)
    return (types.none(*argument_types), build) if is_contiguous else None


def build_pair_table(
    tables: Sequence[PairCounts], source_size: int, target_size: int, threads: int | None = 1
) -> PairTable:
    """Return the table of `tables`, whose pairs are distinct and have positive values. Each thread
    fills a range of buckets."""
    threads = pair_counts.choose_thread_count(sum(len(pairs.counts) for pairs in tables), threads)
    chunks = [
        pairs.slice(start, start + _PAIRS_PER_CHUNK)
        for pairs in tables
        for start in range(0, len(pairs.counts), _PAIRS_PER_CHUNK)
    ]
    table = _allocate_table(chunks, source_size, target_size, threads)
    filled, same = np.zeros(len(table.buckets), np.uint8), np.empty(0, np.int32)

    def locate_chunk(chunk: PairCounts) -> PairCounts:
        buckets, keys = np.empty_like(chunk.sources), np.empty_like(chunk.targets)
        locations = PairCounts(buckets, keys, chunk.counts)
        _locate_all(chunk, table, locations)
        return locations

    def fill_buckets(span: tuple[int, int]) -> None:
        buffer = pair_counts.allocate_pairs(
            max((len(chunk.counts) for chunk in chunks), default=0) + 1
        )
        for chunk in located:
            selected = buffer.slice(
                0, pair_counts.select_source_range(chunk, *span, same, same, buffer)
            )
            _insert_pairs(selected, table.buckets, table.buckets.view(np.float32), filled)

    located = list(map_shards(locate_chunk, chunks, threads))
    # The buckets of frequent words come first, and all are about equally full.
    cuts = [len(filled) * thread // threads for thread in range(threads + 1)]
    list(map_shards(fill_buckets, pairwise(cuts), threads))
    return table


def _allocate_table(
    chunks: list[PairCounts], source_size: int, target_size: int, threads: int
) -> PairTable:
    def sum_over_chunks(count: Callable[[PairCounts, Int64s], None]) -> Int64s:
        def count_stripe(first: int) -> Int64s:
            counts = np.zeros(source_size + target_size, np.int64)
            for chunk in chunks[first::counters]:
                count(chunk, counts)
            return counts

        counters = min(threads, _MAX_COUNTING_THREADS)
        return reduce(iadd, map_shards(count_stripe, range(counters), counters))

    def count_degrees(chunk: PairCounts, counts: Int64s) -> None:
        count_rows(chunk.sources, counts[:source_size])
        count_rows(chunk.targets, counts[source_size:])

    degrees = np.minimum(sum_over_chunks(count_degrees), 0xFFFF).astype(np.uint16)
    order, ranks = np.argsort(~degrees, kind="stable"), np.empty(len(degrees), np.int32)
    ranks[order] = np.arange(len(order), dtype=np.int32)
    sides = ranks[:source_size], ranks[source_size:]
    owned = sum_over_chunks(lambda piece, counts: _count_owned_pairs(piece, *sides, counts))
    sizes = np.maximum(owned + (owned >> 1), 1)
    starts = arrays.to_offsets(sizes) + 1
    if starts[-1] > _MAX_SLOTS:
        raise FormatError(f"the model has too many word pairs: {owned.sum()}")
    runs = (starts[:-1] << 32 | sizes).take(ranks)
    buckets = arrays.allocate_simd_rows((starts[-1] >> _SLOT_BITS) + 1, np.int32)
    return PairTable(runs[:source_size], runs[source_size:], buckets)


@lean_kernel
def _count_owned_pairs(pairs: PairCounts, sources: Int32s, targets: Int32s, owned: Int64s) -> None:
    """Add to `owned`, by rank. `sources` and `targets` map word ids to ranks among both sides."""
    for pair in range(len(pairs.sources)):
        source, target = uint32(pairs.sources[pair]), uint32(pairs.targets[pair])
        owned[uint32(max(sources[source], targets[target]))] += 1


@lean_kernel
def _locate_all(pairs: PairCounts, table: PairTable, locations: PairCounts) -> None:
    """Write each pair's bucket to `locations.sources`, and its key to `locations.targets`."""
    for pair in range(len(pairs.sources)):
        source, target = uint32(pairs.sources[pair]), uint32(pairs.targets[pair])
        bucket, key = locate_pair(table.source_runs[source], table.target_runs[target])
        locations.sources[pair], locations.targets[pair] = bucket, key


@lean_kernel
def _insert_pairs(locations: PairCounts, buckets: Int32s, values: Float32s, filled: Bytes) -> None:
    for pair in range(len(locations.sources)):
        later = uint64(min(pair + _PREFETCH_DISTANCE, len(locations.sources) - 1))
        prefetch(buckets, locations.sources[later])
        bucket = uint32(locations.sources[pair])
        slot = int(filled[bucket])
        if slot < _KEYS_PER_BUCKET:
            filled[bucket] += 1
        else:
            slot = 0
            for other in range(1, _KEYS_PER_BUCKET):
                if values[bucket, _VALUE_OFFSET + other] < values[bucket, _VALUE_OFFSET + slot]:
                    slot = other
            if locations.counts[pair] <= values[bucket, _VALUE_OFFSET + slot]:
                continue
        buckets[bucket, slot] = locations.targets[pair]
        values[bucket, _VALUE_OFFSET + slot] = locations.counts[pair]
