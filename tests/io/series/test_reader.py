"""Files as people save them give the values of their clean twin, or a message that says what to do."""

import itertools
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from support.series_files import assert_series, hours, write

from diffopf import DiffopfWarning, InputError, read_series
from diffopf.io.series import limits

HEADER = "time,Süd,North\n"
ROWS = "2024-01-31 22:00,1200.5,-3\n2024-01-31 23:00,0.25,4\n2024-02-01 00:00,7,5\n"
CLEAN = HEADER + ROWS
TIMES = hours("2024-01-31 22:00", 3)
VALUES = {"Süd": [1200.5, 0.25, 7], "North": [-3, 4, 5]}


def one_column(cells, separator=";"):
    rows = [f"{time}{separator}{cell}" for time, cell in zip(hours("2024-01-01", 99), cells, strict=False)]
    return "\n".join([f"time{separator}wind", *rows, ""])


TWINS = {
    "clean": CLEAN,
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces after commas": CLEAN.replace(",", " , "),
    "aligned columns": CLEAN.replace(" ", "T").replace(",", "   "),
    "quotes": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "declared separator": "sep=~\n" + CLEAN.replace(",", "~"),
    "Windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "empty first column": "," + CLEAN.replace("\n", "\n,"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n \n,,\n"),
    "titles": "Wind; 2024, points 45583, 79687\nExported:,2024-08-28\nCapacity,100,200\n\n" + CLEAN,
    "group row": "When,Output,\n" + CLEAN,
    "units row": HEADER + "yyyy-mm-dd hh:mm,[MW],MW\n" + ROWS,
    "dashes for units": HEADER + "-,-,-\n" + ROWS,
    "name of the index on its own row": ",Süd,North\ntime,,\n" + ROWS,
    "comments": "# made by hand\n# " + HEADER + "# checked\n" + ROWS + "# end\n",
    "joined files": CLEAN.replace("2024-02-01", HEADER + "2024-02-01"),
    "newest first": HEADER + "".join(ROWS.splitlines(keepends=True)[::-1]),
    "Markdown": "|time|Süd|North|\n|---|---:|---:|\n" + ROWS.replace(",", "|").replace("2024", "|2024"),
    "code fence": "```csv\n" + CLEAN + "```\n",
    "row numbers": "id," + HEADER + "".join(f"{i},{row}\n" for i, row in enumerate(ROWS.splitlines())),
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
}


@pytest.mark.parametrize("text", TWINS.values(), ids=TWINS)
def test_layouts(tmp_path, text):
    assert_series(read_series(write(tmp_path, text)), TIMES, VALUES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(tmp_path, encoding):
    assert_series(read_series(write(tmp_path, CLEAN.encode(encoding))), TIMES, VALUES)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "Süd"), ("cp1251", "Выработка ветровой станции"), ("cp932", "きのうの風力発電の実績です")],
)
def test_a_code_page_is_guessed_aloud(tmp_path, encoding, name):
    path = write(tmp_path, CLEAN.replace("Süd", name).encode(encoding))
    with pytest.warns(DiffopfWarning, match=f'line 1 is not UTF-8.*encoding="{encoding}"'):
        guessed = read_series(path)
    for frame in (guessed, read_series(path, encoding=encoding)):
        assert_series(frame, TIMES, {name: VALUES["Süd"], "North": VALUES["North"]})


def test_names_that_repeat_take_their_group(tmp_path):
    text = ",A,,B,\ntime,plan,real,plan,real\n2024-01-01,1,2,3,4\n"
    expected = {"A plan": [1], "A real": [2], "B plan": [3], "B real": [4]}
    assert_series(read_series(write(tmp_path, text)), ["2024-01-01"], expected)


@pytest.mark.parametrize(
    ("header", "names"),
    [("", ["column 2", "column 3"]), (",3,7\n", "37"), ("time,0.1,0.9\n", ["0.1", "0.9"])],
)
def test_first_row_is_neither_lost_nor_taken_for_data(tmp_path, header, names):
    frame = read_series(write(tmp_path, header + ROWS))
    assert_series(frame, TIMES, dict(zip(names, VALUES.values(), strict=True)))


def test_columns_are_picked_without_regard_to_case_or_spacing(tmp_path):
    frame = read_series(write(tmp_path, CLEAN.replace(",-3", ",broken")), columns="SUD ")
    assert_series(frame, TIMES, {"SUD ": VALUES["Süd"]})
    assert list(read_series(write(tmp_path, CLEAN), columns=["north", "Süd"])) == ["north", "Süd"]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "1,234,567", "1,234"], [1234.5, 1234567, 1234]),
        (["1.234,5", "1.234", "0,5"], [1234.5, 1234, 0.5]),
        (["1.234", "0.234"], [1.234, 0.234]),
        (["1,234", "1234,567"], [1.234, 1234.567]),
        (["1 234,5", "1\u00a0234", "1\u202f234"], [1234.5, 1234, 1234]),
        (["1'234.5", "1\u2019234", "12,34,567"], [1234.5, 1234, 1234567]),
        (["\u22125", "(5)", "5-", "+5", "- 5"], [-5, -5, -5, 5, -5]),
        (["6.553E+03", "1e-2", ".5", "5."], [6553, 0.01, 0.5, 5]),
        (["\uff11\uff12\uff0e\uff15", "12.5 MW"], [12.5, 12.5]),
    ],
)
def test_number_spellings(tmp_path, cells, expected):
    assert read_series(write(tmp_path, one_column(cells)))["wind"].tolist() == expected


def test_a_lone_thousands_mark_needs_the_option_or_another_column(tmp_path):
    path = write(tmp_path, one_column(["972", "1.843"]))
    with pytest.raises(InputError, match=r"line 3, column 'wind': '1.843' is 1.843 with decimal.*1843 with"):
        read_series(path)
    assert read_series(path, decimal=",")["wind"].tolist() == [972, 1843]
    assert read_series(path, decimal=".")["wind"].tolist() == [972, 1.843]
    assert read_series(write(tmp_path, one_column(["1.843"], ",")))["wind"].tolist() == [1.843]
    path = write(tmp_path, "time;a;b\n2024-01-01;1.843;0,5\n")
    assert read_series(path, columns="a")["a"].tolist() == [1843]


@pytest.mark.parametrize(
    "mark", ["", "-", "NA", "n/e", "NaN", "#N/A", "#DIV/0!", "NULL", "\u2014", "BAD", "-999,0"]
)
def test_missing_values_stay_missing(tmp_path, mark):
    path = write(tmp_path, one_column([mark, "2,5", mark]))
    with pytest.warns(DiffopfWarning, match="2 values are missing in 'wind', first on line 2") as caught:
        frame = read_series(path, missing=["bad", -999])
    assert_series(frame, hours("2024-01-01", 3), {"wind": [np.nan, 2.5, np.nan]})
    assert caught[0].filename == __file__


def test_an_undeclared_placeholder_is_kept_and_reported(tmp_path):
    with pytest.warns(DiffopfWarning, match="line 3.*missing=-999"):
        assert read_series(write(tmp_path, one_column([5, -999])))["wind"].tolist() == [5, -999]
    assert read_series(write(tmp_path, one_column([-950, -999])))["wind"].tolist() == [-950, -999]


REPORTED = {
    "total": (CLEAN + "Total,1207.75,6\n", r"left out line 5 \('Total"),
    "footnotes": (CLEAN + "\nSource: meters\nExported:,2024-08-28\n", "left out line 6.*and the 1 after"),
    "remarks": (CLEAN.replace("North", "North,Note").replace(",4", ",4,max"), "left out the text in 'Note'"),
    "bars in text": (CLEAN.replace("\n", ",BZN|BE\n"), "left out the text in"),
    "repeated row": (CLEAN + ROWS.splitlines()[-1] + "\n", "line 5.*repeats line 4"),
    "shuffled": (HEADER + "\n".join(ROWS.splitlines()[i] for i in (1, 0, 2)), "line 3.*earlier than line 2"),
    "kilowatts": (HEADER + ",kW,kW\n" + ROWS, "units other than MW"),
    "row turned into a comment": (CLEAN + "# 2024-02-01 01:00,1,2\n", "left out line 5.*comment"),
    "section title": (HEADER + "Winter,,\n" + ROWS, "left out line 2.*no values"),
    "wide metadata": ("lat,lon,z,offset\n52.5,13.4,38,0\n\n" + CLEAN, "left out line 2.*above the header"),
    "two headers": ("when,a,b\n" + CLEAN, "took the names from line 2"),
    "table above": ("x,y\n1.5,5\n\n" + CLEAN, "left out line 2.*above the header"),
}


@pytest.mark.parametrize(("text", "message"), REPORTED.values(), ids=REPORTED)
def test_what_is_left_out_is_reported(tmp_path, text, message):
    with pytest.warns(DiffopfWarning, match=message):
        assert_series(read_series(write(tmp_path, text)), TIMES, VALUES)


def test_short_rows_are_reported_even_if_the_chosen_column_is_whole(tmp_path):
    with pytest.warns(DiffopfWarning, match="line 3.*only 2 of 3 cells"):
        read_series(write(tmp_path, CLEAN.replace("0.25,", "")), columns="Süd")


def test_a_cut_in_the_last_number_is_reported(tmp_path):
    with pytest.warns(DiffopfWarning, match="line 5.*cut off"):
        read_series(write(tmp_path, one_column(["1.25", "2.50", "3.75", "41.25"])[:-3]))


REFUSED = {
    "empty": ("\n \n", "is empty"),
    "header only": (HEADER, "no rows of data"),
    "no times": ("a,b\n1.5,2\n", "no column of times.*time_column"),
    "no numbers": ("time,state\n2024-01-01,on\n", "no column of numbers.*'on'"),
    "word in the first row": (
        CLEAN.replace("1200.5", "about 5"),
        "line 2, column 'Süd': 'about 5'.*missing=",
    ),
    "word in the last row": (CLEAN.replace(",7,5", ",x,y"), "line 4, column 'Süd': 'x'"),
    "first row without a time": (CLEAN.replace("2024-01-31 22:00", ""), "line 2.*gives no time"),
    "first time mistyped": (CLEAN.replace("2024-01-31 22:00", "yesterday"), "line 2.*'yesterday'"),
    "infinity": (one_column(["1", "inf"]), "line 3.*finite"),
    "overflow": (one_column(["1e999"]), "line 2.*finite"),
    "superscript": (one_column(["1", "10²"]), "line 3"),
    "other unit": (one_column(["5 kW", "6 kW"]), "line 2.*'5 kW'"),
    "broken grouping": (one_column(["1,23,4"]), "line 2"),
    "both decimal marks": (one_column(["1.5", "2,5"]), "line 2.*point, but line 3.*comma"),
    "unquoted decimal comma": (CLEAN.replace("0.25", "0,25"), "line 3.*4 cells.*3 columns"),
    "unquoted decimal commas throughout": (one_column(["1,5", "2,5"], ","), "line 2.*3 cells"),
    "cut in a row": (CLEAN[:-3], "line 4.*cut off"),
    "cut in a quote": (CLEAN + '"2024-02-01 01:00","1","2', "line 5.*quote"),
    "stray quotes": (CLEAN.replace(",-3", ',"-3').replace(",4", ',4"'), "line 2.*quote"),
    "same name twice": (CLEAN.replace("Süd", "North"), "both named 'North'"),
    "no name": (CLEAN.replace("Süd", ""), "line 2, column 2.*without a name"),
    "same time twice": (CLEAN.replace("23:00", "22:00"), "line 3.*same time as line 2.*other values"),
    "zero bytes": (CLEAN + "\0\0\0", "line 5.*NUL"),
    "web page": ("<!DOCTYPE html><p>404</p>", "HTML"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(99), "old or password-protected Excel"),
    "cut UTF-16": (CLEAN.encode("utf-16")[:-1], "line 4.*cut off"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_refusals_name_the_file_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=r"wind\.csv: .*" + message):
        read_series(write(tmp_path, content))


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("columns", "Nort", "did you mean 'North'"),
        ("columns", [], "at least one"),
        ("columns", ["North", "north"], "twice"),
        ("columns", "time", "line 2, column 'time'"),
        ("time_column", "when", "no column 'when'"),
        ("timezone", "Europe/Berln", "Europe/Berlin"),
        ("dayfirst", "false", "true or false"),
        ("period_minutes", 7, "divides a day"),
        ("decimal", ";", "decimal must be"),
        ("decimal", ",", "line 2.*'1200.5' is no number with decimal"),
        ("missing", True, "words or numbers"),
        ("encoding", "hex", "unknown"),
        ("encoding", "ascii", "line 1 is not valid ascii"),
    ],
)
def test_wrong_options(tmp_path, option, value, message):
    with pytest.raises(InputError, match=message):
        read_series(write(tmp_path, CLEAN), **{option: value})


def test_wrong_paths(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path, None):
        with pytest.raises(InputError, match="path"):
            read_series(path)


@pytest.mark.parametrize(
    ("limit", "unit"), [("FILE_BYTES", "bytes"), ("CELLS", "cells"), ("COLUMNS", "columns")]
)
def test_limits(tmp_path, monkeypatch, limit, unit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match=f"too large: the limit is 2 {unit}"):
        read_series(write(tmp_path, CLEAN))


def test_random_dialects_give_the_frame_that_pandas_wrote(tmp_path):
    rng = np.random.default_rng(0)
    dates = ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M %p", "%d %b %Y, %H:%M", "%Y%m%d%H%M"]
    for separator, decimal, date_format in itertools.product(",;\t", ".,", dates):
        index = pd.date_range("2023-12-31 21:00", periods=30, freq=rng.choice(["15min", "h", "D"]))
        frame = pd.DataFrame(rng.normal(0, 2000, (30, rng.integers(1, 4))).round(rng.integers(5)), index)
        frame = frame.add_prefix("farm; no, ")
        text = frame.to_csv(sep=separator, decimal=decimal, date_format=date_format, index_label="time")
        assert_series(read_series(write(tmp_path, text)), index, frame.to_dict("list"))


def test_damaged_files_never_crash(tmp_path):
    rng = np.random.default_rng(1)
    texts = list(TWINS.values())
    read = 0
    for _ in range(150):
        data = bytearray(texts[rng.integers(len(texts))].encode())
        for place in rng.integers(len(data), size=rng.integers(1, 4)):
            data[place] = rng.choice(list(b'\n",;:-. 09eT\xff'))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DiffopfWarning)
            try:
                frame = read_series(write(tmp_path, bytes(data)))
            except InputError:
                continue
        assert frame.index.is_monotonic_increasing and frame.index.is_unique
        read += 1
    assert 0 < read < 150


def test_reading_loads_no_torch():
    code = "import sys, diffopf.io.series; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_table_of_booleans_is_told_how_to_write_them(tmp_path):
    (path := tmp_path / "on.csv").write_text(one_column(["True", "False", "True"]))
    with pytest.raises(InputError, match="Write 1 and 0"):
        read_series(path)
