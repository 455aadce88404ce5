"""From one piece of a call to the problems that a backend solves.

``given`` holds the call's tensors [B, ...] with the axes of ``parameters.py``. What it lacks is the grid's.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.matrices import Sparse
from diffopf.backends.problem import Problem, select
from diffopf.checks.kinks import at_least
from diffopf.constraints import FAMILIES
from diffopf.constraints.base import Call, Constraints
from diffopf.constraints.levels import idle_levels
from diffopf.grid.horizon import Horizon
from diffopf.grid.offers import FARM_TIE_BREAK, UNBOUNDED_MW, WEAR, WIDEST_RANGE, Terms
from diffopf.layer.call.offers import Given, offers_of, with_part
from diffopf.layer.call.system import System
from diffopf.layer.parameters import RISK
from diffopf.wind.shortfall import shortfall_terms

# Infinite bounds become this multiple of all the power in the problem.
_BIG_M = 100.0
# A store's level is counted from where it starts if that is this many times the typical power.
_HUGE_LEVEL = 1e3


class Posed(NamedTuple):
    members: Tensor | None  # of the piece; None for all
    call: Call
    families: list[Constraints]
    problem: Problem

    def of(self, members: Tensor) -> "Posed":
        """Some of its members, by their places among them."""
        if len(members) == self.call.batch:
            return self
        problem = select(self.problem, members)
        return Posed(None, self.call.of(members), cast(list[Constraints], list(problem.families)), problem)


def pose(system: System, horizon: Horizon, given: Given, options: Mapping[str, Any]) -> Iterator[Posed]:
    """One problem for all members whose sizes and prices are of one order, which is nearly always all.

    Tolerances and tie-breaks follow from those, and no member's answer may depend on another's.
    """
    if "dc_efficiency" in options:
        horizon = horizon.with_dc_efficiency(options["dc_efficiency"])
    network, offers = horizon.network, offers_of(horizon, given)
    if offers is network.offers:
        yield _posed(system, Call(horizon, given, offers, network.scales, options), network.terms, None)
        return
    terms = network.segments.terms(offers)
    for members, scales in network.scales_near(terms):
        call, own = Call(horizon, given, offers, scales, options), terms
        if members is not None:
            own = Terms(*(part if part.ndim == 1 else part[members] for part in terms))
            call = call.of(members)
        yield _posed(system, call, network.segments.without_ties(own, scales), members)


def _posed(system: System, call: Call, units: Terms, members: Tensor | None) -> Posed:
    given, load = call.given, call.given.get("load", call.horizon.network.load)
    families = [family for kind in FAMILIES if (family := kind.pose(call)) is not None]
    added = {name: terms for family in families for name, terms in family.variables(call).items()}
    horizon = call.horizon.widened(tuple((name, terms.lower.shape[1]) for name, terms in added.items()))
    units, origin = _with_stores(call, _with_shedding(call, units, load))
    parts = [_over_horizon(call, units), *added.values(), _over_horizon(call, _farm_terms(system, call))]
    lower, upper, linear, curvature = (torch.cat(terms, 1) for terms in zip(*parts, strict=True))
    for name, cost in (item for family in families for item in family.costs(call).items()):
        linear = linear + Sparse(horizon.matrix(name)).transposed_times(cost)
    if origin is not None:
        origin = torch.nn.functional.pad(call.flat(origin), (0, horizon.size - horizon.units.stop))
    scenarios, price, surcharge, depth = _shortfalls(system, horizon, given)
    mu, budget, load = given.get("mu"), given.get("budget"), call.flat(load)
    if budget is not None:
        budget = budget / horizon.mean_hours
    elif mu is None:
        mu = given["beta"].new_full((call.batch,), float(RISK["mu"].default))
    problem = Problem(
        horizon,
        call.scales,
        load,
        lower,
        upper,
        linear,
        curvature,
        origin=origin,
        big_m=_big_m(call, load, families, list(added.values())),
        families=tuple(families),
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
    return Posed(
        members, call if horizon is call.horizon else replace(call, horizon=horizon), families, problem
    )


def _over_horizon(call: Call, terms: Terms) -> Terms:
    lower, upper, linear, curvature = map(call.flat, terms)
    return Terms(lower, upper, call.horizon.weighted(linear), call.horizon.weighted(curvature))


def _big_m(call: Call, load: Tensor, families: list[Constraints], added: list[Terms]) -> Tensor:
    """Far more [B, 1] than any variable or row needs, unless the problem is unbounded."""
    size = load.detach().abs().sum(1, keepdim=True).add_(call.scales.total_power + call.scales.power)
    if call.horizon.network.host.storage is not None:  # their levels are MWh
        if "inflow" in call.given:
            size = size + call.flat(call.given["inflow"]).detach().abs().sum(1, keepdim=True)
        size = size * max(1.0, call.horizon.hours.max())
    bounds = [(f.lower, f.upper) for f in families if not (f.is_lazy or f.is_equation)]
    for lower, upper in bounds + [terms[:2] for terms in added]:
        # A bound that forces a value away from 0 counts however large it is.
        both = torch.cat([-lower, upper], 1).detach()
        size = size + both.abs().masked_fill_(both >= UNBOUNDED_MW, 0.0).sum(1, keepdim=True)
    return size.mul_(_BIG_M)


def _with_shedding(call: Call, units: Terms, load: Tensor) -> Terms:
    network, shedders = call.horizon.network, call.horizon.network.segments.kinds.shedders
    if network.host.shed_price is None:
        return units
    # The tie-break of shedding must stay small however far the load exceeds the grid's sizes.
    thinning = (WIDEST_RANGE * call.scales.power / load.detach().abs().amax(-1, keepdim=True)).clamp(max=1)
    upper = with_part(units.upper, shedders, at_least(load, 0.0))
    curvature = with_part(units.curvature, shedders, units.curvature[..., shedders] * thinning)
    return units._replace(upper=upper, curvature=curvature)


def _with_stores(call: Call, units: Terms) -> tuple[Terms, Tensor | None]:
    """The tie-breaks of stores over time, and the origin [B, periods, units] of any huge levels."""
    horizon, network, storage = call.horizon, call.horizon.network, call.horizon.network.host.storage
    if storage is None:
        return units, None
    linear, kinds, origin = units.linear, network.segments.kinds, None
    if "inflow" in call.given:
        # A MWh costs less to spill than to waste by cycling, and the less the later it is spilled.
        share = np.linspace(0.5, 0.25, horizon.periods) * horizon.hours / horizon.cost_hours
        spilling = network.placed(WEAR * call.scales.price * share[None, :, None])
        linear = with_part(linear, kinds.spill, linear[..., kinds.spill] + spilling)
    lower, upper, curvature = (
        part[..., kinds.energy] for part in (units.lower, units.upper, units.curvature)
    )
    level = idle_levels(call, storage).detach().clamp(lower.detach(), upper.detach())
    if (is_huge := level.abs() > _HUGE_LEVEL * call.scales.power).any():
        origin = with_part(torch.zeros_like(network.terms.lower), kinds.energy, level * is_huge)
        centred = call.offers.linear[..., network.host.elements.kinds.energy] - curvature * level
        linear = with_part(linear, kinds.energy, centred.where(is_huge, linear[..., kinds.energy]))
    return units._replace(linear=linear), origin


def _farm_terms(system: System, call: Call) -> Terms:
    network, given, scales = call.horizon.network, call.given, call.scales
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
    scenarios, price, surcharge, depth = (part.flatten(-2) for part in parts)
    parts = [scenarios, horizon.weighted(price), horizon.weighted(surcharge), depth]
    return [part.expand(batch, -1, -1) for part in parts]
