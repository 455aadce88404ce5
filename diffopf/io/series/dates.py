"""Spellings of a calendar day, and whether the day or the month comes first."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from diffopf.errors import InputError
from diffopf.io.series import words

FIRST_YEAR, LAST_YEAR = 1900, 2200
_FILLER = re.compile(rf"{words.WEEKDAY}|st|nd|rd|th|of|de|[年月日년월일]")


@dataclass(frozen=True)
class _Readings:
    """The days that one spelling could mean. None marks a reading that is no date."""

    day_first: date | None = None
    month_first: date | None = None
    year_first: date | None = None  # only for three short numbers
    separator: str = ""  # only where the order is open


def parse_days(spellings: Sequence[str], dayfirst: bool | None, cite: Callable[[int], str]) -> np.ndarray:
    """The day of each distinct lower-case spelling. `cite` starts a message about one of them."""
    readings = [_read(spelling) for spelling in spellings]
    for i, reading in enumerate(readings):
        if not (reading.day_first or reading.month_first):
            raise InputError(f"{cite(i)} is not a date; correct it, or write it as in 2024-01-31 13:00")
    order = _find_order(readings, cite) if dayfirst is None else dayfirst
    days = [reading.day_first if order else reading.month_first for reading in readings]
    if None in days:
        raise InputError(
            f"{cite(days.index(None))} is not a date with dayfirst={order}; set it to {not order}"
        )
    result = np.array(days, "datetime64[D]")
    # 24/01/05, 24/01/06 are surely two days, not two years.
    other = np.array([reading.year_first for reading in readings], "datetime64[D]")
    if not np.isnat(other).any() and np.ptp(other) < np.ptp(result):
        raise InputError(f"{cite(0)} seems to start with a two-digit year; write years with four digits")
    return result


def _find_order(readings: Sequence[_Readings], cite: Callable[[int], str]) -> bool:
    needs_day_first = [i for i, reading in enumerate(readings) if not reading.month_first]
    needs_month_first = [i for i, reading in enumerate(readings) if not reading.day_first]
    if needs_day_first and needs_month_first:
        raise InputError(
            f"{cite(needs_day_first[0])} has the day first, but {cite(needs_month_first[0])} has the month "
            "first; use one order throughout"
        )
    if needs_day_first or needs_month_first:
        return bool(needs_day_first)
    for i, reading in enumerate(readings):
        # Every convention that writes dots puts the day first.
        if reading.day_first != reading.month_first and reading.separator != ".":
            raise InputError(
                f"{cite(i)} is {reading.day_first} with dayfirst=True and {reading.month_first} with "
                "dayfirst=False, and no other date in the file decides; set one"
            )
    return True


def _read(spelling: str) -> _Readings:
    start = re.split(r" (?:-|to|bis) (?=.{6})|/(?=\d{4}-)", spelling[:80])[0]
    tokens = [token for token in re.findall(r"[0-9]+|[^-0-9/.,\s]+", start) if not _FILLER.fullmatch(token)]
    numbers = [token for token in tokens if token.isascii() and token.isdigit()]
    names = [token for token in tokens if token not in numbers]
    if len(names) == 1 and names[0] in words.MONTHS and len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        other = _date(numbers[0], str(words.MONTHS[names[0]]), numbers[1]) if tokens[0] != names[0] else None
        only = _date(year, str(words.MONTHS[names[0]]), day)
        return _Readings(only, only, other)
    if names:
        return _Readings()
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    elif re.fullmatch(r"\d{4}-\d\d", start):
        numbers.append("1")
    if len(numbers) != 3:
        return _Readings()
    a, b, c = numbers
    if len(a) == 4:
        return _Readings(_date(a, b, c), _date(a, b, c))
    separator = "." if re.search(r"\d\. ?\d+\.", start) else "/"
    return _Readings(_date(c, b, a), _date(c, a, b), _date(a, b, c), separator)


def _date(year: str, month: str, day: str) -> date | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    full_year = int(year) if len(year) == 4 else int(year) + (2000 if int(year) < 69 else 1900)
    try:
        return date(full_year, int(month), int(day)) if FIRST_YEAR <= full_year <= LAST_YEAR else None
    except ValueError:
        return None
