import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.learn_studies import STUDY, write_study

import diffopf
from diffopf import learn
from diffopf.cli.main import main

CHECKPOINT = Path(__file__).parents[1] / "fixtures" / "formats" / "policy-v1.pt"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder with the small study, policy.pt, and its last day moved on by a year."""
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path)
    shutil.copy(CHECKPOINT, "given.pt")
    for name in ("forecast", "load"):
        day = pd.read_csv(f"{name}.csv", index_col=0, parse_dates=True).tail(24).shift(365, "D")
        day.iloc[:, ::-1].to_csv(f"new_{name}.csv", sep=";", decimal=",")

    def call(command, status=0, warned=False):
        assert main(command.split()) == status
        printed = capsys.readouterr()
        return printed.err if status or warned else printed.out

    return call


def test_train_tune_and_evaluate(run):
    assert "2021-03-17" in run("train study.toml --count 8 --score-epochs 2 --cost-epochs 1 --out first")
    tuned = json.loads(run("tune study.toml --checkpoint first --steps 10 --out tuned.pt --json"))
    assert tuned["tuned"]["cost"] < tuned["start"]["cost"]
    result = json.loads(run("evaluate study.toml first/policy.pt b=tuned.pt --period validation --json"))
    assert list(result["methods"]) == ["raw forecast", "first", "b", "perfect foresight"]
    assert result["methods"]["b"]["mean_cost"] == pytest.approx(tuned["tuned"]["cost"])
    assert result["methods"]["first"]["mean_cost"] == pytest.approx(tuned["start"]["cost"])
    text = run("evaluate study.toml first tuned.pt --baseline first --out table.csv")
    assert "Change against first" in text
    assert f"{pd.read_csv('table.csv')['mean_cost'][1]:,.1f}" in text


def test_train_ends_with_what_it_achieved(run):
    command = "train study.toml --model point --score-epochs 2 --cost-epochs 0 --out mse"
    text, result = run(command), json.loads(run(f"{command} --json"))  # the second finds the run finished
    stage = result["stages"]["score"]
    judged = json.loads(run("evaluate study.toml mse --period validation --json"))["methods"]["mse"]
    assert stage["start"] > stage["best"] == pytest.approx(judged["rmse"], rel=1e-5)
    assert f"{stage['start']:.2f}  {stage['best']:.2f}" in text
    assert "farm network reads each farm's own series, such as forecast north." in text


def test_the_flags_of_operation_reach_all_three_commands(run):
    Path("study.toml").write_text(STUDY + "grid.ramp_up = 6.0\ngrid.shed_price = 100.0")
    flags = "--redispatch 10 --outages 10,29 --interleaved --days --hours 24"
    run(f"train study.toml --model point --score-epochs 1 --cost-epochs 1 --headroom --out held {flags}")
    fit = "--parameters price --mu 0.2 --learning-rate 1.5 --steps 1"  # so that one step gains
    tuned = json.loads(run(f"tune study.toml --checkpoint held {fit} --out t.pt --json {flags}"))
    result = json.loads(run(f"evaluate study.toml t.pt --period validation --json {flags}"))
    assert list(tuned["prices"]) == ["north", "south"]
    assert (result["redispatch"]["minutes"], result["outages"], result["time_steps"]) == (10, 2, 24)
    assert result["methods"]["t"]["mean_cost"] == pytest.approx(tuned["tuned"]["cost"])
    assert "moved (MWh)" in run(f"evaluate study.toml held {flags}")
    assert "used under the farms' shortfall" in run("evaluate study.toml held --hours 2", warned=True)


def test_tune_prints_the_settings(run):
    line = run("tune ieee30 --parameters mu --mu 0.7 --steps 40 --count 200").split("\n")[4].split()
    assert line[0] == "tuned"
    assert float(line[1]) == pytest.approx(1, abs=0.02)


def test_solve_dispatches_new_forecasts(run):
    study = diffopf.load_study("study.toml")
    wanted = learn.Policy.load(CHECKPOINT).dispatch(study, study.forecast.index[-24:])
    command = "solve study.toml --checkpoint given.pt --forecast new_forecast.csv --load new_load.csv"
    result = json.loads(run(f"{command} --json"))
    assert result["members"]["time"][0].startswith("2022-03-20")
    np.testing.assert_allclose(result["farms"]["wind"], wanted.wind, atol=1e-5)
    np.testing.assert_allclose(result["generators"]["generation"], wanted.generation, atol=1e-5)
    assert run(f"{command} --out day.csv").count("2022-03-20") == 24
    assert run("solve study.toml --checkpoint given.pt").count("2021-03-20") == 24
    assert run("solve study.toml --checkpoint given.pt --day 2021-03-02").count("2021-03-02") == 24


def test_a_load_in_gigawatts_is_warned_of(run):
    (pd.read_csv("load.csv", index_col=0) / 1000).to_csv("gw.csv")
    command = "solve study.toml --checkpoint given.pt --day 2021-03-02"
    assert run(command, warned=True) == ""
    assert "gw.csv: the load averages 0.1" in run(f"{command} --load gw.csv", warned=True)
    shutil.copy("gw.csv", "load.csv")
    assert "[load]: the load averages 0.1" in run(command, warned=True)


def test_a_changed_capacity_is_warned_of(run):
    Path("study.toml").write_text(Path("study.toml").read_text().replace("30.0", "60.0", 1))
    assert "north with up to 30 MW" in run("solve study.toml --checkpoint given.pt", warned=True)


def test_an_infeasible_hour_is_named(run):
    (9 * pd.read_csv("load.csv", index_col=0)).to_csv("load.csv")
    message = run("solve study.toml --checkpoint given.pt", status=1)
    assert "2021-03-20 00:00:00 has no dispatch: too little capacity" in message
    assert "on_failure" not in message


def test_tune_keeps_the_policy_of_the_run_it_starts_from(run):
    Path("run").mkdir()
    shutil.copy(CHECKPOINT, "run/policy.pt")
    assert "one of the inputs" in run("tune study.toml --checkpoint run --out run/policy.pt", status=2)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve study.toml --checkpoint given.pt --forecast new_forecast.csv", "--load FILE"),
        ("solve study.toml --checkpoint given.pt --features new_load.csv", "no [features]"),
        ("solve study.toml --checkpoint given.pt --day 2030-01-01", "no hour on"),
        ("solve study.toml --checkpoint given.pt --out actual.csv", "one of the inputs"),
        ("solve study.toml --checkpoint absent.pt", "Cannot read"),
        ("solve --checkpoint given.pt", "made for the farms"),
        ("evaluate study.toml --out actual.csv", "one of the inputs"),
        ("evaluate study.toml given.pt ./given.pt", "both be called"),
        ("evaluate study.toml given.pt --baseline other", "'given'"),
        ("solve study.toml --checkpoint given.pt --day 2021-13-01", "day must be a date"),
        ("evaluate ieee30", "no series of actual wind"),
        ("tune study.toml --hourly", "--out"),
        ("tune study.toml --parameters headroom", "--out"),
        ("train study.toml --out run --headroom", "--redispatch"),
        ("train study.toml --out run --redispatch 10", "ramp rates"),
        ("tune study.toml --checkpoint given.pt --out given.pt", "one of the inputs"),
        ("train study.toml --out study.toml", "another folder"),
        ("train study.toml --out run --cost-epochs 0 --tail-weight 1", "does not apply"),
    ],
)
def test_mistakes_are_explained(run, command, message):
    assert message in run(command, status=2)
