"""Telling why a member was not solved.

The solver itself finds the cause. It is given no costs and one more family of constraints at a time, which it
may break at a price. The first that it has to break is the cause, and the least violation gives the MW.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from diffopf.backends.problem import Backend, Problem, Solution, Status, select
from diffopf.constraints.base import TOLERANCE_MW, Cause, Constraints
from diffopf.errors import DiffopfError, InfeasibleError, SolverError
from diffopf.grid.offers import TIE_BREAK
from diffopf.layer.call.posing import Posed
from diffopf.layer.results.risk import measure_risk

# Violations below this share of a typical power are rounding too.
_TOLERANCE_SHARE = 1e-8
# A failed solve's rows with a dual above this share of the largest are what it failed on.
_SUSPECT_SHARE = 1e-3
_OPT_OUT = " To get a status for each member instead of this error, use on_failure='status'."


class Finding(NamedTuple):
    status: Status
    cause: Cause
    least_budget: float | None = None


def evidently_broken(posed: Posed) -> Tensor | None:
    """The members [B] that need no solve to fail."""
    found = [
        broken for family in posed.families if (broken := family.evidently_broken(posed.problem)) is not None
    ]
    return torch.stack(found).any(0) if found else None


def solvable(problem: Problem, broken: Tensor | None) -> Problem:
    """Without the lazy rows of the ``broken`` members, which a solver may not be able to take."""
    if broken is None or not broken.any():
        return problem
    families = (
        replace(
            f,
            lower=f.lower.masked_fill(broken[:, None], -torch.inf),
            upper=f.upper.masked_fill(broken[:, None], torch.inf),
        )
        if f.is_lazy
        else f
        for f in problem.families
    )
    return replace(problem, families=tuple(families))


@torch.no_grad()
def diagnose(
    problem: Problem, failed: Solution, member: int, status: Status, searcher: Backend, exact: Backend
) -> Finding:
    """A failed member's true status and its cause. ``exact`` is the layer's backend without smoothing."""
    alone, failed = select((problem, failed), slice(member, member + 1))
    families = cast(tuple[Constraints, ...], alone.families)
    for family in families:
        if cause := family.evident_cause(alone):
            return Finding(Status.INFEASIBLE, cause)
    costless = _costless(alone)
    for count, family in enumerate(families, 1):
        relaxed = replace(_riskless(costless), families=families[:count], soft=family.name)
        if cause := _least_violation(family, relaxed, failed, exact if family.cones else searcher):
            return Finding(Status.INFEASIBLE, cause)
    if status == Status.UNBOUNDED:
        text = (
            "the cost falls without end. Give finite bounds to the generators, loads and farms, "
            "and to any variables in constraints."
        )
        return Finding(status, Cause(text))
    if alone.budget is not None and (safest := exact.solve(costless)).status == Status.OPTIMAL:
        risk = measure_risk(alone, safest.variables[:, alone.horizon.wind], 0.0, exact.rank_scenarios)[2]
        budget, least = (alone.horizon.mean_hours * float(money) for money in (alone.budget, risk))
        if least > budget:
            unit = "$" if alone.horizon.has_periods else "$/h"
            text = (
                f"the budget of {budget:.6g} {unit} cannot be met. The least that can is {least:.6g} {unit}."
            )
            return Finding(Status.INFEASIBLE, Cause(text), least)
    text = (
        "the solver did not converge, and no cause of infeasibility was found. "
        "Look for extreme numbers in the input, or try another backend."
    )
    return Finding(Status.FAILED, Cause(text))


def _costless(problem: Problem) -> Problem:
    # Over all that a variable could give, its tie-break must stay far below the price of a violation.
    largest = torch.maximum(problem.lower.abs(), problem.upper.abs()).minimum(problem.load.abs().sum())
    curvature = TIE_BREAK * problem.scales.price / largest.clamp(min=problem.scales.power)
    linear = torch.zeros_like(curvature) if problem.origin is None else -curvature * problem.origin
    return replace(problem, linear=linear, curvature=curvature, budget=None, mu=torch.ones_like(problem.tail))


def _riskless(problem: Problem) -> Problem:
    return replace(
        problem,
        scenarios=problem.scenarios[:, :1],
        price=0 * problem.price[:, :1],
        surcharge=problem.surcharge[:, :0],
        depth=problem.depth[:, :0],
        probability=None,
        mean_weight=None,
    )


def _least_violation(
    family: Constraints, problem: Problem, failed: Solution, backend: Backend
) -> Cause | None:
    """None if the ``problem``, in which ``family`` is soft, can keep it."""
    if family.upper.shape[1] == 0:
        return None
    size, position = failed.duals[family.name].abs(), failed.positions[family.name]
    if family.is_lazy and size.numel():
        suspects = position[(size > _SUSPECT_SHARE * size.max()) & (position >= 0)]
        problem = replace(problem, suspects={family.name: suspects[None]})
    solution = backend.solve(problem)
    rounding = 10 * float(solution.residuals[0, 0]) + 1e-13 * float(problem.load.abs().sum())
    tolerance = max(TOLERANCE_MW, _TOLERANCE_SHARE * problem.scales.power) + rounding
    violation, rows = solution.violation[0].cpu().numpy(), solution.positions[family.name][0].cpu().numpy()
    if solution.status != Status.OPTIMAL or not (is_broken := abs(violation) > tolerance).any():
        return None
    rows = rows[family.breakable(problem.horizon, rows)]
    return family.cause(problem, rows[is_broken], violation[is_broken])


def error_for(index: tuple[int, ...], finding: Finding) -> DiffopfError:
    status, cause, least_budget = finding
    subject = f"Batch member {list(index)}" if index else "The dispatch"
    message = (
        f"{subject} {'is infeasible' if status == Status.INFEASIBLE else 'has no solution'}: {cause.text}"
    )
    message += _OPT_OUT if index else ""
    is_infeasible = status == Status.INFEASIBLE
    error = InfeasibleError(message, index, least_budget) if is_infeasible else SolverError(message)
    error.index, error.cause, error.period = index, cause.text, cause.period
    return error
