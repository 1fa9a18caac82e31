import json
import random
import unicodedata
from importlib.resources import files

import pytest

import mosesplugin
from mosesplugin.linguistics.tokenization.preparation import Preparation, match_apostrophes
from mosesplugin.linguistics.tokenization.reversible import parse_lines
from mosesplugin.linguistics.tokenization.settings import TRANSFORMS, PreparationSettings
from mosesplugin.runtime.errors import InputError, PluginError

ENGLISH = [
    'The cat said, "We saw the dog in Paris."',
    'We like the cat (and the dog), but Anna said "no" to us.',
    "Did the dog see Anna? Yes, it did.",
    "It was well-known in Paris, and we saw it.",
] * 3
JAPANESE_WORDS = ["学生", "先生", "子供", "公園", "学校", "図書館", "走っています", *"がではを"]
JAPANESE = ["".join(random.Random(n).choices(JAPANESE_WORDS, k=6)) + "。" for n in range(200)]


def learn(lines, tokenize="auto", is_input=False, **keywords):
    settings = PreparationSettings([tokenize], **keywords)
    return Preparation.learn(parse_lines(lines), settings, is_input=is_input)


def tokenize(preparation, line):
    return " ".join(preparation.apply(parse_lines([line])).words(0))


def restore(preparation, line):
    return preparation.restore([line.split()])[0]


@pytest.fixture(scope="module")
def english():
    return learn(ENGLISH, truecase=True)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"truecase": True, "escape": True},
        {"truecase": True, "pieces": [60], "protect": [r"\{.*?\}"]},
    ],
)
def test_random_text_round_trips_through_a_saved_preparation(settings, tmp_path):
    learn(ENGLISH + JAPANESE, **settings).save(tmp_path / "saved.json")
    preparation, rng = Preparation.load(tmp_path / "saved.json"), random.Random(0)
    units = ["the", "The", "THE", "Anna", "it's", "e\u0301", "3.5", "学生", "น้ำ", "मैं", "@-@"]
    units += [*"ǆßİﬁが@\u0301", "\U0001f469\u200d\U0001f4bb"]
    units += [*"\"'’.,?-(){}[]|<>&;#▁￭␣⇩。¿\u200b", "&amp;", "&#124;", "<b>", "www.a.org/?b&amp;c"]
    units += ['<a b="&amp; ␣">', "<x:y-z />", *[" "] * 25]
    lines = ["".join(rng.choices(units, k=rng.randrange(14))) for _ in range(1500)]
    assert preparation.restore(preparation.apply(parse_lines(lines))) == [
        " ".join(x.split()) for x in lines
    ]


def test_only_unusual_spacing_and_case_are_marked(english):
    assert tokenize(english, 'It said, "the dog (Anna)."') == 'it said , " the dog ( Anna ) . "'
    assert tokenize(english, "the cat ,the dog") == "⇩ the cat ␣ ,￭ the dog"
    source = learn(ENGLISH, is_input=True, truecase=True)
    assert tokenize(source, "the cat ,the dog") == "the cat , the dog"
    assert tokenize(source, "<b>cat</b> a_b") == "<b>￭ cat ￭</b> a ￭_￭ b"


@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_saved_input_preparation_gives_nfc_tokens_without_marks(form, tmp_path):
    corpus = [unicodedata.normalize(form, "Él está aquí, y él no.")] * 3
    learn(corpus, is_input=True, truecase=True).save(tmp_path / "source.json")
    lines = [unicodedata.normalize(x, "Él está , aquí") for x in ("NFC", "NFD")] + ["él"]
    actual = mosesplugin.prepare_text(lines, preparation=str(tmp_path / "source.json"))
    assert actual == [["él", "está", ",", "aquí"]] * 2 + [["él"]]


def test_input_has_no_join_mark_between_spaced_and_unspaced_scripts():
    assert tokenize(learn(JAPANESE, is_input=True), "がiPhoneを") == "が iPhone を"


def test_tag_with_attributes_is_one_token_and_keeps_its_case(english):
    line = "<a href=\"x y\" id='1'>The cat</a> <x:ph/>"
    tokens = tokenize(english, line)
    assert tokens == "<a␣href=\"x␣y\"␣id='1'>￭ the cat ￭</a> <x:ph/>"
    assert restore(english, tokens) == line


def test_negative_number_keeps_its_sign(english):
    assert tokenize(english, "It was -3.5 (−4), 5-6").startswith("it was -3.5 ( −4 ) , 5 ")


def test_reordered_output_is_detokenized_and_recased(english):
    output = '" no " , said Anna . the dog ( well - known ) saw " Paris "'
    assert restore(english, output) == '"No", said Anna. The dog (well-known) saw "Paris"'
    assert english.restore([["￭a", "b￭"], [], ["c", "␣"], [","]]) == ["A b", "", "C", ","]


def test_french_spacing_and_elision_are_learned():
    nouns = "eau", "ami", "hiver", "île"
    french = learn([f"Voici l'{noun} : « une {noun} », non ?" for noun in nouns])
    assert tokenize(french, "« l'orage » ?") == "« l' orage » ?"
    assert restore(french, "non , l' or : « oui » ?") == "non, l'or : « oui » ?"


def test_signs_that_the_corpus_uses_as_letters_stay_in_words():
    lines = [
        "m+k+ t+ri, +ki y+k+ 1+2.",
        "+pa +me k+ye ha+ ne+ pe+.",
        "ye' be' ie' sa'la ka'ta tso'rö",
    ]
    preparation = learn(lines * 2)
    assert tokenize(preparation, "+ka m+k+, ye' t'ant'a.") == "+ka m+k+ , ye' t'ant'a ."
    assert tokenize(learn(ENGLISH), "cat+dog") == "cat ￭+￭ dog"


def test_text_without_spaces_is_split_into_words():
    japanese = learn(JAPANESE)
    tokens = tokenize(japanese, "先生が図書館で走っています。").split()
    assert 3 < len(tokens) < 12 and tokens[-1] == "。"
    assert "".join(tokens) == "先生が図書館で走っています。"
    assert restore(japanese, "学校 で 先生 が 。") == "学校で先生が。"


def test_segmented_text_keeps_its_words():
    segmented = learn(["今日 は 学生 が 公園 で 走る 。"] * 3)
    assert tokenize(segmented, "図書館 で 走る 。") == "図書館 で 走る 。"


@pytest.mark.parametrize("language", ["auto", "en"])
def test_protected_patterns_stay_whole_and_keep_their_case(language):
    settings = {"protect": ["urls", r"\{\{.*?\}\}"], "lowercase": True, "pieces": [40]}
    preparation = learn(ENGLISH, language, **settings)
    line = "We saw {{ User.Name }} (https://example.org/A?b=1), Info@example.org."
    tokens = tokenize(preparation, line).replace("▁", "").split()
    assert {"{{␣User.Name␣}}", "https://example.org/A?b=1", "Info@example.org"} <= set(tokens)
    assert restore(preparation, tokenize(preparation, line)) == line


@pytest.mark.parametrize("language", ["auto", "en"])
def test_copied_word_stays_a_word_among_subwords(language):
    preparation = learn(ENGLISH, language, pieces=[40])
    before, after = tokenize(preparation, "dogs"), tokenize(preparation, "said")
    assert " " in before
    assert restore(preparation, f"{before} Tepic {after}") == "dogs Tepic said"


def test_lowercased_output_gets_each_words_usual_case():
    preparation = learn(ENGLISH, lowercase=True, pieces=[40])
    assert (
        restore(preparation, tokenize(preparation, "we saw anna in PARIS."))
        == "We saw Anna in Paris."
    )


def test_truecaser_changes_only_common_words_at_the_start(english):
    assert (
        tokenize(english, "Anna saw The Dog. The cat did. Zed did.")
        == "Anna saw The Dog . the cat did . Zed did ."
    )
    turkish = learn(["İyi bir ılık gün, iyi.", "Ilık ve iyi."], truecase=True)
    assert tokenize(turkish, "İyi. Ilık.") == "iyi . ılık ."


def test_style_of_other_text_overrides_capitals_and_spacing(english):
    adapted = english.learn_style(parse_lines(["the dog ?", "the cat ?", "we saw it ?"]))
    assert restore(adapted, "the dog , Anna ?") == "the dog, Anna ?"


def test_split_apostrophes_are_joined_as_in_the_example():
    raw, example = parse_lines(["jach ’ a uta, t 'ant ’ a"]), parse_lines(["q'ipi"] * 20)
    assert list(match_apostrophes(raw, example)) == [["jach'a", "uta,", "t'ant'a"]]
    assert match_apostrophes(example, raw) is example


@pytest.mark.parametrize(
    ("language", "line"),
    [
        ("en", "It's \"Tom & Ann's\" (no. 2), isn't it? Yes: $5, or 10%."),
        ("fr", "L'eau est-elle froide ? Oui, dit l'enfant : « très ». Bien !"),
        ("de", "Sie rief „guten Tag“ und ging."),
        ("es", "¿Qué es «eso»? ¡Nada!"),
        ("hi", "वह घर आता है।"),
    ],
)
def test_postprocess_inverts_moses_tokens_without_a_saved_file(language, line):
    tokens = mosesplugin.prepare_text([line, ""], tokenize=language, escape=True, pieces=[60])
    assert mosesplugin.postprocess(tokens, tokenize=language) == [line, ""]


def test_postprocess_joins_other_tools_marks():
    lines = ["a well @-@ kn@@ own &quot; cat &quot; ."]
    expected = ['A well-known "cat".']
    assert mosesplugin.postprocess(lines, tokenize="en", truecase=True) == expected


def test_commands_repeat_and_invert_a_saved_preparation(cli, write, tmp_path):
    rows = files("mosesplugin").joinpath("sample/travel.tsv").read_text("utf-8").splitlines()
    corpus, saved = write("corpus", "\n".join(ENGLISH) + "\n"), tmp_path / "saved.json"
    new = write("new", "".join(row.replace("\t", " ") + "\n" for row in rows[:50]))
    steps = "--tokenize", "auto", "--truecase", "--escape"
    assert cli("prepare", corpus, *steps, "--save-preparation", saved).status == 0
    tokens = write("tokens", cli("prepare", new, "--preparation", saved).out)
    assert cli("postprocess", tokens, "--preparation", saved).out == new.read_text("utf-8")
    assert "omit --truecase" in cli("prepare", new, "--preparation", saved, "--truecase").err
    assert "--preparation" in cli("postprocess", tokens, "--tokenize", "auto").err


@pytest.mark.parametrize(
    ("change", "message"), [({"version": 2}, "later"), ({"lexer": 1}, "damaged")]
)
def test_unreadable_preparation_is_rejected(english, tmp_path, change, message):
    english.save(path := tmp_path / "saved.json")
    path.write_text(json.dumps(json.loads(path.read_bytes()) | change))
    with pytest.raises(InputError, match=message):
        Preparation.load(path)


@pytest.fixture
def register():
    yield lambda *functions: mosesplugin.register_transform("mine", *functions)
    del TRANSFORMS["mine"]


def test_transform_runs_first_and_its_inverse_last(register):
    register(lambda line: line.replace("sh", "š"), lambda line: line.replace("š", "sh"))
    tokens = mosesplugin.prepare_text(["a ship, ashore"], tokenize="en", transform="mine")
    assert tokens == [["a", "šip", ",", "ašore"]]
    assert mosesplugin.postprocess(tokens, tokenize="en", transform="mine") == ["a ship, ashore"]


@pytest.mark.parametrize("function", [str.split, lambda line: "a\nb", lambda line: 1 / 0])
def test_failing_transform_is_named(register, function):
    register(function, function)
    for job in mosesplugin.prepare_text, mosesplugin.postprocess:
        with pytest.raises(PluginError, match="transform 'mine'"):
            job(["a b"], transform="mine")
