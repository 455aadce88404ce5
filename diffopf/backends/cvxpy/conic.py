"""Clarabel inside a CvxpyLayer, with its status kept and a derivative that survives degeneracy.

The layer's stock solvers drop the status, lose small gradients, and either solve the derivative's system
inexactly or make it dense. The program is

    minimize x' P x / 2 + q' x    subject to    A x + s = b,  s in a cone

With the dual z, write v = z - s, so that z is the projection of v on the dual cone, with Jacobian D. The
optimality conditions P x + q + A' z = 0 and A x + z - v = b then have the Jacobian [[P, A' D], [A, D - I]].
Redundant planes and equally cheap units make it singular, so it is factorized with a small shift, and
iterative refinement takes the shift back out.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import clarabel
import numpy as np
from cvxpylayers.interfaces.base import SolverInterface
from scipy import sparse
from scipy.sparse.linalg import splu

from diffopf.backends.problem import Status
from diffopf.errors import InputError
from diffopf.grid.model import Floats

_TOLERANCE, _ACCEPTED_TOLERANCE = 1e-12, 1e-8
_SHIFT = 1e-9
_REFINEMENTS = 3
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


@dataclass(frozen=True, eq=False)
class _Optimum:
    matrix: sparse.csc_array
    hessian: sparse.csc_array
    x: Floats
    z: Floats
    s: Floats


class ClarabelSolver(SolverInterface):
    """Call ``bind`` once the layer exists. Each solve appends a ``Report`` to ``solver_args["reports"]``."""

    canon_solver = "CLARABEL"
    supports_quad_obj = True

    def bind(self, context: Any) -> None:
        self._dims = dims = context.cone_dims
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
        hessian = sparse.csc_array((len(linear),) * 2) if P is None else _assemble(P, self._hessian_layout)
        matrix.eliminate_zeros()
        answer = clarabel.DefaultSolver(
            sparse.triu(hessian, format="csc"), linear, matrix, bound, self._cones, _settings()
        ).solve()
        status = _STATUSES.get(str(answer.status), Status.FAILED)
        if status != Status.OPTIMAL:
            solver_args["reports"].append(Report(status, answer.iterations, (0.0, 0.0, 0.0)))
            return np.zeros(len(linear)), np.zeros(len(bound)), None
        x, z, s = (np.array(part) for part in (answer.x, answer.z, answer.s))
        residuals = (
            np.abs(matrix @ x + s - bound).max(),
            np.abs(hessian @ x + linear + matrix.T @ z).max(),
            s @ z,
        )
        solver_args["reports"].append(Report(status, answer.iterations, residuals))
        return x, z, _Optimum(matrix, hessian, x, z, s)

    def derivative_numpy(
        self, dprimal: Floats, ddual: Floats, saved_state: _Optimum | None
    ) -> tuple[Any, ...]:
        rows, starts, shape = self._constraint_layout
        if saved_state is None:
            return None, np.zeros(shape[1]), np.zeros(len(rows))
        optimum, size = saved_state, len(dprimal)
        slope = self._projection_slope(optimum.z - optimum.s)
        transposed = sparse.block_array(
            [
                [optimum.hessian, optimum.matrix.T],
                [slope @ optimum.matrix, slope - sparse.eye_array(shape[0])],
            ]
        )
        shift = sparse.diags_array(np.repeat([_SHIFT, -_SHIFT], [size, shape[0]]))
        factor = splu((transposed + shift).tocsc())
        incoming = np.concatenate([dprimal, slope @ ddual])
        adjoint = np.zeros_like(incoming)
        for _ in range(_REFINEMENTS):
            adjoint += factor.solve(incoming - transposed @ adjoint)

        of_x, columns = np.append(adjoint[:size], 0.0), np.repeat(np.arange(shape[1]), np.diff(starts))
        of_entries = (
            optimum.z[rows] * of_x[columns] + adjoint[size:][rows] * np.append(optimum.x, 1.0)[columns]
        )
        return None, -of_x, of_entries

    def _projection_slope(self, v: Floats) -> sparse.csr_array:
        zero, at = self._dims.zero, self._dims.zero + self._dims.nonneg
        parts = [sparse.diags_array(np.concatenate([np.ones(zero), v[zero:at] > 0]))]
        for size in self._dims.soc:
            parts.append(_cone_slope(v[at : at + size]))
            at += size
        return sparse.block_diag(parts, format="csr")


def _cone_slope(v: Floats) -> Floats:
    """The Jacobian of the projection on a second-order cone."""
    radius = np.linalg.norm(v[1:])
    if radius <= abs(v[0]):
        return np.eye(len(v)) * (v[0] > 0)
    direction, ratio = v[1:] / radius, v[0] / radius
    rest = (1 + ratio) * np.eye(len(direction)) - ratio * np.outer(direction, direction)
    return np.block([[np.ones((1, 1)), direction[None]], [direction[:, None], rest]]) / 2


def _assemble(values: Floats, layout: Any) -> sparse.csc_array:
    return sparse.csc_array((values, layout[0], layout[1]), shape=layout[2])


def _settings() -> clarabel.DefaultSettings:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = (
        _ACCEPTED_TOLERANCE
    )
    return settings
