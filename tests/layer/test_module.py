"""The layer behaves as a torch module should."""

import copy
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import BACKENDS, NATIVE, random_problem
from support.rounding import same

import diffopf
from diffopf.backends.native import threads, working_sets
from diffopf.grid import network
from diffopf.layer.call import arguments


@pytest.fixture(scope="module")
def problem():
    return random_problem("congested", 0)


@pytest.fixture(params=BACKENDS)
def layer(request, problem):
    return diffopf.DispatchLayer(problem.grid, problem.farms, request.param)


def tensors(out):
    return {
        f.name: getattr(out, f.name) for f in fields(out) if isinstance(getattr(out, f.name), torch.Tensor)
    }


def test_copies_give_the_same_answer(layer, problem):
    expected = layer(problem.scenarios).wind
    fresh = diffopf.DispatchLayer(problem.grid, problem.farms, layer.backend)
    fresh.load_state_dict(layer.state_dict())
    for other in (
        copy.deepcopy(layer),
        pickle.loads(pickle.dumps(layer)),
        fresh,
        layer.to("cpu", torch.float32),
    ):
        assert same(other(problem.scenarios).wind, expected)


def test_no_graph_is_built_under_no_grad_and_training_works_after_inference(layer, problem):
    scenarios = torch.tensor(problem.scenarios, requires_grad=True)
    for mode in (torch.inference_mode, torch.no_grad):
        with mode():
            assert not any(value.requires_grad for value in tensors(layer(scenarios)).values())
    layer(scenarios).objective.backward()
    assert scenarios.grad.min() < 0


def test_results_without_a_graph_can_join_one(layer, problem):
    for scenarios in (problem.scenarios, problem.scenarios[None]):
        out = layer(scenarios)
        assert not any(value.is_inference() for value in tensors(out).values())
        price = torch.tensor(problem.farms.price, requires_grad=True)
        out.realized_cost(0 * price.detach(), price).sum().backward()
        assert torch.equal(price.grad, out.wind.flatten())


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # torch's own forward mode loads it
def test_a_forward_mode_tangent_is_refused_instead_of_dropped(layer, problem):
    with torch.autograd.forward_ad.dual_level():
        mu = torch.autograd.forward_ad.make_dual(torch.tensor(1.0), torch.tensor(1.0))
        with pytest.raises(diffopf.InputError, match="mu has a forward-mode tangent"):
            layer(problem.scenarios, mu=mu)


def test_float32_gives_float32_at_float64_accuracy(layer, problem):
    single = torch.tensor(problem.scenarios, dtype=torch.float32, requires_grad=True)
    double = single.detach().double().requires_grad_()
    with torch.autocast("cpu"):
        low = layer(single, mu=torch.tensor(1.0, dtype=torch.float64))
    high = layer(double)
    for name, value in tensors(high).items():
        assert getattr(low, name).dtype == (torch.float32 if value.is_floating_point() else value.dtype), name
        assert name == "iterations" or same(getattr(low, name).detach(), value.detach()), name
    for out in (low, high):
        out.realized_cost(problem.scenarios[0]).backward()
    assert low.realized_cost(problem.scenarios[0]).dtype == single.grad.dtype == torch.float32
    assert_allclose(single.grad, double.grad, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("batch", [(0,), (2, 0)])
def test_an_empty_batch(layer, batch):
    scenarios = torch.zeros(*batch, 5, 3, requires_grad=True)
    out = layer(scenarios)
    assert all(value.shape[: len(batch)] == batch for value in tensors(out).values())
    assert out.flow.shape == (*batch, 11)
    out.realized_cost(torch.ones(3)).sum().backward()
    assert scenarios.grad.shape == scenarios.shape


def test_leading_axes_broadcast_and_members_do_not_see_each_other(layer, problem):
    scenarios = torch.tensor(problem.scenarios).reshape(2, 1, 70, 3)
    beta = torch.tensor([0.0, 0.8, 0.95], dtype=torch.float64)
    load = torch.tensor(problem.grid.load * np.array([0.5, 1.0, 1.1])[:, None])
    out = layer(scenarios, beta=beta, load=load)
    assert out.realized_cost(torch.ones(4, 1, 1, 3)).shape == (4, 2, 3)
    for row, column in np.ndindex(2, 3):
        alone = layer(scenarios[row, 0], beta=beta[column], load=load[column])
        for name in ("wind", "generation", "lmp", "var", "cvar"):
            assert_allclose(getattr(out, name)[row, column], getattr(alone, name), atol=1e-8)


@pytest.mark.parametrize("backend", NATIVE)
def test_splitting_for_memory_changes_nothing(problem, backend, monkeypatch):
    def run():
        scenarios = torch.tensor(problem.scenarios, requires_grad=True)
        mu = torch.linspace(0.6, 1.5, 5, dtype=torch.float64, requires_grad=True)
        out = diffopf.DispatchLayer(problem.grid, problem.farms, backend)(
            scenarios, mu=mu, beta=[[0.9], [0.8]]
        )
        return out.wind.detach(), *torch.autograd.grad(out.objective.sum(), [scenarios, mu])

    whole = run()
    monkeypatch.setattr(arguments, "PIECE_BYTES", 20_000)
    monkeypatch.setattr(working_sets, "KERNEL_BYTES", 60_000)
    for expected, found in zip(whole, run(), strict=True):
        assert_allclose(found, expected, atol=1e-7)


def test_the_sparse_path_of_large_grids_equals_the_dense_one(problem, monkeypatch):
    def run():
        load = torch.tensor(problem.grid.load, requires_grad=True)
        out = diffopf.DispatchLayer(problem.grid, problem.farms)(problem.scenarios, load=load)
        values = torch.cat([out.flow, out.angle, out.lmp])
        return values.detach(), *torch.autograd.grad(values.square().sum(), load)

    dense = run()
    monkeypatch.setattr(network, "DENSE_RESPONSE_ENTRIES", 0)
    for expected, found in zip(dense, run(), strict=True):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-8)


def test_inputs_are_left_alone(layer, problem):
    scenarios = torch.tensor(problem.scenarios)
    layer(scenarios)
    assert np.array_equal(scenarios, problem.scenarios)


def test_solve_takes_tables_and_reads_named_columns_by_name(problem):
    farms = diffopf.WindFarms(problem.farms.bus, 90.0, name=["a", "b", "c"])
    expected = diffopf.DispatchLayer(problem.grid, farms)(problem.scenarios)
    table = pd.DataFrame(problem.scenarios, columns=farms.name)
    for scenarios in (
        problem.scenarios[::-1],
        table,
        table[["c", "a", "b"]],
        torch.tensor(table.values).requires_grad_(),
    ):
        out = diffopf.solve(problem.grid, farms, scenarios)
        assert_allclose(out.wind, expected.wind, atol=1e-8)
        assert not out.wind.requires_grad


def test_solve_warns_of_a_commitment_that_no_scenario_delivers(paper):
    with pytest.warns(diffopf.DiffopfWarning, match=r"bus 7 commits 11\d\.\d+ MW") as caught:
        diffopf.solve(paper.grid, paper.farms, paper.sample(1000, seed=0))
    assert caught[0].filename == __file__
    with pytest.warns(diffopf.DiffopfWarning, match=r"bus 7 commits [\d.]+ MW at mu 0.95, but"):
        diffopf.solve(paper.grid, paper.farms, paper.sample(1000, seed=0), mu=[[2.0, 0.95], [1.0, 3.0]])


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_calls_from_several_threads(paper, two_threads):
    layer = diffopf.DispatchLayer(paper.grid, paper.farms)
    batches = list(paper.sample(6 * 16 * 200, seed=0).reshape(6, 16, 200, 7))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda scenarios: layer(scenarios).wind, batches))
    assert all(same(wind, layer(scenarios).wind) for wind, scenarios in zip(together, batches, strict=True))


def test_the_compiled_path_obeys_torchs_thread_count(paper, two_threads, monkeypatch):
    layer, scenarios = (
        diffopf.DispatchLayer(paper.grid, paper.farms),
        paper.sample(6400, seed=0).reshape(32, 200, 7),
    )
    requests, run = [], threads.run
    monkeypatch.setattr(threads, "run", lambda work, count: requests.append(count) or run(work, count))
    threaded = layer(scenarios).wind
    assert set(requests) == {2}
    requests.clear()
    torch.set_num_threads(1)
    assert_allclose(layer(scenarios).wind, threaded, atol=1e-10)
    assert not requests


@pytest.mark.parametrize("run", [threads.run, threads._on_own_threads])
def test_work_runs_on_two_threads_at_once_and_a_helpers_error_reaches_the_caller(run):
    both, caller = threading.Barrier(2, timeout=60), threading.get_ident()

    def work():
        both.wait()
        if threading.get_ident() != caller:
            raise MemoryError

    with pytest.raises(MemoryError):
        run(work, 2)


def run_python(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, timeout=240
    )


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.slow
def test_forked_dataloader_workers_can_dispatch():
    done = run_python("""
import torch, diffopf
torch.set_num_threads(2)
study = diffopf.load_study("ieee30")
layer = diffopf.DispatchLayer(study.grid, study.farms)
scenarios = study.sample(6400, seed=0).reshape(32, 200, 7)
expected = layer(scenarios).wind
solve = lambda batch: layer(torch.stack(batch)).wind
workers = {"num_workers": 2, "multiprocessing_context": "fork"}
loader = torch.utils.data.DataLoader(scenarios, 8, collate_fn=solve, **workers)
print(torch.allclose(torch.cat(list(loader)), expected), flush=True)

import os, signal
from diffopf.backends.native import threads
if os.fork() == 0:  # unlike a DataLoader's worker, this child keeps two threads
    signal.alarm(30)
    threads.run(lambda: None, 2)
    os._exit(0)
print(os.wait()[1])
""")
    assert done.stdout.split() == ["True", "0"]


def test_the_layer_loads_no_heavy_library():
    done = run_python("""
import sys, diffopf
print("torch" in sys.modules)
[getattr(diffopf, name) for name in diffopf.__all__]
print({"cvxpy", "matplotlib", "lightning", "numba"} & set(sys.modules))
""")
    assert done.stdout.split() == ["False", "set()"]
