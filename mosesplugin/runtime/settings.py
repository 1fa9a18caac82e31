"""One declaration of a job's settings, for its flags, its TOML keys and its keyword arguments.

A setting is a field of a frozen dataclass, declared by `setting`. Values are converted to the
field's type hint, and `Annotated[type, validator]` adds a function that raises SettingsError. A
single item is accepted for a tuple, a path for a string, and a string for a class with a `parse`
method. Quick to import, which is why pydantic is not used.
"""

import os
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cache
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Annotated, Any, NamedTuple, Self, Union, get_args, get_origin, get_type_hints

from mosesplugin.runtime.errors import (
    InputError,
    Setting,
    SettingsError,
    add_error_location,
    format_excerpt,
)

_TYPE_NAMES = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    list: "a list",
    dict: "a table",
}


class FlagDeclaration(NamedTuple):
    """How a setting appears on a command line. See `setting`."""

    help: str
    metavar: str | tuple[str, ...] | None = None
    flags: tuple[str, ...] = ()
    nargs: int | str | None = None
    commas: bool = False


def setting(
    default: Any,
    help: str,
    *,
    metavar: str | tuple[str, ...] | None = None,
    flags: tuple[str, ...] = (),
    nargs: int | str | None = None,
    commas: bool = False,
) -> Any:
    """Return a dataclass field with a flag: its name with dashes, unless `flags` overrides that.

    The flag of a tuple is repeated for each item. With `commas` it also accepts `a,b`, and with
    `nargs` it takes all items at once.
    """
    declaration = FlagDeclaration(help, metavar, flags, nargs, commas)
    return field(default=default, metadata={"flag": declaration})


def get_flag_declarations(settings: Any) -> dict[str, FlagDeclaration]:
    """Return the declarations of those fields of `settings` that `setting` created."""
    return {f.name: f.metadata["flag"] for f in fields(settings) if "flag" in f.metadata}


def _resolve_hints(settings_class: type) -> dict[str, Any]:
    hints = get_type_hints(settings_class, include_extras=True)
    return {f.name: hints[f.name] for f in fields(settings_class)}


get_setting_types: Callable[[type], dict[str, Any]] = cache(_resolve_hints)


@dataclass(frozen=True)
class Settings:
    """A subclass that checks its fields against each other calls this `__post_init__` first."""

    def __post_init__(self) -> None:
        for name, hint in get_setting_types(type(self)).items():
            with add_error_location(Setting(name)):
                object.__setattr__(self, name, convert_value(hint, getattr(self, name)))

    def changed(self, **keywords: Any) -> Self:
        """Return a copy with the values of `keywords`."""
        names = get_setting_types(type(self))
        for key in sorted(keywords.keys() - names.keys()):
            suggestion = format_suggestion(key, names)
            raise SettingsError(f"unknown setting {format_excerpt(key)}; {suggestion}")
        return replace(self, **keywords)

    def get_overrides(self) -> dict[str, Any]:
        """Return the settings that differ from their defaults."""
        overrides = {}
        for f in fields(self):
            default = f.default_factory() if callable(f.default_factory) else f.default
            if (value := getattr(self, f.name)) != default:
                overrides[f.name] = value
        return overrides


def require_range(minimum: float, maximum: float = 2**31 - 1) -> Callable[[float], None]:
    """Return a validator for `minimum` <= value <= `maximum`."""

    def validate(value: float) -> None:
        if not minimum <= value <= maximum:
            bound = f"at most {maximum}" if value > maximum else f"at least {minimum}"
            raise SettingsError(f"must be {bound}, not {value}")

    return validate


@dataclass(frozen=True, eq=False)
class OneOf:
    """A validator whose `choices` are also listed in help texts."""

    choices: Collection[Any]

    def __call__(self, value: Any) -> None:
        if value not in self.choices:
            suggestion = format_suggestion(str(value), list(map(str, self.choices)))
            raise SettingsError(f"{format_excerpt(str(value))} is unknown; {suggestion}")


require_one_of = OneOf

Count = Annotated[int, require_range(0)]
Positive = Annotated[int, require_range(1)]
Probability = Annotated[float, require_range(0, 1)]


def format_suggestion(word: str, choices: Collection[str]) -> str:
    """Return a hint that names the closest of `choices` to `word`, or else all of them."""
    from difflib import get_close_matches

    matches = get_close_matches(word.lower(), choices, 1)
    return f"did you mean {matches[0]!r}?" if matches else f"choose from {', '.join(choices)}"


def get_union_members(hint: Any) -> list[Any]:
    """Return the types that `hint` allows, other than None."""
    members = get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint]
    return [member for member in members if member is not NoneType]


def convert_value(hint: Any, value: Any) -> Any:
    """Return `value` as the type of `hint`, or raise SettingsError."""
    origin, arguments = get_origin(hint), get_args(hint)
    if hint is Any or (value is None and origin in (Union, UnionType) and NoneType in arguments):
        return value
    if origin is Annotated:
        converted = convert_value(arguments[0], value)
        for validate in arguments[1:] if converted is not None else ():
            validate(converted)
        return converted
    if origin in (Union, UnionType):
        *others, last = get_union_members(hint)
        for member in others:
            with suppress(InputError):
                return convert_value(member, value)
        return convert_value(last, value)
    if origin is tuple:
        return _convert_tuple(arguments, value)
    if origin is dict:
        items = validate_type(dict, value).items()
        return {key: convert_value(arguments[1], item) for key, item in items}
    if hasattr(hint, "parse") and not isinstance(value, hint):
        return hint.parse(validate_type(str, value))
    if isinstance(hint, type) and is_dataclass(hint) and isinstance(value, dict):
        defaults: Any = hint()
        return Settings.changed(defaults, **value)
    return validate_type(origin or hint, value)


def _convert_tuple(hints: tuple[Any, ...], value: Any) -> tuple[Any, ...]:
    items = value if type(value) in (list, tuple) else [value]
    if hints[-1] is ...:
        return tuple(convert_value(hints[0], item) for item in items)
    if len(items) != len(hints):
        raise SettingsError(f"expected {len(hints)} values, not {len(items)}")
    return tuple(map(convert_value, hints, items))


def validate_type(expected_type: type, value: Any) -> Any:
    """Return `value` as `expected_type`. An integer converts to a float, and a path to a string."""
    if not isinstance(value, bool):
        if expected_type is int and isinstance(value, Integral):
            return int(value)
        if expected_type is float and isinstance(value, Real):
            return float(value)
        if expected_type is str and isinstance(value, os.PathLike):
            return os.fspath(value)
    if not isinstance(value, expected_type) or (expected_type is int and isinstance(value, bool)):
        expected = _TYPE_NAMES.get(expected_type, f"a {expected_type.__name__}")
        actual = format_excerpt(value) if isinstance(value, str) else str(value).lower()
        actual = _TYPE_NAMES[type(value)] if type(value) in (list, dict) else actual
        raise SettingsError(f"expected {expected}, not {actual}")
    return value
