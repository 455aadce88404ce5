"""The first point of a solve, which meets every scenario equation. Newton steps keep those as they are.

A solve that follows another starts near its answer, on the central path at a small gap. That saves about a
third of its steps. Newton's direction does not depend on y, so y always starts at zero.
"""

import torch
from torch import Tensor

from diffopf.backends.native.iterate import Blocks, Iterate, blocks, flatten, widest_scales
from diffopf.backends.native.settings import (
    GUESS_SCENARIO_SHARE,
    HINGE_BARRIER,
    IDLE_DUAL,
    LEAST_PRICE_SHARE,
    STARTING_ROOM,
    STEEPEST_FOR_GUESS,
    Settings,
)
from diffopf.backends.native.subproblem import Subproblem


def barrier_weights(problem: Subproblem, settings: Settings) -> Tensor:
    """Each inequality's share [B, inequalities] of the target gap.

    Scenarios that weigh more than the average in the risk count by their weight, as their duals do.
    """
    free = (problem.upper > problem.lower).double()
    free[:, -1] = problem.eta_cost
    total = problem.excess_cost + problem.mean_cost
    share = settings.scenario_barrier * (total / total.mean(1, keepdim=True)).clamp(min=1)
    tail = share * problem.excess_cost / total
    hinge = (HINGE_BARRIER * share)[:, None, None].expand_as(problem.threshold)
    return flatten(free, free, tail, tail, hinge, hinge)


def guess_from(problem: Subproblem, point: Iterate, converged: Tensor) -> Tensor:
    """The part of the next solve's ``guess`` that does not depend on its lazy rows."""
    first, count = problem.shared.rows.violations.stop, problem.lower.shape[1]
    reduced_cost = point.dual[:, first : count - 1] - point.dual[:, count + first : 2 * count - 1]
    guess = torch.cat([point.x[:, first:], reduced_cost, point.mu.unsqueeze(1)], 1)
    return torch.where(converged.unsqueeze(1), guess, 0.0)


def start(problem: Subproblem, weights: Tensor, settings: Settings) -> Iterate:
    scales, (power, price) = problem.shared.scales, widest_scales(problem)
    if not settings.wide_start:
        power = torch.zeros_like(power) + scales.power  # a tensor where the step is fused
        price = (LEAST_PRICE_SHARE * price).clamp(min=scales.price)
    given = problem, blocks(problem, weights), power, price
    afresh = _afresh(*given)
    if problem.guess is None:
        return afresh
    near, helps = _near_guess(*given)
    pairs = zip(vars(near).values(), vars(afresh).values(), strict=True)
    return Iterate(*(one.where(helps if one.ndim == 1 else helps[:, None], other) for one, other in pairs))


def _afresh(problem: Subproblem, weights: Blocks, power: Tensor, price: Tensor) -> Iterate:
    gap, x = power * price, torch.zeros_like(problem.lower)
    x[:, problem.wind] = problem.threshold[:, 0].mean(2)
    x, mu = _inside(problem, x, power), problem.mu_or_budget.clone()
    if problem.shared.has_budget:
        # Small enough that the slacks below overspend the budget; from far under it, the method diverges.
        spent = 4 * problem.threshold.shape[1:3].numel() * STARTING_ROOM * gap[:, 0]
        mu = spent / mu.maximum(spent)

    room = STARTING_ROOM * gap / mu[:, None]
    dual_c = mu[:, None] * problem.excess_cost / 2
    dual_a = ((dual_c + mu[:, None] * problem.mean_cost) / 2)[:, None, None].expand_as(problem.threshold)
    owed = _owed(problem, x)
    v = owed.relu() + 4 * room[..., None, None]
    loss = v.sum((1, 2))
    x[:, -1] = loss.mean(1).minimum(problem.upper[:, -1] / 2)
    excess = loss - x[:, -1:]
    u = excess.relu() + 2 * room
    slack_a, slack_c = v - owed, u - excess
    if softness := problem.softness_of_a_and_c():
        slack_a, slack_c = slack_a + softness[0] * dual_a, slack_c + softness[1] * dual_c
    return _with_box(
        problem, x, mu, gap * weights.lower, [slack_c, u, slack_a, v], [dual_c, dual_c, dual_a, dual_a]
    )


def _near_guess(problem: Subproblem, weights: Blocks, power: Tensor, price: Tensor) -> tuple[Iterate, Tensor]:
    """Also returns whose guess [B] helps."""
    assert problem.guess is not None
    gap, (guessed, reduced_cost) = problem.guess[:, -1:] * power * price, problem.guess[:, :-1].chunk(2, 1)
    margin = torch.cat([gap / (reduced_cost[:, :-1].abs() + price), gap], 1)
    x = _inside(problem, guessed, margin)
    mu = reduced_cost[:, -1] if problem.shared.has_budget else problem.mu_or_budget

    owed, share = _owed(problem, x), GUESS_SCENARIO_SHARE * gap
    at_tail, at_hinge = share * weights.c, share[..., None, None] * weights.a
    # Below the tail, the barrier of each hinge adds to a scenario's loss.
    leaning = 1 + problem.threshold.shape[1:3].numel() * HINGE_BARRIER
    excess = owed.relu().sum((1, 2)) - x[:, -1:]
    steepest = mu * problem.slope.mean(3).amax((1, 2)) / price[:, 0]
    helps = (reduced_cost[:, -1] > 0) & (steepest <= STEEPEST_FOR_GUESS)
    dual_c, dual_d = _centred(mu[:, None] * problem.excess_cost, excess, leaning * at_tail, at_tail)
    total = (dual_c + mu[:, None] * problem.mean_cost)[:, None, None]
    dual_a, dual_b = _centred(total, owed, at_hinge, at_hinge)
    slack_a, v = at_hinge / dual_a, at_hinge / dual_b
    excess = v.sum((1, 2)) - x[:, -1:]
    slack_c = (at_tail / dual_c).maximum(at_tail / dual_d - excess)
    u = (at_tail / dual_d).maximum(at_tail / dual_c + excess)
    slacks, duals = [slack_c, u, slack_a, v], [dual_c, dual_d, dual_a, dual_b]
    return _with_box(problem, x, mu, gap * weights.lower, slacks, duals), helps


def _centred(total: Tensor, lead: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Two duals that sum to ``total``, such that ``second`` / its dual - ``first`` / its dual = ``lead``."""
    moment = lead * total
    root = ((moment + first - second).square() + 4 * first * second).sqrt()
    part = 2 * total * torch.where(lead > 0, second, first) / (root + moment.abs() + first + second)
    return torch.where(lead > 0, total - part, part), torch.where(lead > 0, part, total - part)


def _owed(problem: Subproblem, x: Tensor) -> Tensor:
    return problem.slope * (x[:, None, problem.wind, None] - problem.threshold)


def _inside(problem: Subproblem, x: Tensor, margin: Tensor) -> Tensor:
    margin = ((problem.upper - problem.lower) / 2).minimum(margin)
    return x.clamp(problem.lower + margin, problem.upper - margin)


def _with_box(
    problem: Subproblem, x: Tensor, mu: Tensor, gap: Tensor, slacks: list[Tensor], duals: list[Tensor]
) -> Iterate:
    free = problem.upper > problem.lower
    box = [torch.where(free, distance, 1.0) for distance in (x - problem.lower, problem.upper - x)]
    box_dual = [torch.where(free, gap / distance, IDLE_DUAL) for distance in box]
    return Iterate(x, torch.zeros_like(problem.rhs), mu, flatten(*box, *slacks), flatten(*box_dual, *duals))
