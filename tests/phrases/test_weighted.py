"""The weighted method, against summing over every alignment that the links allow."""

import math
import random
from collections import Counter, defaultdict
from itertools import combinations_with_replacement, product

import numpy as np
import pytest

from mosesplugin.align.alignment import Posteriors
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.phrases import weighted
from mosesplugin.phrases.extraction import prepare_training_corpus
from mosesplugin.phrases.occurrences import AlignedCorpus, CorpusContext
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.phrases.tables import iter_phrase_pairs


def generate_pairs(seed):
    """Each pair is two sentences and the probabilities of their links."""
    rng, pairs = random.Random(seed), []
    for _ in range(15):
        source, target = (rng.choices("abcd", k=rng.randrange(7)) for _ in range(2))
        cells = list(product(range(len(source)), range(len(target))))
        cells = sorted(rng.sample(cells, min(len(cells), rng.randrange(7))))
        pairs.append(
            (source, target, {cell: rng.choice([1, *[rng.random()] * 3]) for cell in cells})
        )
    return pairs


def make_inputs(pairs, input_links=None):
    """Without `input_links`, the links are all the candidates."""
    source, target, matrices = zip(*pairs, strict=True)
    values = np.array([p for matrix in matrices for p in matrix.values()], np.float32)
    posteriors = Posteriors(Links.from_pairs(matrices), values, values, values)
    links = Links.from_pairs(input_links or matrices)
    return (
        Bitext.from_sentences(map(list, source), map(list, target)),
        links,
        CorpusContext(None, posteriors),
    )


def build_table(pairs, input_links=None, **settings):
    bitext, links, context = make_inputs(pairs, input_links)
    settings = TableSettings(**{"method": "weighted", "link_share": 0} | settings)
    actual = iter_phrase_pairs(bitext, links, settings, context=context)
    return {("".join(pair.source), "".join(pair.target)): pair for pair in actual}


def enumerate_alignments(matrix):
    for present in product((False, True), repeat=len(matrix)):
        cases = list(zip(matrix.items(), present, strict=True))
        probability = math.prod(p if exists else 1 - p for (_, p), exists in cases)
        yield [link for (link, _), exists in cases if exists], probability


def compute_span_weights(source, target, matrix, max_length):
    weights = Counter()
    for (links, probability), (s, t), (u, v) in product(
        enumerate_alignments(matrix),
        combinations_with_replacement(range(len(source)), 2),
        combinations_with_replacement(range(len(target)), 2),
    ):
        ends = [(s <= i <= t, u <= j <= v) for i, j in links]
        if max(t - s, v - u) < max_length and (True, True) in ends and all(a == b for a, b in ends):
            weights[s, u, t - s + 1, v - u + 1] += probability
    return weights


@pytest.mark.parametrize("seed", range(12))
def test_weight_is_probability_of_consistency(seed, monkeypatch):
    monkeypatch.setattr(weighted, "_EXPECTED_OCCURRENCES_PER_TOKEN", seed % 2)
    pairs, max_length, min_weight = generate_pairs(seed), seed % 4 + 1, (0.01, 0.1, 0.5)[seed % 3]
    settings = TableSettings(max_length, method="weighted", min_weight=min_weight, link_share=0)
    corpus = prepare_training_corpus(AlignedCorpus(*make_inputs(pairs)), settings)
    offsets = corpus.bitext.source.offsets, corpus.bitext.target.offsets
    expected = {
        (offsets[0][number] + s, offsets[1][number] + u, *lengths): round(64 * weight) / 64
        for number, pair in enumerate(pairs)
        for (s, u, *lengths), weight in compute_span_weights(*pair, max_length).items()
        if weight >= min_weight
    }
    extract = weighted.make_weighted_extractor(corpus, settings)
    actual = np.concatenate([extract(0, 4), extract(4, len(pairs))]).tolist()
    assert len(actual) == len(expected) > 0
    assert {row[:4]: row[4] for row in actual} == expected


def test_uncertain_link_does_not_block_phrase():
    pairs = [("ab", "xy", {(0, 0): 1, (0, 1): 0.25, (1, 1): 1})]
    assert build_table(pairs, method="consistent").keys() == {("ab", "xy")}
    counts = {key: pair.pair_count for key, pair in build_table(pairs).items()}
    assert counts == {("a", "x"): 0.75, ("b", "y"): 0.75, ("ab", "xy"): 1}
    assert build_table(pairs, min_weight=0.8).keys() == {("ab", "xy")}


def test_link_share_interpolates_input_links():
    pairs = [("a", "x", {(0, 0): 0.5}), ("b", "y", {}), ("c", "z", {(0, 0): 1})]
    actual = build_table(pairs, [[(0, 0)], [(0, 0)], []], link_share=0.25)
    assert {key: pair.pair_count for key, pair in actual.items()} == {
        ("a", "x"): 0.25 + 0.75 * 0.5,
        ("b", "y"): 1,
    }


@pytest.mark.parametrize("seed", range(4))
def test_certain_links_give_moses_table(seed):
    pairs = generate_pairs(seed)
    assert (
        build_table(pairs, link_share=1, min_weight=1)
        == build_table(pairs, method="consistent")
        != {}
    )


def estimate_expected_lexicon(pairs):
    counts = defaultdict(Counter)
    for source, target, matrix in pairs:
        for links, probability in enumerate_alignments(matrix):
            unlinked = set(range(len(target))) - {j for _, j in links}
            for i, j in [*links, *((None, j) for j in unlinked)]:
                counts[None if i is None else source[i]][target[j]] += probability
            for i in set(range(len(source))) - {i for i, _ in links}:
                counts[source[i]][None] += probability
    return lambda word, condition: counts[condition][word] / counts[condition].total()


@pytest.mark.parametrize("seed", range(4))
def test_noisy_or_uses_expected_link_counts(seed):
    pairs = generate_pairs(seed)
    swapped = [(t, s, {(j, i): p for (i, j), p in matrix.items()}) for s, t, matrix in pairs]
    direct, inverse = estimate_expected_lexicon(pairs), estimate_expected_lexicon(swapped)

    def compute_weight(lexicon, other, words):
        return math.prod(1 - math.prod(1 - lexicon(w, g) for g in [None, *other]) for w in words)

    for (source, target), pair in build_table(pairs, noisy_or=True).items():
        expected = compute_weight(inverse, target, source), compute_weight(direct, source, target)
        assert pair.scores[1::2] == pytest.approx(expected, rel=1e-4)


def test_extractor_can_be_pickled():
    cloudpickle = pytest.importorskip("cloudpickle")
    settings = TableSettings(method="weighted")
    corpus = prepare_training_corpus(AlignedCorpus(*make_inputs(generate_pairs(0))), settings)
    extract = weighted.make_weighted_extractor(corpus, settings)
    assert cloudpickle.loads(cloudpickle.dumps(extract))(0, 9).tolist() == extract(0, 9).tolist()
