"""An oracle for cases without a published figure."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

import diffopf
from diffopf.grid.model import DcLines, Generators

MAX_BUSES = 15_000  # beyond this the oracle takes too long


def independent_objective(grid: diffopf.Grid) -> float | None:
    """The DC-OPF over angles and flows in CVXPY, which shares no code with the solver. None if infeasible."""
    rules: list[Any] = []

    def at(bus: np.ndarray) -> csr_array:
        return csr_array((np.ones(len(bus)), (bus, np.arange(len(bus)))), shape=(len(grid.load), len(bus)))

    def bound(value: cp.Expression, low: np.ndarray, high: np.ndarray) -> None:
        fixed = low == high
        below, above = np.isfinite(low) & ~fixed, np.isfinite(high) & ~fixed
        rules.extend([value[fixed] == low[fixed]] if fixed.any() else [])
        rules.extend([value[below] >= low[below]] if below.any() else [])
        rules.extend([value[above] <= high[above]] if above.any() else [])

    def dispatch(units: Generators | DcLines) -> tuple[cp.Variable, Any]:
        power, live, cost = cp.Variable(len(units.p_min)), units.in_service, units.cost
        bound(power, np.where(live, units.p_min, 0), np.where(live, units.p_max, 0))
        total = cost.constant[live].sum() + cost.linear @ power
        if cost.quadratic.any():
            total += cost.quadratic @ cp.square(power)
        for kink, rise in zip(cost.kink_at.T, cost.kink_rise.T, strict=True):
            total += (live * rise) @ cp.pos(power - kink)
        return power, total

    branches, lines = grid.branches, grid.dc_lines
    incidence = at(branches.from_bus) - at(branches.to_bus)
    flow, angle = cp.Variable(len(branches.limit)), cp.Variable(len(grid.load))  # MW and mrad
    carries = branches.in_service & (branches.susceptance != 0)
    across = incidence.T @ angle
    drop = cp.multiply(1e3 / branches.susceptance[carries], flow[carries])
    rules.append(drop == across[carries] - 1e3 * branches.shift[carries])
    bound(flow, np.where(carries, -branches.limit, 0), np.where(carries, branches.limit, 0))
    slack = np.where(branches.in_service, 0, np.inf)
    bound(across, 1e3 * branches.angle_min - slack, 1e3 * branches.angle_max + slack)

    generation, cost = dispatch(grid.generators)
    injection = at(grid.generators.bus) @ generation - incidence @ flow
    if len(lines.p_min):
        sent, line_cost = dispatch(lines)
        arrives = cp.multiply(1 - lines.loss_fraction, sent) - lines.in_service * lines.loss_fixed
        injection += at(lines.to_bus) @ arrives - at(lines.from_bus) @ sent
        cost += line_cost
    rules.append(angle[np.argmax(grid.buses.is_reference)] == 0)
    problem = cp.Problem(cp.Minimize(cost), [*rules, injection == grid.load + grid.buses.shunt])
    problem.solve(solver=cp.HIGHS if problem.is_lp() else cp.CLARABEL)
    if problem.status not in (cp.OPTIMAL, cp.INFEASIBLE):
        raise diffopf.SolverError(f"the independent statement ended as {problem.status}")
    return float(problem.value) if problem.status == cp.OPTIMAL else None
