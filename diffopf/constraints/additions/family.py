"""A user's constraints, variables and cost, once CVXPY has reduced them to

    minimize    linear . (quantities, z) + curvature . z^2 / 2 + constant
    subject to  coefficients @ (quantities, z) <= upper, with equality in the first rows

z holds the user's variables and those that ``abs``, ``pos`` and ``max`` bring. The coefficients are numbers.
All else is affine in the parameters, which makes it each member's own and differentiable.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffopf.backends.family import Coefficients
from diffopf.backends.problem import Problem
from diffopf.checks.intervals import Interval
from diffopf.checks.numbers import require_range
from diffopf.checks.warning import warn
from diffopf.constraints.base import Call, Cause, Constraints
from diffopf.errors import InputError
from diffopf.grid.horizon import Horizon, Operation
from diffopf.grid.model import Floats, Ints
from diffopf.grid.offers import TIE_BREAK, Terms

OWN = "own"  # the name of z among a horizon's variables
_NAMED = 3
_FAR_LARGER = 1e3


class Value(NamedTuple):
    """Of a parameter in one call."""

    given: Any
    shape: tuple[int, ...]
    range: Interval  # CVXPY has relied on its sign to find the program convex


@dataclass(frozen=True, eq=False)
class Addition:
    """Rows and z are scaled, so that the solver sees them in MW whatever the user's units."""

    coefficients: Coefficients
    equations: int
    cones: tuple[int, ...]
    lower: Floats  # [z]
    upper: Floats  # [z]
    spread: Floats  # [z], about how many typical powers each can amount to
    # From the flat parameters and a 1 to: the upper bounds, the linear costs, the curvature, the constant.
    data: sparse.coo_array
    parameters: tuple[str, ...]  # their names among a call's tensors
    priced: dict[str, int]  # the quantities that have a linear cost, and their sizes; z is the last
    row_unit: Floats  # [rows], the user's units for each MW of a row
    unit: Floats  # [z], likewise
    variables: dict[str, Ints]  # where each named variable's entries lie in z, in its shape
    duals: tuple[Ints, ...]  # the rows of each constraint, in its shape
    breakable: dict[str, Ints]  # the rows that a failure may be blamed on, under their description


@dataclass(frozen=True, eq=False)
class Additions(Constraints):
    addition: Addition
    linear: dict[str, Tensor]  # [B, entries] in the user's money, for each priced quantity
    curvature: Tensor  # [B, z]
    constant: Tensor  # [B, 1]

    name = "additions"
    cost = "added_cost"

    @classmethod
    def pose(cls, call: Call) -> Self | None:
        addition: Addition | None = call.options.get("constraints")
        if addition is None:
            return None
        placed, data, sizes = call.horizon.network.placed, addition.data, list(addition.priced.values())
        one = call.given["beta"].new_ones(call.batch, 1)
        flat = torch.cat(
            [*(call.given[name].unsqueeze(-1).flatten(1) for name in addition.parameters), one], 1
        )
        values = one.new_zeros(call.batch, data.shape[0])
        values = values.index_add(
            1, placed(data.row), flat.index_select(1, placed(data.col)) * placed(data.data)
        )
        count = len(addition.row_unit)
        if not values.isfinite().all():
            _require_usable(values.detach(), count, addition)
        upper, *linear, curvature, constant = values.split([count, *sizes, sizes[-1], 1], 1)
        lower = upper.masked_fill(placed(np.arange(count) >= addition.equations), -torch.inf)
        return cls(
            lower, upper, addition, dict(zip(addition.priced, linear, strict=True)), curvature, constant
        )

    @property
    def structure(self) -> Hashable:
        return self.addition

    @property
    def cones(self) -> tuple[int, ...]:
        return self.addition.cones

    def coefficients(self, horizon: Horizon, positions: Ints) -> Coefficients:
        coefficients = dict(self.addition.coefficients)
        if (on_flows := coefficients.pop("flow", None)) is not None:
            carries = np.tile(horizon.network.host.flow.carries * 1.0, horizon.periods)
            coefficients["reading"] = (on_flows @ sparse.diags_array(carries)).tocsr()
        return coefficients

    def variables(self, call: Call) -> dict[str, Terms]:
        """A tie-break settles z where the user's program leaves it open, which gives it a derivative."""
        addition, placed, hours = self.addition, call.horizon.network.placed, call.horizon.mean_hours
        lower, upper = (placed(bound).expand(call.batch, -1) for bound in (addition.lower, addition.upper))
        linear = self.linear[OWN] / hours
        # It must be too weak to hold a variable that should be found to be unbounded, however cheap that is.
        price = (
            linear.detach().abs().clamp(max=call.scales.price).masked_fill_(linear == 0, call.scales.price)
        )
        tie_break = TIE_BREAK * price / self._typical(call) * (not addition.cones)
        return {OWN: Terms(lower, upper, linear, self.curvature / hours + tie_break)}

    def _typical(self, call: Call) -> Tensor:
        """The size [z] for which the tie-break is made."""
        least = 0.01 * call.scales.total_power * call.horizon.periods
        return call.horizon.network.placed(np.maximum(self.addition.spread * call.scales.power, least))

    def costs(self, call: Call) -> dict[str, Tensor]:
        return {name: cost / call.horizon.mean_hours for name, cost in self.linear.items() if name != OWN}

    def results(self, call: Call, operation: Operation, position: Tensor, dual: Tensor) -> dict[str, Any]:
        addition, placed, own = self.addition, call.horizon.network.placed, operation[OWN]
        if not addition.cones and (own.abs() > _FAR_LARGER * self._typical(call)).any():
            warn(
                "A variable in constraints is thousands of times as large as the grid's MW can make it, "
                "so the solver's tie-break distorts the result. Take its constant part out, or bound it."
            )
        parts = [self.constant, self.curvature * own.square() / 2]
        parts += [cost * operation[name] for name, cost in self.linear.items()]
        own = own * placed(addition.unit)
        dual = self.all_duals(position, dual) * placed(call.horizon.mean_hours / addition.row_unit)
        return {
            "added_cost": torch.cat(parts, 1).sum(1),
            "variables": {name: own[:, placed(entries)] for name, entries in addition.variables.items()},
            "duals": tuple(dual[:, placed(rows)] for rows in addition.duals),
        }

    def breakable(self, horizon: Horizon, positions: Ints) -> Ints:
        return np.concatenate([positions[:0], *(rows.ravel() for rows in self.addition.breakable.values())])

    def cause(self, problem: Problem, position: Ints, violation: Floats) -> Cause:
        excess = (
            np.bincount(position, np.abs(violation), len(self.addition.row_unit)) * self.addition.row_unit
        )
        broken = []
        for what, rows in self.addition.breakable.items():
            if count := int(np.count_nonzero(own := excess[rows])):
                entry = list(map(int, np.unravel_index(own.argmax(), rows.shape)))
                where = f" at entry {entry}" * (rows.size > 1) + f" (and at {count - 1} more)" * (count > 1)
                broken.append(f"{what} is broken by {own.max():,.6g}{where}")
        more = f", and {len(broken) - _NAMED} more" if len(broken) > _NAMED else ""
        return Cause(
            "the grid's own limits can be met, but not with the added constraints. "
            f"At best {', and '.join(broken[:_NAMED])}{more}. Relax those."
        )


def _require_usable(values: Tensor, rows: int, addition: Addition) -> None:
    """Only the upper bound of an inequality may be infinite."""
    free = values[:, addition.equations : rows - sum(addition.cones)]
    rest = torch.cat([values[:, : addition.equations], values[:, rows - sum(addition.cones) :]], 1)
    if not (free > -torch.inf).all():
        raise InputError("constraints have a bound that is NaN, or an infinity that nothing can meet.")
    require_range("The added equations and costs", rest, remedy="Only an inequality may hold an infinity.")
