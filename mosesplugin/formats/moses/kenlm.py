"""KenLM's default binary format, "probing". We write the same bytes as its build_binary.

The header is followed by a hash table of the words, an array of the 1-grams, a hash table for each
higher order, and the words' strings. A table stores a 64-bit key for each n-gram, not its words.
Two sign bits are flags: a probability is stored positive if the n-gram is the suffix of a longer
one, and a back-off of -0 means that no score depends on the n-gram as a history.
"""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mosesplugin.corpus.text import Vocabulary
from mosesplugin.formats.moses.arpa import (
    BEGIN,
    END,
    LOG_ZERO,
    MAX_ORDER,
    UNKNOWN,
    ArpaModel,
    Ngrams,
)
from mosesplugin.io.reading import FilePath
from mosesplugin.io.transaction import get_transaction
from mosesplugin.io.writing import open_atomic
from mosesplugin.runtime.arrays import Bools, Bytes, Float32s, Int32s, Int64s, int64, uint64
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.jit.decorators import lean_kernel

_MAGIC = b"mmap lm http://kheafield.com/code "
_SIGNATURE = struct.pack(
    "<56s3f3IQ", _MAGIC + b"format version 5\n", 0, 1, -0.5, 1, 2**32 - 1, 0, 1
)
# The order, buckets per entry, the data structure, whether the words are stored, and a version.
_PARAMETERS = struct.Struct("<B3xfI?3xI")
_WORD = np.dtype([("key", "<i8"), ("id", "<u4")])
_UNIGRAM = np.dtype([("probability", "<f4"), ("backoff", "<f4")])
_MIDDLE = np.dtype([("key", "<i8"), ("probability", "<f4"), ("backoff", "<f4")])
_LONGEST = np.dtype([("key", "<i8"), ("probability", "<f4")])
KEY_FACTOR, WORD_FACTOR = np.uint64(8978948897894561157), np.uint64(17894857484156487943)

_OTHER_STRUCTURES = {
    1: "probing with rest costs",
    2: "trie",
    3: "quantized trie",
    4: "trie with compressed pointers",
    5: "quantized trie with compressed pointers",
}
_MAX_ABS_LOG = 1e6
_REBUILD_HINT = (
    "name its ARPA file instead, or run 'build_binary probing' on that, with no other option"
)

_UNKNOWN_WORDS = {UNKNOWN, "<UNK>"}
UNKNOWN_WITHOUT_ENTRY = -100.0

DEFAULT_MULTIPLIER = 1.5

_MURMUR_FACTOR, _MURMUR_SHIFT, _LOW_64 = 0xC6A4A7935BD1E995, 47, 2**64 - 1


class KeyedNgrams(NamedTuple):
    """The n-grams of one order, in log10. A 1-gram's key is its word's id."""

    keys: Int64s
    probabilities: Float32s
    backoffs: Float32s


class KeyedModel(NamedTuple):
    """orders[n - 1] holds the n-grams. Word 0 is <unk>."""

    vocabulary: Vocabulary
    orders: list[KeyedNgrams]


def compute_ngram_keys(words: Int32s) -> Int64s:
    """Return KenLM's key of each row of `words`, which hashes the ids from last to first."""
    keys = words[:, -1].astype(np.uint64)
    for column in words.T[-2::-1] if words.shape[1] > 1 else ():
        keys = keys * KEY_FACTOR ^ (column + 1).astype(np.uint64) * WORD_FACTOR
    return keys.view(np.int64)


def find_key_indexes(queries: Int64s, keys: Int64s) -> Int64s:
    """Return the first index in `keys` of each of `queries`, or -1."""
    if not len(keys) or not len(queries):
        return np.full(len(queries), -1)
    distinct, first_indexes = np.unique(keys, return_index=True)
    ranks = np.searchsorted(distinct, queries).clip(max=len(distinct) - 1)
    return np.where(distinct[ranks] == queries, first_indexes[ranks], -1)


def _count_buckets(entries: int, multiplier: float) -> int:
    return max(entries + 1, int(np.float32(multiplier) * np.float32(entries)))


def is_kenlm_binary(path: FilePath) -> bool:
    try:
        if str(path) == "-" or not Path(path).is_file():
            return False
        with Path(path).open("rb") as stream:
            return stream.read(len(_MAGIC)) == _MAGIC
    except OSError:
        return False  # The ARPA reader then reports the cause.


def read_kenlm(path: FilePath) -> KeyedModel:
    get_transaction().record_input(path)
    data, position = np.memmap(path, np.uint8, "r"), len(_SIGNATURE)
    prefix = f"{path} is a KenLM binary"
    damaged = FormatError(f"{prefix} that is damaged or cut short; build it again")

    def read_array(dtype: Any, count: int) -> NDArray[Any]:
        nonlocal position
        start, position = position, position + np.dtype(dtype).itemsize * count
        if position > len(data):
            raise damaged
        return np.frombuffer(data, dtype, count, start)

    if data[:position].tobytes() != _SIGNATURE:
        raise FormatError(f"{prefix} that is unfinished or of another version; {_REBUILD_HINT}")
    parameters = read_array("u1", _PARAMETERS.size).data
    order, multiplier, structure, has_words, _ = _PARAMETERS.unpack(parameters)
    if structure:
        name = _OTHER_STRUCTURES.get(structure, structure)
        raise FormatError(f"{prefix} of the unsupported type '{name}'; {_REBUILD_HINT}")
    if not has_words:
        raise FormatError(f"{prefix} without its words; {_REBUILD_HINT}")
    counts = read_array("<u8", order).tolist()
    if not (2 <= order <= MAX_ORDER and 1 <= multiplier < 1e9):
        raise damaged
    position += -position % 8
    size = int(read_array("<u4", 2)[1])
    read_array(_WORD, _count_buckets(counts[0], multiplier))
    table = read_array(_UNIGRAM, counts[0] + 1)[:size]
    orders = [KeyedNgrams(np.arange(len(table)), _decode_probabilities(table), table["backoff"])]
    for n, count in enumerate(counts[1:], 2):
        table = read_array(_MIDDLE if n < order else _LONGEST, _count_buckets(count, multiplier))
        table = table[table["key"] != 0]
        backoffs = table["backoff"] if n < order else np.full(len(table), -0.0, np.float32)
        orders.append(KeyedNgrams(table["key"], _decode_probabilities(table), backoffs))
    words = data[position:].tobytes().decode(errors="surrogateescape").split("\0")[:-1]
    if words[:1] != [UNKNOWN] or not len(words) == size == len(orders[0].keys):
        raise damaged
    if not all((abs(values) < _MAX_ABS_LOG).all() for ngrams in orders for values in ngrams[1:]):
        raise damaged
    if BEGIN not in words or END not in words:
        raise FormatError(f"{prefix} without {BEGIN} or {END}; name its ARPA file")
    return KeyedModel(Vocabulary(words), orders)


def _decode_probabilities(entries: NDArray[Any]) -> Float32s:
    """Return the log probabilities of `entries` without their sign flag, and finite as in ARPA."""
    sizes = abs(entries["probability"])
    return np.where(np.isinf(sizes), np.float32(LOG_ZERO), -sizes)


def add_markers(model: ArpaModel, unknown: float = UNKNOWN_WITHOUT_ENTRY) -> ArpaModel:
    """Return `model` as KenLM loads it: with <unk> as word 0, and with <s> and </s>.

    <UNK> is a synonym of <unk>; if a model has both, the later 1-gram counts. If it has neither,
    <unk> gets the log probability `unknown`.
    """
    words, unigrams = model.vocabulary.words, model.orders[0]
    others = (word for word in words if word not in _UNKNOWN_WORDS)
    vocabulary = Vocabulary(dict.fromkeys([UNKNOWN, *others, BEGIN, END]))
    if vocabulary.words == words:
        return model
    ids = vocabulary.lookup_ids(words, missing=0)
    probabilities, backoffs = np.zeros((2, len(vocabulary)), np.float32)
    probabilities[0] = unknown
    probabilities[ids], backoffs[ids] = unigrams.probabilities, unigrams.backoffs
    first = Ngrams(np.arange(len(vocabulary), dtype=np.int32)[:, None], probabilities, backoffs)
    longer = [ngrams._replace(words=ids[ngrams.words]) for ngrams in model.orders[1:]]
    return ArpaModel(vocabulary, [first, *longer])


def add_missing_ngrams(orders: list[Ngrams]) -> list[Ngrams]:
    """Return `orders` with all missing prefixes and suffixes, scored by backing off, as in KenLM.

    SRILM and IRSTLM may prune an n-gram and keep a longer one that contains it.
    """
    rows = [ngrams.words for ngrams in orders]
    for n in range(len(orders) - 1, 1, -1):
        # Suffixes come first, in the order in which KenLM adds them.
        tails = [ngrams.words[:, -n:] for ngrams in orders[n:]]
        needed = np.concatenate([rows[n - 1], *tails, rows[n][:, :-1], rows[n][:, 1:]])
        indexes = np.sort(np.unique(compute_ngram_keys(needed), return_index=True)[1])
        rows[n - 1] = np.concatenate([rows[n - 1], needed[indexes[indexes >= len(rows[n - 1])]]])
    completed = orders[:1]
    for ngrams, words in zip(orders[1:], rows[1:], strict=True):
        prefixes, suffixes = _find_affixes(words[len(ngrams.words) :], shorter := completed[-1])
        added = shorter.backoffs[prefixes] + shorter.probabilities[suffixes]
        probabilities = np.concatenate([ngrams.probabilities, added])
        completed.append(Ngrams(words, probabilities, np.pad(ngrams.backoffs, (0, len(added)))))
    return completed


def _find_affixes(words: Int32s, shorter: Ngrams) -> list[Int64s]:
    """Return the indexes in `shorter` of the prefix and of the suffix of each row of `words`."""
    keys, affixes = compute_ngram_keys(shorter.words), (words[:, :-1], words[:, 1:])
    return [find_key_indexes(compute_ngram_keys(affix), keys) for affix in affixes]


def write_kenlm(
    path: FilePath,
    model: ArpaModel,
    multiplier: float = DEFAULT_MULTIPLIER,
    unknown: float = UNKNOWN_WITHOUT_ENTRY,
) -> None:
    """Each table gets `multiplier` buckets per entry. `unknown` is as in `add_markers`."""
    if len(model.orders) < 2:
        raise FormatError("KenLM's binary format needs a model of order 2 or more")
    with open_atomic(path) as stream:  # Never compressed: KenLM maps the file into memory.
        stream.writelines(_format_model(model, multiplier, unknown))


def _format_model(
    model: ArpaModel, multiplier: float, unknown: float
) -> Iterator[bytes | memoryview]:
    vocabulary, orders = add_markers(model, unknown)
    orders = add_missing_ngrams(orders)
    # The header has the counts of the ARPA file, unless the added n-grams would overflow a table.
    counts = [max(len(model.vocabulary), len(vocabulary) - 1)]
    for original, completed in zip(model.orders[1:], orders[1:], strict=True):
        fits = len(completed.words) < _count_buckets(len(original.words), multiplier)
        counts.append(len(original.words if fits else completed.words))
    header = _SIGNATURE + _PARAMETERS.pack(len(orders), multiplier, 0, True, 0)
    header += struct.pack(f"<{len(counts)}Q", *counts)
    yield header + bytes(-len(header) % 8) + struct.pack("<2I", 0, len(vocabulary))

    words = [word.encode() for word in vocabulary.words]
    word_keys = np.array([_hash_murmur64(word) for word in words[1:]], np.uint64).view(np.int64)
    ids = np.arange(1, len(vocabulary))
    yield _build_table(_WORD, _count_buckets(counts[0], multiplier), word_keys, ids).data

    for n, ngrams in enumerate(orders, 1):
        keys, buckets = (
            compute_ngram_keys(ngrams.words),
            _count_buckets(counts[n - 1], multiplier),
        )
        if n == len(orders):
            yield _build_table(_LONGEST, buckets, keys, -abs(ngrams.probabilities)).data
        elif n > 1:
            yield _build_table(_MIDDLE, buckets, keys, *_set_sign_flags(ngrams, orders[n])).data
        else:
            unigrams = np.zeros((counts[0] + 1, 2), "<f4")
            unigrams[: len(keys)] = np.column_stack(_set_sign_flags(ngrams, orders[n]))
            if not model.vocabulary.ids.keys() & _UNKNOWN_WORDS:
                unigrams[0, 1] = 0
            yield unigrams.tobytes()
    yield b"".join(word + b"\0" for word in words)


def _set_sign_flags(ngrams: Ngrams, longer: Ngrams) -> tuple[Float32s, Float32s]:
    """Return the probabilities and back-offs of `ngrams`, flagged by their use in `longer`."""
    prefixes, suffixes = _find_affixes(longer.words, ngrams)
    is_unigram = ngrams.words.shape[1] == 1
    probabilities = ngrams.probabilities.copy() if is_unigram else -abs(ngrams.probabilities)
    probabilities[suffixes] = abs(probabilities[suffixes])
    zeros = np.full(len(probabilities), -0.0, np.float32)
    zeros[prefixes] = 0
    return probabilities, np.where(ngrams.backoffs == 0, zeros, ngrams.backoffs)


def _build_table(dtype: np.dtype[Any], size: int, keys: Int64s, *values: NDArray[Any]) -> Bytes:
    slots = np.empty(len(keys), np.int64)
    _assign_slots(keys, np.zeros(size, np.bool_), slots)
    table = np.zeros(size, dtype)
    for name, column in zip(dtype.names or (), (keys, *values), strict=True):
        table[name][slots] = column
    return table.view(np.uint8)


@lean_kernel
def _assign_slots(keys: Int64s, is_occupied: Bools, slots: Int64s) -> None:
    """Probe linearly from each key modulo the table size, as the format prescribes."""
    for index in range(len(keys)):
        slot = int64(uint64(keys[index]) % uint64(len(is_occupied)))
        while is_occupied[slot]:
            slot = (slot + 1) % len(is_occupied)
        is_occupied[slot], slots[index] = True, slot


def _hash_murmur64(word: bytes) -> int:
    """Appleby's MurmurHash64A with the seed 0."""
    digest = len(word) * _MURMUR_FACTOR & _LOW_64
    for start in range(0, len(word), 8):
        chunk = int.from_bytes(word[start : start + 8], "little")
        if start + 8 <= len(word):
            chunk = chunk * _MURMUR_FACTOR & _LOW_64
            chunk = (chunk ^ chunk >> _MURMUR_SHIFT) * _MURMUR_FACTOR & _LOW_64
        digest = (digest ^ chunk) * _MURMUR_FACTOR & _LOW_64
    digest = (digest ^ digest >> _MURMUR_SHIFT) * _MURMUR_FACTOR & _LOW_64
    return digest ^ digest >> _MURMUR_SHIFT
