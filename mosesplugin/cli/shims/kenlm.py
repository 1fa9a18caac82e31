"""The shims for KenLM's programs: lmplz, build_binary and query."""

import getopt
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from mosesplugin.cli.commands.language_model import add_lmplz_flags, parse_lmplz_budget
from mosesplugin.cli.options import add_settings, build_settings, parse_positive_integer
from mosesplugin.cli.parser import CommandParser
from mosesplugin.cli.shims.settings import format_shim_setting, read_settings
from mosesplugin.formats.moses.arpa import BEGIN, END, read_arpa, write_arpa
from mosesplugin.formats.moses.kenlm import DEFAULT_MULTIPLIER, UNKNOWN_WITHOUT_ENTRY, write_kenlm
from mosesplugin.formats.text import check_segmented, parse_text
from mosesplugin.io.paths import check_paths
from mosesplugin.io.reading import read_blocks
from mosesplugin.io.writing import write_blocks
from mosesplugin.lm.estimation import estimate_model
from mosesplugin.lm.model import iter_query_report
from mosesplugin.lm.settings import LanguageModelSettings
from mosesplugin.pipeline.lm import collapse_backoffs
from mosesplugin.runtime.errors import FormatError, SettingsError, format_path, use_setting_format
from mosesplugin.runtime.memory import apply_memory_budget
from mosesplugin.runtime.progress import log, show_progress

_MAX_MULTIPLIER = 100
_LEVELS = {"0": ["summary"], "1": ["summary", "sentence"], "2": ["summary", "sentence", "word"]}


def run_lmplz(argv: Sequence[str], directory: Path) -> None:
    parser = CommandParser("lmplz", "mosesplugin's shim for lmplz.")
    add = parser.add_argument
    help_text = "the model's order"
    add("-o", "--order", type=parse_positive_integer, required=True, metavar="N", help=help_text)
    add("--text", default="-", metavar="FILE", help="the sentences (default: stdin)")
    add("--arpa", default="-", metavar="FILE", help="the file for the model (default: stdout)")
    add("--verbose_header", action="store_true", help="begin the file with comments on the text")
    add("--collapse_values", action="store_true", help="move the back-offs into the probabilities")
    add_settings(parser, LanguageModelSettings, only=["prune"])
    add_lmplz_flags(parser)
    arguments = parser.parse_args(argv)
    with use_setting_format(partial(parser.format_setting, default=format_shim_setting)):
        _write_arpa_model(arguments, directory)


def _write_arpa_model(arguments: Namespace, directory: Path) -> None:
    settings = build_settings(LanguageModelSettings, arguments)
    check_paths([arguments.text, settings.limit_vocab_file or None], [arguments.arpa])

    with apply_memory_budget(parse_lmplz_budget(arguments)), show_progress("language model"):
        text = parse_text(_read_text_blocks(arguments.text, directory))
        check_segmented(text, format_path(arguments.text))
        comments = [
            f"Input file: {format_path(arguments.text)}",
            f"Token count: {len(text.tokens)}",
            "Smoothing: Modified Kneser-Ney",
        ]
        model = estimate_model(text, settings, as_lmplz=True)
        if arguments.collapse_values:
            model = collapse_backoffs(model)
        write_arpa(arguments.arpa, model, comments if arguments.verbose_header else ())


def run_build_binary(argv: Sequence[str], directory: Path) -> None:
    parser = ArgumentParser("build_binary", description="mosesplugin's shim for build_binary.")
    add = parser.add_argument
    add("structure", nargs="?", choices=["probing", "trie"], help="both give a probing model")
    add("arpa", help="the model to read")
    add("output", help="the file for the binary model")
    help_text = "the log probability of a missing <unk>"
    add("-u", type=float, default=UNKNOWN_WITHOUT_ENTRY, help=help_text)
    add("-p", type=float, default=DEFAULT_MULTIPLIER, help="the buckets for each n-gram")
    add("-s", action="store_true", help="allow a model without <s> or </s>")
    add("-i", action="store_true", help="read any log probability above 0 as 0")
    add("-v", action="store_true", help="has no effect: the words are always included")
    add("-q", "-b", "-a", dest="bits", type=int, help="has no effect: nothing is compressed")
    add("-T", "-t", "-S", "-m", "-w", metavar="VALUE", help="has no effect")
    add("-r", metavar="MODELS", help="is not supported")
    arguments = parser.parse_args(_attach_flag_values(argv, "u:p:sivq:b:a:T:t:S:m:w:r:h"))
    if arguments.r is not None:
        raise SettingsError("-r (rest costs) is not supported; it needs KenLM's own build_binary")
    if not 1 < arguments.p <= _MAX_MULTIPLIER:
        raise SettingsError(f"-p must be above 1 and at most {_MAX_MULTIPLIER}")
    if not arguments.u <= 0:
        raise SettingsError("-u is a log probability, so it must not be above 0")
    check_paths([arguments.arpa], [arguments.output])

    model = read_arpa(arguments.arpa, clip_positive=arguments.i)
    if not arguments.s and not {BEGIN, END} <= model.vocabulary.ids.keys():
        raise FormatError(f"{arguments.arpa} lacks {BEGIN} or {END}; give -s to allow that")
    if arguments.structure == "trie" or arguments.bits is not None:
        log.warning(
            "writing KenLM's probing format, without quantization, instead of a trie; Moses and "
            "KenLM detect the format, and the file is larger"
        )
    write_kenlm(arguments.output, model, arguments.p, arguments.u)
    print("SUCCESS", file=sys.stderr)


def run_query(argv: Sequence[str], directory: Path) -> None:
    parser = ArgumentParser("query", description="mosesplugin's shim for KenLM's query.")
    add = parser.add_argument
    add("model", help="an ARPA file, or a binary in KenLM's default format")
    add("-n", action="store_true", help="do not put <s> and </s> around each line")
    help_text = "a part of the output to show, or a level of detail; repeatable (default: 2, all)"
    add("-v", action="append", choices=[*_LEVELS["2"], *_LEVELS], help=help_text)
    add("-b", action="store_true", help="has no effect: each line is scored as it arrives")
    add("-l", metavar="METHOD", help="has no effect")
    arguments = parser.parse_args(argv)
    texts = (parse_text([block]) for block in _read_text_blocks("-", directory, eager=True))
    sections: list[str] = []
    for value in arguments.v or ["2"]:
        sections = _LEVELS.get(value, [*sections, value])
    for report in iter_query_report(arguments.model, texts, not arguments.n, sections):
        write_blocks("-", [report.encode()])


def _attach_flag_values(argv: Sequence[str], flags: str) -> list[str]:
    """Return `argv` with each flag joined to its value, which may begin with a dash in getopt."""
    try:
        options, rest = getopt.gnu_getopt(list(argv), flags, ["help"])
    except getopt.GetoptError as error:
        raise SettingsError(error.msg) from None
    return [flag + value for flag, value in options] + rest


def _read_text_blocks(path: str, directory: Path, eager: bool = False) -> Iterator[bytes]:
    """Yield the blocks of `path` with spaces for carriage returns, where KenLM splits words too."""
    blocks = read_blocks(path, read_settings(directory).keys.encoding, eager)
    return (block.replace(b"\r", b" ") for block in blocks)
