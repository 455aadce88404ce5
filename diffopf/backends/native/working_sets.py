"""Solving on the few scenarios and limits that matter, and proving that the rest do not.

Leaving a scenario or a limit out relaxes the problem. So a solution under which no left-out scenario's loss
exceeds eta, and no left-out limit is broken, solves the whole problem. Each member has working sets of its
own; members are solved together whenever theirs hold equally many scenarios.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from diffopf.backends import limits, progress
from diffopf.backends.first_order import off_graph
from diffopf.backends.native import derivative, rows
from diffopf.backends.native.iterate import Iterate, Outcome
from diffopf.backends.native.settings import ACCURATE, CAUTIOUS, Settings
from diffopf.backends.native.statement import Statement
from diffopf.backends.native.subproblem import Frame
from diffopf.backends.problem import (
    ROUNDING,
    Problem,
    Solution,
    Status,
    concatenate,
    in_member_order,
    of_members,
    select,
)
from diffopf.grid.model import Floats, Ints

# The most memory that one call of a kernel should need; larger groups are split.
KERNEL_BYTES = 512 * 2**20
# float64 numbers alive during a step, for each hinge and each source.
_NUMBERS_PER_HINGE = 32
_SCOUT_SCENARIOS, _THINNING = 100, 4


class Kernels(Protocol):
    """A module with the functions of ``kernels.py``."""

    def scout(
        self, statement: Statement, frame: Frame, members: Tensor, kept: Tensor, size: int, stride: int
    ) -> tuple[Tensor, Tensor, Tensor]: ...

    def solve(
        self, statement: Statement, frame: Frame, members: Tensor, kept: Tensor, settings: Settings
    ) -> tuple[Iterate, Outcome, Tensor]: ...

    def rank_scenarios(
        self, problem: Problem, members: Tensor, wind: Tensor, kept: Tensor, size: int
    ) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class _Group:
    """Members waiting for a solve on equally many scenarios."""

    members: Tensor  # [n]
    kept: Tensor  # [n, size] scenario indices
    watched: Tensor  # [n, limits] keys
    steps: Tensor  # [n] Newton steps so far


@dataclass(frozen=True, eq=False)
class _Attempt:
    solution: Solution
    excess: Tensor  # [n] $/h, the worst left-out scenario's loss above eta


def solve(problem: Problem, smoothing: float, kernels: Kernels) -> Solution:
    statement = Statement(problem, smoothing)
    with off_graph():
        waiting = _first_groups(statement, kernels)
    finished: list[tuple[Tensor, Solution]] = []
    while waiting:
        size = min(group.kept.shape[1] for group in waiting)
        group = concatenate([group for group in waiting if group.kept.shape[1] == size])
        waiting = [group for group in waiting if group.kept.shape[1] != size]
        for part in _within_memory(problem, group, size):
            attempt = _attempt(statement, part, kernels)
            with off_graph():
                done, regrouped = _review(problem, part, attempt, kernels)
            waiting += regrouped
            if done is None:
                finished.append((part.members, attempt.solution))
            elif len(done):
                finished.append((part.members[done], select(attempt.solution, done)))
    return in_member_order(finished)


def _first_groups(statement: Statement, kernels: Kernels) -> list[_Group]:
    problem = statement.problem
    batch, count, _ = problem.scenarios.shape
    members = torch.arange(batch, device=problem.tail.device)
    nothing = members.new_empty(batch, 0)
    everyone = _Group(members, nothing, nothing, torch.zeros_like(members))
    tails = problem.tail.tolist()
    size = count if problem.mean_weight is not None else _first_size(max(tails), count)
    by_size = {size: everyone}
    if problem.mean_weight is None and _first_size(min(tails), count) < size:
        sizes = _first_sizes(np.array(tails), count)
        by_size = {
            size: select(everyone, torch.from_numpy(np.flatnonzero(sizes == size)).to(members.device))
            for size in np.unique(sizes).tolist()
        }
    return [
        _scouted(statement, group, size, kernels) if size < count else _with_all(group, count)
        for size, group in by_size.items()
    ]


def _first_sizes(tails: Floats, count: int) -> Ints:
    """A margin above the tail's own count, rounded up to a ladder so that few sizes occur in a batch."""
    in_tail = tails * count
    wanted = 1.15 * in_tail + 3 * np.sqrt(in_tail) + 8
    rung = 4 * np.ceil(2 ** (np.ceil(4 * np.log2(wanted)) / 4) / 4)
    return np.where(rung < 0.8 * count, rung, count).astype(np.int64)


@lru_cache
def _first_size(tail: float, count: int) -> int:
    return _first_sizes(np.array([tail]), count).item()


def _with_all(group: _Group, count: int) -> _Group:
    return replace(
        group, kept=torch.arange(count, device=group.members.device).expand(len(group.members), -1)
    )


def _scouted(statement: Statement, group: _Group, size: int, kernels: Kernels) -> _Group:
    """Choose ``size`` scenarios and the first limits, by rough solves on the worst scenarios so far.

    A large working set is thinned for those, with the rest standing for the ones taken out.
    """
    problem = statement.problem
    for stride in (1,) if size < 4 * _SCOUT_SCENARIOS else (size // _SCOUT_SCENARIOS, _THINNING):
        parts = []
        for part in _within_memory(problem, group, math.ceil(size / stride)):
            frame = statement.frame(part.members, part.watched)
            x, steps, kept = kernels.scout(statement, frame, part.members, part.kept, size, stride)
            watched, _ = _limits_to_watch(problem, part, x[:, frame.shared.rows.sources])
            parts.append(_Group(part.members, kept, watched, part.steps + steps))
        group = concatenate(parts)
    return group


def _within_memory(problem: Problem, group: _Group, size: int) -> list[_Group]:
    count = group.members.shape[0]
    if count == 1:
        return [group]
    hinges = size * (problem.depth.shape[1] + 1) * problem.scenarios.shape[2]
    numbers = _NUMBERS_PER_HINGE * (hinges + problem.horizon.size) + rows.numbers_for(problem, group.watched)
    fit = max(1, KERNEL_BYTES // (8 * numbers))
    return [group] if fit >= count else [select(group, slice(at, at + fit)) for at in range(0, count, fit)]


def _attempt(statement: Statement, group: _Group, kernels: Kernels) -> _Attempt:
    frame = statement.frame(group.members, group.watched)
    stated = frame.shared.rows
    with off_graph():
        point, outcome, excess = _solve_or_retry(statement, frame, group, kernels)
        point.x.clamp_(frame.lower, frame.upper)  # rounding must not show as negative wind
        at_reach = point.x[:, stated.sources].abs() > 0.99 * of_members(statement.reach, group.members)
        status = torch.zeros_like(outcome.converged, dtype=torch.int8)
        status.masked_fill_(at_reach.any(1), Status.UNBOUNDED).masked_fill_(~outcome.converged, Status.FAILED)
    x, y, mu = point.x, point.y, point.mu
    if torch.is_grad_enabled():
        x, y, mu = derivative.attach(statement.subproblem(frame, group.members, group.kept), point, status)
    solution = Solution(
        sources=x[:, stated.sources],
        bus_price=stated.per_bus.transposed_times(y.neg()),
        limit_key=stated.limits.keys.expand(len(y), -1),
        limit_dual=y[:, stated.limit_rows],
        multiplier=mu,
        status=status,
        iterations=group.steps + outcome.steps,
        residuals=outcome.residuals,
    )
    progress.tick()
    return _Attempt(solution, excess)


def _solve_or_retry(
    statement: Statement, frame: Frame, group: _Group, kernels: Kernels
) -> tuple[Iterate, Outcome, Tensor]:
    point, outcome, excess = kernels.solve(statement, frame, group.members, group.kept, ACCURATE)
    if outcome.converged.all():
        return point, outcome, excess
    failed = (~outcome.converged & ~_hopeless(frame, point)).nonzero()[:, 0]
    if len(failed) == 0:
        return point, outcome, excess
    again = kernels.solve(
        statement, select(frame, failed), group.members[failed], group.kept[failed], CAUTIOUS
    )
    again[1].steps.add_(outcome.steps[failed])
    for whole, part in ((point, again[0]), (outcome, again[1])):
        for name, value in vars(whole).items():
            value[failed] = getattr(part, name)
    return point, outcome, excess.index_copy(0, failed, again[2])


def _hopeless(frame: Frame, point: Iterate) -> Tensor:
    """Whose duals [n] weigh the rows into one that no x in the box meets. A second try would be wasted."""
    stated = frame.shared.rows
    y = point.y / point.y.abs().amax(1, keepdim=True)
    slope = stated.matrix.transposed_times(y)
    best = torch.where(slope > 0, frame.lower, frame.upper)
    best[:, : stated.state_count] = point.x[:, : stated.state_count]  # their slope is zero but for rounding
    return (slope * best).sum(1) - (y * frame.rhs).sum(1) > 1e-6 * frame.shared.scales.power


def _review(
    problem: Problem, group: _Group, attempt: _Attempt, kernels: Kernels
) -> tuple[Tensor | None, list[_Group]]:
    """The positions in ``group`` that are done (None for all), and new groups for the others."""
    scales, solution = problem.scales, attempt.solution
    count, size = problem.scenarios.shape[1], group.kept.shape[1]
    watched, missed_limit = _limits_to_watch(problem, group, solution.sources)
    missed_scenario = attempt.excess > ROUNDING * scales.power * scales.price
    if missed_limit is None and not missed_scenario.any():
        return None, []

    solved = solution.status != Status.FAILED
    missed_limit, missed_scenario = (
        solved & (False if missed_limit is None else missed_limit),
        solved & missed_scenario,
    )
    unfinished = missed_limit | missed_scenario
    following = _Group(group.members, group.kept, watched, solution.iterations)
    regrouped = [select(following, (missed_limit & ~missed_scenario).nonzero()[:, 0])]
    growing = missed_scenario.nonzero()[:, 0]
    if len(growing):
        grown = select(following, growing)
        if 2 * size < 0.8 * count:
            wind = solution.sources[growing, problem.horizon.wind]
            kept = kernels.rank_scenarios(problem, grown.members, wind, grown.kept, 2 * size)
            regrouped.append(replace(grown, kept=kept))
        else:
            regrouped.append(_with_all(grown, count))
    return (~unfinished).nonzero()[:, 0], [group for group in regrouped if len(group.members)]


def _limits_to_watch(problem: Problem, group: _Group, sources: Tensor) -> tuple[Tensor, Tensor | None]:
    """The keys for the next solve, and which members [n] broke a limit that they did not watch, if any did."""
    watched, broken = limits.with_broken(problem, group.members, group.watched, sources)
    if broken is None:
        return watched, None
    return rows.with_all_lines_if_many(problem, watched, broken), broken > 0
