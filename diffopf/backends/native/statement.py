"""From a problem to the numbers of its quadratic program, for both kernels and for autograd."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffopf.backends.native.rows import Rows, rows_for
from diffopf.backends.native.subproblem import Frame, Shared, Subproblem
from diffopf.backends.problem import Problem, of_members, of_scenarios
from diffopf.grid.offers import TIE_BREAK, Terms

# States are free. Bounds this many times a source's reach spare the method a second kind of variable.
_STATE_REACH = 1e4
# Zero weights would leave the duals of a scenario no interior.
_LEAST_WEIGHT = 1e-9


class Statement:
    """A problem's program with all of its scenarios and none of its limits. Subproblems are cut from it.

    A scenario axis has length 1 where all scenarios have the same value.
    """

    def __init__(self, problem: Problem, smoothing: float) -> None:
        self.problem = problem
        self.demand = problem.load - problem.horizon.fixed_injection
        self.reach = far = problem.reach()
        zero = torch.zeros_like(far)
        self.terms = Terms(
            lower=torch.cat([problem.lower.clamp(-far, far), zero], 1),
            upper=torch.cat([problem.upper.clamp(-far, far), problem.loss_bound(far)], 1),
            linear=torch.cat([problem.linear, zero], 1),
            curvature=torch.cat([problem.curvature, zero], 1),
        )

        probability: Tensor | float = 1 / problem.scenarios.shape[1]
        if problem.probability is not None:
            probability = _at_least(problem.probability, _LEAST_WEIGHT * 1e-3)
        # A scenario can carry the whole tail at most, so any cost above 1 on its excess acts the same.
        self.excess_cost = (problem.tail.unsqueeze(1).reciprocal() * probability).clamp(max=2.0)
        if problem.mean_weight is None:
            self.eta_cost, self.mean_cost = torch.ones_like(problem.tail), zero
        else:
            self.eta_cost = _at_least(1 - problem.mean_weight, _LEAST_WEIGHT)
            self.excess_cost = self.eta_cost[:, None] * self.excess_cost
            self.mean_cost = problem.mean_weight[:, None] * probability
        self.mu_or_budget = problem.weight_or_bound()
        self.softness = None
        if smoothing:
            nominal_mu = 1.0 if problem.mu is None else problem.mu[:, None]
            self.softness = smoothing / (nominal_mu * (self.excess_cost + self.mean_cost))

    def frame(self, members: Tensor, watched: Tensor) -> Frame:
        """These members' frame with their ``watched`` [n, limits] keys."""
        problem = self.problem
        rows, own_limits = rows_for(problem, watched)
        shared = Shared(rows, problem.scales, problem.budget is not None)
        rhs = rows.per_bus.times(of_members(self.demand, members)) + rows.constant
        if problem.inflow is not None:
            rhs = rhs + pad(of_members(problem.inflow, members), (rows.levels.start, 0))
        row_on = torch.ones_like(rhs, dtype=torch.bool)
        terms = [of_members(part, members) for part in self.terms]
        if rows.sources.start:
            if own_limits is not None:
                row_on[:, rows.limit_rows] = own_limits
            front = self._terms_of_rows(rows, members, row_on[:, rows.limit_rows])
            terms = [torch.cat(parts, 1) for parts in zip(front, terms, strict=True)]
        return Frame(shared, row_on, *terms, rhs)

    def _terms_of_rows(self, rows: Rows, members: Tensor, limit_on: Tensor) -> Terms:
        """Of the states, the limits' values and any violations."""
        problem, far = self.problem, of_members(self.reach, members)
        lower, upper = (
            torch.where(limit_on, of_members(bound, members), 0.0).clamp(-far, far)
            for bound in rows.limits.bounds(problem)
        )
        if rows.state_count:
            free = _STATE_REACH * far.expand(-1, rows.state_count)
            lower, upper = torch.cat([-free, lower], 1), torch.cat([free, upper], 1)
        costless = torch.zeros_like(lower)
        if rows.penalty is None:
            return Terms(lower, upper, costless, costless)
        price = problem.scales.price * rows.penalty.expand(len(far), -1)
        soft = Terms(0 * price, far.expand_as(price), price, price * (TIE_BREAK / problem.scales.power))
        return Terms(
            *(torch.cat(parts, 1) for parts in zip((lower, upper, costless, costless), soft, strict=True))
        )

    def subproblem(self, frame: Frame, members: Tensor, kept: Tensor, stride: int = 1) -> Subproblem:
        """With every ``stride``-th of the ``kept`` [n, size] scenarios, standing for the others too."""
        problem, size, kept = self.problem, kept.shape[1], kept[:, ::stride]
        stands_for = size / kept.shape[1]

        def picked(values: Tensor) -> Tensor:
            return of_scenarios(values, members, kept)

        threshold, slope = picked(problem.scenarios).mT[:, None], picked(problem.price).mT[:, None]
        if problem.depth.shape[1]:
            threshold = torch.cat([threshold, threshold + problem.depth[:1, ..., None]], 1)
            surcharge = of_members(problem.surcharge, members)[..., None]
            slope = torch.cat([slope, surcharge.expand(-1, -1, -1, slope.shape[3])], 1)
        return Subproblem(
            **vars(frame),
            threshold=threshold.contiguous(),
            slope=slope.contiguous(),
            eta_cost=of_members(self.eta_cost, members),
            excess_cost=picked(self.excess_cost).expand(kept.shape) * stands_for,
            mean_cost=picked(self.mean_cost).expand(kept.shape) * stands_for,
            softness=None if self.softness is None else picked(self.softness).expand(kept.shape) / stands_for,
            mu_or_budget=of_members(self.mu_or_budget, members),
        )


def _at_least(value: Tensor, floor: float) -> Tensor:
    """``value`` lifted to ``floor``, keeping its gradient."""
    return value + (floor - value.detach()).relu()
