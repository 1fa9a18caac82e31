import math
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.ebmt.example_base import ExampleBase
from mosesplugin.ebmt.settings import SCORINGS
from mosesplugin.ebmt.translator import ExampleTranslator, search_with_language_model
from mosesplugin.lm.estimation import estimate_default_model
from mosesplugin.lm.model import LanguageModel

FIGURE = "a b c d e f g h i | A B C D E H F I G | 0-0 2-2 4-4 5-6 6-8 7-5 8-7"


def make_base(*rows):
    source, target, links = zip(
        *([part.split() for part in row.split("|")] for row in rows), strict=True
    )
    links = [[tuple(map(int, link.split("-"))) for link in row] for row in links]
    return ExampleBase(Bitext.from_sentences(source, target), Links.from_pairs(links))


def translate(examples, sentence, *settings):
    return " ".join(ExampleTranslator(examples, *settings).translate(sentence.split()))


def make_model(*sentences):
    return LanguageModel(
        estimate_default_model(Text.from_sentences(one.split() for one in sentences), 3)
    )


@pytest.mark.parametrize(
    ("sentence", "expected"),
    [
        ("a b c d e f g h i", "A B C D E H F I G"),
        ("f g h i b c d", "H F I G B C D"),  # A locked example keeps its own order.
        ("f g h", "F G H"),  # Nothing else is reordered.
        ("e a", "E A"),  # A word scores 0, and is still translated.
        ("a zz e", "A zz E"),
        ("e b", "E"),
        ("", ""),
    ],
)
def test_translation_matches_paper_figure(sentence, expected):
    assert translate(make_base(FIGURE), sentence) == expected


def test_segmentation_prefers_longer_then_more_frequent():
    left, right = "a b | B A | 0-1 1-0", "b c | C B | 0-1 1-0"
    assert translate(make_base(left, left, right), "a b c") == "B A C"
    assert translate(make_base(left, right, right), "a b c") == "A C B"
    assert translate(make_base(*[left] * 9, "b c d | D C B | 0-2 1-1 2-0"), "a b c d") == "A D C B"


def test_segment_context_disambiguates_words():
    rows = ["river | RIVER | 0-0", "bank | BANK | 0-0", "bank | BANK | 0-0", "bank | SHORE | 0-0"]
    assert translate(make_base(*rows), "river bank") == "RIVER BANK"
    examples = make_base(*rows, "bank | BANK | 0-0", "river bank | RIVER SHORE | 0-0 1-1")
    assert translate(examples, "river bank") == "RIVER SHORE"
    assert translate(examples, "bank") == "BANK"


def test_equation_3():
    # p(A | a) = 3/4, p(Z | a) = 1/4, p(X | NULL) = 1. Of the 2 × 2 examples, 2 in 3 have one link.
    rows = "a | A | 0-0", "a | A | 0-0", "a x | Z X | 0-0", "a x | A X | 0-0", "b c | C B | 0-1 1-0"
    (choices,) = ExampleTranslator(make_base(*rows)).list_choices(["a", "x"])
    actual = {" ".join(words): math.exp(score) for words, score in choices}
    assert actual == pytest.approx({"A X": 3 / 4 * 2 / 3, "Z X": 1 / 4 * 2 / 3})


@pytest.mark.parametrize("scoring", SCORINGS)
def test_sometimes_unlinked_word_is_translated(scoring):
    assert translate(make_base("a b | A B | 0-0 1-1", "a b | A | 0-0"), "a b", scoring) == "A B"


def test_frequency_scoring_penalizes_rare_example():
    rows = [*["a b | A B | 0-0 1-1"] * 5, "a b | A X | 0-0"]
    assert translate(make_base(*rows), "a b") == "A X"
    assert translate(make_base(*rows), "a b", "frequency") == "A B"
    assert ExampleTranslator(make_base(*rows), "frequency").list_choices(["b"]) == [
        [(["B"], pytest.approx(math.log(5 / 7)))]
    ]


@pytest.mark.parametrize("scoring", SCORINGS)
class TestNumbers:
    def test_example_matches_any_number(self, scoring):
        examples = make_base("page 3 de 12 | of 12 page 3 | 0-2 1-3 2-0 3-1")
        assert translate(examples, "page 7 de 1,500", scoring) == "of 1,500 page 7"

    def test_digits_take_the_targets_script(self, scoring):
        assert (
            translate(make_base("３ 年 | year 3 | 0-1 1-0"), "１２．５ 年", scoring) == "year 12.5"
        )
        assert translate(make_base("year 3 | ３ 年 | 0-1 1-0"), "year 12", scoring) == "１２ 年"

    def test_digit_grouping_is_ignored(self, scoring):
        assert translate(make_base("1.000 $ | $ 1,000 | 0-1 1-0"), "5 $", scoring) == "$ 5"

    def test_usually_translated_number_is_not_masked(self, scoring):
        examples = make_base(*["2 | two | 0-0"] * 2, "2 | 2 | 0-0", "9 | 9 | 0-0")
        assert translate(examples, "2 9 4", scoring) == "two 9 4"

    def test_numbers_are_neither_dropped_nor_inserted(self, scoring):
        assert translate(make_base("a 5 | A | 0-0"), "a 5 a 6", scoring) == "A 5 A 6"
        examples = make_base(*["y x 5 | 5 Z W | 0-0 2-0 2-2 1-1"] * 2, "y | Y | 0-0")
        assert translate(examples, "y 8", scoring) == "Y 8"

    def test_ambiguously_linked_number_is_not_copied(self, scoring):
        examples = make_base("5 5 x | 5 | 0-0 1-0", "7 | 7 | 0-0")
        assert translate(examples, "1 2 x", scoring) == "1 2"


def test_two_orders_of_numbers_are_two_translations():
    kept, swapped = "1 / 2 | 1 - 2 | 0-0 1-1 2-2 0-1 2-1", "3 / 4 | 4 - 3 | 0-2 1-1 2-0 0-1 2-1"
    assert translate(make_base(kept, swapped, swapped), "5 / 6") == "6 - 5"
    assert translate(make_base(swapped, kept, kept), "5 / 6") == "5 - 6"


@pytest.mark.parametrize("scoring", SCORINGS)
def test_language_model_chooses_among_translations(scoring):
    examples = make_base(*["un | a | 0-0"] * 3, *["un | an | 0-0"] * 2, "oeuf | egg | 0-0")
    assert translate(examples, "un oeuf", scoring) == "a egg"
    language_model = make_model("an egg", "an egg", "a hen")
    assert translate(examples, "un oeuf", scoring, language_model) == "an egg"
    assert translate(examples, "", scoring, language_model) == ""


CHOICE = st.tuples(st.lists(st.sampled_from("abcz"), min_size=1, max_size=2), st.floats(-3, 0))


@given(st.lists(st.lists(CHOICE, min_size=1, max_size=3), min_size=1, max_size=4))
def test_beam_search_matches_exhaustive_search(choices):
    language_model, totals = make_model("a b c", "a b a", "c c b a", "b"), {}
    for path in product(*choices):
        words = tuple(word for part, _ in path for word in part)
        total = sum(score for _, score in path) + 1.5 * len(words)
        total += 0.7 * language_model.score(Text.from_sentences([words]))[0]
        totals[words] = max(total, totals.get(words, -math.inf))
    actual = tuple(search_with_language_model(choices, language_model, 0.7, 1.5))
    assert totals[actual] == pytest.approx(max(totals.values()), abs=1e-4)
