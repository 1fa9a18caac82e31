"""One declaration gives the flags, the TOML keys and the keyword arguments."""

import tomllib
from argparse import ArgumentParser
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import pytest

from mosesplugin.align.settings import AlignSettings
from mosesplugin.cli.commands import build_parser
from mosesplugin.cli.options import add_settings, build_settings
from mosesplugin.cli.shims.settings import ShimKeys, format_template
from mosesplugin.io.toml import ValidationErrors, fill_settings
from mosesplugin.pipeline.experiment.settings import BaselineSettings, SystemSettings
from mosesplugin.runtime.errors import InputError
from mosesplugin.runtime.settings import (
    Positive,
    Probability,
    Settings,
    get_flag_declarations,
    get_setting_types,
    require_one_of,
    setting,
)


@dataclass(frozen=True)
class Example(Settings):
    beam: Positive = setting(5, "the beam")
    fraction: Probability | None = setting(None, "100% is all")
    fast: bool = setting(False, "hurry")
    steps: tuple[Annotated[str, require_one_of(("a", "b"))], ...] = setting(
        (), "steps", commas=True
    )
    files: tuple[str, ...] = setting((), "a file", flags=("--file",))
    sides: tuple[int | str | None, ...] = setting((), "one for each side", nargs="+")


def from_flags(line):
    parser = ArgumentParser(exit_on_error=True)
    add_settings(parser, Example)
    assert "100% is all" in parser.format_help()
    return build_settings(Example, parser.parse_args(line.split()))


def from_toml(text):
    errors = ValidationErrors("file")
    filled = fill_settings(Example(), tomllib.loads(text), "", errors)
    errors.raise_if_any()
    return filled


def test_keywords_flags_and_toml_give_equal_settings():
    settings = Example(
        beam=np.int64(7), fraction=1, fast=True, steps=["b", "a", "b"], files=Path("x")
    )
    assert settings == Example(7, 1.0, True, ("b", "a", "b"), ("x",))
    assert settings == from_flags("--beam 7 --fraction 1 --fast --steps b,a --steps b --file x")
    assert settings == from_toml('beam=7\nfraction=1\nfast=true\nsteps=["b","a","b"]\nfiles="x"')
    assert from_flags("") == from_toml("") == Example()
    assert from_flags("--sides 8 none auto").get_overrides() == {"sides": (8, None, "auto")}


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("beam", 0, "at least 1"),
        ("beam", 1.5, "a whole number"),
        ("fraction", 2, "at most 1"),
        ("fraction", float("nan"), "not nan"),
        ("steps", "c", "choose from a, b"),
    ],
)
def test_keywords_flags_and_toml_reject_invalid_values(key, value, message, capsys):
    with pytest.raises(InputError, match=f"{key}: .*{message}"):
        Example(**{key: value})
    with pytest.raises(InputError, match=f"{key}: .*{message}"):
        from_toml(f"{key} = {value!r}")
    with pytest.raises(SystemExit):
        from_flags(f"--{key} {value}")
    assert message in capsys.readouterr().err


def test_unknown_keyword_error_suggests_a_setting():
    with pytest.raises(InputError, match="did you mean 'beam'"):
        Example().changed(bean=3)


@pytest.mark.parametrize("name", get_flag_declarations(AlignSettings))
def test_alignment_settings_exist_in_every_front_end(name):
    commands = ["train"] if "merge" in name or "statistics" in name else ["train", "align"]
    for command in commands:
        assert name in {action.dest for action in build_parser(command)._actions}
    for keys in SystemSettings, BaselineSettings, ShimKeys:
        assert name in get_setting_types(keys)
    assert f"# {name}:" in format_template()
