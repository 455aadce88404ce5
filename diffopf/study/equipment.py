"""What a study adds to its grid: ramps, stores and the outages to survive."""

from dataclasses import replace
from typing import Any

import numpy as np

from diffopf.checks.intervals import Interval
from diffopf.grid.model import Bools, Floats, Grid, Timeline
from diffopf.grid.outages import choose_outages
from diffopf.grid.storage import Storage
from diffopf.layer.parameters import PARAMETERS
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
    section = top.table("grid")
    ramps: dict[str, Any] = {key: read_megawatts(section, key, grid) for key in RAMPS if key in section}
    return replace(grid, generators=replace(grid.generators, **ramps))


def read_megawatts(section: Section, key: str, grid: Grid) -> Floats:
    """A ramp rate or a limit on reserve [generators], given by number or by rule."""
    units, count = grid.generators, len(grid.generators.bus)
    if (rule := section.rule(key, "share_of_capacity", "minutes")) is None:
        return np.full(count, section.for_each(key, count, PARAMETERS[key].range))
    word, value = rule
    capacity = np.maximum(units.p_max, -units.p_min)  # a dispatchable load's is the most that it draws
    if word == "share_of_capacity":
        return value * capacity if value else np.zeros(count)
    if key in RAMPS:  # the time that it takes to ramp through the whole capacity
        return 60 / value * capacity if value else np.full(count, np.inf)
    ramp_name = f"ramp_{key.removesuffix('_limit')}"
    if (ramp := getattr(units, ramp_name)) is None:
        section.refuse(
            f"{key} is in minutes of ramping, but {grid.name!r} has no {ramp_name}. Add it to [grid]."
        )
    return ramp * value / 60 if value else np.zeros(count)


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
        "charge_efficiency": storage.charge_efficiency,
        "discharge_efficiency": storage.discharge_efficiency,
        "standing_loss": storage.standing_loss,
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
