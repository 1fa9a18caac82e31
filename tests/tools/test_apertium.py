import pytest

from mosesplugin.linguistics.apertium import find_mode
from tools.benchmarks.apertium import tokenize, translate


def test_tokenize_matches_reference_tokenization():
    assert (
        tokenize("Don’t  take Joseph's age-old coat.") == "do n't take joseph 's age - old coat ."
    )


@pytest.mark.skipif(find_mode("spa-eng") is None, reason="no apertium-eng-spa")
def test_translate_keeps_words_in_their_line():
    assert translate("spa-eng", ["el gato", "negro", "", "el perro"]) == [
        "the cat",
        "black",
        "",
        "the dog",
    ]
