"""Alignment error rates on the dev part of public gold links."""

import numpy as np
import pytest

from mosesplugin.align.aligner import align
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import GoldLinks
from mosesplugin.corpus.text import Bitext
from mosesplugin.evaluate.links import score_alignment
from mosesplugin.formats.links.reading import read_gold
from mosesplugin.formats.parallel import read_bitext


def compute_xlwa_aer(shared, aligner="agreement", heuristic=None):
    """Return the mean dev AER. A corpus has its test lines, then its dev lines, then the rest."""
    rates = []
    for name in "es", "it", "nl", "et", "ru":
        directory = shared / "data/xlwa" / name
        bitext = read_bitext(directory / "train.en", directory / f"train.{name}")
        links = align(bitext, AlignSettings(aligner=aligner)).select_links(heuristic)
        start, dev = (
            len(read_gold(directory / "gold.align").sure),
            read_gold(directory / "dev.align"),
        )
        rates.append(100 * score_alignment(dev, links.part(start, start + len(dev.sure))).aer)
    return np.mean(rates)


def test_xlwa_aer_is_below_limit(shared):
    assert compute_xlwa_aer(shared) < 14.6


@pytest.mark.parametrize(
    ("name", "source", "target", "max_aer"),
    [
        ("kyoto", "train50k.ja.gz", "train50k.en.gz", 34.5),
        ("hansards", "train.fr.gz", "train.en.gz", 5.2),
        ("hbo-fi", "train.hbo.gz", "train.fi.gz", 15.5),
    ],
)
def test_first_hundred_gold_lines_aer_is_below_limit(shared, name, source, target, max_aer):
    directory = shared / "data" / name
    links = align(read_bitext(directory / source, directory / target)).select_links()
    gold = GoldLinks(*(one.resized(100) for one in read_gold(directory / "gold.align")))
    assert 100 * score_alignment(gold, links.resized(100)).aer < max_aer


@pytest.mark.parametrize("aligner", ["diagonal", "hmm"])
def test_classic_models_are_near_fast_align(shared, aligner):
    assert compute_xlwa_aer(shared, aligner, "grow-diag") < 31.4 + 2.5


def test_sentence_scores_find_shuffled_pairs(shared):
    directory = shared / "data/multi30k"
    bitext = read_bitext(directory / "train.fr.gz", directory / "train.en.gz")
    order = np.arange(len(bitext))
    moved = np.random.default_rng(0).permutation(order)[: len(order) // 10]
    order[moved] = np.roll(moved, 1)
    noisy = Bitext(bitext.source, bitext.target.take(order))
    scores = align(noisy).score_pairs()
    lower_counts = np.searchsorted(np.sort(scores[moved]), np.delete(scores, moved))
    assert lower_counts.mean() / len(moved) >= 0.99  # The area under the ROC curve.
