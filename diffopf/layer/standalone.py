"""One dispatch without a layer or an autograd graph, and the warnings that a finished dispatch gets."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.native.placement import HOST_LIMIT
from diffopf.checks.labels import in_farm_order
from diffopf.checks.numbers import Numbers, as_float64
from diffopf.checks.warning import warn
from diffopf.errors import OnePeriodWarning
from diffopf.grid.model import Grid
from diffopf.grid.notices import rows
from diffopf.grid.reserves import Reserves
from diffopf.layer.base import Constraints, Outages
from diffopf.layer.dispatch import DispatchLayer
from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.transforms import transformable
from diffopf.wind.farms import WindFarms

_OVERCOMMITMENT_MW = 1e-4
# A capacity may be a bound well below the nameplate, but hardly by this factor.
_OVER_CAPACITY = 50


@transformable
@torch.no_grad()
def solve(
    grid: Grid,
    farms: WindFarms | None = None,
    scenarios: Numbers | None = None,
    *,
    fixed_wind: Numbers | None = None,
    backend: str = "auto",
    smoothing: float = 0.0,
    shed_price: float | None = None,
    on_failure: str = "raise",
    constraints: Constraints | None = None,
    outages: Outages = None,
    host_limit: float = HOST_LIMIT,
    fused: bool = False,
    reserves: Reserves | None = None,
    mu: Numbers | None = None,
    beta: Numbers = 0.95,
    budget: Numbers | None = None,
    load: Numbers | None = None,
    price: Numbers | None = None,
    mean_weight: Numbers = 0.0,
    probability: Numbers | None = None,
    scenario_price: Numbers | None = None,
    tier_price: Numbers | None = None,
    **quantities: Numbers | None,
) -> Dispatch:
    """Solve a dispatch from tensors, NumPy arrays or DataFrames.

    With a grid alone this is the ordinary DC-OPF. With farms and scenarios it is what ``DispatchLayer``
    solves, whose options and arguments it takes. With ``fixed_wind`` [..., K] the commitment is given instead
    of chosen, and scenarios, if any, only measure its risk. Warns when a farm commits more than any scenario
    delivers.
    """
    layer = DispatchLayer(
        grid,
        farms,
        backend,
        smoothing,
        shed_price=shed_price,
        on_failure=on_failure,
        constraints=constraints,
        outages=outages,
        host_limit=host_limit,
        fused=fused,
        reserves=reserves,
    )
    dispatch = layer(
        scenarios,
        fixed_wind=fixed_wind,
        mu=mu,
        beta=beta,
        budget=budget,
        load=load,
        price=price,
        mean_weight=mean_weight,
        probability=probability,
        scenario_price=scenario_price,
        tier_price=tier_price,
        **quantities,
    )
    warn_of_idle_storage(grid, "a MultiPeriodLayer uses it")
    if farms is not None and scenarios is not None:
        wind = as_float64("scenarios", in_farm_order("scenarios", scenarios, farms), dispatch.wind.device)
        warn_of_odd_wind(dispatch, wind)
    return dispatch


def warn_of_idle_storage(grid: Grid, remedy: str = "--periods uses it") -> None:
    if grid.storage is not None and not grid.quiet_storage:
        warn(
            f"{grid.name}: storage is held idle in a dispatch of one period "
            f"({len(grid.storage)} in service); {remedy}",
            OnePeriodWarning,
        )


def warn_of_odd_wind(dispatch: Dispatch, scenarios: Tensor, times: Sequence[object] = ()) -> None:
    """Of scenarios in the wrong unit, and of wind that none delivers. ``times`` name members or periods."""
    if dispatch.farms is not None and dispatch.status.numel():
        _warn_of_odd_unit(dispatch.farms, scenarios)
        _warn_of_overcommitment(dispatch, dispatch.farms, scenarios, times)


def warn_of_low_ratings(dispatch: Dispatch) -> None:
    """An emergency rating is meant to be the higher one, so a lower one is often a placeholder."""
    branches = dispatch.grid.branches
    if dispatch.outages is None or branches.emergency_limit is None:
        return
    given = dispatch.inputs.get("line_limit")
    limit = np.atleast_2d(branches.limit if given is None else given.cpu().numpy())
    low = (np.isfinite(limit) & (branches.emergency_limit < limit)).any(tuple(range(limit.ndim - 1)))
    if (low := low & branches.in_service).any():
        warn(
            f"{rows('branch', low)}: the emergency rating (RATE_C) is below the normal limit, and holds "
            "after an outage all the same. Set it to 0 where the normal limit is meant."
        )


def _warn_of_odd_unit(farms: WindFarms, scenarios: Tensor) -> None:
    mean = scenarios.mean(tuple(range(scenarios.ndim - 1))).cpu().numpy()
    if (odd := (mean > _OVER_CAPACITY * farms.capacity) & (farms.capacity > 0)).any():
        farm = odd.argmax()
        warn(
            f"The scenarios of {farms.name[farm]} average {mean[farm]:,g} MW, but its capacity is "
            f"{farms.capacity[farm]:,g} MW. Check that they are in MW."
        )


def _warn_of_overcommitment(
    dispatch: Dispatch, farms: WindFarms, scenarios: Tensor, times: Sequence[object]
) -> None:
    wind, periods = dispatch.wind.reshape(-1, len(farms)), len(dispatch.period_hours or [1])
    best = scenarios.amax(-2 if dispatch.period_hours is None else -3)
    most = best.expand_as(dispatch.wind).reshape_as(wind).to(wind.dtype)
    excess, member = (wind - most).max(0)
    mu = dispatch.inputs.get("mu")

    def setting(row: Tensor) -> str:
        when = f" in period {row % periods + 1}" if periods > 1 else ""
        when = f" at {times[int(row)]}" if len(times) else when
        if mu is None or mu.numel() == 1:
            return when
        return f"{when} at mu {mu.expand(dispatch.status.shape).flatten()[row // periods]:g}"

    cases = [
        f"{farms.name[farm]} at bus {farms.bus[farm]} commits {wind[member[farm], farm]:,.2f} MW"
        f"{setting(member[farm])}, but no scenario delivers more than {most[member[farm], farm]:,.2f} MW"
        for farm in (excess > _OVERCOMMITMENT_MW).nonzero()[:, 0].tolist()
    ]
    if cases:
        unbounded = np.isinf(farms.capacity[(excess > _OVERCOMMITMENT_MW).cpu().numpy()]).any()
        note = " The paper's model allows this; a farm's capacity limits it." if unbounded else ""
        more = f"; and {len(cases) - 3} more farms" if len(cases) > 3 else ""
        warn(
            f"{'; '.join(cases[:3])}{more}. The gap is bought at the shortfall price in every scenario."
            f"{note} To avoid it, raise mu or the farm's price."
        )
