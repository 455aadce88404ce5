"""The two entry points: a time series, and a table of scenarios."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike, fsdecode
from pathlib import Path

import numpy as np
import pandas as pd

from diffopf.errors import DiffopfWarning, InputError
from diffopf.io.series.cells import Table
from diffopf.io.series.columns import choose_series
from diffopf.io.series.files import open_table
from diffopf.io.series.gaps import order_rows, report_missing_times, report_missing_values
from diffopf.io.series.numbers import parse_numbers
from diffopf.io.series.options import check_options
from diffopf.io.series.times import find_times
from diffopf.io.series.zones import localize


def read_series(
    path: str | PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    time_column: str | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    period_minutes: int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file into a frame with a time index and a float column per series.

    The index is sorted and unique, and has a zone only if the file's times or `timezone` give one. Gaps are
    reported with a `DiffopfWarning` and never filled. Options are needed only where a file is ambiguous,
    and the `InputError` then names the one to set.

    Args:
        columns: The series to read, in this order and under these names. Case and spacing are ignored.
        time_column: The column of times, if there are several or its name does not tell.
        timezone: The zone of the file's clock and of the result: "Europe/Berlin", "UTC" or "+01:00".
        dayfirst: Whether 01/02/2024 is the first of February.
        period_minutes: The length of a numbered period, if the file holds no whole day.
        decimal: The decimal mark, "." or ",".
        missing: Further marks for a missing value, such as -999.
        encoding: The encoding of a text file without a byte-order mark, such as "cp1250".
        sheet: The name of a workbook's sheet.
    """
    with _reporting(path) as notes:
        options = check_options(
            columns=columns,
            time_column=time_column,
            zone=timezone,
            dayfirst=dayfirst,
            period_minutes=period_minutes,
            decimal=decimal,
            missing=missing,
            encoding=encoding,
            sheet=sheet,
        )
        table = _without_void_rows(open_table(Path(path), options, notes))
        times = find_times(table, options, notes)
        series = choose_series(table, times.used, options.columns, notes)
        values = parse_numbers(list(series.values()), table, options, notes)
        index = localize(times.stamps, times.column, options.zone, ~np.isnan(values).all(axis=1), notes)
        if options.zone is None and (stored_zone := table.dialect.zones.get(times.column.name)):
            index = index.tz_convert(stored_zone)
        rows = order_rows(index, values, times.column, notes)
        report_missing_times(index[rows], rows, times.column, notes)
        report_missing_values(values[rows], rows, list(series.values()), notes)
        return pd.DataFrame(values[rows], index=index[rows].rename("time"), columns=list(series))


def read_table(
    path: str | PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a file as `read_series` does, but with its rows as they are, and no times or row numbers."""
    with _reporting(path) as notes:
        options = check_options(
            columns=columns, decimal=decimal, missing=missing, encoding=encoding, sheet=sheet
        )
        table = open_table(Path(path), options, notes)
        series = choose_series(table, None, options.columns, notes)
        values = parse_numbers(list(series.values()), table, options, notes)
        report_missing_values(values, np.arange(len(values)), list(series.values()), notes)
        return pd.DataFrame(values, columns=list(series))


@contextmanager
def _reporting(path: object) -> Iterator[list[str]]:
    """Name the file in every message, and give the warnings only if it could be read."""
    if not isinstance(path, str | PathLike) or "\0" in fsdecode(path):
        raise InputError(f"expected the path of a file, not {type(path).__name__} {path!r:.60}")
    notes: list[str] = []
    try:
        yield notes
    except InputError as error:
        raise InputError(f"{fsdecode(path)}: {error}") from error.__cause__
    for note in notes:
        warnings.warn(f"{fsdecode(path)}: {note}", DiffopfWarning, stacklevel=4)


def _without_void_rows(table: Table) -> Table:
    """Rows of nothing but missing-value marks have no time, so they are empty rows."""
    keep = np.any([column.filled for column in table.columns], axis=0)
    if keep.all() or not keep.any():
        return table
    columns = [
        replace(c, text=c.text.filter(keep), kind=c.kind[keep], stored=c.stored[keep], lines=c.lines[keep])
        for c in table.columns
    ]
    return replace(table, columns=columns)
