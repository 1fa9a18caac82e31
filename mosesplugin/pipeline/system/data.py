"""The corpus of `build`: cleaned, with its dev pairs in two folds that tuning can hold out."""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from mosesplugin.corpus.text import Bitext, Text, Vocabulary, concatenate_bitexts
from mosesplugin.linguistics.tokenization.preparation import Preparation, match_apostrophes
from mosesplugin.pipeline.prepare import clean_pairs
from mosesplugin.pipeline.settings import BuildSettings
from mosesplugin.pipeline.tune import check_direction, compute_coverage
from mosesplugin.runtime.arrays import Bools, Int64s
from mosesplugin.runtime.errors import FormatError, Setting
from mosesplugin.runtime.progress import log

_MAX_TOKENS, _MAX_LENGTH_RATIO = 200, 9
_HELD_OUT_FRACTION, _MAX_HELD_OUT_PAIRS = 0.1, 1000
_MIN_DEV_PAIRS = 10
# A smaller fold can neither rank preparations nor give the statistics of a domain.
MIN_FOLD_LINES = 50
# A word in more dev lines than this is no evidence that two lines are related.
_MAX_WORD_LINES = 20
_WORD = re.compile(r"\w+")


class Fold(NamedTuple):
    """The indexes of some `dev` pairs, and of the `training` pairs of the model that is tuned on
    them. No training pair has the source or the target of one of those dev pairs."""

    dev: Int64s
    training: Int64s


class BuildData(NamedTuple):
    """`raw` has the training pairs and then any dev set. `training` has the pairs of the final
    model, of which those from `domain_start` on are a domain of their own. Without enough dev
    pairs there are no `folds`."""

    raw: Bitext
    source: Preparation
    target: Preparation
    domain_start: int
    training: Int64s
    folds: list[Fold]
    lm_text: Text | None


def load_data(
    corpus: Bitext, dev: Bitext | None, lm_text: Text | None, settings: BuildSettings
) -> BuildData:
    """Learn the preparations into words, and split the pairs that cleaning keeps."""
    raw, words = corpus, [set(side.vocabulary.words) for side in (corpus.source, corpus.target)]
    if lm_text is not None:
        _check_lm_text(lm_text, *words)
    if dev:
        check_direction(dev.source, dev.target, words[0], words[1], "the dev target")
        sides = map(match_apostrophes, (corpus.source, corpus.target), (dev.source, dev.target))
        raw = concatenate_bitexts([Bitext(*sides), dev])
    steps = settings.get_preparation_settings()
    source = Preparation.learn(raw.source, steps, 0, is_input=True)
    target = Preparation.learn(raw.target, steps, 1)
    tokens = Bitext(source.split_words(raw.source).text, target.split_words(raw.target).text)
    kept = clean_pairs(tokens, 1, _MAX_TOKENS, _MAX_LENGTH_RATIO)
    source_ids, target_ids = _compute_line_ids(raw.source), _compute_line_ids(raw.target)

    def is_duplicate(pairs: Int64s) -> Bools:
        return np.isin(source_ids, source_ids[pairs]) | np.isin(target_ids, target_ids[pairs])

    held_out = kept[kept >= len(corpus)] if dev else _select_held_out(kept, source_ids)
    training = kept if settings.train_on_dev else kept[~np.isin(kept, held_out)]
    if not len(training):
        raise FormatError("cleaning kept no training pair")
    halves = np.array_split(held_out[_group_related(raw.source.take(held_out))], 2)
    folds = [Fold(half, training[~is_duplicate(half)[training]]) for half in halves]
    if len(held_out) < _MIN_DEV_PAIRS or not all(len(fold.training) for fold in folds):
        log.warning("too few distinct pairs to tune on: the system has Moses' default weights")
        folds = []
    elif dev:
        target = target.learn_style(raw.target.take(held_out))
    else:
        log.info("no dev set: tuning holds out %d pairs", len(held_out))
    if lm_text:
        dev_lines = set(map(tuple, raw.target.take(held_out)))
        lm_text = lm_text.take(
            [n for n, x in enumerate(lm_text) if x and tuple(x) not in dev_lines]
        )
    dev_counts = [np.count_nonzero(fold.training >= len(corpus)) for fold in folds]
    domain_start = len(corpus) if min(dev_counts, default=0) >= MIN_FOLD_LINES else len(raw)
    return BuildData(raw, source, target, domain_start, training, folds, lm_text or None)


def _check_lm_text(text: Text, source_words: set[str], target_words: set[str]) -> None:
    if not len(text.tokens):
        raise FormatError(Setting("lm_text"), " is empty")
    sample = text.take(np.flatnonzero(text.lengths)[:: len(text) // 500 + 1]).prune_vocabulary()
    if compute_coverage(sample, source_words) > 2 * compute_coverage(sample, target_words) + 0.1:
        raise FormatError(Setting("lm_text"), " is in the source language; give target text")


def _compute_line_ids(text: Text) -> Int64s:
    """Return equal ids for lines that differ only in case, spaces and punctuation."""
    keys = text.map_words(lambda word: "".join(_WORD.findall(word.casefold())))
    return Vocabulary.from_tokens(map("".join, keys))[1].astype(np.int64)


def _select_held_out(pairs: Int64s, source_ids: Int64s) -> Int64s:
    """Return evenly spaced `pairs` with distinct sources, or none if they would be too few."""
    distinct = np.sort(pairs[np.unique(source_ids[pairs], return_index=True)[1]])
    count = min(int(_HELD_OUT_FRACTION * len(distinct)), _MAX_HELD_OUT_PAIRS)
    return distinct[np.linspace(0, len(distinct) - 1, count * (count >= _MIN_DEV_PAIRS), dtype=int)]


def _group_related(text: Text) -> Int64s:
    """Return an order of the lines in which each is near the one that shares most rare words with
    it. Paraphrases in different folds would make tuning overrate the dev pairs in the model."""
    word_sets = [sorted(set(_WORD.findall(" ".join(words).casefold()))) for words in text]
    lines_by_word, groups = defaultdict[str, list[int]](list), np.arange(len(text))
    for line, words in enumerate(word_sets):
        for word in words:
            lines_by_word[word].append(line)
    for line, words in enumerate(word_sets):
        similarities = Counter[int]()
        for lines in map(lines_by_word.__getitem__, words):
            if len(lines) <= _MAX_WORD_LINES:
                similarities.update({n: _MAX_WORD_LINES // len(lines) for n in lines if n != line})
        for nearest, _ in similarities.most_common(1):
            first, second = sorted(groups[[line, nearest]])
            groups[groups == second] = first
    return np.argsort(groups, kind="stable")
