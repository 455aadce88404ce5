"""The order of the sparse block's pivots, and where its entries lie in that order."""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from diffopf.backends.matrices import Sparse
from diffopf.backends.native.compiled import ldl
from diffopf.backends.native.compiled.cache import Cached
from diffopf.backends.native.compiled.jit import OPTIONS
from diffopf.backends.native.compiled.ldl import Compressed, Pattern, Positions, SparseRows
from diffopf.backends.once import once
from diffopf.backends.rows import Rows
from diffopf.grid.model import Ints


def find_structure(below: Compressed, partner: Positions) -> Any:
    return ldl.find_structure(below, partner)


_find_structure = Cached(find_structure, OPTIONS)


def sparse_rows(rows: Rows, farms: int, scenarios: int) -> SparseRows:
    known = _analysed(rows)
    if scenarios not in known:
        assert isinstance(rows.matrix, Sparse)
        matrix = rows.matrix.entries
        compressed = Compressed(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32))
        known[scenarios] = SparseRows(
            compressed, matrix.data, _analyse(matrix, rows.state_count, farms, scenarios)
        )
    return known[scenarios]


@once
def _analysed(_: Rows) -> dict[int, SparseRows]:
    return {}


def _analyse(matrix: sparse.csr_array, states: int, farms: int, scenarios: int) -> Pattern:
    row_count, variables = matrix.shape
    budget = variables + row_count
    wind, tail = np.arange(variables - farms - 1, variables), budget + 1 + np.arange(scenarios)
    # Scenarios and (p, eta) are all joined with each other, so the smaller set comes later and fills in.
    few_farms = farms < scenarios
    rows = _row_order(matrix, states, wind if few_farms else wind[:0])
    paired = np.stack([np.where(rows < states, rows, -1), variables + rows], 1).ravel()
    units, paired = np.arange(states, wind[0]), paired[paired >= 0]
    parts = (units, tail, wind, paired) if few_farms else (units, wind[:-1], paired, tail, wind[-1:])
    order = np.concatenate([*parts, [budget]])
    node = np.empty(len(order), np.uint32)
    node[order] = np.arange(len(order))

    partner = np.arange(len(order), dtype=np.uint32)
    state, balance = node[:states], node[variables : variables + states]
    partner[state], partner[balance] = balance, state
    row, column = np.repeat(np.arange(row_count), np.diff(matrix.indptr)), matrix.indices
    meets_states = np.zeros(len(order))
    meets_states[node[variables + row[(column < states) & (row >= states)]]] = 1.0

    one = node[np.r_[variables + row, np.repeat(wind, scenarios), wind]]
    other = node[np.r_[column, np.tile(tail, len(wind)), np.full(len(wind), budget)]]
    later = np.maximum(one, other)
    by_row = later.argsort(kind="stable")
    place = np.empty(len(by_row), np.uint32)
    place[by_row] = np.arange(len(by_row))
    start = np.r_[0, np.bincount(later, minlength=len(order)).cumsum()].astype(np.uint32)
    below = Compressed(start, np.minimum(one, other)[by_row])
    entries = np.pad(matrix.data, (0, len(by_row) - len(row)))[by_row]
    columns, by_rows = _find_structure(below, partner)
    sign = np.where(order < variables, 1.0, -1.0)
    return Pattern(node, partner, sign, meets_states, below, entries, place[len(row) :], columns, by_rows)


def _row_order(matrix: sparse.csr_array, states: int, joined: Ints) -> Ints:
    """Approximate minimum degree, with each state merged into its row. The ``joined`` columns act as one."""
    count = matrix.shape[0]
    row, column = np.repeat(np.arange(count), np.diff(matrix.indptr)), matrix.indices
    if len(joined):
        column = np.minimum(column, joined[0])
    on_state = column < states
    is_shared = ~on_state & (np.bincount(column)[column] > 1)
    # A line's row joins only its two ends, which are joined anyway. So those rows go first, unordered.
    ends, is_first = np.bincount(row[on_state], minlength=count), np.arange(count) >= states
    is_first &= (ends > 0) & (ends <= 2) & (np.bincount(row[is_shared], minlength=count) == 0)
    rest, place, on_state = np.flatnonzero(~is_first), (~is_first).cumsum() - 1, on_state & ~is_first[row]
    diagonal = np.arange(len(rest))
    one, other = np.r_[diagonal, place[row[on_state]]], np.r_[diagonal, column[on_state]]
    if is_shared.any():
        shared = sparse.csr_array((np.ones(is_shared.sum()), (place[row[is_shared]], column[is_shared])))
        links = (shared @ shared.T).tocoo()
        one, other = np.r_[one, links.row], np.r_[other, links.col]
    # QDLDL orders only what it factorizes, so the graph gets a dominant diagonal.
    values = np.where(one == other, 4.0 * len(one), 1.0)
    graph = sparse.csc_array((values, (np.minimum(one, other), np.maximum(one, other))))
    return np.r_[np.flatnonzero(is_first), rest[qdldl.Solver(graph, upper=True).factors()[2]]]
