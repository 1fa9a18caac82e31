"""Inference for one sentence pair under GIZA++'s HMM and IBM Models 3 and 4.

In the HMM (Och and Ney 2003), a jump depends on its width and on the class of the word that it
leaves. Each source position has a second state, which emits from the null word.

Models 3 and 4 (Brown et al. 1993) have too many alignments to sum over, so counts come from the
neighbours of a local optimum. A neighbour moves one target word to another source word, or swaps
the source words of two. A source word's target words are its cept. In Model 4, a cept's head is
positioned relative to the centre of the previous cept, given both word classes, and each other word
relative to its predecessor, given its own class.
"""

from typing import NamedTuple

import numpy as np

from mosesplugin.runtime.arrays import Float32s, Float64s, Int32s, Int64s
from mosesplugin.runtime.jit.decorators import inline_kernel, kernel, lean_kernel

MODEL_1, HMM, MODEL_3, MODEL_4 = range(4)
# GIZA++'s limit on sentences in Models 3 and 4. Wider HMM jumps are clipped to it.
MAX_LENGTH = 100
MAX_FERTILITY = 9

# The weights of the uniform distribution in the HMM's jumps and in Model 4's distortions.
_JUMP_SMOOTHING, _SMOOTHING = 0.2, 0.4
# A neighbour is pruned if its probability ratio without distortion is below _MIN_RATIO. Model 4
# prunes at _COARSE_MIN_RATIO for as long as that leaves a better neighbour.
_MIN_RATIO, _COARSE_MIN_RATIO = 1e-3, 0.2
_MIN_COUNT = 1e-4
_HEAD, _LAST, _SUM, _SIZE = range(4)


class Jumps(NamedTuple):
    """HMM weights or counts: by class and width, by first position, and by distance to the end."""

    widths: Float64s
    entries: Float64s
    exits: Float64s


class Transitions(NamedTuple):
    """One sentence's HMM. `null` is the probability of entering the current null state."""

    matrix: Float64s
    entries: Float64s
    exits: Float64s
    null: float


class Distortions(NamedTuple):
    """Model 4's probabilities or counts. The last source class is the start of the sentence."""

    head: Float32s
    non_head: Float32s

    @classmethod
    def allocate(cls, class_count: int) -> "Distortions":
        head = np.zeros((class_count + 1, class_count, 2 * MAX_LENGTH + 1), np.float32)
        return cls(head, np.zeros((class_count, MAX_LENGTH + 1), np.float32))


class Cepts(NamedTuple):
    """A pair's word classes, and a `buffer` for each cept's _HEAD, _LAST, _SUM and _SIZE."""

    source_classes: Int32s
    target_classes: Int32s
    buffer: Int64s


class PairModel(NamedTuple):
    """One sentence pair under `model`. `weights` has a factor for each cell.

    fertility_ratios[column, n] is the factor for raising a fertility from n to n + 1, or 0 if n is
    the maximum.
    """

    model: int
    weights: Float32s
    fertility_ratios: Float64s
    transitions: Transitions
    distortions: Distortions
    cepts: Cepts


class Neighbours(NamedTuple):
    """Probabilities relative to the current alignment: by row and new column, and by two rows."""

    moved: Float64s
    swapped: Float64s


def make_jump_table(class_count: int, value: float) -> Jumps:
    ends = np.full((2, MAX_LENGTH + 1), value)
    return Jumps(np.full((class_count, 2 * MAX_LENGTH + 1), value), ends[0], ends[1])


@kernel
def compute_transitions(jumps: Jumps, classes: Int32s, null_odds: float) -> Transitions:
    """Return the smoothed transition probabilities of a source sentence with these `classes`."""
    size, null = len(classes), null_odds / (1 + null_odds)
    matrix, entries, exits = np.empty((size, size)), np.empty(size), np.empty(size)
    for i in range(size):
        entries[i] = jumps.entries[min(i, MAX_LENGTH)]
        exits[i] = jumps.exits[min(size - 1 - i, MAX_LENGTH)]
        for k in range(size):
            matrix[i, k] = jumps.widths[classes[i], _get_jump_index(i, k)]
        _smooth(matrix[i], 1 - null)
    _smooth(entries, 1 - null)
    _smooth(exits, 1.0)
    return Transitions(matrix, entries, exits, null)


@kernel
def run_forward_backward(
    emissions: Float32s, hmm: Transitions, classes: Int32s, posteriors: Float32s, counts: Jumps
) -> None:
    """Fill the `posteriors` of the cells, and add the expected jumps to `counts`."""
    steps, size = len(emissions), len(classes)
    real, null, scales = np.zeros((steps, size)), np.zeros((steps, size)), np.empty(steps)
    real[0, :], null[0, 0] = hmm.entries, hmm.null
    for j in range(steps):
        for i in range(size if j else 0):
            alpha = real[j - 1, i] + null[j - 1, i]
            null[j, i] = alpha * hmm.null
            _add_scaled(real[j], hmm.matrix[i], alpha)
        scales[j] = _emit(real[j], null[j], emissions[j])

    beta = hmm.exits / ((real[-1] + null[-1]) * hmm.exits).sum()
    incoming, jump_sums, emitted_beta = hmm.matrix.T.copy(), np.zeros((size, size)), np.empty(size)
    for j in range(steps - 1, -1, -1):
        null_posterior = 0.0
        for i in range(size):
            posteriors[j, i + 1] = real[j, i] * beta[i]
            null_posterior += null[j, i] * beta[i]
            if j == steps - 1:
                counts.exits[min(size - 1 - i, MAX_LENGTH)] += (real[j, i] + null[j, i]) * beta[i]
            emitted_beta[i] = beta[i] * emissions[j, i + 1] / scales[j]
            beta[i] *= hmm.null * emissions[j, 0] / scales[j]
        posteriors[j, 0] = null_posterior
        for i in range(size if j else 0):
            _add_scaled(beta, incoming[i], emitted_beta[i])
            _add_scaled(jump_sums[i], emitted_beta, real[j - 1, i] + null[j - 1, i])
    for i in range(size):
        counts.entries[min(i, MAX_LENGTH)] += posteriors[0, i + 1]
        for k in range(size):
            counts.widths[classes[i], _get_jump_index(i, k)] += jump_sums[i, k] * hmm.matrix[i, k]


@kernel
def find_viterbi_alignment(emissions: Float32s, hmm: Transitions) -> Int64s:
    """Return the column of each row of `emissions` on the most probable path."""
    steps, size = len(emissions), len(hmm.entries)
    real, null = np.zeros((steps, size)), np.zeros((steps, size))
    real[0, :], null[0, 0] = hmm.entries, hmm.null
    for j in range(steps):
        for i in range(size if j else 0):
            previous, row, best = max(real[j - 1, i], null[j - 1, i]), hmm.matrix[i], real[j]
            null[j, i] = previous * hmm.null
            for k in range(size):
                best[k] = max(best[k], previous * row[k])
        _emit(real[j], null[j], emissions[j])

    columns, state = np.zeros(steps, np.int64), _find_best_state(real[-1], null[-1], hmm.exits)
    for j in range(steps - 1, -1, -1):
        if real[j, state] >= null[j, state]:
            columns[j] = state + 1
            if j:
                state = _find_best_state(real[j - 1], null[j - 1], hmm.matrix[:, state].copy())
    return columns


@lean_kernel
def _get_jump_index(start: int, end: int) -> int:
    return MAX_LENGTH + max(-MAX_LENGTH, min(end - start, MAX_LENGTH))


@lean_kernel
def _smooth(weights: Float64s, total: float) -> None:
    """Interpolate `weights` with the uniform distribution, and scale them to sum to `total`."""
    weight_sum, size = 0.0, len(weights)
    for index in range(size):
        weight_sum += weights[index]
    for index in range(size):
        probability = weights[index] / weight_sum if weight_sum else 1 / size
        weights[index] = total * ((1 - _JUMP_SMOOTHING) * probability + _JUMP_SMOOTHING / size)


@lean_kernel
def _add_scaled(sums: Float64s, values: Float64s, factor: float) -> None:
    for index in range(len(sums)):
        sums[index] += factor * values[index]


@lean_kernel
def _emit(real: Float64s, null: Float64s, emissions: Float32s) -> float:
    """Multiply one step's states by their `emissions` and normalize them. Return the divisor."""
    total = 0.0
    for i in range(len(real)):
        real[i] *= emissions[i + 1]
        null[i] *= emissions[0]
        total += real[i] + null[i]
    for i in range(len(real)):
        real[i] /= total
        null[i] /= total
    return total


@lean_kernel
def _find_best_state(real: Float64s, null: Float64s, transitions: Float64s) -> int:
    best_state, best_score = 0, -1.0
    for i in range(len(real)):
        score = max(real[i], null[i]) * transitions[i]
        if score > best_score:
            best_state, best_score = i, score
    return best_state


@kernel
def make_feasible(pair: PairModel, columns: Int64s, fertilities: Int64s) -> bool:
    """Fill the zeroed `fertilities` from `columns`, moving each word beyond a maximum fertility to
    the best other column. Return False if there is none."""
    ratios = pair.fertility_ratios
    for j in range(len(columns)):
        if not ratios[columns[j], fertilities[columns[j]]]:
            best_column, best_weight = -1, 0.0
            for column in range(len(fertilities)):
                if ratios[column, fertilities[column]] and pair.weights[j, column] > best_weight:
                    best_column, best_weight = column, pair.weights[j, column]
            if best_column < 0:
                return False
            columns[j] = best_column
        fertilities[columns[j]] += 1
    return True


@kernel
def maximize_by_hill_climbing(pair: PairModel, columns: Int64s, fertilities: Int64s) -> Neighbours:
    """Change `columns` and `fertilities` to a local optimum, and return its neighbours."""
    height, width = pair.weights.shape
    neighbours = Neighbours(np.zeros((height, width)), np.zeros((height, height)))
    min_ratio = _COARSE_MIN_RATIO if pair.model == MODEL_4 else _MIN_RATIO
    while True:
        _score_neighbours(pair, columns, fertilities, min_ratio, neighbours)
        j, column = divmod(neighbours.moved.argmax(), width)
        first, second = divmod(neighbours.swapped.argmax(), height)
        best_move, best_swap = neighbours.moved[j, column], neighbours.swapped[first, second]
        if pair.model == HMM or max(best_move, best_swap) < 1.0001:
            if min_ratio == _MIN_RATIO:
                return neighbours
            min_ratio = _MIN_RATIO
        elif best_move >= best_swap:
            fertilities[columns[j]] -= 1
            fertilities[column] += 1
            columns[j] = column
        else:
            _swap(columns, first, second)


@kernel
def count_links(
    neighbours: Neighbours, columns: Int64s, fertilities: Int64s, output: Float32s, counts: Float32s
) -> None:
    """Fill `output` with the cells' posteriors, and `counts` with the words' fertility counts."""
    total = 1 + neighbours.moved.sum() + neighbours.swapped.sum()
    posteriors, changes = neighbours.moved / total, np.zeros((len(fertilities), 2))
    for j in range(len(columns)):
        for column in range(len(fertilities)):
            changes[column, 1] += posteriors[j, column]
            changes[columns[j], 0] += posteriors[j, column]
    for j in range(len(columns)):
        for other in range(j):
            posteriors[j, columns[other]] += neighbours.swapped[j, other] / total
            posteriors[other, columns[j]] += neighbours.swapped[j, other] / total
    for j in range(len(columns)):
        posteriors[j, columns[j]] = max(1 - posteriors[j].sum(), 0.0)
        for column in range(len(fertilities)):
            output[j, column] = posteriors[j, column]
    for column in range(1, len(fertilities)):
        fertility, fewer, more = fertilities[column], changes[column, 0], changes[column, 1]
        counts[column - 1, fertility] = max(1 - fewer - more, 0.0)
        counts[column - 1, max(fertility - 1, 0)] += fewer
        counts[column - 1, min(fertility + 1, MAX_FERTILITY)] += more


@kernel
def count_distortions(
    neighbours: Neighbours, columns: Int64s, cepts: Cepts, counts: Distortions
) -> None:
    """Add to `counts` the distortions of the alignment `columns` and of its `neighbours`."""
    total = 1 + neighbours.moved.sum() + neighbours.swapped.sum()
    _visit_distortions(counts, cepts, columns, 1 / total)
    for j in range(len(columns)):
        current = columns[j]
        for column in range(neighbours.moved.shape[1]):
            probability = neighbours.moved[j, column] / total
            if probability > _MIN_COUNT:
                columns[j] = column
                _visit_distortions(counts, cepts, columns, probability)
                columns[j] = current
        for other in range(j):
            probability = neighbours.swapped[j, other] / total
            if probability > _MIN_COUNT:
                _swap(columns, j, other)
                _visit_distortions(counts, cepts, columns, probability)
                _swap(columns, j, other)


@lean_kernel
def _score_neighbours(
    pair: PairModel, columns: Int64s, fertilities: Int64s, min_ratio: float, neighbours: Neighbours
) -> None:
    """Fill `neighbours`, with 0 for those that are pruned at `min_ratio`."""
    weights, ratios, order = pair.weights, pair.fertility_ratios, _score_order(pair, columns)
    for j in range(len(columns)):
        current = columns[j]
        removal_ratio = 1 / (weights[j, current] * ratios[current, fertilities[current] - 1])
        for column in range(len(fertilities)):
            ratio = removal_ratio * weights[j, column] * ratios[column, fertilities[column]]
            neighbours.moved[j, column] = 0.0
            if ratio > min_ratio and column != current:
                columns[j] = column
                neighbours.moved[j, column] = ratio * _score_order(pair, columns) / order
                columns[j] = current
        for k in range(j):
            after = np.float64(weights[j, columns[k]]) * weights[k, current]
            before = np.float64(weights[j, current]) * weights[k, columns[k]]
            neighbours.swapped[j, k] = 0.0
            if after > min_ratio * before and columns[k] != current:
                _swap(columns, j, k)
                neighbours.swapped[j, k] = after / before * (_score_order(pair, columns) / order)
                _swap(columns, j, k)


@lean_kernel
def _score_order(pair: PairModel, columns: Int64s) -> float:
    """Return the distortion or jump probability of `columns`. Model 3's is in `pair.weights`."""
    if pair.model == MODEL_4:
        return _visit_distortions(pair.distortions, pair.cepts, columns, 0.0)
    if pair.model != HMM:
        return 1.0
    hmm, product, state = pair.transitions, 1.0, 0
    for j in range(len(columns)):
        if columns[j] == 0:
            product *= hmm.null
        else:
            product *= hmm.matrix[state, columns[j] - 1] if j else hmm.entries[columns[j] - 1]
            state = columns[j] - 1
    return product * hmm.exits[state]


@lean_kernel
def _visit_distortions(table: Distortions, cepts: Cepts, columns: Int64s, count: float) -> float:
    """Return the distortion probability of `columns`, or add a positive `count` to `table`."""
    buffer, length, product = cepts.buffer, len(columns), 1.0
    buffer[:] = 0
    for j in range(length):
        column = columns[j]
        if buffer[column, _SIZE] == 0:
            buffer[column, _HEAD] = j
        elif column:
            event = cepts.target_classes[j], j - buffer[column, _LAST]
            if count:
                table.non_head[event] += count
            else:
                product *= (1 - _SMOOTHING) * table.non_head[event] + _SMOOTHING / (length - 1)
        buffer[column, _LAST] = j
        buffer[column, _SUM] += j
        buffer[column, _SIZE] += 1
    centre, previous_class = -1, len(table.head) - 1
    for column in range(1, len(buffer)):
        size = buffer[column, _SIZE]
        if size:
            head = buffer[column, _HEAD]
            index = previous_class, cepts.target_classes[head], MAX_LENGTH + head - centre
            if count:
                table.head[index] += count
            else:
                product *= (1 - _SMOOTHING) * table.head[index] + _SMOOTHING / (2 * length - 1)
            centre = head if size == 1 else (buffer[column, _SUM] + size - 1) // size
            previous_class = cepts.source_classes[column - 1]
    return product


@inline_kernel
def _swap(columns: Int64s, first: int, second: int) -> None:
    columns[first], columns[second] = columns[second], columns[first]
