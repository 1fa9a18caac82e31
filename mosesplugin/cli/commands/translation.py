"""The commands that translate: build, translate, decode, tune and ebmt.

`decode` reads the command line of moses: a flag has one dash or two, and its values extend to the
next flag. argparse would read -output-hypo-score as -o with a value, so Moses' flags are removed
before it parses the rest.
"""

import re
import shlex
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from typing import Any

from mosesplugin import __version__
from mosesplugin.align.settings import LinkFiles
from mosesplugin.cli import options
from mosesplugin.cli.options import add_settings, build_settings, get_setting_values
from mosesplugin.cli.parser import CommandParser
from mosesplugin.ebmt.settings import ExampleSettings
from mosesplugin.formats.moses import decoder_parameters as moses
from mosesplugin.pipeline.settings import BuildSettings
from mosesplugin.runtime.errors import Setting, SettingsError
from mosesplugin.runtime.progress import log
from mosesplugin.runtime.settings import get_flag_declarations, get_setting_types
from mosesplugin.translate.settings import (
    IGNORED_SECTIONS,
    SECTION_SETTINGS,
    SECTIONS,
    Search,
    TuningSettings,
    apply_settings,
)

_EBMT_CORPUS_OPTIONS = "languages", "symmetrization", *vars(LinkFiles()), "save_base"
# Moses' flags that are not settings, by long name: the metavar and the help.
_GENERAL_FLAGS = {
    "config": ("INI", "the moses.ini"),
    "input-file": ("FILE", "the text to translate (default: stdin)"),
    "n-best-list": ("WORD", "write n-best lists: FILE N [distinct]; with - for FILE, to stdout"),
    "weight-overwrite": ("WEIGHTS", "replace some features' weights, as in 'LM0= 0.4'"),
    "feature-overwrite": ("LINE", "change a feature, as in 'TranslationModel0 table-limit=50'"),
    "threads": ("N", "the number of threads (default: all)"),
    "verbose": ("N", "with 0, show only warnings and errors"),
}
_ACTION_FLAGS = {"show-weights": "print the features' weights", "version": "print the version"}
_LIST_FLAGS = {"n-best-list", "input-factors", "output-factors", "mapping", "feature"}
_LIST_FLAGS |= {"decoding-graph-backoff", *moses.FEATURE_EDITS, *moses.WEIGHT_EDITS}
_LIST_FLAGS |= {*moses.OLD_SECTIONS}
_BOOLEAN_FLAGS = {
    section
    for settings in SECTION_SETTINGS
    for name, section in settings.get_section_names().items()
    if get_setting_types(settings)[name] is bool and section != "search-algorithm"
}
_SUPPORTED_FLAGS = {*SECTIONS, *_GENERAL_FLAGS, *_ACTION_FLAGS, *_LIST_FLAGS}
_BUILTIN_FLAGS = ("-o", "-h", "--output", "--encoding", "--quiet", "--help")
_FLAG = re.compile(r"-[^\d. ]")


def add_build_arguments(parser: CommandParser) -> None:
    options.add_corpus(parser)
    help_text = "the dev set, as two files or one (default: pairs held out of the corpus)"
    parser.add_argument("--dev", nargs="+", metavar="FILE", help=help_text)
    help_text = "more raw text in the target language, for a further language model"
    parser.add_argument("--lm-text", metavar="FILE", help=help_text)
    options.add_output_directory(parser, "the system")
    add_settings(parser, BuildSettings)
    options.add_threads(parser)
    options.add_encoding(parser)


def run_build(arguments: Namespace) -> None:
    """Build a tuned system from a raw parallel corpus, for 'translate'. Words or subword pieces are
    chosen on the dev set, which then joins the training data. An interrupted run resumes."""
    from mosesplugin.pipeline.system.build import build_system

    build_system(
        options.get_corpus_files(arguments),
        arguments.dev and options.to_corpus_files(arguments.dev, arguments, "--dev"),
        arguments.lm_text,
        arguments.output,
        build_settings(BuildSettings, arguments),
        arguments.threads,
        arguments.encoding,
    )


def add_translate_arguments(parser: CommandParser) -> None:
    parser.add_argument("directory", metavar="DIR", help="a system from 'build'")
    help_text = "the raw text, one sentence a line (default: stdin)"
    parser.add_argument("source", metavar="FILE", nargs="?", default="-", help=help_text)
    options.add_output(parser, "the translations")
    options.add_threads(parser)
    options.add_encoding(parser)


def run_translate(arguments: Namespace) -> None:
    """Translate raw text into raw text. Each line of a pipe is answered as it arrives."""
    from mosesplugin.pipeline.system.directory import translate_file

    paths = arguments.directory, arguments.source, arguments.output
    translate_file(*paths, arguments.encoding, arguments.threads)


def add_decode_arguments(parser: CommandParser) -> None:
    _add_help_entries(parser)
    parser.preprocessors.append(partial(_extract_moses_flags, parser))
    options.add_output(parser, "the translations")
    options.add_encoding(parser)


def run_decode(arguments: Namespace) -> None:
    """Translate tokenized text with a phrase-based moses.ini. The flags are those of moses, with
    one dash or two, and override the sections of the same name."""
    if "version" in arguments.flags:
        print(f"mosesplugin {__version__}")
        return

    from mosesplugin.formats.moses.moses_ini import read_moses_ini
    from mosesplugin.io.writing import write_lines
    from mosesplugin.pipeline.decode import decode_files, format_weight_lines
    from mosesplugin.translate.configuration import DecoderConfig

    show_weights = arguments.flags.pop("show-weights", None)
    ini = read_moses_ini(arguments.config, arguments.flags)
    if ini.sections.get("verbose") == ["0"]:
        log.setLevel("WARNING")
    if show_weights:
        write_lines("-", format_weight_lines(DecoderConfig.from_ini(ini)))
    else:
        decode_files(ini, arguments.output, arguments.encoding)


def add_tune_arguments(parser: CommandParser) -> None:
    parser.add_argument("source", metavar="SRC", help="the dev set's tokenized source text")
    help_text = "its translations, tokenized or raw, as for 'score'"
    parser.add_argument("references", metavar="REF", nargs="+", help=help_text)
    help_text = "the moses.ini to start from"
    parser.add_argument("-f", "--config", required=True, metavar="INI", help=help_text)
    options.add_output(parser, "the tuned moses.ini")
    add_settings(parser, TuningSettings, "tuning")
    group = add_settings(
        parser, Search, "decoding; these override moses.ini, in the tuned file too"
    )
    help_text = "any flags of 'decode' as one argument, as in --decoder-flags='-mp -drop-unknown'"
    group.add_argument(
        "--decoder-flags", type=parse_decoder_flags, default={}, metavar="FLAGS", help=help_text
    )
    options.add_threads(parser)
    options.add_encoding(parser)


def run_tune(arguments: Namespace) -> None:
    """Tune the weights of a moses.ini for BLEU or chrF on a dev set, by batch MIRA."""
    from mosesplugin.formats.moses.moses_ini import read_moses_ini
    from mosesplugin.pipeline.tune import tune_files

    ini = read_moses_ini(arguments.config, arguments.decoder_flags)
    tune_files(
        apply_settings(ini, get_setting_values(Search, arguments)),
        arguments.source,
        arguments.references,
        arguments.output,
        build_settings(TuningSettings, arguments),
        arguments.threads,
        arguments.encoding,
    )


def parse_decoder_flags(text: str) -> dict[str, list[str]]:
    """Return the flags in `text` by long name, as sections for a moses.ini."""
    try:
        flags, remaining = _split_flags(shlex.split(text))
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None
    remaining += [f"-{name}" for name in ("config", *_ACTION_FLAGS) if name in flags]
    if remaining:
        raise ArgumentTypeError(f"{remaining[0]} cannot be a section of moses.ini")
    return flags


def add_ebmt_arguments(parser: CommandParser) -> None:
    options.add_corpus(parser, optional=True)
    add = parser.add_argument
    add("--base", metavar="FILE", help="take the examples from this saved base, not from a corpus")
    add("--save-base", metavar="FILE", help="save the base, and translate only with -i")
    add("-i", "--input-file", metavar="FILE", help="the text to translate (default: stdin)")
    options.add_output(parser, "the translations")
    add_settings(parser, ExampleSettings, aliases={"symmetrization": ["--symmetrize"]})
    options.add_encoding(parser)
    options.add_threads(parser)
    add_settings(parser, LinkFiles, "another aligner's links, instead of training")


def run_ebmt(arguments: Namespace) -> None:
    """Translate tokenized text by the examples of an aligned corpus (Yang et al.). Give the corpus,
    or a saved --base. Output line n translates input line n."""
    from mosesplugin.pipeline.ebmt import ExampleFiles, translate_by_examples

    text = arguments.input_file or (None if arguments.save_base else "-")
    _check_ebmt_flags(arguments, translates=text is not None)
    encoding = arguments.resource_encoding or arguments.encoding
    settings = build_settings(ExampleSettings, arguments, resource_encoding=encoding)
    links = build_settings(LinkFiles, arguments)
    origin = arguments.base or options.get_corpus_files(arguments)
    files = ExampleFiles(
        origin, links, arguments.save_base, text, arguments.output, arguments.encoding
    )
    translate_by_examples(files, settings, arguments.threads)


def _check_ebmt_flags(arguments: Namespace, translates: bool) -> None:
    if bool(arguments.base) == bool(arguments.source):
        raise SettingsError(
            "give either a corpus or --base FILE; the text to translate is stdin or -i FILE"
        )
    for name in _EBMT_CORPUS_OPTIONS:
        if arguments.base and getattr(arguments, name):
            raise SettingsError(Setting(name), " is incompatible with --base")
    if arguments.symmetrization and arguments.links and not arguments.reverse_links:
        raise SettingsError("--symmetrization needs two directions: add --reverse-links")
    if arguments.save_base == "-":
        raise SettingsError("--save-base needs a file name")
    if not translates and arguments.dictionaries and arguments.links:
        raise SettingsError("a base does not keep --dictionary; to translate too, add -i FILE")
    choices = arguments.lm, arguments.reverse, arguments.scoring, arguments.extension
    if not translates and (any(choices) or arguments.output != "-"):
        raise SettingsError(
            "a base does not keep --lm, --reverse, --scoring, --extension or -o; "
            "to translate too, add -i FILE"
        )


def _extract_moses_flags(parser: CommandParser, argv: list[str], arguments: Namespace) -> list[str]:
    """Store Moses' flags in `arguments.flags`, and return the remainder of `argv`."""
    try:
        arguments.flags, remaining = _split_flags(argv)
    except SettingsError as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")
    config = arguments.flags.pop("config", [""] * ("version" in arguments.flags))
    return [*(f"-config={path}" for path in config), *remaining]


def _add_help_entries(parser: ArgumentParser) -> None:
    """Add Moses' flags to `parser` for its help. Of these, it parses only -config."""

    def add_flag(name: str, metavar: object, help_text: str) -> None:
        short = [f"-{moses.SHORT_NAMES[name]}"] if name in moses.SHORT_NAMES else []
        values = {"metavar": metavar, "nargs": "+" if name == "n-best-list" else None}
        keywords: dict[str, Any] = values if metavar else {"action": "store_true"}
        keywords |= {"help": help_text, "required": name == "config"}
        parser.add_argument(f"-{name}", *short, **keywords)

    for name, entry in _GENERAL_FLAGS.items():
        add_flag(name, *entry)
    for name, help_text in _ACTION_FLAGS.items():
        add_flag(name, None, f"{help_text}, and stop")
    for settings_class in SECTION_SETTINGS:
        defaults = {field.name: field.default for field in fields(settings_class)}
        defaults |= settings_class.MOSES_DEFAULTS
        for key, declaration in get_flag_declarations(settings_class).items():
            name, default = settings_class.get_section_names()[key], defaults[key]
            help_text = declaration.help.partition(" (default")[0]
            if type(default) in (int, float, str) and default:
                help_text += f" (default: {default})"
            metavar = None if name in _BOOLEAN_FLAGS else declaration.metavar or "N"
            add_flag(name, metavar, help_text)


def _split_flags(argv: Sequence[str]) -> tuple[dict[str, list[str]], list[str]]:
    """Return the values of Moses' flags by long name, and the arguments left for argparse."""
    flags: dict[str, list[str]] = {}
    remaining: list[str] = []
    values = remaining
    for argument in argv:
        flag, equals, value = argument.partition("=")
        name = moses.LONG_NAMES.get(flag.removeprefix("-").removeprefix("-"))
        if not _FLAG.match(argument):
            values.append(argument)
        elif name in _SUPPORTED_FLAGS:
            values = flags[name] = [value] if equals else []
        elif name is not None:
            raise SettingsError(f"{flag} is a flag of moses that is not supported")
        elif flag in _BUILTIN_FLAGS:
            values = remaining
            remaining.append(argument)
        else:
            raise SettingsError(f"{flag} is not a flag of this decoder")
    return {name: _validate_values(name, values) for name, values in flags.items()}, remaining


def _validate_values(name: str, values: list[str]) -> list[str]:
    """Return the `values` of flag `name` as the lines of its section. A switch has "1"."""
    if not values and name in {*_BOOLEAN_FLAGS, *_ACTION_FLAGS, *IGNORED_SECTIONS}:
        return ["1"]
    if not values and name == "input-file":
        return ["-"]
    if not values:
        raise SettingsError(f"-{name} needs a value")
    if len(values) > 1 and name not in _LIST_FLAGS | IGNORED_SECTIONS:
        raise SettingsError(f"-{name} takes one value, not {len(values)}")
    return [" ".join(values)] if name == "weight-overwrite" else values
