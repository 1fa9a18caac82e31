from collections import defaultdict

import numpy as np
import pytest

from mosesplugin.align.aligner import align
from mosesplugin.align.baselines.directional import (
    _compute_digamma,
    sample_distances,
)
from mosesplugin.align.hmm.batches import make_shards
from mosesplugin.align.settings import AlignSettings
from mosesplugin.align.statistics.link_counts import reestimate_tension
from mosesplugin.corpus.text import Bitext


def train_reference_model_1(sources, targets, iterations):
    """Brown et al. 1993. Returns each pair's posteriors as (source with null first, target)."""
    table = defaultdict(lambda: 1.0)
    for _ in range(iterations + 1):
        counts, totals, matrices = defaultdict(float), defaultdict(float), []
        for source, target in zip(sources, targets, strict=True):
            matrix = np.array([[table[s, t] for t in target] for s in [None, *source]])
            matrices.append(matrix / matrix.sum(axis=0))
            for (i, j), posterior in np.ndenumerate(matrices[-1]):
                word = source[i - 1] if i else None
                counts[word, target[j]] += posterior
                totals[word] += posterior
        table = {pair: count / totals[pair[0]] for pair, count in counts.items()}
    return matrices


def test_ibm1_matches_reference_in_both_directions(sample):
    source, target = (side[:60] for side in sample)
    actual = align(
        Bitext.from_sentences(source, target), AlignSettings(aligner="ibm1")
    ).alignment.posteriors
    forward, reverse = (
        train_reference_model_1(source, target, 5),
        train_reference_model_1(target, source, 5),
    )
    links = [(n, i, j) for n, row in enumerate(actual.links) for i, j in row]
    assert len(links) > 1000
    np.testing.assert_allclose(
        actual.forward, [forward[n][i + 1, j] for n, i, j in links], atol=1e-4
    )
    np.testing.assert_allclose(
        actual.reverse, [reverse[n][j + 1, i] for n, i, j in links], atol=1e-4
    )


def test_digamma_at_known_points():
    gamma = np.euler_gamma
    assert _compute_digamma(1.0) == pytest.approx(-gamma, abs=1e-5)
    assert _compute_digamma(0.5) == pytest.approx(-gamma - 2 * np.log(2), abs=1e-5)
    assert _compute_digamma(3.0) == pytest.approx(1.5 - gamma, abs=1e-5)


@pytest.mark.parametrize("tension", [1.0, 7.0])
def test_tension_is_recovered_from_posteriors(tension):
    (shard,) = make_shards(Bitext.from_sentences([["a"] * 9], [["b"] * 12]))
    prior = np.exp(-tension * abs(np.arange(1, 10)[:, None] / 9 - np.arange(1, 13) / 12))
    cells = np.zeros((11, 14, 16), np.float32)
    cells[1:-1, 1:-1, 0] = prior / prior.sum(axis=0)
    distances = sample_distances(shard, cells.reshape(-1, 16), False)
    assert reestimate_tension(reestimate_tension(4.0, distances), distances) == pytest.approx(
        tension, 1e-3
    )
