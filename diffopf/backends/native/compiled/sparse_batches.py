"""The sparse network block for the torch kernels and the derivative: tensors in, tensors out."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.native.compiled import ldl
from diffopf.backends.native.compiled.jit import Kernel, as_array, claim, sources_digest
from diffopf.backends.native.compiled.ldl import Factor, Pattern, Workspace, allocate_workspace
from diffopf.backends.native.compiled.pattern import sparse_rows
from diffopf.backends.native.settings import Settings
from diffopf.backends.native.subproblem import Shared
from diffopf.grid.model import Ints


def _compile(digest: int) -> tuple[Kernel, Kernel]:
    def factorize_members(
        members: int,
        control: Ints,
        pattern: Pattern,
        factors: Any,
        reduced: Any,
        tuning: Any,
        done: Any,
        space: Workspace,
    ) -> int:
        diagonal, j, h, budget = reduced
        for _ in range(members):
            n = claim(control)
            if n >= members:
                break
            factor, own = (
                Factor(factors[0][n], factors[1][n], factors[2][n]),
                (diagonal[n], j[n], h[n], budget[n]),
            )
            done[n] = ldl.factorize(pattern, factor, space, own, tuning[0], tuning[1])
        return digest

    def solve_members(
        members: int,
        control: Ints,
        pattern: Pattern,
        factors: Any,
        step: Any,
        tuning: Any,
        space: Workspace,
    ) -> int:
        x, y, push = step
        for _ in range(members):
            n = claim(control)
            if n >= members:
                break
            factor = Factor(factors[0][n], factors[1][n], factors[2][n])
            ldl.solve(
                pattern, factor, space, (x[n], y[n], push[n]), tuning[0], tuning[1], tuning[1].refinements
            )
        return digest

    return Kernel(factorize_members), Kernel(solve_members)


_factorize_members, _solve_members = _compile(sources_digest())


class SparseBlock:
    """A ``network_block.Block``. ``diagonal`` is infinite for a fixed variable."""

    def __init__(
        self,
        shared: Shared,
        diagonal: Tensor,
        j: Tensor,
        h: Tensor,
        budget: Tensor | None,
        settings: Settings,
    ) -> None:
        self._batch, dense, count = j.shape
        self._pattern = pattern = sparse_rows(shared.rows, dense - 1, count).pattern
        self._has_budget, self._tuning = (
            budget is not None,
            (shared.scales.power / shared.scales.price, settings),
        )
        self._factors = (
            np.tile(pattern.entries, (self._batch, 1)),
            np.empty((self._batch, len(pattern.columns.indices))),
            np.zeros((self._batch, 3, len(pattern.node))),
        )
        budget_row = np.zeros((self._batch, dense + 1)) if budget is None else as_array(budget)
        reduced, done = (*map(as_array, (diagonal, j, h)), budget_row), np.empty(self._batch, np.bool_)
        work = len(pattern.columns.indices)
        _factorize_members(
            self._batch, work, pattern, self._factors, reduced, self._tuning, done, scratch=self._space
        )
        self.factorized = torch.from_numpy(done).to(j.device)

    def _space(self) -> list[Workspace]:
        return [allocate_workspace(len(self._pattern.node))]

    def solve(self, force: Tensor, row_force: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows = row_force.shape[1]
        duals = np.pad(as_array(row_force), [(0, 0), (0, int(not self._has_budget))])
        step, work = (
            (as_array(force).copy(), duals, as_array(gamma).copy()),
            len(self._pattern.columns.indices),
        )
        _solve_members(
            self._batch, work, self._pattern, self._factors, step, self._tuning, scratch=self._space
        )
        x, y, push = (torch.from_numpy(part).to(force.device) for part in step)
        return x, y[:, :rows], push
