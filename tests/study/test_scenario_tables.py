"""Scenario tables: which rows and columns are wind, and which are labels."""

import pandas as pd
import pytest
from support.series_files import hours, write

from diffopf import DiffopfWarning, InputError
from diffopf.io.series import read_table

SCENARIOS = {"a": [1.5, 0, 3, 2.25, 1], "b": [10, 30, 20, 20, 5]}


def scenario_table(name=None, labels=None):
    frame = pd.DataFrame(SCENARIOS)
    if name is not None:
        frame.insert(0, name, labels)
    return frame.to_csv(index=False)


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        (None, None),
        ("", range(5)),
        ("Unnamed: 0", range(5)),
        ("Scenario No.", [7, 3, 9, 1, 2]),
        ("scenario", list("vwxyz")),
        ("#", range(1, 6)),
        ("when", hours("2024-01-01", 5)),
        ("issued", range(2012061908, 2012061913)),
        ("Time (h)", [0, 0.25, 0.5, 0.75, 1]),
        ("Hour", [23, 24, 1, 2, 3]),
    ],
)
def test_scenario_labels_are_no_farm(tmp_path, name, labels):
    frame = read_table(write(tmp_path, scenario_table(name, labels)))
    pd.testing.assert_frame_equal(frame, pd.DataFrame(SCENARIOS, dtype=float))


@pytest.mark.parametrize("name", ["NO", "MO", "Real time", "S"])
def test_farms_named_like_labels_are_kept(tmp_path, name):
    assert read_table(write(tmp_path, scenario_table(name, [90, 40, 70, 70, 85])))[name].sum() == 355


def test_a_counter_under_any_name_is_reported(tmp_path):
    path = write(tmp_path, scenario_table("lfd", range(1, 6)))
    with pytest.warns(DiffopfWarning, match="left out 'lfd'"):
        assert list(read_table(path)) == ["a", "b"]
    assert read_table(path, columns="lfd")["lfd"].tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        ("1.5,2\n3,4\n", ["column 1", "column 2"], [[1.5, 2], [3, 4]]),
        ("# a b\n1.5e+00 2.0e+00\n3.0e+00 4.0e+00\n", ["a", "b"], [[1.5, 2], [3, 4]]),
        (",3,7\n0,1.5,2\n1,3,4\n", ["3", "7"], [[1.5, 2], [3, 4]]),
        ("scenario,3,7\nlow,1.5,2\nhigh,3,4\n", ["3", "7"], [[1.5, 2], [3, 4]]),
        ("wind farm 1\n1,5\n3\n1 200,25\n", ["wind farm 1"], [[1.5], [3], [1200.25]]),
    ],
)
def test_scenario_layouts(tmp_path, text, names, values):
    pd.testing.assert_frame_equal(
        read_table(write(tmp_path, text)), pd.DataFrame(values, columns=names, dtype=float)
    )


def test_a_first_row_of_whole_numbers_may_be_bus_numbers(tmp_path):
    path = write(tmp_path, "3,7\n1.5,2\n")
    with pytest.raises(InputError, match=r"line 1.*names or data.*columns=\['3', '7'\]"):
        read_table(path)
    assert read_table(path, columns=[7, 3]).to_numpy().tolist() == [[2, 1.5]]
    assert read_table(path, columns=["column 1", "column 2"]).to_numpy().tolist() == [[3, 7], [1.5, 2]]


def test_no_scenario_is_lost_in_silence(tmp_path):
    for text in ("a,b\nx,2\n3,4\n", "a,b\n1,2\nx,y\n3,4\n", "x,2.5\n3,4\n5,6\n"):
        with pytest.raises(InputError, match="'x'"):
            read_table(write(tmp_path, text))
    for text, message in [
        ("a\n1\n\n2\n", "empty row"),
        ("a\nx\n2\n", "line 1"),
        ("a,b\nNA,NA\n3,4\n", "NaN"),
    ]:
        with pytest.warns(DiffopfWarning, match=message):
            read_table(write(tmp_path, text))
