"""Which kernels take each piece of work: the compiled ones on the CPU, or torch's on the tensors' device.

Sparse rows always go to the compiled kernels. With backend "auto", so does all work on the CPU, and a small
subproblem on another device. If Numba fails, the torch kernels do everything from then on.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from diffopf.backends.matrices import Dense
from diffopf.backends.native import densely, kernels
from diffopf.backends.native.compiled import CompileError
from diffopf.backends.native.iterate import Iterate, Termination
from diffopf.backends.native.settings import Settings
from diffopf.backends.native.subproblem import Subproblem
from diffopf.backends.problem import Problem
from diffopf.checks.devices import HOST
from diffopf.checks.warning import warn

# Inequalities, over all members of a solve. docs/gpu.md gives the reasoning.
HOST_LIMIT = 1_000_000


class CompiledKernels:
    """The functions of ``compiled/kernels.py``, for as long as Numba works."""

    def __init__(self) -> None:
        self.working = True
        self._module: ModuleType | None = None

    def run(self, name: str, *arguments: Any) -> Any:
        """The function's result, or None if it cannot be compiled."""
        if self.working and self._module is None:
            try:
                self._module = import_module("diffopf.backends.native.compiled.kernels")  # Numba loads slowly
            except Exception as error:  # one that does not suit NumPy or Python can fail in any way
                self._give_up(error)
        if self.working:
            try:
                return getattr(self._module, name)(*arguments)
            except CompileError as error:
                self._give_up(error.__cause__)
        return None

    def _give_up(self, error: BaseException | None) -> None:
        was_working, self.working = self.working, False
        if was_working:
            reason = " ".join(f"{type(error).__name__}: {error}".split())
            warn(
                f"The compiled solver is not available ({reason:.200}), so torch operations take its place. "
                "The results are the same, but much slower. Install another version of Numba, or upgrade "
                "diffopf."
            )


COMPILED = CompiledKernels()


@dataclass(frozen=True)
class Placement:
    """Has the functions of ``kernels.py``."""

    host_limit: float | None  # None for backend "torch"
    fused: bool

    def rank_scenarios(
        self, problem: Problem, members: Tensor, wind: Tensor, kept: Tensor, size: int
    ) -> tuple[Tensor, Tensor]:
        return self._in_place("rank_scenarios", wind.device, problem, members, wind, kept, size)

    def sort_scenarios(self, scenarios: Tensor) -> Tensor:
        return self._in_place("sort_scenarios", scenarios.device, scenarios)

    def solve(self, problem: Subproblem, settings: Settings) -> tuple[Iterate, Termination]:
        if self._suits_host(problem) and (found := COMPILED.run("solve", *_on_host(problem), settings)):
            point, outcome = found if problem.rhs.is_cpu else _sent(found, problem.rhs.device)
            return point, outcome
        if _is_dense(problem):
            return kernels.solve(problem, settings, self.fused)
        return densely.solve(problem, settings)

    def adjoint(self, problem: Subproblem, point: Iterate) -> tuple[Iterate, Tensor]:
        if self._suits_host(problem) and (found := COMPILED.run("adjoint", *_on_host(problem, point))):
            (step, factorized), device = found, problem.rhs.device
            return found if problem.rhs.is_cpu else (_sent([step], device)[0], factorized.to(device))
        return (kernels if _is_dense(problem) else densely).adjoint(problem, point)

    def _in_place(self, name: str, device: torch.device, *arguments: Any) -> Any:
        """Work on all scenarios stays on their device."""
        found = (
            COMPILED.run(name, *arguments) if self.host_limit is not None and device.type == "cpu" else None
        )
        return getattr(kernels, name)(*arguments) if found is None else found

    def _suits_host(self, problem: Subproblem) -> bool:
        if not COMPILED.working:
            return False
        if not _is_dense(problem):
            return True
        if self.host_limit is None:
            return False
        return problem.rhs.is_cpu or len(problem.rhs) * problem.inequalities <= self.host_limit


def _is_dense(problem: Subproblem) -> bool:
    return isinstance(problem.shared.rows.matrix, Dense)


def _on_host(problem: Subproblem, *others: Iterate) -> list[Any]:
    """As far as the compiled kernels read it: of the rows, that is only their matrix."""
    if problem.rhs.is_cpu:
        return [problem, *others]
    rows = problem.shared.rows
    if not _is_dense(problem):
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
