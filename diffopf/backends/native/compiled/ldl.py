"""A sparse LDL factorization of the network block, with pivots in a fixed order.

An angle has almost no diagonal entry, and nor has the balance of a bus without a marginal unit. QDLDL would
need both perturbed, at the cost of many digits. Here the two form one 2 x 2 pivot, whose off-diagonal entry
is the bus's susceptance. Column k of L comes from the earlier columns that have an entry in row k.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from diffopf.backends.native.compiled import parallel
from diffopf.backends.native.compiled.algebra import fill
from diffopf.backends.native.compiled.jit import inlined, larger, loop
from diffopf.backends.native.compiled.parallel import Bundles, Positions
from diffopf.backends.native.settings import PIVOT_LIFT, REFINED, REFINEMENTS
from diffopf.grid.model import Floats

# The least pivot of a row that meets angles, in typical powers over prices.
_LEAST_ROW_PIVOT = 1e-8
# A 2 x 2 pivot with a weaker link than this gets that much on its diagonal.
_LEAST_LINK = 1e-6
WIDEST_PANEL = 4


class Compressed(NamedTuple):
    """Row or column k has the entries ``start[k]`` to ``start[k + 1]``."""

    start: Positions
    indices: Positions


class Panels(NamedTuple):
    """Neighbouring columns often end in the same rows. Up to four then update a later column in one pass.

    Those that update column k are ``start[k]`` to ``start[k + 1]``.
    """

    start: Positions
    first: Positions  # column
    width: Positions
    height: Positions  # the entries of each column from row k down


class Pattern(NamedTuple):
    """What all members share. *Nodes* are the variables, rows, budget and scenarios, in the pivots' order."""

    alone: Positions  # the variables that are in no bundle
    node: Positions  # of each of those, each row, the budget and each scenario
    bundles: Bundles
    partner: Positions  # the other node of a 2 x 2 pivot, or the node itself
    sign: Floats  # of each node's diagonal
    meets_states: Floats  # 1 for a row of its own that has states or hubs in it, else 0
    below: Compressed  # the matrix below its diagonal, by columns
    entries: Floats  # its values; those of j and of the budget are placeholders
    changing: Positions  # where in ``entries`` j lies, then the budget's column
    of_costs: Positions  # where in ``entries`` the costs in rows lie
    columns: Compressed  # L
    panels: Panels  # L again, by rows
    column_of: Positions  # each entry of ``columns``


class SparseRows(NamedTuple):
    matrix: Compressed
    entries: Floats
    cost_row: Positions  # these two are the rows' ``cost_places``
    cost_column: Positions
    pattern: Pattern


class Factor(NamedTuple):
    """One member's numbers."""

    entries: Floats
    lower: Floats  # L, by columns
    unscaled: Floats  # L times the pivots
    inverse: Floats  # [variables], of their diagonal entries
    vectors: Floats  # [3, nodes]: the matrix's diagonal, and the inverse pivots' diagonal and off-diagonal


@loop
def factorize(
    pattern: Pattern, factor: Factor, space: Floats, reduced: Any, wind: Floats, ratio_unit: float
) -> bool:
    """``reduced`` is the diagonal (infinite where fixed), j, h and the budget's row.

    ``wind`` is the Cholesky factor of (p, eta) if they follow the scenarios, and else empty. It is more
    accurate than the one found here, and replaces it.
    """
    _fill_in(pattern, factor, reduced)
    below, (start, index), partner = pattern.below, pattern.columns, pattern.partner
    lower, unscaled, column = factor.lower, factor.unscaled, space[0]
    diagonal, inverse, across = factor.vectors[0], factor.vectors[1], factor.vectors[2]
    fill(column, 0.0)
    total, first_farm = 0.0, np.int64(pattern.node[len(pattern.alone) - len(wind)])
    for k in range(len(column)):
        for at in range(below.start[k], below.start[k + 1]):
            column[below.indices[at]] = factor.entries[at]
        size = _subtract_earlier(pattern, factor, k, column)
        pivot, column[k] = diagonal[k] + column[k], 0.0
        total += size
        farm = k - first_farm
        if farm >= 0 and farm < len(wind):
            pivot, size = 1 / (wind[farm, farm] * wind[farm, farm]), 0.0
            for i in range(farm + 1, len(wind)):
                column[first_farm + i] = wind[i, farm] / wind[farm, farm]

        # Rounding must not turn a pivot's sign.
        pivot = larger(pattern.sign[k] * pivot, 0.0) + 2 * PIVOT_LIFT * size
        pivot = pattern.sign[k] * larger(pivot, pattern.meets_states[k] * _LEAST_ROW_PIVOT * ratio_unit)
        scale, other = 1 / pivot if pivot != 0 else pattern.sign[k], partner[k]
        for entry in range(start[k], start[k + 1]):
            value, column[index[entry]] = column[index[entry]], 0.0
            unscaled[entry], lower[entry] = value, value * scale
        if other == k:
            inverse[k], across[k] = scale, 0.0
        elif other > k:  # they wait for the pivot's second column
            inverse[k], across[k], column[other] = pivot, column[other], 0.0
        else:
            _scale_pair(start, factor, other, pivot, ratio_unit)
    return math.isfinite(total)


@loop
def _scale_pair(start: Positions, factor: Factor, k: int, second: float, ratio_unit: float) -> None:
    """Invert the 2 x 2 pivot of columns k and k + 1, and divide them by it."""
    inverse, across, unscaled = factor.vectors[1], factor.vectors[2], factor.unscaled
    first, link = inverse[k], across[k]
    if abs(link) < _LEAST_LINK:  # as around a branch without reactance
        first += _LEAST_LINK / ratio_unit
        second -= _LEAST_LINK * ratio_unit
    scale = 1 / (first * second - link * link)
    inverse[k], inverse[k + 1] = second * scale, first * scale
    across[k] = across[k + 1] = -link * scale
    for left in range(start[k], start[k + 1]):
        right = left + (start[k + 1] - start[k])
        factor.lower[left] = inverse[k] * unscaled[left] + across[k] * unscaled[right]
        factor.lower[right] = inverse[k + 1] * unscaled[right] + across[k] * unscaled[left]


@inlined
def _subtract_earlier(pattern: Pattern, factor: Factor, k: int, column: Floats) -> float:
    """Update ``column``, from row k down. Returns the sum of the sizes of the terms in its pivot."""
    (start, index), panels, lower, unscaled = pattern.columns, pattern.panels, factor.lower, factor.unscaled
    size = 0.0
    for at in range(panels.start[k], panels.start[k + 1]):
        j, width, height = panels.first[at], panels.width[at], np.uint64(panels.height[at])
        a = start[j + np.uint32(1)] - height
        of_a = unscaled[a]
        size += abs(of_a * lower[a])
        if width == 1:
            for i in range(height):
                column[index[a + i]] -= of_a * lower[a + i]
            continue
        # A narrower panel repeats its last column, with the factor 0.
        b, c = start[j + np.uint32(2)] - height, start[j + min(width, np.uint32(3))] - height
        d = start[j + width] - height
        of_b, of_c, of_d = unscaled[b], unscaled[c] * (width > 2), unscaled[d] * (width > 3)
        size += abs(of_b * lower[b]) + abs(of_c * lower[c]) + abs(of_d * lower[d])
        for i in range(height):
            first_two = of_a * lower[a + i] + of_b * lower[b + i]
            column[index[a + i]] -= first_two + of_c * lower[c + i] + of_d * lower[d + i]
    return size


@loop
def _fill_in(pattern: Pattern, factor: Factor, reduced: Any) -> None:
    diagonal, j, h, budget = reduced
    node, on_diagonal, count = pattern.node, factor.vectors[0], len(h)
    scenarios = len(node) - count
    for i in range(len(pattern.alone)):
        on_diagonal[node[i]] = diagonal[pattern.alone[i]]
    parallel.merge_diagonal(pattern.bundles, diagonal, factor.inverse, on_diagonal)
    on_diagonal[node[scenarios - 1]] = -budget[-1]
    for s in range(count):
        on_diagonal[node[scenarios + s]] = -1 / h[s]
    for i in range(len(j)):
        factor.entries[pattern.changing[j.size + i]] = budget[i]
        for s in range(count):
            factor.entries[pattern.changing[i * count + s]] = j[i, s]


@loop
def solve(
    pattern: Pattern, factor: Factor, space: Floats, step: Any, ratio_unit: float, refined: bool
) -> None:
    """``step`` comes as the right sides of x and y, and gamma, and leaves as the answer."""
    x, y, tail_dual = step
    node, rows, scenarios = pattern.node, len(pattern.alone), len(pattern.alone) + len(y)
    right_side, answer, error = space[0], space[1], space[2]
    for i in range(rows):
        right_side[node[i]] = x[pattern.alone[i]]
    parallel.merge_right_side(pattern.bundles, factor.inverse, factor.vectors[0], x, right_side)
    for i in range(len(y)):
        right_side[node[rows + i]] = -y[i]
    for s in range(len(tail_dual)):
        right_side[node[scenarios + s]] = -tail_dual[s]
    for k in range(len(answer)):
        answer[k] = right_side[k]
    _substitute(pattern, factor, answer)
    if refined:
        allowed = REFINED * _size(pattern, factor, right_side, ratio_unit)
        before = math.inf
        for _ in range(REFINEMENTS):
            _residual(pattern, factor, right_side, answer, error)
            size = _size(pattern, factor, error, ratio_unit)
            if size <= allowed or not size < before / 2:
                break
            before = size
            _substitute(pattern, factor, error)
            for k in range(len(answer)):
                answer[k] += error[k]
    for i in range(rows):
        x[pattern.alone[i]] = answer[node[i]]
    parallel.split_step(pattern.bundles, factor.inverse, factor.vectors[0], right_side, answer, x)
    for i in range(len(y)):
        y[i] = answer[node[rows + i]]
    for s in range(len(tail_dual)):
        tail_dual[s] = answer[node[scenarios + s]]


@loop
def _substitute(pattern: Pattern, factor: Factor, values: Floats) -> None:
    """Most columns are so short that one loop over all entries is quicker than one for each."""
    row, column, lower, partner = pattern.columns.indices, pattern.column_of, factor.lower, pattern.partner
    inverse, across = factor.vectors[1], factor.vectors[2]
    for entry in range(len(lower)):
        values[row[entry]] -= lower[entry] * values[column[entry]]
    for k in range(len(values)):
        if partner[k] == k:
            values[k] *= inverse[k]
        elif partner[k] < k:
            first, second = values[partner[k]], values[k]
            values[partner[k]] = inverse[partner[k]] * first + across[k] * second
            values[k] = inverse[k] * second + across[k] * first
    start = pattern.columns.start
    for k in range(len(values) - 1, -1, -1):
        value = values[k]
        for entry in range(start[k], start[k + 1]):
            value -= lower[entry] * values[row[entry]]
        values[k] = value


@loop
def _residual(pattern: Pattern, factor: Factor, right_side: Floats, answer: Floats, error: Floats) -> None:
    (start, index), entries, diagonal = pattern.below, factor.entries, factor.vectors[0]
    for k in range(len(answer) - 1, -1, -1):
        own = answer[k]
        left = right_side[k] - (diagonal[k] * own if own != 0 else 0.0)
        for at in range(start[k], start[k + 1]):
            left -= entries[at] * answer[index[at]]
            error[index[at]] -= entries[at] * own
        error[k] = left


@loop
def _size(pattern: Pattern, factor: Factor, values: Floats, ratio_unit: float) -> float:
    """The largest entry in MW, leaving out fixed variables."""
    largest, diagonal = 0.0, factor.vectors[0]
    for k in range(len(values)):
        weight = 1.0 if pattern.sign[k] < 0 else ratio_unit if diagonal[k] < math.inf else 0.0
        largest = larger(largest, weight * abs(values[k]))
    return largest


@inlined
def find_structure(below: Compressed, partner: Positions) -> tuple[Compressed, Compressed]:
    """L by columns, and those entries' positions by rows. ``below`` is the matrix by rows.

    Both columns of a 2 x 2 pivot get the same rows.
    """
    nodes = len(partner)
    parent, visited = np.full(nodes, -1), np.empty(nodes, np.int64)
    column_start, row_start = np.zeros(nodes + 1, np.uint32), np.zeros(nodes + 1, np.uint32)
    in_column, filled = np.empty(0, np.uint32), np.zeros(nodes, np.uint32)
    for counting in (True, False):
        for k in range(nodes):
            own = min(k, partner[k])
            visited[own] = k
            # Row k of L is the union of the paths from its entries up the elimination tree.
            for at in range(below.start[k], below.start[k + 1]):
                j = min(np.int64(below.indices[at]), partner[below.indices[at]])
                while visited[j] != k:
                    visited[j] = k
                    for column in range(j, partner[j] + 1):
                        if counting:
                            column_start[column + 1] += 1
                            row_start[k + 1] += 1
                        else:
                            in_column[column_start[column] + filled[column]] = k
                            filled[column] += 1
                    if parent[j] < 0:
                        parent[j] = own
                    j = parent[j]
        if counting:
            for k in range(nodes):
                column_start[k + 1] += column_start[k]
                row_start[k + 1] += row_start[k]
            in_column = np.empty(column_start[nodes], np.uint32)
    in_row = np.empty(len(in_column), np.uint32)
    for k in range(nodes):
        filled[k] = row_start[k]
    for j in range(nodes):
        for at in range(column_start[j], column_start[j + 1]):
            in_row[filled[in_column[at]]] = at
            filled[in_column[at]] += 1
    return Compressed(column_start, in_column), Compressed(row_start, in_row)
