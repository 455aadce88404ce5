"""A forecaster whose output has sunk to zero, or risen to capacity, comes back."""

import numpy as np
import pandas as pd
import pytest
import torch
from support.learn_studies import small_study
from support.study_files import load
from torch import nn

from diffopf import DiffopfWarning, learn
from diffopf.learn.data.columns import InputColumns
from diffopf.learn.policies.forecasters import PointForecaster, ScenarioForecaster, clipped
from diffopf.learn.scores import SCORES, energy, score

ON_SCORE = {"cost_epochs": 0, "progress": False}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"))


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("logit", [-40.0, 40.0])
def test_every_score_leads_out_of_the_flat_ends_of_the_output(name, logit):
    columns, top = InputColumns([0], []), torch.ones(1)
    model = (
        PointForecaster(columns, top) if name in ("mse", "pinball") else ScenarioForecaster(columns, top, 4)
    )
    model.head.bias.data[0] = logit
    score(name, model(torch.zeros(1, 1)), torch.tensor([[0.5]]).double(), 0.1).sum().backward()
    assert model.head.bias.grad[0] * np.sign(logit) > 1e-3


@pytest.mark.slow
def test_a_low_quantile_of_wind_that_is_often_zero_is_learned(tmp_path):
    """Output follows the length of the wind's vector, so no linear part of the model can learn it."""
    rng, time = np.random.default_rng(0), pd.date_range("2030-01-01", periods=24 * 500, freq="h", name="time")
    wind = np.zeros((len(time), 2))
    for hour in range(1, len(time)):
        wind[hour] = 0.97 * wind[hour - 1] + rng.normal(0, 1.2, 2)
    actual, features = {}, {}
    text = 'version = 2\ngrid.file = "ieee30"\nactual.file = "actual.csv"\nfeatures.file = "features.csv"\n'
    for number in range(1, 11):
        u, v = (wind + rng.normal(0, 1, wind.shape)).T
        features |= {f"farm{number} u": u, f"farm{number} v": v}
        speed = np.hypot(u, v) + rng.normal(0, 1.6, len(u))
        actual[f"farm{number}"] = 9 * np.clip((speed - 3) / 8, 0, 1) ** 1.5
        text += f'[[farm]]\nname = "farm{number}"\nbus = {3 * number}\nprice = 8.0\ncapacity = 9.0\n'
    tables = {"actual": pd.DataFrame(actual, time), "features": pd.DataFrame(features, time)}
    study = load(tmp_path, text, **{name: table.round(3) for name, table in tables.items()})
    validation = time[24 * 300 : 24 * 400]
    forecast = learn.train(study, "point", quantile=0.1, **ON_SCORE).scenarios(study, validation)
    error = study.actual.loc[validation].to_numpy() - forecast[:, 0].numpy()
    assert np.maximum(0.1 * error, -0.9 * error).mean() <= 0.19  # 0.32 for no wind at all


def test_a_users_module_that_is_stuck_is_warned_of(study):
    stuck = nn.Sequential(nn.Linear(11, 2), nn.Softplus())
    stuck[0].bias.data.fill_(-200)
    with pytest.warns(DiffopfWarning, match="is constant on the validation days"):
        learn.train(study, stuck, score_epochs=1, **ON_SCORE)


def test_gradients_at_ties_are_stated():
    value = torch.tensor([-8.0, -7.0, 7.0], requires_grad=True)
    assert torch.autograd.grad(clipped(value, 7.0).sum(), value)[0].tolist() == [0, 1, 1]
    scenarios = torch.ones(1, 3, 2, requires_grad=True)
    assert not torch.autograd.grad(energy(scenarios, torch.ones(1, 2)).sum(), scenarios)[0].any()
