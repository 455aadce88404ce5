"""The compiled twins of the functions in ``native/kernels.py``: tensors in, tensors out."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.matrices import Dense
from diffopf.backends.native import threads
from diffopf.backends.native.compiled.batches import differentiate_members, rank_members, solve_members
from diffopf.backends.native.compiled.jit import as_array
from diffopf.backends.native.compiled.member import Batch, allocate
from diffopf.backends.native.compiled.pattern import sparse_rows
from diffopf.backends.native.iterate import Iterate, Termination
from diffopf.backends.native.settings import Settings
from diffopf.backends.native.subproblem import Subproblem
from diffopf.backends.once import once
from diffopf.backends.problem import Problem

_NO_SOFTNESS = np.zeros((0, 0))
# Sorting this many numbers takes as long as waking a thread.
_LEAST_SORTED_PER_THREAD = 50_000


def solve(problem: Subproblem, settings: Settings) -> tuple[Iterate, Termination]:
    batch, scratch, point, work = _prepare(problem)
    count = len(batch.rhs)
    outcome = np.empty(count, np.bool_), np.empty(count, np.int64), np.empty((count, 4))
    solve_members(count, 20 * work, batch, settings, point, outcome, scratch=scratch)
    converged, steps, sizes = map(torch.from_numpy, outcome)
    return Iterate(*map(torch.from_numpy, point)), Termination(converged, steps, sizes[:, :3])


def adjoint(problem: Subproblem, point: Iterate) -> tuple[Iterate, Tensor]:
    batch, scratch, step, work = _prepare(problem)
    solution, factorized = tuple(map(as_array, vars(point).values())), np.empty(len(batch.rhs), np.bool_)
    differentiate_members(len(factorized), 2 * work, batch, solution, step, factorized, scratch=scratch)
    return Iterate(*map(torch.from_numpy, step)), torch.from_numpy(factorized)


def _prepare(problem: Subproblem) -> tuple[Batch, Any, tuple[np.ndarray, ...], int]:
    """The arrays, a maker of scratch space, room for an ``Iterate``, and about the numbers in one step."""
    shared, (count, tiers, farms, scenarios) = problem.shared, problem.threshold.shape
    variables, rows, matrix = problem.lower.shape[1], problem.rhs.shape[1], shared.rows.matrix
    inequalities = problem.inequalities
    if isinstance(matrix, Dense):
        dense, sparse, work = as_array(matrix.entries), None, rows * rows * variables // 40
    else:
        sparse = sparse_rows(shared.rows, farms, scenarios)
        dense, work = np.zeros((0, variables)), len(sparse.pattern.columns.indices)
    batch = Batch(
        matrix=dense,
        row_on=as_array(problem.row_on),
        rhs=as_array(problem.rhs),
        lower=as_array(problem.lower),
        upper=as_array(problem.upper),
        linear=as_array(problem.linear),
        curvature=as_array(problem.curvature),
        row_linear=np.zeros((count, 0)) if problem.row_linear is None else as_array(problem.row_linear),
        row_curvature=np.zeros((count, 0))
        if problem.row_curvature is None
        else as_array(problem.row_curvature),
        threshold=as_array(problem.threshold).reshape(count, tiers * farms, scenarios),
        slope=as_array(problem.slope).reshape(count, tiers * farms, problem.slope.shape[3]),
        eta_cost=as_array(problem.eta_cost),
        excess_cost=as_array(problem.excess_cost),
        mean_cost=as_array(problem.mean_cost),
        softness=_NO_SOFTNESS if problem.softness is None else as_array(problem.softness),
        mu_or_budget=as_array(problem.mu_or_budget),
        guess=np.zeros((count, 2)) if problem.guess is None else as_array(problem.guess),
        has_budget=shared.has_budget,
        state_count=shared.rows.state_count,
        farms=farms,
        power_scale=shared.scales.power,
        price_scale=shared.scales.price,
    )
    shapes = (variables,), (rows,), (), (inequalities,), (inequalities,)
    return (
        batch,
        partial(allocate, batch, sparse),
        tuple(np.empty((count, *shape)) for shape in shapes),
        inequalities + work,
    )


def rank_scenarios(
    problem: Problem, members: Tensor, wind: Tensor, kept: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    count, losses = wind.shape[0], _losses(problem)
    results = np.empty((count, size), np.int64), np.empty(count)
    rank_members(
        count,
        losses[0][0].size // 8,
        losses,
        tuple(map(as_array, (members, wind, kept))),
        results,
        scratch=partial(np.empty, (2, losses[0].shape[1])),
    )
    return torch.from_numpy(results[0]), torch.from_numpy(results[1])


@once
def _losses(problem: Problem) -> tuple[Any, ...]:
    """What all members share is passed once, not expanded."""
    data = (problem.scenarios, problem.price, problem.surcharge, problem.depth)
    return tuple(as_array(part[:1] if part.stride(0) == 0 else part) for part in data)


def sort_scenarios(scenarios: Tensor) -> Tensor:
    """NumPy sorts integers several times as fast as anything finds an order.

    Floats that are not negative sort as their bits do, and the last bits can carry each one's position.
    Values that differ only there, by 2e-13 of their size at S = 1,000, may then swap places.
    """
    bits = scenarios.numpy(force=True).view(np.int64).transpose(0, 2, 1)
    order, step = np.empty(bits.shape, np.int64), max(1, _LEAST_SORTED_PER_THREAD // bits[0].size)
    position, last_bits = np.arange(bits.shape[2]), (1 << (bits.shape[2] - 1).bit_length()) - 1

    def sort(first: int, last: int) -> None:
        keys = np.bitwise_and(bits[first:last], ~last_bits, out=order[first:last])
        keys |= position
        keys.sort()
        keys &= last_bits

    threads.run(threads.in_slices(sort, len(bits), step), min(torch.get_num_threads(), len(bits) // step))
    return torch.from_numpy(order)
