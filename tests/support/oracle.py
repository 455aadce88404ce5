"""The paper's AP1 and its extensions written directly in CVXPY, sharing no code with the layer."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np


def solve_ap1(
    case,
    farms,
    scenarios,
    *,
    mu=1.0,
    beta=0.95,
    budget=None,
    load=None,
    price=None,
    mean_weight=0.0,
    probability=None,
    scenario_price=None,
    tier_price=None,
    shed_price=None,
    constraints=None,
    smoothing=0.0,
    tolerance=1e-10,
):
    """Solve on a PYPOWER dict with Clarabel. None if infeasible."""
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    row = {int(number): index for index, number in enumerate(bus[:, 0])}

    def at(numbers):
        return np.eye(len(bus))[:, [row[int(number)] for number in numbers]]

    count, farm_count = scenarios.shape
    load = bus[:, 2] if load is None else load
    probability = np.full(count, 1 / count) if probability is None else probability
    tier_price = farms.tier_price if tier_price is None else tier_price
    first_price = next(p for p in (scenario_price, price, tier_price[:, 0]) if p is not None)

    generation, wind, angle = cp.Variable(len(gen)), cp.Variable(farm_count), cp.Variable(len(bus))
    shed, eta, excess = cp.Variable(len(bus)), cp.Variable(), cp.Variable(count)
    incidence = (at(branch[:, 0]) - at(branch[:, 1])).T
    flow = cp.multiply(1 / branch[:, 3], incidence @ angle)
    limited, capped = branch[:, 5] > 0, np.isfinite(farms.capacity)

    # A shortfall is covered tier by tier, each up to its width.
    bought = [cp.Variable((count, farm_count), nonneg=True) for _ in farms.tier_start.T]
    widths = np.diff(farms.tier_start).T
    loss = sum(
        cp.sum(cp.multiply(np.broadcast_to(first_price + step, scenarios.shape), amount), axis=1)
        for step, amount in zip((tier_price - tier_price[:, :1]).T, bought, strict=True)
    )
    covering = [
        sum(bought) >= np.ones((count, 1)) @ wind[None] - scenarios,
        *(amount <= np.tile(width, (count, 1)) for amount, width in zip(bought, widths, strict=False)),
        eta + excess >= loss,
    ]
    penalty = 0
    if smoothing:  # as in docs/model.md, where each of ``bought`` is a hinge's paid MW
        rates = [first_price, *np.diff(tier_price).T]
        rates = [np.broadcast_to(rate, scenarios.shape) for rate in rates]
        short = np.ones((count, 1)) @ wind[None] - scenarios
        loss = sum(cp.sum(cp.multiply(*pair), axis=1) for pair in zip(rates, bought, strict=True))
        unpaid = cp.square(cp.pos(loss - eta - excess)) / sum(rates).mean(1)
        for rate, start, amount in zip(rates, farms.tier_start.T, bought, strict=True):
            gap = short - np.tile(start, (count, 1)) - amount
            unpaid += cp.sum(cp.multiply(rate, cp.square(cp.pos(gap))), axis=1)
        weight = (1 - mean_weight) * np.minimum(probability / (1 - beta), 2) + mean_weight * probability
        penalty, covering = (mu if budget is None else 1) * weight @ unpaid / (2 * smoothing), []
    risk = (1 - mean_weight) * (eta + probability @ excess / (1 - beta)) + mean_weight * probability @ loss
    balance = load + incidence.T @ flow == at(gen[:, 0]) @ generation + at(farms.bus) @ wind + shed
    rules = [
        balance,
        angle[0] == 0,
        cp.abs(flow[limited]) <= branch[limited, 5],
        generation >= gen[:, 9],
        generation <= gen[:, 8],
        wind >= 0,
        wind[capped] <= farms.capacity[capped],
        *covering,
        excess >= 0,
        eta >= 0,
        *([shed == 0] if shed_price is None else [shed >= 0, shed <= load]),
        *(constraints(generation, wind, flow) if constraints else []),
    ]
    cost = sum(_cost(curve, generation[index]) for index, curve in enumerate(case["gencost"]))
    cost += (shed_price or 0.0) * cp.sum(shed) + penalty
    if budget is not None:
        rules.append(risk <= budget)
    problem = cp.Problem(
        cp.Minimize(cost if budget is not None else cost + mu * risk), [r for r in rules if r.size]
    )
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=tolerance, tol_feas=tolerance)
    if problem.status == cp.INFEASIBLE:
        return None
    assert problem.status == cp.OPTIMAL
    return SimpleNamespace(
        objective=problem.value,
        generation=generation.value,
        wind=wind.value,
        flow=flow.value,
        angle=angle.value / case["baseMVA"],
        lmp=np.minimum(balance.dual_value, shed_price or np.inf),
        multiplier=mu if budget is None else rules[-1].dual_value,
    )


def _cost(curve, output):
    if curve[0] == 2:
        quadratic, linear, constant = curve[4:7]
        return quadratic * cp.square(output) + linear * output + constant
    power, cost = curve[4 : 4 + 2 * int(curve[3])].reshape(-1, 2).T
    return cp.max(cost[:-1] + cp.multiply(np.diff(cost) / np.diff(power), output - power[:-1]))
