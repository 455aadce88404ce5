"""Combine the columns of times into one stamp for each row, and tell whether it ends an interval."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from diffopf.errors import InputError
from diffopf.io.series import words
from diffopf.io.series.cells import Column, Kind, Table
from diffopf.io.series.numbers import label_numbers
from diffopf.io.series.options import Options
from diffopf.io.series.periods import add_hours, add_periods, ends_interval
from diffopf.io.series.stamps import (
    Stamps,
    day_fractions,
    from_fields,
    parse_clocks,
    parse_stamps,
    parse_zones,
)
from diffopf.io.series.time_columns import TimeColumns, several_times

_MINUTE = np.timedelta64(1, "m")


@dataclass(frozen=True)
class Times:
    stamps: Stamps
    lateness: np.timedelta64  # of a stamp after the start of its interval
    sources: list[Column]  # the columns that gave the stamps


def combine_times(columns: TimeColumns, table: Table, options: Options, notes: list[str]) -> Times:
    main, parts = columns.main, columns.parts
    calendar = [parts[part] for part in ("year", "month", "day") if part in parts]
    if len(calendar) == 3 and main.position == parts["day"].position and main.main_kind != Kind.TIME:
        zeros = np.zeros(len(main.lines), np.int64)
        fields = [_year(parts["year"]), _month(parts["month"]), _whole(main)]
        stamps = Stamps.without_zone(from_fields(main, *fields, zeros, zeros, zeros))
    else:
        stamps = parse_stamps(main, options, table.dialect)
    sources = [main]
    if stamps.are_dates():
        stamps, within_day = _add_time_of_day(stamps, table, columns, options, notes)
        sources += within_day + calendar
    if "zone" in parts and (offset := parse_zones(parts["zone"], options.zone)) is not None:
        stamps = replace(stamps, offset=np.where(np.isnat(stamps.offset), offset, stamps.offset))
        sources.append(parts["zone"])
    return Times(stamps, _lateness(stamps, sources, options, notes), sources)


def _lateness(stamps: Stamps, sources: list[Column], options: Options, notes: list[str]) -> np.timedelta64:
    """The length of an interval if the stamps end theirs, and otherwise zero."""
    if stamps.are_starts or not ends_interval(sources, options, notes):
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
    days: Stamps, table: Table, columns: TimeColumns, options: Options, notes: list[str]
) -> tuple[Stamps, list[Column]]:
    """Complete bare dates from a clock, hour or period column. Also returns the columns that it used."""
    parts, clocks = columns.parts, columns.clocks
    if clocks:
        if len(clocks) > 1:
            raise several_times(clocks)
        return parse_clocks(clocks[0], days, options.zone), clocks
    if hour := parts.get("hour"):  # 3A and 3B, or 2 and 2X, are the two passes through a repeated hour
        hour = replace(hour, text=pc.replace_substring_regex(hour.text, r"(?i)^(0?\d) ?[abx*]$", r"\1"))
    if hour and "minute" in parts:
        within = [hour, *(parts[part] for part in ("minute", "second") if part in parts)]
        is_named = words.interval_side(hour.name) == "end" and options.stamps != "start"
        if is_named and _whole(hour).min() > 0:  # minute 15 of the hour ending 1 is 00:15
            hours = add_hours(days, hour, _whole(hour), options, notes)
        else:
            hours = replace(days, wall=days.wall + (_up_to(24, hour) - is_named).astype("timedelta64[h]"))
        seconds = sum(_up_to(59, column) * scale for column, scale in zip(within[1:], (60, 1), strict=False))
        return Stamps(hours.wall + seconds * np.timedelta64(1, "s"), hours.offset, is_named), within
    if period := parts.get("period"):
        numbers = _whole(period)
        if hour and pd.MultiIndex.from_arrays([days.wall, numbers]).has_duplicates:
            # The periods count within each hour.
            hours = add_hours(days, hour, _whole(hour), options, notes)
            minutes = options.period_minutes or 60 / max(numbers.max(), 1)
            period.refuse(
                (numbers < 1) | (numbers * minutes > 60) | (minutes % 1 > 0), "does not fit an hour"
            )
            shift = ((numbers - 1) * int(minutes)).astype("timedelta64[m]")
            return Stamps(hours.wall + shift, hours.offset, are_starts=True), [hour, period]
        return add_periods(days, period, numbers, options, notes), [period, *([hour] if hour else [])]
    if hour:
        return add_hours(days, hour, _whole(hour), options, notes), [hour]
    for column in table.columns:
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
        return add_hours(days, column, _whole(column), options, notes)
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


def _year(column: Column) -> np.ndarray:
    years = _whole(column)
    column.refuse(years < 1000, "is not a year with four digits; write it in full")
    return years


def _month(column: Column) -> np.ndarray:
    if column.main_kind == Kind.NUMBER:
        return _whole(column)
    months = np.array([words.MONTHS.get(name.lower().rstrip("."), 0) for name in column.text.to_pylist()])
    column.refuse(months == 0, "is not a month; correct it, or write its number")
    return months
