"""Reserve requirements, schedules and two-stage plans in tuning, training and backtests."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from support.learn_studies import REDISPATCH, small_study
from support.stored import FORMATS
from support.study_files import FARM, HEAD, SERIES, hours, load

from diffopf import DiffopfWarning, InputError, learn
from diffopf.learn.data.history import SplitHistory
from diffopf.learn.policies.policy import parts_of

RESERVES = """
reserves = { up_cost = 0.5, down_cost = 0.2, up_requirement = { error_quantile = 0.3 } }
redispatch = { reach = "reserves", shed_price = 100.0 }
"""
QUIET = {"progress": False}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("reserves"), more=RESERVES)


@pytest.fixture(scope="module")
def point():
    return learn.Policy.load(FORMATS / "policy-v2.pt")


@pytest.fixture
def two_buses(tmp_path):
    """30 MW are forecast, and 20 to 29 MW come, each as often. Reserve costs 25 $/MW, fuel 30 $/MWh."""
    text = HEAD + FARM + SERIES + "[scenarios]\ncovariance = [[0.0]]\n[reserves]\nzones = [2]\nup_cost = 25\n"
    text += "up_requirement = 2\n[redispatch]\nreach = 'reserves'\nshed_price = 130"
    return load(
        tmp_path, text, forecast=hours(250, north=30), actual=hours(250, north=20 + np.arange(250) % 10)
    )


def test_a_tuned_requirement_is_the_newsvendors(two_buses):
    tuned = learn.tune(two_buses, parameters="requirements", scenario_count=1, steps=30, **QUIET)
    # A MW for 25 $/h saves 130 - 30 where it is needed, so it pays up to the error's 75% quantile.
    assert tuned.arguments(two_buses, "2024-03-02")["up_requirement"].item() == pytest.approx(8, abs=0.3)


def test_a_backtest_splits_the_regret_and_saves_its_hours(two_buses, tmp_path):
    backtest = learn.evaluate(two_buses, **QUIET)
    row, short = backtest.table.loc["raw forecast"], 30 - two_buses.actual.loc[backtest.times, "north"]
    shed = (short - 2).clip(lower=0).mean()
    parts = row[["fuel_regret", "premium_regret", "reserve_regret", "shed_regret", "up_reserve"]]
    assert parts.tolist() == pytest.approx([-30 * shed, 0, 50, 130 * shed, 2], abs=1e-3)
    assert row["regret"] == pytest.approx(50 + 100 * shed)
    backtest.save_hourly(tmp_path / "hours.csv")
    saved, stored = (pd.read_csv(path) for path in (tmp_path / "hours.csv", FORMATS / "hourly-v1.csv"))
    pd.testing.assert_frame_equal(saved[: len(stored)], stored, atol=1e-3, check_dtype=False)
    assert "<th>raw forecast</th>" in backtest._repr_html_()


def test_reserves_are_paid_without_a_redispatch_too(two_buses):
    table = learn.evaluate(replace(two_buses, redispatch=None), hours=4, **QUIET).table
    assert table.loc["raw forecast", "reserve_regret"] == pytest.approx(50)
    assert_allclose(
        table.filter(regex="^(fuel|premium|reserve|shed)_regret").sum(axis=1), table["regret"], atol=1e-6
    )


def test_a_quantile_of_errors_sees_only_the_training_days(study):
    changed = replace(study, actual=study.actual.mul(study.actual.index < "2021-03-13", axis=0))
    own, other = (SplitHistory(one).subset("test").arguments["up_requirement"] for one in (study, changed))
    assert own.min() > 1
    assert torch.equal(own, other)


def test_requirements_are_learned_hour_by_hour_and_stored(study, point, tmp_path):
    options = {"cost_epochs": 6, "hours": 32, "batch_size": 16, "learning_rate": 0.006, **QUIET}
    trained = learn.train(study, point, requirements=True, folder=tmp_path, **options)
    (gain,) = parts_of(trained).gains
    assert gain.best < gain.start
    times = study.times(day="2021-03-20")
    own, loaded = (policy.arguments(study, times) for policy in (trained, learn.Policy.load(tmp_path)))
    assert own["up_requirement"].std() > 0
    assert torch.equal(own["up_requirement"], loaded["up_requirement"])
    assert_allclose(
        trained.dispatch(study, times, joined=True).up_reserve.sum(-1), own["up_requirement"][:, 0]
    )
    with pytest.raises(InputError, match="offer reserve"):
        trained.dispatch(replace(study, reserves=None), times)


def test_scenarios_are_trained_through_two_stages(study, tmp_path):
    options = {"scenario_count": 3, "score_epochs": 1, "cost_epochs": 2, "hours": 8, "batch_size": 4, **QUIET}
    trained = learn.train(study, two_stage=True, options={"beta": 0}, folder=tmp_path, **options)
    assert parts_of(trained).gains[1].best < parts_of(trained).gains[1].start
    policy = learn.Policy.load(tmp_path)
    assert policy.options == {"beta": 0, "mean_weight": 0}
    backtest = learn.evaluate(study, policy, hours=3, **QUIET)
    plan = study.layer(two_stage=True)(**policy.arguments(study, backtest.times))
    assert_allclose(backtest.hourly["cost"]["policy"], plan.realized_cost(study.actual.loc[backtest.times]))
    for setting in ({"days": True}, {"headroom": True}, {"smoothing": 1.0}, {"options": {"mu": 2}}):
        with pytest.raises(InputError, match="does not apply to a two-stage plan"):
            learn.train(study, policy, **setting)
    with pytest.raises(InputError, match="has no mu to tune"):
        learn.tune(study, policy, parameters=["mu"], **QUIET)


def test_tuning_two_stages_tries_levels_of_beta(study):
    with pytest.warns(DiffopfWarning, match="has no mu"):
        tuned = learn.tune(
            replace(study, options={"mu": 2.0}), two_stage=True, scenario_count=8, hours=4, **QUIET
        )
    costs = {
        beta: learn.evaluate(
            study, tuned.with_options(beta=beta), period="validation", hours=4, **QUIET
        ).table["mean_cost"]["policy"]
        for beta in {0, 0.95, tuned.options["beta"]}
    }
    assert costs[0] != pytest.approx(costs[0.95])
    assert costs[tuned.options["beta"]] == pytest.approx(min(costs.values()))


def test_a_version_5_checkpoint_keeps_its_requirements_stages_and_score(study):
    policy = learn.Policy.load(FORMATS / "policy-v5.pt")
    assert (parts_of(policy).origin.two_stage, parts_of(policy).origin.score) == (
        True,
        "the pinball score at the quantile 0.3",
    )
    assert policy.arguments(study, "2021-03-20")["up_requirement"].item() == pytest.approx(6.148, abs=1e-3)


def test_a_policy_shows_its_headroom_and_starts_where_it_is_told(tmp_path):
    study = small_study(tmp_path, more=REDISPATCH + "storage = [{ bus = 7, power = 1, energy = 9 }]")
    policy, times = learn.Policy.load(FORMATS / "policy-v3-headroom.pt"), study.times("2021-03-20", periods=2)
    study = replace(study, shed_price=100.0)
    free = policy.dispatch(study, times, joined=True)
    start = free.generation[0] + torch.tensor([9.0, 0, 0, 0, 0, 0])
    plan = policy.dispatch(study, times, joined=True, initial_generation=start, initial_energy=[7.0])
    assert plan.generation[0, 0].item() == pytest.approx(start[0].item() - 6)
    assert plan.energy[0].item() == pytest.approx(6)
    held = study.quantities_at(times)["p_max"] - policy.arguments(study, times)["p_max"].numpy()
    assert held.max() > 0.05
    assert_allclose(free.to_frames()["generators"]["up_headroom"], held.ravel(), atol=0.02)
