"""The [redispatch] table: how a plan is settled once the wind is known."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from diffopf.checks.intervals import NOT_NEGATIVE
from diffopf.errors import InputError
from diffopf.grid.model import Floats, Generators, Grid
from diffopf.layer.parameters import OPTIONS
from diffopf.study.document import PREMIUMS, Section, is_number


@dataclass(frozen=True)
class TimesMarginalCost:
    """A multiple of each generator's marginal cost. With a premium of 2, a MW more costs threefold."""

    factor: float


Premium: TypeAlias = float | tuple[float, ...] | TimesMarginalCost  # $/MWh, for all generators or for each


@dataclass(frozen=True)
class Redispatch:
    minutes: float | None  # for which generators can ramp; None holds each to the reserve bought from it
    up_premium: Premium = 0.0
    down_premium: Premium = 0.0
    shed_price: float = 1000.0  # $/MWh

    def __post_init__(self) -> None:
        if self.minutes is not None and not (is_number(self.minutes) and NOT_NEGATIVE.holds(self.minutes)):
            raise InputError(f"The minutes of redispatch must be {NOT_NEGATIVE}, but are {self.minutes!r}.")

    def options(self, grid: Grid) -> dict[str, Any]:
        """The keywords of a ``RedispatchLayer``."""
        premiums = {name: in_dollars(getattr(self, name), grid.generators) for name in PREMIUMS}
        return {"reach": self._reach(grid), **premiums, "shed_price": self.shed_price}

    def _reach(self, grid: Grid) -> Floats | str:
        """The slower of a generator's ramps sets it."""
        if self.minutes is None:
            return "reserves"
        units = grid.generators
        ramps = [ramp for ramp in (units.ramp_up, units.ramp_down) if ramp is not None]
        if not ramps:
            raise InputError(
                f"Redispatch needs the generators' ramp rates, but {grid.name!r} has none. "
                "Give ramp_up and ramp_down in MW an hour, in a study's [grid] table."
            )
        return np.min(ramps, axis=0) * self.minutes / 60 if self.minutes else np.zeros(len(units.bus))


def reach_in_words(minutes: float | None) -> str:
    return "within the reserves" if minutes is None else f"within {minutes:g} minutes"


def in_dollars(premium: Premium, units: Generators) -> float | Floats:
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
    if section.choice("reach", ["reserves"]) is None:
        section.require("minutes")
    elif "minutes" in section:
        section.refuse(
            "minutes and reach were both given, but each replaces the other. To bound the reserves by "
            "ramping, write up_limit = { minutes = 10 } in [reserves]."
        )
    given = {key: read_premium(top, section, key, grid) for key in PREMIUMS if key in section}
    redispatch = Redispatch(
        section.number("minutes"),
        shed_price=section.number("shed_price", OPTIONS["shed_price"].range) or Redispatch.shed_price,
        **given,
    )
    with section.blamed():
        redispatch.options(grid)
    return redispatch


def read_premium(top: Section, section: Section, key: str, grid: Grid) -> Premium:
    if (rule := section.rule(key, "times_marginal_cost")) is None:
        return section.for_each(key, len(grid.generators.bus), NOT_NEGATIVE)
    if "linear_cost" in top:
        section.warn(f"{key}: the marginal costs are the case file's, and do not follow [linear_cost].")
    return TimesMarginalCost(rule[1])
