"""The mean shortfall cost in a few columns of hinges, instead of one for each scenario.

The mean is separable, so each hinge can sort the scenarios for itself. A run of them folds into one hinge at
their weighted mean threshold. By Jensen's inequality that lies below the true cost, and it equals it unless
the commitment falls inside the run. So a window of single scenarios around the commitment, between one run
below and one above, gives the exact solution.

``edges`` [n, tiers, K, columns + 1] are the positions at which the runs begin and end, in sorted order.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffopf.backends.problem import ROUNDING, Problem, of_members

# With fewer scenarios, folding saves less than it costs.
LEAST_SCENARIOS = 128
_SCOUTING_RUNS, _GROWTH = 12, 3


class FoldedHinges(NamedTuple):
    """Each column costs its ``share`` [n, columns] of the mean's weight."""

    threshold: Tensor  # [n, tiers, K, columns]
    slope: Tensor
    share: Tensor


class Folding:
    def __init__(self, problem: Problem, order: Tensor, has_tail: bool) -> None:
        """``order`` [B, K, S] sorts each farm's scenarios."""
        self._care = 2 if has_tail else 1  # a tail moves with the commitment, which makes it harder to place
        self.problem, self.order, self.count = problem, order[:, None], order.shape[2]
        self.depth = pad(problem.depth[:1], (0, 0, 1, 0))[..., None]
        # Only a budget feels where a run lies: otherwise its slope is all that counts.
        scenarios = problem.scenarios if problem.budget is not None else problem.scenarios.detach()
        self.sorted = scenarios.mT.gather(2, order)[:, None]
        self.slope = torch.cat([problem.price[:, :1], problem.surcharge], 1)[..., None] / self.count
        self.weight = None
        if problem.probability is not None or problem.price.shape[1] > 1:
            slope = problem.price.mT.expand_as(order)[:, None]
            slope = torch.cat([slope, problem.surcharge[..., None].expand(-1, -1, -1, self.count)], 1)
            weight = slope * problem.probabilities()[:, None, None]
            self.weight = weight.gather(3, self.order.expand_as(weight))
            self._weight_below = self.weight.cumsum(3)
        self._moment_below = (self.sorted if self.weight is None else self.sorted * self.weight).cumsum(3)

    def coarse(self, members: Tensor) -> Tensor:
        """Equal runs, for a first look."""
        runs = self._care * _SCOUTING_RUNS
        edges = torch.arange(runs + 1, device=members.device) * self.count // runs
        return edges.expand(len(members), *self.slope.shape[1:3], -1)

    def around(self, members: Tensor, edges: Tensor, paid: Tensor, is_coarse: bool) -> Tensor:
        """A window, wider than any before, where the last solve suggests. ``paid`` is each run's share.

        Prices change little within a run, so the duals place the commitment better than it does itself.
        """
        width = (
            8 * math.ceil(self._care * math.sqrt(self.count) / 8)
            if is_coarse
            else _GROWTH * (edges.shape[3] - 3)
        )
        width, wind = min(width, self.count), self.problem.horizon.wind
        centre = (paid * edges.diff()).sum(3, keepdim=True).long()
        ordered = of_members(self.sorted.detach(), members)[:, 0].contiguous()
        lowest, highest = (
            torch.searchsorted(
                ordered, (bound[members, None, wind] - self.depth[..., 0]).mT.contiguous(), right=right
            )
            for bound, right in ((self.problem.lower, False), (self.problem.upper, True))
        )
        centre = centre.clamp(lowest.mT[..., None], highest.mT[..., None])
        window = (centre - width // 2).clamp(0, self.count - width) + torch.arange(
            width + 1, device=edges.device
        )
        return pad(pad(window, (1, 0)), (0, 1), value=self.count)

    def misses(self, members: Tensor, edges: Tensor, wind: Tensor) -> Tensor:
        """Whose commitment [n, K] lies inside one of the two runs beside a window."""
        first, last = edges[..., 1:2], edges[..., -2:-1]
        below, above = (self._at(self.sorted, members, at) + self.depth for at in (first - 1, last))
        wind, rounding = wind[:, None, :, None], ROUNDING * self.problem.scales.power
        inside = ((first > 0) & (wind < below - rounding)) | ((last < self.count) & (wind > above + rounding))
        return inside.flatten(1).any(1)

    def columns(self, members: Tensor, edges: Tensor) -> FoldedHinges:
        def of_runs(below: Tensor) -> Tensor:
            return (self._at(below, members, edges - 1) * (edges > 0)).diff()

        length, first = edges.diff(), edges[..., :-1]
        if self.weight is None:
            mass, weight = length, length * of_members(self.slope, members)
        else:
            mass = of_runs(self._weight_below)
            weight = torch.where(length == 1, self._at(self.weight, members, first), mass)
        # A single scenario keeps its exact value, and its gradient.
        farm = torch.arange(first.shape[2], device=first.device)[:, None]
        single = self.problem.scenarios[
            members[:, None, None, None], self._at(self.order, members, first), farm
        ]
        mean = of_runs(self._moment_below) / torch.where(mass > 0, mass, 1)
        threshold = torch.where((length > 1) & (mass > 0), mean, single) + self.depth
        share = length.double().mean((1, 2)).clamp(min=1) / self.count
        return FoldedHinges(threshold, weight / share[:, None, None], share)

    def _at(self, values: Tensor, members: Tensor, positions: Tensor) -> Tensor:
        """These members' ``values`` [B, tiers or 1, K, S] at sorted ``positions`` [n, tiers, K, any]."""
        _, tiers, farms, count = values.shape
        rows = torch.arange(tiers * farms, device=values.device).view(tiers, farms, 1)
        return values.take(
            (members[:, None, None, None] * tiers * farms + rows) * count + positions.clamp(0, count - 1)
        )
