"""Telling why a member was not solved.

The solver itself finds the cause. It is given no costs and one more kind of rule at a time, which it may
break at a price. The first kind that it has to break is the cause, and the least violation gives the MW.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from diffopf.backends.problem import Backend, Problem, Rule, Solution, Status, select
from diffopf.errors import DiffopfError, InfeasibleError, SolverError
from diffopf.grid.offers import TIE_BREAK
from diffopf.layer.failures import causes
from diffopf.layer.failures.causes import Cause

# Violations below this many MW, or this share of a typical power, are rounding and no cause.
TOLERANCE_MW, _TOLERANCE_SHARE = 1e-7, 1e-8
_CLEAR_SHARE = 1e-4
# A failed solve's limits with a dual above this share of the largest are what it failed on.
_SUSPECT_SHARE = 1e-3
_OPT_OUT = " To get a status for each member instead of this error, use on_failure='status'."

# Solves a problem without smoothing, and returns its solution and each member's risk.
ExactSolver = Callable[[Problem], tuple[Solution, Tensor]]


class Finding(NamedTuple):
    status: Status
    cause: Cause
    least_budget: float | None = None


def broken_before_solving(problem: Problem) -> Tensor | None:
    """The members [B] that break a constraint without a variable or, on a large grid, one bus's balance."""
    horizon, network = problem.horizon, problem.horizon.network
    broken = None
    if network.limits_can_contradict and problem.reading_min is not None and problem.reading_max is not None:
        broken = causes.contradictory(problem.reading_min, problem.reading_max).any(1)
    if network.unsupplied.numel():
        demand = (problem.load.detach() - horizon.fixed_injection).unflatten(1, (horizon.periods, -1))
        stranded = (network.by_island(demand)[..., network.unsupplied].abs() > TOLERANCE_MW).flatten(1).any(1)
        broken = stranded if broken is None else broken | stranded
    if problem.is_large:
        cut_off = (causes.bus_shortage(problem).abs() > _CLEAR_SHARE * problem.scales.power).any(1)
        broken = cut_off if broken is None else broken | cut_off
    return broken


def solvable(problem: Problem, broken: Tensor | None) -> Problem:
    """Without the line limits of the ``broken`` members, which a solver may not be able to take."""
    if broken is None or problem.reading_min is None or problem.reading_max is None or not broken.any():
        return problem
    lower, upper = problem.reading_min.masked_fill(broken[:, None], -torch.inf), problem.reading_max
    return replace(problem, reading_min=lower, reading_max=upper.masked_fill(broken[:, None], torch.inf))


@torch.no_grad()
def diagnose(
    problem: Problem,
    member: int,
    failed: Solution,
    status: Status,
    search: Backend,
    solve: ExactSolver,
    hours: float,
) -> Finding:
    """A failed member's true status and its cause. ``hours`` turns the problem's $/h into the user's $."""
    alone = select(problem, slice(member, member + 1))
    if alone.is_large and (cause := causes.of_cut_off_bus(alone, _CLEAR_SHARE * alone.scales.power)):
        return Finding(Status.INFEASIBLE, cause)
    # Over all that a source could give, its tie-break must stay far below the price of a violation.
    largest = torch.maximum(alone.lower.abs(), alone.upper.abs()).minimum(alone.load.abs().sum())
    curvature = TIE_BREAK * alone.scales.price / largest.clamp(min=alone.scales.power)
    costless = replace(
        alone, linear=0 * alone.linear, curvature=curvature, budget=None, mu=torch.ones_like(alone.tail)
    )
    for rule, relaxed in _relaxations(costless, _suspects(alone, select(failed, slice(member, member + 1)))):
        if cause := _violation(rule, relaxed, search):
            return Finding(Status.INFEASIBLE, cause)
    if status == Status.UNBOUNDED:
        text = "the cost falls without end. Give the generators, loads and farms finite bounds."
        return Finding(status, Cause(text))
    if alone.budget is not None:
        safest, risk = solve(costless)
        budget, least = hours * float(alone.budget), hours * float(risk)
        if safest.status == Status.OPTIMAL and least > budget:
            unit = "$" if alone.horizon.has_periods else "$/h"
            text = (
                f"the budget of {budget:.6g} {unit} cannot be met. The least that can is {least:.6g} {unit}."
            )
            return Finding(Status.INFEASIBLE, Cause(text), least)
    if status == Status.INFEASIBLE:
        text = "the grid's own limits can be met, but not with the added constraints. Relax those."
        return Finding(status, Cause(text))
    text = (
        "the solver did not converge, and no cause of infeasibility was found. "
        "Look for extreme numbers in the input, or try another backend."
    )
    return Finding(Status.FAILED, Cause(text))


def _suspects(problem: Problem, failed: Solution) -> Tensor:
    """The keys [1, n] of the lines that a solve failed on."""
    size, keys = failed.limit_dual.abs(), failed.limit_key
    if size.numel() == 0 or problem.reading_max is None:
        return keys
    return keys[(size > _SUSPECT_SHARE * size.max()) & (keys > 0) & (keys <= problem.reading_max.shape[1])][
        None
    ]


def _relaxations(problem: Problem, suspects: Tensor) -> Iterator[tuple[Rule, Problem]]:
    """Each keeps the rules before its own, softens its own, and drops the later ones and the risk."""
    riskless = replace(
        problem,
        scenarios=problem.scenarios[:, :1],
        price=0 * problem.price[:, :1],
        surcharge=problem.surcharge[:, :0],
        depth=problem.depth[:, :0],
        probability=None,
        mean_weight=None,
    )
    intact = replace(riskless, outage_limit=None)
    copper_plate = replace(intact, reading_min=None, reading_max=None)
    yield "balances", replace(copper_plate, ramp_min=None, ramp_max=None)
    if problem.ramp_max is not None:
        yield "ramps", copper_plate
    if problem.horizon.network.host.branch_count:
        yield "lines", replace(intact, suspects=suspects)
    if problem.outage_limit is not None:
        yield "outages", riskless


def _violation(rule: Rule, problem: Problem, search: Backend) -> Cause | None:
    if rule == "lines" and (cause := causes.of_contradictory_limits(problem)):
        return cause
    solution = search.solve(replace(problem, soft=rule))
    if solution.status != Status.OPTIMAL:
        return None
    rounding = 10 * float(solution.residuals[0, 0]) + 1e-13 * float(problem.load.abs().sum())
    tolerance = max(TOLERANCE_MW, _TOLERANCE_SHARE * problem.scales.power) + rounding
    return causes.of_violation(rule, problem, solution, tolerance)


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
