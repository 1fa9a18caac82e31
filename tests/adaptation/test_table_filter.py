import gzip
import subprocess
from pathlib import Path

import pytest

from mosesplugin.adaptation.table_filter import CoveredModel
from mosesplugin.api.training import filter_model
from mosesplugin.corpus.text import Text
from mosesplugin.formats.moses.moses_ini import read_moses_ini
from mosesplugin.io.reading import read_lines
from mosesplugin.translate.decoder import Decoder
from mosesplugin.translate.translator import MosesProgram
from tests.adaptation.synthetic import make_word_pairs, write_model

ENTRIES = [
    ("a", "A"),
    ("a b", "A B"),
    ("a c", "A C"),
    ("b", "B"),
    ("b a", "B A"),
    ("c", "C"),
    ("l ' eau", "water"),
    ("'", "'"),
    ("<", "less"),
    ("&#124;", "bar"),
]


@pytest.fixture
def model(tmp_path):
    return write_model(tmp_path, ENTRIES)


def read_table(ini, name="TM"):
    feature = next(one for one in read_moses_ini(ini).features if one.name == name)
    return list(read_lines(feature.attributes["path"]))


def read_sources(ini, name="TM"):
    return [line.split(" ||| ")[0] for line in read_table(ini, name)]


def test_filter_keeps_lines_of_input_phrases(cli, model, write, tmp_path):
    text = write("in", "a b\nc\n")
    outcome = cli("filter", tmp_path / "out", model, text)
    filtered = tmp_path / "out" / "moses.ini"
    assert outcome.status == 0 and f"moses -f {filtered} -i {text}" in outcome.out
    for name in "TM", "RO":
        expected = [
            one for one in read_table(model, name) if one.split(" |")[0] in ("a", "a b", "b", "c")
        ]
        assert read_table(filtered, name) == expected
    assert read_moses_ini(filtered).weights == read_moses_ini(model).weights
    assert (tmp_path / "out" / "info").read_text().split("\n")[:2] == [str(model), str(text)]


@pytest.mark.parametrize(
    "flags", [[], ["-nogzip", "-MinScore", "2:0.3, 0:0.1"], ["-MinScore=3:0.3"]]
)
def test_filter_matches_moses_script(cli, model, write, tmp_path, moses_tree, flags):
    text = write("in", 'a <x t="y">b</x> a\nc a c\n')
    script = moses_tree / "scripts/training/filter-model-given-input.pl"
    subprocess.run(["perl", script, tmp_path / "theirs", model, text, *flags], check=True)
    assert cli("filter", tmp_path / "ours", model, text, *flags).status == 0

    def read_tables(directory):
        paths = [
            Path(one) for one in read_moses_ini(tmp_path / directory / "moses.ini").list_files()
        ]
        return {path.name: list(read_lines(path)) for path in paths}

    assert read_tables("ours") == read_tables("theirs")


def test_less_than_sign_and_bar_are_words(model, tmp_path):
    filtered = filter_model(tmp_path / "out", model, [["a", "<", "c", "|"]])
    assert read_sources(filtered) == ["&#124;", "<", "a", "c"]


def test_filter_uses_input_factors_of_each_table(write, tmp_path):
    tags = write("tags.gz", gzip.compress(b"a|N ||| x ||| 1\na|V ||| y ||| 1\n"))
    more = f"""PhraseDictionaryMemory name=Tags num-features=1 path={tags} input-factor=0,1
PhraseDictionaryMemory name=Whole num-features=1 path={tags} filterable=false
PhraseDictionaryCompact name=Compact num-features=4 path=/somewhere/table"""
    model = write_model(tmp_path, ENTRIES, more)
    model.write_text(model.read_text().replace("[input-factors]\n0", "[input-factors]\n0\n1"))
    filtered = filter_model(tmp_path / "out", model, [["a|V", "c|N"]])
    assert (read_sources(filtered), read_sources(filtered, "Tags")) == (["a c", "a", "c"], ["a|V"])
    assert read_moses_ini(filtered).features[-2:] == read_moses_ini(model).features[-2:]


def test_output_directory_is_reused_until_inputs_change(cli, model, write, tmp_path):
    command = "filter", tmp_path / "out", model, write("in", "a\n")
    filtered = tmp_path / "out" / "moses.ini"
    cli(*command)
    made, user_file = filtered.stat().st_ino, write("out/notes", "mine")
    assert cli(*command).status == 0 and filtered.stat().st_ino == made
    write("in", "b\n")
    assert cli(*command).status == 0 and read_sources(filtered) == ["b"] and user_file.exists()
    write_model(tmp_path, [("b", "another")])
    assert cli(*command).status == 0 and "another" in read_table(filtered)[0]
    assert "was filtered from" in cli(*command[:3], write("other", "a\n")).err
    assert "is no filtered model" in cli("filter", tmp_path, *command[2:]).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-hier"], "-Hierarchical is not supported"),
        (["-MinScore", "2"], "2:0.0001"),
        (["-MinScore", "7:0.1"], "every score that -MinScore names"),
        (["--dictionary", "words.tsv"], "add --cover"),
        (["--cover", "-nofilter"], "cannot go with"),
    ],
)
def test_invalid_flags_are_rejected_without_output(cli, model, write, tmp_path, flags, message):
    text, before = write("in", "a\n"), set(tmp_path.iterdir())
    outcome = cli("filter", tmp_path / "out", model, text, *flags)
    assert outcome.status and message in outcome.err
    assert set(tmp_path.iterdir()) == before


def test_cover_marks_added_entries_and_copies_variant_phrases(model, tmp_path):
    filtered = filter_model(tmp_path / "out", model, [["l", "’", "eau", "a"]], cover=True)
    table = [line.split(" ||| ") for line in read_table(filtered)]
    assert [(source, target, scores.split()[4]) for source, target, scores, *_ in table] == [
        ("a", "A", "1"),
        ("eau", "eau", "2.71828"),
        ("l", "l", "2.71828"),
        ("l ’ eau", "water", "2.71828"),
        ("’", "'", "2.71828"),
    ]
    assert read_sources(filtered, "RO") == ["a", "l ’ eau", "’"]
    ini = read_moses_ini(filtered)
    assert ini.weights["TM"] == [0.2, 0.2, 0.2, 0.2, 0]
    assert ini.features[3].attributes["default-scores"] == "0.94,0.02,0.04"


def test_word_below_min_score_is_oov(model, tmp_path):
    filtered = filter_model(tmp_path / "out", model, [["a"]], cover=True, min_score="2:0.9")
    assert [line.split(" ||| ")[:2] for line in read_table(filtered)] == [["a", "a"]]


@pytest.fixture
def oov_model(tmp_path):
    """A model for a sentence of unknown words, the sentence, and its translation."""
    ((noun, translation), *_), pairs = make_word_pairs()
    text = Text.from_sentences([[f"{noun}n", "tolomazione", "7", noun]])
    ini = filter_model(tmp_path / "out", write_model(tmp_path, pairs.items()), text, cover=True)
    return read_moses_ini(ini), text, [[f"{translation}s", "tolomation", "7", translation]]


def test_oov_entries_translate_in_order(oov_model):
    ini, text, expected = oov_model
    assert list(Decoder(ini, [text]).translate(text)) == expected


def test_covered_model_translates_as_filtered_model(tmp_path):
    ((noun, _), (other, _), *_), pairs = make_word_pairs()
    model = write_model(tmp_path, [*pairs.items(), *ENTRIES, ("20", "20th")])
    text = Text.from_sentences([[f"{noun}n", "l", "’", "eau"], [], ["20", other.upper(), "x|"]])
    ini = read_moses_ini(filter_model(tmp_path / "out", model, text, cover=True))
    expected = Decoder(ini, [text]).n_best(text, 5)
    actual = Decoder(CoveredModel(read_moses_ini(model)), [text]).n_best(text, 5)
    assert list(actual.translations) == list(expected.translations)
    assert actual.scores == pytest.approx(expected.scores)
    assert "water" in actual.translations.words(0)


def test_cover_gives_guesses_their_further_output_factors(tmp_path):
    pairs = make_word_pairs()[1] | {"thing": "tolomation"}
    model = write_model(
        tmp_path, [(word, f"{x}|N".replace(" ", "|N ")) for word, x in pairs.items()]
    )
    model.write_text(model.read_text().replace("output-factor=0", "output-factor=0,1", 1))
    filtered = filter_model(tmp_path / "out", model, [["tolomazione", "7"]], cover=True)
    entries = {tuple(line.split(" ||| ")[:2]) for line in read_table(filtered)}
    assert entries >= {("tolomazione", "tolomation|N"), ("7", "7|UNK")}


def test_oov_entries_translate_in_moses(oov_model, moses_tree):
    ini, text, expected = oov_model
    assert list(MosesProgram(moses_tree / "bin/moses", ini).translate(text)) == expected
