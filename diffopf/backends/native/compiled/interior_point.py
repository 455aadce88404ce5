"""Mehrotra's predictor-corrector method on one member, as in ``native/interior_point.py``."""

import math

from diffopf.backends.native.compiled import newton
from diffopf.backends.native.compiled.algebra import add_scaled, dot, fill, total_of
from diffopf.backends.native.compiled.jit import STEPS, STOP, inlined, larger, loop
from diffopf.backends.native.compiled.member import (
    Member,
    Point,
    Scratch,
    SparseBlock,
    box,
    hinge,
    step_from,
    tail,
)
from diffopf.backends.native.compiled.start import start
from diffopf.backends.native.settings import (
    LEAST_MARGIN,
    LEAST_PRICE_SHARE,
    NEGLIGIBLE,
    PATIENCE,
    REFINED,
    REFINEMENTS,
    SETTLED,
    STALL_STEPS,
    Settings,
)
from diffopf.grid.model import Floats, Ints


@inlined
def solve(
    member: Member,
    sparse: SparseBlock | None,
    point: Point,
    work: Scratch,
    settings: Settings,
    sizes: Floats,
    control: Ints,
) -> tuple[bool, int]:
    """Fills ``point``, and ``sizes`` with its residuals and error. Returns convergence and the steps."""
    step = step_from(point, work)
    widest = max(member.power_scale, _largest(member.rhs)), max(member.price_scale, _largest(member.linear))
    typical = member.power_scale, max(member.price_scale, LEAST_PRICE_SHARE * widest[1])
    power, price = widest if settings.wide_start else typical
    two_lengths = settings.two_lengths and _largest(member.softness) == 0
    weight = start(member, point, work, power, price, settings)
    halved_error, idle, steps, settled = math.inf, 0, 0, False
    while True:
        _residuals(member, sparse, point, work)
        gap = dot(point.slack, point.dual)
        gap_error = _measure(member, point, work, gap, weight, settings, sizes)
        to_go = max(sizes[3], gap_error / settings.last_gap_aim)
        given_mu = 1.0 if member.has_budget else max(point.y[-1], 1.0)
        size = max(_largest(point.y[:-1]), gap / weight / widest[0])
        diverged = not math.isfinite(gap) or size > settings.divergence * widest[1] * given_mu
        acceptable = sizes[3] <= settings.allowance and not diverged
        halved_error, idle = (to_go, 0) if to_go < halved_error / 2 else (halved_error, idle + 1)
        stalled = acceptable and idle >= (STALL_STEPS if sizes[3] <= 1 else PATIENCE)
        done = not to_go > 1 or (settled and max(sizes[3], gap_error / settings.gap_aim) <= 1)
        is_last = done or stalled or diverged or steps == settings.max_steps or control[STOP] != 0
        if is_last or not newton.factorize(member, sparse, point, work):
            return acceptable, steps
        left = 1.0
        for is_predictor in (True, False):
            newton.solve(member, sparse, work, step, not is_predictor and sizes[3] < settings.refine_below)
            primal, dual, by_slacks, second_order = _survey(point, step, work)
            if not math.isfinite(second_order):
                return acceptable, steps
            if not two_lengths:
                primal = dual = max(primal, dual)
            if is_predictor:
                primal, dual = 1 / max(1.0, primal), 1 / max(1.0, dual)
                left = 1 - dual + ((primal - dual) * by_slacks + primal * dual * second_order) / gap
                left = min(max(left, 0.0), 1.0)
                _aim(point, step, work, left * left * left * gap / weight, math.sqrt(min(primal, dual)))
            else:
                fraction = 1 - min(max(left, LEAST_MARGIN), settings.margin)
                _move(point, step, fraction / max(primal, fraction), fraction / max(dual, fraction))
        settled = _largest(step.x[:-1]) < SETTLED * member.power_scale
        steps += 1
        control[STEPS] += 1


@inlined
def adjoint(member: Member, sparse: SparseBlock | None, point: Point, total: Point, work: Scratch) -> bool:
    """Leaves the step in ``total``. Returns whether the matrix at ``point`` could be factorized."""
    step = step_from(point, work)
    is_factorized = newton.factorize(member, sparse, point, work)
    for values in (total.x, total.y, total.slack, total.dual, work.change):
        fill(values, 0.0)
    if not is_factorized:
        return False
    per_price, first_error = member.power_scale / member.price_scale, 0.0
    for refinement in range(REFINEMENTS + 1):
        _residuals(member, sparse, total, work)
        rows = len(member.rhs)
        on_rows = max(_largest(work.rows[:rows]), abs(work.rows[rows]) / member.price_scale)
        error = max(_largest(work.stationarity), on_rows / per_price)
        first_error = first_error if refinement else error
        if not error > REFINED * first_error:
            break
        newton.solve(member, sparse, work, step, True)
        _move(total, step, 1.0, 1.0)
        x_is_settled = _largest(step.x) <= NEGLIGIBLE * _largest(total.x)
        if x_is_settled and _largest(step.y[:-1]) <= NEGLIGIBLE * _largest(total.y[:-1]):
            break
    return True


@loop
def _aim(point: Point, predictor: Point, work: Scratch, target: float, damping: float) -> None:
    for i in range(len(work.change)):
        product = target * work.weights[i] - damping * predictor.slack[i] * predictor.dual[i]
        work.change[i] = product * work.inverse_dual[i] - point.slack[i]


@loop
def _move(point: Point, step: Point, primal: float, dual: float) -> None:
    add_scaled(point.x, primal, step.x)
    add_scaled(point.slack, primal, step.slack)
    add_scaled(point.y, dual, step.y)
    add_scaled(point.dual, dual, step.dual)


@loop
def _survey(point: Point, step: Point, work: Scratch) -> tuple[float, float, float, float]:
    """The largest shares that a step takes off a slack and off a dual, and two terms of the gap after it."""
    primal = dual = by_slacks = second_order = 0.0
    for i in range(len(step.slack)):
        primal = larger(primal, -step.slack[i] * work.inverse_slack[i])
        dual = larger(dual, -step.dual[i] * work.inverse_dual[i])
        by_slacks += step.slack[i] * point.dual[i]
        second_order += step.slack[i] * step.dual[i]
    return primal, dual, by_slacks, second_order


@loop
def _residuals(member: Member, sparse: SparseBlock | None, point: Point, work: Scratch) -> None:
    variables, rows, farms = len(member.lower), len(member.rhs), member.farms
    hinges, count = member.threshold.shape
    stationarity, wind = work.stationarity, variables - farms - 1
    z_lower, z_upper = box(point.dual, variables)
    for i in range(variables):
        stationarity[i] = member.linear[i] + member.curvature[i] * point.x[i] + z_upper[i] - z_lower[i]
    if sparse is not None:
        (first, column), entries = sparse.rows.matrix, sparse.rows.entries
        for row in range(rows):
            total = -member.rhs[row]
            for at in range(first[row], first[row + 1]):
                stationarity[column[at]] += entries[at] * point.y[row]
                total += entries[at] * point.x[column[at]]
            work.rows[row] = total
        for k in range(len(member.row_linear)):
            at_row, i = sparse.rows.cost_row[k], sparse.rows.cost_column[k]
            rise = member.row_curvature[k] * point.x[i]
            stationarity[i] += (member.row_linear[k] + rise) * point.y[at_row]
            work.rows[at_row] += (member.row_linear[k] + rise / 2) * point.x[i]
    else:
        for row in range(rows):
            add_scaled(stationarity, point.y[row], member.matrix[row])
            work.rows[row] = dot(point.x, member.matrix[row]) - member.rhs[row]
    for index in range(hinges):
        z_a, _ = hinge(point.dual, variables, count, hinges, index)
        stationarity[wind + index % farms] += dot(z_a, member.slope[index])
    stationarity[-1] += point.y[rows] * member.eta_cost - total_of(tail(point.dual, variables, count)[0])
    for i in range(variables):
        stationarity[i] = stationarity[i] if member.upper[i] > member.lower[i] else 0.0

    work.rows[rows] = 0.0
    if member.has_budget:
        risk = member.eta_cost * point.x[-1] + dot(member.excess_cost, tail(point.slack, variables, count)[1])
        for index in range(hinges):
            risk += dot(member.mean_cost, hinge(point.slack, variables, count, hinges, index)[1])
        work.rows[rows] = risk - member.mu_or_budget


@loop
def _largest(values: Floats) -> float:
    largest = 0.0
    for i in range(len(values)):
        largest = larger(largest, abs(values[i]))
    return largest


@loop
def _measure(
    member: Member, point: Point, work: Scratch, gap: float, weight: float, settings: Settings, sizes: Floats
) -> float:
    """Fills ``sizes``, and returns the gap as a multiple of its tolerance."""
    power, price, rows = member.power_scale, member.price_scale, len(member.rhs)
    mu, largest_dual = point.y[rows], _largest(point.y[:rows])
    primal = _largest(work.rows[:rows])
    dual = max(_largest(work.stationarity[:-1]), price * abs(work.stationarity[-1]))
    sizes[0], sizes[1], sizes[2], sizes[3] = primal, dual, gap, math.inf
    if not math.isfinite(gap):
        return math.inf
    dearest = price + max(largest_dual, price * min(mu, 1e3))
    error = max(
        primal / (power + 1e-3 * _largest(member.rhs)),
        abs(work.rows[rows]) / (price * power + abs(member.mu_or_budget)),
        dual / dearest,
    )
    gap_error = gap / weight / (dearest * power * settings.gap_tolerance)
    sizes[3] = max(error / settings.residual_tolerance, gap_error)
    return gap_error
