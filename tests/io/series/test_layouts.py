"""Files with a row per time and series, and lists of files."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from support.series_files import advice, assert_series, hours, write

from diffopf import DiffopfWarning, InputError, read_series

TIMES = hours("2030-01-15", 4)
WIND = {"north": [0.5, 1.5, 2.5, 3.5], "south": [10.5, 11.5, 12.5, 13.5]}
WIDE = pd.DataFrame(WIND, TIMES.rename("time"))
LONG = WIDE.melt(var_name="Name", value_name="MW", ignore_index=False).reset_index()


def saved(folder, frame, name="wind.csv"):
    return write(folder, frame.to_csv(index=frame.index.name is not None), name)


@pytest.mark.parametrize(
    "table",
    [
        LONG,
        LONG.sort_values("time", kind="stable"),
        LONG[["Name", "MW", "time"]],
        LONG.assign(PTID=LONG["Name"].map({"north": 61757, "south": 61754}), Unit="MW"),
        LONG.assign(time=LONG["time"].dt.date, HE=LONG["time"].dt.hour + 1),
        LONG.assign(OPR_HR=LONG["time"].dt.hour + 1),
        LONG.assign(to=LONG["time"] + pd.Timedelta(hours=1)),
    ],
)
def test_long_tables_are_pivoted(tmp_path, table):
    path = saved(tmp_path, table)
    assert_series(read_series(path), TIMES, WIND)
    assert_series(
        read_series(path, columns=["South", "north"]), TIMES, {"South": WIND["south"], "north": WIND["north"]}
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore::diffopf.DiffopfWarning")
def test_a_shuffled_table_with_gaps_equals_the_pivot_of_pandas(tmp_path, seed):
    rng = np.random.default_rng(seed)
    pairs = pd.MultiIndex.from_product([hours("2030-01-15", 30), list("abcde")], names=["time", "farm"])
    table = (
        pairs.to_frame(index=False).assign(MW=rng.integers(99, size=150) / 4).sample(120, random_state=seed)
    )
    expected = table.pivot(index="time", columns="farm", values="MW")
    frame = read_series(saved(tmp_path, table)).sort_index(axis=1)
    assert_series(frame, expected.index, expected.to_dict("list"))


@pytest.mark.parametrize("heading", ["time", "Hour Ending"])
def test_each_series_has_its_own_repeated_hour(tmp_path, heading):
    times = hours("2030-11-03", 4, "America/New_York")
    stamps = times.tz_localize(None) + pd.Timedelta(hours=int(heading != "time"))
    rows = [f"{stamps[i]},{name},{WIND[name][i]}\n" for i in range(4) for name in WIND]
    path = write(tmp_path, f"{heading},area,MW\n" + "".join(rows))
    assert_series(read_series(path, timezone="America/New_York"), times, WIND)


def test_numbers_and_several_quantities(tmp_path):
    table = LONG.assign(Name=LONG["Name"].map({"north": 1, "south": 2}), speed=2 * LONG["MW"])
    frame = read_series(saved(tmp_path, table.rename(columns={"Name": "ZONEID"})))
    assert list(frame) == ["1 MW", "1 speed", "2 MW", "2 speed"]
    assert frame["2 speed"].tolist() == [21, 23, 25, 27]
    path = saved(tmp_path, table)
    with pytest.raises(InputError, match="series_column"):
        read_series(path)
    assert_series(read_series(path, series_column="Name", columns="1 MW"), TIMES, {"1 MW": WIND["north"]})


def test_two_columns_that_name_the_series_together(tmp_path):
    table = pd.concat([LONG.assign(kind="wind"), LONG.assign(kind="sun", MW=0.0)])
    attempt = partial(read_series, saved(tmp_path, table))
    frame = attempt(**advice(attempt))
    assert list(frame) == ["north wind", "south wind", "north sun", "south sun"]
    assert frame["south wind"].tolist() == WIND["south"]


def test_two_columns_that_could_each_name_the_series(tmp_path):
    path = saved(tmp_path, LONG.assign(rank=list("abab") + list("baba")))
    with pytest.warns(DiffopfWarning, match="left out the text in 'rank'"):
        assert_series(read_series(path, **advice(lambda: read_series(path))), TIMES, WIND)
    assert_series(read_series(path, columns=list(WIND)), TIMES, WIND)


def test_a_long_table_of_one_series_and_a_wide_one_with_remarks(tmp_path):
    assert_series(read_series(saved(tmp_path, LONG[:4]), columns="north"), TIMES, {"north": WIND["north"]})
    with pytest.warns(DiffopfWarning, match="left out the text in 'quality'"):
        assert_series(read_series(saved(tmp_path, WIDE.assign(quality=list("abab")))), TIMES, WIND)


def test_faults_of_a_long_table_are_named(tmp_path):
    with pytest.warns(DiffopfWarning, match=r"'south' cannot be found at every time.*03:00"):
        assert np.isnan(read_series(saved(tmp_path, LONG[:-1]))["south"].iloc[-1])
    with pytest.raises(InputError, match=r"line 10.*same time as line 2.*other values"):
        read_series(saved(tmp_path, pd.concat([LONG, LONG[:1].assign(MW=9.0)])))
    with pytest.raises(InputError, match=r"line 2.*names no series"):
        read_series(saved(tmp_path, LONG.assign(Name=["", *LONG["Name"][1:]])), series_column="Name")


def power(name, rows=slice(None)):
    return WIDE[[name]][rows].rename(columns={name: "power"})


@pytest.mark.parametrize(
    "files",
    [
        {"north.csv": power("north"), "south.csv": power("south")},
        {"north/wind.csv": power("north"), "south/wind.csv": power("south")},
        {"a.csv": WIDE[["north"]], "b.csv": WIDE[["south"]]},
        {"late.csv": WIDE[2:], "early.csv": WIDE[:3]},
        {"early.csv": LONG.iloc[[0, 1, 4, 5]], "late.csv": LONG.iloc[[6, 7, 2, 3]]},
    ],
)
def test_files_are_joined_on_time(tmp_path, files):
    paths = [saved(tmp_path, frame, name) for name, frame in files.items()]
    assert_series(read_series(paths), TIMES, WIND)
    assert_series(read_series(paths[::-1], columns=list(WIND)), TIMES, WIND)


def test_a_file_for_each_farm_and_year(tmp_path):
    halves = {2029: slice(2), 2030: slice(2, None)}
    paths = [
        saved(tmp_path, power(name, halves[year]), f"wind_{name}_{year}.csv")
        for year in halves
        for name in WIND
    ]
    assert_series(read_series(paths, columns=list(WIND)), TIMES, WIND)


def test_the_advice_for_columns_with_one_heading(tmp_path):
    paths = [saved(tmp_path, power(name).assign(speed=7.0), f"{name}.csv") for name in WIND]
    assert list(read_series(paths)) == ["north power", "south power", "north speed", "south speed"]
    frame = read_series(paths, **advice(lambda: read_series(paths, columns="power")))
    assert_series(frame, TIMES, {f"{name} power": values for name, values in WIND.items()})


def test_files_on_different_clocks(tmp_path):
    utc, berlin = (
        power("north").rename_axis("Time (UTC)"),
        power("south").shift(freq="h").rename_axis("Time (CET)"),
    )
    paths = [saved(tmp_path, utc, "north.csv"), saved(tmp_path, berlin, "south.csv")]
    assert_series(read_series(paths), TIMES.tz_localize("UTC"), WIND)
    saved(tmp_path, power("south"), "south.csv")
    with pytest.warns(DiffopfWarning, match="south.csv, which name no zone"):
        assert_series(read_series(paths), TIMES, WIND)


def test_faults_of_a_list_are_named(tmp_path):
    early, late = saved(tmp_path, WIDE[:2], "early.csv"), saved(tmp_path, WIDE[3:], "late.csv")
    with pytest.warns(
        DiffopfWarning, match="times are missing between 2030-01-15 01:00.*and 2030-01-15 03:00"
    ):
        assert len(read_series([early, late])) == 3
    other = saved(tmp_path, power("south"), "other.csv")
    for paths, columns, message in (
        ([early, early], None, "one file twice"),
        ([early, other], ["north", "east"], "can name 'early north', 'early south', 'other'"),
        ([early, other], ["north"], "other.csv: has none of the series"),
        ([early, tmp_path / "absent.csv"], None, "absent.csv: cannot be read"),
        ([], None, "expected the path of a file"),
    ):
        with pytest.raises(InputError, match=message):
            read_series(paths, columns=columns)
