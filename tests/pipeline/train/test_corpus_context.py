import pytest

from mosesplugin.phrases import consistent
from mosesplugin.phrases.settings import PHRASE_METHODS


@pytest.fixture
def seen(monkeypatch):
    """The corpora that the phrase method `record_context` is given."""
    corpora = []

    def record_context(corpus, settings):
        corpora.append(corpus)
        return consistent.consistent_phrases(corpus, settings)

    monkeypatch.setattr(consistent, "record_context", record_context, raising=False)
    monkeypatch.setitem(PHRASE_METHODS, "record_context", f"{consistent.__name__}:record_context")
    return corpora


def test_phrase_method_receives_resources_and_posteriors(train, cli, tiny, write, seen):
    flags = "--phrase-method", "record_context", "--dictionary", write("words.tsv", "chat\tcat\n")
    train("-corpus c -last-step 6", *flags)
    train("-corpus c -first-step 4 -last-step 6", *flags)
    assert cli("phrases", "c.fr", "c.en", "model/aligned.grow-diag-final", *flags).status == 0
    assert [corpus.posteriors is not None for corpus in seen] == [True, False, False]
    for corpus in seen:
        assert corpus.resources.user_dictionary.links.pairs(0) == [(1, 1)]
