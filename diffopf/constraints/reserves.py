"""Generators hold spinning reserve within their limits, and each zone holds what it requires:

    generation + up_reserve <= p_max        0 <= up_reserve <= up_limit
    generation - down_reserve >= p_min      0 <= down_reserve <= down_limit
    sum over the zone of up_reserve + up_shortage >= up_requirement, and likewise down

A shortage is 0 unless it has a price. The rows are in this order: up and down for the zones, then for the
generators that are in one.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffopf.backends.family import Coefficients
from diffopf.backends.problem import Problem
from diffopf.checks.kinks import at_least, at_most
from diffopf.constraints.base import Call, Cause, Constraints, in_period, megawatts
from diffopf.grid.horizon import Horizon, Operation
from diffopf.grid.model import Bools, Floats, Ints
from diffopf.grid.offers import TIE_BREAK, WEAR, WIDEST_RANGE, Terms
from diffopf.grid.power_flow import selection
from diffopf.grid.reserves import Reserves

WAYS = ("up", "down")
_TRIFLE = 1e-7  # of a typical power


@dataclass(frozen=True, eq=False)
class ReserveRequirements(Constraints):
    zones: Bools  # [zones, generators], of those in service
    shortage_price: float | None

    name = "reserves"
    cost = "reserve_cost"

    @classmethod
    def pose(cls, call: Call) -> Self | None:
        reserves: Reserves | None = call.options.get("reserves")
        if reserves is None:
            return None
        generators = call.horizon.network.host.grid.generators
        zones = generators.in_service[None] & (True if reserves.zones is None else reserves.zones)
        holders = call.horizon.network.placed(np.flatnonzero(zones.any(0)))
        p_min, p_max = (bound.index_select(-1, holders) for bound in call.output_limits)
        lower = [_required(call, way, zones) for way in WAYS]
        lower += [call.flat(bound.masked_fill(p_min >= p_max, -torch.inf)) for bound in (-p_max, p_min)]
        bound = torch.cat(lower, 1)
        return cls(bound, bound.new_full((1, 1), torch.inf).expand_as(bound), zones, reserves.shortage_price)

    @property
    def structure(self) -> Hashable:
        return self.name, self.zones.shape, self.zones.tobytes()

    def coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        holders = horizon.each_period(selection(np.flatnonzero(self.zones.any(0)), self.zones.shape[1]))
        summed, short = horizon.each_period(1.0 * self.zones), horizon.each_period(np.eye(len(self.zones)))
        blocks = {
            "generation": [0 * summed, 0 * summed, -holders, holders],
            "up_reserve": [summed, 0 * summed, -holders, 0 * holders],
            "down_reserve": [0 * summed, summed, 0 * holders, -holders],
        }
        if self.shortage_price is not None:
            nothing = sparse.csr_array((2 * holders.shape[0], short.shape[1]))
            blocks |= {
                "up_shortage": [short, 0 * short, nothing],
                "down_shortage": [0 * short, short, nothing],
            }
        return {name: sparse.vstack(parts, format="csr") for name, parts in blocks.items()}

    def variables(self, call: Call) -> dict[str, Terms]:
        """Free reserves cost a trifle, so no more is held than required. Equally dear ones share pro rata."""
        horizon, (power, price, _), count = call.horizon, call.scales, self.zones.shape[1]
        p_min, p_max = call.output_limits
        can_hold = call.flat((p_min < p_max) & horizon.network.placed(self.zones.any(0)))
        terms = {}
        for way in WAYS:
            limit = _offered(call, f"{way}_limit", count).where(can_hold, 0.0)
            cost, width = _offered(call, f"{way}_cost", count), at_most(limit, call.flat(p_max - p_min))
            width = width.where((width > 0) & (width < WIDEST_RANGE * power), power)
            linear, curvature = at_least(cost, WEAR * price), TIE_BREAK * at_least(cost, price) / width
            terms[f"{way}_reserve"] = Terms(
                torch.zeros_like(limit), limit, *map(horizon.weighted, (linear, curvature))
            )
            if self.shortage_price is not None:
                zero = limit.new_zeros(call.batch, horizon.periods * len(self.zones))
                costs = zero + self.shortage_price, zero + TIE_BREAK * price / (WIDEST_RANGE * power)
                terms[f"{way}_shortage"] = Terms(zero, zero + torch.inf, *map(horizon.weighted, costs))
        return terms

    def results(self, call: Call, operation: Operation, position: Tensor, dual: Tensor) -> dict[str, Any]:
        horizon, count = call.horizon, call.horizon.periods * len(self.zones)
        prices, results, costs = (
            self.all_duals(position, -dual)[:, : 2 * count].chunk(2, 1),
            dict[str, Any](),
            [],
        )
        for way, price in zip(WAYS, prices, strict=True):
            held = operation[f"{way}_reserve"]
            costs.append(horizon.total(held * _offered(call, f"{way}_cost", self.zones.shape[1])))
            short = 0 * price
            if self.shortage_price is not None:
                short = operation[f"{way}_shortage"]
                costs.append(horizon.total(short) * self.shortage_price)
            found = {"reserve": held, "price": horizon.weighted(price, -1), "shortage": short}
            results |= {f"{way}_{name}": horizon.as_result(value) for name, value in found.items()}
        return results | {"reserve_cost": sum(costs)}

    def breakable(self, horizon: Horizon, positions: Ints) -> Ints:
        return positions[: 2 * horizon.periods * len(self.zones)]

    def cause(self, problem: Problem, position: Ints, violation: Floats) -> Cause:
        horizon, zones = problem.horizon, len(self.zones)
        short = np.bincount(position, np.abs(violation), 2 * horizon.periods * zones).reshape(2, -1, zones)
        period = int(short.sum((0, 2)).argmax())
        named = ", and ".join(
            f"zone {zone + 1} is {megawatts(short[way, period, zone])} short of its {WAYS[way]}_requirement"
            for way, zone in np.argwhere(short[:, period]).tolist()
        )
        text = (
            f"the generators cannot hold the reserves. At best {named}. "
            "Lower the requirement, raise the reserve limits, or allow a shortage with shortage_price."
        )
        return in_period(horizon, period, text, short.sum(0))


def _required(call: Call, way: str, zones: Bools) -> Tensor:
    """A requirement of 0 would leave its price open, so it is no bound.

    One that is being learned becomes a trifle instead, and so has the price of the first MW.
    """
    required = _offered(call, f"{way}_requirement", len(zones))
    if required.requires_grad:
        p_min, p_max = call.output_limits
        can_hold = call.flat(p_min < p_max) & (_offered(call, f"{way}_limit", zones.shape[1]) > 0)
        holders = call.horizon.by_period(can_hold).double() @ call.horizon.network.placed(1.0 * zones.T)
        is_raised = (required == 0) & (holders.flatten(1) > 0)
        required = required + _TRIFLE * call.scales.power * is_raised.double()
    return required.masked_fill(required == 0, -torch.inf)


def _offered(call: Call, name: str, count: int) -> Tensor:
    """The call's argument [B, periods * count], or else the layer's own."""
    if name in call.given:
        return call.flat(call.given[name])
    return call.flat(
        call.horizon.network.placed(np.broadcast_to(getattr(call.options["reserves"], name), count))
    )
