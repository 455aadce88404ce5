"""N-1 security against an oracle that builds the network again for each outage."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import BACKENDS
from support.grid_cases import triangle
from support.rounding import same
from support.secure_cases import (
    OPEN,
    PARALLEL,
    SHIFTER,
    SPUR,
    TIE,
    assert_gradients_match,
    assert_matches_oracle,
    random_day,
    random_hour,
    survivable,
)

import diffopf
from diffopf.grid import outages


@cache
def secure(seed):
    return random_hour(seed, secure=True, piecewise=seed % 2 == 1)


@cache
def with_ratings():
    """Every other branch has an emergency rating, and the rest fall back on the call's limit."""
    case = secure(0)
    branches = case.grid.branches
    rating = np.where(np.arange(10) % 2 == 0, 1.2 * branches.limit, np.nan)
    grid = replace(case.grid, branches=replace(branches, emergency_limit=rating))
    return replace(case, grid=grid).given(line_limit=0.9 * branches.limit)


@cache
def with_outage_limit():
    case = with_ratings()
    return case.given(outage_limit=1.1 * case.grid.branches.limit, load=case.grid.load)


def pairs_of(out, member):
    return type(out.outages)(*(part[member][out.outages.lost[member] >= 0] for part in out.outages))


def assert_same_pairs(pairs, expected):
    """The listed pairs are those that the oracle prices, at its flows and prices, the dearest first."""
    unlisted = {lost: np.atleast_2d(price).copy() for lost, price in expected.price_after.items()}
    assert len(pairs.price) and (pairs.price.diff() <= 0).all()
    for period, lost, branch, flow, price in zip(*(part.tolist() for part in pairs), strict=True):
        assert flow == pytest.approx(np.atleast_2d(expected.flow_after[lost])[period, branch], abs=1e-4)
        unlisted[lost][period, branch] -= price
    assert_allclose(list(unlisted.values()), 0, atol=1e-3)


@pytest.mark.parametrize(("backend", "seed"), [*(("auto", n) for n in range(5)), ("torch", 1), ("cvxpy", 2)])
def test_values_prices_and_binding_pairs(backend, seed):
    case = secure(seed)
    out = case.layer(backend)(**case.call)
    assert_matches_oracle(out, case, ("generation", "wind", "flow", "dc_flow", "lmp", "line_price"))
    assert_same_pairs(out.outages, case.expected)


@pytest.mark.parametrize("lost", [SHIFTER, TIE, PARALLEL])
def test_the_loss_of_a_special_branch_binds(lost):
    case = replace(secure(0), options={"outages": np.arange(10) == lost})
    case = case.given(outage_limit=0.55 * case.grid.branches.limit)
    out = case.layer()(**case.call)
    assert_matches_oracle(out, case)
    assert_same_pairs(out.outages, case.expected)


def test_a_days_pairs_name_their_period_and_are_priced_for_an_hour():
    case = random_day("outages", 1)
    case = replace(case, options=case.options | {"cost_hours": [6.0, 0.5, 0.1, 2.0]})
    out = case.layer()(**case.call)
    assert_matches_oracle(out, case)
    assert_same_pairs(out.outages, case.expected)
    assert len(out.outages.period.unique()) > 1


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradients(backend):
    assert_gradients_match(with_outage_limit(), backend, ["outage_limit", "load", "scenarios"])
    assert_gradients_match(with_ratings(), backend, ["line_limit"])


def test_a_pairs_price_has_a_gradient():
    case = with_outage_limit()
    leaves, layer = case.leaves(), case.layer()
    layer(**leaves).outages.price.sum().backward()
    step = 1e-3 * np.random.default_rng(0).uniform(size=7)
    ahead, behind = (case.oracle(load=case.call["load"] + sign * step).price_after for sign in (1, -1))
    change = np.sum(list(ahead.values())) - np.sum(list(behind.values()))
    assert leaves["load"].grad.numpy() @ step == pytest.approx(change / 2, rel=1e-3)


def test_members_with_fewer_pairs_are_filled_up():
    case = secure(0)
    limit = case.grid.branches.limit * np.array([[9.0], [1.0], [1e-3]])
    out = case.layer(on_failure="status")(**case.call, outage_limit=limit)
    assert out.ok.tolist() == [True, True, False]
    assert_same_pairs(pairs_of(out, 1), case.expected)
    assert (out.outages.lost[::2] == -1).all() and not out.outages.price[::2].any()


def test_all_leaves_out_what_would_split_an_island_and_says_which():
    grid = secure(0).grid
    with pytest.warns(diffopf.DiffopfWarning, match=r"leaves out 30-70 \(branch row 9\), whose loss"):
        layer = diffopf.DispatchLayer(grid, outages="all")
    assert layer.outages.tolist() == survivable(grid).tolist()
    with pytest.raises(diffopf.InputError, match=r"30-70 \(branch row 9\).*split"):
        diffopf.DispatchLayer(grid, outages=np.arange(10) == SPUR)
    idle = diffopf.solve(grid, outages=np.arange(10) == OPEN)
    assert same(idle.objective, diffopf.solve(grid).objective)


@pytest.mark.parametrize(
    "value", ["every", [1, 2], np.ones(10, int), np.ones(9, bool), True, [[1], []]], ids=str
)
def test_anything_but_a_mask_is_refused(value):
    with pytest.raises(diffopf.InputError, match=r"outages must be 'all' or a boolean mask"):
        diffopf.DispatchLayer(secure(0).grid, outages=value)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_insecure_problem_names_the_pair_and_the_megawatts(backend):
    """Bus 30 must import 80 MW. Without line 10-20, all of it takes the direct line of 60 MW."""
    layer = diffopf.DispatchLayer(diffopf.load_grid(triangle()), None, backend, outages=[True, False, False])
    cause = r"10-30 \(branch row 3\) is 20.00 MW over its limit after the loss of 10-20 \(branch row 1\)"
    with pytest.raises(diffopf.InfeasibleError, match=cause) as raised:
        layer(p_max=[[200, 200], [200, 70]])
    assert raised.value.index == (1,)


@pytest.mark.parametrize(("kept", "block"), [(0, 10), (5, 30), (35, 20), (50, 1000)])
def test_factors_that_are_not_kept_are_made_again(kept, block, monkeypatch):
    monkeypatch.setattr(outages, "KEPT_FACTORS", kept)
    monkeypatch.setattr(outages, "BLOCK_NUMBERS", block)
    for case in (secure(0), secure(1)):
        out = case.layer()(**case.call | {"mu": torch.tensor([1.1, 1.1], dtype=torch.float64)})
        assert_allclose(out.lmp, [case.expected.lmp] * 2, atol=1e-3)
        assert_same_pairs(pairs_of(out, 1), case.expected)
