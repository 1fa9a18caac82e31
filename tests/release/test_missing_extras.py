"""A command that lacks an extra or a program says how to get it."""

import re
import shlex
import sys
import tomllib
from pathlib import Path

import pytest

FIXTURES = Path(__file__).parent / "fixtures"
ROOT = Path(__file__).parents[2]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


@pytest.fixture
def get_error(cli, monkeypatch, tmp_path):
    """The error of a command on the fixtures' corpus, where PATH has no programs."""
    monkeypatch.chdir(FIXTURES)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("APERTIUM_DATADIR", raising=False)

    def run(command, *more):
        outcome = cli(*command.split(), *more)
        assert (outcome.status, outcome.out) == (1, "")
        return outcome.err

    return run


@pytest.mark.parametrize(
    ("module", "extra", "command"),
    [
        ("spacy", "spacy", "annotate corpus.en --annotation spacy:en_core_web_sm"),
        ("fugashi", "fugashi", "annotate corpus.en --annotation fugashi"),
        ("scipy", "learn", "combine --source corpus.es --target corpus.en --learn corpus.gold"),
        ("torch", "encoder", "align corpus.es corpus.en --encoder default"),
        ("distributed", "dask", "align corpus.es corpus.en --scheduler inproc://none"),
    ],
)
def test_missing_extra_error_names_its_requirements(get_error, monkeypatch, module, extra, command):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, "mosesplugin.runtime.parallel.dask_backend", raising=False)
    assert shlex.split(get_error(command).partition("pip install")[2]) == EXTRAS[extra]


def test_install_commands_name_the_checkout_or_requirements_of_an_extra():
    """The package is on no index: `pip install mosesplugin` fails or installs another project."""
    patterns = "*.md", "docs/*.md", "config/**/*.toml", "mosesplugin/**/*.py", "tools/**/*.py"
    commands = [
        (path.name, arguments)
        for pattern in patterns
        for path in ROOT.glob(pattern)
        for arguments in re.findall(r'pip install ([^`"\n]+)', path.read_text("utf-8"))
    ]
    assert commands
    for name, arguments in commands:
        assert "mosesplugin" not in arguments, name
        if extras := re.match(r"'\.\[(.+?)\]'", arguments):
            assert set(extras[1].split(",")) <= EXTRAS.keys(), name
        elif not arguments.startswith((".", "git+", "--")):
            assert shlex.split(arguments) in EXTRAS.values(), name


def test_missing_spacy_model_is_named(get_error):
    pytest.importorskip("spacy", reason="the spacy extra is not installed")
    error = get_error("annotate corpus.en --annotation spacy:xx_absent")
    assert "python -m spacy download xx_absent" in error


@pytest.mark.parametrize(
    "command",
    [
        "annotate corpus.en --annotation apertium:eng-spa",
        "align corpus.es corpus.en --translator apertium:spa-eng --refine rule-based",
    ],
)
def test_missing_apertium_is_named(get_error, command):
    assert "apt-get install apertium apertium-eng-spa" in get_error(command)


def test_missing_moses_is_named_before_any_work(get_error, write, tmp_path):
    file = write("moses.toml", 'moses = "moses"\n')
    error = get_error("experiment", file, "--out", tmp_path / "out")
    assert "moses: 'moses' is no program that can be run" in error
    assert not (tmp_path / "out" / "cache").exists()
