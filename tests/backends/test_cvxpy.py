"""Either bound on the risk gives the oracle's answer, and users' constraints see the periods."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import random_problem
from support.secure_cases import assert_gradients_match, assert_matches_oracle, random_day

import diffopf
from diffopf.backends.cvxpy import backend, conic, shortfalls


@pytest.mark.parametrize(
    ("per_cube", "kind", "name"),
    [
        (0, "uneven_hours", "beta"),
        (np.inf, "tiers", "tier_price"),
        (np.inf, "mean_and_tail", "mean_weight"),
        (np.inf, "probability", "probability"),
    ],
)
def test_each_bound_on_the_risk(per_cube, kind, name, monkeypatch):
    monkeypatch.setattr(backend, "SHORTFALLS_PER_CUBE", per_cube)
    case = random_day(kind, 1, periods=2, count=41)
    assert_gradients_match(case, "cvxpy", [name, "scenarios"], ("objective", "wind", "lmp"))


def test_scenarios_that_were_left_out_are_added_for_the_members_that_need_them(monkeypatch):
    monkeypatch.setattr(shortfalls, "first_count", lambda _: 8)
    case = random_day("scenario_price", 1, count=20)
    beta = torch.tensor([0.7, 0.99, 0.0], dtype=torch.float64)
    out = case.layer("cvxpy")(**case.call | {"beta": beta})
    assert_allclose(out.objective, [case.oracle(beta=level).objective for level in beta.tolist()], rtol=1e-6)


def test_a_day_of_many_commitments():
    case = random_day("plain", 0, periods=24, count=20)
    assert_matches_oracle(case.layer("cvxpy")(**case.call), case, ["generation", "lmp"])


def test_users_constraints_have_an_axis_of_periods():
    case = random_day("plain", 0)
    caps = np.array([50.0, 60, 70, 55])
    p_max = np.tile(case.grid.generators.p_max, (4, 1))
    p_max[:, 0] = caps

    def rules(generation, wind, flow):
        assert (generation.shape, wind.shape, flow.shape) == ((4, 7), (4, 2), (4, 10))
        return [generation[:, 0] <= caps, cp.max(wind[:, 1]) <= 3]

    out = case.layer("cvxpy", constraints=rules)(**case.call)
    assert_matches_oracle(out, case.given(p_max=p_max, capacity=[25, 3]))
    assert out.objective > case.expected.objective + 1


def test_equal_bounds_reach_clarabel_as_equations(monkeypatch):
    """As inequalities their duals grow without need, and Clarabel's tolerances with them."""
    problem, duals = random_problem("congested", 0), []
    run = conic._run_clarabel
    monkeypatch.setattr(conic, "_run_clarabel", lambda *given: duals.append(run(*given)) or duals[-1])
    bounds = {"p_min": [20.0, 0, 0, 0, 0], "p_max": [20.0, 0, 90, 90, 90], "line_limit": 1e3}
    found, expected = (diffopf.solve(problem.grid, backend=name, **bounds) for name in ("cvxpy", "auto"))
    assert found.objective.item() == pytest.approx(expected.objective.item(), rel=1e-9)
    assert np.abs(duals[0][3]).max() < 1.01 * expected.lmp.max()
