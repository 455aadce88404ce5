"""The native backend."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffopf.backends.native import working_sets
from diffopf.backends.native.placement import HOST_LIMIT, Placement
from diffopf.backends.problem import Problem, Solution


@dataclass(frozen=True)
class NativeBackend:
    smoothing: float
    compiled: bool
    host_limit: float = HOST_LIMIT
    fused: bool = False

    @property
    def kernels(self) -> Placement:
        return Placement(self.host_limit if self.compiled else None, self.fused)

    def solve(self, problem: Problem) -> Solution:
        solution = working_sets.solve(problem, self.smoothing, self.kernels)
        if self.smoothing and problem.budget is not None:
            # Soft constraints meet any budget at a price. Only the exact problem shows an impossible one.
            with torch.no_grad():
                exact = working_sets.solve(problem, 0.0, self.kernels)
            solution = replace(solution, status=solution.status.maximum(exact.status))
        return solution

    def exact(self) -> "NativeBackend":
        return replace(self, smoothing=0.0)

    def rank_scenarios(
        self, problem: Problem, members: Tensor, wind: Tensor, kept: Tensor, size: int
    ) -> tuple[Tensor, Tensor]:
        return self.kernels.rank_scenarios(problem, members, wind, kept, size)
