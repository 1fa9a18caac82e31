"""Properties of every refiner of Lee et al. and of Wu and Wang."""

import csv
import json
from importlib.resources import files

import pytest

from mosesplugin import train_model
from mosesplugin.align.aligner import align
from mosesplugin.align.alignment import Alignment
from mosesplugin.align.refiners import pos_tendency
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.evaluate.links import score_alignment
from mosesplugin.formats.links.reading import read_directions, read_gold, read_links
from mosesplugin.formats.parallel import read_bitext
from mosesplugin.linguistics.apertium import find_mode
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.settings import ResourceSettings

each_refiner = pytest.mark.parametrize(
    "name", ["pos-tendency", "pos-posterior", "rule-based", "dictionary", "rule-posterior"]
)


@pytest.fixture(scope="module")
def sample():
    bitext = read_bitext(str(files("mosesplugin") / "sample" / "travel.tsv"))
    return bitext, align(bitext).alignment


@each_refiner
@pytest.mark.parametrize("start", ["posteriors", "directions", "one file"])
def test_refined_links_do_not_depend_on_threads(sample, monkeypatch, name, start):
    bitext, first = sample
    base = {
        "posteriors": first,
        "directions": Alignment(first.directions),
        "one file": Alignment.from_links(first.links()),
    }[start]
    one = align(bitext, AlignSettings(refine=[name]), base, threads=1).select_links()
    monkeypatch.setattr(pos_tendency, "_CELLS_PER_SHARD", 500)
    assert list(
        align(bitext, AlignSettings(refine=[name]), base, threads=3).select_links()
    ) == list(one)
    before, after = set(first.links().keys()), set(one.keys())
    assert 0.7 < len(before & after) / len(before | after) < 1


@each_refiner
def test_unusable_pairs_get_no_links(sample, name):
    bitext, first = sample
    long = (bitext.source.lengths > 9) | (bitext.target.lengths > 9)
    actual = align(bitext, AlignSettings(refine=[name], max_tokens=9), first).select_links()
    assert len(actual) == len(bitext)
    assert long.any()
    assert len(actual.source)
    assert not long[actual.sentence_numbers()].any()


@each_refiner
@pytest.mark.parametrize("links", [[], [(0, 0)]])
def test_one_pair_between_empty_ones(name, links):
    bitext = Bitext.from_sentences([[], ["a"], ["b"]], [["x"], ["y"], []])
    base = Alignment.from_links(Links.from_pairs([[], links, []]))
    first, middle, last = align(bitext, AlignSettings(refine=[name]), base).select_links()
    assert first == last == []
    assert set(links) <= set(middle) <= {(0, 0)}


@pytest.mark.parametrize("resource", ["dictionary", "candidates"])
def test_rule_posterior_uses_each_resource(cli, write, resource):
    header = '{"format": "mosesplugin-candidates", "version": 1}\n'
    content = {
        "dictionary": "red\troja\nhouse\tcasa\n",
        "candidates": header
        + '[{"source":[0],"target":["roja"]},{"source":[1],"target":["casa"]}]',
    }
    words = ["align", write("pair", "red house ||| casa roja\n"), "--links", write("l", "0-0 1-1")]
    words += [f"--{resource}", write("resource", content[resource]), "--refine"]
    assert cli(*words, "rule-posterior").out == "0-1 1-0\n"
    assert cli(*words, "pos-posterior").out == "0-0 1-1\n"


@pytest.mark.parametrize("name", ["pos-posterior", "rule-posterior"])
def test_model_4_posteriors_are_not_interpolated(sample, name):
    bitext = sample[0].take(range(80))
    actual = align(bitext, AlignSettings(aligner="ibm4", refine=[name]))
    bare = align(bitext, AlignSettings(refine=[name]), Alignment(actual.unrefined.directions))
    assert list(actual.select_links()) == list(bare.select_links())


def test_train_and_experiment_keep_model_4_table(sample, cli, tmp_path):
    bitext = sample[0].take(range(80))
    bitext = Bitext.from_sentences(list(bitext.source), list(bitext.target))
    keys = {"aligner": "ibm4", "align_on": "lemma-tags", "refine": ["pos-tendency"]}
    actual = align(bitext, AlignSettings(**keys))
    estimated = align(bitext, AlignSettings(**keys), Alignment(actual.unrefined.directions))
    assert list(actual.select_links()) != list(estimated.select_links())

    model = train_model(list(bitext.source), list(bitext.target), tmp_path, last_step=3, **keys)
    assert list(read_links(model.links, bitext)) == list(actual.select_links())

    # The experiment takes those links for gold, so it has no errors if it finds the same.
    lines = [
        "[corpus.sample]",
        f"train = {json.dumps(sorted(map(str, tmp_path.glob('corpus/given.*'))))}",
        f"gold = {json.dumps(str(model.links))}",
        "[baseline]",
        "symmetrization = 'grow-diag-final-and'",
        *(f"{key} = {json.dumps(value)}" for key, value in keys.items()),
    ]
    (tmp_path / "lee.toml").write_text("\n".join(lines))
    assert cli("experiment", tmp_path / "lee.toml", "-o", tmp_path / "out").status == 0
    rows = csv.DictReader((tmp_path / "out/results.csv").read_text("utf-8-sig").splitlines())
    assert [float(row["value"]) for row in rows if row["measure"] == "aer"] == [0]


@pytest.mark.skipif(find_mode("eng-spa") is None, reason="apt-get install apertium-eng-spa")
def test_refiners_reduce_model_4_aer(shared):
    data = shared / "data"
    bitext = read_bitext(data / "xlwa/es/train.en", data / "xlwa/es/train.es")
    paths = (data / f"mgiza/xlwa-es.{way}.gz" for way in ("forward", "reverse"))
    base, gold = Alignment(read_directions(*paths, bitext)), read_gold(data / "xlwa/es/dev.align")
    first = len(read_gold(data / "xlwa/es/gold.align").sure)
    dev = range(first, first + len(gold.sure))
    resources = Resources(bitext, ResourceSettings(translator="apertium:eng-spa"))
    before = score_alignment(gold, base.links("refined").take(dev)).aer
    reductions = {
        "pos-tendency": 0.02,
        "dictionary": 0.07,
        "rule-based": 0.08,
        "pos-posterior": 0.38,
        "rule-posterior": 0.42,
    }
    for name, reduction in reductions.items():
        links = align(
            bitext, AlignSettings(refine=[name]), base, resources=resources
        ).select_links()
        assert score_alignment(gold, links.take(dev)).aer < (1 - reduction) * before, name
