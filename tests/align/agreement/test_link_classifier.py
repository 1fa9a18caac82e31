"""The link classifier, against reference versions on dense matrices."""

import json
from dataclasses import replace

import numpy as np
import pytest

from mosesplugin.align.agreement import aligner
from mosesplugin.align.agreement.link_classifier import (
    SHARED_CONTEXT_COUNT,
    WEIGHTS_FILE,
    Candidates,
    Sentences,
    add_neighbour_links,
    classify_links,
    compute_context_features,
    format_networks,
    parse_networks,
)
from mosesplugin.align.agreement.network import Network
from mosesplugin.align.aligner import make_task
from mosesplugin.align.saved_model import read_model, write_model
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.runtime.arrays import to_offsets
from mosesplugin.runtime.errors import InputError


def make_random_candidates(seed):
    """Return six pairs, and each one's estimates as a matrix."""
    rng = np.random.default_rng(seed)
    shapes = rng.integers(1, 7, (6, 2))
    matrices = [np.float32(rng.random(one) * (rng.random(one) < 0.3)) for one in shapes]
    links = Links.from_pairs(zip(*one.nonzero(), strict=True) for one in matrices)
    word_features = np.float32([*rng.random((9, 4)), [0] * 4])
    source, target = (
        Sentences(np.int32(rng.integers(9, size=sizes.sum())), to_offsets(sizes), word_features)
        for sizes in shapes.T
    )
    estimates = np.concatenate([one[one > 0] for one in matrices])
    features = np.float32(rng.random((len(estimates), 5)))
    return Candidates(links, source, target, estimates, features, 1), matrices


def make_random_network(seed, groups=2):
    rng = np.random.default_rng(seed)
    shapes = (groups, 5, 16), (groups, 35, 16), (groups, 16), (groups, 16), 1
    return Network(*(np.float32(rng.normal(0, 0.3, shape)) for shape in shapes))


def compute_reference_side(side, pair, matrix, i, j):
    word_features = side.word_features[
        [-1, *side.words[side.offsets[pair] : side.offsets[pair + 1]], -1]
    ]
    cells = np.pad(matrix, 2)[i : i + 5]
    near = [*cells[[1, 3, 0, 4], j + 2], cells[1, j + 3]]
    sums = np.minimum([cells[2].sum() - matrix[i, j], cells[1].sum(), cells[3].sum()], 2)
    return [*near, *sums, *word_features[i + 1], *word_features[[i, i + 2], :2].T.ravel()]


def compute_reference_context(candidates, matrices):
    return np.array(
        [
            [
                *np.pad(matrix, 1)[[i + 1, i, i + 2], [j + 1, j, j + 2]],
                *compute_reference_side(candidates.source, pair, matrix, i, j),
                *compute_reference_side(candidates.target, pair, matrix.T, j, i),
            ]
            for pair, matrix in enumerate(matrices)
            for i, j in candidates.links.pairs(pair)
        ]
    )


def compute_reference_probabilities(network, features, context):
    scores = float(network.output_bias[0])
    for sign in 1, -1:
        inputs = network.biases
        for rows, shared, layer in (
            (features, 1, network[0]),
            (context, SHARED_CONTEXT_COUNT, network[1]),
        ):
            source, target = np.split(rows[:, shared:], 2, axis=1)
            rows = np.hstack([rows[:, :shared], source + target, sign * (source - target)])
            inputs = inputs + np.einsum("li,giu->lgu", rows, layer)
        scores += (np.maximum(inputs, 0) * network.outputs).sum(axis=(1, 2))
    return 1 / (1 + np.exp(-scores))


@pytest.mark.parametrize("seed", range(5))
def test_context_and_probabilities_match_reference(seed):
    candidates, matrices = make_random_candidates(seed)
    context, network = compute_reference_context(candidates, matrices), make_random_network(seed)
    selected = np.arange(len(context))[::2].copy()
    actual = compute_context_features(candidates, candidates.estimates, selected, 0, len(matrices))
    np.testing.assert_allclose(actual, context[selected], atol=1e-6)
    expected = compute_reference_probabilities(network, candidates.features, context)
    np.testing.assert_allclose(classify_links([network], candidates), expected, atol=1e-5)


def test_later_round_updates_only_undecided_links():
    candidates, _ = make_random_candidates(0)
    first, second = make_random_network(1), make_random_network(2)
    first = first._replace(outputs=first.outputs - first.outputs.mean())
    before = classify_links([first], candidates)
    updated = classify_links([second], candidates._replace(estimates=before))
    is_decided = abs(before - 0.5) > 0.43
    assert is_decided.any() and not is_decided.all()
    assert np.array_equal(
        classify_links([first, second], candidates), np.where(is_decided, before, updated)
    )


def test_neighbour_cell_is_added_only_for_weakly_linked_word():
    words = Sentences(np.zeros(3, np.int32), to_offsets([3]), np.zeros((2, 4), np.float32))
    links = Links.from_pairs([[(0, 0), (1, 2), (2, 1)]])
    extended, origins = add_neighbour_links(links, np.float32([0.9, 0.9, 0.2]), words, words)
    assert extended.pairs(0) == [(0, 0), (0, 1), (1, 1), (1, 2), (2, 1), (2, 2)]
    assert origins.tolist() == [0, -1, -1, 1, 2, -1]


def test_network_json_round_trips_and_rejects_invalid_weights():
    text = WEIGHTS_FILE.read_text("utf-8")
    assert json.loads(format_networks(parse_networks(text))) == json.loads(text)
    for name, damaged in ("biases", [[0.0] * 15]), ("output_bias", [1e30]), ("evidence", []):
        content = json.loads(text)
        content["rounds"][0][name] = damaged
        with pytest.raises(ValueError, match="bad network"):
            parse_networks(json.dumps(content))


def test_model_file_keeps_its_networks(sample, tmp_path):
    task = make_task(Bitext.from_sentences(*(side[:100] for side in sample)))
    model, _ = aligner.train_and_align(task)
    actual = []
    for networks in model.networks, model.networks[:1], ():
        changed = replace(model, networks=networks)
        write_model(tmp_path / "model.npz", changed)
        before, after = (
            aligner.apply_model(one, task).posteriors.probabilities.tolist()
            for one in (changed, read_model(tmp_path / "model.npz"))
        )
        assert before == after and after not in actual
        actual.append(after)
    with pytest.raises(InputError, match="networks are for other features"):
        aligner.apply_model(replace(model, networks=(make_random_network(0),)), task)
