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
from diffopf.errors import InputError
from diffopf.grid.model import Floats

# Clarabel can overshoot the best point it passed, mostly with second-order cones. Then it is asked for less.
_TOLERANCES = (1e-12, 1e-10, 1e-9, 1e-8)
_POLISHING_STEPS, _POLISHED, _LOST = 12, 1e-12, 1e4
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
        dims = context.cone_dims
        if dims.exp or dims.psd or dims.p3d or dims.pnd:
            raise InputError(
                "constraints must be linear, convex quadratic or second-order cones, "
                "but they need an exponential, power or semidefinite cone. Approximate them piecewise."
            )
        self._cones = [clarabel.ZeroConeT(dims.zero), clarabel.NonnegativeConeT(dims.nonneg)]
        self._cones += [clarabel.SecondOrderConeT(size) for size in dims.soc]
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
        upper = sparse.triu(program.hessian, format="csc")
        for tolerance in _TOLERANCES:
            answer = clarabel.DefaultSolver(
                upper, program.linear, program.matrix, program.bound, self._cones, _settings(tolerance)
            ).solve()
            status = _STATUSES.get(str(answer.status), Status.FAILED)
            if status in (Status.INFEASIBLE, Status.UNBOUNDED):
                return status, answer.iterations, None
            x, z, s = (np.array(part) for part in (answer.x, answer.z, answer.s))
            if np.isfinite(z - s).all() and (polished := _polish(program, x, z - s)):
                x, v = polished
                return Status.OPTIMAL, answer.iterations, _Optimum(program, x, program.dual(v), v)
            if status == Status.OPTIMAL and not program.dims.soc:
                return status, answer.iterations, _Optimum(program, x, z, z - s)
        return Status.FAILED, answer.iterations, None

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
