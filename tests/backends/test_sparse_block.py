"""The sparse network block gives the dense one's values, gradients and statuses."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import pypower_case, quadratic, random_problem
from support.grid_cases import dc_line
from support.secure_cases import Case, random_day, random_hour

import diffopf
from diffopf.backends import frame, rows
from diffopf.backends.matrices import Sparse
from diffopf.backends.native import placement

FIELDS = ["objective", "generation", "wind", "flow", "angle", "lmp", "line_price", "cvar", "multiplier"]


@pytest.fixture
def in_each_form(monkeypatch):
    """Runs a function with dense PTDF rows, with those rows stored sparsely, and with a bus's own rows."""
    stated = rows.rows_for

    def run(function, has_periods):
        results = []
        for with_states, least_work in [(False, np.inf), *[(False, 0)] * has_periods, (True, 0)]:
            forms = set()

            def recorded(*arguments, forms=forms):
                found, own = stated(*arguments)
                forms.add((found.state_count > 0, isinstance(found.matrix, Sparse)))
                return found, own

            monkeypatch.setattr(rows, "_needs_states", lambda *_, answer=with_states: answer)
            monkeypatch.setattr(rows, "LEAST_SPARSE_WORK", least_work)
            monkeypatch.setattr(frame, "rows_for", recorded)
            results.append(function())
            assert forms == {(with_states, least_work == 0)}
        return results

    return run


def one_period(kind):
    problem = random_problem(kind, 1)
    call = {"scenarios": problem.scenarios, "load": problem.grid.load} | problem.call
    return Case(
        problem.grid, problem.farms, call | {"line_limit": problem.grid.branches.limit}, problem.setup
    )


def islands(periods=None):
    """Two that an HVDC line joins, one with two tied generators, and a bus with nothing."""
    generators = [(10, 0, 150), (30, 0, 90), (40, 0, 90), (60, 0, 30), (60, 0, 60)]
    branches = [(10, 20, 0.1, 0), (20, 30, 0.2, 0), (10, 30, 0.1, 25), (40, 50, 0.1, 0), (60, 70, 0, 0)]
    costs = [quadratic(0.05, 10), quadratic(0.1, 30), quadratic(0.2, 35), quadratic(0, 20), quadratic(0, 20)]
    case = pypower_case([0, 20, 70, 10, 50, 0, 45, 0], generators, branches, costs)
    grid = diffopf.load_grid(case | {"dcline": [dc_line(10, 50, 0, 15, 0.2, 0.03)]})
    steps = () if periods is None else (periods,)
    rng = np.random.default_rng(0)
    call = {"scenarios": rng.uniform(3, 15, (9, *steps, 2)), "beta": 0.6, "p_max": grid.generators.p_max}
    call["load"] = grid.load * rng.uniform(0.8, 1.2, (*steps, 8))
    farms = diffopf.WindFarms([30, 50], [55.0, 70.0], 20.0)
    return Case(grid, farms, call | ({"ramp_up": 9.0} if periods else {}), is_day=bool(periods))


def above_zero(case):
    """A commitment of 0 that rests on scenarios of 0 has no derivative in them, not even in their sum."""
    return case.given(scenarios=case.call["scenarios"] + 1)


def smoothed(case):
    return replace(case, options=case.options | {"smoothing": 0.5})


CASES = {
    "congested": lambda: one_period("congested"),
    "budget": lambda: one_period("budget"),
    "one scenario": lambda: one_period("one_scenario"),
    "tied scenarios": lambda: above_zero(one_period("ties")),
    "mean and tail": lambda: one_period("mean_and_tail"),
    "smoothed tiers": lambda: smoothed(one_period("tiers")),
    "outages": lambda: random_hour(1, secure=True, piecewise=True),
    "no farms": lambda: random_hour(0, farms=False).given(linear_cost=np.arange(10.0, 45, 5)),
    "islands": islands,
    "day": lambda: random_day("quantities", 0),
    "day with a budget": lambda: random_day("budget", 0),
    "day with many scenarios": lambda: random_day("uneven_hours", 0, count=151),
    "day with one scenario": lambda: random_day("levels", 1, count=1),
    "day with many scenarios and a budget": lambda: random_day("budget", 1, count=151).given(mean_weight=0.3),
    "smoothed day": lambda: smoothed(random_day("budget", 0)),
    "day with outages": lambda: random_day("outages", 0),
    "day of islands": lambda: islands(3),
}
WITHOUT_NUMBA = ["budget", "outages", "smoothed day", "day of islands"]


@pytest.mark.parametrize(
    ("backend", "name", "has_numba"),
    [
        *(("auto", name, True) for name in CASES),
        ("torch", "budget", True),
        *(("auto", name, False) for name in WITHOUT_NUMBA),
    ],
)
def test_values_and_gradients(backend, name, has_numba, in_each_form, monkeypatch):
    monkeypatch.setattr(placement.COMPILED, "working", has_numba)
    case = CASES[name]()

    def solved():
        leaves, generator = case.leaves(), torch.Generator().manual_seed(0)
        out = case.layer(backend)(**leaves)
        values = {field: getattr(out, field) for field in FIELDS}
        loss = sum((value * torch.rand(value.shape, generator=generator)).sum() for value in values.values())
        gradients = torch.autograd.grad(loss, list(leaves.values()))
        found = dict(zip(leaves, gradients, strict=True))
        if name == "tied scenarios":  # at that kink, only their sum is defined
            found["scenarios"] = found["scenarios"].sum(0)
        return found | {field: value.detach() for field, value in values.items()}

    dense, *others = in_each_form(solved, case.is_day)
    for sparse in others:
        for field, expected in dense.items():
            assert_allclose(
                sparse[field], expected, rtol=1e-6, atol=1e-5 if field in FIELDS else 1e-4, err_msg=field
            )


@pytest.mark.parametrize(
    ("is_day", "has_numba"), [(False, True), (True, True), pytest.param(False, False, marks=pytest.mark.slow)]
)
def test_statuses(is_day, has_numba, in_each_form, monkeypatch):
    """The members are fine, short of capacity, short of lines, over their budget, and unbounded."""
    monkeypatch.setattr(placement.COMPILED, "working", has_numba)
    case = islands(2 if is_day else None)
    call = {name: np.stack([case.call[name]] * 5) for name in ("load", "p_max")}
    call |= {"budget": np.array([99.0, 99, 99, -1, 99]), "p_min": np.zeros((5, 5)), "ramp_up": None}
    call["linear_cost"] = np.tile(case.grid.generators.cost.linear, (5, 1))
    call["load"][1, ..., 6], call["load"][2, ..., 2] = 95, 190
    call["p_min"][4, 3], call["p_max"][4, 4], call["linear_cost"][4, 3] = -np.inf, np.inf, 25
    call |= {name: call[name][:, None] for name in ("p_min", "p_max", "linear_cost") if is_day}

    def statuses():  # a layer keeps its first rows, so each form needs a new one
        return case.layer(on_failure="status")(**case.call | call).status.tolist()

    for status in in_each_form(statuses, is_day):
        assert status == [diffopf.Status.OPTIMAL, *[diffopf.Status.INFEASIBLE] * 3, diffopf.Status.UNBOUNDED]
