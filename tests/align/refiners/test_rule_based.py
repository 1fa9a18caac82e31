"""The paper's examples, and a case for each rule. A word's lemma is itself unless given."""

import json

import pytest

from mosesplugin.linguistics.apertium import find_mode

DICTIONARY = """\
habit 习惯
pipe 烟斗
pipe 烟筒
suddenly 突然
quickly 迅速
draw 抽出
big grande
large grande
big enorme
huge enorme
huge vasto
vast vasto
wide vasto
large amplio
big amplio
ample amplio
"""


@pytest.fixture
def refine(cli, write):
    """`s1` links each source word at most once, and `s2` each target word."""

    def run(source, target, s1, s2, units, name="rule-based", dictionary=DICTIONARY):
        def add_factors(text):
            return " ".join(f"{w}|X" if "|" in w else f"{w}|{w}|X" for w in text.split()) + "\n"

        listed = [
            {"source": list(positions), "target": words} for positions, words in units.items()
        ]
        header = {"format": "mosesplugin-candidates", "version": 1}
        entries = dictionary.replace(" ", "\t").replace("_", " ")
        outcome = cli(
            *("align", write("s", add_factors(source)), write("t", add_factors(target))),
            *("--links", write("s2", s2 + "\n"), "--reverse-links", write("s1", s1 + "\n")),
            *("--candidates", write("c", f"{json.dumps(header)}\n{json.dumps(listed)}\n")),
            *("--dictionary", write("d", entries), "--refine", name),
        )
        assert outcome.status == 0, outcome.err
        return outcome.out.strip()

    return run


def test_figure_1_and_table_1_merge_a_phrase_of_the_intersection(refine):
    units = {(0,): ["他"], (1, 2, 3): ["习惯"], (4,): ["烟斗", "烟筒"], (5,): ["吸", "吸烟"]}
    links = "0-0 2-1 4-3 5-2 6-4"
    actual = refine("He is used to pipe smoking .", "他 习惯 吸 烟斗 。", links, links, units)
    assert actual == "0-0 1-1 2-1 3-1 4-3 5-2 6-4"


@pytest.mark.parametrize("target", ["他 突然 抽出", "他 突然|unlisted 抽出|lemmas"])
def test_figure_4_links_many_words_to_many(refine, target):
    units = {(1, 2): ["迅速 抽出"]}
    actual = refine("he whipped out", target, "0-0 1-1 2-2", "0-0 1-1 1-2", units)
    assert actual == "0-0 1-1 1-2 2-1 2-2"


def test_figure_6_translator_finds_discontinuous_phrase(refine):
    case = "turn the radio on", "打开 收音机", "0-0 2-1", "0-0 2-1", {(0, 3): ["打开"]}
    entries = "turn_on 打开\nradio 收音机\n"
    assert refine(*case, dictionary=entries) == "0-0 2-1 3-0"
    assert refine(*case, "dictionary", entries) == "0-0 2-1"


def test_figure_6_dictionary_misreads_going_to(refine):
    case = "is going|go to leave", "将 离开", "1-1", "1-1", {(0, 1, 2): ["将"]}
    entries = "go_to 去\nleave 去\nleave 离开\n"
    assert refine(*case, dictionary=entries) == "1-1"
    assert refine(*case, "dictionary", entries + "go_to 离开\n") == "1-1 2-1"


@pytest.mark.parametrize(
    ("source", "target", "s1", "s2", "units", "expected"),
    [
        pytest.param("a b", "x", "0-0", "0-0", {(0, 1): ["y"]}, "0-0", id="dissimilar phrase"),
        pytest.param("a", "x y", "0-0", "0-0", {(0,): ["y"]}, "0-0", id="S is trusted"),
        pytest.param("a", "x y", "0-0", "0-1", {(0,): ["x"]}, "0-0", id="case 1, S1"),
        pytest.param("a", "x y", "0-0", "0-1", {(0,): ["y"]}, "0-1", id="case 1, S2"),
        pytest.param("a", "x y", "0-0", "0-0 0-1", {(0,): ["x y"]}, "0-0 0-1", id="case 1, words"),
        pytest.param("a", "x y", "0-0", "0-0 0-1", {(0,): ["x"]}, "0-0", id="case 1, stray word"),
        pytest.param("a", "x x", "0-1", "0-0", {(0,): ["x"]}, "0-1", id="case 1, tie"),
        pytest.param("a", "x y", "0-0", "0-0 0-1", {(0,): ["z"]}, "0-0", id="case 1, none similar"),
        pytest.param(
            "a", "x vasto", "0-0", "0-1", {(0,): ["enorme"]}, "0-1", id="case 1, a synonym"
        ),
        pytest.param(
            "a b",
            "x vasto",
            "0-0 1-0",
            "0-0 1-1",
            {(0,): ["z"], (1,): ["enorme"]},
            "1-1",
            id="case 2, word",
        ),
        pytest.param(
            "a b", "x y", "0-0 1-0", "0-0 1-1", {(0, 1): ["x y"]}, "0-0 1-0", id="case 2, phrase"
        ),
        pytest.param(
            "a b c",
            "x y",
            "0-0 1-0 2-0",
            "0-0 1-1",
            {(0, 1): ["x"], (2,): ["z"]},
            "0-0 0-1 1-0 1-1",
            id="figure 3 takes no link that reaches outside the phrase",
        ),
        pytest.param(
            "a b", "x y z", "0-0 1-1", "0-2", {(0, 1): ["x y"]}, "0-0 0-1 1-0 1-1", id="3a"
        ),
        pytest.param(
            "a b", "x y", "0-1 1-0", "0-1 1-0", {(0, 1): ["x y"]}, "0-1 1-0", id="word by word"
        ),
        pytest.param(
            "a b c",
            "x y",
            "0-0 1-1 2-1",
            "0-0",
            {(0, 1, 2): ["x y"]},
            "0-0 1-1 2-1",
            id="the rest of a phrase",
        ),
        pytest.param("a b", "x y z", "0-0 1-1", "0-2", {(0, 1): ["z"]}, "0-2 1-2", id="3b"),
        pytest.param("a b", "x x", "0-1", "1-0", {(0, 1): ["x"]}, "0-1 1-1", id="3c"),
        pytest.param(
            "a b c",
            "x",
            "1-0",
            "1-0",
            {(0, 1): ["x"], (1, 2): ["x"]},
            "0-0 1-0",
            id="the first of overlapping phrases",
        ),
        pytest.param(
            "a b",
            "x y z",
            "0-0",
            "1-1",
            {(0, 1): ["x"], (1,): ["y"]},
            "0-0 1-0",
            id="a phrase's words are not linked again",
        ),
        pytest.param("a", "x y", "0-0", "0-0 0-1", {}, "0-0 0-1", id="no entry"),
        pytest.param("a", "x grande", "", "", {(0,): ["amplio"]}, "0-1", id="unlinked, 0.82"),
        pytest.param("a", "x vasto", "", "", {(0,): ["enorme"]}, "", id="unlinked, 0.41"),
        pytest.param("a", "grande", "", "", {(0,): ["enorme"]}, "", id="unlinked, just 0.5"),
        pytest.param("a b", "x", "0-0", "0-0", {(1,): ["x"]}, "0-0", id="unlinked, taken"),
        pytest.param("a", "xs|x", "", "", {(0,): ["x"]}, "0-0", id="a lemma"),
        pytest.param("a", "xs|x", "", "", {(0,): ["xs"]}, "0-0", id="a form"),
        pytest.param(
            "a", "抽 出", "0-0", "0-0 0-1", {(0,): ["抽出"]}, "0-0 0-1", id="another segmentation"
        ),
    ],
)
def test_rule_cases(refine, source, target, s1, s2, units, expected):
    assert refine(source, target, s1, s2, units) == expected


@pytest.mark.parametrize(("senses", "expected"), [(99, "0-0 1-0"), (101, "0-0")])
def test_phrase_similarity_must_exceed_threshold(refine, senses, expected):
    entries = "a x\na y\n" + "".join(f"sense{number} y\n" for number in range(senses - 1))
    assert refine("a b", "x", "0-0", "0-0", {(0, 1): ["y"]}, dictionary=entries) == expected


def test_multi_word_headword_has_its_translations(refine):
    case = "before", "delante de", "0-1", "0-0 0-1", {(0,): ["ante"]}
    assert refine(*case, dictionary="before ante\nbefore delante_de\n") == "0-0 0-1"


@pytest.mark.skipif(find_mode("eng-spa") is None, reason="apt-get install apertium-eng-spa")
def test_apertium_joins_a_separated_verb(cli, write):
    texts = write("en", "she took the books out\n"), write("es", "ella sacó los libros\n")
    links = write("links", "0-0 1-1 2-2\n")
    options = "--refine", "rule-based", "--translator", "apertium:eng-spa"
    assert cli("align", *texts, "--links", links, *options).out == "0-0 1-1 2-2 3-3 4-1\n"


@pytest.mark.skipif(find_mode("eng-spa") is None, reason="apt-get install apertium-eng-spa")
@pytest.mark.parametrize("name", ["rule-based", "dictionary"])
def test_translator_and_user_dictionaries_are_merged(cli, write, name):
    texts = write("en", "houses zzyzx\n"), write("es", "qqq casas\n")
    words = ["align", *texts, "--links", write("links", "\n"), "--translator", "apertium:eng-spa"]
    assert cli(*words, "--refine", name).out == "0-1\n"
    # The translator has no candidates for a word that it does not know.
    expected = {"rule-based": "0-1\n", "dictionary": "0-1 1-0\n"}[name]
    assert cli(*words, "--refine", name, "--dictionary", write("d", "zzyzx\tqqq\n")).out == expected
