"""The periods of a dispatch: which they are, and what a grid file's own periods bring."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from diffopf.checks.tracing import callers_level
from diffopf.errors import DiffopfWarning, InputError
from diffopf.grid.model import Floats, Grid
from diffopf.layer.parameters import PARAMETERS
from diffopf.study.times import HOUR, Time, evenly, local_days, parse_time, times_of_day, usual_step

Periods: TypeAlias = int | str | None  # a count, or "all"

_LONGEST_DAY = 25 * HOUR
_MAX_PERIODS = 1_000_000


class Horizon(NamedTuple):
    length: int
    step: pd.Timedelta
    times: pd.DatetimeIndex | None  # None if the study has no series over time

    def days(self) -> list[slice]:
        """The whole if it is no longer than a day, and else each of its days."""
        if self.length * self.step <= _LONGEST_DAY:
            return [slice(0, self.length)]
        if self.times is None:
            day = np.arange(self.length) // max(1, 24 * HOUR // self.step)
        else:
            day = local_days(self.times)
        starts = [0, *(np.flatnonzero(day[1:] != day[:-1]) + 1), self.length]
        return list(map(slice, starts, starts[1:]))


@dataclass(frozen=True, eq=False)
class Calendar:
    """The periods that a study has."""

    name: str  # the study's
    series: pd.DataFrame | None  # its rows are the periods; None if nothing that a dispatch is given is dated
    default: pd.Timestamp | None
    actual: pd.DataFrame | None
    grid: Grid
    table_periods: int | None

    @cached_property
    def step(self) -> pd.Timedelta:
        timeline = self.grid.timeline
        if self.series is not None or timeline is None:
            steps = (usual_step(frame) for frame in (self.series, self.actual) if frame is not None)
            return next(filter(None, steps), HOUR)
        if np.ptp([timeline.hours, timeline.cost_hours]) > 0:
            raise InputError(
                f"The periods of {self.grid.name!r} differ in length or weight, and a study's are all alike. "
                "Give the study a [forecast] or [load] series, or pass grid.timeline to a MultiPeriodLayer."
            )
        return timeline.hours[0] * HOUR

    def hour(self, time: Time | None) -> pd.Timestamp | None:
        """``time`` or the study's own; None without a series."""
        if self.series is None:
            if time is not None:
                raise InputError(f"The study {self.name!r} has no forecast or load over time. Give no time.")
            return None
        index = self.series.index
        if time is None and self.default is None and len(index) > 1:
            raise InputError(
                f"The study {self.name!r} runs from {index[0]} to {index[-1]}. "
                "Choose the hour with time, here or at the top of the study file."
            )
        return parse_time((self.default or index[0]) if time is None else time, index.tz)

    def times(self, time: Time | None, day: Time | None, periods: Periods) -> pd.DatetimeIndex:
        if self.series is None:
            raise InputError(
                f"The study {self.name!r} has no forecast or load over time, so its periods have no times. "
                "Add a [forecast] or [load] series, or give a number of periods without a day or time."
            )
        if day is not None and time is not None:
            raise InputError("time and day were both given, but each replaces the other. Give one.")
        if day is not None:
            times = times_of_day(day, self.series.index, self.step)
        elif periods is not None and time is None and self.default is None:
            times = self.series.index[:1]
        else:
            times = pd.DatetimeIndex([self.hour(time)], name="time")
        if _is_all(periods):
            periods = (self.series.dropna().index.union(times[:1])[-1] - times[0]) // self.step + 1
        if periods is not None:
            times = evenly(times[0], _count(periods), self.step)
        if (timeline := self.grid.timeline) and len(timeline.label) > 1 and len(times) > 1:
            warnings.warn(
                f"The periods are those of the study's series. The {len(timeline.label):,} periods of "
                f"{self.grid.name!r} are not used: its first one's load, limits and costs hold wherever the "
                "study gives none, and its stores get no inflow.",
                DiffopfWarning,
                stacklevel=callers_level(),
            )
        return times

    def horizon(self, time: Time | None, day: Time | None = None, periods: Periods = None) -> Horizon:
        """Like ``times``, but it also counts the periods of a study that has no times."""
        if day is None and periods is None:
            hour = self.hour(time)
            return Horizon(1, HOUR, None if hour is None else pd.DatetimeIndex([hour]))
        if self.series is not None or day is not None or time is not None:
            times = self.times(time, day, periods)
            return Horizon(len(times), self.step, times)
        own = len(self.grid.timeline.label) if self.grid.timeline else 1
        if _is_all(periods):
            periods = own if own > 1 else self.table_periods
            if periods is None:
                raise InputError(f"The study {self.name!r} has no periods of its own. Give their number.")
        if (length := _count(periods)) > own > 1:
            raise InputError(
                f"periods is {length:,}, but {self.grid.name!r} has only {own:,}. Ask for 'all'."
            )
        return Horizon(length, self.step, None)


def own_quantities(grid: Grid, horizon: Horizon) -> dict[str, Floats]:
    """The arguments that a grid file brings: its first periods', or its only one's for every period."""
    if grid.timeline is None or (len(grid.timeline.label) > 1 and horizon.times is not None):
        return {}
    rows = np.minimum(np.arange(horizon.length), len(grid.timeline.label) - 1)
    return {
        name: value[rows] if "periods" in PARAMETERS[name].axes else value
        for name, value in grid.timeline.arguments.items()
    }


def _is_all(periods: Periods) -> bool:
    return isinstance(periods, str) and periods == "all"


def _count(periods: Periods) -> int:
    return whole_number("periods", periods, 1, _MAX_PERIODS, ", or 'all'")


def whole_number(name: str, value: object, least: int, most: int, other: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}{other}, but is {value!r}.")
    return int(value)
