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
from diffopf.grid.model import Ints
from diffopf.grid.power_flow import selection


def finite_bounds(problem: Problem, frame: Frame) -> Ints:
    """Of x's upper bounds and then its lower ones, those that are no stand-in for infinity."""
    upper, lower = ((bound < problem.big_m).any(0).cpu().numpy() for bound in (frame.upper, -frame.lower))
    upper[-1 - problem.scenarios.shape[2] :] = True  # until the risk is exact, only this holds a commitment
    upper[-1] = lower[-1] = upper[_in_cones(problem, frame)] = False
    return np.flatnonzero(np.r_[upper, lower])


def _in_cones(problem: Problem, frame: Frame) -> Ints:
    """The values in x that second-order cones bound."""
    values = frame.shared.rows.values
    parts = (np.r_[values[family.name]][-sum(family.cones) :] for family in problem.families if family.cones)
    return np.concatenate([np.arange(0), *parts])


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
    ) -> None:
        horizon, rows, count = problem.horizon, frame.shared.rows, frame.lower.shape[1]
        self._bounded = horizon.network.placed(bounded)
        x, sides = cp.Variable(count), selection(bounded, 2 * count)
        rhs, bounds, linear = map(cp.Parameter, (frame.rhs.shape[1], len(bounded), count))
        of_risk, mu_or_budget = [cp.Parameter(shape) for shape in risk_shapes], cp.Parameter()
        risk, wind = x[-1], x[rows.sources][horizon.wind]
        priced = [rows.matrix.entries @ x == rhs, (sides[:, :count] - sides[:, count:]) @ x <= bounds]
        rules, apex = risk_rules(risk, wind, of_risk), []
        if len(in_cones := _in_cones(problem, frame)):
            apex = [cp.Parameter(len(in_cones))]
            sizes = [size for family in problem.families for size in family.cones]
            for part in np.split(np.arange(len(in_cones)), np.cumsum(sizes)[:-1]):
                room = apex[0][part] - x[in_cones[part]]
                rules.append(cp.SOC(room[0], room[1:]))
        self._in_cones = horizon.network.placed(in_cones)
        # The solver weights the squares: of parameters here, CVXPY would make a dense square matrix.
        cost = linear @ x + cp.sum_squares(x) / 2
        if problem.budget is not None:
            priced.append(risk <= mu_or_budget)
        else:
            cost += mu_or_budget * risk
        solver = ClarabelSolver()
        self._layer = CvxpyLayer(
            cp.Problem(cp.Minimize(cost), [*rules, *priced]),
            parameters=[rhs, bounds, linear, *of_risk, mu_or_budget, *apex],
            variables=[x, *(rule.dual_variables[0] for rule in priced)],
            solver=solver,
        )
        solver.bind(self._layer.ctx)

    def solve(self, frames: Frames, frame: Frame, of_risk: list[Tensor], known: Answer | None) -> Answer:
        """Solve with a ``RiskBound``'s inputs. Only they and the frame go to the host.

        Gradients are whole only from a solve whose answer is already ``known``.
        """
        problem, device = frames.problem, frame.rhs.device
        all_bounds = torch.cat([frame.upper, -frame.lower], 1)
        linear, curvature = frame.linear, frame.curvature.detach()
        if known is not None:
            linear = linear + (frame.curvature - curvature) * known.x
            all_bounds = _tied_to_holder(all_bounds, known.held_above)
        of_frame = curvature, frame.rhs, all_bounds[:, self._bounded], linear
        inputs = [*of_frame, *of_risk, problem.weight_or_bound()]
        inputs += [frame.upper[:, self._in_cones]] if len(self._in_cones) else []
        reports: list[Report] = []

        def solve(curvature: Tensor, *parameters: Tensor) -> tuple[Tensor, ...]:
            return self._layer(*parameters, solver_args={"reports": reports, "curvature": curvature.numpy()})

        on_host = as_one_step(solve, *(part.cpu() for part in inputs))
        x, y, on_bounds, *on_budget = (part.to(device) for part in on_host)
        bound_prices = torch.zeros_like(all_bounds).index_copy(1, self._bounded, on_bounds.detach())
        above, below = bound_prices.chunk(2, 1)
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
