"""Scoring several systems on several test sets, with confidence intervals and p-values.

A system's score is the mean over its tuning runs. The paired bootstrap estimates the variance from
the choice of test sentences, with the same resamples for every system and run. The variance between
runs, divided by their number, is added. Few runs give only a rough variance, so the sum is widened
as in Welch's t-test. With one run per system, this is the standard paired bootstrap.

The fields of the dataclasses are keys in results.json and in the output of `score --json`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import cache, partial
from statistics import fmean
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import Text
from mosesplugin.evaluate.metrics import Scorer, make_scorer, make_word_splitter
from mosesplugin.evaluate.normalization import Lines, Normalization, choose_normalization
from mosesplugin.evaluate.settings import METRICS, ScoreSettings
from mosesplugin.linguistics.tokenization.moses import unescape_characters
from mosesplugin.runtime.arrays import Bools, Float64s
from mosesplugin.runtime.progress import log

# One system's output: for each test set, the translation of each tuning run.
Translations = Mapping[str, Sequence[Text]]
# For each test set and line, its (source phrase, target phrase) pairs in the order of the output.
Segmentations = Mapping[str, Sequence[list[tuple[str, str]]]]
# Returns sentence statistics, given their cache key and a function that computes them.
StatisticsCache = Callable[[list[object], Callable[[], Float64s]], Float64s]

SIGNIFICANCE_LEVEL = 0.05
_SEED = 12345  # sacrebleu's, so the first test set gets the resamples that sacrebleu would draw.
_EXAMPLES_PER_SIGN = 5
# Examples with shorter references than this rank lower, since one word changes their score greatly.
_FULL_LENGTH = 10


class BootstrapScores(NamedTuple):
    """A system's score in each tuning run, and its mean over the runs on each resample."""

    runs: Float64s
    resamples: Float64s


@dataclass(frozen=True)
class Comparison:
    """A system's score minus a baseline's, with a 95% interval and a two-sided p-value. The
    interval excludes 0 if p is below 0.05.

    `p_holm` is corrected for all comparisons with this baseline under this metric: those on single
    test sets, or else those of the means.
    """

    difference: float
    low: float
    high: float
    p: float
    p_holm: float = 1.0


@dataclass(frozen=True)
class Estimate:
    """The mean over `runs`, its 95% interval, and a comparison with each other baseline."""

    score: float
    low: float
    high: float
    runs: list[float]
    versus: dict[str, Comparison]


@dataclass(frozen=True)
class Scores:
    """One system's estimates by test set and metric, and by metric for the mean over test sets."""

    tests: dict[str, dict[str, Estimate]]
    mean: dict[str, Estimate]


@dataclass(frozen=True)
class TestSet:
    """`signatures` describe how each metric was computed, in sacrebleu's format."""

    sentences: int
    references: int
    signatures: dict[str, str]


@dataclass(frozen=True)
class Example:
    """A sentence that a system and the first baseline translate differently in their first run.
    The phrases are (source, target) pairs, if the decoder gave them."""

    test: str
    line: int
    source: str
    reference: str
    baseline: str
    system: str
    baseline_chrf: float
    system_chrf: float
    baseline_phrases: list[tuple[str, str]] = field(default_factory=list)
    system_phrases: list[tuple[str, str]] = field(default_factory=list)


def draw_resamples(sentence_count: int, resample_count: int, test_index: int = 0) -> Float64s:
    """Return counts at [resample, sentence], drawn independently for each `test_index`."""
    rng = np.random.default_rng(_SEED + test_index)
    rows = (rng.choice(sentence_count, sentence_count) for _ in range(resample_count))
    return np.array([np.bincount(row, minlength=sentence_count) for row in rows], np.float64)


def resample(
    runs: Sequence[Float64s], score: Callable[[list[float]], float], counts: Float64s
) -> BootstrapScores:
    """Return the scores of the sentence statistics of `runs`, resampled by `counts`."""
    # Unlike a matrix product, einsum adds in the same order on any number of threads.
    sums = [np.einsum("rs,ks->rk", counts, np.ascontiguousarray(run.T)) for run in runs]
    resamples = np.mean([list(map(score, rows.tolist())) for rows in sums], axis=0)
    return BootstrapScores(np.array([score(run.sum(axis=0).tolist()) for run in runs]), resamples)


def compute_mean_scores(tests: Sequence[BootstrapScores]) -> BootstrapScores:
    """Return the mean over `tests` for each run, since a run's scores on them are correlated."""
    return BootstrapScores(*(np.mean(field, axis=0) for field in zip(*tests, strict=True)))


def compute_interval(system: BootstrapScores) -> tuple[float, float]:
    margin = _compute_margin(_simulate_errors(system.resamples, [system.runs]))
    return float(system.runs.mean()) - margin, float(system.runs.mean()) + margin


def compare_systems(system: BootstrapScores, baseline: BootstrapScores) -> Comparison:
    if all(map(np.array_equal, system, baseline)):
        return Comparison(0.0, 0.0, 0.0, 1.0)
    errors = _simulate_errors(system.resamples - baseline.resamples, [system.runs, baseline.runs])
    difference, margin = float(system.runs.mean() - baseline.runs.mean()), _compute_margin(errors)
    p = (1 + int((errors >= abs(difference)).sum())) / (1 + len(errors))
    return Comparison(difference, difference - margin, difference + margin, p, p)


def correct_p_values(p_values: Sequence[float]) -> list[float]:
    """Return `p_values` adjusted by Holm's (1979) step-down method."""
    order = np.argsort(p_values, kind="stable")
    adjusted = np.maximum.accumulate(np.array(p_values)[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)].tolist()


def _add_corrections(estimates: Sequence[Estimate], baseline: str) -> None:
    family = [estimate.versus for estimate in estimates if baseline in estimate.versus]
    for versus, p in zip(family, correct_p_values([v[baseline].p for v in family]), strict=True):
        versus[baseline] = replace(versus[baseline], p_holm=p)


def _simulate_errors(resamples: Float64s, systems: Sequence[Float64s]) -> Float64s:
    """Return an absolute error under the null hypothesis for each of `resamples`. `systems` has the
    scores of each system's tuning runs."""
    errors = resamples - resamples.mean()
    tuning = [(runs.var(ddof=1) / len(runs), len(runs) - 1) for runs in systems if len(runs) > 1]
    welch_denominator = sum(variance**2 / degrees for variance, degrees in tuning)
    if welch_denominator > 0:
        rng = np.random.default_rng(_SEED - 1)
        variance = sum(variance for variance, _ in tuning)
        degrees = (errors.var() + variance) ** 2 / welch_denominator
        errors = errors + rng.normal(0, np.sqrt(variance), len(errors))
        errors /= np.sqrt(rng.chisquare(degrees, len(errors)) / degrees)
    return np.abs(errors)


def _compute_margin(errors: Float64s) -> float:
    """Return the value that a difference must exceed to be significant against `errors`."""
    p_values = np.arange(1, len(errors) + 1) / (len(errors) + 1)
    return float(np.sort(errors)[-int((p_values < SIGNIFICANCE_LEVEL).sum())])


def _build_estimate(
    systems: Mapping[str, BootstrapScores], name: str, baselines: list[str], maximum: float
) -> Estimate:
    """Return the estimate of `name`, with scores clipped to 0..`maximum` and differences to
    ±`maximum`."""

    def clip(values: Iterable[float], minimum: float) -> list[float]:
        return [float(min(max(value, minimum), maximum)) for value in values]

    system = systems[name]
    raw = {other: compare_systems(system, systems[other]) for other in baselines if other != name}
    versus = {other: Comparison(*clip(astuple(raw[other]), -maximum)) for other in raw}
    score, low, high, *runs = clip([system.runs.mean(), *compute_interval(system), *system.runs], 0)
    return Estimate(score, low, high, runs, versus)


class SystemScorer:
    """The metrics of `settings` on the test sets in `references`. `store` may cache statistics.

    `score` chooses each test set's normalization from all outputs, so it must be called first.
    """

    def __init__(
        self,
        references: Mapping[str, Sequence[Text]],
        settings: ScoreSettings,
        store: StatisticsCache = lambda _, compute: compute(),
    ) -> None:
        self.references, self._settings, self._store = references, settings, store
        self._get_scorer = cache(self._make_scorer)
        self._get_statistics = cache(self._compute_statistics)
        self._normalizations: dict[str, Normalization] = {}

    def score(self, systems: Mapping[str, Translations], baselines: list[str]) -> dict[str, Scores]:
        """Return the scores of each of the `systems`, compared with those named in `baselines`."""
        for test, references in self.references.items():
            outputs = [text for translations in systems.values() for text in translations[test]]
            self._normalizations[test] = choose_normalization(outputs, references, self._settings)
            if steps := self._normalizations[test].automatic_steps:
                log.info("%s: %s", test, "; ".join(steps))
        scores = {name: Scores({test: {} for test in self.references}, {}) for name in systems}
        for metric in self._settings.metrics if self.references else ():
            tests = {test: self._resample(systems, test, metric) for test in self.references}
            means = {n: compute_mean_scores([each[n] for each in tests.values()]) for n in systems}
            build = partial(_build_estimate, baselines=baselines, maximum=METRICS[metric].maximum)
            for name in systems:
                scores[name].mean[metric] = build(means, name)
                for test, resampled in tests.items():
                    scores[name].tests[test][metric] = build(resampled, name)
            single = [each.tests[test][metric] for each in scores.values() for test in tests]
            for baseline in baselines:
                _add_corrections(single, baseline)
                _add_corrections([each.mean[metric] for each in scores.values()], baseline)
        return scores

    def score_sentences(self, test: str, metric: str, text: Text) -> Float64s:
        rows = self._get_statistics(test, metric, text).tolist()
        return np.array(list(map(self._get_scorer(test, metric).score, rows)))

    def score_subset(self, translations: Translations, mask: Bools) -> dict[str, float]:
        """Return each metric of the first run on the lines `mask` of the concatenated test sets."""
        scores, tests = {}, list(self.references)
        for metric in self._settings.metrics:
            rows = np.vstack([self._get_statistics(t, metric, translations[t][0]) for t in tests])
            scores[metric] = self._get_scorer(tests[0], metric).score(rows[mask].sum(0).tolist())
        return scores

    def get_splitter(self, test: str) -> Callable[[str], list[str]]:
        """Return the function from a line of `test` to the words that BLEU counts."""
        normalization = self._normalizations[test]
        return make_word_splitter(normalization.tokenizer, normalization.lowercase)

    def describe_test_sets(self) -> dict[str, TestSet]:
        test_sets = {}
        for test, texts in self.references.items():
            signatures = {name: self._get_signature(test, name) for name in self._settings.metrics}
            test_sets[test] = TestSet(len(texts[0]), len(texts), signatures)
        return test_sets

    def get_lines(self, test: str, text: Text) -> Lines:
        return self._normalizations[test].lines[text]

    def get_length_ratio(self, test: str, runs: Sequence[Text]) -> float:
        """Return the mean length of `runs` over that of the references, in BLEU's words."""
        split = self.get_splitter(test)

        def count_words(texts: Sequence[Text], skip_blank: bool) -> float:
            rows = zip(*(self.get_lines(test, text) for text in texts), strict=True)
            lengths = ([len(split(s)) for s in row if s or not skip_blank] for row in rows)
            return sum(fmean(row) for row in lengths if row)

        return count_words(runs, False) / max(count_words(self.references[test], True), 1)

    def _resample(
        self, systems: Mapping[str, Translations], test: str, metric: str
    ) -> dict[str, BootstrapScores]:
        index, score = list(self.references).index(test), self._get_scorer(test, metric).score
        counts = draw_resamples(len(self.references[test][0]), self._settings.resamples, index)
        compute = partial(self._get_statistics, test, metric)
        return {n: resample(list(map(compute, systems[n][test])), score, counts) for n in systems}

    def _compute_statistics(self, test: str, metric: str, text: Text) -> Float64s:
        lines = [self.get_lines(test, each) for each in (text, *self.references[test])]
        compute = partial(self._get_scorer(test, metric).compute_statistics, lines[0])
        return self._store([metric, self._get_signature(test, metric), lines], compute)

    def _get_signature(self, test: str, metric: str) -> str:
        return self._get_scorer(test, metric).signature + self._normalizations[test].signature

    def _make_scorer(self, test: str, metric: str) -> Scorer:
        normalization = self._normalizations[test]
        references = [normalization.lines[text] for text in self.references[test]]
        options = normalization.tokenizer, normalization.lowercase, normalization.is_unspaced
        return make_scorer(metric, references, *options)


def select_examples(
    sources: Mapping[str, Text],
    system: Translations,
    baseline: Translations,
    scorer: SystemScorer,
    segmentations: tuple[Segmentations, Segmentations] = ({}, {}),
) -> list[Example]:
    """Return the sentences where `system` gains the most chrF over `baseline`, then those where it
    loses the most. `segmentations` are those of `baseline` and `system`. They and `sources` may
    lack a test set."""
    ranked = []
    for test, (reference, *_) in scorer.references.items():
        texts = [reference, baseline[test][0], system[test][0]]
        before, after = (scorer.score_sentences(test, "chrf", text) for text in texts[1:])
        gains = (after - before) * np.minimum(reference.lengths, _FULL_LENGTH)
        for line in np.flatnonzero(gains).tolist():
            words = sources[test].words(line) if test in sources else []
            source = unescape_characters(" ".join(words))
            expected, old, new = (scorer.get_lines(test, text)[line] for text in texts)
            scores = float(before[line]), float(after[line])
            phrases = (
                [(unescape_characters(a), unescape_characters(b)) for a, b in each[test][line]]
                if test in each
                else []
                for each in segmentations
            )
            example = Example(test, line + 1, source, expected, old, new, *scores, *phrases)
            ranked.append((gains[line], example))
    ranked.sort(key=lambda pair: -abs(pair[0]))
    better = [example for gain, example in ranked if gain > 0]
    worse = [example for gain, example in ranked if gain < 0]
    return better[:_EXAMPLES_PER_SIGN] + worse[:_EXAMPLES_PER_SIGN]
