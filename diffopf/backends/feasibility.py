"""Why one member's network constraints cannot be met, in MW."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from diffopf.backends.problem import Problem
from diffopf.grid.model import Floats
from diffopf.grid.network import Network

# Violations below this many MW are rounding, not a cause.
TOLERANCE_MW = 1e-7
SEARCH_SECONDS = 60


@dataclass(frozen=True)
class Imbalance:
    """An island whose sources cannot match its demand, whatever the lines carry."""

    island: int
    missing: float  # MW; negative when the least output is too much


@dataclass(frozen=True)
class Overloads:
    """The least total violation of the branches' limits."""

    excess: Floats  # [branches] MW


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
    missing = _least_violation((balance[:0], demand[:0]), (balance, demand, demand), lower, upper)
    if missing is None:
        return None
    island = int(np.abs(missing).argmax())
    return Imbalance(island, -float(missing[island]))


def _overloads(network: Network, fixed: Floats, lower: Floats, upper: Floats) -> Overloads | None:
    flow = network.flow
    if flow.impossible.any():
        return Overloads(np.where(flow.impossible, np.inf, 0.0))
    # The variables are the sources, then the power-flow state.
    supplied, free = network.membership[network.supplied], np.full(flow.system.shape[0], np.inf)
    equations = sparse.block_array(
        [[supplied @ network.placement, None], [-flow.gather @ network.placement, flow.system]]
    )
    readings = sparse.hstack([sparse.csr_array((network.branch_count, len(lower))), flow.to_reading])
    excess = _least_violation(
        (equations, np.concatenate([-(supplied @ fixed), flow.gather @ fixed + flow.bias])),
        (readings, flow.reading_min - flow.reading_bias, flow.reading_max - flow.reading_bias),
        np.concatenate([lower, -free]),
        np.concatenate([upper, free]),
    )
    return None if excess is None else Overloads(np.abs(excess))


def _least_violation(
    equations: tuple[sparse.sparray, Floats],
    ranges: tuple[sparse.sparray, Floats, Floats],
    lower: Floats,
    upper: Floats,
) -> Floats | None:
    """By how much each row must leave its range, signed, when their sum is least. None if none must."""
    from scipy.optimize import linprog  # slow to import, and only needed after a failure

    (matrix, right_side), (rows, low, high) = equations, ranges
    limited = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    if (count := len(limited)) == 0:
        return None
    # After the given variables come each row's value within its range, and its excess above and below.
    one, zeros = sparse.eye_array(count), np.zeros(count)
    least, most = np.r_[lower, low[limited], zeros, zeros], np.r_[upper, high[limited], [np.inf] * 2 * count]
    answer = linprog(
        np.repeat([0.0, 1.0], [len(lower) + count, 2 * count]),
        A_eq=sparse.block_array([[matrix, None, None, None], [rows.tocsr()[limited], -one, -one, one]]),
        b_eq=np.concatenate([right_side, zeros]),
        bounds=np.c_[least, most],
        method="highs-ipm",  # ends on a vertex; Clarabel's answer can be far off on large grids
        options={"time_limit": SEARCH_SECONDS, "primal_feasibility_tolerance": 1e-9},
    )
    if not answer.success or answer.fun <= TOLERANCE_MW:
        return None
    excess = np.zeros(len(low))
    excess[limited] = answer.x[-2 * count : -count] - answer.x[-count:]
    return excess
