"""The grid's own quantities as arguments of a call, against an independent statement."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import BACKENDS, pypower_case, quadratic
from support.secure_cases import OPEN, STOPPED, assert_gradients_match, assert_matches_oracle, random_hour

import diffopf

OFFERS = ["p_min", "p_max", "linear_cost", "quadratic_cost"]


@cache
def with_quantities(**kind):
    case, rng = random_hour(0, **kind), np.random.default_rng(0)
    generators = case.grid.generators
    own = {
        "load": case.grid.load,
        "p_min": generators.p_min + np.array([0, 0, 0, 42, 0, 0, 0]),
        "p_max": generators.p_max,
        "linear_cost": generators.cost.linear,
        "quadratic_cost": generators.cost.quadratic + 0.01,
        "line_limit": 0.8 * case.grid.branches.limit,
    }
    return case.given(**{name: value * rng.uniform(0.9, 1.1, value.shape) for name, value in own.items()})


@cache
def with_wind(name):
    return with_quantities().given(**{name: np.array([3.0, 21.0])})


@cache
def beyond_the_file():
    """Row 0 is held below its first point, row 1 chooses to run past its last, and row 4 must."""
    case = with_quantities(piecewise=True)
    p_min, p_max = case.call["p_min"].copy(), case.call["p_max"].copy()
    p_min[[0, 4]], p_max[[0, 1, 4]] = (-20, 85), (-3, 120, 95)
    cost, limit = case.call["linear_cost"] - [0, 15, 0, 0, 0, 0, 0], 2.5 * case.call["line_limit"]
    return case.given(p_min=p_min, p_max=p_max, linear_cost=cost, line_limit=limit)


@cache
def pinned():
    case = with_quantities(piecewise=True)
    level = np.array([0, 17.0, 0, 0, 31.0, 0, 0])
    return case.given(**{name: np.where(level > 0, level, case.call[name]) for name in ("p_min", "p_max")})


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", [{}, {"piecewise": True}, {"farms": False}], ids=str)
def test_gradients_in_the_grids_quantities(backend, kind):
    fields = ("objective", "generation", "flow", "dc_flow", "lmp", "line_price")
    assert_gradients_match(with_quantities(**kind), backend, ["load", *OFFERS, "line_limit"], fields)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["capacity", "fixed_wind"])
def test_gradients_in_the_farms_quantities(backend, name):
    assert_gradients_match(with_wind(name), backend, [name], ("objective", "generation", "wind", "lmp"))


@pytest.mark.parametrize("backend", BACKENDS)
def test_piecewise_costs_continue_beyond_the_files_bounds(backend):
    case = beyond_the_file()
    out = assert_gradients_match(case, backend, OFFERS)
    assert out.generation[0] < 0 and out.generation[1] > case.grid.generators.p_max[1]
    assert out.generation[4].item() == pytest.approx(85)


@pytest.mark.parametrize("backend", BACKENDS)
def test_equal_bounds_pin_a_piecewise_generator(backend):
    out = assert_gradients_match(pinned(), backend, [("p_min", "p_max"), "linear_cost"])
    assert_allclose(out.generation.detach()[[1, 4]], [17, 31], atol=1e-8)


@pytest.mark.parametrize("backend", BACKENDS)
def test_of_two_equal_bounds_the_one_that_holds_gets_the_gradient(backend):
    """As for solar at night: the first generator would run if it could, and the third would rather not."""
    costs = [quadratic(0, price) for price in (5, 20, 32)]
    grid = diffopf.load_grid(pypower_case([0, 90], [(10, 0, 99)] * 3, [(10, 20, 0.1, 0)], costs))
    p_min, p_max = (torch.tensor([0, bound, 7.0], requires_grad=True) for bound in (0, 99))
    diffopf.DispatchLayer(grid, backend=backend)(p_min=p_min, p_max=p_max).objective.backward()
    assert_allclose(torch.stack([p_min.grad, p_max.grad]), [[0, 0, 12], [-15, 0, 0]], atol=1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_bounds_on_a_kink(backend):
    case = with_quantities(piecewise=True)
    kink, p_min, p_max = (
        case.grid.generators.cost.kink_at,
        case.call["p_min"].copy(),
        case.call["p_max"].copy(),
    )
    p_max[0], p_min[1], p_max[1], p_min[4] = kink[0, 0], kink[1, 1], kink[1, 1], kink[4, 1]
    case = case.given(p_min=p_min, p_max=p_max)
    assert_matches_oracle(case.layer(backend)(**case.call), case)


@pytest.mark.parametrize("backend", BACKENDS)
def test_tied_generators_share_by_their_ranges_and_so_do_their_gradients(backend):
    case = pypower_case([0, 90], [(10, 0, 99), (20, 0, 99)], [(10, 20, 0.1, 0)], [quadratic(0, 20)] * 2)
    layer = diffopf.DispatchLayer(diffopf.load_grid(case), backend=backend)
    bounds = torch.tensor([[10.0, 20.0], [50.0, 140.0]], dtype=torch.float64)

    def shared(bounds):
        width = bounds[1] - bounds[0]
        return bounds[0] + (90 - bounds[0].sum()) * width / width.sum()

    def solved(bounds):
        return layer(p_min=bounds[0], p_max=bounds[1]).generation

    assert_allclose(solved(bounds), shared(bounds), atol=1e-4)
    assert_allclose(*(torch.autograd.functional.jacobian(f, bounds) for f in (solved, shared)), atol=1e-4)


def test_a_call_equals_a_grid_with_those_values_and_members_keep_their_own():
    case = with_quantities(piecewise=True)
    call, grid = case.call, case.grid
    cost = replace(grid.generators.cost, linear=call["linear_cost"], quadratic=call["quadratic_cost"])
    generators = replace(grid.generators, p_min=call["p_min"], p_max=call["p_max"], cost=cost)
    edited = replace(grid, generators=generators, branches=replace(grid.branches, limit=call["line_limit"]))
    rest = {name: call[name] for name in ("scenarios", "beta", "mu", "load")}
    own = grid.generators.p_min, grid.generators.p_max, grid.generators.cost.linear
    own += grid.generators.cost.quadratic, grid.branches.limit
    both = {
        name: np.stack([call[name], mine]) for name, mine in zip([*OFFERS, "line_limit"], own, strict=True)
    }
    out = diffopf.solve(grid, case.farms, **rest, **both)
    for member, other in enumerate((edited, grid)):
        alone = diffopf.solve(other, case.farms, **rest)
        for name in ("objective", "generation", "lmp", "line_price"):
            assert_allclose(getattr(out, name)[member], getattr(alone, name), atol=1e-5)


def test_rows_out_of_service_ignore_their_values():
    case = with_quantities()
    leaves = case.leaves()
    with torch.no_grad():
        leaves["p_min"][STOPPED], leaves["linear_cost"][STOPPED], leaves["line_limit"][OPEN] = 99, -99, 0
    out = case.layer()(**leaves)
    assert_matches_oracle(out, case)
    out.objective.backward()
    assert not any(leaves[name].grad[STOPPED] for name in OFFERS) and leaves["line_limit"].grad[OPEN] == 0


@pytest.mark.parametrize("backend", BACKENDS)
def test_infinite_bounds_have_no_gradient_and_a_limit_of_zero_is_a_limit(backend):
    case = with_quantities()
    limit, p_max = case.call["line_limit"].copy(), case.call["p_max"].copy()
    limit[[2, 4]], limit[6], p_max[:4] = np.inf, 0, np.inf
    case = case.given(line_limit=limit, p_max=p_max, capacity=np.full(2, np.inf))
    leaves = case.leaves()
    out = case.layer(backend)(**leaves)
    assert_matches_oracle(out, case)
    (out.objective + out.lmp.sum()).backward()
    for leaf in leaves.values():
        assert leaf.grad.isfinite().all() and not leaf.grad[leaf.isinf()].any()
