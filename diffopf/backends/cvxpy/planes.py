"""The empirical risk as a maximum of planes in the committed wind.

At a point, fix which scenarios are in the tail and which shortfalls are positive. The risk is then linear in
the commitment, and that plane lies below the risk everywhere. Its coefficients are batched torch operations
on the scenario tensor, so the layer's size does not depend on the number of scenarios.
"""

import torch
from torch import Tensor

from diffopf.backends.problem import Problem
from diffopf.wind.risk import tail_weights


def plane_at(problem: Problem, wind: Tensor) -> Tensor:
    """The plane [B, K + 1] that touches the risk at ``wind`` [B, K]: slopes, then the value at zero.

    Differentiable in the problem's data.
    """
    losses, probability = problem.losses(wind), problem.probabilities()
    order = losses.argsort(dim=1, descending=True, stable=True)
    weight = torch.zeros_like(losses).scatter(
        1, order, tail_weights(probability.gather(1, order), problem.tail)
    )
    if problem.mean_weight is not None:
        weight = torch.lerp(weight, probability, problem.mean_weight[:, None])

    gap = wind[:, None] - problem.scenarios
    marginal = problem.price * (gap > 0)
    for tier, depth in enumerate(problem.depth[0]):
        marginal = marginal + problem.surcharge[:, None, tier] * (gap > depth)
    slope = (weight[..., None] * marginal).sum(1)
    return torch.cat([slope, ((weight * losses).sum(1) - (slope * wind).sum(1))[:, None]], 1)


def height(planes: Tensor, wind: Tensor) -> Tensor:
    """The values [B, n] of ``planes`` [B, n, K + 1] at ``wind`` [B, K]."""
    return (planes[..., :-1] * wind[:, None]).sum(2) + planes[..., -1]
