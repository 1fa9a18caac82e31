import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest

from mosesplugin.pipeline.stages import tables as table_stage
from mosesplugin.pipeline.train.plan import TrainingPlan
from mosesplugin.pipeline.train.settings import TrainSettings
from mosesplugin.pipeline.train.workspace import Workspace

pytestmark = pytest.mark.usefixtures("tiny")


def read_model():
    return {path.name: path.read_bytes() for path in Path("model").iterdir() if path.is_file()}


def test_stale_input_is_rejected_at_any_depth(train, write):
    train("-last-step 5 -corpus c")
    Path("giza.fr-en/fr-en.A3.final.gz").unlink()
    write("c.fr", "le chien\nle chat\n\nun chat gris\n")
    for flags in (
        "-do-steps 2",
        "-do-steps 3 -alignment posterior",
        "-do-steps 4 -corpus c",
        "-do-steps 6",
    ):
        assert "c.fr, which has changed since" in train(flags, status=1)
    train("-last-step 6 -corpus c")
    assert "2\tle\t2\n" in Path("corpus/fr.vcb").read_text()


def test_externally_modified_file_is_not_checked(train, write):
    train("-last-step 4 -corpus c")
    write("c.fr", "Le chat\nLe chien\n\nUn chat gris\n")
    write("model/aligned.grow-diag-final", "0-1\n\n\n\n")
    assert "lex.f2e is out of date" in train("-do-steps 5-6 -corpus c", status=1)
    train("-do-steps 4-6 -corpus c")
    assert "cat Le 0.5000000\n" in Path("model/lex.f2e").read_text()


def test_interrupted_rerun_keeps_earlier_model(train, write, monkeypatch):
    flags = "-first-step 4 -corpus c -lm 0:3:lm"
    train(f"{flags} --write-extract")
    before = read_model()
    write("model/.phrase-table.gz.0123abcd.partial", "left by a kill")

    def interrupt(*_):
        raise KeyboardInterrupt

    write_tables = table_stage.write_tables_from_counts
    monkeypatch.setattr(table_stage, "write_tables_from_counts", interrupt)
    train(f"{flags} -max-phrase-length 1", status=130)
    assert read_model() == before
    monkeypatch.setattr(table_stage, "write_tables_from_counts", write_tables)
    train(flags)
    assert set(before) - set(read_model()) == {"extract.sorted.gz", "extract.inv.sorted.gz"}


def test_invalid_input_keeps_earlier_model(train, write):
    flags = "-first-step 4 -corpus c -lm 0:3:lm"
    train(flags)
    write("model/aligned.grow-diag-final", "0-9\n\n\n\n")
    before = read_model()
    assert "0-9 lies outside" in train(flags, status=1)
    assert read_model() == before


def test_runs_with_shared_output_exclude_each_other(train):
    with ExitStack() as locks:
        Workspace(TrainingPlan(TrainSettings(f="fr", e="en", corpus="c", do_steps="4")), locks)
        assert "another run is working on" in train("-do-steps 4-6 -corpus c", status=1)
        train("-do-steps 5 -corpus c")
    train("-do-steps 4-6 -corpus c")


def test_copied_run_is_checked_against_copied_sources(train, write, tmp_path):
    train("-do-steps 4 -corpus c")
    (tmp_path / "copy").mkdir()
    for name in "c.fr", "c.en":
        shutil.copy(name, "copy")
    shutil.copytree("model", "copy/model")
    write("c.fr", "la chatte\nle chien\n\nun chat gris\n")
    assert "out of date" in train("-do-steps 5-6 -corpus c", status=1)
    train("-do-steps 5-6 -corpus c -root-dir copy")
    shutil.copy("c.fr", "copy")
    assert "out of date" in train("-do-steps 5-6 -corpus c -root-dir copy", status=1)


def test_reader_excludes_writer_until_last_reader_ends(train):
    train("-do-steps 4 -corpus c")

    def lock_lexicons(locks, name):
        stem = {"do_steps": "6", "phrase_translation_table": (name,)}
        Workspace(TrainingPlan(TrainSettings(f="fr", e="en", corpus="c", **stem)), locks)

    with ExitStack() as first:
        lock_lexicons(first, "first")
        with ExitStack() as second:
            lock_lexicons(second, "second")
        assert "another run is working on" in train("-do-steps 4 -corpus c", status=1)
    train("-do-steps 4 -corpus c")
    assert not list(Path().rglob("*.lock"))
