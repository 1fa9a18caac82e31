"""Reading a parallel corpus: two files, or one file in any format of `formats.bitext`."""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats.bitext.cells import Pair
from mosesplugin.formats.bitext.detection import read_pairs
from mosesplugin.formats.bitext.xces import AnnotatedPairs, split_annotation
from mosesplugin.formats.languages import Languages
from mosesplugin.formats.text import TextParser, read_text
from mosesplugin.io.reading import FilePath
from mosesplugin.runtime.errors import FormatError, SettingsError, format_path
from mosesplugin.runtime.parallel.executor import map_shards, resolve_thread_count
from mosesplugin.runtime.progress import log

_UNICODE_SPACE = re.compile(r"[^\S\n]")

# Files joined with paste carry their byte-order marks into the start of a side.
_LEADING_MARKS = re.compile(rb"^[ \t]*+(?:%s)++" % codecs.BOM_UTF8, re.MULTILINE)


def read_bitext(
    source: FilePath,
    target: FilePath | None = None,
    encoding: str | None = None,
    threads: int | None = None,
    languages: Languages = None,
    raw: Sequence[bool] = (False, False),
) -> Bitext:
    """Return the corpus in `source` and `target`, or in `source` alone if `target` is None.

    `languages` names the two languages or columns to select from a single file. `raw` is true for
    each side that is not tokenized yet, which gets no warning about Unicode spaces.
    """
    if target is None:
        bitext = _build_bitext(read_pairs(source, encoding, languages))
    else:
        bitext = _read_two_files(source, target, encoding, threads)
    if target is None and bitext.source.offsets[-1] and not bitext.target.offsets[-1]:
        count = (bitext.source.lengths > 0).sum()
        raise FormatError(f"{format_path(source)} has {count} source segments but no translation")
    if not bitext.source.offsets[-1] or not bitext.target.offsets[-1]:
        empty = target if target is not None and bitext.source.offsets[-1] else source
        raise FormatError(f"the corpus is empty: {format_path(empty)} has no sentence to align")
    names = _format_side_names(source) if target is None else map(format_path, (source, target))
    for text, name, is_raw in zip((bitext.source, bitext.target), names, raw, strict=True):
        if not is_raw:
            _warn_of_unicode_spaces(text, name)
    return bitext


def stream_bitexts(
    path: FilePath,
    encoding: str | None = None,
    languages: Languages = None,
    raw: Sequence[bool] = (False, False),
) -> Iterator[Bitext]:
    """Yield a single-file corpus in blocks, each as soon as it arrives. See `read_bitext`."""
    is_silent, names, line_offset = list(raw), _format_side_names(path), 0
    for pairs in filter(None, read_pairs(path, encoding, languages, eager=True)):
        bitext = _build_bitext([pairs])
        for n, text in enumerate((bitext.source, bitext.target)):
            is_silent[n] = is_silent[n] or _warn_of_unicode_spaces(text, names[n], line_offset)
        line_offset += len(bitext)
        yield bitext


def _warn_of_unicode_spaces(text: Text, name: str, line_offset: int = 0) -> bool:
    """Warn of the first token that `str.split` does not count as one. Return whether one exists.

    A script that splits so assigns all later links of the line to the wrong words.
    """
    words = text.vocabulary.words
    if not _UNICODE_SPACE.search("\n".join(words)):
        return False
    word_ids = [word_id for word_id, word in enumerate(words) if len(word.split()) != 1]
    if word_ids:
        space = _UNICODE_SPACE.findall(words[word_ids[0]])[0]
        log.warning(
            "%s, line %d: a token holds U+%04X (%s), which Moses does not split at but Python's "
            "split() does, so such readers count other positions; tokens like it: %d",
            *(name, line_offset + text.find_first_line(word_ids[0]), ord(space)),
            unicodedata.name(space, "a control character").lower(),
            text.count_words()[word_ids].sum(),
        )
    return bool(word_ids)


def _format_side_names(path: FilePath) -> list[str]:
    return [f"the {side} side of {format_path(path)}" for side in ("source", "target")]


def _read_two_files(
    source_path: FilePath, target_path: FilePath, encoding: str | None, threads: int | None
) -> Bitext:
    if str(source_path) == str(target_path) == "-":
        raise SettingsError("only one side can come from standard input")
    paths, threads_per_file = [source_path, target_path], -(-resolve_thread_count(threads) // 2)
    source, target = map_shards(
        lambda path: read_text(path, encoding, threads_per_file), paths, threads
    )
    pair_count = min(len(source), len(target))
    if max(source.count_used_lines(), target.count_used_lines()) > pair_count:
        raise FormatError(
            f"{format_path(source_path)} has {len(source)} lines but "
            f"{format_path(target_path)} has {len(target)}; line n of one must translate "
            "line n of the other"
        )
    return Bitext(source.resized(pair_count), target.resized(pair_count))


def _build_bitext(batches: Iterable[list[Pair]]) -> Bitext:
    source, target = TextParser(), TextParser()
    pairs: list[Pair] = []
    for pairs in filter(None, batches):
        for parser, lines in zip((source, target), zip(*pairs, strict=True), strict=True):
            block = b"\n".join(lines) + b"\n"
            parser.add_block(_LEADING_MARKS.sub(b"", block) if codecs.BOM_UTF8 in block else block)
    texts = source.build_text(), target.build_text()
    return Bitext(*(map(split_annotation, texts) if isinstance(pairs, AnnotatedPairs) else texts))
