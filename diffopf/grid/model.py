"""The data of a DC network, free of any file format or reactance convention.

Every array keeps the file's row order, out-of-service rows included. Elements refer to a bus by its
row; only ``Buses.number`` holds the file's own labels.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from diffopf.grid.reserves import Reserves
    from diffopf.grid.storage import Storage

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Costs:
    """Convex costs in $/h, a row per element:

    constant + linear p + quadratic p^2 + sum_j kink_rise_j max(p - kink_at_j, 0)
    """

    constant: Floats  # $/h
    linear: Floats  # $/MWh
    quadratic: Floats  # $/MW^2h, >= 0
    kink_at: Floats  # [rows, kinks] MW, finite
    kink_rise: Floats  # [rows, kinks] $/MWh, >= 0; zero pads rows with fewer kinks


@dataclass(frozen=True, eq=False)
class Buses:
    number: Ints  # the file's labels
    in_service: Bools  # an out-of-service bus has no load, shunt or in-service element
    load: Floats  # MW
    shunt: Floats  # MW drawn at 1 p.u. voltage, on top of any load
    is_reference: Bools  # an island takes its first reference bus, or else its first bus
    angle: Floats  # rad; holds at reference buses only


@dataclass(frozen=True, eq=False)
class Generators:
    """Generators, and dispatchable loads as generators with negative output."""

    bus: Ints
    in_service: Bools
    p_min: Floats  # MW, may be -inf
    p_max: Floats  # MW, may be inf
    cost: Costs
    ramp_up: Floats | None = None  # MW/h; inf, or None for all, is no limit
    ramp_down: Floats | None = None  # MW/h, likewise
    kind: tuple[str, ...] | None = None  # fuel or technology, by which pictures group generators


@dataclass(frozen=True, eq=False)
class Branches:
    """Lines and transformers: flow = susceptance (angle_from - angle_to - shift)."""

    from_bus: Ints
    to_bus: Ints
    in_service: Bools
    susceptance: Floats  # MW/rad; any sign; 0 carries nothing; inf ties the two angles together
    shift: Floats  # rad
    limit: Floats  # MW in either direction; inf for none
    angle_min: Floats  # rad, on angle_from - angle_to; -inf for none
    angle_max: Floats  # rad; inf for none
    emergency_limit: Floats | None = None  # MW after an outage; NaN, or None for all, is the normal limit


@dataclass(frozen=True, eq=False)
class DcLines:
    """HVDC lines: p leaves from_bus, and p - loss_fixed - loss_fraction p reaches to_bus."""

    from_bus: Ints
    to_bus: Ints
    in_service: Bools
    p_min: Floats  # MW, may be -inf
    p_max: Floats  # MW, may be inf
    loss_fixed: Floats  # MW
    loss_fraction: Floats
    cost: Costs


@dataclass(frozen=True, eq=False)
class Totals:
    """Sums over all periods of the timeline, which the arguments ``total_min`` and ``total_max`` bound.

    A *term* is one generator's part in one total.
    """

    name: tuple[str, ...]  # [totals]
    row: Ints  # [terms], the total that each is part of
    generator: Ints  # [terms]
    rate: Floats  # [periods, terms], what a MW of output in that period adds
    depletion: dict[str, Floats]  # by a store's name: what [totals] each MWh adds by which its level falls


@dataclass(frozen=True, eq=False)
class Timeline:
    """The periods that a file brings, for a ``MultiPeriodLayer``. The grid's own values are the first's."""

    label: tuple[str, ...]  # [periods]
    hours: Floats  # [periods], the layer's period_hours
    cost_hours: Floats  # [periods], the layer's cost_hours
    arguments: dict[str, Floats]  # of the layer's call, by name; most are [periods, elements]


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A DC network with its generators and base load. Make one with ``load_grid``."""

    name: str
    buses: Buses
    generators: Generators
    branches: Branches
    dc_lines: DcLines
    storage: "Storage | None" = None  # one period leaves it out
    timeline: Timeline | None = None
    quiet_storage: bool | None = None  # True keeps ``solve`` from warning that the storage is idle
    reserves: "Reserves | None" = None  # the file's own; a layer uses them only if it is given them
    totals: Totals | None = None  # the timeline's arguments hold their bounds

    @property
    def load(self) -> Floats:
        """The base load of each bus in MW, as a new array."""
        return self.buses.load.copy()

    def __repr__(self) -> str:
        return (
            f"Grid({self.name!r}: {len(self.buses.number)} buses, {len(self.generators.bus)} generators, "
            f"{len(self.branches.limit)} branches, {self.buses.load.sum():,.1f} MW of load)"
        )

    def _repr_html_(self) -> str:
        import pandas as pd  # which is slow to import

        from diffopf.io.notebook import to_html

        def table(elements: object) -> pd.DataFrame:
            """Its rows count from 1, and name buses by their numbers."""
            columns = {
                name: self.buses.number[values] if name.endswith("bus") else values
                for name, values in vars(elements).items()
                if isinstance(values, np.ndarray | tuple)
            }
            return pd.DataFrame(columns).rename(index=lambda row: row + 1)

        others = {name: table(getattr(self, name)) for name in ("generators", "branches", "dc_lines")}
        return to_html({f"{self!r}: buses": table(self.buses), **others})
