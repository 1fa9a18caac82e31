"""Identical tags, placeholders and numbers are linked to each other."""

from collections import Counter

import numpy as np
import pytest

from mosesplugin import Aligner, align_corpus
from mosesplugin.align.agreement.literals import compute_literal_keys, link_literals
from mosesplugin.align.alignment import Posteriors
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext


@pytest.fixture(scope="module")
def aligner(sample):
    return Aligner.train(*sample, threads=1)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("la <em> sopa </em> <u> fría </u> .", "the <u> cold </u> <em> soup </em> ."),
        ("&lt;b&gt; sopa &lt;i&gt; fría", "&lt;i&gt; cold &lt;b&gt; soup"),
        ("%1$d con %2$d para %3$d", "%3$d needs %2$d with %1$d"),
        ("{user} y {users} en ${room}", "in ${room} , {users} and {user}"),
        ("7091 huevos y 7019 patatas", "7019 potatoes and 7091 eggs"),
    ],
)
def test_unique_literals_link_to_their_copies(aligner, sample, source, target):
    source, target = source.split(), target.split()
    literals = {word for word in source if word[0] in "<&%{$7"}
    expected = sorted((source.index(word), target.index(word)) for word in literals)
    trained = align_corpus([*sample[0], source], [*sample[1], target])[-1]
    for links in aligner.align(source, target), trained:
        assert [(i, j) for i, j in links if {source[i], target[j]} <= literals] == expected


def test_only_tags_placeholders_and_numbers_are_literals():
    markup, numbers = ["<br/>", "%s", "%(name)s", "{0}", "__url__"], ["1,5", "a4", "٣"]
    others = ["<", ">", "%", "{", "&lt;", "&apos;s", "l'eau", "<=>", "word"]
    keys = compute_literal_keys([*markup, *numbers, *others])
    assert (keys & 3).tolist() == [3] * 5 + [2] * 3 + [0] * 10


def link_slowly(source, target, probabilities):
    """`link_literals` for one pair, with `probabilities` by link."""
    counts, links = Counter(target), dict(probabilities)
    matched = {word for word, n in Counter(source).items() if word != "a" and counts[word] == n}
    for i, j in probabilities:
        words = {source[i], target[j]}
        if len(words) == 2 and (words <= matched or "<b>" in words & matched):
            del links[i, j]
    for word in matched:
        rows, columns = ([k for k, w in enumerate(side) if w == word] for side in (source, target))
        own = {(i, j): p for (i, j), p in links.items() if i in rows and j in columns}
        likely = [link for link, p in own.items() if p > 0.5]
        is_linked = [sorted(set(side)) for side in zip(*likely, strict=True)] == [rows, columns]
        if len(rows) == 1 or not is_linked:
            links = {link: p for link, p in links.items() if link not in own}
            links |= dict.fromkeys(zip(rows, columns, strict=True), 1)
    return sorted(links.items())


def test_link_literals_matches_reference():
    rng, words = np.random.default_rng(0), ["a", "1", "2", "<b>"]
    sides = [[rng.choice(words, rng.integers(6)).tolist() for _ in range(500)] for _ in range(2)]
    pairs = [
        {
            link: rng.choice([0.25, 0.75])
            for link in np.ndindex(len(s), len(t))
            if rng.random() < 0.7
        }
        for s, t in zip(*sides, strict=True)
    ]
    bitext, values = (
        Bitext.from_sentences(*sides),
        np.float32([p for x in pairs for p in x.values()]),
    )
    texts = bitext.source, bitext.target
    result = link_literals(
        Posteriors(Links.from_pairs(pairs), values, values, values),
        [compute_literal_keys(text.vocabulary.words) for text in texts],
        [(text.tokens, text.offsets) for text in texts],
    )
    expected = list(map(link_slowly, *sides, pairs))
    assert list(result.links) == [[link for link, _ in pair] for pair in expected]
    assert result.probabilities.tolist() == [p for pair in expected for _, p in pair]
