"""The SIMD kernels against dense, one-sentence versions of the same formulas."""

import numpy as np
import pytest

from mosesplugin.align.hmm import forward_backward
from mosesplugin.align.hmm.batches import get_forward_grid, make_shards
from mosesplugin.align.hmm.forward_backward import compute_diagonal_posteriors
from mosesplugin.align.hmm.jumps import CONTEXT_COUNT, JumpModel, compute_hmm_posteriors
from mosesplugin.corpus.text import Bitext
from mosesplugin.runtime.arrays import allocate_simd_rows

WORDS, CLASSES = 6, 4


class RandomBatch:
    """Up to sixteen random pairs with random emission weights."""

    def __init__(self, seed, max_length):
        self.rng = rng = np.random.default_rng(seed)
        sides = (
            [list(map(str, rng.integers(WORDS, size=n))) for n in rng.integers(1, max_length, 13)]
            for _ in range(2)
        )
        self.bitext = Bitext.from_sentences(*sides)
        (self.shard,) = make_shards(self.bitext)
        self.grid = grid = get_forward_grid(self.shard, 0)
        self.cells = allocate_simd_rows(grid.states * grid.steps)
        self.matrix = self.cells.reshape(grid.states, grid.steps, 16)
        self.trellis = forward_backward.allocate_trellis(self.shard.get_max_rows(), len(self.cells))
        self.trellis.null[:] = rng.random(self.trellis.null.shape)
        self.null, self.emissions = self.trellis.null.copy(), []
        for lane, pair in enumerate(self.shard.pairs[0, :13]):
            shape = self.bitext.source.lengths[pair], self.bitext.target.lengths[pair]
            self.emissions.append(rng.random(shape) ** 4 * 10)
            self.get_word_cells(lane)[:] = self.emissions[-1]

    def get_word_cells(self, lane):
        height, width = self.emissions[lane].shape
        return self.matrix[1 : height + 1, 1 : width + 1, lane]

    def get_arguments(self):
        return self.trellis, self.grid, self.cells, self.shard.source, self.shard.target, 0


def classify_jump(distance):
    """Return the type of a jump of `distance`, and its fraction of that type's weight."""
    if -forward_backward.MAX_LEFT <= distance <= forward_backward.MAX_RIGHT:
        return distance + forward_backward.MAX_LEFT, 1.0
    jump_type, past = (
        (forward_backward.FAR_LEFT, -distance - forward_backward.MAX_LEFT)
        if distance < 0
        else (forward_backward.FAR_RIGHT, distance - forward_backward.MAX_RIGHT)
    )
    return jump_type, (1 - forward_backward.DECAY) * forward_backward.DECAY ** (past - 1)


def run_dense_hmm(emissions, null, leave, arrive):
    """Return the link posteriors, and the expected jumps by type."""
    states, steps = emissions.shape[0] + 2, emissions.shape[1] + 2
    emit = np.pad(emissions, 1)
    emit[-1, -1] = 1
    stay = [*null[: steps - 1], 0]
    jump_types, fractions = np.vectorize(classify_jump)(
        np.arange(states) - np.arange(states)[:, None]
    )
    moves = np.take_along_axis(leave[:states], jump_types, 1) * fractions * (np.arange(states) > 0)
    moves /= moves.sum(axis=1, keepdims=True)
    jump = [moves * arrive[step][jump_types] * emit[:, step] for step in range(steps)]
    transitions = [jump[step] + stay[step] * np.eye(states) for step in range(steps)]
    before, after = [np.eye(states)[0]], [np.ones(states)]
    for step in range(1, steps):
        before.append(before[-1] @ transitions[step])
        after.insert(0, transitions[steps - step] @ after[0])
    taken = [
        before[j - 1][:, None] * jump[j] * after[j] / before[-1].sum() for j in range(1, steps)
    ]
    by_type = np.bincount(jump_types.ravel(), sum(taken).ravel(), 16)
    return np.array([one.sum(axis=0) for one in taken]).T[1:-1, :-1], by_type


@pytest.mark.parametrize(("seed", "max_length"), [(0, 2), (1, 5), (2, 12), (3, 40)])
def test_hmm_posteriors_and_jump_counts_match_dense_version(seed, max_length):
    batch = RandomBatch(seed, max_length)
    weights = batch.rng.uniform(0.2, 1, (CONTEXT_COUNT, CLASSES, 16)).astype(np.float32)
    classes = batch.rng.integers(CLASSES, size=(2, WORDS + 1)).astype(np.int32)
    counts = np.zeros_like(weights)
    compute_hmm_posteriors(
        *batch.get_arguments(), JumpModel(weights.reshape(-1, 16), counts.reshape(-1, 16), *classes)
    )
    expected_jumps = 0
    for lane, emissions in enumerate(batch.emissions):
        conditioning = classes[0][batch.shard.source.words[:, lane]]
        emitted = classes[1][batch.shard.target.words[:, lane]]
        leave = weights[0, conditioning] * weights[1, np.append(conditioning[1:], conditioning[-1])]
        arrive = weights[2, emitted] * weights[3, np.append(emitted[0], emitted[:-1])]
        posteriors, jumps = run_dense_hmm(emissions, batch.null[:, lane], leave, arrive)
        np.testing.assert_allclose(batch.get_word_cells(lane), posteriors, atol=1e-4)
        expected_jumps += jumps
    for context in counts:
        np.testing.assert_allclose(context.sum(axis=0), expected_jumps, atol=1e-2)


@pytest.mark.parametrize("tension", [0.0, 4.0, 14.0])
def test_diagonal_posteriors_match_dense_version(tension):
    batch = RandomBatch(4, 15)
    compute_diagonal_posteriors(*batch.get_arguments(), tension)
    for lane, emissions in enumerate(batch.emissions):
        i, j = (np.arange(1, size + 1) / size for size in emissions.shape)
        prior = np.exp(-tension * abs(i[:, None] - j))
        weights = emissions * prior / prior.sum(axis=0)
        expected = weights / (weights.sum(axis=0) + batch.null[1 : len(j) + 1, lane])
        np.testing.assert_allclose(batch.get_word_cells(lane), expected, atol=1e-5)
