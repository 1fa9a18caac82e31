"""Checking link files against their corpus, and normalizing them to zero-based, source-first links.

Tools differ in index base and in the order of the sides. The convention of a file is inferred from
the corpus bounds and from its agreement with other files. The settings `one_based` and `swap_links`
skip a file that evidently does not need them, provided that they apply to another file.
"""

import shlex
from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.corpus.links import GoldLinks, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.links.a3 import check_record_lengths, measure_agreement
from mosesplugin.formats.links.link_file import LinkFile, LinkFormat
from mosesplugin.formats.links.pharaoh import compute_corpus_digest
from mosesplugin.runtime.arrays import find_row_index
from mosesplugin.runtime.errors import FormatError, Setting, SettingsError, format_flag
from mosesplugin.runtime.progress import log

_ONE_BASED, _SWAP_LINKS = Setting("one_based", True), Setting("swap_links", True)
_SAMPLED_PAIRS = 5000
# A transform must gain twice the matches that it loses, plus `_MIN_GAIN`, and must match this
# fraction of the smaller file's links. Random agreement does not reach both bounds.
_MIN_GAIN, _MIN_MATCHED_FRACTION = 5, 0.15
_MIN_EXACT_LINKS = 3
# Links with a position 0 are tried as one-based only in a sample of this many.
_MIN_LINKS_WITH_NULL = 300
# Without a position 0, this many links at position 1 on each side show that a file is one-based.
_MIN_FIRST_POSITIONS = 20

# Every pair up to the last needs memory, whether or not the file has a row for it.
_MAX_UNCHECKED_PAIR = 10_000_000


class ReadOptions(NamedTuple):
    """The settings `one_based` and `swap_links`, or None where the user has no such setting."""

    one_based: bool | None = None
    swap: bool | None = None


def _check_pair_count(file: LinkFile, bitext: Bitext, must_be_complete: bool) -> None:
    """Reject links past the end of `bitext` and, with `must_be_complete`, a shorter `file`."""
    if file.pairs is not None:
        last = len(file) if file.format is LinkFormat.CORRECTIONS else file.count_used_pairs()
        if last > len(bitext):
            row = int(np.searchsorted(file.pairs, last - 1))
            raise file.make_row_error(row, f"there is no pair {last} in a corpus of {len(bitext)}")
        return
    in_use = max(bitext.source.count_used_lines(), bitext.target.count_used_lines())
    if file.count_used_pairs() > len(bitext) or (must_be_complete and len(file) < in_use):
        raise FormatError(f"{file.length_description} but the corpus has {len(bitext)}")


def check_positions(file: LinkFile, bitext: Bitext, options: ReadOptions) -> None:
    """Reject a link that is out of range for its pair. Rows after `bitext` ends are skipped."""
    check_record_lengths(file, bitext)
    if (link := _find_out_of_range(file, bitext)) is None:
        return
    pair = int(file.map_rows_to_pairs(np.array(find_row_index(file.rows.offsets, link))))
    base = int(file.format is LinkFormat.NAACL)
    cause = f"the link {file.rows.source[link] + base}-{file.rows.target[link] + base} lies outside"
    cause += f" a pair of {bitext.source.lengths[pair]} and {bitext.target.lengths[pair]} tokens; "
    for shift, swap in (True, False), (False, True), (True, True):
        shifted = file.to_zero_based() if shift else file
        is_possible = file.can_be_one_based() or not shift
        if is_possible and _is_in_range(shifted.swap_sides() if swap else shifted, bitext):
            cause += f"the links seem {_describe_convention(shift, swap)}: "
            raise file.make_link_error(link, cause, *_build_hint(file, shift, swap, options))
    hint = "the links may belong to another corpus or another tokenization"
    raise file.make_link_error(link, cause, hint)


def _find_out_of_range(file: LinkFile, bitext: Bitext) -> int | None:
    """Return the index of the first link that is out of range for its pair, if any."""
    for start, stop in file.rows.blocks():
        links = file.rows.part(start, stop)
        pairs = file.map_rows_to_pairs(links.sentence_numbers() + start)
        pairs = pairs[: np.searchsorted(pairs, len(bitext))]
        outside = np.zeros(len(pairs), np.bool_)
        for text, positions in (bitext.source, links.source), (bitext.target, links.target):
            outside |= positions[: len(pairs)] >= text.offsets[pairs + 1] - text.offsets[pairs]
        if outside.any():
            return int(file.rows.offsets[start] + outside.argmax())
    return None


def _is_in_range(file: LinkFile, bitext: Bitext) -> bool:
    return _find_out_of_range(file, bitext) is None


def is_swapped(file: LinkFile, bitext: Bitext | None) -> bool | None:
    """Return whether `file` fits `bitext` better when swapped, or None if both fit equally."""
    if bitext is None:
        return None
    corpora = bitext, bitext.swapped()
    if file.records is not None:
        straight, swapped = (measure_agreement(file.records, corpus) for corpus in corpora)
        return None if straight == swapped else swapped > straight
    fits, fits_swapped = (_is_in_range(file, corpus) for corpus in corpora)
    return None if fits == fits_swapped else fits_swapped


def _build_hint(file: LinkFile, shift: bool, swap: bool, options: ReadOptions) -> list[Any]:
    """Return the message parts that say how to apply `shift` and `swap` to `file`."""
    settings = [_ONE_BASED] * shift + [_SWAP_LINKS] * swap
    if (options.one_based is False or not shift) and (options.swap is not None or not swap):
        if swap and options.swap:
            return ["give ", _ONE_BASED, " and "] * shift + ["leave out ", _SWAP_LINKS]
        return ["give ", settings[0]] + [" and ", _SWAP_LINKS] * (shift and swap)
    if not (Path(file.path).is_file() and file.sure.all()):  # `combine` makes every link sure.
        return ["links must count from 0, with the source first"]
    arguments = shlex.join([str(file.path), *map(format_flag, settings)])
    return [f"convert the file with `mosesplugin combine {arguments} -o NEW`"]


def _describe_convention(shift: bool, swap: bool) -> str:
    return " and ".join(["to count from 1"] * shift + ["to be target-source"] * swap)


class LinkTransform(NamedTuple):
    """A `shift` to add to each position, and whether to `swap` the sides."""

    shift: int = 0
    swap: bool = False

    def apply(self, links: Links) -> Links:
        moved = Links(links.source + self.shift, links.target + self.shift, links.offsets)
        return moved.swapped() if self.swap else moved


def reconcile_files(
    files: Sequence[LinkFile], bitext: Bitext | None, swap_requested: bool = False
) -> list[LinkFile]:
    """Return `files`, all zero-based and with the same side first.

    `bitext` decides which side that is, or else the majority, or else the first file. With
    `swap_requested` (`swap_links` has swapped every file) a tie is an error.
    """
    transforms = [_find_transform(*sample_shared_pairs(files[0], file)) for file in files[1:]]
    shifts, swaps = map(np.array, zip(LinkTransform(), *transforms, strict=True))
    files = [_shift_file(f) if shifts[n] < shifts.max() else f for n, f in enumerate(files)]
    if bitext is None and all(map(_is_one_based, files)):
        files = list(map(_shift_file, files))
    if not swaps.any():
        return files
    confirmed = np.array([is_swapped(file, bitext) is False for file in files])
    votes = swaps[confirmed] if confirmed.any() else swaps
    if swap_requested and votes.mean() == 0.5:
        cause = f"{files[0].name} and {files[swaps.argmax()].name} have opposite sides first, so "
        hint = "convert the target-source file with `mosesplugin combine FILE --swap-links -o NEW`"
        raise SettingsError(cause, _SWAP_LINKS, f" cannot apply to both; {hint}")
    swaps = (swaps != (votes.mean() > 0.5)) & ~confirmed
    for index in np.flatnonzero(swaps):
        log.info("%s is read as target-source, to agree with the other links", files[index].name)
    return [file.swap_sides() if swap else file for file, swap in zip(files, swaps, strict=True)]


def _find_transform(reference: Links, links: Links) -> LinkTransform:
    """Return a transform that makes `links` match `reference` far better, or the identity."""
    shifts = [0, *[1] * _can_be_one_based(reference), *[-1] * _can_be_one_based(links)]
    # The offset keeps shifted positions non-negative.
    expected, links = LinkTransform(1).apply(reference).keys(), LinkTransform(1).apply(links)
    transforms = [LinkTransform(shift, swap) for shift in shifts for swap in (False, True)]
    matches = [np.isin(expected, transform.apply(links).keys()) for transform in transforms]
    best = int(np.argmax([matched.sum() for matched in matches]))
    gained, lost = (matches[best] > matches[0]).sum(), (matches[best] < matches[0]).sum()
    sizes, match_count = (len(expected), len(links.source)), matches[best].sum()
    is_exact = match_count == max(sizes) >= _MIN_EXACT_LINKS
    is_better = gained >= 2 * lost + _MIN_GAIN and match_count >= _MIN_MATCHED_FRACTION * min(sizes)
    return transforms[best] if is_exact or is_better else LinkTransform()


def sample_shared_pairs(first: LinkFile, second: LinkFile) -> tuple[Links, Links]:
    """Return the links of both files in the first `_SAMPLED_PAIRS` pairs that both cover."""
    if first.pairs is None and second.pairs is None:
        count = min(len(first), len(second), _SAMPLED_PAIRS)
        return first.get_first_pairs(count), second.get_first_pairs(count)
    pairs = np.intersect1d(first.get_row_pairs(), second.get_row_pairs())[:_SAMPLED_PAIRS]
    return first.select_pairs(pairs), second.select_pairs(pairs)


def _can_be_one_based(links: Links) -> bool:
    lacks_zero = bool(links.source.all() and links.target.all())
    return lacks_zero or len(links.source) >= _MIN_LINKS_WITH_NULL


def _is_one_based(file: LinkFile) -> bool:
    counts = (np.count_nonzero(side == 1) for side in (file.rows.source, file.rows.target))
    return file.can_be_one_based() and int(min(counts)) >= _MIN_FIRST_POSITIONS


def _shift_file(file: LinkFile) -> LinkFile:
    if not file.can_be_one_based():
        raise FormatError(
            f"the positions in {file.name} are greater by 1 than those of the other links, yet it "
            "is not one-based Pharaoh; if position 0 is the null word, remove those links"
        )
    log.info("%s has no position 0, and is read as one-based", file.name)
    return file.to_zero_based()


def resolve_links(file: LinkFile, bitext: Bitext | None, options: ReadOptions) -> Links:
    """Return one row of links for each sentence pair, checked against any `bitext`."""
    reject_corrections(file)
    if bitext is None:
        return file.get_first_pairs(_get_bounded_pair_count(file))
    _check_pair_count(file, bitext, must_be_complete=True)
    check_positions(file, bitext, options)
    return file.get_first_pairs(len(bitext))


def resolve_gold(
    file: LinkFile, bitext: Bitext | None, options: ReadOptions, keep_trailing_blanks: bool = False
) -> GoldLinks:
    """Return `file` as gold, checked against any `bitext`. See `read_gold`."""
    if bitext is None:
        count = _get_bounded_pair_count(file)
    else:
        _check_pair_count(file, bitext, must_be_complete=False)
        check_positions(file, bitext, options)
        count = min(len(file), len(bitext))
        digests = map(compute_corpus_digest, (bitext, bitext.swapped()))
        if file.corpus_digest and file.corpus_digest not in digests:
            raise FormatError(
                f"{file.name} was exported for another text; if its line numbers and token "
                "positions hold for this corpus too, remove corpus=… from its first line"
            )
    count = count if keep_trailing_blanks else min(count, count_gold_pairs(file))
    sure, possible = (file.get_first_pairs(count, only).sorted() for only in (True, False))
    return GoldLinks(sure, possible, file.pairs if file.format is LinkFormat.CORRECTIONS else None)


def count_gold_pairs(file: LinkFile) -> int:
    """Return the number of pairs up to the last that has gold."""
    is_plain = file.format is LinkFormat.PHARAOH and file.line_numbers is None
    return file.count_used_pairs() if is_plain else len(file)


def reject_corrections(file: LinkFile) -> None:
    if file.format is LinkFormat.CORRECTIONS:
        raise FormatError(f"{file.name} has links for some pairs only: give it as the gold")


def check_same_length(files: Sequence[LinkFile]) -> None:
    """Reject `files` whose lengths differ by more than trailing pairs without links."""
    shortest = min((file for file in files if not file.is_open_ended), key=len, default=None)
    for file in files:
        if shortest is not None and file.count_used_pairs() > len(shortest):
            raise FormatError(f"{file.length_description} but {shortest.name} has {len(shortest)}")


def _get_bounded_pair_count(file: LinkFile) -> int:
    if file.pairs is not None and len(file) > _MAX_UNCHECKED_PAIR:
        cause = f"a pair number above {_MAX_UNCHECKED_PAIR:,} needs the corpus, to check it against"
        raise file.make_row_error(len(file.rows) - 1, cause)
    return len(file)


def normalize_files(
    files: Sequence[LinkFile], corpora: Sequence[Bitext | None], options: ReadOptions
) -> list[LinkFile]:
    """Return `files` zero-based and with the source first. Each belongs to one of `corpora`."""
    files = convert_to_zero_based(files) if options.one_based else files
    pairs = list(zip(files, corpora, strict=True))
    if options.swap:
        swaps = _select_files_to_swap(pairs)
    else:
        swaps = [file.format is LinkFormat.A3 and bool(is_swapped(file, b)) for file, b in pairs]
    return [
        fit_to_corpus(file.swap_sides() if swap else file, bitext, options)
        for (file, bitext), swap in zip(pairs, swaps, strict=True)
    ]


def fit_to_corpus(file: LinkFile, bitext: Bitext | None, options: ReadOptions) -> LinkFile:
    """Return `file` shifted, swapped or both, if only that is in range for `bitext`.

    Otherwise it is unchanged, and `check_positions` decides. `options` are never undone.
    """
    if bitext is None or file.format is LinkFormat.A3:
        return file
    if file.corpus_digest is not None:
        is_reversed = not _is_export_of(file, bitext) and _is_export_of(file, bitext.swapped())
        return file.swap_sides() if is_reversed and not options.swap else file
    if _is_in_range(file, bitext):
        return file
    shift = file.can_be_one_based() and not options.one_based
    if shift and _is_in_range(file.swap_sides(), bitext):
        return file  # Target-source fits with either index base.
    shifted = file.to_zero_based() if shift else file
    swap = not _is_in_range(shifted, bitext)
    if swap and (options.swap or not _is_in_range(shifted.swap_sides(), bitext)):
        return file
    message = "the links of %s seem %s, and are read so"
    log.info(message, file.name, _describe_convention(shift, swap))
    return shifted.swap_sides() if swap else shifted


def convert_to_zero_based(files: Sequence[LinkFile]) -> list[LinkFile]:
    """Return `files`, in which each Pharaoh file without a position 0 is shifted down by 1."""
    shifts = [file.can_be_one_based() for file in files]
    for file, shift in zip(files, shifts, strict=True):
        if file.format is LinkFormat.PHARAOH and not shift:
            if not any(shifts):
                link = int(((file.rows.source == 0) | (file.rows.target == 0)).argmax())
                cause = "a position 0, though the links are said to count from 1"
                raise file.make_link_error(link, cause)
            log.info("%s has a position 0, so it is read as counting from 0", file.name)
    return [file.to_zero_based() if shifts[n] else file for n, file in enumerate(files)]


def _select_files_to_swap(pairs: list[tuple[LinkFile, Bitext | None]]) -> list[bool]:
    """Return whether `swap_links` applies to each file: never to an export for its corpus."""
    exports = [_is_export_of(*pair) for pair in pairs]
    swaps = [is_swapped(*pair) for pair in pairs]
    if all(swap is False or is_export for swap, is_export in zip(swaps, exports, strict=True)):
        return [not is_export for is_export in exports]
    references = [(file.swap_sides(), bitext) for file, bitext in compress(pairs, swaps)]
    selected = []
    for (file, bitext), swap, is_export in zip(pairs, swaps, exports, strict=True):
        if swap is None:
            samples = (sample_shared_pairs(file, other) for other, b in references if b is bitext)
            swap = all(_count_shared(a.swapped(), b) >= _count_shared(a, b) for a, b in samples)
        if not (swap or is_export):
            log.info("%s has the source first, so it is not swapped", file.name)
        selected.append(swap and not is_export)
    return selected


def _count_shared(first: Links, second: Links) -> int:
    return int(np.isin(first.keys(), second.keys()).sum())


def _is_export_of(file: LinkFile, bitext: Bitext | None) -> bool:
    digest = file.corpus_digest
    return digest is not None and bitext is not None and digest == compute_corpus_digest(bitext)
