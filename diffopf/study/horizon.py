"""The periods of a dispatch: those of a study's series, or else the grid file's own."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from diffopf.checks.warning import warn
from diffopf.errors import InputError
from diffopf.grid.model import Floats, Grid, Ints, Timeline
from diffopf.layer.parameters import PARAMETERS
from diffopf.study.times import (
    HOUR,
    Time,
    evenly,
    local_days,
    parse_day,
    parse_time,
    times_of_day,
    usual_step,
)

Periods: TypeAlias = int | str | None  # a count, or "all"

_LONGEST_DAY = 25 * HOUR
_MAX_PERIODS = 1_000_000


class Span(NamedTuple):
    """The T periods of one dispatch."""

    labels: pd.Index  # [T], named "time" or "period"
    times: pd.DatetimeIndex | None  # their rows in the study's series; None if it has no series over time
    hours: Floats  # [T], each one's length
    cost_hours: Floats  # [T], for how long its costs count
    arguments: dict[str, Floats]  # of the layer's call, as far as the grid file brings them
    is_joined: bool = True  # False for a single hour, which has no ramps, no storage and no axis of periods

    @classmethod
    def hour(cls, time: pd.Timestamp | None = None) -> "Span":
        times = None if time is None else pd.DatetimeIndex([time], name="time")
        return cls(_numbered(1) if times is None else times, times, np.ones(1), np.ones(1), {}, False)

    @property
    def length(self) -> int:
        return len(self.labels)

    @property
    def step(self) -> pd.Timedelta:
        if np.ptp(self.hours) > 0:
            raise InputError(
                "The grid file's periods differ in length, and wind is only drawn for periods that are "
                "alike. Give the study a scenario table of paths, or a [forecast] series."
            )
        return (self.hours[0] * HOUR).round("us")

    def for_layer(self, values: Floats) -> Floats:
        """``values`` [..., T, elements], without the axis T for a single hour."""
        return values if self.is_joined else values[..., 0, :]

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
    """The periods that a study or a case file has."""

    name: str
    grid: Grid
    series: pd.DataFrame | None = None  # its rows are the periods; None if a dispatch is given nothing dated
    default: pd.Timestamp | None = None
    actual: pd.DataFrame | None = None
    table_periods: int | None = None

    @cached_property
    def step(self) -> pd.Timedelta:
        timeline = self.grid.timeline
        if self.series is not None or timeline is None:
            steps = (usual_step(frame) for frame in (self.series, self.actual) if frame is not None)
            return next(filter(None, steps), HOUR)
        if np.ptp([timeline.hours, timeline.cost_hours]) > 0:
            raise InputError(
                f"The periods of {self.grid.name!r} differ in length or weight, so no one number describes "
                "them. Make the layer with study.layer(periods=...), which gives it each one's."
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
        """The chosen periods of the series."""
        if self.series is None:
            raise self._undated()
        if day is not None:
            _refuse_both(time, day)
            times = times_of_day(day, self.series.index, self.step)
        elif periods is not None and time is None and self.default is None:
            times = self.series.index[:1]
        else:
            times = pd.DatetimeIndex([self.hour(time)], name="time")
        if _is_all(periods):
            periods = (self.series.dropna().index.union(times[:1])[-1] - times[0]) // self.step + 1
        return times if periods is None else evenly(times[0], _count(periods), self.step)

    def span(self, time: Time | None = None, day: Time | None = None, periods: Periods = None) -> Span:
        """One hour, or with ``day`` or ``periods`` several that are joined."""
        if day is None and periods is None:
            return Span.hour(self.hour(time))
        if self.series is not None:
            return self.joined(self.times(time, day, periods))
        timeline = self.grid.timeline
        if timeline is not None and (len(timeline.label) > 1 or time or day):
            rows = self._own_rows(timeline, time, day, periods)
        elif time is not None or day is not None:
            raise self._undated()
        else:  # the one period is repeated
            own = None if timeline is None else 1
            if _is_all(periods) and not (periods := self.table_periods or own):
                raise InputError(
                    f"{self.name!r} has no periods of its own. Give their number, or a study with a [load] "
                    "series."
                )
            rows = np.zeros(_count(periods), np.int64)
        if timeline is None:
            hours = np.full(len(rows), self.step / HOUR)
            return Span(_numbered(len(rows)), None, hours, hours, {})
        labels = _numbered(len(rows)) if len(rows) > len(timeline.label) else _labels(timeline)[rows]
        return Span(labels, None, timeline.hours[rows], timeline.cost_hours[rows], _arguments(timeline, rows))

    def joined(self, times: pd.DatetimeIndex) -> Span:
        """These periods of the series. A grid file that has only one period repeats it in each."""
        hours, timeline, own = np.full(len(times), self.step / HOUR), self.grid.timeline, {}
        if timeline is not None and len(timeline.label) == 1:
            own = _arguments(timeline, np.zeros(len(times), np.int64))
        elif timeline is not None and len(times) > 1:
            warn(
                f"The periods are those of the study's series. The {len(timeline.label):,} periods of "
                f"{self.grid.name!r} are not used: its first one's load, limits and costs hold wherever the "
                "study gives none, and its stores get no inflow."
            )
        return Span(times.rename("time"), times, hours, hours, own)

    def _own_rows(self, timeline: Timeline, time: Time | None, day: Time | None, periods: Periods) -> Ints:
        """The chosen periods of the grid file."""
        labels = _labels(timeline)
        extent = (
            f"{self.grid.name} has only {len(labels):,} periods, which run from {labels[0]} to {labels[-1]}"
        )
        rows = np.arange(len(labels))
        if day is not None or time is not None:
            _refuse_both(time, day)
            if not isinstance(labels, pd.DatetimeIndex):
                raise self._undated()
            if time is None:
                rows = rows[local_days(labels) == parse_day(day)]
            else:
                rows = rows[labels == parse_time(time, labels.tz)]
            if not len(rows):
                raise InputError(f"There is no period at {day or time}: {extent}.")
        if periods is not None:
            rows = np.arange(rows[0], len(labels) if _is_all(periods) else rows[0] + _count(periods))
        if rows[-1] >= len(labels):
            raise InputError(f"{len(rows):,} periods from {labels[rows[0]]} is too many: {extent}.")
        has_levels = self.grid.storage is not None and not np.isnan(self.grid.storage.initial_energy).all()
        if rows[0] and (has_levels or any(name.startswith("initial_") for name in timeline.arguments)):
            warn(
                f"The file's initial state is that before {labels[0]}, but is used before {labels[rows[0]]}."
            )
        return rows

    def _undated(self) -> InputError:
        return InputError(
            f"{self.name!r} has no forecast or load over time, so its periods have no times. Give a number "
            "of periods without a day or time, or a study with a [forecast] or [load] series."
        )


def _arguments(timeline: Timeline, rows: Ints) -> dict[str, Floats]:
    """The file's arguments for these of its periods. Its final levels hold only at its own end.

    Its limits on sums hold only for all of its periods together, and a layer warns when it lacks them.
    """
    count = len(timeline.label)
    left_out = [] if rows[-1] == count - 1 else ["final_energy"]
    left_out += [] if len(rows) == count else ["total_min", "total_max"]
    return {
        name: np.broadcast_to(value, (count, value.shape[-1]))[rows]
        if "periods" in PARAMETERS[name].axes
        else value
        for name, value in timeline.arguments.items()
        if name not in left_out
    }


def _labels(timeline: Timeline) -> pd.Index:
    """Timestamps where every label is one. A label such as 2030 is a name, not a year."""
    labels = pd.Index(timeline.label, name="period")
    if labels.str.match(r"\d{4}-\d\d-\d\d").all():
        try:
            return pd.to_datetime(labels, format="ISO8601").rename("time")
        except ValueError:
            pass
    return labels


def _numbered(count: int) -> pd.Index:
    return pd.RangeIndex(1, count + 1, name="period")


def _refuse_both(time: Time | None, day: Time | None) -> None:
    if day is not None and time is not None:
        raise InputError("time and day were both given, but each replaces the other. Give one.")


def _is_all(periods: Periods) -> bool:
    return isinstance(periods, str) and periods == "all"


def _count(periods: Periods) -> int:
    return whole_number("periods", periods, 1, _MAX_PERIODS, ", or 'all'")


def whole_number(name: str, value: object, least: int, most: int, other: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}{other}, but is {value!r}.")
    return int(value)
