"""Put a file's times in their zone, by its own words and by `timezone`, and through clock changes."""

import math
import re
from dataclasses import dataclass, replace
from datetime import UTC, timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from diffopf.errors import InputError
from diffopf.io.series.cells import Column, Kind, Table, first
from diffopf.io.series.options import Options
from diffopf.io.series.times import Times, combine_times
from diffopf.io.series.words import says_local, zones_named

# In "exported 10:15 UTC" the zone is that of the remark's own time.
_OWN_TIME = re.compile(r"(?<![+\-\d])\d\d?:\d\d(:\d\d\S*?)? ?([AP]M )?\(?[A-Z]{3,4}\b([+-][\d:]+)?")


class StatedZone(NamedTuple):
    """What the file says about the zone of the times that have no offset of their own."""

    zones: list[tzinfo]  # the likeliest first; empty if it says nothing
    where: str = ""
    is_firm: bool = False  # a heading of UTC, beside which `timezone` only chooses the zone of the result

    @property
    def zone(self) -> tzinfo | None:
        return self.zones[0] if self.zones else None


@dataclass(frozen=True)
class _Reading:
    zone: tzinfo
    index: pd.DatetimeIndex | InputError
    notes: list[str]
    faults: float


def find_stated_zone(sources: list[Column], table: Table, given: tzinfo | None) -> StatedZone:
    """The nearest statement counts: in the cells, then in their heading, then anywhere else."""
    for column in sources:
        cell = column.text[0].as_py()
        zones = zones_named(cell, None) if column.main_kind != Kind.NUMBER else []
        if zones and not isinstance(zones[0], timezone):  # a fixed offset is in the stamps already
            return StatedZone(zones, column.cite(0))
    is_local = any(says_local(column.name) for column in sources)
    for column in sources:
        if zones := _unless_local(zones_named(column.name, given), is_local):
            is_firm = len(zones) == 1 and isinstance(zones[0], timezone)
            is_firm &= bool(re.search("utc|gmt", column.name.lower()))
            return StatedZone(zones, f"the heading {column.name!r}", is_firm)
    headings = {column.name for column in table.columns}
    of_times = [column.name for column in table.columns if column.main_kind == Kind.TIME]
    has_local_twin = not is_local and any(map(says_local, of_times))
    found: dict[tzinfo, str] = {}
    for remark in table.remarks:
        prose = " ".join(cell for cell in remark.cells if cell.lstrip("# ") not in headings)
        text = _OWN_TIME.sub(" ", prose)
        zones = zones_named(text, given, is_prose=True)
        if has_local_twin and UTC in zones:
            return StatedZone([UTC], remark.cite, is_firm=True)
        for zone in _unless_local(zones, is_local or says_local(text)):
            found.setdefault(zone, remark.cite)
    return StatedZone(list(found), next(iter(found.values()), ""))


def _unless_local(zones: list[tzinfo], is_local: bool) -> list[tzinfo]:
    """Beside "local time", a plain UTC is about something else."""
    return [zone for zone in zones if not (is_local and str(zone) == "UTC")]


def on_the_clock(
    times: Times, stated: StatedZone, has_values: np.ndarray, options: Options, notes: list[str]
) -> tuple[pd.DatetimeIndex, tzinfo | None]:
    """Each row's time, in the zone of `timezone`; and the zone on whose clock the file was read."""
    given = options.zone
    if given is None or not stated.zones:
        return localize(times, given, has_values, notes, zone_remedy(stated.zone)), given or stated.zone

    def read(zone: tzinfo) -> _Reading:
        own: list[str] = []
        try:
            # Numbered hours are counted on the clock, so they are combined anew.
            anew = times if zone is given else combine_times(times.columns, replace(options, zone=zone), [])
            index = localize(anew, zone, has_values, own).tz_convert(given)
        except InputError as error:
            return _Reading(zone, error, own, math.inf)
        return _Reading(zone, index, own, _count_faults(index.tz_convert(None).to_numpy(), has_values))

    readings = [read(zone) for zone in stated.zones]
    chosen = readings[0]
    if not stated.is_firm:
        asked = read(given)
        if _agrees(asked, readings):
            chosen = asked
        elif asked.faults < chosen.faults:
            chosen = asked
            notes.append(f"{stated.where} says {stated.zone}, but the times fit only {given}; took that")
        else:
            notes.append(
                f'{stated.where} says that the times are in {stated.zone}, but timezone is "{given}"; '
                f'they were converted. Set timezone="{stated.zone}" to confirm, or correct the file'
            )
    if isinstance(chosen.index, InputError):
        raise chosen.index
    notes += chosen.notes
    return chosen.index, chosen.zone


def _agrees(asked: _Reading, readings: list[_Reading]) -> bool:
    """Whether each row is where one of the file's zones puts it, as with "UTC+1 or UTC+2"."""
    if isinstance(asked.index, InputError):
        return False
    same = [one.index.asi8 == asked.index.asi8 for one in readings if not isinstance(one.index, InputError)]
    return bool(same) and bool(np.any(same, axis=0).all())


def zone_remedy(stated: tzinfo | None) -> str:
    return f'set timezone to the file\'s zone, as in timezone="{stated or "Europe/Berlin"}"'


def localize(
    times: Times, zone: tzinfo | None, has_values: np.ndarray, notes: list[str], remedy: str = ""
) -> pd.DatetimeIndex:
    """The start of each row's interval; NaT for an empty row that only holds the place of a skipped hour."""
    stamps, column = times.stamps, times.sources[0]
    is_local = np.isnat(stamps.offset)
    if zone is None and is_local.all():
        return pd.DatetimeIndex(stamps.wall - times.lateness)
    utc = stamps.wall - stamps.offset - times.lateness
    if is_local.any():
        if zone is None:
            raise InputError(
                f"{column.cite(first(~is_local))} states a time zone, but {column.cite(first(is_local))} "
                f"does not; {remedy}"
            )
        utc[is_local] = _starts_in_utc(times, is_local, zone, has_values, notes)[is_local]
        if (is_skipped := np.isnat(utc) & has_values).any():
            before = (pd.Timestamp(stamps.wall[first(is_skipped)]) - pd.Timedelta(days=2)).to_pydatetime()
            standard = timezone(zone.utcoffset(before) or pd.Timedelta(0))
            column.refuse(
                is_skipped,
                f"does not exist in {zone}, where clocks go forward then; if the file ignores clock changes, "
                f'set timezone to its fixed offset: "{standard}" for standard time all year, or "UTC"',
            )
    return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone or "UTC")


def _count_faults(utc: np.ndarray, has_values: np.ndarray) -> int:
    """The rows that a reading of the clock gives no time of their own."""
    return int(has_values.sum()) - len(np.unique(utc[has_values & ~np.isnat(utc)]))


def _starts_in_utc(
    times: Times, is_local: np.ndarray, zone: tzinfo, has_values: np.ndarray, notes: list[str]
) -> np.ndarray:
    """An interval that ends as the clocks change is stamped by the old clock in some files, else the new."""
    wall, lateness, column = times.stamps.wall, times.lateness, times.sources[0]
    if not lateness:
        return _to_utc(wall, is_local, column, zone, notes)
    remarks: tuple[list[str], list[str]] = [], []
    readings = [
        _to_utc(wall - lateness, is_local, column, zone, remarks[0]),
        _to_utc(wall, is_local, column, zone, remarks[1]) - lateness,
    ]
    # A file may follow one habit in spring and the other in autumn.
    completed = [
        np.where(np.isnat(one) & has_values, other, one) for one, other in (readings, readings[::-1])
    ]
    best = min((0, 1), key=lambda i: [_count_faults(r[i], has_values) for r in (completed, readings)])
    notes += remarks[best]
    return completed[best]


def _to_utc(
    wall: np.ndarray, is_local: np.ndarray, column: Column, zone: tzinfo, notes: list[str]
) -> np.ndarray:
    index = pd.DatetimeIndex(wall)
    readings = [
        index.tz_localize(zone, ambiguous=np.full(len(wall), is_summer), nonexistent="NaT").tz_convert(None)
        for is_summer in (True, False)
    ]
    utc, later = np.minimum(*map(np.asarray, readings)), np.maximum(*map(np.asarray, readings))
    # Only the order of the rows tells the two passes through a repeated hour apart.
    in_order = np.flatnonzero(utc < later)[:: -1 if wall[0] > wall[-1] else 1]
    days = wall[in_order].astype("datetime64[D]")
    for day in np.unique(days):
        rows = in_order[days == day]
        went_back = np.cumsum(np.diff(wall[rows], prepend=wall[rows[0]]) < np.timedelta64(0)) > 0
        is_second = index[rows].duplicated() | went_back
        utc[rows[is_second]] = later[rows[is_second]]
        if not is_second.any() and is_local[rows].any():
            notes.append(
                f"{column.cite(rows[0])} occurs twice in {zone} but once in the file; took the first"
            )
    return utc
