"""The character overlaps between two tokenizations of a text, and projecting links over them."""

import codecs
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import cache
from itertools import groupby, product
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.links import MAX_POSITION, Links
from mosesplugin.corpus.text import Text
from mosesplugin.io.reading import FilePath
from mosesplugin.linguistics.annotation import unescape
from mosesplugin.linguistics.tokenization.moses import ENTITY
from mosesplugin.linguistics.word_forms import count_common_prefix
from mosesplugin.runtime.arrays import Int64s, to_offsets, to_row_indices
from mosesplugin.runtime.errors import FormatError, format_excerpt, format_path

WORD_MARK = "▁"

Normalizer = Callable[[str], str]

# The marks of subword-nmt, BPE, WordPiece and OpenNMT. A mark alone is a word.
_SUBWORD_MARKS = re.compile(r"^(?:##|￭)(?=.)|(?<=.)(?:@@|</w>|￭)$")
_ESCAPE = re.compile(f"{ENTITY.pattern}|@-@")
_BYTE_TOKEN = re.compile(r"<0x[0-9A-F]{2}>")
_INVISIBLE_CATEGORIES = ("Cc", "Cf", "Zs", "Zl", "Zp")


class Overlaps(NamedTuple):
    """Token k of a text becomes the `counts[k]` positions from `starts[k]` in the other text's
    sentence. `offsets` are those of the first text."""

    starts: Int64s
    counts: Int64s
    offsets: Int64s

    @classmethod
    def make_identity(cls, text: Text) -> "Overlaps":
        positions = np.arange(len(text.tokens)) - np.repeat(text.offsets[:-1], text.lengths)
        return cls(positions, np.ones_like(positions), text.offsets)


class _TokenSpans(NamedTuple):
    """A sentence's characters, of which token k has starts[k]:stops[k]."""

    characters: str
    starts: Int64s
    stops: Int64s


def project_links(links: Links, source: Overlaps, target: Overlaps) -> Links:
    """Return each of the `links` as the N × M links of its tokens, in order and with repeats."""
    offsets = to_offsets(count_projected_links(links, source, target))
    origins = to_row_indices(offsets)
    rows, columns = (tokens[origins] for tokens in _get_token_indexes(links, source, target))
    down, across = np.divmod(np.arange(len(origins)) - offsets[origins], target.counts[columns])
    return Links(
        (source.starts[rows] + down).astype(np.int32),
        (target.starts[columns] + across).astype(np.int32),
        offsets[links.offsets],
    )


def count_projected_links(links: Links, source: Overlaps, target: Overlaps) -> Int64s:
    """Return how many links each of the `links` becomes."""
    rows, columns = _get_token_indexes(links, source, target)
    return source.counts[rows] * target.counts[columns]


def find_overlaps(old: Text, new: Text, old_path: FilePath, new_path: FilePath) -> Overlaps:
    """Return the overlaps of `old` with `new`. Raise at the first line whose characters differ."""
    if new.lengths.max(initial=0) > MAX_POSITION:
        line = int(new.lengths.argmax()) + 1
        raise FormatError.at(new_path, line, f"more than {MAX_POSITION} tokens")
    starts, counts, _ = Overlaps.make_identity(old)
    normalize = cache(_normalize)
    for line, (before, after) in enumerate(zip(old, new, strict=True)):
        if before == after:
            continue
        spans = _match_characters(before, after, normalize)
        if spans is None:
            cause = _describe_difference(before, after, old_path)
            raise FormatError.at(new_path, line + 1, cause)
        old_spans, new_spans = spans
        span = slice(old.offsets[line], old.offsets[line + 1])
        starts[span] = np.searchsorted(new_spans.stops, old_spans.starts, "right")
        counts[span] = np.searchsorted(new_spans.starts, old_spans.stops) - starts[span]
    return Overlaps(starts, np.maximum(counts, 0), old.offsets)


def _get_token_indexes(links: Links, source: Overlaps, target: Overlaps) -> tuple[Int64s, Int64s]:
    sentences = links.sentence_numbers()
    return source.offsets[sentences] + links.source, target.offsets[sentences] + links.target


def _normalize(word: str) -> str:
    """Return `word` without what tokenizers change: spaces, controls, case and composition."""
    if word.isascii() and word.isprintable():
        return word.lower()
    folded = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", word).casefold())
    # The dotted and dotless i of Turkish lowercase differently from tool to tool.
    folded = folded.replace("i\u0307", "i").replace("ı", "i")
    visible = (char for char in folded if unicodedata.category(char) not in _INVISIBLE_CATEGORIES)
    return "".join(char for char in visible if char not in (WORD_MARK, "\ufffd"))


def _match_characters(
    before: Sequence[str], after: Sequence[str], normalize: Normalizer
) -> tuple[_TokenSpans, _TokenSpans] | None:
    """Return the spans of both sentences, if their characters agree. What looks like a subword
    mark may be text, as in C##, so each side is read both ways."""
    for old_marked, new_marked in product((False, True), repeat=2):
        old = _compute_spans(before, normalize, old_marked)
        new = _compute_spans(after, normalize, new_marked)
        if old.characters == new.characters:
            return old, new
    return None


def _compute_spans(tokens: Sequence[str], normalize: Normalizer, has_marks: bool) -> _TokenSpans:
    bare = (_SUBWORD_MARKS.sub("", x) for x in decode_byte_tokens(tokens)) if has_marks else tokens
    forms = list(map(normalize, bare))
    offsets = to_offsets([len(form) for form in forms])
    spans = _unescape_spans(_TokenSpans("".join(forms), offsets[:-1], offsets[1:]))
    if "" not in forms:
        return spans
    # A lone word mark, and a character's first bytes, go with the character that follows.
    joins_next = [token == WORD_MARK or bool(_BYTE_TOKEN.fullmatch(token)) for token in tokens]
    stops = np.maximum.accumulate(np.maximum(spans.stops, spans.starts + joins_next))
    return spans._replace(stops=stops)


def decode_byte_tokens(tokens: Sequence[str]) -> list[str]:
    """Decode SentencePiece's byte fallback. A character's last byte token gets the character."""
    decoded: list[str] = []
    for are_bytes, run in groupby(tokens, lambda token: bool(_BYTE_TOKEN.fullmatch(token))):
        if are_bytes:
            decoder = codecs.getincrementaldecoder("utf-8")("replace")
            decoded += (decoder.decode(bytes.fromhex(token[3:5])) for token in run)
        else:
            decoded += run
    return decoded


def _unescape_spans(spans: _TokenSpans) -> _TokenSpans:
    """An escape may span several tokens, and may be escaped again, as &amp;quot; is."""
    characters, starts, stops = spans
    position = 0
    while match := _ESCAPE.search(characters, position):
        start, stop = match.span()
        character = unescape(match[0])
        if len(character) > 1:
            position = stop
            continue
        characters, position = characters[:start] + character + characters[stop:], start
        removed_count = stop - start - 1
        starts = np.where(starts < stop, np.minimum(starts, start), starts - removed_count)
        stops = np.where(stops < stop, np.minimum(stops, start + 1), stops - removed_count)
    return _TokenSpans(characters, starts, stops)


def _describe_difference(before: Sequence[str], after: Sequence[str], old_path: FilePath) -> str:
    old, new = (_compute_spans(tokens, _normalize, True) for tokens in (before, after))
    position, tails = count_common_prefix(old.characters, new.characters), []
    for tokens, spans in (after, new), (before, old):
        tail = tokens[int(np.searchsorted(spans.stops, position, "right")) :]
        tails.append(format_excerpt(" ".join(tail), 30) if tail else "the end of the line")
    hint = "both must be the same text, line for line"
    return f"{tails[0]} where {format_path(old_path)} has {tails[1]}; {hint}"
