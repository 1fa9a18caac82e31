"""Pharaoh links, their variants, and NAACL rows.

A Pharaoh file has one line per sentence pair, with zero-based links `source-target`. A link may
have a probability, as `3-4:0.97`. In gold, `3?4` is a possible link. The links may be one column:

    source<TAB>target<TAB>0-0 1-1               XL-WA
    source ||| target ||| 0-0 1-1 ||| -12.3     fast_align -f; with -s, the last two columns
    translation ||| 0-0 1-1                     the decoders of Moses and Marian
    source {##} target {##} 0-0 1-1             symal

The viewer's corrections.js exports and imports corrections: gold for the reviewed pairs only. A row
is a pair's one-based line in the corpus, followed by its links, if any:

    # mosesplugin-gold version=1 corpus=5f0c2a9be1d4c377
    17  0-0 1?2

HLT-NAACL 2003 rows are `sentence source target [S|P] [confidence]`, all one-based. Position 0 is
the null word, and its rows are not links.
"""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, product

import numpy as np

from mosesplugin.corpus.links import MAX_POSITION, GoldLinks, Links
from mosesplugin.corpus.text import Bitext, Text, Vocabulary
from mosesplugin.formats.bitext.cells import enumerate_block_lines
from mosesplugin.formats.links.link_file import LinkFile, LinkFormat, parse_natural_number
from mosesplugin.formats.text import format_text
from mosesplugin.io.columns import build_link_column, to_column_lines, write_shards
from mosesplugin.io.reading import FilePath, split_tokens
from mosesplugin.runtime.arrays import Bools, Float32s, Int64s, to_lengths, to_offsets
from mosesplugin.runtime.errors import FormatError, format_excerpt, format_path
from mosesplugin.runtime.parallel.executor import split_by_cost

_PROBABILITY = r"0?\.[0-9]+|0|1|1\.0+|[0-9](?:\.[0-9]+)?[eE]-0*[1-9][0-9]{0,2}"
_LINK = re.compile(rf"([0-9]{{1,9}})([-?pP])([0-9]{{1,9}})(?:-([SPsp])|:(?:{_PROBABILITY}))?")
# Formats that are not read, and how to convert each to Pharaoh.
_UNSUPPORTED_FORMATS = {
    r"SENT:.*": "this is RWTH's form: write one line for each SENT, with 'S i j' as i-j and "
    "'P i j' as i?j",
    r"[0-9]+:[0-9]+/[01]": "this is Tsinghua's form: write i:j/1 as i-j and i:j/0 as i?j; "
    "positions count from 1",
    r"[][0-9A-Z,]*-[][0-9A-Z,]*\(\w+\)": "this is LDC's form: remove the tags, write grouped links "
    "one by one as i-j; positions count from 1",
    r"[0-9,]*:[0-9,]*:[a-zA-Z].*": "this is Yawat's form: write each group i,k:j:label as i-j k-j",
    r"[0-9]+:[0-9]+": "write links of the form i:j as i-j",
    r"[0-9]+-[0-9]+-[0-9.]+(?:[eE]-[0-9]+)?": "write links of the form i-j-weight as i-j:weight",
    r"[0-9]+-[0-9]+(?::[-0-9.eE]+){2}": "keep one score of links of the form i-j:score:score",
    r"NULL-[0-9]+.*|[0-9]+-NULL.*|-1-[0-9]+|[0-9]+--1": "leave out links to the null word",
    r"[0-9]+-[0-9]+(?:[,;][0-9]+-[0-9]+)*[,;]?": "put only spaces between links",
    r"[0-9]*(?:,[0-9]+)*-[0-9]*(?:,[0-9]+)*": "write grouped links one by one",
    r"[\[{(].*": "write lists of pairs, such as JSON, as one line of i-j for each sentence pair",
    r"#.*": "leave out comments and headers",
}
_LINKS_PER_BLOCK = 1 << 20

CORRECTIONS_VERSION = 1

_CORRECTIONS_MAGIC = ["#", "mosesplugin-gold"]
_LINE_NUMBER = re.compile(r"[1-9][0-9]{0,7}")

_SEPARATORS = "{##}", "|||", "\t"
_DETECTION_LINES = 20

_MAX_SENTENCE = 2**31 - 1

_NAACL_ROW = re.compile(
    r"([0-9]{1,30}) ([0-9]{1,30}) ([0-9]{1,30})(?: ([SPsp]))?(?: [0-9.]+(?:[eE][-+]?[0-9]+)?)?"
)


def is_link(word: str) -> bool:
    return bool(_LINK.fullmatch(word))


def parse_pharaoh(text: Text, path: FilePath) -> LinkFile:
    """Return the links in `text`. All are sure except `i?j`, `ipj` and `i-j-P`.

    If any link has a probability, those without one get 1.
    """
    parsed, words = [], text.vocabulary.words
    for word_id, word in enumerate(words):
        match = _LINK.fullmatch(word)
        if match is None or max(int(match[1]), int(match[3])) > MAX_POSITION:
            line = text.find_first_line(word_id)
            tests = product([word, *text.words(line - 1)[:2]], _UNSUPPORTED_FORMATS.items())
            hints = (f"; {hint}" for token, (form, hint) in tests if re.fullmatch(form, token))
            cause = f"{format_excerpt(word)} is no link; expected positions up to {MAX_POSITION}"
            raise FormatError.at(path, line, cause, "" if match else next(hints, ", as 3-4"))
        is_sure = match[2] == "-" and match[4] not in ("P", "p")
        parsed.append((int(match[1]), int(match[3]), is_sure))
    source, target, sure = np.array(parsed, np.int32).reshape(-1, 3).T
    links = Links(source[text.tokens], target[text.tokens], text.offsets)
    file = LinkFile(path, LinkFormat.PHARAOH, links, sure.astype(np.bool_)[text.tokens])
    if any(suffixes := [word.partition(":")[2] for word in words]):
        values = np.array([float(suffix or 1) for suffix in suffixes], np.float32)
        return replace(file, probabilities=values[text.tokens])
    return file


def write_pharaoh(path: FilePath, links: Links, threads: int | None = 1) -> None:
    write_shards(path, lambda span: _format_links(links.part(*span)), links.blocks(), threads)


def format_pharaoh(links: Links, probabilities: Float32s | None = None) -> Iterator[memoryview]:
    """Yield `links` as blocks of complete lines, with any `probabilities` to two decimals."""
    for span in split_by_cost(to_lengths(links.offsets) + 1, _LINKS_PER_BLOCK):
        block = links.part(*span)
        if probabilities is None:
            yield _format_links(block)
        else:
            percents = np.rint(probabilities[links.span(*span)] * 100).astype(np.int64)
            text = _convert_to_text(block, percents, lambda i, j, p: f"{i}-{j}:{p / 100:.2f}")
            yield from format_text(text)


def _format_links(links: Links) -> memoryview:
    return to_column_lines(build_link_column(links))


def _convert_to_text(links: Links, labels: Int64s | Bools, format_link: Callable[..., str]) -> Text:
    """Return the token `format_link(source, target, label)` for each link. `labels` are bytes."""
    keys = links.source.astype(np.int64) << 32 | links.target.astype(np.int64) << 8 | labels
    distinct, tokens = np.unique(keys, return_inverse=True)
    words = (format_link(k >> 32, k >> 8 & MAX_POSITION, k & 255) for k in distinct.tolist())
    return Text(Vocabulary(words), tokens.astype(np.int32), links.offsets)


def is_corrections(text: Text) -> bool:
    return len(text) > 0 and text.words(0)[:2] == _CORRECTIONS_MAGIC


def parse_corrections(text: Text, path: FilePath) -> LinkFile:
    header, *rows = text
    fields = dict(word.partition("=")[::2] for word in header)
    if fields.get("version") != str(CORRECTIONS_VERSION):
        cause = f"this gold file is not of version {CORRECTIONS_VERSION}"
        raise FormatError.at(path, 1, f"{cause}; it may need a newer mosesplugin")
    line_by_pair: dict[int, int] = {}
    for line, words in enumerate(rows, 2):
        if words and not _LINE_NUMBER.fullmatch(words[0]):
            cause = f"expected a pair's line number, from 1, not {format_excerpt(words[0])}"
            raise FormatError.at(path, line, cause)
        if words and (other := line_by_pair.setdefault(int(words[0]), line)) != line:
            cause = f"pair {words[0]} is also on line {other}; keep one of the two"
            raise FormatError.at(path, line, cause)
    pairs, lines = np.array(sorted(line_by_pair.items()), np.int64).reshape(-1, 2).T - 1
    links = parse_pharaoh(Text.from_sentences([[], *(words[1:] for words in rows)]), path)
    file = replace(links.select_lines(lines), format=LinkFormat.CORRECTIONS, probabilities=None)
    return replace(file, pairs=pairs.copy(), corpus_digest=fields.get("corpus"))


def compute_corpus_digest(bitext: Bitext) -> str:
    """Return a digest of the tokens alone, independent of file layout, encoding and compression."""
    digest = hashlib.sha256()
    for text in bitext.source, bitext.target:
        for block in format_text(text.resized(text.count_used_lines())):
            digest.update(block)
        digest.update(b"\t")
    return digest.hexdigest()[:16]


def format_gold(gold: GoldLinks, bitext: Bitext) -> Iterable[bytes | memoryview]:
    """Return `gold` as blocks of lines: as corrections if it covers only the reviewed pairs."""
    text = convert_gold_to_text(gold)
    if gold.reviewed is None:
        return format_text(text)
    lines = [
        f"# mosesplugin-gold version={CORRECTIONS_VERSION} corpus={compute_corpus_digest(bitext)}"
    ]
    lines += (f"{pair + 1}\t{' '.join(text.words(pair))}".rstrip() for pair in gold.reviewed)
    return (f"{line}\n".encode() for line in lines)


def convert_gold_to_text(gold: GoldLinks) -> Text:
    """Return one line per pair, with `i-j` for a sure link and `i?j` for a possible one."""
    is_sure = np.isin(gold.possible.keys(), gold.sure.keys(), assume_unique=True)
    return _convert_to_text(gold.possible, is_sure, lambda i, j, sure: f"{i}{'?-'[sure]}{j}")


def extract_link_column(blocks: Iterator[bytes], path: FilePath) -> Iterator[bytes]:
    """Return `blocks` reduced to their columns of links and pair numbers, if they have others."""
    first = next(blocks, b"")
    sample = first.split(b"\n", _DETECTION_LINES)[:_DETECTION_LINES]
    blocks = chain([first] if first else [], blocks)
    for separator in _SEPARATORS:
        rows = [line.decode().split(separator) for line in sample if line.strip()]
        rows = [row for row in rows if len(row) == len(rows[0])]
        columns = [split_tokens(" ".join(cells)) for cells in zip(*rows, strict=True)]
        linked = [n for n, words in enumerate(columns) if words and all(map(is_link, words))]
        is_numbered = all(parse_natural_number(row[0].strip()) >= 0 for row in rows)
        if linked and sum(map(bool, columns)) > len(linked) + is_numbered:
            if len(linked) > 1:
                cause = f"has links in {len(linked)} columns; cut out the one to read"
                raise FormatError(f"{format_path(path)} {cause}")
            kept = [0] * is_numbered + linked
            return _select_columns(blocks, separator.encode(), len(columns), kept, path)
    return blocks


def _select_columns(
    blocks: Iterator[bytes], separator: bytes, width: int, columns: list[int], path: FilePath
) -> Iterator[bytes]:
    for lines in enumerate_block_lines(blocks):
        selected = []
        for line_number, line in lines:
            cells = line.split(separator) if line.strip() else [b""] * width
            if len(cells) != width:
                cause = f"{len(cells)} columns, but the first line has {width}"
                raise FormatError.at(path, line_number, cause)
            selected.append(b" ".join(cells[column] for column in columns) + b"\n")
        yield b"".join(selected)


def is_naacl(first_row: list[str]) -> bool:
    return bool(_NAACL_ROW.fullmatch(" ".join(first_row[:3])))


def parse_naacl(text: Text, path: FilePath) -> LinkFile:
    """Return the rows of `text`, sorted."""
    rows = [_parse_naacl_row(" ".join(row), path, n) for n, row in enumerate(text, 1) if row]
    sentence, source, target, sure, lines = np.array(sorted(rows), np.int64).T
    linked = (source > 0) & (target > 0)
    source, target = ((positions[linked] - 1).astype(np.int32) for positions in (source, target))
    links = Links(source, target, to_offsets(linked))
    return LinkFile(path, LinkFormat.NAACL, links, sure[linked] > 0, lines, sentence - 1)


def _parse_naacl_row(row: str, path: FilePath, line: int) -> tuple[int, ...]:
    """Return the sentence, the source and target positions, whether it is sure, and `line`."""
    if (match := _NAACL_ROW.fullmatch(row)) is None:
        cause = f"expected 'sentence source target S', not {format_excerpt(row)}"
        raise FormatError.at(path, line, cause)
    sentence, source, target = map(int, match.groups()[:3])
    if not 1 <= sentence <= _MAX_SENTENCE:
        cause = f"NAACL rows number their sentences from 1 up to {_MAX_SENTENCE:,}, not {sentence}"
        raise FormatError.at(path, line, cause)
    if max(source, target) > MAX_POSITION:
        raise FormatError.at(path, line, f"a link past position {MAX_POSITION}")
    return sentence, source, target, match[4] not in ("P", "p"), line
