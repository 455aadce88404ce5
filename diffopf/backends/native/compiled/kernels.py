"""The compiled twins of the functions in ``native/kernels.py``: tensors in, tensors out."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.native.compiled.batches import rank_members, solve_members
from diffopf.backends.native.iterate import Iterate, Outcome
from diffopf.backends.native.once import once
from diffopf.backends.native.settings import Settings, rough
from diffopf.backends.native.statement import Statement
from diffopf.backends.native.subproblem import Frame, Shared
from diffopf.backends.problem import Problem


def scout(
    statement: Statement, frame: Frame, members: Tensor, kept: Tensor, size: int, stride: int
) -> tuple[Tensor, Tensor, Tensor]:
    guessing = kept.shape[1] == 0
    chosen = np.empty((kept.shape[0], size), np.int64) if guessing else _array(kept).copy()
    choice = (_array(members), chosen, stride, guessing, True)
    x, *_, steps, _, _ = _solve(statement, frame, choice, rough(math.ceil(size / stride)))
    return torch.from_numpy(x), torch.from_numpy(steps), torch.from_numpy(chosen)


def solve(
    statement: Statement, frame: Frame, members: Tensor, kept: Tensor, settings: Settings
) -> tuple[Iterate, Outcome, Tensor]:
    choice = (_array(members), _array(kept), 1, False, False)
    *point, converged, steps, residuals, excess = map(
        torch.from_numpy, _solve(statement, frame, choice, settings)
    )
    return Iterate(*point), Outcome(converged, steps, residuals), excess


def _solve(statement: Statement, frame: Frame, choice: Any, settings: Settings) -> tuple[np.ndarray, ...]:
    _, kept, stride, _, _ = choice
    batch, count = len(kept), math.ceil(kept.shape[1] / stride)
    rows, variables = frame.shared.matrix.shape
    _, deeper_tiers, farms = statement.problem.depth.shape
    inequalities = 2 * (variables + count + (deeper_tiers + 1) * farms * count)
    point = [
        np.empty((batch, *shape)) for shape in ((variables,), (rows,), (), (inequalities,), (inequalities,))
    ]
    outcome = np.empty(batch, np.bool_), np.empty(batch, np.int64), np.empty((batch, 3))
    results = (*point, *outcome, np.empty(batch))
    arrays = (*_shared(frame.shared), *map(_array, (frame.row_on, frame.lower, frame.upper, frame.rhs)))
    solve_members(batch, 10 * inequalities, arrays, _stated(statement), choice, settings, results)
    return results


def rank_scenarios(problem: Problem, members: Tensor, wind: Tensor, kept: Tensor, size: int) -> Tensor:
    count, losses = wind.shape[0], _losses(problem)
    chosen = np.empty((count, size), np.int64)
    rank_members(count, losses[0][0].size // 8, losses, (_array(members), _array(wind), _array(kept)), chosen)
    return torch.from_numpy(chosen)


@once
def _shared(shared: Shared) -> tuple[Any, ...]:
    arrays = map(_array, (shared.matrix, shared.linear, shared.curvature))
    return *arrays, shared.has_budget, shared.power_scale, shared.price_scale


@once
def _losses(problem: Problem) -> tuple[Any, ...]:
    """What all members share is passed once, not expanded."""
    data = (problem.scenarios, problem.price, problem.surcharge, problem.depth)
    return tuple(_array(part[:1] if part.stride(0) == 0 else part) for part in data)


@once
def _stated(statement: Statement) -> tuple[Any, ...]:
    weights = (statement.eta_cost, statement.mu_or_budget, statement.excess_cost, statement.mean_cost)
    arrays = tuple(map(_array, weights))
    softness = np.zeros((len(arrays[0]), 1)) if statement.softness is None else _array(statement.softness)
    return _losses(statement.problem), *arrays, softness


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))
