import gzip
import io
import math
import random
import re
import struct
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import mosesplugin
from mosesplugin.cli.shims import kenlm
from mosesplugin.corpus.text import Text
from mosesplugin.lm.model import LanguageModel
from mosesplugin.runtime.errors import InputError
from tests.translate import slow

REAL = Path(__file__).parent / "fixtures/kenlm"
HEALTH = (Path(mosesplugin.__file__).parent / "sample/health.tsv").read_text("utf-8")
LINES = [line.split("\t")[1] for line in HEALTH.splitlines(keepends=True)]
# The last line comes twice, which tests how lmplz counts its last n-grams.
TEXT, WORDS, QUERIES = "".join([*LINES[:40], LINES[39]]), "".join(LINES[:20]), "".join(LINES[37:45])
LMPLZ = {
    "plain": "-o 3 --discount_fallback",
    "unigrams": "-o 1 --discount_fallback",
    "pruned": "-o 4 --prune 0 0 1 --discount_fallback 0.4 0.9",
    "pruned-words": "-o 3 --prune 1 --discount_fallback",
    "limited": "-o 3 --limit_vocab_file words --discount_fallback",
    "srilm-unknown": "-o 2 --interpolate_unigrams 0 --discount_fallback",
    "collapsed": "-o 3 --prune 0 0 1 --collapse_values --discount_fallback",
    "padded": "-o 2 --vocab_pad 5000 --discount_fallback",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line among the real programs' files, unpacked, and return its stdout."""
    monkeypatch.chdir(tmp_path)
    for path in REAL.iterdir():
        data = path.read_bytes()
        packed = path.suffix == ".gz"
        Path(path.name.removesuffix(".gz")).write_bytes(gzip.decompress(data) if packed else data)
    Path("words").write_text(WORDS, "utf-8")

    def run_line(line, stdin=""):
        program, *words = line.split()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
        getattr(kenlm, f"run_{program}")(words, tmp_path)
        return capsys.readouterr().out

    return run_line


@pytest.mark.parametrize("name", LMPLZ)
def test_lmplz_matches_reference_ngrams_and_order(run, write, name):
    actual = slow.read_arpa_entries(write("ours", run(f"lmplz {LMPLZ[name]}", TEXT)))
    expected = slow.read_arpa_entries(f"{name}.arpa")
    assert list(actual) == list(expected)
    np.testing.assert_allclose([*actual.values()], [*expected.values()], atol=2e-6)


def test_lmplz_accepts_files_abbreviations_and_sorting_flags(run, write):
    write("text", "<s> " + TEXT.replace(" ", "\r", 1))
    run("lmplz --o 3 --text text --arpa out -S 80% -T /tmp --skip_symbols --verbose_header")
    *comments, model = Path("out").read_text("utf-8").split("\n", 3)
    assert model == run("lmplz -o3", TEXT)
    assert comments[0] == "# Input file: text"


@pytest.mark.parametrize("flags", ["-o 3 --intermediate x", "--prune 1"])
def test_lmplz_names_rejected_flags(run, capsys, flags):
    with pytest.raises(SystemExit):
        run(f"lmplz {flags}", TEXT)
    assert re.search(r"error: (--\w+ is not supported|.* -o/--order)", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("name", "flags"), [("pruned", "-i -w after -T -s"), ("gaps", "-p 3 -u -7")]
)
def test_build_binary_matches_reference_bytes(run, name, flags):
    run(f"build_binary {flags} {name}.arpa ours")
    assert Path("ours").read_bytes() == Path(f"{name}.blm").read_bytes()


def test_build_binary_writes_trie_as_probing_with_a_warning(run, caplog):
    run("build_binary -a 255 -q 8 -v trie pruned.arpa ours")
    assert Path("ours").read_bytes() == Path("pruned.blm").read_bytes()
    assert "instead of a trie" in caplog.text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("unigrams.arpa", "order 2 or more"),
        ("-p 1 plain.arpa", "-p must be above 1"),
        ("-r unigrams.arpa plain.arpa", "-r .* not supported"),
        ("endless.arpa", "give -s"),
    ],
)
def test_build_binary_rejects_invalid_input(run, write, words, message):
    write("endless.arpa", Path("gaps.arpa").read_text().replace("</s>", "end"))
    with pytest.raises(InputError, match=message):
        run(f"build_binary {words} ours")
    assert not Path("ours").exists()


@pytest.mark.parametrize("model", ["pruned.arpa", "pruned.blm"])
@pytest.mark.parametrize("flag", ["", "-n"])
def test_query_matches_reference_output(run, model, flag):
    decimal = re.compile(r"-?\d+\.\d+")
    actual, expected = run(f"query {flag} {model}", QUERIES), Path(f"query{flag}.txt").read_text()
    assert decimal.sub("", actual) == decimal.sub("", expected)
    expected = [float(number) for number in decimal.findall(expected)]
    assert [float(number) for number in decimal.findall(actual)] == pytest.approx(
        expected, rel=1e-5
    )


def test_query_prints_only_the_requested_sections(run, write):
    write("one.arpa", "\\data\\\nngram 1=3\n\n\\1-grams:\n-2\t<unk>\n0\t<s>\n-1\t</s>\n\n\\end\\\n")
    words, total = "x=0 1 -2\t</s>=2 1 -1\t", "Total: -3 OOV: 1\n"
    summary = run("query -v summary one.arpa", "x\n")
    assert summary.startswith("Perplexity including OOVs:")
    for flags, expected in {
        "-v sentence": total,
        "-v word": words,
        "-v word -v sentence": words + total,
        "-v 1": total + summary,
        "": words + total + summary,
    }.items():
        assert run(f"query {flags} one.arpa", "x\n") == expected


@pytest.mark.parametrize("name", ["pruned", "gaps"])
def test_reference_binary_scores_like_its_arpa_file(run, name):
    entries = {("<unk>",): (-7, 0)} | slow.read_arpa_entries(f"{name}.arpa")
    shuffled = slow.generate_sentences(random.Random(0), ["my", "head", "hurts", "x"], 300, 6)
    sentences = [*(line.split() for line in LINES[:60]), *shuffled]
    scores = LanguageModel.load(f"{name}.blm").score(Text.from_sentences(sentences))
    assert scores == pytest.approx([slow.score_sentence(entries, s) for s in sentences], abs=1e-4)


def test_corrupted_binary_is_rejected_or_scores_finitely(run, write):
    rng, text = random.Random(0), slow.make_text("my head hurts", "head my my hurts x")
    for _ in range(200):
        data = bytearray(Path("gaps.blm").read_bytes())
        for _ in range(4):
            data[rng.randrange(88, len(data))] = rng.choice([0, 127, 128, 255])
        with suppress(InputError):
            assert np.isfinite(LanguageModel.load(write("damaged", data)).score(text)).all()


def test_kenlm_loads_binary_with_more_gaps_than_default_capacity(run):
    run("build_binary -p 1.1 gaps.arpa ours")
    real = pytest.importorskip("kenlm").Model("ours").score("head my my hurts")
    actual = LanguageModel.load("gaps.arpa").score(slow.make_text("head my my hurts"))
    assert real == pytest.approx(actual[0] / math.log(10))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("trie", lambda data: data, "type 'quantized trie'; name its ARPA file"),
        ("gaps", lambda data: data.replace(b"version 5", b"version 4"), "another version"),
        ("gaps", lambda data: data[:100] + b"\0" + data[101:], "without its words"),
        ("gaps", lambda data: data[:92] + struct.pack("<f", math.nan) + data[96:], "damaged"),
        ("gaps", lambda data: data[:108] + b"\xff" * 8 + data[116:], "damaged"),
        ("gaps", lambda data: data[:400], "cut short"),
        ("gaps", lambda data: data[:-3], "cut short"),
    ],
)
def test_unsupported_binaries_are_rejected_with_the_cause(run, write, name, change, message):
    with pytest.raises(InputError, match=message):
        LanguageModel.load(write("other", change(Path(f"{name}.blm").read_bytes())))
