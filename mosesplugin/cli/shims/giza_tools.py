"""The shims for the programs that prepare GIZA++'s input: mkcls, plain2snt and snt2cooc."""

import re
from argparse import ArgumentParser
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mosesplugin.cli.options import parse_positive_integer
from mosesplugin.cli.shims.settings import log_call, read_settings
from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.formats.moses.giza import (
    read_sentences,
    read_vocabulary,
    write_categories,
    write_classes,
    write_plain2snt_sentences,
    write_plain2snt_vocabulary,
)
from mosesplugin.formats.parallel import read_bitext
from mosesplugin.formats.text import format_text, parse_text, read_text
from mosesplugin.io.paths import check_paths
from mosesplugin.io.writing import is_output_stream, write_blocks
from mosesplugin.linguistics.word_classes import induce_classes
from mosesplugin.runtime.arrays import (
    Int32s,
    Int64s,
    get_value_indices,
    to_lengths,
    to_offsets,
    to_row_indices,
)
from mosesplugin.runtime.errors import FormatError, SettingsError, format_excerpt
from mosesplugin.runtime.parallel.executor import split_by_cost
from mosesplugin.runtime.progress import log

# These flags tune mkcls' own search, and have their values attached.
_MKCLS_TUNING = re.compile(r"-[vOlymMsN][0-9.]*|-[nr][0-9]+|-[akw][a-zA-Z-]+|-i(ran|aio|gda|freq)")
# These request bigram counts as input, initial or fixed classes, or a graph of the search.
_MKCLS_UNSUPPORTED = re.compile(r"-[Pieo]|-h.")
_DROPPED_SUFFIXES = ".tok", ".txt"
_PAIRS_PER_BLOCK = 1 << 20
_SORT_FLAGS = "-sort-buffer-size", "-sort-batch-size", "-sort-compress"
_LOW_HALF = 0xFFFFFFFF


def run_mkcls(argv: Sequence[str], directory: Path) -> None:
    """Write word classes for a text."""
    tuning = list(filter(_MKCLS_TUNING.fullmatch, argv))
    remaining = [argument for argument in argv if argument not in tuning]
    for argument in filter(_MKCLS_UNSUPPORTED.match, remaining):
        raise SettingsError(f"{argument[:2]} is not supported")
    arguments = _build_mkcls_parser().parse_args(remaining)
    categories = None if is_output_stream(arguments.output) else f"{arguments.output}.cats"
    check_paths([arguments.text], [arguments.output, categories])
    log_call("mkcls", tuning)

    text = read_text(arguments.text, read_settings(directory).keys.encoding)
    if not len(text.tokens):
        raise FormatError(f"{arguments.text} has no words")
    classes = induce_classes(text, arguments.classes)
    write_classes(arguments.output, text.vocabulary, classes)
    if categories:
        write_categories(categories, text.vocabulary, classes)


def _build_mkcls_parser() -> ArgumentParser:
    parser = ArgumentParser("mkcls", description="mosesplugin's shim for mkcls.")
    add = parser.add_argument
    add("-p", dest="text", default="train", metavar="FILE", help="the text (default: train)")
    add("-V", dest="output", required=True, metavar="FILE", help="the file for the classes")
    help_text = "the number of classes (default: 100)"
    add("-c", dest="classes", type=parse_positive_integer, default=100, metavar="N", help=help_text)
    add("-n", metavar="RUNS", help="no effect: the search is not random, so one run is enough")
    add("-r", metavar="SEED", help="no effect")
    add("mode", nargs="?", type=str.lower, choices=["opt"])
    return parser


def run_plain2snt(argv: Sequence[str], directory: Path) -> None:
    """Write GIZA++'s vocabularies, and the sentences as word ids in both directions."""
    arguments = _build_plain2snt_parser().parse_intermixed_args(argv)
    files, weights = arguments.files, arguments.weight
    if len(files) % 2:
        raise SettingsError("expected the files in pairs: SOURCE TARGET [SOURCE TARGET …]")
    if len(weights) > len(files) // 2:
        raise SettingsError("there are more -weight flags than pairs of files")
    first, second = _get_stems(*files[:2])
    vocabularies = arguments.vcb1 or f"{first}.vcb", arguments.vcb2 or f"{second}.vcb"
    forward = arguments.snt1 or f"{first}_{Path(second).name}.snt"
    reverse = arguments.snt2 or f"{second}_{Path(first).name}.snt"
    check_paths(files, [*vocabularies, forward, reverse])

    encoding = read_settings(directory).keys.encoding
    bitexts = [read_bitext(*pair, encoding) for pair in zip(files[::2], files[1::2], strict=True)]
    sides = [bitext.source for bitext in bitexts], [bitext.target for bitext in bitexts]
    source, target = map(write_plain2snt_vocabulary, vocabularies, map(_concatenate_texts, sides))
    if empty_count := np.count_nonzero(source.lengths * target.lengths == 0):
        log.warning("pairs with an empty side are kept, so that line numbers hold: %d", empty_count)
    counts = np.repeat([*weights, *[1] * (len(bitexts) - len(weights))], list(map(len, bitexts)))
    write_plain2snt_sentences(forward, counts, source, target)
    write_plain2snt_sentences(reverse, counts, target, source)


def _build_plain2snt_parser() -> ArgumentParser:
    parser = ArgumentParser(
        "plain2snt", description="mosesplugin's shim for plain2snt.", allow_abbrev=False
    )
    add = parser.add_argument
    help_text = "a source and a target file, or several such pairs"
    add("files", nargs="+", metavar="FILE", help=help_text)
    add("-weight", type=float, action="append", default=[], help="the count of one pair of files")
    add("-vcb1", metavar="FILE", help="the source vocabulary (default: SOURCE.vcb)")
    add("-vcb2", metavar="FILE", help="the target vocabulary (default: TARGET.vcb)")
    add("-snt1", metavar="FILE", help="the pairs, source first (default: SOURCE_TARGET.snt)")
    add("-snt2", metavar="FILE", help="the pairs, target first (default: TARGET_SOURCE.snt)")
    return parser


def _get_stems(first: str, second: str) -> tuple[str, str]:
    for suffix in _DROPPED_SUFFIXES:
        if first.endswith(suffix) and second.endswith(suffix):
            return first.removesuffix(suffix), second.removesuffix(suffix)
    return first, second


def _concatenate_texts(texts: list[Text]) -> Text:
    if len(texts) == 1:
        return texts[0]
    return parse_text(bytes(block) for text in texts for block in format_text(text))


def run_snt2cooc_script(argv: Sequence[str], directory: Path) -> None:
    """Run snt2cooc.pl, whose flags only tune the sort that it calls."""
    flags, files = argv[:-4], argv[-4:]
    for flag in flags[::2]:
        if flag not in _SORT_FLAGS:
            raise SettingsError(f"{flag} is not supported")
    if len(files) < 4 or len(flags) % 2:
        raise SettingsError("expected [-sort-… VALUE]… OUTPUT SOURCE.vcb TARGET.vcb CORPUS.snt")
    run_snt2cooc(files, directory)


def run_snt2cooc(argv: Sequence[str], directory: Path) -> None:
    """Write the sorted pairs of word ids that co-occur in a sentence pair. Source id 0 is in all.

    GIZA++'s program prints them and mgiza's takes an output file first, so both forms are accepted.
    """
    if len(argv) not in (3, 4):
        raise SettingsError("expected [OUTPUT] SOURCE.vcb TARGET.vcb CORPUS.snt")
    output, source_path, target_path, sentences = ["-", *argv][-4:]
    check_paths(argv[-3:], [output])
    encoding = read_settings(directory).keys.encoding
    source_ids, target_ids = _read_ids(source_path, encoding), _read_ids(target_path, encoding)
    source, target = read_sentences(sentences, source_ids, target_ids)
    write_blocks(output, _format_cooccurrences(source, target))


def _read_ids(path: str, encoding: str | None) -> dict[str, str]:
    """Return a vocabulary that maps each word id in the file `path` to itself."""
    ids = read_vocabulary(path, encoding)
    for word_id in ids:
        if not (word_id.isascii() and word_id.isdigit()):
            raise FormatError(f"{path}: the id {format_excerpt(word_id)} is not a number")
    return {word_id: word_id for word_id in ids}


def _format_cooccurrences(source: Text, target: Text) -> Iterator[memoryview]:
    ids = Vocabulary(sorted({"0", *source.vocabulary.words, *target.vocabulary.words}, key=int))
    sources = np.insert(_get_ranks(source, ids), source.offsets[:-1], 0)
    targets = _get_ranks(target, ids)
    sentences = to_row_indices(to_offsets(source.lengths + 1))
    words, sentences = _deduplicate_pairs(sources, sentences)
    starts = to_offsets(np.bincount(words))
    costs = to_lengths(to_offsets(target.lengths[sentences])[starts])
    for first, last in split_by_cost(costs, _PAIRS_PER_BLOCK):
        span = slice(starts[first], starts[last])
        indexes, offsets = get_value_indices(target.offsets, sentences[span])
        pairs = _deduplicate_pairs(np.repeat(words[span], to_lengths(offsets)), targets[indexes])
        tokens = np.stack(pairs, axis=1).astype(np.int32).ravel()
        yield from format_text(Text(ids, tokens, np.arange(0, len(tokens) + 1, 2)))


def _get_ranks(text: Text, ids: Vocabulary) -> Int32s:
    return ids.lookup_ids(text.vocabulary.words)[text.tokens]


def _deduplicate_pairs(first: Int32s | Int64s, second: Int32s | Int64s) -> tuple[Int64s, Int64s]:
    keys = np.sort(first.astype(np.int64) << 32 | second)
    keys = keys[np.diff(keys, prepend=-1) != 0]
    return keys >> 32, keys & _LOW_HALF
