"""The quadratic program on a working set of scenarios and lines: the one statement of the native model.

    minimize    linear . x + curvature . x^2 / 2 + mu risk      (or subject to risk = budget)
    risk        eta_cost eta + sum_s (excess_cost_s u_s + mean_cost_s sum_h v_sh)
    rows        matrix x = rhs                                   dual y
    box         lower <= x <= upper
    a           v_sh >= slope_sh (p_h - threshold_sh)
    b           v_sh >= 0
    c           eta + u_s >= sum_h v_sh
    d           u_s >= 0

x holds the watched lines' readings, the units, the committed wind p, then eta. The rows balance each island
and define each reading. A *hinge* h is one price tier of one farm; v is its cost in scenario s, and u is the
scenario's loss above eta. The budget can be an equality because u and v can take up any slack.

Smoothing relaxes a by ``softness * slope`` times its dual, and c by ``softness`` times the mean price times
its dual. That is the dual form of a quadratic penalty on their violation.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffopf.backends.problem import Problem

# Zero weights would leave the duals of a scenario no interior.
_LEAST_WEIGHT = 1e-9


@dataclass(frozen=True, eq=False)
class Shared:
    """What all members have in common. R counts rows, V the entries of x."""

    matrix: Tensor  # [R, V]
    linear: Tensor  # [V]
    curvature: Tensor  # [V]
    per_bus: Tensor  # [R, buses], the rows' coefficients on injections
    island_count: int
    power_scale: float
    price_scale: float
    has_budget: bool


@dataclass(frozen=True, eq=False)
class Subproblem:
    shared: Shared
    row_on: Tensor  # [B, R] bool; a member ignores the lines that only its neighbours watch
    lower: Tensor  # [B, V]; a variable with lower == upper is fixed
    upper: Tensor  # [B, V]
    rhs: Tensor  # [B, R]
    threshold: Tensor  # [B, T, K, S] MW
    slope: Tensor  # [B, T, K, S or 1] $/MWh
    eta_cost: Tensor  # [B]
    excess_cost: Tensor  # [B, S]
    mean_cost: Tensor  # [B, S]
    softness: Tensor | None  # [B, S] MW
    mu_or_budget: Tensor  # [B]

    @property
    def wind(self) -> slice:
        """Where p lies in x."""
        return slice(-1 - self.threshold.shape[2], -1)

    def softness_of_a_and_c(self) -> tuple[Tensor, Tensor] | None:
        if self.softness is None:
            return None
        mean_price = self.slope.sum((1, 2)) / self.slope.shape[2]
        return self.softness[:, None, None] * self.slope, self.softness * mean_price


def share(problem: Problem, lines: Tensor) -> Shared:
    """The rows for the islands and for ``lines``, whose PTDF rows are made here on demand."""
    network, pad = problem.network, torch.nn.functional.pad
    host, count = network.host, len(lines)
    per_bus = (network.island == network.supplied[:, None]).double()
    if count:
        chosen = lines[:, None] == torch.arange(host.branch_count, device=lines.device)
        per_bus = torch.cat([per_bus, network.weighted_ptdf(chosen.double())])
    matrix = pad(network.per_source(per_bus), (count, 1))
    matrix[len(network.supplied) :].diagonal()[:count] = -1
    return Shared(
        matrix=matrix,
        linear=pad(network.linear, (count, 1)),
        curvature=pad(network.curvature, (count, 1)),
        per_bus=per_bus,
        island_count=len(network.supplied),
        power_scale=host.power_scale,
        price_scale=host.price_scale,
        has_budget=problem.budget is not None,
    )


def build(problem: Problem, shared: Shared, lines: Tensor, watched: Tensor, smoothing: float) -> Subproblem:
    """State ``problem``, cut down to its working scenarios, with the ``watched`` [B, lines] limits."""
    network, pad = problem.network, torch.nn.functional.pad
    host, batch = network.host, len(watched)
    threshold, slope = _hinges(problem)

    unit_upper = network.upper.expand(batch, -1)
    if host.shedder_count:
        unit_upper = torch.cat([unit_upper[:, : -host.shedder_count], problem.load.relu()], 1)
    lower = [network.lower.expand(batch, -1), problem.wind_min]
    upper = [unit_upper, problem.wind_max]
    rhs = (problem.load - network.fixed_injection) @ shared.per_bus.T
    if len(lines):
        low, high = network.reading_min[lines], network.reading_max[lines]
        lower.insert(0, torch.where(watched, low, 0.0))
        upper.insert(0, torch.where(watched, high, 0.0))
        rhs = rhs - pad(network.at_rest[host.bus_count + lines], (shared.island_count, 0))
    far = problem.reach()

    tail_share = torch.ones_like(problem.tail) if problem.mean_weight is None else 1 - problem.mean_weight
    tail_share = _at_least(tail_share, _LEAST_WEIGHT)
    probability = _at_least(problem.probabilities(), _LEAST_WEIGHT * 1e-3)
    # A scenario can carry the whole tail at most, so any cost above 1 on its excess acts the same.
    excess_cost = tail_share[:, None] * (probability / problem.tail[:, None]).clamp(max=2.0)
    mean_cost = torch.zeros_like(probability)
    if problem.mean_weight is not None:
        mean_cost = problem.mean_weight[:, None] * probability

    nominal_mu = 1.0 if problem.mu is None else problem.mu[:, None]
    return Subproblem(
        shared=shared,
        row_on=pad(watched, (shared.island_count, 0), value=True),
        lower=pad(torch.cat(lower, 1).clamp(-far, far), (0, 1)),
        upper=torch.cat([torch.cat(upper, 1).clamp(-far, far), problem.loss_bound()[:, None]], 1),
        rhs=rhs,
        threshold=threshold,
        slope=slope,
        eta_cost=tail_share,
        excess_cost=excess_cost,
        mean_cost=mean_cost,
        softness=smoothing / (nominal_mu * (excess_cost + mean_cost)) if smoothing else None,
        mu_or_budget=problem.weight_or_bound(),
    )


def _hinges(problem: Problem) -> tuple[Tensor, Tensor]:
    threshold, slope = problem.scenarios.mT[:, None], problem.price.mT[:, None]
    if problem.depth.shape[1]:
        threshold = torch.cat([threshold, threshold + problem.depth[..., None]], 1)
        slope = torch.cat([slope, problem.surcharge[..., None].expand(-1, -1, -1, slope.shape[3])], 1)
    return threshold.contiguous(), slope.contiguous()


def _at_least(value: Tensor, floor: float) -> Tensor:
    """``value`` lifted to ``floor``, keeping its gradient."""
    return value + (floor - value.detach()).relu()
