"""Seeded properties of the risk measures, the tiers and the dispatch."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import BACKENDS, random_problem

import diffopf

SEEDS = range(4)


@pytest.mark.parametrize("seed", SEEDS)
def test_var_and_cvar_are_the_left_minimizer_and_minimum_of_theorem_one(seed):
    rng = np.random.default_rng(seed)
    losses, beta = rng.normal(size=(5, 1, 13)).round(1), rng.uniform(0.01, 0.99, 4)
    probability = rng.dirichlet(np.ones(13)) * (rng.random(13) > 0.2)
    probability /= probability.sum()
    excess = np.maximum(losses[..., None, :] - losses[..., None], 0) @ probability
    bound = losses + excess / (1 - beta[:, None])
    leftmost = np.where(bound <= bound.min(-1, keepdims=True) + 1e-12, losses, np.inf).min(-1)
    assert_allclose(diffopf.cvar(losses, beta, probability), bound.min(-1), atol=1e-12)
    assert_allclose(diffopf.var(losses, beta, probability), leftmost)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("beta", "var", "cvar"), [(0, 1, 50.5), (0.9, 90, 95.5), (0.99, 99, 100), (0.985, 99, 299 / 3)]
)
def test_whole_and_fractional_tails(dtype, beta, var, cvar):
    losses, beta = torch.arange(1.0, 101, dtype=dtype), torch.tensor(beta, dtype=dtype)
    assert diffopf.var(losses, beta) == var
    assert diffopf.cvar(losses, beta).dtype == dtype
    assert_allclose(diffopf.cvar(losses, beta), cvar, rtol=1e-6)


def test_cvar_passes_gradcheck():
    rng = np.random.default_rng(0)
    inputs = [
        torch.tensor(v, requires_grad=True)
        for v in (rng.normal(size=(2, 9)), np.array(0.61), rng.dirichlet([3] * 9))
    ]
    assert torch.autograd.gradcheck(diffopf.cvar, inputs)


def test_equal_losses_share_the_gradient_by_their_probabilities():
    losses = torch.tensor([5.0, 9.0, 5.0, 1.0], dtype=torch.float64, requires_grad=True)
    probability = [0.1, 0.2, 0.3, 0.4]
    for measure, expected in (diffopf.var, [0.25, 0, 0.75, 0]), (diffopf.cvar, [0.125, 0.5, 0.375, 0]):
        assert_allclose(torch.autograd.grad(measure(losses, 0.6, probability), losses)[0], expected)


@pytest.mark.parametrize("given", [([], 0.5), ([1, np.nan], 0.5), ([1, 2], 1.0), ([1, 2], 0.5, [0.2, 0.2])])
def test_bad_losses_are_refused(given):
    with pytest.raises(diffopf.InputError):
        diffopf.cvar(*given)


@pytest.mark.parametrize(
    "cost", [lambda x: 3 * x + 0.5 * x**2, np.expm1, lambda x: max(x - 1.234, 0), lambda x: 2 * x]
)
def test_tiers_follow_a_convex_cost_within_their_stated_error(cost):
    tiers = diffopf.Tiers.from_cost(cost, max_shortfall=5.0, count=6)
    depth = np.linspace(0, 5, 5001)
    excess = np.maximum(depth[:, None] - tiers.start, 0) @ np.diff(tiers.price, prepend=0) - [
        cost(x) for x in depth
    ]
    assert excess.min() > -1e-9
    assert 0.9 * tiers.error - 1e-9 <= excess.max() <= tiers.error + 1e-9


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: diffopf.Tiers([0, 1], [5, 4]), "never fall"),
        (lambda: diffopf.Tiers([1, 2], [4, 5]), "begin at 0"),
        (lambda: diffopf.Tiers.from_cost(np.sqrt, 5.0), "concave"),
        (lambda: diffopf.Tiers.from_cost(lambda x: x**2 - x, 5.0), "falls"),
        (lambda: diffopf.Tiers.from_cost(np.exp, 5.0), r"cost\(0\) is 1"),
    ],
)
def test_bad_tiers_are_refused(make, message):
    with pytest.raises(diffopf.InputError, match=message):
        make()


@pytest.mark.parametrize("seed", SEEDS)
def test_cvar_falls_and_generation_cost_rises_with_mu(seed):
    problem = random_problem("congested", seed)
    out = diffopf.DispatchLayer(problem.grid, problem.farms)(
        problem.scenarios, mu=np.geomspace(1e-3, 1e3, 60)
    )
    assert out.cvar.diff().max() < 1e-6 < out.cvar[0] - out.cvar[-1]
    assert out.generation_cost.diff().min() > -1e-6


@pytest.mark.parametrize(("backend", "smoothing"), [("auto", 0), ("auto", 0.5), ("torch", 0), ("cvxpy", 0)])
@pytest.mark.parametrize("seed", range(2))
def test_equivalent_statements_give_one_dispatch(backend, smoothing, seed):
    problem = random_problem("plain", seed)
    scenarios, count, price = problem.scenarios[:60], 60, problem.farms.price

    def wind(scenarios, price=price, **options):
        farms = diffopf.WindFarms(problem.farms.bus, price, problem.farms.capacity)
        return diffopf.DispatchLayer(problem.grid, farms, backend, smoothing)(
            scenarios, **{"beta": 0.8, **options}
        ).wind

    def assert_same(left, right):
        assert_allclose(left, right, atol=1e-5)

    plain = wind(scenarios)
    assert_same(wind(np.random.default_rng(seed).permutation(scenarios)), plain)
    assert_same(wind(scenarios, [diffopf.Tiers([0], [p]) for p in price]), plain)
    assert_same(wind(scenarios, [diffopf.Tiers([0, 1], [p, p]) for p in price]), plain)
    assert_same(wind(scenarios, scenario_price=np.tile(price, (count, 1))), plain)
    twice = np.argsort(scenarios @ price)[:5]
    doubled = (1 + np.isin(np.arange(count), twice)) / (count + 5)
    assert_same(wind(np.vstack([scenarios, scenarios[twice]])), wind(scenarios, probability=doubled))
    if not smoothing:
        assert_same(wind(scenarios, mean_weight=1.0), wind(scenarios, beta=0.0))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("seed", range(2))
def test_a_budget_is_the_mirror_of_mu(backend, seed):
    problem = random_problem("congested", seed)
    layer = diffopf.DispatchLayer(problem.grid, problem.farms, backend)
    weighted = layer(problem.scenarios, mu=[0.6, 1.0, 1.5])
    assert_allclose(layer(problem.scenarios, budget=weighted.cvar).wind, weighted.wind, atol=1e-4)

    budget = (0.93 * weighted.cvar).requires_grad_()
    bounded = layer(problem.scenarios, budget=budget)
    bounded.generation_cost.sum().backward()
    multiplier = bounded.multiplier.detach()
    assert_allclose(budget.grad, -multiplier, rtol=1e-5)
    lagrangian = (bounded.generation_cost + multiplier * bounded.cvar).detach()
    assert_allclose(layer(problem.scenarios, mu=multiplier).objective, lagrangian, rtol=1e-8)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_ends_of_the_budgets_range(backend):
    problem = random_problem("plain", 0)
    out = diffopf.DispatchLayer(problem.grid, problem.farms, backend)(problem.scenarios, budget=[0.0, 1e30])
    assert_allclose(out.wind[0], problem.scenarios.min(0), atol=1e-5)
    assert_allclose(out.wind[1], problem.farms.capacity, atol=1e-5)
    assert abs(out.multiplier[1]) < 1e-8


@pytest.mark.parametrize("smoothing", [0.0, 0.3])
def test_extreme_settings_converge(paper, smoothing):
    rng = np.random.default_rng(0)
    layer = diffopf.DispatchLayer(paper.grid, paper.farms, smoothing=smoothing, shed_price=1e4)
    common = {
        "scenarios": paper.sample(80 * 100, seed=0).reshape(80, 100, 7),
        "beta": rng.choice([0, 0.3, 0.9, 0.999999], 80),
        "load": paper.grid.load * rng.uniform(0.3, 2.5, (80, 1)),
    }
    weights = {
        "mean_weight": rng.choice([0, 0.5, 1], 80),
        "probability": rng.dirichlet(np.full(100, 0.2), 80),
    }
    for risk in ({"mu": 10 ** rng.uniform(-3, 3, 80)}, {"budget": 10 ** rng.uniform(-2, 4, 80)}):
        for out in (layer(**common, **risk), layer(**common, **risk, **weights)):
            supplied = out.generation.sum(1) + out.wind.sum(1) + out.shed.sum(1)
            assert_allclose(supplied, common["load"].sum(1), rtol=1e-8)
