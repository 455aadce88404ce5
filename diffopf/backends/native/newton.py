"""The Newton system, with the scenario variables and the units eliminated in closed form.

Write r = slack / dual. A step meets d(slack) = g - r d(dual) for each inequality, where g is the change that
the step's complementarity target asks for. With R_a = r_a + softness of a, R_c = r_c + softness of c, and

    e = 1 / (R_a + r_b)    alpha = r_b e    A = sum_h alpha R_a    h = 1 / (R_c + r_d + A)
    j = (slope alpha, -1)  delta = g_a - g_b    G = sum_h (alpha g_a + (1 - alpha) g_b)
    b = r_d excess_cost - A mean_cost

the scenario equations give, for a step d = (dp, d eta),

    d(dual c) = h (g_c - g_d + G + j . d + b d mu)
    d(dual a) = e (delta + slope dp) + alpha (d(dual c) + mean_cost d mu)

so a scenario adds diag(slope^2 e) + h j j' to the matrix of (p, eta). Every term is positive, and nothing
cancels. The units' block is diagonal. Eliminating both blocks leaves a dense system in the rows' duals, in
which a budget is one more row, with dual mu.
"""

import torch
from torch import Tensor

from diffopf.backends.native.iterate import Iterate, Residuals, blocks, over_tiers, priced_sum
from diffopf.backends.native.settings import Settings
from diffopf.backends.native.subproblem import Subproblem


class NewtonSystem:
    """Factorized at one point. Where ``factorized`` [B] is False, its steps mean nothing."""

    def __init__(self, problem: Subproblem, point: Iterate, settings: Settings) -> None:
        self.problem, shared = problem, problem.shared
        self.ratio = ratio = blocks(problem, point.slack / point.dual)
        self.free = (problem.upper > problem.lower).double()
        self.dense = slice(problem.wind.start, None)
        self.sparse = slice(problem.wind.start)

        diagonal = shared.curvature + 1 / ratio.lower + 1 / ratio.upper
        diagonal[:, :-1] += settings.least_curvature * shared.price_scale / shared.power_scale
        least = settings.least_tail_ratio * shared.price_scale * shared.power_scale
        wind_matrix = self._eliminate_scenarios(least / (point.mu[:, None] * problem.excess_cost))
        wind_matrix.diagonal(dim1=1, dim2=2).add_(diagonal[:, self.dense])
        free = self.free[:, self.dense]
        self.wind_factor, wind_ok = _cholesky(wind_matrix * free[:, None] * free[..., None], settings)

        self.unit_inverse = (self.free / diagonal)[:, self.sparse]
        on = problem.row_on.double()
        units = shared.matrix[:, self.sparse]
        row_matrix = ((units * self.unit_inverse[:, None]) @ units.T) * on[:, None] * on[..., None]
        coupling = shared.matrix[:, self.dense].T * on[:, None]
        if shared.has_budget:
            column, self_term = self._budget_row()
            coupling = torch.cat([coupling, column[..., None]], 2)
            row_matrix = torch.nn.functional.pad(row_matrix, (0, 1, 0, 1))
            row_matrix[:, -1, -1] = self_term
        self.coupling = _forward(self.wind_factor, coupling * free[..., None])  # [B, K + 1, rows]
        self.row_factor, row_ok = _cholesky(row_matrix.baddbmm(self.coupling.mT, self.coupling), settings)
        self.factorized = wind_ok & row_ok

    def _eliminate_scenarios(self, least_soft_c: Tensor) -> Tensor:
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
        matrix = (self.j * self.h[:, None]) @ self.j.mT
        matrix.diagonal(dim1=1, dim2=2)[:, :-1] += priced_sum(problem, problem.slope * self.e)
        return matrix

    def _budget_row(self) -> tuple[Tensor, Tensor]:
        """A step changes risk by column . d - self_term d mu, plus a part that depends on g alone."""
        problem, r_d, give = self.problem, self.ratio.d, self.total_give
        excess, mean = problem.excess_cost, problem.mean_cost
        self.b = r_d * excess - give * mean
        column = _times(self.j, self.h * self.b)
        column[:, :-1] += _times(self.j[:, :-1], mean)
        column[:, -1] += problem.eta_cost
        spread = self.soft_c * (r_d * excess**2 + give * mean**2) + r_d * give * (excess + mean) ** 2
        return column, (self.h * spread).sum(1)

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
        force[:, self.dense] -= _times(self.j, self.h * gamma)
        force *= self.free
        units = shared.matrix[:, self.sparse]
        row_force = (residual.rows + (force[:, self.sparse] * self.unit_inverse) @ units.T) * problem.row_on
        if shared.has_budget:
            settled = problem.excess_cost * g.d + problem.mean_cost * total_drift + self.b * self.h * gamma
            row_force = torch.cat([row_force, (residual.budget + settled.sum(1))[:, None]], 1)

        half = _forward(self.wind_factor, force[:, self.dense, None])
        duals = _forward(self.row_factor, row_force[..., None].baddbmm(self.coupling.mT, half))
        duals = _backward(self.row_factor, duals)
        dense = _backward(self.wind_factor, half.baddbmm(self.coupling, duals, alpha=-1))
        dy = duals[:, : len(shared.matrix), 0]
        dx = torch.cat([(force[:, self.sparse] - dy @ units) * self.unit_inverse, dense[..., 0]], 1)

        d_mu = duals[:, -1, 0] if shared.has_budget else torch.zeros_like(residual.budget)
        step = Iterate(dx, dy, d_mu, torch.empty_like(change), torch.empty_like(change))
        self._expand(step, change, gamma + (dense.mT @ self.j)[:, 0], pull, drift)
        return step

    def _expand(self, step: Iterate, change: Tensor, push: Tensor, pull: Tensor, drift: Tensor) -> None:
        """Fill in the step's slacks and duals from its x and mu."""
        problem, ratio = self.problem, self.ratio
        g, slack, dual = (blocks(problem, flat) for flat in (change, step.slack, step.dual))
        slack.lower.copy_(step.x)
        torch.neg(step.x, out=slack.upper)
        torch.mul((g.lower - step.x) / ratio.lower, self.free, out=dual.lower)
        torch.mul((g.upper + step.x) / ratio.upper, self.free, out=dual.upper)

        torch.mul(self.h, push, out=dual.c)
        torch.neg(dual.c, out=dual.d)
        total = dual.c
        if problem.shared.has_budget:
            d_mu, give = step.mu[:, None], self.total_give
            dual.c.add_(self.h * self.b * d_mu)
            # Equal to excess_cost d mu - d(dual c), without that difference's cancellation.
            dual.d.add_(
                self.h * (problem.excess_cost * (self.soft_c + give) + give * problem.mean_cost) * d_mu
            )
            total = dual.c + problem.mean_cost * d_mu
        torch.addcmul(g.c, ratio.c, dual.c, value=-1, out=slack.c)
        torch.addcmul(g.d, ratio.d, dual.d, value=-1, out=slack.d)

        total = total[:, None, None]
        owed = problem.slope * step.x[:, None, problem.wind, None]
        torch.addcmul(pull.addcmul_(self.e, owed), self.alpha, total, out=dual.a)
        torch.sub(total, dual.a, out=dual.b)
        torch.addcmul(drift.addcmul_(self.alpha, owed), self.give, total, value=-1, out=slack.b)
        torch.sub(slack.b, owed, out=slack.a)
        if self.softness:
            slack.a.addcmul_(self.softness[0], dual.a)


def _cholesky(matrix: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """Factorize in spite of rounding and of the empty rows that fixed variables and ignored lines leave."""
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    diagonal.mul_(1 + settings.pivot_lift * (8 + diagonal.shape[1])).add_(diagonal == 0)
    factor, info = torch.linalg.cholesky_ex(matrix)
    return factor, info == 0


def _forward(factor: Tensor, right_side: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right_side, upper=False)


def _backward(factor: Tensor, right_side: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor.mT, right_side, upper=True)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector[:, None] @ matrix.mT)[:, 0]
