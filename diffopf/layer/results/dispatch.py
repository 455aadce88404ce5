"""The result of a dispatch."""

import math
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from diffopf.backends.problem import Status
from diffopf.checks import numbers
from diffopf.checks.intervals import NOT_NEGATIVE
from diffopf.checks.labels import in_farm_order
from diffopf.checks.numbers import Numbers
from diffopf.checks.tracing import uncompiled
from diffopf.errors import InputError
from diffopf.layer.call.arguments import require_batch_fits
from diffopf.layer.results.solved import Solved
from diffopf.wind.shortfall import shortfall_cost, shortfall_terms

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Dispatch(Solved):
    """A solved batch. Tensors have the batch's axes first, then the case file's rows in their order.

    Over several periods, each tensor with an axis of elements has one of periods before it, and $/h become $
    over the horizon. A member whose ``status`` is not OPTIMAL is zero throughout and has no gradient.
    """

    @uncompiled
    def realized_cost(self, actual: Numbers, price: Numbers | None = None) -> Tensor:
        """Generation, shedding and shortfall cost in $/h when the farms deliver ``actual`` [..., K] MW.

        Over several periods it is in $, and ``actual`` is [..., T, K]. It broadcasts against the batch.
        Surplus is curtailed free. ``price``, of the same shape, is the realized first-tier price; it
        defaults to the call's, and is required after ``scenario_price``.
        """
        return (self._settlement.committed_cost + self._shortfall_cost(actual, price)).to(self.wind.dtype)

    @uncompiled
    def shortfall_cost(self, actual: Numbers, price: Numbers | None = None) -> Tensor:
        """The shortfall's part of ``realized_cost``."""
        return self._shortfall_cost(actual, price).to(self.wind.dtype)

    def _shortfall_cost(self, actual: Numbers, price: Numbers | None) -> Tensor:
        settlement, periods = self._settlement, 0 if self.cost_hours is None else 1
        if price is None and settlement.priced_by_scenario:
            raise InputError("This dispatch was made with scenario_price. Pass the realized one as price=.")
        delivered = self._per_farm("actual", actual, periods)
        first = settlement.price if price is None else self._per_farm("price", price, 0)
        if first is not None and periods:
            first = torch.atleast_2d(first)
            if first.shape[-2] != 1:
                numbers.require_trailing_axes("price", first, self._axes(1))
        shapes = {"actual": delivered, **({} if first is None else {"price": first})}
        batch = numbers.broadcast_batches(
            {"the dispatch": self.status.shape}
            | {name: v.shape[: -1 - periods] for name, v in shapes.items()}
        )
        require_batch_fits(math.prod(batch), math.prod(self._axes(periods).values()))
        gap = settlement.wind - delivered
        if self.farms is None:
            cost = gap.sum(-1)
        else:
            cost = shortfall_cost(gap, *shortfall_terms(self.farms, first, settlement.tier_price, gap.device))
        if self.cost_hours is not None:
            cost = cost @ cost.new_tensor(self.cost_hours)
        return torch.where(self.ok, cost, 0.0)

    def _axes(self, periods: int) -> dict[str, int]:
        return ({"periods": self.wind.shape[-2]} if periods else {}) | {"farms": self.wind.shape[-1]}

    def _per_farm(self, name: str, value: Numbers, periods: int) -> Tensor:
        value = value if self.farms is None else in_farm_order(name, value, self.farms)
        tensor = numbers.as_float64(name, value, self.wind.device)
        numbers.require_trailing_axes(name, tensor, self._axes(periods))
        numbers.require_range(name, tensor, NOT_NEGATIVE, remedy="Clip it at zero.")
        return tensor

    def to_frames(self) -> dict[str, "pd.DataFrame"]:
        """The result as labelled tables."""
        from diffopf.layer.results.labelled import frames_of  # pandas is slow to import

        return frames_of(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result as JSON or CSV, atomically."""
        from diffopf.layer.results.export import save

        save(self, path)

    def _repr_html_(self) -> str:
        from diffopf.io.notebook import to_html

        frames = self.to_frames()
        return to_html({repr(self): frames.pop("summary"), **frames})

    def __repr__(self) -> str:
        if self.status.ndim:
            return f"Dispatch(batch {list(self.status.shape)}, {int((~self.ok).sum())} not solved)"
        money, wind = "$/h", f"{self.wind.sum().item():,.2f} MW"
        if self.period_hours is not None:
            committed = self.wind.sum(-1) @ self.wind.new_tensor(self.period_hours)
            money, wind = "$", f"{committed.item():,.2f} MWh in {len(self.period_hours)} periods"
        return (
            f"Dispatch({Status(int(self.status)).name.lower()}, "
            f"objective {self.objective.item():,.2f} {money}, wind {wind}, "
            f"CVaR {self.cvar.item():,.2f} {money})"
        )
