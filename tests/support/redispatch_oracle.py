"""One period's redispatch written in CVXPY, on outputs and angles, sharing no code with the layer."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np


def redispatch(
    grid, farms, planned, actual, *, reach, up_premium, down_premium, shed_price, stored=0.0, **given
):
    """``stored`` is what stores draw at each bus, and ``given`` holds the call's load, limits and costs."""
    units, lines, links, count = grid.generators, grid.branches, grid.dc_lines, len(grid.load)
    load, limit = given.get("load", grid.load), given.get("line_limit", lines.limit)
    p_min, p_max = (given.get(name, getattr(units, name)) * units.in_service for name in ("p_min", "p_max"))
    lowest, highest = (np.clip(planned + side * np.asarray(reach), p_min, p_max) for side in (-1, 1))
    at = np.eye(count)

    output, up, down = cp.Variable(len(planned)), *(cp.Variable(len(planned), nonneg=True) for _ in "ud")
    angle, shed, surplus = (
        cp.Variable(count),
        cp.Variable(count, nonneg=True),
        cp.Variable(count, nonneg=True),
    )
    incidence = at[lines.from_bus] - at[lines.to_bus]
    flow = cp.multiply(lines.susceptance / 100, incidence @ angle) - lines.susceptance * lines.shift
    supply = at[:, units.bus] @ output + shed - surplus - stored - grid.buses.shunt
    demand = np.maximum(load, 0) + np.maximum(stored, 0) + grid.buses.shunt
    rules = [
        angle[0] == 0,
        output == planned + up - down,
        output >= lowest,
        output <= highest,
        cp.abs(flow) <= np.minimum(limit, 1e4),
        shed <= demand + at[:, units.bus] @ np.maximum(-highest, 0),
    ]
    cost = _cost(units.cost, output, units.in_service, given) + shed_price * cp.sum(shed + surplus)
    cost += cp.sum(cp.multiply(up_premium, up) + cp.multiply(down_premium, down))
    if farms is not None:
        wind = cp.Variable(len(actual), nonneg=True)
        supply += (grid.buses.number[:, None] == farms.bus) @ wind
        rules.append(wind <= actual)
    if len(links.p_min):
        sent = cp.Variable(len(links.p_min), bounds=[links.p_min, links.p_max])
        arrives = cp.multiply(1 - links.loss_fraction, sent) - links.loss_fixed
        supply += at[:, links.to_bus] @ arrives - at[:, links.from_bus] @ sent
        cost += _cost(links.cost, sent, links.in_service, {})
    balance = load + incidence.T @ flow == supply
    problem = cp.Problem(cp.Minimize(cost), [balance, *rules])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert problem.status == cp.OPTIMAL
    return SimpleNamespace(objective=problem.value, generation=output.value, lmp=balance.dual_value)


def _cost(curves, power, on, given):
    linear, quadratic = given.get("linear_cost", curves.linear), given.get("quadratic_cost", curves.quadratic)
    kinks = zip(curves.kink_at.T, curves.kink_rise.T, strict=True)
    smooth = on @ curves.constant + linear @ power + quadratic @ cp.square(power)
    return smooth + sum((on * rise) @ cp.pos(power - start) for start, rise in kinks)
