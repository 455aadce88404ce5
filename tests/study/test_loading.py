"""What a study file means."""

import codecs
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from support.study_files import FARM, HEAD, PAIR, SERIES, TABLE, WIND, hours, load, write

import diffopf
from diffopf import DiffopfWarning, InputError

FORMATS = Path(__file__).parents[1] / "fixtures" / "formats"


def solved(study):
    return diffopf.solve(study.grid, study.farms, shed_price=study.shed_price, **study.arguments())


def test_ieee30_is_the_papers_case():
    study = diffopf.load_study("ieee30")
    assert study.farms.bus.tolist() == [1, 3, 7, 15, 19, 24, 26]
    assert study.farms.price.tolist() == [3.5, 4.15, 2.65, 5.57, 4.64, 4.02, 6.75]
    assert np.isinf(study.farms.capacity).all()
    assert study.forecast.to_numpy().tolist() == [[6.0, 0.31, 7.66, 8.01, 8.42, 8.44, 8.46]]
    assert study.options == {"mu": 1.0, "beta": 0.95}
    scenarios = study.sample(1000, seed=0)
    assert (scenarios.shape, scenarios.dtype, scenarios.min()) == ((1000, 7), torch.float64, 0)
    assert scenarios.max() > 9.57  # clipped at zero only
    assert torch.equal(scenarios, study.sample())
    assert not torch.equal(scenarios, study.sample(seed=1))
    assert_array_equal(study.load_at(range(2)), [study.grid.load] * 2)


def test_rts_gmlc_agrees_with_its_data_files():
    study, data = diffopf.load_study("rts-gmlc"), Path(diffopf.__file__).parent / "data" / "rts_gmlc"
    farms = pd.read_csv(data / "farms.csv")
    assert (list(study.farms.name), list(study.farms.bus)) == (list(farms["name"]), list(farms["bus"]))
    assert_array_equal(study.farms.capacity, farms["capacity"])
    assert (study.farms.price == 50).all()
    assert_array_equal(study.actual, pd.read_parquet(data / "actual.parquet"))
    times, area = study.forecast.index[::500], study.grid.buses.number // 100
    by_area = np.stack([study.load_at(times)[:, area == number].sum(1) for number in (1, 2, 3)], axis=1)
    assert_allclose(by_area, pd.read_parquet(data / "load.parquet").loc[times])
    assert (study.sample().numpy() <= study.farms.capacity).all()
    assert solved(study).wind.min() > 10


def test_a_version_1_file_keeps_its_meaning():
    study = diffopf.load_study(FORMATS / "study-v1.toml")
    assert (study.name, study.shed_price, study.time) == ("Version 1", 900, pd.Timestamp("2024-03-02 01:00Z"))
    assert study.options == {"budget": 40, "beta": 0.9, "mean_weight": 0.25}
    assert study.farms.tier_start.tolist() == [[0, 4], [0, 20]]
    assert study.farms.tier_price.tolist() == [[5, 9], [8, 12]]
    assert study.forecast.iloc[0].tolist() == [10, 8]
    assert study.actual.iloc[0].tolist() == [9, 11]
    assert study.features.columns.tolist() == ["speed"]
    call = study.arguments()
    assert call["load"].sum() == pytest.approx(180)
    assert call["scenarios"].unique(dim=0).tolist() == [[11, 15]]


# Wind on bus 2 saves 30 $/MWh, so it is committed while its marginal weighted risk stays below 30.
@pytest.mark.parametrize(
    ("farm", "risk", "table", "wind", "committed"),
    [
        ("", "", "", WIND, 10),
        ("", "beta = 0.25", "", WIND, 20),
        ("", "mean_weight = 1", "", WIND, 30),
        ("", "mean_weight = 1\nmu = 2", "", WIND, 20),
        ("", "budget = 250", "", WIND, 15),
        ("tiers = [{ start = 3, price = 90 }]", "mu = 0.5", "", WIND, 13),
        ("quadratic = 1\nmax_shortfall = 16", "mu = 0.52", "", WIND, 14),  # 2 MW each at 52, 56, 60, ...
        ("", "mean_weight = 1", "", "north,Probability\n10,0.7\n20,0.1\n30,0.2\n", 10),
        ("", "mean_weight = 1", 'probability = "w"', "w,north\n0.1,10\n0.1,20\n0.8,30\n", 30),
        ("", "mean_weight = 1", 'price_columns = "rt"', "north,rt\n10,40\n20,100\n30,5\n34,5\n", 20),
    ],
)
def test_every_risk_model_reaches_the_dispatch(tmp_path, farm, risk, table, wind, committed):
    study = load(tmp_path, f"{HEAD}{FARM}{farm}\n[risk]\n{risk}\n{TABLE}{table}", wind=wind)
    assert solved(study).wind.item() == pytest.approx(committed, abs=1e-5)


def test_grid_options_are_passed_on(tmp_path):
    study = load(tmp_path, f"{HEAD}costs = [1, 2]\nshed_price = 1.5\n{FARM}{TABLE}", wind=WIND)
    out = solved(study)
    assert_allclose([out.generation_cost, out.shed.sum()], [60, 30], atol=1e-5)
    (tmp_path / "two.m").write_text((tmp_path / "two.m").read_text().replace("1 2 0 0.1", "1 2 0.1 0.1"))
    (tmp_path / "study.toml").write_text(f'{HEAD}dc_model = "powermodels"\n{FARM}')
    assert diffopf.load_study(tmp_path / "study.toml").grid.branches.susceptance == pytest.approx([500])


def test_a_table_is_resampled_by_its_probabilities(tmp_path):
    study = load(tmp_path, HEAD + FARM + TABLE, wind="north,probability\n10,0.9\n20,0.1\n30,0\n")
    assert study.sample(20_000).mean() == pytest.approx(11, abs=0.1)
    study.arguments()["scenarios"].zero_()
    assert study.arguments()["scenarios"].flatten().tolist() == [10, 20, 30]
    with pytest.raises(InputError, match="whole scenario table"):
        study.arguments(count=2)


@pytest.mark.parametrize(
    ("named", "columns", "table"),
    [
        (True, "", "B,other,a\n2,9,1\n"),
        (True, 'columns = ["y", "x"]', "x,y\n2,1\n"),
        (True, 'columns = ["x", "x"]\nscale = [0.5, 1]', "x,y\n2,9\n"),
        (True, 'scale = "capacity"', "a,b\n0.05,0.05\n"),
        (True, 'decimal = ","\nscale = 0.001', "a;b\n1.000;2.000\n"),
        (False, "", "u,v,probability\n1,2,1\n"),
        (False, "", "scenario,15,7\n1,2,1\n"),
    ],
)
def test_columns_find_their_farms(tmp_path, named, columns, table):
    head = PAIR if named else PAIR.replace('name = "a", ', "").replace('name = "b", ', "")
    study = load(tmp_path, head + TABLE + columns, wind=table)
    assert_allclose(study.arguments()["scenarios"], [[1, 2]])


def test_errors_are_resampled_jointly_and_never_from_the_day_itself(tmp_path):
    error = np.repeat([1, 2, 5], 24)
    study = load(
        tmp_path, PAIR + SERIES, forecast=hours(72, a=10, b=20), actual=hours(72, a=10 + error, b=20 - error)
    )
    assert study.sample(200, time="2024-03-03 07:00").unique(dim=0).tolist() == [[11, 19], [12, 18]]
    earlier = replace(study, actual=study.actual[:24])
    assert earlier.sample(200, time="2024-03-03 07:00").unique(dim=0).tolist() == [[11, 19]]
    with pytest.raises(InputError, match="No day is left to draw scenarios from"):
        earlier.sample(time="2024-03-01")


def test_similar_hours_and_clipping(tmp_path):
    level = np.tile([2, 19], 36)
    series = {
        "forecast": hours(72, a=level, b=level),
        "actual": hours(72, a=np.where(level > 5, 12, 6), b=level),
    }
    study = load(tmp_path, PAIR + SERIES, **series)
    assert study.sample(time="2024-03-01 00:00")[:, 0].unique().tolist() == [0, 6]
    assert study.sample(time="2024-03-01 01:00")[:, 0].unique().tolist() == [12, 20]
    study = load(tmp_path, PAIR + SERIES + "[scenarios]\nsimilar = 10", **series)
    assert study.sample(time="2024-03-01 00:00")[:, 0].unique().tolist() == [6]


@pytest.mark.parametrize("center", ["series", "farms", "none"])
def test_a_gaussian_is_fitted_to_history(tmp_path, center):
    wind = np.random.default_rng(0).multivariate_normal([10, 20], [[1, 0.8], [0.8, 2]], 240)
    text, time, mean = PAIR + '[actual]\nfile = "actual.csv"\n', None, wind.mean(0)
    if center == "series":
        text, time, mean = PAIR + SERIES + '[scenarios]\nmethod = "gaussian"', "2024-03-11", mean + 3
    elif center == "farms":
        text, mean = text.replace("price = 5", "price = 5, forecast = 9"), [9, 9]
    forecast = hours(241, a=[8] * 240 + [11], b=[22] * 240 + [25])
    study = load(tmp_path, text, forecast=forecast, actual=hours(240, a=wind[:, 0], b=wind[:, 1]))
    drawn = study.sample(100_000, time=time).numpy()
    assert_allclose(drawn.mean(0), mean, atol=0.02)
    assert_allclose(np.cov(drawn.T), np.cov(wind.T), atol=0.03)


@pytest.mark.parametrize(
    ("options", "columns", "expected"),
    [
        ("", {"total": 378.4}, lambda base, bus: 2 * base),
        ('scale = "base"', {"factor": 0.5}, lambda base, bus: base / 2),
        (
            'buses = "columns"',
            {"1": 5, "8": 0},
            lambda base, bus: np.select([bus == 1, bus == 8], [5, 0], base),
        ),
        (
            'buses = { east = [2, "3-4"] }\nscale = "base"',
            {"west": 9, "east": 3},
            lambda base, bus: np.where(np.isin(bus, [2, 3, 4]), 3 * base, base),
        ),
    ],
)
def test_load_is_spread_over_buses(tmp_path, options, columns, expected):
    study = load(tmp_path, f'{PAIR}[load]\nfile = "load.csv"\n{options}', load=hours(2, **columns))
    assert_allclose(study.load_at(study.load.index)[1], expected(study.grid.load, study.grid.buses.number))


def test_series_in_different_zones_are_lined_up(tmp_path):
    wind = hours(60, start="2024-10-26", tz="UTC", a=np.arange(60) / 4, b=5)
    text = PAIR + SERIES.replace("[actual]", 'timezone = "Europe/Berlin"\n[actual]')
    study = load(tmp_path, text, forecast=wind, actual=wind)
    assert study.sample(time="2024-10-27 02:00+01:00").unique(dim=0).tolist() == [[25 / 4, 5]]
    assert study.sample(time="2024-10-26 06:00").unique(dim=0).tolist() == [[1, 5]]
    with pytest.raises(InputError, match="clock change"):
        study.sample(time="2024-10-27 02:00")
    with pytest.raises(InputError, match=r"times of \[actual\] have no zone"):
        load(tmp_path, text, actual=wind.tz_localize(None))


def test_finer_rows_are_averaged_on_request(tmp_path):
    series = {"forecast": hours(3, a=5, b=5), "actual": hours(11, "15min", a=np.arange(11), b=5)}
    with pytest.warns(DiffopfWarning, match="every 15 minutes.*hourly = true"):
        load(tmp_path, PAIR + SERIES, **series)
    with pytest.warns(DiffopfWarning, match="1 of 3 hours lack"):
        study = load(tmp_path, PAIR + SERIES + "hourly = true")
    assert_array_equal(study.actual["a"], [1.5, 5.5, np.nan])


@pytest.mark.parametrize(
    ("wind", "message", "read"),
    [
        ("north\n-0.5\n5\n", "1 values are negative", [0, 5]),
        ("north\n9000\n5\n", "above its capacity", [9000, 5]),
        ("north,Weight\n2,0.1\n9,0.9\n", 'set probability = "Weight"', [2, 9]),
        ("north\n0.2\n0.9\n", 'scale = "capacity"', [0.2, 0.9]),
    ],
)
def test_doubtful_tables_are_reported(tmp_path, wind, message, read):
    with pytest.warns(DiffopfWarning, match=message):
        study = load(tmp_path, HEAD + FARM + TABLE, wind=wind)
    assert study.arguments()["scenarios"].flatten().tolist() == read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    text = HEAD.replace('"two.m"', "'.\\two.m'") + FARM.replace("north", "S\u00fcd")
    path = write(tmp_path, "")
    path.write_bytes(codecs.encode(text.replace("\n", "\r\n"), encoding))
    assert diffopf.load_study(path).farms.name == ("S\u00fcd",)
