"""One column to times: text such as "04.07.2023 00:00 - 04.07.2023 01:00", or numbers such as 2012061908.

A stamp is split into day, clock and zone, and each distinct part is parsed once. A year of 5-minute data
has only 366 days and 288 clock times.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, tzinfo
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike

from diffopf.errors import InputError
from diffopf.io.series import words
from diffopf.io.series.cells import Column, Dialect, Kind, first, matches
from diffopf.io.series.numbers import label_numbers
from diffopf.io.series.options import Options
from diffopf.io.series.words import fixed_offset, has_several_meanings, zones_named

_CLOCK = r"\d{1,2}(?:[:.h]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?| ?[ap]m)"
_ZONE = r"(?:utc|gmt)? ?[+-]\d{1,2}(?::?\d\d)?|[a-z]+(?:/[a-z_]+)+|[a-z]{1,5}"
_CLOCK_ZONE = rf"(?: ?uhr)? ?[(\[]?(?P<zone>{_ZONE})?[)\]]?"
_TAIL = rf"(?P<clock>{_CLOCK}){_CLOCK_ZONE}(?:\[[\w/]+\])?(?P<end> ?(?:-|/|to|bis) ?\d.*:.*)?$"
_ZONE_OF_END = rf"^[^:]*(?::\d\d(?::\d\d[.,]?\d*)?(?: ?[ap]\.?m\.?)?{_CLOCK_ZONE})?"
_STAMP = rf"^(?P<day>.*?\d.*?)(?:[t ,_:@-]+(?:at )?{_TAIL}|$)"
# Stamps without a colon: a range of days, whose end would pass for a clock; 20240131T1300; 2024-01-31 13.
_REWRITES = (
    (r"^(\d+\.\d+\.\d+) ?- ?\d+\.\d+\.\d+$", r"\1"),
    (r"^(\d{8}|\d{4}-\d\d-\d\d)[t :_-](\d\d)(\d\d)(\d\d)(z|[+-].*)?$", r"\1 \2:\3:\4\5"),
    (r"^(\d{8}|\d{4}-\d\d-\d\d)[t :_-](\d\d)(\d\d)(z|[+-].*)?$", r"\1 \2:\3\4"),
    (r"^(\d{8}|\d+[-/.]\d+[-/.]\d+)[t _](\d\d?)h?(z|[+-]\d\d:?\d\d)?$", r"\1 \2:00\3"),
)
_NO_DATE = "is not a date; correct it, or write it as in 2024-01-31 13:00"
_MICROSECONDS = "timedelta64[us]"
NO_OFFSET = np.timedelta64("NaT", "us")

_FIRST_YEAR, _LAST_YEAR = 1900, 2200
_FILLER = re.compile(rf"{words.WEEKDAY}|st|nd|rd|th|of|de|[年月日년월일]")


@dataclass(frozen=True)
class Stamps:
    wall: np.ndarray  # [rows] datetime64[us], as the clock showed
    offset: np.ndarray  # [rows] timedelta64[us] east of UTC; NaT where the file states none
    are_starts: bool = False  # the file gives whole intervals, or numbers them

    @classmethod
    def without_zone(cls, wall: np.ndarray) -> "Stamps":
        return cls(wall.astype("datetime64[us]"), np.full(len(wall), NO_OFFSET))

    def are_dates(self) -> bool:
        return bool((self.wall == self.wall.astype("datetime64[D]")).all())

    def instants(self) -> np.ndarray:
        """In UTC if every row has an offset, and otherwise as the clock showed."""
        return self.wall if np.isnat(self.offset).any() else self.wall - self.offset


def is_near_clock_change(time: pd.Timestamp) -> bool:
    """Whether a time without a zone falls on a night when some country changes its clocks."""
    is_weekend_night = (time.day_of_week == 6 and time.hour <= 4) or (
        time.day_of_week == 5 and time.hour == 23
    )
    return time.tz is None and is_weekend_night and time.month in (3, 4, 9, 10, 11)


def is_clock(column: Column) -> bool:
    """Whether the column holds times of day, without dates."""
    is_bare = matches(column.text, r"(?i)^\d{1,2}([ab]?:\d\d| ?[ap]m| ?- ?\d\d$)")
    return column.main_kind == Kind.TIME and is_bare[column.filled].mean() > 0.5


def parse_stamps(column: Column, options: Options, dialect: Dialect) -> Stamps:
    column.refuse(~column.filled, "gives no time for a row with values; fill it in or delete the row")
    is_formula = matches(column.text, "^=")
    column.refuse(is_formula, "is a formula without a saved result; save it from a spreadsheet")
    if column.main_kind == Kind.NUMBER:
        return _from_numbers(column, dialect.serial_epoch)
    text = _plain(column)
    if not matches(text, r":\d\d\b").all():
        for short, full in _REWRITES:
            text = pc.replace_substring_regex(text, short, full)
    parts = _extract(column, text, _STAMP, _NO_DATE)
    days = _parse_days(column, parts.field("day"), options.dayfirst)
    return _add_clocks(Stamps.without_zone(days), column, parts, options.zone)


def parse_clocks(column: Column, days: Stamps, zone: tzinfo | None) -> Stamps:
    """The days with the times of day from a column of clock times."""
    text = pc.replace_substring_regex(_plain(column), r"^(\d\d) ?- ?(\d\d)$", r"\1:00 to \2:00")  # 13 - 14
    parts = _extract(column, text, "^" + _TAIL, "is not a time of day; write it as in 13:00")
    return _add_clocks(days, column, parts, zone)


def parse_zones(column: Column, zone: tzinfo | None) -> np.ndarray | None:
    """Each row's offset from a column of zones, or None if it holds something else."""
    try:
        return _offsets(column, pc.utf8_lower(column.text), zone)
    except InputError:
        if column.main_kind == Kind.TEXT and zones_named(column.text[0].as_py(), zone):
            raise
        return None


def _plain(column: Column) -> pa.Array:
    """2A:00 and 2B:00 are the passes through a repeated hour, which the order of the rows tells too."""
    text = pc.utf8_lower(column.text)
    if matches(text, "[ab]:").any():
        text = pc.replace_substring_regex(text, r"(\d)[ab]:(\d)", r"\1:\2")
    return text


def _extract(column: Column, text: pa.Array, pattern: str, problem: str) -> pa.StructArray:
    parts = pc.extract_regex(text, pattern)
    column.refuse(parts.is_null().to_numpy(zero_copy_only=False), problem)
    return parts


def _each(parse: Callable[[str], object], text: pa.Array, dtype: DTypeLike) -> np.ndarray:
    """What `parse` makes of each row's text. It is called once for each distinct text."""
    encoded = text.dictionary_encode()
    return np.array(list(map(parse, encoded.dictionary.to_pylist())), dtype)[encoded.indices.to_numpy()]


def _add_clocks(days: Stamps, column: Column, parts: pa.StructArray, zone: tzinfo | None) -> Stamps:
    clock = _each(_clock, parts.field("clock"), _MICROSECONDS)
    column.refuse(np.isnat(clock), "has an impossible time of day; correct it")
    zones, are_intervals = parts.field("zone"), bool(matches(parts.field("end"), ".").any())
    if are_intervals:  # a zone after the end holds for the start too
        of_end = pc.extract_regex(parts.field("end"), _ZONE_OF_END).field("zone")
        zones = pc.if_else(pc.equal(zones, ""), of_end, zones)
    if _are_interval_ends(zones, clock):
        return Stamps(days.wall + clock, days.offset, are_starts=True)
    offset = _offsets(column, zones, zone)
    return Stamps(days.wall + clock, np.where(np.isnat(offset), days.offset, offset), are_intervals)


def _offsets(column: Column, zones: pa.Array, given: tzinfo | None) -> np.ndarray:
    """NaT where a row states no zone, or a clock that changes, such as "CET/CEST"."""

    def is_unknown(spelling: str) -> bool:
        # A mark such as "DST" leaves the row on the clock of `timezone`.
        is_known = zones_named(spelling, given) or (given and re.fullmatch(r"[a-z]{1,4}t", spelling))
        return bool(spelling) and (has_several_meanings(spelling) or not is_known)

    offsets = _each(partial(fixed_offset, given=given), zones, _MICROSECONDS)
    problem = 'has no known time zone; name the file\'s, as in timezone="America/Chicago"'
    column.refuse(np.isnat(offsets) & _each(is_unknown, zones, bool), problem)
    column.refuse(np.abs(offsets) > np.timedelta64(14, "h"), "has an impossible offset from UTC; correct it")
    return offsets


def _are_interval_ends(zones: pa.Array, clock: np.ndarray) -> bool:
    """In 00:00-01:00, 01:00-02:00 what looks like an offset keeps pace with the clock."""
    if len(spellings := zones.unique()) < 2 or not matches(spellings, r"^ ?-\d\d?:\d\d$").all():
        return False
    offset = _each(partial(fixed_offset, given=None), zones, _MICROSECONDS)
    starts, ends = np.unique(np.stack([clock, -offset]).astype(np.int64), axis=1)
    _, counts = np.unique((ends - starts) % 86_400_000_000, return_counts=True)
    return bool(counts.max() > 0.6 * len(starts))


def _clock(spelling: str) -> int | None:
    """Microseconds since midnight, or None if there is no such time."""
    hour, minute, second, fraction = [*re.findall(r"\d+", spelling), "0", "0", "0", "0"][:4]
    hours = int(hour)
    if spelling.rstrip(".").endswith("m"):
        if hours > 12:
            return None
        hours = hours % 12 + (12 if "p" in spelling else 0)
    seconds = hours * 3600 + int(minute) * 60 + int(second)
    if int(minute) > 59 or int(second) > 59 or seconds > 86400:
        return None
    return seconds * 1_000_000 + int(fraction[:6].ljust(6, "0"))


def has_compact_times(column: Column) -> bool:
    """Whether the column holds numbers such as 2012061908, which no series does."""
    pattern = r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}$"
    return column.main_kind == Kind.NUMBER and bool(matches(column.text, pattern)[column.filled].all())


def _from_numbers(column: Column, serial_epoch: str) -> Stamps:
    values = label_numbers(column)
    problem = "is not a date, a number such as 2024013113, a Unix time or a spreadsheet's date number"
    column.refuse(~np.isfinite(values), problem)
    typical = float(np.sort(values)[len(values) // 2])
    # A number such as 2012061908 starts with a year.
    if digits := next((n for n in (8, 10, 12, 14) if _FIRST_YEAR <= typical // 10 ** (n - 4) <= 2099), None):
        column.refuse((values % 1 != 0) | (values < 10 ** (digits - 1)) | (values >= 10**digits), problem)
        packed = values.astype(np.int64) * 10 ** (14 - digits)
        fields = [packed // 10**10, *(packed // 10**power % 100 for power in (8, 6, 4, 2, 0))]
        return from_fields(column, *fields)
    if 20_000 <= typical < 80_000:
        column.refuse((values < 20_000) | (values >= 80_000), problem)
        return Stamps.without_zone(np.datetime64(serial_epoch) + day_fractions(values))
    for per_second in (1, 1e3, 1e6, 1e9):
        is_inside = (values >= 3e8 * per_second) & (values < 5e9 * per_second)  # 1979 to 2128
        if 3e8 <= typical / per_second < 5e9:
            column.refuse(~is_inside, problem)
            wall = np.round(values / per_second * 1e3).astype("datetime64[ms]").astype("datetime64[us]")
            return Stamps(wall, np.zeros(len(wall), _MICROSECONDS))
    raise InputError(f"{column.cite(0)} {problem}; name the column that has the dates with time_column")


def day_fractions(days: np.ndarray) -> np.ndarray:
    """Durations from fractions of a day, which text rounds: 0.0417 is one hour, not 3 seconds more."""
    seconds = days * 86400
    minutes = np.round(seconds / 60) * 60
    on_minutes = (abs(seconds - minutes) < 4.5).all()
    return np.round(minutes if on_minutes else seconds).astype(np.int64).astype("timedelta64[s]")


def from_fields(column: Column, *given: np.ndarray) -> Stamps:
    """Times from whole numbers: year, month and day, and perhaps hour, minute and second."""
    year, month, day, hour, minute, second = fields = np.broadcast_arrays(*given, 0, 0, 0)[:6]
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    seconds = hour * 3600 + minute * 60 + second
    wrong = (year < _FIRST_YEAR) | (year > _LAST_YEAR) | (month < 1) | (month > 12)
    wrong |= (days.astype("datetime64[M]") != months) | (minute > 59) | (second > 59) | (seconds > 86400)
    if wrong.any():
        y, m, d, h, n, _ = (field[first(wrong)] for field in fields)
        column.refuse(wrong, f"gives {y}-{m:02}-{d:02} {h:02}:{n:02}, which is no time; correct it")
    return Stamps.without_zone(days + seconds.astype("timedelta64[s]"))


def _parse_days(column: Column, text: pa.Array, dayfirst: bool | None) -> np.ndarray:
    """The day of each row, from the lower-case `text` of its date."""
    day_first, month_first, year_first = _each(_readings, text, "datetime64[D]").T
    column.refuse(np.isnat(day_first) & np.isnat(month_first), _NO_DATE)
    order = _is_day_first(column, text, day_first, month_first) if dayfirst is None else dayfirst
    days = day_first if order else month_first
    column.refuse(np.isnat(days), f"is not a date with dayfirst={order}; set it to {not order}")
    # 24/01/05, 24/01/06 are surely two days, not two years.
    if not np.isnat(year_first).any() and np.ptp(year_first) < np.ptp(days):
        raise InputError(
            f"{column.cite(0)} seems to start with a two-digit year; write years with four digits"
        )
    return days


def _is_day_first(column: Column, text: pa.Array, day_first: np.ndarray, month_first: np.ndarray) -> bool:
    needs_day_first, needs_month_first = np.isnat(month_first), np.isnat(day_first)
    if needs_month_first.any():
        other = column.cite(first(needs_month_first))
        problem = f"has the day first, but {other} has the month first; use one order throughout"
        column.refuse(needs_day_first, problem)
        return False
    if not needs_day_first.any():
        # Every convention that writes dots puts the day first.
        is_open = (day_first != month_first) & ~matches(text, r"^[^/-]*\d\. ?\d+\.")
        column.refuse(
            is_open,
            f"is {day_first[first(is_open)]} with dayfirst=True and {month_first[first(is_open)]} with "
            "dayfirst=False, and no other date in the file decides; set one",
        )
    return True


def _readings(spelling: str) -> tuple[date | None, date | None, date | None]:
    """The date with the day first, with the month first, and with a short year first; None if it is none."""
    start = re.split(r" (?:-|to|bis) (?=.{6})|/(?=\d{4}-)", spelling[:80])[0]
    tokens = [token for token in re.findall(r"[0-9]+|[^-0-9/.,\s]+", start) if not _FILLER.fullmatch(token)]
    numbers = [token for token in tokens if token.isascii() and token.isdigit()]
    names = [token for token in tokens if token not in numbers]
    if len(names) == 1 and names[0] in words.MONTHS and len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        other = _date(numbers[0], str(words.MONTHS[names[0]]), numbers[1]) if tokens[0] != names[0] else None
        only = _date(year, str(words.MONTHS[names[0]]), day)
        return only, only, other
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    elif re.fullmatch(r"\d{4}-\d\d", start):
        numbers.append("1")
    if names or len(numbers) != 3:
        return None, None, None
    a, b, c = numbers
    if len(a) == 4:
        return _date(a, b, c), _date(a, b, c), None
    return _date(c, b, a), _date(c, a, b), _date(a, b, c)


def _date(year: str, month: str, day: str) -> date | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    full_year = int(year) if len(year) == 4 else int(year) + (2000 if int(year) < 69 else 1900)
    try:
        return date(full_year, int(month), int(day)) if _FIRST_YEAR <= full_year <= _LAST_YEAR else None
    except ValueError:
        return None
