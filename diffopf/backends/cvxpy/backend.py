"""Tightening the bound on the risk until it is exact, then differentiating the program that holds it."""

from collections.abc import Hashable
from dataclasses import replace

import torch
from torch import Tensor

from diffopf.backends import lazy, progress
from diffopf.backends.cvxpy.bounds import RiskBound, risk_of
from diffopf.backends.cvxpy.planes import Planes
from diffopf.backends.cvxpy.program import Answer, Program, finite_bounds
from diffopf.backends.cvxpy.shortfalls import Shortfalls, first_count
from diffopf.backends.frame import Frames
from diffopf.backends.lazy import Watched
from diffopf.backends.native.kernels import rank_scenarios
from diffopf.backends.problem import Problem, Solution, Status, in_member_order, select

_KEPT_PROGRAMS = 16
# The bound is exact when the risk exceeds it by no more than this share of its scale.
_VIOLATION = 1e-11
# The planes needed grow steeply with the K commitments. Shortfalls are stated up to this many times K^3.
SHORTFALLS_PER_CUBE = 0.5


class CvxpyBackend:
    rank_scenarios = staticmethod(rank_scenarios)

    def __init__(self) -> None:
        self._programs: dict[Hashable, Program] = {}

    def exact(self) -> "CvxpyBackend":
        return self

    def solve(self, problem: Problem) -> Solution:
        scales, watched = problem.scales, _first_watched(problem)
        members = torch.arange(len(problem.tail), device=problem.tail.device)
        steps = torch.zeros_like(members)
        with torch.no_grad():
            bound = _first_bound(problem)
        finished = []
        while True:
            with torch.no_grad():
                answer, watched = self._solve_lazily(problem, watched, bound)
                wind, steps = answer.variables[:, problem.horizon.wind], steps + answer.iterations
                risk = risk_of(problem, problem.losses(wind))
                tolerance = _VIOLATION * (risk + scales.power * scales.price)
                too_low = risk - bound.value(problem, wind) > tolerance
                incomplete = too_low & ((answer.status == Status.OPTIMAL) | (wind != 0).any(1))
                going_on = incomplete & bound.can_grow
            if not going_on.all():
                done = ~going_on
                final = self._differentiable(*select((problem, answer, bound), done), watched)
                status = final.status.masked_fill(incomplete[done], Status.FAILED)
                # Only the search for a cause may blame the problem.
                status = status.masked_fill(status == Status.INFEASIBLE, Status.FAILED)
                finished.append((members[done], replace(final, status=status, iterations=steps[done])))
                if done.all():
                    return in_member_order(finished)
                problem, members, steps = select(problem, going_on), members[going_on], steps[going_on]
            with torch.no_grad():
                bound = select(bound, going_on).tightened(problem, wind[going_on])

    def _solve_lazily(self, problem: Problem, watched: Watched, bound: RiskBound) -> tuple[Answer, Watched]:
        """Also returns ``watched`` [1, rows], which all members share, with the rows that had to be added."""
        inputs = bound.inputs(problem, None)
        while True:
            answer = self._solve(problem, watched, bound, inputs)
            progress.tick(int(answer.iterations.sum()))
            is_solved = (answer.status != Status.INFEASIBLE) & (answer.status != Status.FAILED)
            members = is_solved.nonzero()[:, 0]
            if len(members) == 0 or all(family.all_rows_within for family in problem.lazy):
                return answer, watched
            theirs = {name: positions.expand(len(members), -1) for name, positions in watched.items()}
            theirs, broken = lazy.with_broken(problem, members, theirs, answer.variables[members])
            if broken is None:
                return answer, watched
            watched = {name: positions[positions >= 0].unique()[None] for name, positions in theirs.items()}

    def _differentiable(self, problem: Problem, answer: Answer, bound: RiskBound, watched: Watched) -> Answer:
        """The same solve again, on the autograd graph."""
        data = (value for record in (problem, *problem.families) for value in vars(record).values())
        if not (torch.is_grad_enabled() and any(getattr(value, "requires_grad", False) for value in data)):
            return answer
        inputs = bound.inputs(problem, answer.variables[:, problem.horizon.wind])
        return self._solve(problem, watched, bound, inputs, answer)

    def _solve(
        self,
        problem: Problem,
        watched: Watched,
        bound: RiskBound,
        inputs: list[Tensor],
        known: Answer | None = None,
    ) -> Answer:
        frames, members = Frames(problem), torch.arange(len(problem.tail), device=problem.tail.device)
        frame = frames.frame(members, watched, with_states=True)
        bounded, positions = finite_bounds(problem, frame), frame.shared.rows.positions
        of_risk = bound.rules, tuple(tuple(p.shape[1:]) for p in inputs)
        rows = [(f.structure, positions[f.name].cpu().numpy().tobytes()) for f in problem.families]
        shape = problem.horizon, *rows, problem.soft, bounded.tobytes(), of_risk, problem.mu is None
        with torch.inference_mode(False):  # a program may serve a later training step
            program = self._programs.pop(shape, None) or Program(problem, frame, bounded, *of_risk)
        self._programs = dict([*self._programs.items(), (shape, program)][-_KEPT_PROGRAMS:])
        return program.solve(frames, frame, inputs, known)


def _first_bound(problem: Problem) -> RiskBound:
    """Planes for few commitments under many scenarios, and shortfalls otherwise."""
    farms, tiers = problem.scenarios.shape[2], problem.depth.shape[1] + 1
    is_small = first_count(problem) * farms * tiers <= SHORTFALLS_PER_CUBE * farms**3
    return (Shortfalls if is_small else Planes).first(problem)


def _first_watched(problem: Problem) -> Watched:
    """A program takes long to make, so it starts with all rows of the families that have few enough."""
    return {f.name: (f.limited() if f.all_rows_within else f.limited()[:0])[None] for f in problem.lazy}
