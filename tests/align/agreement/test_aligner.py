"""The default aligner's features, and the effect of each on the links."""

import numpy as np

from mosesplugin import align_corpus
from mosesplugin.align.agreement.network import WordFeatures, compute_logistic_features
from mosesplugin.corpus.links import Links
from mosesplugin.linguistics.word_forms import compute_letter_bits, extract_affixes


def test_affix_lengths_follow_information_content():
    words = ["abab", "baba", "aabb", "漢字ab"]
    letters = compute_letter_bits(words)  # a and b carry 1.3 bits each, the others 4.1.
    lengths, hashes = extract_affixes(letters, [*words, "abxx"], [4, -2.6, np.inf])
    assert lengths.tolist() == [[3, 3, 3, 1, 2], [2, 2, 2, 2, 1], [4] * 5]
    assert hashes[1, 0] == hashes[1, 3] != hashes[1, 1]


def test_logistic_features_match_worked_example():
    links = Links.from_pairs([[(0, 0), (0, 1), (1, 1)]])
    forward, reverse = np.float32([[1, 0.8, 0.2], [0.81, 0.2, 0.8]])
    source = WordFeatures.from_frequencies(np.float32([1e-2, 1e-5]), np.array([False, False])).take(
        links.source
    )
    target = WordFeatures.from_frequencies(np.float32([1e-5, 1e-3]), np.array([False, True])).take(
        links.target
    )
    expected = [1, 0.8, 0.9 + 0.4, 0.8 * 0.4 + 0.2 * 0.9, 0.48 + 0.06, 0.36 + 0.08, 1, 2]
    features = compute_logistic_features(links, forward, reverse, source, target)
    np.testing.assert_allclose(features[:, 1], expected, atol=1e-5)


def test_singleton_cognates_are_linked_off_diagonal(sample):
    source, target = sample
    pair = ["Москва", "Philadelphia", "."], ["Filadelfia", "Moskva", "."]
    assert align_corpus([*source, pair[0]], [*target, pair[1]])[-1] == [(0, 1), (1, 0), (2, 2)]


def test_dictionary_links_singleton_words(sample, write):
    source, target = [*sample[0], ["xuxo", "wiwa"]], [*sample[1], ["blem", "drak"]]
    crossed = {(0, 1), (1, 0)}
    assert crossed.isdisjoint(align_corpus(source, target)[-1])
    dictionary = write("words.tsv", "xuxo\tdrak\nwiwa\tblem\n")
    assert crossed.issubset(align_corpus(source, target, dictionaries=[dictionary])[-1])


def test_swapped_languages_give_swapped_links(sample):
    one = Links.from_pairs(align_corpus(*sample)).keys()
    other = Links.from_pairs(align_corpus(*sample[::-1])).swapped().keys()
    assert len(np.intersect1d(one, other)) > 0.99 * max(len(one), len(other))


def test_corpus_of_two_pairs_links_a_third_of_its_words(sample):
    source, target = (side[:40] for side in sample)
    links = [align_corpus(source[n : n + 2], target[n : n + 2]) for n in range(0, 40, 2)]
    assert sum(len(pair) for corpus in links for pair in corpus) > sum(map(len, target)) / 3
