"""Put rows in order, and report what is repeated, missing or contradicted. Nothing is ever filled in."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import tzinfo

import numpy as np
import pandas as pd

from diffopf.errors import InputError
from diffopf.io.series import words
from diffopf.io.series.cells import Column, first, listing
from diffopf.io.series.clock import localize
from diffopf.io.series.numbers import label_numbers
from diffopf.io.series.options import Options
from diffopf.io.series.stamps import Stamps, is_clock, is_near_clock_change, parse_clocks, parse_stamps
from diffopf.io.series.times import Times
from diffopf.io.series.words import says_local, zones_named

_HOUR = np.timedelta64(1, "h")


def order_rows(
    index: pd.DatetimeIndex, values: np.ndarray, column: Column, remedy: str, notes: list[str]
) -> np.ndarray:
    """The rows to keep, earliest first, with one row per time. `remedy` is the advice at a clock change."""
    rows = np.flatnonzero(index.notna())
    rows = rows[np.argsort(index.asi8[rows], kind="stable")]
    is_repeat = index[rows].duplicated()
    if is_repeat.any():
        repeats, originals = rows[is_repeat], rows[np.flatnonzero(is_repeat) - 1]
        _refuse_repeated_hour(index, column, repeats, originals, remedy)
        differs = ~np.isclose(values[repeats], values[originals], rtol=0, atol=0, equal_nan=True).all(axis=1)
        if differs.any():
            row, original = repeats[first(differs)], originals[first(differs)]
            raise InputError(
                f"{column.cite(row)} has the same time as {column.line(original)} ({index[row]}) but other "
                "values; keep one of them, or name the column that tells the series apart with "
                "series_column, or another column of times with time_column"
            )
        notes.append(
            f"{column.cite(repeats[0])} repeats {column.line(originals[0])}, values and all; "
            f"such rows left out: {len(repeats)}"
        )
        rows = rows[~is_repeat]
    is_back = np.diff(rows) < 0
    if is_back.any() and not is_back.all():  # newest first is an order too
        row, before = rows[first(is_back)], rows[first(is_back) + 1]
        notes.append(
            f"{column.cite(row)} is earlier than {column.line(before)}; the rows were sorted by time"
        )
    return rows


def _refuse_repeated_hour(
    index: pd.DatetimeIndex, column: Column, repeats: np.ndarray, originals: np.ndarray, remedy: str
) -> None:
    """In the hour that a clock change repeats, even equal rows are two readings."""
    days = index[repeats].tz_localize(None).normalize()
    is_lone_hour = pd.Series(index[repeats]).groupby(days).transform(lambda t: t.max() - t.min() < _HOUR)
    for i in np.flatnonzero(is_lone_hour.to_numpy(bool) & ~days.duplicated()).tolist():
        if is_near_clock_change(index[repeats[i]]):
            raise InputError(
                f"{column.cite(repeats[i])} has the same time as {column.line(originals[i])}, as when clocks "
                f"go back; {remedy}"
            )


def report_missing_times(
    index: pd.DatetimeIndex, rows: np.ndarray, column: Column, remedy: str, notes: list[str]
) -> None:
    """`index` is sorted, and `rows` gives each time's row in the column."""
    if len(index) < 3:
        return
    steps = (index[1:] - index[:-1]).to_numpy()
    lengths, counts = np.unique(steps, return_counts=True)
    step = lengths[counts.argmax()]
    ratio = steps / step
    # Months differ in length, as do days at a clock change, and loggers are a little late.
    is_gap, is_uneven = ratio >= 1.5, abs(ratio - 1) > 0.15
    usual = f"{step / np.timedelta64(1, 'm'):g} min"
    if is_gap.any():
        i = first(is_gap)
        absent = int((np.round(ratio[is_gap]) - 1).sum())
        note = (
            f"{_count(absent, 'time')} missing at the usual step of {usual}, "
            f"first between {index[i]} ({column.line(rows[i])}) and {index[i + 1]}; nothing was filled in"
        )
        if any(is_near_clock_change(time) for time in index[1:][steps - step == _HOUR]):
            note += f". If clocks go forward there, {remedy}"
        notes.append(note)
    if (is_uneven & ~is_gap).any():
        i = first(is_uneven & ~is_gap) + 1
        notes.append(f"{column.cite(rows[i])} is off the usual step of {usual}; nothing was resampled")


def report_missing_values(
    values: np.ndarray, rows: np.ndarray, columns: Sequence[Column], notes: list[str]
) -> None:
    is_missing = np.isnan(values)
    if is_missing.any():
        labels = [column.label for column, gaps in zip(columns, is_missing.T, strict=True) if gaps.any()]
        notes.append(
            f"{_count(int(is_missing.sum()), 'value')} missing in {listing(labels, 5)}, first on "
            f"{columns[0].line(rows[first(is_missing.any(axis=1))])}; left as NaN"
        )


def _count(number: int, noun: str) -> str:
    return f"1 {noun} is" if number == 1 else f"{number:,} {noun}s are"


def report_contradictions(
    index: pd.DatetimeIndex, clock: tzinfo | None, times: Times, options: Options, notes: list[str]
) -> None:
    """Check `index`, which was read on the clock of the zone `clock`, against the other columns of times."""
    columns, wall = times.columns, times.stamps.wall - times.lateness
    for other in [*columns.others, *filter(None, [columns.parts.get("hour")])]:
        if other.position in [column.position for column in times.sources]:
            continue
        with suppress(InputError):  # a column that is not read need not be readable
            is_end = other.position in columns.ends
            is_hour = other is columns.parts.get("hour")
            if is_hour or is_clock(other):
                wrong = _other_time_of_day(other, is_end, wall, times.stamps, options)
            else:
                own = Times(parse_stamps(other, options, columns.table.dialect), 0 * _HOUR, [other], columns)
                wrong = _other_stamps(own, is_end, index, clock, times, options)
            rows = np.flatnonzero(wrong).tolist()
            if is_end or is_hour:  # these are written in many ways on such a night
                rows = [row for row in rows if not is_near_clock_change(pd.Timestamp(wall[row]))]
            if rows:
                notes.append(
                    f"{other.cite(rows[0])} contradicts {columns.main.label!r}, by which that row starts at "
                    f"{index[rows[0]]}; rows like it: {len(rows):,}. Check timezone, stamps and time_column"
                )


def _other_time_of_day(
    other: Column, is_end: bool, starts: np.ndarray, stamps: Stamps, options: Options
) -> np.ndarray:
    """A clock beside whole stamps should repeat them, and an "hour ending" should hold them."""
    side = words.interval_side(other.name)
    if is_end or zones_named(other.name, None) or says_local(other.name) or options.time_column:
        return np.zeros(len(starts), bool)
    if is_clock(other):
        days = Stamps.without_zone(stamps.wall.astype("datetime64[D]"))
        return (parse_clocks(other, days, options.zone).wall - stamps.wall) % (24 * _HOUR) > 0 * _HOUR
    hours = (starts - starts.astype("datetime64[D]")) // _HOUR
    return (side is not None) & ((label_numbers(other) - (side == "end") - hours) % 24 > 0)


def _other_stamps(
    other: Times, is_end: bool, index: pd.DatetimeIndex, clock: tzinfo | None, times: Times, options: Options
) -> np.ndarray:
    """An end should lie between its start and the next, and a time on another clock should be equal."""
    own, main, nowhere = _way_of_stating(other), _way_of_stating(times), np.zeros(len(index), bool)
    if other.stamps.are_dates() or (own == main and not is_end):  # such as the time of issue
        return nowhere
    if says_local(times.sources[0].name) and not (any(own) or is_end):  # its clock is unknown
        return nowhere
    theirs = localize(other, clock if own == main else next(iter(own[0]), options.zone), nowhere, [])
    ours = index if index.tz is not None else localize(times, clock, nowhere, [])
    if (theirs.tz is None) != (ours.tz is None):
        return nowhere
    starts, seen = (np.asarray(side if side.tz is None else side.tz_convert(None)) for side in (ours, theirs))
    if is_end:
        distinct = np.append(np.unique(starts), np.datetime64("NaT", "us"))
        following = distinct.take(np.searchsorted(distinct, starts, "right"), mode="clip")
        return (seen <= starts) | (seen > following)
    gaps = abs(seen - starts)
    is_steady = len(np.unique(gaps)) <= 4 and not (gaps > 24 * _HOUR).any()
    is_twin = is_steady or (gaps == 0 * _HOUR).mean() > 0.5
    return is_twin & (gaps > 0 * _HOUR)


def _way_of_stating(times: Times) -> tuple[list[tzinfo], bool, bool]:
    column = times.sources[0]
    has_offsets = not np.isnat(times.stamps.offset).all() and ":" in column.text[0].as_py()
    return zones_named(column.name, None), says_local(column.name), has_offsets
