"""Copies and transliterations of unknown words.

The table's transliteration pairs are mined as in Sajjad et al. (2012). EM fits a mixture in which a
target word is either unrelated to its source word, or generated from it with a short segment for
each letter. A pair's own counts are left out of its probability, or a rare letter would explain any
word. A joint n-gram model of the aligned letters (Bisani and Ney 2008) then transliterates new
words, with a character model of the target language.
"""

import math
from collections import ChainMap, Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np
from anyascii import anyascii

from mosesplugin.adaptation.oov.known_words import BONUS, Candidate, KnownWords, normalize_word
from mosesplugin.corpus.text import Text
from mosesplugin.formats.text import parse_text
from mosesplugin.io.index_file import Arrays
from mosesplugin.linguistics.word_forms import fold
from mosesplugin.lm.estimation import estimate_model
from mosesplugin.lm.model import Automaton, LanguageModel, score_word
from mosesplugin.lm.settings import LanguageModelSettings
from mosesplugin.runtime.arrays import (
    Bools,
    Float64s,
    Int32s,
    Int64s,
    int32,
    to_offsets,
    to_row_indices,
)
from mosesplugin.runtime.jit.decorators import kernel
from mosesplugin.runtime.jit.hash_table import update_hash

_MAX_SEGMENT_LENGTH = 5

Unit = tuple[str, str]
"""A source letter and the target letters that it gives."""

_BEAM_SIZE, _MAX_SEGMENTS_PER_LETTER = 24, 16
_TARGET_WEIGHT = 0.25
_LETTER_BONUS, _KEEP_BONUS = 0.2, 0.5

_ITERATIONS = 8
_UNRELATED_ORDER = 3
_PRIOR_COUNT = 3.0  # The weight of the prior over a letter's segments.
_PRIOR_IDENTITY = 0.3  # The prior that a letter stays, or becomes its ASCII form.
_MIN_POSTERIOR = 0.5

_MAX_WORD_LENGTH = 25
_MAX_PAIRS, _MIN_EXAMPLES = 40_000, 20
_MAX_UNSEEN = 4
_MIN_KEPT_FRACTION = 0.6
_COPY_BONUS = 0.7
_SURPRISAL_BONUS, _TYPICAL_NATS_PER_LETTER = 3.0, 2.2
_SHORTNESS_BONUS, _TYPICAL_LENGTH = 0.45, 7


class Lattices(NamedTuple):
    """Pair n has the arcs offsets[n]:offsets[n + 1], in order, from node 0 to its last node."""

    offsets: Int64s
    starts: Int32s
    ends: Int32s
    units: Int32s


def _build_lattices(
    pairs: Sequence[tuple[str, str]], widths: dict[str, int]
) -> tuple[Lattices, list[Unit]]:
    """Return all alignments of the letters of each pair, and the units by id. A source letter gives
    at most widths[letter] target letters."""
    sources, targets = zip(*pairs, strict=True)
    alphabet = {letter: index for index, letter in enumerate(widths)}
    letters, text = list(alphabet), "".join(targets)
    offsets, starts, ends, units, examples = _list_arcs(
        np.array([alphabet[letter] for letter in "".join(sources)], np.int64),
        to_offsets(list(map(len, sources))),
        np.array(list(map(ord, text)), np.int64),
        to_offsets(list(map(len, targets))),
        np.array(list(widths.values()), np.int64),
    )
    named = [(letters[letter], text[start:stop]) for letter, start, stop in examples.tolist()]
    return Lattices(offsets, starts, ends, units), named


@kernel
def _list_arcs(
    letters: Int64s, letter_offsets: Int64s, codes: Int64s, code_offsets: Int64s, widths: Int64s
) -> tuple[Int64s, Int32s, Int32s, Int32s, Int64s]:
    """Return the arcs on any path through each pair, and each unit's letter and a span of its
    segment in `codes`, the target words' code points. A node is a position in both words."""
    count = len(letter_offsets) - 1
    capacity = 0
    for pair in range(count):
        word = letters[letter_offsets[pair] : letter_offsets[pair + 1]]
        capacity += (widths[word] + 1).sum() * (code_offsets[pair + 1] - code_offsets[pair] + 1)
    offsets, arcs, size = np.zeros(count + 1, np.int64), np.empty((3, capacity), np.int32), 0
    unit_ids, examples = {-1: -1}, [(0, 0, 0)]
    for pair in range(count):
        word = letters[letter_offsets[pair] : letter_offsets[pair + 1]]
        first, position_count = code_offsets[pair], code_offsets[pair + 1] - code_offsets[pair] + 1
        before, after = 0, widths[word].sum()
        for index, letter in enumerate(word):
            after -= widths[letter]
            for start in range(min(before + 1, position_count)):
                for end in range(max(start, position_count - 1 - after), position_count):
                    if end - start > widths[letter]:
                        break
                    key = update_hash(0, letter)
                    for position in range(first + start, first + end):
                        key = update_hash(key, codes[position])
                    if key not in unit_ids:
                        unit_ids[key] = len(examples) - 1
                        examples.append((letter, first + start, first + end))
                    arcs[0, size] = index * position_count + start
                    arcs[1, size] = (index + 1) * position_count + end
                    arcs[2, size] = unit_ids[key]
                    size += 1
            before += widths[letter]
        offsets[pair + 1] = size
    starts, ends, units = arcs[0, :size].copy(), arcs[1, :size].copy(), arcs[2, :size].copy()
    return offsets, starts, ends, units, np.array(examples)[1:]


class LetterModel(LanguageModel):
    """A language model whose sentences are words, or other sequences of symbols."""

    def __init__(self, words: Iterable[Iterable[str]], order: int = 5) -> None:
        super().__init__(estimate_model(_to_text(words), LanguageModelSettings(order), warn=False))

    def score_spellings(self, words: Iterable[str]) -> Float64s:
        """Return the natural log of each word's probability."""
        return self.score(_to_text(words))


def _to_text(words: Iterable[Iterable[str]]) -> Text:
    # Folding can turn a character into a space, and ARPA takes a carriage return for one.
    return parse_text(["".join(" ".join(" ".join(w).split()) + "\n" for w in words).encode()])


class SpellingModel:
    """Letter models of the `source` and `target` words and, if the table has enough transliteration
    pairs, a `joint` model of their units and the `segments` that each source letter may give."""

    def __init__(self, models: Mapping[str, LetterModel], segments: dict[str, list[str]]) -> None:
        self.models, self.segments = models, segments
        self._options: dict[str, tuple[Int32s, Float64s, Int32s, Int64s]] = {}

    @classmethod
    def from_known_words(cls, known: KnownWords) -> "SpellingModel":
        pairs = [
            (word, fold(target))
            for word, entry in known.folded.items()
            for target in list(entry.translations)[:2]
            if _is_alphabetic(word) and _is_alphabetic(target)
        ]
        examples = mine_transliterations(pairs[:: 1 + len(pairs) // _MAX_PAIRS]) if pairs else []
        examples = _filter_examples(examples)
        targets = dict.fromkeys(map(fold, known.targets))
        models = {"source": LetterModel(known.folded), "target": LetterModel(targets)}
        segments: dict[str, list[str]] = {}
        if len(examples) >= _MIN_EXAMPLES:
            models["joint"] = LetterModel(map("".join, units) for units in examples)
            for (letter, segment), _ in Counter(chain.from_iterable(examples)).most_common():
                if len(segments.setdefault(letter, [])) < _MAX_SEGMENTS_PER_LETTER:
                    segments[letter].append(segment)
        return cls(models, segments)

    def serialize(self) -> tuple[Any, Arrays]:
        """Return the JSON value and the arrays for `deserialize`."""
        words = {name: model.vocabulary.words for name, model in self.models.items()}
        arrays = ChainMap(*(dict(model.to_arrays(name)) for name, model in self.models.items()))
        return [words, self.segments], arrays

    @classmethod
    def deserialize(cls, value: Any, arrays: Arrays) -> "SpellingModel":
        words, segments = value
        return cls({n: LetterModel.from_arrays(words[n], arrays, n) for n in words}, segments)

    def can_transliterate(self, word: str) -> bool:
        """Whether the examples have all non-Latin letters of `word`."""
        return all(letter in self.segments or normalize_word(letter).isascii() for letter in word)

    def transliterate(self, word: str) -> dict[str, tuple[float, float]]:
        """Return the best targets in order, each with its posterior and joint log probability."""
        segments = [segment for letter in word for segment in self._get_segments(letter)]
        columns = zip(*map(self._encode_options, word), strict=True)
        units, bonuses, letters, sizes = map(np.concatenate, columns)
        options = to_offsets([len(self._get_segments(letter)) for letter in word])
        models = self.models["joint"].automaton, self.models["target"].automaton
        offsets = to_offsets(sizes)
        paths, scores, joint = _run_beam_search(*models, options, units, bonuses, offsets, letters)
        posteriors = np.exp(scores - np.logaddexp.reduce(scores)).tolist()
        results: dict[str, tuple[float, float]] = {}
        for path, posterior, score in zip(paths.tolist(), posteriors, joint.tolist(), strict=True):
            target = "".join([segments[option] for option in path])
            earlier, best = results.get(target, (0.0, score))
            results[target] = earlier + posterior, max(best, score)
        results.pop("", None)
        return dict(sorted(results.items(), key=lambda item: item[1], reverse=True))

    def _get_segments(self, letter: str) -> list[str]:
        """A `letter` that no example has is normalized, which removes its accent."""
        return self.segments.get(letter) or [normalize_word(letter)]

    def _encode_options(self, letter: str) -> tuple[Int32s, Float64s, Int32s, Int64s]:
        """Return the units of `letter`, their bonuses, their target letters, and their lengths."""
        if letter not in self._options:
            segments = self._get_segments(letter)
            lengths = np.array(list(map(len, segments)), np.int64)
            is_kept = np.array(segments) == normalize_word(letter)
            units = self.models["joint"].lookup([letter + segment for segment in segments])
            bonuses = _LETTER_BONUS * lengths + _KEEP_BONUS * is_kept
            letters = self.models["target"].lookup("".join(segments))
            self._options[letter] = units, bonuses, letters, lengths
        return self._options[letter]


@kernel
def _run_beam_search(
    joint: Automaton,
    target: Automaton,
    options: Int64s,
    units: Int32s,
    bonuses: Float64s,
    letter_offsets: Int64s,
    letters: Int32s,
) -> tuple[Int64s, Float64s, Float64s]:
    """Return the best paths, their scores, and their scores under the `joint` model alone. A path
    has one option for each source letter, and letter n has options[n]:options[n + 1].
    """
    size = len(options) - 1
    paths, scores = np.zeros((1, size), np.int64), np.zeros((1, 2))
    states = np.array([[joint.begin_state, target.begin_state]], np.int32)
    for position in range(size):
        width = options[position + 1] - options[position]
        new_scores = np.empty((len(paths) * width, 2))
        new_states = np.empty((len(paths) * width, 2), np.int32)
        for row in range(len(new_scores)):
            path, option = row // width, options[position] + row % width
            joint_score, new_states[row, 0] = score_word(joint, states[path, 0], units[option])
            state, fluency = states[path, 1], bonuses[option]
            for index in range(letter_offsets[option], letter_offsets[option + 1]):
                score, state = score_word(target, state, letters[index])
                fluency += _TARGET_WEIGHT * score
            if position == size - 1:
                joint_score += score_word(joint, new_states[row, 0], int32(joint.end_word))[0]
                fluency += _TARGET_WEIGHT * score_word(target, state, int32(target.end_word))[0]
            new_states[row, 1] = state
            new_scores[row, 0] = scores[path, 0] + joint_score + fluency
            new_scores[row, 1] = scores[path, 1] + joint_score
        kept = np.argsort(-new_scores[:, 0], kind="mergesort")[:_BEAM_SIZE]
        paths, scores, states = paths[kept // width], new_scores[kept], new_states[kept]
        paths[:, position] = options[position] + kept % width
    return paths, scores[:, 0].copy(), scores[:, 1].copy()


def mine_transliterations(pairs: Sequence[tuple[str, str]]) -> list[list[Unit]]:
    """Return the Viterbi units of each of the `pairs` that is probably a transliteration."""
    source_unigrams, unigrams = (_estimate_unigrams(pair[n] for pair in pairs) for n in (0, 1))
    entropy = max(-sum(p * math.log(p) for p in unigrams.values()), 1.0)
    # A more informative letter may give more letters: two for Latin e, four for a kanji.
    widths = {
        letter: min(_MAX_SEGMENT_LENGTH, round(1.3 - math.log(probability) / entropy))
        for letter, probability in source_unigrams.items()
    }
    pairs = [pair for pair in pairs if len(pair[1]) <= sum(map(widths.__getitem__, pair[0]))]
    if not pairs:
        return []
    lattices, units = _build_lattices(pairs, widths)
    letters = np.unique([ord(letter) for letter, _ in units], return_inverse=True)[1]
    priors = np.array([math.prod(map(unigrams.__getitem__, b)) / (widths[a] + 1) for a, b in units])
    identities = {letter: (letter, anyascii(letter).lower()) for letter in widths}
    priors += _PRIOR_IDENTITY * np.array([b in identities[a] for a, b in units])
    targets = [target for _, target in pairs]
    target_model = LetterModel(dict.fromkeys(targets), _UNRELATED_ORDER)
    unrelated = np.exp(target_model.score_spellings(targets))

    arc_counts, posteriors = np.zeros(len(lattices.units)), np.ones(len(pairs))
    chosen, counts, fraction = np.zeros(len(arc_counts), np.bool_), np.zeros(len(units)), 0.2
    for _ in range(_ITERATIONS):
        totals = np.bincount(letters, counts).astype(np.float64)[letters] + _PRIOR_COUNT
        odds, counts = unrelated * (1 - fraction) / fraction, counts + _PRIOR_COUNT * priors
        counts = _run_e_step(lattices, counts, totals, odds, arc_counts, posteriors, chosen)
        fraction = float(np.clip(posteriors.mean(), 0.01, 0.99))
    alignments: list[list[Unit]] = [[] for _ in pairs]
    pair_indexes = to_row_indices(lattices.offsets)[chosen]
    for pair, unit in zip(pair_indexes, lattices.units[chosen], strict=True):
        alignments[pair].append(units[unit])
    return list(compress(alignments, posteriors > _MIN_POSTERIOR))


def _estimate_unigrams(words: Iterable[str]) -> dict[str, float]:
    counts = Counter("".join(words))
    return {letter: count / counts.total() for letter, count in counts.items()}


@kernel
def _run_e_step(
    lattices: Lattices,
    counts: Float64s,
    totals: Float64s,
    odds: Float64s,
    arc_counts: Float64s,
    posteriors: Float64s,
    chosen: Bools,
) -> Float64s:
    """Return the units' expected counts. Update `arc_counts`, each pair's posterior of being a
    transliteration, and which arcs are `chosen` for a pair's best path."""
    offsets, starts, ends, units = lattices
    expected = np.zeros(len(counts))
    for pair in range(len(posteriors)):
        first, last = offsets[pair], offsets[pair + 1]
        nodes = ends[last - 1] + 1
        forward, backward, best = np.zeros(nodes), np.zeros(nodes), np.zeros(nodes)
        back, probabilities = np.zeros(nodes, np.int64), np.empty(last - first)
        forward[0] = best[0] = backward[-1] = 1
        seen = posteriors[pair] if arc_counts[first:last].any() else 0.0
        for arc in range(first, last):
            unit = units[arc]
            probability = max(counts[unit] - arc_counts[arc], 1e-12) / (totals[unit] - seen)
            probabilities[arc - first] = probability
            forward[ends[arc]] += forward[starts[arc]] * probability
            if best[starts[arc]] * probability > best[ends[arc]]:
                best[ends[arc]], back[ends[arc]] = best[starts[arc]] * probability, arc
        total = forward[-1] + odds[pair]
        posteriors[pair] = forward[-1] / total
        for arc in range(last - 1, first - 1, -1):
            onward = probabilities[arc - first] * backward[ends[arc]]
            backward[starts[arc]] += onward
            arc_counts[arc], chosen[arc] = forward[starts[arc]] * onward / total, False
            expected[units[arc]] += arc_counts[arc]
        node = nodes - 1 if best[-1] > 0 else 0
        while node:
            chosen[back[node]], node = True, starts[back[node]]
    return expected


def generate_copies(known: KnownWords, words: Sequence[str]) -> Iterator[Candidate]:
    """Yield each word as its own translation, with features of its similarity to both languages.

    A new domain has more foreign names than the table suggests, so a word in the target's script
    gets a bonus. It grows with the word's surprisal in the source language, and is larger for short
    words: long ones are mostly learned words and compounds.
    """
    models = known.derive(SpellingModel.from_known_words).models
    source, target = (models[n].score_spellings(map(fold, words)) for n in ("source", "target"))
    for word, source_score, target_score in zip(words, source, target, strict=True):
        writable = known.can_write(word)
        surprisal = min(max(-source_score / (len(word) + 1) - _TYPICAL_NATS_PER_LETTER, 0), 2)
        shortness = _TYPICAL_LENGTH - min(max(len(word), 4), 12)
        bonus = _COPY_BONUS + _SURPRISAL_BONUS * surprisal + _SHORTNESS_BONUS * shortness
        features = {
            BONUS: writable * bonus,
            "copy": 1.0,
            "copy looks": math.asinh((target_score - source_score) / 3),
            "copy fluency": max(target_score / (len(word) + 1) + 3, -5),
            "copy script": float(not writable),
            "copy capital": float(word[0].isupper()),
        }
        yield Candidate(word, word, features)


def generate_transliterations(known: KnownWords, words: Sequence[str]) -> Iterator[Candidate]:
    """Yield the best few transliterations, and any other that is a target word of the table."""
    model = known.derive(SpellingModel.from_known_words)
    targets, keeps_capitals = known.derive(_index_target_casing)
    words = [w for w in words if _is_alphabetic(w) and model.can_transliterate(fold(w))]
    if not (words and model.segments):
        return
    source_scores = model.models["source"].score_spellings(map(fold, words))
    for word, source_score in zip(words, source_scores, strict=True):
        transliterations = model.transliterate(fold(word))
        normalized = normalize_word(word)
        is_latin = normalized.isascii()
        for rank, (form, (posterior, joint)) in enumerate(transliterations.items()):
            if rank >= _MAX_UNSEEN and form not in targets:
                continue
            unseen = form.capitalize() if word.istitle() and keeps_capitals else form
            features = {
                "spelling": 1.0,
                "spelling share": max(math.log(posterior + 1e-9) / 2, -6),
                "spelling odds": math.asinh((joint - source_score) / 3),
                "spelling size": math.log(len(form) / 6),
                "spelling seen": float(form in targets),
                "spelling seen size": math.log(len(form) / 6) * (form in targets),
                "spelling changes": 3
                * (1 - SequenceMatcher(None, normalized, form).ratio())
                * is_latin,
                "spelling same": float(form == fold(word)),
            }
            target = word if form == fold(word) and keeps_capitals else unseen
            yield Candidate(word, targets.get(form, target), features)


def _index_target_casing(known: KnownWords) -> tuple[dict[str, str], bool]:
    """Return each target word's most frequent casing, and whether translations keep capitals."""
    capitals = [entry.best[:1].isupper() for word, entry in known.words.items() if word.istitle()]
    targets = {fold(word): word for word, _ in reversed(known.targets.most_common())}
    return targets, 2 * sum(capitals) > len(capitals)


def _filter_examples(examples: list[list[Unit]]) -> list[list[Unit]]:
    """Drop the `examples` that keep few letters, if both languages have one script. They would
    teach the model to invent words."""
    kept = [sum(normalize_word(a) in b for a, b in units) / len(units) for units in examples]
    close = list(compress(examples, np.array(kept) >= _MIN_KEPT_FRACTION))
    return close if 2 * len(close) > len(examples) else examples


def _is_alphabetic(word: str) -> bool:
    """Whether `word` consists of letters and combining marks."""
    is_short = 0 < len(word) <= _MAX_WORD_LENGTH
    return is_short and word.isidentifier() and not any(map(str.isdigit, word))
