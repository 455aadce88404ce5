"""Stores on two buses, where the answers are plain arithmetic."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import BACKENDS, NATIVE, pypower_case, quadratic
from support.grid_cases import dc_line

import diffopf

CHEAP_THEN_DEAR = np.array([[10.0, 99], [50, 99]])


def two_buses(**extra):
    generators, costs = [(10, 0, 200), (20, 0, 200)], [quadratic(0, 10), quadratic(0, 99)]
    return diffopf.load_grid(pypower_case([0, 100], generators, [(10, 20, 0.1, 0)], costs) | extra)


def day(backend="auto", grid=None, hours=1.0, **store):
    storage = diffopf.Storage(**{"bus": 20, "power": 20.0, "energy": 50.0} | store)
    return diffopf.MultiPeriodLayer(grid or two_buses(), None, backend, storage=storage, period_hours=hours)


def test_a_cyclic_store_buys_cheaply_and_loses_on_both_ways():
    out = day(hours=2.0, charge_efficiency=0.9, discharge_efficiency=0.8)(linear_cost=CHEAP_THEN_DEAR)
    assert_allclose(torch.cat([out.charge, out.discharge], 1), [[20, 0], [0, 20 * 0.9 * 0.8]], atol=1e-6)
    assert out.objective.item() == pytest.approx(2 * (10 * 120 + 50 * (100 - 14.4)))
    assert_allclose(out.lmp, [[10, 10], [50, 50]], atol=1e-5)


def test_an_initial_level_takes_the_standing_loss_and_leaves_the_end_free():
    layer = day(hours=2.0, standing_loss=0.1, charge_power=0.0)
    out = layer(linear_cost=CHEAP_THEN_DEAR, initial_energy=30.0)
    assert_allclose(out.energy[:, 0], [30 * 0.9**2, 0], atol=1e-6)
    assert_allclose(out.discharge[:, 0], [0, 30 * 0.9**4 / 2], atol=1e-6)


def test_a_final_level_alone_is_also_the_first():
    out = day()(linear_cost=CHEAP_THEN_DEAR, final_energy=45.0)
    assert_allclose(out.energy[:, 0], [50, 45], atol=1e-6)
    assert_allclose(out.charge[:, 0], [5, 0], atol=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_pinned_level_is_worth_the_price_difference(backend):
    level = torch.tensor([[7.0], [0.0]], dtype=torch.float64, requires_grad=True)
    out = day(backend, initial_energy=0.0)(linear_cost=CHEAP_THEN_DEAR, energy_min=level, energy_max=level)
    out.objective.backward()
    assert_allclose(out.energy.detach(), level.detach(), atol=1e-8)
    assert_allclose(level.grad, [[10 - 50], [50]], atol=1e-4)


def test_inflow_that_does_not_fit_is_spilled_free():
    inflow = torch.tensor([[100.0], [-5.0]], dtype=torch.float64, requires_grad=True)
    out = day(energy=15.0, initial_energy=0.0)(linear_cost=CHEAP_THEN_DEAR, inflow=inflow)
    assert_allclose(torch.cat([out.discharge, out.spill], 1).detach(), [[20, 65], [10, 0]], atol=1e-6)
    out.objective.backward()
    assert_allclose(inflow.grad, [[0], [-50]], atol=1e-4)


@pytest.mark.parametrize("size", [{}, {"storage_energy": 15.0}], ids=str)
def test_no_highest_level_makes_a_store_larger(size):
    out = day(energy=15.0, initial_energy=0.0)(linear_cost=CHEAP_THEN_DEAR, energy_max=99.0, **size)
    assert_allclose(out.energy[:, 0], [15, 0], atol=1e-6)


@pytest.mark.parametrize(("charge_power", "charged"), [(0.0, 0), (10.0, 45), (np.inf, 45)])
def test_unlimited_power(charge_power, charged):
    layer = day(charge_power=charge_power, initial_energy=5.0)
    out = layer(linear_cost=CHEAP_THEN_DEAR, storage_power=np.inf)
    assert_allclose(torch.cat([out.charge, out.discharge], 1), [[charged, 0], [0, charged + 5]], atol=1e-6)


@pytest.mark.parametrize("backend", NATIVE)
def test_a_store_of_no_size_has_the_slope_of_its_first_megawatt(backend):
    size = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    layer = day(backend, initial_energy=0.0)
    out = layer(linear_cost=CHEAP_THEN_DEAR, storage_energy=size)
    out.objective.backward()
    assert out.objective.item() == pytest.approx(6000) and size.grad.item() == pytest.approx(-40, abs=1e-3)


LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}
TIES = {
    "a lossless store": ({}, {"linear_cost": np.array([[10.0, 99], [10, 99], [50, 99]])}),
    "zero prices": (LOSSY, {"linear_cost": np.zeros((3, 2))}),
    "a full store at zero prices": (LOSSY | {"initial_energy": 50.0}, {"linear_cost": np.zeros((3, 2))}),
    "curtailed solar": (LOSSY, {"linear_cost": [0.0, 99], "p_max": [[300, 200], [900, 200], [0, 200]]}),
    "free HVDC": (
        LOSSY | {"grid": two_buses(dcline=[dc_line(10, 20, -300, 300)])},
        {"linear_cost": [0.0, 99], "line_limit": [[5], [5], [0]], "load": [[0, 20], [50, 0], [0, 310]]},
    ),
    "spilled water": (LOSSY, {"linear_cost": np.zeros((3, 2)), "inflow": 80.0}),
    "short periods": (LOSSY | {"hours": [0.01, 5, 0.1]}, {"linear_cost": np.zeros((3, 2))}),
}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("tie", TIES)
def test_no_tie_makes_a_store_charge_and_discharge_at_once(backend, tie):
    store, call = TIES[tie]
    out = day(backend, **store)(**call)
    assert out.charge.minimum(out.discharge)[:, 0].numpy() @ out.period_hours < 1e-6  # MWh


@pytest.mark.parametrize("backend", BACKENDS)
def test_wasting_energy_at_negative_prices_is_told_in_megawatt_hours(backend):
    """Three periods of two hours draw 20 MW each, and half of that comes back."""
    layer = day(backend, hours=2.0, charge_efficiency=0.5, name=["Cellar"], energy=0.0)
    with pytest.warns(diffopf.DiffopfWarning, match="at once, 60 MWh, most of it in Cellar"):
        out = layer(linear_cost=[[-10.0, 99]] * 3)
    assert out.objective.item() == pytest.approx(-10 * 110 * 6)
