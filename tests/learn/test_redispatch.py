"""Learning against redispatch, with outages and the study's own limits and costs."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from support.learn_studies import REDISPATCH, small_study
from support.stored import FORMATS, assert_same_json

import diffopf
from diffopf import DiffopfWarning, InputError, learn
from diffopf.learn.data.history import SplitHistory
from diffopf.learn.dispatcher import Dispatcher
from diffopf.learn.policies.headroom import Headroom, reach_of
from diffopf.learn.policies.policy import parts_of

BRIEF = {"hours": 48, "progress": False}
VALIDATION = {"period": "validation", **BRIEF}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"), more=REDISPATCH)


@pytest.fixture(scope="module")
def point(study):
    return learn.train(study, "point", score_epochs=20, cost_epochs=0, progress=False)


@pytest.fixture(scope="module")
def held(study, point):
    return learn.tune(study, point, parameters="headroom", hourly=True, steps=25, batch_size=24, **BRIEF)


def real_time(study):
    return diffopf.RedispatchLayer(study.grid, study.farms, **study.redispatch.options(study.grid))


def costs(study, policies):
    return learn.evaluate(study, policies, **VALIDATION).table["mean_cost"]


def with_headroom(study, policy, level):
    headroom = Headroom(reach_of(study))
    headroom.is_on.fill_(True)
    headroom.level.copy_(torch.as_tensor(level))
    return learn.Policy(replace(parts_of(policy), headroom=headroom))


def test_the_backtest_settles_by_redispatch_within_the_hours_own_limits(study):
    backtest = learn.evaluate(study, **BRIEF)
    times, row = backtest.times, backtest.table.loc["raw forecast"]
    actual, forecast = (frame.loc[times].to_numpy() for frame in (study.actual, study.forecast))
    plan = diffopf.DispatchLayer(study.grid, study.farms)(forecast[:, None], **study.quantities_at(times))
    real = real_time(study)(plan, actual)
    assert (plan.generation[:, 1].numpy() <= study.p_max.loc[times].to_numpy()[:, 0] + 1e-6).all()
    assert row.mean_cost == pytest.approx(real.objective.mean().item(), rel=1e-6)
    assert row.moved_mwh == pytest.approx((real.up + real.down).sum().item(), rel=1e-4)
    assert row.shed_mwh == pytest.approx(real.shed.sum().item(), rel=1e-4)
    assert row.shed_mwh > 1
    assert backtest.table.loc["perfect foresight", ["moved_mwh", "shed_mwh"]].abs().max() < 1e-2


def test_foresight_is_the_floor_also_where_shortfall_is_cheap_or_load_is_shed(study):
    cheap = diffopf.WindFarms([7, 15], 0.5, 30.0, study.farms.name)
    for changed in (replace(study, farms=cheap), replace(study, load=1.6 * study.load, shed_price=5000.0)):
        hourly = learn.evaluate(changed, **BRIEF).hourly
        assert hourly["regret"].min() > -1e-3
        assert hourly["moved"].xs("perfect foresight").max() < 1e-2


def test_outages_and_costs_over_time_reach_the_plan(study):
    mask = np.isin(np.arange(41), [9, 28])
    secure = replace(study, redispatch=None, outages=mask, shed_price=100.0)
    backtest = learn.evaluate(secure, **BRIEF)
    actual, quantities = study.actual.loc[backtest.times].to_numpy(), study.quantities_at(backtest.times)
    assert np.ptp(quantities["linear_cost"][:, 0]) > 0.1
    least = [
        diffopf.DispatchLayer(study.grid, study.farms, shed_price=100, outages=outages)(
            actual[:, None], **quantities
        ).objective.mean()
        for outages in (mask, None)
    ]
    assert backtest.table["mean_cost"]["perfect foresight"] == pytest.approx(least[0].item(), rel=1e-6)
    assert least[0] > least[1] * (1 + 5e-5)  # fifty times the tolerance above


def test_the_gradient_in_headroom_passes_through_both_stages(study, point):
    level = torch.from_numpy(np.random.default_rng(0).normal(size=12))
    parts, hours = parts_of(with_headroom(study, point, level)), SplitHistory(study, hours=12).subset("train")
    scenarios, dispatcher = parts.fixed_scenarios(study, hours), Dispatcher(study)

    def cost():
        return dispatcher.run(hours, scenarios, parts.settings(study, hours, scenarios)).cost.mean()

    (gradient,) = torch.autograd.grad([parts.headroom.requires_grad_(), cost()][1], parts.headroom.level)
    direction, values = torch.from_numpy(np.random.default_rng(1).normal(size=12)), []
    with torch.no_grad():
        for step in (1e-3, -1e-3):
            parts.headroom.level.copy_(level + step * direction)
            values.append(cost())
    assert gradient.norm() > 0.1
    assert (gradient @ direction).item() == pytest.approx(((values[0] - values[1]) / 2e-3).item(), rel=1e-2)


def test_headroom_lowers_the_cost_and_real_time_may_use_it(study, point, held, tmp_path):
    held.save(tmp_path / "held.pt")
    backtest = learn.evaluate(
        study, {"point": point, "held": learn.Policy.load(tmp_path / "held.pt")}, **VALIDATION
    )
    assert backtest.table["regret"]["held"] < 0.9 * backtest.table["regret"]["point"]
    times = backtest.times
    call, true = held.arguments(study, times), study.quantities_at(times)
    assert (call["p_max"].numpy() < true["p_max"] - 0.5).any()
    plan, actual = diffopf.DispatchLayer(study.grid, study.farms)(**call), study.actual.loc[times].to_numpy()
    by_hand = real_time(study)(plan, actual, p_min=study.grid.generators.p_min, p_max=true["p_max"])
    for real in (by_hand, real_time(study)(held.dispatch(study, times), actual)):
        assert real.objective.mean().item() == pytest.approx(backtest.table["mean_cost"]["held"], rel=1e-6)


def test_headroom_is_learned_with_the_forecaster_and_kept_by_later_fits(study, point):
    both = learn.train(study, point, headroom=True, cost_epochs=3, batch_size=8, **BRIEF)
    (gain,), judged = parts_of(both).gains, costs(study, {"start": point, "best": both})
    assert (gain.start, gain.best) == pytest.approx((judged["start"], judged["best"]))
    assert gain.best < gain.start
    level = parts_of(both).headroom.level
    assert level.std() > 0.1
    for later in (
        learn.train(study, both, cost_epochs=1, **BRIEF),
        learn.tune(study, both, steps=2, **BRIEF),
    ):
        assert torch.equal(parts_of(later).headroom.level, level)


@pytest.mark.parametrize("shed_price", [None, 500.0])
def test_headroom_never_costs_an_hour_its_plan(study, point, shed_price):
    """The lines cannot carry the highest loads while the fourth generator holds back half its range."""
    scarce = replace(study, redispatch=replace(study.redispatch, minutes=600.0), shed_price=shed_price)
    greedy, times = with_headroom(scarce, point, [-9.0] * 3 + [9.0] + [-9.0] * 8), study.load.index[-48:]
    layer = diffopf.DispatchLayer(study.grid, study.farms, on_failure="status")
    limited = replace(scarce, load=1.3 * study.load)
    with pytest.warns(DiffopfWarning, match="far outside"):
        call, out = greedy.arguments(limited, times), greedy.dispatch(limited, times)
    fits = layer(**call).ok
    assert fits.any()
    assert not fits.all()
    assert out.ok.all()
    assert out.shed.max() < 1e-4
    assert (out.generation <= call["p_max"] + 1e-6).all(1).tolist() == fits.tolist()


def test_prices_are_fitted_and_never_paid(study):
    plain, quick = replace(study, redispatch=None), {"scenario_count": 20, "steps": 15, **BRIEF}
    tuned = learn.tune(plain, parameters="price", **quick)
    times = (backtest := learn.evaluate(plain, tuned, **VALIDATION)).times
    out = tuned.dispatch(plain, times)
    price = tuned.arguments(plain, times)["price"].numpy()
    assert (price < 0.8 * study.farms.price).all()  # it offsets beta = 0.95
    with pytest.raises(InputError, match="price="):
        out.realized_cost(study.actual.loc[times].to_numpy())
    day = study.times(day="2021-03-20")
    joined, alone = (tuned.with_options(beta=0).dispatch(plain, day, joined=j) for j in (True, False))
    assert joined.wind.mean(0) == pytest.approx(alone.wind.mean(0), rel=0.1)
    paid = out.realized_cost(study.actual.loc[times].to_numpy(), study.farms.price).mean().item()
    (gain,) = parts_of(tuned).gains
    assert backtest.table["mean_cost"]["policy"] == pytest.approx(paid) == pytest.approx(gain.best)
    assert gain.best < gain.start


def test_another_settlement_is_warned_of(study, point, held, tmp_path):
    held.save(tmp_path / "held.pt")
    loaded, time = learn.Policy.load(tmp_path / "held.pt"), study.load.index[-1]
    with pytest.warns(DiffopfWarning, match="within 10 minutes.*used under the farms' shortfall prices"):
        loaded.dispatch(replace(study, redispatch=None), time)
    slower = replace(study, redispatch=replace(study.redispatch, minutes=5.0))
    with pytest.warns(DiffopfWarning, match="'held' was fitted.*up premium 2 .*within 5 minutes"):
        learn.evaluate(slower, {"on a score": point, "held": loaded}, hours=2, progress=False)


def test_a_stored_policy_with_headroom_gives_its_stored_backtest(study, tmp_path):
    policy = learn.Policy.load(FORMATS / "policy-v3-headroom.pt")
    parts = parts_of(policy)
    assert (parts.origin.kind, parts.prices.context_count, parts.headroom.context_count) == ("paths", 3, 3)
    backtest = learn.evaluate(replace(study, shed_price=100.0), policy, days=True, hours=24, progress=False)
    backtest.save(tmp_path / "backtest.json")
    assert_same_json(tmp_path / "backtest.json", "backtest-v3.json")
    old, new = (json.loads((FORMATS / f"backtest-v{version}.json").read_text()) for version in (2, 3))
    for method, figures in old["methods"].items():  # version 3 only adds to version 2
        assert {name: new["methods"][method][name] for name in figures} == pytest.approx(figures, abs=1e-3)


def test_a_run_is_not_resumed_under_another_settlement(study, point, tmp_path):
    options = {"cost_epochs": 1, "hours": 8, "folder": tmp_path, "progress": False}
    first, again = (learn.train(study, point, headroom=True, **options) for _ in range(2))
    assert parts_of(first).gains == parts_of(again).gains
    with pytest.raises(InputError, match="differs in: headroom"):
        learn.train(study, point, **options)
    with pytest.raises(InputError, match="differs in: redispatch"):
        learn.train(
            replace(study, redispatch=replace(study.redispatch, minutes=5.0)), point, headroom=True, **options
        )


def test_headroom_needs_redispatch(study, point):
    plain = replace(study, redispatch=None)
    with pytest.raises(InputError, match="--redispatch"):
        learn.train(plain, point, headroom=True)
    with pytest.raises(InputError, match="--redispatch"):
        learn.tune(plain, point, parameters="headroom", **BRIEF)


def test_a_study_without_history_is_tuned_on_redispatched_draws(study):
    paper = diffopf.load_study("ieee30")
    paper = replace(paper, grid=study.grid, redispatch=study.redispatch)
    tuned = learn.tune(paper, parameters=["price", "headroom"], scenario_count=30, steps=5, progress=False)
    (gain,) = parts_of(tuned).gains
    assert gain.best < gain.start


def test_an_hour_without_availability_is_left_out(study):
    with pytest.warns(DiffopfWarning, match="1 of 480 hours"):
        times = learn.evaluate(
            replace(study, p_max=study.p_max.drop(study.p_max.index[-9])), progress=False
        ).times
    assert list(study.p_max.index[384:].difference(times)) == [study.p_max.index[-9]]
