"""The data structures of the stack decoder, and the scores that depend on a hypothesis' state.

Stack k holds the hypotheses that cover k source words. Those with equal coverage and an equal last
position form a group. An edge joins a group to the translation options of one uncovered span, and
a hypothesis extended by an option is a candidate. The best candidates become a stack's hypotheses.

A span is start:stop in the source sentence. Coverage vectors and states are compared by hash.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mosesplugin.lm.model import Automaton, score_word
from mosesplugin.runtime.arrays import (
    Bools,
    Float32s,
    Float64s,
    Int32s,
    Int64s,
    float32,
    int32,
    int64,
    uint32,
)
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.hash_table import Records, update_hash

NONE, ROOT = -1, 0  # No hypothesis, and the index of the empty one.
_MONOTONE, _SWAP, _LEFT, _RIGHT = range(4)
ORIENTATION_COUNT = 4
VIEW_COUNT = 4  # Backward, forward, hierarchical backward and hierarchical forward reordering.


def _make_dtype(**fields: str) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


WORD = _make_dtype(
    id="i4",  # In the language model.
    state="i4",  # The language model state after it, if its phrase has no history.
    remaining_score="f4",  # The score of the phrase's later words from that state.
)
OPTION = _make_dtype(
    forward_hash="i8",  # Of its forward reordering scores.
    score="f4",  # The weighted table scores and penalties.
    estimate="f4",  # The same plus the weighted language model score without a history.
    lm_bound="f4",  # An upper bound on the weighted language model score.
    word_start="i4",
    word_stop="i4",
    pair="i4",
)
GROUP = _make_dtype(future_cost="f8", coverage="i8", head="i4")  # `head` is its best hypothesis.
EDGE = _make_dtype(
    future_cost="f8",  # The estimated score of the words that remain uncovered.
    distortion="f8",  # Weighted.
    coverage="i8",
    head="i4",  # The best hypothesis of the group that it leaves.
    start="i4",
    stop="i4",
    first_gap="i4",
    option_start="i4",
    option_stop="i4",
)
PATH_NODE = _make_dtype(
    suffix_hash="i8",  # Of the target words after `hypothesis`.
    hypothesis="i4",
    next="i4",  # The path node that continues towards the end of the sentence.
)
HEAP_ITEM = _make_dtype(key="f8", value="i8")


@cache
def make_hypothesis_dtypes(lm_count: int) -> tuple[np.dtype, np.dtype]:
    """Return the dtypes of hypotheses and of candidates. Both have each language model's state and
    score for their last phrase, so the search is compiled once for each `lm_count`."""
    lm_fields = {"states": f"({lm_count},)i4", "lm_scores": f"({lm_count},)f4"}
    hypothesis = _make_dtype(
        score="f8",
        option="i4",
        **lm_fields,
        start="i4",  # The span of its option.
        stop="i4",
        next_in_group="i4",  # In descending order of score.
        previous="i4",
        recombined="i4",  # The next best hypothesis with the same state, kept for n-best lists.
        first_gap="i4",
        previous_block="i4",  # Hierarchical reordering: the hypothesis that ends the block before,
        block_start="i4",  # the span of its own block,
        block_stop="i4",
        block_hash="i8",  # a hash of all its blocks,
        left_uncovered="u1",  # and whether the words beside its span are uncovered.
        right_uncovered="u1",
    )
    return hypothesis, _make_dtype(score="f8", edge="i4", previous="i4", option="i4", **lm_fields)


class SearchModel(NamedTuple):
    """The weighted scores. `reordering` is (options + 1, views · orientations), with a last row
    for the empty hypothesis. `words` has a row of WORD records for each language model."""

    options: Records
    reordering: Float32s
    words: Records
    automata: tuple[Automaton, ...]
    lm_weights: tuple[float, ...]
    distortion_weight: float
    has_reordering: bool
    is_hierarchical: bool


class FeatureColumns(NamedTuple):
    """The columns of the feature vector. `stateless` is 1 where an option's value always counts.
    A row of `reordering` is a view and each orientation's column. `distortion` may be NONE."""

    stateless: Float32s
    reordering: Int64s
    lms: Int64s
    distortion: int


class NBestTables(NamedTuple):
    """What n-best lists need: each option's unweighted features, and each target word's id."""

    features: Float32s
    tokens: Int32s
    columns: FeatureColumns


class SearchInput(NamedTuple):
    """The phrase of k + 1 words from token t has the options spans[t, k, 0]:spans[t, k, 1], the
    best first. While token t is the first gap, no span may stop beyond walls[t]. `offsets` divides
    the tokens into sentences."""

    model: SearchModel
    tables: NBestTables
    spans: Int32s
    walls: Int32s
    offsets: Int64s


class Limits(NamedTuple):
    stack_size: int
    pop_limit: int  # 0 without cube pruning.
    log_beam: float
    distortion_limit: int
    keep_recombined: bool


class SearchGraph(NamedTuple):
    """One sentence's hypotheses, and the pending edges of stack k in row k modulo the row count.

    `future_costs[start, length]` is the estimate for an uncovered span. Its last column is for the
    span from `start` to the end. `covered` is a buffer that is all False between uses.
    """

    hypotheses: Records
    groups: Records
    edges: Records
    edge_counts: Int64s
    future_costs: Float64s
    covered: Bools


class Workspace(NamedTuple):
    """Buffers for one stack or n-best list. All have one length, but `slots` has 8 times that."""

    candidates: Records
    path_nodes: Records
    selected: Records
    queue: Records
    slots: Records


class SearchResult(NamedTuple):
    """Sentence n has counts[n] derivations. Derivation d has features[d], and lengths[d] rows of
    `phrases`, each the index of a phrase pair and the start and stop of its span."""

    counts: Int64s
    lengths: Int64s
    phrases: Int32s
    features: Float64s


@inline_kernel
def push_item(heap: Records, index: int, key: float, value: int) -> None:
    """Sift an item up a max-heap of HEAP_ITEMs from the free `index`, normally the heap's size.
    The caller tracks the size and checks the capacity."""
    while index > 0 and heap[(index - 1) >> 1].key < key:
        heap[index] = heap[(index - 1) >> 1]
        index = (index - 1) >> 1
    heap[index].key, heap[index].value = key, value


@lean_kernel
def replace_top(heap: Records, size: int, key: float, value: int) -> None:
    """The hole moves to a leaf before the item is sifted up, which avoids mispredicted branches."""
    hole, child = 0, 1
    while child + 1 < size:
        child += heap[child + 1].key > heap[child].key
        heap[hole] = heap[child]
        hole, child = child, 2 * child + 1
    if child < size:
        heap[hole] = heap[child]
        hole = child
    push_item(heap, hole, key, value)


@inline_kernel
def pop_top(heap: Records, size: int) -> int:
    """Remove the top of a `heap` with `size` items, and return the new size."""
    replace_top(heap, size - 1, heap[size - 1].key, heap[size - 1].value)
    return size - 1


@inline_kernel
def _get_orientation(previous_start: int, previous_stop: int, start: int, stop: int) -> int:
    if start >= previous_stop:
        return _MONOTONE if start == previous_stop else _RIGHT
    return _SWAP if stop == previous_start else _LEFT


@inline_kernel
def get_orientations(hypo: Any, start: int, stop: int) -> tuple[int, int, int, int]:
    """Return the orientation of the span start:stop after the hypothesis `hypo`, in each view."""
    flat = forward = _get_orientation(hypo.start, hypo.stop, start, stop)
    if flat == _RIGHT and hypo.right_uncovered:
        forward = _MONOTONE
    elif flat == _LEFT and hypo.left_uncovered:
        forward = _SWAP
    return flat, flat, _get_orientation(hypo.block_start, hypo.block_stop, start, stop), forward


@inline_kernel
def score_without_lm(model: SearchModel, hypo: Any, edge: Any, option: int) -> float:
    """Return the score of `hypo` extended by `option`, without the new language model scores."""
    table, new, old, view = model.reordering, uint32(option), uint32(hypo.option), ORIENTATION_COUNT
    flat = uint32(_get_orientation(hypo.start, hypo.stop, edge.start, edge.stop))
    score = model.options[new].score + table[new, flat] + table[old, view + flat]
    if model.is_hierarchical:
        _, _, backward, forward = get_orientations(hypo, edge.start, edge.stop)
        score += table[new, 2 * view + backward] + table[old, 3 * view + forward]
    return hypo.score + edge.distortion + score


@inline_kernel
def add_lm_scores(model: SearchModel, hypo: Any, is_complete: bool, candidate: Any) -> None:
    """Score the words of `candidate` after `hypo`, and </s> if the sentence `is_complete`. As in
    Moses, an empty last phrase gets no </s>. Once the state equals the one that the phrase reaches
    without a history, the remaining score is known."""
    option = model.options[uint32(candidate.option)]
    for k in range(len(model.automata)):
        automaton, state, total = model.automata[k], hypo.states[k], float32(0)
        for index in range(option.word_start, option.word_stop):
            word = model.words[k, uint32(index)]
            score, state = score_word(automaton, state, word.id)
            total += score
            if state == word.state:
                total += word.remaining_score
                state = model.words[k, uint32(option.word_stop - 1)].state
                break
        if is_complete and option.word_start < option.word_stop:
            score, state = score_word(automaton, state, int32(automaton.end_word))
            total += score
        candidate.states[k], candidate.lm_scores[k] = state, total
        candidate.score += model.lm_weights[k] * total


@lean_kernel
def merge_blocks(hypos: Records, top: int, start: int, stop: int) -> tuple[int, int, int, int]:
    """Merge the span start:stop with the adjacent blocks that end at the hypothesis `top`.
    Return the hypothesis of the block before them, the merged span, and a hash of all blocks."""
    while top != NONE and (start == hypos[top].block_stop or stop == hypos[top].block_start):
        start, stop = min(start, hypos[top].block_start), max(stop, hypos[top].block_stop)
        top = hypos[top].previous_block
    digest = 0 if top == NONE else hypos[top].block_hash
    return top, start, stop, update_hash(digest, int64(start) << 32 | stop)


@inline_kernel
def hash_state(model: SearchModel, hypos: Records, edge: Any, candidate: Any) -> int:
    """Return a hash of all that affects the future scores of `candidate`. Equal ones recombine."""
    digest = update_hash(edge.coverage, int64(candidate.states[0]) << 32 | edge.stop)
    for k in range(1, len(model.automata)):
        digest = update_hash(digest, int64(candidate.states[k]))
    if model.has_reordering:
        option = model.options[uint32(candidate.option)]
        digest = update_hash(digest + edge.start, option.forward_hash)
    if model.is_hierarchical:
        block_hash = merge_blocks(hypos, candidate.previous, edge.start, edge.stop)[3]
        digest = update_hash(digest, block_hash)
    return digest
