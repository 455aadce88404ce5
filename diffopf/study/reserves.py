"""The [reserves] table: the zones, what they require hour by hour, and the generators' offers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from diffopf.checks.intervals import NOT_NEGATIVE, POSITIVE, Interval
from diffopf.errors import InputError
from diffopf.grid.model import Bools, Floats, Grid
from diffopf.grid.reserves import Reserves
from diffopf.layer.parameters import RESERVE
from diffopf.study.document import REQUIREMENT_TERMS, REQUIREMENTS, Section
from diffopf.study.equipment import read_megawatts
from diffopf.study.history import History
from diffopf.study.redispatch import in_dollars, read_premium
from diffopf.study.spread import Elements
from diffopf.study.times import Times, local_days, parse_time
from diffopf.wind.farms import WindFarms


@dataclass(frozen=True, eq=False)
class Requirement:
    """One direction's requirement that is no constant. Its terms and any series of it add up."""

    buses: Bools  # [zones, buses]
    farms: Bools  # [zones, K]
    sign: int  # 1 if it covers wind below the forecast, -1 above
    share_of_load: Floats | None = None  # [zones]
    share_of_forecast: Floats | None = None  # [zones]
    error_quantile: Floats | None = None  # [zones]

    def at(self, times: Times, load: Floats, forecast: Floats | None, past: History | None) -> Floats:
        """The MW [N, zones] for the ``load`` [N, buses] and the ``forecast`` [N, K] of N ``times``."""
        required = np.zeros((len(load), len(self.buses)))
        if self.share_of_load is not None:
            required += self.share_of_load * (load @ self.buses.T).clip(min=0)
        if self.share_of_forecast is not None and forecast is not None:
            required += self.share_of_forecast * (forecast @ self.farms.T)
        if self.error_quantile is not None:
            required += self._of_past_errors(self.error_quantile, times, past).clip(min=0)
        return required

    def _of_past_errors(self, levels: Floats, times: Times, past: History | None) -> Floats:
        """A day's own errors are not known when it is dispatched, so they do not count for it."""
        if past is None or past.forecast is None or len(np.unique(past.day)) < 2:
            raise InputError("error_quantile needs two days or more with a forecast and the actual wind.")
        if not isinstance(times, pd.DatetimeIndex):
            times = pd.DatetimeIndex([parse_time(time, past.time.tz) for time in times])
        errors = self.sign * (past.forecast - past.actual) @ self.farms.T
        days, day_of_time = np.unique(local_days(times), return_inverse=True)
        by_day = [np.quantile(errors[past.day != day], levels, axis=0).diagonal() for day in days]
        return np.array(by_day).reshape(-1, len(levels))[day_of_time]


def read_reserves(top: Section, grid: Grid) -> Reserves | None:
    """The offers, and the requirements that are constants."""
    if "reserves" not in top:
        return None
    section, units = top.table("reserves"), grid.generators
    zones, given = _zones(section, grid)[:, units.bus], dict[str, Any]()
    for key in filter(section.__contains__, RESERVE):
        if key.endswith("cost"):
            given[key] = in_dollars(read_premium(top, section, key, grid), units)
        elif key.endswith("limit"):
            given[key] = read_megawatts(section, key, grid)
        elif not isinstance(section.values[key], dict):
            given[key] = section.for_each(key, len(zones), NOT_NEGATIVE, "zone")
    return Reserves(zones, **given, shortage_price=section.number("shortage_price", POSITIVE))


def read_requirements(top: Section, grid: Grid, farms: WindFarms | None) -> dict[str, Requirement]:
    """Those that are no constants, by the name of the layers' argument."""
    reserves, requirements = top.table("reserves"), {}
    buses = _zones(reserves, grid)
    for key, section in top.requirements().items():
        if farms is None:
            section.refuse("a file without farms takes only MW here. Give a number, or add a [[farm]].")
        terms = {
            term: np.full(len(buses), section.for_each(term, len(buses), Interval.parse("[0, 1]"), "zone"))
            for term in filter(section.__contains__, REQUIREMENT_TERMS)
        }
        if not terms or section.values.keys() - terms.keys():
            section.require("file")
        has_forecast = "forecast" in top or "forecast" in top.tables("farm")[0]
        if "share_of_forecast" in terms and not has_forecast:
            section.refuse("share_of_forecast needs a forecast. Give each farm one, or add [forecast].")
        if "error_quantile" in terms and not ("forecast" in top and "actual" in top):
            section.refuse("error_quantile is of past forecast errors. Add [forecast] and [actual] series.")
        in_zone = buses[:, np.argmax(grid.buses.number == farms.bus[:, None], axis=1)]
        requirements[key] = Requirement(buses, in_zone, 1 if key == REQUIREMENTS[0] else -1, **terms)
    return requirements


def _zones(section: Section, grid: Grid) -> Bools:
    """[zones, buses]. A zone has the generators, the load and the farms at its buses."""
    if (zones := section.values.get("zones")) is None:
        return grid.buses.in_service[None]
    if not (isinstance(zones, list) and zones):
        section.refuse('zones must list the buses of each zone, as in zones = ["1-15", [16, "20-30"]].')
    buses = Elements.buses(grid)
    return np.array([buses.named(section, f"zone {number}", zone) for number, zone in enumerate(zones, 1)])
