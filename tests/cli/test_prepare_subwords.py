"""A user's SentencePiece model gives the same subwords as the library."""

import pytest
from sentencepiece import SentencePieceProcessor, SentencePieceTrainer

LINES = ["salt &amp; pepper on the table", "the cat is on the table &lt; here", "on the café"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"add_dummy_prefix": False},
        {"split_by_whitespace": False, "model_type": "bpe"},
        {"treat_whitespace_as_suffix": True},
    ],
)
def test_subwords_match_sentencepiece(cli, write, tmp_path, options):
    SentencePieceTrainer.train(
        sentence_iterator=iter(LINES[:2] * 20),
        model_prefix=str(tmp_path / "user"),
        **{"vocab_size": 320, "hard_vocab_limit": False, "byte_fallback": True, "minloglevel": 2},
        **options,
    )
    model = str(tmp_path / "user.model")
    expected = SentencePieceProcessor(model).encode(LINES, out_type=str)
    outcome = cli("prepare", write("raw", "\n".join(LINES)), "--pieces", model)
    assert outcome.out.splitlines() == list(map(" ".join, expected))


def test_parallel_file_with_one_output_is_an_error(cli, write):
    outcome = cli("prepare", write("both", "a ||| b\n\nc ||| d\n"))
    assert outcome.status == 1 and "--output SOURCE TARGET" in outcome.err
    assert cli("prepare", write("one", "a ||| b\nc d\n")).out == "a ||| b\nc d\n"
