"""The one cost of a low mu or price that the layer's gradient cannot see.

Once mu times a farm's price falls below the LMP, the farm commits wind that no scenario delivers. With
piecewise-linear generator costs it does so in jumps, which smoothing does not round, and between the jumps
the gradient still asks for a lower mu. That waste is gone where that product is the farm's true price, so the
slope of the line to that point stands in for the missing gradient.
"""

import numpy as np
import torch
from torch import Tensor

from diffopf.checks.kinks import positive_part
from diffopf.learn.dispatcher import Realized
from diffopf.study import Study

# An excess that moves by less than this share of itself when the weight doubles is stuck on a step.
_FLAT = 1e-3


def jump_term(
    study: Study, realized: Realized, scenarios: Tensor, mu: Tensor, price: Tensor, smoothing: float
) -> Tensor | float:
    """Zero, with that slope as its gradient in ``mu`` [...] and ``price`` [..., K], given for each hour."""
    rows = np.argmax(study.grid.buses.number == study.farms.bus[:, None], axis=1)
    own = scenarios.new_tensor(study.farms.price)
    weight = mu[..., None] * torch.where(own > 0, price / own.clamp(min=1e-12), 1.0)
    # Smoothing alone lets a farm pass its best scenario by up to twice the width.
    excess = positive_part(realized.wind - scenarios.amax(-2) - 2 * smoothing)
    loss_per_mw = (own - realized.lmp[..., rows]).relu().detach()
    waste = torch.where(weight < 1, loss_per_mw * excess, 0.0)
    if not waste.any():
        return 0.0
    lever = price if price.requires_grad else mu
    (slope,) = torch.autograd.grad(waste.sum(), lever, retain_graph=True)
    response = (slope * lever).reshape(*mu.shape, -1)  # for each farm, or for all together
    stuck = response.abs() < _FLAT * waste.sum_to_size(response.shape)
    secant = torch.where(stuck & (weight < 1), waste / weight.log(), 0.0).detach()
    return (secant * (weight.log() - weight.detach().log())).sum(-1)
