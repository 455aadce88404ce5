"""Nothing that is unknown a day ahead reaches a dispatch, and the test period reaches no fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from support.learn_studies import QUICK, small_study, weights
from support.rounding import same, same_weights

from diffopf import DiffopfWarning, InputError, learn
from diffopf.learn.data.history import SplitHistory
from diffopf.learn.data.splits import subset_of


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"))


def altered(study, where, series=("forecast", "actual", "load")):
    """The study with other values at the times ``where``."""
    frames = {name: getattr(study, name) for name in series}
    return replace(
        study, **{name: frame.mul(np.where(where, 0.7, 1), axis=0) for name, frame in frames.items()}
    )


def test_features_come_from_their_own_day_and_never_from_the_actual(study):
    other = study.forecast.index.day != 9
    changed = altered(replace(study, actual=None), other, ("forecast", "load"))
    pd.testing.assert_frame_equal(
        learn.features(changed)[~other], learn.features(study)[~other], check_exact=True
    )
    assert not learn.features(changed)[other].equals(learn.features(study)[other])


def test_feature_windows_follow_the_clock_across_a_gap(study):
    north = study.forecast["north"]
    table = learn.features(replace(study, forecast=study.forecast.drop(north.index[28])))
    assert table["forecast north (before)"][north.index[29]] == pytest.approx(north.iloc[[26, 27, 29]].mean())
    assert table["forecast north (after)"][north.index[22]] == pytest.approx(north.iloc[22:24].mean())
    assert table["forecast north (day)"][north.index[5]] == pytest.approx(north.iloc[:24].mean())


def test_subsets_are_whole_days_in_order_also_across_a_clock_change(study):
    zoned = {
        name: getattr(study, name)
        .tz_localize("UTC")
        .tz_convert("America/Havana")  # skips midnight on March 14
        for name in ("forecast", "actual", "load")
    }
    history = SplitHistory(replace(study, **zoned), ("2021-03-14", "2021-03-17"))
    train, validation, test = (history.subset(name).time for name in ("train", "validation", "test"))
    assert train.append([validation, test]).equals(zoned["actual"].index)
    assert (len(validation), validation[0].hour, test[0].hour) == (71, 1, 0)


def test_gaps_are_reported(study):
    actual = study.actual.copy()
    actual.iloc[[5, 50], 1] = np.nan
    with pytest.warns(DiffopfWarning, match="2 of 480 hours are left out"):
        assert len(SplitHistory(replace(study, actual=actual)).subset("train")) == 286


def fit_by_training(study, split=None):
    return weights(learn.train(study, scenario_count=8, split=split, **QUICK))


def fit_by_tuning(study, split=None):
    return weights(
        learn.tune(study, hourly=True, scenario_count=8, steps=5, hours=40, split=split, progress=False)
    )


@pytest.mark.parametrize("fit", [fit_by_training, fit_by_tuning])
def test_the_test_period_changes_no_fit(study, fit):
    day = study.forecast.index.day
    assert same_weights(fit(altered(study, day >= 17)), original := fit(study))
    assert not same_weights(fit(altered(study, day < 13)), original)


def test_held_out_wind_changes_no_dispatch(study):
    """The study's own sampler would draw on the errors of all other days."""
    times, day = study.forecast.index[-30:], study.forecast.index.day
    policy = learn.tune(study, scenario_count=8, steps=2, hours=10, progress=False)
    wind = policy.dispatch(study, times).wind
    assert same(policy.dispatch(altered(study, day >= 13, ["actual"]), times).wind, wind, 1e-6)
    assert not same(policy.dispatch(altered(study, day < 13, ["actual"]), times).wind, wind, 1e-6)


@pytest.mark.parametrize("fit", [fit_by_training, fit_by_tuning])
def test_interleaved_test_days_change_no_fit(study, fit):
    history = SplitHistory(study, "interleaved")
    train, test = (study.forecast.index.isin(history.subset(name).time) for name in ("train", "test"))
    assert same_weights(fit(altered(study, test), "interleaved"), original := fit(study, "interleaved"))
    assert not same_weights(fit(altered(study, train), "interleaved"), original)


@pytest.mark.parametrize("joined", [False, True])
def test_interleaved_held_out_wind_changes_no_scenario(study, joined, tmp_path):
    learn.tune(study, scenario_count=8, steps=1, hours=5, split="interleaved", progress=False).save(
        tmp_path / "a.pt"
    )
    policy, history = learn.Policy.load(tmp_path / "a.pt"), SplitHistory(study, "interleaved")
    times, train = history.subset("test").time[:24], study.forecast.index.isin(history.subset("train").time)
    drawn = [
        policy.scenarios(altered(study, where, ["actual"]), times, joined=joined) for where in (~train, train)
    ]
    assert torch.equal(drawn[0], policy.scenarios(study, times, joined=joined))
    assert not torch.equal(*drawn)


def test_interleaved_blocks_put_every_month_in_every_part():
    days = pd.date_range("2020-01-01", "2020-12-31")
    subset = subset_of("interleaved", days)
    assert (pd.crosstab(days.month, subset) >= [15, 3, 3]).all(axis=None)
    assert set(np.diff(np.flatnonzero(np.diff(subset)))) == {3, 6}


def test_the_two_kinds_of_split_do_not_mix(study):
    quick = {"scenario_count": 8, "steps": 1, "hours": 5, "progress": False}
    blocks, dates = learn.tune(study, split="interleaved", **quick), learn.tune(study, **quick)
    for call in (
        lambda: learn.evaluate(study, {"a": blocks, "b": dates}),
        lambda: learn.evaluate(study, dates, split="interleaved"),
        lambda: learn.tune(study, blocks, split=("2021-03-13", "2021-03-17")),
    ):
        with pytest.raises(InputError, match="same kind of split"):
            call()


def test_seen_days_cannot_be_tested_on(study):
    late = learn.tune(
        study, scenario_count=8, steps=1, hours=5, split=("2021-03-15", "2021-03-19"), progress=False
    )
    early = learn.tune(study, scenario_count=8, steps=1, hours=5, progress=False)
    assert learn.evaluate(study, {"a": early, "b": late}, progress=False).times[0] == pd.Timestamp(
        "2021-03-19"
    )
    for call in (learn.evaluate, learn.tune):
        with pytest.raises(InputError, match="has seen the days before 2021-03-19"):
            call(study, late, split=("2021-03-13", "2021-03-17"))
