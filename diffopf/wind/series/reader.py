"""The two entry points: a time series, and a table of scenarios."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import pandas as pd

from diffopf.errors import InputError


def read_series(
    path: str | PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    time_column: str | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a file into a frame with a time index and one float column per series."""
    frame = _read(Path(path), decimal, missing, encoding, sheet)
    times = pd.to_datetime(frame.pop(time_column or frame.columns[0]).astype(str), dayfirst=bool(dayfirst))
    frame.index = pd.DatetimeIndex(times, name="time").tz_localize(timezone)
    return _select(frame, columns)


def read_table(
    path: str | PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a file into float columns, one row per scenario, without its numbering or time columns."""
    frame = _read(Path(path), decimal, missing, encoding, sheet)
    labels = [name for name in frame if name.lower() in ("scenario", "id", "time", "date")]
    return _select(frame.drop(columns=labels), columns)


def _read(
    path: Path, decimal: str | None, missing: object, encoding: str | None, sheet: str | None
) -> pd.DataFrame:
    try:
        if path.suffix == ".parquet":
            frame = pd.read_parquet(path)
            return frame.reset_index(drop=isinstance(frame.index, pd.RangeIndex))
        if path.suffix == ".xlsx":
            return pd.read_excel(path, sheet_name=sheet or 0, na_values=missing)
        return pd.read_csv(
            path, sep=None, engine="python", decimal=decimal or ".", encoding=encoding, na_values=missing
        )
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from error


def _select(frame: pd.DataFrame, columns: str | Sequence[str] | None) -> pd.DataFrame:
    if columns is not None:
        frame = frame[[columns] if isinstance(columns, str) else list(columns)]
    return frame.astype(float)
