"""Chunks from regular expressions over tags.

Each token becomes one character, which stands for its tag and Universal class, so that one regular
expression chunks a whole corpus.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np

from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.formats.rules import ChunkRule, read_chunk_rules
from mosesplugin.io.reading import FilePath
from mosesplugin.linguistics.annotation import Annotation
from mosesplugin.linguistics.tag_sets import TOKEN_TYPE_BY_CLASS, TokenType, Universal
from mosesplugin.runtime.arrays import Bools, Int32s, Int64s, to_row_indices
from mosesplugin.runtime.out_of_core import concatenate_columns

OUTSIDE = "O"

_RULES = Path(__file__).with_name("chunk_rules")
_FIRST_SYMBOL = 0x10000


@dataclass(frozen=True, eq=False)
class Chunks:
    """Chunk c is the tokens bounds[c]:bounds[c + 1]; sentence n has the chunks
    offsets[n]:offsets[n + 1]. `bounds` and `heads` index the whole text's tokens.

    Every token is in one chunk: a token that no rule matches is a chunk of the type O, number 0.
    """

    bounds: Int64s
    heads: Int64s
    types: Int32s
    type_names: Vocabulary
    offsets: Int64s

    @cached_property
    def token_chunks(self) -> Int64s:
        """Each token's chunk."""
        return to_row_indices(self.bounds)

    def slice_sentences(self, start: int, stop: int) -> "Chunks":
        """Return the chunks of the sentences start:stop, with tokens counted from `start`."""
        offsets = self.offsets[start : stop + 1]
        span, bounds = slice(offsets[0], offsets[-1]), self.bounds[offsets[0] : offsets[-1] + 1]
        heads, types = self.heads[span] - bounds[0], self.types[span]
        return Chunks(bounds - bounds[0], heads, types, self.type_names, offsets - offsets[0])

    def to_labels(self) -> Text:
        """Return each token's label, such as B-NP, I-NP or O."""
        names = [f"{mark}-{name}" for name in self.type_names.words[1:] for mark in "BI"]
        labels = 2 * self.types[self.token_chunks]
        labels[self.bounds[:-1][self.types > 0]] -= 1
        return Text(Vocabulary([OUTSIDE, *names]), labels, self.bounds[self.offsets])


def find_chunks(annotation: Annotation, rules_path: FilePath | None = None) -> Chunks:
    """Return the chunks of `annotation`. From left to right, the first matching rule applies."""
    rules = read_chunk_rules(rules_path or _RULES / f"{_choose_default_rules(annotation)}.toml")
    names, type_ids = Vocabulary.from_tokens([OUTSIDE, *(rule.type for rule in rules)])
    results = (_find_in_batch(*batch, rules, type_ids) for batch in annotation.iter_chunks())
    last = np.array([len(annotation.words.tokens)]), np.empty(0, np.int64), type_ids[:0]
    bounds, heads, types = concatenate_columns(chain(results, [last]))
    return Chunks(bounds, heads, types, names, np.searchsorted(bounds, annotation.words.offsets))


def _find_in_batch(
    first_token: int, batch: Annotation, rules: list[ChunkRule], type_ids: Int32s
) -> tuple[Int64s, Int64s, Int32s]:
    """Return each chunk's start, head and type, in a `batch` that starts at `first_token`."""
    symbols = _Symbols(batch)
    starts, stops, rule_indexes = _match_rules(rules, symbols, batch.words.offsets)
    inside = np.zeros(len(batch.words.tokens) + 1, np.int64)
    inside[starts + 1] += 1
    inside[stops] -= 1
    bounds = np.flatnonzero(np.cumsum(inside) == 0)[:-1]
    matched = np.searchsorted(bounds, starts)
    types, heads = np.zeros(len(bounds), np.int32), bounds.copy()
    types[matched] = type_ids[rule_indexes + 1]
    for index, rule in enumerate(rules):
        rows = rule_indexes == index
        tokens = np.flatnonzero(symbols.match_test(rule.head_test)[symbols.tokens])
        heads[matched[rows]] = _find_heads(starts[rows], stops[rows], tokens, rule.head_is_last)
    return first_token + bounds, first_token + heads, types


def has_postpositions(annotation: Annotation) -> bool:
    """Whether function words follow their content word, as in Japanese. If so, they occur more
    often before punctuation and line ends than after them."""
    balance = 0
    for _, batch in annotation.iter_chunks():
        token_types = np.insert(batch.token_types, batch.words.offsets, TokenType.PUNCTUATION)
        function, pause = token_types == TokenType.FUNCTION, token_types == TokenType.PUNCTUATION
        balance += int((function[:-1] & pause[1:]).sum()) - int((pause[:-1] & function[1:]).sum())
    return balance > 0


def _choose_default_rules(annotation: Annotation) -> str:
    if annotation.tag_set in ("penn", "unidic"):
        return annotation.tag_set
    family = "induced" if annotation.tag_set == "induced" else "universal"
    return f"{family}-following" if has_postpositions(annotation) else family


class _Symbols:
    """The distinct pairs of tag and Universal class, and each token's."""

    def __init__(self, annotation: Annotation) -> None:
        pairs = annotation.tags.tokens * len(Universal) + annotation.universal
        used = np.bincount(pairs) > 0
        self.tokens = (np.cumsum(used) - 1)[pairs]
        tags, classes = np.divmod(np.flatnonzero(used), len(Universal))
        self._tags = [[annotation.tags.vocabulary[tag]] for tag in tags]
        self._classes = [
            [Universal(universal).name, TokenType(TOKEN_TYPE_BY_CLASS[universal]).name.lower()]
            for universal in classes
        ]

    def match_test(self, test: str) -> Bools:
        names = self._classes if test.startswith("@") else self._tags
        matches = re.compile(test.removeprefix("@")).fullmatch
        return np.array([any(map(matches, symbol_names)) for symbol_names in names], np.bool_)

    def format_character_class(self, test: str) -> str:
        members = "".join(map(chr, _FIRST_SYMBOL + np.flatnonzero(self.match_test(test))))
        return f"[{members or 'x'}]"  # No token is an x.


def _match_rules(
    rules: list[ChunkRule], symbols: _Symbols, offsets: Int64s
) -> tuple[Int64s, Int64s, Int64s]:
    """Return each match's first token, its end and the index of its rule."""
    codes = np.insert(symbols.tokens + _FIRST_SYMBOL, offsets[1:], ord("\n"))
    encoded = codes.astype("<u4").tobytes().decode("utf-32-le")
    pattern = "|".join(f"({rule.to_regex(symbols.format_character_class)})" for rule in rules)
    matches = ((*match.span(), match.lastindex) for match in re.finditer(pattern, encoded))
    starts, stops, groups = np.fromiter(chain.from_iterable(matches), np.int64).reshape(-1, 3).T
    line_ends = np.cumsum(codes == ord("\n"))[starts]
    return starts - line_ends, stops - line_ends, groups - 1


def _find_heads(starts: Int64s, stops: Int64s, tokens: Int64s, is_last: bool) -> Int64s:
    """Return the first or last of `tokens` in each span, or else its first or last token."""
    indexes = np.searchsorted(tokens, stops) - 1 if is_last else np.searchsorted(tokens, starts)
    heads = np.append(tokens, -1)[indexes]
    return np.where((starts <= heads) & (heads < stops), heads, stops - 1 if is_last else starts)
