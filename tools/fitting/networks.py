"""Training a link classifier's networks on weighted examples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from mosesplugin.align.agreement.link_classifier import (
    SHARED_CONTEXT_COUNT,
    Candidates,
    classify_links,
    compute_context_features,
    find_undecided_links,
)
from mosesplugin.align.agreement.network import Network
from mosesplugin.runtime.arrays import Float32s, Int64s
from mosesplugin.runtime.jit.simd import SIMD_WIDTH

_BATCH_SIZE, _INITIAL_LEARNING_RATE = 512, 0.02


class Examples(NamedTuple):
    """Candidate links, the target probability of each, and its weight in the loss."""

    candidates: Candidates
    targets: Float32s
    weights: Float32s


class Hyperparameters(NamedTuple):
    """A network has `groups` × 16 hidden units, and is fitted by `steps` of Adam.

    With several `members`, that many are fitted and joined into one that averages their log odds.
    """

    rounds: int
    groups: int
    steps: int
    weight_decay: float
    members: int = 1
    seed: int = 0


def fit_rounds(examples: Sequence[Examples], hyperparameters: Hyperparameters) -> list[Network]:
    """Return a network for each round. Each is fitted on the previous round's predictions."""
    networks: list[Network] = []
    rng, shared = np.random.default_rng(hyperparameters.seed), examples[0].candidates.shared_count
    for _ in range(hyperparameters.rounds):
        columns = zip(*(_select_undecided(each, networks) for each in examples), strict=True)
        features, context, targets, weights = map(np.concatenate, columns)
        halves = (
            _symmetrize_features(features, shared),
            _symmetrize_features(context, SHARED_CONTEXT_COUNT),
        )
        rows, mirror = map(np.hstack, zip(*halves, strict=True))
        members = []
        for _ in range(hyperparameters.members):
            batches = rng.choice(
                len(rows), (hyperparameters.steps, _BATCH_SIZE), p=weights / weights.sum()
            )
            members.append(_fit_network(rows, mirror, targets, batches, hyperparameters, rng))
        hidden, biases, outputs, bias = map(np.hstack, zip(*members, strict=True))
        joined = hidden, biases, outputs / hyperparameters.members, bias.mean(keepdims=True)
        hidden, biases, outputs, bias = (each.round(4) for each in joined)
        by_group = hidden.reshape(len(hidden), -1, SIMD_WIDTH).transpose(1, 0, 2)
        feature_weights, context_weights = map(
            np.ascontiguousarray, np.split(by_group, [features.shape[1]], axis=1)
        )
        networks.append(
            Network(
                feature_weights,
                context_weights,
                biases.reshape(-1, SIMD_WIDTH),
                outputs.reshape(-1, SIMD_WIDTH),
                bias,
            )
        )
    return networks


def _select_undecided(examples: Examples, earlier: list[Network]) -> tuple[np.ndarray, ...]:
    """Return the features, context features, targets and weights of the links that the round after
    the `earlier` networks classifies."""
    candidates, targets, weights = examples
    estimates = classify_links(earlier, candidates)
    chosen = np.flatnonzero(find_undecided_links(estimates, len(earlier)))
    context = compute_context_features(candidates, estimates, chosen, 0, len(candidates.links))
    return candidates.features[chosen], context, targets[chosen], weights[chosen].astype(float)


def _symmetrize_features(rows: Float32s, shared_count: int) -> tuple[Float32s, Float32s]:
    """Return the shared columns of `rows`, then the sums and the differences of the source's and
    the target's columns; and each column's sign if the languages are swapped."""
    source, target = np.split(rows[:, shared_count:], 2, axis=1)
    signs = np.array([1] * (shared_count + source.shape[1]) + [-1] * source.shape[1], np.float32)
    return np.hstack([rows[:, :shared_count], source + target, source - target]), signs


def _fit_network(
    rows: Float32s,
    mirror: Float32s,
    targets: Float32s,
    batches: Int64s,
    hyperparameters: Hyperparameters,
    rng: np.random.Generator,
) -> list[Float32s]:
    """Return the hidden weights and biases, and the output's, that minimize the cross-entropy.

    A link's log odds are the sum of the outputs for its row and for its row times `mirror`.
    """
    mean, units = rows.mean(axis=0) * (mirror > 0), hyperparameters.groups * SIMD_WIDTH
    initial = rng.normal(0, 0.2, (len(mirror), units)), rng.normal(0, 0.1, units), [0] * units, [0]
    hidden, outputs, biases, bias = parameters = [
        torch.tensor(values, dtype=torch.float32, requires_grad=True) for values in initial
    ]
    decayed = {"params": [hidden, outputs], "weight_decay": hyperparameters.weight_decay}
    optimizer = torch.optim.Adam([decayed, {"params": [biases, bias]}], _INITIAL_LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda n: 1 - (n + 1) / len(batches))
    for batch in batches:
        centered = rows[batch] - mean
        inputs = torch.from_numpy(np.stack([centered, centered * mirror]))
        logits = (torch.relu(inputs @ hidden + biases) @ outputs).sum(dim=0) + bias
        optimizer.zero_grad()
        labels = torch.from_numpy(targets[batch])
        torch.nn.functional.binary_cross_entropy_with_logits(logits, labels).backward()
        optimizer.step()
        schedule.step()
    hidden, outputs, biases, bias = (values.detach().numpy() for values in parameters)
    return [hidden, biases - mean @ hidden, outputs, bias]
