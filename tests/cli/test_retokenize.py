from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Text
from mosesplugin.linguistics.tokenization.overlaps import find_overlaps, project_links


@pytest.fixture
def retokenize(cli, write):
    def run(links, old, new, *options):
        files = "--from", write("old", old), "--to", write("new", new)
        return cli("retokenize", write("links", links), *files, *options)

    return run


def test_retokenize_splits_and_joins_sure_and_possible_links(retokenize):
    old, new = "ab c d ||| xy z\n|||\na b ||| x\n", "a b cd ||| x y z\n|||\nab ||| x\n"
    out = retokenize("0-0 1?1 2?1\n\n0?0 1-0\n", old, new).out
    assert out == "0-0 0-1 1-0 1-1 2?2\n\n0-0\n"


@pytest.mark.parametrize(
    ("old", "new", "positions"),
    [
        ("Don't go", "don &apos;t go", "01"),
        ("'s go", "&ap@@ os@@ ; s go", "0123"),
        ("&amp; go", "&amp; amp ; go", "012"),
        ("ice-cap go", "ice @-@ cap go", "012"),
        ("playing go", "play ##ing go", "01"),
        ("playing go", "play ing</w> go</w>", "01"),
        ("playing go", "▁ play ing ▁ go", "012"),
        ("龍 go", "▁ <0xE9> <0xBE> <0x8D> ▁go", "0123"),
        ("C## go", "C # # go", "012"),
        ("x@@ go", "x @ @ go", "012"),
        ("Ｃａｆé… go", "cafe\u0301 . . . go", "0123"),
        ("STRASSE go", "straße go", "0"),
        ("İKİ go", "iki go", "0"),
        ("10\u00a0000\u200b go", "10 000 go", "01"),
    ],
)
def test_retokenize_accepts_equivalent_forms_of_a_text(retokenize, old, new, positions):
    old, new = f"{old} ||| x y\n", f"{new} ||| x y\n"
    links = retokenize("0-0\n", old, new).out
    assert links == " ".join(f"{position}-0" for position in positions) + "\n"
    for link in links.split():
        assert retokenize(link, new, old).out == "0-0\n"


def test_retokenize_reports_differing_text(retokenize, tmp_path):
    old, new = "a ||| x\nb ||| the red cat\n", "a ||| x\nb ||| the ro@@ d cat\n"
    status, _, err = retokenize("0-0\n0-0\n", old, new, "-o", tmp_path / "out")
    assert status == 1
    assert "new, line 2: 'ro@@ d cat' where" in err
    assert "old has 'red cat'" in err
    assert not (tmp_path / "out").exists()


def test_links_may_cover_only_the_first_lines(retokenize):
    old = "ab ||| x\nc ||| y\n"
    assert retokenize("0-0\n", old, "a b ||| x\n").out == "0-0 1-0\n"
    assert "has 2 lines but" in retokenize("0-0\n0-0\n", old, "a b ||| x\n").err
    assert retokenize("1-1\n", old, old).out == "0-0\n"
    assert retokenize("1 1 1 P\n", old, old).out == "0?0\n"


def test_scattered_gold_stays_scattered(retokenize):
    old, new = "a ||| x\nbc ||| y\nd ||| z\n", "a ||| x\nb c ||| y\nd ||| z\n"
    out = retokenize("# mosesplugin-gold version=1\n2\t0?0\n3\n", old, new).out
    assert out.splitlines()[1:] == ["2\t0?0 1?0", "3"]
    back = retokenize(out, new, old, "--quiet")
    assert (back.out.splitlines()[1:], back.err) == (["2\t0?0", "3"], "")


def test_blank_token_keeps_its_link_only_if_retained(retokenize):
    old = "a \u3000 b ||| x\n"
    assert retokenize("1-0\n", old, old).out == "1-0\n"
    _, out, err = retokenize("1-0 2-0\n", old, "a b ||| x\n")
    assert (out, "dropped" in err) == ("1-0\n", True)


cuts = st.sets(st.integers(1, 7)).map(lambda inner: list(pairwise([0, *sorted(inner), 8])))


@given(cuts, cuts, cuts, cuts, st.data())
def test_retokenize_matches_character_level_reference(
    old_source, new_source, old_target, new_target, data
):
    def compute_overlaps(*both):
        texts = (Text.from_sentences([["z"], ["abababab"[a:b] for a, b in one]]) for one in both)
        return find_overlaps(*texts, "old", "new")

    def find_owners(span, spans):
        return {n for n, other in enumerate(spans) if set(range(*span)) & set(range(*other))}

    ends = (st.integers(0, len(side) - 1) for side in (old_source, old_target))
    links = data.draw(st.sets(st.tuples(*ends)))
    expected = {
        (row, column)
        for i, j in links
        for row in find_owners(old_source[i], new_source)
        for column in find_owners(old_target[j], new_target)
    }
    sides = compute_overlaps(old_source, new_source), compute_overlaps(old_target, new_target)
    assert project_links(Links.from_pairs([[], links]), *sides).sorted().pairs(1) == sorted(
        expected
    )
