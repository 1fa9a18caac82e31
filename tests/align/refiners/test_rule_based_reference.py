"""The kernels against the paper's sets and vectors, implemented directly."""

import math
import random
from collections import Counter
from itertools import product

import numpy as np
import pytest

from mosesplugin.align.aligner import make_task
from mosesplugin.align.alignment import Alignment
from mosesplugin.align.refiners.posterior import find_candidate_links
from mosesplugin.align.refiners.rule_based import (
    build_similarity_table,
    compute_similarity,
    refine_by_translator,
)
from mosesplugin.corpus.links import Directions, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.candidates import Candidates, Unit
from mosesplugin.linguistics.dictionary import build_dictionary

WORDS = list("mnopqrst")
ENTRIES = [tuple(entry) for entry in ["am", "bm", "an", "cn", "dn", "bo", "ep", "fp", "gp", "aq"]]


def get_vector(word):
    return {source for source, target in ENTRIES if target == word} or {word}


def compute_reference_similarity(words, candidates):
    if " ".join(words) in candidates:
        return 1.0
    total = Counter()
    for word in words:
        total.update(dict.fromkeys(get_vector(word), len(get_vector(word)) ** -0.5))
    length = math.hypot(*total.values()) or 1
    vectors = [set().union(*map(get_vector, phrase.split())) for phrase in candidates]
    return max(sum(total[key] for key in one) / length / len(one) ** 0.5 for one in vectors)


def apply_reference_rules(length, target, s1, s2, statistical, units, score):
    def list_targets(links, words):
        return sorted({j for i, j in links if i in words})

    def list_sources(j):
        return {i for i, other in s1 if other == j}

    def expand_phrase_link(words, targets):
        """The word links of a link between two phrases."""
        sure = {(i, j) for i, j in product(words, targets) if is_in_s(i, j)}
        rest = set(words) - {i for i, _ in sure}, set(targets) - {j for _, j in sure}
        return sure | {*product(rest[0], rest[1] or targets), *product(rest[0] or words, rest[1])}

    def is_in_s(i, j):
        return list_targets(s1, [i]) == list_targets(s2, [i]) == [j] and list_sources(j) == {i}

    chosen, resolved = set(), set()
    entries = {words[0]: set_id for words, set_id in units if len(words) == 1}
    for words, set_id in units:
        if len(words) > 1 and not resolved & set(words):
            options = [[j for j in list_targets(s1, words) if list_sources(j) <= set(words)]]
            is_one_link = any(list_sources(j) == set(words) for j in options[0])
            if not (is_one_link and score(options[0], set_id) > 0.1):
                options.append(list_targets(s2, words))
            best = max(options, key=lambda option: score(option, set_id))
            if score(best, set_id) > 0.1:
                chosen |= expand_phrase_link(words, best)
                resolved |= set(words)
    for i in set(range(length)) - resolved:
        one, other = list_targets(s1, [i]), list_targets(s2, [i])
        if one and one == other and list_sources(one[0]) == {i}:
            best = one
        elif i not in entries:
            best = list_targets(statistical, [i])
        elif one and list_sources(one[0]) != {i}:
            best = other if score(other, entries[i]) > 0.1 else []
        else:
            best = max(one, other, key=lambda option: score(option, entries[i]))
            best = best if score(best, entries[i]) else set(one) & set(other)
        chosen |= set(product([i], best))
    free = set(entries) - {i for i, _ in chosen}, set(range(len(target))) - {j for _, j in chosen}
    return sorted(chosen | {(i, j) for i, j in product(*free) if score([j], entries[i]) > 0.5})


@pytest.fixture(scope="module")
def corpus():
    rng = random.Random(1)
    sources, targets, forward, reverse, units = [], [], [], [], []
    for _ in range(300):
        rows, columns = range(rng.randint(2, 6)), range(rng.randint(1, 6))
        sources.append(["a|a|X" for _ in rows])
        targets.append(["{0}|{0}|X".format(rng.choice(WORDS)) for _ in columns])
        forward.append([(rng.choice(rows), j) for j in columns if rng.random() < 0.7])
        reverse.append([(i, rng.choice(columns)) for i in rows if rng.random() < 0.7])
        spans = {tuple(sorted(rng.sample(rows, rng.choice([1, 1, 2])))) for _ in rows}
        phrases = [" ".join(rng.sample(WORDS, rng.choice([1, 1, 2]))) for _ in range(9)]
        units.append([Unit(span, tuple(rng.sample(phrases, 2))) for span in sorted(spans)])
    task = make_task(Bitext.from_sentences(sources, targets))
    resources = task.resources
    resources.user_dictionary = build_dictionary(
        *zip(*ENTRIES, strict=True), resources.source, resources.target
    )
    resources.given_candidates = Candidates.from_units(units)
    table = build_similarity_table(resources.user_dictionary, resources.given_candidates)
    return task, Alignment(Directions(*map(Links.from_pairs, (forward, reverse)))), table


def test_similarity_matches_reference(corpus):
    task, _, table = corpus
    candidates, target = task.resources.given_candidates, task.bitext.target
    for pair, words in enumerate(target):
        for size in range(min(len(words), 3) + 1):
            tokens = target.offsets[pair] + np.arange(size)
            expected = compute_reference_similarity(words[:size], candidates.get_translations(pair))
            assert compute_similarity(table, tokens, pair) == pytest.approx(expected)


def test_rules_match_reference(corpus):
    task, alignment, table = corpus
    candidates, (source, target) = task.resources.given_candidates, vars(task.bitext).values()
    link_sets = *alignment.directions[::-1], alignment.links("refined")
    for pair, actual in enumerate(refine_by_translator(alignment, task).links()):

        def score(positions, set_id, first=target.offsets[pair]):
            return compute_similarity(table, first + np.array(positions, np.int64), set_id)

        positions = [unit.positions for unit in candidates.units(pair)]
        units = list(
            zip(positions, candidates.sets[candidates.offsets[pair] :].tolist(), strict=False)
        )
        links = [one.pairs(pair) for one in link_sets]
        assert actual == apply_reference_rules(
            source.lengths[pair], target.get_ids(pair), *links, units, score
        )


def test_candidate_links_match_reference(corpus):
    resources = corpus[0].resources
    actual = find_candidate_links(resources.given_candidates, resources.target).sorted()
    rows = zip(actual, resources.given_candidates, resources.bitext.target, strict=True)
    for links, units, words in rows:
        assert set(links) == {
            link
            for unit in units
            for phrase in map(str.split, unit.translations)
            for start in range(len(words))
            if words[start : start + len(phrase)] == phrase
            for link in product(unit.positions, range(start, start + len(phrase)))
        }
