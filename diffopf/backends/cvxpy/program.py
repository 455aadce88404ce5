"""The dispatch under a bound on its risk, stated in CVXPY on the sparse power-flow equations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from diffopf.backends.cvxpy.conic import ClarabelSolver, Report
from diffopf.backends.first_order import as_one_step
from diffopf.backends.limits import Limits
from diffopf.backends.problem import Problem, Solution, Status
from diffopf.errors import InputError
from diffopf.grid.horizon import Horizon
from diffopf.grid.model import Ints
from diffopf.grid.power_flow import selection


def bounds_of(problem: Problem, limits: Limits) -> Tensor:
    """[B, n]: the upper bounds of the sources and the limits, then minus their lower bounds."""
    lower, upper = limits.bounds(problem)
    wind = problem.horizon.wind
    # Until the risk is exact, only this keeps a commitment from growing without end.
    most_wind = problem.upper[:, wind].minimum(problem.reach())
    return torch.cat([problem.upper[:, : wind.start], most_wind, upper, -problem.lower, -lower], 1)


@dataclass(frozen=True, eq=False)
class Answer(Solution):
    held_above: Tensor  # [B, sources + limits], whether it is the upper bound that has a price


class Program:
    """For problems with these ``limits``, whose only finite ``bounds_of`` are the ``bounded`` ones."""

    def __init__(
        self,
        problem: Problem,
        limits: Limits,
        bounded: Ints,
        risk_rules: Callable[..., list[Any]],
        risk_shapes: tuple[tuple[int, ...], ...],
        constraints: Callable[..., Any] | None,
    ) -> None:
        horizon, flow = problem.horizon, problem.horizon.network.host.flow
        self._limits, self._bounded = limits, horizon.network.placed(bounded)
        sources, risk, injection = (
            cp.Variable(horizon.size),
            cp.Variable(),
            cp.Variable(problem.load.shape[1]),
        )
        wind = sources[horizon.wind]
        demand, bounds = cp.Parameter(injection.size), cp.Parameter(len(bounded))
        linear = cp.Parameter(horizon.size)
        of_risk, mu_or_budget = [cp.Parameter(shape) for shape in risk_shapes], cp.Parameter()
        parameters = [demand, bounds, linear, *of_risk, mu_or_budget]

        per_bus, per_state, constant = horizon.bus_balances
        balances, reading = per_bus @ injection, cp.Constant(np.tile(flow.reading_bias, horizon.periods))
        if per_state.shape[1]:
            state = cp.Variable(per_state.shape[1])
            balances += per_state @ state
            reading += horizon.each_period(flow.to_reading) @ state
        rules = [balances == constant, *risk_rules(risk, wind, of_risk)]
        if problem.inflow is not None:
            parameters.append(cp.Parameter(problem.inflow.shape[1]))
            rules.append(horizon.levels @ sources == parameters[-1])
        rules += users_rules(constraints, horizon, sources, reading)

        values = [sources]
        if limits.flow_count:
            values.append(limits.weights(problem) @ reading)
        if len(limits.ramps):
            values.append(horizon.ramps[limits.ramps.cpu().numpy()] @ sources)
        count = horizon.size + len(limits.keys)
        sides = selection(bounded, 2 * count)
        priced = [
            injection == horizon.placement @ sources - demand,
            (sides[:, :count] - sides[:, count:]) @ cp.hstack(values) <= bounds,
        ]
        # The solver weights the squares: of parameters here, CVXPY would make a dense square matrix.
        cost = linear @ sources + cp.sum_squares(sources) / 2
        if problem.budget is not None:
            priced.append(risk <= mu_or_budget)
        else:
            cost += mu_or_budget * risk

        solver = ClarabelSolver()
        self._layer = CvxpyLayer(
            cp.Problem(cp.Minimize(cost), [*rules, *priced]),
            parameters=parameters,
            variables=[sources, *(rule.dual_variables[0] for rule in priced)],
            solver=solver,
        )
        solver.bind(self._layer.ctx)

    def solve(self, problem: Problem, of_risk: list[Tensor], known: Answer | None = None) -> Answer:
        """Solve with a ``RiskBound``'s inputs. Only they and the small inputs go to the host.

        Gradients are whole only from a solve whose answer is already ``known``.
        """
        device, reach, size = problem.tail.device, problem.reach(), problem.horizon.size
        all_bounds = bounds_of(problem, self._limits)
        linear, curvature = problem.linear, problem.curvature.detach()
        if known is not None:
            linear = linear + (problem.curvature - curvature) * known.sources
            all_bounds = _tied_to_holder(all_bounds, known.held_above)
        inputs = [
            problem.load - problem.horizon.fixed_injection,
            all_bounds[:, self._bounded].minimum(reach),
            linear,
            *of_risk,
            problem.weight_or_bound(),
            *([] if problem.inflow is None else [problem.inflow]),
        ]
        reports: list[Report] = []

        def solve(curvature: Tensor, *parameters: Tensor) -> tuple[Tensor, ...]:
            return self._layer(*parameters, solver_args={"reports": reports, "curvature": curvature.numpy()})

        results = as_one_step(solve, *(part.cpu() for part in (curvature, *inputs)))
        sources, bus_price, on_bounds, *on_budget = (part.to(device) for part in results)

        above, below = torch.zeros_like(all_bounds).index_copy(1, self._bounded, on_bounds).chunk(2, 1)
        status = torch.tensor([report.status.value for report in reports], dtype=torch.int8, device=device)
        return Answer(
            sources=sources,
            bus_price=bus_price,
            limit_key=self._limits.keys.expand(len(sources), -1),
            limit_dual=(above - below)[:, size:],
            multiplier=problem.mu if problem.mu is not None else on_budget[0],
            status=status.masked_fill((sources.abs() > 0.99 * reach).any(1), Status.UNBOUNDED),
            iterations=torch.tensor([report.iterations for report in reports], device=device),
            residuals=reach.new_tensor([report.residuals for report in reports]),
            held_above=above > below,
        )


def _tied_to_holder(bounds: Tensor, held_above: Tensor) -> Tensor:
    """Equal bounds can both have any price. Their gradient belongs to the one that holds the value."""
    upper, lower = bounds.chunk(2, 1)
    holder, equal = torch.where(held_above, upper, -lower), upper == -lower
    return torch.cat([torch.where(equal, holder, upper), torch.where(equal, -holder, lower)], 1)


def users_rules(
    constraints: Callable[..., Any] | None, horizon: Horizon, sources: Any, reading: Any
) -> list[Any]:
    """Over several periods, the expressions that users get have a first axis of periods."""
    if constraints is None:
        return []
    host = horizon.network.host
    generation = horizon.output(host.elements.kinds.generators) @ sources
    flow = (
        cp.multiply(np.tile(host.flow.carries * 1.0, horizon.periods), reading)
        if host.branch_count
        else reading
    )
    parts = [generation, sources[horizon.wind], flow]
    if horizon.has_periods:
        parts = [
            cp.reshape(part, (horizon.periods, part.size // horizon.periods), order="C") for part in parts
        ]
    rules = constraints(*parts)
    rules = list(rules) if isinstance(rules, list | tuple) else [rules]
    for position, rule in enumerate(rules):
        if not isinstance(rule, cp.Constraint):
            raise InputError(f"constraints must return CVXPY constraints, but item {position} is {rule!r}.")
        if not rule.is_dcp() or any(
            v.attributes["boolean"] or v.attributes["integer"] for v in rule.variables()
        ):
            raise InputError(f"constraints must be convex by CVXPY's rules, but item {position} is not.")
        if rule.parameters():
            raise InputError(f"constraints item {position} holds a CVXPY Parameter. Use plain numbers.")
    return rules
