"""What is left of the Newton system without the scenario variables. With d = (dp, d eta):

    diagonal dx + matrix' dy + column d mu + sum_s j_s tail_dual_s = rhs_x
    (matrix dx, column . d - self_term d mu) = -rhs_y        tail_dual_s = h_s (gamma_s + j_s . d)

Eliminating the units and (p, eta) leaves a system in the rows' duals. The torch kernels take dense rows only;
``compiled/ldl.py`` factorizes sparse ones.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from diffopf.backends.matrices import Dense
from diffopf.backends.native.fusion import beside, on_diagonal
from diffopf.backends.native.settings import PIVOT_LIFT
from diffopf.backends.native.subproblem import Subproblem


class Reduced(NamedTuple):
    diagonal: Tensor  # [B, V]
    free: Tensor  # [B, V], 0 for a fixed variable and else 1
    j: Tensor  # [B, K + 1, S]
    h: Tensor  # [B, S]
    budget: Tensor | None  # [B, K + 2]: column, then self_term


def factorize(problem: Subproblem, reduced: Reduced) -> "DenseBlock":
    matrix = problem.shared.rows.matrix
    assert isinstance(matrix, Dense)
    return DenseBlock(matrix.entries, problem.row_on, reduced)


class DenseBlock:
    """Where ``factorized`` [B] is False, its solutions mean nothing."""

    def __init__(self, matrix: Tensor, row_on: Tensor, reduced: Reduced) -> None:
        diagonal, free, self.j, self.h, budget = reduced
        first_farm = matrix.shape[1] - self.j.shape[1]
        self.units, self.dense = slice(first_farm), slice(first_farm, None)
        self.free, self.on, self.unit_rows = free[:, self.dense], row_on.double(), matrix[:, self.units]

        self.wind_factor, wind_ok = _wind_factor(diagonal[:, self.dense], self.free, self.j, self.h)

        self.unit_inverse = (free / diagonal)[:, self.units]
        row_matrix = (self.unit_rows * self.unit_inverse[:, None]) @ self.unit_rows.T
        row_matrix = row_matrix * self.on[:, None] * self.on[..., None]
        coupling = matrix[:, self.dense].T * self.on[:, None]
        if budget is not None:
            coupling = beside(coupling, budget[:, :-1, None])
            row_matrix = torch.nn.functional.pad(row_matrix, (0, 1, 0, 1))
            row_matrix[:, -1, -1] = budget[:, -1]
        self.coupling = _forward(self.wind_factor, coupling * self.free[..., None])  # [B, K + 1, rows]
        self.row_factor, row_ok = _cholesky(row_matrix.baddbmm(self.coupling.mT, self.coupling))
        self.factorized = wind_ok & row_ok

    def solve(self, rhs_x: Tensor, rhs_y: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """dx, the duals' step with d mu last if there is a budget, and tail_dual."""
        rows, on_units = len(self.unit_rows), rhs_x[:, self.units]
        through_units = (on_units * self.unit_inverse) @ self.unit_rows.T * self.on
        rhs_y = rhs_y + torch.nn.functional.pad(through_units, (0, rhs_y.shape[1] - rows))
        on_wind = (rhs_x[:, self.dense] - times(self.j, self.h * gamma)) * self.free

        half = _forward(self.wind_factor, on_wind[..., None])
        duals = _forward(self.row_factor, rhs_y[..., None].baddbmm(self.coupling.mT, half))
        duals = _backward(self.row_factor, duals)
        dense = _backward(self.wind_factor, half.baddbmm(self.coupling, duals, alpha=-1))
        units = (on_units - duals[:, :rows, 0] @ self.unit_rows) * self.unit_inverse
        return (
            beside(units, dense[..., 0]),
            duals[..., 0],
            self.h * (gamma + (dense.mT @ self.j)[:, 0]),
        )


def _wind_factor(diagonal: Tensor, free: Tensor, j: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of diagonal + sum_s h j j', in two passes (shifted CholeskyQR2).

    Between equally priced farms, only the tie-break curves the cost, and forming that sum rounds it away.
    The second pass finds it again, where the first factor has evened out the sizes.
    """
    root = beside(j * h.sqrt()[:, None], diagonal.sqrt().diag_embed()) * free[..., None]
    first, first_ok = _cholesky(root @ root.mT)
    evened = _forward(first, root)
    second, second_ok = _cholesky(evened @ evened.mT)
    return first @ second, first_ok & second_ok


def _cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Factorize in spite of rounding and of the empty rows that fixed variables and ignored limits leave."""
    size = matrix.shape[1]
    matrix = on_diagonal(matrix, lambda pivot: pivot * (1 + PIVOT_LIFT * (8 + size)) + (pivot == 0))
    factor, info = torch.linalg.cholesky_ex(matrix)
    return factor, info == 0


def _forward(factor: Tensor, right_side: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right_side, upper=False)


def _backward(factor: Tensor, right_side: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor.mT, right_side, upper=True)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector[:, None] @ matrix.mT)[:, 0]
