"""What a plan holds back for real time: each generator's headroom, or each zone's reserve requirements."""

import numpy as np
import torch
from torch import Tensor

from diffopf.checks.kinks import at_least, at_most
from diffopf.errors import InputError
from diffopf.grid.model import Grid
from diffopf.grid.reserves import Reserves
from diffopf.learn.data.batches import Batch
from diffopf.learn.policies.forecasters import clipped
from diffopf.learn.policies.levels import Levels
from diffopf.study import Study
from diffopf.study.document import REQUIREMENTS
from diffopf.study.setup import Setup

# The logit of the first share, 12%. With none, a generator at its limit would sit on the kink of its premium
# in real time, where the gradient does not tell what holding back is worth.
_START = -2.0
# All generators together hold back at most this share of what the system's balance leaves them.
_SPARE_SHARE = 0.9
_WIDTH = 32
# A requirement that the study does not give starts at this share of the farms' largest output.
_FIRST_REQUIREMENT = 0.05
_LOG_FACTOR_LIMIT = 10.0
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

    def forward(self, study: Study, batch: Batch, wind: Tensor, context: Tensor | None) -> dict[str, Tensor]:
        """The plan's p_min and p_max for hours that expect ``wind`` [..., K] MW."""
        if not self.is_on:
            return {}
        low, high = batch.limits(study.grid).values()
        most = at_most(at_least(high - low, 0.0) / 2, self.reach).nan_to_num(0.0, 0.0)
        above, below = (most * batch.running(study.grid) * s for s in self.at(context).sigmoid().chunk(2, -1))
        spare_above, spare_below = _spare(study.grid, batch, wind)
        return {"p_min": low + _within(below, spare_below), "p_max": high - _within(above, spare_above)}


class Requirements(Levels):
    """Each zone's upward, then its downward requirement, as the logarithm of its ratio to ``start`` MW."""

    start: Tensor
    is_on: Tensor  # as for headroom

    def __init__(self, start: Tensor, context_count: int = 0) -> None:
        super().__init__(torch.zeros(len(start)), context_count, _WIDTH)
        self.register_buffer("start", start.double())
        self.register_buffer("is_on", torch.tensor(False))

    def wanted(self, context: Tensor | None = None) -> dict[str, Tensor]:
        """In MW [..., zones], whether or not the generators can hold that much."""
        megawatts = self.start * clipped(self.at(context), _LOG_FACTOR_LIMIT).exp()
        return dict(zip(REQUIREMENTS, megawatts.chunk(2, -1), strict=True))

    def forward(self, study: Study, batch: Batch, wind: Tensor, context: Tensor | None) -> dict[str, Tensor]:
        """Those of hours that expect ``wind`` [..., K] MW, cut to what their generators can hold."""
        if not self.is_on:
            return {}
        reserves, (low, high) = reserves_of(study), batch.limits(study.grid).values()
        zones = low.new_tensor(np.ones((1, low.shape[-1])) if reserves.zones is None else reserves.zones)
        width = (high - low).nan_to_num(0.0).clamp(0.0, _HUGE) * batch.running(study.grid)
        required, limits = self.wanted(context), (reserves.up_limit, reserves.down_limit)
        for name, limit, spare in zip(REQUIREMENTS, limits, _spare(study.grid, batch, wind), strict=True):
            offered = _SPARE_SHARE * width.minimum(low.new_tensor(limit)) @ zones.T
            required[name] = at_most(required[name], offered.minimum(spare[..., None]))
        return required


def new_holding(
    name: str, study: Study, batch: Batch, own: Levels | None, context_count: int
) -> Headroom | Requirements:
    """The "headroom" or the "requirements" of a policy. They start at the constants of its ``own``."""
    if study.redispatch is None:
        raise InputError(
            f"Fitting {name} pays only where generators move in real time. Give the study a [redispatch] "
            "table, or use --redispatch MINUTES."
        )
    holding: Headroom | Requirements
    if name == "headroom":
        holding = Headroom(reach_of(study), context_count)
    else:
        start = own.start.cpu() if isinstance(own, Requirements) else _first_requirements(study, batch)
        holding = Requirements(start, context_count)
    if own is not None:
        holding.level.copy_(own.level.cpu())
        holding.is_on.fill_(True)
    return holding


def reach_of(study: Study) -> Tensor:
    if isinstance(reach := Setup.of(study).real_time_options()["reach"], str):
        raise InputError("Generators move only within their reserves, so headroom is idle. Fit requirements.")
    return torch.from_numpy(np.full(study.grid.generators.p_max.shape, reach, np.float64))


def reserves_of(study: Study) -> Reserves:
    if study.reserves is None:
        raise InputError(
            f"Reserve requirements need generators that offer reserve, but the study {study.name!r} has "
            "none. Give it a [reserves] table, or take the case file's own with --reserves."
        )
    return study.reserves


def _first_requirements(study: Study, batch: Batch) -> Tensor:
    """The study's own, on average."""
    reserves, zones = reserves_of(study), len(reserves_of(study))
    own = (batch.arguments.get(name, torch.tensor(getattr(reserves, name))).cpu() for name in REQUIREMENTS)
    start = torch.cat([(part * torch.ones(zones)).reshape(-1, zones).mean(0) for part in own])
    return start.where(start > 0, _FIRST_REQUIREMENT * batch.actual.sum(-1).max().item() / zones)


def _spare(grid: Grid, batch: Batch, wind: Tensor) -> tuple[Tensor, Tensor]:
    """The most [...] that all generators together may hold back, upward and downward."""
    low, high = (limit.where(batch.running(grid), 0.0).sum(-1) for limit in batch.limits(grid).values())
    load = batch.arguments["load"].sum(-1)
    above, below = high + wind.detach().sum(-1) - load, load - low
    return _SPARE_SHARE * above.clamp(0.0, _HUGE), _SPARE_SHARE * below.clamp(0.0, _HUGE)


def _within(held: Tensor, allowed: Tensor) -> Tensor:
    return held * at_most(allowed / at_least(held.sum(-1), _TINY), 1.0)[..., None]
