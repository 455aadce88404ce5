"""One member's subproblem, point and scratch space, as Numba sees them."""

from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import overload

from diffopf.backends.native.compiled.algebra import fill
from diffopf.backends.native.compiled.jit import allocating, inlined, loop
from diffopf.backends.native.compiled.ldl import Factor, SparseRows, Workspace, allocate_workspace
from diffopf.grid.model import Bools, Floats


class Member(NamedTuple):
    """A ``Subproblem``'s member with only the rows it watches. H counts hinges: all tiers of all farms."""

    matrix: Floats  # [R, V], or without rows if it is sparse
    rhs: Floats  # [R]
    linear: Floats  # [V]
    curvature: Floats  # [V]
    lower: Floats  # [V]
    upper: Floats  # [V]
    threshold: Floats  # [H, S]
    slope: Floats  # [H, S]
    excess_cost: Floats  # [S]
    mean_cost: Floats  # [S]
    softness: Floats  # [S]
    soft_c: Floats  # [S], softness times the mean price
    eta_cost: float
    mu_or_budget: float
    has_budget: bool
    state_count: int
    farms: int
    power_scale: float
    price_scale: float


class Batch(NamedTuple):
    """A whole ``Subproblem``, with its hinges on one axis. ``softness`` is empty without smoothing."""

    matrix: Floats
    row_on: Bools
    rhs: Floats
    lower: Floats
    upper: Floats
    linear: Floats
    curvature: Floats
    threshold: Floats
    slope: Floats
    eta_cost: Floats
    excess_cost: Floats
    mean_cost: Floats
    softness: Floats
    mu_or_budget: Floats
    has_budget: bool
    state_count: int
    farms: int
    power_scale: float
    price_scale: float


class SparseBlock(NamedTuple):
    rows: SparseRows
    factor: Factor
    space: Workspace


class Point(NamedTuple):
    x: Floats  # [V]
    y: Floats  # [R + 1]; the last is mu
    slack: Floats  # [inequalities]
    dual: Floats  # [inequalities]


class Scratch(NamedTuple):
    """What ``NewtonSystem`` holds, and the vectors of one solve."""

    ratio: Floats  # [inequalities]
    inverse_slack: Floats  # [inequalities]
    inverse_dual: Floats  # [inequalities]
    stiffness: Floats  # [2 V], 1 / ratio of the bounds
    change: Floats  # [inequalities], g
    weights: Floats  # [inequalities]
    e: Floats  # [H, S]
    alpha: Floats  # [H, S]
    rest: Floats  # [H, S], 1 - alpha
    j: Floats  # [K + 1, S]
    h: Floats  # [S]
    b: Floats  # [S]
    total_give: Floats  # [S]
    push: Floats  # [S]
    total: Floats  # [S]
    diagonal: Floats  # [V]; infinite for a fixed variable
    inverse: Floats  # [V], of the diagonal
    budget: Floats  # [K + 2], its column and self term
    stationarity: Floats  # [V]
    rows: Floats  # [R + 1], the rows' residuals, then the budget's
    wind_factor: Floats  # [K + 1, K + 1]
    coupling: Floats  # [R + 1, K + 1]
    row_factor: Floats  # [R + 1, R + 1]
    ones: Floats  # [K + 1]
    step: Point  # its y has room for all rows
    y: Floats  # [2, R + 1], for a point and a sum of steps
    matrix: Floats  # these hold what a ``Member`` cannot borrow from its ``Batch``
    rhs: Floats
    slope: Floats
    soft: Floats  # [2, S]


@allocating
def vector(size: int) -> Floats:
    return np.zeros(size)


@allocating
def table(rows: int, columns: int) -> Floats:
    return np.zeros((rows, columns))


@inlined
def allocate(batch: Batch) -> Scratch:
    variables, rows, farms = batch.lower.shape[1], batch.rhs.shape[1], batch.farms
    _, hinges, count = batch.threshold.shape
    inequalities = 2 * (variables + count + hinges * count)
    dense, duals = (farms + 1, rows + 1) if len(batch.matrix) else (0, 0)
    scratch = Scratch(
        ratio=vector(inequalities),
        inverse_slack=vector(inequalities),
        inverse_dual=vector(inequalities),
        stiffness=vector(2 * variables),
        change=vector(inequalities),
        weights=vector(inequalities),
        e=table(hinges, count),
        alpha=table(hinges, count),
        rest=table(hinges, count),
        j=table(farms + 1, count),
        h=vector(count),
        b=vector(count),
        total_give=vector(count),
        push=vector(count),
        total=vector(count),
        diagonal=vector(variables),
        inverse=vector(variables),
        budget=vector(farms + 2),
        stationarity=vector(variables),
        rows=vector(rows + 1),
        wind_factor=table(dense, dense),
        coupling=table(duals, dense),
        row_factor=table(duals, duals),
        ones=vector(farms + 1),
        step=Point(vector(variables), vector(rows + 1), vector(inequalities), vector(inequalities)),
        y=table(2, rows + 1),
        matrix=table(len(batch.matrix), variables),
        rhs=vector(rows),
        slope=table(hinges, count),
        soft=table(2, count),
    )
    fill(scratch.ones, 1.0)
    return scratch


def allocate_sparse(rows: SparseRows | None) -> SparseBlock | None:
    raise NotImplementedError("only the compiled forms below exist")


@overload(allocate_sparse, strict=False)
def _(rows: Any) -> Any:
    """The result's type follows that of ``rows``, which lets Numba leave out the block that is not used."""

    def sparse(rows: Any) -> Any:
        nodes, entries = len(rows.pattern.node), rows.pattern.entries
        factor = Factor(entries.copy(), vector(len(rows.pattern.columns.indices)), table(3, nodes))
        return SparseBlock(rows, factor, allocate_workspace(nodes))

    return (lambda rows: None) if rows == numba.none else sparse


@inlined
def member_of(batch: Batch, n: int, work: Scratch) -> Member:
    rows = _gather_rows(batch.matrix, batch.rhs[n], batch.row_on[n], work.matrix, work.rhs)
    _spread_prices(batch.slope[n], batch.softness, n, batch.farms, work.slope, work.soft)
    return Member(
        matrix=work.matrix[:rows],
        rhs=work.rhs[:rows],
        linear=batch.linear[n],
        curvature=batch.curvature[n],
        lower=batch.lower[n],
        upper=batch.upper[n],
        threshold=batch.threshold[n],
        slope=work.slope,
        excess_cost=batch.excess_cost[n],
        mean_cost=batch.mean_cost[n],
        softness=work.soft[0],
        soft_c=work.soft[1],
        eta_cost=batch.eta_cost[n],
        mu_or_budget=batch.mu_or_budget[n],
        has_budget=batch.has_budget,
        state_count=batch.state_count,
        farms=batch.farms,
        power_scale=batch.power_scale,
        price_scale=batch.price_scale,
    )


@loop
def _gather_rows(matrix: Floats, rhs: Floats, row_on: Bools, own_matrix: Floats, own_rhs: Floats) -> int:
    filled = 0
    for row in range(len(row_on)):
        if row_on[row]:
            for i in range(matrix.shape[1] if len(matrix) else 0):
                own_matrix[filled, i] = matrix[row, i]
            own_rhs[filled] = rhs[row]
            filled += 1
    return filled


@loop
def _spread_prices(
    slope: Floats, softness: Floats, n: int, farms: int, own_slope: Floats, soft: Floats
) -> None:
    hinges, count = own_slope.shape
    stride = 1 if slope.shape[1] > 1 else 0
    for index in range(hinges):
        for s in range(count):
            own_slope[index, s] = slope[index, s * stride]
    for s in range(count if len(softness) else 0):
        total = 0.0
        for index in range(hinges):
            total += own_slope[index, s]
        soft[0, s], soft[1, s] = softness[n, s], softness[n, s] * total / farms


@loop
def gather_duals(y: Floats, mu: float, row_on: Bools, own: Floats) -> None:
    filled = 0
    for row in range(len(row_on)):
        own[filled] = y[row]
        filled += row_on[row]
    own[filled] = mu


@loop
def scatter_duals(own: Floats, row_on: Bools, y: Floats) -> float:
    """Returns mu."""
    taken = 0
    for row in range(len(row_on)):
        y[row] = own[taken] if row_on[row] else 0.0
        taken += row_on[row]
    return own[taken]


@loop
def box(flat: Floats, variables: int) -> tuple[Floats, Floats]:
    """The blocks of the lower and upper bounds."""
    return flat[:variables], flat[variables : 2 * variables]


@loop
def tail(flat: Floats, variables: int, count: int) -> tuple[Floats, Floats]:
    """The blocks c and d."""
    at = 2 * variables
    return flat[at : at + count], flat[at + count : at + 2 * count]


@loop
def hinge(flat: Floats, variables: int, count: int, hinges: int, index: int) -> tuple[Floats, Floats]:
    """One hinge's part of the blocks a and b."""
    a = 2 * (variables + count) + index * count
    b = a + hinges * count
    return flat[a : a + count], flat[b : b + count]
