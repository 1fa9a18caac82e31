import numpy as np
import pytest

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.report import viewer as systems
from mosesplugin.report.viewer import System, compute_certainties


@pytest.mark.parametrize("block", [1, 3, 100])
def test_certainty_is_the_mean_of_each_tokens_best_link(monkeypatch, block):
    monkeypatch.setattr(systems, "_PAIRS_PER_CERTAINTY_BLOCK", block)
    source, target = [["a", "b"], [], ["c"], ["d"]], [["x", "y", "z"], ["x"], ["y"], ["z"]]
    bitext = Bitext.from_sentences(source, target)
    weighted = Links.from_pairs([[(0, 1), (0, 0)], [], [], [(0, 0)]])
    first = System("first", weighted, np.array([0.4, 0.8, 0.6], np.float32))
    second = System("second", Links.from_pairs([[(0, 0), (0, 0), (1, 2)], [], [], []]), None)
    assert compute_certainties(bitext, [first]) == pytest.approx([(0.8 + 0.8 + 0.4) / 5, 1, 0, 0.6])
    both = (0.9 + 0.5 + 0.9 + 0.2 + 0.5) / 5
    assert compute_certainties(bitext, [first, second]) == pytest.approx([both, 1, 0, 0.3])
