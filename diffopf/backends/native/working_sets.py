"""Solving on the few scenarios and lines that matter, and proving that the rest do not.

Leaving a scenario or a line limit out relaxes the problem. So a solution under which no left-out scenario's
loss exceeds eta, and no left-out line is overloaded, solves the whole problem. Each member has working sets
of its own; members are solved together whenever theirs hold equally many scenarios.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from diffopf.backends.native import derivative, subproblem
from diffopf.backends.native.iterate import Iterate, Outcome
from diffopf.backends.native.settings import ACCURATE, CAUTIOUS, Settings, rough
from diffopf.backends.native.subproblem import Subproblem
from diffopf.backends.problem import Problem, Solution, Status, concatenate, in_member_order, select

# The most memory that one call of a kernel should need; larger groups are split.
KERNEL_BYTES = 512 * 2**20
# float64 numbers alive during a step, for each hinge and for each entry of the rows' matrix.
_NUMBERS_PER_HINGE, _NUMBERS_PER_ENTRY = 32, 4
_SCOUT_SCENARIOS, _THINNING = 100, 4
_NEW_LINES = 32
# Overloads and excess losses below this share of their scale are rounding.
_VIOLATION = 1e-9


class Kernels(NamedTuple):
    """The two steps that take the time, in one implementation."""

    interior_point: Callable[[Subproblem, Settings], tuple[Iterate, Outcome]]
    rank_scenarios: Callable[[Problem, Tensor, Tensor, Tensor, int], tuple[Tensor, Tensor]]


@dataclass(frozen=True, eq=False)
class _Group:
    """Members waiting for a solve on equally many scenarios."""

    members: Tensor  # [n]
    kept: Tensor  # [n, size] scenario indices
    watched: Tensor  # [n, branches] bool
    steps: Tensor  # [n] Newton steps so far


@dataclass(frozen=True, eq=False)
class _Attempt:
    solution: Solution
    eta: Tensor  # [n]
    reading: Tensor  # [n, branches]


def solve(problem: Problem, smoothing: float, kernels: Kernels) -> Solution:
    waiting = _first_groups(problem, smoothing, kernels)
    finished: list[tuple[Tensor, Solution]] = []
    while waiting:
        size = min(group.kept.shape[1] for group in waiting)
        group = concatenate([group for group in waiting if group.kept.shape[1] == size])
        waiting = [group for group in waiting if group.kept.shape[1] != size]
        for part in _within_memory(problem, group):
            attempt = _attempt(problem, part, smoothing, kernels, ACCURATE)
            with torch.no_grad():
                done, regrouped = _review(problem, part, attempt, kernels)
            waiting += regrouped
            if done is None:
                finished.append((part.members, attempt.solution))
            elif len(done):
                finished.append((part.members[done], select(attempt.solution, done)))
    return in_member_order(finished)


@torch.no_grad()
def _first_groups(problem: Problem, smoothing: float, kernels: Kernels) -> list[_Group]:
    batch, count, _ = problem.scenarios.shape
    members = torch.arange(batch, device=problem.tail.device)
    watched = members.new_zeros(batch, problem.network.host.branch_count, dtype=torch.bool)
    everyone = _Group(members, members.new_empty(batch, 0), watched, torch.zeros_like(members))
    sizes = _first_sizes(problem)
    distinct = [int(sizes)] if batch == 1 else sizes.unique().tolist()
    groups = []
    for size in distinct:
        group = everyone if len(distinct) == 1 else select(everyone, (sizes == size).nonzero()[:, 0])
        groups.append(
            _scouted(problem, group, size, smoothing, kernels) if size < count else _with_all(group, count)
        )
    return groups


def _first_sizes(problem: Problem) -> Tensor:
    """A margin above the tail's own count, rounded up to a ladder so that few sizes occur in a batch."""
    count = problem.scenarios.shape[1]
    if problem.mean_weight is not None:
        return torch.full_like(problem.tail, count, dtype=torch.int64)
    in_tail = problem.tail * count
    wanted = 1.15 * in_tail + 3 * in_tail.sqrt() + 8
    rung = (2 ** ((4 * wanted.log2()).ceil() / 4) / 4).ceil() * 4
    return torch.where(rung < 0.8 * count, rung, count).long()


def _with_all(group: _Group, count: int) -> _Group:
    return replace(
        group, kept=torch.arange(count, device=group.members.device).expand(len(group.members), -1)
    )


def _scouted(problem: Problem, group: _Group, size: int, smoothing: float, kernels: Kernels) -> _Group:
    """Choose ``size`` scenarios and the first lines, by rough solves on the worst scenarios so far.

    A large working set is thinned for those, with the rest standing for the ones taken out.
    """
    wind = problem.scenarios[:1] if problem.scenarios.stride(0) == 0 else problem.scenarios
    wind = wind[:, :_SCOUT_SCENARIOS].mean(1).expand(len(problem.tail), -1)[group.members]
    nothing = group.kept
    for stride in (1,) if size < 4 * _SCOUT_SCENARIOS else (size // _SCOUT_SCENARIOS, _THINNING):
        kept, _ = kernels.rank_scenarios(problem, group.members, wind, nothing, size)
        groups, winds, thinned = [], [], math.ceil(size / stride)
        for part in _within_memory(problem, replace(group, kept=kept[:, ::stride])):
            attempt = _attempt(problem, part, smoothing, kernels, rough(thinned), size / thinned)
            watched = _lines_to_watch(problem, part.watched, attempt.reading)
            groups.append(_Group(part.members, part.kept, watched, attempt.solution.iterations))
            winds.append(attempt.solution.sources[:, problem.network.host.unit_count :])
        group, wind = concatenate(groups), torch.cat(winds)
    return replace(group, kept=kernels.rank_scenarios(problem, group.members, wind, nothing, size)[0])


def _within_memory(problem: Problem, group: _Group) -> list[_Group]:
    count, host = len(group.members), problem.network.host
    if count == 1:
        return [group]
    rows = len(host.supplied) + int(group.watched.any(0).sum())
    hinges = group.kept.shape[1] * (problem.depth.shape[1] + 1) * host.farm_count
    numbers = _NUMBERS_PER_HINGE * (hinges + host.unit_count) + _NUMBERS_PER_ENTRY * rows * (
        rows + host.unit_count
    )
    fit = max(1, KERNEL_BYTES // (8 * numbers))
    return [group] if fit >= count else [select(group, slice(at, at + fit)) for at in range(0, count, fit)]


def _attempt(
    problem: Problem,
    group: _Group,
    smoothing: float,
    kernels: Kernels,
    settings: Settings,
    stands_for: float = 1,
) -> _Attempt:
    network = problem.network
    problem = problem.restricted(group.members, group.kept)
    if stands_for != 1:
        problem = replace(problem, probability=stands_for * problem.probabilities())
    lines = group.watched.any(0).nonzero()[:, 0]
    shared = subproblem.share(problem, lines)
    reduced = subproblem.build(problem, shared, lines, group.watched[:, lines], smoothing)
    with torch.no_grad():
        point, outcome = _solve_or_retry(reduced, settings, kernels)
        point.x.clamp_(reduced.lower, reduced.upper)  # rounding must not show as negative wind
        at_reach = point.x[:, :-1].abs().amax(1) > 0.99 * problem.reach()[:, 0]
        status = torch.where(outcome.converged, at_reach * Status.UNBOUNDED.value, Status.FAILED.value)
    x, y, mu = derivative.attach(reduced, point, status == Status.OPTIMAL)

    sources = x[:, len(lines) : -1]
    line_dual = y.new_zeros(group.watched.shape).index_copy(1, lines, y[:, shared.island_count :])
    solution = Solution(
        sources=sources,
        bus_price=-y @ shared.per_bus,
        line_dual=line_dual,
        multiplier=mu,
        status=status.to(torch.int8),
        iterations=group.steps + outcome.steps,
        residuals=outcome.residuals,
    )
    with torch.no_grad():
        _, reading = network.power_flow(network.injection(sources, problem.load))
    return _Attempt(solution, point.x[:, -1], reading)


def _solve_or_retry(problem: Subproblem, settings: Settings, kernels: Kernels) -> tuple[Iterate, Outcome]:
    point, outcome = kernels.interior_point(problem, settings)
    if settings is not ACCURATE or outcome.converged.all():
        return point, outcome
    failed = (~outcome.converged).nonzero()[:, 0]
    retried = kernels.interior_point(select(problem, failed), CAUTIOUS)
    retried[1].steps.add_(outcome.steps[failed])
    for whole, part in zip((point, outcome), retried, strict=True):
        for name, value in vars(whole).items():
            value[failed] = getattr(part, name)
    return point, outcome


def _review(
    problem: Problem, group: _Group, attempt: _Attempt, kernels: Kernels
) -> tuple[Tensor | None, list[_Group]]:
    """The positions in ``group`` that are done (None for all), and new groups for the others."""
    host, solution = problem.network.host, attempt.solution
    count, size = problem.scenarios.shape[1], group.kept.shape[1]
    wind = solution.sources[:, host.unit_count :]
    solved = solution.status != Status.FAILED
    watched = _lines_to_watch(problem, group.watched, attempt.reading)
    missed_line = solved & (watched != group.watched).any(1)
    missed_scenario = torch.zeros_like(solved)
    if size < count:
        _, worst_left_out = kernels.rank_scenarios(problem, group.members, wind, group.kept, size)
        missed_scenario = solved & (
            worst_left_out > attempt.eta + _VIOLATION * host.power_scale * host.price_scale
        )
    unfinished = missed_line | missed_scenario
    if not unfinished.any():
        return None, []

    following = _Group(group.members, group.kept, watched, solution.iterations)
    regrouped = [select(following, (missed_line & ~missed_scenario).nonzero()[:, 0])]
    growing = missed_scenario.nonzero()[:, 0]
    if len(growing):
        grown = select(following, growing)
        if 2 * size < 0.8 * count:
            kept, _ = kernels.rank_scenarios(problem, grown.members, wind[growing], grown.kept, 2 * size)
            regrouped.append(replace(grown, kept=kept))
        else:
            regrouped.append(_with_all(grown, count))
    return (~unfinished).nonzero()[:, 0], [group for group in regrouped if len(group.members)]


def _lines_to_watch(problem: Problem, watched: Tensor, reading: Tensor) -> Tensor:
    """Add the worst overloads only: relieving those removes most of the others."""
    network = problem.network
    scale = network.host.power_scale
    overload = torch.maximum(reading - network.reading_max, network.reading_min - reading)
    new = (overload > _VIOLATION * scale) & ~watched
    if not new.any():
        return watched
    severity = torch.where(new, overload / (reading.abs() + 1e-3 * scale), -torch.inf)
    allowed = watched.sum(1, keepdim=True).clamp(min=_NEW_LINES).clamp(max=watched.shape[1])
    least = severity.sort(1, descending=True).values.gather(1, allowed - 1)
    return watched | (new & (severity >= least))
