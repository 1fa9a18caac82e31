"""The flags of a settings class, and the options that commands of several subjects share."""

from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace, _ActionsContainer
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import fields
from functools import partial
from pathlib import Path
from types import NoneType
from typing import Annotated, Any, TypeVar, get_args, get_origin

from mosesplugin.cli.parser import CommandParser
from mosesplugin.formats.settings import CorpusFiles
from mosesplugin.runtime.errors import InputError, Setting, SettingsError, format_flag
from mosesplugin.runtime.memory import MemoryBudget, apply_memory_budget, parse_size
from mosesplugin.runtime.settings import (
    FlagDeclaration,
    OneOf,
    convert_value,
    get_flag_declarations,
    get_setting_types,
    get_union_members,
)

SettingsT = TypeVar("SettingsT")
_SOURCE_HELP = (
    "the source text, or one file with both sides: 'source ||| target' lines, TSV, CSV, "
    "JSON Lines, Parquet, TMX or XLIFF; - is standard input"
)
_RATES = {"precision": "precision", "recall": "recall", "f": "F", "aer": "AER"}


def add_settings(
    parser: _ActionsContainer,
    settings_class: type,
    title: str | None = None,
    *,
    only: Collection[str] | None = None,
    exclude: Collection[str] = (),
    aliases: Mapping[str, Sequence[str]] | None = None,
    nargs: int | None = None,
) -> _ActionsContainer:
    """Add a flag for each declared field of `settings_class`, and return the group that has them.

    With a `title`, the flags form a new group. `only` and `exclude` select the fields, and
    `aliases` gives further flags by field. `nargs` fixes the value count of flags that take any
    number of values. An absent flag leaves None in the namespace.
    """
    group = parser.add_argument_group(title) if title else parser
    hints = get_setting_types(settings_class)
    defaults = {field.name: field.default for field in fields(settings_class)}
    for name, declaration in get_flag_declarations(settings_class).items():
        if name not in exclude and (only is None or name in only):
            flags = declaration.flags or (format_flag(Setting(name)),)
            options = _build_argument_options(hints[name], defaults[name], declaration)
            if nargs and declaration.nargs == "+":
                options["nargs"] = nargs
            group.add_argument(*flags, *(aliases or {}).get(name, ()), dest=name, **options)
    return group


def get_setting_values(settings_class: type, arguments: Namespace) -> dict[str, Any]:
    """Return the value of each field of `settings_class` whose flag is on the command line."""
    names = get_flag_declarations(settings_class)
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def build_settings(
    settings_class: type[SettingsT], arguments: Namespace, **overrides: Any
) -> SettingsT:
    """Return `settings_class` with the values of its flags, and then of `overrides`."""
    return settings_class(**get_setting_values(settings_class, arguments) | overrides)


def _build_argument_options(
    hint: Any, default: Any, declaration: FlagDeclaration
) -> dict[str, Any]:
    """Return the keywords of `add_argument` for a field with type `hint` and this `default`."""
    base_type, help_text = get_union_members(hint)[0], declaration.help.replace("%", "%%")
    if base_type is bool:
        return {"action": "store_const", "const": not default, "help": help_text}
    options: dict[str, Any] = {"metavar": declaration.metavar}
    if get_origin(base_type) is tuple:
        hint, *rest = get_args(base_type)
        nargs = declaration.nargs or (None if rest == [...] else 1 + len(rest))
        options |= {"nargs": nargs} if nargs else {"action": "append"}
    else:
        hint = hint if len(get_union_members(hint)) > 1 else base_type
    checks = get_args(hint)[1:] if get_origin(hint) is Annotated else ()
    choices = next((check.choices for check in checks if isinstance(check, OneOf)), None)
    if choices is not None:
        options |= {"choices": choices, "metavar": declaration.metavar or "NAME"}
        help_text += ": %(choices)s"
    if type(default) in (int, float, str) and default != "" and "(default" not in help_text:
        help_text += f" (default: {default})".replace("%", "%%")
    if declaration.commas:
        unchecked = choices and _UncheckedChoices(choices)
        options |= {"action": _CommaListAction, "choices": unchecked, "const": hint}
    else:
        options["type"] = partial(parse_value, hint)
    return options | {"help": help_text}


def parse_value(hint: Any, text: str) -> Any:
    """Return the argument `text` as a value of type `hint`. Where None is allowed, it is `none`."""
    if text == "none" and NoneType in get_args(hint):
        return None
    value: Any = text
    members = get_union_members(hint)
    types = [get_args(one)[0] if get_origin(one) is Annotated else one for one in members]
    for number_type in int, float:
        if number_type in types and value is text and text.isascii():
            with suppress(ValueError):
                value = number_type(text)
    try:
        return convert_value(hint, value)
    except InputError as error:
        raise ArgumentTypeError(str(error)) from None


class _UncheckedChoices:
    """Choices that argparse only lists in the help. `_CommaListAction` checks each item."""

    def __init__(self, choices: Collection[str]) -> None:
        self._choices = choices

    def __contains__(self, text: object) -> bool:
        return True

    def __iter__(self) -> Any:
        return iter(self._choices)


class _CommaListAction(Action):
    """Appends the items of `a,b` to those of earlier flags. `const` is the items' type."""

    def __call__(
        self, parser: ArgumentParser, arguments: Namespace, text: Any, flag: str | None = None
    ) -> None:
        try:
            items = [parse_value(self.const, item) for item in text.split(",")]
        except ArgumentTypeError as error:
            parser.error(f"argument {flag}: {error}")
        setattr(arguments, self.dest, [*(getattr(arguments, self.dest) or ()), *items])


def parse_positive_integer(text: str) -> int:
    if not (text.isascii() and text.isdigit()) or int(text) < 1:
        raise ArgumentTypeError(f"expected a positive integer, not {text!r}")
    return int(text)


def add_output(parser: ArgumentParser, content: str) -> None:
    help_text = f"the file for {content} (default: stdout); .gz, .bz2, .xz and .zst compress"
    parser.add_argument("-o", "--output", default="-", metavar="FILE", help=help_text)


def add_output_directory(parser: ArgumentParser, content: str) -> None:
    flags, help_text = ("-o", "--output", "--out"), f"the directory for {content}"
    parser.add_argument(*flags, type=Path, required=True, metavar="DIR", help=help_text)


def add_encoding(parser: ArgumentParser) -> None:
    help_text = "the encoding of the input files (default: UTF-8)"
    parser.add_argument("--encoding", metavar="NAME", help=help_text)


def add_threads(parser: ArgumentParser) -> None:
    help_text = "the number of threads (default: one for each processor)"
    parser.add_argument("--threads", type=parse_positive_integer, metavar="N", help=help_text)


def add_corpus(parser: CommandParser, optional: bool = False) -> None:
    """Add the first arguments, SRC [TGT], which can also be written as --source and --target."""
    nargs = "?" if optional else None
    parser.add_argument("source", metavar="SRC", nargs=nargs, help=f"{_SOURCE_HELP} (or --source)")
    parser.add_argument("target", metavar="TGT", nargs="?", help="the target text (or --target)")
    add_languages(parser)

    def convert_flags_to_positionals(argv: list[str], _: Namespace) -> list[str]:
        flags = ArgumentParser(parser.prog, add_help=False, allow_abbrev=False)
        flags.add_argument("--source")
        flags.add_argument("--target")
        corpus, remaining = flags.parse_known_args(argv)
        if corpus.target is not None and corpus.source is None:
            parser.error("--target needs --source")
        return [path for path in (corpus.source, corpus.target) if path is not None] + remaining

    parser.preprocessors.insert(0, convert_flags_to_positionals)


def add_languages(parser: _ActionsContainer) -> None:
    help_text = "the two sides to take from a file that has named languages or columns"
    parser.add_argument("--languages", nargs=2, metavar=("SOURCE", "TARGET"), help=help_text)


def get_corpus_files(arguments: Namespace) -> CorpusFiles:
    return CorpusFiles(arguments.source, arguments.target, arguments.encoding, arguments.languages)


def to_corpus_files(paths: Sequence[str], arguments: Namespace, flag: str) -> CorpusFiles:
    """Return the corpus in `paths`, which are the values of `flag`."""
    if len(paths) > 2:
        raise SettingsError(f"{flag} takes one or two files, not {' '.join(paths)}")
    target = paths[1] if len(paths) == 2 else None
    return CorpusFiles(paths[0], target, arguments.encoding, arguments.languages)


def _parse_memory_size(text: str) -> int:
    try:
        return parse_size(text)
    except InputError as error:
        raise ArgumentTypeError(str(error)) from None


def add_execution_options(parser: ArgumentParser, with_memory: bool = True) -> None:
    add = parser.add_argument_group("large jobs").add_argument
    if with_memory:
        add(
            "--memory",
            type=_parse_memory_size,
            metavar="SIZE",
            help="a memory budget such as 2G, above which data spills to disk (default: no limit)",
        )
        add("--temp-dir", type=Path, metavar="DIR", help="the directory for spilled data")
    else:
        parser.set_defaults(memory=None, temp_dir=None)
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")


@contextmanager
def enter_execution_context(arguments: Namespace, temp_dir: Path | None = None) -> Iterator[None]:
    """Apply --memory, --temp-dir and --scheduler. `temp_dir` is the default of --temp-dir."""
    with ExitStack() as stack:
        stack.enter_context(
            apply_memory_budget(MemoryBudget(arguments.memory, arguments.temp_dir or temp_dir))
        )
        if arguments.scheduler:
            from mosesplugin.runtime.parallel.dask_backend import connect_cluster

            stack.enter_context(connect_cluster(arguments.scheduler))
        yield


def add_optional_corpus(parser: ArgumentParser, purpose: str) -> None:
    group = parser.add_argument_group(f"the corpus, {purpose}")
    group.add_argument("--source", metavar="FILE", help=_SOURCE_HELP)
    group.add_argument("--target", metavar="FILE", help="the target text")
    add_languages(group)


def get_optional_corpus(arguments: Namespace) -> CorpusFiles | None:
    if arguments.source is not None:
        return get_corpus_files(arguments)
    if arguments.target or arguments.languages:
        raise SettingsError("--target and --languages need --source")
    return None


def format_rates(scores: Mapping[str, float]) -> str:
    return "  ".join(f"{label} {scores[name]:.2f}" for name, label in _RATES.items())
