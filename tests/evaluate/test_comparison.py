import numpy as np
import pytest
from sacrebleu.metrics import BLEU

from mosesplugin.evaluate.comparison import (
    Comparison,
    compare_systems,
    compute_interval,
    compute_mean_scores,
    draw_resamples,
    resample,
)
from mosesplugin.evaluate.metrics import make_scorer

SENTENCES = 60
COUNTS = draw_resamples(SENTENCES, 200)


def simulate_system(random, runs, gain=0.0, run_deviation=0.0):
    """A score that is the mean of sentence scores with deviation 1; runs add `run_deviation`."""
    run_statistics = random.normal(gain, 1, SENTENCES)
    rows = [
        (run_statistics + random.normal(0, run_deviation))[:, None] / SENTENCES for _ in range(runs)
    ]
    return resample(rows, sum, COUNTS)


def test_single_run_matches_sacrebleu_bootstrap(monkeypatch):
    monkeypatch.delenv("SACREBLEU_SEED", raising=False)
    random = np.random.default_rng(0)
    output, reference = (list(map(" ".join, random.choice(list("abc"), (100, 12)))) for _ in "12")
    scorer = make_scorer("bleu", [reference])
    actual_scores = resample(
        [scorer.compute_statistics(output)], scorer.score, draw_resamples(100, 1000)
    )
    sacrebleu_scores = BLEU(tokenize="none").corpus_score(output, [reference], n_bootstrap=1000)
    low, high = compute_interval(actual_scores)
    assert actual_scores.resamples.mean() == pytest.approx(sacrebleu_scores._mean, abs=1e-3)
    assert (high - low) / 2 == pytest.approx(sacrebleu_scores._ci, rel=0.05)


@pytest.mark.parametrize(("runs", "run_deviation"), [(1, 0), (3, 0), (3, 0.3), (3, 3), (5, 1)])
def test_false_positive_rate_is_five_percent(runs, run_deviation):
    random = np.random.default_rng(1)
    actual = [
        compare_systems(
            simulate_system(random, runs, run_deviation=run_deviation),
            simulate_system(random, runs, run_deviation=run_deviation),
        )
        for _ in range(400)
    ]
    assert 0.015 < np.mean([one.p < 0.05 for one in actual]) < 0.09
    assert all((one.p < 0.05) == (not one.low <= 0 <= one.high) for one in actual)


def test_real_gain_is_significant():
    random = np.random.default_rng(2)
    actual = compare_systems(
        simulate_system(random, 3, gain=1.5, run_deviation=0.1),
        simulate_system(random, 3, run_deviation=0.1),
    )
    assert actual.p < 0.01
    assert actual.low < 1.5 < actual.high


def test_system_does_not_differ_from_itself():
    one = simulate_system(np.random.default_rng(3), 3, run_deviation=1)
    assert compare_systems(one, one) == Comparison(0, 0, 0, 1)


def test_run_variance_persists_across_test_sets():
    rows = [np.full((SENTENCES, 1), run_deviation / SENTENCES) for run_deviation in (0, 1, 5)]
    one = resample(rows, sum, COUNTS)
    assert compute_interval(compute_mean_scores([one] * 8)) == pytest.approx(compute_interval(one))
    assert compute_interval(one)[1] > 5
