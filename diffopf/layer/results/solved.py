"""The fields of a result, which is all that tables and files need of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from diffopf.backends.problem import Status
from diffopf.constraints.outages import BindingOutages
from diffopf.grid.model import Grid
from diffopf.grid.reserves import Reserves
from diffopf.grid.storage import Storage
from diffopf.wind.farms import WindFarms


class Settlement(NamedTuple):
    """The float64 tensors that price a commitment once the wind is known."""

    wind: Tensor  # [..., K]
    committed_cost: Tensor  # [...], all but the shortfall's
    price: Tensor | None  # the call's, if it had one
    tier_price: Tensor | None  # likewise
    priced_by_scenario: bool


@dataclass(frozen=True, eq=False, repr=False)
class Solved:
    """The base of ``Dispatch``."""

    generation: Tensor  # [..., generators] MW
    wind: Tensor  # [..., K] MW committed
    flow: Tensor  # [..., branches] MW, from the first bus to the second
    dc_flow: Tensor  # [..., HVDC lines] MW leaving the first bus
    angle: Tensor  # [..., buses] rad
    shed: Tensor  # [..., buses] MW of load not served
    lmp: Tensor  # [..., buses] $/MWh, d(objective) / d(load)
    lmp_energy: Tensor  # [..., buses] $/MWh, the LMP at the island's reference bus
    lmp_congestion: Tensor  # [..., buses] $/MWh, the rest of the LMP
    line_price: Tensor  # [..., branches] $/MWh saved by one more MW of its flow limit
    var: Tensor  # [...] $/h of shortfall cost
    cvar: Tensor  # [...] $/h of shortfall cost
    generation_cost: Tensor  # [...] $/h
    shed_cost: Tensor  # [...] $/h
    objective: Tensor  # [...] $/h: all of the costs, plus mu times risk unless a budget was given
    multiplier: Tensor  # [...] mu, or the budget's multiplier
    status: Tensor  # [...] int8, values of Status
    iterations: Tensor  # [...] int64, solver steps over all rounds
    primal_residual: Tensor  # [...] MW
    dual_residual: Tensor  # [...] $/MWh
    gap: Tensor  # [...] $/h
    grid: Grid
    farms: WindFarms | None
    _settlement: Settlement
    # The call's own load, limits, costs and capacities, by name; what is not here was the grid's.
    inputs: Mapping[str, Tensor] = field(default_factory=dict)
    outages: BindingOutages | None = None  # None for a layer without outages
    # These are None for one period.
    period_hours: tuple[float, ...] | None = None
    cost_hours: tuple[float, ...] | None = None
    storage: Storage | None = None
    charge: Tensor | None = None  # [..., T, stores] MW drawn
    discharge: Tensor | None = None  # [..., T, stores] MW delivered
    energy: Tensor | None = None  # [..., T, stores] MWh at the period's end
    spill: Tensor | None = None  # [..., T, stores] MW of inflow let go

    # A result that was pickled before one of these existed has None for it.
    angle_price: Tensor | None = None  # [..., branches] $/h saved by one more radian of its angle limit

    # These are None without reserves.
    reserves: Reserves | None = None
    up_reserve: Tensor | None = None  # [..., generators] MW
    down_reserve: Tensor | None = None  # [..., generators] MW
    up_price: Tensor | None = None  # [..., zones] $/MW an hour, d(objective) / d(up_requirement)
    down_price: Tensor | None = None  # [..., zones] $/MW an hour
    up_shortage: Tensor | None = None  # [..., zones] MW by which a zone falls short, at shortage_price
    down_shortage: Tensor | None = None  # [..., zones] MW
    reserve_cost: Tensor | None = None  # [...] $/h, of the reserves and of any shortage

    # These are None without ``total_min`` and ``total_max``. ``grid.totals.name`` labels them.
    total: Tensor | None = None  # [..., totals], each sum over the periods
    total_price: Tensor | None = None  # [..., totals] $ saved by a limit one unit higher; < 0 at total_min

    # These are None without ``constraints``.
    added_cost: Tensor | None = None  # [...] $/h of the cost that they add
    variables: Mapping[str, Tensor] | None = None  # [..., *shape] of each variable that has a name
    duals: tuple[Tensor, ...] | None = None  # [..., *shape] of each constraint, with CVXPY's sign

    @property
    def ok(self) -> Tensor:
        """Which members [...] were solved."""
        return self.status == Status.OPTIMAL
