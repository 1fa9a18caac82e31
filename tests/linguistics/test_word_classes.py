import math
import random
from collections import Counter
from itertools import pairwise

from mosesplugin.corpus.text import Text
from mosesplugin.formats.text import read_text
from mosesplugin.io.reading import read_lines
from mosesplugin.linguistics.word_classes import induce_classes


def compute_likelihood(text, word_classes):
    """Of a class bigram model, per token."""
    stream = [None]
    for sentence in text:
        stream += [*(word_classes[word] for word in sentence), None]

    def sum_n_log_n(items):
        return sum(count * math.log(count) for count in Counter(items).values())

    words = sum_n_log_n(word for sentence in text for word in sentence)
    return (sum_n_log_n(pairwise(stream)) - 2 * sum_n_log_n(stream[1:]) + words) / len(text.tokens)


def induce_word_classes(text, classes):
    return dict(zip(text.vocabulary.words, induce_classes(text, classes).tolist(), strict=True))


def test_classes_separate_parts_of_speech():
    rng = random.Random(1)
    categories = [["a", "the"], ["cat", "dog", "bird"], ["runs", "sleeps", "eats", "sings"]]
    text = Text.from_sentences(
        [rng.choice(category) for category in categories] for _ in range(200)
    )
    classes = induce_word_classes(text, 5)
    used = [number for category in categories for number in {classes[word] for word in category}]
    assert len(used) == len(set(used))


def test_classes_are_local_optimum():
    rng = random.Random(2)
    for _ in range(10):
        text = Text.from_sentences(rng.choices("abcdefgh", k=rng.randrange(9)) for _ in range(20))
        classes = induce_word_classes(text, 3)
        best = compute_likelihood(text, classes)
        assert all(
            compute_likelihood(text, classes | {w: c}) < best + 1e-6
            for w in classes
            for c in range(3)
        )


def test_classes_allow_fewer_words_than_classes():
    assert len(induce_classes(Text.from_sentences([]))) == 0
    assert induce_classes(Text.from_sentences([["a", "b"], []])).tolist() == [0, 1]


def test_likelihood_is_close_to_mkcls(reference):
    text = read_text(reference / "corpus.en")
    reference_classes = dict(
        line.split("\t") for line in read_lines(reference / "corpus/en.vcb.classes")
    )
    assert (
        compute_likelihood(text, induce_word_classes(text, 50))
        > compute_likelihood(text, reference_classes) - 0.05
    )
