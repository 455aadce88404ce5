"""What can be proved about the torch path without a GPU, and the same path on one where it exists."""

import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import random_problem
from support.finite_differences import batch_of_two
from support.stand_in_device import DEVICE, OnDevice, Recorder

import diffopf
from diffopf.backends.native import interior_point, kernels, working_sets

KINDS = [("congested", 0.0), ("congested", 0.5), ("everything", 0.0)]


def solve_and_differentiate(layer, inputs):
    inputs = {name: value.detach().requires_grad_() for name, value in inputs.items()}
    out = layer(**inputs)
    first = inputs["scenarios"][:, 0].detach()
    loss = out.realized_cost(first, price=first).sum() + out.objective.sum() + out.lmp.sum() + out.flow.sum()
    return [out.wind.detach(), out.lmp.detach(), *torch.autograd.grad(loss, list(inputs.values()))]


def on_stand_in(layer, inputs):
    with Recorder():
        layer._system.network.on(DEVICE)
    with Recorder() as record:
        results = solve_and_differentiate(layer, {name: OnDevice(value) for name, value in inputs.items()})
    return results, record


def test_the_stand_in_notices_what_a_gpu_would():
    with Recorder() as record:
        ones = torch.ones(3, device=DEVICE)
        assert ones[ones > 0].sum().item() == ones.cpu().sum() == 3
        with pytest.raises(AssertionError, match="mixes devices"):
            ones + torch.ones(3)
    assert (record.waits, record.largest_download) == (3, 3)
    assert record.host_operations > 0


@pytest.mark.parametrize(("kind", "smoothing"), KINDS)
def test_a_whole_solve_stays_on_the_inputs_device(kind, smoothing):
    problem = random_problem(kind, 0)
    layer = diffopf.DispatchLayer(problem.grid, problem.farms, smoothing=smoothing, **problem.setup)
    inputs = batch_of_two(problem)
    results, record = on_stand_in(layer, inputs)
    assert record.host_operations == 0
    assert record.largest_download <= 2  # the working sets' sizes
    for found, expected in zip(results, solve_and_differentiate(layer, inputs), strict=True):
        assert_allclose(found.held, expected, rtol=1e-5, atol=1e-5)


def test_the_host_waits_once_in_each_newton_step(monkeypatch):
    problem = random_problem("everything", 0)
    subproblems, steps = [], []
    advance, solve = interior_point._advance, interior_point.solve
    monkeypatch.setattr(kernels, "solve", lambda *given: subproblems.append(given) or solve(*given))
    on_stand_in(diffopf.DispatchLayer(problem.grid, problem.farms, **problem.setup), batch_of_two(problem))
    monkeypatch.setattr(interior_point, "_advance", lambda *given: steps.append(1) or advance(*given))
    with torch.no_grad(), Recorder() as record:
        solve(*subproblems[-1])
    assert len(steps) > 10
    assert record.waits == len(steps) + 1  # the last finds that all have converged


def repeated(problem, count):
    return {"scenarios": torch.tensor(problem.scenarios).repeat(count, 1, 1)}


def test_the_number_of_operations_does_not_grow_with_the_batch():
    problem = random_problem("congested", 0)
    layer = diffopf.DispatchLayer(problem.grid, problem.farms)
    # The first call also places the layer's constants.
    _, few, many = (on_stand_in(layer, repeated(problem, count))[1] for count in (2, 2, 50))
    assert (many.operations, many.waits) == (few.operations, few.waits)


def test_large_batches_are_split_to_fit_the_memory_bound(monkeypatch):
    problem = random_problem("plain", 0)
    layer = diffopf.DispatchLayer(problem.grid, problem.farms)
    inputs = {**repeated(problem, 6), "beta": torch.zeros(6, dtype=torch.float64)}
    whole = on_stand_in(layer, inputs)[1].largest_tensor
    monkeypatch.setattr(working_sets, "KERNEL_BYTES", 400_000)
    assert on_stand_in(layer, inputs)[1].largest_tensor <= whole / 2


@pytest.mark.cuda
@pytest.mark.parametrize(
    ("backend", "kind", "smoothing"), [*(("auto", *kind) for kind in KINDS), ("cvxpy", "plain", 0)]
)
def test_a_gpu_gives_the_cpus_answer(backend, kind, smoothing):
    problem = random_problem(kind, 0)
    layer = diffopf.DispatchLayer(problem.grid, problem.farms, backend, smoothing, **problem.setup)
    inputs = batch_of_two(problem)
    results = solve_and_differentiate(layer.cuda(), {name: value.cuda() for name, value in inputs.items()})
    for found, expected in zip(results, solve_and_differentiate(layer, inputs), strict=True):
        assert found.is_cuda
        assert_allclose(found.cpu(), expected, rtol=1e-5, atol=1e-5)
