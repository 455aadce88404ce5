"""Secure dispatch of one period or several, written directly in CVXPY and sharing no code with the layer.

Every outage gets a network of its own, with its own angles: there are no distribution factors here.
"""

import inspect
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

# Where each argument of a one-period call lacks the axis of periods. The others broadcast.
_PERIOD_AXIS = {"scenarios": 1, "scenario_price": 1}


def solve_hour(grid, farms=None, **given):
    """``solve_day`` for the arguments and results of a ``DispatchLayer``. Its constraints get T = 1."""
    given |= {name: np.expand_dims(given[name], axis) for name, axis in _PERIOD_AXIS.items() if name in given}
    day = solve_day(grid, farms, periods=1, **given)
    return day and SimpleNamespace(**{k: v[0] if np.ndim(v) else v for k, v in vars(day).items()})


def solve_day(
    grid,
    farms=None,
    *,
    storage=None,
    periods=None,
    period_hours=1.0,
    cost_hours=None,
    outages=None,
    shed_price=None,
    reserves=None,
    constraints=None,
    looser=1,
    **call,
):
    """The options and arguments of a ``MultiPeriodLayer``, without batch axes. None if infeasible."""
    periods = periods or len(call["load"])
    hours = np.broadcast_to(period_hours, periods)
    weight = hours if cost_hours is None else np.broadcast_to(cost_hours, periods)
    generators, lines, buses, rules = grid.generators, grid.dc_lines, grid.buses, []

    def value(name, default):
        return np.broadcast_to(call.get(name, default), (periods, len(default)))

    def within(expression, lower, upper):
        """Returns the two rules, each with the flat positions that it bounds."""
        flat, sides = cp.vec(expression, order="C"), []
        for sign, bound in ((-1, lower), (1, upper)):
            bound = np.broadcast_to(bound, expression.shape).ravel()
            if len(finite := np.flatnonzero(np.isfinite(bound))):
                rules.append(sign * flat[finite] <= sign * bound[finite])
                sides.append((finite, rules[-1]))
        return sides

    def variable(lower, upper):
        chosen = cp.Variable((periods, np.shape(upper)[-1]))
        within(chosen, lower, upper)
        return chosen

    def at(rows):
        return np.eye(len(buses.number))[rows]

    def at_numbers(numbers):
        return at([buses.number.tolist().index(number) for number in numbers])

    on, curve = value("on", generators.in_service) & generators.in_service, generators.cost
    bounds = [np.where(on, value(name, getattr(generators, name)), 0) for name in ("p_min", "p_max")]
    generation = variable(*bounds)
    linear, quadratic = value("linear_cost", curve.linear), value("quadratic_cost", curve.quadratic)
    hourly = _rows(linear, generation) + _rows(quadratic, cp.square(generation)) + on @ curve.constant
    for kink, rise in zip(curve.kink_at.T, curve.kink_rise.T, strict=True):
        hourly += _rows(rise * on, cp.pos(generation - np.tile(kink, (periods, 1))))
    load = value("load", buses.load)
    supply, found = generation @ at(generators.bus), {"generation": generation}

    def ramped(output, fall, rise, initial, holds=True):
        fall, rise = (np.where(holds, np.broadcast_to(step, output.shape), np.inf) for step in (fall, rise))
        if periods > 1:
            within(output[1:] - output[:-1], -fall[1:], rise[1:])
        for at in np.flatnonzero(np.isfinite(call.get(initial, np.inf))):
            within(output[0, at : at + 1] - call[initial][at], -fall[0, at], rise[0, at])

    down, up = (
        hours[:, None] * call.get(name, np.inf if own is None else own)
        for name, own in (("ramp_down", generators.ramp_down), ("ramp_up", generators.ramp_up))
    )
    for steps in ((down, up), (call.get("max_fall", np.inf), call.get("max_rise", np.inf))):
        ramped(generation, *steps, "initial_generation", on & np.vstack([on[:1], on[:-1]]))

    required = {}
    if reserves is not None:
        zones = np.ones((1, on.shape[1])) if reserves.zones is None else 1.0 * reserves.zones
        for way, sign in (("up", 1), ("down", -1)):
            need, price, most = (
                value(f"{way}_{key}", getattr(reserves, f"{way}_{key}") * np.ones(size))
                for key, size in (("requirement", len(zones)), ("cost", on.shape[1]), ("limit", on.shape[1]))
            )
            found[f"{way}_reserve"] = held = variable(0, np.where(on & zones.any(0), most, 0))
            within(generation + sign * held, *((-np.inf, bounds[1]) if sign > 0 else (bounds[0], np.inf)))
            short = variable(0, np.full(len(zones), np.inf if reserves.shortage_price else 0))
            rules.append(held @ zones.T + short >= need)
            required[f"{way}_price"] = rules[-1]
            hourly += _rows(price, held) + (reserves.shortage_price or 0) * cp.sum(short, axis=1)

    if len(lines.to_bus):
        found["dc_flow"] = sent = variable(lines.p_min, lines.p_max)
        ramped(sent, call.get("dc_max_fall", np.inf), call.get("dc_max_rise", np.inf), "initial_dc_flow")
        arriving = _times(value("dc_efficiency", 1 - lines.loss_fraction), sent) - np.tile(
            lines.loss_fixed, (periods, 1)
        )
        supply += arriving @ at(lines.to_bus) - sent @ at(lines.from_bus)
    if shed_price is not None:
        found["shed"] = shed = variable(0, load.clip(0))
        supply, hourly = supply + shed, hourly + shed_price * cp.sum(shed, axis=1)

    if storage is not None:
        power, size = call.get("storage_power", storage.power), call.get("storage_energy", storage.energy)
        inflow = value("inflow", np.zeros(len(storage)))
        charge, discharge = variable(0, power * storage.charge_power / storage.power), variable(0, power)
        within(charge, -np.inf, call.get("charge_max", np.inf))
        within(discharge, -np.inf, call.get("discharge_max", np.inf))
        energy = variable(value("energy_min", storage.min_energy), value("energy_max", size).clip(max=size))
        spill = variable(0, inflow.clip(0))
        start = np.asarray(call.get("initial_energy", storage.initial_energy))
        first = np.nan_to_num(start) + cp.multiply(np.isnan(start), energy[-1])
        before = cp.vstack([first, *(energy[t] for t in range(periods - 1))])
        stored, delivered, lost = (
            value(name, getattr(storage, name))
            for name in ("charge_efficiency", "discharge_efficiency", "standing_loss")
        )
        gain = _times(stored, charge) - _times(1 / delivered, discharge)
        kept = (1 - lost) ** hours[:, None]
        rules.append(energy == _times(kept, before) + _times(hours[:, None], gain + inflow - spill))
        if "final_energy" in call:
            rules.append(energy[-1] == call["final_energy"])
        supply += (discharge - charge) @ at_numbers(storage.bus)
        hourly += charge @ storage.charge_cost + discharge @ storage.discharge_cost
        hourly += energy @ storage.holding_cost + _rows(call.get("spill_cost", 0.0), spill)
        found |= {"charge": charge, "discharge": discharge, "energy": energy, "spill": spill}

    if "total_max" in call:
        totals = grid.totals
        terms = cp.sum(_times(totals.rate, generation[:, totals.generator]), axis=0)
        found["total"] = terms @ np.eye(len(totals.name))[totals.row]
        for name, rates in totals.depletion.items():
            at_store = storage.name.index(name)
            found["total"] += rates * (kept[0, at_store] * start[at_store] - energy[-1, at_store])
        within(found["total"], call["total_min"], call["total_max"])

    cost, budget_rule = weight @ hourly, None
    if farms is not None:
        fixed = value("fixed_wind", farms.capacity) if "fixed_wind" in call else None
        wind = variable(0, value("capacity", farms.capacity)) if fixed is None else variable(fixed, fixed)
        supply, found["wind"] = supply + wind @ at_numbers(farms.bus), wind
        risk = _risk(farms, wind, weight, call)
        if "budget" in call:
            rules.append(budget_rule := risk <= call["budget"])
        else:
            cost += call.get("mu", 1.0) * risk

    injection = cp.Variable(load.shape)
    rules.append(balance := injection + (load + buses.shunt) == supply)
    branches = grid.branches
    limit = value("line_limit", branches.limit)
    found["flow"], across = _power_flow(grid, branches.in_service, injection, rules)
    angles = within(across, *(1e3 * end for end in (branches.angle_min, branches.angle_max)))
    intact = within(found["flow"], -limit, limit)
    rating = (
        np.full(len(branches.limit), np.nan) if branches.emergency_limit is None else branches.emergency_limit
    )
    rating = call.get("outage_limit", np.where(np.isnan(rating), limit, rating))
    after = {}
    for lost in np.flatnonzero([] if outages is None else outages).tolist():
        flow, _ = _power_flow(
            grid, branches.in_service & (np.arange(limit.shape[1]) != lost), injection, rules
        )
        after[lost] = flow, within(flow, -rating, rating)

    added = cp.Problem(cp.Minimize(0))
    if constraints is not None:
        asked = {name: found[name] for name in inspect.getfullargspec(constraints).kwonlyargs}
        added = constraints(generation, found.get("wind"), found["flow"], **asked)
        added = added if isinstance(added, cp.Problem) else cp.Problem(cp.Minimize(0), added)
        for name, given in call.get("parameters", {}).items():
            added.param_dict[name].value = given
    problem = cp.Problem(cp.Minimize(cost + added.objective.expr), rules + added.constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9 * looser, tol_gap_rel=1e-12 * looser, tol_feas=1e-11 * looser)
    if problem.status == cp.INFEASIBLE:
        return None
    assert problem.status == cp.OPTIMAL, problem.status

    def prices(sides):
        total = np.zeros(limit.size)
        for finite, rule in sides:
            total[finite] += rule.dual_value
        return total.reshape(limit.shape) / weight[:, None]

    return SimpleNamespace(
        **{name: expression.value for name, expression in found.items()},
        objective=problem.value,
        lmp=np.minimum(balance.dual_value / weight[:, None], shed_price or np.inf),
        line_price=prices(intact),
        angle_price=1e3 * prices(angles),
        **{name: rule.dual_value / weight[:, None] for name, rule in required.items()},
        added_cost=added.objective.value,
        duals={position: rule.dual_value for position, rule in enumerate(added.constraints)},
        multiplier=call.get("mu", 1.0) if budget_rule is None else float(budget_rule.dual_value),
        flow_after={lost: flow.value for lost, (flow, _) in after.items()},
        price_after={lost: prices(sides) for lost, (_, sides) in after.items()},
    )


def _times(factor, expression):
    return cp.multiply(np.broadcast_to(factor, expression.shape), expression)


def _rows(factor, expression):
    return cp.sum(_times(factor, expression), axis=1)


def _power_flow(grid, in_service, injection, rules):
    """Flows that meet both of Kirchhoff's laws, and the milliradians across each branch."""
    branches, (periods, size) = grid.branches, injection.shape
    incidence = np.eye(size)[branches.from_bus] - np.eye(size)[branches.to_bus]
    flow, milliradians = cp.Variable((periods, len(incidence))), cp.Variable((periods, size))
    drop = milliradians @ (incidence.T * in_service) - np.tile(
        1e3 * branches.shift * in_service, (periods, 1)
    )
    reactance = np.where(in_service, 1e3 / branches.susceptance, 1.0)
    rules += [flow @ incidence == injection, _times(reactance, flow) == drop, milliradians[:, 0] == 0]
    return flow, milliradians @ incidence.T


def _risk(farms, wind, weight, call):
    scenarios = np.asarray(call["scenarios"] if "scenarios" in call else [call["fixed_wind"]])
    count, shape = len(scenarios), (len(scenarios), *wind.shape)
    probability, mean_weight = call.get("probability", np.full(count, 1 / count)), call.get("mean_weight", 0)
    tiers = np.asarray(call.get("tier_price", farms.tier_price))
    first = call.get("scenario_price", call.get("price", tiers[..., 0]))

    def flat(values):
        return np.broadcast_to(values, shape).reshape(count, -1)

    gap = np.ones((count, 1)) @ cp.reshape(wind, (1, wind.size), order="C") - flat(scenarios)
    steps = [first, *np.moveaxis(np.diff(tiers), -1, 0)]
    loss = sum(
        _rows(flat(step * weight[:, None]), cp.pos(gap - flat(start)))
        for step, start in zip(steps, farms.tier_start.T, strict=True)
    )
    level = cp.Variable(nonneg=True)
    cvar = level + probability @ cp.pos(loss - level) / (1 - call.get("beta", 0.95))
    return (1 - mean_weight) * cvar + mean_weight * probability @ loss
