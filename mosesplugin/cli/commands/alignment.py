"""The commands that produce links: align, symmetrize, combine and lexicon."""

import json
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import Any

from mosesplugin.align.settings import AlignSettings, LinkFiles
from mosesplugin.cli import options
from mosesplugin.cli.options import add_settings, build_settings, get_setting_values
from mosesplugin.cli.parser import CommandParser
from mosesplugin.io.paths import check_paths
from mosesplugin.linguistics.settings import RESOURCE_KEYS, ResourceSettings
from mosesplugin.linguistics.tokenization.settings import TextSettings
from mosesplugin.pipeline.settings import (
    AlignJob,
    AlignModelFiles,
    CombineSettings,
    LexiconSettings,
    LinkOutputs,
    SymmetrizeSettings,
)
from mosesplugin.runtime.errors import SettingsError
from mosesplugin.runtime.settings import get_flag_declarations

_LINK_SELECTION = "symmetrization", "direction", "threshold"
_LEARNING = "learn", "gold_lines", "gold_text", "model"
_FOR_TABLES = "source_merge_rules", "target_merge_rules", "statistics_corpus", "statistics_links"


def add_align_arguments(parser: CommandParser) -> None:
    options.add_corpus(parser)
    options.add_output(parser, "the links")
    options.add_encoding(parser)
    options.add_threads(parser)
    add_align_options(parser, "--method")
    results = add_settings(parser, LinkOutputs, "results", exclude=_LINK_SELECTION)
    add_settings(results.add_mutually_exclusive_group(), LinkOutputs, only=_LINK_SELECTION)
    title = "raw text (one value for each side, source first; none skips a side)"
    add_settings(parser, TextSettings, title, nargs=2)
    add_settings(parser, AlignModelFiles, "saved models")
    add_settings(parser, LinkFiles, "another aligner's links, instead of training")
    options.add_execution_options(parser)


def run_align(arguments: Namespace) -> None:
    """Align the words of a parallel corpus. Output line n has pair n's links, as 0-based i-j."""
    from mosesplugin.pipeline.align import align_files
    from mosesplugin.runtime.memory import configure_allocator

    job = AlignJob(
        build_align_settings(arguments),
        build_settings(TextSettings, arguments),
        build_settings(LinkFiles, arguments),
        build_settings(AlignModelFiles, arguments),
        build_settings(LinkOutputs, arguments, output=arguments.output),
    )
    if arguments.memory is None:
        configure_allocator()
    with options.enter_execution_context(arguments):
        align_files(options.get_corpus_files(arguments), job, arguments.threads)


def add_symmetrize_arguments(parser: CommandParser) -> None:
    help_text = "at most one link per {} word: Moses' {}.A3.final.gz, or the output of {}"
    add = parser.add_argument
    add("forward", metavar="FORWARD", help=help_text.format("target", "E-F", "fast_align"))
    add("reverse", metavar="REVERSE", help=help_text.format("source", "F-E", "fast_align -r"))
    options.add_output(parser, "the Pharaoh links")
    add_settings(parser, SymmetrizeSettings, aliases={"symmetrization": ["--heuristic"]})


def run_symmetrize(arguments: Namespace) -> None:
    """Join two directions of links, from A3 or Pharaoh files, as Moses' step 3 does."""
    from mosesplugin.pipeline.combine import symmetrize_files

    settings = build_settings(SymmetrizeSettings, arguments)
    symmetrize_files(arguments.forward, arguments.reverse, arguments.output, settings)


def add_combine_arguments(parser: CommandParser) -> None:
    help_text = "the files to combine, as Pharaoh, A3 or NAACL"
    parser.add_argument("links", metavar="LINKS", nargs="*", help=help_text)
    options.add_output(parser, "the Pharaoh links")
    add_settings(parser, CombineSettings, exclude=_LEARNING)
    parser.add_argument("--json", action="store_true", help="print --gold's comparison as JSON")
    options.add_optional_corpus(parser, "to check the links against, and for cowal and learning")
    title = "a combiner that learns: it weighs the default aligner, any LINKS and the resources"
    group = add_settings(parser, CombineSettings, title, only=_LEARNING)
    group.add_argument("--save-model", metavar="FILE", help="save the learned combiner")
    add_settings(
        group, AlignSettings, only=["max_tokens", "encoder", "encoder_budget", "encoder_layer"]
    )
    add_resource_options(parser)


def run_combine(arguments: Namespace) -> None:
    """Combine several aligners' links, by a rule or by learning from a few gold sentences. With
    --gold, also score each file and the result, and test for each two files whether one is better
    (McNemar) and how their errors differ (Brill and Wu)."""
    from mosesplugin.io.writing import write_lines
    from mosesplugin.pipeline.combine import combine_files

    settings, corpus = _build_combine_settings(arguments), options.get_optional_corpus(arguments)
    outputs = arguments.output, arguments.save_model
    if comparison := combine_files(arguments.links, settings, corpus, *outputs):
        scores = comparison.to_dict()
        lines = [json.dumps(scores)] if arguments.json else _format_comparison(scores)
        if "-" in outputs:
            print(*lines, sep="\n", file=sys.stderr)
        else:
            write_lines("-", lines)


def _build_combine_settings(arguments: Namespace) -> CombineSettings:
    if arguments.save_model and not arguments.learn:
        raise SettingsError("--save-model, --gold-lines and --gold-text need --learn")
    if arguments.save_model == arguments.output == "-":
        raise SettingsError("only one file can go to standard output; give -o FILE")
    if arguments.json and not arguments.gold:
        raise SettingsError("--skip-gold and --json need --gold")
    is_used = arguments.learn or arguments.model or get_setting_values(AlignSettings, arguments)
    alignment = build_align_settings(arguments) if is_used else AlignSettings()
    return build_settings(CombineSettings, arguments, alignment=alignment)


def _format_comparison(comparison: dict[str, Any]) -> Iterator[str]:
    for scores in comparison["files"]:
        yield f"{scores['file']}: {options.format_rates(scores)}"
    yield f"combined: {options.format_rates(comparison['combined'])}"
    for pair in comparison["pairs"]:
        one, other = pair["complementarity"]
        yield (
            f"{' and '.join(pair['files'])}: McNemar {pair['mcnemar']:.2f}  p {pair['p']:.3g}  "
            f"complementarity {one:.2f} and {other:.2f}"
        )


def add_lexicon_arguments(parser: CommandParser) -> None:
    options.add_corpus(parser)
    options.add_output(parser, "the table, as TSV or, if named .csv, as CSV")
    add_settings(parser, LexiconSettings, exclude=get_flag_declarations(AlignSettings))
    add_align_options(parser, "--method")
    options.add_encoding(parser)
    options.add_threads(parser)
    add_settings(parser, LinkFiles, "another aligner's links, instead of training")


def run_lexicon(arguments: Namespace) -> None:
    """List each source word's translations, ranked by their fraction of its links and by the
    tendency of their tags to be linked. The result opens in a spreadsheet, and --dictionary reads
    it. With --format marian it is the lex.s2t of a Marian shortlist."""
    from mosesplugin.align.aligner import read_input_alignment
    from mosesplugin.pipeline.lexicon import build_lexicon
    from mosesplugin.report.spreadsheet import write_lexicon_entries

    settings = build_settings(LexiconSettings, arguments, **vars(build_align_settings(arguments)))
    corpus, files = options.get_corpus_files(arguments), build_settings(LinkFiles, arguments)
    check_paths([*corpus.paths, *files.paths, *settings.files()], [arguments.output])
    bitext = corpus.read(arguments.threads)
    input_links = read_input_alignment(files, bitext, corpus.encoding, arguments.threads)
    entries = build_lexicon(bitext, settings, input_links, arguments.threads)
    write_lexicon_entries(arguments.output, entries, settings.format)


def add_resource_options(parser: ArgumentParser, for_tables: bool = False) -> None:
    title = "linguistic resources (each has a default that needs no file)"
    exclude = ("combiner", *(() if for_tables else _FOR_TABLES))
    add_settings(parser, ResourceSettings, title, exclude=exclude)


def build_resource_settings(arguments: Namespace) -> ResourceSettings:
    encoding = arguments.resource_encoding or getattr(arguments, "encoding", None)
    settings = build_settings(ResourceSettings, arguments, resource_encoding=encoding)
    settings.check()
    return settings


def add_align_options(parser: ArgumentParser, *aliases: str, for_tables: bool = False) -> None:
    """Add a flag for each field of `AlignSettings`. `aliases` are further names of --aligner."""
    exclude = set(RESOURCE_KEYS) - {"combiner"}
    add_settings(parser, AlignSettings, "alignment", exclude=exclude, aliases={"aligner": aliases})
    add_resource_options(parser, for_tables)


def build_align_settings(arguments: Namespace) -> AlignSettings:
    encoding = build_resource_settings(arguments).resource_encoding
    settings = build_settings(AlignSettings, arguments, resource_encoding=encoding)
    if ("learned" in settings.refine) != bool(settings.combiner):
        raise SettingsError("--refine learned and --combiner FILE need each other")
    return settings
