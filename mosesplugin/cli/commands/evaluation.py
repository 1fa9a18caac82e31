"""The commands that evaluate links and translations: aer, view, score and experiment."""

import json
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mosesplugin.cli import options
from mosesplugin.cli.options import add_settings, build_settings
from mosesplugin.cli.parser import CommandParser
from mosesplugin.evaluate.settings import LinkScoreSettings, ScoreSettings
from mosesplugin.io.paths import check_paths, get_short_names
from mosesplugin.report.viewer_settings import ViewSettings
from mosesplugin.runtime.errors import SettingsError
from mosesplugin.runtime.progress import log

_LABELS = {"with_null": "with null links", "single_word": "single-word", "multi_word": "multi-word"}


def add_aer_arguments(parser: CommandParser) -> None:
    parser.add_argument(
        "gold",
        metavar="GOLD",
        help="the gold, with sure links as i-j and possible ones as i?j, ipj or i-j-P, or as NAACL",
    )
    parser.add_argument("links", metavar="HYP", help="the links to score, as Pharaoh, A3 or NAACL")
    options.add_output(parser, "the scores")
    parser.add_argument("--json", action="store_true", help="print the scores and counts as JSON")
    add_settings(parser, LinkScoreSettings)
    options.add_optional_corpus(
        parser, "to score null, single-word and multi-word links, and recall by co-occurrence"
    )


def run_aer(arguments: Namespace) -> None:
    """Score links against gold links, which may cover only the first lines: precision, recall, F
    and alignment error rate, in per cent."""
    from mosesplugin.io.writing import write_lines
    from mosesplugin.pipeline.score import score_link_file

    settings, corpus = (
        build_settings(LinkScoreSettings, arguments),
        options.get_optional_corpus(arguments),
    )
    inputs = [arguments.gold, arguments.links, arguments.source, arguments.target]
    check_paths(inputs, [arguments.output])
    bitext = corpus.read() if corpus else None
    scores = score_link_file(arguments.links, arguments.gold, settings, bitext).figures()
    lines = [json.dumps(scores)] if arguments.json else _format_link_scores(scores)
    write_lines(arguments.output, lines)


def _format_link_scores(scores: dict[str, Any]) -> Iterator[str]:
    yield options.format_rates(scores)
    for key, label in _LABELS.items():
        if key in scores:
            yield f"{label}: {options.format_rates(scores[key])}"
    for band in scores.get("recall_by_co_occurrence", []):
        low, high = band["least"], band["most"]
        span = f"{low}+" if high is None else low if low == high else f"{low}-{high}"
        yield f"co-occurrence {span}: recall {band['recall']:.2f}  word pairs {band['word_pairs']}"


def add_view_arguments(parser: CommandParser) -> None:
    options.add_corpus(parser)
    help_text = "the file for the page; - is stdout"
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help=help_text)
    help_text = "the links of one or two systems, as Pharaoh (i-j or i-j:probability), A3 or NAACL"
    parser.add_argument(
        "--links", nargs="+", action="extend", default=[], metavar="FILE", help=help_text
    )
    parser.add_argument("--gold", metavar="FILE", help="the gold links, such as an earlier export")
    add_settings(parser, ViewSettings)


def run_view(arguments: Namespace) -> None:
    """Write one HTML page on which to view, compare and correct links, and export them as gold.
    Without --links, the corpus is aligned first."""
    from mosesplugin.report.viewer import write_viewer

    settings, corpus = build_settings(ViewSettings, arguments), options.get_corpus_files(arguments)
    check_paths([*corpus.paths, arguments.gold, *arguments.links], [arguments.output])
    title, bitext = " – ".join(get_short_names(corpus.paths)), corpus.read(settings.threads)
    write_viewer(arguments.output, title, bitext, arguments.links, arguments.gold, settings)
    if arguments.output != "-":
        log.info("open %s in a browser", arguments.output)


def add_score_arguments(parser: CommandParser) -> None:
    help_text = "each system's translations, the baseline first (default: standard input)"
    parser.add_argument("outputs", metavar="OUTPUT", nargs="*", help=help_text)
    parser.add_argument(
        "-r",
        "--references",
        nargs="+",
        action="extend",
        required=True,
        metavar="REF",
        help="the references: a file for each, tab-separated columns, or WMT's SGML or XML",
    )
    options.add_output(parser, "the scores")
    parser.add_argument("--json", action="store_true", help="print the scores as JSON")
    parser.add_argument("--report", metavar="FILE", help="also write the HTML report to this file")
    parser.add_argument("--source", metavar="FILE", help="the source text, for --report's examples")
    help_text = "the target side of the training text, for --report's word frequencies"
    parser.add_argument("--training-text", metavar="FILE", help=help_text)
    options.add_encoding(parser)
    add_settings(parser, ScoreSettings, "the metrics")


def run_score(arguments: Namespace) -> None:
    """Score translations against one or more references, with 95% intervals, and test each output
    against the first. On tokenized text, BLEU is that of multi-bleu.perl; on raw text,
    sacrebleu's."""
    from mosesplugin.io.writing import write_lines
    from mosesplugin.pipeline.score import score_files
    from mosesplugin.report.outputs import format_scores, render_scores

    settings, paths = build_settings(ScoreSettings, arguments), arguments.outputs or ["-"]
    inputs = [*paths, *arguments.references, arguments.source, arguments.training_text]
    check_paths(inputs, [arguments.output, arguments.report])
    for flag, path in ("--source", arguments.source), ("--training-text", arguments.training_text):
        if path and not arguments.report:
            raise SettingsError(f"{flag} needs --report")
    if arguments.report == arguments.output == "-":
        raise SettingsError("only one file can go to standard output; give -o FILE")
    report_inputs = arguments.source, bool(arguments.report), arguments.training_text
    scores = score_files(paths, arguments.references, settings, arguments.encoding, *report_inputs)
    if arguments.report:
        title = ", ".join(get_short_names(arguments.references))
        write_lines(arguments.report, [render_scores(scores, settings, title)])
    summary = {k: v for k, v in asdict(scores).items() if k not in ("examples", "analyses")}
    lines = [json.dumps(summary)] if arguments.json else format_scores(scores)
    write_lines(arguments.output, lines)


def add_experiment_arguments(parser: CommandParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE.toml", help="the experiment file")
    options.add_output_directory(parser, "the stages and the results")
    help_text = "after the run, delete the cached stages that it did not use"
    parser.add_argument("--prune", action="store_true", help=help_text)
    options.add_threads(parser)
    options.add_execution_options(parser, with_memory=False)


def run_experiment(arguments: Namespace) -> None:
    """Train, tune, translate and score the systems of a TOML file, and compare them with the
    baselines. Finished stages are reused when it is run again in the same directory."""
    from mosesplugin.pipeline.experiment.run import run_experiment as run_file
    from mosesplugin.report.outputs import print_results, write_reports

    with options.enter_execution_context(arguments):
        paths = arguments.file, arguments.output
        results = run_file(*paths, arguments.threads, write_reports, arguments.prune)
    print_results(results, arguments.output)
