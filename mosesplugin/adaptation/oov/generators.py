"""Translations of unknown words from known ones: analogies, compounds, variants and dictionaries.

An analogy applies a suffix rule that the table shows. If it has `chien`/`chiens` as `dog`/`dogs`
and many such pairs, then adding `s` adds `s`, and `région` as `region` gives `régions` as
`regions`. Compounds are translated part by part, after Koehn and Knight (2003).
"""

import math
import sys
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import islice, permutations, product

from mosesplugin.adaptation.oov.known_words import Candidate, KnownWords, normalize_word
from mosesplugin.formats.factors import escape_token
from mosesplugin.linguistics.dictionary import read_any_dictionary
from mosesplugin.linguistics.word_forms import count_common_prefix, fold
from mosesplugin.runtime.progress import log

_MIN_STEM_BITS = 10  # About three Latin letters, or one kanji.
_MAX_SUFFIX_LENGTH = 6
_MAX_RELATIVES, _MAX_SCANNED, _MAX_EXAMPLES = 10, 100, 60
_MIN_TARGET_STEM_LENGTH = 2
# Before any example, a suffix rule keeps the translation this often, as if seen twice.
_PRIOR_IDENTITY, _PRIOR_EXAMPLES = 0.1, 2.0

SuffixRule = tuple[str, str]
"""A suffix and its replacement."""

_MAX_CANDIDATES = 6
_UNSEEN_TARGET = 0.3  # A factor for a translation with a word that the table lacks.

_MAX_WORD_LENGTH, _MAX_PARTS, _MAX_FILLER_LENGTH = 60, 3, 2
_MAX_SPLITS, _MAX_CHOICES = 2, 2
_PART_COST, _FILLER_COST = 2.0, 1.0

Split = tuple[float, tuple[str, ...], int]
"""A score, the known words, and the number of letters between and after them."""

_MIN_FREQUENCY_RATIO, _FREQUENT_FRACTION = 10, 1.5e-4

_MAX_TRANSLATION_LENGTH = 6


class _Analogies:
    """`orient` reverses a word if necessary, so that its variable part is the suffix.
    `translations` has those of each known word, best first, with both sides oriented."""

    def __init__(self, known: KnownWords, orient: Callable[[str], str]) -> None:
        self.orient, self._count_bits = orient, known.count_bits
        self.translations = translations = {
            orient(word): {orient(target): weight for target, weight in entry.translations.items()}
            for word, entry in known.folded.items()
        }
        self._sorted = sorted(translations)
        self._stems: dict[str, dict[str, None]] = defaultdict(dict)
        for word in translations:
            for size in range(max(1, len(word) - _MAX_SUFFIX_LENGTH), len(word) + 1):
                self._stems[word[size:]][word[:size]] = None
        self._effects = cache(self._estimate_target_rules)

    def find_relatives(self, word: str) -> list[tuple[str, int, float]]:
        """Return the known words with the longest prefix of `word`, and its length and bits."""
        relatives: dict[str, tuple[str, int, float]] = {}
        for size in range(len(word), max(0, len(word) - _MAX_SUFFIX_LENGTH - 1), -1):
            bits = self._count_bits(word[:size])
            if bits < _MIN_STEM_BITS or len(relatives) >= _MAX_RELATIVES:
                break
            first = bisect_left(self._sorted, word[:size])
            stop = bisect_left(self._sorted, word[:size] + chr(sys.maxunicode), first)
            for other in sorted(self._sorted[first : min(stop, first + _MAX_SCANNED)], key=len):
                if len(other) - size <= _MAX_SUFFIX_LENGTH:
                    relatives.setdefault(other, (other, size, bits))
        return list(islice(relatives.values(), _MAX_RELATIVES))

    def apply_rule(self, rule: SuffixRule, translation: str) -> Iterator[tuple[str, float]]:
        """Yield each form of `translation`, with its probability, if `rule` changes its source."""
        for (old, new), probability in self._effects(rule).items():
            if translation.endswith(old) and len(translation) - len(old) >= _MIN_TARGET_STEM_LENGTH:
                yield translation.removesuffix(old) + new, probability

    def _estimate_target_rules(self, rule: SuffixRule) -> dict[SuffixRule, float]:
        if not any(rule):
            return {rule: 1.0}
        old, new = rule
        stems, others = sorted((self._stems.get(ending, {}) for ending in rule), key=len)
        examples = (
            (next(iter(self.translations[stem + old])), self.translations[stem + new])
            for stem in filter(others.__contains__, stems)
            if self._count_bits(stem) >= _MIN_STEM_BITS
        )
        counts: dict[SuffixRule, float] = defaultdict(float)
        counts["", ""] = _PRIOR_IDENTITY * _PRIOR_EXAMPLES
        befores = []
        for before, afters in islice(examples, _MAX_EXAMPLES):
            befores.append(before)
            for after, probability in afters.items():
                if (size := count_common_prefix(before, after)) >= _MIN_TARGET_STEM_LENGTH:
                    counts[before[size:], after[size:]] += probability
        return {
            (old, new): count / (sum(word.endswith(old) for word in befores) + _PRIOR_EXAMPLES)
            for (old, new), count in counts.items()
            if count > 1 or not (old or new)
        }


def generate_suffix_analogies(known: KnownWords, words: Sequence[str]) -> Iterator[Candidate]:
    """Yield translations from known words with another suffix."""
    return _generate_analogies(known, words, "stem", known.derive(_build_suffix_analogies))


def generate_prefix_analogies(known: KnownWords, words: Sequence[str]) -> Iterator[Candidate]:
    """Yield translations from known words with another prefix, such as an attached article."""
    return _generate_analogies(known, words, "head", known.derive(_build_prefix_analogies))


def _build_suffix_analogies(known: KnownWords) -> _Analogies:
    return _Analogies(known, lambda word: word)


def _build_prefix_analogies(known: KnownWords) -> _Analogies:
    return _Analogies(known, lambda word: word[::-1])


def _generate_analogies(
    known: KnownWords, words: Sequence[str], name: str, analogies: _Analogies
) -> Iterator[Candidate]:
    orient, translations = analogies.orient, analogies.translations
    for word in words:
        derivations: dict[str, list[tuple[float, ...]]] = defaultdict(list)
        for relative, size, bits in analogies.find_relatives(form := orient(fold(word))):
            rule = relative[size:], form[size:]
            for translation, weight in translations[relative].items():
                for target, probability in analogies.apply_rule(rule, translation):
                    seen = all(token in known.targets for token in orient(target).split(" "))
                    probability *= weight * (1 if seen else _UNSEEN_TARGET)
                    derivation = probability * bits, probability, bits, size / len(form)
                    derivations[orient(target)].append(derivation)
        totals = {target: sum(way[0] for way in ways) for target, ways in derivations.items()}
        for target in sorted(totals, key=totals.__getitem__, reverse=True)[:_MAX_CANDIDATES]:
            _, probability, bits, shared = max(derivations[target])
            features = {
                name: 1.0,
                f"{name} chance": math.log(probability),
                f"{name} share": math.log(totals[target] / sum(totals.values())),
                f"{name} total": math.log(totals[target] / bits),
                f"{name} bits": math.log(bits / _MIN_STEM_BITS),
                f"{name} shared": shared,
            }
            yield Candidate(word, target, features)


def generate_compound_splits(known: KnownWords, words: Sequence[str]) -> Iterator[Candidate]:
    """Yield translations by parts. A filler may follow a part, as `s` in `geburtstags-kuchen`."""
    folded, count_bits = known.folded, known.count_bits

    @cache
    def find_splits(rest: str, max_parts: int) -> list[Split]:
        if not rest or not max_parts:
            return [] if rest else [(0.0, (), 0)]
        splits: list[Split] = []
        for size in range(1, len(rest) + 1):
            part = rest[:size]
            if part not in folded or count_bits(part) < _MIN_STEM_BITS:
                continue
            part_score = 0.1 * math.log1p(folded[part].frequency) - _PART_COST
            for filler in range(min(_MAX_FILLER_LENGTH, len(rest) - size, size // 2) + 1):
                score = part_score - _FILLER_COST * filler
                for tail_score, parts, fillers in find_splits(rest[size + filler :], max_parts - 1):
                    splits.append((score + tail_score, (part, *parts), filler + fillers))
        return sorted(splits, reverse=True)[: _MAX_SPLITS + 1]

    for word in words:
        splits = find_splits(fold(word), _MAX_PARTS) if len(word) <= _MAX_WORD_LENGTH else []
        for _, parts, fillers in [split for split in splits if len(split[1]) > 1][:_MAX_SPLITS]:
            choices = [list(folded[part].translations.items())[:_MAX_CHOICES] for part in parts]
            for chosen in product(*choices):
                targets, probabilities = zip(*chosen, strict=True)
                features = {
                    "compound": 1.0,
                    "compound chance": math.log(math.prod(probabilities)),
                    "compound parts": len(parts) - 2.0,
                    "compound fillers": float(fillers),
                    "compound bits": math.log(min(map(count_bits, parts)) / _MIN_STEM_BITS),
                    "compound count": math.log1p(min(folded[part].frequency for part in parts)) / 3,
                }
                yield Candidate(word, " ".join(targets), features)


def find_variants(known: KnownWords, words: Iterable[str]) -> dict[str, str]:
    """Return, for some of the `words`, the known word whose entries they may share.

    That is the most frequent one with the same normalized form. A known word takes the entries only
    of a much more frequent one with the same best translation, so `ou` stays apart from `où`. Where
    the table has capitals, a word keeps its own, since `Bush` may be a name. An alphabetic variant
    must be frequent: in other words, an accent mostly marks another form.
    """
    variants, (most_frequent, min_frequency, cased) = {}, known.derive(_index_variants)
    for word in words:
        if (other := most_frequent.get(normalize_word(word), word)) == word:
            continue
        if cased and word[0].isupper() and not other[0].isupper():
            continue
        entry, variant_entry = known.words.get(word), known.words[other]
        if word.isalpha() and variant_entry.frequency < min_frequency:
            continue
        if entry is None or (
            entry.best == variant_entry.best
            and variant_entry.frequency > _MIN_FREQUENCY_RATIO * entry.frequency
        ):
            variants[word] = other
    return variants


def _index_variants(known: KnownWords) -> tuple[dict[str, str], float, bool]:
    """Return the most frequent word of each normalized form, the frequency that an alphabetic
    variant needs, and whether the table has capitals."""
    by_count = sorted(known.words, key=lambda word: known.words[word].frequency)
    min_frequency = _FREQUENT_FRACTION * sum(entry.frequency for entry in known.words.values())
    cased = 100 * sum(word != word.lower() for word in known.words) > len(known.words)
    return {normalize_word(word): word for word in by_count}, min_frequency, cased


def read_translations(
    paths: Iterable[str], known: KnownWords, unknown_words: Iterable[str], encoding: str | None
) -> dict[str, dict[str, float]]:
    """Return the translations of each one-word headword, in lowercase, valued 1, 1/2, 1/3 and so
    on.

    Each file is read in the direction in which the table has more of its entries, or else in which
    it translates more `unknown_words`. Translations whose words the table has come first, and are
    lowercased if all of the table's are.
    """
    targets, unknown = set(map(fold, known.targets)), set(map(fold, unknown_words))
    cased = any(word != word.lower() for word in known.targets)

    def count_known(entries: Iterable[tuple[str, str]]) -> int:
        return sum((fold(a) in known.folded) + (fold(b) in targets) for a, b in entries)

    def rank_direction(entries: list[tuple[str, str]]) -> tuple[int, int]:
        return count_known(entries), sum(fold(source) in unknown for source, _ in entries)

    def score_columns(first: list[str], second: list[str]) -> int:
        return max(count_known(zip(*sides, strict=True)) for sides in permutations([first, second]))

    translations: dict[str, dict[str, None]] = defaultdict(dict)
    for path in paths:
        entries = read_any_dictionary(path, encoding, score_columns)
        reversed_entries = [(target, source) for source, target in entries]
        entries = max(entries, reversed_entries, key=rank_direction)
        if not any(rank_direction(entries)):
            log.warning("%s shares no word with the model or the input, so it is not used", path)
            continue
        for word, translation in entries:
            tokens = list(map(escape_token, (translation if cased else fold(translation)).split()))
            if len(word.split()) == 1 and 0 < len(tokens) <= _MAX_TRANSLATION_LENGTH:
                translations[fold(word.strip())][" ".join(tokens)] = None
    return {word: _rank_translations(listed, known) for word, listed in translations.items()}


def _rank_translations(listed: Iterable[str], known: KnownWords) -> dict[str, float]:
    ranked = sorted(listed, key=lambda phrase: not known.targets.keys() >= set(phrase.split(" ")))
    return {translation: 1 / rank for rank, translation in enumerate(ranked, 1)}
