import json

import pytest

from mosesplugin.formats.moses.moses_ini import read_moses_ini


def test_demo_writes_model_table_and_report(cli, tmp_path):
    out = tmp_path / "a demo"
    outcome = cli("demo", "--out", out)
    assert outcome.status == 0, outcome.err
    assert "LM0" in read_moses_ini(out / "moses" / "model" / "moses.ini").weights
    *_, note, last = outcome.out.splitlines()
    assert "model-written" in note
    assert last == f"Report: {out / 'report.html'}"
    for name in "report.html", "results.json":
        assert (out / name).read_bytes() == (out / "experiment" / name).read_bytes()
    notices = "compiling", "mosesplugin: warning: Moses cannot read the path"
    steps = [line[:2] for line in outcome.err.splitlines() if not line.startswith(notices)]
    assert steps == [prefix for number in range(1, 6) for prefix in (f"{number}.", "  ")]
    translations = (out / "translations.en").read_text("utf-8").splitlines()
    assert len(translations) == 120 and translations[0] in outcome.out
    assert all(not line[0].islower() and " ." not in line for line in translations)
    (corpus,) = json.loads((out / "experiment" / "results.json").read_bytes())["corpora"]
    assert (corpus["pairs"], corpus["dev_sentences"]) == (420, 60)
    assert [test["sentences"] for test in corpus["tests"].values()] == [40] * 3
    assert corpus["systems"][-1]["mean"]["bleu"]["score"] > 20


def test_demo_splits_are_disjoint_and_raw_text_matches_tokens(cli, tmp_path):
    assert cli("demo", "--files-only", "-o", tmp_path).status == 0
    assert {path.name for path in tmp_path.iterdir()} == {"data", "raw", "demo.toml"}
    for language in "es", "en":
        seen = set()
        for part in "train", "dev", "test":
            raw, tokens = (tmp_path / kind / f"{part}.{language}" for kind in ("raw", "data"))
            prepared = cli("prepare", raw, "--tokenize", language, "--lowercase").out
            assert prepared == tokens.read_text("utf-8") != raw.read_text("utf-8")
            assert seen.isdisjoint(prepared.splitlines())
            seen.update(prepared.splitlines())


@pytest.mark.parametrize("name", ["data", "raw", "system", "moses", "report.html"])
def test_demo_does_not_overwrite_user_files(cli, tmp_path, name):
    (tmp_path / name).mkdir()
    assert "would overwrite" in cli("demo", "--out", tmp_path).err
    assert list(tmp_path.rglob("*")) == [tmp_path / name]
