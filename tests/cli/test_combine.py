import json

import pytest

from mosesplugin.evaluate.links import ErrorCounts


@pytest.fixture
def files(write):
    texts = ["1-1 0-0 0-0 2-2\n\n0-0\n", "0-0 1-1\n\n0-1\n\n", "0-0 2-1\n\n0-1\n"]
    return [write(f"links{number}", text) for number, text in enumerate(texts)]


@pytest.mark.parametrize(
    ("options", "lines"),
    [
        ([], "0-0 1-1\n\n0-1\n\n"),
        (["--min-votes", 3], "0-0\n\n\n\n"),
        (["--method", "intersection"], "0-0\n\n\n\n"),
        (["--method", "union"], "0-0 1-1 2-1 2-2\n\n0-0 0-1\n\n"),
        (["--swap-links"], "0-0 1-1\n\n1-0\n\n"),
    ],
)
def test_combination_methods(cli, files, options, lines):
    assert cli("combine", *files, *options) == (0, lines, "")


def test_vote_tie_is_not_majority(cli, files):
    assert cli("combine", *files[:2]).out == "0-0 1-1\n\n\n\n"


def test_cowal_matches_paper_example(cli, write):
    text = " ||| x\nla Neptun , la Orastie si la Afumati ||| in Neptun , Orastie and Afumati\n"
    agreed = "1-1 2-2 4-3 5-4 7-5"
    parts = write("one", f"\n0-0 {agreed}\n"), write("other", f"\n3-0 6-0 {agreed}\n")
    outcome = cli("combine", *parts, "--method", "cowal", "--source", write("text", text))
    assert outcome.out == f"\n0-0 {agreed}\n"


def test_gold_comparison_report(cli, write, files, tmp_path):
    gold = write("gold", "0-0 1-1 2?2 3-3\n\n0-0\n")
    outcome = cli("combine", files[0], files[2], "--gold", gold, "--json", "-o", tmp_path / "out")
    report = json.loads(outcome.out)
    assert [one["aer"] for one in report["files"]] == pytest.approx([100 / 8, 500 / 7])
    assert report["combined"]["aer"] == pytest.approx(60)
    assert report["pairs"] == [
        {
            "files": [str(files[0]), str(files[2])],
            "errors": {"both": 1, "first": 0, "second": 4},
            "mcnemar": 2.25,
            "p": pytest.approx(0.1336, abs=1e-4),
            "complementarity": [0, 80],
        }
    ]
    _, out, err = cli("combine", files[0], files[2], "--gold", gold, "--skip-gold", 2)
    assert out == (tmp_path / "out").read_text()
    assert err.endswith("McNemar 0.50  p 0.48  complementarity 0.00 and 100.00\n")


def test_mcnemar_matches_scipy():
    stats = pytest.importorskip("scipy.stats")
    assert ErrorCounts(7, 30, 15).p == pytest.approx(stats.chi2.sf(14**2 / 45, 1))
    assert ErrorCounts(7, 4, 4).p == ErrorCounts(0, 0, 0).p == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--method", "cowal"], "needs the corpus"),
        (["--min-votes", 4], "number of files, 3"),
        (["--min-votes", 1, "--method", "union"], "is for --method vote"),
        (["--json"], "need --gold"),
    ],
)
def test_invalid_options_are_rejected(cli, files, options, message):
    status, out, err = cli("combine", *files, *options)
    assert status == 1 and not out and message in err


def test_mismatched_files_are_rejected(cli, write, files, tmp_path):
    out, short = tmp_path / "out", write("short", "0-0\n")
    assert "has 3 lines but" in cli("combine", files[0], short, "-o", out).err
    assert "the gold has 3 lines" in cli("combine", short, "--gold", files[0], "-o", out).err
    assert "lies outside" in cli("combine", *files, "--source", write("text", "a ||| x\n" * 3)).err
    assert not out.exists()
