"""The table of `fast_align -p`, as a lexicon and as a model."""

import gzip
import math
import shutil
from collections import Counter
from pathlib import Path

import pytest

from mosesplugin import Aligner
from mosesplugin.align.statistics.link_counts import fit_tension
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext

pytestmark = pytest.mark.usefixtures("corpus")


def read_table(name):
    rows = (line.split("\t") for line in Path(name).read_text().splitlines())
    return {
        (conditioning, emitted): math.exp(float(value)) for conditioning, emitted, value in rows
    }


def run_forced(call, flags):
    outcome = call(f"fast_align -i joined -d {flags}")
    return [line.split(" ||| ")[2] for line in outcome.out.splitlines()], outcome.err


@pytest.mark.parametrize("reverse", [False, True])
def test_table_has_relative_link_frequencies(call, corpus, reverse):
    lines = call("fast_align -i joined -t -1e9 -p table" + " -r" * reverse).out.splitlines()
    counts, order = Counter(), -1 if reverse else 1
    for pair, line in zip(corpus, lines, strict=True):
        conditioning, emitted = (side.split() for side in pair[::order])
        links = [list(map(int, link.split("-")))[::order] for link in line.split()]
        aligned_words = {j: conditioning[i] for i, j in links}
        counts.update(
            (aligned_words.get(j, "<eps>"), word) for j, word in enumerate(emitted) if links
        )
    totals = Counter(conditioning for conditioning, _ in counts.elements())
    frequencies = {pair: count / totals[pair[0]] for pair, count in counts.items()}
    table = read_table("table")  # Words that co-occur without a link have a little of the mass.
    assert {pair: table[pair] for pair in frequencies} == pytest.approx(frequencies, rel=0.02)


def test_beam_matches_fast_align(call, write):
    write("mixed", "a ||| x\n" * 6 + "a ||| y\n" * 3 + "a ||| z\n" + "b ||| w\n" * 90)
    for flags, kept in ("", "xy"), ("-t -1", "x"), ("-t -5", "xyz"):  # 0.6 ** 4 is 0.13.
        call(f"fast_align -i mixed -p table {flags}")
        assert (
            "".join(
                sorted(word for conditioning, word in read_table("table") if conditioning == "a")
            )
            == kept
        )


def test_log_has_the_values_that_force_align_reads(call, write):
    write("two", "a b ||| x\na ||| x y z\n")
    for flag, ratio in ("", (1 / 2 + 3) / 2), ("-r", (2 + 1 / 3) / 2):
        lines = call(f"fast_align -i two -d -o -v {flag}").err.splitlines()
        (length,) = (line.split()[-1] for line in lines if "expected target length" in line)
        (tension,) = (line.split()[-1] for line in lines if "final tension" in line)
        assert float(length) == pytest.approx(ratio, rel=1e-5)
        assert 0.1 <= float(tension) <= 14


def test_tension_maximizes_likelihood():
    """With two words a side, the odds of a straight link are exp(tension / 2)."""
    bitext = Bitext.from_sentences([["a", "b"]] * 4, [["x", "y"]] * 4)
    links = Links.from_pairs([[(0, 0), (1, 1)]] * 3 + [[(1, 0), (0, 1)]])
    assert fit_tension(bitext, links) == pytest.approx(2 * math.log(3), abs=1e-3)


@pytest.mark.parametrize("flag", ["", "-r"])
def test_table_is_accepted_as_a_model(cli, call, flag):
    call(f"fast_align -i joined {flag} -p table")
    assert cli("align", "joined", "--model", "table").out == cli("align", "joined").out
    links = Aligner.load("table").align(["le", "mur", "noir"], ["the", "black", "wall"])
    assert links == [(0, 0), (1, 2), (2, 1)]


def test_renamed_or_compressed_table_finds_its_model(call, write):
    trained = call("fast_align -i joined -p table").out.splitlines()
    write("packed.gz", gzip.compress(Path("table").read_bytes()))
    Path("table").rename("renamed")
    for name in "renamed", "packed.gz":
        links, log = run_forced(call, f"-f {name}")
        assert (links, "no model beside it" in log) == (trained, False)


@pytest.mark.parametrize("flag", ["", "-r"])
def test_table_moved_without_its_model_is_rejected_until_unmarked(call, flag):
    trained = call(f"fast_align -i joined {flag} -p table").out.splitlines()
    Path("away").mkdir()
    shutil.copy("table", "away")
    assert "needs its model" in call("fast_align -i joined -f away/table", status=1).err
    Path("away/table").write_bytes(Path("table").read_bytes().replace(b"e0\n", b"\n", 1))
    links, log = run_forced(call, f"{flag} -f away/table")
    assert links[:40] == trained[:40]
    assert "no model beside it" in log


def test_replaced_table_ignores_the_old_model(call, write):
    call("fast_align -i joined -p table")
    (old,) = Path().glob("table.*.model")
    write("two", "a b ||| x y\na ||| x\n")
    call("fast_align -i two -p table")
    assert len(list(Path().glob("table.*.model"))) == 1
    assert not old.exists()
    write("table", "un\ta\t-0.1\n")
    assert "no model beside it" in run_forced(call, "-f table")[1]
    write("table", "un\ta\t-0.1\nchat\tcat\t0.9\n")
    assert "table, line 2" in call("fast_align -i joined -f table", status=1).err


def test_force_align_accepts_a_saved_model(cli, call):
    cli("align", "joined", "--save-model", "model")
    assert run_forced(call, "-f model")[0] == call("fast_align -i joined").out.splitlines()
