"""One member's subproblem, point and scratch space, as Numba sees them."""

from typing import NamedTuple

import numpy as np

from diffopf.backends.native.compiled.jit import allocating, loop
from diffopf.grid.model import Floats


class Member(NamedTuple):
    """A ``Subproblem``'s member with only the rows it watches. H counts hinges: all tiers of all farms."""

    matrix: Floats  # [R, V]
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
    farms: int
    power_scale: float
    price_scale: float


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
    inverse: Floats  # [V], of the diagonal; 0 for a fixed variable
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
def allocate(variables: int, rows: int, farms: int, hinges: int, count: int) -> Scratch:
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
        inverse=vector(variables),
        stationarity=vector(variables),
        rows=vector(rows + 1),
        wind_factor=table(farms + 1, farms + 1),
        coupling=table(rows + 1, farms + 1),
        row_factor=table(rows + 1, rows + 1),
        ones=vector(farms + 1),
    )
    for i in range(farms + 1):
        scratch.ones[i] = 1.0
    return scratch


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
