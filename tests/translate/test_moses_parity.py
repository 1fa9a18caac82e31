import numpy as np
import pytest

from mosesplugin.formats.moses.moses_ini import read_moses_ini
from mosesplugin.formats.moses.nbest import read_n_best
from mosesplugin.formats.text import read_text
from mosesplugin.translate.decoder import Decoder
from mosesplugin.translate.settings import Search
from mosesplugin.translate.translator import MosesProgram


@pytest.fixture
def decode(cli, reference):
    files = ["-f", reference / "model/moses.ini", "-i", reference / "decode/test.fr"]
    return lambda *flags: cli("decode", *files, *flags).out


def assert_best_entries_match(actual, moses):
    same = np.array(
        [
            a == b
            for a, b in zip(
                actual.get_best_translations(), moses.get_best_translations(), strict=True
            )
        ]
    )
    assert same.mean() >= 0.97
    assert list(actual.layout.items()) == list(moses.layout.items())
    actual_rows, moses_rows = actual.offsets[:-1][same], moses.offsets[:-1][same]
    assert np.abs(actual.features[actual_rows] - moses.features[moses_rows]).max() < 1e-3
    assert np.abs(actual.scores[actual_rows] - moses.scores[moses_rows]).max() < 1e-3


def count_equal_lines(output, reference):
    expected = (reference / "decode/output").read_text("utf-8").splitlines()
    return sum(a == b for a, b in zip(output.splitlines(), expected, strict=True))


def test_stack_search_matches_moses(decode, reference, tmp_path):
    assert (
        count_equal_lines(decode("-n-best-list", tmp_path / "list", 10, "distinct"), reference)
        >= 97
    )
    actual, moses = read_n_best(tmp_path / "list"), read_n_best(reference / "decode/nbest")
    assert_best_entries_match(actual, moses)
    assert len(collect_entries(moses) & collect_entries(actual)) >= 0.97 * len(
        collect_entries(moses)
    )


def collect_entries(n_best):
    sentences = np.repeat(np.arange(len(n_best.offsets) - 1), np.diff(n_best.offsets))
    return set(zip(sentences.tolist(), map(tuple, n_best.translations), strict=True))


def test_monotone_search_matches_moses(decode, reference, write):
    listed = decode("-distortion-limit", 0, "-n-best-list", "-", 1)
    expected = reference / "decode/nbest.monotone"
    assert_best_entries_match(read_n_best(write("list", listed)), read_n_best(expected))
    assert listed.split(" ||| ")[:3] == expected.read_text("utf-8").split(" ||| ")[:3]


def test_cube_pruning_matches_moses(decode, reference):
    output = decode("-search-algorithm", 1, "-cube-pruning-pop-limit", 400)
    assert count_equal_lines(output, reference) >= 97


def test_decoder_matches_moses_program(reference, moses_tree):
    ini = read_moses_ini(reference / "model/moses.ini")
    text = read_text(reference / "decode/test.fr")
    # Under equal reordering weights, two derivations with different features can tie.
    weights = {"LM0": [0.4], "LexicalReordering0": [0.3, 0.31, 0.27, 0.22, 0.35, 0.29]}
    request = text, 5, weights, Search(cube_pruning=True, distortion_limit=4)
    moses = MosesProgram(moses_tree / "bin/moses", ini).n_best(*request)
    assert_best_entries_match(Decoder(ini, [text]).n_best(*request), moses)
