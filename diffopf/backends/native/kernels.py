"""The steps that take the time, in plain torch operations. ``compiled/kernels.py`` has their twins."""

import torch
from torch import Tensor

from diffopf.backends.native.interior_point import adjoint, solve
from diffopf.backends.problem import Problem
from diffopf.wind.shortfall import shortfall_cost

__all__ = ["adjoint", "rank_scenarios", "solve", "sort_scenarios"]


def rank_scenarios(
    problem: Problem, members: Tensor, wind: Tensor, kept: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """Fill ``kept`` [n, fewer] up to [n, size] with the worst other scenarios under ``wind`` [n, K].

    Also returns the largest loss [n] outside ``kept``. Where nothing is short, a scenario's score is minus
    its smallest surplus, so that near misses come next.
    """
    gap = problem.scenarios.index_select(0, members).neg_().add_(wind[:, None])
    nearest_miss = gap.amax(2).clamp_(max=0)
    price = problem.price[members]
    if problem.depth.shape[1] or price.shape[1] > 1:
        score = shortfall_cost(gap, price, problem.surcharge[members, None], problem.depth[:1, None])
    else:
        score = (price @ gap.relu_().mT)[:, 0]
    score = score.add_(nearest_miss).scatter_(1, kept, -torch.inf)
    if size > kept.shape[1]:
        kept = torch.cat([kept, score.topk(size - kept.shape[1], sorted=False).indices], 1)
    return kept, score.amax(1)


def sort_scenarios(scenarios: Tensor) -> Tensor:
    """For ``scenarios`` [B, S, K], each farm's ascending order [B, K, S]."""
    return scenarios.mT.argsort(2).contiguous()
