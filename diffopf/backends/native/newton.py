"""The Newton system, with the scenario variables eliminated in closed form.

Write r = slack / dual. A step meets d(slack) = g - r d(dual) for each inequality, where g is the change that
the step's complementarity target asks for. With R_a = r_a + softness of a, R_c = r_c + softness of c, and

    e = 1 / (R_a + r_b)    alpha = r_b e    A = sum_h alpha R_a    h = 1 / (R_c + r_d + A)
    j = (slope alpha, -1)  delta = g_a - g_b    G = sum_h (alpha g_a + (1 - alpha) g_b)
    b = r_d excess_cost - A mean_cost

the scenario equations give, for a step d = (dp, d eta),

    d(dual c) = h (g_c - g_d + G + j . d + b d mu)
    d(dual a) = e (delta + slope dp) + alpha (d(dual c) + mean_cost d mu)

so a scenario adds diag(slope^2 e) + h j j' to the matrix of (p, eta). Every term is positive, and nothing
cancels. What remains is the *network block* (``network_block.py``), in which a budget is one more row.
"""

import torch
from torch import Tensor

from diffopf.backends.native.fusion import beside, into
from diffopf.backends.native.iterate import Iterate, Residuals, blocks, over_tiers, priced_sum
from diffopf.backends.native.network_block import Reduced, factorize, times
from diffopf.backends.native.settings import Settings
from diffopf.backends.native.subproblem import Subproblem


class NewtonSystem:
    """Factorized at one point. Where ``factorized`` [B] is False, its steps mean nothing."""

    def __init__(self, problem: Subproblem, point: Iterate, settings: Settings) -> None:
        self.problem, shared = problem, problem.shared
        self.ratio = ratio = blocks(problem, point.slack / point.dual)
        self.free = (problem.upper > problem.lower).double()
        power, price = shared.scales[:2]
        self._eliminate_scenarios(
            settings.least_tail_ratio * price * power / (point.mu[:, None] * problem.excess_cost)
        )
        diagonal = problem.curvature + 1 / ratio.lower + 1 / ratio.upper
        diagonal[:, shared.rows.state_count : -1] += settings.least_curvature * price / power
        diagonal[:, problem.wind] += priced_sum(problem, problem.slope * self.e)
        budget = self._budget_row() if shared.has_budget else None
        self.block = factorize(problem, Reduced(diagonal, self.free, self.j, self.h, budget), settings)
        self.factorized = self.block.factorized

    def _eliminate_scenarios(self, least_soft_c: Tensor) -> None:
        problem, ratio = self.problem, self.ratio
        self.softness = problem.softness_of_a_and_c()
        ratio.c.add_((least_soft_c - self.softness[1]).relu() if self.softness else least_soft_c)
        self.soft_a, self.soft_c = ratio.a, ratio.c
        if self.softness:
            self.soft_a, self.soft_c = ratio.a + self.softness[0], ratio.c + self.softness[1]
        self.e = (self.soft_a + ratio.b).reciprocal_()
        self.alpha = ratio.b * self.e
        self.rest = self.soft_a * self.e  # 1 - alpha, without the cancellation
        self.give = self.alpha * self.soft_a
        self.total_give = self.give.sum((1, 2))
        self.h = (self.soft_c + ratio.d + self.total_give).reciprocal_()
        batch, _, farms, count = problem.threshold.shape
        self.j = self.h.new_empty(batch, farms + 1, count)
        self.j[:, :-1] = over_tiers(problem.slope * self.alpha)
        self.j[:, -1] = -1

    def _budget_row(self) -> Tensor:
        """(column, self_term): a step changes risk by column . d - self_term d mu, and by a term in g."""
        problem, r_d, give = self.problem, self.ratio.d, self.total_give
        excess, mean = problem.excess_cost, problem.mean_cost
        self.b = r_d * excess - give * mean
        column = times(self.j, self.h * self.b)
        column[:, :-1] += times(self.j[:, :-1], mean)
        column[:, -1] += problem.eta_cost
        spread = self.soft_c * (r_d * excess**2 + give * mean**2) + r_d * give * (excess + mean) ** 2
        return beside(column, (self.h * spread).sum(1, keepdim=True))

    def solve(self, residual: Residuals, change: Tensor) -> Iterate:
        """The step that cancels ``residual``, where ``change`` [B, inequalities] is g."""
        problem, ratio, shared = self.problem, self.ratio, self.problem.shared
        g = blocks(problem, change)
        pull = (g.a - g.b).mul_(self.e)
        drift = (self.rest * g.b).addcmul_(self.alpha, g.a)
        total_drift = drift.sum((1, 2))
        gamma = g.c - g.d + total_drift

        force = g.lower / ratio.lower - g.upper / ratio.upper - residual.stationarity
        force[:, problem.wind] -= priced_sum(problem, pull)
        force *= self.free
        row_force = residual.rows
        if shared.has_budget:
            settled = problem.excess_cost * g.d + problem.mean_cost * total_drift + self.b * self.h * gamma
            row_force = beside(row_force, (residual.budget + settled.sum(1))[:, None])
        dx, duals, push = self.block.solve(force, row_force, gamma)

        dy, d_mu = (duals[:, :-1], duals[:, -1]) if shared.has_budget else (duals, 0 * residual.budget)
        step = Iterate(dx, dy, d_mu, torch.empty_like(change), torch.empty_like(change))
        self._expand(step, change, push, pull, drift)
        return step

    def _expand(self, step: Iterate, change: Tensor, push: Tensor, pull: Tensor, drift: Tensor) -> None:
        """Fill in the step's slacks and duals from its x and mu."""
        problem, ratio = self.problem, self.ratio
        g, slack, dual = (blocks(problem, flat) for flat in (change, step.slack, step.dual))
        slack.lower.copy_(step.x)
        into(slack.upper, torch.neg, step.x)
        into(dual.lower, torch.mul, (g.lower - step.x) / ratio.lower, self.free)
        into(dual.upper, torch.mul, (g.upper + step.x) / ratio.upper, self.free)

        dual.c.copy_(push)
        into(dual.d, torch.neg, dual.c)
        total = dual.c
        if problem.shared.has_budget:
            d_mu, give = step.mu[:, None], self.total_give
            dual.c.add_(self.h * self.b * d_mu)
            # Equal to excess_cost d mu - d(dual c), without that difference's cancellation.
            dual.d.add_(
                self.h * (problem.excess_cost * (self.soft_c + give) + give * problem.mean_cost) * d_mu
            )
            total = dual.c + problem.mean_cost * d_mu
        into(slack.c, torch.addcmul, g.c, ratio.c, dual.c, value=-1)
        into(slack.d, torch.addcmul, g.d, ratio.d, dual.d, value=-1)

        total = total[:, None, None]
        owed = problem.slope * step.x[:, None, problem.wind, None]
        into(dual.a, torch.addcmul, pull.addcmul_(self.e, owed), self.alpha, total)
        into(dual.b, torch.sub, total, dual.a)
        into(slack.b, torch.addcmul, drift.addcmul_(self.alpha, owed), self.give, total, value=-1)
        into(slack.a, torch.sub, slack.b, owed)
        if self.softness:
            slack.a.addcmul_(self.softness[0], dual.a)
