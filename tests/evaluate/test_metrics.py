import math
import random

import pytest
from sacrebleu.metrics import BLEU, CHRF, TER

from mosesplugin.evaluate.metrics import make_scorer
from mosesplugin.evaluate.settings import METRICS


def score(metric, translations, *references, **options):
    scorer = make_scorer(metric, references, **options)
    return scorer.score(scorer.compute_statistics(translations).sum(axis=0).tolist())


def draw_sentences(seed):
    draw = random.Random(seed)
    words = ["a", "B", "b", "cat,", "."]
    return [" ".join(draw.choices(words, k=draw.randint(5, 12))) for _ in range(30)]


@pytest.mark.parametrize(
    ("metric", "options", "oracle"),
    [
        ("bleu", {}, BLEU(tokenize="none")),
        ("bleu", {"tokenize": "13a", "lowercase": True}, BLEU(lowercase=True)),
        ("chrf", {}, CHRF()),
        ("ter", {}, TER()),
    ],
)
@pytest.mark.parametrize("count", [1, 3])
def test_scores_and_signatures_match_sacrebleu(metric, options, oracle, count):
    references = [draw_sentences(seed) for seed in range(1, count + 1)]
    expected = oracle.corpus_score(draw_sentences(0), references).score
    assert score(metric, draw_sentences(0), *references, **options) == pytest.approx(expected)
    assert make_scorer(metric, references, **options).signature == str(oracle.get_signature())


@pytest.mark.parametrize("cut", [3, 20])
def test_nist_matches_nltk(cut):
    nist = pytest.importorskip("nltk.translate.nist_score")
    translations = [
        line.split()[: cut + number % 4] for number, line in enumerate(draw_sentences(0))
    ]
    expected = nist.corpus_nist([[line.split()] for line in draw_sentences(1)], translations)
    assert score("nist", list(map(" ".join, translations)), draw_sentences(1)) == pytest.approx(
        expected
    )


def test_nist_worked_cases():
    # Two words of three, each worth log2(3) bits; the bigram is worth none; the penalty is 1/2.
    assert score("nist", ["a b"], ["a b c"]) == pytest.approx(math.log2(3) / 2)
    # Words of 1 and 2 bits from either reference, and a bigram from neither.
    assert score("nist", ["b c"], ["a b"], ["a c"]) == pytest.approx(2)
    assert score("nist", ["a c"], ["a b"], ["a c"]) == pytest.approx((1 + 2) / 2 + 1)


@pytest.mark.parametrize(
    ("metric", "translation", "references", "expected"),
    [
        ("wer", "k i t t e n", ["s i t t i n g"], 300 / 7),
        ("wer", "c b a", ["a b c"], 200 / 3),
        ("wer", "a b", ["x y z w", "a c"], 100 / 3),
        ("per", "c b a", ["a b c"], 0),
        ("per", "a a a x y", ["a a b c"], 75),
        ("gtm", "a a a x y", ["a a b c"], 400 / 9),
        ("gtm", "a b c d", ["a b", "c d"], 200 / 3),
    ],
)
def test_word_metrics_worked_cases(metric, translation, references, expected):
    assert score(metric, [translation], *([line] for line in references)) == pytest.approx(expected)


@pytest.mark.parametrize("metric", METRICS)
def test_empty_lines_get_the_worst_score(metric):
    worst = 0 if METRICS[metric].higher_is_better else 100
    assert score(metric, ["", ""], ["a b", ""]) == worst


def test_bleu_without_a_matching_4_gram():
    assert 0 < score("bleu", ["a b c x d"], ["a b c y d"]) < 100
