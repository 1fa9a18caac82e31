"""`Aligner.load` prepares text as the model's training text was prepared."""

import pytest

from mosesplugin import Aligner


@pytest.fixture
def trained(cli, write, sample, tmp_path):
    """A model of raw text, that text's lines, and the command's links."""
    raw = [[" ".join(words).replace(" .", ".").title() for words in side[:200]] for side in sample]
    files = [write(name, "\n".join(side)) for name, side in zip("fe", raw, strict=True)]
    options = "--tokenize", "es", "en", "--lowercase", "--save-model", tmp_path / "model"
    lines = cli("align", *files, *options).out.splitlines()
    links = [[tuple(map(int, link.split("-"))) for link in line.split()] for line in lines]
    return Aligner.load(tmp_path / "model"), files, raw, links


def test_aligner_prepares_files_strings_and_tokens_like_the_command(trained, sample):
    aligner, files, raw, links = trained
    assert aligner.align_corpus(*files) == aligner.align_corpus(*raw) == links
    assert aligner.align(raw[0][0], raw[1][0]) == links[0]
    tokens = aligner.tokenize(raw[0][0], raw[1][0])
    assert tokens == (sample[0][0], sample[1][0])
    assert aligner.align(*([word.upper() for word in side] for side in tokens)) == links[0]


def test_segmentation_survives_saving_and_continued_training(trained, tmp_path):
    aligner, _, raw, _ = trained
    Aligner.train(raw[0][:5], raw[1][:5], start=aligner).save(tmp_path / "again")
    assert Aligner.load(tmp_path / "again").tokenize("Sí.", "Yes.") == (["sí", "."], ["yes", "."])
