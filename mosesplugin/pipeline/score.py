"""The `score` and `aer` jobs: translations against references, and links against gold links."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.corpus.links import GoldLinks
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.evaluate.analysis import Analysis, analyze_systems
from mosesplugin.evaluate.comparison import (
    Estimate,
    Example,
    Segmentations,
    SystemScorer,
    select_examples,
)
from mosesplugin.evaluate.links import (
    AlignmentScore,
    FrequencyBand,
    check_coverage,
    compute_recall_by_cooccurrence,
    score_alignment,
    score_units,
    score_with_nulls,
)
from mosesplugin.evaluate.settings import LinkScoreSettings, ScoreSettings
from mosesplugin.formats.factors import select_surface
from mosesplugin.formats.links.link_file import LinkFile, LinkFormat
from mosesplugin.formats.links.reading import get_read_options, read_link_files
from mosesplugin.formats.links.validation import (
    ReadOptions,
    check_positions,
    count_gold_pairs,
    reconcile_files,
    reject_corrections,
    resolve_gold,
)
from mosesplugin.formats.references import SegmentedText, read_references
from mosesplugin.formats.settings import LinkFileSettings
from mosesplugin.formats.text import read_text
from mosesplugin.io.paths import get_short_names
from mosesplugin.io.reading import FilePath
from mosesplugin.linguistics.resources import Resources
from mosesplugin.runtime.errors import FormatError, SettingsError, format_path
from mosesplugin.runtime.progress import show_progress

TEST = "test"


class NamedText(NamedTuple):
    """`name` is for messages."""

    name: str
    text: Text


@dataclass(frozen=True)
class TranslationScores:
    """The scores of some systems on one test set.

    Attributes:
        sentences: The number of sentences in the test set.
        references: The number of references for each.
        signatures: For each metric, how it was computed, in sacrebleu's form.
        systems: By system and then by metric, the `score` with its 95% interval (`low`, `high`).
            After the first system, `versus` holds the `difference` from that one, with its own
            interval, a p-value `p`, and `p_holm`, which is corrected for the number of systems.
        examples: By system, the sentences where it differs most from the first, if asked for.
        analyses: By system, its accuracy by word frequency and sentence length, if asked for.
    """

    sentences: int
    references: int
    signatures: dict[str, str]
    systems: dict[str, dict[str, Estimate]]
    examples: dict[str, list[Example]]
    analyses: dict[str, Analysis] = field(default_factory=dict)


def score_outputs(
    systems: Mapping[str, Sequence[NamedText]],
    references: Sequence[NamedText],
    settings: ScoreSettings,
    *,
    with_examples: bool = False,
    source: NamedText | None = None,
    training: Text | None = None,
) -> TranslationScores:
    """Score the `systems`, each with one output a tuning run. The first one is the baseline.

    `with_examples` adds the examples and analyses, which count word frequencies in `training`.
    """
    if not (references and systems and all(systems.values())):
        raise SettingsError("scoring needs at least one output and one reference")
    outputs = [output for runs in systems.values() for output in runs]
    size = count_common_lines([*references, *outputs, *([source] if source else [])])
    check_references(references)
    scorer = SystemScorer({TEST: [text.resized(size) for _, text in references]}, settings)
    runs = {name: {TEST: [text.resized(size) for _, text in systems[name]]} for name in systems}
    baseline, *others = systems
    with show_progress("scoring"):
        scores = {name: each.tests[TEST] for name, each in scorer.score(runs, [baseline]).items()}
    sources = {TEST: source.text.resized(size)} if source else {}
    examples, analyses = {}, {}
    if with_examples:
        phrases = {name: _get_phrases(systems[name][0].text, sources.get(TEST)) for name in systems}
        for name in others:
            pair = phrases[baseline], phrases[name]
            examples[name] = select_examples(sources, runs[name], runs[baseline], scorer, pair)
        analyses = analyze_systems(runs, baseline, scorer, training)
    signatures = scorer.describe_test_sets()[TEST].signatures
    return TranslationScores(size, len(references), signatures, scores, examples, analyses)


def _get_phrases(output: Text, source: Text | None) -> Segmentations:
    """Return any phrases of `output`. Without a `source`, their source sides are positions."""

    def format_span(line: int, span: slice) -> str:
        return " ".join(source.words(line)[span]) if source else f"{span.start}-{span.stop - 1}"

    if not isinstance(output, SegmentedText):
        return {}
    rows = enumerate(output.phrases)
    return {TEST: [[(format_span(line, span), text) for span, text in row] for line, row in rows]}


def score_files(
    paths: Sequence[FilePath],
    reference_paths: Sequence[FilePath],
    settings: ScoreSettings,
    encoding: str | None = None,
    source_path: FilePath | None = None,
    with_examples: bool = False,
    training_path: FilePath | None = None,
) -> TranslationScores:
    """Return the scores of the files `paths`, each of which is the output of one system."""
    read = make_reader(encoding)
    references = [text for path in reference_paths for text in read(path, "ref")]
    names = make_system_names(paths)
    systems = {name: read(path, "hyp") for name, path in zip(names, paths, strict=True)}
    source = read(source_path, "src")[0] if source_path else None
    training = (
        select_surface(read_text(training_path, encoding), training_path) if training_path else None
    )
    return score_outputs(
        systems, references, settings, with_examples=with_examples, source=source, training=training
    )


def make_reader(encoding: str | None) -> Callable[[FilePath, str], list[NamedText]]:
    """Return `read_references` for the files of one test set, as a function of path and role."""
    segment_ids: list[tuple[str, str]] = []
    return lambda path, role: [
        NamedText(format_path(path), text)
        for text in read_references(path, encoding, role, segment_ids)
    ]


def make_system_names(paths: Sequence[FilePath]) -> list[str]:
    """Return a short name for each of `paths`. Repeated names are numbered."""
    names = get_short_names(paths)
    repeats = (names[:index].count(name) for index, name in enumerate(names))
    return [f"{name} ({n + 1})" if n else name for name, n in zip(names, repeats, strict=True)]


def check_references(references: Sequence[NamedText]) -> None:
    for name, text in references:
        if not len(text.tokens):
            raise FormatError(f"{name} has no words to score against")


def count_common_lines(texts: Sequence[NamedText]) -> int:
    """Return the line count of `texts`, which may differ only in trailing blank lines."""
    longest = max(texts, key=lambda each: each.text.count_used_lines())
    size = longest.text.count_used_lines()
    for name, text in texts:
        if len(text) < size:
            raise FormatError(f"{name} has {len(text)} lines but {longest.name} has {size}")
    return size


@dataclass(frozen=True)
class LinkReport:
    """The scores of one file of links. All but `overall` need the corpus.

    Attributes:
        overall: Precision, recall, F and AER over all links.
        with_null: The same, with each unlinked word linked to null (Wu and Wang).
        single_word: The same for units of one word on each side.
        multi_word: The same for larger units, each of which is correct only if complete.
        recall_by_co_occurrence: Recall in bands, by the co-occurrence count of the two words.
    """

    overall: AlignmentScore
    with_null: AlignmentScore | None = None
    single_word: AlignmentScore | None = None
    multi_word: AlignmentScore | None = None
    recall_by_co_occurrence: list[FrequencyBand] | None = None

    def figures(self) -> dict[str, Any]:
        """Return what `aer --json` prints, with rates in percent."""
        figures: dict[str, Any] = self.overall.figures()
        for name in "with_null", "single_word", "multi_word":
            if score := getattr(self, name):
                figures[name] = score.figures()
        if self.recall_by_co_occurrence is not None:
            figures["recall_by_co_occurrence"] = [
                band._asdict() | {"recall": 100 * band.recall}
                for band in self.recall_by_co_occurrence
            ]
        return figures


def score_link_file(
    links: FilePath, gold: FilePath, settings: LinkScoreSettings, bitext: Bitext | None = None
) -> LinkReport:
    (reference,) = read_link_files([gold], [bitext], settings)
    if not len(reference.sure):
        raise FormatError(f"{reference.name} has no links to score against")
    (system,) = read_link_files([links], [bitext], LinkFileSettings(encoding=settings.encoding))
    reject_corrections(system)
    reference, system = reconcile_files([reference, system], bitext)
    if bitext is None:
        return LinkReport(_score_overall(reference, system, settings.skip_gold))
    expected, skip = resolve_gold(reference, bitext, get_read_options(settings)), settings.skip_gold
    overall, size = _score_overall(reference, system, skip), len(expected.sure)
    check_positions(system, bitext.part(0, size), ReadOptions())
    actual, words = system.get_first_pairs(size), Resources(bitext).bitext
    with_null = score_with_nulls(expected, actual, words, skip)
    recall = compute_recall_by_cooccurrence(expected, actual, words, skip)
    return LinkReport(overall, with_null, *score_units(expected, actual, skip), recall)


def _score_overall(reference: LinkFile, system: LinkFile, skip: int) -> AlignmentScore:
    """Score all pairs after `skip`. Only pairs with links use memory, however high their index."""
    if reference.format is LinkFormat.CORRECTIONS:
        assert reference.pairs is not None
        count, pairs = len(reference.pairs), reference.pairs[skip:]
    else:
        count = count_gold_pairs(reference)
        pairs = np.union1d(reference.get_row_pairs(), system.get_row_pairs())
        pairs = pairs[(skip <= pairs) & (pairs < count)]
    line_count = None if system.is_open_ended else len(system)
    check_coverage(reference.count_used_pairs(), line_count, count, skip)
    sure, possible = reference.select_pairs(pairs, only_sure=True), reference.select_pairs(pairs)
    gold = GoldLinks(sure.sorted(), possible.sorted())
    return replace(score_alignment(gold, system.select_pairs(pairs)), sentences=count - skip)
