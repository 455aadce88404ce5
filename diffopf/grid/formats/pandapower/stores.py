"""pandapower's controllable storage, which is a generator in one period and a store in several."""

import math
from dataclasses import replace

import numpy as np

from diffopf.grid.formats.records import Row
from diffopf.grid.model import Grid, Timeline
from diffopf.grid.notices import OnePeriodNote, listed
from diffopf.grid.storage import Storage


def with_storage(grid: Grid, elements: list[Row], notes: list[str]) -> Grid:
    """``elements`` are the rows of the table storage that stand last among the grid's generators."""
    generators, cost = grid.generators, grid.generators.cost
    kept, unfit = {}, []
    for row, element in enumerate(elements, start=len(generators.bus) - len(elements)):
        if not generators.in_service[row]:
            continue
        is_curved = cost.quadratic[row] or (cost.kink_rise[row] * cost.kink_at[row]).any()
        can_rest = generators.p_min[row] <= 0 <= generators.p_max[row]
        if can_rest and not is_curved and _has_levels(element):
            kept[row] = element
        else:
            unfit.append(element["index"])
    if unfit:
        notes.append(
            f"storage {listed(unfit)} has no limit on its energy in any period, as in rundcopp; a store "
            "needs 0 <= min_e_mwh <= max_e_mwh, a range of power that holds 0, and one price each way"
        )
    if not kept:
        return grid

    rows, stores = list(kept), kept.values()
    energy = np.array([store["max_e_mwh"] for store in stores])
    storage = Storage(
        bus=grid.buses.number[generators.bus[rows]],
        power=generators.p_max[rows],
        energy=energy,
        charge_power=-generators.p_min[rows],
        min_energy=[store.get("min_e_mwh", 0) for store in stores],
        initial_energy=energy * [store.get("soc_percent", math.nan) for store in stores] / 100,
        charge_cost=-cost.linear[rows],
        discharge_cost=cost.linear[rows] + cost.kink_rise[rows].sum(axis=1),
        name=[f"storage {store['index']}" for store in stores],
    )
    is_store = np.isin(np.arange(len(generators.bus)), rows)
    at_rest = {key: np.where(is_store, 0.0, getattr(generators, key))[None] for key in ("p_min", "p_max")}
    advice = OnePeriodNote(
        f"in one period, controllable {listed(storage.name)} is a generator with no limit on its energy, as "
        "in rundcopp; --periods all, or MultiPeriodLayer with grid.timeline.arguments, uses it as a store "
        "instead. Without those arguments it counts as both"
    )
    notes.append(advice)
    timeline = Timeline(("now",), np.ones(1), np.ones(1), at_rest)
    return replace(grid, storage=storage, timeline=timeline, quiet_storage=True)


def _has_levels(element: Row) -> bool:
    low, high, share = element.get("min_e_mwh", 0), element.get("max_e_mwh"), element.get("soc_percent", 0)
    return all(isinstance(value, int | float) for value in (low, high, share)) and 0 <= low <= high
