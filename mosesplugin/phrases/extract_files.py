"""Counting the phrases in Moses' extract files, and writing counted occurrences as such files.

A file is read twice: for the counts that span it, and for the tables. Each chunk becomes a block
with a corpus whose sentence pairs are its lines. Target phrases are compared by 64-bit hashes.

In extract.o the orientations are `mono swap`, or `wbe | phrase | hier` with two labels each.
"""

import re
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from mosesplugin.corpus.links import MAX_POSITION, Links
from mosesplugin.corpus.text import Bitext, Text, Vocabulary
from mosesplugin.formats.moses import extract
from mosesplugin.formats.moses.extract import ExtractChunk, ExtractLines, parse_extract_chunk
from mosesplugin.io.columns import Column, build_word_column, open_compressed_writer
from mosesplugin.io.reading import FilePath
from mosesplugin.phrases import counting
from mosesplugin.phrases.counting import Block, PhraseCounts, Totals, format_link_columns
from mosesplugin.phrases.extraction import Extraction
from mosesplugin.phrases.occurrences import (
    OCCURRENCE,
    SIDES,
    AlignedCorpus,
    Occurrences,
    index_links_in_input_order,
)
from mosesplugin.phrases.reordering import get_orientation_shift, unpack_orientations
from mosesplugin.phrases.settings import REORDERING_UNITS
from mosesplugin.runtime.arrays import Bools, Int32s, Int64s, to_lengths
from mosesplugin.runtime.errors import format_excerpt
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.jit.hash_table import update_hash
from mosesplugin.runtime.parallel.executor import map_shards
from mosesplugin.runtime.progress import show_progress

# The labels of mono, swap, dleft and dright in each label set, the coarsest set first.
_LABELS = {
    "monotonicity": ("mono", "nomono", "nomono", "nomono"),
    "msd": ("mono", "swap", "other", "other"),
    "mslr": ("mono", "swap", "dleft", "dright"),
}
_LINK = re.compile(r"([0-9]{1,5})-([0-9]{1,5})")

_Classes = Mapping[str, str]  # The label set of each reordering unit in use.


def count_extract_file(
    path: FilePath,
    classes: _Classes | None = None,
    encoding: str | None = None,
    threads: int | None = None,
    has_sentence_ids: bool = False,
    in_moses_order: bool = True,
) -> PhraseCounts:
    """Count an extract file of links or, with `classes`, of orientations at least that fine."""

    def read_block(chunk: ExtractChunk) -> Block:
        return _build_block(chunk, parse_extract_chunk(chunk, has_sentence_ids), classes)

    ids: dict[str, int] = {}
    totals, pair_targets, pair_counts = Totals(), [np.empty(0, np.int64)], [np.empty(0, np.float32)]
    with show_progress("reading an extract file") as advance:
        for block in map_shards(read_block, extract.read_extract_chunks(path, encoding), threads):
            target, weights = block.corpus.bitext.target, block.occurrences["weight"]
            new_ids = [ids.setdefault(word, len(ids)) for word in target.vocabulary.words]
            hashes = _hash_rows(np.array(new_ids, np.int32)[target.tokens], target.offsets)
            pair_targets.append(hashes[block.new_pair])
            sums = np.add.reduceat(weights.astype(np.float64), np.flatnonzero(block.new_pair))
            pair_counts.append(sums.astype(np.float32))
            totals.add(Totals.from_occurrences(block.occurrences, sums))
            advance(len(block.occurrences))
    words = Vocabulary(ids)
    targets, target_indices = np.unique(np.concatenate(pair_targets), return_inverse=True)
    counts = np.bincount(target_indices, np.concatenate(pair_counts)).astype(np.float32)
    distinct_sources = np.bincount(target_indices).astype(np.uint32)

    def reload_block(chunk: ExtractChunk) -> tuple[Block, Int64s]:
        """Return the block with its target counts, and the index of each pair's target phrase."""
        lines = parse_extract_chunk(chunk, has_sentence_ids)
        new_ids = words.lookup_ids(lines.source.vocabulary.words)
        source, target = (Text(words, new_ids[text.tokens], text.offsets) for text in lines[:2])
        block = _build_block(chunk, lines._replace(source=source, target=target), classes)
        hashes, rows = np.unique(_hash_rows(target.tokens, target.offsets), return_inverse=True)
        indices = np.searchsorted(targets, hashes).clip(max=len(targets) - 1)
        if not len(targets) or new_ids.min() < 0 or (targets[indices] != hashes).any():
            raise chunk.make_error(0, "the file changed while it was being read")
        block.occurrences["target_count"] = counts[indices][rows]
        block.occurrences["distinct_sources"] = distinct_sources[indices][rows]
        return block, indices[rows[block.new_pair]]

    def reload_blocks() -> Iterator[tuple[Block, Int64s]]:
        return map_shards(reload_block, extract.read_extract_chunks(path, encoding), threads)

    if in_moses_order and classes is None and not totals.has_unit_weights:
        counts = counting.count_targets_in_moses_order(reload_blocks(), counts)
    return PhraseCounts(words, words, lambda: (block for block, _ in reload_blocks()), totals)


def _build_block(chunk: ExtractChunk, lines: ExtractLines, classes: _Classes | None) -> Block:
    occurrences = np.zeros(len(lines.weights), OCCURRENCE)
    occurrences["weight"] = lines.weights
    for side, text in zip(SIDES, (lines.source, lines.target), strict=True):
        if text.lengths.max() > MAX_POSITION:
            raise chunk.make_error(int(text.lengths.argmax()), f"more than {MAX_POSITION} words")
        occurrences[f"{side}_start"] = text.offsets[:-1]
        occurrences[f"{side}_length"] = text.lengths
    if classes is None:
        links = _parse_links(chunk, lines)
    else:
        links = Links.from_pairs([]).resized(len(occurrences))
        occurrences["orientations"] = _parse_orientations(chunk, lines.details, classes)
    new_source = _mark_new_phrases(lines.source)
    corpus = AlignedCorpus(Bitext(lines.source, lines.target), links)
    corpus.original_lines = lines.line_numbers
    return Block(corpus, occurrences, new_source, new_source | _mark_new_phrases(lines.target))


def _parse_links(chunk: ExtractChunk, lines: ExtractLines) -> Links:
    details = lines.details
    positions = np.zeros((2, len(details.vocabulary)), np.int32)
    for word in np.flatnonzero(details.count_words()).tolist():
        if not (match := _LINK.fullmatch(details.vocabulary[word])):
            cause = f"{format_excerpt(details.vocabulary[word])} is not a link"
            raise chunk.make_error(details.find_first_line(word) - 1, cause)
        positions[:, word] = int(match[1]), int(match[2])
    links = Links(positions[0][details.tokens], positions[1][details.tokens], details.offsets)
    rows = links.sentence_numbers()
    is_outside = links.source >= lines.source.lengths[rows]
    is_outside |= links.target >= lines.target.lengths[rows]
    if is_outside.any():
        raise chunk.make_error(rows[is_outside.argmax()], "a link lies outside its phrases")
    return links


def _parse_orientations(chunk: ExtractChunk, fields: Text, classes: _Classes) -> Int32s:
    """Return the orientation code of each of `fields`. Each distinct field is parsed once."""
    hashes = _hash_rows(fields.tokens, fields.offsets)
    _, first_rows, ids = np.unique(hashes, return_index=True, return_inverse=True)
    codes = np.zeros(len(first_rows), np.int32)
    for row in sorted(first_rows.tolist()):
        field = " ".join(fields.words(row))
        by_unit = dict(zip(REORDERING_UNITS, field.split("|"), strict=False))
        for unit, name in classes.items():
            label_sets = list(_LABELS.values())[list(_LABELS).index(name) :]
            values = {label: k for labels in label_sets for k, label in enumerate(labels)}
            labels = by_unit.get(unit, "").split()
            if len(labels) != 2 or not all(label in values for label in labels):
                cause = f"{format_excerpt(field)} has no {unit}-{name} orientations"
                raise chunk.make_error(row, f"{cause}; run step 5 with the same -reordering")
            for neighbour, label in enumerate(labels):
                codes[ids[row]] |= values[label] << get_orientation_shift(unit, neighbour)
    return codes[ids]


def _mark_new_phrases(phrases: Text) -> Bools:
    hashes = _hash_rows(phrases.tokens, phrases.offsets)
    return np.append(True, hashes[1:] != hashes[:-1])


def _hash_rows(tokens: Int32s, offsets: Int64s) -> Int64s:
    hashes = to_lengths(offsets)
    _update_row_hashes(tokens, offsets, hashes)
    return hashes


@lean_kernel
def _update_row_hashes(tokens: Int32s, offsets: Int64s, hashes: Int64s) -> None:
    for row in range(len(hashes)):
        for index in range(offsets[row], offsets[row + 1]):
            hashes[row] = update_hash(hashes[row], tokens[index])


def write_link_extracts(
    corpus: AlignedCorpus,
    counts: PhraseCounts,
    direct_path: FilePath,
    inverse_path: FilePath,
    threads: int | None,
    has_sentence_ids: bool = False,
) -> None:
    """Write extract and extract.inv, with links by target position and then in input order.
    `has_sentence_ids` adds a column to the former."""
    index = index_links_in_input_order(corpus.bitext, corpus.links)
    weighted = corpus if _has_weights(counts) else None

    def format_direct(rows: Occurrences) -> list[Column]:
        columns = format_link_columns(corpus, index, rows, "source", has_sentence_ids)
        return columns + _format_weights(weighted, rows)

    def format_inverse(swapped_rows: Occurrences) -> list[Column]:
        rows = _swap_sides(swapped_rows)
        columns = format_link_columns(corpus, index, rows, "target", False)
        return columns + _format_weights(weighted, rows)

    _write_extract_file(direct_path, counts, format_direct, threads)
    swapped = AlignedCorpus(corpus.bitext.swapped(), corpus.links.swapped())
    extraction = Extraction(_swap_sides, (block.occurrences for block in counts.iter_blocks()))
    inverse_counts = counting.count_phrases(swapped, extraction, threads, in_moses_order=False)
    _write_extract_file(inverse_path, inverse_counts, format_inverse, threads)


def write_orientation_extract(
    counts: PhraseCounts, classes: _Classes, path: FilePath, threads: int | None
) -> None:
    codes = np.flatnonzero(counts.totals.orientation_counts)
    fields, ids = Vocabulary.from_tokens(_format_orientations(code, classes) for code in codes)
    weighted = counts.corpus if _has_weights(counts) else None

    def format_labels(rows: Occurrences) -> list[Column]:
        labels = ids[np.searchsorted(codes, rows["orientations"])]
        return [counting.format_label_column(fields, labels), *_format_weights(weighted, rows)]

    _write_extract_file(path, counts, format_labels, threads)


def _format_orientations(code: np.integer, classes: _Classes) -> str:
    by_unit = dict.fromkeys(REORDERING_UNITS, "")
    for unit, name in classes.items():
        orientations = (unpack_orientations(np.array(code), unit, n) for n in (0, 1))
        by_unit[unit] = " ".join(_LABELS[name][orientation] for orientation in orientations)
    return by_unit["wbe"] if list(classes) == ["wbe"] else " | ".join(by_unit.values())


def _format_weights(corpus: AlignedCorpus | None, occurrences: Occurrences) -> list[Column]:
    return [] if corpus is None else [counting.format_weight_column(corpus, occurrences)]


def _write_extract_file(
    path: FilePath,
    counts: PhraseCounts,
    format_details: Callable[[Occurrences], list[Column]],
    threads: int | None,
) -> None:
    progress = show_progress("writing an extract file", counts.totals.occurrence_count)
    with progress as advance, open_compressed_writer(path) as output:
        compress = output.compress

        def compress_block(block: Block) -> tuple[list[bytes], int]:
            rows = block.occurrences
            phrases = [build_word_column(block.corpus.gather_phrases(rows, side)) for side in SIDES]
            return [compress(extract.format_extract(phrases + format_details(rows)))], len(rows)

        for row_count in counts.write(compress_block, [output], threads):
            advance(row_count)


def _has_weights(counts: PhraseCounts) -> bool:
    return bool(counts.corpus and counts.corpus.weights) or not counts.totals.has_unit_weights


def _swap_sides(occurrences: Occurrences) -> Occurrences:
    swapped = occurrences.copy()
    for field in ("start", "length"):
        swapped[f"source_{field}"] = occurrences[f"target_{field}"]
        swapped[f"target_{field}"] = occurrences[f"source_{field}"]
    return swapped
