"""Figures derived from a dispatch, shared by the tables and the plots."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffopf.checks.numbers import as_array
from diffopf.grid.model import Bools, Branches, DcLines, Floats, Grid
from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.results.labelled import has_two_stages, used
from diffopf.wind.risk import cvar, var

# Below these a shadow price or a spare capacity is the solver's rounding.
PRICE_NOISE = 1e-4  # $/MWh
POWER_NOISE = 1e-4  # MW
_REST = "all others"


class CostSpread(NamedTuple):
    """Statistics [...] of sampled costs."""

    mean: Floats
    deviation: Floats
    var: Floats
    cvar: Floats


def spread_of(costs: Any, beta: Any, probability: Any = None) -> CostSpread:
    """``costs`` is [..., S] and ``probability`` [S]."""
    costs = as_array("costs", costs)
    tail = [measure(costs, beta, probability).detach().cpu().numpy() for measure in (var, cvar)]
    weights = None if probability is None else as_array("probability", probability)
    mean = np.average(costs, -1, weights)
    return CostSpread(mean, np.sqrt(np.average((costs - mean[..., None]) ** 2, -1, weights)), *tail)


def tail_weights(costs: Tensor, beta: Any, probability: Tensor | None) -> Floats:
    """Each scenario's weight [S] in the CVaR of ``costs`` [S]."""
    with torch.enable_grad():
        costs = costs.detach().requires_grad_()
        return torch.autograd.grad(cvar(costs, beta, probability), costs)[0].numpy()


def planned_cost(dispatch: Dispatch) -> Tensor:
    """All that a plan costs [...] before the wind is known."""
    cost = dispatch.generation_cost + dispatch.shed_cost
    return cost if dispatch.reserve_cost is None else cost + dispatch.reserve_cost


def at_risk(dispatch: Dispatch) -> str:
    """What its VaR and CVaR measure."""
    return "cost after redispatch" if has_two_stages(dispatch) else "shortfall cost"


def mean_of(values: Any, probability: Tensor | None) -> Floats:
    """Over the last axis, that of the scenarios."""
    return np.average(np.asarray(values), -1, None if probability is None else probability.numpy())


def energy(dispatch: Dispatch, power: Tensor) -> Tensor:
    """The total [...] of ``power`` [..., elements]: MW in one period, and MWh over several."""
    total = power.sum(-1)
    return total if dispatch.period_hours is None else total @ total.new_tensor(dispatch.period_hours)


def quantiles(scenarios: Floats, weights: Any) -> Floats:
    """Those at 5, 25, 50, 75 and 95% over the first axis."""
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    return np.quantile(scenarios, levels, axis=0, weights=weights, method="inverted_cdf")


def shortfall_costs(dispatch: Dispatch, scenarios: Tensor, price: Tensor | None = None) -> Tensor:
    """Every member's shortfall cost [..., S] in each of ``scenarios`` [S, K], at their ``price`` [S, K].

    Over several periods, both are [S, T, K].
    """
    shape = (-1, *[1] * dispatch.status.ndim, *scenarios.shape[1:])
    step = max(1, 2**22 // dispatch.wind.numel())
    pieces = [part.reshape(shape).split(step) for part in (scenarios, price) if part is not None]
    return torch.cat(list(map(dispatch.shortfall_cost, *pieces))).movedim(0, -1)


def loading(dispatch: Dispatch) -> Floats:
    """Each branch's flow in percent of its limit; NaN without a limit or out of service."""
    limit = used(dispatch, "line_limit")
    limited = dispatch.grid.branches.in_service & np.isfinite(limit) & (limit > 0)
    return 100 * np.abs(as_array("flow", dispatch.flow)) / np.where(limited, limit, np.nan)


def at_limit(dispatch: Dispatch) -> Bools:
    reached = np.abs(as_array("flow", dispatch.flow)) >= used(dispatch, "line_limit") - POWER_NOISE
    solved = dispatch.ok.cpu().numpy()[(..., *[None] * (reached.ndim - dispatch.ok.ndim))]
    return dispatch.grid.branches.in_service & reached & solved


def at_angle_limit(dispatch: Dispatch) -> Bools:
    if dispatch.angle_price is None:  # as in older pickles
        return np.zeros(dispatch.flow.shape, dtype=bool)
    megawatts_per_radian = np.abs(dispatch.grid.branches.susceptance).clip(min=1)
    return as_array("angle_price", dispatch.angle_price) > PRICE_NOISE * megawatts_per_radian


def binding(dispatch: Dispatch) -> Bools:
    """The branches at their flow limit, and those whose angle limit has a price."""
    priced = as_array("line_price", dispatch.line_price) > PRICE_NOISE
    return at_limit(dispatch) | priced | at_angle_limit(dispatch)


def limiting(dispatch: Dispatch) -> Bools:
    """The branches [branches] that bind after an outage, in any member or period."""
    rows = np.arange(len(dispatch.grid.branches.limit))
    return np.isin(rows, [] if dispatch.outages is None else dispatch.outages.branch.cpu().numpy())


def generator_groups(grid: Grid, size: Floats, most: int) -> dict[str, Bools]:
    """The generators in service by kind, or else singly. Beyond ``most``, those of least ``size`` are one."""
    units = grid.generators
    bus = grid.buses.number[units.bus]
    kinds = np.array(units.kind or [f"generator {row + 1} at bus {at}" for row, at in enumerate(bus)], str)
    sizes = pd.Series(size[units.in_service]).groupby(kinds[units.in_service]).sum()
    names = sizes.round(6).sort_values(ascending=False, kind="stable").index
    names = names if len(names) <= most else names.drop(_REST, errors="ignore")[: most - 1]
    groups = {name: units.in_service & (kinds == name) for name in names}
    rest = units.in_service & ~np.isin(kinds, names)
    return groups | ({_REST: rest} if rest.any() else {})


def generator_labels(grid: Grid) -> dict[str, Any]:
    """The first two columns of a table of generators."""
    return {"Row": range(1, len(grid.generators.bus) + 1), "Bus": grid.buses.number[grid.generators.bus]}


def branch_labels(grid: Grid) -> dict[str, Any]:
    """The first two columns of a table of branches."""
    return {"Line": line_names(grid, grid.branches), "Row": range(1, len(grid.branches.limit) + 1)}


def line_names(grid: Grid, lines: Branches | DcLines) -> np.ndarray:
    """Each one's two buses, such as "1-2"."""
    ends = zip(grid.buses.number[lines.from_bus], grid.buses.number[lines.to_bus], strict=True)
    return np.array([f"{start}-{end}" for start, end in ends], dtype=str)
