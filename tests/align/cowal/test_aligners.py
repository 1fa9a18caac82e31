from pathlib import Path

import numpy as np
import pytest

import mosesplugin
from mosesplugin.align.aligner import align, make_task
from mosesplugin.align.alignment import Alignment
from mosesplugin.align.cowal import aligners, features
from mosesplugin.align.cowal.aligners import run_step
from mosesplugin.align.cowal.features import Block, CorpusStatistics
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.evaluate.links import score_alignment
from mosesplugin.formats.links.reading import read_directions, read_gold
from mosesplugin.formats.parallel import read_bitext

NAMES = ["treq", "meba", "cowal-union", "f-cowal", "cowal", "cowal-scored"]


def run_aligner(bitext, name, base=None, threads=1, **settings):
    return align(
        bitext, AlignSettings(aligner=name, **settings), base, threads=threads
    ).select_links()


@pytest.fixture(scope="module")
def sample():
    bitext = read_bitext(Path(mosesplugin.__file__).with_name("sample") / "travel.tsv")
    return bitext, align(bitext).alignment


@pytest.fixture(scope="module")
def dutch(shared):
    """XL-WA's corpus, IBM Model 4's links, the dev lines and their gold."""
    directory, mgiza = shared / "data/xlwa/nl", shared / "data/mgiza"
    bitext, gold = (
        read_bitext(directory / "train.en", directory / "train.nl"),
        read_gold(directory / "dev.align"),
    )
    model4 = Alignment(read_directions(mgiza / "xlwa-nl.forward.gz", mgiza / "xlwa-nl.reverse.gz"))
    return (
        bitext,
        model4,
        len(read_gold(directory / "gold.align").sure) + np.arange(len(gold.sure)),
        gold,
    )


@pytest.mark.parametrize("name", NAMES)
def test_links_do_not_depend_on_blocks_or_threads(sample, name, monkeypatch):
    bitext, base = sample
    expected = run_aligner(bitext, name, base)
    monkeypatch.setattr(features, "_CELLS_PER_BLOCK", 8000)
    assert list(run_aligner(bitext, name, base, 3)) == list(expected)
    assert len(expected.source) > len(bitext.source.tokens) / 2


@pytest.mark.parametrize("name", NAMES)
def test_unusable_pairs_get_no_links(name):
    words = [["Neptun"], [], ["Neptun"] * 4, ["Orastie", "Afumati"]]
    bitext = Bitext.from_sentences(words, [words[0], ["x"], *words[2:]])
    base = Alignment.from_links(Links.from_pairs([[(0, 0)], [], [(0, 0)], [(0, 0), (1, 1)]]))
    links = run_aligner(bitext, name, base, max_tokens=3)
    assert list(links) == [[(0, 0)], [], [], [(0, 0), (1, 1)]]


@pytest.mark.parametrize("name", NAMES)
def test_single_pair_without_base_links(name):
    bitext = Bitext.from_sentences([["Neptun", "Orastie"]], [["Neptun", "Orastie"]])
    base = Alignment.from_links(Links.from_pairs([[]]))
    assert list(run_aligner(bitext, name, base)) == [[(0, 0), (1, 1)]]


def test_filters_return_subsets_of_the_union(sample):
    bitext, base = sample
    treq, meba, union, filtered, classified = (
        set(run_aligner(bitext, name, base).keys().tolist()) for name in NAMES[:5]
    )
    assert filtered < union == treq | meba and classified < union
    assert classified - treq and classified - meba


def test_treq_ignores_base_links(sample):
    bitext, base = sample
    wrong = Alignment.from_links(Links.from_pairs([[(0, 1)]] * len(bitext)))
    assert list(run_aligner(bitext, "treq", wrong)) == list(run_aligner(bitext, "treq", base))
    assert list(run_aligner(bitext, "meba", wrong)) != list(run_aligner(bitext, "meba", base))


def test_cowal_refines_any_aligner(sample):
    bitext, _ = sample
    first = align(bitext, AlignSettings(aligner="diagonal")).alignment
    following = run_aligner(bitext, "diagonal", refine=["cowal"])
    assert list(following) == list(run_aligner(bitext, "cowal", first))


def test_aer_is_below_model_4(dutch):
    bitext, model4, lines, gold = dutch

    def compute_aer(links):
        return score_alignment(gold, links.take(lines)).aer

    rates = {name: compute_aer(run_aligner(bitext, name, model4)) for name in NAMES}
    assert rates["cowal"] < min(rates["treq"], rates["meba"])
    assert rates.pop("treq") < 0.14 and max(rates.values()) < 0.12 < 0.15 < compute_aer(
        model4.links()
    )


@pytest.mark.parametrize("name", aligners.STEPS)
def test_each_step_adds_correct_links(dutch, name):
    bitext, model4, lines, gold = dutch
    block = Block(CorpusStatistics(model4, make_task(bitext)), lines)
    links, correct_count = Links.from_pairs([[]] * len(lines)), 0
    for step, scorer in zip(
        aligners.STEPS[name], aligners.load_weights()[name].values(), strict=True
    ):
        links = run_step(step, scorer, block, links, aligners.find_lexical_evidence(name, block))
        before, correct_count = correct_count, score_alignment(gold, links).sure_found
        assert correct_count > before, step.name
