"""The order of the sparse block's pivots, and where its entries lie in that order."""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from diffopf.backends.matrices import Sparse
from diffopf.backends.native.compiled import ldl
from diffopf.backends.native.compiled.cache import Cached
from diffopf.backends.native.compiled.jit import OPTIONS
from diffopf.backends.native.compiled.ldl import WIDEST_PANEL, Compressed, Panels, Pattern, SparseRows
from diffopf.backends.native.compiled.parallel import Bundles, Positions
from diffopf.backends.once import once
from diffopf.backends.rows import Rows
from diffopf.grid.model import Bools, Ints

# Eliminating a variable joins all of its rows with each other. One that a family adds, and that stands in
# more rows than this, is a *hub*: it takes its turn among the rows instead of going before them.
_MOST_ROWS = 12


def find_structure(below: Compressed, partner: Positions) -> Any:
    return ldl.find_structure(below, partner)


_find_structure = Cached(find_structure, OPTIONS)


def sparse_rows(rows: Rows, farms: int, scenarios: int) -> SparseRows:
    known = _analysed(rows)
    if scenarios not in known:
        assert isinstance(rows.matrix, Sparse)
        matrix = rows.matrix.entries
        compressed = Compressed(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32))
        row, column = (part.astype(np.uint32) for part in rows.cost_places)
        known[scenarios] = SparseRows(
            compressed, matrix.data, row, column, _analyse(rows, matrix, farms, scenarios)
        )
    return known[scenarios]


@once
def _analysed(_: Rows) -> dict[int, SparseRows]:
    return {}


def _analyse(rows: Rows, whole: sparse.csr_array, farms: int, scenarios: int) -> Pattern:
    is_hub = np.zeros(whole.shape[1], bool)
    entries_of = np.bincount(np.r_[whole.indices, rows.cost_places[1]], minlength=len(is_hub))
    is_hub[rows.added] = entries_of[rows.added] > _MOST_ROWS
    stands_alone = is_hub.copy()
    stands_alone[: rows.state_count] = stands_alone[-1 - farms :] = stands_alone[rows.cost_places[1]] = True
    # From here on, a bundle's first variable stands for all of it.
    first, matrix = _distinct_columns(whole, stands_alone)
    end, is_hub = np.r_[first[1:], len(is_hub)], is_hub[first]
    (row_count, variables), states = matrix.shape, rows.state_count
    budget = variables + row_count
    wind, tail = np.arange(variables - farms - 1, variables), budget + 1 + np.arange(scenarios)
    row = np.r_[matrix.indices, rows.cost_places[0]]
    column = np.r_[
        np.repeat(np.arange(variables), np.diff(matrix.indptr)), first.searchsorted(rows.cost_places[1])
    ]
    # Scenarios and (p, eta) are all joined with each other, so the smaller set comes later and fills in.
    few_farms = farms < scenarios
    ordered = _order(row, np.minimum(column, wind[0]) if few_farms else column, row_count, states, is_hub)
    paired = np.stack([np.where(ordered - variables < states, ordered - variables, -1), ordered], 1).ravel()
    units, paired = states + np.flatnonzero(~is_hub[states : wind[0]]), paired[paired >= 0]
    parts = (units, tail, wind, paired) if few_farms else (units, wind[:-1], paired, tail, wind[-1:])
    order = np.concatenate([*parts, [budget]])
    node = np.empty(len(order), np.uint32)
    node[order] = np.arange(len(order))

    partner = np.arange(len(order), dtype=np.uint32)
    state, balance = node[:states], node[variables : variables + states]
    partner[state], partner[balance] = balance, state
    meets_states = np.zeros(len(order))
    meets_states[node[variables + row[((column < states) | is_hub[column]) & (row >= states)]]] = 1.0

    one = node[np.r_[variables + row, np.repeat(wind, scenarios), wind]]
    other = node[np.r_[column, np.tile(tail, len(wind)), np.full(len(wind), budget)]]
    earlier, later = np.minimum(one, other), np.maximum(one, other)
    below, by_column = _compressed(earlier, later, len(order))
    place = np.empty(len(by_column), np.uint32)
    place[by_column] = np.arange(len(by_column))
    entries = np.pad(matrix.data, (0, len(by_column) - matrix.nnz))[by_column]
    columns, by_rows = _find_structure(_compressed(later, earlier, len(order))[0], partner)
    column_of = np.arange(len(order), dtype=np.uint32).repeat(np.diff(columns.start))
    sign = np.where(order < variables, 1.0, -1.0)
    changing, of_costs = place[len(row) :], place[matrix.nnz : len(row)]
    is_bundle = end > first + 1
    bundles = Bundles(*(part[is_bundle].astype(np.uint32) for part in (first, end, node[:variables])))
    alone, node = first[~is_bundle].astype(np.uint32), np.r_[node[:variables][~is_bundle], node[variables:]]
    return Pattern(
        alone,
        node,
        bundles,
        partner,
        sign,
        meets_states,
        below,
        entries,
        changing,
        of_costs,
        columns,
        _panels(columns, by_rows, column_of),
        column_of,
    )


def _panels(columns: Compressed, by_rows: Compressed, column_of: Positions) -> Panels:
    count, place = np.diff(columns.start.astype(np.int64)), np.arange(len(columns.start) - 1)
    # A column joins the one before it if its rows are that one's last rows.
    joins = np.r_[False, count[1:] <= count[:-1]]
    before = np.arange(len(column_of)) - count[column_of]
    joins[column_of[columns.indices != columns.indices[before]]] = False
    leads = (place - np.maximum.accumulate(place * ~joins)) % WIDEST_PANEL == 0
    leaders = np.flatnonzero(leads[column_of[by_rows.indices]])
    first = column_of[entry := by_rows.indices[leaders]]
    start, width = leaders.searchsorted(by_rows.start), np.diff(leaders, append=len(column_of))
    return Panels(start.astype(np.uint32), first, width.astype(np.uint32), columns.start[first + 1] - entry)


def _compressed(major: Positions, minor: Positions, size: int) -> tuple[Compressed, Ints]:
    """Also returns the order in which it holds the entries."""
    order, start = major.argsort(kind="stable"), np.r_[0, np.bincount(major, minlength=size).cumsum()]
    return Compressed(start.astype(np.uint32), minor[order]), order


def _distinct_columns(matrix: sparse.csr_array, stands_alone: Bools) -> tuple[Ints, sparse.csc_array]:
    """The columns that differ from the one before them, or must not join it: their positions, and entries."""
    by_column = matrix.tocsc()
    count = np.diff(by_column.indptr)
    column = np.repeat(np.arange(len(count)), count)
    before = np.arange(len(column)) - count[column]
    is_new = stands_alone | np.r_[True, stands_alone[:-1] | (count[1:] != count[:-1])]
    is_new[
        column[(by_column.indices != by_column.indices[before]) | (by_column.data != by_column.data[before])]
    ] = True
    first = np.flatnonzero(is_new)
    return first, by_column[:, first]


def _order(row: Ints, column: Ints, count: int, states: int, is_hub: Bools) -> Ints:
    """The rows and hubs by approximate minimum degree, with each state merged into its row.

    A hub is given as its column, and a row as the number of variables plus its own.
    """
    on_state, on_hub, hubs = column < states, is_hub[column], np.flatnonzero(is_hub)
    is_shared = ~on_state & (np.bincount(column)[column] > 1)
    # A line's row joins only its two ends, which are joined anyway. So those rows go first, unordered.
    ends, is_first = np.bincount(row[on_state], minlength=count), np.arange(count) >= states
    is_first &= (ends > 0) & (ends <= 2) & (np.bincount(row[is_shared], minlength=count) == 0)
    rest, place, on_state = np.flatnonzero(~is_first), (~is_first).cumsum() - 1, on_state & ~is_first[row]
    diagonal, is_shared = np.arange(len(rest) + len(hubs)), is_shared & ~on_hub
    one = np.r_[diagonal, place[row[on_state]], place[row[on_hub]]]
    other = np.r_[diagonal, column[on_state], len(rest) + hubs.searchsorted(column[on_hub])]
    if is_shared.any():
        shared = sparse.csr_array((np.ones(is_shared.sum()), (place[row[is_shared]], column[is_shared])))
        links = (shared @ shared.T).tocoo()
        one, other = np.r_[one, links.row], np.r_[other, links.col]
    # QDLDL orders only what it factorizes, so the graph gets a dominant diagonal.
    values = np.where(one == other, 4.0 * len(one), 1.0)
    graph = sparse.csc_array((values, (np.minimum(one, other), np.maximum(one, other))))
    ordered = np.r_[len(is_hub) + rest, hubs][qdldl.Solver(graph, upper=True).factors()[2]]
    return np.r_[len(is_hub) + np.flatnonzero(is_first), ordered]
