"""Reserves and schedules. test_day.py and test_prices.py hold more of their values and gradients."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import BACKENDS, pypower_case
from support.secure_cases import (
    assert_gradients_match,
    assert_matches_oracle,
    random_day,
    random_hour,
    random_reserves,
    survivable,
)

import diffopf
from diffopf import InfeasibleError, InputError, Reserves

# 100 MW at 10 $/MWh and 100 MW at 30, which costs 7 $/h to keep running, for a load of 90 MW.
COSTS = [[2, 0, 0, 2, 10, 0], [2, 0, 0, 2, 30, 7]]
GRID = diffopf.load_grid(pypower_case([0, 90], [(10, 0, 100), (20, 5, 100)], [(10, 20, 0.1, 0)], COSTS))
FIELDS = ("objective", "generation", "lmp", "up_reserve", "down_reserve", "up_price", "down_price")


def full_day(seed):
    """With reserves, a schedule, ramps, storage and outages."""
    case, rng = random_day("schedule", seed), np.random.default_rng(seed)
    reserves = random_reserves(rng, shortage_price=40.0 + seed)
    options = case.options | {"outages": survivable(case.grid), "reserves": reserves, "shed_price": 200.0}
    call = {"outage_limit": 1.3 * case.grid.branches.limit, "p_max": case.grid.generators.p_max * 0.6}
    call |= {name: getattr(reserves, name) for name in ("up_requirement", "down_requirement", "up_cost")}
    return replace(case, options=options, call=case.call | call)


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 40))]
)
def test_random_days_with_everything(seed):
    case = full_day(seed)
    assert_matches_oracle(
        case.layer()(**case.call), case, ["generation", "wind", "lmp", "up_reserve", "down_reserve"]
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradients_of_a_day_with_everything(backend):
    assert_gradients_match(
        full_day(1), backend, ["up_requirement", "down_requirement", "up_cost", "p_max"], FIELDS[:5]
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_one_period(backend):
    case, reserves = random_hour(0), random_reserves(np.random.default_rng(0))
    case = replace(case, options={"reserves": reserves}).given(up_requirement=reserves.up_requirement)
    out = assert_gradients_match(case, backend, ["up_requirement", "scenarios"], FIELDS)
    paid = (
        out.up_reserve.detach().numpy() @ reserves.up_cost
        + out.down_reserve.detach().numpy() @ reserves.down_cost
    )
    assert_allclose(out.reserve_cost.detach(), paid)
    assert_allclose(out.realized_cost([99, 99]).detach(), out.generation_cost.detach() + paid)


def test_the_price_is_the_opportunity_cost_and_free_reserves_are_no_larger_than_required():
    reserves = Reserves(up_requirement=40, down_requirement=[12], up_limit=[100, 10])
    out = diffopf.solve(GRID, reserves=reserves)
    assert_allclose(out.generation, [70, 20], atol=1e-6)
    assert_allclose([*out.up_reserve, out.down_reserve.sum()], [30, 10, 12], atol=1e-6)
    assert_allclose([*out.up_price, *out.down_price], [20, 0], atol=1e-4)
    idle = diffopf.solve(GRID, reserves=Reserves(up_cost=3.0))
    assert_allclose([*idle.up_reserve, *idle.down_reserve, *idle.up_price, idle.reserve_cost], 0, atol=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_impossible_requirement_names_its_zone_or_is_paid_for(backend):
    zones, requirement = [[True, True], [False, True]], [[20.0, 10], [20, 98]]
    layer = diffopf.MultiPeriodLayer(GRID, backend=backend, reserves=Reserves(zones))
    with pytest.raises(
        InfeasibleError, match=r"period 2 of 2.*zone 2 is 3.00 MW short of its up_requirement"
    ):
        layer(up_requirement=requirement)
    layer = diffopf.MultiPeriodLayer(GRID, backend=backend, reserves=Reserves(zones, shortage_price=500))
    out = layer(up_requirement=requirement)
    assert_allclose(out.up_shortage, [[0, 0], [0, 3]], atol=1e-6)
    assert_allclose([out.reserve_cost, out.up_price[1, 1]], [1500, 500], rtol=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_unit_that_is_off_has_no_output_cost_or_reserve(backend):
    layer = diffopf.DispatchLayer(GRID, backend=backend, reserves=Reserves(up_requirement=5, up_cost=[2, 1]))
    out = layer(on=torch.tensor([[True, True], [True, False]]))
    assert_allclose(out.generation, [[85, 5], [90, 0]], atol=1e-6)
    assert_allclose(out.up_reserve, [[0, 5], [5, 0]], atol=1e-6)
    assert_allclose(out.objective, [850 + 157 + 5, 900 + 10], atol=1e-5)


def test_no_ramp_holds_across_a_start_or_a_stop():
    layer, call = diffopf.MultiPeriodLayer(GRID), {"ramp_up": [np.inf, 1], "ramp_down": [np.inf, 1]}
    load, on = np.outer([90, 160, 150, 90], [0, 1]), [[1, 0], [1, 1], [1, 1], [1, 0]]
    assert_allclose(layer(load=load, on=on, **call).generation[:, 1], [0, 60, 59, 0], atol=1e-5)
    started = layer(load=load[1:], on=on[1:], initial_generation=[90, 0], **call)
    assert_allclose(started.generation[:, 1], [60, 59, 0], atol=1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_real_time_is_held_to_the_plans_reserves(backend):
    farms = diffopf.WindFarms(20, 100.0, 30.0)
    requirement = torch.tensor([8.0], dtype=torch.float64, requires_grad=True)
    layer = diffopf.DispatchLayer(GRID, farms, backend, reserves=Reserves(up_cost=[2, 1], down_requirement=3))
    plan = layer(fixed_wind=[20.0], up_requirement=requirement, on=[True, False])
    real = diffopf.RedispatchLayer(GRID, farms, backend, reach="reserves", shed_price=100)(
        plan, [[10.0], [30]]
    )
    assert_allclose(real.generation.detach(), [[78, 0], [67, 0]], atol=1e-4)
    assert_allclose(real.objective.detach(), [780 + 200 + 16, 670 + 16], atol=1e-3)
    slopes = [torch.autograd.grad(cost, requirement, retain_graph=True)[0] for cost in real.objective]
    assert_allclose(torch.cat(slopes), [2 + 10 - 100, 2], atol=1e-4)


def test_a_unit_that_is_off_does_not_move_in_real_time():
    plan = diffopf.solve(GRID, on=[True, False])
    real = diffopf.RedispatchLayer(GRID, reach=50.0, shed_price=100)(plan, load=[0, 110])
    assert_allclose([*real.generation, real.objective], [100, 0, 2000], atol=1e-5)


def test_a_layer_keeps_its_own_copy_of_the_reserves_and_pickles():
    reserves = Reserves(up_requirement=[40], up_cost=[1, 2])
    layer = diffopf.DispatchLayer(GRID, reserves=reserves)
    reserves.up_requirement[0] = 1
    assert_allclose(pickle.loads(pickle.dumps(layer))().up_reserve.sum(), 40)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Reserves(up_requirement=[1, 2]), "one for each of the 1 zones"),
        (lambda: Reserves(up_cost=-1), "up_cost must be finite and >= 0"),
        (lambda: Reserves(zones=[[1, 2]]), "zones must hold True and False"),
        (lambda: Reserves(shortage_price=0), "shortage_price must be"),
        (lambda: Reserves(up_cost=torch.ones(2, requires_grad=True)), "pass up_cost= when calling"),
        (lambda: diffopf.DispatchLayer(GRID, reserves=Reserves([[1, 1, 1]])), "3 columns.*2 generators"),
        (
            lambda: diffopf.DispatchLayer(GRID, reserves=Reserves(up_limit=[1, 2, 3])),
            "each of the 2 generators",
        ),
        (lambda: diffopf.DispatchLayer(GRID, reserves=True), "must be a Reserves"),
        (lambda: diffopf.solve(GRID, up_requirement=5), "without reserves"),
        (lambda: diffopf.solve(GRID, reserves=Reserves(), up_requirement=[5, 6]), r"\[..., 1 zones\]"),
        (lambda: diffopf.solve(GRID, on=[1, 0.5]), "on must hold True and False"),
        (lambda: diffopf.solve(GRID, on=[True]), "2 generators"),
        (lambda: diffopf.RedispatchLayer(GRID, reach="ramps"), 'MW or "reserves"'),
        (lambda: diffopf.RedispatchLayer(GRID, reach="reserves")(diffopf.solve(GRID)), "the plan holds none"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_requirement_of_zero_has_the_gradient_of_the_first_mw():
    case, required = random_hour(0), torch.zeros(2, dtype=torch.float64, requires_grad=True)
    reserves = Reserves(
        np.arange(7) // 6 == [[0], [1]], up_cost=2.0
    )  # the second zone's unit is out of service
    case.layer(reserves=reserves)(**case.call, up_requirement=required).objective.backward()
    assert_allclose(required.grad, [2, 0], atol=1e-5)
