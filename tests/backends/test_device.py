"""What can be proved about the torch path without a GPU, and the same path on one where it exists."""

import logging
import math
from types import SimpleNamespace

import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import random_problem
from support.finite_differences import batch_of_two
from support.stand_in_device import DEVICE, OnDevice, Recorder

import diffopf
from diffopf.backends import memory
from diffopf.backends.native import interior_point, kernels, working_sets
from diffopf.backends.native.settings import ACCURATE
from diffopf.backends.problem import select
from diffopf.layer.transforms import moved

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
    layer = diffopf.DispatchLayer(problem.grid, problem.farms, "torch", smoothing, **problem.setup)
    inputs = batch_of_two(problem)
    results, record = on_stand_in(layer, inputs)
    assert record.host_operations == 0
    assert record.largest_download <= len(problem.grid.branches.limit)  # which lines are watched
    for found, expected in zip(results, solve_and_differentiate(layer, inputs), strict=True):
        assert_allclose(found.held, expected, rtol=1e-5, atol=1e-5)


def test_the_host_waits_once_in_four_newton_steps(monkeypatch):
    problem = random_problem("everything", 0)
    subproblems, steps = [], []
    advance, solve = interior_point._advance, interior_point.solve
    monkeypatch.setattr(kernels, "solve", lambda *given: subproblems.append(given) or solve(*given))
    layer = diffopf.DispatchLayer(problem.grid, problem.farms, "torch", **problem.setup)
    layer(**batch_of_two(problem))
    with Recorder():
        subproblem = moved(subproblems[-1][0], DEVICE)
    monkeypatch.setattr(interior_point, "_advance", lambda *given: steps.append(1) or advance(*given))
    with torch.no_grad(), Recorder() as record:
        solve(subproblem, ACCURATE)
    assert len(steps) > 10
    assert 4 * record.waits == len(steps)


def test_members_that_have_converged_stay_exactly_where_they_are(monkeypatch):
    problem, subproblems, solve = random_problem("congested", 0), [], kernels.solve
    monkeypatch.setattr(kernels, "solve", lambda *given: subproblems.append(given[0]) or solve(*given))
    diffopf.DispatchLayer(problem.grid, problem.farms, "torch")(**batch_of_two(problem))
    step, stopped = interior_point.newton_step, []

    def overrun(problem, point, weights, standing, settings):
        standing = step(problem, point, weights, standing, settings)
        if not standing.running.any():
            before = select(point, torch.arange(len(point.x)))
            after = step(problem, point, weights, standing, settings)
            stopped.append(all(map(torch.equal, vars(before).values(), vars(point).values())))
            assert not after.running.any() and after.acceptable.all() and after.steps.equal(standing.steps)
        return standing

    monkeypatch.setattr(interior_point, "newton_step", overrun)
    solve(subproblems[-1], ACCURATE)
    assert stopped == [True]


def repeated(problem, count):
    return {"scenarios": torch.tensor(problem.scenarios).repeat(count, 1, 1)}


def test_the_number_of_operations_does_not_grow_with_the_batch():
    problem = random_problem("congested", 0)
    layer = diffopf.DispatchLayer(problem.grid, problem.farms, "torch")
    # The first call also places the layer's constants.
    _, few, many = (on_stand_in(layer, repeated(problem, count))[1] for count in (2, 2, 50))
    assert (many.operations, many.waits) == (few.operations, few.waits)


def test_large_batches_are_split_to_fit_the_memory_bound(monkeypatch):
    problem = random_problem("plain", 0)
    layer = diffopf.DispatchLayer(problem.grid, problem.farms, "torch")
    inputs = {**repeated(problem, 6), "beta": torch.zeros(6, dtype=torch.float64)}
    whole = on_stand_in(layer, inputs)[1].largest_tensor
    monkeypatch.setattr(working_sets, "KERNEL_BYTES", 400_000)
    assert on_stand_in(layer, inputs)[1].largest_tensor <= whole / 2


def test_the_memory_bounds_grow_with_a_gpus_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(total_memory=2**34))
    bounds = [memory.bound_on(torch.device(name), working_sets.KERNEL_BYTES) for name in ("cpu", "cuda")]
    assert bounds == [2**29, 2**31]


def test_a_small_batch_sends_only_its_working_sets_to_the_host(paper):
    layer, inputs = diffopf.DispatchLayer(paper.grid, paper.farms), {"scenarios": paper.sample(4000)[None]}
    results, record = on_stand_in(layer, inputs)
    assert record.launches < 1000
    # The largest copy is the adjoint's: a working set with its slacks and duals.
    assert record.largest_download < inputs["scenarios"].numel() / 2
    for found, expected in zip(results, solve_and_differentiate(layer, inputs), strict=True):
        assert_allclose(found.held, expected, rtol=1e-5, atol=1e-5)


def test_a_batch_above_the_limit_stays_on_the_device():
    problem = random_problem("plain", 0)
    layer = diffopf.DispatchLayer(problem.grid, problem.farms, host_limit=5000)
    few, many = (on_stand_in(layer, repeated(problem, count))[1] for count in (1, 50))
    assert few.largest_download > 50 and many.largest_download <= 50  # one beta for each member


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # the compiler loads it
@pytest.mark.slow
def test_the_fused_step_is_one_graph_with_the_same_answers(monkeypatch):
    # With pytest's handler on it, this log takes longer than the tracing.
    monkeypatch.setattr(logging.getLogger("torch.__trace"), "handlers", [])
    problem, graphs = random_problem("congested", 0), []
    inputs = batch_of_two(problem)
    fused, plain = (
        diffopf.DispatchLayer(problem.grid, problem.farms, "torch", 0.5, fused=option, **problem.setup)
        for option in (True, False)
    )

    def keep(graph, _):
        graphs.append(sum("cholesky" in str(node.target) for node in graph.graph.nodes))
        return graph.forward

    with torch.compiler.set_stance(force_backend=keep), torch._dynamo.error_on_graph_break(True):
        results = solve_and_differentiate(fused, inputs)
        # Other sizes, and no graph to record.
        alone = {"scenarios": inputs["scenarios"][0, :-3]}
        assert_allclose(fused(**alone).wind, plain(**alone).wind, atol=1e-6)
    assert graphs == [3]  # one for all of these, with all three factorizations
    for found, expected in zip(results, solve_and_differentiate(plain, inputs), strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.cuda
@pytest.mark.filterwarnings("default:::torch")  # what the compiler says to itself
@pytest.mark.parametrize(
    ("options", "kind", "smoothing"),
    [
        *(({"host_limit": limit}, *kind) for kind in KINDS for limit in (0, math.inf)),
        ({"host_limit": 0, "fused": True}, "everything", 0.5),
        ({"backend": "cvxpy"}, "plain", 0),
    ],
)
def test_a_gpu_gives_the_cpus_answer(options, kind, smoothing):
    problem = random_problem(kind, 0)
    layer = diffopf.DispatchLayer(
        problem.grid, problem.farms, smoothing=smoothing, **options, **problem.setup
    )
    inputs = batch_of_two(problem)
    results = solve_and_differentiate(layer.cuda(), {name: value.cuda() for name, value in inputs.items()})
    for found, expected in zip(results, solve_and_differentiate(layer, inputs), strict=True):
        assert found.is_cuda
        assert_allclose(found.cpu(), expected, rtol=1e-5, atol=1e-5)
