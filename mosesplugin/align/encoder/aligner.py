"""Revising a trained statistical model's links with a pretrained encoder's cosines.

Calibration fits the comparison of vectors to a corpus, using the model's most probable links. Each
language's mean vector is subtracted. Then the directions in which linked words differ most are
scaled down, since they encode the language and not the meaning.

One classifier then judges each link by both the statistical features and the cosines.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from mosesplugin.align.agreement import link_classifier
from mosesplugin.align.agreement.aligner import drop_unlikely_links
from mosesplugin.align.agreement.link_classifier import Candidates, FeatureExtractor
from mosesplugin.align.agreement.literals import link_literals
from mosesplugin.align.agreement.model import AgreementModel, Calibration, EncoderState
from mosesplugin.align.agreement.network import Network
from mosesplugin.align.alignment import Alignment, Posteriors, Task
from mosesplugin.align.encoder import embeddings
from mosesplugin.align.encoder.embeddings import Batch, CorpusEncoder, Cosines, TokenVectors
from mosesplugin.align.encoder.loading import Encoder
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.runtime.elementary import exp
from mosesplugin.runtime.parallel.executor import map_shards
from mosesplugin.runtime.progress import ProgressCallback, log, show_progress

# The networks for contextual (True) and static vectors, from tools/fitting/link_classifier.py.
WEIGHTS_FILES = {
    True: Path(__file__).with_name("weights-in-context.json"),
    False: Path(__file__).with_name("weights-alone.json"),
}

_SAMPLE_TOKENS = 40_000
_MIN_SURE_POSTERIOR = 0.8
# The prior covariance of the differences is isotropic, with the weight of this many links.
_PRIOR_DIFFERENCES = 200
# The prior agreement and its weight in links, so that a tiny corpus uses the encoder.
_PRIOR_AGREEMENT, _PRIOR_LINKS = 0.8, 30
# The encoder's weight rises from 0 to 1 over this range. An enciphered text gets under 0.1.
_AGREEMENT_RANGE = 0.15, 0.3

# A token's cells are normalized by a softmax of the cosines times `_INVERSE_TEMPERATURE`. The joint
# softmax also weights each cell by its statistical probability plus `_PROBABILITY_FLOOR`.
_INVERSE_TEMPERATURE, _PROBABILITY_FLOOR = 17.0, 0.02
_MIN_CANDIDATE_WEIGHT = 0.1
_COSINE_SCALE = 4  # Brings cosines to the scale of the other features.


class CalibrationSample(NamedTuple):
    """Some pairs, the vectors of their two sides, and the statistical model's posteriors."""

    bitext: Bitext
    vectors: tuple[TokenVectors, ...]
    posteriors: Posteriors

    @property
    def sure_links(self) -> Links:
        links, forward, reverse, _ = self.posteriors
        return links.where(forward * reverse > _MIN_SURE_POSTERIOR)

    @property
    def sure_tokens(self) -> tuple[np.ndarray, np.ndarray]:
        return self.sure_links.ends(self.bitext.source.offsets, self.bitext.target.offsets)


def apply_encoder(
    encoder: Encoder,
    budget: int | None,
    state: EncoderState | None,
    model: AgreementModel,
    statistical: Posteriors,
    task: Task,
) -> tuple[AgreementModel, Alignment]:
    """Return `model` with the encoder's state, and the revision of its `statistical` posteriors.

    Without a saved `state`, the encoder is calibrated on `task`. It encodes the words themselves,
    even if the statistical model saw their lemmas.
    """
    limit = state.limit if state else None
    corpus = CorpusEncoder(encoder, task.resources.bitext, task.usable, budget, limit)
    run = _EncoderPass(corpus, task, statistical, model)
    total = sum(batch.cost for chunk in corpus.chunks for batch in chunk)
    # A saved model aligns an input stream line by line, and must not log each line.
    is_brief = state is not None and len(corpus.chunks) == 1
    stage = nullcontext(lambda _: None) if is_brief else show_progress("encoding", total)
    with embeddings.use_single_torch_thread(), stage as advance:
        if state is None:
            calibrations = run.calibrate(True, advance), run.calibrate(False, advance)
            identity = encoder.name, encoder.layer, encoder.digests[0]
            state = EncoderState(*identity, budget, corpus.limit, *calibrations)
            if not _report_agreement(state):
                alignment = Alignment.from_posteriors(statistical, task.threads)
                return replace(model, encoder=None), alignment
        posteriors = run.predict_posteriors(state, advance).insert_empty_pairs(task.usable)
    model = model if model.encoder is state else replace(model, encoder=state)
    return model, Alignment.from_posteriors(posteriors, task.threads)


class _EncoderPass:
    """One pass over a corpus. The calibration sample's vectors are cached until they are used."""

    def __init__(
        self, corpus: CorpusEncoder, task: Task, statistical: Posteriors, model: AgreementModel
    ) -> None:
        self._corpus, self._task, self._statistical = corpus, task, statistical
        self._extractor = FeatureExtractor.from_bitext(model, task.bitext)
        self._cache: dict[int, tuple[TokenVectors, ...]] = {}

    def calibrate(self, in_context: bool, advance: ProgressCallback) -> Calibration | None:
        """Return the calibration of contextual or static vectors, or None if no pair has them."""
        batches, samples = self._corpus.sample_batches(in_context, _SAMPLE_TOKENS), []
        encoded = map_shards(self._corpus.compute_vectors, batches, self._task.threads)
        for (pairs, _, cost), vectors in zip(batches, encoded, strict=True):
            self._cache[pairs[0]] = vectors
            bitext = self._task.resources.bitext.take(pairs)
            samples.append(CalibrationSample(bitext, vectors, self._statistical.take(pairs)))
            advance(cost)
        if not samples:
            return None
        return fit_calibration(samples, link_classifier.read_networks(WEIGHTS_FILES[in_context]))

    def predict_posteriors(self, state: EncoderState, advance: ProgressCallback) -> Posteriors:
        """Return the revised links of the usable pairs."""

        def predict_chunk(chunk: list[Batch]) -> tuple[Posteriors, int]:
            cost = sum(batch.cost for batch in chunk if batch.pairs[0] not in self._cache)
            order = np.argsort(np.concatenate([batch.pairs for batch in chunk]))
            posteriors = Posteriors.concatenate(self._predict_batch(b, state) for b in chunk)
            return posteriors.take(order), cost

        def report_progress(result: tuple[Posteriors, int]) -> Posteriors:
            advance(result[1])
            return result[0]

        results = map_shards(predict_chunk, self._corpus.chunks, self._task.threads)
        return Posteriors.concatenate(map(report_progress, results))

    def _predict_batch(self, batch: Batch, state: EncoderState) -> Posteriors:
        """Return new probabilities, with the statistical forward and reverse posteriors."""
        calibration = state.in_context if batch.in_context else state.alone
        vectors = self._cache.pop(batch.pairs[0], None)
        statistical = self._statistical.take(batch.pairs)
        if calibration is None or not (weight := np.float32(compute_encoder_weight(calibration))):
            return statistical
        vectors = vectors or self._corpus.compute_vectors(batch)
        bitext = self._task.bitext.take(batch.pairs)
        cosines = Cosines.from_vectors(bitext, vectors, calibration)
        candidates, posteriors = extract_joint_candidates(cosines, statistical, self._extractor)
        joint = link_classifier.classify_links(calibration.networks, candidates)
        probabilities = weight * joint + (1 - weight) * posteriors.probabilities
        posteriors = drop_unlikely_links(posteriors._replace(probabilities=probabilities))
        sides = [(text.tokens, text.offsets) for text in (bitext.source, bitext.target)]
        return link_literals(posteriors, self._extractor.literal_keys, sides)


def extract_joint_candidates(
    cosines: Cosines, statistical: Posteriors, extractor: FeatureExtractor
) -> tuple[Candidates, Posteriors]:
    """Return the links that `cosines` or `statistical` propose: with all features, and with their
    statistical posteriors."""
    dense = np.zeros((3, len(cosines.values)), np.float32)
    dense[:, cosines.locate_links(statistical.links)] = statistical[1:]
    forward, reverse, probabilities = dense
    weights = exp(np.float32(_INVERSE_TEMPERATURE) * cosines.values)
    encoder_only = cosines.normalize_weights(weights)
    joint = cosines.normalize_weights(weights * (probabilities + _PROBABILITY_FLOOR))
    estimates = np.sqrt(joint[0] * joint[1])
    kept = (joint[0] + joint[1] > _MIN_CANDIDATE_WEIGHT) | (forward + reverse + probabilities > 0)
    proposed = Posteriors(cosines.cells.where(kept), forward[kept], reverse[kept], estimates[kept])
    texts = ((text.tokens, text.offsets) for text in (cosines.bitext.source, cosines.bitext.target))
    candidates, posteriors = extractor.extract_candidates(proposed, *texts)
    cells, gaps = cosines.locate_links(posteriors.links), cosines.compute_gaps()
    shared = [_COSINE_SCALE * cosines.values[cells], probabilities[cells], estimates[cells]]
    # The forward direction chooses among a target token's cells, so that side comes first.
    sides = (
        [_COSINE_SCALE * gaps[k][cells], encoder_only[k][cells], joint[k][cells]] for k in (1, 0)
    )
    candidates = candidates.append_features(shared, *sides)
    return candidates._replace(estimates=shared[2]), posteriors._replace(probabilities=shared[1])


def fit_calibration(
    samples: Sequence[CalibrationSample], networks: tuple[Network, ...]
) -> Calibration:
    sides = zip(*(sample.vectors for sample in samples), strict=True)
    means = torch.stack([_compute_mean_vector(side) for side in sides])
    # Agreement is measured before whitening, which would overfit the encoder to these very links.
    unwhitened = Calibration(means.numpy(), torch.eye(means.shape[1]).numpy(), 0, networks)
    confirmed = np.concatenate([_find_confirmed_links(sample, unwhitened) for sample in samples])
    confirmed_count = confirmed.sum() + _PRIOR_AGREEMENT * _PRIOR_LINKS
    agreement = float(confirmed_count / (len(confirmed) + _PRIOR_LINKS))
    differences = torch.cat(list(map(_compute_link_differences, samples))) - (means[0] - means[1])
    return unwhitened._replace(whitening=fit_whitening(differences).numpy(), agreement=agreement)


def fit_whitening(differences: torch.Tensor) -> torch.Tensor:
    """Return the whitening matrix for rows of `differences` between words and translations."""
    eigenvalues, eigenvectors = torch.linalg.eigh((differences.T @ differences).double())
    floor = max(float(eigenvalues.mean()), 1e-6)
    floor *= 1 + _PRIOR_DIFFERENCES / max(len(differences), 1)
    return (eigenvectors / (eigenvalues / floor + 1).sqrt()).float().contiguous()


def compute_encoder_weight(calibration: Calibration) -> float:
    """Return the weight, from 0 to 1, of the joint probabilities against the statistical ones."""
    return float(np.interp(calibration.agreement, _AGREEMENT_RANGE, (0, 1)))


def _compute_mean_vector(side: Sequence[TokenVectors]) -> torch.Tensor:
    total = torch.stack([table[rows].sum(dim=0) for table, rows in side]).sum(dim=0)
    return total / sum(len(rows) for _, rows in side)


def _compute_link_differences(sample: CalibrationSample) -> torch.Tensor:
    (source, target), (sources, targets) = sample.vectors, sample.sure_tokens
    return source.table[source.rows[sources]] - target.table[target.rows[targets]]


def _find_confirmed_links(sample: CalibrationSample, calibration: Calibration) -> np.ndarray:
    """Return for each sure link whether its words are mutual nearest neighbours. Punctuation,
    numbers and identical words are left out, since any encoder matches those."""
    bitext = sample.bitext
    source, target = (
        [text.vocabulary[word].lower() for word in text.tokens[tokens].tolist()]
        for text, tokens in zip((bitext.source, bitext.target), sample.sure_tokens, strict=True)
    )
    is_informative = [
        a != b and any(map(str.isalpha, a)) and any(map(str.isalpha, b))
        for a, b in zip(source, target, strict=True)
    ]
    links = sample.sure_links.where(np.array(is_informative, bool))
    cosines = Cosines.from_vectors(bitext, sample.vectors, calibration)
    return np.add(*cosines.compute_gaps())[cosines.locate_links(links)] == 0


def _report_agreement(state: EncoderState) -> bool:
    """Log how far the encoder agrees with the statistical links, and return whether it is used."""
    calibrations = [calibration for calibration in (state.in_context, state.alone) if calibration]
    agreement = f"{calibrations[0].agreement:.0%} of the surest links"
    if weight := max(map(compute_encoder_weight, calibrations)):
        log.info("the encoder confirms %s; its weight is %.2f", agreement, weight)
    else:
        outcome = "so it is not used; it may not know one of the languages"
        log.warning("the encoder %s confirms only %s, %s", state.name, agreement, outcome)
    return weight > 0
