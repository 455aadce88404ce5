"""A store's level follows from the one before it. With h hours in period t:

    energy[t] - (1 - standing_loss)^h energy[t - 1]
        - h (charge_efficiency charge[t] - discharge[t] / discharge_efficiency - spill[t]) = h inflow[t]

Before the first period stands the initial level, or for a cyclic store the last period's.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from torch import Tensor

from diffopf.backends.family import Coefficients
from diffopf.backends.problem import Problem
from diffopf.constraints.base import Call, Cause, Constraints, in_period, megawatts
from diffopf.grid.horizon import Horizon
from diffopf.grid.model import Bools, Floats, Ints
from diffopf.grid.power_flow import selection
from diffopf.grid.storage import Storage


@dataclass(frozen=True, eq=False)
class Levels(Constraints):
    storage: Storage
    cyclic: Bools  # [stores]

    name = "levels"
    is_equation = True

    @classmethod
    def pose(cls, call: Call) -> Self | None:
        horizon, placed, storage = (
            call.horizon,
            call.horizon.network.placed,
            call.horizon.network.host.storage,
        )
        if storage is None:
            return None
        is_first = np.arange(horizon.periods)[:, None] == 0
        arriving = _initial_level(call, storage) * placed(_retention(horizon, storage) * is_first)
        if "inflow" in call.given:
            arriving = arriving + call.given["inflow"] * placed(horizon.hours[:, None])
        arriving = call.flat(arriving)
        return cls(
            arriving,
            arriving,
            storage,
            np.isnan(storage.initial_energy) & ("initial_energy" not in call.given),
        )

    @property
    def structure(self) -> Hashable:
        return self.name, self.cyclic.tobytes()

    def coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        storage, carried = self.storage, _retention(horizon, self.storage)
        carried[0] *= self.cyclic
        hours = np.broadcast_to(horizon.hours[:, None], carried.shape)

        def times(factor: Floats) -> sparse.csr_array:
            return sparse.diags_array(factor.ravel(), format="csr")

        before = selection(np.roll(positions, len(storage)), len(positions))
        return {
            "energy": sparse.eye_array(len(positions), format="csr") - times(carried) @ before,
            "charge": times(-hours * storage.charge_efficiency),
            "discharge": times(hours / storage.discharge_efficiency),
            "spill": times(hours),
        }

    def cause(self, problem: Problem, position: Ints, violation: Floats) -> Cause:
        missing = self.by_period(problem.horizon, position, violation)
        # The gap is spread over the periods that lead up to the level.
        first, store = np.argwhere(missing)[0].tolist()
        last = first + int(np.append(missing[first:, store] != 0, False).argmin()) - 1
        gap = missing[first : last + 1, store].sum()
        text = (
            f"{self.storage.name[store]} cannot reach the level that it must have: at best it stays "
            f"{megawatts(abs(gap))}h {'below' if gap > 0 else 'above'} it. "
            "Change that level, or raise the store's power."
        )
        return in_period(problem.horizon, last, text)


def idle_levels(call: Call, storage: Storage) -> Tensor:
    """The levels [B or 1, periods, stores] if nothing flowed in or out. A cyclic store's are 0."""
    kept = call.horizon.network.placed(_retention(call.horizon, storage).cumprod(0))
    return _initial_level(call, storage).detach() * kept


def _initial_level(call: Call, storage: Storage) -> Tensor:
    """[B or 1, 1, stores] MWh."""
    own = call.horizon.network.placed(np.nan_to_num(storage.initial_energy)[None])
    return call.given.get("initial_energy", own)[:, None]


def _retention(horizon: Horizon, storage: Storage) -> Floats:
    """The share [periods, stores] of its energy that a store keeps through a period."""
    return (1 - storage.standing_loss) ** horizon.hours[:, None]
