"""An experiment from its file to its results, in a directory that one run at a time may use."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np

from mosesplugin.corpus.links import Links
from mosesplugin.evaluate.analysis import analyze_systems
from mosesplugin.evaluate.comparison import SystemScorer, select_examples
from mosesplugin.evaluate.links import score_alignment
from mosesplugin.evaluate.settings import ScoreSettings
from mosesplugin.formats.links.pharaoh import write_pharaoh
from mosesplugin.formats.text import write_text
from mosesplugin.io.transaction import get_transaction
from mosesplugin.io.writing import open_atomic, remove_partials, replace_directory, write_lines
from mosesplugin.pipeline.cache_keys import StageCache, compute_digest
from mosesplugin.pipeline.experiment.corpora import Corpus, drop_seen_lines, find_test_overlap
from mosesplugin.pipeline.experiment.plan import ExperimentPlan, read_plan
from mosesplugin.pipeline.experiment.results import (
    REPORT,
    SPREADSHEET,
    CorpusResult,
    LinkScores,
    Results,
    SystemResult,
    write_results,
)
from mosesplugin.pipeline.experiment.settings import describe_system, get_baseline_name
from mosesplugin.pipeline.experiment.systems import SystemOutput, run_systems
from mosesplugin.pipeline.system.directory import write_system
from mosesplugin.runtime.arrays import Float64s
from mosesplugin.runtime.errors import FileAccessError, FormatError, Setting
from mosesplugin.runtime.progress import show_progress

FORMAT, VERSION = "mosesplugin experiment", 1
_MARKER, _RESULTS = "experiment.json", "results.json"
_CACHE, _TRANSLATIONS, _SYSTEMS = "cache", "translations", "systems"
_STATISTICS = "statistics.npy"
_UNSAFE_CHARACTER = re.compile(r'[%/\\:*?"<>|]|^\.')


def run_experiment(
    file: Path,
    output_directory: Path,
    threads: int | None,
    write_report: Callable[[Results, Path], None],
    prune: bool = False,
) -> Results:
    """Run the experiment in `file`, and return its results.

    `write_report` adds its files to the directory. results.json is written last. With `prune`,
    the cached stages that this run did not use are deleted.
    """
    plan = read_plan(file, output_directory / _TRANSLATIONS, output_directory / _SYSTEMS)
    settings, corpora = plan.settings, []
    with open_experiment_directory(output_directory) as staging:
        stages = StageCache(output_directory / _CACHE)
        for corpus in plan.corpora:
            outputs = run_systems(plan, corpus, stages, threads)
            _write_translations(staging, corpus, outputs)
            _write_systems(staging, outputs, threads)
            with show_progress(f"{corpus.name}: scoring"):
                corpora.append(_score_corpus(plan, corpus.drop_blind_tests(), outputs, stages))
        summary = {
            "decoder": "moses" if plan.moses else "mosesplugin",
            "lm_order": settings.lm_order,
            **{name: asdict(getattr(settings, name)) for name in ("search", "tuning", "scores")},
            "phrases": {system.name: asdict(system.tables) for system in plan.systems},
        }
        aligner = get_baseline_name(settings) if plan.systems[0].is_baseline else None
        metrics = list(settings.scores.metrics)
        results = Results(settings.title, settings.note, aligner, metrics, summary, corpora)
        write_report(results, staging)
        write_results(staging / _RESULTS, results)
        if prune:
            stages.remove_unused()
    return results


@contextmanager
def open_experiment_directory(path: Path) -> Iterator[Path]:
    """Lock `path` for one run, and yield the directory whose files replace the earlier results."""
    with replace_directory(path, "experiment", _RESULTS) as directory:
        get_transaction().add_working_path(path / _MARKER)
        remove_partials(path / _MARKER)
        _check_marker(path)
        results = [directory.path / name for name in (_RESULTS, SPREADSHEET, REPORT)]
        translations = directory.path.glob(f"{_TRANSLATIONS}/*/*/*.[0-9]*.txt")
        directory.adopt_files([*results, *translations])
        yield directory.staging


def _check_marker(directory: Path) -> None:
    """Raise unless `directory` has our format and version. Mark it, if it has no such files yet."""
    marker, hint = directory / _MARKER, ("; choose another ", Setting("out"))
    if not marker.exists():
        for name in _CACHE, _TRANSLATIONS, _RESULTS, SPREADSHEET, REPORT:
            if (directory / name).exists():
                cause = f"{directory} holds {name} and is no experiment directory"
                raise FileAccessError(cause, *hint)
        write_lines(marker, [json.dumps({"format": FORMAT, "version": VERSION})])
    version = None
    with suppress(ValueError, KeyError, TypeError):
        fields = json.loads(marker.read_bytes())
        version = fields["version"] if fields["format"] == FORMAT else None
    if version is None:
        raise FormatError(f"{marker} is damaged or not ours", *hint)
    if version != VERSION:
        cause = f"{directory} has format version {version}, and this release reads {VERSION}"
        raise FormatError(cause, "; upgrade mosesplugin or choose another ", Setting("out"))


def get_translation_path(directory: Path, corpus: str, system: str, test: str, run: int) -> Path:
    """Return the file of one run's translations."""
    return _join_names(directory / _TRANSLATIONS, corpus, system, f"{test}.{run}.txt")


def _join_names(directory: Path, *names: str) -> Path:
    """Return the path of `names` below `directory`. Unsafe characters are percent-encoded."""
    safe = (_UNSAFE_CHARACTER.sub(lambda match: f"%{ord(match[0]):02X}", name) for name in names)
    return directory.joinpath(*safe)


def _write_systems(staging: Path, outputs: dict[str, SystemOutput], threads: int | None) -> None:
    for name, output in outputs.items():
        for corpus, (links, tokens, system) in output.files.items():
            directory = _join_names(staging / _SYSTEMS, corpus, name)
            write_pharaoh(directory / "links.align", links, threads)
            if tokens:
                write_text(directory / "train.source.gz", tokens.source)
                write_text(directory / "train.target.gz", tokens.target)
            if system:
                write_system(directory, system)


def _write_translations(directory: Path, corpus: Corpus, outputs: dict[str, SystemOutput]) -> None:
    for system, output in outputs.items():
        for test, runs in output.translations.items():
            for run, text in enumerate(runs, 1):
                write_text(get_translation_path(directory, corpus.name, system, test, run), text)


def _score_links(corpus: Corpus, links: Links | None) -> LinkScores | None:
    if corpus.gold is None or links is None:
        return None
    score = score_alignment(corpus.gold, links, corpus.skip_gold)
    return LinkScores(100 * score.precision, 100 * score.recall, 100 * score.f, 100 * score.aer)


def _create_scorer(corpus: Corpus, settings: ScoreSettings, stages: StageCache) -> SystemScorer:
    """Return the scorer of the test sets, for which each text's statistics are a cached stage."""

    def store(inputs: list[object], compute: Callable[[], Float64s]) -> Float64s:
        def make(directory: Path) -> None:
            with open_atomic(directory / _STATISTICS) as stream:
                np.save(stream, compute())

        return np.load(stages.run("score", inputs, make).directory / _STATISTICS)

    references = {name: test.references for name, test in corpus.tests.items()}
    return SystemScorer(references, settings, store)


def _score_corpus(
    plan: ExperimentPlan, corpus: Corpus, outputs: dict[str, SystemOutput], stages: StageCache
) -> CorpusResult:
    systems = [system for system in plan.systems if system.name in outputs]
    baselines = [system.name for system in systems if system.is_baseline] or list(outputs)[:1]
    translations = {
        n: {t: each.translations[t] for t in corpus.tests} for n, each in outputs.items()
    }
    scorer = _create_scorer(corpus, plan.settings.scores, stages)
    scores = scorer.score(translations, baselines)
    sources = {name: test.source for name, test in corpus.tests.items()}
    baseline, baseline_phrases = translations[baselines[0]], outputs[baselines[0]].segmentations
    analyses = analyze_systems(translations, baselines[0], scorer, corpus.bitext.target)
    overlap = {test: masks for test in corpus.tests if (masks := find_test_overlap(corpus, test))}
    unseen_corpus, unseen_translations = drop_seen_lines(corpus, translations, overlap)
    unseen_scorer = _create_scorer(unseen_corpus, plan.settings.scores, stages)
    unseen = unseen_scorer.score(unseen_translations, baselines)
    results = [
        SystemResult(
            name=system.name,
            description=describe_system(system),
            baseline=system.name in baselines,
            tests=scores[system.name].tests,
            mean=scores[system.name].mean,
            alignment=_score_links(corpus, output.links),
            model=output.model,
            seconds={step: round(seconds, 2) for step, seconds in output.seconds.items()},
            examples=select_examples(
                sources,
                output.translations,
                baseline,
                scorer,
                (baseline_phrases, output.segmentations),
            ),
            length_ratios={
                t: scorer.get_length_ratio(t, output.translations[t]) for t in corpus.tests
            },
            unseen=unseen[system.name].tests,
            analysis=analyses.get(system.name),
        )
        for system, output in zip(systems, outputs.values(), strict=True)
    ]
    return CorpusResult(
        name=corpus.name,
        pairs=len(corpus.bitext),
        dev_sentences=len(corpus.dev.source) if corpus.dev else 0,
        gold_sentences=len(corpus.gold.get_pair_indices(corpus.skip_gold)) if corpus.gold else 0,
        tests=scorer.describe_test_sets(),
        systems=results,
        size_of=corpus.size_of,
        test_digests={name: compute_digest(test) for name, test in corpus.tests.items()},
        test_overlap={
            test: {origin: int(mask.sum()) for origin, mask in masks.items()}
            for test, masks in overlap.items()
        },
    )
