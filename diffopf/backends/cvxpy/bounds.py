"""What the program knows of the risk: a convex bound from below, which is tightened where it is too low."""

from typing import Any, Protocol

import torch
from torch import Tensor

from diffopf.backends.problem import Problem
from diffopf.wind.risk import tail_weights


class RiskBound(Protocol):
    """A dataclass whose tensors have the batch's axis first. Each ``wind`` is a commitment [B, K]."""

    @property
    def can_grow(self) -> bool: ...

    def tightened(self, problem: Problem, wind: Tensor) -> "RiskBound":
        """A bound that is nowhere lower, and higher at ``wind`` unless it was exact there."""

    def value(self, problem: Problem, wind: Tensor) -> Tensor: ...

    def inputs(self, problem: Problem, optimum: Tensor | None) -> list[Tensor]:
        """The program's parameters. Given the optimal commitment, they are differentiable in the problem."""

    @staticmethod
    def rules(risk: Any, wind: Any, inputs: list[Any]) -> list[Any]:
        """The CVXPY constraints that keep ``risk`` above the bound."""


def risk_weights(problem: Problem, losses: Tensor) -> Tensor:
    """The weights [B, S] that turn these losses into their risk."""
    probability, order = problem.probabilities(), losses.argsort(dim=1, descending=True, stable=True)
    ranked = tail_weights(probability.gather(1, order), problem.tail)
    weight = torch.zeros_like(losses).scatter(1, order, ranked)
    if problem.mean_weight is None:
        return weight
    return torch.lerp(weight, probability, problem.mean_weight[:, None])


def risk_of(problem: Problem, losses: Tensor) -> Tensor:
    return (risk_weights(problem, losses) * losses).sum(1)
