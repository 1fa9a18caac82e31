"""GIZA++'s files: vocabularies (.vcb), sentences of ids (.snt), word classes, translation tables.

plain2snt writes .vcb and .snt slightly differently from Moses, so both variants are here.
"""

from itertools import count
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import Bitext, Text, Vocabulary
from mosesplugin.formats.text import format_text, read_text
from mosesplugin.formats.word_tables import WordTable
from mosesplugin.io.columns import write_integer, write_shards
from mosesplugin.io.reading import FilePath, iter_block_lines, read_lines, split_tokens
from mosesplugin.io.writing import write_blocks, write_lines
from mosesplugin.runtime.arrays import Bytes, Float64s, Int32s, Int64s, int64
from mosesplugin.runtime.errors import FormatError, format_excerpt
from mosesplugin.runtime.jit.decorators import lean_kernel

_FIRST_ID = 2  # 0 is NULL and 1 is UNK. mkcls, too, numbers its classes from 2.

_ONE, _SPACE, _NEWLINE = b"1 \n"
_MAX_ID_BYTES = 11


class NumberedText(NamedTuple):
    """A text, and the id that a vocabulary file gives each of its words."""

    text: Text
    ids: Int32s


def format_vocabulary(text: Text) -> tuple[bytes, Int32s]:
    """Return the .vcb file, by descending count and then word, and each word's id in it."""
    words, counts = text.vocabulary.words, text.count_words()
    by_word = text.vocabulary.sorted_ids
    order = by_word[np.argsort(counts[by_word], kind="stable")][::-1]
    listed = zip(count(_FIRST_ID), map(words.__getitem__, order.tolist()), counts[order].tolist())
    rows = "".join([f"{number}\t{word}\t{frequency}\n" for number, word, frequency in listed])
    return f"1\tUNK\t0\n{rows}".encode(), (np.argsort(order) + _FIRST_ID).astype(np.int32)


def format_classes(vocabulary: Vocabulary, classes: Int32s) -> bytes:
    words, numbers = vocabulary.words, (classes + _FIRST_ID).tolist()
    order = vocabulary.sorted_ids.tolist()
    return "".join([f"{words[word]}\t{numbers[word]}\n" for word in order]).encode()


def write_classes(path: FilePath, vocabulary: Vocabulary, classes: Int32s) -> None:
    write_blocks(path, [format_classes(vocabulary, classes)])


def write_categories(path: FilePath, vocabulary: Vocabulary, classes: Int32s) -> None:
    """Write mkcls' .cats file: each class with its words. Class 0 is the sentence boundary."""
    members = [["$,"], *([] for _ in range(classes.max() + _FIRST_ID))]
    for word, number in sorted(zip(vocabulary.words, classes.tolist(), strict=True)):
        members[number + _FIRST_ID].append(f"{word},")
    write_lines(path, (f"{number}:{''.join(words)}" for number, words in enumerate(members)))


def write_sentences(
    path: FilePath, first: NumberedText, second: NumberedText, threads: int | None = 1
) -> None:
    """Write three lines per pair: its count, which is 1, and the ids of the two texts."""
    both = Bitext(first.text, second.text)

    def format_block(span: tuple[int, int]) -> memoryview:
        one, other = first.text.part(*span), second.text.part(*span)
        ids = first.ids.take(one.tokens), second.ids.take(other.tokens)
        block = np.empty(sum(map(len, ids)) * _MAX_ID_BYTES + 4 * len(one), np.uint8)
        return block[: _put_sentences(ids, (one.offsets, other.offsets), block)].data

    write_shards(path, format_block, both.blocks(), threads)


def read_sentences(
    path: FilePath, first: dict[str, str], second: dict[str, str]
) -> tuple[Text, Text]:
    """Return the two texts of a .snt file, whose vocabularies are `first` and `second`."""
    text = read_text(path)
    if len(text) % 3:
        raise FormatError.at(path, len(text), "the last pair is cut short")
    counts = text.take(np.arange(0, len(text), 3))
    is_invalid = counts.lengths != 1
    is_invalid = (
        is_invalid if is_invalid.any() else counts.tokens != text.vocabulary.ids.get("1", -1)
    )
    if is_invalid.any():
        cause = "expected the count 1; weighted sentences are not supported"
        raise FormatError.at(path, 3 * int(is_invalid.argmax()) + 1, cause)
    return _decode_side(text, 1, first, path), _decode_side(text, 2, second, path)


def read_vocabulary(path: FilePath, encoding: str | None = None) -> dict[str, str]:
    """Return a map from each id, as written, to its word."""
    words = {}
    for number, fields in enumerate(map(split_tokens, read_lines(path, encoding)), 1):
        if len(fields) != 3:
            raise FormatError.at(path, number, "expected 'id word count'")
        words[fields[0]] = fields[1]
    return words


def _decode_side(text: Text, line: int, words: dict[str, str], path: FilePath) -> Text:
    """Return every third line from `line` on, as `words` with ids in order of first appearance."""
    side = text.take(np.arange(line, len(text), 3))
    used = side.tokens[np.sort(np.unique(side.tokens, return_index=True)[1])]
    for token in used.tolist():
        if text.vocabulary[token] not in words:
            cause = f"the id {format_excerpt(text.vocabulary[token])} is not in the vocabulary file"
            raise FormatError.at(path, 3 * side.find_first_line(token) - 2 + line, cause)
    ids = np.zeros(len(text.vocabulary), np.int32)
    vocabulary, ids[used] = Vocabulary.from_tokens(words[text.vocabulary[n]] for n in used.tolist())
    return Text(vocabulary, ids[side.tokens], side.offsets)


@lean_kernel
def _put_sentences(ids: tuple[Int32s, Int32s], offsets: tuple[Int64s, Int64s], block: Bytes) -> int:
    end = int64(0)
    for pair in range(len(offsets[0]) - 1):
        block[end], block[end + 1] = _ONE, _NEWLINE
        end += 2
        for side in range(2):
            start, stop = offsets[side][pair], offsets[side][pair + 1]
            for token in range(start, stop):
                end = write_integer(block, end, int64(ids[side][token])) + 1
                block[end - 1] = _SPACE
            end += start == stop
            block[end - 1] = _NEWLINE
    return int(end)


def write_translation_table(path: FilePath, probabilities: WordTable, null: str) -> None:
    """Write lines of `e f p(f | e)`, grouped by e, with the null word as `null`."""
    table = probabilities.take(np.lexsort((probabilities.columns, probabilities.rows)))
    write_lines(path, (f"{e} {f} {value:g}" for e, f, value in table.iter_entries(null)))


def write_used_vocabulary(path: FilePath, ids: Text, words: Text) -> None:
    """Write lines of `id word count`. `ids` and `words` are the same text in both forms."""
    word_of = np.zeros(len(ids.vocabulary), np.int32)
    word_of[ids.tokens] = words.tokens
    rows = zip(ids.vocabulary.words, word_of.tolist(), ids.count_words().tolist(), strict=True)
    by_number = sorted(rows, key=lambda row: (len(row[0]), row[0]))
    write_lines(path, (f"{n} {words.vocabulary[word]} {count}" for n, word, count in by_number))


def write_plain2snt_vocabulary(path: FilePath, text: Text) -> Text:
    """Write the words in vocabulary order. Return `text` with each word replaced by its id."""
    ids = [str(_FIRST_ID + word) for word in range(len(text.vocabulary))]
    rows = zip(ids, text.vocabulary.words, map(str, text.count_words().tolist()), strict=True)
    write_lines(path, map(" ".join, rows))
    return Text(Vocabulary(ids), text.tokens, text.offsets)


def write_plain2snt_sentences(path: FilePath, counts: Float64s, first: Text, second: Text) -> None:
    """Write three lines per pair: its count, and the two texts of ids, with trailing spaces."""
    sides = (iter_block_lines(map(bytes, format_text(text))) for text in (first, second))
    pairs = zip(counts.tolist(), *sides, strict=True)
    write_lines(path, (f"{n:g}\n{a and a + ' '}\n{b and b + ' '}" for n, a, b in pairs))
