"""Scores of how well the two sides of a pair translate each other, for filtering a corpus.

A multinomial logistic model tells translations from each of the `NOISE_TYPES`. Its features depend
only on the pair and on the alignment model, whose counts are reduced by one link, so that a
training pair cannot support itself. Identical words link well, so copies get a separate penalty.
"""

import math
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from mosesplugin.align.agreement import constants
from mosesplugin.align.agreement.aligner import predict_posteriors
from mosesplugin.align.agreement.expectation import compute_shard_posteriors
from mosesplugin.align.agreement.model import AgreementModel, LanguageStatistics
from mosesplugin.align.agreement.word_forms import WordForms, learn_lexicon, sum_by_form
from mosesplugin.align.alignment import Posteriors
from mosesplugin.align.hmm import cells
from mosesplugin.align.hmm.batches import Shard, ShardSide, iter_shards
from mosesplugin.align.statistics.pair_counts import PairCounts, sum_pairs
from mosesplugin.corpus.text import Bitext, Text, Vocabulary, concatenate_bitexts
from mosesplugin.runtime import arrays
from mosesplugin.runtime.arrays import Float32s, Float64s, Int32s, to_lengths, to_row_indices
from mosesplugin.runtime.elementary import exp, log
from mosesplugin.runtime.out_of_core import concatenate_chunks
from mosesplugin.runtime.parallel.executor import map_shards

NOISE_TYPES = "misaligned", "truncated", "shuffled", "wrong language"
# The log odds of a translation against each noise type: a weight for each of `PairScorer`'s
# features. `python -m tools.fitting.sentence_scores` prints them.
WEIGHTS = np.array(
    [
        [3.74, 1.16, 0.54, 1.9, 0.0, 0.0, -4.22],
        [4.18, 0.0, 0.31, 5.08, 0.0, 1.97, 0.0],
        [1.28, 0.0, 1.68, 0.0, 0.0, 4.0, 0.0],
        [8.71, 1.59, 0.0, 3.24, 5.32, 0.0, 0.0],
    ]
)
# A score is 0.5 at these log odds. The temperature keeps scores distinct at four decimals.
_MIDPOINT, _TEMPERATURE = 2.5, 3.0

_MAX_LINK_COUNT = 1 + 2 * constants.ONE_WAY_WEIGHT  # What one link can add to a count in training.
_FAMILIAR_COUNT = 30  # All affixes with at least this token count are equally familiar.
_BREVITY_LENGTHS = 3, 6  # Between these lengths, brevity falls from 1 to 0.
_UNIFORM_END = 0.05  # The weight of the uniform distribution in the jump to the sentence's end.

_CALIBRATION_PAIRS = 500
# On eight corpora, 2.5% of the true pairs were 1.3 to 1.8 interquartile ranges below the first
# quartile of their log odds. The fence leaves a margin for other corpora.
_FENCE_RANGES = 2.3
# At most this fraction is dropped, plus this many pairs for each one below the noise's median.
_MAX_TRUE_LOSS, _NOISE_PER_OBVIOUS_PAIR = 0.02, 4

_discounted_models: WeakKeyDictionary[AgreementModel, AgreementModel] = WeakKeyDictionary()


class PairScorer:
    """Scores pairs that have the vocabularies of `bitext`, by `model`."""

    def __init__(self, model: AgreementModel, bitext: Bitext, threads: int | None = 1) -> None:
        self._words, self._threads = model.lookup_vocabularies(bitext), threads
        if model not in _discounted_models:
            _discounted_models[model] = _discount_counts(model)
        self._parameters = _discounted_models[model].build_parameters(*self._words, threads)
        self._word_values = list(map(_describe_words, (model.source, model.target), self._words))

    def score_pairs(self, bitext: Bitext, posteriors: Posteriors) -> Float64s:
        """Return each pair's score from 0 to 1, or 0 if `posteriors` has no link for it."""
        scores = np.zeros(len(bitext))
        linked = np.flatnonzero(to_lengths(posteriors.links.offsets))
        if len(linked):
            features = self.compute_features(bitext.take(linked), posteriors.take(linked))
            noise_odds = exp(_MIDPOINT - (features[:, None] * WEIGHTS).sum(axis=2)).sum(axis=1)
            scores[linked] = 1 / (1 + np.float_power(noise_odds, 1 / _TEMPERATURE))
        return scores

    def compute_features(self, bitext: Bitext, posteriors: Posteriors) -> Float64s:
        """Return a row for each pair, none of which may have an empty side. The columns are:

        1. a constant;
        2. the log likelihood ratio of the words as a translation in any order, against chance;
        3. the log likelihood ratio of their order under the HMM, against a random order;
        4. minus the absolute log ratio of the two sides' information content;
        5. how familiar the words' affixes are, relative to the training corpus;
        6. the fraction of linked tokens;
        7. brevity: two single words are always linked, so a short pair needs more evidence.

        Column 3 is the mean of the two sides, and columns 2 and 5 to 7 are their minimum.
        """
        likelihoods = np.zeros((2, 2, len(bitext) + 1))  # Unused lanes write to the last index.
        shards = list(iter_shards(bitext))
        results = map_shards(self._compute_likelihoods, shards, self._threads)
        for shard, result in zip(shards, results, strict=True):
            likelihoods[..., shard.pairs] = result
        texts, sides = (bitext.source, bitext.target), []
        ends = posteriors.links.ends(texts[0].offsets, texts[1].offsets)
        for side, text in enumerate(texts):
            lengths = text.lengths
            linked = np.bincount(ends[side], posteriors.probabilities, len(text.tokens)).clip(max=1)
            values = np.vstack([self._word_values[side][:, text.tokens], linked])
            information, familiarity, linked = np.add.reduceat(values, text.offsets[:-1], axis=1)
            unordered, ordered = likelihoods[side, :, :-1] / np.sqrt(lengths)
            columns = [np.ones(len(text)), unordered, ordered - unordered, log(information)]
            columns += familiarity / (lengths + 2), linked / lengths
            sides.append(np.array([*columns, np.interp(lengths, _BREVITY_LENGTHS, (1, 0))]))
        features, total = np.minimum(*sides), bitext.source.lengths + bitext.target.lengths
        features[2] = (sides[0][2] + sides[1][2]) / 2
        features[3] = -abs(sides[0][3] - sides[1][3]) * total / (total + 3)
        return features.T

    def _compute_likelihoods(self, shard: Shard) -> Float64s:
        """Return `_sum_log_likelihoods` for the source side and for the target side."""
        lexical, positions = self._parameters
        source, target = (np.ones_like(s.words, np.float32).repeat(2, axis=0) for s in shard[:2])
        positions = positions._replace(
            forward=positions.forward._replace(likelihoods=target),
            reverse=positions.reverse._replace(likelihoods=source),
        )
        cognates = cells.find_cognates(shard, *(words.phonetic_keys for words in self._words))
        previous, mask = cells.allocate_cells(shard), cells.make_full_mask(shard)
        compute_shard_posteriors(shard, lexical, positions, cognates, previous, mask)
        sides = (source, shard.source, shard.target), (target, shard.target, shard.source)
        return np.array([_sum_log_likelihoods(*side) for side in sides])


def score_sentence_pairs(
    bitext: Bitext, posteriors: Posteriors, model: AgreementModel, threads: int | None = 1
) -> Float64s:
    """Return the score of each pair of `bitext`, given its `posteriors` under `model`."""
    scorer = PairScorer(model, bitext, threads)
    blocks = (scorer.score_pairs(bitext.part(*s), posteriors.slice(*s)) for s in bitext.blocks())
    return concatenate_chunks(blocks, np.float64)


def calibrate_threshold(
    bitext: Bitext, scores: Float64s, model: AgreementModel, threads: int | None = 1
) -> float:
    """Return the lowest score to keep, given the `scores` of `bitext` under `model`.

    Synthetic noise is made from a sample of `bitext`. The pairs that score above its misaligned
    ones are taken as translations, and the threshold is the lower outlier fence of their log odds.
    It is lowered if little synthetic noise scores that high, or if few pairs score as low as noise.
    """
    rng, positive = np.random.default_rng(0), np.flatnonzero(scores)
    if not len(positive):
        return 0.5
    sample = bitext.take(rng.permutation(positive)[:_CALIBRATION_PAIRS])
    sides = sample.source.prune_vocabulary(), sample.target.prune_vocabulary()
    targets = [add_noise(sides[1], noise_type, rng) for noise_type in NOISE_TYPES[:3]]
    noisy = concatenate_bitexts([Bitext(sides[0], target) for target in targets])
    posteriors = predict_posteriors(model, noisy, np.ones(len(noisy), np.bool_), threads)
    noise, scores = score_sentence_pairs(noisy, posteriors, model, threads), scores[positive]
    obvious_fraction = np.mean(scores < np.median(noise))
    max_dropped = min(_MAX_TRUE_LOSS + _NOISE_PER_OBVIOUS_PAIR * obvious_fraction, 1)
    limits = [np.quantile(noise, 0.99), np.quantile(scores, max_dropped, method="lower")]
    likely = scores[scores > np.quantile(noise[: len(sample)], 0.95)].clip(max=1 - 1e-9)
    if len(likely):
        first, third = np.quantile(log(likely / (1 - likely)), [0.25, 0.75])
        limits.append(1 / (1 + exp([_FENCE_RANGES * (third - first) - first])[0]))
    return max(math.floor(min(limits) * 1e4), 1) / 1e4  # Scores are written with four decimals.


def add_noise(text: Text, noise_type: str, rng: np.random.Generator) -> Text:
    """Return `text` with each sentence "misaligned", "truncated" to half or "shuffled"."""
    if noise_type == "misaligned":
        return text.take(np.roll(np.arange(len(text)), len(text) // 2))
    if noise_type == "truncated":
        lengths = np.maximum(text.lengths // 2, np.minimum(text.lengths, 1))
        rows, positions = arrays.enumerate_ranges(lengths)
        return Text(
            text.vocabulary, text.tokens[text.offsets[rows] + positions], arrays.to_offsets(lengths)
        )
    order = np.argsort(to_row_indices(text.offsets) + rng.random(len(text.tokens)))
    return Text(text.vocabulary, text.tokens[order], text.offsets)


def compute_copy_penalties(bitext: Bitext) -> Float64s:
    """Return a factor for each pair's score: 1 while at most half of its words also occur on the
    other side, falling linearly to 0 where all do. Case is ignored."""
    source_words = bitext.source.vocabulary.words
    words = (word.casefold() for word in source_words + bitext.target.vocabulary.words)
    vocabulary, ids = Vocabulary.from_tokens(words)
    is_word = np.array(list(map(_is_word, vocabulary.words)), np.bool_)
    penalties = []
    for span in bitext.blocks():
        block, keys = bitext.part(*span), []
        for text, side_ids in (block.source, ids), (block.target, ids[len(source_words) :]):
            tokens = side_ids[text.tokens]
            keys.append((to_row_indices(text.offsets) << 32 | tokens)[is_word[tokens]])
        rows = np.concatenate(keys) >> 32
        is_copied = np.concatenate([np.isin(keys[0], keys[1]), np.isin(keys[1], keys[0])])
        word_counts = np.maximum(np.bincount(rows, minlength=len(block)), 1)
        copied_fractions = np.bincount(rows, is_copied, len(block)) / word_counts
        penalties.append(np.minimum(2 - 2 * copied_fractions, 1))
    return concatenate_chunks(penalties, np.float64)


def estimate_model_from_posteriors(bitext: Bitext, posteriors: Posteriors) -> AgreementModel:
    """Return a model without jumps, from any aligner's `posteriors` for `bitext`."""
    texts = bitext.source, bitext.target
    lexicons = [learn_lexicon(text.vocabulary.words, text.count_words()) for text in texts]
    sizes, languages = (lexicons[0][1].size, lexicons[1][1].size), []

    def count_block(span: tuple[int, int]) -> PairCounts:
        block = posteriors.slice(*span)
        word_ids = get_linked_words(bitext.part(*span), block)
        return sum_pairs([PairCounts(*word_ids, np.sqrt(block.forward * block.reverse))], *sizes)

    pairs = sum_pairs(list(map(count_block, bitext.blocks())), *sizes)
    for (lexicon, words), ids in zip(lexicons, pairs[:2], strict=True):
        linked = np.bincount(ids, pairs.counts, words.size)
        languages.append(LanguageStatistics(lexicon, sum_by_form(words, linked, lexicon.size)))
    return AgreementModel.from_word_pairs(pairs, languages, [words for _, words in lexicons])


def get_linked_words(bitext: Bitext, posteriors: Posteriors) -> tuple[Int32s, Int32s]:
    """Return the source word id and the target word id of each link of `posteriors`."""
    sources, targets = posteriors.links.ends(bitext.source.offsets, bitext.target.offsets)
    return bitext.source.tokens[sources], bitext.target.tokens[targets]


def _discount_counts(model: AgreementModel) -> AgreementModel:
    """Return `model` with one link fewer for each form and each pair of forms."""
    links = []
    for sources, targets, counts in model.links:
        kept = np.flatnonzero(counts > _MAX_LINK_COUNT)
        links.append(PairCounts(sources[kept], targets[kept], counts[kept] - _MAX_LINK_COUNT))
    source, target = (
        replace(side, linked=np.maximum(side.linked - _MAX_LINK_COUNT, 0))
        for side in (model.source, model.target)
    )
    return replace(model, source=source, target=target, links=links)


def _describe_words(language: LanguageStatistics, words: WordForms) -> Float64s:
    """Return two rows with a value for each of `words`: its information content as a fraction of
    the training corpus' total, and the log count of its short affixes minus the corpus' mean."""
    counts, word_count = language.lexicon.counts, language.lexicon.word_count
    information = log(language.token_count / np.maximum(counts, 1) + 1)
    information /= (information * counts)[:word_count].sum()
    familiarity = log(counts.clip(1, _FAMILIAR_COUNT))
    # The forms are sorted by level, and each level's counts sum to the token count.
    is_affix = np.cumsum(counts) > 2 * language.token_count
    familiarity -= np.average(familiarity, weights=counts * is_affix)
    return np.array([information[words.forms[0]], familiarity[words.forms[2:]].mean(axis=0)])


def _sum_log_likelihoods(likelihoods: Float32s, emitted: ShardSide, other: ShardSide) -> Float64s:
    """Return each lane's two log likelihood ratios, from `JumpModel.likelihoods` for `emitted`."""
    batches, steps = arrays.enumerate_ranges(to_lengths(emitted.rows))
    lengths, steps = emitted.lengths[batches], steps[:, None]
    ratios = np.array([likelihoods[::2] + constants.NULL_WEIGHT, likelihoods[1::2]], np.float64)
    ends = _UNIFORM_END + (1 - _UNIFORM_END) * ratios[1] * (other.lengths[batches] + 1)
    ratios[:, (steps == 0) | (steps > lengths)] = 1
    ratios[1] = np.where(steps == lengths + 1, ends, ratios[1])
    return np.add.reduceat(log(ratios), emitted.rows[:-1], axis=1)


def _is_word(token: str) -> bool:
    """Numbers, punctuation and single letters of an alphabet are shared by true pairs too."""
    letters = "".join(filter(str.isalpha, token))
    return len(letters) > letters.islower()
