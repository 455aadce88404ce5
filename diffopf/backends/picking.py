"""Picking the scenarios that matter, such that all picks from a problem fill one gradient.

Autograd would give each pick a gradient as large as all scenarios together, and then add those up. So the
picks form a chain: each hands the scenarios on to the next, and adds its own rows to what comes back.
"""

from typing import Any

import torch
from torch import Tensor

from diffopf.backends.once import once
from diffopf.backends.problem import Problem, of_members
from diffopf.checks.tracing import is_plain_pass, uncompiled


def kept_scenarios(problem: Problem, members: Tensor, kept: Tensor) -> Tensor:
    """These members' ``kept`` [n, size] scenarios, as [n, size, K]."""
    scenarios, (batch, count, _) = problem.scenarios, problem.scenarios.shape
    if not (scenarios.requires_grad and torch.is_grad_enabled() and scenarios.is_contiguous() and batch > 1):
        return of_scenarios(scenarios, members, kept)
    chain = _chain(problem)
    picked, chain[0] = _Pick.apply(chain[0], (members[:, None] * count + kept).flatten())
    return picked.unflatten(0, kept.shape)


def of_scenarios(values: Tensor, members: Tensor, kept: Tensor) -> Tensor:
    """These members' ``kept`` [n, size] scenarios of ``values`` [B, S or 1, ...]. An axis of 1 stays so."""
    batch, count = values.shape[:2]
    if count == 1:
        return of_members(values, members)
    if batch == 1:
        return values.index_select(1, kept[0])
    if values.is_contiguous():  # whole rows are several times quicker, forward and backward
        rows = (members[:, None] * count + kept).flatten()
        return values.flatten(0, 1).index_select(0, rows).unflatten(0, kept.shape)
    return values[members[:, None], kept]


@once
def _chain(problem: Problem) -> list[Tensor]:
    """Its one entry is the end of the chain so far."""
    return [problem.scenarios.flatten(0, 1)]


class _Pick(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(rows)
        ctx.shape = values.shape
        return values.index_select(0, rows), values

    @staticmethod
    @uncompiled
    def backward(ctx: Any, of_picked: Tensor | None, of_all: Tensor | None) -> tuple[Tensor | None, None]:
        if of_picked is None:
            return of_all, None
        of_all = of_picked.new_zeros(ctx.shape) if of_all is None else of_all
        add = of_all.index_add_ if is_plain_pass(of_picked, of_all) else of_all.index_add
        return add(0, ctx.saved_tensors[0], of_picked), None
