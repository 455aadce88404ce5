"""What each argument means: from one piece of a call to the problem that a backend solves.

``given`` holds the call's tensors [B, ...] with the axes of ``parameters.py``. What it lacks is the grid's.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.problem import Problem
from diffopf.grid.horizon import Horizon
from diffopf.grid.network import DeviceNetwork
from diffopf.grid.offers import FARM_TIE_BREAK, WIDEST_RANGE, Offers, Scales, Terms
from diffopf.layer.call.system import System
from diffopf.layer.parameters import RISK
from diffopf.wind.shortfall import shortfall_terms

Given = dict[str, Tensor]
_OFFERS = {"p_min": "p_min", "p_max": "p_max", "linear_cost": "linear", "quadratic_cost": "quadratic"}


class Posed(NamedTuple):
    problem: Problem
    offers: Offers  # each [elements] or [B, periods or 1, elements]
    cost_hours: Tensor | None  # [periods]; None for a layer of one period

    @property
    def weight(self) -> Tensor:
        """Of each period [periods] in the problem's objective."""
        return (
            self.problem.tail.new_ones(1)
            if self.cost_hours is None
            else self.cost_hours / self.cost_hours.mean()
        )


def pose(system: System, horizon: Horizon, given: Given) -> Posed:
    network, batch = horizon.network, len(given["beta"])
    load = given.get("load", network.load)
    offers = _offers(horizon, given)
    units, scales = _unit_terms(network, offers, load)
    farms = _farm_terms(system, network, given, scales)
    terms = Terms(
        *(
            torch.cat([horizon.flat(part, batch) for part in parts], 1)
            for parts in zip(units, farms, strict=True)
        )
    )
    scenarios, price, surcharge, depth = _shortfalls(system, horizon, given)
    budget, cost_hours = given.get("budget"), None
    if system.cost_hours is not None:
        cost_hours = network.placed(np.broadcast_to(system.cost_hours, horizon.periods))
        budget = None if budget is None else budget / cost_hours.mean()
        if np.ptp(system.cost_hours):
            weight = cost_hours / cost_hours.mean()
            of_units, of_farms = (
                weight.repeat_interleave(part.shape[-1]) for part in (units.lower, farms.lower)
            )
            of_sources = torch.cat([of_units, of_farms])
            terms = terms._replace(linear=terms.linear * of_sources, curvature=terms.curvature * of_sources)
            price, surcharge = price * of_farms, surcharge * of_farms
    mu = given.get("mu")
    if mu is None and budget is None:
        mu = given["beta"].new_full((batch,), float(RISK["mu"].default))
    ramp_min, ramp_max = _ramps(horizon, given)
    reading_min, reading_max, outage_limit = _flow_limits(network, given)
    problem = Problem(
        horizon=horizon,
        scales=scales,
        load=horizon.flat(load, batch),
        **terms._asdict(),
        inflow=_inflow(horizon, given),
        ramp_min=ramp_min,
        ramp_max=ramp_max,
        reading_min=horizon.flat(reading_min, batch),
        reading_max=horizon.flat(reading_max, batch),
        outage_limit=None if outage_limit is None else horizon.flat(outage_limit, batch),
        scenarios=scenarios,
        price=price,
        surcharge=surcharge,
        depth=depth,
        tail=torch.rsub(given["beta"], 1),
        probability=given.get("probability"),
        mean_weight=given.get("mean_weight"),
        mu=mu,
        budget=budget,
    )
    return Posed(problem, offers, cost_hours)


def _with(values: Tensor, where: slice, part: Tensor) -> Tensor:
    """``values`` with ``part`` in these places of its last axis. Their leading axes broadcast."""
    leading = np.broadcast_shapes(values.shape[:-1], part.shape[:-1])
    parts = values[..., : where.start], part, values[..., where.stop :]
    return torch.cat([part.expand(*leading, -1) for part in parts], -1)


def _offers(horizon: Horizon, given: Given) -> Offers:
    network, kinds = horizon.network, horizon.network.host.elements.kinds
    changes = [(field, kinds.generators, given[name]) for name, field in _OFFERS.items() if name in given]
    offers = network.offers
    for field, where, part in changes + _store_bounds(horizon, given):
        offers = offers._replace(**{field: _with(getattr(offers, field), where, part)})
    if offers.p_min is network.offers.p_min and offers.p_max is network.offers.p_max:
        return offers
    return offers._replace(p_min=torch.where(offers.p_min > offers.p_max, offers.p_max, offers.p_min))


def _store_bounds(horizon: Horizon, given: Given) -> list[tuple[str, slice, Tensor]]:
    """The changes to the offers of the stores' elements."""
    network, storage, changes = horizon.network, horizon.network.host.storage, []
    kinds = network.host.elements.kinds
    if storage is None:
        return []
    if "storage_power" in given:
        power, sized = given["storage_power"][:, None], (storage.power > 0) & np.isfinite(storage.power)
        proportion = np.divide(storage.charge_power, storage.power, out=np.ones(len(storage)), where=sized)
        scales = (proportion > 0) & np.isfinite(proportion)  # none and unlimited stay so, whatever the power
        scaled = power * network.placed(np.where(scales, proportion, 1.0))
        charging = torch.where(network.placed(scales), scaled, network.placed(proportion))
        changes += [("p_max", kinds.discharge, power), ("p_max", kinds.charge, charging)]
    if "inflow" in given:
        changes.append(("p_max", kinds.spill, given["inflow"].relu()))
    if given.keys() & {"storage_energy", "energy_min", "energy_max", "final_energy"}:
        least = given.get("energy_min", network.offers.p_min[kinds.energy])
        most = network.offers.p_max[kinds.energy]
        if "storage_energy" in given:
            most = given["storage_energy"][:, None]
        if "energy_max" in given:
            below = given["energy_max"] < most if "storage_energy" in given else given["energy_max"] <= most
            most = torch.where(below, given["energy_max"], most)
        if "final_energy" in given:
            last = network.placed(np.arange(horizon.periods)[:, None] == horizon.periods - 1)
            least, most = (torch.where(last, given["final_energy"][:, None], part) for part in (least, most))
        changes += [("p_min", kinds.energy, least), ("p_max", kinds.energy, most)]
    return changes


def _unit_terms(network: DeviceNetwork, offers: Offers, load: Tensor) -> tuple[Terms, Scales]:
    terms, scales, shedders = network.terms, network.scales, network.segments.kinds.shedders
    if offers is not network.offers:
        terms = network.segments.terms(offers)
        scales = network.scales_near(terms)
        terms = network.segments.without_ties(terms, scales)
    if network.host.shed_price is None:
        return terms, scales
    # The tie-break of shedding must stay small however far the load exceeds the grid's sizes.
    thinning = (WIDEST_RANGE * scales.power / load.detach().abs().amax(-1, keepdim=True)).clamp(max=1)
    upper = _with(terms.upper, shedders, load.relu())
    curvature = _with(terms.curvature, shedders, terms.curvature[..., shedders] * thinning)
    return terms._replace(upper=upper, curvature=curvature), scales


def _farm_terms(system: System, network: DeviceNetwork, given: Given, scales: Scales) -> Terms:
    zero = network.load.new_zeros(len(system.solved_farms))
    upper = given.get("fixed_wind", given.get("capacity"))
    upper = network.placed(system.solved_farms.capacity) if upper is None else upper
    return Terms(
        given.get("fixed_wind", zero), upper, zero, zero + FARM_TIE_BREAK * scales.price / scales.power
    )


def _shortfalls(system: System, horizon: Horizon, given: Given) -> list[Tensor]:
    """The scenarios, price, surcharge and depth, each [B, n, periods * K]."""
    batch, farms = len(given["beta"]), system.solved_farms
    price, surcharge, depth = shortfall_terms(
        farms, given.get("price"), given.get("tier_price"), horizon.network.device
    )
    if "scenarios" in given:
        scenarios = given["scenarios"]
    else:  # a fixed commitment is then delivered for certain
        scenarios = (
            given["fixed_wind"][:, None] if "fixed_wind" in given else depth.new_zeros(1, 1, len(farms))
        )
    price = given.get("scenario_price", price[:, None] if price.ndim == 3 else price[None, None])
    surcharge = surcharge.transpose(1, 2) if surcharge.ndim == 4 else surcharge[:, None]
    parts = [scenarios, price, surcharge, depth[:, None]]
    if horizon.periods > 1:
        parts = [part.expand(*part.shape[:-2], horizon.periods, -1) for part in parts]
    return [part.flatten(-2).expand(batch, -1, -1) for part in parts]


def _inflow(horizon: Horizon, given: Given) -> Tensor | None:
    network, storage = horizon.network, horizon.network.host.storage
    if storage is None:
        return None
    initial = given.get("initial_energy", network.placed(np.nan_to_num(storage.initial_energy)))
    first = horizon.retention * (np.arange(horizon.periods)[:, None] == 0)
    inflow = initial.unsqueeze(-2) * network.placed(first)
    if "inflow" in given:
        inflow = inflow + given["inflow"] * network.placed(horizon.hours[:, None])
    return horizon.flat(inflow, len(given["beta"]))


def _ramps(horizon: Horizon, given: Given) -> tuple[Tensor | None, Tensor | None]:
    network, generators = horizon.network, horizon.network.host.grid.generators
    rates = {"ramp_down": generators.ramp_down, "ramp_up": generators.ramp_up}
    if horizon.periods == 1 and "initial_generation" not in given:
        return None, None
    if not given.keys() & rates.keys() and all(
        rate is None or np.isinf(rate).all() for rate in rates.values()
    ):
        return None, None
    first = np.arange(horizon.periods)[:, None] == 0
    free = network.placed(~generators.in_service | (first & ("initial_generation" not in given)))
    start = (
        given["initial_generation"][:, None] * network.placed(first) if "initial_generation" in given else 0.0
    )
    bounds = []
    for sign, (name, own) in zip((-1, 1), rates.items(), strict=True):
        rate = given.get(name, network.placed(np.full(len(generators.bus), np.inf) if own is None else own))
        step = (rate.unsqueeze(-2) * network.placed(horizon.hours[:, None])).masked_fill(free, torch.inf)
        bounds.append(horizon.flat(start + sign * step, len(given["beta"])))
    return bounds[0], bounds[1]


def _flow_limits(network: DeviceNetwork, given: Given) -> tuple[Tensor, Tensor, Tensor | None]:
    """The readings' lower and upper bounds, and the limit after an outage."""
    limit, lower, upper = network.limit, network.reading_min, network.reading_max
    if "line_limit" in given:
        limit = given["line_limit"].masked_fill(~network.carries, torch.inf)
        lower = torch.where(-limit >= network.angle_min, -limit, network.angle_min)
        upper = torch.where(limit <= network.angle_max, limit, network.angle_max)
    if network.outages is None:
        return lower, upper, None
    emergency = network.host.grid.branches.emergency_limit
    if emergency is not None:
        limit = torch.where(network.placed(np.isnan(emergency)), limit, network.placed(emergency))
    return lower, upper, given.get("outage_limit", limit).masked_fill(~network.carries, torch.inf)
