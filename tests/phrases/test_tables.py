import gzip
import math
import zlib

import numpy as np
import pytest

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.formats.links.reading import read_links
from mosesplugin.formats.parallel import read_bitext
from mosesplugin.phrases import consistent
from mosesplugin.phrases.consistent import consistent_phrases
from mosesplugin.phrases.counting import count_phrases
from mosesplugin.phrases.extraction import plan_extraction
from mosesplugin.phrases.lexical import estimate_lexicons
from mosesplugin.phrases.occurrences import AlignedCorpus
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.phrases.tables import iter_phrase_pairs, write_tables_from_counts
from mosesplugin.runtime.errors import InputError
from mosesplugin.runtime.memory import MemoryBudget, apply_memory_budget
from mosesplugin.runtime.parallel.spill import SpillFile
from tests.pipeline.builders import write_tables

MSD = TableSettings.from_flags(reordering="msd-bidirectional-fe")


def read_lines(path):
    return gzip.decompress(path.read_bytes()).splitlines(keepends=True)


def make_corpus(*pairs):
    source, target, links = zip(*pairs, strict=True)
    bitext = Bitext.from_sentences(map(str.split, source), map(str.split, target))
    return bitext, Links.from_pairs(links)


@pytest.fixture(scope="module")
def aligned(reference):
    bitext = read_bitext(reference / "corpus.fr", reference / "corpus.en")
    return bitext, read_links(reference / "model/aligned.grow-diag-final-and", bitext)


@pytest.mark.parametrize(
    ("variant", "flags"),
    [
        ("good-turing", {"score_options": "--GoodTuring --MinScore 2:0.0001"}),
        ("kneser-ney", {"score_options": "--KneserNey"}),
        ("len3", {"max_phrase_length": 3}),
    ],
)
def test_phrase_table_variants_match_moses(aligned, reference, tmp_path, variant, flags):
    write_tables(*aligned, TableSettings.from_flags(**flags), tmp_path / "table.gz")
    assert read_lines(tmp_path / "table.gz") == read_lines(
        reference / f"variants/phrase-table.{variant}.gz"
    )


@pytest.mark.parametrize(
    "name",
    ["hier-mslr-bidirectional-fe", "phrase-msd-bidirectional-fe", "wbe-monotonicity-backward-fe"],
)
def test_reordering_variants_match_moses(aligned, reference, tmp_path, name):
    settings = TableSettings.from_flags(reordering=name)
    write_tables(*aligned, settings, tmp_path / "table.gz", [tmp_path / "reordering.gz"])
    expected = read_lines(reference / f"variants/reordering-table.{name}.gz")
    assert read_lines(tmp_path / "reordering.gz") == expected


def test_tables_do_not_depend_on_threads_or_budget(aligned, tmp_path, monkeypatch):
    spills, write = set(), SpillFile.write
    monkeypatch.setattr(
        SpillFile, "write", lambda spill, data: spills.add(spill) or write(spill, data)
    )

    def write_bytes(threads, memory):
        paths = tmp_path / "table.gz", tmp_path / "reordering.gz"
        with apply_memory_budget(MemoryBudget(memory, tmp_path / "spill")):
            write_tables(*aligned, MSD, paths[0], paths[1:], threads)
        return [path.read_bytes() for path in paths]

    expected = write_bytes(1, None)
    assert not spills
    assert write_bytes(3, 1) == expected
    assert len(spills) >= 3
    assert write_bytes(2, 8 << 20) == expected
    assert not list((tmp_path / "spill").iterdir())


def test_filtered_table_is_subset_of_full_table(aligned, reference, tmp_path):
    sentences = [line.split() for line in (reference / "decode/test.fr").read_text().splitlines()]
    spans = {
        " ".join(words[start : start + size]).encode()
        for words in sentences
        for start in range(len(words))
        for size in range(1, 8)
    }
    paths = tmp_path / "table.gz", tmp_path / "reordering.gz"
    size = write_tables(*aligned, MSD, paths[0], paths[1:], only_for=Text.from_sentences(sentences))
    names = "phrase-table.gz", "reordering-table.wbe-msd-bidirectional-fe.gz"
    for path, name in zip(paths, names, strict=True):
        unfiltered = read_lines(reference / "model" / name)
        assert read_lines(path) == [line for line in unfiltered if line.split(b" ||| ")[0] in spans]
        assert size == (len(unfiltered), len(read_lines(path)))


def test_filter_without_matches_is_error(tmp_path):
    paths, unmatched = (tmp_path / "a.gz", tmp_path / "b.gz"), Text.from_sentences([["z"]])
    with pytest.raises(InputError, match="no source phrase occurs"):
        write_tables(
            *make_corpus(("a", "x", [(0, 0)])), MSD, paths[0], paths[1:], only_for=unmatched
        )
    assert not any(path.exists() for path in paths)


def test_reordering_by_source_and_by_corpus_counts(tmp_path):
    pairs = make_corpus(("a b", "x y", [(0, 0), (1, 1)]), ("b a", "z y", [(1, 0), (0, 1)]))
    settings = TableSettings.from_flags(1, "", "msd-backward-f", "1u")
    write_tables(*pairs, settings, tmp_path / "table", [tmp_path / "reordering"])
    priors = np.array([2.1, 1.1, 1.1]) / 4
    rows = {"a": priors + np.array([1, 0, 1]), "b": priors + np.array([1, 1, 0])}
    assert (tmp_path / "reordering").read_text().splitlines() == [
        f"{word} ||| " + " ".join(f"{count / row.sum():g}" for count in row)
        for word, row in rows.items()
    ]


def test_custom_method_sets_weights_and_marks(monkeypatch):
    def make_extractor(aligned, settings):
        def extract(start, stop):
            rows = consistent_phrases(aligned, settings)(start, stop)
            rows["weight"] = [0.25, 0.5, 1]
            rows["marked"] = [0, 1, 0]
            return rows

        return extract

    pairs = make_corpus(*(("a", word, [(0, 0)]) for word in "xxy"))
    monkeypatch.setattr(consistent, "consistent_phrases", make_extractor)
    first, second = iter_phrase_pairs(*pairs, TableSettings(marker=True))
    assert (first.target, first.pair_count, first.source_count) == (("x",), 0.75, 1.75)
    assert first.scores == pytest.approx((1, 1, 0.75 / 1.75, 2 / 3, math.e))
    assert second.scores == pytest.approx((1, 1, 1 / 1.75, 1 / 3, 1))


def test_bars_in_tokens_are_escaped(tmp_path, caplog):
    write_tables(*make_corpus(("|||", "x|y", [(0, 0)])), TableSettings(), tmp_path / "table")
    assert (tmp_path / "table").read_text().startswith("&#124;&#124;&#124; ||| x&#124;y ||| 1 ")
    assert "has '|' in tokens" in caplog.text


@pytest.mark.parametrize("options", ["", "--GoodTuring", "--KneserNey"])
def test_empty_alignment_is_error(tmp_path, options):
    settings = TableSettings.from_flags(7, options, "msd-fe")
    with pytest.raises(InputError, match="the links give no phrase pair"):
        write_tables(*make_corpus(("a", "x", [])), settings, tmp_path / "a.gz", [tmp_path / "b.gz"])
    assert not list(tmp_path.iterdir())


def test_pruning_every_pair_is_error(tmp_path):
    pairs = make_corpus(("a", "x", [(0, 0)]), ("a", "y", [(0, 0)]))
    with pytest.raises(InputError, match="remove every phrase pair"):
        write_tables(*pairs, TableSettings(min_direct=0.9), tmp_path / "table")
    assert not (tmp_path / "table").exists()


def test_out_of_range_link_is_rejected():
    with pytest.raises(InputError, match="the link 0-3 lies outside"):
        list(iter_phrase_pairs(*make_corpus(("a", "x", [(0, 3)])), TableSettings()))


def test_checksums_match_written_files(aligned, tmp_path):
    corpus, paths, checksums = AlignedCorpus(*aligned), [tmp_path / "a.gz", tmp_path / "b.gz"], {}
    counts = count_phrases(corpus, plan_extraction(corpus, MSD))
    write_tables_from_counts(
        counts, MSD, (paths[0], estimate_lexicons(corpus)), paths[1:], 2, None, checksums
    )
    assert checksums == {
        path: (path.stat().st_size, zlib.crc32(path.read_bytes())) for path in paths
    }
