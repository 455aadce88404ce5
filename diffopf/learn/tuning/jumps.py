"""The one cost of a low mu that the layer's gradient cannot see.

Once mu times a farm's price falls below the LMP, the farm commits wind that no scenario delivers. With
piecewise-linear generator costs it does so in jumps, which smoothing does not round, and between the jumps
the gradient still asks for a lower mu. That waste is gone by mu = 1, so the slope of the line to that point
stands in for the missing gradient.
"""

import numpy as np
import torch
from torch import Tensor

from diffopf.layer.result import Dispatch

# An excess that moves by less than this share of itself when mu doubles is stuck on a step.
_FLAT = 1e-3


def jump_term(out: Dispatch, scenarios: Tensor, mu: Tensor, smoothing: float) -> Tensor | float:
    """Zero, with that slope as its gradient in ``mu``, which has an entry for each member of ``out``."""
    assert out.farms is not None
    rows = np.argmax(out.grid.buses.number == out.farms.bus[:, None], axis=1)
    # Smoothing alone lets a farm pass its best scenario by up to twice the width.
    excess = (out.wind - scenarios.amax(-2) - 2 * smoothing).relu()
    loss_per_mw = (torch.from_numpy(out.farms.price) - out.lmp[..., rows]).relu().detach()
    waste = torch.where(mu < 1, (loss_per_mw * excess).sum(-1), 0.0)
    if not waste.any():
        return 0.0
    (slope,) = torch.autograd.grad(waste.sum(), mu, retain_graph=True)
    stuck = (slope * mu).abs() < _FLAT * waste
    secant = torch.where(stuck, waste / mu.log(), 0.0).detach()
    return secant * (mu.log() - mu.detach().log())
