"""What a plan costs in real time, when generators can move only so far and lines congest."""

import copy
from dataclasses import dataclass, fields, is_dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.problem import Status, along
from diffopf.checks import numbers
from diffopf.checks.labels import in_farm_order
from diffopf.checks.numbers import Numbers
from diffopf.constraints.base import Cause
from diffopf.errors import InputError
from diffopf.grid.model import Bools, Floats, Grid
from diffopf.grid.network import DeviceNetwork
from diffopf.grid.offers import Offers
from diffopf.layer.call.arguments import check_arguments
from diffopf.layer.call.system import System
from diffopf.layer.failures import search as failures
from diffopf.layer.parameters import GRID, REAL_TIME
from diffopf.layer.real_time.moves import Situation
from diffopf.layer.real_time.recourse import Recourse
from diffopf.layer.real_time.settler import Settler
from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.transforms import transformable
from diffopf.wind.farms import WindFarms

_OFFERS = ("p_min", "p_max", "linear_cost", "quadratic_cost")
# Real time does not depend on these, so a plan's grid may differ in them.
_IMMATERIAL = ("name", "storage", "timeline", "ramp_up", "ramp_down", "kind", "reserves", "totals")


@dataclass(frozen=True, eq=False, repr=False)
class RealTime:
    """A redispatched batch. Tensors have the batch's axes first, then the case file's rows in their order.

    For a plan of several periods, each tensor with an axis of elements has one of periods before it, and $/h
    become $ over the horizon. A member whose ``status`` is not OPTIMAL is zero and has no gradient.
    """

    objective: Tensor  # [...] $/h, the sum of the next three and any reserve_cost
    generation_cost: Tensor  # [...] $/h at the new outputs, with that of HVDC lines and stores
    premium_cost: Tensor  # [...] $/h
    shed_cost: Tensor  # [...] $/h, of load shed and of surplus
    generation: Tensor  # [..., generators] MW
    up: Tensor  # [..., generators] MW above the plan
    down: Tensor  # [..., generators] MW below the plan
    wind: Tensor  # [..., K] MW used
    shed: Tensor  # [..., buses] MW not served
    surplus: Tensor  # [..., buses] MW dumped
    flow: Tensor  # [..., branches] MW, from the first bus to the second
    dc_flow: Tensor  # [..., HVDC lines] MW leaving the first bus
    lmp: Tensor  # [..., buses] $/MWh for more load in real time
    line_price: Tensor  # [..., branches] $/MWh saved by one more MW of flow limit
    status: Tensor  # [...] int8, values of Status; the plan's own where that failed
    angle_price: Tensor | None = None  # [..., branches] $/h saved by one more radian of angle limit
    reserve_cost: Tensor | None = None  # [...] $/h, the plan's; None if it has no reserves
    period_cost: Tensor | None = None  # [..., T] $ of each period, without reserve_cost; None for one period

    @property
    def ok(self) -> Tensor:
        """Which members [...] were solved."""
        return self.status == Status.OPTIMAL

    def __repr__(self) -> str:
        if self.status.ndim:
            return f"RealTime(batch {list(self.status.shape)}, {int((~self.ok).sum())} not solved)"
        status, money = Status(int(self.status)).name.lower(), "$" if self.generation.ndim > 1 else "$/h"
        return f"RealTime({status}, objective {self.objective.item():,.2f} {money})"


class Redispatcher:
    """The way from a call of a ``RedispatchLayer`` to its result. It is made with that layer's options."""

    def __init__(
        self,
        grid: Grid,
        farms: WindFarms | None,
        backend: str,
        reach: Floats | str,
        up_premium: Floats,
        down_premium: Floats,
        shed_price: float,
        outages: Bools | None,
        on_failure: str,
        within_reserves: bool = False,
        **placement: Any,
    ) -> None:
        self.system = System(grid, farms, outages=outages)
        if isinstance(reach, str):
            reach, within_reserves = np.full(len(up_premium), np.inf), True
        self.recourse = Recourse(
            self.system.network, reach, within_reserves, up_premium, down_premium, shed_price
        )
        options = {"backend": backend, "outages": outages, **placement}
        self.settler = Settler(self.recourse, reach > 0, options)
        self.settler_of_trips = Settler(self.recourse, np.ones_like(reach, bool), options)
        self.raises = on_failure == "raise"
        self._accepted = self.system.grid

    @transformable
    def solve(self, plan: Dispatch, actual: Numbers | None, given: dict[str, Numbers | None]) -> RealTime:
        self._require_own(plan)
        network, periods = self.system.network.on(plan.status.device), plan.wind.shape[plan.status.ndim : -1]
        delivered = self._checked_actual(plan, actual)
        quantities, batch = self._checked_quantities(plan, given)
        shapes = {"the plan": plan.status.shape, "actual": delivered.shape[: -1 - len(periods)]}
        numbers.broadcast_batches(shapes | {", ".join(quantities): batch})

        found, costs, status = self.settler.settle(
            network, self._situation(network, plan, delivered, quantities)
        )
        status = self._status(plan, status)
        found |= _with_plans_costs(network, plan, costs)
        if self.system.farms is None:
            found["wind"] = found["wind"][..., :0]
        dtype, failed = (
            numbers.result_dtype(plan.generation, actual, *given.values()),
            status != Status.OPTIMAL,
        )
        return RealTime(
            **{name: value.masked_fill(along(failed, value), 0).to(dtype) for name, value in found.items()},
            status=status,
        )

    def _require_own(self, plan: Dispatch) -> None:
        if not isinstance(plan, Dispatch):
            raise InputError(f"plan must be the result of a layer's call, but is a {type(plan).__name__}.")
        if plan.grid is not self._accepted and (place := _first_difference(plan.grid, self.system.grid)):
            raise InputError(
                f"The plan was made on another grid: {place} differs. Make both layers from one grid, and "
                "pass what changes, such as load, p_max or line_limit, to their calls."
            )
        self._accepted = plan.grid
        if "dc_efficiency" in plan.inputs:
            raise InputError(
                "The plan was made with dc_efficiency, but real time knows only the grid's own losses of "
                "HVDC lines. Make the plan without it."
            )
        if self.recourse.within_reserves and plan.up_reserve is None:
            raise InputError(
                "Moves are held to the plan's reserves, but the plan holds none. "
                "Make its layer with reserves=Reserves(...)."
            )
        planned, own = (
            [] if farms is None else farms.bus.tolist() for farms in (plan.farms, self.system.farms)
        )
        if planned != own:
            raise InputError(
                f"The plan's farms are at the buses {planned}, but this layer's at {own}. "
                "Give both the same farms."
            )

    def _checked_actual(self, plan: Dispatch, actual: Numbers | None) -> Tensor:
        farms, own = self.system.farms, plan.wind.shape[plan.status.ndim :]
        if farms is None:
            if actual is not None:
                raise InputError("actual was given without farms. Pass a WindFarms, or leave actual out.")
            return plan.wind.new_zeros(*own[:-1], 1, dtype=torch.float64)
        parameter = REAL_TIME["actual"]
        axes = dict(zip(parameter.axes[-len(own) :], own, strict=True))
        if actual is None:
            shape = ", ".join(f"{size} {axis}" for axis, size in axes.items())
            raise InputError(f"actual is missing. Pass the wind in MW with shape [..., {shape}].")
        tensor = numbers.as_float64("actual", in_farm_order("actual", actual, farms), plan.status.device)
        numbers.require_trailing_axes("actual", tensor, axes)
        numbers.require_range("actual", tensor, parameter.range, parameter.remedy)
        return tensor

    def _checked_quantities(
        self, plan: Dispatch, given: dict[str, Numbers | None]
    ) -> tuple[dict[str, Tensor], tuple[int, ...]]:
        """The call's quantities over those of the plan's, and their batch."""
        if unknown := sorted(given.keys() - GRID.keys()):
            raise TypeError(
                f"The layer got an unexpected keyword argument {unknown[0]!r}. It takes {', '.join(GRID)}."
            )
        merged: dict[str, Any] = {name: value for name, value in plan.inputs.items() if name in GRID}
        if self.system.outages is None:
            merged.pop("outage_limit", None)
        merged |= {name: value for name, value in given.items() if value is not None}
        merged.setdefault("load", self.system.network.on(plan.status.device).load)
        system = copy.copy(self.system)
        system.farms = None
        if plan.cost_hours is not None:
            system.period_hours = system.cost_hours = np.array(plan.cost_hours)
        arguments = check_arguments(system, merged)
        if plan.cost_hours is not None and arguments.periods != len(plan.cost_hours):
            raise InputError(f"The plan has one period, but the call has {arguments.periods}. Give it one.")
        return {name: arguments.tensors[name].to(plan.status.device) for name in merged}, arguments.batch

    def _status(self, plan: Dispatch, by_period: Tensor) -> Tensor:
        by_period = by_period[..., None] if plan.cost_hours is None else by_period
        failed = by_period.ne(Status.OPTIMAL) & plan.ok[..., None]
        if self.raises and failed.any():
            *index, period = failed.nonzero()[0].tolist()
            status = Status(int(by_period[(*index, period)]))
            text = (
                "no flows meet the line limits, given the phase shifts and angle limits. Widen the limits."
                if status == Status.INFEASIBLE
                else "the redispatch did not converge. Look for extreme numbers, or try another backend."
            )
            cause = Cause(text, None if plan.cost_hours is None else period)
            raise failures.error_for(tuple(index), failures.Finding(status, cause))
        return torch.where(plan.ok, by_period.amax(-1), plan.status)

    def _situation(
        self, network: DeviceNetwork, plan: Dispatch, actual: Tensor, given: dict[str, Tensor]
    ) -> Situation:
        count, stored = network.host.generator_count, torch.zeros_like(network.load)
        if plan.storage is not None and plan.charge is not None and plan.discharge is not None:
            at_bus = network.placed(plan.storage.bus[:, None] == plan.grid.buses.number)
            stored = (plan.charge.double() - plan.discharge.double()) @ at_bus.double()
        offers = Offers(
            *(given.get(name, own[:count]) for name, own in zip(_OFFERS, network.offers, strict=True))
        )
        if (on := given.get("on")) is not None:
            offers = offers._replace(p_min=offers.p_min.where(on, 0.0), p_max=offers.p_max.where(on, 0.0))
        up_reach, down_reach = self.recourse.reaches(network, (plan.up_reserve, plan.down_reserve))
        return Situation(
            generation=plan.generation.double(),
            wind=torch.zeros_like(actual) if plan.farms is None else plan.wind.double(),
            shed=plan.shed.double(),
            stored=stored,
            actual=actual,
            # A failed plan's load may be what no solver can take.
            load=torch.where(along(plan.ok, plan.shed), given["load"], network.load),
            offers=offers,
            on=on,
            up_reach=up_reach,
            down_reach=down_reach,
            limits={name: given[name] for name in ("line_limit", "outage_limit") if name in given},
            precision=torch.finfo(plan.generation.dtype).eps,
        )


def _with_plans_costs(network: DeviceNetwork, plan: Dispatch, costs: dict[str, Tensor]) -> dict[str, Tensor]:
    """Those of its stores and its reserves are added, and all are summed over its periods."""
    if plan.storage is not None:
        for amount, price in (
            ("charge", "charge_cost"),
            ("discharge", "discharge_cost"),
            ("energy", "holding_cost"),
        ):
            paid = getattr(plan, amount).double() @ network.placed(getattr(plan.storage, price))
            costs["generation_cost"] = costs["generation_cost"] + paid
    if plan.spill is not None and "spill_cost" in plan.inputs:
        paid = (plan.spill.double() * plan.inputs["spill_cost"]).sum(-1)
        costs["generation_cost"] = costs["generation_cost"] + paid
    by_period = {}
    if plan.cost_hours is not None:
        hours = costs["shed_cost"].new_tensor(plan.cost_hours)
        by_period["period_cost"] = reduce(torch.add, costs.values()) * hours
        costs = {name: hourly @ hours for name, hourly in costs.items()}
    if plan.reserve_cost is not None:
        costs["reserve_cost"] = plan.reserve_cost.double().expand_as(costs["shed_cost"])
    return costs | by_period | {"objective": reduce(torch.add, costs.values())}


def _first_difference(one: Any, other: Any, place: str = "grid") -> str | None:
    if not is_dataclass(one):
        same = one is other if one is None or other is None else np.array_equal(one, other, equal_nan=True)
        return None if same else place
    names = (field.name for field in fields(one) if field.name not in _IMMATERIAL)
    found = (_first_difference(getattr(one, name), getattr(other, name), f"{place}.{name}") for name in names)
    return next(filter(None, found), None)
