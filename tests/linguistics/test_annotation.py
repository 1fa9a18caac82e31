import numpy as np
import pytest

from mosesplugin.corpus.text import Text
from mosesplugin.formats.text import read_text
from mosesplugin.linguistics.chunks import has_postpositions
from mosesplugin.linguistics.tag_sets import TokenType, Universal, classify_tag
from mosesplugin.linguistics.taggers import (
    AnalysedSpan,
    Analysis,
    annotate_from_factors,
    project_analyses,
    read_annotation,
)
from mosesplugin.linguistics.word_classes import induce_annotation
from mosesplugin.runtime.errors import InputError


def make_text(*lines):
    return Text.from_sentences(line.split() for line in lines)


def format_classes(annotation):
    return " ".join(Universal(number).name for number in annotation.universal)


def format_conllu(*rows):
    return "".join(
        "\t".join([*row.split(), *"_" * 10][:10]) + "\n" if row else "\n" for row in rows
    )


@pytest.mark.parametrize(
    ("line", "tag_set", "expected"),
    [
        ("the|DT cats|NNS ran|VBD .|.", "penn", "DET NOUN VERB PUNCT"),
        ("had|have|VBD not|not|RB had|have|VBN it|it|PRP", "penn", "AUX ADV VERB PRON"),
        ("cats|NNS|cat ran|VBD|run", "penn", "NOUN VERB"),
        ("el|el|DET|m gato|gato|NOUN|m", "universal", "DET NOUN"),
        ("el|det gato|n es|vbser", "apertium", "DET NOUN AUX"),
        ("本|名詞-普通名詞 が|助詞-格助詞 ある|動詞-非自立可能", "unidic", "NOUN ADP VERB"),
        ("見|動詞-一般 て|助詞-接続助詞 いる|動詞-非自立可能", "unidic", "VERB SCONJ AUX"),
        ("the|F3 cat|C7 2|NUM", "induced", "PART X NUM"),
        ("Katzen|Sub 2|Zahl !|Satz", "induced", "X NUM PUNCT"),
    ],
)
def test_tag_sets_are_recognised_and_mapped(tagged, line, tag_set, expected):
    annotation = tagged(line)
    assert (annotation.tag_set, format_classes(annotation)) == (tag_set, expected)


def test_token_types_and_lemma_tags(tagged):
    annotation = tagged("The|The|DT Cats|Cat|NNS .|.|.")
    assert annotation.token_types.tolist() == [
        TokenType.FUNCTION,
        TokenType.CONTENT,
        TokenType.PUNCTUATION,
    ]
    assert list(annotation.lemma_tags) == [["the/DT", "cat/NNS", "./."]]


@pytest.mark.parametrize(("language", "tag_set"), [("en", "penn"), ("ja", "unidic")])
def test_induced_token_types_agree_with_real_tags(shared, language, tag_set):
    path = shared / f"data/kyoto/factored/domains/test-CLT.{language}.gz"
    real = annotate_from_factors(read_text(path), path)
    assert real.tag_set == tag_set
    assert [tag for tag in real.tags.vocabulary.words if classify_tag(tag, tag_set) < 0] == []
    induced = induce_annotation(real.words)
    assert np.mean(induced.token_types == real.token_types) > 0.88
    assert has_postpositions(induced) == (language == "ja")


def test_stems_join_inflections_and_keep_numbers():
    annotation = induce_annotation(make_text("Translations translated 1234567890 &quot; ¨"))
    first, second, number, quote, accent = annotation.lemmas.words(0)
    assert first == second
    assert (number, quote) == ("1234567890", '"')
    assert " " not in accent
    assert format_classes(annotation) == "X X NUM PUNCT PUNCT"


def test_project_analyses_onto_other_tokens():
    def make_span(start, stop, lemma, tag):
        return AnalysedSpan(start, stop, Analysis(lemma, tag, Universal[tag]))

    spans = [
        make_span(0, 3, "ice", "NOUN"),
        make_span(3, 4, "-", "PUNCT"),
        make_span(4, 9, "cap", "NOUN"),
        make_span(9, 16, "NewYork", "PROPN"),
        make_span(16, 18, "食べる", "VERB"),
        make_span(18, 19, "た", "AUX"),
        make_span(19, 21, "行く", "VERB"),
    ]
    tokens = ["ice-capes", "New", "York", "食べた", "行", "っ", "?"]
    assert [f"{lemma}/{tag}" for lemma, tag, _ in project_analyses(tokens, spans)] == [
        *["ice-cap/NOUN", "New/PROPN", "York/PROPN", "食べる/VERB"],
        *["行く/VERB", "っ/VERB", "?/PUNCT"],
    ]


@pytest.mark.parametrize(
    ("lines", "lemmas"),
    [
        (["vino de el mar", "", "sí"], [["venir", "de", "el", "mar"], [], ["sí"]]),
        (["Vino del", "mar sí"], [["venir", "de"], ["mar", "sí"]]),
    ],
)
def test_conllu_allows_contractions_and_other_sentence_boundaries(write, lines, lemmas):
    rows = ["1 Vino venir VERB", "2-3 del", "2 de de ADP", "3 el el DET", "3.1 x", "4 mar mar NOUN"]
    path = write("a", "# text = Vino del mar\n" + format_conllu(*rows, "", "1 sí _ INTJ"))
    annotation = read_annotation(make_text(*lines), path)
    assert list(annotation.lemmas) == lemmas
    assert annotation.tag_set == "universal"


def test_conllu_that_starts_with_an_empty_node(write):
    path = write("a", format_conllu("0.1 _", "1 Came come VERB"))
    assert list(read_annotation(make_text("Came"), path).lemmas) == [["come"]]


def test_conllu_with_spaces_in_words_and_treebank_brackets(write):
    rows = format_conllu("1 -LRB- ( PUNCT", "2 Hà~Nội hà~nội PROPN", "3 _ _ SYM").replace("~", " ")
    annotation = read_annotation(make_text("( Hà_Nội _"), write("a", rows))
    assert list(annotation.lemmas) == [["(", "hà_nội", "_"]]
    assert format_classes(annotation) == "PUNCT PROPN SYM"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a|a|DT\n", "has 1 lines but the corpus has 2"),
        ("a|a|DT\nb|b|NN\n", "line 2: 1 tokens where the corpus has 2"),
        ("a|a|DT\nb|b|NN d|d|NN\n", "line 2: the word 'd' where the corpus has 'c'"),
        ("a|a|DT\nb|b|NN c|NN\n", r"line 2: 'c\|NN' has 2 factors"),
        ("a\nb c\n", "line 1: 'a' has no factors"),
        ("", "has 0 lines"),
        (
            format_conllu("1 a a X", "", "1 b b X", "2 d d X"),
            "corpus's line 2: it goes on with 'd'",
        ),
        (format_conllu("1 a a X") + "2\tb\n", "line 2: expected a word number"),
    ],
)
def test_annotation_of_other_text_is_rejected(write, content, message):
    with pytest.raises(InputError, match=message):
        read_annotation(make_text("a", "b c"), write("tags", content))
