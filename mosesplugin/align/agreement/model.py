"""A trained model, and its conversion to the parameters that the kernels read for one text."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.align.agreement import constants, expectation
from mosesplugin.align.agreement.expectation import LINK_PRIOR, LINKED, NULL, RARITY
from mosesplugin.align.agreement.network import Network
from mosesplugin.align.agreement.word_forms import Lexicon, WordForms
from mosesplugin.align.hmm.jumps import CONTEXT_COUNT, JumpModel, estimate_jump_weights
from mosesplugin.align.hmm.pair_table import PairTable, build_pair_table
from mosesplugin.align.statistics.pair_counts import PairCounts, sum_pairs
from mosesplugin.corpus.text import Bitext
from mosesplugin.runtime.arrays import Float32s, Float64s, Int32s, Int64s, allocate_simd_rows
from mosesplugin.runtime.elementary import power
from mosesplugin.runtime.jit.simd import SIMD_WIDTH
from mosesplugin.runtime.parallel.executor import map_shards

JUMP_SHAPE = 2, CONTEXT_COUNT * constants.JUMP_CLASSES, SIMD_WIDTH
HASH_RANGE = 1 << 32  # Of the sentence pair hashes that `EncoderState.limit` is compared with.

_BOUNDARY_CLASS = 0


class Calibration(NamedTuple):
    """How an encoder's vectors are compared in a corpus, and how reliable their cosines are.

    Each language's row of `means` is subtracted before `whitening` is applied. `agreement` is the
    fraction of the most probable HMM links that the cosines confirm. The `networks` classify links
    by both statistical and encoder features.
    """

    means: Float32s
    whitening: Float32s
    agreement: float
    networks: tuple[Network, ...]


class EncoderState(NamedTuple):
    """What a model stores of its encoder: no weights, but one of `loading.Encoder.digests`.

    Pairs with a hash below `limit`, at most `budget` of the training corpus, get contextual vectors
    and the calibration `in_context`. The others get static vectors and the calibration `alone`. A
    calibration that no pair needed is None.
    """

    name: str
    layer: int
    digest: str
    budget: int | None
    limit: int
    in_context: Calibration | None
    alone: Calibration | None


@dataclass(frozen=True, eq=False)
class LanguageStatistics:
    """One side of a model. linked[form] is the form's number of links.

    If those were counted in a sample of the corpus, `sampled` has the sample's token counts. Unless
    `has_link_rates`, they do not show how often a word stays unlinked.
    """

    lexicon: Lexicon
    linked: Float64s
    sampled: Float64s | None = None
    has_link_rates: bool = True

    def compute_word_weights(self, words: WordForms) -> Float32s:
        """Return a row for each of `words`, in the layout of `LexicalModel`."""
        linked, rarity, link_prior, null = self._form_weights
        rows, forms = allocate_simd_rows(words.size), words.forms.T
        rows[:, LINKED:RARITY], rows[:, RARITY:LINK_PRIOR] = linked[forms], rarity[forms]
        rows[:, LINK_PRIOR], rows[:, NULL] = link_prior[words.forms[0]], null[words.forms[0]]
        return rows

    def get_jump_classes(self, words: WordForms) -> Int32s:
        classes = self.lexicon.classes[words.forms[0]]
        classes[-1] = _BOUNDARY_CLASS
        return classes

    def compute_frequencies(self, words: WordForms) -> Float32s:
        """Return the relative frequency of each of `words` in the training corpus."""
        return (self.lexicon.counts[words.forms[0, :-1]] / self.token_count).astype(np.float32)

    @cached_property
    def token_count(self) -> int:
        return int(self.lexicon.counts[: self.lexicon.word_count].sum())

    @cached_property
    def _form_weights(self) -> tuple[Float32s, ...]:
        counts, prior = self.lexicon.counts, constants.LINK_RATE_PRIOR
        seen, words = counts if self.sampled is None else self.sampled, self.lexicon.word_count
        mean = np.clip(self.linked[:words].sum() / seen[:words].sum(), 0.05, 0.95)
        rate = ((self.linked + prior * mean) / (seen + prior)).astype(np.float32)
        exponent = constants.LINK_RATE_EXPONENT if self.has_link_rates else 0
        link_prior = power(rate / float(mean), exponent)
        null = constants.NULL_WEIGHT * power(np.maximum(1 - rate, 0.02) / float(1 - mean), exponent)
        rarity = self.token_count / np.maximum(counts, 1)
        return self.linked.astype(np.float32), rarity.astype(np.float32), link_prior, null


@dataclass(frozen=True, eq=False)
class AgreementModel:
    """The expected counts of `links` between the forms of each level, and of `jumps` (JUMP_SHAPE).

    The `networks` classify the links, one in each round. With none, the logistic model of `network`
    does. An `encoder`, if any, then revises the probabilities.
    """

    source: LanguageStatistics
    target: LanguageStatistics
    links: list[PairCounts]
    jumps: Float64s
    networks: tuple[Network, ...] = ()
    encoder: EncoderState | None = None

    @classmethod
    def from_word_pairs(
        cls, pairs: PairCounts, sides: Sequence[LanguageStatistics], words: Sequence[WordForms]
    ) -> "AgreementModel":
        """Return a model without jumps. `pairs` counts the links between each side's `words`."""
        sizes = sides[0].lexicon.size, sides[1].lexicon.size
        levels = zip(words[0].forms, words[1].forms, strict=True)
        links = [sum_pairs([pairs.remap_ids(*forms)], *sizes) for forms in levels]
        return cls(sides[0], sides[1], links, np.zeros(JUMP_SHAPE))

    def lookup_vocabularies(self, bitext: Bitext) -> tuple[WordForms, WordForms]:
        source, target = bitext.source.vocabulary.words, bitext.target.vocabulary.words
        return self.source.lexicon.lookup_words(source), self.target.lexicon.lookup_words(target)

    def build_parameters(
        self, source: WordForms, target: WordForms, threads: int | None = 1
    ) -> tuple[expectation.LexicalModel, expectation.PositionModel]:
        """Return the HMMs' parameters for text with the vocabularies `source` and `target`."""
        table = self._get_pair_table(threads)

        def build_side(side: tuple[LanguageStatistics, WordForms, Int64s]) -> tuple[Any, Any]:
            language, words, runs = side
            return runs.take(words.forms.T), language.compute_word_weights(words)

        sides = (self.source, source, table.source_runs), (self.target, target, table.target_runs)
        runs, weights = zip(*map_shards(build_side, sides, threads), strict=True)
        classes = self.source.get_jump_classes(source), self.target.get_jump_classes(target)
        forward, reverse = (
            JumpModel(jump_weights, jump_weights[:0], *sides)
            for jump_weights, sides in zip(
                self._jump_weights, (classes, classes[::-1]), strict=True
            )
        )
        lexical = expectation.LexicalModel(expectation.CountTable(table.buckets, *runs), *weights)
        return lexical, expectation.PositionModel(forward, reverse, 0.0)

    def __reduce__(self) -> tuple[Any, ...]:
        """Omit the cached pair table, which is faster to build than to send."""
        return AgreementModel, tuple(getattr(self, field.name) for field in fields(self))

    def _get_pair_table(self, threads: int | None) -> PairTable:
        if not self._table_cache:
            sizes = self.source.lexicon.size, self.target.lexicon.size
            self._table_cache.append(build_pair_table(self.links, *sizes, threads))
        return self._table_cache[0]

    @cached_property
    def _table_cache(self) -> list[PairTable]:
        return []

    @cached_property
    def _jump_weights(self) -> list[Float32s]:
        smoothing, exponents = constants.JUMP_SMOOTHING, constants.JUMP_EXPONENTS
        return [estimate_jump_weights(counts, smoothing, exponents) for counts in self.jumps]
