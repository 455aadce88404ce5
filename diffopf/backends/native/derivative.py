"""The solution's derivative, from one solve with the Newton matrix at the solution.

The optimality conditions say that the gradient of the Lagrangian

    L = cost(x) + y . (matrix x - rhs) + mu (risk - budget) - sum of dual * slack - softness * dual^2 / 2

vanishes, and their Jacobian, the Newton matrix, is symmetric. So let ``step`` solve it for the incoming
gradients of x, y and mu. The gradient of any datum is then minus the change of dL/d(datum) along ``step``.
"""

from dataclasses import fields, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from diffopf.backends.native.iterate import Blocks, Iterate, blocks, cost_places, imbalance, risk
from diffopf.backends.native.subproblem import Subproblem
from diffopf.backends.native.ties import Adjoint, shared_step, with_even_ties
from diffopf.backends.problem import Status, select
from diffopf.checks.tracing import first_order
from diffopf.errors import SolverError

_DATA = tuple(field.name for field in fields(Subproblem) if field.name not in ("shared", "row_on", "guess"))


def attach(
    problem: Subproblem, point: Iterate, status: Tensor, adjoint: Adjoint
) -> tuple[Tensor, Tensor, Tensor]:
    """The point's x, y and mu as functions of the problem's data. Members not solved give no gradient."""
    data = [getattr(problem, name) for name in _DATA]
    if not any(datum is not None and datum.requires_grad for datum in data):
        return point.x, point.y, point.mu
    return _Implicit.apply((problem.shared, adjoint), point, problem.row_on, status, *data)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, constants: Any, point: Iterate, row_on: Tensor, status: Tensor, *data: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        ctx.shared, ctx.adjoint = constants
        ctx.save_for_backward(status, row_on, *vars(point).values(), *data)
        return point.x.clone(), point.y.clone(), point.mu.clone()

    @staticmethod
    @first_order
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        status, row_on, *saved = ctx.saved_tensors
        point, data = Iterate(*saved[: -len(_DATA)]), saved[-len(_DATA) :]
        problem = Subproblem(ctx.shared, row_on, *data)
        wanted = [name for name, needed in zip(_DATA, ctx.needs_input_grad[4:], strict=True) if needed]
        with torch.no_grad():
            if not status.any():
                found = _gradients(problem, point, incoming, wanted, ctx.adjoint)
            else:
                solved = (status == Status.OPTIMAL).nonzero()[:, 0]
                found = _gradients(
                    select(problem, solved),
                    select(point, solved),
                    [part[solved] for part in incoming],
                    wanted,
                    ctx.adjoint,
                )
                found = {
                    name: value.new_zeros(len(row_on), *value.shape[1:]).index_copy_(0, solved, value)
                    for name, value in found.items()
                }
        return None, None, None, None, *(found.get(name) for name in _DATA)


def _linearized(problem: Subproblem, point: Iterate) -> Subproblem:
    """Costs in rows become their tangents at ``point``, and their curvature, times its dual, the cost's."""
    if problem.row_linear is None or problem.row_curvature is None:
        return problem
    (row, column), bend = cost_places(problem), problem.row_curvature
    return replace(
        problem,
        row_linear=problem.row_linear + bend * point.x[:, column],
        row_curvature=torch.zeros_like(bend),
        curvature=problem.curvature.index_add(1, column, point.y[:, row].clamp(min=0) * bend),
    )


def _gradients(
    problem: Subproblem, point: Iterate, incoming: Any, wanted: list[str], adjoint: Adjoint
) -> dict[str, Tensor]:
    of_x, of_y, of_mu = incoming
    of_budget = of_mu if problem.shared.has_budget else torch.zeros_like(of_mu)
    seeded = replace(_linearized(problem, point), linear=-of_x, rhs=of_y, mu_or_budget=of_budget)
    step, factorized = shared_step(seeded, with_even_ties(problem, point), adjoint)
    if not factorized.all():
        raise SolverError(
            "The Newton matrix at a solution could not be factorized, so its gradient is unknown. "
            "Use backend='cvxpy' for this problem."
        )
    d_dual, farms = blocks(problem, step.dual), problem.slope.shape[2]

    def of_slope() -> Tensor:
        dual = blocks(problem, point.dual)
        wind, d_wind = (x[:, None, problem.wind, None] for x in (point.x, step.x))
        gradient = d_dual.a * (problem.threshold - wind) - dual.a * d_wind
        if problem.softness is not None:
            soft = dual.a * d_dual.a + (dual.c * d_dual.c / farms)[:, None, None]
            gradient = gradient + problem.softness[:, None, None] * soft
        return gradient.sum_to_size(problem.slope.shape)

    def of_softness() -> Tensor:
        dual = blocks(problem, point.dual)
        through_a = (problem.slope * dual.a * d_dual.a).sum((1, 2))
        return through_a + problem.slope.sum((1, 2)) / farms * dual.c * d_dual.c

    @cache
    def of_weights() -> Blocks:
        """Of what a slack costs for each unit of mu."""
        return blocks(problem, -(step.mu[:, None] * point.slack + point.mu[:, None] * step.slack))

    @cache
    def of_fixed() -> tuple[Tensor, Tensor]:
        """A fixed variable's gradient goes to the bound that holds it: the lower, then the upper."""
        gradient = (
            imbalance(seeded, step, seeded.linear).neg_().masked_fill_(problem.upper > problem.lower, 0.0)
        )
        of_upper = gradient.masked_fill(imbalance(problem, point, problem.linear) >= 0, 0.0)
        return gradient.sub_(of_upper), of_upper

    def of_cost_in_rows(power: int) -> Tensor:
        """Of the entries that multiply x^power / power."""
        row, column = cost_places(problem)
        x = point.x[:, column]
        return -(step.y[:, row] * x / power + point.y[:, row] * step.x[:, column]) * x ** (power - 1)

    formulas = {
        "lower": lambda: of_fixed()[0] - d_dual.lower,
        "upper": lambda: of_fixed()[1] + d_dual.upper,
        "linear": lambda: -step.x,
        "curvature": lambda: -step.x * point.x,
        "rhs": lambda: step.y,
        "row_linear": lambda: of_cost_in_rows(1),
        "row_curvature": lambda: of_cost_in_rows(2),
        "threshold": lambda: problem.slope * d_dual.a,
        "slope": of_slope,
        "eta_cost": lambda: -(step.mu * point.x[:, -1] + point.mu * step.x[:, -1]),
        "excess_cost": lambda: of_weights().d,
        "mean_cost": lambda: of_weights().b.sum((1, 2)),
        "softness": of_softness,
        "mu_or_budget": lambda: step.mu if problem.shared.has_budget else of_mu - risk(problem, step),
    }
    return {name: formulas[name]() for name in wanted}
