"""Losses. A score maps scenarios [B, S, K] and actual wind [B, K] to a number [B] for each hour."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffopf.checks.kinks import positive_part
from diffopf.learn.arguments import require_choice, require_within
from diffopf.wind.risk import cvar

SCORES = ("mse", "pinball", "crps", "energy")


def score(name: str, scenarios: Tensor, actual: Tensor, quantile: float = 0.5) -> Tensor:
    """One of ``SCORES``. The first two judge the scenarios' mean, the others their distribution."""
    if name == "energy":
        return energy(scenarios, actual)
    if name == "crps":
        # Scores of single farms cannot see their correlation. Their average and their departures from it can.
        average, true_average = scenarios.mean(-1, keepdim=True), actual.mean(-1, keepdim=True)
        joint = crps(average, true_average) + crps(scenarios - average, actual - true_average)
        return (crps(scenarios, actual) + joint) / 3
    error = actual - scenarios.mean(-2)
    return (error.square() if name == "mse" else error * (quantile - (error < 0).double())).mean(-1)


def crps(scenarios: Tensor, actual: Tensor) -> Tensor:
    """The continuous ranked probability score, averaged over farms; the absolute error when S = 1."""
    count = scenarios.shape[-2]
    level = (torch.arange(count, device=scenarios.device, dtype=scenarios.dtype) + 0.5) / count
    error = actual[..., None] - scenarios.mT.contiguous().sort(stable=True).values
    return 2 * (error * (level - (error < 0).to(level.dtype))).mean((-2, -1))


def energy(scenarios: Tensor, actual: Tensor) -> Tensor:
    """The energy score, divided by the root of K so that it has the size of one farm's error."""
    miss = torch.linalg.vector_norm(scenarios - actual[..., None, :], dim=-1)
    spread = torch.cdist(scenarios, scenarios, compute_mode="donot_use_mm_for_euclid_dist")
    miss, spread = positive_part(miss).mean(-1), positive_part(spread).mean((-2, -1))  # no gradient at 0
    return (miss - spread / 2) / scenarios.shape[-1] ** 0.5


@dataclass(frozen=True)
class Objective:
    """The mean of the realized costs or regrets, their CVaR, or a mix of the two."""

    tail_weight: float
    tail_level: float
    tail_of: str

    def __post_init__(self) -> None:
        require_within("[0, 1]", tail_weight=self.tail_weight)
        require_within("[0, 1)", tail_level=self.tail_level)
        require_choice("tail_of", self.tail_of, ("cost", "regret"))

    @property
    def label(self) -> str:
        measure = {0.0: "mean", 1.0: "CVaR"}.get(self.tail_weight, "mean and CVaR")
        return f"{measure} of the {'regret' if self.tail_of == 'regret' else 'realized cost'}"

    def __call__(self, costs: Tensor) -> Tensor:
        if not self.tail_weight:
            return costs.mean()
        return (1 - self.tail_weight) * costs.mean() + self.tail_weight * cvar(costs, self.tail_level)
