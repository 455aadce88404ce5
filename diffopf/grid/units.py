"""Everything dispatchable besides wind, as bounded variables with separable quadratic costs."""

from dataclasses import dataclass, fields
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from diffopf.grid.model import Bools, Costs, Floats, Grid, Ints
from diffopf.grid.storage import Storage


class Kinds(NamedTuple):
    """Where each kind lies, among the elements or among the units."""

    generators: slice
    dc_lines: slice
    shedders: slice  # one for each bus, if shedding is allowed
    charge: slice  # these four have one entry for each store
    discharge: slice
    energy: slice  # MWh, where all else is MW
    spill: slice


@dataclass(frozen=True, eq=False)
class Elements:
    """An output of p injects ``share[j] * p`` at ``bus[j]``, for j = 0 and 1."""

    kinds: Kinds
    in_service: Bools
    bus: Ints  # [2, elements]
    share: Floats  # [2, elements]
    p_min: Floats
    p_max: Floats
    cost: Costs  # zero when out of service


@dataclass(frozen=True, eq=False)
class Units:
    """The cost segments of the elements in service. An element's output is the sum of its units.

    A unit holds the part of the output between ``start`` and ``end``, less ``origin``. Convex costs fill
    their segments in order, so no constraint has to. Segments outside an element's bounds are kept, since a
    call may move those.
    """

    kinds: Kinds
    element: Ints
    start: Floats  # MW; -inf for an element's first
    end: Floats  # MW; inf for its last
    origin: Floats  # MW; 0 for its first, else start
    rise: Floats  # $/MWh, of all kinks up to start


def list_elements(grid: Grid, shed_price: float | None, storage: Storage | None, store_bus: Ints) -> Elements:
    generators, lines = grid.generators, grid.dc_lines
    kinks = max(generators.cost.kink_at.shape[1], lines.cost.kink_at.shape[1])

    def kind(
        bus: Ints,
        share: ArrayLike,
        p_max: ArrayLike,
        cost: Costs | Floats | float,
        p_min: ArrayLike = 0.0,
        on: ArrayLike = True,
        from_bus: Ints | None = None,
    ) -> dict[str, np.ndarray]:
        on, zero = np.broadcast_to(on, bus.shape), np.zeros(len(bus))
        if not isinstance(cost, Costs):
            cost = Costs(zero, zero + cost, zero, *[np.zeros((len(bus), 0))] * 2)
        numbers = {"share": share, "drawn": -float(from_bus is not None), "p_min": p_min, "p_max": p_max}
        tables = {}
        for name, value in vars(cost).items():
            if value.ndim == 1:
                numbers[name] = value
            else:
                tables[name] = np.pad(value, [(0, 0), (0, kinks - value.shape[1])]) * on[:, None]
        ends = {"on": on, "bus": bus, "from_bus": bus if from_bus is None else from_bus}
        return ends | tables | {name: np.where(on, value, 0.0) for name, value in numbers.items()}

    parts = [
        kind(generators.bus, 1.0, generators.p_max, generators.cost, generators.p_min, generators.in_service),
        kind(
            lines.to_bus,
            1 - lines.loss_fraction,
            lines.p_max,
            lines.cost,
            lines.p_min,
            lines.in_service,
            lines.from_bus,
        ),
        # A shedder's true bound is its bus's load, which changes with each call.
        kind(np.arange(0 if shed_price is None else len(grid.buses.number)), 1.0, np.inf, shed_price or 0.0),
    ]
    if storage is None:
        parts += [kind(store_bus, 0.0, 0.0, 0.0)] * 4
    else:
        parts += [
            kind(store_bus, -1.0, storage.charge_power, storage.charge_cost),
            kind(store_bus, 1.0, storage.power, storage.discharge_cost),
            kind(store_bus, 0.0, storage.energy, storage.holding_cost, storage.min_energy),
            kind(store_bus, 0.0, 0.0, 0.0),
        ]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    ends = list(accumulate(len(part["bus"]) for part in parts))
    return Elements(
        kinds=Kinds(*map(slice, [0, *ends], ends)),
        in_service=joined["on"],
        bus=np.stack([joined["bus"], joined["from_bus"]]),
        share=np.stack([joined["share"], joined["drawn"]]),
        p_min=joined["p_min"],
        p_max=joined["p_max"],
        cost=Costs(*(joined[field.name] for field in fields(Costs))),
    )


def split_into_units(elements: Elements) -> Units:
    cost = elements.cost
    at = np.where(cost.kink_rise > 0, cost.kink_at, np.inf)
    order = at.argsort(axis=1)
    at, rise = (np.take_along_axis(part, order, 1) for part in (at, cost.kink_rise))
    edges = np.pad(at, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    start, end = edges[:, :-1], edges[:, 1:]
    exists = (start < end) & elements.in_service[:, None]
    element = np.nonzero(exists)[0]
    return Units(
        kinds=Kinds(*(slice(*np.searchsorted(element, [k.start, k.stop]).tolist()) for k in elements.kinds)),
        element=element,
        start=start[exists],
        end=end[exists],
        origin=np.where(np.isinf(start), 0.0, start)[exists],
        rise=np.pad(rise.cumsum(1), [(0, 0), (1, 0)])[exists],
    )
