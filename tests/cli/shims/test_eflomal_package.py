"""The package python/eflomal and the program eflomal, called as their users call them."""

import ast
import io
import json
import os
import subprocess
import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryDirectory

import numpy as np
import pytest

from mosesplugin.cli.shims import eflomal_package

# .ci/run installs OpusFilter in an environment of its own, which has no mosesplugin.
OPUSFILTER = Path(sys.prefix, "opusfilter/bin/opusfilter")


@pytest.fixture
def eflomal(shims, call, monkeypatch):
    """The installed package. Its subprocess runs in this process, which is faster."""
    spec = spec_from_file_location("eflomal", shims / "python/eflomal/__init__.py")
    module = module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "eflomal", module)
    spec.loader.exec_module(module)

    def run_program(command, check):
        assert command[0] == str(shims / "eflomal")
        call("eflomal", *command[1:])

    monkeypatch.setattr(module, "subprocess", type("Subprocess", (), {"run": run_program}))
    return module


@pytest.fixture(scope="module")
def lines(sample):
    return [[" ".join(words) + "\n" for words in side[::2]] for side in sample]


def read_lines(path):
    return Path(path).read_text("utf-8").splitlines()


def compute_scores(eflomal, source, target, priors=None, **settings):
    """Return the two directions' scores, through files that stay open, as OpusFilter's do."""
    with NamedTemporaryFile("w+") as forward, NamedTemporaryFile("w+") as reverse:
        names = {"scores_filename_fwd": forward.name, "scores_filename_rev": reverse.name}
        eflomal.Aligner(**settings).align(source, target, priors_input=priors, **names)
        return np.array([list(map(float, file)) for file in (forward, reverse)])


def make_priors(eflomal, source, target):
    eflomal.Aligner().align(source, target, "sample.fwd", "sample.rev", quiet=False, use_gdb=False)
    counts = eflomal.calculate_priors(
        source, target, *map(read_lines, ["sample.fwd", "sample.rev"])
    )
    eflomal.write_priors(stream := io.StringIO(), *counts)
    return stream.getvalue().splitlines(keepends=True)


def test_priors_from_a_sample_serve_chunks(eflomal, lines):
    """The calls of mozilla/translations."""
    source, target = lines
    priors = make_priors(eflomal, source[:300], target[:300])
    eflomal.Aligner().align(source, target, "whole")
    expected = [set(line.split()) for line in read_lines("whole")[300:]]

    def count_differences(priors_input):
        links = []
        for start in range(300, len(source), 35):
            chunk = iter(source[start : start + 35]), iter(target[start : start + 35])
            eflomal.Aligner().align(*chunk, "fwd", "rev", priors_input=priors_input)
            links += read_lines("fwd")
            assert all(read_lines("rev"))
        assert all(links)
        return sum(len(set(a.split()) ^ b) for a, b in zip(links, expected, strict=True))

    assert count_differences(priors) < 0.7 * count_differences(None)


@pytest.mark.parametrize("mode", [0o700, 0o755], ids=["with words", "ids only"])
def test_binary_aligns_files_of_write_text(eflomal, call, lines, mode):
    """The calls of silnlp. Only a private directory gets the words."""
    with TemporaryDirectory() as directory:
        Path(directory).chmod(mode)
        for name, side in zip("st", lines, strict=True):
            sentences, index = eflomal.read_text(side, True, 0, 0)
            with Path(directory, name).open("wb") as file:
                eflomal.write_text(file, tuple(sentences), len(index))
        assert len(list(Path(directory).iterdir())) == (4 if mode == 0o700 else 2)
        flags = "-f fwd -r rev -m 3 -n 3 -N 0.2 -1 62 -2 62 -3 248"
        call(f"eflomal -s {directory}/s -t {directory}/t {flags}")
    for name, side in zip(("es", "en"), lines, strict=True):
        Path(name).write_text("".join(side), "utf-8")
    expected = call("eflomal-align -s es -t en -f -").out.splitlines()
    assert all(read_lines("fwd")) and all(read_lines("rev"))
    pairs = zip(read_lines("fwd"), expected, strict=True)
    shared_count = sum(len(set(a.split()) & set(b.split())) for a, b in pairs)
    assert shared_count / len(" ".join(expected).split()) >= (1 if mode == 0o700 else 0.8)


def test_write_text_has_the_format_of_eflomal(eflomal):
    sentences, index = eflomal.read_text(["Abc abd\u00a0x\n", "\n", "x " * 1024], True, 2, 0)
    assert index == {"ab": 0, "x": 1} and sentences[0].dtype == np.uint32
    with Path("ids").open("wb") as file:
        eflomal.write_text(file, tuple(sentences), len(index))
        assert Path("ids").read_bytes() == b"3 2\n3 0 0 1\n0\n0\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2 2\n1 0\n1 2\n", "ids, line 3"),
        ("2 2\n2 0\n1 1\n", "ids, line 2"),
        ("3 2\n1 0\n1 1\n", "all its lines"),
        ("the cat\n", "write_text"),
    ],
)
def test_malformed_ids_are_reported(call, write, text, cause):
    write("ids", text)
    assert cause in call("eflomal -s ids -t ids -f out -m 3", status=1).err


def test_stale_words_are_ignored(call, write):
    write("ids", "1 3\n3 0 1 2\n")
    write("ids.words", "eflomal-words 1 0123\nonly\n")
    assert call("eflomal -s ids -t ids -F - -m 1").out.count("\n") == 1


def test_priors_match_makepriors(eflomal, call, linked_sample):
    counts = eflomal.calculate_priors(*map(read_lines, ["s.es", "s.en", "s.forward", "s.reverse"]))
    eflomal.write_priors(stream := io.StringIO(), *counts)
    expected = call("eflomal-makepriors -s s.es -t s.en -f s.forward -r s.reverse").out
    assert stream.getvalue() == expected
    pairs, *jumps, forward, reverse = eflomal.read_priors(io.StringIO(expected))
    tables = [{row[:2]: row[2] for row in rows} for rows in (pairs, forward, reverse)]
    assert (tables[0], *jumps, *tables[1:]) == counts


@pytest.mark.parametrize(
    ("model", "expected"), [(1, [1.3, 1.4]), (2, [3.1, 3.1]), (3, [-0.1, -0.6])]
)
def test_scores_have_the_scale_of_eflomal(eflomal, lines, model, expected):
    """`expected` has the medians that eflomal 2.0.0 gives for the two directions."""
    scores = compute_scores(eflomal, *lines, model=model)
    assert np.median(scores, axis=1) == pytest.approx(expected, abs=0.8)


def test_noise_costs_more_than_translations(eflomal, lines):
    source, target = lines
    priors = make_priors(eflomal, source[:-20], target[:-20])
    chunk = source[-20:] + source[:2], [*target[-20:], target[200], source[1]]
    costs = compute_scores(eflomal, *chunk, priors).max(axis=0)
    assert costs[-2:].min() > costs[:-2].max()
    swapped = compute_scores(eflomal, target[-20:], source[-20:], priors)
    assert np.median(swapped) > np.median(costs) + 2


@pytest.mark.parametrize(
    "pairs",
    [
        [],
        [("", "x"), ("y", "")],
        [("x " * 1001, "y")],
        [('{"a": 1}', "<tmx>"), ("a|b ||| c", "d\te\u2028f |"), ("", ""), ("x " * 2000, "y")],
    ],
    ids=["no lines", "empty sides", "too long", "odd tokens"],
)
def test_any_chunk_gets_a_score_for_each_line(eflomal, pairs):
    scores = compute_scores(eflomal, *([pair[side] for pair in pairs] for side in (0, 1)))
    assert scores.shape == (2, len(pairs)) and np.isfinite(scores).all()


def test_different_line_counts_raise_value_error(eflomal):
    with pytest.raises(ValueError, match="2 and 1 lines"):
        eflomal.Aligner().align(["a", "b"], ["c"], "links")


def test_package_needs_only_numpy_and_python_38():
    tree = ast.parse(Path(eflomal_package.__file__).read_bytes(), feature_version=(3, 8))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    names = {(getattr(node, "module", None) or node.names[0].name) for node in imports}
    assert {name.partition(".")[0] for name in names} - sys.stdlib_module_names == {"numpy"}


def test_real_package_is_not_replaced(cli, tmp_path):
    (tmp_path / "python/eflomal").mkdir(parents=True)
    (tmp_path / "python/eflomal/__init__.py").write_text("real = True")
    assert "already has python/eflomal/__init__.py" in cli("shims", tmp_path).err
    assert (tmp_path / "python/eflomal/__init__.py").read_text() == "real = True"


def test_directory_with_a_python_program_gets_the_launchers(cli, write, tmp_path):
    write("python", "")
    assert "is not written" in cli("shims", tmp_path).err and (tmp_path / "eflomal").exists()


@pytest.mark.skipif(not OPUSFILTER.exists(), reason="no OpusFilter: see .ci/run")
def test_opusfilter_trains_priors_and_filters(shims, write, lines):
    source, target = lines
    noisy = source[-20:] + source[:2], [*target[-20:], "wir fahren morgen nach hause\n", source[1]]
    for language, side, noisy_side in zip(("es", "en"), lines, noisy, strict=True):
        write(f"clean.{language}", "".join(side))
        write(f"noisy.{language}", "".join(noisy_side))
    training = {"src_data": "clean.es", "tgt_data": "clean.en", "output": "priors"}
    training |= {"parameters": {"model": 3}, "scores": "clean.jsonl"}
    filters = [{"WordAlignFilter": {"priors": "priors", "src_threshold": 5, "tgt_threshold": 5}}]
    filtering = {"inputs": ["noisy.es", "noisy.en"], "outputs": ["kept.es", "kept.en"]}
    steps = [
        {"type": "train_alignment", "parameters": training},
        {"type": "filter", "parameters": filtering | {"filters": filters}},
    ]
    write("steps.yaml", json.dumps({"common": {"output_directory": "."}, "steps": steps}))
    environment = os.environ | {"PYTHONPATH": str(shims / "python")}
    subprocess.run([OPUSFILTER, "steps.yaml"], env=environment, check=True)
    assert len(read_lines("clean.jsonl")) == len(source)
    assert Path("kept.en").read_text("utf-8") == "".join(target[-20:])
