"""Numbered hours and periods of a day. Each stands for the time at which it starts."""

import numpy as np
import pandas as pd

from diffopf.errors import InputError
from diffopf.io.series import words
from diffopf.io.series.cells import Column, first
from diffopf.io.series.options import Options
from diffopf.io.series.stamps import NO_OFFSET, Stamps, is_near_clock_change

_USUAL_MINUTES = (60, 30, 15, 10, 5, 1)
_DAY = np.timedelta64(24, "h")
_REMEDY = 'set timezone to the file\'s zone, as in timezone="Europe/London"'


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
        return _count_from_midnight(days, column, hours - 1, 60, options, notes)
    offset = days.offset
    if options.zone is None:
        _report_short_day(days, column, hours, 60, notes)
        is_counted = np.zeros(len(hours), bool)
    else:  # these are the clock's hours, unless they count through a day of 23 or 25
        start, length = _extent_of_day(days, options)
        is_counted = (length != _DAY) & (_unbroken_span(days, hours, 60) == length)
        offset = np.where(is_counted & np.isnat(offset), days.wall - start, offset)
    column.refuse(
        (hours > 23) & ~is_counted,
        "is past the day's end, since the hours start at 0; number them 0-23 or 1-24 or, if clocks go back "
        f"that day, {_REMEDY}",
    )
    if hours.min() > 0 and not (options.stamps or words.interval_side(column.name)):
        notes.append(
            f"column {column.label!r} has neither hour 0 nor hour 24, so hour 1 was taken to start at 01:00; "
            'set stamps="end" if it ends then, or stamps="start" to confirm'
        )
    return Stamps(days.wall + (hours - is_ending).astype("timedelta64[h]"), offset, are_starts=True)


def add_periods(
    days: Stamps, column: Column, numbers: np.ndarray, options: Options, notes: list[str]
) -> Stamps:
    counted = numbers - min(numbers.min(), 1)
    minutes = options.period_minutes or _period_length(days, column, counted + 1, notes)
    return _count_from_midnight(days, column, counted, minutes, options, notes)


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
        "a period is unknown; set period_minutes, as in period_minutes=60, and timezone too if clocks change "
        "that day"
    )


def _count_from_midnight(
    days: Stamps, column: Column, counted: np.ndarray, minutes: int, options: Options, notes: list[str]
) -> Stamps:
    elapsed = (counted * minutes).astype("timedelta64[m]")
    if options.zone is None:
        column.refuse(elapsed >= _DAY, f"is past the day's end; if clocks go back that day, {_REMEDY}")
        _report_short_day(days, column, counted, minutes, notes)
        return Stamps(days.wall + elapsed, days.offset, are_starts=True)
    # On a day of 23 or 25 hours, some markets count on from midnight and others skip or repeat a number.
    start, length = _extent_of_day(days, options)
    repeats = pd.MultiIndex.from_arrays([days.wall, counted]).duplicated()
    fills_odd_day = (length != _DAY) & (_unbroken_span(days, counted, minutes) == length)
    follows_clock = np.isin(days.wall, days.wall[(elapsed >= length) | repeats]) & ~fills_odd_day
    column.refuse(
        (elapsed >= _DAY) & follows_clock,
        f"is past the day's end in {options.zone}; check it and period_minutes",
    )
    return Stamps(days.wall + elapsed, np.where(follows_clock, NO_OFFSET, days.wall - start), are_starts=True)


def _unbroken_span(days: Stamps, counted: np.ndarray, minutes: int) -> np.ndarray:
    """How long the periods of each row's day last together, or 0 if they skip a number."""
    by_day = pd.Series(counted).groupby(days.wall)
    count = by_day.transform("nunique").to_numpy()
    return np.where(by_day.transform("max") + 1 == count, count * minutes, 0).astype("timedelta64[m]")


def _report_short_day(
    days: Stamps, column: Column, counted: np.ndarray, minutes: int, notes: list[str]
) -> None:
    """A last day may simply be cut short, so it counts only if clocks change somewhere that night."""
    is_short = ((counted + 1) * minutes == 23 * 60) & np.isnat(days.offset)
    is_short &= pd.Series(counted).groupby(days.wall).transform("max").to_numpy() == counted
    if not is_near_clock_change(pd.Timestamp(days.wall.max())):
        is_short &= days.wall < days.wall.max()
    if is_short.any():
        notes.append(
            f"{column.cite(first(is_short))} ends a day of 23 hours, as when clocks go forward. If they do, "
            f"the rest of that day after the clock change was read an hour early; {_REMEDY}"
        )


def _extent_of_day(days: Stamps, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """When each row's day starts in UTC, and how long it is."""
    earlier = np.ones(len(days.wall), bool)
    start, end = (
        pd.DatetimeIndex(midnight).tz_localize(options.zone, earlier, "shift_forward").tz_convert(None)
        for midnight in (days.wall, days.wall + _DAY)
    )
    return start.to_numpy(), (end - start).to_numpy()
