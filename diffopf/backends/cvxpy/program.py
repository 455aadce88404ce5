"""A frame under a bound on its risk, stated in CVXPY. Its last variable, eta, stands for the risk."""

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
from diffopf.backends.frame import Frame, Frames
from diffopf.backends.problem import Problem, Solution
from diffopf.errors import InputError
from diffopf.grid.horizon import Horizon
from diffopf.grid.model import Ints
from diffopf.grid.power_flow import selection


def finite_bounds(problem: Problem, frame: Frame) -> Ints:
    """Of x's upper bounds and then its lower ones, those that are no stand-in for infinity."""
    upper, lower = ((bound < problem.big_m).any(0).cpu().numpy() for bound in (frame.upper, -frame.lower))
    upper[-1 - problem.scenarios.shape[2] :] = True  # until the risk is exact, only this holds a commitment
    upper[-1] = lower[-1] = False
    return np.flatnonzero(np.r_[upper, lower])


@dataclass(frozen=True, eq=False)
class Answer(Solution):
    x: Tensor  # [B, V]
    held_above: Tensor  # [B, V], whether it is the upper bound that has a price


class Program:
    """For frames with the rows of this one, whose ``finite_bounds`` are the ``bounded`` ones."""

    def __init__(
        self,
        problem: Problem,
        frame: Frame,
        bounded: Ints,
        risk_rules: Callable[..., list[Any]],
        risk_shapes: tuple[tuple[int, ...], ...],
        constraints: Callable[..., Any] | None,
    ) -> None:
        horizon, rows, count = problem.horizon, frame.shared.rows, frame.lower.shape[1]
        self._bounded = horizon.network.placed(bounded)
        x, sides = cp.Variable(count), selection(bounded, 2 * count)
        rhs, bounds, linear = (
            cp.Parameter(frame.rhs.shape[1]),
            cp.Parameter(len(bounded)),
            cp.Parameter(count),
        )
        of_risk, mu_or_budget = [cp.Parameter(shape) for shape in risk_shapes], cp.Parameter()
        risk, wind = x[-1], x[rows.sources][horizon.wind]
        priced = [rows.matrix.entries @ x == rhs, (sides[:, :count] - sides[:, count:]) @ x <= bounds]
        flow = horizon.network.host.flow
        reading = cp.Constant(np.tile(flow.reading_bias, horizon.periods))
        if rows.state_count:
            reading += horizon.each_period(flow.to_reading) @ x[: rows.state_count]
        rules = risk_rules(risk, wind, of_risk) + users_rules(constraints, horizon, x[rows.sources], reading)
        # The solver weights the squares: of parameters here, CVXPY would make a dense square matrix.
        cost = linear @ x + cp.sum_squares(x) / 2
        if problem.budget is not None:
            priced.append(risk <= mu_or_budget)
        else:
            cost += mu_or_budget * risk
        solver = ClarabelSolver()
        self._layer = CvxpyLayer(
            cp.Problem(cp.Minimize(cost), [*rules, *priced]),
            parameters=[rhs, bounds, linear, *of_risk, mu_or_budget],
            variables=[x, *(rule.dual_variables[0] for rule in priced)],
            solver=solver,
        )
        solver.bind(self._layer.ctx)

    def solve(self, frames: Frames, frame: Frame, of_risk: list[Tensor], known: Answer | None) -> Answer:
        """Solve with a ``RiskBound``'s inputs. Only they and the frame go to the host.

        Gradients are whole only from a solve whose answer is already ``known``.
        """
        problem, device = frames.problem, frame.rhs.device
        all_bounds, linear, curvature = (
            torch.cat([frame.upper, -frame.lower], 1),
            frame.linear,
            frame.curvature.detach(),
        )
        if known is not None:
            linear = linear + (frame.curvature - curvature) * known.x
            all_bounds = _tied_to_holder(all_bounds, known.held_above)
        inputs = [
            curvature,
            frame.rhs,
            all_bounds[:, self._bounded],
            linear,
            *of_risk,
            problem.weight_or_bound(),
        ]
        reports: list[Report] = []

        def solve(curvature: Tensor, *parameters: Tensor) -> tuple[Tensor, ...]:
            return self._layer(*parameters, solver_args={"reports": reports, "curvature": curvature.numpy()})

        x, y, on_bounds, *on_budget = (
            part.to(device) for part in as_one_step(solve, *(p.cpu() for p in inputs))
        )
        above, below = (
            torch.zeros_like(all_bounds).index_copy(1, self._bounded, on_bounds.detach()).chunk(2, 1)
        )
        members = torch.arange(len(x), device=device)
        status = torch.tensor([report.status.value for report in reports], dtype=torch.int8, device=device)
        solution = frames.solution(
            frame,
            members,
            x,
            y,
            multiplier=problem.mu if problem.mu is not None else on_budget[0],
            status=frames.status(frame, members, x, status),
            iterations=torch.tensor([report.iterations for report in reports], device=device),
            residuals=x.new_tensor([report.residuals for report in reports]),
        )
        return Answer(**vars(solution), x=x.detach(), held_above=above > below)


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
    generation = horizon.matrix("generation") @ sources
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
