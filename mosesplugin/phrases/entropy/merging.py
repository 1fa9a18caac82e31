"""Entropy merging of a corpus. The merged phrase pairs are used alone, as the training corpus, or
are added to Moses' phrases."""

import numpy as np

from mosesplugin.align.aligner import align
from mosesplugin.align.methods import MAX_TOKENS
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.io.reading import FilePath
from mosesplugin.io.writing import write_lines
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.settings import ResourceSettings
from mosesplugin.phrases.consistent import consistent_phrases
from mosesplugin.phrases.entropy import matrix
from mosesplugin.phrases.entropy.matrix import CHUNK, JOINED, Cells, Edges, Syntax, apply_rules
from mosesplugin.phrases.entropy.search import RESOLUTION, Grid, search_merges
from mosesplugin.phrases.occurrences import (
    OCCURRENCE,
    SIDES,
    AlignedCorpus,
    CorpusContext,
    Extractor,
    Occurrences,
)
from mosesplugin.phrases.settings import ALONE, TableSettings
from mosesplugin.runtime.arrays import Int64s
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.parallel.executor import map_shards, split_by_cost
from mosesplugin.runtime.progress import log, show_progress

_LOOKUPS_PER_SHARD = 1 << 16
# A search takes beam × edges² steps. With more edges than this, the beam narrows to cap the cost.
_MAX_EDGES_AT_FULL_BEAM = 128
# When merges tie, one bond of the source outweighs all bonds of the target.
_SOURCE_PRECEDENCE = CHUNK * MAX_TOKENS
_SPAN_FIELDS = ["target_start", "target_length", "source_start", "source_length"]


class MergedCorpus(AlignedCorpus):
    """The training corpus of entropy merging, with the merged phrase pairs as `pairs`.
    If they are used alone, they are its sentence pairs. Otherwise `added` has their spans."""

    def __init__(self, corpus: AlignedCorpus, settings: TableSettings, threads: int | None) -> None:
        # For other text, the user's aligner runs on words, without refiners and resources.
        aligner = corpus.align.unrefined().changed(align_on="words", **vars(ResourceSettings()))
        merged = merge_corpus(corpus.resources, corpus.links, settings, threads, aligner)
        self.pairs = _gather_pairs(corpus, merged)
        if settings.merged_phrases != ALONE:
            super().__init__(corpus.bitext, corpus.links, corpus.context)
            lengths = np.maximum(merged["source_length"], merged["target_length"])
            self.added = merged[lengths.astype(np.int64) <= settings.max_phrase_length]
            return
        if not len(merged):
            raise FormatError(
                "entropy merging found no phrase pair to train on, since no content word has a "
                "known translation; give more text, a dictionary, or rules with fewer "
                "weightless words"
            )
        words = _gather_pairs(AlignedCorpus(corpus.resources.bitext, corpus.links), merged)
        weights = corpus.weights and corpus.weights.select(corpus.get_sentence_indices(merged))
        links = align(words, aligner, threads=threads).select_links()
        super().__init__(self.pairs, links, CorpusContext(weights=weights))
        self.added, self.original_lines = merged[:0], corpus.get_line_numbers(merged)

    def write_pairs(self, path: FilePath) -> None:
        """Write `pairs` as `source ||| target` lines, which every command accepts as a corpus."""
        pairs = zip(self.pairs.source, self.pairs.target, strict=True)
        write_lines(path, (" ".join([*source, "|||", *target]) for source, target in pairs))


def _gather_pairs(corpus: AlignedCorpus, merged: Occurrences) -> Bitext:
    return Bitext(*(corpus.gather_phrases(merged, side).prune_vocabulary() for side in SIDES))


def make_merging_extractor(corpus: AlignedCorpus, settings: TableSettings) -> Extractor:
    """Extract Moses' phrases and `corpus.added`. An occurrence in both counts once, as marked."""
    assert isinstance(corpus, MergedCorpus), "see extraction.prepare_training_corpus"
    consistent = consistent_phrases(corpus, settings)
    added = corpus.added[np.argsort(corpus.added["target_start"], kind="stable")]
    offsets = np.searchsorted(added["target_start"], corpus.bitext.target.offsets)

    def extract(start: int, stop: int) -> Occurrences:
        rows = np.concatenate([added[offsets[start] : offsets[stop]], consistent(start, stop)])
        rows = rows[np.lexsort([rows[field] for field in reversed(_SPAN_FIELDS)])]
        is_new = np.ones(len(rows), np.bool_)
        is_new[1:] = rows[_SPAN_FIELDS][1:] != rows[_SPAN_FIELDS][:-1]
        return rows[is_new]

    return extract if len(added) else consistent


def merge_corpus(
    resources: Resources,
    links: Links,
    settings: TableSettings,
    threads: int | None,
    aligner: AlignSettings | None = None,
) -> Occurrences:
    """Return the distinct merged phrase pairs of each sentence pair, in order. `links` only give
    word translation probabilities, and `aligner` aligns a statistics corpus that has no links."""
    bitext, paths = resources.bitext, resources.settings
    source = apply_rules(
        paths.source_merge_rules, resources.source, resources.source_chunks, JOINED
    )
    target = apply_rules(paths.target_merge_rules, resources.target, resources.target_chunks, CHUNK)
    is_overlong = np.maximum(bitext.source.lengths, bitext.target.lengths) > MAX_TOKENS
    if len(lines := np.flatnonzero(is_overlong) + 1):
        message = (
            "pairs with more than %d tokens on a side give no merged phrases: %d, first on line %d"
        )
        log.warning(message, MAX_TOKENS, len(lines), lines[0])
    target_mask = ~target.weightless & ~is_overlong.repeat(bitext.target.lengths)
    translations = matrix.estimate_translations(resources, links, threads, aligner)
    matrices = matrix.Matrices(resources, translations, ~source.weightless, target_mask)

    def merge_shard(shard: tuple[int, int]) -> Occurrences:
        pairs = slice(shard[0], shard[1] + 1)
        offsets = bitext.source.offsets[pairs], bitext.target.offsets[pairs]
        return merge_cells(matrices.compute_cells(*shard), (source, target), offsets, settings)

    shards, results = split_by_cost(matrices.count_lookups() + 1, _LOOKUPS_PER_SHARD), []
    with show_progress("merging phrases", len(shards)) as advance:
        for occurrences in map_shards(merge_shard, shards, threads):
            results.append(occurrences)
            advance(1)
    return np.concatenate(results)


def merge_cells(
    cells: Cells,
    syntax: tuple[Syntax, Syntax],
    offsets: tuple[Int64s, Int64s],
    settings: TableSettings,
) -> Occurrences:
    """Search the matrices of the sentence pairs with these source and target token `offsets`."""
    columns = matrix.find_edges(syntax[0], offsets[0], cells.source)
    rows = matrix.find_edges(syntax[1], offsets[1], cells.target)
    cell_offsets = np.searchsorted(cells.target, offsets[1])
    cost = round(2 * RESOLUTION * matrix.WORD_MASS * settings.merge_cost)
    results = [np.empty((0, 4), np.int64)]
    for pair in np.flatnonzero(np.diff(cell_offsets)).tolist():
        grid = _build_grid(rows, columns, pair, slice(*cell_offsets[pair : pair + 2]), cells.masses)
        top, split = rows.offsets[pair], rows.offsets[pair + 1] - rows.offsets[pair]
        left = columns.offsets[pair] - split
        beam = scale_beam(settings.merge_beam, len(grid.edge_offsets))
        results.append(search_merges(grid, split, beam, cost) + np.array([top, top, left, left]))
    spans = np.unique(np.concatenate(results), axis=0)
    for column, edges in enumerate((rows, rows, columns, columns)):
        spans = matrix.expand_edges(spans, column, edges)
    occurrences = np.zeros(len(spans), OCCURRENCE)
    for side, (starts, stops) in (("target", spans.T[:2]), ("source", spans.T[2:])):
        occurrences[f"{side}_start"], occurrences[f"{side}_length"] = starts, stops - starts
    occurrences["weight"] = occurrences["marked"] = 1
    return occurrences


def scale_beam(beam: int, edge_count: int) -> int:
    return max(1, min(beam, beam * _MAX_EDGES_AT_FULL_BEAM**2 // edge_count**2))


def _build_grid(rows: Edges, columns: Edges, pair: int, cells: slice, masses: Int64s) -> Grid:
    down, across = (slice(*edges.offsets[pair : pair + 2]) for edges in (rows, columns))
    height, width = down.stop - down.start, across.stop - across.start
    sums = np.zeros((height, width), np.int64)
    corners = rows.preceding[cells] - down.start, columns.preceding[cells] - across.start
    np.add.at(sums[1:, 1:], corners, masses[cells])
    return Grid(
        sums.cumsum(0).cumsum(1).ravel(),
        np.concatenate([np.arange(height) * width, np.arange(width)]),
        np.concatenate([rows.bonds[down], columns.bonds[across] * _SOURCE_PRECEDENCE]),
        np.concatenate([rows.factors[down], columns.factors[across]]),
        np.concatenate([rows.depths[down], columns.depths[across]]),
    )
