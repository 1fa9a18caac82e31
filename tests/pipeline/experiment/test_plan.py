from pathlib import Path

import pytest

from mosesplugin.io.toml import ValidationErrors
from mosesplugin.pipeline.experiment.plan import read_plan
from mosesplugin.pipeline.experiment.settings import list_systems, read_settings

ROOT = Path(__file__).parents[3]
CONFIGS = sorted((ROOT / "config").glob("*.toml"))

INVALID_EDITS = [
    ("lm_order = 3", "lm_ordre = 3", "unknown key 'lm_ordre'; did you mean 'lm_order'?"),
    ("lm_order = 3", "version = 2", "version: must be at most 1"),
    ("lm_order = 3", 'moses = "no/moses"', "is no program"),
    ("lm_order = 3", "title = “x”", "quotes must be straight"),
    ("lm_order = 3", r'title = "C:\Users"', "write paths with /"),
    ("lm_order = 3", 'encoding = "no-such"', "no-such"),
    ("runs = 2", 'runs = "2"', "tuning.runs: expected a whole number, not '2'"),
    ("runs = 2", "runs = true", "expected a whole number, not true"),
    ("runs = 2", "runs = -1", "must be at least 0"),
    ("pop_limit = 20", "pop_limit = 0", "search.pop_limit"),
    ('"chrf"', '"chrF2"', "did you mean 'chrf'?"),
    ('["bleu", "chrf"]', "[]", "at least one metric"),
    ("[corpus.sample]", "[[corpus]]", "corpus: expected a table, not a list"),
    ('"train.en"', '"nowhere"', "corpus.sample.train: there is no file"),
    ('"train.en"', '"."', "is a directory"),
    ('"train.en"', r'"a\u0000"', "there is no file"),
    ('"train.en"', '"{corpsu}"', "did you mean 'corpus'?"),
    ('"train.en"', '"${UNSET_IN_TESTS}/a"', "UNSET_IN_TESTS is not set"),
    ('"near.en"', '"near.en", "train.en"', "has 20 lines but"),
    ('dev = "dev.tsv"', "", "give dev files"),
    ('dev = "dev.tsv"', 'dev = "dev.tsv"\nsizes = [999]', "999 is more than the 200 pairs"),
    ('dev = "dev.tsv"', 'dev = "dev.tsv"\nsizes = [50]', "has 200 lines but the corpus has 50"),
    ('dev = "dev.tsv"', 'dev = "dev.tsv"\ngold = "links"\nskip_gold = 200', "no sure link after"),
    ('near = ["near.es", "near.en"]', "", "nothing to score"),
    ('name = "monotone"', "", "say whose links"),
    ('reverse = "links"', "", "forward and reverse go together"),
    ('"grow-diag"', '"posterior"', "posterior needs an aligner"),
    ("[tuning]", '[system.a]\naligner = "agrement"\n[tuning]', "did you mean 'agreement'?"),
    ("[tuning]", '[system.a]\nlinks = "links"\naligner = "hmm"\n[tuning]', "cannot go with"),
    ("[tuning]", '[system.a]\ntranslations = "train.en"\n[tuning]', "test set near has 20"),
    ("[tuning]", '[system.a.phrases]\nmethod = "x"\n[tuning]', "system.a.phrases.method"),
    ("[tuning]", '[phrases]\nreordering = "msd-sideways"\n[tuning]', "'sideways'"),
    ("[tuning]", '[system."monotone grow-diag"]\n[tuning]', "2 systems are named"),
    ("[tuning]", '[system."a\\nb"]\n[tuning]', "no control character"),
]


@pytest.mark.parametrize(("old", "new", "message"), INVALID_EDITS)
def test_invalid_file_fails_before_any_work(experiment, old, new, message):
    outcome = experiment.run(experiment.base.replace(old, new))
    assert outcome.status == 1
    assert message in outcome.err
    assert not experiment.out.exists()


def test_missing_factor_error_has_line_number(experiment):
    experiment.write("train.en", ["a|a|T b|b|T"] * 199 + ["c|c"])
    assert "train.en, line 200: 'c|c' has 2 factors" in experiment.run(experiment.base).err
    assert not experiment.out.exists()


def test_validation_errors_are_reported_together(experiment):
    text = (
        experiment.base.replace("runs", "rnus")
        .replace("dev.tsv", "gone")
        .replace("near.en", "links")
    )
    assert "has 3 errors" in experiment.run(text).err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_file_is_accepted(experiment, write, encoding):
    saved = write("x.toml", experiment.base.replace("\n", "\r\n").encode(encoding))
    windows = read_plan(saved).settings
    assert windows == read_plan(write("x.toml", experiment.base)).settings


def test_default_baselines_are_three_heuristics(experiment, write):
    plan = read_plan(write("x.toml", experiment.base.replace('symmetrization = "grow-diag"', "")))
    assert [system.name.split()[1] for system in plan.systems] == [
        *("grow-diag", "grow-diag-final", "grow-diag-final-and")
    ]


def test_path_default_is_relative_to_file_and_variable_to_cwd(experiment, monkeypatch):
    file = experiment.directory / "config" / "x.toml"
    file.parent.mkdir()
    file.write_text(
        '[paths]\nd = "${DATA_IN_TESTS:-..}"\n'
        '[corpus.train]\ntrain = ["{d}/{corpus}.es", "{d}/{corpus}.en"]\ngold = "{d}/links"'
    )
    assert len(read_plan(file).corpora[0].bitext) == 200
    monkeypatch.chdir(experiment.directory.parent)
    monkeypatch.setenv("DATA_IN_TESTS", experiment.directory.name)
    assert read_plan(file).corpora[0].files[0] == experiment.directory / "train.es"


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_shipped_files_are_valid(path):
    errors = ValidationErrors(path.name)
    assert list_systems(read_settings(path, errors), errors)
    errors.raise_if_any()


@pytest.mark.parametrize(("name", "pairs"), [("multi30k", 29_000), ("kyoto-domains", 13_000)])
def test_shipped_files_find_corpora(shared, monkeypatch, name, pairs):
    monkeypatch.setenv("MOSESPLUGIN_SHARED", str(shared))
    assert len(read_plan(ROOT / "config" / f"{name}.toml").corpora[0].bitext) == pairs
