"""A solve that starts near the one before it gives the same answer, in fewer steps."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import NATIVE, random_problem

import diffopf
from diffopf.backends.native import start
from diffopf.backends.native.compiled import kernels
from diffopf.backends.native.iterate import blocks
from diffopf.backends.native.settings import ACCURATE
from diffopf.backends.native.statement import Subproblems

KINDS = ["plain", "linear_costs", "budget", "tiers", "mean_and_tail", "beta_zero", "probability"]


def solved(problem, backend="auto", **changes):
    load = torch.tensor(problem.grid.load * np.linspace(0.8, 1.0, 4)[:, None], requires_grad=True)
    layer = diffopf.DispatchLayer(problem.grid, problem.farms, backend=backend, **problem.setup)
    out = layer(problem.scenarios, load=load, **problem.call | changes)
    (slope,) = torch.autograd.grad(out.wind[:, 0].sum() + out.lmp.sum(), load)
    return out.iterations, [out.wind.detach(), out.lmp.detach(), slope]


def without_guesses(monkeypatch):
    monkeypatch.setattr(Subproblems, "_completed", lambda *_: None)


@pytest.mark.parametrize("backend", NATIVE)
@pytest.mark.parametrize("kind", KINDS)
def test_a_guess_saves_steps_and_changes_no_answer(kind, backend, monkeypatch):
    problem = random_problem(kind, 1)
    steps, found = solved(problem, backend)
    without_guesses(monkeypatch)
    steps_afresh, expected = solved(problem, backend)
    assert steps.sum() < steps_afresh.sum()
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("backend", NATIVE)
def test_a_guess_that_breaks_a_line_saves_steps_too(backend, monkeypatch):
    study = diffopf.load_study("rts-gmlc")
    times = study.forecast.index[::300]
    scenarios = torch.stack([study.sample(200, seed, time) for seed, time in enumerate(times)])
    layer = diffopf.DispatchLayer(study.grid, study.farms, backend=backend)
    found = layer(scenarios, load=study.load_at(times))
    without_guesses(monkeypatch)
    expected = layer(scenarios, load=study.load_at(times))
    congested = expected.line_price.amax(1) > 0.1
    assert congested.sum() >= 3
    assert found.iterations[congested].sum() < 0.9 * expected.iterations[congested].sum()
    assert_allclose(found.generation, expected.generation, atol=1e-3)


@pytest.mark.parametrize("backend", NATIVE)
def test_no_guess_is_taken_where_risk_decides_everything(backend, monkeypatch):
    problem = random_problem("beta_zero", 1)
    steps, _ = solved(problem, backend, mu=300.0)
    without_guesses(monkeypatch)
    assert torch.equal(steps, solved(problem, backend, mu=300.0)[0])


@pytest.mark.parametrize("kind", KINDS)
def test_both_kernels_start_at_one_point_that_meets_the_scenario_equations(kind, monkeypatch):
    posed, solve = [], kernels.solve
    monkeypatch.setattr(kernels, "solve", lambda *given: posed.append(given[0]) or solve(*given))
    solved(random_problem(kind, 1))
    problem = posed[-1]
    with torch.no_grad():
        weights = start.barrier_weights(problem, ACCURATE)
        point, afresh = (start.start(p, weights, ACCURATE) for p in (problem, replace(problem, guess=None)))
        slack, dual = blocks(problem, point.slack), blocks(problem, point.dual)
        owed = problem.slope * (point.x[:, None, problem.wind, None] - problem.threshold)
        assert not torch.equal(point.x, afresh.x) and (point.slack > 0).all() and (point.dual > 0).all()
        assert_allclose(slack.b - slack.a, owed, atol=1e-9)
        assert_allclose(slack.d - slack.c, slack.b.sum((1, 2)) - point.x[:, -1:], atol=1e-9)
        assert_allclose(dual.c + dual.d, point.mu[:, None] * problem.excess_cost)
        paid = dual.c + point.mu[:, None] * problem.mean_cost
        assert_allclose(dual.a + dual.b, paid[:, None, None].expand_as(owed))
    twin, _ = solve(problem, ACCURATE._replace(max_steps=0))
    for name in ("x", "slack", "dual"):
        assert_allclose(getattr(twin, name), getattr(point, name), rtol=1e-6)
