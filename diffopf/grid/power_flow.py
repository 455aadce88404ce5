"""DC power flow from one sparse factorization."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from diffopf.errors import InputError
from diffopf.grid.model import Bools, Branches, Floats, Grid, Ints

# Zero-reactance branches get this share of a typical reactance, which settles the split around their loops.
_TIE_REACTANCE = 1e-10
# The same few lines bind again and again, so their PTDF rows are kept, up to this many numbers.
_KEPT_PTDF_ENTRIES = 2**22


class PowerFlow:
    """The affine map from bus injections to angles and branch readings.

    The state holds the angles of the buses that are no reference, then the flows of the zero-reactance
    branches. It solves ``system @ state = gather @ injection + bias``; a reference bus takes up whatever its
    island's injections leave over.

    A branch's *reading* is what its limits bound: its flow, or, where it carries nothing, its angle
    difference scaled to MW. Angle limits are folded into ``reading_min`` and ``reading_max``.
    """

    def __init__(self, grid: Grid) -> None:
        branches, bus_count = grid.branches, len(grid.buses.number)
        susceptance = np.where(branches.in_service, branches.susceptance, 0.0)
        self.carries = susceptance != 0
        ties = np.isinf(susceptance)
        ordinary = np.where(ties, 0.0, susceptance)
        typical = float(np.median(np.abs(ordinary[ordinary != 0]))) if ordinary.any() else 1.0
        incidence = selection(branches.from_bus, bus_count) - selection(branches.to_bus, bus_count)

        links = abs(incidence[self.carries])
        self.island = connected_components(links.T @ links, directed=False)[1].astype(np.int64)
        by_preference = np.argsort(~grid.buses.is_reference, kind="stable")
        self.reference = by_preference[np.unique(self.island[by_preference], return_index=True)[1]]
        others = np.setdiff1d(np.arange(bus_count), self.reference)

        # Angles are stored times a typical susceptance, which puts the whole state in MW.
        state_size = len(others) + ties.sum()
        self.gather = selection(others, bus_count)
        self.gather.resize(state_size, bus_count)
        self.to_angle = (self.gather.T / typical).tocsr()
        tie_states = selection(np.arange(len(others), state_size), state_size)
        tie_flow = (selection(np.flatnonzero(ties), len(ties)).T @ tie_states).tocsr()
        spread = incidence @ self.gather.T
        to_flow = sparse.diags_array(ordinary / typical) @ spread + tie_flow
        self.system = (spread.T @ to_flow + tie_flow.T @ (spread - _TIE_REACTANCE * tie_flow)).tocsc()
        self.bias = spread.T @ (ordinary * branches.shift) + tie_flow.T @ (typical * branches.shift)

        same_island = self.island[branches.from_bus] == self.island[branches.to_bus]
        idle = branches.in_service & ~self.carries & same_island
        self.to_reading = (to_flow + sparse.diags_array(idle.astype(float)) @ spread).tocsr()
        self.reading_bias = -ordinary * branches.shift
        self.outflow = (incidence.T @ sparse.diags_array(self.carries * 1.0)).tocsr()  # [buses, readings]
        self._stiffness = ordinary / typical
        self.gain = np.where(idle, typical, susceptance)  # MW of reading for each radian across the branch
        self.angle_min, self.angle_max = _angle_limits(branches, self.carries, self.gain)
        limit = np.where(self.carries, branches.limit, np.inf)
        self.reading_min = np.maximum(self.angle_min, -limit)
        self.reading_max = np.minimum(self.angle_max, limit)
        self.reference_angle = np.where(grid.buses.is_reference, grid.buses.angle, 0.0)[self.reference]
        self._factorize()
        state = self._solve(self.bias)  # with nothing injected
        self.angle_at_rest = self.to_angle @ state + self.reference_angle[self.island]
        self.reading_at_rest = self.to_reading @ state + self.reading_bias
        self._ptdf: dict[int, Floats] = {}

    def _factorize(self) -> None:
        size = self.system.shape[0]
        try:
            # Without being told of the symmetry, SuperLU takes tens of times as long on a large grid.
            symmetric: dict[str, Any] = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
            self._factor = splu(self.system, permc_spec="MMD_AT_PLUS_A", **symmetric) if size else None
            probe = np.cos(np.arange(size))
            singular = not np.allclose(self._solve(self.system @ probe), probe, rtol=0, atol=1e-4)
        except RuntimeError:
            singular = True
        if singular:
            raise InputError(
                "The grid's DC flow equations are singular: its reactances cancel, as when a negative "
                "reactance runs parallel to an equal positive one. Correct those branches or merge them."
            )

    def _solve(self, right_side: Floats) -> Floats:
        return right_side if self._factor is None else self._factor.solve(right_side)

    def respond(self, injection: Floats) -> Floats:
        """The linear part of the map: injections [n, buses] to angles and readings [n, buses + branches]."""
        state = self._solve(self.gather @ injection.T)
        return np.hstack([(self.to_angle @ state).T, (self.to_reading @ state).T])

    def respond_transposed(self, weight: Floats) -> Floats:
        """The transpose of ``respond``."""
        on_angle, on_reading = np.split(weight.T, [len(self.island)])
        return (self.gather.T @ self._solve(self.to_angle.T @ on_angle + self.to_reading.T @ on_reading)).T

    def weighted_ptdf(self, weight: sparse.csr_array) -> Floats:
        """The sum [n, buses] of the branches' PTDF rows under each row of ``weight`` [n, branches]."""
        branches, known = np.unique(weight.indices), self._ptdf
        if not 0 < len(branches) <= 2 * weight.shape[0]:
            return self._ptdf_of(weight)
        if len(known) * len(self.island) > _KEPT_PTDF_ENTRIES:
            known = self._ptdf = {}
        if new := [branch for branch in branches.tolist() if branch not in known]:
            known.update(zip(new, self._ptdf_of(selection(np.array(new), len(self.carries))), strict=True))
        entries = weight.data, branches.searchsorted(weight.indices), weight.indptr
        among = sparse.csr_array(entries, shape=(weight.shape[0], len(branches)))
        return among @ np.array([known[branch] for branch in branches.tolist()])

    def _ptdf_of(self, weight: sparse.csr_array) -> Floats:
        return self._solve((weight @ self.to_reading).toarray().T).T @ self.gather

    def outage_factors(self, lost: Ints) -> Floats:
        """The share [len(lost), branches] of each lost branch's flow that moves to each branch.

        Losing a branch acts as the phase shift on it that stops its flow, which holds for ties too.
        """
        own = np.arange(len(lost)), lost
        change = np.ascontiguousarray((self.to_reading @ self._solve(self.to_reading[lost].toarray().T)).T)
        change[own] -= self._stiffness[lost]
        if (stuck := np.abs(change[own]) <= 1e-12 * np.abs(self._stiffness[lost])).any():
            raise InputError(
                f"Without branch row {lost[stuck][0] + 1}, the reactances cancel and there is no DC flow. "
                "Leave that branch out of outages."
            )
        return change * self.carries / -change[own][:, None]


def selection(columns: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix that picks these entries of a vector."""
    count = len(columns)
    return sparse.csr_array((np.ones(count), np.array(columns), np.arange(count + 1)), shape=(count, width))


def _angle_limits(branches: Branches, carries: Bools, gain: Floats) -> tuple[Floats, Floats]:
    """As bounds on each reading, where ``gain`` is its change in MW per radian across the branch."""
    shift = np.where(carries, branches.shift, 0.0)
    ends = np.stack([branches.angle_min - shift, branches.angle_max - shift])
    # A tie's angle difference is its shift: inside its limits the ends become infinite, and outside them
    # both become the same infinity, which no flow meets.
    with np.errstate(invalid="ignore"):
        ends = np.where(gain < 0, ends[::-1], ends) * gain
    unlimited = np.array([[-np.inf], [np.inf]])
    low, high = np.where(np.isnan(ends) | (gain == 0), unlimited, ends)
    return low, high
