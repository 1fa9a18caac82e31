"""The sentence aligner's passes, each of which estimates its models from the previous groups.

The first pass searches around an anchor path, which a long omission does not derail.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mosesplugin.align.sentences import features, lattice
from mosesplugin.align.sentences.lattice import SHAPES, Band, Document, compute_posteriors
from mosesplugin.runtime.arrays import Float32s, Float64s, Int64s, to_row_indices
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.progress import show_progress

_MIN_ANCHOR_LETTERS = 3
_MAX_ANCHOR_DRIFT = 4

_MIN_PASSES, _MAX_PASSES = 4, 16
# The band's width in the first pass and the later ones. It grows where it confines the path.
_FIRST_WIDTH, _LATER_WIDTH, _MARGIN = 16, 6, 3
_MAX_NODES_PER_SENTENCE, _MAX_NODES = 300, 1 << 22
_WORD_WEIGHT = 0.9
_MIN_TRUSTED_PROBABILITY = 0.6
# The scores are correlated, so their sum overstates a group's log odds.
_SCORE_SCALE = 0.8
# Skipping a passage costs this much, and more the more nodes it could end at.
_SKIP_COST = 6.0
# With fewer pairs than this fraction of a document's lines, it may be only partly translated.
_COMPLETE_FRACTION = 0.75
# The log odds that two documents are related, before any scores, and the log odds that each
# source sentence of a group gains by chance with each target sentence, mostly from punctuation.
_PRIOR_LOG_ODDS, _PAIR_BIAS = 5.0, 0.5

# Adds to the groups' scores, given the band and the `groups` of `estimate_word_matches`.
GroupScorer = Callable[[Band, Int64s, Float32s], None]


class SentenceGroup(NamedTuple):
    """Sentences that translate each other. One side is empty for a sentence with no translation.

    Attributes:
        source: The numbers of the source lines, from 0.
        target: The numbers of the target lines.
        probability: The probability that exactly these lines belong together.
    """

    source: tuple[int, ...]
    target: tuple[int, ...]
    probability: float


class _Estimate(NamedTuple):
    """A path's nodes, its groups' probabilities, and the log odds against unrelated documents."""

    path: Int64s
    probabilities: Float64s
    log_odds: float


def find_anchor_path(source: Document, target: Document) -> Int64s:
    """Return a path from (0, 0) to the documents' ends, through stems that each has exactly once.

    The anchors are the longest monotone chain, without those that drift from a neighbour.
    """
    first, second = (_find_singleton_stems(document) for document in (source, target))
    shared = {(first[stem], second[stem]) for stem in first.keys() & second.keys()}
    chain = np.array(_find_longest_chain(sorted(shared, key=lambda at: (at[0], -at[1]))), np.int64)
    chain = chain.reshape(-1, 2)
    steps = np.diff(chain, axis=0)
    agrees = abs(steps[:, 0] - steps[:, 1]) <= _MAX_ANCHOR_DRIFT + steps.min(1) // 4
    is_supported = np.append(agrees, False) & np.append(False, agrees) if len(chain) else []
    return np.array([(0, 0), *chain[is_supported].tolist(), (len(source), len(target))])


def _find_singleton_stems(document: Document) -> dict[str, int]:
    """Return the sentence index of each long stem that occurs once in `document`."""
    stems = document.stems
    is_singleton = stems.count_words()[stems.tokens] == 1
    strings = (stems.vocabulary[stem] for stem in stems.tokens[is_singleton].tolist())
    occurrences = zip(strings, to_row_indices(stems.offsets)[is_singleton].tolist(), strict=True)
    return {stem: sentence for stem, sentence in occurrences if len(stem) >= _MIN_ANCHOR_LETTERS}


def _find_longest_chain(points: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Return the longest subsequence of `points` with increasing columns, by patience sorting."""
    tails: list[int] = []
    predecessors: list[int] = []
    for index, (_, column) in enumerate(points):
        length = bisect_left(tails, column, key=lambda tail: points[tail][1])
        predecessors.append(tails[length - 1] if length else -1)
        tails[length : length + 1] = [index]
    chain, index = [], tails[-1] if tails else -1
    while index >= 0:
        chain.append(points[index])
        index = predecessors[index]
    return chain[::-1]


def group_sentences(
    source: Document, target: Document, extra_scorer: GroupScorer | None = None
) -> list[SentenceGroup]:
    """Group every sentence. A pair's probability includes that of the documents being related."""
    with show_progress("aligning sentences", 2) as advance:
        best = _search_path(source, target, extra_scorer, is_complete=True)
        advance(1)
        pair_count = np.diff(best.path, axis=0).all(1).sum()
        if best.log_odds < 0 or pair_count < _COMPLETE_FRACTION * max(len(source), len(target)):
            partial = _search_path(source, target, extra_scorer, is_complete=False)
            best = partial if partial.log_odds > max(best.log_odds, 0) else best
        advance(1)
    _check_segmentation(source, target, best)
    related_probability = (1 + math.tanh(best.log_odds / 2)) / 2
    factors = np.where(np.diff(best.path, axis=0).all(1), related_probability, 1)
    path, probabilities = best.path.tolist(), (best.probabilities * factors).clip(max=1).tolist()
    return [
        SentenceGroup(tuple(range(i, k)), tuple(range(j, m)), probability)
        for (i, j), (k, m), probability in zip(path, path[1:], probabilities, strict=False)
    ]


def _check_segmentation(source: Document, target: Document, estimate: _Estimate) -> None:
    """Raise if the lines of one document hold more sentences than a group can."""
    sizes, max_size = np.diff(estimate.path, axis=0), SHAPES.max()
    for side, name, document, other in (0, "source", source, target), (1, "target", target, source):
        # The largest shape beside an unpaired sentence has probably left out part of its line.
        is_left_over = np.pad(sizes[:, side] == 0, 1)
        is_cut = (sizes[:, 1 - side] == max_size) & (is_left_over[:-2] | is_left_over[2:])
        count_ratio = len(other) / len(document)
        length_ratio = document.letters[-1] / other.letters[-1] * count_ratio
        is_excerpt = estimate.log_odds > 0 and (sizes == 1).all(1).sum() > len(document) / 4
        is_too_coarse = not is_excerpt and count_ratio > max_size and length_ratio > 3
        if is_too_coarse or is_cut.sum() > min(1 + 0.03 * len(document), 0.3 * len(document)):
            raise FormatError(
                f"the {name} document seems to have paragraphs as lines, which hold more than "
                f"{max_size} sentences; split it into one sentence a line"
            )


def _search_path(
    source: Document, target: Document, extra_scorer: GroupScorer | None, is_complete: bool
) -> _Estimate:
    """Run passes until the trusted pairs stop increasing. Unless `is_complete`, the translated
    part may be anywhere, so the first band is as wide as `_MAX_NODES` allows."""
    sentence_count, sizes = len(source) + len(target), SHAPES.sum(1, np.float32)
    max_nodes = max(_MAX_NODES, _MAX_NODES_PER_SENTENCE * sentence_count)
    width = max(0 if is_complete else _MAX_NODES // (2 * sentence_count), _FIRST_WIDTH)
    skip_cost = _SKIP_COST + _SCORE_SCALE * math.log(len(source) * len(target))
    path = center = find_anchor_path(source, target)
    probabilities, trusted = np.zeros(len(path) - 1), np.zeros((0, 4), np.int64)
    for pass_count in range(1, _MAX_PASSES + 1):
        form = features.estimate_form(source, target, path, probabilities, is_complete)
        words = features.estimate_word_matches(source, target, trusted)
        widths = np.full(len(source) + 1, width)
        # A first pass without skips learns the shapes of documents that are split differently.
        skip_score = -np.inf if is_complete and pass_count == 1 else -skip_cost
        while True:
            band = Band.from_path(center, widths)
            scores = np.empty((band.offsets[-1], len(SHAPES)), np.float32)
            features.score_form(form, band, scores)
            features.add_match_scores(*words, band, _WORD_WEIGHT, scores)
            if extra_scorer:
                extra_scorer(band, trusted, scores)
            scores *= _SCORE_SCALE
            posteriors, log_weight = compute_posteriors(band, scores, skip_score)
            path, gains = lattice.find_best_path(band, posteriors * sizes)
            center = _drop_unpaired_nodes(path)
            confining = band.find_confining_rows(center, _MARGIN)
            if not len(confining) or 2 * len(scores) > max_nodes:
                break
            width *= 3
            for row in confining.tolist():
                widths[max(row - 2 * width, 0) : row + 2 * width] = width
        steps, previous_count, width = np.diff(path, axis=0), len(trusted), _LATER_WIDTH
        probabilities = gains / steps.sum(1)
        is_trusted = (probabilities > _MIN_TRUSTED_PROBABILITY) & steps.all(1)
        trusted = np.hstack([path[:-1], path[1:]])[is_trusted]
        if pass_count >= _MIN_PASSES and len(trusted) <= 1.02 * previous_count:
            break
    log_odds = log_weight + _PRIOR_LOG_ODDS - _PAIR_BIAS * steps.prod(1).sum()
    return _Estimate(path, probabilities, log_odds)


def _drop_unpaired_nodes(path: Int64s) -> Int64s:
    """Remove the nodes inside each run of unpaired sentences, whose order is arbitrary."""
    is_pair = np.pad(np.diff(path, axis=0).all(1), 1, constant_values=True)
    return path[is_pair[:-1] | is_pair[1:]]
