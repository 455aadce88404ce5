"""One dispatch without a layer or an autograd graph."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from diffopf.checks import numbers
from diffopf.checks.intervals import NOT_NEGATIVE
from diffopf.checks.labels import in_farm_order
from diffopf.checks.tracing import callers_level
from diffopf.errors import DiffopfWarning, InputError
from diffopf.grid.model import Grid
from diffopf.layer.arguments import Arguments, check_arguments
from diffopf.layer.dispatch import DispatchLayer
from diffopf.layer.result import Dispatch, Settlement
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
    scenarios: Any = None,
    *,
    fixed_wind: Any = None,
    backend: str = "auto",
    smoothing: float = 0.0,
    shed_price: float | None = None,
    on_failure: str = "raise",
    constraints: Callable[..., Any] | None = None,
    mu: Any = None,
    beta: Any = 0.95,
    budget: Any = None,
    load: Any = None,
    price: Any = None,
    mean_weight: Any = 0.0,
    probability: Any = None,
    scenario_price: Any = None,
    tier_price: Any = None,
) -> Dispatch:
    """Solve a dispatch from tensors, NumPy arrays or DataFrames.

    With a grid alone this is the ordinary DC-OPF. With farms and scenarios it is what ``DispatchLayer``
    solves, whose options it takes. With ``fixed_wind`` [..., K] the commitment is given instead of chosen,
    and scenarios, if any, only measure its risk. Warns when a farm commits more than any scenario delivers.
    """
    about_wind = {
        "scenarios": scenarios,
        "fixed_wind": fixed_wind,
        "mu": mu,
        "budget": budget,
        "price": price,
        "probability": probability,
        "scenario_price": scenario_price,
        "tier_price": tier_price,
    }
    if farms is None:
        for name, value in about_wind.items():
            if value is not None:
                raise InputError(f"{name} was given without farms. Pass a WindFarms, or leave {name} out.")
        about_wind["scenarios"] = np.zeros((1, 1))
    elif scenarios is None:
        if fixed_wind is None:
            raise InputError("farms were given without wind. Pass scenarios [S, K], or fixed_wind [K].")
        about_wind["scenarios"] = _as_certain(farms, fixed_wind)
    layer = DispatchLayer(
        grid,
        _no_farm(grid) if farms is None else farms,
        backend,
        smoothing,
        shed_price=shed_price,
        on_failure=on_failure,
        constraints=constraints,
    )
    given = {**about_wind, "beta": beta, "load": load, "mean_weight": mean_weight}
    arguments = check_arguments(grid, layer.farms, given)
    dispatch = layer._dispatch(arguments)
    if farms is None:
        return _without_farms(dispatch)
    _warn_of_odd_unit(farms, arguments)
    _warn_of_overcommitment(dispatch, farms, arguments)
    return dispatch


def _as_certain(farms: WindFarms, fixed_wind: Any) -> torch.Tensor:
    wind = numbers.as_float64(
        "fixed_wind", in_farm_order("fixed_wind", fixed_wind, farms), numbers.device_of(fixed_wind)
    )
    numbers.require_trailing_axes("fixed_wind", wind, {"farms": len(farms)})
    numbers.require_range("fixed_wind", wind, NOT_NEGATIVE)
    return wind[..., None, :].to(numbers.result_dtype(fixed_wind))


def _no_farm(grid: Grid) -> WindFarms:
    """A farm that can commit nothing, which makes the layer an ordinary DC-OPF."""
    bus = grid.buses.number[np.argmax(grid.buses.in_service)] if isinstance(grid, Grid) else 0
    return WindFarms(bus, price=0.0, capacity=0.0)


def _without_farms(dispatch: Dispatch) -> Dispatch:
    wind, cost, price, surcharge, depth = dispatch._settlement
    assert price is not None
    settlement = Settlement(wind[..., :0], cost, price[..., :0], surcharge[..., :0], depth[..., :0])
    return replace(dispatch, farms=None, wind=dispatch.wind[..., :0], _settlement=settlement)


def _warn_of_odd_unit(farms: WindFarms, arguments: Arguments) -> None:
    mean = arguments.tensors["scenarios"].flatten(0, -2).mean(0).cpu().numpy()
    for farm in np.flatnonzero((mean > _OVER_CAPACITY * farms.capacity) & (farms.capacity > 0))[:1]:
        warnings.warn(
            f"The scenarios of {farms.name[farm]} average {mean[farm]:,g} MW, but its capacity is "
            f"{farms.capacity[farm]:,g} MW. Check that they are in MW.",
            DiffopfWarning,
            stacklevel=callers_level(),
        )


def _warn_of_overcommitment(dispatch: Dispatch, farms: WindFarms, arguments: Arguments) -> None:
    wind = dispatch._settlement.wind.reshape(-1, len(farms))
    most = arguments.tensors["scenarios"].amax(-2).expand(*arguments.batch, -1).reshape_as(wind)
    if len(wind) == 0:
        return
    excess, member = (wind - most).max(0)
    mu = arguments.tensors.get("mu")

    def setting(member: torch.Tensor) -> str:
        return (
            ""
            if mu is None or mu.numel() == 1
            else f" at mu {mu.expand(arguments.batch).flatten()[member]:g}"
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
