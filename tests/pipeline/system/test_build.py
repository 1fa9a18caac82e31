import json
import shutil
import subprocess
import sys
import unicodedata

import numpy as np
import pytest
import sacrebleu

import mosesplugin
from mosesplugin.cli.commands.setup import write_sample
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.text import MAX_SENTENCE_TOKENS
from mosesplugin.linguistics.tokenization.reversible import parse_lines
from mosesplugin.pipeline.stages.system import ModelDecoder
from mosesplugin.pipeline.system import build
from mosesplugin.pipeline.system.data import load_data
from mosesplugin.pipeline.system.directory import read_system


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    """The sample's raw lines by file name."""
    directory = tmp_path_factory.mktemp("sample")
    write_sample(directory / "data", directory / "raw")
    paths = (directory / "raw").iterdir()
    return {path.name: path.read_text("utf-8").splitlines() for path in paths}


@pytest.fixture(scope="module")
def system(raw, tmp_path_factory):
    """A system that was chosen from two candidates, and then moved."""
    directory = tmp_path_factory.mktemp("system")
    with pytest.MonkeyPatch.context() as patch:
        candidates = [build.Candidate(60, 60), build.Candidate()]
        patch.setattr(build, "_list_candidates", lambda _: candidates)
        patch.setattr("mosesplugin.pipeline.system.data.MIN_FOLD_LINES", 10)
        mosesplugin.build_system(
            *(raw["train.es"], raw["train.en"], directory / "built"),
            dev=(raw["dev.es"][:30], raw["dev.en"][:30]),
            lm_text=raw["dev.en"][30:],
            metric="chrf",
            protect=[r"\{\w+\}"],
        )
    return (directory / "built").rename(directory / "moved")


def make_bitext(source, target):
    return Bitext(parse_lines(source), parse_lines(target))


def test_moved_system_translates_raw_text(system, raw, cli, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("LM0.lm.arpa", "another model\n")
    output = cli("translate", system, write("in", "\r\n".join(raw["test.es"]))).out.splitlines()
    assert sacrebleu.corpus_chrf(output, [raw["test.en"]]).score > 55
    assert not any(" ." in line or line[0].islower() for line in output)
    assert mosesplugin.load_system(system).translate(raw["test.es"][:5]) == output[:5]


def test_best_candidate_is_chosen_and_no_stage_is_kept(system):
    report = json.loads((system / "system.json").read_text())["report"]
    assert report["chosen"] == "words to words"
    assert report["scores"]["words to words"] > report["scores"]["60 pieces to 60 pieces"]
    assert not (system / ".stages").exists()
    assert {"DevLM", "AddedLM"} <= read_system(system).ini.weights.keys()


@pytest.mark.parametrize(
    "text", ["|", "|||", "<b>", "&", "[1]", "{name}", "https://example.org/a?b=c&d"]
)
def test_user_text_is_copied(system, text):
    (line,) = mosesplugin.load_system(system).translate([f"Añade {text} la sal."])
    assert text in line and "&#" not in line and "&amp" not in line


def test_decomposed_input_translates_as_composed(system, raw):
    lines, loaded = raw["test.es"][:10], mosesplugin.load_system(system)
    decomposed = [unicodedata.normalize("NFD", line) for line in lines]
    assert decomposed != lines and loaded.translate(decomposed) == loaded.translate(lines)


def test_output_cannot_replace_a_file_of_the_system(system, cli, write):
    outcome = cli("translate", system, write("in", "La sal.\n"), "-o", system / "system.json")
    assert "also an input" in outcome.err


def test_empty_line_gives_empty_line(system):
    assert mosesplugin.load_system(system).translate(["", " \t"]) == ["", ""]
    assert mosesplugin.load_system(system).translate([]) == []


def test_long_line_error_keeps_earlier_output(system, cli, write, tmp_path):
    source = write("in", "La sal.\n\n" + "sal " * (MAX_SENTENCE_TOKENS + 1) + "\nLa sal.\n")
    outcome = cli("translate", system, source)
    assert outcome.status and "line 3" in outcome.err and "the limit is" in outcome.err
    assert list(map(bool, outcome.out.splitlines())) == [True, False]
    assert cli("translate", system, source, "-o", tmp_path / "out").status
    assert not (tmp_path / "out").exists()


def test_pipe_is_answered_line_by_line(system):
    command = [sys.executable, "-m", "mosesplugin", "translate", system]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for source, expected in (b"La sal.\n", b"salt"), (b"El agua.\n", b"water"):
            process.stdin.write(source)
            process.stdin.flush()
            assert expected in process.stdout.readline().lower()


def test_moses_decodes_the_configuration(system, raw, moses_tree):
    (text,) = read_system(system).iter_inputs(raw["test.es"][:20], "test")
    lines = "".join(" ".join(words) + "\n" for words in text)
    command = [moses_tree / "bin/moses", "-f", "moses.ini"]
    result = subprocess.run(command, cwd=system, input=lines, capture_output=True, text=True)
    actual = mosesplugin.Translator(system / "moses.ini").translate(list(text))
    expected = list(map(str.split, result.stdout.splitlines()))
    assert sum(a == b for a, b in zip(actual, expected, strict=True)) >= 19


def test_damaged_or_newer_system_is_rejected(system, cli, tmp_path):
    assert "not a finished system" in cli("translate", tmp_path).err
    path = shutil.copytree(system, tmp_path / "copy") / "system.json"
    path.write_text(path.read_text().replace('"version": 1', '"version": 99'))
    assert "version 99" in cli("translate", path.parent).err
    path.write_text("{")
    assert "damaged" in cli("translate", path.parent).err


def test_interrupted_build_keeps_old_system_and_resumes(
    system, raw, cli, write, tmp_path, monkeypatch
):
    def interrupt(*_):
        raise mosesplugin.InputError("interrupted")

    output = shutil.copytree(system, tmp_path / "system")
    pairs = zip(raw["train.es"][:120], raw["train.en"][:120], strict=True)
    command = "build", write("corpus.tsv", "".join(f"{s}\t{t}\n" for s, t in pairs)), "-o", output
    with monkeypatch.context() as patch:
        patch.setattr(ModelDecoder, "tune", interrupt)
        assert "interrupted" in cli(*command).err
    assert read_system(output).metric == "chrf"
    log = cli(*command).err
    assert "tables: reused" in log.partition("tuning, pass")[0] and "holds out 12 pairs" in log
    assert read_system(output).metric == "bleu"
    assert not [*output.glob("*DevLM*"), *output.glob("*AddedLM*")]


def test_one_pair_gives_an_untuned_system(tmp_path):
    system = mosesplugin.build_system(["El gato duerme."], ["The cat sleeps."], tmp_path)
    assert system.translate(["El gato duerme."]) == ["The cat sleeps."]


def test_subword_system_copies_unknown_names(raw, tmp_path):
    corpus = raw["train.es"][:60], raw["train.en"][:60]
    system = mosesplugin.build_system(*corpus, tmp_path, pieces=(100, 100))
    assert "Salamanca" in system.translate(["La sal de Salamanca."])[0].strip(".").split()


def test_bad_input_is_rejected_before_any_stage(raw, tmp_path):
    (tmp_path / "moses.ini").touch()
    for message, keywords in {
        "the dev set is empty": {"dev": ([], [])},
        "dev takes": {"dev": list(zip(raw["dev.es"], raw["dev.en"], strict=True))},
        "sentence 2 is None": {"dev": (["a", None], ["b", "c"])},
        "lm_text= is empty": {"lm_text": [""]},
        "in the source language": {"lm_text": raw["test.es"]},
        "moses.ini: it exists": {},
    }.items():
        with pytest.raises(mosesplugin.InputError, match=message):
            mosesplugin.build_system(raw["train.es"], raw["train.en"], tmp_path, **keywords)
    assert [path.name for path in tmp_path.iterdir()] == ["moses.ini"]


def test_swapped_dev_set_is_rejected(raw, tmp_path):
    dev = raw["dev.en"], raw["dev.es"]
    with pytest.raises(mosesplugin.InputError, match="swapped"):
        mosesplugin.build_system(raw["train.es"], raw["train.en"], tmp_path, dev=dev)


@pytest.mark.parametrize("has_dev", [False, True])
def test_no_fold_trains_on_a_duplicate_of_its_dev_pairs(raw, has_dev):
    source, target = ([*raw[x], *map(str.upper, raw[x])] for x in ("train.es", "train.en"))
    dev = make_bitext(source[:40], target[:40]) if has_dev else None
    data = load_data(make_bitext(source, target), dev, None, mosesplugin.BuildSettings())
    assert len(data.training) == len(data.raw) and len(data.folds) == 2
    for fold in data.folds:
        held_out, training = ({" ".join(x).upper() for x in data.raw.source.take(n)} for n in fold)
        assert len(held_out) >= 20 and len(training) > 350 and not held_out & training


def test_dev_pairs_can_be_left_out(raw):
    corpus, dev = (make_bitext(raw[f"{x}.es"], raw[f"{x}.en"]) for x in ("train", "dev"))
    data = load_data(corpus, dev, None, mosesplugin.BuildSettings(train_on_dev=False))
    assert data.training.tolist() == list(range(len(corpus)))


def test_paraphrases_share_a_fold(raw):
    corpus = make_bitext(raw["train.es"], raw["train.en"])
    dev = make_bitext([f"tema{n % 10} frase{n}" for n in range(20)], raw["dev.en"][:20])
    data = load_data(corpus, dev, None, mosesplugin.BuildSettings())
    first, second = ((fold.dev - len(corpus)) % 10 for fold in data.folds)
    assert len(first) == 10 and not np.isin(first, second).any()


def test_candidates_split_the_side_with_more_word_types(raw):
    dev = make_bitext(raw["test.es"], raw["test.en"])
    corpus = make_bitext(raw["train.es"], raw["train.en"])
    data = load_data(corpus, dev, None, mosesplugin.BuildSettings())
    assert build._list_candidates(data)[:2] == [(None, None), (4000, None)]
    assert build._list_candidates(data._replace(raw=data.raw.swapped()))[1] == (None, 4000)
