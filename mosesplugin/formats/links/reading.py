"""Reading an alignment file in Pharaoh, A3 or NAACL format, and checking it against its corpus.

`one_based` and `swap` are the user's settings `one_based` and `swap_links`. A caller that has no
such setting passes None, so that errors do not recommend it.
"""

from collections.abc import Sequence

import numpy as np

from mosesplugin.corpus.links import Directions, GoldLinks, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.links import pharaoh
from mosesplugin.formats.links.a3 import check_record_lengths, is_a3, parse_a3, sort_records
from mosesplugin.formats.links.link_file import (
    LinkFile,
    LinkFormat,
    parse_natural_number,
    split_pair_numbers,
)
from mosesplugin.formats.links.validation import (
    ReadOptions,
    check_same_length,
    convert_to_zero_based,
    fit_to_corpus,
    is_swapped,
    normalize_files,
    reconcile_files,
    resolve_gold,
    resolve_links,
    sample_shared_pairs,
)
from mosesplugin.formats.settings import LinkFileSettings
from mosesplugin.formats.text import MAX_SENTENCE_TOKENS, parse_text
from mosesplugin.io.reading import FilePath, read_blocks
from mosesplugin.runtime.arrays import find_row_index
from mosesplugin.runtime.parallel.executor import map_shards
from mosesplugin.runtime.progress import log


def read_link_file(
    path: FilePath, encoding: str | None = None, bitext: Bitext | None = None
) -> LinkFile:
    """Return the file, in the format of its first lines. `bitext` only orders A3 records."""
    text = parse_text(pharaoh.extract_link_column(read_blocks(path, encoding), path))
    first = text.words(find_row_index(text.offsets, 0)) if len(text.tokens) else []
    if pharaoh.is_corrections(text):
        return pharaoh.parse_corrections(text, path)
    if is_a3(text):
        records, links = parse_a3(text, path)
        order = sort_records(text, records, bitext, path)
        if (np.diff(order) < 0).any():
            records, links = records.take(order), links.take(order)
        sure = np.ones(len(links.source), np.bool_)
        return LinkFile(path, LinkFormat.A3, links, sure, 3 * order + 1, records=records)
    if pharaoh.is_naacl(first):
        return pharaoh.parse_naacl(text, path)
    if first and parse_natural_number(first[0]) >= 0 and all(map(pharaoh.is_link, first[1:2])):
        text, order = split_pair_numbers(text, path)
        return pharaoh.parse_pharaoh(text, path).select_lines(order)
    return pharaoh.parse_pharaoh(text, path)


def read_links(
    path: FilePath,
    bitext: Bitext | None = None,
    encoding: str | None = None,
    *,
    one_based: bool | None = None,
    swap: bool | None = None,
) -> Links:
    """Return the sure and the possible links of `path`, checked against any `bitext`.

    An A3 file's third lines are the source, unless they match the target side of `bitext`.
    """
    repairs = ReadOptions(one_based, swap)
    (file,) = normalize_files([read_link_file(path, encoding, bitext)], [bitext], repairs)
    return resolve_usable_links(file, bitext, repairs)


def read_gold(
    path: FilePath,
    bitext: Bitext | None = None,
    encoding: str | None = None,
    *,
    one_based: bool | None = None,
    swap: bool | None = None,
    keep_trailing_blanks: bool = False,
) -> GoldLinks:
    """Return reference links, which may cover only the first pairs of `bitext`, or scattered ones.

    Trailing blank lines count as pairs only with `keep_trailing_blanks`.
    """
    repairs = ReadOptions(one_based, swap)
    (file,) = normalize_files([read_link_file(path, encoding, bitext)], [bitext], repairs)
    return resolve_gold(file, bitext, repairs, keep_trailing_blanks)


def read_directions(
    forward: FilePath,
    reverse: FilePath,
    bitext: Bitext | None = None,
    encoding: str | None = None,
    threads: int | None = None,
    *,
    one_based: bool | None = None,
    swap_reverse: bool | None = None,
) -> Directions:
    """Return both directions: Moses' e-f and f-e A3 files, or fast_align's default and -r output.

    `swap_reverse` is for a `reverse` file, other than A3, whose links are written target-source.
    """
    paths = forward, reverse
    files = list(map_shards(lambda path: read_link_file(path, encoding, bitext), paths, threads))
    first, second = convert_to_zero_based(files) if one_based else files
    if second.format is LinkFormat.A3:
        if (
            first.format is LinkFormat.A3
            and is_swapped(first, bitext)
            and not is_swapped(second, bitext)
        ):
            first, second = second, first
        second, swap_reverse = second.swap_sides(), None
    elif swap_reverse:
        second = second.swap_sides()
    return resolve_directions(first, second, bitext, ReadOptions(one_based, swap_reverse))


def resolve_directions(
    first: LinkFile, second: LinkFile, bitext: Bitext | None, options: ReadOptions
) -> Directions:
    """Return both directions, checked and reconciled. `options.swap` was applied to `second`."""
    if bitext is None:
        check_same_length([first, second])
        if first.records is not None:
            check_record_lengths(second, first.records)
    first_options = ReadOptions(options.one_based)
    files = [fit_to_corpus(first, bitext, first_options), fit_to_corpus(second, bitext, options)]
    # If both look reverse and their orientations differ, the forward file is target-source.
    step = -1 if _detect_directions(*files) == ["reverse", "reverse"] else 1
    first, second = files = reconcile_files(files[::step], bitext)[::step]
    both = list(map(resolve_usable_links, files, [bitext] * 2, [first_options, options]))
    counts = [len(links) for links, file in zip(both, files, strict=True) if not file.is_open_ended]
    pair_count = min(counts, default=max(map(len, both)))
    if _detect_directions(first, second) == ["reverse", "forward"]:
        log.info("%s is read as the reverse direction, and %s as forward", first.name, second.name)
        both.reverse()
    return Directions(*(links.resized(pair_count) for links in both))


def check_links(links: Links, bitext: Bitext, name: FilePath) -> Links:
    """Return `links` with one row per pair of `bitext`, or raise an error with the likely cause."""
    return resolve_links(LinkFile.from_links(links, name), bitext, ReadOptions())


def resolve_usable_links(file: LinkFile, bitext: Bitext | None, options: ReadOptions) -> Links:
    """Return the links of a normalized `file`, except in pairs above `MAX_SENTENCE_TOKENS`."""
    links = resolve_links(file, bitext, options)
    if bitext is None:
        return links
    too_long = np.maximum(bitext.source.lengths, bitext.target.lengths) > MAX_SENTENCE_TOKENS
    dropped = np.flatnonzero(too_long & (np.diff(links.offsets) > 0))
    if not len(dropped):
        return links
    cause = f"dropped the links of pairs with over {MAX_SENTENCE_TOKENS} tokens on a side"
    log.warning("%s: %s: %d, the first on line %d", file.name, cause, len(dropped), dropped[0] + 1)
    return links.where(~too_long[links.sentence_numbers()])


def _detect_directions(first: LinkFile, second: LinkFile) -> list[str | None]:
    """Return each file's direction: forward repeats no target position, and reverse no source."""
    names = {(True, False): "forward", (False, True): "reverse"}
    return [
        names.get((_has_repeated_source(links), _has_repeated_source(links.swapped())))
        for links in sample_shared_pairs(first, second)
    ]


def _has_repeated_source(links: Links) -> bool:
    links = links.sorted()
    return bool(((np.diff(links.source) == 0) & (np.diff(links.sentence_numbers()) == 0)).any())


def get_read_options(settings: LinkFileSettings) -> ReadOptions:
    return ReadOptions(settings.one_based, settings.swap_links)


def read_link_files(
    paths: Sequence[FilePath], corpora: Sequence[Bitext | None], settings: LinkFileSettings
) -> list[LinkFile]:
    """Return the normalized files at `paths`, each of which belongs to one of `corpora`."""
    pairs = zip(paths, corpora, strict=True)
    files = [read_link_file(path, settings.encoding, corpus) for path, corpus in pairs]
    return normalize_files(files, corpora, get_read_options(settings))
