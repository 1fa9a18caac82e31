"""The shim for fast_align: one direction's links for `source ||| target` lines, on stdout."""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from mosesplugin.align.aligner import align
from mosesplugin.align.alignment import LengthFilter
from mosesplugin.align.saved_model import read_model_or_table, write_table
from mosesplugin.align.statistics import link_counts
from mosesplugin.cli.shims import shared_alignment as shared
from mosesplugin.cli.shims.settings import ShimSettings, add_tuning_flags, log_call, read_settings
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.links.pharaoh import format_pharaoh, write_pharaoh
from mosesplugin.formats.parallel import read_bitext, stream_bitexts
from mosesplugin.formats.text import format_text
from mosesplugin.formats.word_tables import DEFAULT_BEAM, prune_by_beam
from mosesplugin.io.paths import check_paths
from mosesplugin.io.writing import write_blocks
from mosesplugin.runtime.errors import SettingsError
from mosesplugin.runtime.progress import log

_TUNING = """
    -d,--favor_diagonal -o,--optimize_tension -v,--variational_bayes -I,--iterations= -q,--p0=
    -T,--diagonal_tension= -a,--alpha= -m,--mean_srclen_multiplier= -b,--thread_buffer_size=
"""


def run_fast_align(argv: Sequence[str], directory: Path) -> None:
    arguments = _build_parser().parse_args(_attach_negative_numbers(argv))
    settings = read_settings(directory)
    if arguments.no_null_word:
        raise SettingsError("-N is not supported: this aligner leaves some words without a link")
    log_call("fast_align", arguments.tuning)
    if arguments.force_align:
        _force_align(arguments, settings)
        return
    check_paths([arguments.input], [arguments.table])
    threads, reverse = shared.get_thread_limit(settings), arguments.reverse
    bitext = read_bitext(arguments.input, None, settings.keys.encoding, threads)
    contents = bool(arguments.table), arguments.scores
    direction = shared.align_direction(bitext, reverse, settings, threads, *contents)
    _report_model(bitext, direction, arguments)
    if arguments.scores:
        shared.warn_of_scale("-s")
        write_blocks("-", _format_scored_links("-s", direction))
    else:
        write_pharaoh("-", direction.links)


def _report_model(bitext: Bitext, direction: shared.Direction, arguments: Namespace) -> None:
    """Write the table, and log the two lines in which force_align.py looks for -m and -T."""
    links = direction.links
    if arguments.reverse:
        bitext, links = bitext.swapped(), links.swapped()
    log.info(
        "expected target length = source length * %g", link_counts.compute_length_ratio(bitext)
    )
    log.info("final tension: %g", link_counts.fit_tension(bitext, links))
    if arguments.table:
        table = link_counts.estimate_translation_table(bitext, links, arguments.beam < DEFAULT_BEAM)
        write_table(arguments.table, prune_by_beam(table, arguments.beam), direction.model)


def _build_parser() -> ArgumentParser:
    parser = ArgumentParser("fast_align", description="mosesplugin's shim for fast_align.")
    add = parser.add_argument
    add("-i", "--input", required=True, metavar="FILE", help="'source ||| target' lines")
    add("-r", "--reverse", action="store_true", help="at most one link per source word")
    add("-s", dest="scores", action="store_true", help="append '||| score'")
    add("-N", "--no_null_word", action="store_true", help="not supported")
    add_exclusive = parser.add_mutually_exclusive_group().add_argument
    help_text = "write the word table"
    add_exclusive("-p", "--conditional_probabilities", dest="table", help=help_text)
    add_exclusive("-f", "--force_align", metavar="TABLE", help="align with a table or saved model")
    beam_help = "-p keeps a pair whose log probability is at least -BEAM times the word's best"
    add("-t", "--beam_threshold", dest="beam", type=float, default=DEFAULT_BEAM, help=beam_help)
    add_tuning_flags(parser, _TUNING)
    return parser


def _force_align(arguments: Namespace, settings: ShimSettings) -> None:
    shared.require_saved_models("-f", settings)
    model = read_model_or_table(arguments.force_align, arguments.reverse)
    shared.warn_of_scale("-f")
    settings.align.check()
    threads, encoding = shared.get_thread_limit(settings), settings.keys.encoding
    if settings.align.needs_corpus and arguments.input == "-":
        raise SettingsError(f"-f -i - aligns line by line, but {settings.path} needs a corpus")
    length_filter = LengthFilter(settings.align.max_tokens)
    # Lines are aligned as they arrive, since force_align.py waits for each result.
    for bitext in (
        [read_bitext(arguments.input, None, encoding, threads)]
        if settings.align.needs_corpus
        else stream_bitexts(arguments.input, encoding)
    ):
        aligned = align(
            bitext, settings.align, threads=threads, model=model, length_filter=length_filter
        )
        direction = shared.split_directions(aligned, with_scores=True)[arguments.reverse]
        sides = _split_lines(format_text(bitext.source)), _split_lines(format_text(bitext.target))
        rows = zip(*sides, _format_scored_links("-f", direction), strict=True)
        write_blocks("-", (b" ||| ".join(row) for row in rows))
    length_filter.log_skipped_pairs()


def _format_scored_links(flag: str, direction: shared.Direction) -> Iterator[bytes]:
    scores = shared.require_log_scores(flag, direction).tolist()
    for row in zip(_split_lines(format_pharaoh(direction.links)), scores, strict=True):
        yield b"%b ||| %g\n" % row


def _split_lines(blocks: Iterable[memoryview]) -> Iterator[bytes]:
    return (line for block in blocks for line in bytes(block).split(b"\n")[:-1])


def _attach_negative_numbers(argv: Sequence[str]) -> list[str]:
    """Return `argv` with `-t -1e9` as one argument, since argparse reads that number as a flag."""
    joined: list[str] = []
    for argument in argv:
        if joined and joined[-1].startswith("-") and re.fullmatch(r"-([0-9.]+e.+|inf)", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined
