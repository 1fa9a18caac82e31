import pytest

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.moses import extract
from mosesplugin.phrases.counting import count_phrases
from mosesplugin.phrases.extract_files import (
    count_extract_file,
    write_link_extracts,
    write_orientation_extract,
)
from mosesplugin.phrases.extraction import Extraction, plan_extraction
from mosesplugin.phrases.lexical import estimate_lexicons
from mosesplugin.phrases.occurrences import AlignedCorpus
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.phrases.tables import write_tables_from_counts
from mosesplugin.runtime.errors import InputError

CORPUS = AlignedCorpus(
    Bitext.from_sentences(map(list, ["abc", "ab", "ca"]), map(list, ["yxz", "xy", "xx"])),
    Links.from_pairs([[(1, 0), (0, 1), (2, 2)], [(1, 1), (0, 1)], [(1, 0)]]),
)


@pytest.mark.parametrize("weight", [1, 0.25])
@pytest.mark.parametrize(
    "models", ["msd-bidirectional-fe", "hier-mslr-fe", "monotonicity-f,phrase-leftright-forward-fe"]
)
def test_tables_from_extract_files_equal_those_from_memory(tmp_path, monkeypatch, models, weight):
    monkeypatch.setattr(extract, "_LINES_PER_CHUNK", 2)
    settings = TableSettings.from_flags(7, "--KneserNey", models, "0.5u")
    classes, lexicons = settings.orientation_classes(), estimate_lexicons(CORPUS)
    occurrences = plan_extraction(CORPUS, settings).extract((0, 3))
    occurrences["weight"][::2] = weight
    counts = count_phrases(CORPUS, Extraction(lambda rows: rows, [occurrences]))
    write_link_extracts(CORPUS, counts, tmp_path / "x", tmp_path / "x.inv", 1)
    write_orientation_extract(counts, classes, tmp_path / "x.o", 1)

    def write_texts(with_links, with_orientations):
        paths = [tmp_path / model.name for model in settings.reordering]
        write_tables_from_counts(with_links, settings, (tmp_path / "table", lexicons), [], 1)
        write_tables_from_counts(with_orientations, settings, None, paths, 1)
        return [path.read_text() for path in [tmp_path / "table", *paths]]

    from_files = write_texts(
        count_extract_file(tmp_path / "x"), count_extract_file(tmp_path / "x.o", classes)
    )
    assert all(from_files)
    assert from_files == write_texts(counts, counts)


def test_extract_files_keep_link_order_and_label_fields(tmp_path):
    settings = TableSettings.from_flags(reordering="phrase-msd-fe")
    counts = count_phrases(CORPUS, plan_extraction(CORPUS, settings))
    write_link_extracts(CORPUS, counts, tmp_path / "x", tmp_path / "x.inv", 1)
    write_orientation_extract(counts, settings.orientation_classes(), tmp_path / "x.o", 1)
    assert "\na b ||| y ||| 1-0 0-0\n" in (tmp_path / "x").read_text()
    assert "\ny ||| a b ||| 0-1 0-0\n" in (tmp_path / "x.inv").read_text()
    assert "a b c ||| y x z |||  | mono mono | \n" in (tmp_path / "x.o").read_text()


@pytest.mark.parametrize(
    ("second_line", "cause"),
    [
        ("A ||| x ||| 0-0", "out of order"),
        ("b ||| x", "expected 'source"),
        ("b ||| ||| 0-0", "expected 'source"),
        ("b ||| x ||| 0-0 |||", "expected 'source"),
        ("b ||| x ||| 0-0 ||| 1 2", "expected 'source"),
        ("b ||| x ||| 0-0 ||| -1", "'-1' is no weight"),
        ("b ||| x ||| mono", "'mono' is not a link"),
        ("b ||| x ||| 0-1", "a link lies outside"),
    ],
)
def test_malformed_line_is_reported_by_number(write, monkeypatch, second_line, cause):
    monkeypatch.setattr(extract, "_LINES_PER_CHUNK", 1)
    with pytest.raises(InputError, match=f"line 2: {cause}"):
        count_extract_file(write("extract", f"a ||| x ||| 0-0\n{second_line}\n"))


@pytest.mark.parametrize("classes", [{"wbe": "mslr"}, {"hier": "msd"}])
def test_insufficient_orientation_labels_are_rejected(write, classes):
    with pytest.raises(InputError, match=r"line 1: .* run step 5 with the same -reordering"):
        count_extract_file(write("extract.o", "a ||| x ||| mono other\n"), classes)


def test_empty_file_has_no_phrases(write):
    assert list(count_extract_file(write("extract", "")).iter_blocks()) == []
