"""Example-based translation of a sentence: segment it, translate each example, and concatenate.

The translation is monotone. A language model may choose among each example's translations, and a
dictionary may translate the words that are in no example.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.ebmt.example_base import (
    MAX_CANDIDATES,
    Candidate,
    ExampleBase,
    Segment,
    find_best_segmentation,
    is_number,
)
from mosesplugin.ebmt.settings import FREQUENCY, YANG
from mosesplugin.formats.factors import match_escaping, select_surface
from mosesplugin.formats.text import check_segmented, find_unspaced_tokens
from mosesplugin.linguistics.dictionary import read_any_dictionary
from mosesplugin.linguistics.mentions import make_match_keys
from mosesplugin.lm.model import Automaton, LanguageModel, score_word
from mosesplugin.runtime.arrays import Float64s, Int32s, Int64s, int32, to_offsets
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.progress import log

# One translation of an example, and its score.
Choice = tuple[list[str], float]
# An example's start in the input sentence, and its translations.
Match = tuple[int, list[Candidate]]

_MAX_HEADWORD_TOKENS = 6
_BEAM_SIZE = 30
# The language model's weight and the word bonus, by scoring.
_LM_PARAMETERS = {YANG: (1.0, 4.0), FREQUENCY: (1.0, 2.0)}
_SKIP_SCORE = -10.0
_CACHE_SIZE = 1 << 16


class TranslationDictionary:
    """Dictionary files, each read in the direction in which `bitext` has more of its words.

    A headword matches a sequence of tokens with the same characters, ignoring case.
    """

    def __init__(self, paths: Iterable[str], bitext: Bitext, encoding: str | None = None) -> None:
        self._sources, target = set(make_match_keys(bitext.source.vocabulary.words)), bitext.target
        # For each key, the most frequent target word that has it.
        words = [target.vocabulary[i] for i in np.argsort(target.count_words(), kind="stable")]
        self._forms = dict(zip(make_match_keys(words), words, strict=True))
        self._forms.pop("", None)
        self._is_cased = any(word != word.lower() for word in words)
        self._entries: dict[str, list[str]] = defaultdict(list)
        for path in paths:
            headwords, translations = self._read(path, encoding)
            for key, translation in zip(make_match_keys(headwords), translations, strict=True):
                if key and translation.split():
                    self._entries[key].append(translation)

    def find_matches(
        self, words: Sequence[str], missing: Collection[int]
    ) -> Iterator[tuple[int, int, list[Candidate]]]:
        """Yield the start, stop and translations of the headwords in `words` that include one of
        the `missing` positions. Matching is greedy from left to right, longest first."""
        keys, start = make_match_keys(words), 0
        while start < len(words):
            for stop in range(min(start + _MAX_HEADWORD_TOKENS, len(words)), start, -1):
                translations = self._entries.get("".join(keys[start:stop]))
                is_trimmed = keys[start] and keys[stop - 1]  # A hyphen has an empty key.
                if translations and is_trimmed and any(k in missing for k in range(start, stop)):
                    yield start, stop, self._rank_candidates(translations)
                    break
            start = stop

    def _rank_candidates(self, translations: list[str]) -> list[Candidate]:
        """Return `translations` with probabilities proportional to 1 / rank. Those whose words are
        all in the corpus rank first, and otherwise the dictionary's order is kept."""
        has_unknown_word = {}
        for translation in translations:
            words = (translation if self._is_cased else translation.lower()).split()
            keys = make_match_keys(words)
            forms = tuple(map(self._forms.get, keys, words))
            has_unknown_word[forms] = any(key not in self._forms for key in keys)
        ranked = sorted(has_unknown_word, key=has_unknown_word.__getitem__)[:MAX_CANDIDATES]
        return [Candidate(words, -float(np.log(rank))) for rank, words in enumerate(ranked, 1)]

    def _read(self, path: str, encoding: str | None) -> tuple[list[str], list[str]]:
        """Return the headwords and the translations of the dictionary in `path`."""
        entries = read_any_dictionary(path, encoding, lambda *sides: max(self._count_known(*sides)))
        left, right = [entry[0] for entry in entries], [entry[1] for entry in entries]
        forward, backward = self._count_known(left, right)
        if not forward and not backward:
            log.warning("%s shares no word with the corpus, so it is read in both directions", path)
            return left + right, right + left
        return (right, left) if backward > forward else (left, right)

    def _count_known(self, left: list[str], right: list[str]) -> tuple[int, int]:
        """Return how many words the corpus has if `left` is the source, and if `right` is."""
        first, second = set(make_match_keys(left)), set(make_match_keys(right))
        forward = len(first & self._sources) + len(second & self._forms.keys())
        return forward, len(second & self._sources) + len(first & self._forms.keys())


class ExampleTranslator:
    """A word outside the chosen examples is looked up in `dictionary`. Otherwise it is copied if it
    is unknown or a number, and else dropped."""

    def __init__(
        self,
        base: ExampleBase,
        scoring: str = YANG,
        model: LanguageModel | None = None,
        dictionary: TranslationDictionary | None = None,
    ) -> None:
        self._base, self._scoring, self._model = base, scoring, model
        self._dictionary, self._source_words = dictionary, base.bitext.source.vocabulary
        self._get_candidates = lru_cache(_CACHE_SIZE)(self._rank_candidates)

    def translate_text(self, text: Text, name: str, line_offset: int = 0) -> list[list[str]]:
        """Translate the surface factor. `text` follows `line_offset` lines of the file `name`."""
        text, known = select_surface(text, name, line_offset=line_offset), self._source_words.ids
        is_unknown = [text.vocabulary[word] not in known for word in find_unspaced_tokens(text)]
        if 2 * sum(is_unknown) > len(is_unknown):
            check_segmented(text, name)
        return list(map(self.translate, text))

    def translate(self, words: Sequence[str]) -> list[str]:
        choices = self.list_choices(words)
        if self._model is None:
            return [word for options in choices for word in options[0][0]]
        return search_with_language_model(choices, self._model, *_LM_PARAMETERS[self._scoring])

    def list_choices(self, words: Sequence[str]) -> list[list[Choice]]:
        """Return for each example in `words`, from left to right, its translations, best first."""
        numbers, known = self._base.numbers, self._source_words
        ids = known.lookup_ids(match_escaping(known, numbers.mask(word)) for word in words)
        copies = list(map(numbers.format_number, words))
        matches, missing = self._match_sentence(words, ids)
        copied = (k for k in missing if ids[k] < 0 or is_number(words[k]))
        matches += [(k, [Candidate((0,), 0.0)]) for k in copied]

        def resolve_copies(start: int, candidate: Candidate) -> Choice:
            output = [w if isinstance(w, str) else copies[start + w] for w in candidate.words]
            return output, candidate.score

        return [[resolve_copies(k, each) for each in options] for k, options in sorted(matches)]

    def _match_sentence(self, words: Sequence[str], ids: Int32s) -> tuple[list[Match], set[int]]:
        """Return the matches of examples and dictionary entries, and the positions in neither."""
        matches, missing = self._match_examples(ids)
        if self._dictionary is None:
            return matches, missing
        requested = {k for k in missing if not is_number(words[k])}
        entries = list(self._dictionary.find_matches(words, requested))
        listed = {k for start, stop, _ in entries for k in range(start, stop)}
        if not listed <= missing:  # A multi-word headword overlaps an example, and has priority.
            remaining = ids.copy()
            remaining[list(listed)] = -1
            matches, missing = self._match_examples(remaining)
        return matches + [(start, candidates) for start, _, candidates in entries], missing - listed

    def _match_examples(self, ids: Int32s) -> tuple[list[Match], set[int]]:
        """Return the examples in the best segmentation of `ids`, and the positions outside them.

        As published, equation 2 scores the segments. By frequency, each segment is one example with
        the score of its best translation.
        """
        index, words, is_published = self._base.index, tuple(ids.tolist()), self._scoring == YANG
        segments = index.iter_segments(ids)
        if not is_published:
            segments = (self._rescore(s, words) for s in segments if s.is_single_example)
        matches, missing = [], set(range(len(ids)))
        skip_score = 0 if is_published else _SKIP_SCORE
        for segment in find_best_segmentation(segments, len(ids), skip_score):
            phrase = words[segment.start : segment.stop]
            boundaries = index.find_boundaries(segment) if is_published else (0, len(phrase))
            for start, stop in pairwise(boundaries):
                matches.append((segment.start + start, self._get_candidates(phrase, start, stop)))
            missing.difference_update(range(segment.start, segment.stop))
        return matches, missing

    def _rescore(self, segment: Segment, words: tuple[int, ...]) -> Segment:
        phrase = words[segment.start : segment.stop]
        return segment._replace(score=self._get_candidates(phrase, 0, len(phrase))[0].score)

    def _rank_candidates(self, phrase: tuple[int, ...], start: int, stop: int) -> list[Candidate]:
        """Return the translations of the example phrase[start:stop] wherever `phrase` occurs."""
        rank = self._base.rank_by_links if self._scoring == YANG else self._base.rank_by_frequency
        return rank(self._base.index.find_occurrences(phrase) + start, stop - start)


def search_with_language_model(
    choices: Sequence[Sequence[Choice]], model: LanguageModel, lm_weight: float, word_bonus: float
) -> list[str]:
    """Return the words of one choice from each list, by beam search. It maximizes the sum of their
    scores, `lm_weight` times the log probability under `model`, and `word_bonus` for each word."""
    automaton, back_pointers = model.automaton, []
    states, totals = np.array([automaton.begin_state], np.int32), np.zeros(1)
    for options in choices:
        offsets = to_offsets([len(words) for words, _ in options])
        ids = model.lookup(word for words, _ in options for word in words)
        lm_scores, next_states = _advance_states(automaton, states, ids, offsets)
        scores = np.array([score for _, score in options]) + word_bonus * np.diff(offsets)
        totals = (totals[:, None] + scores + lm_weight * lm_scores).ravel()
        order = np.argsort(-totals, kind="stable")
        _, best_by_state = np.unique(next_states.ravel()[order], return_index=True)
        beam = order[np.sort(best_by_state)[:_BEAM_SIZE]]
        states, totals = next_states.ravel()[beam], totals[beam]
        back_pointers.append(beam)
    end_word = np.array([automaton.end_word], np.int32)
    end_scores, _ = _advance_states(automaton, states, end_word, to_offsets([1]))
    path, phrases = int(np.argmax(totals + lm_weight * end_scores[:, 0])), []
    for options, beam in zip(reversed(choices), reversed(back_pointers), strict=True):
        path, option = divmod(int(beam[path]), len(options))
        phrases.append(options[option][0])
    return [word for words in reversed(phrases) for word in words]


def _advance_states(
    automaton: Automaton, states: Int32s, words: Int32s, offsets: Int64s
) -> tuple[Float64s, Int32s]:
    """Return at [state, phrase] the log probability and the next state, for phrases of `words`."""
    shape = len(states), len(offsets) - 1
    scores, next_states = np.zeros(shape), states.repeat(shape[1]).reshape(shape)
    _score_phrases(automaton, words, offsets, scores, next_states)
    return scores, next_states


@lean_kernel
def _score_phrases(
    automaton: Automaton, words: Int32s, offsets: Int64s, scores: Float64s, states: Int32s
) -> None:
    for path in range(len(states)):
        for phrase in range(len(offsets) - 1):
            state = int32(states[path, phrase])
            for index in range(offsets[phrase], offsets[phrase + 1]):
                score, state = score_word(automaton, state, words[index])
                scores[path, phrase] += score
            states[path, phrase] = state
