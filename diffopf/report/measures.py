"""Figures derived from a dispatch, shared by the tables and the plots."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffopf.checks.numbers import as_array
from diffopf.grid.model import Bools, Floats, Grid
from diffopf.layer.result import Dispatch
from diffopf.wind.risk import cvar, var

# Below these a shadow price or a spare capacity is the solver's rounding.
PRICE_NOISE = 1e-4  # $/MWh
POWER_NOISE = 1e-4  # MW


class Spread(NamedTuple):
    """Statistics [...] of sampled costs, in $/h."""

    mean: Floats
    deviation: Floats
    var: Floats
    cvar: Floats


def spread_of(costs: Any, beta: Any, probability: Any = None) -> Spread:
    """``costs`` is [..., S] and ``probability`` [S]."""
    costs = as_array("costs", costs)
    tail = [measure(costs, beta, probability).detach().cpu().numpy() for measure in (var, cvar)]
    weights = None if probability is None else as_array("probability", probability)
    mean = np.average(costs, -1, weights)
    return Spread(mean, np.sqrt(np.average((costs - mean[..., None]) ** 2, -1, weights)), *tail)


def shortfall_costs(dispatch: Dispatch, scenarios: Tensor, price: Tensor | None = None) -> Tensor:
    """Every member's shortfall cost [..., S] in each of ``scenarios`` [S, K], at their ``price`` [S, K]."""
    shape = (-1, *[1] * dispatch.status.ndim, scenarios.shape[-1])
    step = max(1, 2**22 // dispatch.wind.numel())
    costs = [
        dispatch.shortfall_cost(
            scenarios[at : at + step].reshape(shape),
            None if price is None else price[at : at + step].reshape(shape),
        )
        for at in range(0, len(scenarios), step)
    ]
    return torch.cat(costs).movedim(0, -1)


def loading(dispatch: Dispatch) -> Floats:
    """Each branch's flow in percent of its limit; NaN without a limit or out of service."""
    branches = dispatch.grid.branches
    limited = branches.in_service & np.isfinite(branches.limit) & (branches.limit > 0)
    return 100 * np.abs(as_array("flow", dispatch.flow)) / np.where(limited, branches.limit, np.nan)


def at_limit(dispatch: Dispatch) -> Bools:
    branches = dispatch.grid.branches
    return branches.in_service & (np.abs(as_array("flow", dispatch.flow)) >= branches.limit - POWER_NOISE)


def binding(dispatch: Dispatch) -> Bools:
    """The branches at their flow limit, and those whose angle limit has a price."""
    return at_limit(dispatch) | (as_array("line_price", dispatch.line_price) > PRICE_NOISE)


def branch_name(grid: Grid, row: int) -> str:
    return f"{grid.buses.number[grid.branches.from_bus[row]]}-{grid.buses.number[grid.branches.to_bus[row]]}"
