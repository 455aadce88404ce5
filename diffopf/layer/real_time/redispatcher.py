"""What a plan costs in real time, when generators can move only so far and lines congest."""

import copy
from dataclasses import dataclass, fields, is_dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.problem import Status
from diffopf.checks import numbers
from diffopf.checks.kinks import at_most
from diffopf.checks.labels import in_farm_order
from diffopf.checks.numbers import Numbers
from diffopf.constraints.base import Cause
from diffopf.errors import InputError
from diffopf.grid.model import Bools, Floats, Grid
from diffopf.grid.network import DeviceNetwork
from diffopf.grid.offers import Offers
from diffopf.layer.call.arguments import check_arguments
from diffopf.layer.call.system import System
from diffopf.layer.dispatch import DispatchLayer
from diffopf.layer.failures import search as failures
from diffopf.layer.parameters import GRID, REAL_TIME
from diffopf.layer.real_time.moves import Moves, Situation
from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.transforms import transformable
from diffopf.wind.farms import WindFarms

_OFFERS = ("p_min", "p_max", "linear_cost", "quadratic_cost")
# Real time does not depend on these, so a plan's grid may differ in them.
_IMMATERIAL = ("name", "storage", "timeline", "ramp_up", "ramp_down", "kind", "reserves")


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
        **placement: Any,
    ) -> None:
        self.system = System(grid, farms, outages=outages)
        self.reach = None if isinstance(reach, str) else reach  # None holds each generator to its reserves
        can_move = grid.generators.in_service if self.reach is None else self.reach > 0
        self.moves = Moves(self.system.network, can_move, up_premium, down_premium, shed_price)
        self.layer = DispatchLayer(
            self.moves.grid, None, backend, outages=outages, on_failure="status", **placement
        )
        self.up_premium, self.down_premium, self.shed_price = up_premium, down_premium, shed_price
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

        now = _situation(network, plan, delivered, quantities, self.reach)
        base, arguments = self.moves.arguments(network, now)
        limits = {name: quantities[name] for name in ("line_limit", "outage_limit") if name in quantities}
        solved = self.layer(**arguments, **limits)
        status = self._status(plan, solved.status)

        found = self.moves.outcome(network, now, base, solved.generation)
        # More load can always be shed, however dear an injection at its bus is.
        lmp = torch.where(now.load >= 0, at_most(solved.lmp, self.shed_price), solved.lmp)
        found |= {"flow": solved.flow, "dc_flow": solved.dc_flow, "lmp": lmp}
        found |= {name: getattr(solved, name) for name in ("line_price", "angle_price")}
        found |= self._costs(network, plan, now.offers, quantities.get("on"), found)
        if self.system.farms is None:
            found["wind"] = found["wind"][..., :0]
        dtype, failed = (
            numbers.result_dtype(plan.generation, actual, *given.values()),
            status != Status.OPTIMAL,
        )
        return RealTime(
            **{name: value.masked_fill(_along(failed, value), 0).to(dtype) for name, value in found.items()},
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
        if self.reach is None and plan.up_reserve is None:
            raise InputError(
                'reach is "reserves", but the plan holds none. Make its layer with reserves=Reserves(...).'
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

    def _costs(
        self,
        network: DeviceNetwork,
        plan: Dispatch,
        offers: Offers,
        on: Tensor | None,
        found: dict[str, Tensor],
    ) -> dict[str, Tensor]:
        """From the true curves, without the solver's tie-breaks."""
        placed, count = network.placed, network.host.generator_count
        output = torch.cat([found["generation"], found["dc_flow"]], -1)
        with_lines = (
            torch.cat([part, own[count:].expand(*part.shape[:-1], -1)], -1)
            for part, own in zip(offers, network.offers, strict=True)
        )
        generation = network.element_cost(output, Offers(*with_lines), on).sum(-1)
        if plan.storage is not None:
            for amount, price in (
                ("charge", "charge_cost"),
                ("discharge", "discharge_cost"),
                ("energy", "holding_cost"),
            ):
                generation = generation + getattr(plan, amount).double() @ placed(
                    getattr(plan.storage, price)
                )
        costs = {
            "generation_cost": generation,
            "premium_cost": found["up"] @ placed(self.up_premium) + found["down"] @ placed(self.down_premium),
            "shed_cost": self.shed_price * (found["shed"] + found["surplus"]).sum(-1),
        }
        if plan.cost_hours is not None:
            costs = {name: hourly @ hourly.new_tensor(plan.cost_hours) for name, hourly in costs.items()}
        if plan.reserve_cost is not None:
            costs["reserve_cost"] = plan.reserve_cost.double().expand_as(costs["shed_cost"])
        return costs | {"objective": reduce(torch.add, costs.values())}


def _first_difference(one: Any, other: Any, place: str = "grid") -> str | None:
    if not is_dataclass(one):
        same = one is other if one is None or other is None else np.array_equal(one, other, equal_nan=True)
        return None if same else place
    names = (field.name for field in fields(one) if field.name not in _IMMATERIAL)
    found = (_first_difference(getattr(one, name), getattr(other, name), f"{place}.{name}") for name in names)
    return next(filter(None, found), None)


def _situation(
    network: DeviceNetwork, plan: Dispatch, actual: Tensor, given: dict[str, Tensor], reach: Floats | None
) -> Situation:
    count, stored = network.host.generator_count, torch.zeros_like(network.load)
    if plan.storage is not None and plan.charge is not None and plan.discharge is not None:
        at_bus = network.placed(plan.storage.bus[:, None] == plan.grid.buses.number)
        stored = (plan.charge.double() - plan.discharge.double()) @ at_bus.double()
    # A failed plan's load may be what no solver can take.
    load = torch.where(_along(plan.ok, plan.shed), given["load"], network.load)
    offers = Offers(
        *(given.get(name, own[:count]) for name, own in zip(_OFFERS, network.offers, strict=True))
    )
    if (on := given.get("on")) is not None:
        offers = offers._replace(p_min=offers.p_min.where(on, 0.0), p_max=offers.p_max.where(on, 0.0))
    up, down = (
        getattr(plan, f"{way}_reserve").double() if reach is None else network.placed(reach)
        for way in ("up", "down")
    )
    return Situation(
        generation=plan.generation.double(),
        wind=torch.zeros_like(actual) if plan.farms is None else plan.wind.double(),
        shed=plan.shed.double(),
        stored=stored,
        actual=actual,
        load=load,
        offers=offers,
        up_reach=up,
        down_reach=down,
        line_limit=given.get("line_limit", network.limit),
        precision=torch.finfo(plan.generation.dtype).eps,
    )


def _along(flags: Tensor, values: Tensor) -> Tensor:
    """``flags`` [...] with an axis of length 1 for each further axis of ``values`` [..., n]."""
    return flags.reshape(flags.shape + (1,) * (values.ndim - flags.ndim))
