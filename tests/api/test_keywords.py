"""Settings as keywords of the public functions."""

import inspect

import pytest

import mosesplugin
from mosesplugin import Aligner, AlignSettings, InputError, TableSettings, align_corpus

SOURCE = [["el", "gato", "negro"], ["el", "perro"], ["un", "gato"]]
TARGET = [["the", "black", "cat"], ["the", "dog"], ["a", "cat"]]


def list_public_functions():
    for name in mosesplugin.__all__:
        value = getattr(mosesplugin, name)
        members = vars(value) if inspect.isclass(value) else {}
        methods = [getattr(value, member) for member in members if not member.startswith("_")]
        yield from filter(inspect.isroutine, [value, *methods])


def test_functions_with_settings_take_keywords():
    checked = 0
    for function in list_public_functions():
        parameters = inspect.signature(function).parameters
        if "settings" in parameters and parameters["settings"].default is None:
            kinds = [parameter.kind for parameter in parameters.values()]
            assert inspect.Parameter.VAR_KEYWORD in kinds, function
            checked += 1
    assert checked > 20


@pytest.mark.parametrize(
    ("settings", "keywords"),
    [
        ({"aligner": "ibm1"}, {"method": "agreement"}),
        ({"aligner": "ibm1"}, {"aligner": "agreement"}),
        ({"max_tokens": 2}, {"max_tokens": 1000}),
        ({"dictionaries": ["missing.tsv"]}, {"dictionaries": ()}),
        ({"refine": ["learned"]}, {"refine": ()}),
    ],
)
def test_keyword_with_the_default_value_overrides_settings(settings, keywords):
    links = align_corpus(SOURCE, TARGET, settings=AlignSettings(**settings), **keywords)
    assert links == align_corpus(SOURCE, TARGET)


def test_aligner_keyword_overrides_settings():
    aligner = Aligner.train(SOURCE, TARGET, settings=AlignSettings(max_tokens=2), max_tokens=1000)
    assert aligner.align(SOURCE[0], TARGET[0])


def test_extract_phrases_keywords_override_settings():
    corpus = SOURCE, TARGET, [[(0, 0), (1, 2), (2, 1)], [(0, 0), (1, 1)], [(0, 0), (1, 1)]]
    settings = TableSettings(max_phrase_length=1, smoothing="good-turing")
    pairs = mosesplugin.extract_phrases(*corpus, settings=settings, max_length=7, smoothing=None)
    assert list(pairs) == list(mosesplugin.extract_phrases(*corpus))


def test_link_selection_keywords_are_named_like_flags():
    forward, reverse = (align_corpus(SOURCE, TARGET, direction=d) for d in ("forward", "reverse"))
    union = mosesplugin.symmetrize(forward, reverse, symmetrization="union")
    assert align_corpus(SOURCE, TARGET, symmetrization="union") == union
    assert align_corpus(SOURCE, TARGET, threshold=1) == [[], [], []]
    with pytest.raises(InputError, match="given twice"):
        align_corpus(SOURCE, TARGET, heuristic="union", symmetrization="intersect")
