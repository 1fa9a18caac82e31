"""Writing and printing the results of an experiment, or the scores of finished translations."""

import os
import shutil
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from mosesplugin.evaluate.comparison import TestSet
from mosesplugin.evaluate.settings import METRICS, ScoreSettings
from mosesplugin.io.writing import write_blocks, write_lines
from mosesplugin.pipeline.experiment.results import (
    LATEX_TABLES,
    MARKDOWN_TABLES,
    REPORT,
    SPREADSHEET,
    CorpusResult,
    Results,
    SystemResult,
)
from mosesplugin.pipeline.score import TEST, TranslationScores
from mosesplugin.report.html import render_page
from mosesplugin.report.paper import format_latex, format_markdown
from mosesplugin.report.spreadsheet import write_spreadsheet
from mosesplugin.report.tables import (
    Table,
    format_count,
    format_p_value,
    format_results,
    format_signed,
    format_table,
    is_significant,
)


def write_reports(results: Results, directory: Path) -> None:
    write_spreadsheet(directory / SPREADSHEET, results)
    write_lines(directory / REPORT, [render_page(results)])
    write_lines(directory / LATEX_TABLES, format_latex(results))
    write_lines(directory / MARKDOWN_TABLES, format_markdown(results))


def print_results(results: Results, directory: Path) -> None:
    is_terminal = sys.stdout is not None and sys.stdout.isatty()
    width = shutil.get_terminal_size().columns if is_terminal else sys.maxsize
    write_lines("-", format_results(results, width))
    write_blocks("-", [b"Report: %s\n" % os.fsencode(directory / REPORT)])


def format_scores(scores: TranslationScores) -> Iterator[str]:
    """Yield the lines of a table for each metric, below its signature."""
    baseline = next(iter(scores.systems))
    for metric, signature in scores.signatures.items():
        header = ["system", METRICS[metric].label, "95% interval"]
        header += ["difference", "95% interval", "p"] * (len(scores.systems) > 1)
        header += ["Holm p"] * (len(scores.systems) > 2)
        rows = []
        for name, estimates in scores.systems.items():
            estimate = estimates[metric]
            row = [name, f"{estimate.score:.2f}", f"{estimate.low:.2f} to {estimate.high:.2f}"]
            if versus := estimate.versus.get(baseline):
                star = "*" if is_significant(versus) else " "
                span = f"{format_signed(versus.low)} to {format_signed(versus.high)}"
                row += [format_signed(versus.difference) + star, span, format_p_value(versus.p)]
                row += [format_p_value(versus.p_holm)] * (len(scores.systems) > 2)
            rows.append(row + [""] * (len(header) - len(row)))
        yield f"{METRICS[metric].label} {signature}"
        yield from format_table(Table(header, rows))
    size = format_count(scores.sentences, "sentence")
    size += ", " + format_count(scores.references, "reference")
    yield size + f"; differences are from {baseline} (* p < 0.05)" * (len(scores.systems) > 1)


def render_scores(scores: TranslationScores, settings: ScoreSettings, title: str) -> str:
    """Return `scores` as the report of an experiment with one test set and no training."""
    systems = [
        SystemResult(
            name=name,
            description="",
            baseline=number == 0,
            tests={TEST: estimates},
            mean=estimates,
            alignment=None,
            model=None,
            seconds={},
            examples=scores.examples.get(name, []),
            analysis=scores.analyses.get(name),
        )
        for number, (name, estimates) in enumerate(scores.systems.items())
    ]
    test = TestSet(scores.sentences, scores.references, scores.signatures)
    corpus = CorpusResult(title, 0, 0, 0, {TEST: test}, systems)
    score_settings = {"scores": asdict(settings)}
    results = Results(
        "Translation scores", "", None, list(settings.metrics), score_settings, [corpus]
    )
    return render_page(results, is_experiment=False)
