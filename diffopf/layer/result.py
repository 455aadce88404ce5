"""The result of a dispatch."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from diffopf.backends.problem import Status
from diffopf.checks import numbers
from diffopf.checks.intervals import NOT_NEGATIVE
from diffopf.checks.labels import in_farm_order
from diffopf.checks.tracing import uncompiled
from diffopf.errors import InputError
from diffopf.grid.model import Grid
from diffopf.wind.farms import WindFarms
from diffopf.wind.shortfall import shortfall_cost

if TYPE_CHECKING:
    import pandas as pd


class Settlement(NamedTuple):
    """The float64 tensors that price a commitment once the wind is known."""

    wind: Tensor  # [..., K]
    committed_cost: Tensor  # [...], generation and shedding
    price: Tensor | None  # [..., K]; None when each scenario had its own
    surcharge: Tensor  # [..., T - 1, K]
    depth: Tensor  # [T - 1, K]


@dataclass(frozen=True, eq=False, repr=False)
class Dispatch:
    """A solved batch. Tensors have the batch's axes first, then the case file's rows in their order.

    A member whose ``status`` is not OPTIMAL is zero throughout and has no gradient.
    """

    generation: Tensor  # [..., generators] MW
    wind: Tensor  # [..., K] MW committed
    flow: Tensor  # [..., branches] MW, from the first bus to the second
    dc_flow: Tensor  # [..., HVDC lines] MW leaving the first bus
    angle: Tensor  # [..., buses] rad
    shed: Tensor  # [..., buses] MW of load not served
    lmp: Tensor  # [..., buses] $/MWh, d(objective) / d(load)
    lmp_energy: Tensor  # [..., buses] $/MWh, the LMP at the island's reference bus
    lmp_congestion: Tensor  # [..., buses] $/MWh, the rest of the LMP
    line_price: Tensor  # [..., branches] $/MWh saved by one more MW of limit
    var: Tensor  # [...] $/h of shortfall cost
    cvar: Tensor  # [...] $/h of shortfall cost
    generation_cost: Tensor  # [...] $/h
    shed_cost: Tensor  # [...] $/h
    objective: Tensor  # [...] $/h: those two costs, plus mu times risk unless a budget was given
    multiplier: Tensor  # [...] mu, or the budget's multiplier
    status: Tensor  # [...] int8, values of Status
    iterations: Tensor  # [...] int64, solver steps over all rounds
    primal_residual: Tensor  # [...] MW
    dual_residual: Tensor  # [...] $/MWh
    gap: Tensor  # [...] $/h
    grid: Grid
    farms: WindFarms | None
    _settlement: Settlement

    @property
    def ok(self) -> Tensor:
        """Which members [...] were solved."""
        return self.status == Status.OPTIMAL

    @uncompiled
    def realized_cost(self, actual: Any, price: Any = None) -> Tensor:
        """Generation, shedding and shortfall cost in $/h when the farms deliver ``actual`` [..., K] MW.

        ``actual`` broadcasts against the batch. Surplus is curtailed free. ``price`` [..., K] is the realized
        first-tier price; it defaults to the call's, and is required after ``scenario_price``.
        """
        return (self._settlement.committed_cost + self._shortfall_cost(actual, price)).to(self.wind.dtype)

    @uncompiled
    def shortfall_cost(self, actual: Any, price: Any = None) -> Tensor:
        """The shortfall's part of ``realized_cost``."""
        return self._shortfall_cost(actual, price).to(self.wind.dtype)

    def _shortfall_cost(self, actual: Any, price: Any) -> Tensor:
        settlement = self._settlement
        if price is None and settlement.price is None:
            raise InputError("This dispatch was made with scenario_price. Pass the realized one as price=.")
        actual = self._per_farm("actual", actual)
        price = settlement.price if price is None else self._per_farm("price", price)
        numbers.broadcast_batches(
            {"the dispatch": self.status.shape, "actual": actual.shape[:-1], "price": price.shape[:-1]}
        )
        cost = shortfall_cost(settlement.wind - actual, price, settlement.surcharge, settlement.depth)
        return torch.where(self.ok, cost, 0.0)

    def _per_farm(self, name: str, value: Any) -> Tensor:
        value = value if self.farms is None else in_farm_order(name, value, self.farms)
        tensor = numbers.as_float64(name, value, self.wind.device)
        numbers.require_trailing_axes(name, tensor, {"farms": self.wind.shape[-1]})
        numbers.require_range(name, tensor, NOT_NEGATIVE, remedy="Clip it at zero.")
        return tensor

    def to_frames(self) -> dict[str, "pd.DataFrame"]:
        """The result as labelled tables."""
        from diffopf.layer.export import to_frames

        return to_frames(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result as JSON or CSV, atomically."""
        from diffopf.layer.export import save

        save(self, path)

    def __repr__(self) -> str:
        if self.status.ndim:
            return f"Dispatch(batch {list(self.status.shape)}, {int((~self.ok).sum())} not solved)"
        return (
            f"Dispatch({Status(int(self.status)).name.lower()}, objective {self.objective.item():,.2f} $/h, "
            f"wind {self.wind.sum().item():,.2f} MW, CVaR {self.cvar.item():,.2f} $/h)"
        )
