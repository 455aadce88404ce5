"""Time diffopf against general layers and solvers, and print the tables of docs/performance.md.

Needs the bench extra. The peers always run on the CPU.
"""

import argparse
import math
import os
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from bench import peers, workloads
from bench.peers import Trial
from bench.pglib import pglib
from bench.processes import command_seconds, time_and_memory
from bench.run import Ratio, Run, milliseconds, print_table, times
from bench.timing import side_by_side, slope_error, time_layer
from matplotlib.figure import Figure

import diffopf

PACKAGES = ("torch", "numba", "cvxpylayers", "moreau", "diffcp", "clarabel", "piqp", "highspy")
# Enough problems for a peer to use every core.
PEER_BATCH = max(4, os.cpu_count() or 1)


def compare(run: Run, work: str, own: Callable[[], float], trials: list[Trial]) -> None:
    right = [trial for trial in trials if trial.right]
    if not right:
        sys.exit(f"{work}: no peer confirms diffopf's answer, so there is no ratio to report.")
    peer = min(right, key=lambda trial: trial.seconds)
    seconds, peer_seconds = side_by_side(own, peer.run)
    run.ratios.append(Ratio(work, seconds, peer.name, peer_seconds))


def print_trials(title: str, trials: list[Trial]) -> None:
    def row(trial: Trial) -> list[str]:
        if math.isinf(trial.seconds):
            return [trial.name, "failed, or stopped as slower", "", ""]
        objective = "infeasible" if math.isinf(trial.objective_error) else f"{trial.objective_error:.0e}"
        slope = "" if trial.slope_error is None else f"{trial.slope_error:.2g}"
        return [trial.name, milliseconds(trial.seconds), objective, slope]

    print_table(title, ["Method", "ms a problem", "Objective error", "Gradient error"], map(row, trials))


def objective_of(work: workloads.Workload, device: str, backend: str = "auto") -> torch.Tensor:
    layer = diffopf.DispatchLayer(work.grid, work.farms, backend)
    return layer(
        work.scenarios.to(device), load=work.load.to(device), mu=work.mu, beta=work.beta
    ).objective.cpu()


def paper(run: Run) -> None:
    work, own = workloads.paper(256), []
    expected = objective_of(work, "cpu")
    for backend, batch in (("auto", 256), ("torch", 256), ("cvxpy", PEER_BATCH)):
        part = replace(work, scenarios=work.scenarios[:batch], load=work.load[:batch])
        timed = partial(time_layer, part, run.device, backend)
        layer = diffopf.DispatchLayer(work.grid, work.farms, backend)
        slope = slope_error(partial(_committed, layer, part.scenarios.to(run.device)), batch)
        error = float((objective_of(part, run.device, backend) / expected[:batch] - 1).abs().max())
        own.append(Trial(f'diffopf, `"{backend}"`', timed(), error, slope, timed))
    trials = peers.try_layers(work, expected, PEER_BATCH, with_slope=True)
    print_trials("The paper's case, forward and backward", own + trials)
    if not all(trial.right for trial in own):
        sys.exit("diffopf's backends disagree.")
    compare(run, "Paper's case, batch 256, forward and backward", own[0].run, trials)
    compare(run, 'The same, `"torch"`', own[1].run, trials)


def _committed(layer: diffopf.DispatchLayer, scenarios: torch.Tensor, mu: torch.Tensor) -> torch.Tensor:
    return layer(scenarios, mu=mu.to(scenarios.device)).wind


def against_solvers(run: Run, title: str, work: workloads.Workload) -> None:
    trials = peers.try_solvers(work, objective_of(work, run.device))
    print_trials(title, trials)
    compare(run, title, partial(time_layer, work, run.device, backward=False), trials)


def single(run: Run) -> None:
    against_solvers(run, "Paper's case, one problem, forward", workloads.paper(1))


def rts_gmlc(run: Run) -> None:
    title, work = "`rts-gmlc`, S = 200, batch 64, forward and backward", workloads.rts_gmlc()
    trials = peers.try_layers(work, objective_of(work, run.device), 4 * PEER_BATCH, with_slope=False)
    print_trials(title, trials)
    compare(run, title, partial(time_layer, work, run.device), trials)


def large_grid(run: Run) -> None:
    against_solvers(run, "2,000 buses, 50 farms, one problem, forward", workloads.large_grid())


def models(run: Run) -> None:
    work = workloads.paper(256)
    tiers = [diffopf.Tiers([0, 1, 2], [price, 1.5 * price, 2 * price]) for price in work.farms.price]
    tiered = replace(work, farms=diffopf.WindFarms(work.farms.bus, tiers))
    rng = torch.Generator().manual_seed(0)
    factor = 0.5 + torch.rand(work.scenarios.shape, generator=rng, dtype=torch.float64)

    def timed(work: workloads.Workload, **options: Any) -> Callable[[], float]:
        return partial(time_layer, work, run.device, **options)

    variants = {
        "Plain AP1": timed(work),
        "`smoothing=0.3`": timed(work, smoothing=0.3),
        "`budget=120`": timed(work, budget=120.0),
        "`probability`": timed(work, probability=factor[..., 0] / factor[..., 0].sum(1, keepdim=True)),
        "`scenario_price`": timed(work, scenario_price=factor * torch.tensor(work.farms.price)),
        "Three price tiers": timed(tiered),
        "`beta=0`": timed(work, beta=0.0),
        "`mean_weight=0.5`": timed(work, mean_weight=0.5),
    }
    found = side_by_side(*variants.values())
    rows = [
        [name, milliseconds(seconds), f"{seconds / found[0]:.1f}x"]
        for name, seconds in zip(variants, found, strict=True)
    ]
    print_table("Risk models", ["Model", "ms a problem", "Against plain"], rows)


def batches(run: Run) -> None:
    rows = []
    for batch in (1, 4, 16, 64, 256, 1024, 4096):
        rows.append([f"{batch:,}"])
        for backend in ("auto", "torch"):
            seconds, memory = time_and_memory(batch, 1000, run.device, backend)
            run.by_batch.setdefault(f'"{backend}"', {})[batch] = seconds
            rows[-1] += [milliseconds(seconds), f"{memory:.2f}"]
    print_table(
        "Batch size", ["Batch", '`"auto"`, ms a problem', "GiB", '`"torch"`, ms a problem', "GiB"], rows
    )


def scenarios(run: Run) -> None:
    rows = []
    for batch, most in ((1, 6), (8, 5)):
        times = run.by_count[f"batch {batch}"] = {}
        for count in (10**power for power in range(3, most + 1)):
            times[count], memory = time_and_memory(batch, count, run.device)
            step = f"{times[count] / times[count // 10]:.1f}x" if count // 10 in times else ""
            rows.append([f"{batch}", f"{count:,}", milliseconds(times[count]), step, f"{memory:.2f}"])
    print_table("Scenarios", ["Batch", "S", "ms a problem", "Against a tenth of S", "GiB"], rows)


def start_up(_: Run) -> None:
    rows = [[f"`diffopf {word}`", f"{command_seconds(word):.2f}"] for word in ("--help", "solve")]
    print_table("Start-up", ["Command", "Seconds"], rows)


def plot(run: Run, path: Path) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for axes, curves, label in (
        (left, run.by_batch, "Batch size (S = 1,000)"),
        (right, run.by_count, "Scenarios S"),
    ):
        for name, curve in curves.items():
            axes.loglog(list(curve), [1e3 * seconds for seconds in curve.values()], "o-", label=name)
        axes.set(xlabel=label, ylabel="ms a problem, forward and backward")
        axes.grid(alpha=0.3)
    left.axhline(
        1e3 * run.ratios[0].peer_seconds, color="0.3", linestyle="--", label="Fastest cvxpylayers solver"
    )
    left.legend(loc="upper right", bbox_to_anchor=(1, 0.93))
    right.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parts = {
        part.__name__: part
        for part in (paper, single, rts_gmlc, large_grid, pglib, models, batches, scenarios, start_up)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu or cuda")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", nargs="+", choices=parts, help="run only these parts")
    choice.add_argument("--plot", type=Path, help="also draw time against batch size and S into this image")
    parser.add_argument(
        "--match", default="", help="pglib: only cases whose name fits this regular expression"
    )
    parser.add_argument("--min-buses", type=int, default=1000, help="pglib: only cases with more buses")
    parser.add_argument("--max-buses", type=int, default=math.inf, help="pglib: none with more buses")
    options = parser.parse_args()
    if options.device != "cpu" and not (options.device.startswith("cuda") and torch.cuda.is_available()):
        parser.error(f"the device {options.device} is not available here. Use --device cpu.")

    print(f"{options.device}, {torch.get_num_threads()} threads; ", end="")
    print(", ".join(f"{name} {version(name)}" for name in PACKAGES))
    run = Run(options.device, match=options.match, min_buses=options.min_buses, max_buses=options.max_buses)
    for name in options.only or parts:
        parts[name](run)
    rows = [
        [work, milliseconds(own), peer, milliseconds(other), times(other / own)]
        for work, own, peer, other in run.ratios
    ]
    if rows:
        print_table("Ratios", ["Work", "diffopf, ms a problem", "Fastest right peer", "ms", "Ratio"], rows)
    if options.plot:
        plot(run, options.plot)
    if run.faults:
        sys.exit("\n".join(["Not confirmed:", *run.faults]))


if __name__ == "__main__":
    main()
