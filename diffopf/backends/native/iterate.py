"""A primal-dual point of the subproblem: its layout, and how far it is from optimal."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from diffopf.backends.native.subproblem import Subproblem


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point, or a step between points. u and v are not stored: they are the slacks of d and b."""

    x: Tensor  # [B, V]
    y: Tensor  # [B, R]
    mu: Tensor  # [B]
    slack: Tensor  # [B, inequalities], in the order of Blocks
    dual: Tensor  # [B, inequalities]


@dataclass(frozen=True, eq=False)
class Termination:
    """How each member's solve ended."""

    converged: Tensor  # [B] bool
    steps: Tensor  # [B] int64
    residuals: Tensor  # [B, 3]: primal in MW, dual in $/MWh, duality gap in $/h


class Blocks(NamedTuple):
    """Views of a tensor with one entry for each inequality."""

    lower: Tensor  # [B, V]
    upper: Tensor  # [B, V]
    c: Tensor  # [B, S]
    d: Tensor  # [B, S]
    a: Tensor  # [B, T, K, S]
    b: Tensor  # [B, T, K, S]


class Residuals(NamedTuple):
    stationarity: Tensor  # [B, V] $/MWh
    rows: Tensor  # [B, R] MW
    budget: Tensor  # [B] $/h


def blocks(problem: Subproblem, flat: Tensor) -> Blocks:
    hinges = problem.threshold.shape[1:]
    sizes = [problem.lower.shape[1], hinges[2], hinges.numel()]
    lower, upper, c, d, a, b = flat.split_with_sizes([size for size in sizes for _ in range(2)], 1)
    return Blocks(lower, upper, c, d, a.unflatten(1, hinges), b.unflatten(1, hinges))


def flatten(*parts: Tensor) -> Tensor:
    return torch.cat([part.flatten(1) for part in parts], 1)


def over_tiers(values: Tensor) -> Tensor:
    """Sum [B, T, K, ...] over T, without a copy when there is one tier."""
    return values[:, 0] if values.shape[1] == 1 else values.sum(1)


def priced_sum(problem: Subproblem, values: Tensor) -> Tensor:
    """Each farm's sum [B, K] of slope times ``values`` [B, T, K, S]."""
    if problem.slope.shape[3] == 1:
        return over_tiers(problem.slope[..., 0] * values.sum(3))
    return over_tiers((problem.slope * values).sum(3))


def risk(problem: Subproblem, point: Iterate) -> Tensor:
    slack = blocks(problem, point.slack)
    scenarios = problem.excess_cost * slack.d + problem.mean_cost * slack.b.sum((1, 2))
    return problem.eta_cost * point.x[:, -1] + scenarios.sum(1)


def widest_scales(problem: Subproblem) -> tuple[Tensor, Tensor]:
    """The largest power and the largest price [B, 1] in each member's data."""
    scales = problem.shared.scales
    power, price = (
        part.abs().amax(1, keepdim=True) for part in (problem.rhs * problem.row_on, problem.linear)
    )
    return power.clamp(min=scales.power), price.clamp(min=scales.price)


def cost_places(problem: Subproblem) -> tuple[Tensor, ...]:
    return tuple(torch.from_numpy(part).to(problem.rhs.device) for part in problem.shared.rows.cost_places)


def imbalance(problem: Subproblem, point: Iterate, linear: Tensor) -> Tensor:
    """The Lagrangian's gradient [B, V] with this linear term. A fixed variable's is its reduced cost."""
    dual, through_rows = blocks(problem, point.dual), problem.shared.rows.matrix.transposed_times(point.y)
    gradient = linear.addcmul(problem.curvature, point.x).add_(through_rows).add_(dual.upper).sub_(dual.lower)
    if problem.row_linear is not None and problem.row_curvature is not None:
        row, column = cost_places(problem)
        slope = problem.row_linear + problem.row_curvature * point.x[:, column]
        gradient.index_add_(1, column, point.y[:, row] * slope)
    gradient[:, problem.wind] += priced_sum(problem, dual.a)
    gradient[:, -1] += point.mu * problem.eta_cost - dual.c.sum(1)
    return gradient


def residuals(problem: Subproblem, point: Iterate) -> Residuals:
    """How far ``point`` is from meeting the equations."""
    shared, budget = problem.shared, problem.mu_or_budget
    return Residuals(
        stationarity=imbalance(problem, point, problem.linear) * (problem.upper > problem.lower),
        rows=(shared.rows.matrix.times(point.x) - problem.rhs) * problem.row_on,
        budget=risk(problem, point) - budget if shared.has_budget else torch.zeros_like(budget),
    )
