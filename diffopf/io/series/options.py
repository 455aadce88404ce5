"""The reader's options, checked once. They often come from a study file, so no type is taken on trust."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from difflib import get_close_matches
from numbers import Integral, Real
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from diffopf.errors import InputError


@dataclass(frozen=True)
class Options:
    columns: tuple[str, ...] | None
    time_column: str | None
    series_column: tuple[str, ...]
    zone: tzinfo | None
    stamps: str | None
    dayfirst: bool | None
    period_minutes: int | None
    decimal: str | None
    missing_words: tuple[str, ...]
    missing_numbers: tuple[float, ...]
    encoding: str | None
    sheet: str | None


def check_options(
    *,
    columns: object,
    decimal: object,
    missing: object,
    encoding: object,
    sheet: object,
    time_column: object = None,
    series_column: object = None,
    zone: object = None,
    stamps: object = None,
    dayfirst: object = None,
    period_minutes: object = None,
) -> Options:
    if dayfirst is not None and not isinstance(dayfirst, bool):
        raise InputError(f"dayfirst must be true or false, not {dayfirst!r}")
    if decimal is not None and not (isinstance(decimal, str) and decimal in (".", ",")):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}')
    if stamps is not None and not (isinstance(stamps, str) and stamps in ("start", "end")):
        raise InputError(f'stamps must be "start" or "end", not {stamps!r}')
    names = None if columns is None else tuple(_name("columns", name) for name in _listed(columns))
    if names is not None and (not names or len(set(names)) < len(names)):
        raise InputError(f"columns must name at least one column, and each only once, not {columns!r}")
    words, numbers = _missing_marks(missing)
    return Options(
        columns=names,
        time_column=None if time_column is None else _name("time_column", time_column),
        series_column=tuple(_name("series_column", name) for name in _listed(series_column)),
        stamps=None if stamps is None else str(stamps),
        zone=None if zone is None else parse_zone(zone),
        dayfirst=dayfirst,
        period_minutes=None if period_minutes is None else _period(period_minutes),
        decimal=None if decimal is None else str(decimal),
        missing_words=words,
        missing_numbers=numbers,
        encoding=None if encoding is None else _encoding(encoding),
        sheet=None if sheet is None else _name("sheet", sheet),
    )


def _listed(value: object) -> list[object]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _name(option: str, value: object) -> str:
    """Whole numbers pass as names, since columns are often headed by bus numbers and sheets by years."""
    if isinstance(value, bool) or not isinstance(value, str | Integral):
        raise InputError(f"{option} takes names, not {value!r}")
    return str(value)


def _missing_marks(missing: object) -> tuple[tuple[str, ...], tuple[float, ...]]:
    words, numbers = [], []
    for mark in _listed(missing):
        if isinstance(mark, bool) or not isinstance(mark, str | Real):
            raise InputError(f'missing takes words or numbers, such as "bad" or -999, not {mark!r}')
        text = str(mark).strip().lower()
        try:
            number = float(text.replace(",", "."))
        except ValueError:
            number = math.nan
        if math.isfinite(number):
            numbers.append(number)
        else:
            words.append(text)
    return tuple(words), tuple(numbers)


def _period(minutes: object) -> int:
    if isinstance(minutes, bool) or not isinstance(minutes, Integral) or minutes < 1 or 1440 % int(minutes):
        raise InputError(f"period_minutes must be a whole number that divides a day, not {minutes!r}")
    return int(minutes)


def _encoding(name: object) -> str:
    try:
        "0".encode(str(name))
    except (LookupError, ValueError):
        raise InputError(f'encoding {name!r} is unknown; use a name such as "utf-8" or "cp1252"') from None
    return str(name)


def parse_zone(name: object) -> tzinfo:
    if isinstance(name, tzinfo):
        return name
    if not isinstance(name, str):
        raise InputError(f'timezone must be a name such as "Europe/Berlin" or "+01:00", not {name!r}')
    if offset := re.fullmatch(r"(?:UTC|GMT)?([+-])([01]?\d)(?::?([0-5]\d))?", name.strip(), re.IGNORECASE):
        shift = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(shift if offset[1] == "+" else -shift)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        known = {zone.lower(): zone for zone in available_timezones()}
    if name.strip().lower() in known:
        return ZoneInfo(known[name.strip().lower()])
    nearest = get_close_matches(name.lower(), known, n=1, cutoff=0.5)
    example = known[nearest[0]] if nearest else "Europe/Berlin"
    raise InputError(f'timezone {name!r} is unknown; use a name such as "{example}" or an offset, "+01:00"')
