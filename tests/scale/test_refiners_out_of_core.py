"""Under a memory budget, resources and refiners work in chunks, with the same results."""

from importlib.resources import files

import numpy as np
import pytest

from mosesplugin.align.aligner import align
from mosesplugin.align.alignment import Alignment
from mosesplugin.align.combiner.features import FeatureExtractor, extract_features
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.parallel import read_bitext
from mosesplugin.runtime import out_of_core
from mosesplugin.runtime.memory import MemoryBudget, apply_memory_budget

ENTRIES = "el hotel\thotel\nhabitación\troom\npor favor\tplease\ntren\ttrain\ndónde\twhere is\n"


@pytest.fixture(scope="module")
def start():
    """With a pair that cannot be aligned."""
    source, target = vars(read_bitext(str(files("mosesplugin") / "sample" / "travel.tsv"))).values()
    bitext = Bitext.from_sentences([["solo"], *source], [[], *target])
    return bitext, align(bitext).alignment


@pytest.fixture
def small_budget(monkeypatch, tmp_path):
    monkeypatch.setattr(out_of_core, "_MIN_CHUNK_SIZE", 300)
    return apply_memory_budget(MemoryBudget(40_000, tmp_path))


@pytest.mark.parametrize("with_dictionary", [False, True])
@pytest.mark.parametrize(
    "name", ["pos-tendency", "pos-posterior", "rule-based", "rule-posterior", "cowal-scored"]
)
def test_refiner_links_do_not_depend_on_budget(start, small_budget, write, name, with_dictionary):
    bitext, first = start
    dictionaries = [write("dictionary.tsv", ENTRIES)] * with_dictionary
    settings = AlignSettings(refine=[name], dictionaries=dictionaries)
    initial = first if with_dictionary else Alignment(first.directions)
    expected = list(align(bitext, settings, initial).select_links())
    with small_budget:
        assert len(out_of_core.get_row_chunks(bitext.source.offsets)) > 5
        assert list(align(bitext, settings, initial).select_links()) == expected
    assert sum(map(len, expected)) > 3 * len(bitext)


def test_combiner_features_do_not_depend_on_budget(start, small_budget, write):
    bitext, first = start
    settings = AlignSettings(dictionaries=[write("dictionary.tsv", ENTRIES)])

    def compute_features():
        evidence = FeatureExtractor(align(bitext, settings, first).task, first.posteriors, [])
        return extract_features(evidence, np.arange(1, len(bitext)))

    expected = compute_features()
    with small_budget:
        actual = compute_features()
    assert np.array_equal(actual.sparse, expected.sparse)
    for name, values in expected.dense.items():
        assert np.array_equal(actual.dense[name], values), name
