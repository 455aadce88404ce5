"""The empirical risk as a maximum of planes in the committed wind.

At a point, fix which scenarios are in the tail and which shortfalls are positive. The risk is then linear in
the commitment, and that plane lies below the risk everywhere. Its coefficients are batched torch operations
on the scenario tensor, so the layer's size does not depend on the number of scenarios.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffopf.backends.cvxpy.bounds import risk_weights
from diffopf.backends.problem import Problem

_FIRST_PLANES, _MAX_PLANES = 32, 4096
# Planes further than this share below the risk have no dual, and so no gradient.
_NEARLY_ACTIVE = 1e-5
# Plain cutting planes zigzag. Each round also cuts between the solution and the recent solutions' average.
_STEPS_FROM_CENTRE = (1.0, 0.3, 0.0)


@dataclass(frozen=True, eq=False)
class Planes:
    """A ``RiskBound``. The planes that it needs grow quickly with K."""

    centre: Tensor  # [B, K]
    points: Tensor  # [B, n, K], where each plane touches
    planes: Tensor  # [B, n, K + 1]

    @classmethod
    def first(cls, problem: Problem) -> "Planes":
        centre = problem.scenarios.mean(1)
        points = torch.stack([centre, problem.scenarios.amax(1) + problem.depth.sum(1) + 1], 1)
        return cls(centre, points, _planes_at(problem, points))

    @property
    def can_grow(self) -> bool:
        return self.planes.shape[1] + len(_STEPS_FROM_CENTRE) <= _MAX_PLANES

    def tightened(self, problem: Problem, wind: Tensor) -> "Planes":
        centre = torch.lerp(self.centre, wind, 0.3)
        points = torch.stack([torch.lerp(centre, wind, step) for step in _STEPS_FROM_CENTRE], 1)
        planes = torch.cat([self.planes, _planes_at(problem, points)], 1)
        return Planes(centre, torch.cat([self.points, points], 1), planes)

    def value(self, problem: Problem, wind: Tensor) -> Tensor:
        return _height(self.planes, wind).amax(1).relu()

    def inputs(self, problem: Problem, optimum: Tensor | None) -> list[Tensor]:
        planes = self.planes
        if optimum is not None:  # only the planes that can matter join the autograd graph
            risk = self.value(problem, optimum)[:, None]
            slack = (risk - _height(planes, optimum)) / (risk + problem.scales.power * problem.scales.price)
            if len(active := (slack < _NEARLY_ACTIVE).any(0).nonzero()[:, 0]):
                live = _planes_at(problem, self.points[:, active])
                planes = planes.index_add(1, active, live - live.detach())
        count = max(_FIRST_PLANES, 1 << (planes.shape[1] - 1).bit_length())  # so that few programs are made
        spare = planes.new_zeros(len(planes), count - planes.shape[1], planes.shape[2])
        spare[..., -1] = -1  # below any risk
        return [torch.cat([planes, spare], 1)]

    @staticmethod
    def rules(risk: Any, wind: Any, inputs: list[Any]) -> list[Any]:
        (planes,) = inputs
        return [risk >= planes[:, :-1] @ wind + planes[:, -1], risk >= 0]


def _planes_at(problem: Problem, points: Tensor) -> Tensor:
    return torch.stack([_plane_at(problem, point) for point in points.unbind(1)], 1)


def _plane_at(problem: Problem, wind: Tensor) -> Tensor:
    """The plane [B, K + 1] that touches the risk at ``wind`` [B, K]: slopes, then the value at zero.

    Differentiable in the problem's data.
    """
    losses = problem.losses(wind)
    weight = risk_weights(problem, losses)
    gap = wind[:, None] - problem.scenarios
    marginal = problem.price * (gap > 0)
    for tier, depth in enumerate(problem.depth[0]):
        marginal = marginal + problem.surcharge[:, None, tier] * (gap > depth)
    slope = (weight[..., None] * marginal).sum(1)
    return torch.cat([slope, ((weight * losses).sum(1) - (slope * wind).sum(1))[:, None]], 1)


def _height(planes: Tensor, wind: Tensor) -> Tensor:
    """The values [B, n] of ``planes`` [B, n, K + 1] at ``wind`` [B, K]."""
    return (planes[..., :-1] * wind[:, None]).sum(2) + planes[..., -1]
