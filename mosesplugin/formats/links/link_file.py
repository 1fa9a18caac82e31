"""The content of an alignment file in any format, before it is matched with a corpus."""

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.io.reading import FilePath
from mosesplugin.runtime.arrays import (
    Bools,
    Float32s,
    Int64s,
    find_row_index,
    get_value_indices,
    to_offsets,
)
from mosesplugin.runtime.errors import FormatError, Setting, format_excerpt, format_path

LinkFormat = Enum("LinkFormat", "PHARAOH A3 NAACL CORRECTIONS")

_MAX_DIGITS = 18


@dataclass(frozen=True, eq=False)
class LinkFile:
    """A row is a line or an A3 record. `rows` are ordered by sentence pair.

    `sure` and `probabilities` have one value per link. `line_numbers` has each row's line in the
    file, unless row n is line n + 1. `pairs` has each row's sentence pair, unless row n is pair n,
    so memory does not grow with the pair numbers. `records` is the text of an A3 file, and
    `corpus_digest` identifies the text for which the viewer exported gold.
    """

    path: FilePath
    format: LinkFormat
    rows: Links
    sure: Bools
    line_numbers: Int64s | None = None
    pairs: Int64s | None = None
    probabilities: Float32s | None = None
    records: Bitext | None = None
    corpus_digest: str | None = None

    @classmethod
    def from_links(cls, links: Links, name: FilePath) -> "LinkFile":
        """Wrap in-memory `links`, which messages call `name`."""
        return cls(name, LinkFormat.PHARAOH, links, np.broadcast_to(True, len(links.source)))

    def __len__(self) -> int:
        """Return the number of sentence pairs up to the last that has a row."""
        return len(self.rows) if self.pairs is None else int(self.pairs.max(initial=-1)) + 1

    @property
    def name(self) -> str:
        return format_path(self.path)

    @property
    def length_description(self) -> str:
        unit = {LinkFormat.PHARAOH: "lines", LinkFormat.A3: "records"}.get(self.format, "pairs")
        return f"{self.name} has {len(self)} {unit}"

    @property
    def is_open_ended(self) -> bool:
        """Whether the pairs after the last row are valid and have no links, as in NAACL files."""
        return self.format is LinkFormat.NAACL

    def count_used_pairs(self) -> int:
        """Return the number of sentence pairs up to the last that has a link."""
        rows = int(np.searchsorted(self.rows.offsets, self.rows.offsets[-1]))
        return rows if self.pairs is None or not rows else int(self.pairs[rows - 1]) + 1

    def can_be_one_based(self) -> bool:
        """Return whether the file is in Pharaoh format and has no position 0."""
        rows = self.rows
        return self.format is LinkFormat.PHARAOH and bool(rows.source.all() and rows.target.all())

    def map_rows_to_pairs(self, rows: Int64s) -> Int64s:
        return rows if self.pairs is None else self.pairs[rows]

    def get_row_pairs(self) -> Int64s:
        return self.map_rows_to_pairs(np.arange(len(self.rows)))

    def make_row_error(self, row: int, cause: str, *more: str | Setting) -> FormatError:
        line = row + 1 if self.line_numbers is None else int(self.line_numbers[row])
        return FormatError.at(self.path, line, cause, *more)

    def make_link_error(self, link: int, cause: str, *more: str | Setting) -> FormatError:
        return self.make_row_error(find_row_index(self.rows.offsets, link), cause, *more)

    def swap_sides(self) -> "LinkFile":
        records = None if self.records is None else self.records.swapped()
        return replace(self, rows=self.rows.swapped(), records=records)

    def to_zero_based(self) -> "LinkFile":
        rows = self.rows
        return replace(self, rows=Links(rows.source - 1, rows.target - 1, rows.offsets))

    def get_first_pairs(self, pair_count: int, only_sure: bool = False) -> Links:
        """Return the links of the first `pair_count` pairs, with one row for each pair."""
        rows = self.rows.where(self.sure) if only_sure else self.rows
        if self.pairs is None:
            return rows if pair_count == len(rows) else rows.resized(pair_count)
        offsets = rows.offsets[np.searchsorted(self.pairs, np.arange(pair_count + 1))]
        return Links(rows.source[: offsets[-1]], rows.target[: offsets[-1]], offsets)

    def select_pairs(self, pairs: Int64s, only_sure: bool = False) -> Links:
        """Return the links of `pairs`, which must be in ascending order."""
        links = self.rows.where(self.sure) if only_sure else self.rows
        link_pairs = self.map_rows_to_pairs(links.sentence_numbers())
        kept = np.isin(link_pairs, pairs)
        rows = np.searchsorted(pairs, link_pairs[kept])
        return Links.from_arrays(rows, links.source[kept], links.target[kept], len(pairs))

    def select_lines(self, lines: Int64s) -> "LinkFile":
        """Return a file of only the zero-based `lines`, in that order."""
        links = get_value_indices(self.rows.offsets, lines)[0]
        file = replace(
            self, rows=self.rows.take(lines), sure=self.sure[links], line_numbers=lines + 1
        )
        weights = self.probabilities
        return file if weights is None else replace(file, probabilities=weights[links])


def parse_natural_number(word: str) -> int:
    """Return the value of `word`, or -1 unless it consists of ASCII digits."""
    return int(word) if word.isascii() and word.isdigit() and len(word) <= _MAX_DIGITS else -1


def sort_by_pair_number(numbers: Int64s, lines: Int64s, path: FilePath, hint: str) -> Int64s:
    """Return the rows in the order of their `numbers`, which must be consecutive from 0 or 1."""
    order = np.argsort(numbers, kind="stable")
    actual = numbers[order]
    expected = np.arange(len(actual)) + min(actual[0], 1)
    for index in np.flatnonzero(actual != expected)[:1]:
        if actual[index] < expected[index]:
            cause = f"sentence pair {actual[index]} is also on line {lines[order[index - 1]]}"
        else:
            cause = f"this is sentence pair {actual[index]}, but pair {expected[index]} is missing"
        raise FormatError.at(path, int(lines[order[index]]), f"{cause}; {hint}")
    return order


def split_pair_numbers(text: Text, path: FilePath) -> tuple[Text, Int64s]:
    """Return lines such as `7  0-0 1-1` without their numbers, and their indexes in pair order."""
    lines = np.flatnonzero(text.lengths)
    starts = text.offsets[lines]
    values = np.array(list(map(parse_natural_number, text.vocabulary.words)), np.int64)
    numbers = values[text.tokens[starts]]
    for line in lines[numbers < 0][:1].tolist():
        cause = f"expected a sentence pair's number, not {format_excerpt(text.words(line)[0])}"
        raise FormatError.at(path, line + 1, cause)
    order = sort_by_pair_number(numbers, lines + 1, path, "each pair needs exactly one line")
    offsets = to_offsets(np.maximum(text.lengths - 1, 0))
    links = Text(text.vocabulary, np.delete(text.tokens, starts), offsets)
    return links.prune_vocabulary(), lines[order]
