import math
import random

import numpy as np
import pytest

from mosesplugin import align_sentences
from mosesplugin.align.sentences import aligner, lattice
from mosesplugin.align.sentences.lattice import SHAPES, Band
from mosesplugin.runtime.errors import InputError


def enumerate_paths(nodes, i, j):
    """Yield every way to reach a node, as (i, j, shape) for each group and None for each skip."""
    if (i, j) == (0, 0):
        yield ()
    steps = [((i - a, j - b), (i, j, shape)) for shape, (a, b) in enumerate(SHAPES.tolist())]
    steps += [((k, m), None) for k, m in nodes if k <= i and m <= j and (k, m) != (i, j)]
    for start, step in steps:
        if start in nodes:
            yield from ((*before, step) for before in enumerate_paths(nodes, *start))


@pytest.mark.parametrize("skip_score", [-np.inf, -1.0])
@pytest.mark.parametrize("columns", [[(0, 4)] * 5, [(0, 2), (0, 3), (1, 3), (2, 5), (4, 5)]])
def test_lattice_matches_brute_force(columns, skip_score):
    starts, stops = np.array(columns).T.copy()
    band = Band(starts, np.append(0, (stops - starts).cumsum()))
    nodes = [(i, j) for i, span in enumerate(columns) for j in range(*span)]
    scores = np.random.default_rng(0).normal(size=(len(nodes), len(SHAPES))).astype(np.float32)
    expected, total, group_paths = np.zeros(scores.shape), 0, {}
    unpaired = np.zeros((2, 5))
    for path in enumerate_paths(nodes, *nodes[-1]):
        groups = [step for step in path if step]
        cells = [(nodes.index(group[:2]), group[2]) for group in groups]
        skip_weight = math.exp(skip_score) ** path.count(None)
        weight = math.exp(sum(scores[cell] for cell in cells)) * skip_weight
        total += weight
        unpaired += weight
        for cell, (*end, shape) in zip(cells, groups, strict=True):
            expected[cell] += weight
            for side, size in enumerate(SHAPES[shape] * SHAPES[shape].all()):
                unpaired[side, end[side] - size + 1 : end[side] + 1] -= weight
        if None not in path:
            group_paths[path] = weight
    posteriors, log_weight = lattice.compute_posteriors(band, scores, skip_score)
    assert posteriors[:, 2:] == pytest.approx(expected[:, 2:] / total, abs=1e-5)
    assert log_weight == pytest.approx(math.log(total), abs=1e-5)
    by_node = np.array([(unpaired[0, i], unpaired[1, j]) for i, j in nodes])
    assert posteriors[:, :2] == pytest.approx(by_node / total, abs=1e-5)
    best = [[i, j] for i, j, _ in max(group_paths, key=group_paths.get)]
    assert lattice.find_best_path(band, scores)[0].tolist() == [[0, 0], *best]


@pytest.fixture
def documents(sample):
    return [list(map(" ".join, side[:120])) for side in sample]


def test_joined_missing_and_blank_lines_are_grouped(documents, write, cli, tmp_path):
    source, target = documents
    source[10:13] = [" ".join(source[10:13])]
    target[50:52] = [" ".join(target[50:52]), ""]
    source.insert(80, "Foto : archivo municipal de Zaragoza , 1931 , 1932 , 1933 y 1934 " * 2)
    files = write("source", "\r\n".join(source)), write("target", "\n".join(target))
    pairs = cli("sentences", *files, "--groups", tmp_path / "groups").out.splitlines()
    groups = (tmp_path / "groups").read_text().splitlines()
    assert {"[10]:[10, 11, 12]", "[48, 49]:[50]", "[]:[51]", "[80]:[]", "[118]:[119]"} <= {*groups}
    assert f"{source[10]} ||| {' '.join(target[10:13])}" in pairs
    assert len(pairs) == len(groups) - 2

    sides = tmp_path / "f", tmp_path / "e"
    cut = np.median([group.probability for group in align_sentences(*files)])
    cli("sentences", *files, "--min-probability", cut, "-o", *sides)
    sure = list(map("{} ||| {}".format, *(side.read_text().splitlines() for side in sides)))
    assert set() < set(sure) < set(pairs)


def test_long_omission_is_detected_in_narrow_band(sample, monkeypatch):
    source, target = sample[0], sample[1][:300] + sample[1][450:]
    sizes, posteriors = [], lattice.compute_posteriors

    def record_band(band, scores, skip_score):
        sizes.append(len(scores))
        return posteriors(band, scores, skip_score)

    monkeypatch.setattr(aligner, "compute_posteriors", record_band)
    actual = {group[:2] for group in align_sentences(source, target)}
    right = {((n + 150 * (n >= 300),), (n,)) for n in range(len(target))}
    assert len(actual & right) > 0.97 * len(right)
    assert sizes[-1] < len(source) * len(target) / 10


@pytest.mark.parametrize(("first", "second"), [(1, 1), (1, 40), (40, 1), (2, 3)])
def test_every_line_is_in_one_group(documents, first, second):
    groups = align_sentences(["", *documents[0][:first]], [*documents[1][:second], "\u00a0"])
    assert [i for group in groups for i in group.source] == list(range(first + 1))
    assert [j for group in groups for j in group.target] == list(range(second + 1))
    assert all(0 <= group.probability <= 1 for group in groups)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("\n", (), "the source document has no sentence"),
        ("a ||| b\n", ("--min-probability", "0"), "give each side a file"),
        ("a\n", ("-o", "-", "--groups", "-"), "standard output"),
    ],
)
def test_invalid_input_is_an_error(cli, write, source, options, message):
    outcome = cli("sentences", write("source", source), write("target", "a b c d e\n"), *options)
    assert (outcome.status, message in outcome.err) == (1, True)


@pytest.fixture(scope="module", params=["sample", "no cognates"])
def corpus(request, sample):
    """300 pairs of lines: real ones, or word-for-word translations in two disjoint alphabets."""
    if request.param == "sample":
        return [list(map(" ".join, side[:300])) for side in sample]
    rng, weights = random.Random(0), 1 / np.arange(1, 2001)
    lines = [rng.choices(range(2000), weights, k=rng.randint(8, 30)) for _ in range(300)]
    sides = []
    for alphabet in "aeiklmn", "oubdgrs":
        words = ["".join(rng.choices(alphabet, k=rng.randint(2, 8))) for _ in weights]
        sides.append([" ".join(words[index] for index in line) + " ." for line in lines])
    return sides


def align_pairs(source, target):
    groups = align_sentences(source, target)
    return {group[:2] for group in groups if all(group[:2]) and group.probability >= 0.5}


@pytest.mark.parametrize(
    ("source_lines", "target_lines"),
    [
        pytest.param(range(300), range(60), id="only the start"),
        pytest.param(range(150, 300), range(300), id="only the end"),
        pytest.param(range(300), range(130, 190), id="an excerpt"),
        pytest.param([*range(60), *range(240, 300)], range(300), id="no middle"),
        pytest.param(range(200), range(110, 300), id="an overlap"),
        pytest.param(
            [*range(140), *range(220, 300)], [*range(60), *range(140, 300)], id="different middles"
        ),
    ],
)
def test_partial_translation_pairs_only_shared_lines(corpus, source_lines, target_lines):
    shared_lines = set(source_lines) & set(target_lines)
    expected = {((source_lines.index(n),), (target_lines.index(n),)) for n in shared_lines}
    pairs = align_pairs([corpus[0][n] for n in source_lines], [corpus[1][n] for n in target_lines])
    assert len(pairs & expected) >= 0.95 * max(len(pairs), len(expected))


def test_partial_translation_is_followed_beyond_the_first_band(corpus, monkeypatch):
    monkeypatch.setattr(aligner, "_MAX_NODES", 30_000)
    assert (
        len(align_pairs(corpus[0][150:], corpus[1]) & {((n,), (n + 150,)) for n in range(150)})
        > 140
    )


def test_unrelated_documents_are_an_error(corpus, cli, write, tmp_path):
    source, target = corpus[0][:150], corpus[1][150:]
    assert not align_pairs(source, target)
    files = write("source", "\n".join(source)), write("target", "\n".join(target))
    outcome = cli("sentences", *files, "-o", tmp_path / "pairs")
    assert outcome.status == 1 and "do not seem to be translations" in outcome.err
    assert not (tmp_path / "pairs").exists()


def join_lines(lines, size):
    return [" ".join(lines[start : start + size]) for start in range(0, len(lines), size)]


def test_three_sentences_a_line_are_aligned(corpus):
    expected = {((n,), (3 * n, 3 * n + 1, 3 * n + 2)) for n in range(100)}
    assert len(align_pairs(join_lines(corpus[0], 3), corpus[1]) & expected) > 95


@pytest.mark.parametrize("size", [6, 10])
def test_paragraphs_as_lines_are_an_error(corpus, size):
    with pytest.raises(InputError, match="the source document seems to have paragraphs as lines"):
        align_sentences(join_lines(corpus[0], size), corpus[1])
    with pytest.raises(InputError, match="the target document seems to have paragraphs as lines"):
        align_sentences(corpus[0], join_lines(corpus[1], size))


@pytest.mark.parametrize("marker", ["<p>", " <P> ", "</p><p>", "&lt; p &gt;", "<SPEAKER ID=1>"])
def test_paragraph_markers_are_in_no_pair(documents, marker):
    source, target = (
        [
            line
            for n, sentence in enumerate(side[:40])
            for line in [marker] * (n % 4 == 0) + [sentence]
        ]
        for side in documents
    )
    assert align_pairs(source, target) == {((n,), (n,)) for n in range(50) if n % 5}


def test_group_does_not_span_a_paragraph_marker(documents):
    source, target = documents
    source[10:12] = [" ".join(source[10:12])]
    assert ((10,), (10, 11)) in align_pairs(source, target)
    target.insert(11, "<p>")
    assert not any({10, 12} <= set(group.target) for group in align_sentences(source, target))
