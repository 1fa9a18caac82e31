import io
import json
import re
import sys
from pathlib import Path

import pytest
from sacrebleu.metrics import BLEU, CHRF, TER

from mosesplugin.api.evaluation import score_translations

MULTI_BLEU = Path(__file__).parents[1] / "evaluate" / "multi-bleu"
RAW = ["L'eau est froide, dit l'enfant.", 'Il a crié "viens ici" à son grand-père.']
TOKENIZED = (
    "L&apos; eau est froide , dit l&apos; enfant .\n"
    "Il a crié &quot; viens ici &quot; à son grand @-@ père .\n"
)
RAW_OUTPUT = ["L'air est froid, dit l'enfant.", 'Il a dit "viens" à son grand-père.']
OUTPUT = (
    "L&apos; air est froid , dit l&apos; enfant .\n"
    "Il a dit &quot; viens &quot; à son grand @-@ père .\n"
)


@pytest.fixture
def scores(cli):
    def run(*words):
        outcome = cli("score", *words, "--json", "--resamples", 100)
        assert outcome.status == 0, outcome.err
        first = next(iter(json.loads(outcome.out)["systems"].values()))
        return {metric: estimate["score"] for metric, estimate in first.items()}

    return run


@pytest.mark.parametrize("line", (MULTI_BLEU / "expected").read_text().splitlines())
def test_bleu_matches_multi_bleu(scores, monkeypatch, line):
    lowercase, references, output, bleu = re.match(
        r"(-lc)?(.*) < (.*): BLEU = (.*?),", line
    ).groups()
    monkeypatch.chdir(MULTI_BLEU)
    options = ["--lowercase"] * bool(lowercase)
    assert f"{scores(output, '-r', *references.split(), *options)['bleu']:.2f}" == bleu


@pytest.mark.parametrize("tokenizer", ["none", "13a"])
def test_metrics_see_unescaped_text(scores, write, tokenizer):
    output, reference = (
        text.replace("&apos;", "'").replace("&quot;", '"').splitlines()
        for text in (OUTPUT, TOKENIZED)
    )
    oracles = {"bleu": BLEU(tokenize=tokenizer, force=True), "chrf": CHRF(), "ter": TER()}
    actual = scores(write("out", OUTPUT), "-r", write("ref", TOKENIZED), "--tokenize", tokenizer)
    assert actual == pytest.approx(
        {name: oracle.corpus_score(output, [reference]).score for name, oracle in oracles.items()}
    )


def test_experiment_gives_the_same_scores(cli, scores, write, tmp_path):
    files = write("out", OUTPUT), "-r", write("ref", TOKENIZED)
    tables = '[corpus.c]\ntrain = ["ref", "ref"]\n[test]\nt = ["ref", "ref"]\n[baseline]\n'
    tables += 'symmetrization = []\n[system.s]\ntranslations = "out"\n[scores]\ndetokenize = "fr"\n'
    assert cli("experiment", write("e.toml", tables), "--out", tmp_path / "run").status == 0
    (system,) = json.loads((tmp_path / "run/results.json").read_text())["corpora"][0]["systems"]
    actual = {metric: estimate["score"] for metric, estimate in system["mean"].items()}
    assert actual == scores(*files, "--detokenize", "fr")


@pytest.mark.parametrize("reference", [TOKENIZED, "\n".join(RAW)])
def test_detokenized_scores_match_sacrebleu(scores, write, reference):
    actual = scores(write("out", OUTPUT), "-r", write("ref", reference), "--detokenize", "fr")
    oracles = {"bleu": BLEU(), "chrf": CHRF(), "ter": TER()}
    assert actual == pytest.approx(
        {name: oracle.corpus_score(RAW_OUTPUT, [RAW]).score for name, oracle in oracles.items()}
    )


def test_automatic_steps_are_logged_and_signed(cli, write):
    raw, tokenized = write("raw", "\n".join(RAW)), write("tokenized", OUTPUT)
    outcome = cli("score", tokenized, "-r", raw)
    assert "detokenized" in outcome.err and "13a" in outcome.err and "warning" not in outcome.err
    assert "|tok:13a|" in outcome.out and "|detok:auto" in outcome.out
    for options in (tokenized,), (raw, "--verbatim"):
        outcome = cli("score", tokenized, "-r", *options)
        assert "|tok:none|" in outcome.out and "detok" not in outcome.out + outcome.err


def test_each_output_is_tested_against_the_first(cli, monkeypatch):
    monkeypatch.chdir(MULTI_BLEU)
    words = "score", "short", "reference0", "short", "-r", "reference0", "--metrics", "bleu,wer"
    systems = json.loads(cli(*words, "--json").out)["systems"]
    assert list(systems) == ["short", "reference0", "short (2)"]
    first, perfect, same = (system["bleu"] for system in systems.values())
    assert first["low"] < first["score"] < first["high"] and not first["versus"]
    assert perfect["versus"]["short"]["difference"] == pytest.approx(100 - first["score"])
    assert perfect["versus"]["short"]["p"] < 0.01 and same["versus"]["short"]["p"] == 1
    assert re.search(r"\nreference0 +100.00 .*\d\* .* < 0.001 +0.001\n", cli(*words).out)


def test_standard_input_and_blank_last_lines(scores, write, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(f"{TOKENIZED}\n".encode())))
    assert scores("-r", write("ref", TOKENIZED))["ter"] == 0


def test_report_escapes_user_text(cli, write, tmp_path):
    names = write("old", "a b c d\n"), write("<i>new", "a <script> x d\n")
    words = "-r", write("ref", "a <script> x d\n"), "--source", write("source", "uno dos\n")
    assert cli("score", *names, *words, "--report", tmp_path / "page.html").status == 0
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "&lt;i&gt;new" in page and "&lt;script&gt;" in page and "uno dos" in page
    assert "<script" not in page and "training pair" not in page and "results.json" not in page


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("one -r two", "one has 1 lines but two has 2"),
        ("two -r two one", "one has 1 lines but two has 2"),
        ("one -r blank", "blank has no words"),
        ("one -r one -o one", "also an input"),
        ("one -r one --source one", "needs --report"),
        ("one -r one --metrics blue", "did you mean 'bleu'"),
        ("one -r one --metrics ter,ter", "no duplicate"),
    ],
)
def test_invalid_input_is_rejected(cli, write, monkeypatch, words, message):
    monkeypatch.chdir(write("one", "a\n").parent)
    write("two", "a\nb\n"), write("blank", "\n")
    status, out, err = cli("score", *words.split())
    assert status and not out and message in err


def test_score_python_api(write):
    output, reference = ([line.split() for line in t.splitlines()] for t in (OUTPUT, TOKENIZED))
    path = write("out", OUTPUT)
    expected = score_translations(path, write("ref", TOKENIZED)).systems["out"]
    assert score_translations(output, reference).systems == {"system 1": expected}
    assert list(score_translations([path, output], [reference]).systems) == ["out", "system 2"]
    tuned = score_translations({"tuned": [output, reference]}, reference, metrics="ter")
    assert tuned.systems["tuned"]["ter"].runs == [expected["ter"].score, 0]
