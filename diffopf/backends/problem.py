"""What a backend is given and what it returns. Tensors are float64 with one leading batch axis B."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, TypeVar

import torch
from torch import Tensor

from diffopf.grid.network import DeviceNetwork
from diffopf.wind.shortfall import shortfall_cost

Batched = TypeVar("Batched")

# Infinite bounds become this multiple of all the power in the problem. Reaching one means it is unbounded.
_REACH = 100.0


class Status(IntEnum):
    """How one batch member's solve ended."""

    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    FAILED = 3


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize the units' cost + mu risk, or their cost subject to risk <= budget.

    risk = (1 - mean_weight) CVaR + mean_weight E[loss], over the scenarios' shortfall costs.
    """

    network: DeviceNetwork
    load: Tensor  # [B, buses] MW
    wind_min: Tensor  # [B, K] MW
    wind_max: Tensor  # [B, K] MW
    scenarios: Tensor  # [B, S, K] MW
    price: Tensor  # [B, S or 1, K] $/MWh
    surcharge: Tensor  # [B, T - 1, K] $/MWh
    depth: Tensor  # [B, T - 1, K] MW, the same for all members
    tail: Tensor  # [B], 1 - beta
    probability: Tensor | None  # [B, S]; None when all are equal
    mean_weight: Tensor | None  # [B]; None for pure CVaR
    mu: Tensor | None  # [B]
    budget: Tensor | None  # [B] $/h; given exactly when mu is not

    def losses(self, wind: Tensor) -> Tensor:
        """Every scenario's shortfall cost [B, S] under the commitment ``wind`` [B, K]."""
        return shortfall_cost(
            wind[:, None] - self.scenarios, self.price, self.surcharge[:, None], self.depth[:, None]
        )

    def probabilities(self) -> Tensor:
        if self.probability is not None:
            return self.probability
        return self.tail.new_full((), 1 / self.scenarios.shape[1]).expand(self.scenarios.shape[:2])

    def reach(self) -> Tensor:
        """The stand-in [B, 1] for an infinite bound, in MW."""
        host = self.network.host
        return _REACH * (
            self.load.detach().abs().sum(1, keepdim=True) + (host.total_power + host.power_scale)
        )

    def loss_bound(self) -> Tensor:
        """More [B] than any commitment within reach can lose, in $/h."""
        top_price = self.price.amax(1).sum(1) + self.surcharge.sum((1, 2)) + self.network.host.price_scale
        return 2 * self.reach()[:, 0] * top_price.detach()

    def weight_or_bound(self) -> Tensor:
        """mu [B], or the budget without the part that could never be spent."""
        if self.budget is not None:
            # A budget of exactly zero would leave no interior, and no bound on its multiplier.
            room = 1e-11 * self.network.host.power_scale * self.network.host.price_scale
            return (self.budget + room).minimum(self.loss_bound())
        assert self.mu is not None
        return self.mu

    def restricted(self, members: Tensor | None, kept: Tensor) -> "Problem":
        """These members (None for all) with their ``kept`` [members, n] scenarios at their probability."""
        rows = torch.arange(len(kept), device=kept.device) if members is None else members
        flat = (rows[:, None] * self.scenarios.shape[1] + kept).flatten()

        def picked(values: Tensor) -> Tensor:
            if values.is_contiguous():  # whole rows are several times quicker, forward and backward
                return values.flatten(0, 1).index_select(0, flat).unflatten(0, kept.shape)
            return values[rows[:, None], kept]

        def of_members(values: Any) -> Any:
            return values if members is None or values is None else values.index_select(0, members)

        uniform = self.tail.new_full(kept.shape, 1 / self.scenarios.shape[1])
        return Problem(
            network=self.network,
            load=of_members(self.load),
            wind_min=of_members(self.wind_min),
            wind_max=of_members(self.wind_max),
            scenarios=picked(self.scenarios),
            price=picked(self.price) if self.price.shape[1] > 1 else of_members(self.price),
            surcharge=of_members(self.surcharge),
            depth=self.depth[:1].expand(len(kept), -1, -1),
            tail=of_members(self.tail),
            probability=uniform if self.probability is None else picked(self.probability),
            mean_weight=of_members(self.mean_weight),
            mu=of_members(self.mu),
            budget=of_members(self.budget),
        )


@dataclass(frozen=True, eq=False)
class Solution:
    """Finite for every member, but meaningful only where the status is OPTIMAL."""

    sources: Tensor  # [B, units + K] MW
    bus_price: Tensor  # [B, buses] $/MWh, the value of an injection
    line_dual: Tensor  # [B, branches] $/MWh; positive at the upper limit, negative at the lower
    multiplier: Tensor  # [B], the weight on risk
    status: Tensor  # [B] int8
    iterations: Tensor  # [B] int64
    residuals: Tensor  # [B, 3]: primal in MW, dual in $/MWh, duality gap in $/h


def select(batched: Batched, members: Any) -> Batched:
    """Index the batch axis of every tensor in a dataclass."""
    tensors = {name: value[members] for name, value in vars(batched).items() if isinstance(value, Tensor)}
    return replace(batched, **tensors)  # type: ignore[type-var]


def concatenate(parts: list[Batched]) -> Batched:
    """Join dataclasses of tensors along the batch axis."""
    if len(parts) == 1:
        return parts[0]
    names = [name for name, value in vars(parts[0]).items() if isinstance(value, Tensor)]
    tensors = {name: torch.cat([getattr(part, name) for part in parts]) for name in names}
    return replace(parts[0], **tensors)  # type: ignore[type-var]


def in_member_order(parts: list[tuple[Tensor, Batched]]) -> Batched:
    """Join results that each come with their members' positions in the batch."""
    if len(parts) == 1 and len(parts[0][0]) == 1:
        return parts[0][1]
    order = torch.cat([members for members, _ in parts]).argsort()
    return select(concatenate([result for _, result in parts]), order)
