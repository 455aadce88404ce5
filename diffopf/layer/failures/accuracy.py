"""Saying so when a solver has accepted an answer below its usual accuracy."""

import torch
from torch import Tensor

from diffopf.backends.problem import Problem, Solution, Status
from diffopf.checks.warning import warn

# Of the residuals against a typical power and the dearest price, and of the gap against their product.
USUAL_ACCURACY = 1e-8


def warn_if_reduced(problem: Problem, solution: Solution, status: Tensor) -> None:
    power, price, _ = problem.scales
    worst = solution.residuals.amax(0).tolist() if len(status) else [0.0] * 3
    if all(
        size <= USUAL_ACCURACY * scale
        for size, scale in zip(worst, (power, price, power * price), strict=True)
    ):
        return
    with torch.no_grad():
        load = power + 1e-3 * problem.load.abs().sum(1)
        dearest = price * (1 + solution.multiplier) + solution.bus_price.abs().amax(1)
        scale = torch.stack([load, dearest, load * dearest * problem.horizon.size], 1)
        error = (solution.residuals / scale).amax(1).masked_fill(status != Status.OPTIMAL, 0.0)
    if count := int((error > USUAL_ACCURACY).sum()):
        warn(
            f"{count:,} of {len(status):,} solves stalled at a relative accuracy of {error.max():.0e}, where "
            f"{USUAL_ACCURACY:.0e} or better is usual. Gradients lose more digits than values do. "
            "The result's residuals and gap show which they are. Look for extreme numbers in the input."
        )
