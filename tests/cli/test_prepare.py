import random
import subprocess

import pytest
from sentencepiece import SentencePieceProcessor, SentencePieceTrainer


@pytest.fixture
def prepare(cli, write, tmp_path):
    """Returns the outcome, and the two sides' lines."""

    def run(source, target, *options):
        outputs = tmp_path / "out.f", tmp_path / "out.e"
        outcome = cli(
            "prepare", write("in.f", source), write("in.e", target), "-o", *outputs, *options
        )
        texts = (path.read_bytes().decode() if path.exists() else "" for path in outputs)
        return outcome, *(text.split("\n")[:-1] for text in texts)

    return run


def test_prepare_tokenizes_each_side_by_its_language(prepare):
    source, target = "L'eau, M. Roy.\r\n\nà\u2028b\n", 'Mr. Roy\'s "tea" | [1].\nx\n\x01\n'
    _, french, english = prepare(
        source, target, "--tokenize", "fr", "en", "--escape", "--lowercase"
    )
    assert french == ["l&apos; eau , m. roy .", "", "à b"]
    assert english == ["mr. roy &apos;s &quot; tea &quot; &#124; &#91; 1 &#93; .", "x", ""]


def test_escaping_is_idempotent(cli, write):
    once = cli("prepare", write("text", "AT&T <b> a\u00a0b @-@ &x;\n"), "--escape").out
    assert once == "AT&amp;T &lt;b&gt; a\u00a0b @-@ &amp;x;\n"
    assert cli("prepare", write("text", once), "--escape").out == once


def test_cleaning_limits_are_exact(prepare, tmp_path):
    sizes = [(1, 9), (1, 10), (0, 1), (12, 12), (13, 12), (10, 1)]
    source, target = ("".join("w " * pair[side] + "\n" for pair in sizes) for side in (0, 1))
    source, target = source + f"{'é' * 1000}\n{'é' * 1001}\n", target + "a\nb\n"
    kept = tmp_path / "kept"
    outcome, _, english = prepare(source, target, "--clean", 1, 12, "--kept-lines", kept)
    assert kept.read_text() == "1\n4\n7\n"
    assert [len(line.split()) for line in english] == [9, 12, 1]
    assert "kept 3 of 8" in outcome.err


def test_cleaning_matches_moses(prepare, moses_tree, tmp_path):
    rng = random.Random(1)
    sides = ("".join(" Éa  b" * rng.randrange(12) + "\n" for _ in range(300)) for _ in "fe")
    prepare(
        *sides, "--clean", 3, 20, "--ratio", 2.5, "--lowercase", "--kept-lines", tmp_path / "out.n"
    )
    script = moses_tree / "scripts/training/clean-corpus-n.perl"
    command = ["perl", script, "-lc", "-ratio", "2.5", "in", "f", "e", "real", "3", "20", "real.n"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    for end in "fen":
        assert (tmp_path / f"out.{end}").read_bytes() == (tmp_path / f"real.{end}").read_bytes()


def test_saved_subword_model_matches_sentencepiece(prepare, sample, tmp_path):
    source, target = ("".join(f"{' '.join(line)}\n" for line in side) for side in sample)
    model, options = tmp_path / "es.model", ["--pieces", 300, "none"]
    _, pieces, english = prepare(
        source, target, *options, "--save-pieces", model, "none", "--threads", 1
    )
    processor = SentencePieceProcessor(str(model))
    assert len(processor) == 300
    assert [line.split() for line in pieces] == processor.encode(source.splitlines(), out_type=str)
    assert english == target.splitlines()
    assert prepare(source, target, "--pieces", model, "none")[1] == pieces
    assert prepare(source, target, "--pieces", 300, 300, "--threads", 2)[1] == pieces


def test_prepare_accepts_an_external_subword_model(cli, write, sample, tmp_path):
    SentencePieceTrainer.train(
        sentence_iterator=map(" ".join, sample[1]),
        model_prefix=str(tmp_path / "own"),
        model_type="bpe",
        vocab_size=500,
        byte_fallback=True,
        minloglevel=2,
    )
    model, line = tmp_path / "own.model", "the 龍 is unhelpful"
    expected = SentencePieceProcessor(str(model)).encode(line, out_type=str)
    assert cli("prepare", write("text", line), "--pieces", model).out.split() == expected


@pytest.mark.parametrize("size", ["auto", 1, 10**12])
@pytest.mark.parametrize("text", ["a", "<unk> <s> ▁ \u200b b", "京都の寺" * 3000])
def test_subword_vocabulary_size_fits_any_text(cli, write, text, size):
    status, out, _ = cli("prepare", write("text", text), "--pieces", size)
    assert status == 0
    assert out.translate(dict.fromkeys(b" \n") | {ord("▁"): None}) == text.replace(" ", "").replace(
        "▁", ""
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--tokenize", "en"], "one value for each output"),
        (["--tokenize", "en", "English"], "language code"),
        (["--pieces", "missing.model", "none"], "is no file"),
        (["--pieces", __file__, "none"], "not a SentencePiece"),
        (["--save-pieces", "x", "none"], "no --pieces to save"),
        (["--kept-lines", "x"], "need --clean"),
        (["--clean", 5, 9], "kept 0 of 1"),
        (["--escape"], "factors"),
    ],
)
def test_prepare_errors_leave_no_output(prepare, options, message):
    (status, _, err), source, target = prepare("a|a|N\n", "b\n", *options)
    assert status != 0
    assert message in err
    assert source == target == []
