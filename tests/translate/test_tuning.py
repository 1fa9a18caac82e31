import random
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from sacrebleu import BLEU, CHRF

from mosesplugin.corpus.text import Text
from mosesplugin.pipeline.tune import tune_normalized
from mosesplugin.runtime.errors import InputError
from mosesplugin.translate.decoder import Decoder
from mosesplugin.translate.metrics import References
from mosesplugin.translate.settings import Search
from mosesplugin.translate.tuning import Pool, _shrink_weights, run_batch_mira, tune
from tests.pipeline.builders import build_default_ini
from tests.translate.slow import ToySystem, generate_sentences, make_text

SEARCH = Search(cube_pruning=True, pop_limit=50)


def compute_sacrebleu(translations, references):
    lines = [[" ".join(words) for words in text] for text in (translations, *references)]
    return BLEU(tokenize="none").corpus_score(lines[0], lines[1:]).score


@pytest.fixture
def task(tmp_path):
    """A decoder, standard weights, and dev and test text with references made by other weights."""
    toy, rng = ToySystem.make(tmp_path, 7), random.Random(7)
    texts = [Text.from_sentences(generate_sentences(rng, "abcd", 150, 10)) for _ in range(2)]
    decoder = Decoder(toy.ini, texts)
    start = build_default_ini("table", "lm", {"msd-bidirectional-fe": "reordering"}).weights
    return decoder, start, *((text, decoder.translate(text, None, SEARCH)) for text in texts)


def test_tuning_recovers_reference_weights(task):
    decoder, start, (dev, reference), (test, expected) = task
    tuned = tune(
        lambda weights: decoder.n_best(dev, 50, weights, SEARCH), start, [reference], 0, 10
    )
    assert compute_sacrebleu(decoder.translate(test, start, SEARCH), [expected]) < 70
    assert compute_sacrebleu(decoder.translate(test, tuned.weights, SEARCH), [expected]) > 90
    achieved = compute_sacrebleu(decoder.translate(dev, tuned.weights, SEARCH), [reference])
    assert tuned.bleu == pytest.approx(achieved)
    assert tuned.weights["UnknownWordPenalty0"] == [1]


@pytest.mark.parametrize("metric", ["chrf", "chrf++"])
def test_tuning_for_chrf_scores_postprocessed_text(task, metric):
    def postprocess(text):
        return ["".join(w + " " * (len(w) % 2) for w in words) + "end." for words in text]

    decoder, start, (dev, reference), _ = task
    expected = postprocess(reference)
    decode = partial(decoder.n_best, dev, 30, search=SEARCH)
    raw = make_text(*expected)
    tuned = tune_normalized(decode, start, [raw], 0, 6, metric, postprocess)
    output = postprocess(decoder.translate(dev, tuned.weights, SEARCH))
    chrf = CHRF(word_order=metric.count("+")).corpus_score(output, [expected]).score
    assert tuned.score == pytest.approx(chrf)
    assert tuned.score > tuned.history[0] + 10
    assert tuned.bleu == pytest.approx(BLEU().corpus_score(output, [expected]).score)


def test_tuning_is_determined_by_seed(task):
    decoder, start, (dev, reference), _ = task
    first, again, other = (
        tune(lambda weights: decoder.n_best(dev, 10, weights, SEARCH), start, [reference], seed, 1)
        for seed in (1, 1, 2)
    )
    assert first == again
    assert first.weights != other.weights


def test_mira_escapes_overlong_output():
    good, padded = "a b c d e f x", "a b c d e f" + " x" * 60
    offsets = np.arange(0, 41, 2)
    references = References([make_text(*["a b c d e f g h"] * 20)])
    statistics = references.compute_statistics(make_text(*[padded, good] * 20), offsets)
    pool = Pool(offsets, np.array([[66], [7]] * 20, np.float32), statistics)
    assert run_batch_mira(pool, np.ones(1), np.random.default_rng(0))[0] < 0


def test_reference_count_mismatch_is_error(task):
    decoder, start, (dev, reference), _ = task
    with pytest.raises(InputError, match="150 lines and its references 149"):
        tune(
            lambda weights: decoder.n_best(dev, 1, weights, SEARCH), start, [reference.resized(149)]
        )


def test_chrf_tuning_does_not_reward_excess_length():
    lines = ["abcdefgh ij", "abcdefgh ij klmnop qqqqqqqqqqqqqqqq"]
    reference = "abcdefgh ij klmnop"
    assert CHRF().sentence_score(lines[1], [reference]).score > 1.1 * (
        CHRF().sentence_score(lines[0], [reference]).score
    )
    statistics = References([make_text(*[reference] * 20)], "chrf").compute_statistics(
        make_text(*lines * 20), offsets := np.arange(0, 41, 2)
    )
    pool = Pool(offsets, np.array([[2], [4]] * 20, np.float32), statistics)
    assert run_batch_mira(pool, np.zeros(1), np.random.default_rng(0), "chrf")[0] < 0


def test_many_weights_are_shrunk_towards_their_start(task):
    def decode(weights):
        n_best = decoder.n_best(dev, 20, {name: weights[name] for name in start}, SEARCH)
        features = np.pad(n_best.features, [(0, 0), (0, 15)])
        return replace(n_best, features=features, layout=n_best.layout | {"Unused": 15})

    decoder, start, (dev, _), _ = task
    reference = decoder.translate(dev, start, SEARCH)
    tuned = tune(decode, start | {"Unused": [0.01] * 15}, [reference], 0, 3)
    # The seed spreads these weights with a sigma of 0.3, and MIRA does not change their ratios.
    assert np.log(tuned.weights["Unused"]).std() < 0.2
    assert tuned.score == tuned.history[-1]
    output = decode(tuned.weights).get_best_translations()
    assert tuned.bleu == pytest.approx(compute_sacrebleu(output, [reference]))


def test_shrinking_weights_keeps_the_length():
    rng = np.random.default_rng(0)
    lengths, offsets = rng.integers(10, 20, 1800), np.arange(0, 1801, 100)
    features = np.column_stack([rng.normal(size=(1800, 2)) * 9, -lengths]).astype(np.float32)
    statistics = np.repeat(lengths[:, None], 9, axis=1).astype(np.float32)
    tuned, prior = np.array([0.7, 0.1, -0.2]), np.array([0.1, 0.3, 0.6])
    shrunk = _shrink_weights(Pool(offsets, features, statistics), tuned, prior, "bleu")

    def compute_length(weights):
        return lengths[offsets[:-1] + (features @ weights).reshape(18, 100).argmax(axis=1)].sum()

    # With six sentences for each weight, the result is halfway between the two.
    assert shrunk[0] / shrunk[1] == pytest.approx(0.4 / 0.2)
    assert compute_length(shrunk) == pytest.approx(compute_length(tuned), rel=0.02)
    assert compute_length((tuned + prior) / 2) < 0.95 * compute_length(tuned)
