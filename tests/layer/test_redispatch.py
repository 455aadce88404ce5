"""Redispatch against an independent statement, finite differences and its own rules."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import BACKENDS, pypower_case, quadratic, random_problem
from support.redispatch_oracle import redispatch
from support.stand_in_device import DEVICE, OnDevice, Recorder
from support.stored import FORMATS
from torch.testing import assert_close

import diffopf
from diffopf import DispatchLayer, InputError, MultiPeriodLayer, RedispatchLayer, Status

PROBLEM = random_problem("congested", 0)
GRID, FARMS, SCENARIOS = PROBLEM.grid, PROBLEM.farms, torch.tensor(PROBLEM.scenarios[:12])
ACTUAL = torch.tensor(PROBLEM.scenarios[20])


def varied_problem(seed):
    """Piecewise and quadratic costs, a dispatchable load, an idle unit, a shunt and a lossy HVDC line."""
    problem = random_problem("piecewise_costs", seed)
    case = problem.case
    case["gen"] = np.vstack([case["gen"], case["gen"][:2]])
    case["gen"][5, [0, 9, 8]], case["gen"][6, 7] = (40, -30, 0), 0
    case["gencost"] = np.vstack([case["gencost"], quadratic(0.3, 45), case["gencost"][0]])
    case["bus"][2, 4], case["branch"][:, 5] = 3, 0.45 * case["branch"][:, 5]
    case["dcline"] = np.zeros((1, 17))
    case["dcline"][0, [0, 1, 2, 10, 15, 16]] = 30, 80, 1, 12, 0.2, 0.03
    case["dclinecost"] = np.array([quadratic(0.01, 0.5)])
    return diffopf.load_grid(case), problem.farms, problem.scenarios[:12]


def terms(grid, seed, premiums=True):
    rng, count = np.random.default_rng(seed), len(grid.generators.bus)
    reach, (up, down) = rng.uniform(4, 12, count), premiums * rng.uniform(0, 15, (2, count))
    reach[1], reach[2], up[3], up[4], down[4] = 0, np.inf, 0, 0, 0
    return {"reach": reach, "up_premium": up, "down_premium": down, "shed_price": 300.0}


def tensors(result):
    return {name: value for name, value in vars(result).items() if value is not None}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("premiums", [False, True])
def test_cost_matches_an_independent_statement(backend, premiums):
    seed = BACKENDS.index(backend)
    grid, farms, scenarios = varied_problem(seed)
    rng, setup, units = np.random.default_rng(seed), terms(grid, seed, premiums), grid.generators
    costs = {"linear_cost": units.cost.linear + 1, "quadratic_cost": units.cost.quadratic + 0.01 * seed}
    plan = DispatchLayer(grid, farms, shed_price=60.0)(scenarios, **costs)
    actual = scenarios[:6] * np.array([1, 0.8, 0, 2, 0.5, 1])[:, None]
    given = {
        "load": grid.load * rng.uniform(0.9, 1.1, (6, 8)) * np.array([1, 1, 1.7, 0.1, 1, 1])[:, None],
        "line_limit": grid.branches.limit * np.array([1, 1, 1, 1, 0.3, 1])[:, None],
        "p_max": np.tile(units.p_max, (6, 1)),
        "p_min": np.tile(units.p_min, (6, 1)),
    }
    given["p_max"][5, :2], given["p_min"][5, :4] = 1, [0, 0, 0, 59]  # beyond their reach
    real = RedispatchLayer(grid, farms, backend, **setup)(plan, actual, **given)

    moved = real.generation - plan.generation
    assert real.shed.max() > 1 and real.surplus.max() > 1 and real.line_price.max() > 1
    assert np.isclose(moved.abs(), setup["reach"])[:, [0, 3, 4]].any()
    assert_close((real.up, real.down), (moved.relu(), moved.neg().relu()))
    assert (real.flow.abs().numpy() <= given["line_limit"] + 1e-7).all()
    supply = real.generation.sum(1) + real.wind.sum(1) + (real.shed - real.surplus).sum(1)
    assert_allclose(supply - 3.2 - 0.03 * real.dc_flow[:, 0], given["load"].sum(1))
    own = [{name: value[at] for name, value in given.items()} for at in range(6)]
    expected = [
        redispatch(grid, farms, plan.generation.numpy(), wind, **setup, **costs, **call).objective
        for wind, call in zip(actual, own, strict=True)
    ]
    assert_allclose(real.objective, expected, rtol=1e-8)


@pytest.mark.parametrize("backend", BACKENDS)
def test_periods_are_independent_and_storage_keeps_its_plan(backend):
    grid, farms, scenarios = varied_problem(3)
    stores = diffopf.Storage([20, 20], 6, 12, 0.97, charge_cost=0.1, discharge_cost=0.2, holding_cost=0.01)
    load, hours, setup = grid.load * np.array([[0.6], [1.3], [1]]), [2.0, 1.0, 5.0], terms(grid, 3)
    day = MultiPeriodLayer(grid, farms, storage=stores, cost_hours=hours, shed_price=200.0)
    plan, actual = day(scenarios.reshape(4, 3, 3), load=load), scenarios[:6].reshape(2, 3, 3) / 2
    real = RedispatchLayer(grid, farms, backend, **setup)(plan, actual)
    assert plan.charge.max() > 1 and real.objective.shape == (2,) and real.lmp.shape == (2, 3, 8)
    stored = np.outer((plan.charge - plan.discharge).sum(1), grid.buses.number == 20)
    hourly = [
        redispatch(grid, farms, planned, wind, **setup, stored=drawn, load=demand).objective
        for planned, wind, drawn, demand in zip(plan.generation.numpy(), actual[1], stored, load, strict=True)
    ]
    of_stores = (0.1 * plan.charge + 0.2 * plan.discharge + 0.01 * plan.energy).sum(1).numpy()
    assert real.objective[1].item() == pytest.approx((hourly + of_stores) @ hours, rel=1e-8)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("premiums", [False, True])
def test_gradients_through_both_stages(backend, premiums):
    grid, farms, scenarios = varied_problem(4)
    planner = DispatchLayer(grid, farms, smoothing=1.0, shed_price=100.0)
    real_time, units = RedispatchLayer(grid, farms, backend, **terms(grid, 4, premiums)), grid.generators
    inputs = {
        "scenarios": scenarios,
        "mu": 0.7,
        "beta": 0.62,
        "price": farms.price,
        "p_max": np.array([33, 38, 70, 31, 60, -1, 50.0]),
        "p_min": np.array([2, 3, 23, 4, 24, -12, 1.0]),
        "linear_cost": units.cost.linear,
        "actual": scenarios[:3] * np.array([[0.2], [0.9], [1.4]]),
        "load": grid.load * np.array([[1.2], [1.0], [0.7]]),
    }
    inputs = {name: torch.tensor(value, dtype=torch.float64) for name, value in inputs.items()}

    def read(actual, load, **call):
        """Once within the plan's own bounds, and once with what it held back."""
        plan = planner(**call)
        held, freed = (
            real_time(plan, actual, load=load),
            real_time(plan, actual, load=load, p_max=units.p_max),
        )
        return torch.stack([held.objective.sum(), freed.objective.sum(), freed.generation[:, 4].sum()])

    jacobian = torch.autograd.functional.jacobian(
        lambda *values: read(**dict(zip(inputs, values, strict=True))), tuple(inputs.values())
    )
    generator = torch.Generator().manual_seed(0)
    for (name, value), found in zip(inputs.items(), jacobian, strict=True):
        direction = 1e-5 * value * (0.5 + torch.rand(value.shape, generator=generator, dtype=torch.float64))
        ahead, behind = (read(**inputs | {name: value + side * direction}) for side in (1, -1))
        expected, slope = (ahead - behind) / 2e-5, (found * direction).reshape(3, -1).sum(1) / 1e-5
        assert expected[:2].abs().min() > 1, name
        assert_close(slope, expected, rtol=1e-5, atol=1e-5, msg=lambda text, name=name: f"{name}: {text}")


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_headroom_has_its_gradient_from_zero(dtype):
    """The cheap unit is planned at its limit. Each MW held back is swapped with the dear one, at a price."""
    case = pypower_case(
        [90, 0], [(10, 0, 50.1), (10, 0, 80)], [(10, 20, 0.1, 0)], [quadratic(0, 10), quadratic(0, 30)]
    )
    grid, headroom = diffopf.load_grid(case), torch.zeros(2, dtype=dtype, requires_grad=True)
    plan = DispatchLayer(grid)(p_max=torch.tensor(grid.generators.p_max, dtype=dtype) - headroom)
    real = RedispatchLayer(grid, reach=5, up_premium=3, down_premium=4)(
        plan, load=[88, 0], p_max=grid.generators.p_max
    )
    assert real.objective.dtype == dtype and real.wind.shape == (0,)
    assert_allclose(torch.autograd.grad(real.objective, headroom)[0], [3 + 4, 0], atol=1e-4)


def test_the_lmp_is_the_gradient_in_load():
    grid, farms, scenarios = varied_problem(0)
    load = torch.tensor(grid.load * np.array([[0.1], [1], [3]]), requires_grad=True)
    plan = DispatchLayer(grid, farms, shed_price=100.0)(scenarios)
    real = RedispatchLayer(grid, farms, **terms(grid, 0))(plan, scenarios[0], load=load)
    assert_allclose([real.lmp.min().item(), real.lmp.max().item()], [-300, 300], rtol=1e-5)
    assert_close(torch.autograd.grad(real.objective.sum(), load)[0], real.lmp, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", ["congested", "piecewise_costs", "shedding", "near_ties", "outages"])
def test_a_plan_made_on_the_actual_wind_is_not_moved(backend, kind):
    problem = random_problem({"near_ties": "linear_costs", "outages": "plain"}.get(kind, kind), 1)
    farms, actual = diffopf.WindFarms(problem.farms.bus, 1e4), problem.scenarios[:4] * [[0], [0.5], [1], [5]]
    setup = {"shed_price": 200.0, "outages": "all" if kind == "outages" else None}
    costs = {"linear_cost": 20 + 1e-8 * np.array([0, 0, 1, 2, 5])} if kind == "near_ties" else {}
    plan = DispatchLayer(problem.grid, farms, **setup)(actual[:, None], **costs)
    real = RedispatchLayer(problem.grid, farms, backend, reach=[3, 30, 0, 8, np.inf], **setup)(plan, actual)
    assert_close(real.generation, plan.generation, rtol=0, atol=1e-5)
    for name in ("wind", "shed"):  # farms tie for the one, and buses for the other
        assert_close(getattr(real, name).sum(1), getattr(plan, name).sum(1), rtol=0, atol=1e-5)
    assert_close(real.objective, plan.realized_cost(actual), rtol=1e-8, atol=0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_kind_of_demand_can_be_shed(backend):
    """Without supply or lines: a store, a stuck dispatchable load, a shunt, HVDC, and an empty island."""
    units, costs = [(10, 0, 200), (20, -30, 0)], [quadratic(0, 10), quadratic(0, 50)]
    case = pypower_case([0, 0, 0, 7, 0], units, [(10, 20, 0.1, 0), (10, 30, 0.1, 0), (10, 40, 0.1, 0)], costs)
    case["bus"][2, 4], case["dcline"] = 2, np.zeros((1, 17))
    case["dcline"][0, [0, 1, 2, 9, 10, 15]] = 40, 10, 1, 4, 9, 0.5
    grid = diffopf.load_grid(case)
    day = MultiPeriodLayer(grid, storage=diffopf.Storage(30, 5, 5, initial_energy=0))
    plan = day(load=grid.load[None], final_energy=5.0)
    real = RedispatchLayer(grid, None, backend, reach=1)(plan, p_max=[0, 0], line_limit=0.0)
    assert_allclose(real.shed[0], [0, 29, 5 + 2, 7 + 4, 0], atol=1e-6)
    assert_allclose(real.surplus[0], [3.5, 0, 0, 0, 0], atol=1e-6)


def test_a_phase_shifter_that_needs_a_flow_is_served_and_a_hopeless_one_is_named():
    case = pypower_case(
        [0, 0], [(10, 0, 99), (20, -99, 0)], [(10, 20, 0.1, 60), (10, 20, 0.1, 5)], [quadratic(0, 1)] * 2
    )
    case["branch"][1, 9] = np.degrees(0.04)  # 20 MW go round, so only 30 MW or more across relieve the second
    grid = diffopf.load_grid(case)
    plan, layer = DispatchLayer(grid)(), RedispatchLayer(grid, reach=0)
    real = layer(plan, p_min=0.0, p_max=0.0)
    assert_allclose(torch.stack([real.shed, real.surplus]), [[30, 0], [0, 30]], atol=1e-6)
    limits = [[60, 5], [5, 5]]
    with pytest.raises(diffopf.InfeasibleError, match=r"member \[1\].*phase shifts"):
        layer(plan, line_limit=limits)
    real = RedispatchLayer(grid, reach=0, on_failure="status")(plan, line_limit=limits)
    assert real.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE] and not real.generation[1].any()


def test_actuals_broadcast_and_failed_plans_give_zeros_without_gradient():
    load = torch.tensor(GRID.load * np.array([[1], [1e9], [0.9]]), requires_grad=True)
    actual, layer = SCENARIOS[:2, None].clone().requires_grad_(), RedispatchLayer(GRID, FARMS, reach=5)
    planner = DispatchLayer(GRID, FARMS, on_failure="status")
    real = layer(planner(SCENARIOS, load=load), actual)
    assert real.status.tolist() == [[0, Status.INFEASIBLE, 0]] * 2 and "2 not solved" in repr(real)
    assert not any(value[:, 1].any() for name, value in tensors(real).items() if name != "status")
    assert not any(part.any() for part in torch.autograd.grad(real.objective[:, 1].sum(), (load, actual)))
    alone = layer(planner(SCENARIOS, load=load[2]), actual[1, 0])
    assert_close({name: value[1, 2] for name, value in tensors(real).items()}, tensors(alone))
    assert layer(planner(SCENARIOS), SCENARIOS[:0]).flow.shape == (0, 11)


def test_a_float32_plan_and_labelled_wind():
    planner, layer = DispatchLayer(GRID, FARMS), RedispatchLayer(GRID, FARMS, reach=5, up_premium=2)
    exact, single = layer(planner(SCENARIOS), ACTUAL), layer(planner(SCENARIOS.float()), ACTUAL.float())
    assert_close(single.objective, exact.objective.float())
    labelled = pd.Series(ACTUAL.numpy(), FARMS.name)[::-1]
    assert_close(layer(planner(SCENARIOS), labelled).objective, exact.objective)


def test_a_redispatch_stays_on_the_plans_device():
    plan, layer = DispatchLayer(GRID, FARMS)(SCENARIOS), RedispatchLayer(GRID, FARMS, reach=5, up_premium=2)
    there = {name: OnDevice(value) for name, value in tensors(plan).items() if torch.is_tensor(value)}
    with Recorder():  # which refuses to mix devices
        actual = OnDevice(ACTUAL).requires_grad_()
        found = layer(replace(plan, **there), actual, line_limit=99.0).objective
        assert found.device == DEVICE
        found = found.cpu()
    assert_close(found, layer(plan, ACTUAL, line_limit=99.0).objective)


def test_nothing_is_shared_with_the_caller():
    grid, farms, reach = copy.deepcopy(GRID), copy.deepcopy(FARMS), np.full(5, 5.0)
    layer, plan = RedispatchLayer(grid, farms, reach=reach), DispatchLayer(GRID, FARMS)(SCENARIOS)
    first = layer(plan, ACTUAL)
    expected = copy.deepcopy(tensors(first))
    grid.branches.limit[:], farms.bus[:], reach[:] = 1, 10, 0
    for name, value in tensors(first).items():
        assert torch.equal(value, expected[name])
        value.fill_(7)
    for other in (layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(tensors(other(plan, ACTUAL)), expected, rtol=1e-7, atol=1e-7)
    assert not layer.state_dict()


def test_a_stored_layer_opens_and_a_newer_one_is_refused():
    saved = torch.load(FORMATS / "redispatch-layer-v1.pt", weights_only=False)
    layer = saved["layer"]
    plan = DispatchLayer(layer.grid, layer.farms, shed_price=100.0)(saved["scenarios"])
    assert_close(layer(plan, saved["actual"]).objective, saved["objective"])
    with pytest.raises(InputError, match="newer diffopf"):
        layer.__setstate__(layer.__getstate__() | {"_version_of_pickle": 99})


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # torch's own transforms load it
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")  # the compiler reads it at each break
@pytest.mark.slow
def test_transforms_give_ordinary_autograds_derivatives():
    planner, layer = DispatchLayer(GRID, FARMS), RedispatchLayer(GRID, FARMS, reach=5, up_premium=2)

    def cost(scenarios, load, actual):
        return layer(planner(scenarios, load=load), actual).objective

    inputs = (SCENARIOS, torch.tensor(GRID.load), SCENARIOS[:2])
    expected = torch.autograd.functional.jacobian(cost, inputs)
    assert all(part.abs().max() > 1 for part in expected)
    assert_close(torch.func.jacrev(cost, (0, 1, 2))(*inputs), expected)
    assert_close(torch.autograd.functional.jacobian(torch.compile(cost, backend="eager"), inputs), expected)
    with torch.inference_mode():
        plain = cost(*inputs)
    assert_close(plain, cost(*inputs))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reach": -1}, "reach must be >= 0"),
        ({"reach": [1, 2]}, "one for each of the 5 generators"),
        ({"reach": None}, "reach must be"),
        ({"up_premium": np.inf}, "up_premium must be finite"),
        ({"down_premium": torch.ones(5, requires_grad=True)}, "constant of the layer"),
        ({"shed_price": None}, "shed_price must be"),
        ({"shed_price": 0}, "shed_price must be"),
        ({"backend": "gpu"}, "backend must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        RedispatchLayer(GRID, FARMS, **{"reach": 5} | options)


def test_bad_calls_are_named():
    layer, plan = RedispatchLayer(GRID, FARMS, reach=5), DispatchLayer(GRID, FARMS)(SCENARIOS, mu=[1, 2])
    day, hour = (MultiPeriodLayer(GRID, FARMS)(SCENARIOS.view(-1, count, 3)) for count in (2, 1))
    other = replace(GRID, branches=replace(GRID.branches, limit=2 * GRID.branches.limit))
    for arguments, given, message in [
        ((plan.generation, ACTUAL), {}, "plan must be the result"),
        ((DispatchLayer(other, FARMS)(SCENARIOS), ACTUAL), {}, "another grid: grid.branches.limit differs"),
        ((DispatchLayer(GRID)(load=GRID.load / 2), ACTUAL), {}, "same farms"),
        ((plan,), {}, r"actual is missing.*\[..., 3 farms\]"),
        ((plan, -ACTUAL), {}, "clip it at zero"),
        ((plan, SCENARIOS), {}, r"the plan \[2\], actual \[12\]"),
        ((plan, ACTUAL), {"load": np.ones((3, 8))}, r"the plan \[2\], load \[3\]"),
        ((plan, ACTUAL), {"p_max": -1.0}, "above that generator's p_max"),
        ((plan, ACTUAL), {"outage_limit": 9.0}, "without outages"),
        ((day, ACTUAL), {}, r"\[..., 2 periods, 3 farms\]"),
        ((day, SCENARIOS[:2]), {"load": np.ones((3, 8))}, r"\[..., 2 periods, 8 buses\]"),
        ((hour, SCENARIOS[:1]), {"load": np.ones((3, 8))}, "one period"),
    ]:
        with pytest.raises(InputError, match=message):
            layer(*arguments, **given)
    with pytest.raises(TypeError, match="'mu'"):
        layer(plan, ACTUAL, mu=1)
    with pytest.raises(InputError, match="without farms"):
        RedispatchLayer(GRID, reach=5)(DispatchLayer(GRID)(load=GRID.load / 2), ACTUAL)


def test_the_few_members_that_must_shed_or_dump_are_solved_again():
    grid, farms, scenarios = varied_problem(0)
    setup, plan = terms(grid, 0), DispatchLayer(grid, farms)(scenarios)
    load = np.tile(grid.load, (3, 4, 1))
    limit = np.tile(grid.branches.limit, (3, 4, 1))
    load[0, 1], load[2, 0], limit[1, 3] = 1.9 * grid.load, 0.1 * grid.load, 0.2 * grid.branches.limit
    load = torch.tensor(load, requires_grad=True)
    real = RedispatchLayer(grid, farms, **setup)(plan, plan.wind + 1, load=load, line_limit=limit)
    assert (real.shed_cost > 1).nonzero().tolist() == [[0, 1], [1, 3], [2, 0]]
    real.objective.sum().backward()
    for at in (0, 0), (0, 1), (1, 3), (2, 0):
        given = {"load": load[at].detach().numpy(), "line_limit": limit[at]}
        expected = redispatch(grid, farms, plan.generation.numpy(), plan.wind.numpy() + 1, **setup, **given)
        assert_allclose(real.objective[at].item(), expected.objective, rtol=1e-7)
        assert_allclose(load.grad[at], expected.lmp.clip(max=300), atol=1e-3)
