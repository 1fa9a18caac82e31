"""Translation candidates as JSON Lines: a header, then one list of units for each sentence."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.io.reading import FilePath, iter_block_lines, read_utf8
from mosesplugin.io.writing import write_lines
from mosesplugin.runtime.arrays import Int32s, Int64s, to_offsets
from mosesplugin.runtime.errors import FormatError, format_excerpt, format_path

HEADER = {"format": "mosesplugin-candidates", "version": 1}


class Unit(NamedTuple):
    """A source word or phrase: ascending `positions`, possibly with gaps, and its `translations`,
    each a sequence of lemmas joined by spaces."""

    positions: tuple[int, ...]
    translations: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Candidates:
    """Sentence n has the units offsets[n]:offsets[n + 1], by first position, longer ones first.

    Unit u covers positions[position_offsets[u]:position_offsets[u + 1]] of its source sentence;
    units may overlap. Units share sets of translations: with s = sets[u], those of u are the
    `phrases` numbered set_phrases[set_offsets[s]:set_offsets[s + 1]].
    """

    offsets: Int64s
    positions: Int32s
    position_offsets: Int64s
    sets: Int32s
    set_phrases: Int32s
    set_offsets: Int64s
    phrases: Vocabulary

    @classmethod
    def from_units(cls, sentences: Iterable[Iterable[Unit]]) -> "Candidates":
        """Units with no translation are dropped."""
        counts, sizes, sets = [], [], []
        positions: list[int] = []
        set_ids: dict[tuple[str, ...], int] = {}
        for sentence in sentences:
            units = [unit for unit in sentence if unit.translations]
            units.sort(key=lambda unit: (unit.positions[0], -len(unit.positions)))
            counts.append(len(units))
            for unit in units:
                positions += unit.positions
                sizes.append(len(unit.positions))
                sets.append(set_ids.setdefault(unit.translations, len(set_ids)))
        phrases, set_phrases = Vocabulary.from_tokens(chain.from_iterable(set_ids))
        return cls(
            to_offsets(counts),
            np.array(positions, np.int32),
            to_offsets(sizes),
            np.array(sets, np.int32),
            set_phrases,
            to_offsets([len(translations) for translations in set_ids]),
            phrases,
        )

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __iter__(self) -> Iterator[list[Unit]]:
        return map(self.units, range(len(self)))

    def units(self, sentence: int) -> list[Unit]:
        return [
            Unit(
                tuple(self.positions[slice(*self.position_offsets[unit : unit + 2])].tolist()),
                self.get_translations(self.sets[unit]),
            )
            for unit in range(self.offsets[sentence], self.offsets[sentence + 1])
        ]

    def get_translations(self, set_id: int) -> tuple[str, ...]:
        phrases = self.set_phrases[self.set_offsets[set_id] : self.set_offsets[set_id + 1]]
        return tuple(self.phrases[phrase] for phrase in phrases.tolist())


def write_candidates(path: FilePath, candidates: Candidates) -> None:
    rows = (
        [{"source": unit.positions, "target": unit.translations} for unit in units]
        for units in candidates
    )
    write_lines(path, (json.dumps(row, ensure_ascii=False) for row in chain([HEADER], rows)))


def read_candidates(path: FilePath, source: Text) -> Candidates:
    """Return the candidates for the sentences of `source`. A blank line means no candidates."""
    header, *lines = list(iter_block_lines(read_utf8(path))) or [""]
    if _try_parse_json(header) != HEADER:
        cause = f"expected {json.dumps(HEADER)}, not {format_excerpt(header)}"
        raise FormatError.at(path, 1, cause)
    if len(lines) < source.count_used_lines() or any(map(str.strip, lines[len(source) :])):
        cause = f"has {len(lines)} lines after its header but the corpus has {len(source)}"
        raise FormatError(f"{format_path(path)} {cause}")
    lines += [""] * (len(source) - len(lines))
    lengths = enumerate(source.lengths.tolist())
    return Candidates.from_units(_parse_units(lines[n], size, path, n + 2) for n, size in lengths)


def _try_parse_json(line: str) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


def _is_list_of(values: Any, item_type: type) -> bool:
    return isinstance(values, list) and all(type(value) is item_type for value in values)


def _parse_units(line: str, token_count: int, path: FilePath, line_number: int) -> Iterator[Unit]:
    units = _try_parse_json(line.strip() or "[]")
    if not _is_list_of(units, dict) or not all(
        _is_list_of(unit.get("source"), int) and _is_list_of(unit.get("target"), str)
        for unit in units
    ):
        cause = 'expected [{"source": [0, 2], "target": ["lemma", "two lemmas"]}], not '
        raise FormatError.at(path, line_number, cause, format_excerpt(line))
    for unit in units:
        positions = sorted(set(unit["source"]))
        if not positions or positions[0] < 0 or positions[-1] >= token_count:
            cause = f"source positions {positions} in a sentence of {token_count} tokens"
            raise FormatError.at(path, line_number, f"{cause}; positions count from 0")
        phrases = (" ".join(phrase.split()) for phrase in unit["target"])
        yield Unit(tuple(positions), tuple(dict.fromkeys(filter(None, phrases))))
