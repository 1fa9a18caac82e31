"""TREQ-AL, MEBA and the filters that combine them into COWAL.

An aligner runs steps from the most reliable links to the least, and each step's links are anchors
for the next. A step selects candidates and scores them with a linear model. The weights of all
steps and filters are in weights.json, fitted once for all languages.
"""

import json
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mosesplugin.align.alignment import Alignment, Task, insert_empty_pairs
from mosesplugin.align.cowal.features import Block, CorpusStatistics, Features
from mosesplugin.align.cowal.filtering import filter_union
from mosesplugin.align.cowal.statistics import Tokens, get_token_indexes, sort_indexes
from mosesplugin.corpus.links import Links
from mosesplugin.linguistics.mentions import IdPairs
from mosesplugin.linguistics.tag_sets import TokenType
from mosesplugin.runtime.arrays import Bools, Float32s, Int64s, to_row_indices
from mosesplugin.runtime.jit.decorators import lean_kernel

WEIGHTS_FILE = Path(__file__).with_name("weights.json")
# Names the product of a feature and the base aligner's weight for the link.
INTERACTION_SUFFIX = " × given"

# Cells without lexical evidence are candidates only within this many words of an anchor.
_ANCHOR_RADIUS = 3
_MIN_SIMILARITY = 0.01


class LinkScorer(NamedTuple):
    """A linear model. It accepts a link whose score is positive, if no feature is below its entry
    in `thresholds`."""

    bias: float
    weights: Mapping[str, float]
    thresholds: Mapping[str, float]

    def score(self, features: Features) -> Float32s:
        """Return the score of each link, which is at most 0 for a rejected one."""
        scores = np.full(len(features["window"]), self.bias, np.float32)
        for name, weight in self.weights.items():
            scores += np.float32(weight) * features[name]
        for name, threshold in self.thresholds.items():
            scores[features[name] < threshold] = 0
        return scores


class Step(NamedTuple):
    """`select_candidates` takes a block, its links so far and its cells with lexical evidence. If
    the step `is_competitive`, each word gets at most one of the candidates."""

    name: str
    select_candidates: Callable[[Block, Links, Bools], Links]
    is_competitive: bool = True


Scorers = Mapping[str, LinkScorer]


def align_treq(alignment: Alignment, task: Task) -> Alignment:
    return _to_alignment(run_treq(CorpusStatistics(alignment, task)), task)


def align_meba(alignment: Alignment, task: Task) -> Alignment:
    return _to_alignment(run_meba(CorpusStatistics(alignment, task)), task)


def align_union(alignment: Alignment, task: Task) -> Alignment:
    corpus = CorpusStatistics(alignment, task)
    return _to_alignment(Links.union(run_treq(corpus), run_meba(corpus)), task)


def align_filtered(alignment: Alignment, task: Task) -> Alignment:
    corpus = CorpusStatistics(alignment, task)
    return _to_alignment(corpus.map_blocks(filter_union, run_treq(corpus), run_meba(corpus)), task)


def align_cowal(alignment: Alignment, task: Task, filter_name: str = "cowal") -> Alignment:
    corpus = CorpusStatistics(alignment, task)
    links = run_classifying_filter(filter_name, corpus, run_treq(corpus), run_meba(corpus))
    return _to_alignment(links, task)


def align_scored(alignment: Alignment, task: Task) -> Alignment:
    return align_cowal(alignment, task, "scored")


def _to_alignment(links: Links, task: Task) -> Alignment:
    return Alignment.from_links(insert_empty_pairs(links, task.usable), threads=task.threads)


def run_treq(corpus: CorpusStatistics) -> Links:
    return extract_treq_lexicon(corpus).map_blocks(partial(run_steps, "treq"))


def run_meba(corpus: CorpusStatistics) -> Links:
    return corpus.map_blocks(partial(run_steps, "meba"))


def extract_treq_lexicon(
    corpus: CorpusStatistics, scorers: Scorers | None = None
) -> CorpusStatistics:
    """Return `corpus` with statistics from competitive linking instead of the base aligner's."""
    align_block = partial(run_steps, "lexicon", scorers=scorers)
    return corpus.copy_with_links(corpus.copy_without_links().map_blocks(align_block))


def run_steps(name: str, block: Block, scorers: Scorers | None = None) -> Links:
    """Return the links of `block` after STEPS[name]. `scorers` overrides the stored weights."""
    scorers, has_evidence = scorers or load_weights()[name], find_lexical_evidence(name, block)
    links = Links.from_pairs([]).resized(len(block.pairs))
    for step in STEPS[name]:
        links = run_step(step, scorers[step.name], block, links, has_evidence)
    return links


def run_step(
    step: Step, scorer: LinkScorer, block: Block, links: Links, has_evidence: Bools
) -> Links:
    """Return the union of `links` and the candidates of `step` that `scorer` accepts."""
    candidates = step.select_candidates(block, links, has_evidence)
    scores = scorer.score(block.compute_features(candidates, links, scorer.weights))
    accepted, scores = candidates.where(scores > 0), scores[scores > 0]
    if step.is_competitive:
        accepted = apply_competitive_linking(accepted, scores, block.source, block.target)
    return Links.union(links, accepted)


def find_lexical_evidence(name: str, block: Block) -> Bools:
    """Return which cells of `block` are cognates, or are in the table of the aligner `name`."""
    scores = block.link_counts if name == "meba" else block.ratios
    return (scores > 0) | (block.similarities > _MIN_SIMILARITY)


@cache
def load_weights() -> Mapping[str, Scorers]:
    """Return the scorers of weights.json, by method and step."""
    methods = json.loads(WEIGHTS_FILE.read_text("utf-8"))["methods"]
    return {
        name: {step: LinkScorer(**values) for step, values in steps.items()}
        for name, steps in methods.items()
    }


def apply_competitive_linking(
    links: Links, scores: Float32s, source: Tokens, target: Tokens
) -> Links:
    """Return a one-to-one subset of `links`, chosen greedily by non-negative `scores` (Melamed
    2000). Ties go to the first link."""
    keep = np.zeros(len(scores), np.bool_)
    is_free = np.ones(len(source.tags), np.bool_), np.ones(len(target.tags), np.bool_)
    order = sort_indexes(-scores.view(np.int32))  # Non-negative floats sort like their bits.
    _select_greedily(order, *get_token_indexes(links, source, target), is_free, keep)
    return links.where(keep)


@lean_kernel
def _select_greedily(
    order: Int64s, sources: Int64s, targets: Int64s, is_free: tuple[Bools, Bools], keep: Bools
) -> None:
    for link in order:
        if is_free[0][sources[link]] and is_free[1][targets[link]]:
            is_free[0][sources[link]] = is_free[1][targets[link]] = False
            keep[link] = True


def select_content_words(block: Block, links: Links, has_evidence: Bools) -> Links:
    sources, targets = _find_unaligned(block, links)
    sources &= block.source.token_types == TokenType.CONTENT
    targets &= block.target.token_types == TokenType.CONTENT
    return block.grid.select_links(sources, targets, has_evidence)


def select_named_entities(block: Block, links: Links, has_evidence: Bools) -> Links:
    """Return all pairs of unaligned entities, since most are too rare to have lexical evidence."""
    sources, targets = map(np.logical_and, _find_unaligned(block, links), block.entities)
    return block.grid.select_links(sources, targets, np.ones_like(has_evidence))


def select_any_words(block: Block, links: Links, has_evidence: Bools) -> Links:
    return block.grid.select_links(*_find_unaligned(block, links), has_evidence)


def select_nearby_content_words(block: Block, links: Links, has_evidence: Bools) -> Links:
    is_nearby = block.grid.mark_neighbourhood(links, _ANCHOR_RADIUS)
    return select_content_words(block, links, has_evidence | is_nearby)


def select_nearby_words(block: Block, links: Links, has_evidence: Bools) -> Links:
    is_nearby = block.grid.mark_neighbourhood(links, _ANCHOR_RADIUS)
    return select_any_words(block, links, has_evidence | is_nearby)


def select_governed_words(block: Block, links: Links, has_evidence: Bools) -> Links:
    """Return links from each unaligned function word to the tokens aligned to its governor."""

    def list_heads(tokens: Tokens, is_unaligned: Bools) -> tuple[Int64s, Int64s]:
        starts = tokens.offsets[to_row_indices(tokens.offsets)]
        return (starts + tokens.governors)[is_unaligned], np.flatnonzero(is_unaligned)

    return _propagate_links(block, links, list_heads)


def select_adjacent_words(block: Block, links: Links, has_evidence: Bools) -> Links:
    """Return links from each unaligned word to the tokens aligned to the words next to it."""

    def list_heads(tokens: Tokens, is_unaligned: Bools) -> tuple[Int64s, Int64s]:
        is_same_sentence = np.diff(to_row_indices(tokens.offsets)) == 0
        before = np.flatnonzero(is_unaligned[:-1] & is_same_sentence)
        after = np.flatnonzero(is_unaligned[1:] & is_same_sentence) + 1
        return np.concatenate([before + 1, after - 1]), np.concatenate([before, after])

    return _propagate_links(block, links, list_heads)


def _find_unaligned(block: Block, links: Links) -> tuple[Bools, Bools]:
    i, j = block.locate_tokens(links)
    sources = np.bincount(i, minlength=len(block.source.tags)) == 0
    return sources, np.bincount(j, minlength=len(block.target.tags)) == 0


def _propagate_links(
    block: Block, links: Links, list_heads: Callable[[Tokens, Bools], tuple[Int64s, Int64s]]
) -> Links:
    """Return the `links` of each head, copied to its unaligned dependents. `list_heads` returns
    heads and dependents as parallel arrays."""

    def propagate_side(links: Links, source: Tokens, target: Tokens, is_unaligned: Bools) -> Links:
        dependents = IdPairs.from_ids(*list_heads(source, is_unaligned), len(is_unaligned))
        head_links, tokens = dependents.lookup_targets(get_token_indexes(links, source, target)[0])
        pairs = links.sentence_numbers()[head_links]
        positions = tokens - source.offsets[pairs]
        return Links.from_arrays(pairs, positions, links.target[head_links], len(links))

    sources, targets = _find_unaligned(block, links)
    forward = propagate_side(links, block.source, block.target, sources)
    reverse = propagate_side(links.swapped(), block.target, block.source, targets)
    return Links.union(forward, reverse.swapped())


_LEXICON_STEPS = (
    Step("anchors", select_content_words),
    Step("sure words", select_any_words),
    Step("other words", select_any_words),
)
_PROPAGATION_STEPS = (
    Step("neighbours", select_adjacent_words, is_competitive=False),
    Step("governed words", select_governed_words, is_competitive=False),
)
STEPS = {
    "lexicon": _LEXICON_STEPS,
    "treq": _LEXICON_STEPS + _PROPAGATION_STEPS,
    "meba": (
        Step("anchors", select_content_words),
        Step("named entities", select_named_entities),
        Step("content words", select_content_words),
        Step("function words", select_any_words),
        Step("unseen content words", select_nearby_content_words),
        Step("other words", select_nearby_words),
        *_PROPAGATION_STEPS,
    ),
}


class LinkClassifier:
    """Classifies `links` by all their features, where the paper's filter has three rules.

    The features include the `votes` of TREQ-AL, MEBA and the base aligner. The initial `anchors`
    are the links with a majority.
    """

    def __init__(self, block: Block, treq: Links, meba: Links, links: Links) -> None:
        self.block, self.links, cells = block, links, block.grid.locate_cells(links)
        self.votes = {
            "treq": block.grid.scatter(treq, 1)[cells],
            "meba": block.grid.scatter(meba, 1)[cells],
            "given": block.base_weights[cells],
        }
        self.anchors = links.where(np.sum(list(self.votes.values()), axis=0) > 1.5)

    @classmethod
    def from_union(cls, block: Block, treq: Links, meba: Links) -> "LinkClassifier":
        return cls(block, treq, meba, Links.union(treq, meba))

    @classmethod
    def from_union_with_base(cls, block: Block, treq: Links, meba: Links) -> "LinkClassifier":
        base_links = block.corpus.base_links.links.take(block.pairs)
        return cls(block, treq, meba, Links.union(treq, meba, base_links))

    def compute_features(self, anchors: Links, names: Collection[str]) -> Features:
        """Return the features of the links relative to `anchors`, at least those in `names`."""
        block = self.block
        features = block.compute_features(self.links, anchors, names) | self.votes
        is_anchor = block.grid.scatter(anchors, 1)[block.grid.locate_cells(self.links)]
        (i, j), (anchor_i, anchor_j) = map(block.locate_tokens, (self.links, anchors))
        is_source_taken = np.bincount(anchor_i, minlength=len(block.source.tags))[i] > is_anchor
        is_target_taken = np.bincount(anchor_j, minlength=len(block.target.tags))[j] > is_anchor
        features["one word taken"] = (is_source_taken | is_target_taken).astype(np.float32)
        features["both words taken"] = (is_source_taken & is_target_taken).astype(np.float32)
        for name in [name for name in features if name + INTERACTION_SUFFIX in names]:
            features[name + INTERACTION_SUFFIX] = features[name] * features["given"]
        return features

    def classify(self, rounds: Iterable[LinkScorer]) -> Links:
        """Return the links that the last of `rounds` accepts. Each round's anchors are the links
        that the previous round accepted."""
        links = self.anchors
        for scorer in rounds:
            links = self.links.where(scorer.score(self.compute_features(links, scorer.weights)) > 0)
        return links


def classify_and_filter(
    block: Block, treq: Links, meba: Links, rounds: Iterable[LinkScorer]
) -> Links:
    """Return the union of `treq` and `meba`, with C1 classified and C2 and C3 decided by rule."""
    accepted = LinkClassifier.from_union(block, treq, meba).classify(rounds)
    return filter_union(block, intersect_links(treq, accepted), intersect_links(meba, accepted))


def classify_with_base_links(
    block: Block, treq: Links, meba: Links, rounds: Iterable[LinkScorer]
) -> Links:
    return LinkClassifier.from_union_with_base(block, treq, meba).classify(rounds)


CLASSIFYING_FILTERS = {"cowal": classify_and_filter, "scored": classify_with_base_links}


def run_classifying_filter(name: str, corpus: CorpusStatistics, treq: Links, meba: Links) -> Links:
    rounds = load_weights()[get_weights_key(name, corpus)].values()
    return corpus.map_blocks(partial(CLASSIFYING_FILTERS[name], rounds=rounds), treq, meba)


def get_weights_key(name: str, corpus: CorpusStatistics) -> str:
    """Return the key of the filter `name`, whose weights depend on the base aligner's output."""
    return f"{name}, with probabilities" if corpus.has_probabilities else name


def intersect_links(links: Links, others: Links) -> Links:
    return links.where(np.isin(links.keys(), others.keys()))
