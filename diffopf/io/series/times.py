"""Combine the columns of times into one stamp for each row, and tell whether it ends an interval.

A numbered hour or period stands for the time at which it starts.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from diffopf.errors import InputError
from diffopf.io.series import words
from diffopf.io.series.cells import Column, Kind, first
from diffopf.io.series.numbers import label_numbers
from diffopf.io.series.options import Options
from diffopf.io.series.stamps import (
    NO_OFFSET,
    Stamps,
    day_fractions,
    from_fields,
    is_near_clock_change,
    parse_clocks,
    parse_stamps,
    parse_zones,
)
from diffopf.io.series.time_columns import TimeColumns, several_times

_MINUTE = np.timedelta64(1, "m")

_USUAL_MINUTES = (60, 30, 15, 10, 5, 1)
_DAY = np.timedelta64(24, "h")
_REMEDY = 'set timezone to the file\'s zone, as in timezone="Europe/London"'


@dataclass(frozen=True)
class Times:
    stamps: Stamps
    lateness: np.timedelta64  # of a stamp after the start of its interval
    sources: list[Column]  # the columns that gave the stamps
    columns: TimeColumns  # all that were found


def combine_times(columns: TimeColumns, options: Options, notes: list[str]) -> Times:
    main, parts = columns.main, columns.parts
    calendar = [parts[part] for part in ("year", "month", "day") if part in parts]
    if len(calendar) == 3 and main.position == parts["day"].position and main.main_kind != Kind.TIME:
        years = _whole(parts["year"])
        parts["year"].refuse(years < 1000, "is not a year with four digits; write it in full")
        stamps = from_fields(main, years, _month(parts["month"]), _whole(main))
    else:
        stamps = parse_stamps(main, options, columns.table.dialect)
    sources = [main]
    if stamps.are_dates():
        stamps, within_day = _add_time_of_day(stamps, columns, options, notes)
        sources += within_day + calendar
    if "zone" in parts and (offset := parse_zones(parts["zone"], options.zone)) is not None:
        stamps = replace(stamps, offset=np.where(np.isnat(stamps.offset), offset, stamps.offset))
        sources.append(parts["zone"])
    return Times(stamps, _lateness(stamps, sources, options, notes), sources, columns)


def _lateness(stamps: Stamps, sources: list[Column], options: Options, notes: list[str]) -> np.timedelta64:
    """The length of an interval if the stamps end theirs, and otherwise zero."""
    if stamps.are_starts or not _ends_interval(sources, options, notes):
        return 0 * _MINUTE
    if options.period_minutes:
        return options.period_minutes * _MINUTE
    is_hourly = any(re.search(r"hour|\b(he|hr)\b", words.fold(column.name)) for column in sources)
    if stamps.are_dates() and not is_hourly and options.stamps is None:
        return 0 * _MINUTE  # an end date is the last day, not the midnight before it
    steps = np.diff(np.unique(stamps.instants()))
    lengths, counts = np.unique(np.minimum(steps, 60 * _MINUTE) if is_hourly else steps, return_counts=True)
    if is_hourly and not len(steps):
        return 60 * _MINUTE
    if not len(steps) or (length := lengths[counts.argmax()]) > 1440 * _MINUTE:
        raise InputError(
            f"{sources[0].cite(0)} ends an interval of unknown length; set period_minutes, as in "
            'period_minutes=60, or stamps="start" to take the times as they are written'
        )
    if length != lengths[0] or counts.max() < 0.75 * len(steps):
        notes.append(
            f"the times end intervals but are unevenly spaced; each was moved back by the usual step of "
            f"{length / _MINUTE:g} min. Set period_minutes to confirm or change it"
        )
    return length


def _add_time_of_day(
    days: Stamps, columns: TimeColumns, options: Options, notes: list[str]
) -> tuple[Stamps, list[Column]]:
    """Complete bare dates from a clock, hour or period column. Also returns the columns that it used."""
    parts, clocks = columns.parts, columns.clocks
    if len(clocks) > 1:
        raise several_times(clocks)
    if clocks:
        return parse_clocks(clocks[0], days, options.zone), clocks
    if hour := parts.get("hour"):  # 3A and 3B, or 2 and 2X, are the two passes through a repeated hour
        hour = replace(hour, text=pc.replace_substring_regex(hour.text, r"(?i)^(0?\d) ?[abx*]$", r"\1"))
    if hour and "minute" in parts:
        within = [hour, *(parts[part] for part in ("minute", "second") if part in parts)]
        is_named = words.interval_side(hour.name) == "end" and options.stamps != "start"
        hours, offset = _whole(hour), days.offset
        if is_named and hours.min() > 0:  # minute 15 of the hour ending 1 is 00:15
            offset = _offset_of_hours(days, hour, hours - 1, options, notes)
        else:
            _up_to(24, hour)
        seconds = sum(_up_to(59, column) * scale for column, scale in zip(within[1:], (60, 1), strict=False))
        elapsed = ((hours - is_named) * 3600 + seconds).astype("timedelta64[s]")
        return Stamps(days.wall + elapsed, offset, is_named), within
    if period := parts.get("period"):
        numbers = _whole(period)
        if hour and pd.MultiIndex.from_arrays([days.wall, numbers]).has_duplicates:
            # The periods count within each hour.
            starts = _add_hours(days, hour, options, notes)
            minutes = options.period_minutes or 60 / max(numbers.max(), 1)
            is_unfit = (numbers < 1) | (numbers * minutes > 60) | (minutes % 1 > 0)
            period.refuse(is_unfit, "does not fit an hour")
            shift = ((numbers - 1) * int(minutes)).astype("timedelta64[m]")
            return Stamps(starts.wall + shift, starts.offset, are_starts=True), [hour, period]
        counted = numbers - min(numbers.min(), 1)
        length = options.period_minutes or _period_length(days, period, counted + 1, notes)
        used = [period, hour] if hour else [period]
        return _count_from_midnight(days, period, counted, length, options, notes), used
    if hour:
        return _add_hours(days, hour, options, notes), [hour]
    for column in columns.table.columns:
        is_time = words.fold(column.name) in ("time", "zeit", "uhrzeit") and column.main_kind == Kind.NUMBER
        if is_time and (stamps := _add_numeric_clock(days, column, options, notes)):
            return stamps, [column]
    return days, []


def _add_numeric_clock(days: Stamps, column: Column, options: Options, notes: list[str]) -> Stamps | None:
    """A time of day written as 0.5625 (a spreadsheet's clock without its format), 13 or 1330."""
    values = label_numbers(column)
    if ((values >= 0) & (values <= 1)).all() and (values > np.floor(values)).any():
        return Stamps(days.wall + day_fractions(values), days.offset)
    if (values <= 25).all():
        return _add_hours(days, column, options, notes)
    if (values <= 2400).all() and (values >= 100).any():
        hours, minutes = np.divmod(_whole(column), 100)
        column.refuse(minutes > 59, "is not a time of day; write it as in 13:30")
        return Stamps(days.wall + (hours * 60 + minutes).astype("timedelta64[m]"), days.offset)
    return None


def _whole(column: Column) -> np.ndarray:
    values = label_numbers(column)
    is_whole = (values >= 0) & (values < 1e6) & (values == np.round(values))
    column.refuse(~is_whole, "is not a whole number, as a part of a time must be; correct it")
    return values.astype(np.int64)


def _up_to(most: int, column: Column) -> np.ndarray:
    values = _whole(column)
    column.refuse(values > most, f"is more than {most}; correct it")
    return values


def _month(column: Column) -> np.ndarray:
    if column.main_kind == Kind.NUMBER:
        return _whole(column)
    months = np.array([words.MONTHS.get(name.lower().rstrip("."), 0) for name in column.text.to_pylist()])
    column.refuse(months == 0, "is not a month; correct it, or write its number")
    return months


def _ends_interval(columns: list[Column], options: Options, notes: list[str]) -> bool:
    """Whether the times in these columns end their intervals, by a heading or by the option."""
    # The time of day comes after the date, and says more.
    column = next((c for c in reversed(columns) if words.interval_side(c.name)), columns[0])
    side = words.interval_side(column.name)
    if side == "start" and options.stamps == "end":
        notes.append(f'{column.label!r} holds the starts of intervals, so stamps="end" was not applied')
        return False
    return (options.stamps or side) == "end"


def _add_hours(days: Stamps, column: Column, options: Options, notes: list[str]) -> Stamps:
    """Hours run from 0 to 23, or from 1 to 24 as markets number them."""
    hours, is_ending = _whole(column), _ends_interval([column], options, notes)
    if hours.min() > 0 and (is_ending or hours.max() >= 24):
        return _count_from_midnight(days, column, hours - 1, 60, options, notes)
    offset = _offset_of_hours(days, column, hours, options, notes)
    if hours.min() > 0 and not (options.stamps or words.interval_side(column.name)):
        notes.append(
            f"column {column.label!r} has neither hour 0 nor hour 24, so hour 1 was taken to start at 01:00; "
            'set stamps="end" if it ends then, or stamps="start" to confirm'
        )
    return Stamps(days.wall + (hours - is_ending).astype("timedelta64[h]"), offset, are_starts=True)


def _offset_of_hours(
    days: Stamps, column: Column, hours: np.ndarray, options: Options, notes: list[str]
) -> np.ndarray:
    """Hours from 0 are the clock's own, unless they count through a whole day of 23 or 25."""
    is_counted, offset = np.zeros(len(hours), bool), days.offset
    if options.zone is None:
        _report_short_day(days, column, hours, 60, notes)
    else:
        start, length = _extent_of_day(days, options)
        is_counted = (length != _DAY) & (_unbroken_span(days, hours, 60) == length)
        offset = np.where(is_counted & np.isnat(offset), days.wall - start, offset)
    column.refuse(
        (hours > 23) & ~is_counted,
        f"is past the day's end; number the hours 0-23 or 1-24 or, if clocks go back that day, {_REMEDY}",
    )
    return offset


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
    is_late = (elapsed >= _DAY) & follows_clock
    column.refuse(is_late, f"is past the day's end in {options.zone}; check it and period_minutes")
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
