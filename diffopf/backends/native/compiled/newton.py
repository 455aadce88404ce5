"""One member's Newton system. ``native/newton.py`` derives it, and explains the symbols."""

import math

import numpy as np

from diffopf.backends.native.compiled import dense, ldl
from diffopf.backends.native.compiled.algebra import dot, fill
from diffopf.backends.native.compiled.jit import inlined, larger, loop
from diffopf.backends.native.compiled.member import Member, Point, Scratch, SparseBlock, box, hinge, tail
from diffopf.backends.native.settings import LEAST_CURVATURE, LEAST_TAIL_RATIO
from diffopf.grid.model import Floats


@inlined
def factorize(member: Member, sparse: SparseBlock | None, point: Point, work: Scratch) -> bool:
    _measure_bounds(member, point, work)
    _eliminate_scenarios(member, point.y[-1], work)
    if member.has_budget:
        _budget_row(member, work)
    if len(work.wind_factor) and not dense.factorize_wind(member, work):
        return False
    if sparse is None:
        return dense.factorize_rows(member, work)
    _linearize(member, sparse.rows, point, sparse.factor.entries, work.diagonal)
    reduced, unit = (work.diagonal, work.j, work.h, work.budget), member.power_scale / member.price_scale
    return ldl.factorize(sparse.rows.pattern, sparse.factor, sparse.space, reduced, work.wind_factor, unit)


@loop
def _linearize(member: Member, rows: ldl.SparseRows, point: Point, entries: Floats, diagonal: Floats) -> None:
    """A cost in a row enters the matrix by its slope, and by its curvature times the row's dual."""
    for k in range(len(member.row_linear)):
        i, curvature = rows.cost_column[k], member.row_curvature[k]
        entries[rows.pattern.of_costs[k]] = member.row_linear[k] + curvature * point.x[i]
        diagonal[i] += larger(point.y[rows.cost_row[k]], 0.0) * curvature


@inlined
def _invert(point: Point, work: Scratch, i: int) -> tuple[float, float]:
    slack, dual = point.slack[i], point.dual[i]
    inverse = 1 / (slack * dual)  # divisions are slow, and this one serves the whole step
    work.inverse_slack[i], work.inverse_dual[i], work.change[i] = dual * inverse, slack * inverse, -slack
    return dual * inverse, slack * inverse


@loop
def _measure_bounds(member: Member, point: Point, work: Scratch) -> None:
    """The ratios of all inequalities, the predictor's g, and the diagonal that the box gives."""
    variables = len(member.lower)
    for i in range(2 * variables):
        work.bound_hessian[i] = point.dual[i] * _invert(point, work, i)[0]
    for i in range(np.uint64(2 * variables), np.uint64(len(point.dual))):
        work.ratio[i] = point.slack[i] * _invert(point, work, i)[1]
    k_lower, k_upper = box(work.bound_hessian, variables)
    lift = LEAST_CURVATURE * member.price_scale / member.power_scale
    for i in range(variables):
        lifted = lift if member.state_count <= i < variables - 1 else 0.0
        diagonal = member.curvature[i] + k_lower[i] + k_upper[i] + lifted
        work.diagonal[i] = diagonal if member.upper[i] > member.lower[i] else math.inf


@loop
def _eliminate_scenarios(member: Member, mu: float, work: Scratch) -> None:
    variables, farms = len(member.lower), member.farms
    hinges, count = member.threshold.shape
    softness, loss_ratio, h = member.softness, work.loss_ratio, work.h
    fill(loss_ratio, 0.0)
    for farm in range(farms + 1):
        fill(work.j[farm], 0.0 if farm < farms else -1.0)
    for index in range(hinges):
        farm = index % farms
        r_a, r_b = hinge(work.ratio, variables, count, hinges, index)
        slope, e, alpha, rest = member.slope[index], work.e[index], work.alpha[index], work.rest[index]
        j, diagonal = work.j[farm], 0.0
        for s in range(count):
            soft_a = r_a[s] + softness[s] * slope[s]
            inverse = 1 / (soft_a + r_b[s])
            diagonal += slope[s] * slope[s] * inverse
            e[s], rest[s] = inverse, soft_a * inverse
            alpha[s] = 1 - rest[s] if soft_a < r_b[s] else r_b[s] * inverse  # exactly 1, without dividing
        for s in range(count):
            loss_ratio[s] += rest[s] * r_b[s]
            j[s] += slope[s] * alpha[s]
        work.diagonal[variables - farms - 1 + farm] += diagonal
    r_c, r_d = tail(work.ratio, variables, count)
    lift = LEAST_TAIL_RATIO * member.price_scale * member.power_scale / mu
    for s in range(count):
        work.soft_c[s] = larger(r_c[s] + member.softness_of_c[s], lift / member.excess_cost[s])
        h[s] = 1 / (work.soft_c[s] + r_d[s] + loss_ratio[s])


@loop
def _budget_row(member: Member, work: Scratch) -> None:
    count = len(work.h)
    _, r_d = tail(work.ratio, len(member.lower), count)
    self_term = 0.0
    for s in range(count):
        excess, mean, r_loss = member.excess_cost[s], member.mean_cost[s], work.loss_ratio[s]
        work.b[s] = r_d[s] * excess - r_loss * mean
        work.tail_dual[s] = work.h[s] * work.b[s]
        spread = work.soft_c[s] * (r_d[s] * excess * excess + r_loss * mean * mean)
        self_term += work.h[s] * (spread + r_d[s] * r_loss * (excess + mean) * (excess + mean))
    work.budget[-1] = self_term
    for i in range(member.farms + 1):
        direct = dot(work.j[i], member.mean_cost) if i < member.farms else member.eta_cost
        work.budget[i] = dot(work.j[i], work.tail_dual) + direct


@inlined
def solve(member: Member, sparse: SparseBlock | None, work: Scratch, step: Point, refined: bool) -> None:
    """Fill ``step`` from the residuals and from ``work.change``. Only a sparse solve can be ``refined``."""
    _condense(member, work, step)
    if sparse is None:
        dense.solve(member, work, step)
    else:
        right_sides, unit = (step.x, step.y, work.tail_dual), member.power_scale / member.price_scale
        ldl.solve(sparse.rows.pattern, sparse.factor, sparse.space, right_sides, unit, refined)
    _expand(member, work, step)


@loop
def _condense(member: Member, work: Scratch, step: Point) -> None:
    """Put the right sides in ``step.x`` and ``step.y``, and gamma in ``work.tail_dual``."""
    variables, rows, farms = len(member.lower), len(member.rhs), member.farms
    hinges, count = member.threshold.shape
    g_lower, g_upper = box(work.change, variables)
    k_lower, k_upper = box(work.bound_hessian, variables)
    for i in range(variables):
        step.x[i] = g_lower[i] * k_lower[i] - g_upper[i] * k_upper[i] - work.stationarity[i]
    for row in range(rows + 1):
        step.y[row] = work.rows[row]
    tail_dual = work.tail_dual
    fill(tail_dual, 0.0)
    for index in range(hinges):
        g_a, g_b = hinge(work.change, variables, count, hinges, index)
        slope, e, alpha, rest = member.slope[index], work.e[index], work.alpha[index], work.rest[index]
        dual_offset = 0.0
        for s in range(count):
            dual_offset += slope[s] * e[s] * (g_a[s] - g_b[s])
            tail_dual[s] += alpha[s] * g_a[s] + rest[s] * g_b[s]
        step.x[variables - farms - 1 + index % farms] -= dual_offset
    g_c, g_d = tail(work.change, variables, count)
    risk_offset = (
        dot(member.excess_cost, g_d) + dot(member.mean_cost, tail_dual) if member.has_budget else 0.0
    )
    for s in range(count):
        tail_dual[s] += g_c[s] - g_d[s]
    if member.has_budget:
        for s in range(count):
            risk_offset += work.b[s] * work.h[s] * tail_dual[s]
    step.y[rows] += risk_offset


@loop
def _expand(member: Member, work: Scratch, step: Point) -> None:
    variables, farms = len(member.lower), member.farms
    hinges, count = member.threshold.shape
    wind, d_mu = variables - farms - 1, step.y[len(member.rhs)]
    g_lower, g_upper = box(work.change, variables)
    k_lower, k_upper = box(work.bound_hessian, variables)
    s_lower, s_upper = box(step.slack, variables)
    z_lower, z_upper = box(step.dual, variables)
    for i in range(variables):
        s_lower[i], s_upper[i] = step.x[i], -step.x[i]
    for i in range(variables):
        free = work.diagonal[i] < math.inf
        z_lower[i] = free * (g_lower[i] - step.x[i]) * k_lower[i]
        z_upper[i] = free * (g_upper[i] + step.x[i]) * k_upper[i]

    tail_dual, total, h = work.tail_dual, work.total, work.h
    g_c, g_d = tail(work.change, variables, count)
    r_c, r_d = tail(work.ratio, variables, count)
    s_c, s_d = tail(step.slack, variables, count)
    z_c, z_d = tail(step.dual, variables, count)
    for s in range(count):
        z_c[s] = total[s] = tail_dual[s]
        z_d[s] = -z_c[s]
    if member.has_budget:
        for s in range(count):
            r_loss, mean = work.loss_ratio[s], member.mean_cost[s]
            z_c[s] += h[s] * work.b[s] * d_mu
            z_d[s] += h[s] * (member.excess_cost[s] * (work.soft_c[s] + r_loss) + r_loss * mean) * d_mu
            total[s] = z_c[s] + mean * d_mu
    for s in range(count):
        s_c[s] = g_c[s] - r_c[s] * z_c[s]
        s_d[s] = g_d[s] - r_d[s] * z_d[s]

    softness = member.softness
    for index in range(hinges):
        g_a, g_b = hinge(work.change, variables, count, hinges, index)
        s_a, s_b = hinge(step.slack, variables, count, hinges, index)
        z_a, z_b = hinge(step.dual, variables, count, hinges, index)
        slope, e, alpha, rest = member.slope[index], work.e[index], work.alpha[index], work.rest[index]
        _, r_b = hinge(work.ratio, variables, count, hinges, index)
        d_wind = step.x[wind + index % farms]
        for s in range(count):
            dual_a = e[s] * (g_a[s] - g_b[s] + slope[s] * d_wind) + alpha[s] * total[s]
            z_a[s], z_b[s] = dual_a, total[s] - dual_a
        for s in range(count):
            owed = slope[s] * d_wind
            v = alpha[s] * (g_a[s] + owed) + rest[s] * (g_b[s] - r_b[s] * total[s])
            s_a[s], s_b[s] = v - owed + softness[s] * slope[s] * z_a[s], v
