"""Solving a checked call piece by piece, and dealing with the members that fail."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.problem import Backend, Problem, Solution, Status, joined
from diffopf.backends.progress import Progress
from diffopf.layer.call.arguments import Arguments
from diffopf.layer.call.posing import Posed, pose
from diffopf.layer.call.system import System
from diffopf.layer.failures import search as failures
from diffopf.layer.results.readout import Outputs, read_out
from diffopf.layer.results.risk import measure_risk

# These reach a solver only where they are broken, or not at all.
_IDLE_LIMITS = ("line_limit", "outage_limit", "ramp_up", "ramp_down", "initial_generation", "capacity")


@dataclass(frozen=True)
class Solver:
    backend: Backend
    search: Backend  # a native one, for the cause of a failure
    raises: bool

    def solve(self, system: System, arguments: Arguments, progress: Progress) -> Outputs:
        horizon = system.horizon(arguments.device, arguments.periods, "initial_energy" in arguments.tensors)
        pieces = []
        for given in arguments.pieces():
            pieces.append(self._solve_piece(pose(system, horizon, given), arguments, progress.solved))
            progress.solved += len(given["beta"])
        if len(pieces) == 1:
            return pieces[0]
        groups = zip(*pieces, strict=True)
        return Outputs(
            *({name: joined([part[name] for part in parts]) for name in parts[0]} for parts in groups)
        )

    def _solve_piece(self, posed: Posed, arguments: Arguments, offset: int) -> Outputs:
        problem, broken = posed.problem, failures.broken_before_solving(posed.problem)
        is_idle = len(problem.tail) == 0 or (broken is not None and bool(broken.all()))
        solution = (
            _no_solution(problem) if is_idle else self.backend.solve(failures.solvable(problem, broken))
        )
        status = solution.status if broken is None else solution.status.masked_fill(broken, Status.FAILED)
        solution = _on_graph_of_limits(solution, arguments)
        if any_failed := bool(status.any()):
            status = self._explain_failures(posed, solution, status, arguments, offset)
        outputs = read_out(posed, solution, arguments.rounding, self.backend.rank_scenarios)
        if any_failed:
            outputs = Outputs(
                *({name: _zeroed(value, status) for name, value in group.items()} for group in outputs)
            )
        outputs.overall.update(status=status, iterations=solution.iterations)
        return outputs

    def _explain_failures(
        self, posed: Posed, failed: Solution, status: Tensor, arguments: Arguments, offset: int
    ) -> Tensor:
        exact, hours = (
            self.backend.exact(),
            1.0 if posed.cost_hours is None else float(posed.cost_hours.mean()),
        )

        def solve_exactly(other: Problem) -> tuple[Solution, Tensor]:
            solution = exact.solve(other)
            wind = solution.sources[:, other.horizon.wind]
            return solution, measure_risk(other, wind, arguments.rounding, exact.rank_scenarios)[2]

        codes = status.tolist()
        for member in np.flatnonzero(codes).tolist():
            finding = failures.diagnose(
                posed.problem, member, failed, Status(codes[member]), self.search, solve_exactly, hours
            )
            if self.raises:
                index = tuple(int(at) for at in np.unravel_index(offset + member, arguments.batch))
                raise failures.error_for(index, finding)
            codes[member] = finding.status.value
        return status.new_tensor(codes)


def _on_graph_of_limits(solution: Solution, arguments: Arguments) -> Solution:
    """A limit that does not bind has a gradient of zero, where backward() would raise or give None."""
    given = [arguments.tensors[name] for name in _IDLE_LIMITS if name in arguments.tensors]
    if not (torch.is_grad_enabled() and (learned := [limit for limit in given if limit.requires_grad])):
        return solution
    zero = sum(limit[..., :0].sum() for limit in learned)
    names = "sources", "bus_price", "limit_dual", "multiplier"
    return replace(solution, **{name: getattr(solution, name) + zero for name in names})


def _zeroed(value: Tensor, status: Tensor) -> Tensor:
    """``value`` [B, ...] or [B * periods, ...] without the members that failed."""
    failed = (status != Status.OPTIMAL).repeat_interleave(len(value) // len(status))
    return value.masked_fill(failed.reshape(-1, *[1] * (value.ndim - 1)), 0)


def _no_solution(problem: Problem) -> Solution:
    """Zeros where there is nothing to solve, tied to the inputs so that backward() runs."""
    tensors = [value for value in vars(problem).values() if isinstance(value, Tensor) and value.requires_grad]
    nothing = sum((value[:0].sum() for value in tensors), 0 * problem.tail)

    def empty(width: int) -> Tensor:
        return nothing[:, None].expand(-1, width)

    return Solution(
        sources=empty(problem.horizon.size),
        bus_price=empty(problem.load.shape[1]),
        limit_key=empty(0).detach().long(),
        limit_dual=empty(0),
        multiplier=nothing,
        status=nothing.detach().to(torch.int8),
        iterations=nothing.detach().long(),
        residuals=empty(3).detach(),
    )
