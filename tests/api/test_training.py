import gzip

import pytest

from mosesplugin.api.training import train_model, write_phrase_table
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.pipeline.train.settings import TrainSettings
from mosesplugin.runtime.errors import InputError

SOURCE = [["le", "chat"], ["le", "chien"], ["le", "chat"]]
TARGET = [["the", "cat"], ["the", "dog"], ["the", "puss"]]
LINKS = [[(0, 0), (1, 1)]] * 3


def read_text(path):
    return gzip.decompress(path.read_bytes()).decode()


@pytest.fixture
def files(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("lm.arpa", "")
    return [
        write(f"c.{language}", "".join(" ".join(words) + "\n" for words in side))
        for language, side in (("fr", SOURCE), ("en", TARGET))
    ]


def test_train_model_matches_the_command_on_lists_and_files(cli, files, tmp_path):
    changes = {"smoothing": "good-turing", "reordering": "msd-bidirectional-fe", "aligner": "ibm1"}
    from_lists = train_model(SOURCE, TARGET, "lists", lm="lm.arpa", **changes)
    from_files = train_model(*files, "files", TrainSettings().changed(**changes))
    flags = "-corpus c -f fr -e en -last-step 7 -score-options --GoodTuring --aligner ibm1"
    assert cli("train", *flags.split(), "-reordering", "msd-bidirectional-fe").status == 0
    for model in from_lists, from_files:
        assert model.links.read_text() == (tmp_path / "model" / model.links.name).read_text()
        for table in (*model.phrase_tables, *model.reordering_tables):
            assert read_text(table) == read_text(tmp_path / "model" / table.name) != ""
        assert len(model.reordering_tables) == 1
    assert f"path={tmp_path}/lm.arpa\n" in from_lists.configuration.read_text()
    assert from_files.configuration is None


def test_train_model_takes_links_and_weights(files, write, tmp_path):
    model = train_model(SOURCE, TARGET, "work", links=LINKS, weights=[3, 0, 1])
    assert model.links is None
    table = read_text(model.phrase_tables[0])
    assert "chat ||| cat ||| 1 1 0.75 0.75 ||| 0-0 ||| 3 4 3 ||| |||\n" in table
    assert "chien" not in table
    named = write("links", "0-0 1-1\n" * 3), write("weights", "3\n0\n1\n")
    for corpus, links, weights in (((SOURCE, TARGET), LINKS, [3, 0, 1]), (files, *named)):
        (path,) = write_phrase_table(*corpus, links, tmp_path / "table.gz", weights=weights)
        assert read_text(path) == table


def test_phrase_table_is_filtered_by_only_for(files, write):
    for only_for in [["chien"]], write("input", "chien\n"):
        paths = write_phrase_table(*files, LINKS, "t.gz", only_for=only_for, reordering="msd-f")
        assert [read_text(path).split(" ||| ")[0] for path in paths] == ["chien", "chien"]
        assert paths[1].name == "reordering-table.wbe-msd-backward-f.gz"


def test_explicit_settings_override_recommended():
    expected = TableSettings.recommended(smoothing="good-turing")
    assert TrainSettings().changed(recommended=True, smoothing="good-turing").tables == expected
    assert TrainSettings(recommended=True).changed(smoothing="good-turing").tables == expected
    assert TrainSettings(recommended=True).alignment_name == "posterior"
    assert TrainSettings(recommended=True, tables=TableSettings()).tables == TableSettings()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"max_phrase_lenght": 3}, "unknown setting 'max_phrase_lenght'"),
        ({"smoothing": "add-one"}, "smoothing: 'add-one' is unknown"),
        ({"weights": [1, -1, 1]}, "pair 2: expected a weight"),
        ({"weights": [1, 1]}, "has 2 weights, but the corpus has 3"),
        ({"links": [[(0, 5)]] * 3}, "0-5 lies outside"),
    ],
)
def test_training_rejects_invalid_arguments(files, keywords, message):
    with pytest.raises(InputError, match=message):
        train_model(SOURCE, TARGET, "work", **keywords)
