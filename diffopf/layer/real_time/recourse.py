"""What real time can do once the wind is known. ``RedispatchLayer`` and ``TwoStageLayer`` both state it so:

    minimize    generation cost + up_premium . up + down_premium . down + shed_price sum of (shed + surplus)
    subject to  generation = plan + up - down, within p_min and p_max
                0 <= up <= reach, 0 <= down <= reach, and within the plan's reserves if it is held to them
                0 <= wind <= actual, 0 <= shed <= demand, 0 <= surplus
                the network's balances and line limits

Wind, shedding and surplus become further generators of a derived grid, so that a plain dispatch solves it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from diffopf.checks.kinks import at_least, at_most
from diffopf.grid.model import Costs, Floats, Generators, Grid, Ints
from diffopf.grid.network import DeviceNetwork, Network
from diffopf.grid.offers import PENALTY, Offers

# Surplus at a bus without a generator costs this share more, so that a tie leaves it where it arises.
_REMOTE_SURPLUS = 1e-6
# A price above this share of shed_price may be tied with it.
CLEARLY_BELOW = 0.999


@dataclass(frozen=True, eq=False)
class Recourse:
    network: Network  # of the real grid with its farms
    reach: Floats  # [generators] MW
    within_reserves: bool
    up_premium: Floats  # [generators] $/MWh
    down_premium: Floats
    shed_price: float
    has_penalties: bool = True  # whether shedding and surplus are there

    @property
    def farm_bus(self) -> Ints:
        return self.network.source_bus[0, self.network.unit_count :]

    @property
    def penalized(self) -> Ints:
        """The buses that may shed and dump."""
        return np.arange(self.network.bus_count * self.has_penalties)

    def reaches(self, network: DeviceNetwork, reserves: tuple[Tensor | None, Tensor | None]) -> list[Tensor]:
        """The MW [..., generators] that each can rise, and fall, given the plan's reserves either way."""
        reach = network.placed(self.reach)
        return [
            reach if held is None or not self.within_reserves else at_most(held.double(), reach)
            for held in reserves
        ]

    def grid_with(self, first: Generators) -> Grid:
        """The derived grid: these generators, then each farm's wind, and each bus's shedding and surplus."""
        grid, buses = self.network.grid, self.penalized
        added = len(self.farm_bus) + 2 * len(buses)

        def longer(values: np.ndarray) -> np.ndarray:
            return np.pad(values, [(0, added), *[(0, 0)] * (values.ndim - 1)])

        generators = Generators(
            bus=np.concatenate([first.bus, self.farm_bus, buses, buses]),
            in_service=np.r_[first.in_service, np.ones(added, bool)],
            p_min=longer(first.p_min),
            p_max=longer(first.p_max),
            cost=Costs(*map(longer, vars(first.cost).values())),
            kind=("",) * (len(first.bus) + len(self.farm_bus)) + (PENALTY,) * (2 * len(buses)),
        )
        return replace(grid, generators=generators, storage=None, timeline=None, reserves=None)

    def offers(
        self, network: DeviceNetwork, actual: Tensor, load: Tensor, drawn: Tensor, line_limit: Tensor
    ) -> Offers:
        """Of the added generators. ``drawn`` [..., buses] is what stores and generators cannot but draw."""
        no_wind, cost = actual.new_zeros(len(self.farm_bus)), network.placed(self._costs)
        if not self.has_penalties:
            return Offers(no_wind, actual, cost, torch.zeros_like(cost))
        # With all that a bus must draw shed, and all that it must feed in dumped, no line carries anything.
        demand = at_least(load, 0.0) + drawn + network.placed(self._fixed_demand)
        demand = torch.where(_overloaded_at_rest(network, line_limit), torch.inf, demand)
        nothing = torch.zeros_like(network.load)
        p_min = torch.cat([no_wind, nothing, nothing - torch.inf])
        return Offers(p_min, joined(actual, demand, nothing), cost, torch.zeros_like(cost))

    @cached_property
    def _costs(self) -> Floats:
        generators, buses = self.network.grid.generators, self.penalized
        remote = ~np.isin(buses, generators.bus[generators.in_service])
        penalties = np.full(len(buses), self.shed_price), -self.shed_price * (1 + _REMOTE_SURPLUS * remote)
        return np.concatenate([np.zeros(len(self.farm_bus)), *penalties])

    @cached_property
    def _fixed_demand(self) -> Floats:
        """What shunts and HVDC lines draw at each bus when those lines carry as little as they can."""
        lines, drawn = self.network.grid.dc_lines, self.network.grid.buses.shunt.copy()
        least = np.where(lines.in_service, np.clip(0.0, lines.p_min, lines.p_max), 0.0)
        np.add.at(drawn, lines.from_bus, least)
        np.add.at(
            drawn, lines.to_bus, lines.in_service * lines.loss_fixed - (1 - lines.loss_fraction) * least
        )
        return drawn.clip(min=0)


def _overloaded_at_rest(network: DeviceNetwork, line_limit: Tensor) -> Tensor:
    """Where [..., 1] phase shifts or angle limits call for a flow, which no shedding of load may give."""
    reading = network.reading_at_rest
    broken = (reading.abs() > line_limit) & network.carries
    return (broken | (reading < network.angle_min) | (reading > network.angle_max)).any(-1, keepdim=True)


def joined(*parts: Tensor) -> Tensor:
    """Along the last axis. The others broadcast."""
    leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*leading, -1) for part in parts], -1)


def summed(values: Tensor, place: Tensor, count: int) -> Tensor:
    """``values`` [..., n] added up [..., count] by each one's ``place`` [n]."""
    return values.new_zeros(*values.shape[:-1], count).index_add(-1, place, values)
