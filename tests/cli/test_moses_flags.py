import re

import pytest

from mosesplugin.cli.commands import build_parser
from mosesplugin.formats.moses.decoder_parameters import LONG_NAMES


def parse(*argv):
    return build_parser("decode").parse_intermixed_args(["-f", "moses.ini", *argv])


@pytest.mark.parametrize("dashes", ["-", "--"])
def test_moses_flag_is_parsed_or_rejected_by_name(dashes, capsys):
    for name in LONG_NAMES.keys() - {"f", "config"}:
        try:
            arguments = parse(dashes + name, "1")
        except SystemExit:
            assert f" {dashes}{name} is a flag of moses" in capsys.readouterr().err
        else:
            assert arguments.flags == {LONG_NAMES[name]: ["1"]}
            assert (arguments.config, arguments.output) == ("moses.ini", "-")


def test_parameter_list_matches_moses_source(moses_tree):
    source = (moses_tree / "moses/Parameter.cpp").read_text("utf-8")
    declared = re.findall(r'AddParam\(\w+,\s*"([^"]+)"(?:,\s*"([^" ]+)"\s*,)?', source)
    assert len(declared) > 150
    assert {name for names in declared for name in names if name} <= LONG_NAMES.keys()


@pytest.mark.parametrize(
    ("words", "flags"),
    [
        (
            "-t -dl -1 -mp false",
            {
                "report-segmentation": "1",
                "distortion-limit": "-1",
                "monotone-at-punctuation": "false",
            },
        ),
        ("-tm 0.2 -1e-05 -.5", {"weight-t": "0.2 -1e-05 -.5"}),
        ("-n-best-list - 5 distinct -i", {"n-best-list": "- 5 distinct", "input-file": "-"}),
        (
            "--stack=5 -b 0.1 --max-phrase-length 3",
            {"stack": "5", "beam-threshold": "0.1", "max-phrase-length": "3"},
        ),
        (
            "-s 50 --input-file text -cbp 9",
            {"stack": "50", "input-file": "text", "cube-pruning-pop-limit": "9"},
        ),
    ],
)
def test_moses_flags_take_values_and_short_names(words, flags):
    assert parse(*words.split()).flags == {name: text.split() for name, text in flags.items()}


@pytest.mark.parametrize("words", ["-o a.txt", "--output a.txt", "--output=a.txt"])
def test_builtin_flags_mix_with_moses_flags(words):
    arguments = parse("-t", *words.split(), "-du", "--encoding", "latin-1", "--quiet")
    assert (arguments.output, arguments.encoding, arguments.quiet) == ("a.txt", "latin-1", True)
    assert list(arguments.flags) == ["report-segmentation", "drop-unknown"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-output-hypo-scores", "-output-hypo-scores is not a flag"),
        ("-include-alignment-in-n-best", "-include-alignment-in-n-best is not a flag"),
        ("-beam 0.1", "-beam is not a flag"),
        ("-stack", "-stack needs a value"),
        ("-s 5 test.fr", "-stack takes one value, not 2"),
    ],
)
def test_unknown_flags_and_wrong_value_counts_are_rejected(words, message, capsys):
    with pytest.raises(SystemExit):
        parse(*words.split())
    assert message in capsys.readouterr().err
