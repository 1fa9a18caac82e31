"""`align` on raw text and on subwords."""

import zipfile

import pytest

from mosesplugin import Aligner

PIECES = "--pieces", 300, 400


def parse_lines(text):
    return [line.split() for line in text.split("\n")[:-1]]


def parse_weighted_links(line):
    return {link.split(":")[0]: link.split(":")[1] for link in line}


@pytest.fixture
def corpus(write, sample):
    """Raw text, with an empty pair on line 2."""
    pairs = [f"{' '.join(a)} ||| {' '.join(b)}" for a, b in zip(*sample, strict=True)][:300]
    pairs[:0] = ['El "tren" de Ana ||| Ana\'s "train"', "solo |||"]
    return write("corpus", "\n".join(pairs).replace(" .", ".").replace(" ,", ",") + "\n")


def test_raw_alignment_equals_prepare_then_align(cli, corpus, tmp_path):
    options = "--tokenize", "es", "en", "--escape", "--lowercase", *PIECES
    shown, prepared = [tmp_path / "a", tmp_path / "b"], [tmp_path / "c", tmp_path / "d"]
    _, links, err = cli("align", corpus, *options, "--links-on", "pieces", "--tokens", *shown)
    cli("prepare", corpus, *options, "-o", *prepared)
    assert [path.read_bytes() for path in shown] == [path.read_bytes() for path in prepared]
    assert links == cli("align", *prepared).out
    assert [bool(line) for line in parse_lines(links)[:3]] == [True, False, True]
    assert "--tokens" not in err
    assert "--tokens" in cli("align", corpus, "--tokenize", "es", "en").err


@pytest.mark.parametrize("method", ["agreement", "hmm"])
def test_word_links_are_derived_from_subword_links(cli, corpus, tmp_path, method):
    a, b, on_pieces, on_words = (tmp_path / name for name in "abcd")
    command = "align", corpus, *PIECES, "--method", method, "--format", "probabilities"
    pieces = cli(*command, "--links-on", "pieces", "--tokens", a, b, "--scores", on_pieces).out
    both = "--forward", tmp_path / "forward", "--reverse", tmp_path / "reverse"
    words = cli(*command, "--scores", on_words, *both).out
    assert on_words.read_text() == on_pieces.read_text()

    texts = pieces, words, a.read_text("utf-8"), b.read_text("utf-8")
    for piece_links, word_links, *sides in zip(*map(parse_lines, texts), strict=True):
        expected = {}
        for link, probability in parse_weighted_links(piece_links).items():
            ends = zip(sides, map(int, link.split("-")), strict=True)
            key = "-".join(str("".join(side[: end + 1]).count("▁") - 1) for side, end in ends)
            expected[key] = max(probability, expected.get(key, ""))
        assert parse_weighted_links(word_links) == expected

    for name, end in ("forward", 1), ("reverse", 0):
        actual = parse_lines((tmp_path / name).read_text())
        assert sum(map(len, actual)) > 1500
        for line in actual:
            assert len({link.split("-")[end] for link in parse_weighted_links(line)}) == len(line)


def test_saved_model_applies_its_segmentation(cli, write, corpus, tmp_path):
    model, again = tmp_path / "model", tmp_path / "again"
    options = "--tokenize", "es", "en", "--escape", "--pieces", "auto", "none"
    links = cli("align", corpus, *options, "--save-model", model, "--threads", 1).out
    cli("align", corpus, *options, "--save-model", again, "--threads", 2)
    assert model.read_bytes() == again.read_bytes()
    assert cli("align", corpus, "--model", model).out == links != ""
    assert cli("align", corpus, "--model", model, *options).out == links
    assert cli("align", write("new", "|||\n"), "--model", model).out == "\n"

    cli("align", corpus, "--model", model, "--continue-training", "--save-model", again)
    with zipfile.ZipFile(model) as old, zipfile.ZipFile(again) as new:
        assert old.read("source.model") == new.read("source.model")
        assert old.read("pieces.npz") != new.read("pieces.npz")

    for other in ["--pieces", "none", "none"], ["--pieces", 99, "none"], ["--tokenize", "fr", "en"]:
        status, _, err = cli("align", corpus, "--model", model, *other)
        assert (status, other[0] in err) == (1, True)
    pairs = [line.split("|||") for line in corpus.read_text("utf-8").splitlines()]
    actual = Aligner.load(model).align_corpus(*zip(*pairs, strict=True))
    assert [" ".join(f"{i}-{j}" for i, j in row) for row in actual] == links.splitlines()

    data = model.read_bytes()
    for offset in 100, len(data) // 2, len(data) - 1000:
        damaged = write("damaged", data[:offset] + b"12345678" + data[offset + 8 :])
        assert "is damaged" in cli("align", corpus, "--model", damaged).err


def test_word_model_rejects_subword_settings(cli, write, corpus, tmp_path):
    model, new = tmp_path / "model", write("new", "el tren. ||| the train.\n")
    cli("align", corpus, "--tokenize", "es", "en", "--save-model", model)
    assert cli("align", new, "--model", model).out == "0-0 1-1 2-2\n"
    assert cli("align", new, "--model", model, "--tokenize", "none", "none").out == "0-0 1-1\n"
    assert Aligner.load(model).align(["el", "tren"], ["the", "train"]) == [(0, 0), (1, 1)]
    assert "without --pieces" in cli("align", new, "--model", model, *PIECES).err


def test_max_tokens_counts_words_and_bounds_subwords(cli, write):
    text = f"ab cd ||| ab cd\n{'abcdefghij' * 20} ||| ab\n"
    _, out, err = cli("align", write("corpus", text), "--pieces", 1, "none", "--max-tokens", 2)
    assert [bool(line) for line in parse_lines(out)] == [True, False]
    assert "more than 8 pieces" in err
    assert "line 2" in err


def test_unsegmented_text_gets_a_hint(cli, write):
    corpus = write("corpus", "京都には古い寺がたくさんある ||| Kyoto has many old temples\n")
    assert "--pieces and --links-on pieces" in cli("align", corpus).err
    assert "no spaces" not in cli("align", corpus, *PIECES, "--links-on", "pieces").err
