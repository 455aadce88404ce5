"""The optimality conditions of a cone program: their residual, Newton steps on them, and their adjoint.

    minimize x' P x / 2 + q' x    subject to    A x + s = b,  s in a cone

With the dual z, write v = z - s, so that z is the projection of v on the dual cone, with Jacobian D. The
conditions P x + q + A' z = 0 and A x + z - v = b then have the Jacobian [[P, A' D], [A, D - I]]. Redundant
planes make it singular, so it is factorized with a small shift, which iterative refinement takes back out.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from diffopf.grid.model import Floats

_SHIFT = 1e-11
_REFINEMENTS = 3


@dataclass(frozen=True, eq=False)
class ConeProgram:
    hessian: sparse.csc_array
    linear: Floats
    matrix: sparse.csc_array
    bound: Floats
    dims: Any  # CVXPY's sizes of the zero, non-negative and second-order cones, in that order

    def dual(self, v: Floats) -> Floats:
        return self._projection_slope(v) @ v  # a projection on a cone is homogeneous

    def residuals(self, x: Floats, v: Floats) -> tuple[Floats, Floats]:
        z = self.dual(v)
        return self.hessian @ x + self.linear + self.matrix.T @ z, self.matrix @ x + z - v - self.bound

    def error(self, x: Floats, v: Floats) -> float:
        """The residuals against the size of the prices and of the outputs."""
        dual, primal = (np.abs(part).max() for part in self.residuals(x, v))
        return max(dual / (1 + np.abs(self.linear).max()), primal / (1 + np.abs(x).max()))

    def newton_step(self, x: Floats, v: Floats) -> tuple[Floats, Floats]:
        step = self._solve(self._jacobian(self._projection_slope(v)), np.concatenate(self.residuals(x, v)))
        return x - step[: len(x)], v - step[len(x) :]

    def adjoint(self, v: Floats, of_x: Floats, of_z: Floats) -> tuple[Floats, Floats]:
        """Minus the gradient of q, and the gradient of b, from those of x and z."""
        slope = self._projection_slope(v)
        adjoint = self._solve(self._jacobian(slope).T, np.concatenate([of_x, slope @ of_z]))
        return adjoint[: len(of_x)], adjoint[len(of_x) :]

    def _jacobian(self, slope: sparse.csr_array) -> sparse.csr_array:
        free = slope - sparse.eye_array(len(self.bound))
        return sparse.block_array([[self.hessian, self.matrix.T @ slope], [self.matrix, free]], format="csr")

    def _solve(self, system: sparse.csr_array, right_side: Floats) -> Floats:
        shift = sparse.diags_array(np.repeat([_SHIFT, -_SHIFT], [len(self.linear), len(self.bound)]))
        factor = splu((system + shift).tocsc())
        solution = np.zeros_like(right_side)
        for _ in range(_REFINEMENTS):
            solution += factor.solve(right_side - system @ solution)
        return solution

    def _projection_slope(self, v: Floats) -> sparse.csr_array:
        zero, at = self.dims.zero, self.dims.zero + self.dims.nonneg
        parts = [sparse.diags_array(np.concatenate([np.ones(zero), v[zero:at] > 0]))]
        for size in self.dims.soc:
            parts.append(sparse.coo_array(_cone_slope(v[at : at + size])))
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
