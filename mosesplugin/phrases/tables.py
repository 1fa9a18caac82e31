"""Phrase and reordering tables from a corpus and its links, as files or as records.

A line of a phrase table, and of a reordering table:

    source ||| target ||| scores ||| links ||| three counts ||| |||
    source ||| target ||| scores
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text, Vocabulary
from mosesplugin.formats.text import select_words
from mosesplugin.io import columns
from mosesplugin.io.columns import build_number_column, build_word_column, join_columns
from mosesplugin.io.reading import FilePath
from mosesplugin.phrases.counting import Block, PhraseCounts, count_phrases
from mosesplugin.phrases.extraction import plan_extraction, prepare_training_corpus
from mosesplugin.phrases.lexical import Lexicons, estimate_lexicons
from mosesplugin.phrases.lexical_weights import WordProbabilities
from mosesplugin.phrases.occurrences import EMPTY_CONTEXT, AlignedCorpus, CorpusContext
from mosesplugin.phrases.scoring import PhraseScorer, ReorderingScorer
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.runtime.arrays import Bools, Int64s
from mosesplugin.runtime.errors import FormatError, Setting, SettingsError
from mosesplugin.runtime.progress import show_progress

_SOURCE, _TARGET = "the source text", "the target text"


class TableSize(NamedTuple):
    pair_count: int  # The lines of the unfiltered phrase table.
    written_count: int  # Those that passed the source filter.


class PhrasePair(NamedTuple):
    """A line of a phrase table."""

    source: tuple[str, ...]
    target: tuple[str, ...]
    # Usually p(source | target), lex(source | target), p(target | source), lex(target | source)
    scores: tuple[float, ...]
    links: list[tuple[int, int]]
    target_count: float
    source_count: float
    pair_count: float


class PhraseFilter:
    """The n-grams of a text as a trie. Each level is sorted keys: parent node << 32 | word id."""

    def __init__(self, text: Text, vocabulary: Vocabulary, max_length: int) -> None:
        words = vocabulary.lookup_ids(text.vocabulary.words, missing=len(vocabulary))[text.tokens]
        ends = np.repeat(text.offsets[1:], text.lengths)
        positions, nodes = np.arange(len(words)), np.zeros(len(words), np.int64)
        self._levels: list[Int64s] = []
        while len(positions) and len(self._levels) < max_length:
            keys, nodes = np.unique(nodes << 32 | words[positions], return_inverse=True)
            self._levels.append(keys)
            can_extend = positions + 1 < ends[positions]
            positions, nodes = positions[can_extend] + 1, nodes[can_extend]

    def contains(self, phrases: Text) -> Bools:
        """Return whether each of `phrases`, under the filter's vocabulary, occurs in the text."""
        occurs, lengths = np.zeros(len(phrases), np.bool_), phrases.lengths
        rows, nodes = np.arange(len(phrases)), np.zeros(len(phrases), np.int64)
        for depth, level in enumerate(self._levels):
            keys = nodes << 32 | phrases.tokens[phrases.offsets[rows] + depth]
            nodes = np.minimum(np.searchsorted(level, keys), len(level) - 1)
            matches, is_complete = level[nodes] == keys, lengths[rows] == depth + 1
            occurs[rows[matches & is_complete]] = True
            rows, nodes = rows[matches & ~is_complete], nodes[matches & ~is_complete]
        return occurs


def iter_phrase_pairs(
    bitext: Bitext,
    links: Links,
    settings: TableSettings,
    threads: int | None = None,
    context: CorpusContext = EMPTY_CONTEXT,
) -> Iterator[PhrasePair]:
    """Yield the phrase table in its order. Tokens are not escaped, and scores are not rounded."""
    bitext = Bitext(select_words(bitext.source, _SOURCE), select_words(bitext.target, _TARGET))
    corpus = prepare_training_corpus(AlignedCorpus(bitext, links, context), settings, threads)
    extraction = plan_extraction(corpus, replace(settings, reordering=()), threads)
    counts = count_phrases(corpus, extraction, threads, settings.counts_as_moses)
    scorer = PhraseScorer(counts, estimate_lexicons(corpus, threads), settings, threads)
    for block in counts.iter_blocks():
        frequencies, (source, target) = scorer.estimate_frequencies(block), block.get_pair_phrases()
        scores, inner_links = scorer.score(frequencies, source, target)
        for row in np.flatnonzero(frequencies.kept).tolist():
            yield PhrasePair(
                tuple(source.words(row)),
                tuple(target.words(row)),
                tuple(scores[:, row].tolist()),
                inner_links.pairs(row),
                *frequencies.counts.rounded[:, row].tolist(),
            )


def write_tables_from_counts(
    counts: PhraseCounts,
    settings: TableSettings,
    phrase_table: tuple[FilePath, Lexicons | WordProbabilities | None] | None,
    reordering_tables: Sequence[FilePath],
    threads: int | None,
    source_filter: PhraseFilter | None = None,
    checksums: dict[Path, tuple[int, int]] | None = None,
    factored_words: Vocabulary | None = None,
) -> TableSize:
    """Write `phrase_table` (a path and its lexicons), `reordering_tables`, or both, in one pass.
    The size and CRC of each .gz file are added to `checksums`. In the phrase table,
    `factored_words` replace the target words."""
    if not (total := counts.totals.occurrence_count):
        raise FormatError("the links give no phrase pair, so the tables would be empty")
    corpus, end = counts.corpus, settings.domains and settings.domains.ends[-1]
    if corpus and corpus.original_lines is None and end and end != len(corpus.bitext):
        raise FormatError(f"the domains end at line {end}, but the corpus at {len(corpus.bitext)}")
    scorer = PhraseScorer(counts, phrase_table[1], settings, threads) if phrase_table else None
    models = settings.reordering if reordering_tables else ()
    reordering_scorers = [ReorderingScorer(counts, model, settings) for model in models]
    paths = [*(phrase_table[:1] if phrase_table else ()), *reordering_tables]
    pair_count = written_count = 0
    with show_progress("writing tables", total) as advance, ExitStack() as stack:
        outputs = [stack.enter_context(columns.open_compressed_writer(path)) for path in paths]
        compressors = [output.compress for output in outputs]

        def compress_block(block: Block) -> tuple[list[bytes], tuple[TableSize, int]]:
            tables, size = _format_block(
                block, scorer, reordering_scorers, source_filter, factored_words
            )
            chunks = [compress(lines) for compress, lines in zip(compressors, tables, strict=True)]
            return chunks, (size, len(block.occurrences))

        for (pairs, written), occurrence_count in counts.write(compress_block, outputs, threads):
            pair_count, written_count = pair_count + pairs, written_count + written
            advance(occurrence_count)
        if scorer and not written_count:
            unmatched = "no source phrase occurs in the text of ", Setting("only_for")
            cause = unmatched if pair_count else ["the pruning thresholds remove every phrase pair"]
            raise SettingsError(*cause, ", so the phrase table would be empty")
    if checksums is not None:
        files = zip(map(Path, paths), outputs, strict=True)
        checksums |= {path: (file.size, file.crc) for path, file in files if path.suffix == ".gz"}
    return TableSize(pair_count, written_count)


def _format_block(
    block: Block,
    scorer: PhraseScorer | None,
    reordering_scorers: Sequence[ReorderingScorer],
    source_filter: PhraseFilter | None,
    factored_words: Vocabulary | None,
) -> tuple[list[memoryview], TableSize]:
    """Return the lines of `block` for each table, and their number in the phrase table."""
    unfiltered, tables, total, written = block, [], 0, 0
    if source_filter is not None:
        sources = block.corpus.gather_phrases(
            block.occurrences.compress(block.new_source), "source"
        )
        block = block.select(source_filter.contains(sources)[np.cumsum(block.new_source) - 1])
    source, target = block.get_pair_phrases()
    phrases = [build_word_column(source), build_word_column(target)]
    if scorer is not None:
        frequencies = scorer.estimate_frequencies(block)
        total = written = int(frequencies.kept.sum())
        if source_filter is not None:
            total = int(scorer.estimate_frequencies(unfiltered).kept.sum())
        scores, links = scorer.score(frequencies, source, target)
        counts = build_number_column(frequencies.counts.rounded)
        fields = [*phrases, scorer.format_scores(scores), columns.build_link_column(links), counts]
        if factored_words is not None:
            fields[1] = build_word_column(Text(factored_words, target.tokens, target.offsets))
        tables.append(join_columns(fields, 2, frequencies.kept))
    for reordering in reordering_scorers:
        keys = phrases
        if not reordering.by_pair:
            keys = [
                build_word_column(source.take(np.flatnonzero(block.new_source[block.new_pair])))
            ]
        fields = [*keys, build_number_column(reordering.score(block))]
        tables.append(join_columns(fields, row_mask=reordering.find_kept_rows(block)))
    return tables, TableSize(total, written)
