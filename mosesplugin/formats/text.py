"""Tokenized text: one sentence per line, with tokens split at ASCII space and tab.

Words get ids in order of first appearance. A large uncompressed UTF-8 file is split into chunks,
which threads or cluster workers tokenize independently; their ids are then merged in file order.
If a chunk is invalid, the file is read again sequentially, which reports the error with its line.
"""

import codecs
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from mosesplugin.corpus.distributed_text import DistributedText, TextChunks, WordList
from mosesplugin.corpus.text import EncodedWords, SizeOnlyVocabulary, Text, Vocabulary
from mosesplugin.formats.factors import select_surface
from mosesplugin.io import reading
from mosesplugin.io.reading import FilePath
from mosesplugin.io.scanning import NEWLINE, SPACE, TAB
from mosesplugin.io.writing import write_blocks
from mosesplugin.runtime.arrays import Bytes, Int32s, Int64s, int64, to_offsets, uint32, uint64
from mosesplugin.runtime.errors import FileAccessError, FormatError, InputError, format_excerpt
from mosesplugin.runtime.jit.decorators import kernel, lean_kernel
from mosesplugin.runtime.jit.hash_table import Records, create_hash_table, find_slot
from mosesplugin.runtime.out_of_core import ArrayBuilder
from mosesplugin.runtime.parallel.executor import (
    get_cluster,
    map_shards,
    resolve_thread_count,
    split_by_cost,
)
from mosesplugin.runtime.parallel.futures import Future, derive_per_task, submit, submit_all

# The limit for decoding and phrase extraction, whose cost is superlinear in the sentence length.
MAX_SENTENCE_TOKENS = 10_000

_TOKENS_PER_BLOCK = 1 << 20
_CHUNK_BYTES = 1 << 22
_MARGIN_BYTES = 1 << 17  # How far a chunk's last line may extend past the chunk.
_MAX_SIZE_FACTOR = 16  # The size of a worker's chunk, relative to a thread's.

_WORD_SLOT = np.dtype([("key", np.int32), ("number", np.int32)])
_MAX_INITIAL_CAPACITY, _GROWTH_FACTOR = 80_000, 3
# Indexes into the state of `_tokenize_block`: the bytes, tokens, lines and words seen so far.
_BYTES, _TOKENS, _LINES, _WORDS = range(4)

_SEGMENT = re.compile(r"^[ \t]*<seg(?:[ \t][^>\n]*)?>(.*?)(?:</seg>[ \t]*)?$", re.I | re.M)

_SEGMENTATION_HINT = "split it with a word segmenter or with 'mosesplugin prepare --pieces'"
# Scripts without spaces, each with the weight of one character: Thai, Lao, Tibetan, Myanmar and
# Khmer; hiragana; Han. Katakana is omitted because its loanwords are long.
_SCRIPT_WEIGHTS = (
    (re.compile("[\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff]"), 3),
    (re.compile("[\u3041-\u309f]"), 4),
    (re.compile("[\u3400-\u9fff]"), 6),
)
_CLAUSE_WEIGHT = 42  # 14 Thai characters or 7 Han characters, which few words reach.
_CLAUSE_END = re.compile("[\u3041-\u30ff\u3400-\u9fff]{3}[、。，！？!?]")
_POSSIBLE_CLAUSE = re.compile("[\u0e00-\u109f\u1780-\u17ff\u3041-\u30ff\u3400-\u9fff].{3}")


def read_text(path: FilePath, encoding: str | None = None, threads: int | None = 1) -> Text:
    """Return the sentences of `path`. A structured format, such as TMX or JSON, is rejected.

    If line 1 starts with `<seg id="1">`, as Moses' input may, the tags of all lines are removed.
    """
    blocks = reading.read_blocks(path, encoding)
    first = next(blocks, b"")
    if has_segment_tags := first[:8].lower() == b"<seg id=":
        blocks = (strip_segment_tags(block.decode()).encode() for block in chain([first], blocks))
        first = next(blocks)
    reading.check_plain_text(first, path)
    if encoding is None and not has_segment_tags and _can_read_in_chunks(path, first):
        file, cluster = ChunkedFile.from_path(path), get_cluster()
        text = _read_distributed(file, cluster.count_threads()) if cluster else None
        if text is None:
            text = _merge_blocks(map_shards(file.read_span, file.split_spans(), threads))
        if text is not None:
            return text
    if resolve_thread_count(threads) == 1:
        return parse_text(chain([first], blocks))
    return cast(Text, _merge_blocks(map_shards(_tokenize, chain([first], blocks), threads)))


def strip_segment_tags(lines: str) -> str:
    """Remove `<seg id="1">` and `</seg>` around each of `lines`, as Moses does on its input."""
    return _SEGMENT.sub(r"\1", lines)


def parse_text(blocks: Iterable[bytes]) -> Text:
    """Return the sentences in `blocks`, each of which consists of complete UTF-8 lines."""
    parser = TextParser()
    for block in blocks:
        parser.add_block(block)
    return parser.build_text()


def parse_float(token: str) -> float:
    """Return the value of `token`, or NaN if it is not a number."""
    try:
        return float(token)
    except ValueError:
        return np.nan


class TokenizedBlock(NamedTuple):
    """Lines with block-local word ids. `words` lists the words by id, one per line."""

    words: bytes
    tokens: Int32s
    lengths: Int32s


def _tokenize(block: bytes | memoryview) -> TokenizedBlock:
    indexer = _WordIndexer()
    tokens, lengths = indexer.tokenize(block)
    return TokenizedBlock(indexer.get_words(), tokens, lengths)


class TextParser:
    """Builds a `Text` from blocks of complete lines."""

    def __init__(self) -> None:
        self._indexer = _WordIndexer()
        self._tokens, self._lengths = ArrayBuilder(np.int32), ArrayBuilder(np.int32)

    def add_block(self, block: bytes | memoryview) -> None:
        tokens, lengths = self._indexer.tokenize(block)
        self._tokens.append(tokens)
        self._lengths.append(lengths)

    def add_tokenized(self, block: TokenizedBlock) -> None:
        self._tokens.append(self._indexer.tokenize(block.words)[0].take(block.tokens))
        self._lengths.append(block.lengths)

    def build_text(self) -> Text:
        vocabulary = Vocabulary(self._indexer.get_words().decode().split("\n")[:-1])
        return Text(vocabulary, self._tokens.build(), to_offsets(self._lengths.build()))


def _merge_blocks(blocks: Iterable[TokenizedBlock | None]) -> Text | None:
    """Return the concatenation of `blocks`, or None if one of them is None."""
    parser = TextParser()
    for block in blocks:
        if block is None:
            return None
        parser.add_tokenized(block)
    return parser.build_text()


class _WordIndexer:
    """Assigns word ids without the GIL. Word w and a newline are data[offsets[w]:offsets[w + 1]].

    The hash table stores each word under its digest or, on a collision, the next unused odd key.
    """

    def __init__(self) -> None:
        self._data, self._offsets = np.empty(0, np.uint8), np.zeros(1, np.int64)
        self._table, self.word_count = create_hash_table(_WORD_SLOT, 0), 0

    def get_words(self) -> bytes:
        return self._data[: self._offsets[self.word_count]].tobytes()

    def tokenize(self, block: bytes | memoryview) -> tuple[Int32s, Int32s]:
        """Return the word id of each token in `block`, and the token count of each line."""
        data = np.frombuffer(memoryview(block).toreadonly(), np.uint8)
        tokens, ends = np.empty(len(data) // 2 + 1, np.int32), np.empty(len(data), np.int32)
        state = np.array([0, 0, 0, self.word_count])
        if len(self._offsets) == 1:
            self._reserve(min(len(tokens), _MAX_INITIAL_CAPACITY), len(data))
        while not _tokenize_block(
            data, self._table, self._data, self._offsets, tokens, ends, state
        ):
            capacity = len(self._offsets) - 1
            self.word_count = int(state[_WORDS])
            self._reserve(
                capacity * (1 if self.word_count < capacity else _GROWTH_FACTOR), len(data)
            )
        self.word_count = int(state[_WORDS])
        return tokens[: state[_TOKENS]].copy(), np.diff(ends[: state[_LINES]], prepend=np.int32(0))

    def _reserve(self, word_capacity: int, extra_bytes: int) -> None:
        """Reallocate for `word_capacity` words in total, and reinsert the existing words."""
        words, self.word_count = self.get_words(), 0
        self._data = np.empty(len(words) * _GROWTH_FACTOR + extra_bytes, np.uint8)
        self._offsets = np.zeros(word_capacity + 1, np.int64)
        self._table = create_hash_table(_WORD_SLOT, word_capacity)
        if words:
            self.tokenize(words)


@lean_kernel
def _tokenize_block(
    block: Bytes,
    table: Records,
    word_bytes: Bytes,
    word_offsets: Int64s,
    tokens: Int32s,
    line_ends: Int32s,
    state: Int64s,
) -> bool:
    """Resume from `state` and update it. Return False if a new word exceeds the capacity."""
    token_start, token_count = state[_BYTES], state[_TOKENS]
    line_count, word_count = state[_LINES], state[_WORDS]
    digest, has_capacity = int64(0), True
    for position in range(token_start, len(block)):
        byte = block[uint64(position)]
        if byte > SPACE or (byte != SPACE and byte != TAB and byte != NEWLINE):
            digest = (digest + byte + 1) * 0x2545F4914F6CDD1D
            continue
        size = position - token_start
        if size:
            key = digest >> 33 | 1
            slot = find_slot(table, key)
            while slot.key:
                start = word_offsets[uint32(slot.number)]
                differs = int64(word_offsets[uint32(slot.number + 1)] - start != size + 1)
                for k in range(0 if differs else size):
                    differs |= word_bytes[uint64(start + k)] ^ block[uint64(token_start + k)]
                if not differs:
                    break
                key += 2
                slot = find_slot(table, key)
            if not slot.key:
                start = word_offsets[word_count]
                has_capacity = word_count + 1 < len(word_offsets) and start + size < len(word_bytes)
                if not has_capacity:
                    break
                slot.key, slot.number = key, word_count
                for k in range(size):
                    word_bytes[uint64(start + k)] = block[uint64(token_start + k)]
                word_bytes[start + size] = NEWLINE
                word_count += 1
                word_offsets[word_count] = start + size + 1
            tokens[uint64(token_count)] = slot.number
            token_count += 1
        token_start, digest = position + 1, int64(0)
        if byte == NEWLINE:
            line_ends[uint64(line_count)] = token_count
            line_count += 1
    state[_BYTES], state[_TOKENS] = token_start, token_count
    state[_LINES], state[_WORDS] = line_count, word_count
    return has_capacity


def _can_read_in_chunks(path: FilePath, first_block: bytes) -> bool:
    """Return whether `path` exceeds one chunk, and its raw first line starts `first_block`."""
    if reading.is_input_stream(path) or Path(path).stat().st_size <= _CHUNK_BYTES:
        return False
    with Path(path).open("rb") as stream:
        line = stream.readline(_MARGIN_BYTES).removeprefix(codecs.BOM_UTF8)
    return line.endswith(b"\n") and first_block.startswith(line.rstrip(b"\r\n") + b"\n")


class ChunkedFile(NamedTuple):
    """A seekable UTF-8 file. `size` and `mtime_ns` show whether a worker sees the same file."""

    path: Path
    size: int
    mtime_ns: int

    @classmethod
    def from_path(cls, path: FilePath) -> "ChunkedFile":
        status = Path(path).stat()
        return cls(Path(path).resolve(), status.st_size, status.st_mtime_ns)

    def split_spans(self, size_factor: int = 1) -> list[tuple[int, int]]:
        """Return equal byte ranges of about `size_factor` times `_CHUNK_BYTES`."""
        count = -(-self.size // (_CHUNK_BYTES * size_factor))
        return list(pairwise(self.size * index // count for index in range(count + 1)))

    def read_span(self, span: tuple[int, int], _threads: int = 1) -> TokenizedBlock | None:
        """Return the lines that start within the byte range `span`, or None on any failure."""
        base = max(span[0] - 1, 0)
        byte_count = min(span[1] + _MARGIN_BYTES, self.size) - base
        with suppress(OSError, InputError, UnicodeError), self.path.open("rb") as stream:
            data = os.pread(stream.fileno(), byte_count, base)
            if ChunkedFile.from_path(self.path)[1:] != self[1:] or len(data) < byte_count:
                return None
            if base + byte_count == self.size and not data.endswith((b"\n", codecs.BOM_UTF8)):
                data += b"\n"
            start = data.find(b"\n") + 1 if span[0] else 0
            if stop := data.find(b"\n", span[1] - 1 - base) + 1:
                block = _tokenize(lines := memoryview(data)[start:stop])
                words = block.words.decode()  # The distinct words suffice to validate the chunk.
                if not any(character in words for character in "\r\0\ufeff"):
                    return block
                normalized = reading.split_line_blocks([str(lines, "utf-8")], self.path)
                return _tokenize(b"".join(normalized))
        return None


# A chunk without its tokens: its words, their counts, and its line lengths.
_ChunkSummary = tuple[bytes, Int64s, Int32s]
# The words of the complete text, and for each chunk the map from its word ids to theirs.
_IdMaps = tuple[WordList, list[Int32s]]


def _read_distributed(file: ChunkedFile, threads: int) -> Text | None:
    """Return the text of `file`, whose tokens stay on the workers, or None if a chunk fails.

    `threads` is the cluster's total. Each task gets its own thread count as a last argument.
    """
    spans = file.split_spans(min(-(-len(file.split_spans()) // threads), _MAX_SIZE_FACTOR))
    blocks = submit_all(ChunkedFile.read_span, [(file, span) for span in spans], None)
    summaries = submit_all(_summarize_chunk, [[block] for block in blocks], None, round_robin=False)
    id_maps = submit(_merge_vocabularies, *summaries, threads=None, round_robin=False)
    totals = submit(_collect_totals, id_maps, *summaries, threads=None, round_robin=False).get()
    if totals is None:
        return None
    word_list, lengths = totals
    calls = [(block, id_maps, index, file.path) for index, block in enumerate(blocks)]
    texts: list[Future[Text]] = submit_all(_remap_chunk, calls, None)
    chunk_offsets, offsets = to_offsets([*map(len, lengths)]), to_offsets(np.concatenate(lengths))
    chunks = TextChunks(texts, chunk_offsets, derive_per_task(_get_word_list, id_maps))
    return DistributedText(Vocabulary(word_list.words), word_list.counts, offsets, chunks)


def _summarize_chunk(block: TokenizedBlock | None, _: int) -> _ChunkSummary | None:
    return block and (block.words, np.bincount(block.tokens), block.lengths)


def _merge_vocabularies(*arguments: Any) -> _IdMaps | None:
    summaries, indexer = arguments[:-1], _WordIndexer()
    if not all(summaries):
        return None
    id_maps = [indexer.tokenize(words)[0] for words, _, _ in summaries]
    counts = np.zeros(indexer.word_count, np.int64)
    for ids, (_, chunk_counts, _) in zip(id_maps, summaries, strict=True):
        counts[ids] += chunk_counts
    return WordList(indexer.get_words().decode(), counts), id_maps


def _collect_totals(id_maps: _IdMaps | None, *rest: Any) -> tuple[WordList, list[Int32s]] | None:
    return id_maps and (id_maps[0], [lengths for _, _, lengths in rest[:-1]])


def _get_word_list(id_maps: _IdMaps, _: int) -> WordList:
    return id_maps[0]


def _remap_chunk(
    block: TokenizedBlock | None, id_maps: _IdMaps | None, index: int, path: Path, _: int
) -> Text:
    if block is None or id_maps is None:
        raise FileAccessError(f"a worker was lost, and another cannot read {path} as it was")
    word_list, ids = id_maps
    vocabulary = SizeOnlyVocabulary(len(word_list.counts))
    return Text(vocabulary, ids[index].take(block.tokens), to_offsets(block.lengths))


def write_text(path: FilePath, text: Text) -> None:
    write_blocks(path, format_text(text))


def format_text(text: Text) -> Iterator[memoryview]:
    """Yield `text` as blocks of complete lines, with one space between tokens."""
    words = text.vocabulary.encoded
    sizes = np.diff(words.offsets) + 1
    for start, stop in split_by_cost(text.lengths + 1, _TOKENS_PER_BLOCK):
        offsets = text.offsets[start : stop + 1]
        capacity = sizes[text.tokens[offsets[0] : offsets[-1]]].sum() + stop - start
        block = np.empty(capacity, np.uint8)
        yield block[: _join_tokens(words, text.tokens, offsets, block)].data


@kernel
def _join_tokens(words: EncodedWords, tokens: Int32s, offsets: Int64s, block: Bytes) -> int:
    """Write the sentences at `offsets` to `block`. Return the number of bytes written."""
    end = 0
    for sentence in range(len(offsets) - 1):
        for index in range(offsets[sentence], offsets[sentence + 1]):
            word = tokens[index]
            for k in range(words.offsets[word], words.offsets[word + 1]):
                block[end] = words.data[k]
                end += 1
            block[end] = SPACE
            end += 1
        if offsets[sentence] == offsets[sentence + 1]:
            end += 1
        block[end - 1] = NEWLINE
    return end


def reject_long_sentences(text: Text, path: FilePath, line_offset: int = 0) -> None:
    for index in np.flatnonzero(text.lengths > MAX_SENTENCE_TOKENS)[:1].tolist():
        cause = f"{text.lengths[index]} tokens, and the limit is {MAX_SENTENCE_TOKENS}"
        line_number = line_offset + index + 1
        raise FormatError.at(path, line_number, f"{cause}; give one sentence a line")


def select_words(text: Text, name: str) -> Text:
    """Return the surface factor of `text`, after checking that it is segmented into words."""
    check_segmented(surface := select_surface(text, name), name)
    return surface


def check_segmented(text: Text, name: str, hint: str = _SEGMENTATION_HINT) -> None:
    """Reject an unsegmented `text`, with a message that starts with `name` and ends in `hint`."""
    if clause_ids := find_unspaced_tokens(text):
        example = format_excerpt(text.vocabulary[clause_ids[0]], 30)
        raise FormatError(f"{name} has no spaces between its words, as in {example}; {hint}")


def find_unspaced_tokens(text: Text) -> list[int]:
    """Return the ids of the tokens that are entire clauses, if they make up most of `text`.

    A text of subwords has none, however long its tokens are.
    """
    words = text.vocabulary.words
    joined = "\n".join(words) + "\n"
    if not _POSSIBLE_CLAUSE.search(joined) or "\n▁" in f"\n{joined}" or "@@\n" in joined:
        return []
    clause_ids = [index for index, word in enumerate(words) if len(word) > 3 and _is_clause(word)]
    byte_counts = np.diff(text.vocabulary.encoded.offsets) * text.count_words()
    return clause_ids if 2 * byte_counts[clause_ids].sum() > byte_counts.sum() else []


def _is_clause(word: str) -> bool:
    total = sum(len(script.findall(word)) * weight for script, weight in _SCRIPT_WEIGHTS)
    return total >= _CLAUSE_WEIGHT or _CLAUSE_END.search(word) is not None
