"""The steps that take the time, in plain torch operations. ``compiled/kernels.py`` has their twins."""

import math

import torch
from torch import Tensor

from diffopf.backends.native import interior_point
from diffopf.backends.native.iterate import Iterate, Outcome
from diffopf.backends.native.settings import GUESS_SCENARIOS, Settings, rough
from diffopf.backends.native.statement import Statement
from diffopf.backends.native.subproblem import Frame
from diffopf.backends.problem import Problem, of_members
from diffopf.wind.shortfall import shortfall_cost


def scout(
    statement: Statement, frame: Frame, members: Tensor, kept: Tensor, size: int, stride: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve roughly on every ``stride``-th of ``kept``, or, if that is empty, of a first guess at it.

    Returns x [n, V], the steps [n], and the ``size`` worst scenarios under that x.
    """
    problem, nothing = statement.problem, kept[:, :0]
    if kept.shape[1] == 0:
        wind = of_members(problem.scenarios[:, :GUESS_SCENARIOS].mean(1), members)
        kept = rank_scenarios(problem, members, wind, nothing, size)
    reduced = statement.subproblem(frame, members, kept, stride)
    point, outcome = interior_point.solve(reduced, rough(math.ceil(size / stride)))
    kept = rank_scenarios(problem, members, point.x[:, reduced.wind], nothing, size)
    return point.x, outcome.steps, kept


def solve(
    statement: Statement, frame: Frame, members: Tensor, kept: Tensor, settings: Settings
) -> tuple[Iterate, Outcome, Tensor]:
    """Solve on ``kept``. Also returns by how much [n] the worst other scenario's loss exceeds eta."""
    problem, size = statement.problem, kept.shape[1]
    reduced = statement.subproblem(frame, members, kept)
    point, outcome = interior_point.solve(reduced, settings)
    if size == problem.scenarios.shape[1]:
        return point, outcome, torch.full_like(point.mu, -torch.inf)
    worst = _scores_outside(problem, members, point.x[:, reduced.wind], kept).amax(1)
    return point, outcome, worst - point.x[:, -1]


def rank_scenarios(problem: Problem, members: Tensor, wind: Tensor, kept: Tensor, size: int) -> Tensor:
    """Fill ``kept`` [n, fewer] up to [n, size] with the worst other scenarios under ``wind`` [n, K]."""
    score = _scores_outside(problem, members, wind, kept)
    return torch.cat([kept, score.topk(size - kept.shape[1], sorted=False).indices], 1)


def _scores_outside(problem: Problem, members: Tensor, wind: Tensor, kept: Tensor) -> Tensor:
    """Each scenario's loss [n, S], or minus infinity if it is ``kept``.

    Where nothing is short, the score is minus the smallest surplus, so that near misses come next.
    """
    gap = problem.scenarios.index_select(0, members).neg_().add_(wind[:, None])
    nearest_miss = gap.amax(2).clamp_(max=0)
    price = problem.price[members]
    if problem.depth.shape[1] or price.shape[1] > 1:
        score = shortfall_cost(gap, price, problem.surcharge[members, None], problem.depth[:1, None])
    else:
        score = (price @ gap.relu_().mT)[:, 0]
    return score.add_(nearest_miss).scatter_(1, kept, -torch.inf)
