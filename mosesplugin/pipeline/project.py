"""Projecting BIO labels, character spans and inline XML onto a translation, through word links."""

import html
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from os import PathLike
from typing import Any, NamedTuple
from xml.parsers import expat
from xml.sax.saxutils import escape

from mosesplugin.align.aligner import align
from mosesplugin.align.saved_model import read_segmented_model
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, are_tokens
from mosesplugin.formats.links.reading import check_links, read_links
from mosesplugin.io.reading import FilePath, read_lines, split_tokens
from mosesplugin.linguistics.tokenization.preparation import Preparation
from mosesplugin.linguistics.tokenization.reversible import parse_lines
from mosesplugin.linguistics.tokenization.segmentation import Segmentation
from mosesplugin.linguistics.tokenization.settings import AUTO, PreparationSettings
from mosesplugin.runtime.errors import FormatError, SettingsError, format_excerpt, format_path
from mosesplugin.runtime.progress import log

Lines = FilePath | Iterable[str | Sequence[str]]
Span = tuple[int, int]
Spans = FilePath | Iterable[Iterable[Sequence[Any]]]

# What each target token costs a span, against 1 for a link. Chosen on dev data.
_TOKEN_COST = 0.2
_MAX_DEPTH = 100
_TAG_BODY = r"""(?:[^>"']|"[^"]*"|'[^']*')*"""
# XLIFF's and TMX's bpt, ept, ph and it contain the original document's code, and no text.
_MARKUP = re.compile(
    rf"<!\[CDATA\[(?P<text>.*?)]]>|(?P<close></[^>]*>)|<!--.*?-->|<\?.*?\?>|<{_TAG_BODY}/>"
    rf"|<(?P<code>bpt|ept|ph|it)(?=[\s>]).*?</(?P=code)\s*>|(?P<open><{_TAG_BODY}>)"
)


class LinkedPair(NamedTuple):
    """The character span of each token, and the (source index, target index) links."""

    source: list[Span]
    target: list[Span]
    links: list[tuple[int, int]]

    def find_source_tokens(self, start: int, stop: int) -> set[int]:
        return {n for n, span in enumerate(self.source) if max(span[0], start) < min(span[1], stop)}

    def project_span(self, span: Span, allowed: Iterable[int]) -> tuple[float, Span] | None:
        """Return the score and range of the consecutive `allowed` target tokens with the most that
        are linked to the characters `span`, minus those that are linked only to others."""
        tokens = self.find_source_tokens(*span)
        gains = {target: -1 for _, target in self.links}
        gains |= {target: 1 for source, target in self.links if source in tokens}
        best, total, start, previous = None, 0.0, 0, -1
        for index in allowed:
            if total <= 0 or index != previous + 1:
                total, start = 0.0, index
            total += gains.get(index, 0) - _TOKEN_COST
            if total > (best[0] if best else 0):
                best = total, (start, index + 1)
            previous = index
        return best

    def project_disjoint(self, spans: Sequence[Span], allowed: Sequence[int]) -> list[Span | None]:
        """Return ranges of `allowed` tokens that do not overlap. The best match chooses first."""
        scores = [(self.project_span(span, allowed) or (0,))[0] for span in spans]
        ranges: list[Span | None] = [None] * len(spans)
        for index in sorted(range(len(spans)), key=lambda n: -scores[n]):
            if match := self.project_span(spans[index], allowed):
                ranges[index] = first, last = match[1]
                allowed = [n for n in allowed if not first <= n < last]
        return ranges

    def get_characters(self, tokens: Span) -> Span:
        return self.target[tokens[0]][0], self.target[tokens[1] - 1][1]

    def project_position(self, position: int, length: int) -> int:
        """Return the offset in a target of `length` for an empty tag at the source `position`."""
        before = self.find_source_tokens(0, position)
        if len(before) in (0, len(self.source)) or not self.target:
            return length if before else 0
        # Choose the boundary that the fewest links cross.
        costs = [0] * (len(self.target) + 1)
        for source, target in self.links:
            costs[target + 1] += -1 if source in before else 1
        crossings = list(accumulate(costs))
        index = crossings.index(min(crossings))
        is_attached = index and self.source[len(before) - 1][1] >= position - 1
        follows_token = is_attached or index == len(self.target)
        return self.target[index - 1][1] if follows_token else self.target[index][0]


def _read_inputs(encoding: str | None, *inputs: Any) -> tuple[list[str], list[list[Any]]]:
    """Return the names and the lines of the source, the target and any annotations."""
    names, texts = [], []
    for role, value in zip(("the source", "the target", "the annotation"), inputs, strict=False):
        is_path = isinstance(value, str | PathLike)
        names.append(format_path(value) if is_path else role)
        rows = read_lines(value, encoding) if is_path else value
        texts.append([" ".join(x) if are_tokens(x) else x for x in rows])
    count = len(texts[0])
    for name, lines in zip(names, texts, strict=True):
        extra = [*lines[count:], *texts[0][len(lines) :]]
        if any(line.strip() if isinstance(line, str) else line for line in extra):
            raise FormatError(f"{names[0]} has {count} lines but {name} has {len(lines)}")
    return names, [[*lines, *[""] * count][:count] for lines in texts]


def link_pairs(
    sources: Sequence[str],
    targets: Sequence[str],
    links: FilePath | Iterable[Iterable[Span]] | None = None,
    model: FilePath | None = None,
    is_tokenized: bool = False,
) -> list[LinkedPair]:
    """Return the pairs with `links`, which count tokens between spaces, or else align them."""
    if links is not None and model:
        raise SettingsError("give links or a model, not both")
    aligner, sides = read_segmented_model(str(model)) if model else (None, None)
    texts, spans = [], []
    for lines, side in zip((sources, targets), sides or [Segmentation()] * 2, strict=True):
        raw, preparation = parse_lines(lines), Preparation()
        if links is None and not is_tokenized:
            settings = PreparationSettings((side.language or AUTO,), tokenizer=side.tokenizer)
            preparation = Preparation.learn(raw, settings)
        words = preparation.split_words(raw).text
        spans.append(list(map(preparation.find_offsets, lines, words)))
        texts.append(side._replace(language=None).split_words(words))
    bitext = Bitext(*texts)
    if links is None:
        result = align(bitext, model=aligner, sides=sides or (), needs_directions=False)
        all_links = result.select_links()
    elif isinstance(links, str | PathLike):
        all_links = read_links(links, bitext)
    else:
        all_links = check_links(Links.from_pairs(links), bitext, "the alignment")
    return list(map(LinkedPair, spans[0], spans[1], all_links))


def align_characters(
    source: Lines, target: Lines, *, encoding: str | None = None, **keywords: Any
) -> list[list[tuple[Span, Span]]]:
    """Return each pair's links as (start, stop) character offsets into its two raw lines.

    Args:
        source: A file, or a list of lines.
        target: Their translations.
        encoding: The encoding of files that are not UTF-8.
        **keywords: `links` between the tokens that spaces separate, as a file or as lists; or
            `model`, a saved aligner's file. By default an aligner is trained on these lines.

    Example:
        >>> align_characters(["red  wine"], ["vin rouge"], links=[[(0, 1), (1, 0)]])
        [[((0, 3), (4, 9)), ((5, 9), (0, 3))]]
    """
    _, (sources, targets) = _read_inputs(encoding, source, target)
    return [
        [(pair.source[i], pair.target[j]) for i, j in pair.links]
        for pair in link_pairs(sources, targets, **keywords)
    ]


def project_spans(
    source: Lines, target: Lines, spans: Spans, *, encoding: str | None = None, **keywords: Any
) -> list[list[tuple[Any, ...] | None]]:
    """Return for each character span of `source` that of its translation, or None if it has none.

    Args:
        source: A file, or a list of raw lines.
        target: Their translations.
        spans: Each line's (start, stop, ...) spans, or a file with a JSON list of them on each
            line. Further items, such as a label, are copied. Spans may overlap.
        encoding: The encoding of files that are not UTF-8.
        **keywords: `links` or `model`, as for `align_characters`.

    Example:
        >>> project_spans(["red wine"], ["vin rouge"], [[(0, 3, "HUE")]], links=[[(0, 1), (1, 0)]])
        [[(4, 9, 'HUE')]]
    """
    names, (sources, targets, rows) = _read_inputs(encoding, source, target, spans)
    for index, (line, row) in enumerate(zip(sources, rows, strict=True)):
        try:
            rows[index] = list(json.loads(row.strip() or "[]") if isinstance(row, str) else row)
            is_valid = all(0 <= x[0] < x[1] <= len(line) for x in rows[index])
        except (ValueError, TypeError, LookupError):
            is_valid = False
        if not is_valid:
            expected = f"a list of [start, stop, ...] with 0 <= start < stop <= {len(line)}"
            cause = f"expected {expected}, not {format_excerpt(str(row))}"
            raise FormatError.at(names[2], index + 1, cause)
    results = []
    for pair, row in zip(link_pairs(sources, targets, **keywords), rows, strict=True):
        matches = ((pair.project_span(x[:2], range(len(pair.target))), x[2:]) for x in row)
        results.append([x and (*pair.get_characters(x[1]), *rest) for x, rest in matches])
    _warn_unlinked([row.count(None) for row in results], "are null")
    return results


def project_labels(
    source: Lines, target: Lines, labels: Lines, *, encoding: str | None = None, **keywords: Any
) -> list[list[str]]:
    """Return a BIO label for each token of `target`.

    Args:
        source: A file or a list of tokenized sentences.
        target: Their tokenized translations.
        labels: A label for each source token, in the same form: O, B-TYPE or I-TYPE.
        encoding: The encoding of files that are not UTF-8.
        **keywords: `links` or `model`, as for `align_characters`.

    Example:
        >>> project_labels(["in Rome"], ["Rooma ##ssa"], ["O B-LOC"], links=[[(1, 0), (1, 1)]])
        [['B-LOC', 'I-LOC']]
    """
    names, (sources, targets, rows) = _read_inputs(encoding, source, target, labels)
    rows = list(map(split_tokens, rows))
    for number, (tokens, row) in enumerate(zip(map(split_tokens, sources), rows, strict=True), 1):
        invalid = [label for label in row if not re.fullmatch("O|[BI](-.+)?", label)]
        if invalid or len(row) != len(tokens):
            cause = f"{len(row)} labels for {len(tokens)} tokens"
            cause = f"expected O, B-TYPE or I-TYPE, not {invalid[0]!r}" if invalid else cause
            raise FormatError.at(names[2], number, cause)
    results, unlinked_counts = [], []
    pairs = link_pairs(sources, targets, is_tokenized=True, **keywords)
    for pair, row in zip(pairs, rows, strict=True):
        spans, types = list[Span](), list[str]()
        for previous, label, (start, stop) in zip(["O", *row], row, pair.source, strict=False):
            if label[0] == "I" and previous != "O" and previous[1:] == label[1:]:
                spans[-1] = spans[-1][0], stop
            elif label != "O":
                spans.append((start, stop))
                types.append(label[1:])
        projected = ["O"] * len(pair.target)
        ranges = pair.project_disjoint(spans, range(len(projected)))
        for suffix, span in zip(types, ranges, strict=True):
            start, stop = span or (0, 0)
            for index in range(start, stop):
                projected[index] = ("I" if index > start else "B") + suffix
        results.append(projected)
        unlinked_counts.append(ranges.count(None))
    _warn_unlinked(unlinked_counts, "are left out")
    return results


@dataclass
class _Element:
    """`start` and `stop` are offsets into the line without tags. An empty tag has no `closing`."""

    opening: str
    start: int
    stop: int
    closing: str = ""
    children: list["_Element"] = field(default_factory=list)


def _parse_markup(line: str, separator: str) -> tuple[str, _Element]:
    """Return the text of `line`, with `separator` for each tag, and its elements."""
    # HTML's named entities are accepted, although XML would need their declarations.
    expat.ParserCreate().Parse(f"<line>{re.sub(r'&[A-Za-z0-9]+;', '_', line)}</line>", True)
    text, position, stack = "", 0, [_Element("", 0, 0)]
    for match in _MARKUP.finditer(line):
        text += html.unescape(line[position : match.start()])
        text, position = text + (separator if match["text"] is None else match["text"]), match.end()
        if match["close"]:
            element = stack.pop()
            element.stop, element.closing = len(text), match[0]
        elif match["text"] is None:
            stack[-1].children.append(element := _Element(match[0], len(text), len(text)))
            stack += [element] if match["open"] else []
        if len(stack) > _MAX_DEPTH:
            raise expat.ExpatError(f"more than {_MAX_DEPTH} nested elements")
    text += html.unescape(line[position:])
    stack[0].stop = len(text)
    return text, stack[0]


def _format_element(
    element: _Element, pair: LinkedPair, line: str, span: Span, unlinked: list[_Element]
) -> str:
    """Return `element` around the characters `span` of the target `line`, with its children in it.
    Those that get no text although they had some are added to `unlinked`."""
    (start, stop), children = span, element.children
    tokens = [n for n, (first, last) in enumerate(pair.target) if start <= first and last <= stop]
    source_tokens = [pair.find_source_tokens(x.start, x.stop) for x in children]
    ranges = pair.project_disjoint([(x.start, x.stop) for x in children], tokens)
    spans = [x and pair.get_characters(x) for x in ranges]
    all_tokens = pair.find_source_tokens(element.start, element.stop)
    if all_tokens and all_tokens in source_tokens:  # A child with all the text keeps all of it.
        spans = [None] * len(children)
        spans[source_tokens.index(all_tokens)] = span
    empty = [n for n, x in enumerate(spans) if x is None]
    unlinked += (children[n] for n in empty if source_tokens[n])
    positions = []
    for index in empty:
        position = min(max(pair.project_position(children[index].start, len(line)), start), stop)
        positions.append(next((x[1] for x in spans if x and x[0] < position < x[1]), position))
    # Empty tags keep their order, since two may be a pair, as XLIFF's bx and ex are.
    placed = [(x, n) for n, x in enumerate(spans) if x]
    placed += (((x, x), n) for x, n in zip(sorted(positions), empty, strict=True))
    parts = [element.opening]
    for child_span, index in sorted(placed):
        parts.append(escape(line[start : child_span[0]]))
        parts.append(_format_element(children[index], pair, line, child_span, unlinked))
        start = child_span[1]
    return "".join([*parts, escape(line[start:stop]), element.closing])


def project_markup(
    source: Lines, target: Lines, *, encoding: str | None = None, **keywords: Any
) -> list[str]:
    """Return each line of `target` as well-formed XML that has each tag of its `source` once.

    Args:
        source: A file or a list of raw lines with inline XML.
        target: Their translations, without tags.
        encoding: The encoding of files that are not UTF-8.
        **keywords: `links` or `model`, as for `align_characters`. Links count no tags.

    Example:
        >>> project_markup(["<b>red</b> wine"], ["vin rouge"], links=[[(0, 1), (1, 0)]])
        ['vin <b>rouge</b>']
    """
    names, (sources, targets) = _read_inputs(encoding, source, target)
    separator, roots = " " if keywords.get("links") is None else "", []
    for index, line in enumerate(sources):
        try:
            sources[index], root = _parse_markup(line, separator)
        except expat.ExpatError as error:
            cause = f"malformed markup in {format_excerpt(line)}: {str(error).partition(':')[0]}"
            raise FormatError.at(names[0], index + 1, cause) from None
        if any(child.opening in targets[index] for child in root.children):
            raise FormatError.at(names[1], index + 1, "the translation already has tags")
        roots.append(root)
    targets = [re.sub(r"&#?\w+;", lambda x: html.unescape(x[0]), line) for line in targets]
    spans, unlinked = [(0, len(line)) for line in targets], [list[_Element]() for _ in roots]
    pairs = link_pairs(sources, targets, **keywords)
    results = list(map(_format_element, roots, pairs, targets, spans, unlinked))
    _warn_unlinked(list(map(len, unlinked)), "become empty elements")
    return [re.sub("[\0-\b\n-\x1f\ufffe\uffff]", " ", x) for x in results]  # Invalid in a line.


def _warn_unlinked(counts: Sequence[int], outcome: str) -> None:
    if any(counts):
        line = next(number for number, count in enumerate(counts, 1) if count)
        log.warning("spans without links %s: %d, the first on line %d", outcome, sum(counts), line)
