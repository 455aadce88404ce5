"""The quick proofs of infeasibility that large grids get, tried on small ones."""

import numpy as np
import pytest
import torch
from pypower.case118 import case118
from support.cases import BACKENDS, pypower_case, quadratic

import diffopf
from diffopf import InfeasibleError
from diffopf.backends import problem

GRID = diffopf.load_grid(
    pypower_case(
        [0, 80, 0],
        [(10, 20, 200), (20, 0, 30), (30, 0, 200)],
        [(10, 20, 0.1, 100), (10, 30, 0.1, 15)],
        [quadratic(0.1, 10), quadratic(0.1, 30), quadratic(0.1, 20)],
    )
)


@pytest.fixture
def as_large(monkeypatch):
    monkeypatch.setattr(problem, "LARGE_BUSES", 0)


@pytest.mark.usefixtures("as_large")
@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"load": [0, 147, 0]}, "Bus 20 lacks 17.00 MW with its own sources and branch row 1 "),
        ({"p_min": [20, 0, 19]}, "Bus 30 has a surplus of 4.00 MW with its own sources and branch row 2 "),
    ],
)
def test_a_bus_that_its_lines_cannot_serve_is_named(given, cause):
    with pytest.raises(InfeasibleError, match=cause):
        diffopf.solve(GRID, **given)


@pytest.mark.usefixtures("as_large")
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("loads", [[130, 147], [147, 147]])
def test_such_a_member_is_zero_and_the_edge_is_feasible(backend, loads):
    load = (torch.tensor(loads).double()[:, None] * torch.tensor([0, 1, 0])).requires_grad_()
    out = diffopf.DispatchLayer(GRID, None, backend, on_failure="status")(load=load)
    out.objective.sum().backward()
    assert out.status.tolist() == [int(value > 130) for value in loads]
    assert not out.generation[1].any() and not load.grad[1].any()


@pytest.mark.parametrize("seed", range(8))
def test_the_quick_proof_gives_the_status_of_the_complete_one(seed, monkeypatch):
    case = case118()
    case["branch"][:, 5] = np.random.default_rng(seed).uniform(45, 90, len(case["branch"]))
    grid = diffopf.load_grid(case)
    layer, load = (
        diffopf.DispatchLayer(grid, on_failure="status"),
        grid.load * np.linspace(0.6, 1.6, 6)[:, None],
    )
    complete = layer(load=load).status.tolist()
    monkeypatch.setattr(problem, "LARGE_BUSES", 0)
    assert layer(load=load).status.tolist() == complete
    assert set(complete) == {0, 1}
