"""Reading TOML files into settings classes, with all of a file's errors reported together."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import is_dataclass, replace
from typing import Any, TypeVar, get_args, get_origin

from mosesplugin.io.reading import FilePath, read_utf8
from mosesplugin.runtime.errors import (
    FormatError,
    InputError,
    SettingsError,
    format_excerpt,
    format_path,
    format_toml_key,
    use_setting_format,
)
from mosesplugin.runtime.settings import (
    convert_value,
    format_suggestion,
    get_setting_types,
    get_union_members,
    validate_type,
)

_Settings = TypeVar("_Settings")

_MAX_BYTES = 1 << 20


def read_toml(path: FilePath) -> dict[str, Any]:
    prefix, data = f"{format_path(path)} is not valid TOML", b""
    for block in read_utf8(path):
        if len(data := data + block) > _MAX_BYTES:
            raise FormatError(f"{prefix}: it is larger than {_MAX_BYTES >> 20} MiB")
    text = data.decode()
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise FormatError(f"{prefix}: {error}{_format_hint(text, str(error))}") from None
    except RecursionError:
        raise FormatError(f"{prefix}: it is nested too deeply") from None


def _format_hint(text: str, cause: str) -> str:
    if re.search("[“”‘’]", text) and "Invalid value" in cause:
        return "; quotes must be straight ones"
    if "\xa0" in text and "Invalid" in cause:
        return "; the file has no-break spaces, which are not spaces to TOML"
    if "\\" in text and re.search("Unescaped|hex value", cause):
        return "; write paths with / or in 'single quotes'"
    return ""


class ValidationErrors:
    """The distinct errors of the file `origin`. A `location` is a dotted key, or empty."""

    def __init__(self, origin: str) -> None:
        self._origin = origin
        self._messages: dict[str, None] = {}

    def add(self, location: str, cause: str) -> None:
        self._messages[f"{location}: {cause}" if location else cause] = None

    @contextmanager
    def collect(self, location: str) -> Iterator[None]:
        """Add the block's InputError, with its settings as TOML keys, and continue."""
        try:
            with use_setting_format(format_toml_key):
                yield
        except InputError as error:
            self.add(location, str(error))

    def raise_if_any(self) -> None:
        if len(self._messages) == 1:
            raise SettingsError(f"{self._origin}: {next(iter(self._messages))}")
        if self._messages:
            heading = f"{self._origin} has {len(self._messages)} errors:"
            raise SettingsError("\n  ".join([heading, *self._messages]))


def fill_settings(
    defaults: _Settings, table: dict[str, Any], location: str, errors: ValidationErrors
) -> _Settings:
    """Return `defaults` with the values of `table`. Invalid ones go to `errors` instead."""
    settings: Any = defaults
    hints, values = get_setting_types(settings.__class__), {}
    paths = {key: f"{location}.{key}" if location else key for key in table}
    for key, value in table.items():
        if key not in hints:
            suggestion = format_suggestion(key, hints)
            errors.add(location, f"unknown key {format_excerpt(key)}; {suggestion}")
            continue
        with errors.collect(paths[key]):
            values[key] = _convert(hints[key], value, getattr(settings, key), paths[key], errors)
    with suppress(InputError):
        return replace(settings, **values)
    for key, value in values.items():  # One by one, to find the key that conflicts with others.
        with errors.collect(paths[key]):
            settings = replace(settings, **{key: value})
    return settings


def _convert(hint: Any, value: Any, default: Any, location: str, errors: ValidationErrors) -> Any:
    """As `convert_value`, but add the errors inside a nested table to `errors`."""
    member = get_union_members(hint)[-1 if isinstance(value, dict) else 0]
    if get_origin(member) is dict:
        entries = {}
        for key, item in validate_type(dict, value).items():
            with errors.collect(path := f"{location}.{key}"):
                entries[key] = _convert(get_args(member)[1], item, None, path, errors)
        return entries
    if isinstance(member, type) and is_dataclass(member) and not hasattr(member, "parse"):
        return fill_settings(default or member(), validate_type(dict, value), location, errors)
    return convert_value(hint, value)
