"""Significance pruning, against Fisher's test in exact arithmetic."""

import math
import random

import pytest

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.phrases import significance
from mosesplugin.phrases.extraction import plan_extraction
from mosesplugin.phrases.occurrences import SIDES, AlignedCorpus
from mosesplugin.phrases.settings import Significance, TableSettings
from mosesplugin.phrases.significance import FisherTest
from mosesplugin.phrases.tables import iter_phrase_pairs
from mosesplugin.runtime import out_of_core


def compute_exact_significance(pairs, source, target):
    pairs = [pair for pair in pairs if all(pair)]
    presence = [(source in s, target in t) for s, t in pairs]
    total, both, (left, right) = (
        len(presence),
        sum(map(all, presence)),
        map(sum, zip(*presence, strict=True)),
    )
    tail = sum(
        math.comb(left, k) * math.comb(total - left, right - k) for k in range(both, right + 1)
    )
    return math.log(math.comb(total, right)) - math.log(tail)


def make_monotone_corpus(pairs):
    links = Links.from_pairs([(k, k) for k in range(min(map(len, pair)))] for pair in pairs)
    return Bitext.from_sentences(*(map(list, side) for side in zip(*pairs, strict=True))), links


def check_significance(pairs, max_length):
    corpus = AlignedCorpus(*make_monotone_corpus(pairs))
    occurrences = plan_extraction(corpus, TableSettings(max_length)).extract((0, len(pairs)))
    phrases = list(
        zip(
            *(map("".join, corpus.gather_phrases(occurrences, side)) for side in SIDES), strict=True
        )
    )
    exact = {pair: compute_exact_significance(pairs, *pair) for pair in set(phrases)}
    values = FisherTest(corpus.bitext, max_length).compute_significance(occurrences)
    assert values.tolist() == pytest.approx([exact[pair] for pair in phrases], abs=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_fisher_matches_exact_arithmetic(seed, monkeypatch):
    monkeypatch.setattr(significance, "_MIN_TOKENS_PER_RANGE", 1000 if seed % 2 else 10)
    monkeypatch.setattr(out_of_core, "_MAX_COPY_SIZE", 17)
    rng = random.Random(seed)
    sentences = ["".join(rng.choices("abc", k=rng.randrange(7))) for _ in range(60)]
    check_significance(list(zip(sentences[:30], sentences[30:], strict=True)), seed + 1)


def test_fisher_p_value_does_not_underflow():
    check_significance([("a", "x"), ("b", "y")] * 700 + [("a", "y")], 1)


def test_fisher_handles_corpus_without_repeats():
    check_significance([("ab", "xy"), ("c", "z")], 3)


@pytest.mark.parametrize(
    ("level", "kept"), [("0.1", "ax by cz dz ew"), ("a-e", "ax by ew"), ("a+e", "ax by"), ("9", "")]
)
def test_pruning_drops_pairs_and_keeps_scores(level, kept):
    corpus = make_monotone_corpus(
        [("a", "x"), ("b", "y")] * 4 + [*zip("acde", "yzzw", strict=True)]
    )
    unpruned = list(iter_phrase_pairs(*corpus, TableSettings(1)))
    pruned = iter_phrase_pairs(*corpus, TableSettings(1, significance=Significance.parse(level)))
    assert list(pruned) == [
        pair for pair in unpruned if pair.source[0] + pair.target[0] in kept.split()
    ]
