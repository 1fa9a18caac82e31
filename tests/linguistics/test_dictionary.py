from itertools import product

from hypothesis import given
from hypothesis import strategies as st

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Text
from mosesplugin.linguistics.dictionary import (
    build_dictionary,
    induce_dictionary,
    read_dictionaries,
)
from mosesplugin.linguistics.word_classes import induce_annotation

words = st.text("ab", min_size=1, max_size=2)
sentences = st.lists(st.tuples(words, words), max_size=4)
phrases = st.text("ab", min_size=1, max_size=4)


def split_sides(entries):
    return [source for source, _ in entries], [target for _, target in entries]


def get_word_pairs(dictionary):
    source, target = (side.annotation.words for side in (dictionary.source, dictionary.target))
    pairs = dictionary.word_pairs
    return {
        (source.vocabulary[one], target.vocabulary[other])
        for one, other in zip(pairs.get_sources(), pairs.targets, strict=True)
    }


def find_spans(sentence, phrase):
    return [
        range(start, stop)
        for start in range(len(sentence))
        for stop in range(start + 1, len(sentence) + 1)
        if phrase in map("".join, product(*sentence[start:stop]))
    ]


@given(
    st.lists(st.tuples(sentences, sentences), min_size=1, max_size=3),
    st.lists(st.tuples(phrases, phrases), max_size=8),
)
def test_links_and_candidates_equal_brute_force(tagged, corpus, entries):
    source, target = (
        tagged(*(" ".join(f"{form}|{lemma}|NOUN" for form, lemma in line) for line in side))
        for side in zip(*corpus, strict=True)
    )
    dictionary = build_dictionary(*split_sides(entries), source, target)
    for index, (left, right) in enumerate(corpus):
        links, units = set(), {}
        for one, other in entries:
            for span in find_spans(left, one):
                units.setdefault(tuple(span), set()).add(other)
                links |= {link for to in find_spans(right, other) for link in product(span, to)}
        assert dictionary.links.pairs(index) == sorted(links)
        assert dictionary.swap_sides().links.swapped().sorted().pairs(index) == sorted(links)
        actual = dictionary.candidates.units(index)
        assert {positions: set(translations) for positions, translations in actual} == units


def test_word_pairs_by_form_or_lemma(tagged):
    source = tagged("Cats|cat|NNS saw|see|VBD dogs|dog|NNS")
    target = tagged("gatos|gato|NOUN vieron|ver|VERB", "perros|perro|NOUN")
    entries = [("CAT", "gato"), ("saw", "ver"), ("dog", "perros"), ("cat saw", "perro")]
    dictionary = build_dictionary(*split_sides(entries), source, target)
    assert get_word_pairs(dictionary) == {("Cats", "gatos"), ("saw", "vieron"), ("dogs", "perros")}
    assert dictionary.word_pairs.contains([0, 0, 2], [0, 1, 2]).tolist() == [True, False, True]


def test_stem_matching_ignores_suffixes():
    source = induce_annotation(Text.from_sentences([["walked", "wallet"]]))
    target = induce_annotation(Text.from_sentences([["caminamos", "cama"]]))
    assert get_word_pairs(build_dictionary(["walk"], ["caminar"], source, target)) == {
        ("walked", "caminamos")
    }


def test_read_dictionaries_detects_direction_and_tokenization(tagged, write):
    source = tagged("金閣|NOUN 寺|NOUN の|ADP 猫|NOUN")
    target = tagged("cat|NN of|IN kinkaku|NN -|HYPH ji|NN")
    paths = [write("a", "Kinkaku-ji\t金閣寺\n"), write("b", "猫,cat\n"), write("c", "of;の\n")]
    dictionary = read_dictionaries(map(str, paths), source, target)
    assert dictionary.links.pairs(0) == [*product([0, 1], [2, 3, 4]), (2, 1), (3, 0)]


def test_dictionary_without_matches_logs_warning(tagged, write, caplog):
    dictionary = read_dictionaries([str(write("a", "x\ty\n"))], tagged("a|X"), tagged("b|X"))
    assert "no entry occurs" in caplog.text
    assert list(dictionary.links) == [[]]


def test_induced_entries_need_two_links(tagged):
    source = tagged("cats|cat|NOUN run|run|VERB", "cat|cat|NOUN")
    target = tagged("gatos|gato|NOUN corren|correr|VERB", "gato|gato|NOUN")
    dictionary = induce_dictionary(Links.from_pairs([[(0, 0), (1, 1)], [(0, 0)]]), source, target)
    assert get_word_pairs(dictionary) == set(product(["cat", "cats"], ["gato", "gatos"]))
    assert list(dictionary.candidates) == [[((0,), ("gato",))]] * 2
    assert list(induce_dictionary(Links.from_pairs([[], []]), source, target).links) == [[], []]
