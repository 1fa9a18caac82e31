"""Moses' n-best lists: `sentence ||| translation ||| NAME= values … ||| score`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import Text
from mosesplugin.formats.factors import escape_bars
from mosesplugin.formats.moses.moses_ini import parse_weights
from mosesplugin.io.reading import FilePath, read_lines, split_tokens
from mosesplugin.runtime.arrays import (
    Bools,
    Float64s,
    Int32s,
    Int64s,
    get_value_indices,
    to_lengths,
    to_offsets,
    to_row_indices,
)
from mosesplugin.runtime.errors import FormatError, format_excerpt


class Phrase(NamedTuple):
    """One phrase of a translation. Its spans and links count from the start of the sentence."""

    source: range
    target: range
    links: list[tuple[int, int]]
    copied: bool


@dataclass(frozen=True, eq=False)
class Derivations:
    """The phrases of n-best entries. Entry e has the phrases offsets[e]:offsets[e + 1].

    Phrase p translates the words spans[p, 0]:spans[p, 1] of its sentence into the tokens
    targets[p]:targets[p + 1] of the list. Its links are line pairs[p] of `links`.
    """

    offsets: Int64s
    spans: Int32s
    targets: Int64s
    copied: Bools
    pairs: Int32s
    links: Text

    def select(self, entries: Int64s) -> "Derivations":
        rows, offsets = get_value_indices(self.offsets, entries)
        targets = to_offsets(to_lengths(self.targets)[rows])
        spans, copied, pairs = self.spans[rows], self.copied[rows], self.pairs[rows]
        return Derivations(offsets, spans, targets, copied, pairs, self.links)

    def get_phrases(self, entry: int) -> list[Phrase]:
        first, last = self.offsets[entry : entry + 2]
        bounds = pairwise((self.targets[first : last + 1] - self.targets[first]).tolist())
        phrases = []
        for number, target in zip(range(first, last), starmap(range, bounds), strict=True):
            source = range(*self.spans[number])
            links = _parse_phrase_links(self.links.words(self.pairs[number]), source, target)
            phrases.append(Phrase(source, target, links, bool(self.copied[number])))
        return phrases


def _parse_phrase_links(links: list[str], source: range, target: range) -> list[tuple[int, int]]:
    try:
        pairs = (link.split("-") for link in links)
        return sorted({(source[int(first)], target[int(second)]) for first, second in pairs})
    except (ValueError, IndexError):
        words = f"{len(source)} and {len(target)} words"
        excerpt = format_excerpt(" ".join(links))
        raise FormatError(
            f"a phrase table gives the links {excerpt} to phrases of {words}"
        ) from None


@dataclass(frozen=True, eq=False)
class NBest:
    """Sentence n has the entries offsets[n]:offsets[n + 1], at least one, the best first.

    `features` has one row per entry; `layout` gives each feature's number of columns, in order.
    """

    translations: Text
    offsets: Int64s
    layout: dict[str, int]
    features: Float64s
    scores: Float64s
    derivations: Derivations | None = None

    def get_best_translations(self) -> Text:
        return self.translations.take(self.offsets[:-1])

    def get_phrases(self, entry: int) -> list[Phrase]:
        """Return the phrases of `entry`. Only lists from our decoder have them."""
        assert self.derivations is not None
        return self.derivations.get_phrases(entry)

    def select_entries(self, entries: Int64s) -> "NBest":
        """Return lists of only `entries`, which has one index for each sentence."""
        texts, offsets = self.translations.take(entries), np.arange(len(entries) + 1)
        features, scores = self.features[entries], self.scores[entries]
        derivations = self.derivations and self.derivations.select(entries)
        return NBest(texts, offsets, self.layout, features, scores, derivations)


def format_n_best(
    n_best: NBest,
    translations: Iterable[str] | None = None,
    first_sentence: int = 0,
    labeled: bool = True,
) -> Iterator[str]:
    """Yield the lines. `translations` replaces their second field, as with segmentation marks."""
    layout = n_best.layout.items()
    values = "".join(f" {name.replace('%', '%%')}=" * labeled + " %g" * n for name, n in layout)
    if translations is None:
        translations = format_translations(escape_bars(n_best.translations))
    sentences = (to_row_indices(n_best.offsets) + first_sentence).tolist()
    rows = zip(sentences, translations, n_best.features, n_best.scores.tolist(), strict=True)
    for sentence, words, features, score in rows:
        yield f"{sentence} ||| {words} |||{values % tuple(features.tolist())} ||| {score:g}"


def format_translations(text: Text) -> Iterator[str]:
    """Yield each sentence with a space after every word, as Moses writes translations."""
    return map("".join, text.map_words(lambda word: word + " "))


def read_n_best(path: FilePath) -> NBest:
    layout: dict[str, int] = {}
    sizes: list[int] = []
    translations, features, scores = [], [], []
    for number, line in enumerate(read_lines(path), 1):
        try:
            label, words, listed, score = line.split("|||")[:4]
            sentence, values = int(label), parse_weights(listed)
            scores.append(float(score))
        except ValueError:
            form = "expected 'sentence ||| translation ||| NAME= values … ||| score'"
            raise FormatError.at(path, number, form) from None
        if sentence == len(sizes):
            sizes.append(0)
        elif not sizes or sentence != len(sizes) - 1:
            cause = f"sentence {sentence} where {len(sizes)} was due"
            raise FormatError.at(path, number, cause)
        sizes[-1] += 1
        line_layout = {name: len(row) for name, row in values.items()}
        layout = layout or line_layout
        if line_layout != layout:
            raise FormatError.at(path, number, "the features differ from those of line 1")
        translations.append(split_tokens(words))
        features.append([value for name in layout for value in values[name]])
    matrix = np.array(features, np.float64).reshape(len(scores), sum(layout.values()))
    text = Text.from_sentences(translations)
    return NBest(text, to_offsets(sizes), layout, matrix, np.array(scores, np.float64))
