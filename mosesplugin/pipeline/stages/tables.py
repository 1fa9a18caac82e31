"""The tables stage, from a corpus and its links to tables, and the `phrases` job that runs it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from numpy.typing import ArrayLike

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text, Vocabulary
from mosesplugin.formats.factors import escape_for_moses, match_escaping, select_surface
from mosesplugin.formats.links.reading import read_links
from mosesplugin.formats.moses.instance_weights import SentenceWeights, read_instance_weights
from mosesplugin.formats.moses.kenlm import write_kenlm
from mosesplugin.formats.settings import CorpusFiles
from mosesplugin.formats.text import read_text, select_words
from mosesplugin.io.paths import check_paths
from mosesplugin.io.writing import is_output_stream
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.settings import ResourceSettings
from mosesplugin.lm.estimation import estimate_model
from mosesplugin.lm.settings import LanguageModelSettings
from mosesplugin.phrases.counting import PhraseCounts, count_phrases
from mosesplugin.phrases.extract_files import write_link_extracts, write_orientation_extract
from mosesplugin.phrases.extraction import plan_extraction, prepare_training_corpus
from mosesplugin.phrases.lexical import Lexicons, estimate_lexicons
from mosesplugin.phrases.lexical_weights import WordProbabilities
from mosesplugin.phrases.occurrences import AlignedCorpus, CorpusContext
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.phrases.tables import PhraseFilter, TableSize, write_tables_from_counts
from mosesplugin.phrases.target_classes import induce_target_classes
from mosesplugin.pipeline.settings import TableFiles
from mosesplugin.runtime.errors import Setting, SettingsError
from mosesplugin.runtime.progress import show_progress

_CLASS_MODEL = LanguageModelSettings(6, prune=(0, 0, 1))  # A default KenLM has up to order 6.

Checksums = dict[Path, tuple[int, int]]
LexiconGetter = Callable[[], Lexicons | WordProbabilities | None]
_Recorder = Callable[[Sequence[Path]], AbstractContextManager[Checksums]]


@dataclass
class TableStage:
    """The files to write from one pass over the phrase pairs. Any of them may be absent.

    `extraction_settings` replace `settings` until the pairs are counted. `only_for` limits the
    tables to the source phrases of a text, with unchanged scores. Each group of files is written
    in a `record` block, which yields a dictionary for their sizes and CRCs.
    """

    settings: TableSettings
    phrase_table: str | Path | None = None
    reordering_tables: Sequence[Path] = ()
    threads: int | None = None
    only_for: Text | None = None
    extracts: tuple[Path, Path] | None = None
    orientation_extract: Path | None = None
    extraction_settings: TableSettings | None = None
    with_sentence_ids: bool = False
    record: _Recorder = lambda _: nullcontext({})

    def run(
        self, bitext: Bitext, links: Links, context: CorpusContext, merged_pairs: str | None = None
    ) -> TableSize:
        """Write the files for the surface factor of `bitext`, with reserved tokens escaped.

        Entropy merging writes its phrase pairs to `merged_pairs`.
        """
        sides = (bitext.source, "the source text"), (bitext.target, "the target text")
        bitext = Bitext(*(escape_for_moses(select_words(*side), side[1]) for side in sides))
        corpus = AlignedCorpus(bitext, links, context)
        corpus = prepare_training_corpus(corpus, self.settings, self.threads, merged_pairs)
        lexicons = estimate_lexicons(corpus, self.threads) if self.settings.needs_lexicons else None
        return self.extract_phrases(corpus, lambda: lexicons)

    def extract_phrases(self, corpus: AlignedCorpus, get_lexicons: LexiconGetter) -> TableSize:
        """Write the files for a prepared `corpus`. The lexicons are needed only after counting."""
        settings, threads = self.extraction_settings or self.settings, self.threads
        extraction = plan_extraction(corpus, settings, threads)
        counts = count_phrases(corpus, extraction, threads, settings.counts_as_moses)
        if self.extracts:
            with self.record(self.extracts):
                write_link_extracts(corpus, counts, *self.extracts, threads, self.with_sentence_ids)
        if path := self.orientation_extract:
            with self.record([path]):
                write_orientation_extract(counts, settings.orientation_classes(), path, threads)
        return self.score_phrases(counts, get_lexicons)

    def score_phrases(self, counts: PhraseCounts, get_lexicons: LexiconGetter) -> TableSize:
        """Write the phrase table with its class model and the reordering tables of `counts`."""
        settings, source_filter = self.settings, None
        if not (paths := [*filter(None, [self.phrase_table]), *self.reordering_tables]):
            return TableSize(0, 0)
        if self.only_for is not None:
            words, text = counts.source_vocabulary, select_surface(self.only_for, "only_for")
            text = text.map_words(partial(match_escaping, words))
            source_filter = PhraseFilter(text, words, settings.max_phrase_length)
        models = settings.list_class_models(self.phrase_table) if self.phrase_table else []
        with self.record([*map(Path, paths), *models]) as checksums:
            factored = _write_class_model(counts.corpus, *models) if models else None
            table = (self.phrase_table, get_lexicons()) if self.phrase_table else None
            options = self.reordering_tables, self.threads, source_filter, checksums, factored
            return write_tables_from_counts(counts, settings, table, *options)


def _write_class_model(corpus: AlignedCorpus | None, path: Path) -> Vocabulary:
    """Write a model of the target side's classes to `path`, and return the factored words."""
    assert corpus is not None, "see TableSettings.scores_need_corpus"
    with show_progress("class model"):
        classes = induce_target_classes(corpus.bitext.target)
        # So few distinct tokens normally need fallback discounts at order 1.
        write_kenlm(path, estimate_model(classes.text, _CLASS_MODEL, warn=False))
    return classes.factored_words


def write_table_files(
    corpus: CorpusFiles | Bitext,
    links: str | Links,
    settings: TableSettings,
    files: TableFiles,
    resource_settings: ResourceSettings,
    threads: int | None = None,
    *,
    only_for: Text | None = None,
    weights: ArrayLike | None = None,
) -> list[Path]:
    """Return the paths of the tables and of any class model. `only_for` and `weights`
    replace the corresponding `files`."""
    if files.output == files.write_merged == "-":
        raise SettingsError("only one file can go to standard output; give ", Setting("output"))
    paths, encoding = [Path(files.output), *files.get_reordering_paths(settings)], None
    models = settings.list_class_models(files.output)
    if models and is_output_stream(files.output):
        raise SettingsError(Setting("class_model", True), " needs a file as ", Setting("output"))
    inputs = [files.only_for, files.instance_weights_file, *resource_settings.files()]
    inputs += [links] if isinstance(links, str) else []
    inputs += corpus.paths if isinstance(corpus, CorpusFiles) else []
    check_paths(inputs, [files.output, *paths[1:], *models, files.write_merged])
    if isinstance(corpus, CorpusFiles):
        encoding, corpus = corpus.encoding, corpus.read(threads)
    if isinstance(links, str):
        one_based, swap = files.one_based, files.swap_links
        links = read_links(links, corpus, encoding, one_based=one_based, swap=swap)
    if files.only_for:
        only_for = select_surface(read_text(files.only_for, encoding), files.only_for)
    resources, name = Resources(corpus, resource_settings), files.instance_weights_file
    pair_weights = read_instance_weights(name, len(corpus)) if name else None
    if weights is not None:
        pair_weights = SentenceWeights.from_numbers(weights, len(corpus))
    stage = TableStage(settings.for_table(0), files.output, paths[1:], threads, only_for)
    context = CorpusContext(resources, weights=pair_weights)
    stage.run(resources.bitext, links, context, files.write_merged)
    return paths + models
