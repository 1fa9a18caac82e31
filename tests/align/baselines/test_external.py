"""Installed aligners. A script mocks the program."""

import json
import sys

import pytest

PROGRAM = f"""#!{sys.executable}
import sys
words = sys.argv[1:]
pairs = [[side.split() for side in line.split("|||")] for line in open(words[1])]
forward = "".join("0-%d\\n" % (len(e) - 1) for f, e in pairs)
reverse = "".join("%d-0\\n" % (len(f) - 1) for f, e in pairs)
if "-f" in words:
    open(words[3], "w").write(forward), open(words[5], "w").write(reverse)
else:
    assert words[2:5] == ["-d", "-o", "-v"]
    print(reverse if "-r" in words else forward, end="")
"""


@pytest.fixture
def install(cli, write, tmp_path, monkeypatch):
    """The shims come first on PATH."""
    monkeypatch.chdir(tmp_path)
    cli("shims", "shims")
    monkeypatch.setenv("PATH", f"{tmp_path / 'shims'}:{tmp_path}")
    write("f", "a ||| c\n\nd\n"), write("e", "x y\nz\nx y z\n")
    return lambda name, text=PROGRAM: write(name, text).chmod(0o755)


@pytest.mark.parametrize("name", ["fast_align", "eflomal-align"])
def test_external_links_keep_their_lines(cli, install, name):
    assert "needs the real program" in cli("align", "f", "e", "--aligner", name).err
    install(name)
    for direction, links in ("forward", "0-1\n\n0-2\n"), ("reverse", "2-0\n\n0-0\n"):
        assert cli("align", "f", "e", "--aligner", name, "--direction", direction).out == links
    install(name, "#!/bin/sh\necho no memory >&2; exit 3")
    assert "status 3: no memory" in cli("align", "f", "e", "--aligner", name).err


def test_experiment_reruns_changed_program(cli, install, write, tmp_path):
    write("gold", "0-1\n")
    corpus = '[corpus.c]\ntrain = ["f", "e"]\ngold = "gold"\n'
    write("x.toml", f'{corpus}[baseline]\naligner = "fast_align"\nsymmetrization = "tgttosrc"')
    for text, aer in (PROGRAM, 0), (PROGRAM.replace("len(e) - 1", "0"), 100):
        install("fast_align", text)
        assert cli("experiment", "x.toml", "-o", "out").status == 0
        results = json.loads((tmp_path / "out" / "results.json").read_bytes())
        assert results["corpora"][0]["systems"][0]["alignment"]["aer"] == aer
