"""Fit the networks that decide the default aligner's links, with and without an encoder.

It writes weights.json in mosesplugin/align/agreement and weights-*.json in
mosesplugin/align/encoder, and prints dev error rates. It needs the extra `encoder`, and some
minutes. All of its data allows any use, and no step depends on the weights that it replaces:

1. Statistical networks are fitted on gold links alone.
2. So are networks that add the encoder's contextual vectors to them. These are the teacher.
3. There is too little gold for the statistical networks and for those of static vectors, so they
   are fitted on further lines too, which are model-labelled by the teacher.
4. The networks for contextual vectors are fitted again, on the final statistical probabilities.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch

from mosesplugin.align.agreement.aligner import drop_unlikely_links
from mosesplugin.align.agreement.link_classifier import (
    WEIGHTS_FILE,
    Candidates,
    FeatureExtractor,
    classify_links,
    format_networks,
)
from mosesplugin.align.agreement.model import AgreementModel
from mosesplugin.align.agreement.network import Network
from mosesplugin.align.aligner import align
from mosesplugin.align.alignment import Posteriors
from mosesplugin.align.encoder.aligner import (
    WEIGHTS_FILES,
    CalibrationSample,
    extract_joint_candidates,
    fit_calibration,
)
from mosesplugin.align.encoder.embeddings import Batch, CorpusEncoder, Cosines, TokenVectors
from mosesplugin.align.encoder.loading import load_encoder
from mosesplugin.align.methods import DEFAULT_ENCODER, LINK_THRESHOLD
from mosesplugin.corpus.links import GoldLinks
from mosesplugin.corpus.text import Bitext
from mosesplugin.evaluate.links import score_alignment
from mosesplugin.runtime.arrays import Int64s, get_value_indices
from tools.common import create_parser
from tools.corpora import (
    FITTING_SETS,
    get_posteriors,
    load_gold_set,
    read_corpus,
    select_attachments,
    select_gold,
)
from tools.fitting.networks import Examples, Hyperparameters, fit_rounds

STATISTICAL = Hyperparameters(rounds=2, groups=1, steps=5000, weight_decay=2e-4)
SMALL = Hyperparameters(rounds=2, groups=1, steps=500, weight_decay=5e-3)
CONTEXTUAL = Hyperparameters(rounds=2, groups=1, steps=1500, weight_decay=2e-3, members=3)
STATIC = Hyperparameters(rounds=2, groups=2, steps=4000, weight_decay=3e-4)

# The total weight of each corpus' gold links, and that of its model-labelled lines.
GOLD_WEIGHTS = dict.fromkeys(FITTING_SETS, 0.3) | {"kyoto": 1.5, "alibi": 2, "grc-la": 0.1}
LABEL_WEIGHTS = {"kyoto": 1, "bible": 2, "news-de": 1, "news-fr": 1, "news-es": 1}
VIEW_WEIGHTS = {"whole": 1, "small": 0.3, "tiny": 0.3}
_UNLABELLED_LINES, _MAX_TOKENS, _TINY_LINES, _TINY_VIEWS = 600, 50, 12, 9

Vectors = tuple[TokenVectors, ...]


@dataclass(eq=False)
class Sample:
    """Some pairs of a corpus, of which the first have `gold` links, and the corpus' `model`."""

    name: str
    bitext: Bitext
    gold: GoldLinks
    model: AgreementModel

    @cached_property
    def vectors(self) -> dict[bool, Vectors]:
        """The contextual (True) and the static vectors."""
        pairs = np.arange(len(self.bitext))
        encoder = CorpusEncoder(load_encoder(DEFAULT_ENCODER), self.bitext, pairs >= 0)
        return {flag: encoder.compute_vectors(Batch(pairs, flag, 0)) for flag in (True, False)}


class View(NamedTuple):
    """Some `rows` of a `sample`, in order, as one statistical model aligns them."""

    sample: Sample
    name: str
    rows: Int64s
    extractor: FeatureExtractor
    candidates: Candidates
    posteriors: Posteriors

    @property
    def gold(self) -> GoldLinks:
        return select_gold(self.sample.gold, self.rows[self.rows < len(self.sample.gold.sure)])

    def find_gold_lines(self, candidates: Candidates) -> np.ndarray:
        return self.rows[candidates.links.sentence_numbers()] < len(self.sample.gold.sure)


def make_sample(name: str) -> Sample:
    """Return the dev lines of the corpus `name`, and further lines if it has a `LABEL_WEIGHTS`."""
    if name == "bible" or name.startswith("news-"):
        language = name.removeprefix("news-")
        arguments = f"cross-domain/{language}/adapt-news", language, "en", ""
        bitext = read_corpus("bible/train", "es") if name == "bible" else read_corpus(*arguments)
        dev = excluded = np.arange(0)
        gold = select_gold(load_gold_set("alibi").dev.gold, dev)
    else:
        _, bitext, (excluded, _), (dev, gold), *_ = load_gold_set(name)
    lengths = np.array([bitext.source.lengths, bitext.target.lengths])
    rest = np.flatnonzero(((lengths > 0) & (lengths < _MAX_TOKENS)).all(axis=0))
    rest = np.setdiff1d(rest, excluded)
    count = _UNLABELLED_LINES if name in LABEL_WEIGHTS else 0
    taken = bitext.take([*dev, *rest[:: max(len(rest) // _UNLABELLED_LINES, 1)][:count]])
    model = align(bitext).model
    assert model is not None
    pruned = Bitext(taken.source.prune_vocabulary(), taken.target.prune_vocabulary())
    return Sample(name, pruned, gold, model)


def make_view(sample: Sample, name: str, rows: Int64s, model: AgreementModel | None) -> View:
    """Return the candidates that `LinkPredictor` extracts from the two HMMs' posteriors."""
    bitext = sample.bitext.take(rows)
    aligned = align(bitext, model=model)
    assert aligned.model is not None
    links, forward, reverse, _ = get_posteriors(aligned)
    kept = forward + reverse > 0
    values = (column[kept] for column in (forward, reverse, np.sqrt(forward * reverse)))
    sides = ((text.tokens, text.offsets) for text in (bitext.source, bitext.target))
    extractor = FeatureExtractor.from_bitext(aligned.model, bitext)
    extracted = extractor.extract_candidates(Posteriors(links.where(kept), *values), *sides)
    return View(sample, name, rows, extractor, *extracted)


def iter_views(sample: Sample) -> Iterator[View]:
    """Yield `sample` as aligned by the model of the `whole` corpus, by a `small` one that is
    trained on every other line, and by `tiny` ones that are trained on a dozen lines each."""
    rows = np.arange(len(sample.bitext))
    yield make_view(sample, "whole", rows, sample.model)
    yield make_view(sample, "small", rows, align(sample.bitext.take(rows[::2])).model)
    for start in rows[: -_TINY_LINES : 2 * _TINY_LINES][:_TINY_VIEWS]:
        yield make_view(sample, "tiny", rows[start : start + _TINY_LINES], None)


def add_encoder_features(statistical: list[Network], in_context: bool, view: View) -> Candidates:
    """Return the candidates of `view` as `--encoder` extracts them after the `statistical` pass."""
    probabilities = classify_links(statistical, view.candidates)
    posteriors = drop_unlikely_links(view.posteriors._replace(probabilities=probabilities))
    bitext, texts = view.sample.bitext.take(view.rows), view.sample.bitext
    sides = zip(view.sample.vectors[in_context], (texts.source, texts.target), strict=True)
    vectors = tuple(
        TokenVectors(table, rows[torch.from_numpy(get_value_indices(text.offsets, view.rows)[0])])
        for (table, rows), text in sides
    )
    calibration = fit_calibration([CalibrationSample(bitext, vectors, posteriors)], ())
    cosines = Cosines.from_vectors(bitext, vectors, calibration)
    return extract_joint_candidates(cosines, posteriors, view.extractor)[0]


def iter_examples(
    view: View, candidates: Candidates, labels: Posteriors | None
) -> Iterator[Examples]:
    """Yield the gold lines of `view`, then its other lines with the sample's `labels`, if any."""
    links, sample, has_gold = candidates.links, view.sample, view.find_gold_lines(candidates)
    if has_gold.any():
        sure, possible = view.gold
        is_correct = np.isin(links.keys(), [*sure.keys(), *select_attachments(possible).keys()])
        is_known = has_gold & (is_correct | ~np.isin(links.keys(), possible.keys()))
        weight = VIEW_WEIGHTS[view.name] * GOLD_WEIGHTS[sample.name] / len(sample.gold.sure.source)
        yield Examples(candidates, is_correct.astype(np.float32), is_known * weight)
    if labels is not None:
        weight = VIEW_WEIGHTS[view.name] * LABEL_WEIGHTS[sample.name] / labels.probabilities.sum()
        targets = labels.take(view.rows).lookup_probabilities(links)
        yield Examples(candidates, targets, ~has_gold * weight)


def fit_networks(
    views: Sequence[View],
    extract: Callable[[View], Candidates],
    hyperparameters: Hyperparameters,
    labels: dict[str, Posteriors],
) -> list[Network]:
    """Return networks for the candidates that `extract` gives. `labels` are by sample name."""
    used = (view for view in views if view.sample.name in {*GOLD_WEIGHTS, *labels})
    groups = (iter_examples(view, extract(view), labels.get(view.sample.name)) for view in used)
    return fit_rounds([examples for group in groups for examples in group], hyperparameters)


def label_samples(views: Sequence[View]) -> dict[str, Posteriors]:
    """Return the teacher's probabilities for each sample that has unlabelled lines."""
    statistical = fit_networks(views, lambda view: view.candidates, SMALL, {})
    extract = partial(add_encoder_features, statistical, True)
    teacher, labels = fit_networks(views, extract, CONTEXTUAL, {}), {}
    for view in views:
        if view.name == "whole" and view.sample.name in LABEL_WEIGHTS:
            candidates = extract(view)
            labels[view.sample.name] = Posteriors(
                candidates.links, *[classify_links(teacher, candidates)] * 3
            )
    return labels


def compute_aer(networks: list[Network], view: View, candidates: Candidates) -> float:
    links = candidates.links.where(classify_links(networks, candidates) > LINK_THRESHOLD)
    return 100 * score_alignment(view.gold, links.resized(len(view.gold.sure))).aer


def main() -> None:
    create_parser(__doc__).parse_args()
    samples = map(make_sample, GOLD_WEIGHTS | LABEL_WEIGHTS)
    views = [view for sample in samples for view in iter_views(sample)]
    labels = label_samples(views)
    statistical = fit_networks(views, lambda view: view.candidates, STATISTICAL, labels)
    WEIGHTS_FILE.write_text(format_networks(statistical) + "\n", "utf-8")
    for in_context, path in WEIGHTS_FILES.items():
        extract = partial(add_encoder_features, statistical, in_context)
        settings = (CONTEXTUAL, {}) if in_context else (STATIC, labels)
        networks = fit_networks(views, extract, *settings)
        path.write_text(format_networks(networks) + "\n", "utf-8")
        for view in views:
            if view.name == "whole" and view.sample.name in GOLD_WEIGHTS:
                before = compute_aer(statistical, view, view.candidates)
                after = compute_aer(networks, view, extract(view))
                print(f"{path.stem:20} {view.sample.name:8} {before:5.1f} -> {after:5.1f}")


if __name__ == "__main__":
    main()
