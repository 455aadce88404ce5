"""From a backend's solution to the tensors that users read. Autograd differentiates all of it."""

from typing import Any

import torch

from diffopf.backends.problem import Solution
from diffopf.checks.kinks import at_most
from diffopf.grid.horizon import Operation
from diffopf.grid.offers import Offers
from diffopf.layer.call.posing import Posed
from diffopf.layer.results.risk import RankScenarios, measure_risk

# The fields of a ``Dispatch`` by name, and "committed_cost". Every tensor has one batch axis, the first.
Results = dict[str, Any]


def read_out(posed: Posed, solution: Solution, rounding: float, rank: RankScenarios) -> Results:
    call, problem, horizon = posed.call, posed.problem, posed.problem.horizon
    network, host = horizon.network, horizon.network.host
    operation = Operation(horizon, solution.variables, problem.load)
    offers = Offers(*(part if part.ndim == 1 else horizon.stacked(call.flat(part)) for part in call.offers))
    on = horizon.stacked(call.flat(call.given["on"])) if "on" in call.given else None
    costs, shedders = network.element_cost(operation.output, offers, on), host.elements.kinds.shedders
    hourly = costs[:, : shedders.start]
    if host.store_count:
        hourly = torch.cat([hourly, costs[:, shedders.stop :]], 1)
    results: Results = {
        "generation_cost": horizon.total(horizon.unstacked(hourly)),
        "shed_cost": horizon.total(horizon.unstacked(costs[:, shedders])),
        "multiplier": solution.multiplier,
        "status": solution.status,
        "iterations": solution.iterations,
    }
    committed = results["generation_cost"] + results["shed_cost"]
    for family in posed.families:
        results |= family.results(
            call, operation, solution.positions[family.name], solution.duals[family.name]
        )
        committed = committed if family.cost is None else committed + results[family.cost]

    results["primal_residual"], results["dual_residual"], gap = solution.residuals.unbind(1)
    money = (*measure_risk(problem, operation["wind"], rounding, rank), gap)
    if horizon.has_periods:
        money = tuple(part * horizon.mean_hours for part in money)  # type: ignore[assignment]
    results["var"], results["cvar"], risk, results["gap"] = money
    results["committed_cost"] = committed
    results["objective"] = committed if problem.mu is None else committed.addcmul(problem.mu, risk)

    lmp = horizon.weighted(solution.bus_price, -1)
    if host.shed_price is not None:  # more load can always be shed, however dear an injection at its bus is
        lmp = torch.where(problem.load >= 0, at_most(lmp, host.shed_price), lmp)
    lmp, stores = horizon.as_result(lmp), ("charge", "discharge", "energy", "spill") * horizon.has_periods
    for name in ("generation", "wind", "dc_flow", "angle", *stores):
        results.setdefault(name, horizon.as_result(operation[name]))
    lmp_energy = lmp.index_select(-1, network.reference_of_bus)
    return results | {
        "flow": horizon.as_result(operation["reading"]) * network.carries,
        "shed": torch.zeros_like(lmp) if host.shed_price is None else horizon.as_result(operation["shed"]),
        "lmp": lmp,
        "lmp_energy": lmp_energy,
        "lmp_congestion": lmp - lmp_energy,
    }
