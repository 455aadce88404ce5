"""Solving for the plan on the scenarios that matter, and proving by redispatch that the rest do not.

It starts from the *reference*, an ordinary dispatch for the mean wind. That has the plan's own constraints,
so it fails exactly when no plan exists, and names the cause. It also breaks ties between plans.

Under pure CVaR, leaving a scenario out relaxes the problem. So a plan is optimal if its CVaR over all
scenarios is no higher than over those that it was solved for.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from diffopf.backends.problem import Batched, Solution, Status, in_member_order, over_batch, select
from diffopf.checks.kinks import at_most
from diffopf.constraints.base import OR_SHED, Cause
from diffopf.constraints.lines import Lines
from diffopf.errors import InfeasibleError
from diffopf.grid.horizon import Operation
from diffopf.grid.offers import Offers
from diffopf.layer.call.arguments import Arguments
from diffopf.layer.call.posing import Posed
from diffopf.layer.call.solving import Solver, index_in_batch
from diffopf.layer.call.system import System
from diffopf.layer.failures import accuracy, search
from diffopf.layer.real_time.moves import Situation
from diffopf.layer.real_time.recourse import CLEARLY_BELOW
from diffopf.layer.results.readout import Results
from diffopf.layer.two_stage.foreseen import Foreseen
from diffopf.layer.two_stage.program import Program, Scenarios
from diffopf.layer.two_stage.resting import Resting
from diffopf.wind.risk import tail_measures

_BY_SCENARIO = ("scenarios", "scenario_load", "scenario_p_max", "probability")
_PRICE_NOISE = 1e-7  # of a typical price
_MOST_GUESSES = 2  # of which generators rest
_ROUNDING_SHARE = 1e-6  # of a p_max, above that of a float32
# Costs that differ by less than this share of a typical cost are equal.
_EQUAL_COSTS = 1e-8
# A line is watched from the start where a redispatch of the last plan comes within this share of its limit.
_NEAR_LIMIT = 0.1
# At a mean_weight of exactly 0, no scenario outside the tail would have a cheapest redispatch to learn from.
_LEAST_LEARNED_MEAN = 1e-6


class Outcome(NamedTuple):
    """What a plan comes to in each scenario."""

    cost: Tensor  # [B, S] $/h, without the reserves'
    near_limit: Tensor  # [B, S, branches] bool
    lmp: Tensor  # [B, S, buses]
    is_penalized: Tensor  # [B, S] bool: whether it sheds or dumps
    status: Tensor  # [B, S]


@dataclass(frozen=True)
class Planner(Solver):
    derived: Callable[[bool], System]  # ``Recourse``'s derived grid with periods, by whether it has penalties
    real_time: Foreseen

    def _solve(self, posed: Posed, arguments: Arguments, offset: int) -> Results:
        problem, shed_price = posed.problem, self.real_time.recourse.shed_price
        mean = (problem.scenarios * _scenarios_of(posed).probability[..., None]).sum(1, keepdim=True)
        reference = replace(
            problem,
            scenarios=mean,
            price=torch.full_like(mean, shed_price),
            surcharge=problem.surcharge[:, :0],
            depth=problem.depth[:, :0],
            tail=torch.ones_like(problem.tail),
            probability=None,
            mean_weight=None,
        )
        try:
            return super()._solve(posed._replace(problem=reference), arguments, offset)
        except InfeasibleError as error:  # only real time sheds, so that remedy does not apply
            error.args, error.cause = (str(error).replace(OR_SHED, ""),), error.cause.replace(OR_SHED, "")
            raise

    def _results(self, posed: Posed, solution: Solution, arguments: Arguments, offset: int) -> Results:
        scenarios, is_ok = _scenarios_of(posed), solution.status == Status.OPTIMAL
        failed, parts = (~is_ok).nonzero()[:, 0], []
        if len(failed) or not len(is_ok):
            cost = 0 * solution.multiplier[:, None] * scenarios.probability
            parts.append((failed, select((solution, cost), failed)))
        if is_ok.any():
            parts += self._plans(posed, solution, scenarios, is_ok.nonzero()[:, 0], arguments.rounding)
        plan, cost = in_member_order(parts)
        if self.raises and plan.status.any():
            member = int(plan.status.nonzero()[0])
            text = "the solver did not converge on the scenarios. Look for extreme numbers in the input."
            finding = search.Finding(Status.FAILED, Cause(text))
            raise search.error_for(index_in_batch(posed, member, arguments, offset), finding)

        results = super()._results(posed, plan, arguments, offset)
        var, cvar = _tail_of(posed, cost, scenarios.probability, arguments.rounding)
        mean = (cost * scenarios.probability).sum(1)
        risk = cvar + posed.call.given.get("mean_weight", 0.0) * (mean - cvar)
        objective = risk + results.get("reserve_cost", 0.0)
        return results | {"scenario_cost": cost, "var": var, "cvar": cvar, "objective": objective}

    def _plans(
        self, whole: Posed, reference: Solution, everyone: Scenarios, members: Tensor, rounding: float
    ) -> list[tuple[Tensor, tuple[Solution, Tensor]]]:
        """Each round's finished members, with their plans and scenario costs."""
        count, finished = everyone.probability.shape[1], []
        with torch.no_grad():
            plan = select(reference, members)
            outcome = self._redispatch(whole.of(members), plan, select(everyone, members))
        size, is_kept = _first_size(whole.of(members), everyone.probability[members], outcome.cost), None
        while len(members):
            posed, scenarios = whole.of(members), select(everyone, members)
            urgency = (
                outcome.cost.detach() if is_kept is None else outcome.cost.masked_fill(is_kept, torch.inf)
            )
            kept = urgency.topk(size).indices.sort().values
            start = Operation(posed.problem.horizon, reference.variables[members], posed.problem.load)
            plan = self._plan(posed, start, plan, *_chosen((scenarios, outcome), kept))
            outcome = self._redispatch(posed, plan, scenarios)
            plan = replace(
                plan, status=plan.status.maximum(outcome.status.amax(1)).clamp(max=1) * Status.FAILED
            )

            is_kept = torch.zeros_like(outcome.cost, dtype=torch.bool).scatter_(1, kept, True)
            is_done = (plan.status != Status.OPTIMAL) | _holds_tail(
                posed, scenarios, outcome, is_kept, rounding
            )
            if len(done := is_done.nonzero()[:, 0]):
                finished.append((members[done], select((plan, outcome.cost), done)))
            members, plan, outcome, is_kept = select(
                (members, plan, outcome, is_kept), (~is_done).nonzero()[:, 0]
            )
            size = _within(2 * size, count)
        return finished

    def _plan(
        self, posed: Posed, reference: Operation, last: Solution, kept: Scenarios, outcome: Outcome
    ) -> Solution:
        """On the ``kept`` scenarios, in which the ``last`` plan had this ``outcome``.

        The first try does without what that plan had no use for: shedding, and moves of resting generators.
        """
        mean_weight, problem = _mean_weight(posed), posed.problem
        if mean_weight.requires_grad:
            mean_weight = mean_weight + (_LEAST_LEARNED_MEAN - mean_weight.detach()).clamp(min=0)
        flow = Operation(problem.horizon, last.variables.detach(), problem.load.detach())["reading"]
        near_limit = torch.cat([_near_limit(posed, flow[:, None]), outcome.near_limit], 1)
        steps = last.iterations
        resting, has_penalties = Resting(posed, self.real_time.recourse), bool(outcome.is_penalized.any())
        side = resting.guess(reference["generation"], kept.p_min, kept.p_max, outcome.lmp)
        for tries in itertools.count(1):
            recourse = replace(self.real_time.recourse, has_penalties=has_penalties)
            program = Program(self.derived(has_penalties), recourse, posed, kept, side)
            stated = program.problem(reference, mean_weight, near_limit)
            solution = self.backend.solve(stated)
            steps, is_solved = steps + solution.iterations, not solution.status.any()
            prices, weight = program.prices(stated, solution)
            dearest = CLEARLY_BELOW * recourse.shed_price * weight + _PRICE_NOISE * stated.scales.price
            needs_penalties = not is_solved or bool((prices[:, 1:].abs() > dearest).any())
            proved = resting.proved(side, prices, weight) * is_solved
            if torch.equal(proved, side) and (has_penalties or not needs_penalties):
                break
            side, has_penalties = proved * (tries < _MOST_GUESSES), has_penalties or needs_penalties
        accuracy.warn_if_reduced(stated, solution, solution.status)
        return program.of_plan(stated, replace(solution, iterations=steps))

    def _redispatch(self, posed: Posed, plan: Solution, scenarios: Scenarios) -> Outcome:
        call, problem, network = posed.call, posed.problem, posed.call.horizon.network
        settler = self.real_time.settler(bool(scenarios.may_fall.any()))
        count = network.host.generator_count
        planned = Operation(problem.horizon, plan.variables, problem.load)
        held = [
            planned[f"{way}_reserve"][:, None] if call.options["reserves"] is not None else None
            for way in ("up", "down")
        ]
        up_reach, down_reach = self.real_time.recourse.reaches(network, (held[0], held[1]))
        nothing = torch.zeros_like(network.load)
        now = Situation(
            generation=planned["generation"][:, None],
            wind=planned["wind"][:, None],
            shed=nothing,
            stored=nothing,
            actual=scenarios.wind,
            load=scenarios.load,
            offers=Offers(scenarios.p_min, scenarios.p_max, *(part[..., :count] for part in call.offers[2:])),
            on=call.given.get("on"),
            up_reach=up_reach,
            down_reach=torch.where(scenarios.may_fall, torch.inf, down_reach),
            limits={name: call.given[name] for name in call.given.keys() & {"line_limit"}},
            precision=torch.finfo(torch.float64).eps,
        )
        found, costs, status = settler.settle(network, now)
        cost = torch.stack(list(costs.values())).sum(0)
        is_penalized = costs["shed_cost"] > _tie(posed)
        return Outcome(
            cost, _near_limit(posed, found["flow"].detach()), found["lmp"].detach(), is_penalized, status
        )


def _scenarios_of(posed: Posed) -> Scenarios:
    call, given, problem = posed.call, posed.call.given, posed.problem
    count = max(given[name].shape[1] if name in given else 1 for name in _BY_SCENARIO)
    p_min, plans_p_max = (call.flat(bound)[:, None] for bound in call.output_limits)
    p_max = plans_p_max
    if "scenario_p_max" in given:
        runs = call.horizon.network.placed(call.horizon.network.host.grid.generators.in_service)
        p_max = given["scenario_p_max"][:, :, 0].where(runs & given.get("on", True), 0.0)
        # The rounding of a float32 must not count as a trip, which frees the unit from its reach.
        lacking = (plans_p_max - p_max).detach()
        p_max = p_max + lacking.where((lacking > 0) & (lacking < _ROUNDING_SHARE * p_max.abs()), 0.0)
        p_min = at_most(p_min, p_max)
    load = given["scenario_load"][:, :, 0] if "scenario_load" in given else problem.load[:, None]
    wind = given["scenarios"][:, :, 0] if "scenarios" in given else problem.scenarios
    parts = (part.expand(call.batch, count, -1) for part in (wind, load, p_min, p_max, p_max < plans_p_max))
    probability = given.get("probability", load.new_full((1, 1), 1 / count)).expand(call.batch, count)
    return Scenarios(*parts, probability)  # type: ignore[call-arg]


def _mean_weight(posed: Posed) -> Tensor:
    """At beta = 0 the CVaR is the mean."""
    beta = posed.call.given["beta"]
    return posed.call.given.get("mean_weight", torch.zeros_like(beta)).where(beta > 0, 1.0)


def _tail_of(posed: Posed, cost: Tensor, probability: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """The VaR and the CVaR [B]."""
    ranked, order = cost.sort(descending=True, stable=True)
    tail = torch.rsub(posed.call.given["beta"], 1)
    return tail_measures(ranked, probability.gather(1, order), tail, rounding, _tie(posed))


def _tie(posed: Posed) -> float:
    return _EQUAL_COSTS * posed.call.scales.power * posed.call.scales.price


def _first_size(posed: Posed, probability: Tensor, cost: Tensor) -> int:
    """How many scenarios to keep: those in the tail of ``cost``, and a margin."""
    mean_weight, count = _mean_weight(posed), cost.shape[1]
    if mean_weight.requires_grad or mean_weight.any():
        return count
    worst_first = probability.gather(1, cost.argsort(1, descending=True)).cumsum(1)
    in_tail = int((worst_first <= torch.rsub(posed.call.given["beta"], 1)[:, None]).sum(1).max()) + 1
    return _within(4 * math.ceil((1.2 * in_tail + 2 * math.sqrt(in_tail) + 2) / 4), count)


def _within(size: int, count: int) -> int:
    return size if size < 0.8 * count else count


@torch.no_grad()
def _holds_tail(
    posed: Posed, scenarios: Scenarios, outcome: Outcome, is_kept: Tensor, rounding: float
) -> Tensor:
    """Whose [B] scenarios that were left out add nothing to the CVaR."""
    harmless = outcome.cost.where(is_kept, outcome.cost.amin(1, keepdim=True))
    of_all, of_kept = (
        _tail_of(posed, cost, scenarios.probability, rounding)[1] for cost in (outcome.cost, harmless)
    )
    return of_all <= of_kept + _tie(posed)


def _chosen(by_scenario: Batched, kept: Tensor) -> Batched:
    members = torch.arange(len(kept), device=kept.device)[:, None]
    return over_batch(lambda values: values[members, kept], by_scenario)


def _near_limit(posed: Posed, flow: Tensor) -> Tensor:
    """Of ``flow`` [B, n, branches]."""
    lines = next(family for family in posed.families if isinstance(family, Lines))
    return (flow > (1 - _NEAR_LIMIT) * lines.upper[:, None]) | (
        flow < (1 - _NEAR_LIMIT) * lines.lower[:, None]
    )
