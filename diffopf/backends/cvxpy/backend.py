"""Adding risk planes until none is violated, then differentiating the program that holds them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from diffopf.backends.cvxpy.planes import height, plane_at
from diffopf.backends.cvxpy.program import Program
from diffopf.backends.native.kernels import rank_scenarios
from diffopf.backends.problem import Problem, Solution, Status, in_member_order, select
from diffopf.grid.network import Network

_FIRST_PLANES, _MAX_PLANES = 32, 4096
# The planes are complete when the risk exceeds them by no more than this share of its scale.
_VIOLATION = 1e-11
# Planes further than this share below the risk have no dual, and so no gradient.
_NEARLY_ACTIVE = 1e-5
# Plain cutting planes zigzag. Each round also cuts between the solution and the recent solutions' average.
_STEPS_FROM_CENTRE = (1.0, 0.3, 0.0)


class CvxpyBackend:
    rank_scenarios = staticmethod(rank_scenarios)

    def __init__(self, network: Network, constraints: Callable[..., Any] | None) -> None:
        self._constraints = constraints
        self._network = network
        self._programs: dict[tuple[int, bool], Program] = {}
        self._program(network, _FIRST_PLANES, False)  # so that bad constraints are refused at once

    def exact(self) -> "CvxpyBackend":
        return self

    def solve(self, problem: Problem) -> Solution:
        host = problem.network.host
        members = torch.arange(len(problem.tail), device=problem.tail.device)
        steps = torch.zeros_like(members)
        with torch.no_grad():
            centre = problem.scenarios.mean(1)
            points = torch.stack([centre, problem.scenarios.amax(1) + problem.depth.sum(1) + 1], 1)
            planes = torch.stack([plane_at(problem, point) for point in points.unbind(1)], 1)
        finished = []
        while len(members):
            with torch.no_grad():
                solution = self._solve_with(problem, planes)
                wind, steps = solution.sources[:, host.unit_count :], steps + solution.iterations
                centre = torch.lerp(centre, wind, 0.3)
                new_points = torch.stack([torch.lerp(centre, wind, step) for step in _STEPS_FROM_CENTRE], 1)
                new_planes = torch.stack([plane_at(problem, point) for point in new_points.unbind(1)], 1)
                risk = height(new_planes[:, :1], wind)
                shortfall = (risk - height(planes, wind)) / (risk + host.power_scale * host.price_scale)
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
        return self._solve_with(problem, planes)

    def _solve_with(self, problem: Problem, planes: Tensor) -> Solution:
        count = max(_FIRST_PLANES, 1 << (planes.shape[1] - 1).bit_length())
        spare = planes.new_zeros(len(planes), count - planes.shape[1], planes.shape[2])
        spare[..., -1] = -1  # below any risk
        program = self._program(problem.network.host, count, problem.budget is not None)
        return program.solve(problem, torch.cat([planes, spare], 1))

    def _program(self, network: Network, plane_count: int, has_budget: bool) -> Program:
        key = (plane_count, has_budget)
        if network is not self._network:
            return Program(network, self._constraints, *key)
        if key not in self._programs:
            self._programs[key] = Program(network, self._constraints, *key)
        return self._programs[key]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_programs": {}}
