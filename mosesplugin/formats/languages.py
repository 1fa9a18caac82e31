"""Selecting the source and the target among a file's columns, fields or language tags.

A name may denote a side (`source`, `tgt_text`), a language (`pt-BR`, `Portuguese`), or both.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import cache, lru_cache
from importlib.resources import files
from typing import NamedTuple

from mosesplugin.io.reading import FilePath
from mosesplugin.runtime.errors import FormatError, Setting, format_excerpt, format_path
from mosesplugin.runtime.progress import log

_SUBTAG = re.compile(r"[a-z]{2}|[a-z]{4}|\d{3}|simplified|traditional")

Languages = Sequence[str] | None

LANGUAGES_SETTING = Setting("languages")
SOURCE, TARGET = 0, 1
_SIDE_WORDS = {
    **dict.fromkeys(["source", "src", "original", "input", "headword", "l1", "lang1"], SOURCE),
    **dict.fromkeys(["target", "tgt", "trg", "translation", "translations", "translated"], TARGET),
    **dict.fromkeys(["reference", "ref", "output", "meaning", "gloss", "l2", "lang2"], TARGET),
    **dict.fromkeys(["quelle", "quelltext", "ausgangstext", "origen"], SOURCE),
    **dict.fromkeys(["ziel", "zieltext", "übersetzung", "destino", "traducción"], TARGET),
    **dict.fromkeys(["cible", "traduction"], TARGET),
}
# Words that add nothing to a name such as source_text. Alone, they name the source.
_TEXT_WORDS = {"text", "sentence", "sent", "segment", "string", "word", "term", "lemma", "phrase"}
_NUMBERED = re.compile(r"(?:text|sent|sentence|segment|word|term)[ _]?([12])")
_IN_REGION = re.compile(r"\s*+(\w++) \(([^()]++)\)\s*+")
_METADATA = re.compile(r"(?:^|[\W_])(?:id|idx|index|key|url|score|label|lang|code|date|path)$")
# These are more often the names of a row number than Indonesian or Norwegian.
_NUMBER_NAMES = "id", "no"
_MAX_NAMES_IN_MESSAGE = 12
_SIDES_MESSAGE = "%s: the source is %s and the target is %s"


def _parse_language_tag(words: list[str]) -> str | None:
    """Return the tag for lowercase `words`, as pt-br for "portuguese br", or None if unknown."""
    if not words or not all(map(_SUBTAG.fullmatch, words[1:])):
        return None
    code = _load_language_codes().get(words[0])
    return "-".join([code, *words[1:]]) if code else None


def is_variety(tag: str, language: str) -> bool:
    """Return whether `tag` equals `language` or narrows it, as pt-br does pt."""
    return tag == language or tag.startswith(language + "-")


@cache
def _load_language_codes() -> dict[str, str]:
    """Map each code and name, also with decomposed or no accents, to the first code of its line."""
    table = files("mosesplugin.formats").joinpath("languages.txt").read_text("utf-8")
    decomposed = unicodedata.normalize("NFD", table)
    lines = (table + decomposed + re.sub("[\u0300-\u036f]", "", decomposed)).splitlines()
    return {name: names[0] for names in map(str.split, lines) for name in names}


class ColumnName(NamedTuple):
    """The side and the language that a column name denotes: `source_en` has both."""

    side: int | None = None
    language: str | None = None

    @property
    def is_known(self) -> bool:
        return self.side is not None or self.language is not None


@lru_cache(1024)
def parse_column_name(name: str) -> ColumnName:
    if numbered := _NUMBERED.fullmatch(name.strip().lower()):
        return ColumnName(side=int(numbered[1]) - 1)
    if (match := _IN_REGION.fullmatch(name)) and (tag := _parse_language_tag([match[1].lower()])):
        return ColumnName(language=tag if match[2] == tag else f"{tag}-{normalize_tag(match[2])}")
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()
    words = re.findall(r"[^\s_.:()\[\]-]+", spaced)
    if len(words) > 1 and _METADATA.search(spaced) and words != ["id", "id"]:
        return ColumnName()
    sides = [_SIDE_WORDS[word] for word in words if word in _SIDE_WORDS]
    rest = [word for word in words if word not in _SIDE_WORDS and word not in _TEXT_WORDS]
    # "He said" is a sentence, not Hebrew in a script called Said.
    is_phrase = len(rest) > 1 and len(rest[0]) <= 3 and f"{rest[0]} {rest[1]}" in name.lower()
    language = None if is_phrase else _parse_language_tag(rest)
    if not words or (rest and not language):
        return ColumnName()
    return ColumnName(sides[0] if sides else None if language else SOURCE, language)


def is_metadata(name: str) -> bool:
    """Return whether `name` denotes an identifier, a score or other metadata."""
    return not name.strip() or _METADATA.search(name.strip().lower()) is not None


def infer_sides(names: Sequence[str], values: Sequence[str] = ()) -> tuple[int, int] | None:
    """Return the indexes of the source and the target, or None unless `names` has exactly two
    languages, or one source and one target. `values` is a data row."""
    parsed = dict(enumerate(map(parse_column_name, names)))
    in_language = [index for index, name in parsed.items() if name.language]
    for index in in_language:
        value = values[index].strip() if index < len(values) else ""
        is_number = " " not in value and (len(in_language) > 2 or re.search(r"\d", value))
        if names[index].strip(" .").lower() in _NUMBER_NAMES and is_number:
            del parsed[index]
    known = [index for index, name in parsed.items() if name.is_known]
    in_language = [index for index in known if parsed[index].language]
    sources, targets = ([n for n in known if parsed[n].side == side] for side in (SOURCE, TARGET))
    has_sides = len(sources) == len(targets) == 1
    if len(in_language) == 2 and not (has_sides and {*sources, *targets} != {*in_language}):
        known = in_language
    if len(known) != 2 or (parsed[known[0]] == parsed[known[1]]):
        return None
    first, second = known
    if not has_sides and not in_language:
        return None
    is_reversed = parsed[first].side == TARGET or parsed[second].side == SOURCE
    return (second, first) if is_reversed else (first, second)


def find_requested_sides(
    names: Sequence[str], requested: Sequence[str], path: FilePath
) -> list[int]:
    """Return the indexes in `names` of the two `requested` names, languages or sides."""
    sides = []
    for side, name in enumerate(requested):
        matches = find_matching_columns(names, name, side)
        if not matches:
            raise _make_error(names, path, f", not {name}; choose two with ", LANGUAGES_SETTING)
        if len(matches) > 1:
            cause = f", so {name} may mean {' or '.join(names[index] for index in matches)}"
            raise _make_error(names, path, f"{cause}; name one with ", LANGUAGES_SETTING)
        sides += matches
    if sides[0] == sides[1]:
        cause = f" names {names[sides[0]]} for both sides"
        raise _make_error(names, path, ", and ", LANGUAGES_SETTING, cause)
    return sides


def choose_sides(
    names: Sequence[str], values: Sequence[str], languages: Languages, path: FilePath
) -> Sequence[int]:
    """Return the indexes of the source and the target among columns or fields: the requested
    `languages`, else the inferred sides, else the only two with text. `values` is a data row."""
    if languages:
        return find_requested_sides(names, languages, path)
    sides: Sequence[int] | None = infer_sides(names, values)
    if not sides:
        spaced = [index for index, value in enumerate(values) if " " in value]
        sides = [n for n, name in enumerate(names) if not is_metadata(name) or n in spaced]
        # Fields such as text and source, with no target, are a text and its provenance.
        if len(sides) != 2 or any(parse_column_name(names[n]).side is not None for n in sides):
            raise _make_error(names, path, "; choose two with ", LANGUAGES_SETTING)
    log.info(_SIDES_MESSAGE, format_path(path), *(names[index] for index in sides))
    return sides


def choose_language_tags(tags: list[str], languages: Languages, path: FilePath) -> list[str]:
    """Return the two of an XML file's `tags` that `languages` requests, or else its only two."""
    if languages:
        return [tags[index] for index in find_requested_sides(tags, languages, path)]
    if len(tags) != 2:
        raise _make_error(tags, path, "; choose two with ", LANGUAGES_SETTING)
    if tags != ["source", "target"]:
        log.info(_SIDES_MESSAGE, format_path(path), *tags)
    return tags


def find_matching_columns(names: Sequence[str], requested: str, side: int) -> list[int]:
    """Return the indexes of the `names` that match `requested` best: literally, as the same
    language, as one of its varieties, or else as a column that is only named for `side`."""
    parsed, normalized = list(map(parse_column_name, names)), list(map(normalize_tag, names))
    language = parse_column_name(requested).language
    tag = language or normalize_tag(requested)
    tags = [name.language or form for name, form in zip(parsed, normalized, strict=True)]
    is_code = bool(language or re.fullmatch("[a-z]{1,3}", tag))
    for matches in (
        [name == requested for name in names],
        [form == normalize_tag(requested) for form in normalized],
        [other == tag for other in tags],
        [is_code and is_variety(other, tag) for other in tags],
        [is_code and name == ColumnName(side) for name in parsed],
    ):
        if any(matches):
            return [index for index, match in enumerate(matches) if match]
    return []


def normalize_tag(name: str) -> str:
    return name.strip().lower().replace("_", "-")


def _make_error(names: Sequence[str], path: FilePath, *cause: str | Setting) -> FormatError:
    """Return an error that lists the `names` in `path`, followed by `cause`."""
    labels = [n if re.fullmatch(r"[\w.-]{1,30}", n) else format_excerpt(n, 30) for n in names]
    labels[_MAX_NAMES_IN_MESSAGE:] = ["…"] * (len(names) > _MAX_NAMES_IN_MESSAGE)
    return FormatError(f"{format_path(path)} holds {', '.join(labels) or 'no text'}", *cause)
