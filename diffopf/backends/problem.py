"""What a backend is given and what it returns. Tensors are float64 with one leading batch axis B."""

from collections.abc import Callable
from dataclasses import dataclass, field, is_dataclass, replace
from enum import IntEnum
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffopf.backends.family import Family
from diffopf.checks.kinks import at_most
from diffopf.grid.horizon import Horizon
from diffopf.grid.offers import Scales
from diffopf.wind.shortfall import shortfall_cost

Batched = TypeVar("Batched")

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
    """Minimize the variables' cost + mu risk, or their cost subject to risk <= budget, under ``families``.

    risk = (1 - mean_weight) CVaR + mean_weight E[loss], over the scenarios' shortfall costs. Every axis of
    elements is flattened over the periods, as ``Horizon`` says, so K counts each farm once in each period.
    Money is in $/h: costs are summed over the periods, and an average period has the weight 1.
    """

    horizon: Horizon
    scales: Scales
    load: Tensor  # [B, buses] MW
    lower: Tensor  # [B, variables] MW
    upper: Tensor  # [B, variables] MW
    linear: Tensor  # [B, variables] $/MWh
    curvature: Tensor  # [B, variables] $/MW^2h, > 0
    origin: Tensor | None  # [B, variables] MW; solvers count from here, lest huge levels swamp their digits
    big_m: Tensor  # [B, 1] MW, the stand-in for an infinite bound; whatever reaches it is unbounded
    families: tuple[Family, ...]
    scenarios: Tensor  # [B, S, K] MW
    price: Tensor  # [B, S or 1, K] $/MWh
    surcharge: Tensor  # [B, tiers - 1, K] $/MWh
    depth: Tensor  # [B, tiers - 1, K] MW, the same for all members
    tail: Tensor  # [B], 1 - beta
    probability: Tensor | None  # [B, S]; None when all are equal
    mean_weight: Tensor | None  # [B]; None for pure CVaR
    mu: Tensor | None  # [B]
    budget: Tensor | None  # [B] $/h; given exactly when mu is not
    soft: str | None = None  # the family that may be broken at a price, to find the cause of a failure
    suspects: dict[str, Tensor] = field(default_factory=dict)  # the lazy rows with which that search starts

    @property
    def lazy(self) -> list[Family]:
        return [family for family in self.families if family.is_lazy]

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

    def loss_bound(self) -> Tensor:
        """More [B, 1] than any commitment within ``big_m`` can lose, in $/h."""
        top_price = self.price.detach().amax(1)
        if self.surcharge.shape[1]:
            top_price = top_price + self.surcharge.detach().sum(1)
        return top_price.sum(1, keepdim=True).add_(self.scales.price).mul_(self.big_m).mul_(2)

    def weight_or_bound(self) -> Tensor:
        """mu [B], or the budget without the part that could never be spent."""
        if self.budget is not None:
            # A budget of exactly zero would leave no interior, and no bound on its multiplier.
            room = 1e-11 * self.scales.power * self.scales.price
            return at_most(self.budget + room, self.loss_bound()[:, 0])
        assert self.mu is not None
        return self.mu


@dataclass(frozen=True, eq=False)
class Solution:
    """Finite for every member, but meaningful only where the status is OPTIMAL."""

    variables: Tensor  # [B, variables] MW
    bus_price: Tensor  # [B, buses] $/MWh, the value of an injection
    positions: dict[
        str, Tensor
    ]  # [B, rows] int64: each family's rows that were in the solve, filled up with -1
    duals: dict[str, Tensor]  # [B, rows] $/MWh of those; positive at the upper bound, negative at the lower
    violation: (
        Tensor  # [B, rows] MW by which the soft family's breakable rows are above their bounds, or below
    )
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


def along(flags: Tensor, values: Tensor) -> Tensor:
    """``flags`` [...] with an axis of length 1 for each further axis of ``values`` [..., n]."""
    return flags.reshape(flags.shape + (1,) * (values.ndim - flags.ndim))


def over_batch(change: Callable[..., Tensor], *alike: Any) -> Any:
    """``change`` of each tensor in a record of tensors, or of the matching ones in several such records.

    A record is a dataclass, a dict or a tuple. A dataclass's own dataclasses are what its members share.
    """
    first = alike[0]
    if isinstance(first, Tensor):
        return change(*alike)
    if isinstance(first, dict):
        return {key: over_batch(change, *(part[key] for part in alike)) for key in first}
    if isinstance(first, tuple):
        changed = (over_batch(change, *parts) for parts in zip(*alike, strict=True))
        return getattr(first, "_make", tuple)(changed)
    if not is_dataclass(first) or isinstance(first, type):
        return first
    names = [name for name, value in vars(first).items() if isinstance(value, Tensor | dict | tuple)]
    fields = {name: over_batch(change, *(vars(part)[name] for part in alike)) for name in names}
    return replace(first, **fields)


def select(batched: Batched, members: Any) -> Batched:
    """Index the batch axis of every tensor in a record."""
    if isinstance(members, Tensor) and members.dtype == torch.int64:  # that way is quicker
        return over_batch(lambda tensor: tensor.index_select(0, members), batched)
    return over_batch(lambda tensor: tensor[members], batched)


def concatenate(parts: list[Batched]) -> Batched:
    """Join records along the batch axis. Lists of unequal length are filled up: positions with -1, else 0."""

    def joined(*tensors: Tensor) -> Tensor:
        if tensors[0].ndim == 2:
            width, filler = (
                max(part.shape[1] for part in tensors),
                0 if tensors[0].is_floating_point() else -1,
            )
            tensors = tuple(
                part if part.shape[1] == width else pad(part, (0, width - part.shape[1]), value=filler)
                for part in tensors
            )
        return torch.cat(tensors)

    return parts[0] if len(parts) == 1 else over_batch(joined, *parts)


def in_member_order(parts: list[tuple[Tensor, Batched]]) -> Batched:
    """Join results that each come with their members' positions in the batch."""
    if len(parts) == 1 and parts[0][0].shape[0] == 1:
        return parts[0][1]
    order = torch.cat([members for members, _ in parts]).argsort()
    return select(concatenate([result for _, result in parts]), order)
