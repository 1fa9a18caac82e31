"""The two models of a link's probability, both invariant under swapping the languages.

A `Network` has one hidden layer. A unit weights the sum of each source feature and its target
feature, and their difference. It is applied with both signs of the differences, and the two results
are added.

The logistic model needs only the two posteriors, and not a model's counts. It corrects the HMMs'
product, which overrates one-to-one links, and their mean, which overrates stray function words.
Each of its features is the sum of a term for each direction.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.corpus.links import Links
from mosesplugin.runtime.arrays import Bools, Float32s, Int32s, Int64s
from mosesplugin.runtime.elementary import exp, log10
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.simd import SIMD_WIDTH, Vector, broadcast, load, maximum, store

# Fitted on dev links of seven language pairs, and fixed, since model files of version 1 use them.
# In a direction, the *given* word generates the *emitted* one. *Agreed* is √(forward × reverse).
LOGISTIC_WEIGHTS = {
    "posterior": 1.42,
    "agreed": 1.08,
    "given word's agreed link to a neighbour": 1.41,
    "posterior × emitted word's other agreed links": -4.83,
    "one-way posterior × commonness of the given word": -1.18,
    "posterior × neighbour × commonness of the emitted word": 1.16,
    "difference in commonness": -0.71,
    "only one word is punctuation": -0.82,
}
LOGISTIC_BIAS = -1.66

_RARE_FREQUENCY = 1e-4


class Network(NamedTuple):
    """The hidden units come in SIMD groups, so the weights are (groups, inputs, SIMD_WIDTH).

    `evidence` weights the link features and `surroundings` the context features; both names are
    stored JSON keys. The inputs are the shared values, the two sides' sums, and their differences.
    `biases` and `outputs` are (groups, SIMD_WIDTH).
    """

    evidence: Float32s
    surroundings: Float32s
    biases: Float32s
    outputs: Float32s
    output_bias: Float32s

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> "Network":
        """Raise ValueError unless the weights in `content` are finite and their shapes agree."""
        network = cls(*(np.array(content[name], np.float32) for name in cls._fields))
        groups, shapes = len(network.biases), [array.shape for array in network]
        layers = [(groups, shape[1], SIMD_WIDTH) for shape in shapes[:2] if len(shape) == 3]
        finite = all((abs(array) < 1e6).all() for array in network)
        if not finite or shapes != [*layers, (groups, SIMD_WIDTH), (groups, SIMD_WIDTH), (1,)]:
            raise ValueError("bad network")
        return network

    def to_json(self) -> dict[str, Any]:
        """Return the weights, each with the fewest digits that round-trip."""
        arrays = self._asdict().items()
        return {name: array.astype(str).astype(float).tolist() for name, array in arrays}


@lean_kernel
def evaluate_network(
    network: Network,
    selected: Int64s,
    features: Float32s,
    shared_feature_count: int,
    context: Float32s,
    shared_context_count: int,
    scratch: Float32s,
    probabilities: Float32s,
) -> None:
    """Fill in the `probabilities` of the `selected` links. `features` has a row for every link, and
    `context` for each selected one. `scratch` is one SIMD row."""
    for index, link in enumerate(selected):
        total = broadcast(0)
        for group in range(len(network.biases)):
            even, odd = _apply_layer(network.evidence, group, features, link, shared_feature_count)
            terms = _apply_layer(network.surroundings, group, context, index, shared_context_count)
            even, odd = even + terms[0] + load(network.biases, group), odd + terms[1]
            hidden = maximum(even + odd, 0) + maximum(even - odd, 0)
            total += hidden * load(network.outputs, group)
        store(scratch, 0, total)
        score = network.output_bias[0]
        for lane in range(SIMD_WIDTH):
            score += scratch[0, lane]
        probabilities[link] = 1 / (1 + math.exp(-np.float64(score)))


@inline_kernel
def _apply_layer(
    layer: Float32s, group: int, rows: Float32s, row_index: int, shared_count: int
) -> tuple[Vector, Vector]:
    """Return the parts of the units' inputs that are even and odd under swapping the languages."""
    weights, row = layer[np.uint64(group)], rows[np.uint64(row_index)]
    side_count = (len(row) - shared_count) // 2
    even = odd = broadcast(0)
    for index in range(shared_count):
        even += load(weights, index) * row[np.uint64(index)]
    for index in range(shared_count, shared_count + side_count):
        source, target = row[np.uint64(index)], row[np.uint64(index + side_count)]
        even += load(weights, index) * (source + target)
        odd += load(weights, index + side_count) * (source - target)
    return even, odd


class WordFeatures(NamedTuple):
    """Features by word or by link. Commonness is 0 for rare words, and 1 at a frequency of 1%."""

    commonness: Float32s
    is_punctuation: Bools

    @classmethod
    def from_frequencies(cls, frequencies: Float32s, is_punctuation: Bools) -> "WordFeatures":
        commonness = log10(np.maximum(frequencies / np.float32(_RARE_FREQUENCY), 1)) / 2
        return cls(commonness, is_punctuation)

    def take(self, words: Int32s) -> "WordFeatures":
        return WordFeatures(self.commonness.take(words), self.is_punctuation.take(words))


def compute_logistic_probabilities(features: Float32s) -> Float32s:
    score = np.full(features.shape[1], LOGISTIC_BIAS, np.float32)
    for weight, feature in zip(LOGISTIC_WEIGHTS.values(), features, strict=True):
        score += np.float32(weight) * feature
    return 1 / (1 + exp(-score))


def compute_logistic_features(
    links: Links, forward: Float32s, reverse: Float32s, source: WordFeatures, target: WordFeatures
) -> Float32s:
    """Return (features, links) for `links`, whose words have the features `source` and `target`."""
    features = np.zeros((len(LOGISTIC_WEIGHTS), len(forward)), np.float32)
    shape = links.source.max(initial=0) + 3, links.target.max(initial=0) + 3
    agreed = np.sqrt(forward * reverse)
    for sides, positions, posteriors, matrix_shape in (
        ((source, target), (links.source, links.target), forward, shape),
        ((target, source), (links.target, links.source), reverse, shape[::-1]),
    ):
        matrix = np.zeros(matrix_shape, np.float32)
        _add_direction_features(
            links.offsets, *positions, posteriors, agreed, *sides, matrix, features
        )
    return features


@lean_kernel
def _add_direction_features(
    offsets: Int64s,
    rows: Int32s,
    columns: Int32s,
    posteriors: Float32s,
    agreed: Float32s,
    conditioning: WordFeatures,
    emitted: WordFeatures,
    matrix: Float32s,
    features: Float32s,
) -> None:
    """Add one direction's terms. Link k joins the conditioning rows[k] to the emitted columns[k].

    `matrix` is a zeroed buffer for a pair's `agreed` with a margin. Its first row holds column
    sums.
    """
    for pair in range(len(offsets) - 1):
        for link in range(offsets[pair], offsets[pair + 1]):
            matrix[rows[link] + 1, columns[link] + 1] = agreed[link]
            matrix[0, columns[link] + 1] += agreed[link]
        for link in range(offsets[pair], offsets[pair + 1]):
            i, j, posterior = rows[link], columns[link], posteriors[link]
            neighbour = max(matrix[i + 1, j], matrix[i + 1, j + 2])
            features[0, link] += posterior
            features[1, link] += agreed[link]
            features[2, link] += neighbour
            features[3, link] += posterior * (matrix[0, j + 1] - agreed[link])
            features[4, link] += posterior * (1 - agreed[link]) * conditioning.commonness[link]
            features[5, link] += posterior * neighbour * emitted.commonness[link]
            features[6, link] += abs(conditioning.commonness[link] - emitted.commonness[link])
            features[7, link] += conditioning.is_punctuation[link] != emitted.is_punctuation[link]
        for link in range(offsets[pair], offsets[pair + 1]):
            matrix[rows[link] + 1, columns[link] + 1] = matrix[0, columns[link] + 1] = 0
