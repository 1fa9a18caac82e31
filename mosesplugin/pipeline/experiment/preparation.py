"""Raw text in experiments: each system learns its own preparation from the training text."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from mosesplugin.corpus.text import Bitext
from mosesplugin.linguistics.tokenization.preparation import Preparation
from mosesplugin.linguistics.tokenization.settings import TRANSFORMS, PreparationSettings
from mosesplugin.pipeline.cache_keys import StageCache, compute_method_key
from mosesplugin.pipeline.experiment.corpora import Corpus, EvaluationSet


class CorpusPreparation(NamedTuple):
    """`key` is a digest of all that determines both sides, or None if they change nothing."""

    source: Preparation = Preparation()
    target: Preparation = Preparation()
    key: str | None = None


def prepare_corpus(
    stages: StageCache, raw: Corpus, settings: PreparationSettings, label: str
) -> tuple[Corpus, CorpusPreparation]:
    """Return `raw` with its training text, dev set and test sources as tokens."""

    def make(directory: Path) -> None:
        for index, side in enumerate(("source", "target")):
            learned = Preparation.learn(getattr(raw.bitext, side), settings, index, index == 0)
            learned.save(directory / f"{index}.json")

    transforms = [name and compute_method_key(TRANSFORMS, name) for name in settings.transform]
    inputs = [raw.bitext, settings, list(map(Path, settings.list_files())), transforms]
    directory = stages.run("prepare", inputs, make, f"{label}: preparing").directory
    source, target = (Preparation.load(directory / f"{index}.json") for index in range(2))
    prepare_target, dev = partial(target.apply, mark_case=False), raw.dev
    corpus = replace(
        raw,
        factored=Bitext(source.apply(raw.bitext.source), prepare_target(raw.bitext.target)),
        dev=dev and EvaluationSet(source.apply(dev.source), [prepare_target(dev.references[0])]),
        tests={n: EvaluationSet(source.apply(t.source), []) for n, t in raw.tests.items()},
        lm_text=raw.lm_text and prepare_target(raw.lm_text),
    )
    return corpus, CorpusPreparation(source, target, directory.name)
