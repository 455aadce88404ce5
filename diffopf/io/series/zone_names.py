"""The time zones that a piece of text names: "UTC+1", "CET/CEST", "Pacific Time", "Europe/Berlin"."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from diffopf.errors import InputError
from diffopf.io.series.options import parse_zone

# Hours east of UTC. A few abbreviations have several meanings, the most usual first.
_HOURS: dict[str, tuple[float, ...]] = {
    **{"z": (0,), "utc": (0,), "gmt": (0,), "wet": (0,), "west": (1,), "bst": (1, 6), "ist": (5.5, 1, 2)},
    **{"cet": (1,), "cest": (2,), "mez": (1,), "mesz": (2,), "eet": (2,), "eest": (3,), "jst": (9,)},
    **{"est": (-5,), "edt": (-4,), "cst": (-6, 8), "cdt": (-5,), "mst": (-7,), "mdt": (-6,), "pst": (-8,)},
    **{"pdt": (-7,), "aest": (10,), "aedt": (11,), "nzst": (12,), "nzdt": (13,)},
}
# The names that stand for a clock with summer time. Europeans say CET all year; EST is -05:00 in July too.
_CHANGING = {
    "Europe/Berlin": ("cet", "mez"),
    "Europe/Helsinki": ("eet",),
    "Europe/Lisbon": ("wet",),
    "Europe/London": ("gmt bst",),
    "America/New_York": ("et", "ept", "est edt"),
    "America/Chicago": ("ct", "cpt", "cst cdt"),
    "America/Denver": ("mt", "mpt", "mst mdt"),
    "America/Los_Angeles": ("pt", "ppt", "pst pdt"),
    "Australia/Sydney": ("aet", "aest aedt"),
    "Pacific/Auckland": ("nzt", "nzst nzdt"),
}
_ALSO_WORDS = {"z", "west", "wet", "ist", "et", "ct", "mt", "pt"}
_SPELLED_OUT = re.compile(
    r"\b(?:(?:australian|british|central|eastern|western|european|greenwich|mountain|pacific|mean|standard"
    r"|daylight|summer|prevailing)[ _]){1,4}time",
    re.IGNORECASE,
)
_OFFSET = re.compile(r"(?:utc|gmt|time ?zone[\s:=,]*) ?([+-]\d\d?(?::?\d\d)?)(?![\d.])", re.IGNORECASE)
_PLACE = re.compile(r"(?:africa|america|asia|atlantic|australia|europe|pacific|us)(?:/\w+)+", re.IGNORECASE)


def zones_named(text: str, given: tzinfo | None, is_prose: bool = False) -> list[tzinfo]:
    """Every clock that the text may mean, the likeliest first. `given` is the caller's `timezone`."""
    zones: list[tzinfo] = []
    for name in [*_PLACE.findall(text), *_OFFSET.findall(text)]:
        with suppress(InputError):
            zones.append(parse_zone(name))
    # HourUTC is two words.
    found = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", _OFFSET.sub(" ", _PLACE.sub(" ", text)))
    if is_prose:
        found = [w for w in found if w == "utc" or (w.isupper() and w.lower() not in _ALSO_WORDS)]
    found += ["".join(word[0] for word in re.split("[ _]", name)) for name in _SPELLED_OUT.findall(text)]
    names = dict.fromkeys(word.lower() for word in found if word.lower() != "z")
    changing = [z for z, ways in _CHANGING.items() if any(set(way.split()) <= set(names) for way in ways)]
    # Some files do mean +01:00 by CET, and a fixed `timezone` is the way to say so.
    if not changing or isinstance(given, timezone):
        zones += [timezone(timedelta(hours=hours)) for name in names for hours in _HOURS.get(name, ())]
    return list(dict.fromkeys([*map(ZoneInfo, changing), *zones]))


def fixed_offset(spelling: str, given: tzinfo | None) -> timedelta | None:
    """The offset from UTC that a lower-case "+01:00" or "cest" after a time stands for, if it is certain."""
    if stated := re.search(r"([+-])(\d{1,2}?):?([0-5]\d)?$", spelling):
        return int(stated[1] + "1") * timedelta(hours=int(stated[2]), minutes=int(stated[3] or 0))
    meanings = [timedelta(hours=hours) for hours in _HOURS.get(spelling, ())]
    if len(meanings) == 1:
        return meanings[0]
    for season in (datetime(2025, month, 1, tzinfo=given) for month in (1, 7) if given is not None):
        if season.utcoffset() in meanings or str(season.tzname()).lower() == spelling:
            return season.utcoffset()
    return None


def has_several_meanings(spelling: str) -> bool:
    return len(_HOURS.get(spelling, ())) > 1


def says_local(heading: str) -> bool:
    return bool(re.search("local|lokal|ortszeit", heading, re.IGNORECASE))
