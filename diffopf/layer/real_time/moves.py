"""``Recourse`` for a plan that is given: a plain dispatch whose generators are the *moves* away from it.

Each cost segment of a generator with any reach is a move: up if it lies above the plan, else down. The
segment that holds the plan goes both ways, so each such generator has one more move, up through the rest of
it. Then come each farm's wind, each bus's shedding and each bus's surplus. What the plan feeds in is taken
off the load. The solver breaks ties towards zero, which here is the plan.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from diffopf.checks.kinks import at_least, at_most, positive_part
from diffopf.grid.model import Bools, Costs, Generators, Ints
from diffopf.grid.network import DeviceNetwork
from diffopf.grid.offers import Offers
from diffopf.layer.real_time.recourse import Recourse, joined, summed

# A distance below this many MW is the solver's rounding of none.
_ROUNDING_MW = 1e-9
# The least premium that the solver sees, as a share of a price. It outweighs the plan's own tie-breaks.
_LEAST_PREMIUM = 1e-6


class Situation(NamedTuple):
    """One period's plan and what came of it, in float64. The leading axes broadcast."""

    generation: Tensor  # [..., generators] MW planned
    wind: Tensor  # [..., K] MW planned
    shed: Tensor  # [..., buses] MW planned
    stored: Tensor  # [..., buses] MW that stores draw, less what they deliver
    actual: Tensor  # [..., K] MW
    load: Tensor  # [..., buses] MW
    offers: Offers  # of the generators; the limits of one that is off are 0
    on: Tensor | None  # [..., generators]
    up_reach: Tensor  # [..., generators] MW that each can rise
    down_reach: Tensor  # and fall
    limits: dict[str, Tensor]  # line_limit and outage_limit, where they are not the grid's
    precision: float  # the relative rounding of the plan's numbers


class Moves:
    """The derived ``grid``, the arguments of a call on it, and what its solution means."""

    def __init__(self, recourse: Recourse, can_move: Bools) -> None:
        self._recourse, units, real = recourse, recourse.network.units, recourse.network.grid.generators
        kept = np.flatnonzero(can_move[units.element[units.kinds.generators]])
        self._owner, self._start, self._end, self._rise = (
            part[kept] for part in (units.element, units.start, units.end, units.rise)
        )
        movers, self._mover_of_segment = np.unique(self._owner, return_inverse=True)
        self._generator = np.concatenate([self._owner, movers])  # of each generator's move
        self._premiums = recourse.up_premium[self._generator], recourse.down_premium[self._generator]
        # Each call brings its own bounds and costs. The segments' here tell the solver what is typical.
        owner, count = self._owner, len(self._generator)
        bounds = (bound[owner].clip(self._start, self._end) for bound in (real.p_min, real.p_max))
        p_min, p_max, linear, quadratic = (
            np.pad(part, (0, len(movers)))
            for part in (*bounds, real.cost.linear[owner] + self._rise, real.cost.quadratic[owner])
        )
        cost = Costs(np.zeros(count), linear, quadratic, *[np.zeros((count, 0))] * 2)
        self.grid = recourse.grid_with(
            Generators(real.bus[self._generator], np.ones(count, bool), p_min, p_max, cost)
        )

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
            return summed(values, placed(bus), network.host.bus_count)

        drawn = positive_part(now.stored) + by_bus(
            positive_part(-base - rise) * placed(generators.in_service), generators.bus
        )
        added = self._recourse.offers(
            network, now.actual, now.load, drawn, now.limits.get("line_limit", network.limit)
        )
        start = now.wind
        planned = by_bus(base, generators.bus) + by_bus(now.wind, self._recourse.farm_bus) - now.stored
        if self._recourse.has_penalties:
            start, planned = joined(now.wind, now.shed, torch.zeros_like(network.load)), planned + now.shed
        return base, now.limits | {
            "load": now.load - planned,
            "p_min": joined(moves.p_min, added.p_min - start),
            "p_max": joined(moves.p_max, added.p_max - start),
            "linear_cost": joined(moves.linear, added.linear),
            "quadratic_cost": joined(moves.quadratic, added.quadratic),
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
            return summed(torch.where(holds, values, 0.0), mover, len(self._generator) - len(owner))

        slope, upper = joined(slope, of_holder(slope)), joined(upper.where(~holds, 0.0), of_holder(upper))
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
        generator, buses = network.placed(self._generator), len(self._recourse.penalized)
        moved, wind, shed, dumped = moves.split(
            [len(generator), len(self._recourse.farm_bus), buses, buses], -1
        )
        if buses:
            shed, surplus = now.shed + shed, 0.0 - dumped
        else:  # zeros with a gradient of zero
            shed = surplus = shed.sum(-1, keepdim=True) + torch.zeros_like(network.load)
        # Up and down are read off their own moves: relu would lose the gradient of one that has no room.
        goes_up, forced = self._goes_up(network, base), base - now.generation
        up, down = (summed(part, generator, base.shape[-1]) for part in (moved * goes_up, -moved * ~goes_up))
        return {
            "generation": base + up - down,
            "up": positive_part(forced) + up,
            "down": positive_part(-forced) + down,
            "wind": now.wind + wind,
            "shed": shed,
            "surplus": surplus,
        }


def _within(output: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """``output`` clipped to a segment. On a kink, only the later segment has a gradient."""
    return torch.where(output < start, start, torch.where(output >= end, end, output))


def _snapped(distance: Tensor, noise: Tensor) -> Tensor:
    """Zero where it is only rounding, with its gradient. A plan at a bound is then exactly there."""
    return distance - torch.where(distance.abs() <= noise, distance.detach(), 0.0)
