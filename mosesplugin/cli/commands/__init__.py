"""The table of commands. A command's module is imported only when that command runs.

To add a command NAME, add a row here and two functions to the module of its subject:
`add_NAME_arguments(parser)`, and `run_NAME(arguments)`, whose docstring `--help` prints. `run_NAME`
imports the job, and with it NumPy and Numba, so that `--help` is quick.
"""

import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from importlib import import_module
from typing import NamedTuple

from mosesplugin.cli.parser import CommandParser
from mosesplugin.runtime.errors import SettingFormat, use_setting_format
from mosesplugin.runtime.progress import log


class Command(NamedTuple):
    module: str
    summary: str


COMMANDS = {
    "build": Command("translation", "build a tuned translation system from a raw corpus"),
    "translate": Command("translation", "translate raw text with such a system"),
    "train": Command("training", "train a Moses model, as train-model.perl does"),
    "prepare": Command("text", "tokenize, escape and clean raw text for Moses"),
    "postprocess": Command("text", "turn a decoder's output into raw text"),
    "preorder": Command("text", "learn and apply a reordering of source text"),
    "sentences": Command("text", "align the sentences of two documents"),
    "align": Command("alignment", "align the words of a parallel corpus"),
    "symmetrize": Command("alignment", "combine two directions of links"),
    "combine": Command("alignment", "combine and compare several aligners' links"),
    "aer": Command("evaluation", "score links against gold links"),
    "phrases": Command("training", "build a phrase table from a corpus and its links"),
    "lexicon": Command("alignment", "list each word's translations, ranked"),
    "annotate": Command("text", "give each token a lemma, a tag and a chunk"),
    "lm": Command("language_model", "estimate a Kneser-Ney language model"),
    "filter": Command("adaptation", "filter a model for a text, and add entries for OOV words"),
    "tune": Command("translation", "tune the weights of a moses.ini on a dev set"),
    "decode": Command("translation", "translate standard input with a moses.ini"),
    "score": Command("evaluation", "score translations, with significance tests"),
    "mix": Command("adaptation", "join the models of several domains into one"),
    "select": Command("adaptation", "weight or select sentences by similarity to a domain"),
    "experiment": Command("evaluation", "train, tune, translate and score, as a TOML file says"),
    "ebmt": Command("translation", "translate by examples from an aligned corpus"),
    "view": Command("evaluation", "write a page to view and correct links"),
    "project": Command("text", "carry labels, spans and inline tags to a translation"),
    "retokenize": Command("text", "carry links to another tokenization of the same text"),
    "demo": Command("setup", "write the sample corpus, and run an experiment on it"),
    "shims": Command("setup", "write replacements for Moses' programs and other aligners"),
    "compile": Command("setup", "compile all kernels ahead of their first use"),
}
_PLUGIN_COMMANDS = {"align", "symmetrize", "phrases", "lexicon", "train", "ebmt", "experiment"}
_PLUGIN_COMMANDS |= {"prepare", "postprocess", "build", "translate", "combine"}


def build_parser(name: str, program: str | None = None) -> CommandParser:
    """Return the parser of command `name`, whose usage and errors show the name `program`."""
    module = import_module(f"{__name__}.{COMMANDS[name].module}")
    run = getattr(module, f"run_{name}")
    parser = CommandParser(program or f"mosesplugin {name}", run.__doc__)
    getattr(module, f"add_{name}_arguments")(parser)
    parser.add_argument("--quiet", action="store_true", help="show only warnings and errors")
    if name in _PLUGIN_COMMANDS:
        help_text = "run this Python file, which registers methods; may be repeated"
        parser.add_argument("--plugin", action="append", metavar="FILE.py", help=help_text)
        parser.preprocessors.append(_load_plugins)
    parser.set_defaults(run=run)
    return parser


def _load_plugins(argv: list[str], _: Namespace) -> list[str]:
    """Load the files of --plugin before other flags are checked against the names of methods."""
    parser = ArgumentParser(add_help=False)
    parser.add_argument("--plugin", action="append", nargs="?", default=[])
    for path in filter(None, parser.parse_known_args(argv)[0].plugin):
        from mosesplugin.io.reading import load_plugin

        load_plugin(path)
    return argv


def run_command(name: str, argv: Sequence[str]) -> None:
    """Run command `name`. Its errors name each setting by the command's flag."""
    parser = build_parser(name)
    run_parsed(parser.parse_intermixed_args(argv), parser.format_setting)


def run_parsed(arguments: Namespace, setting_format: SettingFormat) -> None:
    """Run the command whose parser returned `arguments`."""
    if arguments.quiet:
        log.setLevel(logging.WARNING)
    with use_setting_format(setting_format):
        arguments.run(arguments)
