"""Ranking the candidate translations of unknown words.

Some of the table's rare words are held out, the generators translate them as if they were unknown,
and a log-linear model learns which candidates the table has. So the weight of copies,
transliterations and compounds follows the language pair, and needs no dev set.
"""

import hashlib
import json
import math
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from difflib import SequenceMatcher
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.adaptation.oov.generators import (
    find_variants,
    generate_compound_splits,
    generate_prefix_analogies,
    generate_suffix_analogies,
)
from mosesplugin.adaptation.oov.known_words import (
    BONUS,
    CandidateGenerator,
    KnownWord,
    KnownWords,
    normalize_word,
)
from mosesplugin.adaptation.oov.transliteration import (
    SpellingModel,
    generate_copies,
    generate_transliterations,
)
from mosesplugin.formats.factors import escape_token
from mosesplugin.io.index_file import Arrays, IndexFormat
from mosesplugin.io.reading import split_tokens
from mosesplugin.linguistics.word_forms import fold
from mosesplugin.runtime.arrays import Float64s, Int64s, to_offsets, to_row_indices
from mosesplugin.runtime.parallel.executor import map_shards

OOV_INDEX = IndexFormat("oov")

_RIDGE, _NEWTON_STEPS = 1.0, 12

FeatureTable = dict[str, dict[str, dict[str, float]]]
"""Feature values by word, target and feature name."""

_MAX_VALIDATION_WORDS, _VALIDATION_FRACTION = 2400, 0.2
_RARE_QUANTILE, _FAMILY_PREFIX_LENGTH = 0.8, 4

_SIMILARITY_BONUS, _TOKEN_COST = 3.5, 0.5
_RATE_SAMPLE_SIZE, _MIN_SIMILARITY = 300, 0.6
_RELATED_COGNATE_RATE, _MIN_RELATEDNESS = 0.15, 0.3

_MAX_ENTRIES, _MIN_RATIO = 3, 0.2
# With fewer known words there is too little to learn from, and unknown ones are copied.
_MIN_KNOWN_WORDS = 200
_RARE_NUMBER = 30
# Added to a dictionary's values of 1, 1/2 and so on, so its first translation stays the best.
_BEST_CANDIDATE_SCORE = 0.3
_ESCAPES = {'"': "&quot;", "'": "&apos;"}


class CandidateMatrix(NamedTuple):
    """Word n has the candidates offsets[n]:offsets[n + 1], rows of `values`."""

    offsets: Int64s
    values: Float64s

    @classmethod
    def from_features(cls, table: FeatureTable, names: Sequence[str]) -> "CandidateMatrix":
        rows = [features for targets in table.values() for features in targets.values()]
        values = np.array([[row.get(name, 0.0) for name in names] for row in rows])
        offsets = to_offsets([len(targets) for targets in table.values()])
        return cls(offsets, values.reshape(len(rows), len(names)))

    def predict(self, weights: Float64s) -> Float64s:
        """Return each candidate's probability. A word's remainder is that of none being correct."""
        odds, words = np.exp(np.einsum("cf,f->c", self.values, weights).clip(-50, 50)), self.words
        return odds / (1 + np.bincount(words, odds))[words]

    @property
    def words(self) -> Int64s:
        return to_row_indices(self.offsets)


def fit_weights(matrix: CandidateMatrix, labels: Float64s) -> Float64s:
    """Return the weights that maximize the likelihood with a Gaussian prior, by Newton's method.
    `labels` are the candidates' soft labels, which sum to at most 1 for a word."""
    values, weights = matrix.values, np.zeros(matrix.values.shape[1])
    for _ in range(_NEWTON_STEPS * bool(len(values))):
        probabilities = matrix.predict(weights)
        weighted = values * probabilities[:, None]
        means = np.add.reduceat(weighted, matrix.offsets[:-1])
        hessian = weighted.T @ values - means.T @ means + _RIDGE * np.eye(len(weights))
        step = np.linalg.solve(hessian, values.T @ (labels - probabilities) - _RIDGE * weights)
        weights += step / max(1.0, np.abs(step).max())
    return weights


def _sample_validation_words(known: KnownWords) -> tuple[list[str], set[str]]:
    """Return a fixed sample of rare words to fit on, and all the words to hide meanwhile.

    A new domain has new forms of known words, and also words with no known relative. So half of the
    sample is hidden along with every word whose translation has the same prefix.
    """
    words = [word for word, entry in known.words.items() if entry.translations]
    size = min(_MAX_VALIDATION_WORDS, int(_VALIDATION_FRACTION * len(words))) // 2
    max_frequency = np.quantile([known.words[w].frequency for w in words] or [0], _RARE_QUANTILE)
    rare = {word for word in words if known.words[word].frequency <= max_frequency}
    words.sort(key=_hash_word)
    families: dict[str, list[str]] = defaultdict(list)
    for word in words:
        longest = max(known.words[word].best.split(" "), key=len)
        families[fold(longest)[:_FAMILY_PREFIX_LENGTH]].append(word)
    hidden, orphans = set[str](), list[str]()
    for key in sorted(families, key=_hash_word):
        if len(orphans) < size and len(hidden) + len(families[key]) <= 3 * size:
            hidden.update(families[key])
            orphans += [word for word in families[key] if word in rare][:3]
    others = [word for word in words if word in rare and word not in hidden]
    return orphans + others[:size], hidden.union(others[:size])


def _hash_word(word: str) -> int:
    return zlib.crc32(word.encode())


def _compute_labels(known: KnownWords, word: str, targets: Sequence[str]) -> list[float]:
    """Return a soft label for each of the `targets` of `word`. Each known translation's probability
    goes to the targets that share most of its content words."""
    truth = known.words[word]
    labels, total = [0.0] * len(targets), sum(truth.translations.values())
    for translation, probability in truth.translations.items():
        expected = set(translation.split(" ")) - known.function_words
        token_sets = (set(target.split(" ")) for target in targets)
        overlaps = [len(expected & x) / max(len(expected), len(x)) for x in token_sets]
        best = max(overlaps)
        label = best**2 * probability / total / overlaps.count(best)
        for index, overlap in enumerate(overlaps):
            labels[index] += (overlap == best) * label
    return labels


def _fit_ranking(known: KnownWords, generators: Sequence[CandidateGenerator]) -> dict[str, float]:
    """Return the weight of each feature of the candidates."""
    validation_words, hidden = _sample_validation_words(known)
    training = _collect_features(known.remove_words(hidden), validation_words, generators)
    rows = (row for targets in training.values() for row in targets.values())
    names = sorted({name for row in rows for name in row} - {BONUS})
    labels = [x for word in training for x in _compute_labels(known, word, list(training[word]))]
    weights = fit_weights(CandidateMatrix.from_features(training, names), np.array(labels))
    return dict(zip(names, weights.tolist(), strict=True))


def _rank_candidates(
    known: KnownWords, table: FeatureTable, weights: Mapping[str, float]
) -> dict[str, dict[str, float]]:
    """Return the unnormalized probabilities of each word's candidates that are at least as likely
    as its copy, so that the language model cannot choose a less likely guess.

    A new domain has more names and learned words than the table. So a capitalized word's copy gets
    the name rate, and between related languages, candidates that resemble their source get a bonus.
    """
    matrix = CandidateMatrix.from_features(table, list(weights))
    probabilities = iter(matrix.predict(np.array(list(weights.values()))).tolist())
    ranked, (name_rate, relatedness) = {}, known.derive(_estimate_rates)
    for word, targets in table.items():
        scores = {}
        for target, row in targets.items():
            is_writable = known.can_write(target)
            is_name = is_writable and target == word and word[0].isupper()
            bonus = _SIMILARITY_BONUS * _compute_similarity(word, target) * is_writable
            log_prior = relatedness * (bonus + row.get(BONUS, 0)) - _TOKEN_COST * target.count(" ")
            scores[target] = (next(probabilities) + name_rate * is_name) * math.exp(log_prior)
        ranked[word] = {target: x for target, x in scores.items() if x >= scores.get(word, 0)}
    return ranked


def _estimate_rates(known: KnownWords) -> tuple[float, float]:
    """Return the name rate: how much more often a word resembles its translation if it has a
    capital, which is low for German. And the relatedness, up to 1: how often others are cognates.
    The rarer half of the words is left out, since many of their translations are wrong."""
    by_count = sorted(known.words, key=lambda word: known.words[word].frequency)
    words = sorted(by_count[len(by_count) // 2 :], key=_hash_word)

    def compute_rate(has_case: Callable[[str], bool], max_similarity: float = 1) -> float:
        sample = [word for word in words if has_case(word[0])][:_RATE_SAMPLE_SIZE]
        values = (_compute_similarity(word, known.words[word].best) for word in sample)
        return sum(_MIN_SIMILARITY < x <= max_similarity for x in values) / (len(sample) + 1)

    relatedness = compute_rate(str.islower, 0.99) / _RELATED_COGNATE_RATE
    name_rate = max(0, compute_rate(str.isupper) - compute_rate(str.islower))
    return name_rate, min(max(relatedness, _MIN_RELATEDNESS), 1)


def _compute_similarity(word: str, target: str) -> float:
    return SequenceMatcher(None, normalize_word(word), normalize_word(target)).ratio()


def _collect_features(
    known: KnownWords, words: Sequence[str], generators: Sequence[CandidateGenerator]
) -> FeatureTable:
    """Return the features of each candidate. Of two values of one feature, the first counts."""
    table: FeatureTable = {}
    for generate in generators:
        for word, phrase, features in generate(known, words):
            if target := " ".join(map(escape_token, split_tokens(phrase))):
                targets = table.setdefault(word, {})
                targets[target] = features | targets.get(target, {})
    for targets in table.values():
        for target, features in targets.items():
            counts = [known.targets[token] for token in target.split(" ")]
            features |= {"any": 1.0, "tokens": len(counts) - 1.0, "seen": float(min(counts) > 0)}
            features["count"] = float(np.log1p(min(counts))) / 2
    return table


GENERATORS: tuple[CandidateGenerator, ...] = (
    generate_copies,
    generate_transliterations,
    generate_suffix_analogies,
    generate_prefix_analogies,
    generate_compound_splits,
)


class OovTranslations(NamedTuple):
    """`variants` maps words to the known words whose entries they share. `translations` has the
    other unknown words and some rare numbers, with scores relative to the best translation.
    """

    variants: dict[str, str]
    translations: dict[str, dict[str, float]]


class OovModel:
    """Translates the words that `known` lacks, also by the dictionary entries in `listed`.

    What it learns is stored in an index of the tables, unless there are `extra_generators`.
    """

    def __init__(
        self,
        known: KnownWords,
        listed: dict[str, dict[str, float]] | None = None,
        extra_generators: Sequence[CandidateGenerator] = (),
        threads: int | None = None,
    ) -> None:
        self.known, self._listed = known, listed or {}
        self._generators = [*GENERATORS, *extra_generators]
        # Headwords are relatives, compound parts and transliteration examples like any known word.
        headwords = {w: KnownWord.from_weights(values, 1.0) for w, values in self._listed.items()}
        self._examples = examples = KnownWords(headwords | known.words) if listed else known
        self._weights: dict[str, float] = {}
        if len(examples.folded) < _MIN_KNOWN_WORDS:
            return

        def build(_: object) -> tuple[Any, Arrays]:
            fit = partial(_fit_ranking, generators=self._generators)
            jobs: list[Callable[[KnownWords], Any]] = [fit, learn_spelling]
            weights, spelling = map_shards(lambda job: job(examples), jobs, threads)
            value, arrays = spelling.serialize()
            return [weights, value], arrays

        learn_spelling = SpellingModel.from_known_words
        digest = hashlib.sha256(json.dumps(self._listed).encode()).hexdigest()
        parameters = repr([known.parameters, digest, [each.__name__ for each in GENERATORS]])
        index = OOV_INDEX.load(() if extra_generators else known.paths, build, parameters)
        self._weights, value = index.value
        examples.derived[learn_spelling] = SpellingModel.deserialize(value, index.arrays)

    def translate(self, words: Iterable[str]) -> OovTranslations:
        """Return the entries to add for `words`. A word's entries do not depend on the others."""
        known, words = self.known, sorted(set(words))
        variants = find_variants(known, words)
        unknown = [word for word in words if word not in known.words and word not in variants]
        ranked: dict[str, dict[str, float]] = {}
        if self._weights and (translatable := list(filter(_is_translatable, unknown))):
            table = _collect_features(self._examples, translatable, self._generators)
            ranked = _rank_candidates(self._examples, table, self._weights)
        translations = {}
        for word in unknown:
            candidates = ranked.get(word) or {_copy_word(word, known): 1.0}
            scale = _BEST_CANDIDATE_SCORE / max(candidates.values())
            scores = Counter({target: scale * score for target, score in candidates.items()})
            scores.update(self._listed.get(fold(word), {}))
            translations[word] = _select_best(scores)
        for word in words:
            entry = known.words.get(word)
            if entry and _is_rare_number(word, entry) and word not in variants:
                translations[word] = {word: 1.0}
        return OovTranslations(variants, translations)


def _is_rare_number(word: str, entry: KnownWord) -> bool:
    """Whether `word` needs a copy, being a number that was only seen as `twenty` or `20th`."""
    is_number = word.isascii() and word.isdigit()
    return is_number and entry.frequency < _RARE_NUMBER and word not in entry.translations


def _is_translatable(word: str) -> bool:
    """Whether `word` gets candidates. Numbers, codes and symbols are copied."""
    normalized = normalize_word(word)
    return any(map(str.isalpha, normalized)) and not any(map(str.isdigit, normalized))


def _copy_word(word: str, known: KnownWords) -> str:
    """Return `word`, with symbols and digits normalized as by Moses' normalize-punctuation.perl."""
    form = normalize_word(word)
    if (
        word.isascii()
        or not form.isascii()
        or len(form.split()) != 1
        or any(map(str.isalpha, form))
    ):
        return word
    return _ESCAPES[form] if _ESCAPES.get(form) in known.targets else escape_token(form)


def _select_best(scores: Mapping[str, float]) -> dict[str, float]:
    best = sorted(scores, key=scores.__getitem__, reverse=True)[:_MAX_ENTRIES]
    ratios = {target: scores[target] / scores[best[0]] for target in best}
    return {target: ratio for target, ratio in ratios.items() if ratio >= _MIN_RATIO}
