"""What a GPU is asked to do, as counts that need none, and how long one takes."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

import diffopf
from bench import workloads
from bench.run import Run, milliseconds, print_table
from bench.timing import side_by_side, timer
from diffopf.backends.native import interior_point, kernels
from diffopf.backends.native.settings import ACCURATE
from diffopf.backends.native.subproblem import Subproblem
from diffopf.layer.transforms import moved

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.stand_in_device import DEVICE, Recorder

MOST_LAUNCHES, LEAST_STEPS_PER_WAIT = 100, 4
_AGREEMENT_MW = 1e-6
_COUNTING = (
    "A launch is a torch operation that computes or copies, so no view or allocation. A wait is a copy "
    "to or from the host, or an operation whose result the host needs. "
    "Both are counted on the tests' stand-in device."
)
_COUNTING_FUSED = (
    "Fused launches are the loops and library calls that Inductor schedules for {}. A library call, such as "
    "a factorization, counts once, though it may start several kernels. Waits are those of a whole solve."
)


def launches(run: Run) -> None:
    def row(batch: int, backend: str) -> list[str]:
        record = _recorded(workloads.paper(batch), backend=backend)
        return [f"{batch:,}", f'`"{backend}"`', f"{record.launches:,}", f"{record.waits:,}"]

    sizes = (1,) if run.small else (1, 256)
    rows = (row(batch, backend) for batch in sizes for backend in ("auto", "torch"))
    method = f"The paper's case, forward and backward. {_COUNTING}"
    print_table("Launches and waits in a call", ["Batch", "Backend", "Launches", "Waits"], rows, method)

    work = workloads.paper(4, 200)
    assert work.farms is not None
    tiers = [diffopf.Tiers([0, 1], [price, 2 * price]) for price in work.farms.price]
    tiered = replace(work, farms=diffopf.WindFarms(work.farms.bus, tiers), load=1.3 * work.load)
    problems = {"Plain": _last_subproblem(work)}
    if not run.small:
        problems["Budget, tiers and smoothing"] = _last_subproblem(tiered, 0.3, budget=120.0)
    header = ["Model", "Launches a step", "Fused", "Steps", "Waits"]
    rows = ([name, *_step_counts(run, problem)] for name, problem in problems.items())
    print_table("A Newton step", header, rows, _COUNTING_FUSED.format(run.device))


def _recorded(work: workloads.Workload, **options: str) -> Recorder:
    layer = work.layer(**options)
    for _ in range(2):  # the first call also places the layer's constants
        with Recorder() as record:
            work.solve(layer, str(DEVICE), backward=True)
    return record


def _last_subproblem(work: workloads.Workload, smoothing: float = 0.0, **options: Any) -> Subproblem:
    with patch.object(kernels, "solve", wraps=kernels.solve) as solve:
        work.solve(work.layer(backend="torch", smoothing=smoothing), **options)
    # A smoothed budget ends with an exact solve, which is not the one to count.
    posed = [call.args[0] for call in solve.call_args_list]
    return [problem for problem in posed if (problem.softness is not None) == bool(smoothing)][-1]


def _step_counts(run: Run, problem: Subproblem) -> list[str]:
    step = interior_point.newton_step
    counts: list[int] = []

    def counted(*given: Any) -> object:
        before = record.launches
        standing = step(*given)
        counts.append(record.launches - before)
        return standing

    with Recorder():
        there = moved(problem, DEVICE)
    with patch.object(interior_point, "newton_step", counted), Recorder() as record:
        interior_point.solve(there, ACCURATE)
    with _scheduled() as fused:
        point, outcome = interior_point.solve(moved(problem, torch.device(run.device)), ACCURATE, fused=True)
    error = (point.x.cpu() - interior_point.solve(problem, ACCURATE)[0].x)[:, :-1].abs().max()
    if not (outcome.converged.all() and error <= _AGREEMENT_MW):
        run.fault(f"launches: the fused solve is {error:.2g} MW off, or did not converge.")
    if max(fused) > MOST_LAUNCHES or record.waits * LEAST_STEPS_PER_WAIT > len(counts):
        run.fault("launches: a Newton step has too many launches or waits.")
    return [f"{count}" for count in (max(counts), max(fused), len(counts), record.waits)]


@contextmanager
def _scheduled() -> Iterator[list[int]]:
    """The launches of each graph that Inductor compiles meanwhile."""
    from torch._inductor import config, ir

    counts = []

    def count(nodes: list) -> list:
        # On the CPU alone, loops may share an outer one. A GPU launches them one by one.
        parts = [part for node in nodes for part in getattr(node, "get_outer_nodes", lambda n=node: [n])()]
        counts.append(sum(not isinstance(part.node, ir.NopKernel | ir.MultiOutput) for part in parts))
        return nodes

    torch.compiler.reset()
    with config.patch(_post_fusion_custom_pass=count, fx_graph_cache=False):
        yield counts


def devices(run: Run) -> None:
    def row(batch: int) -> list[str]:
        work = workloads.paper(batch)
        ways = [timer(work, "cpu")]
        ways += [timer(work, run.device, layer=options) for options in placements.values()]
        return [f"{batch:,}", *map(milliseconds, side_by_side(*ways, rounds=1 if run.small else 5))]

    if run.device == "cpu":
        print("\nThe part devices needs --device cuda.")
        return
    placements: dict[str, dict[str, Any]] = {
        "GPU": {},
        "`host_limit=inf`": {"host_limit": torch.inf},
        "`host_limit=0`": {"host_limit": 0},
        "`host_limit=0, fused=True`": {"host_limit": 0, "fused": True},
    }
    method = (
        f"The paper's case, forward and backward, in ms a problem. {torch.cuda.get_device_name(run.device)}, "
        f"{torch.get_num_threads()} CPU threads, torch {torch.__version__}. Compiling is not timed."
    )
    rows = map(row, (2,) if run.small else (1, 16, 256, 1024, 4096, 16384))
    print_table("CPU and GPU", ["Batch", "CPU", *placements], rows, method)
