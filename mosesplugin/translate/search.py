"""Stack decoding, with or without cube pruning, and n-best extraction. See also `search_state`.

For each stack, the search adds the edges that leave the previous one, collects a heap of candidates
by score plus future cost, and makes hypotheses of the best. Kernels work in preallocated buffers
and return NONE on overflow. The buffers are then doubled and the step is repeated, so results never
depend on their capacity.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from mosesplugin.runtime.arrays import Float64s, Int32s, int32, int64, to_lengths, uint32
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel
from mosesplugin.runtime.jit.hash_table import (
    SLOT_DTYPE,
    Records,
    find_or_insert,
    init_table,
    update_hash,
)
from mosesplugin.runtime.parallel.executor import map_shards, split_by_cost
from mosesplugin.runtime.progress import show_progress
from mosesplugin.translate import search_state
from mosesplugin.translate.search_state import (
    NONE,
    ROOT,
    Limits,
    NBestTables,
    SearchGraph,
    SearchInput,
    SearchModel,
    SearchResult,
    Workspace,
    add_lm_scores,
    hash_state,
    pop_top,
    push_item,
    score_without_lm,
)
from mosesplugin.translate.settings import Search

# How n-best lists treat derivations of one translation. Two paths that reach a hypothesis with the
# same target words after it give the same translations, so DROP_EARLY drops the worse one there.
# Moses drops only complete paths (DROP_AT_END), and so finds fewer distinct ones in its attempts.
KEEP_REPEATS, DROP_EARLY, DROP_AT_END = range(3)

_ATTEMPTS_PER_ENTRY = 20
_TOKENS_PER_SHARD = 200
_INITIAL_CAPACITY = 1 << 14


def search_text(
    text: SearchInput, search: Search, count: int, repeats: int, threads: int | None
) -> SearchResult:
    """Return up to `count` derivations of each sentence. `repeats` is KEEP_REPEATS or a DROP_."""

    def search_shard(shard: tuple[int, int]) -> SearchResult:
        offsets = text.offsets[shard[0] : shard[1] + 1]
        searcher = _Searcher(text, search, count, repeats, int(to_lengths(offsets).max()))
        return _concatenate_results([searcher.run(*span) for span in pairwise(offsets)])

    shards = split_by_cost(to_lengths(text.offsets) + 1, _TOKENS_PER_SHARD)
    results = [_allocate_result(text, 0, 0)._replace(counts=np.zeros(0, np.int64))]
    with show_progress("decoding", len(text.offsets) - 1) as advance:
        for result in map_shards(search_shard, shards, threads):
            results.append(result)
            advance(len(result.counts))
    return _concatenate_results(results)


def _allocate_result(text: SearchInput, entry_count: int, word_count: int) -> SearchResult:
    features = np.zeros((entry_count, text.tables.features.shape[1]))
    lengths = np.zeros(entry_count, np.int64)
    phrases = np.empty((entry_count * word_count, 3), np.int32)
    return SearchResult(np.array([entry_count], np.int64), lengths, phrases, features)


def _concatenate_results(results: list[SearchResult]) -> SearchResult:
    return SearchResult(*map(np.concatenate, zip(*results, strict=True)))


class _Searcher:
    """The buffers for searching the sentences of `text` that have up to `max_length` words."""

    def __init__(
        self, text: SearchInput, search: Search, count: int, repeats: int, max_length: int
    ) -> None:
        self._text, self._count, self._max_length = text, min(count, 2**31), max_length
        self._repeats = repeats if count > 1 else KEEP_REPEATS
        log_beam = math.log(search.beam_threshold) if search.beam_threshold else -math.inf
        limit = search.distortion_limit if 0 <= search.distortion_limit < max_length else max_length
        pop_limit = search.pop_limit if search.cube_pruning else 0
        self._limits = Limits(search.stack, pop_limit, log_beam, limit, count > 1)
        dtypes = search_state.make_hypothesis_dtypes(len(text.model.automata))
        self._hypothesis_dtype, self._candidate_dtype = dtypes
        self._allocate(_INITIAL_CAPACITY)

    def run(self, start: int, stop: int) -> SearchResult:
        """Search the sentence with the tokens start:stop."""
        spans, walls = self._text.spans[start:stop], self._text.walls[start:stop]
        model, tables = self._text.model, self._text.tables
        if not len(spans):
            return _allocate_result(self._text, 1, 0)
        inputs = model, spans, walls, self._limits
        while (group_count := _build_graph(*inputs, self._graph, self._work)) == NONE:
            self._allocate(2 * len(self._work.queue))
        graph, work = self._graph, self._work
        request = model.options, tables, graph, group_count, self._count, self._repeats
        while (entry_count := _find_best_paths(*request, work)) == NONE:
            work = self._allocate_workspace(2 * len(work.queue))
        result = _allocate_result(self._text, entry_count, len(spans))
        _trace_paths(model.options, tables, graph.hypotheses, work, result)
        return result._replace(phrases=result.phrases[: result.lengths.sum()].copy())

    def _allocate(self, capacity: int) -> None:
        limits, length, rows = self._limits, self._max_length, self._text.spans.shape[1] + 1
        per_stack = limits.stack_size
        if limits.keep_recombined:
            per_stack = min(capacity // 8, limits.pop_limit or capacity)
        self._graph = SearchGraph(
            np.empty(1 + length * min(per_stack, capacity), self._hypothesis_dtype),
            np.empty(capacity, search_state.GROUP),
            np.empty((rows, capacity), search_state.EDGE),
            np.empty(rows, np.int64),
            np.empty((length + 1, limits.distortion_limit + 2)),
            np.zeros(length + 1, np.bool_),
        )
        self._work = self._allocate_workspace(capacity)

    def _allocate_workspace(self, capacity: int) -> Workspace:
        return Workspace(
            np.empty(capacity, self._candidate_dtype),
            np.empty(capacity, search_state.PATH_NODE),
            np.empty(capacity, search_state.HEAP_ITEM),
            np.empty(capacity, search_state.HEAP_ITEM),
            np.empty(8 * capacity, SLOT_DTYPE),
        )


@lean_kernel
def _build_graph(
    model: SearchModel,
    spans: Int32s,
    walls: Int32s,
    limits: Limits,
    graph: SearchGraph,
    work: Workspace,
) -> int:
    """Fill every stack, and return the number of groups in the last one."""
    _estimate_future_costs(model.options, spans, graph.future_costs)
    root, group = graph.hypotheses[ROOT], graph.groups[0]
    root.score, root.option = 0, len(model.options)
    for k in range(len(model.automata)):
        root.states[k] = model.automata[k].begin_state
    root.start = root.block_start = root.next_in_group = root.previous = root.previous_block = NONE
    root.stop = root.block_stop = root.first_gap = root.block_hash = 0
    group.head, group.future_cost, group.coverage = ROOT, graph.future_costs[0, -1], 0
    for row in range(len(graph.edge_counts)):
        graph.edge_counts[row] = 0
    end, group_count = int64(1), int64(1)
    limit, weight = limits.distortion_limit, model.distortion_weight
    for stack in range(len(spans)):
        hierarchical = model.is_hierarchical
        if not _add_edges(graph, spans, walls, group_count, stack, limit, weight, hierarchical):
            return NONE
        row, is_complete = (stack + 1) % len(graph.edges), stack + 1 == len(spans)
        edges = graph.edges[row, : graph.edge_counts[row]]
        graph.edge_counts[row] = 0
        if limits.pop_limit:
            size = _expand_by_cubes(model, graph.hypotheses, edges, limits, is_complete, work)
        else:
            size = _expand_all(model, graph.hypotheses, edges, limits, is_complete, work)
        if size == NONE:
            return NONE
        end, group_count = _close_stack(model, graph, edges, limits, work, size, end)
        if end == NONE:
            return NONE
    return group_count


@lean_kernel
def _estimate_future_costs(options: Records, spans: Int32s, costs: Float64s) -> None:
    """Fill `costs` with each span's best sum of option estimates over its segmentations.
    A gap before covered words is no longer than the distortion limit, so `costs` is a band."""
    word_count, band = len(spans), costs.shape[1] - 2
    costs[word_count, 0] = costs[word_count, band + 1] = 0
    for start in range(word_count - 1, -1, -1):
        max_length = min(band, word_count - start)
        for length in range(band + 2):
            costs[start, length] = -np.inf if length else 0
        for size in range(1, min(spans.shape[1], word_count - start) + 1):
            if spans[start, size - 1, 0] == spans[start, size - 1, 1]:
                continue
            estimate, stop = options[spans[start, size - 1, 0]].estimate, start + size
            for length in range(size, max_length + 1):
                total = estimate + costs[stop, length - size]
                costs[start, length] = max(costs[start, length], total)
            costs[start, -1] = max(costs[start, -1], estimate + costs[stop, -1])


@inline_kernel
def _get_future_cost(costs: Float64s, start: int, stop: int, word_count: int) -> float:
    return costs[start, costs.shape[1] - 1 if stop == word_count else stop - start]


@inline_kernel
def _mark_covered(graph: SearchGraph, head: Any, stack: int) -> int:
    """Mark the words that `head` covers beyond its first gap. Return the stop of the last one."""
    hypo, unmarked, frontier = head, stack - head.first_gap, int64(head.first_gap)
    while unmarked:
        if hypo.start > head.first_gap:
            for position in range(hypo.start, hypo.stop):
                graph.covered[position] = True
            unmarked -= hypo.stop - hypo.start
            frontier = max(frontier, hypo.stop)
        hypo = graph.hypotheses[hypo.previous]
    return frontier


@inline_kernel
def _mark_uncovered_neighbours(graph: SearchGraph, index: int) -> None:
    """Set `left_uncovered` and `right_uncovered` throughout the group whose head is `index`."""
    while index != NONE:
        hypo = graph.hypotheses[index]
        hypo.left_uncovered = hypo.start > hypo.first_gap and not graph.covered[hypo.start - 1]
        hypo.right_uncovered = hypo.stop >= hypo.first_gap and not graph.covered[hypo.stop]
        index = hypo.next_in_group


@lean_kernel
def _add_edges(
    graph: SearchGraph,
    spans: Int32s,
    walls: Int32s,
    group_count: int,
    stack: int,
    limit: int,
    distortion_weight: float,
    is_hierarchical: bool,
) -> bool:
    """Add the edges that leave the groups of `stack`. Return False on overflow.

    A span must start within the distortion `limit` of the previous one's stop. Unless it starts at
    the first gap, it must also stop within `limit` of that gap and before the next wall.
    """
    word_count, rows, costs = len(spans), len(graph.edges), graph.future_costs
    stack_row = stack % rows
    for index in range(group_count):
        group = graph.groups[index]
        head = graph.hypotheses[group.head]
        frontier = _mark_covered(graph, head, stack)
        if is_hierarchical:
            _mark_uncovered_neighbours(graph, int64(group.head))
        left, max_stop = int64(head.first_gap), min(head.first_gap + limit, walls[head.first_gap])
        while left < word_count:  # Over the gaps left:right.
            right = word_count if left >= frontier else left
            while right < word_count and not graph.covered[right]:
                right += 1
            next_gap = right
            while next_gap < frontier and graph.covered[next_gap]:
                graph.covered[next_gap] = False
                next_gap += 1
            other_gaps_cost = group.future_cost - _get_future_cost(costs, left, right, word_count)
            for start in range(max(left, head.stop - limit), min(right, head.stop + limit + 1)):
                last_stop = right if start == head.first_gap else min(right, max_stop)
                for size in range(1, min(last_stop - start, spans.shape[1]) + 1):
                    option_start, option_stop = spans[start, size - 1, 0], spans[start, size - 1, 1]
                    if option_start == option_stop:
                        continue
                    stop, row = start + size, stack_row + size - rows * (stack_row + size >= rows)
                    if graph.edge_counts[row] == graph.edges.shape[1]:
                        return False
                    edge = graph.edges[row, graph.edge_counts[row]]
                    graph.edge_counts[row] += 1
                    edge.future_cost = other_gaps_cost + costs[left, start - left]
                    edge.future_cost += _get_future_cost(costs, stop, right, word_count)
                    edge.distortion = -distortion_weight * abs(start - head.stop)
                    span_hash = update_hash(start, start) ^ update_hash(stop, stop)
                    edge.coverage, edge.first_gap = group.coverage ^ span_hash, head.first_gap
                    edge.head, edge.start, edge.stop = group.head, start, stop
                    edge.option_start, edge.option_stop = option_start, option_stop
                    if start == head.first_gap:
                        edge.first_gap = stop if stop < right else next_gap
            left = next_gap
    return True


@lean_kernel
def _expand_all(
    model: SearchModel,
    hypotheses: Records,
    edges: Records,
    limits: Limits,
    is_complete: bool,
    work: Workspace,
) -> int:
    """Fill the heap `work.selected` from every hypothesis and option, and return its size.

    The language model scores only the candidates that could pass the threshold, which is the beam
    or the worst of the `limits.stack_size` best distinct states so far.
    """
    candidates, worst = work.candidates, work.queue
    seen = work.slots[: init_table(work.slots, len(candidates))]
    count, state_count, threshold = int64(0), int64(0), -np.inf
    for index in range(len(edges)):
        edge, previous = edges[index], edges[index].head
        while previous != NONE:
            hypo = hypotheses[previous]
            for option in range(edge.option_start, edge.option_stop):
                score = score_without_lm(model, hypo, edge, option)
                if score + model.options[uint32(option)].lm_bound + edge.future_cost < threshold:
                    continue
                if count == len(candidates):
                    return NONE
                candidate = candidates[count]
                candidate.score, candidate.option = score, option
                add_lm_scores(model, hypo, is_complete, candidate)
                total = candidate.score + edge.future_cost
                if total < threshold:
                    continue
                candidate.edge, candidate.previous = index, previous
                push_item(work.selected, count, total, count)
                count += 1
                threshold = max(threshold, total + limits.log_beam)
                slot = find_or_insert(seen, hash_state(model, hypotheses, edge, candidate))
                if slot.value == NONE:
                    slot.value = count
                    if state_count < limits.stack_size:
                        push_item(worst, state_count, -total, count)
                        state_count += 1
                    else:
                        search_state.replace_top(worst, state_count, -total, count)
                    if state_count == limits.stack_size:
                        threshold = max(threshold, -worst[0].key)
            previous = hypo.next_in_group
    return count


@lean_kernel
def _expand_by_cubes(
    model: SearchModel,
    hypotheses: Records,
    edges: Records,
    limits: Limits,
    is_complete: bool,
    work: Workspace,
) -> int:
    """Like `_expand_all`, by cube pruning (Chiang 2007): start with each edge's best hypothesis and
    option, and `limits.pop_limit` times pop the best candidate and push its neighbours."""
    candidates, queue = work.candidates, work.queue
    count, scored, size, popped = len(edges), int64(0), int64(0), int64(0)
    for index in range(len(edges)):
        _set_candidate(candidates[index], index, edges[index].head, edges[index].option_start)
    while popped < limits.pop_limit:
        for index in range(scored, count):
            candidate = candidates[index]
            edge, hypo = edges[candidate.edge], hypotheses[candidate.previous]
            candidate.score = score_without_lm(model, hypo, edge, int64(candidate.option))
            add_lm_scores(model, hypo, is_complete, candidate)
            push_item(queue, size, candidate.score + edge.future_cost, index)
            size += 1
        scored = count
        if not size or (popped and queue[0].key < work.selected[0].key + limits.log_beam):
            break
        if count + 2 > len(candidates):
            return NONE
        best = candidates[queue[0].value]
        push_item(work.selected, popped, queue[0].key, queue[0].value)
        size, popped = pop_top(queue, size), popped + 1
        edge, next_hypo = edges[best.edge], hypotheses[best.previous].next_in_group
        if best.option + 1 < edge.option_stop:
            next_option = int32(best.option + 1)
            _set_candidate(candidates[count], int64(best.edge), best.previous, next_option)
            count += 1
        if best.option == edge.option_start and next_hypo != NONE:  # So none is pushed twice.
            _set_candidate(candidates[count], int64(best.edge), next_hypo, best.option)
            count += 1
    return popped


@inline_kernel
def _set_candidate(candidate: Any, edge: int, previous: int, option: int) -> None:
    candidate.edge, candidate.previous, candidate.option = edge, previous, option


@lean_kernel
def _close_stack(
    model: SearchModel,
    graph: SearchGraph,
    edges: Records,
    limits: Limits,
    work: Workspace,
    size: int,
    end: int,
) -> tuple[int, int]:
    """Turn the best of the `size` selected candidates into hypotheses from index `end`, recombine
    them and link their groups. Return the new `end` and the number of groups."""
    hypotheses, heap = graph.hypotheses, work.selected
    latest = work.slots[: init_table(work.slots, size + min(size, limits.stack_size))]
    threshold, state_count, group_count = heap[0].key + limits.log_beam, 0, 0
    while size and (state_count < limits.stack_size or limits.keep_recombined):
        candidate, total = work.candidates[heap[0].value], heap[0].key
        edge, size = edges[candidate.edge], pop_top(heap, size)
        same_state = find_or_insert(latest, hash_state(model, hypotheses, edge, candidate))
        is_new = same_state.value == NONE
        is_pruned = state_count == limits.stack_size or total < threshold
        if is_pruned if is_new else not limits.keep_recombined:
            continue
        if end == len(hypotheses):
            return NONE, group_count
        hypo = hypotheses[end]
        hypo.score, hypo.option = candidate.score, candidate.option
        for k in range(len(model.automata)):
            hypo.states[k], hypo.lm_scores[k] = candidate.states[k], candidate.lm_scores[k]
        hypo.previous, hypo.next_in_group, hypo.recombined = candidate.previous, NONE, NONE
        hypo.start, hypo.stop, hypo.first_gap = edge.start, edge.stop, edge.first_gap
        if model.is_hierarchical:
            block = search_state.merge_blocks(hypotheses, hypo.previous, edge.start, edge.stop)
            hypo.previous_block, hypo.block_start, hypo.block_stop, hypo.block_hash = block
        if is_new:
            same_group = find_or_insert(latest, update_hash(~edge.coverage, int64(edge.stop)))
            if same_group.value == NONE:
                group = graph.groups[group_count]
                group.head, group.future_cost, group.coverage = end, edge.future_cost, edge.coverage
                group_count += 1
            else:
                hypotheses[same_group.value].next_in_group = end
            same_group.value, state_count = end, state_count + 1
        else:
            hypotheses[same_state.value].recombined = end
        same_state.value, end = end, end + 1
    return end, group_count


@lean_kernel
def _find_best_paths(
    options: Records,
    tables: NBestTables,
    graph: SearchGraph,
    group_count: int,
    count: int,
    repeats: int,
    work: Workspace,
) -> int:
    """Put the first nodes of up to `count` paths in `work.selected`, the best first, and return
    their number. A path is traced backwards, and each recombined hypothesis starts another."""
    hypotheses, nodes, queue = graph.hypotheses, work.path_nodes, work.queue
    seen = work.slots[: init_table(work.slots, len(nodes) * (repeats != KEEP_REPEATS))]
    size = int64(0)
    for index in range(group_count):
        last = graph.groups[index].head
        while last != NONE:
            _set_path_node(nodes[size], last, int64(NONE), int64(0))
            push_item(queue, size, hypotheses[last].score, size)
            size, last = size + 1, hypotheses[last].next_in_group
    end, path_count = size, 0
    for _ in range(count * _ATTEMPTS_PER_ENTRY):
        if not size or path_count == count:
            break
        score, index = queue[0].key, queue[0].value
        size = pop_top(queue, size)
        while True:
            if end + 2 > len(nodes):
                return NONE
            node, hypo = nodes[index], hypotheses[nodes[index].hypothesis]
            if hypo.recombined != NONE:
                _set_path_node(nodes[end], hypo.recombined, int64(node.next), node.suffix_hash)
                push_item(queue, size, score - hypo.score + hypotheses[hypo.recombined].score, end)
                size, end = size + 1, end + 1
            suffix_hash, option = node.suffix_hash, options[hypo.option]
            if repeats != KEEP_REPEATS:
                for word in range(option.word_stop - 1, option.word_start - 1, -1):
                    suffix_hash = update_hash(suffix_hash, int64(tables.tokens[word]))
            if repeats == DROP_EARLY or (repeats == DROP_AT_END and hypo.previous == ROOT):
                slot = find_or_insert(seen, update_hash(~suffix_hash, int64(hypo.previous)))
                if slot.value != NONE:
                    break
                slot.value = index
            if hypo.previous == ROOT:
                work.selected[path_count].value = index
                path_count += 1
                break
            _set_path_node(nodes[end], hypo.previous, index, suffix_hash)
            index, end = end, end + 1
    return path_count


@inline_kernel
def _set_path_node(node: Any, hypothesis: int, next_node: int, suffix_hash: int) -> None:
    node.hypothesis, node.next, node.suffix_hash = hypothesis, next_node, suffix_hash


@lean_kernel
def _trace_paths(
    options: Records, tables: NBestTables, hypos: Records, work: Workspace, result: SearchResult
) -> None:
    """Fill the zeroed `result` with the phrases and features of the paths in `work.selected`."""
    columns, values, features, end = tables.columns, tables.features, result.features, 0
    for entry in range(len(result.lengths)):
        index = work.selected[entry].value
        while index != NONE:
            hypo = hypos[work.path_nodes[index].hypothesis]
            previous = hypos[hypo.previous]
            result.phrases[end, 0] = options[hypo.option].pair
            result.phrases[end, 1], result.phrases[end, 2] = hypo.start, hypo.stop
            result.lengths[entry] += 1
            for column in range(features.shape[1]):
                features[entry, column] += values[hypo.option, column] * columns.stateless[column]
            orientations = search_state.get_orientations(previous, hypo.start, hypo.stop)
            for block in range(len(columns.reordering)):
                view = columns.reordering[block, 0]
                if view % 2 == 0 or hypo.previous != ROOT:
                    column = columns.reordering[block, 1 + orientations[view]]
                    option = previous.option if view % 2 else hypo.option
                    features[entry, column] += values[option, column]
            for k in range(len(columns.lms)):
                features[entry, columns.lms[k]] += hypo.lm_scores[k]
            if columns.distortion != NONE:
                features[entry, columns.distortion] -= abs(hypo.start - previous.stop)
            index, end = work.path_nodes[index].next, end + 1
