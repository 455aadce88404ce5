"""A study's series from files as they are downloaded, today's and tomorrow's."""

import numpy as np
import pandas as pd
import pytest
from support.series_files import assert_series
from support.study_files import PAIR, SERIES, hours, load, write

from diffopf import DiffopfWarning, InputError
from diffopf.cli.main import main
from diffopf.study.loading import files_behind
from diffopf.study.model import why_unpaired
from diffopf.study.new_series import with_new_series

WIND = hours(3, a=[2.0, 3, 4], b=[10.0, 20, 30])
TOMORROW = hours(3, start="2024-03-02", a=[5.0, 6, 7], b=[11.0, 12, 13])
UNNAMED = PAIR.replace('name = "a", ', "").replace('name = "b", ', "")


def power(wind, name):
    return wind[[name]].rename(columns={name: "power"})


def long(wind):
    return wind.melt(var_name="farm", value_name="MW", ignore_index=False)


def new_rows(study, folder, kind, **tables):
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv")
    changed, new = with_new_series(study, {kind: [str(folder / f"{name}.csv") for name in tables]})
    assert len(getattr(changed, kind)) == 6
    return new[kind]


@pytest.mark.parametrize("zone", ["", 'timezone = "Europe/Berlin"\n'])
def test_a_zone_in_a_heading_meets_one_in_the_cells(tmp_path, zone):
    actual = WIND.set_axis([f"{t:%d.%m.%Y %H:%M} - {t.hour + 1}:00 (UTC)" for t in WIND.index]).rename_axis(
        "MTU"
    )
    text = PAIR + SERIES.replace('.csv"\n', f'.csv"\n{zone}')
    study = load(tmp_path, text, forecast=WIND.rename_axis("MTU (UTC)"), actual=actual)
    assert study.actual.index[0] == pd.Timestamp("2024-03-01", tz="UTC")
    assert study.actual.equals(study.forecast)


def test_headings_with_different_zones_are_lined_up(tmp_path):
    utc, berlin = WIND.rename_axis("MTU (UTC)"), WIND.shift(freq="h").rename_axis("MTU (CET/CEST)")
    study = load(tmp_path, PAIR + SERIES, forecast=utc, actual=berlin)
    assert study.actual.equals(study.forecast)
    assert load(tmp_path, PAIR + SERIES, forecast=utc, actual=utc).actual.index.tz is None
    with pytest.warns(DiffopfWarning, match=r"\[actual\], which name no zone"):
        study = load(tmp_path, PAIR + SERIES, forecast=utc, actual=WIND)
    new = new_rows(study, tmp_path, "forecast", new=TOMORROW.shift(freq="h").rename_axis("Time (CET)"))
    assert_series(new, TOMORROW.index, TOMORROW.to_dict("list"))


def test_interval_ends_are_averaged_into_their_own_hour(tmp_path):
    actual = hours(36, "5min", "2024-03-01 00:05", a=1, b=np.repeat([10, 22, 34], 12))
    study = load(
        tmp_path, PAIR + '[actual]\nfile = "actual.csv"\nhourly = true\nstamps = "end"', actual=actual
    )
    assert_series(study.actual, WIND.index, {"a": [1, 1, 1], "b": [10, 22, 34]})


@pytest.mark.parametrize("farms", [PAIR, UNNAMED])
def test_a_file_for_each_farm(tmp_path, farms):
    study = load(
        tmp_path, farms + '[forecast]\nfile = ["a.csv", "b.csv"]', a=power(WIND, "a"), b=power(WIND, "b")
    )
    np.testing.assert_array_equal(study.forecast, WIND)
    assert files_behind(tmp_path / "study.toml")[2:] == [tmp_path / "a.csv", tmp_path / "b.csv"]
    swapped = {f"next_{name}": power(TOMORROW, name) for name in "ba"}
    np.testing.assert_array_equal(new_rows(study, tmp_path, "forecast", **swapped), TOMORROW)
    with pytest.raises(InputError, match="has a column 'a' or is named for it"):
        new_rows(study, tmp_path, "forecast", x=power(TOMORROW, "b"), y=power(TOMORROW, "a"))


@pytest.mark.parametrize("farms", [PAIR, UNNAMED])
@pytest.mark.parametrize("kind", ["forecast", "features"])
def test_a_row_for_each_time_and_farm(tmp_path, farms, kind):
    study = load(tmp_path, f'{farms}[{kind}]\nfile = "wind.csv"\nseries_column = "farm"', wind=long(WIND))
    np.testing.assert_array_equal(getattr(study, kind), WIND)
    np.testing.assert_array_equal(new_rows(study, tmp_path, kind, new=long(TOMORROW[["b", "a"]])), TOMORROW)


@pytest.mark.parametrize("value", ["[]", '["a.csv", 5]'])
def test_a_bad_list_of_files(tmp_path, value):
    with pytest.raises(InputError, match="file must be a name or a list of names"):
        load(tmp_path, f"{PAIR}[actual]\nfile = {value}")


def test_series_that_miss_each_other_by_half_an_hour(tmp_path):
    tables = {"forecast": hours(48, a=5, b=5), "actual": hours(48, start="2024-03-01 00:30", a=4, b=4)}
    with pytest.warns(DiffopfWarning, match=r"\[actual\]: its rows fall 30 minutes after.*hourly = true"):
        study = load(tmp_path, PAIR + SERIES, **tables)
    with pytest.raises(InputError, match="30 minutes after"):
        study.sample(time="2024-03-01")
    study = load(tmp_path, PAIR + SERIES + "hourly = true", **tables)
    assert not why_unpaired(study)
    assert (study.sample(time="2024-03-01") == 4).all()


def test_features_are_not_passed_off_as_a_forecast(tmp_path, capsys):
    text = PAIR + '[actual]\nfile = "actual.csv"\n[features]\nfile = "speed.csv"\n[scenarios]\ncount = 20'
    path = write(tmp_path, text, actual=WIND, speed=hours(3, speed=7))
    assert main(["solve", str(path), "--backend", "torch"]) == 0
    printed = capsys.readouterr()
    assert "[features] are not used here" in printed.err
    assert "Mean MW" in printed.out
    assert "Forecast" not in printed.out
