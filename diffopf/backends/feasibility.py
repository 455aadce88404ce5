"""Why one member's network constraints cannot be met, in MW."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from diffopf.backends.problem import Problem
from diffopf.grid.model import Floats
from diffopf.grid.network import Network

# Violations below this many MW are rounding, not a cause.
TOLERANCE_MW = 1e-7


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
    from scipy.optimize import linprog  # slow to import, and only needed after a failure

    balance = network.membership @ network.placement
    spare = sparse.eye_array(balance.shape[0])
    slack_count = 2 * balance.shape[0]
    answer = linprog(
        np.concatenate([np.zeros(len(lower)), np.ones(slack_count)]),
        A_eq=sparse.hstack([balance, spare, -spare]),
        b_eq=-(network.membership @ fixed),
        bounds=[*zip(lower, upper, strict=True), *[(0, np.inf)] * slack_count],
        options={"primal_feasibility_tolerance": 1e-9},
    )
    if not answer.success or answer.fun <= TOLERANCE_MW:
        return None
    short, surplus = answer.x[len(lower) :].reshape(2, -1)
    island = int(np.argmax(short + surplus))
    return Imbalance(island, float(short[island] - surplus[island]))


def _overloads(network: Network, fixed: Floats, lower: Floats, upper: Floats) -> Overloads | None:
    from scipy.optimize import linprog

    flow = network.flow
    if flow.impossible.any():
        return Overloads(np.where(flow.impossible, np.inf, 0.0))
    limited = np.flatnonzero(np.isfinite(flow.reading_min) | np.isfinite(flow.reading_max))
    count, states = len(limited), flow.system.shape[0]
    if count == 0:
        return None
    one = sparse.eye_array(count)
    # Columns: sources, the power-flow state, each reading within its limits, and its excess above and below.
    equations = sparse.block_array(
        [
            [network.membership @ network.placement, None, None, None, None],
            [-flow.gather @ network.placement, flow.system, None, None, None],
            [None, flow.to_reading[limited], -one, -one, one],
        ]
    )
    answer = linprog(
        np.concatenate([np.zeros(len(lower) + states + count), np.ones(2 * count)]),
        A_eq=equations,
        b_eq=np.concatenate(
            [-(network.membership @ fixed), flow.gather @ fixed + flow.bias, -flow.reading_bias[limited]]
        ),
        bounds=[
            *zip(lower, upper, strict=True),
            *[(-np.inf, np.inf)] * states,
            *zip(flow.reading_min[limited], flow.reading_max[limited], strict=True),
            *[(0, np.inf)] * (2 * count),
        ],
    )
    if not answer.success or answer.fun <= TOLERANCE_MW:
        return None
    excess = np.zeros(network.branch_count)
    excess[limited] = answer.x[-2 * count :].reshape(2, -1).sum(0)
    return Overloads(excess)
