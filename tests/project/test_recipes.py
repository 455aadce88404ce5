"""The comparison's inputs are known in time, and its rivals and its verdict are what they claim."""

import importlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from support.learn_studies import small_study

import diffopf
from diffopf import learn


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


def test_wind_from_noon_on_changes_no_input_of_the_next_day(recipe):
    study, add = diffopf.load_study("rts-gmlc"), recipe("gefcom2012").with_recent_wind

    def inputs(calm_from):
        actual = study.actual.mul(study.actual.index < calm_from, axis=0)
        changed = replace(study, actual=actual, features=add(study.forecast.add_suffix(" ws"), actual))
        return learn.features(changed).loc[:"2020-03-10 23:00"]

    assert inputs("2020-03-09 12:00").equals(original := inputs("2021-01-01"))
    assert not inputs("2020-03-09 11:00").equals(original)


def test_the_recent_mean_spans_its_window(recipe):
    times = pd.date_range("2020-01-01", periods=96, freq="h")
    means = recipe("gefcom2012").recent_mean(pd.DataFrame({"hour": np.arange(96.0)}, times), "24h", times)
    assert means.loc["2020-01-01"].isna().all(axis=None)
    assert means["hour"]["2020-01-03"].tolist() == [np.arange(12, 36).mean()] * 24


def test_thinning_keeps_every_training_hour_and_nests_its_draws(recipe):
    study = diffopf.load_study("rts-gmlc")
    few, many = (recipe("compare").thinned(study, counts).actual for counts in ((5, 7), (50, 70)))
    assert few[:"2020-08-06"].equals(study.actual[:"2020-08-06"])
    assert (len(few["2020-08-07":"2020-10-18"]), len(few["2020-10-19":])) == (5, 7)
    assert few.index.isin(many.index).all()


@pytest.mark.parametrize("share", [-0.3, 0.6])
def test_a_shifted_forecast_stays_within_capacity_and_is_kept_with_its_shift(recipe, tmp_path, share):
    methods, study = recipe("methods"), small_study(tmp_path)
    point, times = learn.train(study, "point", score_epochs=1, cost_epochs=0), study.actual.index[:24]
    model = methods.Shifted(point.forecaster)
    methods.kept(tmp_path / "shifted.pt", lambda: methods.shifted(point, share), model)
    again = methods.kept(tmp_path / "shifted.pt", lambda: pytest.fail("fitted twice"), model)
    top = point.forecaster.top
    expected = (point.scenarios(study, times) + share * top).clamp(0 * top, top)
    torch.testing.assert_close(again.scenarios(study, times), expected, atol=1e-4, rtol=0)


def test_the_verdict_is_against_the_best_method_that_is_not_ours(recipe):
    times, ours = pd.date_range("2020-01-01", periods=40, freq="12h"), recipe("methods").LEARNED
    factors = {"weak": 4, "strong": 2, ours: 1, "perfect foresight": 0}
    columns = ["cost", "regret", "shed_cost", "squared_error", "crps"]
    frames = {
        (name, 0): pd.DataFrame(dict.fromkeys(columns, factor * np.linspace(100, 500, 40)), times)
        for name, factor in factors.items()
    }
    backtest = learn.Backtest("made up", "test", 0.95, 12, pd.concat(frames, names=["method", "run", "time"]))
    table = recipe("compare").against_best_rival(backtest)
    for column in ("change", "low", "high"):
        assert table[column].tolist() == pytest.approx([100, 0, -50])
