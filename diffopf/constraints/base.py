"""What a family of constraints does for a layer, beyond giving a solver its rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from torch import Tensor

from diffopf.backends.family import Family
from diffopf.backends.problem import Problem, select
from diffopf.grid.horizon import Horizon, Operation
from diffopf.grid.model import Floats, Ints
from diffopf.grid.offers import Offers, Scales, Terms

# Violations below this many MW are rounding, and no cause of a failure.
TOLERANCE_MW = 1e-7
OR_SHED = ", or allow load shedding with shed_price"


@dataclass(frozen=True, eq=False)
class Call:
    """Some members of a layer's call."""

    horizon: Horizon
    given: dict[str, Tensor]  # [B, ...] with all axes of the parameter table; what it lacks is the grid's
    offers: Offers  # each [elements] or [B, periods or 1, elements]
    scales: Scales
    options: Mapping[
        str, Any
    ]  # by name: what the layer was made with for single families, and constant arguments

    @property
    def batch(self) -> int:
        return len(self.given["beta"])

    @property
    def output_limits(self) -> tuple[Tensor, Tensor]:
        """The generators' p_min and p_max. Both are 0 for one that is off or out of service."""
        generators = self.horizon.network.host.elements.kinds.generators
        return self.offers.p_min[..., generators], self.offers.p_max[..., generators]

    def of(self, members: Tensor) -> "Call":
        offers = Offers(*(part if part.ndim == 1 else part[members] for part in self.offers))
        return replace(self, given=select(self.given, members), offers=offers)

    def flat(self, values: Tensor) -> Tensor:
        """[n], or [B or 1, periods or 1, n], as [B, periods * n]."""
        return self.horizon.flat(values, self.batch)


class Cause(NamedTuple):
    """Why a member has no dispatch, in words that follow "is infeasible:"."""

    text: str
    period: int | None = None


@dataclass(frozen=True, eq=False)
class Constraints(Family):
    """The base of every family. Each has ``pose``, ``coefficients`` and ``cause``; the rest is optional."""

    cost: ClassVar[str | None] = None  # the result that is its part of the objective

    @classmethod
    def pose(cls, call: Call) -> Self | None:
        """The family for this call, or None if it has no part in it."""
        raise NotImplementedError

    def variables(self, call: Call) -> dict[str, Terms]:
        """The bounds and costs [B, n] of variables of its own, by the names that its coefficients use."""
        return {}

    def costs(self, call: Call) -> dict[str, Tensor]:
        """Linear costs [B, n] that it puts on quantities that are not its own, other than flows."""
        return {}

    def results(self, call: Call, operation: Operation, position: Tensor, dual: Tensor) -> dict[str, Any]:
        """Fields of the ``Dispatch``, from the ``dual`` [B, n] of each row that was in the solve."""
        return {}

    def cause(self, problem: Problem, position: Ints, violation: Floats) -> Cause:
        """One member's least violation in words. It is positive above a row's bounds, negative below."""
        raise NotImplementedError

    def evidently_broken(self, problem: Problem) -> Tensor | None:
        """The members [B] that can be seen to break it without a solve, if any can be."""
        return None

    def evident_cause(self, problem: Problem) -> Cause | None:
        """The words for such a member."""
        return None

    def all_duals(self, position: Tensor, dual: Tensor) -> Tensor:
        """Of every row [B, rows], and on the autograd graph even where none was in the solve."""
        return dual.new_zeros(len(dual), self.upper.shape[1] + 1).scatter_add(1, position + 1, dual)[:, 1:]

    def by_period(self, horizon: Horizon, position: Ints, values: Floats) -> Floats:
        """The ``values`` of some rows as [periods, rows of a period], and 0 for all others."""
        every = np.zeros(self.upper.shape[1])
        every[position] = values
        return every.reshape(horizon.periods, -1)


def in_period(horizon: Horizon, period: int, text: str, violation: Floats | None = None) -> Cause:
    """``violation`` [periods, elements] shows whether other periods fail too."""
    if horizon.periods == 1:
        return Cause(text)
    others = 0 if violation is None else int(violation.any(1).sum()) - 1
    more = f" (and {others} more)" if others else ""
    return Cause(f"in period {period + 1} of {horizon.periods}{more}, {text}", period)


def megawatts(value: float) -> str:
    return f"{value:,.2f} MW" if value >= 0.1 else f"{value:.2g} MW"


def of_one(horizon: Horizon, values: Tensor) -> np.ndarray:
    """One member's ``values`` [1, periods * n] as an array [periods, n]."""
    return values.detach().cpu().numpy().reshape(horizon.periods, -1)
