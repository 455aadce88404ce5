"""Choose the columns that give each row's time."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from diffopf.errors import InputError
from diffopf.io.series import words
from diffopf.io.series.cells import Column, Kind, Table, classify, listing
from diffopf.io.series.columns import find_column, time_part
from diffopf.io.series.numbers import label_numbers
from diffopf.io.series.options import Options
from diffopf.io.series.stamps import has_compact_times, is_clock, parse_stamps
from diffopf.io.series.words import says_local, zones_named

_DAY_IN_PROSE = re.compile(r"\b(?:\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|(?:\d\d?\.? \w+|\w+ \d\d?,) \d{4})\b")


@dataclass(frozen=True)
class TimeColumns:
    main: Column  # whole stamps, dates, or the day beside a year and a month; messages point to it
    clocks: list[Column]  # times of day that can complete a date
    parts: dict[str, Column]  # from "year" to "period", and "zone"
    others: list[Column]  # the further dates, stamps and clocks, which are no series either
    ends: set[int]  # the positions of the columns that end an interval
    table: Table

    def take(self, rows: np.ndarray) -> "TimeColumns":
        clocks, others = ([column.take(rows) for column in group] for group in (self.clocks, self.others))
        parts = {part: column.take(rows) for part, column in self.parts.items()}
        return TimeColumns(self.main.take(rows), clocks, parts, others, self.ends, self.table.take(rows))


def find_time_columns(table: Table, options: Options, notes: list[str]) -> TimeColumns:
    parts = _part_columns(table)
    clocks = [column for column in table.columns if is_clock(column)]
    has_calendar = {"year", "month", "day"} <= parts.keys()
    dated = _dated_columns(table, clocks, has_calendar)
    ends = _ends(dated) | _ends(clocks)
    main, chosen_clocks = None, [clock for clock in clocks if clock.position not in ends] or clocks
    within_day = [*clocks, *(parts[part] for part in ("hour", "period") if part in parts)]
    if options.time_column is not None:
        named = find_column(table.columns, options.time_column, "time_column")
        if named in clocks:  # it picks among clocks, not dates
            chosen_clocks = [named]
        elif named not in within_day:
            main = named
    if main is None and dated:
        main = _choose([c for c in dated if c.position not in ends] or dated, table, options)
    main = main or (parts["day"] if has_calendar else _day_of_title(table, within_day, notes))
    others = [column for column in (*dated, *clocks) if column is not main]
    return TimeColumns(main, chosen_clocks, parts, others, ends, table)


def several_times(columns: list[Column]) -> InputError:
    # A column of dates, or of the hour of issue, does not tell the rows apart.
    finest = max(columns, key=lambda column: len(column.text.unique()))
    return InputError(
        f"has times in the columns {listing([column.label for column in columns])}, and they differ; "
        f"choose one, as in time_column={finest.label!r}"
    )


def _part_columns(table: Table) -> dict[str, Column]:
    parts: dict[str, Column] = {}
    for column in table.columns:
        if part := "zone" if words.ZONE.fullmatch(words.fold(column.name)) else time_part(column):
            parts.setdefault(part, column)
    # Alone, "min" is a minimum.
    minutes = [column for column in table.columns if words.fold(column.name) in ("min", "mn", "mi")]
    if "hour" in parts and minutes and minutes[0].position == parts["hour"].position + 1:
        parts.setdefault("minute", minutes[0])
    return parts


def _dated_columns(table: Table, clocks: list[Column], has_calendar: bool) -> list[Column]:
    dated = [c for c in table.columns if c.main_kind == Kind.TIME and c not in clocks]
    if dated or has_calendar:
        return dated
    named = [column for column in table.columns if words.TIME.fullmatch(words.fold(column.name))]
    # Small numbers under "time" are hours or row numbers.
    large = [c for c in named if c.main_kind == Kind.NUMBER and (label_numbers(c) >= 20_000).any()]
    unreadable = [c for c in named if c.main_kind == Kind.TEXT and re.search(r"\d", c.text[0].as_py())]
    formulas = [column for column in named if column.text[-1].as_py().startswith("=")]
    return large or [c for c in table.columns if has_compact_times(c)] or formulas or unreadable[:1]


def _ends(columns: list[Column]) -> set[int]:
    """By their headings. Of two columns without one, the second ends the first if their times interlock."""
    if len(columns) == 2 and not any(column.name for column in columns):
        start, end = (column.text for column in columns)
        interlock = pc.and_(pc.is_in(end, start), pc.not_equal(end, start))
        return {columns[1].position} if 2 * interlock.true_count >= len(end) else set()
    return {column.position for column in columns if words.interval_side(column.name) == "end"}


def _choose(columns: list[Column], table: Table, options: Options) -> Column:
    """Several columns are no choice only if they give the same times, on one clock or on several."""
    if len(columns) == 1:
        return columns[0]
    one, *others = [parse_stamps(column, options, table.dialect) for column in columns]
    if all(np.array_equal(one.instants(), other.instants()) for other in others):
        return columns[0]
    in_utc = [column for column in columns if {"utc", "gmt"} & set(words.fold(column.name).split())]
    is_one_quantity = len({_subject(column.name) for column in columns}) == 1
    if len(in_utc) == 1 and is_one_quantity:  # the others are checked against it later
        return in_utc[0]
    raise several_times(columns)


def _subject(heading: str) -> frozenset[str]:
    """What a heading says besides that it is a time on some clock: "valid" for "Valid time (UTC)"."""
    return frozenset(
        word
        for word in words.fold(heading).split()
        if not (words.TIME.fullmatch(word) or says_local(word) or zones_named(word, None))
    )


def _day_of_title(table: Table, times_of_day: list[Column], notes: list[str]) -> Column:
    """A file of one day may give its date once, above the table."""
    if not times_of_day:
        raise InputError(
            f"has no column of times among {listing([c.label for c in table.columns])}; name it with "
            "time_column, or add one with times such as 2024-01-31 13:00"
        )
    within_day = times_of_day[0]
    found = {day: remark for remark in table.remarks for day in _DAY_IN_PROSE.findall(" ".join(remark.cells))}
    days = [day for day in found if classify(pa.array([day]))[0] == Kind.TIME]
    if len(days) != 1:
        raise InputError(
            f"has no column of times with dates: {within_day.label!r} gives only the time of day; add a "
            "column of dates, or write that day, and no other, above the header"
        )
    remark, count = found[days[0]], len(within_day.lines)
    if remark.cells[0] != days[0]:  # it may be the day of the download
        notes.append(f"took the day from {remark.cite}; put the date alone on its line to confirm")
    text = pa.array(days * count, within_day.text.type)
    return replace(within_day, name="date", position=0, text=text, kind=np.full(count, Kind.TIME))
