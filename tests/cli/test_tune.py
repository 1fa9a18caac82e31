"""Tuning gives the same dev BLEU for references in any form, and rejects an unusable dev set."""

import re
from itertools import product
from pathlib import Path

import pytest
from sacrebleu import CHRF

NOUNS = {"Hund": "chien", "Pferd": "cheval", "Hase": "lapin", "Schaf": "mouton"}
VERBS = {"trinkt": "boit", "sucht": "cherche", "sieht": "voit"}
SOURCE = [f"ja , der {noun} {verb} das Wasser ." for noun, verb in product(NOUNS, VERBS)]
TARGET = [f"oui , le {n} {v} l' eau ." for n, v in product(NOUNS.values(), VERBS.values())]
# The model cannot produce this word, so dev BLEU is below 100.
REFERENCE = [line.replace("lapin", "lièvre") for line in TARGET]
RAW = [re.sub(r" (?=[,.])|(?<=') ", "", line).capitalize() for line in REFERENCE]


@pytest.fixture
def train_model(cli, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def train(target=TARGET):
        write("c.de", "\n".join(SOURCE)), write("c.fr", "\n".join(target))
        assert cli("lm", "c.fr", "--order", 3, "-o", "lm").status == 0
        words = "-root-dir w -corpus c -f de -e fr -lm 0:3:lm --threads 1"
        assert cli("train", *words.split()).status == 0

    return train


@pytest.fixture
def run_tune(cli, write):
    def run(*references, source=SOURCE):
        paths = [write(f"dev{n}", "\n".join(t) + "\n") for n, t in enumerate([source, *references])]
        return cli("tune", *paths, "-f", "w/model/moses.ini", "-o", "tuned.ini", "--iterations", 1)

    return run


def get_bleu(outcome):
    assert outcome.status == 0, outcome.err
    return float(re.search(r"best dev BLEU is (\S+)", outcome.err)[1])


def split_subwords(lines):
    return [re.sub(r"\b(che|mou|l[ai])(?=\w)", r"\1@@ ", line) for line in lines]


@pytest.mark.parametrize(
    "target", [TARGET, split_subwords(TARGET), [line.replace("'", "&apos;") for line in TARGET]]
)
def test_reference_form_does_not_change_dev_bleu(train_model, run_tune, target):
    train_model(target)
    expected = get_bleu(run_tune(REFERENCE))
    assert 50 < expected < 100
    segments = [f'<seg id="{n}">{line}</seg>' for n, line in enumerate(RAW)]
    for references in (
        [RAW],
        [split_subwords(REFERENCE)],
        [["", *REFERENCE[1:]], RAW],
        [[f"{line}\t{line}" for line in RAW]],
        [['<refset setid="t">', *segments, "</refset>"]],
    ):
        assert get_bleu(run_tune(*references)) == expected


def test_unspaced_reference_is_compared_by_characters(train_model, run_tune):
    words = product(["小狗", "小马", "兔子", "绵羊"], ["喝", "找", "看"])
    target = [f"对 ， 这只 {noun} {verb} 那些 清水 。" for noun, verb in words]
    train_model(target)
    assert get_bleu(run_tune([line.replace(" ", "") for line in target])) == 100


@pytest.mark.parametrize(
    ("source", "reference", "message"),
    [
        (TARGET, SOURCE, "swapped"),
        (SOURCE, SOURCE, "dev1 is in the model's source language;"),
        (SOURCE, [""] * len(SOURCE), "dev1 has no words"),
        ([re.sub(" (?=[,.])", "", line) for line in SOURCE], RAW, "dev0 is not tokenized"),
    ],
)
def test_unusable_dev_set_is_an_error(train_model, run_tune, source, reference, message):
    train_model()
    outcome = run_tune(reference, source=source)
    assert outcome.status == 1 and message in outcome.err and not Path("tuned.ini").exists()


@pytest.mark.parametrize("metric", ["chrf", "chrf++"])
def test_subword_system_is_tuned_and_decoded_for_chrf_of_words(cli, write, train_model, metric):
    train_model(split_subwords(TARGET))
    source, reference = write("s", "\n".join(SOURCE)), write("r", "\n".join(REFERENCE))
    flags = "-f", "w/model/moses.ini", "-o", "tuned.ini", "--iterations", 1, "--metric", metric
    log = cli("tune", source, reference, *flags).err
    expected = CHRF(word_order=metric.count("+")).corpus_score(TARGET, [REFERENCE]).score
    assert f"the best dev {metric.replace('f', 'F')} is {expected:.2f}" in log
    outcome = cli("decode", "-f", "tuned.ini", "-i", source, "-mbr", "-mbr-metric", metric)
    assert outcome.status == 0, outcome.err
    assert len(outcome.out.splitlines()) == len(SOURCE)
