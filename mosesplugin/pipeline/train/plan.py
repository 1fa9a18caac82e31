"""The paths of a training run, as train-model.perl names them, and the sources of each output.

All paths are absolute. A pair of paths is (source, target), (f-e, e-f) or (direct, inverse).
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from mosesplugin.align.methods import POSTERIOR
from mosesplugin.phrases.settings import DEFAULT_PHRASE_METHOD, ENTROPY_MERGE, TableSettings
from mosesplugin.pipeline.train.settings import (
    SINGLE,
    SURFACE,
    Factors,
    Step,
    TrainSettings,
    parse_heuristic,
)
from mosesplugin.runtime.errors import FileAccessError, Setting, SettingsError

_COMPRESSION_SUFFIXES = ".gz", ".bz2", ".xz", ".zst"


class PhraseTablePaths(NamedTuple):
    """A phrase table and its intermediate files."""

    factors: Factors
    settings: TableSettings
    lexicons: tuple[Path, Path]
    lexical_counts: tuple[Path, Path]
    merged_pairs: Path
    extracts: tuple[Path, Path]
    path: Path
    ini_path: Path  # The path in moses.ini, which lacks .gz if the user gave the stem.
    type_and_scores: list[str]  # The colon-separated fields after that stem.


class ReorderingPaths(NamedTuple):
    """The tables of all reordering models for one choice of factors."""

    factors: Factors
    settings: TableSettings
    orientations: Path
    paths: list[Path]


class GenerationPaths(NamedTuple):
    factors: Factors
    score_count: int
    path: Path


class MosesLayout:
    def __init__(self, settings: TrainSettings) -> None:
        self._settings, f, e = settings, settings.f, settings.e
        root = _resolve_path(settings.root_dir, Path.cwd())
        self.prepared = prepared = _resolve_path(settings.corpus_dir, root / "corpus")
        self.model = model = _resolve_path(settings.model_dir, root / "model")
        reordered = settings.reordered if settings.tables.reordering else []
        self.factors_in_use = [settings.aligned, *settings.translated, *reordered]
        self._names_factors = settings.forces_factored_names or len(settings.translated) > 1
        self._names_factors |= set(self.factors_in_use) != {SURFACE}

        self.vocabularies = prepared / f"{f}.vcb", prepared / f"{e}.vcb"
        self.classes = prepared / f"{f}.vcb.classes", prepared / f"{e}.vcb.classes"
        self.sentences = prepared / f"{f}-{e}-int-train.snt", prepared / f"{e}-{f}-int-train.snt"
        f2e = _resolve_path(settings.giza_f2e, root / f"giza.{f}-{e}")
        e2f = _resolve_path(settings.giza_e2f, root / f"giza.{e}-{f}")
        extension = f"{settings.giza_extension}.gz"
        self.directions = f2e / f"{f}-{e}.{extension}", e2f / f"{e}-{f}.{extension}"
        self.posterior = f2e / f"{f}-{e}.posterior.gz"
        stem = _resolve_path(settings.alignment_file, model / "aligned")
        self.links = _resolve_path(settings.links, Path(f"{stem}.{settings.alignment_name}"))
        self.probabilities = self.links.with_name(f".{self.links.name}.probabilities")

        self._lengths = settings.max_phrase_lengths or (settings.tables.max_phrase_length,)
        self._extract = _resolve_path(settings.extract_file, model / "extract")
        self.phrase_tables = list(self._list_phrase_tables())
        self.reordering_tables = list(self._list_reordering_tables(reordered))
        # An earlier run's orientations would not match the extract files of a run without them.
        unused = [] if reordered else settings.reordered
        self.unused_orientations = list(map(self._get_orientations_path, unused))
        self.generation_tables = list(self._list_generation_tables())
        self.configuration = _resolve_path(settings.config, model / "moses.ini")

    def _format_suffix(self, factors: Factors) -> str:
        return f".{factors.name}" if self._names_factors else ""

    def _list_phrase_tables(self) -> Iterator[PhraseTablePaths]:
        settings = self._settings
        for index, factors in enumerate(settings.translated):
            suffix, lengths = self._format_suffix(factors), self._lengths
            length = lengths[index if index < len(lengths) else 0]
            lexicon = f"{_resolve_path(settings.lexical_file, self.model / 'lex')}{suffix}"
            extract = f"{self._extract}{suffix}"
            stem, *rest = _get_item(settings.phrase_translation_table, index).split(":")
            table = Path(f"{_resolve_path(stem, self.model / f'phrase-table{suffix}')}.gz")
            yield PhraseTablePaths(
                factors,
                settings.tables.for_table(index).changed(max_phrase_length=length, reordering=()),
                (Path(f"{lexicon}.f2e"), Path(f"{lexicon}.e2f")),
                (Path(f"{lexicon}.counts.f2e"), Path(f"{lexicon}.counts.e2f")),
                self.model / f"merged-phrases{suffix}.gz",
                (Path(f"{extract}.sorted.gz"), Path(f"{extract}.inv.sorted.gz")),
                table,
                _resolve_path(stem, table),
                rest,
            )

    def _list_reordering_tables(self, reordered: list[Factors]) -> Iterator[ReorderingPaths]:
        tables = self._settings.tables.changed(max_phrase_length=max(self._lengths))
        for index, factors in enumerate(reordered):
            default = self.model / f"reordering-table{self._format_suffix(factors)}"
            stem = _resolve_path(_get_item(self._settings.reordering_table, index), default)
            paths = [Path(f"{stem}.{model.name}.gz") for model in tables.reordering]
            yield ReorderingPaths(factors, tables, self._get_orientations_path(factors), paths)

    def _get_orientations_path(self, factors: Factors) -> Path:
        return Path(f"{self._extract}{self._format_suffix(factors)}.o.sorted.gz")

    def _list_generation_tables(self) -> Iterator[GenerationPaths]:
        settings = self._settings
        for index, factors in enumerate(settings.generated):
            default = self.model / f"generation.{factors.name}"
            stem = _resolve_path(_get_item(settings.generation_table, index), default)
            scores = 1 if _get_item(settings.generation_type, index) == SINGLE else 2
            yield GenerationPaths(factors, scores, Path(f"{stem}.gz"))


def _resolve_path(override: str | None, default: Path) -> Path:
    return Path(override).absolute() if override else default


def _get_item(items: Sequence[str], index: int) -> str:
    return items[index] if index < len(items) else ""


def find_variant(path: Path) -> Path | None:
    """Return `path` if it exists, or else the same file with another compression or none."""
    stem = path.with_suffix("") if path.suffix == ".gz" else path
    variants = [Path(f"{stem}{suffix}") for suffix in ("", *_COMPRESSION_SUFFIXES)]
    return next(filter(Path.exists, [path, *variants]), None)


def _find_file(path: Path, *hint: str | Setting) -> Path:
    if variant := find_variant(path):
        return variant
    raise FileAccessError(f"cannot find {path}", "; " * bool(hint), *hint)


def _find_named_file(name: str) -> Path:
    """Return the file that a flag names in full. `-` is standard input."""
    return _find_file(Path("/dev/stdin" if name == "-" else name).absolute())


class OutputGroup(NamedTuple):
    """Files that a step writes together."""

    step: int
    paths: Sequence[Path]


class TrainingPlan:
    """The files that a run writes and reads. Planning finds every input before any work starts.

    `sources` maps each output to the files that it is made from. `obsolete` files would be mistaken
    for results of this run. `probabilities` is the temporary file of the aligner's posteriors, if
    the phrase method needs them.
    """

    def __init__(self, settings: TrainSettings) -> None:
        self.settings, self.steps, self.layout = settings, settings.steps, MosesLayout(settings)
        self.sources: dict[Path, list[Path]] = {}
        self.groups: list[OutputGroup] = []
        self.obsolete: list[Path] = []
        self.probabilities: Path | None = None
        self.reads_corpus = False
        self._plan_links()
        for table in self.layout.phrase_tables:
            self._plan_phrase_table(table)
        self._plan_other_tables()
        if Step.CONFIGURE in self.steps:
            self._add_outputs(Step.CONFIGURE, [self.layout.configuration], [])
        self.groups.sort(key=lambda group: group.step)
        table_steps = {Step.LEXICON, Step.EXTRACT, Step.SCORE, Step.REORDER}
        passes_links = Step.SYMMETRIZE in self.steps and self.steps & table_steps
        if passes_links and settings.tables.method != DEFAULT_PHRASE_METHOD:
            self.probabilities = self.layout.probabilities
            self.sources[self.probabilities] = [self.layout.links]

    def is_output(self, path: Path) -> bool:
        return path in self.sources

    def is_input(self, path: Path) -> bool:
        return find_variant(path) in self.list_inputs()

    def list_inputs(self) -> list[Path]:
        sources = dict.fromkeys(path for paths in self.sources.values() for path in paths)
        return [path for path in sources if not self.is_output(path)]

    def find_corpus(self) -> list[Path]:
        """Return the source and the target text, or one file with both. Sets `reads_corpus`."""
        settings, self.reads_corpus = self.settings, True
        if settings.source:
            return [_find_named_file(name) for name in (settings.source, settings.target) if name]
        if not settings.corpus:
            raise SettingsError("these steps need the corpus: give ", Setting("corpus", "STEM"))
        stem, sides = Path(settings.corpus), self._get_corpus_sides()
        is_file = settings.corpus == "-" or (stem.exists() and not stem.is_dir())
        if is_file and not all(map(find_variant, sides)):
            return [_find_named_file(settings.corpus)]
        hint = " is the name without the language, or one file with both sides"
        return [_find_file(path, Setting("corpus"), hint) for path in sides]

    def find_generation_text(self) -> Path | None:
        """Return the target text for step 8, if it has its own file. It needs no source text."""
        if name := self.settings.generation_corpus or self.settings.target:
            return _find_named_file(name)
        return find_variant(self._get_corpus_sides()[1]) if self.settings.corpus else None

    def find_directions(self) -> list[Path]:
        return [self._find_source(path, "step 2 makes it") for path in self.layout.directions]

    def find_posterior(self) -> Path:
        hint = Setting("alignment", POSTERIOR), " needs step 2 to have been run by mosesplugin"
        return self._find_source(self.layout.posterior, *hint)

    def find_links(self) -> Path:
        hint = "step 3 makes it, under the name that ", Setting("alignment"), " gives"
        return self._find_source(self.layout.links, *(() if self.settings.links else hint))

    def find_weights(self) -> list[Path]:
        name = self.settings.instance_weights_file
        return [_find_named_file(name)] if name else []

    def find_lexicons(self, table: PhraseTablePaths) -> list[Path]:
        return [self._find_source(path, "step 4 makes it") for path in table.lexicons]

    def find_extract(self, path: Path, needs_corpus: bool = False) -> Path | None:
        """Return the extract file to score, or None to extract from the corpus and its links."""
        if needs_corpus or Step.EXTRACT in self.steps or self._should_use_corpus([path]):
            return None
        return self._find_source(path, "run step 5, or give ", Setting("corpus"), " instead")

    def find_prepared(self) -> list[Path] | None:
        """Return the vocabularies and sentences that step 2 reads, or None to read the corpus."""
        paths = [*self.layout.vocabularies, self.layout.sentences[0]]
        if Step.PREPARE in self.steps or self._should_use_corpus(paths):
            return None
        return [self._find_source(path, "step 1 makes it") for path in paths]

    def _get_corpus_sides(self) -> list[Path]:
        settings = self.settings
        return [Path(f"{settings.corpus}.{side}").absolute() for side in (settings.f, settings.e)]

    def _should_use_corpus(self, paths: list[Path]) -> bool:
        """Whether one of `paths` is missing, and the settings name a corpus to use instead."""
        has_corpus = bool(self.settings.corpus or self.settings.source)
        return has_corpus and not all(map(find_variant, paths))

    def _find_source(self, path: Path, *hint: str | Setting) -> Path:
        return path if self.is_output(path) else _find_file(path, *hint)

    def _find_phrase_sources(self, extract: Path | None = None) -> list[Path]:
        if extract:
            return [extract]
        return [*self.find_corpus(), self.find_links(), *self.find_weights()]

    def _add_outputs(self, step: int, paths: Sequence[Path], sources: Sequence[Path]) -> None:
        self.groups.append(OutputGroup(step, paths))
        for path in paths:
            if self.is_output(path) or path in self.list_inputs() or path in sources:
                raise SettingsError(f"two files of this run have the name {path}")
            self.sources[path] = list(sources)

    def _plan_links(self) -> None:
        settings, steps, layout = self.settings, self.steps, self.layout
        if settings.direction and {Step.ALIGN, Step.SYMMETRIZE} <= steps:
            hint = Setting("direction"), ", give ", Setting("last_step", 2)
            raise SettingsError("step 3 needs both directions; with ", *hint)
        heuristic = parse_heuristic(settings.alignment_name) if Step.SYMMETRIZE in steps else None
        if Step.PREPARE in steps:
            paths = [*layout.vocabularies, *layout.classes, *layout.sentences]
            self._add_outputs(Step.PREPARE, paths, self.find_corpus())
        if Step.ALIGN in steps:
            direction = settings.direction
            paths = [layout.directions[direction - 1]] if direction else [*layout.directions]
            self._add_outputs(Step.ALIGN, paths, self.find_prepared() or self.find_corpus())
            preferred_by_moses = (path.with_suffix(".bz2") for path in paths)
            self.obsolete += filter(Path.exists, preferred_by_moses)
            if layout.directions[0] in paths:
                self._add_outputs(Step.ALIGN, [layout.posterior], layout.directions[:1])
        if heuristic == POSTERIOR and not settings.align.refiners:
            self._add_outputs(Step.SYMMETRIZE, [layout.links], [self.find_posterior()])
        elif heuristic:
            sources = self.find_directions()
            sources += self.find_corpus() if settings.align.refiners else []
            self._add_outputs(Step.SYMMETRIZE, [layout.links], sources)

    def _plan_phrase_table(self, table: PhraseTablePaths) -> None:
        """Tables of the same factors share their lexicons and extract files."""
        steps, settings = self.steps, table.settings
        tables = (each for each in self.layout.phrase_tables if each.lexicons == table.lexicons)
        is_first = table is next(tables)
        if Step.LEXICON in steps and is_first:
            counts = table.lexical_counts if self.settings.write_lexical_counts else ()
            self._add_outputs(Step.LEXICON, [*table.lexicons, *counts], self._find_phrase_sources())
        if Step.EXTRACT in steps and is_first:
            if settings.method == ENTROPY_MERGE:
                self._add_outputs(Step.EXTRACT, [table.merged_pairs], self._find_phrase_sources())
            elif table.merged_pairs.exists():
                self.obsolete.append(table.merged_pairs)
            self._plan_extracts(table.extracts, Step.SCORE)
        if Step.SCORE in steps:
            extract = self.find_extract(table.extracts[0], settings.scores_need_corpus)
            lexicons = self.find_lexicons(table) if settings.needs_lexicons else []
            sources = self._find_phrase_sources(extract) + lexicons
            models = settings.list_class_models(table.path)
            self._add_outputs(Step.SCORE, [table.path, *models], sources)

    def _plan_other_tables(self) -> None:
        for reordering in self.layout.reordering_tables:
            if Step.EXTRACT in self.steps:
                self._plan_extracts([reordering.orientations], Step.REORDER)
            if Step.REORDER in self.steps:
                sources = self._find_phrase_sources(self.find_extract(reordering.orientations))
                self._add_outputs(Step.REORDER, reordering.paths, sources)
        if Step.EXTRACT in self.steps:
            self.obsolete += self.layout.unused_orientations
        for table in self.layout.generation_tables if Step.GENERATE in self.steps else ():
            text = self.find_generation_text()
            self._add_outputs(Step.GENERATE, [table.path], [text] if text else self.find_corpus())

    def _plan_extracts(self, paths: Sequence[Path], scoring_step: int) -> None:
        is_requested = self.settings.write_extract or self.settings.include_sentence_id
        if is_requested or scoring_step not in self.steps:
            self._add_outputs(Step.EXTRACT, paths, self._find_phrase_sources())
        else:
            self.obsolete += paths
