"""What solve --checkpoint delivers."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from support.commands import Page
from support.learn_studies import write_study
from support.stored import FORMATS

import diffopf
from diffopf import learn

FILES = "--out day.json --table day.csv --report day.html"
SECOND = "--forecast new_forecast2.csv --load new_load2.csv"
STORE = 'storage = [{ name = "cell", bus = 7, power = 10, energy = 20 }]\n'


@pytest.fixture(autouse=True)
def policies(folder):
    path = write_study(folder)
    path.write_text(path.read_text() + STORE)
    shutil.copy(FORMATS / "policy-v1.pt", "hours.pt")


@pytest.fixture
def of_days(policies):
    learn.tune(diffopf.load_study("study.toml"), days=True, steps=1, scenario_count=8, progress=False).save(
        "days.pt"
    )


def overload(time):
    load = pd.read_csv("load.csv", index_col=0)
    load.loc[time] = 900
    load.to_csv("load.csv")


def test_an_infeasible_hour_does_not_stop_the_others(run, result, folder):
    whole = np.array(result("solve study.toml --checkpoint hours.pt")["farms"]["wind"])
    overload("2021-03-20 05:00:00")
    out, err = run(f"solve study.toml --checkpoint hours.pt {FILES}", 1)
    cause = "2021-03-20 05:00:00 has no dispatch: too little capacity"
    assert (out.count("2021-03-20"), out.count("infeasible"), err.count(cause)) == (24, 1, 1)
    assert cause in json.loads((folder / "day.json").read_text())["warnings"][-1]
    assert cause in Page(folder / "day.html").text
    table = pd.read_csv("day.csv")
    whole[5] = np.nan
    np.testing.assert_allclose(table[["farm north MW", "farm south MW"]], whole, atol=1e-4)
    assert table.loc[5, ["status", "load MW"]].tolist() == ["infeasible", 900]


def test_tomorrows_files_may_be_a_pattern_and_a_schedule_must_cover_them(run, result, folder):
    for kind in ("forecast", "load"):
        last = pd.read_csv(f"{kind}.csv", index_col=0, parse_dates=True)[-24:].shift(freq="D")
        last[:12].to_csv(f"new_{kind}1.csv")
        last[12:].to_csv(f"new_{kind}2.csv")
    command = "solve study.toml --checkpoint hours.pt --forecast 'new_forecast*.csv' --load 'new_load*.csv'"
    assert result(command)["farms"] == result(command.replace("*.csv'", "1.csv'") + " " + SECOND)["farms"]
    assert "--load: no file matches 'new_lod*.csv'" in run(command.replace("new_load", "new_lod"), 2).err

    pd.read_csv("load.csv", index_col=0).assign(total=1).to_csv("on.csv")
    study = folder / "study.toml"
    study.write_text(study.read_text() + 'on = { file = "on.csv", generators = { total = [1] } }')
    error = run(command, 2).err
    assert "schedule [on] is missing at 2021-03-21 00:00" in error
    assert "in the study's own file" in error


def test_a_policy_of_days_dispatches_the_day_as_one(run, folder, of_days):
    run(f"solve study.toml --checkpoint days.pt --day 2021-03-19 {FILES}")
    study = diffopf.load_study("study.toml")
    wanted = learn.Policy.load("days.pt").dispatch(study, study.times(day="2021-03-19"), joined=True)
    assert json.loads((folder / "day.json").read_text())["summary"]["objective"] == pytest.approx(
        wanted.objective.item()
    )
    np.testing.assert_allclose(pd.read_csv("day.csv")["store cell MWh"], wanted.energy[:, 0], atol=1e-4)
    assert len(Page(folder / "day.html").links) == 5

    overload("2021-03-20 05:00:00")
    out, err = run("solve study.toml --checkpoint days.pt", 1)
    assert (out.count("2021-03-20"), out.count("infeasible")) == (24, 1)
    assert "without ramps and storage" in err
    assert "Choose one with --day" in run("solve study.toml --checkpoint days.pt --load load.csv", 2).err
