"""Value-at-risk and conditional value-at-risk of sampled losses."""

from typing import Any

import torch
from torch import Tensor

from diffopf.checks import numbers
from diffopf.checks.intervals import LEVEL, LEVEL_REMEDY
from diffopf.checks.numbers import Numbers
from diffopf.checks.tracing import uncompiled
from diffopf.errors import InputError


def var(losses: Numbers, beta: Numbers = 0.95, probability: Numbers | None = None) -> Tensor:
    """The least loss that is not exceeded with probability ``beta``, over the last axis.

    ``losses`` is [..., S], ``beta`` [...] in [0, 1) and ``probability`` [..., S] (equal by default); leading
    axes broadcast. At ``beta=0`` this is the smallest loss. Differentiable: equal losses share the gradient
    by their probabilities.
    """
    return _measures(losses, beta, probability)[0]


def cvar(losses: Numbers, beta: Numbers = 0.95, probability: Numbers | None = None) -> Tensor:
    """The mean of the worst ``1 - beta`` share of the losses, over the last axis.

    The loss on the edge of that share counts with the fraction that lies inside. Arguments as for ``var``.
    """
    return _measures(losses, beta, probability)[1]


@uncompiled
def _measures(losses: Any, beta: Any, probability: Any) -> tuple[Tensor, Tensor]:
    device = numbers.device_of(losses, beta, probability)
    dtype = numbers.result_dtype(losses, probability)
    rounding = numbers.rounding_of(beta, probability)
    losses = numbers.as_float64("losses", losses, device)
    if losses.ndim == 0 or losses.shape[-1] == 0:
        raise InputError(f"losses must have shape [..., S] with S >= 1, but has shape {list(losses.shape)}.")
    numbers.require_range("losses", losses)
    count = losses.shape[-1]
    beta = numbers.as_float64("beta", beta, device)
    numbers.require_range("beta", beta, LEVEL, LEVEL_REMEDY)
    if probability is None:
        probability = losses.new_full((count,), 1 / count)
    else:
        probability = numbers.checked_probability(probability, count, device)
    batch = numbers.broadcast_batches(
        {"losses": losses.shape[:-1], "beta": beta.shape, "probability": probability.shape[:-1]}
    )
    ranked, order = (part.expand(*batch, count) for part in losses.sort(descending=True, stable=True))
    probability = probability.expand(*batch, count).gather(-1, order)
    value_at_risk, conditional = tail_measures(ranked, probability, 1 - beta, rounding)
    return value_at_risk.to(dtype), conditional.to(dtype)


def tail_measures(
    ranked: Tensor, probability: Tensor, tail: Tensor, rounding: float, tie: float = 0.0
) -> tuple[Tensor, Tensor]:
    """VaR and CVaR [...] from the largest losses [..., n] in descending order, where tail = 1 - beta.

    The n losses must reach past the tail and past any ties with its edge, or be all there are. Losses
    within ``tie`` of each other share a gradient by their probabilities, so their order does not matter.
    """
    weight, tail = probability.detach(), tail.unsqueeze(-1)
    cumulative, values = weight.cumsum(-1), ranked.detach()
    # A loss that fills the tail exactly lies inside it for the VaR, which makes that the left endpoint.
    inside = _inside(cumulative.unsqueeze(-2), torch.stack([tail, tail + rounding], -2))
    edges = values.expand_as(inside[..., 0, :]).gather(-1, inside.sum(-1))  # the first losses not inside
    counts = inside[..., 0, :]
    if ranked.requires_grad:
        is_tied = (values.unsqueeze(-2) - edges.unsqueeze(-1)).abs() <= tie
        share, counts = weight.unsqueeze(-2) * is_tied, counts & ~is_tied[..., 0, :]
        edges = edges + (share * (ranked - values).unsqueeze(-2)).sum(-1) / share.sum(-1)
    edge, value_at_risk = edges.unbind(-1)
    excess = torch.where(counts, probability * (ranked - edge.unsqueeze(-1)), 0.0).sum(-1)
    return value_at_risk, edge.addcdiv(excess, tail.squeeze(-1))


def tail_weights(probability: Tensor, tail: Tensor) -> Tensor:
    """The weights [..., n] that turn losses in descending order into their CVaR."""
    edge = _inside(probability.detach().cumsum(-1), tail[..., None]).sum(-1, keepdim=True)
    position = torch.arange(probability.shape[-1], device=probability.device)
    inside = probability * (position < edge) / tail[..., None]
    return inside + (position == edge) * (1 - inside.sum(-1, keepdim=True))


def _inside(cumulative: Tensor, tail: Tensor) -> Tensor:
    """Which losses [..., n] lie wholly in ``tail`` [..., 1]. The last possible one never counts."""
    return (cumulative <= tail) & (cumulative < cumulative[..., -1:])
