"""The calls of EMS, force_align.py and users' scripts to fast_align and eflomal, replayed."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

from mosesplugin.align import methods as names
from mosesplugin.align.alignment import Alignment
from mosesplugin.runtime.parallel.spill import SpillFile

pytestmark = pytest.mark.usefixtures("corpus")


def parse_link_sets(text):
    return [set(line.split()) for line in text.splitlines()]


def select_first_word(alignment, task):
    links = alignment.links()
    return Alignment.from_links(links.where(links.source == 0))


@pytest.fixture
def refiner(monkeypatch):
    monkeypatch.setitem(names.REFINERS, "first", f"{__name__}:select_first_word")


def test_fast_align_gives_align_links_in_fast_align_order(cli, call, trainings, left_over):
    forward = call("fast_align -i joined -d -o -v")
    reverse = call("fast_align -i joined -r -dov -I 3")
    assert (len(trainings), left_over()) == (1, [])
    assert forward.out.startswith("0-0 2-1 1-2\n")
    assert reverse.out.startswith("0-0 1-2 2-1\n")
    assert "-d -o -v -I: no effect" in reverse.err
    for name, outcome in [("forward", forward), ("reverse", reverse)]:
        assert parse_link_sets(outcome.out) == parse_link_sets(
            cli("align", "joined", "--direction", name).out
        )


def test_eflomal_matches_fast_align(call):
    call("eflomal-align -i joined -m 3 -f forward -r reverse")
    assert Path("forward").read_text() == call("fast_align -i joined").out
    assert "--overwrite" in call("eflomal-align -s c.fr -t c.en -r forward", status=1).err
    call("eflomal-align -s c.fr -t c.en -r forward --overwrite")
    assert Path("forward").read_text() == call("fast_align -i joined -r").out
    assert Path("forward").read_text() == Path("reverse").read_text()


@pytest.mark.parametrize("changed", ["joined", "bin/terms.tsv", "bin/mosesplugin.toml"])
def test_changed_input_invalidates_shared_result(call, configure, write, trainings, changed):
    write("bin/terms.tsv", "chat\tcat\n")
    configure('dictionaries = ["terms.tsv"]\n')
    call("fast_align -i joined")
    assert trainings[0].dictionary_links().pairs(0) == [(1, 2)]
    more = {"joined": "a ||| b\n", "bin/terms.tsv": "mur\twall\n"}.get(changed, "max_tokens = 9")
    write(changed, Path(changed).read_text() + more)
    call("fast_align -i joined -r")
    assert len(trainings) == 2


def test_settings_file_selects_the_aligner(cli, call, configure, refiner):
    configure('aligner = "ibm1"')
    expected = cli("align", "joined", "--method", "ibm1", "--direction", "forward").out
    assert parse_link_sets(call("fast_align -i joined").out) == parse_link_sets(expected)
    assert "chat\tcat\t" in call("fast_align -i joined -p -").out
    assert "-f needs a saved model" in call("fast_align -i joined -f model", status=1).err
    configure('refine = ["first"]')
    assert call("fast_align -i joined -p model").out.startswith("0-0\n0-0\n")
    assert " ||| 0-0 ||| " in call("fast_align -i joined -f model").out.splitlines()[0]
    assert "needs a corpus" in call("fast_align -i - -f model", status=1).err


def test_settings_file_sets_the_memory_budget(call, configure, monkeypatch):
    expected, written, write = call("fast_align -i joined").out, [], SpillFile.write
    monkeypatch.setattr(
        SpillFile, "write", lambda spill, data: written.append(1) or write(spill, data)
    )
    configure('memory = "1K"')
    assert call("fast_align -i joined").out == expected
    assert written
    configure('memory = "plenty"')
    assert "such as 500M or 2G" in call("fast_align -i joined", status=1).err


def test_settings_file_sets_the_encoding(call, configure, write):
    write("latin", Path("joined").read_text().encode("latin-1"))
    assert "mosesplugin.toml's encoding =" in call("fast_align -i latin", status=1).err
    expected = call("fast_align -i joined").out
    configure('encoding = "latin-1"')
    assert call("fast_align -i latin").out == expected


def test_scores_are_logarithms_of_sentence_scores(cli, call):
    cli("align", "joined", "--scores", "own")
    expected = np.loadtxt("own")
    assert expected.min() == 0 < expected.max()
    rows = [line.split(" ||| ") for line in call("fast_align -i joined -s").out.splitlines()]
    assert [row[0] for row in rows] == call("fast_align -i joined").out.splitlines()
    assert np.exp([float(row[1]) for row in rows]) == pytest.approx(expected, abs=2e-4)


def test_wide_beam_keeps_every_cooccurring_word(call, corpus):
    def read_targets(flags):
        call(f"fast_align -i joined -p table {flags}")
        rows = [line.split("\t") for line in Path("table").read_text().splitlines()]
        return {target: float(value) for source, target, value in rows if source == "mur"}

    targets = read_targets("-t -1000000")
    assert set(targets) == {w for s, t in corpus if "mur" in s.split() for w in t.split()}
    assert max(targets, key=targets.get) == "wall"
    assert np.exp(list(targets.values())).sum() == pytest.approx(1, abs=1e-4)
    assert list(read_targets("")) == ["wall"]


def test_saved_model_reproduces_training_links(call, corpus, left_over):
    trained = [call(f"fast_align -i joined {flags}") for flags in ("-p one", "-r -p two")]
    assert "trained along with the other" in trained[1].err
    assert left_over() == []
    for flags, outcome in zip(("-f one", "-r -f two"), trained, strict=True):
        lines = call(f"fast_align -i joined -d -T 4 -m 1 {flags}").out.splitlines()
        rows = [line.split(" ||| ") for line in lines]
        assert [tuple(row[:2]) for row in rows] == corpus
        assert [row[2] for row in rows] == outcome.out.splitlines()


def test_forced_alignment_streams_lines(call, shims):
    call("fast_align -i joined -p model")
    command = ["timeout", "60", shims / "fast_align", "-i", "-", "-d", "-T", "", "-f", "model"]
    pipes = dict.fromkeys(["stdin", "stdout"], subprocess.PIPE)
    with subprocess.Popen(command, text=True, bufsize=1, **pipes) as process:
        for line, links in [("le mur noir ||| the black wall", "0-0 2-1 1-2"), ("le |||", "")]:
            process.stdin.write(f"{line}\n")
            assert process.stdout.readline().split("|||")[2].strip() == links
    assert process.returncode == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fast_align -i joined -N", "-N is not supported"),
        ("fast_align -i joined -f c.fr", "c.fr is damaged, or not a file from"),
        ("fast_align -i joined -p joined", "also an input"),
        ("fast_align -i c.fr", "c.fr, line 1"),
        ("eflomal-align -i joined -f out -p c.fr", "c.fr, line 1: expected eflomal's priors"),
        ("eflomal-align -s c.fr -f out", "both -s and -t"),
        ("eflomal-align -i joined", "nothing to write"),
    ],
)
def test_aligner_shims_reject_unsupported_calls(call, line, cause):
    outcome = call(line, status=1)
    assert cause in outcome.err
    assert outcome.out == ""
