"""Finding the scenarios with the largest losses, in plain torch operations."""

import torch
from torch import Tensor

from diffopf.backends.problem import Problem
from diffopf.wind.shortfall import shortfall_cost


def rank_scenarios(
    problem: Problem, members: Tensor, wind: Tensor, kept: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """Fill ``kept`` [n, fewer] up to ``size`` with the worst other scenarios under ``wind`` [n, K].

    Returns those indices [n, size] and the worst score [n] outside ``kept``. A score is the scenario's loss,
    or, if nothing is short, minus the smallest surplus, so that near misses come next.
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
