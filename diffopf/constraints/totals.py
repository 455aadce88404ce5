"""A grid file's limits on sums over all of its periods, such as a cap on CO2:

    total = sum over t of rate[t] @ generation[t] + depletion @ (initial level - last level)
    total_min <= total <= total_max

Each total is a variable, so that a huge level stands in an equation and not in a bound. Each row is divided
by its largest coefficient, which makes it MW whatever the file counts.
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
from diffopf.checks.kinks import at_most
from diffopf.constraints.base import Call, Cause, Constraints
from diffopf.constraints.levels import cyclic_stores, idle_levels
from diffopf.grid.horizon import Horizon, Operation
from diffopf.grid.model import Floats, Ints, Totals
from diffopf.grid.offers import Terms


@dataclass(frozen=True, eq=False)
class TotalLimits(Constraints):
    totals: Totals
    depletion: Floats  # [totals, the layer's stores]
    unit: Floats  # [totals], what one MW of a row stands for

    name = "totals"
    is_equation = True

    @classmethod
    def pose(cls, call: Call) -> Self | None:
        if not call.given.keys() & {"total_min", "total_max"}:
            return None
        host, placed = call.horizon.network.host, call.horizon.network.placed
        totals, storage = host.grid.totals, host.storage
        assert totals is not None
        depletion = np.zeros((len(totals.name), host.store_count))
        start = call.given["beta"].new_zeros(call.batch, host.store_count)
        if storage is not None:
            for store in np.flatnonzero(~cyclic_stores(call, storage)):
                depletion[:, store] = totals.depletion.get(storage.name[store], 0.0)
            start = start + idle_levels(call, storage)[:, 0]
        unit = np.abs(depletion).max(1, initial=0.0)
        np.maximum.at(unit, totals.row, np.abs(totals.rate).max(0))
        unit[unit == 0] = 1.0
        right_side = -start @ placed(depletion.T / unit)
        return cls(right_side, right_side, totals, depletion, unit)

    @property
    def structure(self) -> Hashable:
        return self.name, self.depletion.tobytes()

    def coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        totals, count, periods = self.totals, horizon.network.host.generator_count, np.arange(horizon.periods)
        places = np.tile(totals.row, len(periods)), (count * periods[:, None] + totals.generator).ravel()
        rates = (totals.rate / self.unit[totals.row]).ravel()
        is_last = 1.0 * (periods[None] == periods[-1])
        blocks = {
            "generation": sparse.csr_array((rates, places), shape=(len(positions), len(periods) * count)),
            "total": -sparse.eye_array(len(positions), format="csr"),
        }
        if self.depletion.any():
            blocks["energy"] = sparse.csr_array(sparse.kron(is_last, -self.depletion / self.unit[:, None]))
        return blocks

    def variables(self, call: Call) -> dict[str, Terms]:
        zero, unit = torch.zeros_like(self.upper), call.horizon.network.placed(self.unit)
        lower, upper = (
            call.given.get("total_min", zero - torch.inf),
            call.given.get("total_max", zero + torch.inf),
        )
        return {"total": Terms(at_most(lower, upper) / unit, upper / unit, zero, zero)}

    def results(self, call: Call, operation: Operation, position: Tensor, dual: Tensor) -> dict[str, Any]:
        unit = call.horizon.network.placed(self.unit)
        price = self.all_duals(position, dual) * call.horizon.mean_hours / unit
        return {"total": operation["total"] * unit, "total_price": price}

    def cause(self, problem: Problem, position: Ints, violation: Floats) -> Cause:
        named = ", and ".join(
            f"{self.totals.name[row]!r} is {abs(excess):,.6g} "
            f"{'above its total_max' if excess > 0 else 'below its total_min'}"
            for row, excess in zip(position, violation * self.unit[position], strict=True)
        )
        return Cause(f"a limit on the sum over all periods cannot be met. At best {named}. Widen that limit.")
