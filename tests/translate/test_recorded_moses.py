import math

import pytest

from tests.translate.moses_cases import CASES, FIXTURES, load_recorded_outputs, run_case

MOSES = load_recorded_outputs()


def is_same_word(actual, expected):
    try:
        return actual == expected or math.isclose(float(actual), float(expected), abs_tol=2e-3)
    except ValueError:
        return False


def is_same_line(actual, expected):
    """Spaces count. Moses sums scores in single precision."""
    actual, expected = actual.split(" "), expected.split(" ")
    return len(actual) == len(expected) and all(map(is_same_word, actual, expected))


@pytest.mark.parametrize("case", CASES)
def test_output_matches_recorded_moses(cli, monkeypatch, tmp_path, case):
    monkeypatch.chdir(FIXTURES)
    output = run_case(case, lambda words: cli("decode", *words).out, tmp_path)
    for actual, expected in zip(output, MOSES[case], strict=True):
        differing = [pair for pair in zip(actual, expected, strict=True) if not is_same_line(*pair)]
        assert len(differing) <= 0.03 * len(expected), differing[:3]


@pytest.mark.parametrize(
    ("case", "other"),
    [
        ("mbr", "plain"),
        ("drop-unknown", "segmentation"),
        ("xml-ignore", "segmentation"),
        ("xml-exclusive", "xml-inclusive"),
        ("xml-exclusive", "xml-constraint"),
        ("links", "sorted-links"),
        ("backoff", "several-tables-and-models"),
    ],
)
def test_recorded_options_change_output(case, other):
    assert (
        sum(not is_same_line(a, b) for a, b in zip(MOSES[case][0], MOSES[other][0], strict=True))
        > 3
    )
