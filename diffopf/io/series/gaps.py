"""Put rows in order and report what is repeated or missing. Nothing is ever filled in."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from diffopf.errors import InputError
from diffopf.io.series.cells import Column, first, listing
from diffopf.io.series.stamps import is_near_clock_change

_HOUR = pd.Timedelta(hours=1)


def order_rows(
    index: pd.DatetimeIndex, values: np.ndarray, column: Column, remedy: str, notes: list[str]
) -> np.ndarray:
    """The rows to keep, earliest first, with one row per time. `remedy` is the advice at a clock change."""
    rows = np.flatnonzero(index.notna())
    rows = rows[np.argsort(index.asi8[rows], kind="stable")]
    is_repeat = index[rows].duplicated()
    if is_repeat.any():
        repeats, originals = rows[is_repeat], rows[np.flatnonzero(is_repeat) - 1]
        _check_repeats(index, values, column, repeats, originals, remedy)
        notes.append(
            f"{column.cite(repeats[0])} repeats {column.line(originals[0])}, values and all; "
            f"such rows left out: {len(repeats)}"
        )
        rows = rows[~is_repeat]
    is_back = np.diff(rows) < 0
    if is_back.any() and not is_back.all():  # newest first is an order too
        row, before = rows[first(is_back)], rows[first(is_back) + 1]
        notes.append(
            f"{column.cite(row)} is earlier than {column.line(before)}; the rows were sorted by time"
        )
    return rows


def _check_repeats(
    index: pd.DatetimeIndex,
    values: np.ndarray,
    column: Column,
    repeats: np.ndarray,
    originals: np.ndarray,
    remedy: str,
) -> None:
    # In a repeated hour even equal rows are two readings.
    days = index[repeats].tz_localize(None).normalize()
    is_lone_hour = pd.Series(index[repeats]).groupby(days).transform(lambda t: t.max() - t.min() < _HOUR)
    for i in np.flatnonzero(is_lone_hour.to_numpy(bool) & ~days.duplicated()).tolist():
        if is_near_clock_change(index[repeats[i]]):
            raise InputError(
                f"{column.cite(repeats[i])} has the same time as {column.line(originals[i])}, as when clocks "
                f"go back; {remedy}"
            )
    ours, theirs = values[repeats], values[originals]
    differs = ((ours != theirs) & ~(np.isnan(ours) & np.isnan(theirs))).any(axis=1)
    if differs.any():
        i = first(differs)
        raise InputError(
            f"{column.cite(repeats[i])} has the same time as {column.line(originals[i])} "
            f"({index[repeats[i]]}) but other values; keep one of them, or name the column that tells "
            "the series apart with series_column, or another column of times with time_column"
        )


def report_missing_times(
    index: pd.DatetimeIndex, rows: np.ndarray, column: Column, remedy: str, notes: list[str]
) -> None:
    """`index` is sorted, and `rows` gives each time's row in the column."""
    if len(index) < 3:
        return
    steps = (index[1:] - index[:-1]).to_numpy()
    lengths, counts = np.unique(steps, return_counts=True)
    step = lengths[counts.argmax()]
    ratio = steps / step
    # Months differ in length, as do days at a clock change, and loggers are a little late.
    is_gap, is_uneven = ratio >= 1.5, abs(ratio - 1) > 0.15
    usual = f"{step / np.timedelta64(1, 'm'):g} min"
    if is_gap.any():
        i = first(is_gap)
        absent = int((np.round(ratio[is_gap]) - 1).sum())
        note = (
            f"{_count(absent, 'time')} missing at the usual step of {usual}, "
            f"first between {index[i]} ({column.line(rows[i])}) and {index[i + 1]}; nothing was filled in"
        )
        if any(is_near_clock_change(time) for time in index[1:][steps - step == _HOUR]):
            note += f". If clocks go forward there, {remedy}"
        notes.append(note)
    if (is_uneven & ~is_gap).any():
        i = first(is_uneven & ~is_gap) + 1
        notes.append(f"{column.cite(rows[i])} is off the usual step of {usual}; nothing was resampled")


def report_missing_values(
    values: np.ndarray, rows: np.ndarray, columns: Sequence[Column], notes: list[str]
) -> None:
    is_missing = np.isnan(values)
    if is_missing.any():
        labels = [column.label for column, gaps in zip(columns, is_missing.T, strict=True) if gaps.any()]
        notes.append(
            f"{_count(int(is_missing.sum()), 'value')} missing in {listing(labels, 5)}, first on "
            f"{columns[0].line(rows[first(is_missing.any(axis=1))])}; left as NaN"
        )


def _count(number: int, noun: str) -> str:
    return f"1 {noun} is" if number == 1 else f"{number:,} {noun}s are"
