"""Numbered hours and periods of a day. Each stands for the time at which it starts."""

import numpy as np
import pandas as pd

from diffopf.errors import InputError
from diffopf.io.series import words
from diffopf.io.series.cells import Column
from diffopf.io.series.options import Options
from diffopf.io.series.stamps import NO_OFFSET, Stamps

_USUAL_MINUTES = (60, 30, 15, 10, 5, 1)


def ends_interval(columns: list[Column], options: Options, notes: list[str]) -> bool:
    """Whether the times in these columns end their intervals, by a heading or by the option."""
    # The time of day comes after the date, and says more.
    column = next((c for c in reversed(columns) if words.interval_side(c.name)), columns[0])
    side = words.interval_side(column.name)
    if side == "start" and options.stamps == "end":
        notes.append(f'{column.label!r} holds the starts of intervals, so stamps="end" was not applied')
        return False
    return (options.stamps or side) == "end"


def add_hours(days: Stamps, column: Column, hours: np.ndarray, options: Options, notes: list[str]) -> Stamps:
    """Hours run from 0 to 23, or from 1 to 24 as markets number them."""
    is_ending = ends_interval([column], options, notes)
    if hours.min() > 0 and (is_ending or hours.max() >= 24):
        return _count_from_midnight(days, column, hours - 1, 60, options)
    column.refuse(hours > 23, "is past the day's end, since the hours start at 0; number them 0-23 or 1-24")
    if hours.min() > 0 and not (options.stamps or words.interval_side(column.name)):
        notes.append(
            f"column {column.label!r} has neither hour 0 nor hour 24, so hour 1 was taken to start at 01:00; "
            'set stamps="end" if it ends then, or stamps="start" to confirm'
        )
    return Stamps(days.wall + (hours - is_ending).astype("timedelta64[h]"), days.offset, are_starts=True)


def add_periods(
    days: Stamps, column: Column, numbers: np.ndarray, options: Options, notes: list[str]
) -> Stamps:
    counted = numbers - min(numbers.min(), 1)
    minutes = options.period_minutes or _period_length(days, column, counted + 1, notes)
    return _count_from_midnight(days, column, counted, minutes, options)


def _period_length(days: Stamps, column: Column, numbers: np.ndarray, notes: list[str]) -> int:
    """The length that makes the longest day whole, allowing an hour more when clocks go back."""
    last = pd.Series(numbers).groupby(days.wall).max()
    for minutes in _USUAL_MINUTES:
        whole, longer = 1440 // minutes, 1500 // minutes
        if last.max() == whole or (last.max() == longer and (last == whole).any()):
            if len(last) == 1:  # the file may just as well stop partway through a day of shorter periods
                notes.append(
                    f"took the {whole} periods for one whole day; set period_minutes={minutes} to confirm"
                )
            return minutes
    raise InputError(
        f"{column.cite(int(numbers.argmax()))} is the highest period and ends no whole day, so the length of "
        "a period is unknown; set period_minutes, as in period_minutes=60"
    )


def _count_from_midnight(
    days: Stamps, column: Column, counted: np.ndarray, minutes: int, options: Options
) -> Stamps:
    elapsed = (counted * minutes).astype("timedelta64[m]")
    wall, offset = days.wall + elapsed, np.full(len(counted), NO_OFFSET)
    is_past = counted * minutes >= 1440
    if options.zone is None:
        column.refuse(
            is_past, 'is past the day\'s end; if clocks go back that day, set timezone, as in "Europe/London"'
        )
        return Stamps(wall, days.offset, are_starts=True)
    # On a day of 23 or 25 hours, some markets count on from midnight and others skip or repeat a number.
    start, end = (_midnight_in_utc(days.wall + np.timedelta64(n, "D"), options) for n in (0, 1))
    overruns = start + elapsed >= end
    repeats = pd.MultiIndex.from_arrays([days.wall, counted]).duplicated()
    follows_clock = np.isin(days.wall, days.wall[overruns | repeats])
    column.refuse(
        is_past & follows_clock, f"is past the day's end in {options.zone}; check it and period_minutes"
    )
    offset[~follows_clock] = (days.wall - start)[~follows_clock]
    return Stamps(wall, offset, are_starts=True)


def _midnight_in_utc(days: np.ndarray, options: Options) -> np.ndarray:
    earlier = np.ones(len(days), bool)
    local = pd.DatetimeIndex(days).tz_localize(options.zone, ambiguous=earlier, nonexistent="shift_forward")
    return local.tz_convert(None).to_numpy()
