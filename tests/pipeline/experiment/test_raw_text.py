"""Systems with their own preparation, sweeps, and test sets without a reference."""

import re

import pytest
import sacrebleu

from mosesplugin.io.toml import ValidationErrors
from mosesplugin.pipeline.experiment.settings import list_systems, read_settings

RAW = """
lm_order = 3
[corpus.c]
train = ["train.es", "train.en"]
dev = ["far.es", "far.en"]
test.near = ["near.es", "near.en"]
test.blind = ["near.es"]
[baseline]
aligner = "ibm1"
symmetrization = "grow-diag"
[system.pieces]
aligner = "ibm1"
prepare = { pieces = ["none", "300"] }
lm_order = 4
[tuning]
runs = 1
iterations = 1
n_best = 5
sentences = 10
[search]
pop_limit = 20
[scores]
metrics = ["bleu"]
resamples = 100
"""


def test_systems_with_different_tokens_are_scored_on_the_same_raw_text(experiment, cli):
    for name in (f"{x}.{y}" for x in ("train", "near", "far") for y in ("es", "en")):
        lines = experiment.read_lines(name)
        experiment.write(name, [re.sub(r" ([.,?])", r"\1", line).capitalize() for line in lines])
    systems, references = experiment.get_systems(RAW), experiment.read_lines("near.en")
    assert list(systems) == ["ibm1 grow-diag", "pieces"]
    for name, system in systems.items():
        lines = experiment.read_lines(f"out/translations/c/{name}/near.1.txt")
        assert not any(line[0].islower() or re.search(" [.,]|￭", line) for line in lines)
        assert list(system["tests"]) == ["near"]
        expected = sacrebleu.corpus_bleu(lines, [references]).score
        assert system["tests"]["near"]["bleu"]["score"] == pytest.approx(expected)
        assert expected > 10
        assert experiment.read_lines(f"out/translations/c/{name}/blind.1.txt") == lines
    models = [path.read_text() for path in experiment.out.glob("cache/lm/*/lm.arpa")]
    assert {("ngram 4=" in x, "￭" in x) for x in models} == {(False, False), (True, True)}


def test_experiment_with_only_a_blind_test_set(experiment):
    first, *others = experiment.read_lines("near.es")
    experiment.write("near.es", [first.replace(" ", "\t"), *others])  # A tab is no separator here.
    text = experiment.base.replace('["near.es", "near.en"]', '["near.es"]')
    assert experiment.get_results(text.replace("runs = 2", "runs = 0"))["corpora"][0]["tests"] == {}
    assert len(experiment.read_lines("out/translations/sample/monotone grow-diag/near.1.txt")) == 20


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('blind = ["near.es"]', 'blind = ["broken"]', "broken, line 2"),
        ('blind = ["near.es"]', 'blind = ["near.en"]', "in the training text's target language"),
        ('["far.es", "far.en"]', '["far.es"]', "a dev set needs a reference"),
        ('["none", "300"]', '"300"', "system.pieces.prepare: pieces takes [source, target]"),
        ('"300"', '"x.model"', "there is no file"),
        ("lm_order = 3", "lm_order = [3, 4]", "only the keys of a [system.NAME] can be swept"),
        ("lm_order = 4", "lm_order = [4, 4]", "several systems are named 'pieces lm_order=4'"),
        ('aligner = "ibm1"\nprepare', 'links = "links"\nprepare', "prepare cannot go with links"),
        ("test.blind", 'gold = "links"\ntest.blind', "gold cannot go with prepare"),
    ],
)
def test_invalid_keys_are_rejected(experiment, old, new, message):
    experiment.write("broken", ["el gato ||| the cat", "el perro"])
    assert message in experiment.run(RAW.replace(old, new)).err


@pytest.mark.parametrize(
    ("keys", "suffixes"),
    [
        ("lm_order = [3, 4]", [" lm_order=3", " lm_order=4"]),
        ('prepare.pieces = ["none", "500"]', [""]),
        ('prepare.pieces = [[], ["none", 500]]', [" pieces=none", " pieces=none,500"]),
        ('refine = ["pos-tendency", "pos-posterior"]', [""]),
        ('refine = [[], ["pos-tendency"]]', [" refine=none", " refine=pos-tendency"]),
        ('translations = ["a", "b"]', [""]),
        ('phrases.reordering = ["msd-bidirectional-fe", "hier-mslr-backward-fe"]', [""]),
        ("ebmt.language_model = [true, false]", [" language_model=true", " language_model=false"]),
        (f'links = ["a", "{"b" * 80}"]', [" links=a", " 2"]),
        (
            'lm_order = [3, 4]\nsymmetrization = ["union", "grow"]',
            [f" lm_order={n} {name}" for n in (3, 4) for name in ("union", "grow")],
        ),
    ],
)
def test_sweeps_give_one_system_for_each_combination(write, keys, suffixes):
    errors = ValidationErrors("x.toml")
    path = write("x.toml", f"baseline.symmetrization = []\n[system.x]\n{keys}")
    systems = list_systems(read_settings(path, errors), errors)
    errors.raise_if_any()
    assert [system.name for system in systems] == [f"x{suffix}" for suffix in suffixes]


def test_swept_values_reach_their_systems(experiment):
    text = experiment.base.replace("runs = 2", "runs = 0")
    text += '[system.x]\nlinks = "links"\nphrases.max_phrase_length = [1, 7]'
    systems = experiment.get_systems(text)
    counts = [system["model"]["phrase_pairs"] for system in systems.values()]
    assert counts[1] < counts[2] == counts[0]
