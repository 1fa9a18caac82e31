"""The link classifier, which turns the HMMs' posteriors into final probabilities.

The candidates are the likely links and their neighbouring cells. Each has two rows of features:

- Link features are fixed: its two posteriors, its words' phonetic similarity, and how often they,
  or their short prefixes, are linked elsewhere in the corpus.
- Context features: the current estimates of the cells near it, the links of its two words and of
  their neighbours, and language-independent features of these words.

In each round, one network updates the estimates, and so the context features of the next round.
"""

import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.align.agreement import network
from mosesplugin.align.agreement.expectation import CountTable
from mosesplugin.align.agreement.model import AgreementModel, LanguageStatistics
from mosesplugin.align.agreement.network import Network, WordFeatures, evaluate_network
from mosesplugin.align.agreement.word_forms import WordForms
from mosesplugin.align.alignment import Posteriors
from mosesplugin.align.hmm.pair_table import locate_pair
from mosesplugin.align.statistics.cognates import compute_similarities
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.runtime import arrays
from mosesplugin.runtime.arrays import Bools, Float32s, Int32s, Int64s, to_lengths
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.simd import lookup_bucket, prefetch
from mosesplugin.runtime.parallel.executor import split_by_cost

# The default aligner's networks, from tools/fitting/link_classifier.py.
WEIGHTS_FILE = Path(__file__).with_name("weights.json")

# A cell next to a link of this probability is a candidate, if the word that it adds has fewer than
# this many links. That is how an article or an ending joins the link of its neighbour.
_MIN_ANCHOR_PROBABILITY, _MAX_NEIGHBOUR_LINKS = 0.5, 0.5

_COUNT_LEVELS = 0, 2  # The levels of form whose counts are link features.
_SHARED_FEATURE_COUNT = _SIDE_FEATURE_COUNT = 2 + len(_COUNT_LEVELS)
_PREFETCH_DISTANCE = 8

# A network sees all features of a link's two words, and the first few of their neighbours'.
WORD_FEATURE_COUNT, NEIGHBOUR_FEATURE_COUNT = 4, 2
COMMONNESS, PUNCTUATION, NOVELTY, FERTILITY = range(WORD_FEATURE_COUNT)
_PRIOR_TOKENS, _PRIOR_FERTILITY = 2, 0.7

# Context features are laid out like link features. The shared ones are the estimates of the link
# and of its two diagonal neighbours. A side has 5 nearby cells, 3 link sums, then word features.
SHARED_CONTEXT_COUNT = 3
_FIRST_SUM, _FIRST_WORD, _FIRST_NEIGHBOUR = 5, 8, 8 + WORD_FEATURE_COUNT
_SIDE_CONTEXT_COUNT = _FIRST_NEIGHBOUR + 2 * NEIGHBOUR_FEATURE_COUNT
_MARGIN, _MAX_LINK_SUM = 2, 2.0

_LINKS_PER_CHUNK = 1 << 14  # Their context features fit in the processor's cache.
_DECIDED_MARGIN = 0.07  # Later rounds skip a link whose probability is this near to 0 or 1.

# The word ids of some sentences, and the sentences' offsets.
Tokens = tuple[Int32s, Int64s]
# The `offsets`, `source` and `target` of `Links`, for kernels.
_LinkArrays = tuple[Int64s, Int32s, Int32s]


class Sentences(NamedTuple):
    """One side of some pairs. Pair n has the word ids words[offsets[n]:offsets[n + 1]], which index
    the result of `compute_word_features`."""

    words: Int32s
    offsets: Int64s
    word_features: Float32s

    @property
    def max_length(self) -> int:
        return int(to_lengths(self.offsets).max(initial=0))

    def get_linked_words(self, links: Links) -> Int32s:
        """Return the word id at the source position of each of `links`."""
        return self.words[self.offsets[:-1].repeat(to_lengths(links.offsets)) + links.source]


class Candidates(NamedTuple):
    """Links with initial estimates of their probabilities, and a row of link features for each.

    A row starts with `shared_count` values that are invariant under swapping the languages. Then
    come the values of the source side, and as many of the target side.
    """

    links: Links
    source: Sentences
    target: Sentences
    estimates: Float32s
    features: Float32s
    shared_count: int

    def append_features(
        self, shared: list[Float32s], source: list[Float32s], target: list[Float32s]
    ) -> "Candidates":
        """Return a copy with further `shared`, `source` and `target` columns of features."""
        count = self.shared_count
        sides = np.split(self.features[:, count:], 2, axis=1)
        columns = [self.features[:, :count], *shared, sides[0], *source, sides[1], *target]
        features = np.ascontiguousarray(np.column_stack(columns))
        return self._replace(features=features, shared_count=count + len(shared))


class FeatureExtractor:
    """Computes link features from `model`, for text with the vocabularies `source` and `target`."""

    def __init__(
        self, model: AgreementModel, source: WordForms, target: WordForms, counts: CountTable
    ) -> None:
        sides = (model.source, source), (model.target, target)
        self._counts, self._phonetic_keys = counts, (source.phonetic_keys, target.phonetic_keys)
        self.literal_keys = source.literal_keys, target.literal_keys
        self._word_features = [compute_word_features(language, words) for language, words in sides]
        tokens = (language.lexicon.counts.take(words.forms.T) for language, words in sides)
        self._rarities = tuple((1 / (count + 1)).astype(np.float32) for count in tokens)

    @classmethod
    def from_bitext(cls, model: AgreementModel, bitext: Bitext) -> "FeatureExtractor":
        words = model.lookup_vocabularies(bitext)
        return cls(model, *words, model.build_parameters(*words)[0].counts)

    def make_sentences(self, source: Tokens, target: Tokens) -> tuple[Sentences, Sentences]:
        features = self._word_features
        return Sentences(*source, features[0]), Sentences(*target, features[1])

    def apply_logistic_model(
        self, initial: Posteriors, source: Tokens, target: Tokens
    ) -> Posteriors:
        """Return `initial` with the probabilities of a model that has no networks."""
        sides, words = self.make_sentences(source, target), []
        for side, links in zip(sides, (initial.links, initial.links.swapped()), strict=True):
            rows = side.word_features[side.get_linked_words(links)]
            words.append(WordFeatures(rows[:, COMMONNESS].copy(), rows[:, PUNCTUATION] > 0))
        features = network.compute_logistic_features(*initial[:3], *words)
        return initial._replace(probabilities=network.compute_logistic_probabilities(features))

    def extract_candidates(
        self, initial: Posteriors, source: Tokens, target: Tokens
    ) -> tuple[Candidates, Posteriors]:
        """Return the links of `initial` and their neighbours, with features and with posteriors.
        The probabilities of `initial` are the initial estimates."""
        sides = self.make_sentences(source, target)
        links, origins = add_neighbour_links(initial.links, initial.probabilities, *sides)
        values = [np.append(column, np.float32(0))[origins] for column in initial[1:]]
        words = sides[0].get_linked_words(links), sides[1].get_linked_words(links.swapped())
        rows = np.empty((len(origins), _SHARED_FEATURE_COUNT + 2 * _SIDE_FEATURE_COUNT), np.float32)
        scores = values[0], values[1], compute_similarities(*self._phonetic_keys, *words)
        _fill_link_features(words, scores, self._counts, self._rarities, rows)
        candidates = Candidates(links, *sides, values[2], rows, _SHARED_FEATURE_COUNT)
        return candidates, Posteriors(links, *values)


def classify_links(networks: Sequence[Network], candidates: Candidates) -> Float32s:
    """Return the probability of each of `candidates`, after one round for each of `networks`."""
    links, _, _, estimates, features, shared = candidates
    spans = split_by_cost(to_lengths(links.offsets), _LINKS_PER_CHUNK)
    scratch = arrays.allocate_simd_rows(1)
    for round_index, weights in enumerate(networks):
        updated, is_undecided = estimates.copy(), find_undecided_links(estimates, round_index)
        input_counts = weights.evidence.shape[1], weights.surroundings.shape[1]
        for start, stop in spans:
            selected = np.flatnonzero(is_undecided[links.span(start, stop)]) + links.offsets[start]
            context = compute_context_features(candidates, estimates, selected, start, stop)
            if input_counts != (features.shape[1], context.shape[1]):
                raise FormatError("the model is damaged: its networks are for other features")
            inputs = features, shared, context, SHARED_CONTEXT_COUNT
            evaluate_network(weights, selected, *inputs, scratch, updated)
        estimates = updated
    return estimates


def find_undecided_links(estimates: Float32s, round_index: int) -> Bools:
    """Return the mask of links that round `round_index` classifies, which is all in round 0."""
    return abs(estimates - np.float32(0.5)) < (0.5 - _DECIDED_MARGIN if round_index else np.inf)


def parse_networks(text: str | bytes) -> tuple[Network, ...]:
    content = json.loads(text)
    if content["version"] != 1:
        raise ValueError("bad networks")
    return tuple(map(Network.from_json, content["rounds"]))


def format_networks(networks: Sequence[Network]) -> str:
    rounds = list(map(Network.to_json, networks))
    return json.dumps({"version": 1, "rounds": rounds}, separators=(",", ":"))


@cache
def read_networks(path: Path) -> tuple[Network, ...]:
    return parse_networks(path.read_bytes())


def compute_word_features(language: LanguageStatistics, words: WordForms) -> Float32s:
    """Return a row of features for each of `words`, and a row of zeros for the boundary."""
    forms, frequencies = words.forms[0, :-1], language.compute_frequencies(words)
    tokens = language.lexicon.counts[forms]
    rows = np.zeros((words.size, WORD_FEATURE_COUNT), np.float32)
    features = WordFeatures.from_frequencies(frequencies, words.is_punctuation)
    rows[:-1, COMMONNESS], rows[:-1, PUNCTUATION] = features
    rows[:-1, NOVELTY] = 1 / np.sqrt(tokens + 1)
    links = language.linked[forms] + _PRIOR_TOKENS * _PRIOR_FERTILITY
    rows[:-1, FERTILITY] = links / (tokens + _PRIOR_TOKENS)
    return rows


@lean_kernel
def _fill_link_features(
    words: tuple[Int32s, Int32s],
    scores: tuple[Float32s, Float32s, Float32s],
    counts: CountTable,
    rarities: tuple[Float32s, ...],
    features: Float32s,
) -> None:
    (sources, targets), (forward, reverse, similarities) = words, scores
    for link in range(len(sources)):
        out, source, target = features[link], np.uint32(sources[link]), np.uint32(targets[link])
        later = min(link + _PREFETCH_DISTANCE, len(sources) - 1)
        agreed = np.sqrt(forward[link] * reverse[link])
        out[0], out[1] = agreed, np.sqrt(similarities[link])
        left = out[_SHARED_FEATURE_COUNT:]
        right = left[_SIDE_FEATURE_COUNT:]
        left[0], left[1] = forward[link], np.sqrt(forward[link])
        right[0], right[1] = reverse[link], np.sqrt(reverse[link])
        for index, level in enumerate(_COUNT_LEVELS):
            runs = counts.source_runs[:, level], counts.target_runs[:, level]
            bucket, key = locate_pair(runs[0][sources[later]], runs[1][targets[later]])
            prefetch(counts.buckets, bucket)
            bucket, key = locate_pair(runs[0][source], runs[1][target])
            # In training, the link itself added about agreed² to the count.
            count = max(lookup_bucket(counts.buckets, bucket, key) - agreed * agreed, np.float32(0))
            out[2 + index] = count / (count + np.float32(1))
            left[2 + index] = np.sqrt(count * rarities[0][source, level])
            right[2 + index] = np.sqrt(count * rarities[1][target, level])


def add_neighbour_links(
    links: Links, estimates: Float32s, source: Sentences, target: Sentences
) -> tuple[Links, Int32s]:
    """Return `links` and the cells next to the likely ones, sorted, and the index of each in
    `links`, which is -1 for an added cell."""
    capacity = len(estimates) + 4 * np.count_nonzero(estimates > _MIN_ANCHOR_PROBABILITY)
    rows, columns, origins = np.empty((3, capacity), np.int32)
    offsets, shape = np.zeros_like(links.offsets), (source.max_length, target.max_length)
    sums, markers = np.zeros((2, max(shape)), np.float32), np.zeros(shape, np.int32)
    old, new = (links.offsets, links.source, links.target), (offsets, rows, columns)
    _add_neighbours(old, estimates, (source.offsets, target.offsets), sums, markers, new, origins)
    return Links(rows[: offsets[-1]], columns[: offsets[-1]], offsets), origins[: offsets[-1]]


@lean_kernel
def _add_neighbours(
    links: _LinkArrays,
    estimates: Float32s,
    text_offsets: tuple[Int64s, Int64s],
    sums: Float32s,
    markers: Int32s,
    out: _LinkArrays,
    origins: Int32s,
) -> None:
    """Fill `out` and `origins`. `sums` is a buffer for each token's links. `markers` is a zeroed
    buffer for a pair's cells, which marks input link n by n + 2 and an added one by 1."""
    (offsets, rows, columns), (new_offsets, new_rows, new_columns), size = links, out, 0
    for pair in range(len(offsets) - 1):
        height = text_offsets[0][pair + 1] - text_offsets[0][pair]
        width = text_offsets[1][pair + 1] - text_offsets[1][pair]
        for token in range(max(height, width)):
            sums[0, token] = sums[1, token] = 0
        for link in range(offsets[pair], offsets[pair + 1]):
            markers[rows[link], columns[link]] = link + 2
            sums[0, rows[link]] += estimates[link]
            sums[1, columns[link]] += estimates[link]
        for link in range(offsets[pair], offsets[pair + 1]):
            if estimates[link] > _MIN_ANCHOR_PROBABILITY:
                i, j = rows[link], columns[link]
                for step in range(-1, 2, 2):
                    if 0 <= i + step < height and sums[0, i + step] < _MAX_NEIGHBOUR_LINKS:
                        markers[i + step, j] = max(markers[i + step, j], 1)
                    if 0 <= j + step < width and sums[1, j + step] < _MAX_NEIGHBOUR_LINKS:
                        markers[i, j + step] = max(markers[i, j + step], 1)
        for row in range(np.uint64(height)):
            for column in range(np.uint64(width)):
                if markers[row, column]:
                    new_rows[size], new_columns[size] = row, column
                    origins[size] = markers[row, column] - 2
                    markers[row, column] = 0
                    size += 1
        new_offsets[pair + 1] = size


def compute_context_features(
    candidates: Candidates, estimates: Float32s, selected: Int64s, start: int, stop: int
) -> Float32s:
    """Return a row for each of the sorted `selected` links, all in the pairs `start` to `stop`."""
    links, sides = candidates.links, (candidates.source, candidates.target)
    out = np.empty((len(selected), SHARED_CONTEXT_COUNT + 2 * _SIDE_CONTEXT_COUNT), np.float32)
    height, width = (side.max_length + 2 * _MARGIN for side in sides)
    buffers = tuple(np.zeros(size, np.float32) for size in (height * width, height, width))
    link_arrays = links.offsets, links.source, links.target
    _fill_context_features(link_arrays, estimates, selected, sides, (start, stop), buffers, out)
    return out


@lean_kernel
def _fill_context_features(
    links: _LinkArrays,
    estimates: Float32s,
    selected: Int64s,
    sides: tuple[Sentences, Sentences],
    span: tuple[int, int],
    buffers: tuple[Float32s, ...],
    output: Float32s,
) -> None:
    """`buffers` are zeroed: a pair's matrix of estimates with a margin, its row and column sums."""
    (offsets, rows, columns), (matrix, row_sums, column_sums) = links, buffers
    width, done = len(column_sums), 0
    for pair in range(span[0], span[1]):
        for link in range(offsets[pair], offsets[pair + 1]):
            i, j = rows[link] + _MARGIN, columns[link] + _MARGIN
            matrix[i * width + j] = estimates[link]
            row_sums[i] += estimates[link]
            column_sums[j] += estimates[link]
        while done < len(selected) and selected[done] < offsets[pair + 1]:
            link, out = selected[done], output[done]
            i, j, done = rows[link], columns[link], done + 1
            cell = (i + _MARGIN) * width + j + _MARGIN
            out[0] = estimates[link]
            out[1] = _get_item(matrix, cell - width - 1)
            out[2] = _get_item(matrix, cell + width + 1)
            out = out[SHARED_CONTEXT_COUNT:]
            _fill_cell_context(matrix, cell, width, 1, row_sums, i, out)
            _fill_word_context(sides[0], pair, i, out)
            _fill_cell_context(matrix, cell, 1, width, column_sums, j, out[_SIDE_CONTEXT_COUNT:])
            _fill_word_context(sides[1], pair, j, out[_SIDE_CONTEXT_COUNT:])
        for link in range(offsets[pair], offsets[pair + 1]):
            i, j = rows[link] + _MARGIN, columns[link] + _MARGIN
            matrix[i * width + j] = row_sums[i] = column_sums[j] = 0


@inline_kernel
def _fill_cell_context(
    matrix: Float32s,
    cell: int,
    along: int,
    across: int,
    sums: Float32s,
    position: int,
    out: Float32s,
) -> None:
    """`along` is the stride of this side's words in `matrix`, and `across` the other side's."""
    out[0], out[1] = _get_item(matrix, cell - along), _get_item(matrix, cell + along)
    out[2], out[3] = _get_item(matrix, cell - 2 * along), _get_item(matrix, cell + 2 * along)
    out[4], limit = _get_item(matrix, cell - along + across), np.float32(_MAX_LINK_SUM)
    out[_FIRST_SUM] = min(_get_item(sums, position + _MARGIN) - _get_item(matrix, cell), limit)
    out[_FIRST_SUM + 1] = min(_get_item(sums, position + _MARGIN - 1), limit)
    out[_FIRST_SUM + 2] = min(_get_item(sums, position + _MARGIN + 1), limit)


@inline_kernel
def _fill_word_context(side: Sentences, pair: int, position: int, out: Float32s) -> None:
    features, token = side.word_features, side.offsets[pair] + position
    boundary = len(features) - 1
    before = _get_item(side.words, token - 1) if position else boundary
    after = _get_item(side.words, token + 1) if token + 1 < side.offsets[pair + 1] else boundary
    for feature in range(WORD_FEATURE_COUNT):
        out[_FIRST_WORD + feature] = features[np.uint32(_get_item(side.words, token)), feature]
    for feature in range(NEIGHBOUR_FEATURE_COUNT):
        out[_FIRST_NEIGHBOUR + 2 * feature] = features[np.uint32(before), feature]
        out[_FIRST_NEIGHBOUR + 2 * feature + 1] = features[np.uint32(after), feature]


@inline_kernel
def _get_item(values: np.ndarray, index: int) -> Any:
    """Return values[index], without the cost of supporting negative indexes."""
    return values[np.uint64(index)]
