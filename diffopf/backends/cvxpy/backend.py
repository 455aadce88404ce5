"""Tightening the bound on the risk until it is exact, then differentiating the program that holds it."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from diffopf.backends import limits, progress
from diffopf.backends.cvxpy.bounds import RiskBound, risk_of
from diffopf.backends.cvxpy.planes import Planes
from diffopf.backends.cvxpy.program import Answer, Program, bounds_of
from diffopf.backends.cvxpy.shortfalls import Shortfalls, first_count
from diffopf.backends.native.kernels import rank_scenarios
from diffopf.backends.problem import Problem, Solution, Status, in_member_order, select

_KEPT_PROGRAMS = 16
# The bound is exact when the risk exceeds it by no more than this share of its scale.
_VIOLATION = 1e-11
# The planes needed grow steeply with the K commitments. Shortfalls are stated up to this many times K^3.
SHORTFALLS_PER_CUBE = 0.5


class CvxpyBackend:
    rank_scenarios = staticmethod(rank_scenarios)

    def __init__(self, constraints: Callable[..., Any] | None) -> None:
        self._constraints = constraints
        self._programs: dict[Hashable, Program] = {}

    def check(self, problem: Problem) -> None:
        """Refuse constraints that cannot be stated on this problem."""
        bound = Planes.first(problem)
        self._program(problem, _first_keys(problem), bound, bound.inputs(problem, None))

    def exact(self) -> "CvxpyBackend":
        return self

    def solve(self, problem: Problem) -> Solution:
        scales, keys = problem.scales, _first_keys(problem)
        members = torch.arange(len(problem.tail), device=problem.tail.device)
        steps = torch.zeros_like(members)
        with torch.no_grad():
            bound = _first_bound(problem)
        finished = []
        while True:
            with torch.no_grad():
                answer, keys = self._solve_securely(problem, keys, bound)
                wind, steps = answer.sources[:, problem.horizon.wind], steps + answer.iterations
                risk = risk_of(problem, problem.losses(wind))
                too_low = risk - bound.value(problem, wind) > _VIOLATION * (
                    risk + scales.power * scales.price
                )
                incomplete = too_low & ((answer.status == Status.OPTIMAL) | (wind != 0).any(1))
                going_on = incomplete & bound.can_grow
            if not going_on.all():
                done = ~going_on
                final = self._differentiable(select(problem, done), select(answer, done), select(bound, done))
                status = final.status.masked_fill(incomplete[done], Status.FAILED)
                if self._constraints is None:  # then only the search for a cause may blame the problem
                    status = status.masked_fill(status == Status.INFEASIBLE, Status.FAILED)
                finished.append((members[done], replace(final, status=status, iterations=steps[done])))
                if done.all():
                    return in_member_order(finished)
                problem, members, steps = select(problem, going_on), members[going_on], steps[going_on]
            with torch.no_grad():
                bound = select(bound, going_on).tightened(problem, wind[going_on])

    def _solve_securely(self, problem: Problem, keys: Tensor, bound: RiskBound) -> tuple[Answer, Tensor]:
        """Also returns ``keys`` with the outages that had to be added."""
        inputs = bound.inputs(problem, None)
        while True:
            answer = self._program(problem, keys, bound, inputs).solve(problem, inputs)
            progress.tick(int(answer.iterations.sum()))
            solved = (answer.status != Status.INFEASIBLE) & (answer.status != Status.FAILED)
            if problem.outage_limit is None or not solved.any():
                return answer, keys
            members = solved.nonzero()[:, 0]
            watched, broken = limits.with_broken(
                problem, members, keys.expand(len(members), -1), answer.sources[members]
            )
            if broken is None:
                return answer, keys
            keys = watched[watched > 0].unique()

    def _differentiable(self, problem: Problem, answer: Answer, bound: RiskBound) -> Answer:
        """The same solve again, on the autograd graph."""
        data = [value for value in vars(problem).values() if isinstance(value, Tensor)]
        if not (torch.is_grad_enabled() and any(value.requires_grad for value in data)):
            return answer
        inputs = bound.inputs(problem, answer.sources[:, problem.horizon.wind])
        return self._program(problem, answer.limit_key[0], bound, inputs).solve(problem, inputs, answer)

    @torch.inference_mode(False)  # a program may serve a later training step
    def _program(self, problem: Problem, keys: Tensor, bound: RiskBound, inputs: list[Tensor]) -> Program:
        watched = limits.Limits.of(problem, keys.clone())
        bounded = bounds_of(problem, watched).isfinite().any(0).nonzero()[:, 0].cpu().numpy()
        of_risk = bound.rules, tuple(tuple(part.shape[1:]) for part in inputs)
        shape = problem.horizon, keys.cpu().numpy().tobytes(), bounded.tobytes(), of_risk, problem.mu is None
        program = self._programs.pop(shape, None) or Program(
            problem, watched, bounded, *of_risk, self._constraints
        )
        self._programs = dict([*self._programs.items(), (shape, program)][-_KEPT_PROGRAMS:])
        return program


def _first_bound(problem: Problem) -> RiskBound:
    """Planes for few commitments under many scenarios, and shortfalls otherwise."""
    farms, tiers = problem.scenarios.shape[2], problem.depth.shape[1] + 1
    is_small = first_count(problem) * farms * tiers <= SHORTFALLS_PER_CUBE * farms**3
    return (Shortfalls if is_small else Planes).first(problem)


def _first_keys(problem: Problem) -> Tensor:
    """All lines and ramps. Outages are too many, and are added once they are broken."""
    return torch.cat([limits.line_keys(problem), limits.ramp_keys(problem)])
