import random
from collections import Counter
from importlib.resources import files
from itertools import product

import numpy as np
import pytest

from mosesplugin.align.aligner import align
from mosesplugin.align.alignment import Alignment
from mosesplugin.align.refiners.pos_tendency import TaggedText, count_tag_cooccurrences, refine
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import Directions, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.parallel import read_bitext
from mosesplugin.runtime.errors import InputError

# Nouns are linked to nouns and verbs to verbs.
BACKGROUND = [(f"n{k}/N v{k}/V", f"m{k}/N w{k}/V", "0-0 1-1", "0-0 1-1") for k in range(30)]


def relink(rows, align_on="words"):
    """Each row is source, target, forward links and reverse links. A token is form+lemma/tag."""

    def add_factors(token):
        word, tag = token.split("/")
        return f"{word.split('+')[0]}|{word.split('+')[-1]}|{tag}"

    sources, targets, *both = zip(*rows, strict=True)
    sides = ([list(map(add_factors, line.split())) for line in side] for side in (sources, targets))
    directions = (
        Links.from_pairs([map(int, link.split("-")) for link in line.split()] for line in lines)
        for lines in both
    )
    base, bitext = Alignment(Directions(*directions)), Bitext.from_sentences(*sides)
    actual = align(
        bitext, AlignSettings(refine=["pos-tendency"], align_on=align_on), base
    ).alignment
    return [list(links) for links in actual.directions]


def test_figure_1_nouns_move_away_from_rare_verb():
    english = "female/N customer/N visiting/V store/N"
    korean = "maejang/N chat/V yeoseong/N gogaek/N"
    seen = [
        (f"{word}/N", f"{translation}/N", "0-0", "0-0")
        for word, entry in [("female", "yeoseong"), ("customer", "gogaek"), ("store", "maejang")]
        for translation in [entry, *"abcde"]
    ]
    forward, _ = relink([(english, korean, "2-0 2-1 2-2 2-3", ""), *seen, *BACKGROUND])
    assert forward[0] == [(0, 2), (1, 3), (2, 1), (3, 0)]


def test_figure_2_links_move_in_both_directions_and_null_links_stay():
    crossed = "a/V b/N", "x/N y/V z/N", "0-0 1-1", "0-0 1-1"
    others = [("a/V b/N", f"p{k}/V q{k}/N", "0-0 1-1", "0-0 1-1") for k in range(3)]
    others += [(f"c{k}/N d{k}/V", "x/N y/V", "0-0 1-1", "0-0 1-1") for k in range(3)]
    forward, reverse = relink([crossed, *others, *BACKGROUND])
    assert forward[0] == reverse[0] == [(0, 1), (1, 0)]


def test_repeated_word_tie_goes_to_nearest():
    rows = [("a/N b/V b/V c/V a/N", "x/N x/N", "4-0 3-1", ""), ("c/V", "p/V q/V", "0-0 0-1", "")]
    assert relink(rows + BACKGROUND)[0][0] == [(4, 0), (4, 1)]


def test_lemmas_pool_the_counts_of_their_forms():
    rows = [("as+a/N b/N", "x/N y/N", "1-0 1-1", ""), ("a/N", "x/N", "0-0", "0-0")]
    assert relink(rows)[0][0] == [(1, 0), (1, 1)]
    assert relink(rows, "lemma-tags")[0][0] == [(0, 0), (1, 1)]


def compute_reference_links(sources, targets, links, agreed):
    cooccurrences, linked, counts, totals = Counter(), Counter(), Counter(), Counter()
    for source, target, entry, both in zip(sources, targets, links, agreed, strict=True):
        cooccurrences.update((one[-1], other[-1]) for one, other in product(source, target))
        linked.update((source[i][-1], target[j][-1]) for i, j in both)
        counts.update((source[i], target[j]) for i, j in entry)
        totals.update(source[i] for i, _ in entry)

    def find_best(source, word, current):
        def score(i):
            tags = source[i][-1], word[-1]
            probability = counts[source[i], word] / (totals[source[i]] or 1)
            return 0.5 * probability + 0.5 * (linked[tags] / cooccurrences[tags]), -abs(i - current)

        return max(range(len(source)), key=score)

    return [
        sorted((find_best(source, target[j], i), j) for i, j in entry)
        for source, target, entry in zip(sources, targets, links, strict=True)
    ]


def test_relinking_matches_reference():
    rng = random.Random(2)
    words = [f"w{number}/{'NVJ'[number % 3]}" for number in range(25)]
    sources, targets = (
        [rng.choices(words, k=rng.randint(1, 8)) for _ in range(100)] for _ in range(2)
    )

    def draw(conditioning, emitted):
        return [
            {(rng.randrange(len(one)), j) for j in range(len(other)) if rng.random() < 0.8}
            for one, other in zip(conditioning, emitted, strict=True)
        ]

    def transpose(links):
        return [sorted((j, i) for i, j in row) for row in links]

    forward, backward = draw(sources, targets), draw(targets, sources)
    agreed = [one & set(other) for one, other in zip(forward, transpose(backward), strict=True)]
    lines = (
        [[f"{i}-{j}" for i, j in row] for row in one] for one in (forward, transpose(backward))
    )
    rows = [list(map(" ".join, row)) for row in zip(sources, targets, *lines, strict=True)]
    assert relink(rows) == [
        compute_reference_links(sources, targets, forward, agreed),
        transpose(compute_reference_links(targets, sources, backward, transpose(agreed))),
    ]


def test_lambda_1_uses_model_4_table_alone():
    bitext = read_bitext(str(files("mosesplugin") / "sample" / "travel.tsv")).take(np.arange(80))
    actual = align(bitext, AlignSettings(aligner="ibm4", align_on="lemma-tags", max_tokens=9))
    assert not actual.task.usable.all()
    forward, reverse = refine(actual.alignment, actual.task, weight=1).directions
    ways = (forward, bitext), (reverse.swapped(), bitext.swapped())
    for (links, sides), table in zip(ways, actual.alignment.tables, strict=True):
        assert len(links.source) > 100
        for pair, line in enumerate(links):
            source_tokens = np.arange(*sides.source.offsets[pair : pair + 2])
            for i, j in line:
                scores = table.lookup_tokens(source_tokens, sides.target.offsets[pair] + j)
                assert scores[i] == scores.max()


def test_too_many_tags_are_rejected():
    many = np.arange(5000, dtype=np.int32)
    side = TaggedText(many, many, np.array([0, 5000]))
    with pytest.raises(InputError, match="5000 source tags"):
        count_tag_cooccurrences(side, side, np.ones(1, np.bool_))
