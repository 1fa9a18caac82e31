"""The errors that users see, and how their messages name files and settings."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from os import PathLike
from typing import NamedTuple, Self


class Setting(NamedTuple):
    """A setting, and optionally its value, as one part of an error message."""

    name: str
    value: object = None


SettingFormat = Callable[[Setting], str]


class InputError(ValueError):
    """A file, option or argument that cannot be used. The message says why and what to do.

    The arguments are the parts of the message. Each front end formats a `Setting` among them in
    its own syntax: as a flag, a TOML key or, by default, a Python keyword.
    """

    setting_format: SettingFormat | None = None

    @classmethod
    def at(cls, path: str | PathLike[str], line: int, cause: str, *more: str | Setting) -> Self:
        """Return the error for `line` of `path`, counted from 1. `more` continues the `cause`."""
        return cls(f"{format_path(path)}, line {line}: ", cause, *more)

    @property
    def setting(self) -> str | None:
        """The name of the first setting that the message mentions."""
        return next((part.name for part in self.args if isinstance(part, Setting)), None)

    def __str__(self) -> str:
        format_setting, text = self.setting_format or format_keyword, ""
        for previous, part in pairwise((None, *self.args)):
            if isinstance(previous, Setting) and previous.value is None and str(part)[:1] == ":":
                text = text.rstrip(" =")  # As a label, `beam=` becomes `beam:`.
            text += format_setting(part) if isinstance(part, Setting) else str(part)
        return text


class SettingsError(InputError):
    """A flag, keyword or TOML key is unknown, invalid or incompatible with another."""


class FormatError(InputError):
    """The content of a file or argument is malformed, or does not match the other inputs."""


class FileAccessError(InputError):
    """A file or directory cannot be read, written or replaced."""


class PluginError(InputError):
    """A plugin raised an exception, or returned an invalid result."""


def format_keyword(setting: Setting) -> str:
    return f"{setting.name}={'' if setting.value is None else repr(setting.value)}"


def format_flag(setting: Setting) -> str:
    flag = f"--{setting.name.replace('_', '-')}"
    return flag if setting.value is None or setting.value is True else f"{flag} {setting.value}"


def format_toml_key(setting: Setting) -> str:
    value = json.dumps(setting.value, ensure_ascii=False, default=str)
    return f"{setting.name} =" if setting.value is None else f"{setting.name} = {value}"


@contextmanager
def use_setting_format(setting_format: SettingFormat) -> Iterator[None]:
    """Format the settings in the block's errors by `setting_format`. The innermost block wins."""
    try:
        yield
    except InputError as error:
        error.setting_format = error.setting_format or setting_format
        raise


@contextmanager
def add_error_location(*location: str | Setting) -> Iterator[None]:
    """Prefix the message of the block's errors with `location` and a colon."""
    try:
        yield
    except InputError as error:
        error.args = *location, ": ", *error.args
        raise


def format_path(path: str | PathLike[str]) -> str:
    """Return `path` as messages name it."""
    return "standard input" if str(path) == "-" else str(path)


def format_excerpt(text: str, max_length: int = 60) -> str:
    """Return the user's `text`, quoted and truncated to fit in a message."""
    return repr(text if len(text) <= max_length else text[:max_length] + "…")
