"""Shortfall prices to plan with, which stand in for what a shortfall really costs."""

import torch
from torch import Tensor

from diffopf.learn.policies.forecasters import clipped
from diffopf.learn.policies.levels import Levels

# Keeps the solver's problem well scaled, whatever a step does.
_LOG_FACTOR_LIMIT = 7.0


class Prices(Levels):
    """Each farm's first-tier price, held as the logarithm of its ratio to ``start`` [K]."""

    start: Tensor

    def __init__(self, start: Tensor, context_count: int = 0) -> None:
        super().__init__(torch.zeros(len(start)), context_count)
        self.register_buffer("start", start.double())

    def forward(self, context: Tensor | None = None) -> Tensor:
        """In $/MWh, [N, K] for hours and [K] without."""
        price = self.start * clipped(self.at(context), _LOG_FACTOR_LIMIT).exp()
        return price if context is None else price.expand(len(context), -1)
