"""Constraints on the translation of a sentence: Moses' XML markup, and walls at punctuation."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import Text
from mosesplugin.io.reading import split_tokens
from mosesplugin.runtime.arrays import Int32s, enumerate_ranges
from mosesplugin.runtime.errors import FormatError, add_error_location, format_excerpt, format_path

_TAG = re.compile(r"<(/?)([A-Za-z][^\s/>]*+)([^>]*?)(/?)\s*>")
_ATTRIBUTE = re.compile(r'([\w-]+)="((?:\\"|[^"])*)"')
_SPAN = re.compile(r"([0-9]{1,9})(?:-([0-9]{1,9}))?")
_UNSUPPORTED_TAGS = ("zone", "ne", "update", "weight-overwrite", "coord", "dlt")
_PUNCTUATION = frozenset(',.!?:;"')


class XmlOption(NamedTuple):
    """A translation that the input specifies for the words start:stop of a sentence."""

    sentence: int
    start: int
    stop: int
    words: list[str]
    probability: float


class Markup(NamedTuple):
    """A wall is (sentence, n): the first n words must be translated before the others."""

    options: list[XmlOption]
    walls: list[tuple[int, int]]

    def truncate(self, sentence_count: int) -> "Markup":
        options = [option for option in self.options if option.sentence < sentence_count]
        return Markup(options, [wall for wall in self.walls if wall[0] < sentence_count])


def parse_markup(lines: Iterable[str], name: str, line_offset: int = 0) -> tuple[Text, Markup]:
    """Return the text of `lines` without tags, and their markup.

    Errors name the text as `name`, in which `line_offset` lines precede it.
    """
    markup, sentences = Markup([], []), []
    for index, line in enumerate(lines):
        with add_error_location(f"{format_path(name)}, line {line_offset + index + 1}"):
            sentences.append(_parse_line(line, index, markup))
    return Text.from_sentences(sentences), markup


def _parse_line(line: str, sentence: int, markup: Markup) -> list[str]:
    """Return the words of `line`, and add its tags to `markup`."""
    words: list[str] = []
    open_tags, elements, position = [], [], 0
    for tag in _TAG.finditer(line, 0, line.rfind(">") + 1):
        words += split_tokens(line[position : tag.start()])
        position, (is_closing, name, text, is_empty) = tag.end(), tag.groups()
        if name in _UNSUPPORTED_TAGS:
            raise FormatError(f"the tag <{name}> is not supported")
        if not is_closing:
            open_tags.append((name, len(words), dict(_ATTRIBUTE.findall(text))))
        if is_closing or is_empty:
            if not open_tags or open_tags[-1][0] != name:
                raise FormatError(f"</{name}> closes no open tag")
            elements.append((*open_tags.pop(), len(words)))
    if open_tags:
        raise FormatError(f"<{open_tags[-1][0]}> is not closed")
    words += split_tokens(line[position:])
    for name, start, attributes, stop in elements:
        if "span" in attributes:
            start, stop = _parse_span(attributes["span"], len(words))
        if name == "wall":
            markup.walls.extend((sentence, n) for n in range(max(start, 1), stop + 1))
        elif start < stop:
            translations = _parse_translations(attributes)
            markup.options.extend(XmlOption(sentence, start, stop, *item) for item in translations)
    return words


def _parse_span(text: str, word_count: int) -> tuple[int, int]:
    match = _SPAN.fullmatch(text)
    if not match or not int(match[1]) <= int(match[2] or match[1]) < word_count:
        raise FormatError(f"span={format_excerpt(text)} names no words of the sentence")
    return int(match[1]), int(match[2] or match[1]) + 1


def _parse_translations(attributes: dict[str, str]) -> list[tuple[list[str], float]]:
    """Return a tag's translations, which `||` separates, with their probabilities."""
    text = "||".join(filter(None, [attributes.get("translation"), attributes.get("english")]))
    phrases = [split_tokens(phrase) for phrase in text.split("||")] if text else []
    try:
        prob = attributes.get("prob")
        probabilities = list(map(float, prob.split("||"))) if prob else [1.0] * len(phrases)
        if not all(0 <= probability < 1e38 for probability in probabilities):
            raise ValueError
        return list(zip(phrases, probabilities, strict=True))
    except ValueError:
        raise FormatError("prob needs one probability for each translation") from None


def find_next_walls(text: Text, walls: list[tuple[int, int]], at_punctuation: bool) -> Int32s:
    """Return, for each token, the sentence position of the next wall or of the sentence's end."""
    sentences, positions = enumerate_ranges(text.lengths)
    precedes_wall = positions == text.lengths[sentences] - 1
    if at_punctuation:
        marks = np.array([word in _PUNCTUATION for word in text.vocabulary.words], np.bool_)
        is_mark = marks[text.tokens] & (positions > 0)
        precedes_wall |= is_mark
        precedes_wall[:-1] |= (is_mark & (positions > 1))[1:]  # Moses has none after word 0.
    for sentence, position in walls:
        if 0 < position <= text.offsets[sentence + 1] - text.offsets[sentence]:
            precedes_wall[text.offsets[sentence] + position - 1] = True
    ends = np.flatnonzero(precedes_wall)
    return (positions[ends[np.searchsorted(ends, np.arange(len(positions)))]] + 1).astype(np.int32)
