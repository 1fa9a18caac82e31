import json
import subprocess
import sys

import numpy as np
import pytest

from mosesplugin import Aligner


def join_sides(source, target):
    return "".join(
        f"{' '.join(a)} ||| {' '.join(b)}\n" for a, b in zip(source, target, strict=True)
    )


@pytest.fixture
def trained(cli, write, sample, tmp_path):
    """The corpus, its model, and its links with their probabilities."""
    corpus, model = write("corpus", join_sides(*sample)), tmp_path / "model"
    return (
        corpus,
        model,
        cli("align", corpus, "--save-model", model, "--format", "probabilities").out,
    )


def test_saved_model_reproduces_its_training_links(cli, trained):
    corpus, model, links = trained
    assert cli("align", corpus, "--format", "probabilities").out == links != ""
    assert cli("align", corpus, "--model", model, "--format", "probabilities").out == links


def test_saved_model_handles_unseen_words_and_empty_pairs(cli, write, trained):
    text = "\n|||\nel tren Zyxwv ||| the Zyxwv train\n龍 ||| \n龍 ||| ☃\n"
    status, out, err = cli("align", write("new", text), "--model", trained[1])
    assert status == 0
    assert out.split("\n")[:4] == ["", "", "0-0 1-2 2-1", ""]
    assert out.count("\n") == 5
    assert err.count("warning") == 1


def test_saved_model_streams_lines(trained):
    command = [sys.executable, "-m", "mosesplugin", "align", "-", "--model", trained[1]]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for line, links in (b"el tren ||| the train\n", b"0-0 1-1\n"), (b"1 ||| 1\n", b"0-0\n"):
            process.stdin.write(line)
            process.stdin.flush()
            assert process.stdout.readline() == links
    assert process.returncode == 0


def test_continued_training_covers_both_corpora(cli, write, trained, tmp_path):
    nouns = {"xuxo": "drak", "wiwa": "blem", "qopa": "fint"}
    rows = [f"el {a} ||| the {b}\n{a} . ||| {b} .\n" for a, b in nouns.items()] * 5
    more, new = write("more", "".join(rows)), tmp_path / "new"
    assert cli("align", more, "--model", trained[1], "--continue-training", "--save-model", new).out
    old, continued = Aligner.load(trained[1]), Aligner.load(new)
    pair = ["xuxo", "wiwa", "."], ["blem", "drak", "."]
    assert old.align(*pair) != continued.align(*pair) == [(0, 1), (1, 0), (2, 2)]
    assert continued.align(["un", "tren", "blanco"], ["a", "white", "train"]) == [
        (0, 0),
        (1, 2),
        (2, 1),
    ]


def test_scores_rank_a_false_pair_below_a_true_one(cli, write, trained, tmp_path):
    text = "el tren sale a las ocho ||| the train leaves at eight\n"
    text += "el tren sale a las ocho ||| add salt and stir well\n|||\n"
    cli("align", write("new", text), "--model", trained[1], "--scores", tmp_path / "scores")
    true, false, empty = map(float, (tmp_path / "scores").read_text().split())
    assert true > 0.6 > 0.4 > false >= empty == 0


def replace_arrays(model, **arrays):
    with np.load(model) as old:
        arrays = dict(old) | arrays
    with model.open("wb") as stream:
        np.savez(stream, **arrays)


def test_later_model_version_is_reported(cli, trained):
    corpus, model, _ = trained
    header = json.dumps({"format": "mosesplugin alignment model", "version": 99}).encode()
    replace_arrays(model, header=np.frombuffer(header, np.uint8))
    status, _, err = cli("align", corpus, "--model", model)
    assert (status, "version 99" in err, "upgrade" in err) == (1, True, True)


@pytest.mark.parametrize("name", ["links.0.sources", "links.3.targets", "source.classes"])
@pytest.mark.parametrize("value", [-1, 10**8])
def test_out_of_range_model_index_is_rejected(cli, trained, name, value):
    corpus, model, _ = trained
    with np.load(model) as old:
        array = old[name]
    array[0] = value
    replace_arrays(model, **{name: array})
    status, _, err = cli("align", corpus, "--model", model)
    assert (status, f"bad {name}" in err) == (1, True)


def test_corrupted_model_is_reported(cli, write, trained):
    corpus, model, _ = trained
    data = model.read_bytes()
    middle = len(data) // 2
    for damaged in b"", b"text", data[:middle], data[:middle] + b"12345678" + data[middle + 8 :]:
        status, _, err = cli("align", corpus, "--model", write("damaged", damaged))
        assert (status, "is damaged" in err) == (1, True)
