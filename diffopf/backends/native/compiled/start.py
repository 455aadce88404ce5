"""One member's first point, as in ``native/start.py``."""

import math

from diffopf.backends.native.compiled.algebra import fill, total_of
from diffopf.backends.native.compiled.jit import inlined, larger, loop
from diffopf.backends.native.compiled.member import Member, Point, Scratch, hinge, tail
from diffopf.backends.native.settings import (
    GUESS_SCENARIO_SHARE,
    HINGE_BARRIER,
    IDLE_DUAL,
    STARTING_ROOM,
    STEEPEST_FOR_GUESS,
    Settings,
)


@inlined
def start(
    member: Member, point: Point, work: Scratch, power: float, price: float, settings: Settings
) -> float:
    """Also fills the barrier weights, and returns their sum."""
    _weigh(member, work, settings)
    fill(point.y, 0.0)
    gap = member.guess[-1] * power * price
    if not (member.guess[-2] > 0 and _near_guess(member, point, work, gap, price)):
        gap = power * price
        _afresh(member, point, work, gap, power)
    _fill_box(member, point, work, gap)
    return total_of(work.weights)


@loop
def _weigh(member: Member, work: Scratch, settings: Settings) -> None:
    variables, (hinges, count) = len(member.lower), member.threshold.shape
    for i in range(variables):
        free = member.upper[i] > member.lower[i]
        work.weights[i] = work.weights[variables + i] = free if i < variables - 1 else member.eta_cost
    w_c, w_d = tail(work.weights, variables, count)
    average = (total_of(member.excess_cost) + total_of(member.mean_cost)) / count
    for s in range(count):
        cost = member.excess_cost[s] + member.mean_cost[s]
        share = settings.scenario_barrier * larger(cost / average, 1.0)
        w_c[s] = w_d[s] = share * member.excess_cost[s] / cost
        for row in range(2, 2 + 2 * hinges):
            work.weights[2 * variables + row * count + s] = HINGE_BARRIER * share


@loop
def _afresh(member: Member, point: Point, work: Scratch, gap: float, power: float) -> None:
    variables, farms, x = len(member.lower), member.farms, point.x
    hinges, count = member.threshold.shape
    wind = variables - farms - 1
    for i in range(variables):
        mean = total_of(member.threshold[i - wind]) / count if wind <= i < variables - 1 else 0.0
        x[i] = _inside(member, i, mean, power)
    spent = 4 * hinges * STARTING_ROOM * gap
    mu = point.y[-1] = (
        spent / larger(member.mu_or_budget, spent) if member.has_budget else member.mu_or_budget
    )

    room, loss = STARTING_ROOM * gap / mu, work.total
    fill(loss, 0.0)
    for index in range(hinges):
        s_a, s_b = hinge(point.slack, variables, count, hinges, index)
        z_a, z_b = hinge(point.dual, variables, count, hinges, index)
        slope, threshold, committed = member.slope[index], member.threshold[index], x[wind + index % farms]
        for s in range(count):
            owed = slope[s] * (committed - threshold[s])
            z_a[s] = z_b[s] = mu * (member.excess_cost[s] / 2 + member.mean_cost[s]) / 2
            s_b[s] = larger(owed, 0.0) + 4 * room
            s_a[s] = s_b[s] - owed + member.softness[s] * slope[s] * z_a[s]
            loss[s] += s_b[s]
    x[-1] = min(total_of(loss) / count, member.upper[-1] / 2)
    s_c, s_d = tail(point.slack, variables, count)
    z_c, z_d = tail(point.dual, variables, count)
    for s in range(count):
        z_c[s] = z_d[s] = mu * member.excess_cost[s] / 2
        s_d[s] = larger(loss[s] - x[-1], 0.0) + 2 * room
        s_c[s] = s_d[s] - (loss[s] - x[-1]) + member.softness_of_c[s] * z_c[s]


@loop
def _near_guess(member: Member, point: Point, work: Scratch, gap: float, price: float) -> bool:
    """Returns whether the guess helps. If not, the point is left unfinished."""
    variables, farms, x, guess = len(member.lower), member.farms, point.x, member.guess
    hinges, count = member.threshold.shape
    wind = variables - farms - 1
    for i in range(variables):
        margin = gap / (abs(guess[variables + i]) + price) if i < variables - 1 else gap
        x[i] = _inside(member, i, guess[i], margin)
    mu = point.y[-1] = guess[-2] if member.has_budget else member.mu_or_budget

    share, excess = GUESS_SCENARIO_SHARE * gap, work.total
    leaning = 1 + hinges * HINGE_BARRIER
    w_c, _ = tail(work.weights, variables, count)
    s_c, s_d = tail(point.slack, variables, count)
    z_c, z_d = tail(point.dual, variables, count)
    for index in range(hinges):
        if mu * total_of(member.slope[index]) / count > STEEPEST_FOR_GUESS * price:
            return False
    for s in range(count):
        lead = -x[-1]
        for index in range(hinges):
            lead += member.slope[index, s] * larger(x[wind + index % farms] - member.threshold[index, s], 0.0)
        z_c[s], z_d[s] = _centred(mu * member.excess_cost[s], lead, leaning * share * w_c[s], share * w_c[s])
    fill(excess, -x[-1])
    for index in range(hinges):
        s_a, s_b = hinge(point.slack, variables, count, hinges, index)
        z_a, z_b = hinge(point.dual, variables, count, hinges, index)
        w_a, _ = hinge(work.weights, variables, count, hinges, index)
        slope, threshold, committed = member.slope[index], member.threshold[index], x[wind + index % farms]
        for s in range(count):
            owed, product = slope[s] * (committed - threshold[s]), share * w_a[s]
            z_a[s], z_b[s] = _centred(z_c[s] + mu * member.mean_cost[s], owed, product, product)
            s_a[s], s_b[s] = product / z_a[s], product / z_b[s]
            excess[s] += s_b[s]
    for s in range(count):
        above, below = share * w_c[s] / z_c[s], share * w_c[s] / z_d[s]
        s_c[s], s_d[s] = larger(above, below - excess[s]), larger(below, above + excess[s])
    return True


@loop
def _centred(total: float, lead: float, first: float, second: float) -> tuple[float, float]:
    moment = lead * total
    root = math.sqrt((moment + first - second) * (moment + first - second) + 4 * first * second)
    part = 2 * total * (second if lead > 0 else first) / (root + abs(moment) + first + second)
    return (total - part, part) if lead > 0 else (part, total - part)


@loop
def _inside(member: Member, i: int, value: float, margin: float) -> float:
    margin = min((member.upper[i] - member.lower[i]) / 2, margin)
    return min(larger(value, member.lower[i] + margin), member.upper[i] - margin)


@loop
def _fill_box(member: Member, point: Point, work: Scratch, gap: float) -> None:
    variables = len(member.lower)
    for i in range(variables):
        free, value = member.upper[i] > member.lower[i], point.x[i]
        for at, distance in ((i, value - member.lower[i]), (variables + i, member.upper[i] - value)):
            point.slack[at] = distance if free else 1.0
            point.dual[at] = gap * work.weights[at] / distance if free else IDLE_DUAL
