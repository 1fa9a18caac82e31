import csv

import pytest
from sacrebleu import corpus_bleu

UNTUNED = """
lm_order = 3
[baseline]
symmetrization = []
[system.plain]
links = "links"
[tuning]
runs = 0
iterations = 1
n_best = 5
[scores]
metrics = ["bleu"]
resamples = 100
[test]
mixed = ["mixed.es", "mixed.en"]
[corpus.sample]
train = ["train.es", "train.en"]
"""
TUNED = UNTUNED.replace("runs = 0", "runs = 1")


def write_mixed_set(experiment, seen_count, unseen_count, name="mixed"):
    """Write `seen_count` training pairs and then `unseen_count` other pairs."""
    for language in "es", "en":
        seen, unseen = (experiment.read_lines(f"{part}.{language}") for part in ("train", "near"))
        experiment.write(f"{name}.{language}", seen[:seen_count] + unseen[:unseen_count])


def assert_reported(experiment, outcome, expected):
    assert expected in outcome.out
    assert expected in (experiment.out / "report.html").read_text("utf-8")


def test_test_pairs_in_training_are_counted_and_other_lines_scored(experiment):
    write_mixed_set(experiment, 10, 12)
    outcome = experiment.run(UNTUNED)
    assert_reported(experiment, outcome, "10 test pairs are in the training text, which leaves 12")
    (corpus,) = experiment.get_results(UNTUNED)["corpora"]
    assert corpus["test_overlap"] == {"mixed": {"training": 10}}
    output = experiment.read_lines("out/translations/sample/plain/mixed.1.txt")
    expected = corpus_bleu(
        output[10:], [experiment.read_lines("mixed.en")[10:]], tokenize="none"
    ).score
    (system,) = corpus["systems"]
    assert system["unseen"]["mixed"]["bleu"]["score"] == pytest.approx(expected)
    assert system["tests"]["mixed"]["bleu"]["score"] > expected + 5
    assert_reported(experiment, outcome, f"{expected:.2f}")
    rows = csv.DictReader((experiment.out / "results.csv").read_text("utf-8-sig").splitlines())
    values = [float(row["value"]) for row in rows if row["measure"] == "bleu_unseen"]
    assert values == [pytest.approx(expected)]


def test_fully_seen_test_set_has_no_unseen_score(experiment):
    write_mixed_set(experiment, 10, 0)
    assert_reported(experiment, experiment.run(UNTUNED), "which leaves no other line to score")


def test_overlap_ignores_case_and_tokenization_and_checks_every_reference(experiment):
    write_mixed_set(experiment, 4, 4)
    raw = [line.capitalize().replace(" .", ".") for line in experiment.read_lines("mixed.en")]
    experiment.write("mixed.en", ["another translation .", *raw[1:3], "one more .", *raw[4:]])
    experiment.write("second.en", raw[:1] + [""] * 6 + raw[7:])
    results = experiment.get_results(UNTUNED.replace('"mixed.en"', '"mixed.en", "second.en"'))
    assert results["corpora"][0]["test_overlap"] == {"mixed": {"training": 3}}


def test_overlap_with_dev_adaptation_and_language_model_text(experiment):
    write_mixed_set(experiment, 2, 12)
    write_mixed_set(experiment, 0, 3, "adapt")
    write_mixed_set(experiment, 0, 7, "dev")
    write_mixed_set(experiment, 200, 8, "lm")
    keys = 'dev = ["dev.es", "dev.en"]\nlm_text = "lm.en"\n'
    results = experiment.get_results(
        UNTUNED + keys + 'domain.mixed.adapt = ["adapt.es", "adapt.en"]'
    )
    expected = {"training": 2, "adaptation": 3, "dev": 4, "LM": 1}
    assert results["corpora"][0]["test_overlap"] == {"mixed": expected}


@pytest.mark.parametrize("key", ["dev", "domain.mixed.dev"])
def test_dev_pairs_in_training_are_excluded_from_tuning(experiment, key):
    write_mixed_set(experiment, 0, 3)
    text = TUNED + f'{key} = ["dev.es", "dev.en"]'
    write_mixed_set(experiment, 0, 12, "dev")
    clean = experiment.get_systems(text)["plain"]["model"]
    write_mixed_set(experiment, 5, 12, "dev")
    expected = clean | {"dev_overlap": {"pairs": 5, "excluded": True}}
    assert experiment.get_systems(text)["plain"]["model"] == expected
    assert_reported(
        experiment, experiment.run(text), "5 dev pairs are in the training text, and tuning"
    )


def test_dev_set_cut_from_training_text_is_rejected(experiment):
    write_mixed_set(experiment, 0, 3)
    write_mixed_set(experiment, 10, 1, "dev")
    outcome = experiment.run(TUNED + 'dev = ["dev.es", "dev.en"]')
    assert outcome.status == 1
    assert "10 of the 11 dev pairs are in the training text" in outcome.err
    assert not experiment.out.exists()
