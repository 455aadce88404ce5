"""Everything dispatchable besides wind, as bounded variables with separable quadratic costs."""

from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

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
    shed_bus = np.arange(0 if shed_price is None else len(grid.buses.number))
    buses = [generators.bus, lines.to_bus, shed_bus, *[store_bus] * 4]
    ends = list(accumulate(map(len, buses)))
    kinds, count = Kinds(*map(slice, [0, *ends], ends)), ends[-1]

    bus, share = np.tile(np.concatenate(buses), (2, 1)), np.zeros((2, count))
    share[0, kinds.generators] = share[0, kinds.shedders] = share[0, kinds.discharge] = 1.0
    share[0, kinds.dc_lines], share[0, kinds.charge] = 1 - lines.loss_fraction, -1.0
    bus[1, kinds.dc_lines], share[1, kinds.dc_lines] = lines.from_bus, -1.0

    on, p_min, p_max = np.ones(count, bool), np.zeros(count), np.zeros(count)
    kinks = max(generators.cost.kink_at.shape[1], lines.cost.kink_at.shape[1])
    cost = Costs(*np.zeros((3, count)), *np.zeros((2, count, kinks)))
    for kind, own in ((kinds.generators, generators), (kinds.dc_lines, lines)):
        on[kind], p_min[kind], p_max[kind] = own.in_service, own.p_min, own.p_max
        for name, values in vars(own.cost).items():
            getattr(cost, name)[kind][tuple(map(slice, values.shape))] = values  # it may have fewer kinks
    # A shedder's true bound is its bus's load, which changes with each call.
    p_max[kinds.shedders], cost.linear[kinds.shedders] = np.inf, shed_price or 0.0
    if storage is not None:
        p_max[kinds.charge], cost.linear[kinds.charge] = storage.charge_power, storage.charge_cost
        p_max[kinds.discharge], cost.linear[kinds.discharge] = storage.power, storage.discharge_cost
        p_max[kinds.energy], cost.linear[kinds.energy] = storage.energy, storage.holding_cost
        p_min[kinds.energy] = storage.min_energy
    for values in (share.T, p_min, p_max, *vars(cost).values()):
        values[~on] = 0.0
    return Elements(kinds, on, bus, share, p_min, p_max, cost)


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
