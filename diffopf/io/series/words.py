"""The words that files use for months, missing values, units, time zones and the roles of columns."""

import re
import unicodedata
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from diffopf.errors import InputError
from diffopf.io.series.options import parse_zone

MISSING = (
    *("-", "--", "---", ".", "..", "...", "?", "\\n", "<na>", "missing", "no data", "none", "null", "nil"),
    *("na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "n/e", "n/d", "nd", "n.d.", "k.a.", "n.v."),
    *("#n/a", "#na", "#nv", "#n/d", "#div/0!", "#value!", "#wert!", "#ref!", "#num!", "#name?", "#null!"),
)

# English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTH_NAMES = (
    "jan january januar jän jänner janv janvier ene enero gen gennaio januari janeiro",
    "feb february februar fév févr février fevr fevrier febrero febbraio februari fev fevereiro",
    "mar march mär märz maerz mrz mars marzo mrt maart março",
    "apr april avr avril abr abril aprile",
    "may mai mayo mag maggio mei maio",
    "jun june juni juin junio giu giugno junho",
    "jul july juli juil juillet julio lug luglio julho",
    "aug august août aout ago agosto augustus",
    "sep sept september septembre septiembre set settembre setembro",
    "oct october okt oktober octobre octubre ott ottobre out outubro",
    "nov november novembre noviembre novembro",
    "dec december dez dezember déc décembre decembre dic diciembre dicembre dezembro",
)
MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
WEEKDAY = (
    r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?|mo|di|mi|do|fr|sa|so"
    r"|(?:mon|diens|donners|frei|sams|sonn)tag|mittwoch)"
)

UNIT = (
    r"(?:[kmg]?(?:wh?|va|var)|(?:mega|kilo|giga)watts?|%|p\.?u\.?|m/s|km/h|°c?|deg|h?pa"
    r"|(?:[$€£]|eur|usd)(?:/mwh)?)"
)

# The patterns below match a whole name after `fold`.
TOTAL = re.compile(
    r"(grand |sub ?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|avg|mittelwert|median"
    r"|min|max|minimum|maximum|std|count)( .*)?"
)
TIME = re.compile(
    r"(?!.*real time)(.* )?(date|time|datetime|timestamp|stamp|datum|zeit|zeitstempel|zeitpunkt"
    r"|uhrzeit|fecha|tijd|mtu|utc|epoch|unix|snapshots?)( .*)?|ts|dt|ds"
)
ZONE = re.compile(r"time ?zone|tz|zeitzone|(utc|gmt|tz|time ?zone) offset")
# "From" and "to" also stand in other phrases, so they count only at a heading's end.
_SIDES = {
    side: re.compile(rf"\b(hour|hr|interval|period|date|time)?({anywhere})(date)?(time)?\b|\b({last})$")
    for side, anywhere, last in (
        (
            "start",
            "start(s|ing)?|begin(s|n|ning)?|anfang|debut|inicio",
            "(from|von|desde|van)( date| time| utc| gmt| to| bis)?",
        ),
        (
            "end",
            "end(s|e|ed|ing|zeit)?|he|(^|de |date |fecha |hora )fin|stop|until|hasta|bis",
            r"(?<!ed )to( date| time| utc| gmt)?|tot",
        ),
    )
}
ROW_LABEL = re.compile(
    r"(scenario|szenario|escenario|scen|sample|draw|reali[sz]ation|member|trial|simulation|index|idx|row)s?"
    r"( ?(id|no|nr|num|number|index|name|label))?|unnamed \d+|level \d"
)
# These may also name a place (Idaho, Norway, north), so the column's values must agree.
SHORT_ROW_LABEL = re.compile(r"id|no|nr|num|number|n|s|i|k|t|run|case|step|x")

_PARTS = {
    "year": r"year|yr|yyyy|jahr|annee|ano|anno|jaar",
    "month": r"month|mo|mm|monat|mois|mes|mese|maand",
    "day": r"day|dy|dd|day of month|tag|jour|dia|giorno|dag",
    "hour": r"((delivery|trading|operating|opr|market|settlement|local) )?(hour|hr)"
    r" ?(ending|end|beginning|starting|of day|number)?( utc| gmt| [a-z]{1,2}[sdp]t)?"
    r"|he|hh|stunde|heure|hora|ora|uur",
    "minute": r"minute|minuto|minuut",
    "second": r"second|sekunde",
    "period": r"((settlement|trading|delivery|time) ?)?(period|interval)( ?(id|no|number))?|periode|periodo",
}
LARGEST_PART = {"year": 9999, "month": 12, "day": 31, "hour": 25, "minute": 59, "second": 59, "period": 1500}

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


def fold(name: str) -> str:
    """A name as lower-case words, without accents or punctuation: "Start_Time (UTC)" is "start time utc"."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", letters).casefold()))


def time_part(name: str) -> str | None:
    """Which part of a time, from "year" to "period", a column of this name holds."""
    folded = fold(name)
    return next((part for part, pattern in _PARTS.items() if re.fullmatch(pattern, folded)), None)


def interval_side(name: str) -> str | None:
    """Whether a heading says "start" or "end" of an interval."""
    spellings = fold(name), fold(re.sub(r"[(\[].*", "", name))
    return next((side for side, pattern in _SIDES.items() if any(map(pattern.search, spellings))), None)


def key(name: str) -> str:
    """What two spellings of one name share."""
    return fold(name).replace(" ", "")


def names_rows(name: str) -> bool:
    """Whether a column of this name says which row it is, by time or by number."""
    return bool(TIME.fullmatch(fold(name)) or ROW_LABEL.fullmatch(fold(name)) or time_part(name))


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
