"""Forward and backward against general layers: all on one thread, and cvxpylayers on all cores too."""

import math
import os
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from bench import layers, peers, solvers, workloads
from bench.peers import PEER_BATCH, Peer, Trial
from bench.processes import busy_processes
from bench.run import Ratio, Run, milliseconds, print_table
from bench.solvers import RIGHT_OBJECTIVE
from bench.statements import Statement, ptdf_pays
from bench.timing import cpu_seconds, least_cpu_seconds, one_thread, side_by_side, slope_error, timer
from bench.workloads import Workload

_PATIENCE_SECONDS, _RIGHT_GRADIENT = 10.0, 1e-3


def all_layers(run: Run) -> None:
    paper = workloads.paper(4, 50) if run.small else workloads.paper(256)
    on_one_thread(run, "The paper's case", paper)
    on_one_thread(run, "`rts-gmlc`", workloads.rts_gmlc(2, 20) if run.small else workloads.rts_gmlc())


def on_one_thread(run: Run, title: str, work: Workload, packages: Sequence[str] = layers.PACKAGES) -> None:
    """The peers get the middle problem of the batch."""
    member = len(work.load) // 2
    race_layers(run, title, work, member, jobs_of(work.members(member, member + 1)), packages)


def jobs_of(one: Workload) -> dict[str, layers.Job]:
    """One problem in each form."""
    scenarios = one.scenarios.clone().requires_grad_()
    wind = replace(one, scenarios=scenarios).solve(one.layer()).wind
    # A scenario without wind meets the commitment's own bound, and the gradient in it has many values.
    gradient = torch.autograd.grad(layers.loss(wind), scenarios)[0].where(scenarios > 0, math.nan)
    statement, windier = Statement(one), Statement(replace(one, scenarios=one.scenarios + 1))
    jobs = {}
    for form in ("angles", "PTDF") if ptdf_pays(one.grid) else ("angles",):
        whole = statement.whole(0, form)
        programs = whole.for_solvers(), windier.whole(0, form).for_solvers()
        jobs[form] = layers.job_of(
            *programs, whole.places(statement.committed(form)), gradient.numpy().ravel()
        )
    return jobs


def race_layers(
    run: Run, title: str, work: Workload, member: int, jobs: dict[str, layers.Job], packages: Sequence[str]
) -> None:
    """``jobs`` state that member, by form. Each package has a race of its own, between its settings."""
    call, batch = partial(work.solve, work.layer(), backward=True), len(work.load)
    objective, load = float(call().objective.detach()[member]), float(work.load[member].sum(-1).min())
    turns, finishes = [], []
    with one_thread():
        for package in packages:
            turns.append(least_cpu_seconds(call) / batch)
            if reason := layers.obstacle(package, next(iter(jobs.values()))):
                finishes.append(solvers.Finish(package, math.nan, reason))
            else:
                finishes += solvers.race(layers.entries(package, jobs), objective, load, _PATIENCE_SECONDS)
        seconds = statistics.median([*turns, least_cpu_seconds(call) / batch])

    title += ", forward and backward on one thread"
    rows = [[f"diffopf, batch {batch}", milliseconds(seconds), "", ""]]
    for finish in finishes:
        taken = "" if math.isnan(finish.seconds) else milliseconds(finish.seconds)
        gradient = "" if math.isnan(finish.gradient_error) else f"{finish.gradient_error:.2g}"
        rows.append([finish.name, taken, finish.outcome, gradient])
    print_table(title, ["Method", "CPU ms a problem", "Outcome and objective error", "Gradient error"], rows)
    if not solvers.winner(finishes) and not _all_stopped(finishes):
        run.fault(f"{title}: no layer confirms diffopf's answer.")
    kinds = {
        "cvxpylayers": [finish for finish in finishes if finish.name.startswith("cvxpylayers")],
        "any layer": finishes,
        "any with a right gradient": [
            finish for finish in finishes if finish.gradient_error <= _RIGHT_GRADIENT
        ],
    }
    for kind, among in kinds.items() if len(packages) > 1 else [(packages[0], finishes)]:
        ratio = partial(Ratio, f"{title}, batch {batch}, against {kind}", seconds)
        if peer := solvers.winner(among):
            run.ratios.append(ratio(peer.name, peer.seconds))
        elif _all_stopped(among):
            run.ratios.append(ratio("none in time, so the ratio is at least this", _PATIENCE_SECONDS))


def _all_stopped(finishes: list[solvers.Finish]) -> bool:
    return {finish.verdict for finish in finishes} == {"stopped"}


def paper(run: Run) -> None:
    batch, count = (8, 100) if run.small else (256, 1000)
    work = workloads.paper(max(batch, PEER_BATCH), count)
    expected = work.solve(work.layer()).objective
    own = [_try_backend(work, run.device, backend, expected) for backend in ("auto", "torch", "cvxpy")]
    if not all(trial.objective_error <= RIGHT_OBJECTIVE for trial in own):
        run.fault("diffopf's backends disagree on the paper's case.")
    peer = _choose(run, "The paper's case", work, expected, PEER_BATCH, own)
    if peer is None:
        return
    auto, theirs = timer(work, run.device), partial(peer.seconds, PEER_BATCH)
    others = timer(work, run.device, "torch"), timer(work.members(0, PEER_BATCH), run.device)
    *ours, peer_seconds = side_by_side(auto, *others, theirs)
    title = f"Paper's case, forward and backward, batch {batch} against the peer's {PEER_BATCH}"
    names = title, 'The same, `"torch"`', f"The same, both at batch {PEER_BATCH}"
    calls = (batch, count, "auto"), (batch, count, "torch"), (PEER_BATCH, count, "auto")
    for name, call, seconds in zip(names, calls, ours, strict=True):
        run.ratios.append(Ratio(name, seconds, peer.name, peer_seconds))
        run.paper_seconds[call] = seconds
    run.paper_peer_seconds = peer_seconds

    with busy_processes(busy := os.cpu_count() or 1):
        seconds, peer_seconds = side_by_side(auto, theirs, rounds=3)
    run.ratios.append(Ratio(f"Batch {batch} beside {busy} busy processes", seconds, peer.name, peer_seconds))


def rts_gmlc(run: Run) -> None:
    batch, count = (2, 20) if run.small else (max(64, 4 * PEER_BATCH), 200)
    _compare(run, f"`rts-gmlc`, S = {count}", workloads.rts_gmlc(batch, count), min(batch, 4 * PEER_BATCH))


def day_gradient(run: Run) -> None:
    work = workloads.rts_gmlc_days(workloads.DAYS[:2], 3, 20) if run.small else workloads.rts_gmlc_days()
    _compare(run, "Days of `rts-gmlc`", work, len(work.load))


def _compare(run: Run, title: str, work: Workload, peer_batch: int) -> None:
    if peer := _choose(run, title, work, work.solve(work.layer()).objective, peer_batch, []):
        seconds, peer_seconds = side_by_side(
            timer(work, run.device), partial(peer.seconds, peer_batch), rounds=3
        )
        title += f", forward and backward, batch {len(work.load)} against the peer's {peer_batch}"
        run.ratios.append(Ratio(title, seconds, peer.name, peer_seconds))


def _try_backend(work: Workload, device: str, backend: str, expected: Tensor) -> Trial:
    """Only "cvxpy" gets a time here. The others have theirs in the table of ratios."""
    layer, part = work.layer(backend=backend), work.members(0, 1 if backend == "cvxpy" else len(expected))
    batch, scenarios = len(part.load), part.scenarios.to(device)
    slope = slope_error(lambda mu: layer(scenarios, mu=mu.to(device)).wind, batch)
    error = float((part.solve(layer, device).objective.cpu() / expected[:batch] - 1).abs().max())
    seconds = cpu_seconds(partial(part.solve, layer, device, True)) if backend == "cvxpy" else math.nan
    return Trial(f'diffopf, `"{backend}"`', seconds, error, slope)


def _choose(
    run: Run, title: str, work: Workload, expected: Tensor, batch: int, own: list[Trial]
) -> Peer | None:
    trials: list[Trial] = []

    def rows() -> Iterator[list[str]]:
        yield from map(_row, own)
        for trial in peers.try_layers(work, expected, with_slope=bool(own)):
            trials.append(trial)
            yield _row(trial)

    header = ["Method", "CPU ms, one problem", "Objective error"] + ["Gradient error"] * bool(own)
    print_table(f"{title}, forward and backward", header, rows())
    peer = peers.fastest_right(trials, expected, batch)
    if peer is None:
        run.fault(f"{title}: no solver of cvxpylayers confirms diffopf's answer.")
    return peer


def _row(trial: Trial) -> list[str]:
    seconds = milliseconds(trial.cpu_seconds) if math.isfinite(trial.cpu_seconds) else ""
    wrong = "infeasible" if math.isfinite(trial.cpu_seconds) else "failed, or stopped as slower"
    objective = wrong if math.isinf(trial.objective_error) else f"{trial.objective_error:.0e}"
    slope = [] if trial.slope_error is None else [f"{trial.slope_error:.2g}"]
    return [trial.name, seconds, objective, *slope]
