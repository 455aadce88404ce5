"""Ties over time keep stored energy, and stores of any size solve."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import BACKENDS, pypower_case, quadratic

import diffopf

GRID = diffopf.load_grid(pypower_case([0, 50], [(10, 0, 100)], [(10, 20, 0.1, 0)], [quadratic(0, 30)]))


def day(storage, backend="auto", **options):
    return diffopf.MultiPeriodLayer(GRID, backend=backend, storage=storage, **options)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("hours", [{}, {"period_hours": [1, 1, 1, 1], "cost_hours": [1, 5, 1, 3]}])
def test_a_lake_spills_only_once_it_is_full(backend, hours):
    lake = diffopf.Storage(20, 10.0, 200.0, charge_power=0.0, initial_energy=50.0)
    out = day(lake, backend, **hours)(load=np.tile(GRID.load, (4, 1)), inflow=70.0)
    assert_allclose(out.energy[:, 0], [110, 170, 200, 200], atol=1e-2)
    assert_allclose(out.spill[:, 0], [0, 0, 30, 60], atol=1e-2)


@pytest.mark.parametrize("backend", ["auto", "cvxpy"])
@pytest.mark.parametrize("size", [1e5, 1e7, 1e8, 1e12, np.inf])
@pytest.mark.parametrize("start", ["cyclic", "empty", "full"])
def test_a_store_of_any_size(backend, size, start):
    initial = {"cyclic": None, "empty": 0.0, "full": min(size, 1e10)}[start]
    store = diffopf.Storage(20, np.inf, size, initial_energy=initial, discharge_cost=1.0)
    load = torch.tensor(np.tile(GRID.load, (3, 1)), requires_grad=True)
    out = day(store, backend)(load=load, linear_cost=[[10.0], [40], [50]], p_max=200.0)
    out.objective.backward()
    assert_allclose(out.objective.detach(), 150 if start == "full" else 1600, rtol=1e-6)
    assert_allclose(load.grad[:, 1], [1, 1, 1] if start == "full" else [10, 11, 11], atol=1e-3)
    if start != "cyclic":
        assert_allclose(out.energy[-1].detach() - initial, -150 * (start == "full"), atol=1e-3)


def test_a_huge_store_that_is_full_takes_no_more():
    store = diffopf.Storage(20, 20.0, 1e9, initial_energy=1e9 - 5)
    out = day(store)(load=np.tile(GRID.load, (2, 1)), linear_cost=[[-10.0], [-5]])
    assert_allclose((out.charge - out.discharge)[:, 0], [5, 0], atol=1e-3)
