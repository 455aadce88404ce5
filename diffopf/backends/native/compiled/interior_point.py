"""Mehrotra's predictor-corrector method on one member."""

import math

from diffopf.backends.native.compiled import newton
from diffopf.backends.native.compiled.algebra import add_scaled, dot, fill
from diffopf.backends.native.compiled.jit import STEPS, STOP, larger, loop
from diffopf.backends.native.compiled.member import Member, Point, Scratch, SparseRows, box, hinge, tail
from diffopf.backends.native.settings import IDLE_DUAL, Settings
from diffopf.grid.model import Floats, Ints


@loop
def solve(
    member: Member,
    sparse: SparseRows,
    point: Point,
    step: Point,
    work: Scratch,
    settings: Settings,
    sizes: Floats,
    control: Ints,
) -> tuple[bool, int]:
    """Leaves the solution in ``point`` and its residuals in ``sizes``. Returns convergence and the steps."""
    widest = max(member.power_scale, _largest(member.rhs)), max(member.price_scale, _largest(member.linear))
    power, price = widest if settings.wide_start else (member.power_scale, member.price_scale)
    weight = _start(member, point, work, power, price, settings)
    halved_error, idle, steps = math.inf, 0, 0
    while True:
        _residuals(member, sparse, point, work)
        gap = dot(point.slack, point.dual)
        error = _measure(member, point, work, gap, weight, settings, sizes)
        given_mu = 1.0 if member.has_budget else max(point.y[-1], 1.0)
        size = max(_largest(point.y[:-1]), gap / weight / widest[0])
        diverged = not math.isfinite(gap) or size > settings.divergence * widest[1] * given_mu
        acceptable = error <= settings.stall_allowance and not diverged
        halved_error, idle = (error, 0) if error < halved_error / 2 else (halved_error, idle + 1)
        stalled = acceptable and idle >= settings.stall_steps
        if not error > 1 or stalled or diverged or steps == settings.max_steps:
            if acceptable and settings.final_step:
                _finish(member, sparse, point, step, work, settings)
            return acceptable, steps
        if control[STOP] or not _advance(member, sparse, point, step, work, gap, weight, settings):
            return acceptable, steps
        steps += 1
        control[STEPS] += 1


@loop
def _finish(
    member: Member, sparse: SparseRows, point: Point, step: Point, work: Scratch, settings: Settings
) -> None:
    if not newton.factorize(member, sparse, point, work, settings):
        return
    _negate(point.slack, work.change)
    newton.solve(member, sparse, work, step, settings)
    if math.isfinite(dot(step.slack, step.dual)):
        moves = _largest(step.x[:-1]) / member.power_scale + _largest(step.y[:-1]) / member.price_scale
        length = 1.0
        if moves + abs(step.y[-1]) >= settings.tiny_step:
            length /= max(1.0, _shrinkage(work.inverse_slack, work.inverse_dual, step.slack, step.dual))
        add_scaled(point.x, length, step.x)
        add_scaled(point.y, length, step.y)


@loop
def _negate(values: Floats, target: Floats) -> None:
    for i in range(len(target)):
        target[i] = -values[i]


@loop
def _advance(
    member: Member,
    sparse: SparseRows,
    point: Point,
    step: Point,
    work: Scratch,
    gap: float,
    weight: float,
    settings: Settings,
) -> bool:
    if not newton.factorize(member, sparse, point, work, settings):
        return False
    slack, change = point.slack, work.change
    _negate(slack, change)
    newton.solve(member, sparse, work, step, settings)
    length = 1 / max(1.0, _shrinkage(work.inverse_slack, work.inverse_dual, step.slack, step.dual))
    centering = min(max(1 - length + length * length * dot(step.slack, step.dual) / gap, 0.0), 1.0)

    target = centering * centering * centering * gap / weight
    for i in range(len(change)):
        product = target * work.weights[i] - step.slack[i] * step.dual[i]
        change[i] = product * work.inverse_dual[i] - slack[i]
    newton.solve(member, sparse, work, step, settings)
    if not math.isfinite(dot(step.slack, step.dual)):
        return False
    shrinkage = _shrinkage(work.inverse_slack, work.inverse_dual, step.slack, step.dual)
    length = min(settings.boundary_fraction / max(shrinkage, 1e-3), 1.0)
    add_scaled(point.x, length, step.x)
    add_scaled(point.y, length, step.y)
    add_scaled(point.slack, length, step.slack)
    add_scaled(point.dual, length, step.dual)
    return True


@loop
def _shrinkage(inverse_slack: Floats, inverse_dual: Floats, d_slack: Floats, d_dual: Floats) -> float:
    most = 0.0
    for i in range(len(d_slack)):
        most = larger(most, larger(-d_slack[i] * inverse_slack[i], -d_dual[i] * inverse_dual[i]))
    return most


@loop
def _start(
    member: Member, point: Point, work: Scratch, power: float, price: float, settings: Settings
) -> float:
    """Also fills the barrier weights, and returns their sum."""
    variables, farms, x = len(member.lower), member.farms, point.x
    hinges, count = member.threshold.shape
    wind, gap = variables - farms - 1, power * price
    for i in range(variables):
        guess = 0.0
        if wind <= i < variables - 1:
            for s in range(count):
                guess += member.threshold[i - wind, s] / count
        margin = min((member.upper[i] - member.lower[i]) / 2, power)
        x[i] = min(max(guess, member.lower[i] + margin), member.upper[i] - margin)
    spent = 4 * hinges * settings.starting_room * gap
    mu = spent / max(member.mu_or_budget, spent) if member.has_budget else member.mu_or_budget
    fill(point.y, 0.0)
    point.y[len(member.rhs)] = mu

    room, loss = settings.starting_room * gap / mu, work.total
    share, average = work.push, (_sum(member.excess_cost) + _sum(member.mean_cost)) / count
    for s in range(count):
        share[s] = max((member.excess_cost[s] + member.mean_cost[s]) / average, settings.least_barrier_share)
    fill(loss, 0.0)
    for index in range(hinges):
        s_a, s_b = hinge(point.slack, variables, count, hinges, index)
        z_a, z_b = hinge(point.dual, variables, count, hinges, index)
        w_a, w_b = hinge(work.weights, variables, count, hinges, index)
        slope, threshold, committed = member.slope[index], member.threshold[index], x[wind + index % farms]
        for s in range(count):
            owed = slope[s] * (committed - threshold[s])
            z_a[s] = z_b[s] = mu * (member.excess_cost[s] / 2 + member.mean_cost[s]) / 2
            w_a[s] = w_b[s] = settings.hinge_barrier * share[s]
            s_b[s] = max(owed, 0.0) + 4 * room
            s_a[s] = s_b[s] - owed + member.softness[s] * slope[s] * z_a[s]
            loss[s] += s_b[s]
    x[-1] = min(_sum(loss) / count, member.upper[-1] / 2)
    s_c, s_d = tail(point.slack, variables, count)
    z_c, z_d = tail(point.dual, variables, count)
    w_c, w_d = tail(work.weights, variables, count)
    for s in range(count):
        z_c[s] = z_d[s] = mu * member.excess_cost[s] / 2
        in_tail = member.excess_cost[s] / (member.excess_cost[s] + member.mean_cost[s])
        w_c[s] = w_d[s] = settings.tail_barrier * share[s] * in_tail
        s_d[s] = max(loss[s] - x[-1], 0.0) + 2 * room
        s_c[s] = s_d[s] - (loss[s] - x[-1]) + member.soft_c[s] * z_c[s]

    for i in range(variables):
        free = member.upper[i] > member.lower[i]
        for at, distance in ((i, x[i] - member.lower[i]), (variables + i, member.upper[i] - x[i])):
            point.slack[at] = distance if free else 1.0
            work.weights[at] = free if i < variables - 1 else member.eta_cost
            point.dual[at] = gap * work.weights[at] / distance if free else IDLE_DUAL
    return _sum(work.weights)


@loop
def _sum(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@loop
def _residuals(member: Member, sparse: SparseRows, point: Point, work: Scratch) -> None:
    variables, rows, farms = len(member.lower), len(member.rhs), member.farms
    hinges, count = member.threshold.shape
    stationarity, wind = work.stationarity, variables - farms - 1
    z_lower, z_upper = box(point.dual, variables)
    for i in range(variables):
        stationarity[i] = member.linear[i] + member.curvature[i] * point.x[i] + z_upper[i] - z_lower[i]
    if member.is_sparse:
        start, column = sparse.matrix
        for row in range(rows):
            total = -member.rhs[row]
            for at in range(start[row], start[row + 1]):
                stationarity[column[at]] += sparse.entries[at] * point.y[row]
                total += sparse.entries[at] * point.x[column[at]]
            work.rows[row] = total
    else:
        for row in range(rows):
            add_scaled(stationarity, point.y[row], member.matrix[row])
            work.rows[row] = dot(point.x, member.matrix[row]) - member.rhs[row]
    for index in range(hinges):
        z_a, _ = hinge(point.dual, variables, count, hinges, index)
        stationarity[wind + index % farms] += dot(z_a, member.slope[index])
    stationarity[-1] += point.y[rows] * member.eta_cost - _sum(tail(point.dual, variables, count)[0])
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
    power, price, rows = member.power_scale, member.price_scale, len(member.rhs)
    mu, largest_dual = point.y[rows], _largest(point.y[:rows])
    primal = _largest(work.rows[:rows])
    dual = max(_largest(work.stationarity[:-1]), price * abs(work.stationarity[-1]))
    sizes[0], sizes[1], sizes[2] = primal, dual, gap
    if not math.isfinite(gap):
        return math.inf
    dearest = price + max(largest_dual, price * min(mu, 1e3))
    error = max(
        primal / (power + 1e-3 * _largest(member.rhs)),
        abs(work.rows[rows]) / (price * power + abs(member.mu_or_budget)),
        dual / dearest,
    )
    return max(error / settings.residual_tolerance, gap / weight / (dearest * power * settings.gap_tolerance))
