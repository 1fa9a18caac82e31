"""POS alignment tendency (Lee et al.): relinking words, and ranking a bilingual lexicon.

A tag pair's tendency is the fraction of its co-occurring tokens that are linked. A link's score is
λ × t(target | source) + (1 − λ) × tendency, and each link moves to the word with the best score.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mosesplugin.align.alignment import Alignment, Task, TranslationTable
from mosesplugin.align.statistics.cooccurrence import count_cooccurrences
from mosesplugin.corpus.links import Directions, Links
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.linguistics.annotation import Annotation, join_texts, normalize_token, unescape
from mosesplugin.runtime.arrays import Bools, Float64s, Int32s, Int64s, to_offsets, to_row_indices
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.out_of_core import build_in_chunks, count_keys, sum_key_counts
from mosesplugin.runtime.parallel.executor import map_shards, split_by_cost

LAMBDA = 0.5
_MAX_TAG_PAIRS = 1 << 24
_CELLS_PER_SHARD = 1 << 20


class TaggedText(NamedTuple):
    """One side of a corpus: each token's word and tag, and the sentences' offsets."""

    words: Int32s
    tags: Int32s
    offsets: Int64s

    @classmethod
    def from_texts(cls, words: Text, tags: Text) -> "TaggedText":
        return cls(words.tokens, tags.tokens, words.offsets)


class PairValues(NamedTuple):
    """A CSR matrix: source s has the sorted `targets` and `values` at offsets[s]:offsets[s + 1]."""

    offsets: Int64s
    targets: Int32s
    values: Float64s

    @classmethod
    def from_counts(cls, keys: Int64s, counts: Float64s, source_count: int) -> "PairValues":
        """Return the matrix of `counts`, whose sorted `keys` are source << 32 | target."""
        offsets = to_offsets(np.bincount(keys >> 32, minlength=source_count))
        return cls(offsets, (keys & 0xFFFFFFFF).astype(np.int32), counts)

    @classmethod
    def from_translation_table(cls, table: TranslationTable) -> "PairValues":
        """Return the probabilities of `table`, without the null word's row."""
        row_keys = np.arange(1, table.conditioning.max() + 3, dtype=np.int64) << 32
        offsets = np.searchsorted(table.keys, row_keys)
        span = slice(offsets[0], offsets[-1])
        emitted = (table.keys[span] & 0xFFFFFFFF).astype(np.int32)
        return cls(offsets - offsets[0], emitted, table.probabilities[span].astype(np.float64))

    @property
    def sources(self) -> Int64s:
        return to_row_indices(self.offsets)

    def normalize(self) -> "PairValues":
        """Return the matrix with each row divided by its sum."""
        sources = self.sources
        return self._replace(values=self.values / np.bincount(sources, self.values)[sources])


@inline_kernel
def get_pair_value(table: PairValues, source: int, target: int) -> float:
    """Return the value at [`source`, `target`] by binary search, or 0 if `table` has none."""
    low, size = table.offsets[source], table.offsets[source + 1] - table.offsets[source]
    if size == 0:
        return 0.0
    while size > 1:
        half = size >> 1
        low += half * (table.targets[np.uint64(low + half)] <= target)
        size -= half
    return table.values[low] if table.targets[low] == target else 0.0


def refine(alignment: Alignment, task: Task, weight: float = LAMBDA) -> Alignment:
    """Return `alignment` with both directions relinked. `weight` is λ, so 1 ignores the tendency.

    t comes from the translation tables of `alignment`, or from its links if it has none.
    """
    bitext, resources = task.bitext, task.resources
    source = TaggedText.from_texts(bitext.source.map_words(normalize_token), resources.source.tags)
    target = TaggedText.from_texts(bitext.target.map_words(normalize_token), resources.target.tags)
    tag_scores = (1 - weight) * _estimate_tendencies(alignment, source, target, task.usable)

    def relink(links: Links, source: TaggedText, target: TaggedText, direction: int) -> Links:
        if alignment.tables is None:
            table = _count_links(links, source, target).normalize()
        else:
            model = alignment.tables[direction]
            source = source._replace(words=model.conditioning)
            target = target._replace(words=model.emitted)
            table = PairValues.from_translation_table(model)
        table = table._replace(values=weight * table.values)
        scores = tag_scores.T.copy() if direction else tag_scores
        moved = build_in_chunks(lambda span: links.source[span].copy(), len(links.source), np.int32)

        def relink_shard(pairs: Int64s) -> None:
            _move_links(pairs, links.offsets, moved, links.target, source, target, table, scores)

        list(map_shards(relink_shard, split_usable_pairs(task), task.threads))
        return Links(moved, links.target, links.offsets)

    forward = relink(alignment.directions.forward, source, target, 0)
    reverse = relink(alignment.directions.reverse.swapped(), target, source, 1).swapped()
    return Alignment(Directions(forward.sorted(), reverse.sorted()), threads=task.threads)


@lean_kernel
def _move_links(
    pairs: Int64s,
    offsets: Int64s,
    source_positions: Int32s,
    target_positions: Int32s,
    source: TaggedText,
    target: TaggedText,
    word_scores: PairValues,
    tag_scores: Float64s,
) -> None:
    """Set `source_positions` to those with the highest sum of `word_scores` and `tag_scores`. Ties
    go to the nearest to the current position, and then to the first."""
    for pair in pairs:
        start = source.offsets[pair]
        for link in range(offsets[pair], offsets[pair + 1]):
            j = target.offsets[pair] + target_positions[link]
            current = start + source_positions[link]
            best, best_score = current, -1.0
            for i in range(start, source.offsets[pair + 1]):
                score = get_pair_value(word_scores, source.words[i], target.words[j])
                score += tag_scores[source.tags[i], target.tags[j]]
                is_nearer = abs(i - current) < abs(best - current)
                if score > best_score or (score == best_score and is_nearer):
                    best, best_score = i, score
            source_positions[link] = best - start


def split_usable_pairs(task: Task) -> list[Int64s]:
    """Return the usable pairs of `task` in shards with similar numbers of cells."""
    pairs = np.flatnonzero(task.usable)
    cell_counts = (task.bitext.source.lengths * task.bitext.target.lengths)[pairs]
    return [pairs[start:stop] for start, stop in split_by_cost(cell_counts, _CELLS_PER_SHARD)]


def count_tag_cooccurrences(source: TaggedText, target: TaggedText, usable: Bools) -> Float64s:
    """Return at [source tag, target tag] the number of token pairs within `usable` pairs."""
    shape = int(source.tags.max()) + 1, int(target.tags.max()) + 1
    if shape[0] * shape[1] > _MAX_TAG_PAIRS:
        raise FormatError(
            f"{shape[0]} source tags and {shape[1]} target tags are too many for parts of speech; "
            "check that the annotation is word|lemma|tag"
        )
    counts = np.zeros(shape)
    _add_tag_cooccurrences(source, target, usable, counts)
    return counts


@lean_kernel
def _add_tag_cooccurrences(
    source: TaggedText, target: TaggedText, usable: Bools, counts: Float64s
) -> None:
    for pair in range(len(usable)):
        if usable[pair]:
            for i in range(source.offsets[pair], source.offsets[pair + 1]):
                for j in range(target.offsets[pair], target.offsets[pair + 1]):
                    counts[source.tags[i], target.tags[j]] += 1


def _estimate_tendencies(
    alignment: Alignment, source: TaggedText, target: TaggedText, usable: Bools
) -> Float64s:
    """Return the tendency at [source tag, target tag], from the intersection of `alignment`."""
    totals = count_tag_cooccurrences(source, target, usable)
    counts = np.zeros(totals.size, np.int64)
    for _, i, j in alignment.links("intersect").tokens(source.offsets, target.offsets):
        counts += np.bincount(source.tags[i] * totals.shape[1] + target.tags[j], None, totals.size)
    return counts.reshape(totals.shape) / np.maximum(totals, 1)


def _count_links(links: Links, source: TaggedText, target: TaggedText) -> PairValues:
    keys, counts = sum_key_counts(
        count_keys(source.words[i].astype(np.int64) << 32 | target.words[j])
        for _, i, j in links.tokens(source.offsets, target.offsets)
    )
    return PairValues.from_counts(keys, counts, source.words.max() + 1)


class Translation(NamedTuple):
    """A lexicon row. `probability` is t(target | source); `co_occurrences` is in sentence pairs."""

    source: str
    target: str
    source_tag: str
    target_tag: str
    rank: int
    score: float
    probability: float
    links: int
    co_occurrences: int


class _Entries(NamedTuple):
    """A `text` whose vocabulary is (word, tag) entries, with each entry's strings and tag id."""

    text: Text
    names: list[tuple[str, str]]
    tags: Int32s

    @classmethod
    def from_annotation(cls, annotation: Annotation, lemmas: bool) -> "_Entries":
        words = annotation.lemmas if lemmas and not annotation.stemmed else annotation.words
        words = words.map_words(lambda word: unescape(word).lower())
        text = join_texts(words, annotation.tags, " ")
        tags = np.zeros(len(text.vocabulary), np.int32)
        tags[text.tokens] = annotation.tags.tokens
        return cls(text, [entry.partition(" ")[::2] for entry in text.vocabulary.words], tags)

    def rank_alphabetically(self) -> Int64s:
        return np.argsort(sorted(range(len(self.names)), key=self.names.__getitem__))


def rank_translations(
    alignment: Alignment, task: Task, lemmas: bool, top: int, min_links: int
) -> Iterator[Translation]:
    """Yield each source word's `top` translations by score, of those with `min_links` links, as in
    the paper's table 4. Source words, or their `lemmas`, come in alphabetical order."""
    left, right = task.resources.source, task.resources.target
    source, target = _Entries.from_annotation(left, lemmas), _Entries.from_annotation(right, lemmas)
    tagged_source = TaggedText.from_texts(source.text, left.tags)
    tagged_target = TaggedText.from_texts(target.text, right.tags)
    counts = _count_links(alignment.links(), tagged_source, tagged_target)
    sources, targets, probabilities = counts.sources, counts.targets, counts.normalize().values
    tendencies = _estimate_tendencies(alignment, tagged_source, tagged_target, task.usable)
    scores = LAMBDA * probabilities
    scores += (1 - LAMBDA) * tendencies[source.tags[sources], target.tags[targets]]
    usable = Bitext(source.text, target.text).take(np.flatnonzero(task.usable))
    cooccurrences = _count_pair_cooccurrences(usable, sources << 32 | targets)

    source_ranks = source.rank_alphabetically()[sources]
    order = np.lexsort((target.rank_alphabetically()[targets], -scores, source_ranks))
    order = order[counts.values[order] >= min_links]
    ranks = np.arange(1, len(order) + 1) - np.searchsorted(source_ranks[order], source_ranks[order])
    order, ranks = order[ranks <= top], ranks[ranks <= top]
    columns = sources, targets, scores, probabilities, counts.values.astype(np.int64), cooccurrences
    rows = zip(ranks.tolist(), *(column[order].tolist() for column in columns), strict=True)
    for rank, source_id, target_id, *values in rows:
        (word, tag), (translation, target_tag) = source.names[source_id], target.names[target_id]
        yield Translation(word, translation, tag, target_tag, rank, *values)


def _count_pair_cooccurrences(bitext: Bitext, keys: Int64s) -> Int64s:
    """Return for each of the sorted word pair `keys` the number of sentence pairs that have it."""
    counts, padded_keys = np.zeros(len(keys), np.int64), np.append(keys, -1)
    for chunk in count_cooccurrences(bitext):
        chunk_keys = chunk.sources.astype(np.int64) << 32 | chunk.targets
        indexes = np.searchsorted(keys, chunk_keys)
        is_requested = padded_keys[indexes] == chunk_keys
        counts[indexes[is_requested]] = chunk.counts[is_requested]
    return counts
