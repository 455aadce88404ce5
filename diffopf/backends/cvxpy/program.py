"""The dispatch with a fixed number of risk planes, stated in CVXPY on the sparse power-flow equations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from scipy import sparse
from torch import Tensor

from diffopf.backends.cvxpy.conic import ClarabelSolver, Report
from diffopf.backends.first_order import as_one_step
from diffopf.backends.problem import Problem, Solution, Status
from diffopf.errors import InputError
from diffopf.grid.network import Network
from diffopf.grid.power_flow import one_sided, selection


class Program:
    def __init__(
        self, network: Network, constraints: Callable[..., Any] | None, plane_count: int, has_budget: bool
    ) -> None:
        flow, units, farms, buses = network.flow, network.units, network.farm_count, network.bus_count
        sources, risk = cp.Variable(network.unit_count + farms), cp.Variable()
        wind, injection = sources[network.unit_count :], cp.Variable(buses)
        load, wind_min = cp.Parameter(buses), cp.Parameter(farms)
        adjustable = cp.Parameter(network.shedder_count + farms)  # upper bounds of the last sources
        planes, mu_or_budget = cp.Parameter((plane_count, farms + 1)), cp.Parameter()

        balance = injection == network.placement @ sources + network.fixed_injection - load
        rules = [
            balance,
            network.membership[network.supplied] @ injection == 0,
            wind >= wind_min,
            sources[-adjustable.size :] <= adjustable,
            risk >= planes[:, :-1] @ wind + planes[:, -1],
            risk >= 0,
        ]
        unit_rows, unit_bounds = one_sided(units.lower, units.upper)
        if len(unit_bounds):
            rules.append(unit_rows @ sources[: network.unit_count] <= unit_bounds)
        reading: Any = cp.Constant(flow.reading_bias)
        if flow.system.shape[0]:
            state = cp.Variable(flow.system.shape[0])
            rules.append(flow.system @ state == flow.gather @ injection + flow.bias)
            reading = flow.to_reading @ state + flow.reading_bias
        if constraints is not None:
            rules += _users_rules(constraints, network, sources, reading)

        hessian = sparse.diags_array(network.curvature).tocsc()
        cost = network.linear @ sources + cp.quad_form(sources, hessian / 2, assume_PSD=True)
        priced = [balance]
        self._line_rows, line_bounds = one_sided(flow.reading_min, flow.reading_max)
        if len(line_bounds):
            priced.append(self._line_rows @ reading <= line_bounds)
        if has_budget:
            priced.append(risk <= mu_or_budget)
        else:
            cost += mu_or_budget * risk

        solver = ClarabelSolver()
        self._layer = CvxpyLayer(
            cp.Problem(cp.Minimize(cost), [*rules, *priced[1:]]),
            parameters=[load, wind_min, adjustable, planes, mu_or_budget],
            variables=[sources, *(rule.dual_variables[0] for rule in priced)],
            solver=solver,
        )
        solver.bind(self._layer.ctx)

    def solve(self, problem: Problem, planes: Tensor) -> Solution:
        """Solve with ``planes`` [B, plane_count, K + 1]. Only they and the small inputs go to the host."""
        host, device = problem.network.host, planes.device
        reach = problem.reach()
        adjustable = torch.cat(
            [problem.load.relu()[:, : host.shedder_count], problem.wind_max.minimum(reach)], 1
        )
        mu_or_budget = problem.weight_or_bound()
        inputs = (problem.load, problem.wind_min, adjustable, planes, mu_or_budget)
        reports: list[Report] = []
        solve = partial(self._layer, solver_args={"reports": reports})
        results = as_one_step(solve, *(part.cpu() for part in inputs))
        sources, bus_price, *duals = (part.to(device) for part in results)

        line_dual = planes.new_zeros(len(planes), host.branch_count)
        if self._line_rows.shape[0]:
            branch, sign = (
                torch.tensor(part, device=device) for part in (self._line_rows.indices, self._line_rows.data)
            )
            line_dual = line_dual.index_add(1, branch.long(), duals[0] * sign)
        status = torch.tensor([report.status.value for report in reports], dtype=torch.int8, device=device)
        at_reach = (sources.abs() > 0.99 * reach).any(1)
        return Solution(
            sources=sources,
            bus_price=bus_price,
            line_dual=line_dual,
            multiplier=problem.mu if problem.mu is not None else duals[-1],
            status=status.masked_fill(at_reach, Status.UNBOUNDED),
            iterations=torch.tensor([report.iterations for report in reports], device=device),
            residuals=planes.new_tensor([report.residuals for report in reports]),
        )


def _users_rules(constraints: Callable[..., Any], network: Network, sources: Any, reading: Any) -> list[Any]:
    units, count = network.units, network.generator_count
    to_output = selection(units.element, len(units.fixed)).T.tocsr()[:count]
    to_output.resize(count, sources.size)
    generation = to_output @ sources + units.fixed[:count]
    flow = cp.multiply(network.flow.carries.astype(float), reading) if network.branch_count else reading
    rules = constraints(generation, sources[network.unit_count :], flow)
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
