"""Excel workbooks and Parquet files."""

import zipfile
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from support.series_files import assert_series, hours

from diffopf import DiffopfWarning, InputError, read_series
from diffopf.io.series import limits, read_table

TIMES = hours("2024-01-31 22:00", 3)
VALUES = {"wind": [1.234, 5.678, 9.0]}  # as text, these could be thousands
ROWS = [["time", "wind"], *map(list, zip(TIMES.to_pydatetime(), VALUES["wind"], strict=True))]
SHEET_XML = "xl/worksheets/sheet1.xml"


def workbook(folder, epoch=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "wind.xlsx")
    return folder / "wind.xlsx"


def edit_sheet(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode().replace(" />", "/>") for name in archive.namelist()}
    members[SHEET_XML] = members[SHEET_XML].replace("<v></v>", "<v/>")
    assert old in members[SHEET_XML]
    members[SHEET_XML] = members[SHEET_XML].replace(old, new)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_a_workbook_with_a_cover_sheet_and_a_title(tmp_path):
    path = workbook(tmp_path, About=[["Version", 2]], Data=[["Report"], [], *[[None, *row] for row in ROWS]])
    assert_series(read_series(path), TIMES, VALUES)
    assert_series(read_series(path.rename(tmp_path / "misnamed.csv")), TIMES, VALUES)


def test_several_sheets_of_data_need_the_option(tmp_path):
    path = workbook(tmp_path, Plan=[["a"], [1], [2]], Actual=ROWS)
    with pytest.raises(InputError, match="sheets 'Plan', 'Actual'; choose one, as in sheet="):
        read_series(path)
    with pytest.raises(InputError, match="no sheet 'Real'"):
        read_series(path, sheet="Real")
    assert_series(read_series(path, sheet="actual"), TIMES, VALUES)


def test_dates_and_clocks_in_their_own_cells(tmp_path):
    clocks = [time(21, 59, 59, 997000), time(23), timedelta(hours=24)]
    rows = [[date(2024, 1, 31), clock, value] for clock, value in zip(clocks, VALUES["wind"], strict=True)]
    assert_series(read_series(workbook(tmp_path, Data=[["date", "time", "wind"], *rows])), TIMES, VALUES)


def test_date_numbers_follow_the_workbooks_calendar(tmp_path):
    number = (datetime(2024, 1, 31) - datetime(1904, 1, 1)).days
    path = workbook(tmp_path, CALENDAR_MAC_1904, Data=[["date", "wind"], [number + 0.5, 1]])
    assert_series(read_series(path), ["2024-01-31 12:00"], {"wind": [1]})


def test_decimal_applies_to_text_cells_only(tmp_path):
    path = workbook(tmp_path, Data=[*ROWS[:2], [ROWS[2][0], "5,678"], ROWS[3]])
    assert_series(read_series(path, decimal=","), TIMES, VALUES)


def test_a_number_that_excel_turned_into_a_date_is_refused(tmp_path):
    with pytest.raises(InputError, match="row 4, column 'wind': '2024-05-01"):
        read_series(workbook(tmp_path, Data=[*ROWS[:3], [ROWS[3][0], date(2024, 5, 1)]]))


def test_a_wrong_stated_range_loses_no_rows(tmp_path):
    path = workbook(tmp_path, Data=ROWS)
    edit_sheet(path, 'ref="A1:B4"', 'ref="A1:B2"')
    assert_series(read_series(path), TIMES, VALUES)


def test_formulas_need_a_saved_result(tmp_path):
    path = workbook(tmp_path, Data=[*ROWS[:3], [ROWS[3][0], "=3*3"]])
    with pytest.raises(
        InputError, match=r"row 4, column 'wind': '=3\*3' is a formula without a saved result"
    ):
        read_series(path)
    edit_sheet(path, "<v/>", "<v>9</v>")
    assert_series(read_series(path), TIMES, VALUES)
    edit_sheet(path, "<v>9</v>", "<v>0</v>")
    with pytest.warns(DiffopfWarning, match="every formula has the result 0"):
        read_series(path)
    edit_sheet(path, '<c r="B4"><f>3*3</f><v>0</v>', '<c r="B4" t="str"><f>""</f><v/>')
    with pytest.warns(DiffopfWarning, match="1 value is missing"):
        assert np.isnan(read_series(path)["wind"].iloc[-1])


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("as_index", [True, False])
def test_parquet(tmp_path, zone, as_index):
    times = hours("2023-10-29", 50, zone)
    frame = pd.DataFrame({"a": np.random.default_rng(0).lognormal(0, 20, 50), "b": np.arange(50) * 3}, times)
    (frame if as_index else frame.reset_index(names="time")).to_parquet(tmp_path / "wind.parquet")
    assert_series(read_series(tmp_path / "wind.parquet"), times, frame.to_dict("list"))
    assert read_table(tmp_path / "wind.parquet").to_dict("list") == frame.to_dict("list")


def test_parquet_column_types(tmp_path):
    columns = {
        "day": [date(2024, 1, 1), date(2024, 1, 2)],
        "single": pa.array([0.1, None], pa.float32()),
        "exact": [Decimal("1.234"), Decimal("2.000")],
        "text": pa.array(["1,5", "2"]).dictionary_encode(),
        "flag": [True, False],
        "lead": [timedelta(hours=1), timedelta(hours=2)],
    }
    pq.write_table(pa.table(columns), tmp_path / "wind.parquet")
    with pytest.warns(
        DiffopfWarning, match="1 value is missing|left out the text in 'flag', 'lead'"
    ) as caught:
        frame = read_series(tmp_path / "wind.parquet")
    assert len(caught) == 2
    assert_series(frame, columns["day"], {"single": [0.1, np.nan], "exact": [1.234, 2], "text": [1.5, 2]})


@pytest.fixture(params=["xlsx", "parquet"])
def packed(request, tmp_path):
    if request.param == "xlsx":
        return workbook(tmp_path, Data=ROWS)
    pd.DataFrame(VALUES, TIMES).to_parquet(tmp_path / "wind.parquet")
    return tmp_path / "wind.parquet"


def test_a_cut_file_is_refused(packed):
    packed.write_bytes(packed.read_bytes()[:-200])
    with pytest.raises(InputError, match="damaged or incomplete"):
        read_series(packed)


@pytest.mark.parametrize(("limit", "unit"), [("UNPACKED_BYTES", "bytes once unpacked"), ("CELLS", "cells")])
def test_limits(packed, monkeypatch, limit, unit):
    monkeypatch.setattr(limits, limit, 5)
    with pytest.raises(InputError, match=f"the limit is 5 {unit}"):
        read_series(packed)


def test_repeated_text_counts_at_its_full_size(tmp_path, monkeypatch):
    pq.write_table(pa.table({"note": ["x" * 1000] * 1000}), tmp_path / "wind.parquet")
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 100_000)
    with pytest.raises(InputError, match="at least 1,000,000"):
        read_table(tmp_path / "wind.parquet")
