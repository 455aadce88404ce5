"""Find the columns that give each row's time, and combine them."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from diffopf.errors import InputError
from diffopf.io.series import words
from diffopf.io.series.cells import Column, Kind, Table, listing
from diffopf.io.series.columns import find_column, time_part
from diffopf.io.series.numbers import label_numbers
from diffopf.io.series.options import Options
from diffopf.io.series.periods import add_hours, add_periods
from diffopf.io.series.stamps import (
    Stamps,
    day_fractions,
    from_fields,
    has_compact_times,
    is_clock,
    parse_clocks,
    parse_stamps,
)


@dataclass(frozen=True)
class Times:
    stamps: Stamps
    column: Column  # the one that messages point to
    used: list[Column]  # every column that is time and no series, interval ends included


def find_times(table: Table, options: Options, notes: list[str]) -> Times:
    parts = _part_columns(table)
    clocks = [column for column in table.columns if is_clock(column)]
    has_calendar = {"year", "month", "day"} <= parts.keys()
    dated = _dated_columns(table, clocks, has_calendar)
    chosen_clocks = _starts(clocks)
    if options.time_column is not None:
        column = find_column(table.columns, options.time_column, "time_column")
        if column.position in [clock.position for clock in clocks]:  # it picks among clocks, not dates
            chosen_clocks = [column]
            column = parts["day"] if has_calendar and not dated else _choose(dated, table, options)
    elif dated:
        column = _choose(dated, table, options)
    elif has_calendar:
        column = parts["day"]
    else:
        raise InputError(
            f"has no column of times among {listing([c.label for c in table.columns])}; name it with "
            "time_column, or add one with times such as 2024-01-31 13:00"
        )

    if has_calendar and column is parts["day"] and column.main_kind != Kind.TIME:
        zeros = np.zeros(len(column.lines), np.int64)
        fields = [_year(parts["year"]), _month(parts["month"]), _whole(column)]
        stamps = Stamps.without_zone(from_fields(column, *fields, zeros, zeros, zeros))
    else:
        stamps = _parse(column, table, options)
    used = [column, *dated, *clocks]
    if (stamps.wall == stamps.wall.astype("datetime64[D]")).all():
        stamps, within_day = _add_time_of_day(stamps, table, parts, chosen_clocks, options, notes)
        used += within_day + [parts[part] for part in ("year", "month", "day") if part in parts]
    return Times(_with_named_zone(stamps, column, options), column, used)


def _parse(column: Column, table: Table, options: Options) -> Stamps:
    return parse_stamps(column, options.dayfirst, options.zone is not None, table.dialect.serial_epoch)


def _part_columns(table: Table) -> dict[str, Column]:
    parts: dict[str, Column] = {}
    for column in table.columns:
        if part := time_part(column):
            parts.setdefault(part, column)
    # Alone, "min" is a minimum.
    minutes = [column for column in table.columns if words.fold(column.name) in ("min", "mn", "mi")]
    if "hour" in parts and minutes and minutes[0].position == parts["hour"].position + 1:
        parts.setdefault("minute", minutes[0])
    return parts


def _dated_columns(table: Table, clocks: list[Column], has_calendar: bool) -> list[Column]:
    clock_positions = {column.position for column in clocks}
    dated = [c for c in table.columns if c.main_kind == Kind.TIME and c.position not in clock_positions]
    if dated or has_calendar:
        return dated
    named = [column for column in table.columns if words.TIME.fullmatch(words.fold(column.name))]
    # Small numbers under "time" are hours or row numbers.
    large = [c for c in named if c.main_kind == Kind.NUMBER and (label_numbers(c) >= 20_000).any()]
    unreadable = [c for c in named if c.main_kind == Kind.TEXT and re.search(r"\d", c.text[0].as_py())]
    formulas = [column for column in named if column.text[-1].as_py().startswith("=")]
    return large or [c for c in table.columns if has_compact_times(c)] or formulas or unreadable[:1]


def _starts(columns: list[Column]) -> list[Column]:
    return [column for column in columns if not words.END.fullmatch(words.fold(column.name))] or columns


def _choose(dated: list[Column], table: Table, options: Options) -> Column:
    """The column of interval starts. Several are no choice only if they give the same times."""
    if not dated:
        raise InputError("has times of day but no dates; add a column of dates")
    starts = _starts(dated)
    if len(starts) > 1:
        one, *others = [_parse(column, table, options) for column in starts]
        has_offsets = not np.isnat(one.offset).any()
        if not all(
            np.array_equal(one.wall - one.offset, other.wall - other.offset)
            if has_offsets
            else np.array_equal(one.wall, other.wall)
            for other in others
        ):
            raise _several(starts)
    return starts[0]


def _several(columns: list[Column]) -> InputError:
    labels = [column.label for column in columns]
    return InputError(
        f"has times in the columns {listing(labels)}; choose one, as in time_column={labels[0]!r}"
    )


def _add_time_of_day(
    days: Stamps,
    table: Table,
    parts: dict[str, Column],
    clocks: list[Column],
    options: Options,
    notes: list[str],
) -> tuple[Stamps, list[Column]]:
    """Complete bare dates from a clock, hour or period column. Also returns the columns that it used."""
    if clocks:
        if len(clocks) > 1:
            raise _several(clocks)
        clock, offset = parse_clocks(clocks[0], options.zone is not None)
        if re.fullmatch(r"(.* )?hour ?ending( .*)?|he", words.fold(clocks[0].name)):
            clock = clock - np.timedelta64(1, "h")
        return Stamps(days.wall + clock, np.where(np.isnat(offset), days.offset, offset)), clocks
    hour = parts.get("hour")
    if hour and "minute" in parts:
        within = [parts[part] for part in ("hour", "minute", "second") if part in parts]
        seconds = np.zeros(len(days.wall), np.int64)
        for column, scale, most in zip(within, (3600, 60, 1), (24, 59, 59), strict=False):
            values = _whole(column)
            column.refuse(values > most, f"is more than {most}; correct it")
            seconds += values * scale
        return Stamps(days.wall + seconds.astype("timedelta64[s]"), days.offset), within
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
            return Stamps(hours.wall + shift, hours.offset), [hour, period]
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


def _with_named_zone(stamps: Stamps, column: Column, options: Options) -> Stamps:
    """Times under "Time (UTC)" are converted to the caller's zone, not taken to be in it."""
    named = re.search(r"(?:utc|gmt)(?![a-z]) ?(?:([+-]\d\d?)(?::?(\d\d))?)?", column.name.lower())
    is_one_zone = not re.search(r"local|bst|[ecw]es?t\b|(utc|gmt).*(utc|gmt)", column.name.lower())
    if not named or not is_one_zone or options.zone is None:
        return stamps
    minutes = int(named[1] or 0) * 60 + int(named[2] or 0) * (-1 if "-" in named[0] else 1)
    return Stamps(stamps.wall, np.where(np.isnat(stamps.offset), np.timedelta64(minutes, "m"), stamps.offset))


def _whole(column: Column) -> np.ndarray:
    values = label_numbers(column)
    is_whole = (values >= 0) & (values < 1e6) & (values == np.round(values))
    column.refuse(~is_whole, "is not a whole number, as a part of a time must be; correct it")
    return values.astype(np.int64)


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
