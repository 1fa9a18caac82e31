import pytest

from mosesplugin.corpus.text import Text
from mosesplugin.linguistics.taggers import annotate_from_factors


@pytest.fixture(scope="session")
def tagged():
    """The annotation of factored lines."""
    return lambda *lines: annotate_from_factors(
        Text.from_sentences(line.split() for line in lines), "text"
    )
