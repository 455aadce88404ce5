"""Timing diffopf, and measuring any layer's gradient against a closed form."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

import diffopf
from bench.workloads import Workload

# In the paper's case at this mu, the farm at bus 7 sets the price, 2.65 mu, and three generators follow it.
_SLOPE_MU = 0.9
_SLOPE = -2.65 * (1 / 0.04 + 1 / 0.035 + 1 / 0.125)
_LEAST_RUNS, _LEAST_SECONDS, _ROUNDS = 3, 1.5, 5
# A call is repeated up to this many times in all, while they fit in these CPU seconds.
_MOST_REPEATS, _REPEAT_SECONDS = 5, 0.6


@contextmanager
def one_thread() -> Iterator[None]:
    """So that CPU seconds are what a call would take on an idle machine."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)


def cpu_seconds(call: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    begin = clock()
    call()
    return clock() - begin


def least_cpu_seconds(
    call: Callable[[], object], first: float | None = None, clock: Callable[[], float] = time.process_time
) -> float:
    """Of several runs if they are short. ``first`` is the time of one that has been made."""
    runs = [cpu_seconds(call, clock) if first is None else first]
    while len(runs) < _MOST_REPEATS and sum(runs) + min(runs) < _REPEAT_SECONDS:
        runs.append(cpu_seconds(call, clock))
    return min(runs)


def time_layer(
    work: Workload,
    device: str,
    backend: str = "auto",
    smoothing: float = 0.0,
    backward: bool = True,
    **options: Any,
) -> float:
    """Seconds for each problem: the median of whole calls, after one that warms up."""
    layer = diffopf.DispatchLayer(work.grid, work.farms, backend, smoothing)
    load, batch = work.load.to(device), len(work.load)
    options = {
        name: torch.as_tensor(value, dtype=torch.float64).to(device) for name, value in options.items()
    }
    runs: list[float] = []
    while len(runs) <= _LEAST_RUNS or sum(runs[1:]) < _LEAST_SECONDS:
        scenarios = work.scenarios.to(device, copy=True).requires_grad_(backward)
        mu = scenarios.new_full((batch,), work.mu, requires_grad=backward)
        arguments = {"beta": work.beta, **({} if "budget" in options else {"mu": mu}), **options}
        begin = _clock(device)
        out = layer(scenarios, load=load, **arguments)
        if backward:
            out.wind.sum().backward()
        runs.append(_clock(device) - begin)
    return statistics.median(runs[1:]) / batch


def side_by_side(*runs: Callable[[], float]) -> list[float]:
    """Each one's median seconds over rounds in which they take turns, so that all meet the same machine."""
    rounds = [[run() for run in runs] for _ in range(_ROUNDS)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def _clock(device: str) -> float:
    if device != "cpu":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def slope_error(committed: Callable[[Tensor], Tensor], batch: int) -> float:
    """The worst relative error of d(sum of wind) / d(mu) on the paper's case, where mu [batch] gives wind."""
    mu = torch.full((batch,), _SLOPE_MU, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(committed(mu).sum(), mu)
    return float((slope / _SLOPE - 1).abs().max())
