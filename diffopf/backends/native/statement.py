"""From a problem to the numbers of its quadratic program, for both kernels and for autograd."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffopf.backends.native.once import once
from diffopf.backends.native.subproblem import Frame, Shared, Subproblem
from diffopf.backends.problem import Problem, of_members, of_scenarios
from diffopf.grid.network import DeviceNetwork

# Zero weights would leave the duals of a scenario no interior.
_LEAST_WEIGHT = 1e-9


@once
@torch.inference_mode(False)  # these may serve a later training step
def _without_lines(network: DeviceNetwork) -> tuple[Shared, Shared]:
    """The islands' rows: without a budget, and with one."""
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
    return shared, replace(shared, has_budget=True)


class Statement:
    """A problem's program with all of its scenarios and none of its lines. Subproblems are cut from it.

    A scenario axis has length 1 where all scenarios have the same value.
    """

    def __init__(self, problem: Problem, smoothing: float) -> None:
        self.problem = problem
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
        self.softness = None
        if smoothing:
            nominal_mu = 1.0 if problem.mu is None else problem.mu[:, None]
            self.softness = smoothing / (nominal_mu * (self.excess_cost + self.mean_cost))

    def frame(self, members: Tensor, watched: Tensor) -> tuple[Frame, Tensor | None]:
        """These members' frame with their ``watched`` [n, branches] limits, and the lines in its rows."""
        lower, upper, rhs = (of_members(part, members) for part in (self.lower, self.upper, self.rhs))
        frame = Frame(self.shared, torch.ones_like(rhs, dtype=torch.bool), lower, upper, rhs)
        if not watched.any():
            return frame, None
        lines = watched.any(0).nonzero()[:, 0]
        return self._with_lines(frame, members, lines, watched[:, lines]), lines

    def _with_lines(self, frame: Frame, members: Tensor, lines: Tensor, watched: Tensor) -> Frame:
        """Their PTDF rows are made here, on demand."""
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
        return Frame(
            shared=replace(
                shared,
                matrix=torch.cat([pad(shared.matrix, (count, 0)), rows]),
                linear=pad(shared.linear, (count, 0)),
                curvature=pad(shared.curvature, (count, 0)),
                per_bus=torch.cat([shared.per_bus, ptdf]),
            ),
            row_on=torch.cat([frame.row_on, watched], 1),
            lower=torch.cat([low, frame.lower], 1),
            upper=torch.cat([high, frame.upper], 1),
            rhs=torch.cat([frame.rhs, rhs], 1),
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
