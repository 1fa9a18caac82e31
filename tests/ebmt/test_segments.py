import math
from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.ebmt.example_base import (
    ExampleBase,
    Segment,
    find_best_segmentation,
    score_segment,
)
from mosesplugin.phrases.examples import find_examples


def test_equation_2():
    assert score_segment(4, 3, 2, 9) == pytest.approx(256 * 3 * 0.5 * math.log(4))
    assert score_segment(1, 1, 1, 100) == score_segment(3, 3, 3, 100) == 0


def test_ties_prefer_more_words_then_fewer_segments():
    a, b, c, ab = (Segment(*span, 0, 0.0, True) for span in [(0, 1), (1, 2), (2, 3), (0, 2)])
    assert find_best_segmentation([b, a, ab, c], 3, 0) == [ab, c]
    scoring = b._replace(score=0.1)
    assert find_best_segmentation([ab, scoring], 3, 0) == [scoring]
    assert find_best_segmentation([ab, scoring], 3, -1) == [ab]


def iter_partitions(start, stop):
    for cuts in product([False, True], repeat=stop - start - 1):
        inner = [start + k for k, cut in enumerate(cuts, 1) if cut]
        yield list(pairwise([start, *inner, stop]))


def compute_reference_score(words, bitext, links, spans):
    """Equation 2 over every occurrence and every split into examples, or None for no segment."""
    size, actual = len(words), []
    for pair, sentence in enumerate(bitext.source):
        for start in range(len(sentence)):
            if sentence[start : start + size] == words:
                first = bitext.source.offsets[pair] + start
                linked = len({i for i, _ in links.pairs(pair) if start <= i < start + size})
                counts = [
                    len(one) for one in iter_partitions(first, first + size) if set(one) <= spans
                ]
                if counts:
                    actual.append(max(size**4 * linked * (1 - n / size) for n in counts))
    return max(actual) * math.log(math.sqrt(len(actual)) + 1) if actual else None


@st.composite
def pairs(draw):
    source = draw(st.lists(st.sampled_from("ab"), min_size=1, max_size=6))
    cells = st.tuples(st.integers(0, len(source) - 1), st.integers(0, 5))
    return source, draw(st.lists(cells, min_size=1, max_size=5))


@settings(max_examples=300)
@given(
    st.lists(pairs(), min_size=1, max_size=5),
    st.lists(st.sampled_from("aaabbbz"), min_size=1, max_size=7),
)
def test_segmentation_matches_exhaustive_search(drawn, words):
    sources, links = [[], *(pair[0] for pair in drawn)], [[], *(pair[1] for pair in drawn)]
    bitext = Bitext.from_sentences(sources, [list("ABCDEF")] * len(sources))
    links = Links.from_pairs(links)
    starts, stops = find_examples(bitext, links).concatenate()
    spans = set(zip(starts[0].tolist(), stops[0].tolist(), strict=True))
    scores = {
        (start, stop): score
        for stop in range(len(words) + 1)
        for start in range(stop)
        if (score := compute_reference_score(words[start:stop], bitext, links, spans)) is not None
    }

    def compute_objective(parts):
        used = [part for part in parts if part in scores]
        return round(sum(scores[part] for part in used), 6), sum(b - a for a, b in used), -len(used)

    index = ExampleBase(bitext, links).index
    segments = list(index.iter_segments(bitext.source.vocabulary.lookup_ids(words)))
    assert {one[:2]: one.score for one in segments} == pytest.approx(scores)
    segmentation = [one[:2] for one in find_best_segmentation(segments, len(words), 0)]
    assert all(left[1] <= right[0] for left, right in pairwise(segmentation))
    assert compute_objective(segmentation) == max(
        map(compute_objective, iter_partitions(0, len(words)))
    )
    for one in segments:
        splits = [
            t
            for t in iter_partitions(one.corpus_index, one.corpus_index + one.stop - one.start)
            if set(t) <= spans
        ]
        cuts = list(pairwise((one.corpus_index + np.array(index.find_boundaries(one))).tolist()))
        assert cuts in splits and len(cuts) == min(map(len, splits))
