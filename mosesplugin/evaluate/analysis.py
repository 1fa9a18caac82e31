"""Where a system gains and loses: word accuracy by frequency, scores by sentence length, and the
n-grams that it matches more or less often than a baseline, as in compare-mt (Neubig et al. 2019).

The test sets are pooled. Words are those that BLEU counts, in the first run and the first reference
that is not blank. The fields of the dataclasses are keys in results.json.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from mosesplugin.corpus.text import Text
from mosesplugin.evaluate.comparison import SystemScorer, Translations
from mosesplugin.evaluate.metrics import Ngram, count_ngrams
from mosesplugin.translate.metrics import BLEU_ORDER, join_subwords, parse_lines, split_words

# The lower bound of each bucket.
_FREQUENCIES = 0, 1, 2, 3, 4, 5, 10, 100, 1000
_LENGTHS = 0, 10, 20, 30, 40, 50, 60
_NGRAMS_PER_SIGN = 10


@dataclass(frozen=True)
class WordAccuracy:
    """The tokens of the words in one range of `frequency`. `f` is their F-measure in percent."""

    frequency: str
    reference_count: int
    output_count: int
    match_count: int
    f: float


@dataclass(frozen=True)
class LengthScores:
    """Each metric on the sentences whose reference is in one range of `length`."""

    length: str
    sentences: int
    scores: dict[str, float]


@dataclass(frozen=True)
class NgramMatches:
    """How often the system and the first baseline match `ngram` in the references."""

    ngram: str
    system: int
    baseline: int


@dataclass(frozen=True)
class Analysis:
    """Empty buckets are omitted. Frequencies are those in the "training" text or "references"."""

    frequency_source: str
    word_accuracies: list[WordAccuracy]
    length_scores: list[LengthScores]
    gained_ngrams: list[NgramMatches]
    lost_ngrams: list[NgramMatches]


def analyze_systems(
    systems: Mapping[str, Translations], baseline: str, scorer: SystemScorer, training: Text | None
) -> dict[str, Analysis]:
    """Return the analysis of each of the `systems`, which `scorer` has scored. `training` is the
    target side of their training text."""
    tests = list(scorer.references)
    if not tests:
        return {}

    def read_words(test: str, texts: Sequence[Text]) -> list[list[str]]:
        split, rows = scorer.get_splitter(test), [scorer.get_lines(test, text) for text in texts]
        return [split(next(filter(None, row), "")) for row in zip(*rows, strict=True)]

    references = [words for test in tests for words in read_words(test, scorer.references[test])]
    frequencies = Counter(chain.from_iterable(references))
    if training is not None:
        text = split_words(parse_lines(join_subwords(training)[0]), scorer.get_splitter(tests[0]))
        counts = zip(text.vocabulary.words, text.count_words().tolist(), strict=True)
        frequencies = Counter(dict(counts))
    expected = [count_ngrams(words, BLEU_ORDER) for words in references]
    outputs, matches = {}, {name: Counter[Ngram]() for name in systems}
    for name, translations in systems.items():
        outputs[name] = [w for test in tests for w in read_words(test, translations[test][:1])]
        for words, ngrams in zip(outputs[name], expected, strict=True):
            matches[name].update(count_ngrams(words, BLEU_ORDER) & ngrams)
    buckets = np.searchsorted(_LENGTHS, list(map(len, references)), side="right") - 1
    masks = {label: buckets == index for index, label in enumerate(_format_buckets(_LENGTHS))}
    return {
        name: Analysis(
            "references" if training is None else "training",
            _compute_word_accuracies(references, outputs[name], matches[name], frequencies),
            [
                LengthScores(label, int(mask.sum()), scorer.score_subset(systems[name], mask))
                for label, mask in masks.items()
                if mask.any()
            ],
            _select_ngrams(matches[name], matches[baseline], 1),
            _select_ngrams(matches[name], matches[baseline], -1),
        )
        for name in systems
    }


def _format_buckets(bounds: Sequence[int]) -> list[str]:
    ranges = [f"{low}–{high - 1}" if high > low + 1 else str(low) for low, high in pairwise(bounds)]
    return [*ranges, f"{bounds[-1]}+"]


def _compute_word_accuracies(
    references: list[list[str]],
    outputs: list[list[str]],
    matches: Counter[Ngram],
    frequencies: Counter[str],
) -> list[WordAccuracy]:
    matched = (ngram[0] for ngram in matches.elements() if len(ngram) == 1)
    expected, actual, correct = (
        Counter(bisect_right(_FREQUENCIES, frequencies[word]) - 1 for word in words)
        for words in (chain.from_iterable(references), chain.from_iterable(outputs), matched)
    )
    return [
        WordAccuracy(label, expected[n], actual[n], correct[n], 200 * correct[n] / total)
        for n, label in enumerate(_format_buckets(_FREQUENCIES))
        if expected[n] and (total := expected[n] + actual[n])
    ]


def _select_ngrams(
    system: Counter[Ngram], baseline: Counter[Ngram], sign: int
) -> list[NgramMatches]:
    """Return the n-grams with the most extreme ratio of matches, smoothed by adding one to each:
    in favour of `system` if `sign` is 1, and of `baseline` if it is -1."""
    more, fewer = (system, baseline)[::sign]
    ranked = sorted(more - fewer, key=lambda k: ((fewer[k] + 1) / (more[k] + 1), len(k), k))
    return [NgramMatches(" ".join(k), system[k], baseline[k]) for k in ranked[:_NGRAMS_PER_SIGN]]
