"""Word classes as a second factor of a phrase table's target words (Wuebker et al. 2013).

Moses gives a copied unknown word the value UNK in that factor. Words that occur once are therefore
clustered as one word, whose class is named UNK, so that a model of the classes has seen that value.
"""

from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.linguistics.word_classes import induce_classes

_UNKNOWN_FACTOR = "UNK"


class TargetClasses(NamedTuple):
    text: Text  # The class of each token.
    factored_words: Vocabulary  # For each word id, a token such as `house|17`.


def induce_target_classes(text: Text, class_count: int = 200) -> TargetClasses:
    """Return `text` as up to `class_count` classes, and its words joined with their classes."""
    is_common = text.count_words() > 1
    ids = np.where(is_common, np.cumsum(is_common), 0).astype(np.int32)
    merged = text.remap_ids(Vocabulary(map(str, range(is_common.sum() + 1))), ids)
    classes = induce_classes(merged, class_count)
    names = [_UNKNOWN_FACTOR if k == classes[0] else str(k) for k in range(class_count)]
    pairs = zip(text.vocabulary.words, classes[ids].tolist(), strict=True)
    factored_words = Vocabulary(f"{word}|{names[k]}" for word, k in pairs)
    return TargetClasses(merged.remap_ids(Vocabulary(names), classes), factored_words)
