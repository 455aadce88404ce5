"""The Newton system, with the scenario variables eliminated in closed form. Both kernels use these symbols.

    a, b, c, d  the inequalities of ``subproblem.py``; step = (dp, d eta)
    r           ``ratio``: slack / dual, the inverse of an inequality's barrier Hessian
    g           ``change``: the complementarity residual over the dual, so that d(slack) = g - r d(dual)
    R_a, R_c    ``soft_a``, ``soft_c``: r plus the softness that smoothing gives
    e, alpha    1 / (R_a + r_b), and r_b e, which is 1 where a farm is short and 0 where it is not
    A           ``loss_ratio``: the sum over a scenario's hinges of ``hinge_ratio``, alpha R_a
    h, j        1 / (R_c + r_d + A), a scenario's barrier Hessian; (slope alpha, -1), its excess's gradient
    G           ``loss_offset``: the sum of the hinges' ``cost_offset``, alpha g_a + (1 - alpha) g_b
    gamma, b    g_c - g_d + G; r_d excess_cost - A mean_cost

The scenario equations r_loss

    d(dual c) = h (gamma + j . step) + h b d mu                   the first term is ``tail_dual``
    d(dual a) = e (g_a - g_b) + e slope dp + alpha (d(dual c) + mean_cost d mu)    likewise ``dual_offset``

so a scenario adds diag(slope^2 e) + h j j' to the matrix of (p, eta). Every term is positive, and nothing
cancels. What remains is the *network block* (``network_block.py``), in which a budget is one more row.

R_c has a floor, which bounds h. The step of c's slack still takes the true r_c, or it would jam against zero.
So the floor acts as a proximal term: it moves c's equation by its size times the dual's last, tiny steps.
"""

import torch
from torch import Tensor

from diffopf.backends.native.fusion import beside, into
from diffopf.backends.native.iterate import Iterate, Residuals, blocks, over_tiers, priced_sum
from diffopf.backends.native.network_block import Reduced, factorize, times
from diffopf.backends.native.settings import LEAST_CURVATURE, LEAST_TAIL_RATIO
from diffopf.backends.native.subproblem import Subproblem


class NewtonSystem:
    """Factorized at one point. Where ``factorized`` [B] is False, its steps mean nothing."""

    def __init__(self, problem: Subproblem, point: Iterate) -> None:
        self.problem, shared = problem, problem.shared
        self.ratio = ratio = blocks(problem, point.slack / point.dual)
        self.free = (problem.upper > problem.lower).double()
        power, price = shared.scales[:2]
        self._eliminate_scenarios(
            LEAST_TAIL_RATIO * price * power / (point.mu[:, None] * problem.excess_cost)
        )
        diagonal = problem.curvature + 1 / ratio.lower + 1 / ratio.upper
        diagonal[:, shared.rows.state_count : -1] += LEAST_CURVATURE * price / power
        diagonal[:, problem.wind] += priced_sum(problem, problem.slope * self.e)
        budget = self._budget_row() if shared.has_budget else None
        self.block = factorize(problem, Reduced(diagonal, self.free, self.j, self.h, budget))
        self.factorized = self.block.factorized

    def _eliminate_scenarios(self, least_soft_c: Tensor) -> None:
        problem, ratio = self.problem, self.ratio
        self.softness = problem.softness_of_a_and_c()
        self.soft_a, self.soft_c = ratio.a, ratio.c
        if self.softness:
            self.soft_a, self.soft_c = ratio.a + self.softness[0], ratio.c + self.softness[1]
        self.soft_c = self.soft_c.maximum(least_soft_c)
        both = self.soft_a + ratio.b
        # Dividing makes alpha exactly 1 where a farm is short, so tied scenarios get exactly the same j.
        self.alpha, self.e = ratio.b / both, both.reciprocal()
        self.rest = self.soft_a * self.e  # 1 - alpha, without the cancellation
        self.hinge_ratio = self.alpha * self.soft_a
        self.loss_ratio = self.hinge_ratio.sum((1, 2))
        self.h = (self.soft_c + ratio.d + self.loss_ratio).reciprocal_()
        batch, _, farms, count = problem.threshold.shape
        self.j = self.h.new_empty(batch, farms + 1, count)
        self.j[:, :-1] = over_tiers(problem.slope * self.alpha)
        self.j[:, -1] = -1

    def _budget_row(self) -> Tensor:
        """(column, self_term): a step changes risk by column . d - self_term d mu, and by a term in g."""
        problem, r_d, r_loss = self.problem, self.ratio.d, self.loss_ratio
        excess, mean = problem.excess_cost, problem.mean_cost
        self.b = r_d * excess - r_loss * mean
        column = times(self.j, self.h * self.b)
        column[:, :-1] += times(self.j[:, :-1], mean)
        column[:, -1] += problem.eta_cost
        spread = self.soft_c * (r_d * excess**2 + r_loss * mean**2) + r_d * r_loss * (excess + mean) ** 2
        return beside(column, (self.h * spread).sum(1, keepdim=True))

    def solve(self, residual: Residuals, change: Tensor) -> Iterate:
        """The step that cancels ``residual``, where ``change`` [B, inequalities] is g."""
        problem, ratio, shared = self.problem, self.ratio, self.problem.shared
        g = blocks(problem, change)
        dual_offset = (g.a - g.b).mul_(self.e)
        cost_offset = (self.rest * g.b).addcmul_(self.alpha, g.a)
        loss_offset = cost_offset.sum((1, 2))
        gamma = g.c - g.d + loss_offset

        rhs_x = g.lower / ratio.lower - g.upper / ratio.upper - residual.stationarity
        rhs_x[:, problem.wind] -= priced_sum(problem, dual_offset)
        rhs_x *= self.free
        rhs_y = residual.rows
        if shared.has_budget:
            risk_offset = (
                problem.excess_cost * g.d + problem.mean_cost * loss_offset + self.b * self.h * gamma
            )
            rhs_y = beside(rhs_y, (residual.budget + risk_offset.sum(1))[:, None])
        dx, duals, tail_dual = self.block.solve(rhs_x, rhs_y, gamma)

        dy, d_mu = (duals[:, :-1], duals[:, -1]) if shared.has_budget else (duals, 0 * residual.budget)
        step = Iterate(dx, dy, d_mu, torch.empty_like(change), torch.empty_like(change))
        self._expand(step, change, tail_dual, dual_offset, cost_offset)
        return step

    def _expand(
        self, step: Iterate, change: Tensor, tail_dual: Tensor, dual_offset: Tensor, cost_offset: Tensor
    ) -> None:
        """Fill in the step's slacks and duals from its x and mu."""
        problem, ratio = self.problem, self.ratio
        g, slack, dual = (blocks(problem, flat) for flat in (change, step.slack, step.dual))
        slack.lower.copy_(step.x)
        into(slack.upper, torch.neg, step.x)
        into(dual.lower, torch.mul, (g.lower - step.x) / ratio.lower, self.free)
        into(dual.upper, torch.mul, (g.upper + step.x) / ratio.upper, self.free)

        dual.c.copy_(tail_dual)
        into(dual.d, torch.neg, dual.c)
        total = dual.c
        if problem.shared.has_budget:
            d_mu, r_loss = step.mu[:, None], self.loss_ratio
            dual.c.add_(self.h * self.b * d_mu)
            # Equal to excess_cost d mu - d(dual c), without that difference's cancellation.
            dual.d.add_(
                self.h * (problem.excess_cost * (self.soft_c + r_loss) + r_loss * problem.mean_cost) * d_mu
            )
            total = dual.c + problem.mean_cost * d_mu
        into(slack.c, torch.addcmul, g.c, ratio.c, dual.c, value=-1)
        into(slack.d, torch.addcmul, g.d, ratio.d, dual.d, value=-1)

        total = total[:, None, None]
        owed = problem.slope * step.x[:, None, problem.wind, None]
        into(dual.a, torch.addcmul, dual_offset.addcmul_(self.e, owed), self.alpha, total)
        into(dual.b, torch.sub, total, dual.a)
        into(
            slack.b, torch.addcmul, cost_offset.addcmul_(self.alpha, owed), self.hinge_ratio, total, value=-1
        )
        into(slack.a, torch.sub, slack.b, owed)
        if self.softness:
            slack.a.addcmul_(self.softness[0], dual.a)
