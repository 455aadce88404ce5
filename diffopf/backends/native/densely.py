"""Solving a subproblem with sparse rows by the torch kernels, which take dense ones. It is for want of Numba.

The dense network block needs a diagonal entry for every variable, and states have none. So they are
substituted first, which turns the other rows into PTDF rows. With s the states, and x the other variables:

    A s + B x = b      s = A^-1 (b - B x)
    C s + D x = d      (D - C A^-1 B) x = d - C A^-1 b

The states keep their places in x, fixed at zero. Afterwards s follows from the first line, and that line's
duals y_b from the states' stationarity: linear_s + A' y_b + C' y_d = 0.
"""

from dataclasses import replace

import torch
from scipy.sparse.linalg import splu
from torch import Tensor
from torch.nn.functional import pad

from diffopf.backends import memory
from diffopf.backends.matrices import Dense, Sparse
from diffopf.backends.native import kernels
from diffopf.backends.native.iterate import Iterate, Termination
from diffopf.backends.native.settings import Settings
from diffopf.backends.native.subproblem import Subproblem
from diffopf.backends.problem import concatenate, select
from diffopf.errors import SolverError

# The most memory for a step's matrices, and the float64 numbers that it needs for each of their entries.
MOST_BYTES, _NUMBERS_PER_ENTRY = 4 * 2**30, 4


def solve(problem: Subproblem, settings: Settings) -> tuple[Iterate, Termination]:
    pieces, form = _pieces(problem), _DenseForm(problem)
    points, outcomes = zip(*(kernels.solve(select(form.problem, at), settings) for at in pieces), strict=True)
    return form.with_states(concatenate(list(points))), concatenate(list(outcomes))


def adjoint(problem: Subproblem, point: Iterate) -> tuple[Iterate, Tensor]:
    pieces, form = _pieces(problem), _DenseForm(problem)
    point = replace(point, y=point.y[:, form.states :])
    steps, factorized = zip(
        *(kernels.adjoint(select(form.problem, at), select(point, at)) for at in pieces), strict=True
    )
    return form.with_states(concatenate(list(steps))), torch.cat(factorized)


def _bytes_for_one(problem: Subproblem) -> int:
    rows, variables = problem.rhs.shape[1], problem.lower.shape[1]
    remaining, farms = rows - problem.shared.rows.state_count, problem.threshold.shape[2]
    return 8 * (rows * variables + _NUMBERS_PER_ENTRY * (remaining + farms) * (remaining + variables))


def _pieces(problem: Subproblem) -> list[slice]:
    """The members that fit in memory together."""
    if problem.row_linear is not None:
        raise SolverError(
            "The CVaR of two stages needs the compiled solver. Install a Numba that works here, as an "
            "earlier warning says, or use mean_weight=1."
        )
    batch, rows = problem.rhs.shape
    needed, allowed = _bytes_for_one(problem), memory.bound_on(problem.rhs.device, MOST_BYTES)
    if needed > allowed:
        raise SolverError(
            f"Without the compiled solver, this problem's {rows:,} constraints would need "
            f"{needed / 2**30:,.1f} GiB of memory, above the limit of {allowed / 2**30:.1f}. "
            "Install a Numba that works here, as an earlier warning says, or use backend='cvxpy'."
        )
    fit = allowed // needed
    return [slice(first, first + fit) for first in range(0, batch, fit)]


class _DenseForm:
    """``problem`` has the same solution as the original, but for the states and their rows' duals."""

    def __init__(self, original: Subproblem) -> None:
        rows, device = original.shared.rows, original.rhs.device
        assert isinstance(rows.matrix, Sparse)
        self.original, self.states = original, rows.state_count
        n, entries = self.states, rows.matrix.entries
        self.a = splu(entries[:n, :n].tocsc()) if n else None
        self.b, self.c, d = (
            torch.from_numpy(part.toarray()).to(device)
            for part in (entries[:n, n:], entries[n:, :n], entries[n:, n:])
        )
        ptdf = self._divided(self.c, "T")  # C A^-1
        matrix = Dense(pad(d - ptdf @ self.b, (n, 0)))
        linear = original.linear[:, n:] - self._divided(original.linear[:, :n], "T") @ self.b
        self.problem = replace(
            original,
            shared=replace(original.shared, rows=replace(rows, matrix=matrix, state_count=0)),
            row_on=original.row_on[:, n:],
            rhs=original.rhs[:, n:] - original.rhs[:, :n] @ ptdf.T,
            linear=pad(linear, (n, 0)),
            lower=pad(original.lower[:, n:], (n, 0)),
            upper=pad(original.upper[:, n:], (n, 0)),
        )

    def with_states(self, point: Iterate) -> Iterate:
        x, original = point.x[:, self.states :], self.original
        states = self._divided(original.rhs[:, : self.states] - x @ self.b.T, "N")
        duals = -self._divided(original.linear[:, : self.states] + point.y @ self.c, "T")
        return replace(point, x=torch.cat([states, x], 1), y=torch.cat([duals, point.y], 1))

    def _divided(self, vectors: Tensor, transposed: str) -> Tensor:
        """A^-1 times each row of ``vectors``, or with "T" its transpose times each."""
        if self.a is None:
            return vectors
        return torch.from_numpy(self.a.solve(vectors.numpy(force=True).T, transposed).T).to(vectors.device)
