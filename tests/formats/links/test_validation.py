"""Link files that are one-based, target-source, or in an annotation tool's notation."""

import pytest

from mosesplugin import InputError, combine_links, score_links, symmetrize
from mosesplugin.formats.links.reading import read_gold

LINKS = [(0, 0), (1, 3), (2, 1), (3, 2), (4, 6), (5, 4), (6, 5)]
ONE_BASED = [(i + 1, j + 1) for i, j in LINKS]
TARGET_SOURCE = [(j, i) for i, j in LINKS]
BOTH = [(j, i) for i, j in ONE_BASED]


def format_links(links, line_count=50):
    return (" ".join(f"{i}-{j}" for i, j in links) + "\n") * line_count


@pytest.mark.parametrize("other", [ONE_BASED, TARGET_SOURCE, BOTH])
def test_second_file_is_reconciled_without_a_corpus(cli, write, other):
    files = write("links", format_links(LINKS)), write("other", format_links(other))
    assert cli("symmetrize", *files, "--symmetrization", "intersect").out == format_links(LINKS)
    assert cli("combine", *files).out == format_links(LINKS)
    assert cli("aer", *files[::-1]).out.endswith("AER 0.00\n")
    assert combine_links(files) == [LINKS] * 50


@pytest.mark.parametrize("other", [ONE_BASED, TARGET_SOURCE, BOTH])
def test_lists_are_reconciled_like_files(other):
    assert symmetrize([LINKS] * 5, [other] * 5, "intersect") == [LINKS] * 5
    assert combine_links([[LINKS] * 5, [other] * 5]) == [LINKS] * 5
    assert score_links([LINKS] * 5, [other] * 5).aer == 0


def test_files_that_are_all_one_based_give_zero_based_links(cli, write):
    path = write("links", format_links(ONE_BASED))
    assert cli("symmetrize", path, path, "--symmetrization", "intersect").out == format_links(LINKS)
    assert cli("combine", write("short", "1-1 2-2\n")).out == "1-1 2-2\n"


def test_majority_decides_which_side_is_first(cli, write):
    links, other = write("links", format_links(LINKS)), write("other", format_links(TARGET_SOURCE))
    assert cli("combine", other, links, links, "--method", "union").out == format_links(LINKS)


def test_target_source_forward_file_is_transposed():
    forward, reverse = [*LINKS, (6, 7)], [*LINKS, (7, 5)]
    assert symmetrize([[(j, i) for i, j in forward]] * 5, [reverse] * 5, "intersect") == [LINKS] * 5


def test_exchanged_a3_files_are_ordered_by_the_corpus(cli, write):
    corpus = write("corpus", "a b ||| x y z\n")
    forward = write("forward", "# Sentence pair (1)\nx y z\nNULL ({ }) a ({ 1 2 }) b ({ 3 })\n")
    reverse = write("reverse", "# Sentence pair (1)\na b\nNULL ({ }) x ({ 1 }) y ({ }) z ({ 2 })\n")
    files = "--links", reverse, "--reverse-links", forward
    assert cli("align", corpus, *files, "--direction", "forward").out == "0-0 0-1 1-2\n"


def test_one_based_gold_with_null_links_is_rejected(cli, write):
    gold = write("gold", format_links([*ONE_BASED, (0, 8)]))
    status, _, err = cli("aer", gold, write("links", format_links(LINKS)))
    assert status == 1 and "null word" in err


def test_ambiguous_reading_is_rejected(cli, write):
    corpus, links = write("corpus", "a b c ||| x y\n"), write("links", "1-2\n")
    status, _, err = cli("align", corpus, "--links", links)
    assert status == 1 and "--one-based" in err


def test_poor_links_are_scored_as_written():
    links = [(0, 0), (1, 1), (2, 2), (3, 3), (4, 4), (5, 5), (6, 6)]
    assert score_links([links] * 5, [LINKS] * 5).sure_found == 5


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("SENT: 0\nS 0 1\nP 1 1\n", "RWTH"),
        ("1:2/1 2:2/0\n", "Tsinghua"),
        ("1,2[DET]-2(SEM) -1(NTR)\n", "LDC"),
        ("-1(NTR) 2-2(FUN)\n", "LDC"),
        ("0 0,1:1:regular :0:not-translated\n", "Yawat"),
    ],
)
def test_error_names_unsupported_gold_format(write, text, name):
    with pytest.raises(InputError, match=f"line 1: .*{name}'s form: .*write"):
        read_gold(write("gold", text))
