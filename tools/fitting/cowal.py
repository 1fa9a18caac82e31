"""Fit the weights and thresholds of TREQ-AL, MEBA and the filters, and write them into the package.

Each step is a logistic regression on the candidates that the earlier steps leave, over both IBM
Model 4 and the default aligner. The links are gold links of Kyoto and ALIBI, and
model-labelled news text. That needs the extra `encoder`, and Apertium.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mosesplugin.align.aligner import align
from mosesplugin.align.alignment import Alignment, Task
from mosesplugin.align.cowal import aligners as methods
from mosesplugin.align.cowal.aligners import (
    INTERACTION_SUFFIX,
    LinkClassifier,
    LinkScorer,
    run_step,
)
from mosesplugin.align.cowal.features import Block, CorpusStatistics, Features
from mosesplugin.align.settings import AlignSettings
from mosesplugin.corpus.links import Directions, GoldLinks, Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.runtime.arrays import Bools
from tools.common import create_parser
from tools.corpora import (
    DEV_LINES,
    GoldSet,
    GoldSplit,
    load_gold_set,
    read_corpus,
    read_factored_kyoto,
    select_attachments,
    select_gold,
    truncate_bitext,
)

MAX_PAIRS = 12_000  # Of Kyoto and Hansards, whose gold lines come first.
_LABELLED_LINES = 120
APERTIUM = AlignSettings(source_annotation="apertium:eng-spa", target_annotation="apertium:spa-eng")


class Case(NamedTuple):
    """A gold set with its tags. `starts` has the alignments that MEBA may start from, by
    aligner."""

    name: str
    data: GoldSet
    task: Task
    starts: dict[str, Alignment]

    def make_block(self, corpus: CorpusStatistics, split: GoldSplit) -> Block:
        return Block(corpus, (np.cumsum(self.task.usable) - 1)[split.pairs])


def iter_fitting_sets() -> Iterator[GoldSet]:
    """Yield the corpora to fit on. The default encoder labels the first lines of the news."""
    for language in "es", "de", "fr":
        bitext = read_corpus(f"cross-domain/{language}/adapt-news", "en", language, "")
        pairs, settings = np.arange(_LABELLED_LINES), AlignSettings(encoder="default")
        links = align(bitext.take(pairs), settings, model=align(bitext).model).select_links()
        split = GoldSplit(pairs, GoldLinks(links, links))
        yield GoldSet(language, bitext, split, split, split, None)
    for data in map(load_gold_set, ["kyoto", "alibi"]):
        pairs = data.dev.pairs[:: len(data.dev.pairs) // DEV_LINES]
        sure, possible = select_gold(data.dev.gold, pairs)
        gold = GoldLinks(Links.union(sure, select_attachments(possible)), possible)
        yield data._replace(dev=GoldSplit(pairs, gold))


def iter_cases(sets: Iterable[GoldSet], model4_everywhere: bool = False) -> Iterator[Case]:
    """Yield each of `sets` with induced tags, and Spanish and Kyoto with real tags too.

    Model 4 runs on the sets that are not cut to `MAX_PAIRS`, or with `model4_everywhere` on all.
    With real tags it aligns lemmas and tags, as the paper's GIZA++ does.
    """

    def align_with_ibm4(
        data: GoldSet, bitext: Bitext, settings: AlignSettings
    ) -> dict[str, Alignment]:
        if len(data.bitext) > MAX_PAIRS and not model4_everywhere:
            return {}
        return {"ibm4": align(bitext, settings.changed(aligner="ibm4"), threads=1).alignment}

    for data in sets:
        size = min(MAX_PAIRS, len(data.bitext))
        bitext = truncate_bitext(data.bitext, size)
        default = align(bitext, threads=1)
        starts = {"default": default.alignment}
        if data.mgiza_name:
            directions = (links.resized(size) for links in data.read_mgiza_directions())
            starts["mgiza"] = Alignment(Directions(*directions))
        yield Case(
            data.name, data, default.task, starts | align_with_ibm4(data, bitext, AlignSettings())
        )
        if data.name == "es":
            task = align(bitext, APERTIUM, default.alignment, threads=1).task
            on_lemmas = align_with_ibm4(data, bitext, APERTIUM.changed(align_on="lemma-tags"))
            yield Case("es, tagged", data, task, starts | on_lemmas)
        if data.name == "kyoto":
            factored = truncate_bitext(read_factored_kyoto("train50k"), size)
            task = align(factored, input_alignment=default.alignment, threads=1).task
            on_lemmas = align_with_ibm4(data, factored, AlignSettings(align_on="lemma-tags"))
            yield Case("kyoto, tagged", data, task, starts | on_lemmas)


COMMON = ["similarity", "content words", "unlike kinds", "repetition"]
COMMON += ["window", "chunk", "adjacent", "crossed", "shared", "diagonal"]
ASSOCIATION = ["association", "likelier association", "significance"]
FROM_LINKS = ["translation", "likelier translation", "translation elsewhere", "affinity"]
MODEL = ["low entropy", "distortion", "repetition by distortion", "entities"]
VOTES = ["treq", "meba", "given", "one word taken", "both words taken"]
ALL_FEATURES = VOTES + ASSOCIATION + FROM_LINKS + MODEL + COMMON
FEATURES = {
    "lexicon": ASSOCIATION + COMMON,
    "treq": ASSOCIATION + FROM_LINKS + COMMON,
    "meba": FROM_LINKS + MODEL + COMMON,
    "cowal": ALL_FEATURES,
    "scored": ALL_FEATURES + [name + INTERACTION_SUFFIX for name in ALL_FEATURES],
}
# The paper's seven parameters, each of which may have a threshold in each of MEBA's steps.
PARAMETERS = "translation", "affinity", "similarity", "chunk", "window", "distortion", "low entropy"
# The probability that a link must exceed, for each step.
MIN_PROBABILITIES = {
    "lexicon": [0.85, 0.7, 0.3],
    "treq": [0.8, 0.65, 0.35, 0.45, 0.4],
    "meba": [0.9, 0.7, 0.7, 0.7, 0.35, 0.35, 0.48, 0.4],
    "cowal": [0.42],
    "scored": [0.5, 0.42],
}
CLASSIFIERS = {"cowal": LinkClassifier.from_union, "scored": LinkClassifier.from_union_with_base}
RIDGE = 0.3
MIN_GAIN = 2  # The links that a threshold must save to be significant.


class Sample(NamedTuple):
    block: Block
    gold: GoldLinks


def collect_examples(
    samples: Sequence[tuple[Links, Features, GoldLinks]],
) -> tuple[Features, Bools]:
    """Return the links' features and whether each is correct, without the merely possible ones."""
    sure = np.concatenate([np.isin(links.keys(), gold.sure.keys()) for links, _, gold in samples])
    possible = [np.isin(links.keys(), gold.possible.keys()) for links, _, gold in samples]
    is_kept = sure == np.concatenate(possible)
    columns = {
        name: np.concatenate([features[name] for _, features, _ in samples])[is_kept]
        for name in samples[0][1]
    }
    return columns, sure[is_kept]


def fit_logistic_regression(
    features: Features, labels: Bools, names: list[str], min_probability: float
) -> LinkScorer:
    """Fit by Newton's method a score that is above 0 where the probability is above
    `min_probability`."""
    table = np.stack([np.ones(len(labels)), *(features[name] for name in names)], axis=1)
    fitted = np.zeros(table.shape[1])
    for _ in range(9):
        probabilities = 1 / (1 + np.exp(-table @ fitted))
        hessian = (table.T * probabilities * (1 - probabilities)) @ table + RIDGE * np.eye(
            len(fitted)
        )
        fitted += np.linalg.solve(hessian, table.T @ (labels - probabilities) - RIDGE * fitted)
    fitted[0] -= np.log(min_probability / (1 - min_probability))
    bias, *weights = fitted.round(2).tolist()
    return LinkScorer(bias, dict(zip(names, weights, strict=True)), {})


def fit_thresholds(
    scorer: LinkScorer, features: Features, labels: Bools, min_probability: float
) -> LinkScorer:
    """Return `scorer` with a threshold for each parameter below which its links are correct less
    often than `min_probability`."""
    for name in PARAMETERS:
        passing = scorer.score(features) > 0
        values, losses = features[name][passing], min_probability - labels[passing]
        thresholds = np.unique(values.astype(np.float64).round(2))
        gains = [losses[values < threshold].sum() for threshold in thresholds]
        if max(gains, default=0) >= MIN_GAIN:
            best = float(thresholds[np.argmax(gains)])
            scorer = scorer._replace(thresholds={**scorer.thresholds, name: best})
    return scorer


def fit_aligner(name: str, dev: list[Sample]) -> tuple[dict[str, LinkScorer], list[Links]]:
    """Return the scorer of each step of the aligner `name`, and its links for each sample."""
    current = [Links.from_pairs([]).resized(len(sample.gold.sure)) for sample in dev]
    lexical_masks = [methods.find_lexical_evidence(name, sample.block) for sample in dev]
    names, fitted = FEATURES[name], {}
    for step, min_probability in zip(methods.STEPS[name], MIN_PROBABILITIES[name], strict=True):
        states, samples = list(zip(dev, current, lexical_masks, strict=True)), []
        for (block, gold), links, cells in states:
            candidates = step.select_candidates(block, links, cells)
            samples.append((candidates, block.compute_features(candidates, links, names), gold))
        features, labels = collect_examples(samples)
        scorer = fit_logistic_regression(features, labels, names, min_probability)
        if name == "meba":
            scorer = fit_thresholds(scorer, features, labels, min_probability)
        fitted[step.name] = scorer
        current = [
            run_step(step, scorer, block, links, cells) for (block, _), links, cells in states
        ]
    return fitted, current


def fit_filter(
    name: str, classifiers: list[tuple[LinkClassifier, GoldLinks]]
) -> dict[str, LinkScorer]:
    current, fitted = [classifier.anchors for classifier, _ in classifiers], {}
    for number, min_probability in enumerate(MIN_PROBABILITIES[name], 1):
        samples = [
            (classifier.links, classifier.compute_features(anchors, FEATURES[name]), gold)
            for (classifier, gold), anchors in zip(classifiers, current, strict=True)
        ]
        fitted[f"round {number}"] = scorer = fit_logistic_regression(
            *collect_examples(samples), FEATURES[name], min_probability
        )
        current = [links.where(scorer.score(features) > 0) for links, features, _ in samples]
    return fitted


def fit_weights(dev: list[Case]) -> dict[str, dict[str, LinkScorer]]:
    """Return the scorers, by method and step."""

    def make_sample(case: Case, corpus: CorpusStatistics) -> Sample:
        return Sample(case.make_block(corpus, case.data.dev), case.data.dev.gold)

    defaults = [(case, CorpusStatistics(case.starts["default"], case.task)) for case in dev]
    fitted = {}
    fitted["lexicon"], _ = fit_aligner(
        "lexicon", [make_sample(c, one.copy_without_links()) for c, one in defaults]
    )
    treq_samples = [
        make_sample(case, methods.extract_treq_lexicon(one, fitted["lexicon"]))
        for case, one in defaults
    ]
    fitted["treq"], treq = fit_aligner("treq", treq_samples)
    started = [
        (make_sample(case, corpus.copy_with_alignment(start)), links)
        for (case, corpus), links in zip(defaults, treq, strict=True)
        for start in case.starts.values()
    ]
    fitted["meba"], meba = fit_aligner("meba", [one for one, _ in started])
    for name, make_classifier in CLASSIFIERS.items():
        groups: dict[str, list[tuple[LinkClassifier, GoldLinks]]] = {}
        for ((block, gold), first), second in zip(started, meba, strict=True):
            group = groups.setdefault(methods.get_weights_key(name, block.corpus), [])
            group.append((make_classifier(block, first, second), gold))
        fitted |= {key: fit_filter(name, group) for key, group in groups.items()}
    return fitted


def main() -> None:
    create_parser(__doc__).parse_args()
    cases = iter_cases(iter_fitting_sets())
    fitted = fit_weights([case for case in cases if case.name != "kyoto, tagged"])
    plain = {name: {k: v._asdict() for k, v in steps.items()} for name, steps in fitted.items()}
    text = json.dumps({"version": 2, "methods": plain}, indent=1, ensure_ascii=False)
    methods.WEIGHTS_FILE.write_text(text + "\n", "utf-8")


if __name__ == "__main__":
    main()
