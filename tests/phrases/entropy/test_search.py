"""The search, against the paper's equations written out and against trying every partition."""

from itertools import combinations, pairwise, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mosesplugin.phrases.entropy.matrix import Cells, remove_noise
from mosesplugin.phrases.entropy.merging import scale_beam
from mosesplugin.phrases.entropy.search import (
    RESOLUTION,
    TIE_BITS,
    Grid,
    apply_merge,
    compute_merge_delta,
    is_outer,
    score_partition,
    search_merges,
)

# John, threw, white, balls × ジョンは, 白球を, 投げた
FIGURE_1 = np.array([[98, 1, 1], [0, 2, 98], [0, 98, 2], [0, 97, 3]])
FIGURE_1B = {(0, 1, 0, 1), (1, 2, 2, 3), (2, 4, 1, 2)}


def compute_paper_entropy(matrix):
    """Equations 8 to 10, and their mean."""

    def compute_direction(rows):
        distributions = [row[row > 0] / row.sum() for row in rows]
        entropies = [-(p * np.log2(p)).sum() for p in distributions]
        return rows.sum(1) @ entropies / rows.sum()

    return (compute_direction(matrix) + compute_direction(matrix.T)) / 2


def merge_matrix(matrix, rows, columns):
    return np.add.reduceat(np.add.reduceat(matrix, rows[:-1], 0), columns[:-1], 1)


def make_grid(matrix, inner=(), outer=(), factors=None):
    """Rows' edges in `inner` lie within a chunk, and those in `outer` within a constituent."""
    height, width = np.add(matrix.shape, 1)
    sums = np.pad(matrix, (1, 0)).cumsum(0).cumsum(1).ravel()
    edge_offsets = np.append(np.arange(height) * width, np.arange(width))
    edges = np.arange(height + width)
    depths = np.isin(edges, inner).astype(np.int64) + np.isin(edges, outer)
    factors = np.array([(factors or {}).get(edge, 1.0) for edge in edges])
    return Grid(sums, edge_offsets, np.zeros_like(edges), factors, depths)


def find_cells(matrix, beam=300, cost=0.0, **rules):
    split = len(matrix) + 1
    cells = search_merges(make_grid(matrix, **rules), split, beam, round(2 * RESOLUTION * cost))
    return set(map(tuple, (cells - [0, 0, split, split]).tolist()))


def to_bits(score, matrix):
    return (score >> TIE_BITS) / (2 * RESOLUTION * matrix.sum())


def test_figure_1_white_joins_balls_and_not_threw():
    grid, cuts = make_grid(FIGURE_1), np.arange(9, dtype=np.int32)
    deltas = {
        cut: to_bits(compute_merge_delta(grid, cuts, 5, 9, cut), FIGURE_1)
        for cut in (1, 2, 3, 6, 7)
    }
    a = compute_paper_entropy(FIGURE_1)
    b = compute_paper_entropy(np.array([[98, 1, 1], [0, 2, 98], [0, 195, 5]]))
    c = compute_paper_entropy(np.array([[98, 1, 1], [0, 100, 100], [0, 97, 3]]))
    assert b < a < c
    assert to_bits(score_partition(grid, cuts, 5, 9), FIGURE_1) == pytest.approx(a, abs=1e-3)
    assert (deltas[3], deltas[2]) == pytest.approx((b - a, c - a), abs=1e-3)
    assert min(deltas, key=deltas.get) == 3


def test_figure_1_ends_at_b_once_its_small_cells_are_noise():
    rows, columns = np.nonzero(FIGURE_1)
    cells = remove_noise(Cells(rows, columns, FIGURE_1[rows, columns]))
    dominant = np.zeros_like(FIGURE_1)
    dominant[cells.target, cells.source] = cells.masses
    assert find_cells(dominant) == FIGURE_1B
    assert find_cells(FIGURE_1) == {(0, 4, 0, 3)}
    assert find_cells(FIGURE_1, cost=30) == FIGURE_1B


@st.composite
def matrices(draw, max_size=5):
    height, width = draw(st.integers(1, max_size)), draw(st.integers(1, max_size))
    rng = np.random.default_rng(draw(st.integers(0, 1 << 30)))
    matrix = rng.integers(1, 100, (height, width)) * (rng.random((height, width)) < 0.08)
    for step in range(max(height, width)):  # No row or column is empty.
        matrix[step * height // max(height, width), step * width // max(height, width)] += 60
    return matrix[rng.permutation(height)] * draw(st.sampled_from([1, 50]))


def enumerate_partitions(size, inner=(), outer=()):
    """Those in which no part crosses a chunk or a constituent."""
    bases = [
        span
        for within in (inner, outer)
        for span in pairwise(edge for edge in range(size + 1) if edge not in within)
    ]
    for count in range(size):
        for cuts in combinations(range(1, size), count):
            edges = [0, *cuts, size]
            crossings = product(pairwise(edges), bases)
            if not any(a < c < b < d or c < a < d < b for (a, b), (c, d) in crossings):
                yield edges


def search_exhaustively(matrix, cost, *within):
    """The cells of each best partition."""
    scored = []
    for rows, columns in product(
        enumerate_partitions(len(matrix), *within), enumerate_partitions(len(matrix.T))
    ):
        cells = merge_matrix(matrix, rows, columns)
        merges = sum(matrix.shape) - sum(cells.shape)
        dominant = (2 * cells > cells.sum(0)) & (2 * cells > cells.sum(1)[:, None])
        spans = {(*rows[i : i + 2], *columns[j : j + 2]) for i, j in np.argwhere(dominant)}
        scored.append((compute_paper_entropy(cells) * matrix.sum() + cost * merges, merges, spans))
    min_score = min(score for score, _, _ in scored)
    return [(merges, spans) for score, merges, spans in scored if score < min_score + 1e-6]


@settings(max_examples=150)
@given(matrices(), st.sampled_from([0, 0, 7, 31]), *[st.sets(st.integers(1, 4))] * 2)
def test_beam_search_equals_exhaustive_search(matrix, cost, inner, outer):
    inner = [edge for edge in inner if edge < len(matrix)]
    outer = [*inner, *(edge for edge in outer if edge < len(matrix))]
    best = search_exhaustively(matrix, cost, inner, outer)
    fewest = min(merges for merges, _ in best)
    expected = set().union(*(spans for merges, spans in best if merges == fewest))
    assert find_cells(matrix, cost=cost, inner=inner, outer=outer) == expected


def search_greedily(matrix, factors):
    """The paper's steps: take the merge whose entropy, times its factor, is least."""
    split = len(matrix) + 1
    edges = list(range(split + matrix.shape[1] + 1))

    def split_edges(edges):
        return [e for e in edges if e < split], [e - split for e in edges if e >= split]

    def compute_entropy(without=None):
        return compute_paper_entropy(
            merge_matrix(matrix, *split_edges([e for e in edges if e != without]))
        )

    while compute_entropy() > 1e-9:
        inside = set(edges) - {0, split - 1, split, edges[-1]}
        scores = sorted((compute_entropy(edge) * factors.get(edge, 1), edge) for edge in inside)
        if len(scores) > 1 and scores[1][0] - scores[0][0] < 2e-3:
            return None  # Too close for the search's rounded entropies.
        edges.remove(scores[0][1])
    rows, columns = split_edges(edges)
    cells = np.argwhere(merge_matrix(matrix, rows, columns))
    return {(*rows[i : i + 2], *columns[j : j + 2]) for i, j in cells}


def test_preference_scales_merge_entropy():
    rng, changed = np.random.default_rng(1), 0
    for _ in range(300):
        matrix = rng.integers(1, 100, (5, 5)) * (rng.random((5, 5)) < 0.1)
        matrix += np.diag(rng.integers(50, 100, 5))[rng.permutation(5)]
        factors = {edge: 0.6 for edge in range(12) if rng.random() < 0.4}
        if expected := search_greedily(matrix, factors):
            assert find_cells(matrix, beam=1, factors=factors) == expected
            changed += expected != find_cells(matrix, beam=1)
    assert changed >= 3


@given(matrices(9), st.randoms(use_true_random=False))
def test_incremental_deltas_match_equations(matrix, rng):
    grid, split = make_grid(matrix), len(matrix) + 1
    size, first_column = len(grid.edge_offsets), split
    cuts, deltas = np.arange(size, dtype=np.int32), np.zeros(size, np.int64)

    def compute_deltas():
        inner = [cut for cut in range(size) if not is_outer(cut, split, size)]
        return {cut: compute_merge_delta(grid, cuts, split, size, cut) for cut in inner}

    for cut, delta in compute_deltas().items():
        deltas[cut] = delta
    score = score_partition(grid, cuts, split, size)
    while choices := compute_deltas():
        assert choices == {cut: deltas[cut] for cut in choices}
        cut = rng.choice(list(choices))
        score += deltas[cut]
        apply_merge(grid, cuts, deltas, split, size, cut)
        split, size = split - (cut < split), size - 1
        cells = merge_matrix(matrix, cuts[:split], cuts[split:size] - first_column)
        assert to_bits(score, matrix) == pytest.approx(compute_paper_entropy(cells), abs=1e-3)
    assert score == 0


def test_beam_search_escapes_greedy_optimum():
    rng = np.random.default_rng(0)
    sparse = [rng.integers(1, 100, (5, 5)) * (rng.random((5, 5)) < 0.1) for _ in range(200)]
    cases = [matrix + 60 * np.eye(5, dtype=np.int64)[rng.permutation(5)] for matrix in sparse]
    trapped = [matrix for matrix in cases if find_cells(matrix, beam=1) != find_cells(matrix)]
    assert trapped
    for matrix in trapped[:3]:
        assert (
            find_cells(matrix)
            == min(search_exhaustively(matrix, 0, ()), key=lambda best: best[0])[1]
        )


def test_tied_partitions_all_count():
    """The middle row is as near to the one above as to the one below."""
    top = [[0, 0, 0, 40, 0], [10, 0, 0, 10, 90]]
    matrix = np.array([*top, [40, 0, 10, 0, 40], *np.flip(top)])
    (_, one), (_, other) = search_exhaustively(matrix, 45, ())
    assert one != find_cells(matrix, cost=45) == one | other


def test_beam_narrows_for_large_matrices():
    assert [scale_beam(300, edges) for edges in (4, 128, 256, 2002)] == [300, 300, 75, 1]
