"""Telling why members were not solved: as statuses, or as an error for the first of them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.feasibility import SEARCH_SECONDS, TOLERANCE_MW, Imbalance, Overloads, find_obstacle
from diffopf.backends.problem import Problem, Solution, Status, select
from diffopf.errors import DiffopfError, InfeasibleError, SolverError
from diffopf.grid.model import Grid
from diffopf.grid.network import Network

_LINES_NAMED = 5
_OPT_OUT = " To get a status for each member instead of this error, use on_failure='status'."

# Solves a problem without smoothing, and returns its solution and each member's risk.
ExactSolver = Callable[[Problem], tuple[Solution, Tensor]]


def with_unchecked_constraints(problem: Problem, status: Tensor) -> Tensor:
    """Fail the members that break a constraint which has no variable, and so never reaches a solver."""
    network = problem.network
    if network.impossible:
        return torch.full_like(status, Status.FAILED)
    if network.unsupplied.numel() == 0:
        return status
    demand = problem.load.detach() - network.fixed_injection
    by_island = demand.new_zeros(len(demand), len(network.host.flow.reference)).index_add(
        1, network.island, demand
    )
    stranded = (by_island[:, network.unsupplied].abs() > TOLERANCE_MW).any(1)
    return status.masked_fill(stranded, Status.FAILED)


@torch.no_grad()
def diagnose(
    grid: Grid, problem: Problem, member: int, status: Status, solve: ExactSolver
) -> tuple[Status, str, float | None]:
    """A failed member's true status, the cause in words, and the least budget if the budget is the cause."""
    network = problem.network.host
    obstacle = find_obstacle(problem, member)
    if isinstance(obstacle, Imbalance):
        return Status.INFEASIBLE, _describe_imbalance(grid, network, obstacle), None
    if isinstance(obstacle, Overloads):
        return Status.INFEASIBLE, _describe_overloads(grid, network, obstacle), None
    if status == Status.UNBOUNDED:
        return status, "the cost falls without end. Give the generators, loads and farms finite bounds.", None
    if problem.budget is not None:
        alone = select(problem, slice(member, member + 1))
        costless = network.without_costs().on(problem.tail.device)
        safest, risk = solve(replace(alone, network=costless, budget=None, mu=torch.ones_like(alone.tail)))
        budget, least = float(problem.budget[member]), float(risk)
        if safest.status == Status.OPTIMAL and least > budget:
            cause = f"the budget of {budget:.6g} $/h cannot be met. The least that can is {least:.6g} $/h."
            return Status.INFEASIBLE, cause, least
    if status == Status.INFEASIBLE:
        return (
            status,
            "the grid's own limits can be met, but not with the added constraints. Relax those.",
            None,
        )
    cause = (
        "the solver did not converge, and no cause of infeasibility was found in the "
        f"{SEARCH_SECONDS} s allowed. On a very large grid, shed_price shows whether load cannot be served. "
        "Otherwise look for extreme numbers in the input, or try another backend."
    )
    return Status.FAILED, cause, None


def error_for(index: tuple[int, ...], status: Status, cause: str, least_budget: float | None) -> DiffopfError:
    subject = f"Batch member {list(index)}" if index else "The dispatch"
    message = f"{subject} {'is infeasible' if status == Status.INFEASIBLE else 'has no solution'}: {cause}"
    message += _OPT_OUT if index else ""
    is_infeasible = status == Status.INFEASIBLE
    error = InfeasibleError(message, index, least_budget) if is_infeasible else SolverError(message)
    error.index, error.cause = index, cause
    return error


def _megawatts(value: float) -> str:
    return f"{value:,.2f} MW" if value >= 0.1 else f"{value:.2g} MW"


def _describe_imbalance(grid: Grid, network: Network, found: Imbalance) -> str:
    where = ""
    if len(network.flow.reference) > 1:
        where = f" in the island of bus {grid.buses.number[network.flow.reference[found.island]]}"
    if found.missing > 0:
        return (
            f"too little capacity{where}: demand exceeds it by {_megawatts(found.missing)}. "
            "Lower the load, add capacity, or allow load shedding with shed_price."
        )
    return (
        f"too much minimum output{where}: it exceeds demand by {_megawatts(-found.missing)}. "
        "Raise the load, or lower the generators' minimum outputs or any fixed wind."
    )


def _describe_overloads(grid: Grid, network: Network, found: Overloads) -> str:
    branches, number = grid.branches, grid.buses.number
    worst = [row for row in np.argsort(-found.excess) if found.excess[row] >= 1e-4 * found.excess.max()]

    def described(row: int) -> str:
        name = f"line {number[branches.from_bus[row]]}-{number[branches.to_bus[row]]} (branch row {row + 1})"
        if np.isinf(found.excess[row]):
            return f"{name} has angle and flow limits that contradict each other"
        bound = min(network.flow.reading_max[row], -network.flow.reading_min[row])
        kind = "limit" if bound == branches.limit[row] else "angle or flow limit"
        return f"{name} is {_megawatts(found.excess[row])} over its {kind}"

    more = f", and {len(worst) - _LINES_NAMED} more" if len(worst) > _LINES_NAMED else ""
    shedding = "" if network.shedder_count else ", or allow load shedding with shed_price"
    return (
        f"the lines cannot carry the load. At best {', '.join(map(described, worst[:_LINES_NAMED]))}{more}. "
        f"Raise those limits or change the load{shedding}."
    )
