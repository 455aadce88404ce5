import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from support.learn_studies import CAPACITY, QUICK, small_study, weights
from support.rounding import same_weights
from torch import nn

import diffopf
from diffopf import DiffopfWarning, InfeasibleError, InputError, learn
from diffopf.learn import scores
from diffopf.learn.data.columns import InputColumns
from diffopf.learn.policies.forecasters import ScenarioForecaster
from diffopf.learn.training import plan


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="module")
def long_study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("long"), days=120)


def test_cost_training_beats_mse_when_shortfall_is_dear(long_study):
    study = long_study
    mse = learn.train(study, "point", score_epochs=15, cost_epochs=0, progress=False)
    focused = learn.train(study, mse, cost_epochs=4, progress=False)
    table = learn.evaluate(study, {"mse": mse, "focused": focused}, progress=False).table
    assert table.regret["focused"] < 0.95 * table.regret["mse"] < table.regret["raw forecast"]
    assert table.shortfall_mwh["focused"] < table.shortfall_mwh["mse"]
    assert table.rmse["focused"] > table.rmse["mse"]


@pytest.mark.slow
def test_each_tail_objective_wins_on_its_own_measure(long_study):
    mse = learn.train(long_study, "point", score_epochs=15, cost_epochs=0, progress=False)
    tail = {"tail_weight": 1, "tail_level": 0.9, "cost_epochs": 4, "learning_rate": 0.01, "progress": False}
    policies = {name: learn.train(long_study, mse, tail_of=name, **tail) for name in ("cost", "regret")}
    table = learn.evaluate(long_study, {"mse": mse, **policies}, tail_level=0.9, progress=False).table
    assert table.cvar_regret["regret"] < 0.9 * table.cvar_regret["mse"]
    assert table.cvar_regret["regret"] < table.cvar_regret["cost"]
    assert table.cvar_cost["cost"] < table.cvar_cost["regret"]


@pytest.mark.slow
def test_scenarios_learn_the_spread_and_the_correlation(long_study):
    study = long_study
    policy = learn.train(study, score_epochs=20, cost_epochs=0, learning_rate=0.02, progress=False)
    scenarios = policy.scenarios(study, study.forecast.index[-96:])
    errors = (scenarios - scenarios.mean(1, keepdim=True)).flatten(0, 1)
    assert errors.std(0).numpy() == pytest.approx(10**0.5, rel=0.15)
    assert torch.corrcoef(errors.T)[0, 1] == pytest.approx(0.9, abs=0.1)


@pytest.mark.slow
def test_a_quantile_forecast_covers_its_level(study):
    policy = learn.train(study, "point", quantile=0.2, cost_epochs=0, batch_size=32, progress=False)
    forecast = policy.scenarios(study, study.forecast.index)[:, 0].numpy()
    assert (study.actual.to_numpy() < forecast).mean() == pytest.approx(0.2, abs=0.06)


@pytest.mark.parametrize("is_training", [True, False])
def test_scenarios_stay_within_capacity(is_training):
    top = torch.tensor([9.57, 0.1, 847.0], dtype=torch.float64)
    model = ScenarioForecaster(InputColumns([0, 1], [[2], [3], [4]]), top, 16)
    scenarios = model.train(is_training)(1e4 * torch.randn(50, 5))
    assert scenarios.shape == (50, 16, 3)
    assert (scenarios >= 0).all()
    assert (scenarios <= top).all()


def test_the_exact_dispatch_has_a_gradient_in_the_scenarios_but_none_in_mu_or_beta():
    """Why training needs no smoothing, and tuning does."""
    study = diffopf.load_study("ieee30")
    scenarios = torch.stack([study.sample(64, seed) for seed in range(100)]).requires_grad_()
    mu, beta = (torch.full((100,), value, dtype=torch.float64, requires_grad=True) for value in (1.0, 0.95))
    out = diffopf.DispatchLayer(study.grid, study.farms)(scenarios, mu=mu, beta=beta)
    out.realized_cost(study.sample(100, 999)).sum().backward()
    assert (scenarios.grad.abs().amax((1, 2)) > 1e-3).all()
    assert max(mu.grad.abs().max(), beta.grad.abs().max()) < 1e-3


def test_scores_match_their_definitions():
    generator = torch.Generator().manual_seed(0)
    x, y = torch.rand(4, 7, 3, generator=generator).double(), torch.rand(4, 3, generator=generator).double()
    miss, spread = x - y[:, None], x[:, None] - x[:, :, None]
    torch.testing.assert_close(scores.crps(x, y), miss.abs().mean((1, 2)) - spread.abs().mean((1, 2, 3)) / 2)
    energy = miss.norm(dim=-1).mean(1) - spread.norm(dim=-1).mean((1, 2)) / 2
    torch.testing.assert_close(scores.energy(x, y), energy / 3**0.5)
    above = scores.score("pinball", torch.tensor([[[3.0]]]), torch.tensor([[1.0]]), 0.2)
    assert above.item() == pytest.approx(1.6)


def test_a_seed_repeats_and_leaves_the_global_one_alone(study):
    state = torch.get_rng_state()
    first, again, other = (weights(learn.train(study, scenario_count=8, seed=n, **QUICK)) for n in (3, 3, 4))
    assert same_weights(first, again)
    assert not same_weights(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_the_seed_reaches_the_noise_of_training(study):
    """One batch holds all hours and the start is the same, so only the noise can tell the seeds apart."""
    settings = {"score_epochs": 1, "cost_epochs": 0, "batch_size": 288, "progress": False}
    start = learn.train(study, scenario_count=2, **settings)
    first, other = (weights(learn.train(study, start, seed=seed, **settings)) for seed in (1, 2))
    assert np.abs(first - other).max() > 1e-3  # a step of Adam is 3e-3 long


@pytest.mark.parametrize("function", [learn.train, learn.tune, learn.evaluate, learn.features])
def test_a_name_in_place_of_a_study_is_explained(function):
    with pytest.raises(InputError, match="load_study"):
        function("rts-gmlc")


class Noisy(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear, self.spread = nn.LazyLinear(2), nn.Parameter(torch.ones(2))

    def forward(self, features):
        noise = self.spread * torch.randn(len(features), 5, 2)
        return CAPACITY * (self.linear(features)[:, None] + noise).sigmoid()


def test_any_module_plugs_in(study, tmp_path):
    model, times = Noisy(), study.forecast.index[-5:]
    policy = learn.train(study, model, score="energy", folder=tmp_path, smoothing=0.5, **QUICK)
    assert model.spread.tolist() == [1, 1] != policy.forecaster.spread.tolist()
    loaded = learn.Policy.load(tmp_path, model=Noisy())
    torch.testing.assert_close(loaded.dispatch(study, times).wind, policy.dispatch(study, times).wind)
    with pytest.raises(InputError, match="model=YourModule"):
        learn.Policy.load(tmp_path)
    with pytest.raises(InputError, match="does not fit the given model"):
        learn.Policy.load(tmp_path, model=nn.Linear(2, 2))


@pytest.mark.parametrize("measure", ["cost", "regret"])
def test_infeasible_hours_are_skipped_aloud(study, measure):
    load = study.load.copy()
    load.iloc[[3, 300]] = 1000.0  # one to train on and one to validate on
    with pytest.warns(DiffopfWarning, match="without 2 solves"):
        policy = learn.train(replace(study, load=load), "point", tail_weight=0.5, tail_of=measure, **QUICK)
    assert np.isfinite(weights(policy)).all()
    with pytest.raises(InfeasibleError, match="2021-03-13 00:00"):
        learn.train(replace(study, load=10 * study.load), "point", hours=96, **QUICK)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "tree"}, "one of 'point'"),
        ({"model": nn.LazyLinear(3)}, r"S, 2\]"),
        ({"model": nn.ReLU()}, "no parameter"),
        ({"score": "mse"}, "cannot teach a spread"),
        ({"model": "point", "score": "mse", "quantile": 0.3}, "belongs to the pinball"),
        ({"model": "point", "quantile": 30}, r"quantile must be in \(0, 1\)"),
        ({"cost_weight": 0}, "set cost_epochs to 0"),
        ({"tail_of": "loss"}, "'cost', 'regret'"),
        ({"batch_size": 0}, "batch_size"),
        ({"options": 0.9}, "must be a dict"),
        ({"options": {"beta": 1}}, "beta"),
        ({"options": {"mu": 1, "budget": 5}}, "each replaces the other"),
        ({"split": ("2021-03-10", "2021-03-05")}, "in that order"),
        ({"split": ("03/05/2021", "03/10/2021")}, "two dates"),
        ({"split": ("2020-03-05", "2021-03-10")}, "train period has 0 hours"),
        ({"trainer_options": {"gpu": 2}}, "Lightning cannot use"),
    ],
)
def test_bad_arguments_are_named(study, arguments, message):
    with pytest.raises(InputError, match=message):
        learn.train(study, **{**QUICK, **arguments})


def test_without_lightning_the_error_names_the_extra(study, monkeypatch):
    monkeypatch.setattr(plan, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"diffopf\[train\]"):
        learn.train(study)


@pytest.mark.slow
def test_only_training_imports_lightning():
    code = "import sys, diffopf.learn; sys.exit(bool({'lightning', 'matplotlib'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)
