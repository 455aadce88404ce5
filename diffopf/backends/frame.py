"""A problem's program without its scenarios, for every backend: from the problem, and back to a solution."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffopf.backends.lazy import Watched
from diffopf.backends.problem import Problem, Solution, Status, of_members
from diffopf.backends.rows import Rows, rows_for
from diffopf.checks.kinks import at_least, at_most
from diffopf.grid.offers import TIE_BREAK, Scales, Terms

# States are free. Bounds this many times the big M spare the solvers a second kind of variable.
_STATE_RANGE = 1e4
# It outweighs the variables' own tie-breaks, so that a violation is spread evenly where it can be.
_VIOLATION_TIE_BREAK = 100 * TIE_BREAK


@dataclass(frozen=True, eq=False)
class Shared:
    """What all members have in common."""

    rows: Rows
    scales: Scales
    has_budget: bool


@dataclass(frozen=True, eq=False)
class Frame:
    """All of a subproblem that does not depend on its scenarios. R counts rows, V the entries of x."""

    shared: Shared
    row_on: Tensor  # [B, R] bool; a member may ignore the limits that only its neighbours watch
    lower: Tensor  # [B, V]; a variable with lower == upper is fixed
    upper: Tensor  # [B, V]
    linear: Tensor  # [B, V]
    curvature: Tensor  # [B, V]
    rhs: Tensor  # [B, R]
    row_linear: Tensor | None  # [B, entries] at the rows' ``cost_places``
    row_curvature: Tensor | None


class Frames:
    """Makes one problem's frames, and reads their solutions."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._demand = problem, problem.load - problem.horizon.fixed_injection
        lower, upper, linear, big_m = problem.lower, problem.upper, problem.linear, problem.big_m
        if (origin := problem.origin) is not None:
            lower, upper, linear = lower - origin, upper - origin, linear + problem.curvature * origin
        zero = torch.zeros_like(big_m)
        self._terms = Terms(
            lower=torch.cat([_within(lower, big_m), zero], 1),
            upper=torch.cat([_within(upper, big_m), problem.loss_bound()], 1),
            linear=torch.cat([linear, zero], 1),
            curvature=torch.cat([problem.curvature, zero], 1),
        )

    def frame(self, members: Tensor, watched: Watched, with_states: bool = False) -> Frame:
        """These members' frame with their ``watched`` rows."""
        problem = self.problem
        rows, own = rows_for(problem, watched, with_states)
        rhs = rows.per_bus.times(of_members(self._demand, members)) + rows.constant
        for family in problem.families:
            if family.is_equation:
                rhs[:, rows.place[family.name]] += of_members(family.lower, members)
        if problem.origin is not None:
            rhs = rhs - rows.matrix.times(pad(of_members(problem.origin, members), (rows.sources.start, 1)))
        row_on = torch.ones_like(rhs, dtype=torch.bool)
        for name, needed in own.items():
            row_on[:, rows.place[name]] = needed
        terms = [of_members(part, members) for part in self._terms]
        if rows.sources.start:
            terms = [
                torch.cat(parts, 1) for parts in zip(self._front(rows, members, own), terms, strict=True)
            ]
        shared, (lower, upper, linear, curvature) = (
            Shared(rows, problem.scales, problem.budget is not None),
            terms,
        )
        return Frame(
            shared, row_on, lower, upper, linear, curvature, rhs, *self._costs_in_rows(rows, members)
        )

    def _costs_in_rows(self, rows: Rows, members: Tensor) -> tuple[Tensor | None, Tensor | None]:
        for family in self.problem.families:
            if (costs := family.cost_entries) is not None:
                priced = self.problem.horizon.network.placed(rows.cost_places[1] - rows.sources.start)
                linear, curvature = (of_members(part, members).index_select(1, priced) for part in costs[1:])
                return linear, curvature
        return None, None

    def _front(self, rows: Rows, members: Tensor, own: dict[str, Tensor]) -> Terms:
        """The terms of all that precedes the problem's own variables in x."""
        problem, big_m = self.problem, of_members(self.problem.big_m, members)
        upper = big_m.expand(-1, rows.sources.start).clone()
        upper[:, : rows.state_count] *= _STATE_RANGE
        lower, linear = -upper, torch.zeros_like(upper)
        for family in problem.families:
            if not family.is_equation and len(positions := rows.positions[family.name]):
                for whole, bound in zip((lower, upper), family.bounds(positions), strict=True):
                    bound = _within(of_members(bound, members), big_m)
                    needed = own.get(family.name)
                    whole[:, rows.values[family.name]] = bound if needed is None else bound.where(needed, 0.0)
        if problem.soft is None:
            return Terms(lower, upper, linear, linear)
        lower[:, rows.violations], linear[:, rows.violations] = 0.0, problem.scales.price
        return Terms(lower, upper, linear, linear * (_VIOLATION_TIE_BREAK / problem.scales.power))

    def status(self, frame: Frame, members: Tensor, x: Tensor, status: Tensor) -> Tensor:
        """A solver's ``status``, or UNBOUNDED where only the big M holds its solution."""
        rows, horizon = frame.shared.rows, self.problem.horizon
        bounded = x[:, rows.state_count : -1].abs()
        if any(family.cones for family in self.problem.families):  # their variables are squares of MW, say
            bounded = horizon.sources(x[:, rows.sources]).abs().reshape(len(x), -1)
        escapes = (bounded > 0.99 * of_members(self.problem.big_m, members)).any(1)
        return status.masked_fill(escapes & (status == Status.OPTIMAL), Status.UNBOUNDED)

    def variables(self, frame: Frame, members: Tensor, x: Tensor) -> Tensor:
        variables, origin = x[:, frame.shared.rows.sources], self.problem.origin
        return variables if origin is None else variables + of_members(origin, members)

    def solution(self, frame: Frame, members: Tensor, x: Tensor, y: Tensor, **evidence: Tensor) -> Solution:
        """From the frame's variables and its rows' duals. ``evidence`` holds the other fields."""
        rows = frame.shared.rows
        violation = x[:, rows.violations].detach()
        return Solution(
            variables=self.variables(frame, members, x),
            bus_price=rows.per_bus.transposed_times(y.neg()),
            positions={name: positions.expand(len(y), -1) for name, positions in rows.positions.items()},
            duals={name: y[:, place] for name, place in rows.place.items()},
            violation=violation if self.problem.soft is None else torch.sub(*violation.tensor_split(2, 1)),
            **evidence,
        )


def _within(bound: Tensor, big_m: Tensor) -> Tensor:
    if bound.requires_grad:
        return at_least(at_most(bound, big_m), -big_m)
    return bound.clamp(-big_m, big_m)
