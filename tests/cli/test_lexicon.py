import csv
import hashlib
import io

import pytest

from mosesplugin.api.links import build_lexicon
from mosesplugin.formats.dictionary.reading import read_dictionary_entries


def parse_rows(text, delimiter="\t"):
    return list(csv.DictReader(io.StringIO(text), delimiter=delimiter))


@pytest.fixture
def bap(write):
    """Table 4 in small: "eat" has more links than "meal", but verbs seldom link to nouns."""
    pairs = [("rice|rice|NN", "0-0")] * 3 + [("rices|rice|NN", "0-0"), ("meal|meal|NN", "")]
    pairs += [("eat|eat|VB", "0-0")] * 3 + [("meal|meal|NN", "0-0")] * 2
    pairs += [("go|go|VB", "")] * 7
    corpus = write("corpus", "".join(f"Bap|bap|N ||| {word}\n" for word, _ in pairs))
    return corpus, "--links", write("links", "".join(f"{link}\n" for _, link in pairs))


def test_table_4_tags_raise_a_noun_above_a_verb(cli, bap):
    rows = parse_rows(cli("lexicon", *bap, "--align-on", "lemma-tags").out)
    assert [list(row.values())[:5] for row in rows] == [
        ["bap", "rice", "N", "NN", "1"],
        ["bap", "meal", "N", "NN", "2"],
        ["bap", "eat", "N", "VB", "3"],
    ]
    scores = [(4 / 9 + 6 / 7) / 2, (2 / 9 + 6 / 7) / 2, (3 / 9 + 3 / 10) / 2]
    assert [float(row["score"]) for row in rows] == pytest.approx(scores, abs=1e-6)
    assert [float(row["probability"]) * 9 for row in rows] == pytest.approx([4, 2, 3], abs=1e-4)
    assert [row["links"] + row["co_occurrences"] for row in rows] == ["44", "23", "33"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ([], "rice meal rices eat"),
        (["--top", 2], "rice meal"),
        (["--top", 2, "--min-links", 3], "rice eat"),
        (["--min-links", 9], ""),
    ],
)
def test_top_and_min_links_limit_rows(cli, bap, options, expected):
    assert [
        row["target"] for row in parse_rows(cli("lexicon", *bap, *options).out)
    ] == expected.split()


@pytest.mark.parametrize("name", ["lexicon.tsv", "lexicon.csv", "lexicon.csv.gz"])
def test_lexicon_round_trips_through_dictionary_reader(cli, write, tmp_path, name):
    corpus = write("corpus", 'año ||| year\n" ||| &quot;\nl&apos; ||| the\n; ||| ;\n')
    links = write("links", "0-0\n" * 4)
    assert cli("lexicon", corpus, "--links", links, "-o", tmp_path / name).status == 0
    expected = {("año", "year"), ('"', '"'), ("l'", "the"), (";", ";")}
    assert set(read_dictionary_entries(tmp_path / name)) == expected


def test_formulas_stay_text(cli, write, tmp_path):
    corpus, output = write("corpus", "=SUM(1) ||| @x\n"), tmp_path / "lexicon.csv"
    cli("lexicon", corpus, "--links", write("links", "0-0\n"), "-o", output)
    assert output.read_bytes().startswith(b"\xef\xbb\xbf")
    (row,) = parse_rows(output.read_text("utf-8-sig"), ",")
    assert (row["source"], row["target"]) == ("'=sum(1)", "'@x")


def test_lexicon_aligns_without_input_links(cli, write):
    corpus = write("corpus", "the cat ||| el gato\nthe dog ||| el perro\na cat ||| un gato\n" * 5)
    rows = parse_rows(cli("lexicon", corpus, "--top", 1).out)
    pairs = [f"{row['source']} {row['target']}" for row in rows]
    assert pairs == ["a un", "cat gato", "dog perro", "the el"]


def test_empty_links_give_only_header(cli, write):
    outcome = cli("lexicon", write("corpus", "a ||| b\n"), "--links", write("links", "\n"))
    assert (outcome.status, outcome.out.count("\n")) == (0, 1)


def test_input_dictionary_is_not_overwritten(cli, write, bap):
    dictionary = write("dictionary", "bap\trice\n")
    outcome = cli("lexicon", *bap, "--dictionary", dictionary, "-o", dictionary)
    assert "also an input" in outcome.err
    assert dictionary.read_text() == "bap\trice\n"


def test_marian_format_matches_extract_lex(cli, tmp_path, linked_sample):
    """The digest is of the real program's lex.s2t, sorted, since its order is arbitrary."""
    source, target, links = (tmp_path / name for name in ("s.es", "s.en", "s.forward"))
    text = cli("lexicon", source, target, "--links", links, "--format", "marian").out
    lines = sorted(text.encode().splitlines(keepends=True))
    assert hashlib.sha256(b"".join(lines)).hexdigest()[:16] == "0b315800d4681862"


def test_lexicon_python_api(tmp_path):
    target = [["x"], ["y"], ["y"], ["z"], ["z"], ["z"], ["z"]]
    corpus, links = ([["A"]] * 7, target), [[(0, 0)]] * 3 + [[]] * 4
    entries = build_lexicon(*corpus, tmp_path / "lex.s2t", links=links, format="marian", top=1)
    assert entries == [("A", "y", pytest.approx(2 / 7)), ("NULL", "z", 1)]
    assert (tmp_path / "lex.s2t").read_text() == "y A 0.2857143\nz NULL 1.0000000\n"
    ranked = build_lexicon(*corpus, links=links, min_links=2)
    assert [(one.source, one.target, one.links) for one in ranked] == [("a", "y", 2)]
