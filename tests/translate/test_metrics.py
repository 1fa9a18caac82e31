import random

import numpy as np
import pytest
from sacrebleu import BLEU, CHRF

from mosesplugin.corpus.text import Text
from mosesplugin.formats.moses.nbest import NBest
from mosesplugin.translate.metrics import References, compute_corpus_score, select_minimum_risk
from tests.translate.slow import generate_sentences, make_text

WORDS = ["a", "ab", "aaa", "(b)", "'a", "b.", ".", "..", "é日", "bab"]
SCORERS = {"bleu": BLEU(tokenize="none"), "chrf": CHRF(), "chrf++": CHRF(word_order=2)}


def make_n_best(lines, offsets, scores):
    features = np.zeros((len(lines), 0))
    return NBest(make_text(*lines), np.array(offsets), {}, features, np.array(scores, float))


@pytest.mark.parametrize("metric", SCORERS)
@pytest.mark.parametrize("seed", range(9))
def test_corpus_score_equals_sacrebleu(seed, metric):
    rng, line_count = random.Random(seed), 1 + seed**2
    words = WORDS + ["a\u00a0b."] * (metric != "bleu")
    texts = [
        Text.from_sentences([*generate_sentences(rng, words, line_count, 9), []])
        for _ in range(2 + seed % 3)
    ]
    statistics = References(texts[1:], metric).compute_statistics(
        texts[0], np.arange(line_count + 2)
    )
    lines = [list(map(" ".join, text)) for text in texts]
    expected = SCORERS[metric].corpus_score(lines[0], lines[1:]).score
    assert compute_corpus_score(statistics, metric) == pytest.approx(expected)


@pytest.mark.parametrize("metric", ["chrf", "chrf++"])
@pytest.mark.parametrize("seed", range(5))
def test_minimum_risk_equals_chrf_of_mean_pairwise_statistics(seed, metric):
    rng, scorer = random.Random(seed), SCORERS[metric]
    lines = [" ".join(["abab", "baba", *words]) for words in generate_sentences(rng, WORDS, 24, 6)]
    scores = sorted((rng.random() for _ in lines), reverse=True)
    expected = []
    for group in range(9), range(9, 24):
        weights = np.exp([3 * scores[entry] for entry in group])
        gains = []
        for entry in group:
            references = [[lines[other] for other in group]]
            rows = scorer._extract_corpus_statistics([lines[entry]] * len(group), references)
            gains.append(scorer._compute_f_score(list(np.average(rows, 0, weights))))
        expected.append(group[np.argmax(gains)])
    choices = select_minimum_risk(make_n_best(lines, [0, 9, 24], scores), metric, 3)
    assert choices.tolist() == expected


def test_minimum_risk_for_chrf_joins_subwords():
    lines = ["q@@ r@@ s@@ t", "a@@ b@@ c@@ d", "abcd", "wxyz", "", ""]
    n_best = make_n_best(lines, [0, 5, 6], [0] * 6)
    assert select_minimum_risk(n_best, "chrf").tolist() == [1, 5]
    finished = ["one", "two", "three", "three", "", ""]
    assert select_minimum_risk(n_best, "chrf", lines=finished).tolist() == [2, 5]
