import numpy as np
import pytest

from mosesplugin.formats.links.reading import read_directions
from mosesplugin.formats.parallel import read_bitext
from tools.benchmarks.peers import align_with_fast_align


def test_fast_align_directions_match_reference(reference):
    pytest.importorskip("systran_align")
    bitext = read_bitext(reference / "corpus.fr", reference / "corpus.en")
    real = read_directions(reference / "fast_align/forward", reference / "fast_align/reverse")
    for actual, expected in zip(align_with_fast_align(bitext), real, strict=True):
        assert np.isin(expected.keys(), actual.keys()).mean() > 0.95
