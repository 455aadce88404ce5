"""Small dense linear algebra. BLAS would bring its own threads, and overhead that dominates these sizes."""

import math

from diffopf.backends.native.compiled.jit import loop
from diffopf.backends.native.settings import PIVOT_LIFT
from diffopf.grid.model import Floats


@loop
def fill(values: Floats, value: float) -> None:
    for i in range(len(values)):
        values[i] = value


@loop
def total_of(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@loop
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@loop
def add_scaled(target: Floats, scale: float, values: Floats) -> None:
    for i in range(len(target)):
        target[i] += scale * values[i]


@loop
def add_gram(target: Floats, rows: Floats, count: int, weight: Floats) -> None:
    """Add rows diag(weight) rows' to the lower triangle, over the first ``count`` rows.

    Two rows meet four at a time, which saves most loads. Blocks on the edge repeat the last row.
    """
    last = count - 1
    for i in range(0, count, 2):
        p, q = rows[i], rows[min(i + 1, last)]
        for k in range(0, i + 2, 4):
            a, b = rows[k], rows[min(k + 1, last)]
            c, d = rows[min(k + 2, last)], rows[min(k + 3, last)]
            pa = pb = pc = pd = qa = qb = qc = qd = 0.0
            for n in range(len(weight)):
                wp, wq = weight[n] * p[n], weight[n] * q[n]
                pa += wp * a[n]
                pb += wp * b[n]
                pc += wp * c[n]
                pd += wp * d[n]
                qa += wq * a[n]
                qb += wq * b[n]
                qc += wq * c[n]
                qd += wq * d[n]
            sums = (pa, pb, pc, pd, qa, qb, qc, qd)
            for entry in range(8):
                row, column = i + entry // 4, k + entry % 4
                if column <= row <= last:
                    target[row, column] += sums[entry]


@loop
def cholesky(matrix: Floats, size: int) -> bool:
    """Factorize the lower triangle in place, leaving reciprocals on the diagonal. An empty row gets a 1."""
    for i in range(size):
        row = matrix[i]
        for k in range(i):
            row[k] = (row[k] - dot(row[:k], matrix[k])) * matrix[k, k]
        pivot = row[i] * (1 + PIVOT_LIFT * (8 + size)) - dot(row[:i], row) if row[i] != 0 else 1.0
        if not pivot > 0:
            return False
        row[i] = 1 / math.sqrt(pivot)
    return True


@loop
def rotate_into(factor: Floats, values: Floats) -> None:
    """Add values values' to a factorized matrix by Givens rotations, which use ``values`` up."""
    for k in range(len(values)):
        if values[k] != 0:
            tangent = values[k] * factor[k, k]
            cosine = 1 / math.sqrt(1 + tangent * tangent)
            sine = tangent * cosine
            factor[k, k] *= cosine
            for i in range(k + 1, len(values)):
                entry = factor[i, k]
                factor[i, k] = cosine * entry + sine * values[i]
                values[i] = cosine * values[i] - sine * entry


@loop
def forward(factor: Floats, values: Floats) -> None:
    for i in range(len(values)):
        values[i] = (values[i] - dot(values[:i], factor[i])) * factor[i, i]


@loop
def backward(factor: Floats, values: Floats) -> None:
    for i in range(len(values) - 1, -1, -1):
        values[i] *= factor[i, i]
        add_scaled(values[:i], -values[i], factor[i])
