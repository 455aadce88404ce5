"""Timing diffopf, and measuring any layer's gradient against a closed form."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from bench.workloads import Workload

# In the paper's case at this mu, the farm at bus 7 sets the price, 2.65 mu, and three generators follow it.
_SLOPE_MU = 0.9
_SLOPE = -2.65 * (1 / 0.04 + 1 / 0.035 + 1 / 0.125)
# Quick calls are repeated for this long in each turn.
_TURN_SECONDS = 0.5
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


def timer(
    work: Workload,
    device: str,
    backend: str = "auto",
    smoothing: float = 0.0,
    backward: bool = True,
    layer: dict[str, Any] | None = None,
    **options: Any,
) -> Callable[[], float]:
    """A function that takes a turn, and gives the wall seconds for each problem in its median call.

    ``layer`` holds further options of the layer, and ``options`` the arguments of its call.
    """
    work = replace(work, scenarios=work.scenarios.to(device), load=work.load.to(device))
    options = {
        name: torch.as_tensor(value, dtype=torch.float64).to(device) for name, value in options.items()
    }
    made = work.layer(backend=backend, smoothing=smoothing, **layer or {})
    call = partial(work.solve, made, device, backward, **options)
    call()

    def turn() -> float:
        runs: list[float] = []
        while sum(runs) < _TURN_SECONDS:
            begin = _clock(device)
            call()
            runs.append(_clock(device) - begin)
        return statistics.median(runs) / len(work.load)

    return turn


def side_by_side(*runs: Callable[[], float], rounds: int = 5) -> list[float]:
    """Each one's median seconds over rounds in which they take turns, so that all meet the same machine."""
    found = [[run() for run in runs] for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*found, strict=True)]


def _clock(device: str) -> float:
    if device != "cpu":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def slope_error(committed: Callable[[Tensor], Tensor], batch: int) -> float:
    """The worst relative error of d(sum of wind) / d(mu) on the paper's case, where mu [batch] gives wind."""
    mu = torch.full((batch,), _SLOPE_MU, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(committed(mu).sum(), mu)
    return float((slope / _SLOPE - 1).abs().max())
