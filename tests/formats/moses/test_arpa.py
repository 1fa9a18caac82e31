import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mosesplugin.corpus.text import Text
from mosesplugin.formats.moses.arpa import read_arpa, write_arpa
from mosesplugin.io.scanning import parse_number
from mosesplugin.lm.estimation import estimate_default_model
from mosesplugin.lm.model import LanguageModel
from mosesplugin.runtime.errors import InputError

ARPA = """\\data\\
ngram 1=3
ngram 2=2

\\1-grams:
-99\t<s>\t-0.5
-1\ta\t-0.25
-2\t</s>

\\2-grams:
-0.125\t<s> a
-3e-1\ta a

\\end\\
"""


def parse_token(token):
    return parse_number(np.frombuffer(f"{token}\n".encode(), np.uint8), 0, len(token))


@given(st.floats(1e-200, 1e200), st.sampled_from(["%g", "-%.12E", "+%.9f", "%r"]))
def test_parse_number_matches_python(value, form):
    assert parse_token(form % value) == pytest.approx(float(form % value), rel=1e-13, abs=0)


@pytest.mark.parametrize("token", ["-", ".", "1e", "1e+", "e5", "1.2.3", "0,5", "nan", "1x", "ink"])
def test_parse_number_rejects_other_tokens(token):
    assert math.isnan(parse_token(token))


@pytest.mark.parametrize(
    "content",
    [
        ARPA,
        ARPA.replace("\t", "  ").replace("\n", "\r\n"),
        "A comment.\n" + ARPA,
        "The format: \\data\\\nngram 1=nr\n\\1-grams:\np_1 wd_1 bo_wt_1\n" + ARPA,
        "\n" + ARPA.replace("ngram 1=", "ngram  1=       ").replace("\n\n\\end", "\n\\end"),
        ARPA.replace("2=2", "2=2\nngram 3=0").replace("\\end", "\\3-grams:\n\n\\end"),
        ARPA.replace("2=2", "2=3").replace("a a\n", "a a\n-7\ta a\n"),
        ARPA.replace("1=3", "1=4").replace("</s>", "</s>\n-100\t<unk>"),
        ARPA.replace("-99", "-inf"),
    ],
    ids=range(9),
)
def test_arpa_scores_match_manual_calculation(write, content):
    scores = LanguageModel.load(write("lm", content)).score(
        Text.from_sentences([["a", "a"], ["z"]])
    )
    assert scores / math.log(10) == pytest.approx([-0.125 - 0.3 - 0.25 - 2, -0.5 - 100 - 2])


@pytest.mark.parametrize("entries", ["-3\t<UNK>", "-9\t<unk>\n-3\t<UNK>", "-9\t<UNK>\n-3\t<unk>"])
def test_capital_unk_is_the_unknown_word_as_in_kenlm(write, entries):
    content = ARPA.replace("1=3", f"1={3 + entries.count('<')}").replace("</s>", f"</s>\n{entries}")
    model = LanguageModel.load(write("lm", content.replace("\ta a", "\ta <UNK>")))
    scores = model.score(Text.from_sentences([["z"], ["a", "z"]]))
    assert scores / math.log(10) == pytest.approx([-0.5 - 3 - 2, -0.125 - 0.3 - 2])


def test_positive_log_probability_is_clipped(write, caplog):
    model = read_arpa(write("lm", ARPA.replace("-0.125", "2.5e-07")))
    assert model.orders[1].probabilities[0] == 0
    assert "1 log probabilities above 0" in caplog.text
    with pytest.raises(InputError, match=r"log probability 0\.75; expected at most 0"):
        read_arpa(write("lm", ARPA.replace("-0.125", "0.75")))


@pytest.mark.parametrize("spelling", ["[a]", "&#91;a&#93;"])
def test_word_lookup_ignores_escaping(write, spelling):
    model = LanguageModel.load(write("lm", re.sub(r"\ba\b", spelling, ARPA)))
    scores = model.score(Text.from_sentences([["[a]"], ["&#91;a&#93;"]]))
    assert scores / math.log(10) == pytest.approx([-0.125 - 0.25 - 2] * 2)


def test_compressed_arpa_round_trips(tmp_path):
    model = estimate_default_model(Text.from_sentences([["\\end\\", "-1", "é"], ["é", "-1"]]), 3)
    write_arpa(tmp_path / "lm.gz", model)
    again = read_arpa(tmp_path / "lm.gz")
    assert again.vocabulary.words == model.vocabulary.words
    np.testing.assert_equal(again.orders, model.orders)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (ARPA, "", "is no ARPA file"),
        ("\\data", "iARPA\n\n\\data", "iARPA; convert it with 'compile-lm"),
        ("\\data", "qARPA 2 256 256\n\\data", "quantized format"),
        ("\\data", "blmt 2 3 2\n\0", "binary IRSTLM model"),
        ("\\data", "SRILM_BINARY_NGRAM_002\n\0", "binary SRILM model"),
        ("\\end\\", "", "is cut short"),
        ("2=2", "2=3", "announces 3 2-grams and has 2"),
        ("ngram 2=2\n", "", "line 9: .* does not agree"),
        ("\ta a", "\ta", "line 12: expected a log probability, 2 word"),
        ("\ta a", "\ta a 0 0", "line 12"),
        ("-1\t", "nan\t", "line 7"),
        ("-0.25", "inf", "line 7"),
        ("\ta a", "\ta b", "no 1-gram for 'b'"),
        ("\t</s>", "\ta", "a word twice"),
    ],
)
def test_malformed_arpa_raises(write, old, new, message):
    with pytest.raises(InputError, match=message):
        read_arpa(write("lm", ARPA.replace(old, new)))
