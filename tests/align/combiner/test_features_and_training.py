"""The combiner's components against reference implementations."""

from collections import Counter
from itertools import product

import numpy as np
import pytest

from mosesplugin.align.alignment import Posteriors
from mosesplugin.align.combiner.features import (
    CandidateGrid,
    ExpectedLinkCounts,
    Features,
    LinkProfile,
)
from mosesplugin.align.combiner.model import Regression
from mosesplugin.align.combiner.training import _DesignMatrix, concatenate_bitexts, find_pairs
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext


def make_random_corpus(seed):
    rng = np.random.default_rng(seed)
    sides = [
        [rng.choice(list("abcd"), rng.integers(1, 6)).tolist() for _ in range(8)] for _ in "st"
    ]
    links = Links.from_pairs(
        [cell for cell in product(range(len(one)), range(len(other))) if rng.random() < 0.3]
        for one, other in zip(*sides, strict=True)
    )
    return Bitext.from_sentences(*sides), links, rng.random(len(links.source), np.float32)


def list_cells(links):
    return [(pair, i, j) for pair, row in enumerate(links) for i, j in row]


@pytest.mark.parametrize("seed", range(5))
def test_candidate_grid_matches_reference(seed):
    bitext, links, values = make_random_corpus(seed)
    likely = links.where(values > 0.5)
    grid = CandidateGrid(bitext, np.arange(len(bitext)), [links], likely)
    heights, widths = bitext.source.lengths, bitext.target.lengths
    adjacent = {
        (pair, i + down, j + right)
        for pair, i, j in list_cells(likely)
        for down, right in [(0, 1), (0, -1), (1, 0), (-1, 0)]
        if 0 <= i + down < heights[pair] and 0 <= j + right < widths[pair]
    }
    actual = list_cells(grid.links)
    assert actual == sorted(adjacent | set(list_cells(links)))

    cell_values, matrix = (
        Counter(dict(zip(list_cells(links), values, strict=True))),
        grid.make_matrix(links, values),
    )
    ends = Counter(cell for n in range(8) for cell in [(n, -1, -1), (n, heights[n], widths[n])])
    table = cell_values + ends
    for down, right in product(range(-2, 3), repeat=2):
        assert grid.gather(matrix, down, right).tolist() == [
            table[n, i + down, j + right] for n, i, j in actual
        ]

    def sum_others(group):
        return pytest.approx(
            [
                sum(cell_values[c] for c in actual if c != current and group(*c) == group(*current))
                for current in actual
            ],
            abs=1e-5,
        )

    current, up, left = grid.gather(matrix), grid.links.source % 2, grid.links.target % 3
    assert grid.sum_rows(current) == sum_others(lambda n, i, j: (n, i))
    assert grid.sum_columns(current) == sum_others(lambda n, i, j: (n, j))
    assert grid.sum_blocks(current, up, left) == sum_others(lambda n, i, j: (n, i // 2, j // 3))


def test_expected_link_counts():
    bitext, links, values = make_random_corpus(0)
    source, target, expected = bitext.source, bitext.target, Counter()
    for (pair, i, j), value in zip(list_cells(links), values, strict=True):
        expected[source.get_ids(pair)[i], target.get_ids(pair)[j]] += value
    counts = ExpectedLinkCounts(source, target, Posteriors(links, values, values, values))
    left, right = np.indices((len(source.tokens), len(target.tokens))).reshape(2, -1)
    words = zip(source.tokens[left], target.tokens[right], strict=True)
    assert counts.get_pair_counts(left, right) == pytest.approx([expected[pair] for pair in words])


def test_link_profile():
    links = Links.from_pairs([[(0, 0), (0, 1), (0, 2), (1, 2)], [(1, 2)]])
    assert LinkProfile.from_links(links, Links.from_pairs([[(0, 0), (1, 1)], [(1, 2)]])) == (
        0.4,
        0.4,
        0.2,
    )


def test_gold_text_is_located_or_appended():
    corpus = Bitext.from_sentences([["a"], ["b"], ["b"], ["b"]], [["x"], ["x"], ["y"], ["y"]])
    queries = Bitext.from_sentences([["c", "a"], ["b"], ["a"]], [["y"], ["y"], ["y"]])
    assert find_pairs(queries, corpus).tolist() == [-1, 2, -1]
    combined = concatenate_bitexts(corpus, queries)
    assert list(combined.source) == [*corpus.source, *queries.source]
    assert list(combined.target) == [*corpus.target, *queries.target]
    assert sorted(combined.source.vocabulary.words) == ["a", "b", "c"]


@pytest.fixture
def features():
    rng = np.random.default_rng(1)
    prior, one, other = rng.normal(size=(3, 200)).astype(np.float32)
    sparse = rng.integers(1, 9, (2, 200)) + np.array([[0], [10]]) << 40
    links = Links.from_pairs([[(0, 0)]] * 200)
    return Features(links, prior, {"one": one, "other": other}, sparse)


def test_regression_handles_colliding_and_unknown_keys(features):
    weights = {key << 40: key / 10 for key in (1, 2, 3, 12, 17)}
    actual = Regression({"other": 0, "one": -2}, weights).predict(features)
    scores = [sum(weights.get(key, 0) for key in keys) for keys in features.sparse.T.tolist()]
    scores = features.prior - 2 * features.dense["one"] + scores
    assert actual == pytest.approx(1 / (1 + np.exp(-scores)), abs=1e-5)


def test_fit_matches_newtons_method(features):
    pytest.importorskip("scipy")
    labels = features.dense["one"] + (features.sparse[0] >> 40) % 2 > 1
    indicators = [(features.sparse == key).any(axis=0) for key in np.unique(features.sparse)]
    matrix = np.array([*features.dense.values(), *indicators], float).T
    penalties, weights = np.array([2, 2] + [3] * len(indicators)), np.zeros(matrix.shape[1])
    for _ in range(20):
        expected = 1 / (1 + np.exp(-matrix @ weights - features.prior))
        hessian = matrix.T * expected * (1 - expected) @ matrix + np.diag(penalties)
        weights -= np.linalg.solve(hessian, (expected - labels) @ matrix + penalties * weights)
    actual = _DesignMatrix(features).fit_regression(labels).predict(features)
    assert actual == pytest.approx(expected, abs=2e-3)


def test_cross_validation_holds_out_labels(features):
    pytest.importorskip("scipy")
    design, labels = _DesignMatrix(features), features.prior > 0
    before, after = (
        design.predict_by_cross_validation(labels),
        design.predict_by_cross_validation(labels ^ (np.arange(200) == 7)),
    )
    assert before[7] == after[7]
    assert before[8] != after[8]
