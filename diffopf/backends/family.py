"""A family of constraints, as a solver sees it. The families themselves are in ``diffopf/constraints/``."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffopf.grid.horizon import Horizon, Operation
from diffopf.grid.model import Ints

# The coefficients [rows, periods * elements] of some rows on each quantity that they involve. A quantity is
# the buses' "injection", the branches' "reading", or anything that ``Horizon.matrix`` knows.
Coefficients = dict[str, sparse.csr_array]


class Screening(NamedTuple):
    """How a dispatch stands to the rows that it might break. Each field is [n, candidates]."""

    value: Tensor
    excess: Tensor  # beyond the nearer bound; negative within it
    position: Tensor | None = None  # of each candidate; None if they are all rows, in order


class CostEntries(NamedTuple):
    """Costs that stand in rows: a variable x adds ``linear x + curvature x^2 / 2`` to its row.

    Unlike coefficients, they are differentiable and each member's own. Such a row may have no lower bound.
    """

    position: Ints  # [variables] of each one's row; -1 for none
    linear: Tensor  # [B, variables]
    curvature: Tensor  # [B, variables], >= 0


@dataclass(frozen=True, eq=False)
class Family:
    """The rows ``lower <= coefficients @ quantities <= upper``, in MW. A row is known by its *position*.

    The bounds are differentiable and each member's own. The coefficients are constants that all members
    share. Every tensor field has the batch's axis first.
    """

    lower: Tensor  # [B, rows]
    upper: Tensor  # [B, rows]

    name: ClassVar[str]
    is_equation: ClassVar[bool] = False  # whether ``lower`` is always ``upper``
    is_lazy: ClassVar[bool] = False  # whether a row joins a solve only once it is broken
    limits_flows: ClassVar[bool] = False  # whether lazy rows are on readings, which makes them dense
    # With states, all lazy rows come in at once if they are at most this many times those needed so far.
    all_rows_within: ClassVar[float] = 0.0

    @property
    def structure(self) -> Hashable:
        """Equal for two families that have equal coefficients on one horizon."""
        return self.name

    @property
    def cones(self) -> tuple[int, ...]:
        """The sizes of second-order cones. In the last rows, ``upper`` less the values must lie in these."""
        return ()

    @property
    def cost_entries(self) -> CostEntries | None:
        """At most one family of a problem has any. Only the compiled sparse solver takes them."""
        return None

    def coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        raise NotImplementedError

    def sparse_coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        """The same rows for a solve with bus angles, in which a reading takes only two entries."""
        return self.coefficients(horizon, positions)

    def bounds(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        return self.lower.index_select(1, positions), self.upper.index_select(1, positions)

    def limited(self) -> Tensor:
        """The positions that have a bound for some member."""
        return (self.lower.isfinite() | self.upper.isfinite()).any(0).nonzero()[:, 0]

    def breakable(self, horizon: Horizon, positions: Ints) -> Ints:
        """Those of ``positions`` that the search for a failure's cause may break, by their places in it."""
        return np.arange(len(positions))

    def screen(self, operation: Operation, members: Tensor) -> Screening:
        """For a lazy family: how the ``operation`` of these members stands to its rows."""
        raise NotImplementedError

    def margin(self, horizon: Horizon) -> float:
        """Along with broken rows come those within this share of their bound, as they may break next."""
        return 0.04

    def urgency(self, horizon: Horizon, severity: Tensor) -> Tensor:
        """Each candidate's claim to join the solve, from the share of its value by which it is broken."""
        return severity

    def screened(self, value: Tensor, members: Tensor) -> Screening:
        """The screening of all rows, given their values [n, rows]."""
        lower, upper = (b if len(b) == 1 else b.index_select(0, members) for b in (self.lower, self.upper))
        return Screening(value, torch.maximum(value - upper, lower - value))
