"""Two-stage dispatch in CVXPY, with every scenario and line, sharing no code with the layer."""

import warnings
from contextlib import suppress
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

from support.day_oracle import _power_flow, _times


def solve_two_stages(
    grid, farms, *, reach, up_premium, down_premium, shed_price=1000.0, reserves=None, outages=None, **call
):
    """The options and arguments of a ``TwoStageLayer``, without batch axes."""
    units, links, branches, rules = grid.generators, grid.dc_lines, grid.branches, []
    count = next(len(call[name]) for name in ("scenarios", "scenario_load", "scenario_p_max") if name in call)
    at, on = np.eye(len(grid.load)), call.get("on", True) & units.in_service
    p_min, p_max = (np.where(on, call.get(name, getattr(units, name)), 0) for name in ("p_min", "p_max"))
    load, limit = call.get("load", grid.load), call.get("line_limit", branches.limit)

    def within(expression, lower, upper):
        for sign, bound in ((-1, lower), (1, upper)):
            bound = np.broadcast_to(bound, expression.shape)
            if np.isfinite(bound).any():
                rules.append(sign * expression[np.isfinite(bound)] <= sign * bound[np.isfinite(bound)])
        return expression

    def variable(rows, lower, upper):
        return within(cp.Variable((rows, np.shape(upper)[-1])), lower, upper)

    def network(output, most_wind, penalized, demand):
        """One copy for each row of ``output``."""
        rows, supply, wind = output.shape[0], output @ at[units.bus] + penalized, None
        if farms is not None:
            wind = variable(rows, 0, most_wind)
            supply += wind @ (farms.bus[:, None] == grid.buses.number)
        if len(links.to_bus):
            sent = variable(rows, links.p_min, links.p_max)
            arriving = _times(1 - links.loss_fraction, sent) - np.tile(links.loss_fixed, (rows, 1))
            supply += arriving @ at[links.to_bus] - sent @ at[links.from_bus]
        injection = cp.Variable(supply.shape)
        rules.append(
            balance := injection + np.broadcast_to(demand + grid.buses.shunt, supply.shape) == supply
        )
        within(_power_flow(grid, branches.in_service, injection, rules)[0], -limit, limit)
        return wind, injection, balance

    plan = variable(1, p_min, p_max)
    _, injection, balance = network(plan, farms and call.get("capacity", farms.capacity), 0, load)
    for lost in np.flatnonzero([] if outages is None else outages):
        remaining = branches.in_service & (np.arange(len(limit)) != lost)
        rating = call.get("outage_limit", limit)
        within(_power_flow(grid, remaining, injection, rules)[0], -rating, rating)

    demand = np.broadcast_to(call.get("scenario_load", load), (count, len(load)))
    available = np.broadcast_to(np.where(on, call.get("scenario_p_max", p_max), 0), (count, len(p_max)))
    output, is_held = variable(count, np.minimum(p_min, available), available), available >= p_max
    reach, every = (
        np.broadcast_to(np.inf if isinstance(reach, str) else reach, len(p_max)),
        np.ones((count, 1)),
    )
    up, down = variable(count, 0, reach), variable(count, 0, np.where(is_held, reach, np.inf))
    shed = variable(count, 0, demand.clip(0) + grid.buses.shunt)
    surplus = variable(count, 0, np.full(len(load), np.inf))
    rules.append(output == every @ plan + up - down)
    *_, in_scenarios = network(output, call.get("scenarios"), shed - surplus, demand)

    curve, reserve_cost, found = units.cost, 0, {}
    cost = output @ call.get("linear_cost", curve.linear) + on @ curve.constant
    if np.any(quadratic := call.get("quadratic_cost", curve.quadratic)):
        cost += 100 * cp.square(output / 10) @ quadratic
    for kink, rise in zip(curve.kink_at.T, curve.kink_rise.T, strict=True):
        cost += cp.pos(output - every * kink) @ (rise * on)
    cost += cp.sum(_times(up_premium, up) + _times(down_premium, down), axis=1)
    cost += shed_price * cp.sum(shed + surplus, axis=1)

    for way, sign, move, is_bound in [("up", 1, up, True), ("down", -1, down, is_held)] * (
        reserves is not None
    ):
        zones = np.ones((1, len(p_max))) if reserves.zones is None else 1.0 * reserves.zones
        need, price, most = (
            call.get(f"{way}_{key}", getattr(reserves, f"{way}_{key}"))
            for key in ("requirement", "cost", "limit")
        )
        found[f"{way}_reserve"] = held = variable(1, 0, np.where(on & zones.any(0), most, 0))
        within(plan + sign * held, *((-np.inf, p_max) if sign > 0 else (p_min, np.inf)))
        within(held @ zones.T, need, np.inf)
        within(move - every @ held, -np.inf, np.where(is_bound, 0, np.inf))
        reserve_cost += cp.sum(_times(price, held))

    var, probability = cp.Variable(), call.get("probability", np.full(count, 1 / count))
    cvar = var + probability @ cp.pos(cost / 1e3 - var) / (1 - call.get("beta", 0.95))
    weight = float(call.get("mean_weight", 0.0))
    problem = cp.Problem(
        cp.Minimize(reserve_cost + (1 - weight) * 1e3 * cvar + weight * probability @ cost), rules
    )
    # Quadratic costs under CVaR are cones, on which Clarabel does not always reach its last digits.
    for tolerance in (1e-11, 1e-10, 1e-9, 1e-8):
        with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):
            problem.solve(cp.CLARABEL, tol_gap_rel=tolerance, tol_feas=tolerance, warm_start=False)
        if problem.status == cp.OPTIMAL:
            break
    assert problem.status == cp.OPTIMAL, problem.status
    return SimpleNamespace(
        objective=problem.value,
        generation=plan.value[0],
        scenario_cost=cost.value,
        lmp=balance.dual_value[0] + in_scenarios.dual_value.sum(0),
        **{name: held.value[0] for name, held in found.items()},
    )
