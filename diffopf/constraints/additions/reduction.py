"""From a user's CVXPY program to an ``Addition``: its variables are split into the dispatch's and z."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from diffopf.constraints.additions.family import OWN, Addition
from diffopf.constraints.additions.matrices import Matrices, matrices_of
from diffopf.constraints.additions.refusals import describe, require_convex, require_solvable
from diffopf.constraints.additions.tracing import Traced, is_plain, name_of
from diffopf.grid.model import Bools, Floats, Ints
from diffopf.grid.power_flow import selection

_KEPT, _SCALING_PASSES = 32, 8
_known: dict[tuple[bytes, bool], Addition] = {}


def addition_of(traced: Traced, takes_cones: bool) -> Addition:
    key = traced.digest, takes_cones
    if (addition := _known.get(key)) is None:
        if len(_known) >= _KEPT:
            _known.clear()
        addition = _known[key] = _addition(traced, takes_cones)
    return addition


def _addition(traced: Traced, takes_cones: bool) -> Addition:
    require_convex(traced)
    named = {name_of(variable): variable for variable in traced.variables if name_of(variable)}
    copies = {name: cp.Variable(variable.shape) for name, variable in named.items() if not is_plain(variable)}
    cost, rules = traced.cost, traced.rules + [copy == named[name] for name, copy in copies.items()]
    reduced = matrices_of(traced, cost, rules)
    if not (squares := reduced.is_separable):  # cones can state any other quadratic cost
        reduced = matrices_of(traced, cost, rules, squares)
    cost, more = _on_copies(traced, reduced)
    if more:
        reduced = matrices_of(traced, cost, rules + more, squares)
    require_solvable(traced, reduced, takes_cones)
    variables = {name: reduced.columns[variable.id] for name, variable in (named | copies).items()}
    return _scaled(traced, reduced, variables)


def _on_copies(traced: Traced, reduced: Matrices) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The cost, and rules for copies of what a solver cannot price itself: flows, and squared outputs."""
    in_place, rules = {}, []
    for name, quantity in traced.quantities.items():
        columns = reduced.columns.get(quantity.id, np.arange(0)).ravel()
        costs = abs(reduced.curvature[columns]) + abs(reduced.linear[columns]) * (name == "flow")
        if len(priced := np.flatnonzero(costs.sum(1))):
            copy, flat = cp.Variable(len(priced)), cp.vec(quantity, order="C")
            pick, others = selection(priced, quantity.size), ~np.isin(range(quantity.size), priced)
            whole = pick.T @ copy + cp.multiply(1.0 * others, flat)
            in_place[id(quantity)] = cp.reshape(whole, quantity.shape, order="C")
            rules.append(copy == pick @ flat)
    return traced.cost.tree_copy(id_objects=in_place), rules


def _scaled(traced: Traced, reduced: Matrices, variables: dict[str, Ints]) -> Addition:
    columns = {
        name: reduced.columns[q.id].ravel()
        for name, q in traced.quantities.items()
        if q.id in reduced.columns
    }
    columns[OWN] = own = np.setdiff1d(
        range(reduced.matrix.shape[1]), np.hstack([reduced.anchor, *columns.values()])
    )
    lower, upper, is_bound, bounded = _bounds(reduced, np.r_[own, reduced.anchor])
    kept, new_row, cones = np.flatnonzero(~is_bound), (~is_bound).cumsum() - 1, tuple(reduced.dims.soc)
    row_unit, unit = _units(reduced.matrix[kept], own, cones)
    per_row, per_column = sparse.diags_array(1 / row_unit), sparse.diags_array(unit, format="csr")
    matrix = (per_row @ reduced.matrix[kept] @ per_column).tocsc()
    priced = {name: at for name, at in columns.items() if name == OWN or reduced.linear[at].count_nonzero()}
    data = [per_row @ reduced.upper[kept], *(per_column[at] @ reduced.linear[:-1] for at in priced.values())]
    data += [per_column[own] @ per_column @ reduced.curvature, reduced.linear[[-1]]]
    stated = [new_row[rows] for rows in reduced.rows[: len(traced.rules)]]
    breakable = {describe(at, rule): stated[at] for at, rule in enumerate(traced.rules)}
    for name, entries in variables.items():  # parameters can make a variable's bounds cross
        if len(rows := np.flatnonzero(np.isin(bounded, entries) & ~is_bound)):
            breakable[f"the bound of {name}"] = new_row[rows]
    return Addition(
        coefficients={
            name: matrix[:, at].tocsr() for name, at in columns.items() if name == OWN or matrix[:, at].nnz
        },
        equations=reduced.dims.zero,
        cones=cones,
        lower=(lower / unit)[own],
        upper=(upper / unit)[own],
        spread=_largest(sparse.diags_array(abs(matrix).sum(1)) @ (matrix[:, own] != 0), 0).clip(min=1),
        data=sparse.vstack(data, format="coo"),
        parameters=tuple(traced.parameters),
        priced={name: len(at) for name, at in priced.items()},
        row_unit=row_unit,
        unit=unit[own],
        variables={name: np.asarray(own.searchsorted(entries)) for name, entries in variables.items()},
        duals=tuple(map(np.asarray, stated)),
        breakable=breakable,
    )


def _bounds(reduced: Matrices, own: Ints) -> tuple[Floats, Floats, Bools, Ints]:
    """Of CVXPY's own rows, those that bound one variable by a number need be no rows.

    Returns the variables' bounds, those rows, and for each row the one variable that it bounds, or -1.
    """
    matrix, (height, width) = reduced.matrix, reduced.matrix.shape
    is_single = np.diff(matrix.indptr) == 1
    is_single[: reduced.dims.zero] = is_single[reduced.dims.zero + reduced.dims.nonneg :] = False
    is_single[np.hstack([np.arange(0), *map(np.ravel, reduced.rows)])] = False
    bounded = np.full(height, -1)
    bounded[is_single] = matrix.indices[matrix.indptr[:-1][is_single]]
    is_bound = np.isin(bounded, own) & (np.diff(reduced.upper[:, :-1].indptr) == 0)
    slope = matrix.data[matrix.indptr[:-1][is_bound]]
    end = reduced.upper[:, [-1]].toarray()[is_bound, 0] / slope
    lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
    np.maximum.at(lower, bounded[is_bound][slope < 0], end[slope < 0])
    np.minimum.at(upper, bounded[is_bound][slope > 0], end[slope > 0])
    return lower, upper, is_bound, bounded


def _units(matrix: sparse.csr_array, own: Ints, cones: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The user's units for each MW of a row, and of a variable. They spread out from the dispatch's MW.

    The rows of a cone cannot be scaled apart, and Clarabel, which alone takes them, scales for itself.
    """
    size, row_unit, unit = abs(matrix), np.zeros(matrix.shape[0]), np.ones(matrix.shape[1])
    unit[own] = 0.0  # until it is known
    for _ in range(0 if cones else _SCALING_PASSES):
        row_unit = np.where(row_unit > 0, row_unit, _largest(size @ sparse.diags_array(unit), 1))
        per_row = sparse.diags_array(_inverse(row_unit))
        unit = np.where(unit > 0, unit, _inverse(_largest(per_row @ size, 0)))
    return np.where(row_unit > 0, row_unit, 1.0), np.where(unit > 0, unit, 1.0)


def _largest(matrix: sparse.sparray, axis: int) -> Floats:
    """Of entries that are not negative; 0 where there is none."""
    entries, largest = sparse.coo_array(matrix), np.zeros(matrix.shape[1 - axis])
    np.maximum.at(largest, entries.coords[1 - axis], entries.data)
    return largest


def _inverse(values: Floats) -> Floats:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
