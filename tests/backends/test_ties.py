"""With equally priced farms, a member's answer and its gradient are its own, however it is solved."""

from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import random_problem

import diffopf
from diffopf.backends.native import working_sets

WEIGHTS = torch.tensor([1.0, -0.7, 0.3, 2.0], dtype=torch.float64)
CALLS = {
    "budget": ({}, {"budget": 3000.0}),
    "mu": ({}, {"mu": 1.0}),
    "mean": ({}, {"budget": 2000.0, "mean_weight": 0.5}),
    "smoothing": ({"smoothing": 1.0}, {"budget": 3000.0}),
}


@cache
def study():
    return diffopf.load_study("rts-gmlc")


@cache
def members(batch, count, periods=None):
    """Seeded hours or days of four farms with one price. Noise keeps the scenarios from tying."""
    rng, over = np.random.default_rng(0), {"periods": periods} if periods else {}
    times = rng.choice(study().forecast.index[:-24], batch, replace=False)
    scenarios = torch.stack([study().sample(count, seed, time, **over) for seed, time in enumerate(times)])
    load = (
        np.array([study().load_at(study().times(time, **over)) for time in times])
        if periods
        else study().load_at(times)
    )
    return scenarios + torch.tensor(rng.uniform(0.1, 1, scenarios.shape)), torch.tensor(load)


def solved(layer, scenarios, load, **call):
    """The commitments, and the gradient of a sum that depends on how they are split."""
    scenarios = scenarios.clone().requires_grad_()
    wind = layer(scenarios, load=load, **call).wind
    return wind.detach(), torch.autograd.grad((wind * WEIGHTS).sum(), scenarios)[0]


def check(layer, scenarios, load, monkeypatch, alone=3, **call):
    wind, gradient = solved(layer, scenarios, load, **call)

    def assert_same(found, at=slice(None)):
        assert_allclose(found[0], wind[at], atol=1e-3)
        assert_allclose(found[1], gradient[at], atol=2e-3)

    for member in range(alone):
        assert_same(solved(layer, scenarios[member], load[member], **call), member)

    direction = torch.tensor(np.random.default_rng(1).uniform(-1, 1, scenarios.shape))
    up, down = (layer(scenarios + step * direction, load=load, **call).wind - wind for step in (1e-3, -1e-3))
    right, left = ((move * WEIGHTS).flatten(1).sum(1) / 1e-3 for move in (up, -down))
    smooth = (right - left).abs() < 1e-2  # no kink within the step
    assert smooth.double().mean() >= 0.75
    assert_allclose((gradient * direction).flatten(1).sum(1)[smooth], (right + left)[smooth] / 2, atol=1e-2)

    elsewhere = working_sets.ACCURATE._replace(wide_start=True, scenario_barrier=2.0)
    monkeypatch.setattr(working_sets, "ACCURATE", elsewhere)
    assert_same(solved(layer, scenarios, load, **call))
    return wind, gradient


@pytest.mark.parametrize("kind", CALLS)
def test_an_hour_is_the_same_alone_in_a_batch_and_from_any_start(kind, monkeypatch):
    options, call = CALLS[kind]
    layer = diffopf.DispatchLayer(study().grid, study().farms, **options)
    check(layer, *members(64, 200), monkeypatch, **call)


@pytest.mark.slow
def test_torch_splits_the_same_way(monkeypatch):
    layer, given = diffopf.DispatchLayer(study().grid, study().farms), members(32, 200)
    expected = solved(layer, *given, budget=3000.0)
    layer = diffopf.DispatchLayer(study().grid, study().farms, "torch")
    for found, twin in zip(check(layer, *given, monkeypatch, alone=1, budget=3000.0), expected, strict=True):
        assert_allclose(found, twin, atol=2e-3)


@pytest.mark.parametrize(("periods", "count", "beta"), [(24, 60, 0.9), (8, 100, 0.5)])
def test_so_is_a_day_with_fewer_or_more_scenarios_than_commitments(periods, count, beta, monkeypatch):
    layer = diffopf.MultiPeriodLayer(study().grid, study().farms)
    check(layer, *members(4, count, periods), monkeypatch, alone=1, budget=2000.0 * periods, beta=beta)


@pytest.mark.parametrize("seed", range(3))
def test_copies_of_a_scenario_share_its_gradient_by_their_probabilities(seed):
    problem, rng = random_problem("plain", seed), np.random.default_rng(seed)
    layer = diffopf.DispatchLayer(problem.grid, problem.farms)
    count, shares = len(problem.scenarios), rng.dirichlet([5.0] * 3)

    def gradient(scenarios, **probability):
        scenarios = torch.tensor(scenarios, requires_grad=True)
        out = layer(scenarios, **problem.call, **probability)
        return torch.autograd.grad(out.wind @ WEIGHTS[:3] + out.cvar + out.var, scenarios)[0].numpy()

    whole = gradient(problem.scenarios)
    uneven = gradient(np.tile(problem.scenarios, (3, 1)), probability=shares.repeat(count) / count)
    assert_allclose(uneven.reshape(3, count, -1), shares[:, None, None] * whole, atol=1e-4)
    many = gradient(np.tile(problem.scenarios, (20, 1)))
    assert_allclose(many, np.tile(whole / 20, (20, 1)), atol=1e-5)
