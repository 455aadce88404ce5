"""One member's dense network block."""

import math

from diffopf.backends.native.compiled.algebra import (
    add_gram,
    add_scaled,
    backward,
    cholesky,
    dot,
    fill,
    forward,
    rotate_into,
)
from diffopf.backends.native.compiled.jit import loop
from diffopf.backends.native.compiled.member import Member, Point, Scratch

# Above this h |j|^2, in typical prices over powers, the rounding of a scenario's term could hide a tie-break.
_STIFF = 1e3


@loop
def factorize_wind(member: Member, work: Scratch) -> bool:
    """The Cholesky factor of diagonal + sum_s h j j', over (p, eta).

    Between equally priced farms, only the tie-break curves the cost. Adding the few scenarios on the tail's
    edge would round that away, so they are rotated into the factor instead.
    """
    factor, soft_h, size = work.wind_factor, work.total, member.farms + 1
    diagonal, stiff = work.diagonal[-size:], _STIFF * member.price_scale / member.power_scale
    fill(soft_h, 0.0)
    for i in range(size):
        fill(factor[i], 0.0)
        for s in range(len(soft_h)):
            soft_h[s] += work.j[i, s] * work.j[i, s]
    for s in range(len(soft_h)):
        soft_h[s] = work.h[s] if work.h[s] * soft_h[s] < stiff else 0.0
    add_gram(factor, work.j, size, soft_h)
    for i in range(size):
        factor[i, i] += diagonal[i]  # infinite for a fixed variable, which leaves its column zero
        if diagonal[i] == math.inf:
            fill(factor[i, :i], 0.0)
    if not cholesky(factor, size):
        return False
    for s in range(len(soft_h)):
        if soft_h[s] == 0:
            for i in range(size):
                work.update[i] = math.sqrt(work.h[s]) * work.j[i, s] if diagonal[i] < math.inf else 0.0
            rotate_into(factor, work.update)
    return True


@loop
def factorize_rows(member: Member, work: Scratch) -> bool:
    variables, rows, dense = len(member.lower), len(member.rhs), member.farms + 1
    wind, size = variables - dense, rows + member.has_budget
    for i in range(variables):
        work.inverse[i] = 1 / work.diagonal[i]
    for row in range(size):
        fill(work.row_factor[row, : row + 1], 0.0)
    add_gram(work.row_factor, member.matrix, rows, work.inverse[:wind])
    work.row_factor[rows, rows] = work.budget[dense]
    for row in range(size):
        coupling = work.coupling[row]
        for i in range(dense):
            value = member.matrix[row, wind + i] if row < rows else work.budget[i]
            coupling[i] = value if work.inverse[wind + i] > 0 else 0.0
        forward(work.wind_factor, coupling)
    add_gram(work.row_factor, work.coupling, size, work.ones)
    return cholesky(work.row_factor, size)


@loop
def solve(member: Member, work: Scratch, step: Point) -> None:
    """``step`` comes with the right sides, and ``work.tail_dual`` with gamma."""
    variables, rows, farms = len(member.lower), len(member.rhs), member.farms
    wind, size = variables - farms - 1, rows + member.has_budget
    units, dense, duals, tail_dual, weighted = (
        step.x,
        step.x[wind:],
        step.y[:size],
        work.tail_dual,
        work.total,
    )
    for s in range(len(tail_dual)):
        weighted[s] = work.h[s] * tail_dual[s]
    for i in range(wind):
        units[i] *= work.inverse[i]
    for i in range(farms + 1):
        dense[i] = dense[i] - dot(work.j[i], weighted) if work.inverse[wind + i] > 0 else 0.0
    forward(work.wind_factor, dense)
    for row in range(size):
        through_units = dot(units[:wind], member.matrix[row]) if row < rows else 0.0
        duals[row] += through_units + dot(dense, work.coupling[row])
    forward(work.row_factor, duals)
    backward(work.row_factor, duals)
    for row in range(size):
        add_scaled(dense, -duals[row], work.coupling[row])
    backward(work.wind_factor, dense)
    through_rows = step.slack[:wind]  # free until the step is expanded
    fill(through_rows, 0.0)
    for row in range(rows):
        add_scaled(through_rows, duals[row], member.matrix[row])
    for i in range(wind):
        units[i] -= through_rows[i] * work.inverse[i]
    for i in range(farms + 1):
        add_scaled(tail_dual, dense[i], work.j[i])
    for s in range(len(tail_dual)):
        tail_dual[s] *= work.h[s]
