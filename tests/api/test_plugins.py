"""Methods from outside the package: registered ones, entry points and plugin files."""

import gzip
import json
import os
import subprocess
import sys

import pytest

import mosesplugin
from mosesplugin import InputError, align_corpus, register_aligner
from mosesplugin.align.methods import ALIGNERS, REFINERS, SYMMETRIZATIONS
from mosesplugin.phrases.settings import PHRASE_METHODS, PHRASE_SCORES
from mosesplugin.runtime import registry as registry_module

PLUGIN = """
from mosesplugin import consistent_phrases

def in_order(task):
    pairs = zip(task.bitext.source, task.bitext.target)
    return [[(k, k) for k in range(min(len(f), len(e)))] for f, e in pairs]

def first_links(alignment, task):
    return [row[:KEPT] for row in alignment.links()]

def shared(forward, reverse):
    return forward & reverse

def constant(corpus):
    return lambda pairs: [2] * len(pairs.source)

def words_only(corpus, settings):
    return consistent_phrases(corpus, settings.changed(max_phrase_length=1))
"""
ENTRY_POINTS = """
[mosesplugin.aligners]
in-order = my_methods:in_order
broken = no_such_module:align
[mosesplugin.refiners]
first-links = my_methods:first_links
[mosesplugin.phrase_methods]
words-only = my_methods:words_only
[mosesplugin.symmetrizations]
shared = my_methods:shared
[mosesplugin.phrase_scores]
constant = my_methods:constant
"""
EXPERIMENT = """
[corpus.c]
train = "corpus"
gold = "gold"
test.t = "corpus"
[baseline]
symmetrization = []
[system.mine]
aligner = "in-order"
refine = ["first-links"]
phrases = { method = "words-only" }
[tuning]
runs = 0
[scores]
metrics = ["bleu"]
"""
SOURCE, TARGET = [["a", "b"], [], ["b"]], [["x", "y"], ["z"], ["y"]]


@pytest.fixture(autouse=True)
def working_directory(monkeypatch, tmp_path, write):
    """Each test has its own directory and registries."""
    for registry in ALIGNERS, REFINERS, SYMMETRIZATIONS, PHRASE_METHODS, PHRASE_SCORES:
        monkeypatch.setattr(registry, "_methods", dict(registry._methods))
    monkeypatch.setattr(registry_module, "_plugin_files", {})
    monkeypatch.chdir(tmp_path)
    write("corpus", "a b ||| x y\nb ||| y\n")
    write("gold", "0-0 1-1\n0-0\n")
    write("x.toml", EXPERIMENT)


def test_registered_methods_work_in_python_commands_and_experiments(cli):
    methods = {"KEPT": 1}
    exec(PLUGIN, methods)
    register_aligner("in-order", methods["in_order"])
    mosesplugin.register_refiner("first-links", methods["first_links"])
    mosesplugin.register_phrase_method("words-only", methods["words_only"])
    assert align_corpus(SOURCE, TARGET, method="in-order") == [[(0, 0), (1, 1)], [], [(0, 0)]]
    refined = cli("align", "corpus", "--aligner", "in-order", "--refine", "first-links")
    assert refined.out == "0-0\n0-0\n"
    for kept, recall in (1, 200 / 3), (2, 100):
        methods["KEPT"] = kept
        (system,) = mosesplugin.run_experiment("x.toml", "out").corpora[0].systems
        assert system.alignment.recall == pytest.approx(recall)
    assert system.model.phrase_pairs == 2


def test_entry_points_work_in_commands_and_edits_invalidate_the_cache(tmp_path, write):
    keys = 'symmetrization = "shared"\nphrases = { scores = ["constant"],'
    write("x.toml", EXPERIMENT.replace("phrases = {", keys))
    (tmp_path / "my_methods-1.dist-info").mkdir()
    write("my_methods-1.dist-info/METADATA", "Name: my-methods\nVersion: 1\n")
    write("my_methods-1.dist-info/entry_points.txt", ENTRY_POINTS)

    def run(*words):
        command = [sys.executable, "-B", "-m", "mosesplugin", *words]
        return subprocess.run(command, capture_output=True, text=True, env=os.environ)

    for kept, recall, reused in (1, 200 / 3, False), (1, 200 / 3, True), (2, 100, False):
        write("my_methods.py", f"KEPT = {kept}\n{PLUGIN}")
        log = run("experiment", "x.toml", "-o", "out").stderr
        assert ("refining: reused" in log) == reused
        results = json.loads((tmp_path / "out" / "results.json").read_bytes())
        assert results["corpora"][0]["systems"][0]["alignment"]["recall"] == pytest.approx(recall)
    assert "cannot load the aligner 'broken'" in run("align", "corpus", "--aligner=broken").stderr


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ([[(0, 0)]], "1 rows for 3 sentence pairs"),
        ([[(0, 0)], [], [(0, 1)]], "pair 3 is outside its sentence"),
        (None, "'mine' returned unusable links"),
    ],
)
def test_out_of_range_plugin_links_are_rejected(links, message):
    register_aligner("mine", lambda task: links)
    with pytest.raises(InputError, match=message):
        align_corpus(SOURCE, TARGET, method="mine")


@pytest.mark.parametrize(("name", "message"), [("hmm", "built in"), ("a,b", "letters, digits")])
def test_invalid_plugin_names_are_rejected(name, message):
    with pytest.raises(InputError, match=message):
        register_aligner(name, print)


PLUGIN_FILE = """\
import numpy as np
import mosesplugin

def join(forward, reverse):
    return {links}

def make_scorer(corpus):
    def score(pairs):
        return {scores}
    return score

def make_extractor(corpus, settings):
    def extract(start, stop):
        records = mosesplugin.consistent_phrases(corpus, settings)(start, stop)
        {edit}
        return records
    return extract

mosesplugin.register_symmetrization("mine", join)
mosesplugin.register_phrase_score("mine", make_scorer)
mosesplugin.register_phrase_method("mine", make_extractor)
"""


@pytest.fixture
def write_plugin(write):
    def write_file(links="forward & reverse", scores="pairs.source.lengths + 1", edit="pass"):
        write("idea.py", PLUGIN_FILE.format(links=links, scores=scores, edit=edit))

    write("forward", "0-0 0-1\n0-0\n")
    write("reverse", "0-0 1-1\n0-0\n")
    return write_file


def test_symmetrization_from_a_plugin_file_works_like_a_builtin_one(cli, write_plugin, tmp_path):
    write_plugin()
    for command in ["symmetrize", "forward", "reverse"], ["align", "corpus"]:
        actual = cli(*command, "--symmetrization", "mine", "--plugin", "idea.py")
        assert (actual.status, actual.out) == (0, cli(*command, "--symmetrization=intersect").out)
    assert mosesplugin.symmetrize("forward", "reverse", "mine") == [[(0, 0)], [(0, 0)]]
    write_plugin(links="[(0, 0)]")
    (tmp_path / "c.f").write_text("a b\nb\n")
    (tmp_path / "c.e").write_text("x y\ny\n")
    flags = "-corpus c -f f -e e -root-dir t -last-step 3 -alignment mine -plugin idea.py"
    assert cli("train", *flags.split()).status == 0
    assert (tmp_path / "t" / "model" / "aligned.mine").read_text() == "0-0\n0-0\n"


def test_build_uses_a_plugin_file(cli, write_plugin, tmp_path):
    write_plugin(links="[(0, 0)]", scores="7 * pairs.source.lengths")
    flags = "-o system --plugin idea.py --symmetrization mine --phrase-scores mine"
    assert cli("build", "corpus", *flags.split()).status == 0
    (table,) = tmp_path.glob("system/Trans*.gz")
    rows = [
        line.split(" ||| ") for line in gzip.decompress(table.read_bytes()).decode().splitlines()
    ]
    assert {(row[0], row[2].split()[-1]) for row in rows} == {("a", "7"), ("a b", "14"), ("b", "7")}


def test_phrase_score_from_a_plugin_file_is_the_last_score(cli, write_plugin):
    write_plugin()
    table = cli("phrases", "corpus", "gold", "--phrase-scores=mine", "--plugin=idea.py").out
    rows = [line.split(" ||| ") for line in table.splitlines()]
    assert {row[0]: row[2].split()[4:] for row in rows} == {"a": ["2"], "a b": ["3"], "b": ["2"]}


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ("1 / 0", "line 5: the symmetrization 'mine' failed on sentence pair 1: ZeroDivisionError"),
        ("(i / 0 for i, j in forward)", "line 5: the symmetrization 'mine' failed"),
        ("__import__('sys').exit(0)", "line 5: the symmetrization 'mine' failed"),
        ("[(1, 1)]", "line 4: the symmetrization 'mine' failed on sentence pair 2: the link 1-1"),
        ("[(0.5, 0)]", "'float' object cannot be interpreted as an integer"),
        ("None", "it returned None"),
        ("forward &", "line 5: cannot load the plugin: SyntaxError"),
    ],
)
def test_symmetrization_error_names_the_plugin_and_line(cli, write_plugin, links, message):
    write_plugin(links=links)
    result = cli("symmetrize", "forward", "reverse", "--symmetrization=mine", "--plugin=idea.py")
    assert (result.status, result.out) == (1, "")
    assert "idea.py, line" in result.err
    assert message in result.err


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ({"scores": "pairs.nope"}, "line 9: the phrase score 'mine' failed: AttributeError"),
        ({"scores": "[1]"}, "line 7: the phrase score 'mine' failed: it returned the shape (1,)"),
        ({"scores": "pairs.pair_counts * np.nan"}, "it returned nan for 'a"),
        ({"scores": "pairs.source.lengths - 1"}, "it returned 0.0 for 'a ||| x'"),
        ({"edit": "records['nope']"}, "line 15: the phrase method 'mine' failed: ValueError"),
        ({"edit": "records['source_length'] += 9"}, "outside sentence pair 1"),
        ({"edit": "records['weight'] = np.nan"}, "weight is NaN"),
        ({"edit": "records = list(records)"}, "must return a flat array"),
        ({"edit": "records = np.zeros(1, [*records.dtype.descr, ('x', 'f4')])"}, "field 'x'"),
    ],
)
def test_phrase_error_names_the_plugin_and_line(cli, write_plugin, code, message):
    write_plugin(**code)
    flags = "gold --phrase-scores=mine --phrase-method=mine --plugin=idea.py"
    result = cli("phrases", "corpus", *flags.split())
    assert (result.status, result.out) == (1, "")
    assert "idea.py, line" in result.err
    assert message in result.err
