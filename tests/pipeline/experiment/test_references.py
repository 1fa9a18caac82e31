"""Dev and test sets as users bring them. The model translates every test sentence perfectly."""

import re
from itertools import product

import pytest
from sacrebleu import CHRF

EXPERIMENT = """
lm_order = 3
[corpus.c]
train = ["train.fr", "train.en"]
dev = ["dev.fr", "dev.en"]
test.t = ["test.fr", "test.en"]
[baseline]
symmetrization = []
[system.mine]
links = "links"
[tuning]
runs = 1
iterations = 1
n_best = 5
[scores]
metrics = ["bleu", "chrf++"]
resamples = 100
"""
NOUNS = {"chien": "dog", "chat": "cat", "cheval": "horse", "lapin": "rabbit"}
VERBS = {"court": "runs", "dort": "sleeps", "mange": "eats"}
ADVERBS = {"souvent": "often", "ici": "here", "encore": "again"}
PAIRS = [
    (f"oui , un {n} {v} {a} .", f"yes , a {NOUNS[n]} {VERBS[v]} {ADVERBS[a]} .")
    for n, v, a in product(NOUNS, VERBS, ADVERBS)
]
CHINESE = dict(
    zip(
        ["yes", ",", "a", ".", *NOUNS.values(), *VERBS.values(), *ADVERBS.values()],
        [
            "是的",
            "，",
            "一只",
            "。",
            "小狗",
            "小猫",
            "小马",
            "兔子",
            "跑步",
            "睡觉",
            "吃饭",
            "经常",
            "这里",
            "再次",
        ],
        strict=True,
    )
)


def write_corpus(experiment, prepare=str, finish=str):
    """`prepare` converts the training targets, and `finish` the references."""
    parts = {"dev": PAIRS[::10], "test": PAIRS[5::10]}
    parts["train"] = [pair for index, pair in enumerate(PAIRS) if index % 5]
    for name, pairs in parts.items():
        convert = prepare if name == "train" else finish
        experiment.write(f"{name}.fr", [source for source, _ in pairs])
        experiment.write(f"{name}.en", [convert(target) for _, target in pairs])
    links = []
    for line in experiment.read_lines("train.en"):
        words = line.replace("@@ ", "+").split()
        positions = [index for index, word in enumerate(words) for _ in word.split("+")]
        links.append(" ".join(f"{source}-{target}" for target, source in enumerate(positions)))
    experiment.write("links", links)


def detokenize(line):
    return line.replace(" ,", ",").replace(" .", ".")


def to_chinese(line, separator=" "):
    return separator.join(map(CHINESE.get, line.split()))


FORMS = {
    "raw": (str, detokenize),
    "raw and cased": (str, lambda line: detokenize(line).capitalize()),
    "bpe": (lambda line: line.replace("yes", "y@@ es"), str),
    "sentencepiece": (lambda line: re.sub(r"\b(?=\w)", "▁", line), detokenize),
    "unspaced": (to_chinese, lambda line: to_chinese(line, "")),
    "tab-separated": (str, lambda line: f"{line.replace('yes', 'well')}\t{line}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_perfect_output_scores_100_against_references_in_any_form(experiment, form):
    write_corpus(experiment, *FORMS[form])
    system = experiment.get_systems(EXPERIMENT)["mine"]
    scores = [estimate["score"] for estimate in system["tests"]["t"].values()]
    assert scores + system["model"]["dev_bleu"] == pytest.approx([100] * 3)
    assert system["length_ratios"]["t"] == pytest.approx(1)


def test_blank_reference_does_not_hide_the_brevity_penalty(experiment):
    write_corpus(experiment, finish=lambda line: f"{line} and so on , and so forth , day after day")
    expected = experiment.get_systems(EXPERIMENT)["mine"]
    experiment.write("second.en", ["", "", "", experiment.read_lines("test.en")[3]])
    system = experiment.get_systems(EXPERIMENT.replace('"test.en"', '"test.en", "second.en"'))[
        "mine"
    ]
    assert system["tests"]["t"]["bleu"]["score"] == expected["tests"]["t"]["bleu"]["score"] < 50
    assert system["length_ratios"] == expected["length_ratios"]


def test_chrf_plus_plus_equals_sacrebleu(experiment):
    write_corpus(experiment, finish=lambda line: line.replace("yes", "well"))
    system = experiment.get_systems(EXPERIMENT)["mine"]
    output = experiment.read_lines("out/translations/c/mine/t.1.txt")
    expected = CHRF(word_order=2).corpus_score(output, [experiment.read_lines("test.en")]).score
    assert system["tests"]["t"]["chrf++"]["score"] == pytest.approx(expected)
    assert "chrF++" in (experiment.out / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("old", "new", "key", "cause"),
    [
        ('"dev.fr", "dev.en"', '"dev.en", "dev.fr"', "c.dev", "swapped"),
        ('"test.fr", "test.en"', '"test.en", "test.fr"', "test.t", "swapped"),
        ('"test.fr", "test.en"', '"swapped.tsv"', "test.t", "swapped"),
        ('"test.en"', '"test.en", "test.fr"', "test.t", "source language"),
        ('"test.fr"', '"test.en"', "test.t", "target language"),
        ("[baseline]", 'domain.t.dev = "swapped.tsv"\n[baseline]', "t.dev", "swapped"),
        ("[baseline]", 'domain.t.adapt = "swapped.tsv"\n[baseline]', "t.adapt", "swapped"),
        ("train = [", 'train.b = "swapped.tsv"\ntrain.a = [', "train.a", "swapped"),
        ('"test.fr"', '"raw.fr"', "test.t", "not tokenized"),
    ],
)
def test_swapped_or_raw_source_is_rejected(experiment, old, new, key, cause):
    write_corpus(experiment)
    experiment.write("swapped.tsv", [f"{target}\t{source}" for source, target in PAIRS])
    experiment.write("raw.fr", map(detokenize, experiment.read_lines("test.fr")))
    outcome = experiment.run(EXPERIMENT.replace(old, new))
    assert outcome.status == 1
    assert any(f"{key}: " in line and cause in line for line in outcome.err.splitlines())
    assert not experiment.out.exists()
