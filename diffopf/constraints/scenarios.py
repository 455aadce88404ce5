"""The families that join a plan to its scenarios, in a horizon whose first period is the plan.

Each further period is one scenario's redispatch. ``layer/two_stage/`` poses them, on a program that always
has a solution, so they name no cause of a failure.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from torch import Tensor

from diffopf.backends.family import Coefficients, CostEntries, Family
from diffopf.constraints.reserves import ReserveRequirements
from diffopf.grid.horizon import Horizon
from diffopf.grid.model import Ints
from diffopf.grid.power_flow import selection


@dataclass(frozen=True, eq=False)
class Moves(Family):
    """generation[plan] = planned, and in each scenario: generation - up + down = planned.

    ``planned`` is a variable of its own, so that a generator's scenarios all meet in one place.
    """

    movers: Ints  # the generators whose output is not the same fixed one throughout
    generators: int  # how many of the horizon's are real ones

    name = "moves"
    is_equation = True

    @property
    def structure(self) -> Hashable:
        return self.name, self.movers.tobytes()

    def coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        count = len(self.movers)
        moved = sparse.eye_array(len(positions), len(positions) - count, k=-count, format="csr")
        return {
            "generation": horizon.each_period(selection(self.movers, horizon.network.host.generator_count)),
            "planned": -selection(np.tile(self.movers, horizon.periods), self.generators),
            "up": -moved,
            "down": moved,
        }


@dataclass(frozen=True, eq=False)
class MovesWithinReserves(Moves):
    """up - up_reserve <= 0 in each scenario, and then down - down_reserve <= 0."""

    name = "moves within reserves"
    is_equation = False

    def coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        held = -selection(np.tile(self.movers, horizon.periods - 1), self.generators)
        moved = sparse.eye_array(held.shape[0], format="csr")
        blocks = {"up": [moved, 0 * moved], "down": [0 * moved, moved]}
        blocks |= {"up_reserve": [held, 0 * held], "down_reserve": [0 * held, held]}
        return {name: sparse.vstack(parts, format="csr") for name, parts in blocks.items()}


@dataclass(frozen=True, eq=False)
class Tail(Family):
    """The CVaR's rows, as Rockafellar and Uryasev state them. In each scenario: cost - var - excess <= 0.

    The cost is that of the scenario's own variables. In typical prices it is in MW, like every row.
    """

    scenario: Ints  # [variables], to which each belongs; -1 for none
    linear: Tensor  # [B, variables]
    curvature: Tensor  # [B, variables]

    name = "tail"

    @property
    def structure(self) -> Hashable:
        return self.name, self.scenario.tobytes()

    @property
    def cost_entries(self) -> CostEntries:
        return CostEntries(self.scenario, self.linear, self.curvature)

    def coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        return {"var": -selection(0 * positions, 1), "excess": -selection(positions, len(positions))}


@dataclass(frozen=True, eq=False)
class PlansReserves(Family):
    """The rows of one period's reserves, on the planned generation."""

    family: Family
    hour: Horizon

    name = ReserveRequirements.name

    @property
    def structure(self) -> Hashable:
        return self.family.structure

    def coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        own = self.family.coefficients(self.hour, positions)
        return {"planned" if name == "generation" else name: part for name, part in own.items()}
