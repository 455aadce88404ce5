"""MW that generators hold back in the plan, so that they can move when the wind is known."""

import numpy as np
import torch
from torch import Tensor

from diffopf.checks.kinks import at_least, at_most
from diffopf.errors import InputError
from diffopf.grid.model import Grid
from diffopf.learn.data.batches import Batch
from diffopf.learn.policies.levels import Levels
from diffopf.study import Study

# The logit of the first share, 12%. With none, a generator at its limit would sit on the kink of its premium
# in real time, where the gradient does not tell what holding back is worth.
_START = -2.0
# All generators together hold back at most this share of what the system's balance leaves them.
_SPARE_SHARE = 0.9
_WIDTH = 32
_HUGE, _TINY = 1e9, 1e-9  # MW; infinity and zero would make the gradient NaN


class Headroom(Levels):
    """Two shares for each generator, below p_max and above p_min, of the most that is worth holding back.

    That is its ``reach`` [generators] in real time, or half its range if that is less, so limits never cross.
    """

    reach: Tensor
    is_on: Tensor  # off until its first step, so that a fit's start is the policy without it

    def __init__(self, reach: Tensor, context_count: int = 0) -> None:
        super().__init__(torch.full((2 * len(reach),), _START), context_count, _WIDTH)
        self.register_buffer("reach", reach.double())
        self.register_buffer("is_on", torch.tensor(False))

    def forward(self, grid: Grid, batch: Batch, wind: Tensor, context: Tensor | None) -> dict[str, Tensor]:
        """The plan's p_min and p_max for hours that expect ``wind`` [..., K] MW."""
        if not self.is_on:
            return {}
        (low, high), load = batch.limits(grid).values(), batch.arguments["load"].sum(-1)
        running = torch.tensor(grid.generators.in_service, device=low.device)
        most = at_most(at_least(high - low, 0.0) / 2, self.reach).nan_to_num(0.0, 0.0) * running
        above, below = (most * share for share in self.at(context).sigmoid().chunk(2, -1))
        spare_above = high[..., running].sum(-1) + wind.detach().sum(-1) - load
        spare_below = load - low[..., running].sum(-1)
        return {"p_min": low + _within(below, spare_below), "p_max": high - _within(above, spare_above)}


def reach_of(study: Study) -> Tensor:
    if study.redispatch is None:
        raise InputError(
            "Headroom pays only where generators move in real time. Give the study a [redispatch] table, "
            "or use --redispatch MINUTES."
        )
    reach = study.redispatch.options(study.grid)["reach"]
    return torch.from_numpy(np.full(study.grid.generators.p_max.shape, reach, np.float64))


def _within(held: Tensor, spare: Tensor) -> Tensor:
    allowed = _SPARE_SHARE * at_most(at_least(spare, 0.0), _HUGE)
    return held * at_most(allowed / at_least(held.sum(-1), _TINY), 1.0)[..., None]
