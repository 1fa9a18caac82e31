"""Random access to the lines of a phrase or reordering table, by the digest of their source.

The index has the table's text in small compressed blocks, and a sorted key for each run of lines
with one source: the upper bits of its digest, and its block's number. Lines are thus parsed by the
same code as without an index, in the table's order, and the table need not be sorted.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from isal import isal_zlib

from mosesplugin.formats.moses.phrase_table import (
    NO_PHRASE,
    hash_source,
    make_line_error,
    read_table_blocks,
)
from mosesplugin.io.index_file import Arrays, Index, IndexFormat, compute_timestamp
from mosesplugin.io.reading import FilePath
from mosesplugin.io.scanning import find_line_starts, find_next_token
from mosesplugin.io.writing import GZIP_LEVEL
from mosesplugin.runtime.arrays import Bytes, Int64s, enumerate_ranges, int64, to_offsets
from mosesplugin.runtime.errors import FileAccessError
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.parallel.executor import map_shards, split_by_cost

TABLE_INDEX = IndexFormat("table")

_BLOCK_BYTES = 1 << 14
_BLOCK_MASK = (1 << 26) - 1  # The bits of a key that number its block.
_SHARD_BYTES = 1 << 19  # Compressed bytes.
_RAW_DEFLATE = -15


class _Runs(NamedTuple):
    """Run n is the bytes offsets[n]:offsets[n + 1] of a text: consecutive lines with one source."""

    offsets: Int64s
    digests: Int64s
    word_counts: Int64s


class TableIndex:
    """The table `path`, which is indexed again if it changes. Threads may share an instance."""

    def __init__(self, path: FilePath, threads: int | None = None) -> None:
        self.path, self._threads = path, threads
        self._load()

    @property
    def word_digests(self) -> Int64s:
        """The sorted digests of the sources that are single words."""
        return self._state[1].arrays["words"]

    def read_lines(self, digests: Int64s) -> Iterator[bytes]:
        """Return blocks of the lines whose source has one of the sorted `digests`."""
        timestamp, index = self._state
        if timestamp != self._compute_timestamp():
            index = self._load()
        if (blocks := _read_blocks(index, digests)) is None:
            blocks = _read_blocks(self._load(rebuild=True), digests)
        if blocks is None:
            raise FileAccessError(f"the index of {self.path} is damaged as soon as it is written")

        def select_shard(shard: tuple[int, int]) -> bytes:
            texts = (isal_zlib.decompress(block, _RAW_DEFLATE) for block in blocks[slice(*shard)])
            return _select_lines(self.path, b"".join(texts), digests)

        shards = split_by_cost(np.array(list(map(len, blocks)), np.int64), _SHARD_BYTES)
        return filter(None, map_shards(select_shard, shards, self._threads))

    def _load(self, rebuild: bool = False) -> Index:
        timestamp = self._compute_timestamp()
        build = partial(_build_index, self.path, self._threads)
        index = TABLE_INDEX.load([self.path], build, rebuild=rebuild)
        self._state = timestamp, index
        return index

    def _compute_timestamp(self) -> int | None:
        return compute_timestamp([self.path]) if Path(self.path).is_file() else None


def _read_blocks(index: Index, digests: Int64s) -> list[memoryview] | None:
    """Return the compressed blocks that may have one of `digests`, or None if one is damaged."""
    keys, offsets = index.arrays["keys"], index.arrays["offsets"]
    starts = np.searchsorted(keys, digests & ~_BLOCK_MASK)
    rows, ranks = enumerate_ranges(np.searchsorted(keys, digests | _BLOCK_MASK, "right") - starts)
    numbers = np.unique(keys[starts[rows] + ranks] & _BLOCK_MASK)
    blocks = [index.data[start:stop] for start, stop in offsets[[numbers, numbers + 1]].T.tolist()]
    checksums = index.arrays["checksums"][numbers].tolist()
    return blocks if list(map(isal_zlib.crc32, blocks)) == checksums else None


def scan_lines(path: FilePath, threads: int | None, digests: Int64s) -> Iterator[bytes]:
    """As `TableIndex.read_lines`, for a single use: without a stored index, read the table."""
    if TABLE_INDEX.find([path]):
        return TableIndex(path, threads).read_lines(digests)
    select = partial(_select_lines, path, digests=digests)
    return filter(None, map_shards(select, read_table_blocks(path), threads))


def _select_lines(path: FilePath, text: bytes, digests: Int64s) -> bytes:
    """Return the lines of `text`, a block of the table `path`, whose source has one of the sorted
    `digests`."""
    runs = _split_runs(path, text)
    counts = np.searchsorted(digests, runs.digests, "right") - digests.searchsorted(runs.digests)
    rows = np.flatnonzero(counts)
    return b"".join(text[start:stop] for start, stop in runs.offsets[[rows, rows + 1]].T.tolist())


def _build_index(path: FilePath, threads: int | None, stream: IO[bytes]) -> tuple[None, Arrays]:
    keys, words = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    sizes, checksums = list[int](), list[int]()
    shards = map_shards(partial(_compress_text, path), read_table_blocks(path), threads)
    for runs, numbers, blocks in shards:
        keys.append(runs.digests & ~_BLOCK_MASK | numbers + len(sizes))
        words.append(runs.digests[runs.word_counts == 1])
        sizes += map(len, blocks)
        checksums += map(isal_zlib.crc32, blocks)
        stream.write(b"".join(blocks))
    (sorted_keys := np.concatenate(keys)).sort()
    arrays = {"keys": sorted_keys, "words": np.unique(np.concatenate(words))}
    return None, arrays | {"offsets": to_offsets(sizes), "checksums": np.array(checksums, np.int64)}


def _compress_text(path: FilePath, text: bytes) -> tuple[_Runs, Int64s, list[bytes]]:
    """Return the runs of `text`, the block number of each, and the blocks. A long run has a block
    of its own."""
    runs, view = _split_runs(path, text), memoryview(text)
    starts = runs.offsets[:-1]
    is_first = np.diff(starts // _BLOCK_BYTES, prepend=-1) > 0
    is_first |= np.diff(runs.offsets) > _BLOCK_BYTES
    spans = pairwise([*starts[is_first].tolist(), len(text)])
    blocks = [isal_zlib.compress(view[a:b], GZIP_LEVEL, _RAW_DEFLATE) for a, b in spans]
    return runs, np.cumsum(is_first) - 1, blocks


def _split_runs(path: FilePath, text: bytes) -> _Runs:
    starts = find_line_starts(block := np.frombuffer(text, np.uint8))
    offsets, digests, word_counts = np.empty((3, len(starts)), np.int64)
    count, row = _find_runs(block, starts, offsets, digests, word_counts)
    if row >= 0:
        raise make_line_error(path, text.split(b"\n")[row], "source ||| target ||| scores")
    offsets[count] = len(text)
    return _Runs(offsets[: count + 1], digests[:count], word_counts[:count])


@lean_kernel
def _find_runs(
    block: Bytes, starts: Int64s, offsets: Int64s, digests: Int64s, word_counts: Int64s
) -> tuple[int, int]:
    """Fill the fields of `_Runs`. Return the number of runs, and the first malformed line or -1."""
    count = prefix_start = prefix_size = int64(0)  # The run's first bytes, up to one after |||.
    for line in range(len(starts) - 1):
        start, size = starts[line], int64(0)
        while size < prefix_size and block[start + size] == block[prefix_start + size]:
            size += 1
        first, last = find_next_token(block, start)
        if size == prefix_size != 0 or first == last:
            continue
        digests[count], word_counts[count], stop = hash_source(block, start)
        if digests[count] == NO_PHRASE:
            return count, line
        offsets[count], prefix_start, prefix_size = start, start, stop + 1 - start
        count += 1
    return count, -1
