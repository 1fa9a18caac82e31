"""Translation metrics as additive sentence statistics, which bootstrap resampling needs.

BLEU, chrF and TER are sacrebleu's, called through the same hooks as its significance tests. NIST,
GTM, WER and PER are implemented here.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import chain
from operator import add, or_
from typing import Any

import numpy as np
from sacrebleu.metrics import BLEU, CHRF, TER

from mosesplugin import __version__
from mosesplugin.evaluate.normalization import OTHER_SPACE, Lines
from mosesplugin.runtime.arrays import Float64s
from mosesplugin.runtime.errors import FormatError, Setting

Words = Sequence[str]
Ngram = tuple[str, ...]

_NIST_ORDER = 5
# The brevity penalty is 0.5 for output two thirds as long as the references.
_NIST_BETA = math.log(0.5) / math.log(2 / 3) ** 2
# TER and WER take time and memory quadratic in a sentence's length.
_MAX_EDIT_WORDS = 1000
_PRIVATE_PLANE = 0xF0000


class Scorer(ABC):
    """One metric on one test set. It caches the statistics of each translated sentence."""

    def __init__(self, signature: str) -> None:
        self.signature = signature
        self._cache: dict[tuple[int, str], Sequence[float]] = {}

    def compute_statistics(self, translations: Lines) -> Float64s:
        """Return a row of statistics for each line of `translations`."""
        keys = list(enumerate(translations))
        self._cache |= {key: self._compute_row(*key) for key in keys if key not in self._cache}
        return np.array([self._cache[key] for key in keys], np.float64)

    @abstractmethod
    def score(self, sums: list[float]) -> float:
        """Return the score of the sentences whose rows add up to `sums`."""

    @abstractmethod
    def _compute_row(self, index: int, translation: str) -> Sequence[float]: ...


def make_scorer(
    metric: str,
    references: Sequence[Lines],
    tokenize: str = "none",
    lowercase: bool = False,
    is_unspaced: bool = False,
) -> Scorer:
    """Return the scorer of `metric`. `references` has the lines of each reference translation. A
    blank line is a missing reference, unless the sentence has no other."""
    rows = [[s or None for s in row] if any(row) else row for row in zip(*references, strict=True)]
    present: Any = list(zip(*rows, strict=True))
    if metric == "bleu":
        return _SacrebleuScorer(_Bleu(lowercase, force=True, tokenize=tokenize, references=present))
    if metric in ("chrf", "chrf++"):
        chrf = CHRF(word_order=metric.count("+"), lowercase=lowercase, references=present)
        return _SacrebleuScorer(chrf)
    if metric != "ter":
        scorer_class = _NistScorer if metric == "nist" else _WordScorer
        return scorer_class(metric, present, tokenize, lowercase)
    if not is_unspaced:
        return _SacrebleuScorer(TER(references=present))
    ter: Any = TER()
    ter._preprocess_segment = _Bleu(True, tokenize=tokenize)._preprocess_segment
    ter._ref_cache = ter._cache_references(present)
    ter.tokenizer_signature = tokenize
    return _SacrebleuScorer(ter)


def make_word_splitter(tokenize: str, lowercase: bool) -> Callable[[str], list[str]]:
    """Return the function from a line to the words that BLEU counts."""
    preprocess = _Bleu(lowercase, tokenize=tokenize)._preprocess_segment
    return lambda line: preprocess(line).split()


def _check_length(metric: str, index: int, sentences: Sequence[Words]) -> None:
    if (length := max(map(len, sentences))) > _MAX_EDIT_WORDS:
        raise FormatError(
            f"line {index + 1} has {length} tokens, and the limit of {metric.upper()} is "
            f"{_MAX_EDIT_WORDS}; give one sentence per line, or choose other ",
            Setting("metrics"),
        )


class _Bleu(BLEU):
    """BLEU whose tokenizer "none" splits only at ASCII white space, like multi-bleu.perl."""

    def _preprocess_segment(self, sent: str) -> str:
        if self.tokenizer.signature() == "none":
            sent = OTHER_SPACE.sub(lambda space: chr(_PRIVATE_PLANE + ord(space[0])), sent)
        return super()._preprocess_segment(sent)


class _SacrebleuScorer(Scorer):
    def __init__(self, metric: Any) -> None:
        super().__init__(str(metric.get_signature()))
        self._metric = metric

    def score(self, sums: list[float]) -> float:
        return self._metric._compute_score_from_stats(sums).score

    def _compute_row(self, index: int, translation: str) -> Sequence[float]:
        line = self._metric._preprocess_segment(translation)
        references = self._metric._ref_cache[index]
        if isinstance(self._metric, TER):
            _check_length("ter", index, [line.split(), *references["ref_words"]])
        return self._metric._compute_segment_statistics(line, references)


class _WordScorer(Scorer):
    """GTM, WER or PER. A row is the numerator and the denominator of a percentage.

    GTM is the F-measure with exponent 1 against the pooled references, with matches capped at their
    mean length. As in TER, WER and PER divide the fewest errors by the mean reference length.
    """

    def __init__(self, metric: str, references: Any, tokenize: str, lowercase: bool) -> None:
        options = f"case:{'lc' if lowercase else 'mixed'}|tok:{tokenize}"
        super().__init__(f"nrefs:{len(references)}|{options}|mosesplugin:{__version__}")
        self._metric, self._split = metric, make_word_splitter(tokenize, lowercase)
        rows = zip(*references, strict=True)
        self._references = [[self._split(s) for s in row if s is not None] for row in rows]
        self._lengths = [sum(map(len, row)) / len(row) for row in self._references]

    def score(self, sums: list[float]) -> float:
        numerator, denominator = sums
        return 100 * numerator / denominator if denominator else 100.0 * bool(numerator)

    def _compute_row(self, index: int, translation: str) -> Sequence[float]:
        words, references = self._split(translation), self._references[index]
        length = self._lengths[index]
        if self._metric == "gtm":
            match_count = (Counter(words) & reduce(add, map(Counter, references))).total()
            return [2 * min(match_count, length), len(words) + length]
        if self._metric == "per":
            return [min(_compute_bag_distance(words, each) for each in references), length]
        _check_length("wer", index, [words, *references])
        return [min(_compute_edit_distance(words, each) for each in references), length]


class _NistScorer(_WordScorer):
    """NIST (Doddington 2002). A row has the matched information of each order, the n-gram count of
    each order, and the mean reference length."""

    def __init__(self, metric: str, references: Any, tokenize: str, lowercase: bool) -> None:
        super().__init__(metric, references, tokenize, lowercase)
        counts = Counter[Ngram]()
        for reference in chain.from_iterable(self._references):
            counts.update(count_ngrams(reference))
            counts[()] += len(reference)
        self._weights = {key: math.log2(counts[key[:-1]] / counts[key]) for key in counts if key}

    def score(self, sums: list[float]) -> float:
        information, totals, reference_length = sums[:_NIST_ORDER], sums[_NIST_ORDER:-1], sums[-1]
        if not totals[0] or not reference_length:
            return 0.0
        penalty = math.exp(_NIST_BETA * math.log(min(1, totals[0] / reference_length)) ** 2)
        return penalty * sum(bits / max(n, 1) for bits, n in zip(information, totals, strict=True))

    def _compute_row(self, index: int, translation: str) -> Sequence[float]:
        words, information = self._split(translation), [0.0] * _NIST_ORDER
        max_counts = reduce(or_, map(count_ngrams, self._references[index]))
        for ngram, count in (count_ngrams(words) & max_counts).items():
            information[len(ngram) - 1] += count * self._weights[ngram]
        totals = [max(0, len(words) - order) for order in range(_NIST_ORDER)]
        return [*information, *totals, self._lengths[index]]


def _compute_edit_distance(hypothesis: Words, reference: Words) -> int:
    row = list(range(len(reference) + 1))
    for word in hypothesis:
        previous, row = row, [row[0] + 1]
        for j, expected in enumerate(reference):
            row.append(min(previous[j] + (word != expected), previous[j + 1] + 1, row[-1] + 1))
    return row[-1]


def _compute_bag_distance(hypothesis: Words, reference: Words) -> int:
    return max(len(hypothesis), len(reference)) - (Counter(hypothesis) & Counter(reference)).total()


def count_ngrams(words: Words, max_order: int = _NIST_ORDER) -> Counter[Ngram]:
    return Counter(
        tuple(words[start : start + order])
        for order in range(1, max_order + 1)
        for start in range(len(words) - order + 1)
    )
