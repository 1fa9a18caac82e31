import random
import subprocess
from pathlib import Path

import numpy as np
import pytest

from mosesplugin.adaptation.interpolation import fit_mixture, fit_phrase_tables
from mosesplugin.api.training import mix_models
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats.moses.arpa import read_arpa, write_arpa
from mosesplugin.formats.moses.kenlm import write_kenlm
from mosesplugin.formats.moses.moses_ini import read_moses_ini, write_moses_ini
from mosesplugin.io import reading
from mosesplugin.io.reading import read_lines
from mosesplugin.lm.estimation import estimate_default_model
from mosesplugin.runtime.errors import InputError
from mosesplugin.translate.configuration import build_default_ini
from tests.translate import slow

REORDERING = "wbe-monotonicity-backward-fe-allff"
MONEY = {"banco ||| bank": "0.8 0.4 1 0.6", "el ||| the": "1 1 1 1"}
PARK = {
    "banco ||| bank": "0.4 0.2 0.2 0.1",
    "banco ||| bench": "1 0.5 0.8 0.9",
    "el ||| the": "1 1 1 1",
}


def make_model(name, table, monotone, text, order):
    Path(name).mkdir()
    lines = [f"{pair} ||| {scores} ||| 0-0 ||| {order} 1 1\n" for pair, scores in table.items()]
    Path(name, "table").write_text("".join(lines))
    Path(name, "order").write_text("".join(f"{p} ||| {monotone} {1 - monotone}\n" for p in table))
    write_arpa(f"{name}/lm", estimate_default_model(Text.from_sentences(text), order))
    ini = build_default_ini(f"{name}/table", f"{name}/lm", {REORDERING: f"{name}/order"})
    write_moses_ini(f"{name}/moses.ini", ini)


@pytest.fixture(autouse=True)
def models(tmp_path, monkeypatch, write):
    monkeypatch.chdir(tmp_path)
    rng = random.Random(0)
    money = slow.generate_sentences(rng, ["the", "bank", "lends", "a"], 30, 6)
    park = slow.generate_sentences(rng, ["the", "bench", "a", "tree", "bank"], 30, 6)
    make_model("money", MONEY, 0.5, money, 2)
    make_model("park", PARK, 0.9, park, 3)
    write("dev.es", "el banco\n" * 20)
    write("dev.en", "the bank\n" * 20)


def read_table(name):
    return list(read_lines(next(Path("mixed").glob(f"{name}*"))))


def test_interpolation_matches_worked_example(cli):
    assert cli("mix", "money", "park/moses.ini", "-o", "mixed", "--weights", "3,1").status == 0
    assert read_table("phrase") == [
        "banco ||| bank ||| 0.7 0.35 0.8 0.475 ||| 0-0 ||| 2 1 1",
        "banco ||| bench ||| 0.25 0.125 0.2 0.225 ||| 0-0 ||| 3 1 1",
        "el ||| the ||| 1 1 1 1 ||| 0-0 ||| 2 1 1",
    ]
    assert read_table("reordering")[:2] == [
        "banco ||| bank ||| 0.6 0.4",
        "banco ||| bench ||| 0.9 0.1",
    ]


def test_fill_up_matches_worked_example():
    mixed = mix_models(["money", "park"], "mixed", tables="fill-up", language_models="separate")
    assert read_table("phrase")[:2] == [
        "banco ||| bank ||| 0.8 0.4 1 0.6 1 ||| 0-0 ||| 2 1 1",
        "banco ||| bench ||| 1 0.5 0.8 0.9 2.71828 ||| 0-0 ||| 3 1 1",
    ]
    assert read_table("reordering")[:2] == [
        "banco ||| bank ||| 0.5 0.5",
        "banco ||| bench ||| 0.9 0.1",
    ]
    assert mixed.ini == read_moses_ini("mixed/moses.ini")
    assert [mixed.ini.weights[name] for name in ("LM0", "LM1")] == [[0.25], [0.25]]


@pytest.mark.parametrize("word", ["bank", "bench"])
def test_dev_set_decides_translation(cli, write, word):
    write("dev.en", f"the {word}\n" * 20)
    assert cli("mix", "money", "park", "-o", "mixed", "--dev", "dev.es", "dev.en").status == 0
    assert cli("decode", "-f", "mixed/moses.ini", "-i", "dev.es").out.split()[:2] == ["the", word]


@pytest.mark.parametrize("flags", ["", "--tables fill-up --language-models separate"])
def test_mixed_model_translates_equally_in_moses(cli, moses_tree, flags):
    cli("mix", "money", "park", "-o", "mixed", *flags.split())
    words = ["-f", "mixed/moses.ini", "-i", "dev.es"]
    real = subprocess.run([moses_tree / "bin/moses", *words], capture_output=True, check=True)
    assert real.stdout.decode().split() == cli("decode", *words).out.split()


def test_interpolated_lm_is_normalized_weighted_sum():
    mix_models(["money", "park"], "mixed", weights=(0.7, 0.3))
    mixed, *parts = map(slow.read_arpa_entries, ["mixed/lm.arpa", "money/lm", "park/lm"])
    assert mixed.keys() == parts[0].keys() | parts[1].keys()
    words = [ngram for ngram in mixed if len(ngram) == 1 and ngram != ("<s>",)]
    for ngram, (score, _) in mixed.items():
        probabilities = [
            10 ** slow.score_ngram(part, ngram) if ngram[-1:] in part else 0 for part in parts
        ]
        assert 10**score == pytest.approx(0.7 * probabilities[0] + 0.3 * probabilities[1], rel=1e-5)
        total = sum(10 ** slow.score_ngram(mixed, ngram + word) for word in words)
        assert total == pytest.approx(1, abs=1e-5)


def test_em_weights_match_grid_search():
    probabilities = np.random.default_rng(0).random((2, 3000)) ** [[2], [3]]
    grid = np.linspace(0, 1, 501)
    likelihoods = np.log(np.column_stack([grid, 1 - grid]) @ probabilities).sum(axis=1)
    assert fit_mixture(probabilities)[0] == pytest.approx(grid[likelihoods.argmax()], abs=0.003)


def test_table_weights_use_cooccurring_translations():
    dev = Bitext(
        slow.make_text("banco", "el banco", ""), slow.make_text("bank bench", "a bench", "x")
    )
    inverse, direct = fit_phrase_tables(["money/table", "park/table"], 4, dev)
    assert inverse == pytest.approx(fit_mixture(np.array([[0.8, 0, 0], [0.4, 1, 1]])), abs=1e-5)
    assert direct == pytest.approx(fit_mixture(np.array([[1, 0], [0.2 + 0.8, 0.8]])), abs=1e-5)


@pytest.mark.parametrize("arrange", [sorted, list])
def test_merge_handles_sorted_and_unsorted_blocks(monkeypatch, arrange):
    monkeypatch.setattr(reading, "BLOCK_BYTES", 300)
    rng, expected = random.Random(1), {}
    phrases = ["a", "a b", "a !", "ab", "é", "~", "a b c", "0", "z z", "B"]
    pairs = [f"{source} ||| {target} |||" for source in phrases for target in phrases]
    for name, score, count in ("park", 2, 70), ("money", 1, 30):
        chosen = arrange(rng.sample(pairs, count))
        Path(name, "table").write_text("".join(f"{p} 1 1 1 {score}\n\n" for p in chosen), "utf-8")
        expected |= {
            pair: f"{pair} 1 1 1 {score} {'1' if score == 1 else '2.71828'}" for pair in chosen
        }
    mix_models(["money", "park"], "mixed", tables="fill-up")
    assert read_table("phrase") == sorted(expected.values())


def test_shared_language_model_is_not_mixed():
    ini = Path("park/moses.ini")
    ini.write_text(ini.read_text().replace("park/lm", "money/lm"))
    mixed = mix_models(["money", "park"], "mixed", dev_source="dev.es", dev_target="dev.en")
    assert mixed.ini.features[-1] == read_moses_ini("money/moses.ini").features[-1]
    assert not Path("mixed/lm.arpa").exists()


def test_add_lm_mixes_only_language_model(cli):
    mix_models(["money", "park"], "both", dev_source="dev.es", dev_target="dev.en")
    line = "mix money --add-lm park/lm -o mixed --dev dev.es dev.en"
    assert cli(*line.split()).status == 0
    assert Path("mixed/lm.arpa").read_text() == Path("both/lm.arpa").read_text()
    tables = [read_moses_ini(f"{name}/moses.ini").features[:-1] for name in ("mixed", "money")]
    assert tables[0] == tables[1]


def test_binary_language_models_stay_separate(cli):
    write_kenlm("park/lm", read_arpa("park/lm"))
    outcome = cli("mix", "money", "park", "-o", "mixed")
    assert "stay apart" in outcome.err
    assert "equal weights" in outcome.err
    assert cli("decode", "-f", "mixed/moses.ini", "-i", "dev.es").out.startswith("the bank")


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("moses.ini", "backward", "forward", "must be trained alike"),
        ("moses.ini", "Memory", "Compact", "binary table"),
        ("moses.ini", "park/order", "park/lost", "no such file"),
        ("table", "0.8 0.9", "0.8", "table, line 2: expected source"),
        ("order", "el ||| the", "el", "order, line 3: expected source"),
    ],
)
def test_incompatible_model_leaves_no_moses_ini(name, old, new, message):
    path = Path("park", name)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        mix_models(["money", "park"], "mixed")
    assert not Path("mixed/moses.ini").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("money -o mixed", "at least two"),
        ("money . -o mixed", "neither moses.ini"),
        ("money park -o park", "also an input"),
        ("money park -o mixed --weights 1,2,3", "3 weights"),
        ("money -o mixed --dev dev.es dev.en park", "--dev takes one or two files"),
    ],
)
def test_invalid_command_line_is_rejected(cli, line, message):
    outcome = cli("mix", *line.split())
    assert outcome.status == 1
    assert message in outcome.err
