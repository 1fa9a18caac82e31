"""Running a phrase method over a corpus, shard by shard."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.io.reading import FilePath
from mosesplugin.phrases.occurrences import OCCURRENCE, SIDES, AlignedCorpus, Occurrences, Spans
from mosesplugin.phrases.reordering import assign_orientations
from mosesplugin.phrases.settings import ENTROPY_MERGE, PHRASE_METHODS, WEIGHTED, TableSettings
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.parallel.executor import get_cluster, split_by_cost

_TOKENS_PER_SHARD = 1 << 15


class Extraction(NamedTuple):
    """`extract` returns the occurrences of one of the `shards`, on any thread or worker."""

    extract: Callable[[Any], Occurrences]
    shards: Iterable[Any]


def prepare_training_corpus(
    corpus: AlignedCorpus,
    settings: TableSettings,
    threads: int | None = None,
    merged_pairs: FilePath | None = None,
) -> AlignedCorpus:
    """Return the corpus to estimate lexicons and extract phrases from. The weighted method adds
    link probabilities. Entropy merging derives a corpus and writes its pairs to `merged_pairs`."""
    if settings.method == WEIGHTED:
        from mosesplugin.phrases.weighted import WeightedCorpus

        return WeightedCorpus(corpus, settings.link_share, threads)
    if settings.method != ENTROPY_MERGE:
        return corpus
    from mosesplugin.phrases.entropy.merging import MergedCorpus

    merged = MergedCorpus(corpus, settings, threads)
    if merged_pairs is not None:
        merged.write_pairs(merged_pairs)
    return merged


def plan_extraction(
    corpus: AlignedCorpus, settings: TableSettings, threads: int | None = None
) -> Extraction:
    """Return the extraction by `settings.method`, with sentence weights and orientations."""
    if get_cluster() is None:
        corpus.build_indexes(threads)
    extractor = PHRASE_METHODS.load(settings.method)(corpus, settings)
    classes = settings.orientation_classes()

    def extract(shard: tuple[int, int]) -> Occurrences:
        with PHRASE_METHODS.report_errors(settings.method):
            occurrences = extractor(*shard)
            if not PHRASE_METHODS.is_builtin(settings.method):
                _check_occurrences(corpus, occurrences, *shard)
        if corpus.weights is not None:
            occurrences["weight"] *= corpus.weights.values[corpus.get_sentence_indices(occurrences)]
            occurrences = occurrences.compress(occurrences["weight"] > 0)
        assign_orientations(corpus, occurrences, classes, settings.max_phrase_length)
        return occurrences

    return Extraction(extract, split_by_cost(corpus.bitext.target.lengths + 1, _TOKENS_PER_SHARD))


def _check_occurrences(corpus: AlignedCorpus, occurrences: Any, start: int, stop: int) -> None:
    """Check a plugin's result for the pairs `start` to `stop`: kernels have no bounds checks."""
    dtype = occurrences.dtype if isinstance(occurrences, np.ndarray) else np.dtype(object)
    if extra := [name for name in dtype.names or () if name not in (OCCURRENCE.names or ())]:
        hint = "add a score to the table with register_phrase_score"
        raise FormatError(f"its records have the unknown field {extra[0]!r}; {hint}")
    if dtype != OCCURRENCE or occurrences.ndim != 1:
        raise FormatError("it must return a flat array with the dtype of consistent_phrases")
    if not (np.isfinite(occurrences["weight"]) & (occurrences["weight"] >= 0)).all():
        raise FormatError("an occurrence's weight is NaN, infinite or negative")
    pairs = corpus.get_sentence_indices(occurrences).clip(start, stop - 1)
    for side in SIDES:
        starts, lengths = Spans.from_occurrences(occurrences, side)
        offsets = corpus.get_text(side).offsets
        is_inside = (offsets[pairs] <= starts) & (starts + lengths <= offsets[pairs + 1])
        if len(invalid := pairs[~is_inside | (lengths < 1)]):
            cause = f"a {side} phrase is empty or outside sentence pair {invalid[0] + 1}"
            raise FormatError(cause)
