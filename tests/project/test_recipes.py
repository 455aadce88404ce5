"""The recipes' inputs are known by noon of the day before, and their kept fits are the right ones."""

import importlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.learn_studies import small_study
from support.stored import FORMATS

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
