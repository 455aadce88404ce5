"""The quadratic program on a working set of scenarios and limits. ``statement.py`` fills it in.

    minimize    linear . x + curvature . x^2 / 2 + mu risk      (or subject to risk = budget)
    risk        eta_cost eta + sum_s (excess_cost_s u_s + mean_cost_s sum_h v_sh)
    rows        matrix x + any costs in the rows = rhs           dual y
    box         lower <= x <= upper
    a           v_sh >= slope_sh (p_h - threshold_sh)
    b           v_sh >= 0
    c           eta + u_s >= sum_h v_sh
    d           u_s >= 0

x (see ``../rows.py``) ends with the committed wind p and then eta. A *hinge* h is one
price tier of one farm in one period; v is its cost in scenario s, and u is the scenario's loss above eta.
The budget can be an equality because u and v can take up any slack.

Smoothing relaxes a by ``softness * slope`` times its dual, and c by ``softness`` times the mean price times
its dual. That is the dual form of a quadratic penalty on their violation.
"""

from dataclasses import dataclass

from torch import Tensor

from diffopf.backends.frame import Frame


@dataclass(frozen=True, eq=False)
class Subproblem(Frame):
    threshold: Tensor  # [B, T, K, S] MW
    slope: Tensor  # [B, T, K, S or 1] $/MWh
    eta_cost: Tensor  # [B]
    excess_cost: Tensor  # [B, S]
    mean_cost: Tensor  # [B, S]
    softness: Tensor | None  # [B, S] MW
    mu_or_budget: Tensor  # [B]
    # [B, 2 V + 1] from an earlier solve: x, the reduced costs of all but eta, mu, and the share of the usual
    # starting gap. A member whose mu is 0 has none.
    guess: Tensor | None = None

    @property
    def wind(self) -> slice:
        """Where p lies in x."""
        return slice(-1 - self.threshold.shape[2], -1)

    @property
    def inequalities(self) -> int:
        """Of each member."""
        return 2 * (self.lower.shape[1] + self.threshold.shape[3] + self.threshold.shape[1:].numel())

    def softness_of_a_and_c(self) -> tuple[Tensor, Tensor] | None:
        if self.softness is None:
            return None
        mean_price = self.slope.sum((1, 2)) / self.slope.shape[2]
        return self.softness[:, None, None] * self.slope, self.softness * mean_price
