"""The class factor of target words."""

from collections import Counter
from itertools import chain

from mosesplugin.corpus.text import Text
from mosesplugin.phrases.target_classes import induce_target_classes


def test_factored_words_match_the_class_text_and_singletons_are_unk(sample):
    text = Text.from_sentences([*sample[1][:60], []])
    classes = induce_target_classes(text, 5)
    pairs = set(zip(chain(*text), chain(*classes.text), strict=True))
    assert sorted(map("|".join, pairs)) == sorted(classes.factored_words.words)
    assert [token.split("|")[0] for token in classes.factored_words.words] == text.vocabulary.words
    counts = Counter(chain(*text))
    assert {name for word, name in pairs if counts[word] == 1} == {"UNK"}
    assert len({name for _, name in pairs}) == 5
