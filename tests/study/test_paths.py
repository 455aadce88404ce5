"""A study's periods, and its scenarios over them."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from support.references import pypsa_folder
from support.study_files import FARM, HEAD, PAIR, SERIES, TABLE, WIND, hours, load

import diffopf
from diffopf import DiffopfWarning, InputError

UNBOUNDED = re.sub(r", capacity = \d+", "", PAIR)
PATHS = HEAD + FARM + TABLE + 'scenario_column = "member"\nperiod_column = "hour"\n'
MEMBERS = "member,hour,north,probability\n2,1,30,0.75\n1,2,11,0.25\n1,1,10,0.25\n2,2,31,0.75\n"


def numbered(folder, days=8, freq="h", start="2024-03-01", zone=None):
    """A study in which each error of farm a is its row's number, so that a path shows where it is from."""
    count = days * (pd.Timedelta(hours=24) // pd.Timedelta(pd.tseries.frequencies.to_offset(freq)))
    forecast, actual = (hours(count, freq, start, zone, a=a, b=5) for a in (5, 5 + np.arange(count)))
    series = SERIES.replace('.csv"\n', f'.csv"\ntimezone = "{zone}"\n') if zone else SERIES
    return load(folder, UNBOUNDED + series, forecast=forecast, actual=actual)


@pytest.mark.parametrize(
    ("zone", "freq", "day", "length"),
    [
        (None, "h", "2024-03-05", 24),
        ("Europe/Berlin", "h", "2024-03-31", 23),
        ("Europe/Berlin", "h", "2024-10-27", 25),
        ("Europe/Berlin", "15min", "2024-10-27", 100),
        ("America/Havana", "h", "2024-03-10", 23),  # it has no midnight
        ("America/Havana", "h", "2024-11-03", 25),  # it has two
    ],
)
def test_paths_are_whole_other_days(tmp_path, zone, freq, day, length):
    study = numbered(tmp_path, 8, freq, pd.Timestamp(day) - pd.Timedelta(days=4), zone)
    index, times = study.actual.index, study.times(day=day)
    assert list(times) == list(index[index.strftime("%F") == day])
    assert (len(times), study.period_hours) == (length, 1 if freq == "h" else 0.25)
    rows = (study.sample(100, day=day)[..., 0] - 5).long().numpy()
    assert rows.shape == (100, length)
    assert (np.diff(rows) == 1).all()
    assert set(index[rows[:, 0]].time) == {times[0].time()}
    assert len(set(rows[:, 0])) >= 5
    assert not index[rows.ravel()].isin(times).any()


def test_a_long_horizon_is_drawn_day_by_day_from_outside_it(tmp_path):
    study = numbered(tmp_path, 15)
    rows = (study.sample(50, time="2024-03-02 23:00", periods=240)[..., 0] - 5).long().numpy()
    assert set(rows.ravel() // 24) == {0, 12, 13, 14}
    assert (rows[:, 1:] % 24 == np.arange(239) % 24).all()
    assert len(study.times("2024-03-15 20:00", periods="all")) == 4


def test_a_stretch_with_a_gap_is_not_drawn(tmp_path):
    study = numbered(tmp_path, 6)
    study = replace(study, actual=study.actual.drop(pd.Timestamp("2024-03-02 01:00")))
    starts = study.sample(50, time="2024-03-05 22:00", periods=4)[:, 0, 0] - 5
    assert set(starts.tolist()) == {24 + 22, 48 + 22}


@pytest.mark.parametrize(
    "keys", ["", "similar = 240", 'method = "gaussian"', 'method = "gaussian"\nsimilar = 240']
)
def test_paths_keep_the_errors_persistence_and_never_see_their_day(tmp_path, keys):
    rng = np.random.default_rng(0)
    level, error = rng.choice([100, 200], 2400), np.repeat(rng.normal(size=100), 24) + rng.normal(size=2400)
    forecast, actual = hours(2400, a=level, b=50), hours(2400, a=level + error * level**2 / 1e4, b=50)
    study = load(tmp_path, f"{UNBOUNDED}{SERIES}[scenarios]\n{keys}", forecast=forecast, actual=actual)
    paths = study.sample(2000, day="2024-03-01")
    drawn = paths[..., 0].numpy() - level[:24]
    assert np.corrcoef(drawn.T)[np.triu_indices(24, 1)].mean() == approx(0.45, abs=0.12)
    ratio = drawn[:, level[:24] == 200].std() / drawn[:, level[:24] == 100].std()
    assert ratio == approx(4 if "similar" in keys else 1, rel=0.15)
    actual.iloc[:24] = 0
    assert_array_equal(replace(study, actual=actual).sample(2000, day="2024-03-01"), paths)
    assert_array_equal(study.sample(9, 1, "2024-03-02", periods=1)[:, 0], study.sample(9, 1, "2024-03-02"))


def test_a_study_without_series_repeats_its_hour():
    study = diffopf.load_study("ieee30")
    call = study.arguments(5, periods=3)
    assert call["scenarios"].shape == (5, 3, 7)
    assert_array_equal(call["load"], [study.grid.load] * 3)
    with pytest.raises(InputError, match="its periods have no times"):
        study.sample(day="2024-03-01")
    with pytest.raises(InputError, match="no periods of its own"):
        study.sample(periods="all")


def test_a_table_of_paths(tmp_path):
    study = load(tmp_path, PATHS + 'price_columns = "north"', wind=MEMBERS)
    call = study.arguments(periods="all")
    assert call["scenarios"].tolist() == call["scenario_price"].tolist() == [[[10], [11]], [[30], [31]]]
    assert call["probability"].tolist() == [0.25, 0.75]
    assert study.sample(4000, periods=2).mean(0)[:, 0].tolist() == approx([25, 26], abs=0.5)
    with pytest.raises(InputError, match="covers 2 periods, not 1"):
        study.arguments()
    with pytest.raises(InputError, match=r"covers 1 period, not 2.*period_column"):
        load(tmp_path, HEAD + FARM + TABLE, wind=WIND).sample(periods=2)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (MEMBERS.replace("2,2,31,0.75\n", ""), "scenario 2 has no row for period 2"),
        (MEMBERS.replace("1,1,10,0.25\n", ""), "scenario 1 has no row for period 1"),
        (MEMBERS + "2,2,5,0.75\n", "scenario 2 has several rows for period 2"),
        (MEMBERS + "1,1,5,0.25\n", "scenario 1 has several rows for period 1"),
        (MEMBERS + "1,4,5,0.25\n2,4,5,0.75\n", "the periods jump from 2 to 4"),
        (MEMBERS.replace("31,0.75", "31,0.5"), "the same in all the rows of one scenario"),
    ],
)
def test_a_faulty_table_of_paths(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, PATHS, wind=table)


@pytest.mark.parametrize(
    ("when", "message"),
    [
        ({"day": "2024-03-02", "time": "2024-03-02"}, "both given"),
        ({"day": "2024-03-02 06:00"}, "day must be a date"),
        ({"day": "02/03/2024"}, "day must be a date"),
        ({"day": "2024-03"}, "day must be a date"),
        ({"day": 20240302}, "day must be a date"),
        ({"day": "2025-03-02"}, "no row on 2025-03-02"),
        ({"day": "2024-03-02", "periods": 0}, "periods must be a whole number"),
        ({"day": "2024-03-02", "periods": "All"}, "or 'all'"),
        ({"day": "2024-03-04", "periods": 25}, "forecast is missing at 2024-03-05 00:00"),
        ({"periods": "all"}, "No day is left to draw scenarios from"),
    ],
)
def test_bad_periods_are_refused(tmp_path, when, message):
    with pytest.raises(InputError, match=message):
        numbered(tmp_path, 4).sample(**when)


def test_a_given_covariance_says_nothing_of_time(tmp_path):
    study = load(tmp_path, HEAD + FARM + "forecast = 9\n[scenarios]\ncovariance = [[4]]")
    with pytest.raises(InputError, match="Add autocorrelation"):
        study.sample(periods=2)


def test_a_grid_file_s_own_periods(tmp_path):
    folder = pypsa_folder("inflow-and-pin", tmp_path)
    text = HEAD.replace("two.m", folder.as_posix()) + FARM + "forecast = 9\n"
    text += "[scenarios]\ncovariance = [[4]]\nautocorrelation = 0.5\n"
    text += "[[storage]]\nbus = 1\npower = 1\nenergy = 2\n"

    def loaded(text, **tables):
        with pytest.warns(DiffopfWarning, match="first of 4 snapshots"):
            return load(tmp_path, text, **tables)

    with pytest.raises(InputError, match=r"differ in length or weight.*study\.layer"):
        _ = loaded(text).period_hours
    (folder / "snapshots.csv").write_text("name,weightings\na,2\nb,2\nc,2\nd,2\n")
    study = loaded(text)
    call, own = study.arguments(5, periods=3), study.grid.timeline.arguments
    assert_allclose(call["load"], own["load"][:3])
    assert call["inflow"][:, 0].any()
    assert not call["inflow"][:, -1].any()
    assert study.period_hours == 2
    assert diffopf.MultiPeriodLayer(study.grid, study.farms, period_hours=2)(
        **study.arguments(5, periods="all")
    ).ok
    with pytest.raises(InputError, match="has only 4"):
        study.sample(periods=5)
    dated = loaded(text + '[load]\nfile = "load.csv"', load=hours(3, total=50))
    with pytest.warns(DiffopfWarning, match="4 periods of .* are not used"):
        assert_allclose(dated.arguments(5, periods="all")["load"].sum(1), 50)
