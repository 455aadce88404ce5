"""Adding risk planes until none is violated, then differentiating the program that holds them."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from diffopf.backends import limits, progress
from diffopf.backends.cvxpy.planes import height, plane_at
from diffopf.backends.cvxpy.program import Program, bounds_of
from diffopf.backends.native.kernels import rank_scenarios
from diffopf.backends.problem import Problem, Solution, Status, in_member_order, select

_FIRST_PLANES, _MAX_PLANES = 32, 4096
_KEPT_PROGRAMS = 16
# The planes are complete when the risk exceeds them by no more than this share of its scale.
_VIOLATION = 1e-11
# Planes further than this share below the risk have no dual, and so no gradient.
_NEARLY_ACTIVE = 1e-5
# Plain cutting planes zigzag. Each round also cuts between the solution and the recent solutions' average.
_STEPS_FROM_CENTRE = (1.0, 0.3, 0.0)


class CvxpyBackend:
    rank_scenarios = staticmethod(rank_scenarios)

    def __init__(self, constraints: Callable[..., Any] | None) -> None:
        self._constraints = constraints
        self._programs: dict[Hashable, Program] = {}

    def check(self, problem: Problem) -> None:
        """Refuse constraints that cannot be stated on this problem."""
        self._program(problem, _first_keys(problem), _FIRST_PLANES)

    def exact(self) -> "CvxpyBackend":
        return self

    def solve(self, problem: Problem) -> Solution:
        scales, keys = problem.scales, _first_keys(problem)
        members = torch.arange(len(problem.tail), device=problem.tail.device)
        steps = torch.zeros_like(members)
        with torch.no_grad():
            centre = problem.scenarios.mean(1)
            points = torch.stack([centre, problem.scenarios.amax(1) + problem.depth.sum(1) + 1], 1)
            planes = torch.stack([plane_at(problem, point) for point in points.unbind(1)], 1)
        finished = []
        while len(members):
            with torch.no_grad():
                solution, keys = self._solve_securely(problem, keys, planes)
                wind, steps = solution.sources[:, problem.horizon.wind], steps + solution.iterations
                centre = torch.lerp(centre, wind, 0.3)
                new_points = torch.stack([torch.lerp(centre, wind, step) for step in _STEPS_FROM_CENTRE], 1)
                new_planes = torch.stack([plane_at(problem, point) for point in new_points.unbind(1)], 1)
                risk = height(new_planes[:, :1], wind)
                shortfall = (risk - height(planes, wind)) / (risk + scales.power * scales.price)
                solvable = (solution.status == Status.OPTIMAL) | (wind != 0).any(1)
                incomplete = solvable & (shortfall.amin(1) > _VIOLATION) & (risk[:, 0] > 0)
                going_on = incomplete & (planes.shape[1] + new_planes.shape[1] <= _MAX_PLANES)
            if not going_on.all():
                done = ~going_on
                final = self._differentiable(
                    select(problem, done), select(solution, done), points[done], planes[done], shortfall[done]
                )
                status = final.status.masked_fill(incomplete[done], Status.FAILED)
                finished.append((members[done], replace(final, status=status, iterations=steps[done])))
                problem = select(problem, going_on)
            members, steps, centre = members[going_on], steps[going_on], centre[going_on]
            points, planes = (
                torch.cat([points, new_points], 1)[going_on],
                torch.cat([planes, new_planes], 1)[going_on],
            )
        return in_member_order(finished)

    def _solve_securely(self, problem: Problem, keys: Tensor, planes: Tensor) -> tuple[Solution, Tensor]:
        """Also returns ``keys`` with the outages that had to be added."""
        while True:
            solution = self._solve_with(problem, keys, planes)
            progress.tick(int(solution.iterations.sum()))
            solved = (solution.status != Status.INFEASIBLE) & (solution.status != Status.FAILED)
            if problem.outage_limit is None or not solved.any():
                return solution, keys
            members = solved.nonzero()[:, 0]
            watched, broken = limits.with_broken(
                problem, members, keys.expand(len(members), -1), solution.sources[members]
            )
            if broken is None:
                return solution, keys
            keys = watched[watched > 0].unique()

    def _differentiable(
        self, problem: Problem, solution: Solution, points: Tensor, planes: Tensor, shortfall: Tensor
    ) -> Solution:
        """The same solve again, with the planes that can matter on the autograd graph."""
        data = [value for value in vars(problem).values() if isinstance(value, Tensor)]
        if not (torch.is_grad_enabled() and any(value.requires_grad for value in data)):
            return solution
        active = (shortfall < _NEARLY_ACTIVE).any(0).nonzero()[:, 0]
        if len(active):
            live = torch.stack([plane_at(problem, point) for point in points[:, active].unbind(1)], 1)
            planes = planes.index_add(1, active, live - live.detach())
        return self._solve_with(problem, solution.limit_key[0], planes, solution.sources)

    def _solve_with(
        self, problem: Problem, keys: Tensor, planes: Tensor, optimum: Tensor | None = None
    ) -> Solution:
        count = max(_FIRST_PLANES, 1 << (planes.shape[1] - 1).bit_length())
        spare = planes.new_zeros(len(planes), count - planes.shape[1], planes.shape[2])
        spare[..., -1] = -1  # below any risk
        return self._program(problem, keys, count).solve(problem, torch.cat([planes, spare], 1), optimum)

    @torch.inference_mode(False)  # a program may serve a later training step
    def _program(self, problem: Problem, keys: Tensor, plane_count: int) -> Program:
        watched = limits.Limits.of(problem, keys.clone())
        bounded = bounds_of(problem, watched).isfinite().any(0).nonzero()[:, 0].cpu().numpy()
        shape = (
            problem.horizon,
            keys.cpu().numpy().tobytes(),
            bounded.tobytes(),
            plane_count,
            problem.mu is None,
        )
        program = self._programs.pop(shape, None) or Program(
            problem, watched, bounded, plane_count, self._constraints
        )
        self._programs = dict([*self._programs.items(), (shape, program)][-_KEPT_PROGRAMS:])
        return program


def _first_keys(problem: Problem) -> Tensor:
    """All lines and ramps. Outages are too many, and are added once they are broken."""
    return torch.cat([limits.line_keys(problem), limits.ramp_keys(problem)])
