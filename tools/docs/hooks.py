"""MkDocs hooks: generated references, search ranking, links out of docs/ and code in tables."""

import inspect
import re
from argparse import SUPPRESS, ArgumentParser
from collections.abc import Iterator
from html import escape
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from typing import Any

import griffe

import mosesplugin
from mosesplugin.cli.commands import COMMANDS, build_parser

_LINK_OUT = re.compile(r"\[([^\]]+)\]\((\.\./[^)#]+)[^)]*\)")
_TABLE_CELL = re.compile(r"<(t[dh])\b.*?</\1>")
# Generated references rank below the guides. The theme weights a title 1,000 times as much as text.
_REFERENCE_SEARCH_BOOST = 0.01
# The search matches prefixes, so "tune" misses the title "Tuning". A tag outranks any title.
_SEARCH_TAGS_BY_PAGE = {
    "decoding.md": ["decode"],
    "preordering.md": ["preorder"],
    "raw-text.md": ["prepare"],
    "scoring-translations.md": ["score"],
    "tuning.md": ["tune"],
}


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    for marker, make in ("<!-- commands -->", _render_commands), ("<!-- api -->", _render_api):
        if marker in markdown:
            markdown = markdown.replace(marker, "\n".join(make()))
            page.meta["search"] = {"boost": _REFERENCE_SEARCH_BOOST}
    if tags := _SEARCH_TAGS_BY_PAGE.get(page.file.src_uri):
        page.meta["tags"] = tags
    directory = Path(page.file.abs_src_path).parent

    def format_file_name(link: re.Match[str]) -> str:
        """Replace a link by the file's name. A link to a missing file stays, and fails the
        build."""
        path = link[2].removeprefix("../")
        if not (directory / link[2]).exists():
            return link[0]
        return f"`{path}`" if link[1].strip("`") == path else f"{link[1]} (`{path}`)"

    return _LINK_OUT.sub(format_file_name, markdown)


def on_page_content(html: str, **_: Any) -> str:
    """Unescape `|` in table cells. GitHub needs the backslash even in a code span, where
    Python-Markdown keeps it."""
    return _TABLE_CELL.sub(lambda cell: cell[0].replace("\\|", "|"), html)


class ManualExtension(griffe.Extension):
    """Adjusts what mkdocstrings reads from the source."""

    def on_instance(self, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:  # Only a section of this name is shown as code.
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")

    def on_attribute_instance(self, attr: griffe.Attribute, **_: Any) -> None:
        """A field `setting(default, help)` shows its default."""
        if isinstance(attr.value, griffe.ExprCall) and str(attr.value.function) == "setting":
            attr.value = _resolve_constant(attr.value.arguments[0], attr)

    def on_function_instance(self, func: griffe.Function, **_: Any) -> None:
        for parameter in func.parameters:
            parameter.default = _resolve_constant(parameter.default, func)


def _resolve_constant(default: Any, owner: griffe.Object) -> Any:
    """Return the value of a `default` that names a constant of the `owner`'s module."""
    if not re.fullmatch(r"(names\.)?[A-Z_]+", str(default)):
        return default
    return repr(attrgetter(str(default))(import_module(owner.module.path)))


def _render_commands() -> Iterator[str]:
    yield "| Command | Job |\n|---|---|"
    yield from (f"| [`{name}`](#{name}) | {entry.summary} |" for name, entry in COMMANDS.items())
    for name in COMMANDS:
        yield f"\n## {name}\n"
        yield from _render_command(build_parser(name))


def _render_command(parser: ArgumentParser) -> Iterator[str]:
    """Yield what `--help` prints, with a table for each group of options."""
    formatter = parser.formatter_class(prog=parser.prog)
    yield f"```text\n{_format_synopsis(parser)}\n```\n"
    yield f"<p>{escape(parser.description or '')}</p>"
    for group in parser._action_groups:
        if actions := [action for action in group._group_actions if _is_listed(action)]:
            yield '<table class="flags"><colgroup><col><col></colgroup>'
            yield f'<tr><th colspan="2">{escape(group.title or "")}</th></tr>'
            for action in actions:
                flags = escape(formatter._format_action_invocation(action)).split(", ")
                meaning = escape(formatter._expand_help(action)) if action.help else ""
                formatted = "<br>".join(f"<code>{flag}</code>" for flag in flags)
                yield f"<tr><td>{formatted}</td><td>{meaning}</td></tr>"
            yield "</table>"
    if parser.epilog:
        yield f"<p>{escape(parser.epilog)}</p>"


def _is_listed(action: Any) -> bool:
    """Every command has --help and --quiet, which the page's introduction mentions."""
    return action.help != SUPPRESS and action.dest not in ("help", "quiet")


def _format_synopsis(parser: ArgumentParser) -> str:
    """Return the usage line without the optional flags."""
    if parser.usage:
        return parser.usage % {"prog": parser.prog}
    formatter, words = parser.formatter_class(prog=parser.prog), [parser.prog]
    needed = [action for action in parser._get_optional_actions() if action.required]
    for action in *parser._get_positional_actions(), *needed:
        words += [*action.option_strings[:1], formatter._format_args(action, action.dest)]
    return " ".join([*words, "[OPTION ...]"])


def _render_api() -> Iterator[str]:
    def get_section(name: str) -> str:
        if not inspect.isclass(getattr(mosesplugin, name)):
            return "Functions"
        return "Settings" if name.endswith("Settings") or name == "Search" else "Classes"

    names = vars(mosesplugin)["__all__"]  # Set at run time, and absent from the type stub.
    for title in "Functions", "Classes", "Settings":
        yield f"## {title}\n"
        yield from (f"::: mosesplugin.{n}\n" for n in names if get_section(n) == title)
