"""A tokenizer that is learned from a corpus and can be inverted, in any script.

`Lexer` splits raw text into tokens, and `Spacing` predicts which neighbours have no space between
them. Only a wrong prediction is written into the tokens, so most of them have no mark.
"""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np
import regex

from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.io.reading import split_tokens
from mosesplugin.runtime.arrays import Bools, Int64s, get_value_indices, to_offsets

# On the side of a token that has no space; as a token, a space; and a line that is not recased.
JOIN_MARK, SPACE_MARK, CASE_MARK = MARKS = "￭", "␣", "⇩"
# Encloses a protected match in a line whose control characters are removed.
PROTECTION = "\x00"

# The scripts that put no space between words, as the content of a character class.
UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}"
_UNSPACED_LETTER = rf"[[{UNSPACED}ｰﾞﾟ]&&\p{{L}}]"
_LETTER = rf"[[\p{{L}}\p{{N}}\p{{M}}\p{{Cf}}]--{_UNSPACED_LETTER}--[[{UNSPACED}]&&\p{{M}}]]"
UNSPACED_RUN = regex.compile(rf"{_UNSPACED_LETTER}[{_UNSPACED_LETTER}\p{{M}}་]*\u200b*", regex.V1)
_URL_CHARACTER = rf"[[!#-'*-;=?-Z_a-z~\w]--{_UNSPACED_LETTER}]"
URL = (
    rf"(?V1)(?i:(?:https?|ftp)://|www\.)(?:{_URL_CHARACTER}|\({_URL_CHARACTER}*\))+(?<![.,:;!?'*])"
    r"|[A-Za-z0-9][A-Za-z0-9_.+-]{0,63}@[A-Za-z0-9-]+(?:\.[A-Za-z0-9-]+)+"
)
# Always one token, so that a decoder copies it: also a simple tag and a named entity.
ATOMIC = regex.compile(URL + r"|</?[A-Za-z][A-Za-z0-9]*/?>|&[a-z]+;")
TAG = regex.compile(r"""</?[A-Za-z][\w:.-]*(?: [\w:.-]+=(?:"[^"<]*"|'[^'<]*'))* ?/?>""")
# The signs that may be letters: not dashes, brackets, or the stops and commas of any script.
_SIGN = regex.compile(
    r"(?V1)[:?]|[[\p{P}\p{S}]--[\p{Pd}\p{Ps}\p{Pe}\p{Terminal_Punctuation}/" + "".join(MARKS) + "]]"
)
_MINUS = r"(?:(?<![^(\[=])[-−](?=\d))"  # The sign of a negative number.
_WORD_TOKEN = regex.compile(r"(?![<&]).*?[\p{L}\p{N}]")

# A sign is a letter only if this many words, and this fraction of those that have it, contain it.
_MIN_WORD_TYPES, _MIN_INNER_FRACTION = 3, 0.2
# A part of a word is a word too if it occurs alone at least this often, relative to the word.
_MIN_PART_FREQUENCY = 0.25
_MAX_CLITICS, _MAX_CLITIC_LENGTH = 12, 7

_WORD, _NUMBER, _UNSPACED_WORD = "a", "0", "字"
_OPENING, _CLOSING = " opening", " closing"
_STRAIGHT_QUOTES, _APOSTROPHES = "\"'", "'’"
_JOINS_PREVIOUS = frozenset(".,;:!?%…/।॥،؛؟۔።፣፤፧։՝၊။។།")
_JOINS_NEXT = frozenset("¿¡$£¥#/")


class Tokens(NamedTuple):
    """`is_joined` says for each token of `text` that no space precedes it."""

    text: Text
    is_joined: Bools

    @classmethod
    def from_spaced(cls, text: Text) -> "Tokens":
        return cls(text, np.zeros(len(text.tokens), np.bool_))

    def map_words(self, transform: Callable[[str], str]) -> "Tokens":
        return Tokens(self.text.map_words(transform), self.is_joined)

    def split(self, split_word: Callable[[str], Sequence[str]]) -> "Tokens":
        """Return the tokens with each replaced by its parts, which are joined to each other."""
        parts = list(map(split_word, self.text.vocabulary.words))
        vocabulary, ids = Vocabulary.from_tokens(chain.from_iterable(parts))
        indexes, offsets = get_value_indices(to_offsets(list(map(len, parts))), self.text.tokens)
        is_joined = np.ones(len(indexes), np.bool_)
        is_joined[offsets[:-1][~self.is_joined & (offsets[:-1] < offsets[1:])]] = False
        return Tokens(Text(vocabulary, ids[indexes], offsets[self.text.offsets]), is_joined)

    def merge_words(self) -> "Tokens":
        """Return the tokens with each run of joined words as one word."""
        are_words = match_tokens(self.text, is_word)
        continues = self.is_joined & are_words & np.roll(are_words, 1)
        continues[self.text.offsets[:-1][self.text.lengths > 0]] = False
        lines = Tokens(self.text, continues).format_lines()
        return Tokens(parse_lines(lines), self.is_joined[~continues])

    def format_lines(self) -> list[str]:
        words = self.text.vocabulary.words
        forms = np.array([*(f" {word}" for word in words), *words, "\n"], object)
        ids = np.insert(self.text.tokens + len(words) * self.is_joined, self.text.offsets[1:], -1)
        return [line.strip(" ") for line in "".join(forms[ids].tolist()).split("\n")[:-1]]


def parse_lines(lines: Iterable[str]) -> Text:
    """Return `lines` split at spaces. A line break inside one counts as a space."""
    return Text.from_sentences(split_tokens(line.replace("\n", " ")) for line in lines)


def match_tokens(text: Text, predicate: Callable[[str], object]) -> Bools:
    """Return whether `predicate` holds for each token of `text`."""
    return np.array([bool(predicate(x)) for x in text.vocabulary.words], np.bool_)[text.tokens]


def is_word(token: str) -> bool:
    return token.isalpha() or bool(_WORD_TOKEN.match(token))


def replace_tokens(text: Text, is_selected: Bools, transform: Callable[[str], str]) -> Text:
    """Return `text` with `transform` applied to the tokens that `is_selected`."""
    old_ids, inverse = np.unique(text.tokens[is_selected], return_inverse=True)
    words, tokens = text.vocabulary.words, text.tokens.copy()
    vocabulary, ids = Vocabulary.from_tokens([*words, *(transform(words[n]) for n in old_ids)])
    tokens[is_selected] = ids[len(words) :][inverse]
    return Text(vocabulary, tokens, text.offsets)


def insert_tokens(text: Text, indexes: Int64s, word: str) -> Text:
    """Return `text` with `word` before the tokens at the ascending `indexes`."""
    vocabulary, (*_, word_id) = Vocabulary.from_tokens([*text.vocabulary.words, word])
    offsets = text.offsets + np.searchsorted(indexes, text.offsets)
    return Text(vocabulary, np.insert(text.tokens, indexes, word_id), offsets)


def remove_tokens(text: Text, word: str) -> tuple[Text, Bools]:
    """Return `text` without `word`, and whether each token of `text` was kept."""
    is_kept = text.tokens != text.vocabulary.ids.get(word, -1)
    return Text(text.vocabulary, text.tokens[is_kept], to_offsets(is_kept)[text.offsets]), is_kept


@dataclass(frozen=True)
class Lexer:
    """The signs that are letters at the start, inside and at the end of a word, and the clitics
    that are split from a word with their sign, such as l' and 's."""

    initial_signs: str = ""
    inner_signs: str = ""
    final_signs: str = ""
    clitics: Sequence[str] = ()

    @classmethod
    def learn(cls, raw: Text) -> "Lexer":
        counts = Counter[str]()
        for chunk, count in zip(raw.vocabulary.words, raw.count_words().tolist(), strict=True):
            if count and (chunk.isalpha() or not ATOMIC.search(chunk)):
                counts[chunk.lower()] += count
        chunks_by_sign, alone = defaultdict[str, list[str]](list), Counter[str]()
        for chunk, count in counts.items():
            signs = set() if chunk.isalpha() else set(_SIGN.findall(chunk))
            for sign in signs:
                chunks_by_sign[sign].append(chunk)
            alone[chunk.strip('.,;:!?¿¡"“”«»()') if signs else chunk] += count
        initial, inner, final, clitics = "", "", "", list[str]()
        for sign, chunks in sorted(chunks_by_sign.items()):
            forms = Counter[str]()
            pattern = regex.compile(rf"(?V1)[[{_LETTER}--\p{{N}}]{regex.escape(sign)}]+")
            for chunk in chunks:
                forms.update({x: counts[chunk] for x in pattern.findall(chunk) if sign in x})
            usage = _SignUsage(sign, forms, alone)
            if usage.is_inner_letter():
                sign_clitics = usage.find_clitics()
                inner, clitics = inner + sign, clitics + sign_clitics
                initial += sign * (not sign_clitics and usage.is_edge_letter(str.lstrip))
                final += sign * (not sign_clitics and usage.is_edge_letter(str.rstrip))
        inner += "".join(sign for sign in _APOSTROPHES if sign not in inner)
        return cls(initial, inner, final, clitics)

    @cached_property
    def _pattern(self) -> regex.Pattern[str]:
        def any_of(options: Iterable[str]) -> str:
            return f"(?i:{'|'.join(map(regex.escape, options)) or '(?!)'})"

        prefix = any_of(x for x in self.clitics if x[-1] in self.inner_signs) + f"(?={_LETTER})"
        suffix = any_of(x for x in self.clitics if x[0] in self.inner_signs) + f"(?!{_LETTER})"
        link = rf"(?!{suffix}){any_of(self.inner_signs)}++|(?<=\d)[.,:](?=\d)"
        word = f"{any_of(self.initial_signs)}*{_LETTER}+(?:(?:{link}){_LETTER}+)*"
        alternatives = [
            f"{PROTECTION}[^{PROTECTION}]*{PROTECTION}",
            ATOMIC.pattern,
            rf"(?:[\p{{Lu}}\p{{Ll}}]\.){{2,}}(?!{_LETTER})",
            rf"{prefix}|(?<={_LETTER}){suffix}|{_MINUS}?{word}{any_of(self.final_signs)}*",
            UNSPACED_RUN.pattern,
            r"\.{2,}|-{2,}|\p{RI}{2}|.(?:[\p{M}\p{Emoji_Modifier}]|\u200d\p{So})*",
        ]
        return regex.compile("|".join(alternatives), regex.V1)

    def split_chunk(self, chunk: str) -> list[str]:
        """Return the tokens of `chunk`, a string between spaces."""
        return [chunk] if chunk.isascii() and chunk.isalpha() else self._pattern.findall(chunk)


class _SignUsage(NamedTuple):
    """`forms` counts the strings of letters with `sign`, and `alone` the words of the corpus."""

    sign: str
    forms: Counter[str]
    alone: Counter[str]

    def _count_word_votes(self, splits: Iterable[tuple[str, Sequence[str]]]) -> int:
        """Return for how many (form, parts) of `splits` the parts are words, minus the others. A
        form that occurs once is no evidence against, since a part may be just as rare."""
        votes = 0
        for form, parts in splits:
            count = self.forms[form]
            are_words = all(self.alone[part] >= _MIN_PART_FREQUENCY * count for part in parts)
            votes += 1 if are_words else -(count > 1)
        return votes

    def _list_inner_forms(self) -> list[str]:
        return [form for form in self.forms if self.sign in form.strip(self.sign)]

    def is_inner_letter(self) -> bool:
        forms = self._list_inner_forms()
        if len(forms) < max(_MIN_WORD_TYPES, _MIN_INNER_FRACTION * len(self.forms)):
            return False
        votes = self._count_word_votes((form, form.split(self.sign)) for form in forms)
        return self.sign in _APOSTROPHES or votes <= -_MIN_WORD_TYPES

    def is_edge_letter(self, strip: Callable[[str, str], str]) -> bool:
        stems = ((form, strip(form, self.sign)) for form in self.forms)
        splits = ((form, [stem]) for form, stem in stems if stem not in (form, ""))
        return self._count_word_votes(splits) <= -_MIN_WORD_TYPES

    def find_clitics(self) -> list[str]:
        """Return the few prefixes or suffixes that join other words in most forms, or []."""
        forms = self._list_inner_forms()
        splits = defaultdict[str, list[tuple[str, list[str]]]](list)
        for form in forms:
            head, _, rest = form.partition(self.sign)
            stem, _, tail = form.rpartition(self.sign)
            for clitic, host in (head + self.sign, rest), (self.sign + tail, stem):
                if 1 < len(clitic) <= _MAX_CLITIC_LENGTH:
                    splits[clitic].append((form, [host]))
        frequent = sorted(splits, key=lambda clitic: -len(splits[clitic]))[:_MAX_CLITICS]
        clitics = [x for x in frequent if self._count_word_votes(splits[x]) >= _MIN_WORD_TYPES]
        covered = {form for clitic in clitics for form, _ in splits[clitic]}
        return sorted(clitics) if 2 * len(covered) > len(forms) else []


@lru_cache(1 << 16)
def _get_shape(token: str) -> str:
    """Return the class of a word, with the apostrophe of a clitic, or else `token` itself."""
    if not is_word(token):
        return token
    if UNSPACED_RUN.match(token):
        return _UNSPACED_WORD
    if token[0] in _APOSTROPHES:
        return "'" + _WORD
    return _WORD + "'" if token[-1] in _APOSTROPHES else _NUMBER if token[0].isdigit() else _WORD


def _guess_joins(shape: str) -> tuple[bool, bool]:
    """Return whether `shape` joins the previous and the next token in most orthographies."""
    sign, category = shape[0], unicodedata.category(shape[0])
    if category[0] == "P" and unicodedata.east_asian_width(sign) in "WF":
        return True, True
    joins_previous = sign in _JOINS_PREVIOUS or category in ("Pe", "Pf") or _CLOSING in shape
    return joins_previous, sign in _JOINS_NEXT or category in ("Ps", "Pi") or _OPENING in shape


@dataclass(frozen=True)
class Spacing:
    """Whether no space is between two shapes: `pairs[left][right]` if present, and otherwise
    whether either joins its neighbours, by `joins[shape]` (previous, next) or `_guess_joins`."""

    joins: dict[str, Sequence[bool]] = field(default_factory=dict)
    pairs: dict[str, dict[str, bool]] = field(default_factory=dict)

    @classmethod
    def from_language(cls, language: str) -> "Spacing":
        """Return the usual spacing of `language`, for the tokens of Moses' tokenizer."""
        joins: dict[str, Sequence[bool]] = {"’": (True, True)}
        if language == "en":
            joins["'" + _WORD] = True, False
        if language in ("fr", "it", "ga", "ca"):
            joins[_WORD + "'"] = False, True
        if language == "fr":
            joins |= dict.fromkeys("?!:;%«»", (False, False))
        if language in ("de", "cs", "sk", "sl", "bg", "lt", "et", "is"):
            joins["“"] = True, False
        return cls(joins)

    def learn(self, tokens: Tokens) -> "Spacing":
        """Return these rules, overridden by the majority in `tokens`."""
        pairs, indexes = _find_boundaries(tokens.text)
        votes = np.bincount(indexes, np.where(tokens.is_joined, 1, -1), len(pairs) + 1)[1:].tolist()
        side_votes = Counter[tuple[str, int]]()
        for (left, right), vote in zip(pairs, votes, strict=True):
            if is_word(left[0]) != is_word(right[0]):
                side_votes[(right, 0) if is_word(left[0]) else (left, 1)] += int(vote)
        learned = Spacing(dict(self.joins), {left: dict(x) for left, x in self.pairs.items()})
        for (shape, side), vote in side_votes.items():
            joins = list(learned._get_joins(shape))
            joins[side] = vote > 0 if abs(vote) > 1 else joins[side]
            learned.joins[shape] = joins
        for (left, right), vote in zip(pairs, votes, strict=True):
            are_spaced_words = {left, right} <= {_WORD, _NUMBER}
            if abs(vote) > 1 and not are_spaced_words and learned._joins(left, right) != (vote > 0):
                learned.pairs.setdefault(left, {})[right] = vote > 0
        return learned

    def _get_joins(self, shape: str) -> Sequence[bool]:
        return self.joins.get(shape) or _guess_joins(shape)

    def _joins(self, left: str, right: str) -> bool:
        default = self._get_joins(left)[1] or self._get_joins(right)[0]
        return self.pairs.get(left, {}).get(right, default or left == right == _UNSPACED_WORD)

    def predict(self, text: Text) -> Bools:
        """Return for each token whether it is expected to have no space before it."""
        pairs, indexes = _find_boundaries(text)
        return np.array([False, *(self._joins(*pair) for pair in pairs)])[indexes]

    def add_marks(self, tokens: Tokens, is_exact: bool) -> Text:
        """Return the text with marks where `predict` is wrong. Without `is_exact`, only the joins
        inside words and those of unseen signs are marked, which a decoder may copy."""
        text, is_joined = tokens
        expected, are_words = self.predict(text), match_tokens(text, is_word)
        needs_join, follows_word = is_joined & ~expected, np.roll(are_words, 1)
        if not is_exact:
            seen = {shape.partition(" ")[0] for shape in self.joins}
            is_unseen = ~are_words & ~match_tokens(text, seen.__contains__)
            is_unspaced = match_tokens(text, UNSPACED_RUN.match)
            is_inside_word = are_words & follows_word & (is_unspaced == np.roll(is_unspaced, 1))
            needs_join &= is_inside_word | is_unseen | np.roll(is_unseen, 1)
        # Punctuation takes the mark, so that a word has one form.
        marks_previous = needs_join & are_words & ~follows_word
        text = replace_tokens(text, needs_join & ~marks_previous, lambda x: JOIN_MARK + x)
        text = replace_tokens(text, np.roll(marks_previous, -1), lambda x: x + JOIN_MARK)
        return insert_tokens(text, np.flatnonzero(expected & ~is_joined & is_exact), SPACE_MARK)

    def remove_marks(self, marked: Text) -> Tokens:
        """Invert `add_marks`, for tokens in any order."""
        follows_space = np.roll(match_tokens(marked, SPACE_MARK.__eq__), 1)
        text, is_kept = remove_tokens(marked, SPACE_MARK)
        has_mark = match_tokens(text, lambda token: token.startswith(JOIN_MARK))
        has_mark |= np.roll(match_tokens(text, lambda token: token.endswith(JOIN_MARK)), 1)
        text = text.map_words(lambda token: token.strip(JOIN_MARK) or token)
        return Tokens(text, (self.predict(text) | has_mark) & ~follows_space[is_kept])


def _find_boundaries(text: Text) -> tuple[list[tuple[str, str]], Int64s]:
    """Return the distinct pairs of adjacent shapes, and for each token the number of the pair that
    it ends, counted from 1, or 0 at the start of a line. Straight quotes open and close in turn."""
    quotes = [quote + state for quote in _STRAIGHT_QUOTES for state in (_OPENING, _CLOSING)]
    names, ids = Vocabulary.from_tokens([*quotes, *map(_get_shape, text.vocabulary.words)])
    shapes = ids[len(quotes) :][text.tokens].astype(np.int64)
    for index, quote in enumerate(_STRAIGHT_QUOTES):
        positions = np.flatnonzero(shapes == names.ids.get(quote, -1))
        lines = np.searchsorted(text.offsets, positions, "right")
        is_closing = (np.arange(len(lines)) - np.searchsorted(lines, lines)) % 2 == 1
        shapes[positions] = 2 * index + (is_closing | (positions + 1 == text.offsets[lines]))
    keys = np.roll(shapes, 1) * len(names) + shapes
    keys[text.offsets[:-1][text.lengths > 0]] = -1
    distinct = np.unique(keys[keys >= 0])
    pairs = [(names[key // len(names)], names[key % len(names)]) for key in distinct.tolist()]
    return pairs, np.searchsorted(distinct, keys, "right")
