"""The plan and some scenarios as one ``Problem``, and its solution as that of the plan alone.

The plan and the scenarios are the periods of one horizon on ``Recourse``'s derived grid, so they get their
balances and lazy line limits as any periods do. ``constraints/scenarios.py`` has the rows that join them.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.family import Family
from diffopf.backends.problem import Problem, Solution
from diffopf.checks.kinks import at_most, positive_part
from diffopf.constraints.balances import Balances
from diffopf.constraints.base import Call
from diffopf.constraints.lines import Lines, flow_limit
from diffopf.constraints.outages import Outages
from diffopf.constraints.reserves import WAYS, ReserveRequirements
from diffopf.constraints.scenarios import Moves, MovesWithinReserves, PlansReserves, Tail
from diffopf.grid.horizon import Horizon, Operation
from diffopf.grid.model import Ints
from diffopf.grid.offers import Terms
from diffopf.layer.call.offers import offers_of
from diffopf.layer.call.posing import Posed
from diffopf.layer.call.system import System
from diffopf.layer.real_time.recourse import Recourse, joined, summed

# Among equally good plans, the one nearest the reference wins. This is the slope of that pull, in typical
# prices at a distance of one typical power. The scenarios' own tie-breaks together are far weaker.
PLAN_TIE_BREAK, _SCENARIO_TIE_BREAK = 1e-6, 1e-10


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Each [B, S, ...]."""

    wind: Tensor
    load: Tensor
    p_min: Tensor
    p_max: Tensor
    may_fall: Tensor  # bool: whether p_max is below the plan's, so that the unit may fall any distance
    probability: Tensor


class Program:
    """``plan`` is the one-period problem with the plan's own rules. ``system`` has the derived grid.

    Generators with a ``side`` are held at a bound, as ``resting.py`` says.
    """

    def __init__(
        self, system: System, recourse: Recourse, plan: Posed, scenarios: Scenarios, side: Tensor
    ) -> None:
        self._recourse, self._plan, self._scenarios = recourse, plan, scenarios
        self._own = {family.name: family for family in plan.families}
        self._count = scenarios.probability.shape[1]
        self._call = self._as_periods(
            system.horizon(plan.call.horizon.network.device, self._count + 1), side[:, None]
        )
        p_min, p_max = (bound[..., : len(recourse.reach)] for bound in self._call.output_limits)
        self._movers = np.flatnonzero((p_min.amin(1) < p_max.amax(1)).any(0).cpu().numpy())
        reserves = self._own.get(ReserveRequirements.name)
        self._reserves = {} if reserves is None else reserves.variables(plan.call)

    def problem(self, reference: Operation, mean_weight: Tensor, near_limit: Tensor) -> Problem:
        """``near_limit`` [B, S + 1, branches] says which lines to watch from the start."""
        call, price = self._call, self._call.scales.price
        units = Terms(*map(call.flat, call.horizon.network.segments.terms(call.offers)))
        parts = {way: self._moves(way) for way in WAYS} | {"planned": self._planned(reference)}
        parts |= self._reserves | self._tail(mean_weight)
        horizon = call.horizon.widened(tuple((name, terms.lower.shape[1]) for name, terms in parts.items()))
        nothing = mean_weight.new_zeros(near_limit.shape[:2])  # the derived grid has no farms
        everything = zip(units, *parts.values(), [nothing] * 4, strict=True)
        lower, upper, linear, curvature = (torch.cat(terms, 1) for terms in everything)

        # So far each variable has its true cost. A scenario's counts in the mean and in the tail's rows.
        scenario, one = self._scenario_of_variables(horizon), nothing[:, :1] + 1
        families = self._families()
        if "var" in parts:
            costs = scenario.clip(min=-1), linear / price, curvature / price
            families.append(Tail(nothing[:, 1:] - torch.inf, nothing[:, 1:], *costs))
        self._weight = mean_weight[:, None] * self._scenarios.probability
        weight = torch.cat([one, 0 * one, self._weight], 1).index_select(
            1, horizon.network.placed(scenario + 2)
        )
        pull, towards = self._tie_breaks(horizon, reference)
        return Problem(
            horizon,
            call.scales,
            call.flat(call.given["load"]),
            lower,
            upper,
            linear * weight - pull * towards,
            curvature * weight + pull,
            origin=None,
            big_m=self._plan.problem.big_m * max(1.0, self._recourse.shed_price / price / 10),
            families=tuple(families),
            scenarios=nothing[:, None],
            price=nothing[:, None],
            surcharge=nothing[:, None][:, :0],
            depth=nothing[:, None][:, :0],
            tail=one[:, 0],
            probability=None,
            mean_weight=None,
            mu=one[:, 0],
            budget=None,
            suspects={Lines.name: _positions_of(near_limit.flatten(1))},
        )

    def of_plan(self, problem: Problem, solution: Solution) -> Solution:
        """As if the plan's own problem had been solved. Its prices sum over the plan and all scenarios."""
        horizon, hour, variables = problem.horizon, self._plan.problem.horizon, solution.variables
        generators, wind, dc_lines = (variables[:, part] for part in self._units_of_plan())
        held = [variables[:, horizon.place_of(name)] for name in self._reserves]

        prices, weight = self.prices(problem, solution)
        # More load can always be shed in a scenario, however dear an injection at its bus is.
        capped = at_most(prices[:, 1:], self._recourse.shed_price * weight)
        bus_price = prices[:, 0] + capped.where(self._scenarios.load >= 0, prices[:, 1:]).sum(1)

        branches = hour.network.host.branch_count
        positions = {name: solution.positions[name] for name in self._own}
        for name in self._own.keys() & {Lines.name, Outages.name}:
            outage, branch = positions[name] // (horizon.periods * branches), positions[name] % branches
            positions[name] = (outage * branches + branch).masked_fill(positions[name] < 0, -1)
        return replace(
            solution,
            variables=torch.cat([generators, dc_lines, *held, wind], 1),
            bus_price=bus_price,
            positions=positions,
            duals={name: solution.duals[name] for name in self._own},
        )

    def prices(self, problem: Problem, solution: Solution) -> tuple[Tensor, Tensor]:
        """Those of the buses [B, S + 1, buses], and each scenario's weight [B, S, 1], which they include."""
        weight = self._weight
        if Tail.name in solution.duals:
            weight = weight + solution.duals[Tail.name] / problem.scales.price
        return problem.horizon.by_period(solution.bus_price), weight[..., None]

    def _as_periods(self, horizon: Horizon, side: Tensor) -> Call:
        """The call on the derived grid. The plan may commit any wind, and can neither shed nor dump."""
        call, scenarios, recourse = self._plan.call, self._scenarios, self._recourse
        network, generators = call.horizon.network, call.horizon.network.host.grid.generators
        drawn = summed(
            positive_part(-scenarios.p_max), network.placed(generators.bus), network.host.bus_count
        )
        added = recourse.offers(network, scenarios.wind, scenarios.load, drawn, flow_limit(call))
        nothing, problem = network.load.new_zeros(2 * len(recourse.penalized)), self._plan.problem
        own = (call.flat(part[..., : len(generators.bus)])[:, None] for part in call.offers)
        p_min, p_max, linear, quadratic = own
        held = torch.where(side > 0, p_min, p_max)
        p_min, p_max, least, most = (
            bound.where(side == 0, held) for bound in (p_min, p_max, scenarios.p_min, scenarios.p_max)
        )

        def after_plan(plan: Tensor, others: Tensor) -> Tensor:
            return torch.cat([plan, others.expand(call.batch, horizon.periods - 1, -1)], 1)

        least_wind, most_wind = (
            bound[:, None, problem.horizon.wind] for bound in (problem.lower, problem.upper)
        )
        given = {name: value for name, value in call.given.items() if name in ("beta", "line_limit")}
        given |= {
            "load": after_plan(problem.load[:, None], scenarios.load),
            "p_min": after_plan(joined(p_min, least_wind, nothing), joined(least, added.p_min)),
            "p_max": after_plan(joined(p_max, most_wind, nothing), joined(most, added.p_max)),
            "linear_cost": joined(linear, added.linear),
            "quadratic_cost": joined(quadratic, added.quadratic),
        }
        if Outages.name in self._own:
            given["outage_limit"] = after_plan(
                self._own[Outages.name].upper[:, None], network.limit + torch.inf
            )
        return Call(horizon, given, offers_of(horizon, given), call.scales, {})

    def _of_movers(self, values: Tensor) -> Tensor:
        """[..., generators] as [B, S * movers]."""
        chosen = values.index_select(-1, self._call.horizon.network.placed(self._movers))
        return chosen.expand(self._call.batch, self._count, -1).flatten(1)

    def _needs_no_reserve(self, way: str) -> tuple[Tensor, Tensor]:
        """Which moves [B, S * movers] are free of any limit, and which have no reserve to draw on."""
        is_free = self._of_movers(self._scenarios.may_fall & (way == "down"))
        most = self._reserves[f"{way}_reserve"].upper if self._reserves else None
        # A limit of 0 that is being learned stays in its row, where it has a gradient.
        if most is None or most.requires_grad:
            return is_free, torch.zeros_like(is_free)
        return is_free, self._of_movers(most[:, None] == 0)

    def _moves(self, way: str) -> Terms:
        """The bounds and premiums [B, S * movers] of the moves up or down."""
        placed, (is_free, is_stuck) = self._call.horizon.network.placed, self._needs_no_reserve(way)
        reach = self._of_movers(placed(self._recourse.reach)).masked_fill(is_stuck, 0.0)
        premium, zero = (
            self._of_movers(placed(getattr(self._recourse, f"{way}_premium"))),
            torch.zeros_like(reach),
        )
        return Terms(zero, reach.masked_fill(is_free, torch.inf), premium, zero)

    def _planned(self, reference: Operation) -> Terms:
        """The plan's period holds a mover within its limits. Any other generator's output is fixed."""
        output = reference["generation"]
        moves = self._call.horizon.network.placed(np.isin(np.arange(output.shape[1]), self._movers))
        zero = torch.zeros_like(output)
        return Terms(output.masked_fill(moves, -torch.inf), output.masked_fill(moves, torch.inf), zero, zero)

    def _tail(self, mean_weight: Tensor) -> dict[str, Terms]:
        """The CVaR's variables, unless only the mean counts."""
        if not mean_weight.requires_grad and bool((mean_weight == 1).all()):
            return {}
        on_var = self._call.scales.price * torch.rsub(mean_weight, 1)[:, None]
        # A scenario that fills the tail alone never has an excess, at any cost above that of the VaR.
        on_excess = on_var * at_most(
            self._scenarios.probability / torch.rsub(self._call.given["beta"], 1)[:, None], 2.0
        )
        one, each = torch.zeros_like(on_var), torch.zeros_like(on_excess)
        return {
            "var": Terms(one - torch.inf, one + torch.inf, on_var, one),
            "excess": Terms(each, each + torch.inf, on_excess, each),
        }

    def _families(self) -> list[Family]:
        call, movers, generators = self._call, self._movers, len(self._recourse.reach)
        families: list[Family] = [
            family for kind in (Balances, Lines, Outages) if (family := kind.pose(call))
        ]
        zero = call.given["load"].new_zeros(call.batch, (self._count + 1) * len(movers))
        families.append(Moves(zero, zero, movers, generators))
        if reserves := self._own.get(ReserveRequirements.name):
            families.append(
                PlansReserves(reserves.lower, reserves.upper, reserves, self._plan.problem.horizon)
            )
            is_unbound = torch.cat([torch.logical_or(*self._needs_no_reserve(way)) for way in WAYS], 1)
            upper = zero.new_zeros(is_unbound.shape).masked_fill_(is_unbound, torch.inf)
            families.append(
                MovesWithinReserves(torch.full_like(upper, -torch.inf), upper, movers, generators)
            )
        return families

    def _scenario_of_variables(self, horizon: Horizon) -> Ints:
        """-1 in the plan's period, which costs nothing, and -2 for the plan's other variables."""
        scenario, scenarios = np.full(horizon.size, -2), np.arange(self._count)
        scenario[horizon.units] = np.r_[-1, scenarios].repeat(horizon.network.host.unit_count)
        scenario[horizon.place_of("up")] = scenario[horizon.place_of("down")] = scenarios.repeat(
            len(self._movers)
        )
        return scenario

    def _units_of_plan(self) -> tuple[slice, slice, slice]:
        """Where its generators' segments, its wind and its HVDC lines lie among the variables."""
        real, derived = self._recourse.network, self._call.horizon.network.host
        generators = real.units.kinds.generators
        return (
            generators,
            slice(generators.stop, generators.stop + real.farm_count),
            derived.units.kinds.dc_lines,
        )

    def _tie_breaks(self, horizon: Horizon, reference: Operation) -> tuple[Tensor, Tensor]:
        """The curvature [size] that draws each variable to a point [B, size]: the reference's, or else 0."""
        (power, price, _), (segments, wind, dc_lines) = self._call.scales, self._units_of_plan()
        decisions, placed = np.r_[horizon.place_of("planned"), wind, dc_lines], horizon.network.placed
        pull = np.full(horizon.size, _SCENARIO_TIE_BREAK / self._count)
        pull[decisions] = PLAN_TIE_BREAK
        units = reference.variables[:, : self._recourse.network.unit_count]
        values = [reference["generation"], reference["wind"], units[:, segments.stop :], units[:, segments]]
        towards = units.new_zeros(len(units), horizon.size)
        return placed(pull * price / power), towards.index_copy(
            1, placed(np.r_[decisions, segments]), torch.cat(values, 1)
        )


def _positions_of(flags: Tensor) -> Tensor:
    """Of each member's set ``flags`` [B, n], filled up with -1."""
    is_set, position = flags.to(torch.int8).topk(int(flags.sum(1).max()))
    return position.masked_fill(is_set == 0, -1)
