"""The kernels against the formulas of Brown et al. (1993), over every alignment of small pairs."""

import math
from itertools import combinations, pairwise, product

import numpy as np
import pytest

from mosesplugin.align.baselines import ibm4
from mosesplugin.align.baselines import ibm4_search as hmm
from mosesplugin.align.baselines.ibm4 import ClassedText, Shard
from mosesplugin.align.baselines.ibm4_search import MAX_LENGTH, MODEL_3, MODEL_4, Distortions

CLASSES, SOURCE_LENGTH, TARGET_LENGTH = 3, 3, 4
ALIGNMENTS = list(product(range(SOURCE_LENGTH + 1), repeat=TARGET_LENGTH))


class Pair:
    """One sentence pair with random parameters. Each source word is its own word type."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)

        def draw(*shape):
            return rng.uniform(0.2, 1, shape).astype(np.float32)

        self.source, self.target = (
            rng.integers(CLASSES, size=n) for n in (SOURCE_LENGTH, TARGET_LENGTH)
        )
        self.t = draw(TARGET_LENGTH, SOURCE_LENGTH + 1)
        self.t[:, 0] *= 300  # Offsets the null word's small prior.
        self.jumps = hmm.Jumps(
            *(rng.random(one.shape) for one in hmm.make_jump_table(CLASSES, 0.0))
        )
        distortions = Distortions(*(draw(*one.shape) for one in Distortions.allocate(CLASSES)))
        self.tables = ibm4.FertilityTables(draw(SOURCE_LENGTH, 10), draw(5, 5, 5), distortions)
        self.transitions = hmm.compute_transitions(self.jumps, self.source.astype(np.int32), 0.4)

    def make_shard(self):
        sides = (
            ClassedText(
                np.arange(len(one), dtype=np.int32), one.astype(np.int32), np.array([0, len(one)])
            )
            for one in (self.source, self.target)
        )
        cells = np.arange(self.t.size, dtype=np.int32)
        return Shard(*sides, np.array([0, self.t.size]), cells, cells.astype(np.int64))

    def score_hmm(self, a):
        p, state = 1.0, 0
        for j, i in enumerate(a):
            row = self.transitions.matrix[state] if j else self.transitions.entries
            p *= self.t[j, i] * (row[i - 1] if i else self.transitions.null)
            state = i - 1 if i else state
        return p * self.transitions.exits[state]

    def score_fertility_model(self, a, model):
        spurious, m = a.count(0), len(a)
        if 2 * spurious > m:
            return 0.0
        p = math.comb(m - spurious, spurious) * 0.001**spurious * 0.999 ** (m - 2 * spurious)
        p *= math.prod(float(self.t[j, i]) for j, i in enumerate(a))
        p *= math.prod(
            float(self.tables.fertilities[i, a.count(i + 1)]) for i in range(SOURCE_LENGTH)
        )
        if model == MODEL_3:
            p *= math.prod(math.factorial(a.count(i + 1)) for i in range(SOURCE_LENGTH))
            return p * math.prod(self.tables.positions[m, i - 1, j] for j, i in enumerate(a) if i)
        for table, index in self.iter_events(a):
            uniform = 1 / (m - 1 if table else 2 * m - 1)
            p *= 0.6 * self.tables.distortions[table][index] + 0.4 * uniform
        return p

    def iter_events(self, a):
        centre, before = -1, CLASSES
        for i in sorted(set(a) - {0}):
            cept = [j for j in range(len(a)) if a[j] == i]
            yield 0, (before, self.target[cept[0]], MAX_LENGTH + cept[0] - centre)
            yield from ((1, (self.target[j], j - k)) for k, j in pairwise(cept))
            centre, before = math.ceil(sum(cept) / len(cept)), self.source[i - 1]


def compute_posteriors(weighted):
    actual = np.zeros((TARGET_LENGTH, SOURCE_LENGTH + 1))
    for a, p in weighted.items():
        actual[range(TARGET_LENGTH), a] += p
    return actual / sum(weighted.values())


def list_neighbours(a):
    actual = {b for b in ALIGNMENTS if sum(map(int.__ne__, a, b)) <= 1}
    for j, k in combinations(range(TARGET_LENGTH), 2):
        actual.add(tuple(a[{j: k, k: j}.get(n, n)] for n in range(TARGET_LENGTH)))
    return actual


@pytest.mark.parametrize("seed", range(5))
def test_hmm_matches_enumeration(seed):
    pair = Pair(seed)
    pair.t[:, 0] /= 300
    weighted = {a: pair.score_hmm(a) for a in ALIGNMENTS}
    actual, counts = np.zeros(pair.t.size, np.float32), hmm.make_jump_table(CLASSES, 0.0)
    ibm4._expect_hmm(pair.make_shard(), pair.t.ravel(), pair.jumps, False, actual, counts)
    assert actual == pytest.approx(compute_posteriors(weighted).ravel(), rel=1e-4)
    assert tuple(hmm.find_viterbi_alignment(pair.t, pair.transitions)) == max(
        weighted, key=weighted.get
    )

    widths = np.zeros_like(counts.widths)
    for a, p in weighted.items():
        state = max(a[0], 1) - 1
        for i in filter(None, a[1:]):
            widths[pair.source[state], MAX_LENGTH + i - 1 - state] += p / sum(weighted.values())
            state = i - 1
    assert counts.widths == pytest.approx(widths, abs=1e-6)


@pytest.mark.parametrize(("seed", "model"), list(product(range(5), (MODEL_3, MODEL_4))))
def test_hill_climbing_reaches_local_optimum_and_counts_neighbours(seed, model):
    pair, best = Pair(seed), np.zeros(TARGET_LENGTH, np.int32)
    actual, tables = np.zeros(pair.t.size, np.float32), pair.tables
    zeros = np.zeros_like(tables.fertilities), np.zeros_like(tables.positions)
    counts = ibm4.FertilityTables(*zeros, Distortions.allocate(CLASSES))
    inputs = pair.make_shard(), pair.t.ravel().copy(), pair.jumps, tables
    ibm4._expect_fertility_model(*inputs, (model, MODEL_4), actual, counts, best)

    weighted = {
        a: pair.score_fertility_model(a, model) for a in list_neighbours(tuple(best.tolist()))
    }
    assert max(weighted, key=weighted.get) == tuple(best)
    assert actual == pytest.approx(compute_posteriors(weighted).ravel(), abs=2e-3)
    fertilities, distortions = np.zeros((SOURCE_LENGTH, 10)), Distortions.allocate(CLASSES)
    for a, p in weighted.items():
        probability = p / sum(weighted.values())
        fertilities[range(SOURCE_LENGTH), [a.count(i + 1) for i in range(SOURCE_LENGTH)]] += (
            probability
        )
        for table, index in pair.iter_events(a):
            distortions[table][index] += probability
    assert counts.fertilities == pytest.approx(fertilities, abs=2e-3)
    for actual, expected in zip(counts.distortions, distortions, strict=True):
        assert abs(actual - expected).max() < 2e-3
