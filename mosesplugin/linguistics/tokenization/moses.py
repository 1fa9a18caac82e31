"""Tokenizing and escaping as Moses' tokenizer.perl does, with its rules for single languages."""

import re
import unicodedata
from collections.abc import Callable
from functools import cache, partial

import regex

from mosesplugin.corpus.text import Text
from mosesplugin.formats.text import parse_text
from mosesplugin.linguistics.annotation import ESCAPES, unescape
from mosesplugin.linguistics.tokenization.settings import MOSES, ORTHOGRAPHIC, SACREMOSES
from mosesplugin.runtime.progress import ProgressCallback, log

ENTITY = re.compile(r"&#?[a-z0-9]+;")

_ESCAPING = str.maketrans({plain: entity for entity, plain in ESCAPES.items() if entity[0] == "&"})
_LINES_PER_BLOCK = 1000

# tokenizer.perl splits Indic words at each virama and nukta. No tokenizer here does.
_INDIC_SIGNS = r"\p{ccc=Virama}\p{ccc=Nukta}"
# Combining marks, the zero-width joiner and non-joiner, and the soft hyphen.
_MARKS = r"\p{M}\u200c\u200d\xad"

# A character that stays inside a word if a lowercase letter follows: EU:n, col·legi, ha'u.
# The script keeps the Catalan dot whatever follows.
_WORD_INTERNAL = {"fi": ":", "sv": ":", "ca": "·", "tdt": "'"}
# What an apostrophe between two letters becomes. In other languages it is a token.
_APOSTROPHE_BETWEEN_LETTERS = {
    "en": " '",
    **dict.fromkeys(["fr", "it", "ga", "ca"], "' "),
    **dict.fromkeys(["so", "tdt"], "'"),
}
_SPACES = regex.compile(r"\p{White_Space}+")
_CONTROLS = regex.compile(r"[\x00-\x1f\ufeff]")
_DOT_RUN = regex.compile(r"\.{2,}")
# A run of dots passes for a word until the end, as DOTMULTI does in the script. No text has a
# control by then, so one stands for each dot.
_HIDDEN_DOT = "\x01"
# Two more stand for the apostrophes that are letters.
_RESTORE_HIDDEN = str.maketrans("\x01\x02\x03", ".'\u2019")
_WORD_APOSTROPHE = regex.compile(r"(?<=[\p{L}\p{M}])['\u2019]")
_INNER_APOSTROPHE = regex.compile(_WORD_APOSTROPHE.pattern + r"(?=\p{L})")
_OPENING_QUOTE = regex.compile(r"(?<!\w)['\u2018]\w")
_COMMAS = [
    (regex.compile(r"(\P{N}),"), r"\1 , "),
    (regex.compile(r",(\P{N})"), r" , \1"),
    (regex.compile(r"(\p{N}),$"), r"\1 ,"),
]
_LOWERCASE = regex.compile(r"\p{Lowercase}")
_NUMERIC_ONLY = "#NUMERIC_ONLY#"


def tokenize(
    text: Text, language: str, tokenizer: str | None, advance: ProgressCallback, marker: str = ""
) -> Text:
    """Return each line as tokenizer.perl -no-escape splits it, or as `tokenizer` does. A string
    between two `marker` characters is one token."""
    split = _load_tokenizer(language, tokenizer)
    if marker:
        split = partial(_split_protected, split, marker)

    def tokenize_block(start: int) -> bytes:
        indexes = range(start, min(start + _LINES_PER_BLOCK, len(text)))
        lines = [split(" ".join(text.words(line))) for line in indexes]
        advance(len(lines))
        return "".join(f"{' '.join(tokens)}\n" for tokens in lines).encode()

    return parse_text(map(tokenize_block, range(0, len(text), _LINES_PER_BLOCK)))


def _split_protected(split: Callable[[str], list[str]], marker: str, line: str) -> list[str]:
    parts, placeholder = line.split(marker), "PROTECTED"
    while placeholder in line:
        placeholder += "X"
    matches = iter(parts[1::2])
    tokens = split(f" {placeholder} ".join(parts[::2]))
    return [next(matches) if token == placeholder else token for token in tokens]


def escape(text: Text) -> Text:
    """Return `text` with & | < > ' " [ ] escaped for Moses. Existing escapes stay as they are."""
    return text.map_words(lambda word: escape_characters(unescape_characters(word)))


def escape_characters(word: str) -> str:
    return word.translate(_ESCAPING)


def unescape_characters(text: str) -> str:
    """Undo `escape`. The mark of a split hyphen, @-@, stays."""
    return ENTITY.sub(lambda match: unescape(match[0]), text)


@cache
def _load_tokenizer(language: str, tokenizer: str | None) -> Callable[[str], list[str]]:
    import sacremoses
    from sacremoses.corpus import NonbreakingPrefixes

    if is_unknown := language not in NonbreakingPrefixes().available_langs:
        log.info("the tokenizer knows no abbreviations of %r, and takes English ones", language)
    if tokenizer == SACREMOSES:
        return partial(sacremoses.MosesTokenizer(language).tokenize, escape=False)
    keep_apostrophes = is_unknown and tokenizer == ORTHOGRAPHIC
    return MosesTokenizer(language, tokenizer != MOSES, keep_apostrophes).tokenize


class MosesTokenizer:
    """With `keep_marks`, a combining mark or a joiner stays with the character before it, so
    decomposed text is split where its composed form is. With `keep_apostrophes`, an apostrophe
    after a letter is a letter too, as in Aymara, unless it closes a quotation."""

    def __init__(
        self, language: str, keep_marks: bool = False, keep_apostrophes: bool = False
    ) -> None:
        letters = rf"\p{{Alpha}}{_MARKS if keep_marks else _INDIC_SIGNS}{_HIDDEN_DOT}\x02\x03"
        self._keep_apostrophes = keep_apostrophes and language not in _APOSTROPHE_BETWEEN_LETTERS
        internal = _WORD_INTERNAL.get(language, "")
        symbol = rf"[^{letters}\p{{Nd}} .'`,{internal}-]"
        self._symbols = [regex.compile(rf"(?={symbol})\X" if keep_marks else symbol)]
        if internal and language != "ca":
            self._symbols.append(regex.compile(rf"{internal}(?!\p{{Ll}})"))
        self._letter = regex.compile(f"[{letters}]")
        self._apostrophes = _compile_apostrophe_rules(language, letters)
        self._abbreviations, self._before_numbers = _load_nonbreaking_prefixes(language)
        self._keep_marks = keep_marks

    def tokenize(self, line: str) -> list[str]:
        line = " ".join(filter(None, _CONTROLS.sub("", _SPACES.sub(" ", line)).split(" ")))
        if self._keep_apostrophes:
            pattern = _INNER_APOSTROPHE if _OPENING_QUOTE.search(line) else _WORD_APOSTROPHE
            line = pattern.sub(lambda match: "\x02" if match[0] == "'" else "\x03", line)
        for symbols in self._symbols:
            line = symbols.sub(r" \g<0> ", line)
        if ".." in line:
            line = _DOT_RUN.sub(lambda run: f" {_HIDDEN_DOT * len(run[0])} ", line)
        for character, rules in (",", _COMMAS), ("'", self._apostrophes):
            for pattern, replacement in rules if character in line else ():
                line = pattern.sub(replacement, line)
        # As in the script, two spaces in a row leave an empty word, which hides the next one.
        words = line.rstrip(" ").split(" ")
        for index, word in enumerate(words):
            following = words[index + 1 : index + 2]
            if word.endswith(".") and not self._is_abbreviation(word[:-1], following):
                words[index] = word[:-1] + " ."
        line = " ".join(words)
        if line.endswith(".'"):
            line = line[:-2] + " . '"
        return list(filter(None, line.translate(_RESTORE_HIDDEN).split(" ")))

    def _is_abbreviation(self, stem: str, following: list[str]) -> bool:
        if not following:
            return False
        stem = unicodedata.normalize("NFC", stem) if self._keep_marks else stem
        start = following[0][:1]
        return bool(
            ("." in stem and self._letter.search(stem))
            or stem in self._abbreviations
            or _LOWERCASE.match(start)
            or (stem in self._before_numbers and "0" <= start <= "9")
        )


def _compile_apostrophe_rules(language: str, letters: str) -> list[tuple[regex.Pattern[str], str]]:
    """Return the rules, which apply in turn. Each match consumes the characters on both sides."""
    if language not in _APOSTROPHE_BETWEEN_LETTERS:
        return [(regex.compile("'"), " ' ")]
    letter, other, is_english = f"[{letters}]", f"[^{letters}]", language == "en"
    rules = [
        (other, other, " ' "),
        (rf"[^{letters}\p{{N}}]" if is_english else other, letter, " ' "),
        (letter, other, " ' "),
        (letter, letter, _APOSTROPHE_BETWEEN_LETTERS[language]),
        *[(r"\p{N}", "s", " '")] * is_english,
    ]
    return [(regex.compile(f"({before})'({after})"), rf"\1{new}\2") for before, after, new in rules]


def _load_nonbreaking_prefixes(language: str) -> tuple[set[str], set[str]]:
    """Return Moses' abbreviations, as sacremoses ships them: those that always keep their stop, and
    those that keep it before a number. A word's last line in the list decides."""
    from sacremoses.corpus import NonbreakingPrefixes

    lines = NonbreakingPrefixes().words(language)
    is_numeric = {line.partition(_NUMERIC_ONLY)[0].strip(): _NUMERIC_ONLY in line for line in lines}
    before_numbers = {word for word, numeric in is_numeric.items() if numeric}
    return is_numeric.keys() - before_numbers, before_numbers
