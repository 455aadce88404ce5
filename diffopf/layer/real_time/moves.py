"""Redispatch as a plain dispatch on a derived grid, whose generators are the *moves* away from a plan.

Each cost segment of a generator with any reach is a move: up if it lies above the plan, else down. The
segment that holds the plan goes both ways, so each such generator has one more move, up through the rest of
it. Then come each farm's wind, each bus's shedding and each bus's surplus. What the plan feeds in is taken
off the load. The solver breaks ties towards zero, which here is the plan.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from diffopf.checks.kinks import at_least, at_most, positive_part
from diffopf.grid.model import Bools, Costs, Floats, Generators, Grid, Ints
from diffopf.grid.network import DeviceNetwork, Network
from diffopf.grid.offers import PENALTY, Offers

# A distance below this many MW is the solver's rounding of none.
_ROUNDING_MW = 1e-9
# The least premium that the solver sees, as a share of a price. It outweighs the plan's own tie-breaks.
_LEAST_PREMIUM = 1e-6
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
    up_reach: Tensor  # [..., generators] MW that each can rise
    down_reach: Tensor  # and fall
    line_limit: Tensor  # [..., branches] MW
    precision: float  # the relative rounding of the plan's numbers


class Moves:
    """The derived ``grid``, the arguments of a call on it, and what its solution means."""

    def __init__(
        self, network: Network, can_move: Bools, up_premium: Floats, down_premium: Floats, shed_price: float
    ) -> None:
        """``network`` is that of the real grid with its farms. The arrays are [generators]."""
        grid, units, buses = network.grid, network.units, np.arange(network.bus_count)
        kept = np.flatnonzero(can_move[units.element[units.kinds.generators]])
        self._owner, self._start, self._end, self._rise = (
            part[kept] for part in (units.element, units.start, units.end, units.rise)
        )
        movers, self._mover_of_segment = np.unique(self._owner, return_inverse=True)
        self._generator = np.concatenate([self._owner, movers])  # of each generator's move
        self._premiums = up_premium[self._generator], down_premium[self._generator]

        self._farm_bus = network.source_bus[0, network.unit_count :]
        remote = ~np.isin(buses, grid.generators.bus[grid.generators.in_service])
        penalties = np.full(len(buses), shed_price), -shed_price * (1 + _REMOTE_SURPLUS * remote)
        self._other_costs = np.concatenate([np.zeros(network.farm_count), *penalties])
        self._fixed_demand = _fixed_demand(grid)
        self.grid = replace(grid, generators=self._as_generators(grid), storage=None, timeline=None)

    def _as_generators(self, grid: Grid) -> Generators:
        """Each call brings its own bounds and costs. The segments' here tell the solver what is typical."""
        real, owner, buses = grid.generators, self._owner, np.arange(len(grid.buses.number))
        bus = np.concatenate([real.bus[self._generator], self._farm_bus, buses, buses])
        bounds = (bound[owner].clip(self._start, self._end) for bound in (real.p_min, real.p_max))
        p_min, p_max, linear, quadratic = (
            np.pad(part, (0, len(bus) - len(owner)))
            for part in (*bounds, real.cost.linear[owner] + self._rise, real.cost.quadratic[owner])
        )
        cost = Costs(np.zeros(len(bus)), linear, quadratic, *[np.zeros((len(bus), 0))] * 2)
        kind = ("move",) * (len(bus) - 2 * len(buses)) + (PENALTY,) * (2 * len(buses))
        return Generators(bus, np.ones(len(bus), bool), p_min, p_max, cost, kind=kind)

    def arguments(self, network: DeviceNetwork, now: Situation) -> tuple[Tensor, dict[str, Tensor]]:
        """The available output [..., generators] nearest to the plan, and the call that starts there."""
        placed, offers, generators = network.placed, now.offers, network.host.grid.generators
        noise = _ROUNDING_MW + now.precision * now.generation.detach().abs()
        base = torch.where(now.generation > offers.p_max + noise, offers.p_max, now.generation)
        base = torch.where(now.generation < offers.p_min - noise, offers.p_min, base)
        base = base * placed(generators.in_service)
        least, most = now.generation - now.down_reach, now.generation + now.up_reach
        fall = at_most(_snapped(at_least(least, offers.p_min) - base, noise), 0.0)
        rise = at_least(_snapped(at_most(most, offers.p_max) - base, noise), 0.0)
        moves = self._offers(network, offers, base, fall, rise, noise)

        def by_bus(values: Tensor, bus: Ints) -> Tensor:
            return _summed(values, placed(bus), network.host.bus_count)

        # With all that a bus must draw shed, and all that it must feed in dumped, no line carries anything.
        demand = at_least(now.load, 0.0) + positive_part(now.stored) + placed(self._fixed_demand)
        demand = demand + by_bus(positive_part(-base - rise) * placed(generators.in_service), generators.bus)
        demand = torch.where(_overloaded_at_rest(network, now.line_limit), torch.inf, demand)
        nothing, other_costs = torch.zeros_like(network.load), placed(self._other_costs)
        planned = by_bus(base, generators.bus) + by_bus(now.wind, self._farm_bus) + now.shed - now.stored
        return base, {
            "load": now.load - planned,
            "p_min": _joined(moves.p_min, -now.wind, -now.shed, nothing - torch.inf),
            "p_max": _joined(moves.p_max, now.actual - now.wind, demand - now.shed, nothing),
            "linear_cost": _joined(moves.linear, other_costs),
            "quadratic_cost": _joined(moves.quadratic, torch.zeros_like(other_costs)),
        }

    def _offers(
        self, network: DeviceNetwork, offers: Offers, base: Tensor, fall: Tensor, rise: Tensor, noise: Tensor
    ) -> Offers:
        """Of the generators' moves, which together run from ``base + fall`` to ``base + rise``."""
        placed = network.placed
        owner, start, end, mover = map(placed, (self._owner, self._start, self._end, self._mover_of_segment))
        at, fall, rise, noise, linear, quadratic = (
            part.index_select(-1, owner)
            for part in (base, fall, rise, noise, offers.linear, offers.quadratic)
        )
        filled, holds = _within(at, start, end), (at >= start) & (at < end)
        lower, upper = (_snapped(_within(at + room, start, end) - filled, noise) for room in (fall, rise))
        slope = linear + placed(self._rise) + 2 * quadratic * filled

        def of_holder(values: Tensor) -> Tensor:
            return _summed(torch.where(holds, values, 0.0), mover, len(self._generator) - len(owner))

        slope, upper = _joined(slope, of_holder(slope)), _joined(upper.where(~holds, 0.0), of_holder(upper))
        size = slope.detach().abs()
        least = _LEAST_PREMIUM * size.maximum(size.mean(-1, keepdim=True))
        up, down = (placed(premium).maximum(least) for premium in self._premiums)
        return Offers(
            p_min=pad(lower, (0, upper.shape[-1] - len(owner))),
            p_max=upper,
            linear=slope + torch.where(self._goes_up(network, base), up, -down),
            quadratic=offers.quadratic.index_select(-1, placed(self._generator)),
        )

    def _goes_up(self, network: DeviceNetwork, base: Tensor) -> Tensor:
        above = base.index_select(-1, network.placed(self._owner)) < network.placed(self._start)
        return pad(above, (0, len(self._generator) - len(self._owner)), value=True)

    def outcome(
        self, network: DeviceNetwork, now: Situation, base: Tensor, moves: Tensor
    ) -> dict[str, Tensor]:
        """The MW that the derived grid's generation, ``moves``, stands for."""
        generator, buses = network.placed(self._generator), network.host.bus_count
        moved, wind, shed, surplus = moves.split([len(generator), len(self._farm_bus), buses, buses], -1)
        # Up and down are read off their own moves: relu would lose the gradient of one that has no room.
        goes_up, forced = self._goes_up(network, base), base - now.generation
        up, down = (_summed(part, generator, base.shape[-1]) for part in (moved * goes_up, -moved * ~goes_up))
        return {
            "generation": base + up - down,
            "up": positive_part(forced) + up,
            "down": positive_part(-forced) + down,
            "wind": now.wind + wind,
            "shed": now.shed + shed,
            "surplus": 0.0 - surplus,
        }


def _summed(values: Tensor, place: Tensor, count: int) -> Tensor:
    """``values`` [..., n] added up [..., count] by each one's ``place`` [n]."""
    return values.new_zeros(*values.shape[:-1], count).index_add(-1, place, values)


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
