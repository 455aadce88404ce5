"""The reader's options, checked once. They often come from a study file, so no type is taken on trust."""

import json
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from diffopf.errors import InputError

_CHOICES = {"dayfirst": (True, False), "decimal": (".", ","), "stamps": ("start", "end")}


@dataclass(frozen=True)
class Options:
    missing_words: tuple[str, ...]
    missing_numbers: tuple[float, ...]
    columns: tuple[str, ...] | None = None
    time_column: str | None = None
    series_column: tuple[str, ...] = ()
    zone: tzinfo | None = None
    stamps: str | None = None
    dayfirst: bool | None = None
    period_minutes: int | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def check_options(*, missing: object, **given: object) -> Options:
    checked = {option: _checked(option, value) for option, value in given.items() if value is not None}
    return Options(*_missing_marks(missing), **checked)


def _checked(option: str, value: object) -> Any:
    if choices := _CHOICES.get(option):
        if not isinstance(value, type(choices[0])) or value not in choices:
            raise InputError(f"{option} must be {' or '.join(map(json.dumps, choices))}, not {value!r}")
        return value
    if option in ("time_column", "sheet"):
        return _name(option, value)
    if option in ("columns", "series_column"):
        names = tuple(_name(option, name) for name in _listed(value))
        if option == "columns" and (not names or len(set(names)) < len(names)):
            raise InputError(f"columns must name at least one column, and each only once, not {value!r}")
        return names
    return {"zone": parse_zone, "period_minutes": _period, "encoding": _encoding}[option](value)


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
