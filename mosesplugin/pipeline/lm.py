"""The `lm` job: from a text to a language model whose tokens match the tables of that text."""

import numpy as np

from mosesplugin.corpus.text import Text
from mosesplugin.formats.factors import escape_for_moses, select_factors
from mosesplugin.formats.moses.arpa import ArpaModel, Ngrams, write_arpa
from mosesplugin.formats.moses.kenlm import compute_ngram_keys, find_key_indexes, write_kenlm
from mosesplugin.formats.text import read_text, select_words
from mosesplugin.io.paths import check_paths
from mosesplugin.io.reading import FilePath
from mosesplugin.lm.estimation import estimate_model
from mosesplugin.lm.settings import LanguageModelSettings
from mosesplugin.runtime.errors import format_path
from mosesplugin.runtime.progress import show_progress


def write_language_model(
    text: FilePath | Text,
    output: FilePath,
    settings: LanguageModelSettings,
    encoding: str | None = None,
    threads: int | None = None,
) -> None:
    """Estimate a model of `text`, with tokens escaped as in the tables."""
    check_paths([None if isinstance(text, Text) else text, settings.limit_vocab_file], [output])
    name = "the text"
    if not isinstance(text, Text):
        name, text = format_path(text), read_text(text, encoding, threads)
    if settings.factor is not None:
        text = select_factors(text.get_factored(), [settings.factor], name)
    text = select_words(text, name)
    with show_progress("language model"):
        model = estimate_model(escape_for_moses(text, name), settings)
        (write_kenlm if settings.binary else write_arpa)(output, model)


def collapse_backoffs(model: ArpaModel) -> ArpaModel:
    """Return a model without back-offs that gives complete sentences the same scores.

    Each n-gram's probability includes the back-offs of all its suffixes, less those that are
    included in its context's (Heafield, Koehn and Lavie 2012).
    """
    totals, orders = model.orders[0].backoffs, []
    for n, (words, probabilities, backoffs) in enumerate(model.orders):
        included = np.zeros_like(backoffs)
        if n:
            keys = compute_ngram_keys(model.orders[n - 1].words)
            included = totals[find_key_indexes(compute_ngram_keys(words[:, :-1]), keys)]
            totals = totals[find_key_indexes(compute_ngram_keys(words[:, 1:]), keys)] + backoffs
        orders.append(Ngrams(words, probabilities + totals - included, np.zeros_like(backoffs)))
    return ArpaModel(model.vocabulary, orders)
