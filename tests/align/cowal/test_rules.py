"""The paper's rules, one at a time."""

import numpy as np
import pytest

from mosesplugin.align.cowal import aligners
from mosesplugin.align.cowal.aligners import classify_and_filter, run_meba, run_treq
from mosesplugin.align.cowal.filtering import filter_union
from mosesplugin.corpus.links import Links

DIAGONAL = [(k, k) for k in range(8)]


def list_candidates(rule, block, links, has_evidence=True):
    cells = np.full(block.grid.rows[-1], has_evidence)
    return rule(block, Links.from_pairs([links]), cells).pairs(0)


def test_candidates_exclude_linked_words(make_block):
    block = make_block([("the/DET dog barks/VERB", "el/DET perro ladra/VERB", [])])
    assert list_candidates(aligners.select_content_words, block, [(2, 2)]) == [(1, 1)]
    assert list_candidates(aligners.select_any_words, block, [(2, 2)]) == [
        (0, 0),
        (0, 1),
        (1, 0),
        (1, 1),
    ]
    assert list_candidates(aligners.select_any_words, block, [(2, 2)], has_evidence=False) == []


def test_unseen_pairs_are_candidates_only_near_anchors(make_block):
    block = make_block([("a b", "u v w x y z", [])])
    for rule in aligners.select_nearby_content_words, aligners.select_nearby_words:
        assert list_candidates(rule, block, [(0, 0)], has_evidence=False) == [
            (1, 1),
            (1, 2),
            (1, 3),
        ]


def test_function_word_inherits_links_of_chunk_head(make_block):
    block = make_block([("the/DET big/ADJ dog", "x y z", [])])
    assert list_candidates(aligners.select_governed_words, block, [(1, 0), (2, 1), (2, 2)]) == [
        (0, 1),
        (0, 2),
    ]
    assert list_candidates(aligners.select_governed_words, block, [(0, 0), (2, 1), (2, 2)]) == []


def test_governor_outside_chunks_depends_on_tag(make_block):
    for example, governor in ("and/CCONJ c", 2), ("c and/CCONJ", 0):
        block = make_block([("a and/CCONJ b", "x", []), (example, "x", [])])
        assert block.source.governors[:3].tolist() == [0, governor, 2]


def test_unaligned_word_inherits_adjacent_links_within_sentence(make_block):
    block = make_block([("a b c d", "x", []), ("e f", "y z", [])])
    actual = aligners.select_adjacent_words(block, Links.from_pairs([[(1, 0)], [(0, 0)]]), None)
    assert list(actual) == [[(0, 0), (2, 0)], [(0, 1), (1, 0)]]


def test_step_applies_bias_and_competitive_linking(make_block):
    block = make_block([("nation zebu", "nacion nation", [])])
    none, cells = Links.from_pairs([[]]), np.ones(4, np.bool_)
    for is_competitive, expected in (True, [(0, 1)]), (False, [(0, 0), (0, 1)]):
        step = aligners.Step("", aligners.select_any_words, is_competitive)
        actual = aligners.run_step(
            step, aligners.LinkScorer(-0.5, {"similarity": 1}, {}), block, none, cells
        )
        assert actual.pairs(0) == expected


def test_feature_threshold_overrides_score(make_block):
    block = make_block([("nation zebu", "nacion nation", [])])
    none, cells = Links.from_pairs([[]]), np.ones(4, np.bool_)
    step = aligners.Step("", aligners.select_any_words, is_competitive=False)
    for thresholds, expected in [
        ({}, [(0, 0), (0, 1), (1, 0), (1, 1)]),
        ({"similarity": 0.5}, [(0, 0), (0, 1)]),
        ({"similarity": 0.5, "diagonal": 0.9}, [(0, 0)]),
    ]:
        actual = aligners.run_step(
            step, aligners.LinkScorer(99, {}, thresholds), block, none, cells
        )
        assert actual.pairs(0) == expected


def test_names_and_numbers_are_candidates_without_lexical_evidence(make_block):
    block = make_block([("the/DET Hague in/ADP 1999/NUM", "en/ADP 99/NUM haya/PROPN hoy", [])])
    actual = list_candidates(aligners.select_named_entities, block, [], has_evidence=False)
    assert actual == [(1, 1), (1, 2), (3, 1), (3, 2)]
    assert list_candidates(aligners.select_named_entities, block, [(3, 1)]) == [(1, 2)]


def test_first_word_is_entity_only_if_never_lowercase(make_block):
    block = make_block([("Rain in/ADP Rain", "x", []), ("Neptun rain The/DET", "x", [])])
    assert block.entities[0].tolist() == [False, False, True, True, False, False]


@pytest.mark.parametrize("aligner", [run_treq, run_meba])
def test_cognates_need_no_statistics(make_block, aligner):
    block = make_block([("Neptun Orastie", "Neptun Orastie", []), ("ab cd", "xy uv", [])])
    assert list(aligner(block.corpus)) == [[(0, 0), (1, 1)], []]


def test_treq_uses_extracted_lexicon_and_meba_base_links(make_block):
    rows = [("a", "x", [])] * 9 + [("b", "y", [])] * 9
    misled = make_block([("a b", "y x", [(0, 0), (1, 1)])] * 3 + rows).corpus
    assert run_treq(misled).pairs(0) == [(0, 1), (1, 0)]
    assert run_meba(misled).pairs(0) == [(0, 0), (1, 1)]


@pytest.fixture
def run_filter(make_block):
    def run(source, target, *parts):
        block = make_block([(source, target, []), ("a b c d e f g h", "s t u v w x y z", DIAGONAL)])
        return filter_union(block, *(Links.from_pairs([part, []]) for part in parts)).pairs(0)

    return run


def test_c1_prefers_link_to_null_link(run_filter):
    assert run_filter("a b c", "x y z", [(0, 0), (1, 1)], [(0, 0), (2, 2)]) == DIAGONAL[:3]


def test_c2_keeps_more_local_of_distant_links(run_filter):
    text, agreed = ("a b c d e f g h", "s t u v w x y z"), [(4, 4), (5, 5), (7, 7)]
    for far in (6, 2), (2, 6):
        assert run_filter(*text, [*agreed, far], [*agreed, (6, 6)]) == DIAGONAL[4:]
    assert (6, 3) in run_filter(*text, [*agreed, (6, 3)], [*agreed, (6, 6)])
    assert (6, 2) in run_filter(*text, [*agreed, (6, 2), (6, 6)], agreed)  # One aligner has both.
    assert (6, 6) not in run_filter(*text, *[[*agreed, (6, 2)]] * 2, [*agreed, (6, 6)])  # Outvoted.


def test_c3_matches_paper_example(run_filter):
    text = "la/ADP Neptun ,/PUNCT la/ADP Orastie si/CCONJ la/ADP Afumati"
    english = "in/ADP Neptun ,/PUNCT Orastie and/CCONJ Afumati"
    agreed = [(1, 1), (2, 2), (4, 3), (5, 4), (7, 5)]
    all_links = [(0, 0), (3, 0), (6, 0), *agreed]
    assert run_filter(text, english, all_links, [(0, 0), *agreed]) == [(0, 0), *agreed]
    assert run_filter(text, english, [(3, 0), *agreed], [(0, 0), *agreed]) == [(0, 0), *agreed]
    assert run_filter(text, english, all_links, all_links) == [(0, 0), *agreed]


def test_c3_keeps_different_words_and_separate_links(run_filter):
    assert run_filter("de/ADP la/ADP", "from/ADP", *[[(0, 0), (1, 0)]] * 2) == [(0, 0), (1, 0)]
    assert run_filter("la/ADP a la/ADP", "in/ADP x in/ADP", *[DIAGONAL[:3]] * 2) == DIAGONAL[:3]


def test_cowal_rejects_link_without_evidence(make_block):
    block = make_block([("Neptun ab Orastie", "Neptun xy Orastie", [])])
    treq, meba = Links.from_pairs([[(0, 0), (1, 1)]]), Links.from_pairs([[(0, 0), (2, 2)]])
    cognate_scorer = aligners.LinkScorer(-0.5, {"similarity": 1}, {})
    assert classify_and_filter(block, treq, meba, [cognate_scorer]).pairs(0) == [(0, 0), (2, 2)]
