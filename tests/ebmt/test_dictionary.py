import pytest

from mosesplugin.ebmt.settings import SCORINGS
from mosesplugin.ebmt.translator import ExampleTranslator, TranslationDictionary
from tests.ebmt.test_translator import make_base, make_model

ROWS = "el gato | the cat | 0-0 1-1", "oso | bear | 0-0", "la orilla | the shore | 0-0 1-1"


@pytest.fixture(params=SCORINGS)
def translate(request, write):
    def run(entries, sentence, *rows, lm=None):
        examples = make_base(*ROWS, *rows)
        path = write("words.tsv", "\n".join(entries.replace("=", "\t").split(";")))
        dictionary = TranslationDictionary([str(path)], examples.bitext)
        translator = ExampleTranslator(examples, request.param, lm, dictionary)
        return " ".join(translator.translate(sentence.split()))

    return run


@pytest.mark.parametrize(
    ("entries", "sentence", "expected"),
    [
        ("gato=jack;perro=dog", "el gato el perro zz", "the cat the dog zz"),  # Examples first.
        ("cat=gato;dog=perro", "el Perro", "the dog"),
        ("oso hormiguero=anteater;hormiguero=anthill", "el oso hormiguero", "the anteater"),
        ("el oso=Baloo", "el oso", "the bear"),
        ("ribera=strand;ribera=shore;ribera=cat", "ribera", "shore"),  # A word of the corpus.
        ("ribera=river bank;ribera=strand;oso=bear", "ribera", "river bank"),
        ("londres=London;oso=bear", "londres", "london"),  # The corpus has no capitals.
        ("7=seven;oso=bear", "7 oso", "7 bear"),
        ("ex novio=ex;oso=bear", "- ex - novio -", "- ex -"),
    ],
)
def test_entries_fill_the_gaps_between_examples(translate, entries, sentence, expected):
    assert translate(entries, sentence) == expected


def test_unlinked_corpus_word_is_looked_up(translate):
    assert translate("pardo=brown", "pardo", "oso pardo | bear | 0-0") == "brown"


def test_cased_corpus_decides_case_of_known_words(translate):
    entries, row = "londres=London;lutecia=paris;oso=bear", "parís | Paris | 0-0"
    assert translate(entries, "londres lutecia", row) == "London Paris"


def test_language_model_chooses_among_entries(translate):
    entries = "banco=bank;banco=bench;oso=bear"
    assert translate(entries, "el banco") == "the bank"
    assert translate(entries, "el banco", lm=make_model(*["the bench"] * 9, "a cat")) == "the bench"


def test_unrelated_dictionary_logs_warning(translate, caplog):
    assert translate("Hund=chien", "el gato") == "the cat"
    assert "shares no word with the corpus" in caplog.text
