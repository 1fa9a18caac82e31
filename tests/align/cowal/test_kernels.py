"""Each kernel against a reference implementation."""

from collections import Counter
from itertools import product

import numpy as np
import pytest

from mosesplugin.align.cowal.aligners import apply_competitive_linking
from mosesplugin.align.cowal.locality import measure_locality
from mosesplugin.align.cowal.statistics import sort_indexes
from mosesplugin.align.statistics import cooccurrence
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext


def get_rows(block, field):
    sides = (np.split(getattr(s, field), s.offsets[1:-1]) for s in (block.source, block.target))
    return [(source.tolist(), target.tolist()) for source, target in zip(*sides, strict=True)]


def list_cells(block):
    return Links.from_pairs(
        product(range(len(source)), range(len(target)))
        for source, target in get_rows(block, "tags")
    )


def test_cooccurrence_counts_match_reference(random_block, monkeypatch):
    monkeypatch.setattr(cooccurrence, "_PAIRS_PER_CHUNK", 50)
    corpus = random_block.corpus
    bitext = Bitext(corpus.source.lemma_text, corpus.target.lemma_text)
    parts = list(cooccurrence.count_cooccurrences(bitext))
    actual = [((s, t), count) for part in parts for s, t, count in zip(*part, strict=True)]
    rows = get_rows(random_block, "lemmas")
    expected = Counter(pair for source, target in rows for pair in product({*source}, {*target}))
    assert len(parts) > 1 and sorted(actual) == sorted(expected.items())


def test_link_counts_match_reference(random_block):
    rows, links = get_rows(random_block, "lemmas"), random_block.corpus.base_links.links
    counts = Counter(
        (s[i], t[j]) for (s, t), pair_links in zip(rows, links, strict=True) for i, j in pair_links
    )
    expected = [counts[pair] for row in rows for pair in product(*row)]
    assert random_block.link_counts.tolist() == expected


def test_cognate_similarities(make_block):
    block = make_block([("nation Moskva 1999", "nacion Москва 1999 zebu", [])])
    near = ((10 / 12 - 0.35) / 0.65) ** 3  # Five of six letters in common.
    assert block.similarities == pytest.approx([near, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0], abs=1e-3)


def test_grid_selects_cells_near_links(random_block):
    block, links = random_block, random_block.corpus.base_links.links
    near = block.grid.mark_neighbourhood(links, 2)
    actual = block.grid.select_links(
        block.source.token_types == 0, block.target.token_types == 1, near
    )
    assert list(actual) == [
        [
            (i, j)
            for i, j in cells
            if (source[i], target[j]) == (0, 1)
            and any(abs(i - a) <= 2 and abs(j - b) <= 2 for a, b in pair_links)
        ]
        for cells, pair_links, (source, target) in zip(
            list_cells(block), links, get_rows(block, "token_types"), strict=True
        )
    ]


def test_competitive_linking_matches_reference(random_block):
    cells = list_cells(random_block)
    scores = np.random.default_rng(2).integers(9, size=len(cells.source)).astype(np.float32)
    actual = apply_competitive_linking(cells, scores, random_block.source, random_block.target)
    for left, values, links in zip(
        cells, np.split(scores, cells.offsets[1:-1]), actual, strict=True
    ):
        value, selected = dict(zip(left, values, strict=True)), []
        while left:
            selected.append(best := max(left, key=value.get))
            left = [(i, j) for i, j in left if i != best[0] and j != best[1]]
        assert links == sorted(selected)


def compute_reference_locality(i, j, anchors, chunks, other_chunks, jumps):
    length, width = len(chunks), len(other_chunks)
    aligned = {a: int(np.mean([y for x, y in anchors if x == a])) for a, _ in anchors if a != i}
    window = [b - a for a, b in aligned.items() if abs(a - i) <= max(3, length // 6)]
    expected = i + np.mean(window) if window else (i + 0.5) * width / length - 0.5
    same = [
        other_chunks[b] == other_chunks[j] for a, b in aligned.items() if chunks[a] == chunks[i]
    ]
    aligned |= {-1: -1, length: width}
    before, after = aligned.get(i - 1), aligned.get(i + 1)
    nearest = max(a for a in aligned if a < i), min(a for a in aligned if a > i)
    return {
        "window": 1 / (1 + abs(j - expected)),
        "chunk": 2 * np.mean(same) - 1 if same else 0,
        "adjacent": (before == j - 1) + (after == j + 1),
        "crossed": (before == j + 1) + (after == j - 1),
        "shared": (before == j) + (after == j),
        "diagonal": 1 - abs((i + 0.5) / length - (j + 0.5) / width),
        "distortion": sum(
            jumps[np.clip(i - a, -4, 4) + 4, np.clip(j - aligned[a] - (i - a), -8, 8) + 8]
            for a in nearest
        ),
    }


def test_locality_matches_reference(random_block):
    block, jumps = random_block, random_block.corpus.distortions
    anchors, cells = block.corpus.base_links.links, list_cells(block)
    cells = cells.where(np.arange(len(cells.source)) % 11 == 0)
    actual = measure_locality(cells, anchors, block.source, block.target, jumps)
    sides = [
        (
            compute_reference_locality(i, j, pair_links, *chunks, jumps.source),
            compute_reference_locality(
                j, i, [link[::-1] for link in pair_links], *chunks[::-1], jumps.target
            ),
        )
        for candidates, pair_links, chunks in zip(
            cells, anchors, get_rows(block, "chunks"), strict=True
        )
        for i, j in candidates
    ]
    for name in sides[0][0]:
        expected = [(one[name] + other[name]) / 2 for one, other in sides]
        assert actual[name] == pytest.approx(expected, abs=1e-5), name


def test_sort_indexes_is_stable():
    rng = np.random.default_rng(3)
    values = rng.choice(rng.integers(-(2**31), 2**31, 50, np.int32), 400)
    assert sort_indexes(values).tolist() == sorted(range(400), key=values.__getitem__)


def test_repeated_lemmas_are_marked(random_block):
    for lemmas, repeated in zip(
        get_rows(random_block, "lemmas"), get_rows(random_block, "repeated"), strict=True
    ):
        assert list(repeated) == [[side.count(lemma) > 1 for lemma in side] for side in lemmas]
