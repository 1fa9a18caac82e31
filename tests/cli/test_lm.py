import io
import sys
from pathlib import Path

import pytest

from mosesplugin.api.training import build_language_model
from mosesplugin.lm.model import LanguageModel
from mosesplugin.lm.settings import LanguageModelSettings
from mosesplugin.runtime.errors import InputError
from tests.translate import slow

TEXT = "the cat sleeps\nthe cat eats\nthe dog eats\n"


@pytest.fixture(autouse=True)
def text(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("text", TEXT)


def test_lm_reads_stdin_by_default(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TEXT.encode())))
    assert "ngram 2=" in (model := cli("lm", "--order", 2).out)
    assert model == cli("lm", "text", "--order", 2).out


def test_number_after_dash_o_is_the_order(cli):
    expected = cli("lm", "text", "--order", 3).out
    assert cli("lm", "-o", 3, "text").out == expected
    assert not Path("3").exists()
    cli("lm", "-o", 3, "--text", "text", "--arpa", "a")
    cli("lm", "text", "-o", "b", "-o", 3)
    cli("lm", "text", "--order", 3, "-o", "./4")
    assert {Path(name).read_text() for name in "ab4"} == {expected}


def test_number_after_dash_o_must_agree_with_order(cli):
    outcome = cli("lm", "text", "-o", 3, "--order", 4)
    assert outcome.status == 1
    assert "give -o ./3" in outcome.err


def test_threads_do_not_change_the_model(cli):
    assert cli("lm", "text", "--threads", 1).out == cli("lm", "text", "--threads", 2).out != ""


def test_lm_flag_aliases_and_keywords_give_one_model(cli):
    command_flags = "text -o a --discount-fallback 0.3 --no-interpolate-unigrams"
    lmplz_flags = "--text text --arpa b --discount_fallback 0.3 --interpolate_unigrams 0 -S 1G"
    for flags in command_flags, lmplz_flags:
        assert cli("lm", *flags.split(), "--order", 3, "--prune", 0, 1).status == 0
    settings = LanguageModelSettings(3, discount_fallback=0.3, interpolate_unigrams=False)
    build_language_model(map(str.split, TEXT.splitlines()), "c", settings, prune=[0, 1])
    assert Path("a").read_text() == Path("b").read_text() == Path("c").read_text()
    assert [*slow.read_arpa_entries("a")][-1] == ("<s>", "the", "cat")


def test_binary_model_scores_like_the_arpa_file(cli):
    cli("lm", "text", "-o", "arpa")
    cli("lm", "text", "-o", "binary", "--binary")
    text = slow.make_text("the dog sleeps", "a cat eats", "")
    scores = [LanguageModel.load(name).score(text).tolist() for name in ("arpa", "binary")]
    assert scores[0] == scores[1]
    assert Path("binary").read_bytes().startswith(b"mmap lm")


def test_lm_escapes_words_like_the_tables(cli, write):
    outcome = cli("lm", write("odd", "see [1] or a|b here\n"), "--order", 1)
    assert {("&#91;1&#93;",), ("a&#124;b",)} < slow.read_arpa_entries(
        write("lm", outcome.out)
    ).keys()
    assert "Moses reserves" in outcome.err


def test_lm_models_a_selected_factor(cli, write):
    write("tagged", "a|DET cat|NOUN\n")
    assert cli("lm", "tagged", "--factor", 1).out == cli("lm", write("tags", "DET NOUN\n")).out
    assert cli("lm", "tagged").out == cli("lm", write("words", "a cat\n")).out


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"order": 21}, "from 1 to 20"),
        ({"order": 2, "prune": (0, 0, 1)}, "3 counts"),
        ({"prune": (1, 0)}, "below the one before"),
        ({"discount_fallback": (1.5,)}, "from 0 to 1"),
        ({"vocab_pad": 9, "interpolate_unigrams": False}, "needs interpolated"),
        ({"oder": 3}, "did you mean 'order'"),
    ],
)
def test_lm_rejects_invalid_settings(keywords, message):
    with pytest.raises(InputError, match=message):
        build_language_model("text", "lm", **keywords)


def test_lm_never_overwrites_its_input():
    with pytest.raises(InputError, match="also an input"):
        build_language_model("text", "text")
