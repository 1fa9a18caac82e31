"""Further dense scores of phrase pairs. Each name in `TableSettings.scores` adds one to the table.

A `PhraseScore` is called once with the corpus, and may collect statistics from it. The function
that it returns then scores the table one batch at a time, on any thread or cluster worker, so its
memory does not grow with the table.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Text
from mosesplugin.phrases.occurrences import AlignedCorpus
from mosesplugin.phrases.settings import PHRASE_SCORES
from mosesplugin.runtime.arrays import Float32s, Float64s
from mosesplugin.runtime.errors import FormatError, format_excerpt


class PhraseBatch(NamedTuple):
    """Consecutive lines of a phrase table, with all lines of each of their source phrases.

    Attributes:
        source: Each pair's source phrase as a sentence, under the corpus' vocabulary.
        target: Each pair's target phrase, likewise.
        links: Each pair's most frequent links, relative to the starts of its phrases.
        target_counts: The count of each pair's target phrase.
        source_counts: The count of each pair's source phrase.
        pair_counts: The count of each pair.
    """

    source: Text
    target: Text
    links: Links
    target_counts: Float32s
    source_counts: Float32s
    pair_counts: Float32s


# Returns each pair's score as the table has it: above 0, since the decoder takes its logarithm.
BatchScorer = Callable[[PhraseBatch], ArrayLike]
PhraseScore = Callable[[AlignedCorpus], BatchScorer]


def create_batch_scorer(name: str, corpus: AlignedCorpus) -> Callable[[PhraseBatch], Float64s]:
    """Return the scorer `name` for `corpus`, with checks of its results."""
    scorer = PHRASE_SCORES.load(name)(corpus)

    def score_batch(batch: PhraseBatch) -> Float64s:
        with PHRASE_SCORES.report_errors(name):
            scores, count = np.asarray(scorer(batch), np.float64), len(batch.source)
            if scores.shape != (count,):
                raise FormatError(f"it returned the shape {scores.shape} for {count} phrase pairs")
            if len(invalid := np.flatnonzero(~(np.isfinite(scores) & (scores > 0)))):
                pair = " ||| ".join(
                    " ".join(side.words(invalid[0])) for side in (batch.source, batch.target)
                )
                cause = f"it returned {scores[invalid[0]]} for {format_excerpt(pair)}"
                raise FormatError(f"{cause}; a score must be finite and above 0, as exp(x) is")
        return scores

    return score_batch
