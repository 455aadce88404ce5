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

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffopf.backends.problem import Problem, of_members, of_scenarios
from diffopf.grid.network import DeviceNetwork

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


_shared_of: WeakKeyDictionary[DeviceNetwork, tuple[Shared, Shared]] = WeakKeyDictionary()


def _without_lines(network: DeviceNetwork) -> tuple[Shared, Shared]:
    """The islands' rows: without a budget, and with one."""
    if network not in _shared_of:
        with torch.inference_mode(False):  # these may serve a later training step
            per_bus = (network.island == network.supplied[:, None]).double()
            shared = Shared(
                matrix=pad(network.per_source(per_bus), (0, 1)),
                linear=pad(network.linear, (0, 1)),
                curvature=pad(network.curvature, (0, 1)),
                per_bus=per_bus,
                island_count=len(per_bus),
                power_scale=network.host.power_scale,
                price_scale=network.host.price_scale,
                has_budget=False,
            )
        _shared_of[network] = shared, replace(shared, has_budget=True)
    return _shared_of[network]


class Statement:
    """A problem's program with all of its scenarios and none of its lines. Subproblems are cut from it.

    A scenario axis has length 1 where all scenarios have the same value.
    """

    def __init__(self, problem: Problem, smoothing: float) -> None:
        self.problem, self.smoothing = problem, smoothing
        network, batch = problem.network, problem.tail.shape[0]
        host = network.host
        self.shared = _without_lines(network)[problem.budget is not None]
        self.demand = problem.load - network.fixed_injection
        self.rhs = self.demand.mm(self.shared.per_bus.T)

        self.reach = far = problem.reach()
        zero = torch.zeros_like(far)
        unit_upper = network.upper.expand(batch, -1)
        if host.shedder_count:
            unit_upper = torch.cat([unit_upper[:, : -host.shedder_count], problem.load.relu()], 1)
        self.lower = torch.cat([network.lower.expand(batch, -1), problem.wind_min, zero], 1).clamp(-far, far)
        upper = torch.cat([unit_upper, problem.wind_max], 1).clamp(-far, far)
        self.upper = torch.cat([upper, problem.loss_bound(far)], 1)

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

    def on_scenarios(self, members: Tensor, kept: Tensor, stands_for: float = 1) -> Subproblem:
        """These members with their ``kept`` [n, size] scenarios, each counted ``stands_for`` times."""
        problem = self.problem
        threshold, slope = (
            of_scenarios(values, members, kept).mT.unsqueeze(1)
            for values in (problem.scenarios, problem.price)
        )
        if problem.depth.shape[1]:
            threshold = torch.cat([threshold, threshold + problem.depth[:1, ..., None]], 1)
            surcharge = of_members(problem.surcharge, members)[..., None]
            slope = torch.cat([slope, surcharge.expand(-1, -1, -1, slope.shape[3])], 1)
        excess_cost, mean_cost = (
            of_scenarios(cost, members, kept).expand(kept.shape)
            for cost in (self.excess_cost, self.mean_cost)
        )
        if stands_for != 1:
            excess_cost, mean_cost = stands_for * excess_cost, stands_for * mean_cost
        mu_or_budget, softness = of_members(self.mu_or_budget, members), None
        if self.smoothing:
            nominal_mu = 1.0 if self.shared.has_budget else mu_or_budget[:, None]
            softness = self.smoothing / (nominal_mu * (excess_cost + mean_cost))
        rhs = of_members(self.rhs, members)
        return Subproblem(
            shared=self.shared,
            row_on=torch.ones_like(rhs, dtype=torch.bool),
            lower=of_members(self.lower, members),
            upper=of_members(self.upper, members),
            rhs=rhs,
            threshold=threshold.contiguous(),
            slope=slope.contiguous(),
            eta_cost=of_members(self.eta_cost, members),
            excess_cost=excess_cost,
            mean_cost=mean_cost,
            softness=softness,
            mu_or_budget=mu_or_budget,
        )

    def with_lines(self, base: Subproblem, members: Tensor, lines: Tensor, watched: Tensor) -> Subproblem:
        """Add the ``watched`` [n, lines] limits. Their PTDF rows are made here, on demand."""
        network, shared, count = self.problem.network, self.shared, len(lines)
        chosen = lines[:, None] == torch.arange(network.host.branch_count, device=lines.device)
        ptdf = network.weighted_ptdf(chosen.double())
        rows = pad(network.per_source(ptdf), (count, 1))
        rows.diagonal()[:] = -1
        far = of_members(self.reach, members)
        low, high = (
            torch.where(watched, limit[lines], 0.0).clamp(-far, far)
            for limit in (network.reading_min, network.reading_max)
        )
        rhs = of_members(self.demand, members) @ ptdf.T - network.reading_at_rest[lines]
        return replace(
            base,
            shared=replace(
                shared,
                matrix=torch.cat([pad(shared.matrix, (count, 0)), rows]),
                linear=pad(shared.linear, (count, 0)),
                curvature=pad(shared.curvature, (count, 0)),
                per_bus=torch.cat([shared.per_bus, ptdf]),
            ),
            row_on=torch.cat([base.row_on, watched], 1),
            lower=torch.cat([low, base.lower], 1),
            upper=torch.cat([high, base.upper], 1),
            rhs=torch.cat([base.rhs, rhs], 1),
        )


def _at_least(value: Tensor, floor: float) -> Tensor:
    """``value`` lifted to ``floor``, keeping its gradient."""
    return value + (floor - value.detach()).relu()
