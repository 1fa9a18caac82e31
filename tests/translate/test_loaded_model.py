import random
import shutil
import subprocess
import sys

import numpy as np
import pytest

from mosesplugin import Translator
from mosesplugin.corpus.text import Text
from mosesplugin.formats.moses import table_index
from mosesplugin.formats.moses.moses_ini import read_moses_ini
from mosesplugin.formats.moses.phrase_table import hash_phrases
from mosesplugin.formats.text import read_text
from mosesplugin.io import index_file, reading
from mosesplugin.translate.decoder import Decoder
from mosesplugin.translate.table_loading import LoadedModel
from tests.adaptation.synthetic import write_model
from tests.translate.moses_cases import FIXTURES


@pytest.fixture(autouse=True)
def _index_small_files(monkeypatch):
    monkeypatch.setattr(index_file, "MIN_SOURCE_BYTES", 1)


def test_index_returns_lines_of_unsorted_table_in_order(write, monkeypatch):
    monkeypatch.setattr(table_index, "_BLOCK_BYTES", 100)
    monkeypatch.setattr(reading, "BLOCK_BYTES", 1000)
    rng, words = random.Random(1), ["a", "ab", "b", "é", "|", "||||"]
    sources = [" ".join(rng.choices(words, k=rng.randint(1, 3))) for _ in range(200)]
    lines = [f"{s} ||| {rng.random()} ||| 1\n" for s in sources for _ in range(rng.randint(1, 6))]
    index = table_index.TableIndex(write("table", "".join(lines)))
    for _ in range(20):
        sentence = rng.choices([*words, "unknown"], k=4)
        phrases = {" ".join(sentence[a:b]) for b in range(5) for a in range(b)}
        digests = np.unique(hash_phrases(Text.from_sentences([sentence]), 4))
        expected = "".join(line for line in lines if line.split(" ||| ")[0] in phrases)
        assert b"".join(index.read_lines(digests)).decode() == expected


@pytest.mark.parametrize("name", ["several", "generation"])
def test_stored_indexes_give_same_n_best_lists_line_by_line(name, tmp_path):
    shutil.copytree(FIXTURES, tmp_path / "model")
    ini = read_moses_ini(tmp_path / f"model/{name}.ini")
    text = read_text(FIXTURES / ("input" if name == "several" else "input.factors")).part(0, 4)
    expected = Decoder(ini, [text]).n_best(text, 3)
    assert not list(tmp_path.rglob("*.index"))
    LoadedModel(ini)
    assert len(list(tmp_path.rglob("*.index"))) == len(set(ini.list_files()))
    model, lines = LoadedModel(ini), [text.part(n, n + 1) for n in range(len(text))]
    actual = [Decoder(model, [line]).n_best(line, 3) for line in lines]
    assert [words for x in actual for words in x.translations] == list(expected.translations)
    assert np.array_equal(np.concatenate([x.features for x in actual]), expected.features)


def test_damaged_table_block_is_rebuilt(tmp_path):
    ini = write_model(tmp_path, [("a", "A")])
    Translator(ini).translate([["a"]])
    data = (path := tmp_path / ".pt.table.index").read_bytes()
    path.write_bytes(bytes(8) + data[8:])
    assert Translator(ini).translate([["a"]]) == [["A"]]
    assert path.read_bytes() == data


def test_translator_follows_changed_table(tmp_path):
    translator = Translator(write_model(tmp_path, [("a", "A")]))
    assert translator.translate([["a"]]) == [["A"]]
    write_model(tmp_path, [("a", "other")])
    assert translator.translate([["a"]]) == [["other"]]


def test_decode_answers_each_line_of_pipe(tmp_path):
    ini = write_model(tmp_path, [("a", "A"), ("b", "B")])
    command = [sys.executable, "-m", "mosesplugin", "decode", "-f", ini, "-print-id", "-dl", "0"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as process:
        # The third line alone would be taken for factored text.
        for line, expected in ("a b", "0 A B "), ("", "1 "), ("a|x b|y", "2 a|x b|y "):
            print(line, file=process.stdin, flush=True)
            assert process.stdout.readline() == f"{expected}\n"
        output, errors = process.communicate(f"b\n{'a ' * 20_000}\na\n")
    assert (process.returncode, output) == (1, "3 B \n")
    assert "line 5: 20000 tokens" in errors
