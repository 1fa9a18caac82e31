"""`train` against the digests of what the real train-model.perl writes. See README.md here."""

import json

import pytest

from tests.parity.train_model_cases import (
    CASES,
    DIGESTS,
    build_command_line,
    compute_digests,
    run_moses,
    write_inputs,
)

EXPECTED = json.loads(DIGESTS.read_text())


@pytest.fixture
def train(cli, tmp_path, monkeypatch):
    root = tmp_path.resolve()
    monkeypatch.chdir(root)
    write_inputs(root)

    def run(name, *more):
        outcome = cli("train", *build_command_line(name, root), *more)
        assert outcome.status == 0, outcome.err
        return compute_digests(root)

    return run


@pytest.mark.parametrize("name", CASES)
def test_output_files_match_moses(train, name):
    assert train(name, "--write-extract") == EXPECTED[name] != {}


@pytest.mark.parametrize(
    "name",
    ["baseline", "hier", "no-lex", "domain-ratio", "weights", "weights-domains", "generation"],
)
def test_single_steps_through_extract_files_match_moses(train, name):
    for step in range(3, 10):
        actual = train(name, "-do-steps", step)
    assert actual == EXPECTED[name]


@pytest.mark.parametrize("name", ["weights-domains", "generation", "ini"])
def test_stored_digests_match_real_moses(moses_tree, name, tmp_path):
    assert run_moses(moses_tree, name, tmp_path.resolve()) == EXPECTED[name]
