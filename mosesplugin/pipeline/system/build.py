"""The `build` job: from a raw corpus to a tuned system directory, by the cached stages.

The final model is also trained on the dev pairs. So that tuning never sees a model with its own
references, each half of the dev set tunes a model that lacks it, and the weights are averaged.
"""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.text import Bitext, Text
from mosesplugin.evaluate.metrics import make_scorer
from mosesplugin.formats.moses.domains import Domains
from mosesplugin.formats.moses.instance_weights import SentenceWeights
from mosesplugin.formats.moses.moses_ini import Feature, Weights
from mosesplugin.formats.settings import CorpusFiles
from mosesplugin.formats.text import read_text
from mosesplugin.io.paths import check_paths
from mosesplugin.io.writing import replace_directory
from mosesplugin.linguistics.preordering import Preorderer
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.tokenization.preparation import Preparation
from mosesplugin.linguistics.tokenization.settings import TRANSFORMS
from mosesplugin.phrases.settings import TableSettings
from mosesplugin.pipeline.cache_keys import StageCache, compute_digest, compute_method_key
from mosesplugin.pipeline.preorder import preorder_corpus, reorder_text
from mosesplugin.pipeline.settings import BuildSettings
from mosesplugin.pipeline.stages.links import LinkedCorpus, align_corpus
from mosesplugin.pipeline.stages.system import LANGUAGE_MODEL, Model, ModelBuilder, ModelDecoder
from mosesplugin.pipeline.system.data import MIN_FOLD_LINES, BuildData, Fold, load_data
from mosesplugin.pipeline.system.directory import (
    INI_FILE,
    PREPARATION_FILES,
    SYSTEM_FILE,
    System,
    read_system,
    write_system,
)
from mosesplugin.runtime.arrays import Int64s
from mosesplugin.runtime.errors import FormatError
from mosesplugin.runtime.jit.precompile import precompile_kernels
from mosesplugin.runtime.progress import log
from mosesplugin.translate.settings import DecodingSettings, Search, TuningSettings

_CACHE_DIRECTORY = ".stages"
_SEARCH = Search(cube_pruning=True, pop_limit=400)
_TUNING_SEARCH = Search(cube_pruning=True, pop_limit=100)
_SHORT_ITERATIONS, _FULL_ITERATIONS = 3, 6
# The lines of the first fold on which a candidate is tuned, and those on which it is scored.
_MAX_SHORT_TUNING_LINES, _MAX_COMPARISON_LINES = 200, 500
# The two subword vocabulary sizes that are tried. They double for a large corpus.
_SUBWORD_SIZES, _LARGE_CORPUS_PAIRS = (4000, 2000), 30_000
_DEV_PAIR_WEIGHT = 4


class Candidate(NamedTuple):
    """The subword vocabulary size of each side, where None means words."""

    source_size: int | None = None
    target_size: int | None = None

    def __str__(self) -> str:
        return " to ".join(f"{size} pieces" if size else "words" for size in self)

    @property
    def lm_order(self) -> int:
        return 5 if self.target_size else 4


@dataclass
class _Trainer:
    """Runs the stages of one `candidate`. `sides` has the preparation and tokens of each side."""

    data: BuildData
    settings: BuildSettings
    cache: StageCache
    threads: int | None
    candidate: Candidate
    source: Preparation
    target: Preparation

    def compare(self) -> tuple[float, Weights]:
        """Tune briefly on some dev lines. Return the score on other lines, and the weights."""
        lines, metric = self.data.folds[0].dev, self.settings.metric
        count = min(2 * len(lines) // 5, _MAX_SHORT_TUNING_LINES)
        tuning_lines, test_lines = lines[:count], lines[count:][:_MAX_COMPARISON_LINES]
        model, test = self._build_fold_model(self.data.folds[0]), self._get_source(test_lines)
        decoder = self._create_decoder(model, tuning_lines, _SHORT_ITERATIONS, [test])
        weights = decoder.tune(1, f"{self.candidate}: short tuning").result["weights"]
        output = self.target.restore(decoder.translate(test, weights).text)
        references = list(map(" ".join, self.data.raw.target.take(test_lines)))
        scorer = make_scorer(metric, [references], "13a")
        score = scorer.score(scorer.compute_statistics(output).sum(axis=0).tolist())
        log.info("%s: %s %.1f on %d held-out lines", self.candidate, metric, score, len(test))
        return score, weights

    def tune(self, start: Weights) -> Weights:
        """Return the mean of the weights that each fold gives from `start`."""
        runs = []
        for number, fold in enumerate(self.data.folds, 1):
            model = self._build_fold_model(fold)
            model = model._replace(ini=model.ini.with_weights(start))
            decoder = self._create_decoder(model, fold.dev, _FULL_ITERATIONS, [])
            label = f"{self.candidate}: tuning on half {number} of the dev set"
            runs.append(decoder.tune(number, label).result["weights"])
        return {name: np.mean([run[name] for run in runs], axis=0).tolist() for name in start}

    def build_system(self, weights: Weights) -> System:
        ini = self._build_model(self.data.training, None).ini.with_weights(weights)
        ini = replace(ini, sections=ini.sections | _SEARCH.to_sections())
        metric, cover = self.settings.metric, self.candidate.source_size is None
        mbr_size = 1 if metric == "bleu" else DecodingSettings().mbr_size
        sides, preorderer = (self.source, self.target), self._training[1]
        return System(*sides, ini, metric, mbr_size, cover=cover, preorderer=preorderer)

    @cached_property
    def _bitext(self) -> Bitext:
        source = self.source.apply(self.data.raw.source)
        return Bitext(source, self.target.apply(self.data.raw.target, mark_case=False))

    @cached_property
    def _training(self) -> tuple[LinkedCorpus, Preorderer]:
        """All training pairs are aligned once, so folds differ only in their tables and models."""
        corpus, settings = self._bitext.take(self.data.training), AlignSettings()
        resources, label = Resources(corpus, settings.resources()), str(self.candidate)
        options = settings, self.settings.symmetrization, None, self.threads, label
        linked = align_corpus(self.cache, corpus, resources, *options)[0]
        if not self.settings.best:
            return linked, Preorderer()
        masks = [np.isin(self.data.training, fold.training) for fold in self.data.folds]
        pairs = np.flatnonzero(np.all(masks, axis=0)) if masks else None
        return preorder_corpus(linked, self.threads, pairs)

    @cached_property
    def _lm_text(self) -> Text | None:
        return self.data.lm_text and self.target.apply(self.data.lm_text, mark_case=False)

    def _get_source(self, pairs: Int64s) -> Text:
        source = self._bitext.source.take(pairs).prune_vocabulary()
        return reorder_text(self._training[1], source, self.threads)[0]

    def _build_fold_model(self, fold: Fold) -> Model:
        return self._build_model(fold.training, self._get_source(fold.dev))

    def _build_model(self, pairs: Int64s, dev: Text | None) -> Model:
        """Return the model of `pairs`, with only the entries for `dev` if that is given.

        Dev pairs count more, and get a table score and a language model, as does `lm_text`.
        """
        settings, is_dev, weights = self.settings, pairs >= self.data.domain_start, None
        options = self.cache, str(self.candidate), self.candidate.lm_order, self.threads, dev
        builder = ModelBuilder(*options, filters_tables=dev is not None, uses_mbr=settings.best)
        linked = self._training[0].select(np.searchsorted(self.data.training, pairs))
        tables = TableSettings.best() if settings.best else TableSettings.recommended()
        tables = tables.changed(scores=tables.scores + settings.phrase_scores)
        if any(self.candidate) and not settings.best:  # Long phrases of subwords are few words.
            tables = tables.changed(max_singleton_length=0, min_weight=0.4)
        if is_dev.any():
            ends, counts = (int(is_dev.argmax()), len(pairs)), np.where(is_dev, _DEV_PAIR_WEIGHT, 1)
            tables = tables.changed(domains=Domains(ends, ("corpus", "dev")))
            weights = SentenceWeights.from_numbers(counts, len(pairs))
        model = builder.build(linked, tables, weights=weights)
        dev_target = self._bitext.target.take(pairs[is_dev]).prune_vocabulary()
        for name, text in {"DevLM": dev_target, "AddedLM": self._lm_text}.items():
            if text:
                stage = builder.make_language_model(text)
                attributes = {"factor": "0", "path": str(stage.directory / LANGUAGE_MODEL)}
                features = [*model.ini.features, Feature("KENLM", name, attributes)]
                ini = replace(model.ini, features=features).with_weights({name: [0.25]})
                key, dev_key = (compute_digest([x, text]) for x in (model.key, model.dev_key))
                model = model._replace(ini=ini, key=key, dev_key=dev_key)
        return model

    def _create_decoder(
        self, model: Model, pairs: Int64s, iterations: int, tests: list[Text]
    ) -> ModelDecoder:
        tuning = TuningSettings(iterations=iterations, metric=self.settings.metric)
        dev = self._get_source(pairs), [self.data.raw.target.take(pairs).prune_vocabulary()]
        # The tokens of a text determine the preparation that was learned from it.
        inverse = self.target.transform and compute_method_key(TRANSFORMS, self.target.transform)
        key = compute_digest([self.data.raw.target, self._bitext.target, inverse])
        options = None, self.threads, self.target.restore, key
        return ModelDecoder(self.cache, model, _TUNING_SEARCH, tuning, dev, tests, *options)


def build_system(
    corpus: CorpusFiles | Bitext,
    dev: CorpusFiles | Bitext | None,
    lm_text: str | Text | None,
    output: Path,
    settings: BuildSettings,
    threads: int | None = None,
    encoding: str | None = None,
) -> None:
    """Replace the system in `output`. Until that succeeds, finished stages are kept below it."""
    files = [x for each in (corpus, dev) if isinstance(each, CorpusFiles) for x in each.paths]
    check_paths([*files, lm_text if isinstance(lm_text, str) else None], [])
    corpus, dev = _read_raw(corpus, threads), dev and _read_raw(dev, threads)
    lm_text = read_text(lm_text, encoding, threads) if isinstance(lm_text, str) else lm_text
    if not corpus or (dev is not None and not dev):
        raise FormatError(f"the {'dev set' if corpus else 'corpus'} is empty")
    data = load_data(corpus, dev, lm_text, settings)
    precompiling = precompile_kernels(threads, "align", "train", "decode")
    with precompiling, replace_directory(output, "build", SYSTEM_FILE) as directory:
        directory.check_names([SYSTEM_FILE, INI_FILE, *PREPARATION_FILES])
        stages = StageCache(directory.path / _CACHE_DIRECTORY)
        trainers = _iter_trainers(data, settings, stages, threads)
        trainer, weights, scores = next(trainers), Weights(), {}
        if data.folds:
            scores[str(trainer.candidate)], weights = trainer.compare()
            for other in trainers:
                score, start = other.compare()
                if score > max(scores.values()):
                    trainer, weights = other, start
                scores[str(other.candidate)] = score
        order = trainer.candidate.lm_order
        log.info("chose %s, with a %d-gram language model", trainer.candidate, order)
        system = trainer.build_system(trainer.tune(weights))
        write_system(
            directory.staging, system, {"chosen": str(trainer.candidate), "scores": scores}
        )
        _ = read_system(directory.staging).model  # This writes the indexes.
    shutil.rmtree(stages.directory, ignore_errors=True)
    log.info("translate with: mosesplugin translate %s", output)


def _list_candidates(data: BuildData) -> list[Candidate]:
    """Return words, subwords on the side with more word types, and subwords on both sides."""
    if not data.folds or len(data.folds[0].dev) < MIN_FOLD_LINES:
        return [Candidate()]
    large, small = (n * (1 + (len(data.training) > _LARGE_CORPUS_PAIRS)) for n in _SUBWORD_SIZES)
    is_source_richer = len(data.raw.source.vocabulary) > len(data.raw.target.vocabulary)
    one_side = Candidate(large, None) if is_source_richer else Candidate(None, large)
    return [Candidate(), one_side, Candidate(large, large), Candidate(small, small)]


def _read_raw(corpus: CorpusFiles | Bitext, threads: int | None) -> Bitext:
    return corpus.read(threads, (True, True)) if isinstance(corpus, CorpusFiles) else corpus


def _iter_trainers(
    data: BuildData, settings: BuildSettings, stages: StageCache, threads: int | None
) -> Iterator[_Trainer]:
    """Yield a trainer for each candidate."""

    @cache
    def prepare(side: int, size: int | None) -> Preparation:
        words, raw = [(data.source, data.raw.source), (data.target, data.raw.target)][side]
        return replace(words.learn_subwords(raw, size), keeps_names=not side) if size else words

    for candidate in [Candidate(*settings.pieces)] if settings.pieces else _list_candidates(data):
        sides = prepare(0, candidate.source_size), prepare(1, candidate.target_size)
        yield _Trainer(data, settings, stages, threads, candidate, *sides)
