"""Bad input and unsolvable members are named, and never give a number."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from pypower.case118 import case118
from pypower.ext2int import ext2int
from pypower.makeBdc import makeBdc
from support.cases import BACKENDS, pypower_case, quadratic

import diffopf
from diffopf import InfeasibleError, InputError, SolverError, Status
from diffopf.backends import rows
from diffopf.backends.native import working_sets
from diffopf.constraints import lines

GRID = diffopf.load_grid(
    pypower_case(
        [0, 80], [(10, 20, 200), (20, 0, 30)], [(10, 20, 0.1, 100)], [quadratic(0.1, 10), quadratic(0.1, 30)]
    )
)
FARMS = diffopf.WindFarms([20, 10], [40.0, 50.0], capacity=10.0)
WIND = np.random.default_rng(0).uniform(1, 9, (12, 2))


def spoiled(value):
    scenarios = WIND.copy()
    scenarios[3, 1] = value
    return scenarios


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"scenarios": spoiled(np.nan)}, r"scenarios\[3, 1\] is nan"),
        ({"scenarios": spoiled(np.inf)}, r"scenarios\[3, 1\] is inf"),
        ({"scenarios": spoiled(-2)}, r"scenarios\[3, 1\] is -2"),
        ({"scenarios": np.ma.masked_greater(spoiled(99), 50)}, r"scenarios\[3, 1\] is nan"),
        ({"scenarios": WIND.T}, r"scenarios must have shape \[..., S, 2 farms\]"),
        ({"scenarios": WIND[0]}, "scenarios must have shape"),
        ({"scenarios": WIND[:0]}, "S >= 1"),
        ({"scenarios": [[1, 2], [3]]}, "scenarios must be a tensor or a rectangular"),
        ({"scenarios": WIND + 1j}, "scenarios must hold real numbers"),
        ({"scenarios": None}, "scenarios is None"),
        ({"mu": 0.0}, "mu must be finite and > 0"),
        ({"mu": torch.tensor([1.0, -1.0])}, r"mu\[1\] is -1"),
        ({"mu": float("nan")}, "mu must be"),
        ({"mu": "1"}, "mu must hold real numbers"),
        ({"beta": 1.0}, r"beta must be in \[0, 1\)"),
        ({"beta": -0.1}, r"beta must be in \[0, 1\)"),
        ({"mu": 1.0, "budget": 5.0}, "mu and budget were both given"),
        ({"budget": float("nan")}, "budget must be finite"),
        ({"price": [1.0, -1.0]}, r"price\[1\] is -1"),
        ({"price": [1.0]}, r"price must have shape \[..., 2 farms\]"),
        ({"price": [1.0, 1.0], "scenario_price": WIND}, "price and scenario_price"),
        ({"scenario_price": WIND[:5]}, "scenario_price must have shape"),
        ({"tier_price": [[1.0, 2.0]] * 2}, "tier_price must have shape"),
        ({"load": [1.0, np.nan]}, r"load\[1\] is nan"),
        ({"load": [1.0, 2.0, 3.0]}, r"load must have shape \[..., 2 buses\]"),
        ({"mean_weight": 1.5}, r"mean_weight must be in \[0, 1\]"),
        ({"probability": np.ones(12)}, "probability must sum to 1"),
        ({"probability": np.eye(12)[0] * 2 - np.eye(12)[1]}, r"probability\[1\] is -1"),
        ({"mu": [1.0, 2.0], "beta": [0.1, 0.2, 0.3]}, r"do not broadcast: beta \[3\], mu \[2\]"),
        ({"mu": torch.ones(100_000, 1), "beta": torch.zeros(100_000)}, "above the limit"),
        ({"scenarios": torch.ones(1, 2).double().expand(200_000_000, 2)}, "above the limit"),
    ],
)
def test_a_bad_argument_is_named(given, message):
    with pytest.raises(InputError, match=message):
        diffopf.DispatchLayer(GRID, FARMS)(**{"scenarios": WIND, **given})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: diffopf.DispatchLayer(GRID, diffopf.WindFarms([15], 1.0)), "farms.bus holds 15"),
        (lambda: diffopf.DispatchLayer("case.m", FARMS), "load_grid"),
        (lambda: diffopf.DispatchLayer(GRID, FARMS, backend="gurobi"), "backend must be"),
        (lambda: diffopf.DispatchLayer(GRID, FARMS, smoothing=-1), "smoothing must be"),
        (lambda: diffopf.DispatchLayer(GRID, FARMS, "cvxpy", smoothing=1), "smoothing is not available"),
        (lambda: diffopf.DispatchLayer(GRID, FARMS, shed_price=0), "shed_price must be"),
        (lambda: diffopf.DispatchLayer(GRID, FARMS, on_failure="ignore"), "on_failure must be"),
        (
            lambda: diffopf.DispatchLayer(GRID, FARMS, constraints=lambda g, *_: [g**2 <= 9]),
            "backend='cvxpy'",
        ),
        (lambda: diffopf.DispatchLayer(GRID, FARMS, "cvxpy", constraints=[]), "must be a function"),
        (
            lambda: diffopf.DispatchLayer(GRID, FARMS, "cvxpy", constraints=lambda *_: None),
            "must return CVXPY",
        ),
        (
            lambda: diffopf.DispatchLayer(GRID, FARMS, "cvxpy", constraints=lambda g, *_: [g**2 >= 1]),
            "convex",
        ),
        (
            lambda: diffopf.DispatchLayer(GRID, FARMS, "cvxpy", constraints=lambda g, *_: [cp.exp(g) <= 9]),
            "cone",
        ),
        (lambda: diffopf.WindFarms([1.5], 1.0), "whole bus numbers"),
        (lambda: diffopf.WindFarms([], []), "whole bus numbers"),
        (lambda: diffopf.WindFarms([1, 2], [1.0]), "price must be one number, or one for each"),
        (lambda: diffopf.WindFarms([1], -1.0), "price must be finite and >= 0"),
        (lambda: diffopf.WindFarms([1], torch.ones(1, requires_grad=True)), "price requires grad"),
        (lambda: diffopf.WindFarms([1], 1.0, capacity=np.nan), "capacity must be"),
        (lambda: diffopf.WindFarms([1, 2], 1.0, name=["a", "a"]), "different labels"),
        (lambda: diffopf.solve(GRID, FARMS), "without wind"),
        (lambda: diffopf.solve(GRID, scenarios=WIND), "without farms"),
        (lambda: diffopf.solve(GRID, FARMS, fixed_wind=[1, 11]), "above that farm's capacity"),
        (lambda: diffopf.solve(GRID, FARMS, WIND).realized_cost([1, np.nan]), r"actual\[1\] is nan"),
        (lambda: diffopf.solve(GRID, FARMS, WIND, mu=[1, 2]).realized_cost(WIND), "do not broadcast"),
        (lambda: diffopf.solve(GRID, FARMS, WIND, scenario_price=WIND + 40).realized_cost(WIND), "price="),
    ],
)
def test_a_bad_setup_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("load", "cause"),
    [
        ([200, 80], "too little capacity: demand exceeds it by 30.00 MW"),
        ([0, 12], "too much minimum output: it exceeds demand by 8.00 MW"),
        ([0, 147], r"line 10-20 \(branch row 1\) is 7.00 MW over its limit"),
    ],
)
def test_an_infeasible_member_gives_its_index_and_cause(backend, load, cause):
    loads = np.tile(GRID.load, (2, 3, 1))
    loads[1, 2] = load
    with pytest.raises(InfeasibleError, match=rf"member \[1, 2\].*{cause}") as caught:
        diffopf.DispatchLayer(GRID, FARMS, backend)(WIND, load=loads)
    assert pickle.loads(pickle.dumps(caught.value)).index == (1, 2)


def least_overload(case):
    """By HiGHS, on PYPOWER's own matrices."""
    internal = ext2int(case)
    bus, gen, branch = (internal[name] for name in ("bus", "gen", "branch"))
    nodal, to_flow, bus_shift, flow_shift = (100 * part for part in makeBdc(100.0, bus, branch))
    output, angle = cp.Variable(len(gen), bounds=[gen[:, 9], gen[:, 8]]), cp.Variable(len(bus))
    balance = nodal @ angle + bus_shift + bus[:, 2] == np.eye(len(bus))[:, gen[:, 0].astype(int)] @ output
    overload = cp.sum(cp.pos(cp.abs(to_flow @ angle + flow_shift) - branch[:, 5]))
    return cp.Problem(cp.Minimize(overload), [balance, angle[0] == 0]).solve(cp.SCIPY)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # PYPOWER's matrices
@pytest.mark.parametrize("seed", range(6))
def test_the_overload_that_is_named_is_the_least(seed, monkeypatch):
    case = case118()
    case["branch"][:, 5] = np.random.default_rng(seed).uniform(10, 120, len(case["branch"]))
    case["branch"][7, 9] = 5.0  # a phase shift, which moves flows without any injection
    grid, totals = diffopf.load_grid(case), []
    monkeypatch.setattr(lines, "overloads", lambda _, excess, *__: totals.append(excess.sum()) or "")
    for as_sparse in (False, True):
        monkeypatch.setattr(
            rows, "_needs_states", lambda _, flows, *__, sparse=as_sparse: sparse and flows > 0
        )
        with pytest.raises(InfeasibleError):
            diffopf.solve(grid)
    assert totals == pytest.approx([least_overload(case)] * 2, rel=1e-7)


def test_no_line_is_blamed_for_a_budget():
    with pytest.raises(InfeasibleError, match="the budget of 1 "):
        diffopf.DispatchLayer(GRID, FARMS)(WIND, load=[0, 138], budget=1.0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_edge_of_feasibility(backend):
    layer = diffopf.DispatchLayer(GRID, FARMS, backend, on_failure="status")
    loads = [[0, 140 - 1e-4], [0, 140], [0, 140 + 1e-4], [0, 20], [0, 20 - 1e-4]]
    assert layer(WIND, load=loads).status.tolist() == [0, 0, 1, 0, 1]


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_failed_member_is_zero_and_leaves_the_others_alone(backend):
    def run(loads):
        load = torch.tensor(loads, dtype=torch.float64, requires_grad=True)
        scenarios = torch.tensor(WIND, requires_grad=True)
        out = diffopf.DispatchLayer(GRID, FARMS, backend, on_failure="status")(scenarios, load=load)
        cost = out.realized_cost(WIND[0]) + out.objective + out.lmp.sum(1) + out.flow.sum(1)
        cost.sum().backward()
        return out, cost.detach(), load.grad, scenarios.grad

    out, cost, of_load, of_scenarios = run([[0, 80], [0, 900], [5, 60]])
    _, good_cost, good_of_load, good_of_scenarios = run([[0, 80], [5, 60]])
    assert out.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.OPTIMAL]
    assert cost[1] == 0
    assert not of_load[1].any()
    assert_allclose(cost[::2], good_cost, rtol=1e-10)
    assert_allclose(of_load[::2], good_of_load, rtol=1e-8)
    assert_allclose(of_scenarios, good_of_scenarios, atol=1e-8)


@pytest.mark.parametrize(("backend", "smoothing"), [("auto", 0), ("auto", 0.5), ("torch", 0), ("cvxpy", 0)])
def test_an_impossible_budget_gives_the_least_possible(backend, smoothing):
    """A load of 138 MW needs 8 MW from the farm behind the line."""
    layer = diffopf.DispatchLayer(GRID, FARMS, backend, smoothing)
    least = diffopf.cvar(40 * np.maximum(8 - WIND[:, 0], 0), 0.7).item()
    with pytest.raises(InfeasibleError, match=f"The least that can is {least:.6g}") as caught:
        layer(WIND, load=[0, 138], budget=0.99 * least, beta=0.7)
    assert_allclose(caught.value.least_budget, least, rtol=1e-7)
    assert layer(WIND, load=[0, 138], budget=caught.value.least_budget, beta=0.7).ok


@pytest.mark.parametrize("backend", BACKENDS)
def test_shedding_serves_what_it_can(backend):
    out = diffopf.solve(GRID, load=[0, 147], shed_price=1000.0, backend=backend)
    assert_allclose(out.shed, [0, 17], atol=1e-6)
    assert_allclose(out.lmp, [30, 1000], rtol=1e-6)
    assert_allclose(out.line_price, [970], rtol=1e-6)
    assert_allclose(out.objective, out.generation_cost + 17_000)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_unbounded_problem_says_so(backend):
    case = pypower_case([10], [(10, 0, np.inf), (10, -np.inf, 0)], [], [quadratic(0, 10), quadratic(0, 20)])
    with pytest.raises(SolverError, match="falls without end"):
        diffopf.solve(diffopf.load_grid(case), backend=backend)


def test_users_constraints_are_blamed_only_when_the_grid_is_feasible():
    layer = diffopf.DispatchLayer(GRID, FARMS, "cvxpy", constraints=lambda generation, *_: [generation <= 25])
    with pytest.raises(InfeasibleError, match="added constraints"):
        layer(WIND)
    with pytest.raises(InfeasibleError, match="too little capacity"):
        layer(WIND, load=[0, 900])


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_an_unconverged_iterate_is_never_returned(backend, monkeypatch):
    for name in ("ACCURATE", "CAUTIOUS"):
        monkeypatch.setattr(working_sets, name, getattr(working_sets, name)._replace(max_steps=3))
    with pytest.raises(SolverError, match="did not converge"):
        diffopf.DispatchLayer(GRID, FARMS, backend)(WIND)
