"""The compound tokenizer: dates and other multi-word units become single tokens.

Each `mark_` function returns which tokens continue a compound: all but its first.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.linguistics.annotation import Annotation, normalize_token
from mosesplugin.linguistics.mentions import find_mentions
from mosesplugin.linguistics.tag_sets import TokenType
from mosesplugin.linguistics.tokenization.overlaps import Overlaps
from mosesplugin.runtime.arrays import Bools, Int64s, to_offsets, to_row_indices

# A token's shape is the letter of the first pattern that it matches, or else a space.
_SHAPES = {
    "d": r"(?:0?[1-9]|[12]\d|3[01])(?:\.|st|nd|rd|th|er|º)?",
    "y": r"(?:1\d|20)\d\d",
    "o": r"de|del|of",
    "u": r"[年月日]",
    ",": r",",
    ".": r"[./-]",
    "-": r"@-@",
    "w": r"[^\W\d_]{3,}\.?",
}
# Dates are detected by their shape, so that no language's months need be known: 25 ianuarie , 2001;
# January 25 , 2001; 25 . 1 . 2001; 2001 年 1 月 25 日. Moses writes a word's hyphen as @-@.
_DATE_OR_HYPHENATED = re.compile(r"d\.?o?w[o,]?y|wd,y|d\.d\.y|yudu(?:du)?|[^\n-](?:-[^\n-])+")
_MIN_COUNT = 3
_MIN_FRACTION = 0.6


def mark_dates_and_hyphens(words: Text) -> Bools:
    patterns = {shape: re.compile(pattern) for shape, pattern in _SHAPES.items()}
    shapes = [
        ord(next((shape for shape, pattern in patterns.items() if pattern.fullmatch(word)), " "))
        for word in words.vocabulary.words
    ]
    shape_codes = np.insert(np.array(shapes, np.uint8)[words.tokens], words.offsets[1:], ord("\n"))
    continues = np.zeros(len(shape_codes), np.bool_)
    for match in _DATE_OR_HYPHENATED.finditer(shape_codes.tobytes().decode()):
        continues[match.start() + 1 : match.end()] = True
    return continues[shape_codes != ord("\n")]


def mark_listed_compounds(compounds: Sequence[str], annotation: Annotation) -> Bools:
    """Mark the occurrences of `compounds`. Of overlapping ones, the first and then the longest
    wins."""
    continues, next_start = np.zeros(len(annotation.words.tokens), np.bool_), 0
    if compounds:
        starts, stops, _ = find_mentions(compounds, annotation)
        for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
            if start >= next_start:
                continues[start + 1 : stop], next_start = True, stop
    return continues


def mark_learned_compounds(words: Text, links: Links) -> Bools:
    """Mark the bigrams of `words` whose two tokens are mostly linked to the same target word. The
    source side of `links` is `words`."""
    keys = links.keys()
    tokens = words.offsets[links.sentence_numbers()] + links.source
    before = Links(links.source - 1, links.target, links.offsets).keys()
    has_same_link = np.zeros(len(words.tokens), np.bool_)
    has_same_link[tokens[(links.source > 0) & np.isin(before, keys)]] = True
    folded = words.map_words(normalize_token).tokens.astype(np.int64)
    seconds = np.flatnonzero(np.diff(to_row_indices(words.offsets)) == 0) + 1
    _, bigrams = np.unique(folded[seconds - 1] << 32 | folded[seconds], return_inverse=True)
    same_link_counts = np.bincount(bigrams, has_same_link[seconds])
    min_counts = np.maximum(_MIN_COUNT, _MIN_FRACTION * np.bincount(bigrams))
    continues = np.zeros(len(words.tokens), np.bool_)
    continues[seconds] = (same_link_counts >= min_counts)[bigrams]
    return continues


class Compounds(NamedTuple):
    """Joined token k is the text's tokens bounds[k]:bounds[k + 1]. `offsets` are those of the
    joined text."""

    bounds: Int64s
    offsets: Int64s

    @classmethod
    def from_marks(cls, words: Text, continues: Bools) -> "Compounds":
        bounds = np.flatnonzero(np.append(~continues, True))
        return cls(bounds, to_offsets(~continues)[words.offsets])

    def join_text(self, text: Text) -> Text:
        """Return `text` with the tokens of each compound joined by underscores."""
        words, tokens = text.vocabulary.words, text.tokens[self.bounds[:-1]].astype(np.int64)
        long = np.flatnonzero(np.diff(self.bounds) > 1)
        spans = (text.tokens[self.bounds[k] : self.bounds[k + 1]].tolist() for k in long)
        added = ["_".join(words[word] for word in span) for span in spans]
        tokens[long] = len(words) + np.arange(len(long))
        vocabulary, ids = Vocabulary.from_tokens([*words, *added])
        return Text(vocabulary, ids[tokens], self.offsets).prune_vocabulary()

    def join_annotation(self, annotation: Annotation) -> Annotation:
        """Return the joined `annotation`. A compound has its last content word's tag, or its
        first's."""
        content = (annotation.token_types == TokenType.CONTENT) * np.arange(self.bounds[-1])
        heads = np.maximum(np.maximum.accumulate(content)[self.bounds[1:] - 1], self.bounds[:-1])
        words, lemmas = self.join_text(annotation.words), self.join_text(annotation.lemmas)
        tags = Text(annotation.tags.vocabulary, annotation.tags.tokens[heads], self.offsets)
        classes = annotation.universal[heads]
        return replace(annotation, words=words, lemmas=lemmas, tags=tags, universal=classes)

    def get_split_overlaps(self) -> Overlaps:
        """Return the mapping from the joined tokens to the text's."""
        starts = self.bounds[self.offsets[to_row_indices(self.offsets)]]
        return Overlaps(self.bounds[:-1] - starts, np.diff(self.bounds), self.offsets)

    def get_join_overlaps(self) -> Overlaps:
        """Return the mapping from the text's tokens to the joined ones."""
        compound_ids = to_row_indices(self.bounds)
        positions = compound_ids - self.offsets[to_row_indices(self.offsets)][compound_ids]
        return Overlaps(positions, np.ones_like(positions), self.bounds[self.offsets])
