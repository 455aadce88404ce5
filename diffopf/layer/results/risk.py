"""The risk of a commitment, measured on the scenarios themselves."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from diffopf.backends.first_order import off_graph
from diffopf.backends.picking import kept_scenarios, of_scenarios
from diffopf.backends.problem import ROUNDING, Problem
from diffopf.wind.risk import tail_measures
from diffopf.wind.shortfall import shortfall_cost

RankScenarios = Callable[[Problem, Tensor, Tensor, Tensor, int], tuple[Tensor, Tensor]]


def measure_risk(
    problem: Problem, wind: Tensor, rounding: float, rank: RankScenarios
) -> tuple[Tensor, Tensor, Tensor]:
    """VaR, CVaR and the blended risk [B] of a commitment, from the scenarios' own losses."""
    batch, count, farms = problem.scenarios.shape
    # A commitment often rests on a kink, or where losses tie. The sign of its rounding must not matter there.
    kink = ROUNDING * problem.scales.power
    tie = kink * problem.scales.price

    def losses(scenarios: Tensor, price: Tensor) -> Tensor:
        gap = wind.unsqueeze(1) - scenarios
        return shortfall_cost(gap, price, problem.surcharge.unsqueeze(1), problem.depth[:1], kink)

    # If it can, only the tail joins the autograd graph, with the losses that tie at its edge.
    edge = math.floor(count * (max(problem.tail.tolist(), default=1) + 2 * rounding))
    needed = edge + 2 + 2 * farms if problem.probability is None and problem.mean_weight is None else count
    while needed < count:
        members = torch.arange(batch, device=wind.device)
        with off_graph():
            worst, _ = rank(problem, members, wind, members.new_empty(batch, 0), needed)
        kept = kept_scenarios(problem, members, worst), of_scenarios(problem.price, members, worst)
        ranked, order = losses(*kept).sort(descending=True, stable=True)
        if not ranked.requires_grad or not _ends_in_tie(ranked.detach(), edge, tie):
            break
        needed *= 4
    else:
        ranked, order = losses(problem.scenarios, problem.price).sort(descending=True, stable=True)
    if problem.probability is None:
        probability = ranked.new_full(ranked.shape[1:], 1 / count)
    else:
        probability = problem.probability.gather(1, order)
    var, cvar = tail_measures(ranked, probability, problem.tail, rounding, tie)
    if problem.mean_weight is None:
        return var, cvar, cvar
    return var, cvar, torch.lerp(cvar, (probability * ranked).sum(1), problem.mean_weight)


def _ends_in_tie(ranked: Tensor, edge: int, tie: float) -> bool:
    return bool((ranked[:, -1] > (ranked[:, edge] - tie).clamp_(min=0)).any())
