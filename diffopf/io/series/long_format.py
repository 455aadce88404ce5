"""Files with a row for each time and series: find the column that names the series."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from diffopf.errors import InputError
from diffopf.io.series import limits, words
from diffopf.io.series.cells import Column, Kind, Table, listing
from diffopf.io.series.columns import find_column, fitting
from diffopf.io.series.options import Options
from diffopf.io.series.time_columns import TimeColumns

_PLACE = "bus|node|zone|area|farm|site|plant|unit|station|pt"
_IDENTIFIER = re.compile(rf"(.* )?(id|code|({_PLACE})(id| no| nr| number)?)")


def split_rows(
    table: Table, times: TimeColumns, options: Options
) -> tuple[dict[str, np.ndarray], list[Column]]:
    """The rows of each series, and the columns that only identify a row. A plain file is one part."""
    of_time = [times.main, *times.clocks, *times.parts.values()]
    taken = {column.position for column in (*of_time, *times.others)}
    labels = [column for column in table.columns if column.position not in taken and _could_name(column)]
    naming = [find_column(table.columns, name, "series_column") for name in options.series_column]
    naming = naming or _plain_naming(labels, of_time, table, options.columns or ())
    if not naming:
        return {"": np.arange(len(times.main.lines))}, []
    for column in naming:
        column.refuse(column.kind == Kind.BLANK, "names no series; fill it in or delete the row")
    series = _groups(naming)
    limits.check_shape(1, series.max() + 1)
    parts = np.split(np.argsort(series, kind="stable"), np.cumsum(np.bincount(series))[:-1])
    named = {" ".join(column.text[rows[0]].as_py() for column in naming): rows for rows in parts}
    return named, [
        *naming,
        *of_time,
        *(column for column in labels if _groups([*naming, column]).max() == series.max()),
    ]


def _could_name(column: Column) -> bool:
    name = words.fold(column.name)
    if column.main_kind == Kind.NUMBER:
        return bool(_IDENTIFIER.fullmatch(name))
    return column.main_kind == Kind.TEXT and not re.search(r"dst|repeated", name)


def _groups(columns: Sequence[Column]) -> np.ndarray:
    """A number for each row, equal where these columns are, in the order of first appearance."""
    groups = np.zeros(len(columns[0].lines), np.int64)
    for column in columns:
        codes = pc.utf8_lower(column.text).dictionary_encode().indices.to_numpy()
        groups = pd.factorize(groups * len(groups) + codes)[0]
    return groups


def _mostly_repeat(columns: Sequence[Column]) -> bool:
    """More than a clock change or a few doubled rows would explain."""
    return bool((np.bincount(_groups(columns)) > 1).mean() > 0.5)


def _plain_naming(
    labels: list[Column], of_time: list[Column], table: Table, wanted: Sequence[str]
) -> list[Column]:
    if not labels:
        return []
    is_long, asked_for = _mostly_repeat(of_time), []
    if wanted and not any(fitting(table.columns, name) for name in wanted):
        keys = set(map(words.key, wanted))
        asked_for = [c for c in labels if keys & set(map(words.key, c.text.unique().to_pylist()))]
    if not is_long:  # one series may still be named in every row
        return [column for column in asked_for if column.main_kind == Kind.TEXT][:1]
    most = np.bincount(_groups(of_time)).max()
    labels = [column for column in labels if 0 < _groups([column]).max() < 2 * most]  # not a remark per row
    enough = [column for column in labels if not _mostly_repeat([*of_time, column])]
    enough.sort(key=lambda column: column.main_kind != Kind.TEXT)
    if named := [column for column in enough if any(column is other for other in asked_for)]:
        return named[:1]
    # A name and a number for the same series are one choice.
    if enough and all(np.array_equal(_groups([column]), _groups(enough[:1])) for column in enough):
        return enough[:1]
    if enough or (labels and not _mostly_repeat([*of_time, *labels])):
        names = [column.label for column in enough or labels]
        raise InputError(
            f"has several rows for each time, which differ in {listing(names)}; say what names the series, "
            f"as in series_column={names[0] if enough else names!r}"
        )
    return []
