"""`align` on corpora as users bring them. tests/robustness has what holds for every command."""

import pytest
from xopen import xopen

from mosesplugin.align.methods import ALIGNERS, DERIVED_ALIGNERS, EXTERNAL_ALIGNERS
from mosesplugin.formats.links.reading import read_links
from mosesplugin.formats.parallel import read_bitext

STATISTICAL = sorted(ALIGNERS.keys() - DERIVED_ALIGNERS.keys() - EXTERNAL_ALIGNERS.keys())


def join_lines(rows, end="\n"):
    return "".join(" ".join(row) + end for row in rows)


def parse_links(out):
    return [[tuple(map(int, x.split("-"))) for x in line.split()] for line in out.split("\n")[:-1]]


@pytest.fixture
def corpus(sample):
    return [side[:80] for side in sample]


@pytest.fixture
def align(cli, write):
    """Align two lists of token lists."""

    def run(source, target, *options):
        return cli(
            "align", write("s", join_lines(source)), write("t", join_lines(target)), *options
        )

    return run


@pytest.fixture
def clean(align, corpus):
    status, out, _ = align(*corpus)
    assert status == 0
    assert len(out.split()) > 400
    return out


def test_align_reads_and_writes_zstandard(cli, write, corpus, clean, tmp_path):
    with xopen(tmp_path / "s.zst", "wb") as stream:
        stream.write(join_lines(corpus[0]).encode())
    cli("align", tmp_path / "s.zst", write("t", join_lines(corpus[1])), "-o", tmp_path / "out.zst")
    with xopen(tmp_path / "out.zst") as stream:
        assert stream.read() == clean


@pytest.mark.parametrize("space", ["\xa0", "\u3000", "\u2028", "\x85", "\f", "\r"])
def test_unicode_spaces_stay_inside_their_token(align, corpus, space):
    source, target = (([f"ab{space}cd", "1998"], *side) for side in corpus)
    links = parse_links(align(source, target).out)
    assert (len(links), links[0]) == (81, [(0, 0), (1, 1)])


@pytest.mark.parametrize("method", STATISTICAL)
def test_empty_and_overlong_pairs_do_not_affect_other_pairs(align, corpus, method):
    expected = align(*corpus, "--method", method).out
    source = [[], ["solo"], [], ["x"] * 1001, *corpus[0]]
    target = [["alone"], [], [], ["y"], *corpus[1]]
    status, out, err = align(source, target, "--method", method)
    assert (status, out) == (0, "\n" * 4 + expected)
    assert "3 pairs with an empty side: lines 1, 2, 3" in err
    assert "more than 1000 tokens on a side (see --max-tokens): line 4" in err


@pytest.mark.parametrize("method", ["agreement", "diagonal", "hmm"])
def test_long_and_unbalanced_pairs_are_not_truncated(align, sample, method):
    long = [[word for row in side[:120] for word in row] for side in sample]
    assert 800 < max(map(len, long)) <= 1000
    source, target = [long[0], ["tren"], *sample[0]], [long[1], ["of"] * 30 + ["train"], *sample[1]]
    links = parse_links(align(source, target, "--method", method).out)
    assert len(links[0]) > 300
    assert max(links[0])[0] > len(long[0]) - 20
    assert (0, 30) in links[1]


@pytest.mark.parametrize("method", STATISTICAL)
def test_align_handles_empty_and_one_pair_corpora(align, method):
    status, _, err = align([], [], "--method", method)
    assert (status, "empty" in err) == (1, True)
    status, out, _ = align([["casa", "1"]], [["house", "1"]], "--method", method)
    assert (status, out.count("\n")) == (0, 1)


def test_reserved_words_survive_a3(align, corpus, tmp_path, cli):
    odd = ["NULL", "({", "})", "UNK", "<s>", "<unk>", "#", "a|||b", "1"]
    source, target = ([odd, *side] for side in corpus)
    a3 = [tmp_path / name for name in ("both", "forward", "reverse")]
    align(source, target, "--format", "a3", "-o", a3[0], "--forward", a3[1], "--reverse", a3[2])
    expected = parse_links(align(source, target).out)
    assert expected[0] == [(k, k) for k in range(len(odd))]
    assert list(read_links(a3[0], read_bitext(tmp_path / "s", tmp_path / "t"))) == expected
    joined = cli("symmetrize", *a3[1:], "--heuristic", "grow-diag").out
    assert joined == align(source, target, "--symmetrize", "grow-diag").out


@pytest.mark.parametrize("method", STATISTICAL)
def test_direction_gives_each_word_at_most_one_link(align, corpus, method):
    for direction, side in ("forward", 1), ("reverse", 0):
        rows = parse_links(align(*corpus, "--method", method, "--direction", direction).out)
        assert sum(map(len, rows)) > 400
        assert all(len({link[side] for link in row}) == len(row) for row in rows)


def test_factored_text_is_aligned_on_its_words(align, corpus, clean):
    source = [[f"{word}|{word[:2]}|T" for word in row] for row in corpus[0]]
    assert align(source, corpus[1]).out == clean
    source[4][0] = "word|lemma"
    status, _, err = align(source, corpus[1])
    assert (status, "line 5: 'word|lemma'" in err) == (1, True)


def test_probabilities_agree_with_threshold(align, corpus, clean):
    out = align(*corpus, "--format", "probabilities").out
    assert [word.split(":")[0] for word in out.split()] == clean.split()
    assert all(0.42 <= float(word.split(":")[1]) <= 1 for word in out.split())
    strict, loose = (align(*corpus, "--threshold", p).out.split() for p in (0.9, 0.1))
    assert len(strict) < len(clean.split()) < len(loose)


@pytest.mark.parametrize("method", STATISTICAL)
def test_align_output_is_independent_of_threads(align, sample, method):
    options = "--method", method, "--format", "probabilities", "--threads"
    assert align(*sample, *options, 1).out == align(*sample, *options, 3).out != ""
