"""The interface that the manual shows, as a set of (subject, fact) pairs.

A line of interface.txt is a subject and some of its facts:

    mosesplugin   the public names; `shims/` has the shims' names
    a function    `0:name` is positional, `name` is keyword-only, and `=value` is the default
    a class       its fields, in the same form without defaults
    $command      `--flag` takes one value and `--flag/N` takes N; `--flag=name` is a choice,
                  and `@0` is the first positional argument
    needs=a,b     the parameters or arguments that are required

`python -m tests.release.interface` adds the current facts to interface.txt, and removes none.
"""

import inspect
import textwrap
from argparse import SUPPRESS
from itertools import groupby
from pathlib import Path

import mosesplugin
from mosesplugin.cli.commands import COMMANDS, build_parser
from mosesplugin.cli.shims import PROGRAMS

PINNED = Path(__file__).with_name("interface.txt")


def read_pinned_facts():
    rows = map(str.split, PINNED.read_text("utf-8").splitlines())
    return {(subject, fact) for subject, *facts in rows for fact in facts}


def write_pinned_facts(facts):
    lines = []
    for subject, group in groupby(sorted(facts), lambda pair: pair[0]):
        text, width = " ".join(fact for _, fact in group), 99 - len(subject)
        chunks = textwrap.wrap(text, width, break_on_hyphens=False, break_long_words=False)
        lines += [f"{subject} {chunk}\n" for chunk in chunks]
    PINNED.write_text("".join(lines), "utf-8")


def collect_facts():
    facts = {("shims/", name) for name in PROGRAMS}
    for name in mosesplugin.__all__:
        facts.update(iter_member_facts("mosesplugin", name, getattr(mosesplugin, name)))
    for name in COMMANDS:
        facts.update((f"${name}", fact) for fact in iter_command_facts(build_parser(name)))
    return facts


def iter_member_facts(owner, name, value):
    yield owner, name
    subject = f"{owner}.{name}".removeprefix("mosesplugin.")
    if inspect.isroutine(value):
        yield from ((subject, fact) for fact in iter_signature_facts(value))
    elif inspect.isclass(value):
        fields = inspect.get_annotations(value)
        has_positions = issubclass(value, tuple)
        for index, field in enumerate(fields):
            yield subject, f"{index}:{field}" if has_positions else field
        for member in vars(value).keys() - fields.keys():
            attribute = getattr(value, member)
            is_code = inspect.isroutine(attribute) or isinstance(attribute, property)
            if is_code and attribute.__doc__ and not member.startswith("_"):
                yield from iter_member_facts(subject, member, attribute)


def iter_signature_facts(function):
    parameters = inspect.signature(function).parameters.values()
    named = [one for one in parameters if one.kind is not one.VAR_KEYWORD and one.name != "self"]
    yield f"needs={','.join(one.name for one in named if one.default is one.empty)}"
    for index, parameter in enumerate(named):
        position = "" if parameter.kind is parameter.KEYWORD_ONLY else f"{index}:"
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{position}{parameter.name}{default}".replace(" ", "")


def iter_command_facts(parser):
    actions = [one for one in parser._actions if one.help != SUPPRESS and one.dest != "help"]
    positionals = [action for action in actions if not action.option_strings]
    required = [f"@{n}" for n, action in enumerate(positionals) if action.nargs not in ("?", "*")]
    required += sorted(flag for one in actions if one.required for flag in one.option_strings[-1:])
    yield f"needs={','.join(required)}"
    for action in actions:
        flags = action.option_strings or [f"@{positionals.index(action)}"]
        yield from (flag if action.nargs is None else f"{flag}/{action.nargs}" for flag in flags)
        yield from (f"{flags[0]}={choice}" for choice in action.choices or ())


if __name__ == "__main__":
    write_pinned_facts(read_pinned_facts() | collect_facts())
