import shutil
from pathlib import Path

import pytest

import mosesplugin
from mosesplugin.align.settings import AlignSettings
from mosesplugin.pipeline import cache_keys

PACKAGE = Path(mosesplugin.__file__).parent


@pytest.mark.parametrize(
    ("name", "stage_type"),
    [
        ("align/cowal/weights.json", "align"),
        ("linguistics/chunk_rules/penn.toml", "align"),
        ("phrases/entropy/rules/default.toml", "tables"),
        ("formats/text.py", "score"),
        ("pipeline/tune.py", "tune"),
        ("translate/tuning.py", "tune"),
    ],
)
def test_code_or_data_edit_changes_key(name, stage_type, tmp_path, monkeypatch):
    before = cache_keys.compute_code_key(stage_type)
    for directory, addition in ("same", ""), ("edited", " "):
        copy = tmp_path / directory
        shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
        with (copy / name).open("a") as stream:
            stream.write(addition)
        monkeypatch.setattr(mosesplugin, "__file__", str(copy / "__init__.py"))
        assert (cache_keys.compute_code_key(stage_type) == before) == (directory == "same")


def test_resource_key_depends_on_content_only(write):
    def compute_key(name, text):
        return cache_keys.compute_alignment_key(AlignSettings(dictionaries=[write(name, text)]))

    assert compute_key("a", "x\ty") == compute_key("b", "x\ty") != compute_key("a", "x\tz")


def test_missing_layer_raises(monkeypatch):
    monkeypatch.setitem(cache_keys._STAGE_LAYERS, "lm", ("renamed",))
    with pytest.raises(FileNotFoundError, match="renamed"):
        cache_keys.compute_code_key("lm")
