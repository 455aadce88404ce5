"""Supply meets demand in each island and period:

    sum over the island's buses of injection = 0

The dual of this row is the energy part of every LMP in the island.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from diffopf.backends.family import Coefficients
from diffopf.backends.problem import Problem
from diffopf.constraints.base import (
    OR_SHED,
    TOLERANCE_MW,
    Call,
    Cause,
    Constraints,
    in_period,
    megawatts,
    of_one,
)
from diffopf.grid.horizon import Horizon
from diffopf.grid.model import Floats, Ints
from diffopf.grid.power_flow import selection


@dataclass(frozen=True, eq=False)
class Balances(Constraints):
    """An island without any source has no row, since there is nothing to solve for. It is only checked."""

    name = "balances"
    is_equation = True

    @classmethod
    def pose(cls, call: Call) -> Self:
        zero = call.given["beta"].new_zeros(
            call.batch, call.horizon.periods * len(call.horizon.network.host.supplied)
        )
        return cls(zero, zero)

    def coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        host = horizon.network.host
        return {"injection": horizon.each_period(host.membership[host.supplied])}

    def sparse_coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        """The angles balance every other bus, which leaves the reference bus: injection = flows out."""
        host = horizon.network.host
        reference = host.flow.reference[host.supplied]
        return {
            "injection": horizon.each_period(selection(reference, host.bus_count)),
            "reading": -horizon.each_period(host.flow.outflow[reference]),
        }

    def cause(self, problem: Problem, position: Ints, violation: Floats) -> Cause:
        horizon = problem.horizon
        return _in_words(
            horizon, -self.by_period(horizon, position, violation), horizon.network.host.supplied
        )

    def evidently_broken(self, problem: Problem) -> Tensor | None:
        return _stranded(problem).flatten(1).any(1) if problem.horizon.network.unsupplied.numel() else None

    def evident_cause(self, problem: Problem) -> Cause | None:
        horizon, unsupplied = problem.horizon, problem.horizon.network.unsupplied
        if not unsupplied.numel() or not (missing := of_one(horizon, _stranded(problem))).any():
            return None
        return _in_words(horizon, missing, unsupplied.cpu().numpy())


def _stranded(problem: Problem) -> Tensor:
    """The demand [B, periods, islands] of the islands without a source."""
    horizon, network = problem.horizon, problem.horizon.network
    demand = network.by_island(horizon.by_period(problem.load.detach() - horizon.fixed_injection))
    demand = demand[..., network.unsupplied]
    return demand * (demand.abs() > TOLERANCE_MW)


def _in_words(horizon: Horizon, missing: Floats, islands: Ints) -> Cause:
    """``missing`` is [periods, these islands]."""
    period, island = divmod(int(np.abs(missing).argmax()), missing.shape[1])
    host, amount = horizon.network.host, megawatts(abs(missing[period, island]))
    reference = host.grid.buses.number[host.flow.reference]
    where = f" in the island of bus {reference[islands[island]]}" if len(reference) > 1 else ""
    stores = "" if host.storage is None else " The levels that the stores must reach count too."
    text = (
        f"too little capacity{where}: demand exceeds it by {amount}. "
        f"Lower the load, add capacity or switch more units on{OR_SHED}."
        if missing[period, island] > 0
        else f"too much minimum output{where}: it exceeds demand by {amount}. "
        "Raise the load, or lower the generators' minimum outputs or any fixed wind."
    )
    return in_period(horizon, period, text + stores, missing)
