"""The compiled twins of the functions in ``native/kernels.py``: tensors in, tensors out."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.native.compiled.batches import rank_members, solve_members
from diffopf.backends.native.compiled.jit import as_array
from diffopf.backends.native.compiled.ldl import Compressed, Pattern
from diffopf.backends.native.compiled.pattern import pattern_of
from diffopf.backends.native.iterate import Iterate, Outcome
from diffopf.backends.native.matrices import Dense
from diffopf.backends.native.once import once
from diffopf.backends.native.settings import Settings, rough
from diffopf.backends.native.statement import Statement
from diffopf.backends.native.subproblem import Frame, Shared
from diffopf.backends.problem import Problem


def scout(
    statement: Statement, frame: Frame, members: Tensor, kept: Tensor, size: int, stride: int
) -> tuple[Tensor, Tensor, Tensor]:
    guessing = kept.shape[1] == 0
    chosen = np.empty((kept.shape[0], size), np.int64) if guessing else as_array(kept).copy()
    choice = (as_array(members), chosen, stride, guessing, True)
    x, *_, steps, _, _ = _solve(statement, frame, choice, rough(math.ceil(size / stride)))
    return torch.from_numpy(x), torch.from_numpy(steps), torch.from_numpy(chosen)


def solve(
    statement: Statement, frame: Frame, members: Tensor, kept: Tensor, settings: Settings
) -> tuple[Iterate, Outcome, Tensor]:
    choice = (as_array(members), as_array(kept), 1, False, False)
    *point, converged, steps, residuals, excess = map(
        torch.from_numpy, _solve(statement, frame, choice, settings)
    )
    return Iterate(*point), Outcome(converged, steps, residuals), excess


def _solve(statement: Statement, frame: Frame, choice: Any, settings: Settings) -> tuple[np.ndarray, ...]:
    _, kept, stride, _, _ = choice
    batch, count = len(kept), math.ceil(kept.shape[1] / stride)
    rows, variables = frame.rhs.shape[1], frame.lower.shape[1]
    _, deeper_tiers, farms = statement.problem.depth.shape
    inequalities = 2 * (variables + count + (deeper_tiers + 1) * farms * count)
    point = [
        np.empty((batch, *shape)) for shape in ((variables,), (rows,), (), (inequalities,), (inequalities,))
    ]
    outcome = np.empty(batch, np.bool_), np.empty(batch, np.int64), np.empty((batch, 3))
    results = (*point, *outcome, np.empty(batch))
    own = tuple(
        map(as_array, (frame.row_on, frame.lower, frame.upper, frame.linear, frame.curvature, frame.rhs))
    )
    pattern = pattern_of(frame.shared.rows, farms, count)
    work = 10 * (inequalities + len(pattern.columns.index)) + rows * rows * variables // 20 * (
        not pattern.node.size
    )
    solve_members(
        batch, work, _shared(frame.shared, pattern), own, _stated(statement), choice, settings, results
    )
    return results


def rank_scenarios(problem: Problem, members: Tensor, wind: Tensor, kept: Tensor, size: int) -> Tensor:
    count, losses = wind.shape[0], _losses(problem)
    chosen = np.empty((count, size), np.int64)
    rank_members(
        count, losses[0][0].size // 8, losses, (as_array(members), as_array(wind), as_array(kept)), chosen
    )
    return torch.from_numpy(chosen)


def _shared(shared: Shared, pattern: Pattern) -> tuple[Any, ...]:
    """The matrix in both forms, of which one is empty."""
    matrix = shared.rows.matrix
    if isinstance(matrix, Dense):
        forms = as_array(matrix.entries), pattern.below, pattern.entries
    else:
        compressed = Compressed(
            *(part.astype(np.uint32) for part in (matrix.entries.indptr, matrix.entries.indices))
        )
        forms = np.zeros((0, 0)), compressed, matrix.entries.data
    return *forms, pattern, shared.rows.state_count, shared.has_budget, *shared.scales[:2]


@once
def _losses(problem: Problem) -> tuple[Any, ...]:
    """What all members share is passed once, not expanded."""
    data = (problem.scenarios, problem.price, problem.surcharge, problem.depth)
    return tuple(as_array(part[:1] if part.stride(0) == 0 else part) for part in data)


@once
def _stated(statement: Statement) -> tuple[Any, ...]:
    weights = (statement.eta_cost, statement.mu_or_budget, statement.excess_cost, statement.mean_cost)
    arrays = tuple(map(as_array, weights))
    softness = np.zeros((len(arrays[0]), 1)) if statement.softness is None else as_array(statement.softness)
    return _losses(statement.problem), *arrays, softness
