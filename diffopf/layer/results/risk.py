"""The risk of a commitment, measured on the scenarios themselves."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from diffopf.backends.first_order import off_graph
from diffopf.backends.problem import Problem, of_scenarios
from diffopf.wind.risk import tail_measures

RankScenarios = Callable[[Problem, Tensor, Tensor, Tensor, int], tuple[Tensor, Tensor]]


def measure_risk(
    problem: Problem, wind: Tensor, rounding: float, rank: RankScenarios
) -> tuple[Tensor, Tensor, Tensor]:
    """VaR, CVaR and the blended risk [B] of a commitment, from the scenarios' own losses."""
    batch, count, _ = problem.scenarios.shape
    needed = math.floor(count * (max(problem.tail.tolist(), default=1) + 2 * rounding)) + 2
    if problem.probability is None and problem.mean_weight is None and needed < count:
        # Only the tail joins the autograd graph.
        members = torch.arange(batch, device=wind.device)
        with off_graph():
            worst, _ = rank(problem, members, wind, members.new_empty(batch, 0), needed)
        scenarios, price = (of_scenarios(part, members, worst) for part in (problem.scenarios, problem.price))
        problem = replace(problem, scenarios=scenarios, price=price)
    ranked, order = problem.losses(wind).sort(descending=True, stable=True)
    if problem.probability is None:
        probability = ranked.new_full(ranked.shape[1:], 1 / count)
    else:
        probability = problem.probability.gather(1, order)
    var, cvar = tail_measures(ranked, probability, problem.tail, rounding)
    if problem.mean_weight is None:
        return var, cvar, cvar
    return var, cvar, torch.lerp(cvar, (probability * ranked).sum(1), problem.mean_weight)
