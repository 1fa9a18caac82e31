"""FreeDict dictionaries in dictd format: an index of offsets into a body of articles.

An article's first line has its headwords. Below it, each sense has at most one line of
translations, from which pronunciations, labels and placeholders are removed. Labels may precede
that line; definitions, examples and cross-references follow it. Layouts differ by origin:

    1. tabla 2.                                  from Wiktionary, with two definitions
    Planche
     3.
    Liste

    1. (noun (common) (futsuumeishi))            from JMdict, with no space after a label
             Note: colloquialismbird

    I.  <N> 1.  lot                              parts of speech, senses, and an idiom
     2.  take flight (:take :flight)
     - uciec
"""

import re
import string
from collections.abc import Iterator, Sequence
from pathlib import Path

from mosesplugin.io.reading import iter_block_lines, read_bytes, read_resource
from mosesplugin.runtime.errors import FormatError, Setting, format_excerpt

Entry = tuple[str, str]

_INNERMOST_NOTE = re.compile(r" ?\([^()\n]*\)")
_ALTERNATIVES = re.compile(r"[,;] +|[、，；]")

_MARKUP = re.compile(r"<[^<>]*>|\[[^\[\]]*\]|\{[^{}]*\}")

_WIKI_LINK = re.compile(r"\[\[(?:[^\[\]|]*\|)?([^\[\]|]*)\]\]")
_PART = re.compile(r"[IVX]+\.(?:\s+|$)(?:<[^<>]*>(?P<idiom>\S)?\s*)?(?:a\. )?")
_SENSE = re.compile(r"\s*(?:\[[^\[\]]*\]\s*)*(\d{1,3})\.(?:\s+(?:a\. )?|$)")
_SECOND_DEFINITION = " 2."
_REMARK = re.compile(r'\s+"|\s*(?:see|see also|notes?|synonyms?|antonyms?)\s*:|\(bak\.?\)', re.I)
_INFLECTION = re.compile(r"\s*\w+ of \{[^{}]*\}:")
# JMdict's usage labels.
_JMDICT_LABEL = re.compile(
    r"\s+Note: (?:word usually written using (?:kana|kanji) alone|abbreviation|archaism"
    r"|obscure term|onomatopoeic or mimetic word|colloquialism|yojijukugo|idiomatic expression"
    r"|(?:honorific or respectful|humble|polite) \(\w+\) language|vulgar expression or word"
    r"|(?:familiar|children's) language|jocular, humorous term|(?:fe)?male term or language"
    r"|(?:manga |male |Internet )?slang|derogatory|sensitive|proverb|poetical term|quotation|rare"
    r"|obsolete term|rude or X-rated term \([^()]*\))"
)

_PRONUNCIATION = re.compile(r" //?(?! )[^/]*//?(?![^\s,)])")
# The German and English dictionaries append an abbreviation and its pronunciation to a word.
_ABBREVIATED = re.compile(r"(?<![^,])([^,]*),  /[^/]*/")
_BEFORE_ABBREVIATION = re.compile(r".*?\w\s*[<\[]|.*?[a-zäöüß]{2}(?=[A-ZÄÖÜ])")
_OBJECT = r"(?:s(?:b|th|o)\.(?:'s)?|etw\.|jm?d[mns]?\.)"
_PLACEHOLDER = re.compile(rf"(?<!\S){_OBJECT}(?:/{_OBJECT})*(?![^\s,;])|…|\.\.\.")
_JMDICT_HEADWORD = re.compile(r"[ぁ-ヿ]|\(en\)")
# In JMdict, a number or an abbreviated remark in brackets starts a further gloss.
_JMDICT_GLOSS_START = re.compile(r"\(\d+\)|\([^()]*\.\)")
_SENTENCE_END = re.compile(r"(?<=[^\W\d]{3})[.:](?: |$)")
# Superscript and subscript tags, Wiktionary's link anchors, and Cyrillic stress marks.
_TYPOGRAPHY = re.compile(r"</?su[bp]>|#(?<=\w#)[A-Z]\w+|[\u0300\u0301](?<=[а-яёА-ЯЁ].)")
_INLINE_SENSE = re.compile(r"(?:^| )\d\. | \| ")
_TILDE = re.compile(r"~|(?<=\S)_(?=\S)")
_BRACKETS = re.compile(r"[(\[{<].*|^.*[)\]}>]")

_DIGITS = string.ascii_uppercase + string.ascii_lowercase + string.digits + "+/"
_INDEX_LINE = re.compile(r"([^\t]*)\t([A-Za-z0-9+/]{1,9})\t([A-Za-z0-9+/]{1,9})(?:\t.*)?")
_FREEDICT_NAME = re.compile(r"\b([a-z]{3})-([a-z]{3})\.")


def strip_notes(text: str) -> str:
    """Return `text` without its parenthesized notes, which may be nested."""
    removed = 1
    while removed and "(" in text:
        text, removed = _INNERMOST_NOTE.subn("", text)
    return text


def split_alternatives(gloss: str) -> list[str]:
    """Return the translations in a `gloss` such as `box, chest (of wood); case`."""
    return [part.strip() for part in _ALTERNATIVES.split(strip_notes(gloss)) if part.strip()]


def _find_translation_lines(lines: list[str], is_jmdict: bool) -> Iterator[str]:
    """Yield those of the `lines` below an article's headwords that hold translations."""
    expects_translation, in_idiom, last_sense = True, False, 0
    for index, line in enumerate(lines):
        following = lines[index + 1 : index + 3]
        line = _WIKI_LINK.sub(r"\1", line) if "[[" in line else line
        if part := _PART.match(line):
            line, expects_translation, in_idiom, last_sense = (
                line[part.end() :],
                True,
                bool(part["idiom"]),
                0,
            )
        if (sense := _SENSE.match(line)) and _is_sense_start(
            sense, last_sense, expects_translation
        ):
            line, expects_translation, last_sense = line[sense.end() :], True, int(sense[1])
        if label := (_JMDICT_LABEL if is_jmdict else _INFLECTION).match(line):
            line = line[label.end() :]
        if in_idiom or not (expects_translation or line.startswith("; ")) or _REMARK.match(line):
            continue
        if following and following[0].startswith(" - "):
            expects_translation = False
        elif any(map(str.isalnum, strip_notes(_MARKUP.sub("", line)))):
            expects_translation = False
            has_definitions = [other.rstrip() for other in following[1:]] == [" 3."]
            yield line.removesuffix(_SECOND_DEFINITION) if has_definitions else line


def _is_sense_start(number: re.Match[str], last_sense: int, is_first: bool) -> bool:
    """Return whether `number` starts a sense and not a definition, which may be numbered too. An
    indented number alone on its line starts a definition."""
    if number.string.startswith(" ") and number.end() == len(number.string) and not is_first:
        return False
    if not last_sense:
        return is_first and int(number[1]) <= 2
    return last_sense < int(number[1]) <= last_sense + 3


def parse_article(
    article: str, keys: Sequence[str], languages: tuple[str, str] = ("", "")
) -> list[Entry]:
    """Return the entries of `article`, whose index words are `keys`. `languages` are ISO codes."""
    first, *lines = article.replace("\r", "").strip().split("\n")
    is_jmdict = _JMDICT_HEADWORD.search(first) is not None and "<" not in first
    headwords = _parse_headwords(first, keys)
    is_sentence = len(headwords) == 1 and ", " in headwords[0]
    # Some dictionaries end each article with a period, and append idioms to the line of a sense.
    has_inline_idioms = article.rstrip().endswith(".") and all(line[:1].isdigit() for line in lines)
    glosses: list[str] = []
    for line in _find_translation_lines(lines, is_jmdict):
        idioms: list[str] = []
        if is_jmdict:
            line = _JMDICT_GLOSS_START.sub(", ", line)
        elif line.lstrip().startswith("1. ") or " | " in line:
            line = _INLINE_SENSE.sub(", ", line)
        line = _strip_markup(
            _ABBREVIATED.sub(_strip_abbreviation, line) if ",  /" in line else line
        )
        if has_inline_idioms:
            line, *idioms = _SENTENCE_END.split(line, 1)
        glosses += _clean_phrase(line) if is_sentence else _split_phrases(line)
        if any(idioms):
            break
    headwords, glosses = map(_add_bare_verbs, (headwords, glosses), languages)
    return [(headword, gloss) for headword in headwords for gloss in glosses]


def _parse_headwords(line: str, keys: Sequence[str]) -> list[str]:
    """Return the comma-separated headwords of `line`, or one phrase if `keys` lists it so."""
    plain = _strip_markup(line)
    if not any(map(str.isalnum, plain)):  # Each form is parenthesized.
        plain = _strip_markup(line.replace("(", "").replace(")", ""))
    parts = _split_phrases(plain)
    if len(parts) > 1 and set(map(_normalize_key, keys)).isdisjoint(map(_normalize_key, parts)):
        return _clean_phrase(plain)
    return parts


def _strip_markup(line: str) -> str:
    line = strip_notes(_MARKUP.sub(" ", _PRONUNCIATION.sub("", _TYPOGRAPHY.sub("", line))))
    return _TILDE.sub(" ", _PLACEHOLDER.sub(" ", line)).replace("\u2010", "-")


def _split_phrases(line: str) -> list[str]:
    return [phrase for part in split_alternatives(line + " ") for phrase in _clean_phrase(part)]


def _clean_phrase(phrase: str) -> list[str]:
    """Return `phrase` without what an unmatched bracket encloses, or [] if no word is left."""
    phrase = " ".join(_BRACKETS.sub("", phrase).split()).strip(",;: ")
    return [phrase] if any(map(str.isalnum, phrase)) else []


def _normalize_key(phrase: str) -> str:
    return "".join(filter(str.isalnum, phrase.lower()))


def _strip_abbreviation(match: re.Match[str]) -> str:
    """Return the word before an abbreviation, or "" if the boundary is unclear."""
    word = _BEFORE_ABBREVIATION.match(match[1])
    return word[0].rstrip("<[") + "," if word else ""


def _add_bare_verbs(phrases: list[str], language: str) -> list[str]:
    """Return `phrases`, with each English infinitive both with and without `to`."""
    if language == "eng":
        phrases = [form for phrase in phrases for form in (phrase, phrase.removeprefix("to "))]
    return list(dict.fromkeys(phrases))


def read_dictd(index: Path, body: Path, encoding: str | None = None) -> list[Entry]:
    """Return the entries of `index` and `body`. `encoding` applies to files that are not UTF-8."""
    named = _FREEDICT_NAME.search(index.name)
    languages = (named[1], named[2]) if named else ("", "")
    entries = [
        entry
        for article, keys in _read_articles(index, body, encoding)
        for entry in parse_article(article, keys, languages)
    ]
    if not entries:
        raise FormatError(f"{index} has no article with a headword and, below it, a translation")
    return entries


def _read_articles(
    index: Path, body: Path, encoding: str | None
) -> Iterator[tuple[str, list[str]]]:
    """Yield each article in the order of `body`, with the keys under which `index` lists it."""
    data = b"".join(read_bytes(body))
    keys: dict[tuple[int, int], list[str]] = {}
    for number, line in enumerate(iter_block_lines(read_resource(index, encoding)), 1):
        if match := _INDEX_LINE.fullmatch(line):
            start = _decode_base64_number(match[2])
            if (stop := start + _decode_base64_number(match[3])) > len(data):
                raise FormatError.at(index, number, f"the entry lies past the end of {body}")
            if not match[1].replace("-", "").startswith("00database"):
                keys.setdefault((start, stop), []).append(match[1])
        elif line.strip():
            cause = f"expected a headword, an offset and a length, not {format_excerpt(line)}"
            raise FormatError.at(index, number, cause)
    for (start, stop), words in sorted(keys.items()):
        try:
            yield _decode_article(data[start:stop], encoding), words
        except (UnicodeError, LookupError):
            cause = f"the article for {format_excerpt(words[0])} is not valid {encoding or 'UTF-8'}"
            hint = "; check that the index belongs to this file, or give "
            raise FormatError(f"{body}: {cause}", hint, Setting("resource_encoding")) from None


def _decode_article(article: bytes, encoding: str | None) -> str:
    try:
        return article.decode()
    except UnicodeDecodeError:
        return article.decode(encoding or "utf-8")


def _decode_base64_number(digits: str) -> int:
    number = 0
    for digit in digits:
        number = number << 6 | _DIGITS.index(digit)
    return number
