"""A sparse quadratic program, as solvers take it without CVXPY."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from diffopf.grid.model import Bools, Floats, Ints
from diffopf.grid.power_flow import selection

# In per unit, PIQP and Clarabel need as little as half of the time that they take in MW.
_BASE_MW = 100.0


@dataclass(frozen=True)
class Program:
    """Minimize constant + linear x + curvature x^2 / 2, with x and ``rows @ x`` between their bounds."""

    constant: float
    linear: Floats
    curvature: Floats
    lower: Floats
    upper: Floats
    rows: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    base: float = 1.0  # the MW that x = 1 stands for, and likewise the $ of an objective of 1

    @property
    def free(self) -> Bools:
        return self.lower != self.upper

    @property
    def fixed(self) -> Floats:
        """The fixed variables' values, and zero for the others."""
        return np.where(self.free, 0.0, self.lower)

    def objective(self, x: Floats) -> float:
        return self.base * float(self.constant + x @ (self.linear + self.curvature * x / 2))

    def violation(self, x: Floats) -> float:
        value = self.rows @ x
        excess = [self.lower - x, x - self.upper, self.row_lower - value, value - self.row_upper]
        return self.base * float(np.concatenate(excess).max(initial=0.0))

    def equalities(self) -> tuple[sparse.csr_array, Floats]:
        equal = self.row_lower == self.row_upper
        return self.rows[equal], self.row_upper[equal]

    def inequalities(self) -> tuple[sparse.csr_array, Floats]:
        """All else, the variables' bounds too, as ``rows @ x <= bounds``."""
        unequal = self.row_lower != self.row_upper
        sides, limits = one_sided(self.row_lower[unequal], self.row_upper[unequal])
        box, bounds = one_sided(self.lower, self.upper)
        return sparse.vstack([sides @ self.rows[unequal], box], format="csr"), np.concatenate(
            [limits, bounds]
        )

    def places(self, variables: Ints) -> Ints:
        """Where those that are free stand in ``for_solvers()``."""
        return np.flatnonzero(np.isin(np.flatnonzero(self.free), variables))

    def with_rows(self, rows: sparse.sparray | Floats, lower: Floats, upper: Floats) -> "Program":
        """``rows`` may leave out the last variables."""
        return replace(
            self,
            rows=sparse.vstack([self.rows, widened(rows, len(self.linear))], format="csr"),
            row_lower=np.concatenate([self.row_lower, lower]),
            row_upper=np.concatenate([self.row_upper, upper]),
        )

    def with_variables(self, linear: Floats, lower: Floats | float, upper: Floats | float) -> "Program":
        return joined([self, of_variables(0.0, linear, 0.0, lower, upper)])

    def without_unbounded_rows(self) -> "Program":
        kept = np.isfinite(self.row_lower) | np.isfinite(self.row_upper)
        return replace(
            self, rows=self.rows[kept], row_lower=self.row_lower[kept], row_upper=self.row_upper[kept]
        )

    def for_solvers(self) -> "Program":
        """In per unit, and without fixed variables and unbounded rows, which not every solver drops."""
        free, kept = self.free, self.without_unbounded_rows()
        rows, moved = kept.rows[:, free], kept.rows @ self.fixed
        rows.eliminate_zeros()
        return Program(
            constant=self.objective(self.fixed) / _BASE_MW,
            linear=self.linear[free],
            curvature=self.curvature[free] * _BASE_MW,
            lower=self.lower[free] / _BASE_MW,
            upper=self.upper[free] / _BASE_MW,
            rows=rows,
            row_lower=(kept.row_lower - moved) / _BASE_MW,
            row_upper=(kept.row_upper - moved) / _BASE_MW,
            base=_BASE_MW,
        )


def of_variables(
    constant: float, linear: Floats, curvature: Floats | float, lower: Floats | float, upper: Floats | float
) -> Program:
    zero, none = np.zeros(len(linear)), np.zeros(0)
    rows = sparse.csr_array((0, len(linear)))
    return Program(constant, linear, zero + curvature, zero + lower, zero + upper, rows, none, none)


def joined(parts: list[Program]) -> Program:
    """Side by side, with nothing between them."""
    vectors = ("linear", "curvature", "lower", "upper", "row_lower", "row_upper")
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in vectors
    }
    return replace(
        parts[0],
        constant=sum(part.constant for part in parts),
        rows=sparse.block_diag([part.rows for part in parts], format="csr"),
        **joined,
    )


def widened(rows: sparse.sparray | Floats, width: int) -> sparse.csr_array:
    wide = sparse.csr_array(rows, copy=True)
    wide.resize(wide.shape[0], width)
    return wide


def one_sided(lower: np.ndarray, upper: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """The finite ones among ``lower <= x <= upper``, as ``rows @ x <= bounds``."""
    high, low = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower))
    rows = sparse.vstack([selection(high, len(upper)), -selection(low, len(upper))], format="csr")
    return rows, np.concatenate([upper[high], -lower[low]])
