"""AP1 written directly in CVXPY, for general solvers and general layers.

Each peer is tried on each formulation and setting. Its best time counts among those whose answer is right.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from scipy import sparse
from torch import Tensor

import diffopf
from bench.programs import network_of, unit_terms
from bench.solvers import RIGHT_CONSTRAINTS, RIGHT_OBJECTIVE
from bench.timing import slope_error
from bench.workloads import Workload
from diffopf.grid.power_flow import one_sided

# PTDF rows are dense, so they only pay on small grids.
_MOST_BUSES_FOR_PTDF = 200

SOLVERS: dict[str, tuple[str, dict[str, Any]]] = {
    "PIQP": (
        cp.PIQP,
        {"backend": "sparse", "compute_timings": True, "eps_abs": 1e-6, "eps_duality_gap_rel": 1e-7},
    ),
    "Clarabel (QDLDL)": (cp.CLARABEL, {"direct_solve_method": "qdldl", "tol_gap_rel": 1e-7}),
    "Clarabel (QDLDL, no refinement)": (
        cp.CLARABEL,
        {"direct_solve_method": "qdldl", "tol_gap_rel": 1e-7, "iterative_refinement_enable": False},
    ),
    "Clarabel (faer)": (cp.CLARABEL, {"direct_solve_method": "faer", "tol_gap_rel": 1e-7}),
    "HiGHS": (cp.HIGHS, {}),
}
LAYERS: dict[str, tuple[str, dict[str, Any]]] = {
    **{
        f"Moreau ({method})": (
            "MOREAU",
            {"ipm_settings": {"direct_solve_method": method, "tol_gap_rel": 1e-7}},
        )
        for method in ("qdldl", "faer-1t")
    },
    "diffcp (Clarabel)": ("DIFFCP", {"solve_method": "Clarabel"}),
    "diffcp (SCS)": ("DIFFCP", {"solve_method": "SCS", "eps": 1e-6, "max_iters": 5000}),
}


@dataclass(frozen=True)
class Trial:
    name: str
    seconds: float  # for each problem
    objective_error: float
    slope_error: float | None
    run: Callable[[], float]  # once more, for its seconds

    @property
    def right(self) -> bool:
        return self.objective_error <= RIGHT_OBJECTIVE and self.seconds < np.inf


class DirectAP1:
    def __init__(self, work: Workload, ptdf: bool) -> None:
        self.network = network = network_of(work.grid, work.farms)
        flow, (_, count, farms) = network.flow, work.scenarios.shape
        lower, upper, linear, curvature = self.terms = unit_terms(network, {})
        self.free = free = lower < upper
        fixed = network.placement @ np.pad(np.where(free, 0.0, lower), (0, farms))
        self.work = work
        self.parameters = scenarios, load, mu = (
            cp.Parameter((count, farms)),
            cp.Parameter(network.bus_count),
            cp.Parameter(nonneg=True),
        )
        self.sources = sources = cp.Variable(free.sum() + farms)
        output, wind = sources[:-farms], sources[-farms:]
        shortfall, excess, eta = cp.Variable((count, farms)), cp.Variable(count), cp.Variable()

        placement = network.placement[:, np.pad(free, (0, farms), constant_values=True)]
        injection = placement @ sources + network.fixed_injection + fixed - load
        rules = [network.membership @ injection == 0]
        if ptdf:
            factors = flow.respond(np.eye(network.bus_count))[:, network.bus_count :].T
            reading = factors @ injection + flow.at_rest()[network.bus_count :]
        else:
            state = cp.Variable(flow.system.shape[0])
            rules.append(flow.system @ state == flow.gather @ injection + flow.bias)
            reading = flow.to_reading @ state + flow.reading_bias
        lines, limits = one_sided(flow.reading_min, flow.reading_max)
        box, bounds = one_sided(
            np.pad(lower[free], (0, farms)), np.concatenate([upper[free], work.farms.capacity])
        )
        # The factor 2 keeps cvxpylayers from handing these to Moreau as variable bounds, which it drops.
        rules += [
            lines @ reading <= limits,
            2 * box @ sources <= 2 * bounds,
            shortfall >= np.ones((count, 1)) @ wind[None] - scenarios,
            eta + excess >= shortfall @ work.farms.price,
            2 * shortfall >= 0,
            2 * excess >= 0,
        ]
        cost = linear[free] @ output + mu * (eta + cp.sum(excess) / (count * (1 - work.beta)))
        if curvature[free].any():
            cost += cp.quad_form(output, sparse.diags_array(curvature[free] / 2).tocsc(), assume_PSD=True)
        self.problem = cp.Problem(cp.Minimize(cost), rules)

    def objective_error(self, sources: Tensor, expected: Tensor) -> float:
        """These dispatches' true objective against the expected one, or infinity if any is infeasible."""
        work, network = self.work, self.network.on(torch.device("cpu"))
        load, (lower, upper, _, _) = work.load[: len(sources)], self.terms
        output, wind = torch.tensor(lower).repeat(len(sources), 1), sources.detach()[:, -len(work.farms) :]
        output[:, self.free] = sources.detach()[:, : -len(work.farms)]
        sources = torch.cat([output, wind], 1)
        ranges = [
            (sources.numpy() @ self.network.placement.sum(0), *[(load - network.fixed_injection).sum(1)] * 2),
            (network.power_flow(sources, load)[1], network.reading_min, network.reading_max),
            (output, lower, upper),
            (wind, 0.0, work.farms.capacity),
        ]
        allowed = RIGHT_CONSTRAINTS * float(load.sum(1).min())
        for value, low, high in (map(np.asarray, parts) for parts in ranges):
            if not ((value > low - allowed) & (value < high + allowed)).all():
                return np.inf
        losses = (wind[:, None] - work.scenarios[: len(wind)]).relu() @ torch.tensor(work.farms.price)
        cost = network.element_cost(network.element_output(output), network.offers).sum(1)
        objective = cost + work.mu * diffopf.cvar(losses, work.beta)
        return float((objective / expected[: len(wind)] - 1).abs().max())


def _formulations(work: Workload) -> Iterator[tuple[str, DirectAP1]]:
    yield "angles", DirectAP1(work, ptdf=False)
    if len(work.grid.load) <= _MOST_BUSES_FOR_PTDF:
        yield "PTDF", DirectAP1(work, ptdf=True)


def try_solvers(work: Workload, expected: Tensor) -> list[Trial]:
    """The solvers' own reported time on the first problem, without CVXPY's."""
    trials: list[Trial] = []
    for form, direct in _formulations(work):
        values = (work.scenarios[0].numpy(), work.load[0].numpy(), work.mu)
        for parameter, value in zip(direct.parameters, values, strict=True):
            parameter.value = value
        for name, (solver, options) in SOLVERS.items():
            best = _best(trials)
            limit = {} if solver == cp.PIQP else {"time_limit": 3 * best + 1}
            run = partial(_solve, direct, solver, options | limit)
            seconds, error = _least(run, best), np.inf
            if direct.problem.status == cp.OPTIMAL:
                error = direct.objective_error(torch.tensor(direct.sources.value)[None], expected)
            trials.append(Trial(f"{name}, {form}", seconds, error, None, run))
    return trials


def _solve(direct: DirectAP1, solver: str, options: dict[str, Any]) -> float:
    try:
        with warnings.catch_warnings(action="ignore"):
            direct.problem.solve(solver, warm_start=False, ignore_dpp=True, **options)
    except cp.SolverError:
        return np.inf
    return (direct.problem.status == cp.OPTIMAL and direct.problem.solver_stats.solve_time) or np.inf


def try_layers(work: Workload, expected: Tensor, batch: int, with_slope: bool) -> list[Trial]:
    """Forward and backward on the first ``batch`` problems."""
    trials: list[Trial] = []
    for form, direct in _formulations(work):
        for name, (solver, options) in LAYERS.items():
            parameters = list(direct.parameters)
            layer = CvxpyLayer(direct.problem, parameters, [direct.sources], solver, solver_args=options)
            answers: list[Tensor] = []
            run = partial(_differentiate, layer, work, batch, answers)
            seconds = _least(run, _best(trials))
            with warnings.catch_warnings(action="ignore"):
                slope = slope_error(partial(_committed, layer, work), batch) if with_slope else None
            trials.append(
                Trial(f"{name}, {form}", seconds, direct.objective_error(answers[0], expected), slope, run)
            )
    return trials


def _differentiate(layer: CvxpyLayer, work: Workload, batch: int, answers: list[Tensor]) -> float:
    scenarios = work.scenarios[:batch].clone().requires_grad_()
    mu = torch.full((batch,), work.mu, dtype=torch.float64, requires_grad=True)
    begin = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        (sources,) = layer(scenarios, work.load[:batch], mu)
        sources[:, -len(work.farms) :].sum().backward()
    answers.append(sources.detach())
    return (time.perf_counter() - begin) / batch


def _best(trials: list[Trial]) -> float:
    return min([300.0, *(trial.seconds for trial in trials if trial.right)])


def _least(run: Callable[[], float], best: float) -> float:
    """Of three runs, or of one that is far slower than the best so far."""
    first = run()
    return first if first > 2 * best else min(first, run(), run())


def _committed(layer: CvxpyLayer, work: Workload, mu: Tensor) -> Tensor:
    (sources,) = layer(work.scenarios[: len(mu)], work.load[: len(mu)], mu)
    return sources[:, -len(work.farms) :]
