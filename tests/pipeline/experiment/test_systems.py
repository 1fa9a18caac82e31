"""The system directories that an experiment leaves, and its plugin files."""

import shutil
import subprocess

import pytest

from mosesplugin.align.methods import SYMMETRIZATIONS
from mosesplugin.linguistics.tokenization.settings import TRANSFORMS
from mosesplugin.phrases.settings import PHRASE_SCORES
from mosesplugin.runtime import registry

BASELINE = "monotone grow-diag"
PLUGIN = """import mosesplugin
def make_scorer(corpus):
    return lambda pairs: pairs.source.lengths + 1
mosesplugin.register_phrase_score("mine", make_scorer)
mosesplugin.register_transform("reversed", lambda line: line[::-1], lambda line: line[::-1])
"""


@pytest.fixture(autouse=True)
def restore_registries(monkeypatch):
    for each in SYMMETRIZATIONS, PHRASE_SCORES, TRANSFORMS:
        monkeypatch.setattr(each, "_methods", dict(each._methods))
    monkeypatch.setattr(registry, "_plugin_files", {})


def test_moved_system_translates_new_text_as_the_experiment_does(experiment, cli, tmp_path):
    text = experiment.base + '[system.raw]\naligner = "ibm1"\nprepare.pieces = [300, 300]\n'
    experiment.get_results(text)
    systems = shutil.copytree(experiment.out / "systems" / "sample", tmp_path / "moved")
    experiment.get_results(text.replace("[test]", '[test]\nfar = ["far.es"]'))
    assert experiment.count_stages("tables") == 2
    shutil.rmtree(experiment.out / "cache")
    for name in BASELINE, "raw":
        lines = cli("translate", systems / name, tmp_path / "far.es").out.splitlines()
        assert lines == experiment.read_lines(f"out/translations/sample/{name}/far.1.txt")
    assert (systems / BASELINE / "links.align").read_text() == (tmp_path / "links").read_text()
    names = "train.source.gz", "train.target.gz", "links.align"
    assert "￭" in cli("phrases", *(systems / "raw" / name for name in names)).out


def test_filtered_tables_give_the_same_results(experiment):
    expected = experiment.get_results(experiment.base)
    (experiment.out / "systems/sample" / BASELINE / ".LM0.lm.arpa.lm.index").touch()
    assert experiment.get_results(f"system_directories = false\n{experiment.base}") == expected
    files = (path for path in (experiment.out / "systems").rglob("*") if path.is_file())
    assert [path.name for path in files] == ["links.align"]


def test_real_moses_opens_a_system_directory(experiment, moses_tree):
    experiment.get_results(experiment.base)
    command = [moses_tree.absolute() / "bin/moses", "-f", "moses.ini", "-v", "0"]
    output = subprocess.check_output(
        [*command, "-i", experiment.directory / "near.es"],
        cwd=experiment.out / "systems" / "sample" / BASELINE,
        encoding="utf-8",
    )
    expected = experiment.read_lines(f"out/translations/sample/{BASELINE}/near.1.txt")
    assert [line.strip() for line in output.splitlines()] == expected


def test_input_among_the_replaced_systems_is_rejected(experiment):
    text = experiment.base.replace("runs = 2", "runs = 0")
    experiment.get_results(text)
    text += f'[system.x]\nlinks = "out/systems/sample/{BASELINE}/links.align"'
    assert "this run would delete" in experiment.run(text).err


def test_plugin_content_is_in_the_cache_key_and_a_failure_keeps_stages(experiment):
    text = 'plugins = "idea.py"\n' + experiment.base.replace("runs = 2", "runs = 0")
    text += '[system.x]\nlinks = "links"\nphrases.scores = ["mine"]'
    experiment.write("idea.py", [PLUGIN.replace("+ 1", "+ nope")])
    assert "idea.py, line 3: the phrase score 'mine' failed: NameError" in experiment.run(text).err
    for code, is_reused in ("+ 1", False), ("+ 1", True), ("+ 2", False):
        experiment.write("idea.py", [PLUGIN.replace("+ 1", code)])
        log = experiment.run(text).err
        assert f"{BASELINE}: tables: reused" in log
        assert ("x: tables: reused" in log) == is_reused


def test_system_with_a_transform_needs_its_plugin_to_be_named(experiment, cli, tmp_path):
    experiment.write("idea.py", [PLUGIN])
    text = 'plugins = "idea.py"\n' + experiment.base.replace("runs = 2", "runs = 0")
    text += '[system.x]\naligner = "ibm1"\nprepare.transform = ["reversed", "reversed"]'
    assert experiment.get_systems(text)["x"]["mean"]["bleu"]["score"] > 10
    del TRANSFORMS["reversed"]
    command = "translate", experiment.out / "systems/sample/x", tmp_path / "near.es"
    assert "unknown transform 'reversed'" in cli(*command).err
    lines = cli(*command, "--plugin", tmp_path / "idea.py").out.splitlines()
    assert lines == experiment.read_lines("out/translations/sample/x/near.1.txt")


def test_best_system_leaves_a_directory_with_all_its_models(experiment, cli, tmp_path):
    text = experiment.base.replace("runs = 2", "runs = 0")
    experiment.get_results(f'{text}[system.x]\nlinks = "links"\nbest = true')
    shutil.rmtree(experiment.out / "cache")
    directory = experiment.out / "systems/sample/x"
    assert (directory / "moses.ini").read_text().count("KENLM") > 1
    lines = cli("translate", directory, tmp_path / "near.es").out.splitlines()
    assert lines == experiment.read_lines("out/translations/sample/x/near.1.txt")
