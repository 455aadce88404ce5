"""Why one member's network constraints cannot be met, in MW."""

import time
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from diffopf.backends.problem import Problem
from diffopf.grid.model import Floats
from diffopf.grid.network import Network
from diffopf.grid.power_flow import selection

# Violations below this many MW are rounding, not a cause.
TOLERANCE_MW = 1e-7
SEARCH_SECONDS = 60
# Beyond this, a program that holds the whole power flow is too slow.
MOST_BUSES_AT_ONCE = 20_000
_ROWS_PER_ROUND = 100


@dataclass(frozen=True)
class Imbalance:
    """An island whose sources cannot match its demand, whatever the lines carry."""

    island: int
    missing: float  # MW; negative when the least output is too much


@dataclass(frozen=True)
class Overloads:
    """The least total violation of the branches' limits."""

    excess: Floats  # [branches] MW


@dataclass(frozen=True)
class _Point:
    values: Floats  # of the variables
    excess: Floats  # by how much each row leaves its range, signed


def find_obstacle(problem: Problem, member: int) -> Imbalance | Overloads | None:
    """None if the network's constraints can be met, or if that could not be decided."""
    network = problem.network.host
    load, wind_min, wind_max = (
        part[member].detach().cpu().numpy() for part in (problem.load, problem.wind_min, problem.wind_max)
    )
    lower = np.concatenate([network.units.lower, wind_min])
    upper = np.concatenate([network.units.upper, wind_max])
    if network.shedder_count:
        upper[network.unit_count - network.shedder_count : network.unit_count] = load.clip(min=0)
    fixed = network.fixed_injection - load
    return _imbalance(network, fixed, lower, upper) or _overloads(network, fixed, lower, upper)


def _imbalance(network: Network, fixed: Floats, lower: Floats, upper: Floats) -> Imbalance | None:
    balance, demand = network.membership @ network.placement, -(network.membership @ fixed)
    found = _least_violation(
        (balance[:0], demand[:0]), (balance, demand, demand), lower, upper, SEARCH_SECONDS
    )
    if found is None or np.abs(found.excess).sum() <= TOLERANCE_MW:
        return None
    island = int(np.abs(found.excess).argmax())
    return Imbalance(island, -float(found.excess[island]))


def _overloads(network: Network, fixed: Floats, lower: Floats, upper: Floats) -> Overloads | None:
    flow = network.flow
    if flow.impossible.any():
        return Overloads(np.where(flow.impossible, np.inf, 0.0))
    if not np.isfinite([flow.reading_min, flow.reading_max]).any():
        return None
    search = _with_all_limits if len(fixed) <= MOST_BUSES_AT_ONCE else _with_limits_on_demand
    excess = search(network, fixed, lower, upper)
    return None if excess is None or np.abs(excess).sum() <= TOLERANCE_MW else Overloads(np.abs(excess))


def _with_all_limits(network: Network, fixed: Floats, lower: Floats, upper: Floats) -> Floats | None:
    """One sparse program over the sources and the power-flow state."""
    flow = network.flow
    supplied, free = network.membership[network.supplied], np.full(flow.system.shape[0], np.inf)
    equations = sparse.block_array(
        [[supplied @ network.placement, None], [-flow.gather @ network.placement, flow.system]]
    )
    readings = sparse.hstack([sparse.csr_array((network.branch_count, len(lower))), flow.to_reading])
    found = _least_violation(
        (equations, np.concatenate([-(supplied @ fixed), flow.gather @ fixed + flow.bias])),
        (readings, flow.reading_min - flow.reading_bias, flow.reading_max - flow.reading_bias),
        np.concatenate([lower, -free]),
        np.concatenate([upper, free]),
        SEARCH_SECONDS,
    )
    return None if found is None else found.excess


def _with_limits_on_demand(network: Network, fixed: Floats, lower: Floats, upper: Floats) -> Floats:
    """Programs over the sources alone, each with the PTDF rows of the limits that the last one broke.

    Further limits can only add to the violation, so one that is found before time runs out is a proof.
    """
    flow, buses, deadline = network.flow, len(fixed), time.monotonic() + SEARCH_SECONDS
    supplied = network.membership[network.supplied]
    balance = supplied @ network.placement, -(supplied @ fixed)
    at_rest = (flow.respond(fixed[None])[0] + flow.at_rest())[buses:]
    low, high = flow.reading_min - at_rest, flow.reading_max - at_rest
    watched, rows, least = np.zeros(0, np.int64), np.zeros((0, len(lower))), np.zeros(len(low))
    while (seconds := deadline - time.monotonic()) > 0:
        ranges = sparse.csr_array(rows), low[watched], high[watched]
        if (found := _least_violation(balance, ranges, lower, upper, seconds)) is None:
            break
        least[watched] = found.excess
        reading = flow.respond((network.placement @ found.values)[None])[0, buses:]
        excess = np.maximum(reading - high, low - reading)
        excess[watched] = 0.0
        worst = np.argsort(-excess)[: min(_ROWS_PER_ROUND, (excess > TOLERANCE_MW).sum())]
        if len(worst) == 0:
            break
        weights = selection(buses + worst, buses + len(low)).toarray()
        rows = np.vstack([rows, flow.respond_transposed(weights) @ network.placement])
        watched = np.concatenate([watched, worst])
    return least


def _least_violation(
    equations: tuple[sparse.sparray, Floats],
    ranges: tuple[sparse.sparray, Floats, Floats],
    lower: Floats,
    upper: Floats,
    seconds: float,
) -> _Point | None:
    """Where the rows leave their ranges by the least in sum. None if that was not found in time."""
    from scipy.optimize import linprog  # slow to import, and only needed after a failure

    (matrix, right_side), (rows, low, high) = equations, ranges
    limited = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    count = len(limited)
    # After the given variables come each row's value within its range, and its excess above and below.
    one, zeros = sparse.eye_array(count), np.zeros(count)
    least, most = np.r_[lower, low[limited], zeros, zeros], np.r_[upper, high[limited], [np.inf] * 2 * count]
    answer = linprog(
        np.repeat([0.0, 1.0], [len(lower) + count, 2 * count]),
        A_eq=sparse.block_array([[matrix, None, None, None], [rows.tocsr()[limited], -one, -one, one]]),
        b_eq=np.concatenate([right_side, zeros]),
        bounds=np.c_[least, most],
        method="highs-ipm",  # ends on a vertex; Clarabel's answer can be far off on large grids
        options={"time_limit": seconds, "primal_feasibility_tolerance": 1e-9},
    )
    if not answer.success:
        return None
    _, above, below = answer.x[len(lower) :].reshape(3, count)
    excess = np.zeros(len(low))
    excess[limited] = above - below
    return _Point(answer.x[: len(lower)], excess)
