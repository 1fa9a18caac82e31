"""Training by expectation maximization, and initial models from other aligners' tables.

The seed counts come from co-occurrence. Each pass sums the shards' expected counts (the E-step),
and turns them into the next model (the M-step). Sums and models are futures, which stay in the
processes that store the shards.
"""

from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mosesplugin.align.agreement import batched, constants
from mosesplugin.align.agreement.batched import BlockedCorpus, Vocabularies, WordCounts
from mosesplugin.align.agreement.checkpoint import PassFile
from mosesplugin.align.agreement.constants import LEVELS
from mosesplugin.align.agreement.link_classifier import WEIGHTS_FILE, read_networks
from mosesplugin.align.agreement.model import JUMP_SHAPE, AgreementModel, LanguageStatistics
from mosesplugin.align.agreement.word_forms import Lexicon, WordForms, learn_lexicon, sum_by_form
from mosesplugin.align.hmm.forward_backward import make_initial_jump_probabilities
from mosesplugin.align.statistics import pair_counts
from mosesplugin.align.statistics.pair_counts import PairAccumulator, PairCounts, sum_pairs
from mosesplugin.corpus.text import Bitext, Text, Vocabulary
from mosesplugin.formats.word_tables import WordTable
from mosesplugin.runtime.arrays import Float32s, Float64s, Int32s, Int64s, to_row_indices
from mosesplugin.runtime.jit.decorators import lean_kernel
from mosesplugin.runtime.parallel import futures
from mosesplugin.runtime.parallel.executor import map_shards, resolve_thread_count
from mosesplugin.runtime.parallel.futures import Future, LocalFuture, derive_per_worker
from mosesplugin.runtime.parallel.shard_store import LocalShardStore, ShardStore
from mosesplugin.runtime.progress import ProgressCallback

# A seed count below this fraction of the rarer form's tokens is dropped.
_MIN_SEED_FRACTION = 0.003
# The inverse of the mean of 1 / (1 + |x − y|)² over the unit square.
_SEED_SCALE = 5 / 3

# Other aligners' tables lack some statistics, so these are assumed: a word's tokens per link, the
# links of the rarest word, and the power by which jumps decay with the distance from the next word.
_TOKENS_PER_LINK, _RAREST_WORD_LINKS, _JUMP_POWER = 1.2, 8.0, 2
_JUMP_PSEUDOCOUNT = 1e9  # So large that smoothing has no effect.

_Side = tuple[Lexicon, WordForms]


class FormCounts(NamedTuple):
    """The links between the forms of each level, each side's links by form, and the jumps."""

    links: list[PairCounts]
    source: Float64s
    target: Float64s
    jumps: Float64s


class TrainingContext(NamedTuple):
    """What all passes share. `inherited` are the counts of a model that is trained further."""

    lexicons: tuple[Lexicon, Lexicon]
    words: Vocabularies
    inherited: FormCounts | None

    @classmethod
    def from_sides(
        cls, source: _Side, target: _Side, initial_model: AgreementModel | None, _: int | None
    ) -> "TrainingContext":
        lexicons = source[0], target[0]
        inherited = _remap_model_counts(initial_model, lexicons) if initial_model else None
        return cls(lexicons, Vocabularies(source[1], target[1]), inherited)

    @property
    def sizes(self) -> tuple[int, int]:
        return self.lexicons[0].size, self.lexicons[1].size


class Schedule(NamedTuple):
    """A large corpus' first passes see only a sample, which trains the frequent words and the
    jumps. The complete corpus then needs fewer passes, and rare words start among good links."""

    passes: int
    sample_passes: int

    @classmethod
    def from_corpus(cls, corpus: BlockedCorpus, initial_model: AgreementModel | None) -> "Schedule":
        if initial_model or corpus.cell_count < 2 * constants.SAMPLE_CELLS:
            return cls(constants.FIRST_PASSES, 0)
        return cls(constants.LATER_PASSES, constants.FIRST_PASSES)


class _Tokens(NamedTuple):
    """One side: each token's form and relative position, sentence offsets, and counts by form."""

    forms: Int32s
    positions: Float32s
    offsets: Int64s
    counts: Int64s


def train_model(
    corpus: BlockedCorpus,
    schedule: Schedule,
    store: ShardStore[batched.TrainingShard],
    context: Future[TrainingContext],
    pass_file: PassFile | None,
    advance: ProgressCallback,
    threads: int | None,
) -> Future[AgreementModel]:
    """Return the model after the passes of `schedule` over `store`, which holds `corpus`. Each pass
    is saved in `pass_file`, and those that are already there are not repeated."""
    finished, counts = pass_file.read_last_pass() if pass_file else (0, None)
    if pass_file and counts:
        store.resume(pass_file.open_reader())
        advance(finished * len(corpus))
        sent, is_last = futures.send_value(counts), finished == schedule.passes
        model = derive_per_worker(_run_m_step, context, sent, is_last, threads=threads)
    else:
        sample, passes = corpus.sample_pairs(constants.SAMPLE_CELLS), schedule.sample_passes
        model = futures.submit(_train_on_sample, context, sample, passes, threads=threads)
    for index in range(finished, schedule.passes):
        is_first, is_last = index + schedule.sample_passes == 0, index + 1 == schedule.passes
        arguments = context, model, _get_jump_interval(corpus), is_first, 0 < index == finished
        counter = derive_per_worker(_make_counter, *arguments, threads=threads)
        del model, arguments  # Each large value is freed before the next is built.
        with pass_file.open_writer(index + 1) if pass_file else nullcontext() as states:
            accumulator = futures.derive_per_task(_make_accumulator, context)
            summed = store.fold(counter, accumulator, advance, states, is_last)
            if states:
                states.add_counts(summed.get())
        del counter, accumulator
        model = derive_per_worker(_run_m_step, context, summed, is_last, threads=threads)
        del summed
    return model


def _train_on_sample(
    context: TrainingContext, sample: BlockedCorpus, passes: int, threads: int | None
) -> AgreementModel:
    """Return the seed model after `passes` over `sample`, which is too small to distribute."""
    seed = _compute_seed_counts(sample.bitext, context, threads)
    model, interval = _estimate_model(seed, context, threads, seed), _get_jump_interval(sample)
    store = LocalShardStore(sample.iter_local_blocks(), context.words.plan_block, threads)
    for index in range(passes):
        counter = LocalFuture(_make_counter(context, model, interval, index == 0, False, threads))
        accumulator = LocalFuture(_make_accumulator(context, threads))
        summed = store.fold(counter, accumulator, lambda _: None)
        model = _estimate_model(_sum_forms(summed.get(), context, threads), context, threads, seed)
    return model


def _make_counter(
    context: TrainingContext,
    model: AgreementModel,
    jump_interval: int,
    is_first: bool,
    is_resumed: bool,
    threads: int | None,
) -> batched.ShardCounter:
    tension = constants.TENSION if is_first and context.inherited is None else 0.0
    return batched.ShardCounter(model, context.words, jump_interval, tension, is_resumed, threads)


def _make_accumulator(context: TrainingContext, _: int | None) -> batched.CountAccumulator:
    return batched.CountAccumulator(PairAccumulator(*(side.size for side in context.words)))


def _get_jump_interval(corpus: BlockedCorpus) -> int:
    return corpus.cell_count // constants.SAMPLE_CELLS + 1


def _run_m_step(
    context: TrainingContext, counts: WordCounts, is_last: bool, threads: int | None
) -> AgreementModel:
    model = _estimate_model(_sum_forms(counts, context, threads), context, threads)
    return replace(model, networks=read_networks(WEIGHTS_FILE)) if is_last else model


def _sum_forms(counts: WordCounts, context: TrainingContext, threads: int | None) -> FormCounts:
    """Return the `counts` of words, summed over the words of each form."""
    (source, target), sizes = context.words, context.sizes
    level_threads = -(-resolve_thread_count(threads) // LEVELS)

    def sum_level(level: int) -> PairCounts:
        forms = source.forms[level], target.forms[level]
        return sum_pairs(counts.links, *sizes, level_threads, forms)

    links = list(map_shards(sum_level, range(LEVELS), threads))
    linked = map(sum_by_form, context.words, (counts.source, counts.target), sizes)
    return FormCounts(links, next(linked), next(linked), counts.jumps)


def _estimate_model(
    counts: FormCounts,
    context: TrainingContext,
    threads: int | None,
    seed: FormCounts | None = None,
) -> AgreementModel:
    """Return the model of `counts` plus the inherited ones. `seed` is required if `counts` is the
    seed itself, or comes from the seed's sample."""
    (source, target), has_link_rates = context.lexicons, counts is not seed
    if inherited := context.inherited:
        levels = zip(inherited.links, counts.links, strict=True)
        links = list(map_shards(lambda both: sum_pairs(both, *context.sizes), levels, threads))
        counts = FormCounts(links, *map(np.add, counts[1:], inherited[1:]))
    sampled = (seed.source, seed.target) if seed else (None, None)
    sides = (
        LanguageStatistics(source, counts.source, sampled[0], has_link_rates),
        LanguageStatistics(target, counts.target, sampled[1], has_link_rates),
    )
    return AgreementModel(*sides, counts.links, counts.jumps)


def _remap_model_counts(model: AgreementModel, lexicons: tuple[Lexicon, Lexicon]) -> FormCounts:
    """Return the counts of `model` under `lexicons`, which include all its forms."""
    new_ids, linked = [], []
    for language, lexicon in zip((model.source, model.target), lexicons, strict=True):
        new_ids.append(np.searchsorted(lexicon.keys, language.lexicon.keys).astype(np.int32))
        linked.append(np.zeros(lexicon.size))
        linked[-1][new_ids[-1]] = language.linked[:-1]
    links = [level.remap_ids(*new_ids) for level in model.links]
    return FormCounts(links, linked[0], linked[1], model.jumps)


def _compute_seed_counts(
    bitext: Bitext, context: TrainingContext, threads: int | None
) -> FormCounts:
    (source, target), sizes = context.words, context.sizes

    def count_level(level: int) -> PairCounts:
        return count_seed_pairs(bitext, source.forms[level], target.forms[level])

    return FormCounts(
        list(map_shards(count_level, range(LEVELS), threads)),
        sum_by_form(source, np.append(bitext.source.count_words(), 0), sizes[0]),
        sum_by_form(target, np.append(bitext.target.count_words(), 0), sizes[1]),
        np.zeros(JUMP_SHAPE),
    )


def count_seed_pairs(bitext: Bitext, source_forms: Int32s, target_forms: Int32s) -> PairCounts:
    """Return the pairs of forms that co-occur more than once and more often than by chance. Each
    token distributes about one count over its sentence pair, mostly near the diagonal."""
    source = _make_tokens(bitext.source, source_forms)
    target = _make_tokens(bitext.target, target_forms)
    order = np.sort(source.forms.astype(np.int64) << 32 | np.arange(len(source.forms))) & 0xFFFFFFFF
    out = pair_counts.allocate_pairs((bitext.source.lengths * bitext.target.lengths).sum() // 2 + 1)
    sums = np.zeros((len(target.counts), 2), np.float32)
    touched, pairs = np.empty(len(target.counts) + 1, np.int32), to_row_indices(source.offsets)
    return out.copy_prefix(_count_seed_rows(source, target, order, pairs, sums, touched, out))


def _make_tokens(text: Text, forms: Int32s) -> _Tokens:
    rows, tokens = to_row_indices(text.offsets), forms[text.tokens]
    positions = (np.arange(len(rows)) - text.offsets[rows] + 0.5) / text.lengths[rows]
    return _Tokens(tokens, positions.astype(np.float32), text.offsets, np.bincount(tokens))


@lean_kernel
def _count_seed_rows(
    source: _Tokens,
    target: _Tokens,
    order: Int64s,
    pairs: Int64s,
    sums: Float32s,
    touched: Int32s,
    out: PairCounts,
) -> int:
    """Fill `out` and return its size. `order` sorts the source tokens by form. sums[target form] is
    the weight of all co-occurrences, and that of the heaviest, which is subtracted."""
    size = start = 0
    for form in range(len(source.counts)):
        touched_count = 0
        for index in range(start, start + source.counts[form]):
            pair, position = pairs[order[index]], source.positions[order[index]]
            first, stop = target.offsets[pair], target.offsets[pair + 1]
            tokens = source.offsets[pair + 1] - source.offsets[pair] + stop - first
            scale = np.float32(2 * _SEED_SCALE / tokens)
            for token in range(np.uint64(first), np.uint64(stop)):
                distance = np.float32(1) + abs(position - target.positions[token])
                weight, other = scale / (distance * distance), np.uint32(target.forms[token])
                touched[np.uint64(touched_count)] = other
                touched_count += sums[other, 0] == 0
                sums[other, 0] += weight
                sums[other, 1] = max(sums[other, 1], weight)
        start += source.counts[form]
        for index in range(touched_count):
            other = touched[index]
            expected = source.counts[form] * target.counts[other] / len(target.forms)
            count = sums[other, 0] - sums[other, 1] - expected
            if count > _MIN_SEED_FRACTION * min(source.counts[form], target.counts[other]):
                out.sources[size], out.targets[size], out.counts[size] = form, other, count
                size += 1
            sums[other, 0] = sums[other, 1] = 0
    return size


def make_model_from_priors(counts: WordTable, bitext: Bitext) -> AgreementModel | None:
    """Return an initial model for training on `bitext`, or None if `counts` has no links.

    It has no jumps, since `bitext` estimates them better than eflomal's counts do.
    """
    counts, texts = counts.take(counts.values > 0).drop_null(), (bitext.source, bitext.target)
    return _make_model_from_counts(counts, *texts) if len(counts.values) else None


def make_model_from_probabilities(table: WordTable, reverse: bool) -> AgreementModel:
    """Return a model for a non-empty `table` of p(target | source), or the `reverse`.

    Its words are roughly sorted by descending frequency, so Zipf's law estimates their counts.
    """
    table = table.drop_null()
    values = table.values * _RAREST_WORD_LINKS * len(table.row_vocabulary) / (table.rows + 1)
    counts, jumps = table._replace(values=values), np.zeros(JUMP_SHAPE)
    jumps[:, 0] = np.float_power(make_initial_jump_probabilities(), _JUMP_POWER) * _JUMP_PSEUDOCOUNT
    model = _make_model_from_counts(counts.transpose() if reverse else counts, None, None)
    return replace(model, jumps=jumps, networks=read_networks(WEIGHTS_FILE))


def _make_model_from_counts(table: WordTable, *texts: Text | None) -> AgreementModel:
    source, source_words = _make_language(table.row_vocabulary, table.rows, table.values, texts[0])
    columns = table.column_vocabulary, table.columns
    target, target_words = _make_language(*columns, table.values, texts[1])
    pairs = PairCounts(table.rows, table.columns, table.values.astype(np.float32))
    return AgreementModel.from_word_pairs(pairs, (source, target), (source_words, target_words))


def _make_language(
    vocabulary: Vocabulary, ids: Int32s, counts: Float64s, text: Text | None
) -> tuple[LanguageStatistics, WordForms]:
    """Return one side of a model. The training `text` also determines its letter statistics and
    jump classes, since training keeps those, and `counts` may cover only a few words."""
    words = vocabulary.words + (text.vocabulary.words if text else [])
    linked = np.bincount(ids, counts, len(words) + 1)
    tokens = np.ceil(linked * _TOKENS_PER_LINK).astype(np.int64)
    with_text = np.append(tokens[: len(vocabulary)], text.count_words()) if text else tokens[:-1]
    lexicon, forms = learn_lexicon(words, with_text)
    lexicon = lexicon._replace(counts=sum_by_form(forms, tokens, lexicon.size).astype(np.int64))
    return LanguageStatistics(lexicon, sum_by_form(forms, linked, lexicon.size)), forms
