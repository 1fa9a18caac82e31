"""Aligning compounds as single tokens."""

import re

import pytest

from mosesplugin.align.aligner import align
from mosesplugin.align.alignment import Alignment
from mosesplugin.align.methods import ALIGNERS
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.linguistics.compounds import (
    Compounds,
    mark_dates_and_hyphens,
    mark_learned_compounds,
)
from mosesplugin.pipeline.cache_keys import compute_alignment_key
from mosesplugin.runtime.errors import InputError

TASKS = []


def make_text(*lines):
    return Text.from_sentences(line.split() for line in lines)


def join_compounds(text, continues):
    return [" ".join(words) for words in Compounds.from_marks(text, continues).join_text(text)]


def align_diagonally(task):
    TASKS.append(task)
    sizes = zip(task.bitext.source.lengths, task.bitext.target.lengths, strict=True)
    return [[(k, k) for k in range(min(both))] for both in sizes]


@pytest.fixture
def align_in_order(monkeypatch):
    monkeypatch.setitem(ALIGNERS, "in-order", f"{__name__}:align_diagonally")

    def run(sources, targets, *modes, **settings):
        settings = AlignSettings(aligner="in-order", compounds=modes, **settings)
        return align(Bitext(make_text(*sources), make_text(*targets)), settings)

    return run


@pytest.mark.parametrize(
    "expected",
    [
        "pe 25_ianuarie_,_2001 .",
        "el 3_de_marzo_de_1999",
        "on January_25_,_2001 and 1st_of_May_2010",
        "am 9_._November_1989 , 25_/_01_/_2001",
        "2001_年_1_月_25_日 に",
        "the mass_@-@_media of Stoke_@-@_on_@-@_Trent",
        "25 people in 2001 - 45 May 2001 @-@",
    ],
)
def test_dates_and_hyphenated_words_are_joined(expected):
    text = make_text("", expected.replace("_", " "), "25 May", "2001")
    assert join_compounds(text, mark_dates_and_hyphens(text)) == ["", expected, "25 May", "2001"]


def test_words_mostly_linked_to_one_word_are_joined():
    text = make_text(*["sin embargo la casa"] * 3, "Sin embargo", "la casa", "sin", "embargo")
    rows = [[(0, 0), (1, 0), (2, 1), (3, 2)]] * 3 + [[], [(0, 0), (1, 0)], [(0, 0)], [(0, 0)]]
    result = join_compounds(text, mark_learned_compounds(text, Links.from_pairs(rows)))
    assert result == [*["sin_embargo la casa"] * 3, "Sin_embargo", "la casa", "sin", "embargo"]


def test_compound_link_becomes_n_times_m_links(align_in_order, write):
    units = str(write("units", "de la\nde jur împrejur\n\nde jur\njur împrejur la\n"))
    sources, targets = ["De jur împrejur la", "", "de la x"], ["all around at", "y", "from x"]
    result = align_in_order(sources, targets, units, str(write("english", "all around\n")))
    assert list(TASKS[-1].bitext.source) == [["De_jur_împrejur", "la"], [], ["de_la", "x"]]
    block = [(i, j) for i in range(3) for j in range(2)]
    assert list(result.select_links()) == [[*block, (3, 2)], [], [(0, 0), (1, 0), (2, 1)]]
    assert result.alignment.directions.forward.pairs(0) == [(0, 0), (0, 1), (3, 2)]
    assert result.alignment.directions.reverse.pairs(0) == [(0, 0), (1, 0), (2, 0), (3, 2)]


def test_compound_is_matched_by_lemma_and_tagged_as_head(align_in_order, write):
    source = "gave|give|VERB up|up|ADP because|because|SCONJ of|of|ADP"
    units = str(write("units", "give up\nbecause of\n"))
    align_in_order([source], ["1 May 2001"], units, None, align_on="lemma-tags")
    assert list(TASKS[-1].bitext.source) == [["give_up/VERB", "because_of/SCONJ"]]
    assert TASKS[-1].bitext.target.lengths.tolist() == [3]


def test_max_tokens_counts_words_not_compounds(align_in_order):
    result = align_in_order(["1 May 2001", "a"], ["x", "y"], "dates", "dates", max_tokens=2)
    assert list(result.select_links()) == [[], [(0, 0)]]


def test_input_links_are_extended_to_compounds():
    bitext = Bitext(make_text("on 1 May 2001"), make_text("am Maifeiertag"))
    inputs = Alignment.from_links(Links.from_pairs([[(0, 0), (2, 1)]]))
    result = align(bitext, AlignSettings(compounds=["dates", None]), inputs)
    assert result.select_links().pairs(0) == [(0, 0), (1, 1), (2, 1), (3, 1)]


def test_compound_words_get_equal_probabilities(cli, write, sample, tmp_path):
    rows = [("el 3 de mayo de 1999", "on May 3 , 1999")]
    rows += [(" ".join(s), " ".join(t)) for s, t in zip(*sample, strict=True)][:100]
    inputs = (
        "align",
        write("c", "".join(f"{s}\t{t}\n" for s, t in rows)),
        "--compounds",
        "auto",
        "dates",
    )
    status, out, _ = cli(*inputs, "--format", "probabilities", "--scores", tmp_path / "scores")
    probabilities = dict(link.split(":") for link in out.splitlines()[0].split())
    assert (
        status == 0
        and len({probabilities[f"{i}-{j}"] for i in range(1, 6) for j in range(1, 5)}) == 1
    )
    assert len((tmp_path / "scores").read_text().split()) == len(rows)
    for options in ["--save-model", tmp_path / "model"], ["--pieces", "auto", "auto"]:
        assert re.search("--compounds (is incompatible|cannot go) with", cli(*inputs, *options).err)
    assert "missing" in cli(*inputs[:3], tmp_path / "missing", "none").err


def test_compounds_setting_is_validated_and_changes_cache_key(write):
    with pytest.raises(InputError, match="one value for each side"):
        AlignSettings(compounds=["auto"])
    settings = AlignSettings(compounds=[str(write("units", "a b\n")), "auto"])
    assert settings.map_paths(str.upper).compounds == (settings.compounds[0].upper(), "auto")
    before = compute_alignment_key(settings)
    write("units", "a c\n")
    assert compute_alignment_key(settings) != before
