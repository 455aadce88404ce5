"""The recipes' inputs are known in time, their kept fits are the right ones, and their yardstick is true."""

import importlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from support.learn_studies import small_study
from support.redispatch_oracle import redispatch
from support.stored import FORMATS

import diffopf
from diffopf import learn
from diffopf.study.redispatch import Redispatch, TimesMarginalCost


@pytest.fixture
def recipe(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "training")
    return importlib.import_module


def test_the_gefcom_recipe_uses_weather_runs_issued_by_noon_of_the_day_before(recipe):
    issued = pd.date_range("2010-01-01", periods=8, freq="12h")
    runs = pd.MultiIndex.from_product([issued, range(1, 49)], names=["date", "hors"]).to_frame(index=False)
    runs[["ws", "u", "v"]] = np.repeat(np.arange(8.0), 48)[:, None] * np.ones(3)  # each run's own number
    runs.loc[runs["date"] == "2010-01-03 12:00", ["ws", "u", "v"]] = np.nan
    used = recipe("gefcom2012").day_ahead(runs)["ws"]
    assert used["2010-01-03"].tolist() == [3.0] * 24
    assert used["2010-01-04"].tolist() == [4.0] * 24  # the missing run falls back on the one before it
    assert used.index[0] == pd.Timestamp("2010-01-02")


@pytest.mark.parametrize("name", ["gefcom2012", "rts_gmlc"])
def test_wind_from_noon_on_changes_no_input_of_the_next_day(recipe, name):
    study, add = diffopf.load_study("rts-gmlc"), recipe(name).with_recent_wind

    def inputs(calm_from):
        actual = study.actual.mul(study.actual.index < calm_from, axis=0)
        if name == "gefcom2012":
            changed = replace(study, actual=actual, features=add(study.forecast.add_suffix(" ws"), actual))
        else:
            changed = add(replace(study, actual=actual))
        return learn.features(changed).loc[:"2020-03-10 23:00"]

    assert inputs("2020-03-09 12:00").equals(original := inputs("2021-01-01"))
    assert not inputs("2020-03-09 11:00").equals(original)


def test_a_tuned_policy_is_reused_only_for_the_same_fit(recipe, tmp_path, monkeypatch):
    study, start, tuned = small_study(tmp_path), learn.Policy.load(FORMATS / "policy-v2.pt"), []
    monkeypatch.setattr(learn, "tune", lambda study, start, **options: tuned.append(options) or start)
    fit = recipe("methods").Fitter(study, ("2021-03-13", "2021-03-17"), None, tmp_path / "fits")
    branches = replace(study.grid.branches, susceptance=2 * study.grid.branches.susceptance)
    fits = [
        (fit, start, {}),
        (fit, start, {"steps": 3}),
        (fit, start.with_options(beta=0.123), {}),
        (fit, learn.Policy.load(FORMATS / "policy-v3.pt"), {}),
        (replace(fit, hours=24), start, {}),
        (replace(fit, study=replace(study, actual=study.actual / 2)), start, {}),
        (replace(fit, study=replace(study, grid=replace(study.grid, branches=branches))), start, {}),
    ]
    for fitter, policy, options in 2 * fits:
        fitter.tune("tuned", policy, **options)
    assert len(tuned) == len(fits)


def test_the_recent_mean_spans_its_window(recipe):
    times = pd.date_range("2020-01-01", periods=96, freq="h")
    means = recipe("recent_wind").recent_mean(pd.DataFrame({"hour": np.arange(96.0)}, times), "24h", times)
    assert means.loc["2020-01-01"].isna().all(axis=None)
    assert means["hour"]["2020-01-03"].tolist() == [np.arange(12, 36).mean()] * 24


@pytest.mark.parametrize("premium", [0.0, TimesMarginalCost(2)])
def test_the_two_stage_plan_costs_what_it_claims_and_no_other_plan_less(recipe, premium):
    study, count = diffopf.load_study("rts-gmlc"), 3
    grid, farms, options = study.grid, study.farms, Redispatch(2, premium).options(study.grid)
    program = recipe("two_stage").TwoStage(grid, farms, count, **options)
    planner, real_time = diffopf.DispatchLayer(grid, farms), diffopf.RedispatchLayer(grid, farms, **options)
    rng = np.random.default_rng(0)
    for time in ("2020-01-20 18:00", "2020-07-15 18:00", "2020-04-05 03:00"):  # each from the basis before
        scenarios, load = rng.uniform(0, 1, (count, len(farms))) * farms.capacity, study.load_at(time)[0]
        plan = program.solve(scenarios, load)
        fresh = recipe("two_stage").TwoStage(grid, farms, count, **options).solve(scenarios, load)
        assert plan.cost == pytest.approx(fresh.cost, rel=1e-7)
        rivals = planner(scenarios[:, None], load=load, mu=1, beta=0)
        costs = real_time(rivals, scenarios[:, None])
        assert costs.line_price.max() > 1
        assert plan.cost < costs.objective.mean(0).min()
    settled = [redispatch(grid, farms, plan.generation, wind, load=load, **options) for wind in scenarios]
    assert plan.cost == pytest.approx(np.mean([real.objective for real in settled]), rel=1e-7)


def test_the_two_stage_program_refuses_what_it_does_not_state(recipe):
    study = diffopf.load_study("ieee30")
    with pytest.raises(ValueError, match="quadratic costs"):
        recipe("two_stage").TwoStage(
            study.grid, study.farms, 2, reach=1.0, up_premium=0, down_premium=0, shed_price=1e3
        )


@pytest.mark.parametrize("level", [0.1, 0.5, 0.8])
def test_the_quantile_of_the_total_adds_up_to_it(recipe, level):
    scenarios = torch.tensor(np.random.default_rng(0).gamma(2, 50, (20, 64, 3)))
    point = recipe("redispatch_methods").QuantileOfTotal(torch.nn.Identity(), level)(scenarios)
    np.testing.assert_allclose(point.sum(-1)[:, 0], np.quantile(scenarios.sum(-1), level, axis=1))
    assert ((scenarios < point).sum(1).diff() == 0).all()  # every farm is at the same rank


def test_the_share_of_the_gap_is_taken_on_the_yardstick_s_own_hours(recipe):
    times, mse = pd.date_range("2020-01-01", periods=40, freq="12h"), np.linspace(100, 500, 40)
    half = np.where(np.arange(40) % 2, 9e9, 0.6 * mse)
    runs = {("MSE forecast", 0): mse, ("ours", 0): half - 7, ("ours", 1): half + 7}
    columns = ["cost", "regret", "squared_error", "crps"]
    frames = {
        key: pd.DataFrame(dict.fromkeys(columns, regret), times)
        for key, regret in (runs | {("perfect foresight", 0): 0 * mse}).items()
    }
    backtest = learn.Backtest("made up", "test", 0.95, 12, pd.concat(frames, names=["method", "run", "time"]))
    table = recipe("yardstick").share_of_gap(backtest, pd.Series(0.2 * mse, times)[::2])
    for column in ("closed", "low", "high"):
        assert table[column].tolist() == pytest.approx([0, 50, 100])
