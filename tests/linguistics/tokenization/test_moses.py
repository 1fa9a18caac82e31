import lzma
import os
import random
import subprocess
import unicodedata
from pathlib import Path

import pytest

from mosesplugin.align.saved_model import read_segmented_model
from mosesplugin.corpus.text import Text
from mosesplugin.linguistics.tokenization.moses import MosesTokenizer

# Each right side is what tokenizer.perl -no-escape printed.
AS_THE_SCRIPT = [
    (
        "en",
        "Mr. Li's 1990's No. 5, e.g. 5,300... etc.",
        "Mr. Li 's 1990 's No. 5 , e.g. 5,300 ... etc .",
    ),
    ("en", "He said 'no.'", "He said ' no . '"),
    ("fr", "Qu'il aille à l'eau\xa0!", "Qu' il aille à l' eau !"),
    ("ga", "D'ith sé", "D' ith sé"),
    ("ca", "La il·lusió d'ahir", "La il·lusió d' ahir"),
    ("es", "a·b d'ahir", "a · b d ' ahir"),
    ("fi", "USA:ssa on: A:B", "USA:ssa on : A : B"),
    ("sv", "S:t Erik", "S:t Erik"),
    ("de", "S:t am 3. Mai", "S : t am 3. Mai"),
    ("so", "la'aan 'x'", "la'aan ' x'"),
    ("zh", "好，走吧。再见", "好 ， 走吧 。 再见"),
    ("ja", "「コーヒー」、です。", "「 コーヒー 」 、 です 。"),
    ("en", "the\u0301 x", "the \u0301 x"),
]


@pytest.mark.parametrize(("language", "line", "tokens"), AS_THE_SCRIPT)
def test_tokenizer_applies_language_rules(language, line, tokens):
    assert MosesTokenizer(language).tokenize(line) == tokens.split(" ")


@pytest.mark.parametrize("language", ["en", "fr", "ca", "fi", "so", "de", "zh", "ja", "tdt"])
def test_tokenizer_matches_tokenizer_perl(language):
    script = Path(os.environ.get("MOSESPLUGIN_MOSES", "-"), "scripts/tokenizer/tokenizer.perl")
    if not script.exists():
        pytest.skip("no Moses: set MOSESPLUGIN_MOSES")
    parts = [*"....,,,'''':·-`\"(。     \xa0asBé5½句\u0301", "1990", "No", "Mr", "e.g"]
    rng = random.Random(language)
    lines = ["".join(rng.choices(parts, k=rng.randint(1, 10))) for _ in range(1000)]
    lines = [line for _, line, _ in AS_THE_SCRIPT] + list(filter(str.strip, lines))
    command = ["perl", script, "-q", "-no-escape", "-l", language]
    done = subprocess.run(command, input="\n".join(lines), capture_output=True, encoding="utf-8")
    expected = [line.split() for line in done.stdout.splitlines()]
    assert list(map(MosesTokenizer(language).tokenize, lines)) == expected


@pytest.mark.parametrize(
    ("language", "line"),
    [("fr", "L'été, d'où ça? Éd. X"), ("vi", "Tiếng Việt."), ("cs", "např. Žižkov ≠ Brno")],
)
def test_decomposed_and_composed_text_split_equally(language, line):
    decomposed = MosesTokenizer(language, keep_marks=True).tokenize(
        unicodedata.normalize("NFD", line)
    )
    composed = [unicodedata.normalize("NFC", token) for token in decomposed]
    assert composed == MosesTokenizer(language).tokenize(line)


@pytest.mark.parametrize("word", ["ẹ̀kọ́", "می\u200cروم", "ไม่", "Sil\xadbe", "❤\ufe0f", "👩\u200d🔬"])
def test_marks_and_joiners_stay_in_their_word(word):
    assert MosesTokenizer("en", keep_marks=True).tokenize(f"({word}!)") == ["(", word, "!", ")"]


def test_indic_words_are_not_split():
    assert MosesTokenizer("hi").tokenize("हिन्दी पढ़ो।") == ["हिन्दी", "पढ़ो", "।"]


def test_combining_marks_stay_with_their_letters_by_default(cli, write):
    path = write("raw", "de\u0301ja\u0300.\n")
    assert cli("prepare", path, "--tokenize", "fr").out == "de\u0301ja\u0300 .\n"
    split = cli("prepare", path, "--tokenize", "fr", "--tokenizer", "moses")
    assert split.out == "de \u0301 ja \u0300 .\n"
    assert "needs --tokenize" in cli("prepare", path, "--tokenizer", "unicode").err


@pytest.mark.parametrize(
    ("options", "line", "expected"),
    [
        ("aym", "Jach'a t'ant'awa.", "Jach'a t'ant'awa ."),
        ("bzd", "Ye' shkèx, be' ta.", "Ye' shkèx , be' ta ."),
        ("uk", "Це 'м\u2019яч' мій.", "Це ' м\u2019яч ' мій ."),
        ("de", "Geht's?", "Geht ' s ?"),
        ("aym --tokenizer unicode", "Jach'a.", "Jach ' a ."),
    ],
)
def test_apostrophes_are_letters_in_languages_without_rules(cli, write, options, line, expected):
    assert cli("prepare", write("raw", line), "--tokenize", *options.split()).out == f"{expected}\n"


def test_saved_model_keeps_tokenizer(cli, write, tmp_path):
    corpus, model = write("c", "the\u0301 vert. ||| green tea.\n"), tmp_path / "model"
    cli("align", corpus, "--tokenize", "fr", "en", "--tokenizer", "unicode", "--save-model", model)
    cli("align", corpus, "--model", model, "--tokens", tmp_path / "fr", tmp_path / "en")
    assert (tmp_path / "fr").read_text("utf-8") == "the\u0301 vert .\n"
    rejected = cli("align", corpus, "--model", model, "--tokenizer", "moses")
    assert "not trained with this --tokenizer" in rejected.err


def test_released_model_keeps_sacremoses(tmp_path):
    packed = Path(__file__).parents[2] / "release/fixtures/segmentation/1/words.npz.xz"
    (tmp_path / "model").write_bytes(lzma.decompress(packed.read_bytes()))
    _, (_, english) = read_segmented_model(str(tmp_path / "model"))
    # tokenizer.perl splits off a line's last stop, even an abbreviation's.
    assert english.split_words(Text.from_sentences([["ask", "Dr."]])).words(0) == ["ask", "dr."]
