"""Moses' own scripts and decoder, on the shims and on mosesplugin's files."""

import gzip
import os
import subprocess
from pathlib import Path

import pytest

FLAGS = "-corpus c -f fr -e en -alignment grow-diag-final-and -reordering msd-bidirectional-fe"
LINKS = "model/aligned.grow-diag-final-and"
TABLES = ("phrase-table.gz", "reordering-table.wbe-msd-bidirectional-fe.gz")


@pytest.fixture
def trained_model(cli, moses_tree, reference, shims, write):
    """A corpus of 200 pairs, one with an empty side, and its model from `train`, in `ours`."""
    for language in ("fr", "en"):
        lines = (reference / f"corpus.{language}").read_bytes().splitlines(keepends=True)[:200]
        lines[7] = b"\n" if language == "fr" else lines[7]
        write(f"c.{language}", b"".join(lines))
    assert cli("lm", "c.en", "--order", "3", "-o", "lm.arpa").status == 0

    def train(root, *more):
        outcome = cli("train", *FLAGS.split(), "-lm", "0:3:lm.arpa", "-root-dir", root, *more)
        assert outcome.status == 0, outcome.err

    train("ours")
    return train


@pytest.fixture
def train_model(moses_tree, shims):
    def run(flags):
        script = moses_tree / "scripts/training/train-model.perl"
        command = ["perl", script, *FLAGS.split(), "-lm", f"0:3:{Path.cwd()}/lm.arpa:8"]
        command += ["-root-dir", "theirs", "-external-bin-dir", shims, "-cores", "1"]
        done = subprocess.run([*command, *flags.split()], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stderr

    return run


def assert_same_model():
    assert Path("theirs", LINKS).read_bytes() == Path("ours", LINKS).read_bytes()
    for name in TABLES:
        expected, actual = (Path(root, "model", name).read_bytes() for root in ("theirs", "ours"))
        assert gzip.decompress(expected) == gzip.decompress(actual)
        assert len(actual) > 10_000
    assert Path("theirs/model/moses.ini").exists()


@pytest.mark.parametrize("flags", ["", "-parallel", "-mgiza", "-mgiza -parallel"])
def test_train_model_runs_on_the_shims(trained_model, train_model, configure, left_over, flags):
    configure('source_language = "fr"')
    assert train_model(flags).count("trained along with the other") == 1
    assert_same_model()
    assert left_over() == []


@pytest.mark.parametrize("step", [2, 3, 4, 5])
def test_train_model_resumes_after_train_steps(trained_model, train_model, step):
    trained_model("theirs", "-last-step", step)
    train_model(f"-first-step {step + 1}")
    assert_same_model()


def test_moses_translates_with_a_trained_model(trained_model, moses_tree):
    command = [moses_tree / "bin/moses", "-f", "ours/model/moses.ini"]
    done = subprocess.run(command, input=b"un homme et une femme .\n", capture_output=True)
    assert done.stdout.strip() in (b"a man and a woman .", b"a man and woman ."), done.stderr


def test_ems_scripts_run_on_the_shims(trained_model, moses_tree, shims):
    steps = """
        perl "$support/prepare-fast-align.perl" c.fr c.en > prepared
        fast_align -i prepared -d -o -v > forward
        fast_align -i prepared -r -d -o -v > reverse
        perl "$support/symmetrize-fast-align.perl" forward reverse c.fr c.en aligned \
            grow-diag-final-and "$symal"
    """
    paths = {
        "support": str(moses_tree / "scripts/ems/support"),
        "symal": str(moses_tree / "bin/symal"),
        "PATH": f"{shims}:{os.environ['PATH']}",
    }
    subprocess.run(["sh", "-ec", steps], env=os.environ | paths, check=True)
    assert Path("aligned.grow-diag-final-and").read_bytes() == Path("ours", LINKS).read_bytes()
