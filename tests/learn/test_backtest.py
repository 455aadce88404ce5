import html
import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from support.learn_studies import CAPACITY, small_study
from support.rounding import same

import diffopf
from diffopf import InfeasibleError, InputError, learn
from diffopf.learn.backtests import bootstrap

FIXTURES = Path(__file__).parents[1] / "fixtures" / "formats"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="module")
def policy():
    return learn.Policy.load(FIXTURES / "policy-v1.pt")


@pytest.fixture(scope="module")
def backtest(study, policy):
    return learn.evaluate(
        study, {"=<b>$x^$": [policy, policy.with_options(**policy.options)]}, progress=False
    )


def test_the_raw_forecasts_row_is_the_no_risk_dispatch(study, backtest):
    times = study.actual.index[384:]
    forecast, actual = (frame.loc[times].to_numpy() for frame in (study.forecast, study.actual))
    fixed = diffopf.solve(study.grid, study.farms, fixed_wind=forecast, load=study.load_at(times))
    cost = fixed.generation_cost.numpy() + (forecast - actual).clip(0) @ [12, 9]
    row = backtest.table.loc["raw forecast"]
    assert row.mean_cost == pytest.approx(cost.mean(), rel=1e-6)
    assert row.cvar_cost == pytest.approx(np.sort(cost)[::-1][:5] @ [1, 1, 1, 1, 0.8] / 4.8, rel=1e-6)
    assert row.regret == pytest.approx(cost.mean() - backtest.table.mean_cost["perfect foresight"], rel=1e-5)
    assert row.shortfall_mwh == pytest.approx((forecast - actual).clip(0).sum(), rel=1e-5)
    assert row.curtailed_mwh == pytest.approx((actual - forecast).clip(0).sum(), rel=1e-4)
    assert row.rmse == pytest.approx(np.sqrt(np.square(forecast - actual).mean()))
    assert row.crps == pytest.approx(np.abs(forecast - actual).mean())


@pytest.mark.parametrize("price", [[12, 9], [1, 9]])
def test_no_commitment_beats_perfect_foresight(study, price):
    """Also where shortfall is cheaper than generation, so that the actual wind is not the best to commit."""
    study = replace(study, farms=diffopf.WindFarms([7, 15], price, CAPACITY, study.farms.name))
    perfect = learn.evaluate(study, hours=6, progress=False).hourly.loc["perfect foresight"].loc[0]
    actual = study.actual.loc[perfect.index].to_numpy()
    wind = np.random.default_rng(0).uniform(0, CAPACITY, (30, 6, 2))
    wind[:2], wind[1, :, 0] = actual, CAPACITY
    fixed = diffopf.solve(study.grid, study.farms, fixed_wind=wind, load=study.load_at(perfect.index))
    np.testing.assert_allclose(fixed.realized_cost(actual).amin(0), perfect["cost"], rtol=1e-6)


def test_energy_follows_the_series_step(study, backtest):
    def halved(frame):
        return pd.concat([frame, frame.shift(freq="30min")]).sort_index()

    finer = replace(study, **{name: halved(getattr(study, name)) for name in ("forecast", "actual", "load")})
    shortfall = learn.evaluate(finer, progress=False).table.shortfall_mwh["raw forecast"]
    assert shortfall == pytest.approx(backtest.table.shortfall_mwh["raw forecast"])


def test_runs_are_averaged(study, policy, backtest):
    apart = learn.evaluate(
        study, {"a": policy, "b": policy.with_options(**policy.options)}, progress=False
    ).table
    together, apart = backtest.table.iloc[1], apart.loc[["a", "b"]]
    pd.testing.assert_series_equal(
        together.drop("regret_sd"), apart.mean().drop("regret_sd"), check_names=False
    )
    assert together.regret_sd == pytest.approx(apart.regret.std())
    change = backtest.compare("raw forecast").iloc[1]
    for name in ("regret", "cvar_regret"):
        assert change[name] == pytest.approx(100 * (together[name] / backtest.table[name].iloc[0] - 1))
    assert np.isnan(change.regret_low)  # four days are too few


def test_the_bootstrap_sees_that_a_days_hours_move_together():
    daily = np.random.default_rng(0).standard_normal(300)
    weights = bootstrap.weights(pd.date_range("2020-01-01", periods=24 * 300, freq="h"))
    values = daily.repeat(24)
    resampled = bootstrap.mean_and_cvar(values[None], weights[:400], 0.93)
    assert resampled[1:, 0].std() == pytest.approx(daily.std() / 300**0.5, rel=0.2)
    np.testing.assert_allclose(resampled[:5, 1], diffopf.cvar(values, 0.93, weights[:5]))


def test_intervals_are_paired():
    """A method that is 10% better in every hour is so in every resample, however much the days differ."""
    time = pd.date_range("2020-01-01", periods=24 * 30, freq="h")
    regret = np.random.default_rng(0).exponential(size=30).repeat(24)
    names = ("cost", "regret", "shortfall", "curtailed", "squared_error", "crps")
    methods = {"a": regret, "b": 0.9 * regret, "c": regret[::-1], "perfect foresight": 0 * regret}
    frames = {(name, 0): pd.DataFrame(dict.fromkeys(names, values), time) for name, values in methods.items()}
    hourly = pd.concat(frames, names=["method", "run", "time"])
    changes = learn.Backtest("made up", "test", 0.95, 1.0, hourly).compare("a")
    np.testing.assert_allclose(changes.loc["b"], -10)
    assert changes.regret_low["c"] < -10 < 10 < changes.regret_high["c"]


def test_files_keep_names_as_text(backtest, tmp_path):
    for suffix in ("html", "csv", "json"):
        backtest.save(tmp_path / f"out.{suffix}")
    page = (tmp_path / "out.html").read_text()
    assert "=&lt;b&gt;$x^$" in page
    assert "<b>" not in page
    assert page.count('src="data:image/png') == page.count("src=") == 5
    table = pd.read_csv(tmp_path / "out.csv", index_col="method")
    assert table.index[1] == "'=<b>$x^$"
    np.testing.assert_allclose(table["regret"], backtest.table["regret"])
    written, kept = (
        json.loads(path.read_text()) for path in (tmp_path / "out.json", FIXTURES / "backtest-v1.json")
    )
    pd.testing.assert_frame_equal(
        pd.DataFrame(written.pop("methods")), pd.DataFrame(kept.pop("methods")), rtol=1e-3, atol=1e-2
    )
    assert written == kept


def test_the_page_tells_what_was_dropped_and_how_each_policy_was_made(study, tmp_path):
    tuned = learn.tune(study, scenario_count=4, steps=1, hours=4, progress=False).with_options(
        mu=0.75, beta=0.5
    )
    actual = study.actual.copy()
    actual.iloc[[5, -30, -40], 0] = np.nan
    with pytest.warns(diffopf.DiffopfWarning, match="3 of 480"):
        backtest = learn.evaluate(replace(study, actual=actual), tuned, hours=20, progress=False)
    backtest.save(tmp_path / "page.html")
    page = html.unescape((tmp_path / "page.html").read_text())
    assert "2 of the period's 96 hours were dropped" in page
    assert "random draw from the period's 94" in page
    assert "policy: 4 scenarios from the study, with mu 0.75, beta 0.5." in page
    assert "Training days: 2021-03-01 to 2021-03-12" in page
    raw = backtest.hourly.xs("raw forecast")
    for name in ("forecast", "actual"):
        np.testing.assert_allclose(raw[name], getattr(study, name).loc[backtest.times].sum(axis=1))


def test_an_infeasible_hour_is_named(study):
    load = study.load.copy()
    load.loc["2021-03-19 07:00"] = 1000.0
    with pytest.raises(InfeasibleError, match="2021-03-19 07:00"):
        learn.evaluate(replace(study, load=load), progress=False)


def test_a_version_1_checkpoint_still_gives_its_dispatch(study, policy):
    assert torch.load(FIXTURES / "policy-v1.pt", weights_only=True)["version"] == 1
    out = policy.dispatch(study, ["2021-03-20 12:00"])
    np.testing.assert_allclose(out.wind[0], [6.9174, 9.3716], atol=1e-3)
    np.testing.assert_allclose(out.multiplier[0], 0.61156, atol=1e-4)


def test_a_version_2_checkpoint_still_gives_its_dispatch(study):
    assert torch.load(FIXTURES / "policy-v2.pt", weights_only=True)["version"] == 2
    out = learn.Policy.load(FIXTURES / "policy-v2.pt").dispatch(study, ["2021-03-20 12:00"])
    np.testing.assert_allclose(out.wind[0], [8.021, 11.2342], atol=1e-3)


def test_a_version_3_checkpoint_still_gives_its_dispatch_and_knows_its_ranges(study):
    assert torch.load(FIXTURES / "policy-v3.pt", weights_only=True)["version"] == 3
    policy = learn.Policy.load(FIXTURES / "policy-v3.pt")
    np.testing.assert_allclose(
        policy.dispatch(study, ["2021-03-20 12:00"]).wind[0], [11.4695, 10.5878], atol=1e-3
    )
    low, high = study.load["total"][:288].agg(["min", "max"])
    with pytest.warns(diffopf.DiffopfWarning, match=f"total load is .* about {low:g} to {high:g}"):
        policy.scenarios(replace(study, load=study.load / 2), ["2021-03-20 12:00"])


def test_a_policy_and_a_backtest_pickled_whole_by_the_release_open(study, policy):
    pickled, times = (
        torch.load(FIXTURES / "policy-pickled-v1.pt", weights_only=False),
        study.actual.index[-3:],
    )
    assert same(pickled.dispatch(study, times).wind, policy.dispatch(study, times).wind, 1e-6)
    assert pickle.loads(b"cdiffopf.learn.backtest\nBacktest\n.") is learn.Backtest


def test_a_version_1_checkpoint_is_saved_again_whole(study, policy, tmp_path):
    policy.save(tmp_path / "again.pt")
    times = study.actual.index[-24:]
    again = learn.Policy.load(tmp_path / "again.pt")
    assert same(again.dispatch(study, times).wind, policy.dispatch(study, times).wind, 1e-6)


def test_a_part_of_a_day_is_dispatched_with_a_warning(study, policy):
    with pytest.warns(diffopf.DiffopfWarning, match="2021-03-20 has inputs for 4 of its usual 24"):
        policy.dispatch(replace(study, forecast=study.forecast[:-20]), ["2021-03-20 01:00"])


class Planted:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_foreign_checkpoints_are_refused_and_never_run(tmp_path):
    path, good = tmp_path / "policy.pt", (FIXTURES / "policy-v1.pt").read_bytes()
    for data in (b"", b"time,wind\n", good[: len(good) // 2], pickle.dumps(Planted(tmp_path / "ran"))):
        path.write_bytes(data)
        with pytest.raises(InputError, match="not a diffopf checkpoint"):
            learn.Policy.load(path)
    assert not (tmp_path / "ran").exists()
    content = torch.load(FIXTURES / "policy-v1.pt", weights_only=True)
    for change, message in (
        ({"version": 6}, "Upgrade"),
        ({"version": 3, "columns": {"common": [0], "own": []}}, "damaged"),
        ({"version": 2}, "damaged"),
        ({"version": 2, "columns": {"common": [0], "own": [[1], [99]]}}, "names a column"),
        ({"inputs": ["a"]}, "damaged"),
        ({"kind": 5}, "damaged"),
    ):
        torch.save(content | change, path)
        with pytest.raises(InputError, match=message):
            learn.Policy.load(path)


def test_a_policy_refuses_another_study(study, policy):
    with pytest.raises(InputError, match="made for the farms"):
        policy.dispatch(diffopf.load_study("rts-gmlc"), ["2020-03-20"])
    with pytest.raises(InputError, match="'feature total'"):
        learn.evaluate(replace(study, features=study.load), policy)
    zoned = {name: getattr(study, name).tz_localize("UTC") for name in ("forecast", "actual", "load")}
    with pytest.raises(InputError, match="zone"):
        learn.evaluate(replace(study, **zoned), policy)
    with pytest.raises(InputError, match="missing at 2022-01-01"):
        policy.dispatch(study, ["2022-01-01"])
