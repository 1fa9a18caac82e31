"""COWAL's corpus statistics, and the token annotation that they are estimated over.

Log-likelihood associations come from co-occurrence alone. Translation equivalence, its entropy and
POS affinity come from weighted links.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mosesplugin.align.alignment import Alignment
from mosesplugin.align.statistics.cooccurrence import count_cooccurrences, index_sentences_by_word
from mosesplugin.align.statistics.pair_counts import PairCounts, allocate_pairs, sum_pairs
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext, Text, Vocabulary
from mosesplugin.linguistics.annotation import Annotation, join_texts, normalize_token
from mosesplugin.linguistics.chunks import Chunks
from mosesplugin.linguistics.mentions import IdPairs
from mosesplugin.linguistics.tag_sets import Int8s, TokenType, Universal
from mosesplugin.runtime import arrays, out_of_core
from mosesplugin.runtime.arrays import Bools, Float32s, Float64s, Int32s, Int64s

# χ² at p = 0.01.
MIN_LOG_LIKELIHOOD = 6.63
# A lemma pair is dropped if its ratio is below this fraction of the best ratio of both its lemmas.
_MIN_RELATIVE_RATIO = 0.3
_MIN_LINK_PROBABILITY = 0.05


class Tokens(NamedTuple):
    """One side of some sentence pairs, by token. A lemma includes its tag, as in plane_NOUN.

    `chunks` and `governors` are sentence positions: of the start of the token's chunk, and of the
    content word that it depends on, or else of the token itself. `repeated` is 1 if the token's
    lemma occurs again in the sentence.
    """

    offsets: Int64s
    forms: Int32s
    lemmas: Int32s
    tags: Int32s
    token_types: Int8s
    chunks: Int32s
    governors: Int32s
    repeated: Float32s

    def take(self, sentences: Int64s) -> "Tokens":
        values, offsets = out_of_core.gather_rows(self.offsets, sentences, *self[1:])
        return Tokens(offsets, *values)

    def slice_sentences(self, start: int, stop: int) -> "Tokens":
        offsets = self.offsets[start : stop + 1]
        columns: list[Any] = [values[offsets[0] : offsets[-1]] for values in self[1:]]
        return Tokens(offsets - offsets[0], *columns)


class AnnotatedText(NamedTuple):
    """One side's `tokens`, with the vocabularies of their ids."""

    tokens: Tokens
    forms: Vocabulary
    lemmas: Vocabulary

    @classmethod
    def from_annotation(
        cls, annotation: Annotation, chunks: Chunks, sentences: Int64s
    ) -> "AnnotatedText":
        """Return the `sentences` of `annotation`, whose vocabularies cover the whole text."""
        offsets, names = annotation.words.offsets, Vocabulary(tag.name for tag in Universal)
        name_ids = np.arange(len(names), dtype=np.int32)
        tags = Text(names, out_of_core.gather_in_chunks(name_ids, annotation.universal), offsets)
        forms = annotation.words.map_words(normalize_token)
        lemmas = join_texts(annotation.folded_lemmas, tags, "_")
        is_leading_tag = _find_leading_tags(annotation)

        def analyze_span(span: tuple[int, int]) -> tuple[Int32s, Int32s, Float32s]:
            part, part_chunks = annotation.slice_sentences(*span), chunks.slice_sentences(*span)
            starts = part.words.offsets[arrays.to_row_indices(part.words.offsets)]
            return (
                (part_chunks.bounds[part_chunks.token_chunks] - starts).astype(np.int32),
                (_find_governors(part, part_chunks, is_leading_tag) - starts).astype(np.int32),
                _mark_repeated(lemmas.part(*span)),
            )

        ids = forms.tokens, lemmas.tokens, annotation.tags.tokens.astype(np.int32, copy=False)
        spans = out_of_core.get_row_chunks(offsets)
        structure = out_of_core.concatenate_columns(map(analyze_span, spans))
        tokens = Tokens(offsets, *ids, annotation.token_types, *structure)
        return cls(tokens.take(sentences), forms.vocabulary, lemmas.vocabulary)

    @property
    def lemma_text(self) -> Text:
        return Text(self.lemmas, self.tokens.lemmas, self.tokens.offsets)


def get_token_indexes(links: Links, source: Tokens, target: Tokens) -> tuple[Int64s, Int64s]:
    """Return the index in `source` and the index in `target` of each of the `links`."""
    return links.ends(source.offsets, target.offsets)


def sort_indexes(values: Int32s) -> Int64s:
    """Return the stable argsort of `values`, in two passes: NumPy radix-sorts 16-bit integers."""
    order = np.argsort(values.astype(np.uint16), kind="stable")
    return order[np.argsort((values[order] >> 16).astype(np.int16), kind="stable")]


def find_entities(annotation: Annotation) -> Bools:
    """Return which tokens are named entities: proper nouns, numbers and capitalized content words.

    The capital of a sentence's first word counts only if the word never occurs in lower case.
    """
    vocabulary = annotation.words.vocabulary
    is_capitalized = np.array([word[0].isupper() for word in vocabulary.words], np.bool_)
    is_also_lower = vocabulary.lookup_ids(word.lower() for word in vocabulary.words) >= 0

    def find_in_chunk(chunk: Annotation) -> Bools:
        words = chunk.words
        has_capital, starts = is_capitalized[words.tokens], words.offsets[:-1][words.lengths > 0]
        has_capital[starts] &= ~is_also_lower[words.tokens[starts]]
        is_tagged = np.isin(chunk.universal, [Universal.PROPN, Universal.NUM])
        return is_tagged | (has_capital & (chunk.token_types == TokenType.CONTENT))

    masks = (find_in_chunk(chunk) for _, chunk in annotation.iter_chunks())
    return out_of_core.concatenate_chunks(masks, np.bool_)


def _mark_repeated(lemmas: Text) -> Float32s:
    order = sort_indexes(lemmas.tokens)
    keys = (arrays.to_row_indices(lemmas.offsets) << 32 | lemmas.tokens)[order]
    duplicates = np.flatnonzero(keys[1:] == keys[:-1])
    repeated = np.zeros(len(order), np.float32)
    repeated[order[duplicates]] = repeated[order[duplicates + 1]] = 1
    return repeated


def _find_nearest_content_words(annotation: Annotation) -> tuple[Int64s, Int64s]:
    """Return each token's previous and next content word in the sentence, or else the token."""
    offsets, is_content = annotation.words.offsets, annotation.token_types == TokenType.CONTENT
    sentences, indexes = arrays.to_row_indices(offsets), np.arange(len(is_content))
    before = np.maximum.accumulate(np.where(is_content, indexes, -1))
    after = np.minimum.accumulate(np.where(is_content, indexes, len(indexes))[::-1])[::-1]
    before = np.where(before >= offsets[sentences], before, indexes)
    return before, np.where(after < offsets[sentences + 1], after, indexes)


def _find_leading_tags(annotation: Annotation) -> Bools:
    """Return for each tag whether a content word follows it as often as one precedes it."""
    balance = np.zeros(len(annotation.tags.vocabulary))
    for _, chunk in annotation.iter_chunks():
        before, after = _find_nearest_content_words(chunk)
        balance += np.bincount(chunk.tags.tokens, after == np.arange(len(after)) + 1, len(balance))
        balance -= np.bincount(chunk.tags.tokens, before == np.arange(len(after)) - 1, len(balance))
    return balance >= 0


def _find_governors(annotation: Annotation, chunks: Chunks, is_leading_tag: Bools) -> Int64s:
    """Return each token's governor. A function word's is the head of its chunk if that is a content
    word, or else the nearest content word on the side that `is_leading_tag` gives."""
    types, heads = annotation.token_types, chunks.heads[chunks.token_chunks]
    before, after = _find_nearest_content_words(annotation)
    nearest = np.where(is_leading_tag[annotation.tags.tokens], after, before)
    governors = np.where(types[heads] == TokenType.CONTENT, heads, nearest)
    return np.where(types == TokenType.FUNCTION, governors, np.arange(len(types)))


class WeightedLinks(NamedTuple):
    """Sorted links, each with a weight from 0 to 1."""

    links: Links
    weights: Float32s

    @classmethod
    def from_alignment(cls, alignment: Alignment) -> "WeightedLinks":
        """Return the links weighted by probability, or else by their votes among the directions."""
        if alignment.decided is not None:
            return cls.from_votes([alignment.decided])
        if alignment.posteriors is None:
            return cls.from_votes(alignment.directions)
        links, _, _, weights = alignment.posteriors
        is_kept = weights > _MIN_LINK_PROBABILITY
        kept = (weights[span][is_kept[span]] for span in out_of_core.get_chunk_slices(len(weights)))
        return cls(links.where(is_kept), out_of_core.concatenate_chunks(kept, np.float32))

    @classmethod
    def from_votes(cls, link_sets: Sequence[Links]) -> "WeightedLinks":
        """Return the union of `link_sets`, weighted by the fraction of them that has each link."""

        def count_votes(start: int, stop: int) -> tuple[Links, Float32s]:
            all_keys = [links.part(start, stop).sorted().keys() for links in link_sets]
            keys, counts = np.unique(np.concatenate(all_keys), return_counts=True)
            return Links.from_keys(keys, stop - start), (counts / len(link_sets)).astype(np.float32)

        spans = out_of_core.get_row_chunks(np.sum([links.offsets for links in link_sets], axis=0))
        links, (weights,) = Links.concatenate_with_values((count_votes(*span) for span in spans), 1)
        return cls(links, weights)

    def take(self, sentences: Int64s) -> "WeightedLinks":
        (weights,), _ = out_of_core.gather_rows(self.links.offsets, sentences, self.weights)
        return WeightedLinks(self.links.take(sentences), weights)


class LemmaTable(NamedTuple):
    """A sparse table of `values` by lemma pair, and for each lemma the scale of its values."""

    pairs: IdPairs
    values: Float32s
    source_scales: Float32s
    target_scales: Float32s

    @classmethod
    def from_pair_counts(cls, pairs: PairCounts, *scales: NDArray[Any]) -> "LemmaTable":
        """Return the table of `pairs`, which are sorted by source, with both sides' `scales`."""
        offsets = arrays.to_offsets(np.bincount(pairs.sources, minlength=len(scales[0])))
        source_scales, target_scales = (side.astype(np.float32) for side in scales)
        return cls(IdPairs(offsets, pairs.targets), pairs.counts, source_scales, target_scales)

    def get_scales(self, sources: Int32s, targets: Int32s) -> tuple[Float32s, Float32s]:
        return self.source_scales.take(sources), self.target_scales.take(targets)


def compute_log_likelihood_ratios(
    joint_counts: Int64s, source_counts: Int64s, target_counts: Int64s, pair_count: int
) -> Float64s:
    """Return Dunning's G² from counts of sentence pairs, or 0 where the association is negative."""
    counts = np.arange(pair_count + 1)
    term = counts * np.log(np.maximum(counts, 1))
    cells = term[joint_counts] + term[source_counts - joint_counts]
    cells += term[target_counts - joint_counts]
    cells += term[pair_count - source_counts - target_counts + joint_counts]
    margins = term + term[::-1]
    ratios = 2 * (cells - margins[source_counts] - margins[target_counts] + term[-1])
    return np.where(joint_counts * pair_count > source_counts * target_counts, ratios, 0)


def estimate_associations(source: AnnotatedText, target: AnnotatedText) -> LemmaTable:
    """Return TREQ's translation equivalence candidates with their log-likelihood ratios. A lemma's
    scale is its highest ratio."""
    bitext = Bitext(source.lemma_text, target.lemma_text)
    source_counts = np.diff(index_sentences_by_word(bitext.source).offsets)
    target_counts = np.diff(index_sentences_by_word(bitext.target).offsets)
    chunks = [allocate_pairs(0)]
    for sources, targets, counts in count_cooccurrences(bitext):
        ratios = compute_log_likelihood_ratios(
            counts.astype(np.int64), source_counts[sources], target_counts[targets], len(bitext)
        ).astype(np.float32)
        is_kept = ratios >= MIN_LOG_LIKELIHOOD
        chunks.append(PairCounts(sources[is_kept], targets[is_kept], ratios[is_kept]))
    sources, targets, ratios = map(np.concatenate, zip(*chunks, strict=True))
    source_best, target_best = (np.ones(len(side.lemmas), np.float32) for side in (source, target))
    np.maximum.at(source_best, sources, ratios)
    np.maximum.at(target_best, targets, ratios)
    is_kept = ratios >= _MIN_RELATIVE_RATIO * np.minimum(source_best[sources], target_best[targets])
    pairs = PairCounts(sources[is_kept], targets[is_kept], ratios[is_kept])
    return LemmaTable.from_pair_counts(pairs, source_best, target_best)


def count_translations(
    weighted: WeightedLinks, source: AnnotatedText, target: AnnotatedText
) -> LemmaTable:
    """Return the link counts of lemma pairs. A lemma's scale is its frequency, smoothed by 1."""
    chunks = out_of_core.spill_arrays(
        PairCounts(source.tokens.lemmas[i], target.tokens.lemmas[j], weighted.weights[span])
        for span, i, j in weighted.links.tokens(source.tokens.offsets, target.tokens.offsets)
    )
    pairs = sum_pairs(chunks, len(source.lemmas), len(target.lemmas))
    scales = (side.lemma_text.count_words() + 1 for side in (source, target))
    return LemmaTable.from_pair_counts(pairs, *scales)


def compute_entropies(table: LemmaTable) -> tuple[Float32s, Float32s]:
    """Return the translation entropy of each source lemma and of each target lemma, in nats."""

    def compute_side(lemmas: Int64s | Int32s, size: int) -> Float32s:
        probabilities = table.values / np.bincount(lemmas, table.values)[lemmas]
        return np.bincount(lemmas, -probabilities * np.log(probabilities), size).astype(np.float32)

    source_entropies = compute_side(table.pairs.get_sources(), len(table.source_scales))
    return source_entropies, compute_side(table.pairs.targets, len(table.target_scales))


def estimate_pos_affinities(weighted: WeightedLinks, source: Tokens, target: Tokens) -> Float32s:
    """Return at [source tag, target tag] the geometric mean of both conditional probabilities."""
    counts = np.zeros((source.tags.max() + 1, target.tags.max() + 1))
    for span, i, j in weighted.links.tokens(source.offsets, target.offsets):
        weights = weighted.weights[span].astype(np.float64)
        np.add.at(counts, (source.tags[i], target.tags[j]), weights)
    totals = np.outer(counts.sum(axis=1), counts.sum(axis=0))
    return (counts / np.sqrt(np.maximum(totals, 1))).astype(np.float32)
