"""The families' rows as one matrix, in one of two forms of the network.

While few flows are limited, a flow is a PTDF row on the injections. Once they are many, the power flow's
*state* (the bus angles) joins x, with a row that settles each, and every row is sparse.

An inequality's row equates it with a *value*, a variable that carries its bounds. So x holds any states, the
lazy rows' values, any violations, the other rows' values, the problem's own variables, and then eta.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from diffopf.backends.family import Coefficients, Family
from diffopf.backends.lazy import Watched
from diffopf.backends.matrices import Dense, Matrix, Sparse, joined_blocks
from diffopf.backends.once import once
from diffopf.backends.problem import Problem
from diffopf.grid.horizon import Horizon
from diffopf.grid.model import Floats, Ints
from diffopf.grid.power_flow import selection

# Multiplications in a step with PTDF rows that take as long as one bus or branch of the power flow does.
# Over several periods those rows are stored sparsely, which makes each multiplication dearer.
WORK_PER_ELEMENT, WORK_PER_ELEMENT_OVER_TIME = 2500, 100
# What a broken limit will cost in PTDF rows for each bus or branch. A batch shares that work.
WORK_OF_PTDF = 55
# Below this many multiplications a step, a dense matrix is quicker than setting up a sparse one.
LEAST_SPARSE_WORK = 1_000_000
# The rows of one period are stored densely if at least this share of their entries is filled.
_DENSE_SHARE = 0.25
# The share of the broken limits that will have to be watched in the end.
LASTING_SHARE = 0.4
# float64 numbers that a member's step needs, for each dense entry and for each sparse row or bus.
_NUMBERS_PER_ENTRY, _NUMBERS_PER_ELEMENT = 4, 150
_KEPT_ROWS, _FEW_ROWS = 16, 8


@dataclass(frozen=True, eq=False)
class Rows:
    """matrix x = per_bus demand + constant, plus the right sides of the families that are equations."""

    matrix: Dense | Sparse  # [R, V]
    per_bus: Dense | Sparse  # [R, buses]
    constant: Tensor  # [R]
    positions: dict[str, Tensor]  # of each family's rows
    place: dict[str, slice]  # where those lie among the R
    values: dict[str, slice]  # where their values lie in x, in that order
    violations: slice  # of x: how far each breakable row is above its value, then how far below
    sources: slice  # of x: the problem's own variables
    state_count: int  # row i settles state i
    added: slice  # of x: the variables that families add
    cost_places: tuple[Ints, Ints]  # the row and the column of each of the ``CostEntries``


class _Block(NamedTuple):
    """Some rows: on_variables @ variables + on_states @ states - on_buses @ demand + constant."""

    on_variables: Matrix
    on_buses: Matrix | None
    on_states: Matrix | None
    constant: Floats


def _needs_states(problem: Problem, flows: float, new_flows: float = 0) -> bool:
    """Whether this many limited flows for each member are quicker with states than as PTDF rows."""
    host, rows = problem.horizon.network.host, flows / problem.horizon.periods
    work, elements = rows * rows * host.unit_count, host.bus_count + host.branch_count
    if problem.horizon.periods > 1:
        return work > WORK_PER_ELEMENT_OVER_TIME * elements
    work += WORK_OF_PTDF * new_flows * elements / len(problem.tail)
    return work > max(WORK_PER_ELEMENT * elements, LEAST_SPARSE_WORK)


def _most_flows(problem: Problem, watched: Watched) -> int:
    """The most flows that a member watches."""
    counts = [(watched[family.name] >= 0).sum(1) for family in problem.lazy if family.limits_flows]
    return int(torch.stack(counts).sum(0).max()) if counts else 0


def with_all_rows_if_many(problem: Problem, watched: Watched, broken: Tensor) -> Watched:
    """With states, a line's row costs so little that all of them are cheaper than one more round."""
    most = int(broken.max())
    if not _needs_states(problem, max(_most_flows(problem, watched), LASTING_SHARE * most), most):
        return watched
    grown = dict(watched)
    for family in (family for family in problem.lazy if family.all_rows_within):
        limited, needed = family.limited(), int((watched[family.name] >= 0).sum(1).max())
        if len(limited) / family.all_rows_within <= needed:
            grown[family.name] = limited.expand(len(broken), -1)
    return grown


def numbers_for(problem: Problem, watched: Watched) -> int:
    """About how many float64 numbers one member's rows need during a step."""
    horizon, host = problem.horizon, problem.horizon.network.host
    eager = sum(family.upper.shape[1] for family in problem.families if not family.is_lazy)
    as_sparse = _NUMBERS_PER_ELEMENT * (horizon.periods * (host.bus_count + host.branch_count) + eager)
    if horizon.periods > 1 or _needs_states(problem, sum(rows.shape[1] for rows in watched.values())):
        return as_sparse
    rows = eager + sum(len(positions.unique()) for positions in watched.values() if positions.shape[1])
    return _NUMBERS_PER_ENTRY * rows * (rows + horizon.size)


def rows_for(problem: Problem, watched: Watched, with_states: bool = False) -> tuple[Rows, dict[str, Tensor]]:
    """The rows that any member watches, and for each lazy family which of them [n, rows] each one needs.

    A family is left out of the latter where all members take all: a sparse matrix has one pattern.
    """
    lazy, own = dict[str, Ints](), dict[str, Tensor]()
    for name, positions in watched.items():
        if positions.shape[1] and len(positions) == 1:
            lazy[name] = np.setdiff1d(positions.tolist(), -1)
        elif positions.shape[1]:
            distinct, place = pad(positions, (1, 0), value=-1).unique(return_inverse=True)
            needs = place.new_zeros(len(place), len(distinct), dtype=torch.bool).scatter_(1, place, True)
            lazy[name], own[name] = np.array(distinct[1:].tolist(), np.int64), needs[:, 1:]
    flows = sum(len(lazy.get(family.name, ())) for family in problem.lazy if family.limits_flows)
    if not with_states and _needs_states(problem, flows):
        is_shared = not own or problem.horizon.periods > 1
        with_states = is_shared or _needs_states(problem, _most_flows(problem, watched))
    rows = (_recurring if problem.soft is None else _assembled)(problem, lazy, with_states)
    return rows, own if isinstance(rows.matrix, Dense) else {}


def _recurring(problem: Problem, lazy: dict[str, Ints], with_states: bool) -> Rows:
    """Most calls start with no lazy row, and end with the same few or with all lines. Those are kept."""
    key = tuple((name, positions.tobytes()) for name, positions in lazy.items())
    are_few = sum(map(len, lazy.values())) <= _FEW_ROWS
    if not (are_few or with_states):
        return _assembled(problem, lazy, with_states)
    kept, structures = _kept(problem.horizon), (family.structure for family in problem.families)
    kind = with_states, key if are_few else None, *structures
    known_key, rows = kept.get(kind, (None, None))
    if rows is None or known_key != key:
        with torch.inference_mode(False):  # they may serve a later training step
            rows = _assembled(problem, lazy, with_states)
        if len(kept) >= _KEPT_ROWS:
            kept.clear()
        kept[kind] = key, rows
    return rows


@once
def _kept(_: Horizon) -> dict[Hashable, tuple[object, Rows | None]]:
    return {}


def _assembled(problem: Problem, lazy: dict[str, Ints], with_states: bool) -> Rows:
    horizon, placed = problem.horizon, problem.horizon.network.placed
    blocks = [_power_flow(horizon)] if with_states else []
    state_count = height = sum(len(block.constant) for block in blocks)
    positions, place = dict[str, Ints](), dict[str, slice]()
    for family in problem.families:
        own = lazy.get(family.name, np.arange(0 if family.is_lazy else family.upper.shape[1]))
        positions[family.name], place[family.name] = own, slice(height, height + len(own))
        if len(own):
            blocks.append(_block(horizon, family, own, with_states))
        height += len(own)

    # Each value and each violation stands in one row. These are those rows, in the order of x.
    inequalities = [family for family in problem.families if not family.is_equation]
    soft = np.arange(0)
    for family in (family for family in problem.families if family.name == problem.soft):
        soft = place[family.name].start + family.breakable(horizon, positions[family.name])
    parts = [(f.name, np.r_[place[f.name]]) for f in inequalities if f.is_lazy]
    parts += [("", np.r_[soft, soft])] + [
        (f.name, np.r_[place[f.name]]) for f in inequalities if not f.is_lazy
    ]
    values, width = dict[str, slice](), state_count
    for name, rows in parts:
        values[name], width = slice(width, width + len(rows)), width + len(rows)
    violations, own_row = values.pop(""), np.concatenate([rows for _, rows in parts])
    sign = -np.ones(len(own_row))
    sign[violations.start - state_count + len(soft) :][: len(soft)] = 1.0
    own_columns = sparse.coo_array((sign, (own_row, np.arange(len(sign)))), shape=(height, len(sign)))

    tops = np.cumsum([0, *(len(block.constant) for block in blocks)]).tolist()
    on_x, on_buses = [(0, state_count, own_columns)], []
    for top, block in zip(tops, blocks, strict=False):
        on_x += [(top, 0, block.on_states), (top, width, block.on_variables)]
        on_buses.append((top, 0, block.on_buses))
    shape = height, width + horizon.size + 1
    cost_places = np.arange(0), np.arange(0)
    for family in problem.families:
        if (costs := family.cost_entries) is not None:
            priced = np.flatnonzero(costs.position >= 0)
            cost_places = place[family.name].start + costs.position[priced], width + priced
    is_dense = not (with_states or len(cost_places[0])) and _is_dense(
        problem, shape, sum(block.on_variables.size for block in blocks)
    )
    return Rows(
        matrix=joined_blocks(shape, on_x, placed if is_dense else None),
        per_bus=joined_blocks((height, problem.load.shape[1]), on_buses, placed if is_dense else None),
        constant=placed(-np.concatenate([block.constant for block in blocks])),
        positions={name: placed(own) for name, own in positions.items()},
        place=place,
        values=values,
        violations=violations,
        sources=slice(width, -1),
        state_count=state_count,
        added=slice(width + horizon.units.stop, width + horizon.wind.start),
        cost_places=cost_places,
    )


def _is_dense(problem: Problem, shape: tuple[int, int], filled: int) -> bool:
    (height, width), horizon = shape, problem.horizon
    if horizon.periods > 1:
        return height * height * width + problem.scenarios.shape[2] ** 3 <= LEAST_SPARSE_WORK
    return height * height * width <= LEAST_SPARSE_WORK or filled >= _DENSE_SHARE * height * horizon.size


@once
def _power_flow(horizon: Horizon) -> _Block:
    """The rows that settle the states."""
    flow = horizon.network.host.flow
    on_buses, on_states = horizon.each_period(flow.gather), -horizon.each_period(flow.system)
    return _Block(on_buses @ horizon.placement, on_buses, on_states, np.tile(flow.bias, horizon.periods))


def _block(horizon: Horizon, family: Family, positions: Ints, with_states: bool) -> _Block:
    if family.is_lazy:
        return _reduced(horizon, family.coefficients(horizon, positions), with_states)
    known, kind = _eager_blocks(horizon), (family.name, with_states)
    structure, block = known.get(kind, (None, None))
    if block is None or structure != family.structure:
        coefficients = family.sparse_coefficients if with_states else family.coefficients
        block = _reduced(horizon, coefficients(horizon, positions), with_states)
        known[kind] = family.structure, block
    return block


@once
def _eager_blocks(_: Horizon) -> dict[Hashable, tuple[Hashable, _Block | None]]:
    return {}


def _reduced(horizon: Horizon, coefficients: Coefficients, with_states: bool) -> _Block:
    """Readings become states or injections, and injections and all else become variables."""
    flow, direct = horizon.network.host.flow, dict(coefficients)
    on_buses: Matrix | None = direct.pop("injection", None)
    on_states, constant = None, np.zeros(next(iter(coefficients.values())).shape[0])
    if (weight := direct.pop("reading", None)) is not None:
        at_rest = flow.reading_bias if with_states else flow.reading_at_rest
        constant = weight @ np.tile(at_rest, horizon.periods)
        if with_states:
            on_states = weight @ horizon.each_period(flow.to_reading)
        else:
            on_buses = (
                _ptdf_rows(horizon, weight) if on_buses is None else on_buses + _ptdf_rows(horizon, weight)
            )
    terms = [part @ horizon.matrix(name) for name, part in direct.items()]
    terms += [] if on_buses is None else [on_buses @ horizon.placement]
    on_variables = sum(terms[1:], terms[0]) if terms else sparse.csr_array((len(constant), horizon.size))
    return _Block(on_variables, on_buses, on_states, constant)


def _ptdf_rows(horizon: Horizon, weight: sparse.csr_array) -> Matrix:
    """From weights on the readings of all periods to weights on the injections of all periods."""
    host, periods = horizon.network.host, horizon.periods
    if periods == 1:
        return host.flow.weighted_ptdf(weight)
    # Each row is cut into its periods, and only the pieces with entries get a PTDF row.
    pieces = weight.reshape(weight.shape[0] * periods, host.branch_count).tocsr()
    filled = np.flatnonzero(np.diff(pieces.indptr))
    spread = selection(filled, pieces.shape[0]).T @ sparse.csr_array(host.flow.weighted_ptdf(pieces[filled]))
    return spread.reshape(weight.shape[0], periods * host.bus_count).tocsr()
