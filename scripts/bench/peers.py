"""AP1 written directly in CVXPY, as a layer of cvxpylayers with each of its solvers."""

import math
import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import diffcp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from scipy import sparse
from torch import Tensor

import diffopf
from bench.programs import one_sided
from bench.solvers import RIGHT_CONSTRAINTS, RIGHT_OBJECTIVE
from bench.statements import Statement, ptdf_pays
from bench.timing import cpu_seconds, slope_error
from bench.workloads import Workload

# Enough problems for a peer to use every core.
PEER_BATCH = max(4, os.cpu_count() or 1)
# A peer is out once one problem costs it this many times the CPU seconds of the best. On a batch, it could
# make up for that by using more cores.
_LOST = 1.5 * (os.cpu_count() or 1)

# cvxpylayers' name of the solver, its options, and its name for a limit on time.
LAYERS: dict[str, tuple[str, dict[str, Any], str]] = {
    **{
        f"Moreau ({method})": (
            "MOREAU",
            {"ipm_settings": {"direct_solve_method": method, "tol_gap_rel": 1e-7}},
            "time_limit",
        )
        for method in ("qdldl", "faer-1t")
    },
    "diffcp (Clarabel)": ("DIFFCP", {"solve_method": "Clarabel"}, "time_limit"),
    "diffcp (SCS)": ("DIFFCP", {"solve_method": "SCS", "eps": 1e-6, "max_iters": 5000}, "time_limit_secs"),
}


class DirectAP1:
    """Its parameters are the scenarios [S, T K], the load [T buses] and mu. Fixed units are no variables."""

    def __init__(self, work: Workload, form: str) -> None:
        self.work, self.statement = work, Statement(work)
        network, periods, count = self.statement.network, self.statement.periods, work.scenarios.shape[1]
        flow, self.plan = network.flow, self.statement.without_risk(0, "PTDF")
        free, fixed = self.plan.free, self.plan.fixed
        self.is_wind = np.tile(np.arange(network.placement.shape[1]) >= network.unit_count, periods)
        self.parameters = scenarios, load, mu = (
            cp.Parameter((count, len(work.price))),
            cp.Parameter(periods * network.bus_count),
            cp.Parameter(nonneg=True),
        )
        self.sources = sources = cp.Variable(free.sum())
        shortfall, excess, eta = cp.Variable(scenarios.shape), cp.Variable(count), cp.Variable()

        def each(matrix: Any) -> sparse.csr_array:
            return sparse.kron(sparse.eye_array(periods), sparse.csr_array(matrix), format="csr")

        def tiled(vector: np.ndarray) -> np.ndarray:
            return np.tile(vector, periods)

        placement = each(network.placement)
        injection = placement[:, free] @ sources + placement @ fixed + tiled(network.fixed_injection) - load
        rules = [each(network.membership) @ injection == 0]
        if form == "PTDF":
            factors = flow.respond(np.eye(network.bus_count))[:, network.bus_count :].T
            reading = each(factors) @ injection + tiled(flow.reading_at_rest)
        else:
            state = cp.Variable(periods * flow.system.shape[0])
            rules.append(each(flow.system) @ state == each(flow.gather) @ injection + tiled(flow.bias))
            reading = each(flow.to_reading) @ state + tiled(flow.reading_bias)
        lines, limits = one_sided(tiled(flow.reading_min), tiled(flow.reading_max))
        box, bounds = one_sided(self.plan.lower[free], self.plan.upper[free])
        # The factor 2 keeps cvxpylayers from handing these to Moreau as variable bounds, which it drops.
        rules += [
            lines @ reading <= limits,
            2 * box @ sources <= 2 * bounds,
            shortfall >= np.ones((count, 1)) @ sources[np.flatnonzero(self.is_wind[free])][None] - scenarios,
            eta + excess >= shortfall @ work.price.numpy(),
            2 * shortfall >= 0,
            2 * excess >= 0,
        ]
        links, low, high = self.statement.links(network.placement.shape[1])
        links, low, high, equal = links[:, free], low - links @ fixed, high - links @ fixed, low == high
        sides, ramps = one_sided(low[~equal], high[~equal])
        rules += [links[equal] @ sources == high[equal]] if equal.any() else []
        rules += [sides @ links[~equal] @ sources <= ramps] if len(ramps) else []

        cost = self.plan.linear[free] @ sources + mu * (eta + cp.sum(excess) / (count * (1 - work.beta)))
        if len(curved := np.flatnonzero(self.plan.curvature[free])):
            half = sparse.diags_array(self.plan.curvature[free][curved] / 2).tocsc()
            cost += cp.quad_form(sources[curved], half, assume_PSD=True)
        self.problem = cp.Problem(cp.Minimize(cost), rules)

    def objective_error(self, sources: Tensor, expected: Tensor) -> float:
        """These dispatches' true objective against the expected one, or infinity if any is infeasible."""
        work, errors = self.work, []
        for member, found in enumerate(sources.detach().numpy()):
            plan = self.statement.without_risk(member, "PTDF")
            x = plan.fixed
            x[plan.free] = found
            if not plan.violation(x) <= RIGHT_CONSTRAINTS * work.load[member].sum(-1).min():
                return math.inf
            losses = (torch.tensor(x[self.is_wind]) - work.scenarios[member].flatten(1)).relu() @ work.price
            objective = plan.objective(x) + work.mu * diffopf.cvar(losses, work.beta)
            errors.append(abs(float(objective / expected[member]) - 1))
        return max(errors)


class Peer:
    def __init__(self, name: str, direct: DirectAP1, solver: str, options: dict[str, Any]) -> None:
        self.name, self.direct, self.sources = name, direct, torch.zeros(0)
        parameters = list(direct.parameters)
        self._layer = CvxpyLayer(direct.problem, parameters, [direct.sources], solver, solver_args=options)

    def committed(self, mu: Tensor) -> Tensor:
        """The wind of as many problems as ``mu`` has entries. The whole answer stays in ``sources``."""
        work = self.direct.work.members(0, len(mu))
        scenarios = work.scenarios.flatten(2).detach().requires_grad_()
        (self.sources,) = self._layer(scenarios, work.load.flatten(1), mu)
        return self.sources[:, self.direct.is_wind[self.direct.plan.free]]

    def seconds(self, batch: int) -> float:
        """For each problem, forward and backward."""
        mu = torch.full((batch,), self.direct.work.mu, dtype=torch.float64, requires_grad=True)
        begin = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            self.committed(mu).sum().backward()
        return (time.perf_counter() - begin) / batch


class Trial(NamedTuple):
    """On one problem."""

    name: str
    cpu_seconds: float
    objective_error: float
    slope_error: float | None = None
    peer: Callable[[], Peer] | None = None  # makes it, without a limit on time


def try_layers(work: Workload, expected: Tensor, with_slope: bool = False) -> Iterator[Trial]:
    """Unless its gradient is wanted, a solver is stopped once it has lost."""
    best = math.inf
    for form in ("angles", "PTDF") if ptdf_pays(work.grid) else ("angles",):
        direct = DirectAP1(work, form)
        for name, (solver, options, limit) in LAYERS.items():
            make = partial(Peer, f"{name}, {form}", direct, solver)
            # Those limits go by the wall clock, so they leave room for a busy machine.
            peer = make(options if with_slope or math.isinf(best) else options | {limit: 3 * best + 1})
            try:
                seconds = cpu_seconds(partial(peer.seconds, 1))
                if seconds < 0.5:  # a first call's set-up would count for much
                    seconds = cpu_seconds(partial(peer.seconds, 1))
            except diffcp.SolverError:
                yield Trial(peer.name, math.inf, math.inf)
                continue
            error = direct.objective_error(peer.sources, expected)
            best = min(best, seconds) if error <= RIGHT_OBJECTIVE else best
            with warnings.catch_warnings(action="ignore"):
                slope = slope_error(peer.committed, 1) if with_slope else None
            yield Trial(peer.name, seconds, error, slope, partial(make, options))


def fastest_right(trials: list[Trial], expected: Tensor, batch: int) -> Peer | None:
    """On a whole batch, among those that were right and near the best on one problem."""
    found: list[tuple[float, Peer]] = []
    limit = math.inf
    for trial in sorted(trials, key=lambda trial: trial.cpu_seconds):
        if trial.peer is not None and trial.objective_error <= RIGHT_OBJECTIVE and trial.cpu_seconds <= limit:
            peer = trial.peer()
            seconds = peer.seconds(batch)
            if seconds < 2 * min((least for least, _ in found), default=math.inf):
                seconds = min(seconds, peer.seconds(batch))  # without the first call's set-up
            if peer.direct.objective_error(peer.sources, expected) <= RIGHT_OBJECTIVE:
                found.append((seconds, peer))
                limit = min(limit, _LOST * trial.cpu_seconds)
    return min(found, key=lambda pair: pair[0])[1] if found else None
