import numpy as np
import pytest

from mosesplugin.align.aligner import make_task
from mosesplugin.align.alignment import Alignment
from mosesplugin.align.cowal.features import Block, CorpusStatistics
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.linguistics.resources import Resources


def _annotate_tokens(sentence):
    """`word/TAG` has that Universal tag, and any other word is a noun."""
    parts = (token.partition("/") for token in sentence.split())
    return [f"{word}|{word.lower()}|{tag or 'NOUN'}" for word, _, tag in parts]


@pytest.fixture(scope="session")
def make_block():
    """One block of all the (source, target, links) rows."""

    def make(rows, settings=None):
        sources, targets, links = zip(*rows, strict=True)
        bitext = Bitext.from_sentences(
            map(_annotate_tokens, sources), map(_annotate_tokens, targets)
        )
        task = make_task(bitext, 1, resources=Resources(bitext, settings))
        corpus = CorpusStatistics(Alignment.from_links(Links.from_pairs(links)), task)
        return Block(corpus, np.arange(len(rows)))

    return make


@pytest.fixture(scope="session")
def random_block(make_block):
    rng = np.random.default_rng(1)
    words = ["the/DET", "of/ADP", "is/AUX", "runs/VERB", "./PUNCT", "nation", "nacion", "station"]
    words += [f"w{index}" for index in range(12)]
    rows = []
    for _ in range(40):
        source, target = (rng.choice(words, rng.integers(1, 30)) for _ in range(2))
        cells = np.argwhere(rng.random((len(source), len(target))) < 0.7 / len(target))
        rows.append((" ".join(source), " ".join(target), cells.tolist()))
    return make_block(rows)
