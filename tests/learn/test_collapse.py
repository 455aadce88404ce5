"""A forecaster whose output has sunk to zero, or risen to capacity, comes back."""

import pytest
import torch
from support.learn_studies import small_study
from torch import nn

from diffopf import DiffopfWarning, learn
from diffopf.learn.policies.forecasters import clipped
from diffopf.learn.scores import energy

ON_SCORE = {"cost_epochs": 0, "progress": False}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"))


@pytest.mark.parametrize(
    ("model", "score", "logit"),
    [
        ("point", {"quantile": 0.1}, -40),
        ("point", {"quantile": 0.9}, 40),
        ("point", {"score": "mse"}, -40),
        ("scenarios", {"score": "crps"}, -40),
        ("scenarios", {"score": "energy"}, 40),
    ],
)
def test_training_leaves_the_flat_ends_of_the_output(study, model, score, logit):
    start = learn.train(study, model, scenario_count=4, score_epochs=1, hours=8, **ON_SCORE)
    start.forecaster.head.bias.data.view(2, -1)[:, 0] = logit
    policy = learn.train(
        study, start, score_epochs=8, patience=8, batch_size=32, learning_rate=0.03, **score, **ON_SCORE
    )
    before, after = (
        (own.scenarios(study, study.actual.index).mean(1) - torch.tensor(study.actual.to_numpy()))
        .abs()
        .mean()
        for own in (start, policy)
    )
    assert after < 0.7 * before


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
