"""The [redispatch] table: how a plan is settled once the wind is known."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from diffopf.checks.intervals import NOT_NEGATIVE
from diffopf.errors import InputError
from diffopf.grid.model import Floats, Generators, Grid
from diffopf.layer.parameters import OPTIONS, REAL_TIME
from diffopf.study.document import PREMIUMS, Section, is_number


@dataclass(frozen=True)
class TimesMarginalCost:
    """A multiple of each generator's marginal cost. With a premium of 2, a MW more costs threefold."""

    factor: float


Premium: TypeAlias = float | tuple[float, ...] | TimesMarginalCost  # $/MWh, for all generators or for each


@dataclass(frozen=True)
class Redispatch:
    minutes: float  # for which generators can move at their ramp rates
    up_premium: Premium = 0.0
    down_premium: Premium = 0.0
    shed_price: float = 1000.0  # $/MWh

    def __post_init__(self) -> None:
        if not (is_number(self.minutes) and NOT_NEGATIVE.holds(self.minutes)):
            raise InputError(f"The minutes of redispatch must be {NOT_NEGATIVE}, but are {self.minutes!r}.")

    def options(self, grid: Grid) -> dict[str, Any]:
        """The keywords of a ``RedispatchLayer``. The slower of a generator's ramps sets its reach."""
        units = grid.generators
        ramps = [ramp for ramp in (units.ramp_up, units.ramp_down) if ramp is not None]
        if not ramps:
            raise InputError(
                f"Redispatch needs the generators' ramp rates, but {grid.name!r} has none. "
                "Give ramp_up and ramp_down in MW an hour, in a study's [grid] table."
            )
        return {
            "reach": np.min(ramps, axis=0) * self.minutes / 60 if self.minutes else np.zeros(len(units.bus)),
            **{name: _in_dollars(getattr(self, name), units) for name in PREMIUMS},
            "shed_price": self.shed_price,
        }


def _in_dollars(premium: Premium, units: Generators) -> float | Floats:
    if isinstance(premium, TimesMarginalCost):
        return premium.factor * _mean_marginal_cost(units).clip(min=0)
    return np.array(premium) if isinstance(premium, tuple) else premium


def _mean_marginal_cost(units: Generators) -> Floats:
    """Over each generator's range of output. An unbounded side counts as 0 MW, or as the other bound."""
    low = np.where(np.isfinite(units.p_min), units.p_min, np.minimum(units.p_max, 0))[:, None]
    high = np.where(np.isfinite(units.p_max), units.p_max, np.maximum(units.p_min, 0))[:, None]
    cost, width = units.cost, high - low
    beyond = (high - cost.kink_at.clip(low, high)) / np.where(width > 0, width, 1)
    beyond = np.where(width > 0, beyond, cost.kink_at <= low)
    return cost.linear + cost.quadratic * (low + high)[:, 0] + (cost.kink_rise * beyond).sum(1)


def read_redispatch(top: Section, grid: Grid) -> Redispatch | None:
    if "redispatch" not in top:
        return None
    section = top.table("redispatch")
    section.require("minutes")
    given = {key: _premium(top, key, grid) for key in PREMIUMS if key in section}
    redispatch = Redispatch(
        section.number("minutes"),
        shed_price=section.number("shed_price", OPTIONS["shed_price"].range) or Redispatch.shed_price,
        **given,
    )
    with section.blamed():
        redispatch.options(grid)
    return redispatch


def _premium(top: Section, key: str, grid: Grid) -> Premium:
    section = top.table("redispatch")
    if not isinstance(section.values[key], dict):
        return section.per_generator(key, len(grid.generators.bus), REAL_TIME[key].range)
    multiple = Section(section.source, "premium", f"{section.label}, {key}", section.values[key])
    multiple.require("times_marginal_cost")
    if "linear_cost" in top:
        multiple.warn("the marginal costs are the case file's, and do not follow [linear_cost].")
    return TimesMarginalCost(multiple.number("times_marginal_cost"))
