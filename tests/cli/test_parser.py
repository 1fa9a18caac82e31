"""The table of commands, and how errors name settings on the command line."""

import subprocess
import sys

import pytest

from mosesplugin.cli.commands import COMMANDS, build_parser
from mosesplugin.cli.shims.settings import format_shim_setting
from mosesplugin.runtime.errors import Setting


def test_parsers_do_not_import_numpy():
    code = (
        "import sys; from mosesplugin.cli.commands import COMMANDS, build_parser\n"
        "for name in COMMANDS: build_parser(name).format_help()\n"
        "print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {f"mosesplugin.cli.commands.{one.module}" for one in COMMANDS.values()} <= set(modules)
    assert not {"numpy", "numba"} & set(modules)


@pytest.mark.parametrize(
    ("command", "setting", "expected"),
    [
        ("align", Setting("max_tokens", 5), "--max-tokens 5"),
        ("align", Setting("dictionaries"), "--dictionary"),
        ("align", Setting("dictionaries", ("a", "b")), "--dictionary a --dictionary b"),
        ("align", Setting("tokenize", ("fr", None)), "--tokenize fr none"),
        ("align", Setting("lowercase", True), "--lowercase"),
        ("phrases", Setting("method", "weighted"), "--phrase-method weighted"),
        ("combine", Setting("method", "vote"), "--method vote"),
        ("lm", Setting("interpolate_unigrams", False), "--no-interpolate-unigrams"),
        ("aer", Setting("gold"), "GOLD"),
        ("decode", Setting("distortion_limit", 3), "-distortion-limit 3"),
        ("lm", Setting("one_based"), "--one-based"),
    ],
)
def test_setting_is_formatted_as_the_flag_of_the_command(command, setting, expected):
    assert build_parser(command).format_setting(setting) == expected


def test_command_error_names_the_flag(cli, write):
    corpus, links = write("corpus", "a ||| b\n"), write("links", "0-0\n")
    outcome = cli("phrases", corpus, links, "--merge-beam", "3")
    assert "--merge-beam needs --phrase-method entropy-merge" in outcome.err


def test_shim_setting_is_formatted_as_a_key_of_the_settings_file():
    assert format_shim_setting(Setting("aligner", "hmm")) == 'mosesplugin.toml\'s aligner = "hmm"'
    assert format_shim_setting(Setting("one_based")) == "--one-based"
