"""The risk of the scenarios that matter, with a variable for each of their shortfalls.

The others count as losing nothing. That changes no risk as long as they stay out of the tail.
"""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from diffopf.backends.cvxpy.bounds import risk_of
from diffopf.backends.native.kernels import rank_scenarios
from diffopf.backends.picking import of_scenarios
from diffopf.backends.problem import Problem


def first_count(problem: Problem) -> int:
    """Well above the tail's own count, and a power of two so that few programs are made."""
    count = problem.scenarios.shape[1]
    if problem.mean_weight is not None:
        return count
    return min(count, 1 << math.ceil(math.log2(1.3 * count * float(problem.tail.detach().max()) + 8)))


@dataclass(frozen=True, eq=False)
class Shortfalls:
    """A ``RiskBound``. Its size is that of the tail times K."""

    kept: Tensor  # [B, n] scenarios
    can_grow: bool

    @classmethod
    def first(cls, problem: Problem) -> "Shortfalls":
        nothing = problem.tail.new_empty(len(problem.tail), 0, dtype=torch.int64)
        return cls._worst(problem, problem.scenarios.mean(1), nothing, first_count(problem))

    @classmethod
    def _worst(cls, problem: Problem, wind: Tensor, kept: Tensor, size: int) -> "Shortfalls":
        members, count = torch.arange(len(kept), device=kept.device), problem.scenarios.shape[1]
        if size >= count:
            return cls(torch.arange(count, device=kept.device).expand(len(kept), -1), False)
        return cls(rank_scenarios(problem, members, wind, kept, size)[0], True)

    def tightened(self, problem: Problem, wind: Tensor) -> "Shortfalls":
        return self._worst(problem, wind, self.kept, 2 * self.kept.shape[1])

    def value(self, problem: Problem, wind: Tensor) -> Tensor:
        losses = problem.losses(wind)
        return risk_of(problem, torch.zeros_like(losses).scatter(1, self.kept, losses.gather(1, self.kept)))

    def inputs(self, problem: Problem, optimum: Tensor | None) -> list[Tensor]:
        members, size = torch.arange(len(self.kept), device=self.kept.device), self.kept.shape[1]
        scenarios = of_scenarios(problem.scenarios, members, self.kept)
        price = of_scenarios(problem.price, members, self.kept)
        start = torch.cat([scenarios, (scenarios[:, :, None] + problem.depth[:, None]).flatten(2)], 2)
        steps = price, problem.surcharge.flatten(1)[:, None]
        probability = problem.probabilities().gather(1, self.kept)
        mean_weight = torch.zeros_like(problem.tail) if problem.mean_weight is None else problem.mean_weight
        on_mean = mean_weight[:, None]
        weights = [1 - on_mean, (1 - on_mean) * probability / problem.tail[:, None], on_mean * probability]
        return [start, torch.cat([step.expand(-1, size, -1) for step in steps], 2), torch.cat(weights, 1)]

    @staticmethod
    def rules(risk: Any, wind: Any, inputs: list[Any]) -> list[Any]:
        start, price, weights = inputs
        size, width = start.shape
        short, loss = cp.Variable(start.shape, nonneg=True), cp.Variable(size)
        level, excess = cp.Variable(1, nonneg=True), cp.Variable(size, nonneg=True)
        committed = wind[np.tile(np.arange(wind.size), (size, width // wind.size))]
        return [
            short >= committed - start,
            loss == cp.sum(cp.multiply(price, short), axis=1),
            excess >= loss - level[0],
            risk >= weights @ cp.hstack([level, excess, loss]),
        ]
