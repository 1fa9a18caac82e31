"""Entropy merging through the commands."""

import gzip
import math
from pathlib import Path

import numpy as np
import pytest

from mosesplugin.align.aligner import align
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.linguistics.resources import Resources
from mosesplugin.phrases.entropy import matrix, merging
from mosesplugin.phrases.settings import TableSettings

METHOD = "--phrase-method", "entropy-merge"
ADDED = *METHOD, "--merged-phrases", "added"
REORDERING = "--reordering", "msd-bidirectional-fe"


def read_gzip(path):
    return gzip.decompress(path.read_bytes()).decode()


def parse_scores(table):
    rows = (line.split(" ||| ") for line in table.splitlines())
    return {(row[0], row[1]): list(map(float, row[2].split())) for row in rows}


@pytest.fixture
def corpus(sample, write, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, side in zip(("es", "en"), sample, strict=True):
        write(f"c.{language}", "".join(" ".join(words) + "\n" for words in side[:200]))
    assert cli("align", "c.es", "c.en", "-o", "links").status == 0
    return "c.es", "c.en", "links"


@pytest.fixture
def figure_1(write):
    source = "ジョン|ジョン|名詞 は|は|助詞 白球|白球|名詞 を|を|助詞 投げ|投げる|動詞 た|た|助動詞"
    target = "John|John|NNP threw|throw|VBD white|white|JJ balls|ball|NNS"
    words = write("words.tsv", "ジョン\tJohn\n白\twhite\n球\tball\n投げる\tthrow\n")
    return write("pair", f"{source} ||| {target}\n"), write("few", "0-0\n"), "--dictionary", words


def test_merging_matches_paper_example(cli, figure_1, tmp_path):
    outcome = cli("phrases", *figure_1, *METHOD, "--write-merged", "-", "-o", tmp_path / "table")
    assert outcome.out == "ジョン は ||| John\n投げ た ||| threw\n白球 を ||| white balls\n"


def test_added_pairs_are_marked_and_counted_once(cli, figure_1):
    plain, added = (cli("phrases", *figure_1, *flags).out for flags in ((), ADDED))
    marked = {pair for pair, values in parse_scores(added).items() if values[4] != 1}
    assert marked == {("ジョン は", "John"), ("投げ た", "threw"), ("白球 を", "white balls")}
    assert parse_scores(added).keys() == parse_scores(plain).keys() | marked
    assert parse_scores(added)["ジョン は", "John"][4] == pytest.approx(math.e, 1e-5)
    assert all(line.endswith(" 1 ||| |||") for line in added.splitlines())
    short = parse_scores(cli("phrases", *figure_1, *ADDED, "--max-phrase-length", "1").out)
    assert short.keys() == {("ジョン", "John")}


def test_dropped_link_gets_low_null_probability(cli, figure_1, write):
    write("few", "0-0 2-2 2-3 4-1 1-1 3-1 5-1\n")  # No word is ever unlinked.
    assert parse_scores(cli("phrases", *figure_1, *ADDED).out)["ジョン は", "John"][1] < 0.2


def test_alone_equals_default_pipeline_on_merged_pairs(cli, corpus):
    table = cli("phrases", *corpus, *METHOD, "--write-merged", "pairs").out
    assert cli("align", "pairs", "-o", "pair-links").status == 0
    assert table == cli("phrases", "pairs", "pair-links").out != cli("phrases", *corpus).out


@pytest.mark.parametrize(("flags", "count"), [(METHOD, 4), (ADDED, 5)])
def test_train_tables_do_not_depend_on_steps(cli, corpus, tmp_path, flags, count):
    assert cli("lm", "c.en", "-o", "lm.arpa", "--order", "2").status == 0
    cli("phrases", *corpus, *flags, *REORDERING, "-o", "phrase-table.gz", "--write-merged", "pairs")
    (tmp_path / "aligned.own").write_bytes((tmp_path / "links").read_bytes())
    train = "train -corpus c -f es -e en -alignment-file aligned -alignment own -lm 0:2:lm.arpa"
    for root, steps in (("whole", ["4-9"]), ("apart", ["4", "5", "6", "7", "9"])):
        for step in steps:
            outcome = cli(*train.split(), *flags, *REORDERING, "-root-dir", root, "-do-steps", step)
            assert outcome.status == 0, outcome.err
        model = tmp_path / root / "model"
        for name in ("phrase-table.gz", "reordering-table.wbe-msd-bidirectional-fe.gz"):
            assert read_gzip(model / name) == read_gzip(tmp_path / name)
        assert read_gzip(model / "merged-phrases.gz") == (tmp_path / "pairs").read_text("utf-8")
    assert f"TranslationModel0 num-features={count}" in (model / "moses.ini").read_text()
    (tmp_path / "input").write_text("el agua\n")
    assert "water" in cli("decode", "-f", model / "moses.ini", "-i", "input").out


def test_configured_aligner_runs_on_pairs_and_statistics_corpus(cli, corpus, write, monkeypatch):
    used = []

    def record_align(bitext, settings, threads):
        used.append((len(bitext), settings))
        return align(bitext, settings, threads=threads)

    for module in merging, matrix:
        monkeypatch.setattr(module, "align", record_align)
    train = "train -corpus c -f es -e en -root-dir work -last-step 6 --aligner ibm4"
    larger = "--statistics-corpus", write("larger.es", "sal\n"), write("larger.en", "salt\n")
    words = "--dictionary", write("words.tsv", "agua\twater\n")
    outcome = cli(*train.split(), *METHOD, *larger, *words)
    assert outcome.status == 0, outcome.err
    pairs = read_gzip(Path("work/model/merged-phrases.gz")).count("\n")
    assert used == [(size, AlignSettings(aligner="ibm4")) for size in (1, pairs)]


def test_merging_does_not_depend_on_shards_or_threads(cli, corpus, monkeypatch):
    expected = cli("phrases", *corpus, *ADDED, "--threads", "1").out
    monkeypatch.setattr(merging, "_LOOKUPS_PER_SHARD", 50)
    assert cli("phrases", *corpus, *ADDED, "--threads", "3").out == expected != ""


def test_experiment_cache_tracks_statistics_corpus(cli, corpus, write, tmp_path):
    write(
        "e.toml",
        """
        corpus.c.train = ["c.es", "c.en"]
        test.t = ["t.es", "t.en"]
        baseline.symmetrization = []
        tuning.runs = 0
        scores.metrics = "bleu"
        [system.merged]
        links = "links"
        statistics_corpus = "larger"
        phrases = { method = "entropy-merge", merged_phrases = "added", merge_beam = 10 }
        """,
    )
    write("t.es", "el agua\n")
    write("t.en", "the water\n")
    for text, reused in (("sal", False), ("sal", True), ("aceite", False)):
        write("larger", f"{text} ||| water\n")
        outcome = cli("experiment", "e.toml", "--out", "out")
        assert outcome.status == 0, outcome.err
        assert ("tables: reused" in outcome.err) == reused
    assert "water" in (tmp_path / "out/translations/c/merged/t.1.txt").read_text()


def test_empty_and_overlong_pairs_are_skipped(caplog):
    def make_words(letter, count):
        return [f"{letter}{n}|{letter}{n}|VERB" for n in range(count)]

    sizes = [(1000, 1000), (0, 2), (2, 0), (1001, 5), (2, 2)]
    bitext = Bitext.from_sentences(
        [make_words("s", size) for size, _ in sizes], [make_words("t", size) for _, size in sizes]
    )
    links = Links.from_pairs([[(n, n) for n in range(min(size))] for size in sizes])
    occurrences = merging.merge_corpus(Resources(bitext), links, TableSettings(), 1)
    pairs = np.searchsorted(bitext.target.offsets, occurrences["target_start"], "right") - 1
    assert np.bincount(pairs).tolist() == [1000, 0, 0, 0, 2]
    assert "first on line 4" in caplog.text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--merge-beam", "5"], "--merge-beam needs --phrase-method entropy-merge"),
        ([*METHOD, "--merge-cost", "nan"], "must be at least 0"),
        ([*METHOD, "--merge-beam", "99999999"], "must be at most 10000"),
        ([*METHOD, "--write-merged", "-"], "only one file can go to standard output"),
        ([*METHOD, "--write-merged", "pair"], "it is also an input"),
        ([*METHOD, "--statistics-links", "none"], "need the statistics corpus"),
        ([*METHOD, "--statistics-corpus", "pair", "gone"], "cannot read gone"),
        ([*METHOD], "found no phrase pair"),
    ],
)
def test_invalid_merge_options_are_rejected(cli, write, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    outcome = cli("phrases", write("pair", "a ||| b\n"), write("none", "\n"), *flags)
    assert outcome.status != 0
    assert message in outcome.err
