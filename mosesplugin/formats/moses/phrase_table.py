"""Reading phrase and reordering tables: lines of `source ||| target ||| scores ||| …`.

The decoder parses only the entries whose source occurs in its input. It finds them by digest:
`update_hash` folded over the digests of a phrase's words. Mixing reads several tables in parallel,
block by block, which is possible because Moses sorts its tables by bytes.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mosesplugin.corpus.text import Text
from mosesplugin.formats.factors import ENTITIES
from mosesplugin.formats.text import read_text
from mosesplugin.io.columns import build_number_column, to_column_lines
from mosesplugin.io.reading import FilePath, read_lines, read_utf8
from mosesplugin.io.scanning import (
    NEWLINE,
    copy_token,
    find_line_starts,
    find_next_token,
    parse_number,
)
from mosesplugin.io.writing import MANIFEST, get_recorded_size
from mosesplugin.runtime.arrays import Bools, Bytes, Float32s, Float64s, Int64s, int64
from mosesplugin.runtime.errors import FormatError, format_excerpt
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.hash_table import (
    SLOT_DTYPE,
    Records,
    create_hash_table,
    find_slot,
    update_hash,
)

NO_PHRASE = 0

_AMPERSAND = ord("&")
# A row for each entity: its character, then its bytes, padded with zeros.
_ENTITIES = np.array(
    [list(f"{ENTITIES[each]}{each}".encode().ljust(8, b"\0")) for each in ENTITIES]
)

FILTER_INFO = "info"  # Beside filtered tables: their moses.ini and their input, a line each.
_TAIL_BYTES = 1 << 16

_BAR = ord("|")
_MIN_LOG_SCORE = -100.0

ByteStrings = NDArray[np.object_]


def hash_phrases(text: Text, max_length: int) -> Int64s:
    """Return (tokens, max_length): column k has the digest of k + 1 words, or else NO_PHRASE."""
    digests = np.full((len(text.tokens), max_length), NO_PHRASE, np.int64)
    _hash_ngrams(_hash_tokens(text), text.offsets, digests)
    return digests


def hash_phrase_pairs(sources: Int64s, targets: Text) -> Int64s:
    """Return the digests that `TableEntries.pairs` has for `sources` paired with `targets`."""
    digests = ~sources
    _hash_sentences(_hash_tokens(targets), targets.offsets, digests)
    return digests


def _hash_tokens(text: Text) -> Int64s:
    data, offsets = text.vocabulary.encoded
    readonly = np.frombuffer(data.tobytes(), np.uint8)  # Like a block, to compile only once.
    digests = np.empty(len(text.vocabulary), np.int64)
    _hash_words(readonly, offsets, digests)
    return digests[text.tokens]


@inline_kernel
def _hash_word(block: Bytes, start: int, stop: int) -> int:
    """Return the digest of the unescaped token, so that `l&apos;` and `l'` match."""
    digest, position = int64(0), int64(start)
    while position < stop:
        byte, size = int64(block[position]), int64(1)
        if byte == _AMPERSAND:
            for row in range(len(_ENTITIES)):
                k = int64(1)
                while position + k < stop and block[position + k] == _ENTITIES[row, k + 1] != 0:
                    k += 1
                if _ENTITIES[row, k + 1] == 0:
                    byte, size = int64(_ENTITIES[row, 0]), k
        digest = update_hash(digest, byte)
        position += size
    return digest


@lean_kernel
def _hash_words(word_bytes: Bytes, starts: Int64s, digests: Int64s) -> None:
    for word in range(len(digests)):
        digests[word] = _hash_word(word_bytes, starts[word], starts[word + 1])


@lean_kernel
def _hash_sentences(words: Int64s, offsets: Int64s, digests: Int64s) -> None:
    for sentence in range(len(digests)):
        for token in range(offsets[sentence], offsets[sentence + 1]):
            digests[sentence] = update_hash(digests[sentence], words[token])


@lean_kernel
def _hash_ngrams(words: Int64s, offsets: Int64s, digests: Int64s) -> None:
    for sentence in range(len(offsets) - 1):
        for last in range(offsets[sentence], offsets[sentence + 1]):
            for k in range(min(digests.shape[1], last - offsets[sentence] + 1)):
                prefix = digests[last - k, k - 1] if k else NO_PHRASE
                digests[last - k, k] = update_hash(prefix, words[last])


def read_table_blocks(path: FilePath) -> Iterator[bytes]:
    """As `read_utf8`, but reject a table that ends within a line, or is empty and not filtered."""
    tail = b""
    for block in read_utf8(path):
        tail = (tail + block[-_TAIL_BYTES:])[-_TAIL_BYTES:]
        yield block
    last_lines = tail.strip().rsplit(b"\n", 2)[-2:] if tail.strip() else []
    if not last_lines and not Path(path).with_name(FILTER_INFO).is_file():
        raise FormatError(f"{path} has no phrases: it is empty or cut short")
    if (size := get_recorded_size(Path(path))) and Path(path).stat().st_size < size:
        raise FormatError(
            f"{path} is cut short: it was written with {size} bytes. Make it again, or delete "
            f"{MANIFEST} beside it if you have pruned it"
        )
    if len(last_lines) == 2 and b"|||" in last_lines[0] and _is_truncated(path, *last_lines):
        line_count = sum(block.count(b"\n") for block in read_utf8(path))
        cause = f"cut short at {format_excerpt(last_lines[1].decode())}"
        raise FormatError.at(path, line_count, cause)


def _is_truncated(path: FilePath, previous_line: bytes, last_line: bytes) -> bool:
    """Return whether `last_line` has fewer scores than `previous_line` or, in a file without a
    final newline, fewer of the optional fields."""
    previous, last = previous_line.split(b"|||"), last_line.split(b"|||")
    index = min(2, len(previous) - 1)
    if len(last) <= index or len(last[index].split()) < len(previous[index].split()):
        return True
    if len(last) >= len(previous) or not Path(path).is_file():
        return False
    with Path(path).open("rb") as stream:
        stream.seek(max(0, Path(path).stat().st_size - len(last_line) - 1))
        return stream.read().rstrip(b" ").endswith(last_line[1:])


def get_filter_input_path(table: FilePath) -> Path:
    """Return the file that holds the source text for which `table` was filtered, if it was."""
    return Path(table).with_name(f".{Path(table).name}.input")


def check_filter_input(table: FilePath, has_all_phrases: Callable[[Text], bool]) -> None:
    """Reject a filtered `table` unless `has_all_phrases` holds for its stored input."""
    path, info = get_filter_input_path(table), Path(table).with_name(FILTER_INFO)
    if path.is_file() and not has_all_phrases(read_text(path)):
        name = "".join(list(read_lines(info))[1:2]) if info.is_file() else ""
        raise FormatError(
            f"{path.parent} was filtered for {name or 'another text'}, which lacks phrases of this "
            "input; filter the unfiltered model for this input"
        )


class TableEntries(NamedTuple):
    """For each line: the digests of its source and of its source and target, and its log scores."""

    sources: Int64s
    pairs: Int64s
    scores: Float32s


def parse_entries(
    path: FilePath, blocks: Iterable[bytes], score_count: int, with_target: bool, with_links: bool
) -> tuple[TableEntries, list[bytes], list[bytes]]:
    """Return the entries in `blocks` of the table `path` and, if requested, their target phrases
    and their links, as blocks with one line per entry."""
    parts, target_blocks, link_blocks = [_allocate_entries(0, score_count)], [], []
    for data in blocks:
        starts = find_line_starts(block := np.frombuffer(data, np.uint8))
        entries, ends = _allocate_entries(len(starts), score_count), np.empty(len(starts), np.int64)
        buffer = np.empty(len(block), np.uint8)
        count, size, row = _scan_lines(block, starts, with_target, entries, buffer, ends)
        if row >= 0:
            raise _make_score_error(path, data, row, score_count, with_target)
        sources, pairs = entries.sources[:count].copy(), entries.pairs[:count].copy()
        parts.append(TableEntries(sources, pairs, to_log_scores(entries.scores[:count])))
        target_blocks.append(buffer[:size].tobytes())
        if with_links:
            link_blocks.append(buffer[: _copy_fields(block, ends[:count], buffer)].tobytes())
    return TableEntries(*map(np.concatenate, zip(*parts, strict=True))), target_blocks, link_blocks


def find_entries(entries: TableEntries, pairs: Int64s) -> Int64s:
    """Return the last row of `entries` that has each digest in `pairs`, or -1."""
    rows = np.empty_like(pairs)
    _find_rows(entries.pairs, pairs, create_hash_table(SLOT_DTYPE, len(entries.pairs)), rows)
    return rows


def to_log_scores(probabilities: Float32s) -> Float32s:
    """Return natural logs, with Moses' floor."""
    with np.errstate(divide="ignore"):
        return np.log(probabilities).clip(_MIN_LOG_SCORE)


def _allocate_entries(row_count: int, score_count: int) -> TableEntries:
    scores = np.empty((row_count, score_count), np.float32)
    return TableEntries(np.empty(row_count, np.int64), np.empty(row_count, np.int64), scores)


def make_line_error(path: FilePath, line: bytes, expected: str) -> FormatError:
    """Return the error for the malformed `line`, whose number is looked up in the table `path`."""
    cause, line_count = f"expected {expected}; found {format_excerpt(line.decode())}", 0
    for block in read_utf8(path) if Path(path).is_file() else ():
        if (start := (b"\n" + block).find(b"\n%s\n" % line)) >= 0:
            return FormatError.at(path, line_count + block.count(b"\n", 0, start) + 1, cause)
        line_count += block.count(b"\n")
    return FormatError(f"{path}: {cause}")


def _make_score_error(
    path: FilePath, data: bytes, row: int, score_count: int, with_target: bool
) -> FormatError:
    expected = f"source ||| {'target ||| ' * with_target}{score_count} scores, none below 0"
    return make_line_error(path, data.split(b"\n")[row], expected)


@inline_kernel
def hash_source(block: Bytes, position: int) -> tuple[int, int, int]:
    """Return the digest and the word count of the source phrase at `position`, and the end of the
    ||| after it. The digest is NO_PHRASE if the line lacks either."""
    digest, word_count = int64(NO_PHRASE), 0
    start, stop = find_next_token(block, position)
    while not _is_field_end(block, start, stop):
        digest, word_count = update_hash(digest, _hash_word(block, start, stop)), word_count + 1
        start, stop = find_next_token(block, stop)
    return digest if start < stop else int64(NO_PHRASE), word_count, stop


@lean_kernel
def _scan_lines(
    block: Bytes,
    starts: Int64s,
    with_target: bool,
    rows: TableEntries,
    targets: Bytes,
    ends: Int64s,
) -> tuple[int, int, int]:
    """Store the non-blank lines in `rows`, their targets in `targets`, and their scores' `ends`.
    Return their number, the bytes of `targets` used, and the first malformed line or -1."""
    count = size = int64(0)
    for line in range(len(starts) - 1):
        start, stop = find_next_token(block, starts[line])
        if start == stop:
            continue
        digest, _, stop = hash_source(block, start)
        rows.sources[count] = digest
        if with_target:
            digest = ~digest
            start, stop = find_next_token(block, stop)
            while not _is_field_end(block, start, stop):
                digest = update_hash(digest, _hash_word(block, start, stop))
                size = copy_token(block, start, stop, targets, size)
                start, stop = find_next_token(block, stop)
            targets[size] = NEWLINE
            size += 1
        for column in range(rows.scores.shape[1]):
            start, stop = find_next_token(block, stop)
            rows.scores[count, column] = parse_number(block, start, stop)
            if not 0 <= rows.scores[count, column] < np.inf:
                return count, size, line
        start, stop = find_next_token(block, stop)
        if not _is_field_end(block, start, stop):
            return count, size, line
        rows.pairs[count], ends[count] = digest, stop
        count += 1
    return count, size, -1


@lean_kernel
def _copy_fields(block: Bytes, starts: Int64s, lines: Bytes) -> int:
    """Copy the fields at `starts` to `lines`, one per line. Return the number of bytes written."""
    size = int64(0)
    for position in starts:
        start, stop = find_next_token(block, position)
        while not _is_field_end(block, start, stop):
            size = copy_token(block, start, stop, lines, size)
            start, stop = find_next_token(block, stop)
        lines[size] = NEWLINE
        size += 1
    return size


@inline_kernel
def _is_field_end(block: Bytes, start: int, stop: int) -> bool:
    """Return whether the token block[start:stop] is ||| or the end of the line."""
    if stop - start != 3:
        return start == stop
    return block[start] == _BAR and block[start + 1] == _BAR and block[start + 2] == _BAR


@lean_kernel
def _find_rows(pairs: Int64s, sought: Int64s, table: Records, rows: Int64s) -> None:
    for row in range(len(pairs)):
        slot = find_slot(table, pairs[row] | 1)
        slot.key, slot.value = pairs[row] | 1, row
    for number in range(len(sought)):
        slot = find_slot(table, sought[number] | 1)
        rows[number] = slot.value if slot.key else -1


class MergedEntries(NamedTuple):
    """A line is a key (`source ||| target ||| ` or `source ||| `), scores, and a tail of further
    columns, which comes from the first table that lists the key. `listed` is (tables, entries), and
    `scores` is (tables, entries, scores), with 0 where an entry is not listed.
    """

    keys: ByteStrings
    listed: Bools
    scores: Float64s
    tails: ByteStrings

    def format_lines(self, scores: Float64s) -> bytes:
        """Return the entries as lines with `scores`, which has one row per entry."""
        numbers = bytes(to_column_lines(build_number_column(scores.T))).split(b"\n")[:-1]
        return b"".join(np.column_stack([self.keys, np.array(numbers, object), self.tails]).ravel())


class UnsortedTableError(FormatError):
    def __init__(self, path: FilePath) -> None:
        super().__init__(f"{path} is not sorted")
        self.path = path


class _TableLines(NamedTuple):
    keys: ByteStrings
    scores: Float64s
    tails: ByteStrings

    def select(self, rows: slice | Int64s) -> "_TableLines":
        return _TableLines(self.keys[rows], self.scores[rows], self.tails[rows])


def merge_tables(
    paths: Sequence[FilePath],
    score_count: int,
    with_target: bool,
    unsorted: Collection[FilePath] = (),
) -> Iterator[MergedEntries]:
    """Yield the entries of all `paths`, sorted. Without `with_target`, lines have no target.

    The `unsorted` tables are sorted in memory; any other unsorted one raises UnsortedTableError.
    """
    readers = [_read_sorted(path, score_count, with_target, path in unsorted) for path in paths]
    empty = _TableLines(np.empty(0, object), np.empty((0, score_count)), np.empty(0, object))
    pending = [empty] * len(paths)
    while True:
        for index, reader in enumerate(readers):
            pending[index] = pending[index] if len(pending[index].keys) else next(reader, empty)
        if not (last_keys := [lines.keys[-1] for lines in pending if len(lines.keys)]):
            return
        bound = np.array([min(last_keys)], object)  # Every table has been read up to this key.
        cuts = [(lines, np.searchsorted(lines.keys, bound, "right")[0]) for lines in pending]
        yield _merge_lines([lines.select(slice(cut)) for lines, cut in cuts])
        pending = [lines.select(slice(cut, None)) for lines, cut in cuts]


def _merge_lines(parts: list[_TableLines]) -> MergedEntries:
    lines = _concatenate_lines(parts)
    keys, first_indexes, entries = np.unique(lines.keys, return_index=True, return_inverse=True)
    tables = np.arange(len(parts)).repeat([len(part.keys) for part in parts])
    listed = np.zeros((len(parts), len(keys)), bool)
    scores = np.zeros((*listed.shape, lines.scores.shape[1]))
    listed[tables, entries], scores[tables, entries] = True, lines.scores
    return MergedEntries(keys, listed, scores, lines.tails[first_indexes])


def _concatenate_lines(parts: Iterable[_TableLines]) -> _TableLines:
    return _TableLines(*map(np.concatenate, zip(*parts, strict=True)))


def _read_sorted(
    path: FilePath, score_count: int, with_target: bool, sort: bool
) -> Iterator[_TableLines]:
    blocks, last_key = _read_lines(path, score_count, with_target), b""
    if sort:
        lines = _concatenate_lines(blocks)
        yield lines.select(np.argsort(lines.keys, kind="stable"))
    for lines in blocks:
        if lines.keys[0] < last_key or (lines.keys[1:] < lines.keys[:-1]).any():
            raise UnsortedTableError(path)
        last_key = lines.keys[-1]
        yield lines


def _read_lines(path: FilePath, score_count: int, with_target: bool) -> Iterator[_TableLines]:
    for data in read_table_blocks(path):
        starts = find_line_starts(block := np.frombuffer(data, np.uint8))
        cuts, scores = np.zeros((len(starts), 4), np.int64), np.empty((len(starts), score_count))
        count, row = _split_lines(block, starts, 1 + with_target, cuts, scores)
        if row >= 0:
            raise _make_score_error(path, data, row, score_count, with_target)
        if count:
            columns = cuts[:count].T.tolist()
            keys = [data[start:stop] for start, stop in zip(*columns[:2], strict=True)]
            tails = [data[start:stop] for start, stop in zip(*columns[2:], strict=True)]
            yield _TableLines(np.array(keys, object), scores[:count], np.array(tails, object))


@lean_kernel
def _split_lines(
    block: Bytes, starts: Int64s, key_fields: int, cuts: Int64s, scores: Float64s
) -> tuple[int, int]:
    """Store each non-blank line's `scores`, and in `cuts` the start and stop of its key and tail.

    Return the number of such lines, and the first malformed line or -1.
    """
    count = 0
    for line in range(len(starts) - 1):
        start, stop = find_next_token(block, starts[line])
        if start == stop:
            continue
        cuts[count, 0], stop = start, start
        for _ in range(key_fields):
            start, stop = find_next_token(block, stop)
            while not _is_field_end(block, start, stop):
                start, stop = find_next_token(block, stop)
        cuts[count, 1] = stop + 1
        for column in range(scores.shape[1]):
            start, stop = find_next_token(block, stop)
            scores[count, column] = parse_number(block, start, stop)
            if not 0 <= scores[count, column] < np.inf:
                return count, line
        cuts[count, 2], cuts[count, 3] = stop, starts[line + 1]
        start, stop = find_next_token(block, stop)
        if not _is_field_end(block, start, stop):
            return count, line
        count += 1
    return count, -1
