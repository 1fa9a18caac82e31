import random
from functools import cache
from itertools import combinations, pairwise, product

import numpy as np
import pytest
from scipy.stats import kendalltau

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Text
from mosesplugin.linguistics import preordering
from mosesplugin.linguistics.preordering import Preorderer
from mosesplugin.runtime.errors import FormatError
from tests.head_final import generate_corpus


@pytest.fixture(scope="module")
def model():
    source, _, links = generate_corpus(1000)
    return Preorderer.learn(Text.from_sentences(source), Links.from_pairs(links))


def reorder_sentences(model, sentences, threads=1):
    text = Text.from_sentences(sentences)
    indices = model.compute_permutation(text, threads)
    return list(Text(text.vocabulary, text.tokens[indices], text.offsets))


@cache
def list_tree_permutations(start, stop):
    if stop - start == 1:
        return {(start,)}
    return {
        order
        for split in range(start + 1, stop)
        for a, b in product(
            list_tree_permutations(start, split), list_tree_permutations(split, stop)
        )
        for order in (a + b, b + a)
    }


@pytest.mark.parametrize("seed", range(21))
def test_cky_matches_exhaustive_search(seed):
    length = 1 + seed % 7
    gains = np.triu(np.random.default_rng(seed).normal(size=(length, length)), 1)
    expected = max(
        list_tree_permutations(0, length),
        key=lambda order: sum(gains[j, i] for i, j in combinations(order, 2)),
    )
    positions = preordering.find_best_positions(gains, np.zeros_like(gains))
    assert tuple(np.argsort(positions)) == expected


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 3, 0, 1), (3, 1, 2, 0), (1, 0, 3, 2)])
def test_cky_follows_adjacency(order):
    adjacency = np.zeros((4, 4))
    adjacency[tuple(zip(*pairwise(order), strict=True))] = 1
    assert tuple(np.argsort(preordering.find_best_positions(np.zeros((4, 4)), adjacency))) == order


def compute_reference_loss(weights, ids, ranks):
    """The network and its loss in plain NumPy, with 32 hidden units."""
    dense, tokens = weights.reshape(-1, 32), weights.reshape(-1, 3, 32)[ids]
    tokens = (tokens * (ids >= 0)[:, :, None, None]).sum(axis=1) / 0.85
    loss = 0
    for i, j in combinations(np.flatnonzero(ranks >= 0), 2):
        between = tokens[i + 1 : j + 1, 2].max(axis=0).clip(0)
        hidden = (tokens[i, 0] + tokens[j, 1] + between + dense[2 + min(j - i, 15)]).clip(0)
        logits, jump = dense[:3] @ hidden + [0, -3, -3], ranks[j] - ranks[i]
        losses = np.logaddexp(0, logits) - logits * [jump < 0, jump == 1, jump == -1]
        loss += losses @ [(j - i) ** -0.5, 1, 1]
    return loss


def test_training_step_follows_numerical_gradient():
    rng, length = np.random.default_rng(1), 18
    weights = rng.normal(0, 0.2, ((6 + length * 8) * 6, 16)).astype(np.float32)
    ids = np.arange(6, 6 + length * 8, dtype=np.int32).reshape(length, 8)
    ids[rng.random(ids.shape) < 0.2] = -1
    ranks = rng.permutation(length) - 1
    # With such large sums of squares, AdaGrad's step is the gradient times rate / 1e6.
    updated, squares = weights.copy(), np.full(len(weights) // 6, 1e12)
    segments = np.array([0, length]), ranks, np.array([0]), np.array([1e6])
    preordering._train_epoch(updated, squares, ids, *segments)
    gradient = (weights - updated).astype(float)
    gradient[36:] /= 0.85
    for rows in slice(0, 6), slice(6, 36), *(slice(36 + row, None, 6) for row in range(6)):
        step = np.zeros(weights.shape)
        step[rows] = rng.normal(0, 1e-7, step[rows].shape)
        losses = [compute_reference_loss(weights + x, ids, ranks) for x in (step, -step)]
        assert (gradient * step).sum() == pytest.approx((losses[0] - losses[1]) / 2, rel=1e-3)


def test_tau_matches_scipy():
    rows = [np.random.default_rng(length).permutation(length) for length in (4, 9)]
    expected = sum(len(row) * kendalltau(row, range(len(row)))[0] for row in rows) / 13
    ranks = np.concatenate([[-1], rows[0], [7, -1], rows[1]])
    assert preordering.compute_tau(ranks, np.array([0, 5, 7, 16])) == pytest.approx(expected)


def test_target_ranks_use_mean_position_and_skip_unlinked_tokens():
    text, links = Text.from_sentences([["a", "b", "c", "d"]]), [[(0, 0), (0, 5), (2, 2), (3, 3)]]
    assert preordering.compute_target_ranks(text, Links.from_pairs(links)).tolist() == [2, -1, 1, 3]


def test_head_final_language_is_learned(model):
    source, target, _ = generate_corpus(200, seed=1)
    expected = [[word.lower() for word in words] for words in target]
    assert sum(map(list.__eq__, reorder_sentences(model, source), expected)) >= 196
    assert model.scores[0] < 0.7 < 0.99 < model.scores[1]


def test_unknown_words_are_reordered_by_context(model):
    sentence, expected = (
        ["n77", "ga", "n88", "wo", "v99", "."],
        ["n77", "ga", "v99", "wo", "n88", "."],
    )
    assert reorder_sentences(model, [sentence]) == [expected]


@pytest.mark.parametrize("case", ["monotone", "random", "tiny", "unlinked"])
def test_model_is_disabled_without_held_out_gain(case):
    source, _, links = generate_corpus(9 if case == "tiny" else 600)
    rng, ranges = random.Random(0), [range(len(words)) for words in source]
    links = {
        "monotone": [zip(r, r, strict=True) for r in ranges],
        "random": [zip(r, rng.sample(r, len(r)), strict=True) for r in ranges],
        "unlinked": [[] for _ in source],
    }.get(case, links)
    model = Preorderer.learn(Text.from_sentences(source), Links.from_pairs(links))
    assert not model.features
    assert reorder_sentences(model, source) == source


def test_permutation_is_independent_of_threads_and_other_lines(model, monkeypatch):
    sentences = [[], ["n1"], *generate_corpus(40, seed=2)[0], []]
    expected = [reorder_sentences(model, [words])[0] for words in sentences]
    monkeypatch.setattr(preordering, "_SHARD_TOKENS", 50)
    assert reorder_sentences(model, sentences, threads=3) == expected
    assert reorder_sentences(model, []) == []


def test_long_line_is_permuted_within_segments(model):
    words = [word for words in generate_corpus(150)[0] for word in words][:1000]
    indices = model.compute_permutation(Text.from_sentences([words])).reshape(8, 125)
    assert (np.sort(indices).ravel() == np.arange(1000)).all()
    assert (np.diff(indices) < 0).any(axis=1).all()


def test_learning_is_deterministic_and_saving_is_lossless(model, tmp_path):
    source, _, links = generate_corpus(1000)
    Preorderer.learn(Text.from_sentences(source), Links.from_pairs(links)).save(tmp_path / "a")
    loaded = Preorderer.load(tmp_path / "a")
    assert (loaded.scores, loaded.features.words) == (model.scores, model.features.words)
    assert np.array_equal(loaded.weights, model.weights)


def test_damaged_model_is_rejected(model, tmp_path):
    for weights in model.weights[:-6], model.weights * np.nan:
        model._replace(weights=weights).save(tmp_path / "a")
        with pytest.raises(FormatError, match="is damaged"):
            Preorderer.load(tmp_path / "a")
