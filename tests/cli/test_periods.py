"""--periods and --day, on a study's series and on a case file's own periods."""

import numpy as np
import pandas as pd
import pytest
from support.commands import Page, squeezed
from support.stored import assert_same_csv, assert_same_json
from support.study_files import FARM, HEAD, SERIES, hours, write

import diffopf
from diffopf.cli import trial

# With 10 MW of sure wind, the store takes 10 MWh at 10 $/MWh and gives them back at 30: 400 + 1,200 $.
DAY = (
    HEAD
    + FARM
    + '[[storage]]\nname = "cell"\nbus = 2\npower = 10\nenergy = 10\n[load]\nfile = "load.csv"\n'
    + '[scenarios]\nfile = "paths.csv"\nscenario_column = "path"\nperiod_column = "step"\n'
)
PATHS = "path,step,north\n1,1,10\n1,2,10\n2,1,20\n2,2,30\n"
START = "--time 2024-03-01T00:00"


@pytest.fixture
def day(folder):
    write(folder, DAY, paths=PATHS, load=hours(2, total=[40, 100]))


@pytest.fixture
def network(folder):
    """Three PyPSA snapshots of two hours over midnight. Sun is free, and gas costs 20 $/MWh."""
    times = ["2030-01-01 22:00:00", "2030-01-02 00:00:00", "2030-01-02 02:00:00"]
    tables = {
        "network": "name\nnet",
        "buses": "name\na",
        "loads": "name,bus\ntown,a",
        "generators": "name,bus,p_nom,marginal_cost,carrier\nsun,a,50,0,solar\ngas,a,60,20,gas",
        "snapshots": ",snapshot,objective,stores,generators\n"
        + "".join(f"{n},{t},2,2,2\n" for n, t in enumerate(times)),
        "loads-p_set": ",town\n0,30\n1,60\n2,80",
        "generators-p_max_pu": ",sun\n0,1\n1,0.2\n2,0.6",
    }
    (folder / "net").mkdir()
    for name, text in tables.items():
        (folder / "net" / f"{name}.csv").write_text(text)


def test_the_tables_show_the_day_worked_out_by_hand(run, day):
    text = squeezed(run("solve study.toml --periods all").out)
    for line in (
        "1 store; time 2024-03-01 00:00:00, periods 2",
        "2024-03-01 00:00 40.0 40.0 -10.0 10.0 10.0\n 2024-03-01 01:00 100.0 80.0 10.0 10.0 30.0",
        "north 2 20.0 35.0 0.0",
        "generator 2 at bus 2 1 20.0 100.0 20.0",
        "cell 2 10.0 10.0 0.0 10.0 0.0 10.0",
        "2 20.000 10.000 30.000",
        "1-2 1 1 10.000 20.000",
        "Cost $\n Generation 1,600.00",
    ):
        assert line in text


def test_the_days_formats_are_written_as_they_were(run, day, folder):
    run("solve study.toml --day 2024-03-01 --periods 2", 2)
    run(f"solve study.toml --periods 2 {START} --out day.json --table day.csv")
    assert_same_json(folder / "day.json", "solve-v2.json")
    assert_same_csv(folder / "day.csv", "table-v1.csv")


def test_the_days_page_has_its_pictures_and_keeps_names_as_text(run, folder):
    name = "_$\\bad{$<script>"
    write(folder, DAY.replace('"cell"', f"'{name}'"), paths=PATHS, load=hours(2, total=[40, 100]))
    run("solve study.toml --periods all --report day.html")
    page = Page(folder / "day.html")
    assert (len(page.links), "script" in page.tags) == (6, False)
    assert f"{name} 2 10.0 10.0" in page.text
    assert "Generation cost 1,600.00 $ " in page.text


@pytest.mark.parametrize(
    ("flags", "objective"),
    [("--dispatch opf", 2000), ("--dispatch no-risk", 350 + 900 + 50 * 15), ("--load-scale 0.5", 500)],
)
def test_flags_reach_the_day(result, day, flags, objective):
    assert result(f"solve study.toml --periods all {flags}")["summary"]["objective"] == pytest.approx(
        objective
    )


@pytest.mark.parametrize(("flag", "values"), [("mu", "0.3,1"), ("load-scale", "0.5,1.1")])
def test_a_sweep_of_days_equals_single_solves(result, day, flag, values):
    swept = result(f"sweep study.toml --periods all --{flag} {values}")["results"]
    for at, value in enumerate(values.split(",")):
        alone = result(f"solve study.toml --periods all --{flag} {value}")
        expected = [
            alone["summary"]["objective"],
            np.sum(alone["farms"]["wind"]),
            alone["total_cost"]["cvar"],
        ]
        assert [swept[key][at] for key in ("objective", "wind", "total_cvar")] == pytest.approx(
            expected, abs=1e-4
        )


def test_a_commitment_beyond_every_path_is_warned_of(run, folder):
    write(folder, DAY, paths=PATHS, load=hours(2, total=[90, 130]))
    warned = run("sweep study.toml --periods all --mu 1,0.1").err
    assert "commits 35.00 MW in period 1 at mu 0.1, but no scenario delivers more than 20.00 MW" in warned


def test_a_failure_names_its_time(run, folder):
    write(folder, DAY, paths=PATHS, load=hours(2, total=[40, 400]))
    for command in ("solve", "sweep"):
        assert "2024-03-01 01:00:00 has no dispatch" in run(f"{command} study.toml --periods all", 1).err


@pytest.mark.parametrize(
    ("flags", "gas"),
    [
        ("--periods all", [0, 50, 50]),
        ("--periods 2", [0, 50]),
        ("--day 2030-01-02", [50, 50]),
        ("--time 2030-01-02T02:00 --periods all", [50]),
    ],
)
def test_a_case_file_brings_its_own_periods(result, network, flags, gas):
    found = result(f"solve net {flags}")
    assert found["summary"]["objective"] == pytest.approx(2 * 20 * sum(gas))
    assert np.array(found["generators"]["generation"])[:, 1] == pytest.approx(gas, abs=1e-5)
    assert found["warnings"] == []


def test_the_files_periods_label_the_results(run, result, network):
    assert "solar 1 140.0 180.0 30.0" in squeezed(run("solve net --periods all").out)
    assert result("solve net --periods all")["generators"]["p_max"] == [[50, 60], [10, 60], [30, 60]]
    assert "--periods all" in result("solve net")["warnings"][0]
    assert "is too many" in run("solve net --periods 4", 2).err
    assert "run from 2030-01-01 22:00:00 to" in run("solve net --day 2031-01-01", 2).err


def test_a_grid_without_series_is_repeated_with_a_warning(result):
    found = result("solve two.m --periods 3")
    assert found["summary"]["objective"] == pytest.approx(3 * 1800)
    assert "each of the 3 periods is the same" in found["warnings"][0]


def test_the_table_of_a_long_day_tells_its_repeated_hour_apart(run, folder):
    load = hours(48, start="2024-10-26 12:00", tz="Europe/Berlin", total=np.arange(48))
    write(folder, HEAD + FARM + '[load]\nfile = "load.csv"\ntimezone = "Europe/Berlin"\n', load=load)
    run("solve study.toml --dispatch opf --day 2024-10-27 --table day.csv")
    table = pd.read_csv("day.csv")
    assert len(table) == 25
    repeated = table.loc[table["time"] == "2024-10-27 02:00", ["UTC offset h", "generator 1 (bus 1) MW"]]
    assert repeated.to_numpy().tolist() == [[2, 14], [1, 15]]


def test_few_distinct_days_are_warned_of_however_often_they_are_drawn(result, folder):
    wind = hours(24 * 6, north=np.random.default_rng(0).uniform(5, 30, 24 * 6))
    write(folder, HEAD + FARM + SERIES, forecast=hours(24 * 6, north=15), actual=wind)
    for flags, count in (("", 1), ("--mean-weight 1", 0)):
        warned = result(f"solve study.toml --day 2024-03-03 --count 100 {flags}")["warnings"]
        assert sum("only 5 distinct paths, of which 0.25 are in the tail" in text for text in warned) == count


def test_the_warning_of_few_days_counts_the_dispatchs_own_too_and_its_remedy_works(
    result, folder, monkeypatch
):
    wind = hours(24 * 6, north=np.random.default_rng(0).uniform(5, 30, 24 * 6))
    monkeypatch.setattr(trial, "_fresh_count", lambda _: 2)
    for method, count in (("errors", 1), ("gaussian", 0)):
        study = HEAD + FARM + SERIES + f'[scenarios]\nmethod = "{method}"\n'
        write(folder, study, forecast=hours(24 * 6, north=15), actual=wind)
        warned = [
            text
            for text in result("solve study.toml --day 2024-03-03 --count 100")["warnings"]
            if "distinct" in text
        ]
        assert len(warned) == count
        assert all("only 5 distinct" in text and 'method = "gaussian"' in text for text in warned)


def test_the_risk_on_fresh_days_is_given_and_warned_of(result):
    study, found = diffopf.load_study("ieee30"), result("solve --periods 4 --count 20 --seed 3 --capacity 20")
    wind, fresh = np.array(found["farms"]["wind"]), study.sample(10_000, 4, periods=4).numpy()
    losses = (wind - fresh).clip(0).sum(1) @ study.farms.price
    assert found["fresh_cvar"] == pytest.approx(np.sort(losses)[-500:].mean())
    assert any(f"{found['fresh_cvar']:,.2f} $ on 10,000 fresh" in text for text in found["warnings"])
    assert not any("fresh" in text for text in result("solve --periods 2 --count 4000")["warnings"])
