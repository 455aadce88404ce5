"""How scenarios that tie, at a kink or at the tail's edge, share a gradient.

Active inequalities that say the same thing split a dual's step by the inverses of their slack / dual. As a
solve leaves those ratios, the shares would depend on its path. Here a bound takes it all, or else scenarios
go by their weights.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from torch import Tensor

from diffopf.backends.matrices import Dense
from diffopf.backends.native.iterate import Iterate
from diffopf.backends.native.settings import SETTLED
from diffopf.backends.native.subproblem import Subproblem
from diffopf.backends.problem import ROUNDING, along, select

# The step from the Newton matrix at a point, and whether [B] that matrix could be factorized.
Adjoint = Callable[[Subproblem, Iterate], tuple[Iterate, Tensor]]

# Sizes are shares of typical ones. An inequality is active if its slack is below its dual, or below the first
# of these. Up to the second, its dual need only be as large as a faint tie-break makes it: one that has
# neither slack nor dual ends with a ratio near 1 / tie-break.
_NO_SLACK, _SMALL_SLACK, _MOST_ACTIVE_RATIO = 1e-8, 2 * SETTLED, 1e5
# A bound with this much slack is inactive, and its barrier is weakened this many times. Under a tiny budget,
# a scenario's that seems active at such a share of it is beyond the solve's accuracy, and stays as it is.
_CLEAR_SLACK, _RELEASE = 1e-4, 1e6
# Ratios that are as good as zero, and as infinity.
_ACTIVE_RATIO, _INACTIVE_RATIO = 1e-15, 1e20
# A bound is this much stiffer than a scenario that ties with it.
_BOUND_FIRMNESS = 1e7
# A step of the wind this many times its cause is held by a tie-break alone.
_LOOSE = 1e3
# Below this ratio, a bound bears a cost without yielding.
_RIGID_RATIO = 1e-7


def shared_step(problem: Subproblem, point: Iterate, adjoint: Adjoint) -> tuple[Iterate, Tensor]:
    """What ``adjoint`` gives at a point with even ties, with shares that rounding has not blurred."""
    step, factorized = adjoint(problem, point)
    if problem.softness is None and len(blurred := _blurred(problem, step).nonzero()[:, 0]):
        again = (
            select((problem, point, step), blurred) if len(blurred) < len(step.x) else (problem, point, step)
        )
        sharp, is_found = adjoint(_without_motion(*again), again[1])
        scenarios = slice(2 * step.x.shape[1], None)
        step.dual[blurred, scenarios], factorized[blurred] = (
            sharp.dual[:, scenarios],
            is_found & factorized[blurred],
        )
    return step, factorized


def _blurred(problem: Subproblem, step: Iterate) -> Tensor:
    """Whose shares [B] may be lost in rounding, because the wind moves freely between equally priced farms.

    A sparse factorization that takes the wind before the scenarios loses them even if it does not move.
    """
    (power, price, _), (farms, count) = problem.shared.scales, problem.threshold.shape[2:]
    if 1 < count <= farms and not isinstance(problem.shared.rows.matrix, Dense):
        return torch.ones_like(step.mu, dtype=torch.bool)
    cause = problem.linear.abs().amax(1) * (power / price) + problem.rhs.abs().amax(1)
    return step.x[:, problem.wind].abs().amax(1) > _LOOSE * cause


def _without_motion(problem: Subproblem, point: Iterate, step: Iterate) -> Subproblem:
    """A problem whose step has the duals of ``step`` and a zero x: its cost is what rigid constraints bear.

    As nothing moves, the wind may have any curvature, and gets one that costs no digits.
    """
    (power, price, _), bounds = problem.shared.scales, slice(2 * step.x.shape[1])
    yields = point.slack[:, bounds] > _RIGID_RATIO * power / price * point.dual[:, bounds]
    of_lower, of_upper = (step.dual[:, bounds] * yields).chunk(2, 1)
    curvature = problem.curvature.clone()
    curvature[:, problem.wind] += price / power
    return replace(
        problem,
        linear=problem.linear + problem.curvature * step.x + of_upper - of_lower,
        curvature=curvature,
        rhs=torch.zeros_like(problem.rhs),
        mu_or_budget=torch.zeros_like(step.mu),
    )


def with_even_ties(problem: Subproblem, point: Iterate) -> Iterate:
    """Give the inequalities on the wind and eta a slack / dual that depends on the data alone."""
    even, (power, price) = replace(point, slack=torch.empty_like(point.slack)), problem.shared.scales[:2]
    variables, hinges = problem.lower.shape[1], problem.threshold.shape[1:]
    sizes = [2 * variables, 2 * hinges[2], 2 * hinges.numel()]
    box, tail, hinge = zip(
        *(flat.split(sizes, 1) for flat in (even.slack, point.slack, point.dual)), strict=True
    )

    def even_out(
        parts: Iterable[Tensor], size: Tensor, weight: Tensor | float, firmness: float = 1.0
    ) -> None:
        """``size`` is a typical slack, and ``weight`` a typical dual."""
        (evened, slack, dual), least, has_budget = parts, size, problem.shared.has_budget
        if has_budget:  # under a tiny one, all slacks are tiny
            share = (problem.mu_or_budget / (power * price)).clamp(max=1)
            least = size * along(share, slack)
        torch.mul(dual, _MOST_ACTIVE_RATIO * (unit := size / weight), out=evened)
        evened.clamp_(_NO_SLACK * least, _SMALL_SLACK * size).addcmul_(dual, unit).lt_(slack)
        is_open = (evened == 0) & (slack > _CLEAR_SLACK * least) if has_budget else None
        evened.mul_(_INACTIVE_RATIO).add_(_ACTIVE_RATIO / firmness).mul_(least / weight).mul_(dual)
        if is_open is not None:
            torch.where(is_open, slack, evened, out=evened)

    weight = (point.mu[:, None] * (problem.excess_cost + problem.mean_cost))[:, None]
    hinge_cost = power * problem.slope[:, None].clamp(min=ROUNDING * price)
    loss = weight.new_tensor(power * price)
    # Along a tie, even the barrier of a distant bound on a line or a unit would show in a gradient.
    torch.gt(box[1], _CLEAR_SLACK * power, out=box[0]).mul_(_RELEASE).add_(1).mul_(box[1])
    # Each pair of blocks goes at once: the two bounds, c and d, a and b.
    bounds = [part.unflatten(1, (2, variables)) for part in box]
    even_out((part[..., problem.wind] for part in bounds), loss / price, price, _BOUND_FIRMNESS)
    even_out((part[..., -1:] for part in bounds), loss, point.mu[:, None, None], _BOUND_FIRMNESS)
    even_out((part.unflatten(1, (2, -1)) for part in tail), loss, weight)
    even_out((part.unflatten(1, (2, *hinges)) for part in hinge), hinge_cost, weight[:, None, None])
    return even
