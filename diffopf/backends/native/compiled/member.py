"""One member's subproblem, point and scratch space, as Numba sees them."""

from typing import Any, NamedTuple

import numpy as np

from diffopf.backends.native.compiled.jit import inlined, loop
from diffopf.backends.native.compiled.ldl import Factor, SparseRows
from diffopf.backends.native.compiled.reference import by_reference
from diffopf.grid.model import Bools, Floats


class Member(NamedTuple):
    """A ``Subproblem``'s member with only the rows it watches. H counts hinges: all tiers of all farms."""

    matrix: Floats  # [R, V], or without rows if it is sparse
    rhs: Floats  # [R]
    linear: Floats  # [V]
    curvature: Floats  # [V]
    lower: Floats  # [V]
    upper: Floats  # [V]
    row_linear: Floats  # [costs in rows]
    row_curvature: Floats
    threshold: Floats  # [H, S]
    slope: Floats  # [H, S]
    excess_cost: Floats  # [S]
    mean_cost: Floats  # [S]
    softness: Floats  # [S]
    softness_of_c: Floats  # [S], softness times the mean price
    guess: Floats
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
    row_linear: Floats
    row_curvature: Floats
    threshold: Floats
    slope: Floats
    eta_cost: Floats
    excess_cost: Floats
    mean_cost: Floats
    softness: Floats
    mu_or_budget: Floats
    guess: Floats
    has_budget: bool
    state_count: int
    farms: int
    power_scale: float
    price_scale: float


class SparseBlock(NamedTuple):
    rows: SparseRows
    factor: Factor
    space: Floats  # [3, nodes]


class Point(NamedTuple):
    x: Floats  # [V]
    y: Floats  # [R + 1]; the last is mu
    slack: Floats  # [inequalities]
    dual: Floats  # [inequalities]


class Scratch(NamedTuple):
    """What ``NewtonSystem`` holds, by its names, and the vectors of one solve."""

    ratio: Floats  # [inequalities]
    inverse_slack: Floats  # [inequalities]
    inverse_dual: Floats  # [inequalities]
    bound_hessian: Floats  # [2 V], 1 / ratio of the bounds
    change: Floats  # [inequalities], g
    weights: Floats  # [inequalities]
    e: Floats  # [H, S]
    alpha: Floats  # [H, S]
    rest: Floats  # [H, S], 1 - alpha
    j: Floats  # [K + 1, S]
    soft_c: Floats  # [S]
    h: Floats  # [S]
    b: Floats  # [S]
    loss_ratio: Floats  # [S]
    tail_dual: Floats  # [S]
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
    update: Floats  # [K + 1], of the wind's factor
    step: Point  # its y has room for all rows
    y: Floats  # [2, R + 1], for a point and a sum of steps
    matrix: Floats  # these hold what a ``Member`` cannot borrow from its ``Batch``
    rhs: Floats
    slope: Floats
    soft: Floats  # [2, S]


def allocate(batch: Batch, sparse: SparseRows | None) -> tuple[Scratch, SparseBlock | None]:
    if sparse is None:
        return _scratch(batch, True), None
    pattern, nodes = sparse.pattern, len(sparse.pattern.sign)
    lower, unscaled = np.zeros((2, len(pattern.column_of)))
    factor = Factor(
        pattern.entries.copy(), lower, unscaled, np.zeros(batch.lower.shape[1]), np.zeros((3, nodes))
    )
    return _scratch(batch, False), SparseBlock(sparse, factor, np.zeros((3, nodes)))


def _scratch(batch: Batch, is_dense: bool) -> Scratch:
    variables, rows, farms, zeros = batch.lower.shape[1], batch.rhs.shape[1], batch.farms, np.zeros
    _, hinges, count = batch.threshold.shape
    inequalities, duals = 2 * (variables + count + hinges * count), (rows + 1) * is_dense
    dense = farms + 1 if is_dense or farms < count else 0  # whenever scenarios are eliminated before the wind
    return Scratch(
        ratio=zeros(inequalities),
        inverse_slack=zeros(inequalities),
        inverse_dual=zeros(inequalities),
        bound_hessian=zeros(2 * variables),
        change=zeros(inequalities),
        weights=zeros(inequalities),
        e=zeros((hinges, count)),
        alpha=zeros((hinges, count)),
        rest=zeros((hinges, count)),
        j=zeros((farms + 1, count)),
        soft_c=zeros(count),
        h=zeros(count),
        b=zeros(count),
        loss_ratio=zeros(count),
        tail_dual=zeros(count),
        total=zeros(count),
        diagonal=zeros(variables),
        inverse=zeros(variables),
        budget=zeros(farms + 2),
        stationarity=zeros(variables),
        rows=zeros(rows + 1),
        wind_factor=zeros((dense, dense)),
        coupling=zeros((duals, dense)),
        row_factor=zeros((duals, duals)),
        ones=np.ones(farms + 1),
        update=zeros(farms + 1),
        step=Point(zeros(variables), zeros(rows + 1), zeros(inequalities), zeros(inequalities)),
        y=zeros((2, rows + 1)),
        matrix=zeros((rows * is_dense, variables)),
        rhs=zeros(rows),
        slope=zeros((hinges, count)),
        soft=zeros((2, count)),
    )


@inlined
def member_of(batch: Batch, n: int, work: Scratch) -> Member:
    rows = _gather_rows(batch.matrix, batch.rhs[n], batch.row_on[n], work.matrix, work.rhs)
    _spread_prices(batch.slope[n], batch.softness, n, batch.farms, work.slope, work.soft)
    member = Member(
        matrix=work.matrix[:rows],
        rhs=work.rhs[:rows],
        linear=batch.linear[n],
        curvature=batch.curvature[n],
        lower=batch.lower[n],
        upper=batch.upper[n],
        row_linear=batch.row_linear[n],
        row_curvature=batch.row_curvature[n],
        threshold=batch.threshold[n],
        slope=work.slope,
        excess_cost=batch.excess_cost[n],
        mean_cost=batch.mean_cost[n],
        softness=work.soft[0],
        softness_of_c=work.soft[1],
        guess=batch.guess[n],
        eta_cost=batch.eta_cost[n],
        mu_or_budget=batch.mu_or_budget[n],
        has_budget=batch.has_budget,
        state_count=batch.state_count,
        farms=batch.farms,
        power_scale=batch.power_scale,
        price_scale=batch.price_scale,
    )
    return by_reference(member)


@inlined
def point_of(points: Any, n: int, member: Member, room_for_y: Floats) -> Point:
    """Row n of an ``Iterate``'s arrays. Its y lies apart, since it holds the member's own rows and mu."""
    x, slack, dual = points[0], points[3], points[4]
    return by_reference(Point(x[n], room_for_y[: len(member.rhs) + 1], slack[n], dual[n]))


@inlined
def step_from(point: Point, work: Scratch) -> Point:
    return by_reference(Point(work.step.x, work.step.y[: len(point.y)], work.step.slack, work.step.dual))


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
    for s in range(count):
        total, width = 0.0, softness[n, s] if len(softness) else 0.0
        for index in range(hinges):
            total += own_slope[index, s]
        soft[0, s], soft[1, s] = width, width * total / farms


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
