"""One dispatch without a layer or an autograd graph."""

import warnings

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.native.placement import HOST_LIMIT
from diffopf.checks.labels import in_farm_order
from diffopf.checks.numbers import Numbers, as_float64
from diffopf.checks.tracing import callers_level
from diffopf.errors import DiffopfWarning
from diffopf.grid.model import Grid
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
    options = {
        "shed_price": shed_price,
        "on_failure": on_failure,
        "constraints": constraints,
        "outages": outages,
        "host_limit": host_limit,
        "fused": fused,
    }
    dispatch = DispatchLayer(grid, farms, backend, smoothing, **options)(  # type: ignore[arg-type]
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
    if grid.storage is not None and not grid.quiet_storage:
        warnings.warn(
            f"{grid.name}: storage is held idle in a dispatch of one period "
            f"({len(grid.storage)} in service); --periods and MultiPeriodLayer use it",
            DiffopfWarning,
            stacklevel=callers_level(),
        )
    if farms is not None and scenarios is not None and dispatch.status.numel():
        wind = as_float64("scenarios", in_farm_order("scenarios", scenarios, farms), dispatch.wind.device)
        _warn_of_odd_unit(farms, wind)
        warn_of_overcommitment(dispatch, farms, wind)
    return dispatch


def _warn_of_odd_unit(farms: WindFarms, scenarios: Tensor) -> None:
    mean = scenarios.mean(tuple(range(scenarios.ndim - 1))).cpu().numpy()
    if (odd := (mean > _OVER_CAPACITY * farms.capacity) & (farms.capacity > 0)).any():
        farm = odd.argmax()
        warnings.warn(
            f"The scenarios of {farms.name[farm]} average {mean[farm]:,g} MW, but its capacity is "
            f"{farms.capacity[farm]:,g} MW. Check that they are in MW.",
            DiffopfWarning,
            stacklevel=callers_level(),
        )


def warn_of_overcommitment(dispatch: Dispatch, farms: WindFarms, scenarios: Tensor) -> None:
    wind, periods = dispatch.wind.reshape(-1, len(farms)), len(dispatch.period_hours or [1])
    most = (
        scenarios.amax(-2 if dispatch.period_hours is None else -3)
        .expand_as(dispatch.wind)
        .reshape_as(wind)
        .to(wind.dtype)
    )
    excess, member = (wind - most).max(0)
    mu = dispatch.inputs.get("mu")

    def setting(member: torch.Tensor) -> str:
        return (f" in period {member % periods + 1}" if periods > 1 else "") + (
            ""
            if mu is None or mu.numel() == 1
            else f" at mu {mu.expand(dispatch.status.shape).flatten()[member // periods]:g}"
        )

    cases = [
        f"{farms.name[farm]} at bus {farms.bus[farm]} commits {wind[member[farm], farm]:,.2f} MW"
        f"{setting(member[farm])}, but no scenario delivers more than {most[member[farm], farm]:,.2f} MW"
        for farm in (excess > _OVERCOMMITMENT_MW).nonzero()[:, 0].tolist()
    ]
    if cases:
        unbounded = np.isinf(farms.capacity[(excess > _OVERCOMMITMENT_MW).cpu().numpy()]).any()
        note = " The paper's model allows this; a farm's capacity limits it." if unbounded else ""
        more = f"; and {len(cases) - 3} more farms" if len(cases) > 3 else ""
        warnings.warn(
            f"{'; '.join(cases[:3])}{more}. The gap is bought at the shortfall price in every scenario."
            f"{note} To avoid it, raise mu or the farm's price.",
            DiffopfWarning,
            stacklevel=callers_level(),
        )
