import json
import re

import pytest

from mosesplugin.api.links import view_links

CORPUS = "a b ||| x y\nc ||| z\nA ||| w\nab ||| v\n"
LINKS = "0-0:0.9 1-1:0.9\n0-0:0.5\n0-0:0.7\n0-0:0.6\n"


def read_page(page):
    """Return the page's metadata and its pairs."""
    blocks = re.findall(r'<script type="application/json"[^>]*>(.*?)</script>', page)
    facts, *pairs = map(json.loads, blocks)
    return facts, [row for block in pairs for row in block]


@pytest.fixture
def view(cli, write):
    def run(*options):
        corpus, links = write("corpus", CORPUS), write("links", LINKS)
        return cli("view", corpus, "-o", "-", "--links", links, *options)

    return run


@pytest.mark.parametrize(
    ("options", "lines"),
    [
        ("", [1, 2, 3, 4]),
        ("--max-pairs 2", [2, 4]),
        ("--lines 1,3-99", [1, 3, 4]),
        ("--containing a", [1, 3]),
        ("--containing Z", [2]),
        ("--containing a --max-pairs 1", [3]),
    ],
)
def test_view_selects_pairs(view, options, lines):
    outcome = view(*options.split())
    assert [row[0] for row in read_page(outcome.out)[1]] == lines
    assert ("the page holds" in outcome.err) == ("--max-pairs" in options)


def test_view_prefers_pairs_with_gold(view, write):
    page = view("--max-pairs", 2, "--gold", write("gold", "0-0\n")).out
    assert [row[0] for row in read_page(page)[1]] == [1, 2]


def test_random_selection_is_distributed_and_repeatable(cli, write):
    files = write("corpus", "a ||| b\n" * 1000), "--links", write("links", "0-0\n" * 1000)
    one, other = (cli("view", *files, "-o-", "--max-pairs=100", "--choose=random") for _ in "12")
    assert one == other
    assert 35 < sum(row[0] > 500 for row in read_page(one.out)[1]) < 65


def test_view_aligns_a_corpus_without_links(cli, write, sample):
    pairs = list(zip(*sample, strict=True))[:100]
    corpus = write("corpus", "".join(f"{' '.join(s)}\t{' '.join(t)}\n" for s, t in pairs))
    rows = read_page(cli("view", corpus, "-o", "-").out)[1]
    aligned = cli("align", corpus, "--format", "probabilities").out
    assert [row[4] for row in rows] == aligned.splitlines()


def test_view_hides_factors_and_escapes_distinct_file_names(cli, write, tmp_path):
    for directory in "old", "new":
        (tmp_path / directory).mkdir()
    links = [write(f"{directory}/<i>", "1-1\n") for directory in ("old", "new")]
    texts = write("<u>", "cats|cat|N\n"), write("target", "gatos\n")
    page = cli("view", *texts, "--links", *links, "--one-based", "-o", "-").out
    facts, rows = read_page(page)
    assert [system["name"] for system in facts["systems"]] == ["old/<i>", "new/<i>"]
    assert rows == [[1, 1.0, "cats", "gatos", "0-0", "0-0"]]
    assert "<i>" not in page and "<u>" not in page


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--lines 5", "no line 5 in a corpus of 4"),
        ("--lines 0", "as 1-500,730"),
        ("--lines 3-2", "as 1-500,730"),
        ("--containing q", "no pair has the token 'q'"),
        ("--links two three", "one or two files"),
    ],
)
def test_view_rejects_invalid_arguments(view, options, cause):
    outcome = view(*options.split())
    assert outcome.status and cause in outcome.err and not outcome.out


def test_view_links_works_from_python(cli, write, tmp_path):
    corpus, links = write("corpus", "a b ||| x\nc ||| y\n"), write("links", "1-0\n0-0\n")
    view_links(corpus, None, tmp_path / "page", links, links, lines="2")
    expected = cli("view", corpus, "--links", links, "--gold", links, "--lines", 2, "-o", "-").out
    assert (tmp_path / "page").read_text("utf-8") == expected
