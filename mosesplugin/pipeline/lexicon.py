"""The `lexicon` job: from a corpus to the entries of its bilingual lexicon."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mosesplugin.align.aligner import align
from mosesplugin.align.alignment import Alignment
from mosesplugin.align.methods import DEFAULT_ALIGNER
from mosesplugin.align.refiners.pos_tendency import Translation, rank_translations
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.moses.lexicon import NULL
from mosesplugin.phrases.lexical import LinkCounts, count_links
from mosesplugin.phrases.occurrences import AlignedCorpus
from mosesplugin.pipeline.settings import RANKED_TOP, LexiconSettings
from mosesplugin.runtime.errors import Setting, SettingsError


class WordProbability(NamedTuple):
    """p(target | source), where the word NULL stands for no link."""

    source: str
    target: str
    probability: float


def build_lexicon(
    bitext: Bitext,
    settings: LexiconSettings,
    input_alignment: Alignment | None = None,
    threads: int | None = None,
) -> Iterator[Translation | WordProbability]:
    """Return the entries by source word, best first. An `input_alignment` replaces training."""
    if input_alignment is not None and settings.first_aligner != DEFAULT_ALIGNER:
        aligner = Setting("aligner", settings.aligner)
        raise SettingsError(Setting("links"), " cannot go with ", aligner)
    aligned = align(bitext, settings.alignment(), input_alignment, threads=threads)
    words = aligned.task.resources.bitext
    if settings.format == "marian":
        counts = count_links(AlignedCorpus(words, aligned.select_links()), threads)
        return _list_probabilities(counts, settings)
    task, lemmas = aligned.task._replace(bitext=words), settings.align_on != "words"
    top = settings.top or RANKED_TOP
    return rank_translations(aligned.alignment, task, lemmas, top, settings.min_links)


def _list_probabilities(links: LinkCounts, settings: LexiconSettings) -> Iterator[WordProbability]:
    """Yield p(target | source). NULL ranks last among a word's `top`, since Marian skips it."""
    words, totals = links.vocabulary, np.bincount(links.sources, links.counts)[links.sources]
    probabilities = (links.counts / totals).astype(np.float32)  # As extract_lex rounds them.
    is_null = links.targets == words.ids[NULL]
    order = np.lexsort((-links.counts, is_null, links.sources))
    order = order[links.counts[order] >= settings.min_links]
    if settings.top:
        ranks = np.arange(len(order)) - np.searchsorted(links.sources[order], links.sources[order])
        order = order[ranks < settings.top]
    columns = (column[order].tolist() for column in (links.sources, links.targets, probabilities))
    for source, target, probability in zip(*columns, strict=True):
        yield WordProbability(words[source], words[target], probability)
