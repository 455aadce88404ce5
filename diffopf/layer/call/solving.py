"""Solving a checked call piece by piece, and dealing with the members that fail."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.problem import (
    ROUNDING,
    Backend,
    Problem,
    Solution,
    Status,
    along,
    concatenate,
    in_member_order,
    over_batch,
)
from diffopf.backends.progress import Progress
from diffopf.checks.warning import warn
from diffopf.layer.call.arguments import Arguments
from diffopf.layer.call.posing import Posed, pose
from diffopf.layer.call.system import System
from diffopf.layer.failures import accuracy, search
from diffopf.layer.results.readout import Results, read_out

# Other arguments may never reach a solver: a limit that is not broken, say.
_ALWAYS_SOLVED_FOR = ("scenarios", "scenario_price", "load")
# From this share of a typical cost, a budget leaves enough slack to tell a bound from a scenario on it.
_RESOLVED_BUDGET = 1e-3


@dataclass(frozen=True)
class Solver:
    backend: Backend
    searcher: Backend | None  # a native one, for the cause of a failure; None to look for none
    raises: bool

    def solve(self, system: System, arguments: Arguments, progress: Progress) -> Results:
        horizon, pieces = system.horizon(arguments.device, arguments.periods), []
        for given in arguments.pieces():
            count = len(given["beta"])
            parts = [
                (posed.members, self._solve(posed, arguments, progress.solved))
                for posed in pose(system, horizon, given, arguments.options)
            ]
            pieces.append(parts[0][1] if len(parts) == 1 else in_member_order(parts))  # type: ignore[arg-type]
            progress.solved += count
        return concatenate(pieces)

    def _solve(self, posed: Posed, arguments: Arguments, offset: int) -> Results:
        if posed.problem.budget is not None and self.backend == self.backend.exact():
            posed = posed._replace(problem=_without_calm_gradients(posed.problem, posed.problem.budget))
        problem, broken = posed.problem, search.evidently_broken(posed)
        if len(problem.tail) == 0 or (broken is not None and bool(broken.all())):
            solution = _no_solution(problem)
        else:
            solution = self.backend.solve(search.solvable(problem, broken))
        status = solution.status if broken is None else solution.status.masked_fill(broken, Status.FAILED)
        if status.any():
            status = self._explain_failures(posed, solution, status, arguments, offset)
            solution = replace(solution, variables=_blanked(solution.variables, status))
        accuracy.warn_if_reduced(problem, solution, status)
        results = self._results(posed, replace(solution, status=status), arguments, offset)
        status, iterations = results.pop("status"), results.pop("iterations")
        if status.any():
            results = over_batch(lambda value: _blanked(value, status), results)
        return results | {"status": status, "iterations": iterations}

    def _results(self, posed: Posed, solution: Solution, arguments: Arguments, offset: int) -> Results:
        given, rank = posed.call.given, self.backend.rank_scenarios
        return read_out(posed, _on_graph(solution, given), arguments.rounding, rank)

    def _explain_failures(
        self, posed: Posed, failed: Solution, status: Tensor, arguments: Arguments, offset: int
    ) -> Tensor:
        if self.searcher is None:
            return status
        codes, exact = status.tolist(), self.backend.exact()
        for member in np.flatnonzero(codes).tolist():
            finding = search.diagnose(
                posed.problem, failed, member, Status(codes[member]), self.searcher, exact
            )
            if self.raises:
                raise search.error_for(index_in_batch(posed, member, arguments, offset), finding)
            codes[member] = finding.status.value
        return status.new_tensor(codes)


def index_in_batch(posed: Posed, member: int, arguments: Arguments, offset: int) -> tuple[int, ...]:
    place = offset + (member if posed.members is None else int(posed.members[member]))
    return tuple(map(int, np.unravel_index(place, arguments.batch)))


def _without_calm_gradients(problem: Problem, budget: Tensor) -> Problem:
    """Under a budget of 0, a scenario without wind holds a commitment at its bound, which gets the gradient.

    A solver could not tell the two apart, since it leaves neither any slack. Just above 0 it cannot either,
    but no rule says which of them holds.
    """
    scenarios, cost = problem.scenarios, problem.scales.power * problem.scales.price
    is_tiny, is_zero = budget < _RESOLVED_BUDGET * cost, budget <= ROUNDING * cost
    if not (scenarios.requires_grad and torch.is_grad_enabled() and is_tiny.any()):
        return problem
    is_calm = scenarios == 0
    if (is_tiny & ~is_zero & is_calm.flatten(1).any(1)).any():
        warn(
            "The budget is so near 0 that the gradient in scenarios without wind may be wrong. The dispatch "
            f"is right. Use a budget of exactly 0, or over {_RESOLVED_BUDGET * cost:.2g} $ for each hour."
        )
    return replace(problem, scenarios=scenarios.detach().where(along(is_zero, is_calm) & is_calm, scenarios))


def _on_graph(solution: Solution, given: dict[str, Tensor]) -> Solution:
    """An argument without any effect has a gradient of zero, where backward() would raise or give None."""
    learned = [
        value for name, value in given.items() if value.requires_grad and name not in _ALWAYS_SOLVED_FOR
    ]
    if not (learned and torch.is_grad_enabled()):
        return solution
    zero = sum(value[:0].sum() for value in learned)
    names = "variables", "bus_price", "duals", "multiplier"
    return replace(
        solution, **over_batch(lambda value: value + zero, {n: getattr(solution, n) for n in names})
    )


def _blanked(value: Tensor, status: Tensor) -> Tensor:
    """Zeros for the members that failed, or -1 in a list of positions."""
    failed = along(status != Status.OPTIMAL, value)
    return value.masked_fill(failed, 0 if value.is_floating_point() else -1)


def _no_solution(problem: Problem) -> Solution:
    """Zeros where there is nothing to solve, tied to the inputs so that backward() runs."""
    tensors = [value for value in vars(problem).values() if isinstance(value, Tensor) and value.requires_grad]
    nothing = sum((value[:0].sum() for value in tensors), 0 * problem.tail)

    def empty(width: int) -> Tensor:
        return nothing[:, None].expand(-1, width)

    return Solution(
        variables=empty(problem.horizon.size),
        bus_price=empty(problem.load.shape[1]),
        positions={family.name: empty(0).detach().long() for family in problem.families},
        duals={family.name: empty(0) for family in problem.families},
        violation=empty(0).detach(),
        multiplier=nothing,
        status=nothing.detach().to(torch.int8),
        iterations=nothing.detach().long(),
        residuals=empty(3).detach(),
    )
