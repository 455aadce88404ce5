"""One member's subproblem, point and scratch space, as Numba sees them."""

from typing import Any, NamedTuple

import numpy as np

from diffopf.backends.native.compiled.jit import allocating, loop
from diffopf.backends.native.compiled.ldl import Compressed, Factor, Pattern, Workspace, allocate_workspace
from diffopf.grid.model import Bools, Floats, Ints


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
    is_sparse: bool
    state_count: int
    farms: int
    power_scale: float
    price_scale: float


class SparseRows(NamedTuple):
    """A sparse matrix and its factorization; all empty if the matrix is dense."""

    matrix: Compressed
    entries: Floats
    pattern: Pattern
    factor: Factor
    space: Workspace


class Losses(NamedTuple):
    """What one member's shortfall costs depend on, for all of its scenarios."""

    scenarios: Floats  # [all, K]
    price: Floats  # [all or 1, K]
    surcharge: Floats  # [T - 1, K]
    depth: Floats  # [T - 1, K]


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


@allocating
def vector(size: int) -> Floats:
    return np.zeros(size)


@allocating
def table(rows: int, columns: int) -> Floats:
    return np.zeros((rows, columns))


@allocating
def allocate(variables: int, rows: int, farms: int, hinges: int, count: int, is_sparse: bool) -> Scratch:
    dense, duals = (0, 0) if is_sparse else (farms + 1, rows + 1)
    inequalities = 2 * (variables + count + hinges * count)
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
    )
    for i in range(farms + 1):
        scratch.ones[i] = 1.0
    return scratch


@allocating
def allocate_sparse(matrix: Compressed, entries: Floats, pattern: Pattern) -> SparseRows:
    nodes = len(pattern.node)
    factor = Factor(pattern.entries.copy(), vector(len(pattern.columns.index)), table(3, nodes))
    return SparseRows(matrix, entries, pattern, factor, allocate_workspace(nodes))


@allocating
def losses_of(batch: Any, member: int) -> Losses:
    """A batch axis of 1 is shared by all members."""
    scenarios, price, surcharge, depth = batch
    return Losses(
        scenarios[member % len(scenarios)],
        price[member % len(price)],
        surcharge[member % len(surcharge)],
        depth[0],
    )


@loop
def gather_rows(member: Member, matrix: Floats, rhs: Floats, row_on: Bools) -> None:
    filled = 0
    for row in range(len(row_on)):
        if row_on[row]:
            for i in range(matrix.shape[1]):  # none if the matrix is sparse
                member.matrix[filled, i] = matrix[row, i]
            member.rhs[filled] = rhs[row]
            filled += 1


@loop
def gather_scenarios(member: Member, losses: Losses, weights: Any, kept: Ints, stride: int) -> None:
    """Fill in what ``Statement.subproblem`` picks."""
    excess_cost, mean_cost, softness = weights
    farms, count = member.farms, len(member.softness)
    stands_for = len(kept) / count
    for s in range(count):
        at = kept[s * stride]
        member.excess_cost[s] = excess_cost[min(at, len(excess_cost) - 1)] * stands_for
        member.mean_cost[s] = mean_cost[min(at, len(mean_cost) - 1)] * stands_for
        member.softness[s] = softness[min(at, len(softness) - 1)] / stands_for
        priced, total = min(at, len(losses.price) - 1), 0.0
        for farm in range(farms):
            member.threshold[farm, s] = losses.scenarios[at, farm]
            member.slope[farm, s] = losses.price[priced, farm]
            total += losses.price[priced, farm]
        for tier in range(len(losses.depth)):
            for farm in range(farms):
                index = (tier + 1) * farms + farm
                member.threshold[index, s] = losses.scenarios[at, farm] + losses.depth[tier, farm]
                member.slope[index, s] = losses.surcharge[tier, farm]
                total += losses.surcharge[tier, farm]
        member.soft_c[s] = member.softness[s] * total / farms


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
