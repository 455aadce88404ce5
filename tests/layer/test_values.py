"""Every backend and risk model against the problem written directly in CVXPY, and against closed forms."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import AP1_KINDS, BACKENDS, MODEL_KINDS, pypower_case, quadratic, random_problem
from support.oracle import solve_ap1
from support.sweeps import first_by_default

import diffopf


@cache
def solved_by_oracle(kind, seed):
    problem = random_problem(kind, seed)
    return problem, solve_ap1(problem.case, problem.farms, problem.scenarios, **problem.call, **problem.setup)


def assert_matches(out, expected):
    assert_allclose(out.objective, expected.objective, rtol=1e-6)
    assert_allclose(out.lmp, expected.lmp, atol=1e-3)
    assert_allclose(out.wind, expected.wind, atol=1e-3)
    assert_allclose(out.generation, expected.generation, atol=1e-3)
    assert_allclose(out.multiplier, expected.multiplier, atol=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", AP1_KINDS + MODEL_KINDS)
@pytest.mark.parametrize("seed", first_by_default(range(3)))
def test_agrees_with_clarabel(backend, kind, seed):
    problem, expected = solved_by_oracle(kind, seed)
    out = diffopf.DispatchLayer(problem.grid, problem.farms, backend, **problem.setup)(
        problem.scenarios, **problem.call
    )
    assert_matches(out, expected)
    if not out.shed.sum() > 1e-6:  # which of several equally dear loads is shed is a convention
        assert_allclose(out.flow, expected.flow, atol=1e-3)
        assert_allclose(out.angle, expected.angle, atol=1e-5)
    assert out.status == diffopf.Status.OPTIMAL
    assert out.iterations > 0
    assert max(out.primal_residual, out.dual_residual, out.gap) < 1e-5


def test_the_random_cases_show_what_they_are_named_for():
    assert all(np.ptp(solved_by_oracle("congested", seed)[1].lmp) > 1 for seed in range(3))
    assert all(solved_by_oracle("shedding", seed)[1].lmp.max() > 199.99 for seed in range(3))
    assert all(solved_by_oracle("budget", seed)[1].multiplier > 0.1 for seed in range(3))


@pytest.mark.parametrize("backend", BACKENDS)
def test_infeasible_exactly_where_clarabel_says_so(backend):
    problem = random_problem("congested", 0)
    loads = problem.grid.load * np.array([0.01, 1.0, 1.3, 1.6, 2.0, 4.0])[:, None]
    scenarios = problem.scenarios[:20]
    expected = [solve_ap1(problem.case, problem.farms, scenarios, load=load) is not None for load in loads]
    out = diffopf.DispatchLayer(problem.grid, problem.farms, backend, on_failure="status")(
        scenarios, load=loads
    )
    assert out.ok.tolist() == expected
    assert set(out.status.tolist()) == {diffopf.Status.OPTIMAL, diffopf.Status.INFEASIBLE}


def test_the_papers_case_agrees_with_clarabel(paper):
    from pypower.case30 import case30

    case, scenarios = case30(), paper.sample(1000, seed=0)
    table_one = {
        1: (64, 0.02, 2),
        2: (64, 0.0175, 1.75),
        13: (32, 0.025, 3),
        22: (40, 0.0625, 1),
        23: (24, 0.025, 3),
    }
    rows = np.array([table_one.get(int(bus), (44, 0.0083, 3.25)) for bus in case["gen"][:, 0]])
    case["gen"][:, 8], case["gencost"][:, 4:6] = rows[:, 0], rows[:, 1:]
    load = 1.3 * paper.grid.load
    expected = solve_ap1(case, paper.farms, scenarios.numpy(), load=load)
    for backend in BACKENDS:
        assert_matches(
            diffopf.DispatchLayer(paper.grid, paper.farms, backend)(scenarios, load=load), expected
        )


@pytest.mark.parametrize("backend", BACKENDS)
def test_one_farm_on_one_bus_is_a_newsvendor(backend):
    """With energy at 21 and shortfall at 40, the farm commits the 52.5% quantile of the tail."""
    grid = diffopf.load_grid(pypower_case([500.0], [(10, 0, 900)], [], [quadratic(0, 21)]))
    scenarios = np.random.default_rng(0).permutation(np.arange(1.0, 201))[:, None]
    out = diffopf.DispatchLayer(grid, diffopf.WindFarms(10, 40.0), backend)(scenarios, beta=0.9)
    assert_allclose(out.wind, [11], atol=1e-6)
    assert_allclose(out.cvar, 40 * sum(range(11)) / 20, atol=1e-5)
    assert out.var == 0
    assert_allclose(out.realized_cost(np.array([[4.0], [50.0]])), 21 * 489 + np.array([40 * 7, 0]))


@pytest.mark.parametrize("backend", BACKENDS)
def test_equally_cheap_generators_share_pro_rata(backend):
    case = pypower_case([90.0], [(10, 0, 50), (10, 0, 100)], [], [quadratic(0, 20)] * 2)
    assert_allclose(
        diffopf.solve(diffopf.load_grid(case), backend=backend).generation, [30, 60], rtol=0, atol=3e-6
    )


def test_var_and_cvar_are_those_of_the_losses(paper):
    scenarios = paper.sample(1000, seed=1)
    out = diffopf.DispatchLayer(paper.grid, paper.farms)(scenarios)
    losses = np.sort(np.maximum(out.wind.numpy() - scenarios.numpy(), 0) @ paper.farms.price)
    assert_allclose(out.var, losses[949], rtol=1e-12)
    assert_allclose(out.cvar, losses[950:].mean(), rtol=1e-12)


def test_a_large_working_set_is_exact(paper):
    """With 20,000 scenarios the native solver scouts on thinned sets; the planes share none of that."""
    scenarios = paper.sample(20_000, seed=0)
    native, planes = (diffopf.DispatchLayer(paper.grid, paper.farms, b)(scenarios) for b in ("auto", "cvxpy"))
    assert_allclose(native.objective, planes.objective, rtol=1e-9)
    assert_allclose(native.wind, planes.wind, atol=1e-3)


@pytest.mark.parametrize(
    "rule",
    [
        lambda generation, wind, flow: [np.array([0.9, 0.4, 0.9, 0.1, 0.5]) @ generation <= 55],
        lambda generation, wind, flow: [cp.sum(wind) <= 20, cp.abs(flow[0]) <= 5],
        lambda generation, wind, flow: [cp.norm(generation) <= 67],
    ],
)
def test_users_constraints_agree_with_clarabel(rule):
    problem, free = solved_by_oracle("plain", 0)
    expected = solve_ap1(
        problem.case, problem.farms, problem.scenarios, constraints=rule, tolerance=1e-9, **problem.call
    )
    layer = diffopf.DispatchLayer(problem.grid, problem.farms, "cvxpy", constraints=rule)
    assert_matches(layer(problem.scenarios, **problem.call), expected)
    assert expected.objective > free.objective + 1


def test_tier_prices_can_be_replaced_in_the_call():
    problem = random_problem("tiers", 0)
    layer = diffopf.DispatchLayer(problem.grid, problem.farms)
    for prices in (
        {"tier_price": problem.farms.tier_price * [1, 1.5, 3]},
        {"price": problem.farms.price + 4},
    ):
        assert_matches(
            layer(problem.scenarios, **prices),
            solve_ap1(problem.case, problem.farms, problem.scenarios, **prices),
        )


def test_realized_cost_follows_the_tiers_and_the_realized_price(paper):
    farms = diffopf.WindFarms([7], diffopf.Tiers([0, 2, 5], [10, 20, 50]))
    out = diffopf.solve(paper.grid, farms, fixed_wind=[8.0])
    actual = torch.tensor([[9.0], [7.0], [4.0], [0.0]])
    assert_allclose(out.shortfall_cost(actual), [0, 10, 60, 230], atol=1e-9)
    assert_allclose(
        out.realized_cost(actual, price=[11.0]) - out.generation_cost, [0, 11, 64, 238], atol=1e-9
    )


def test_the_papers_no_risk_dispatch(paper):
    out = diffopf.solve(paper.grid, paper.farms, fixed_wind=paper.forecast.iloc[0])
    assert_allclose(out.generation_cost, 392.894, atol=1e-3)
