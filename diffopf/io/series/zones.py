"""Put times in their zone, through the hours that a clock change skips or repeats."""

from datetime import timezone, tzinfo

import numpy as np
import pandas as pd

from diffopf.errors import InputError
from diffopf.io.series.cells import Column, first
from diffopf.io.series.times import Times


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


def count_faults(utc: np.ndarray, has_values: np.ndarray) -> int:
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
    best = min((0, 1), key=lambda i: [count_faults(r[i], has_values) for r in (completed, readings)])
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
