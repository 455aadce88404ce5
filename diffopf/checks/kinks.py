"""Kinks whose gradient is stated here. At a tie, that of torch's own functions differs between versions."""

import torch
from torch import Tensor


def at_least(value: Tensor, floor: Tensor | float) -> Tensor:
    """The larger of the two. At a tie the gradient goes to ``value``."""
    return torch.where(value < floor, floor, value)


def at_most(value: Tensor, ceiling: Tensor | float) -> Tensor:
    """The smaller of the two. At a tie the gradient goes to ``value``."""
    return torch.where(value > ceiling, ceiling, value)


def positive_part(value: Tensor) -> Tensor:
    """``max(value, 0)``, with no gradient at 0."""
    return torch.where(value <= 0, 0.0, value)
