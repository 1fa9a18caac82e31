"""Rule files in TOML, whose tests of one token are written as `<NN.*>`.

Chunk rules have a `[[chunk]]` table for each rule. Merge rules are a language's constraints and
preferences for entropy merging; their version 2 adds `keep_constituents` and `preference`.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from mosesplugin.io.reading import FilePath
from mosesplugin.io.toml import read_toml
from mosesplugin.runtime.errors import FormatError, add_error_location, format_excerpt, format_path

CHUNK_RULES_VERSION, MERGE_RULES_VERSION = 1, 2
_MIN_PREFERENCE = 0.1

_TOKEN = re.compile(r"<([^<>\s]+)>")
_OPERATORS = re.compile(r"(?:[\s()|?*+]|\{\d*,?\d*\})*")
_HEAD = re.compile(rf"(first|last)(?:\s+{_TOKEN.pattern})?")

_TYPE_PAIR = re.compile(r"([\w-]+) +([\w-]+)")


class ChunkRule(NamedTuple):
    """The head is the first or last token that passes `head_test`, a test without its < and >."""

    type: str
    pattern: str
    head_is_last: bool
    head_test: str

    def to_regex(self, format_test: Callable[[str], str]) -> str:
        """Return `pattern` as a regex without groups, each <test> replaced by
        `format_test(test)`."""
        parts = _TOKEN.split(self.pattern)
        parts[::2] = ["".join(part.split()).replace("(", "(?:") for part in parts[::2]]
        parts[1::2] = map(format_test, parts[1::2])
        return "".join(parts)


def read_chunk_rules(path: FilePath) -> list[ChunkRule]:
    name, table = format_path(path), read_toml(path)
    rules = table.get("chunk")
    if table.get("version") != CHUNK_RULES_VERSION or not isinstance(rules, list) or not rules:
        expected = f"'version = {CHUNK_RULES_VERSION}' and then [[chunk]] tables"
        raise FormatError(f"{name}: expected {expected}")
    parsed = []
    for number, rule in enumerate(rules, 1):
        with add_error_location(f"{name}, rule {number}"):
            parsed.append(_parse_chunk_rule(rule))
    return parsed


def _parse_chunk_rule(table: Any) -> ChunkRule:
    has_keys = isinstance(table, dict) and set(table) - {"head"} == {"type", "pattern"}
    if not has_keys or not all(isinstance(value, str) for value in table.values()):
        raise FormatError("expected the strings type, pattern and perhaps head")
    if not re.fullmatch(r"[\w-]+", table["type"]):
        raise FormatError("a type is one word, as NP")
    if (head := _HEAD.fullmatch(table.get("head", "last"))) is None:
        raise FormatError("expected a head like 'first' or 'last <NN.*>'")
    rule = ChunkRule(table["type"], table["pattern"], head[1] == "last", head[2] or "@content")
    if not _OPERATORS.fullmatch(_TOKEN.sub(" ", rule.pattern)):
        raise FormatError("tags go in angle brackets, as in <DT>? <NN.*>+")
    for test in [*_TOKEN.findall(rule.pattern), rule.head_test]:
        _compile_regex(test.removeprefix("@"))
    if _compile_regex(rule.to_regex(lambda _: "x")).fullmatch(""):
        raise FormatError("the pattern must need at least one token")
    return rule


def _compile_regex(pattern: str) -> re.Pattern[str]:
    try:
        return re.compile(pattern)
    except re.error as error:
        raise FormatError(error.msg) from None


class MergeRules(NamedTuple):
    """The first three fields are tests of a token, without their < and >."""

    weightless: tuple[str, ...] = ()
    join_previous: tuple[str, ...] = ()
    join_next: tuple[str, ...] = ()
    keep_chunks: bool = False
    constituents: tuple[tuple[str, ...], ...] = ()
    keep_constituents: bool = False
    preference: float = 1.0


def read_merge_rules(path: FilePath) -> MergeRules:
    name, table = format_path(path), read_toml(path)
    if table.pop("version", None) not in range(1, MERGE_RULES_VERSION + 1):
        expected = f"'version = {MERGE_RULES_VERSION}' and then rules for merging"
        raise FormatError(f"{name}: expected {expected}")
    for key, value in table.items():
        with add_error_location(f"{name}, {format_excerpt(key)}"):
            table[key] = _parse_merge_rule(key, value)
    return MergeRules(**table)


def _parse_merge_rule(key: str, value: Any) -> Any:
    if key not in MergeRules._fields:
        raise FormatError(f"no such rule; there are {', '.join(MergeRules._fields)}")
    if key in ("keep_chunks", "keep_constituents"):
        if not isinstance(value, bool):
            raise FormatError("expected true or false")
        return value
    if key == "preference":
        if type(value) not in (int, float) or not _MIN_PREFERENCE <= value <= 1:
            raise FormatError(f"expected a number from {_MIN_PREFERENCE} to 1")
        return float(value)
    if key == "constituents":
        return _parse_items(value, _TYPE_PAIR, 'two chunk types, such as "VP NP"')
    items = _parse_items(value, _TOKEN, "tests of one token, such as <CC|IN> or <@punctuation>")
    for (test,) in items:
        _compile_regex(test.removeprefix("@"))
    return tuple(test for (test,) in items)


def _parse_items(
    value: Any, pattern: re.Pattern[str], expected: str
) -> tuple[tuple[str, ...], ...]:
    items = []
    for item in value if isinstance(value, list) else [value]:
        match = pattern.fullmatch(item) if isinstance(item, str) else None
        if match is None:
            raise FormatError(f"expected {expected}, not {format_excerpt(str(item))}")
        items.append(match.groups())
    return tuple(items)
