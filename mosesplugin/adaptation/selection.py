"""Data selection by the cross-entropy difference of Moore and Lewis (2010), summed over sides."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mosesplugin.adaptation.settings import SIDES, SelectionSettings
from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.formats.text import write_text
from mosesplugin.io.reading import FilePath
from mosesplugin.io.writing import write_lines
from mosesplugin.lm.estimation import estimate_model
from mosesplugin.lm.model import LanguageModel
from mosesplugin.lm.settings import LanguageModelSettings
from mosesplugin.runtime.arrays import Float64s, Int64s
from mosesplugin.runtime.errors import FormatError, Setting, SettingsError
from mosesplugin.runtime.parallel.executor import split_by_cost
from mosesplugin.runtime.progress import show_progress

_DEFAULTS = SelectionSettings()
_TOKENS_PER_CHUNK = 1 << 20
_MIN_WEIGHT = 0.001


class Selection(NamedTuple):
    """The similarity of each line of a corpus to a domain.

    Attributes:
        differences: Each line's cross-entropy difference in bits a word; lower is more similar.
        weights: Each line's weight for training, above 0 and at most 1.
        selected: The numbers of the best lines, counted from 0, in the corpus' order.
    """

    differences: Float64s
    weights: Float64s
    selected: Int64s


def select_in_domain(
    general: Sequence[Text], in_domain: Sequence[Text], settings: SelectionSettings = _DEFAULTS
) -> Selection:
    """Score the lines of `general` against `in_domain`. Both have a text for each side."""
    with show_progress("comparing with the domain"):
        differences = _compute_differences(general, in_domain, settings)
    selected = _select_best_lines(differences, settings.keep)
    return Selection(differences, _compute_weights(differences), selected)


def write_selection(
    selection: Selection,
    sides: Sequence[Text],
    weights: FilePath,
    scores: FilePath | None,
    selected: Sequence[FilePath],
) -> None:
    """Write the requested files. `selected` has a path for each of the `sides`, or none."""
    for path, text in zip(selected, sides, strict=False):
        write_text(path, text.take(selection.selected))
    for name, numbers in (scores, selection.differences), (weights, selection.weights):
        if name is not None:
            write_lines(name, (f"{number:g}" for number in numbers.tolist()))


def _compute_differences(
    general: Sequence[Text], in_domain: Sequence[Text], settings: SelectionSettings
) -> Float64s:
    """Return each line's cross-entropy difference, or infinity if it has an empty side."""
    if settings.side is not None:
        general, in_domain = (
            [texts[SIDES.index(settings.side)]] if len(texts) > 1 else texts
            for texts in (general, in_domain)
        )
    if len(general) != len(in_domain):
        raise SettingsError("give both sides of the corpus and of the domain, or ", Setting("side"))
    if not all(len(text.tokens) for text in in_domain):
        raise FormatError("the domain's text has no words")
    usable = np.flatnonzero(np.all([text.lengths > 0 for text in general], axis=0))
    if not len(usable):
        raise FormatError("the corpus has no line with words on every side")
    shuffled = np.random.default_rng(settings.seed).permutation(usable)
    differences = np.full(len(general[0]), np.inf)
    sides = zip(general, in_domain, strict=True)
    differences[shuffled] = sum(_compute_side_differences(*x, shuffled, settings) for x in sides)
    return differences


def _compute_weights(differences: Float64s) -> Float64s:
    """Return 1 / (1 + 2^difference): near 1 for an in-domain sentence, and never 0."""
    return (1 / (1 + np.exp2(differences.clip(max=100)))).clip(_MIN_WEIGHT).round(6)


def _select_best_lines(differences: Float64s, keep: float) -> Int64s:
    """Return the sorted indexes of the `keep` best lines. Below 1, `keep` is a fraction."""
    count = int(keep) if keep >= 1 else max(1, round(keep * len(differences)))
    best = np.argsort(differences, kind="stable")[:count]
    return np.sort(best[np.isfinite(differences[best])])


def _compute_side_differences(
    general: Text, in_domain: Text, lines: Int64s, settings: SelectionSettings
) -> Float64s:
    """Return the differences of the `lines` of `general`, which are in random order.

    The general model is trained on a sample as large as `in_domain`, so that both are equally well
    trained. The sample itself is scored by a model of a second sample.
    """
    general, in_domain = _merge_rare_words(general, in_domain, settings.min_count)
    lengths = general.lengths[lines]
    size = min(int(np.searchsorted(lengths.cumsum(), len(in_domain.tokens))) + 1, len(lines) // 2)
    samples = (lines[:size], lines[size : 2 * size]) if size else (lines, lines)
    # Padding gives both models the same number of words to share their discounts among.
    estimation = LanguageModelSettings(settings.order, vocab_pad=len(general.vocabulary) + 2)
    domain_model, first, second = (
        LanguageModel(estimate_model(text, estimation, warn=False))
        for text in (in_domain, *map(general.take, samples))
    )
    scores = _score_lines(second, general, lines[:size]), _score_lines(first, general, lines[size:])
    difference = np.concatenate(scores) - _score_lines(domain_model, general, lines)
    return difference / (lengths + 1) / np.log(2)


def _merge_rare_words(general: Text, in_domain: Text, min_count: int) -> tuple[Text, Text]:
    """Return both texts, with one word for all that `in_domain` has under `min_count` times.

    Words are replaced by numbers, so that none is taken for a marker such as <s>.
    """
    common = in_domain.count_words() >= min_count
    ids = np.append(common.cumsum() * common, 0).astype(np.int32)  # The last is for unseen words.
    vocabulary = Vocabulary(map(str, range(ids.max() + 1)))
    general_ids = ids[in_domain.vocabulary.lookup_ids(general.vocabulary.words)]
    return general.remap_ids(vocabulary, general_ids), in_domain.remap_ids(vocabulary, ids)


def _score_lines(model: LanguageModel, text: Text, lines: Int64s) -> Float64s:
    spans = split_by_cost(text.lengths[lines], _TOKENS_PER_CHUNK)
    return np.concatenate([[], *(model.score(text.take(lines[a:b])) for a, b in spans)])
