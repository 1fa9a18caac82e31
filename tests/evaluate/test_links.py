import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mosesplugin.corpus.links import GoldLinks, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.evaluate.links import (
    FrequencyBand,
    compute_recall_by_cooccurrence,
    score_alignment,
    score_units,
    score_with_nulls,
)

_links = st.sets(st.tuples(st.integers(0, 3), st.integers(0, 4)), min_size=1, max_size=6)
_corpora = st.lists(st.tuples(_links, _links, _links), min_size=1, max_size=4)


def make_gold(sure, possible=None):
    both = [{*one, *other} for one, other in zip(sure, possible or sure, strict=True)]
    return GoldLinks(Links.from_pairs(sure), Links.from_pairs(both))


def pool_links(sentences):
    return {((line, i), (line, j)) for line, links in enumerate(sentences) for i, j in links}


@given(_corpora)
def test_aer_matches_nltk(rows):
    nltk = pytest.importorskip("nltk")
    actual, sure, possible = zip(*rows, strict=True)
    gold = make_gold(sure, possible)
    score = score_alignment(gold, Links.from_pairs(actual))
    actual, sure, possible = pool_links(actual), pool_links(sure), pool_links(gold.possible)
    assert score.aer == pytest.approx(nltk.translate.alignment_error_rate(sure, actual, possible))
    assert score.precision == pytest.approx(nltk.precision(possible, actual))
    assert score.recall == pytest.approx(nltk.recall(sure, actual))


@given(_corpora)
def test_null_link_scores_match_reference(rows):
    def add_nulls(links):
        return {(i, 9) for i in range(4) if all(i != a for a, _ in links)} | {
            (9, j) for j in range(5) if all(j != b for _, b in links)
        }

    actual, sure, possible = zip(*rows, strict=True)
    bitext = Bitext.from_sentences([list("abcd")] * len(rows), [list("vwxyz")] * len(rows))
    full = make_gold(
        [s | add_nulls(s | p) for _, s, p in rows], [p | add_nulls(s) for _, s, p in rows]
    )
    expected = score_alignment(full, Links.from_pairs([a | add_nulls(a) for a in actual]))
    assert score_with_nulls(make_gold(sure, possible), Links.from_pairs(actual), bitext) == expected


@pytest.mark.parametrize(
    ("actual", "single", "multiple"),
    [
        ([(0, 0), (1, 1), (1, 2), (2, 1), (2, 2)], (1, 1, 1), (1, 1, 1)),
        ([(0, 0), (1, 1), (1, 2), (2, 2)], (1, 1, 1), (1, 1, 1)),  # The same words.
        ([(0, 0), (1, 1), (2, 2)], (3, 1, 1), (0, 0, 0)),  # Parts of a unit are wrong.
        ([(0, 0), (0, 4), (1, 1), (2, 1)], (0, 0, 0), (2, 0, 0)),
        ([(0, 0), (0, 3)], (0, 0, 1), (1, 1, 0)),  # A possible link does no harm.
    ],
)
def test_unit_counts_once_and_only_if_complete(actual, single, multiple):
    # "He whipped out": a word, and two words for two.
    gold = make_gold([[(0, 0), (1, 1), (1, 2), (2, 1), (2, 2)]], [[(0, 3)]])
    scores = score_units(gold, Links.from_pairs([actual]))
    assert [(s.links, s.possible_found, s.sure_found) for s in scores] == [single, multiple]
    assert [score.sure for score in scores] == [1, 1]


def test_band_recall_averages_over_word_pairs():
    bitext = Bitext.from_sentences(
        [list("aaab"), list("ab"), *[["c"]] * 11], [list("xxxy"), list("xy"), *[["z"]] * 11]
    )
    gold = make_gold([[(0, 0), (1, 1), (2, 2), (3, 3)], [(0, 0)], [(0, 0)]])
    links = Links.from_pairs([[(0, 0), (3, 3)], [], [(0, 0)]])
    assert compute_recall_by_cooccurrence(gold, links, bitext) == [
        FrequencyBand(2, 3, 2, (1 / 4 + 1) / 2),
        FrequencyBand(11, 40, 1, 1),
    ]


def compute_reference_units(links):
    units = [({i}, {j}) for i, j in links]
    for _ in links:
        units = [
            tuple(set().union(*(b[n] for b in units if a[0] & b[0] or a[1] & b[1])) for n in (0, 1))
            for a in units
        ]
    return {frozenset((i, j) for i in sources for j in targets) for sources, targets in units}


@given(_links, _links, _links)
@settings(max_examples=300)
def test_unit_scores_match_reference(actual, sure, possible):
    def touch(first, second):
        return any(a[0] == b[0] or a[1] == b[1] for a in first for b in second)

    units, sure_units = compute_reference_units(actual), compute_reference_units(sure)
    right = [
        unit
        for unit in units
        if unit <= possible.union(*sure_units)
        and all(other <= unit for other in sure_units if touch(unit, other))
    ]
    recalled = [unit for unit in sure_units if unit <= set().union(*right)]
    scores = score_units(make_gold([sure], [possible]), Links.from_pairs([actual]))
    for multiple, score in enumerate(scores):
        counts = score.links, score.sure, score.sure_found, score.possible_found
        groups = units, sure_units, recalled, right
        assert counts == tuple(sum((len(u) > 1) == multiple for u in group) for group in groups)


def test_unit_spanning_long_sentence():
    chain = [(i, i + step) for i in range(10_000) for step in (0, 1)]
    assert score_units(make_gold([chain]), Links.from_pairs([chain]))[1].possible_found == 1
