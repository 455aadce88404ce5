"""A generator's output changes only so fast. With h hours in period t:

    -h ramp_down <= generation[t] - generation[t - 1] <= h ramp_up

The first period is free unless ``initial_generation`` stands before it. No ramp holds across a
start or a stop.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffopf.backends.family import Coefficients, Screening
from diffopf.backends.problem import Problem
from diffopf.constraints.base import Call, Cause, Constraints, in_period, megawatts
from diffopf.grid.horizon import Horizon, Operation
from diffopf.grid.model import Floats, Ints
from diffopf.grid.notices import rows


@dataclass(frozen=True, eq=False)
class Ramps(Constraints):
    name = "ramps"
    is_lazy = True
    all_rows_within = 4.0  # they fill the factor in, so they are not as cheap as lines

    @classmethod
    def pose(cls, call: Call) -> Self | None:
        horizon, given, placed = call.horizon, call.given, call.horizon.network.placed
        generators = horizon.network.host.grid.generators
        rates = {"ramp_down": generators.ramp_down, "ramp_up": generators.ramp_up}
        has_rates = any(
            name in given or (own is not None and np.isfinite(own).any()) for name, own in rates.items()
        )
        if not has_rates or (horizon.periods == 1 and "initial_generation" not in given):
            return None
        is_first = np.arange(horizon.periods)[:, None] == 0
        is_free = placed(~generators.in_service | (is_first & ("initial_generation" not in given)))
        if (on := given.get("on")) is not None:
            is_free = is_free | ~on | ~_was_on(call, on)
        start = (
            given["initial_generation"][:, None] * placed(is_first) if "initial_generation" in given else 0.0
        )
        bounds = []
        for sign, (name, own) in zip((-1, 1), rates.items(), strict=True):
            rate = given.get(name, placed(np.full(len(generators.bus), np.inf) if own is None else own))
            step = (rate.unsqueeze(-2) * placed(horizon.hours[:, None])).masked_fill(is_free, torch.inf)
            bounds.append(call.flat(start + sign * step))
        return cls(*bounds)

    def coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        count, before = self.upper.shape[1], -horizon.network.host.generator_count
        return {
            "generation": (sparse.eye_array(count) - sparse.eye_array(count, k=before)).tocsr()[positions]
        }

    def screen(self, operation: Operation, members: Tensor) -> Screening:
        output = operation.horizon.by_period(operation["generation"])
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
        before = "the period before" if period else "initial_generation"
        text = (
            f"the generators cannot {'rise' if rises else 'fall'} fast enough from {before} to follow the "
            f"load: at best {rows('generator', short)} must exceed ramp_{'up' if rises else 'down'} by "
            f"{megawatts(short.sum())} in all. Raise those ramps, or add storage."
        )
        return in_period(problem.horizon, period, text, excess)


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
