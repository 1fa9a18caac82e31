import math
import random

import numpy as np
import pytest

from mosesplugin.corpus.text import Text
from mosesplugin.formats.moses.arpa import write_arpa
from mosesplugin.formats.text import read_text
from mosesplugin.lm.estimation import estimate_default_model
from mosesplugin.lm.model import LanguageModel
from tests.translate import slow

WORDS = [f"w{number}" for number in range(60)]


def test_estimation_matches_lmplz(reference, cli, tmp_path):
    assert cli("lm", reference / "corpus.en", "-o", tmp_path / "lm", "--order", 3).status == 0
    actual, expected = (
        slow.read_arpa_entries(tmp_path / "lm"),
        slow.read_arpa_entries(reference / "lm.arpa"),
    )
    assert actual.keys() == expected.keys()
    assert (
        np.abs(np.array([actual[ngram] for ngram in expected]) - [*expected.values()]).max() < 1e-4
    )


@pytest.mark.parametrize("order", [2, 5])
def test_kenlm_gives_equal_scores_for_written_arpa(tmp_path, order):
    kenlm, rng = pytest.importorskip("kenlm"), random.Random(order)
    training = slow.generate_sentences(rng, [*WORDS, "é|\u00a0", "\\"], 400, 12)
    write_arpa(tmp_path / "lm", estimate_default_model(Text.from_sentences(training), order))
    test = [[], *training[:50], *slow.generate_sentences(rng, ["unseen", *WORDS], 50, 12)]
    expected = kenlm.Model(str(tmp_path / "lm"))
    actual = LanguageModel.load(tmp_path / "lm").score(Text.from_sentences(test)) / math.log(10)
    assert actual == pytest.approx([expected.score(" ".join(words)) for words in test], abs=1e-4)


def test_scores_match_kenlm_on_lmplz_arpa(reference):
    expected = pytest.importorskip("kenlm").Model(str(reference / "lm.arpa"))
    text = read_text(reference / "decode/test.en")
    actual = LanguageModel.load(reference / "lm.arpa").score(text) / math.log(10)
    assert actual == pytest.approx([expected.score(" ".join(words)) for words in text], abs=1e-4)


@pytest.mark.parametrize("order", [1, 2, 3, 6])
@pytest.mark.parametrize("lines", [1, 8, 200])
def test_estimates_match_formulas_and_sum_to_one(tmp_path, order, lines):
    sentences = [*slow.generate_sentences(random.Random(lines), WORDS, lines, 8), []]
    write_arpa(tmp_path / "lm", estimate_default_model(Text.from_sentences(sentences), order))
    entries = slow.read_arpa_entries(tmp_path / "lm")
    actual = {ngram: 10 ** values[0] for ngram, values in entries.items() if ngram != ("<s>",)}
    assert actual == pytest.approx(slow.estimate_kneser_ney(sentences, order), rel=1e-5)
    unigrams = [ngram for ngram in actual if len(ngram) == 1]
    for history in list(entries)[::20]:
        total = sum(10 ** slow.score_ngram(entries, history + word) for word in unigrams)
        assert total == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_backoff_is_correct_in_pruned_model(tmp_path, seed):
    """Pruning leaves n-grams without their prefixes and suffixes, and back-offs of 0."""
    rng = random.Random(seed)
    sentences = slow.generate_sentences(rng, WORDS[:6], 80, 9)
    model = estimate_default_model(Text.from_sentences(sentences[:40]), 1 + seed % 5)
    generator = np.random.default_rng(seed)
    for n, ngrams in enumerate(model.orders):
        ngrams.backoffs[generator.random(len(ngrams.words)) < 0.4] = 0
        kept = generator.random(len(ngrams.words)) < (0.6 if n else 1)
        model.orders[n] = ngrams._make(part[kept] for part in ngrams)
    write_arpa(tmp_path / "lm", model)
    entries = slow.read_arpa_entries(tmp_path / "lm")
    scores = LanguageModel.load(tmp_path / "lm").score(Text.from_sentences(sentences))
    assert scores == pytest.approx([slow.score_sentence(entries, s) for s in sentences], abs=1e-4)


def test_small_text_uses_fallback_discounts(cli, write):
    outcome = cli("lm", write("text", "a b\n"), "--order", 2)
    assert outcome.status == 0
    assert "warning: too little text" in outcome.err
    # Half of each count is kept; the other half is shared by <unk>, a, b and </s>.
    entries = slow.read_arpa_entries(write("lm", outcome.out))
    assert 10 ** entries["a", "b"][0] == pytest.approx(0.5 + 0.5 * (0.5 / 3 + 0.5 / 4))


def test_markers_in_training_text_are_dropped(cli, write):
    marked = cli("lm", write("marked", "<s> a <unk> b </s>\nb a\n"))
    assert marked.out == cli("lm", write("clean", "a b\nb a\n")).out
    assert "'<s>', '<unk>', '</s>'" in marked.err


def test_markers_in_sentence_score_as_oov():
    model = LanguageModel(estimate_default_model(slow.make_text("a b", "b a"), 3))
    assert len(set(model.score(slow.make_text("a x b", "a <s> b", "a </s> b", "a <unk> b")))) == 1


@pytest.mark.parametrize("content", ["", "\n\n", "<s>\n"])
def test_text_without_words_is_error(cli, write, tmp_path, content):
    outcome = cli("lm", write("text", content), "-o", tmp_path / "lm")
    assert outcome.status == 1
    assert "has no words" in outcome.err
    assert not (tmp_path / "lm").exists()
