import pytest
from sacrebleu import BLEU, CHRF

from mosesplugin.evaluate.comparison import correct_p_values
from mosesplugin.evaluate.settings import ScoreSettings
from mosesplugin.pipeline.score import score_files

REFERENCE = [
    "the bus leaves at nine from the old station",
    "we need a room for two nights",
    "the doctor says that the fever is not dangerous",
    "where is the nearest pharmacy",
    "take the second street on the left and the station is on the right",
]
OUTPUT = [
    "the bus goes at nine of the the station",
    "we need room for two two nights",
    "doctor said that fever is not a danger",
    "where is nearest the chemist",
    "take the second road on left and the old station is at the right",
]
TRAINING = [
    "the " * 120 + "is " * 12 + "a " * 5 + "on " * 4 + "at " * 3 + "station " * 2,
    "bus we room street two left " + "for and that " * 10,
]
# What compare-mt 0.2.10 prints for the buckets that have reference words.
COMPARE_MT = {
    "training": [0.6286, 0.8333, 1.0, 0.6667, 0.6667, 0.0, 1.0, 0.75],
    "references": [0.7692, 0.8571, 1.0, 0.75],
}


@pytest.fixture
def score(write):
    def run(*outputs, source=None, training=None):
        def save(name, lines):
            return lines and write(name, "\n".join(lines) + "\n")

        paths = [save(f"out{index}", lines) for index, lines in enumerate(outputs)]
        settings = ScoreSettings(metrics=["bleu", "chrf"], resamples=100)
        inputs = save("source", source), True, save("training", training)
        return score_files(paths, [save("reference", REFERENCE)], settings, None, *inputs)

    return run


@pytest.mark.parametrize(
    "training", [TRAINING, None, [TRAINING[0].replace("th", "t@@ h"), TRAINING[1]]]
)
def test_word_accuracies_equal_compare_mt(score, training):
    analysis = score(OUTPUT, training=training).analyses["out0"]
    actual = [round(bucket.f / 100, 4) for bucket in analysis.word_accuracies]
    assert actual == COMPARE_MT["training" if training else "references"]
    assert analysis.word_accuracies[-1].frequency == ("100–999" if training else "5–9")


def test_length_scores_equal_sacrebleu_on_each_bucket(score):
    short, long = score(OUTPUT).analyses["out0"].length_scores
    assert (short.length, short.sentences, long.length, long.sentences) == ("0–9", 4, "10–19", 1)
    for bucket, lines in (short, slice(4)), (long, slice(4, 5)):
        for metric, scorer in ("bleu", BLEU()), ("chrf", CHRF()):
            expected = scorer.corpus_score(OUTPUT[lines], [REFERENCE[lines]]).score
            assert bucket.scores[metric] == pytest.approx(expected)


def test_ngram_differences_count_clipped_matches(score):
    changed = [
        "the bus goes at nine of the the",
        *OUTPUT[1:3],
        "where is pharmacy pharmacy",
        OUTPUT[4],
    ]
    analysis = score(OUTPUT, changed).analyses["out1"]
    rows = [(n.ngram, n.baseline, n.system) for n in analysis.gained_ngrams + analysis.lost_ngrams]
    assert rows == [("pharmacy", 0, 1), ("nearest", 1, 0), ("station", 2, 1), ("the", 6, 5)]


@pytest.mark.parametrize(
    ("source", "expected"), [(None, ["1-2", "0-0"]), (["a b c"] * 5, ["b c", "a"])]
)
def test_segmentation_marks_are_phrases_and_not_words(score, source, expected):
    marked = [line.replace(" ", " |1-2| ", 1) + " |0-0| " for line in REFERENCE]
    scores = score(OUTPUT, marked, source=source)
    assert scores.systems["out1"]["bleu"].score == pytest.approx(100)
    for example in scores.examples["out1"]:
        targets = REFERENCE[example.line - 1].split(" ", 1)
        assert example.system_phrases == list(zip(expected, targets, strict=True))
        assert example.baseline_phrases == []
    assert len(scores.examples["out1"]) == 5


def test_holm_correction_is_monotone_and_capped():
    actual = correct_p_values([0.01, 0.04, 0.03, 0.005, 0.6, 0.7])
    assert actual == pytest.approx([0.05, 0.12, 0.12, 0.03, 1, 1])


def test_holm_family_is_all_systems_against_the_baseline(score):
    systems = score(OUTPUT, REFERENCE, OUTPUT, [*OUTPUT[:4], REFERENCE[4]]).systems
    best, same, close = (systems[f"out{n}"]["chrf"].versus["out0"] for n in (1, 2, 3))
    assert best.p < close.p < same.p
    assert [best.p_holm, close.p_holm, same.p_holm] == pytest.approx([3 * best.p, 2 * close.p, 1])
