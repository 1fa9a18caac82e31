"""The combiner's features of candidate links.

Dense features have names. Sparse features are hashes of templates over words, tags and neighbouring
links. Combiner files store both, so changing a name or a hash needs a new format version.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from mosesplugin.align.alignment import Posteriors, Task
from mosesplugin.align.methods import LINK_THRESHOLD
from mosesplugin.align.refiners.posterior import find_candidate_links
from mosesplugin.align.statistics.cognates import compute_similarities, make_phonetic_keys
from mosesplugin.corpus.links import POSITION_BITS, Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.linguistics.annotation import Annotation, normalize_token
from mosesplugin.linguistics.chunks import Chunks
from mosesplugin.linguistics.word_forms import hash_words
from mosesplugin.runtime import elementary, out_of_core
from mosesplugin.runtime.arrays import Float32s, Int64s, to_offsets

DenseFeatures = dict[str, Float32s]

# Context features look this many cells away from a candidate.
_MARGIN = 2
# The cells adjacent to a link with this probability are also candidates.
_LIKELY_PROBABILITY = 0.3
_LINKED_PROBABILITY, _SURE_PROBABILITY = 0.4, 0.9
_ADJACENT_SHIFTS = {"previous source": (-1, 0), "next source": (1, 0)}
_ADJACENT_SHIFTS |= {"previous target": (0, -1), "next target": (0, 1)}
# The index of the template (word, context) in `_hash_sparse_features`, for source and target.
_WORD_TEMPLATES = 2, 10
_PROFILE_SAMPLE_PAIRS = 5000


class Features(NamedTuple):
    """`prior` is the default aligner's log odds, and `sparse` has the shape (templates, links)."""

    links: Links
    prior: Float32s
    dense: DenseFeatures
    sparse: Int64s


class LinkProfile(NamedTuple):
    """Fractions of a file's links, which distinguish aligners and directions. The field names are
    keys in combiner files."""

    agreeing: float
    sharing_a_source_word: float
    sharing_a_target_word: float

    @classmethod
    def from_links(cls, links: Links, default: Links) -> "LinkProfile":
        keys = links.sorted().keys()
        counts = [np.isin(keys, default.keys()).sum()]
        for side_keys in keys, links.swapped().sorted().keys():
            counts.append((np.diff(side_keys >> POSITION_BITS) == 0).sum())
        return cls(*(round(float(count) / max(len(keys), 1), 3) for count in counts))


class _Side:
    """One side's words, with arrays by token. The hashes do not depend on the corpus."""

    def __init__(self, annotation: Annotation, chunks: Chunks) -> None:
        words, tags = annotation.words.map_words(normalize_token), annotation.tags
        self.words, self.token_types = words, annotation.token_types
        self.phonetic_keys = make_phonetic_keys(words.vocabulary.words)
        word_hashes, tag_hashes = (hash_words(text.vocabulary.words) for text in (words, tags))
        if annotation.tag_set == "induced":
            _hash_classes(words, word_hashes, tags, tag_hashes)
        self.word_hashes = out_of_core.gather_in_chunks(word_hashes, words.tokens)
        self.tag_hashes = out_of_core.gather_in_chunks(tag_hashes, tags.tokens)
        parts = (chunks.slice_sentences(*s) for s in out_of_core.get_row_chunks(words.offsets))
        positions = (np.arange(part.bounds[-1]) - part.bounds[part.token_chunks] for part in parts)
        self.chunk_positions = out_of_core.concatenate_chunks(positions, np.int64)


def _hash_classes(words: Text, word_hashes: Int64s, tags: Text, tag_hashes: Int64s) -> None:
    """Set `tag_hashes` to the hash of each class's most frequent word, since class ids differ
    between corpora. Ties go to the word that occurs last."""
    counts, max_counts = words.count_words(), np.zeros(len(tag_hashes), np.int64)
    for span in out_of_core.get_chunk_slices(len(words.tokens)):
        ids, classes = words.tokens[span], tags.tokens[span]
        np.maximum.at(max_counts, classes, counts[ids])
        is_most_frequent = counts[ids] == max_counts[classes]
        tag_hashes[classes[is_most_frequent]] = word_hashes[ids[is_most_frequent]]


class ExpectedLinkCounts:
    """The expected numbers of links between the words, the lemmas or the tags of two texts. The
    methods take token indexes, and `side` is 0 for the source or 1 for the target."""

    def __init__(self, source: Text, target: Text, posteriors: Posteriors) -> None:
        self._tokens = source.tokens, target.tokens

        def iter_keys() -> Iterator[tuple[Int64s, Float32s]]:
            for span, i, j in posteriors.links.tokens(source.offsets, target.offsets):
                yield self._pack_keys(i, j), posteriors.probabilities[span]

        keys, _ = out_of_core.sum_key_counts(out_of_core.count_keys(k) for k, _ in iter_keys())
        self._keys = np.append(keys, np.iinfo(np.int64).max)
        sums = [np.zeros(len(ids)) for ids in (source.vocabulary, target.vocabulary, self._keys)]
        for link_keys, weights in iter_keys():
            indexes = link_keys >> 32, link_keys & 0xFFFFFFFF, np.searchsorted(keys, link_keys)
            for total, index in zip(sums, indexes, strict=True):
                np.add.at(total, index, weights.astype(np.float64))
        *self._link_counts, self._counts = (total.astype(np.float32) for total in sums)
        self._frequencies = [text.count_words().astype(np.float32) for text in (source, target)]

    def get_pair_counts(self, source_tokens: Int64s, target_tokens: Int64s) -> Float32s:
        keys = self._pack_keys(source_tokens, target_tokens)
        indexes = np.searchsorted(self._keys, keys)
        return self._counts[indexes] * (self._keys[indexes] == keys)

    def get_frequencies(self, side: int, tokens: Int64s) -> Float32s:
        return self._frequencies[side][self._tokens[side][tokens]]

    def get_link_counts(self, side: int, tokens: Int64s) -> Float32s:
        return self._link_counts[side][self._tokens[side][tokens]]

    def _pack_keys(self, source_tokens: Int64s, target_tokens: Int64s) -> Int64s:
        sources, targets = self._tokens[0][source_tokens], self._tokens[1][target_tokens]
        return sources.astype(np.int64) << 32 | targets


class FeatureExtractor:
    """The corpus-wide inputs of `extract_features`.

    `posteriors` are the default aligner's, and `files` has other aligners' links. `resources` names
    the inputs that a saved combiner requires again.
    """

    def __init__(self, task: Task, posteriors: Posteriors, files: Sequence[Links]) -> None:
        self.task, self.posteriors, resources = task, posteriors, task.resources
        source, target = resources.source, resources.target
        self.source = _Side(source, resources.source_chunks)
        self.target = _Side(target, resources.target_chunks)
        self.counts = {
            "word": ExpectedLinkCounts(self.source.words, self.target.words, posteriors),
            "lemma": ExpectedLinkCounts(source.folded_lemmas, target.folded_lemmas, posteriors),
            "tag": ExpectedLinkCounts(source.tags, target.tags, posteriors),
        }
        hints = {}
        if resources.user_dictionary is not None:
            hints["a dictionary"] = resources.user_dictionary.links
        if resources.given_candidates is not None:
            hints["candidates"] = find_candidate_links(resources.given_candidates, target)
        self.external_links = {f"file {n}": links for n, links in enumerate(files, 1)} | hints
        self.resources = [f"{source.tag_set} source tags", f"{target.tag_set} target tags", *hints]
        self.resources += ["an encoder"] * bool(task.settings.named_encoder)
        usable = np.flatnonzero(task.usable)
        sample = usable[:: len(usable) // _PROFILE_SAMPLE_PAIRS + 1]
        default = posteriors.take(sample).select_links(LINK_THRESHOLD)
        self.file_profiles = [LinkProfile.from_links(file.take(sample), default) for file in files]


class CandidateGrid:
    """The matrices of `pairs` as one flat array, each padded with _MARGIN cells on every side.

    The candidate `links` are the `proposed` ones and the cells adjacent to a `likely` one.
    `source_tokens` and `target_tokens` are their token indexes in the whole corpus.
    """

    def __init__(
        self, bitext: Bitext, pairs: Int64s, proposed: Sequence[Links], likely: Links
    ) -> None:
        starts = bitext.source.offsets[pairs], bitext.target.offsets[pairs]
        self.heights = bitext.source.offsets[pairs + 1] - starts[0]
        self.widths = bitext.target.offsets[pairs + 1] - starts[1]
        self._strides = self.widths + 2 * _MARGIN
        offsets = to_offsets((self.heights + 2 * _MARGIN) * self._strides)
        self._size, self._origins = offsets[-1], offsets[:-1] + _MARGIN * (self._strides + 1)
        self._cells = self._find_candidates(proposed, likely)
        bounds = np.searchsorted(self._cells, offsets)
        self.sentences = sentences = np.repeat(np.arange(len(pairs)), np.diff(bounds))
        self._cell_strides = self._strides[sentences]
        source, target = np.divmod(self._cells - self._origins[sentences], self._cell_strides)
        self.links = Links(source.astype(np.int32), target.astype(np.int32), bounds)
        self.source_tokens = starts[0][sentences] + source
        self.target_tokens = starts[1][sentences] + target
        self._rows = to_offsets(self.heights)[sentences] + source
        self._columns = to_offsets(self.widths)[sentences] + target

    def make_matrix(self, links: Links, values: Float32s | float = 1.0) -> Float32s:
        """Return `values` at `links`, and 1 diagonally before and after each pair's matrix."""
        matrix = np.zeros(self._size, np.float32)
        matrix[self._locate_cells(links)] = values
        matrix[self._origins - self._strides - 1] = 1
        matrix[self._origins + self.heights * self._strides + self.widths] = 1
        return matrix

    def gather(self, matrix: Float32s, source_shift: int = 0, target_shift: int = 0) -> Float32s:
        """Return the value of `matrix` at each candidate's cell, shifted by these positions."""
        return matrix.take(self._cells + (source_shift * self._cell_strides + target_shift))

    def sum_rows(self, values: Float32s) -> Float32s:
        return _sum_others(self._rows, values)

    def sum_columns(self, values: Float32s) -> Float32s:
        return _sum_others(self._columns, values)

    def sum_blocks(self, values: Float32s, rows: Int64s | int, columns: Int64s | int) -> Float32s:
        """Return `_sum_others` by block. A block starts `rows` and `columns` before a candidate."""
        return _sum_others(self._cells - rows * self._cell_strides - columns, values)

    def _locate_cells(self, links: Links) -> Int64s:
        sentences = links.sentence_numbers()
        return self._origins[sentences] + links.source * self._strides[sentences] + links.target

    def _find_candidates(self, proposed: Sequence[Links], likely: Links) -> Int64s:
        is_candidate = np.zeros(self._size, np.bool_)
        for links in proposed:
            is_candidate[self._locate_cells(links)] = True
        sentences, cells = likely.sentence_numbers(), self._locate_cells(likely)
        strides = self._strides[sentences]
        is_candidate[(cells - strides)[likely.source > 0]] = True
        is_candidate[(cells + strides)[likely.source + 1 < self.heights[sentences]]] = True
        is_candidate[(cells - 1)[likely.target > 0]] = True
        is_candidate[(cells + 1)[likely.target + 1 < self.widths[sentences]]] = True
        return np.flatnonzero(is_candidate)


def _sum_others(groups: Int64s, values: Float32s) -> Float32s:
    """Return for each candidate the sum of the `values` of the other candidates in its group."""
    return np.bincount(groups, values)[groups].astype(np.float32) - values


def extract_features(extractor: FeatureExtractor, pairs: Int64s) -> Features:
    """Return the candidate links of `pairs`, renumbered from 0, with their features."""
    posteriors = extractor.posteriors.take(pairs)
    external = {name: links.take(pairs) for name, links in extractor.external_links.items()}
    proposed = [posteriors.links, *external.values()]
    likely = posteriors.select_links(_LIKELY_PROBABILITY)
    grid = CandidateGrid(extractor.task.bitext, pairs, proposed, likely)
    forward = grid.gather(grid.make_matrix(posteriors.links, posteriors.forward))
    reverse = grid.gather(grid.make_matrix(posteriors.links, posteriors.reverse))
    dense = _compute_context_features(grid, posteriors)
    probability = dense["probability"]
    prior = elementary.log((probability + 0.01) / (1.01 - probability))
    dense |= {"bias": np.ones_like(probability), "log odds": (prior / 4).astype(np.float32)}
    dense |= {"forward": forward, "reverse": reverse, "agreed": np.sqrt(forward * reverse)}
    dense |= {"root of forward": np.sqrt(forward), "root of reverse": np.sqrt(reverse)}
    dense |= _compute_corpus_features(extractor, grid, probability)
    dense |= _compute_linguistic_features(extractor, grid, probability)
    dense |= _compute_vote_features(grid, external)
    return Features(grid.links, prior, dense, _hash_sparse_features(extractor, grid, dense))


def _compute_context_features(grid: CandidateGrid, posteriors: Posteriors) -> DenseFeatures:
    """Return features of the link probabilities around each candidate, and of its position."""
    matrix = grid.make_matrix(posteriors.links, posteriors.probabilities)
    shifts = product(range(-_MARGIN, _MARGIN + 1), repeat=2)
    neighbours = {shift: grid.gather(matrix, *shift) for shift in shifts}
    probability = neighbours.pop((0, 0))
    features = {name: neighbours.pop(shift) for name, shift in _ADJACENT_SHIFTS.items()}
    features["window"] = np.sum([neighbours[shift] for shift in neighbours if all(shift)], 0) / 3
    for (row, column), values in neighbours.items():
        if abs(row) + abs(column) == _MARGIN:
            features[f"neighbour {row:+} {column:+}"] = values
    sums = {"source": grid.sum_rows(probability), "target": grid.sum_columns(probability)}
    for side, other in ("source", "target"), ("target", "source"):
        features[f"{side} links"] = competing = np.minimum(sums[side], 1.5)
        adjacent = features[f"previous {other}"] + features[f"next {other}"]
        features[f"far {side} links"] = np.maximum(competing - adjacent, 0)
    source_positions = (grid.links.source + 0.5) / grid.heights[grid.sentences]
    target_positions = (grid.links.target + 0.5) / grid.widths[grid.sentences]
    distances = abs(source_positions - target_positions).astype(np.float32)
    return features | {"probability": probability, "off diagonal": distances}


def _compute_corpus_features(
    extractor: FeatureExtractor, grid: CandidateGrid, probability: Float32s
) -> DenseFeatures:
    """Return features of the corpus' link counts, without each candidate's own `probability`."""
    features, total = {}, len(extractor.source.words.tokens)
    tokens = grid.source_tokens, grid.target_tokens
    for level, counts in extractor.counts.items():
        links = np.maximum(counts.get_pair_counts(*tokens) - probability, 0)
        source, target = counts.get_frequencies(0, tokens[0]), counts.get_frequencies(1, tokens[1])
        features[f"{level} given source"] = np.sqrt(links / source)
        features[f"{level} given target"] = np.sqrt(links / target)
        if level == "tag":
            lift = (links + 0.1) / (source * target / total + 0.1)
            features["tag tendency"] = elementary.log(lift) / 3
        else:
            features[f"{level} linked elsewhere"] = links / (links + 1)
    for side, name in enumerate(("source", "target")):
        frequency = extractor.counts["word"].get_frequencies(side, tokens[side])
        links = extractor.counts["word"].get_link_counts(side, tokens[side])
        features[f"{name} commonness"] = elementary.log10((frequency * (1e4 / total)).clip(1)) / 2
        features[f"{name} rarity"] = 1 / np.sqrt(frequency)
        features[f"{name} fertility"] = (links + 1) / (frequency + 1)
    difference = features["source commonness"] - features["target commonness"]
    return features | {"unlike commonness": abs(difference)}


def _compute_linguistic_features(
    extractor: FeatureExtractor, grid: CandidateGrid, probability: Float32s
) -> DenseFeatures:
    source, target = extractor.source, extractor.target
    i, j = grid.source_tokens, grid.target_tokens
    rows, columns = source.chunk_positions[i], target.chunk_positions[j]
    keys = source.phonetic_keys, target.phonetic_keys
    similarities = compute_similarities(*keys, source.words.tokens[i], target.words.tokens[j])
    return {
        "cognates": np.sqrt(similarities),
        "source chunk": np.minimum(grid.sum_blocks(probability, rows, 0), 1),
        "target chunk": np.minimum(grid.sum_blocks(probability, 0, columns), 1),
        "both chunks": np.minimum(grid.sum_blocks(probability, rows, columns), 2) / 2,
        "source function word": (source.token_types[i] > 0).astype(np.float32),
        "target function word": (target.token_types[j] > 0).astype(np.float32),
        "unlike kinds": (source.token_types[i] != target.token_types[j]).astype(np.float32),
    }


def _compute_vote_features(grid: CandidateGrid, external: dict[str, Links]) -> DenseFeatures:
    features = {name: grid.gather(grid.make_matrix(links)) for name, links in external.items()}
    if len(features) > 1:
        features["unanimous"] = np.prod(list(features.values()), axis=0)
    for name in external:
        features[f"{name}, source rival"] = np.minimum(grid.sum_rows(features[name]), 1)
        features[f"{name}, target rival"] = np.minimum(grid.sum_columns(features[name]), 1)
    return features


def _hash_sparse_features(
    extractor: FeatureExtractor, grid: CandidateGrid, dense: DenseFeatures
) -> Int64s:
    """Return the hashed templates. They capture annotation conventions, such as linking an article
    to the translation of the next word."""
    probability = dense["probability"]
    level = (probability > _LINKED_PROBABILITY).astype(np.int64) + (probability > _SURE_PROBABILITY)
    sides = {"source": (extractor.source, grid.source_tokens)}
    sides["target"] = extractor.target, grid.target_tokens
    types = _combine_hashes(*(side.token_types[tokens] for side, tokens in sides.values()))
    columns, templates = [], list[tuple[np.ndarray, ...]]()
    for name, (side, tokens) in sides.items():
        word, tag = side.word_hashes[tokens], side.tag_hashes[tokens]
        before, after = (dense[f"{n} {name}"] > _LINKED_PROBABILITY for n in ("previous", "next"))
        context = 2 * before + after
        state = (2 * level + (dense[f"{name} links"] > _LINKED_PROBABILITY)) * 4 + context
        templates += [(word, state), (tag, state), (word, context), (tag, context)]
        templates += [(word, types, context), (types, state)]
        for shift, is_linked in (-1, before), (1, after):
            templates.append((tag, side.tag_hashes.take(tokens + shift, mode="clip"), is_linked))
        columns.append((word, tag, state))
    words, tags, states = zip(*columns, strict=True)
    templates += [words, tags, (types, *states)]
    return np.array([_combine_hashes(*values) + index for index, values in enumerate(templates)])


def hash_word_features(word_hashes: Int64s, side: int) -> Int64s:
    """Return the sparse features of words on `side` in all contexts, with the shape (4, words)."""
    contexts = (np.full_like(word_hashes, context) for context in range(4))
    return np.array([_combine_hashes(word_hashes, c) for c in contexts]) + _WORD_TEMPLATES[side]


def _combine_hashes(first: np.ndarray, *rest: np.ndarray) -> Int64s:
    combined = first.astype(np.int64)
    for values in rest:
        combined *= 0x2545F4914F6CDD1D
        combined += values
    return combined * 0x1B03738712FAD5C9
