import os
import subprocess
import sys

import pytest

from mosesplugin.cli.shims import PROGRAMS

RECORD = "# Sentence pair (1) source length 1 target length 1\nb \nNULL ({ }) a ({ 1 }) \n"


def test_launchers_exist_and_run(shims):
    assert {path.name for path in shims.iterdir()} == {*PROGRAMS, "mosesplugin.toml", "python"}
    assert all(os.access(shims / name, os.X_OK) for name in PROGRAMS)


@pytest.mark.parametrize("start", [[], [sys.executable]], ids=["shell", "python"])
def test_launchers_quote_unusual_paths(cli, write, tmp_path, monkeypatch, start):
    directory = tmp_path / """it's a "$HOME" `é` \\x"""
    directory.mkdir()
    python = directory / "python"
    python.write_text(f'#!/bin/sh\necho mine >&2\nexec "{sys.executable}" "$@"\n')
    python.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(python))
    assert cli("shims", directory / "bin").status == 0
    write("logging.py", "raise SystemExit('a file of the working folder was imported')")
    command = [*start, directory / "bin/merge_alignment.py", write("a 'part'", RECORD)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (0, RECORD)
    assert "mine" in done.stderr


def test_symlinked_launcher_uses_its_settings(shims, configure, corpus, tmp_path):
    configure("colour = 1")
    (tmp_path / "mkcls").symlink_to(shims / "mkcls")
    done = subprocess.run(["./mkcls", "-pc.fr", "-Vout"], capture_output=True, text=True)
    assert done.returncode == 1
    assert "unknown key 'colour'" in done.stderr


def test_reinstall_keeps_the_settings(cli, shims, configure):
    configure("threads = 1")
    assert cli("shims", shims).status == 0
    assert (shims / "mosesplugin.toml").read_text() == "threads = 1"


def test_foreign_aligners_are_never_replaced(cli, write, tmp_path):
    real = write("mkcls", b"\x7fELF")
    outcome = cli("shims", tmp_path)
    assert outcome.status == 1
    assert "already has mkcls" in outcome.err
    assert list(tmp_path.iterdir()) == [real]
    assert real.read_bytes() == b"\x7fELF"
    assert "not a directory" in cli("shims", real).err


def test_template_keys_are_valid(call, shims, configure, corpus):
    lines = (shims / "mosesplugin.toml").read_text().splitlines()
    configure("\n".join(line.removeprefix("# ") for line in lines if " = " in line))
    call("mkcls -pc.fr -Vout")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("aligner = hmm", "not valid TOML"),
        ('aligner = "hm"', "did you mean 'hmm'"),
        ('dictionary = "a"', "did you mean 'dictionaries'"),
        ('dictionaries = ["gone.tsv"]', "bin/gone.tsv: no such file"),
        ("version = 2", "at most 1"),
    ],
)
def test_invalid_settings_are_reported(call, configure, corpus, settings, cause):
    configure(settings)
    assert cause in call("fast_align -i joined", status=1).err


def test_reinstall_keeps_foreign_programs(cli, shims):
    (shims / "plain2snt").unlink()
    (shims / "lmplz").write_bytes(b"\x7fELF")
    assert "keeps its own lmplz" in cli("shims", shims).err
    assert (shims / "lmplz").read_bytes() == b"\x7fELF"
    assert (shims / "plain2snt").exists()


def test_only_flag_selects_launchers(cli, tmp_path):
    assert cli("shims", tmp_path, "--only", "mgiza", "mkcls").status == 0
    assert {path.name for path in tmp_path.iterdir()} == {"mgiza", "mkcls", "mosesplugin.toml"}
