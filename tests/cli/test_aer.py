import json

import pytest

from mosesplugin.api.evaluation import score_link_files

GOLD = "0-0 1-2 2?1\n0-1 1-0 1?1\n"
LINKS = "0-0 2-1 2-2\n0-1 1-0\n0-0\n"
# |A| = 5, |S| = 4, |A∩S| = 3, |A∩P| = 4
LINE = "precision 80.00  recall 75.00  F 77.42  AER 22.22\n"


@pytest.fixture
def aer(cli, write):
    def run(gold, links, *options):
        return cli("aer", write("gold", gold), write("links", links), *options)

    return run


@pytest.fixture
def corpus(write):
    return (
        *("--source", write("source", "a b c d\na b\na\n")),
        *("--target", write("target", "x y z\nw x\nx\n")),
    )


@pytest.mark.parametrize(
    ("gold", "options"),
    [
        (GOLD, []),
        (GOLD.replace("?", "p"), []),
        ("0-0-S 1-2 2-1-P\n0-1 1-0-S 1-1-P\n", []),
        ("1 1 1 S\n1 2 3 S\n1 3 2 P\n1 4 0 S\n0002 1 2\n2 2 1 S 0.9\n2 2 2 P\n", []),
        ("\ufeff0-0  1-2 1-2 2?1 \r\n0-1 1-0 1?1", []),
        ("1-1 2-3 3?2\n1-2 2-1 2?2\n", ["--one-based"]),
        ("0-0 2-1 1?2\n1-0 0-1 1?1\n", ["--swap-links"]),
    ],
)
def test_all_gold_formats_give_same_scores(aer, gold, options):
    assert aer(gold, LINKS, *options) == (0, LINE, "")


def test_a3_links(aer):
    record = "# Sentence pair (1) source length 2 target length 2 alignment score : 1\nx y\n"
    outcome = aer("0-1 1-0\n", record + "NULL ({ 1 }) a ({ 2 }) b ({ })\n")
    assert outcome.out.startswith("precision 100.00  recall 50.00")


def test_json_output(aer):
    figures = json.loads(aer(GOLD, LINKS, "--json").out)
    rates = {"precision": 80, "recall": 75, "f": 2400 / 31, "aer": 200 / 9}
    counts = {"links": 5, "sure": 4, "possible": 6, "sure_found": 3, "possible_found": 4}
    assert figures == pytest.approx(rates | counts | {"sentences": 2})


def test_corpus_enables_additional_measures(aer, corpus):
    assert aer(GOLD, LINKS, *corpus).out.splitlines() == [
        LINE.strip(),
        "with null links: precision 71.43  recall 80.00  F 75.47  AER 25.00",
        "single-word: precision 100.00  recall 75.00  F 85.71  AER 14.29",
        "multi-word: precision 0.00  recall 0.00  F 0.00  AER 100.00",
        "co-occurrence 1: recall 50.00  word pairs 2",
        "co-occurrence 2-3: recall 100.00  word pairs 1",
    ]


def test_skipped_lines_count_in_no_measure(aer, corpus):
    figures = json.loads(aer(GOLD, LINKS, "--json", "--skip-gold", 1, *corpus).out)
    assert (figures["sentences"], figures["aer"], figures["with_null"]["aer"]) == (1, 0, 0)
    assert figures["single_word"]["sure"] == 2
    assert figures["recall_by_co_occurrence"] == [
        {"least": 1, "most": 1, "word_pairs": 1, "recall": 100},
        {"least": 2, "most": 3, "word_pairs": 1, "recall": 100},
    ]


@pytest.mark.parametrize(
    ("gold", "links"),
    [
        ("1-2 2-3 3-1\n", "0-1 1-2 2-0\n"),
        ("1-0 2-1 0-2\n", "0-1 1-2 2-0\n"),
        ("2-1 3-2 1-3\n", "0-1 1-2 2-0\n"),
        ("0-1 1-2 2-0\n", "1-2 2-3 3-1\n"),
    ],
)
def test_one_based_and_target_source_files_are_detected(aer, gold, links):
    status, out, err = aer(gold * 3, links * 3)
    assert status == 0 and out.endswith("AER 0.00\n") and "is read as" in err


@pytest.mark.parametrize(
    ("gold", "links", "options", "message"),
    [
        (GOLD, "0-0\n", [], "the gold has 2 lines but the links have only 1"),
        (GOLD, LINKS, ["--skip-gold", 2], "leaves none to score"),
        (GOLD, LINKS, ["--skip-gold", "-1"], "at least 0"),
        (GOLD, LINKS, ["--target", "text"], "need --source"),
        ("\n", LINKS, [], "no links to score against"),
        ("0-0\n0:1\n", LINKS, [], "line 2: '0:1' is no link"),
    ],
)
def test_invalid_input_is_rejected(aer, gold, links, options, message):
    status, out, err = aer(gold, links, *options)
    assert status and not out and message in err


def test_links_outside_corpus_are_rejected(aer, corpus):
    assert "links, line 2: the link 7-0" in aer(GOLD, "0-0\n7-0\n", *corpus).err
    assert aer("1-1 4-3\n", LINKS, *corpus).out == aer("0-0 3-2\n", LINKS, *corpus).out


def test_aer_python_api(aer, corpus, tmp_path):
    expected = json.loads(aer(GOLD, LINKS, "--json", "--skip-gold", 1, *corpus).out)
    report = score_link_files(tmp_path / "links", tmp_path / "gold", *corpus[1::2], skip_gold=1)
    assert report.figures() == expected
