"""A day that cannot be solved names its period and cause, and bad input is named."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import BACKENDS
from support.grid_cases import triangle
from support.secure_cases import random_day

import diffopf

GRID = diffopf.load_grid(triangle())
STORE = diffopf.Storage(30, power=10.0, energy=100.0, initial_energy=0.0, name=["Cellar"])


def at_bus_30(*load):
    return np.outer(load, [0, 0, 1])


FAILURES = {
    "rise": (
        {},
        {"load": at_bus_30(50, 50, 120, 120), "ramp_up": 20.0},
        2,
        "cannot rise fast enough from the period before.* 30.00 MW",
    ),
    "fall": (
        {"period_hours": 0.25},
        {"load": at_bus_30(50, 20, 20), "ramp_down": 40.0},
        1,
        "cannot fall fast enough.* 10.00 MW",
    ),
    "start": (
        {},
        {"load": at_bus_30(50, 50), "ramp_up": 20.0, "initial_generation": [1, 2]},
        0,
        "from initial_generation.* 7.00 MW",
    ),
    "final level": (
        {"storage": STORE},
        {"load": at_bus_30(50, 50, 50), "final_energy": 42.0},
        2,
        "Cellar cannot reach.* 12.00 MWh below",
    ),
    "pinned level": (
        {"storage": STORE},
        {"load": at_bus_30(50, 50, 50), "initial_energy": 80.0, "energy_max": [[100], [55], [100]]},
        1,
        "Cellar cannot reach.* 5.00 MWh above",
    ),
    "capacity": ({"storage": STORE}, {"load": at_bus_30(50, 425, 50)}, 1, "too little capacity.* 15.00 MW"),
    "line": ({}, {"load": at_bus_30(50, 50, 320)}, 2, r"10-30 \(branch row 3\) is 20.00 MW over"),
    "outage": (
        {"outages": [True, False, False]},
        {"load": at_bus_30(50, 275, 50)},
        1,
        "15.00 MW over its limit after the loss of 10-20",
    ),
}


@pytest.mark.parametrize(
    ("backend", "kind"), [*(("auto", kind) for kind in FAILURES), ("torch", "rise"), ("cvxpy", "final level")]
)
def test_a_failure_names_its_period_and_cause(backend, kind):
    options, call, period, cause = FAILURES[kind]
    with pytest.raises(diffopf.InfeasibleError, match=f"in period {period + 1} of .*{cause}") as raised:
        diffopf.MultiPeriodLayer(GRID, None, backend, **options)(**call)
    assert raised.value.period == period


def test_the_least_budget_is_in_dollars_over_the_day():
    """Bus 30 needs 30 MW of wind for two hours and 10 MW for three, and 4 MW come."""
    farms = diffopf.WindFarms(30, price=7.0)
    layer = diffopf.MultiPeriodLayer(GRID, farms, period_hours=[2, 3])
    with pytest.raises(diffopf.InfeasibleError, match=r"budget of 100 \$ cannot") as raised:
        layer(np.full((3, 2, 1), 4.0), load=at_bus_30(320, 300), budget=100.0)
    assert raised.value.least_budget == pytest.approx(7 * (2 * 26 + 3 * 6))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_failed_member_is_zero_and_leaves_the_other_alone(backend):
    case = random_day("plain", 0)
    ramp = torch.tensor(np.stack([np.full(7, 0.1), case.grid.generators.ramp_up]), requires_grad=True)
    load = torch.tensor(np.stack([case.call["load"]] * 2), requires_grad=True)
    out = case.layer(backend, on_failure="status")(**case.call | {"load": load, "ramp_up": ramp})
    assert out.status.tolist() == [diffopf.Status.INFEASIBLE, diffopf.Status.OPTIMAL]
    failed = out.generation, out.energy, out.lmp, out.objective, out.realized_cost(case.call["scenarios"][0])
    assert not any(part[0].any() for part in failed)
    out.objective.sum().backward()
    assert not ramp.grad[0].any() and not load.grad[0].any()
    assert_allclose(load.grad[1], case.expected.lmp, atol=1e-3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"scenarios": np.ones((8, 2))}, r"scenarios must have shape \[..., S, T, 2 farms\]"),
        ({"load": np.ones((3, 7))}, r"load must have shape \[..., 4 periods, 7 buses\]"),
        ({"ramp_up": np.ones(6)}, r"ramp_up must have shape \[..., 7 generators\]"),
        ({"ramp_down": -1.0}, "ramp_down must be"),
        ({"initial_generation": np.nan}, "initial_generation must be"),
        ({"storage_energy": -1.0}, "storage_energy must be"),
        ({"initial_energy": [1, 99]}, r"initial_energy\[1\] is 99 MWh, above"),
        ({"initial_energy": -1.0}, r"initial_energy\[0\] is -1 MWh, below"),
        ({"final_energy": [0.1, 1]}, r"final_energy\[0\] is 0.1 MWh, below"),
        ({"energy_min": 5.0, "energy_max": 4.0}, "least level.* is 5 MWh, above"),
        ({"energy_min": 90.0, "energy_max": 99.0}, "least level.* is 90 MWh, above"),
        ({"p_min": np.full((4, 7), 50)}, r"p_min\[0, 1\] is 50 MW, above"),
        ({"fixed_wind": 26.0}, "fixed_wind.* above that farm's capacity"),
        ({"outage_limit": 5.0}, "outage_limit was given without outages"),
    ],
)
def test_a_bad_argument_is_named(given, message):
    case = random_day("plain", 0)
    with pytest.raises(diffopf.InputError, match=message):
        case.layer()(**case.call | given)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: diffopf.MultiPeriodLayer(GRID)(), "No argument has any periods"),
        (
            lambda: diffopf.MultiPeriodLayer(GRID)(load=at_bus_30(1), inflow=1),
            "inflow was given without stores",
        ),
        (lambda: diffopf.MultiPeriodLayer(GRID, period_hours=[1, 0]), r"period_hours\[1\] is 0"),
        (lambda: diffopf.MultiPeriodLayer(GRID, period_hours=[1, 1], cost_hours=[1] * 3), "cost_hours has 3"),
        (lambda: diffopf.MultiPeriodLayer(GRID, period_hours=[1] * 3)(load=at_bus_30(1, 2)), "3 periods"),
        (lambda: diffopf.MultiPeriodLayer(GRID, storage=diffopf.Storage(3, 1, 1)), "storage.bus holds 3"),
        (lambda: diffopf.MultiPeriodLayer(GRID, storage={"bus": 30}), "storage must be a Storage"),
        (lambda: diffopf.DispatchLayer(GRID)(ramp_up=1.0), "ramp_up needs several periods"),
        (lambda: diffopf.Storage(30, 1, 1, charge_efficiency=92), "charge_efficiency must be"),
    ],
)
def test_a_bad_setup_is_named(make, message):
    with pytest.raises(diffopf.InputError, match=message):
        make()


def test_a_misspelt_argument_gets_a_suggestion():
    with pytest.raises(TypeError, match="Did you mean 'ramp_up'"):
        diffopf.MultiPeriodLayer(GRID)(load=at_bus_30(1, 2), rampup=1.0)


def test_a_store_that_starts_with_more_than_it_holds_is_named():
    with pytest.warns(diffopf.DiffopfWarning, match="store 1 starts with 50 MWh but holds only 10 MWh"):
        diffopf.MultiPeriodLayer(GRID, storage=diffopf.Storage(30, 99, 10, initial_energy=50))
