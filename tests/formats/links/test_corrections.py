import json

import pytest

from mosesplugin.formats.links.pharaoh import compute_corpus_digest
from mosesplugin.formats.links.reading import read_gold, read_links
from mosesplugin.formats.parallel import read_bitext
from mosesplugin.runtime.errors import InputError

HEADER = "# mosesplugin-gold version=1\n"
SOURCE, TARGET = ["a b c", "d e", "a", "b c", "e"], ["x", "y z", "x w v", "u v", "z"]
FIRST = ["0-0 2-0", "0-1 1-1", "0-0", "0-0 1-1", "0-0"]
SECOND = ["1-0", "0-0 1-1", "0-1", "0-1", ""]


@pytest.fixture
def bitext(write):
    return read_bitext(write("source", "\n".join(SOURCE)), write("target", "\n".join(TARGET)))


def test_correction_rows_may_be_unordered_or_empty(write, bitext):
    path = write("gold", "\ufeff" + HEADER + "4\t1-1 0?1\r\n\n2\n")
    for gold in read_gold(path), read_gold(path, bitext, one_based=True):
        assert gold.get_pair_indices().tolist() == [1, 3]
        assert list(gold.sure) == [[], [], [], [(1, 1)]]
        assert gold.possible.pairs(3) == [(0, 1), (1, 1)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# mosesplugin-gold version=2\n", "line 1: .* not of version 1"),
        (HEADER + "0-0 1-1\n", "line 2: expected a pair's line number"),
        (HEADER + "0\t0-0\n", "line 2: expected a pair's line number"),
        (HEADER + "4\n2\n4\t0-0\n", "line 4: pair 4 is also on line 2"),
        (HEADER + "4\n\n2\t0=0\n", "line 4: '0=0' is no link"),
        (HEADER + "6\n1\n", "line 2: there is no pair 6 in a corpus of 5"),
        (HEADER + "1\n5\t0-7\n", "line 3: the link 0-7 lies outside a pair of 1 and 1"),
    ],
)
def test_corrections_error_names_the_line(write, bitext, text, cause):
    with pytest.raises(InputError, match=cause):
        read_gold(write("gold", text), bitext)


def test_corrections_are_rejected_as_system_links(write):
    with pytest.raises(InputError, match="give it as the gold"):
        read_links(write("gold", HEADER + "2\t0-0\n"))


def test_corpus_digest_depends_only_on_tokens(write, bitext):
    joined = "".join(f"{s}  ||| {t}\r\n" for s, t in zip(SOURCE, TARGET, strict=True))
    assert compute_corpus_digest(read_bitext(write("joined", joined))) == compute_corpus_digest(
        bitext
    )
    assert compute_corpus_digest(bitext.swapped()) != compute_corpus_digest(bitext)
    # Exported files and browsers hold this value, so it must never change.
    assert compute_corpus_digest(bitext) == "866c417e4a862bc2"


def test_corpus_digest_decides_the_orientation_or_rejects_the_gold(write, bitext):
    path = write("gold", f"{HEADER.strip()} corpus={compute_corpus_digest(bitext)}\n1\t2-0\n")
    assert read_gold(path, bitext, swap=True).sure.pairs(0) == [(2, 0)]
    for swap in True, False:
        assert read_gold(path, bitext.swapped(), swap=swap).sure.pairs(0) == [(0, 2)]
    with pytest.raises(InputError, match="exported for another text"):
        read_gold(path, bitext.part(0, 1))


@pytest.mark.parametrize("skip", [0, 1])
@pytest.mark.parametrize("command", ["aer", "combine"])
def test_scattered_pairs_score_like_leading_pairs(cli, write, tmp_path, command, skip):
    def compute_scores(order, gold):
        source, target, first, second = (
            write(f"file{n}", "".join(f"{lines[line - 1]}\n" for line in order))
            for n, lines in enumerate([SOURCE, TARGET, FIRST, SECOND])
        )
        words = {
            "aer": [write("gold", gold), first],
            "combine": [first, second, "--gold", tmp_path / "gold", "-o", tmp_path / "out"],
        }
        options = ["--source", source, "--target", target, "--skip-gold", skip, "--json"]
        return json.loads(cli(command, *words[command], *options).out)

    scattered = compute_scores([1, 2, 3, 4, 5], HEADER + "2\t0-0 1?1\n4\t0-0 0-1\n3\n")
    assert scattered == compute_scores([2, 3, 4, 1, 5], "0-0 1?1\n\n0-0 0-1\n")


def test_experiment_scores_only_reviewed_pairs(cli, write, bitext, tmp_path):
    write("links", "\n".join(FIRST))
    write("gold", HEADER + "4\t0-0\n5\n")
    settings = '[corpus.c]\ntrain = ["source", "target"]\ngold = "gold"\n'
    path = write("e.toml", settings + '[baseline]\nname = "first"\nlinks = "links"\n')
    assert cli("experiment", path, "--out", tmp_path / "out").status == 0
    (corpus,) = json.loads((tmp_path / "out" / "results.json").read_text())["corpora"]
    assert corpus["gold_sentences"] == 2
    assert corpus["systems"][0]["alignment"]["aer"] == pytest.approx(50)
