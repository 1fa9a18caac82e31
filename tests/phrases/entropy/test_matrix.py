"""Word probabilities and cells, worked by hand."""

import numpy as np
import pytest

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.settings import ResourceSettings
from mosesplugin.phrases.entropy.matrix import Matrices, estimate_translations


def estimate_probabilities(word, **settings):
    bitext = Bitext.from_sentences([["chat"], ["Chat"], ["minou"]], [["cat"], ["Cat"], ["cat"]])
    resources = Resources(bitext, ResourceSettings.from_keys(settings))
    actual = estimate_translations(resources, Links.from_pairs([[(0, 0)]] * 3), 1)
    words = np.full(len(actual.strings), bitext.target.vocabulary.ids[word])
    values = actual.lookup(words, np.arange(len(words)))
    return {string: value for string, value in zip(actual.strings, values, strict=True) if value}


def test_equation_2_adds_one_for_each_dictionary_pair(write):
    assert estimate_probabilities("Cat") == pytest.approx({"chat": 2 / 3, "minou": 1 / 3})
    path = write("words.tsv", "chat\tcat\nCHAT\tCat\nmatou\tcat\nchien\tdog\n")
    expected = {"chat": 3 / 5, "minou": 1 / 5, "matou": 1 / 5}
    assert estimate_probabilities("cat", dictionaries=str(path)) == pytest.approx(expected)


def test_statistics_corpus_adds_links(write):
    source = write("big.fr", "un|un|DET félin|félin|NOUN\n".encode("latin-1"))
    larger = {"statistics_corpus": [str(source), str(write("big.en", "cat a\n"))]}
    links = str(write("big.links", "0-1 1-0\n"))
    actual = estimate_probabilities(
        "cat", **larger, statistics_links=links, resource_encoding="latin-1"
    )
    assert actual == pytest.approx({"chat": 1 / 2, "minou": 1 / 4, "félin": 1 / 4})


def test_only_one_to_one_links_are_counted(write):
    larger, links = write("big", "le félin ||| cat\n"), write("big.links", "0-0 1-0\n")
    actual = estimate_probabilities(
        "cat", statistics_corpus=str(larger), statistics_links=str(links)
    )
    assert actual == estimate_probabilities("cat")


def test_statistics_corpus_without_links_is_aligned(write):
    path = write("big", "félin ||| cat\n" * 5 + "chien ||| dog\n" * 5)
    assert estimate_probabilities("cat", statistics_corpus=str(path))["félin"] == pytest.approx(
        5 / 8
    )


def compute_cells(source, target, entries, write):
    """From the dictionary alone. Returns {(target token, chunk's first token): mass}."""
    bitext = Bitext.from_sentences([source.split()], [target.split()])
    resources = Resources(bitext, ResourceSettings(dictionaries=(str(write("d.tsv", entries)),)))
    translations = estimate_translations(resources, Links.from_pairs([[]]), 1)
    masks = (np.ones(len(side.split()), np.bool_) for side in (source, target))
    actual = Matrices(resources, translations, *masks).compute_cells(0, 1)
    return {(row, column): mass for row, column, mass in zip(*actual, strict=True)}


def test_cell_sums_translations_in_chunk(write):
    source = "白球|白球|名詞 を|を|助詞 投げ|投げる|動詞 た|た|助動詞 玉|玉|名詞 玉|玉|名詞"
    entries = {
        "ball": ["球", "白球", "玉", "ボール"],  # Within a token, whole, twice in a chunk, absent.
        "throw": ["投げる", "投げた", "を投げ", "放る"],  # By lemma, two tokens, across chunks.
    }
    lines = "".join(f"{one}\t{word}\n" for word, listed in entries.items() for one in listed)
    actual = compute_cells(source, "threw|throw|VBD balls|ball|NNS", lines, write)
    assert actual == {(0, 2): 50, (1, 0): 50, (1, 4): 25}


def test_alphabetic_substrings_do_not_match(write):
    source, target = "château|château|NOUN dort|dort|VERB", "cat|cat|NN sleeps|sleeps|VBZ"
    assert compute_cells(source, target, "eau\tcat\ndort\tsleeps\n", write) == {(1, 1): 100}
