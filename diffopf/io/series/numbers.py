"""Cells to floats. One decimal mark holds for the whole file, and any cell that shows it decides."""

from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from diffopf.errors import InputError
from diffopf.io.series.cells import Column, Kind, Table, first, matches
from diffopf.io.series.options import Options

_OTHER_MARK = {".": ",", ",": "."}
_PLACEHOLDERS = (-99999.0, -9999.9, -9999.0, -999.99, -999.9, -999.0, -99.9, -99.0, 9999.0, 99999.0, 999999.0)


def _pattern(decimal: str) -> str:
    group = f"[{_OTHER_MARK[decimal]}]"
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{group}\d{{3}})+|(?:[ ']\d{{3}})+)"
    indian = rf"[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?"
    return rf"^[+-]?(?:{plain}|(?:{grouped}|{indian})(?:[{decimal}]\d*)?)$"


def _read_as(column: Column, decimal: str) -> np.ndarray:
    """The column's values under one decimal mark, with NaN for every cell that is then no number."""
    text = column.text
    if not matches(text, r"^[\d.,-]*\d$|^$")[column.filled].all():
        text = pc.utf8_lower(text)
        for spelling, plain in ((r" ?mwh?$", ""), (r"^\((.*)\)$|^(.*\d)-$", r"-\1\2"), (r"^([+-]) ", r"\1")):
            text = pc.replace_substring_regex(text, spelling, plain)
    values = np.full(len(text), np.nan)
    for mark, rows in ((".", column.stored), (decimal, ~column.stored)):
        if rows.any():
            valid = rows & column.filled & matches(text, _pattern(mark))
            digits = text.filter(valid)
            for grouping in (_OTHER_MARK[mark], " ", "'"):
                digits = pc.replace_substring(digits, grouping, "")
            values[valid] = pc.replace_substring(digits, ",", ".").cast("float64").to_numpy()
    return values


class _Readings:
    """A column read with each decimal mark."""

    def __init__(self, column: Column) -> None:
        self.column, point = column, _read_as(column, ".")
        has_marks = not column.stored.all() and matches(column.text, "[.,]").any()
        self.values = {".": point, ",": _read_as(column, ",") if has_marks else point}

    def only_with(self, decimal: str) -> np.ndarray:
        return ~np.isnan(self.values[decimal]) & np.isnan(self.values[_OTHER_MARK[decimal]])

    def ambiguous(self) -> np.ndarray:
        point, comma = self.values["."], self.values[","]
        return (point < comma) | (point > comma)


def parse_numbers(columns: Sequence[Column], table: Table, options: Options, notes: list[str]) -> np.ndarray:
    """Floats [rows, columns], with NaN only where the file marks a value as missing."""
    readings = [_Readings(column) for column in columns]
    decimal = options.decimal or _find_decimal(readings, table)
    for reading in readings:
        _check(reading, decimal)
        values = reading.values[decimal]
        values[np.isin(values, options.missing_numbers)] = np.nan
        _report_placeholder(reading.column, values, notes)
    return np.column_stack([reading.values[decimal] for reading in readings])


def _shown_decimal(readings: Sequence[_Readings]) -> str | None:
    shown = {}
    for mark in _OTHER_MARK:
        for reading in readings:
            if mark not in shown and (only := reading.only_with(mark)).any():
                shown[mark] = reading.column.cite(first(only))
    if len(shown) > 1:
        raise InputError(
            f"{shown['.']} needs a decimal point, but {shown[',']} needs a decimal comma; use one throughout"
        )
    return next(iter(shown), None)


def _find_decimal(readings: Sequence[_Readings], table: Table) -> str:
    if shown := _shown_decimal(readings):
        return shown
    unsure = [reading for reading in readings if reading.ambiguous().any()]
    if not unsure:
        return "."
    if shown := _shown_decimal([_Readings(c) for c in table.columns if c.main_kind == Kind.NUMBER]):
        return shown
    for reading in unsure:
        doubt = reading.ambiguous()
        if table.dialect.separator == ",":  # where commas separate cells, a point is the decimal mark
            doubt &= matches(reading.column.text, ",")
        point, comma = (reading.values[mark][first(doubt)] for mark in ".,")
        reading.column.refuse(doubt, f'is {point:g} with decimal="." and {comma:g} with decimal=","; set one')
    return "."


def _check(reading: _Readings, decimal: str) -> None:
    column, values = reading.column, reading.values[decimal]
    wrong = column.filled & ~np.isfinite(values)
    if not wrong.any():
        return
    row = first(wrong)
    cell = column.text[row].as_py()
    if cell.startswith("="):
        problem = "is a formula without a saved result; open the file in a spreadsheet and save it again"
    elif reading.only_with(other := _OTHER_MARK[decimal])[row]:
        problem = f'is no number with decimal="{decimal}"; correct it, or set decimal="{other}"'
    else:
        problem = (
            f"is not a plain, finite number; correct it, set missing={cell[:60]!r} if it marks a missing "
            "value, or leave the column out with columns"
        )
    column.refuse(wrong, problem)


def _report_placeholder(column: Column, values: np.ndarray, notes: list[str]) -> None:
    """Loggers write -999 for no reading. It could be a true value, so it is kept and reported."""
    suspect = np.isin(values, _PLACEHOLDERS)
    if suspect.any():
        value = values[first(suspect)]
        others = values[~suspect & ~np.isnan(values)] * np.sign(value)
        if others.max(initial=0) < abs(value) / 2:
            notes.append(
                f"{column.cite(first(suspect))} was read as a value but looks like a mark for a missing one; "
                f"if it is, set missing={value:g}"
            )


def label_numbers(column: Column) -> np.ndarray:
    """A column of years, date numbers or row numbers, where 2,024 can only have a thousands mark."""
    values = _Readings(column).values
    point, comma = (np.where(np.isinf(values[mark]), np.nan, values[mark]) for mark in ".,")
    if np.isnan(point).sum() != np.isnan(comma).sum():
        return min(point, comma, key=lambda values: np.isnan(values).sum())
    return np.fmax(point, comma)
