"""Sums and hash tables of word pairs, against dense matrices."""

import numba
import numpy as np
import pytest

from mosesplugin.align.hmm.pair_table import build_pair_table, locate_pair
from mosesplugin.align.statistics import pair_counts
from mosesplugin.align.statistics.pair_counts import PairCounts, sum_pairs, sum_pairs_by_hashing
from mosesplugin.runtime.jit.simd import lookup_bucket


def make_random_pairs(rng, size, sources, targets):
    ids = (rng.integers(count, size=size, dtype=np.int32) for count in (sources, targets))
    return PairCounts(*ids, rng.uniform(0.1, 1, size).astype(np.float32))


def to_dense(chunks, shape):
    matrix = np.zeros(shape)
    for sources, targets, counts in chunks:
        np.add.at(matrix, (sources, targets), counts)
    return matrix


def test_sum_pairs_matches_dense_sum():
    chunks = [make_random_pairs(np.random.default_rng(n), n, 9, 30) for n in (0, 1, 500)]
    summed = sum_pairs(chunks, 9, 30)
    expected = to_dense(chunks, (9, 30))
    assert len(summed.counts) == np.count_nonzero(expected)
    np.testing.assert_allclose(to_dense([summed], (9, 30)), expected, rtol=1e-6)
    hashed = sum_pairs_by_hashing(PairCounts(*map(np.concatenate, zip(*chunks, strict=True))))
    assert len(hashed.counts) == len(summed.counts)
    np.testing.assert_allclose(to_dense([hashed], (9, 30)), expected, rtol=1e-6)


@numba.njit
def lookup_all_pairs(table, out):
    for source in range(out.shape[0]):
        for target in range(out.shape[1]):
            bucket, key = locate_pair(table.source_runs[source], table.target_runs[target])
            out[source, target] = lookup_bucket(table.buckets, bucket, key)


@pytest.mark.parametrize("shape", [(16, 4000), (4000, 16), (150, 150)])
def test_pair_table_returns_values_and_drops_few_pairs(shape):
    pairs = sum_pairs([make_random_pairs(np.random.default_rng(5), 9000, *shape)], *shape)
    actual, expected = np.zeros(shape, np.float32), to_dense([pairs], shape)
    lookup_all_pairs(build_pair_table([pairs], *shape), actual)
    assert (actual[actual > 0] == expected[actual > 0]).all()
    assert np.count_nonzero(actual) > 0.995 * len(pairs.counts)


def test_accumulator_prunes_only_pairs_negligible_for_both_words(monkeypatch):
    monkeypatch.setattr(pair_counts, "_PRUNING_THRESHOLD", 3)
    summed = pair_counts.PairAccumulator(3, 3)
    summed.add(PairCounts(np.int32([0, 1, 0]), np.int32([0, 1, 1]), np.float32([900, 900, 0.25])))
    summed.add(PairCounts(np.int32([0, 2]), np.int32([1, 1]), np.float32([0.25, 0.25])))
    assert to_dense(summed.sum_chunks(), (3, 3)).tolist() == [
        [900, 0, 0],
        [0, 900, 0],
        [0, 0.25, 0],
    ]
    assert summed.source.tolist() == [900.5, 900, 0.25]
