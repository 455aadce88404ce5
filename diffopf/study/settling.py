"""What a plan comes to once the wind is known: at the farms' shortfall prices, or after a redispatch."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffopf.checks.kinks import positive_part
from diffopf.checks.numbers import Numbers
from diffopf.layer.redispatch import RedispatchLayer
from diffopf.layer.results.dispatch import Dispatch

# Without a redispatch, what the shortfall costs stands in the place of the premiums.
COST_PARTS = ("fuel", "premium", "reserve", "shed")


class Settled(NamedTuple):
    """Costs are in $/h, or in $ over several periods. The MW then have a last axis of periods."""

    cost: Tensor  # [...]
    parts: Tensor  # [..., COST_PARTS] of that cost
    status: Tensor  # [...]
    curtailed: Tensor  # [...] MW of wind that was there and not used
    moved: Tensor  # [...] MW by which generators left their plan, up or down
    shed: Tensor  # [...] MW of load not served in the end


def settle(
    plan: Dispatch, actual: Tensor, real_time: RedispatchLayer | None, price: Numbers | None
) -> Settled:
    """``price`` is the shortfall's, where that is not the one in the plan's call."""
    reserves = torch.zeros_like(plan.objective) if plan.reserve_cost is None else plan.reserve_cost

    def parts(fuel: Tensor, premium: Tensor, shedding: Tensor) -> Tensor:
        return torch.stack(torch.broadcast_tensors(fuel, premium, reserves, shedding), -1)

    if real_time is None:
        split = parts(plan.generation_cost, plan.shortfall_cost(actual, price), plan.shed_cost)
        shed, curtailed = plan.shed.sum(-1), positive_part(actual - plan.wind).sum(-1)
        return Settled(split.sum(-1), split, plan.status, curtailed, torch.zeros_like(shed), shed)
    real = real_time(plan, actual)
    split = parts(real.generation_cost, real.premium_cost, real.shed_cost)
    power = (part.sum(-1) for part in (actual - real.wind, real.up + real.down, real.shed))
    return Settled(real.objective, split, real.status, *power)
