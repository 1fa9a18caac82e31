"""Corpora of several domains, test sets with their own dev set, and adaptation."""

import csv

import pytest

from tests.pipeline.experiment.conftest import SAMPLE

HEAD = """
lm_order = 3
[test]
near = ["near.es", "near.en"]
travel = "travel-test.tsv"
[baseline]
symmetrization = []
[tuning]
runs = 1
iterations = 1
n_best = 10
[search]
pop_limit = 20
[scores]
metrics = ["bleu"]
resamples = 100
"""
COOKING = '[corpus.cooking]\ntrain = ["train.es", "train.en"]\ndev = "dev.tsv"\n'
TRAVEL = '[domain.travel]\ndev = "travel-dev.tsv"\nadapt = "travel.tsv"\n'


@pytest.fixture(autouse=True)
def travel(experiment):
    lines = (SAMPLE / "travel.tsv").read_text("utf-8").splitlines()
    experiment.write("travel.tsv", lines[:100])
    experiment.write("travel-dev.tsv", lines[200:215])
    experiment.write("travel-test.tsv", lines[230:250])
    cooking = map(
        "{}\t{}".format, experiment.read_lines("train.es"), experiment.read_lines("train.en")
    )
    experiment.write("both.tsv", [*cooking, *lines[:100]])


def read_output(experiment, corpus, system, test):
    return experiment.read_lines(f"out/translations/{corpus}/{system}/{test}.1.txt")


def test_domain_setting_equals_explicit_experiment(experiment):
    systems = '[system.own]\n[system.home]\ntune_on = "corpus"\n'
    systems += '[system.joined]\nadaptation = "concatenate"\n'
    systems = experiment.get_systems(HEAD + COOKING + TRAVEL + systems)
    asked = {name: read_output(experiment, "cooking", name, "travel") for name in systems}
    assert read_output(experiment, "cooking", "joined", "near") == read_output(
        experiment, "cooking", "home", "near"
    )
    assert list(systems["own"]["model"]["by_test"]) == ["travel"]
    assert systems["home"]["model"]["by_test"] == {}

    explicit = COOKING.replace("cooking", "home")
    explicit += COOKING.replace("cooking", "own").replace("dev.tsv", "travel-dev.tsv")
    explicit += '[corpus.joined]\ntrain = "both.tsv"\ndev = "travel-dev.tsv"\n'
    explicit += '[corpus.domains]\ndev = "travel-dev.tsv"\n'
    explicit += 'train = { cooking = ["train.es", "train.en"], travel = "travel.tsv" }\n'
    experiment.get_results(HEAD + explicit + "[system.plain]\n")
    assert {name: read_output(experiment, name, "plain", "travel") for name in asked} == asked
    assert read_output(experiment, "domains", "plain", "travel") == asked["joined"] != asked["own"]


@pytest.mark.parametrize(
    "keys",
    [
        'adaptation = "weights"',
        'adaptation = "select"\nselection = { keep = 50 }',
        'adaptation = "mix"',
        'adaptation = "mix"\nmix = { tables = "fill-up", language_models = "separate" }',
    ],
)
def test_adaptation_lowers_oov_rate(experiment, keys):
    text = f"{HEAD}{COOKING}{TRAVEL}[system.plain]\n[system.adapted]\n{keys}\n"
    plain, adapted = experiment.get_systems(text).values()
    unknown = [one["model"]["unknown_words"]["travel"] for one in (plain, adapted)]
    assert unknown[1] < unknown[0] / 2
    assert adapted["tests"]["travel"]["bleu"]["versus"]["plain"]["difference"] > 10

    experiment.out = experiment.out.rename(experiment.directory / "moved")
    for stage in (experiment.out / "cache" / "translate").glob("*/stage.json"):
        stage.unlink()
    assert experiment.get_systems(text)["adapted"] == adapted


def test_report_crosses_training_and_test_domains(experiment):
    corpora = COOKING + '[corpus.travel]\ntrain = "travel.tsv"\ndev = "travel-dev.tsv"\n'
    systems = "[system.plain]\n[system.short]\nphrases = { max_phrase_length = 1 }\n"
    outcome = experiment.run(HEAD + corpora + systems)
    assert "short: BLEU by training and test domain, less that of plain" in outcome.out
    assert "Training domain × test domain" in (experiment.out / "report.html").read_text("utf-8")

    rows = csv.DictReader((experiment.out / "results.csv").read_text("utf-8-sig").splitlines())
    key = "corpus", "system", "test", "measure"
    values = {tuple(map(row.get, key)): float(row["value"]) for row in rows}
    words = " ".join(read_output(experiment, "cooking", "plain", "near")).split()
    ratio = len(words) / len(" ".join(experiment.read_lines("near.en")).split())
    assert values["cooking", "plain", "near", "length_ratio"] == pytest.approx(ratio, abs=1e-6)
    unknown = values["cooking", "plain", "near", "unknown_words"]
    assert f"{unknown:.1%} / {ratio:.2f}" in outcome.out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TRAVEL.replace("domain.travel", "domain.travle"), "did you mean 'travel'"),
        ('adaptation = "concatenate"', "cooking has no text to adapt with"),
        (f'links = "links"\nadaptation = "mix"\n{TRAVEL}', "adaptation needs an aligner"),
        ('mix = { tables = "fill-up" }', 'mix needs adaptation = "mix"'),
        ('adaptation = "weights"\nebmt = {}', "cannot go with ebmt"),
        ('[domain.travel]\nadapt = "gone.tsv"', "domain.travel.adapt: there is no file"),
        ('[corpus.two]\ntrain = { a = "travel.tsv", b = [] }', "corpus.two.train.b: give"),
        (f'[corpus.two]\ntrain = "travel.tsv"\n{TRAVEL}', "corpus.two: give dev files"),
    ],
)
def test_invalid_settings_are_rejected(experiment, text, message):
    assert message in experiment.run(f"{HEAD}{COOKING}[system.a]\n{text}\n").err
