from pathlib import Path

import pytest
from sacrebleu import corpus_bleu

import mosesplugin
from mosesplugin.api.translation import Translator, tune
from mosesplugin.formats.moses.moses_ini import read_moses_ini
from mosesplugin.runtime.errors import InputError
from mosesplugin.translate.settings import Search
from tests.translate.moses_cases import FIXTURES, load_recorded_outputs

PLAIN = FIXTURES / "plain.ini"


def split_lines(lines):
    return [line.split() for line in lines]


@pytest.fixture
def dev():
    rows = Path(mosesplugin.__file__).with_name("sample").joinpath("cooking.tsv").read_text("utf-8")
    pairs = [row.split("\t") for row in rows.splitlines()[::8]]
    return [split_lines(side) for side in zip(*pairs, strict=True)]


def test_translator_matches_moses_on_files_and_lists():
    translator, expected = (
        Translator(PLAIN, threads=1),
        split_lines(load_recorded_outputs()["plain"][0]),
    )
    assert translator.translate(FIXTURES / "input") == expected
    sentences = split_lines((FIXTURES / "input").read_text("utf-8").splitlines())
    assert translator.translate([sentences[5], [], sentences[2]]) == [expected[5], [], expected[2]]
    assert translator.translate([]) == []


def test_translator_takes_settings_as_keywords():
    sentence = ["la", "xyz", "sopa"]
    assert "xyz" in Translator(PLAIN).translate([sentence])[0]
    assert Translator(PLAIN, drop_unknown=True, stack=5).translate([sentence]) == [["the", "soup"]]
    forced = Translator(PLAIN, search=Search(distortion_limit=0), xml_input="exclusive")
    assert forced.translate(split_lines(['la <n translation="broth">sopa</n>'])) == [
        ["the", "broth"]
    ]
    with pytest.raises(InputError, match="did you mean 'pop_limit'"):
        Translator(PLAIN, poplimit=3)
    with pytest.raises(InputError, match="stack: must be at least 1"):
        Translator(PLAIN, stack=0)


def test_n_best_entry_has_features_and_links():
    translator = Translator(PLAIN, weights={"LM0": [0.2]})
    [[best, second]] = translator.n_best([["la", "sopa"]], 2)
    assert (best.words, best.links) == (["the", "soup"], [(0, 0), (1, 1)])
    assert translator.weights["LM0"] == [0.2]
    terms = (
        zip(translator.weights[name], row, strict=True) for name, row in second.features.items()
    )
    assert second.score == pytest.approx(sum(w * value for pairs in terms for w, value in pairs))
    assert second.score < best.score


def test_tuned_ini_gives_the_reported_bleu(dev, tmp_path):
    source, reference = dev
    output = tmp_path / "tuned.ini"
    tuned = tune(PLAIN, source, reference, output=output, iterations=2, cube_pruning=True)
    assert len(tuned.history) == 3
    assert tuned.bleu > tuned.history[0]
    lines = [
        list(map(" ".join, text)) for text in (Translator(output).translate(source), reference)
    ]
    assert corpus_bleu(lines[0], lines[1:], tokenize="none").score == pytest.approx(tuned.bleu)


def test_tune_matches_the_command(cli, dev, write, tmp_path):
    files = [
        write(name, "\n".join(map(" ".join, text))) for name, text in zip("fe", dev, strict=True)
    ]
    flags = "--iterations", 1, "--seed", 3, "--sentences", 20, "--stack", 9, "--decoder-flags=-du"
    assert cli("tune", *files, files[1], "-f", PLAIN, "-o", tmp_path / "out", *flags).status == 0
    ini = read_moses_ini(tmp_path / "out")
    assert (ini.sections["stack"], ini.sections["drop-unknown"]) == (["9"], ["1"])
    first = [text[:20] for text in dev]
    assert (
        tune(PLAIN, *first, iterations=1, seed=3, stack=9, drop_unknown=True).weights == ini.weights
    )


def test_tune_rejects_invalid_dev_set_before_decoding(dev):
    source, reference = dev
    with pytest.raises(InputError, match=r"has 33 lines but .* has 34"):
        tune(PLAIN, source, reference, reference[:-1])
    with pytest.raises(InputError, match="at least one dev sentence"):
        tune(PLAIN, source)
    with pytest.raises(InputError, match="it is also an input"):
        tune(PLAIN, source, reference, output=PLAIN)


def test_hiding_rare_words_changes_tuning():
    dev = (
        split_lines(["mezcla la harina con la mantequilla ."]),
        split_lines(["mix flour with the butter ."]),
    )
    plain, hidden = (tune(PLAIN, *dev, iterations=1, hide_rare=hide) for hide in (False, True))
    assert plain.weights != hidden.weights or plain.history != hidden.history
    with pytest.raises(InputError, match="without XML markup"):
        tune(PLAIN, *dev, hide_rare=True, xml_input="exclusive")
