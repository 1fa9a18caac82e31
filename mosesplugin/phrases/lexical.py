"""Word-level tables: Moses' lexical translation tables and its generation tables."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import Text, Vocabulary
from mosesplugin.formats.factors import escape_token
from mosesplugin.formats.moses.lexicon import NULL, Lexicon, round_as_written
from mosesplugin.io.reading import FilePath
from mosesplugin.io.writing import write_lines
from mosesplugin.phrases.occurrences import AlignedCorpus, get_linked_tokens
from mosesplugin.runtime.arrays import Float64s, Int32s, Int64s
from mosesplugin.runtime.out_of_core import KeyCounts, count_keys, sum_key_counts
from mosesplugin.runtime.parallel.executor import map_shards
from mosesplugin.runtime.progress import log

_MIN_PROBABILITY = 1e-7  # The smallest that a lexicon file can represent.


class Lexicons(NamedTuple):
    direct: Lexicon  # p(target | source), Moses' lex.f2e
    inverse: Lexicon  # p(source | target), Moses' lex.e2f


class LinkCounts(NamedTuple):
    """sources[n] is linked to targets[n] counts[n] times. An unaligned token is linked to NULL."""

    vocabulary: Vocabulary
    sources: Int32s
    targets: Int32s
    counts: Float64s
    are_expected: bool  # Whether they are sums of probabilities, which may be too small to write.

    def to_lexicons(self) -> Lexicons:
        def estimate(predicted: Int32s, conditioning: Int32s) -> Lexicon:
            fractions = self.counts / np.bincount(conditioning, self.counts)[conditioning]
            fractions = np.maximum(fractions, _MIN_PROBABILITY * self.are_expected)
            return Lexicon(self.vocabulary, predicted, conditioning, round_as_written(fractions))

        return Lexicons(estimate(self.targets, self.sources), estimate(self.sources, self.targets))


def estimate_lexicons(corpus: AlignedCorpus, threads: int | None = None) -> Lexicons:
    return count_links(corpus, threads).to_lexicons()


def count_links(corpus: AlignedCorpus, threads: int | None = None) -> LinkCounts:
    """Count the linked word pairs of `corpus`, under one sorted vocabulary for both sides."""
    sides = corpus.bitext.source.vocabulary, corpus.bitext.target.vocabulary
    words = [side.words[k] for side in sides for k in side.sorted_ids.tolist()]
    if NULL in words:
        log.warning("Moses' lexicons reserve the word NULL: it counts with the unlinked words")
    vocabulary = Vocabulary(dict.fromkeys(sorted([*words, NULL])))
    source_ids, target_ids = (vocabulary.lookup_ids(side.words).astype(np.int64) for side in sides)
    size, null = len(vocabulary), vocabulary.ids[NULL]
    source_keys = source_ids * size  # A word pair's key is source id · size + target id.

    def count_shard(shard: tuple[int, int]) -> KeyCounts:
        bitext = corpus.bitext.part(*shard)
        source, target = source_keys[bitext.source.tokens], target_ids[bitext.target.tokens]
        links, probabilities = corpus.weighted_links or (corpus.links, None)
        tokens = get_linked_tokens(bitext, links.part(*shard))
        keys = [source[tokens[0]] + target[tokens[1]], source + null, null * size + target]
        if probabilities is None and corpus.weights is None:
            return count_keys(np.concatenate([keys[0], *map(np.delete, keys[1:], tokens)]))
        p = np.ones(len(keys[0])) if probabilities is None else probabilities[links.span(*shard)]
        pairs = corpus.weights.values[slice(*shard)] if corpus.weights else np.ones(len(bitext))
        weights = [np.repeat(pairs, text.lengths) for text in (bitext.source, bitext.target)]
        return _count_expected_links(np.concatenate(keys), tokens, p.astype(np.float64), weights)

    keys, counts = sum_key_counts(map_shards(count_shard, corpus.bitext.blocks(), threads))
    sources, targets = (keys // size).astype(np.int32), (keys % size).astype(np.int32)
    return LinkCounts(vocabulary, sources, targets, counts, corpus.weighted_links is not None)


def _count_expected_links(
    keys: Int64s, tokens: tuple[Int64s, Int64s], probabilities: Float64s, weights: list[Float64s]
) -> KeyCounts:
    """Return the expected counts of `keys`: those of the links, then of each token with NULL.
    A token is unaligned with probability Π (1 − p). `weights` has each side's token weights."""
    groups = [probabilities * weights[0][tokens[0]]]
    for linked, token_weights in zip(tokens, weights, strict=True):
        unaligned = np.ones(len(token_weights))
        np.multiply.at(unaligned, linked, 1 - probabilities)
        groups.append(unaligned * token_weights)
    counts = np.concatenate(groups)
    distinct, indices = np.unique(keys[counts > 0], return_inverse=True)
    return distinct, np.bincount(indices, counts[counts > 0]).astype(np.float64)


def write_generation_table(
    path: FilePath, text: Text, input_factor_count: int, score_count: int, delimiter: str
) -> None:
    """Write `input output p(output | input) p(input | output)` lines with `score_count` scores.
    The input is a token's first `input_factor_count` factors, and the output its other ones."""
    pairs, inputs, outputs = Counter[tuple[str, str]](), Counter[str](), Counter[str]()
    for word, count in zip(text.vocabulary.words, text.count_words().tolist(), strict=True):
        factors = word.split(delimiter)
        sides = factors[:input_factor_count], factors[input_factor_count:] or factors
        source, target = (escape_token(delimiter.join(side), delimiter) for side in sides)
        pairs[source, target] += count
        inputs[source] += count
        outputs[target] += count

    def iter_lines() -> Iterator[str]:
        for (source, target), count in sorted((+pairs).items()):
            line = f"{source} {target} {count / inputs[source]:.7f} "
            yield line if score_count == 1 else f"{line} {count / outputs[target]:.7f}"

    write_lines(path, iter_lines())
