"""A generator's output changes only so fast. With h hours in period t:

    -h ramp_down <= generation[t] - generation[t - 1] <= h ramp_up
    -max_fall[t] <= generation[t] - generation[t - 1] <= max_rise[t]

The first period is free unless a finite ``initial_generation`` stands before it. No ramp holds across a
start or a stop. The flow of an HVDC line has limits of the second form.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffopf.backends.family import Coefficients, Screening
from diffopf.backends.problem import Problem
from diffopf.checks.kinks import at_most
from diffopf.constraints.base import Call, Cause, Constraints, in_period, megawatts
from diffopf.grid.horizon import Horizon, Operation
from diffopf.grid.model import Floats, Ints
from diffopf.grid.notices import rows


@dataclass(frozen=True, eq=False)
class Ramps(Constraints):
    is_by_period: bool = False  # whether the call has limits for each period, for the words of a cause

    name = "ramps"
    is_lazy = True
    all_rows_within = 4.0  # they fill the factor in, so they are not as cheap as lines

    quantity: ClassVar[str] = "generation"
    initial: ClassVar[str] = "initial_generation"

    @classmethod
    def pose(cls, call: Call) -> Self | None:
        horizon, given, placed = call.horizon, call.given, call.horizon.network.placed
        if horizon.periods == 1 and cls.initial not in given:
            return None
        fall, rise = cls.steps(call)
        if fall is None and rise is None:
            return None
        is_first, is_free = placed(np.arange(horizon.periods)[:, None] == 0), cls.is_exempt(call)
        start: Tensor | float = 0.0
        if cls.initial in given:
            is_known = given[cls.initial][:, None].isfinite()
            start = given[cls.initial][:, None].where(is_first & is_known, 0.0)
            is_first = is_first & ~is_known
        unlimited = placed(np.inf)
        lower, upper = (
            call.flat(
                start + sign * torch.where(is_free | is_first, unlimited, unlimited if step is None else step)
            )
            for sign, step in ((-1, fall), (1, rise))
        )
        return cls(lower, upper, "max_rise" in given or "max_fall" in given)

    @classmethod
    def steps(cls, call: Call) -> list[Tensor | None]:
        """The most MW [..., periods or 1, elements] of a fall, and of a rise. None is no limit."""
        placed, steps = call.horizon.network.placed, []
        for per_hour, per_period in (("ramp_down", "max_fall"), ("ramp_up", "max_rise")):
            rate, step = call.given.get(per_hour), call.given.get(per_period)
            own = getattr(call.horizon.network.host.grid.generators, per_hour)
            if rate is None and own is not None and np.isfinite(own).any():
                rate = placed(own)
            if rate is not None:
                by_rate = rate.unsqueeze(-2) * placed(call.horizon.hours[:, None])
                step = by_rate if step is None else at_most(step, by_rate)
            steps.append(step)
        return steps

    @classmethod
    def is_exempt(cls, call: Call) -> Tensor:
        """Where [..., elements] no ramp holds."""
        network = call.horizon.network
        is_out = network.placed(~network.host.grid.generators.in_service)
        return is_out if (on := call.given.get("on")) is None else is_out | ~on | ~_was_on(call, on)

    def coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        count = self.upper.shape[1]
        change = sparse.eye_array(count) - sparse.eye_array(count, k=-count // horizon.periods)
        return {self.quantity: change.tocsr()[positions]}

    def screen(self, operation: Operation, members: Tensor) -> Screening:
        output = operation.horizon.by_period(operation[self.quantity])
        return self.screened(output.diff(dim=1, prepend=torch.zeros_like(output[:, :1])).flatten(1), members)

    def urgency(self, horizon: Horizon, severity: Tensor) -> Tensor:
        """Holding one ramp back breaks the next, so a generator's ramps come in for all periods at once."""
        by_period = horizon.by_period(severity)
        worst = by_period.amax(1, keepdim=True)
        return torch.where((worst > 0) & by_period.isfinite(), worst, by_period).flatten(1)

    def cause(self, problem: Problem, position: Ints, violation: Floats) -> Cause:
        excess = self.by_period(problem.horizon, position, violation)
        period = int(np.abs(excess).sum(1).argmax())
        rises = excess[period, np.abs(excess[period]).argmax()] > 0
        short = (excess[period] if rises else -excess[period]).clip(min=0)
        before = "the period before" if period else self.initial
        subject, table, limit = self.wording(bool(rises))
        text = (
            f"the {subject} cannot {'rise' if rises else 'fall'} fast enough from {before} to follow the "
            f"load: at best {rows(table, short)} must exceed {limit} by "
            f"{megawatts(short.sum())} in all. Raise those ramps, or add storage."
        )
        return in_period(problem.horizon, period, text, excess)

    def wording(self, rises: bool) -> tuple[str, str, str]:
        """What cannot change, its table, and the limit that holds it."""
        limits = ("ramp_up", "max_rise") if rises else ("ramp_down", "max_fall")
        return "generators", "generator", " or ".join(limits) if self.is_by_period else limits[0]


@dataclass(frozen=True, eq=False)
class DcRamps(Ramps):
    name = "dc_ramps"
    quantity = "dc_flow"
    initial = "initial_dc_flow"

    @classmethod
    def steps(cls, call: Call) -> list[Tensor | None]:
        return [call.given.get("dc_max_fall"), call.given.get("dc_max_rise")]

    @classmethod
    def is_exempt(cls, call: Call) -> Tensor:
        return call.horizon.network.placed(~call.horizon.network.host.grid.dc_lines.in_service)

    def wording(self, rises: bool) -> tuple[str, str, str]:
        return "flows of the HVDC lines", "dcline", "dc_max_rise" if rises else "dc_max_fall"


def _was_on(call: Call, on: Tensor) -> Tensor:
    """In the period before each [B, periods, generators].

    Before the first, a generator was off if its initial_generation is 0, which it cannot give while it runs.
    """
    on = on.expand(call.batch, call.horizon.periods, -1)
    first = torch.ones_like(on[:, :1])
    if (initial := call.given.get("initial_generation")) is not None:
        first = (initial[:, None] != 0) | (
            call.horizon.by_period(call.flat(call.output_limits[0]))[:, :1] <= 0
        )
    return torch.cat([first, on[:, :-1]], 1)
