"""The native backend, and the choice of its kernels."""

from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from diffopf.backends.native import kernels as torch_kernels
from diffopf.backends.native import working_sets
from diffopf.backends.native.working_sets import Kernels
from diffopf.backends.problem import Problem, Solution


@cache
def _compiled_kernels() -> Kernels:
    from diffopf.backends.native.compiled import kernels  # Numba is slow to import

    return kernels


@dataclass(frozen=True)
class NativeBackend:
    smoothing: float
    compiled: bool

    def kernels(self, device: torch.device) -> Kernels:
        return _compiled_kernels() if self.compiled and device.type == "cpu" else torch_kernels

    def solve(self, problem: Problem) -> Solution:
        kernels = self.kernels(problem.tail.device)
        solution = working_sets.solve(problem, self.smoothing, kernels)
        if self.smoothing and problem.budget is not None:
            # Soft constraints meet any budget at a price. Only the exact problem shows an impossible one.
            with torch.no_grad():
                exact = working_sets.solve(problem, 0.0, kernels)
            solution = replace(solution, status=solution.status.maximum(exact.status))
        return solution

    def exact(self) -> "NativeBackend":
        return replace(self, smoothing=0.0)

    def rank_scenarios(
        self, problem: Problem, members: Tensor, wind: Tensor, kept: Tensor, size: int
    ) -> tuple[Tensor, Tensor]:
        return self.kernels(wind.device).rank_scenarios(problem, members, wind, kept, size)
