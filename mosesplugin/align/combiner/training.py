"""Fitting a combiner to gold links.

AER counts a sure link twice and a possible one once, so a link's expected gain is the mean of its
probabilities of being sure and of being possible. Adding it lowers AER if that exceeds half the
F-measure of the whole alignment, which is estimated by cross-validation.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from importlib.util import find_spec
from itertools import chain
from typing import NamedTuple

import numpy as np

from mosesplugin.align.combiner.features import FeatureExtractor, Features, extract_features
from mosesplugin.align.combiner.model import Combiner, Regression, build_feature_extractor
from mosesplugin.align.methods import LINK_THRESHOLD
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import GoldLinks, Links
from mosesplugin.corpus.text import Bitext, Text, Vocabulary
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.settings import ResourceSettings, split_origin
from mosesplugin.runtime import elementary
from mosesplugin.runtime.arrays import Bools, Float64s, Int64s, to_lengths
from mosesplugin.runtime.errors import FormatError, SettingsError
from mosesplugin.runtime.progress import log

_MIN_GOLD_PAIRS = 10
# The precisions of the Gaussian priors. With zero weights, the combiner is the default aligner.
_DENSE_PENALTY, _SPARSE_PENALTY = 2.0, 3.0
# Links that are only possible gain little, so the threshold rises by this times their fraction.
_POSSIBLE_LINK_MARGIN = 0.04
_MIN_THRESHOLD = 0.25
_FOLD_COUNT = 5
_DECIMALS = 3


class TrainingGold(NamedTuple):
    """Line n of `gold` has the links of the pair pairs[n] of `bitext`."""

    bitext: Bitext
    pairs: Int64s
    gold: GoldLinks

    @classmethod
    def from_lines(cls, bitext: Bitext, gold: GoldLinks, lines: Int64s) -> "TrainingGold":
        """Return the `lines` of a `gold` that is parallel to `bitext`."""
        return cls(bitext, lines, GoldLinks(gold.sure.take(lines), gold.possible.take(lines)))


def locate_gold_text(
    corpus: Bitext, text: Bitext, gold: GoldLinks, settings: ResourceSettings, has_links: bool
) -> TrainingGold:
    """Return `gold` with the indexes of its `text` in `corpus`, appending the missing pairs."""
    words = Resources(corpus, settings).bitext
    pairs = find_pairs(Resources(text).bitext, words)
    missing = np.flatnonzero(pairs < 0)
    if not len(missing):
        return TrainingGold(corpus, pairs, gold)
    origins = filter(None, (settings.source_annotation, settings.target_annotation))
    has_files = settings.candidates or any(split_origin(origin)[0] == "file" for origin in origins)
    if has_links or has_files or (words.source, words.target) != (corpus.source, corpus.target):
        raise FormatError(
            f"the corpus lacks {len(missing)} of the gold's pairs, so its links, factors or "
            "annotation files do not include them; add the gold's text to the corpus"
        )
    pairs[missing] = range(len(corpus), len(corpus) + len(missing))
    extended = concatenate_bitexts(corpus, Resources(text.take(missing)).bitext)
    return TrainingGold(extended, pairs, gold)


def find_pairs(queries: Bitext, corpus: Bitext) -> Int64s:
    """Return for each pair of `queries` the first pair of `corpus` with its tokens, or -1."""
    shapes = [text.source.lengths << 32 | text.target.lengths for text in (corpus, queries)]
    candidates = np.flatnonzero(np.isin(shapes[0], shapes[1])).tolist()
    indexes = {_format_pair(corpus, pair): pair for pair in reversed(candidates)}
    return np.array([indexes.get(_format_pair(queries, n), -1) for n in range(len(queries))], int)


def _format_pair(bitext: Bitext, pair: int) -> str:
    return " ".join([*bitext.source.words(pair), "\t", *bitext.target.words(pair)])


def concatenate_bitexts(first: Bitext, second: Bitext) -> Bitext:
    source = _concatenate_texts(first.source, second.source.prune_vocabulary())
    return Bitext(source, _concatenate_texts(first.target, second.target.prune_vocabulary()))


def _concatenate_texts(first: Text, second: Text) -> Text:
    vocabulary, ids = Vocabulary.from_tokens(chain(first.vocabulary.words, second.vocabulary.words))
    tokens = np.concatenate([ids[first.tokens], ids[len(first.vocabulary) :][second.tokens]])
    offsets = np.append(first.offsets, first.offsets[-1] + second.offsets[1:])
    return Text(vocabulary, tokens, offsets)


def _compute_pair_digests(words: Bitext, pairs: Int64s) -> list[str]:
    """Return a digest of the tokens of each of `pairs`, ignoring case."""
    lines = (_format_pair(words, pair).lower() for pair in pairs)
    return [hashlib.sha256(line.encode()).hexdigest()[:16] for line in lines]


def exclude_training_pairs(
    gold: GoldLinks, skip: int, bitext: Bitext, digests: Iterable[str]
) -> GoldLinks:
    """Return `gold` without its first `skip` lines and the pairs that a combiner learned from.

    Each of `digests` excludes one pair, so that further occurrences in `bitext` are still scored.
    """
    lines, remaining = gold.get_pair_indices(), Counter(digests)
    is_scored = np.arange(len(lines)) >= skip
    for index, digest in enumerate(_compute_pair_digests(Resources(bitext).bitext, lines)):
        remaining[digest] -= 1
        is_scored[index] &= remaining[digest] < 0
    if not is_scored.any():
        raise SettingsError(
            "no gold pair is left to score, since a combiner is not scored on its training pairs; "
            "give other gold, or learn from a part of it with combine --gold-lines"
        )
    if excluded_count := len(lines) - skip - is_scored.sum():
        log.info("%d gold pairs are not scored, as the combiner learned from them", excluded_count)
    return replace(gold, reviewed=lines[is_scored])


def check_learnable(gold: GoldLinks) -> None:
    if find_spec("scipy") is None:
        raise SettingsError("learning needs SciPy: pip install 'scipy>=1.13'")
    if (pair_count := np.count_nonzero(to_lengths(gold.sure.offsets))) < _MIN_GOLD_PAIRS:
        raise FormatError(
            f"too little gold: learning needs sure links in {_MIN_GOLD_PAIRS} pairs that can be "
            f"aligned, preferably 100, and has {pair_count}"
        )


def learn_combiner(
    training: TrainingGold,
    files: Sequence[Links],
    settings: AlignSettings | None,
    threads: int | None,
) -> tuple[Combiner, FeatureExtractor]:
    """Return a combiner for `training`, and the extractor that applies it to the same corpus."""
    check_learnable(training.gold)
    extractor = build_feature_extractor(training.bitext, files, settings, threads)
    return train_combiner(extractor, training.pairs, training.gold), extractor


def train_combiner(extractor: FeatureExtractor, pairs: Int64s, gold: GoldLinks) -> Combiner:
    """Return a combiner fitted to `gold`, whose line n belongs to the pair pairs[n]. It keeps the
    default aligner's links if they are better under cross-validation."""
    usable = np.flatnonzero(extractor.task.usable[pairs])
    gold = GoldLinks(gold.sure.take(usable), gold.possible.take(usable))
    check_learnable(gold)
    features = extract_features(extractor, pairs[usable])
    design = _DesignMatrix(features)
    sure, possible = (np.isin(features.links.keys(), links.keys()) for links in gold)
    label_sets = [sure] if (sure == possible).all() else [sure, possible]
    predictions = np.mean(list(map(design.predict_by_cross_validation, label_sets)), axis=0)

    def compute_f_measure(is_predicted: Bools) -> float:
        match_count = sure[is_predicted].sum() + possible[is_predicted].sum()
        return float(match_count / (is_predicted.sum() + len(gold.sure.source)))

    threshold = max(compute_f_measure(predictions > LINK_THRESHOLD) / 2, _MIN_THRESHOLD)
    threshold += _POSSIBLE_LINK_MARGIN * (1 - len(gold.sure.source) / len(gold.possible.source))
    learned_score = compute_f_measure(predictions > threshold)
    default_score = compute_f_measure(features.dense["probability"] > LINK_THRESHOLD)
    message = "on %d gold pairs, AER is %.1f by cross-validation, and %.1f without learning"
    log.info(message, len(usable), 100 - 100 * learned_score, 100 - 100 * default_score)
    regressions = list(map(design.fit_regression, label_sets))
    threshold = round(threshold, _DECIMALS)
    if learned_score < default_score:
        log.warning("learning does worse, so the combiner keeps the default aligner's links")
        # Zero weights leave the prior, which is (probability + 0.01) / 1.02.
        dense, sparse = regressions[0].dense, regressions[0].sparse
        regressions = [Regression(dict.fromkeys(dense, 0.0), dict.fromkeys(sparse, 0.0))]
        threshold = (LINK_THRESHOLD + 0.01) / 1.02
    digests = _compute_pair_digests(extractor.task.resources.bitext, pairs)
    return Combiner(extractor.resources, extractor.file_profiles, threshold, regressions, digests)


class _DesignMatrix:
    """A sparse matrix with a row for each candidate link and a column for each feature."""

    def __init__(self, features: Features) -> None:
        from scipy import sparse

        self._features = features
        self._keys, columns = np.unique(features.sparse.T.ravel(), return_inverse=True)
        starts = np.arange(len(features.prior) + 1) * len(features.sparse)
        dense = sparse.csr_array(np.array(list(features.dense.values()), np.float64).T)
        indicators = sparse.csr_array((np.ones(len(columns)), columns, starts))
        self._matrix = sparse.hstack([dense, indicators], "csr")
        sizes = len(features.dense), len(self._keys)
        self._penalties = np.repeat([_DENSE_PENALTY, _SPARSE_PENALTY], sizes)

    def predict_by_cross_validation(self, labels: Bools) -> Float64s:
        """Return each candidate's probability under weights fitted to the other folds' `labels`."""
        folds, scores = self._features.links.sentence_numbers() % _FOLD_COUNT, np.zeros(len(labels))
        for fold in range(_FOLD_COUNT):
            rows = folds == fold
            scores[rows] = self._matrix[rows] @ self._fit(labels, ~rows)
        return _apply_sigmoid(scores + self._features.prior)

    def fit_regression(self, labels: Bools) -> Regression:
        weights = self._fit(labels, np.ones_like(labels)).round(_DECIMALS).tolist()
        dense = dict(zip(self._features.dense, weights, strict=False))
        sparse = zip(self._keys.tolist(), weights[len(dense) :], strict=True)
        return Regression(dense, {key: weight for key, weight in sparse if weight})

    def _fit(self, labels: Bools, rows: Bools) -> Float64s:
        """Return the weights that minimize the L2-regularized log loss of `labels` in `rows`."""
        from scipy.optimize import minimize

        matrix, targets, prior = self._matrix[rows], labels[rows], self._features.prior[rows]

        def compute_loss(weights: Float64s) -> tuple[float, Float64s]:
            scores = matrix @ weights + prior
            log_loss = (np.logaddexp(0, scores) - targets * scores).sum()
            gradient = (_apply_sigmoid(scores) - targets) @ matrix + self._penalties * weights
            return log_loss + (self._penalties * weights**2).sum() / 2, gradient

        initial = np.zeros(len(self._penalties))
        return minimize(compute_loss, initial, jac=True, method="L-BFGS-B", tol=1e-8).x


def _apply_sigmoid(scores: Float64s) -> Float64s:
    return 1 / (1 + elementary.exp(-np.maximum(scores, -700)))
