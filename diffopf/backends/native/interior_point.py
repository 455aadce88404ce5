"""Mehrotra's predictor-corrector method on a batch, in plain torch operations on the tensors' device."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffopf.backends import progress
from diffopf.backends.native import fusion
from diffopf.backends.native.iterate import (
    Iterate,
    Residuals,
    Termination,
    residuals,
    widest_scales,
)
from diffopf.backends.native.newton import NewtonSystem
from diffopf.backends.native.settings import (
    LEAST_MARGIN,
    NEGLIGIBLE,
    PATIENCE,
    REFINED,
    REFINEMENTS,
    SETTLED,
    STALL_STEPS,
    Settings,
)
from diffopf.backends.native.start import barrier_weights, start
from diffopf.backends.native.subproblem import Subproblem
from diffopf.backends.problem import in_member_order, select

# Finished members leave the batch once they are this share of it; leaving costs a copy of the rest.
_LEAVING_SHARE = 0.15
# To count the members that still run, the host must wait for the device, which then runs out of work.
STEPS_PER_WAIT = 4


@dataclass(frozen=True, eq=False)
class Standing:
    """How far each member has come."""

    stationarity: Tensor  # this and the next two are its ``Residuals``
    rows: Tensor
    budget: Tensor
    gap: Tensor  # [B]
    sizes: Tensor  # this and the next are as in ``Termination``
    error: Tensor
    acceptable: Tensor  # [B] bool
    running: Tensor  # [B] bool; once False it stays so, and the member stays exactly where it is
    steps: Tensor  # [B]
    idle: Tensor  # [B] steps since the error last halved
    halved_error: Tensor  # [B], what it was then


def solve(problem: Subproblem, settings: Settings, fused: bool = False) -> tuple[Iterate, Termination]:
    if not fused:
        return _converge(problem, settings, newton_step)
    with torch.inference_mode(False), torch.no_grad():
        inputs = fusion.uniform(problem), fusion.as_tensors(settings, problem.rhs.device)
        point, outcome = _converge(*inputs, fusion.compiled(newton_step), fusion.LEAST_SIZE)
    own = slice(len(problem.rhs))
    return select(replace(point, y=point.y[:, : problem.rhs.shape[1]]), own), select(outcome, own)


def _converge(
    problem: Subproblem, settings: Settings, step: Callable[..., Standing], fewest: int = 1
) -> tuple[Iterate, Termination]:
    weights = barrier_weights(problem, settings)
    point = start(problem, weights, settings)
    members = torch.arange(len(point.x), device=point.x.device)
    everyone, none = torch.ones_like(members, dtype=torch.bool), torch.zeros_like(members)
    standing = _judge(
        problem,
        point,
        weights,
        everyone,
        ~everyone,
        none,
        none,
        torch.full_like(point.mu, torch.inf),
        settings,
    )
    points, outcomes = [], []
    while True:
        for _ in range(1 if members.is_cpu else STEPS_PER_WAIT):
            standing = step(problem, point, weights, standing, settings)
            progress.tick()
        remaining = int(standing.running.sum())
        remaining = remaining and max(remaining, fewest)
        if remaining <= (1 - _LEAVING_SHARE) * len(members):
            order = standing.running.to(torch.int8).argsort(descending=True, stable=True)
            stay, leave = order[:remaining], order[remaining:]
            outcome = Termination(standing.acceptable, standing.steps, standing.sizes)
            points.append((members[leave], select(point, leave)))
            outcomes.append((members[leave], select(outcome, leave)))
            if remaining == 0:
                return in_member_order(points), in_member_order(outcomes)
            problem, point, standing = select(problem, stay), select(point, stay), select(standing, stay)
            members, weights = members[stay], weights[stay]


def newton_step(
    problem: Subproblem, point: Iterate, weights: Tensor, last: Standing, settings: Settings
) -> Standing:
    """Move ``point`` in place, and judge it. This reads no value, so it is one graph."""
    residual = Residuals(last.stationarity, last.rows, last.budget)
    moved, settled = _advance(problem, point, residual, last.gap, weights, last.running, settings)
    steps = last.steps + moved
    return _judge(problem, point, weights, moved, settled, steps, last.idle, last.halved_error, settings)


def _judge(
    problem: Subproblem,
    point: Iterate,
    weights: Tensor,
    running: Tensor,
    settled: Tensor,
    steps: Tensor,
    idle: Tensor,
    halved_error: Tensor,
    settings: Settings,
) -> Standing:
    residual = residuals(problem, point)
    gap = (point.slack[:, None] @ point.dual[..., None]).sum((1, 2))  # a view would need a compiled variant
    sizes, error, gap_error, diverged = _measure(problem, point, residual, gap, weights.sum(1), settings)
    to_go = error.maximum(gap_error / settings.last_gap_aim)
    acceptable = (error <= settings.allowance) & ~diverged
    halved = to_go < halved_error / 2
    halved_error, idle = torch.where(halved, to_go, halved_error), (idle + 1) * ~halved
    stalled = acceptable & (idle >= torch.where(error <= 1, STALL_STEPS, PATIENCE))
    unfinished = (to_go > 1) & ~(settled & (error <= 1) & (gap_error <= settings.gap_aim))
    running = running & unfinished & ~stalled & ~diverged & (steps < settings.max_steps)
    return Standing(*residual, gap, sizes, error, acceptable, running, steps, idle, halved_error)


def _advance(
    problem: Subproblem,
    point: Iterate,
    residual: Residuals,
    gap: Tensor,
    weights: Tensor,
    running: Tensor,
    settings: Settings,
) -> tuple[Tensor, Tensor]:
    """Move the running members one step, in place. Returns those that could move, and the settled ones."""
    system = NewtonSystem(problem, point)
    predictor = system.solve(residual, -point.slack)
    primal, dual = (1 / part.clamp(min=1) for part in _shrinkages(problem, point, predictor, settings))
    # The predictor cancels the gap to first order: its slacks do this much of that, and its duals the rest.
    by_slacks = (predictor.slack * point.dual).sum(1) / gap
    second_order = predictor.slack.mul_(predictor.dual)
    left = 1 + primal * by_slacks - dual * (1 + by_slacks) + primal * dual * second_order.sum(1) / gap

    target = left.clamp(0, 1) ** 3 * gap / weights.sum(1)
    # After a short predictor, its whole second-order term would overshoot.
    second_order.mul_(-primal.minimum(dual).sqrt()[:, None])
    change = second_order.addcmul_(weights, target[:, None]).div_(point.dual).sub_(point.slack)
    step = system.solve(residual, change)
    shrinkages = _shrinkages(problem, point, step, settings)
    moving = running & system.factorized & (shrinkages[0] + shrinkages[1]).isfinite()
    fraction = 1 - left.clamp(min=LEAST_MARGIN).clamp(max=settings.margin)
    for shrinkage, names in zip(shrinkages, (("x", "slack"), ("y", "mu", "dual")), strict=True):
        length = (fraction / shrinkage.clamp(min=1e-3)).clamp(max=1)
        length = torch.where(moving, length, 0.0)
        for name in names:
            value = getattr(point, name)
            # A member that stays put must not meet the NaN of a failed factorization.
            value.addcmul_(getattr(step, name).nan_to_num_(), length if value.ndim == 1 else length[:, None])
    return moving, step.x[:, :-1].abs().amax(1) < SETTLED * problem.shared.scales.power


def _shrinkages(
    problem: Subproblem, point: Iterate, step: Iterate, settings: Settings
) -> tuple[Tensor, Tensor]:
    """The reciprocals of the step lengths at which a slack, and at which a dual, reaches zero."""
    primal, dual = -(step.slack / point.slack).amin(1), -(step.dual / point.dual).amin(1)
    if settings.two_lengths and problem.softness is None:
        return primal, dual
    both = primal.maximum(dual)
    return both, both


def _measure(
    problem: Subproblem, point: Iterate, residual: Residuals, gap: Tensor, weight: Tensor, settings: Settings
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The residuals in users' units; the worst of them, and the gap, over their tolerances; divergence."""
    power, price = problem.shared.scales[:2]
    primal = residual.rows.abs().amax(1)
    dual = residual.stationarity[:, :-1].abs().amax(1).maximum(price * residual.stationarity[:, -1].abs())
    dearest = price + point.y.abs().amax(1).maximum(price * point.mu.clamp(max=1e3))
    primal_error = primal / (power + 1e-3 * (problem.rhs * problem.row_on).abs().amax(1))
    budget_error = residual.budget.abs() / (price * power + problem.mu_or_budget.abs())
    error = primal_error.maximum(budget_error).maximum(dual / dearest) / settings.residual_tolerance
    gap_error = gap / weight / (dearest * power * settings.gap_tolerance)
    given_mu = 1.0 if problem.shared.has_budget else point.mu.clamp(min=1)
    most_power, most_price = (scale[:, 0] for scale in widest_scales(problem))
    size = point.y.abs().amax(1).maximum(gap / weight / most_power)
    diverged = size > settings.divergence * most_price * given_mu
    return torch.stack([primal, dual, gap], 1), error.maximum(gap_error), gap_error, diverged


def adjoint(problem: Subproblem, point: Iterate) -> tuple[Iterate, Tensor]:
    """The step that solves the Newton matrix at ``point`` for the problem's linear term, rhs and budget.

    Also returns whose matrix [B] could be factorized. Eliminating nearly linear costs and sharp kinks loses
    digits, which refinement wins back.
    """
    system, unchanged = NewtonSystem(problem, point), torch.zeros_like(point.slack)
    power, price = problem.shared.scales[:2]

    def size(left: Residuals) -> Tensor:
        on_rows = left.rows.abs().amax(1).maximum(left.budget.abs() / price)
        return left.stationarity.abs().amax(1).maximum(on_rows * price / power)

    left = Residuals(problem.linear, -problem.rhs * problem.row_on, -problem.mu_or_budget)
    step, first_error, inexact = system.solve(left, unchanged), size(left), system.factorized
    for _ in range(REFINEMENTS):
        left = residuals(problem, step)
        inexact = inexact & (size(left) > REFINED * first_error)
        if not inexact.any():
            break
        left = Residuals(
            left.stationarity * inexact[:, None], left.rows * inexact[:, None], left.budget * inexact
        )
        correction = system.solve(left, unchanged)
        for name, value in vars(step).items():
            value.add_(getattr(correction, name))
        moved = (correction.y.abs() > NEGLIGIBLE * step.y.abs().amax(1, keepdim=True)).any(1)
        inexact = moved | (correction.x.abs() > NEGLIGIBLE * step.x.abs().amax(1, keepdim=True)).any(1)
    return step, system.factorized
