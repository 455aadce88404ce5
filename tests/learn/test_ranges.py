"""Inputs far from those of training are warned of, and merely new ones are not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.learn_studies import small_study
from support.stored import FORMATS

from diffopf import DiffopfWarning, learn

SHORT = {"score_epochs": 1, "cost_epochs": 0, "hours": 24, "progress": False}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Its rain falls in two hours alone, more than ten standard deviations above the mean."""
    study = small_study(tmp_path_factory.mktemp("study"))
    features = pd.DataFrame({"speed": study.forecast["north"] / 3, "rain": 0.0})
    features.iloc[[7, -7], 1] = 20.0
    return replace(study, features=features)


@pytest.fixture(scope="module")
def policy(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    learn.train(study, "point", folder=folder, **SHORT)
    return learn.Policy.load(folder)


def with_speed_times(study, factor):
    return replace(study, features=study.features * np.array([factor, 1]))


def test_another_unit_is_warned_of_wherever_the_forecaster_is_used(study, policy):
    kmh, day = with_speed_times(study, 3.6), study.features.index[-24:]
    for use in (
        lambda: policy.dispatch(kmh, day),
        lambda: learn.evaluate(kmh, policy, hours=8, progress=False),
        lambda: learn.tune(kmh, policy, hours=8, steps=1, progress=False),
    ):
        with pytest.warns(DiffopfWarning, match="far outside the training range.* feature speed is"):
            use()


def test_a_rare_value_and_a_modest_record_pass_in_silence(study, policy):
    assert policy.dispatch(with_speed_times(study, 1.2), study.features.index[-24:]).ok.all()


def test_further_training_widens_the_range(study, policy):
    kmh, day = with_speed_times(study, 3.6), study.features.index[-24:]
    further = learn.train(kmh, policy, **SHORT)
    assert further.dispatch(kmh, day).ok.all()
    assert further.dispatch(study, day).ok.all()


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_without_ranges_warns_by_its_scaler(study, version):
    changed = replace(study, features=None, forecast=3.6 * study.forecast)
    with pytest.warns(DiffopfWarning, match="far outside the training range"):
        learn.Policy.load(FORMATS / f"policy-v{version}.pt").scenarios(changed, study.forecast.index[-24:])
