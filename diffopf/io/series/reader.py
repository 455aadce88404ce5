"""The two entry points: a time series, and a table of scenarios."""

import warnings
from collections.abc import Sequence
from os import PathLike, fsdecode
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from diffopf.errors import DiffopfWarning, InputError
from diffopf.io.series.columns import choose_series, find_columns
from diffopf.io.series.files import blamed, open_table
from diffopf.io.series.gaps import report_missing_values
from diffopf.io.series.joining import join_files
from diffopf.io.series.numbers import parse_numbers
from diffopf.io.series.options import check_options
from diffopf.io.series.series_file import SeriesFile


def read_series(
    path: str | PathLike[str] | Sequence[str | PathLike[str]],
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
    stamps: Literal["start", "end"] | None = None,
    series_column: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file into a frame with a time index and a float column per series.

    The index holds the start of each row's interval. It is sorted and unique, and has a zone only if the
    file's cells or `timezone` give one. Gaps are reported with a `DiffopfWarning` and never filled. Options
    are needed only where a file is ambiguous, and the `InputError` then names the one to set.

    Args:
        path: The file, or a list of files to join on time.
        columns: The series to read, in this order and under these names. Case and spacing are ignored.
        time_column: The column of times, if there are several or its name does not tell.
        timezone: The zone of the file's clock and of the result: "Europe/Berlin", "UTC" or "+01:00".
        dayfirst: Whether 01/02/2024 is the first of February.
        period_minutes: The length of a numbered period or of an interval, if the file does not show it.
        decimal: The decimal mark, "." or ",".
        missing: Further marks for a missing value, such as -999.
        encoding: The encoding of a text file without a byte-order mark, such as "cp1250".
        sheet: The name of a workbook's sheet.
        stamps: Whether a time is the start or the end of its interval, if its heading does not tell.
        series_column: In a file with a row per time and series, the column or columns that name the series.
    """
    paths = [_checked(one) for one in (path if isinstance(path, list | tuple) and path else [path])]
    with blamed(paths[0]):
        options = check_options(
            columns=columns,
            series_column=series_column,
            stamps=stamps,
            time_column=time_column,
            zone=timezone,
            dayfirst=dayfirst,
            period_minutes=period_minutes,
            decimal=decimal,
            missing=missing,
            encoding=encoding,
            sheet=sheet,
        )
    files = [SeriesFile(one, options) for one in paths]
    notes: list[str] = []
    frame = join_files(files, options.columns, notes)
    for file in files:
        _warn(file.path, file.notes)
    _warn(", ".join(paths[:3]) + (", ..." if len(paths) > 3 else ""), notes)
    return frame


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
    path = _checked(path)
    notes: list[str] = []
    with blamed(path):
        options = check_options(
            columns=columns, decimal=decimal, missing=missing, encoding=encoding, sheet=sheet
        )
        table = open_table(Path(path), options, notes)
        wanted = options.columns
        series = find_columns(table.columns, wanted) if wanted else choose_series(table, None, notes)
        values = parse_numbers(list(series.values()), table, options, notes)
        report_missing_values(values, np.arange(len(values)), list(series.values()), notes)
    _warn(path, notes)
    return pd.DataFrame(values, columns=list(series))


def _checked(path: object) -> str:
    if not isinstance(path, str | PathLike) or "\0" in fsdecode(path):
        raise InputError(f"expected the path of a file, not {type(path).__name__} {path!r:.60}")
    return fsdecode(path)


def _warn(path: str, notes: list[str]) -> None:
    """Warnings wait until everything has been read, so that an error stands alone."""
    for note in dict.fromkeys(notes):
        warnings.warn(f"{path}: {note}", DiffopfWarning, stacklevel=3)
