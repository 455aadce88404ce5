"""The solution's derivative, from one solve with the Newton matrix at the solution.

The optimality conditions say that the gradient of the Lagrangian

    L = cost(x) + y . (matrix x - rhs) + mu (risk - budget) - sum of dual * slack - softness * dual^2 / 2

vanishes, and their Jacobian, the Newton matrix, is symmetric. So let ``step`` solve it for the incoming
gradients of x, y and mu. The gradient of any datum is then minus the change of dL/d(datum) along ``step``.
"""

from dataclasses import fields
from functools import cache
from typing import Any

import torch
from torch import Tensor

from diffopf.backends.native.iterate import Iterate, Residuals, blocks, imbalance, residuals, risk
from diffopf.backends.native.newton import NewtonSystem
from diffopf.backends.native.settings import ACCURATE
from diffopf.backends.native.subproblem import Shared, Subproblem
from diffopf.backends.problem import Status, select
from diffopf.checks.tracing import first_order
from diffopf.errors import SolverError

# Refinement ends at this relative residual, or once a correction is this small against the step.
_REFINEMENTS, _REFINED, _SETTLED = 6, 1e-12, 1e-5
_DATA = tuple(field.name for field in fields(Subproblem) if field.name not in ("shared", "row_on"))


def attach(problem: Subproblem, point: Iterate, status: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The point's x, y and mu as functions of the problem's data. Members not solved give no gradient."""
    data = [getattr(problem, name) for name in _DATA]
    if not any(datum is not None and datum.requires_grad for datum in data):
        return point.x, point.y, point.mu
    solved = (status == Status.OPTIMAL).nonzero()[:, 0]
    return _Implicit.apply(problem.shared, point, problem.row_on, solved, *data)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, shared: Shared, point: Iterate, row_on: Tensor, solved: Tensor, *data: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        ctx.shared = shared
        ctx.save_for_backward(solved, row_on, *vars(point).values(), *data)
        return point.x.clone(), point.y.clone(), point.mu.clone()

    @staticmethod
    @first_order
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        solved, row_on, *saved = ctx.saved_tensors
        point, data = Iterate(*saved[: -len(_DATA)]), saved[-len(_DATA) :]
        problem = Subproblem(ctx.shared, row_on, *data)
        wanted = [name for name, needed in zip(_DATA, ctx.needs_input_grad[4:], strict=True) if needed]
        with torch.no_grad():
            if len(solved) == len(row_on):
                found = _gradients(problem, point, incoming, wanted)
            else:
                found = _gradients(
                    select(problem, solved),
                    select(point, solved),
                    [part[solved] for part in incoming],
                    wanted,
                )
                found = {
                    name: value.new_zeros(len(row_on), *value.shape[1:]).index_copy_(0, solved, value)
                    for name, value in found.items()
                }
        return None, None, None, None, *(found.get(name) for name in _DATA)


def _adjoint(problem: Subproblem, point: Iterate, of_x: Tensor, of_y: Tensor, of_mu: Tensor) -> Iterate:
    system = NewtonSystem(problem, point, ACCURATE)
    if not system.factorized.all():
        raise SolverError(
            "The Newton matrix at a solution could not be factorized, so its gradient is unknown. "
            "Use backend='cvxpy' for this problem."
        )
    unchanged = torch.zeros_like(point.slack)
    step = system.solve(Residuals(-of_x, -of_y, -of_mu), unchanged)
    # Eliminating nearly linear costs and sharp kinks loses digits, which refinement wins back.
    scales = problem.shared.scales
    per_price = scales.power / scales.price  # makes the two kinds of residual comparable
    size = _largest(of_x[:, :-1], _largest(of_y, of_mu.abs() / scales.price) / per_price)
    inexact = torch.ones_like(of_mu, dtype=torch.bool)
    for _ in range(_REFINEMENTS):
        left = residuals(problem, step, -of_x, of_y, of_mu)
        error = _largest(left.stationarity, _largest(left.rows, left.budget.abs() / scales.price) / per_price)
        inexact = inexact & (error > _REFINED * size)
        if not inexact.any():
            break
        left = Residuals(
            left.stationarity * inexact[:, None], left.rows * inexact[:, None], left.budget * inexact
        )
        correction = system.solve(left, unchanged)
        for name, value in vars(step).items():
            value.add_(getattr(correction, name))
        moved = (correction.y.abs() > _SETTLED * step.y.abs().amax(1, keepdim=True)).any(1)
        inexact = moved | (correction.x.abs() > _SETTLED * step.x.abs().amax(1, keepdim=True)).any(1)
        if not inexact.any():
            break
    return step


def _largest(values: Tensor, at_least: Tensor) -> Tensor:
    return values.abs().amax(1).maximum(at_least)


def _gradients(problem: Subproblem, point: Iterate, incoming: Any, wanted: list[str]) -> dict[str, Tensor]:
    of_mu = incoming[2]
    step = _adjoint(problem, point, *incoming)
    slack, dual, d_slack, d_dual = (
        blocks(problem, flat) for flat in (point.slack, point.dual, step.slack, step.dual)
    )
    mu, d_mu = point.mu[:, None], step.mu[:, None]
    farms = problem.slope.shape[2]

    def of_slope() -> Tensor:
        wind, d_wind = (x[:, None, problem.wind, None] for x in (point.x, step.x))
        gradient = d_dual.a * (problem.threshold - wind) - dual.a * d_wind
        if problem.softness is not None:
            soft = dual.a * d_dual.a + (dual.c * d_dual.c / farms)[:, None, None]
            gradient = gradient + problem.softness[:, None, None] * soft
        return gradient.sum_to_size(problem.slope.shape)

    def of_softness() -> Tensor:
        through_a = (problem.slope * dual.a * d_dual.a).sum((1, 2))
        return through_a + problem.slope.sum((1, 2)) / farms * dual.c * d_dual.c

    @cache
    def of_fixed() -> tuple[Tensor, Tensor]:
        """A fixed variable's gradient goes to the bound that holds it: the lower, then the upper."""
        gradient = -imbalance(problem, step, -incoming[0]) * (problem.upper <= problem.lower)
        would_rise = imbalance(problem, point, problem.linear) < 0
        return gradient * ~would_rise, gradient * would_rise

    formulas = {
        "lower": lambda: of_fixed()[0] - d_dual.lower,
        "upper": lambda: of_fixed()[1] + d_dual.upper,
        "linear": lambda: -step.x,
        "curvature": lambda: -step.x * point.x,
        "rhs": lambda: step.y,
        "threshold": lambda: problem.slope * d_dual.a,
        "slope": of_slope,
        "eta_cost": lambda: -(step.mu * point.x[:, -1] + point.mu * step.x[:, -1]),
        "excess_cost": lambda: -(d_mu * slack.d + mu * d_slack.d),
        "mean_cost": lambda: -(d_mu * slack.b.sum((1, 2)) + mu * d_slack.b.sum((1, 2))),
        "softness": of_softness,
        "mu_or_budget": lambda: step.mu if problem.shared.has_budget else of_mu - risk(problem, step),
    }
    return {name: formulas[name]() for name in wanted}
