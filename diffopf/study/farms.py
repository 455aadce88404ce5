"""The [[farm]] tables."""

import math

import pandas as pd

from diffopf.checks.intervals import POSITIVE, Interval
from diffopf.grid.model import Grid
from diffopf.study.document import TIER_SPAN, Section
from diffopf.wind.farms import WindFarms
from diffopf.wind.tiers import MAX_TIERS, Tiers

_DEFAULT_TIER_COUNT = 8


def read_farms(top: Section, grid: Grid) -> tuple[WindFarms, float]:
    """The farms, and the most by which tiers overstate their quadratic costs, in $/h."""
    sections = top.tables("farm")
    if not sections:
        top.refuse("there is no farm. Add a [[farm]] table with its bus and price.")
    for farm in sections:
        farm.require("bus", "price")
    buses = [read_bus(farm, grid) for farm in sections]
    capacities = [farm.number("capacity", Interval.parse("[0, inf]")) for farm in sections]
    prices = [_price(farm, capacity) for farm, capacity in zip(sections, capacities, strict=True)]
    names = [farm.text("name") or f"farm {number}" for number, farm in enumerate(sections, 1)]
    with top.blamed():
        return WindFarms(buses, prices, capacities, names), sum(tiers.error for tiers in prices)


def read_single_forecast(top: Section, farms: WindFarms) -> pd.DataFrame | None:
    """The farms' own ``forecast`` keys, as one row."""
    sections = top.tables("farm")
    if not any("forecast" in farm for farm in sections):
        return None
    if "forecast" in top:
        top.refuse("both the farms and a [forecast] table give a forecast. Keep one.")
    for farm, capacity in zip(sections, farms.capacity, strict=True):
        farm.require("forecast")
        if farm.number("forecast") > capacity:
            farm.refuse(f"forecast is {farm.number('forecast'):g} MW, above the capacity of {capacity:g} MW.")
    return pd.DataFrame([[farm.number("forecast") for farm in sections]], columns=list(farms.name))


def read_bus(section: Section, grid: Grid) -> int:
    bus, number = section.whole("bus", 0), grid.buses.number
    if bus not in number:
        section.refuse(
            f"bus {bus} is no bus of {grid.name!r}. Use the case file's own numbers; "
            f"the nearest is {number[abs(number - bus).argmin()]}."
        )
    if bus not in number[grid.buses.in_service]:
        section.refuse(f"bus {bus} is out of service in {grid.name!r}. Choose another.")
    return bus


def _price(farm: Section, capacity: float | None) -> Tiers:
    price = farm.number("price")
    if "quadratic" in farm:
        return _quadratic_tiers(farm, price, capacity)
    for key in TIER_SPAN:
        if key in farm:
            farm.refuse(f"{key} only applies to a quadratic cost. Add quadratic, or remove {key}.")
    starts, prices = [0.0], [price]
    for tier in farm.tables("tiers"):
        tier.require("start", "price")
        starts.append(tier.number("start", POSITIVE))
        prices.append(tier.number("price"))
    with farm.blamed():
        return Tiers(starts, prices)


def _quadratic_tiers(farm: Section, price: float, capacity: float | None) -> Tiers:
    if "tiers" in farm:
        farm.refuse("tiers and quadratic were both given, but each replaces the other. Keep one.")
    quadratic, reach = farm.number("quadratic"), farm.number("max_shortfall", POSITIVE) or capacity
    if not reach or reach == math.inf:
        farm.refuse("a quadratic cost needs the range that its tiers span. Give capacity or max_shortfall.")
    count = farm.whole("tier_count", 1, MAX_TIERS) or _DEFAULT_TIER_COUNT
    with farm.blamed():
        return Tiers.from_cost(lambda shortfall: (price + quadratic * shortfall) * shortfall, reach, count)
