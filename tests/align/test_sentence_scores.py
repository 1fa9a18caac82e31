"""Sentence scores, their threshold, and the likelihoods that they are made of."""

import numpy as np
import pytest

from mosesplugin import Aligner
from mosesplugin.align.agreement import aligner
from mosesplugin.align.aligner import align, make_task
from mosesplugin.align.sentence_scores import (
    NOISE_TYPES,
    PairScorer,
    add_noise,
    estimate_model_from_posteriors,
    score_sentence_pairs,
)
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.text import Bitext, Text, concatenate_bitexts

TRUE = [("hotel", "hotel"), ("agua", "water"), ("agua .", "water ."), ("el tren", "the train")]
FALSE = [
    ("agua", "hotel"),
    ("xqz", "417"),
    ("xqw vbk", "plm tyv"),
    ("tren .", "doctor ."),
    ("el agua .", "the train ."),
]


def split_pairs(pairs):
    return [[pair[side].split() for pair in pairs] for side in (0, 1)]


@pytest.mark.parametrize("use", ["training", "saved model", "hmm"])
def test_only_true_short_pairs_score_above_half(sample, use):
    short = split_pairs(TRUE + FALSE)
    bitext = Bitext.from_sentences(sample[0] + short[0], sample[1] + short[1])
    if use == "hmm":
        alignment = align(bitext, AlignSettings(aligner="hmm")).alignment
        model = estimate_model_from_posteriors(bitext, alignment.posteriors)
    else:
        seen = bitext if use == "training" else Bitext.from_sentences(*sample)
        model = aligner.train_and_align(make_task(seen, 1))[0]
        alignment = aligner.apply_model(model, make_task(bitext, 1))
    scores = score_sentence_pairs(bitext, alignment.posteriors, model)
    passed = scores[len(sample[0]) :] > 0.5
    assert passed.tolist() == [True] * len(TRUE) + [False] * len(FALSE)


def test_saved_model_score_depends_only_on_pair(sample):
    model = aligner.train_and_align(make_task(Bitext.from_sentences(*sample), 1))[0]

    def compute_scores(pairs):
        bitext = Bitext.from_sentences(*split_pairs(pairs))
        return score_sentence_pairs(
            bitext, aligner.apply_model(model, make_task(bitext)).posteriors, model
        )

    assert [compute_scores([pair])[0] for pair in TRUE + FALSE] == compute_scores(
        TRUE + FALSE
    ).tolist()


@pytest.fixture(scope="module")
def noisy(sample):
    """The sample with 15 pairs of each noise type and 15 copies at its end, and its scores."""
    bitext, rng = Bitext.from_sentences(*sample), np.random.default_rng(0)
    true, *parts = map(
        bitext.take, np.split(rng.permutation(len(bitext)), [-75, -60, -45, -30, -15])
    )
    targets = [
        add_noise(p.target, name, rng) for p, name in zip(parts, NOISE_TYPES[:3], strict=False)
    ]
    targets += parts[3].target.map_words(lambda word: word[::-1] + "z"), parts[4].source
    noise = map(Bitext, (part.source for part in parts), targets)
    result = align(concatenate_bitexts([true, *noise]))
    return result, result.score_pairs()


@pytest.mark.parametrize("index", range(5), ids=[*NOISE_TYPES, "copied"])
def test_noise_scores_below_translations(noisy, index):
    true, noise = noisy[1][:-75], noisy[1][-75:].reshape(5, -1)[index]
    assert (true[:, None] > noise).mean() > 0.97  # The area under the ROC curve.


def test_threshold_drops_noise_and_few_translations(noisy):
    result, scores = noisy
    is_dropped = scores < result.calibrate_threshold(scores)
    assert is_dropped[:-75].mean() <= 0.03 and is_dropped[-75:].mean() > 0.8


def test_likelihood_of_unknown_words_is_near_chance(noisy):
    """Without evidence, the emission ratios are 1, whatever the lengths of the other lanes."""
    bitext = Bitext.from_sentences([["ммм"] * 3, ["ммм"] * 9], [["λλλ"] * 4, ["λλλ"] * 30])
    model = noisy[0].model
    posteriors = aligner.apply_model(model, make_task(bitext)).posteriors
    features = PairScorer(model, bitext).compute_features(bitext, posteriors)
    per_token = features[:, 1] / np.sqrt(bitext.source.lengths)
    assert per_token == pytest.approx([np.log(1.15)] * 2, abs=0.05)


def test_truncation_and_shuffling_keep_each_sentence_apart():
    text, rng = (
        Text.from_sentences([list("abcde"), [], ["f"], list("gh")]),
        np.random.default_rng(0),
    )
    assert list(add_noise(text, "truncated", rng)) == [["a", "b"], [], ["f"], ["g"]]
    shuffled = list(add_noise(text, "shuffled", rng))
    assert shuffled != list(text) == list(map(sorted, shuffled))


@pytest.mark.parametrize("pairs", [[("el gato", "the cat")], [("el gato", "el gato")], TRUE[1:]])
def test_tiny_corpus_keeps_all_but_copies(pairs):
    model = Aligner.train(*(sides := split_pairs(pairs)))
    is_kept = np.array(model.score_pairs(*sides)) >= model.calibrate_threshold(*sides)
    assert is_kept.tolist() == [source != target for source, target in pairs]


def test_decisions_follow_the_logged_threshold(cli, write, noisy, tmp_path):
    bitext, scores, decisions = noisy[0].bitext, tmp_path / "scores", tmp_path / "decisions"
    pairs = zip(bitext.source, bitext.target, strict=True)
    corpus = write("corpus", "".join(" ".join([*a, "|||", *b]) + "\n" for a, b in pairs))
    model = tmp_path / "model"
    err = cli("align", corpus, "--scores", scores, "--save-model", model).err
    threshold = float(err.partition("threshold is ")[2][:6])
    assert cli("align", corpus, "--model", model, "--decisions", decisions).status == 0
    assert np.loadtxt(decisions).tolist() == (np.loadtxt(scores) >= threshold).tolist()
    assert 0 < np.loadtxt(decisions).mean() < 1
