"""Finding the times that a user asks for in a study's series."""

import re
from collections.abc import Sequence
from datetime import date, tzinfo
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from diffopf.errors import InputError
from diffopf.grid.model import Floats

Time = str | date | np.datetime64  # a datetime and a pandas Timestamp are dates too
Times: TypeAlias = Sequence[Time] | pd.DatetimeIndex | np.ndarray

HOUR = pd.Timedelta(hours=1)


def parse_time(time: Time, zone: tzinfo | None) -> pd.Timestamp:
    """One time on the series' clock. Text must be ISO 8601, in which day and month cannot be confused."""
    try:
        if not isinstance(time, Time):
            raise ValueError
        stamp = pd.to_datetime(time, format="ISO8601") if isinstance(time, str) else pd.Timestamp(time)
        if stamp is pd.NaT:
            raise ValueError
    except ValueError:
        raise InputError(f"time must be written like '2020-07-09 19:00', but is {time!r:.60}.") from None
    if stamp.tz is not None:
        if zone is None:
            raise InputError(f"The time {stamp} has a zone, but the study's series have none. Leave it out.")
        return stamp.tz_convert(zone)
    local = stamp.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if local is pd.NaT:
        raise InputError(
            f"A clock change in {zone} skips or repeats {stamp}. Add its offset, such as +01:00."
        )
    return local


def local_days(times: pd.DatetimeIndex) -> np.ndarray:
    return times.tz_localize(None).to_numpy().astype("datetime64[D]")


def usual_step(series: pd.DataFrame) -> pd.Timedelta | None:
    """The usual time from one row to the next."""
    return series.index.to_series().diff().mode().iloc[0] if len(series) > 1 else None


def parse_day(day: Time | None) -> np.datetime64:
    try:
        stamp = pd.to_datetime(day, format="ISO8601") if isinstance(day, Time) else pd.NaT
    except ValueError:
        stamp = pd.NaT
    is_month = isinstance(day, str) and bool(re.fullmatch(r"\s*\d{4}(-\d\d?)?\s*", day))  # or year
    if stamp is pd.NaT or is_month or stamp.time() != pd.Timestamp(0).time():
        raise InputError(f"day must be a date such as '2020-07-09', without a time, but is {day!r:.60}.")
    return np.datetime64(stamp.date())


def times_of_day(day: Time, index: pd.DatetimeIndex, step: pd.Timedelta) -> pd.DatetimeIndex:
    """The periods that start on a local day, in step with ``index``, whether or not it has them."""
    wanted, days = parse_day(day), local_days(index)
    if not (days == wanted).any():
        raise InputError(
            f"The study's series have no row on {wanted}. They run from {index[0]} to {index[-1]}."
        )
    # Counting from one of the day's rows needs no midnight, which a clock change can skip or repeat.
    reach = 26 * HOUR // step
    around = evenly(index[(days == wanted).argmax()] - reach * step, 2 * reach + 1, step)
    return around[local_days(around) == wanted]


def evenly(start: pd.Timestamp, count: int, step: pd.Timedelta) -> pd.DatetimeIndex:
    """Times that are ``step`` apart in elapsed time, also across a clock change."""
    return (start + pd.TimedeltaIndex(np.arange(count) * step)).rename("time")


def listed(times: Time | Times) -> Times:
    """One time, or anything else that is no collection, as a list of one."""
    return cast(Times, times if pd.api.types.is_list_like(times) else [times])


def rows_at(series: pd.DataFrame, times: Time | Times, what: str) -> Floats:
    """The rows of ``series`` at one or several times, all of them complete."""
    index = series.index
    if not (isinstance(times, pd.DatetimeIndex) and (times.tz is None) == (index.tz is None)):
        times = [parse_time(time, index.tz) for time in listed(times)]
    rows = index.get_indexer(times)
    values = series.to_numpy(np.float64)[rows]
    lacking = (rows < 0) | np.isnan(values).any(1)
    if lacking.any():
        time, complete = times[lacking.argmax()], series.dropna().index
        what = "schedule [on]" if what == "on" else what
        if complete.empty:
            raise InputError(f"The study's {what} has no row without a missing value.")
        raise InputError(
            f"The study's {what} is missing at {time}. It runs from {complete[0]} to {complete[-1]}, "
            f"and its nearest complete row is at {complete[abs(complete - time).argmin()]}."
        )
    return values
