"""From a problem to the numbers of its quadratic program, for both kernels and for autograd."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffopf.backends.frame import Frame, Frames
from diffopf.backends.native import folding
from diffopf.backends.native.folding import Folding
from diffopf.backends.native.settings import GAP_FOR_EXCESS, GUESS_GAP, WIDEST_GUESS_GAP
from diffopf.backends.native.subproblem import Subproblem
from diffopf.backends.picking import kept_scenarios, of_scenarios
from diffopf.backends.problem import Problem, of_members
from diffopf.checks.kinks import at_most

# Zero weights would leave the duals of a scenario no interior.
_LEAST_WEIGHT = 1e-9


class Subproblems:
    """A problem's program with all of its scenarios and none of its lazy rows. Subproblems are cut from it.

    A scenario axis has length 1 where all scenarios have the same value.
    """

    def __init__(self, problem: Problem, smoothing: float, sort: Callable[[Tensor], Tensor]) -> None:
        self.problem = problem
        self.frames = Frames(problem)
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
        self.excess_cost = at_most(problem.tail.unsqueeze(1).reciprocal() * probability, 2.0)
        self.eta_cost, self.mean_cost = torch.ones_like(problem.tail), torch.zeros_like(problem.big_m)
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

        threshold = kept_scenarios(problem, members, kept).mT.unsqueeze(1)
        slope = picked(problem.price).mT.unsqueeze(1)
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
            guess=None if guess is None else self._completed(guess, frame),
        )

    def _completed(self, guess: Tensor, frame: Frame) -> Tensor | None:
        """With the lazy rows' values, and a gap that leaves room to mend those that are broken."""
        rows = frame.shared.rows
        if self.softness is not None or rows.state_count or self.problem.soft is not None:
            return None
        if (count := rows.violations.stop) == 0:
            return pad(guess, (0, 1), value=GUESS_GAP)
        x, reduced_cost = (pad(part, (count, 0)) for part in guess.chunk(2, 1))
        value = (rows.matrix.times(x) - frame.rhs.detach()) * frame.row_on
        value = torch.cat([value[:, rows.place[family.name]] for family in self.problem.lazy], 1)
        x[:, :count] = value.clamp(frame.lower.detach()[:, :count], frame.upper.detach()[:, :count])
        excess = (value - x[:, :count]).abs().sum(1, keepdim=True) / self.problem.scales.power
        gap = GUESS_GAP + GAP_FOR_EXCESS * excess
        return torch.cat([x, reduced_cost, gap], 1).masked_fill_(gap > WIDEST_GUESS_GAP, 0.0)


def _at_least(value: Tensor, floor: float) -> Tensor:
    """``value`` lifted to ``floor``, keeping its gradient."""
    return value + (floor - value.detach()).relu()
