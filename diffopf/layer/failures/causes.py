"""One member's least violation in words: which rule, where, in which period and by how many MW."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffopf.backends import limits
from diffopf.backends.problem import Problem, Rule, Solution
from diffopf.grid.model import Floats
from diffopf.grid.notices import rows
from diffopf.grid.outages import branch_label

_LINES_NAMED = 5


class Cause(NamedTuple):
    text: str
    period: int | None = None


def contradictory(lower: Tensor, upper: Tensor) -> Tensor:
    return (lower > upper) | (lower == torch.inf) | (upper == -torch.inf)


def of_contradictory_limits(problem: Problem) -> Cause | None:
    assert problem.reading_min is not None and problem.reading_max is not None
    crossed = _by_period(problem, contradictory(problem.reading_min, problem.reading_max))
    if not crossed.any():
        return None
    period, row = np.argwhere(crossed)[0].tolist()
    line = branch_label(problem.horizon.network.host.grid, row)
    text = f"line {line} has angle and flow limits that contradict each other. Widen one of them."
    return _in_period(problem, period, text)


def bus_shortage(problem: Problem) -> Tensor:
    """The MW [B, buses] that each bus lacks with its sources and lines at their limits, or has over."""
    horizon, network, far = problem.horizon, problem.horizon.network, problem.reach()
    assert problem.reading_min is not None and problem.reading_max is not None

    def middle_and_span(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = lower.detach().clamp(-far, far), upper.detach().clamp(-far, far)
        return (upper + lower) / 2, (upper - lower) / 2

    output, leeway = map(horizon.by_period, middle_and_span(problem.lower, problem.upper))
    flow, room = (
        horizon.stacked(part) * network.carries
        for part in middle_and_span(problem.reading_min, problem.reading_max)
    )
    ends = network.branch_bus.flatten()
    lacking = -network.injection(output, horizon.stacked(problem.load.detach()))
    lacking.index_add_(1, ends, torch.cat([flow, -flow], 1))
    span = torch.zeros_like(lacking).index_add_(1, ends, torch.cat([room, room], 1))
    span.index_add_(
        1, network.source_bus.flatten(), (leeway[:, None] * network.source_share.abs()).flatten(1)
    )
    return (lacking - lacking.clamp(-span, span)).reshape(problem.load.shape)


def of_cut_off_bus(problem: Problem, tolerance: float) -> Cause | None:
    shortage = _by_period(problem, bus_shortage(problem))
    shortage[~(np.abs(shortage) > tolerance)] = 0.0
    if not shortage.any():
        return None
    period, bus = divmod(int(np.abs(shortage).argmax()), shortage.shape[1])
    host, amount = problem.horizon.network.host, _megawatts(abs(shortage[period, bus]))
    branches, lacks = host.grid.branches, shortage[period, bus] > 0
    lines = host.flow.carries & ((branches.from_bus == bus) | (branches.to_bus == bus))
    fault, shedding = (
        ("lacks", ", or allow load shedding with shed_price") if lacks else ("has a surplus of", "")
    )
    text = (
        f"the lines cannot carry the load. Bus {host.grid.buses.number[bus]} {fault} {amount} with its own "
        f"sources and {rows('branch', lines) if lines.any() else 'no branch'} at their flow or angle limits. "
        f"Raise those limits or change the load{shedding}."
    )
    return _in_period(problem, period, text, shortage)


def of_violation(rule: Rule, problem: Problem, solution: Solution, tolerance: float) -> Cause | None:
    """None if the solution of the softened ``problem`` keeps the rule."""
    sources = solution.sources
    if rule == "balances":
        return _of_levels(problem, sources, tolerance) or _of_imbalance(problem, sources, tolerance)
    loading = limits.loadings(problem, sources.new_zeros(1, dtype=torch.int64), sources).get(rule)
    if loading is None or not (loading.excess > tolerance).any():
        return None
    excess = _by_period(problem, loading.excess.relu())
    excess[excess <= tolerance] = 0.0
    if rule == "lines":  # on a large grid the search ends before it has relieved all others
        excess *= np.isin(np.arange(excess.size) + 1, solution.limit_key.cpu().numpy()).reshape(excess.shape)
    if rule == "ramps":
        assert problem.ramp_max is not None
        return _of_ramps(problem, excess, _by_period(problem, loading.value > problem.ramp_max))
    period = int(excess.sum(1).argmax())
    outage = None
    if isinstance(loading.first_key, Tensor):
        outage = _by_period(problem, limits.decode(problem, loading.first_key)[1])[period]
    return _in_period(problem, period, _of_overloads(problem, period, excess[period], outage), excess)


def _by_period(problem: Problem, values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy().reshape(problem.horizon.periods, -1)


def _in_period(problem: Problem, period: int, text: str, violation: Floats | None = None) -> Cause:
    """``violation`` [periods, elements] shows whether other periods fail too."""
    if (count := problem.horizon.periods) == 1:
        return Cause(text)
    others = 0 if violation is None else int(violation.any(1).sum()) - 1
    more = f" (and {others} more)" if others else ""
    return Cause(f"in period {period + 1} of {count}{more}, {text}", period)


def _megawatts(value: float) -> str:
    return f"{value:,.2f} MW" if value >= 0.1 else f"{value:.2g} MW"


def _of_levels(problem: Problem, sources: Tensor, tolerance: float) -> Cause | None:
    storage = problem.horizon.network.host.storage
    if storage is None or problem.inflow is None:
        return None
    needed = problem.horizon.levels @ sources[0].cpu().numpy()
    missing = needed.reshape(-1, len(storage)) - _by_period(problem, problem.inflow)
    broken = np.abs(missing) > tolerance
    if not broken.any():
        return None
    # The gap is spread over the periods that lead up to the level.
    first, store = np.argwhere(broken)[0].tolist()
    last = first + int(np.append(broken[first:, store], False).argmin()) - 1
    gap = missing[first : last + 1, store].sum()
    text = (
        f"{storage.name[store]} cannot reach the level that it must have: at best it stays "
        f"{_megawatts(abs(gap))}h {'below' if gap > 0 else 'above'} it. "
        "Change that level, or raise the store's power."
    )
    return _in_period(problem, last, text)


def _of_imbalance(problem: Problem, sources: Tensor, tolerance: float) -> Cause | None:
    horizon, network = problem.horizon, problem.horizon.network
    injection = network.injection(horizon.by_period(sources), horizon.stacked(problem.load))
    missing = -_by_period(problem, network.by_island(injection))
    missing[np.abs(missing) <= tolerance] = 0.0
    if not missing.any():
        return None
    period, island = divmod(int(np.abs(missing).argmax()), missing.shape[1])
    reference, amount = network.host.flow.reference, _megawatts(abs(missing[period, island]))
    where = f" in the island of bus {network.host.grid.buses.number[reference[island]]}" * (
        len(reference) > 1
    )
    stores = "" if network.host.storage is None else " The levels that the stores must reach count too."
    text = (
        f"too little capacity{where}: demand exceeds it by {amount}. "
        "Lower the load, add capacity, or allow load shedding with shed_price."
        if missing[period, island] > 0
        else f"too much minimum output{where}: it exceeds demand by {amount}. "
        "Raise the load, or lower the generators' minimum outputs or any fixed wind."
    )
    return _in_period(problem, period, text + stores, missing)


def _of_ramps(problem: Problem, excess: Floats, rising: np.ndarray) -> Cause:
    period = int(excess.sum(1).argmax())
    rises = bool(rising[period, excess[period].argmax()])
    short = excess[period] * (rising[period] == rises)
    before = "the period before" if period else "initial_generation"
    text = (
        f"the generators cannot {'rise' if rises else 'fall'} fast enough from {before} to follow the load: "
        f"at best {rows('generator', short)} must exceed ramp_{'up' if rises else 'down'} by "
        f"{_megawatts(short.sum())} in all. Raise those ramps, or add storage."
    )
    return _in_period(problem, period, text, excess)


def _of_overloads(problem: Problem, period: int, excess: Floats, outage: np.ndarray | None) -> str:
    host = problem.horizon.network.host
    assert problem.reading_min is not None and problem.reading_max is not None
    lower, upper = (
        _by_period(problem, bound)[period] for bound in (problem.reading_min, problem.reading_max)
    )
    by_angle = np.minimum(upper, -lower) == np.minimum(host.flow.angle_max, -host.flow.angle_min)
    worst = np.argsort(-excess)[: np.count_nonzero(excess)]

    def described(row: int) -> str:
        line = f"line {branch_label(host.grid, row)} is {_megawatts(excess[row])} over its"
        if outage is not None:
            return f"{line} limit after the loss of {branch_label(host.grid, host.lost[outage[row]])}"
        return f"{line} {'angle or flow limit' if by_angle[row] else 'limit'}"

    more = f", and {len(worst) - _LINES_NAMED} more" if len(worst) > _LINES_NAMED else ""
    shedding = "" if host.shed_price else ", or allow load shedding with shed_price"
    fault, remedy = "the lines cannot carry the load", "Raise those limits or change the load"
    if outage is not None:
        fault, remedy = "no dispatch survives every outage", "Raise those limits, leave those outages out"
    return f"{fault}. At best {', '.join(map(described, worst[:_LINES_NAMED]))}{more}. {remedy}{shedding}."
