"""Excel workbooks (xlsx): choose the sheet and spell its cells as text."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from datetime import datetime, time, timedelta
from functools import partial
from io import BytesIO
from itertools import islice
from typing import Any

from openpyxl import load_workbook

from diffopf.errors import InputError
from diffopf.io.series import limits
from diffopf.io.series.cells import Cells, Dialect, Kind, StoredNumber, gather, listing, matches
from diffopf.io.series.options import Options

_LAST_ROW = 1_048_576
_SAMPLE_ROWS = 200
_DIALECT = Dialect(line_word="row")


def read_workbook(data: bytes, options: Options, notes: list[str]) -> Cells:
    try:
        with zipfile.ZipFile(BytesIO(data)) as archive:
            # zipfile stops at each member's stated size, so the sum is a true bound.
            limits.check_unpacked_size(sum(member.file_size for member in archive.infolist()))
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(
                    "is a zip archive but no xlsx workbook; unpack it, or save it as xlsx or CSV"
                )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it would not save
            return _read(data, options, notes)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever its zip, XML and number parsers raise
        raise InputError(f"is a damaged or incomplete xlsx file ({error}); save or fetch it again") from error


def _read(data: bytes, options: Options, notes: list[str]) -> Cells:
    opened = partial(load_workbook, read_only=True, keep_links=False)
    with closing(opened(BytesIO(data))) as book:
        sheet = _choose_sheet(book.worksheets, options.sheet)
        dialect = replace(_DIALECT, serial_epoch=f"{book.epoch:%Y-%m-%d}")
        cells = gather(_rows(sheet), dialect, options.missing_words)
        if not matches(cells.text, "^=").any():
            return cells
        # openpyxl gives formulas or their results, never both, so a sheet with formulas is read twice.
        with closing(opened(BytesIO(data), data_only=True)) as values:
            return gather(_results(cells, values[sheet.title], notes), dialect, options.missing_words)


def _choose_sheet(sheets: list[Any], wanted: str | None) -> Any:
    if wanted is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == wanted.strip().casefold():
                return sheet
        raise InputError(f"has no sheet {wanted!r}; its sheets are {listing([s.title for s in sheets])}")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    with_data = [sheet for sheet in visible if _has_data(sheet)] if len(visible) > 1 else visible
    if len(with_data) > 1:
        titles = [sheet.title for sheet in with_data]
        raise InputError(f'has data on the sheets {listing(titles)}; choose one, as in sheet="{titles[0]}"')
    return (with_data or visible)[0]


def _has_data(sheet: Any) -> bool:
    """Whether some column has numbers in two rows, which a cover sheet's date or version does not make."""
    kind = gather(islice(_rows(sheet), _SAMPLE_ROWS), _DIALECT, ()).kind
    return bool(((kind == Kind.NUMBER).sum(axis=0) >= 2).any())


def _rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # some programs state a smaller range than they fill
    seen = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        seen += len(values)
        limits.check_shape(seen, 1)
        if number > _LAST_ROW:
            raise InputError(f"has more than the {_LAST_ROW:,} rows that a sheet can hold, so it is damaged")
        width = len(values)
        while width and values[width - 1] is None:  # cells that are only formatted
            width -= 1
        yield number, [_spell(value) for value in values[:width]]


def _results(formulas: Cells, sheet: Any, notes: list[str]) -> Iterator[tuple[int, list[str]]]:
    """The rows with each formula's saved result. One without a result stays, to be refused if it is used."""
    sheet.reset_dimensions()
    row_at = {int(line): row for row, line in enumerate(formulas.lines)}
    results = set()
    for number, cells in enumerate(sheet.iter_rows(), 1):
        if number in row_at:
            row = []
            for written, cell in zip(formulas.row(row_at[number]), cells, strict=False):
                is_saved = cell.value is not None or cell.data_type == "str"  # "str": the result is ""
                row.append(_spell(cell.value) if is_saved else written)
                if written.startswith("="):
                    results.add(cell.value)
            yield number, row
    if results == {0}:
        notes.append(
            "every formula has the result 0, which some programs save in place of computing it; "
            "open the file in a spreadsheet, recalculate and save it"
        )


def _spell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, str | bool):
        return str(value)
    if isinstance(value, int | float):
        return StoredNumber(value)
    if isinstance(value, datetime) and value.year > 1900:
        # Times are stored as fractions of a day, and drift when they are filled down a column.
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, datetime):  # 24:00 in a column of clock times
        value = value - datetime(1899, 12, 31)
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "=ARRAY()" if hasattr(value, "ref") else str(value)
