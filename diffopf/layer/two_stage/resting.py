"""Generators that rest at a bound in the plan and in every scenario, and so need no moves.

They are guessed from the reference, and the solution's prices prove the guess. With
weights w and bus prices pi, let r_s = w_s marginal cost - pi_s be the cost of one more MW in scenario s.
A generator stays at its p_min if neither one scenario nor the plan gains by raising it:

    r_s + w_s up_premium >= 0        sum over s of min(r_s, w_s down_premium) >= pi of the plan

At p_max the signs and the premiums swap.
"""

import torch
from torch import Tensor

from diffopf.backends.problem import ROUNDING
from diffopf.layer.call.posing import Posed
from diffopf.layer.real_time.recourse import Recourse

# A guess must hold even if the marginal cost were less favourable by this share of a typical price.
_MARGIN = 0.1
_NEVER = 1e12  # typical prices


class Resting:
    """A *side* [B, generators] is 1 for one at its p_min, -1 at its p_max, and 0 for one that may move."""

    def __init__(self, plan: Posed, recourse: Recourse) -> None:
        self._plan, self._recourse, self._placed = plan, recourse, plan.call.horizon.network.placed

    @torch.no_grad()
    def guess(self, reference: Tensor, p_min: Tensor, p_max: Tensor, lmp: Tensor) -> Tensor:
        """From the reference's output, and the scenarios' own bounds and prices [B, S, ...]."""
        call, side = self._plan.call, torch.zeros_like(reference)
        if call.options.get("reserves") is not None:  # to hold some may be worth leaving a bound
            return side
        for sign, own, theirs in zip(
            (1, -1), map(call.flat, call.output_limits), (p_min, p_max), strict=True
        ):
            is_there = ((reference - own).abs() < ROUNDING * call.scales.power) & (
                theirs == own[:, None]
            ).all(1)
            side.masked_fill_(is_there, sign)
        prices = torch.cat([0 * lmp[:, :1], lmp], 1)
        return side * self._stays(side, prices, torch.ones_like(lmp[..., :1]), _MARGIN)

    @torch.no_grad()
    def proved(self, side: Tensor, prices: Tensor, weight: Tensor) -> Tensor:
        """``side`` without those that would move at ``prices`` [B, S + 1, buses] and ``weight`` [B, S, 1]."""
        return side * self._stays(side, prices, weight, 0.0)

    def _stays(self, side: Tensor, prices: Tensor, weight: Tensor, margin: float) -> Tensor:
        recourse, typical = self._recourse, self._plan.call.scales.price
        prices = side[:, None] * prices.index_select(2, self._placed(recourse.network.grid.generators.bus))
        cost = weight * (self._cost_of_leaving(side)[:, None] - margin * typical) - prices[:, 1:]
        up, down = (self._placed(premium) for premium in (recourse.up_premium, recourse.down_premium))
        away, back = (weight * torch.where(side > 0, *pair)[:, None] for pair in ((up, down), (down, up)))
        has_reach, noise = self._placed(recourse.reach > 0), 10 * ROUNDING * typical
        in_scenarios = (cost + away >= -noise).all(1) | ~has_reach
        in_plan = cost.minimum(back).where(has_reach, cost).sum(1) - prices[:, 0]
        # Without a premium the plan is tied, and the tie rule may move it. That makes a poor guess.
        return in_scenarios & (in_plan > (noise if margin else -noise))

    def _cost_of_leaving(self, side: Tensor) -> Tensor:
        """In $/MWh: that of the cheapest segment above p_min, or minus that of the dearest below p_max."""
        problem, units = self._plan.problem, self._recourse.network.units
        own = units.kinds.generators
        owner = self._placed(units.element[own]).expand(len(side), -1)
        lower, upper, sign = problem.lower[:, own], problem.upper[:, own], side.gather(1, owner)
        slope = sign * (
            problem.linear[:, own] + problem.curvature[:, own] * torch.where(sign > 0, lower, upper)
        )
        slope = slope.where((lower < upper) & (sign != 0), _NEVER * problem.scales.price)
        return torch.zeros_like(side).scatter_reduce(1, owner, slope, "amin", include_self=False)
