"""A store's level follows from the one before it. With h hours in period t:

    energy[t] - (1 - standing_loss)^h energy[t - 1]
        - h (charge_efficiency charge[t] - discharge[t] / discharge_efficiency - spill[t]) = h inflow[t]

Before the first period stands the initial level, or for a cyclic store the last period's. The efficiencies
and the loss are the stores' own, or the call's for each period.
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
from diffopf.constraints.base import Call, Cause, Constraints, in_period, megawatts
from diffopf.grid.horizon import Horizon, Operation
from diffopf.grid.model import Bools, Floats, Ints
from diffopf.grid.power_flow import selection
from diffopf.grid.storage import Storage


@dataclass(frozen=True, eq=False)
class Levels(Constraints):
    storage: Storage
    carried: Floats  # [periods, stores], the share of the level before that is a variable and is kept
    gained: Floats  # [periods, stores] MWh for each MW of charge
    spent: Floats  # [periods, stores] MWh for each MW of discharge

    name = "levels"
    is_equation = True

    @classmethod
    def pose(cls, call: Call) -> Self | None:
        network, hours = call.horizon.network, call.horizon.hours[:, None]
        if (storage := network.host.storage) is None:
            return None
        is_first, carried = np.arange(len(hours))[:, None] == 0, _retention(call, storage)
        arriving = _initial_level(call, storage) * network.placed(carried * is_first)
        if "inflow" in call.given:
            arriving = arriving + call.given["inflow"] * network.placed(hours)
        arriving = call.flat(arriving)
        carried[0] *= cyclic_stores(call, storage)
        gained = hours * call.options.get("charge_efficiency", storage.charge_efficiency)
        spent = hours / call.options.get("discharge_efficiency", storage.discharge_efficiency)
        return cls(arriving, arriving, storage, carried, gained, spent)

    @property
    def structure(self) -> Hashable:
        return self.name, self.carried.tobytes(), self.gained.tobytes(), self.spent.tobytes()

    def coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        def times(factor: Floats) -> sparse.csr_array:
            return sparse.diags_array(factor.ravel(), format="csr")

        before = selection(np.roll(positions, len(self.storage)), len(positions))
        return {
            "energy": sparse.eye_array(len(positions), format="csr") - times(self.carried) @ before,
            "charge": times(-self.gained),
            "discharge": times(self.spent),
            "spill": times(horizon.hours.repeat(len(self.storage))),
        }

    def results(self, call: Call, operation: Operation, position: Tensor, dual: Tensor) -> dict[str, Any]:
        """Without losses only the net flow counts, so what a solver leaves of both flows is taken off."""
        is_tied = (self.gained == self.spent) & (self.storage.charge_cost + self.storage.discharge_cost == 0)
        if not is_tied.any() or "constraints" in call.options:  # those can tell the two flows apart
            return {}
        flows = {name: call.horizon.by_period(operation[name]) for name in ("charge", "discharge")}
        both = torch.minimum(*flows.values()).detach() * call.horizon.network.placed(is_tied)
        return {name: flow - both for name, flow in flows.items()}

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
    kept = call.horizon.network.placed(_retention(call, storage).cumprod(0))
    return _initial_level(call, storage) * kept


def cyclic_stores(call: Call, storage: Storage) -> Bools:
    return np.isnan(storage.initial_energy) & ("initial_energy" not in call.given)


def _initial_level(call: Call, storage: Storage) -> Tensor:
    """[B or 1, 1, stores] MWh."""
    own = call.horizon.network.placed(np.nan_to_num(storage.initial_energy)[None])
    return call.given.get("initial_energy", own)[:, None]


def _retention(call: Call, storage: Storage) -> Floats:
    """The share [periods, stores] of its energy that a store keeps through a period."""
    return (1 - call.options.get("standing_loss", storage.standing_loss)) ** call.horizon.hours[:, None]
