"""Solving on the few scenarios and rows that matter, and proving that the rest do not.

Leaving a scenario or a lazy row out relaxes the problem. So a solution under which no left-out scenario's
loss exceeds eta, and no left-out row is broken, solves the whole problem. Each member has working sets of
its own; members are solved together whenever theirs hold equally many scenarios.
"""

import logging
import math
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import product
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from diffopf.backends import lazy, memory, progress, rows
from diffopf.backends.first_order import off_graph
from diffopf.backends.frame import Frame
from diffopf.backends.lazy import Watched
from diffopf.backends.native import derivative
from diffopf.backends.native.iterate import Iterate, Termination, blocks
from diffopf.backends.native.placement import COMPILED
from diffopf.backends.native.settings import ACCURATE, CAUTIOUS, Settings, rough
from diffopf.backends.native.start import guess_from
from diffopf.backends.native.statement import Subproblems
from diffopf.backends.native.subproblem import Subproblem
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
# The first guess at the commitment is the mean of this many scenarios.
_GUESS_SCENARIOS = 100
_CLEAR_VIOLATION = 1e-4
# Losses that only a tie-break holds together agree to within this share of a typical one.
_TIED = 1e-6

_log = logging.getLogger("diffopf.solver")
# PyPSA sets the root logger to INFO, which would print lines for every call of a training loop.
if (_package_log := logging.getLogger("diffopf")).level == logging.NOTSET:
    _package_log.setLevel(logging.WARNING)


class Kernels(Protocol):
    """Whatever has the functions of ``kernels.py``."""

    def solve(self, problem: Subproblem, settings: Settings) -> tuple[Iterate, Termination]: ...

    def adjoint(self, problem: Subproblem, point: Iterate) -> tuple[Iterate, Tensor]: ...

    def rank_scenarios(
        self, problem: Problem, members: Tensor, wind: Tensor, kept: Tensor, size: int
    ) -> tuple[Tensor, Tensor]: ...

    def sort_scenarios(self, scenarios: Tensor) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class _Group:
    """Members waiting for a solve on equally many scenarios."""

    members: Tensor  # [n]
    kept: Tensor  # [n, size] scenario indices
    watched: Watched
    steps: Tensor  # [n] Newton steps so far
    edges: Tensor | None = None  # of the folded mean, if there is one
    guess: Tensor | None = None  # from the last solve, if there was one

    @property
    def kind(self) -> tuple[int, int, bool]:
        """Its scenarios, its columns of the folded mean, and whether it has a guess."""
        return (
            self.kept.shape[1],
            0 if self.edges is None else self.edges.shape[3] - 1,
            self.guess is not None,
        )


def solve(problem: Problem, smoothing: float, kernels: Kernels) -> Solution:
    statement = Subproblems(problem, smoothing, kernels.sort_scenarios)
    with off_graph():
        waiting = _first_groups(statement, kernels)
    finished: list[tuple[Tensor, Solution]] = []
    while waiting:
        kind = min(group.kind for group in waiting)
        group = concatenate([group for group in waiting if group.kind == kind])
        waiting = [group for group in waiting if group.kind != kind]
        for part in _within_memory(problem, group, kind[0] + kind[1]):
            solution, subproblem, point = _attempt(statement, part, kernels)
            with off_graph():
                done, regrouped = _review(statement, part, solution, subproblem, point, kernels)
            waiting += regrouped
            if done is None:
                finished.append((part.members, solution))
            elif len(done):
                finished.append((part.members[done], select(solution, done)))
    return in_member_order(finished)


def _first_groups(statement: Subproblems, kernels: Kernels) -> list[_Group]:
    problem, tails = statement.problem, statement.tails
    batch, count, _ = problem.scenarios.shape
    members = torch.arange(batch, device=problem.tail.device)
    everyone = _Group(
        members, members.new_empty(batch, 0), lazy.first_watched(problem), torch.zeros_like(members)
    )
    if tails is None:
        by_size = {0: everyone}
    elif problem.mean_weight is not None and statement.folding is None:
        by_size = {count: everyone}
    elif (size := _first_size(max(tails), count)) == _first_size(min(tails), count):
        by_size = {size: everyone}
    else:
        sizes = _first_sizes(np.array(tails), count)
        by_size = {
            size: select(everyone, torch.from_numpy(np.flatnonzero(sizes == size)).to(members.device))
            for size in np.unique(sizes).tolist()
        }
    return [
        _scouted(statement, group, size, kernels)
        if size < count or statement.folding
        else _with_all(group, count)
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


def _scouted(statement: Subproblems, group: _Group, size: int, kernels: Kernels) -> _Group:
    """Choose ``size`` scenarios, the mean's window and the first limits, by rough solves on the worst so far.

    A large working set is thinned for those, with the rest standing for the ones taken out.
    """
    problem, folding = statement.problem, statement.folding

    def worst(members: Tensor, wind: Tensor) -> Tensor:
        nothing = members.new_empty(len(members), 0)
        return kernels.rank_scenarios(problem, members, wind, nothing, size)[0] if size else nothing

    mean = of_members(problem.scenarios[:, :_GUESS_SCENARIOS].mean(1), group.members)
    group = replace(group, kept=worst(group.members, mean))
    for stride in (1,) if size < 4 * _SCOUT_SCENARIOS else (size // _SCOUT_SCENARIOS, _THINNING):
        parts = []
        for part in _within_memory(problem, group, math.ceil(size / stride)):
            members, edges = part.members, None if folding is None else folding.coarse(part.members)
            subproblem = statement.subproblem(
                statement.frames.frame(members, part.watched), members, part.kept, edges, part.guess, stride
            )
            point, outcome = kernels.solve(
                subproblem, rough(subproblem.threshold.shape[3], folding is not None)
            )
            _log_solve("Rough solve", subproblem, outcome)
            watched, _ = _rows_to_watch(statement, part, subproblem, point)
            if folding is not None and edges is not None:
                edges = folding.around(members, edges, _paid(subproblem, point, edges), is_coarse=True)
            kept = worst(members, point.x[:, subproblem.wind])
            guess = guess_from(subproblem, point, outcome.converged)
            parts.append(_Group(members, kept, watched, part.steps + outcome.steps, edges, guess))
        group = concatenate(parts)
    return group


def _paid(subproblem: Subproblem, point: Iterate, edges: Tensor) -> Tensor:
    """The share of each folded column's shortfall that the duals count as paid."""
    dual, folded = blocks(subproblem, point.dual), slice(1 - edges.shape[3], None)
    return (dual.a[..., folded] / (dual.a[..., folded] + dual.b[..., folded])).nan_to_num()


def _within_memory(problem: Problem, group: _Group, size: int) -> list[_Group]:
    count = group.members.shape[0]
    if count == 1:
        return [group]
    hinges = size * (problem.depth.shape[1] + 1) * problem.scenarios.shape[2]
    numbers = _NUMBERS_PER_HINGE * (hinges + problem.horizon.size) + rows.numbers_for(problem, group.watched)
    fit = max(1, memory.bound_on(problem.tail.device, KERNEL_BYTES) // (8 * numbers))
    return [group] if fit >= count else [select(group, slice(at, at + fit)) for at in range(0, count, fit)]


def _attempt(statement: Subproblems, group: _Group, kernels: Kernels) -> tuple[Solution, Subproblem, Iterate]:
    frames, members = statement.frames, group.members
    frame = frames.frame(members, group.watched)
    subproblem = statement.subproblem(frame, members, group.kept, group.edges, group.guess)
    with off_graph():
        point, outcome = _solve_or_retry(subproblem, kernels)
        point.x.clamp_(frame.lower, frame.upper)  # rounding must not show as negative wind
        status = frames.status(frame, members, point.x, (~outcome.converged).to(torch.int8) * Status.FAILED)
    _log_solve("Solve", subproblem, outcome)
    x, y, mu = point.x, point.y, point.mu
    if torch.is_grad_enabled():
        x, y, mu = derivative.attach(subproblem, point, status, partial(_adjoint, kernels))
    evidence = {"status": status, "iterations": group.steps + outcome.steps, "residuals": outcome.residuals}
    solution = frames.solution(frame, members, x, y, multiplier=mu, **evidence)
    progress.tick()
    return solution, subproblem, point


def _adjoint(kernels: Kernels, subproblem: Subproblem, point: Iterate) -> tuple[Iterate, Tensor]:
    if len(point.x) == 0:  # every member failed
        return point, point.mu.bool()
    return kernels.adjoint(subproblem, point)


def _log_solve(kind: str, subproblem: Subproblem, outcome: Termination) -> None:
    if not _log.isEnabledFor(logging.INFO):
        return
    stated, steps = subproblem.shared.rows, outcome.steps.tolist()
    counts = ", ".join(f"{len(own)} {name}" for name, own in stated.positions.items())
    form = type(stated.matrix).__name__.lower() + (", with angles" if stated.state_count else "")
    _log.info(
        f"{kind} of {len(steps)} members on {subproblem.threshold.shape[3]} scenarios and rows of {counts} "
        f"({form}): {min(steps)} to {max(steps)} Newton steps, {int(outcome.converged.sum())} converged"
    )
    for member, (count, sizes) in enumerate(zip(steps, outcome.residuals.tolist(), strict=True)):
        _log.debug(
            "  %d: %d steps, primal residual %.1e, dual residual %.1e, gap %.1e", member, count, *sizes
        )


def _solve_or_retry(subproblem: Subproblem, kernels: Kernels) -> tuple[Iterate, Termination]:
    point, outcome = kernels.solve(subproblem, ACCURATE)
    if outcome.converged.all():
        return point, outcome
    failed = (~outcome.converged & ~_hopeless(subproblem, point)).nonzero()[:, 0]
    if len(failed):
        again = kernels.solve(select(replace(subproblem, guess=None), failed), CAUTIOUS)
        again[1].steps.add_(outcome.steps[failed])
        for whole, part in zip((point, outcome), again, strict=True):
            for name, value in vars(whole).items():
                value[failed] = getattr(part, name)
    return point, outcome


def _hopeless(frame: Frame, point: Iterate) -> Tensor:
    """Whose duals [n] weigh the rows into one that no x in the box meets. A second try would be wasted."""
    stated = frame.shared.rows
    if frame.row_linear is not None:  # the proof takes linear rows
        return torch.zeros_like(point.mu, dtype=torch.bool)
    y = point.y / point.y.abs().amax(1, keepdim=True)
    slope = stated.matrix.transposed_times(y)
    best = torch.where(slope > 0, frame.lower, frame.upper)
    best[:, : stated.state_count] = point.x[:, : stated.state_count]  # their slope is zero but for rounding
    return (slope * best).sum(1) - (y * frame.rhs).sum(1) > 1e-6 * frame.shared.scales.power


def _review(
    statement: Subproblems,
    group: _Group,
    solution: Solution,
    subproblem: Subproblem,
    point: Iterate,
    kernels: Kernels,
) -> tuple[Tensor | None, list[_Group]]:
    """The positions in ``group`` that are done (None for all), and new groups for the others."""
    problem, folding, members = statement.problem, statement.folding, group.members
    if problem.is_large and (solution.violation.abs() > _CLEAR_VIOLATION * problem.scales.power).any(1).all():
        return None, []  # further rows could only add to it
    count, size, wind = problem.scenarios.shape[1], group.kept.shape[1], point.x[:, subproblem.wind]
    watched, limit_missed = _rows_to_watch(statement, group, subproblem, point)
    tail_missed = mean_missed = None
    if 0 < size < count:
        power, price, _ = problem.scales
        # Scenarios that tie at the tail's edge or at a kink share a gradient, so all of them must be in.
        # Those without wind do not tie with a commitment of 0, whose bound takes it.
        ranked_by = wind.masked_fill(wind < ROUNDING * power, -power)
        _, worst = kernels.rank_scenarios(problem, members, ranked_by, group.kept, size)
        margin = -_TIED if solution.variables.requires_grad else ROUNDING
        tail_missed = worst > point.x[:, -1] + margin * power * price
    if folding is not None and group.edges is not None:
        mean_missed = folding.misses(members, group.edges, wind)
    misses = limit_missed, tail_missed, mean_missed
    if not any(missed is not None and missed.any() for missed in misses):
        return None, []

    solved = solution.status != Status.FAILED
    needs = sum(
        (solved & missed) * bit for missed, bit in zip(misses, (1, 2, 4), strict=True) if missed is not None
    )
    assert isinstance(needs, Tensor)
    following, regrouped = _Group(members, group.kept, watched, solution.iterations, group.edges), []
    for grows_tail, grows_mean in product(
        range(1 + (tail_missed is not None)), range(1 + (mean_missed is not None))
    ):
        chosen = ((needs > 0) & (needs // 2 == grows_tail + 2 * grows_mean)).nonzero()[:, 0]
        if len(chosen) == 0:
            continue
        part = replace(
            select(following, chosen), guess=guess_from(subproblem, *select((point, solved), chosen))
        )
        if grows_tail and 2 * size < 0.8 * count:
            part = replace(
                part,
                kept=kernels.rank_scenarios(problem, part.members, ranked_by[chosen], part.kept, 2 * size)[0],
            )
        elif grows_tail:
            part = _with_all(part, count)
        if grows_mean and folding is not None and part.edges is not None:
            paid = _paid(subproblem, point, part.edges)[chosen]
            part = replace(part, edges=folding.around(part.members, part.edges, paid, is_coarse=False))
        regrouped.append(part)
    return (needs == 0).nonzero()[:, 0], regrouped


def _rows_to_watch(
    statement: Subproblems, group: _Group, frame: Frame, point: Iterate
) -> tuple[Watched, Tensor | None]:
    """The lazy rows of the next solve, and which members [n] broke one that they did not watch, if any."""
    problem, variables = statement.problem, statement.frames.variables(frame, group.members, point.x)
    watched, broken = lazy.with_broken(problem, group.members, group.watched, variables)
    if broken is None:
        return watched, None
    if COMPILED.working:  # without it, sparse rows are no cheaper than dense ones
        watched = rows.with_all_rows_if_many(problem, watched, broken)
    return watched, broken > 0
