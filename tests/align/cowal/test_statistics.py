import math

import numpy as np
import pytest

from mosesplugin.align.alignment import Alignment, Posteriors
from mosesplugin.align.cowal.statistics import WeightedLinks, compute_log_likelihood_ratios
from mosesplugin.corpus.links import Directions, Links
from mosesplugin.linguistics.settings import ResourceSettings


def compute_features(block, cells):
    links = Links.from_pairs([cells]).resized(len(block.pairs))
    anchors = Links.from_pairs([]).resized(len(block.pairs))
    return block.compute_features(links, anchors, ["translation", "low entropy"])


def test_log_likelihood_ratio():
    observed, expected = [8, 2, 12, 78], [2, 8, 18, 72]
    ratio = 2 * sum(o * math.log(o / e) for o, e in zip(observed, expected, strict=True))
    actual = compute_log_likelihood_ratios(
        np.array([8, 1]), np.array([10, 50]), np.array([20, 50]), 100
    )
    assert actual == pytest.approx([ratio, 0])  # The second pair is negatively associated.


def test_association_needs_minimum_ratio(make_block):
    def compute_ratio(times):
        return make_block([("a", "x", [])] * times + [("b", "y", [])] * times).ratios[0]

    assert compute_ratio(2) == 0  # 8 ln 2 is 5.5.
    assert compute_ratio(3) == pytest.approx(12 * math.log(2))


def test_association_far_below_best_is_dropped(make_block):
    rows = (
        [("a b", "x y", [])] * 45 + [("a", "x", []), ("b", "y", [])] * 55 + [("c", "z", [])] * 145
    )
    assert compute_log_likelihood_ratios(*np.array([[45], [100], [100]]), 300) > 6.63
    assert (make_block(rows).ratios[:4] > 0).tolist() == [True, False, False, True]


def test_dictionary_adds_associations(make_block, write):
    settings = ResourceSettings(dictionaries=(str(write("words.tsv", "dog\tperro\n")),))
    assert (make_block([("dog", "un perro", [])], settings).ratios > 0).tolist() == [False, True]


def test_lemmas_include_their_tag(make_block):
    rows = [("Plane", "avion rindelui/VERB", []), ("plane", "avion", [(0, 0)])]
    rows += [("plane/VERB", "rindelui/VERB", [(0, 0)])]
    assert make_block(rows).link_counts[:2].tolist() == [1, 0]


def test_features_match_worked_example(make_block):
    rows = [("a a", "x y/VERB", [(0, 0)]), ("a", "x", [(0, 0)]), ("a", "y/VERB", [(0, 0)])]
    actual = compute_features(make_block(rows), [(0, 0), (1, 1)])
    # a occurs 4 times and x and y twice; a-x has 2 links and a-y has 1.
    assert actual["translation"] ** 4 == pytest.approx([2 / 5 * 2 / 3, 1 / 5 * 1 / 3])
    assert actual["likelier translation"] ** 2 == pytest.approx([2 / 3, 1 / 3])
    assert actual["translation elsewhere"] ** 2 == pytest.approx([1 / 2, 1 / 2])
    assert actual["affinity"] ** 4 == pytest.approx([2 / 3, 1 / 3])
    assert (1 - actual["low entropy"]) * 8 == pytest.approx([math.log(3) - 2 / 3 * math.log(2)] * 2)
    assert actual["repetition"].tolist() == [0.5, 0.5]


@pytest.mark.parametrize(("order", "jump"), [((0, 1, 2), 0), ((2, 1, 0), -2)])
def test_distortions_follow_the_links(make_block, order, jump):
    table = make_block([("a b c", "x y z", list(enumerate(order)))] * 5).corpus.distortions.source
    assert table[4 + 1].argmax() == 8 + jump
    assert table[4 + 1].max() ** 2 == pytest.approx(11 / 27)


def test_base_link_weights():
    both, one = Links.from_pairs([[(0, 0), (1, 1)]]), Links.from_pairs([[(0, 0)]])
    probabilities = np.float32([0.75, 0.01])
    for alignment, weights in [
        (Alignment(Directions(both, one)), [1, 0.5]),
        (Alignment.from_links(both), [1, 1]),
        (
            Alignment.from_posteriors(
                Posteriors(both, probabilities, probabilities, probabilities)
            ),
            [0.75],
        ),
    ]:
        assert WeightedLinks.from_alignment(alignment).weights.tolist() == weights
