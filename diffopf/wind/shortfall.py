"""The cost of delivering less wind than was committed."""

import torch
from torch import Tensor

from diffopf.wind.farms import WindFarms


def shortfall_cost(
    gap: Tensor, price: Tensor, surcharge: Tensor, depth: Tensor, rounding: float = 0.0
) -> Tensor:
    """The cost [...] in $/h of ``gap`` [..., K], committed minus delivered MW.

    All of a shortfall pays ``price`` [..., K]. Its part beyond ``depth`` [..., tiers - 1, K] also pays
    ``surcharge`` [..., tiers - 1, K], the step from one tier's price to the next. A part of at most
    ``rounding`` MW counts as none, and has no gradient.
    """

    def paid(rate: Tensor, short: Tensor) -> Tensor:
        return (rate * torch.where(short <= rounding, 0.0, short)).sum(-1)

    cost = paid(price, gap)
    for tier in range(depth.shape[-2]):
        cost = cost + paid(surcharge[..., tier, :], gap - depth[..., tier, :])
    return cost


def shortfall_terms(
    farms: WindFarms, price: Tensor | None, tier_price: Tensor | None, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """The last three arguments of ``shortfall_cost``. A call's prices come before the farms'."""
    tiers = torch.from_numpy(farms.tier_price.copy()).to(device) if tier_price is None else tier_price
    depth = torch.from_numpy(farms.tier_start.T[1:].copy()).to(device)
    surcharge = tiers.diff().mT if len(depth) else depth
    return tiers[..., 0] if price is None else price, surcharge, depth
