"""Clarabel inside a CvxpyLayer, with its status kept and a derivative that survives degeneracy.

The layer's stock solvers drop the status, lose small gradients, and either solve the derivative's system
inexactly or make it dense.
"""

from typing import Any, NamedTuple

import clarabel
import numpy as np
from cvxpylayers.interfaces.base import SolverInterface
from scipy import sparse

from diffopf.backends.cvxpy.optimality import ConeProgram
from diffopf.backends.problem import Status
from diffopf.grid.model import Floats, Ints

# Clarabel can overshoot the best point it passed, mostly with second-order cones. Then it is asked for less.
_TOLERANCES = (1e-12, 1e-10, 1e-9, 1e-8)
_POLISHING_STEPS, _POLISHED, _LOST = 12, 1e-12, 1e4
_ACCEPTED_GAP, _LARGEST_PRICE = 1e-7, 1e6
_STATUSES = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.OPTIMAL,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
}


class Report(NamedTuple):
    status: Status
    iterations: int
    residuals: tuple[float, float, float]


class _Optimum(NamedTuple):
    program: ConeProgram
    x: Floats
    z: Floats
    v: Floats


class ClarabelSolver(SolverInterface):
    """Call ``bind`` once the layer exists. Each solve appends a ``Report`` to ``solver_args["reports"]``.

    ``solver_args["curvature"]`` [B, n] holds each member's weights on the objective's n squares.
    """

    canon_solver = "CLARABEL"
    supports_quad_obj = True

    def bind(self, context: Any) -> None:
        self._constraint_layout = context.reduced_A.problem_data_index
        self._hessian_layout = context.reduced_P.problem_data_index

    def solve_numpy(
        self, P: Floats | None, q: Floats, A: Floats, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[Floats, Floats, _Optimum | None]:
        augmented = _assemble(A, self._constraint_layout)  # [-A | b]
        matrix, bound, linear = -augmented[:, :-1], augmented[:, [-1]].toarray()[:, 0], q[:-1]
        hessian = _assemble(P * solver_args["curvature"][len(solver_args["reports"])], self._hessian_layout)
        matrix.eliminate_zeros()
        program = ConeProgram(hessian, linear, matrix, bound, dims)
        status, iterations, optimum = self._optimize(program)
        if optimum is None:
            solver_args["reports"].append(Report(status, iterations, (0.0, 0.0, 0.0)))
            return np.zeros(len(linear)), np.zeros(len(bound)), None
        _, x, z, v = optimum
        primal, dual = matrix @ x + z - v - bound, hessian @ x + linear + matrix.T @ z
        residuals = np.abs(primal).max(), np.abs(dual).max(), abs(float((z - v) @ z))
        solver_args["reports"].append(Report(status, iterations, residuals))
        return x, z, optimum

    def _optimize(self, program: ConeProgram) -> tuple[Status, int, _Optimum | None]:
        for tolerance in _TOLERANCES:
            status, iterations, x, z, s = _run_clarabel(program, tolerance)
            if status in (Status.INFEASIBLE, Status.UNBOUNDED):
                return status, iterations, None
            if np.isfinite(z - s).all() and (polished := _polish(program, x, z - s)):
                x, v = polished
                return Status.OPTIMAL, iterations, _Optimum(program, x, program.dual(v), v)
            # Clarabel measures its gap against its own duals, which may have grown without need.
            is_closed = abs(s @ z) <= _ACCEPTED_GAP * (1 + np.abs(program.linear) @ np.abs(x))
            if status == Status.OPTIMAL and not program.dims.soc and is_closed:
                return status, iterations, _Optimum(program, x, z, z - s)
        return Status.FAILED, iterations, None

    def derivative_numpy(
        self, dprimal: Floats, ddual: Floats, saved_state: _Optimum | None
    ) -> tuple[Any, ...]:
        rows, starts, shape = self._constraint_layout
        if saved_state is None:
            return None, np.zeros(shape[1]), np.zeros(len(rows))
        program, x, z, v = saved_state
        on_x, on_rows = program.adjoint(v, dprimal, ddual)
        on_x, columns = np.append(on_x, 0.0), np.repeat(np.arange(shape[1]), np.diff(starts))
        return None, -on_x, z[rows] * on_x[columns] + on_rows[rows] * np.append(x, 1.0)[columns]


def _run_clarabel(program: ConeProgram, tolerance: float) -> tuple[Status, int, Floats, Floats, Floats]:
    """The status, the steps, x, z and s.

    Two bounds that meet leave no interior: their duals grow until Clarabel's relative tolerances mean little.
    So it gets each such pair as one equation.
    """
    matrix, dims = program.matrix.tocsr(), program.dims
    upper, lower = _meeting_bounds(matrix, program.bound, dims)
    others = np.setdiff1d(np.arange(len(program.bound)), np.r_[upper, lower])
    rows = np.r_[upper, others]
    cones = [
        clarabel.ZeroConeT(len(upper) + dims.zero),
        clarabel.NonnegativeConeT(dims.nonneg - 2 * len(upper)),
    ]
    cones += [clarabel.SecondOrderConeT(size) for size in dims.soc]
    # Huge prices times huge loads would pass for a proof of infeasibility.
    money = max(1.0, np.abs(program.linear).max() / _LARGEST_PRICE)
    hessian, linear = sparse.triu(program.hessian, format="csc") / money, program.linear / money
    answer = clarabel.DefaultSolver(
        hessian, linear, matrix[rows].tocsc(), program.bound[rows], cones, _settings(tolerance)
    ).solve()
    z, s = np.zeros((2, len(program.bound)))
    z[rows], s[rows] = money * np.array(answer.z), answer.s
    z[upper], z[lower] = z[upper].clip(min=0), -z[upper].clip(max=0)
    return _STATUSES.get(str(answer.status), Status.FAILED), answer.iterations, np.array(answer.x), z, s


def _meeting_bounds(matrix: sparse.csr_array, bound: Floats, dims: Any) -> tuple[Ints, Ints]:
    """The rows x_j <= b and -x_j <= -b, pair by pair."""
    rows = dims.zero + np.flatnonzero(np.diff(matrix.indptr)[dims.zero : dims.zero + dims.nonneg] == 1)
    row_of = np.full((2, matrix.shape[1]), -1)
    for side, sign in enumerate((1, -1)):
        chosen = rows[matrix.data[matrix.indptr[rows]] == sign]
        row_of[side, matrix.indices[matrix.indptr[chosen]]] = chosen
    upper, lower = row_of[:, (row_of >= 0).all(0) & (bound[row_of].sum(0) == 0)]
    return upper, lower


def _polish(program: ConeProgram, x: Floats, v: Floats) -> tuple[Floats, Floats] | None:
    """On curved cones and near ties Clarabel stops short of what a derivative needs. Newton goes the rest."""
    for _ in range(_POLISHING_STEPS):
        x, v = program.newton_step(x, v)
        error = program.error(x, v)
        if error < _POLISHED:
            return x, v
        if not error < _LOST:
            break
    return None


def _assemble(values: Floats, layout: Any) -> sparse.csc_array:
    return sparse.csc_array((values, layout[0], layout[1]), shape=layout[2])


def _settings(tolerance: float) -> clarabel.DefaultSettings:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = _TOLERANCES[-1]
    return settings
