"""The argument parser of the commands. Quick to import."""

from argparse import Action, ArgumentParser, Namespace
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from typing import Any

from mosesplugin.runtime.errors import Setting, SettingFormat, format_flag

# Returns the arguments that argparse is to parse, and may store other values in the namespace.
Preprocessor = Callable[[list[str], Namespace], list[str]]


class CommandParser(ArgumentParser):
    """A parser whose `preprocessors` first rewrite, in order, any syntax that argparse lacks."""

    def __init__(self, prog: str, description: str | None = None) -> None:
        super().__init__(prog, description=description)
        self.preprocessors: list[Preprocessor] = []

    def parse_intermixed_args(
        self, args: Iterable[str] | None = None, namespace: Any = None
    ) -> Any:
        argv, namespace = list(args or ()), namespace or Namespace()
        for preprocess in self.preprocessors:
            argv = preprocess(argv, namespace)
        return super().parse_intermixed_args(argv, namespace)

    def format_setting(self, setting: Setting, default: SettingFormat = format_flag) -> str:
        """Return the flag or metavar of `setting`, with any value, or else `default(setting)`."""
        action = next((action for action in self._actions if action.dest == setting.name), None)
        if action is None:
            return default(setting)
        long_flags = [flag for flag in action.option_strings if flag.startswith("--")]
        flag = next(iter(long_flags or action.option_strings), str(action.metavar))
        if setting.value is None or action.nargs == 0:
            return flag
        values = setting.value if isinstance(setting.value, list | tuple) else [setting.value]
        separator = " " if action.nargs else f" {flag} "
        return f"{flag} {separator.join('none' if one is None else str(one) for one in values)}"

    def accept_perl_syntax(self, script_flags: Collection[str] = ()) -> None:
        """Read flags as Perl's Getopt::Long does, for a command that replaces a script.

        A flag takes one dash or two, any case and any unique abbreviation. Its value follows `=` or
        is the next argument, even if that starts with a dash, as in `-score-options --GoodTuring`.
        An abbreviation that is unique among `script_flags` keeps that meaning. One of those flags
        with a blank value, as from an unset shell variable, is ignored.
        """
        normalize = partial(self._normalize_perl_flags, script_flags=script_flags)
        self.preprocessors.append(lambda argv, _: list(normalize(argv)))

    def _normalize_perl_flags(
        self, argv: list[str], script_flags: Collection[str]
    ) -> Iterator[str]:
        """Yield `argv` with each flag as one argument, `--name` or `--name=value`."""
        remaining = argv[::-1]
        while remaining:
            argument = remaining.pop()
            if not argument.startswith("-") or not argument.strip("-"):
                yield argument
                continue
            flag, equals, value = argument.partition("=")
            action = self._find_action(flag, script_flags)
            if not equals and remaining and action.nargs is None:
                equals, value = "=", remaining.pop()
            is_script_flag = any(name.lstrip("-") in script_flags for name in action.option_strings)
            if value.strip() or not equals or not is_script_flag:
                yield f"{action.option_strings[-1]}{equals}{value}"

    def _find_action(self, flag: str, script_flags: Collection[str]) -> Action:
        prefix = flag.lstrip("-").lower()
        actions = {name.lstrip("-"): action for name, action in self._option_string_actions.items()}
        matches = [prefix] if prefix in actions else [n for n in actions if n.startswith(prefix)]
        for names in matches, [name for name in matches if name in script_flags]:
            if len({id(actions[name]) for name in names}) == 1:
                return actions[names[0]]
        cause = f"could be {', '.join(f'-{name}' for name in matches)}" if matches else "is unknown"
        self.error(f"the flag {flag} {cause}")


class RejectAction(Action):
    """Exits at an unsupported flag, before its values can cause another error.

    `const` is the message, which follows the flag's name.
    """

    def __call__(self, parser: ArgumentParser, *_: Any, **__: Any) -> None:
        parser.error(f"{self.option_strings[0]} {self.const}")
