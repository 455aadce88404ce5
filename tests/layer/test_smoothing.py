"""Smoothing solves the problem that docs/model.md states, here written in CVXPY."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import NATIVE, random_problem
from support.oracle import solve_ap1

import diffopf

WIDTH, COUNT, STEP = 1.5, 40, 1e-4
KINDS = ["plain", "budget", "tiers", "probability", "mean_and_tail", "tail_below_one_scenario", "everything"]


def summary(out):
    return out.wind[0] - 2 * out.wind[1] + 3 * out.wind[2] + out.lmp.sum()


@pytest.mark.parametrize("kind", KINDS)
def test_values_and_gradients_are_those_of_the_stated_objective(kind):
    problem, rng = random_problem(kind, 0), np.random.default_rng(0)
    given = {"scenarios": problem.scenarios, "load": problem.grid.load, **problem.call}
    given = {name: np.array(value[:COUNT] if np.ndim(value) else value) for name, value in given.items()}
    direction = {name: value * rng.normal(size=value.shape) for name, value in given.items()}
    direction["beta"] /= 10
    if "probability" in given:
        given["probability"] /= given["probability"].sum()
        direction["probability"] -= given["probability"] * direction["probability"].sum()

    def oracle(step):
        moved = {name: value + step * direction[name] for name, value in given.items()}
        return solve_ap1(
            problem.case, problem.farms, smoothing=WIDTH, tolerance=1e-11, **moved, **problem.setup
        )

    expected, slope = oracle(0), (summary(oracle(STEP)) - summary(oracle(-STEP))) / (2 * STEP)
    for backend in NATIVE:
        tensors = {name: torch.tensor(value, requires_grad=True) for name, value in given.items()}
        out = diffopf.DispatchLayer(problem.grid, problem.farms, backend, WIDTH, **problem.setup)(**tensors)
        for name in ("wind", "generation", "lmp", "multiplier"):
            assert_allclose(getattr(out, name).detach(), getattr(expected, name), atol=1e-5)
        summary(out).backward()
        found = sum((tensor.grad.numpy() * direction[name]).sum() for name, tensor in tensors.items())
        assert_allclose(found, slope, rtol=1e-3)
