"""Learning on whole days."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from support.learn_studies import REDISPATCH, small_study
from support.stored import FORMATS

import diffopf
from diffopf import DiffopfWarning, InfeasibleError, InputError, learn
from diffopf.grid.model import Timeline
from diffopf.learn.data.history import SplitHistory
from diffopf.learn.policies.policy import parts_of

SERIES = ("forecast", "actual", "load")
DAYS = {"days": True, "progress": False}
# In Havana the clock skips an hour on 14 March, and in Asuncion it repeats one on 27 March.
CLOCKS = [("America/Havana", 0, 23), ("America/Asuncion", 13, 25)]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"))


def changed(study, change):
    return replace(study, **{name: change(getattr(study, name)) for name in SERIES})


def with_store(study, power=10.0, **options):
    storage = diffopf.Storage([8], power, 40.0, 0.98, 0.98, **options)
    return replace(study, grid=replace(study.grid, storage=storage))


def zoned(study, zone, shift):
    start = (study.load.index[0] + pd.Timedelta(days=shift)).tz_localize(zone)
    times = pd.date_range(start, periods=len(study.load), freq="h", name="time")
    whole = times.date < times.date[-1]
    return changed(study, lambda frame: frame.set_axis(times)[whole])


def quartered(study):
    return changed(
        study, lambda frame: pd.concat([frame.shift(15 * n, "min") for n in range(4)]).sort_index()
    )


@pytest.mark.parametrize(("zone", "shift", "length"), CLOCKS)
def test_days_without_ramps_or_stores_cost_what_their_hours_do(study, zone, shift, length):
    study = zoned(study, zone, shift)
    days = np.unique(study.load.index.date)
    options = {"split": (days[5], days[12]), "progress": False}
    policy = learn.train(study, "point", score_epochs=1, cost_epochs=0, **options)
    by_day, by_hour = (
        learn.evaluate(study, policy, days=joined, **options).hourly for joined in (True, False)
    )
    day = ["method", by_hour.index.get_level_values("time").date]
    assert set(by_day.groupby(day).size()) == {24, length}
    np.testing.assert_allclose(by_day["cost"], by_hour["cost"].groupby(day).transform("mean"), rtol=1e-6)
    np.testing.assert_allclose(by_day["committed"], by_hour["committed"], atol=1e-3)


def test_quarter_hours_cost_what_their_hours_do(study):
    tables = [learn.evaluate(s, **DAYS).table for s in (with_store(study), with_store(quartered(study)))]
    columns = ["mean_cost", "shortfall_mwh"]
    pd.testing.assert_frame_equal(tables[0][columns], tables[1][columns], rtol=1e-5, atol=1e-2)


def test_a_store_starts_each_day_where_it_ended(study):
    study = with_store(study, 0.3, initial_energy=40.0)  # too slow to empty in these days
    hourly = learn.evaluate(study, **DAYS).hourly.loc["raw forecast"].loc[0]
    layer, level = diffopf.MultiPeriodLayer(study.grid, study.farms), 40.0
    for _, day in hourly.groupby(hourly.index.date):
        forecast, actual = (frame.loc[day.index].to_numpy() for frame in (study.forecast, study.actual))
        out = layer(forecast[None], load=study.load_at(day.index), initial_energy=level)
        assert day["cost"].sum() == pytest.approx(out.realized_cost(actual).item(), rel=1e-6)
        level = out.energy[-1]
        assert 0.1 < level < 39.9


def test_a_cyclic_store_gives_back_what_it_was_lent(study):
    study = with_store(study)
    stored = learn.evaluate(study, **DAYS).hourly.loc["raw forecast"].loc[0]["stored"].to_numpy()
    assert stored[23] > 1
    np.testing.assert_allclose(stored[23::24], stored[23], atol=1e-4)
    assert np.abs(np.diff(stored)).max() <= 10 / 0.98 + 1e-6


def test_a_day_with_a_gap_is_left_out_whole(study):
    for hour in (0, 11, 23):
        gapped = replace(study, actual=study.actual.drop(study.actual.index[48 + hour]))
        with pytest.warns(DiffopfWarning, match="hours are left out.*their day"):
            train = SplitHistory(gapped, days=True).subset("train")
        assert train.lengths.tolist() == [24] * 11
        assert 3 not in train.time.day


@pytest.mark.parametrize("persists", [False, True])
def test_the_scenario_model_learns_how_long_errors_last(study, persists, tmp_path):
    error = np.random.default_rng(0).normal(0, 3, (480, 1))
    error = np.tile([-4.0, 1, -1, 4], 5).repeat(24)[:, None] if persists else error
    study = replace(study, actual=(0.6 * study.forecast + 5 + error).clip(0, 30))
    options = {"scenario_count": 32, "score_epochs": 10, "cost_epochs": 0, "batch_size": 48, "patience": 10}
    learn.train(study, learning_rate=0.01, folder=tmp_path, **options, **DAYS)
    policy, times = learn.Policy.load(tmp_path), study.times(day="2021-03-20")
    paths = policy.scenarios(study, times, joined=True)[..., 0]
    neighbours = np.diag(np.corrcoef(paths.T), 1).mean()
    assert neighbours > 0.9 if persists else neighbours < 0.55  # it starts at 0.8
    np.testing.assert_allclose(paths.mean(0), policy.scenarios(study, times)[..., 0].mean(1), atol=0.5)


def test_days_are_trained_and_tuned_through_redispatch(tmp_path):
    study = small_study(tmp_path, more=REDISPATCH + "grid.shed_price = 100.0")
    options = {"hours": 48, "batch_size": 24, **DAYS}
    hourly = learn.train(
        study, scenario_count=6, options={"beta": 0}, score_epochs=1, cost_epochs=0, progress=False
    )
    trained = learn.train(study, hourly, headroom=True, cost_epochs=2, **options)
    tuned = learn.tune(study, trained, parameters=["mu", "beta", "price"], hourly=True, steps=3, **options)
    table = learn.evaluate(study, {"a": trained, "b": tuned}, period="validation", hours=48, **DAYS).table
    (first,), (second,) = parts_of(trained).gains, parts_of(tuned).gains
    assert first.start > first.best == pytest.approx(table["mean_cost"]["a"])
    assert second.start >= second.best == pytest.approx(table["mean_cost"]["b"])


def test_a_joined_dispatch_is_the_layers_with_a_budget_for_each_hour(study):
    study, times = with_store(study), study.times(day="2021-03-20")
    policy = learn.tune(study, scenario_count=10, steps=1, hours=24, **DAYS).with_options(
        budget=5.0, beta=0.8
    )
    out, paths = policy.dispatch(study, times, joined=True), policy.scenarios(study, times, joined=True)
    wanted = diffopf.MultiPeriodLayer(study.grid, study.farms)(
        paths, load=study.load_at(times), budget=120, beta=0.8
    )
    torch.testing.assert_close(out.generation, wanted.generation)
    assert out.cvar.item() == pytest.approx(120)
    with pytest.raises(InputError, match="1 h apart"):
        policy.dispatch(study, times[::2], joined=True)


def test_a_failure_is_named_or_becomes_a_status(study):
    policy, load = learn.tune(study, scenario_count=4, steps=1, hours=4, progress=False), study.load.copy()
    load.loc["2021-03-19 07:00"] = 1000.0
    study = replace(study, load=load)
    with pytest.raises(InfeasibleError, match="The day 2021-03-19 has no dispatch"):
        learn.evaluate(study, **DAYS)
    out = policy.dispatch(study, study.times(day="2021-03-19"), on_failure="status")
    assert (~out.ok).nonzero().tolist() == [[7]]


def test_days_take_the_arguments_that_the_grid_file_has_for_several_periods(study):
    """pandapower's stores are generators in one period, which such an argument switches off in several."""
    p_max = study.grid.generators.p_max * (np.arange(6) > 0)
    timeline = Timeline(("now",), np.ones(1), np.ones(1), {"p_max": p_max[None]})
    study = replace(study, grid=replace(study.grid, timeline=timeline))
    policy, times = learn.Policy.load(FORMATS / "policy-v3.pt"), study.times(day="2021-03-20")
    assert policy.dispatch(study, times).generation[:, 0].min() > 1
    assert policy.dispatch(study, times, joined=True).generation[:, 0].max() < 1e-6
