"""What holds for the commands' results, whatever the words are."""

from collections import defaultdict
from contextlib import chdir
from pathlib import Path

import pytest
from hypothesis import assume, given, settings

from mosesplugin.align.methods import ALIGNERS, EXTERNAL_ALIGNERS, REFINERS
from mosesplugin.cli.main import main
from mosesplugin.formats.factors import is_annotated
from mosesplugin.formats.links.pharaoh import write_pharaoh
from mosesplugin.formats.links.reading import read_links
from mosesplugin.formats.text import read_text, write_text
from mosesplugin.io.reading import read_lines
from tests.strategies import aligned_corpora

NEED_RESOURCES = "rule-based", "learned"  # A translator, and gold links.


def is_plain(corpus):
    """Text whose tokens are mostly bars passes for factored text with its factors missing."""
    return not any(map(is_annotated, (corpus[0].source, corpus[0].target)))


any_corpus = given(corpus=aligned_corpora().filter(is_plain))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Run command lines on a corpus, which is c.f, c.e and `given.links`."""

    def commands(corpus, *lines):
        write_text("c.f", corpus[0].source)
        write_text("c.e", corpus[0].target)
        write_pharaoh("given.links", corpus[1])
        for line in lines:
            assert main([*line.split(), "--quiet"]) == 0

    with chdir(tmp_path_factory.mktemp("any")):
        Path("words").write_text("a\tb\nc\tc\n")
        yield commands


def read_rows(path, separator=" "):
    return [line.split(separator) for line in read_lines(path)]


@pytest.mark.parametrize(
    "options",
    [f"--method {name}" for name in ALIGNERS if name not in EXTERNAL_ALIGNERS]
    + [f"--refine {name} --dictionary words" for name in REFINERS if name not in NEED_RESOURCES]
    + ["--links given.links --refine pos-posterior --threshold 0.3 --scores scores"],
)
@settings(max_examples=12)
@any_corpus
def test_aligners_give_each_pair_links_in_range(run, options, corpus):
    run(corpus, f"align c.f c.e -o links --forward forward --reverse reverse {options}")
    bitext = corpus[0]
    for name in "links", "forward", "reverse":
        for links, source, target in zip(
            read_links(name), bitext.source, bitext.target, strict=True
        ):
            assert len(set(links)) == len(links)
            assert all(i < len(source) and j < len(target) for i, j in links)


@settings(max_examples=25)
@any_corpus
def test_trained_model_is_normalized_and_translates_every_line(run, corpus):
    assume(len(corpus[1].source))
    Path("lm.e").write_text("a b\n")
    train = "train -corpus c -f f -e e -first-step 4 -alignment-file given -alignment links"
    run(
        corpus,
        "lm lm.e -o lm",
        f"{train} -reordering msd-bidirectional-fe -lm 0:3:lm",
        "decode -f model/moses.ini -i c.f -o decoded",
        "ebmt c.f c.e --links given.links -i c.f -o by-examples",
    )
    sums = defaultdict(float)
    for source, target, scores, *_ in read_rows("model/phrase-table.gz", " ||| "):
        sums["given the target", target] += float(scores.split()[0])
        sums["given the source", source] += float(scores.split()[2])
    reordering = "model/reordering-table.wbe-msd-bidirectional-fe.gz"
    for source, target, scores in read_rows(reordering, " ||| "):
        for column, score in enumerate(scores.split()):
            sums[column // 3, source, target] += float(score)
    for name in "model/lex.f2e", "model/lex.e2f":
        for _, word, probability in read_rows(name):
            sums[name, word] += float(probability)
    assert sums == pytest.approx(dict.fromkeys(sums, 1), abs=1e-4)
    for name in "decoded", "by-examples":
        assert len(read_text(name)) == len(corpus[0])
