"""Alignment files as other tools write them, and as users misread them."""

import json
import tracemalloc

import pytest

from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.links.reading import read_directions, read_gold, read_links
from mosesplugin.runtime.errors import InputError

PAIRS = [("a", "x y"), ("b c d", "z"), ("e f", "u v")]
LINKS = [[(0, 1)], [(2, 0)], [(0, 1), (1, 0)]]
BITEXT = Bitext.from_sentences(*([pair[side].split() for pair in PAIRS] for side in (0, 1)))
RECORDS = [
    "x y\nNULL ({ 1 }) a ({ 2 })\n",
    "z\nNULL ({ }) b ({ }) c ({ }) d ({ 1 })\n",
    "u v\nNULL ({ }) e ({ 2 }) f ({ 1 })\n",
]
PLAIN = ["0-1", "2-0", "0-1 1-0"]
ONE_BASED, SWAPPED, BOTH = "1-2\n3-1\n1-2 2-1\n", "1-0\n0-2\n1-0 0-1\n", "2-1\n1-3\n2-1 1-2\n"


def format_a3_record(*numbers, first=1, header="# Sentence pair ({}) source length 1"):
    return "".join(f"{header.format(n)}\n{RECORDS[(n - first) % 3]}" for n in numbers)


def join_lines(pattern):
    rows = zip(PAIRS, PLAIN, strict=True)
    return "".join(pattern.format(*pair, links=links) + "\n" for pair, links in rows)


@pytest.fixture
def corpus(write):
    return write("corpus", join_lines("{} ||| {}"))


@pytest.mark.parametrize(
    "text",
    [
        format_a3_record(3, 1, 2),
        format_a3_record(0, 2, 1, first=0, header="# sentence pair ({})"),
        format_a3_record(1, 2, 3, header="# 1"),
        format_a3_record(1, 2, 3, header="# Alignment probability= 0.01"),
        "0\t0-1\n1\t2-0\n2\t0-1 1-0\n",
        "3 0-1 1-0\n\n1 0-1\n2 2-0\n",
        "2\tb c d\tz\t2-0\n1\ta\tx y\t0-1\n3\te f\tu v\t0-1 1-0\n",
        "0-1\n2-0:1e-05\n0-1\t1P0\n",
        "3 2 1 S 1e-3\n1 1 2\n3 1 2 P\n2 3 1\n",
        join_lines("{}\t{}\t{links}"),
        join_lines("{} ||| {} ||| {links} ||| -3.2"),
        join_lines("{links} ||| -3.2"),
        join_lines("{1} ||| {links}"),
        join_lines("{} {{##}} {} {{##}} {links}"),
    ],
)
@pytest.mark.parametrize("bitext", [None, BITEXT])
def test_link_formats_of_other_tools_are_read(write, text, bitext):
    assert list(read_links(write("links", text), bitext)) == LINKS
    assert list(read_gold(write("links", text), bitext).possible) == LINKS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (format_a3_record(1, 3), "line 4: this is sentence pair 3, but pair 2 is missing"),
        (format_a3_record(2, 3), "line 1: .* pair 1 is missing"),
        (format_a3_record(2, 1, 2), "line 7: sentence pair 2 is also on line 1"),
        (
            format_a3_record(1) + format_a3_record(2, header="# Sentence pair"),
            "line 4: expected an A3 header",
        ),
        ("0\t0-1\n2\t0-0\n", "line 2: .* pair 1 is missing"),
        ("0\t0-1\n0-0\n", "line 2: expected a sentence pair's number"),
        ("a\tx\t0-0\nb\t0-0\n", "line 2: 2 columns, but the first line has 3"),
        ("a\tx\t0-0\t1-1\n", "links in 2 columns"),
        ("0 1 1 S\n", "line 1: NAACL rows number their sentences from 1"),
        ("1 1 1\n10000001 1 1\n", "line 2: a pair number above 10,000,000 needs the corpus"),
        ("0:1 1:0\n", "of the form i:j"),
        ("0-1-0.93\n", "of the form i-j-weight"),
        ("0-1:0.5:0.25\n", "of the form i-j:score:score"),
        ("0-1 NULL-0\n", "null word"),
        ("0-1,1-0\n", "only spaces"),
        ("1,2-3\n", "grouped links"),
        ("[[0, 1]]\n", "JSON"),
    ],
)
def test_error_names_the_cause_or_the_format(write, text, message):
    with pytest.raises(InputError, match=message):
        read_links(write("links", text))


def test_partial_a3_file_is_accepted_with_its_corpus(write):
    assert list(read_links(write("piece", format_a3_record(4, 5, 6)), BITEXT)) == LINKS
    with pytest.raises(InputError, match="pair 1 is missing"):
        read_links(write("piece", format_a3_record(5, 6, 7)), BITEXT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3 1 1\n\n1 1 1\n2 9 1\n", "line 4: the link 9-1 lies outside a pair of 3 and 1"),
        ("2\t0-0\n1\t0-0\n0\t5-5\n", "line 3: the link 5-5"),
        ("900000000 1 1\n1 1 1\n", "line 1: there is no pair 900000000 in a corpus of 3"),
        (format_a3_record(3, 1, 2).replace("z\n", "z z\n"), "line 7: a record of 3 and 2 tokens"),
    ],
)
def test_error_names_the_original_line(write, text, message):
    with pytest.raises(InputError, match=message):
        read_links(write("links", text), BITEXT)


def test_trailing_blank_lines_are_not_gold(write):
    path = write("gold", "\n2-0\n\n \n")
    assert (
        read_gold(path).get_pair_indices().tolist()
        == read_gold(path, BITEXT).get_pair_indices().tolist()
        == [0, 1]
    )
    assert len(read_gold(path, BITEXT, keep_trailing_blanks=True).sure) == 3


def test_naacl_links_cover_the_pairs_after_their_last_row(cli, write):
    short, full = write("short", "1 1 2\n"), write("full", join_lines("{links}"))
    assert "recall 25.00" in cli("aer", full, short).out
    assert cli("combine", short, full, "--method", "intersection").out == "0-1\n\n\n"
    assert cli("symmetrize", short, full, "--symmetrization", "intersect").out == "0-1\n\n\n"


def test_high_sentence_number_allocates_no_memory(cli, write):
    gold, links = write("gold", "2 1 1\n2000000000 1 1\n"), write("links", "2000000000 1 1\n")
    cli("aer", links, links)
    tracemalloc.start()
    figures = json.loads(cli("aer", gold, links, "--json", "--skip-gold", 1).out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (figures["sentences"], figures["recall"]) == (1_999_999_999, 50) and peak < 20 << 20


@pytest.mark.parametrize(
    ("reverse", "option"),
    [("1-0 2-1 0-2\n", "--swap-links"), ("1-2 2-3 3-1\n", "--one-based")],
)
def test_directions_with_different_index_bases_are_read(cli, write, reverse, option):
    files = write("forward", "0-1 1-2 2-0\n" * 4), write("reverse", reverse * 4)
    command = "symmetrize", *files, "--heuristic", "intersect"
    for options in [], [option]:
        assert cli(*command, *options, "--quiet") == (0, "0-1 1-2 2-0\n" * 4, "")


def test_exchanged_directions_are_reordered(write):
    forward, reverse = write("forward", "0-0 0-1 1-2\n"), write("reverse", "0-0 1-2 2-2\n")
    for files in (forward, reverse), (reverse, forward):
        assert read_directions(*files).forward.pairs(0) == [(0, 0), (0, 1), (1, 2)]


@pytest.mark.parametrize("odd", [ONE_BASED, SWAPPED, BOTH])
@pytest.mark.parametrize(
    "command",
    [
        "aer ODD GOOD --source CORPUS",
        "aer GOOD ODD --source CORPUS",
        "view CORPUS --links GOOD --gold ODD -o -",
        "view CORPUS --links ODD GOOD --gold GOOD -o -",
        "combine GOOD ODD --source CORPUS",
        "combine GOOD --gold ODD --source CORPUS",
        "align CORPUS --links ODD --reverse-links GOOD",
        "align CORPUS --links GOOD --reverse-links ODD",
    ],
)
def test_unique_in_range_convention_is_used(cli, write, corpus, command, odd):
    files = {"CORPUS": corpus, "GOOD": write("good", join_lines("{links}"))}
    words = [files.get(word, word) for word in command.split()]

    def run(text, *options):
        return cli(*(write("odd", text) if word == "ODD" else word for word in words), *options)

    expected = run(join_lines("{links}"))
    assert expected.status == 0 and run(odd)[:2] == expected[:2]


def test_error_names_the_inapplicable_option(cli, write, corpus):
    words = "combine", write("good", join_lines("{links}")), "--source", corpus
    assert "leave out --swap-links" in cli(*words, "--swap-links").err
    assert "line 1: a position 0" in cli(*words, "--one-based").err


def test_ambiguous_file_follows_the_other_files(cli, write, corpus):
    files = write("swapped", "1-0\n0-2\n1-0\n"), write("square", "\n\n0-1\n")
    outcome = cli("combine", *files, "--source", corpus, "--swap-links")
    assert outcome.out == "\n\n0-1\n"


def test_combine_transposes_a_file_with_the_other_side_first(cli, write):
    files = write("one", "0-1 1-2 2-0\n" * 4), write("other", "1-0 2-1 0-2\n" * 4)
    assert cli("combine", *files).out == "0-1 1-2 2-0\n" * 4
    assert "cannot apply to both" in cli("combine", *files, "--swap-links").err


def test_aer_orients_a3_files_by_the_corpus(cli, write):
    corpus = write("corpus", join_lines("{1} ||| {0}"))
    for files in (SWAPPED, format_a3_record(1, 2, 3)), (format_a3_record(1, 2, 3), SWAPPED):
        paths = map(write, ("gold", "links"), files)
        assert cli("aer", *paths, "--source", corpus).out.split("\n")[0].endswith("AER 0.00")
