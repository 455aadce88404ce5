"""Each branch's flow stays within its limit, and the angle across it within its own limits:

    -line_limit <= flow <= line_limit        angle_min <= angle at one end - angle at the other <= angle_max

In a DC power flow both bound one number, the branch's *reading*, so they share a row. Its dual is the price
of whichever of the two is the tighter.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.family import Coefficients, Screening
from diffopf.backends.problem import Problem
from diffopf.checks.kinks import at_least, at_most
from diffopf.constraints.base import OR_SHED, Call, Cause, Constraints, in_period, megawatts, of_one
from diffopf.grid.horizon import Horizon, Operation
from diffopf.grid.model import Floats, Ints
from diffopf.grid.notices import rows
from diffopf.grid.outages import branch_label
from diffopf.grid.power_flow import selection

_LINES_NAMED = 5
# A bus is evidently cut off if it lacks this share of a typical power.
_CLEAR_SHARE = 1e-4


@dataclass(frozen=True, eq=False)
class Lines(Constraints):
    name = "lines"
    is_lazy = True
    limits_flows = True
    all_rows_within = math.inf

    @classmethod
    def pose(cls, call: Call) -> Self:
        network = call.horizon.network
        if "line_limit" not in call.given:
            return cls(call.flat(network.reading_min), call.flat(network.reading_max))
        limit = flow_limit(call)
        return cls(
            call.flat(at_least(-limit, network.angle_min)), call.flat(at_most(limit, network.angle_max))
        )

    def coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        return {"reading": selection(positions, self.upper.shape[1])}

    def screen(self, operation: Operation, members: Tensor) -> Screening:
        return self.screened(operation["reading"], members)

    def margin(self, horizon: Horizon) -> float:
        """The more periods there are, the likelier that one of them alone calls for another round."""
        return min(super().margin(horizon) * max(1.0, horizon.periods / 24), 0.2)

    def results(self, call: Call, operation: Operation, position: Tensor, dual: Tensor) -> dict[str, Any]:
        horizon, network = call.horizon, call.horizon.network
        price, at = torch.where(dual < 0, -dual, dual), position.clamp(min=0)

        def by_branch(prices: Tensor) -> Tensor:
            return horizon.weighted(self.all_duals(position, prices), -1)

        if not network.has_angle_limits:
            line_price = horizon.as_result(by_branch(price))
            return {"line_price": line_price, "angle_price": 0 * line_price}
        held_at = torch.where(dual > 0, self.upper.gather(1, at), -self.lower.gather(1, at))
        by_angle = held_at < call.flat(flow_limit(call)).gather(1, at)
        return {
            "line_price": horizon.as_result(by_branch(price * ~by_angle)),
            "angle_price": horizon.as_result(
                by_branch(price * by_angle) * call.flat(network.reading_per_radian)
            ),
        }

    def cause(self, problem: Problem, position: Ints, violation: Floats) -> Cause:
        horizon, flow = problem.horizon, problem.horizon.network.host.flow
        excess = self.by_period(horizon, position, np.abs(violation))
        period = int(excess.sum(1).argmax())
        lower, upper = (of_one(horizon, bound)[period] for bound in (self.lower, self.upper))
        by_angle = np.minimum(upper, -lower) == np.minimum(flow.angle_max, -flow.angle_min)
        limits = {
            row: "angle or flow limit" if by_angle[row] else "limit" for row in np.flatnonzero(excess[period])
        }
        text = overloads(horizon, excess[period], limits, "Raise those limits or change the load")
        return in_period(horizon, period, f"the lines cannot carry the load. {text}", excess)

    def evidently_broken(self, problem: Problem) -> Tensor | None:
        broken = self._contradictory().any(1) if problem.horizon.network.limits_can_contradict else None
        if problem.is_large:
            is_cut_off = self._bus_shortage(problem).any(1)
            broken = is_cut_off if broken is None else broken | is_cut_off
        return broken

    def evident_cause(self, problem: Problem) -> Cause | None:
        horizon, host = problem.horizon, problem.horizon.network.host
        if (crossed := of_one(horizon, self._contradictory())).any():
            period, row = np.argwhere(crossed)[0].tolist()
            text = "has angle and flow limits that contradict each other. Widen one of them."
            return in_period(horizon, period, f"line {branch_label(host.grid, row)} {text}")
        if not problem.is_large or not (shortage := of_one(horizon, self._bus_shortage(problem))).any():
            return None
        period, bus = divmod(int(np.abs(shortage).argmax()), shortage.shape[1])
        branches, lacks = host.grid.branches, shortage[period, bus] > 0
        lines = host.flow.carries & ((branches.from_bus == bus) | (branches.to_bus == bus))
        fault, shedding = ("lacks", OR_SHED) if lacks else ("has a surplus of", "")
        text = (
            f"the lines cannot carry the load. Bus {host.grid.buses.number[bus]} {fault} "
            f"{megawatts(abs(shortage[period, bus]))} with its own sources and "
            f"{rows('branch', lines) if lines.any() else 'no branch'} at their flow or angle limits. "
            f"Raise those limits or change the load{shedding}."
        )
        return in_period(horizon, period, text, shortage)

    def _contradictory(self) -> Tensor:
        return (self.lower > self.upper) | (self.lower == torch.inf) | (self.upper == -torch.inf)

    def _bus_shortage(self, problem: Problem) -> Tensor:
        """The MW [B, buses] that each bus lacks, or has over, with its sources and lines at their limits."""
        horizon, network, big_m = problem.horizon, problem.horizon.network, problem.big_m

        def middle_and_span(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
            lower, upper = lower.detach().clamp(-big_m, big_m), upper.detach().clamp(-big_m, big_m)
            return (upper + lower) / 2, (upper - lower) / 2

        output, leeway = map(horizon.sources, middle_and_span(problem.lower, problem.upper))
        flow, room = (
            horizon.stacked(part) * network.carries for part in middle_and_span(self.lower, self.upper)
        )
        ends, share = network.branch_bus.flatten(), horizon.source_share(len(big_m))
        lacking = -network.injection(output, horizon.stacked(problem.load.detach()), share)
        lacking.index_add_(1, ends, torch.cat([flow, -flow], 1))
        span = torch.zeros_like(lacking).index_add_(1, ends, torch.cat([room, room], 1))
        span.index_add_(1, network.source_bus.flatten(), (leeway[:, None] * share.abs()).flatten(1))
        shortage = horizon.unstacked(lacking - lacking.clamp(-span, span))
        return shortage.masked_fill(~(shortage.abs() > _CLEAR_SHARE * problem.scales.power), 0.0)


def flow_limit(call: Call) -> Tensor:
    """The call's or the grid's. A branch that carries nothing has none."""
    network = call.horizon.network
    return call.given.get("line_limit", network.limit).masked_fill(~network.carries, torch.inf)


def overloads(horizon: Horizon, excess: Floats, limits: dict[Any, str], remedy: str) -> str:
    """One period's ``excess`` [branches] in words. ``limits`` names the limit that each branch is over."""
    host, worst = horizon.network.host, sorted(limits, key=lambda row: -excess[row])
    named = ", ".join(
        f"line {branch_label(host.grid, row)} is {megawatts(excess[row])} over its {limits[row]}"
        for row in worst[:_LINES_NAMED]
    )
    more = f", and {len(worst) - _LINES_NAMED} more" if len(worst) > _LINES_NAMED else ""
    return f"At best {named}{more}. {remedy}{'' if host.shed_price else OR_SHED}."
