"""The default aligner's entry points: training a model, and predicting links with one.

The final pass runs both HMMs and then the link classifier. A pair's links depend only on the model
and on that pair.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import numpy as np

from mosesplugin.align.agreement.batched import BlockedCorpus, TrainingShard, Vocabularies
from mosesplugin.align.agreement.checkpoint import Checkpoint
from mosesplugin.align.agreement.constants import MIN_POSTERIOR
from mosesplugin.align.agreement.expectation import compute_shard_posteriors
from mosesplugin.align.agreement.link_classifier import FeatureExtractor, Tokens, classify_links
from mosesplugin.align.agreement.literals import link_literals
from mosesplugin.align.agreement.model import AgreementModel
from mosesplugin.align.agreement.training import Schedule, TrainingContext, train_model
from mosesplugin.align.agreement.word_forms import Lexicon, WordForms, learn_lexicon
from mosesplugin.align.alignment import Alignment, Posteriors, Task
from mosesplugin.align.hmm import cells
from mosesplugin.align.hmm.batches import Shard, ShardSide, make_shards
from mosesplugin.corpus.distributed_text import WordList, submit_text_selection, submit_word_list
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.runtime.arrays import Bools, Int32s, Int64s, to_lengths, to_offsets
from mosesplugin.runtime.jit.precompile import precompile_kernels
from mosesplugin.runtime.jit.simd import SIMD_WIDTH
from mosesplugin.runtime.parallel import futures
from mosesplugin.runtime.parallel.futures import Future
from mosesplugin.runtime.parallel.shard_store import ShardPlan, ShardStore, create_shard_store
from mosesplugin.runtime.progress import show_progress

BlockResult = TypeVar("BlockResult")
# The trained model, and a result for each block of consecutive pairs.
TrainingStream = tuple[Future[AgreementModel], Iterator[BlockResult]]

# In a corpus of fewer tokens every word looks like a function word to the networks, which then
# reject links that both HMMs find almost certain.
_MIN_TRAINING_TOKENS = 100


class _ShardPosteriors(NamedTuple):
    usable: Bools
    pairs: Int64s
    posteriors: Posteriors


class LinkPredictor:
    """Predicts links with `model`, in text that has the vocabularies `source` and `target`."""

    def __init__(
        self, model: AgreementModel, source: WordForms, target: WordForms, threads: int | None = 1
    ) -> None:
        self._parameters = model.build_parameters(source, target, threads)
        self._extractor = FeatureExtractor(model, source, target, self._parameters[0].counts)
        token_count = max(model.source.token_count, model.target.token_count)
        self._networks, self._is_tiny = model.networks, token_count < _MIN_TRAINING_TOKENS

    def predict_shard(self, shard: Shard, cognates: cells.Cells) -> Posteriors:
        """Return the candidate links of `shard`, with one sentence pair for each of its lanes."""
        lexical, positions = self._parameters
        inputs = cognates, cells.allocate_cells(shard), cells.make_full_mask(shard)
        likely, reverse = compute_shard_posteriors(shard, lexical, positions, *inputs)
        links, order = cells.convert_cells_to_links(shard, likely)
        forward, reverse = likely.values[order], reverse[order]
        posteriors = Posteriors(links, forward, reverse, np.sqrt(forward * reverse))
        sides = _gather_lane_words(shard.source), _gather_lane_words(shard.target)
        return link_literals(self._classify(posteriors, sides), self._extractor.literal_keys, sides)

    def _classify(self, posteriors: Posteriors, sides: tuple[Tokens, Tokens]) -> Posteriors:
        if not self._networks:
            return self._extractor.apply_logistic_model(posteriors, *sides)
        candidates, posteriors = self._extractor.extract_candidates(posteriors, *sides)
        probabilities = classify_links(self._networks, candidates)
        if self._is_tiny:
            probabilities = np.maximum(probabilities, posteriors.forward * posteriors.reverse)
        return drop_unlikely_links(posteriors._replace(probabilities=probabilities))


def align(task: Task) -> Alignment:
    return train_and_align(task)[1]


def train_and_align(
    task: Task, initial_model: AgreementModel | None = None, checkpoint: Checkpoint | None = None
) -> tuple[AgreementModel, Alignment]:
    """Return the model and all links of `open_training`."""
    with open_training(task, initial_model, checkpoint, _get_posteriors) as (model, blocks):
        posteriors = Posteriors.concatenate(blocks, task.threads)
        return model.get(), Alignment.from_posteriors(posteriors, task.threads)


@contextmanager
def open_training(
    task: Task,
    initial_model: AgreementModel | None,
    checkpoint: Checkpoint | None,
    convert_block: Callable[[Posteriors], BlockResult],
) -> Iterator[TrainingStream[BlockResult]]:
    """Train on `task`, adding to the counts of `initial_model`. Yield the model and each block's
    `convert_block(posteriors)`, which runs in the process that stores the block."""
    bitext, threads, dictionary = task.bitext, task.threads, task.resources.user_dictionary
    with precompile_kernels(threads, "align"):
        context = _make_context(task, initial_model)
        dictionary_links = dictionary.links if dictionary else None
        corpus = BlockedCorpus.from_bitext(bitext, task.usable, dictionary_links)
        schedule = Schedule.from_corpus(corpus, initial_model)
        pass_file = checkpoint.open_pass_file(bitext, corpus, initial_model) if checkpoint else None
        words = futures.derive_per_task(_get_vocabularies, context)
        store = _store_corpus(corpus, words, threads, is_early=schedule.sample_passes > 0)
        with show_progress("aligning", (schedule.passes + 1) * len(corpus)) as advance:
            model = train_model(corpus, schedule, store, context, pass_file, advance, threads)
            predict = futures.derive_per_worker(_make_predictor, model, words, threads=threads)
            yield model, store.finish(predict, partial(_merge_shards, convert_block), advance)


def apply_model(model: AgreementModel, task: Task) -> Alignment:
    posteriors = predict_posteriors(model, task.bitext, task.usable, task.threads)
    return Alignment.from_posteriors(posteriors, task.threads)


def predict_posteriors(
    model: AgreementModel, bitext: Bitext, usable: Bools, threads: int | None
) -> Posteriors:
    """Return the candidate links that `model` gives the `usable` pairs of `bitext`."""
    if not usable.any():
        return Posteriors.concatenate([]).insert_empty_pairs(usable)
    words = futures.send_value(Vocabularies(*model.lookup_vocabularies(bitext)))
    store = _store_corpus(BlockedCorpus.from_bitext(bitext, usable), words, threads)
    sent_model = futures.send_value(model)
    predict = futures.derive_per_worker(_make_predictor, sent_model, words, threads=threads)
    blocks = store.finish(predict, partial(_merge_shards, _get_posteriors), lambda _: None)
    return Posteriors.concatenate(blocks, threads)


def predict_pair(model: AgreementModel, source: Sequence[str], target: Sequence[str]) -> Posteriors:
    """Return `predict_posteriors` for one pair, with low latency. Each token gets its own word id,
    so that the shard depends only on the two lengths and can be cached."""
    words = model.source.lexicon.lookup_words(source), model.target.lexicon.lookup_words(target)
    shard = _make_pair_shard(len(source), len(target))
    cognates = cells.find_cognates(shard, words[0].phonetic_keys, words[1].phonetic_keys)
    return LinkPredictor(model, *words).predict_shard(shard, cognates).slice(0, 1)


def drop_unlikely_links(posteriors: Posteriors) -> Posteriors:
    """Return `posteriors` without the candidates that both HMMs and the classifier reject."""
    links, forward, reverse, probabilities = posteriors
    kept = (forward + reverse > 0) | (probabilities > MIN_POSTERIOR)
    return Posteriors(links.where(kept), forward[kept], reverse[kept], probabilities[kept])


def _gather_lane_words(side: ShardSide) -> tuple[Int32s, Int64s]:
    """Return the word ids of each lane's sentence in turn, and the sentences' offsets."""
    offsets = to_offsets(side.lengths.ravel())
    first_slots = (side.rows[:-1, None] + 1) * SIMD_WIDTH + np.arange(SIMD_WIDTH)
    shifts = (first_slots.ravel() - offsets[:-1] * SIMD_WIDTH).repeat(to_lengths(offsets))
    return side.words.take(shifts + np.arange(offsets[-1]) * SIMD_WIDTH), offsets


@lru_cache(2048)
def _make_pair_shard(source_length: int, target_length: int) -> Shard:
    sides = ([list(map(str, range(length)))] for length in (source_length, target_length))
    return make_shards(Bitext.from_sentences(*sides))[0]


def _make_context(task: Task, initial_model: AgreementModel | None) -> Future[TrainingContext]:
    unusable, calls = np.flatnonzero(~task.usable), []
    for side in "source", "target":
        text = getattr(task.bitext, side)
        lexicon = getattr(initial_model, side).lexicon if initial_model else None
        calls.append((submit_word_list(text), submit_text_selection(text, unusable), lexicon))
    sides = futures.submit_all(_learn_side, calls, task.threads)
    return futures.submit(TrainingContext.from_sides, *sides, initial_model, threads=task.threads)


def _store_corpus(
    corpus: BlockedCorpus, words: Future[Vocabularies], threads: int | None, is_early: bool = False
) -> ShardStore[TrainingShard]:
    blocks = corpus.iter_distributed_blocks()
    planner = futures.derive_per_task(_get_shard_planner, words)
    return create_shard_store(blocks, planner, threads, len(corpus.spans), is_early)


# The functions below may be pickled and run on workers. Futures pass them a thread count.
def _learn_side(
    word_list: WordList, unused: Text, initial_lexicon: Lexicon | None, _: int | None
) -> tuple[Lexicon, WordForms]:
    return learn_lexicon(word_list.words, word_list.counts - unused.count_words(), initial_lexicon)


def _make_predictor(
    model: AgreementModel, words: Vocabularies, threads: int | None
) -> Callable[[TrainingShard], _ShardPosteriors]:
    predict = LinkPredictor(model, *words, threads).predict_shard
    return lambda s: _ShardPosteriors(s.usable, s.shard.pairs, predict(s.shard, s.cognates))


def _merge_shards(
    convert_block: Callable[[Posteriors], BlockResult], shards: list[_ShardPosteriors]
) -> BlockResult:
    usable, pairs, posteriors = zip(*shards, strict=True)
    block = cells.concatenate_in_corpus_order(pairs, posteriors)
    return convert_block(block.insert_empty_pairs(usable[0]))


def _get_vocabularies(context: TrainingContext, _: int | None) -> Vocabularies:
    return context.words


def _get_shard_planner(words: Vocabularies, _: int | None) -> ShardPlan[TrainingShard]:
    return words.plan_block


def _get_posteriors(posteriors: Posteriors) -> Posteriors:
    return posteriors
