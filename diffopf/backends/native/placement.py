"""The kernels for a problem on a device. Scenarios are ranked there; a small subproblem goes to the CPU."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from diffopf.backends.native import kernels
from diffopf.backends.native.iterate import Iterate, Outcome
from diffopf.backends.native.matrices import Dense
from diffopf.backends.native.settings import Settings
from diffopf.backends.native.subproblem import Subproblem
from diffopf.backends.native.working_sets import Kernels
from diffopf.checks.devices import HOST

# Inequalities, over all members of a solve. docs/gpu.md gives the reasoning.
HOST_LIMIT = 1_000_000


@cache
def compiled_kernels() -> Kernels:
    from diffopf.backends.native.compiled import kernels  # Numba is slow to import

    return kernels


@dataclass(frozen=True)
class DeviceKernels:
    host_limit: float | None  # None keeps every subproblem in torch
    fused: bool

    rank_scenarios = staticmethod(kernels.rank_scenarios)
    sort_scenarios = staticmethod(kernels.sort_scenarios)

    def solve(self, problem: Subproblem, settings: Settings) -> tuple[Iterate, Outcome]:
        if not self._suits_host(problem):
            return kernels.solve(problem, settings, self.fused)
        point, outcome = compiled_kernels().solve(_on_host(problem)[0], settings)
        point, outcome = _sent([point, outcome], problem.rhs.device)
        return point, outcome

    def adjoint(self, problem: Subproblem, point: Iterate) -> tuple[Iterate, Tensor]:
        if not self._suits_host(problem):
            return kernels.adjoint(problem, point)
        step, factorized = compiled_kernels().adjoint(*_on_host(problem, point))
        return _sent([step], problem.rhs.device)[0], factorized.to(problem.rhs.device)

    def _suits_host(self, problem: Subproblem) -> bool:
        if self.host_limit is None:
            return False
        # Sparse rows are factorized on the host in any case, which would take transfers in every step.
        is_sparse = not isinstance(problem.shared.rows.matrix, Dense)
        return is_sparse or len(problem.rhs) * problem.inequalities <= self.host_limit


def _on_host(problem: Subproblem, *others: Iterate) -> list[Any]:
    """As far as the compiled kernels read it: of the rows, that is only their matrix."""
    rows = problem.shared.rows
    if not isinstance(rows.matrix, Dense):
        return _sent([problem, *others], HOST)
    matrix, problem, *rest = _sent([rows.matrix, problem, *others], HOST)
    return [replace(problem, shared=replace(problem.shared, rows=replace(rows, matrix=matrix))), *rest]


def _sent(records: Sequence[Any], device: torch.device) -> list[Any]:
    """Dataclasses with their tensors on ``device``. They go in one copy, since the host waits for each."""
    groups = [{name: v for name, v in vars(record).items() if isinstance(v, Tensor)} for record in records]
    tensors = [tensor for group in groups for tensor in group.values()]
    packed = torch.cat([tensor.detach().flatten().double() for tensor in tensors]).to(device)
    parts = iter(packed.split([tensor.numel() for tensor in tensors]))
    return [
        replace(record, **{name: next(parts).view(old.shape).to(old.dtype) for name, old in group.items()})
        for record, group in zip(records, groups, strict=True)
    ]
