"""What a backend is given and what it returns. Tensors are float64 with one leading batch axis B."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Literal, Protocol, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffopf.grid.horizon import Horizon
from diffopf.grid.offers import Scales
from diffopf.wind.shortfall import shortfall_cost

Batched = TypeVar("Batched")
Rule = Literal["balances", "ramps", "lines", "outages"]

# Infinite bounds become this multiple of all the power in the problem. Reaching one means it is unbounded.
_REACH = 100.0
# Overloads and excess losses below this share of their scale are rounding.
ROUNDING = 1e-9
LARGE_BUSES = 1000  # over all periods


class Status(IntEnum):
    """How one batch member's solve ended."""

    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    FAILED = 3

    # Without these, torch.compile takes ``tensor == member`` of an IntEnum to be plain False.
    def __eq__(self, other: object) -> Any:
        return other == int(self)

    def __ne__(self, other: object) -> Any:
        return other != int(self)

    __hash__ = int.__hash__


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize the sources' cost + mu risk, or their cost subject to risk <= budget.

    risk = (1 - mean_weight) CVaR + mean_weight E[loss], over the scenarios' shortfall costs. Every axis of
    elements is flattened over the periods, as ``Horizon`` says, so K counts each farm once in each period.
    Money is in $/h: costs are summed over the periods, and an average period has the weight 1.
    """

    horizon: Horizon
    scales: Scales
    load: Tensor  # [B, buses] MW
    lower: Tensor  # [B, sources] MW
    upper: Tensor  # [B, sources] MW
    linear: Tensor  # [B, sources] $/MWh
    curvature: Tensor  # [B, sources] $/MW^2h, > 0
    inflow: Tensor | None  # [B, stores] MWh, what ``Horizon.levels`` must equal
    ramp_min: Tensor | None  # [B, generators] MW, on ``Horizon.ramps``
    ramp_max: Tensor | None
    reading_min: Tensor | None  # [B, branches] MW
    reading_max: Tensor | None
    outage_limit: Tensor | None  # [B, branches] MW, after any of the network's outages
    scenarios: Tensor  # [B, S, K] MW
    price: Tensor  # [B, S or 1, K] $/MWh
    surcharge: Tensor  # [B, tiers - 1, K] $/MWh
    depth: Tensor  # [B, tiers - 1, K] MW, the same for all members
    tail: Tensor  # [B], 1 - beta
    probability: Tensor | None  # [B, S]; None when all are equal
    mean_weight: Tensor | None  # [B]; None for pure CVaR
    mu: Tensor | None  # [B]
    budget: Tensor | None  # [B] $/h; given exactly when mu is not
    soft: Rule | None = None  # these may be broken at a price, to find out why a problem is infeasible
    suspects: Tensor | None = None  # [B, limits]: the keys with which that search starts

    @property
    def is_large(self) -> bool:
        """Whether a proof of infeasibility should be quick rather than complete."""
        return self.load.shape[1] > LARGE_BUSES

    def losses(self, wind: Tensor) -> Tensor:
        """Every scenario's shortfall cost [B, S] under the commitment ``wind`` [B, K]."""
        return shortfall_cost(
            wind.unsqueeze(1) - self.scenarios, self.price, self.surcharge.unsqueeze(1), self.depth[:1]
        )

    def probabilities(self) -> Tensor:
        if self.probability is not None:
            return self.probability
        return self.tail.new_full((), 1 / self.scenarios.shape[1]).expand(self.scenarios.shape[:2])

    def reach(self) -> Tensor:
        """The stand-in [B, 1] for an infinite bound, in MW."""
        demand = self.load.detach().abs().sum(1, keepdim=True)
        return demand.add_(self.scales.total_power + self.scales.power).mul_(_REACH)

    def loss_bound(self, reach: Tensor) -> Tensor:
        """More [B, 1] than any commitment within ``reach`` can lose, in $/h."""
        top_price = self.price.detach().amax(1)
        if self.surcharge.shape[1]:
            top_price = top_price + self.surcharge.detach().sum(1)
        return top_price.sum(1, keepdim=True).add_(self.scales.price).mul_(reach).mul_(2)

    def weight_or_bound(self) -> Tensor:
        """mu [B], or the budget without the part that could never be spent."""
        if self.budget is not None:
            # A budget of exactly zero would leave no interior, and no bound on its multiplier.
            room = 1e-11 * self.scales.power * self.scales.price
            return (self.budget + room).minimum(self.loss_bound(self.reach())[:, 0])
        assert self.mu is not None
        return self.mu


@dataclass(frozen=True, eq=False)
class Solution:
    """Finite for every member, but meaningful only where the status is OPTIMAL."""

    sources: Tensor  # [B, sources] MW
    bus_price: Tensor  # [B, buses] $/MWh, the value of an injection
    limit_key: Tensor  # [B, limits] int64: the limits that may bind, by the keys of ``limits.py``
    limit_dual: Tensor  # [B, limits] $/MWh; positive at the upper bound, negative at the lower
    multiplier: Tensor  # [B], the weight on risk
    status: Tensor  # [B] int8
    iterations: Tensor  # [B] int64
    residuals: Tensor  # [B, 3]: primal in MW, dual in $/MWh, duality gap in $/h


class Backend(Protocol):
    def solve(self, problem: Problem) -> Solution: ...

    def exact(self) -> "Backend":
        """The same without smoothing."""

    def rank_scenarios(
        self, problem: Problem, members: Tensor, wind: Tensor, kept: Tensor, size: int
    ) -> tuple[Tensor, Tensor]: ...


def of_members(values: Tensor, members: Tensor) -> Tensor:
    """These rows [n, ...] of ``values`` [B, ...]."""
    return values if values.shape[0] == 1 else values.index_select(0, members)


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


def select(batched: Batched, members: Any) -> Batched:
    """Index the batch axis of every tensor in a dataclass."""
    by_position = isinstance(members, Tensor) and members.dtype == torch.int64  # that way is quicker
    tensors = {
        name: value.index_select(0, members) if by_position else value[members]
        for name, value in vars(batched).items()
        if isinstance(value, Tensor)
    }
    return replace(batched, **tensors)  # type: ignore[type-var]


def joined(parts: list[Tensor]) -> Tensor:
    """Along the batch axis. Lists of limits differ in length, and are filled up with zeros."""
    if parts[0].ndim == 2:
        width = max(part.shape[1] for part in parts)
        parts = [part if part.shape[1] == width else pad(part, (0, width - part.shape[1])) for part in parts]
    return torch.cat(parts)


def concatenate(parts: list[Batched]) -> Batched:
    """Join dataclasses of tensors along the batch axis."""
    if len(parts) == 1:
        return parts[0]
    names = [name for name, value in vars(parts[0]).items() if isinstance(value, Tensor)]
    tensors = {name: joined([getattr(part, name) for part in parts]) for name in names}
    return replace(parts[0], **tensors)  # type: ignore[type-var]


def in_member_order(parts: list[tuple[Tensor, Batched]]) -> Batched:
    """Join results that each come with their members' positions in the batch."""
    if len(parts) == 1 and parts[0][0].shape[0] == 1:
        return parts[0][1]
    order = torch.cat([members for members, _ in parts]).argsort()
    return select(concatenate([result for _, result in parts]), order)
