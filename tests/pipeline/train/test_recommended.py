"""--recommended and its parts, through the commands."""

import gzip
import re
from itertools import compress

import pytest

TABLES = ["phrase-table.gz", "reordering-table.hier-mslr-bidirectional-fe.gz"]


@pytest.fixture
def corpus(sample, write, train, cli):
    for language, side in zip(("fr", "en"), sample, strict=True):
        write(f"c.{language}", "".join(" ".join(words) + "\n" for words in [*side[:150], []]))
    assert cli("lm", "c.en", "-o", "lm", "--order", "2").status == 0


def read_tables(directory):
    return [gzip.decompress((directory / name).read_bytes()).splitlines() for name in TABLES]


@pytest.mark.parametrize("more", ["", "--significance a-e"])
def test_recommended_tables_match_across_interfaces_and_decode(
    train, cli, corpus, write, tmp_path, more
):
    flags = f"--recommended {more}"
    train(f"-corpus c -lm 0:2:lm {flags}")
    for step in range(1, 8):
        train(f"-corpus c -root-dir apart -do-steps {step} {flags}")
    files = "c.fr", "c.en", "model/aligned.posterior", "-o", TABLES[0]
    assert cli("phrases", *files, *flags.split(), "--threads", "1").status == 0
    assert (
        read_tables(tmp_path / "model")
        == read_tables(tmp_path / "apart/model")
        == read_tables(tmp_path)
    )
    assert "water" in cli("decode", "-f", "model/moses.ini", "-i", write("in", "el agua\n")).out


def test_long_singletons_are_dropped_from_both_tables_and_other_lines_stay(train, corpus, tmp_path):
    def is_kept(line):
        source, target, _, _, counts = line.split(b" ||| ")[:5]
        return max(len(source.split()), len(target.split())) <= 4 or float(counts.split()[2]) > 1

    train("-corpus c -last-step 7 --recommended")
    train("-corpus c -last-step 7 --recommended --max-singleton-length 0 -root-dir all")
    phrases, reordering = read_tables(tmp_path / "all/model")
    mask = list(map(is_kept, phrases))
    assert 0.3 < sum(mask) / len(mask) < 0.8
    expected = [list(compress(lines, mask)) for lines in (phrases, reordering)]
    assert read_tables(tmp_path / "model") == expected


def test_recommended_equals_explicit_flags_and_can_be_overridden(cli, tiny, train):
    def read_table(*flags):
        outcome = cli("phrases", "c.fr", "c.en", "model/aligned.grow-diag-final", *flags)
        assert outcome.status == 0, outcome.err
        return outcome.out

    short = "--recommended", "--reordering", "distance"
    length = "--max-singleton-length", "4"
    parts = *length, "--phrase-method", "weighted", "--score-options"
    assert (
        read_table(*short)
        == read_table(*parts, "--KneserNey --NoisyOr")
        != read_table(*parts, "--KneserNey")
    )
    assert read_table(*short, "--score-options", "--GoodTuring") == read_table(
        *parts, "--GoodTuring --NoisyOr"
    )
    plain = read_table(*length, "--score-options", "--KneserNey --NoisyOr")
    assert read_table(*short, "--phrase-method", "consistent") == plain != read_table(*short)
    assert read_table(*short, "--link-share", "1") == plain


def test_unalignable_corpus_keeps_input_links(cli, write):
    files = write("s", "a " * 1001), write("t", "x"), write("links", "0-0")
    outcome = cli("phrases", *files, "--phrase-method", "weighted")
    assert outcome.out == cli("phrases", *files).out != ""


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--min-weight 0.2", "--min-weight needs --phrase-method weighted"),
        ("--recommended --min-weight 0", "must be at least 0.01"),
        ("--recommended --link-share nan", "must be at least 0"),
        ("--recommended --merge-beam 3", "needs --phrase-method entropy-merge"),
        ("--significance alpha", "a+e, a-e or a number"),
        ("--significance inf", "a+e, a-e or a number"),
    ],
)
def test_invalid_recommended_flags_are_rejected(train, tiny, flags, message):
    status = 1 if "needs" in message else 2
    assert message in train(f"-corpus c -last-step 6 {flags}", status=status)


def test_default_reordering_scores_can_be_overridden(train, tiny, tmp_path):
    def read_scores(flags):
        train(f"-first-step 9 -lm 0:3:lm {flags}")
        matches = re.search(r"default-scores=(.*)", (tmp_path / "model/moses.ini").read_text())
        return matches and [float(score) for score in matches[1].split(",")]

    for flags, classes in ("--recommended", 4), ("--recommended -reordering msd-forward-fe", 3):
        monotone, *others = read_scores(flags)[-classes:]
        assert monotone > 0.5 and monotone + sum(others) == pytest.approx(1, abs=0.01)
    overrides = "-reordering monotonicity-fe -lexical-reordering-default-scores 0.6,0.4"
    assert read_scores(f"--recommended {overrides}") == [0.6, 0.4]
    assert read_scores("-reordering msd-fe") is None


def test_explicit_orientation_smoothing_replaces_recommended(cli, tiny, train, tmp_path):
    def read_table(*flags):
        files = "c.fr", "c.en", "model/aligned.grow-diag-final", "-o", "t", "--link-share", "1"
        assert cli("phrases", *files, "--reordering", "msd-fe", *flags).status == 0
        return gzip.decompress((tmp_path / "reordering-table.wbe-msd-backward-fe.gz").read_bytes())

    weighted = "--phrase-method", "weighted"
    assert read_table("--recommended") == read_table(*weighted, "--reordering-smooth", "2u")
    assert read_table("--recommended", "--reordering-smooth", "0.5") == read_table(*weighted)
    assert read_table("--recommended") != read_table(*weighted, "--reordering-smooth", "2")
