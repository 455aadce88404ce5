"""What a study adds to its grid: ramps, stores and the outages to survive."""

from dataclasses import replace
from typing import Any

import numpy as np

from diffopf.checks.intervals import Interval
from diffopf.grid.model import Bools, Floats, Grid, Timeline
from diffopf.grid.outages import choose_outages
from diffopf.grid.storage import Storage
from diffopf.layer.parameters import DAY
from diffopf.study.document import KEYS, RAMPS, Section
from diffopf.study.farms import read_bus
from diffopf.study.spread import Elements

_ANY_NUMBER = Interval.parse("[-inf, inf]")  # Storage knows each key's range


def read_outages(top: Section, grid: Grid) -> str | Bools | None:
    section = top.table("grid")
    named = section.values.get("outages")
    if named in (None, "all", []):
        return named or None
    branches = Elements.by_row(grid, "branch", len(grid.branches.limit))
    mask = branches._replace(naming=f'"all", {branches.naming}').named(section, "outages", named)
    with section.blamed():
        choose_outages(grid, mask)
    return mask


def with_ramps(top: Section, grid: Grid) -> Grid:
    section, count = top.table("grid"), len(grid.generators.bus)
    ramps: dict[str, Any] = {}
    for key in filter(section.__contains__, RAMPS):
        if (rule := section.rule(key, "share_of_capacity", "minutes")) is None:
            ramps[key] = np.full(count, section.for_each(key, count, DAY[key].range))
        elif rule[0] == "share_of_capacity":
            ramps[key] = share_of_capacity(grid, rule[1])
        else:  # the time that it takes to ramp through the whole capacity
            ramps[key] = share_of_capacity(grid, 60 / rule[1]) if rule[1] else np.full(count, np.inf)
    return replace(grid, generators=replace(grid.generators, **ramps))


def share_of_capacity(grid: Grid, share: float) -> Floats:
    """In MW [generators]. A dispatchable load's capacity is the most that it draws."""
    capacity = np.maximum(grid.generators.p_max, -grid.generators.p_min)
    return share * capacity if share else np.zeros(len(capacity))


def with_storage(top: Section, grid: Grid) -> Grid:
    """The grid with the [[storage]] tables' stores after its own."""
    sections, own = top.tables("storage"), [] if grid.storage is None else [grid.storage]
    if not sections:
        return grid
    first = sum(map(len, own)) + 1
    added = [_store(section, grid, f"store {number}") for number, section in enumerate(sections, first)]
    joined: dict[str, Any] = {
        key: [value for part in (*own, *added) for value in getattr(part, key)] for key in KEYS["storage"]
    }
    with top.blamed():
        storage = Storage(**joined)
    return replace(grid, storage=storage, timeline=grid.timeline and _widened(grid.timeline, storage))


def _store(section: Section, grid: Grid, name: str) -> Storage:
    section.require("bus", "power", "energy")
    numbers = {key: section.number(key, _ANY_NUMBER) for key in section.values if key not in ("bus", "name")}
    bus, name = read_bus(section, grid), section.text("name") or name
    with section.blamed():
        store = Storage([bus], name=[name], **numbers)
    if not min(store.min_energy[0], 0) <= numbers.get("initial_energy", 0) <= numbers["energy"]:
        section.refuse(
            f"initial_energy is {numbers['initial_energy']:g} MWh, outside the store's range of 0 to "
            f"{numbers['energy']:g}. Correct it, or leave it out for a store that ends as it starts."
        )
    return store


def _widened(timeline: Timeline, storage: Storage) -> Timeline:
    """The grid file's series for its stores, with constant columns for the added ones."""
    constant = {
        **dict.fromkeys(("inflow", "spill_cost"), np.zeros(len(storage))),
        **{
            key: getattr(storage, key)
            for key in ("charge_efficiency", "discharge_efficiency", "standing_loss")
        },
        "charge_max": storage.charge_power,
        "discharge_max": storage.power,
        "energy_min": storage.min_energy,
        "energy_max": storage.energy,
    }
    widened = {
        name: np.hstack([series, np.tile(constant[name][series.shape[1] :], (len(series), 1))])
        for name, series in timeline.arguments.items()
        if name in constant
    }
    return replace(timeline, arguments=timeline.arguments | widened)
