"""--best, through the commands."""

import gzip
import re
import subprocess
from pathlib import Path

import pytest


@pytest.fixture
def model(sample, write, train, cli):
    for language, side in zip(("fr", "en"), sample, strict=True):
        write(f"c.{language}", "".join(" ".join(words) + "\n" for words in [*side[:150], ["a|"]]))
    write("in", "".join(" ".join([*words, "zzyzx"]) + "\n" for words in sample[0][150:156]))
    assert cli("lm", "c.en", "-o", "lm", "--order", "2").status == 0
    train("-corpus c -lm 0:2:lm --best")


def read_table(directory):
    return gzip.decompress(Path(directory, "phrase-table.gz").read_bytes()).decode()


def test_best_adds_only_a_factor_to_the_recommended_table(train, model):
    train("-corpus c -root-dir plain -last-step 6 --recommended --max-singleton-length 0")
    assert re.sub(r"(?<=\S)\|\w+ ", " ", read_table("model")) == read_table("plain/model")
    assert read_table("model") != read_table("plain/model")


def test_best_gives_the_same_files_step_by_step_and_on_one_thread(train, model):
    for steps in "1-3", "4-5", "6":
        train(f"-corpus c -root-dir apart -do-steps {steps} -cores 1 --best")
    for name in "phrase-table.gz", "phrase-table.classes.binlm":
        assert Path("model", name).read_bytes() == Path("apart/model", name).read_bytes()


def test_best_model_is_covered_and_decodes_to_plain_words(cli, model):
    assert cli("filter", "covered", "model/moses.ini", "in", "--cover").status == 0
    for directory in "model", "covered":
        output = cli("decode", "-f", f"{directory}/moses.ini", "-i", "in").out
        assert len(output.splitlines()) == 6 and "the" in output.split() and "|" not in output


def test_moses_scores_copied_words_as_our_decoder_does(cli, model, moses_tree):
    flags = ["-f", "model/moses.ini", "-i", "in", "-n-best-list"]
    outcome = cli("decode", *flags, "ours", "1")
    command = [moses_tree / "bin/moses", *flags, "theirs", "1"]
    translations = subprocess.check_output(command, text=True)
    assert "[minimum-bayes-risk]" in Path("model/moses.ini").read_text()
    assert outcome.out.split() == translations.split()
    ours, theirs = (
        [line.split("|||") for line in Path(name).read_text().splitlines()]
        for name in ("ours", "theirs")
    )
    assert all("zzyzx" in row[1] and "ClassLM=" in row[2] for row in theirs)
    expected = pytest.approx([float(row[3]) for row in theirs], abs=0.01)
    assert [float(row[3]) for row in ours] == expected


def test_best_models_cannot_be_mixed(cli, model):
    outcome = cli("mix", "model", "model", "-o", "mixed")
    assert outcome.status != 0 and "has a class model" in outcome.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-translation-factors 0-0,1", "adds a target factor"),
        ("-factor-delimiter +", "adds a target factor"),
        ("--phrase-method entropy-merge", "needs whole sentences"),
    ],
)
def test_best_rejects_incompatible_flags(cli, tiny, train, flags, message):
    outcome = cli("train", *f"-f fr -e en -corpus c -last-step 6 --best {flags}".split())
    assert outcome.status != 0 and message in outcome.err
