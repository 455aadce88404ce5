"""From a problem to the numbers of its quadratic program, for both kernels and for autograd."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffopf.backends.native import folding
from diffopf.backends.native.folding import Folding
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

    def __init__(self, problem: Problem, smoothing: float, sort: Callable[[Tensor], Tensor]) -> None:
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
        self.tails: list[float] | None = problem.tail.tolist()  # None where the risk has no tail
        self.mean_weight, self.folding = problem.mean_weight, None
        if not smoothing and problem.scenarios.shape[1] >= folding.LEAST_SCENARIOS:
            if self._is_risk_neutral():
                self.tails = None
                self.mean_weight = (
                    torch.ones_like(problem.tail) if self.mean_weight is None else 1 + 0 * self.mean_weight
                )
            if self.mean_weight is not None:
                self.folding = Folding(problem, sort(problem.scenarios.detach()), self.tails is not None)
        # A scenario can carry the whole tail at most, so any cost above 1 on its excess acts the same.
        self.excess_cost = (problem.tail.unsqueeze(1).reciprocal() * probability).clamp(max=2.0)
        self.eta_cost, self.mean_cost = torch.ones_like(problem.tail), zero
        if self.mean_weight is not None:
            self.eta_cost = _at_least(1 - self.mean_weight, _LEAST_WEIGHT)
            self.excess_cost = self.eta_cost[:, None] * self.excess_cost
            if self.folding is None:
                self.mean_cost = self.mean_weight[:, None] * probability
        self.mu_or_budget = problem.weight_or_bound()
        self.softness = None
        if smoothing:
            nominal_mu = 1.0 if problem.mu is None else problem.mu[:, None]
            self.softness = smoothing / (nominal_mu * (self.excess_cost + self.mean_cost))

    def _is_risk_neutral(self) -> bool:
        """Whether the risk is the mean alone, and no gradient asks what a tail would change."""
        tail, weight = self.problem.tail, self.problem.mean_weight
        if self.tails is not None and min(self.tails) == 1 and not tail.requires_grad:
            return True
        return (
            weight is not None
            and not weight.requires_grad
            and not tail.requires_grad
            and bool((weight == 1).all())
        )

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
        lower, upper, linear, curvature = terms
        return Frame(shared, row_on, lower, upper, linear, curvature, rhs)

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

    def subproblem(
        self,
        frame: Frame,
        members: Tensor,
        kept: Tensor,
        edges: Tensor | None,
        guess: Tensor | None,
        stride: int = 1,
    ) -> Subproblem:
        """With every ``stride``-th of the ``kept`` [n, size] scenarios, standing for the others too.

        The folded mean's columns follow, if there are ``edges``.
        """
        problem, size, kept = self.problem, kept.shape[1], kept[:, ::stride] if stride > 1 else kept
        stands_for = size / kept.shape[1] if size else 1

        def picked(values: Tensor) -> Tensor:
            return of_scenarios(values, members, kept)

        def weights(values: Tensor, factor: float) -> Tensor:
            return (picked(values) if factor == 1 else picked(values) * factor).expand(kept.shape)

        threshold, slope = picked(problem.scenarios).mT.unsqueeze(1), picked(problem.price).mT.unsqueeze(1)
        if problem.depth.shape[1]:
            threshold = torch.cat([threshold, threshold + problem.depth[:1, ..., None]], 1)
            surcharge = of_members(problem.surcharge, members)[..., None]
            slope = torch.cat([slope, surcharge.expand(-1, -1, -1, slope.shape[3])], 1)
        excess_cost, mean_cost = weights(self.excess_cost, stands_for), weights(self.mean_cost, stands_for)
        if edges is not None:
            assert self.folding is not None and self.mean_weight is not None
            folded = self.folding.columns(members, edges)
            slope = torch.cat([slope.expand_as(threshold), folded.slope], 3)
            threshold = torch.cat([threshold, folded.threshold], 3)
            in_tail = _LEAST_WEIGHT * (1e-2 if size else 2) * folded.share
            excess_cost = torch.cat([excess_cost, in_tail], 1)
            mean_cost = torch.cat(
                [mean_cost, of_members(self.mean_weight, members)[:, None] * folded.share], 1
            )
        return Subproblem(
            **vars(frame),
            threshold=threshold.contiguous(),
            slope=slope.contiguous(),
            eta_cost=of_members(self.eta_cost, members),
            excess_cost=excess_cost,
            mean_cost=mean_cost,
            softness=None if self.softness is None else weights(self.softness, 1 / stands_for),
            mu_or_budget=of_members(self.mu_or_budget, members),
            guess=None if guess is None else self._usable(guess, frame),
        )

    def _usable(self, guess: Tensor, frame: Frame) -> Tensor | None:
        """Not with a watched limit: the guess may break it, and would then cost more steps than it saves."""
        rows = frame.shared.rows
        if self.softness is not None or rows.sources.start > len(rows.limits.keys):
            return None
        if rows.sources.start == 0:
            return guess
        return guess.masked_fill(frame.row_on[:, rows.limit_rows].any(1, keepdim=True), 0.0)


def _at_least(value: Tensor, floor: float) -> Tensor:
    """``value`` lifted to ``floor``, keeping its gradient."""
    return value + (floor - value.detach()).relu()
