"""Further dense scores: the registry, and the built-in scores against direct computations."""

import pytest

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.phrases.settings import PHRASE_SCORES, TableSettings
from mosesplugin.phrases.tables import iter_phrase_pairs


def make_length_scorer(corpus):
    size = len(corpus.bitext)
    return lambda batch: size * batch.source.lengths + batch.pair_counts / batch.source_counts


def test_registered_score_follows_the_standard_scores(monkeypatch):
    monkeypatch.setitem(PHRASE_SCORES, "length", make_length_scorer)
    bitext = Bitext.from_sentences([["a", "b"], ["a"]], [["x", "y"], ["z"]])
    links = Links.from_pairs([[(0, 0), (1, 1)], [(0, 0)]])
    settings = TableSettings(scores=("length",))
    pairs = list(iter_phrase_pairs(bitext, links, settings))
    assert {len(pair.scores) for pair in pairs} == {settings.score_count} == {5}
    scores = {" ".join(pair.source + pair.target): pair.scores[4] for pair in pairs}
    assert scores == pytest.approx({"a x": 2.5, "a z": 2.5, "a b x y": 5, "b y": 3})
