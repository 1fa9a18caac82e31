"""The single-word entries of a phrase table, and the interface of candidate generators.

To add a generator, write a `CandidateGenerator` and list it in `ranking.GENERATORS`. Its features
need no particular scale, since the ranking fits a weight for each name.
"""

import html
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mosesplugin.adaptation.settings import MinScores
from mosesplugin.formats.moses.moses_ini import Feature
from mosesplugin.formats.moses.phrase_table import make_line_error, parse_entries, to_log_scores
from mosesplugin.formats.moses.table_index import TableIndex
from mosesplugin.formats.text import parse_text
from mosesplugin.io.index_file import IndexFormat
from mosesplugin.linguistics.word_forms import compute_letter_bits, fold
from mosesplugin.translate.configuration import count_scores, get_factors
from mosesplugin.translate.phrase_scores import select_top_per_group

KNOWN_WORDS_INDEX = IndexFormat("words")

_Derived = TypeVar("_Derived")

_FIRST_NON_LATIN = 0x250

_MAX_TRANSLATIONS = 4
_MIN_RATIO = 0.1
_MAX_TRANSLATION_LENGTH = 4
_RARE_LETTER_FRACTION = 1e-4
_FUNCTION_WORD_FRACTION, _MIN_FUNCTION_WORD_COUNT = 0.005, 20

BONUS = "bonus"


def normalize_word(word: str) -> str:
    """Return `word` in lowercase, without Moses' escapes or accents on Latin letters, and with
    ASCII quotation marks and dashes."""
    return "".join(map(_normalize_character, fold(html.unescape(word) if ";" in word else word)))


def _normalize_character(character: str) -> str:
    if character.isascii():
        return character
    name = unicodedata.name(character, "")
    if "QUOTATION MARK" in name or "APOSTROPHE" in name:
        return '"' if "DOUBLE" in name else "'"
    if unicodedata.category(character) == "Pd":
        return "-"
    base = unicodedata.normalize("NFD", character)[0]
    return base if ord(base) < _FIRST_NON_LATIN and base.isalpha() else character


class KnownWord(NamedTuple):
    """`translations` has the most probable ones, best first, with their probabilities. `frequency`
    is the table's count of the word, or 1 if the table has no counts."""

    translations: dict[str, float]
    frequency: float

    @classmethod
    def from_weights(cls, weights: dict[str, float], count: float, total: float = 0) -> "KnownWord":
        """`total` is the sum of all weights, if `weights` has only the highest."""
        total = total or sum(weights.values()) or 1.0
        best = sorted(weights, key=weights.__getitem__, reverse=True)[:_MAX_TRANSLATIONS]
        probabilities = {target: weights[target] / total for target in best}
        threshold = _MIN_RATIO * max(probabilities.values(), default=0)
        return cls({target: p for target, p in probabilities.items() if p > threshold}, count)

    @property
    def best(self) -> str:
        return next(iter(self.translations), "")


@dataclass(frozen=True, eq=False)
class KnownWords:
    """Every source word that has an entry of its own. Translations have only the first output
    factor, and `factored` has the most frequent token with all factors for each target word.
    `paths` and `parameters` identify the tables and how they were read."""

    words: dict[str, KnownWord]
    factored: dict[str, str] = field(default_factory=dict)
    paths: Sequence[str] = ()
    parameters: str = ""
    derived: dict[Callable[["KnownWords"], Any], Any] = field(default_factory=dict)

    def derive(self, build: Callable[["KnownWords"], _Derived]) -> _Derived:
        """Return `build(self)`, which is computed once."""
        if build not in self.derived:
            self.derived[build] = build(self)
        result: _Derived = self.derived[build]
        return result

    def remove_words(self, removed: Collection[str]) -> "KnownWords":
        return KnownWords({word: self.words[word] for word in self.words if word not in removed})

    @cached_property
    def folded(self) -> dict[str, KnownWord]:
        """By lowercase form. Of words that differ only in case, the most frequent one counts."""
        by_count = sorted(self.words.items(), key=lambda item: item[1].frequency)
        return {fold(word): known for word, known in by_count if known.translations}

    @cached_property
    def targets(self) -> Counter[str]:
        """For each target word, the number of translations that have it."""
        phrases = (target for known in self.words.values() for target in known.translations)
        return Counter(word for phrase in phrases for word in phrase.split(" "))

    @cached_property
    def function_words(self) -> set[str]:
        """The target words that occur in the translations of very many words."""
        min_count = max(_MIN_FUNCTION_WORD_COUNT, _FUNCTION_WORD_FRACTION * len(self.words))
        return {word for word, count in self.targets.items() if count >= min_count}

    def count_bits(self, letters: str) -> float:
        """Return the information in source `letters`: about 4 bits a Latin letter, 11 a kanji."""
        return sum(map(self._bits.get, letters, repeat(0.0)))

    @cached_property
    def _bits(self) -> dict[str, float]:
        letters = compute_letter_bits(list(self.folded))
        return dict(zip(map(chr, letters.codes), letters.bits.tolist(), strict=False))

    def can_write(self, text: str) -> bool:
        """Whether the target language has most of its letters, accents aside."""
        return 2 * sum(map(self._target_letters.__contains__, form := normalize_word(text))) > len(
            form
        )

    @cached_property
    def _target_letters(self) -> set[str]:
        """The normalized characters that are not rare in translations, and the space."""
        counts = Counter("".join(map(normalize_word, self.targets)))
        min_count = _RARE_LETTER_FRACTION * counts.total()
        return {" ", *(letter for letter, count in counts.items() if count >= min_count)}


def load_known_words(
    tables: Sequence[Feature],
    delimiter: str,
    min_scores: MinScores | None = None,
    threads: int | None = None,
) -> KnownWords:
    """Return the one-word entries that reach `min_scores`. The first table with a word counts."""

    def build(_: object) -> tuple[Any, dict[str, Any]]:
        words, tokens = dict[str, KnownWord](), Counter[str]()
        for table, separator in zip(tables, separators, strict=True):
            words = _read_words(table, separator, min_scores, threads, tokens) | words
        factored = {token.partition(delimiter)[0]: token for token, _ in tokens.most_common()[::-1]}
        return [words, factored], {}

    separators = [delimiter if get_factors(t, "output-factor")[1:] else None for t in tables]
    parameters = repr([separators, list(map(count_scores, tables)), min_scores])
    paths = [table.attributes["path"] for table in tables]
    words, factored = KNOWN_WORDS_INDEX.load(paths, build, parameters).value
    entries = {word: KnownWord(*fields) for word, fields in words.items()}
    return KnownWords(entries, factored, paths, parameters)


def _read_words(
    table: Feature,
    delimiter: str | None,
    min_scores: MinScores | None,
    threads: int | None,
    tokens: Counter[str],
) -> dict[str, KnownWord]:
    """With the `delimiter` of factored targets, count their tokens in `tokens`. An entry's weight
    is the square root of the product of its first four scores, which ranks entries as Moses'
    default weights do."""
    index = TableIndex(path := table.attributes["path"], threads)
    digests, score_count = index.word_digests, count_scores(table)
    weights: dict[str, Counter[str]] = defaultdict(Counter)
    totals, counts = dict[str, float](), dict[str, float]()
    for block in index.read_lines(digests):
        entries, texts, _ = parse_entries(path, [block], score_count, True, False)
        lines, targets = list(filter(bytes.strip, block.split(b"\n"))), parse_text(texts)
        if delimiter:
            tokens.update(dict(zip(targets.vocabulary.words, targets.count_words(), strict=True)))
            targets = targets.map_words(lambda token: token.partition(delimiter)[0])
        is_kept = np.ones(len(lines), np.bool_)
        for column, minimum in min_scores.thresholds if min_scores else ():
            if column >= score_count:
                raise make_line_error(path, lines[0], "every score that -MinScore names")
            is_kept &= entries.scores[:, column] >= to_log_scores(
                np.array([max(minimum, 0)], np.float32)
            )
        rows = np.flatnonzero(is_kept)
        runs = np.cumsum(np.diff(entries.sources[rows], prepend=-1) != 0)
        logs = entries.scores[rows, :4].sum(axis=1) / 2
        logs[~np.isin(targets.lengths[rows], range(1, _MAX_TRANSLATION_LENGTH + 1))] = -np.inf
        values = np.exp(logs.astype(np.float64))
        sums, previous = np.bincount(runs, values).tolist(), 0
        best = select_top_per_group(runs, logs, _MAX_TRANSLATIONS)
        for row, run, value in zip(*(x[best].tolist() for x in (rows, runs, values)), strict=True):
            if run != previous:
                word, count = _parse_word_count(path, lines[row])
                totals[word], previous = totals.get(word, 0) + sums[run], run
                counts[word] = max(count, counts.get(word, 0))
            if value:
                weights[word][" ".join(targets.words(row))] += value
    return {w: KnownWord.from_weights(dict(weights[w]), counts[w], totals[w]) for w in totals}


def _parse_word_count(path: str, line: bytes) -> tuple[str, float]:
    """Return the source of `line` and its count, which is 1 if the line has no counts."""
    source, *fields = line.decode().split("|||")
    counts = fields[3].split() if len(fields) > 3 else []
    try:
        return source.strip(" \t"), max(float(counts[1]), 0.0) if len(counts) > 1 else 1.0
    except ValueError:
        raise make_line_error(path, line, "numbers as its counts") from None


class Candidate(NamedTuple):
    """A candidate translation of `word`. `target` is tokens joined by spaces.

    `features` are numbers of about -5 to 5, such as a log probability, under names that no other
    generator uses. The one named `BONUS` is added to the candidate's log probability unweighted.
    """

    word: str
    target: str
    features: dict[str, float]


CandidateGenerator = Callable[[KnownWords, Sequence[str]], Iterable[Candidate]]
"""Proposes translations of words. It is called for known words that are held out to fit the
ranking, and then for the unknown words."""
