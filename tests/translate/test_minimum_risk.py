"""Minimum Bayes risk decoding for BLEU, against sacrebleu's sentence scores."""

import random
from itertools import pairwise

import numpy as np
import pytest
from sacrebleu import BLEU

from mosesplugin.formats.moses.nbest import NBest
from mosesplugin.translate.metrics import select_minimum_risk
from tests.translate.slow import generate_sentences, make_text


@pytest.mark.parametrize("seed", range(5))
def test_minimum_risk_equals_mean_pairwise_add_one_bleu(seed):
    rng, scorer = (
        random.Random(seed),
        BLEU(tokenize="none", smooth_method="add-k", effective_order=True),
    )
    lines = [" ".join(words) for words in generate_sentences(rng, "abc", 36, 9)]
    scores, offsets, expected = [rng.random() for _ in lines], [0, 12, 13, 24, 36], []
    for start, stop in pairwise(offsets):
        weights, group = np.exp(3 * np.array(scores[start:stop])), lines[start:stop]
        pairs = [[scorer.sentence_score(a, [b]).score for b in group] for a in group]
        gains = np.where(np.eye(len(group)), 100, pairs)
        expected.append(start + np.argmax(gains @ weights))
    n_best = NBest(make_text(*lines), np.array(offsets), {}, np.zeros((36, 0)), np.array(scores))
    choices = select_minimum_risk(n_best, "bleu", 3)
    assert choices.tolist() == expected
