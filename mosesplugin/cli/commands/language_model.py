"""The command lm, and the flags that it shares with the lmplz shim."""

import os
import re
from argparse import SUPPRESS, Action, ArgumentTypeError, Namespace, _ActionsContainer
from functools import partial
from pathlib import Path
from typing import Any

from mosesplugin.cli import options
from mosesplugin.cli.options import add_settings, build_settings
from mosesplugin.cli.parser import CommandParser, RejectAction
from mosesplugin.lm.settings import LanguageModelSettings
from mosesplugin.runtime.errors import SettingsError
from mosesplugin.runtime.memory import MemoryBudget, apply_memory_budget, parse_size
from mosesplugin.runtime.settings import Count

_TRUE, _FALSE = ("1", "true", "yes", "on"), ("0", "false", "no", "off")
_ON_DISK_SORTING = "--minimum_block", "--sort_block", "--block_count", "--vocab_estimate"
_UNITS = "bKMGTPEZY"


def add_lm_arguments(parser: CommandParser) -> None:
    help_text = "tokenized sentences, one a line (default: stdin)"
    parser.add_argument("source", metavar="TEXT", nargs="?", help=help_text)
    help_text = "the file for the model (default: stdout); .gz, .bz2, .xz and .zst compress"
    parser.add_argument("--output", default="-", metavar="FILE", help=help_text)
    help_text = "the same as --output; with a number, the same as --order, as in lmplz"
    parser.add_argument("-o", action="append", default=[], metavar="FILE|N", help=help_text)
    add_settings(parser, LanguageModelSettings)
    options.add_encoding(parser)
    options.add_threads(parser)
    lmplz = parser.add_argument_group("lmplz's flags")
    lmplz.add_argument("--text", metavar="FILE", help="the same as TEXT")
    lmplz.add_argument("--arpa", metavar="FILE", default=SUPPRESS, help="the same as --output")
    add_lmplz_flags(lmplz)


def run_lm(arguments: Namespace) -> None:
    """Estimate an interpolated modified Kneser-Ney model, as lmplz does, and write it as ARPA."""
    from mosesplugin.pipeline.lm import write_language_model

    for value in arguments.o:
        if not value.isdecimal():
            arguments.output = value
        elif arguments.order in (None, int(value)):
            arguments.order = int(value)
        else:
            raise SettingsError(f"-o {value} contradicts --order; for a file, give -o ./{value}")
    settings = build_settings(LanguageModelSettings, arguments)
    if arguments.source and arguments.text:
        raise SettingsError("the text is named twice, as TEXT and by --text")
    source, output = arguments.source or arguments.text or "-", arguments.output
    if "arpa" in arguments:
        if output != "-":
            raise SettingsError("give --output or --arpa, not both")
        output = arguments.arpa
    with apply_memory_budget(parse_lmplz_budget(arguments)):
        write_language_model(source, output, settings, arguments.encoding, arguments.threads)


def add_lmplz_flags(group: _ActionsContainer) -> None:
    """Add lmplz's flags under its own names, except --order, --prune, --text and --arpa."""
    add = group.add_argument
    add("--limit_vocab_file", metavar="FILE", help="leave out n-grams with a word not in this file")
    add(
        "--discount_fallback",
        nargs="*",
        type=float,
        action=_DiscountsAction,
        metavar="DISCOUNT",
        help="the discounts where there is too little text to estimate them (default: 0.5 1 1.5)",
    )
    add(
        "--interpolate_unigrams",
        nargs="?",
        type=_parse_boolean,
        const=True,
        metavar="0|1",
        help="0 gives all the discounted unigram mass to <unk>, as SRILM does",
    )
    help_text = "score <unk> as if the vocabulary had at least N words"
    add("--vocab_pad", type=partial(options.parse_value, Count), metavar="N", help=help_text)
    add("--skip_symbols", action="store_true", help="<s>, </s> and <unk> are always left out")
    add("--renumber", action="store_true", help="has no effect on the model")
    help_text = "a budget such as 2G or 80%%, above which data spills to disk (default: no limit)"
    add("-S", "--memory", metavar="SIZE", help=help_text)
    add("-T", "--temp_prefix", "--temp-dir", metavar="DIR", help="the directory for spilled data")
    for flag in _ON_DISK_SORTING:
        add(flag, metavar="VALUE", help="has no effect on the model")
    cause = "is not supported; it needs KenLM's own lmplz"
    add("--intermediate", action=RejectAction, const=cause, help="is not supported")


def parse_lmplz_budget(arguments: Namespace) -> MemoryBudget:
    """Return the budget of -S and -T. As in lmplz, a size without a unit is in kilobytes, and -T
    may end in a prefix for file names."""
    directory = Path(arguments.temp_prefix) if arguments.temp_prefix else None
    if directory and not (directory.is_dir() or arguments.temp_prefix.endswith("/")):
        directory = directory.parent
    if arguments.memory is None:
        return MemoryBudget(None, directory)
    match = re.fullmatch(rf"([0-9]{{1,20}}(?:\.[0-9]+)?)([%{_UNITS}]?)", arguments.memory)
    if match is None:
        return MemoryBudget(parse_size(arguments.memory), directory)
    if match[2] == "%":
        unit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 100
    else:
        unit = 1024 ** _UNITS.index(match[2] or "K")
    return MemoryBudget(int(float(match[1]) * unit), directory)


def _parse_boolean(text: str) -> bool:
    if text.lower() not in _TRUE + _FALSE:
        raise ArgumentTypeError(f"expected 0 or 1, not {text!r}")
    return text.lower() in _TRUE


class _DiscountsAction(Action):
    """Stores the default discounts if the flag has no values."""

    def __call__(self, _: object, arguments: Namespace, values: Any, *__: Any) -> None:
        setattr(arguments, self.dest, values or LanguageModelSettings.discount_fallback)
