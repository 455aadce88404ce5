"""Which clock a file's times are on, by its own words and by `timezone`, and where these disagree."""

import math
import re
from dataclasses import dataclass, replace
from datetime import UTC, timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from diffopf.errors import InputError
from diffopf.io.series.cells import Column, Kind, Table
from diffopf.io.series.options import Options
from diffopf.io.series.time_columns import TimeColumns
from diffopf.io.series.times import Times, combine_times
from diffopf.io.series.zone_names import says_local, zones_named
from diffopf.io.series.zones import count_faults, localize, zone_remedy

# In "exported 10:15 UTC" the zone is that of the remark's own time.
_OWN_TIME = re.compile(r"(?<![+\-\d])\d\d?:\d\d(:\d\d\S*?)? ?([AP]M )?\(?[A-Z]{3,4}\b([+-][\d:]+)?")


class Statement(NamedTuple):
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


def find_statement(sources: list[Column], table: Table, given: tzinfo | None) -> Statement:
    """The nearest statement counts: in the cells, then in their heading, then anywhere else."""
    for column in sources:
        cell = column.text[0].as_py()
        zones = zones_named(cell, None) if column.main_kind != Kind.NUMBER else []
        if zones and not isinstance(zones[0], timezone):  # a fixed offset is in the stamps already
            return Statement(zones, column.cite(0))
    is_local = any(says_local(column.name) for column in sources)
    for column in sources:
        if zones := _unless_local(zones_named(column.name, given), is_local):
            is_firm = len(zones) == 1 and isinstance(zones[0], timezone)
            is_firm &= bool(re.search("utc|gmt", column.name.lower()))
            return Statement(zones, f"the heading {column.name!r}", is_firm)
    headings = {column.name for column in table.columns}
    has_local_twin = not is_local and any(
        c.main_kind == Kind.TIME and says_local(c.name) for c in table.columns
    )
    found: dict[tzinfo, str] = {}
    for remark in table.remarks:
        text = _OWN_TIME.sub(
            " ", " ".join(cell for cell in remark.cells if cell.lstrip("# ") not in headings)
        )
        zones = zones_named(text, given, is_prose=True)
        if has_local_twin and UTC in zones:
            return Statement([UTC], remark.cite, is_firm=True)
        for zone in _unless_local(zones, is_local or says_local(text)):
            found.setdefault(zone, remark.cite)
    return Statement(list(found), next(iter(found.values()), ""))


def _unless_local(zones: list[tzinfo], is_local: bool) -> list[tzinfo]:
    """Beside "local time", a plain UTC is about something else."""
    return [zone for zone in zones if not (is_local and str(zone) == "UTC")]


def on_the_clock(
    times: Times,
    columns: TimeColumns,
    table: Table,
    statement: Statement,
    has_values: np.ndarray,
    options: Options,
    notes: list[str],
) -> tuple[pd.DatetimeIndex, tzinfo | None]:
    """Each row's time, in the zone of `timezone`; and the zone on whose clock the file was read."""
    given = options.zone
    if given is None or not statement.zones:
        return localize(times, given, has_values, notes, zone_remedy(statement.zone)), given or statement.zone

    def read(zone: tzinfo) -> _Reading:
        own: list[str] = []
        try:
            # Numbered hours are counted on the clock, so they are combined anew.
            anew = times if zone is given else combine_times(columns, table, replace(options, zone=zone), [])
            index = localize(anew, zone, has_values, own).tz_convert(given)
        except InputError as error:
            return _Reading(zone, error, own, math.inf)
        return _Reading(zone, index, own, count_faults(index.tz_convert(None).to_numpy(), has_values))

    stated = [read(zone) for zone in statement.zones]
    chosen = stated[0]
    if not statement.is_firm:
        asked = read(given)
        if _agrees(asked, stated):
            chosen = asked
        elif asked.faults < chosen.faults:
            chosen = asked
            notes.append(
                f"{statement.where} says {statement.zone}, but the times fit only {given}; took that"
            )
        else:
            notes.append(
                f'{statement.where} says that the times are in {statement.zone}, but timezone is "{given}"; '
                f'they were converted. Set timezone="{statement.zone}" to confirm, or correct the file'
            )
    if isinstance(chosen.index, InputError):
        raise chosen.index
    notes += chosen.notes
    return chosen.index, chosen.zone


def _agrees(asked: _Reading, stated: list[_Reading]) -> bool:
    """Whether each row is where one of the file's zones puts it, as with "UTC+1 or UTC+2"."""
    if isinstance(asked.index, InputError):
        return False
    same = [one.index.asi8 == asked.index.asi8 for one in stated if not isinstance(one.index, InputError)]
    return bool(same) and bool(np.any(same, axis=0).all())
