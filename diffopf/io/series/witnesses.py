"""Check the times that were read against the file's other columns of times."""

from contextlib import suppress
from datetime import tzinfo

import numpy as np
import pandas as pd

from diffopf.errors import InputError
from diffopf.io.series import words
from diffopf.io.series.cells import Column, Table
from diffopf.io.series.numbers import label_numbers
from diffopf.io.series.options import Options
from diffopf.io.series.stamps import Stamps, is_clock, is_near_clock_change, parse_clocks, parse_stamps
from diffopf.io.series.time_columns import TimeColumns
from diffopf.io.series.times import Times
from diffopf.io.series.zone_names import says_local, zones_named
from diffopf.io.series.zones import localize

_HOUR = np.timedelta64(1, "h")


def report_contradictions(
    index: pd.DatetimeIndex,
    clock: tzinfo | None,
    times: Times,
    columns: TimeColumns,
    table: Table,
    options: Options,
    notes: list[str],
) -> None:
    """`index` holds the starts that were read, on the clock of the zone `clock`."""
    used, wall = [column.position for column in times.sources], times.stamps.wall - times.lateness
    for other in [*columns.others, *filter(None, [columns.parts.get("hour")])]:
        if other.position in used:
            continue
        with suppress(InputError):  # a column that is not read need not be readable
            is_end = other.position in columns.ends
            is_hour = other is columns.parts.get("hour")
            if is_hour or is_clock(other):
                wrong = _other_time_of_day(other, is_end, wall, times.stamps, options)
            else:
                wrong = _other_stamps(other, is_end, index, clock, times, table, options)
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
    other: Column,
    is_end: bool,
    index: pd.DatetimeIndex,
    clock: tzinfo | None,
    times: Times,
    table: Table,
    options: Options,
) -> np.ndarray:
    """An end should lie between its start and the next, and a time on another clock should be equal."""
    stamps, nowhere = parse_stamps(other, options, table.dialect), np.zeros(len(index), bool)
    own, main = _way_of_stating(other, stamps), _way_of_stating(times.sources[0], times.stamps)
    if stamps.are_dates() or (own == main and not is_end):  # such as the time of issue
        return nowhere
    if says_local(times.sources[0].name) and not (any(own) or is_end):  # its clock is unknown
        return nowhere
    zone = clock if own == main else next(iter(own[0]), options.zone)
    theirs = localize(Times(stamps, 0 * _HOUR, [other]), zone, nowhere, [])
    ours = index if index.tz is not None else localize(times, clock, nowhere, [])
    if (theirs.tz is None) != (ours.tz is None):
        return nowhere
    starts, seen = (np.asarray(side if side.tz is None else side.tz_convert(None)) for side in (ours, theirs))
    if is_end:
        distinct = np.append(np.unique(starts), np.datetime64("NaT", "us"))
        return (seen <= starts) | (
            seen > distinct.take(np.searchsorted(distinct, starts, "right"), mode="clip")
        )
    gaps = abs(seen - starts)
    is_twin = (gaps == 0 * _HOUR).mean() > 0.5 or (
        len(np.unique(gaps)) <= 4 and not (gaps > 24 * _HOUR).any()
    )
    return is_twin & (gaps > 0 * _HOUR)


def _way_of_stating(column: Column, stamps: Stamps) -> tuple[list[tzinfo], bool, bool]:
    has_offsets = not np.isnat(stamps.offset).all() and ":" in column.text[0].as_py()
    return zones_named(column.name, None), says_local(column.name), has_offsets
