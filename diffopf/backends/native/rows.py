"""The rows of a subproblem: the balances, then the watched limits, then the stores' levels.

A limit's row equates what it bounds with a variable that carries the bounds. While the limited flows are few,
they are PTDF rows, and each island has one balance. Once they are many, the power flow's state joins x, each
bus has a balance, and every row is sparse. So x starts with any states, the limits' values and violations.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from diffopf.backends.limits import Limits, flow_count, line_keys, ramp_keys
from diffopf.backends.native.matrices import Dense, Sparse
from diffopf.backends.native.once import once
from diffopf.backends.problem import Problem
from diffopf.grid.horizon import Horizon
from diffopf.grid.model import Floats
from diffopf.grid.power_flow import selection

# Multiplications in a step with PTDF rows that take as long as one bus or branch of the power flow does.
# Over several periods those rows are stored sparsely, which makes each multiplication dearer.
WORK_PER_ELEMENT, WORK_PER_ELEMENT_OVER_TIME = 2500, 100
# What a broken limit will cost in PTDF rows for each bus or branch. A batch shares that work.
WORK_OF_PTDF = 55
# Below this many multiplications a step, a dense matrix is quicker than setting up a sparse one.
LEAST_SPARSE_WORK = 1_000_000
# The share of the broken limits that will have to be watched in the end.
LASTING_SHARE = 0.4
# Ramps fill the factor in, so all are taken only where they are at most this many times those needed so far.
_ALL_RAMPS_WITHIN = 4
# Breaking a store's level costs this many times as much as an imbalance, so that it is blamed last.
_LEVEL_PENALTY = 100.0
# float64 numbers that a member's step needs, for each dense entry and for each element of the power flow.
_NUMBERS_PER_ENTRY, _NUMBERS_PER_ELEMENT = 4, 150


@dataclass(frozen=True, eq=False)
class Rows:
    """matrix x = per_bus demand + constant, plus the inflow in the rows of the levels."""

    matrix: Dense | Sparse  # [R, V]
    per_bus: Dense | Sparse  # [R, buses]
    constant: Tensor  # [R]
    limits: Limits
    limit_rows: slice
    sources: slice  # of x
    state_count: int = 0  # row i settles state i
    penalty: Tensor | None = None  # of each violation, in typical prices

    @property
    def levels(self) -> slice:
        return slice(self.limit_rows.stop, None)


def _needs_states(problem: Problem, flows: float, new_flows: float = 0) -> bool:
    """Whether this many limited flows for each member are quicker with states than as PTDF rows."""
    host, rows = problem.horizon.network.host, flows / problem.horizon.periods
    work, elements = rows * rows * host.unit_count, host.bus_count + host.branch_count
    if problem.horizon.periods > 1:
        return work > WORK_PER_ELEMENT_OVER_TIME * elements
    work += WORK_OF_PTDF * new_flows * elements / len(problem.tail)
    return work > max(WORK_PER_ELEMENT * elements, LEAST_SPARSE_WORK)


def with_all_lines_if_many(problem: Problem, watched: Tensor, broken: Tensor) -> Tensor:
    """With states, a line's row costs so little that all of them are cheaper than one more round."""
    flows, most = torch.stack([flow_count(problem, watched).max(), broken.max()]).tolist()
    if problem.reading_max is None or not _needs_states(problem, max(flows, LASTING_SHARE * most), most):
        return watched
    everyones, others = line_keys(problem), watched * (watched > problem.reading_max.shape[1])
    ramps = ramp_keys(problem)
    if len(ramps) and (is_ramp := others >= ramps[0]).sum(1).max() * _ALL_RAMPS_WITHIN >= len(ramps):
        everyones, others = torch.cat([everyones, ramps]), others * ~is_ramp
    return torch.cat([everyones.expand(len(watched), -1), others[:, others.any(0)]], 1)


def numbers_for(problem: Problem, watched: Tensor) -> int:
    """About how many float64 numbers one member's rows need during a step."""
    horizon, host = problem.horizon, problem.horizon.network.host
    if horizon.periods > 1 or _needs_states(problem, watched.shape[1]):
        return _NUMBERS_PER_ELEMENT * horizon.periods * (host.bus_count + host.branch_count)
    rows = len(host.supplied) + (len(watched.unique()) if watched.shape[1] else 0)
    return _NUMBERS_PER_ENTRY * rows * (rows + host.unit_count)


def rows_for(problem: Problem, watched: Tensor) -> tuple[Rows, Tensor | None]:
    """The rows for all keys in ``watched`` [n, limits], and which of them [n, keys] each member needs.

    That is None where all members must take all: a sparse matrix has one pattern.
    """
    own = None
    if watched.shape[1] == 0:
        keys = watched.flatten()
    elif len(watched) == 1:
        keys = pad(watched, (1, 0)).unique()[1:]
    else:
        keys, position = pad(watched, (1, 0)).unique(return_inverse=True)
        own = watched.new_zeros(len(watched), len(keys), dtype=torch.bool).scatter_(1, position, True)
        keys, own = keys[1:], own[:, 1:]
    with_states = _needs_states(problem, len(keys)) and _needs_states(problem, int(flow_count(problem, keys)))
    if with_states and own is not None and problem.horizon.periods == 1:
        with_states = _needs_states(problem, int(own.sum(1).max()))
    if problem.soft is not None or (len(keys) and not with_states):
        rows = _made(problem, keys, with_states)
    else:
        kept, kind = _recurring(problem.horizon), (with_states, len(keys) > 0)
        if (known := kept.get(kind)) is None or (len(keys) and not known.limits.keys.equal(keys)):
            with torch.inference_mode(False):  # they may serve a later training step
                known = kept[kind] = _made(problem, keys.clone(), with_states)
        rows = known
    return rows, own if isinstance(rows.matrix, Dense) else None


@once
def _recurring(_: Horizon) -> dict[tuple[bool, bool], Rows]:
    """Most calls start with no limit, and a congested grid ends with all lines. Those rows are kept."""
    return {}


def _made(problem: Problem, keys: Tensor, with_states: bool) -> Rows:
    limits = Limits.of(problem, keys)
    is_plain = problem.horizon.periods == 1 and problem.inflow is None and problem.soft is None
    if is_plain and not with_states and len(limits.ramps) == 0:
        return _on_device(problem, limits)
    return _on_host(problem, limits, with_states)


def _on_device(problem: Problem, limits: Limits) -> Rows:
    """What ``_on_host`` gives for one period with a few flows, without leaving the device."""
    network, count = problem.horizon.network, len(limits.keys)
    per_bus, matrix = network.island_rows, network.island_matrix
    islands, constant = len(per_bus), matrix[:, -1]
    if count:
        ptdf, at_rest = _flows_on_device(problem, limits)
        per_bus, flows = torch.cat([per_bus, ptdf]), pad(network.per_source(ptdf), (count, 1))
        flows.diagonal()[:] = -1
        matrix = torch.cat([pad(matrix, (count, 0)), flows])
        constant = torch.cat([constant, -at_rest])
    return Rows(
        Dense(matrix), Dense(per_bus), constant, limits, slice(islands, islands + count), slice(count, -1)
    )


def _flows_on_device(problem: Problem, limits: Limits) -> tuple[Tensor, Tensor]:
    """The limited flows' PTDF rows, and their values with nothing injected."""
    network = problem.horizon.network

    def of_flows(of_branches: Callable[[Tensor], Tensor]) -> Tensor:
        lines = of_branches(limits.lines)
        if len(limits.lost) == 0:
            return lines
        moved = of_branches(limits.limiting).addcmul_(limits.factor[:, None], of_branches(limits.lost))
        return torch.cat([lines, moved])

    def ptdf(branches: Tensor) -> Tensor:
        if network.ptdf is not None:
            return network.ptdf.index_select(0, branches)
        known, wanted = _known_ptdf(problem), branches.tolist()
        if new := sorted(set(wanted) - known.keys()):
            known.update(
                zip(
                    new,
                    network.host.flow.weighted_ptdf(selection(np.array(new), len(network.limit))),
                    strict=True,
                )
            )
        rows = np.array([known[branch] for branch in wanted]).reshape(-1, network.host.bus_count)
        return torch.from_numpy(rows).to(network.device)

    return of_flows(ptdf), of_flows(lambda branches: network.reading_at_rest[branches, None])[:, 0]


@once
def _known_ptdf(_: Problem) -> dict[int, Floats]:
    """The rows that the earlier rounds of a solve have made."""
    return {}


def _on_host(problem: Problem, limits: Limits, with_states: bool) -> Rows:
    horizon, network = problem.horizon, problem.horizon.network
    flow, weight = network.host.flow, limits.weights(problem)
    if with_states:
        per_bus, per_state, constant = horizon.bus_balances
        per_state = sparse.vstack([per_state, weight @ horizon.each_period(flow.to_reading)], format="csr")
        at_rest = flow.reading_bias
    else:
        per_bus, per_state, constant = horizon.island_balances
        per_bus = sparse.vstack([per_bus, _ptdf_rows(horizon, weight)], format="csr")
        at_rest = network.reading_at_rest.cpu().numpy()
    balances, count = len(constant), len(limits.keys)
    constant = np.r_[constant, -weight @ np.tile(at_rest, horizon.periods)]
    direct = [horizon.levels]
    if len(limits.ramps):
        direct.insert(0, horizon.ramps[limits.ramps.cpu().numpy()])
    total = len(constant) + sum(part.shape[0] for part in direct)
    on_sources = sparse.vstack(
        [_with_rows(per_bus, len(constant)) @ horizon.placement, *direct], format="csr"
    )

    soft, penalty = _soft_rows(problem, limits, balances, total)
    own_row = np.r_[np.arange(balances, balances + count), soft, soft]
    sign = np.repeat([-1.0, -1.0, 1.0], [count, len(soft), len(soft)])
    own = sparse.csr_array((sign, (own_row, np.arange(len(sign)))), shape=(total, len(sign)))
    matrix = sparse.hstack([_with_rows(per_state, total), own, on_sources], format="csr")
    matrix.resize(total, matrix.shape[1] + 1)

    farms = problem.scenarios.shape[2]
    work = total * total * matrix.shape[1] + (farms**3 if horizon.periods > 1 else 0)
    is_dense = not with_states and work <= LEAST_SPARSE_WORK

    def stored(entries: sparse.csr_array) -> Dense | Sparse:
        return Dense(network.placed(entries.toarray())) if is_dense else Sparse(entries)

    return Rows(
        matrix=stored(matrix)
        if with_states or horizon.periods > 1
        else Dense(network.placed(matrix.toarray())),
        per_bus=stored(_with_rows(per_bus, total)),
        constant=network.placed(np.pad(constant, (0, total - len(constant)))),
        limits=limits,
        limit_rows=slice(balances, balances + count),
        sources=slice(per_state.shape[1] + len(sign), -1),
        state_count=per_state.shape[1],
        penalty=None if problem.soft is None else network.placed(np.tile(penalty, 2)),
    )


def _with_rows(matrix: sparse.csr_array, count: int) -> sparse.csr_array:
    """Filled up with empty rows."""
    starts = np.pad(matrix.indptr, (0, count - matrix.shape[0]), mode="edge")
    return sparse.csr_array((matrix.data, matrix.indices, starts), shape=(count, matrix.shape[1]))


def _ptdf_rows(horizon: Horizon, weight: sparse.csr_array) -> sparse.csr_array:
    """From weights on the readings of all periods to weights on the injections. No row spans two periods."""
    host, count = horizon.network.host, weight.shape[0]
    if count == 0:
        return sparse.csr_array((0, horizon.periods * host.bus_count))
    period, branch = np.divmod(weight.indices, host.branch_count)
    within = sparse.csr_array((weight.data, branch, weight.indptr), shape=(count, host.branch_count))
    columns = period[weight.indptr[:-1], None] * host.bus_count + np.arange(host.bus_count)
    entries = host.flow.weighted_ptdf(within).ravel(), columns.ravel(), np.arange(count + 1) * host.bus_count
    return sparse.csr_array(entries, shape=(count, horizon.periods * host.bus_count))


def _soft_rows(problem: Problem, limits: Limits, balances: int, total: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that may be broken, and the penalty of each."""
    ends = np.cumsum([0, balances, len(limits.lines), len(limits.limiting), len(limits.ramps)])
    rows = {
        None: np.arange(0),
        "balances": np.r_[:balances, ends[-1] : total],
        "lines": np.arange(*ends[1:3]),
        "outages": np.arange(*ends[2:4]),
        "ramps": np.arange(*ends[3:5]),
    }[problem.soft]
    return rows, np.where(rows < ends[-1], 1.0, _LEVEL_PENALTY)
