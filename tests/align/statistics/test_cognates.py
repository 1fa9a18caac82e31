"""Phonetic similarity, against a dynamic-programming LCS."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mosesplugin.align.hmm.batches import make_shards
from mosesplugin.align.hmm.cells import find_cognates
from mosesplugin.align.statistics.cognates import make_phonetic_keys
from mosesplugin.corpus.text import Bitext
from mosesplugin.linguistics import word_forms


def compute_similarity(first, second):
    (shard,) = make_shards(Bitext.from_sentences([[first]], [[second]]))
    return find_cognates(
        shard, make_phonetic_keys([first]), make_phonetic_keys([second])
    ).values.sum()


def compute_lcs_length(first, second):
    row = [0] * (len(second) + 1)
    for letter in first:
        above, row = row, [0]
        for k, other in enumerate(second):
            row.append(above[k] + 1 if letter == other else max(above[k + 1], row[k]))
    return row[-1]


@given(st.text("1234", max_size=60), st.text("1234", max_size=60))
def test_similarity_follows_longest_common_subsequence(first, second):
    first, second = "0" + first, "0" + second
    common = compute_lcs_length(first, second)
    excess = max(2 * common / len(first + second) - 0.35, 0) / 0.65
    expected = 1 if first == second else excess**3 * min(common / 4, 1) ** 2
    assert compute_similarity(first, second) == pytest.approx(expected, abs=1e-6)


def test_phonetic_keys_match_across_scripts():
    assert (
        word_forms.make_phonetic_keys(["москва", "moskwa", "philosophy", "filosofi"])
        == ["moscva"] * 2 + ["filosofi"] * 2
    )
