"""From a backend's solution to the tensors that users read. Autograd differentiates all of it."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffopf.backends import limits
from diffopf.backends.problem import Problem, Solution
from diffopf.grid.offers import Offers
from diffopf.layer.call.posing import Posed
from diffopf.layer.results.risk import RankScenarios, measure_risk

# Below this share of a typical price, a limit's price is what the tie-breaks and rounding leave.
_PRICE_NOISE = 1e-6


class Outputs(NamedTuple):
    """The tensors of a ``Dispatch``, by name."""

    by_period: dict[str, Tensor]  # [B * periods, elements]
    overall: dict[str, Tensor]  # [B]
    outages: dict[str, Tensor]  # [B, pairs]


def read_out(posed: Posed, solution: Solution, rounding: float, rank: RankScenarios) -> Outputs:
    problem, horizon = posed.problem, posed.problem.horizon
    network, host, batch = horizon.network, horizon.network.host, len(problem.tail)
    kinds, load, sources = (
        host.elements.kinds,
        horizon.stacked(problem.load),
        horizon.by_period(solution.sources),
    )
    units, wind = sources.split_with_sizes([host.unit_count, host.farm_count], 1)
    output = network.element_output(units)
    offers = Offers(
        *(part if part.ndim == 1 else horizon.stacked(horizon.flat(part, batch)) for part in posed.offers)
    )
    costs = network.element_cost(output, offers)
    angle, reading = network.power_flow(sources, load)

    def total(hourly: Tensor) -> Tensor:
        """[B * periods, n] in $/h, summed over the horizon."""
        summed = hourly.sum(1)
        return summed if posed.cost_hours is None else summed.view(batch, horizon.periods) @ posed.cost_hours

    shed_cost = total(costs[:, kinds.shedders])
    generation_cost = total(costs[:, : kinds.shedders.start])
    if host.store_count:
        generation_cost = generation_cost + total(costs[:, kinds.shedders.stop :])
    var, cvar, risk = measure_risk(problem, solution.sources[:, horizon.wind], rounding, rank)
    primal_residual, dual_residual, gap = solution.residuals.unbind(1)
    lmp, line_dual = horizon.stacked(solution.bus_price), horizon.stacked(_line_duals(problem, solution))
    if posed.cost_hours is not None:
        var, cvar, risk, gap = (part * posed.cost_hours.mean() for part in (var, cvar, risk, gap))
        weight = posed.weight.repeat(batch)[:, None]
        lmp, line_dual = lmp / weight, line_dual / weight
    objective = generation_cost + shed_cost

    if host.shed_price is None:
        shed = torch.zeros_like(lmp)
    else:
        # More load can always be shed, however dear an injection at its bus is.
        shed, lmp = output[:, kinds.shedders], torch.where(load >= 0, lmp.clamp(max=host.shed_price), lmp)
    lmp_energy = lmp.index_select(1, network.reference_of_bus)
    by_period = {
        "generation": output[:, kinds.generators],
        "wind": wind,
        "flow": reading * network.carries,
        "dc_flow": output[:, kinds.dc_lines],
        "angle": angle,
        "shed": shed,
        "lmp": lmp,
        "lmp_energy": lmp_energy,
        "lmp_congestion": lmp - lmp_energy,
        "line_price": line_dual.abs(),
    }
    if posed.cost_hours is not None:
        by_period |= {
            name: output[:, getattr(kinds, name)] for name in ("charge", "discharge", "energy", "spill")
        }
    overall = {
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
    return Outputs(by_period, overall, {} if network.outages is None else _binding_outages(posed, solution))


def _line_duals(problem: Problem, solution: Solution) -> Tensor:
    """[B, periods * branches], on the graph even where no line binds."""
    count, key = problem.horizon.periods * problem.horizon.network.host.branch_count, solution.limit_key
    duals = solution.limit_dual.new_zeros(len(key), count + 1)
    return duals.scatter_add(1, key * (key <= count), solution.limit_dual)[:, 1:]


def _binding_outages(posed: Posed, solution: Solution) -> dict[str, Tensor]:
    """The fields of ``BindingOutages``, with rows and periods counted from 1 so that 0 fills up a list."""
    problem, network = posed.problem, posed.problem.horizon.network
    assert network.outages is not None and problem.outage_limit is not None
    limiting, outage = limits.decode(problem, solution.limit_key)
    size = solution.limit_dual.detach().abs() * (outage >= 0) * (outage < len(network.outages.lost))
    binds = size > _PRICE_NOISE * problem.scales.price
    hourly = size * binds / posed.weight[limiting // network.host.branch_count]
    order = hourly.argsort(dim=1, descending=True, stable=True)[:, : max(binds.sum(1).tolist(), default=0)]
    limiting, outage, dual, binds = (
        part.gather(1, order) for part in (limiting, outage, solution.limit_dual, binds)
    )
    period, branch = limiting // network.host.branch_count, limiting % network.host.branch_count
    return {
        "period": (period + 1) * binds,
        "lost": (network.outages.lost[outage * binds] + 1) * binds,
        "branch": (branch + 1) * binds,
        "flow": torch.where(binds, problem.outage_limit.gather(1, limiting), 0.0) * dual.sign(),
        "price": dual.abs() * binds / posed.weight[period],
    }
