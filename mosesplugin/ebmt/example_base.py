"""The example base of one direction: its index, the scores of its translations, and its file.

An example is a pair of linked spans of a training sentence pair. A segment is a sequence of
examples from one training sentence. Numbers are masked, so that an example matches any number.

A saved base has the sentence pairs and their links. Version 1 is an archive of
`links.{source,target,offsets}`, and for `source` and `target` of `.words` (UTF-8, each terminated
by a newline), `.tokens` and `.offsets`.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.corpus.links import MAX_POSITION, Links
from mosesplugin.corpus.text import Bitext, Text, Vocabulary
from mosesplugin.io.archive import Archive, ArchiveFormat, require_valid
from mosesplugin.io.reading import FilePath
from mosesplugin.phrases.examples import SpanPairs, find_examples
from mosesplugin.phrases.lexical import estimate_lexicons
from mosesplugin.phrases.lexical_weights import DIRECT, WordProbabilities
from mosesplugin.phrases.occurrences import (
    AlignedCorpus,
    Spans,
    find_inner_links,
    get_linked_tokens,
)
from mosesplugin.runtime.arrays import Float64s, Int32s, Int64s, get_value_indices, to_offsets
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.jit.hash_table import update_hash

FORMAT = ArchiveFormat("mosesplugin example base", 1, "example base", "--save-base")
MAX_CANDIDATES = 20

_ANY_NUMBER = "any number"  # No token has a space.
_NUMBER = re.compile(r"\d+(?:[.,:．，：]\d+)*")
_DIGIT = re.compile(r"\d")
_SENTENCE_END = -2  # Unknown input words are -1.
_UNREACHABLE = 1 << 30
_SCORE_SCALE = 1 << 30  # Scores are summed as integers, so that ties are exact.


class Candidate(NamedTuple):
    """A translation of an example, and its log score. An int among its `words` is the position of a
    number in the example's source."""

    words: tuple[str | int, ...]
    score: float


class Segment(NamedTuple):
    """The input words start:stop, whose best occurrence starts at the token `corpus_index`.
    `is_single_example` is true if any occurrence is one example."""

    start: int
    stop: int
    corpus_index: int
    score: float
    is_single_example: bool


class ExampleBase:
    """`bitext` is the corpus with its numbers masked. `one_sided` is as in `find_examples`."""

    def __init__(self, bitext: Bitext, links: Links, one_sided: bool = False) -> None:
        links = links.sorted()
        if not len(links.source):
            raise FormatError("there are no links, and so no examples to translate with")
        self.numbers = NumberMask(bitext, links)
        self.bitext = bitext = self.numbers.bitext
        self._corpus = AlignedCorpus(bitext, links)
        spans = self.numbers.filter_examples(find_examples(bitext, links, one_sided).concatenate())
        spans = spans.select(np.argsort(spans.starts[0], kind="stable"))
        self._source, self._target = (
            Spans(starts.copy(), stops - starts) for starts, stops in zip(*spans, strict=True)
        )
        self.index = SegmentIndex(bitext.source, *self._source, get_linked_tokens(bitext, links)[0])
        self._hashes = np.empty(len(self._target.starts), np.int64)
        tokens, origins = bitext.target.tokens, self.numbers.origins
        _hash_translations(tokens, origins, self._source.starts, self._target, self._hashes)

    def rank_by_links(self, occurrences: Int64s, length: int) -> list[Candidate]:
        """Return the translations of the examples of `length` words at `occurrences`, each scored
        by equation 3 for its best links."""
        examples = self.index.find_examples(occurrences, length)
        examples = examples[np.argsort(-self._link_scores[examples], kind="stable")]
        examples, counts = self._deduplicate(examples)
        return self._select_best(examples, self._link_scores[examples], counts)

    def rank_by_frequency(self, occurrences: Int64s, length: int) -> list[Candidate]:
        """Return the same translations, scored by count / (len(occurrences) + 1). This penalizes
        occurrences that are no example, and translations that were seen once."""
        examples, counts = self._deduplicate(self.index.find_examples(occurrences, length))
        return self._select_best(examples, np.log(counts / (len(occurrences) + 1)), counts)

    def _deduplicate(self, examples: Int64s) -> tuple[Int64s, Int64s]:
        """Return the first of the `examples` with each translation, and their counts."""
        _, first, counts = np.unique(self._hashes[examples], return_index=True, return_counts=True)
        return examples[first], counts

    def _select_best(self, examples: Int64s, scores: Float64s, counts: Int64s) -> list[Candidate]:
        best = np.lexsort([examples, -counts, -scores])[:MAX_CANDIDATES]
        return [Candidate(self._get_target_words(examples[k]), float(scores[k])) for k in best]

    def _get_target_words(self, example: int) -> tuple[str | int, ...]:
        start, target = self._target.starts[example], self.bitext.target
        span = slice(start, start + self._target.lengths[example])
        offset, words = int(self._source.starts[example]), target.vocabulary
        pairs = zip(target.tokens[span].tolist(), self.numbers.origins[span].tolist(), strict=True)
        return tuple(words[word] if origin < 0 else origin - offset for word, origin in pairs)

    @cached_property
    def _link_scores(self) -> Float64s:
        """Equation 3 for each example: log P(target | source) + log P(links | the two lengths)."""
        source = self._source.gather_phrases(self.bitext.source)
        target = self._target.gather_phrases(self.bitext.target)
        links = find_inner_links(self._corpus.indexes[1], self._source, self._target)
        lexicons = estimate_lexicons(self._corpus)
        words = WordProbabilities.from_lexicons(lexicons, source.vocabulary, target.vocabulary)
        lexical = words.compute_lexical_weights(source, target, links)[DIRECT]
        _, shapes = np.unique(source.lengths << 32 | target.lengths, return_inverse=True)
        _, events = np.unique(shapes << 32 | np.diff(links.offsets), return_inverse=True)
        alignment = np.bincount(events)[events] / np.bincount(shapes)[shapes]
        return np.asarray(np.log(np.maximum(lexical, np.finfo(float).tiny)) + np.log(alignment))


@lean_kernel
def _hash_translations(
    tokens: Int32s, origins: Int64s, source_starts: Int64s, spans: Spans, hashes: Int64s
) -> None:
    """Fill `hashes` from the `tokens` of `spans` and the source positions of their numbers."""
    for row in range(len(hashes)):
        hashes[row] = 0
        for token in range(spans.starts[row], spans.starts[row] + spans.lengths[row]):
            hashes[row] = update_hash(hashes[row], tokens[token])
            if origins[token] >= 0:
                hashes[row] = update_hash(hashes[row], origins[token] - source_starts[row])


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


class NumberMask:
    """Finds copied numbers: those that are linked one-to-one to the same digits.

    `bitext` has _ANY_NUMBER at both ends of those links. `origins` has for each target token the
    source token that it copies, or -1. A number that is usually translated, as 2 by "two", is not
    masked.
    """

    def __init__(self, bitext: Bitext, links: Links) -> None:
        source, target = get_linked_tokens(bitext, links)
        linked, ids = np.unique(source), dict[str, int]()
        values = _encode_numbers(bitext.source, ids)[source]
        is_equal = (values >= 0) & (values == _encode_numbers(bitext.target, ids)[target])
        source, target = source[is_equal], target[is_equal]
        is_unique = (np.bincount(source)[source] == 1) & (np.bincount(target)[target] == 1)
        source, target = source[is_unique], target[is_unique]

        words, tokens = bitext.source.vocabulary, bitext.source.tokens
        count = partial(np.bincount, minlength=len(words))
        is_translated = 2 * count(tokens[source]) < count(tokens[linked])
        self._translated = {words[word] for word in np.flatnonzero(is_translated).tolist()}
        is_copied = ~is_translated[tokens[source]]
        source, target = source[is_copied], target[is_copied]

        self._zero = _find_most_frequent_zero(bitext.target)
        self.bitext = Bitext(_mask_text(bitext.source, source), _mask_text(bitext.target, target))
        self.origins = np.full(len(bitext.target.tokens), -1, np.int64)
        self.origins[target] = source

    def mask(self, word: str) -> str:
        """Return the word under which the input `word` is looked up."""
        return _ANY_NUMBER if is_number(word) and word not in self._translated else word

    def format_number(self, word: str) -> str:
        """Return a number in the target text's most frequent digits, and any other `word` as is."""
        if not is_number(word):
            return word
        normalized = unicodedata.normalize("NFKC", word)
        return _DIGIT.sub(lambda digit: chr(self._zero + int(digit[0])), normalized)

    def filter_examples(self, examples: SpanPairs) -> SpanPairs:
        """Return the `examples` that have both ends of each copied number, or neither.

        The two ends get the same id, so the sums of the ids on both sides must be equal.
        """
        copied = self.origins[self.origins >= 0]
        ids = np.zeros(len(self.bitext.source.tokens), np.int64)
        ids[copied] = copied + 1
        source, target, (starts, stops) = to_offsets(ids), to_offsets(self.origins + 1), examples
        source_sums = source[stops[0]] - source[starts[0]]
        return examples.select(source_sums == target[stops[1]] - target[starts[1]])


def _encode_numbers(text: Text, ids: dict[str, int]) -> Int32s:
    """Return for each token the id in `ids` of its digits, ignoring script and grouping, or -1."""
    word_ids = np.full(len(text.vocabulary), -1, np.int32)
    for index, word in enumerate(text.vocabulary.words):
        if is_number(word):
            digits = "".join(str(int(digit)) for digit in _DIGIT.findall(word))
            word_ids[index] = ids.setdefault(digits, len(ids))
    return word_ids[text.tokens]


def _find_most_frequent_zero(text: Text) -> int:
    zeros = Counter({ord("0"): 0})
    for word, count in zip(text.vocabulary.words, text.count_words().tolist(), strict=True):
        if is_number(word):
            zeros[ord(word[0]) - int(word[0])] += count
    return zeros.most_common(1)[0][0]


def _mask_text(text: Text, indexes: Int64s) -> Text:
    tokens = text.tokens.copy()
    tokens[indexes] = len(text.vocabulary)
    return Text(Vocabulary([*text.vocabulary.words, _ANY_NUMBER]), tokens, text.offsets)


def score_segment(length: int, linked_count: int, example_count: int, frequency: int) -> float:
    """Return equation 2: length⁴ × linked words × (1 − examples / length) × log(√frequency + 1)."""
    return length**3 * linked_count * (length - example_count) * math.log(math.sqrt(frequency) + 1)


def find_best_segmentation(
    segments: Iterable[Segment], length: int, skip_score: float
) -> list[Segment]:
    """Return the disjoint `segments` with the highest total score, where each of the `length` words
    outside them adds `skip_score`. Ties go to more words, and then to fewer segments."""
    segments_by_end: list[list[Segment]] = [[] for _ in range(length)]
    for segment in segments:
        segments_by_end[segment.stop - 1].append(segment)
    objectives, back_pointers = [(0, 0, 0)], list[Segment | None]([None])
    for candidates in segments_by_end:
        score, word_count, penalty = objectives[-1]
        best, last = (score + round(skip_score * _SCORE_SCALE), word_count, penalty), None
        for segment in candidates:
            score, word_count, penalty = objectives[segment.start]
            score += round(segment.score * _SCORE_SCALE)
            objective = score, word_count + segment.stop - segment.start, penalty - 1
            if objective > best:
                best, last = objective, segment
        objectives.append(best)
        back_pointers.append(last)
    segmentation, stop = [], length
    while stop:
        last = back_pointers[stop]
        segmentation += [last] if last else []
        stop = last.start if last else stop - 1
    return segmentation[::-1]


class _Corpus(NamedTuple):
    """Token k is followed by next_words[k] and preceded by linked_sums[k] linked tokens. The
    examples that start at it have the lengths[offsets[k]:offsets[k + 1]]."""

    next_words: Int32s
    linked_sums: Int64s
    offsets: Int64s
    lengths: Int64s


class SegmentIndex:
    """A bigram index of `text`, with its examples sorted by `starts` and its `linked` tokens."""

    def __init__(self, text: Text, starts: Int64s, lengths: Int64s, linked: Int64s) -> None:
        next_words = np.roll(text.tokens, -1)
        next_words[text.offsets[1:] - 1] = _SENTENCE_END
        linked_sums = to_offsets(np.bincount(linked, minlength=len(next_words)) > 0)
        offsets = to_offsets(np.bincount(starts, minlength=len(next_words)))
        self._corpus = _Corpus(next_words, linked_sums, offsets, lengths)
        keys = _pack_bigram(text.tokens.astype(np.int64), next_words)
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]
        # By word, the token of a one-word example. The last entry is for unknown words.
        self._word_examples = np.full(len(text.vocabulary) + 1, -1)
        self._word_examples[text.tokens[starts[lengths == 1]]] = starts[lengths == 1]

    def iter_segments(self, words: Int32s) -> Iterator[Segment]:
        """Yield every span of `words` that is a segment, scored by equation 2."""
        buffer = np.empty(len(words) + 1, np.int64)
        matches = np.empty((len(words) + 1, 5), np.int64)
        for start, token in enumerate(self._word_examples[words].tolist()):
            if token >= 0:
                yield Segment(start, start + 1, token, 0.0, True)
            if start + 1 == len(words):
                break
            occurrences = self.find_occurrences(words[start : start + 2].tolist())
            longest = _match_prefixes(self._corpus, words[start:], occurrences, buffer, matches)
            for length, row in enumerate(matches[2 : longest + 1].tolist(), 2):
                frequency, linked_count, example_count, best_token, single_count = row
                if frequency:
                    score = score_segment(length, linked_count, example_count, frequency)
                    yield Segment(start, start + length, best_token, score, single_count > 0)

    def find_occurrences(self, words: Sequence[int]) -> Int64s:
        """Return the tokens at which `words` start within a training sentence."""
        first, *rest = words
        low = _pack_bigram(first, rest[0] if rest else _SENTENCE_END)
        high = low + 1 if rest else _pack_bigram(first + 1, _SENTENCE_END)
        occurrences = self._order[self._keys.searchsorted(low) : self._keys.searchsorted(high)]
        for distance, word in enumerate(rest[1:], 1):
            occurrences = occurrences[self._corpus.next_words[occurrences + distance] == word]
        return occurrences

    def find_boundaries(self, segment: Segment) -> list[int]:
        """Return the boundaries, from 0 to its length, that split `segment` into the fewest
        examples. Ties go to a longer first example."""
        size, (_, _, offsets, lengths) = segment.stop - segment.start, self._corpus
        boundaries = {size: [size]}
        for start in reversed(range(size)):
            token = segment.corpus_index + start
            stops = sorted((start + lengths[offsets[token] : offsets[token + 1]]).tolist())
            if suffixes := [boundaries[stop] for stop in reversed(stops) if stop in boundaries]:
                boundaries[start] = [start, *min(suffixes, key=len)]
        return boundaries[0]

    def find_examples(self, occurrences: Int64s, length: int) -> Int64s:
        """Return the indexes of the examples of `length` words that start at `occurrences`."""
        examples, _ = get_value_indices(self._corpus.offsets, occurrences)
        return examples[self._corpus.lengths[examples] == length]


def _pack_bigram(first: Any, second: Any) -> Any:
    """Return the sort key of two word ids, which may be arrays."""
    return (first << 32) + (second - _SENTENCE_END)


@lean_kernel
def _match_prefixes(
    corpus: _Corpus, words: Int32s, occurrences: Int64s, min_examples: Int64s, matches: Int64s
) -> int:
    """Match the prefixes of `words` at each of the `occurrences`, and return the longest length.

    matches[n] gets: the number of occurrences where the first n words are a segment; the best one's
    linked words, examples and token; and the number of occurrences that are a single example.
    """
    longest = 0
    for token in occurrences:
        size = 1
        while size < len(words) and corpus.next_words[token + size - 1] == words[size]:
            size += 1
        for length in range(1, size + 1):
            min_examples[length] = _UNREACHABLE
            if length > longest:
                matches[length, 0], matches[length, 4], longest = 0, 0, length
        min_examples[0] = 0
        for start in range(size):
            for example in range(corpus.offsets[token + start], corpus.offsets[token + start + 1]):
                stop = start + corpus.lengths[example]
                if stop <= size:
                    min_examples[stop] = min(min_examples[stop], min_examples[start] + 1)
            length = start + 1
            count = min_examples[length]
            if count < _UNREACHABLE:
                linked = corpus.linked_sums[token + length] - corpus.linked_sums[token]
                best = matches[length, 1] * (length - matches[length, 2])
                if not matches[length, 0] or linked * (length - count) > best:
                    matches[length, 1], matches[length, 2] = linked, count
                    matches[length, 3] = token
                matches[length, 0] += 1
                matches[length, 4] += count == 1
    return longest


def write_base(path: FilePath, bitext: Bitext, links: Links) -> None:
    arrays: dict[str, Any] = {"links.offsets": links.offsets}
    for side, text in ("source", bitext.source), ("target", bitext.target):
        words = "".join(f"{word}\n" for word in text.vocabulary.words).encode()
        arrays |= {f"{side}.words": np.frombuffer(words, np.uint8), f"{side}.tokens": text.tokens}
        arrays |= {f"{side}.offsets": text.offsets, f"links.{side}": getattr(links, side)}
    FORMAT.write(path, arrays)


def read_base(path: FilePath) -> tuple[Bitext, Links]:
    """Return the corpus and links in `path`. All indexes are validated, as kernels check none."""
    return FORMAT.read(path, _parse_base)


def _parse_base(archive: Archive) -> tuple[Bitext, Links]:
    bitext, sides = Bitext(_parse_text(archive, "source"), _parse_text(archive, "target")), []
    for side, text in ("source", bitext.source), ("target", bitext.target):
        positions = archive.read_array(f"links.{side}", np.int32, limit=MAX_POSITION + 1)
        offsets = _parse_offsets(archive, "links.offsets", len(positions))
        require_valid(len(offsets) == len(text.offsets), "links.offsets")
        require_valid((positions < text.lengths.repeat(np.diff(offsets))).all(), f"links.{side}")
        sides.append(positions)
    return bitext, Links(sides[0], sides[1], offsets)


def _parse_text(archive: Archive, side: str) -> Text:
    content = archive.read_array(f"{side}.words", np.uint8).tobytes().decode()
    *words, rest = content.split("\n")
    are_tokens = all(words) and not rest and " " not in content and "\t" not in content
    require_valid(are_tokens and len(set(words)) == len(words), f"{side}.words")
    tokens = archive.read_array(f"{side}.tokens", np.int32, limit=len(words))
    return Text(Vocabulary(words), tokens, _parse_offsets(archive, f"{side}.offsets", len(tokens)))


def _parse_offsets(archive: Archive, name: str, value_count: int) -> Int64s:
    offsets = archive.read_array(name, np.int64)
    require_valid(len(offsets) and offsets[0] == 0 and offsets[-1] == value_count, name)
    require_valid((np.diff(offsets) >= 0).all(), name)
    return offsets
