"""From a backend's solution to the tensors that users read. Autograd differentiates all of it."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from diffopf.backends.first_order import off_graph
from diffopf.backends.problem import Problem, Solution, of_scenarios
from diffopf.wind.risk import tail_measures

RankScenarios = Callable[[Problem, Tensor, Tensor, Tensor, int], Tensor]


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
            worst = rank(problem, members, wind, members.new_empty(batch, 0), needed)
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


def compute_outputs(
    problem: Problem, solution: Solution, rounding: float, rank: RankScenarios
) -> dict[str, Tensor]:
    """The floating fields of a ``Dispatch``, each [B, ...]."""
    network = problem.network
    host = network.host
    units, wind = solution.sources.split_with_sizes([host.unit_count, host.farm_count], 1)
    output = network.element_output(units)
    generation, dc_flow, shed = output.split_with_sizes(
        [host.generator_count, host.dc_line_count, host.shedder_count], 1
    )
    costs = network.element_cost(output)
    generation_cost = costs[:, : host.generator_count + host.dc_line_count].sum(1)
    shed_cost = costs[:, host.generator_count + host.dc_line_count :].sum(1)
    angle, reading = network.power_flow(solution.sources, problem.load)
    var, cvar, risk = measure_risk(problem, wind, rounding, rank)
    objective = generation_cost + shed_cost

    lmp = solution.bus_price
    if host.shed_price is None:
        shed = torch.zeros_like(lmp)
    else:
        # More load can always be shed, however dear an injection at its bus is.
        lmp = torch.where(problem.load >= 0, lmp.clamp(max=host.shed_price), lmp)
    lmp_energy = lmp.index_select(1, network.reference_of_bus)
    primal_residual, dual_residual, gap = solution.residuals.unbind(1)
    return {
        "generation": generation,
        "wind": wind,
        "flow": reading * network.carries,
        "dc_flow": dc_flow,
        "angle": angle,
        "shed": shed,
        "lmp": lmp,
        "lmp_energy": lmp_energy,
        "lmp_congestion": lmp - lmp_energy,
        "line_price": solution.line_dual.abs(),
        "var": var,
        "cvar": cvar,
        "generation_cost": generation_cost,
        "shed_cost": shed_cost,
        "objective": objective if problem.mu is None else objective.addcmul(problem.mu, risk),
        "multiplier": solution.multiplier,
        "primal_residual": primal_residual,
        "dual_residual": dual_residual,
        "gap": gap,
    }
