"""Outputs and references in different forms get the score of their plain text."""

import json
import re

import pytest
from sacrebleu.metrics import BLEU, CHRF, TER

from mosesplugin import InputError, score_translations
from mosesplugin.evaluate.settings import METRICS
from mosesplugin.linguistics.tokenization.moses import MosesTokenizer

REFERENCE = ["Yes, the baker didn't open today.", 'Ann said "come in" (twice), and we did.']
OUTPUT = ["Yes, the baker didn't come today.", 'Ann said "go in" (twice), so we did.']
SECOND = ["Yes, the bakery didn't open.", 'Twice Ann said "come in", and so we did.']
ORACLES = {"bleu": BLEU(), "chrf": CHRF(), "chrf++": CHRF(word_order=2), "ter": TER()}
ALL_METRICS = "--metrics", ",".join(ORACLES)


def tokenize(lines, language="en"):
    return [" ".join(MosesTokenizer(language, keep_marks=True).tokenize(line)) for line in lines]


def compute_expected(output, *references):
    scores = {name: oracle.corpus_score(output, references) for name, oracle in ORACLES.items()}
    return pytest.approx({name: result.score for name, result in scores.items()})


@pytest.fixture
def run_score(cli, write):
    def run(output, references, *options):
        paths = [
            write(f"text{n}", "\n".join(t) + "\n") for n, t in enumerate([output, *references])
        ]
        return cli("score", paths[0], "-r", *paths[1:], "--json", "--resamples", 100, *options)

    return run


@pytest.fixture
def get_scores(run_score):
    def get(output, *references, options=ALL_METRICS):
        outcome = run_score(output, references, *options)
        assert outcome.status == 0 and "warning" not in outcome.err, outcome.err
        estimates = json.loads(outcome.out)["systems"]["text0"]
        return {metric: estimate["score"] for metric, estimate in estimates.items()}

    return get


FORMS = {
    "raw": lambda line: line,
    "tokenized": lambda line: tokenize([line])[0],
    "escaped": lambda line: tokenize([line])[0].replace("'", "&apos;").replace('"', "&quot;"),
    "subword-nmt": lambda line: re.sub(r"(\w\w)(?=\w)", r"\1@@ ", tokenize([line])[0]),
    "wordpiece": lambda line: re.sub(r"(\w\w)(?=\w)", r"\1 ##", tokenize([line])[0]),
    "sentencepiece": lambda line: " ".join("▁" + line.replace(" ", "▁")).replace("y", "<0x79>"),
    "factored": lambda line: re.sub(r"\S+", r"\g<0>|lemma|tag", tokenize([line])[0]),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_form_against_raw_text_equals_sacrebleu(get_scores, form):
    expected = compute_expected(OUTPUT, REFERENCE)
    assert get_scores(list(map(form, OUTPUT)), REFERENCE) == expected
    assert get_scores(OUTPUT, list(map(form, REFERENCE))) == expected


def test_subwords_on_both_sides_score_as_tokens(get_scores):
    texts = [list(map(FORMS["subword-nmt"], lines)) for lines in (OUTPUT, REFERENCE)]
    assert get_scores(*texts) == get_scores(tokenize(OUTPUT), tokenize(REFERENCE))


@pytest.mark.parametrize("has_language", [False, True])
@pytest.mark.parametrize(
    ("language", "reference", "old", "new"),
    [
        ("en", "We don’t know Tom’s car, and it isn’t ours.", "car", "van"),
        ("fr", "L'eau est-elle froide ? Oui, dit l'enfant : « très ».", "froide", "chaude"),
        ("en", "Update: old mill (closed) gets a new roof", "new", "tin"),
        ("de", "Sie rief „guten Tag“ und ging, wie immer, heim.", "ging", "lief"),
        ("ru", "Она сказала «добрый день» и ушла в сад.", "ушла", "пошла"),
        ("hi", "वह रोज़ शाम को घर आता है।", "शाम", "रात"),
        ("ar", "جاء الرجل من العمل، فهل نام في البيت؟", "نام", "أكل"),
        ("ko", "나는 오늘 학교에 갔다, 그리고 집에 왔다.", "오늘", "어제"),
        ("aym", "Jach'a anux t'ant'a manq'i uka utana", "anux", "misix"),
    ],
)
def test_detokenization_restores_each_script(
    get_scores, has_language, language, reference, old, new
):
    options = (*ALL_METRICS, *["--detokenize", language] * has_language)
    for output in reference, reference.replace(old, new):
        scores = get_scores(tokenize([output], language), [reference], options=options)
        assert scores == compute_expected([output], [reference])


def test_case_is_ignored_only_if_one_side_is_lowercased(get_scores):
    output, reference = ([line.lower() for line in lines] for lines in (OUTPUT, REFERENCE))
    expected = compute_expected(output, reference)
    assert get_scores(tokenize(output), REFERENCE) == expected
    assert get_scores(OUTPUT, reference) == expected
    options = *ALL_METRICS, "--verbatim", "--detokenize", "en"
    assert get_scores(tokenize(output), REFERENCE, options=options) == compute_expected(
        output, REFERENCE
    )
    miscased = [OUTPUT[0].lower(), OUTPUT[1]]
    assert get_scores(miscased, REFERENCE) == compute_expected(miscased, REFERENCE)


@pytest.mark.parametrize(
    ("tokenizer", "output", "reference"),
    [
        ("zh", "我们 明天 坐 火车 去 上海 。", "我们今天坐火车去上海。"),
        ("char", "私 は 毎朝 お茶 を 飲み ます 。", "私は毎晩お茶を飲みます。"),
        ("char", "ฉัน ชอบ กิน ข้าว ผัด มาก", "ฉันชอบกินข้าวต้มมาก"),
    ],
)
def test_unspaced_text_is_scored_by_characters(get_scores, tokenizer, output, reference):
    unspaced, characters = output.replace(" ", ""), " ".join(reference)
    expected = compute_expected([unspaced], [reference]).expected | {
        "bleu": BLEU(tokenize=tokenizer).corpus_score([unspaced], [[reference]]).score,
        "ter": TER().corpus_score([" ".join(unspaced)], [[characters]]).score,
    }
    assert get_scores([output], [reference]) == pytest.approx(expected)
    assert get_scores([unspaced], [reference]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("output", "reference"),
    [
        (["私 は 毎朝 お茶 を 飲み ます 。"], ["私 は 毎晩 お茶 を 飲み ます 。"]),
        (
            ["we buy nuts , figs etc.", "it is $3/kg ."],
            ["we buy nuts , plums etc.", "it is $3/kg ."],
        ),
    ],
)
def test_tokenized_text_is_scored_by_tokens(get_scores, output, reference):
    expected = BLEU(tokenize="none").corpus_score(output, [reference]).score
    assert get_scores(output, reference)["bleu"] == pytest.approx(expected)


def test_systems_in_different_forms_share_one_normalization():
    systems = {"raw": OUTPUT, "tokens": tokenize(OUTPUT)}
    scores = score_translations(systems, [tokenize(REFERENCE), SECOND], metrics=list(ORACLES))
    for estimates in scores.systems.values():
        actual = {metric: estimate.score for metric, estimate in estimates.items()}
        assert actual == compute_expected(OUTPUT, REFERENCE, SECOND)


def test_blank_line_is_a_missing_reference(get_scores):
    options = "--metrics", ",".join(METRICS.keys() - {"nist"})
    output, second = ["Yes, the baker didn't", OUTPUT[1]], ["", REFERENCE[1]]
    scores = get_scores(output, second, REFERENCE, options=options)
    assert scores == pytest.approx(
        get_scores(output, REFERENCE, options=options) | {"gtm": scores["gtm"]}
    )


def test_no_break_space_is_a_space_if_the_other_side_has_one(get_scores, run_score):
    output = ["we walk to the old mill ."]
    assert get_scores(output, ["we\xa0walk to the old mill ."])["bleu"] == 100
    assert "|spaces:ascii" in run_score(output, [["we walk 10\xa0km to the mill ."]]).out


def test_tab_separated_columns_are_references(get_scores):
    rows = list(map("\t".join, zip(REFERENCE, SECOND, strict=True)))
    assert get_scores(OUTPUT, rows) == compute_expected(OUTPUT, REFERENCE, SECOND)
    ragged = compute_expected(OUTPUT, REFERENCE, [None, SECOND[1]])
    assert get_scores(OUTPUT, [REFERENCE[0], rows[1]]) == ragged
    stray = [REFERENCE[0].replace(" ", "\t", 1), REFERENCE[1]]
    assert get_scores(OUTPUT, stray) == compute_expected(OUTPUT, REFERENCE)


@pytest.mark.parametrize("column", [["1", "2"], ["Sí, el panadero no abrió.", "Ann dijo pasen."]])
def test_column_that_is_no_translation_is_an_error(run_score, column):
    outcome = run_score(OUTPUT, [list(map("\t".join, zip(column, REFERENCE, strict=True)))])
    assert outcome.status == 1 and "tab-separated" in outcome.err


def format_sgml(root, texts, order=(0, 1)):
    documents = [
        f'<DOC sysid=s{number} docid="d{n}">\n<p><seg id="1"> {text[n]} </seg></p>\n</DOC>'
        for number, text in enumerate(texts)
        for n in order
    ]
    return [f'<{root} setid="t">', *documents, f"</{root}>"]


def test_wmt_test_sets_are_read_by_segment(get_scores):
    expected, sgml = (
        compute_expected(OUTPUT, REFERENCE, SECOND),
        format_sgml("refset", [REFERENCE, SECOND]),
    )
    assert get_scores(OUTPUT, sgml) == expected
    assert get_scores(format_sgml("tstset", [OUTPUT], order=(1, 0)), sgml) == expected
    parts = [
        ("src", "", ["Ja.", "Nein."]),
        ("ref", "A", REFERENCE),
        ("ref", "B", SECOND),
        ("hyp", "", OUTPUT),
    ]
    xml = ['<?xml version="1.0"?>', "<dataset>"]
    for n in 0, 1:
        segments = (
            f'<{tag} translator="{name}"><seg id="1">{text[n]}</seg></{tag}>'
            for tag, name, text in parts
        )
        xml += [f'<doc id="d{n}">', *segments, "</doc>"]
    xml = [line.replace("'", "&apos;") for line in [*xml, "</dataset>"]]
    assert get_scores(OUTPUT, xml) == expected and get_scores(xml, xml) == expected


def test_intervals_stay_within_each_metric_range():
    reference = [*tokenize(REFERENCE), "we walk to the old mill ."]
    systems = {"good": [*reference[:2], "we ran"], "bad": ["x", "y", reference[2]]}
    for estimates in score_translations(systems, reference, metrics=list(METRICS)).systems.values():
        for metric, estimate in estimates.items():
            maximum = 100 if metric in ("bleu", "chrf", "chrf++", "gtm") else 1000
            assert 0 <= estimate.low <= estimate.score <= estimate.high <= maximum
            assert all(
                -maximum <= each.low <= each.high <= maximum for each in estimate.versus.values()
            )


@pytest.mark.parametrize("metric", ["ter", "wer"])
def test_edit_rate_of_a_long_line_is_an_error(run_score, metric):
    lines = ["a b", "a " * 1001]
    outcome = run_score(lines, [lines], "--metrics", metric)
    assert (
        outcome.status == 1
        and f"line 2 has 1001 tokens, and the limit of {metric.upper()}" in outcome.err
    )


@pytest.mark.parametrize("sentences", [REFERENCE, ["我们今天去上海。", "他不喝咖啡。"]])
def test_python_takes_sentence_strings(sentences):
    for references in sentences, [sentences], [sentences, sentences]:
        scores = score_translations(sentences, references, metrics=["bleu"])
        assert scores.sentences == 2 and scores.systems["system 1"]["bleu"].score == 100


def test_missing_files_are_not_scored_as_sentences():
    with pytest.raises(InputError, match=r"cannot read missing\."):
        score_translations(["missing.en"], ["missing.ref"])
