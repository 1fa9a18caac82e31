"""Sparse tables of values for word pairs, and the files in which other aligners store them.

eflomal's priors are counts from earlier links, one per line, with tab-separated fields. The table
of `fast_align -p` has lines of `e f ln p(f | e)`.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence, Set
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mosesplugin.corpus.text import Vocabulary
from mosesplugin.formats.text import parse_float
from mosesplugin.io.reading import FilePath, split_tokens
from mosesplugin.runtime.arrays import Bools, Float64s, Int32s, Int64s
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.out_of_core import iter_array_chunks

NULL_WORD = -1

EFLOMAL_NULL = "<NULL>"
_MAX_PRIOR_COUNT = 1e12
# Priors for other words help through their affixes, but in a large file they cost more than that.
_MAX_UNFILTERED_BYTES = 1 << 21

DEFAULT_BEAM = -4.0

_FAST_ALIGN_NULL = "<eps>"
# Rounding may leave the logarithm of a probability a little above 0.
_MAX_LOG_PROBABILITY = 1e-3


class WordTable(NamedTuple):
    """Entry n is values[n], for row_vocabulary[rows[n]] and column_vocabulary[columns[n]].

    An unlinked word is paired with the id NULL_WORD.
    """

    row_vocabulary: Vocabulary
    column_vocabulary: Vocabulary
    rows: Int32s
    columns: Int32s
    values: Float64s

    def transpose(self) -> "WordTable":
        vocabularies = self.column_vocabulary, self.row_vocabulary
        return WordTable(*vocabularies, self.columns, self.rows, self.values)

    def take(self, entries: Bools | Int64s) -> "WordTable":
        rows, columns, values = self.rows[entries], self.columns[entries], self.values[entries]
        return WordTable(self.row_vocabulary, self.column_vocabulary, rows, columns, values)

    def drop_null(self) -> "WordTable":
        return self.take((self.rows != NULL_WORD) & (self.columns != NULL_WORD))

    def sum_rows(self) -> Float64s:
        """Return for each entry the sum of the values in its row."""
        sums = np.bincount(self.rows - NULL_WORD, self.values)
        return np.asarray(sums, np.float64)[self.rows - NULL_WORD]

    def normalize(self) -> "WordTable":
        """Return p(column word | row word), from counts."""
        return self._replace(values=self.values / self.sum_rows())

    def iter_entries(self, null: str) -> Iterator[tuple[str, str, float]]:
        """Yield (row word, column word, value), with the null word as `null`."""
        row_words = [*self.row_vocabulary.words, null]
        column_words = [*self.column_vocabulary.words, null]
        arrays: list[NDArray[Any]] = [self.rows, self.columns, self.values]
        for chunks in zip(*map(iter_array_chunks, arrays), strict=True):
            for row, column, value in zip(*(chunk.tolist() for chunk in chunks), strict=True):
                yield row_words[row], column_words[column], value

    @classmethod
    def from_entries(cls, entries: Sequence[tuple[str, str, float]], null: str) -> "WordTable":
        """Invert `iter_entries`. Words get ids in order of first appearance."""
        words = [entry[0] for entry in entries], [entry[1] for entry in entries]
        sides = [Vocabulary.from_tokens([null, *side]) for side in words]
        row_words, column_words = (Vocabulary(vocabulary.words[1:]) for vocabulary, _ in sides)
        rows, columns = (ids[1:] + NULL_WORD for _, ids in sides)
        values = np.array([entry[2] for entry in entries], float)
        return cls(row_words, column_words, rows, columns, values)


class EflomalPriors(NamedTuple):
    """`fertilities` are by (word, number of links), and `jumps` by distance. Each has two items:
    the forward direction, which concerns source words, and the reverse direction."""

    links: WordTable
    fertilities: tuple[dict[tuple[str, int], float], ...]
    jumps: tuple[dict[int, float], ...]


def parse_priors(blocks: Iterable[bytes], path: FilePath, words: Set[str]) -> EflomalPriors:
    """Return the priors in `blocks` of lines, which errors name as `path`. In a large file, most
    LEX lines that have none of the lowercased `words` are skipped."""
    links, blocks = [], list(blocks)
    fertilities: dict[str, Any] = {"FERF": defaultdict(float), "FERR": defaultdict(float)}
    jumps: dict[str, Any] = {"HMMF": {}, "HMMR": {}}
    is_large, start = sum(map(len, blocks)) > _MAX_UNFILTERED_BYTES, 1
    for text in map(bytes.decode, blocks):
        lines = text.split("\n")[:-1]
        for index in _find_relevant_lines(text, words) if is_large else range(len(lines)):
            try:
                match lines[index].split("\t"):
                    case ["LEX", source, target, count] if source and target:
                        links.append((source, target, _parse_count(count)))
                    case ["FERF" | "FERR" as label, word, size, count]:
                        fertilities[label][word, int(size)] += _parse_count(count)
                    case ["HMMF" | "HMMR" as label, size, count]:
                        jumps[label][int(size)] = _parse_count(count)
                    case _ if lines[index].strip():
                        raise ValueError(lines[index])
            except ValueError:
                forms = (
                    "'LEX source target count', 'HMMF jump count' or 'FERF word fertility count'"
                )
                cause = f"expected eflomal's priors, with tabs between the fields: {forms}"
                raise FormatError.at(path, start + index, cause) from None
        start += len(lines)
    table = WordTable.from_entries(links, EFLOMAL_NULL)
    return EflomalPriors(table, tuple(fertilities.values()), tuple(jumps.values()))


def _find_relevant_lines(text: str, words: Set[str]) -> Sequence[int]:
    """Return the indexes of the lines of `text`, without most of its leading LEX lines that have
    none of `words`."""
    head = text[: next(re.finditer("\n(?!LEX\t)", f"\n{text}")).start()]
    line_count, indexes = head.count("\n"), range(text.count("\n"))
    if not line_count or not words or len(hashes := _hash_fields(head.lower())) != 4 * line_count:
        return indexes
    matches = np.isin(hashes.reshape(-1, 4)[:, 1:3], _hash_fields("\n".join([*words, ""])))
    return [*np.flatnonzero(matches.any(axis=1)).tolist(), *indexes[line_count:]]


def _hash_fields(text: str) -> NDArray[np.uint32]:
    """Return a hash of each field of `text`, which a tab or a newline ends."""
    data = np.frombuffer(text.replace("\n", "\t").encode(), np.uint8)
    starts = np.append(0, np.flatnonzero(data == ord("\t"))[:-1] + 1)
    return np.add.reduceat((np.arange(256, dtype=np.uint32) ** 5)[data], starts, dtype=np.uint32)


def _parse_count(text: str) -> float:
    if not 0 <= (count := float(text)) <= _MAX_PRIOR_COUNT:
        raise ValueError(text)
    return count


def prune_by_beam(probabilities: WordTable, beam: float) -> WordTable:
    """Apply fast_align's `-t`: keep an entry if p ≥ (the maximum p of its row) ** -beam."""
    rows, best = probabilities.rows - NULL_WORD, np.zeros(len(probabilities.row_vocabulary) + 1)
    np.maximum.at(best, rows, probabilities.values)
    with np.errstate(over="ignore"):
        return probabilities.take(probabilities.values >= np.float_power(best[rows], -beam))


def format_fast_align_table(probabilities: WordTable) -> Iterator[str]:
    for row_word, column_word, probability in probabilities.iter_entries(_FAST_ALIGN_NULL):
        yield f"{row_word}\t{column_word}\t{math.log(probability):g}"


def parse_fast_align_table(lines: Iterable[str], path: FilePath) -> WordTable:
    """Return the probabilities in `lines`, which errors name as `path`."""
    entries = []
    for number, line in enumerate(lines, 1):
        if entry := _parse_fast_align_line(line):
            entries.append(entry)
        elif line.strip():
            raise FormatError.at(path, number, "expected two words and a log probability")
    return WordTable.from_entries(entries, _FAST_ALIGN_NULL)


def is_fast_align_line(line: str) -> bool:
    return _parse_fast_align_line(line) is not None


def _parse_fast_align_line(line: str) -> tuple[str, str, float] | None:
    fields = split_tokens(line)
    if len(fields) == 3 and (value := parse_float(fields[2])) < _MAX_LOG_PROBABILITY:
        return fields[0], fields[1], math.exp(value)
    return None
