"""The commands that adapt a model or a corpus to a domain: filter, mix and select."""

import shlex
from argparse import SUPPRESS, Namespace
from typing import TYPE_CHECKING

from mosesplugin.adaptation.settings import FilterSettings, MixSettings, SelectionSettings
from mosesplugin.cli import options
from mosesplugin.cli.options import add_settings, build_settings
from mosesplugin.cli.parser import CommandParser
from mosesplugin.io.paths import check_paths
from mosesplugin.runtime.errors import SettingsError
from mosesplugin.runtime.progress import log

if TYPE_CHECKING:
    from mosesplugin.corpus.text import Text

# The flags of filter-model-given-input.pl that have no effect here, and those that would change the
# result. True marks a flag that takes a value.
_IGNORED = {"tempdir": True, "Binarizer": True}
_REJECTED = {"Hierarchical": False, "SyntaxFilterCmd": True, "MinNonInitialRuleCount": True}
_SWITCHES = {"gzip": "gzip", "filter": "filter", "stripxml": "strip_xml"}


def add_filter_arguments(parser: CommandParser) -> None:
    parser.add_argument("directory", metavar="DIR", help="the directory for the filtered model")
    parser.add_argument("configuration", metavar="MOSES_INI", help="the model, tuned or not")
    parser.add_argument("input", metavar="INPUT", help="the tokenized text to translate")
    add_settings(parser, FilterSettings)
    options.add_encoding(parser)
    options.add_threads(parser)
    for flag, name in _SWITCHES.items():
        parser.add_argument(f"--{flag}", dest=name, action="store_const", const=True, help=SUPPRESS)
    for flag, has_value in (_IGNORED | _REJECTED).items():
        action = "store" if has_value else "store_true"
        parser.add_argument(f"--{flag.lower()}", action=action, help=SUPPRESS)
    parser.accept_perl_syntax()


def run_filter(arguments: Namespace) -> None:
    """Reduce a model's tables to the phrases of an input, as filter-model-given-input.pl does. With
    --cover, also add entries for the input's OOV words."""
    from mosesplugin.formats.text import read_text
    from mosesplugin.pipeline.filter import write_filtered_model

    for flag in _REJECTED:
        if getattr(arguments, flag.lower()):
            raise SettingsError(f"-{flag} is not supported; filter writes phrase-based text tables")
    if arguments.binarizer:
        log.warning("-Binarizer has no effect: the filtered tables are text, which Moses reads")
    encoding = arguments.resource_encoding or arguments.encoding
    settings = build_settings(FilterSettings, arguments, resource_encoding=encoding)
    text = read_text(arguments.input, arguments.encoding)
    ini_path = write_filtered_model(
        arguments.directory,
        arguments.configuration,
        text,
        arguments.input,
        settings,
        arguments.threads,
    )
    command = shlex.join(["moses", "-f", str(ini_path), "-i", arguments.input])
    print(f"To run the decoder, please call:\n  {command}")


def add_mix_arguments(parser: CommandParser) -> None:
    help_text = "a moses.ini, or the directory of a trained model; the in-domain model comes first"
    parser.add_argument("models", metavar="MODEL", nargs="+", help=help_text)
    options.add_output_directory(parser, "the mixed tables, language model and moses.ini")
    parser.add_argument(
        "--dev",
        nargs="+",
        metavar="FILE",
        help="fit the interpolation weights on these in-domain sentence pairs: "
        "a source and a target file, or one file with both sides",
    )
    help_text = "a further language model to mix in, such as one of the domain's monolingual text"
    parser.add_argument("--add-lm", action="append", default=[], metavar="FILE", help=help_text)
    add_settings(parser, MixSettings)
    options.add_languages(parser)
    options.add_encoding(parser)


def run_mix(arguments: Namespace) -> None:
    """Join the models of several domains into one Moses model, which then needs tuning."""
    from mosesplugin.adaptation.mixing import mix_models, read_model

    settings = build_settings(MixSettings, arguments)
    dev_files = (
        options.to_corpus_files(arguments.dev, arguments, "--dev") if arguments.dev else None
    )
    dev = dev_files.read() if dev_files else None
    models = list(map(read_model, arguments.models))
    mixed = mix_models(models, arguments.output, settings, dev, arguments.add_lm)
    log.info("the mixed model is %s; tune it on the dev set next", mixed.ini.origin)


def add_select_arguments(parser: CommandParser) -> None:
    options.add_corpus(parser)
    add = parser.add_argument
    help_text = "in-domain text, in the same form as the corpus"
    add("--domain", nargs="+", required=True, metavar="FILE", help=help_text)
    add("--monolingual", action="store_true", help="SRC and --domain are texts of one language")
    options.add_output(parser, "the weights")
    add("--scores", metavar="FILE", help="also write each line's cross-entropy difference")
    help_text = "also write the best lines, to one file for each side; --keep says how many"
    add("--selected", nargs="+", default=[], metavar="FILE", help=help_text)
    add_settings(parser, SelectionSettings)
    options.add_encoding(parser)


def run_select(arguments: Namespace) -> None:
    """Weight or select a corpus' sentences by their similarity to a domain (Moore and Lewis). The
    output has a weight for each line, in the format of train's -instance-weights-file."""
    from mosesplugin.adaptation.selection import select_in_domain, write_selection

    settings = build_settings(SelectionSettings, arguments)
    corpus = [path for path in (arguments.source, arguments.target) if path is not None]
    if arguments.keep is not None and not arguments.selected:
        raise SettingsError("--keep needs --selected, which names the files for the kept lines")
    if arguments.selected and len(arguments.selected) != 2 - arguments.monolingual:
        raise SettingsError("--selected takes one file for each side of the corpus")
    outputs = [arguments.output, arguments.scores, *arguments.selected]
    check_paths([*corpus, *arguments.domain], outputs)
    sides = _read_sides(corpus, arguments, "the corpus", arguments.monolingual)
    is_monolingual = arguments.monolingual or bool(settings.side)
    domain = _read_sides(arguments.domain, arguments, "--domain", is_monolingual)
    selection = select_in_domain(sides, domain, settings)
    write_selection(selection, sides, arguments.output, arguments.scores, arguments.selected)


def _read_sides(
    paths: list[str], arguments: Namespace, flag: str, is_monolingual: bool
) -> list["Text"]:
    """Return the one or two sides of the corpus in `paths`, which are the values of `flag`."""
    from mosesplugin.formats.text import read_text

    if not is_monolingual:
        bitext = options.to_corpus_files(paths, arguments, flag).read()
        return [bitext.source, bitext.target]
    if len(paths) > 1:
        raise SettingsError(f"expected one file, of one language, not {' '.join(paths)}")
    return [read_text(paths[0], arguments.encoding)]
