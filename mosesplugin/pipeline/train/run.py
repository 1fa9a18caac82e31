"""A training run: its inputs, and train-model.perl's steps on them."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import cached_property, partial
from itertools import filterfalse
from pathlib import Path
from typing import NamedTuple

from mosesplugin.align.aligner import align
from mosesplugin.align.alignment import Alignment, Posteriors
from mosesplugin.align.methods import POSTERIOR
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats.factors import (
    count_factors,
    escape_for_moses,
    select_factors,
    select_surface,
)
from mosesplugin.formats.links.a3 import write_a3
from mosesplugin.formats.links.pharaoh import write_pharaoh
from mosesplugin.formats.links.reading import read_directions, read_links
from mosesplugin.formats.moses import giza
from mosesplugin.formats.moses.extract import count_columns
from mosesplugin.formats.moses.instance_weights import SentenceWeights, read_instance_weights
from mosesplugin.formats.moses.lexicon import read_lexicon, write_lexicon, write_lexicon_counts
from mosesplugin.formats.moses.moses_ini import write_sections
from mosesplugin.formats.parallel import read_bitext
from mosesplugin.formats.rules import read_merge_rules
from mosesplugin.formats.text import check_segmented, read_text
from mosesplugin.io.transaction import get_transaction, open_transaction
from mosesplugin.io.writing import write_blocks
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.word_classes import induce_classes
from mosesplugin.phrases.entropy.merging import MergedCorpus
from mosesplugin.phrases.extract_files import count_extract_file
from mosesplugin.phrases.extraction import prepare_training_corpus
from mosesplugin.phrases.lexical import Lexicons, count_links, write_generation_table
from mosesplugin.phrases.lexical_weights import WordProbabilities
from mosesplugin.phrases.occurrences import AlignedCorpus, CorpusContext
from mosesplugin.phrases.scoring import build_word_probabilities
from mosesplugin.phrases.settings import DEFAULT_PHRASE_METHOD, MSLR_MODELS
from mosesplugin.pipeline.cache_keys import create_checkpoint
from mosesplugin.pipeline.stages.links import read_posteriors, select_links, write_link_sets
from mosesplugin.pipeline.stages.tables import Checksums, TableStage
from mosesplugin.pipeline.train.configuration import HEADER, build_sections, is_dummy_language_model
from mosesplugin.pipeline.train.plan import PhraseTablePaths, TrainingPlan, find_variant
from mosesplugin.pipeline.train.settings import (
    UNNAMED,
    Factors,
    Step,
    TrainSettings,
    parse_heuristic,
)
from mosesplugin.pipeline.train.workspace import Workspace
from mosesplugin.runtime.arrays import Int32s
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.jit.precompile import precompile_kernels
from mosesplugin.runtime.memory import get_memory_budget
from mosesplugin.runtime.parallel.executor import (
    BackgroundRunner,
    distribute_shards,
    map_shards,
    resolve_thread_count,
)
from mosesplugin.runtime.progress import log, show_progress

# Overlapping the steps takes more memory, and gains nothing on a smaller corpus.
_MIN_TOKENS_TO_OVERLAP = 100_000


class ModelFiles(NamedTuple):
    """The main files that a training run has written.

    Attributes:
        configuration: moses.ini, if step 9 ran.
        links: The symmetrized links, if step 3 ran.
        phrase_tables: One for each of the translation factors, if step 6 ran.
        reordering_tables: One for each reordering model and its factors, if step 7 ran.
        generation_tables: One for each of the generation factors, if step 8 ran.
    """

    configuration: Path | None
    links: Path | None
    phrase_tables: list[Path]
    reordering_tables: list[Path]
    generation_tables: list[Path]


@open_transaction()
def train(settings: TrainSettings) -> ModelFiles:
    """Run the steps of `settings`. None is skipped, unless this resumes an interrupted run."""
    settings.align.check()
    plan = TrainingPlan(settings)
    layout, sections = plan.layout, build_sections(plan) if Step.CONFIGURE in plan.steps else None
    tables = (
        [table.path for table in layout.phrase_tables],
        [path for reordering in layout.reordering_tables for path in reordering.paths],
        [table.path for table in layout.generation_tables],
    )
    inputs = [*plan.list_inputs(), *settings.align.files()]
    inputs += filterfalse(is_dummy_language_model, (lm.path for lm in settings.language_models))
    outputs = plan.sources.keys() - {layout.configuration}
    for path in inputs + [path for paths in tables for path in paths if path not in outputs]:
        get_transaction().record_input(path)
    kernel_jobs = {Step.ALIGN: "align", Step.EXTRACT: "train"}
    jobs = [job for step, job in kernel_jobs.items() if step in plan.steps]
    with ExitStack() as stack, precompile_kernels(settings.threads, *jobs):
        workspace = Workspace(plan, stack)
        run = _TrainingRun(plan, workspace, stack.enter_context(BackgroundRunner()))
        run.read_inputs()
        run.make_links()
        run.make_tables()
        run.background.wait()
        if sections and workspace.needs(layout.configuration):
            with workspace.record([layout.configuration]):
                write_sections(layout.configuration, sections, HEADER)
            log.info("the model's configuration is %s", layout.configuration)
        workspace.finish()
        if Step.ALIGN in plan.steps:
            run.checkpoint.remove()
    ini = layout.configuration if sections else None
    links = layout.links if Step.SYMMETRIZE in plan.steps else None
    return ModelFiles(ini, links, *(list(filter(plan.is_output, paths)) for paths in tables))


class _TrainingData:
    """What the steps pass to each other. All that no step assigns is read from files."""

    def __init__(self, plan: TrainingPlan, workspace: Workspace) -> None:
        self.plan, self.workspace = plan, workspace
        self.settings, self.layout, self.threads = plan.settings, plan.layout, plan.settings.threads
        self.posteriors: Posteriors | None = None
        self.lexicons: dict[Factors, Lexicons | WordProbabilities] = {}
        self._bitexts: dict[Factors, Bitext] = {}
        self._corpora: dict[Factors, AlignedCorpus] = {}

    def read_inputs(self) -> None:
        """Read the corpus and the other inputs, so that their errors come before any work."""
        plan, layout, align_settings = self.plan, self.layout, self.settings.align
        if plan.reads_corpus:
            for factors in layout.factors_in_use:
                self.get_bitext(factors)
            _ = self.resources.statistics, self.weights
        for name in align_settings.source_merge_rules, align_settings.target_merge_rules:
            if name and Path(name).is_file():
                read_merge_rules(name)
        if plan.is_input(layout.links):
            _ = self.links
        if path := self.workspace.kept.get(layout.probabilities):
            self.posteriors = read_posteriors(path)
        for table in layout.phrase_tables:
            if plan.is_input(table.lexicons[0]):
                paths = plan.find_lexicons(table)
                lexicons = map(read_lexicon, paths, map(self.get_encoding, paths))
                self.lexicons[table.factors] = Lexicons(*lexicons)
        for generation in layout.generation_tables:
            if plan.is_output(generation.path):
                self.get_generation_text(generation.factors)

    def get_encoding(self, path: Path) -> str | None:
        """Our files are UTF-8, and those of Moses have the corpus' encoding."""
        return None if self.workspace.is_recorded(path) else self.settings.encoding

    @cached_property
    def corpus(self) -> Bitext:
        paths, encoding = self.plan.find_corpus(), self.settings.encoding
        if len(paths) == 2:
            return read_bitext(paths[0], paths[1], encoding, self.threads)
        languages = None if (codes := (self.settings.f, self.settings.e)) == UNNAMED else codes
        return read_bitext(paths[0], None, encoding, self.threads, languages)

    @cached_property
    def resources(self) -> Resources:
        return Resources(self.corpus, self.settings.align.resources())

    @cached_property
    def links(self) -> Links:
        path, settings = self.plan.find_links(), self.settings
        if path in self.workspace.kept:
            return read_links(self.workspace.kept[path], self.corpus)
        return read_links(path, self.corpus, one_based=settings.one_based, swap=settings.swap_links)

    @cached_property
    def weights(self) -> SentenceWeights | None:
        paths = self.plan.find_weights()
        return read_instance_weights(paths[0], len(self.corpus)) if paths else None

    def get_bitext(self, factors: Factors) -> Bitext:
        """Return the corpus with only `factors`, which are factor 0 if the settings name none."""
        if factors not in self._bitexts:
            paths = self.plan.find_corpus()
            source = self._select_factors(self.corpus.source, factors.source, paths[0])
            target = self._select_factors(self.corpus.target, factors.target, paths[-1])
            self._bitexts[factors] = Bitext(source, target)
        return self._bitexts[factors]

    def get_aligned_corpus(self, factors: Factors) -> AlignedCorpus:
        """Return the corpus for the tables of `factors`, with escaped tokens and its links."""
        if factors not in self._corpora:
            text, plan, settings = self.get_bitext(factors), self.plan, self.settings
            if self.posteriors is None and not len(self.links.source):
                raise FormatError(f"the links give no phrase pair: {plan.find_links()} has none")
            paths = plan.find_corpus()
            sides = self._escape(text.source, paths[0]), self._escape(text.target, paths[-1])
            context = CorpusContext(self.resources, self.posteriors, self.weights, settings.align)
            corpus = AlignedCorpus(Bitext(*sides), self.links, context)
            self._corpora[factors] = prepare_training_corpus(corpus, settings.tables, self.threads)
        return self._corpora[factors]

    def get_generation_text(self, factors: Factors) -> Text:
        """Return the target text with the input `factors` and then the output ones."""
        (path, text), delimiter = self._target_text, self.settings.factor_delimiter
        return select_factors(text.get_factored(), factors.source + factors.target, path, delimiter)

    @cached_property
    def _target_text(self) -> tuple[Path, Text]:
        path = self.plan.find_generation_text()
        if path is None or (self.plan.reads_corpus and [path] == self.plan.find_corpus()[1:]):
            return self.plan.find_corpus()[-1], self.corpus.target
        return path, read_text(path, self.settings.encoding)

    def _select_factors(self, text: Text, factors: tuple[int, ...], path: Path) -> Text:
        delimiter = self.settings.factor_delimiter
        if self.settings.splits_tokens:
            text = select_factors(text.get_factored(), factors, path, delimiter)
        else:
            text = select_surface(text, path, delimiter)
        if factors == (0,):
            check_segmented(text, str(path))
        return text

    def _escape(self, text: Text, path: Path) -> Text:
        delimiter = self.settings.factor_delimiter
        has_factors = self.settings.splits_tokens and count_factors(text, delimiter) > 1
        return escape_for_moses(text, str(path), delimiter if has_factors else None)


class _TrainingRun(_TrainingData):
    """Steps 1 to 8. On a large corpus, `background` writes files while the next step computes."""

    def __init__(
        self, plan: TrainingPlan, workspace: Workspace, background: BackgroundRunner
    ) -> None:
        super().__init__(plan, workspace)
        self.background, self._needs = background, workspace.needs
        self.checkpoint = create_checkpoint(self.layout.posterior.with_suffix("").with_suffix(""))

    def make_links(self) -> None:
        """Run steps 1 to 3."""
        layout, alignment = self.layout, None
        if self.plan.reads_corpus and self.corpus.target.offsets[-1] >= _MIN_TOKENS_TO_OVERLAP:
            has_threads = resolve_thread_count(self.threads) > 1
            self.background.is_enabled = has_threads and get_memory_budget().max_bytes is None
        if self._needs(layout.vocabularies[0]):
            self.background.run("step 1, preparing the corpus", self._write_giza_corpus)
        if any(map(self._needs, layout.directions)):
            alignment = self._align_directions()
        if self._needs(layout.links):
            with show_progress("step 3, symmetrizing"):
                self.links = self._symmetrize(alignment)
                self.background.run(None, self._write_links)

    def make_tables(self) -> None:
        """Run steps 4 to 8."""
        for table in {table.lexicons: table for table in self.layout.phrase_tables}.values():
            self._start_lexicons(table)
        for factors, stage in self._score_extract_files():
            corpus = self.get_aligned_corpus(factors)
            stage.extract_phrases(corpus, partial(self.lexicons.get, factors))
        for factors, score_count, path in self.layout.generation_tables:
            if self._needs(path):
                text, delimiter = self.get_generation_text(factors), self.settings.factor_delimiter
                with show_progress("step 8, generation"), self._record([path]):
                    write_generation_table(path, text, len(factors.source), score_count, delimiter)

    def _record(self, paths: Sequence[Path]) -> AbstractContextManager[Checksums]:
        """As `Workspace.record`, for the main thread, whose files derive from the background's."""
        self.background.wait()
        return self.workspace.record(paths)

    def _write_giza_corpus(self) -> None:
        """Write the vocabularies, word classes and numbered sentences that GIZA++ trains on."""
        layout, bitext = self.layout, self.get_bitext(self.settings.aligned)
        texts, numbered = (bitext.source, bitext.target), []
        with self.workspace.record([*layout.vocabularies, *layout.classes, *layout.sentences]):
            sides = distribute_shards(_format_vocabulary, texts, self.threads)
            for side, (classes, words, ids) in enumerate(sides):
                write_blocks(layout.classes[side], [classes])
                write_blocks(layout.vocabularies[side], [words])
                numbered.append(giza.NumberedText(texts[side], ids))
            for side, path in enumerate(layout.sentences):  # The f-e file has e first.
                giza.write_sentences(path, numbered[1 - side], numbered[side], self.threads)

    def _align_directions(self) -> Alignment:
        """Write the aligner's links, and return them, refined if step 3 follows."""
        (f2e, e2f), posterior, threads = self.layout.directions, self.layout.posterior, self.threads
        if paths := self.plan.find_prepared():
            source, target = (giza.read_vocabulary(p, self.get_encoding(p)) for p in paths[:2])
            bitext = Bitext(*giza.read_sentences(paths[2], target, source)).swapped()
        else:
            bitext = self.get_bitext(self.settings.aligned)
        unrefined, refined = self._align(bitext)
        forward, reverse = unrefined.directions

        def write_files() -> None:
            with self.workspace.record(list(filter(self._needs, (f2e, e2f, posterior)))):
                if self._needs(f2e):
                    write_a3(f2e, bitext.swapped(), reverse.swapped(), threads)
                    write_pharaoh(posterior, unrefined.links(POSTERIOR), threads)
                if self._needs(e2f):
                    write_a3(e2f, bitext, forward, threads)

        self.background.run("step 2, writing the alignments", write_files)
        return refined

    def _align(self, bitext: Bitext, start: Alignment | None = None) -> tuple[Alignment, Alignment]:
        """Return the alignment before and after refining. A `start` replaces the aligner."""
        settings = self.settings.align
        settings = settings if Step.SYMMETRIZE in self.plan.steps else settings.unrefined()
        resources = self.resources if self.plan.reads_corpus else None
        options = {"threads": self.threads, "resources": resources, "checkpoint": self.checkpoint}
        result = align(bitext, settings, start, **options)
        return result.unrefined, result.alignment

    def _symmetrize(self, alignment: Alignment | None) -> Links:
        """Return the links of step 3, from this run's `alignment` or else from step 2's files."""
        settings, heuristic = self.settings, parse_heuristic(self.settings.alignment_name)
        bitext = self.corpus if self.plan.reads_corpus else None
        if alignment is None:
            if heuristic == POSTERIOR and not settings.align.refiners:
                return read_links(self.plan.find_posterior(), bitext)
            reverse, forward = self.plan.find_directions()
            encoding = self.get_encoding(forward)
            directions = read_directions(forward, reverse, bitext, encoding, self.threads)
            alignment = Alignment(directions, threads=self.threads)
            if settings.align.refiners:
                _, alignment = self._align(self.get_bitext(settings.aligned), alignment)
        if settings.tables.method != DEFAULT_PHRASE_METHOD:
            self.posteriors = alignment.posteriors
        return select_links(alignment, heuristic)

    def _write_links(self) -> None:
        links, probabilities = self.layout.links, self.plan.probabilities
        with self.workspace.record([links, *filter(None, [probabilities])]):
            write_pharaoh(links, self.links, self.threads)
            if probabilities:
                write_link_sets(probabilities, {"posteriors": self.posteriors})

    def _start_lexicons(self, table: PhraseTablePaths) -> None:
        """Start step 4. With entropy merging, also write the phrase pairs that it counts."""
        tables = [each.path for each in self.layout.phrase_tables if each.factors == table.factors]
        if self.plan.is_output(table.lexicons[0]) and any(
            map(self._needs, [*table.lexicons, *tables])
        ):
            corpus = self.get_aligned_corpus(table.factors)
            self.background.run("step 4, lexicons", partial(self._make_lexicons, table, corpus))
        if self._needs(table.merged_pairs):
            corpus = self.get_aligned_corpus(table.factors)
            assert isinstance(corpus, MergedCorpus)
            with self._record([table.merged_pairs]):
                corpus.write_pairs(table.merged_pairs)

    def _make_lexicons(self, table: PhraseTablePaths, corpus: AlignedCorpus) -> None:
        """Counting is quicker than reading, so the links are counted even if the files are kept."""
        link_counts = count_links(corpus, self.threads)
        lexicons = self.lexicons[table.factors] = link_counts.to_lexicons()
        if self._needs(table.lexicons[0]):
            with self.workspace.record(table.lexicons):
                files = zip(table.lexicons, lexicons, strict=True)
                list(map_shards(lambda file: write_lexicon(*file), files, self.threads))
        for path, lexicon in zip(table.lexical_counts, lexicons, strict=True):
            if self._needs(path):
                with self.workspace.record([path]):
                    write_lexicon_counts(path, lexicon, link_counts.counts)
        if self.plan.is_output(table.path) and not self.plan.is_input(table.extracts[0]):
            words = corpus.bitext.source.vocabulary, corpus.bitext.target.vocabulary
            probabilities = build_word_probabilities(lexicons, *words, self.settings.tables)
            self.lexicons[table.factors] = probabilities

    def _score_extract_files(self) -> list[tuple[Factors, TableStage]]:
        """Write the tables that come from extract files, and return the stages for the others.

        A phrase table and reordering tables of the same phrases share one stage.
        """
        stages: list[tuple[Factors, TableStage]] = []
        create_stage = partial(TableStage, threads=self.threads, record=self._record)
        for table in self.layout.phrase_tables:
            factors, settings, direct = table.factors, table.settings, table.extracts[0]
            stage = create_stage(settings, table.path if self._needs(table.path) else None)
            stage.extracts = table.extracts if self._needs(direct) else None
            stage.with_sentence_ids = self.settings.numbers_extracts
            if not (stage.phrase_table or stage.extracts):
                continue
            if path := self.plan.find_extract(direct, settings.scores_need_corpus):
                has_ids = self._has_sentence_ids(table, path)
                options = self.threads, has_ids, settings.counts_as_moses
                counts = count_extract_file(path, None, self.get_encoding(path), *options)
                stage.score_phrases(counts, partial(self.lexicons.get, factors))
            else:
                stages.append((factors, stage))
        for factors, settings, orientations, paths in self.layout.reordering_tables:
            paths = paths if self._needs(paths[0]) else []
            if not (paths or self._needs(orientations)):
                continue
            if path := self.plan.find_extract(orientations):
                classes = settings.orientation_classes()
                counts = count_extract_file(path, classes, self.get_encoding(path), self.threads)
                create_stage(settings, None, paths).score_phrases(counts, lambda: None)
                continue
            for other_factors, stage in stages:
                is_free = other_factors == factors and stage.extraction_settings is None
                if is_free and stage.settings.max_phrase_length == settings.max_phrase_length:
                    break
            else:
                stages.append((factors, stage := create_stage(settings)))
            stage.settings = stage.settings.changed(reordering=settings.reordering)
            stage.reordering_tables = paths
            stage.orientation_extract = orientations if self._needs(orientations) else None
            models = MSLR_MODELS if self.settings.max_lexical_reordering else settings.reordering
            stage.extraction_settings = settings.changed(reordering=models)
        return stages

    def _has_sentence_ids(self, table: PhraseTablePaths, direct: Path) -> bool:
        """A sentence id looks like a weight, but only the `direct` extract file has one."""
        if (inverse := find_variant(table.extracts[1])) is None:
            return self.settings.numbers_extracts
        columns = [count_columns(path, self.get_encoding(path)) for path in (direct, inverse)]
        if table.settings.domains is not None and columns[0] == columns[1] > 1:
            hint = "run step 5 with -extract-options --IncludeSentenceId"
            raise FormatError(f"{direct} has no sentence ids, which domain scores need; {hint}")
        return columns[0] > columns[1]


def _format_vocabulary(text: Text) -> tuple[bytes, bytes, Int32s]:
    """Return the class file and the vocabulary file of `text`, and GIZA++'s id of each word."""
    return giza.format_classes(text.vocabulary, induce_classes(text)), *giza.format_vocabulary(text)
