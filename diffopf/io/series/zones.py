"""Put times in their zone, through the hours that a clock change skips or repeats."""

from datetime import tzinfo

import numpy as np
import pandas as pd

from diffopf.errors import InputError
from diffopf.io.series.cells import Column, first
from diffopf.io.series.stamps import Stamps

ZONE_REMEDY = 'set timezone to the file\'s zone, as in timezone="Europe/Berlin"'


def localize(
    stamps: Stamps, column: Column, zone: tzinfo | None, has_values: np.ndarray, notes: list[str]
) -> pd.DatetimeIndex:
    """Each row's time; NaT for an empty row that only holds the place of a skipped hour."""
    is_local = np.isnat(stamps.offset)
    if zone is None and is_local.all():
        return pd.DatetimeIndex(stamps.wall)
    utc = stamps.wall - stamps.offset
    if is_local.any():
        if zone is None:
            raise InputError(
                f"{column.cite(first(~is_local))} states a time zone, but {column.cite(first(is_local))} "
                f"does not; {ZONE_REMEDY}"
            )
        utc[is_local] = _to_utc(stamps.wall, is_local, column, zone, notes)[is_local]
        column.refuse(
            np.isnat(utc) & has_values,
            f"does not exist in {zone}, where clocks go forward then; if the file ignores clock changes, "
            'set timezone to a fixed offset such as "+01:00"',
        )
    return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone or "UTC")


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


def is_near_clock_change(time: pd.Timestamp) -> bool:
    """Whether a time without a zone falls on a night when some country changes its clocks."""
    is_weekend_night = (time.day_of_week == 6 and time.hour <= 4) or (
        time.day_of_week == 5 and time.hour == 23
    )
    return time.tz is None and is_weekend_night and time.month in (3, 4, 9, 10, 11)
