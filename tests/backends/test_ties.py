"""With equally priced farms, a member's answer and its gradient are its own, however it is solved."""

from contextlib import nullcontext
from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import random_problem

import diffopf
from diffopf.backends.native import working_sets

WEIGHTS = torch.tensor([1.0, -0.7, 0.3, 2.0], dtype=torch.float64)
ELSEWHERE = working_sets.ACCURATE._replace(wide_start=True, scenario_barrier=2.0)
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
def members(batch, count, periods=None, noise=1.0):
    """Seeded hours or days of four farms with one price. Noise keeps the scenarios from tying."""
    rng, over = np.random.default_rng(0), {"periods": periods} if periods else {}
    times = rng.choice(study().forecast.index[:-24], batch, replace=False)
    scenarios = torch.stack([study().sample(count, seed, time, **over) for seed, time in enumerate(times)])
    load = (
        np.array([study().load_at(study().times(time, **over)) for time in times])
        if periods
        else study().load_at(times)
    )
    return scenarios + noise * torch.tensor(rng.uniform(0.1, 1, scenarios.shape)), torch.tensor(load)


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

    monkeypatch.setattr(working_sets, "ACCURATE", ELSEWHERE)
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


@pytest.mark.parametrize(
    "call", [{"budget": 30.0}, {"budget": 100.0}, {"budget": 3000.0}, {"mu": 0.6}], ids=str
)
def test_repeated_and_calm_scenarios_share_in_the_same_way_from_any_start(call, monkeypatch):
    layer, given = diffopf.DispatchLayer(study().grid, study().farms), members(256, 200, noise=0.0)
    _, gradient = solved(layer, *given, **call)
    monkeypatch.setattr(working_sets, "ACCURATE", ELSEWHERE)
    assert_allclose(solved(layer, *given, **call)[1], gradient, atol=1e-3)


@pytest.mark.parametrize("call", [{"mu": 1.0}, {"budget": 16000.0}], ids=str)
def test_copies_of_a_path_share_by_their_probabilities_too(call):
    layer, (paths, load) = diffopf.MultiPeriodLayer(study().grid, study().farms), members(4, 30, 8, 0.0)
    shares = torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64)
    _, whole = solved(layer, paths, load, beta=0.8, **call)
    probability = shares.repeat_interleave(30) / 30
    _, split = solved(layer, paths.repeat(1, 3, 1, 1), load, beta=0.8, probability=probability, **call)
    assert_allclose(split, torch.cat([share * whole for share in shares], 1), atol=1e-4)


@pytest.mark.parametrize("budget", [0.0, 1e-6, 1e-2])
def test_under_a_tiny_budget_a_commitment_follows_the_calmest_scenario(budget):
    layer, (scenarios, load) = (
        diffopf.DispatchLayer(study().grid, study().farms),
        members(256, 200, noise=0.0),
    )
    with pytest.warns(diffopf.DiffopfWarning, match="so near 0") if budget > 1e-6 else nullcontext():
        wind, gradient = solved(layer, scenarios, load, budget=budget)
    follows = (wind > 1) & ((wind - scenarios.amin(1)).abs() < 1e-5)
    assert follows.sum() > 20
    assert_allclose(gradient.sum(1)[follows], WEIGHTS.expand_as(wind)[follows], atol=1e-3)


@pytest.mark.parametrize("start", [working_sets.ACCURATE, ELSEWHERE], ids=["usual", "elsewhere"])
@pytest.mark.parametrize("risk", [{}, {"beta": 0.0}, {"mean_weight": 0.5}], ids=str)
def test_under_a_budget_of_0_a_commitment_at_its_bound_follows_no_scenario(risk, start, monkeypatch):
    monkeypatch.setattr(working_sets, "ACCURATE", start)
    layer, given = diffopf.DispatchLayer(study().grid, study().farms), members(64, 200, noise=0.0)
    _, gradient = solved(layer, *given, budget=0.0, **risk)
    is_calm = (given[0].amin(1, keepdim=True) == 0).expand_as(gradient)
    assert is_calm.sum() > 10_000
    assert_allclose(gradient[is_calm], 0, atol=1e-3)


@pytest.mark.parametrize(("noise", "expected"), [(0.0, 1), (1.0, 0)])
def test_a_tiny_budget_is_warned_of_only_for_a_gradient_in_calm_scenarios(noise, expected, recwarn):
    layer, given = diffopf.DispatchLayer(study().grid, study().farms), members(64, 200, noise=noise)
    layer(given[0], load=given[1], budget=0.01)
    solved(layer, *given, budget=0.01)
    assert sum(caught.category is diffopf.DiffopfWarning for caught in recwarn) == expected


def test_more_copies_than_a_working_set_holds_share_evenly_when_nothing_is_lost():
    layer = diffopf.DispatchLayer(study().grid, study().farms)
    calm, windy = [30.0, 40.0, 0.0, 60.0], [300.0, 400.0, 0.0, 600.0]
    scenarios = torch.tensor([calm, windy] * 100, dtype=torch.float64)
    wind, gradient = solved(layer, scenarios, members(64, 200)[1][0], mu=10.0)
    assert_allclose(wind, calm, atol=1e-6)
    assert_allclose(gradient[::2], (WEIGHTS * (wind > 1) / 100).expand(100, -1), atol=1e-6)
    assert_allclose(gradient[1::2], 0, atol=1e-6)
