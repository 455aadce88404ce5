"""Redispatch as a plain dispatch on a derived grid, whose generators are the *moves* away from a plan.

There is a move for each cost segment of each generator that has any reach, or two, down and up, where it has
a premium. Then come each farm's wind, each bus's shedding and each bus's surplus. What the plan feeds in is
taken off the load. The solver breaks ties towards zero, which here is the plan: nothing moves without a gain.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffopf.grid.model import Costs, Floats, Generators, Grid
from diffopf.grid.network import DeviceNetwork, Network
from diffopf.grid.offers import PENALTY, Offers

# A distance below this many MW is the solver's rounding of none.
_ROUNDING_MW = 1e-9
# Surplus at a bus without a generator costs this share more, so that a tie leaves it where it arises.
_REMOTE_SURPLUS = 1e-6


class Situation(NamedTuple):
    """One period's plan and what came of it, in float64. The leading axes broadcast."""

    generation: Tensor  # [..., generators] MW planned
    wind: Tensor  # [..., K] MW planned
    shed: Tensor  # [..., buses] MW planned
    stored: Tensor  # [..., buses] MW that stores draw, less what they deliver
    actual: Tensor  # [..., K] MW
    load: Tensor  # [..., buses] MW
    offers: Offers  # of the generators
    line_limit: Tensor  # [..., branches] MW
    precision: float  # the relative rounding of the plan's numbers


class Moves:
    """The derived ``grid``, the arguments of a call on it, and what its solution means."""

    def __init__(
        self, network: Network, reach: Floats, up_premium: Floats, down_premium: Floats, shed_price: float
    ) -> None:
        """``network`` is that of the real grid with its farms. The arrays are [generators]."""
        grid, units = network.grid, network.units
        segments = np.flatnonzero(reach[units.element[units.kinds.generators]] > 0)
        split = (up_premium + down_premium)[units.element[segments]] > 0
        segment = np.concatenate([segments, segments[split]])
        self._falls = np.arange(len(segment)) < len(segments)
        self._rises = np.concatenate([~split, split[split]])
        self._owner, self._start, self._end = units.element[segment], units.start[segment], units.end[segment]
        premium = ~self._falls * up_premium[self._owner] - ~self._rises * down_premium[self._owner]
        self._markup, self._reach = units.rise[segment] + premium, reach

        generators, buses = grid.generators, np.arange(network.bus_count)
        self._farm_bus = network.source_bus[0, network.unit_count :]
        remote = ~np.isin(buses, generators.bus[generators.in_service])
        self._other_costs = np.concatenate(
            [
                0.0 * self._farm_bus,
                np.full(len(buses), shed_price),
                -shed_price * (1 + _REMOTE_SURPLUS * remote),
            ]
        )
        self._fixed_demand = _fixed_demand(grid)
        self.grid = replace(grid, generators=self._as_generators(grid), storage=None, timeline=None)

    def _as_generators(self, grid: Grid) -> Generators:
        """Each call brings its own bounds and costs. These tell the solver what is typical."""
        real, owner, buses = grid.generators, self._owner, np.arange(len(grid.buses.number))
        bus = np.concatenate([real.bus[owner], self._farm_bus, buses, buses])
        others = (0, len(bus) - len(owner))
        p_min, p_max = (
            np.pad(bound[owner].clip(self._start, self._end), others) for bound in (real.p_min, real.p_max)
        )
        cost = Costs(
            np.zeros(len(bus)),
            np.concatenate([real.cost.linear[owner] + self._markup, self._other_costs]),
            np.pad(real.cost.quadratic[owner], others),
            *[np.zeros((len(bus), 0))] * 2,
        )
        kind = ("move",) * (len(bus) - 2 * len(buses)) + (PENALTY,) * (2 * len(buses))
        return Generators(bus, np.ones(len(bus), bool), p_min, p_max, cost, kind=kind)

    def arguments(self, network: DeviceNetwork, now: Situation) -> tuple[Tensor, dict[str, Tensor]]:
        """The available output [..., generators] nearest to the plan, and the call that starts there."""
        placed, offers, generators = network.placed, now.offers, network.host.grid.generators
        noise = _ROUNDING_MW + now.precision * now.generation.detach().abs()
        base = torch.where(now.generation > offers.p_max + noise, offers.p_max, now.generation)
        base = torch.where(now.generation < offers.p_min - noise, offers.p_min, base)
        base = base * placed(generators.in_service)
        reach = placed(self._reach)
        least, most = now.generation - reach, now.generation + reach
        fall = _snapped(torch.where(offers.p_min > least, offers.p_min, least) - base, noise).clamp(max=0)
        rise = _snapped(torch.where(offers.p_max < most, offers.p_max, most) - base, noise).clamp(min=0)

        owner = placed(self._owner)
        at, noise = base.index_select(-1, owner), noise.index_select(-1, owner)
        start, end = placed(self._start), placed(self._end)
        filled = _within(at, start, end)
        lower, upper = (
            _snapped(_within(at + room.index_select(-1, owner), start, end) - filled, noise)
            for room in (fall, rise)
        )
        lower, upper = lower.masked_fill(placed(~self._falls), 0), upper.masked_fill(placed(~self._rises), 0)
        quadratic = offers.quadratic.index_select(-1, owner)
        linear = offers.linear.index_select(-1, owner) + placed(self._markup) + 2 * quadratic * filled

        def by_bus(values: Tensor, bus: np.ndarray) -> Tensor:
            return values.new_zeros(*values.shape[:-1], now.load.shape[-1]).index_add(-1, placed(bus), values)

        # With all that a bus must draw shed, and all that it must feed in dumped, no line carries anything.
        demand = now.load.clamp(min=0) + now.stored.relu() + placed(self._fixed_demand)
        demand = demand + by_bus((base + rise).neg().relu() * placed(generators.in_service), generators.bus)
        demand = torch.where(_overloaded_at_rest(network, now.line_limit), torch.inf, demand)
        nothing, other_costs = torch.zeros_like(network.load), placed(self._other_costs)
        planned = by_bus(base, generators.bus) + by_bus(now.wind, self._farm_bus) + now.shed - now.stored
        return base, {
            "load": now.load - planned,
            "p_min": _joined(lower, -now.wind, -now.shed, nothing - torch.inf),
            "p_max": _joined(upper, now.actual - now.wind, demand - now.shed, nothing),
            "linear_cost": _joined(linear, other_costs),
            "quadratic_cost": _joined(quadratic, torch.zeros_like(other_costs)),
        }

    def outcome(
        self, network: DeviceNetwork, now: Situation, base: Tensor, moves: Tensor
    ) -> dict[str, Tensor]:
        """The MW that the derived grid's generation, ``moves``, stands for."""
        placed, buses = network.placed, network.host.bus_count
        moved, wind, shed, surplus = moves.split([len(self._owner), len(self._farm_bus), buses, buses], -1)

        def by_generator(values: Tensor) -> Tensor:
            return values.new_zeros(*values.shape[:-1], base.shape[-1]).index_add(
                -1, placed(self._owner), values
            )

        # With a premium, up and down are read off their own moves: relu would lose a gradient at zero.
        upward = torch.where(placed(self._falls), moved.relu() * placed(self._rises), moved)
        forced = base - now.generation
        return {
            "generation": base + by_generator(moved),
            "up": forced.relu() + by_generator(upward),
            "down": forced.neg().relu() + by_generator(upward - moved),
            "wind": now.wind + wind,
            "shed": now.shed + shed,
            "surplus": 0.0 - surplus,
        }


def _fixed_demand(grid: Grid) -> Floats:
    """What shunts and HVDC lines draw at each bus [buses] when those lines carry as little as they can."""
    lines, drawn = grid.dc_lines, grid.buses.shunt.copy()
    least = np.where(lines.in_service, np.clip(0.0, lines.p_min, lines.p_max), 0.0)
    np.add.at(drawn, lines.from_bus, least)
    np.add.at(drawn, lines.to_bus, lines.in_service * lines.loss_fixed - (1 - lines.loss_fraction) * least)
    return drawn.clip(min=0)


def _overloaded_at_rest(network: DeviceNetwork, line_limit: Tensor) -> Tensor:
    """Where [..., 1] phase shifts or angle limits call for a flow, which no shedding of load may give."""
    reading = network.reading_at_rest
    broken = (reading.abs() > line_limit) & network.carries
    return (broken | (reading < network.angle_min) | (reading > network.angle_max)).any(-1, keepdim=True)


def _within(output: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """``output`` clipped to a segment. On a kink, only the later segment has a gradient."""
    return torch.where(output < start, start, torch.where(output >= end, end, output))


def _snapped(distance: Tensor, noise: Tensor) -> Tensor:
    """Zero where it is only rounding, with its gradient. A plan at a bound is then exactly there."""
    return distance - torch.where(distance.abs() <= noise, distance.detach(), 0.0)


def _joined(*parts: Tensor) -> Tensor:
    leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*leading, -1) for part in parts], -1)
