"""N-1 security: after the loss of any one branch o, each branch l stays within its emergency limit.

    -outage_limit[l] <= flow[l] + factor[o, l] flow[o] <= outage_limit[l]

``factor`` holds the line outage distribution factors. Positions count by outage, period and branch.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffopf.backends.family import Coefficients, Screening
from diffopf.backends.problem import Problem, of_members
from diffopf.constraints.base import Call, Cause, Constraints, in_period
from diffopf.constraints.lines import flow_limit, overloads
from diffopf.grid.horizon import Horizon, Operation
from diffopf.grid.model import Floats, Ints
from diffopf.grid.outages import OutageFactors, branch_label

# Below this share of a typical price, a limit's price is what the tie-breaks and rounding leave.
_PRICE_NOISE = 1e-6


class BindingOutages(NamedTuple):
    """Each pair [..., pairs] of a lost branch and a branch that is then at its limit, the dearest first.

    Positions count from 0. A member with fewer pairs than another is filled up with -1, at a price of 0.
    """

    period: Tensor
    lost: Tensor  # the branch's row
    branch: Tensor  # the limiting branch's row
    flow: Tensor  # MW on that branch after the outage
    price: Tensor  # $/MWh saved by one more MW of its limit in this outage


@dataclass(frozen=True, eq=False)
class Outages(Constraints):
    """The bounds are the same for every outage, so they are held only once: [B, periods * branches]."""

    factors: OutageFactors

    name = "outages"
    is_lazy = True
    limits_flows = True

    @classmethod
    def pose(cls, call: Call) -> Self | None:
        network, limit = call.horizon.network, call.given.get("outage_limit")
        if network.outages is None:
            return None
        if limit is None:
            limit, emergency = flow_limit(call), network.host.grid.branches.emergency_limit
            if emergency is not None:
                limit = torch.where(network.placed(np.isnan(emergency)), limit, network.placed(emergency))
        limit = limit.masked_fill(~network.carries, torch.inf)
        return cls(call.flat(-limit), call.flat(limit), network.outages)

    def bounds(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        return super().bounds(positions % self.upper.shape[1])

    def coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        host, placed = horizon.network.host, horizon.network.placed
        outage, limited = np.divmod(positions, self.upper.shape[1])
        branch = limited % host.branch_count
        factor = self.factors.of_pairs(placed(outage), placed(branch)).cpu().numpy()
        values, columns = (
            np.c_[np.ones(len(factor)), factor],
            np.c_[limited, limited - branch + host.lost[outage]],
        )
        entries = values.ravel(), columns.ravel(), 2 * np.arange(len(factor) + 1)
        return {"reading": sparse.csr_array(entries, shape=(len(factor), self.upper.shape[1]))}

    def screen(self, operation: Operation, members: Tensor) -> Screening:
        """Of a branch's outages, only the worst is a candidate."""
        horizon, count = operation.horizon, self.upper.shape[1]
        size, outage = map(horizon.unstacked, self.factors.worst(horizon.stacked(operation["reading"])))
        position = outage * count + torch.arange(count, device=size.device)
        return Screening(size, size - of_members(self.upper, members), position)

    def results(self, call: Call, operation: Operation, position: Tensor, dual: Tensor) -> dict[str, Any]:
        horizon, count, branches = call.horizon, self.upper.shape[1], call.horizon.network.host.branch_count
        direction = dual.detach().sign() * (dual.detach().abs() > _PRICE_NOISE * call.scales.price)
        price = dual * direction / horizon.network.placed(horizon.weight)[position % count // branches]
        most = max(direction.count_nonzero(1).tolist(), default=0)
        order = price.detach().argsort(dim=1, descending=True, stable=True)[:, :most]
        position, direction, price = (part.gather(1, order) for part in (position, direction, price))
        limited, binds = position % count, direction != 0
        places = limited // branches, self.factors.lost[position // count], limited % branches
        flow = torch.where(binds, self.upper.gather(1, limited), 0.0) * direction
        period, lost, branch = (place.where(binds, -1) for place in places)
        return {"outages": BindingOutages(period, lost, branch, flow, price)}

    def cause(self, problem: Problem, position: Ints, violation: Floats) -> Cause:
        horizon, host = problem.horizon, problem.horizon.network.host
        order = np.abs(violation).argsort()  # each branch's worst outage is written last
        outage, limited = np.divmod(position[order], self.upper.shape[1])
        excess, lost = np.zeros((horizon.periods, host.branch_count)), np.zeros(self.upper.shape[1], np.int64)
        excess.flat[limited], lost[limited] = np.abs(violation[order]), host.lost[outage]
        period = int(excess.sum(1).argmax())
        limits = {
            row: f"limit after the loss of {branch_label(host.grid, lost.reshape(excess.shape)[period, row])}"
            for row in np.flatnonzero(excess[period])
        }
        text = overloads(horizon, excess[period], limits, "Raise those limits, leave those outages out")
        return in_period(horizon, period, f"no dispatch survives every outage. {text}", excess)
