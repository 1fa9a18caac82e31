"""Fit the weights of the sentence score, and print them for mosesplugin/align/sentence_scores.py.

The pairs are noisy samples of Kyoto, Tanaka, the Bible and Hebrew-Finnish, with ALIBI's French as
the wrong language. They are scored by a large and a small model, inside and outside the training
corpus. The large model also scores true and false pairs of one to three words.
"""

from collections.abc import Iterator

import numpy as np

from mosesplugin.align import sentence_scores
from mosesplugin.align.agreement.aligner import predict_posteriors
from mosesplugin.align.aligner import align
from mosesplugin.corpus.text import Bitext, concatenate_bitexts
from mosesplugin.runtime.arrays import Float64s, Int64s
from tools.benchmarks.filtering import NOISE_TYPES, make_noisy_corpus, make_short_pairs
from tools.common import create_parser
from tools.corpora import read_corpus

_CORPORA = "kyoto", "tanaka", "bible", "hebrew"
_TRAINING_SIZES = 300, 2500
_SEED = 1  # The benchmark's samples have seed 0.
# Examples are weighted, so that noise is rare, except among the shortest pairs.
_TRUE_PAIR_WEIGHT, _SHORT_NOISE_WEIGHT = 3.0, 8.0
_L2_WEIGHT, _NEWTON_STEPS = 0.5, 25
# The features that each noise type uses. Each is evidence for a translation.
_IS_USED = np.array(
    [[1, 1, 1, 1, 0, 0, 1], [1, 0, 1, 1, 0, 1, 0], [1, 0, 1, 0, 0, 1, 0], [1, 1, 0, 1, 1, 0, 0]],
    bool,
)


def iter_examples(name: str) -> Iterator[tuple[Float64s, Int64s]]:
    """Yield features, and labels that index `sentence_scores.NOISE_TYPES`, or -1 for true pairs."""
    bitext, labels = make_noisy_corpus(name, _SEED, read_corpus("alibi/train", "fr").source)
    kept = np.flatnonzero(labels != NOISE_TYPES.index("copied"))
    bitext, labels = bitext.take(kept), np.minimum(labels[kept], 3)
    last = np.flatnonzero(labels < 0)[-300:]
    true, false = make_short_pairs(bitext.take(last), align(bitext).select_links().take(last))
    short = Bitext.from_sentences(*zip(*true, *false, strict=True))
    labels = np.concatenate([labels, np.repeat([-1, 0], [len(true), len(false)])])
    bitext = concatenate_bitexts([bitext, short])
    for size in _TRAINING_SIZES:
        model = align(bitext.part(0, size)).model
        assert model is not None
        pairs = np.arange(2 * size if size == _TRAINING_SIZES[0] else len(bitext))
        scored = bitext.take(pairs)
        posteriors = predict_posteriors(model, scored, np.ones(len(pairs), np.bool_), 1)
        scorer = sentence_scores.PairScorer(model, scored)
        yield scorer.compute_features(scored, posteriors), labels[pairs]


def fit_weights(features: Float64s, labels: Int64s) -> Float64s:
    """Return the weights of the multinomial logistic model, by damped Newton steps."""
    rows, columns = np.nonzero(_IS_USED)
    inputs, weights = features[:, columns], np.zeros(_IS_USED.shape)
    noise_weights = np.where((labels == 0) & (features[:, -1] == 1), _SHORT_NOISE_WEIGHT, 1)
    importance = np.where(labels < 0, _TRUE_PAIR_WEIGHT, noise_weights)[:, None]
    for _ in range(_NEWTON_STEPS):
        odds = np.exp(-features @ weights.T)
        expected = inputs * (odds / (1 + odds.sum(axis=1, keepdims=True)))[:, rows]
        gradient = (importance * (inputs * (labels[:, None] == rows) - expected)).sum(axis=0)
        weighted = (importance * expected).T
        hessian = weighted @ inputs * (rows[:, None] == rows) - weighted @ expected
        hessian += _L2_WEIGHT * np.eye(len(rows))
        gradient += _L2_WEIGHT * weights[_IS_USED]
        weights[_IS_USED] -= np.linalg.solve(hessian, gradient) / 2
    return weights


def main() -> None:
    create_parser(__doc__).parse_args()
    examples = [example for name in _CORPORA for example in iter_examples(name)]
    features, labels = map(np.concatenate, zip(*examples, strict=True))
    print(*fit_weights(features, labels).round(2).tolist(), sep=",\n")


if __name__ == "__main__":
    main()
