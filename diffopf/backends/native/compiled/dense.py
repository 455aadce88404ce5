"""One member's dense network block."""

from diffopf.backends.native.compiled.algebra import (
    add_gram,
    add_scaled,
    backward,
    cholesky,
    dot,
    fill,
    forward,
)
from diffopf.backends.native.compiled.jit import loop
from diffopf.backends.native.compiled.member import Member, Point, Scratch
from diffopf.backends.native.settings import Settings


@loop
def factorize(member: Member, work: Scratch, settings: Settings) -> bool:
    variables, rows, dense = len(member.lower), len(member.rhs), member.farms + 1
    wind, size = variables - dense, rows + member.has_budget
    for i in range(variables):
        work.inverse[i] = 1 / work.diagonal[i]
    for i in range(dense):
        fill(work.wind_factor[i], 0.0)
    add_gram(work.wind_factor, work.j, dense, work.h)
    for i in range(dense):
        work.wind_factor[i, i] += work.diagonal[wind + i]
        for k in range(i + 1):
            if work.inverse[wind + i] == 0 or work.inverse[wind + k] == 0:
                work.wind_factor[i, k] = 0.0
    if not cholesky(work.wind_factor, dense, settings.pivot_lift):
        return False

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
    return cholesky(work.row_factor, size, settings.pivot_lift)


@loop
def solve(member: Member, work: Scratch, step: Point) -> None:
    """``step`` comes with the force and the row forces, and ``work.push`` with gamma."""
    variables, rows, farms = len(member.lower), len(member.rhs), member.farms
    wind, size = variables - farms - 1, rows + member.has_budget
    force, dense, duals, push, weighted = step.x, step.x[wind:], step.y[:size], work.push, work.total
    for s in range(len(push)):
        weighted[s] = work.h[s] * push[s]
    for i in range(wind):
        force[i] *= work.inverse[i]
    for i in range(farms + 1):
        dense[i] = dense[i] - dot(work.j[i], weighted) if work.inverse[wind + i] > 0 else 0.0
    forward(work.wind_factor, dense)
    for row in range(size):
        through_units = dot(force[:wind], member.matrix[row]) if row < rows else 0.0
        duals[row] += through_units + dot(dense, work.coupling[row])
    forward(work.row_factor, duals)
    backward(work.row_factor, duals)
    for row in range(size):
        add_scaled(dense, -duals[row], work.coupling[row])
    backward(work.wind_factor, dense)
    reaction = step.slack[:wind]  # free until the step is expanded
    fill(reaction, 0.0)
    for row in range(rows):
        add_scaled(reaction, duals[row], member.matrix[row])
    for i in range(wind):
        force[i] -= reaction[i] * work.inverse[i]
    for i in range(farms + 1):
        add_scaled(push, dense[i], work.j[i])
    for s in range(len(push)):
        push[s] *= work.h[s]
